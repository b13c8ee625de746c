"""Training a user's own network, and training through a user's receiver or loss."""

import math
import random
from dataclasses import replace

import numpy as np
import pytest
import safetensors.torch
import torch
from lightning.pytorch import Trainer
from torch import nn
from torch.testing import assert_close

import maim_torch as mt
from maim_torch.benchmark import BenchmarkConfig, run_benchmark
from maim_torch.runs.config import read_config
from maim_torch.training import SelectorTraining, TrainConfig, own, train
from tests import reference
from tests.helpers import ROOT, TINY, check_feasible, draw, flags, read_csv, snapshot

pytestmark = pytest.mark.usefixtures("blank_figures")

QPSK = mt.qam(4)
LINK = TINY | {"num_receivers": 2}
REGION = mt.Region.grid(0.1, correlation=0.8)
SHORT = LINK | {"steps": 6, "batch_size": 4, "validate_every": 2, "validation_channels": 8}
RECEIVER = {"detector": "maim_torch.example_receiver:phase_noise", "design_snr_db": 14}
HERE = "tests.training.test_own_training"


class Net(nn.Module):
    """Rates each port by its power. It has dropout, running statistics, and odd weights."""

    def __init__(self, region=None, num_anchors=4, symbols=QPSK):
        super().__init__()
        size = num_anchors * getattr(symbols, "num_transmitters", 1)
        self.layers = nn.Sequential(nn.BatchNorm1d(1), nn.Dropout(0.1), nn.Conv1d(1, size, 1))
        self.tied, self.unused = self.layers[2], nn.Linear(1, 1)

    def forward(self, h):
        return self.layers(h.flatten(2).norm(dim=-1).unsqueeze(1))


class Changed(Net):
    def __init__(self, change):
        super().__init__()
        self.change = change

    def forward(self, h):
        return self.change(super().forward(h))


def weakness(channels, no):
    return -channels.flatten(1).abs().square().mean(1) + 0.01 * torch.randn_like(no)


def strength(channels, no):
    return -weakness(channels, no)


def weights(folder):
    return safetensors.torch.load_file(folder / "selector.safetensors")


def last_weights(folder):
    return torch.load(folder / "resume.ckpt")["state_dict"]


def test_a_network_learns_and_ends_with_its_best_weights(tmp_path):
    net = Net()
    config = TrainConfig(
        **SHORT | {"steps": 60, "validate_every": 20}, learning_rate=0.3, design_snr_db=10
    )
    module = train(config, tmp_path, selector=net, objective=lambda *both: 1e-4 * strength(*both))
    assert module.best is net
    assert not net.training
    h = draw(8, REGION, 2, dtype=torch.cfloat)
    weakest = h.norm(dim=-1).argsort()[:, :4]
    assert mt.ports_from_logits(net(h)).sort().values.equal(weakest.sort().values)
    (fresh := Net()).load_state_dict(weights(tmp_path))
    assert fresh.eval()(h).equal(net(h))
    assert module.best_loss == min(row["loss"] for row in module.history)
    assert [row["step"] for row in read_csv(tmp_path / "metrics.csv")] == ["0", "20", "40", "60"]
    assert (tmp_path / "training.png").exists()


def test_the_validation_gain_is_that_of_the_best_weights_over_scheme6(tmp_path):
    module = train(TrainConfig(**SHORT, learning_rate=1), tmp_path, selector=Net())
    h = module.data.validation
    ours = h[torch.arange(8)[:, None], mt.ports_from_logits(module.best(h))]
    paper = torch.stack([each[reference.scheme6(each, QPSK, 4)] for each in h])
    gain = (mt.required_snr_db(paper, QPSK) - mt.required_snr_db(ours, QPSK)).mean()
    assert max(row["gain_db"] for row in module.history) == pytest.approx(float(gain), abs=1e-3)


