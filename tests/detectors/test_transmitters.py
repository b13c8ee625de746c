"""Several transmit antennas at once, against the written-out sum of their signals."""

import itertools
import pickle

import numpy as np
import pytest
import torch
from scipy.special import logsumexp
from torch import nn
from torch.autograd import gradcheck, gradgradcheck
from torch.export import Dim, export
from torch.func import functional_call, grad, hessian, jvp, vmap
from torch.testing import assert_close

import maim_torch as mt
from maim_torch.modulation import labels_to_bits
from tests import reference
from tests.detectors.cases import CELLS, DETECTORS, METHODS, Operations
from tests.graphs import one_graph
from tests.helpers import C128

F64 = torch.float64
# Channels, uses of each, and uses of a chunk: a channel for each use, short blocks, and one block.
BLOCKS = [(5, 1, 2), (4, 2, 99), (2, 5, 3), (1, 5, 2)]


def detector_for(count, symbols, method="app"):
    return mt.MLDetector(mt.Signal(symbols, num_transmitters=count), method)


def literal_scores(y, h, symbols, count, no, err_var=None):
    """The log-likelihoods ``[K, S, labels]``, one joint point after another."""
    y, h, symbols = y.to(C128), h.to(C128), symbols.to(C128)
    variances = np.broadcast_to(np.asarray(0.0 if err_var is None else err_var, float), h.shape)
    noise, num_anchors = np.broadcast_to(no, y.shape[:2]), h.shape[1] // count
    choices = list(itertools.product(range(num_anchors), symbols.tolist()))
    scores = np.empty((*y.shape[:2], len(choices) ** count))
    for k in range(len(h)):
        points = reference.joint_points(h[k], symbols, count)
        for label, sent in enumerate(itertools.product(choices, repeat=count)):
            errors = [
                variances[k, t * num_anchors + c] * abs(s) ** 2 for t, (c, s) in enumerate(sent)
            ]
            v = noise[k, :, None] + sum(errors) / count
            scores[k, :, label] = (-(abs(y[k].numpy() - points[label]) ** 2) / v - np.log(v)).sum(
                -1
            )
    return torch.tensor(scores)


def literal_llrs(scores, method="app", prior=None):
    scores, size = scores.numpy(), scores.shape[-1]
    bits = np.array(list(itertools.product([0, 1], repeat=size.bit_length() - 1)))
    if prior is not None:
        scores = scores + prior.numpy() @ bits.T
    merge = logsumexp if method == "app" else np.max
    llrs = [merge(scores[..., b == 1], -1) - merge(scores[..., b == 0], -1) for b in bits.T]
    return torch.tensor(np.stack(llrs, -1))


def draw_inputs(count, anchors, order, channels, uses, receivers=3):
    """An alphabet without any symmetry, then y, h, no, a prior and an ``err_var``."""
    h = torch.randn(channels, count * anchors, receivers, dtype=C128)
    return [
        torch.randn(order, dtype=C128),
        torch.randn(channels, uses, receivers, dtype=C128),
        h,
        0.5 + torch.rand(channels, uses, dtype=F64),
        torch.randn(channels, uses, count * mt.bits_per_use(anchors, order), dtype=F64),
        torch.rand(h.shape, dtype=F64),
    ]


@pytest.mark.parametrize(("channels", "uses", "chunk"), [*BLOCKS, (3, 64, 128)])
@pytest.mark.parametrize(
    ("count", "anchors", "order"), [(2, 2, 4), (2, 1, 8), (2, 4, 1), (3, 2, 2), (5, 1, 2)]
)
def test_outputs_match_a_literal_loop(
    count, anchors, order, channels, uses, chunk, each_kernel, use_chunks_of
):
    use_chunks_of(chunk)
    symbols, y, h, no, prior, by_entry = draw_inputs(count, anchors, order, channels, uses)
    for err_var in by_entry, by_entry[0, 0], by_entry[0, :, :1], 0.2, None:
        scores = literal_scores(y, h, symbols, count, no, err_var)
        for method, known in itertools.product(METHODS, [None, prior]):
            detector = detector_for(count, symbols, method)
            expected = literal_llrs(scores, method, known)
            assert_close(detector(y, h, no, known, err_var), expected, rtol=1e-9, atol=1e-9)
        assert_close(detector.log_posterior(y, h, no, err_var), scores.log_softmax(-1))
    assert detector.decide(y, h).equal(scores.argmax(-1))


