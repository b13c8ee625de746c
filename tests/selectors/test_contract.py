"""What every selector promises."""

import copy
import itertools
import pickle
from pathlib import Path
from tempfile import TemporaryDirectory

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import maim_torch as mt
from maim_torch.fitting.interpolation import Interpolator
from maim_torch.selectors import SELECTORS
from maim_torch.selectors.costs import PositionErrorCosts
from maim_torch.selectors.fixed import FixedSelector
from maim_torch.selectors.storage import selector_bytes
from tests.helpers import C128, SMALL, check_feasible, draw

NAMES = [name + ending for name in (*SELECTORS, "greedy") for ending in ("", "+refine")]
# From these, one pair of anchors rules the bound, and rounding decides between equal label swaps.
POOR_STARTS = ["scheme2+refine", "scheme4+refine", "scheme5+refine", "fixed+refine"]
every_selector = pytest.mark.parametrize("name", NAMES)


def size(name):
    return 2 if name.startswith("edas") else 16  # its limit admits no more on these ports


def make(name, region=SMALL):
    symbols, options = mt.qam(4, dtype=C128), {"steps": 15} if "gumbel" in name else {}
    options |= {"effort": 2} if "refine" in name else {}
    with TemporaryDirectory() as folder:
        if name.startswith("fixed"):
            options["checkpoint"] = Path(folder, "fixed")
            fixed = FixedSelector(symbols, region.center_ports(16), len(region.positions), region)
            options["checkpoint"].write_bytes(selector_bytes(fixed))
        if name.startswith("greedy"):  # here, learned alone would be the target network
            name, options["checkpoint"] = name.replace("greedy", "learned"), "greedy"
        return mt.make_selector(name, region, size(name), symbols, **options)


@every_selector
@pytest.mark.slow
@settings(max_examples=3)
@given(seed=st.integers(0, 999), scale=st.sampled_from([1e-30, 1e-6, 1e9]))
def test_ports_are_distinct_and_independent_of_scale_and_batch(name, seed, scale):
    selector, h = make(name), draw((2, 1), seed=seed)
    ports, channels = selector(h)
    assert ports.sort().values.diff().all()
    assert torch.equal(channels[1, 0], h[1, 0, ports[1, 0]])
    if name in POOR_STARTS:  # rounding decides between their equal label swaps
        return
    assert torch.equal(selector(scale * h).ports, ports)
    assert torch.equal(selector(h[1, 0]).ports, ports[1, 0])


@every_selector
def test_float32_scale_and_autocast_have_no_effect(name):
    selector, h = make(name), draw(2, dtype=torch.complex64)
    ports = selector(h, no=0.01).ports
    with torch.autocast("cpu", torch.bfloat16):
        assert torch.equal(selector(1e-6 * h, no=1e-14).ports, ports)


@every_selector
def test_channels_carry_gradients_to_h(name):
    h = draw().requires_grad_()
    ports, channels = make(name)(h)
    channels.real.sum().backward()
    assert h.grad.flatten().nonzero().flatten().tolist() == sorted(ports.tolist())


@every_selector
def test_copies_casts_and_inference_mode_select_alike(name):
    selector, h = make(name), draw()
    assert not selector.training
    ports = selector(h).ports
    for other in pickle.loads(pickle.dumps(selector)), copy.deepcopy(selector).double():
        other.load_state_dict(selector.state_dict())
        with torch.inference_mode():
            assert torch.equal(other(h.conj_physical().conj()).ports, ports)


@every_selector
def test_degenerate_input(name):
    selector, h = make(name), draw()
    assert selector(h.expand(0, -1, -1)).channels.shape == (0, size(name), 1)
    for ports, _ in selector(torch.ones_like(h)), selector(h, no=1e-12), selector(h, no=1e6):
        assert len(ports.unique()) == size(name)
    axis = torch.arange(4.0)
    tight = make(name, mt.Region(torch.cartesian_prod(axis, axis), 0.3))
    assert len(set(tight(h[:16]).ports.tolist()) & set(range(16))) == size(name)


