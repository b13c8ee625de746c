"""Adaptive probes, an old channel, and a user's selector that takes a posterior."""

import re

import numpy as np
import pytest
import torch
from torch import nn

import maim_torch as mt
from maim_torch.benchmark import BenchmarkConfig, run_benchmark
from tests import reference
from tests.helpers import SMALL, draw, flags, read_csv

pytestmark = pytest.mark.usefixtures("blank_figures")

QPSK = mt.qam(4)
LINK = {"anchors": 4, "half_width": 0.3, "correlation": 0.7, "num_receivers": 2}
RUN = LINK | {
    "schemes": ["scheme6+refine"],
    "baselines": [],
    "num_channels": 8,
    "snr_db": [8],
    "max_bits": 2000,
}
ADAPTIVE = {"probes": [10], "probing": "adaptive"}


def run(out=None, selectors=None, **settings):
    return run_benchmark(BenchmarkConfig(**RUN | settings), out, selectors)


def column(results, scheme, key="required_snr_db"):
    return [row[key] for row in results.channels if row["scheme"] == scheme]


def seen_by(select, **settings):
    """What a user's selector is given in its last call."""
    calls, first = [], torch.arange(settings.get("anchors", 4))

    def on_channel(h):
        return calls.append(h) or first.expand(len(h), -1)

    def on_posterior(posterior):
        return calls.append(posterior) or first.expand(len(posterior.mean), -1)

    run(
        None, {"mine": {"h": on_channel, "posterior": on_posterior}[select]}, schemes=[], **settings
    )
    return calls[-1]


@pytest.mark.parametrize("probing", ["random", "adaptive"])
def test_a_users_selector_gets_the_raw_probes_that_ours_get(probing):
    settings = {"probes": [20], "probing": probing, "probe_snr_db": 10}
    h, posterior = seen_by("h"), seen_by("posterior", **settings)
    assert posterior.samples.shape == (8, 20, 2)
    noise = posterior.samples - torch.take_along_dim(h, posterior.ports.unsqueeze(-1), 1)
    assert float(noise.abs().square().mean()) == pytest.approx(0.1, rel=0.2)
    ours = seen_by("h", **settings)
    if probing == "random":
        paths = mt.fit_paths(SMALL.positions[posterior.ports], posterior.samples, 0.3)
        torch.testing.assert_close(ours, mt.MAChannel(SMALL)(paths))
        return
    again = mt.ChannelPosterior(SMALL, 2, batch=8)
    for ports, samples in zip(
        posterior.ports.split(1, 1), posterior.samples.split(1, 1), strict=True
    ):
        assert again.next_probes().equal(ports)
        again = again.update(ports, samples, 0.1)
    torch.testing.assert_close(ours, again.mean)
    ports = mt.make_selector("scheme6+refine", None, 4, QPSK)(again).ports
    required = mt.required_snr_db(torch.take_along_dim(h, ports.unsqueeze(-1), 1), QPSK)
    passed = {"passed": mt.make_selector("scheme6+refine", None, 4, QPSK)}
    results = run(None, passed, **settings)
    for name in "scheme6+refine", "passed":
        assert column(results, name) == pytest.approx(required.tolist(), abs=1e-4)


