"""QAM with the bits of a block, against a literal loop over its uses."""

import math

import pytest
import torch
from scipy.optimize import brentq

import maim_torch as mt
from maim_torch.baselines import BASELINES, baseline_snr_db
from tests.helpers import C128


def loaded_alphabets(num_bits, num_uses, unit_peak=False):
    """Each use's QAM as a list, with the bits dealt out in turn. A silent use has no symbols."""
    alphabets = []
    for use in range(num_uses):
        bits = len(range(use, num_bits, num_uses))
        points = mt.qam(2**bits, dtype=C128).tolist() if bits else []
        gaps = [abs(a - b) for a in points for b in points if a != b]
        alphabets.append([a / (max(map(abs, points)) if unit_peak else min(gaps)) for a in points])
    energy = sum(abs(a) ** 2 / len(points) for points in alphabets for a in points)
    scale = 1 if unit_peak else math.sqrt(num_uses / energy)
    return [[a * scale for a in points] for points in alphabets]


def loaded_bound(gains, alphabets, no):
    """The union bound of independent uses, each with its own ‖h‖ and its own alphabet."""
    errors = sum(
        (i ^ j).bit_count() * math.erfc(gain * abs(a - b) / math.sqrt(4 * no)) / (2 * len(points))
        for gain, points in zip(gains, alphabets, strict=True)
        for i, a in enumerate(points)
        for j, b in enumerate(points)
    )
    return errors / sum(math.log2(len(points)) for points in alphabets if points)


def gaussian(*shape):
    return torch.randn(shape, dtype=C128, generator=torch.Generator().manual_seed(0))


def required(gains, alphabets):
    return brentq(lambda x: loaded_bound(gains, alphabets, 10 ** (-x / 10)) - 1e-3, -30, 60)


@pytest.mark.parametrize("name", ["qam_best_mean", "qam_best_peak"])
@pytest.mark.parametrize(
    ("anchors", "order", "dwell", "width"),
    [(16, 4, 4, None), (4, 4, 5, None), (8, 2, 2, 3), (4, 1, 1, 4), (2, 1, 3, 2), (4, 2, 1, 2)],
)
def test_the_best_port_needs_the_least_snr_of_all(name, anchors, order, dwell, width):
    signal = mt.Signal(mt.qam(order, dtype=C128), dwell=dwell, num_subcarriers=width)
    h = gaussian(2, 12, width or 1, 2)
    alphabets = loaded_alphabets(signal.num_bits(anchors), signal.block_size, name.endswith("peak"))
    gains = h.norm(dim=-1).sort(descending=True).values.repeat_interleave(dwell, -1)
    expected = [min(required(port, alphabets) for port in each.tolist()) for each in gains]
    found = baseline_snr_db(name, h if width else h.squeeze(2), anchors, signal)
    assert found.tolist() == pytest.approx(expected, abs=1e-6)


def test_a_deep_fade_counts_for_more_than_the_total_power():
    h = torch.tensor([[[3, 0.1], [1, 1], [0, 0], [9, 0]]], dtype=C128).unsqueeze(-1)
    signal = mt.Signal(mt.qam(2, dtype=C128), num_subcarriers=2)
    assert baseline_snr_db("qam_best_mean", h, 1, signal).item() == pytest.approx(6.7895, abs=1e-4)
    assert baseline_snr_db("qam_best_mean", h[:, 2:], 1, signal).item() == math.inf


def test_a_fixed_port_does_not_sort_its_subcarriers():
    h, signal = gaussian(1, 3, 3, 1), mt.Signal(mt.qam(2, dtype=C128), num_subcarriers=3)
    expected = required(h[0, 1, :, 0].abs().tolist(), loaded_alphabets(4, 3))
    assert baseline_snr_db("qam_fixed_port", h, 2, signal).item() == pytest.approx(expected)


def test_a_long_block_of_two_antennas_keeps_its_bits_and_a_small_order():
    signal = mt.Signal(mt.qam(4), num_transmitters=2, dwell=1000, num_subcarriers=1024)
    loading = BASELINES["qam"].loading(4, signal)
    assert loading.num_bits == signal.num_bits(4)
    assert {len(part.signal.symbols) for part in loading.parts} == {16, 32}
