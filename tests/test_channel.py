import cmath
import copy
import dataclasses
import math
import pickle

import numpy as np
import pytest
import torch
from scipy.special import j0
from scipy.stats import rice
from torch.testing import assert_close

import maim_torch as mt
from maim_torch.channel import stack_paths
from tests.helpers import C128, ROOT, SMALL, draw


def test_the_channel_is_the_sum_over_paths():
    paths = mt.sample_paths((2, 3), 4, 2, dtype=C128)
    h = mt.MAChannel(SMALL)(paths)
    assert (h.shape, h.dtype) == ((2, 3, 144, 2), C128)
    x, y = SMALL.positions[17].tolist()
    waves = zip(paths.gains[1, 2, :, 1].tolist(), paths.directions[1, 2].tolist(), strict=True)
    expected = sum(g * cmath.exp(2j * cmath.pi / 0.3 * (u * x + v * y)) for g, (u, v) in waves)
    assert complex(h[1, 2, 17, 1]) == pytest.approx(expected, abs=1e-13)


def test_every_chunk_of_ports_matches_numpy_at_another_wavelength(monkeypatch):
    monkeypatch.setattr("maim_torch.channel._CHUNK_PHASES", 1)
    paths, region = mt.sample_paths((), 4, 2, dtype=C128), mt.Region(SMALL.positions, 0.07)
    phases = 2 * np.pi / 0.07 * region.positions.numpy() @ paths.directions.numpy().T
    expected = np.exp(1j * phases) @ paths.gains.numpy()
    np.testing.assert_allclose(mt.MAChannel(region)(paths), expected, atol=1e-12)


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


def test_noise_is_circular_and_comes_from_the_generator():
    x = torch.full((40_000, 1), 3 + 1j)
    y, again = (mt.awgn(x, 0.5, generator=torch.Generator().manual_seed(1)) for _ in range(2))
    assert torch.equal(y, again)
    assert complex(y.mean()) == pytest.approx(3 + 1j, abs=0.01)
    assert_close(torch.view_as_real(y[:, 0]).T.cov(), torch.eye(2) / 4, rtol=0, atol=0.01)


def test_mismatched_paths_are_refused():
    with pytest.raises(ValueError, match="same paths"):
        mt.Paths(torch.ones(3, 1) + 0j, torch.ones(4, 2))
    with pytest.raises(ValueError, match=r"broadcast, got gains \[2\] and directions \[3\]"):
        mt.Paths(torch.ones(2, 4, 1) + 0j, torch.ones(3, 4, 2))


@pytest.mark.parametrize(
    ("angles", "k_factor", "correlation"),
    [
        ("jakes", 0, lambda d: j0(2 * np.pi * d)),
        ("jakes", 3, lambda d: j0(2 * np.pi * d)),
        ("isotropic", 0, lambda d: np.sinc(2 * d)),
    ],
)
@pytest.mark.parametrize("heading", [(1, 0), (0, 1), (0.6, -0.8)])
def test_ports_correlate_as_the_law_of_angles_says(angles, k_factor, correlation, heading):
    distances = torch.linspace(0, 2, 12)
    region = mt.Region(0.3 * distances[:, None] * torch.tensor(heading), 0.3)
    h = mt.MAChannel(region)(mt.sample_paths(30_000, 6, angles=angles, k_factor=k_factor))[..., 0]
    np.testing.assert_allclose(
        (h * h[:, :1].conj()).mean(0), correlation(distances.numpy()), atol=0.025
    )


def test_neighbors_under_the_papers_law_correlate_as_documented():
    step = mt.port_spacing(0.3, 0.9) * torch.eye(2)
    found = mt.port_similarity(mt.sample_paths(20_000), torch.zeros(1, 2), step, 0.3).real.mean(0)
    assert found.tolist() == pytest.approx([0.951, 0.902], abs=1e-3)


@pytest.mark.parametrize("k", [0, 0.5, np.float32(10)])
def test_the_envelope_has_rices_moments(k):
    paths = mt.sample_paths(40_000, 3, num_receivers=2, k_factor=k)
    envelope = mt.MAChannel(mt.Region.line(0.1, 2))(paths).abs()
    law = rice(np.sqrt(2 * k), scale=np.sqrt(0.5 / (k + 1)))
    for power in 1, 2, 4:
        assert envelope.pow(power).mean() == pytest.approx(law.moment(power), rel=0.02)


def test_the_line_of_sight_has_constant_power_and_an_independent_phase_at_each_antenna():
    direct = mt.sample_paths(10_000, 3, num_receivers=2, k_factor=3).gains[:, 0]
    assert_close(direct.abs().square(), torch.full((10_000, 2), 3 / 4))
    assert direct.mean().abs() < 0.03
    assert (direct[:, 0] * direct[:, 1].conj()).mean().abs() < 0.03


