"""A code rate in the baselines, in ``co_design`` and on the commands."""

import csv
import io
import math
import re

import numpy as np
import pytest
import torch
import yaml
from scipy.optimize import brentq

import maim_torch as mt
from maim_torch.baselines import baseline_snr_db
from maim_torch.benchmark import BenchmarkConfig, load_results, run_benchmark
from maim_torch.benchmark.config import PlotConfig
from maim_torch.runs.source import ChannelSource
from tests.helpers import C128, TINY, draw, flags, read_csv, snapshot
from tests.reference import pam_rates

BPSK, QPSK = mt.qam(2, dtype=C128), mt.qam(4, dtype=C128)
LINK = TINY | {"anchors": 2, "order": 2, "num_receivers": 2, "num_channels": 2}
RUN = LINK | {"code_rate": 0.5, "schemes": ["scheme6"], "baselines": [], "snr_db": [0]}
RUN |= {"max_bits": 1000}
SEEN = []


def bpsk_rate(snr):
    return pam_rates([1, -1], 1 / snr)[1]


def qpsk_rate(snr):
    return 2 * bpsk_rate(snr / 2)


def solve(rate, wanted):
    """The SNR in dB at which ``rate`` of the linear SNR is ``wanted``."""
    return brentq(lambda snr_db: rate(10 ** (snr_db / 10)) - wanted, -20, 20, xtol=1e-3)


def run(**settings):
    results = run_benchmark(config := BenchmarkConfig(**RUN | settings))
    source = ChannelSource(config, config.num_channels, 2, "benchmark")
    return results, source, source.h(source.batches[0])


def column(results, scheme, key="required_snr_db"):
    return [row[key] for row in results.channels if row["scheme"] == scheme]


def coded(channels, symbols=BPSK):
    return pytest.approx(mt.required_snr_db(channels, symbols, code_rate=0.5).tolist(), abs=1e-4)


def make_first(region, num_anchors, symbols, code_rate="unset"):
    SEEN.append(code_rate)
    return lambda h: torch.arange(num_anchors).expand(len(h), -1)


def test_the_rates_of_a_baselines_parts_add():
    h = torch.tensor([0.6, 1.2], dtype=C128).view(1, 1, 2, 1)
    # QPSK on the stronger subcarrier and BPSK on the other, with the energies 4/3 and 2/3.
    wanted = solve(lambda snr: qpsk_rate(snr * 1.44 * 4 / 3) + bpsk_rate(snr * 0.36 * 2 / 3), 2.25)
    signal = mt.Signal(BPSK, num_subcarriers=2)
    found = baseline_snr_db("qam_best_mean", h, 2, signal, code_rate=0.75)
    assert float(found) == pytest.approx(wanted, abs=0.1)


def test_a_code_bears_a_faded_subcarrier_at_the_best_port():
    h = torch.tensor([[1, 1, 1, 1], [0, 0, 0, 0], [2, 0, 2, 2]], dtype=C128).view(1, 3, 4, 1)
    link = "qam_best_mean", h, 1, mt.Signal(BPSK, num_subcarriers=4)
    assert float(baseline_snr_db(*link)) == pytest.approx(6.79, abs=0.01)
    for code_rate, rate in (0.5, lambda snr: 0.75 * bpsk_rate(4 * snr)), (0.8, bpsk_rate):
        found = float(baseline_snr_db(*link, code_rate=code_rate))
        assert found == pytest.approx(solve(rate, code_rate), abs=0.1)


@pytest.mark.slow
def test_the_best_port_for_a_code_is_the_best_of_all():
    h = torch.randn(2, 8, 4, 1, dtype=C128, generator=torch.Generator().manual_seed(0))
    link = 4, mt.Signal(QPSK, num_subcarriers=4)
    each = baseline_snr_db("qam_best_peak", h.flatten(0, 1)[:, None], *link, code_rate=0.5)
    found = baseline_snr_db("qam_best_peak", h, *link, code_rate=0.5)
    torch.testing.assert_close(found, each.view(2, 8).amin(1), atol=0.03, rtol=0)


