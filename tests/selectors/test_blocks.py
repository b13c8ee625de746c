"""Selectors for a dwell and subcarriers, against the written-out bound and exhaustive search."""

import itertools

import pytest
import torch

import maim_torch as mt
from maim_torch.selectors.costs import bound_costs
from maim_torch.training import TrainConfig, train
from tests import reference
from tests.helpers import C128, SMALL

OPTIMIZING = ["learned", "gumbel", "scheme6+refine", "learned+refine"]
QPSK = mt.qam(4, dtype=C128)


def wideband(batch, subcarriers, region=SMALL, receivers=2):
    generator = torch.Generator().manual_seed(3)
    paths = mt.sample_paths(
        batch, 12, receivers, delay_spread=1e-6, generator=generator, dtype=C128
    )
    return mt.MAChannel(region)(paths, subcarriers and 2e5 * torch.arange(subcarriers))


@pytest.mark.parametrize(
    ("order", "dwell", "subcarriers"), [(4, 3, None), (2, 2, 2), (8, 1, 2), (1, 4, 3)]
)
def test_the_pair_costs_add_up_to_the_written_out_bound(order, dwell, subcarriers):
    signal = mt.Signal(mt.qam(order, dtype=C128), dwell=dwell, num_subcarriers=subcarriers)
    anchors = wideband(2, subcarriers)[:, ::40]
    no = 10 ** (-mt.required_snr_db(anchors, signal) / 10)
    totals = bound_costs(signal, 4, no).total(signal.flatten(anchors))
    for total, channels, noise in zip(totals, signal.by_subcarrier(anchors), no, strict=True):
        expected = reference.block_bound(channels, signal.symbols, float(noise), dwell=dwell)
        assert float(total) == pytest.approx(expected, rel=5e-3)


@pytest.mark.parametrize("name", ["scheme2", "scheme3", "scheme4", "scheme5", "scheme6", "coas"])
@pytest.mark.parametrize("count", [1, 2])
def test_classical_schemes_take_subcarriers_as_more_antennas(name, count):
    h, plain = wideband((2, 2), 3), mt.Signal(QPSK, num_transmitters=count)
    signal = mt.Signal(QPSK, num_transmitters=count, dwell=5, num_subcarriers=3)
    ports, channels = mt.make_selector(name, SMALL, 4, signal)(h)
    assert ports.equal(mt.make_selector(name, SMALL, 4, plain)(h.flatten(-2)).ports)
    assert channels[1, 0].equal(h[1, 0, ports[1, 0]])


@pytest.mark.parametrize("name", OPTIMIZING)
@pytest.mark.parametrize(("dwell", "subcarriers"), [(6, None), (2, 3)])
def test_the_optimizing_selectors_come_near_the_best_of_all_pairs(name, dwell, subcarriers):
    signal = mt.Signal(QPSK, dwell=dwell, num_subcarriers=subcarriers)
    h = wideband(4, subcarriers, mt.Region.line(0.6, 20))
    pairs = torch.tensor([*itertools.combinations(range(20), 2)])
    best = mt.required_snr_db(h[:, pairs], signal).amin(-1)
    found = mt.required_snr_db(mt.make_selector(name, None, 2, signal)(h).channels, signal)
    assert (found - best).min() > -1e-6
    assert (found - best).mean() < 0.15


@pytest.mark.parametrize("no", [None, 1e-9, 0.2, 1e3])
def test_anchors_for_the_block_beat_those_for_one_use(no):
    signal, h = mt.Signal(QPSK, dwell=16), wideband(3, None)

    def bound(name, design_for):
        anchors = mt.make_selector(name, SMALL, 8, design_for)(h, no).channels
        return (
            mt.log_union_bound(anchors, signal, no) if no else mt.required_snr_db(anchors, signal)
        )

    scheme6, refined = bound("scheme6", signal), bound("scheme6+refine", signal)
    assert (bound("learned", signal) <= scheme6 + 2e-3).all()
    assert (bound("learned+refine", signal) <= refined + 2e-3).all()
    assert (refined <= scheme6).all()
    if no is None:
        assert (refined < bound("scheme6+refine", QPSK) - 1).all()