def test_a_seed_draws_what_it_drew_in_the_first_release():
    paths = mt.sample_paths(1, 2, generator=torch.Generator().manual_seed(0))
    assert torch.view_as_real(paths.gains).flatten().tolist() == pytest.approx(
        [0.7704981, -0.1467144, -1.0893947, 0.2842156], abs=1e-6
    )
    assert paths.directions.flatten().tolist() == pytest.approx(
        [0.4526513, 0.1389477, 0.2780069, -0.4037869], abs=1e-6
    )


@pytest.mark.parametrize(
    ("law", "message"),
    [
        ({"angles": "clarke"}, "one of paper, jakes, isotropic"),
        ({"k_factor": -1}, "k_factor must be zero or positive"),
        ({"k_factor": 1, "num_paths": 1}, "a direct and a scattered path"),
    ],
)
def test_unknown_laws_are_refused(law, message):
    with pytest.raises(ValueError, match=message):
        mt.sample_paths(**law)


def paths_of(gains_batch, directions_batch):
    """Four paths to two antennas, and NumPy copies of the fields with their batch broadcast."""
    gains = torch.randn(*gains_batch, 4, 2, dtype=C128)
    directions = torch.rand(*directions_batch, 4, 2).double()
    return mt.Paths(gains, directions), *np.broadcast_arrays(gains.numpy(), directions.numpy())


BATCHES = [((2, 3), (2, 3)), ((2, 3), ()), ((), (2, 3)), ((3,), (2, 1))]


@pytest.mark.parametrize("batches", BATCHES)
@pytest.mark.parametrize(
    "index",
    [1, (-1, 2), np.s_[:, 1:], np.s_[..., 0], None, [1, 1, 0], np.s_[:0], np.eye(2, 3, dtype=bool)],
    ids=str,
)
def test_an_index_takes_whole_channels(batches, index):
    paths, gains, directions = paths_of(*batches)
    numbers = np.arange(6).reshape(2, 3)[index]
    taken = paths[index]
    assert (paths.batch, taken.batch) == ((2, 3), numbers.shape)
    assert np.array_equal(taken.gains, gains.reshape(6, 4, 2)[numbers])
    assert np.array_equal(taken.directions, directions.reshape(6, 4, 2)[numbers])


def test_an_index_cannot_reach_the_paths_of_a_channel():
    paths = mt.sample_paths(2, 3)
    for index in 2, (0, 1), (..., 0, 0), torch.ones(2, 3, dtype=torch.bool):
        with pytest.raises(IndexError):
            paths[index]
    with pytest.raises(ValueError, match="no batch axis"):
        paths[0][0]
    assert (paths[0][...].batch, paths[0][None].batch) == ((), (1,))


@pytest.mark.parametrize("batches", BATCHES)
@pytest.mark.parametrize(
    ("factor", "aligned"),
    [
        (3, 3),
        (2j, 2j),
        (np.float32(0.5), 0.5),
        (torch.tensor(4.0), 4),
        (torch.tensor([2, 4]), np.reshape([2, 4], (2, 1, 1, 1))),  # not the two antennas
        (torch.tensor([[1j, 2, 4]]), np.reshape([1j, 2, 4], (3, 1, 1))),
    ],
)
def test_a_factor_scales_the_gains_from_the_left(batches, factor, aligned):
    paths, gains, directions = paths_of(*batches)
    for scaled, expected in (
        (paths * factor, gains * aligned),
        (factor * paths, gains * aligned),
        (paths / factor, gains / aligned),
    ):
        np.testing.assert_allclose(scaled[...].gains, expected, rtol=1e-14)
        assert np.array_equal(scaled[...].directions, directions)


def test_division_by_a_tiny_scale_does_not_underflow():
    paths = mt.sample_paths(2)
    assert_close((paths * 1e-30 / torch.full((2,), 1e-30)).gains, paths.gains)


@pytest.mark.parametrize("factor", [torch.ones(3), torch.ones(1, 1, 1, 1), np.ones(2), "2", None])
def test_a_factor_that_does_not_fit_is_refused(factor):
    paths = mt.sample_paths(2, 3)
    for scale in lambda: paths * factor, lambda: factor * paths, lambda: paths / factor:
        with pytest.raises(ValueError, match=r"aligned from the left with \[2, 3, 1\]"):
            scale()


def test_gradients_pass_indexing_and_scaling():
    gains, scale = torch.ones(2, 1, 1, dtype=C128), torch.tensor([2.0, 4.0])
    paths = mt.Paths(gains.requires_grad_(), torch.zeros(1, 2))
    (paths / scale.requires_grad_())[1].gains.real.sum().backward()
    assert (gains.grad.flatten().tolist(), scale.grad.tolist()) == ([0, 1 / 4], [0, -1 / 16])


@pytest.mark.parametrize("batches", [((), ()), *BATCHES])
def test_stacking_adds_a_first_batch_axis(batches):
    channels, gains, directions = zip(paths_of(*batches), paths_of(*batches), strict=True)
    stacked = stack_paths(channels)
    assert np.array_equal(stacked.gains, np.stack(gains))
    assert np.array_equal(stacked.directions, np.stack(directions))


