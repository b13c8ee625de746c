"""Where a benchmark's curves meet their target: the averaged and the simulated Es/N0.

A scheme is named here by its row of the summary, and its points are rows of ``results.csv``
after :func:`with_drawn_limits`.
"""

import math
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from torch import Tensor

from maim_torch.benchmark.config import BenchmarkConfig
from maim_torch.benchmark.design import Design
from maim_torch.benchmark.link import FRAME_USES
from maim_torch.benchmark.stages import blocks_in
from maim_torch.benchmark.statistics import limit_without_errors, mean_curve_with_limits
from maim_torch.metrics.averaged import averaged_crossings
from maim_torch.metrics.bound import TARGET_BER

Row = dict[str, Any]

WIDEST_STEP_DB = 4.0  # over which a straight line follows a curve to about 0.4 dB
PARTING_DB = 0.5  # between the averaged and the simulated Es/N0; less may be the interpolation
_CONFIRMING = 2  # some point after a crossing must be shown to lie below this times the target


def averaged_interval(design: Design) -> tuple[float | None, float | None, float | None]:
    """Return the Es/N0 at which the mean bound or rate meets its target, with its interval.

    Its ends are where the mean's two confidence limits meet the target. An end that lies several
    dB beyond the required SNRs of all channels would be a guess, and is left open at ±∞.
    """
    if not design.columns:
        return None, None, None
    channels, loading = design.anchors(slice(None)).channels, design.scheme.loading
    objective = design.scheme.objective
    required = design.columns["required_snr_db"]

    def loss(no: float) -> Tensor:
        return loading.loss(channels, no, objective).exp()

    worst = int(np.nan_to_num(required, posinf=-np.inf).argmax())
    estimate, low, high = averaged_crossings(
        loss,
        required,
        partial(mean_curve_with_limits, worst=worst, tail_db=design.tail_db, sweeps=design.sweeps),
        is_steep=loading.signal.has_blocks and design.scheme.code_rate is None,
        target=objective.target,
    ).tolist()
    is_sample = len(channels) > 1 if design.sweeps is None else design.sweeps.any()
    return (
        (estimate, min(low, estimate), max(high, estimate)) if is_sample else (estimate, None, None)
    )


def with_drawn_limits(config: BenchmarkConfig, points: list[Row]) -> list[Row]:
    """Add ``ber_high_drawn``: how high the BER of the run's own channels may be, for all it met.

    ``ber_high`` also allows for other channels. This one allows only for the wrong blocks that a
    count has missed by chance, or without any errors for the wrong frames.
    """
    signal, block_bits = config.make_signal(), config.num_bits()
    frame_bits = block_bits * (blocks_in(FRAME_USES, signal) if config.has_pilots else 1)

    def limit(point: Row) -> float:
        if not point["bits"]:  # importance sampling misses nothing
            return float(point["ber"])
        missed = limit_without_errors(point["bits"] / (block_bits if point["ber"] else frame_bits))
        if signal.has_blocks and point["bound"] is not None:
            missed = max(limit_without_errors(point["bits"]), min(missed, point["bound"]))
        return float(point["ber"] + missed)

    return [point | {"ber_high_drawn": limit(point)} for point in points]


def simulated_interval(
    config: BenchmarkConfig, scheme: Row, points: list[Row], rates: list[Row]
) -> Row:
    """Return a scheme's simulated Es/N0, and where its curve's two confidence limits cross."""
    if config.code_rate is None:
        own = _own_rows(scheme, points)
        limits = (_crossing_of_limit(scheme, own, key) for key in ("ber_low", "ber_high"))
        figures = [simulated_snr_db(scheme, own), *limits]
    else:
        wanted = config.code_rate * config.bits_per_use()
        figures = [
            _simulated_coded_snr_db(scheme, rates, wanted, key)
            for key in ("bitwise_rate", "bitwise_rate_high", "bitwise_rate_low")
        ]
    return dict(zip(("simulated_snr_db", "simulated_low", "simulated_high"), figures, strict=True))


def _crossing_of_limit(scheme: Row, points: list[Row], key: str) -> float | None:
    """Interpolate only between close points with errors, and else take the outer one of the two."""
    curve = [row | {"ber": row["ber"] and row[key]} for row in points]
    if key == "ber_high":
        curve = [row | {"ber_high_drawn": row[key]} for row in curve]
    around = _around_target(scheme, curve)
    if around and is_rough(scheme, curve, WIDEST_STEP_DB / 2):
        return float(around[key == "ber_high"]["snr_db"])
    return simulated_snr_db(scheme, curve)


