"""The summary as it is printed, and the SNR at which a simulated curve meets the target."""

import math
from typing import Any

from maim_torch.benchmark.config import BenchmarkConfig
from maim_torch.bound import TARGET_BER
from maim_torch.runs.tables import aligned_text

Row = dict[str, Any]

_WIDEST_STEP_DB = 4.0  # over which a straight line follows a curve to about 0.4 dB


def simulated_snr_db(scheme: Row, points: list[Row]) -> float | None:
    """Where the curve of one row of the summary falls below a BER of 1e-3, if it does.

    The logarithm of the BER is interpolated linearly between the two points around that. A point
    without errors stands at the upper limit of its interval.
    """
    if (around := _around_target(scheme, points)) is None:
        return None
    (first_db, first), (second_db, second) = ((row["snr_db"], _level(row)) for row in around)
    share = math.log(first / TARGET_BER) / math.log(first / second) if second else 1.0
    return float(first_db + share * (second_db - first_db))


def _level(point: Row) -> float:
    return float(point["ber"] or point["ber_high"])


def _around_target(scheme: Row, points: list[Row]) -> tuple[Row, Row] | None:
    """The last point at or above the target and the next one, if the curve ends below it."""
    error = scheme.get("position_error")  # a robust design meets only the one that it is for
    curve = [
        row
        for row in points
        if (row["scheme"], row.get("probes")) == (scheme["scheme"], scheme.get("probes"))
        and error in (None, row.get("position_error", 0))
    ]
    above = [place for place, row in enumerate(curve) if _level(row) >= TARGET_BER]
    # Several position errors come with a single SNR, and so make no curve.
    if not above or curve[above[-1]]["snr_db"] == curve[-1]["snr_db"]:
        return None
    return (curve[above[-1]], curve[above[-1] + 1]) if curve[above[-1]]["ber"] else None


def summary_text(config: BenchmarkConfig, summary: list[Row], points: list[Row]) -> str:
    """The table; where a curve has no bound, with the simulated Es/N0 and what the rest omits."""
    unbounded = list(dict.fromkeys(row["scheme"] for row in points if row["bound"] is None))
    columns = {"scheme": "scheme"}
    if config.probes:
        columns["probes"] = "probes"
    if unbounded:
        columns["simulated_snr_db"] = "simulated Es/N0 (dB)"
    columns |= {
        "required_snr_db": "required Es/N0 (dB)",
        "gain_db": "gain (dB)",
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
    if any(row.get("position_error") for row in summary):
        columns["position_error"] = "designed for (m)"
    if not unbounded:
        return aligned_text(summary, columns)
    # Computed here too, since the tables of earlier versions lack the column.
    rows = [row | {"simulated_snr_db": simulated_snr_db(row, points)} for row in summary]
    return "\n".join([aligned_text(rows, columns), "", *_notes(config, summary, points, unbounded)])


def _notes(
    config: BenchmarkConfig, summary: list[Row], points: list[Row], unbounded: list[str]
) -> list[str]:
    notes = [
        "Simulated Es/N0 is where the simulated BER falls below 1e-3. It is empty where the "
        "simulated points do not cross that value."
    ]
    if left_out := impairments(config):
        notes.append(
            f"The other columns come from the union bound of an ideal link, and leave out "
            f"{left_out}. Rank the schemes by the simulated Es/N0 or by their BER."
        )
    else:
        notes.append(
            f"The union bound does not hold for {', '.join(unbounded)}. The other columns leave "
            "out the detector, and rate only anchors under ML detection."
        )
    rough = [
        row["scheme"]
        for row in summary
        if (around := _around_target(row, points))
        and (around[1]["snr_db"] - around[0]["snr_db"] > _WIDEST_STEP_DB or not around[1]["ber"])
    ]
    if rough:
        notes.append(
            f"It is rough for {', '.join(dict.fromkeys(rough))}: the points around 1e-3 lie more "
            f"than {_WIDEST_STEP_DB:g} dB apart, or one has no errors."
        )
    return notes


def impairments(config: BenchmarkConfig) -> str:
    """What the run simulates and the union bound leaves out, in words; empty if nothing."""
    named = {
        "the position error": any(config.position_error),
        "the noisy channel estimates from pilots": config.pilots,
        "your own detector": any(
            isinstance(entry, dict) and entry.get("detector") is not None
            for entry in config.schemes or ()
        ),
    }
    return " and ".join(name for name, is_simulated in named.items() if is_simulated)
