"""What a run's folder and its configuration promise."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml

from maim_torch._utils.files import replacing
from maim_torch.benchmark import BenchmarkConfig, load_results, run_benchmark
from maim_torch.runs.folder import run_folder
from maim_torch.runs.options import Setting
from maim_torch.training import TrainConfig, train
from tests.helpers import ROOT, TINY_BENCHMARK, TINY_TRAINING, flags, read_csv, snapshot
from tests.io.writers import random_channel, touchstone

STORED = ROOT / "tests/stored/v1"


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (tmp_path / "a").write_text("old")
    with pytest.raises(ZeroDivisionError), replacing(tmp_path / "a") as partial:
        partial.write_text("new") / 0
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def enter(folder, command="train", content="first"):
    with run_folder(folder, command, Setting(), {"channels": content}):
        pass


def test_folders_of_others_are_refused(tmp_path):
    (tmp_path / "notes").touch()
    with pytest.raises(ValueError, match="holds other files"):
        enter(tmp_path)
    with pytest.raises(ValueError, match="is a file"):
        enter(tmp_path / "notes")
    with (
        run_folder(tmp_path / "run", "train", Setting(), {"channels": "first"}),
        pytest.raises(ValueError, match="in use"),
    ):
        enter(tmp_path / "run")
    with pytest.raises(ValueError, match="its command is train"):
        enter(tmp_path / "run", "benchmark")
    with pytest.raises(ValueError, match="different run: its inputs"):
        enter(tmp_path / "run", content="second")


@pytest.mark.slow
def test_a_changed_file_of_channels_is_another_run(tmp_path):
    config = BenchmarkConfig(**TINY_BENCHMARK, channels=tmp_path / "h.npy")
    np.save(config.channels, np.arange(1, 9) + 1j)
    run_benchmark(config, tmp_path / "run")
    np.save(config.channels, np.arange(1, 9) + 2j)
    with pytest.raises(ValueError, match="different run: its inputs"):
        run_benchmark(config, tmp_path / "run")


@pytest.mark.slow
@pytest.mark.parametrize("command", ["benchmark", "train"])
def test_a_changed_sweep_of_a_list_is_another_run(maim, tmp_path, command):
    pytest.importorskip("skrf")
    for port in range(4):
        (tmp_path / f"{port}.s2p").write_text(
            touchstone([1e9, 2e9], random_channel((2, 2, 2), port))
        )
    (tmp_path / "h.csv").write_text("x,file\n" + "".join(f"{n},{n}.s2p\n" for n in range(4)))
    settings = flags(TINY_TRAINING | {"steps": 0} if command == "train" else TINY_BENCHMARK)
    run = command, *settings, "--channels", tmp_path / "h.csv", "--out", tmp_path / "run"
    assert maim(*run)[0] == 0
    (tmp_path / "3.s2p").write_text((tmp_path / "2.s2p").read_text())
    assert "different run: its inputs" in maim(*run)[2]


@pytest.mark.slow
@pytest.mark.parametrize(
    "command",
    [
        ["train", *flags(TINY_TRAINING)],
        ["train", *flags(TINY_TRAINING | {"steps": 0})],
        ["benchmark", *flags(TINY_BENCHMARK)],
        ["design", "--bits", 2, "--half-width", 0.1, "--num-channels", 2],
    ],
    ids=lambda command: command[0],
)
def test_repeating_a_finished_run_changes_no_file_and_restores_lost_ones(maim, tmp_path, command):
    first = maim(*command, "--out", tmp_path)
    files = snapshot(tmp_path)
    assert maim(*command, "--out", tmp_path)[:2] == (0, first[1])
    assert snapshot(tmp_path) == files
    lost = min(tmp_path.glob("*.csv"))
    lost.unlink()
    assert maim(*command, "--out", tmp_path)[0] == 0
    assert lost.read_bytes() == files[lost.name][0]


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "train",
        "design",
        "benchmark",
        "benchmark_defaults",
        "benchmark_qam32",
        "benchmark_two_receivers",
    ],
)
def test_finished_folders_of_the_first_release_open_and_stay_as_they_are(maim, tmp_path, name):
    shutil.copytree(STORED / name, tmp_path / "run")
    files = snapshot(tmp_path / "run")
    command = name.partition("_")[0], tmp_path / "run/config.yaml", "--out", tmp_path / "run"
    assert maim(*command)[0] == 0
    assert snapshot(tmp_path / "run").items() >= files.items()


@pytest.mark.parametrize("name", ["v2/fixed", "v2/greedy", "v3/fixed"])
def test_training_folders_of_later_versions_open_and_stay_as_they_are(maim, tmp_path, name):
    shutil.copytree(STORED.parent / name, tmp_path / "run")
    files = snapshot(tmp_path / "run")
    assert maim("train", tmp_path / "run/config.yaml", "--out", tmp_path / "run")[0] == 0
    assert snapshot(tmp_path / "run").items() >= files.items()


@pytest.mark.slow
def test_a_stored_design_still_gives_a_benchmark(maim, tmp_path):
    winner = STORED / "design/benchmark.yaml"
    assert maim("benchmark", winner, "--snr-db", 0, "--out", tmp_path)[0] == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("run", "kept"),
    [
        ("benchmark", 5),
        ("benchmark_defaults", 1),
        ("benchmark_qam32", 2),
        ("benchmark_two_receivers", 11),
    ],
)
def test_a_killed_benchmark_of_the_first_release_ends_with_its_counts(maim, tmp_path, run, kept):
    """Also where ``learned`` has since become another network, or a default."""
    shutil.copy(STORED / run / "config.yaml", tmp_path)
    lines = (STORED / run / "progress.jsonl").read_text().splitlines(keepends=True)
    (tmp_path / "progress.jsonl").write_text("".join(lines[:kept]))
    assert maim("benchmark", tmp_path / "config.yaml", "--out", tmp_path)[0] == 0
    for name in "counts.csv", "results.csv", "channels.csv":
        for row, stored in zip(
            *(read_csv(at / name) for at in (tmp_path, STORED / run)), strict=True
        ):
            assert float(row.get("ber_high", 1)) >= float(stored.pop("ber_high", 1)) * (1 - 1e-6)
            for key, text in stored.items():
                is_real = "." in text  # its last digit may depend on SciPy's version
                assert (
                    float(row[key]) == pytest.approx(float(text), rel=1e-6)
                    if is_real
                    else row[key] == text
                )


@pytest.mark.slow
def test_a_shipped_checkpoints_name_stays_a_name(maim, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    settings = TINY_BENCHMARK | {"schemes": ["learned"], "checkpoint": "greedy"}
    assert maim("benchmark", *flags(settings), "--out", "a")[0] == 0
    assert maim("benchmark", "a/config.yaml", "--out", "b")[0] == 0
    assert read_csv("a/counts.csv") == read_csv("b/counts.csv")


def reverse_metadata(path):
    content = path.read_bytes()
    header = json.loads(content[8 : 8 + int.from_bytes(content[:8], "little")])["__metadata__"]
    before, after = (
        json.dumps(dict(entries), separators=(",", ":")).encode()
        for entries in (header.items(), reversed(header.items()))
    )
    assert before in content
    path.write_bytes(content.replace(before, after))


@pytest.mark.slow
@pytest.mark.parametrize("is_stored", [True, False])
@pytest.mark.parametrize(
    ("command", "name"), [("benchmark", "benchmark_checkpoint"), ("train", "fine_tuned")]
)
def test_equal_weights_are_the_same_input_and_others_are_not(
    maim, tmp_path, command, name, is_stored
):
    shutil.copytree(STORED / "train", tmp_path / "train")
    run = command, STORED / name / "config.yaml", "--out", tmp_path / "run", "--checkpoint"
    if is_stored:
        shutil.copytree(STORED / name, tmp_path / "run")
    else:
        assert maim(*run, tmp_path / "train")[0] == 0
    reverse_metadata(tmp_path / "train/selector.safetensors")
    assert maim(*run, tmp_path / "train")[0] == 0
    train(TrainConfig(**TINY_TRAINING), tmp_path / "other")
    status, _, remarks = maim(*run, tmp_path / "other")
    assert status == 2
    assert "different run: its inputs" in remarks


@pytest.mark.slow
def test_a_setting_that_a_folder_lacks_had_its_default(tmp_path):
    config = BenchmarkConfig(**TINY_BENCHMARK)
    results = run_benchmark(config, tmp_path)
    values = yaml.safe_load((tmp_path / "config.yaml").read_text())
    for key in "pilots", "wavelength", "position_error":
        del values[key]
    (tmp_path / "config.yaml").write_text(yaml.safe_dump(values))
    assert run_benchmark(config, tmp_path) == results
    for key, value in {"pilots": 1, "wavelength": 0.2, "position_error": 0.01}.items():
        with pytest.raises(ValueError, match=f"different run: its {key} is"):
            run_benchmark(replace(config, **{key: value}), tmp_path)
    (tmp_path / "config.yaml").write_text(yaml.safe_dump(values | {"doppler": 5}))
    with pytest.raises(ValueError, match="unknown key 'doppler'"):
        run_benchmark(config, tmp_path)


@pytest.mark.parametrize(
    ("key", "given", "plain"),
    [
        ("snr_db", np.array([0.0]), [0.0]),
        ("snr_db", np.arange(0, 10, 5), [0, 5]),
        ("snr_db", np.array(3.0), 3.0),
        ("snr_db", range(0, 10, 5), [0, 5]),
        ("snr_db", torch.tensor([0.1]), [0.1]),
        ("seed", np.int64(3), 3),
        ("half_width", np.float32(0.3), 0.3),
        ("position_error", (np.float64(0.01),), [0.01]),
        ("schemes", np.array(["scheme6"]), ["scheme6"]),
        ("schemes", "scheme6", ["scheme6"]),
        ("symbols", np.array([[1, 0], [0, 2]]), [(1, 0), (0, 2)]),
        ("symbols", np.array([1, 2j]), [(1, 0), (0, 2)]),
    ],
)
def test_numpy_values_ranges_and_tuples_act_like_plain_ones(tmp_path, key, given, plain):
    config, expected = (BenchmarkConfig(**TINY_BENCHMARK | {key: each}) for each in (given, plain))
    assert config == expected
    with run_folder(tmp_path, "benchmark", config, {}):
        pass
    with run_folder(tmp_path, "benchmark", expected, {}):
        pass


@pytest.mark.slow
def test_numpy_values_and_paths_reach_the_saved_files(tmp_path):
    numbers = {key: np.array(value)[()] for key, value in TINY_TRAINING.items()}
    logger = {"class_path": "CSVLogger", "init_args": {"save_dir": tmp_path}}
    train(TrainConfig(**numbers, logger=logger), tmp_path / "train")
    scheme = {"selector": "learned+refine", "name": "1e5", "options": {"effort": np.int64(2)}}
    settings = TINY_BENCHMARK | {"schemes": (scheme,), "checkpoint": tmp_path / "train"}
    for _ in range(2):
        run_benchmark(BenchmarkConfig(**settings), tmp_path / "b")
    saved = load_results(tmp_path / "b").config
    assert (saved.schemes, Path(saved.checkpoint)) == ([scheme], tmp_path / "train")


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ({"alphabet": "apsk"}, "alphabet must be one of 'qam', 'psk'"),
        ({"snr_db": np.ones((2, 2))}, "snr_db must be within"),
        ({"symbols": [(1, 2, 3)]}, "pairs or complex numbers"),
        ({"num_paths": np.float64(2.5)}, "num_paths must be an integer"),
    ],
)
def test_bad_settings_are_named(setting, message):
    with pytest.raises(ValueError, match=message):
        BenchmarkConfig(**setting)
