import itertools
import math

import numpy as np
import pytest
import torch
from scipy.spatial.distance import pdist
from scipy.special import erfc, log_ndtr
from torch.testing import assert_close

import maim_torch as mt
from maim_torch.metrics import bound as bound_module
from maim_torch.metrics.pairs import PairWeights, pair_classes
from tests import reference
from tests.helpers import C128, draw

QPSK = mt.qam(4, dtype=C128)
ALPHABETS = [mt.qam(1), QPSK, mt.qam(32), mt.psk(8, dtype=C128), torch.tensor([0, 1e-4, 1j, -2])]


@pytest.mark.parametrize("symbols", ALPHABETS)
@pytest.mark.parametrize(("anchors", "receivers"), [(2, 1), (4, 3)])
def test_the_bound_is_the_papers_double_sum(symbols, anchors, receivers):
    channels = torch.randn(anchors, receivers, dtype=C128)
    expected = reference.union_bound(channels, symbols, 0.05)
    assert float(mt.union_bound(channels, symbols, 0.05)) == pytest.approx(expected, rel=1e-10)


def test_pair_classes():
    assert [len(pair_classes(mt.qam(order)).size) for order in (4, 16, 32)] == [4, 60, 244]


@pytest.mark.parametrize("symbols", ALPHABETS[:4])
def test_the_pair_weights_count_every_wrong_bit_once(symbols):
    table, order = PairWeights.of(symbols, 4), len(symbols)
    for first, second in itertools.product(range(4), repeat=2):
        pairs = itertools.product(range(order), repeat=2)
        wrong = sum((first * order + m ^ second * order + n).bit_count() for m, n in pairs)
        assert table.bit_errors(torch.tensor(first), torch.tensor(second)).sum() == wrong
    # A random other label has half of its bits wrong.
    assert float(table.unordered(*torch.triu_indices(4, 4)).sum()) == pytest.approx(2 * order)


@pytest.mark.parametrize("max_merged", [0, 512])
@pytest.mark.parametrize("chunk", [2, 40, 300])
@pytest.mark.parametrize(("anchors", "symbols"), [(8, QPSK), (16, mt.qam(1)), (1, mt.qam(16))])
def test_tiles_cover_every_pair_once(anchors, symbols, chunk, max_merged, monkeypatch):
    channels, symbols = torch.randn(2, anchors, 2, dtype=C128), symbols.to(C128)
    whole_snr_db = mt.required_snr_db(channels, symbols)
    monkeypatch.setattr(bound_module, "_CPU_CHUNK_PAIRS", chunk)
    monkeypatch.setattr("maim_torch.metrics.pairs._MAX_MERGED_SYMBOLS", max_merged)
    expected = [reference.union_bound(each, symbols, 0.3) for each in channels]
    assert mt.union_bound(channels, symbols, 0.3).tolist() == pytest.approx(expected, rel=1e-10)
    assert_close(mt.required_snr_db(channels, symbols), whole_snr_db)
    points = torch.view_as_real(channels[0, :, None] * symbols[:, None]).reshape(-1, 4)
    assert float(mt.min_joint_distance(channels[0], symbols)) == pytest.approx(pdist(points).min())


@pytest.mark.parametrize("function", [lambda *link: mt.union_bound(*link, 0.3), mt.required_snr_db])
def test_tiles_keep_the_derivatives(function, monkeypatch):
    monkeypatch.setattr(bound_module, "_CPU_CHUNK_PAIRS", 4)
    inputs = torch.randn(2, 1, dtype=C128), torch.randn(2, dtype=C128)
    leaves = [each.clone().requires_grad_() for each in inputs]
    assert torch.autograd.gradcheck(function, leaves)
    assert torch.autograd.gradgradcheck(function, leaves)
    gradients = torch.autograd.grad(function(*leaves), leaves)
    assert_close(torch.func.grad(function, (0, 1))(*inputs), gradients)


def test_tiles_allow_later_changes_in_place_and_a_mapped_noise(monkeypatch):
    channels, no = torch.randn(4, 1, dtype=C128, requires_grad=True), torch.tensor([0.3]).double()
    expected = torch.autograd.grad(mt.log_union_bound(channels, QPSK, no[0]), channels)
    monkeypatch.setattr(bound_module, "_CPU_CHUNK_PAIRS", 4)
    mapped = torch.vmap(lambda each: mt.log_union_bound(channels, QPSK, each))(no)
    assert_close(torch.autograd.grad(mapped.sum(), channels), expected)
    copy = channels * 1
    value = mt.log_union_bound(copy, QPSK, no[0])
    no *= 2
    copy *= 2
    assert_close(torch.autograd.grad(value, channels), expected)


def test_an_error_floor_is_found_across_tiles(monkeypatch):
    monkeypatch.setattr(bound_module, "_CPU_CHUNK_PAIRS", 4)
    channels = torch.randn(2, 8, 1, dtype=C128)
    channels[0, 7] = channels[0, 0]
    assert mt.required_snr_db(channels, QPSK).isinf().tolist() == [True, False]


@pytest.mark.parametrize(("anchors", "order"), [(1024, 4), (1, 4096)])
def test_the_bound_at_the_limit_of_points(anchors, order):
    channels, symbols, no = torch.randn(anchors, 1, dtype=C128), mt.qam(order, dtype=C128), 1e-4
    points, labels = torch.view_as_real(channels * symbols).reshape(-1, 2), np.arange(4096)
    wrong = np.concatenate([np.bitwise_count(each ^ labels[each + 1 :]) for each in labels])
    expected = wrong @ erfc(pdist(points) / math.sqrt(4 * no)) / (4096 * 12)
    assert float(mt.union_bound(channels, symbols, no)) == pytest.approx(expected, rel=1e-9)


