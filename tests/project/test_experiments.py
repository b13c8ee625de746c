"""Each script in experiments/ runs at a tiny size, and prints figures that can be checked."""

import importlib
import re
import runpy
import shlex
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.optimize import brentq
from scipy.special import j0

import maim_torch as mt
from maim_torch.benchmark import load_results
from maim_torch.runs.source import stream
from tests import reference
from tests.helpers import C128, ROOT, read_csv

pytestmark = pytest.mark.slow

QPSK = mt.qam(4)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs a script's command line in this process and an empty folder, and gives its output."""
    monkeypatch.chdir(tmp_path)

    def run_script(command):
        script, *arguments = shlex.split(command)
        monkeypatch.setattr(sys, "argv", [script, *arguments])
        runpy.run_path(str(ROOT / "experiments" / script), run_name="__main__")
        return capsys.readouterr().out

    return run_script


def table(text, header):
    """The rows of the first printed table whose header starts with ``header``."""

    def cells(line):
        return re.split(r" {2,}", line)

    lines = text.splitlines()
    start = next(n for n, line in enumerate(lines) if line.startswith(header))
    titles, rows = cells(lines[start]), []
    for line in lines[start + 1 :]:
        if len(cells(line)) != len(titles):
            break
        rows.append(dict(zip(titles, map(number_or_text, cells(line)), strict=True)))
    return rows


def number_or_text(cell):
    try:
        return float(cell)
    except ValueError:
        return cell


def numbers(text, pattern):
    """The numbers at each ``#`` of the first match of ``pattern``."""
    found = re.search(pattern.replace("#", r"(-?\d[\d.]*(?:e[-+]\d+)?)"), text)
    assert found, f"{pattern!r} is not in the output"
    return [float(each) for each in found.groups()]


def required_snr_db(name, h, num_anchors=16, symbols=QPSK, **options):
    anchors = mt.make_selector(name, None, num_anchors, symbols, **options)(h)
    return mt.required_snr_db(anchors.channels, symbols)


def gains_db(name, h, num_anchors=16, symbols=QPSK, **options):
    baseline = required_snr_db("scheme6", h, num_anchors, symbols)
    return baseline - required_snr_db(name, h, num_anchors, symbols, **options)


def printed(value):
    """Equal to ``value`` within the three decimals of a printed table."""
    return pytest.approx(float(value), abs=1e-3)


def test_every_script_has_a_test():
    calls = r"""\b(?:run\(\s*f?"(\w+)\.py|import_module\("experiments\.(\w+))"""
    tested = {"".join(names) for names in re.findall(calls, Path(__file__).read_text("utf-8"))}
    assert tested == {script.stem for script in ROOT.glob("experiments/*.py")}


def test_an_ldpc_code_needs_a_little_more_than_the_bitwise_rate_says(run):
    out = run(
        "coded_gain.py --num-channels 1 --num-receivers 2 --code-rates 0.5 --half-width 0.05 "
        "--num-codewords 8"
    )
    rows = {row["design"]: row for row in table(out.replace("\n\n", "\n"), "R ")}
    paths = mt.sample_paths(1, 12, 2, generator=stream("coded gain", "test", 2))
    gain = mt.MAChannel(mt.Region.grid(0.05))(paths).norm(dim=-1).max()
    # Gray 64-QAM is two independent 8-PAM.
    levels = 2**0.5 * mt.qam(64).real[::8].numpy()
    needed = brentq(lambda db: reference.pam_rates(levels, 2 / 10 ** (db / 10))[1] - 1.5, 0, 20)
    standing = rows["64-QAM at the best port"]
    assert standing["ideal_db"] == pytest.approx(needed - 20 * float(gain.log10()), abs=0.05)
    assert 0.5 < standing["ldpc_db"] - standing["ideal_db"] < 2.5
    assert rows["learned+refine"]["ideal_db"] <= rows["learned+refine, uncoded"]["ideal_db"]


