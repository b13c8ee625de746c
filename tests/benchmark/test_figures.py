"""What the figures of one run, of several, and of a sweep show, read back from their artists."""

import math
import shutil
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from scipy import stats

from maim_torch.benchmark import BenchmarkConfig, load_results, plot_runs, redraw, run_benchmark
from maim_torch.benchmark.config import PlotConfig
from maim_torch.plots.curves import Panel, XAxis, plot_means
from tests.helpers import ROOT, TINY, draw, read_csv, snapshot
from tests.reference import qam16_ber

pytestmark = pytest.mark.slow

SETTINGS = {"schemes": ["scheme2", "scheme6"], "baselines": ["qam_best_peak"], "num_channels": 6}
CONFIG = BenchmarkConfig(**TINY, **SETTINGS, snr_db=[4, 10], max_bits=5000)


def legend(figure):
    return [text.get_text().strip() for text in figure.legends[0].texts]


def looks(line):
    return line.get_color(), line.get_marker(), line._unscaled_dash_pattern[1]


def column(rows, key, scheme="scheme6"):
    return [row[key] for row in rows if row["scheme"] == scheme]


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    """Three runs by their number of paths, which measured different things."""
    root = tmp_path_factory.mktemp("runs")
    extents = {12: {}, 3: {"snr_db": [6], "min_errors": 50}, 6: {"num_channels": 7}}
    for paths, extent in extents.items():
        run_benchmark(replace(CONFIG, num_paths=paths, **extent), root / f"l{paths}")
    return [root / f"l{paths}" for paths in extents]


def test_a_sweep_draws_and_tabulates_each_runs_means_and_intervals(maim, runs, tmp_path):
    before = [snapshot(run) for run in runs]
    status, out, _ = maim("plot", *runs, "--against", "num-paths", "--out", tmp_path / "new/l.pdf")
    assert (status, out.count(str(tmp_path))) == (0, 2)
    assert (tmp_path / "new/l.pdf").read_bytes().startswith(b"%PDF")
    assert [snapshot(run) for run in runs] == before
    table = read_csv(tmp_path / "new/l.csv")
    assert column(table, "num_paths", "scheme2") == ["3", "6", "12"]
    figure = plot_runs(runs, against="num_paths", schemes=["scheme2"])
    assert "L =" not in figure.axes[0].get_title()
    assert "N = 4, QPSK" in figure.axes[0].get_title()
    for axes, name in zip(figure.axes, ["gain", "required"], strict=True):
        key = "gain_db" if name == "gain" else "required_snr_db"
        samples = [column(load_results(runs[n]).channels, key, "scheme2") for n in (1, 2, 0)]
        means = [np.mean(each) for each in samples]
        limits = [
            stats.t.interval(0.95, len(each) - 1, np.mean(each), stats.sem(each))
            for each in samples
        ]
        np.testing.assert_allclose(axes.lines[0].get_xydata().T, [[3, 6, 12], means])
        np.testing.assert_allclose(np.array(axes.collections[0].get_segments())[..., 1], limits)
        written = [column(table, each, "scheme2") for each in (key, f"{name}_low", f"{name}_high")]
        np.testing.assert_allclose(np.array(written, float), [means, *np.transpose(limits)])


def test_a_sweep_over_pilots_shows_the_simulated_snr(caplog):
    link = {"schemes": ["scheme6"], "baselines": [], "num_receivers": 2, "max_bits": 2e6}
    config = replace(CONFIG, **link, snr_db=range(8, 27, 2), num_channels=64)
    runs = [run_benchmark(replace(config, pilots=pilots)) for pilots in (None, 1)]
    (axes,) = plot_runs(runs, against="pilots").axes
    assert [each.get_text() for each in axes.get_xticklabels()] == ["1", "perfect CSI"]
    noisy, perfect = axes.lines[0].get_ydata()
    assert [perfect, noisy] == [run.summary[0]["simulated_snr_db"] for run in runs]
    assert noisy > perfect + 1
    (_, low), (_, high) = axes.collections[0].get_segments()[1]
    for limit, key in (low, "ber_low"), (high, "ber_high"):
        snr_db, bers = (column(runs[0].points, each) for each in ("snr_db", key))
        assert np.interp(limit, snr_db, np.log10(np.maximum(bers, 1e-20))) == pytest.approx(-3)
    ideal = plot_runs(runs, against="pilots", metric="gain_db", ylim=[-1, 1])
    assert "without impairments" in ideal.legends[0].get_title().get_text()
    short = [run_benchmark(replace(config, pilots=pilots, snr_db=[0])) for pilots in (1, 2)]
    plot_runs(short, against="pilots")
    assert "the figure leaves out pilots" in caplog.text


