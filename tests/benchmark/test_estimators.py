"""Importance sampling, information rates, and views of the plots."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch

import maim_torch as mt
from maim_torch.benchmark import BenchmarkConfig, load_results, run_benchmark
from maim_torch.benchmark.importance import error_shares
from maim_torch.benchmark.statistics import sampled_ber_interval
from tests import reference
from tests.helpers import C128, TINY_BENCHMARK, flags, read_csv

SETTINGS = TINY_BENCHMARK | {"estimator": "importance", "num_channels": 9}
CONFIG = BenchmarkConfig(**SETTINGS)
PLAIN_QAM = replace(CONFIG, anchors=1, schemes=[], baselines=["qam"], num_channels=1)


@pytest.mark.parametrize(
    ("order", "exact"), [(4, lambda no: reference.q_function(no**-0.5)), (16, reference.qam16_ber)]
)
def test_sampling_meets_closed_forms_down_to_1e_12(order, exact):
    points = run_benchmark(replace(PLAIN_QAM, order=order, snr_db=None, snr_start=-4)).points
    assert points[-1]["ber"] < 1e-12 < points[-2]["ber"]
    for row in points:
        assert row["ber"] == pytest.approx(exact(10 ** (-row["snr_db"] / 10)), rel=0.025, abs=0)
        assert row["ber_low"] <= row["ber"] <= row["ber_high"] < 1.03 * row["ber"]


@pytest.mark.parametrize("receivers", [1, 2])
def test_sampling_agrees_with_counting_where_the_bound_does_not(receivers):
    config = replace(CONFIG, schemes=["scheme2", "scheme6"], snr_db=[0, 8], num_receivers=receivers)
    sampled = run_benchmark(config).points
    counted = run_benchmark(replace(config, estimator="count", min_errors=40_000)).points
    for ours, theirs in zip(sampled, counted, strict=True):
        assert ours["ber"] == pytest.approx(theirs["ber"], rel=0.03)
        assert ours["ber_high"] - ours["ber_low"] == pytest.approx(
            theirs["ber_high"] - theirs["ber_low"], rel=0.3
        )
    assert sampled[0]["bound"] > 2 * sampled[0]["ber"]


@pytest.mark.parametrize("no", [0.5, 1e-9])
def test_coinciding_points_are_decided_as_the_detector_decides_them(no):
    channels, symbols = torch.tensor([[1], [1j], [1], [0.4]], dtype=C128), mt.qam(4, dtype=C128)
    bits = torch.randint(2, (100_000, 4))
    decided = mt.MLDetector(symbols).decide(
        mt.awgn(mt.Modulator(symbols)(bits, channels), no), channels
    )
    counted = (decided.unsqueeze(-1) >> torch.arange(3, -1, -1) & 1 != bits).double().mean()
    shares = error_shares((channels * symbols).view(1, -1, 1), no, 50_000, torch.Generator())
    assert shares.mean() * mt.union_bound(channels, symbols, no) == pytest.approx(
        float(counted), rel=0.02
    )


def test_intervals_hold_at_any_scale_and_below_the_smallest_float():
    bers, deviations = np.array([1.0, 2, 6]), np.zeros(3)
    tiny = sampled_ber_interval(1e-200 * bers, deviations)
    assert 1e197 * np.array(tiny) == pytest.approx(sampled_ber_interval(1e-3 * bers, deviations))
    results = run_benchmark(replace(PLAIN_QAM, snr_db=[31, 60], target_ber=0))
    expected = [reference.q_function(10**1.55), 0]
    assert [row["ber"] for row in results.points] == pytest.approx(expected, rel=1e-6, abs=0)
    assert results.plot().axes[0].get_ylim()[0] > 0


@pytest.mark.slow
def test_curves_without_a_bound_are_counted_and_the_run_resumes(maim, tmp_path):
    settings = SETTINGS | {"schemes": ["scheme1", "scheme6"], "position_error": [0, 0.01]}
    command = "benchmark", *flags(settings), "--out", tmp_path
    assert "ML detector: scheme1, scheme6." in maim(*command)[1]
    rows, journal = read_csv(tmp_path / "results.csv"), tmp_path / "progress.jsonl"
    assert [(row["estimator"], bool(row["errors"])) for row in rows[1:]] == [
        ("count", True),
        ("importance", False),
        ("count", True),
    ]
    text = journal.read_text()
    journal.write_text(text[: text.index('"sample') + 30])
    assert maim(*command)[0] == 0
    assert read_csv(tmp_path / "results.csv") == rows


@pytest.mark.slow
def test_rates_match_integration_by_both_methods(tmp_path):
    def overconfident(y, channels, no):
        return 8 * mt.MLDetector(mt.qam(16, dtype=C128))(y, channels, no)

    schemes = [{"name": "own", "selector": "qam", "detector": overconfident}]
    config = replace(PLAIN_QAM, order=16, schemes=schemes, snr_db=[0, 10, 30, 40], rates=True)
    run_benchmark(replace(config, max_bits=1e3), tmp_path)
    for row in load_results(tmp_path).rates:
        whole, bitwise = 2 * reference.pam_rates(
            np.array([-3, -1, 3, 1]) / 10**0.5, 10 ** (-row["snr_db"] / 10)
        )
        assert row["bitwise_rate"] == pytest.approx(bitwise, abs=0.02)
        expected = (
            ("simulated", None)
            if row["scheme"] == "own"
            else ("integrated", pytest.approx(whole, abs=0.02))
        )
        assert (row["method"], row["rate"]) == expected
    assert (tmp_path / "rates.png").exists()


@pytest.mark.slow
def test_simulated_rates_are_the_ideal_ones_on_a_nearly_ideal_link():
    config = replace(CONFIG, rates=True, snr_db=[10], max_bits=1e3)
    (ideal,), (near,), (poor,) = (
        run_benchmark(replace(config, pilots=p)).rates for p in (None, 1e6, 1)
    )
    for key in "rate", "bitwise_rate":
        assert near[key] == pytest.approx(ideal[key], abs=0.02)
        assert 0 < poor[key] < ideal[key] - 0.3


@pytest.mark.slow
def test_plots_take_an_axis_schemes_and_limits(maim, tmp_path):
    results = run_benchmark(
        replace(CONFIG, schemes=["scheme2", "scheme6"], snr_db=[5, 10]), tmp_path
    )
    per_bit = [5 - 10 * math.log10(4), 10 - 10 * math.log10(4)]
    assert [row["ebn0_db"] for row in results.points[:2]] == pytest.approx(per_bit)
    figure = results.plot(
        axis="ebn0", schemes=["scheme6"], xlim=(-2, 6), ylim=np.array([1e-3, 0.5])
    )
    (axes,) = figure.axes
    assert axes.lines[1].get_xydata().T.tolist() == [
        pytest.approx(per_bit),
        [row["ber"] for row in results.points[2:]],
    ]
    assert (axes.get_xlim(), axes.get_ylim(), "E_b" in axes.get_xlabel()) == (
        (-2, 6),
        (1e-3, 0.5),
        True,
    )
    assert [text.get_text() for text in figure.legends[0].texts] == [" Scheme 6"]
    before = (tmp_path / "ber.png").read_bytes()
    assert maim("plot", tmp_path, "--axis", "ebn0", "--xlim", -2, 6, "--ylim", "1e-3", 1)[0] == 0
    assert (tmp_path / "ber.png").read_bytes() != before
    assert (
        "no scheme 'qam'; it has scheme2, scheme6" in maim("plot", tmp_path, "--schemes", "qam")[2]
    )
    assert "a lower and a higher" in maim("plot", tmp_path, "--xlim", 3)[2]
