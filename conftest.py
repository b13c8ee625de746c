import os

import pytest
import torch
from hypothesis import settings
from matplotlib.figure import Figure

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("seeded")

# Tests run in parallel processes, whose threads would fight for the cores.
os.environ["OMP_NUM_THREADS"] = "1"
torch.set_num_threads(1)


def pytest_addoption(parser):
    parser.addoption(
        "--device",
        help="Run only tests/devices, on cuda, mps, simulated or simulated-mps, against the CPU.",
    )


def pytest_configure(config):
    if not config.getoption("device"):  # so that the tests and their subprocesses are the same
        os.environ["CUDA_VISIBLE_DEVICES"] = ""  # on a machine with a GPU


def pytest_ignore_collect(collection_path, config):
    is_for_device = collection_path.parent == config.rootpath / "tests/devices"
    return (collection_path.is_file() and is_for_device != bool(config.getoption("device"))) or None


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


@pytest.fixture
def maim(capsys):
    """Runs the command in this process, and gives its exit status, output and remarks."""
    from maim_torch.cli import main

    def run(*arguments):
        try:
            main([str(argument) for argument in arguments])
            status = 0
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run


@pytest.fixture
def blank_figures(monkeypatch):
    """Rendering would take most of a tiny benchmark's time, and has tests of its own."""
    save = Figure.savefig
    monkeypatch.setattr(
        Figure, "savefig", lambda _, *args, **kwargs: save(Figure((1, 1)), *args, **kwargs)
    )
