"""Detection of signals with a dwell or subcarriers, against all blocks written out."""

import numpy as np
import pytest
import torch
from scipy.special import logsumexp

import maim_torch as mt
from maim_torch.detectors._engine.dispatch import override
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
