import shutil
from dataclasses import replace

import numpy as np
import pytest
import torch
import yaml
from scipy.optimize import brentq

import maim_torch as mt
from maim_torch.runs.source import ChannelSource
from maim_torch.training import AlphabetTraining, TrainConfig, train
from tests import reference
from tests.helpers import ROOT, draw, flags, read_csv, run_process
from tests.project.test_examples import EXAMPLE

SETTINGS = {
    "anchors": 4,
    "order": 16,
    "num_receivers": 2,
    "half_width": 0.2,
    "correlation": 0.7,
    "steps": 6,
    "batch_size": 2,
    "validate_every": 3,
    "validation_channels": 4,
}
CONFIG = TrainConfig(learn_alphabet=True, **SETTINGS)


@pytest.fixture
def no_pictures(monkeypatch):
    monkeypatch.setattr("maim_torch.training.run.save_figure", lambda *_: None)


def test_few_validation_channels_bring_a_warning(caplog):
    AlphabetTraining(replace(CONFIG, validation_channels=8))
    assert "may be chance" not in caplog.text
    AlphabetTraining(replace(CONFIG, validation_channels=1))
    assert "only 1 validation channel(s)" in caplog.text


def saved_symbols(folder):
    pairs = yaml.safe_load((folder / "benchmark.yaml").read_text())["symbols"]
    return torch.tensor([complex(*pair) for pair in pairs], dtype=torch.complex128)


def last_weights(folder):
    return torch.load(folder / "resume.ckpt")["state_dict"]["pairs"]


def snr_db(config, symbols, h):
    signal, rate = config.signal_of(symbols.to(h)), config.code_rate
    link = config.grid(), config.anchors, signal
    select = mt.make_selector("scheme6+refine", *link, code_rate=rate, **config.limits())
    return float(mt.required_snr_db(select(h).channels, signal, code_rate=rate).mean())


@pytest.mark.slow
def test_the_command_gains_on_unseen_channels_and_its_benchmark_runs(maim, tmp_path):
    settings = SETTINGS | {"steps": 30, "validate_every": 30}
    status, out, _ = maim("train", "--learn-alphabet", *flags(settings), "--out", tmp_path / "a")
    assert status == 0
    symbols = saved_symbols(tmp_path / "a")
    power = symbols.abs().square()
    assert float(power.mean()) == pytest.approx(1, abs=1e-12)
    assert f"Peak power over the mean: {10 * power.max().log10():.2f} dB" in out
    assert f"{float(read_csv(tmp_path / 'a/metrics.csv')[-1]['gain_db']):.2f} dB, under" in out
    assert (tmp_path / "a/alphabet.png").exists()

    quick = "--num-channels", 3, "--snr-db", 0, "--baselines"
    assert maim("benchmark", tmp_path / "a/benchmark.yaml", "--out", tmp_path / "b", *quick)[0] == 0
    h = ChannelSource(CONFIG, 3, 3, "benchmark").h(slice(0, 3))

    def by_loop(symbols):
        def excess(snr_db, anchors):
            return reference.union_bound(anchors, symbols.numpy(), 10 ** (-snr_db / 10)) - 1e-3

        designs = mt.make_selector("scheme6+refine", None, 4, symbols)(h).channels.numpy()
        return np.mean([brentq(excess, 5, 25, (each,), xtol=1e-3) for each in designs])

    [row] = [row for row in read_csv(tmp_path / "b/summary.csv") if "refine" in row["scheme"]]
    learned = by_loop(symbols)
    assert float(row["required_snr_db"]) == pytest.approx(learned, abs=0.01)
    assert learned < min(snr_db(CONFIG, make(16), h) for make in (mt.qam, mt.psk)) - 0.5


@pytest.mark.slow
@pytest.mark.usefixtures("no_pictures")
@pytest.mark.parametrize(
    "link",
    [
        {"code_rate": 0.5, "anchors": 2, "order": 4},
        {"num_transmitters": 2, "antenna_gap": 0.05, "anchors": 2, "order": 4},
        {"dwell": 2, "num_subcarriers": 2, "bandwidth": 1e7, "delay_spread": 5e-8, "order": 4},
        {"dwell": 2, "num_transmitters": 2, "anchors": 2, "order": 4},
        {"max_travel": 0.15, "order": 8},
        {"anchors": 1},
    ],
    ids=lambda link: next(iter(link)),
)
def test_validation_takes_the_goal_of_the_link(tmp_path, link):
    config = replace(CONFIG, steps=1, validation_channels=2, **link)
    module = train(config, tmp_path)
    h, last = module.data.validation, torch.view_as_complex(last_weights(tmp_path))
    last = last / last.abs().square().mean(1, keepdim=True).sqrt()
    plain = [mt.qam(config.order), mt.psk(config.order)][: len(last)]
    gain = min(snr_db(config, each, h) for each in plain) - min(
        snr_db(config, each, h) for each in last
    )
    assert module.history[-1]["gain_db"] == pytest.approx(gain, abs=2e-3)
    assert link.items() <= yaml.safe_load((tmp_path / "benchmark.yaml").read_text()).items()