def test_joint_selectors_gives_the_library_s_required_snrs(run):
    setting = "2 × 1 × 16-QAM, R=4"
    run(f"joint_selectors.py --out . --max-channels 2 --half-width 0.2 --settings '{setting}'")
    snr_db = {row["selector"]: float(row["snr_db"]) for row in read_csv("joint.csv")}
    region, signal = mt.Region.grid(0.2), mt.Signal(mt.qam(16), num_transmitters=2)
    h = mt.MAChannel(region)(mt.sample_paths(2, 12, 4, generator=stream("joint", setting)))
    for name in "scheme6", "learned", "gumbel", "scheme6+refine":
        channels = mt.make_selector(name, region, 1, signal)(h).channels
        assert snr_db[name] == printed(mt.required_snr_db(channels, signal).mean())
    assert snr_db["learned+refine+continuous"] < snr_db["learned+refine"] < snr_db["scheme6"]


@pytest.mark.usefixtures("blank_figures")
def test_moving_or_standing_compares_links_of_eight_bits_on_the_same_channels(run):
    out = run(
        "moving_or_standing.py --out . --num-channels 2 --half-width 0.2 --snr-step 22 "
        "--max-bits 1000"
    )
    rows = {(row["R"], row["link"]): row for row in table(out, "link")}
    assert len(rows) == 14
    assert Path("standing.png").exists()
    folders = "r4_1x32x8", "r4_2x1x16"
    moving, standing = (
        np.mean([float(row["required_snr_db"]) for row in read_csv(f"{folder}/channels.csv")])
        for folder in folders
    )
    row = rows[4, "Two standing, 16-QAM"]
    assert row["snr_db"] == printed(standing)
    assert (row["gain_low"] + row["gain_high"]) / 2 == printed(moving - standing)
    assert {load_results(folder).config.num_bits() for folder in Path().glob("r?_*")} == {8}


@pytest.mark.usefixtures("blank_figures")
def test_the_verdict_pairs_the_best_split_with_qam_at_the_strongest_port(run, monkeypatch):
    monkeypatch.setattr("concurrent.futures.ProcessPoolExecutor", lambda *_: ThreadPoolExecutor(1))
    run(
        "verdict.py --out new --receivers 2 --settings ideal 'pilot_budget 256' --half-width 0.2 "
        "--num-channels 2 --num-trials 1"
    )
    ideal, counted = read_csv("new/verdict.csv")
    assert Path("new/verdict.png").exists()
    streams = [stream(0, "benchmark", k) for k in range(2)]
    paths = [mt.sample_paths((), 12, 2, generator=each, dtype=C128) for each in streams]
    h = torch.stack([mt.MAChannel(mt.Region.grid(0.2))(each) for each in paths])
    standing = mt.required_snr_db(h[range(2), h.norm(dim=-1).argmax(-1), None], mt.qam(64)).mean()
    assert float(ideal["moving_db"]) + float(ideal["over_one"]) == pytest.approx(float(standing))
    # So many pilots cost next to nothing, so counting must find what the bound says.
    for key in "one_db", "two_db":
        assert float(counted[key]) == pytest.approx(float(ideal[key]), abs=0.25)


