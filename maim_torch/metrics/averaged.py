"""The SNR at which the union bound, averaged over channels, meets the target BER.

It solves mean_k bound_k(SNR) = target, as one reads an SNR off an average BER curve. The worst
channels dominate that average, so it differs from the mean of each channel's own required SNR. The
bootstrap repeats the estimate on resampled channels, to compare two schemes on many of them.

References:
    Efron, "Bootstrap methods: Another look at the jackknife", Annals of Statistics 7(1), 1979.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from maim_torch.metrics.bound import TARGET_BER, required_snr_db, union_bound
from maim_torch.signal import Signal, as_signal

_STEP_DB = 1.5  # between the SNRs at which the bound is evaluated
_SPLINE_OVERSAMPLING = 16
_EXTRA_RANGE_DB = 45.0  # added to the SNR range if some channel never meets the target
_RESAMPLES_AT_ONCE = 100
_BISECTIONS = 7  # of that step, to about 0.01 dB
_LARGEST_BOUND = 1e100  # stands for any that is larger, so that means over channels stay finite


@torch.no_grad()
def averaged_snr_db(channels: Tensor, symbols: Tensor | Signal, resamples: int = 0) -> np.ndarray:
    """The Es/N0 in dB at which the union bound, averaged over K channels, is 1e-3.

    Args:
        channels: The anchors' channels, ``[K, T·N, R]``.
        symbols: The alphabet ``[M]``, or a ``Signal``.
        resamples: The number of bootstrap resamples, each of K channels drawn with replacement. The
            draws depend on K alone, so that two schemes' entries pair up. No resample has a channel
            beyond the worst, so they spread too little where a few channels rule the mean.

    Returns:
        An array ``[1 + resamples]``: the estimate, and then that of each resample. An entry is
        infinite if the target is never met.

    Example:
        >>> from maim_torch import qam
        >>> averaged_snr_db(torch.ones(3, 1, 1) + 0j, qam(2)).round(2).tolist()
        [6.79]
    """
    return averaged_crossings(
        lambda no: union_bound(channels, symbols, no),
        required_snr_db(channels, symbols).numpy(force=True),
        lambda _, bounds: resampled_means(bounds, resamples),
        is_steep=as_signal(symbols).has_blocks,
    )


def averaged_crossings(
    bound: Callable[[float], Tensor],
    required: np.ndarray,
    means: Callable[[np.ndarray, np.ndarray], np.ndarray],
    is_steep: bool,
    target: float = TARGET_BER,
) -> np.ndarray:
    """:func:`averaged_snr_db` of a ``bound`` ``[K]`` of ``no``, with its ``required`` SNRs.

    ``means`` maps SNRs ``[G]`` and the bounds ``[G, K]`` there to curves ``[C, G]``: the mean, and
    then its resamples or its confidence limits. The result ``[C]`` has their crossings. It is −∞ or
    ∞ for a curve that crosses well below or above all of the ``required`` SNRs.

    Any other measure that falls to a ``target`` may take the bound's place, such as the share of
    the bits that a rate misses.

    The bound of a long block can fall from far above 1 within a tenth of a dB, which no spline
    follows. So if it ``is_steep``, bisection refines the estimate and the others' 2.5% and 97.5%
    quantiles to 0.01 dB. The rest are then only interpolated linearly.
    """

    def bounds_at(snr_db: np.ndarray) -> np.ndarray:
        rows = [bound(10 ** (-level / 10)).numpy(force=True) for level in snr_db.tolist()]
        return np.array(rows, dtype=float).clip(max=_LARGEST_BOUND)

    finite = required[np.isfinite(required)]
    if not len(finite):
        return np.full(len(means(np.zeros(1), np.ones((1, len(required))))), np.inf)
    highest = finite.max() + (_EXTRA_RANGE_DB if len(finite) < len(required) else 0)
    snr_db = np.arange(finite.min() - _STEP_DB, highest + 2 * _STEP_DB, _STEP_DB, dtype=float)
    bounds = bounds_at(snr_db)
    if not is_steep:
        return crossings(snr_db, means(snr_db, bounds), target)

    def interpolated() -> np.ndarray:
        return _first_crossings(snr_db, _linearized(means(snr_db, bounds)), target)

    for _ in range(_BISECTIONS):
        estimate, *resampled = interpolated()
        limits = np.quantile(resampled or [estimate], [0.025, 0.975], method="nearest")
        ends = np.unique(np.searchsorted(snr_db, [estimate, *limits]))
        if len(ends := ends[(ends > 0) & (ends < len(snr_db))]):
            middles = (snr_db[ends - 1] + snr_db[ends]) / 2
            snr_db = np.insert(snr_db, ends, middles)
            bounds = np.insert(bounds, ends, bounds_at(middles), axis=0)
    return interpolated()


def crossings(snr_db: np.ndarray, curves: np.ndarray, target: float = TARGET_BER) -> np.ndarray:
    """The SNRs ``[C]`` in dB at which ``curves`` ``[C, G]`` fall to ``target``.

    The curves are given at the increasing ``snr_db`` ``[G]``, and a cubic spline interpolates them.
    """
    from scipy.interpolate import CubicSpline  # slow to import, and few programs need it

    fine = np.linspace(snr_db[0], snr_db[-1], _SPLINE_OVERSAMPLING * len(snr_db))
    return _first_crossings(fine, CubicSpline(snr_db, _linearized(curves), axis=1)(fine), target)


def resampled_means(bounds: np.ndarray, resamples: int) -> np.ndarray:
    """The mean of ``bounds`` ``[G, K]``, and then each resample's, as ``[1 + resamples, G]``."""
    count, generator = bounds.shape[1], np.random.default_rng(0)
    means = [bounds.mean(1)[None]]
    for done in range(0, resamples, _RESAMPLES_AT_ONCE):
        size = min(_RESAMPLES_AT_ONCE, resamples - done)
        drawn = generator.multinomial(count, np.full(count, 1 / count), size)
        means.append(drawn @ bounds.T / count)
    return np.vstack(means)


def _first_crossings(snr_db: np.ndarray, curves: np.ndarray, target: float) -> np.ndarray:
    """Where each of the :func:`_linearized` ``curves`` first reaches ``target``."""
    level = _linearized(np.array(target))
    rising = np.maximum.accumulate(curves, 1)
    return np.array([np.interp(level, curve, snr_db, -np.inf, np.inf) for curve in rising])


def _linearized(bound: np.ndarray) -> np.ndarray:
    """arcsinh(−ln(bound)), which rises nearly linearly with the SNR in dB, for interpolation."""
    values: np.ndarray = np.arcsinh(-np.log(bound + np.finfo(float).tiny))
    return values
