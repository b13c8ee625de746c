"""The trainer and the checkpoints serve a kind of selector that they have never seen."""

import pytest
import safetensors
import torch
from torch import nn

import maim_torch as mt
from maim_torch.selectors.checkpoint import KINDS, checkpoint_selector, load_selector
from maim_torch.selectors.trainable import AnchorPlot, TrainableSelector
from maim_torch.training import TrainConfig, train
from tests.helpers import read_csv

QPSK = mt.qam(4)


class Favorites(TrainableSelector):
    """Learns to like the ports with the highest numbers."""

    kind = serves = "favorites"
    defaults = TrainableSelector.defaults | {"steps": 3, "validation_channels": 2, "variety": 0}
    reference = "nothing"

    def __init__(self, num_anchors, symbols, num_ports):
        super().__init__(num_anchors, symbols)
        self.network = nn.ParameterDict({"liking": -1e-6 * torch.arange(float(num_ports))})

    @classmethod
    def untrained(cls, recipe, symbols, examples, generator):
        return cls(recipe.anchors, symbols, len(examples.ports))

    @classmethod
    def restore(cls, tensors, num_anchors, symbols, region):
        return cls(num_anchors, symbols, len(tensors["liking"]))

    def choose(self, h, symbols, no):
        return self.network.liking.topk(self.num_anchors).indices.expand(len(h), -1)

    def loss(self, h, progress, recipe):
        return -self.network.liking[-2:].sum(), torch.zeros(())

    def validation_gain_db(self, h):
        return float(self(h).ports.sum())

    def outputs(self, examples):
        h = examples.validation[0]
        ports = self(h).ports
        rows = [{"port": port} for port in ports.tolist()]
        return {"ports.csv": rows, "ports.png": AnchorPlot(examples.region, h, ports)}


def test_a_new_kind_needs_only_its_entry_in_the_table(tmp_path, monkeypatch):
    monkeypatch.setitem(KINDS, "favorites", Favorites)
    config = TrainConfig(selector="favorites", anchors=2, half_width=0.05, num_receivers=2)
    module = train(config, tmp_path)
    assert [(row["step"], row["gain_db"]) for row in module.history] == [(0, 2), (3, 58)]
    assert read_csv(tmp_path / "ports.csv") == [{"port": "14"}, {"port": "15"}]
    assert (tmp_path / "ports.png").exists()
    assert checkpoint_selector(tmp_path) == "favorites"
    loaded = load_selector("favorites", 2, QPSK, checkpoint=tmp_path)
    assert loaded(module.data.validation[0]).ports.tolist() == [14, 15]
    with safetensors.safe_open(tmp_path / "selector.safetensors", "pt") as file:
        assert int(file.metadata()["format_version"]) > 1  # which readers of version 1 refuse
    with pytest.raises(ValueError, match="is for the selector favorites, not learned"):
        mt.make_selector("learned", None, 2, QPSK, checkpoint=tmp_path)
    with pytest.raises(ValueError, match="maim train --selector favorites"):
        load_selector("favorites", 2, QPSK)


def test_settings_take_the_selectors_defaults():
    assert (TrainConfig().steps, TrainConfig(steps=0).steps) == (2000, 0)
    with pytest.raises(ValueError, match=r"selector must be one of learned.*, got 'gumbel'"):
        TrainConfig(selector="gumbel")


def test_a_users_own_kind_saves_and_loads_without_any_table(tmp_path):
    config = TrainConfig(anchors=2, half_width=0.05, num_receivers=2)
    train(config, tmp_path / "run", selector=Favorites(2, QPSK, 16)).best.save(tmp_path / "mine")
    for path in tmp_path / "run", tmp_path / "mine":
        loaded = mt.make_selector("learned", None, 2, QPSK, checkpoint=path)
        assert type(loaded) is Favorites
        assert loaded(torch.ones(16, 1, dtype=torch.cfloat)).ports.tolist() == [14, 15]


def test_a_kind_whose_class_is_not_imported_names_that_class(tmp_path, monkeypatch):
    Favorites(2, QPSK, 16).save(tmp_path)
    monkeypatch.setattr(Favorites, "kind", "renamed")
    with pytest.raises(ValueError, match=r"own class .*test_kinds\.Favorites; import or define"):
        mt.make_selector("learned", None, 2, QPSK, checkpoint=tmp_path)
