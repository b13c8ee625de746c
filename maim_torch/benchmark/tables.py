"""The rows of a benchmark's result tables, and the summary as it is printed.

A scheme's required SNR on a channel is the Es/N0 at which its union bound is 1e-3, or with a code
that at which its bitwise rate is the code rate's share of the bits. Its gain is the required SNR of
Scheme 6 minus its own, in dB and on the same channel. With several transmit antennas, that
reference is Scheme 6 in each strip.
"""

import math
from collections.abc import Iterable
from itertools import pairwise
from typing import Any

import numpy as np
from torch import Tensor

from maim_torch.benchmark.config import BenchmarkConfig
from maim_torch.benchmark.design import Design
from maim_torch.benchmark.schemes import Scheme
from maim_torch.benchmark.simulate import Point
from maim_torch.benchmark.statistics import (
    MIN_RESAMPLED,
    RESAMPLES,
    mean_interval,
    resampled_interval,
)
from maim_torch.metrics.averaged import averaged_crossings
from maim_torch.metrics.bound import TARGET_BER
from maim_torch.runs.options import ebn0_db
from maim_torch.runs.source import ChannelSource
from maim_torch.runs.tables import aligned_text

Row = dict[str, Any]

_OPTIONAL = "position_error", "probes", "positions", "code_rate"

CODED_BLOCKS_NOTE = (
    "In a block, a small gain over the QAM baselines may not come from moving. They must send the "
    "index bits in larger symbols, while a design can leave those to the code. Compare also with "
    "--anchors 1, at the code rate that gives the same information bits."
)
_WIDEST_STEP_DB = 4.0  # over which a straight line follows a curve to about 0.4 dB
_LEAST_MISSED_SHARE = 1e-12  # of the bits; a rate's estimate may round to all of them


def summary_row(design: Design, reference: Design, sweeps: np.ndarray | None) -> Row:
    """Return a scheme's row of ``summary.csv``, which holds means over the channels."""
    gains = _gains(design, reference)
    required = design.columns.get("required_snr_db")
    required_low, required_high = (
        (None, None) if required is None else mean_interval(required, sweeps)
    )
    seconds = _mean(design.columns.get("seconds"))
    low, high = (None, None) if gains is None else mean_interval(gains, sweeps)
    averaged, averaged_low, averaged_high = _averaged(design, sweeps)
    return {
        "scheme": design.scheme.name,
        "required_snr_db": _mean(required),
        "gain_db": _mean(gains),
        "gain_low": low,
        "gain_high": high,
        "min_distance": _mean(design.columns.get("min_distance")),
        "selection_ms": seconds and 1e3 * seconds,
        "position_error": design.scheme.design_error,
        "probes": design.scheme.csi.probes,
        "averaged_snr_db": averaged,
        "averaged_low": averaged_low,
        "averaged_high": averaged_high,
        "code_rate": design.scheme.code_rate,
        "required_low": required_low,
        "required_high": required_high,
    }


def _averaged(
    design: Design, sweeps: np.ndarray | None
) -> tuple[float | None, float | None, float | None]:
    """Return the Es/N0 at which the mean bound or rate meets its target, with its interval."""
    if not design.columns:
        return None, None, None
    channels, loading = design.anchors(slice(None)).channels, design.scheme.loading
    code_rate = design.scheme.code_rate

    def loss(no: float) -> Tensor:
        if code_rate is None:
            return loading.log_union_bound(channels, no).exp()
        rate = loading.information_rate(channels, no, bitwise=True)
        return (1 - rate / loading.bits_per_use).clamp(min=_LEAST_MISSED_SHARE)

    snr_db = averaged_crossings(
        loss,
        design.columns["required_snr_db"],
        RESAMPLES,
        sweeps,
        is_steep=loading.signal.has_blocks and code_rate is None,
        target=TARGET_BER if code_rate is None else 1 - code_rate,
    )
    is_sample = len(channels) > 1 if sweeps is None else sweeps.max() + 1 >= MIN_RESAMPLED
    low, high = resampled_interval(snr_db[1:]) if is_sample else (None, None)
    return float(snr_db[0]), low, high


def channel_rows(design: Design, reference: Design, source: ChannelSource) -> list[Row]:
    """Return a scheme's rows of ``channels.csv``, one for each channel."""
    gains = _gains(design, reference)
    ports = source.ports[design.columns["ports"]].tolist() if "ports" in design.columns else None
    places = design.columns["positions"].tolist() if "positions" in design.columns else None
    count = design.scheme.loading.signal.num_transmitters
    return [
        {
            "scheme": design.scheme.name,
            "channel": name,
            "required_snr_db": _entry(design.columns.get("required_snr_db"), k),
            "gain_db": _entry(gains, k),
            "min_distance": _entry(design.columns.get("min_distance"), k),
            "ports": ports and _by_antenna(map(str, ports[k]), count),
            "position_error": design.scheme.design_error,
            "probes": design.scheme.csi.probes,
            "positions": places
            and _by_antenna((f"({x:.10g}, {y:.10g})" for x, y in places[k]), count),
            "code_rate": design.scheme.code_rate,
        }
        for k, name in enumerate(source.names)
    ]