class FromProbes(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = nn.Linear(1, 4)

    def forward(self, posterior):
        return self.layer(posterior.variance.unsqueeze(-1)).mT


def test_a_network_in_single_precision_takes_a_posterior_also_before_refine():
    results = run(None, {"net": FromProbes()}, schemes=["net+refine"], **ADAPTIVE)
    assert np.mean(column(results, "net+refine")) < np.mean(column(results, "net")) - 1
    assert not seen_by("posterior").variance.any()  # without probes all is known


def test_a_users_subclass_that_wraps_a_search_gets_the_mean():
    class Wrapper(mt.selectors.Selector):
        def forward(self, h, no=None):
            return self.inner(h / h.abs().max())

    (wrapper := Wrapper(4, QPSK)).inner = mt.make_selector("scheme6+refine", None, 4, QPSK)
    assert np.isfinite(column(run(None, {"mine": wrapper}, **ADAPTIVE), "mine")).all()


def test_a_standing_antenna_gets_as_many_probes_of_its_own():
    results = run(baselines=["qam_best_mean", "qam"], **ADAPTIVE)
    assert [row["probes"] for row in results.summary] == [10, 10, None]
    general, h = seen_by("posterior", **ADAPTIVE), seen_by("h")
    own = run(
        None,
        {"one": lambda posterior: posterior.mean.norm(dim=-1).argmax(1, True)},
        schemes=[],
        anchors=1,
        order=16,
        **ADAPTIVE,
    )
    assert column(results, "qam_best_mean") == pytest.approx(column(own, "one"))
    port = general.mean.norm(dim=-1).argmax(1)
    on_general = mt.required_snr_db(h[torch.arange(8), port, None], mt.qam(16))
    assert column(own, "one") != pytest.approx(on_general.tolist(), abs=1e-3)


@pytest.mark.parametrize(
    "law", [{}, {"k_factor": 3}, {"iid_ports": 64, "half_width": None, "correlation": 0.9}, "file"]
)
def test_the_old_channel_has_the_correlation_and_the_power(law):
    def channels(seed, rho):
        own = {"num_paths": 50} | law if isinstance(law, dict) and "iid_ports" not in law else law
        if law == "file":
            paths = mt.sample_paths(8, 50, 2, generator=torch.Generator().manual_seed(seed))
            own = {"channels": paths, "normalize": "none"}
        return seen_by("h", **own, seed=seed, csi_correlation=rho)

    now, old = (torch.cat([channels(seed, rho) for seed in range(16)]) for rho in (1, 0.7))
    power = now.abs().square().mean()
    assert complex((old * now.conj()).mean() / power) == pytest.approx(0.7, abs=0.06)
    assert float((old - 0.7 * now).abs().square().mean() / power) == pytest.approx(0.51, rel=0.12)


def test_schemes_select_on_the_old_channel_and_are_judged_on_the_present_one():
    now, old = seen_by("h"), seen_by("h", csi_correlation=0.8)
    schemes = ["scheme6", "scheme6+refine/robust"]
    results = run(
        schemes=schemes,
        baselines=["qam_best_mean"],
        csi_correlation=0.8,
        max_bits=4e5,
        min_errors=5000,
        pilots=1e6,
        rates=True,
    )
    search = mt.make_selector("scheme6+refine", None, 4, QPSK)
    designs = {
        "scheme6": (torch.tensor([reference.scheme6(each, QPSK, 4) for each in old]), QPSK),
        schemes[1]: (search(mt.ChannelPosterior.outdated(SMALL, old, 0.8, power=1)).ports, QPSK),
        "qam_best_mean": (old.norm(dim=-1).argmax(1, True), mt.qam(16)),
    }
    for name, (ports, symbols) in designs.items():
        anchors = torch.take_along_dim(now, ports.unsqueeze(-1), 1)
        assert column(results, name) == pytest.approx(
            mt.required_snr_db(anchors, symbols).tolist(), abs=1e-4
        )
        bits, no = torch.randint(2, (8, 10_000, 4)), 10**-0.8
        y = mt.awgn(mt.Modulator(symbols)(bits, anchors), no)
        ber = (mt.MLDetector(symbols).decide_bits(y, anchors) != bits).float().mean()
        [point] = [row for row in results.points if row["scheme"] == name]
        assert point["ber"] == pytest.approx(float(ber), rel=0.15)


def test_old_probes_are_trusted_less_by_those_who_ask():
    fresh = seen_by("h", csi_correlation=0.8, **ADAPTIVE)
    aged = seen_by("posterior", csi_correlation=0.8, **ADAPTIVE)
    torch.testing.assert_close(aged.mean, 0.8 * fresh)
    assert aged.variance.min() > 0.36


def test_a_baseline_loads_its_subcarriers_by_the_old_channel():
    band = {"num_subcarriers": 4, "bandwidth": 4e6, "delay_spread": 1e-6, "anchors": 2, "order": 2}
    now, old = (seen_by("h", csi_correlation=rho, **band) for rho in (1, 0.5))
    results = run(schemes=[], baselines=["qam_best_mean"], csi_correlation=0.5, **band)
    baseline = mt.baselines.BASELINES["qam_best_mean"]
    loading = baseline.loading(2, mt.Signal(mt.qam(2, dtype=now.dtype), num_subcarriers=4))
    rows, port = torch.arange(8), baseline.ports(old, None, loading)[:, 0]
    order = old[rows, port].norm(dim=-1).argsort(descending=True)
    required = loading.required_snr_db(now[rows[:, None], port[:, None], order].unsqueeze(1))
    assert column(results, "qam_best_mean") == pytest.approx(required.tolist())


def test_a_file_gives_the_same_anchors_at_any_scale():
    paths = mt.sample_paths(3, num_receivers=2, dtype=torch.cdouble)
    one, small = (
        run(
            channels=paths * scale,
            normalize="none",
            **ADAPTIVE,
            csi_correlation=0.9,
            num_channels=3,
        )
        for scale in (1, 1e-4)
    )
    assert np.subtract(
        column(small, "scheme6+refine"), column(one, "scheme6+refine")
    ) == pytest.approx(80)


@pytest.mark.slow
def test_a_run_grows_resumes_and_spreads_over_processes(tmp_path):
    settings = ADAPTIVE | {
        "probes": [6, 18],
        "csi_correlation": 0.9,
        "baselines": ["qam_best_mean"],
    }
    settings |= {"schemes": ["scheme6+refine", "learned/robust"], "num_channels": 11}
    run(tmp_path / "whole", **settings)
    run(tmp_path / "two", **settings, devices=2, accelerator="cpu")
    run(tmp_path / "grown", **settings | {"num_channels": 3, "schemes": ["learned/robust"]})
    run(tmp_path / "grown", **settings)
    journal = tmp_path / "whole/progress.jsonl"
    expected = {
        name: read_csv(tmp_path / "whole" / name) for name in ("channels.csv", "results.csv")
    }
    journal.write_text("".join(journal.read_text().splitlines(keepends=True)[:5]))
    run(tmp_path / "whole", **settings)
    for folder in "whole", "two", "grown":
        assert {name: read_csv(tmp_path / folder / name) for name in expected} == expected
    with pytest.raises(ValueError, match="its probing is adaptive, not random"):
        run(tmp_path / "whole", **settings | {"probing": "random"})


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"probing": "adaptive"}, "pass --probes"),
        ({"csi_correlation": 1.1}, r"csi_correlation must be in \[0, 1\]"),
        (ADAPTIVE | {"schemes": ["scheme6+continuous"]}, "needs the paths"),
        (
            ADAPTIVE | {"schemes": ["scheme6+refine/robust"], "position_error": 0.003},
            "no posterior",
        ),
        (
            {"csi_correlation": 0.9, "schemes": ["scheme6/robust"]},
            r"needs \+refine, \+precode, learned or gumbel",
        ),
        (
            {"csi_correlation": 0.9, "schemes": ["gumbel/robust"], "position_error": 0.003},
            "not both",
        ),
        ({"csi_correlation": 0.9, "channels": "h.npy"}, "the file lists none"),
    ],
)
def test_a_mistake_is_named_and_claims_no_folder(maim, tmp_path, monkeypatch, settings, cause):
    monkeypatch.chdir(tmp_path)
    np.save("h.npy", draw(2, receivers=2).numpy())
    status, _, remarks = maim("benchmark", *flags(RUN | settings), "--out", "run")
    assert status == 2
    assert re.search(cause, remarks)
    assert not (tmp_path / "run").exists()
