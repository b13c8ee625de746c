"""Intervals hold their closed forms over many seeds, and crossings and lines claim no more."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import quad
from scipy.optimize import brentq

import maim_torch as mt
from maim_torch.benchmark import BenchmarkConfig, load_results, run_benchmark
from maim_torch.benchmark.statistics import ber_interval, tail_scale_db
from tests.helpers import C128

pytestmark = pytest.mark.slow

BPSK = BenchmarkConfig(
    iid_ports=1, anchors=1, order=2, schemes=[], baselines=["qam_fixed_port"], target_ber=0
)


def runs(config, count):
    return [run_benchmark(replace(config, seed=seed)) for seed in range(count)]


def share_holding(rows, stem, truth):
    return np.mean([row[f"{stem}_low"] <= truth <= row[f"{stem}_high"] for row in rows])


def rayleigh_ber(snr_db, branches=1):
    p = (1 - 1 / math.sqrt(1 + 10 ** (-snr_db / 10))) / 2
    return p**branches * sum(math.comb(branches - 1 + k, k) * (1 - p) ** k for k in range(branches))


@pytest.mark.parametrize(
    ("branches", "channels", "least_open", "most_open"),
    [(1, 4, 0.9, 1), (1, 100, 0.8, 1), (2, 100, 0, 0.7), (4, 100, 0, 0.05)],
)
def test_intervals_hold_rayleighs_closed_form(branches, channels, least_open, most_open):
    levels = [brentq(lambda x, p=p: rayleigh_ber(x, branches) - p, 0, 60) for p in (1e-3, 1e-4)]
    sizes = {"num_receivers": branches, "num_channels": channels, "max_bits": 1e5}
    found = runs(replace(BPSK, **sizes, snr_db=levels[1]), 30)
    summaries = [run.summary[0] for run in found]
    assert share_holding(summaries, "averaged", levels[0]) >= 0.9
    assert share_holding([run.points[0] for run in found], "ber", 1e-4) >= 0.9
    is_open = [row["averaged_high"] == math.inf for row in summaries]
    assert least_open <= np.mean(is_open) <= most_open
    assert ["--num-channels" in str(run) for run in found] == is_open


def test_a_link_without_fading_keeps_its_exact_averaged_snr():
    (row,) = run_benchmark(replace(BPSK, baselines=["qam"], num_channels=3, snr_db=0)).summary
    assert [row["averaged_low"], row["averaged_high"]] == pytest.approx([6.79] * 2, abs=0.01)


def test_the_tails_scale_is_that_of_the_diversity_order():
    power = np.random.default_rng(0).exponential(size=(200_000, 2))
    assert tail_scale_db(-10 * np.log10(power[:, 0])) == pytest.approx(4.34, rel=0.12)
    assert tail_scale_db(-10 * np.log10(power.sum(1))) == pytest.approx(2.17, rel=0.12)
    required = -10 * np.log10(power[:50, 0])
    repeated = np.append(required.repeat(3), np.inf), np.append(np.arange(50).repeat(3), 0)
    assert tail_scale_db(*repeated) == tail_scale_db(required)


def bpsk_rate(snr):
    nodes, weights = np.polynomial.hermite.hermgauss(60)
    losses = np.logaddexp(0, -4 * snr - 4 * math.sqrt(snr) * nodes) / math.log(2)
    return 1 - weights @ losses / math.sqrt(math.pi)


def ergodic_rate(snr_db):
    snr = 10 ** (snr_db / 10)
    return 1 - quad(lambda x: (1 - bpsk_rate(x)) * math.exp(-x / snr) / snr, 0, 60)[0]


def test_rates_and_a_codes_averaged_snr_hold_the_ergodic_rate():
    sizes = {"num_channels": 6, "max_bits": 10, "snr_db": 20}
    found = runs(replace(BPSK, **sizes, rates=True, code_rate=0.5), 20)
    assert share_holding([run.rates[0] for run in found], "bitwise_rate", ergodic_rate(20)) >= 0.9
    truth = brentq(lambda snr_db: ergodic_rate(snr_db) - 0.5, -5, 5)
    assert share_holding([run.summary[0] for run in found], "averaged", truth) >= 0.9


def piloted_ber(snr_db, pilots):
    """Proakis, Appendix B: the product of two independent complex Gaussians is negative."""
    snr = 10 ** (snr_db / 10)
    a, b = (math.sqrt(snr / 2) * abs(1 + sign * math.sqrt(pilots)) for sign in (-1, 1))
    return (stats.ncx2.sf(b**2, 2, a**2) + stats.ncx2.cdf(a**2, 2, b**2)) / 2


@pytest.mark.parametrize(("snr_db", "channels"), [(8, 1), (12, 2), (14, 8), (16.3, 8)])
def test_intervals_hold_under_weak_pilots(snr_db, channels):
    assert piloted_ber(16.3, 0.25) == pytest.approx(2.25e-6, rel=0.02)
    sizes = {"num_channels": channels, "snr_db": snr_db, "max_bits": 1e5}
    points = [
        run.points[0] for run in runs(replace(BPSK, baselines="qam", pilots=0.25, **sizes), 40)
    ]
    assert share_holding(points, "ber", piloted_ber(snr_db, 0.25)) >= 0.9


def test_frames_are_the_trials_and_many_wrong_ones_give_a_narrow_interval():
    assert ber_interval(np.zeros(2), 0, 6400, 1, frame_blocks=64) == pytest.approx(
        tuple(stats.binomtest(0, 200).proportion_ci())
    )
    sizes = {"num_channels": 8, "snr_db": 10, "min_errors": 10_000}
    (row,) = run_benchmark(replace(BPSK, baselines="qam", pilots=0.25, **sizes)).points
    assert row["ber_low"] < piloted_ber(10, 0.25) < row["ber_high"] < 1.5 * row["ber_low"]


def test_a_point_that_met_no_wrong_block_by_chance_makes_no_crossing(tmp_path):
    """Of few long blocks, a share of 2% lands on the wrong anchor at any SNR."""
    run = run_benchmark(replace(BPSK, iid_ports=2, anchors=2, dwell=512, num_channels=2, snr_db=0))
    curve = [(18, 2e-2, 2e5), (20, 1e-2, 2e5), (22, 1e-5, 1e5)]
    points = [
        run.points[0]
        | {"snr_db": x, "ber": p, "ber_low": 0.1 * p, "ber_high": 0.05}
        | {"bits": int(bits), "bound": None}
        for x, p, bits in curve
    ]
    assert "too few blocks" in (text := str(replace(run, points=points)))
    assert text.splitlines()[1].split()[1] == "-"
    points[-1]["bits"] = 10**7
    assert str(replace(run, points=points)).splitlines()[1].split()[1] == "20.667"


def test_the_simulated_snr_is_printed_where_it_parts_from_the_bound():
    """In a deep fade, the bound of 64-QAM lies far above its BER."""
    config = replace(BPSK, order=64, num_channels=300, snr_start=20, target_ber=5e-4)
    loose, tight = (
        run_benchmark(replace(config, baselines=each)) for each in ("qam_fixed_port", "qam")
    )
    (row,) = loose.summary
    assert row["averaged_snr_db"] > row["simulated_snr_db"] + 0.5
    assert f"{row['simulated_snr_db']:.3f}" in str(loose)
    assert "loose for qam_fixed_port" in str(loose)
    assert "simulated" not in str(tight).lower()


def drawn_crossing(line, ber):
    x, y = line.get_data()
    return np.interp(-math.log(ber), -np.log(y[np.isfinite(y)]), x[np.isfinite(y)])


@pytest.mark.parametrize("dwell", [1, 300])
def test_a_bound_is_drawn_to_a_fifth_of_a_db_between_distant_points(dwell, tmp_path, caplog):
    link = {"iid_ports": 2, "anchors": 2, "schemes": "scheme2", "baselines": [], "dwell": dwell}
    config = replace(BPSK, **link, num_channels=1, snr_db=[-10, -4, 50], max_bits=1000)
    run_benchmark(replace(config, save_channels=True), tmp_path)
    h, signal = (
        mt.load_channels(tmp_path / "channels.npz").h,
        mt.Signal(mt.qam(2, dtype=C128), dwell=dwell),
    )
    run = load_results(tmp_path)
    for axis, shift in ("esn0", 0), ("ebn0", 10 * math.log10(config.bits_per_use())):
        line = run.plot(axis=axis).axes[0].lines[0]
        for ber in 0.2, 3e-2, 1e-2, 1e-3, 1e-5, 1e-9:
            exact = float(mt.required_snr_db(h, signal, ber))
            assert drawn_crossing(line, ber) + shift == pytest.approx(exact, abs=0.2)
    assert "bounds.csv" not in caplog.text
    replace(run, bounds=[]).plot()
    assert "bounds.csv" in caplog.text
