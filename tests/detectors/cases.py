"""Detectors, links and ways to run them, shared by the detectors' tests."""

from dataclasses import replace

import torch

import maim_torch as mt
from maim_torch.detectors import base, moderate, plans, scores
from tests.helpers import draw

METHODS = ["app", "maxlog"]
CELLS = torch.tensor([2, 0, 1, 3, 3, 0, 2, 1, 1, 3, 3])
# Every detector keeps the same promises about numerics and modules.
DETECTORS = {
    "ml": lambda symbols, method: mt.MLDetector(symbols, method),
    "scheme1": lambda symbols, method: mt.MLDetector(symbols, method, CELLS),
    "two_stage": lambda symbols, method: mt.TwoStageDetector(
        symbols, CELLS, torch.tensor([1, 2, 0, 3]), 1, method
    ),
    "cluster": lambda symbols, method: mt.ClusterDetector(symbols, CELLS, 5, 2, method),
}


def noisy_link(anchors, order, uses, no, dtype=torch.complex64):
    symbols = mt.qam(order, dtype=dtype)
    channels = mt.make_selector("scheme6", None, anchors, symbols)(draw(dtype=dtype)).channels
    bits = torch.randint(2, (uses, mt.bits_per_use(anchors, order)))
    return symbols, channels, bits, mt.awgn(mt.Modulator(symbols)(bits, channels), no)


def use_chunks_of(uses, monkeypatch):
    """Make small blocks run as long ones do."""

    def shortened(make_plan):
        return lambda *arguments: replace(make_plan(*arguments), uses_per_chunk=uses)

    for name in "product_plan", "direct_plan":
        monkeypatch.setattr(plans, name, shortened(getattr(plans, name)))
    monkeypatch.setattr(scores, "_FEW_SCORES", 2 * uses)
    monkeypatch.setattr(moderate, "_uses_per_tile", lambda _: 3)


def run_as_off_the_cpu(monkeypatch):
    """Make CPU tensors take the plan and the precision of every other device."""
    monkeypatch.setattr(plans, "eager_plan", lambda *arguments: plans.direct_plan(*arguments))
    monkeypatch.setattr(base, "score_dtype", plans._input_dtype)
