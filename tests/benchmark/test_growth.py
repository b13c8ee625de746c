"""A grown run must end with the tables of one that was that large from the start."""

import shutil
import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

import maim_torch as mt
from maim_torch.benchmark import BenchmarkConfig, load_results, run_benchmark
from maim_torch.benchmark import design as design_module
from maim_torch.benchmark.simulate import Simulation
from tests.helpers import ROOT, TINY, draw, flags, kill_when, read_csv, run_process, snapshot

pytestmark = pytest.mark.slow

# So few bits cut the last round short, at a length that depends on the number of channels.
SETTINGS = TINY | {"schemes": ["scheme6"], "baselines": [], "num_channels": 10, "snr_db": [8, 20]}
SETTINGS |= {"max_bits": 12_000}
SMALL = BenchmarkConfig(**SETTINGS)
EVERYTHING = {
    "schemes": ["scheme2", "scheme6", "gumbel"],
    "baselines": ["qam_best_mean"],
    "snr_db": [2, 8, 14, 20],
    "num_channels": 19,
}
ALL_SCHEMES = [*(f"scheme{n}" for n in range(1, 7)), "scheme6+refine", "learned"]


def tables(folder):
    return {
        path.name: [row | {"selection_ms": None} for row in read_csv(path)]
        for path in folder.glob("*.csv")
    }


def assert_as_from_the_start(config, folder, selectors=None):
    run_benchmark(config, folder, selectors)
    fresh = folder.with_name("fresh")
    shutil.rmtree(fresh, ignore_errors=True)
    run_benchmark(config, fresh, selectors)
    assert tables(folder) == tables(fresh)
    assert (folder / "ber.png").read_bytes() == (fresh / "ber.png").read_bytes()
    files = snapshot(folder)
    run_benchmark(config, folder, selectors)
    assert snapshot(folder) == files


@pytest.fixture
def work(monkeypatch):
    """The designs and the rounds that are computed, and not taken from the journal."""
    done, record, count = [], design_module._record, Simulation._count_round

    def recording(scheme, truth):
        done.append((scheme.name, "design", truth.batch.start))
        return record(scheme, truth)

    def counting(self, design, snr_db, error, blocks, batch):
        done.append((design.scheme.name, snr_db, batch.start))
        return count(self, design, snr_db, error, blocks, batch)

    monkeypatch.setattr(design_module, "_record", recording)
    monkeypatch.setattr(Simulation, "_count_round", counting)
    return done


def test_each_step_computes_only_what_is_new(tmp_path, work):
    run_benchmark(config := SMALL, tmp_path / "run")
    steps = [
        ({"schemes": ["scheme2", "scheme6"]}, lambda name, *_: name == "scheme2"),
        ({"snr_db": [8, 11, 20]}, lambda _, what, __: what == 11),
        ({"baselines": ["qam"]}, lambda name, *_: name == "qam"),
        # At 20 dB all bits are spent, so the last round is shorter for every channel.
        ({"num_channels": 12}, lambda _, what, start: start == 8 or what == 20),
    ]
    for change, is_new in steps:
        work.clear()
        run_benchmark(config := replace(config, **change), tmp_path / "run")
        assert work
        assert [each for each in work if not is_new(*each)] == []
    work.clear()
    run_benchmark(config := replace(config, rates=True), tmp_path / "run")
    assert work == []
    assert load_results(tmp_path / "run").config == config
    assert_as_from_the_start(replace(config, num_channels=17), tmp_path / "run")


@pytest.mark.parametrize(
    "link",
    [
        {},
        {"estimator": "importance", "rates": True},
        {"pilots": 1, "rates": True, "snr_db": [8]},
        {"probes": [8, 12], "snr_db": [8]},
        {"position_error": [0.01], "schemes": ["scheme6+refine/robust", "scheme6+continuous"]},
        {"dwell": 2, "schemes": ["learned"]},
        {"num_transmitters": 2, "anchors": 2},
        {"schemes": ["gumbel", "scheme1"]},
    ],
    ids=str,
)
def test_more_channels_on_each_kind_of_link(tmp_path, link):
    for count in 3, 9:
        run_benchmark(replace(SMALL, **link, num_channels=count), tmp_path / "run")
    assert_as_from_the_start(replace(SMALL, **link, num_channels=11), tmp_path / "run")


def test_a_file_grows_to_all_of_its_channels_and_so_do_the_saved_ones(tmp_path):
    np.savez(tmp_path / "h.npz", h=draw(11, receivers=2).numpy())
    config = BenchmarkConfig(**SETTINGS | {"half_width": None}, channels=tmp_path / "h.npz")
    run_benchmark(replace(config, num_channels=3, save_channels=True), tmp_path / "run")
    assert_as_from_the_start(replace(config, num_channels=None), tmp_path / "run")
    assert len(mt.load_channels(tmp_path / "run/channels.npz").h) == 11


def strongest(h):
    return h.norm(dim=-1).topk(4).indices


def biased(y, channels, no):
    return mt.MLDetector(mt.qam(4))(y, channels, no) + 1


