"""A device gives the CPU's results. Run these by ``pytest --device cuda``, or ``mps``."""

import numpy as np
import pytest
import torch
from torch import nn
from torch.testing import assert_close

import maim_torch as mt
from maim_torch.benchmark import BenchmarkConfig, run_benchmark
from maim_torch.selectors import SELECTORS
from maim_torch.training import TrainConfig, train
from maim_torch.training.own import CrossEntropy
from tests.detectors.cases import CELLS, DETECTORS, METHODS
from tests.helpers import ROOT, SMALL, TINY, TINY_BENCHMARK, TINY_TRAINING, draw

QPSK = mt.qam(4)
TWO, OFDM = mt.Signal(QPSK, num_transmitters=2), mt.Signal(QPSK, dwell=2, num_subcarriers=2)
STORED = ROOT / "tests/stored"
PHASE_NOISE = "maim_torch.example_receiver:phase_noise"


def on_both(device, function, *inputs):
    """The results of ``function`` on the device and on the CPU, from one seed."""
    results = []
    for place in device, torch.device("cpu"):
        torch.manual_seed(0)
        found = function(*(each.to(place) for each in inputs))
        assert {each.device for each in found} == {place}
        results.append([each.detach().cpu() for each in found])
    return results


def assert_same_rows(theirs, ours, **tolerance):
    assert ours
    assert theirs == [
        {
            key: pytest.approx(x, **tolerance) if isinstance(x, float) else x
            for key, x in row.items()
        }
        for row in ours
    ]


def some_channels(signal, dtype, count=2):
    h = draw(count, receivers=2 * (getattr(signal, "num_subcarriers", None) or 1), dtype=dtype)
    return signal.unflatten(h) if isinstance(signal, mt.Signal) else h


