"""Measure the union bound's time and memory on one channel, against a few lines of SciPy.

python experiments/bound_speed.py

Each case runs in a new process, on one thread and in double precision. Its peak memory includes
PyTorch's own. The result is in docs/results/checks.md#the-cost-of-the-bound.
"""

import argparse
import math
import multiprocessing
import resource
import sys
import timeit
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import torch
from torch import Tensor

import maim_torch as mt
from maim_torch.runs.tables import aligned_text

NO = 0.01


def scipy_bound(channels: Tensor, symbols: Tensor) -> float:
    from scipy.spatial.distance import pdist  # only here, to keep it out of our peak memory
    from scipy.special import erfc

    points = torch.view_as_real(channels[:, None] * symbols[:, None]).flatten(0, 1).flatten(1)
    first, second = np.triu_indices(len(points), 1)
    wrong_bits = np.bitwise_count(first ^ second) @ erfc(pdist(points) / math.sqrt(4 * NO))
    return float(wrong_bits) / (len(points) * math.log2(len(points)))


def seconds(function: Callable[[], object]) -> float:
    return min(timeit.repeat(function, number=1, repeat=3))


def peak_gigabytes() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def measure(num_points: int, order: int, num_receivers: int) -> dict[str, object]:
    torch.set_num_threads(1)
    generator, dtype = torch.Generator().manual_seed(0), torch.complex128
    channels = torch.randn(num_points // order, num_receivers, dtype=dtype, generator=generator)
    symbols = mt.qam(order, dtype=dtype)
    row = {"N": len(channels), "M": order, "R": num_receivers, "GB before": peak_gigabytes()}
    ours = seconds(lambda: mt.union_bound(channels, symbols, NO))
    row["peak GB"] = peak_gigabytes()
    mt.required_snr_db(channels, symbols)
    row["with required SNR"] = peak_gigabytes()
    row["time over SciPy's"] = ours / seconds(lambda: scipy_bound(channels, symbols))
    bound = float(mt.union_bound(channels, symbols, NO))
    return row | {"relative difference": f"{abs(bound / scipy_bound(channels, symbols) - 1):.0e}"}


def main(num_points: int, in_this_process: bool) -> None:
    rows = []
    for order, num_receivers in (4, 1), (4, 4), (64, 4), (num_points, 1), (1, 1), (1, 4):
        if in_this_process:
            rows.append(measure(num_points, order, num_receivers))
            continue
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            rows.append(pool.submit(measure, num_points, order, num_receivers).result())
    print(aligned_text(rows, {key: key for key in rows[0]}))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--num-points", type=int, default=4096, help="N·M, at least 64.")
    parser.add_argument("--in-this-process", action="store_true", help="Faster, but peaks add up.")
    main(**vars(parser.parse_args()))