def test_dwell_and_travel_takes_its_gains_over_qam_at_the_strongest_port(run):
    out = run(
        "dwell_and_travel.py --out . --num-channels 2 --half-width 0.1 --num-receivers 2 "
        "--dwells 4 --travels 0.5 --uses 65536"
    )
    counted = table(out.partition("counted errors:\n")[2], "R ")[0]
    rows = {
        (row["series"], row["R"], row["N"], row["travel"]): row for row in read_csv("gains.csv")
    }
    assert Path("dwell_and_travel.png").exists()
    by_bound = float(rows["dwell", "2", "16", "inf"]["scheme6+refine"])
    assert counted["scheme6+refine"] == pytest.approx(by_bound, abs=0.6)
    region, signal = mt.Region.grid(0.1), mt.Signal(QPSK, dwell=4)
    h = mt.MAChannel(region)(mt.sample_paths(2, 12, 2, generator=stream("dwell and travel", 2)))
    strongest = h[range(2), h.norm(dim=-1).argmax(-1), None]
    for key, order, link, travel in (
        (("dwell", "2", "16", "inf"), 8, signal, None),
        (("travel", "2", "16", "0.5"), 64, QPSK, 0.15),
    ):
        anchors = mt.make_selector("scheme6+refine", region, 16, link, max_travel=travel)(h)
        gain = mt.required_snr_db(strongest, mt.qam(order)) - mt.required_snr_db(anchors[1], link)
        assert float(rows[key]["scheme6+refine"]) == pytest.approx(float(gain.mean()), abs=1e-3)


def test_block_selectors_rates_all_designs_on_the_same_link(run):
    out = run("block_selectors.py --settings '8 subcarriers' --num-channels 1 --half-width 0.1")
    snr_db = {row["selector"]: row["snr_db"] for row in table(out, "setting")}
    signal = mt.Signal(QPSK, num_subcarriers=8)
    paths = mt.sample_paths(1, 12, 2, delay_spread=1e-6, generator=stream("block selectors"))
    h = mt.MAChannel(mt.Region.grid(0.1))(paths, 125e3 * (torch.arange(8) - 3.5))
    anchors = mt.make_selector("scheme6", None, 16, signal)(h).channels
    assert snr_db["scheme6"] == printed(float(mt.required_snr_db(anchors, signal)))
    assert snr_db["learned+refine+continuous"] < snr_db["learned+refine"] < snr_db["scheme6"]


def test_compare_laws_gives_the_library_s_gains_under_the_named_law(run):
    signal, region = "R=2, 16 × QPSK", "6 × 6 ports"
    run(
        "compare_laws.py --out . --num-channels 3 --laws K=10 "
        f"--signals '{signal}' --regions '{region}'"
    )
    generator = stream("compare", signal, region, "K=10")
    paths = mt.sample_paths(3, num_receivers=2, k_factor=10, generator=generator)
    h = mt.MAChannel(mt.Region.grid(0.15, correlation=0.7))(paths)
    assert h.shape == (3, 36, 2)
    rows = {row["selector"]: row for row in read_csv("laws.csv")}
    for name in "learned", "scheme6+refine":
        gains = gains_db(name, h)
        assert float(rows[name]["gain_db"]) == printed(gains.mean())
        assert float(rows[name]["worst_channel_db"]) == printed(gains.min())


def test_compare_selectors_gives_the_library_s_gains_at_each_effort(run):
    run("compare_selectors.py --out . --num-channels 1 --max-effort 2 --seconds 0")
    rows = read_csv("selectors.csv")
    gains = {(row["name"], int(row["effort"])): float(row["gain_db"]) for row in rows}
    h = mt.MAChannel(mt.Region.grid())(mt.sample_paths(1, generator=stream("compare")))
    assert gains["learned", 1] == printed(gains_db("learned", h))
    for effort in 1, 2:
        expected = gains_db("scheme6+refine", h, effort=effort)
        assert gains["scheme6+refine", effort] == printed(expected)
    assert gains["textbook relaxation", 1] < 0 < gains["gumbel", 1] <= gains["gumbel+refine", 1]
    assert Path("selectors.png").read_bytes().startswith(b"\x89PNG")


def test_compare_settings_puts_one_pass_between_no_search_and_the_whole_search(run):
    setting = "R=3, 8 × 16-QAM"
    out = run(f"compare_settings.py --out . --max-channels 2 --settings '{setting}'")
    gains = {row["selector"]: float(row["gain_db"]) for row in read_csv("settings.csv")}
    assert 0 < gains["one pass"] < gains["scheme6+refine"]
    paths = mt.sample_paths(2, 12, 3, generator=stream("compare", setting))
    h = mt.MAChannel(mt.Region.grid())(paths)
    expected = gains_db("learned", h, 8, mt.qam(16), checkpoint="greedy")
    assert gains["greedy"] == printed(expected.mean())
    assert numbers(out, "# times the memory") == pytest.approx([10], abs=2)


