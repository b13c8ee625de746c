"""Confidence intervals at 95%, which treat the run's channels as a random sample.

The BER and the other figures that the worst channels rule get a gamma interval, which allows for
channels that are worse than any of the run. A mean in dB gets Student's t interval.

The frequencies of one measured sweep are not independent channels. Where ``sweeps`` ``[K]`` gives
each channel's sweep, numbered from 0, each sweep counts as one cluster of the sample, as in
cluster-robust standard errors.

References:
    A. C. Cameron and D. L. Miller, "A practitioner's guide to cluster-robust inference", Journal of
        Human Resources, 2015.
"""

import math

import numpy as np
from scipy.special import gammaincinv, ndtr, ndtri, stdtrit

RESAMPLES = 1000
_TAIL = 0.025
_MIN_COMPARED, _NOTABLE_SIMILARITY, _SAME_FIELD = 6, 0.2, 0.95
# The tail's scale is taken at its upper 85% limit. Its plain estimate held the true BER of Rayleigh
# fading in only 60 to 80% of the samples.
_SCALE_LEVEL = 0.15
# Nodes and weights that average over an exponential variable of mean 1.
_EDGES = 25 * np.linspace(0, 1, 81) ** 2
_EXCESS, _EXCESS_WEIGHTS = (_EDGES[1:] + _EDGES[:-1]) / 2, -np.diff(np.exp(-_EDGES))


def tail_scale_db(required: np.ndarray, sweeps: np.ndarray | None = None) -> float:
    """Return by how many dB, on average, a channel that is worse than all K exceeds the worst.

    Under fading of the diversity order d, the ``required`` SNRs ``[K]`` in dB have an exponential
    tail with the scale 4.34 / d. Hill's estimator takes that scale from the highest 2√K values.
    Channels that no SNR serves are left out, and of each sweep only the worst counts.

    References:
        B. M. Hill, "A simple general approach to inference about the tail of a distribution", The
            Annals of Statistics, 1975.
    """
    is_finite = np.isfinite(required)
    groups = np.arange(len(required)) if sweeps is None else sweeps
    worst = np.full(groups.max() + 1, -np.inf)
    np.maximum.at(worst, groups[is_finite], required[is_finite])
    if len(worst := np.sort(worst[worst > -np.inf])) < 2:
        return 0.0
    count = math.ceil(min(len(worst) / 2, 2 * math.sqrt(len(worst))))
    return float((worst[-count:] - worst[-count - 1]).sum() / gammaincinv(count, _SCALE_LEVEL))


def _unseen_ber(worst: float, tail_db: float) -> float:
    """Return the mean BER of a channel beyond the ``worst`` BER, if it rises as Q(√SNR) does."""
    margin = max(0.0, -ndtri(min(max(worst, np.finfo(float).tiny), 0.5)))
    return float(ndtr(-margin * 10 ** (-tail_db * _EXCESS / 20)) @ _EXCESS_WEIGHTS)


def limit_without_errors(trials: float) -> float:
    """Return the upper limit of an error's probability, if none came in so many ``trials``."""
    return float(1 - _TAIL ** (1 / trials))


def ber_interval(
    errors: np.ndarray,
    squares: float,
    blocks: int,
    bits_per_block: int,
    sweeps: np.ndarray | None = None,
    burst_limit: float | None = None,
    *,
    frame_blocks: int = 1,
    tail_db: float = 0,
    worst_bound: float = 1,
) -> tuple[float, float]:
    """Return the confidence interval of the mean BER, from counted errors.

    A few bad channels can cause nearly all errors, so a binomial interval would be far too narrow.
    This is the gamma interval of the total count instead (see ``_gamma_interval``), divided by the
    number of bits. The independent trials are frames: the blocks that share a channel estimate, or
    else single blocks. If n frames had no error at all, the upper limit is at least that of Clopper
    and Pearson, 1 - 0.025^(1/n). Without a dwell and subcarriers, a block is one use.

    Args:
        errors: The number of bit errors of each channel, ``[K]``.
        squares: The squared number of errors of a frame, summed over all frames. It gives the
            variance of the count, given that the bits of one frame fail together.
        blocks: The number of blocks of each channel.
        burst_limit: For long blocks, a BER that these channels cannot exceed. Up to it, the upper
            limit allows for one more block that is wholly wrong, even if the count met only
            scattered errors. Beyond it, only scattered errors are allowed for.
        frame_blocks: The number of blocks in a frame.
        tail_db: The channels' :func:`tail_scale_db`.
        worst_bound: A BER that no single one of these channels can exceed.

    References:
        C. J. Clopper and E. S. Pearson, "The use of confidence or fiducial limits illustrated in
            the case of the binomial", Biometrika, 1934.
    """
    count, total, own_bits = len(errors), float(errors.sum()), blocks * bits_per_block
    bits, frames = count * own_bits, count * math.ceil(blocks / frame_blocks)
    unseen = 0.0
    if tail_db:
        unseen = own_bits * _unseen_ber(min(worst_bound, (errors.max() + 1) / own_bits), tail_db)
    if total == 0:
        high = limit_without_errors(frames)
        if burst_limit is not None:
            high = max(limit_without_errors(bits), min(high, burst_limit))
        return 0.0, min(1.0, max(high, _gamma_interval(errors, 0, 0, sweeps, unseen)[1] / bits))
    noise_variance, burst = max(0.0, squares - total**2 / frames), squares / total
    if burst_limit is None or frame_blocks > 1:
        # A few wrong frames say little of how long a burst can be. With in effect n of them, the
        # limit allows for one more that spoils 1/n of a frame.
        burst = max(burst, min(frame_blocks, blocks) * bits_per_block * squares / total**2)
    low, high = _gamma_interval(errors, noise_variance, burst, sweeps, unseen)
    if burst_limit is not None:
        with_burst = _gamma_interval(errors, noise_variance, bits_per_block, sweeps)[1]
        high = max(high, min(with_burst, burst_limit * bits))
    return low / bits, min(1.0, high / bits)