@pytest.mark.slow
def test_co_design_designs_and_ranks_for_the_code():
    h = draw(1, receivers=2)
    design = mt.co_design(h, None, 2, code_rate=0.5)
    for each in design.candidates:
        link = None, each.num_anchors, each.symbols
        anchors = mt.make_selector("scheme6+refine", *link, code_rate=0.5)(h)
        assert each.required_snr_db.tolist() == coded(anchors.channels, each.symbols)
        anchors = mt.make_selector("scheme6", *link)(h)
        assert each.scheme6_snr_db.tolist() == coded(anchors.channels, each.symbols)
    assert design.required_snr_db == min(each.required_snr_db for each in design.candidates)


@pytest.mark.slow
def test_a_benchmark_designs_and_rates_for_the_code():
    uncoded = {"name": "uncoded", "selector": "scheme6+refine", "options": {"code_rate": None}}
    results, source, h = run(
        schemes=["scheme6+refine", uncoded, "scheme6+continuous"],
        baselines=["qam", "qam_best_mean"],
        anchors=4,
        order=1,
    )
    link = source.region, 4, (one := mt.qam(1, dtype=C128))
    start = mt.make_selector("scheme6", *link)(h)
    paths = source.paths(source.batches[0])
    places = source.region.positions[start.ports]
    moved = mt.optimize_positions(paths, source.region, places, one, code_rate=0.5)
    for name, channels in {
        "scheme6+refine": mt.make_selector("scheme6+refine", *link, code_rate=0.5)(h).channels,
        "uncoded": mt.make_selector("scheme6+refine", *link)(h).channels,
        "scheme6+continuous": mt.MAChannel(source.region).at(paths, moved),
    }.items():
        assert column(results, name) == coded(channels, one)
        reference = np.add(column(results, name), column(results, name, "gain_db"))
        assert reference.tolist() == coded(start.channels, one)
    assert column(results, "uncoded") != column(results, "scheme6+refine")

    assert column(results, "qam") == pytest.approx([0.187 - 3.010] * 2, abs=0.03)
    powers = h.abs().square().sum(-1).amax(1).tolist()
    averaged = solve(lambda snr: np.mean([qpsk_rate(snr * each) for each in powers]), 1)
    assert results.summary[-1]["averaged_snr_db"] == pytest.approx(averaged, abs=0.03)
    assert {(row["code_rate"], row["simulated_snr_db"]) for row in results.summary} == {(0.5, None)}
    assert "code of rate 0.5, which needs a bitwise rate of 1 of the 2 bits" in str(results)


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [
        {"num_transmitters": 2, "order": 1},
        {"num_subcarriers": 2, "bandwidth": 1e8, "delay_spread": 1e-8, "max_travel": 0.1},
        {"design_snr_db": -3, "estimator": "importance"},
    ],
)
def test_a_benchmark_of_any_link_follows_the_code(settings):
    results, source, h = run(schemes=["scheme6+refine"], baselines=["qam_best_mean"], **settings)
    signal, limits = results.config.make_signal(), results.config.limits()
    selector = mt.make_selector("scheme6+refine", source.region, 2, signal, **limits, code_rate=0.5)
    anchors = selector(h, 10**0.3 if "design_snr_db" in settings else None)
    assert column(results, "scheme6+refine") == coded(anchors.channels, signal)
    standing = baseline_snr_db("qam_best_mean", h, 2, signal, code_rate=0.5)
    assert column(results, "qam_best_mean") == pytest.approx(standing.tolist())


@pytest.mark.slow
def test_only_the_simulated_snr_includes_the_pilots():
    settings = {"schemes": [], "baselines": ["qam"], "rates": True, "snr_db": [-4, -2, 0, 2]}
    ideal, noisy = (run(**settings, pilots=pilots)[0] for pilots in (None, 1))
    assert ideal.summary[0]["simulated_snr_db"] == pytest.approx(0.187 - 3.010, abs=0.1)
    assert noisy.summary[0]["required_snr_db"] == ideal.summary[0]["required_snr_db"]
    assert noisy.summary[0]["simulated_snr_db"] > ideal.summary[0]["simulated_snr_db"] + 1
    assert "leave out the noisy channel estimates" in str(noisy)
    assert "1e-3" not in str(noisy)


def test_a_factory_gets_the_code_rate_that_it_asks_for():
    SEEN.clear()
    name = f"{__name__}:make_first"
    run(schemes=[name, {"name": "uncoded", "selector": name, "options": {"code_rate": None}}])
    run(schemes=[name], code_rate=None)
    assert SEEN == [0.5, None, "unset"]