def test_settings_that_nobody_gave_are_those_of_what_is_trained():
    def settings(config, **given):
        config = SelectorTraining.from_config(config, **given).config
        return config.steps, config.batch_size, config.variety, config.kind().kind

    config = TrainConfig(**LINK, validation_channels=2, design_snr_db=10)
    assert settings(config, selector=Net()) == (3000, 256, 0, "module")
    assert settings(replace(config, batch_size=3), selector=Net())[1] == 3
    assert settings(TrainConfig(**LINK, batch_size=16), selector=Net())[1] == 16
    costs = 200, 8, 0, "costs"
    assert settings(config, objective=weakness) == costs
    assert settings(replace(config, **RECEIVER)) == costs
    assert settings(config, selector=mt.LearnedCostSelector(4, QPSK, 2, 0.1)) == costs


@pytest.mark.parametrize("own", [{}, {"selector": f"{HERE}:Net"}], ids=["costs", "network"])
def test_an_interrupted_run_resumes_to_the_same_weights(tmp_path, monkeypatch, own):
    config, step = TrainConfig(**SHORT, **RECEIVER, **own), SelectorTraining.training_step
    train(config, tmp_path / "whole")
    with monkeypatch.context() as patch:
        patch.setattr(
            SelectorTraining,
            "training_step",
            lambda self, h, index: step(self, h, index) if self.global_step < 3 else 1 / 0,
        )
        with pytest.raises(ZeroDivisionError):
            train(config, tmp_path / "broken")
    for _ in range(2):  # the second time it is already finished
        module = train(config, tmp_path / "broken")
        for read in weights, last_weights:
            assert_close(read(tmp_path / "broken"), read(tmp_path / "whole"), rtol=0, atol=0)
        assert read_csv(tmp_path / "broken/metrics.csv") == read_csv(tmp_path / "whole/metrics.csv")
        best = getattr(module.best, "network", module.best).state_dict()
        assert all(value.equal(weights(tmp_path / "whole")[name]) for name, value in best.items())


def test_a_folder_refuses_another_network_or_objective(tmp_path, maim, caplog):
    config = TrainConfig(**SHORT, design_snr_db=10)
    first = train(config, tmp_path / "run", selector=Net(), objective=weakness).best
    before = snapshot(tmp_path / "run")
    again = train(config, tmp_path / "run", selector=Net(), objective=weakness).best
    assert_close(again.state_dict(), first.state_dict())
    assert "its weights replace the selector's own" in caplog.text
    (deeper := Net()).layers.append(nn.Tanh())
    for net, objective in (deeper, weakness), (Net(), strength), (Net(), None):
        with pytest.raises(ValueError, match="holds a different run"):
            train(config, tmp_path / "run", selector=net, objective=objective)
    assert snapshot(tmp_path / "run") == before
    status, _, remarks = maim("train", tmp_path / "run/config.yaml", "--out", tmp_path / "other")
    assert status == 2
    assert "trained on an objective" in remarks


@pytest.mark.slow
@pytest.mark.parametrize("make", [Net, lambda: None], ids=["network", "costs"])
def test_two_processes_train_on_their_own_channels(tmp_path, make):
    for devices in 1, 2:
        torch.manual_seed(0)
        config = TrainConfig(**SHORT, **RECEIVER, devices=devices, accelerator="cpu")
        module = train(config, tmp_path / str(devices), selector=make())
    assert module.history[-1]["step"] == 6
    one, two = (read_csv(tmp_path / name / "metrics.csv") for name in "12")
    assert one[0] == two[0]
    assert one[-1]["training_loss"] != two[-1]["training_loss"]


@pytest.mark.filterwarnings("ignore")
def test_a_users_own_trainer_takes_a_plain_module(tmp_path):
    config, quiet = TrainConfig(**SHORT), {"logger": False, "enable_checkpointing": False}
    torch.manual_seed(0)
    ours = train(config, tmp_path, selector=Net())
    torch.manual_seed(0)
    theirs = SelectorTraining(Net(), config)
    Trainer(max_steps=99, accelerator="cpu", enable_progress_bar=False, **quiet).fit(theirs)
    assert theirs.history == ours.history
    assert_close(theirs.best.state_dict(), ours.best.state_dict(), rtol=0, atol=0)


