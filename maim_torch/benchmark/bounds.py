"""The mean union bound between a curve's simulated points, so that a figure can draw it.

Straight lines on a logarithmic axis follow a bound to about 0.1 dB if its points lie 2 dB apart.
The bound of a long block has a cliff and a knee, and needs closer points there.
"""

import math
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from maim_torch.benchmark.config import BenchmarkConfig
from maim_torch.benchmark.crossings import Row
from maim_torch.benchmark.design import Design
from maim_torch.benchmark.simulate import Point
from maim_torch.runs.options import noise_power

_WIDEST_STEP_DB = 2.0 + 1e-6
_FINEST_STEP_DB = 0.2
_TOLERANCE_DB = 0.1  # of a straight line, at its middle
_LOG_FLOOR, _LOG_CEILING = -700.0, 69.0  # of a float, and where a figure clips its lines

_Knot = tuple[float, float]  # an Es/N0 in dB, and the log of the mean bound there


def needs_more_points(config: BenchmarkConfig) -> bool:
    """Tell whether the run's own SNR points may be too few to draw its bounds through."""
    widest = 0.0 if config.make_signal().has_blocks else _WIDEST_STEP_DB
    return any(high - low > widest for low, high in pairwise(config.snr_points()))


def bound_rows(design: Design, points: list[Point]) -> list[Row]:
    """Return the rows of ``bounds.csv`` for the ``points`` of one curve, if it has a bound."""
    if points[0].bound is None:
        return []
    channels, loading = design.anchors(slice(None)).channels, design.scheme.loading

    def knot(snr_db: float) -> _Knot:
        logs = loading.loss(channels, noise_power(snr_db))
        return snr_db, float(logs.logsumexp(0)) - math.log(len(logs))

    def between(first: _Knot, last: _Knot) -> Iterator[_Knot]:
        width, fall = last[0] - first[0], first[1] - last[1]
        is_wide = width > _WIDEST_STEP_DB
        may_bend = loading.signal.has_blocks and width > _FINEST_STEP_DB and last[1] < 0
        if not (is_wide or may_bend) or first[1] < _LOG_FLOOR:
            return
        middle = knot(first[0] + width / 2)
        miss = abs(middle[1] - (first[1] - fall / 2))
        is_bent = first[1] > _LOG_CEILING or miss * width > _TOLERANCE_DB * fall > 0
        if is_wide or is_bent:
            yield from (*between(first, middle), middle, *between(middle, last))
        else:
            yield middle

    with np.errstate(divide="ignore", over="ignore"):
        own = [(point.snr_db, float(np.log(np.asarray(point.bound).mean()))) for point in points]
        knots = sorted([*own, *(each for pair in pairwise(own) for each in between(*pair))])
        scheme = design.scheme
        return [
            {"scheme": scheme.name, "snr_db": snr_db, "bound": float(np.exp(log))}
            | {"probes": scheme.csi.probes}
            for snr_db, log in knots
        ]
