"""Short blocks and uncertain channels: the matched filter's kernel, and ``err_var``."""

import numpy as np
import pytest
import torch
from torch import nn
from torch.autograd import gradcheck, gradgradcheck
from torch.export import Dim, export
from torch.func import functional_call, grad, jvp, vmap
from torch.nn.functional import softplus
from torch.testing import assert_close

import maim_torch as mt
from tests import reference
from tests.detectors.cases import CELLS, DETECTORS, METHODS, Operations
from tests.graphs import one_graph
from tests.helpers import C128

F64 = torch.float64
ERR_VARS = {
    "none": lambda h: None,
    "number": lambda h: 0.2,
    "by antenna": lambda h: torch.rand(h.shape[-1], dtype=F64),
    "by anchor": lambda h: torch.rand(h.shape[-2], 1, dtype=F64),
    "by channel": lambda h: torch.rand(len(h), 1, 1, dtype=F64),
    "by entry": lambda h: torch.rand(h.shape, dtype=F64),
}


def literal(y, h, symbols, no, err_var=None, prior=None, method="app", cells=None):
    """The LLRs and the log posteriors ``[K, S, ...]``, one use after another."""
    cells = list(range(h.shape[1])) if cells is None else cells.tolist()
    variances = np.broadcast_to(np.asarray(0.0 if err_var is None else err_var), h.shape)
    noise, num_bits = (
        np.broadcast_to(no, y.shape[:2]),
        mt.bits_per_use(max(cells) + 1, len(symbols)),
    )
    llrs, posteriors = np.empty((*y.shape[:2], num_bits)), np.empty((*y.shape[:2], 2**num_bits))
    for k, s in np.ndindex(y.shape[:2]):
        link = y[k, s].numpy(), h[k].numpy(), symbols.numpy(), cells, noise[k, s], variances[k]
        known = None if prior is None else prior[k, s].numpy()
        llrs[k, s], posteriors[k, s] = reference.uncertain_llrs(*link, method, known)
    return torch.tensor(llrs), torch.tensor(posteriors)


@pytest.mark.parametrize("kind", ERR_VARS)
@pytest.mark.parametrize(
    ("channels", "uses", "chunk"), [(7, 1, 3), (5, 2, 99), (2, 5, 3), (2, 3, 6)]
)
@pytest.mark.parametrize(("anchors", "order"), [(2, 16), (4, 1), (1, 4)])
def test_outputs_match_a_literal_loop(
    kind, channels, uses, chunk, anchors, order, each_kernel, use_chunks_of
):
    use_chunks_of(chunk)
    symbols, h = mt.qam(order, dtype=C128), torch.randn(channels, anchors, 3, dtype=C128)
    y, no = torch.randn(channels, uses, 3, dtype=C128), 0.2 + torch.rand(channels, uses, dtype=F64)
    prior = torch.randn(channels, uses, mt.bits_per_use(anchors, order), dtype=F64)
    err_var = ERR_VARS[kind](h)
    for method in METHODS:
        llrs, posteriors = literal(y, h, symbols, no, err_var, prior, method)
        detector = mt.MLDetector(symbols, method)
        assert_close(detector(y, h, no, prior, err_var=err_var), llrs, rtol=1e-9, atol=1e-9)
    assert_close(detector.log_posterior(y, h, no, err_var=err_var), posteriors)
    if err_var is None:
        assert detector.decide(y, h).equal(posteriors.argmax(-1))


@pytest.mark.parametrize("kind", ["number", "by entry"])
def test_scheme_1_takes_an_err_var_for_each_port(kind):
    symbols, h = mt.qam(8, dtype=C128), torch.randn(2, len(CELLS), 2, dtype=C128)
    y, err_var = torch.randn(2, 3, 2, dtype=C128), ERR_VARS[kind](h)
    expected = literal(y, h, symbols, 0.3, err_var, cells=CELLS)[0]
    detectors = (
        mt.MLDetector(symbols, cells=CELLS),
        mt.TwoStageDetector(symbols, CELLS, torch.tensor([1, 2, 0, 3]), top_k=4),
        mt.ClusterDetector(symbols, CELLS, num_clusters=5, top_k=5),
    )
    for detector in detectors:
        assert_close(detector(y, h, 0.3, err_var=err_var), expected)


