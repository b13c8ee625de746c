"""Modules that version 0.1.0 saved, whole and as state_dicts, give what they gave then."""

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import maim_torch as mt
from tests.helpers import ROOT

STORED = ROOT / "tests/stored/v1/modules"
REGION = mt.Region.grid(half_width=0.15, correlation=0.7)
CELLS = REGION.cells(4)
# The stored modules hold another alphabet, so a state_dict that is ignored shows.
NEW = {
    "ml": lambda: mt.MLDetector(mt.psk(4)),
    "ml_trained": lambda: mt.MLDetector(nn.Parameter(mt.psk(4)), "maxlog"),
    "ml_cells": lambda: mt.MLDetector(mt.psk(4), cells=CELLS),
    "two_stage": lambda: mt.TwoStageDetector(mt.psk(4), CELLS, REGION.center_ports(4), 2),
    "cluster": lambda: mt.ClusterDetector(mt.psk(4), CELLS, 8, 3),
    "modulator": lambda: mt.Modulator(mt.psk(4)),
    "modulator_cells": lambda: mt.Modulator(nn.Parameter(mt.psk(4)), CELLS.flip(0)),
    "channel": lambda: mt.MAChannel(REGION),
}


def outputs(module, gains, directions, h, anchors, bits, y, no, prior):
    if isinstance(module, mt.MAChannel):
        return [module(mt.Paths(gains, directions)), module.region.cells(4)]
    channels = anchors if module.cells is None else h
    if isinstance(module, mt.Modulator):
        return [module(bits, channels, generator=torch.Generator().manual_seed(0))]
    llr = module(y, channels, no, prior)
    return [llr, module.log_posterior(y, channels, no), module.decide(y, channels)]


def check(name, module):
    recorded = torch.load(STORED / "recorded.pt")
    assert_close(outputs(module, **recorded["inputs"]), recorded["outputs"][name])


@pytest.mark.parametrize("name", NEW)
def test_a_pickle_loads(name):
    module = torch.load(STORED / "pickles.pt", weights_only=False)[name]
    assert type(module) is type(NEW[name]())
    check(name, module)


@pytest.mark.parametrize("name", NEW)
def test_a_state_dict_loads(name):
    module = NEW[name]()
    module.load_state_dict(torch.load(STORED / "state_dicts.pt")[name])
    check(name, module)
