"""Detection of signals with a dwell or subcarriers, against all blocks written out."""

import numpy as np
import pytest
import torch
from scipy.special import logsumexp
from torch.autograd import gradcheck, gradgradcheck
from torch.export import Dim, export
from torch.func import functional_call, grad, jvp, vmap
from torch.testing import assert_close

import maim_torch as mt
from maim_torch.detectors._engine.dispatch import override
from tests.detectors.cases import CELLS, METHODS, Operations
from tests.graphs import one_graph
from tests.reference import all_blocks

# T, N, M, D, F
SIZES = [
    (1, 4, 4, 3, None),
    (1, 2, 8, 1, 2),
    (1, 4, 2, 2, 3),
    (1, 4, 4, 1, 1),
    (1, 1, 4, 2, None),
    (1, 4, 1, 2, 2),
    (2, 2, 2, 2, 2),
    (2, 4, 4, 2, None),
    (3, 2, 2, 1, 2),
]


def link(size, batch=(2,), num_blocks=3, no=0.5, dtype=torch.complex128):
    count, num_anchors, order, dwell, num_subcarriers = size
    torch.manual_seed(0)
    signal = mt.Signal(
        mt.qam(order, dtype=dtype),
        num_transmitters=count,
        dwell=dwell,
        num_subcarriers=num_subcarriers,
    )
    channels = torch.randn(*batch, count * num_anchors, 2 * (num_subcarriers or 1), dtype=dtype)
    channels = signal.unflatten(channels)
    bits = torch.randint(2, (*batch, num_blocks, signal.num_bits(num_anchors)))
    return signal, channels, bits, mt.awgn(mt.Modulator(signal)(bits, channels), no)


def block_scores(signal, y, channels, no, err_var):
    """The log-likelihoods ``[S, 2^B]`` of one channel's blocks, and the blocks' bits."""
    count, dwell = signal.num_transmitters, signal.dwell
    h = signal.by_subcarrier(channels)
    blocks = all_blocks(h, signal.symbols, count, dwell)
    errors = all_blocks(err_var.reshape(h.shape), signal.symbols.abs() ** 2, count, dwell)
    variance = no.numpy().reshape(-1, 1, *blocks.shape[1:3], 1) + errors / count**0.5
    gaps = y.numpy().reshape(-1, 1, *blocks.shape[1:]) - blocks
    bits = np.arange(len(blocks))[:, None] >> np.arange(len(blocks).bit_length() - 1)[::-1] & 1
    return -(abs(gaps) ** 2 / variance + np.log(variance)).sum((2, 3, 4)), bits


def use_labels(signal, bits):
    """The joint label ``[2^B, D·F]`` of each use of each block."""
    each = bits.reshape(len(bits), signal.num_transmitters, -1)
    width = len(signal.symbols).bit_length() - 1
    first = each.shape[-1] - signal.block_size * width
    columns = [
        [*range(first), *range(first + use * width, first + (use + 1) * width)]
        for use in range(signal.block_size)
    ]
    own = np.stack([each[..., kept].reshape(len(bits), -1) for kept in columns], 1)
    return own @ 2 ** np.arange(own.shape[-1])[::-1]


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("settings", [{}, {"off_cpu": True}, {"uses_per_chunk": 2}])
@pytest.mark.parametrize("errors", [None, "each", "shared"])
def test_soft_outputs_match_all_blocks(size, settings, errors):
    signal, channels, bits, y = link(size)
    no = 0.3 + torch.rand(y.shape[:-1], dtype=torch.float64)
    err_var = torch.rand(channels.shape, dtype=torch.float64)
    err_var = {None: None, "each": err_var, "shared": err_var[..., :1]}[errors]
    prior = 2 * torch.randn(bits.shape, dtype=torch.float64)
    full = torch.zeros(channels.shape) if err_var is None else err_var.expand(channels.shape)
    scores, labels = block_scores(signal, y[1], channels[1], no[1], full[1])
    for method, merge in ("app", logsumexp), ("maxlog", np.max):
        for given in None, prior:
            total = scores if given is None else scores + given[1].numpy() @ labels.T
            expected = [merge(total[:, b == 1], 1) - merge(total[:, b == 0], 1) for b in labels.T]
            with override(**settings):
                llr = mt.MLDetector(signal, method)(y, channels, no, given, err_var)
            np.testing.assert_allclose(llr[1].T, expected, atol=1e-9)
    with override(**settings):
        log_p = mt.MLDetector(signal).log_posterior(y, channels, no, err_var)
    assert log_p.shape[:-1] == y.shape[:-1]
    posterior = np.exp(scores - logsumexp(scores, 1, keepdims=True))
    expected = [[np.bincount(use, p) for use in use_labels(signal, labels).T] for p in posterior]
    np.testing.assert_allclose(log_p[1].exp().flatten(), np.ravel(expected), atol=1e-9)


