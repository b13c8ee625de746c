"""Folders whose files were cut, names that look like something else, and idle settings."""

import re
import shutil
from dataclasses import replace

import numpy as np
import pytest
import yaml

from maim_torch.benchmark import BenchmarkConfig, load_results, plot_runs, run_benchmark
from tests.helpers import ROOT, TINY, TINY_BENCHMARK, TINY_TRAINING, draw, flags, read_csv

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("blank_figures")]

SMALL = BenchmarkConfig(**TINY_BENCHMARK, max_bits=100)
CONFIG = replace(SMALL, baselines=["qam"], snr_db=[0, 3], rates=True, probes=[8])


def cuts(content):
    """The file after each of its lines, and in the middle of each."""
    ends = [found.end() for found in re.finditer(b"\n", content)]
    return [content[:size] for size in sorted({0, *ends[:-1], *(end - 3 for end in ends)})]


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    run_benchmark(CONFIG, folder := tmp_path_factory.mktemp("whole"))
    return folder


@pytest.fixture
def folder(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "run")


@pytest.mark.parametrize("stem", ["summary", "results", "channels", "counts", "rates", "bounds"])
def test_a_cut_table_is_named_and_restored(stem, folder):
    whole = (path := folder / f"{stem}.csv").read_bytes()
    for content in cuts(whole):
        path.write_bytes(content)
        with pytest.raises(ValueError, match=f"{stem}.csv is damaged"):
            load_results(folder)
    run_benchmark(CONFIG, folder)
    assert path.read_bytes() == whole


def test_cut_figures_are_drawn_again_and_an_edited_table_is_left_alone(folder):
    for name in "ber.png", "rates.pdf":
        (folder / name).write_bytes((folder / name).read_bytes()[:500])
    edited = (folder / "summary.csv").read_text().replace("\n", ",a note\n")
    (folder / "summary.csv").write_text(edited)
    run_benchmark(CONFIG, folder)
    assert b"IEND" in (folder / "ber.png").read_bytes()
    assert b"%%EOF" in (folder / "rates.pdf").read_bytes()
    assert (folder / "summary.csv").read_text() == edited


def test_a_cut_configuration_is_named_wherever_it_is_read(folder, maim, tmp_path):
    whole = (path := folder / "config.yaml").read_bytes()
    for content in cuts(whole):
        path.write_bytes(content)
        with pytest.raises(ValueError, match=r"config\.yaml is damaged"):
            load_results(folder)
    path.write_bytes(start := whole[: whole.index(b"pilots")])
    with pytest.raises(ValueError, match=r"config\.yaml is damaged"):
        run_benchmark(CONFIG, folder)
    (copy := tmp_path / "copy.yaml").write_bytes(start)
    status, _, err = maim("benchmark", copy, "--out", tmp_path / "new")
    assert (status, "copy.yaml is damaged" in err) == (2, True)


@pytest.mark.parametrize("stored", ["v1/benchmark", "v3/benchmark_grown"])
def test_an_earlier_versions_cut_files_are_named_too(stored, maim, tmp_path):
    folder = shutil.copytree(ROOT / "tests/stored" / stored, tmp_path / "run")
    whole = (path := folder / "config.yaml").read_bytes()
    path.write_bytes(whole[: whole.index(b"pilots")])
    assert "config.yaml is damaged" in maim("plot", folder)[2]
    path.write_bytes(whole)
    before = read_csv(table := folder / "results.csv")
    table.write_text("".join(table.read_text().splitlines(keepends=True)[:-1]))
    assert "results.csv is damaged" in maim("plot", folder)[2]
    assert maim("benchmark", path, "--out", folder)[0] == 0
    assert [row["errors"] for row in read_csv(table)] == [row["errors"] for row in before]
    assert (folder / "summary.before_1.csv").read_bytes() == (
        ROOT / "tests/stored" / stored / "summary.csv"
    ).read_bytes()
    assert "simulated_low" in read_csv(folder / "summary.csv")[0]


