"""95% intervals that account for the variation between channels."""

import math

import numpy as np
from scipy.special import gammaincinv, ndtri, stdtrit

RESAMPLES = 1000
_TAIL = 0.025


def ber_interval(
    errors: np.ndarray, squares: float, uses: int, bits_per_use: int
) -> tuple[float, float]:
    """The interval of the mean BER, from each channel's bit ``errors`` in ``uses`` uses.

    ``squares`` sums the squared number of errors of every use. A few bad channels can carry the
    whole mean, so the limits come from a gamma law with the sample's mean and variance, and the
    upper one allows for one more channel twice as bad as the worst.
    """
    count, total = len(errors), float(errors.sum())
    bits = count * uses * bits_per_use
    if total == 0:  # a use may lose all its bits at once, so uses are what is counted
        return 0.0, 1 - _TAIL ** (1 / (count * uses))
    noise_variance = squares - total**2 / (count * uses)
    low, high = _sum_interval(errors, noise_variance, unseen=squares / total)
    return low / bits, min(1.0, high / bits)


def sampled_ber_interval(bers: np.ndarray, deviations: np.ndarray) -> tuple[float, float]:
    """The same from each channel's sampled BER and that estimate's standard deviation."""
    unit = float(bers.max())  # squares of such small numbers would underflow
    if unit == 0:
        return 0.0, 0.0
    low, high = _sum_interval(bers / unit, float(np.square(deviations / unit).sum()), unseen=0)
    return low * unit / len(bers), min(1.0, high * unit / len(bers))


def _sum_interval(values: np.ndarray, noise_variance: float, unseen: float) -> tuple[float, float]:
    """Of the sum of the channels' ``values``; the upper limit allows for ``unseen`` more."""
    count, total, variance = len(values), float(values.sum()), noise_variance
    if count > 1:
        small_sample = (stdtrit(count - 1, 1 - _TAIL) / ndtri(1 - _TAIL)) ** 2
        variance = max(variance, count * values.var(ddof=1) * small_sample)
        unseen = max(unseen, 2 * (values.max() - values.mean()))

    def quantile(mean: float, variance: float, level: float) -> float:
        if variance <= 0:
            return mean
        return float(gammaincinv(mean**2 / variance, level) * variance / mean)

    return quantile(total, variance, _TAIL), quantile(
        total + unseen, variance + unseen**2, 1 - _TAIL
    )


def carrying_channels(errors: np.ndarray) -> float:
    """How many equally bad channels would concentrate the errors as much as these do.

    Example:
        >>> carrying_channels(np.array([50, 50, 0, 0]))
        2.0
    """
    if not errors.any():
        return math.inf
    shares = errors / errors.sum()
    return float(1 / np.square(shares).sum())


def mean_interval(values: np.ndarray) -> tuple[float | None, float | None]:
    """Student's interval of the mean; none from one value or from infinite ones.

    Example:
        >>> [round(limit, 2) for limit in mean_interval(np.array([1.0, 2.0, 3.0]))]
        [-0.48, 4.48]
    """
    if len(values) < 2 or not np.isfinite(values).all():
        return None, None
    reach = stdtrit(len(values) - 1, 1 - _TAIL) * values.std(ddof=1) / math.sqrt(len(values))
    return float(values.mean() - reach), float(values.mean() + reach)


def resampled_interval(values: np.ndarray) -> tuple[float, float]:
    """The percentile interval of a figure's ``values`` on resampled channels, infinite or not."""
    low, high = np.quantile(values, [_TAIL, 1 - _TAIL], method="nearest")
    return float(low), float(high)
