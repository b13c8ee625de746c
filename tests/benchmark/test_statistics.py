import numpy as np
import pytest
from scipy import stats

from maim_torch.benchmark.statistics import ber_interval, mean_interval


@pytest.mark.parametrize(
    ("channels", "spread", "ber", "most"),
    [
        (1, 0, 1e-2, 0.98),
        (6, 0, 1e-3, 1),
        (100, 0, 1e-3, 0.99),
        (100, 0.5, 1e-2, 0.99),
        (100, 1.5, 1e-3, 0.985),
    ],
)
def test_ber_intervals_cover_about_as_often_as_they_claim(channels, spread, ber, most):
    """Channels' rates are log-normal with a known mean, and a wrong use loses two of six bits."""
    rng, uses, covered = np.random.default_rng(0), 2000, 0
    for _ in range(2000):
        rates = ber * rng.lognormal(-(spread**2) / 2, spread, channels)
        wrong = rng.binomial(uses, np.minimum(1, 3 * rates))
        low, high = ber_interval(2 * wrong, 4 * wrong.sum(), uses, 6)
        covered += low <= ber <= high
    assert 0.93 <= covered / 2000 <= most


def test_no_errors_give_an_upper_limit():
    low, high = ber_interval(np.zeros(10), 0, 500, 6)
    assert (low, high) == pytest.approx(tuple(stats.binomtest(0, 5000).proportion_ci()))


def test_gain_intervals_are_students():
    values = np.random.default_rng(0).normal(size=7)
    assert mean_interval(values) == pytest.approx(
        tuple(stats.ttest_1samp(values, 0).confidence_interval())
    )
    assert mean_interval(values[:1]) == mean_interval(np.array([1, np.inf])) == (None, None)
