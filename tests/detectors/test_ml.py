import copy
import pickle

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import maim_torch as mt
from tests import reference
from tests.detectors.cases import (
    CELLS,
    DETECTORS,
    METHODS,
    Operations,
    noisy_link,
)
from tests.helpers import C128, ROOT


@pytest.fixture(params=DETECTORS)
def make(request, each_kernel):
    def build(batch=(2,), uses=7, dtype=torch.complex64, method="app", symbols=None):
        detector = DETECTORS[request.param](
            mt.qam(4, dtype=dtype) if symbols is None else symbols, method
        )
        h = torch.randn(*batch, 4 if request.param == "ml" else len(CELLS), 2, dtype=dtype)
        return detector, torch.randn(*batch, uses, 2, dtype=dtype), h

    return build


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("cells", "order"), [([0], 8), (range(8), 1), (range(2), 1), (range(4), 8), (CELLS.tolist(), 2)]
)
@pytest.mark.parametrize("chunk", [4, 100])
def test_llrs_and_decisions_match_a_literal_sum(
    method, cells, order, chunk, each_kernel, use_chunks_of
):
    use_chunks_of(chunk)
    cells, symbols = list(cells), mt.qam(order, dtype=C128)
    h, y = torch.randn(len(cells), 2, dtype=C128), torch.randn(9, 2, dtype=C128)
    is_scheme1 = len(set(cells)) < len(cells)
    detector = mt.MLDetector(symbols, method, torch.tensor(cells) if is_scheme1 else None)
    num_bits = mt.bits_per_use(len(set(cells)), order)
    prior = torch.randn(9, num_bits, dtype=torch.float64)
    terms = reference.port_terms(h.numpy(), symbols.numpy(), cells)
    expected = [
        reference.llrs(use, 0.7, terms, num_bits, method, p)
        for use, p in zip(y.numpy(), prior.numpy(), strict=True)
    ]
    assert_close(detector(y, h, 0.7, prior), torch.tensor(expected), rtol=1e-10, atol=1e-10)
    assert detector.decide(y, h).tolist() == [
        reference.nearest_label(use, terms) for use in y.numpy()
    ]
    posterior = np.zeros(2**num_bits)
    for label, point, probability in terms:
        posterior[label] += probability * np.exp(-np.sum(abs(y[0].numpy() - point) ** 2) / 0.7)
    assert np.allclose(detector.log_posterior(y, h, 0.7)[0].exp(), posterior / posterior.sum())


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("with_prior", [False, True])
def test_llrs_match_sionna(method, with_prior):
    from sionna.phy.mapping import Constellation, Demapper

    torch.manual_seed(0)  # importing Sionna reseeds PyTorch at random
    symbols, channels, _, y = noisy_link(16, 4, 300, 0.02, C128)
    joint = (channels * symbols).flatten()
    options = {"precision": "double", "device": "cpu"}
    points = Constellation("custom", 6, points=joint, normalize=False, **options)
    prior = 3 * torch.randn(300, 6, dtype=torch.float64) if with_prior else None
    no = torch.tensor(0.02, dtype=torch.float64)
    expected = Demapper(method, constellation=points, **options)(y[:, 0], no, prior)
    assert_close(mt.MLDetector(symbols, method)(y, channels, no, prior), expected.view(300, 6))


@pytest.mark.parametrize("snr_db", [0, 30, 60])
@pytest.mark.parametrize("order", [4, 32])
def test_float32_llrs_are_accurate_and_never_capped(snr_db, order):
    no = 10 ** (-snr_db / 10)
    symbols, channels, bits, y = noisy_link(16, order, 8, no)
    joint = (channels * symbols).flatten()
    gaps = (joint[:, None] - joint).abs().fill_diagonal_(9)
    y[:4, 0] = (joint[:4] + joint[gaps[:4].argmin(1)]) / 2  # small LLRs between huge scores
    terms = reference.port_terms(channels.to(C128).numpy(), symbols.to(C128).numpy(), range(16))
    expected = torch.tensor(
        [reference.llrs(use, no, terms, bits.shape[1]) for use in y.to(C128).numpy()]
    )
    detector = mt.MLDetector(symbols)
    mapped = torch.vmap(detector, (0, None, None))(y[None], channels, no)[0]
    for llr in detector(y, channels, no), mapped:
        assert llr.dtype == torch.float32
        assert ((llr - expected).abs() <= 1e-4 * expected.abs().clamp(min=1)).all()