@pytest.mark.slow
def test_a_step_for_a_code_estimates_the_goal_and_descends_it():
    config = replace(CONFIG, anchors=2, order=8, code_rate=0.5, validation_channels=2)
    module = AlphabetTraining(config)
    h, symbols = module.data.validation, mt.qam(8).requires_grad_()
    unit = symbols / symbols.abs().square().mean().sqrt()
    (estimate := module._step_snr_db(h, unit).mean()).backward()
    before = snr_db(config, mt.qam(8), h)
    assert float(estimate.detach()) == pytest.approx(before, abs=0.15)
    moved = (symbols - 0.1 * symbols.grad / symbols.grad.norm()).detach()
    assert snr_db(config, moved / moved.abs().square().mean().sqrt(), h) < before - 0.02


@pytest.mark.slow
@pytest.mark.usefixtures("no_pictures")
def test_a_bad_training_ends_with_the_best_start(maim, tmp_path):
    wild = flags(SETTINGS | {"order": 8, "learning_rate": 5, "steps": 1})
    out = maim("train", "--learn-alphabet", *wild, "--out", tmp_path / "psk")[1]
    assert "so the result is 8-PSK" in out
    assert saved_symbols(tmp_path / "psk").equal(mt.psk(8, dtype=torch.complex128))

    good = train(replace(CONFIG, steps=15, validate_every=15), tmp_path / "good").best
    module = train(replace(CONFIG, symbols=3 * good, learning_rate=5, steps=1), tmp_path / "own")
    assert (module.reference_name, module.best_gain_db) == ("your symbols", 0)
    torch.testing.assert_close(module.best, good)


@pytest.mark.parametrize(("gains", "kept"), [([1, -1, 1, -0.6], 0), ([0.1, 0.1, 0.12, 0.08], 0.1)])
def test_a_gain_within_the_noise_of_the_validation_is_not_taken(monkeypatch, gains, kept):
    module = AlphabetTraining(replace(CONFIG, order=4))
    results = iter([torch.zeros(4), -torch.tensor(gains)])
    monkeypatch.setattr(module, "_judged_snr_db", lambda _: next(results))
    module.validate()
    module.validate()
    assert module.best_gain_db == pytest.approx(kept)
    assert torch.allclose(module.best, mt.qam(4)) == (not kept)


@pytest.mark.slow
@pytest.mark.usefixtures("no_pictures")
def test_an_interrupted_run_ends_as_an_unbroken_one(tmp_path, monkeypatch):
    train(CONFIG, tmp_path / "whole")
    step = AlphabetTraining.training_step
    for stop in 1, 4:

        def failing(module, h, batch_index, stop=stop):
            return step(module, h, batch_index) if module.global_step < stop else 1 / 0

        with monkeypatch.context() as patch:
            patch.setattr(AlphabetTraining, "training_step", failing)
            with pytest.raises(ZeroDivisionError):
                train(CONFIG, tmp_path / "broken")
    for _ in range(2):  # the second time it is already finished
        (tmp_path / "broken/benchmark.yaml").unlink()
        train(CONFIG, tmp_path / "broken")
        assert last_weights(tmp_path / "whole").equal(last_weights(tmp_path / "broken"))
        for name in "benchmark.yaml", "metrics.csv":
            assert len({(tmp_path / run / name).read_text() for run in ("whole", "broken")}) == 1


@pytest.mark.slow
@pytest.mark.usefixtures("no_pictures")
def test_a_stored_run_resumes(maim, tmp_path):
    stored = ROOT / "tests/stored/v3/alphabet_killed"
    folder = shutil.copytree(stored, tmp_path / "run")
    assert maim("train", folder / "config.yaml", "--out", folder)[0] == 0
    rows = read_csv(folder / "metrics.csv")
    assert rows[:-1] == read_csv(stored / "metrics.csv")
    assert float(rows[-1]["gain_db"]) == pytest.approx(1.386, abs=0.02)


