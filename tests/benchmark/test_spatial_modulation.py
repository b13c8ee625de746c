"""Classical spatial modulation and space shift keying, on independent Rayleigh ports."""

import itertools
import math
from dataclasses import replace

import numpy as np
import pytest
import torch

import maim_torch as mt
from maim_torch.benchmark import BenchmarkConfig, load_results, run_benchmark
from maim_torch.runs.source import ChannelSource
from maim_torch.training import TrainConfig, train
from tests.helpers import read_csv, run_process

SMALL = BenchmarkConfig(iid_ports=8, anchors=4, num_receivers=2, num_channels=10, snr_db=[5])


def pairwise_error(variance, snr_db, receivers):
    """For a difference of points with this variance on each antenna (Proakis, maximal ratio)."""
    snr = variance * 10 ** (snr_db / 10) / 4
    p = (1 - math.sqrt(snr / (1 + snr))) / 2
    terms = (math.comb(receivers - 1 + k, k) * (1 - p) ** k for k in range(receivers))
    return p**receivers * sum(terms)


def averaged_bound(antennas, symbols, snr_db, receivers):
    points = list(itertools.product(range(antennas), symbols.tolist()))
    total = sum(
        (i ^ j).bit_count()
        * pairwise_error(
            abs(s - t) ** 2 if a == b else abs(s) ** 2 + abs(t) ** 2, snr_db, receivers
        )
        for (i, (a, s)), (j, (b, t)) in itertools.permutations(enumerate(points), 2)
    )
    return total / (len(points) * math.log2(len(points)))


def test_the_ports_are_independent_and_of_unit_power():
    source = ChannelSource(SMALL, 2000, 1, "benchmark")
    h = source.h(slice(0, 2000)).flatten(1)
    assert (h.mH @ h / 2000 - torch.eye(16)).abs().max() < 0.09
    assert (h.mT @ h / 2000).abs().max() < 0.1  # circular
    assert h.abs().pow(4).mean() == pytest.approx(2, rel=0.05)  # Rayleigh
    assert source.h(slice(3, 5)).flatten(1).equal(h[3:5])


@pytest.mark.parametrize(
    ("ports", "antennas", "expected"),
    [
        (4, 1, [0, 1, 2, 3]),
        (8, 1, [1, 3, 5, 7]),
        (10, 1, [1, 3, 6, 8]),
        (16, 2, [*range(1, 16, 2)]),
    ],
)
def test_scheme2_takes_evenly_numbered_ports_without_positions(ports, antennas, expected):
    selector = mt.make_selector("scheme2", None, 4, mt.Signal(mt.qam(2), num_transmitters=antennas))
    assert selector(torch.randn(2, ports, 1, dtype=torch.cfloat)).ports.tolist() == [expected] * 2


@pytest.mark.slow
def test_the_preset_gives_imtoolkits_curve_and_the_closed_form_of_the_bound(maim, tmp_path):
    command = "spatial_modulation", "--snr-db", 0, 4, 8, "--baselines", "--out", tmp_path
    assert maim("benchmark", *command)[0] == 0
    points = load_results(tmp_path).points
    for row, published in zip(points, [0.151, 0.0376, 0.00364], strict=True):
        assert row["ber_low"] < published < row["ber_high"] < 1.2 * row["ber_low"]
        expected = averaged_bound(4, mt.qam(4), row["snr_db"], 4)
        assert row["bound"] == pytest.approx(expected, rel=0.05)