@pytest.mark.parametrize(("count", "anchors", "order"), [(2, 16, 4), (3, 1, 16), (12, 2, 1)])
@pytest.mark.parametrize(("channels", "uses"), [(1, 200), (200, 1)])
def test_the_modulators_bits_come_back_at_the_limit(count, anchors, order, channels, uses):
    signal = mt.Signal(mt.qam(order), num_transmitters=count)
    h = torch.randn(channels, count * anchors, 4, dtype=torch.complex64)
    bits, detector = torch.randint(2, (channels, uses, 12)), mt.MLDetector(signal)
    y = mt.awgn(mt.Modulator(signal)(bits, h), 1e-5)
    assert (detector(y, h, 1e-5) > 0).long().equal(bits)
    assert labels_to_bits(detector.decide(y, h), 12).long().equal(bits)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("count", "order"), [(2, 16), (3, 4)])
def test_standing_antennas_match_sionna(method, count, order):
    from sionna.phy.mapping import Constellation
    from sionna.phy.mimo import MaximumLikelihoodDetector

    torch.manual_seed(0)  # importing Sionna reseeds PyTorch at random
    symbols, (_, y, h, no, prior, _) = mt.qam(order, dtype=C128), draw_inputs(count, 1, order, 9, 1)
    options, width = {"precision": "double", "device": "cpu"}, prior.shape[-1] // count
    points = Constellation("custom", width, points=symbols, normalize=False, **options)
    sionna = MaximumLikelihoodDetector("bit", method, count, constellation=points, **options)
    covariance = no.unsqueeze(-1) * torch.eye(3, dtype=C128)
    expected = sionna(y[:, 0], h.mT / count**0.5, covariance, prior.view(9, count, width))
    assert_close(detector_for(count, symbols, method)(y, h, no, prior), expected.view(9, 1, -1))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("channels", "uses", "chunk"), BLOCKS)
def test_an_antenna_whose_bits_are_known_is_subtracted(
    method, channels, uses, chunk, each_kernel, use_chunks_of
):
    use_chunks_of(chunk)
    symbols, y, h, no, prior, _ = draw_inputs(2, 2, 4, channels, uses)
    prior[..., :3] *= torch.inf
    llr = detector_for(2, symbols, method)(y, h, no, prior)
    rest = y - mt.Modulator(symbols)((prior[..., :3] > 0).long(), h[:, :2] / 2**0.5)
    alone = mt.MLDetector(symbols, method)(rest, h[:, 2:] / 2**0.5, no, prior[..., 3:])
    assert_close(llr[..., 3:], alone)
    assert llr[..., :3].sign().equal(prior[..., :3].sign())


@pytest.mark.parametrize("snr_db", [0, 30, 60])
@pytest.mark.parametrize("with_err_var", [False, True])
@pytest.mark.parametrize(("count", "channels"), [(2, 1), (2, 6), (3, 6)])
def test_float32_llrs_are_accurate_and_never_capped(snr_db, with_err_var, count, channels):
    no, symbols = 10 ** (-snr_db / 10), mt.qam(4)
    h = torch.randn(channels, 2 * count, 4, dtype=torch.complex64)
    # Halfway between two points, so that a small LLR is the difference of huge scores.
    halfway = [reference.joint_points(each, symbols, count)[:2].mean(0) for each in h]
    y = torch.tensor(np.array(halfway)).to(h).unsqueeze(1)
    err_var = no * torch.rand(h.shape) if with_err_var else None
    expected = literal_llrs(literal_scores(y, h, symbols, count, no, err_var))
    llr = detector_for(count, symbols)(y, h, no, err_var=err_var)
    assert llr.dtype == torch.float32
    assert ((llr - expected).abs() <= 1e-4 * expected.abs().clamp(min=1)).all()


@pytest.mark.parametrize("snr_db", [10, 50])
def test_float32_gradients_are_accurate(snr_db, use_chunks_of):
    use_chunks_of(16)
    no, detector = 10 ** (-snr_db / 10), detector_for(2, mt.qam(16))
    h, weights = torch.randn(50, 2, 4, dtype=torch.complex64), torch.randn(50, 1, 8)
    y = mt.awgn(mt.Modulator(detector.signal)(torch.randint(2, (50, 1, 8)), h), no)

    def slopes(dtype):
        leaves = [each.to(dtype).requires_grad_() for each in (y.clone(), h.clone())]
        leaves.append(torch.full((50,), no, dtype=dtype.to_real(), requires_grad=True))
        return torch.autograd.grad((detector(*leaves) * weights).sum(), leaves)

    for single, double in zip(slopes(torch.complex64), slopes(C128), strict=True):
        assert (single - double).abs().max() <= 1e-5 * double.abs().max()


def as_function(count, channels, uses, method="app"):
    """The LLRs as a function of all inputs, the alphabet among them, and such inputs."""
    inputs = draw_inputs(count, 2, 2, channels, uses, receivers=2)
    detector = detector_for(count, nn.Parameter(inputs[0].clone()), method)
    return lambda symbols, *rest: functional_call(detector, {"symbols": symbols}, rest), inputs