@pytest.mark.parametrize(
    ("command", "settings", "names"),
    [
        ("train", TINY_TRAINING, ["metrics.csv", "selector.safetensors"]),
        (
            "design",
            {"bits": 2, "half_width": 0.1, "num_channels": 2},
            ["candidates.csv", "benchmark.yaml"],
        ),
    ],
)
def test_the_other_commands_restore_their_cut_files(command, settings, names, maim, tmp_path):
    first = maim(command, *flags(settings), "--out", tmp_path)[:2]
    for name in names:
        whole = (tmp_path / name).read_bytes()
        (tmp_path / name).write_bytes(whole[: whole.rindex(b"\n", 0, len(whole) - 30) + 1])
        assert maim(command, *flags(settings), "--out", tmp_path)[:2] == first
        assert (tmp_path / name).read_bytes() == whole


@pytest.mark.filterwarnings("ignore:Glyph")
def test_names_stay_text_from_the_configuration_to_the_figure(maim, tmp_path):
    names = ["0.50", "on", "null", "1e3", "a\rb", "", "[x]", "a\x85b", '"q", r\n']
    schemes = [{"name": name, "selector": "scheme6"} for name in names]
    text = yaml.safe_dump(TINY_BENCHMARK | {"schemes": schemes}, default_style='"')
    (tmp_path / "names.yaml").write_text(text)
    for source in tmp_path / "names.yaml", tmp_path / "run/config.yaml":
        status, out, err = maim("benchmark", source, "--out", tmp_path / "run")
        assert (status, "\r" in out) == (0, False), err
    assert [row["scheme"] for row in read_csv(tmp_path / "run/summary.csv")] == names
    assert [row["scheme"] for row in load_results(tmp_path / "run").summary] == names
    assert maim("plot", tmp_path / "run")[0] == 0
    words = [f'{{name: "{name}", selector: scheme6}}' for name in names[:4]]
    maim("benchmark", *flags(TINY_BENCHMARK | {"schemes": words}), "--out", tmp_path / "flags")
    assert [row["scheme"] for row in load_results(tmp_path / "flags").summary] == names[:4]


def places(runs, against):
    return list(plot_runs(runs, against=against).axes[0].lines[0].get_xdata())


def test_a_sweep_places_each_run_by_what_it_used(tmp_path, caplog):
    eight = np.exp(2j * np.pi * np.arange(8) / 8)
    runs = [run_benchmark(replace(SMALL, **each)) for each in ({"order": 2}, {"symbols": eight})]
    assert places(runs, "order,symbols") == [2, 8]
    assert "no effect" not in caplog.text
    run_benchmark(replace(SMALL, symbols=eight, order=16, alphabet="psk"))
    assert "--alphabet, --order have no effect: --symbols lists 8" in caplog.text

    np.save(tmp_path / "h.npy", draw((2,), receivers=4))
    run_benchmark(replace(SMALL, channels=tmp_path / "h.npy"), tmp_path / "file")
    plot_runs(
        [run_benchmark(replace(SMALL, design_snr_db=x)) for x in (0, 9)], against="design_snr_db"
    )
    assert "--design-snr-db has no effect" in caplog.text
    assert "design_snr_db changed nothing" in caplog.text
    runs = [tmp_path / "file", run_benchmark(replace(SMALL, num_receivers=2))]
    assert places(runs, f"num_receivers,channels,normalize,wavelength,{','.join(TINY)}") == [2, 4]
    for key in "num_paths", "correlation":
        with pytest.raises(ValueError, match=f"file has no place in a series against {key}"):
            plot_runs(runs, against=f"{key},channels")


def test_a_finished_run_with_narrow_intervals_stays_and_can_be_computed_anew(maim, tmp_path):
    folder = shutil.copytree(ROOT / "tests/stored/v3/benchmark_pilots", tmp_path / "run")
    before, command = read_csv(folder / "results.csv"), ("benchmark", folder / "config.yaml")
    status, _, err = maim(*command, "--out", folder)
    assert (status, "intervals under pilots" in err) == (0, True)
    assert read_csv(folder / "results.csv") == before
    for table in folder.glob("*.csv"):
        table.unlink()
    for out in folder, tmp_path / "new":
        assert "earlier version" not in maim(*command, "--out", out)[2]
    after = read_csv(folder / "results.csv")
    assert after == read_csv(tmp_path / "new/results.csv")
    for old, new in zip(before, after, strict=True):
        assert old["errors"] == new["errors"]
        assert float(old["ber_high"]) < float(new["ber_high"])
