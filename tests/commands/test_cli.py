import csv
import importlib
import io
import re
import subprocess
import sys

import numpy as np
import pytest
import yaml

import maim_torch as mt
from maim_torch import cli
from tests.helpers import ROOT, SMALL, draw
from tests.io.writers import port_table


@pytest.fixture(autouse=True)
def _in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.slow
def test_select_prints_the_files_own_port_numbers(maim, tmp_path):
    h = draw(2)
    scan = 1e-7 * h.numpy()
    scan[:, 0] = np.nan
    (tmp_path / "h.csv").write_text(
        port_table(scan, SMALL.positions.numpy()).replace("link 0", "=$a^$")
    )
    status, output, remarks = maim("select", "h.csv", "--plot", "anchors.png")
    rows = list(csv.DictReader(io.StringIO(output)))
    expected = mt.make_selector("learned+refine", None, 16, mt.qam(4))(h[:, 1:]).ports.flatten() + 1
    assert status == 0
    assert list(rows[0]) == ["channel", "index", "port", "x", "y"]
    assert [int(row["port"]) for row in rows] == expected.tolist()
    np.testing.assert_allclose(
        [[float(row[axis]) for axis in "xy"] for row in rows], SMALL.positions[expected]
    )
    assert (rows[0]["channel"], rows[17]["channel"], rows[17]["index"]) == ("'=$a^$", "link 1", "1")
    assert all(
        text in remarks
        for text in ("Left out 1", "143 ports", "unit mean power", "learned+refine", "Scheme 6")
    )
    assert (tmp_path / "anchors.png").exists()


@pytest.mark.slow
def test_select_without_positions(maim):
    np.save("h.npy", draw(1, receivers=2).numpy())
    status, output, remarks = maim("select", "h.npy", "--plot", "anchors.pdf")
    assert (status, output.splitlines()[1][-2:]) == (0, ",,")
    assert "with learned+refine" in remarks
    status, _, remarks = maim("select", "h.npy", "--scheme", "scheme3")
    assert status == 2
    assert "needs the ports' positions" in remarks


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("select missing.csv", "does not exist"),
        ("train", "out"),
        ("train nothing --out o", "neither a file nor a preset"),
        ("train --steps many --out o", "steps must be int, got many"),
        ("select", "required: FILE"),
        ("select a.csv --angle-unit grad", "angle_unit must be ['deg', 'rad'], got grad"),
        ("train --anchors 12 --out o", "nearest are 8 and 16"),
        ("train --network targets --num-receivers 2 --out o", "greedy"),
        ("train --num-heads 1 --accelerator abacus --out o", "abacus"),
        ("train --num-heads 1 --logger no.Such --out o", "logger"),
        ("benchmark --colour red --out o", "colour"),
        ("benchmark --schemes scheme9 --out o", "unknown selector"),
        ("benchmark --schemes nowhere:make --out o", "cannot import"),
        ("benchmark --schemes scheme6 scheme6 --out o", "twice"),
        ("benchmark --checkpoint headline --anchors 8 --out o", "is for 16 anchors"),
        ("benchmark --checkpoint headline --num-receivers 2 --out o", "greedy"),
        ("benchmark --checkpoint none.safetensors --out o", "does not exist"),
        ("benchmark --half-width 1500 --out o", "limit"),
        ("benchmark --snr-step 0 --out o", "snr_step"),
        ("benchmark typo.yaml --out o", "unknown key 'ancors'"),
        ("benchmark type.yaml --out o", "anchors must be int, got four"),
        ("benchmark code.yaml --out o", "not valid YAML"),
        ("benchmark newer.yaml --out o", "newer format"),
        ("design --out o", "--bits is required"),
        ("plot o", "no finished benchmark"),
    ],
)
def test_a_mistake_gives_one_message_status_2_and_no_folder(maim, tmp_path, command, message):
    files = {
        "typo": "ancors: 4",
        "type": "anchors: four",
        "newer": "format_version: 2",
        "code": "seed: !!python/object/apply:os.getpid []",
    }
    for name, text in files.items():
        (tmp_path / f"{name}.yaml").write_text(text)
    status, output, remarks = maim(*command.split())
    assert (status, output, remarks.count("\n")) == (2, "", 1)
    assert message in remarks
    assert not (tmp_path / "o").exists()


def test_the_command_the_package_and_the_citation_name_one_version(maim):
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text("utf-8"))
    assert maim("--version") == (0, f"maim {citation['version']}\n", "")
    assert mt.__version__ == citation["version"]


@pytest.mark.parametrize("name", cli.COMMANDS)
def test_help_gives_an_example(maim, name):
    status, output, _ = maim(name, "--help")
    assert status == 0
    assert f"Example: maim {name}" in output


def test_help_groups_the_flags_and_shows_choices_and_units(maim):
    output = maim("benchmark", "--help")[1]
    sections = dict(re.findall(r"^(\w+):\n(.*?)\n\n", output, re.DOTALL | re.MULTILINE))
    expected = {
        "link": "--alphabet {qam,psk}",
        "channels": "--half-width METERS",
        "file": "--channels FILE",
        "schemes": "--design-snr-db DB",
        "stopping": "--min-errors COUNT",
        "devices": "--num-nodes COUNT",
    }
    assert list(sections) == ["options", *expected]
    assert all(flag in sections[title] for title, flag in expected.items())


@pytest.fixture
def parsed(maim, monkeypatch):
    """Gives the configuration that a command would run with."""

    def parse(name, *arguments):
        configs = []
        module = importlib.import_module(f"maim_torch.commands.{name}")
        monkeypatch.setattr(module, "run", lambda config, out: configs.append(config) or "")
        assert maim(name, *arguments, "--out", "o")[0] == 0
        return configs[0]

    return parse


@pytest.mark.parametrize(
    "path", sorted(ROOT.glob("experiments/*/*.yaml")), ids=lambda path: path.stem
)
def test_presets_are_valid(parsed, path):
    config = parsed(path.parent.name, path.stem)
    for key, value in yaml.safe_load(path.read_text()).items():
        if isinstance(value, int | float):
            assert getattr(config, key) in (value, [value])


def test_flags_override_presets_and_files(parsed, tmp_path):
    config = parsed("train", "demo", "--steps", 7)
    assert (config.steps, config.validate_every) == (7, 100)  # the preset has 600 and 100
    (tmp_path / "b.yaml").write_text("{seed: 3, anchors: 8, order: 2, snr_db: [1, 2]}")
    config = parsed("benchmark", "b.yaml", "--seed", 0, "--order", 8, "--snr-db", 5)
    # A flag wins even where it repeats the default, and it replaces a list whole.
    assert (config.seed, config.anchors, config.order, config.snr_db) == (0, 8, 8, [5])


@pytest.mark.slow
def test_imports_stay_light():
    code = """
import contextlib, sys, maim_torch.cli
for name in maim_torch.cli.COMMANDS:
    with contextlib.suppress(SystemExit):
        maim_torch.cli.main([name, "--help"])
assert "torch" not in sys.modules
import maim_torch as mt
assert all(getattr(mt, name) for name in mt.__all__)
assert not {"lightning", "matplotlib", "sionna"} & sys.modules.keys()
"""
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
