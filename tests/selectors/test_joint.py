"""The selectors for several antennas, against the written-out sum of their signals."""

import itertools
import pickle

import pytest
import torch

import maim_torch as mt
from maim_torch.selectors import offsets
from maim_torch.selectors.offsets import JointCosts
from maim_torch.strips import strip_ports
from tests import reference
from tests.helpers import C128, SMALL, draw
from tests.test_signal import ONE, SETTINGS, link, points_of

CLASSICAL = ["scheme2", "scheme3", "scheme4", "scheme5", "scheme6", "coas", "edas"]
JOINT = ["scheme6+refine", "scheme2+refine", "gumbel", "learned", "learned+refine"]
LARGE = mt.Region.grid(half_width=0.6, correlation=0.8)  # its strips are searched in part
RAIL = mt.Region.line(0.6, 10)


def signal_of(count=2, order=4):
    return mt.Signal(mt.qam(order, dtype=C128), num_transmitters=count)


def required(h, ports, signal):
    return mt.required_snr_db(h[ports], signal)


@pytest.mark.parametrize("chunk", [2**17, 40])
@pytest.mark.parametrize("setting", SETTINGS, ids=str)
def test_each_antennas_costs_add_up_to_the_bound(setting, chunk, monkeypatch):
    monkeypatch.setattr(offsets, "_CHUNK_TERMS", chunk)
    (channels, signal), (count, anchors, _) = link(*setting, batch=(2,)), setting
    no = torch.tensor([0.1, 0.3], dtype=torch.float64)
    pairs = zip(channels, no.tolist(), strict=True)
    expected = [reference.union_bound(points_of(h, signal), ONE, each) for h, each in pairs]
    costs, channels = JointCosts.build(signal, anchors, no), channels.unflatten(1, (count, -1))
    for antenna in 0, count - 1:
        total = costs.of_antenna(antenna, channels).total(channels[:, antenna])
        assert total.tolist() == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("name", CLASSICAL)
def test_a_classical_scheme_runs_in_each_strip_on_its_own(name):
    h, signal, x = draw(2, receivers=2), signal_of(), SMALL.positions[:, 0]
    selector = mt.make_selector(name, SMALL, 2, signal, antenna_gap=0.1)
    expected = []
    for inside in x <= -0.05, x >= 0.05:
        strip, (ports,) = mt.Region(SMALL.positions[inside], 0.3), torch.where(inside)
        expected.append(ports[mt.make_selector(name, strip, 2, signal.symbols)(h[:, ports]).ports])
    assert torch.equal(selector(h).ports, torch.cat(expected, 1))
    assert selector.uses_channel == (name != "scheme2")


@pytest.mark.parametrize("name", ["scheme6", *JOINT])
@pytest.mark.parametrize(("count", "anchors"), [(2, 2), (3, 1)])
def test_each_antenna_keeps_to_its_strip(name, count, anchors):
    h = draw((2, 1), receivers=2)
    selector = mt.make_selector(name, SMALL, anchors, signal_of(count), antenna_gap=0.12)
    ports, channels = pickle.loads(pickle.dumps(selector))(h)
    assert ports.shape == (2, 1, count * anchors)
    assert ports.sort().values.diff().all()
    assert torch.equal(channels[1, 0], h[1, 0, ports[1, 0]])
    x = SMALL.positions[ports, 0].unflatten(-1, (count, anchors))
    assert (x.amin(-1)[..., 1:] - x.amax(-1)[..., :-1] >= 0.12).all()
    assert selector(h[:0]).ports.shape == (0, 1, count * anchors)
    assert f"num_transmitters={count}" in repr(selector)


