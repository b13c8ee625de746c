"""A user's own objective, and the bound of several antennas in blocks, which has no pair costs."""

import itertools

import pytest
import torch

import maim_torch as mt
from maim_torch.benchmark import BenchmarkConfig, run_benchmark
from tests import reference
from tests.helpers import C128, SMALL, TINY_BENCHMARK, check_feasible, draw

QPSK = mt.qam(4, dtype=C128)
LINE = mt.Region.line(0.3, 8)
PATHS = mt.sample_paths(3, num_receivers=2, generator=torch.Generator().manual_seed(0), dtype=C128)
SEARCHES = pytest.mark.parametrize("name", ["scheme6+refine", "gumbel", "gumbel+refine"])


def make(name, objective, region=SMALL, signal=QPSK, size=4, **options):
    options |= {"steps": 100} if "gumbel" in name else {}
    return mt.make_selector(name, region, size, signal, objective=objective, **options)


def literal_bound(channels, signal, no):
    sizes = signal.num_transmitters, signal.dwell
    return reference.block_bound(channels[:, None], signal.symbols, no, *sizes)


def power(channels):
    return channels.abs().square().flatten(2).sum(-1)


def off_level(channels, no):
    """Least if anchor c has the power (c + 1)·no, which no scaled copy of the channel tells."""
    return (power(channels) / no[:, None] - torch.arange(1, channels.shape[1] + 1)).square().sum(-1)


@SEARCHES
@pytest.mark.parametrize("scale", [1, 1e-6])
def test_a_search_finds_the_best_of_all_designs_at_the_true_scale(name, scale):
    h, no = scale * draw(3, LINE, receivers=2), scale**2 * torch.tensor([0.5, 1.0, 2.0]).double()
    designs = torch.tensor([*itertools.permutations(range(8), 2)])
    losses = torch.stack([off_level(h[:, each], no) for each in designs])
    assert make(name, off_level, LINE, size=2)(h, no).ports.equal(designs[losses.argmin(0)])


@pytest.mark.parametrize("sign", [1, -1])
def test_a_shortlist_reaches_any_of_many_ports(sign):
    h = draw(2, mt.Region.grid(correlation=0.8), receivers=2)
    found = make("scheme6+refine", lambda c, _: sign * power(c).sum(-1), None)(h, 0.1).channels
    ranks = (sign * power(h)[:, None] < sign * power(found)[..., None]).sum(-1)
    assert ranks.max() < (4 if sign < 0 else 40)


@SEARCHES
def test_all_designs_meet_the_same_draws_and_the_callers_stream_is_kept(name):
    h, seen = draw(3, receivers=2), []

    def noisy(channels, no):
        seen.append(torch.randn(channels.shape, dtype=channels.dtype))
        return off_level(channels + 0.3 * seen[-1], no)

    state = torch.get_rng_state()
    found = make(name, noisy)(h, 1.0).channels
    assert state.equal(torch.get_rng_state())
    assert all(each.equal(seen[0]) for each in seen)
    start = make(name.removesuffix("+refine"), None)(h, 1.0)
    own, before = (off_level(c + 0.3 * seen[0], torch.ones(3)) for c in (found, start.channels))
    assert (own < before).all()


def test_positions_follow_an_objective_of_any_scale():
    start, channel = SMALL.positions[torch.tensor([40, 70])].expand(3, -1, -1), mt.MAChannel(SMALL)
    for factor in 1e-9, 1, 1e9:
        moved = mt.optimize_positions(
            1e-3 * PATHS,
            SMALL,
            start,
            QPSK,
            1e-6,
            objective=lambda c, no, f=factor: f * off_level(c, no),
        )
        assert off_level(channel.at(PATHS, moved), torch.ones(3)).median() < 1e-3