@pytest.mark.parametrize(
    ("against", "first", "second", "places"),
    [
        (
            "half_width",
            {"half_width": None, "wavelength": 0.03},
            {"half_width": 0.02, "wavelength": 0.03},
            [0.02, 0.1],
        ),
        ("frequency", {"frequency": 1e9}, {"frequency": 2e9}, [1, 2]),
        ("anchors,order", {"anchors": 2, "order": 8}, {}, [2, 4]),
        ("probes", {"probes": [9]}, {"probes": [20]}, [9, 20]),
        ("position_error", {}, {"position_error": [0.01]}, [0, 0.01]),
        ("code_rate", {"code_rate": 0.5}, {"code_rate": 0.75}, [0.5, 0.75]),
        ("dwell", {"dwell": 2}, {}, [1, 2]),
        ("alphabet", {"alphabet": "psk"}, {}, [0, 1]),
        ("num_channels", {"num_channels": 3}, {}, [2, 3]),
    ],
)
def test_a_sweep_takes_any_setting(against, first, second, places):
    link = TINY | {"schemes": ["scheme6"], "baselines": [], "num_channels": 2, "snr_db": [4]}
    runs = [run_benchmark(BenchmarkConfig(**link | each)) for each in (first, second)]
    x, y = (
        plot_runs(runs, against=against, metric="required_snr_db").axes[0].lines[0].get_xydata().T
    )
    assert x.tolist() == pytest.approx(places)
    assert sorted(y) == sorted(run.summary[0]["required_snr_db"] for run in runs)


def test_files_are_compared_by_their_contents(tmp_path):
    def run(name, seed, **settings):
        np.save(tmp_path / name, draw(2, seed=seed).numpy())
        link = {"schemes": ["scheme6"], "baselines": [], "snr_db": [4]}
        return run_benchmark(BenchmarkConfig(**link, channels=tmp_path / name, **settings))

    first, moved, changed = run("a.npy", 0), run("b.npy", 0, order=2), run("a.npy", 1, order=2)
    assert plot_runs([first, moved], against="order").axes[0].get_xlabel() == "Symbols M"
    with pytest.raises(ValueError, match="but also in channels"):
        plot_runs([first, changed], against="order")
    rooms = plot_runs([moved, changed], against="channels", labels=["hall", "lab"])
    assert [each.get_text() for each in rooms.axes[1].get_xticklabels()] == ["hall", "lab"]


def test_released_folders_join_a_sweep(maim, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "tests/stored/v1/benchmark", "old")
    maim("benchmark", "old/config.yaml", "--num-receivers", 2, "--out", "new")
    maim("benchmark", "old/config.yaml", "--out", "again")
    assert maim("plot", "old", "new", "--against", "num_receivers")[0] == 0
    rows = [row for row in read_csv("against_num_receivers.csv") if row["run"] == "old"]
    again = load_results("again").summary
    assert float(*column(rows, "required_low")) == pytest.approx(*column(again, "required_low"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("l3 l6 --against num_path", "got 'num_path'; did you mean num_paths?"),
        ("l3 l6 --against seed", "do not differ in seed; they differ in num_paths"),
        ("l3 --against num_paths", "at least two runs"),
        ("l3 copy --against num_paths", "differ in no setting"),
        ("l3 copy", "differ in no setting"),
        ("l3 l3", "l3 is given twice"),
        ("l3 l6 copy --against num_paths", "have the same num_paths"),
        ("l3 seed --against num_paths", "but also in seed"),
        ("l3 renamed --against num_paths", "but also in schemes"),
        ("l3 gone", "gone holds no finished benchmark"),
        ("l3 l6 --against num_paths --out l3/summary.png", "would replace l3/summary.csv"),
        ("l3 l6 --against num_paths --out table.csv", "must end in .png"),
        ("l3 l6 --against num_paths --ylim 0 1", "choose one with --metric"),
        ("l3 l6 --against num_paths --axis ebn0", "takes no other axis"),
        ("l3 --metric gain_db", "pass --against"),
        ("l3 --ylim 0 1", "ylim must be positive"),
        ("l3 --labels a b", "one text for each of scheme2, scheme6, qam_best_peak"),
        ("l3 --labels scheme7=a", "labels must be"),
        ("l3 --schemes scheme6 --labels sheme6=a", "labels must be"),
    ],
)
def test_bad_input_is_named_and_writes_nothing(maim, bad_runs, monkeypatch, arguments, message):
    monkeypatch.chdir(bad_runs)
    before = sorted(bad_runs.rglob("*")), snapshot(bad_runs / "l3")
    status, _, remarks = maim("plot", *arguments.split())
    assert (status, message in remarks) == (2, True), remarks
    assert (sorted(bad_runs.rglob("*")), snapshot(bad_runs / "l3")) == before


