"""The simulated Es/N0, and simulated rates at any scale of the LLRs."""

import math
from dataclasses import replace

import pytest
import torch

import maim_torch as mt
from maim_torch.benchmark import BenchmarkConfig, load_results, run_benchmark
from maim_torch.benchmark.crossings import simulated_snr_db
from tests.helpers import C128, TINY_BENCHMARK

BPSK = BenchmarkConfig(
    anchors=1,
    order=2,
    half_width=0.1,
    schemes=[],
    baselines=["qam"],
    num_channels=8,
    snr_db=[6.5, 7, 7.7, 8.2],
    target_ber=1e-3,
    min_errors=20_000,
    max_bits=2e6,
)


@pytest.mark.slow
def test_the_simulated_snr_meets_closed_forms(tmp_path):
    """With one pilot the BER is that of differential BPSK, exp(−SNR)/2."""
    ideal, piloted = (
        run_benchmark(BPSK),
        run_benchmark(replace(BPSK, pilots=1, max_bits=1e7), tmp_path),
    )
    assert ideal.summary[0]["simulated_snr_db"] == pytest.approx(6.79, abs=0.1)
    assert "simulated" not in str(ideal)
    (row,) = load_results(tmp_path).summary
    assert row["simulated_snr_db"] == pytest.approx(10 * math.log10(math.log(500)), abs=0.15)
    assert row["required_snr_db"] == pytest.approx(6.79, abs=0.01)
    assert f"{row['simulated_snr_db']:.3f}" in str(piloted)
    assert "leave out the noisy channel estimates" in str(piloted)


@pytest.mark.slow
def test_only_the_robust_curve_crosses():
    config = BenchmarkConfig(
        schemes=["scheme6+refine", "scheme6+refine/robust"],
        baselines=[],
        num_channels=4,
        snr_db=[16, 20, 24, 28],
        design_snr_db=22,
        position_error=0.006,
    )
    results = run_benchmark(config)
    plain, robust = results.summary
    assert plain["required_snr_db"] < robust["required_snr_db"]
    assert plain["simulated_snr_db"] is None
    assert robust["required_snr_db"] < robust["simulated_snr_db"] < 28
    assert "leave out the position error" in str(results)


@pytest.mark.parametrize(
    ("bers", "expected"),
    [
        ([1e-1, 1e-2, 1e-4], 3),
        ([1e-2, 1e-4, 1e-2, 1e-5], 4 + 2 / 3),
        ([1e-2, 0], 0.5),  # the upper limit of the point without errors stands in
        ([1e-2, 2e-3], None),
        ([1e-4, 1e-5], None),
        ([1e-2, 1e-4, 2e-3], None),
    ],
)
def test_the_crossing_is_the_last_one(bers, expected):
    curve = [{"snr_db": 2 * n, "ber": ber, "ber_high": 1e-6} for n, ber in enumerate(bers)]
    points = [row | {"scheme": "a", "probes": 8} for row in curve]
    points += [row | {"scheme": "a", "probes": 4, "ber": 0.3} for row in curve]
    assert simulated_snr_db({"scheme": "a", "probes": 8}, points) == pytest.approx(expected)


def test_several_position_errors_make_no_curve():
    config = BenchmarkConfig(**TINY_BENCHMARK | {"snr_db": 30}, position_error=[0.05, 0])
    results = run_benchmark(replace(config, max_bits=1e5))
    assert results.points[0]["ber"] > 1e-3 > results.curve_points[1]["ber_high_drawn"]
    assert results.summary[0]["simulated_snr_db"] is None


def scaled(factor):
    detector = mt.MLDetector(mt.qam(4, dtype=C128))
    return lambda y, channels, no: factor(no) * detector(y, channels, no)


@pytest.mark.slow
def test_rates_do_not_depend_on_the_scale_of_the_llrs():
    factors = {"no": lambda no: no, "tiny": lambda _: 3e-12, "huge": lambda _: 7e9}
    own = [{"name": k, "selector": "scheme6", "detector": scaled(v)} for k, v in factors.items()]
    settings = {"schemes": ["scheme6", *own], "snr_db": [-10, 10, 30], "num_channels": 3}
    config = BenchmarkConfig(**TINY_BENCHMARK | settings, rates=True, max_bits=1e3)
    rows = run_benchmark(config).rates
    exact, first, *others = (
        [row["bitwise_rate"] for row in rows if row["scheme"] == name]
        for name in ("scheme6", *factors)
    )
    assert first == pytest.approx(exact, abs=0.02)
    assert others == [pytest.approx(first, rel=1e-6)] * 2
    assert all(0 <= row["bitwise_rate_low"] <= row["bitwise_rate_high"] <= 4 for row in rows)


@pytest.mark.parametrize("size", [0, 1, math.inf])
def test_hard_decisions_carry_the_rate_of_a_binary_symmetric_channel(size):
    def hard(y, channels, no):
        return torch.where(y.real > 0, size, -size).double()

    scheme = {"name": "hard", "selector": "qam", "detector": hard}
    config = replace(BPSK, schemes=[scheme], baselines=[], snr_db=[0], rates=True, max_bits=1e3)
    p = math.erfc(1) / 2
    capacity = 1 + p * math.log2(p) + (1 - p) * math.log2(1 - p)
    (row,) = run_benchmark(config).rates
    assert row["bitwise_rate"] == pytest.approx(capacity * (size == 1), abs=0.01)


@pytest.mark.slow
def test_results_are_saved_to_a_path_given_as_text(tmp_path):
    run_benchmark(BenchmarkConfig(**TINY_BENCHMARK)).save(str(tmp_path / "new"))
    assert {"summary.csv", "ber.png"} < {path.name for path in (tmp_path / "new").iterdir()}
