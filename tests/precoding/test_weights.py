"""The anchors' weights, against exhaustive searches and closed forms."""

import itertools
import math

import numpy as np
import pytest
import torch

import maim_torch as mt
from maim_torch._utils.geometry import at_ports
from maim_torch.selectors.expected import ExpectedBound
from tests import reference
from tests.helpers import C128, SMALL, draw

QPSK = mt.qam(4, dtype=C128)


def test_two_anchors_get_the_best_weights_of_a_fine_grid_around_their_phase():
    channels = torch.randn(6, 2, 2, dtype=C128)
    weights = mt.optimize_weights(channels, QPSK)
    shares, turns = torch.linspace(0.05, 1.95, 96), torch.linspace(-0.4, 0.4, 41)
    share, turn = torch.cartesian_prod(shares, turns).double().T
    grid = torch.stack([share.sqrt() + 0j, (2 - share).sqrt() * (1j * turn).exp()], -1)
    turned = channels * weights.sgn()[..., None]
    best = mt.required_snr_db(turned[:, None] * grid[..., None], QPSK).amin(1)
    assert (mt.required_snr_db(channels * weights[..., None], QPSK) - best).abs().max() < 0.02


def test_weights_make_qpsk_of_two_equal_anchors():
    weights = mt.optimize_weights(torch.ones(2, 1, dtype=C128), mt.qam(2))
    gray = mt.required_snr_db(torch.ones(1, 1, dtype=C128), QPSK)
    natural = mt.required_snr_db(torch.tensor([[1], [1j]], dtype=C128), mt.qam(2))
    assert gray < mt.required_snr_db(weights[:, None], mt.qam(2)) < natural + 0.01


def test_weights_for_a_code_beat_the_uncoded_ones_there():
    channels = mt.make_selector("scheme6", SMALL, 4, QPSK)(draw()).channels
    uncoded, coded = (
        mt.required_snr_db(channels * each[..., None], QPSK, code_rate=0.5).mean()
        for each in (mt.optimize_weights(channels, QPSK, code_rate=rate) for rate in (None, 0.5))
    )
    assert coded < uncoded - 0.1


def test_a_dead_anchor_does_not_stop_the_other_channels_in_single_precision():
    channels = torch.randn(3, 4, 2, dtype=torch.complex64)
    channels[0, 0] = 0
    weights = mt.optimize_weights(channels, mt.qam(4))
    assert weights.abs().square().mean(-1).tolist() == pytest.approx([1] * 3)
    torch.testing.assert_close(weights[1:], mt.optimize_weights(channels[1:], mt.qam(4)))


def test_at_a_given_noise_no_small_change_lowers_the_literal_bound():
    channels = mt.make_selector("scheme6", SMALL, 4, QPSK)(draw()).channels
    weights = mt.optimize_weights(channels, QPSK, no=0.2)

    def bound(weights):
        weights = weights / weights.abs().square().mean().sqrt()
        return reference.union_bound(channels * weights[:, None], QPSK, 0.2)

    assert bound(weights) < 0.99 * bound(torch.ones(4))
    for anchor, factor in itertools.product(range(4), [1.05, 0.95, 1 + 0.05j, 1 - 0.05j]):
        changed = weights.clone()
        changed[anchor] *= factor
        assert bound(changed) > 0.999 * bound(weights)


@pytest.mark.parametrize(
    "link", [{}, {"num_transmitters": 2}, {"dwell": 4}, {"num_subcarriers": 3}], ids=str
)
@pytest.mark.parametrize("no", [None, 0.05, 1e-6])
def test_weights_keep_the_mean_power_and_gain_on_every_link(link, no):
    signal = mt.Signal(mt.qam(4), **link)
    channels = signal.unflatten(torch.randn(2, 3, 4, 2 * link.get("num_subcarriers", 1)) * 1j)
    channels = channels + torch.randn(channels.shape)
    with torch.inference_mode():
        weights = mt.optimize_weights(channels.clone(), signal, no)
    assert (weights.shape, weights.dtype) == ((2, 3, 4), torch.complex64)
    assert (weights.abs().square().mean(-1) - 1).abs().max() < 1e-5
    sent = signal.unflatten(signal.flatten(channels) * weights[..., None])
    before, after = (
        mt.log_union_bound(each, signal, no) if no else mt.required_snr_db(each, signal)
        for each in (channels, sent)
    )
    assert (after <= before).all()
    assert (before - after).mean() > 0.3


@pytest.mark.parametrize("no", [None, 0.05])
def test_the_scales_of_channels_and_symbols_change_no_weight(no):
    channels = torch.randn(3, 4, 1, dtype=C128)
    scaled = mt.optimize_weights(1e-100 * channels, 3 * QPSK, no and no * 9e-200)
    assert (scaled - mt.optimize_weights(channels, QPSK, no)).abs().max() < 1e-3


def test_edge_cases_give_unit_weights_and_bad_input_is_named():
    assert mt.optimize_weights(torch.randn(5, 1, 2, dtype=C128), QPSK).eq(1).all()
    assert mt.optimize_weights(torch.zeros(0, 4, 2, dtype=C128), QPSK).shape == (0, 4)
    good = torch.randn(2, 4, 1, dtype=C128)
    assert not mt.optimize_weights(good.clone().requires_grad_(), QPSK).requires_grad
    for arguments, cause in [
        ((good * math.nan, QPSK), "finite"),
        ((good * 0, QPSK), "not zero"),
        ((good, QPSK * 0), "symbols"),
        ((good[:, :3], QPSK), "power of two"),
        ((good.real, QPSK), "complex"),
        ((good, QPSK, -1.0), "no must"),
        ((good, QPSK, torch.ones(3)), "no"),
    ]:
        with pytest.raises(ValueError, match=cause):
            mt.optimize_weights(*arguments)


@pytest.mark.parametrize("count", [1, 2])
def test_the_expected_bound_of_weighted_anchors_is_the_mean_over_present_channels(count):
    paths = mt.sample_paths(1, num_receivers=2, dtype=C128)
    posterior = mt.ChannelPosterior.outdated(SMALL, mt.MAChannel(SMALL)(paths), 0.9)
    ports, signal = torch.tensor([[0, 1, 13, 70]]), mt.Signal(QPSK, num_transmitters=count)
    anchors, weights = at_ports(posterior.features(), ports), torch.randn(1, 4, 1, dtype=C128)
    goal, features = ExpectedBound(posterior.feature_covariance).linear(anchors)
    # The covariance holds the mean of h[p]·conj(h[a]) at [a, p].
    root = np.linalg.cholesky(posterior.feature_covariance(anchors, anchors)[0].T.numpy())
    drawn = anchors[..., :2] + torch.from_numpy(root) @ torch.randn(10_000, 4, 2, dtype=C128)
    wanted = float(mt.union_bound(drawn * weights, signal, 0.1).mean())
    assert float(goal.loss(features * weights, signal, 0.1).exp()) == pytest.approx(wanted, 0.03)
