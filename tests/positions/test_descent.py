import itertools
import math

import numpy as np
import pytest
import torch
from scipy.special import erfc

import maim_torch as mt
from maim_torch.positions import near_pairs
from maim_torch.positions.anchors import ShiftedAnchors
from maim_torch.region import free_axes
from maim_torch.strips import strip_ports
from tests import reference
from tests.helpers import C128, SMALL

QPSK = mt.qam(4, dtype=C128)
CHANNEL = mt.MAChannel(SMALL)


def problem(batch=(), anchors=4, symbols=QPSK, receivers=1, region=SMALL):
    paths = mt.sample_paths(batch, num_receivers=receivers, dtype=C128)
    ports = mt.make_selector("scheme6", None, anchors, symbols)(mt.MAChannel(region)(paths)).ports
    return paths, region.positions[ports]


def literal_bound(paths, positions, symbols, no, error=0.0):
    """The bound of docs/model.md, pair by pair, with the slopes from the paths."""
    points, slopes, wavenumber = [], [], 2 * math.pi / SMALL.wavelength
    gains, directions = paths.gains.numpy(), paths.directions.numpy()
    for position, symbol in itertools.product(positions.numpy(), symbols.tolist()):
        waves = np.exp(1j * wavenumber * directions @ position)[:, None] * gains * symbol
        points.append(waves.sum(0))
        slopes.append(1j * wavenumber * directions.T @ waves)
    total = 0
    for a, b in itertools.permutations(range(len(points)), 2):
        distance = np.linalg.norm(points[a] - points[b])
        along = (slopes[a] @ (points[a] - points[b]).conj()).real / distance
        margin = distance / (2 * math.sqrt(no / 2 + error**2 * along @ along))
        total += (a ^ b).bit_count() * reference.q_function(margin)
    return total / (len(points) * math.log2(len(points)))


@pytest.mark.parametrize(
    ("anchors", "symbols", "receivers", "no", "error"),
    [
        (4, QPSK, 1, 0.05, 0),
        (4, QPSK, 1, 0.02, 0.01),
        (2, 3 * mt.qam(8, dtype=C128), 3, 1.0, 0.01),
        (8, torch.ones(1, dtype=C128), 2, 0.3, 0),
        (2, torch.tensor([0.2, 1, 2j, -1 - 1j], dtype=C128), 2, 0.2, 0.005),
        (1, QPSK, 1, 0.2, 0),
    ],
)
def test_the_result_is_a_local_minimum_of_the_literal_bound(anchors, symbols, receivers, no, error):
    paths, start = problem((), anchors, symbols, receivers)
    end = mt.optimize_positions(paths, SMALL, start, symbols, no, position_error=error)
    lowest = literal_bound(paths, end, symbols, no, error)
    assert lowest < literal_bound(paths, start, symbols, no, error)
    edge = float(SMALL.positions.max())
    assert end.abs().max() <= edge
    for nudge in torch.eye(end.numel()).view(-1, *end.shape):
        for length in -3e-3, -3e-4, 3e-4, 3e-3:
            near = (end + length * nudge).clamp(-edge, edge)
            assert literal_bound(paths, near, symbols, no, error) > lowest * 0.998


def test_one_path_and_two_anchors_end_half_a_turn_apart():
    paths = mt.Paths(torch.ones(1, 1, dtype=C128), torch.tensor([[1.0, 0.0]]))
    start = torch.tensor([[0.0, 0.0], [0.04, 0.1]], dtype=torch.double)
    end = mt.optimize_positions(paths, SMALL, start, torch.ones(1, dtype=C128))
    assert float(end[1, 0] - end[0, 0]) == pytest.approx(SMALL.wavelength / 2, abs=2e-3)


@pytest.mark.parametrize("no", [None, 1e-2, 1e-6])
def test_it_improves_on_the_grid_and_never_on_anything_worse(no):
    paths, start = problem(6, 16)
    end = mt.optimize_positions(paths, SMALL, start, QPSK, no)
    again = mt.optimize_positions(paths, SMALL, end, QPSK, no)
    values = [CHANNEL.at(paths, each) for each in (start, end, again)]
    scores = [
        mt.log_union_bound(each, QPSK, no) if no else mt.required_snr_db(each, QPSK)
        for each in values
    ]
    assert (scores[1] < scores[0] - 0.3).all()
    assert (scores[2] <= scores[1]).all()