@pytest.mark.parametrize(
    "settings", [{}, {"num_transmitters": 2, "dwell": 2, "num_subcarriers": 2}]
)
def test_positions_keep_their_limits_and_their_draws(settings):
    signal, seen = mt.Signal(QPSK, **settings), []
    offsets = torch.tensor([-1e6, 1e6]) if settings else None
    paths = mt.Paths(PATHS.gains, PATHS.directions, 1e-7 * PATHS.directions[..., 0].abs())
    limits = {"max_travel": 0.15, "antenna_gap": 0.05 * bool(settings)}
    channel = mt.MAChannel(SMALL)
    ports = mt.make_selector("scheme6", SMALL, 2, signal, **limits)(channel(paths, offsets)).ports

    def noisy(channels, no):
        seen.append(torch.randn(channels.shape, dtype=channels.dtype))
        return off_level(channels + 0.1 * seen[-1], no)

    start = SMALL.positions[ports]
    moved = mt.optimize_positions(
        paths, SMALL, start, signal, 1.0, objective=noisy, offsets=offsets, **limits
    )
    assert all(each.equal(seen[0]) for each in seen)
    own, before = (
        off_level(channel.at(paths, p, offsets) + 0.1 * seen[0], torch.ones(3))
        for p in (moved, start)
    )
    assert (own < before).all()
    check_feasible(moved, SMALL, signal.num_transmitters, **limits)


@pytest.mark.parametrize(
    ("objective", "no", "message"),
    [
        (off_level, None, "pass no="),
        (lambda c, no: power(c), 0.1, r"real loss \[K\]"),
        (lambda c, no: power(c).sum(), 0.1, r"real loss \[K\]"),
        (lambda c, no: c.sum((1, 2)), 0.1, r"real loss \[K\]"),
        (lambda c, no: (-power(c).sum(-1)).log(), 0.1, "gave NaN"),
        (lambda c, no: power(c).sum(-1) + torch.inf, 0.1, "finite penalty"),
        ("bound", 0.1, "must be a function"),
    ],
)
def test_a_faulty_objective_is_named(objective, no, message):
    for name in "scheme6+refine", "gumbel":
        with pytest.raises(ValueError, match=message):
            make(name, objective)(draw(3), no)
    with pytest.raises(ValueError, match=message):
        mt.optimize_positions(PATHS, SMALL, SMALL.positions[:2], QPSK, no, objective=objective)


def test_what_takes_no_objective_says_so():
    for name in "scheme6", "learned":
        with pytest.raises(ValueError, match=rf"{name}\+refine does"):
            make(name, off_level)
    for options in {"code_rate": 0.5}, {"position_error": 0.01}:
        with pytest.raises(ValueError, match="whole goal"):
            make("scheme6+refine", off_level, **options)
    with pytest.raises(ValueError, match="differentiable"):
        mt.optimize_positions(
            PATHS, SMALL, SMALL.positions[:2], QPSK, 1.0, objective=lambda c, no: no
        )
    scheme = {"selector": "scheme6+refine", "options": {"objective": off_level}}
    with pytest.raises(ValueError, match="pass it in selectors="):
        run_benchmark(BenchmarkConfig(**TINY_BENCHMARK | {"schemes": [scheme]}))


@pytest.mark.slow
@pytest.mark.usefixtures("blank_figures")
def test_a_benchmark_runs_such_a_selector_on_two_processes_and_knows_it_again(tmp_path):
    config = TINY_BENCHMARK | {"design_snr_db": 5, "num_channels": 9, "save_channels": True}
    own = {"own": make("scheme6+refine", lambda c, no: -power(c).sum(-1), None)}
    results = run_benchmark(
        BenchmarkConfig(**config, devices=2, accelerator="cpu"), tmp_path, selectors=own
    )
    strongest = power(mt.load_channels(tmp_path / "channels.npz").h).topk(4).indices
    found = [
        sorted(map(int, row["ports"].split())) for row in results.channels if row["scheme"] == "own"
    ]
    assert found == strongest.sort().values.tolist()
    with pytest.raises(ValueError, match="different run"):
        run_benchmark(
            BenchmarkConfig(**config),
            tmp_path,
            selectors={"own": make("scheme6+refine", off_level, None)},
        )


