"""What lets a user check a result: the channels, the versions, curves, and their own selectors."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
import yaml
from scipy.special import erfc

import maim_torch as mt
from maim_torch.benchmark import BenchmarkConfig, run_benchmark
from tests import reference
from tests.helpers import C128, SMALL, TINY_BENCHMARK, draw, flags, snapshot

CONFIG = BenchmarkConfig(**TINY_BENCHMARK, save_channels=True)
BAND = {"num_subcarriers": 2, "bandwidth": 1e6}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("law", "link", "shape"),
    [
        ({"num_channels": 25, "wavelength": 0.31}, {}, (25, 25, 1)),
        ({"iid_ports": 4, "num_channels": 4, "num_receivers": 4}, {}, (4, 4, 4)),
        ({"num_channels": 1, "line_ports": 8}, {"pilots": 1}, (1, 8, 1)),
        ({}, {"position_error": [0.01], "schemes": ["scheme6+continuous"]}, (2, 25, 1)),
        ({"num_paths": 3}, {"probes": [8], "probe_snr_db": 10}, (2, 25, 1)),
        ({"delay_spread": 1e-6}, BAND | {"schemes": ["scheme6+continuous"]}, (2, 25, 2, 1)),
    ],
    ids=str,
)
def test_saved_channels_load_without_options_and_repeat_the_run(tmp_path, law, link, shape):
    results = run_benchmark(replace(CONFIG, **law, **link), tmp_path)
    saved = mt.load_channels(tmp_path / "channels.npz")
    assert saved.h.shape == shape
    assert saved.names == [row["channel"] for row in results.channels]
    assert saved.h.equal(torch.from_numpy(np.load(tmp_path / "channels.npz")["h"]))
    if saved.region is not None:
        assert saved.region.wavelength == results.config.wavelength
    settings = {"anchors": 4, "schemes": ["scheme6"], "baselines": [], "snr_db": [5]} | link
    again = run_benchmark(
        BenchmarkConfig(**settings, channels=tmp_path / "channels.npz", normalize="none")
    )
    assert again.counts == [pytest.approx(row) for row in results.counts]


@pytest.mark.slow
def test_a_files_channels_are_saved_as_the_run_used_them(tmp_path):
    lines = [
        f"{name},{f},{x},{'nan' if x == 1 else (1 + x + f) * size},{x * x}"
        for name, size in (("=hall", 1), ("büro", 5))
        for f in (2, 3)
        for x in range(6)
    ]
    (tmp_path / "h.csv").write_text("\n".join(["channel,f_ghz,x_cm,re,im", *lines]), "utf-8")
    config = replace(CONFIG, channels=tmp_path / "h.csv", num_channels=3, half_width=None)
    results = run_benchmark(config, tmp_path / "run")
    saved = mt.load_channels(tmp_path / "run/channels.npz")
    assert saved.names == ["=hall at 2 GHz", "=hall at 3 GHz", "büro at 2 GHz"]
    assert (saved.ports.tolist(), saved.sweeps.tolist()) == ([0, 2, 3, 4, 5], [0, 0, 1])
    for h, row in zip(saved.h, results.channels, strict=True):
        rows = [saved.ports.tolist().index(int(port)) for port in row["ports"].split()]
        no = 10 ** (-row["required_snr_db"] / 10)
        assert reference.union_bound(h[rows], mt.qam(4, dtype=C128), no) == pytest.approx(1e-3)


@pytest.mark.slow
def test_a_finished_run_saves_its_channels_later_but_replaces_no_other_file(maim, tmp_path):
    command = "benchmark", *flags(TINY_BENCHMARK), "--out", tmp_path
    maim(*command)
    (file := tmp_path / "channels.npz").write_text("mine")
    assert "was not written by this run" in maim(*command, "--save-channels")[2]
    assert maim(*command, "--num-channels", 3)[0] == 0
    assert file.read_text() == "mine"
    file.unlink()
    files = snapshot(tmp_path)
    assert "channels.npz" in maim(*command, "--num-channels", 3, "--save-channels")[1]
    assert snapshot(tmp_path).items() > files.items()
    assert "--normalize none" in maim("select", file, "--anchors", 4)[2]


@pytest.mark.slow
def test_saved_channels_refuse_another_reading(maim, tmp_path):
    run_benchmark(replace(CONFIG, **BAND, delay_spread=1e-6), tmp_path)
    file = tmp_path / "channels.npz"
    for options, message in [
        ({"axes": "kqr"}, "takes no axes"),
        ({"wavelength": 0.1}, "wavelength is 0.3, not 0.1"),
        ({"frequency": 3e9}, "wavelength is 0.3, not"),
        ({"num_subcarriers": 4}, "num_subcarriers is 2, not 4"),
        (BAND | {"bandwidth": 2e6}, "bandwidth is 1000000.0"),
    ]:
        with pytest.raises(ValueError, match=message):
            mt.load_channels(file, **options)
    assert "pass --num-subcarriers 2" in maim("select", file)[2]
    assert "needs --bandwidth" in maim("select", file, "--num-subcarriers", 2)[2]
    arrays = dict(np.load(file))
    for change, message in [
        ({"h": arrays["h"][:, :9]}, "do not fit h"),
        ({"maim_torch_channels": 2}, "newer format version 2"),
    ]:
        np.savez(file, **arrays | change)
        with pytest.raises(ValueError, match=message):
            mt.load_channels(file)


def test_channels_that_cannot_be_saved_are_refused_at_once(tmp_path):
    with pytest.raises(ValueError, match="needs a folder"):
        run_benchmark(CONFIG)
    with pytest.raises(ValueError, match="with save_channels, the channels would take"):
        run_benchmark(BenchmarkConfig(num_channels=40_000, save_channels=True), tmp_path / "run")
    assert not (tmp_path / "run").exists()


@pytest.mark.slow
def test_a_run_records_its_versions(maim, tmp_path):
    run_benchmark(CONFIG, tmp_path)
    values = yaml.safe_load((tmp_path / "config.yaml").read_text())
    assert values["versions"] == {"maim-torch": mt.__version__, "torch": torch.__version__}
    values["versions"]["maim-torch"] = "0.0.1"
    (tmp_path / "config.yaml").write_text(yaml.safe_dump(values))
    assert maim("benchmark", tmp_path / "config.yaml", "--out", tmp_path)[0] == 0


@pytest.mark.parametrize("dtype", [np.int64, np.int16, np.uint8])
def test_a_selector_may_return_a_numpy_array(dtype):
    def in_numpy(h):
        return np.argsort(abs(h.numpy()[..., 0])).astype(dtype)[:, :-5:-1]

    selectors = {"numpy": in_numpy, "torch": lambda h: h[..., 0].abs().topk(4).indices}
    config = replace(CONFIG, save_channels=False, schemes=[])
    ports = [row["ports"] for row in run_benchmark(config, selectors=selectors).channels]
    assert ports[:2] == ports[2:]
    with pytest.raises(ValueError, match=r"must give integer ports \[2, 4\], got a torch.float64"):
        run_benchmark(config, selectors={"floats": lambda h: in_numpy(h) + 0.5})


@pytest.mark.parametrize("kind", [torch.tensor, np.array])
def test_one_channel_with_a_vector_of_noise_powers_gives_a_curve(kind):
    powers = np.array([1, 0.5, 0.1])
    curve = mt.union_bound(torch.ones(1, 1, dtype=C128), mt.qam(2), kind(powers))
    np.testing.assert_allclose(curve, erfc(powers**-0.5) / 2)  # BPSK


@pytest.mark.parametrize("function", [mt.log_union_bound, mt.information_rate])
@pytest.mark.parametrize(
    ("link", "shape"),
    [
        ({}, (4, 2)),
        ({"num_transmitters": 2}, (4, 2)),
        ({"dwell": 2, "num_subcarriers": 4}, (4, 4, 2)),
    ],
)
def test_a_curve_has_the_values_of_single_calls(function, link, shape):
    channels, signal = torch.randn(shape, dtype=C128), mt.Signal(mt.qam(2), **link)
    powers = torch.tensor([2, 1, 0.5, 0.1], dtype=torch.float64)  # as many as anchors
    singles = torch.stack([function(channels, signal, float(no)) for no in powers])
    torch.testing.assert_close(function(channels, signal, powers), singles)
    with pytest.raises(ValueError, match="aligned from the left"):
        function(channels.expand(3, *shape), signal, powers)


@pytest.mark.parametrize(
    ("checkpoint", "anchors", "receivers"),
    [("greedy", 4, 2), ("headline", 16, 1), (None, 16, 1), (None, 4, 1)],
)
def test_a_selector_from_ones_own_loop_is_saved_and_loaded(
    tmp_path, checkpoint, anchors, receivers
):
    def make(checkpoint):
        return mt.make_selector("learned", SMALL, anchors, mt.qam(4), checkpoint=checkpoint)

    selector, h = make(checkpoint), draw(4, receivers=receivers)
    untrained = selector(h).ports
    with torch.no_grad():
        for weight in selector.parameters():
            weight += 0.1 * torch.randn_like(weight)
    selector.save(str(tmp_path / "new/mine.safetensors"))
    loaded = make(tmp_path / "new/mine.safetensors")
    torch.testing.assert_close(loaded.state_dict(), selector.state_dict(), rtol=0, atol=0)
    if checkpoint:  # the default falls back on other designs
        assert loaded(h).ports.equal(selector(h).ports)
        assert not loaded(h).ports.equal(untrained)


def test_saving_spares_a_runs_result_and_refuses_broken_weights(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    selector = mt.LearnedSelector(4, mt.qam(2)).double().eval()
    selector.save(tmp_path)
    selector.save("new/")
    assert (tmp_path / "new/selector.safetensors").is_file()
    loaded = mt.make_selector("learned", None, 4, mt.qam(2), checkpoint=tmp_path)
    assert loaded(draw(2)).ports.equal(selector(draw(2)).ports)
    (tmp_path / "config.yaml").touch()
    with pytest.raises(ValueError, match="belongs to the run"):
        selector.save(tmp_path)
    selector.save("greedy")  # and not over the shipped one of that name
    next(selector.parameters()).data.fill_(math.nan)
    with pytest.raises(ValueError, match="NaN or infinite weights"):
        selector.save("greedy")
    assert (tmp_path / "greedy").read_bytes() == (tmp_path / "selector.safetensors").read_bytes()


@pytest.mark.parametrize(
    ("no", "message"), [(np.array([-1.0]), "positive"), ([1.0], "or NumPy array")]
)
def test_noise_powers_that_are_no_tensor_are_checked_too(no, message):
    ones, symbols = torch.ones(1, 1, 1) + 0j, mt.qam(2)
    for call in (
        lambda: mt.awgn(ones, no),
        lambda: mt.union_bound(ones, symbols, no),
        lambda: mt.information_rate(ones, symbols, no),
        lambda: mt.MLDetector(symbols)(ones, ones, no),
        lambda: mt.make_selector("gumbel", None, 1, symbols)(ones, no),
    ):
        with pytest.raises(ValueError, match=message):
            call()
