"""A limit on travel, against distances taken by SciPy and against exhaustive search."""

import itertools
import pickle

import pytest
import torch
from scipy.spatial.distance import pdist

import maim_torch as mt
from maim_torch.fitting.interpolation import Interpolator
from maim_torch.selectors.costs import PositionErrorCosts
from maim_torch.strips import strip_ports
from maim_torch.travel import most_ports, neighborhoods
from tests.helpers import C128, ROOT, SMALL, draw

QPSK = mt.qam(4, dtype=C128)
CLASSICAL = ["scheme2", "scheme3", "scheme4", "scheme5", "scheme6", "coas", "edas"]
OPTIMIZING = ["learned", "gumbel", "scheme6+refine", "learned+refine"]
STEP = mt.port_spacing(0.3, 0.7)
SCATTERED = mt.Region(100 + torch.rand(150, 2, generator=torch.Generator().manual_seed(0)) / 2, 0.3)


def build(name, region, anchors, signal, max_travel, **options):
    options |= {"steps": 15} if name == "gumbel" else {}
    return mt.make_selector(name, region, anchors, signal, max_travel=max_travel, **options)


def check_limit(region, ports, anchors, max_travel):
    distances = [pdist(each) for each in region.positions[ports].double().view(-1, anchors, 2)]
    assert min(each.min() for each in distances) > 0
    assert max(each.max() for each in distances) <= max_travel * (1 + 1e-6)


@pytest.mark.parametrize("name", [*CLASSICAL, *OPTIMIZING, "scheme3+refine"])
@pytest.mark.parametrize("region", [SMALL, SCATTERED], ids=["grid", "scattered"])
def test_every_selector_keeps_the_limit_whatever_the_batch_and_scale(name, region):
    h = draw(3, mt.Region(region.positions - region.positions[0], 0.3), 2)
    selector = build(name, region, 4, QPSK, 0.17)
    ports, channels = selector(h)
    check_limit(region, ports, 4, 0.17)
    assert channels[2].equal(h[2, ports[2]])
    alone = pickle.loads(pickle.dumps(selector))(1e-7 * h[1]).ports
    assert {*alone.tolist()} == {*ports[1].tolist()}  # equally good labels may differ
    assert "max_travel=0.17" in str(selector)


@pytest.mark.parametrize("name", ["scheme3", "scheme6", "learned", "gumbel", "scheme6+refine"])
def test_each_of_two_antennas_keeps_the_limit_in_its_strip(name):
    signal, h = mt.Signal(mt.qam(2), num_transmitters=2), draw(2, receivers=2)
    ports = build(name, SMALL, 4, signal, 0.15, antenna_gap=0.1)(h, 0.05).ports
    check_limit(SMALL, ports, 4, 0.15)
    for own, strip in zip(ports.split(4, 1), strip_ports(SMALL, 144, 2, 0.1), strict=True):
        assert torch.isin(own, strip).all()


@pytest.mark.parametrize("dwell", [1, 4])
def test_the_search_comes_near_the_best_anchors_within_the_limit(dwell):
    line, signal = mt.Region.line(0.9, 37), mt.Signal(QPSK, dwell=dwell)
    h = draw(6, line, 2)
    pairs = torch.tensor([(a, b) for a, b in itertools.combinations(range(37), 2) if b - a <= 3])
    best = mt.required_snr_db(h[:, pairs], signal).amin(-1)
    for name, loss in ("scheme6", 1.0), ("learned", 0.1), ("scheme6+refine", 0.02):
        ports, channels = build(name, line, 2, signal, 0.15)(h)
        check_limit(line, ports, 2, 0.15)
        assert 0 <= (mt.required_snr_db(channels, signal) - best).mean() + 1e-9 < loss


@pytest.mark.parametrize("name", ["scheme3", "scheme6", "learned", "scheme6+refine"])
@pytest.mark.parametrize("elsewhere", [0.0, 0.05])
def test_the_anchors_go_where_the_channel_is(name, elsewhere):
    is_heard = (SMALL.positions > 0.1).all(-1)
    h = draw(receivers=2) * torch.where(is_heard, 1, elsewhere).unsqueeze(-1)
    assert is_heard[build(name, SMALL, 4, QPSK, 0.12)(h).ports].all()


def test_refining_never_loses_also_with_subcarriers_effort_and_a_noise():
    signal = mt.Signal(3 * QPSK, num_subcarriers=2)
    h = draw(3, receivers=4).unflatten(-1, (2, 2))

    def log_bound(name, **options):
        ports, channels = build(name, SMALL, 4, signal, 0.15, **options)(h, 1.0)
        check_limit(SMALL, ports, 4, 0.15)
        return mt.log_union_bound(channels, signal, 1.0)

    refined = log_bound("scheme6+refine")
    assert (refined <= log_bound("scheme6") + 0.01).all()
    assert (log_bound("learned+refine") <= refined + 0.01).all()
    assert (log_bound("scheme6+refine", effort=3) <= refined).all()


