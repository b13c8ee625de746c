import numpy as np
import pytest
import torch
from scipy.optimize import brentq
from scipy.special import erfc, logsumexp

import maim_torch as mt
from maim_torch.metrics.averaged import averaged_snr_db
from tests.helpers import C128, draw
from tests.reference import pam_rates

ONE = torch.ones(1, 1, dtype=torch.complex64)


@pytest.mark.parametrize("snr_db", [-10, 0, 5, 10, 15, 30])
def test_bpsk_and_16_qam_match_numerical_integration(snr_db):
    no = 10 ** (-snr_db / 10)
    gray = np.array([-3, -1, 3, 1]) / 10**0.5
    for order, expected in (2, pam_rates([-1, 1], no)), (16, 2 * pam_rates(gray, no)):
        found = [
            float(mt.information_rate(ONE, mt.qam(order), no, bitwise=b)) for b in (False, True)
        ]
        assert found == pytest.approx(expected, abs=0.005)


@pytest.mark.slow
@pytest.mark.parametrize(("receivers", "no"), [(1, 0.05), (4, 1.0)])
def test_anchors_match_a_plain_simulation(receivers, no):
    channels, symbols = draw(receivers=receivers)[:56:7], mt.qam(4, dtype=C128)
    points = (channels[:, None] * symbols[:, None]).flatten(0, 1).numpy()
    random = np.random.default_rng(0)
    sent = random.integers(32, size=100_000)
    y = points[sent] + random.normal(0, (no / 2) ** 0.5, (len(sent), receivers, 2)) @ [1, 1j]
    scores = -(abs(y[:, None] - points) ** 2).sum(-1) / no
    posterior = np.exp(scores - logsumexp(scores, 1, keepdims=True))
    whole = 5 + np.log2(posterior[range(len(sent)), sent]).mean()
    agrees = [(sent[:, None] ^ np.arange(32)) >> bit & 1 == 0 for bit in range(5)]
    bitwise = sum(1 + np.log2((posterior * each).sum(1)).mean() for each in agrees)
    assert mt.information_rate(channels, symbols, no) == pytest.approx(whole, abs=0.02)
    assert mt.information_rate(channels, symbols, no, bitwise=True) == pytest.approx(
        bitwise, abs=0.02
    )


@pytest.mark.parametrize("bitwise", [False, True])
def test_it_is_a_loss_in_all_three_arguments(bitwise, monkeypatch):
    monkeypatch.setattr("maim_torch.metrics.information._CHUNK_SCORES", 16)
    inputs = (
        torch.randn(2, 2, 2, dtype=C128),
        mt.qam(2, dtype=C128),
        torch.tensor([0.5, 2.0]).double(),
    )
    assert torch.autograd.gradcheck(
        lambda *given: mt.information_rate(*given, bitwise=bitwise, num_samples=8),
        [each.requires_grad_() for each in inputs],
    )
    channels = (draw()[:4] * 1e-6).to(torch.complex64).requires_grad_()
    rate = mt.information_rate(channels, mt.qam(4), 1e-22, bitwise=bitwise, num_samples=64)
    assert rate.item() == pytest.approx(4)
    assert torch.autograd.grad(rate, channels)[0].isfinite().all()


def test_batches_and_noise():
    channels, symbols = draw((3, 2))[..., :28:7, :], mt.qam(4)
    rates = mt.information_rate(channels, symbols, torch.tensor([1, 0.1, 0.01]))
    assert (rates.shape, rates.dtype) == ((3, 2), torch.float64)
    assert mt.information_rate(channels[1, 1], symbols, np.float32(0.1)) == pytest.approx(
        rates[1, 1]
    )
    assert mt.information_rate(channels[:0], symbols, 1).shape == (0, 2)
    with pytest.raises(ValueError, match="no must be positive"):
        mt.information_rate(channels, symbols, 0)


def test_the_generator_scrambles_the_samples_and_more_of_them_err_less():
    def errors(num_samples):
        generators = (torch.Generator().manual_seed(seed) for seed in range(8))
        rates = [
            float(mt.information_rate(ONE, mt.qam(2), 1, num_samples=num_samples, generator=each))
            for each in generators
        ]
        return np.abs(rates - pam_rates([-1, 1], 1)[0])

    few, many = errors(16), errors(4096)
    assert len(set(few)) == 8
    assert np.array_equal(few, errors(16))
    assert many.mean() < few.mean() / 10


def test_the_averaged_snr_resamples_the_channels():
    def exact(amplitudes):  # the union bound of BPSK is its BER
        def excess(snr_db):
            return erfc(np.array(amplitudes) * 10 ** (snr_db / 20)).mean() / 2 - 1e-3

        return brentq(excess, 0, 40)

    weak, strong = [0.3], [0.9]
    channels = torch.tensor(weak + strong, dtype=C128).view(2, 1, 1)
    found = averaged_snr_db(channels, mt.qam(2), 150)
    # Two channels drawn with replacement are one of each, or either one twice.
    errors = abs(found[:, None] - [exact(weak + strong), exact(weak), exact(strong)])
    assert errors[0, 0] < 0.01
    assert errors.min(1).max() < 0.01
    assert np.bincount(errors[1:].argmin(1)) / 150 == pytest.approx([0.5, 0.25, 0.25], abs=0.1)