@pytest.mark.slow
@pytest.mark.usefixtures("no_pictures")
def test_two_processes_train_on_their_own_channels(tmp_path):
    both = flags(SETTINGS | {"devices": 2, "accelerator": "cpu"})
    out = run_process("train", "--learn-alphabet", *both, "--out", tmp_path / "two")
    assert out.count("Alphabet:") == 1
    train(CONFIG, tmp_path / "one")
    assert (last_weights(tmp_path / "one") - last_weights(tmp_path / "two")).abs().max() > 1e-3
    assert float(read_csv(tmp_path / "two/metrics.csv")[-1]["gain_db"]) > 0.1


@pytest.mark.slow
@pytest.mark.usefixtures("no_pictures")
def test_a_file_of_any_scale_trains_and_its_benchmark_says_that_it_was_seen(maim, tmp_path):
    np.save(tmp_path / "h.npy", 1e-6 * draw((10,), receivers=2).numpy())
    link = "--anchors", 4, "--order", 16, "--steps", 10, "--normalize", "none"
    file = "--channels", tmp_path / "h.npy"
    status, out, _ = maim("train", "--learn-alphabet", *link, *file, "--out", tmp_path / "a")
    assert status == 0
    assert float(read_csv(tmp_path / "a/metrics.csv")[-1]["gain_db"]) > 0.2
    for text in out, (tmp_path / "a/benchmark.yaml").read_text():
        assert "pass --channels with another file" in text


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--selector fixed", "selector is for training a selector"),
        ("--network greedy", "network is for training a selector"),
        ("--checkpoint greedy", "checkpoint is for"),
        ('--mix {"anchors":2}', "mix is for"),
        ("--variety 0.3", "variety is for"),
        ("--width 8", "width is for"),
        ("--alphabet psk", "starts from both QAM and PSK"),
        ("--order 1", "at least 2 symbols"),
        ("--order 8 --symbols [1,0] [-1,0]", "order is 8, but there are 2 symbols"),
        ("--line-ports 3", "ports"),
        ("--max-travel 0.001", "max_travel"),
        ("--code-rate 1", "code_rate"),
    ],
)
def test_what_an_alphabet_cannot_use_is_refused_before_any_work(maim, tmp_path, arguments, message):
    out = tmp_path / "run"
    status, _, remarks = maim("train", "--learn-alphabet", *arguments.split(), "--out", out)
    assert (status, out.exists()) == (2, False)
    assert message in remarks


def test_a_selector_is_not_trained_for_a_code():
    with pytest.raises(ValueError, match="pass it where the selector is used"):
        TrainConfig(code_rate=0.5)


@pytest.mark.slow
def test_an_alphabet_trained_through_a_receiver_is_better_on_unseen_channels():
    examples = EXAMPLE.findall((ROOT / "docs/tasks/own_receiver.md").read_text())
    [code] = [code for code in examples if "Adam([symbols]" in code]
    exec(code, names := {})
    region, no, uses = names["region"], names["no"], 4000
    h = draw((24,), region, receivers=2, seed=1)

    def ber(symbols):
        """From a link that is written anew in NumPy."""
        rng, errors = np.random.default_rng(1), 0
        for anchors in mt.make_selector("learned", region, 4, symbols)(h, no).channels.numpy():
            points = (anchors[:, None] * symbols.numpy()[:, None]).reshape(64, 2)
            sent = rng.integers(64, size=uses)
            noise = rng.normal(size=(uses, 2, 2)) @ [1, 1j] * np.sqrt(no / 2)
            y = points[sent] * np.exp(0.15j * rng.normal(size=(uses, 1))) + noise
            decided = ((abs(points) ** 2).sum(1) - 2 * (y @ points.conj().T).real).argmin(1)
            errors += np.unpackbits((sent ^ decided).astype(np.uint8)).sum()
        return errors / (6 * uses * len(h))

    trained = names["symbols"].detach()
    assert float(trained.abs().square().mean()) == pytest.approx(1)
    assert ber(trained) < 0.8 * min(ber(mt.qam(16)), ber(mt.psk(16)))


@pytest.mark.parametrize("code_rate", [None, 0.9])
def test_a_channel_that_no_snr_serves_spoils_no_step(code_rate):
    module = AlphabetTraining(replace(CONFIG, order=4, code_rate=code_rate))
    h = module.data.validation[:2].clone()
    h[0] = 1  # all anchors look alike
    for batch in h[:1], h:
        module.training_step(batch, 0).backward()
        assert module.pairs.grad.isfinite().all()
    assert module.pairs.grad.any()
    module.data.validation = h
    with pytest.raises(ValueError, match="no SNR is enough"):
        module.validate()