def test_the_device_is_strict_and_has_a_random_stream_of_its_own(device):
    here = torch.ones(2, device=device)
    with pytest.raises(RuntimeError, match="same device"):
        here + torch.ones(2)
    with pytest.raises(TypeError, match="numpy"):
        here.numpy()
    with pytest.raises(RuntimeError, match="generator"):
        torch.rand(2, device=device, generator=torch.Generator())
    theirs, ours = on_both(device, lambda x: [torch.rand_like(x)], torch.ones(9))
    assert not theirs[0].equal(ours[0])


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kind", [*DETECTORS, TWO, OFDM], ids=str)
def test_detectors(device, kind, method):
    is_named = kind in DETECTORS
    detector = DETECTORS[kind](QPSK, method) if is_named else mt.MLDetector(kind, method)
    axes = (2,) * (kind is OFDM) + (2,)
    h = torch.randn(3, 4 if detector.cells is None else len(CELLS), *axes, dtype=torch.complex64)
    y = torch.randn(3, 70, *axes, dtype=torch.complex64)

    def outputs(y, h, prior):
        y, h = y.clone().requires_grad_(), h.clone().requires_grad_()
        llrs = [detector(y, h, 0.3), detector(y, h, 0.3, prior, 0.1, extrinsic=True)]
        gradients = torch.autograd.grad(sum(llrs).sum(), [y, h])
        return *llrs, *gradients, detector.log_posterior(y, h, 0.3), detector.decide_bits(y, h)

    prior = torch.randn(detector(y, h, 1).shape)
    assert_close(*on_both(device, outputs, y, h, prior), rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("signal", [QPSK, TWO, OFDM], ids=["plain", "two", "ofdm"])
def test_the_link_and_its_metrics(device, dtype, signal):
    def outputs(h, bits):
        seeded, modulator = torch.Generator().manual_seed(1), mt.Modulator(signal)
        paths = mt.sample_paths(2, generator=seeded, device=h.device)
        return (
            mt.MAChannel(SMALL)(paths),
            *modulator.map(bits),
            mt.awgn(modulator(bits, h), 0.1, generator=seeded),
            mt.union_bound(h, signal, 0.01),
            mt.required_snr_db(h, signal),
            mt.information_rate(h, signal, 0.1),
        )

    h = some_channels(signal, dtype)[:, ::40]
    bits = torch.randint(2, (2, 5, {TWO: 6, OFDM: 10}.get(signal, 4)))
    assert_close(*on_both(device, outputs, h, bits), rtol=1e-3, atol=1e-4)


def largest_power(channels, no):
    return channels.abs().amax((1, 2)) - 3 * mt.min_joint_distance(channels, QPSK)


OPTIONS = {"gumbel": {"steps": 4}, "fixed": {"checkpoint": STORED / "v2/fixed"}}
SEARCHES = [(name, QPSK, OPTIONS.get(name, {})) for name in SELECTORS] + [
    ("scheme6+refine", QPSK, {"effort": 3}),
    ("scheme6+refine", QPSK, {"max_travel": 0.2}),
    ("scheme6+refine", QPSK, {"code_rate": 0.5}),
    ("scheme6+refine", QPSK, {"position_error": 0.003}),
    ("scheme6+refine", QPSK, {"objective": largest_power}),
    ("scheme6+refine", TWO, {}),
    ("learned", TWO, {}),
    ("learned", OFDM, {}),
]


@pytest.mark.parametrize(("name", "signal", "options"), SEARCHES)
def test_selectors(device, dtype, name, signal, options):
    def select(h):
        region, h = (None, h[:, :12]) if name == "fixed" else (SMALL, h)  # it has 12 ports
        count = 2 if signal is TWO or name == "edas" else 4
        selector = mt.make_selector(name, region, count, signal, **options)
        ports, channels = selector(h, 0.05 if "objective" in options else None)
        if "objective" in options:  # which many designs share
            return [largest_power(channels, None)]
        # Rounding decides between orders of the ports whose bounds are equal.
        return ports.sort().values, mt.log_union_bound(channels, signal, 0.1).float()

    theirs, ours = on_both(device, select, some_channels(signal, dtype))
    if dtype == torch.complex64 and "+" in name:  # where rounding may lead a search elsewhere
        assert_close(theirs[-1], ours[-1], rtol=0.1, atol=0)
    else:
        assert_close(theirs, ours, rtol=1e-4, atol=1e-4)


def test_probes_positions_and_weights(device, dtype):
    paths = mt.sample_paths(2, 3, dtype=dtype)
    places = SMALL.positions.to(dtype.to_real())

    def outputs(gains, directions, places):
        paths, select = mt.Paths(gains, directions), mt.make_selector("learned", SMALL, 4, QPSK)
        h = mt.MAChannel(SMALL)(paths)
        posterior = mt.ChannelPosterior(SMALL, batch=(2,))
        for count in 8, 16:
            ports = posterior.next_probes(count).to(h.device)
            posterior = posterior.update(ports, h.gather(1, ports[..., None]), 0.01)
        ports, channels = select(posterior)
        moved = mt.optimize_positions(paths, SMALL, places[ports], QPSK)
        fitted = mt.fit_paths(places[::5], h[:, ::5], SMALL.wavelength, no=1e-3)
        weighted = channels * mt.optimize_weights(channels, QPSK)[..., None]
        return posterior.mean, moved, mt.MAChannel(SMALL)(fitted), weighted.abs()

    assert_close(
        *on_both(device, outputs, paths.gains, paths.directions, places), rtol=0, atol=0.02
    )


class Network(nn.Module):
    def __init__(self, region, num_anchors, symbols):
        super().__init__()
        self.symbols, self.layer = (
            symbols.cfloat(),
            nn.Linear(len(symbols), num_anchors),
        )

    def forward(self, h):
        return self.layer((h * self.symbols).real).mT


def receiver(symbols):
    return lambda y, channels, no: mt.MLDetector(symbols)(y, channels * symbols.abs()[:1], no)


def by_numpy(h):
    return np.argsort(-abs(h.numpy()[..., 0]))[:, :4]


SHORT = TINY | {"steps": 4, "batch_size": 2, "validate_every": 2, "validation_channels": 4}
TRAININGS = {
    "targets": TINY_TRAINING,
    "greedy": SHORT | {"network": "greedy"},
    "fixed": SHORT | {"selector": "fixed"},
    "alphabet": SHORT | {"learn_alphabet": True},
    "costs": SHORT | {"detector": PHASE_NOISE, "design_snr_db": 14, "validation_channels": 32},
    "own": SHORT | {"selector": f"{__name__}:Network", "design_snr_db": 14},
}
TRAININGS["own receiver"] = TRAININGS["costs"] | {"detector": f"{__name__}:receiver"}


@pytest.mark.parametrize("kind", TRAININGS)
def test_a_training(accelerator, kind, tmp_path, blank_figures):
    theirs, ours = (
        train(TrainConfig(**TRAININGS[kind], accelerator=each), tmp_path / each).history
        for each in (accelerator, "cpu")
    )
    assert len(ours) == 3
    # Rounding may order a design's anchors otherwise, so that they meet other bits and noise.
    is_noisy = "detector" in TRAININGS[kind]
    assert_same_rows(theirs[:1], ours[:1], rel=0.05 if is_noisy else 1e-3, abs=1e-4)
    assert_same_rows(theirs, ours, rel=0.3 if is_noisy else 0.05, abs=1e-2)


def test_a_receivers_loss_meets_the_same_bits_and_noise(device):
    h = some_channels(QPSK, torch.complex64)[:, ::40]
    loss = CrossEntropy(PHASE_NOISE, mt.Signal(QPSK), 0, h, 0.1)
    assert_close(
        *on_both(device, lambda *x: [loss(*x)], h, torch.full([2], 0.1)), rtol=1e-3, atol=0
    )


def benchmarks(accelerator, dtype, selectors=None, **settings):
    if dtype != torch.complex128:
        pytest.skip("the benchmark needs double precision")
    settings = TINY_BENCHMARK | {"max_bits": 4000} | settings
    return [
        run_benchmark(BenchmarkConfig(**settings, accelerator=each), selectors=selectors)
        for each in (accelerator, "cpu")
    ]


@pytest.mark.parametrize(
    "settings",
    [
        {"schemes": None, "baselines": ["qam_best_mean"], "rates": True},
        {"schemes": ["scheme1/cluster", "scheme6+continuous+precode/err_var"], "pilots": 2},
        {"schemes": ["scheme6+refine/robust"], "position_error": [0.002]},
        {"schemes": ["scheme6+refine"], "probes": [8], "probing": "adaptive"},
        {"schemes": ["scheme6+refine/robust"], "csi_correlation": 0.9, "estimator": "importance"},
        {"num_transmitters": 2, "anchors": 2, "num_receivers": 2, "baselines": ["qam_svd"]},
        {"schemes": [{"selector": "scheme6", "detector": PHASE_NOISE}], "probes": [12]},
    ],
    ids=lambda settings: "-".join(settings),
)
def test_a_benchmark(accelerator, dtype, settings):
    theirs, ours = benchmarks(accelerator, dtype, **settings)
    for row, own in zip(theirs.counts, ours.counts, strict=True):
        if "+" in row["scheme"] or row["scheme"] == "learned":  # whose labels may tie
            assert row.pop("ber") == pytest.approx(own.pop("ber"), rel=0.2)
            del row["errors"], own["errors"], row["bits"], own["bits"]
    assert_same_rows(theirs.counts, ours.counts, rel=1e-5)


def test_code_that_needs_the_cpu_runs_there(accelerator, dtype, caplog):
    schemes = [{"selector": "scheme6", "detector": receiver}]
    theirs, ours = benchmarks(accelerator, dtype, {"numpy": by_numpy}, schemes=schemes)
    assert_same_rows(theirs.counts, ours.counts, rel=1e-5)
    assert caplog.text.count("pass --accelerator cpu") == 2


def test_any_other_such_error_names_the_flag(accelerator, tmp_path):
    config = TrainConfig(**SHORT, design_snr_db=14, accelerator=accelerator)
    with pytest.raises(RuntimeError, match="--accelerator cpu"):
        train(config, tmp_path, objective=lambda h, no: (h * QPSK).abs().sum((1, 2)))
