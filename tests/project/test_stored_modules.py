"""Modules that each release saved, whole and as state_dicts, give what they gave then."""

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import maim_torch as mt
from maim_torch.selectors.refine import Refine
from tests.helpers import ROOT, draw

STORED = {version: ROOT / f"tests/stored/{version}/modules" for version in ("v1", "v2")}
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


def check(version, name, module):
    recorded = torch.load(STORED[version] / "recorded.pt")
    assert_close(outputs(module, **recorded["inputs"]), recorded["outputs"][name])


@pytest.mark.parametrize("version", STORED)
@pytest.mark.parametrize("name", NEW)
def test_a_pickle_loads(version, name):
    module = torch.load(STORED[version] / "pickles.pt", weights_only=False)[name]
    assert type(module) is type(NEW[name]())
    check(version, name, module)


@pytest.mark.parametrize("version", STORED)
@pytest.mark.parametrize("name", NEW)
def test_a_state_dict_loads(version, name):
    module = NEW[name]()
    module.load_state_dict(torch.load(STORED[version] / "state_dicts.pt")[name])
    check(version, name, module)


def stored_selectors(version):
    return torch.load(ROOT / f"tests/stored/{version}/modules/selectors.pt", weights_only=False)


def ports_of(name, selector, h):
    return selector(h[:, :12] if name == "fixed" else h).ports


@pytest.mark.parametrize(("version", "count"), [("v1", 9), ("v2", 16)])
def test_pickled_selectors_choose_the_same_ports(version, count):
    stored = stored_selectors(version)
    assert len(stored["pickles"]) == count
    assert type(stored["selection"]) is mt.Selection
    for name, selector in stored["pickles"].items():
        assert ports_of(name, selector, stored["h"]).equal(stored["ports"][name]), name
        assert f"num_anchors={stored['ports'][name].shape[-1]}," in str(selector)


def blank_selector(name):
    """The selector with another alphabet and no weights, so that an ignored state_dict shows."""
    region, symbols = mt.Region.grid(0.15, correlation=0.8), mt.qam(4, dtype=torch.complex128)
    if name == "targets":
        selector = mt.LearnedSelector(4, symbols, num_heads=2, width=4).eval()
    elif name == "fixed":
        line, folder = mt.Region.line(0.3, 12), ROOT / "tests/stored/v2/fixed"
        selector = mt.make_selector(name, line, 4, symbols, checkpoint=folder)
    else:
        options = {"gumbel": {"steps": 20}, "gumbel+refine": {"steps": 20, "effort": 2}}
        selector = mt.make_selector(name, region, 4, symbols, **options.get(name, {}))
    for value in selector.state_dict().values():
        value.zero_()
    return selector


@pytest.mark.parametrize("version", STORED)
def test_selectors_take_stored_state_dicts(version):
    stored = stored_selectors(version)
    # These two hold smaller networks than make_selector gives.
    for name in stored["state_dicts"].keys() - {"headline", "second_start"}:
        selector = blank_selector(name)
        selector.load_state_dict(stored["state_dicts"][name])
        assert ports_of(name, selector, stored["h"]).equal(stored["ports"][name]), name


@pytest.mark.parametrize(("anchors", "order", "name"), [(16, 32, "qam32"), (128, 4, "anchors128")])
def test_the_default_learned_takes_the_target_network_of_the_first_release(anchors, order, name):
    h, arguments = draw(2, dtype=torch.complex64), (None, anchors, mt.qam(order))
    saved = mt.make_selector("learned", *arguments, checkpoint=name)
    assert saved.state_dict().keys() == stored_selectors("v1")["state_dicts"]["targets"].keys()
    saved.network.templates.detach().neg_()[..., 0].neg_()  # as if the user had trained it further
    alone, refined = (mt.make_selector(each, *arguments) for each in ("learned", "learned+refine"))
    assert not alone(h).ports.equal(saved(h).ports)
    with pytest.warns(UserWarning, match="becomes one"):
        alone.load_state_dict(saved.state_dict())
    with pytest.warns(UserWarning, match="becomes one"):
        refined.load_state_dict(Refine(saved).state_dict())
    assert alone(h).ports.equal(saved(h).ports)
    assert refined.start(h).ports.equal(saved(h).ports)


def test_the_default_learned_of_the_headline_setting_takes_a_target_networks_state_dict():
    h, arguments = draw(2, mt.Region.grid(), dtype=torch.complex64), (None, 16, mt.qam(4))
    saved, default = (
        mt.make_selector("learned", *arguments, checkpoint=c) for c in ("headline", None)
    )
    for value in default.state_dict().values():
        value.zero_()
    default.load_state_dict(saved.state_dict())
    assert default(h).ports.equal(saved(h).ports)


@pytest.mark.parametrize("key", stored_selectors("v3")["ports"])
def test_the_wrappers_of_version_0_2_open_as_pickles_and_as_state_dicts(key):
    stored = stored_selectors("v3")
    (name, link, options), h = stored["arguments"][key], stored["h"]
    signal = mt.Signal(mt.qam(4, dtype=torch.complex128), **link)
    size = stored["ports"][key].shape[1] // signal.num_transmitters
    new = mt.make_selector(name, mt.Region.grid(0.25, correlation=0.8), size, signal, **options)
    expected = new(h).ports
    for value in new.state_dict().values():
        value.zero_()
    new.load_state_dict(stored["state_dicts"][key])
    assert new(h).ports.equal(expected)
    before = h.gather(1, stored["ports"][key][..., None].expand(-1, -1, 2))
    for ports, channels in new(h), stored["pickles"][key](h):
        # The search under a limit has changed, and the slopes' rounding may decide between labels.
        if "refine" in key and ("max_travel" in key or "position_error" in key):
            snr_db = [
                mt.required_snr_db(c, signal, code_rate=options.get("code_rate"))
                for c in (channels, before)
            ]
            assert (snr_db[0] - snr_db[1]).mean() < 0.1
        else:
            assert ports.equal(stored["ports"][key])
