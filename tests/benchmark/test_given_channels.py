"""Channels from memory give the run that the same channels give from a file."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from safetensors.torch import load_file

import maim_torch as mt
from maim_torch.benchmark import BenchmarkConfig, load_results, run_benchmark
from maim_torch.training import TrainConfig, train
from tests.io.writers import random_channel

pytestmark = pytest.mark.usefixtures("blank_figures")
H = random_channel((10, 12, 2)) * np.arange(1, 11)[:, None, None]
LINK = {"anchors": 4, "schemes": ["scheme6"], "baselines": [], "snr_db": [8], "max_bits": 4000}
GRID = {"half_width": 0.1, "wavelength": 0.2}
BAND = {"num_subcarriers": 2, "bandwidth": 1e7}


def run(channels, out=None, **settings):
    return run_benchmark(BenchmarkConfig(channels=channels, **LINK | settings), out)


def numbers(results):
    return results.points, errors(results), results.channels


def errors(results):
    return [(row["channel"], row["errors"], row["bits"]) for row in results.counts]


@pytest.fixture
def rays(tmp_path):
    """A file of paths, and the same paths built by hand."""
    rng, gains = np.random.default_rng(0), random_channel((4, 6, 2))
    (theta, phi), delays = rng.uniform(0, 3, (2, 4, 6)), rng.uniform(0, 1e-7, (4, 6))
    np.savez(tmp_path / "rays.npz", h=gains, theta_rad=theta, phi_rad=phi, delay=delays)
    directions = np.stack([np.sin(theta) * np.cos(phi), np.cos(theta)], -1)
    return tmp_path / "rays.npz", mt.Paths(*map(torch.from_numpy, (gains, directions, delays)))


@pytest.mark.parametrize("settings", [{}, {"normalize": "none", "pilots": 2, "rates": True}])
def test_a_tensor_or_array_is_scaled_and_run_like_a_file(tmp_path, settings):
    np.save(tmp_path / "h.npy", H)
    expected = numbers(run(tmp_path / "h.npy", **settings))
    for given in H, torch.tensor(H, requires_grad=True), mt.load_channels(tmp_path / "h.npy"):
        np.testing.assert_equal(numbers(run(given, **settings)), expected)
    anchors = mt.make_selector("scheme6", None, 4, mt.qam(4))(torch.tensor(H)).channels
    power = (abs(H) ** 2).mean((1, 2)) if not settings else 1
    by_hand = mt.required_snr_db(anchors, mt.qam(4)).numpy() + 10 * np.log10(power)
    np.testing.assert_allclose([row["required_snr_db"] for row in expected[2]], by_hand, atol=2e-3)


@pytest.mark.parametrize(
    "settings",
    [{}, BAND, {"line_ports": 9}, {"probes": [16], "position_error": [0.005], "num_channels": 2}],
)
def test_paths_and_loaded_paths_are_run_like_their_file(rays, settings):
    file, paths = rays
    expected = run(file, **GRID, **settings)
    loaded = mt.load_channels(file, **GRID, **(BAND if settings is BAND else {}))
    for given in paths, loaded:
        found = run(given, **GRID, **settings)
        assert found.counts == expected.counts
        assert found.summary[0]["required_snr_db"] == pytest.approx(
            expected.summary[0]["required_snr_db"]
        )


def test_paths_may_have_any_batch(rays):
    paths = rays[1]
    square = mt.Paths(paths.gains.unflatten(0, (2, 2)), paths.directions.unflatten(0, (2, 2)))
    assert run(square, **GRID).channels == run(paths, **GRID).channels
    assert run(paths[0], **GRID).channels == run(paths, **GRID, num_channels=1).channels


def test_the_folder_keeps_the_channels(maim, tmp_path):
    given = H.copy()
    config = BenchmarkConfig(channels=given, num_channels=8, **LINK)
    given[:] = 0  # the configuration has its own copy
    run_benchmark(config, tmp_path / "first")
    with pytest.raises(ValueError, match=r"different run.*channels"):
        run(2 * H, tmp_path / "first", num_channels=8)
    folder = (tmp_path / "first").rename(tmp_path / "moved")
    np.testing.assert_array_equal(mt.load_channels(folder / "given_channels.npz").h, H)
    for out in folder, tmp_path / "again":
        assert maim("benchmark", folder / "config.yaml", "--num-channels", 10, "--out", out)[0] == 0
        assert errors(load_results(out)) == errors(run(H))
        assert "channels: given_channels.npz" in (out / "config.yaml").read_text()
    kept = tmp_path / "again" / "given_channels.npz"
    whole = kept.read_bytes()
    kept.write_bytes(whole[:1500] + bytes(99) + whole[1599:])
    assert run(H, tmp_path / "again", num_channels=10, save_channels=True).counts == run(H).counts
    np.testing.assert_array_equal(mt.load_channels(kept).h, H)


def test_a_stored_folder_grows(maim, tmp_path):
    stored = Path(__file__).parents[1] / "stored" / "v4" / "benchmark_given"
    folder = shutil.copytree(stored, tmp_path / "run")
    assert errors(run(H, folder, num_channels=8)) == errors(load_results(stored))
    assert maim("benchmark", folder / "config.yaml", "--num-channels", 10, "--out", folder)[0] == 0
    assert errors(load_results(folder)) == errors(run(H))


@pytest.mark.slow
def test_two_processes_share_the_channels():
    assert run(H, devices=2, accelerator="cpu").counts == run(H).counts


@pytest.mark.slow
def test_training_takes_them_like_a_file(maim, tmp_path):
    np.save(tmp_path / "h.npy", H)
    config = TrainConfig(channels=tmp_path / "h.npy", anchors=4, steps=2, batch_size=2)
    train(config, tmp_path / "file")
    train(replace(config, channels=H), tmp_path / "memory")
    assert maim("train", tmp_path / "memory" / "config.yaml", "--out", tmp_path / "again")[0] == 0
    first, *others = (
        load_file(tmp_path / name / "selector.safetensors") for name in ("file", "memory", "again")
    )
    for other in others:
        torch.testing.assert_close(other, first, rtol=0, atol=0)


@pytest.mark.parametrize(
    ("given", "settings", "message"),
    [
        (H[0], {}, r"\[K, Q, R\].*\[12, 2\]"),
        (H[:0], {}, r"\[K, Q, R\]"),
        (torch.tensor(H.real), {}, "must be complex"),
        (H.tolist(), {}, "a tensor or array.*got list"),
        (H * [1, np.nan], {}, "finite"),
        (H[..., None], {}, "--num-subcarriers 2"),
        (H[..., None], {"num_subcarriers": 3}, "num_subcarriers is 2"),
        (H, {"num_subcarriers": 2}, "num_subcarriers is None"),
        (H, {"axes": "kqr"}, "takes no axes"),
        (H, {"k_factor": 1}, "random channels"),
        (H, {"position_error": [0.01]}, "positions"),
        (H, {"probes": [8]}, "positions"),
        (mt.sample_paths(2), BAND, "delays"),
    ],
)
def test_what_cannot_be_run_is_named(given, settings, message):
    with pytest.raises(ValueError, match=message):
        run(given, **settings)


def test_loaded_channels_must_agree_with_their_paths_and_band(rays):
    loaded = mt.load_channels(rays[0], **GRID, **BAND)
    with pytest.raises(ValueError, match="do not give their h"):
        run(replace(loaded, h=2 * loaded.h), **BAND)
    with pytest.raises(ValueError, match="bandwidth is"):
        run(loaded, **BAND | {"bandwidth": 2e7})
    with pytest.raises(ValueError, match=r"summed for a wavelength of 0\.3 m"):
        run(mt.load_channels(rays[0], half_width=0.1), frequency=28e9)


def test_a_folder_without_its_channels_takes_no_others(maim, tmp_path, monkeypatch):
    run(H, tmp_path / "a"), run(H[::-1], tmp_path / "b")
    (tmp_path / "a" / "given_channels.npz").unlink()
    monkeypatch.chdir(tmp_path / "b")
    status, _, remarks = maim("benchmark", "../a/config.yaml", "--out", "../c")
    assert (status, "a/given_channels.npz" in remarks) == (2, True)
