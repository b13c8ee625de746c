"""A benchmark's summary as it is printed, with notes on what its figures leave out."""

import math
from collections.abc import Callable

from maim_torch.benchmark.captions import ber_text
from maim_torch.benchmark.config import BenchmarkConfig
from maim_torch.benchmark.crossings import (
    PARTING_DB,
    WIDEST_STEP_DB,
    Row,
    is_rough,
    is_unconfirmed,
    parts_from_bound,
    simulated_interval,
)
from maim_torch.runs.tables import aligned_text, printable

CODED_BLOCKS_NOTE = (
    "In a block, a small gain over the QAM baselines may not come from moving. They must send the "
    "index bits in larger symbols, while a design can leave those to the code. Compare also with "
    "--anchors 1, at the code rate that gives the same information bits."
)


def summary_text(config: BenchmarkConfig, summary: list[Row], points: list[Row]) -> str:
    """Format the summary as a table.

    If a curve has no bound, or parts from it, the table gains the simulated Es/N0. Notes below it
    say what the other columns leave out. With a code, that Es/N0 comes from the rates, if the run
    has them.
    """
    unbounded = list(dict.fromkeys(row["scheme"] for row in points if row["bound"] is None))
    is_coded = config.code_rate is not None
    parted = "" if is_coded else _names(summary, lambda row: parts_from_bound(row, points))
    columns = {"scheme": "scheme"}
    if config.probes:
        columns["probes"] = "probes"
    if parted or (unbounded and (config.rates or not is_coded)):
        columns["simulated_snr_db"] = "simulated Es/N0 (dB)"
    if parted:  # the figure to quote needs its interval
        columns |= {"simulated_low": "low", "simulated_high": "high"}
    at_ber = f" at {ber_text(config.required_ber)}" if config.given("required_ber") else ""
    over = "" if config.reference is None else f" over {printable(config.reference)}"
    columns |= {
        "required_snr_db": f"required Es/N0{at_ber} (dB)",
        "gain_db": f"gain{over} (dB)",
        "gain_low": "95% low",
        "gain_high": "high",
        "min_distance": "min distance",
        "selection_ms": "ms/channel",
    }
    if "averaged_snr_db" in summary[0]:
        columns |= {
            "averaged_snr_db": "averaged (dB)",
            "averaged_low": "low",
            "averaged_high": "high",
        }
    if "peak_power_db" in summary[0]:
        columns["peak_power_db"] = "peak power (dB)"
    if any(row.get("position_error") for row in summary):
        columns["position_error"] = "designed for (m)"
    notes = _coded_notes(config, unbounded) if is_coded else []
    if not is_coded and (unbounded or parted):
        # Computed here too, since the tables of earlier versions lack these columns.
        summary = [row | simulated_interval(config, row, points, []) for row in summary]
        notes = _simulation_notes(config, summary, points, unbounded, parted)
    notes += _open_interval_notes(config, summary, points, "simulated_snr_db" in columns)
    return "\n".join(
        [aligned_text(summary, columns), *([""] if notes else []), *map(printable, notes)]
    )


def _names(summary: list[Row], applies: Callable[[Row], object]) -> str:
    return ", ".join(dict.fromkeys(row["scheme"] or '""' for row in summary if applies(row)))


def _simulation_notes(
    config: BenchmarkConfig,
    summary: list[Row],
    points: list[Row],
    unbounded: list[str],
    parted: str,
) -> list[str]:
    ber = ber_text(config.required_ber)
    notes = [
        f"Simulated Es/N0 is where the simulated BER falls below {ber}. It is empty where the "
        "simulated points do not cross that value."
    ]
    if parted:
        notes.append(
            f"The union bound is loose for {parted}: the simulated BER reaches {ber} over "
            f"{PARTING_DB:g} dB before the averaged bound does. Quote the simulated Es/N0."
        )
    if unbounded and (left_out := describe_impairments(config)):
        notes.append(
            f"The other columns come from the union bound of an ideal link, and leave out "
            f"{left_out}. Rank the schemes by the simulated Es/N0 or by their BER."
        )
    elif unbounded:
        notes.append(
            f"The union bound does not hold for {', '.join(unbounded)}. The other columns leave "
            "out the detector, and rate only anchors under ML detection."
        )
    notes += _standing_notes(config)
    if rough := _names(summary, lambda row: is_rough(row, points)):
        notes.append(
            f"The simulated Es/N0 is rough for {rough}: the points around {ber} lie more than "
            f"{WIDEST_STEP_DB:g} dB apart, or one has no errors."
        )
    if unconfirmed := _names(summary, lambda row: is_unconfirmed(row, points)):
        notes.append(
            f"It is empty for {unconfirmed}, whose points below {ber} sent too few blocks to rule "
            "out an error floor above it. Raise --max-bits and --min-errors."
        )
    return notes


