"""The tests for a GPU pass on a simulated one, and make says what to do about an old Python."""

import re
import shutil
import subprocess
import sys

import pytest

from tests.helpers import ROOT

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("device", ["simulated", "simulated-mps"])
def test_a_simulated_gpu_gives_the_results_of_the_cpu(device):
    command = [sys.executable, "-m", "pytest", "-q", "--show-capture=no", "--device", device]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout
    assert int(re.search(r"(\d+) passed", done.stdout)[1]) > 40


# It stands for Python, and for the python and the pip of the environment that it makes.
FAKE_PYTHON = """#!/bin/sh
case "$1" in
--version) echo "Python 3.{minor}.0" ;;
-c) exec "{real}" -c "import sys; sys.version_info = (3, {minor}); $2" ;;
-m) rm -rf .venv; mkdir -p .venv/bin; cp "$0" .venv/bin/python; cp "$0" .venv/bin/pip ;;
*) echo "installed on 3.{minor}" ;;
esac
"""


@pytest.mark.skipif(not shutil.which("make"), reason="it needs make")
def test_make_refuses_an_old_python_and_replaces_the_environment_of_one(tmp_path):
    for name in "Makefile", "pyproject.toml", "constraints.txt":
        shutil.copy(ROOT / name, tmp_path)
    for minor in 9, 12:
        (python := tmp_path / f"python{minor}").write_text(
            FAKE_PYTHON.format(minor=minor, real=sys.executable)
        )
        python.chmod(0o755)

    def install(python):
        command = ["make", ".venv/.installed", "CODE=0", f"PYTHON=./{python}"]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)

    refused = install("python9")
    assert refused.returncode
    assert re.search(r"3\.11 or newer, but .* Python 3\.9\.0.* PYTHON=python3", refused.stderr)
    assert not (tmp_path / ".venv").exists()
    subprocess.run(["./python9", "-m", "venv"], cwd=tmp_path, check=True)
    assert "installed on 3.12" in install("python12").stdout
    (tmp_path / ".venv/.installed").rename(own := tmp_path / ".venv/a package")
    assert "installed on 3.12" in install("python9").stdout  # a good environment stays
    assert own.exists()