@every_selector
def test_bad_channels_are_refused(name):
    selector, h = make(name), draw(2)
    for value, message in (torch.nan, "NaN"), (torch.inf, "infinity"), (0, "only zeros"):
        with pytest.raises(ValueError, match=f"channel 1 has .*{message}"):
            selector(torch.stack([h[0], torch.full_like(h[0], value)]))
    with pytest.raises(ValueError, match="144 ports"):
        selector(h[:, :100])
    with pytest.raises(ValueError, match="no option 'speed'"):
        mt.make_selector(name.replace("greedy", "learned"), SMALL, 16, mt.qam(4), speed=1)


SIGNALS = {
    "plain": {},
    "antennas": {"num_transmitters": 2},
    "dwell": {"dwell": 3},
    "subcarriers": {"num_subcarriers": 2},
    "antennas in blocks": {"num_transmitters": 2, "dwell": 2, "num_subcarriers": 2},
}
GOALS = {
    "bound": {},
    "code": {"code_rate": 0.5},
    "robust": {"position_error": 0.004},
    "own": {
        "objective": lambda channels, no: channels.imag.flatten(1).cumsum(1).square().sum(1) / no
    },
}
CLASSICAL = ["scheme2", "scheme3", "scheme4", "scheme5", "scheme6", "coas", "edas"]
SERVED_BY = {
    "bound": [
        *CLASSICAL,
        "learned",
        "gumbel",
        "scheme2+refine",
        "scheme6+refine",
        "learned+refine",
    ],
    "code": ["learned", "gumbel", "scheme6+refine"],
    "robust": ["scheme6+refine"],
    "own": ["gumbel", "scheme6+refine", "learned+refine"],
}
SMALLER = mt.Region.grid(0.15, correlation=0.8)  # 7 × 7 ports


def links():
    for signal, limit, goal in itertools.product(SIGNALS, (None, 0.15), GOALS):
        for name in SERVED_BY[goal] if goal != "robust" or signal == "plain" else ():
            is_slow = goal == "code" or (signal == "antennas in blocks" and name not in CLASSICAL)
            yield pytest.param(name, signal, limit, goal, marks=[pytest.mark.slow] * is_slow)


@pytest.mark.parametrize(("name", "link", "max_travel", "goal"), list(links()))
def test_every_design_is_feasible_and_no_worse_than_its_start(name, link, max_travel, goal):
    signal, no = mt.Signal(mt.qam(2, dtype=C128), **SIGNALS[link]), torch.tensor([0.5]).double()
    h = signal.unflatten(draw(1, SMALLER, receivers=2 * (signal.num_subcarriers or 1)))
    limits = {"max_travel": max_travel, "antenna_gap": 0.03 * (signal.num_transmitters > 1)}

    def select(name, **options):
        options |= {"steps": 5} if name == "gumbel" else {}
        return mt.make_selector(name, SMALLER, 2, signal, **limits, **options)(h, no)

    def loss(ports):
        channels = h[:, ports[0]]
        if goal == "robust":
            features = torch.cat([h, 0.004 * Interpolator(SMALLER).slopes(h).flatten(2)], -1)
            return PositionErrorCosts.build(signal.symbols, 2, no).total(features[:, ports[0]])
        if goal == "code":
            return -mt.information_rate(channels, signal, no, bitwise=True)
        return (
            GOALS[goal]["objective"](channels, no)
            if goal == "own"
            else mt.union_bound(channels, signal, no)
        )

    ports, channels = select(name, **GOALS[goal])
    check_feasible(SMALLER.positions[ports], SMALLER, signal.num_transmitters, **limits)
    assert channels.equal(h[:, ports[0]])
    # Without +refine, the start of a search for another goal is its own design for the bound.
    if (start := name.removesuffix("+refine")) != name or goal != "bound":
        before = loss(select(start).ports)
        assert loss(ports) <= before + 1e-9 * before.abs()
