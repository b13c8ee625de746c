import csv
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import torch

import maim_torch as mt

ROOT = Path(__file__).parent.parent
C128 = torch.complex128
SMALL = mt.Region.grid(half_width=0.3, correlation=0.7)  # 12 × 12 ports
TINY = {"anchors": 4, "half_width": 0.1, "correlation": 0.8}  # 5 × 5 ports
TINY_BENCHMARK = TINY | {"schemes": ["scheme6"], "baselines": [], "num_channels": 2, "snr_db": [5]}
TINY_TRAINING = TINY | {"steps": 4, "num_heads": 2, "width": 4, "batch_size": 2}
TINY_TRAINING |= {"validate_every": 2, "validation_channels": 2}


def draw(batch=(), region=SMALL, receivers=1, seed=0, dtype=C128):
    generator = torch.Generator().manual_seed(seed)
    paths = mt.sample_paths(batch, num_receivers=receivers, generator=generator, dtype=dtype)
    return mt.MAChannel(region)(paths)


def check_feasible(places, region, num_transmitters=1, antenna_gap=0, max_travel=None):
    """Anchors ``[K, T·N, 2]`` are distinct, and keep to their strips and to the travel."""
    first, last = region.positions[:, 0].aminmax()
    width = (last - first + antenna_gap) / num_transmitters
    for design in places:
        assert len(design.unique(dim=0)) == len(design)
        for antenna, own in enumerate(design.chunk(num_transmitters)):
            from_edge = own[:, 0] - first - antenna * width
            assert -1e-6 <= from_edge.min() <= from_edge.max() <= width - antenna_gap + 1e-6
            assert torch.cdist(own, own).max() <= (max_travel or torch.inf) * (1 + 1e-5)


def read_csv(path):
    with open(path, encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def flags(settings):
    """The command's arguments for a dict of settings."""
    listed = {key: value if isinstance(value, list) else [value] for key, value in settings.items()}
    return [
        part for key, value in listed.items() for part in (f"--{key.replace('_', '-')}", *value)
    ]


def snapshot(folder):
    """Each file's contents and time of change."""
    files = (path for path in folder.iterdir() if path.name != ".lock")
    return {path.name: (path.read_bytes(), path.stat().st_mtime_ns) for path in files}


def maim_process(*arguments, variables=None):
    command = [sys.executable, "-m", "maim_torch", *map(str, arguments)]
    environment = os.environ | {key: str(value) for key, value in (variables or {}).items()}
    return subprocess.Popen(
        command, env=environment, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    )


def run_process(*arguments):
    process = maim_process(*arguments)
    out, err = process.communicate(timeout=240)
    assert process.returncode == 0, err
    return out


def kill_when(condition, *arguments):
    process = maim_process(*arguments)
    while process.poll() is None and not condition():
        time.sleep(0.002)
    process.kill()
    assert process.wait() == -signal.SIGKILL, process.stderr.read()
    process.communicate()