@pytest.mark.parametrize("name", OPTIMIZING)
def test_neither_scale_nor_batch_nor_an_axis_of_one_subcarrier_changes_the_ports(name):
    options = {"steps": 20} if name == "gumbel" else {}
    selector = mt.make_selector(name, SMALL, 4, mt.Signal(QPSK, num_subcarriers=2), **options)
    h = wideband(3, 2)
    assert {*selector(1e-9 * h[1]).ports.tolist()} == {*selector(h).ports[1].tolist()}
    assert selector(h[:0]).channels.shape == (0, 4, 2, 2)
    for count in 1, 2:
        one, none = (mt.Signal(QPSK, num_transmitters=count, num_subcarriers=f) for f in (1, None))
        with_axis = mt.make_selector(name, SMALL, 2, one, **options)(h[:, :, :1])
        plain = mt.make_selector(name, SMALL, 2, none, **options)(h[:, :, 0])
        assert with_axis.ports.equal(plain.ports)


def test_a_sample_of_the_ports_serves_many_subcarriers(monkeypatch):
    signal, h = mt.Signal(QPSK, num_subcarriers=8), wideband(2, 8)
    selector = mt.make_selector("scheme6+refine", SMALL, 4, signal)
    whole = mt.required_snr_db(selector(h).channels, signal)
    monkeypatch.setattr("maim_torch.selectors.candidates._TERMS_PER_ANCHOR", 1)
    assert (mt.required_snr_db(selector(h).channels, signal) < whole + 0.05).all()


def test_the_greedy_samples_wideband_designs_with_gradients():
    signal, h = mt.Signal(QPSK, num_subcarriers=2), wideband(2, 2)
    selector = mt.make_selector("learned", SMALL, 4, signal, checkpoint="greedy").train()
    designs, log_probabilities = selector.sample(h, 3)
    assert designs.channels[1, 2].equal(h[1, designs.ports[1, 2]])
    assert log_probabilities.shape == (2, 3)
    mt.log_union_bound(selector(h).channels, signal, 0.1).sum().backward()
    assert selector.network.correction.weight.grad.any()


@pytest.mark.slow
def test_training_validates_on_the_bound_of_blocks(tmp_path):
    band = {"num_subcarriers": 2, "bandwidth": 1e6, "delay_spread": 1e-6, "dwell": 2}
    sizes = {"anchors": 4, "half_width": 0.1, "steps": 2, "batch_size": 2, "validation_channels": 3}
    module = train(TrainConfig(**band, **sizes, mix=[{"dwell": 4}], validate_every=1), tmp_path)
    gains = []
    for dwell, data in (2, module.data), (4, module.data.mixed[0]):
        signal = mt.Signal(mt.qam(4), dwell=dwell, num_subcarriers=2)
        scheme6 = mt.make_selector("scheme6", None, 4, signal)
        learned = mt.make_selector("learned", None, 4, signal, checkpoint=tmp_path)
        paper, own = (
            mt.required_snr_db(each(data.validation).channels, signal)
            for each in (scheme6, learned)
        )
        gains.append(float((paper - own).mean()))
    assert module.best_gain_db == pytest.approx(sum(gains) / 2, abs=1e-3)


def test_what_blocks_leave_out_is_refused(tmp_path):
    signal = mt.Signal(QPSK, dwell=2)
    for options in {"checkpoint": "headline"}, {"position_error": 0.01}:
        with pytest.raises(ValueError, match="but dwell is 2"):
            mt.make_selector("learned+refine", SMALL, 16, signal, **options)
    with pytest.raises(ValueError, match=r"pass Signal\(symbols, dwell="):
        mt.make_selector("scheme6", SMALL, 4, QPSK, dwell=2)
    with pytest.raises(ValueError, match="F = 3 subcarriers"):
        mt.make_selector("scheme6", None, 4, mt.Signal(QPSK, num_subcarriers=3))(wideband(2, None))
    for settings in {"selector": "fixed"}, {"network": "targets"}:
        with pytest.raises(ValueError, match="but dwell is 2"):
            train(TrainConfig(dwell=2, half_width=0.1, **settings), tmp_path / "run")
    with pytest.raises(ValueError, match="max_travel takes no part in training"):
        TrainConfig(max_travel=0.1)
    assert not (tmp_path / "run").exists()
