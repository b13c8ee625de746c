"""The benchmark with a dwell, subcarriers and a limit on travel."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.optimize import brentq
from scipy.special import logsumexp

import maim_torch as mt
from maim_torch.benchmark import BenchmarkConfig, load_results, run_benchmark
from maim_torch.benchmark.crossings import simulated_snr_db
from maim_torch.benchmark.statistics import ber_interval
from maim_torch.metrics.averaged import averaged_snr_db
from maim_torch.runs.source import ChannelSource
from tests.helpers import C128, TINY_BENCHMARK, flags
from tests.reference import all_blocks, block_bound, q_function
from tests.test_baselines import loaded_alphabets, loaded_bound

BAND = {"num_subcarriers": 2, "bandwidth": 1e6, "delay_spread": 1e-6}
SETTINGS = TINY_BENCHMARK | BAND | {"dwell": 2, "order": 2, "num_receivers": 2, "max_bits": 2e4}
CONFIG = BenchmarkConfig(**SETTINGS)
ONE_CARRIER = {"num_subcarriers": None, "bandwidth": None, "delay_spread": 0.0}
ALL_BITS = {"min_errors": 10**9, "max_bits": 2e5}


def source_of(config):
    return ChannelSource(config, config.num_channels, 0, "benchmark")


def places(config, row):
    """A row's anchors ``[T·N, 2]``."""
    if row.get("positions"):
        numbers = row["positions"].translate(str.maketrans("", "", "(),|")).split()
        return torch.tensor([*map(float, numbers)], dtype=torch.float64).view(-1, 2)
    return config.grid().positions[[*map(int, row["ports"].replace("|", "").split())]]


def field(config, positions):
    """The first channel at ``positions``, as ``[P, F, R]``."""
    h = source_of(config).at(slice(0, 1), positions)[0]
    return h if config.num_subcarriers else h.unsqueeze(1)


def literal_link(config, positions, knows_error, count=5000):
    """The BER and the bitwise GMI of a receiver that compares with every block written out."""
    rng, no, dwell = np.random.default_rng(0), 10 ** (-config.snr_db[0] / 10), config.dwell
    symbols, antennas, h = config.make_symbols(), config.num_transmitters, field(config, positions)

    def noise(shape, power):
        return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) * math.sqrt(power / 2)

    # A block is linear in the channels, so unit channels tell what each anchor sends.
    unit = torch.eye(len(h), dtype=C128).unsqueeze(1).expand(-1, h.shape[1], -1)
    sends = all_blocks(unit, symbols, antennas, dwell)
    sent = rng.integers(len(sends), size=count)
    landed = positions + config.position_error[0] * torch.randn(count, len(h), 2).double()
    met = field(config, landed.flatten(0, 1)).unflatten(0, (count, -1)).numpy()
    y = np.einsum("sdfa,safr->sdfr", sends[sent], met)
    y += noise(y.shape, no)
    err_var = no / config.pilots if config.pilots else 0
    points = np.einsum("ldfa,safr->sldfr", sends, h.numpy() + noise(met.shape, err_var))
    variance = no + knows_error * err_var * (abs(sends) ** 2).sum(-1, keepdims=True)
    scores = -(abs(y[:, None] - points) ** 2 / variance + np.log(variance)).sum((2, 3, 4))
    bits = np.arange(len(sends))[:, None] >> np.arange(config.num_bits()) & 1
    llrs = np.stack([logsumexp(scores, 1, b) - logsumexp(scores, 1, 1 - b) for b in bits.T], 1)
    signed = llrs.clip(-500, 500) * (1 - 2 * bits[sent])
    loss = min(np.logaddexp(0, s * signed).mean() for s in np.geomspace(0.05, 2, 30))
    ber = (bits[scores.argmax(1)] != bits[sent]).mean()
    return ber, config.bits_per_use() * (1 - loss / math.log(2))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scheme", "settings"),
    [
        ("scheme6", {}),
        ("scheme6", {"pilots": 1, "position_error": 0.02}),
        ("scheme6+continuous", {"position_error": 0.03, "max_travel": 0.15}),
        ("scheme6", {"num_transmitters": 2, "anchors": 2, "dwell": 1, "pilots": 2}),
        ("scheme6+refine", ONE_CARRIER | {"num_transmitters": 2, "anchors": 2, "pilots": 2}),
        ("scheme6/err_var", ONE_CARRIER | {"anchors": 2, "order": 8, "pilots": 0.3}),
    ],
)
def test_errors_and_rates_are_those_of_a_literal_link(scheme, settings):
    config = replace(CONFIG, schemes=[scheme], num_channels=1, snr_db=[0], rates=True)
    config = replace(config, **ALL_BITS, **settings)
    results = run_benchmark(config)
    anchors = places(config, results.channels[0])
    ber, rate = literal_link(config, anchors, scheme.endswith("err_var"))
    (point,), (rates,) = results.points, results.rates
    assert point["ber"] == pytest.approx(ber, rel=0.08)
    assert rates["bitwise_rate"] == pytest.approx(rate, abs=0.03 * config.bits_per_use())
    assert point["ebn0_db"] == rates["ebn0_db"] == -10 * math.log10(config.bits_per_use())
    assert 0 <= config.max_bits - point["bits"] < config.num_bits()

    def bound(snr_db):
        link = field(config, anchors), config.make_symbols(), 10 ** (-snr_db / 10)
        return block_bound(*link, config.num_transmitters, config.dwell)

    assert bound(results.summary[0]["required_snr_db"]) == pytest.approx(1e-3, rel=1e-3)
    assert bound(results.summary[0]["averaged_snr_db"]) == pytest.approx(1e-3, rel=1e-2)
    assert point["bound"] == (None if settings else pytest.approx(bound(0), rel=1e-2))


