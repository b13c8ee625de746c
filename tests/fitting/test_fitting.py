import math

import numpy as np
import pytest
import torch
from torch.autograd.functional import hessian, jacobian

import maim_torch as mt
from maim_torch.fitting.check import fit_errors, is_aliased, is_dense, order_follows_positions
from maim_torch.fitting.interpolation import Interpolator
from maim_torch.fitting.pursuit import Pursuit
from tests.helpers import C128

WAVELENGTH = 0.3
DIRECTIONS = torch.tensor([[0.3, -0.5], [0.35, -0.42], [-0.6, 0.8], [0.0, 0.1]], dtype=torch.double)
GAINS = torch.tensor([[1, 0.5j], [-0.7j, 0.4], [0.3 + 0.3j, -0.2], [0.1, 0.05j]], dtype=C128)
KNOWN = mt.Paths(GAINS, DIRECTIONS)


def field(paths, positions):
    """The model's sum, path by path."""
    waves = zip(paths.gains.to(C128), paths.directions.double(), strict=True)
    phase = 2j * math.pi / WAVELENGTH
    return sum(gain * (phase * (positions.double() @ n)).exp()[:, None] for gain, n in waves)


def scatter(count):
    return torch.rand(count, 2, dtype=torch.double) * 2 - 1


def error_db(fit, truth, positions):
    expected = field(truth, positions)
    return float(20 * ((field(fit, positions) - expected).norm() / expected.norm()).log10())


@pytest.mark.parametrize("receivers", [1, 2])
@pytest.mark.parametrize("no", [None, 0])
def test_noiseless_probes_give_their_paths_back_strongest_first(receivers, no):
    positions = scatter(48) + 5
    fit = mt.fit_paths(positions, field(KNOWN, positions)[:, :receivers], WAVELENGTH, no)
    torch.testing.assert_close(fit.directions, DIRECTIONS, atol=1e-7, rtol=0)
    torch.testing.assert_close(fit.gains, GAINS[:, :receivers], atol=1e-5, rtol=0)


@pytest.mark.parametrize("no", [None, 0.01])
def test_noisy_probes_are_fitted_about_as_well_as_their_count_allows(no):
    truth, positions = mt.sample_paths(dtype=C128), scatter(128)
    samples = mt.awgn(field(truth, positions), 0.01)
    fit, elsewhere = mt.fit_paths(positions, samples, WAVELENGTH, no), scatter(500)
    error = (field(fit, elsewhere) - field(truth, elsewhere)).abs().square().mean()
    assert error < 2 * 0.01 * 24 / 128  # 12 paths have 24 complex unknowns
    assert len(fit.gains) <= 13
    assert fit.directions.norm(dim=-1).max() <= 1 + 1e-12


@pytest.mark.slow
def test_a_channel_is_fitted_alike_in_any_batch_and_at_any_scale():
    positions = scatter(40)
    single = mt.Paths(GAINS[:1], DIRECTIONS[:1])
    samples = mt.awgn(torch.stack([field(each, positions) for each in (KNOWN, single)]), 1e-4)
    scales = torch.tensor([1e-200, 1e150], dtype=torch.double)[:, None, None]
    batch = mt.fit_paths(positions, (samples * scales).unsqueeze(1), WAVELENGTH)
    assert batch.gains.shape == (2, 1, 4, 2)
    assert not batch.gains[1, 0, 1:].any()
    for k, count in enumerate([4, 1]):
        alone = mt.fit_paths(positions, samples[k], WAVELENGTH)
        torch.testing.assert_close(batch.directions[k, 0, :count], alone.directions)
        torch.testing.assert_close(batch.gains[k, 0, :count] * (1 / scales[k]), alone.gains)
    assert mt.fit_paths(positions, samples[:0], WAVELENGTH).gains.shape == (0, 1, 2)


def test_a_noise_power_for_each_channel_sets_what_counts_as_a_path():
    positions = scatter(60)
    samples = 1e-3 * field(KNOWN, positions).expand(2, -1, -1)
    fit = mt.fit_paths(positions, samples, WAVELENGTH, 1e-6 * torch.tensor([1e-4, 0.3]))
    assert fit.gains.any(-1).sum(-1).tolist() == [4, 3]


@pytest.mark.slow
def test_missing_probes_may_differ_by_channel_and_antenna():
    positions = torch.stack([scatter(60), scatter(60)])
    samples = torch.stack([field(KNOWN, each) for each in positions])
    samples[0, :15] = positions[0, :15] = torch.nan
    samples[1, :30, 0] = samples[1, 30:, 1] = torch.nan  # no probe has both antennas
    fit = mt.fit_paths(positions, samples, WAVELENGTH)
    torch.testing.assert_close(fit.gains, GAINS.expand(2, -1, -1), atol=1e-5, rtol=0)


@pytest.mark.parametrize("heading", [(1.0, 0.0), (0.0, 1.0), (0.6, -0.8)])
def test_probes_on_a_line_give_the_channel_along_it(heading):
    heading = torch.tensor(heading, dtype=torch.double)
    probes, others = (scatter(count)[:, :1] * heading + 0.2 for count in (40, 100))
    fit = mt.fit_paths(probes, field(KNOWN, probes), WAVELENGTH)
    assert error_db(fit, KNOWN, others) < -80


