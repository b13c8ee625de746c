"""Memory must not grow with uses × labels."""

import pytest
import torch
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

import maim_torch as mt
from maim_torch.detectors import cluster_search, search
from tests.helpers import C128

SYMBOLS = mt.qam(4, dtype=C128)
MANY_CELLS = torch.arange(256) % 64
ONE_LARGE_CELL = torch.arange(256).clamp(max=63)
DETECTORS = {
    "ml": lambda cells: mt.MLDetector(SYMBOLS, cells=cells),
    "two_stage": lambda cells: mt.TwoStageDetector(SYMBOLS, cells, torch.arange(64), 1),
    "cluster": lambda cells: mt.ClusterDetector(SYMBOLS, cells, 8, 1),
}


class LargestTensor(TorchDispatchMode):
    """Records the most elements in any new tensor, apart from one of the shape ``result``."""

    def __init__(self, result):
        super().__init__()
        self.result, self.size = result, 0

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        value = operator(*args, **kwargs or {})
        if isinstance(value, torch.Tensor) and not operator.is_view and value.shape != self.result:
            self.size = max(self.size, value.numel())
        return value


@pytest.mark.parametrize(
    ("name", "cells"), [*((name, MANY_CELLS) for name in DETECTORS), ("two_stage", ONE_LARGE_CELL)]
)
def test_no_tensor_holds_every_label_of_a_long_block(name, cells, monkeypatch):
    detector, uses, labels = DETECTORS[name](cells), 600, 256
    h = torch.randn(256, 2, dtype=C128, requires_grad=True)
    y = torch.randn(uses, 2, dtype=C128)

    def results():
        llr = detector(y, h, 0.5)
        gradient = torch.autograd.grad(llr.sum(), h)
        return llr, gradient, detector.decide(y, h), detector.log_posterior(y, h, 0.5)

    expected = results()
    monkeypatch.setattr(search, "CHUNK_SCORES", 2**12)
    monkeypatch.setattr(cluster_search, "_CHUNK_LABEL_SCORES", 2**16, raising=False)
    with LargestTensor((1, uses, labels)) as largest:
        found = results()
    assert largest.size <= 2**16 < uses * labels
    assert_close(found, expected)