@pytest.mark.filterwarnings("ignore")
def test_a_selector_with_a_region_keeps_all_its_ports(tmp_path):
    config = TrainConfig(
        anchors=2, half_width=0.2, steps=12, variety=1, validation_channels=2, batch_size=2
    )
    selector = mt.make_selector("learned", config.grid(), 2, QPSK, checkpoint="greedy")
    module = SelectorTraining(selector, config)
    Trainer(max_steps=12, accelerator="cpu", logger=False, enable_checkpointing=False).fit(module)
    assert module.history[-1]["step"] == 12
    thinned = SelectorTraining.from_config(config).data
    assert min(thinned.draw(1, 0, step).shape[1] for step in range(12)) < len(thinned.ports)


def test_costs_stay_at_their_start_unless_training_clearly_helps(tmp_path, maim):
    settings = SHORT | {"network": "costs", "learning_rate": 0.1, "design_snr_db": 10}
    status, output, _ = maim("train", *flags(settings), "--out", tmp_path)
    first, *_, last = (float(row["loss"]) for row in read_csv(tmp_path / "metrics.csv"))
    assert status == 0
    assert last != first
    assert "the first ones are kept" in output
    h = draw(4, REGION, 2)
    ports = mt.make_selector("learned", None, 4, QPSK, checkpoint=tmp_path)(h).ports
    assert ports.equal(mt.make_selector("scheme6+refine", None, 4, QPSK)(h, 0.1).ports)


def double_precision(symbols):
    detector, one = mt.MLDetector(symbols), torch.eye(2, dtype=torch.cdouble)
    return lambda y, channels, no, err_var: detector(y @ one, channels, no + float(err_var))


@pytest.mark.parametrize(
    "keys", [{}, {"num_transmitters": 2}, {"dwell": 2}, {"num_subcarriers": 2}]
)
def test_the_cross_entropy_of_an_ml_receiver_is_what_the_bitwise_rate_misses(keys):
    signal = mt.Signal(QPSK, **keys)
    shape = 2 * signal.num_transmitters, 2 * (signal.num_subcarriers or 1)
    channels = signal.unflatten(torch.randn(1, *shape, dtype=torch.cfloat))
    objective = own.CrossEntropy(f"{HERE}:double_precision", signal, 0, channels, 0.8)
    loss = objective(channels.expand(200, *channels.shape[1:]), torch.full((200,), 0.8)).mean()
    rate = mt.information_rate(channels, signal, 0.8, bitwise=True, num_samples=2**15)
    missing = 1 - float(rate) * signal.block_size / signal.num_bits(2)
    assert float(loss) == pytest.approx(math.log(2) * missing, rel=0.04)


@pytest.mark.parametrize("selector", [None, Net])
def test_a_file_keeps_its_scale_and_its_phases(tmp_path, selector):
    h, seen = 30 * draw(10, REGION, 2, dtype=torch.cfloat), []
    np.save(tmp_path / "h.npy", h.numpy())

    def objective(channels, no):
        seen.append(channels.flatten())
        assert no.tolist() == pytest.approx([100] * len(no))
        return weakness(channels, no)

    config = TrainConfig(
        channels=tmp_path / "h.npy", normalize="none", anchors=4, steps=2, design_snr_db=-20
    )
    train(config, tmp_path / "run", selector=selector and selector(), objective=objective)
    assert set(torch.cat(seen).tolist()) <= set(h.flatten().tolist())