def is_rough(scheme: Row, points: list[Row], widest_step_db: float = WIDEST_STEP_DB) -> bool:
    """Tell whether the points around the target lie far apart, or one has no errors."""
    if (around := _around_target(scheme, points)) is None:
        return False
    return bool(around[1]["snr_db"] - around[0]["snr_db"] > widest_step_db or not around[1]["ber"])


def is_unconfirmed(scheme: Row, points: list[Row]) -> bool:
    """Tell whether the curve falls below the target only at points too short to show a floor."""
    curve, target = _own_rows(scheme, points), _target(scheme)
    has_fallen = len(curve) > 1 and curve[-1]["ber"] < target <= max(r["ber"] for r in curve)
    has_snrs = has_fallen and curve[0]["snr_db"] < curve[-1]["snr_db"]
    return has_snrs and _around_target(scheme, points) is None


def parts_from_bound(scheme: Row, points: list[Row]) -> bool:
    """Tell whether a curve that has a bound crosses the target clearly before that bound does."""
    curve, averaged = _own_rows(scheme, points), scheme.get("averaged_snr_db")
    if averaged is None or any(row["bound"] is None for row in curve):
        return False
    crossing = simulated_snr_db(scheme, curve)
    if crossing is None or is_rough(scheme, curve):  # the first point below the target is certain
        below = (row["snr_db"] for row in curve if drawn_limit(row) < _target(scheme))
        crossing = min(below, default=math.inf)
    return bool(averaged - crossing > PARTING_DB)


def simulated_snr_db(scheme: Row, points: list[Row]) -> float | None:
    """Return the Es/N0 at which a scheme's simulated BER last falls below the target, if it does.

    The logarithm of the BER is interpolated linearly between the two points around the crossing. A
    point without errors counts as its upper confidence limit.
    """
    if (around := _around_target(scheme, points)) is None:
        return None
    (first_db, first), (second_db, second) = ((row["snr_db"], ber_or_limit(row)) for row in around)
    share = math.log(first / _target(scheme)) / math.log(first / second) if second else 1.0
    return float(first_db + share * (second_db - first_db))


def _simulated_coded_snr_db(scheme: Row, rates: list[Row], wanted: float, key: str) -> float | None:
    """Return the Es/N0 at which a scheme's bitwise rate ``key`` in ``rates`` rises to ``wanted``.

    The rate is interpolated linearly, and only between points that lie close enough for that.
    """
    curve = [(row["snr_db"], row[key]) for row in _own_rows(scheme, rates) if row[key] is not None]
    for (first_db, first), (second_db, second) in pairwise(curve):
        if 0 < second_db - first_db <= WIDEST_STEP_DB and first < wanted <= second:
            return float(np.interp(wanted, [first, second], [first_db, second_db]))
    return None


def _target(scheme: Row) -> float:
    """The summary has this column only if the run has set it."""
    return float(scheme.get("required_ber", TARGET_BER))


def _own_rows(scheme: Row, rows: list[Row]) -> list[Row]:
    """Return those ``rows`` that belong to the summary's row ``scheme``."""
    error = scheme.get("position_error")  # a robust design is simulated only at its own
    return [
        row
        for row in rows
        if (row["scheme"], row.get("probes")) == (scheme["scheme"], scheme.get("probes"))
        and error in (None, row.get("position_error", 0))
    ]


def drawn_limit(point: Row) -> float:
    """Return the point's limit from :func:`with_drawn_limits`, or else its confidence limit."""
    return float(point["ber_high_drawn" if "ber_high_drawn" in point else "ber_high"])


def ber_or_limit(point: Row) -> float:
    """Return a point's BER, or its :func:`drawn_limit` if it had no errors."""
    return float(point["ber"] or drawn_limit(point))


def _around_target(scheme: Row, points: list[Row]) -> tuple[Row, Row] | None:
    """Return the last point at or above the target and the next one, if the curve ends below."""
    curve, target = _own_rows(scheme, points), _target(scheme)
    # A few long blocks without errors have a high upper limit, which must not undo a crossing.
    if len(curve) > 1 and not curve[-1]["ber"] and 0 < curve[-2]["ber"] < target:
        curve.pop()
    above = [index for index, row in enumerate(curve) if ber_or_limit(row) >= target]
    # Several position errors come with a single SNR, and so make no curve.
    if not above or curve[above[-1]]["snr_db"] == curve[-1]["snr_db"]:
        return None
    last, *later = curve[above[-1] :]
    # A point that met no wrong block by chance may lie far below a floor.
    is_confirmed = min(map(drawn_limit, later)) < _CONFIRMING * target
    return (last, later[0]) if last["ber"] and is_confirmed else None