def test_equal_points_are_equally_likely_where_rounding_overflows_a_likelihood(use_chunks_of):
    use_chunks_of(2)
    for h in torch.randn(20, 1, 1, dtype=C128):
        llr = mt.MLDetector(mt.qam(1))(h.expand(3, 1), h.expand(2, 1), 1e-25)
        assert llr.flatten().tolist() == [0, 0, 0]


@pytest.mark.parametrize("with_prior", [False, True])
@pytest.mark.parametrize("last_snr_db", [15, 50])
def test_long_blocks_are_exact_at_any_snr(with_prior, last_snr_db, use_chunks_of):
    symbols, channels, bits, y = noisy_link(4, 2, 60, 0.1, C128)
    no = torch.logspace(1, -last_snr_db / 10, 60, dtype=torch.float64)
    prior = 30 * torch.randn(60, 3, dtype=torch.float64) if with_prior else None
    inputs, weights = [value.requires_grad_() for value in (y, channels, no)], bits - 0.3
    detector, terms = mt.MLDetector(symbols), (channels.detach().numpy(), symbols.numpy())
    terms = reference.port_terms(*terms, range(4))
    expected = [
        reference.llrs(use, float(power), terms, 3, prior=prior[s].numpy() if with_prior else None)
        for s, (use, power) in enumerate(zip(y.detach().numpy(), no.detach(), strict=True))
    ]
    slopes = torch.autograd.grad(detector(*inputs, prior), inputs, weights)
    use_chunks_of(5)
    llr = detector(*inputs, prior)
    assert_close(llr, torch.tensor(expected), rtol=1e-10, atol=1e-10)
    assert_close(torch.autograd.grad(llr, inputs, weights), slopes)


@pytest.mark.slow
@pytest.mark.parametrize("no", [1.0, 1e-3])
def test_a_block_of_several_full_chunks_has_the_plain_formulas_derivatives(no):
    symbols, channels, bits, y = noisy_link(16, 32, 1700, no, C128)
    prior = torch.randn(1700, 9, dtype=torch.float64)
    inputs = [value.requires_grad_() for value in (y, channels, symbols, prior)]

    def plain(y, channels, symbols, prior):
        label_bits = torch.arange(512)[:, None] >> torch.arange(8, -1, -1) & 1
        gaps = y - (channels * symbols).flatten()
        scores = prior @ label_bits.T.double() - (gaps.real**2 + gaps.imag**2) / no
        sums = [[scores[:, bit == value].logsumexp(1) for bit in label_bits.T] for value in (0, 1)]
        return torch.stack(sums[1], 1) - torch.stack(sums[0], 1)

    def ours(y, channels, symbols, prior):
        return mt.MLDetector(symbols)(y, channels, no, prior)

    def derivatives(detect):
        llr = detect(*inputs)
        first = torch.autograd.grad(llr, inputs, bits - 0.3, retain_graph=True)
        (slope,) = torch.autograd.grad(llr, channels, bits - 0.3, create_graph=True)
        return llr, first, torch.autograd.grad(slope.real.sum(), channels)

    assert_close(derivatives(ours), derivatives(plain))


@given(st.integers(0, 4), st.integers(1, 5), st.integers(0, 99))
def test_labels_survive_a_noiseless_link(index_bits, symbol_bits, seed):
    torch.manual_seed(seed)
    symbols, channels = mt.qam(2**symbol_bits), torch.randn(3, 2**index_bits, 2, dtype=C128)
    bits = torch.randint(2, (3, 20, index_bits + symbol_bits))
    y, detector = mt.Modulator(symbols)(bits, channels), mt.MLDetector(symbols)
    assert torch.equal(detector(y, channels, 1e-6) > 0, bits.bool())
    assert detector.decide(y, channels)[0].tolist() == [
        int("".join(map(str, row)), 2) for row in bits[0].tolist()
    ]


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("chunk", [2, 100])
def test_gradients_reach_every_input(make, method, chunk, use_chunks_of):
    symbols = torch.nn.Parameter(mt.qam(4, dtype=C128))
    detector, y, h = make(uses=3, dtype=C128, method=method, symbols=symbols)
    use_chunks_of(chunk)
    no, prior = torch.rand(2, dtype=torch.float64) + 1, torch.randn(3, 4, dtype=torch.float64)
    prior[0, 0] = 0
    inputs = [value.requires_grad_() for value in (y, h, no, prior, symbols)]
    assert torch.autograd.gradcheck(lambda *x: detector(*x[:4]), inputs, fast_mode=True)
    assert torch.autograd.gradcheck(detector.log_posterior, inputs[:3], fast_mode=True)