def test_the_commands_train_a_network_and_benchmark_it_within_the_strips(tmp_path, maim):
    link = LINK | {"anchors": 2, "num_transmitters": 2, "antenna_gap": 0.05}
    name, run = f"{HERE}:Net", tmp_path / "run"
    assert maim("train", *flags(SHORT | link), "--selector", name, "--out", run)[0] == 0
    assert maim("train", run / "config.yaml", "--out", tmp_path / "again")[0] == 0
    assert_close(weights(tmp_path / "again"), weights(run), rtol=0, atol=0)
    link |= {
        "num_channels": 3,
        "snr_db": 5,
        "max_bits": 500,
        "baselines": [],
        "save_channels": True,
    }
    run_benchmark(BenchmarkConfig(**link, schemes=[name], checkpoint=run), tmp_path / "named")
    (net := Net(None, 4)).load_state_dict(weights(run))
    run_benchmark(BenchmarkConfig(**link, schemes=[]), tmp_path / "given", selectors={name: net})
    named, given = (
        [
            [*map(int, row["ports"].replace("|", "").split())]
            for row in read_csv(tmp_path / each / "channels.csv")
        ]
        for each in ("named", "given")
    )
    assert named == given
    check_feasible(REGION.positions[torch.tensor(named)], REGION, 2, 0.05)
    logits = net.eval()(mt.load_channels(tmp_path / "named/channels.npz").h.cfloat())
    for antenna, ports in enumerate(mt.strips.strip_ports(REGION, 25, 2, 0.05)):
        rows = slice(2 * antenna, 2 * antenna + 2)
        expected = ports[mt.ports_from_logits(logits[:, rows, ports])]
        assert expected.equal(torch.tensor(named)[:, rows])
    with pytest.raises(ValueError, match="weights of your own module"):
        mt.make_selector("learned", None, 2, QPSK, checkpoint=run)
    with pytest.raises(ValueError, match=r"does not fit.*size mismatch"):
        run_benchmark(BenchmarkConfig(**link | {"anchors": 4}, schemes=[name], checkpoint=run))


def test_the_benchmark_and_select_take_learned_costs_as_they_are(tmp_path, maim):
    config = TrainConfig(**SHORT | {"steps": 20}, design_snr_db=10, learning_rate=0.05)
    best = train(config, tmp_path / "run", objective=strength).best
    np.save(tmp_path / "h.npy", (h := draw(3, REGION, 2)).numpy())
    expected = best(h).ports
    assert not expected.equal(mt.make_selector("scheme6+refine", None, 4, QPSK)(h, 0.1).ports)
    shared = {"anchors": 4, "normalize": "none", "checkpoint": tmp_path / "run"}
    output = maim("select", tmp_path / "h.npy", *flags(shared))[1]
    (tmp_path / "anchors.csv").write_text(output)
    assert [
        int(row["port"]) for row in read_csv(tmp_path / "anchors.csv")
    ] == expected.flatten().tolist()
    config = BenchmarkConfig(**shared, channels=h, schemes=["learned"], baselines=[], snr_db=5)
    snr_db = [row["required_snr_db"] for row in run_benchmark(config).channels]
    assert snr_db == pytest.approx(mt.required_snr_db(best(h).channels, QPSK).tolist(), abs=1e-4)
    tuned = train(
        TrainConfig(**SHORT | {"steps": 0}, checkpoint=tmp_path / "run"),
        tmp_path / "tuned",
        objective=strength,
    )
    assert tuned.best(h).ports.equal(expected)


def test_an_objective_with_its_own_random_numbers_is_warned_of(caplog):
    config = TrainConfig(**SHORT, design_snr_db=10)
    SelectorTraining.from_config(config, objective=weakness)
    assert not caplog.text
    SelectorTraining.from_config(config, objective=lambda _, no: no * random.random())
    assert "another source than PyTorch's global stream" in caplog.text


