"""The simulator draws and counts bits, so it takes more of them than an integer holds."""

from dataclasses import replace
from types import SimpleNamespace

import pytest
import torch

from maim_torch import Signal, qam
from maim_torch.baselines import BitLoading, Part
from maim_torch.benchmark import BenchmarkConfig
from maim_torch.benchmark.design import Design
from maim_torch.benchmark.journal import Journal
from maim_torch.benchmark.rates import rate_rows
from maim_torch.benchmark.simulate import Simulation, random_bits
from maim_torch.benchmark.stages import Anchors
from maim_torch.runs.distributed import ProcessGroup
from maim_torch.runs.source import ChannelSource
from tests.helpers import TINY_BENCHMARK

CONFIG = BenchmarkConfig(**TINY_BENCHMARK)


def seeded():
    return torch.Generator().manual_seed(0)


@pytest.mark.parametrize("num_bits", [1, 6, 62])
def test_bits_that_fit_one_integer_are_those_of_stored_runs(num_bits):
    labels = torch.randint(2**num_bits, (20,), generator=seeded()).tolist()
    expected = [[int(digit) for digit in f"{label:0{num_bits}b}"] for label in labels]
    assert random_bits((20,), num_bits, seeded()).tolist() == expected


@pytest.mark.parametrize("num_bits", [63, 64, 124, 200])
def test_more_bits_are_uniform_and_uncorrelated(num_bits):
    signs = 2.0 * random_bits((4000,), num_bits, seeded()) - 1
    assert signs.mean(0).abs().max() < 0.08  # five standard deviations
    assert (signs.T @ signs / 4000 - torch.eye(num_bits)).abs().max() < 0.08


class LongBlock:
    """A noiseless link of 200 bits, whose receiver always gets the ``wrong`` ones wrong."""

    name, num_bits, csi = "long", 200, SimpleNamespace(probes=None)
    loading = BitLoading(Signal(qam(2)), [Part(Signal(qam(2)), num_bits)])

    def __init__(self, wrong):
        self.signs = torch.ones(self.num_bits)
        self.signs[wrong] = -1
        self.detection = self

    def point_key(self, *_):
        return self.name

    def bound_holds(self, _):
        return False

    def frame_blocks(self, _):
        return 1

    def max_blocks(self, *_):
        return 50

    def send(self, bits, batch, anchors, *_):
        return 2.0 * bits - 1, anchors.channels

    def soft(self, y, *_):
        return y * self.signs, None

    def __call__(self, y, *_):
        return self.soft(y)[0] > 0


def simulate(wrong, count, **settings):
    source = ChannelSource(CONFIG, count, count, "benchmark")
    design = Design(LongBlock(wrong), lambda batch: Anchors(torch.ones(count, 1, 1)[batch]), {})
    return Simulation(replace(CONFIG, **settings), source, Journal(ProcessGroup(), None)), design


@pytest.mark.parametrize("wrong", [[], [0], [199], [0, 61, 62, 63, 64, 135, 136]])
def test_every_error_in_a_long_block_is_counted(wrong):
    simulation, design = simulate(wrong, 9, max_bits=9 * 200 * 100, min_errors=10**6)
    point = simulation.point(design, 5.0, 0.0)
    assert (point.errors.tolist(), point.bits) == ([100 * len(wrong)] * 9, 200 * 100)


def test_a_long_block_has_the_rate_of_its_binary_symmetric_channel(monkeypatch):
    monkeypatch.setattr("maim_torch.benchmark.rates._SIMULATED_USES", 1)
    (row,) = rate_rows(*simulate(list(range(20)), 1), 0.0)
    assert row["bitwise_rate"] == pytest.approx(200 * (1 - 0.4690), rel=5e-3)  # H(0.1) = 0.4690
