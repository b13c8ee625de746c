"""The docs' Python examples run as written, and their commands are valid."""

import re
import shlex
import sys
from dataclasses import is_dataclass

import numpy as np
import pytest
import torch
from scipy.special import logsumexp

from maim_torch import cli
from maim_torch.benchmark import Results
from tests import reference
from tests.helpers import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
TUTORIAL = ROOT / "docs/tutorial.md"
EXAMPLE = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
# A whole line, or a command in the text with no other placeholder than its folder.
COMMAND = re.compile(r"^ *maim (\w+ [^[\n]*)$|`maim ([^`A-Z]* --out DIR)`", re.MULTILINE)


def assert_finite_results(names):
    """An example that runs but computes NaN is broken too."""
    values = [*names.values()]
    values += [part for value in values if isinstance(value, tuple) for part in value]
    values += [part for value in values if is_dataclass(value) for part in vars(value).values()]
    tensors = [value for value in values if isinstance(value, torch.Tensor)]
    tables = [row for value in values if isinstance(value, Results) for row in value.points]
    assert tensors or tables, "the examples computed nothing"
    assert all(tensor.isfinite().all() for tensor in tensors)
    assert all(row["ber_low"] <= row["ber"] <= row["ber_high"] for row in tables)


def pages_with(pattern):
    pages = [page for page in PAGES if pattern.search(page.read_text("utf-8"))]
    return [pytest.param(page, id=page.relative_to(ROOT).as_posix()) for page in pages]


@pytest.mark.slow
@pytest.mark.parametrize("page", pages_with(EXAMPLE))
def test_the_examples_of_a_page_run_in_order(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [*sys.path])
    names = {}
    for code in EXAMPLE.findall(page.read_text("utf-8")):
        if named := re.match(r"# (\w+\.py)\n", code):
            (tmp_path / named[1]).write_text(code)
        exec(compile(code, page.name, "exec"), names)
    assert_finite_results(names)
    if page == TUTORIAL:
        assert_the_tutorial_is_true(names, tmp_path)


def assert_the_tutorial_is_true(names, folder):
    """The reader gets each picture of the page, and the outcome that its text describes."""
    shown = set(re.findall(r"figures/(\w+\.png)", TUTORIAL.read_text("utf-8")))
    assert {path.name for path in folder.glob("*.png")} == shown - {"tutorial_training.png"}
    assert (folder / "selector/training.png").exists()

    assert names["h"].shape == (1156, 1)
    strong, spread = (
        reference.union_bound(names[name].channels, names["symbols"], names["no"])
        for name in ("strong", "spread")
    )
    assert strong > 5 * spread
    assert float(names["ber"]) == pytest.approx(spread, rel=0.2)

    def gains(results):
        return {row["scheme"]: row["gain_db"] for row in results.summary}

    one, two = map(gains, names["runs"])
    assert one["qam_best_mean"] > one["scheme6+refine"] > 0 > two["qam_best_mean"]
    ber = {row["scheme"]: row["ber"] for row in names["results"].points}
    assert 6 * ber["learned"] < ber["scheme6+refine"] < 16 * ber["learned"]

    at_16_db = names["snrs_db"].index(16)
    saturated, corrected, ideal = (curve[at_16_db] for curve in names["curves"].values())
    assert saturated > 10 * corrected
    assert corrected < 2 * ideal


@pytest.mark.parametrize("page", pages_with(COMMAND))
def test_the_commands_of_a_page_have_valid_flags(page):
    for line in map("".join, COMMAND.findall(page.read_text("utf-8").replace("\\\n", ""))):
        # The shell's own parts do not reach the command.
        name, *arguments = shlex.split(line.split(" > ")[0].replace("$size", "1"), comments=True)
        if not any(argument.endswith(".yaml") for argument in arguments):  # an earlier run's file
            config, _ = cli._parse_arguments(cli.COMMANDS[name], arguments)
            assert isinstance(config, cli.COMMANDS[name].config)