@pytest.mark.parametrize("kind", DETECTORS)
def test_with_equal_energies_err_var_is_more_noise(kind):
    detector, y = DETECTORS[kind](mt.psk(8, dtype=C128), "app"), torch.randn(3, 70, 2, dtype=C128)
    h = torch.randn(3, 4 if kind == "ml" else len(CELLS), 2, dtype=C128)
    assert_close(detector(y, h, 0.3, err_var=0.2), detector(y, h, 0.5))
    assert_close(detector(y, h[0], 0.3, err_var=0), detector(y, h[0], 0.3))


def test_an_alphabet_of_many_energies_takes_err_var():
    symbols, h, y = (torch.randn(shape, dtype=C128) for shape in [512, (2, 1, 2), (2, 1, 2)])
    expected = literal(y, h, symbols, 0.3, 0.1)[0]
    assert_close(mt.MLDetector(symbols)(y, h, 0.3, err_var=0.1), expected)


@pytest.mark.parametrize("snr_db", [0, 30, 60])
@pytest.mark.parametrize("with_err_var", [False, True])
def test_float32_llrs_are_accurate_and_never_capped(snr_db, with_err_var, use_chunks_of):
    use_chunks_of(4)
    no, symbols, h = 10 ** (-snr_db / 10), mt.qam(16), torch.randn(9, 4, 4, dtype=torch.complex64)
    # Halfway between two points, so that a small LLR is the difference of huge scores.
    y, err_var = h[:, :1] * (symbols[0] + symbols[1]) / 2, no * torch.rand(9, 4, 4)
    err_var = err_var if with_err_var else None
    expected = literal(y.to(C128), h.to(C128), symbols.to(C128), no, err_var)[0]
    llr = mt.MLDetector(symbols)(y, h, no, err_var=err_var)
    assert llr.dtype == torch.float32
    assert ((llr - expected).abs() <= 1e-4 * expected.abs().clamp(min=1)).all()


@pytest.mark.parametrize("snr_db", [10, 50])
def test_float32_gradients_are_accurate(snr_db, use_chunks_of):
    use_chunks_of(16)
    no, symbols, h = 10 ** (-snr_db / 10), mt.qam(16), torch.randn(50, 4, 4, dtype=torch.complex64)
    y, weights = mt.awgn(h[:, :1] * symbols[3], no), torch.randn(50, 1, 6)

    def slopes(dtype):
        leaves = [each.to(dtype).requires_grad_() for each in (y.clone(), h.clone())]
        leaves.append(torch.full((50,), no, dtype=dtype.to_real(), requires_grad=True))
        return torch.autograd.grad((mt.MLDetector(symbols)(*leaves) * weights).sum(), leaves)

    for single, double in zip(slopes(torch.complex64), slopes(C128), strict=True):
        assert (single - double).abs().max() <= 1e-5 * double.abs().max()


def as_function(kind, channels, uses):
    detector = DETECTORS[kind](nn.Parameter(torch.randn(4, dtype=C128)), "app")
    h = torch.randn(channels, 2 if kind == "ml" else len(CELLS), 2, dtype=C128)
    y, no = torch.randn(channels, uses, 2, dtype=C128), 1 + torch.rand(channels, uses, dtype=F64)
    prior = torch.randn(channels, uses, 3 if kind == "ml" else 4, dtype=F64)

    def llrs(symbols, *inputs):
        return functional_call(detector, {"symbols": symbols}, inputs)

    return llrs, [detector.symbols.detach(), y, h, no, prior, torch.rand(h.shape, dtype=F64)]


@pytest.mark.parametrize(
    ("kind", "channels", "uses", "chunk"),
    [("ml", 5, 1, 2), ("ml", 5, 1, 99), ("ml", 4, 2, 6), ("ml", 2, 5, 2), ("scheme1", 2, 3, 2)],
)
@pytest.mark.parametrize("count", [5, 6], ids=["exact", "err_var"])
def test_all_derivatives_match_finite_differences(
    kind, channels, uses, chunk, count, use_chunks_of
):
    use_chunks_of(chunk)
    llrs, inputs = as_function(kind, channels, uses)
    inputs = [value.requires_grad_() for value in inputs[:count]]
    options = {"fast_mode": True, "check_undefined_grad": False}
    assert gradcheck(llrs, inputs, check_forward_ad=True, check_batched_grad=True, **options)
    assert gradgradcheck(llrs, inputs, **options)


