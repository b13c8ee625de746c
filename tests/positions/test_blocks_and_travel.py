"""Anchors off the grid for blocks and within a limit on travel, against SciPy's SLSQP."""

import math

import numpy as np
import pytest
import torch
from scipy.optimize import minimize
from scipy.spatial.distance import pdist

import maim_torch as mt
from tests import reference
from tests.helpers import C128, SMALL
from tests.positions.test_descent import CHANNEL, QPSK, literal_bound, literal_joint_bound

BPSK, ONE = mt.qam(2, dtype=C128), torch.ones(1, dtype=C128)
EDGE = float(SMALL.positions.max())
OFFSETS = torch.tensor([-4e7, 5e7], dtype=torch.double)  # wide, so that the wavelengths differ


def problem(anchors, count=1, batch=(), radius=0.05):
    """Paths, and each antenna's anchors on a circle in the middle of its strip."""
    paths = mt.sample_paths(batch, num_receivers=2, delay_spread=1e-8, dtype=C128)
    angles = torch.arange(anchors).double() * (2 * math.pi / anchors) + 0.3
    circle = radius * torch.stack([angles.cos(), angles.sin()], -1)
    middles = [[EDGE * ((2 * antenna + 1) / count - 1), 0] for antenna in range(count)]
    return paths, (circle + circle.new_tensor(middles).unsqueeze(1)).flatten(0, 1)


def distances(positions, count=1):
    return np.concatenate([pdist(each) for each in np.split(np.array(positions.tolist()), count)])