@pytest.mark.parametrize("size", [*SIZES, (1, 4, 4, 1, None), (2, 2, 4, 1, None)])
@pytest.mark.parametrize(("batch", "num_blocks"), [((), 70), ((2, 3), 4)])
def test_decisions_are_the_nearest_block(size, batch, num_blocks):
    signal, channels, _, y = link(size, batch, num_blocks, no=2.0)
    last, ones = (-1,) * len(batch), torch.ones(y.shape[len(batch) : -1])
    scores, bits = block_scores(signal, y[last], channels[last], ones, 0 * channels[last].real)
    detector, nearest = mt.MLDetector(signal), scores.argmax(1)
    assert np.array_equal(detector.decide_bits(y, channels)[last], bits[nearest])
    labels = detector.decide(y, channels)
    assert labels.shape == y.shape[:-1]
    assert np.array_equal(labels[last].flatten(), use_labels(signal, bits)[nearest].ravel())


@pytest.mark.usefixtures("each_kernel")
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("size", [(1, 4, 4, 3, None), (2, 2, 2, 2, 2)])
def test_known_bits_rule_blocks_out(size, method):
    signal, channels, bits, y = link(size, batch=(), num_blocks=1, dtype=torch.complex64)
    is_known = torch.arange(bits.shape[-1]) % 3 == 0
    prior = torch.where(is_known, (0.5 - bits[0]) * torch.inf, 0)  # even if they were not sent
    llr = mt.MLDetector(signal, method)(y.requires_grad_(), channels, 0.5, prior)[0]
    no = torch.full(y.shape[:-1], 0.5)
    scores, labels = block_scores(signal, y.detach(), channels, no, 0 * channels.real)
    allowed = (labels != bits.numpy())[:, is_known].all(1)
    scores, merge = scores[0, allowed], logsumexp if method == "app" else np.max
    expected = [merge(scores[b == 1]) - merge(scores[b == 0]) for b in labels[allowed].T[~is_known]]
    np.testing.assert_allclose(llr[~is_known].detach(), expected, rtol=1e-4, atol=1e-4)
    assert llr.isfinite().all()
    assert (llr * prior.sign())[is_known].min() > 1e20
    assert torch.autograd.grad(llr[~is_known].sum(), y)[0].isfinite().all()


