"""Weights on the anchors in a benchmark, against the link that test_antennas writes in NumPy."""

import math
import re
from dataclasses import replace

import numpy as np
import pytest
import torch

import maim_torch as mt
from maim_torch.benchmark import BenchmarkConfig, load_results, run_benchmark
from maim_torch.runs.source import ChannelSource
from tests.benchmark.test_antennas import PLACES, column, field_of, places_in
from tests.helpers import C128, read_csv

pytestmark = pytest.mark.usefixtures("blank_figures")

NAME = "scheme6+precode"
LINK = {"half_width": 0.3, "correlation": 0.7, "anchors": 4, "num_receivers": 2, "num_channels": 3}
CONFIG = BenchmarkConfig(**LINK, schemes=["scheme6", NAME], baselines=[], snr_db=[8], max_bits=1000)
QPSK = mt.qam(4, dtype=C128)


def weights_in(row):
    return np.array(re.findall(r"\((\S+), (\S+)\)", row["weights"]), float) @ [1, 1j]


def rows_of(results, name=NAME):
    return [row for row in results.channels if row["scheme"] == name]


def true_anchors(config, k, row):
    paths = ChannelSource(config, k + 1, 0, "benchmark").paths(slice(k, k + 1))[0]
    places = torch.from_numpy(places_in(row)).flatten(0, 1)
    return mt.MAChannel(config.grid()).at(paths, places, config.offsets())