def _by_antenna(anchors: Iterable[str], num_transmitters: int) -> str:
    """Join the anchors with spaces, and put a bar between one antenna's and the next one's."""
    return " | ".join(map(" ".join, np.reshape(list(anchors), (num_transmitters, -1))))


def point_row(scheme: Scheme, point: Point) -> Row:
    """Return a point's row of ``results.csv``."""
    low, high = point.interval
    return {
        "scheme": scheme.name,
        "snr_db": point.snr_db,
        "ber": point.ber,
        "ber_low": low,
        "ber_high": high,
        "bound": _mean(point.bound),
        "errors": None if point.errors is None else int(point.errors.sum()),
        "bits": point.bits and point.bits * len(point.bers),
        "position_error": point.position_error,
        "probes": scheme.csi.probes,
        "ebn0_db": ebn0_db(point.snr_db, scheme.loading.bits_per_use),
        "estimator": point.estimator,
    }


def count_rows(scheme: Scheme, point: Point, source: ChannelSource) -> list[Row]:
    """Return a point's rows of ``counts.csv``, one for each channel."""
    return [
        {
            "scheme": scheme.name,
            "snr_db": point.snr_db,
            "channel": channel,
            "errors": None if point.errors is None else int(point.errors[k]),
            "bits": point.bits,
            "bound": _entry(point.bound, k),
            "position_error": point.position_error,
            "probes": scheme.csi.probes,
            "ber": float(point.bers[k]),
        }
        for k, channel in enumerate(source.names)
    ]


def drop_unused_columns(config: BenchmarkConfig, *tables: list[Row]) -> None:
    """Remove the columns of features that the run does not use."""
    rows = [row for table in tables for row in table]
    unused = [key for key in _OPTIONAL if not any(row.get(key) for row in rows)]
    if config.estimator == "count":
        unused.append("estimator")
    for row in rows:
        for key in unused:
            row.pop(key, None)


def _mean(values: np.ndarray | None) -> float | None:
    with np.errstate(invalid="ignore", over="ignore"):  # a long block's bound may be infinite
        return None if values is None else float(values.mean())


def _entry(values: np.ndarray | None, index: int) -> float | None:
    return None if values is None else float(values[index])


def _gains(design: Design, reference: Design) -> np.ndarray | None:
    if "required_snr_db" not in design.columns:
        return None
    with np.errstate(invalid="ignore"):  # both may be infinite
        gains: np.ndarray = reference.columns["required_snr_db"] - design.columns["required_snr_db"]
    return gains


def simulated_interval(
    config: BenchmarkConfig, scheme: Row, points: list[Row], rates: list[Row]
) -> list[float | None]:
    """Return a scheme's simulated Es/N0, and where its curve's two confidence limits cross."""
    if config.code_rate is None:
        own = _own_rows(scheme, points)
        limits = (_crossing_of_limit(scheme, own, key) for key in ("ber_low", "ber_high"))
        return [simulated_snr_db(scheme, own), *limits]
    wanted = config.code_rate * config.bits_per_use()
    return [
        _simulated_coded_snr_db(scheme, rates, wanted, key)
        for key in ("bitwise_rate", "bitwise_rate_high", "bitwise_rate_low")
    ]


def _crossing_of_limit(scheme: Row, points: list[Row], key: str) -> float | None:
    """Interpolate only between close points with errors, and else take the outer one of the two."""
    curve = [row | {"ber": row["ber"] and row[key]} for row in points]
    around = _around_target(scheme, curve)
    if around and is_rough(scheme, curve, _WIDEST_STEP_DB / 2):
        return float(around[key == "ber_high"]["snr_db"])
    return simulated_snr_db(scheme, curve)


def is_rough(scheme: Row, points: list[Row], widest_step_db: float = _WIDEST_STEP_DB) -> bool:
    """Tell whether the points around a BER of 1e-3 lie far apart, or one has no errors."""
    if (around := _around_target(scheme, points)) is None:
        return False
    return bool(around[1]["snr_db"] - around[0]["snr_db"] > widest_step_db or not around[1]["ber"])