@pytest.fixture(scope="module")
def bad_runs(runs):
    root = runs[0].parent
    shutil.copytree(root / "l3", root / "copy")
    run_benchmark(replace(CONFIG, seed=1), root / "seed")
    run_benchmark(
        replace(CONFIG, schemes=[{"name": "scheme6", "selector": "scheme5"}]), root / "renamed"
    )
    return root


def test_runs_laid_over_each_other_keep_each_schemes_color(runs, tmp_path, monkeypatch):
    figure = plot_runs(runs[::2], schemes=["scheme6", "scheme2"])
    assert legend(figure) == [
        f"Scheme {n}, {run}" for n in (6, 2) for run in ("L = 12, 6 channels", "L = 6, 7 channels")
    ]
    markers, alone = figure.axes[0].lines[1::2], load_results(runs[2])
    assert markers[1].get_ydata().tolist() == column(alone.points, "ber")
    colors = [line.get_color() for line in alone.plot().axes[0].lines[:4:2]]
    assert [line.get_color() for line in markers] == [colors[1]] * 2 + [colors[0]] * 2
    assert len({line.get_marker() for line in markers}) == 2
    monkeypatch.chdir(tmp_path)
    assert [str(path) for path in redraw(runs)] == ["overlay.png"]
    assert (tmp_path / "overlay.pdf").exists()


def test_a_users_words_stay_as_typed(maim, runs, tmp_path):
    figure = plot_runs(runs[:2], schemes=["scheme6"], labels=["L=12", "_a $b^$"], title="$5 or $6")
    assert legend(figure) == ["Scheme 6, L=12", r"Scheme 6, _a \$b^\$"]
    assert figure.axes[0].get_title() == r"\$5 or \$6"
    run = load_results(runs[0])
    assert legend(run.plot(labels={"scheme6": "Ours"})) == [
        "Scheme 2",
        "Ours",
        "Best-port QAM, equal peak",
    ]
    assert legend(run.plot(labels=[1, "b", "c"])) == ["1", "b", "c"]
    for title in "", "null", "1e3", "a: b":
        command = "--title", title, "--labels", "no", "[1]", "1.0", "--out", tmp_path / "a.png"
        assert maim("plot", runs[0], *command)[0] == 0
        run.plot(title=title, labels=["no", "[1]", "1.0"], out=tmp_path / "b.png")
        assert (tmp_path / "a.png").read_bytes() == (tmp_path / "b.png").read_bytes(), title


def test_long_names_stay_within_the_figure(runs):
    figure = load_results(runs[0]).plot(
        labels=["WWW " * 30, "b" * 30, "c" * 30], title="word " * 40
    )
    FigureCanvasAgg(figure).draw()
    for artist in figure.legends[0], figure.axes[0].title:
        box = artist.get_window_extent()
        assert 0 <= box.x0 < box.x1 <= figure.bbox.x1


def test_a_curve_without_a_bound_is_joined():
    results = run_benchmark(replace(CONFIG, schemes=["scheme1", "scheme6"], baselines=[]))
    figure = results.plot()
    joined, _, bound, _ = (line.get_ydata().tolist() for line in figure.axes[0].lines)
    assert joined == column(results.points, "ber", "scheme1")
    assert [bound[0], bound[-1]] == column(results.points, "bound")
    assert legend(figure) == ["Scheme 1 †", "Scheme 6"]


def test_the_curves_of_several_probe_counts_look_different_and_keep_their_colors():
    schemes = ["scheme6", "scheme6+refine", "learned"]
    results = run_benchmark(
        replace(CONFIG, schemes=schemes, baselines=["qam"], probes=[9, 14, 20], num_channels=2)
    )
    styles = [looks(line) for line in results.plot().legends[0].get_lines()]
    colors = [line.get_color() for line in results.figures()["gain"]().legends[0].get_lines()]
    assert [color for color, *_ in styles] == [*np.repeat(colors[:3], 3), colors[3]]
    assert len({(color, marker) for color, marker, _ in styles}) == 10
    assert len({(color, str(dashes)) for color, _, dashes in styles}) == 10
    assert legend(results.plot())[:2] == ["Scheme 6, 9 probes", "Scheme 6, 14 probes"]