def test_a_gradient_for_the_prior_alone(make):
    detector, y, h = make(dtype=C128)
    prior = torch.randn(4, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda prior: detector(y, h, 1.0, prior), prior, fast_mode=True)


@pytest.mark.parametrize("no", [1e-12, 1e6])
@pytest.mark.parametrize("method", METHODS)
def test_extreme_noise_gives_finite_llrs_of_the_right_sign(make, no, method):
    detector, y, h = make(uses=50, method=method)
    inputs = [value.requires_grad_() for value in (y, h, torch.tensor(no))]
    llr = detector(*inputs)
    assert all(grad.isfinite().all() for grad in (llr, *torch.autograd.grad(llr.sum(), inputs)))
    exact = detector(y.to(C128), h.to(C128), no)
    assert torch.equal(llr.sign()[exact.abs() > 1e-5], exact.float().sign()[exact.abs() > 1e-5])


def test_scale_has_no_effect(make):
    detector, y, h = make()
    assert_close(detector(1e-6 * y, 1e-6 * h, 1e-13), detector(y, h, 0.1), rtol=1e-4, atol=1e-4)


def test_points_a_ten_thousandth_apart_are_told_apart(each_kernel):
    channels = torch.tensor([[1 + 1j], [1.0001 + 1j]])
    gap = float((channels[1] - channels[0]).real)
    assert_close(
        mt.MLDetector(mt.qam(1))(channels, channels, 1e-9),
        torch.tensor([[-1.0], [1.0]]) * gap**2 / 1e-9,
    )


@pytest.mark.parametrize("chunk", [8, 100])
def test_known_bits_are_infinite_priors(chunk, each_kernel, use_chunks_of):
    use_chunks_of(chunk)
    symbols, channels, _, y = noisy_link(4, 4, 20, 0.1)
    llr = mt.MLDetector(symbols)(y, channels, 0.1, torch.tensor([torch.inf, 0, 0, 0]))
    assert (llr[:, 0] > 1e20).all()
    assert_close(llr[:, 1:], mt.MLDetector(symbols)(y, channels[2:], 0.1))


def test_noise_is_aligned_from_the_left_even_when_the_batch_equals_the_uses(make):
    detector, y, h = make(batch=(3,), uses=3)
    no = torch.tensor([0.1, 1.0, 10.0])
    assert_close(detector(y, h, no), torch.stack([detector(y[k], h[k], no[k]) for k in range(3)]))
    by_use = torch.cat([detector(y[:, [s]], h, no[s]) for s in range(3)], 1)
    assert_close(detector(y, h, no.unsqueeze(0)), by_use)


def test_batches_broadcast(make):
    detector, y, h = make(batch=(2, 3))
    assert_close(detector(y, h[0, 0], 1.0)[1, 2], detector(y[1, 2], h[0, 0], 1.0))
    assert_close(detector(y[0, 0], h, 1.0)[1, 2], detector(y[0, 0], h[1, 2], 1.0))
    assert_close(detector(y, h[:, :1], 1.0)[1, 2], detector(y[1, 2], h[1, 0], 1.0))


def test_chunks_bound_what_is_held_and_change_nothing(make, use_chunks_of):
    detector, y, h = make(uses=200, dtype=C128)
    inputs = y.requires_grad_(), h.requires_grad_()
    whole = detector(y, h, 1.0)
    use_chunks_of(16)
    saved = []
    hooks = torch.autograd.graph.saved_tensors_hooks(
        lambda x: saved.append(x.numel()) or x, lambda x: x
    )
    with Operations() as operations:
        with hooks:
            chunked = detector(y, h, 1.0)
        grads = torch.autograd.grad(chunked.square().sum(), inputs)
    assert sum(saved) <= 3 * y.numel() + h.numel() + 4
    assert operations.largest <= whole.numel()
    assert_close((chunked, *grads), (whole, *torch.autograd.grad(whole.square().sum(), inputs)))


