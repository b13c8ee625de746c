"""An extrinsic LLR is the posterior one with that bit's own prior set to zero."""

import pytest
import torch
from torch.autograd import gradcheck
from torch.testing import assert_close

import maim_torch as mt
from tests import reference
from tests.detectors.cases import CELLS, DETECTORS, METHODS, noisy_link
from tests.detectors.test_dwell import SIZES, link
from tests.graphs import one_graph
from tests.helpers import C128


def hard_priors(shape):
    scales = torch.tensor([1, 1, 1, 1e9, torch.inf], dtype=torch.float64)
    return torch.randn(shape, dtype=torch.float64) * scales[torch.randint(5, shape)]


def bit_by_bit(detect, prior):
    bits = torch.arange(prior.shape[-1])
    return torch.stack([detect(prior.where(bits != b, 0))[..., b] for b in bits], -1)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("anchors", "order"), [(1, 2), (2, 1), (2, 4), (16, 4), (4, 32)])
def test_single_precision_matches_a_literal_sum_over_the_possible_labels(method, anchors, order):
    symbols, channels, bits, y = noisy_link(anchors, order, 9, 0.05)
    prior, width = hard_priors(bits.shape), bits.shape[1]
    llr = mt.MLDetector(symbols, method)(y, channels, 0.05, prior.float(), extrinsic=True)
    terms = reference.port_terms(channels.cdouble().numpy(), symbols.numpy(), range(anchors))
    for use, b in torch.ones(9, width).nonzero().tolist():
        others = prior[use].where(torch.arange(width) != b, 0)
        known = {width - 1 - k: int(x > 0) for k, x in enumerate(others) if abs(x) > 1e4}
        kept = [each for each in terms if all(each[0] >> k & 1 == x for k, x in known.items())]
        soft = others.where(others.abs() <= 1e4, 0).numpy()
        expected = reference.llr_of_bit(y[use].numpy(), 0.05, kept, width, method, soft, b)
        assert float(llr[use, b]) == pytest.approx(expected, rel=1e-4, abs=1e-4)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kind", DETECTORS)
@pytest.mark.parametrize("err_var", [None, 0.1])
def test_every_detector_gives_them(kind, method, err_var, each_kernel, use_chunks_of):
    use_chunks_of(4)
    detector = DETECTORS[kind](mt.qam(4, dtype=C128), method)
    h = torch.randn(2, 4 if kind == "ml" else len(CELLS), 2, dtype=C128)
    y, prior = torch.randn(2, 7, 2, dtype=C128), hard_priors((2, 7, 4))
    expected = bit_by_bit(lambda prior: detector(y, h, 0.5, prior, err_var), prior)
    assert_close(detector(y, h, 0.5, prior, err_var, extrinsic=True), expected)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("size", [*SIZES, (2, 2, 4, 1, None)])
def test_blocks_and_several_antennas_give_them(size, method, each_kernel):
    signal, channels, bits, y = link(size)
    detector, prior = mt.MLDetector(signal, method), hard_priors(bits.shape)
    expected = bit_by_bit(lambda prior: detector(y, channels, 0.5, prior, 0.1), prior)
    assert_close(detector(y, channels, 0.5, prior, 0.1, extrinsic=True), expected)
    assert_close(detector(y, channels, 0.5, extrinsic=True), detector(y, channels, 0.5))


@pytest.mark.parametrize("size", [(1, 1, 2, 1, None), (1, 4, 2, 1, None), (1, 2, 2, 2, None)])
@pytest.mark.parametrize("chunk", [2, 100])
def test_gradients_are_right_and_finite(size, chunk, use_chunks_of):
    use_chunks_of(chunk)
    signal, channels, bits, y = link(size)

    def detect(y, channels, prior):
        return mt.MLDetector(signal)(y, channels, 0.5, prior, extrinsic=True)

    inputs = [each.requires_grad_() for each in (y, channels, torch.randn(bits.shape).double())]
    assert gradcheck(detect, inputs)
    inputs[2] = hard_priors(bits.shape).requires_grad_()
    assert all(each.isfinite().all() for each in torch.autograd.grad(detect(*inputs).sum(), inputs))


@pytest.mark.slow
def test_they_compile_and_map():
    signal, channels, bits, y = link((1, 4, 4, 1, None))
    detector, prior = mt.MLDetector(signal), hard_priors(bits.shape)

    def detect(y, channels, prior):
        return detector(y, channels, 0.5, prior, extrinsic=True)

    for other in one_graph(detect), torch.vmap(detect):
        assert_close(other(y, channels, prior), detect(y, channels, prior))
    with pytest.raises(ValueError, match="extrinsic must be True or False, got 'no'"):
        detector(y, channels, 0.5, prior, extrinsic="no")