def test_own_code_stays_the_same_input_on_more_channels_and_at_a_lower_snr(tmp_path):
    schemes = [{"selector": "scheme6", "detector": biased}]
    config, own = replace(SMALL, schemes=schemes, num_channels=2), {"mine": strongest}
    run_benchmark(config, tmp_path / "run", own)
    grown = replace(config, num_channels=9, snr_db=[0, 8, 20])
    with pytest.raises(ValueError, match="different run: its inputs"):
        run_benchmark(grown, tmp_path / "run", {"mine": lambda h: strongest(h).flip(-1)})
    with pytest.raises(ValueError, match="different run: its inputs"):
        run_benchmark(grown, tmp_path / "run")
    own["other"] = lambda h: strongest(h).roll(1, -1)
    assert_as_from_the_start(grown, tmp_path / "run", own)


def test_listed_schemes_grow_into_the_default_ones(tmp_path):
    run_benchmark(replace(SMALL, num_channels=2), tmp_path / "run")
    defaults = replace(SMALL, schemes=None, baselines=BenchmarkConfig().baselines, num_channels=2)
    assert_as_from_the_start(defaults, tmp_path / "run")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 1}, "its seed is 0, not 1"),
        ({"min_errors": 300}, "its min_errors"),
        ({"position_error": [0.01]}, "its position_error"),
        ({"num_channels": 9}, "its num_channels is 10, not 9; a run can only grow"),
        ({"snr_db": [8, 10]}, "its snr_db include 20"),
        ({"rates": False}, "its rates is True"),
        ({"schemes": ["scheme2"]}, "include scheme6"),
        ({"schemes": [{"name": "scheme6", "selector": "scheme5"}]}, "include scheme6"),
        ({"baselines": ["qam_best_mean"]}, "include qam;"),
    ],
    ids=str,
)
def test_less_or_something_else_is_another_run(finished, change, message):
    config, folder = finished
    files = snapshot(folder)
    with pytest.raises(ValueError, match=f"different run: .*{message}"):
        run_benchmark(replace(config, **{"num_channels": 12} | change), folder)
    assert snapshot(folder) == files


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    config, folder = replace(SMALL, rates=True, baselines=["qam"]), tmp_path_factory.mktemp("run")
    run_benchmark(config, folder)
    return config, folder


def test_a_killed_extension_loses_nothing_and_goes_on_with_two_processes(tmp_path):
    before = run_benchmark(SMALL, folder := tmp_path / "run")
    files, journal = snapshot(folder), folder / "progress.jsonl"
    command = "benchmark", *flags(SETTINGS | EVERYTHING), "--out", folder
    kill_when(lambda: b"count scheme2" in journal.read_bytes(), *command)
    assert journal.read_bytes().startswith(files.pop(journal.name)[0])
    assert run_benchmark(SMALL, folder) == before
    assert snapshot(folder).items() >= files.items()
    run_process(*command, "--devices", 2)
    assert_as_from_the_start(replace(SMALL, **EVERYTHING), folder)


