"""Extreme scales give right figures, and extreme sizes or a full disk give one message."""

import math
import resource
import signal
import subprocess
import sys

import pytest
import torch

import maim_torch as mt
from tests.helpers import TINY_BENCHMARK, TINY_TRAINING, flags


@pytest.mark.parametrize("scale", [1e19, 1e30, 1e-22, 1e-34])
@pytest.mark.parametrize("link", [{}, {"dwell": 2}, {"num_transmitters": 2}])
def test_single_precision_figures_follow_any_scale(scale, link):
    h, signal = torch.randn(3, 4, 2, dtype=torch.complex64), mt.Signal(mt.qam(4), **link)
    shifted = mt.required_snr_db(h * scale, signal) + 20 * math.log10(scale)
    assert shifted == pytest.approx(mt.required_snr_db(h, signal), abs=1e-3)
    distances = mt.min_joint_distance(h * scale, signal) / scale
    assert distances == pytest.approx(mt.min_joint_distance(h, signal), rel=1e-4)
    if scale == 1e19:
        bounds = mt.union_bound(h * scale, signal, 0.5 * scale**2)
        assert bounds == pytest.approx(mt.union_bound(h, signal, 0.5), rel=1e-4)
    else:
        with pytest.raises(ValueError, match=r"^no "):
            mt.union_bound(h * scale, signal, 0.5 * scale**2)


def test_the_lowest_code_rate_meets_the_wideband_limit():
    h, limit = torch.ones(1, 1) + 0j, 10 * math.log10(2e-4 * math.log(2))
    assert mt.required_snr_db(h, mt.qam(4), code_rate=1e-4) == pytest.approx(limit, abs=0.05)
    for rate in 1e-9, 1 - 1e-9:
        with pytest.raises(ValueError, match=r"limits of 0\.0001 and 0\.99999"):
            mt.required_snr_db(h, mt.qam(4), code_rate=rate)


@pytest.mark.parametrize(
    "command",
    [
        "benchmark --code-rate 1e-9",
        "benchmark --num-channels 1000000000",
        "benchmark --dwell 1000000000000 --order 1",
        "benchmark --num-subcarriers 10000000000 --bandwidth 1e6",
        "design --bits 4 --num-channels 1000000000",
        "train --batch-size 1000000000",
        "train --validation-channels 1000000000",
        "train --num-receivers 1000000000",
    ],
)
def test_a_size_beyond_a_limit_is_refused_before_any_work(command, maim, tmp_path):
    status, _, err = maim(*command.split(), "--out", tmp_path / "run")
    assert (status, "limit" in err.splitlines()[-1]) == (2, True)
    assert not (tmp_path / "run").exists()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "settings", "size", "name"),
    [
        ("benchmark", TINY_BENCHMARK | {"num_channels": 16}, 1500, "progress.jsonl"),
        ("train", TINY_TRAINING, 20_000, "resume.ckpt"),
    ],
)
def test_a_failed_write_names_its_file_and_the_run_resumes(
    command, settings, size, name, maim, tmp_path
):
    def limit_file_size():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (size, size))

    arguments = [command, *map(str, flags(settings)), "--out", tmp_path]
    process = subprocess.run(
        [sys.executable, "-B", "-m", "maim_torch", *arguments],
        preexec_fn=limit_file_size,
        capture_output=True,
        text=True,
    )
    assert (process.returncode, "Traceback" in process.stderr) == (2, False)
    assert str(tmp_path / name) in process.stderr.splitlines()[-1]
    assert maim(*arguments)[0] == 0
