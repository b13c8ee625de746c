"""What a file of channels means for a run: its scale, its sweeps and the settings it overrides."""

import math
from dataclasses import asdict, replace

import numpy as np
import pytest
import torch
import yaml
from scipy import stats

import maim_torch as mt
from maim_torch.benchmark import BenchmarkConfig, run_benchmark
from maim_torch.benchmark.statistics import mean_curve_with_limits, neighbors_look_alike
from tests.helpers import C128, SMALL, TINY_BENCHMARK, TINY_TRAINING, draw, flags, read_csv

ON_FILE = {"anchors": 4, "schemes": ["scheme6"], "baselines": [], "snr_db": [5], "max_bits": 1e4}


def rayleigh(*shape):
    return torch.randn(shape, dtype=C128).numpy()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("normalize", "gain_db", "is_kept"), [("all", -60, True), ("none", 20, True), (None, 0, False)]
)
def test_ssk_on_two_rayleigh_ports_keeps_its_fading(tmp_path, caplog, normalize, gain_db, is_kept):
    np.save(tmp_path / "h.npy", rayleigh(3000, 2, 1) * 10 ** (gain_db / 20))
    config = BenchmarkConfig(
        **ON_FILE | {"anchors": 2, "snr_db": 10 - gain_db * (normalize == "none"), "max_bits": 1e6},
        order=1,
        channels=tmp_path / "h.npy",
        normalize=normalize,
    )
    (point,), exact = run_benchmark(config).points, (1 - math.sqrt(5 / 6)) / 2
    assert (point["ber"] == pytest.approx(exact, rel=0.08)) == is_kept
    assert ("--normalize all keeps it" in caplog.text) != is_kept


def test_the_files_own_scale_shifts_every_snr_also_of_probes_and_paths(tmp_path, caplog):
    paths = mt.sample_paths(num_paths=3, dtype=C128)
    rows = zip(1e-4 * paths.gains[:, 0].numpy(), [40, 80, 130], [20, 150, 90], strict=True)
    lines = [f"{gain.real},{gain.imag},{theta},{phi}\n" for gain, theta, phi in rows]
    (tmp_path / "p.csv").write_text("re,im,theta_deg,phi_deg\n" + "".join(lines))
    config = BenchmarkConfig(
        **ON_FILE | {"schemes": ["scheme6+continuous"]},
        channels=tmp_path / "p.csv",
        half_width=0.3,
        probes=40,
    )
    h = mt.load_channels(tmp_path / "p.csv", half_width=0.3).h
    unit, own = (run_benchmark(replace(config, normalize=n)).summary[0] for n in ("each", "none"))
    shift = -10 * math.log10(h.abs().square().mean())
    assert own["required_snr_db"] - unit["required_snr_db"] == pytest.approx(shift, abs=1e-3)
    assert "Warning" not in caplog.text


@pytest.mark.slow
def test_the_default_scaling_is_each_and_another_is_another_run(maim, tmp_path):
    np.save(tmp_path / "h.npy", draw(12))
    run = "benchmark", *flags(ON_FILE), "--channels", tmp_path / "h.npy", "--out", tmp_path / "run"
    assert "Warning" not in maim(*run)[2]
    assert maim(*run, "--normalize", "each")[0] == 0
    assert "its normalize is each" in maim(*run, "--normalize", "all")[2]


@pytest.mark.slow
def test_training_does_not_depend_on_the_files_own_scale(maim, tmp_path):
    np.save(tmp_path / "h.npy", 1e-7 * rayleigh(40, 8, 2))
    for scaling in "all", "none":
        settings = {"channels": tmp_path / "h.npy", "normalize": scaling, "out": tmp_path / scaling}
        maim("train", "--selector", "fixed", "--anchors", 2, "--steps", 5, *flags(settings))
    assert read_csv(tmp_path / "all/metrics.csv") == read_csv(tmp_path / "none/metrics.csv")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "given"),
    [
        ("benchmark", {"num_receivers": 1}),
        ("benchmark", {"num_receivers": 4}),
        ("benchmark", {"num_paths": 12}),
        ("benchmark", {"num_channels": 5}),
        ("benchmark", {"half_width": 2, "correlation": 0.5}),
        ("design", {"num_paths": 3}),
        ("design", {"num_channels": 5}),
        ("train", {"num_receivers": 4}),
        ("train", {"validation_channels": 7}),
    ],
)
def test_each_setting_that_a_file_overrides_is_named(maim, tmp_path, command, given):
    np.save(tmp_path / "h.npy", draw(3, receivers=2))
    own = {"benchmark": ON_FILE, "design": {"bits": 2}, "train": {"anchors": 4, "steps": 0}}
    run = command, *flags(own[command]), "--channels", tmp_path / "h.npy", "--out"
    status, _, remarks = maim(*run, tmp_path / "a", *flags(given))
    assert status == 0
    assert ", ".join(flags(given)[::2]) + " ha" in remarks
    assert "no effect" not in maim(*run, tmp_path / "b")[2]
    recorded = yaml.safe_load((tmp_path / "b/config.yaml").read_text())
    assert not recorded.keys() & {"num_paths", "num_receivers"}