@pytest.mark.parametrize("uses", [1, 5])
@pytest.mark.parametrize("scale", [1, 1e-4], ids=["low SNR", "high SNR"])
def test_each_input_may_be_the_only_one_with_a_gradient(uses, scale, use_chunks_of):
    llrs, inputs = as_function("ml", 4, uses)
    inputs[0], inputs[3], inputs[5] = mt.qam(4, dtype=C128), scale * inputs[3], scale * inputs[5]
    expected = grad(lambda *each: llrs(*each).sum(), tuple(range(6)))(*inputs)
    use_chunks_of(3)
    for place, slope in enumerate(expected):
        leaves = [value.detach().requires_grad_(n == place) for n, value in enumerate(inputs)]
        assert_close(torch.autograd.grad(llrs(*leaves).sum(), leaves[place])[0], slope)


@pytest.mark.filterwarnings("error:There is a performance drop")
@pytest.mark.parametrize("place", range(6))
def test_vmap_over_any_one_input_equals_a_loop(place):
    llrs, inputs = as_function("ml", 3, 1)
    many = torch.stack([inputs[place], 2 * inputs[place]])

    def with_value(value):
        return llrs(*inputs[:place], value, *inputs[place + 1 :])

    assert_close(vmap(with_value)(many), torch.stack([*map(with_value, many)]))


@pytest.mark.slow
def test_err_var_compiles_and_exports(use_chunks_of):
    use_chunks_of(2)
    detector, (_, *inputs) = mt.MLDetector(mt.qam(4)), as_function("ml", 5, 1)[1]
    program = export(detector, tuple(inputs), dynamic_shapes=[{0: Dim("channels")}] * 5).module()
    others = as_function("ml", 70, 1)[1][1:]
    assert_close(program(*others), detector(*others))
    results = []
    for run in one_graph(detector), detector:
        llr = run(*(value.requires_grad_() for value in inputs))
        results.append([llr, *torch.autograd.grad(llr.sin().sum(), inputs)])
    assert_close(*results)

    def slope(err_var):
        return jvp(lambda each: detector(*others[:4], each), (err_var,), (err_var,))[1]

    assert_close(one_graph(slope)(others[4]), slope(others[4]))
    for number in 0.1, np.float64(0.2):
        found = one_graph(detector, backend="eager")(*others[:4], number)
        assert_close(found, detector(*others[:4], number))


@pytest.mark.parametrize("err_var", [None, torch.full((16, 1), 0.1)])
def test_a_channel_for_each_use_builds_no_joint_points_and_holds_only_its_inputs(err_var):
    uses, saved = 10_000, []
    y, h = (
        torch.randn(uses, rows, 2, dtype=torch.complex64, requires_grad=True) for rows in (1, 16)
    )
    hooks = torch.autograd.graph.saved_tensors_hooks(
        lambda x: saved.append(x.numel()) or x, lambda x: x
    )
    with Operations() as operations:
        with hooks:
            llr = mt.MLDetector(mt.qam(16))(y, h, 0.5, err_var=err_var)
        llr.sum().backward()
    assert operations.largest <= 2**19 < uses * 256 / 4
    assert sum(saved) < 2 * h.numel()
    with Operations() as operations:
        mt.MLDetector(mt.qam(16))(y[:100], h[:100], 0.5, err_var=err_var)
    assert operations.largest <= 100 * 256  # the points would have an entry for each antenna


def test_many_antennas_with_an_err_var_each_make_shorter_chunks():
    y, h = torch.randn(3000, 64, dtype=torch.complex64), torch.randn(16, 64, dtype=torch.complex64)
    llr = mt.MLDetector(mt.qam(16))(y, h, 9.0, err_var=torch.rand(16, 64, requires_grad=True))
    with Operations() as operations:
        llr.sum().backward()
    uses = operations.largest // (16 * 16)  # the scores are a chunk's largest tensor
    assert 0 < uses * 16 * 3 * 64 <= 2**19