def test_a_design_for_position_error_keeps_the_limit_and_takes_flatter_ports():
    h = draw(6, receivers=2)
    robust = build("scheme6+refine", SMALL, 4, QPSK, 0.2, position_error=0.015, effort=2)
    ports, plain = (
        robust(h, 0.01).ports,
        build("scheme6+refine", SMALL, 4, QPSK, 0.2)(h, 0.01).ports,
    )
    check_limit(SMALL, ports, 4, 0.2)
    costs = PositionErrorCosts.build(QPSK, 4, torch.full((6,), 0.01).double())
    features = torch.cat([h, 0.015 * Interpolator(SMALL).slopes(h).flatten(2)], -1)
    own, other = (costs.total(features[torch.arange(6)[:, None], p]) for p in (ports, plain))
    assert own.log().mean() < other.log().mean() - 0.1


def test_scheme2_stays_in_the_middle_and_a_wide_limit_changes_nothing():
    h = draw(2, receivers=2)
    selector = build("scheme2", SMALL, 4, QPSK, 0.2)
    assert not selector.uses_channel
    assert SMALL.positions[selector(h).ports].norm(dim=-1).max() < 0.15
    for name, anchors, limit in ("learned+refine", 4, 1.0), ("scheme6", 1, 0.01):
        free = build(name, SMALL, anchors, QPSK, None)(h).ports
        assert build(name, SMALL, anchors, QPSK, limit)(h).ports.equal(free)


@pytest.mark.parametrize(("steps", "count"), [(0.9, 1), (1, 2), (2**0.5, 4), (8**0.5, 9)])
def test_the_tightest_limits_still_hold_their_ports(steps, count):
    assert most_ports(SMALL, steps * STEP) == count
    for ports, size in zip(*neighborhoods(SMALL, steps * STEP), strict=True):
        assert (pdist(SMALL.positions[ports[:size]]) <= steps * STEP * (1 + 1e-6)).all()
    if count == 4:
        for name in "scheme2", "learned+refine":
            ports = build(name, SMALL, 4, QPSK, steps * STEP)(draw(receivers=2)).ports
            check_limit(SMALL, ports, 4, steps * STEP)


def test_many_cells_fit_into_a_square():
    region = mt.Region.grid(0.3)
    check_limit(region, build("scheme2", region, 64, QPSK, 0.4)(draw((), region)).ports, 64, 0.4)


@pytest.mark.parametrize("max_travel", [0.13, 0.15, 0.16])
def test_a_tight_limit_leaves_the_cell_schemes_the_whole_region(max_travel):
    region = mt.Region.grid(0.4)
    is_heard = (region.positions - torch.tensor([0.2, -0.1])).abs().amax(-1) < 0.13
    h = draw((), region, 2) * torch.where(is_heard, 1, 0.01).unsqueeze(-1)
    middle, best = (build(name, region, 16, QPSK, max_travel)(h).ports for name in CLASSICAL[:2])
    check_limit(region, torch.cat([middle, best]), 16, max_travel)
    assert region.positions[middle].mean(0).norm() < 0.06
    assert is_heard[best].all()


def test_fixed_anchors_must_keep_the_limit_already():
    folder = ROOT / "tests/stored/v2/fixed"
    region = mt.Region.line(0.3, 12)
    link, h = (region, 4, QPSK), draw(2, region)
    ports = build("fixed", *link, None, checkpoint=folder)(h).ports
    needed = pdist(region.positions[ports[0]]).max()
    assert build("fixed", *link, needed, checkpoint=folder)(h).ports.equal(ports)
    refined = build("fixed+refine", *link, needed, checkpoint=folder)(h).ports
    check_limit(region, refined, 4, needed)
    with pytest.raises(ValueError, match=f"lie up to {needed:.4g} m apart"):
        build("fixed", *link, 0.9 * needed, checkpoint=folder)


def test_impossible_limits_are_refused():
    for name in "scheme2", "scheme6", "learned+refine":
        with pytest.raises(ValueError, match=r"leaves only 4 port\(s\).*too few for 8 anchors"):
            build(name, SMALL, 8, QPSK, 1.5 * STEP)
    with pytest.raises(ValueError, match="each of 16 cells"):
        build("scheme3", mt.Region.grid(0.05, correlation=0.98), 16, QPSK, 0.056)
    for bad in 0, -1, float("nan"), "far":
        with pytest.raises(ValueError, match="max_travel must be positive"):
            build("scheme6", SMALL, 4, QPSK, bad)
    with pytest.raises(ValueError, match="max_travel needs the ports' positions"):
        build("scheme6", None, 4, QPSK, 0.1)
    with pytest.raises(ValueError, match="edas is exact"):
        build("edas", SMALL, 16, QPSK, 0.4)