@pytest.mark.parametrize("name", ["qam", "qam_best_mean", "qam_best_peak", "qam_fixed_port"])
@pytest.mark.parametrize(("order", "anchors"), [(2, 8), (1, 8)])
def test_a_baseline_has_the_closed_form_errors_of_its_uses(name, order, anchors):
    config = replace(CONFIG, schemes=[], baselines=[name], num_subcarriers=3, snr_db=[-4])
    config = replace(config, order=order, anchors=anchors, num_channels=1, **ALL_BITS)
    results, no = run_benchmark(config), 10**0.4
    alphabets = loaded_alphabets(config.num_bits(), 6, name.endswith("peak"))
    gains = source_of(config).h(slice(0, 1))[0].norm(dim=-1).repeat_interleave(2, -1)
    gains = {"qam": [[2**0.5] * 6], "qam_fixed_port": gains[12:13].tolist()}.get(
        name, gains.sort(descending=True).values.tolist()
    )
    snr_db = results.summary[0]["required_snr_db"]
    best = min(gains, key=lambda port: loaded_bound(port, alphabets, 10 ** (-snr_db / 10)))
    assert loaded_bound(best, alphabets, 10 ** (-snr_db / 10)) == pytest.approx(1e-3)
    # BPSK and QPSK send each bit on an axis of its own.
    margins = [
        gain * abs(points[0].real)
        for gain, points in zip(best, alphabets, strict=True)
        for _ in range(len(points) // 2)
    ]
    ber = np.mean([q_function(margin * math.sqrt(2 / no)) for margin in margins])
    (point,) = results.points
    assert point["ber"] == pytest.approx(ber, abs=4 * math.sqrt(ber / config.max_bits))
    assert point["bound"] == pytest.approx(loaded_bound(best, alphabets, no))
    assert results.summary[0]["min_distance"] == pytest.approx(2 * min(margins))


def test_one_standing_antenna_in_blocks_is_qam_at_the_best_port():
    config = replace(CONFIG, schemes=[], baselines=["qam_standing", "qam_best_mean"])
    standing, best = run_benchmark(config).summary
    assert standing["required_snr_db"] == pytest.approx(best["required_snr_db"], abs=1e-6)


@pytest.mark.slow
def test_a_baseline_of_two_orders_has_their_mean_rate_and_takes_pilots():
    config = replace(CONFIG, schemes=[], baselines=["qam"], dwell=3, anchors=2, rates=True)
    config = replace(config, **ONE_CARRIER, **ALL_BITS, num_receivers=1, snr_db=[0], num_channels=5)
    rate = np.mean(
        [
            mt.information_rate(torch.ones(1, 1, dtype=C128), torch.tensor(points, dtype=C128), 1.0)
            for points in loaded_alphabets(4, 3)
        ]
    )
    ideal = run_benchmark(config)
    assert ideal.rates[0]["rate"] == pytest.approx(rate, abs=0.01)
    results = run_benchmark(replace(config, pilots=1e6, baselines=["qam", "qam/err_var"]))
    for point, rates in zip(results.points, results.rates, strict=True):
        assert point["ber"] == pytest.approx(ideal.points[0]["ber"], rel=0.03)
        assert (rates["rate"], rates["bitwise_rate"]) == (None, pytest.approx(rate, abs=0.01))


def test_a_files_sweep_is_one_channel_with_its_subcarriers(tmp_path):
    h, path = torch.randn(6, 7, 2, 1, dtype=C128), tmp_path / "sweeps.npz"
    np.savez(path, h=h, frequency=[1e9, 1.001e9])
    link = {"anchors": 2, "order": 2, "num_subcarriers": 2, "snr_db": [8], "max_bits": 1e3}
    file = {"channels": path, "axes": "kqfr", "normalize": "none"}
    results = run_benchmark(BenchmarkConfig(schemes=["scheme6"], baselines=[], **link, **file))
    for own, row, count in zip(h, results.channels, results.counts, strict=True):
        anchors = own[[*map(int, row["ports"].split())]]
        assert count["bound"] == pytest.approx(block_bound(anchors, mt.qam(2), 10**-0.8), rel=1e-2)


@pytest.mark.slow
def test_a_bound_that_overflows_leaves_the_tables_and_the_plot_right(tmp_path):
    config = replace(CONFIG, **ONE_CARRIER, dwell=2000, order=4, snr_db=[-20, 0, 20], min_errors=3)
    results = run_benchmark(replace(config, max_bits=1e5), tmp_path)
    first = load_results(tmp_path).points[0]
    assert (first["bound"], first["bits"]) == (math.inf, 2 * 2 * 4002)  # three wrong blocks
    assert np.isfinite(results.plot().axes[0].lines[0].get_ydata()[0])
    assert "dwell 2000" in results.plot().axes[0].get_title()
    assert math.isfinite(results.summary[0]["averaged_snr_db"])


def test_the_averaged_snr_follows_the_cliff_of_a_long_block():
    signal = mt.Signal(mt.qam(4, dtype=C128), dwell=3000)
    channels = torch.tensor([[1, 1.1], [1, 1.12], [1.5, 1.66]], dtype=C128).unsqueeze(-1)

    def exact(rows):
        def excess(snr_db):
            bounds = mt.log_union_bound(channels[rows], signal, 10 ** (-snr_db / 10))
            return float(bounds.logsumexp(0)) - math.log(1e-3 * len(rows))

        return brentq(excess, 0, 30)

    found = averaged_snr_db(channels, signal, 1000)
    assert found[0] == pytest.approx(exact([0, 1, 2]), abs=0.012)
    limits = np.quantile(found[1:], [0.025, 0.975])
    assert limits == pytest.approx([exact([2]), exact([0])], abs=0.012)


def test_an_interval_allows_for_a_wrong_anchor_that_the_count_never_met():
    scattered = np.array([100, 100]), 220, 1000, 2000
    usual, capped, free = (ber_interval(*scattered, None, limit)[1] for limit in (0, 1e-4, 1))
    assert usual < capped == pytest.approx(1e-4)
    assert free == pytest.approx(-math.log(0.025) / 2000, rel=0.1)
    limits = [ber_interval(np.zeros(2), 0, 1000, 2000, None, limit)[1] for limit in (0, 1e-4, 1)]
    assert limits == pytest.approx([3.69 / 4e6, 1e-4, 3.69 / 2000], rel=0.01)


def test_a_last_point_without_errors_does_not_undo_the_crossing():
    curve = [(0, 1e-2, 2e-2), (2, 1e-4, 1.5e-3), (4, 0, 2e-3)]
    rows = [{"scheme": "a", "snr_db": x, "ber": ber, "ber_high": high} for x, ber, high in curve]
    assert simulated_snr_db({"scheme": "a"}, rows) == pytest.approx(1)


def neighbors(region, num_anchors, symbols, max_travel=None):
    assert (symbols.dwell, symbols.num_subcarriers, max_travel) == (2, 2, 0.1)

    def select(h):
        assert h.shape[1:] == (25, 2, 2)
        return torch.tensor([0, 1, 5, 6]).expand(len(h), -1)

    return select


@pytest.mark.parametrize("impairments", [{}, {"pilots": 2, "position_error": 0.01}])
def test_a_users_selector_and_detector_get_the_blocks(impairments):
    name = f"{__name__}:neighbors"
    own = {"selector": name, "detector": lambda signal: mt.MLDetector(signal, "maxlog")}
    config = replace(CONFIG, schemes=[name, own], max_travel=0.1, snr_db=[0], **impairments)
    ours, users = run_benchmark(config).points
    assert ours["errors"] == users["errors"] > 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("settings", "names"),
    [
        (ONE_CARRIER | {"dwell": 1, "probes": 12}, ["scheme6+refine", "learned", "learned+refine"]),
        (ONE_CARRIER | {"probes": 12}, ["scheme6+refine", "learned", "learned+refine"]),
        ({"num_transmitters": 2, "anchors": 2}, []),
    ],
)
def test_the_default_schemes_run_and_keep_the_travel(settings, names):
    config = replace(CONFIG, schemes=None, baselines=BenchmarkConfig().baselines, max_bits=100)
    config = replace(config, max_travel=0.15, num_channels=1, **settings)
    results = run_benchmark(config)
    expected = [f"scheme{n}" for n in range(2, 7)] + names + config.baselines
    assert [row["scheme"] for row in results.summary] == expected
    for row in results.channels[:-3]:
        own = places(config, row).view(config.num_transmitters, -1, 2)
        assert torch.cdist(own, own).max() <= 0.15 + 1e-9
    assert config.probes or results.summary[4]["gain_db"] == 0


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"schemes": ["scheme1/cluster"]}, "Scheme 1 needs an antenna that moves at every use"),
        (ONE_CARRIER | {"dwell": 1, "schemes": ["scheme1"], "max_travel": 1}, "keep max_travel"),
        ({"schemes": ["scheme6+refine/robust"]}, "/robust needs an antenna that moves"),
        ({"schemes": [{"selector": "qam", "detector": mt.MLDetector}]}, "6 bits over 4 uses"),
        ({"schemes": [{"selector": "scheme6", "options": {"max_travel": 1}}]}, "of the run"),
        ({"schemes": ["ends"], "max_travel": 0.1}, "ends must keep each antenna's ports within"),
        ({"probes": 8}, "their fit knows no delays"),
        ({"estimator": "importance"}, "importance needs an antenna that moves"),
        ({"max_bits": 11}, "one block on each of the 2 channels, which is 12 bits"),
    ],
)
def test_what_is_left_out_is_refused_before_there_is_a_folder(tmp_path, settings, message):
    own = {}
    if settings.get("schemes") == ["ends"]:
        own = {"ends": lambda h: torch.tensor([0, 1, 2, 24]).expand(len(h), -1)}
        settings = settings | {"schemes": []}
    with pytest.raises(ValueError, match=message):
        run_benchmark(replace(CONFIG, **settings), tmp_path / "out", own)
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
def test_a_run_resumes_on_two_processes_but_not_with_another_link(maim, tmp_path):
    settings = SETTINGS | {"num_channels": 9, "baselines": ["qam_best_mean"], "max_travel": 0.15}
    status, out, _ = maim("benchmark", *flags(settings), "--out", tmp_path)
    assert (status, "6 bits in a block of 4" in out) == (0, True)
    whole, config = load_results(tmp_path), BenchmarkConfig(**settings)
    lines = (tmp_path / "progress.jsonl").read_text().splitlines(keepends=True)
    (tmp_path / "progress.jsonl").write_text("".join(lines[:4]))
    run_benchmark(replace(config, devices=2), tmp_path)
    resumed = load_results(tmp_path)
    assert (resumed.channels, resumed.counts) == (whole.channels, whole.counts)
    for key, value in ("dwell", 3), ("max_travel", 0.2), ("bandwidth", 2e6):
        with pytest.raises(ValueError, match=f"different run: its {key}"):
            run_benchmark(replace(config, **{key: value}), tmp_path)


def test_the_default_schemes_leave_out_cells_that_a_limit_has_no_room_for(caplog):
    link = {"anchors": 16, "half_width": 0.12, "max_travel": 0.125}
    results = run_benchmark(BenchmarkConfig(**link, num_channels=1, snr_db=[0], baselines=[]))
    assert [row["scheme"] for row in results.summary][:2] == ["scheme5", "scheme6"]
    assert "Schemes 2 to 4 are left out" in caplog.text


def test_a_band_or_a_delay_in_the_wrong_unit_does_not_pass_silently(caplog):
    with pytest.raises(ValueError, match="delay_spread is in seconds"):
        BenchmarkConfig(num_subcarriers=4, bandwidth=20e6, delay_spread=50)
    for bandwidth, delay_spread, warning in (
        (20e6, 50e-9, ""),
        (20, 50e-9, "fade alike"),
        (20e6, 50e-6, "outlast an OFDM symbol"),
    ):
        config = BenchmarkConfig(num_subcarriers=4, bandwidth=bandwidth, delay_spread=delay_spread)
        config.warn_of_idle_settings()
        assert warning in caplog.text if warning else not caplog.text
