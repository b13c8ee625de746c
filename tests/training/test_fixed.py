"""Anchors for a transmitter that does not know its channel."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.optimize import brentq

import maim_torch as mt
from maim_torch.benchmark import BenchmarkConfig, run_benchmark
from maim_torch.metrics.averaged import averaged_snr_db
from maim_torch.selectors.fixed import FadingCosts, FixedSelector, port_features
from maim_torch.training import TrainConfig, train
from tests import reference
from tests.helpers import C128, ROOT, draw, flags, read_csv

pytestmark = pytest.mark.slow

SETTING = {"anchors": 8, "half_width": 0.15, "num_receivers": 4}
CONFIG = TrainConfig(selector="fixed", **SETTING, steps=100, validation_channels=256)
QPSK = mt.qam(4)


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    train(CONFIG, folder := tmp_path_factory.mktemp("fixed"))
    return folder


@pytest.mark.parametrize(("receivers", "order", "no"), [(1, 2, 0.3), (2, 8, 0.1), (4, 4, 0.3)])
def test_the_closed_form_average_matches_monte_carlo(receivers, order, no):
    mixing = torch.randn(4, 3, dtype=C128) / 3**0.5  # correlated ports of unequal power
    h, symbols = mixing @ torch.randn(20_000, 3, receivers, dtype=C128), mt.qam(order, dtype=C128)
    costs = FadingCosts.build(symbols, 4, torch.tensor([no], dtype=torch.float64))
    costs = replace(costs, num_receivers=receivers)
    sampled = float(mt.union_bound(h, symbols, no).mean())
    assert float(costs.total(mixing[None])) == pytest.approx(sampled, rel=0.02)
    features = port_features(h.split(7000))
    assert features.shape == (4, 3)
    assert float(costs.total(features[None])) == pytest.approx(sampled, rel=0.02)


def test_the_averaged_snr_is_where_the_mean_of_a_literal_bound_meets_the_target():
    anchors = draw(5, receivers=2)[:, :28:7]

    def excess(snr_db):
        return (
            np.mean([reference.union_bound(h, QPSK, 10 ** (-snr_db / 10)) for h in anchors]) - 1e-3
        )

    assert averaged_snr_db(anchors, QPSK)[0] == pytest.approx(brentq(excess, 0, 60), abs=0.005)
    anchors[0, 1] = anchors[0, 0]
    assert averaged_snr_db(anchors, QPSK)[0] == math.inf


def test_qam_at_a_fixed_port_meets_rayleighs_closed_form_within_its_interval():
    config = BenchmarkConfig(
        anchors=1, order=2, line_ports=3, num_receivers=2, num_channels=1500, snr_db=0
    )
    (row,) = run_benchmark(replace(config, schemes=[], baselines=["qam_fixed_port"])).summary

    def excess(snr_db):
        p = (1 - 1 / math.sqrt(1 + 10 ** (-snr_db / 10))) / 2
        return p**2 * (3 - 2 * p) - 1e-3

    assert row["averaged_low"] < brentq(excess, 0, 40) < row["averaged_high"]
    assert row["averaged_high"] - row["averaged_low"] < 3.5


def test_fixed_anchors_beat_scheme2_on_unseen_channels(trained):
    config = BenchmarkConfig(**SETTING, checkpoint=trained, num_channels=400, snr_db=0)
    results = run_benchmark(replace(config, schemes=["scheme2", "fixed"]))
    snr_db = {row["scheme"]: row["averaged_snr_db"] for row in results.summary}
    assert snr_db["fixed"] + 1.5 < snr_db["scheme2"] < snr_db["qam_fixed_port"] - 2
    table = read_csv(trained / "anchors.csv")
    assert [row["label"] for row in table] == [*map(str, range(8))]
    ports = {row["ports"] for row in results.channels if row["scheme"] == "fixed"}
    assert ports == {" ".join(row["port"] for row in table)}
    expected = config.grid().positions[[int(row["port"]) for row in table]]
    np.testing.assert_allclose([[float(row[axis]) for axis in "xy"] for row in table], expected)
    assert (trained / "anchors.png").exists()


def test_the_checkpoint_goes_to_its_kind_and_the_fair_baseline_only_with_it(trained):
    config = BenchmarkConfig(**SETTING, num_channels=1, snr_db=0)

    def names(**settings):
        return {row["scheme"] for row in run_benchmark(replace(config, **settings)).summary}

    assert names(checkpoint=trained) - names() == {"fixed", "qam_fixed_port"}
    assert names(checkpoint=trained, schemes=["fixed"], baselines=["qam"]) == {"fixed", "qam"}


@pytest.mark.parametrize(
    ("region", "message"),
    [
        (mt.Region.grid(0.2), "for 100 ports, not 196"),
        (mt.Region.line(0.15, 100), "another region"),
        (mt.Region(CONFIG.grid().positions, 0.2), "another region"),
    ],
)
def test_the_checkpoint_refuses_another_region(trained, region, message):
    with pytest.raises(ValueError, match=message):
        mt.make_selector("fixed", region, 8, QPSK, checkpoint=trained)


def test_other_misfits_are_refused(trained, tmp_path):
    with pytest.raises(ValueError, match="100 ports"):
        mt.make_selector("fixed", None, 8, QPSK, checkpoint=trained)(draw())
    with pytest.raises(ValueError, match="is for 8 anchors"):
        mt.make_selector("fixed", None, 4, QPSK, checkpoint=trained)
    with pytest.raises(ValueError, match="another region"):
        train(replace(CONFIG, checkpoint=trained, line_ports=100), tmp_path)


def test_an_interrupted_run_resumes_to_the_same_checkpoint(tmp_path, monkeypatch):
    config, loss = (
        replace(CONFIG, steps=30, validate_every=12, validation_channels=16),
        FixedSelector.loss,
    )
    train(config, tmp_path / "whole")
    with monkeypatch.context() as patch:
        patch.setattr(FixedSelector, "loss", lambda *a: loss(*a) if a[2] < 0.6 else 1 / 0)
        with pytest.raises(ZeroDivisionError):
            train(config, tmp_path / "broken")
    train(config, tmp_path / "broken")
    for name in "selector.safetensors", "metrics.csv", "anchors.csv":
        assert (tmp_path / "broken" / name).read_bytes() == (tmp_path / "whole" / name).read_bytes()


def test_a_file_without_positions_teaches_its_own_covariance(maim, tmp_path):
    """Ports 2 and 5 are opposite, so with one symbol they make the best pair."""
    gains = torch.tensor([0.3, 0.2, 1j, 0.2, 0.5, -1j])
    np.save(tmp_path / "h.npy", (torch.randn(40, 1, 2, dtype=C128) * gains[:, None]).numpy())
    settings = {"channels": tmp_path / "h.npy", "anchors": 2, "order": 1, "steps": 20}
    status, output, _ = maim(
        "train", "--selector", "fixed", *flags(settings), "--out", tmp_path / "t"
    )
    assert status == 0
    assert "over evenly numbered ports" in output
    assert {row["port"] for row in read_csv(tmp_path / "t/anchors.csv")} == {"2", "5"}


def test_the_stored_checkpoint_still_selects_its_ports():
    folder, region = ROOT / "tests/stored/v2/fixed", mt.Region.line(0.3, 12)
    selector = mt.make_selector("fixed", region, 4, QPSK, checkpoint=folder)
    stored = [int(row["port"]) for row in read_csv(folder / "anchors.csv")]
    assert selector(draw(2, region)).ports.tolist() == [stored] * 2