def test_fixed_anchors_beat_the_cell_centers_in_a_small_region(run):
    out = run("fixed_anchors.py --out . --steps 20 --num-channels 300 --num-settings 1")
    [row] = table(out, "setting")
    assert row["setting"] == "100 ports, N = 8, R = 4"
    for name in "fixed", "search alone":
        gain, low, high = numbers(row[name], r"# \[#, #\]")
        assert 1 < low < gain < high
        assert (
            low < 2.15 < high
        )  # what the search gains on 40,000 channels in docs/results/fixed.md


def test_bound_speed_compares_equal_bounds(run):
    rows = table(run("bound_speed.py --num-points 64 --in-this-process"), "N")
    assert [row["N"] * row["M"] for row in rows] == [64] * 6
    assert all(row["relative difference"] < 1e-10 for row in rows)


def test_importance_speed_samples_a_ber_that_meets_the_bound_at_a_high_snr(run, maim):
    out = run("importance_speed.py --num-channels 2 --snr-db 10 28 --repeats 3 --max-bits 1000")
    noisy, clear = table(out, "Es/N0")
    flags = "--schemes scheme6 --num-channels 2 --snr-db 10 28 --min-errors 5000 --max-bits 1e5"
    assert maim("benchmark", "--out", "counted", *flags.split())[0] == 0
    counted = [row for row in read_csv("counted/results.csv") if row["scheme"] == "scheme6"]
    assert noisy["BER"] == pytest.approx(float(counted[0]["ber"]), rel=0.1)
    assert clear["BER"] == pytest.approx(float(counted[1]["bound"]), rel=0.05, abs=0)
    assert 0 < numbers(noisy["spread"], "#%")[0] < 3


def test_interval_coverage_is_high_also_where_a_sample_can_miss_the_worst_channel(run):
    out = run("interval_coverage.py --num-channels 30 --num-samples 100 --num-seeds 2 --counts 8")
    assert table(out, "R ")[0]["left open"] == "100%"
    rows = table(out, "scheme")
    assert len(rows) == 4
    assert all(numbers(row["400 channels"], "#%")[0] >= 90 for row in rows)
    # One of the 30 channels causes nearly all errors here, and half of the samples lack it.
    assert rows[-1]["scheme and mean BER"] == "scheme2 at 0.0002"
    assert numbers(rows[-1]["20 channels"], "#%")[0] >= 85


def test_err_var_calibrates_the_llrs_under_noisy_pilots(run):
    rows = table(run("noisy_pilots.py --num-channels 10 --uses 200"), "M")
    for without, told in zip(rows[::2], rows[1::2], strict=True):
        assert without["errors over predicted"] > 1.3 > told["errors over predicted"] > 0.75
        assert told["rate"] > without["rate"]
        assert without["rate at the best scale"] > without["rate"]


def test_the_neural_receiver_decodes_between_raw_and_perfect_channel_estimates(run):
    rows = table(run("neural_receiver.py --out . --steps 400 --num-channels 64"), "Es/N0")
    total = {name: sum(row[name] for row in rows) for name in rows[0]}
    for name in "LS with err_var", "LMMSE with err_var", "learned with err_var":
        assert total["perfect"] < total[name] < total["LS"]
    assert total["learned with err_var"] < total["LS with err_var"] - 0.1  # untrained, they tie
    assert rows[-1]["perfect"] == 0
    assert Path("neural_receiver.png").read_bytes().startswith(b"\x89PNG")


def off_grid_channel():
    paths = mt.sample_paths(1, generator=stream("off grid", "headline"), dtype=C128)
    return mt.MAChannel(mt.Region.grid())(paths)


