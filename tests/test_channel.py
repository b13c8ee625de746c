import cmath

import pytest
import torch
from torch.testing import assert_close

import maim_torch as mt
from tests.helpers import C128, SMALL, draw


def test_the_channel_is_the_sum_over_paths():
    paths = mt.sample_paths((2, 3), 4, 2, dtype=C128)
    h = mt.MAChannel(SMALL)(paths)
    assert (h.shape, h.dtype) == ((2, 3, 144, 2), C128)
    x, y = SMALL.positions[17].tolist()
    waves = zip(paths.gains[1, 2, :, 1].tolist(), paths.directions[1, 2].tolist(), strict=True)
    expected = sum(g * cmath.exp(2j * cmath.pi / 0.3 * (u * x + v * y)) for g, (u, v) in waves)
    assert complex(h[1, 2, 17, 1]) == pytest.approx(expected, abs=1e-13)


def test_random_channels_have_the_stated_moments():
    assert draw(2000).abs().square().mean() == pytest.approx(1, abs=0.03)
    directions = mt.sample_paths(4000).directions
    assert directions.square().mean((0, 1)).tolist() == pytest.approx([0.25, 0.5], abs=0.01)
    assert torch.equal(draw(seed=3), draw(seed=3))


def test_gradients_reach_positions_and_paths():
    paths = mt.sample_paths(2, 3, dtype=C128)
    inputs = [
        x.requires_grad_() for x in (paths.gains, paths.directions, torch.rand(2, 4, 2).double())
    ]
    assert torch.autograd.gradcheck(
        lambda g, d, p: mt.MAChannel(SMALL).at(mt.Paths(g, d), p), inputs
    )


def test_similarity_is_the_inner_product_of_field_responses():
    paths = mt.Paths(torch.eye(5, dtype=C128), mt.sample_paths((), 5, dtype=C128).directions)
    f = mt.MAChannel(SMALL)(paths)
    similarity = mt.port_similarity(paths, SMALL.positions[:3], SMALL.positions[7:10], 0.3)
    assert_close(similarity, (f[:3].conj() * f[7:10]).mean(-1))


def test_noise_power_is_per_batch_item_even_when_the_batch_equals_the_uses():
    no = torch.tensor([0.1, 1.0, 10.0])
    noise = mt.awgn(torch.zeros(3, 3, 9000, dtype=torch.complex64), no)
    assert_close(noise.abs().square().mean(-1), no[:, None].expand(3, 3), rtol=0.05, atol=0)
    with pytest.raises(ValueError, match="no must be zero or positive"):
        mt.awgn(noise, -no)


def test_mismatched_paths_are_refused():
    with pytest.raises(ValueError, match="same paths"):
        mt.Paths(torch.ones(3, 1) + 0j, torch.ones(4, 2))