def test_single_precision_under_inference_mode_and_autocast():
    positions = scatter(48).float()
    samples = (1e-25 * field(KNOWN, positions)).cfloat()
    with torch.inference_mode(), torch.autocast("cpu"):
        fit = mt.fit_paths(positions, samples, np.float32(WAVELENGTH))
    assert (fit.gains.dtype, fit.directions.dtype) == (torch.cfloat, torch.float)
    torch.testing.assert_close(fit.gains * 1e25, GAINS.cfloat(), atol=1e-3, rtol=0)


def test_bad_probes_are_refused_by_name():
    positions = scatter(10)
    samples = field(KNOWN, positions)
    one_antenna = samples * torch.tensor([1, torch.nan])
    for message, *arguments in [
        ("too few probes", positions[:3], samples[:3]),
        ("too few probes", positions[:0], samples[:0]),
        ("all at one place", positions * 0, samples),
        ("channel 1: too few.*antenna 1", positions, torch.stack([samples, one_antenna])),
        ("all zero", positions, samples * 0),
        ("infinite", positions, torch.full_like(samples, torch.inf)),
        ("no finite position", positions * torch.nan, samples),
        ("both in meters", positions * 1000, samples),
        ("same probes", positions[:9], samples),
        ("complex", positions, samples.abs()),
        ("limit of 8,192", scatter(9000), samples.repeat(900, 1)),
    ]:
        with pytest.raises(ValueError, match=message):
            mt.fit_paths(*arguments, WAVELENGTH)
    with pytest.raises(ValueError, match="scale of the samples"):
        mt.fit_paths(positions, 1e-5 * samples, WAVELENGTH, no=0.01)


@pytest.mark.slow
def test_repeated_probes_do_not_vouch_for_each_other():
    positions = scatter(8).repeat(4, 1)
    noise = torch.randn(8, 1, dtype=C128).repeat(4, 1)
    fit = mt.fit_paths(positions, noise, WAVELENGTH)
    assert (field(fit, positions) - noise).norm() < 0.1 * noise.norm()
    assert fit_errors(mt.Region(positions, WAVELENGTH), noise, fit, scatter(4)).held_out > 0.7


@pytest.mark.parametrize(("step", "expected"), [(0.3, False), (0.5, False), (0.6, True), (2, True)])
def test_a_grid_aliases_above_half_a_wavelength(step, expected):
    axis = torch.arange(9, dtype=torch.double) * step
    assert is_aliased(mt.Region(torch.cartesian_prod(axis, axis), 1.0)) == expected
    assert not is_aliased(mt.Region(scatter(81) * 4 * step, 1.0))


def routes(side):
    """Orders in which a stage may visit side² positions of about a square meter."""
    ticks, time = torch.linspace(0, 1, side).double(), torch.linspace(0, 1, side**2).double()
    columns = torch.cartesian_prod(ticks, ticks)
    serpentine = columns.view(side, side, 2).clone()
    serpentine[1::2] = serpentine[1::2].flip(1)
    rail = time.unsqueeze(-1) * torch.tensor([0.6, 0.8])
    left, tour = torch.rand(side**2, 2).double(), [torch.zeros(2).double()]
    while len(left):
        left = left[(left - tour[-1]).norm(dim=-1).argsort()]
        tour, left = [*tour, left[0]], left[1:]
    return {
        "rows": columns.flip(-1),
        "columns": columns,
        "serpentine": serpentine.flatten(0, 1),
        "rail": rail,
        "reversed rail": rail.flip(0),
        "spiral": torch.view_as_real(time * (1j * math.pi * side * time).exp() / 2),
        "sunflower": torch.view_as_real(time.sqrt() * (2.4j * torch.arange(side**2)).exp() / 2),
        "nearest next": torch.stack(tour),
    }


@pytest.mark.slow
@pytest.mark.parametrize("side", [4, 8, 40])
@pytest.mark.parametrize("jitter", [0, 0.005, 0.03])
def test_every_route_is_told_from_a_random_order(side, jitter):
    for name, route in routes(side).items():
        positions = route + 7 + jitter * torch.randn_like(route)
        shuffled = positions[torch.randperm(len(positions))]
        assert order_follows_positions(mt.Region(positions, WAVELENGTH)), name
        assert not order_follows_positions(mt.Region(shuffled, WAVELENGTH)), name


@pytest.mark.slow
@pytest.mark.parametrize("count", [5, 8, 16])
def test_a_few_probes_in_random_order_rarely_pass_for_a_route(count):
    scans = [mt.Region(each, WAVELENGTH) for each in torch.rand(100, count, 2)]
    assert sum(map(order_follows_positions, scans)) <= 3