def test_paths_are_a_dataclass_and_no_sequence():
    paths = mt.sample_paths(2, delay_spread=1e-7)
    assert [each.name for each in dataclasses.fields(paths)] == ["gains", "directions", "delays"]
    for again in (
        pickle.loads(pickle.dumps(paths)),
        copy.deepcopy(paths),
        mt.Paths(*dataclasses.astuple(paths)),
        mt.Paths(**vars(paths)),
    ):
        assert_close(vars(again), vars(paths))
    assert paths[:0]  # `if paths:` tells them from None
    assert np.array([paths, paths]).shape == (2,)
    with pytest.raises(TypeError, match="not iterable"):
        _gains, _directions = paths


def test_a_subclass_keeps_its_own_fields():
    @dataclasses.dataclass
    class Named(mt.Paths):
        name: str

    named = Named(**vars(mt.sample_paths(2)), name="hall")
    assert (named[0] * 2 / 3).name == "hall"


@pytest.mark.parametrize("version", ["v1", "v2"])
def test_print_shows_the_region_also_for_pickles_of_earlier_releases(version):
    stored = torch.load(ROOT / f"tests/stored/{version}/modules/pickles.pt", weights_only=False)
    for channel in stored["channel"], mt.MAChannel(mt.Region.grid(0.15, correlation=0.7)):
        assert str(channel) == "MAChannel(Region(36 ports, wavelength=0.3))"


def test_a_subcarrier_is_the_carrier_of_its_own_wavelength_with_turned_gains():
    region, offsets = mt.Region.grid(0.2), torch.tensor([-2e8, 0.0, 5e7], dtype=torch.double)
    paths = mt.sample_paths((2, 3), 5, 2, delay_spread=1e-7, dtype=torch.cdouble)
    h = mt.MAChannel(region)(paths, offsets)
    assert h.shape == (2, 3, len(region.positions), 3, 2)
    for index, offset in enumerate(offsets.tolist()):
        own = mt.Region(region.positions, 1 / (1 / 0.3 + offset / 299_792_458))
        gains = paths.gains * (-2j * math.pi * offset * paths.delays).exp().unsqueeze(-1)
        expected = mt.MAChannel(own)(mt.Paths(gains, paths.directions))
        torch.testing.assert_close(h[..., index, :], expected)
    torch.testing.assert_close(mt.MAChannel(region)(2 * paths[1, 2], offsets), 2 * h[1, 2])


def test_exponential_delays_give_the_known_frequency_correlation():
    def draw(**options):
        return mt.sample_paths(20_000, generator=torch.Generator().manual_seed(0), **options)

    paths, plain = draw(delay_spread=1e-6), draw()
    assert plain.delays is None
    assert paths.gains.equal(plain.gains)
    assert paths.directions.equal(plain.directions)
    offsets = torch.tensor([0.0, 1e5, 4e5])
    h = mt.MAChannel(mt.Region.grid()).at(paths, torch.zeros(1, 2), offsets)[:, 0, :, 0]
    expected = 1 / (1 + 2j * math.pi * offsets * 1e-6)
    torch.testing.assert_close((h * h[:, :1].conj()).mean(0), expected, atol=0.02, rtol=0)
    assert not draw(delay_spread=1e-6, k_factor=2).delays[:, 0].any()


def test_subcarriers_need_delays_and_offsets_from_the_carrier():
    channel, paths = mt.MAChannel(mt.Region.grid(0.1)), mt.sample_paths(delay_spread=1e-7)
    with pytest.raises(ValueError, match="paths have none"):
        channel(mt.sample_paths(), torch.zeros(2))
    with pytest.raises(ValueError, match="count from the carrier"):
        channel(paths, torch.tensor([2.4e9]))
    with pytest.raises(ValueError, match=r"offsets must be a real tensor \[F\]"):
        channel(paths, torch.zeros(2, 2))
    with pytest.raises(ValueError, match="of the 12 paths"):
        mt.Paths(paths.gains, paths.directions, paths.delays[:5])


@pytest.mark.parametrize("k_factor", [0, 10])
@pytest.mark.parametrize("r", [0.3, 0.9, 1])
def test_receive_antennas_correlate_as_the_power_of_their_distance(r, k_factor):
    def draw(r):
        generator = torch.Generator().manual_seed(1)
        return mt.sample_paths(
            40_000, 3, 4, k_factor=k_factor, receive_correlation=r, generator=generator
        )

    paths, plain = draw(r), draw(0)
    h = paths.gains.sum(1)
    wanted = torch.tensor([[r ** abs(i - j) for j in range(4)] for i in range(4)])
    assert (h.T @ h.conj() / len(h) - wanted).abs().max() < 0.02
    assert paths.gains[..., 0].equal(plain.gains[..., 0])
    assert paths.directions.equal(plain.directions)
    if k_factor:
        assert (paths.gains[:, 0].abs().square() - 10 / 11).abs().max() < 1e-3


@pytest.mark.parametrize("r", [-0.1, 1.1, math.nan, "0.5", 0.5j])
def test_a_receive_correlation_out_of_range_is_refused(r):
    with pytest.raises(ValueError, match="receive_correlation must be"):
        mt.sample_paths(2, 3, 2, receive_correlation=r)