def test_the_bound_lies_just_above_monte_carlo():
    channels = mt.make_selector("scheme6", None, 8, QPSK)(draw()).channels
    no = 10 ** (-float(mt.required_snr_db(channels, QPSK, 3e-3)) / 10)
    bits = torch.randint(2, (400_000, 5))
    llr = mt.MLDetector(QPSK, "maxlog")(
        mt.awgn(mt.Modulator(QPSK)(bits, channels), no), channels, no
    )
    assert 0.85 < ((llr > 0) != bits).double().mean() / 3e-3 < 1.04


def test_an_alphabet_first_met_in_inference_mode_still_gives_gradients():
    symbols, channels = torch.randn(4, dtype=C128), torch.randn(2, 1, dtype=C128)
    with torch.inference_mode():
        mt.union_bound(channels, symbols, 0.3)
    assert torch.autograd.gradcheck(mt.union_bound, (channels.requires_grad_(), symbols, 0.3))
    symbols[0] = symbols[1]  # and a changed alphabet is sorted anew
    expected = reference.union_bound(channels, symbols, 0.3)
    assert mt.union_bound(channels, symbols, 0.3).item() == pytest.approx(expected)


def test_gradients():
    channels, no = torch.randn(2, 4, 2, dtype=C128), torch.tensor([0.3, 0.01]).double()
    inputs = [x.clone().requires_grad_() for x in (channels, QPSK, no)]
    assert torch.autograd.gradcheck(mt.log_union_bound, inputs)
    assert torch.autograd.gradcheck(mt.required_snr_db, inputs[:2])


@pytest.mark.parametrize("no", [1e-12, 1e-6, 1e6])
def test_the_log_and_its_gradient_hold_far_in_the_tail(no):
    channel = torch.ones(1, 1, dtype=torch.complex64, requires_grad=True)
    value = mt.log_union_bound(channel, mt.qam(2), no)
    value.backward()
    x, step = math.sqrt(2 / no), 1e-4
    slope = (log_ndtr(-x * (1 + step)) - log_ndtr(-x * (1 - step))) / (2 * step)
    assert (value.item(), channel.grad.real.item()) == pytest.approx(
        (log_ndtr(-x), slope), rel=1e-4
    )


def test_a_log_bound_beyond_the_floats_is_minus_infinity():
    assert mt.log_union_bound(1e15 * torch.ones(1, 1) + 0j, mt.qam(4), 1e-30) == -math.inf


def test_equal_anchors_give_a_floor_and_finite_gradients():
    channels = torch.tensor([[1 + 1j], [1 + 1j]], requires_grad=True)
    bound = mt.union_bound(channels, QPSK, 1e-4)
    assert bound.item() == pytest.approx(0.5 / 3)
    assert torch.autograd.grad(bound, channels)[0].isfinite().all()
    assert mt.required_snr_db(channels, QPSK, target=0.2).isfinite()  # above the floor of 1/6
    turned = torch.tensor([[1], [math.e ** (0.25j * math.pi)]], dtype=C128)
    assert (
        mt.required_snr_db(channels, QPSK)
        == mt.required_snr_db(turned, mt.psk(8, dtype=C128))
        == math.inf
    )


def test_float32_keeps_near_points_and_small_scales():
    near = torch.tensor([[1 + 1j], [1.0001 + 1j]])
    assert mt.min_joint_distance(near, mt.qam(1)) == (near[1] - near[0]).abs()
    channels = torch.randn(5, 4, 1, dtype=torch.complex64)
    assert_close(
        mt.union_bound(1e-6 * channels, QPSK, 1e-14),
        mt.union_bound(channels, QPSK, 1e-2),
        rtol=1e-4,
        atol=0,
    )


@pytest.mark.parametrize("target", [0.2, 1e-3, 1e-12])
def test_the_bound_meets_the_target_at_the_required_snr(target):
    channels = torch.randn(3, 20, 8, 1, dtype=C128)
    snr_db = mt.required_snr_db(channels, QPSK, target)
    assert_close(
        mt.union_bound(channels, QPSK, 10 ** (-snr_db / 10)) / target, torch.ones(3, 20).double()
    )
    assert_close(mt.required_snr_db(1e-6 * channels.cfloat(), QPSK, target), snr_db.float() + 120)


def test_shapes():
    channels = torch.randn(3, 2, 1, dtype=C128)
    assert mt.union_bound(channels[:, None], QPSK, torch.ones(1, 5)).shape == (3, 5)
    assert mt.required_snr_db(channels[:0], QPSK).shape == (0,)
    assert torch.equal(
        mt.union_bound(channels.conj(), QPSK, 1), mt.union_bound(channels.conj_physical(), QPSK, 1)
    )


@pytest.mark.parametrize(
    ("anchors", "no", "message"),
    [
        (3, 1.0, "nearest are 2 and 4"),
        (2048, 1.0, "limit"),
        (2, torch.tensor(-1.0), "no must be positive"),
        (2, torch.ones(2) + 0j, "a real tensor"),
    ],
)
def test_bad_input(anchors, no, message):
    with pytest.raises(ValueError, match=message):
        mt.union_bound(torch.ones(anchors, 1) + 0j, QPSK, no)