def test_off_grid_anchors_gain_over_their_start_on_the_grid(run):
    [row] = table(run("off_grid.py settings --max-channels 1 --settings headline"), "setting ")
    for name in "scheme6+refine", "learned", "learned+refine":
        assert row[name] == printed(gains_db(name, off_grid_channel(), 16, mt.qam(4, dtype=C128)))
        assert row[f"{name}+c"] > row[name]


def test_off_grid_position_error_costs_less_when_designed_for(run):
    rows = table(run("off_grid.py errors --max-channels 1"), "design")
    snr_db = {(row["design"], row["error (m)"]): row["mean"] for row in rows}
    exact = required_snr_db("scheme6", off_grid_channel(), 16, mt.qam(4, dtype=C128))
    assert snr_db["scheme6", 0] == pytest.approx(float(exact), abs=0.01)
    for name in "learned+refine", "learned+refine+continuous":
        assert snr_db[name, 0] < snr_db[name, 0.0015] < snr_db[name, 0.003]
        assert snr_db[name, 0] < snr_db[f"{name}/robust", 0.003] < snr_db[name, 0.003]


def test_off_grid_fit_to_many_probes_is_nearly_perfect_for_few_paths_only(run):
    rows = table(run("off_grid.py probes --max-channels 1"), "channel")
    few, rich = (row for row in rows if row["probes"] == 256)
    assert abs(few["from the fit"]) < 0.5
    assert few["among the probes"] > 2
    assert rich["from the fit"] > 1


def test_off_grid_posterior_covers_most_of_the_channel(run):
    rows = table(run("off_grid.py calibration --max-channels 3"), "channel")
    assert len(rows) == 3
    assert all(70 < row[count] <= 100 for row in rows for count in ("8", "16", "32", "64"))


def test_off_grid_small_area_beats_the_whole_region_with_one_antenna(run):
    rows = table(run("off_grid.py area --max-channels 2"), "antennas")
    loss = {(row["antennas"], row["side (wavelengths)"]): row["mean"] for row in rows}
    assert 0 < loss[1, 1] < loss[1, 6.667]
    assert 0 < loss[2, 6.667] < loss[1, 6.667]


def test_off_grid_drift_shows_as_a_bad_fit_only_in_random_order(run):
    steady, by_rows, shuffled = table(run("off_grid.py drift --max-channels 1"), "order")
    for row in steady, by_rows:  # the fit leaves only the probes' noise
        assert row["held-out error"] == pytest.approx(-30, abs=3)
    assert [row["bad fits of 1"] for row in (steady, by_rows, shuffled)] == [0, 0, 1]
    assert abs(steady["true minus predicted"]) < 0.5
    assert by_rows["true minus predicted"] > 3


@pytest.mark.usefixtures("blank_figures")
def test_own_receiver_starts_at_the_search_and_meets_the_bound_on_an_ideal_link(run):
    out = run("own_receiver.py --steps 0 --num-channels 2 --cases none phase_known")
    ideal, known = table(out, "case ")
    paths = mt.sample_paths(2, 12, 2, generator=stream("own receiver", "test"))
    h, no = mt.MAChannel(mt.Region.grid(0.4, correlation=0.7))(paths), 10**-0.921
    anchors = mt.make_selector("scheme6+refine", None, 8, QPSK)(h, no).channels
    bound = 1e3 * np.mean([reference.union_bound(each, QPSK, no) for each in anchors])
    assert ideal["scheme6+refine"] == ideal["learned"] == pytest.approx(bound, rel=0.35)
    [unaware] = [row for row in table(out.split("\n\n")[1], "case ") if row["dB"] == 14][:1]
    assert known["scheme6+refine"] < unaware["scheme6+refine"] / 2
    gains = {row["scheme"]: row["gain"] for row in table(out, "scheme  ")}
    assert gains["scheme6+refine"] > gains["scheme6+refine on the probes"] > gains["scheme2"] == 0