def simulated_snr_db(scheme: Row, points: list[Row]) -> float | None:
    """Return the Es/N0 at which a scheme's simulated BER last falls below 1e-3, if it does.

    ``scheme`` is a row of the summary. The logarithm of the BER is interpolated linearly between
    the two points around the crossing. A point without errors counts as its upper confidence limit.
    """
    if (around := _around_target(scheme, points)) is None:
        return None
    (first_db, first), (second_db, second) = (
        (row["snr_db"], _ber_or_upper_limit(row)) for row in around
    )
    share = math.log(first / TARGET_BER) / math.log(first / second) if second else 1.0
    return float(first_db + share * (second_db - first_db))


def _simulated_coded_snr_db(scheme: Row, rates: list[Row], wanted: float, key: str) -> float | None:
    """Return the Es/N0 at which a scheme's bitwise rate ``key`` in ``rates`` rises to ``wanted``.

    The rate is interpolated linearly, and only between points that lie close enough for that.
    """
    curve = [(row["snr_db"], row[key]) for row in _own_rows(scheme, rates) if row[key] is not None]
    for (first_db, first), (second_db, second) in pairwise(curve):
        if 0 < second_db - first_db <= _WIDEST_STEP_DB and first < wanted <= second:
            return float(np.interp(wanted, [first, second], [first_db, second_db]))
    return None


def _own_rows(scheme: Row, rows: list[Row]) -> list[Row]:
    """Return those ``rows`` that belong to the summary's row ``scheme``."""
    error = scheme.get("position_error")  # a robust design is simulated only at its own
    return [
        row
        for row in rows
        if (row["scheme"], row.get("probes")) == (scheme["scheme"], scheme.get("probes"))
        and error in (None, row.get("position_error", 0))
    ]


def _ber_or_upper_limit(point: Row) -> float:
    return float(point["ber"] or point["ber_high"])


def _around_target(scheme: Row, points: list[Row]) -> tuple[Row, Row] | None:
    """Return the last point at or above 1e-3 and the next one, if the curve ends below 1e-3."""
    curve = _own_rows(scheme, points)
    # A few long blocks without errors have a high upper limit, which must not undo a crossing.
    if len(curve) > 1 and not curve[-1]["ber"] and 0 < curve[-2]["ber"] < TARGET_BER:
        curve.pop()
    above = [index for index, row in enumerate(curve) if _ber_or_upper_limit(row) >= TARGET_BER]
    # Several position errors come with a single SNR, and so make no curve.
    if not above or curve[above[-1]]["snr_db"] == curve[-1]["snr_db"]:
        return None
    return (curve[above[-1]], curve[above[-1] + 1]) if curve[above[-1]]["ber"] else None


def summary_text(config: BenchmarkConfig, summary: list[Row], points: list[Row]) -> str:
    """Format the summary as a table.

    If a curve has no bound, the table gains the simulated Es/N0, and notes below it say what the
    other columns leave out. With a code, that Es/N0 comes from the rates, if the run has them.
    """
    unbounded = list(dict.fromkeys(row["scheme"] for row in points if row["bound"] is None))
    columns = {"scheme": "scheme"}
    if config.probes:
        columns["probes"] = "probes"
    if unbounded and (config.code_rate is None or config.rates):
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
    if config.code_rate is not None:
        return "\n".join([aligned_text(summary, columns), "", *_coded_notes(config, unbounded)])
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
    if left_out := describe_impairments(config):
        notes.append(
            f"The other columns come from the union bound of an ideal link, and leave out "
            f"{left_out}. Rank the schemes by the simulated Es/N0 or by their BER."
        )
    else:
        notes.append(
            f"The union bound does not hold for {', '.join(unbounded)}. The other columns leave "
            "out the detector, and rate only anchors under ML detection."
        )
    notes += _standing_notes(config)
    if rough := [row["scheme"] for row in summary if is_rough(row, points)]:
        notes.append(
            f"It is rough for {', '.join(dict.fromkeys(rough))}: the points around 1e-3 lie more "
            f"than {_WIDEST_STEP_DB:g} dB apart, or one has no errors."
        )
    return notes


def _coded_notes(config: BenchmarkConfig, unbounded: list[str]) -> list[str]:
    assert config.code_rate is not None
    bits = config.bits_per_use()
    notes = [
        f"Every Es/N0 and gain here is for a code of rate {config.code_rate:.4g}, which needs a "
        f"bitwise rate of {config.code_rate * bits:.4g} of the {bits:.4g} bits per use. The BER "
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
            f"leaves out nothing. It is empty unless two points at most {_WIDEST_STEP_DB:g} dB "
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
        "the noisy channel estimates from pilots": config.pilots,
        "your own detector": any(
            isinstance(entry, dict) and entry.get("detector") is not None
            for entry in config.schemes or ()
        ),
    }
    return " and ".join(name for name, is_simulated in named.items() if is_simulated)
