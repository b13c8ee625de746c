import math
from dataclasses import replace

import numpy as np
import pytest
import torch
import yaml

import maim_torch as mt
from maim_torch.benchmark import BenchmarkConfig, load_results, run_benchmark
from maim_torch.benchmark.journal import Journal
from maim_torch.benchmark.simulate import Simulation
from maim_torch.runs.distributed import ProcessGroup
from maim_torch.runs.source import ChannelSource
from tests import reference
from tests.helpers import SMALL, kill_when, read_csv, run_process

SETTINGS = {
    "anchors": 4,
    "half_width": 0.3,
    "correlation": 0.7,
    "num_channels": 19,
    "schemes": ["scheme1", "scheme3", "scheme6+refine"],
    "snr_step": 6,
    "snr_stop": 30,
    "max_bits": 1e5,
}
CONFIG = BenchmarkConfig(**SETTINGS)


def rows_of(rows, scheme):
    return [row for row in rows if row["scheme"] == scheme]


def strongest(h):
    return h.norm(dim=-1).topk(4).indices


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("benchmark")
    return run_benchmark(CONFIG, folder), folder


@pytest.mark.slow
def test_qam_meets_its_closed_form_within_the_intervals():
    """Through the whole tool, so that the stopping rule is tested too."""
    config = replace(
        CONFIG,
        schemes=[],
        baselines=["qam"],
        num_channels=8,
        snr_start=8,
        snr_stop=16,
        snr_step=0.04,
        max_bits=1e6,
    )
    points = run_benchmark(config).points
    exact = [reference.qam16_ber(10 ** (-row["snr_db"] / 10)) for row in points]
    covered = np.mean(
        [row["ber_low"] <= p <= row["ber_high"] for row, p in zip(points, exact, strict=True)]
    )
    assert 0.93 <= covered < 1
    assert np.mean([row["ber"] for row in points] / np.array(exact)) == pytest.approx(1, abs=0.015)


@pytest.mark.slow
def test_points_stop_by_errors_or_bits_and_channels_weigh_alike(finished):
    results, _ = finished
    for row in results.points:
        counts = [
            each
            for each in rows_of(results.counts, row["scheme"])
            if each["snr_db"] == row["snr_db"]
        ]
        assert {each["bits"] for each in counts} == {row["bits"] / 19}
        assert sum(each["errors"] for each in counts) == row["errors"]
        assert row["errors"] >= 200 or 0.99e5 < row["bits"] <= 1e5
        assert row["ber_low"] <= row["ber"] < row["ber_high"]
        if row["scheme"] == "scheme1":
            assert row["bound"] is None
        else:
            assert row["ber_low"] <= row["bound"]
    *before, last = rows_of(results.points, "qam")
    assert last["snr_db"] < 30
    assert last["ber"] < CONFIG.target_ber <= min(row["ber"] for row in before)


@pytest.mark.slow
def test_the_summary_is_the_mean_over_the_same_channels(finished):
    h = ChannelSource(CONFIG, 19, 0, "benchmark").h(slice(0, 19))
    symbols, summary = CONFIG.make_symbols(), {row["scheme"]: row for row in finished[0].summary}
    own, paper = (
        mt.required_snr_db(mt.make_selector(name, SMALL, 4, symbols)(h).channels, symbols)
        for name in ("scheme3", "scheme6")
    )
    assert summary["scheme3"]["required_snr_db"] == pytest.approx(own.mean())
    assert summary["scheme3"]["gain_db"] == pytest.approx((paper - own).mean())
    qam, mean, peak = (
        summary[name]["required_snr_db"] for name in ("qam", "qam_best_mean", "qam_best_peak")
    )
    assert qam - mean == pytest.approx(20 * h.abs().amax((1, 2)).log10().mean())
    assert peak - mean == pytest.approx(10 * math.log10(1.8))
    assert summary["qam"]["min_distance"] == pytest.approx(2 / math.sqrt(10))


@pytest.mark.slow
def test_files_are_written_and_plots_redrawn_from_them(finished, maim, monkeypatch):
    results, folder = finished
    assert list(read_csv(folder / "results.csv")[0]) == [
        "scheme",
        "snr_db",
        "ber",
        "ber_low",
        "ber_high",
        "bound",
        "errors",
        "bits",
        "ebn0_db",
    ]
    assert load_results(folder).points == [pytest.approx(row) for row in results.points]
    drawn = (folder / "ber.png").read_bytes()
    for name in "ber.png", "ber.pdf":
        (folder / name).unlink()
    monkeypatch.delattr(Simulation, "point")
    assert maim("plot", folder)[0] == 0
    assert (folder / "ber.png").read_bytes() == drawn
    assert (folder / "ber.pdf").read_bytes().startswith(b"%PDF")
    assert all(np.nanmin(line.get_ydata(), initial=1) > 0 for line in results.plot().axes[0].lines)


@pytest.mark.slow
def test_another_scheme_changes_no_result(finished):
    other = run_benchmark(
        replace(CONFIG, schemes=["scheme2", "scheme3"]), selectors={"mine": strongest}
    )
    assert rows_of(other.counts, "scheme3") == rows_of(finished[0].counts, "scheme3")
    assert rows_of(other.summary, "mine")[0]["gain_db"] < 0