@pytest.mark.parametrize("name", ["scheme6", "scheme6+refine", "gumbel", "learned"])
def test_without_a_region_the_antennas_take_runs_of_ports(name):
    ports = mt.make_selector(name, None, 2, signal_of(3, 2))(draw(receivers=2)[:30]).ports
    assert (ports // 10).tolist() == [0, 0, 1, 1, 2, 2]


@pytest.mark.slow
@pytest.mark.parametrize("name", JOINT)
def test_ports_do_not_depend_on_the_scale_or_the_batch(name):
    selector, h = mt.make_selector(name, LARGE, 4, signal_of(2, 2)), draw(3, LARGE, receivers=2)
    ports = selector(h).ports
    assert torch.equal(selector(1e-9 * h).ports, ports)
    assert torch.equal(selector(h[2]).ports, ports[2])


@pytest.mark.parametrize("name", JOINT)
def test_degenerate_channels_and_extreme_noise_give_distinct_ports(name):
    selector, h = mt.make_selector(name, SMALL, 2, signal_of(2, 2)), draw(dtype=torch.complex64)
    for ports, _ in selector(torch.ones_like(h)), selector(h, no=1e-12), selector(h, no=1e6):
        assert len(ports.unique()) == 4
    tight = mt.make_selector(name, mt.Region.line(0.2, 4), 2, signal_of(2, 2))
    assert [sorted(each) for each in tight(h[:4]).ports.view(2, 2).tolist()] == [[0, 1], [2, 3]]


@pytest.mark.parametrize("receivers", [1, 2])
@pytest.mark.parametrize("name", ["scheme6+refine", "gumbel", "learned"])
def test_strips_may_hold_very_different_numbers_of_ports(name, receivers):
    x = torch.cat([torch.linspace(-1, -0.5, 3), torch.linspace(0.1, 1, 500)])
    region = mt.Region(torch.stack([x, 0 * x], -1), 0.3)
    h = draw(2, region, receivers)
    selector = mt.make_selector(name, region, 2, signal_of(2, 2))
    for ports, _ in selector(h), selector(torch.ones_like(h)):
        assert ports.sort().values.diff().all()
        assert (ports < 3).tolist() == [[True, True, False, False]] * 2


@pytest.mark.parametrize("name", ["scheme6+refine", "learned+refine", "gumbel"])
@pytest.mark.parametrize(("count", "anchors", "order"), [(2, 2, 2), (2, 1, 16), (3, 1, 4)])
def test_a_small_problem_is_solved_as_by_exhaustive_search(name, count, anchors, order):
    h, signal = draw((), RAIL, receivers=2, seed=3), signal_of(count, order)
    strips = [each.tolist() for each in strip_ports(RAIL, 10, count)]
    designs = itertools.product(*(itertools.permutations(each, anchors) for each in strips))
    lowest = required(h, torch.tensor(list(designs)).flatten(1), signal).min()
    ports = mt.make_selector(name, RAIL, anchors, signal)(h).ports
    assert required(h, ports, signal) <= lowest + 0.01


@pytest.mark.parametrize("no", [0.02, 1.0])
def test_no_single_move_or_swap_lowers_the_refined_bound(no):
    h, signal = draw(receivers=2, seed=1), signal_of(2, 2)
    ports = mt.make_selector("scheme3+refine", SMALL, 4, signal)(h, no).ports
    others = []
    for row, strip in enumerate(each for each in strip_ports(SMALL, 144, 2) for _ in range(4)):
        for port in strip:
            others.append(ports.where(ports != port, ports[row]))
            others[-1][row] = port
    bounds = mt.union_bound(h[torch.stack(others)], signal, no)
    assert bounds.min() >= 0.998 * mt.union_bound(h[ports], signal, no)


@pytest.mark.slow
@pytest.mark.parametrize(("count", "anchors", "order"), [(2, 4, 4), (2, 1, 16), (4, 1, 4)])
def test_joint_designs_beat_scheme6_in_each_strip(count, anchors, order):
    h, signal = draw(4, LARGE, receivers=4, seed=2), signal_of(count, order)
    snr_db = {
        name: mt.required_snr_db(mt.make_selector(name, LARGE, anchors, signal)(h).channels, signal)
        for name in ["scheme6", "scheme6+refine", "learned", "learned+refine", "gumbel"]
    }
    searched = snr_db["scheme6+refine"]
    assert searched.mean() < snr_db["scheme6"].mean() - 1
    assert (snr_db["learned+refine"] <= torch.minimum(searched, snr_db["learned"]) + 0.005).all()
    assert snr_db["learned"].mean() < searched.mean() + 0.7
    assert snr_db["gumbel"].mean() < searched.mean() + 0.4


def test_the_greedy_samples_designs_in_the_strips_with_gradients():
    h, signal = draw(2, receivers=2), signal_of()
    selector = mt.make_selector("learned", SMALL, 2, signal, checkpoint="greedy_mimo")
    designs, log_probabilities = selector.sample(h, 3)
    assert designs.channels.shape == (2, 3, 4, 2)
    assert (SMALL.positions[designs.ports, 0].sign() == torch.tensor([-1, -1, 1, 1])).all()
    ports, channels = selector.train()(h)
    assert torch.equal(channels[1], h[1, ports[1]])
    for loss in log_probabilities.sum(), mt.log_union_bound(channels, signal, 0.1).sum():
        assert torch.autograd.grad(loss, selector.network.port_layer.weight)[0].any()


@pytest.mark.parametrize(
    ("name", "anchors", "options", "message"),
    [
        ("scheme6", 32, {}, "above the limit of 4,096"),
        ("scheme6+refine", 4, {"position_error": 0.01}, "position_error works with one transmit"),
        ("learned", 16, {"checkpoint": "headline"}, "target network.* one transmit antenna only"),
        ("scheme6", 4, {"num_transmitters": 2}, r"pass Signal\(symbols, num_transmitters="),
        ("gumbel", 16, {"antenna_gap": 0.55}, "holds 12 ports, too few for 16"),
    ],
)
def test_what_several_antennas_cannot_do_is_refused_at_once(name, anchors, options, message):
    with pytest.raises(ValueError, match=message):
        mt.make_selector(name, SMALL, anchors, signal_of(), **options)


@pytest.mark.parametrize("name", ["gumbel", "learned+refine"])
def test_an_alphabet_of_equal_symbols_gives_ports_and_an_infinite_snr(name):
    signal = mt.Signal(torch.ones(2, dtype=C128), num_transmitters=2)
    anchors = mt.make_selector(name, SMALL, 1, signal)(draw())
    assert mt.required_snr_db(anchors.channels, signal) == torch.inf


def test_too_few_ports_are_counted_for_all_antennas():
    with pytest.raises(ValueError, match="2 transmitters of 16 anchors need at least 32 ports"):
        mt.make_selector("scheme6", None, 16, signal_of())(draw()[:20])


@pytest.mark.parametrize("name", ["scheme6", "learned+refine"])
def test_a_silent_strip_is_named(name):
    h = draw(2)
    h[1, SMALL.positions[:, 0] < 0] = 0
    with pytest.raises(ValueError, match="channel 1 has only zeros in the strip of antenna 0"):
        mt.make_selector(name, SMALL, 2, signal_of())(h)


@pytest.mark.parametrize("name", ["scheme6", "learned+refine", "gumbel"])
def test_one_antenna_takes_a_signal_but_no_gap(name):
    h, signal = draw(), signal_of(1)
    plain, wrapped = (mt.make_selector(name, SMALL, 4, each) for each in (signal.symbols, signal))
    assert torch.equal(plain(h).ports, wrapped(h).ports)
    with pytest.raises(ValueError, match="antenna_gap lies between several antennas"):
        mt.make_selector(name, SMALL, 4, signal, antenna_gap=0.1)