@pytest.mark.parametrize(("off_cpu", "tolerance"), [(False, 1e-4), (True, 2e-3)])
@pytest.mark.parametrize("snr_db", [-20, 20, 60])
def test_single_precision_holds_over_many_subcarriers(snr_db, off_cpu, tolerance):
    no = 10 ** (-snr_db / 10)
    signal, channels, bits, _ = link((1, 4, 4, 2, 1024), batch=(), dtype=torch.complex64)
    channels[1] = channels[0] * (1 + 0.02 * no**0.5)  # which even a whole block hardly tells apart
    bits[:, 0] = 0
    y = mt.awgn(mt.Modulator(signal)(bits, channels), no)
    points = channels.numpy().astype(complex)[:, None] * signal.symbols.numpy()[:, None, None]
    gaps = y.numpy().reshape(3, 1, 1, 2, 1024, 2) - points[:, :, None]
    scores = -(abs(gaps) ** 2).sum(-1).reshape(3, 4, 4, -1) / no  # [S, N, M, D·F]
    evidence = logsumexp(scores, 2, keepdims=True)
    anchors = evidence.sum(3, keepdims=True)
    both = np.concatenate([anchors[:, :, 0], logsumexp(scores - evidence + anchors, 1)], -1)
    halves = ([2, 3], [0, 1]), ([1, 3], [0, 2])
    expected = [logsumexp(both[:, one], 1) - logsumexp(both[:, zero], 1) for one, zero in halves]
    with override(off_cpu=off_cpu):
        llr = mt.MLDetector(signal)(y, channels, no)
    assert llr.dtype == torch.float32
    tolerance *= 50 if off_cpu and snr_db == 60 else 1  # where float32 hardly resolves the noise
    np.testing.assert_allclose(llr, np.stack(expected, -1).reshape(3, -1), tolerance, tolerance)


def test_batches_broadcast_and_noise_aligns_from_the_left():
    signal, channels, _, y = link((1, 2, 4, 2, 2), num_blocks=1)  # every axis has two entries
    detector, no = mt.MLDetector(signal), torch.tensor([0.5, 2.0])
    for shape in (2, 1, 1), (1, 2, 1), (1, 1, 2):
        short = no.view(shape[: shape.index(2) + 1])
        expected = detector(y, channels, no.view(shape).expand(2, 2, 2))
        assert_close(detector(y, channels, short), expected)
    crossed = detector(y[:, None], channels, 1.0)
    assert_close(crossed[:, 1], detector(y, channels[1], 1.0))
    assert_close(crossed[1, 0], detector(y[1], channels[0], 1.0))
    for empty, shape in (y[:, :0], (2, 0, 9)), (y[:0, None], (0, 2, 1, 9)):
        assert detector(empty, channels, 1.0).shape == shape
        assert detector.decide_bits(empty, channels).shape == shape
        assert detector.log_posterior(empty, channels, 1.0).numel() == 0


def test_refusals():
    signal, channels, _, y = link((1, 4, 4, 2, 3))
    detector = mt.MLDetector(signal)
    with pytest.raises(ValueError, match="5 uses are not a multiple of the dwell of 2"):
        detector(y[:, :5], channels, 1.0)
    with pytest.raises(ValueError, match=r"y must be .* F = 3"):
        detector.decide_bits(y[:, :, :2], channels)
    with pytest.raises(ValueError, match=r"channels must be .* F = 3"):
        detector.log_posterior(y, channels[:, :, 0], 1.0)
    with pytest.raises(ValueError, match=r"no must .* left with \[2, 6, 3\]"):
        detector(y, channels, torch.ones(2, 3))
    for name, make in {
        "Scheme 1": lambda: mt.MLDetector(signal, cells=CELLS),
        "TwoStageDetector": lambda: mt.TwoStageDetector(signal, CELLS, torch.arange(4), 1),
        "ClusterDetector": lambda: mt.ClusterDetector(signal, CELLS),
    }.items():
        with pytest.raises(ValueError, match=f"{name}.* but dwell is 2"):
            make()


def test_memory_follows_one_block_and_operations_do_not_follow_its_length():
    def operations(num_subcarriers, num_blocks):
        size = 1, 16, 4, 1, num_subcarriers
        signal, channels, _, y = link(size, (), num_blocks, dtype=torch.complex64)
        with Operations() as recorded:
            mt.MLDetector(signal)(y.requires_grad_(), channels, 0.5).sum().backward()
        return recorded

    assert operations(1024, 1).count < 2 * operations(16, 1).count
    assert operations(1024, 16).largest <= 2**19 < 16 * 1024 * 64