@pytest.mark.slow
@pytest.mark.parametrize("size", [5, 6], ids=["exact", "err_var"])
@pytest.mark.parametrize(("count", "block"), [*((2, each) for each in BLOCKS), (3, BLOCKS[0])])
def test_all_derivatives_match_finite_differences(count, block, size, use_chunks_of):
    use_chunks_of(block[2])
    llrs, inputs = as_function(count, *block[:2])
    inputs = [value.requires_grad_() for value in inputs[:size]]
    options = {"fast_mode": True, "check_undefined_grad": False}
    assert gradcheck(llrs, inputs, check_forward_ad=True, check_batched_grad=True, **options)
    assert gradgradcheck(llrs, inputs, **options)


@pytest.mark.parametrize(("method", "scale"), [("app", 1), ("app", 1e-4), ("maxlog", 1)])
@pytest.mark.parametrize("size", [5, 6], ids=["exact", "err_var"])
@pytest.mark.parametrize(("channels", "uses"), [(4, 1), (2, 5), (1, 5)])
def test_each_input_may_be_the_only_one_with_a_gradient(
    method, scale, size, channels, uses, use_chunks_of
):
    llrs, inputs = as_function(2, channels, uses, method)
    inputs[3], inputs[5] = scale * inputs[3], scale * inputs[5]  # a high SNR too
    expected = grad(lambda *each: llrs(*each).sum(), tuple(range(size)))(*inputs[:size])
    use_chunks_of(3)
    for place, slope in enumerate(expected):
        leaves = [x.detach().requires_grad_(n == place) for n, x in enumerate(inputs[:size])]
        assert_close(torch.autograd.grad(llrs(*leaves).sum(), leaves[place])[0], slope)


