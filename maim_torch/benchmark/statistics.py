"""Confidence intervals at 95%, which treat the run's channels as a random sample.

The BER gets a gamma interval, a mean over channels gets Student's t interval, and any other figure
gets a percentile bootstrap interval.

The frequencies of one measured sweep are not independent channels. Where ``sweeps`` ``[K]`` gives
each channel's sweep, numbered from 0, each sweep counts as one cluster of the sample, as in
cluster-robust standard errors.

References:
    A. C. Cameron and D. L. Miller, "A practitioner's guide to cluster-robust inference", Journal of
        Human Resources, 2015.
"""

import math

import numpy as np
from scipy.special import gammaincinv, ndtri, stdtrit

RESAMPLES = 1000
MIN_RESAMPLED = 10  # resampling five channels or sweeps covers the truth only half the time
_TAIL = 0.025
_MIN_COMPARED, _NOTABLE_SIMILARITY, _SAME_FIELD = 6, 0.2, 0.95


def ber_interval(
    errors: np.ndarray,
    squares: float,
    blocks: int,
    bits_per_block: int,
    sweeps: np.ndarray | None = None,
    burst_limit: float | None = None,
) -> tuple[float, float]:
    """Return the confidence interval of the mean BER, from counted errors.

    A few bad channels can cause nearly all errors, so a binomial interval would be far too narrow.
    This is the gamma interval of the total count instead (see ``_gamma_interval``), divided by the
    number of bits. If n blocks had no error at all, the upper limit is that of Clopper and Pearson,
    1 - 0.025^(1/n). Without a dwell and subcarriers, a block is one use.

    Args:
        errors: The number of bit errors of each channel, ``[K]``.
        squares: The squared number of errors of a block, summed over all blocks. It gives the
            variance of the count, given that the bits of one block fail together.
        blocks: The number of blocks of each channel.
        burst_limit: For long blocks, a BER that these channels cannot exceed. Up to it, the upper
            limit allows for one more block that is wholly wrong, even if the count met only
            scattered errors. Beyond it, only scattered errors are allowed for.

    References:
        C. J. Clopper and E. S. Pearson, "The use of confidence or fiducial limits illustrated in
            the case of the binomial", Biometrika, 1934.
    """
    count, total = len(errors), float(errors.sum())
    bits = count * blocks * bits_per_block
    if total == 0:  # the bits of a block may all fail at once, so the trials are the blocks
        high = 1 - _TAIL ** (1 / (count * blocks))
        if burst_limit is not None:
            high = max(1 - _TAIL ** (1 / bits), min(high, burst_limit))
        return 0.0, high
    noise_variance = squares - total**2 / (count * blocks)
    low, high = _gamma_interval(errors, noise_variance, squares / total, sweeps)
    if burst_limit is not None:
        with_burst = _gamma_interval(errors, noise_variance, bits_per_block, sweeps)[1]
        high = max(high, min(with_burst, burst_limit * bits))
    return low / bits, min(1.0, high / bits)


def sampled_ber_interval(
    bers: np.ndarray, deviations: np.ndarray, sweeps: np.ndarray | None = None
) -> tuple[float, float]:
    """Return the gamma interval of the mean BER, from importance sampling.

    ``bers`` ``[K]`` are the channels' estimates, and ``deviations`` their standard deviations.
    """
    unit = float(bers.max())  # squares of such small numbers would underflow
    if unit == 0:
        return 0.0, 0.0
    low, high = _gamma_interval(bers / unit, float(np.square(deviations / unit).sum()), 0, sweeps)
    return low * unit / len(bers), min(1.0, high * unit / len(bers))


