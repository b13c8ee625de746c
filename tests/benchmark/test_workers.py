"""A second process runs the user's code as the script has set it up, or the run is refused."""

import importlib
import sys
from dataclasses import replace

import pytest

from maim_torch.benchmark import BenchmarkConfig, run_benchmark
from tests.helpers import TINY_BENCHMARK

CONFIG = BenchmarkConfig(**TINY_BENCHMARK | {"num_channels": 16, "schemes": []}, max_bits=1e4)
MODULE = """
import threading

import maim_torch as mt
import my_settings

LOCK = threading.Lock()
SCALE = 1.0


class Selector:
    def __call__(self, h):
        return h.norm(dim=-1).argsort()[:, my_settings.FIRST : my_settings.FIRST + 4]


def detect(y, channels, no):
    return mt.MLDetector(mt.qam(4))(y, SCALE * channels, no)


def locked(h):
    with LOCK:
        return Selector()(h)
"""


@pytest.fixture
def mine(tmp_path, monkeypatch):
    (tmp_path / "my_code.py").write_text(MODULE)
    (tmp_path / "my_settings.py").write_text("FIRST = 0\n")
    monkeypatch.syspath_prepend(tmp_path)
    yield importlib.import_module("my_code")
    del sys.modules["my_code"], sys.modules["my_settings"]


def test_workers_get_what_the_script_set(mine):
    mine.my_settings.FIRST, mine.SCALE = 20, 0.7
    config = replace(CONFIG, schemes=[{"selector": "scheme6", "detector": "my_code:detect"}])
    one, two = (
        run_benchmark(replace(config, devices=n), selectors={"mine": mine.Selector()})
        for n in (1, 2)
    )
    assert (two.channels, two.counts) == (one.channels, one.counts)


def test_code_that_cannot_be_copied_is_compared(mine, tmp_path):
    run = replace(CONFIG, devices=2), tmp_path / "run", {"mine": mine.locked}
    mine.my_settings.FIRST = 20
    with pytest.raises(ValueError, match="the processes differ in their scheme mine"):
        run_benchmark(*run)
    assert not (tmp_path / "run").exists()
    mine.my_settings.FIRST = 0
    assert run_benchmark(*run).counts == run_benchmark(CONFIG, None, run[2]).counts
