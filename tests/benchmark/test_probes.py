"""Transmitters that only probe the channel, and anchors off the grid, in the benchmark."""

import re
from dataclasses import replace

import numpy as np
import pytest
import torch

from maim_torch._utils.geometry import first_max
from maim_torch.benchmark import BenchmarkConfig, load_results, run_benchmark
from maim_torch.runs.source import ChannelSource
from tests import reference
from tests.helpers import SMALL, draw, flags

SETTINGS = {"anchors": 4, "half_width": 0.3, "correlation": 0.7, "num_paths": 3, "num_channels": 3}
SETTINGS |= {"snr_db": [15], "max_bits": 2e4}
CONFIG = BenchmarkConfig(**SETTINGS)
SOURCE = ChannelSource(CONFIG, 3, 0, "benchmark")


def column(rows, key, scheme):
    return [row[key] for row in rows if row["scheme"] == scheme]


def positions_in(text):
    return np.array(re.findall(r"\((\S+), (\S+)\)", text), float)


def bounds_at_positions(results, scheme):
    """Each channel's bound at 15 dB, from the true paths and the positions in the table."""
    paths, bounds = SOURCE.paths(slice(0, 3)), []
    for k, text in enumerate(column(results.channels, "positions", scheme)):
        phases = 2 * np.pi / 0.3 * positions_in(text) @ paths.directions[k].numpy().T
        h = np.exp(1j * phases) @ paths.gains[k].numpy()
        bounds.append(reference.union_bound(h, CONFIG.make_symbols(), 10**-1.5))
    return bounds


@pytest.mark.slow
def test_clean_probes_are_as_good_as_perfect_knowledge():
    config = replace(CONFIG, schemes=["scheme6"])
    perfect, probed = (
        run_benchmark(config),
        run_benchmark(replace(config, probes=40, probe_snr_db=120)),
    )
    assert [row["errors"] for row in probed.counts] == [row["errors"] for row in perfect.counts]
    assert "probes" not in perfect.summary[0]


def test_schemes_see_one_fit_and_are_judged_on_the_true_channel():
    seen = {}

    def spy(name):
        return lambda h: seen.__setitem__(name, h) or h.norm(dim=-1).topk(4).indices

    config = replace(CONFIG, schemes=["scheme2", "scheme6"], probes=12, probe_snr_db=0)
    results = run_benchmark(config, selectors={"a": spy("a"), "b": spy("b")})
    h, symbols = SOURCE.h(slice(0, 3)), CONFIG.make_symbols()
    assert torch.equal(seen["a"], seen["b"])
    assert (seen["a"] - h).abs().mean() > 0.1
    probes = {row["scheme"]: row["probes"] for row in results.summary}
    assert [name for name, count in probes.items() if count is None] == ["scheme2", "qam"]
    for k, ports in enumerate(column(results.channels, "ports", "a")):
        bound = reference.union_bound(h[k, [*map(int, ports.split())]], symbols, 10**-1.5)
        assert column(results.counts, "bound", "a")[k] == pytest.approx(bound)
    believed_best = h[range(3), first_max(seen["a"].norm(dim=-1)), 0].abs()
    distances = column(results.channels, "min_distance", "qam_best_mean")
    assert distances == pytest.approx((believed_best * 2 / 10**0.5).tolist())
    assert column(results.summary, "gain_db", "scheme6")[0] < -1  # against perfect knowledge


def test_probes_are_as_noisy_as_their_snr_says(monkeypatch):
    errors = []

    def fit(positions, samples, *_):
        errors.append(samples - SOURCE.at(slice(0, 3), positions))
        return SOURCE.paths(slice(0, 3))

    monkeypatch.setattr("maim_torch.benchmark.csi.fit_sweep", fit)
    run_benchmark(replace(CONFIG, schemes=["scheme6"], baselines=[], probes=144, probe_snr_db=10))
    assert float(errors[0].abs().square().mean()) == pytest.approx(0.1, rel=0.15)