def ber_under_phase_noise(names, positions, uses=10_000):
    """Each channel's BER with 0.2 rad of phase noise, from a link written anew in NumPy."""
    rng, paths, rates = np.random.default_rng(1), names["paths"], []
    wavenumber = 2 * np.pi / names["region"].wavelength
    for gains, directions, places in zip(
        paths.gains.numpy(), paths.directions.numpy(), positions.detach().numpy(), strict=True
    ):
        anchors = np.exp(1j * wavenumber * places @ directions.T) @ gains
        points = (anchors[:, None] * names["symbols"].numpy()[:, None]).reshape(64, 2)
        sent = rng.integers(64, size=uses)
        noise = rng.normal(size=(uses, 2, 2)) @ [1, 1j] * np.sqrt(names["no"] / 2)
        y = points[sent] * np.exp(0.2j * rng.normal(size=(uses, 1))) + noise
        decided = ((abs(points) ** 2).sum(1) - 2 * (y @ points.conj().T).real).argmin(1)
        rates.append(np.unpackbits((sent ^ decided).astype(np.uint8)).sum() / (6 * uses))
    return np.array(rates)


@pytest.mark.slow
def test_positions_trained_through_a_receiver_beat_the_selector_on_unseen_bits_and_noise():
    examples = EXAMPLE.findall((ROOT / "docs/tasks/own_receiver.md").read_text())
    [code] = [code for code in examples if "Adam([positions]" in code]
    exec(code, names := {})
    ber = {name: ber_under_phase_noise(names, each) for name, each in names["designs"].items()}
    for rival in "scheme6+refine", "scheme6+refine+continuous":
        assert (ber["trained"] < ber[rival]).all()
        assert ber["trained"].mean() < 0.6 * ber[rival].mean()
    assert names["positions"].abs().max() <= names["region"].positions.max()


def test_whitening_gives_the_llrs_of_colored_noise():
    examples = EXAMPLE.findall((ROOT / "docs/tasks/receiver.md").read_text())
    [whitening] = [code for code in examples if "cholesky" in code]
    exec(examples[0] + whitening, names := {})
    y, channels, symbols = (names[name].numpy() for name in ("noisy", "channels", "symbols"))
    covariance = names["covariance"].numpy().astype(complex)
    points = (channels[0, :, None] * symbols[:, None]).reshape(64, 2)
    gaps = y[0, :, None] - points
    scores = -np.einsum("spr,rt,spt->sp", gaps.conj(), np.linalg.inv(covariance[0]), gaps).real
    ones = (np.arange(64) >> np.arange(6)[::-1, None] & 1).astype(bool)
    expected = [logsumexp(scores[:, one], 1) - logsumexp(scores[:, ~one], 1) for one in ones]
    assert np.allclose(names["llr"][0].T, expected, rtol=1e-3, atol=1e-3)
    white = names["detector"](names["noisy"], names["channels"], 0.1)
    wrong = [((llr > 0) != names["bits"]).sum() for llr in (names["llr"], white)]
    assert wrong[0] < 0.8 * wrong[1]


def test_codebooks_give_generalized_and_quadrature_index_modulation():
    examples = EXAMPLE.findall((ROOT / "docs/tasks/receiver.md").read_text())
    [codebooks] = [code for code in examples if "quadrature" in code]
    exec(examples[0] + codebooks, names := {})
    h, qpsk = names["h"], names["symbols"]
    pairs = [(0, 1), (0, 2), (0, 3), (1, 2)]
    literal = {
        "generalized": [(h[a] + h[b]) * s / 2**0.5 for a, b in pairs for s in qpsk],
        "quadrature": [a * s.real + 1j * b * s.imag for a in h for b in h for s in qpsk],
    }
    for name, points in literal.items():
        bound = reference.union_bound(torch.stack(points), torch.ones(1), 0.05)
        assert float(names["bounds"][name]) == pytest.approx(bound, rel=1e-4)