def test_empty_strided_and_conjugated_inputs(make):
    detector, y, h = make(uses=8)
    assert detector(y[:, :0], h, 1.0).shape == (2, 0, 4)
    assert detector(y[:0], h[:0], 1.0).shape == (0, 8, 4)
    assert detector.decide(y[:, :0], h).shape == (2, 0)
    strided = y.mT.contiguous().mT[:, ::2]
    assert_close(detector(strided, h.mT.contiguous().mT, 1.0), detector(y, h, 1.0)[:, ::2])
    assert_close(
        detector(y.conj(), h.conj(), 1.0), detector(y.conj_physical(), h.conj_physical(), 1.0)
    )


def test_autocast_and_inference_mode_change_nothing(make):
    detector, y, h = make()
    with torch.inference_mode():
        expected = detector(y, h, 0.1)
    with torch.autocast("cpu", torch.bfloat16):
        assert torch.equal(detector(y, h, 0.1), expected)


def test_a_first_call_in_inference_mode_does_not_spoil_later_gradients():
    # No other test has this many labels, so the first call here makes their cached tables.
    detector, h = mt.MLDetector(mt.qam(1024)), torch.randn(16, 1, dtype=C128)
    y, prior = torch.randn(1, 1, dtype=C128), torch.randn(14, dtype=torch.float64)
    with torch.inference_mode():
        detector(y, h, 1.0, prior)
    prior.requires_grad_()
    assert torch.autograd.gradcheck(lambda prior: detector(y, h, 1.0, prior), prior, fast_mode=True)


def test_copies_and_casts_detect_alike(make):
    detector, y, h = make()
    expected = detector(y, h, 0.1)
    for other in pickle.loads(pickle.dumps(detector)), copy.deepcopy(detector).to(torch.float64):
        assert torch.equal(other(y, h, 0.1), expected)


@pytest.mark.parametrize("holder", [torch.clone, torch.nn.Parameter])
def test_a_state_dict_carries_the_alphabet_to_another_detector(make, holder):
    detector, y, h = make(symbols=holder(mt.qam(4)))
    other = make(symbols=holder(mt.psk(4)))[0]
    assert not torch.allclose(other(y, h, 0.1), detector(y, h, 0.1))
    other.load_state_dict(detector.state_dict())
    assert torch.equal(other(y, h, 0.1), detector(y, h, 0.1))


def test_printing_shows_the_settings():
    assert str(DETECTORS["cluster"](torch.nn.Parameter(mt.qam(16)), "maxlog")) == (
        "ClusterDetector(order=16, method='maxlog', trainable_symbols=True, num_cells=4, "
        "num_ports=11, num_clusters=5, top_k=2)"
    )


@pytest.mark.parametrize("version", ["v1", "v2"])
def test_detectors_pickled_by_earlier_releases_print_their_settings(version):
    stored = torch.load(ROOT / f"tests/stored/{version}/modules/pickles.pt", weights_only=False)
    scheme1 = "order=4, method='app', num_cells=4, num_ports=36"
    expected = {
        "ml": "MLDetector(order=4, method='app')",
        "ml_trained": "MLDetector(order=4, method='maxlog', trainable_symbols=True)",
        "ml_cells": f"MLDetector({scheme1})",
        "two_stage": f"TwoStageDetector({scheme1}, top_k=2)",
        "cluster": f"ClusterDetector({scheme1}, num_clusters=8, top_k=3)",
    }
    assert {name: str(stored[name]) for name in expected} == expected


def test_every_detector_is_an_ml_detector(make):
    assert isinstance(make()[0], mt.MLDetector)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": torch.zeros(2, 5, 1)}, "y must be a complex"),
        ({"y": torch.zeros(2, 5, 3) + 0j}, "same receive antennas"),
        ({"y": torch.zeros(3, 5, 1) + 0j}, "must broadcast"),
        ({"channels": torch.zeros(2, 6, 1) + 0j}, "nearest are 4 and 8"),
        ({"no": 0.0}, "no must be positive"),
        ({"no": torch.ones(5)}, "aligned from the left"),
        ({"y": torch.zeros(2, 1, 1) + 0j, "no": torch.ones(2, 5)}, r"no must align .* \[2, 1\]"),
        ({"prior": torch.ones(3)}, r"prior must .* \[2, 5, 4\]"),
    ],
)
def test_bad_arguments_are_named(change, message):
    arguments = {"y": torch.zeros(2, 5, 1) + 0j, "channels": torch.ones(2, 4, 1) + 0j, "no": 1.0}
    with pytest.raises(ValueError, match=message):
        mt.MLDetector(mt.qam(4))(**arguments | change)