def test_anchors_off_a_fitted_grid_are_judged_on_the_true_paths():
    settings = {"schemes": ["scheme6+continuous"], "baselines": [], "probes": 12, "probe_snr_db": 0}
    results = run_benchmark(replace(CONFIG, **settings))
    expected = bounds_at_positions(results, "scheme6+continuous")
    assert [row["bound"] for row in results.counts] == pytest.approx(expected, rel=1e-5)


@pytest.mark.slow
def test_several_counts_give_a_plot_of_the_gain(maim, tmp_path):
    settings = SETTINGS | {"schemes": ["scheme1", "scheme6"], "probes": [8, 48]}
    status, output, _ = maim("benchmark", *flags(settings), "--out", tmp_path)
    assert status == 0
    assert "Scheme 6 with perfect knowledge" in output
    assert (tmp_path / "gain.png").exists()
    few, many = column(load_results(tmp_path).summary, "gain_db", "scheme6")
    assert few < many - 1
    alone = run_benchmark(replace(CONFIG, schemes=["scheme6"], probes=48))
    assert alone.summary[0]["gain_db"] == pytest.approx(many)


@pytest.mark.slow
def test_anchors_off_the_grid_are_scored_where_they_stand(tmp_path):
    schemes = ["scheme6", "scheme6+continuous", "scheme6+continuous/robust"]
    config = replace(CONFIG, schemes=schemes, baselines=[], position_error=[0, 1e-7, 0.02])
    run_benchmark(replace(config, design_snr_db=15), tmp_path)
    results = load_results(tmp_path)
    assert column(results.channels, "ports", schemes[1]) == [None] * 3
    for k, bound in enumerate(bounds_at_positions(results, schemes[1])):
        assert column(results.counts, "bound", schemes[1])[k] == pytest.approx(bound, rel=1e-5)
        assert bound < column(results.counts, "bound", "scheme6")[k]
    (exact, near, far), robust = (column(results.points, "ber", name) for name in schemes[1:])
    assert near == pytest.approx(exact, abs=3e-3)
    assert robust[2] < far > 3 * exact


@pytest.mark.parametrize("scheme", ["scheme6+continuous", "scheme6+refine+continuous"])
def test_select_and_the_benchmark_move_anchors_alike(maim, tmp_path, scheme):
    rows = ["re,im,theta_deg,phi_deg", "1,0,60,30", "0,0.8,100,120", "-0.5,0.2,140,70"]
    (file := tmp_path / "paths.csv").write_text("\n".join(rows))
    link = {"anchors": 4, "half_width": 0.3, "correlation": 0.7, "design_snr_db": 15}
    found = []
    for error in 0.0, 0.02:
        output = maim("select", file, *flags(link | {"scheme": scheme, "position_error": error}))[1]
        found.append(np.array([line.split(",")[3:] for line in output.splitlines()[1:]], float))
        entry = {"selector": scheme, "options": {"position_error": error}}
        config = BenchmarkConfig(**link, channels=file, schemes=[entry], baselines=[], snr_db=0)
        text = run_benchmark(config).channels[0]["positions"]
        np.testing.assert_allclose(positions_in(text), found[-1], atol=1e-6)
    assert abs(found[0] - found[1]).max() > 1e-3


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"schemes": ["scheme6+continuous"], "channels": "placed.npz"}, "--fit"),
        ({"schemes": ["qam+continuous"]}, "no anchors"),
        ({"schemes": ["scheme6+continuous+refine"]}, "must read SELECTOR"),
        ({"probes": 20, "channels": "bare.npy"}, "needs the ports' positions"),
        ({"probes": 145}, "at most the 144 ports"),
        ({"probes": 2}, "probes|positions"),
        ({"probe_snr_db": 10}, "no effect without probes"),
    ],
)
def test_what_cannot_work_is_refused_at_once(tmp_path, monkeypatch, settings, message):
    monkeypatch.chdir(tmp_path)
    np.save("bare.npy", draw(2).numpy())
    np.savez("placed.npz", h=draw(2).numpy(), positions=SMALL.positions.numpy())
    with pytest.raises(ValueError, match=message):
        run_benchmark(replace(CONFIG, **{"schemes": ["scheme6"]} | settings), "out")
    assert not (tmp_path / "out").exists()