@pytest.mark.slow
@pytest.mark.parametrize("given", [{"axes": "kq"}, {"normalize": "each"}])
@pytest.mark.parametrize("command", ["benchmark", "train"])
def test_options_of_a_file_are_named_without_one(maim, tmp_path, command, given):
    settings = TINY_BENCHMARK if command == "benchmark" else TINY_TRAINING | {"steps": 0}
    remarks = maim(command, *flags(settings | given), "--out", tmp_path)[2]
    assert f"{flags(given)[0]} has no effect" in remarks


def test_a_configuration_holds_plain_values_and_remembers_its_defaults():
    config = BenchmarkConfig(**yaml.safe_load(yaml.safe_dump(asdict(BenchmarkConfig()))))
    assert (config.wavelength, config.num_paths, config.num_receivers) == (0.3, 12, 1)
    assert replace(config, num_paths=3).given("wavelength", "num_paths") == ["num_paths"]


def sweeps(rooms, count=8):
    """``[rooms, count, Q]``, where the paths turn a little from one frequency to the next."""
    paths, turns = mt.sample_paths((rooms, 1), dtype=C128), torch.rand(rooms, 1, 12, 1) / 4
    gains = paths.gains * (1j * turns * torch.arange(count)[:, None, None]).exp()
    return mt.MAChannel(SMALL)(mt.Paths(gains, paths.directions))[..., 0].numpy()


@pytest.mark.parametrize("as_table", [False, True])
def test_whole_sweeps_are_the_sample_of_an_interval(tmp_path, as_table):
    h, frequencies = sweeps(4), 1e9 + 1e5 * np.arange(8)
    np.savez(tmp_path / "h.npz", h=h, freq=frequencies)
    np.save(tmp_path / "flat.npy", h.reshape(32, -1, 1))
    rows = [f"room {k},{frequencies[f]},{q},{value}\n" for (k, f, q), value in np.ndenumerate(h)]
    (tmp_path / "h.csv").write_text("channel,freq,port,h\n" + "".join(rows))
    settings = ON_FILE | {"schemes": ["scheme5"], "snr_db": [15], "max_bits": 1e6, "rates": True}
    file = {"channels": tmp_path / "h.csv"} if as_table else {"channels": tmp_path / "h.npz"}
    swept = run_benchmark(BenchmarkConfig(**settings, **file, axes=None if as_table else "kfq"))
    flat = run_benchmark(BenchmarkConfig(**settings, channels=tmp_path / "flat.npy"))
    gains = np.reshape([row["gain_db"] for row in swept.channels], (4, 8)).mean(1)
    interval = stats.t.interval(0.95, 3, gains.mean(), stats.sem(gains))
    assert (swept.summary[0]["gain_low"], swept.summary[0]["gain_high"]) == pytest.approx(interval)
    assert swept.summary[0]["averaged_low"] < flat.summary[0]["averaged_low"]
    for table, name in ("points", "ber"), ("rates", "rate"):
        wide, narrow = (getattr(each, table)[0] for each in (swept, flat))
        widths = [row[f"{name}_high"] - row[f"{name}_low"] for row in (wide, narrow)]
        assert widths[0] > 1.2 * widths[1]


def test_repeating_a_channel_within_its_sweep_narrows_no_averaged_interval():
    snr_db = np.arange(0, 20.0)
    curves = np.exp(-np.outer(10 ** (snr_db / 10), np.linspace(0.3, 1, 12)))
    repeated = mean_curve_with_limits(snr_db, curves.repeat(3, 1), 0, 1, np.repeat(range(12), 3))
    assert repeated == pytest.approx(mean_curve_with_limits(snr_db, curves, 0, 1, None))


def test_one_sweep_gives_no_interval_over_rooms_and_says_so(tmp_path, caplog):
    np.savez(tmp_path / "h.npz", h=sweeps(1)[0], freq=1e9 + 1e5 * np.arange(8))
    (row,) = run_benchmark(BenchmarkConfig(**ON_FILE, channels=tmp_path / "h.npz")).summary
    assert (row["gain_low"], row["averaged_low"]) == (None, None)
    assert "frequencies of one sweep, and are not independent" in caplog.text


def test_a_sweep_without_its_frequencies_is_noticed(tmp_path, caplog):
    np.save(tmp_path / "h.npy", sweeps(3).reshape(24, -1, 1))
    run_benchmark(BenchmarkConfig(**ON_FILE, channels=tmp_path / "h.npy"))
    assert "look alike" in caplog.text
    independent = [rayleigh(count, ports, 1) for count in (8, 30, 200) for ports in (1, 2, 16)]
    independent += [draw(20).numpy(), draw(50, mt.Region.line(0.005, 4)).numpy()]
    assert not any(map(neighbors_look_alike, independent))
    assert neighbors_look_alike(sweeps(1).reshape(8, -1, 1))