@pytest.mark.filterwarnings("error:There is a performance drop")
@pytest.mark.parametrize("size", [5, 6], ids=["exact", "err_var"])
@pytest.mark.parametrize(("channels", "uses"), [(3, 1), (1, 3)])
def test_transforms_equal_a_loop_and_finite_differences(size, channels, uses, each_kernel):
    llrs, inputs = as_function(2, channels, uses)
    inputs = inputs[:size]
    for place, value in enumerate(inputs):
        both = [[*inputs[:place], each, *inputs[place + 1 :]] for each in (value, 2 * value)]
        axes = tuple(0 if n == place else None for n in range(size))
        mapped = [*inputs[:place], torch.stack([value, 2 * value]), *inputs[place + 1 :]]
        assert_close(vmap(llrs, axes)(*mapped), torch.stack([llrs(*each) for each in both]))
    directions = [torch.randn_like(value) for value in inputs]

    def along(shift):
        return llrs(*(x + shift * d for x, d in zip(inputs, directions, strict=True))).mean()

    zero, step = torch.zeros((), dtype=F64), 1e-5
    slope = (along(step) - along(-step)) / (2 * step)
    curvature = (along(step) - 2 * along(0) + along(-step)) / step**2
    for found in grad(along)(zero), jvp(along, (zero,), (zero + 1,))[1]:
        assert_close(found, slope, rtol=1e-6, atol=1e-6)
    assert_close(hessian(along)(zero), curvature, rtol=1e-3, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("size", [4, 5], ids=["exact", "err_var"])
def test_it_compiles_and_exports(size, use_chunks_of):
    use_chunks_of(2)
    detector = detector_for(2, nn.Parameter(torch.randn(2, dtype=C128)))
    inputs, others = (draw_inputs(2, 2, 2, *each)[1 : size + 1] for each in [(5, 3), (9, 1)])
    by_channel = {0: Dim("channels")}
    by_use = by_channel | {1: Dim("uses")}
    sizes = [by_use, by_channel, by_use, by_use, by_channel][:size]
    program = export(detector, tuple(inputs), dynamic_shapes=sizes)
    assert "torch.ops.maim_torch" not in program.graph_module.code
    assert_close(program.module()(*others), detector(*others))
    results = []
    for run in one_graph(detector), detector:
        llr = run(*(value.requires_grad_() for value in inputs))
        results.append([llr, *torch.autograd.grad(llr.sin().sum(), [*inputs, detector.symbols])])
    assert_close(*results)
    assert_close(one_graph(vmap(detector))(*others), detector(*others))


@pytest.mark.slow
@pytest.mark.parametrize("device", ["cpu", "meta"])
@pytest.mark.parametrize("err_var", [None, 0.1])
@pytest.mark.parametrize(("channels", "uses"), [(1, 20_000), (20_000, 1)])
def test_memory_does_not_follow_uses_times_points(device, err_var, channels, uses):
    limit, many = (2**20, 1) if device == "cpu" else (2**26, 50)
    channels, uses = (size if size == 1 else many * size for size in (channels, uses))
    y, h = (
        torch.randn(channels, rows, 2, dtype=torch.complex64, device=device, requires_grad=True)
        for rows in (uses, 8)
    )
    saved = []
    hooks = torch.autograd.graph.saved_tensors_hooks(
        lambda x: saved.append(x.numel()) or x, lambda x: x
    )
    with Operations() as operations:
        with hooks:
            llr = detector_for(2, mt.qam(4)).to(device)(y, h, 0.5, err_var=err_var)
        llr.sum().backward()
    assert operations.largest <= limit < channels * uses * 256
    assert sum(saved) < 3 * (y.numel() + h.numel())
    assert device == "cpu" or not operations.dtypes & {F64, C128}


def test_short_blocks_build_no_joint_points_and_many_antennas_make_shorter_chunks():
    def largest(rows, receivers, uses):
        y, h = (torch.randn(uses, size, receivers, dtype=C128) for size in (1, rows))
        with Operations(ignored=h.shape) as operations:
            detector_for(2, mt.qam(4))(y, h, 0.5)
        return operations.largest

    assert largest(8, 4, 100) <= 100 * 256  # the points would have an entry for each antenna
    assert largest(32, 64, 200) <= 2**19  # the cross terms have one


def test_a_batch_may_be_empty_or_broadcast():
    detector, h = detector_for(2, mt.qam(4)), torch.randn(3, 1, 4, 2, dtype=C128)
    y = torch.randn(5, 2, 2, dtype=C128)
    for err_var in None, 0.1:
        llr = detector(y, h.conj(), 0.3, err_var=err_var)
        assert_close(llr[2, 4], detector(y[4], h[2, 0].conj(), 0.3, err_var=err_var))
        assert detector(y[:0], h, 0.3, err_var=err_var).shape == (3, 0, 2, 6)
        assert detector(y[:, :0], h, 0.3, err_var=err_var).shape == (3, 5, 0, 6)


def test_the_antennas_are_printed_and_pickled():
    detector, (_, y, h, no, *_) = detector_for(2, mt.qam(4)), draw_inputs(2, 2, 4, 2, 3)
    assert repr(detector) == "MLDetector(order=4, method='app', num_transmitters=2)"
    assert pickle.loads(pickle.dumps(detector))(y, h, no).equal(detector(y, h, no))
    assert list(detector.state_dict()) == list(mt.MLDetector(mt.qam(4)).state_dict())


@pytest.mark.parametrize("kind", DETECTORS)
def test_a_signal_of_one_antenna_is_its_alphabet(kind):
    y, h = (torch.randn(rows, 2, dtype=C128) for rows in (5, 4 if kind == "ml" else len(CELLS)))
    plain, wrapped = (DETECTORS[kind](each, "app") for each in (mt.qam(4), mt.Signal(mt.qam(4))))
    assert wrapped(y, h, 0.3).equal(plain(y, h, 0.3))


@pytest.mark.parametrize(
    ("kind", "name"),
    [("scheme1", "Scheme 1"), ("two_stage", "TwoStageDetector"), ("cluster", "ClusterDetector")],
)
def test_scheme_1_refuses_several_antennas(kind, name):
    with pytest.raises(ValueError, match=f"^{name}.* works with one transmit antenna only"):
        DETECTORS[kind](mt.Signal(mt.qam(4), num_transmitters=2), "app")


@pytest.mark.parametrize(
    ("order", "rows", "message"),
    [
        (4, 3, "must be a multiple of 2, got 3"),
        (4, 6, "for each transmitter must be a power of two"),
        (4, 64, "16,384 joint points, above the limit of 4,096"),
        (1, 2, "at least one bit"),
    ],
)
def test_channels_that_do_not_fit_are_refused(order, rows, message):
    detector, y, h = detector_for(2, mt.qam(order)), torch.ones(1, 2) + 0j, torch.ones(rows, 2) + 0j
    for call, *no in (detector, 0.1), (detector.log_posterior, 0.1), (detector.decide,):
        with pytest.raises(ValueError, match=message):
            call(y, h, *no)


def test_only_several_antennas_have_a_limit():
    with pytest.raises(ValueError, match="65,536 joint points, above the limit of 4,096"):
        detector_for(4, mt.qam(16))
    y, h = torch.randn(2, 1, dtype=C128), torch.randn(512, 1, dtype=C128)
    assert detector_for(1, mt.qam(16))(y, h, 0.1).shape == (2, 13)