@pytest.mark.parametrize("error", [0, 0.003])
def test_batch_scale_padding_and_chunks_change_nothing(error, monkeypatch):
    paths, start = problem((2, 2), 8, receivers=2)
    no = torch.tensor([0.1, 0.03], dtype=torch.double)
    together = mt.optimize_positions(paths, SMALL, start, QPSK, no, position_error=error)
    gains = torch.cat([1e-100 * paths.gains[1, 0], torch.zeros(3, 2)])
    padded = mt.Paths(gains, torch.cat([paths.directions[1, 0], torch.zeros(3, 2)]))
    monkeypatch.setattr(near_pairs, "_CHUNK_VALUES", 500)
    alone = mt.optimize_positions(padded, SMALL, start[1, 0], QPSK, 3e-202, position_error=error)
    torch.testing.assert_close(alone, together[1, 0], atol=1e-9, rtol=0)


def test_single_precision_under_inference_mode_and_autocast():
    paths, start = problem(3, 16)
    exact = mt.optimize_positions(paths, SMALL, start, QPSK)
    with torch.inference_mode(), torch.autocast("cpu"):
        tiny = mt.Paths(1e-25 * paths.gains.cfloat(), paths.directions.float())
        rounded = mt.optimize_positions(tiny, SMALL, start.float(), QPSK.cfloat())
    assert rounded.dtype == torch.float
    snr_db = [mt.required_snr_db(CHANNEL.at(paths, each), QPSK) for each in (rounded, exact)]
    torch.testing.assert_close(*snr_db, atol=0.01, rtol=0)


@pytest.mark.parametrize("heading", [(1.0, 0.0), (0.0, 1.0), (0.6, -0.8)])
def test_anchors_stay_on_a_rail(heading):
    heading = torch.tensor(heading, dtype=torch.double)
    rail = mt.Region(torch.linspace(-0.5, 0.5, 30).double()[:, None] * heading + 0.2, 0.3)
    paths, start = problem(4, region=rail)
    end = mt.optimize_positions(paths, rail, start, QPSK)
    along = (end - 0.2) @ heading
    torch.testing.assert_close(end, along[..., None] * heading + 0.2)
    assert along.abs().max() <= 0.5 + 1e-12
    before, after = (mt.required_snr_db(CHANNEL.at(paths, each), QPSK) for each in (start, end))
    assert (after < before).all()


@pytest.mark.parametrize("noise", [0.3 / 300, 0.3 / 50])
def test_anchors_stay_on_a_rail_whose_positions_are_noisy(noise):
    heading, normal = torch.tensor([[0.8, 0.6], [-0.6, 0.8]], dtype=torch.double)
    ports = torch.linspace(0, 2, 200).double()[:, None] * heading + noise * torch.randn(200, 2)
    rail = mt.Region(ports, 0.3)
    paths, start = problem(4, region=rail)
    end = mt.optimize_positions(paths, rail, start, QPSK)
    assert (end @ normal).abs().max() < 4 * noise
    before, after = (mt.required_snr_db(CHANNEL.at(paths, each), QPSK) for each in (start, end))
    assert (after < before).all()


def test_two_close_rows_or_a_rail_with_a_branch_are_no_rail():
    rail = mt.Region.line(1.0, 2000).positions
    for more in rail + torch.tensor([0, 0.03]), torch.tensor([[0, 0.1], [0, 0.2]]):
        assert len(free_axes(torch.cat([rail, more]), wavelength=0.3)) == 2


def test_a_start_with_coinciding_anchors_is_pulled_apart():
    paths, start = problem()
    start[1] = start[0]
    assert mt.required_snr_db(CHANNEL.at(paths, start), QPSK).isinf()
    end = mt.optimize_positions(paths, SMALL, start, QPSK)
    assert mt.required_snr_db(CHANNEL.at(paths, end), QPSK) < 25


def test_bad_arguments_are_refused_by_name():
    paths, start = problem(2)
    silent = mt.Paths(paths.gains * torch.tensor([1, 0])[:, None, None], paths.directions)
    good = {"paths": paths, "region": SMALL, "positions": start, "symbols": QPSK}
    for message, change in [
        ("fit_paths", {"paths": CHANNEL(paths)}),
        ("channel 1", {"paths": silent}),
        ("finite", {"paths": mt.Paths(paths.gains * torch.nan, paths.directions)}),
        ("Region", {"region": None}),
        ("bounding box", {"positions": start + 1}),
        ("bounding box", {"positions": start * torch.nan}),
        ("power of two", {"positions": start[:, :3]}),
        ("broadcast", {"positions": start[:1].expand(3, -1, -1)}),
        ("no must", {"no": torch.ones(3)}),
        ("position_error", {"position_error": -1}),
    ]:
        with pytest.raises(ValueError, match=message):
            mt.optimize_positions(**good | change)
    assert mt.optimize_positions(**good | {"positions": start[:0, None]}).shape == (0, 2, 4, 2)