def _gamma_interval(
    values: np.ndarray, noise_variance: float, increment: float, sweeps: np.ndarray | None = None
) -> tuple[float, float]:
    """Return the gamma interval of the sum T of the channels' ``values``.

    The lower limit is the 2.5% quantile of a gamma distribution with mean T and variance V. The
    upper limit is the 97.5% quantile of one with mean T + w and variance V + w². Fay and Feuer
    proposed this form for weighted Poisson counts, where w is the largest weight. The choice of V
    and w for a sample of K channels is our own:

        V = max(noise_variance, K s² (t / z)²)
        w = max(increment, 2 (max(values) - mean(values)))

    Here s² is the sample variance of the values, and t and z are the 97.5% quantiles of Student's
    distribution with K - 1 degrees of freedom and of the normal one. So the upper limit allows for
    one more channel that lies twice as far above the mean as the worst.

    References:
        M. P. Fay and E. J. Feuer, "Confidence intervals for directly standardized rates: a method
            based on the gamma distribution", Statistics in Medicine, 1997.
    """
    if sweeps is not None:  # a few sweeps may agree by chance, so the wider limits hold
        sums = _cluster_means(values, sweeps) * len(values) / (sweeps.max() + 1)
        lows, highs = zip(
            *(_gamma_interval(each, noise_variance, increment) for each in (values, sums)),
            strict=True,
        )
        return min(lows), max(highs)
    count, total, variance = len(values), float(values.sum()), noise_variance
    if count > 1:
        small_sample = (stdtrit(count - 1, 1 - _TAIL) / ndtri(1 - _TAIL)) ** 2
        variance = max(variance, count * values.var(ddof=1) * small_sample)
        increment = max(increment, 2 * (values.max() - values.mean()))

    def quantile(mean: float, variance: float, level: float) -> float:
        if variance <= 0:
            return mean
        return float(gammaincinv(mean**2 / variance, level) * variance / mean)

    high = quantile(total + increment, variance + increment**2, 1 - _TAIL)
    return quantile(total, variance, _TAIL), high


def mean_interval(
    values: np.ndarray, sweeps: np.ndarray | None = None
) -> tuple[float | None, float | None]:
    """Return Student's t interval of the mean, which is mean ± t s / √K.

    s is the sample's standard deviation, and t the 97.5% quantile for K - 1 degrees of freedom.
    With ``sweeps``, K counts the sweeps. One value, or an infinite one, gives no interval.

    Example:
        >>> [round(limit, 2) for limit in mean_interval(np.array([1.0, 2.0, 3.0]))]
        [-0.48, 4.48]
    """
    if not np.isfinite(values).all():
        return None, None
    if len(values := values if sweeps is None else _cluster_means(values, sweeps)) < 2:
        return None, None
    half_width = stdtrit(len(values) - 1, 1 - _TAIL) * values.std(ddof=1) / math.sqrt(len(values))
    return float(values.mean() - half_width), float(values.mean() + half_width)


def resampled_interval(values: np.ndarray) -> tuple[float, float]:
    """Return the percentile bootstrap interval: the 2.5% and 97.5% quantiles of ``values``.

    ``values`` holds a figure for each resample, which draws the channels with replacement. The
    quantiles are not interpolated, since a value may be infinite.

    References:
        B. Efron, "Bootstrap methods: another look at the jackknife", The Annals of Statistics,
            1979.
    """
    low, high = np.quantile(values, [_TAIL, 1 - _TAIL], method="nearest")
    return float(low), float(high)


def _cluster_means(values: np.ndarray, sweeps: np.ndarray) -> np.ndarray:
    """Reduce ``values`` ``[K]`` to one value for each of the G sweeps.

    That value is the overall mean plus G / K times the sweep's summed residuals. It is the sweep's
    own mean if all sweeps are equally long, and the overall mean is kept even if they are not.
    """
    residuals = np.bincount(sweeps, values - values.mean())
    by_sweep: np.ndarray = values.mean() + residuals * len(residuals) / len(values)
    return by_sweep


def effective_channel_count(errors: np.ndarray) -> float:
    """Return the number of channels that in effect cause the ``errors``: (Σ e)² / Σ e².

    This is Kish's effective sample size, with the errors as the weights.

    References:
        L. Kish, "Survey Sampling", Wiley, 1965.

    Example:
        >>> effective_channel_count(np.array([50, 50, 0, 0]))
        2.0
    """
    if not errors.any():
        return math.inf
    shares = errors / errors.sum()
    return float(1 / np.square(shares).sum())


def neighbors_look_alike(h: np.ndarray) -> bool:
    """Tell whether successive channels of ``h`` ``[K, Q, R]`` are correlated.

    The similarity of two channels a and b is |aᴴ b|² / (‖a‖² ‖b‖²). Its mean between neighbors in
    the list is compared with its mean between channels K / 2 apart, which stand for independent
    ones. That misses a list of nearly equal channels, so those are looked for separately.
    """
    if len(h) < _MIN_COMPARED:
        return False
    vectors = h.reshape(len(h), -1) / np.abs(h).max((1, 2))[:, None]
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    cosines = [(vectors[lag:] * vectors[:-lag].conj()).sum(1) for lag in (1, len(h) // 2)]
    near, far = (np.abs(each) ** 2 for each in cosines)
    chance = 4 * math.sqrt(near.var() / len(near) + far.var() / len(far))
    is_one_field = abs(cosines[0].mean()) > _SAME_FIELD  # independent ones differ in phase
    return bool(is_one_field or near.mean() - far.mean() > max(_NOTABLE_SIMILARITY, chance))