@pytest.mark.parametrize(
    ("scheme", "options", "message"),
    [
        ("scheme6+refine/robust", {}, "position error, so it takes no code_rate"),
        ("scheme6+continuous", {"position_error": 0.01}, "position error, so it takes no code"),
        ("scheme6+refine", {"position_error": 0.01}, "not for both"),
        ("scheme6+refine", {"code_rate": 0.75}, "the run's code_rate is 0.5"),
        ("scheme6", {"code_rate": 0.5}, "optimizes nothing"),
        ("qam", {"code_rate": 0.5}, "has no option 'code_rate'"),
    ],
)
def test_a_design_that_contradicts_the_code_is_refused(scheme, options, message):
    with pytest.raises(ValueError, match=message):
        run(schemes=[{"selector": scheme, "options": options}])


def test_the_default_snrs_reach_down_to_where_a_code_works():
    assert BenchmarkConfig().snr_points()[0] == 0
    assert BenchmarkConfig(code_rate=0.5).snr_points()[0] == -10
    assert BenchmarkConfig(code_rate=0.5, snr_start=0).snr_points()[0] == 0


@pytest.mark.slow
def test_a_coded_run_is_labeled_and_resumed(maim, tmp_path):
    command = "benchmark", *flags(RUN | {"baselines": ["qam"], "probes": [12, 20]})
    status, out, _ = maim(*command, "--out", tmp_path)
    assert (status, "1e-3" in out, "code of rate 0.5" in out) == (0, False, True)
    files = snapshot(tmp_path)
    assert maim(*command, "--out", tmp_path)[1] == out
    assert "code_rate is 0.5, not 0.75" in maim(*command, "--code-rate", 0.75, "--out", tmp_path)[2]
    assert snapshot(tmp_path) == files
    figures = load_results(tmp_path).figures(PlotConfig())
    assert figures["ber"]().axes[0].get_ylabel() == "Uncoded bit error rate"
    assert "code rate 0.5" in figures["gain"]().axes[0].get_title()


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["scheme6", "scheme6+refine"])
def test_select_prints_the_snr_for_the_code(maim, tmp_path, scheme):
    h = draw(1, receivers=2)
    h /= h.abs().square().mean().sqrt()
    np.savez(file := tmp_path / "h.npz", h=h.numpy())
    command = "select", file, "--anchors", 4, "--order", 2, "--scheme", scheme, "--code-rate", 0.5
    _, out, remarks = maim(*command)
    aim = {"code_rate": 0.5} if "refine" in scheme else {}
    anchors = mt.make_selector(scheme, None, 4, BPSK, **aim)(h)
    assert [
        [int(row["port"]) for row in csv.DictReader(io.StringIO(out))]
    ] == anchors.ports.tolist()
    printed = float(re.search(r"^0 +(\S+)", remarks, re.MULTILINE)[1])
    wanted = float(mt.required_snr_db(anchors.channels, BPSK, code_rate=0.5))
    assert printed == pytest.approx(wanted, abs=1e-3)
    assert "a code of rate 0.5 (a bitwise rate of 1.5 bits per use)" in remarks
    assert ("only rated" in remarks) == (not aim)
    assert "takes no --code-rate" in maim(*command, "--position-error", 0.01)[2]


@pytest.mark.slow
def test_design_rates_all_rows_for_the_code_and_hands_it_on(maim, tmp_path):
    np.savez(file := tmp_path / "h.npz", h=(h := draw(1, receivers=2)).numpy())
    out = tmp_path / "run"
    command = "design", "--bits", 2, "--code-rate", 0.5, "--channels", file, "--out", out
    text = maim(*command)[1]
    assert "code of rate 0.5: the bitwise rate reaches 1 of the 2 bits" in text
    assert maim(*command)[1] == text
    rows = {
        row["design"]: float(row["required_snr_db"]) for row in read_csv(out / "candidates.csv")
    }
    power = float(h.abs().square().sum(-1).max() / h.abs().square().mean())
    assert rows["qam_best_mean"] == pytest.approx(0.187 - 10 * math.log10(power), abs=0.03)
    assert yaml.safe_load((out / "benchmark.yaml").read_text())["code_rate"] == 0.5