@pytest.mark.parametrize("name", ["scheme6+refine", "learned+refine"])
def test_several_antennas_in_blocks_end_where_no_move_helps(name):
    signal, h = mt.Signal(mt.qam(2, dtype=C128), num_transmitters=2, dwell=2), draw(2, LINE, 2)
    ports = make(name, None, LINE, signal, 2)(h, 0.3).ports
    for own, channel in zip(ports.tolist(), h, strict=True):
        found = literal_bound(channel[own], signal, 0.3)
        for anchor, port in itertools.product(range(4), range(8)):
            if port // 4 == anchor // 2 and port not in own:
                other = [*own[:anchor], port, *own[anchor + 1 :]]
                assert literal_bound(channel[other], signal, 0.3) > 0.999 * found


@pytest.mark.slow
@pytest.mark.parametrize(("anchors", "dwell"), [(4, 2), (2, 2)])
def test_standing_antennas_in_blocks_carry_the_same_bits_at_their_bound(anchors, dwell):
    link = {
        "num_transmitters": 2,
        "num_receivers": 3,
        "anchors": anchors,
        "order": 2,
        "dwell": dwell,
    }
    link |= {
        "iid_ports": 8,
        "schemes": ["scheme6"],
        "baselines": ["qam_standing"],
        "num_channels": 2,
    }
    results = run_benchmark(BenchmarkConfig(**link, snr_db=[5], min_errors=1500, max_bits=3e6))
    moving, standing = results.points
    assert standing["ebn0_db"] == pytest.approx(moving["ebn0_db"])
    assert 0.6 < standing["ber"] / standing["bound"] < 1.08


def test_a_design_for_several_antennas_counts_the_bits_of_all():
    design = mt.co_design(draw(1, LINE, receivers=2), LINE, 8, num_transmitters=2, dwell=2)
    assert [(each.num_anchors, len(each.symbols)) for each in design.candidates] == [(1, 4), (4, 2)]
    for each in design.candidates:
        no = 10 ** (-float(each.required_snr_db) / 10)
        bound = literal_bound(each.selection.channels[0], each.signal, no)
        assert bound == pytest.approx(1e-3, rel=0.01)


def test_a_generator_varies_the_draws_which_are_never_those_of_a_common_seed():
    seen = set()

    def noisy(channels, no):
        seen.add(float(torch.rand(())))
        return power(channels).sum(-1)

    for options in {}, {"generator": torch.Generator().manual_seed(0)}:
        selector = make("scheme6+refine", noisy, LINE, size=2, **options)
        selector(draw(1, LINE), 1.0), selector(draw(1, LINE), 1.0)
    assert len(seen | {float(torch.rand((), generator=torch.Generator().manual_seed(0)))}) == 4


def test_a_network_gets_the_paths_precision_and_must_see_the_channels():
    layer, paths = torch.nn.Linear(2, 1), mt.sample_paths(2, num_receivers=2)
    start, channel = SMALL.positions[torch.tensor([40, 70])], mt.MAChannel(SMALL)

    def loss(channels, no):
        return layer(channels.abs()).square().sum((1, 2))

    moved = mt.optimize_positions(paths, SMALL, start, QPSK, 0.1, objective=loss)
    own, before = (loss(channel.at(paths, each.float()), 0.1) for each in (moved, start))
    assert (own < before).all()
    with pytest.raises(ValueError, match="differentiable"):
        mt.optimize_positions(
            paths, SMALL, start, QPSK, 0.1, objective=lambda c, no: loss(c.detach(), no)
        )


def test_learned_with_search_keeps_up_with_scheme6_under_a_limit():
    signal, h = mt.Signal(QPSK, num_transmitters=2), draw(24, receivers=2)
    own, other = (
        mt.required_snr_db(make(name, None, SMALL, signal, 2, max_travel=0.12)(h).channels, signal)
        for name in ("learned+refine", "scheme6+refine")
    )
    assert (own - other).max() < 0.005
