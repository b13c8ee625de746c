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
    variance = squares - total**2 / (count * uses)  # what the noise alone causes
    unseen = squares / total
    if count > 1:
        small_sample = (stdtrit(count - 1, 1 - _TAIL) / ndtri(1 - _TAIL)) ** 2
        variance = max(variance, count * errors.var(ddof=1) * small_sample)
        unseen = max(unseen, 2 * (errors.max() - errors.mean()))

    def quantile(mean: float, variance: float, level: float) -> float:
        return (
            float(gammaincinv(mean**2 / variance, level) * variance / mean)
            if variance > 0
            else mean
        )

    low = quantile(total, variance, _TAIL)
    high = quantile(total + unseen, variance + unseen**2, 1 - _TAIL)
    return low / bits, min(1.0, high / bits)


def carrying_channels(errors: np.ndarray) -> float:
    """How many equally bad channels would concentrate the errors as much as these do.

    Example:
        >>> carrying_channels(np.array([50, 50, 0, 0]))
        2.0
    """
    return (
        float(errors.sum() ** 2 / np.square(errors, dtype=float).sum())
        if errors.any()
        else math.inf
    )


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