@pytest.mark.slow
def test_two_antennas_with_ssk_have_the_exact_error_rate(maim, tmp_path):
    sizes = "--iid-ports", 2, "--anchors", 2, "--num-receivers", 2, "--num-channels", 2000
    command = "ssk", *sizes, "--snr-db", 3, "--baselines", "qam_fixed_port", "--out", tmp_path
    assert maim("benchmark", *command)[0] == 0
    for row, variance in zip(load_results(tmp_path).points, [2, 4], strict=True):  # SSK, and BPSK
        assert (
            row["ber_low"]
            < pairwise_error(variance, 3, 2)
            < row["ber_high"]
            < 1.25 * row["ber_low"]
        )


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [{}, {"pilots": 1, "rates": True}, {"num_transmitters": 2, "anchors": 2}, {"dwell": 3}],
    ids=str,
)
def test_independent_ports_give_what_a_file_of_the_same_channels_gives(tmp_path, settings):
    config = replace(SMALL, schemes=["scheme2", "scheme6", "learned+refine"], **settings)
    np.save(tmp_path / "h.npy", ChannelSource(config, 10, 1, "benchmark").h(slice(0, 10)))
    from_file = replace(config, iid_ports=None, channels=tmp_path / "h.npy", normalize="none")
    drawn, read = run_benchmark(config), run_benchmark(from_file)
    assert (drawn.counts, drawn.channels, drawn.rates) == (read.counts, read.channels, read.rates)


@pytest.mark.slow
def test_a_run_repeats_from_its_configuration_on_two_processes(maim, tmp_path):
    results = run_benchmark(SMALL, tmp_path / "a")
    assert [row["scheme"] for row in results.summary[:2]] == ["scheme2", "scheme5"]
    assert (
        "no effect" not in maim("benchmark", tmp_path / "a/config.yaml", "--out", tmp_path / "a")[2]
    )
    run_process("benchmark", tmp_path / "a/config.yaml", "--devices", 2, "--out", tmp_path / "b")
    assert read_csv(tmp_path / "a/counts.csv") == read_csv(tmp_path / "b/counts.csv")


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings", [{"variety": 1}, {"selector": "fixed"}, {"learn_alphabet": True}], ids=str
)
def test_training_takes_independent_ports(tmp_path, settings):
    link = {"iid_ports": 8, "anchors": 4, "num_receivers": 2}
    module = train(TrainConfig(**link, **settings, steps=2, validation_channels=8), tmp_path)
    assert module.data.validation.shape == module.data.draw(8, "step").shape == (8, 8, 2)
    assert math.isfinite(module.history[-1]["gain_db"])


@pytest.mark.slow
def test_a_design_on_independent_ports_names_them_in_its_benchmark(maim, tmp_path):
    assert maim("design", "--bits", 3, "--iid-ports", 4, "--out", tmp_path / "d")[0] == 0
    status, _, remarks = maim(
        "benchmark", tmp_path / "d/benchmark.yaml", "--snr-db", 0, "--out", tmp_path / "b"
    )
    assert (status, "no effect" in remarks) == (0, False)
    assert load_results(tmp_path / "b").config.iid_ports == 4


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"channels": "h.npy"}, "takes no channels"),
        ({"line_ports": 8}, "takes no line_ports"),
        ({"angles": "jakes"}, "takes no angles"),
        ({"k_factor": 1}, "takes no k_factor"),
        ({"num_subcarriers": 2, "bandwidth": 1e6}, "takes no num_subcarriers"),
        ({"iid_ports": 2}, "need at least 4 ports"),
        ({"iid_ports": 0}, "iid_ports must be an integer"),
        ({"iid_ports": 10**10}, "exceed the limit"),
        ({"probes": [4]}, "positions"),
        ({"position_error": [0.01]}, "positions"),
        ({"max_travel": 0.1}, "positions"),
        ({"schemes": ["scheme3"]}, "positions"),
        ({"schemes": ["scheme6+continuous"]}, "positions"),
    ],
    ids=str,
)
def test_what_needs_paths_or_positions_is_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        run_benchmark(replace(SMALL, **settings))


def test_settings_of_the_grid_get_a_warning(caplog):
    ChannelSource(replace(SMALL, num_paths=3, half_width=1), 1, 1, "benchmark")
    assert "--num-paths, --half-width have no effect" in caplog.text
