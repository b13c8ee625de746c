"""A pilot budget, correlated receive antennas, the reference of the gains, and the required BER."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats

import maim_torch as mt
from maim_torch.benchmark import BenchmarkConfig, load_results, plot_runs, run_benchmark
from maim_torch.runs.source import ChannelSource
from tests.benchmark.test_antennas import column, ports_in
from tests.helpers import C128, flags, read_csv

pytestmark = pytest.mark.usefixtures("blank_figures")

LINK = {"half_width": 0.3, "correlation": 0.7, "anchors": 4, "num_channels": 4, "snr_db": [8]}
LINK |= {"schemes": ["scheme6"], "baselines": ["qam_best_mean"], "max_bits": 2e4}
CONFIG = BenchmarkConfig(**LINK)
BPSK = BenchmarkConfig(iid_ports=1, anchors=1, order=2, schemes=[], baselines=["qam"])


@pytest.mark.parametrize(
    ("name", "setting", "num_places"),
    [
        ("scheme6", {}, 4),
        ("scheme6/err_var", {"order": 16}, 4),
        ({"selector": "scheme6", "detector": mt.MLDetector}, {"position_error": 0.01}, 4),
        ("scheme1", {}, 144),
        ("qam_best_mean", {}, 1),
        ("qam_best_mean/err_var", {"dwell": 3}, 1),
        ("scheme6", {"num_transmitters": 2}, 8),
        ("qam_standing", {"num_transmitters": 2}, 2),
        ("qam_best_mean", {"num_transmitters": 2}, 1),
    ],
    ids=str,
)
def test_a_budget_is_shared_among_the_places_of_each_link(name, setting, num_places, caplog):
    config = replace(
        CONFIG, schemes=[name], baselines=[], rates=not setting and name != "scheme1", **setting
    )
    shared = run_benchmark(replace(config, pilot_budget=8))
    assert ("at least one pilot" in caplog.text) == (num_places > 8)
    each = run_benchmark(replace(config, pilots=8 / num_places))
    assert (shared.points, shared.rates) == (each.points, each.rates)
    assert shared.points != run_benchmark(replace(config, pilot_budget=32)).points
    assert "noisy channel estimates" in str(shared)
    assert "8 pilots in all" in shared.plot().axes[0].get_title()


def test_correlated_antennas_give_the_closed_form_of_maximum_ratio_combining():
    config = replace(BPSK, baselines=["qam_fixed_port"], num_receivers=2, receive_correlation=0.8)
    results = run_benchmark(replace(config, num_channels=3000, snr_db=[0], max_bits=2e5))
    # Two Rayleigh branches with the eigenvalues 1 ± r (Proakis and Salehi, Section 13.5).
    a, b = 1.8, 0.2
    wanted = sum(x / (x - y) * (1 - math.sqrt(x / (1 + x))) / 2 for x, y in [(a, b), (b, a)])
    (point,) = results.points
    assert point["ber_low"] < wanted < point["ber_high"] < 1.1 * wanted


def test_fully_correlated_antennas_gain_their_power_alone_also_on_an_old_channel():
    config = replace(CONFIG, csi_correlation=0.8, num_receivers=2, receive_correlation=1)
    both = run_benchmark(config)
    h = ChannelSource(config, 4, 0, "benchmark").h(slice(0, 4))
    assert h[..., 0].equal(h[..., 1])
    for own, row in zip(h, both.channels, strict=False):
        single = mt.required_snr_db(own[ports_in(row["ports"])[0], :1], mt.qam(4, dtype=C128))
        assert row["required_snr_db"] == pytest.approx(float(single) - 10 * math.log10(2))
    assert "receive correlation 1" in both.plot().axes[0].get_title()


@pytest.mark.parametrize("setting", [{}, {"probes": [6, 12], "probing": "adaptive"}], ids=str)
@pytest.mark.parametrize("name", ["qam_best_mean", "qam", "scheme6", "=mine"])
def test_gains_are_paired_differences_to_the_reference_with_the_same_probes(
    name, setting, tmp_path
):
    own = {"=mine": lambda h: torch.arange(4).expand(len(h), -1)}
    baselines = ["qam_best_mean", *["qam"] * (name == "qam")]
    run_benchmark(replace(CONFIG, baselines=baselines, reference=name, **setting), tmp_path, own)
    results = load_results(tmp_path)

    def required(scheme, probes):
        rows = [row for row in results.channels if row.get("probes") in (probes, None)]
        return np.array(column(rows, "required_snr_db", scheme))

    for row in results.summary:
        gains = required(name, row.get("probes")) - required(row["scheme"], row.get("probes"))
        half = stats.t.ppf(0.975, 3) * stats.sem(gains)
        found = [row[key] for key in ("gain_low", "gain_db", "gain_high")]
        assert found == pytest.approx(gains.mean() + half * np.array([-1, 0, 1]), abs=1e-6)
        assert row["reference"] == name
    assert f"gain over {name} (dB)" in str(results)


@pytest.mark.slow
def test_the_gains_interval_holds_the_closed_form_over_many_seeds():
    config = replace(BPSK, baselines=["qam", "qam_best_mean"], iid_ports=2, reference="qam")
    config = replace(config, num_channels=24, snr_db=[0], max_bits=24)
    rows = [run_benchmark(replace(config, seed=seed)).summary[1] for seed in range(100)]
    # The mean log of the larger of two unit exponentials is ln 2 less Euler's constant.
    truth = 10 / math.log(10) * (math.log(2) - np.euler_gamma)
    assert 0.88 <= np.mean([row["gain_low"] < truth < row["gain_high"] for row in rows]) < 1


@pytest.mark.parametrize(("ber", "estimator"), [(2e-2, "count"), (1e-7, "importance")])
def test_every_snr_is_taken_at_the_required_ber(ber, estimator):
    config = BenchmarkConfig(
        **{key: getattr(BPSK, key) for key in ("iid_ports", "anchors", "order", "baselines")},
        **{"schemes": [], "num_channels": 2, "snr_step": 1, "min_errors": 5000},
        required_ber=ber,
        estimator=estimator,
    )
    (row,) = run_benchmark(config).summary
    wanted = 10 * math.log10(stats.norm.isf(ber) ** 2 / 2)
    assert [row["required_snr_db"], row["averaged_snr_db"]] == pytest.approx([wanted] * 2, abs=0.01)
    assert row["simulated_snr_db"] == pytest.approx(wanted, abs=0.08)
    assert row["required_ber"] == ber


def start(region, num_anchors, symbols, required_ber=1e-3):
    start.asked = required_ber
    return mt.make_selector("scheme6", region, num_anchors, symbols)


@pytest.mark.parametrize(
    ("name", "setting"),
    [
        ("scheme6+refine", {}),
        ("learned", {}),
        ("gumbel", {}),
        ("scheme6+continuous", {}),
        (f"{__name__}:start+refine", {}),
        ("scheme6+refine", {"max_travel": 0.3}),
        ("scheme6+refine", {"dwell": 2}),
        ("scheme6+refine", {"num_transmitters": 2, "anchors": 2}),
    ],
    ids=str,
)
def test_designs_for_a_ber_beat_those_for_another_there(name, setting):
    config = replace(CONFIG, schemes=[name], baselines=[], num_channels=8, estimator="count")
    config = replace(config, **{"anchors": 8, "max_bits": 1000} | setting)
    low, high = (replace(config, required_ber=ber) for ber in (1e-9, 0.1))
    # At these Es/N0, the bounds show how each design does at the other's BER too.
    snrs = [run_benchmark(each).summary[0]["required_snr_db"] for each in (high, low)]
    for_low, for_high = (
        np.log(
            column(run_benchmark(replace(each, snr_db=snrs, target_ber=0)).counts, "bound", name)
        )
        .reshape(2, -1)
        .mean(1)
        for each in (low, high)
    )
    assert for_high[0] < for_low[0] - 0.01
    assert for_low[1] < for_high[1] - 0.5
    assert ":" not in name or start.asked == 0.1


def test_python_designs_for_a_required_ber_as_the_benchmark_does(caplog):
    names = ["scheme6+refine", "scheme6+refine+precode", "scheme6+refine+continuous"]
    config = replace(CONFIG, schemes=names, baselines=[], anchors=8, required_ber=1e-9)
    source, symbols = (
        ChannelSource(config, config.num_channels, 0, "benchmark"),
        config.make_signal(),
    )
    region, batch = source.region, slice(0, config.num_channels)
    told = mt.make_selector(names[0], region, 8, symbols, required_ber=1e-9)
    own = {"told": told, "usual": mt.make_selector(names[0], region, 8, symbols)}
    rows = run_benchmark(config, selectors=own).channels
    assert column(rows, "ports", "told") == column(rows, "ports", names[0])
    assert column(rows, "ports", "usual") != column(rows, "ports", names[0])
    assert caplog.text.count("designs for a BER of 0.001, and is rated at 1e-09") == 1

    near = {"near": mt.make_selector("gumbel", region, 8, symbols, max_travel=0.4, steps=2)}
    for design_snr_db in 12, None:
        run_benchmark(replace(config, schemes=[], design_snr_db=design_snr_db), selectors=near)
        assert ("near designs for a BER" in caplog.text) == (design_snr_db is None)

    costs = mt.LearnedCostSelector(8, symbols, config.num_receivers, 0.1)
    run_benchmark(replace(config, schemes=[]), selectors={"costs": costs})
    assert "costs designs for a BER" not in caplog.text  # they take no required_ber

    paths, (ports, channels) = source.paths(batch), told(source.h(batch))
    weights = mt.optimize_weights(channels, symbols, required_ber=1e-9)
    moved = mt.optimize_positions(
        paths, region, region.positions[ports], symbols, required_ber=1e-9
    )
    with pytest.raises(ValueError, match="give one of them"):
        mt.optimize_weights(channels, symbols, 0.1, required_ber=1e-9)
    designs = channels * weights[..., None], mt.MAChannel(region).at(paths, moved)
    for name, design in zip(names[1:], designs, strict=True):
        found = mt.required_snr_db(design, symbols, 1e-9).tolist()
        assert found == pytest.approx(column(rows, "required_snr_db", name), abs=1e-3)


@pytest.mark.parametrize(
    ("name", "goal", "cause"),
    [
        ("scheme6", {"required_ber": 1e-5}, "takes no required_ber"),
        ("gumbel", {"required_ber": 0.5}, "required_ber must be in"),
        ("gumbel", {"required_ber": 1e-5, "code_rate": 0.5}, "takes no code_rate"),
    ],
)
def test_a_selector_refuses_a_required_ber_that_it_cannot_aim_at(name, goal, cause):
    with pytest.raises(ValueError, match=cause):
        mt.make_selector(name, None, 4, mt.qam(4), **goal)


@pytest.mark.parametrize("ber", [1e-8, 0.05])
def test_the_best_port_of_a_band_is_the_best_for_the_required_ber(ber):
    band = {"num_subcarriers": 4, "bandwidth": 4e6, "delay_spread": 1e-6}
    config = replace(CONFIG, schemes=[], anchors=1, required_ber=ber, num_channels=8, **band)
    h = ChannelSource(config, 8, 0, "benchmark").h(slice(0, 8))
    best = mt.required_snr_db(h.unsqueeze(2), config.make_signal(), ber).amin(1)
    found = [row["required_snr_db"] for row in run_benchmark(config).channels]
    assert found == pytest.approx(best.tolist(), abs=1e-4)


def test_the_command_its_tables_and_a_sweep_name_the_reference_and_the_ber(maim, tmp_path):
    settings = LINK | {"reference": "qam_best_mean", "required_ber": 2.5e-4}
    folders = [tmp_path / name for name in "abc"]
    for folder, dwell in zip(folders, (1, 2), strict=False):
        status, output, _ = maim("benchmark", *flags(settings), "--dwell", dwell, "--out", folder)
        assert status == 0
        assert "the union bound is 2.5e-4, and gain is over qam_best_mean;" in output
        assert "1e-3" not in output
    figure = plot_runs(folders[:2], against="dwell", out=tmp_path / "sweep.png")
    assert figure.axes[0].get_ylabel() == "Gain over Best-port QAM (dB)"
    assert r"2.5 \cdot 10^{-4}" in figure.legends[0].get_title().get_text()
    for table in tmp_path / "sweep.csv", folders[0] / "summary.csv", folders[0] / "channels.csv":
        goals = {(row["reference"], row["required_ber"]) for row in read_csv(table)}
        assert goals == {("qam_best_mean", "0.00025")}
    maim("benchmark", *flags(LINK), "--dwell", 4, "--out", folders[2])
    with pytest.raises(ValueError, match="but also in reference, required_ber"):
        plot_runs(folders, against="dwell")
    status, _, remarks = maim("benchmark", *flags(LINK), "--out", folders[0])
    assert (status, "its reference is qam_best_mean" in remarks) == (2, True)


@pytest.mark.parametrize(
    ("setting", "cause"),
    [
        ({"receive_correlation": 1.2}, r"receive_correlation must be in \[0, 1\]"),
        ({"receive_correlation": 0.5, "channels": "h.csv"}, "not those of a file"),
        ({"pilot_budget": 0}, "pilot_budget must be positive"),
        ({"pilot_budget": 16, "pilots": 1}, "not both"),
        *(
            ({"required_ber": ber}, "required_ber must be")
            for ber in (0, 0.5, 1e-20, math.nan, "x")
        ),
        ({"required_ber": 1e-5, "code_rate": 0.5}, "takes no code_rate"),
        ({"reference": "qam"}, "one of the run's scheme6, qam_best_mean; got 'qam'"),
        ({"reference": 6}, "must be a scheme's name"),
        ({"reference": "scheme1", "schemes": ["scheme1"]}, "no required Es/N0"),
        ({"reference": "scheme6", "probes": [4, 8], "baselines": ["qam"]}, "qam has only one"),
    ],
    ids=str,
)
def test_a_mistake_is_named_before_a_folder_is_made(setting, cause, tmp_path):
    with pytest.raises(ValueError, match=cause):
        run_benchmark(BenchmarkConfig(**LINK | setting), tmp_path / "run")
    assert not (tmp_path / "run").exists()