@pytest.mark.parametrize(
    ("name", "setting"),
    [
        (NAME, {}),
        (NAME, {"num_transmitters": 2, "anchors": 2}),
        (NAME, {"dwell": 2, "max_travel": 0.3}),
        (NAME, {"num_subcarriers": 2, "bandwidth": 1e6, "delay_spread": 1e-6}),
        (NAME, {"required_ber": 1e-6}),
        (NAME, {"csi_correlation": 0.9}),
        (NAME, {"probes": 12, "probing": "adaptive"}),
        (f"{NAME}/robust", {"csi_correlation": 0.9}),
        ("scheme6+refine+continuous+precode", {}),
        ("qam_standing+precode", {"num_transmitters": 2, "anchors": 1}),
        pytest.param(NAME, {"code_rate": 0.5}, marks=pytest.mark.slow),
        pytest.param(NAME, {"probes": 12, "num_paths": 2}, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_the_tables_rate_the_true_channels_times_the_listed_weights(name, setting):
    plain = name.replace("+precode", "").removesuffix("/robust")
    config = replace(CONFIG, schemes=[plain, name], reference=plain, **setting)
    results, signal = run_benchmark(config), config.make_signal()
    for k, row in enumerate(rows_of(results, name)):
        weights, anchors = torch.from_numpy(weights_in(row)), true_anchors(config, k, row)
        sent = signal.unflatten(signal.flatten(anchors) * weights[:, None])
        wanted = mt.required_snr_db(sent, signal, config.required_ber, code_rate=config.code_rate)
        assert row["required_snr_db"] == pytest.approx(float(wanted), abs=1e-5)
        powers = weights.abs().square().view(config.num_transmitters, -1)
        assert float(powers.mean()) == pytest.approx(1)
        assert row["peak_power_db"] == pytest.approx(
            10 * math.log10(powers.amax(1).mean()), abs=1e-6
        )
        assert float(powers.max()) > 1.001
        assert row["gain_db"] > 0 or config.probes or config.csi_correlation < 1
    assert column(results.summary, "peak_power_db", plain) == [0]
    assert "peak power" in str(results)


def test_the_weights_come_from_what_the_transmitter_knows():
    config = replace(CONFIG, schemes=["scheme2", "scheme2+precode"], num_channels=16)
    gains = [
        run_benchmark(replace(config, reference="scheme2", csi_correlation=rho)).summary[1]
        for rho in (1, 0)
    ]
    assert gains[0]["gain_low"] > 1
    assert gains[1]["gain_low"] < 0


@pytest.mark.parametrize(
    ("goal", "other"),
    [
        ({"required_ber": 1e-8}, {"required_ber": 0.05}),
        pytest.param({"code_rate": 0.5}, {}, marks=pytest.mark.slow),
    ],
)
def test_the_weights_are_those_for_the_runs_goal(goal, other):
    config = replace(CONFIG, **goal)
    found = column(run_benchmark(config).channels, "required_snr_db", NAME)
    for k, row in enumerate(rows_of(run_benchmark(replace(CONFIG, **other)))):
        sent = true_anchors(config, k, row) * torch.from_numpy(weights_in(row))[:, None]
        rival = mt.required_snr_db(sent, QPSK, config.required_ber, code_rate=config.code_rate)
        assert found[k] < rival - 0.01


@pytest.mark.parametrize(("sigma", "pilots"), [(0, None), (0.01, None), (0, 1)])
def test_the_errors_are_those_of_the_written_out_link(sigma, pilots):
    config = replace(CONFIG, schemes=["scheme2+precode"], position_error=sigma, pilots=pilots)
    results = run_benchmark(replace(config, max_bits=2e6, min_errors=10**6))
    rng, no, bers, symbols = np.random.default_rng(0), 10**-0.8, [], QPSK.numpy()

    def noise(power, *shape):
        return rng.normal(size=(*shape, 2)) @ [1, 1j] * math.sqrt(power / 2)

    for k, row in enumerate(results.channels):
        field, places, weights = field_of(config, k), places_in(row)[0], weights_in(row)[:, None]
        sent = rng.integers(16, size=40_000)
        landed = places[sent // 4] + sigma * rng.normal(size=(len(sent), 2))
        y = field(landed) * weights[sent // 4] * symbols[sent % 4, None] + noise(no, len(sent), 2)
        known = field(places) * weights + noise(no / (pilots or math.inf), len(sent), 4, 2)
        points = (known[:, :, None] * symbols[:, None]).reshape(-1, 16, 2)
        wrong = sent ^ (abs(y[:, None] - points) ** 2).sum(-1).argmin(1)
        bers.append(np.unpackbits(wrong.astype(np.uint8)).sum() / (4 * len(sent)))
    assert results.points[0]["ber"] == pytest.approx(np.mean(bers), rel=0.04)


def precoded(h, scale=1):
    ports, channels = mt.make_selector("scheme6", None, 4, QPSK)(h)
    return mt.Selection(ports, scale * channels * mt.optimize_weights(channels, QPSK)[..., None])


def test_a_users_weights_are_sent_like_ours_and_more_power_is_refused(caplog):
    config = replace(CONFIG, rates=True, position_error=0.01)
    results = run_benchmark(config, selectors={"mine": precoded})
    for table, key in (results.counts, "errors"), (results.rates, "rate"):
        assert column(table, key, "mine") == pytest.approx(column(table, key, NAME))
        assert column(table, key, "mine") != column(table, key, "scheme6")
    assert "Warning" not in caplog.text
    weak = run_benchmark(
        replace(CONFIG, reference=NAME), selectors={"mine": lambda h: precoded(h, 0.5)}
    )
    assert column(weak.summary, "gain_db", "mine") == pytest.approx([-20 * math.log10(2)])
    assert caplog.text.count("mean power below 1") == 1
    with pytest.raises(ValueError, match=r"mine weights its anchors with a mean power of 1\.02"):
        run_benchmark(CONFIG, selectors={"mine": lambda h: precoded(h, 1.01)})


@pytest.mark.parametrize("known", [lambda h: h / 9, lambda h: 9 * h, lambda h: h / 2 + 0.1j])
def test_our_selection_on_a_scaled_or_estimated_channel_has_no_weights(known, caplog):
    scheme6 = mt.make_selector("scheme6", None, 4, QPSK)

    def halved_in_place(h):
        chosen = scheme6(h)
        chosen.channels.mul_(0.5)
        return chosen

    own = {"whole": lambda h: scheme6(known(h)), "ports": lambda h: scheme6(known(h)).ports}
    own["compiled"] = lambda h: torch.compile(scheme6, backend="eager")(known(h))
    own["looped"] = lambda h: mt.Selection(
        *map(torch.stack, zip(*map(scheme6.forward, known(h)), strict=True))
    )
    config = replace(CONFIG, schemes=[], num_receivers=1)
    summary = run_benchmark(config, selectors=own | {"halved": halved_in_place}).summary
    *gains, halved = (row["gain_db"] for row in summary)
    assert gains == [gains[1]] * 4
    assert halved == pytest.approx(-20 * math.log10(2))
    assert caplog.text.count("leave out any precoding") == 3


def test_a_users_selector_may_weight_only_some_batches():
    def mine(h):
        return precoded(h) if len(h) == 1 else mt.make_selector("scheme6", None, 4, QPSK)(h)

    results = run_benchmark(replace(CONFIG, num_channels=9), selectors={"mine": mine})
    own, plain, ours = (column(results.counts, "bound", n) for n in ("mine", "scheme6", NAME))
    assert own == pytest.approx([*plain[:8], ours[8]])


@pytest.mark.parametrize("suffix", ["+refine", "+continuous", "+precode"])
def test_a_later_step_drops_a_users_weights_with_a_warning(suffix, caplog):
    config = replace(CONFIG, schemes=[f"scheme6{suffix}", f"mine{suffix}"])
    summary = run_benchmark(config, selectors={"mine": precoded}).summary
    assert summary[1]["required_snr_db"] == pytest.approx(summary[0]["required_snr_db"])
    assert caplog.text.count("leave out any precoding") == 1


@pytest.mark.slow
def test_a_precoded_run_on_a_file_grows_and_resumes_on_two_processes(tmp_path):
    h = ChannelSource(CONFIG, 9, 0, "benchmark").h(slice(0, 9))
    np.save(file := tmp_path / "h.npy", h.numpy())
    link = {"num_transmitters": 2, "anchors": 2, "snr_db": [8], "max_bits": 1e4, "pilot_budget": 8}
    small = BenchmarkConfig(
        channels=file, **link, schemes=["scheme6"], baselines=[], num_channels=2
    )
    config = replace(small, schemes=["scheme6", NAME], baselines=["qam_svd"], num_channels=9)
    whole, folder = run_benchmark(config), tmp_path / "run"
    run_benchmark(small, folder)
    assert run_benchmark(config, folder).channels == whole.channels
    lines = (folder / "progress.jsonl").read_text().splitlines(keepends=True)
    (folder / "progress.jsonl").write_text("".join(lines[: len(lines) // 2]))
    resumed = run_benchmark(replace(config, devices=2), folder)
    assert (resumed.channels, resumed.counts) == (whole.channels, whole.counts)
    for key in "weights", "stream_bits":
        assert [r[key] for r in load_results(folder).channels] == [r[key] for r in whole.channels]


def test_maim_select_lists_the_weights(maim, tmp_path):
    h = field_of(CONFIG, 0)(PLACES)[:, 0]
    rows = [f"{x},{y},{each.real},{each.imag}" for (x, y), each in zip(PLACES, h, strict=True)]
    (scan := tmp_path / "scan.csv").write_text("\n".join(["x,y,re,im", *rows]))
    more = "--anchors", 4, "--normalize", "none", "--plot", tmp_path / "anchors.png"
    status, output, remarks = maim("select", scan, "--scheme", NAME, *more)
    assert status == 0, remarks
    (tmp_path / "out.csv").write_text(output)
    sent = [
        [h[int(row["port"])] * complex(float(row["weight_re"]), float(row["weight_im"]))]
        for row in read_csv(tmp_path / "out.csv")
    ]
    precoded_db, plain_db = map(float, re.findall(r"(\d+\.\d{3}) +(\d+\.\d{3})", remarks)[0])
    assert mt.required_snr_db(torch.tensor(sent), QPSK) == pytest.approx(precoded_db, abs=1e-3)
    assert precoded_db < plain_db - 0.1


@pytest.mark.parametrize(
    ("name", "setting", "cause"),
    [
        ("scheme1+precode", {}, "no anchors for"),
        ("qam_best_mean+precode", {}, "no anchors for"),
        ("scheme6+precode+refine", {}, "must read"),
        ("scheme6/robust+precode", {}, "must read"),
        ("scheme6+precode+continuous", {}, "must read"),
        ("scheme6+precode+precode", {}, "must read"),
        ("scheme6+refine+precode/robust", {"position_error": 0.01}, "knows no position error"),
        (NAME, {"probes": 8, "probing": "adaptive", "dwell": 2}, "expected bound"),
    ],
)
def test_what_it_cannot_do_is_refused(name, setting, cause):
    with pytest.raises(ValueError, match=cause):
        run_benchmark(replace(CONFIG, schemes=[name], **setting))
