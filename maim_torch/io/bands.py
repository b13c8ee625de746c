"""A frequency sweep as one wideband channel: which of its frequencies are the F subcarriers.

Each subcarrier is a measured frequency. Nothing is interpolated.
"""

from itertools import compress
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from maim_torch.channel import subcarrier_offsets
from maim_torch.io.options import first_few, log
from maim_torch.io.sweeps import Band

_TIE = 1e-3  # of the sweep's step, so that rounding does not decide between two neighbors


class Wideband(NamedTuple):
    """One channel for each sweep."""

    h: np.ndarray  # [K, Q, F, R]
    names: list[str]
    offsets: np.ndarray | None  # [F] in hertz from the carrier, if the sweep's unit is known


def wideband_channels(h: np.ndarray, labels: ArrayLike, entries: ArrayLike, band: Band) -> Wideband:
    """Join the narrowband channels ``h`` ``[n, Q, R]`` that have equal ``labels`` ``[n]``.

    ``entries`` ``[n]`` are their places in the band's sweep. A frequency counts only if every sweep
    has values there, since a null subcarrier is often stored as zeros or NaN.
    """
    sweep, numbers = band.sweep, dict[str, int]()
    sweeps = [numbers.setdefault(str(label), len(numbers)) for label in np.asarray(labels)]
    listed, columns = np.unique(sweep.values[np.asarray(entries)], return_inverse=True)
    rows = np.full((len(numbers), len(listed)), -1)
    rows[sweeps, columns] = np.where((np.abs(h) > 0).any((1, 2)), np.arange(len(h)), -1)
    has_values = rows.max(1) >= 0
    if not has_values.any():
        raise ValueError("no port has a value other than zero")
    if empty := list(compress(numbers, ~has_values)):
        log.warning(
            "Left out %d sweep(s) that are empty or zero: %s.", len(empty), first_few(empty)
        )
    rows, names = rows[has_values], list(compress(numbers, has_values))
    is_shared = (rows >= 0).all(0)
    shared = listed[is_shared]
    sparsest = f"channel {names[(rows >= 0).sum(1).argmin()]!r} has the fewest"
    if len(shared) < band.num_subcarriers:
        raise ValueError(
            f"{band.num_subcarriers} subcarriers need as many frequencies, but {sweep.source!r} "
            f"has only {len(shared)}"
            + ("" if is_shared.all() else f" at which every channel has values; {sparsest}")
        )
    if not is_shared.all():
        skipped = list(map(sweep.name, listed[~is_shared]))
        log.warning(
            "Left out %d frequencies at which a channel is empty or zero: %s; %s.",
            len(skipped),
            first_few(skipped),
            sparsest,
        )
    step = float(np.median(np.diff(listed)))
    taken = (_across_band if band.bandwidth else _across_sweep)(shared, step, band)
    shown = list(map(sweep.name, shared[taken]))
    log.info(
        "Each sweep is one channel, whose %d subcarrier(s) are at %s; %r holds %s.",
        len(shown),
        ", ".join(shown if len(shown) <= 16 else [*shown[:8], "...", *shown[-2:]]),
        sweep.source,
        sweep,
    )
    return Wideband(
        h[rows[:, is_shared][:, taken]].swapaxes(1, 2),
        names,
        shared[taken] - band.center if sweep.in_hertz else None,
    )


def _nearest(measured: np.ndarray, wanted: np.ndarray, step: float) -> np.ndarray:
    """The index of the nearest of the rising ``measured`` frequencies; of two, the lower."""
    borders = (measured[1:] + measured[:-1]) / 2
    return np.asarray(np.searchsorted(borders, wanted - _TIE * step))


def _across_sweep(measured: np.ndarray, step: float, band: Band) -> np.ndarray:
    """The indices of frequencies that are spread evenly from the first to the last."""
    count, low, high = band.num_subcarriers, measured[0], measured[-1]
    if not low - step <= band.center <= high + step:
        raise ValueError(
            f"its channels share only the frequencies from {band.sweep.name(low)} to "
            f"{band.sweep.name(high)}, which miss the carrier; pass one of them as --frequency"
        )
    wanted = np.linspace(low, high, count) if count > 1 else np.array([band.center])
    # Where an uneven sweep gives two subcarriers one frequency, they move apart.
    ranks = np.arange(count)
    skipped = np.maximum.accumulate(_nearest(measured, wanted, step) - ranks)
    return np.asarray(np.minimum(skipped, len(measured) - count) + ranks)


def _across_band(measured: np.ndarray, step: float, band: Band) -> np.ndarray:
    """The indices of the frequencies nearest to subcarriers that share the bandwidth evenly."""
    assert band.bandwidth is not None
    name, spacing = band.sweep.name, band.bandwidth / band.num_subcarriers
    low, high = band.center - band.bandwidth / 2, band.center + band.bandwidth / 2
    # The n subcarriers of an OFDM symbol span n - 1 steps, and lie unevenly around its carrier.
    if max(measured[0] - low, high - measured[-1]) > (1 + _TIE) * step:
        raise ValueError(
            f"the band from {name(low)} to {name(high)} reaches beyond the sweep, which has values "
            f"from {name(measured[0])} to {name(measured[-1])}; lower --bandwidth, or leave it out"
        )
    wanted = band.center + subcarrier_offsets(band.num_subcarriers, band.bandwidth).numpy()
    taken = _nearest(measured, wanted, step)
    is_unserved = np.abs(measured[taken] - wanted) > spacing / 2 + 2 * _TIE * step
    is_unserved[1:] |= np.diff(taken) == 0
    if is_unserved.any():
        raise ValueError(
            f"the sweep has too few frequencies for subcarriers {name(spacing)} apart: the one at "
            f"{name(wanted[is_unserved.argmax()])} has none of its own; lower --num-subcarriers, "
            "or change --bandwidth"
        )
    return taken