def sampled_ber_interval(
    bers: np.ndarray, deviations: np.ndarray, sweeps: np.ndarray | None = None, tail_db: float = 0
) -> tuple[float, float]:
    """Return the gamma interval of the mean BER, from an estimate of each channel's own.

    ``bers`` ``[K]`` are those estimates, and ``deviations`` their standard deviations.
    """
    unseen = _unseen_ber(bers.max(), tail_db) if tail_db else 0.0
    low, high = _interval_of_mean(bers, deviations, sweeps, unseen)
    return low, min(1.0, high)


def mean_curve_with_limits(
    snr_db: np.ndarray, curves: np.ndarray, worst: int, tail_db: float, sweeps: np.ndarray | None
) -> np.ndarray:
    """Return the mean of K falling ``curves`` ``[G, K]`` and its two gamma limits, as ``[3, G]``.

    A channel beyond the one numbered ``worst`` is taken to have that one's curve, at a higher SNR.
    The upper limit lets it take the worst one's place. Adding it, as for a count, made the interval
    of a crossing about twice as wide as its coverage needs.
    """
    logs = np.log(curves[:, worst] + np.finfo(float).tiny)
    unseen = np.exp(np.interp(snr_db[:, None] - tail_db * _EXCESS, snr_db, logs)) @ _EXCESS_WEIGHTS
    limits = [
        _interval_of_mean(values, np.zeros(1), sweeps, beyond, replaces=True)
        for values, beyond in zip(curves, unseen, strict=True)
    ]
    return np.vstack([curves.mean(1), np.transpose(limits)])


def _interval_of_mean(
    values: np.ndarray,
    deviations: np.ndarray,
    sweeps: np.ndarray | None,
    unseen: float,
    replaces: bool = False,
) -> tuple[float, float]:
    unit = float(max(values.max(), unseen))  # squares of such small numbers would underflow
    if unit == 0:
        return 0.0, 0.0
    variance = float(np.square(deviations / unit).sum())
    low, high = _gamma_interval(values / unit, variance, 0, sweeps, unseen / unit, replaces)
    return low * unit / len(values), high * unit / len(values)


def _gamma_interval(
    values: np.ndarray,
    noise_variance: float,
    increment: float,
    sweeps: np.ndarray | None = None,
    unseen: float = 0,
    replaces: bool = False,
) -> tuple[float, float]:
    """Return the gamma interval of the sum T of the channels' ``values``.

    The lower limit is the 2.5% quantile of a gamma distribution with mean T and variance V. The
    upper limit is the 97.5% quantile of one with mean T + w and variance V + w². Fay and Feuer
    proposed this form for weighted Poisson counts, where w is the largest weight. The choice of V
    and w for a sample of K channels is our own:

        V = max(noise_variance, K s² (t / z)²)
        w = max(increment, 2 (max(values) - mean(values)), unseen - mean(values))

    Here s² is the sample variance of the values, and t and z are the 97.5% quantiles of Student's
    distribution with K - 1 degrees of freedom and of the normal one. So the upper limit allows for
    one more channel that lies twice as far above the mean as the worst, or that has ``unseen``, the
    expected value of a channel beyond the worst. If that one ``replaces`` the worst, w is only the
    difference of the two.

    References:
        M. P. Fay and E. J. Feuer, "Confidence intervals for directly standardized rates: a method
            based on the gamma distribution", Statistics in Medicine, 1997.
    """
    if sweeps is not None:  # a few sweeps may agree by chance, so the wider limits hold
        size = len(values) / (sweeps.max() + 1)
        samples = (values, unseen), (_cluster_means(values, sweeps) * size, unseen * size)
        lows, highs = zip(
            *(
                _gamma_interval(each, noise_variance, increment, None, w, replaces)
                for each, w in samples
            ),
            strict=True,
        )
        return min(lows), max(highs)
    count, total, variance = len(values), float(values.sum()), noise_variance
    if count > 1:
        small_sample = (stdtrit(count - 1, 1 - _TAIL) / ndtri(1 - _TAIL)) ** 2
        variance = max(variance, count * values.var(ddof=1) * small_sample)
        added = max(2 * (values.max() - values.mean()), unseen - values.mean())
        increment = max(increment, unseen - values.max() if replaces else added)

    def quantile(mean: float, variance: float, level: float) -> float:
        if variance <= 0 or mean**2 == 0:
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