def test_an_abandoned_extension_leaves_nothing_to_another(tmp_path, monkeypatch):
    def named(selector):
        return ["scheme6", {"name": "new", "selector": selector}]

    run_benchmark(SMALL, tmp_path / "run")
    with monkeypatch.context() as patch:
        patch.setattr("maim_torch.benchmark.results.save_figure", lambda *_: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            run_benchmark(
                replace(SMALL, schemes=named("scheme2"), num_channels=14), tmp_path / "run"
            )
    assert load_results(tmp_path / "run").config == SMALL
    assert_as_from_the_start(
        replace(SMALL, schemes=named("scheme3"), num_channels=14), tmp_path / "run"
    )


def test_a_kill_between_two_files_still_gives_the_whole_grown_run(tmp_path, monkeypatch):
    run_benchmark(SMALL, tmp_path)
    grown, moved, move = replace(SMALL, num_channels=11, rates=True), [], Path.replace

    def move_two(path, target):
        moved.extend([path] * (path.parent.name == ".staged"))
        if len(moved) > 2:
            raise KeyboardInterrupt
        return move(path, target)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", move_two)
        with pytest.raises(KeyboardInterrupt):
            run_benchmark(grown, tmp_path)
    loaded, fresh = load_results(tmp_path), run_benchmark(grown)
    assert loaded.config == grown
    for name in "channels", "counts", "points", "rates":
        assert getattr(loaded, name) == [pytest.approx(row) for row in getattr(fresh, name)]


@pytest.mark.parametrize(
    ("name", "more"),
    [
        ("v1/benchmark", ["--rates", "--num-channels", 17]),
        ("v1/benchmark_two_receivers", ["--num-channels", 9, "--schemes", *ALL_SCHEMES]),
        ("v1/benchmark_defaults", ["--rates", "--schemes", *ALL_SCHEMES, "learned+refine"]),
        ("v2/benchmark_scan", ["--snr-db", 8, 14, 20]),  # which was corrected since
    ],
)
def test_released_folders_grow_and_keep_their_tables(maim, tmp_path, name, more):
    stored = ROOT / "tests/stored" / name
    shutil.copytree(stored, tmp_path / "run")
    for out in "run", "fresh":
        assert maim("benchmark", stored / "config.yaml", *more, "--out", tmp_path / out)[0] == 0
    grown, fresh = (load_results(tmp_path / out) for out in ("run", "fresh"))
    for table in "channels", "counts", "points", "rates":
        assert getattr(grown, table) == [pytest.approx(row) for row in getattr(fresh, table)]
    with zipfile.ZipFile(tmp_path / "run/earlier_tables.zip") as archive:
        assert archive.read("counts.csv") == (stored / "counts.csv").read_bytes()


def test_a_stored_grown_folder_opens_with_its_channels(maim, tmp_path, work):
    shutil.copytree(ROOT / "tests/stored/v3/benchmark_grown", folder := tmp_path / "run")
    saved = mt.load_channels(folder / "channels.npz")
    assert saved.h.shape == (3, 25, 1)
    torch.testing.assert_close(mt.MAChannel(saved.region)(saved.paths), saved.h)
    files = snapshot(folder)
    assert maim("benchmark", folder / "config.yaml", "--out", folder)[0] == 0
    assert work == []
    assert snapshot(folder).items() >= files.items()


def test_another_order_of_the_schemes_reaches_the_tables(tmp_path):
    run_benchmark(replace(SMALL, schemes=["scheme2", "scheme6"]), tmp_path / "run")
    assert_as_from_the_start(replace(SMALL, schemes=["scheme6", "scheme2"]), tmp_path / "run")


def test_an_own_selector_may_be_named_fixed(tmp_path):
    config = replace(SMALL, schemes=None, num_channels=1, snr_db=[0])
    results = run_benchmark(config, tmp_path, {"fixed": strongest})
    assert run_benchmark(config, tmp_path, {"fixed": strongest}) == results


def test_the_first_releases_network_gives_way_when_its_run_grows(tmp_path):
    link = {"correlation": 0.7, "num_paths": 1, "num_channels": 2, "baselines": [], "snr_db": [5]}
    config, folder = BenchmarkConfig(**link, schemes=["learned"]), tmp_path / "run"
    # That release recorded no checkpoint for the same weights.
    old = run_benchmark(replace(config, checkpoint="headline"), folder)
    with pytest.raises(ValueError, match="different run: its inputs"):
        run_benchmark(replace(config, snr_db=[5, 10]), folder)
    text = (folder / "config.yaml").read_text()
    (folder / "config.yaml").write_text(text.replace("checkpoint: headline", "checkpoint: null"))
    assert run_benchmark(config, folder).summary == old.summary
    assert_as_from_the_start(replace(config, snr_db=[5, 10]), folder)
    assert load_results(folder).summary[0]["gain_db"] > old.summary[0]["gain_db"] + 0.5


def test_results_that_rest_on_a_wrong_wavelength_do_not_grow(tmp_path):
    np.savez(tmp_path / "h.npz", h=draw()[:20, 0].numpy(), x=np.arange(20) / 100, wavelength=0.1)
    link = {"anchors": 4, "schemes": ["scheme6"], "baselines": [], "channels": tmp_path / "h.npz"}
    for name, settings in ("plain", {}), ("probed", {"probes": [9]}):
        run_benchmark(
            BenchmarkConfig(**link, **settings, wavelength=0.3, snr_db=5), tmp_path / name
        )
    assert_as_from_the_start(BenchmarkConfig(**link, snr_db=[5, 9]), tmp_path / "plain")
    with pytest.raises(ValueError, match=r"but the file's own is 0\.1 m"):
        run_benchmark(BenchmarkConfig(**link, probes=[9], snr_db=[5, 9]), tmp_path / "probed")


def test_a_file_of_sweeps_grows_into_a_further_sweep(tmp_path):
    h, frequencies = draw((3, 4))[..., :30, :].numpy(), 1e9 + 1e6 * np.arange(4)
    np.savez(tmp_path / "h.npz", h=h[..., 0], f=frequencies, x=np.arange(30) / 20)
    link = {"anchors": 4, "schemes": ["scheme6"], "baselines": [], "snr_db": [9], "axes": "kfq"}
    config = BenchmarkConfig(**link, channels=tmp_path / "h.npz", probes=[12])
    run_benchmark(replace(config, num_channels=3), tmp_path / "run")
    assert_as_from_the_start(config, tmp_path / "run")


@pytest.mark.usefixtures("blank_figures")
def test_a_grown_run_of_version_0_2_keeps_its_designs_or_replaces_them_whole(maim, tmp_path):
    stored = ROOT / "tests/stored/v3/benchmark_travel"  # it had 4 channels and no +refine at first
    folder = shutil.copytree(stored, tmp_path / "old")
    assert maim("benchmark", folder / "config.yaml", "--out", folder)[0] == 0
    assert read_csv(folder / "counts.csv") == read_csv(stored / "counts.csv")
    for out in folder, tmp_path / "new":
        assert maim("benchmark", stored / "config.yaml", "--num-channels", 20, "--out", out)[0] == 0
    assert read_csv(folder / "counts.csv") == read_csv(tmp_path / "new" / "counts.csv")