@pytest.mark.usefixtures("blank_figures")
def test_paper_meets_the_closed_forms_and_writes_the_figures_of_its_page(run):
    out = run("paper.py --out runs --figures figures --quick")
    shown = re.findall(r"figures/(\w+\.png)", (ROOT / "docs/results/paper.md").read_text("utf-8"))
    assert {figure.name for figure in Path("figures").iterdir()} == set(shown)

    # The ports are 2π·d/λ = 2·√(1 - ρ) radians apart. Along y the similarity is Jakes' J0 of that.
    assert numbers(out, "# along y") == pytest.approx([j0(2 * 0.1**0.5)], abs=0.003)

    def qam_bound(snr_db):
        return reference.union_bound(torch.ones(1, 1), mt.qam(64), 10 ** (-snr_db / 10))

    def qam_ber_in_rayleigh_fading(snr_db):
        """Each axis is a Gray 8-PAM; sum the chances of landing in each decision interval."""
        levels, edges = np.arange(-7, 8, 2), np.array([-1e6, *range(-6, 7, 2), 1e6])
        x = (edges - levels[:, None]) * np.sqrt(10 ** (snr_db / 10) / 42)
        chances = np.diff(x / np.sqrt(1 + x**2)) / 2
        labels = np.arange(8) ^ np.arange(8) >> 1
        return (chances * np.bitwise_count(labels ^ labels[:, None])).sum() / (8 * 3)

    qam_db = brentq(lambda snr_db: qam_bound(snr_db) - 1e-3, 20, 25, xtol=0.01)
    fading_db = brentq(lambda snr_db: qam_ber_in_rayleigh_fading(snr_db) - 1e-3, 20, 60)
    assert numbers(out, "# dB with h = 1") == pytest.approx([qam_db], abs=0.2)
    assert numbers(out, "# dB at a fixed Rayleigh") == pytest.approx([fading_db], abs=0.06)
    assert numbers(out, "few_ports.* # at 40 dB") < numbers(out, "all_ports.* # at 40 dB")

    def column(title, key):
        rows = table(out[out.index(title) :], " ")
        return {row[""]: numbers(row[key], "#")[0] for row in rows}

    few, many = (column("channel-averaged bound", key) for key in ("paper_l6", "paper_l12"))
    assert many["qam"] == pytest.approx(qam_db, abs=0.2)
    assert many["scheme6"] < min(many[f"scheme{n}"] for n in range(2, 6))
    change = column("Its change", "paper_l6 to paper_l12")
    assert change == pytest.approx({name: many[name] - few[name] for name in many}, abs=0.16)
    difference = column("Its difference", "paper_l12")["4 minus 2"]
    assert difference == pytest.approx(many["scheme4"] - many["scheme2"], abs=0.16)


def test_sionna_rt_agrees_with_its_own_array(run):
    pytest.importorskip("sionna.rt", reason="the rt extra needs LLVM 19 from the system")
    script = importlib.import_module("experiments.sionna_rt")
    channel, paths = script.traced_channel()
    positions, expected = script.traced_array(side=3)
    assert expected.shape == (2, 9, 2)
    scale = expected.abs().mean()  # path loss would put any two channels within a tolerance
    ours = channel.at(paths, positions)[0]
    torch.testing.assert_close(ours / scale, expected / scale, rtol=0, atol=1e-4)

    out = run("sionna_rt.py")
    assert numbers(out, "Sionna RT's array: #")[0] < 1e-4
    assert numbers(out, "frequency response: #")[0] < 1e-4
    assert numbers(out, "refine: required Es/N0 #") < numbers(out, "scheme6: required Es/N0 #")