def _open_interval_notes(
    config: BenchmarkConfig, summary: list[Row], points: list[Row], shows_simulated: bool
) -> list[str]:
    def is_open(row: Row, figure: str) -> bool:
        value, low, high = (row.get(f"{figure}_{end}") for end in ("snr_db", "low", "high"))
        is_finite = value is not None and value < math.inf
        return is_finite and low is not None and high in (None, math.inf)

    notes = []
    followed = [row for row in summary if config.code_rate or not parts_from_bound(row, points)]
    if names := _names(followed, lambda row: is_open(row, "averaged")):
        is_steep = config.make_signal().has_blocks and config.code_rate is None
        notes.append(
            f"The averaged Es/N0 may be far too low for {names}: channels worse than any of this "
            "run could rule the mean, so the interval has no upper end. "
            + (
                "The bound of long blocks may keep it open even with more channels "
                "(--num-channels); compare the simulated Es/N0 then."
                if is_steep
                else "More channels (--num-channels) close it: tens for anchors that are chosen "
                "on the channel, and up to a thousand for a single fading port."
            )
        )
    if shows_simulated and (names := _names(summary, lambda row: is_open(row, "simulated"))):
        notes.append(
            f"The simulated Es/N0 of {names} holds for these channels, but its interval has no "
            "upper end. More channels close it, and so may further SNR points or a lower "
            "--target-ber."
        )
    return notes


def _coded_notes(config: BenchmarkConfig, unbounded: list[str]) -> list[str]:
    assert config.code_rate is not None
    bits = config.bits_per_use()
    notes = [
        f"Every Es/N0 and gain here is for a code of rate {config.code_rate:.5g}, which needs a "
        f"bitwise rate of {config.code_rate * bits:.6g} of the {bits:.4g} bits per use. The BER "
        "curves are uncoded."
    ]
    if config.make_signal().has_blocks:
        notes.append(CODED_BLOCKS_NOTE)
    if not unbounded:
        return notes
    if left_out := describe_impairments(config):
        notes.append(
            f"Required and averaged Es/N0 and gain rate the anchors on an ideal link, and leave "
            f"out {left_out}."
        )
    else:
        notes.append(
            "Required and averaged Es/N0 and gain rate only anchors under exact LLRs, and so do "
            f"not describe {', '.join(unbounded)}."
        )
    if config.rates:
        notes.append(
            "Simulated Es/N0 is where the mean bitwise rate in rates.csv reaches the code's, and "
            f"leaves out nothing. It is empty unless two points at most {WIDEST_STEP_DB:g} dB "
            "apart enclose that rate."
        )
    else:
        notes.append("With --rates, the table gains a simulated Es/N0 that leaves out nothing.")
    return notes + _standing_notes(config)


def _standing_notes(config: BenchmarkConfig) -> list[str]:
    if config.num_transmitters == 1 or not any(config.position_error):
        return []
    return [
        "The QAM baselines do not move between uses, and have no position error. "
        "The other schemes have it even with one anchor for each antenna."
    ]


def describe_impairments(config: BenchmarkConfig) -> str:
    """Name what the run simulates and the union bound leaves out; "" if there is nothing."""
    named = {
        "the position error": any(config.position_error),
        "the noisy channel estimates from pilots": config.has_pilots,
        "your own detector": any(
            isinstance(entry, dict) and entry.get("detector") is not None
            for entry in config.schemes or ()
        ),
    }
    return " and ".join(name for name, is_simulated in named.items() if is_simulated)