@pytest.mark.parametrize("error", [0, 0.005])
def test_the_gradient_of_the_log_bound_matches_finite_differences(error):
    paths, start = problem(receivers=2)
    start, no = 0.9 * start, 0.3  # away from the border
    anchors = ShiftedAnchors.build(CHANNEL, paths[None], start[None])
    bound = near_pairs.NearPairs(QPSK, 4, error * 2 * math.pi / SMALL.wavelength)
    found = bound.expand(anchors.field(start[None]), torch.tensor([no], dtype=torch.float64))
    shift = 1e-5 * torch.randn(1, 4, 2, dtype=torch.float64)
    ends = [literal_bound(paths, anchors.positions(s)[0], QPSK, no, error) for s in (shift, -shift)]
    change = float(found.gradient @ shift.flatten())
    assert change == pytest.approx(math.log(ends[0] / ends[1]) / 2, rel=1e-2)


@pytest.mark.slow
def test_no_move_improves_robust_ports_under_the_true_slopes():
    symbols, no, error = mt.qam(2, dtype=C128), 0.02, 0.01
    selector = mt.make_selector("scheme6+refine", SMALL, 2, symbols, position_error=error)
    for _ in range(4):
        paths = mt.sample_paths(dtype=C128)
        first, second = selector(CHANNEL(paths), no).ports.tolist()
        free = set(range(len(SMALL.positions))) - {first, second}
        designs = [[first, second], *([first, q] for q in free), *([q, second] for q in free)]
        bounds = [literal_bound(paths, SMALL.positions[d], symbols, no, error) for d in designs]
        assert math.log(bounds[0]) < 0.95 * math.log(min(bounds))


def joint_problem(count, anchors, symbols=QPSK, batch=(), region=SMALL, gap=0):
    signal = mt.Signal(symbols, num_transmitters=count)
    paths = mt.sample_paths(batch, num_receivers=2, dtype=C128)
    selector = mt.make_selector("scheme6", region, anchors, signal, antenna_gap=gap)
    return signal, paths, region.positions[selector(mt.MAChannel(region)(paths)).ports]


def literal_joint_bound(paths, positions, signal, no):
    """The bound over all pairs of the written-out sums of the antennas' signals."""
    channels = CHANNEL.at(paths, positions)
    points = reference.joint_points(channels, signal.symbols, signal.num_transmitters)
    distances, labels = np.linalg.norm(points[:, None] - points, axis=-1), np.arange(len(points))
    errors = np.bitwise_count(labels[:, None] ^ labels) * erfc(distances / math.sqrt(4 * no)) / 2
    return errors.sum() / (len(points) * math.log2(len(points)))


JOINT_SETTINGS = [
    (2, 2, QPSK),
    (2, 1, mt.qam(8, dtype=C128)),
    (3, 1, 3 * QPSK),
    (3, 2, mt.qam(2, dtype=C128)),
    (2, 4, torch.ones(1, dtype=C128)),
    (2, 2, torch.tensor([0.2, 1, 2j, 0], dtype=C128)),
]