def test_a_batch_may_be_empty_or_broadcast():
    detector, h = mt.MLDetector(mt.qam(4)), torch.randn(3, 1, 4, 2, dtype=C128)
    y, err_var = torch.randn(5, 2, 2, dtype=C128), torch.rand(3, 1, 4, 1, dtype=F64)
    llr = detector(y, h.conj(), 0.3, err_var=err_var)
    assert_close(llr[2, 4], detector(y[4], h[2, 0].conj(), 0.3, err_var=err_var[2, 0]))
    assert detector(y[:0], h, 0.3, err_var=err_var).shape == (3, 0, 2, 4)
    assert detector(y[:, :0], h, 0.3, err_var=err_var).shape == (3, 5, 0, 4)


@pytest.mark.parametrize(
    ("err_var", "message"),
    [
        (torch.ones(5), r"broadcasts to channels \[5, 4, 2\], got .*\[5\]"),
        (torch.ones(5, 4), "broadcasts to channels"),
        (torch.ones(3, 5, 4, 2), "broadcasts to channels"),
        (torch.ones(2) + 0j, "a real tensor"),
        (-0.1, "err_var must be zero or positive"),
        (float("nan"), "err_var must be zero or positive"),
        (np.ones(2), "a number, or a real tensor"),
    ],
)
def test_an_err_var_that_does_not_fit_is_refused(err_var, message):
    detector, y, h = mt.MLDetector(mt.qam(4)), torch.ones(5, 1, 2) + 0j, torch.ones(5, 4, 2) + 0j
    for call in detector, detector.log_posterior:
        with pytest.raises(ValueError, match=message):
            call(y, h, 0.1, err_var=err_var)


def test_with_noisy_pilots_the_llrs_are_calibrated_and_carry_more_rate():
    symbols, no, h = mt.qam(16), 0.1, torch.randn(30_000, 4, 2, dtype=torch.complex64)
    bits = torch.randint(2, (len(h), 1, 6))
    y = mt.awgn(mt.Modulator(symbols)(bits, h), no)
    # The MMSE estimate of a CN(0, 1) channel from one pilot, and the variance of its error.
    estimates, err_var = mt.awgn(h, no) / (1 + no), no / (1 + no)
    told, untold = (mt.MLDetector(symbols)(y, estimates, no, err_var=e) for e in (err_var, None))

    def errors_over_predicted(llr):
        return float(((llr > 0) != bits).sum() / (-llr.abs()).sigmoid().sum())

    def rate(llr):
        return 6 - float(softplus(llr * (1 - 2 * bits)).sum(-1).mean()) / np.log(2)

    for low, high in (-4, -2), (-2, 0), (0, 2), (2, 4):
        chosen = (low < told) & (told <= high)
        assert abs(bits[chosen].float().mean() - told[chosen].sigmoid().mean()) < 0.01
    assert errors_over_predicted(told) == pytest.approx(1, abs=0.03)
    assert errors_over_predicted(untold) > 1.3
    assert rate(told) > rate(untold) + 0.1
    assert rate(told) > max(rate(scale * untold) for scale in (0.4, 0.5, 0.6, 0.7))


def test_a_network_can_learn_its_uncertainty():
    symbols, no, h = mt.qam(4), 0.05, torch.randn(4000, 2, 2, dtype=torch.complex64)
    true_variance, bits = torch.tensor([0.1, 0.4]), torch.randint(2, (len(h), 1, 3))
    actual = h + true_variance.sqrt() * torch.randn_like(h)
    y, log_variance = mt.awgn(mt.Modulator(symbols)(bits, actual), no), torch.zeros(2)
    optimizer = torch.optim.LBFGS([log_variance.requires_grad_()], line_search_fn="strong_wolfe")

    def loss():
        optimizer.zero_grad()
        llr = mt.MLDetector(symbols)(y, h, no, err_var=log_variance.exp())
        value = softplus(llr * (1 - 2 * bits)).mean()
        value.backward()
        return value

    optimizer.step(loss)
    assert_close(log_variance.exp(), true_variance, rtol=0.15, atol=0)