@pytest.mark.usefixtures("blank_figures")
def test_detector_speed_compares_calls_that_compute_the_same(monkeypatch, capsys, tmp_path):
    script = importlib.import_module("experiments.detector_speed")
    scheme1_link, compared = script.scheme1_link, []

    def numbers_in(result):
        parts = [result] if torch.is_tensor(result) else result
        return torch.cat([torch.view_as_real(each + 0j).flatten() for each in parts])

    def call_once(ours, *others):
        own, theirs = ours(), others[0]()
        if isinstance(theirs, list):  # Sionna's, in one batch
            expected = numbers_in(*theirs)
            # At 30 dB, single precision leaves a small gradient between large terms too few digits.
            if torch.is_tensor(own) or ours.args[0].keywords["no"] == 0.1:
                torch.testing.assert_close(numbers_in(own), expected, rtol=1e-3, atol=1e-2)
            compared.append((numbers_in(own) - expected).norm() / expected.norm())
        elif isinstance(theirs, np.ndarray):
            compared.append(np.mean(own.numpy() != theirs))
        return [1.0] * (1 + len(others))

    monkeypatch.setattr(script, "LONG", 256)
    monkeypatch.setattr(script, "LENGTHS", [1, 64])
    monkeypatch.setattr(script, "fastest", call_once)
    monkeypatch.setattr(script, "scheme1_link", lambda _, no: scheme1_link(100, no))
    monkeypatch.setattr(script, "ProcessPoolExecutor", lambda *_: ThreadPoolExecutor(1))
    monkeypatch.setattr(sys, "argv", ["detector_speed.py", "--figures", str(tmp_path)])
    script.main()
    out = capsys.readouterr().out
    assert len(compared) == 4 * (4 + 12 + 2) + 1
    assert max(compared) < 1e-3
    assert (tmp_path / "detector_speed.png").exists()
    assert numbers(out, "cluster: #% of decisions")[0] > 90
    assert numbers(out, "error at 10 dB: # received")[0] < 1e-4


def test_block_speed_times_each_shape(run):
    out = run("block_speed.py --sizes 2 --uses 8 --rounds 1 --skip-memory")
    shapes = re.findall(r"^(\d+) +(\d+) +\d", out, re.MULTILINE)
    assert shapes == 2 * [("1", "1"), ("2", "1"), ("1", "2"), ("14", "2")]
    script = importlib.import_module("experiments.block_speed")
    assert script.megabytes(mt.Signal(QPSK, dwell=2)) >= 0


@pytest.mark.usefixtures("blank_figures")
def test_learned_alphabets_are_compared_on_the_benchmarks_channels(run):
    sizes = "--num-channels 2 --correlation 0.1 --steps 3 --validation-channels 2"
    [row] = table(run(f"learned_alphabet.py --out . --settings r2 {sizes}"), "setting")
    paths = [
        mt.sample_paths((), 12, 2, generator=stream(0, "benchmark", k), dtype=C128) for k in (0, 1)
    ]
    h = torch.stack([mt.MAChannel(mt.Region.grid(correlation=0.1))(each) for each in paths])
    assert row["QAM"] == printed(required_snr_db("scheme6+refine", h, 4, mt.qam(16)).mean())
    assert row["gain"] == pytest.approx(min(row["QAM"], row["PSK"]) - row["learned"], abs=2e-3)
    assert row["best split"] <= min(row["QAM"], row["PSK"])


def test_pictures_of_the_idea_and_of_a_fit_are_drawn(run):
    """The tutorial's come from the same code, and its own test checks them."""
    out = run("pictures.py --figures figures --only idea fit")
    assert {figure.name for figure in Path("figures").iterdir()} == {"idea.png", "fit.png"}
    assert len(re.findall(r"^\w+,\d+,,", out, re.MULTILINE)) == 16  # anchors without a port


def test_the_sionna_link_counts_the_errors_of_each_receiver(run):
    out = run("sionna_link.py --snr-db -5 25 --num-codewords 3")
    rates = re.findall(r"dB, [\w ]+: ([\d.]+) \(", out)
    assert rates == 3 * ["1.0000"] + 3 * ["0.0000"]
