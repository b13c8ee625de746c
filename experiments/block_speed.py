"""How the time and memory of detection and of the rates grow with a block's length.

python experiments/block_speed.py

The results are in docs/results/detectors.md#blocks.
"""

import argparse
import multiprocessing
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import torch
from torch import Tensor

import maim_torch as mt
from maim_torch.runs.tables import aligned_text

NO, RECEIVERS = 0.1, 4
ANCHORS = {1: 16, 2: 4}  # of each antenna, by the number of antennas


def link(signal: mt.Signal, num_channels: int, num_blocks: int) -> tuple[Tensor, Tensor]:
    """The received signal and the anchors' channels."""
    count = signal.num_transmitters
    shape = num_channels, count * ANCHORS[count], (signal.num_subcarriers or 1) * RECEIVERS
    channels = signal.unflatten(torch.randn(shape, dtype=torch.complex64))
    bits = torch.randint(2, (num_channels, num_blocks, signal.num_bits(ANCHORS[count])))
    return mt.awgn(mt.Modulator(signal)(bits, channels), NO), channels


def train(signal: mt.Signal, y: Tensor, channels: Tensor) -> None:
    leaves = [each.detach().requires_grad_() for each in (y, channels)]
    mt.MLDetector(signal)(*leaves, NO).sum().backward()


def seconds(calls: dict[str, Callable[[], object]], rounds: int) -> dict[str, float]:
    """Each call's best time. The calls take turns, so a busy machine slows them alike."""
    best = dict.fromkeys(calls, float("inf"))
    for _ in range(rounds):
        for name, call in calls.items():
            began = time.process_time()
            call()
            best[name] = min(best[name], time.process_time() - began)
    return best


def megabytes(signal: mt.Signal) -> float:
    """The growth of a fresh process's peak memory over one block, forward and backward."""
    torch.set_num_threads(1)
    train(signal.single_use(), *link(signal.single_use(), 1, 10_000))  # loads PyTorch's kernels
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    train(signal, *link(signal, 1, 1))
    after = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return (after - before) / (2**20 if sys.platform == "darwin" else 2**10)


def main(sizes: list[int], uses: int, rounds: int, skip_memory: bool) -> None:
    torch.set_num_threads(1)
    torch.manual_seed(0)
    for count, num_anchors in ANCHORS.items():
        make = partial(mt.Signal, mt.qam(4), num_transmitters=count)
        # First, since a child inherits the peak that its parent has reached.
        for dwell in () if skip_memory else (4, 16, 64):
            signal = make(dwell=dwell, num_subcarriers=max(sizes))
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
                peak = fresh.submit(megabytes, signal).result()
            print(f"{num_anchors} anchors, {signal}: {peak:.0f} MB")
    for count, num_anchors in ANCHORS.items():
        make = partial(mt.Signal, mt.qam(4), num_transmitters=count)
        signals = [make(), *(make(dwell=size) for size in sizes)]
        signals += [make(num_subcarriers=size) for size in sizes]
        signals.append(make(dwell=14, num_subcarriers=max(sizes)))
        rows = []
        for signal in signals:
            # Each subcarrier's channel serves one block, and in the first row one use.
            y, channels = link(signal, max(1, uses // signal.block_size), 1)
            detector = mt.MLDetector(signal)
            calls: dict[str, Callable[[], object]] = {
                "LLRs": partial(detector, y, channels, NO),
                "with backward": partial(train, signal, y, channels),
                "err_var": partial(detector, y, channels, NO, err_var=NO),
                "decide_bits": partial(detector.decide_bits, y, channels),
            }
            times = seconds(calls, rounds)
            row = {"D": signal.dwell, "F": signal.num_subcarriers or 1}
            rate = partial(mt.information_rate, channels[0], signal, NO, bitwise=True)
            rows.append(
                row
                | {name: 1e6 * each * RECEIVERS / y.numel() for name, each in times.items()}
                | (seconds({"rate": rate}, 1) if signal.block_size <= max(sizes) else {"rate": ""})
            )
        print(f"{count} × {num_anchors} × QPSK: µs for one use of one subcarrier; s for one rate")
        print(aligned_text(rows, {key: key for key in rows[0]}), flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[4, 64, 1024], help="D and F.")
    parser.add_argument("--uses", type=int, default=2**16, help="Over all blocks of a call.")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--skip-memory", action="store_true")
    main(**vars(parser.parse_args()))