def test_short_routes_and_repeats_at_each_stop():
    assert order_follows_positions(mt.Region.line(1.0, 7))
    raster = routes(3)["rows"]
    for stops, is_route in (raster, True), (torch.rand(30, 2).double(), False):
        repeats = stops.repeat_interleave(5, 0) + 1e-3 * torch.randn(5 * len(stops), 2)
        assert order_follows_positions(mt.Region(repeats, WAVELENGTH)) == is_route


def test_a_dense_scan_has_short_steps_everywhere():
    assert is_dense(mt.Region.grid(correlation=0.7))
    assert not is_dense(mt.Region.grid(correlation=0.0))
    clump = 0.1 * torch.rand(2000, 2)
    assert not is_dense(mt.Region(torch.cat([clump, clump + 1]), WAVELENGTH))


def test_the_evidence_is_the_gaussian_density_of_the_samples():
    phases, no = 2 * math.pi / WAVELENGTH * scatter(12), 0.2
    samples, ridge = torch.randn(12, 2, dtype=C128), torch.tensor([0.1, 0.5, 2, 4]).double()
    pursuit = Pursuit(phases, samples, no)
    steering = (1j * (phases @ DIRECTIONS.T)).exp()
    covariance = no * (torch.eye(12).double() + steering / ridge @ steering.mH)
    quadratic = (samples.mH @ torch.linalg.solve(covariance, samples)).trace().real
    expected = quadratic + 2 * covariance.slogdet().logabsdet + 4 * math.log(pursuit.num_resolvable)
    fit = pursuit.solve_gains(DIRECTIONS, ridge)
    assert pursuit.neg_log_evidence(fit) == pytest.approx(float(expected))


def test_the_gauss_newton_system_has_the_derivatives_of_the_cost():
    """Where the paths fit exactly, the Gauss-Newton matrix is the true Hessian."""
    positions, ridge = scatter(20), torch.full((4,), 1e-9, dtype=torch.double)
    phases, samples = 2 * math.pi / WAVELENGTH * positions, field(KNOWN, positions)

    def half_cost(directions):
        steering = (1j * (phases @ directions.view(4, 2).T)).exp()
        gains = torch.linalg.solve(steering.mH @ steering, steering.mH @ samples)
        return torch.view_as_real(samples - steering @ gains).square().sum() / 2

    pursuit, nearby = Pursuit(phases, samples, None), 0.99 * DIRECTIONS
    descent = pursuit.normal_equations(pursuit.solve_gains(nearby, ridge))[1]
    torch.testing.assert_close(-descent, jacobian(half_cost, nearby.flatten()))
    matrix = pursuit.normal_equations(pursuit.solve_gains(DIRECTIONS, ridge))[0]
    inside = [0, 1, 2, 3, 6, 7]  # the third path lies on the unit circle, and may be held there
    expected = hessian(half_cost, DIRECTIONS.flatten())
    torch.testing.assert_close(matrix[inside], expected[inside], atol=1e-5, rtol=1e-6)


@pytest.mark.slow
def test_the_cross_validation_and_the_jackknife_estimate_the_true_errors():
    positions, anchors, no = scatter(60), scatter(200), 1e-3
    samples = mt.awgn(field(KNOWN, positions), no)
    fit = mt.fit_paths(positions, samples, WAVELENGTH)
    errors = fit_errors(mt.Region(positions, WAVELENGTH), samples, fit, anchors)
    power = samples.abs().square().mean()
    true = (field(fit, anchors) - field(KNOWN, anchors)).abs().square().mean()
    assert 1 / 2 < errors.at_anchors * power / true < 2
    assert 3 / 4 < errors.held_out * power / (true + no) < 4 / 3


def interpolated_changes(step, distance):
    """The true and the interpolated change of 100 channels, ``distance`` meters from 50 ports."""
    axis = step * WAVELENGTH * torch.arange(7, dtype=torch.double)
    region = mt.Region(torch.cartesian_prod(axis, axis), WAVELENGTH)
    channel, paths = mt.MAChannel(region), mt.sample_paths(100, angles="isotropic", dtype=C128)
    h, ports = channel(paths), torch.randint(49, (100, 50))
    offsets = distance * torch.nn.functional.normalize(torch.randn(100, 50, 2).double(), dim=-1)
    at_ports = channel.at(paths, region.positions[ports])
    true = channel.at(paths, region.positions[ports] + offsets)
    interpolator = Interpolator(region)
    draws = (interpolator.at(h, ports, offsets, torch.Generator().manual_seed(n)) for n in (1, 2))
    return true - at_ports, *(each - at_ports for each in draws)


def test_the_interpolation_follows_the_channel_between_ports():
    true, estimate, _ = interpolated_changes(step=0.2, distance=WAVELENGTH / 20)
    assert (estimate - true).norm() < 0.1 * true.norm()


def test_the_interpolation_draws_noise_as_strong_as_its_error():
    true, first, second = interpolated_changes(step=0.35, distance=WAVELENGTH / 100)
    noise_power = (first - second).abs().square().mean() / 2
    error_power = (first - true).abs().square().mean() - noise_power
    # The ridge stands for noise at the ports. These have none, so the true error is a bit smaller.
    assert 1 < noise_power / error_power < 2
