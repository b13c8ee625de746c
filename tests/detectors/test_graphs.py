"""The link's parts under compilation, export and transforms, and off the CPU."""

import numpy as np
import pytest
import torch
from torch import nn
from torch.autograd import forward_ad
from torch.export import Dim, export
from torch.func import grad, hessian, jacfwd, jacrev, jvp, vmap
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


@pytest.mark.slow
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


@pytest.mark.slow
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


@pytest.mark.parametrize(
    "function",
    [
        mt.information_rate,
        lambda *link: mt.information_rate(*link, bitwise=True, num_samples=2**17),  # in chunks
        mt.union_bound,
        lambda channels, symbols, no: no * mt.required_snr_db(channels, symbols),
        lambda channels, symbols, no: no * mt.min_joint_distance(channels, symbols),
    ],
)
def test_transforms_agree_with_plain_autograd_and_a_loop(function):
    links = torch.randn(2, 4, 2, dtype=C128), torch.randn(2, 4, dtype=C128)
    links += (torch.tensor([0.3, 0.5], dtype=torch.float64),)
    leaves = [each.clone().requires_grad_() for each in links]
    values = torch.stack([function(*link) for link in zip(*leaves, strict=True)])
    gradients = torch.autograd.grad(values.sum(), leaves)
    assert_close(vmap(function)(*links), values)
    assert_close(torch.autograd.grad(vmap(function)(*leaves).sum(), leaves), gradients)
    assert_close(vmap(grad(function, (0, 1, 2)))(*links), gradients)
    first, of_first = tuple(each[0] for each in links), tuple(each[0] for each in gradients)
    assert_close(grad(function, (0, 1, 2))(*first), of_first)
    assert_close(jacrev(lambda no: function(*first[:2], no))(first[2]), of_first[2])
    slope = sum(each.abs().square().sum() for each in of_first)
    assert_close(jvp(function, first, of_first)[1], slope)


def test_a_mapped_rate_takes_its_samples_from_the_generator():
    channels = torch.randn(4, 2, dtype=C128).expand(2, -1, -1)

    def rate(each):
        generator = torch.Generator().manual_seed(3)
        return mt.information_rate(each, QPSK, 0.5, num_samples=64, generator=generator)

    assert_close(vmap(rate, randomness="same")(channels), rate(channels))
    assert vmap(rate, randomness="different")(channels).diff() != 0


def test_the_required_snr_has_second_derivatives():
    channels = torch.randn(4, 2, dtype=C128, requires_grad=True)
    assert torch.autograd.gradgradcheck(lambda each: mt.required_snr_db(each, QPSK), channels)