def slsqp(log_bound, start, count, max_travel, gap=0):
    """The lowest value that SciPy finds from ``start``, working in centimeters."""
    pitch = (2 * EDGE + gap) / count
    lefts = np.repeat(pitch * np.arange(count) - EDGE, len(start) // count)
    box = np.array([[[left, left + pitch - gap], [-EDGE, EDGE]] for left in lefts]).reshape(-1, 2)
    assert (abs(start.numpy().ravel() - box.mean(1)) <= np.diff(box)[:, 0] / 2 + 1e-12).all()
    limit = {"type": "ineq", "fun": lambda x: 100 * max_travel - distances(x.reshape(-1, 2), count)}
    found = minimize(
        lambda x: log_bound(torch.tensor(x / 100).view(-1, 2)),
        100 * start.numpy().ravel(),
        method="SLSQP",
        bounds=100 * box,
        constraints=[limit] if max_travel else [],
        options={"maxiter": 25, "ftol": 1e-5},
    )
    assert not max_travel or limit["fun"](found.x).min() > -1e-3
    return found.fun


@pytest.mark.parametrize(
    ("anchors", "count", "symbols", "error"),
    [(4, 1, BPSK, 0), (8, 1, ONE, 0), (4, 1, BPSK, 0.004), (2, 2, BPSK, 0), (4, 2, ONE, 0)],
)
def test_anchors_slide_along_the_limit_to_a_minimum(anchors, count, symbols, error):
    (paths, start), no, gap = problem(anchors, count, radius=0.03), 0.02, 0.05 * (count - 1)
    signal = mt.Signal(symbols, num_transmitters=count)

    def log_bound(positions):
        if error:
            return math.log(literal_bound(paths, positions, symbols, no, error))
        return math.log(literal_joint_bound(paths, positions, signal, no))

    limits = {"max_travel": 0.06, "antenna_gap": gap, "position_error": error}
    end = mt.optimize_positions(paths, SMALL, start, signal, no, **limits)
    assert 0.06 - 1e-5 < distances(end, count).max() <= 0.06
    assert log_bound(end) < log_bound(start) - 0.1
    assert log_bound(end) < slsqp(log_bound, end, count, 0.06, gap) + 5e-3


@pytest.mark.parametrize(
    ("anchors", "signal", "max_travel"),
    [
        (4, mt.Signal(BPSK, dwell=3), None),
        (4, mt.Signal(BPSK, dwell=2), 0.1),
        (2, mt.Signal(QPSK, num_subcarriers=2), None),
        (2, mt.Signal(BPSK, dwell=2, num_subcarriers=2), 0.1),
        (1, mt.Signal(QPSK, num_subcarriers=2), 0.1),
        (2, mt.Signal(BPSK, num_transmitters=2, dwell=2), 0.1),
    ],
)
def test_blocks_end_in_a_minimum_of_the_written_out_bound(anchors, signal, max_travel):
    count, no = signal.num_transmitters, 0.15
    (paths, start), offsets = problem(anchors, count), signal.num_subcarriers and OFFSETS

    def log_bound(positions):
        channels = signal.by_subcarrier(CHANNEL.at(paths, positions, offsets))
        return math.log(reference.block_bound(channels, signal.symbols, no, count, signal.dwell))

    end = mt.optimize_positions(
        paths, SMALL, start, signal, no, max_travel=max_travel, offsets=offsets
    )
    assert (distances(end, count) <= (max_travel or math.inf)).all()
    assert log_bound(end) < log_bound(start) - 0.1
    limit = max_travel if anchors > 1 else None
    assert log_bound(end) < slsqp(log_bound, end, count, limit) + 5e-3


@pytest.mark.parametrize("dwell", [1, 4])
def test_it_does_as_well_as_scipy_from_the_same_start(dwell):
    # The channel is (x, y) to first order, so the best shape of a given diameter is sought.
    gains = torch.tensor([[1, 0], [-1, 0], [0, 1], [0, -1]], dtype=C128)
    paths, signal = mt.Paths(gains, gains.real), mt.Signal(ONE, dwell=dwell)
    start = torch.tensor([[0, 0], [9, 0], [4.5, 7], [4.5, -1]], dtype=torch.double) / 1000
    end = mt.optimize_positions(paths, SMALL, start, signal, 0.005 * dwell, max_travel=0.01)

    def log_bound(positions):
        # A fiftieth, since SLSQP's first step is as long as the gradient and would leap away.
        return math.log(literal_bound(paths, positions, ONE, 0.005)) / 50

    assert log_bound(end) < slsqp(log_bound, start, 1, 0.01) + 1e-4
    np.testing.assert_allclose(distances(end)[[0, -1]], 0.01, rtol=1e-4)


@pytest.mark.parametrize("dwell", [1, 2])
def test_on_a_rail_two_anchors_part_as_far_as_the_limit_allows(dwell):
    heading = torch.tensor([0.6, -0.8], dtype=torch.double)
    rail = mt.Region(torch.linspace(0, 0.3, 11).double()[:, None] * heading + 0.2, 0.3)
    paths, signal = mt.Paths(ONE[None], heading[None]), mt.Signal(ONE, dwell=dwell)
    end = mt.optimize_positions(paths, rail, rail.positions[:2], signal, max_travel=0.1)
    along = (end - 0.2) @ heading
    torch.testing.assert_close(end, along[:, None] * heading + 0.2)
    assert along.min() > -1e-12
    assert 0.1 - 1e-5 < distances(end)[0] <= 0.1


@pytest.mark.parametrize("dtype", [torch.half, torch.float, torch.double])
def test_the_limit_holds_after_rounding_far_from_the_origin(dtype):
    paths, start = problem(4, batch=6, radius=0.03)
    far = mt.Region(SMALL.positions + 2, SMALL.wavelength)
    end = mt.optimize_positions(paths, far, (start + 2).to(dtype), QPSK, max_travel=0.06)
    assert end.dtype == dtype
    assert max(distances(each).max() for each in end) <= 0.06


def test_a_start_that_exceeds_the_limit_by_rounding_is_drawn_in_even_if_it_is_the_best():
    paths = mt.Paths(ONE[None], torch.tensor([[1.0, 0.0]]))
    start = torch.tensor([[0, 0], [0.1 * (1 + 9e-7), 0]], dtype=torch.double)
    end = mt.optimize_positions(paths, SMALL, start, ONE, max_travel=0.1)
    assert 0.1 - 1e-12 < distances(end)[0] <= 0.1


@pytest.mark.slow
@pytest.mark.parametrize("max_travel", [None, 0.1])
def test_blocks_reach_the_least_snr_in_any_batch_scale_mode_and_precision(max_travel):
    paths, start = problem(4, batch=3)
    signal = mt.Signal(QPSK, dwell=2, num_subcarriers=2)

    def optimized(paths, start, no=None):
        return mt.optimize_positions(
            paths, SMALL, start, signal, no, max_travel=max_travel, offsets=OFFSETS.clone()
        )

    def snr_db(positions):
        return mt.required_snr_db(CHANNEL.at(paths, positions, OFFSETS), signal)

    with torch.no_grad():
        end = optimized(paths, start)
    assert (snr_db(end) < snr_db(start) - 0.5).all()
    gained = snr_db(end) - snr_db(optimized(paths, end, 10 ** (-snr_db(end) / 10)))
    assert ((gained >= 0) & (gained < 0.01)).all()
    torch.testing.assert_close(optimized(paths[1] * 1e-20, start), end[1], atol=1e-6, rtol=0)
    with torch.inference_mode(), torch.autocast("cpu"):
        single = mt.Paths(paths.gains.cfloat(), paths.directions.float(), paths.delays.float())
        rounded = optimized(single, end.float())
    torch.testing.assert_close(snr_db(rounded), snr_db(end), atol=0.01, rtol=0)


@pytest.mark.parametrize("max_travel", [None, 0.1])
def test_coinciding_anchors_of_a_block_are_pulled_apart(max_travel):
    (paths, start), signal = problem(2, radius=0), mt.Signal(QPSK, dwell=2)
    end = mt.optimize_positions(paths, SMALL, start, signal, max_travel=max_travel)
    assert mt.required_snr_db(CHANNEL.at(paths, end), signal) < 15


def test_bad_limits_and_bands_are_refused_by_name():
    paths, start = problem(2)
    wide = {"symbols": mt.Signal(QPSK, num_subcarriers=2), "offsets": OFFSETS}
    two = {"symbols": mt.Signal(BPSK, num_transmitters=2), "positions": problem(2, 2)[1]}
    good = {"paths": paths, "region": SMALL, "positions": start, "symbols": QPSK}
    for message, change in [
        ("max_travel must be positive", {"max_travel": 0}),
        ("two anchors are 0.1 m apart", {"max_travel": 0.1 * (1 - 2e-6)}),
        ("of antenna 0", two | {"max_travel": 0.09}),
        ("needs their offsets", wide | {"offsets": None}),
        ("num_subcarriers=2, got None", {"offsets": OFFSETS}),
        ("num_subcarriers=1, got 2", wide | {"offsets": OFFSETS[:1]}),
        ("count from the carrier", wide | {"offsets": OFFSETS + 1e9}),
        ("delay", wide | {"paths": mt.Paths(paths.gains, paths.directions)}),
        ("delay", wide | {"paths": mt.Paths(paths.gains, paths.directions, paths.delays / 0)}),
        ("position_error needs an antenna that moves", wide | {"position_error": 0.01}),
    ]:
        with pytest.raises(ValueError, match=message):
            mt.optimize_positions(**good | change)
    none = good | wide | {"positions": start[None][:0], "max_travel": 0.1}
    assert mt.optimize_positions(**none).shape == (0, 2, 2)
