import csv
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


def draw(batch=(), region=SMALL, receivers=1, seed=0, dtype=C128):
    generator = torch.Generator().manual_seed(seed)
    paths = mt.sample_paths(batch, num_receivers=receivers, generator=generator, dtype=dtype)
    return mt.MAChannel(region)(paths)


def read_csv(path):
    with open(path, encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def maim_process(*arguments):
    command = [sys.executable, "-m", "maim_torch", *map(str, arguments)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)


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
