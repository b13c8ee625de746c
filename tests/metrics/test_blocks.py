"""Blocks of symbols from one anchor: the modulator and the bound, against written-out blocks."""

import math

import numpy as np
import pytest
import torch
from scipy.special import log_ndtr

import maim_torch as mt
from maim_torch.modulation import labels_to_bits
from tests import reference

# T, N, the alphabet, D and F
CASES = [
    (1, 4, mt.qam(4), 3, None),
    (1, 2, mt.qam(2), 2, 3),
    (1, 2, mt.qam(16), 2, None),
    (1, 4, mt.psk(8), 1, 2),
    (1, 8, mt.qam(1), 5, 2),
    (1, 1, mt.qam(4), 2, 2),
    (1, 4, mt.qam(4), 1, 1),
    (2, 2, mt.qam(2), 3, None),
    (2, 2, mt.qam(2), 1, 2),
    (2, 1, mt.qam(4), 1, 2),
]
each_case = pytest.mark.parametrize("case", CASES, ids=lambda c: f"{c[:2]}{len(c[2])}{c[3:]}")


def link(case, batch=()):
    """The signal, its channels as a user has them, and the same with an axis F."""
    count, anchors, symbols, dwell, subcarriers = case
    signal = mt.Signal(
        symbols.cdouble(), num_transmitters=count, dwell=dwell, num_subcarriers=subcarriers
    )
    shape = *batch, count * anchors, subcarriers or 1, 2
    wide = torch.randn(shape, dtype=torch.cdouble, generator=torch.Generator().manual_seed(1))
    return signal, wide if subcarriers else wide.squeeze(-2), wide


@each_case
def test_the_modulator_sends_the_written_out_blocks(case):
    signal, channels, wide = link(case)
    blocks = reference.all_blocks(wide, signal.symbols, signal.num_transmitters, signal.dwell)
    bits = labels_to_bits(torch.arange(len(blocks)), signal.num_bits(case[1]))
    x = mt.Modulator(signal)(bits, channels)
    assert x.shape == (len(blocks) * signal.dwell, *channels.shape[1:])
    np.testing.assert_allclose(x.flatten(), blocks.flatten(), atol=1e-12)


@each_case
def test_the_bound_and_the_least_distance_are_those_of_the_written_out_blocks(case):
    signal, channels, wide = link(case)
    sizes = signal.num_transmitters, signal.dwell
    for no in 0.05, 0.5:
        expected = reference.block_bound(wide, signal.symbols, no, *sizes)
        assert float(mt.union_bound(channels, signal, no)) == pytest.approx(expected, rel=1e-4)
    points = torch.from_numpy(reference.all_blocks(wide, signal.symbols, *sizes)).flatten(1)
    least = torch.pdist(torch.view_as_real(points).flatten(1)).min()
    assert float(mt.min_joint_distance(channels, signal)) == pytest.approx(float(least))


@pytest.mark.parametrize("x", [0.0, 0.01, 0.1, 0.5, 1, 4, 10, 100, 3000])
def test_two_anchors_without_symbols_give_the_gaussian_tail_at_any_snr(x):
    signal, channels = mt.Signal(mt.qam(1), dwell=8), torch.tensor([[0j], [x / 2]]).cdouble()
    tolerance = 1e-4 if x >= 0.5 else 1e-2
    assert float(mt.log_union_bound(channels, signal, 1.0)) == pytest.approx(
        log_ndtr(-x), abs=tolerance
    )


@each_case
def test_the_required_snr_meets_the_target_at_any_scale(case):
    signal, channels, _ = link(case, (2, 3))
    snr_db = mt.required_snr_db(channels, signal, 1e-4)
    bound = mt.union_bound(channels, signal, 10 ** (-snr_db / 10))
    torch.testing.assert_close(bound, torch.full_like(bound, 1e-4), rtol=1e-8, atol=0)
    small = mt.required_snr_db(1e-12 * channels.cfloat(), signal, 1e-4)
    torch.testing.assert_close(small.double(), snr_db + 240, rtol=0, atol=1e-3)


def test_links_that_never_meet_the_target_need_an_infinite_snr():
    signal, channels, _ = link(CASES[0], (4,))
    channels[0, 1], channels[1], channels[2, 0] = channels[0, 0], 0, math.nan
    snr_db = mt.required_snr_db(channels, signal)
    assert snr_db[:2].isposinf().all()
    assert snr_db[2].isnan()
    assert snr_db[3].isfinite()
    assert mt.required_snr_db(channels[:0], signal).shape == (0,)
    assert mt.union_bound(channels[:0], signal, 0.1).shape == (0,)


def test_a_thousand_subcarriers_stay_finite_in_single_precision():
    signal, channels, _ = link((1, 4, mt.qam(4), 14, 1024))
    for no in 1e-6, 0.1, 100.0:
        single, double = (mt.log_union_bound(h, signal, no) for h in (channels.cfloat(), channels))
        assert float(single) == pytest.approx(float(double), rel=1e-4)


@pytest.mark.parametrize("case", [CASES[1], CASES[8]], ids=["one antenna", "two"])
def test_gradients_reach_channels_symbols_and_noise(case):
    signal, channels, _ = link(case)
    inputs = channels.requires_grad_(), signal.symbols.clone().requires_grad_()
    no = torch.tensor(0.3, dtype=torch.double, requires_grad=True)

    def snr_db(h, symbols):
        return mt.required_snr_db(h, signal.with_symbols(symbols))

    assert torch.autograd.gradcheck(
        lambda h, s, no: mt.log_union_bound(h, signal.with_symbols(s), no),
        (*inputs, no),
        fast_mode=True,
    )
    assert torch.autograd.gradcheck(snr_db, inputs, fast_mode=True)
    by_func = torch.func.grad(snr_db)(channels.detach(), signal.symbols)
    torch.testing.assert_close(by_func, torch.autograd.grad(snr_db(*inputs), channels)[0])


def test_chunks_and_transforms_change_nothing(monkeypatch):
    signal, channels, _ = link(CASES[3], (3,))
    no = torch.tensor([0.1, 0.2, 0.3], dtype=torch.double)

    def bound(h, no):
        return mt.log_union_bound(h, signal, no)

    def with_gradient():
        value = bound(channels.requires_grad_(), no)
        return value, torch.autograd.grad(value.sum(), channels)[0]

    whole = with_gradient()
    torch.testing.assert_close(torch.vmap(bound)(channels, no), whole[0])
    compiled = torch.compile(bound, fullgraph=True, backend="eager")
    torch.testing.assert_close(compiled(channels, no), whole[0])
    monkeypatch.setattr("maim_torch.metrics.blocks._CHUNK_TERMS", 100)
    torch.testing.assert_close(with_gradient(), whole)


def test_bad_blocks_are_refused():
    for settings in {"dwell": 0}, {"dwell": 1.5}, {"num_subcarriers": 0}, {"dwell": None}:
        with pytest.raises(ValueError, match=f"{next(iter(settings))} must be an integer"):
            mt.Signal(mt.qam(4), **settings)
    signal, channels, _ = link(CASES[1])
    with pytest.raises(ValueError, match=r"\[\.\.\., N, F, R\]"):
        mt.union_bound(channels[:, 0], signal, 0.1)
    with pytest.raises(ValueError, match="F = 3 subcarriers"):
        mt.Modulator(signal)(torch.zeros(1, 7), channels[:, :2])
    with pytest.raises(ValueError, match=r"Scheme 1.*dwell is 2"):
        mt.Modulator(signal, cells=torch.arange(2))