@pytest.mark.parametrize(("count", "anchors", "symbols"), JOINT_SETTINGS)
def test_several_antennas_end_in_a_local_minimum_within_their_strips(count, anchors, symbols):
    gap, no = 0.06, 0.1 * float(symbols.abs().square().mean())
    signal, paths, start = joint_problem(count, anchors, symbols, gap=gap)
    end = mt.optimize_positions(paths, SMALL, start, signal, no, antenna_gap=gap)
    edge = float(SMALL.positions.max())
    pitch = (2 * edge + gap) / count
    corners = [[pitch * (row // anchors) - edge, -edge] for row in range(len(end))]
    lower = end.new_tensor(corners)
    upper = lower + end.new_tensor([pitch - gap, 2 * edge])
    torch.testing.assert_close(end, end.clamp(lower, upper), atol=1e-12, rtol=0)
    lowest = literal_joint_bound(paths, end, signal, no)
    assert lowest < literal_joint_bound(paths, start, signal, no)
    for nudge in torch.eye(end.numel()).view(-1, *end.shape):
        for length in -1e-3, 1e-3:
            near = (end + length * nudge).clamp(lower, upper)
            assert literal_joint_bound(paths, near, signal, no) > lowest * 0.998


@pytest.mark.parametrize(("count", "anchors", "symbols"), JOINT_SETTINGS)
def test_the_joint_bound_and_its_gradient_match_the_written_out_sum(count, anchors, symbols):
    signal, paths, start = joint_problem(count, anchors, symbols)
    start, no = 0.9 * start, 0.2 * float(symbols.abs().square().mean())
    moving = ShiftedAnchors.build(CHANNEL, paths[None], start[None])
    bound = near_pairs.NearDifferences(signal, anchors)
    found = bound.expand(moving.field(start[None]), start.new_tensor([no]))
    shift = 1e-5 * torch.randn_like(start[None])
    ends = [literal_joint_bound(paths, moving.positions(s)[0], signal, no) for s in (shift, -shift)]
    assert float(found.log_bound.exp()) == pytest.approx(ends[0], rel=1e-3)
    change = float(found.gradient @ shift.flatten())
    assert change == pytest.approx(math.log(ends[0] / ends[1]) / 2, rel=1e-2)


@pytest.mark.parametrize("heading", [(1.0, 0.0), (0.0, 1.0), (0.6, -0.8), (-0.28, 0.96)])
def test_antennas_on_a_rail_stop_at_the_ends_of_their_strips(heading):
    # With one path, two BPSK antennas want a quarter turn between them, and the gap forbids it.
    heading = torch.tensor(heading, dtype=torch.double)
    axis = int(heading[1].abs() > 2 * heading[0].abs())
    heading = heading * heading[axis].sign()
    rail = mt.Region(torch.linspace(-0.06, 0.06, 7).double()[:, None] * heading + 0.2, 0.3)
    paths = mt.Paths(torch.ones(1, 1, dtype=C128), heading[None])
    signal = mt.Signal(mt.qam(2, dtype=C128), num_transmitters=2)
    start, gap = rail.positions[[0, -1]], 0.09 * float(heading[axis])
    end = mt.optimize_positions(paths, rail, start, signal, antenna_gap=gap)
    torch.testing.assert_close(end, torch.outer(end.new_tensor([-0.045, 0.045]), heading) + 0.2)


def test_a_batch_of_several_antennas_equals_its_channels_alone_and_gains_on_each():
    signal, paths, start = joint_problem(2, 2, batch=3)
    end = mt.optimize_positions(paths, SMALL, start, signal)
    before, after = (mt.required_snr_db(CHANNEL.at(paths, each), signal) for each in (start, end))
    assert (after < before - 0.1).all()
    alone = mt.optimize_positions(paths[2] * 1e-20, SMALL, start[2], signal)
    torch.testing.assert_close(alone, end[2])
    single = mt.Paths(paths.gains.cfloat(), paths.directions.float())
    again = mt.optimize_positions(single, SMALL, end.float(), signal)
    assert (mt.required_snr_db(CHANNEL.at(paths, again), signal) < after + 1e-4).all()


def test_a_start_may_be_any_port_of_its_strip_and_no_other():
    places = torch.tensor([0, 0.2, 0.4 + 5e-7, 0.5, 0.6 - 5e-7, 1], dtype=torch.double)
    rail = mt.Region(torch.stack([places, 0 * places], -1), 0.01)
    signal, paths, _ = joint_problem(2, 1)
    assert [each.tolist() for each in strip_ports(rail, 6, 2, 0.2)] == [[0, 1, 2], [4, 5]]
    mt.optimize_positions(paths, rail, rail.positions[[2, 4]], signal, antenna_gap=0.2)
    for message, ports, options in [
        ("antenna 0 must start in its strip, from x = 0 to 0.4 m", [3, 4], {"antenna_gap": 0.2}),
        ("antenna 1 must start", [0, 1], {}),
        ("multiple of 2", [0, 1, 5], {}),
        ("no room", [0, 5], {"antenna_gap": 2}),
        ("position_error works with one transmit antenna", [0, 5], {"position_error": 0.01}),
    ]:
        with pytest.raises(ValueError, match=message):
            mt.optimize_positions(paths, rail, rail.positions[ports], signal, **options)
    with pytest.raises(ValueError, match="num_transmitters is 1"):
        mt.optimize_positions(paths, rail, rail.positions[:2], QPSK, antenna_gap=0.2)