@pytest.mark.slow
def test_a_killed_run_resumes_on_two_processes_with_the_same_counts(finished, tmp_path):
    (tmp_path / "b.yaml").write_text(yaml.safe_dump(SETTINGS))
    command, journal = (
        ("benchmark", tmp_path / "b.yaml", "--out", tmp_path / "b"),
        tmp_path / "b/progress.jsonl",
    )
    kill_when(lambda: journal.exists() and b"count" in journal.read_bytes(), *command)
    kept = journal.read_bytes().rpartition(b"\n")[0]
    journal.write_bytes(kept + b'\n{"cut short": [1, ')
    assert run_process(*command, "--devices", 2).count("Plot:") == 1
    assert journal.read_bytes().startswith(kept)
    for name in "results.csv", "counts.csv", "channels.csv":
        assert (tmp_path / "b" / name).read_text() == (finished[1] / name).read_text()


@pytest.mark.slow
def test_finished_work_is_not_repeated_and_other_runs_are_refused(finished, monkeypatch):
    results, folder = finished
    monkeypatch.setattr(Simulation, "_count_round", lambda *_: pytest.fail("simulated again"))
    assert run_benchmark(CONFIG, folder) == results
    with pytest.raises(ValueError, match="different run: its num_channels is 19"):
        run_benchmark(replace(CONFIG, num_channels=18), folder)


@pytest.mark.slow
def test_own_selectors_by_import_path_and_a_changed_one_is_another_run(tmp_path):
    config = replace(
        CONFIG,
        schemes=[{"name": "=$x^$", "selector": f"{__name__}:first", "options": {"start": 2}}],
        baselines=[],
        snr_db=[5],
    )
    assert run_benchmark(config, tmp_path / "a").channels[0]["ports"] == "2 3 4 5"
    assert read_csv(tmp_path / "a/results.csv")[0]["scheme"] == "'=$x^$"
    assert load_results(tmp_path / "a").points[0]["scheme"] == "=$x^$"
    run_benchmark(config, tmp_path / "b", {"mine": strongest})
    with pytest.raises(ValueError, match="different run"):
        run_benchmark(config, tmp_path / "b", {"mine": lambda h: strongest(h).flip(-1)})
    with pytest.raises(ValueError, match="mine must give distinct ports"):
        run_benchmark(config, selectors={"mine": lambda h: strongest(h) * 0})


def first(region, num_anchors, symbols, start):
    return lambda h: h.new_ones(len(h), num_anchors).real.long().cumsum(-1) + start - 1


def test_position_error_matches_the_closed_form_on_a_single_path(tmp_path):
    """One wave turns a landing error into a Gaussian phase error, and BPSK fails beyond 90°."""
    (tmp_path / "p.csv").write_text("h,theta_deg,phi_deg\n1e-5i,90,0\n")
    config = BenchmarkConfig(
        channels=str(tmp_path / "p.csv"),
        anchors=1,
        order=2,
        schemes=["scheme6"],
        baselines=[],
        snr_db=60,
        position_error=0.3 / 8,
        min_errors=4000,
    )
    (point,) = run_benchmark(config).points
    assert point["ber"] == pytest.approx(2 * reference.q_function(2), rel=0.05)
    assert point["bound"] is None


def test_noisy_estimates_match_differential_bpsk():
    """With one pilot, BPSK is detected against a reference as noisy as the signal."""
    config = replace(
        CONFIG,
        anchors=1,
        order=2,
        schemes=[],
        baselines=["qam"],
        snr_db=[3],
        pilots=1,
        min_errors=60_000,
        max_bits=1e7,
    )
    assert run_benchmark(config).points[0]["ber"] == pytest.approx(
        math.exp(-(10**0.3)) / 2, rel=0.05
    )


def test_more_pilots_average_their_noise():
    """BPSK against a reference whose phase is off by θ has the BER Q(√(2/no) cos θ)."""
    link = {"anchors": 1, "order": 2, "snr_db": [0], "pilots": 4}
    config = replace(CONFIG, **link, schemes=[], baselines=["qam"], min_errors=30_000, max_bits=1e7)
    noise = np.random.default_rng(0).normal(scale=0.5**0.5, size=(50_000, 4, 2)) @ [1, 1j]
    phases = torch.from_numpy(np.angle((1 + noise).mean(1)))
    expected = float(phases.cos().erfc().mean() / 2)
    assert run_benchmark(config).points[0]["ber"] == pytest.approx(expected, rel=0.05)


def test_a_journal_line_that_a_kill_cut_short_is_dropped(tmp_path):
    path, batches = tmp_path / "progress.jsonl", [slice(0, 8)]
    journal = Journal(ProcessGroup(), path)
    for key in "whole", "cut":
        journal.map(key, lambda _: "first", batches)
    path.write_bytes(path.read_bytes()[:-4])
    for result in "second", "third":
        journal = Journal(ProcessGroup(), path)
        found = [journal.map(key, lambda _, r=result: r, batches) for key in ("whole", "cut")]
        assert found == [["first"], ["second"]]


@pytest.mark.slow
@pytest.mark.parametrize("measured", [False, True])
def test_robust_anchors_withstand_position_error(tmp_path, measured):
    config = BenchmarkConfig(
        schemes=["scheme6+refine", "scheme6+refine/robust"],
        baselines=[],
        num_channels=4,
        snr_db=22,
        design_snr_db=22,
        position_error=[0, 0.006],
        max_bits=4e5,
    )
    if measured:
        source = ChannelSource(config, 4, 0, "benchmark")
        np.savez(tmp_path / "h.npz", h=source.h(slice(0, 4)), positions=source.region.positions)
        config = replace(config, channels=str(tmp_path / "h.npz"))
    _, plain, _, robust = run_benchmark(config, tmp_path / "out").points
    assert robust["ber"] < plain["ber"] / 4