def test_rates_per_bit_do_not_beat_shannon():
    link = {"schemes": [], "baselines": ["qam"], "num_channels": 1, "rates": True}
    results = run_benchmark(replace(CONFIG, **link, snr_db=[-10, 0, 10]))
    for axes in results.figures(PlotConfig(axis="ebn0"))["rates"]().axes:
        ebn0_db, rate = axes.lines[0].get_xydata().T
        np.testing.assert_allclose(ebn0_db + 10 * np.log10(rate), [-10, 0, 10], atol=1e-9)
        assert (ebn0_db > 10 * np.log10((2**rate - 1) / rate) - 0.1).all()
        assert ebn0_db.min() > 10 * math.log10(math.log(2))


def test_rates_under_several_position_errors_run_along_them(tmp_path):
    link = {"schemes": ["scheme6"], "baselines": [], "num_channels": 1, "rates": True}
    config = replace(CONFIG, **link, snr_db=[14], position_error=[0.03, 0, 0.015])
    results = run_benchmark(config, tmp_path / "run")
    axes = results.figures()["rates"]().axes[1]
    rates = column(results.rates, "bitwise_rate")
    np.testing.assert_allclose(axes.lines[0].get_xydata().T, [[0, 0.05, 0.1], np.roll(rates, -1)])
    assert [path.name for path in redraw(tmp_path / "run", out=tmp_path / "a.svg")] == [
        "a.svg",
        "a_rates.svg",
    ]
    with pytest.raises(ValueError, match="against position_error and against snr_db"):
        plot_runs([results, run_benchmark(CONFIG)])


@pytest.mark.parametrize(
    ("order", "name", "alphabet"), [(1, "SSK", "SSK"), (4, "Spatial modulation", "QPSK")]
)
def test_the_classical_schemes_have_their_own_names(order, name, alphabet):
    link = {"iid_ports": 4, "anchors": 4, "order": order, "num_channels": 2, "snr_db": [0]}
    figure = run_benchmark(BenchmarkConfig(**link, schemes=["scheme2"], baselines=[])).plot()
    assert legend(figure) == [name]
    assert figure.axes[0].get_title().startswith(f"4 independent ports, N = 4, {alphabet},")


def test_the_interval_of_a_rough_crossing_holds_the_closed_form(caplog):
    link = {"schemes": [], "baselines": ["qam"], "num_channels": 16, "max_bits": 2e4}
    config = replace(CONFIG, **link, snr_db=[5, 10, 15, 20])
    runs = [run_benchmark(replace(config, num_receivers=count)) for count in (1, 2, 4)]
    (axes,) = plot_runs(runs, against="num_receivers", metric="simulated_snr_db").axes
    for (count, low), (_, high) in axes.collections[0].get_segments():
        assert qam16_ber(10 ** (-low / 10) / count) > 1e-3 > qam16_ber(10 ** (-high / 10) / count)
    assert len(axes.collections[0].get_segments()) == 3
    assert "is rough for qam in run 1" in caplog.text


def test_an_overlay_names_what_differs_and_no_idle_default(tmp_path):
    def labels(*settings, **view):
        link = {
            "anchors": 4,
            "schemes": ["scheme2"],
            "baselines": [],
            "num_channels": 2,
            "snr_db": [0],
        }
        runs = [run_benchmark(BenchmarkConfig(**link | each)) for each in settings]
        return legend(plot_runs(runs, **view))

    np.save(file := tmp_path / "room.npy", draw(2).numpy())
    assert labels(TINY, {"iid_ports": 4, "order": 1}, {"channels": file}) == [
        "Scheme 2, M = 4, half width 0.1 m, ρ = 0.8",
        "SSK, M = 1, 4 independent ports",
        "Scheme 2, M = 4, normalize each, room.npy",
    ]
    first, second = (TINY | {"schemes": [{"name": "a", "selector": f"scheme{n}"}]} for n in (4, 6))
    assert labels(first, second | {"num_receivers": 2}) == ["a, R = 1 (run 1)", "a, R = 2 (run 2)"]
    with pytest.raises(ValueError, match="labels must be"):
        labels(TINY, labels={"other": "A"})


def test_a_run_without_gains_still_has_its_ber_figure(tmp_path):
    run_benchmark(replace(CONFIG, schemes=["scheme1"], baselines=[], probes=[9, 20]), tmp_path)
    assert [path.name for path in redraw(tmp_path)] == ["ber.png"]


def test_intervals_that_are_slanted_or_open():
    rows = [
        {"scheme": "a", "x": 0, "y": 2, "low": 1, "high": 3, "x_low": 1, "x_high": -1},
        {"scheme": "a", "x": 5, "y": 2, "low": 1, "high": None},
    ]
    (axes,) = plot_means([Panel("", rows)], "", XAxis("")).axes
    slanted, open_ended = (each.get_segments()[0].tolist() for each in axes.collections)
    assert (slanted, open_ended) == ([[1, 1], [-1, 3]], [[5, 1], [5, axes.get_ylim()[1]]])
