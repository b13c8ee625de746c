"""The link's parts under compilation, export and transforms, and off the CPU."""

import numpy as np
import pytest
import torch
from torch import nn
from torch.autograd import forward_ad
from torch.export import Dim, export
from torch.func import grad, hessian, jacfwd, jvp, vmap
from torch.testing import assert_close

import maim_torch as mt
from tests import reference
from tests.graphs import one_graph, seeded
from tests.helpers import C128, SMALL

QPSK = mt.qam(4, dtype=C128)
CELLS = torch.tensor([1, 0, 1, 0, 1])


class Link(nn.Module):
    def __init__(self, cells):
        super().__init__()
        self.channel = mt.MAChannel(mt.Region(SMALL.positions[: 2 if cells is None else 5], 0.3))
        self.modulator = mt.Modulator(nn.Parameter(QPSK.clone()) if cells is None else QPSK, cells)

    def forward(self, gains, directions, bits, no):
        h = self.channel(mt.Paths(gains, directions))
        y = mt.awgn(self.modulator(bits, h), no)
        return y, mt.log_union_bound(h[:, :2], self.modulator.symbols, no)


def link_inputs(batch, uses):
    paths = mt.sample_paths(batch, 3, 2, dtype=C128)
    bits = torch.randint(2, (batch, uses, 3))
    return paths.gains, paths.directions, bits, torch.rand(batch, dtype=torch.float64) + 0.1


@pytest.mark.parametrize("cells", [None, CELLS])
def test_the_link_is_one_graph_for_every_size(cells):
    link = Link(cells)
    compiled = one_graph(link, dynamic=True, backend="eager")
    batch, uses = Dim("batch"), Dim("uses")
    sizes = {0: batch}, {0: batch}, {0: batch, 1: uses}, {0: batch}
    exported = export(link, link_inputs(6, 7), dynamic_shapes=sizes).module()
    compiled(*link_inputs(6, 7))
    inputs = link_inputs(9, 20)
    with torch.compiler.set_stance("fail_on_recompile"):
        assert_close(seeded(compiled, *inputs), seeded(link, *inputs))
    assert_close(seeded(exported, *inputs), seeded(link, *inputs))


@pytest.mark.parametrize("number", [float, np.float64])
def test_a_new_noise_power_needs_no_new_graph(number):
    channel = mt.MAChannel(mt.Region(SMALL.positions[:4], 0.3))

    def step(no):
        channels = channel(mt.sample_paths(2, dtype=C128))
        return mt.awgn(channels, no), mt.log_union_bound(channels, QPSK, no)

    compiled = one_graph(step, backend="eager" if number is np.float64 else "aot_eager")
    compiled(number(0.1)), compiled(number(0.2))
    with torch.compiler.set_stance("fail_on_recompile"):
        assert_close(seeded(compiled, number(0.3)), seeded(step, 0.3))


@pytest.mark.parametrize("cells", [None, CELLS])
def test_off_the_cpu_no_value_is_read(cells):
    y, bound = Link(cells).to("meta")(*(value.to("meta") for value in link_inputs(6, 7)))
    assert (y.shape, bound.shape) == ((6, 7, 2), (6,))


def test_bits_that_cannot_be_refused_give_nan():
    modulator, channels = mt.Modulator(QPSK), torch.randn(2, 1, dtype=C128)
    bits = torch.tensor([[0, 1, 1], [0, -1, 1], [2, 0, 0], [1, 0, 0]])
    sent = vmap(modulator, (0, None))(bits[None], channels)[0]
    assert sent.isnan().flatten().tolist() == [False, True, True, False]
    assert_close(sent[[0, 3]], modulator(bits[[0, 3]], channels))


def test_the_bound_maps_over_alphabets_and_noise_powers():
    channels, alphabets = torch.randn(4, 2, dtype=C128), torch.randn(3, 4, dtype=C128)
    no = torch.tensor([0.1, 0.2, 0.3], dtype=torch.float64)
    expected = [reference.union_bound(channels, *each) for each in zip(alphabets, no, strict=True)]
    bounds = vmap(mt.union_bound, (None, 0, 0))(channels, alphabets, no)
    assert bounds.tolist() == pytest.approx(expected, rel=1e-10)


def test_forward_derivatives_of_the_bound_tell_the_symbols_apart():
    channels, turn = torch.randn(4, 2, dtype=C128), torch.randn(4, dtype=C128)

    def bound(shift):
        return mt.log_union_bound(channels, QPSK + shift * turn, 0.2)

    zero, step = torch.zeros((), dtype=torch.float64), 1e-4
    slope = (bound(step) - bound(-step)) / (2 * step)
    curvature = (bound(step) - 2 * bound(0) + bound(-step)) / step**2
    with forward_ad.dual_level():
        dual = forward_ad.unpack_dual(bound(forward_ad.make_dual(zero, zero + 1))).tangent
    for found in dual, jvp(bound, (zero,), (zero + 1,))[1], grad(bound)(zero):
        assert_close(found, slope, rtol=1e-5, atol=0)
    for found in hessian(bound)(zero), jacfwd(jacfwd(bound))(zero):
        assert_close(found, curvature, rtol=1e-5, atol=0)