@pytest.mark.parametrize(
    ("settings", "given", "cause"),
    [
        (
            {},
            {"selector": Changed(lambda x: x.mT)},
            r"real logits \[2, 4, 25\].*got .*\[2, 25, 4\]",
        ),
        ({}, {"selector": Changed(lambda x: x.argmax(-1))}, "must give real logits"),
        ({}, {"selector": Changed(lambda x: x * math.nan)}, "logits that are NaN"),
        ({}, {"selector": Changed(lambda x: x.detach())}, "no gradient"),
        ({}, {"selector": nn.Identity()}, "Identity has no parameters"),
        ({}, {"selector": Net().requires_grad_(False)}, "Net has no parameters"),
        ({}, {"selector": weakness}, "must be an nn.Module"),
        ({}, {"selector": mt.make_selector("learned+refine", None, 4, QPSK)}, "cannot be trained"),
        ({}, {"objective": weakness}, "set design_snr_db"),
        ({}, {"objective": weakness, "selector": Net()}, "set design_snr_db"),
        ({}, {"selector": mt.LearnedCostSelector(8, QPSK, 2, 0.1)}, "selector is for 8 anchors"),
        (RECEIVER, {"selector": mt.LearnedCostSelector(4, QPSK, 2, 0.1)}, "made for 10.00 dB"),
        (RECEIVER, {"objective": weakness}, "pass one"),
        (RECEIVER | {"network": "greedy"}, {}, "detector is for the network costs"),
        (RECEIVER | {"detector": "math:pi"}, {}, "math:pi"),
        (RECEIVER | {"learn_alphabet": True}, {}, "learn_alphabet trains only"),
        ({"learn_alphabet": True}, {"objective": weakness}, "learn_alphabet trains only"),
        ({"detector": RECEIVER["detector"]}, {}, "pass --design-snr-db"),
        ({"design_snr_db": 5}, {}, "design_snr_db is for the network costs"),
        ({"design_snr_db": 5}, {"objective": lambda _, no: no * math.nan}, "objective gave NaN"),
        ({"selector": "fixed"}, {"objective": weakness}, "design_snr_db|objective is for"),
        ({"selector": "fixed"}, {"selector": Net()}, "the settings name fixed"),
        ({"network": "costs", "width": 8}, {}, "width is for the networks targets"),
        ({"selector": f"{HERE}:weakness"}, {}, r"must take \(region, num_anchors, symbols"),
    ],
)
def test_a_mistake_is_named_and_claims_no_folder(tmp_path, settings, given, cause):
    with pytest.raises(ValueError, match=cause):
        train(TrainConfig(**SHORT | settings), tmp_path / "run", **given)
    assert not (tmp_path / "run").exists()


def test_a_folder_tells_networks_apart_by_their_arguments(tmp_path):
    train(TrainConfig(**SHORT), tmp_path, selector=Changed(lambda x: x + torch.randn_like(x)))
    with pytest.raises(ValueError, match="different run"):
        train(
            TrainConfig(**SHORT), tmp_path, selector=Changed(lambda x: x + 9 * torch.randn_like(x))
        )


def test_a_subclass_with_its_own_kind_keeps_the_settings_of_its_base():
    class Mine(mt.LearnedSelector):
        kind = "mine"

    module = SelectorTraining.from_config(TrainConfig(**TINY, pull=0.5), Mine(4, QPSK))
    assert (module.config.variety, module.data.is_as_given) == (0.3, False)


def test_a_nan_gradient_stops_the_run_before_it_reaches_the_weights(tmp_path):
    net = Changed(lambda x: x + (0 * x).sqrt())
    with pytest.raises(ValueError, match=r"gradient of .* is NaN or infinite at step 0"):
        train(TrainConfig(**SHORT), tmp_path, selector=net)
    assert all(each.isfinite().all() for each in net.parameters())


def test_a_stored_network_opens_and_its_run_repeats(tmp_path, maim):
    folder = ROOT / "tests/stored/v4/own_network"
    Net().load_state_dict(weights(folder))
    assert read_config(folder / "config.yaml")["selector"] == f"{HERE}:Net"
    assert maim("train", folder / "config.yaml", "--out", tmp_path)[0] == 0
    assert_close(weights(tmp_path), weights(folder), rtol=0, atol=1e-4)