class Receiver(torch.nn.Module):
    def __init__(self, signal):
        super().__init__()
        self.detector = mt.MLDetector(signal.with_symbols(torch.nn.Parameter(signal.symbols)))

    def forward(self, y, channels, no, prior, err_var=None):
        llr = self.detector(y, channels, no, prior, err_var)
        log_p = self.detector.log_posterior(y, channels, no, err_var)
        return llr, log_p


def receiver_and_inputs(size, num_blocks=2):
    signal, channels, bits, y = link(size, num_blocks=num_blocks)
    no, prior, err_var = (1 + torch.rand(x.shape).double() for x in (y[..., 0], bits, channels))
    return Receiver(signal), (y, channels, no, prior, err_var)


@pytest.mark.slow
@pytest.mark.filterwarnings("error:There is a performance drop")
@pytest.mark.parametrize(
    ("size", "num_inputs", "chunk"),
    [((1, 2, 4, 2, 2), 5, 100), ((2, 2, 2, 1, 2), 4, 1)],
)
def test_derivatives_and_transforms(size, num_inputs, chunk, use_chunks_of):
    use_chunks_of(chunk)
    receiver, inputs = receiver_and_inputs(size, num_blocks=1)
    leaves = receiver.detector.symbols, *(each.requires_grad_() for each in inputs[:num_inputs])

    def soft(symbols, *inputs):
        llr, log_p = functional_call(receiver, {"detector.symbols": symbols}, inputs)
        return llr.sin().sum() + log_p.mean()

    assert gradcheck(soft, leaves, fast_mode=True, check_undefined_grad=False)
    assert gradgradcheck(soft, leaves, fast_mode=True, check_undefined_grad=False)
    slopes = torch.autograd.grad(soft(*leaves), leaves)
    assert_close(grad(soft, tuple(range(len(leaves))))(*leaves), slopes)
    along = sum((slope.conj() * x).real.sum() for slope, x in zip(slopes, leaves, strict=True))
    assert_close(jvp(soft, leaves, leaves)[1], along)
    assert_close(vmap(receiver)(*leaves[1:]), receiver(*leaves[1:]))


@pytest.mark.slow
def test_it_compiles_as_one_graph_and_exports():
    size, blocks = (1, 2, 2, 2, 2), Dim("blocks")
    receiver, inputs = receiver_and_inputs(size)
    sizes = {1: 2 * blocks}, None, {1: 2 * blocks}, {1: blocks}
    longer = receiver_and_inputs(size, num_blocks=5)[1][:4]
    exported = export(receiver.detector, inputs[:4], dynamic_shapes=sizes).module()
    assert_close(exported(*longer), receiver.detector(*longer))
    leaves = receiver.detector.symbols, *(each.requires_grad_() for each in inputs)
    outputs = [run(*inputs) for run in (one_graph(receiver), receiver)]
    assert_close(*outputs)
    assert_close(*(torch.autograd.grad(each[0].sin().sum(), leaves) for each in outputs))


@pytest.mark.slow
@pytest.mark.parametrize("size", [(1, 8, 4, 8, None), (1, 4, 4, 2, 4), (2, 2, 4, 2, 2)])
def test_the_union_bound_is_above_the_simulated_ber_and_tight_where_that_is_low(size):
    signal, channels, bits, _ = link(size, (), 40_000, dtype=torch.complex64)
    x = mt.Modulator(signal)(bits, channels)
    for bound, num_blocks, least in (0.1, 4000, 0.1), (2e-3, 40_000, 0.8):
        no = 10 ** (-mt.required_snr_db(channels, signal, bound) / 10)
        y = mt.awgn(x[: num_blocks * signal.dwell], no)
        errors = mt.MLDetector(signal).decide_bits(y, channels) != bits[:num_blocks]
        assert least < errors.float().mean() / bound < 1.1
