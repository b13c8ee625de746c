"""Measure how often the benchmark's 95% confidence intervals contain the truth.

python experiments/interval_coverage.py

The first table runs the benchmark on BPSK under many seeds, and compares it with closed forms.
The second has none: a large set of channels stands for the whole distribution, and each trial
draws a few of them. There a channel's error count is Poisson with its union bound as the BER, drawn
in the benchmark's rounds of doubling length. The result is in
docs/results/checks.md#confidence-intervals.
"""

import argparse
import logging
import math
from contextlib import redirect_stderr
from io import StringIO

import numpy as np
import torch
from scipy.optimize import brentq

import maim_torch as mt
from maim_torch.benchmark import BenchmarkConfig, run_benchmark
from maim_torch.benchmark.statistics import ber_interval, tail_scale_db
from maim_torch.runs.source import stream
from maim_torch.runs.tables import aligned_text

REGION, SYMBOLS, BITS = mt.Region.grid(correlation=0.7), mt.qam(4), 6
CASES = [("scheme6", 1e-3), ("scheme6", 3e-5), ("scheme2", 2e-3), ("scheme2", 2e-4)]
BATCH, MIN_ERRORS = 200, 200


def rayleigh_ber(snr_db: float, branches: int) -> float:
    """Give the BER of BPSK with maximum-ratio combining in Rayleigh fading (Proakis and Salehi)."""
    p = (1 - 1 / math.sqrt(1 + 10 ** (-snr_db / 10))) / 2
    return p**branches * sum(math.comb(branches - 1 + k, k) * (1 - p) ** k for k in range(branches))


def rayleigh_coverage(branches: int, count: int, num_seeds: int) -> dict[str, object]:
    """Tell how often the intervals of the averaged SNR and of two BERs hold their closed forms."""
    levels = 1e-3, 3e-5
    snr_db = [brentq(lambda x, p=p: rayleigh_ber(x, branches) - p, -10, 60) for p in levels]
    link = {"iid_ports": 1, "anchors": 1, "order": 2, "num_receivers": branches, "schemes": []}
    link |= {"baselines": ["qam_fixed_port"], "num_channels": count, "snr_db": snr_db}
    outcomes = []
    for seed in range(num_seeds):
        with redirect_stderr(StringIO()):
            run = run_benchmark(BenchmarkConfig(**link, seed=seed, max_bits=1e6, target_ber=0))
        low, high = (run.summary[0][f"averaged_{end}"] for end in ("low", "high"))
        points = zip(run.points, levels, strict=True)
        held = [row["ber_low"] <= ber <= row["ber_high"] for row, ber in points]
        outcomes.append([low <= snr_db[0] <= high, high == math.inf, *held])
    titles = "averaged SNR", "left open", "BER of 1e-3", "BER of 3e-5"
    shares = zip(titles, np.mean(outcomes, 0), strict=True)
    return {"R": branches, "channels": count} | {key: f"{share:.0%}" for key, share in shares}


def bounds_with_mean(name: str, level: float, num_channels: int) -> tuple[np.ndarray, np.ndarray]:
    """Give the channels' bounds at the SNR where they average ``level``, and required SNRs."""
    select, channel = mt.make_selector(name, REGION, 16, SYMBOLS), mt.MAChannel(REGION)
    sizes = [min(BATCH, num_channels - start) for start in range(0, num_channels, BATCH)]
    paths = (mt.sample_paths(size, generator=stream("coverage", n)) for n, size in enumerate(sizes))
    anchors = torch.cat([select(channel(each)).channels for each in paths])

    def bounds(snr_db: float) -> np.ndarray:
        return mt.union_bound(anchors, SYMBOLS, 10 ** (-snr_db / 10)).numpy().astype(float)

    snr_db = brentq(lambda snr_db: bounds(snr_db).mean() - level, 10, 70, xtol=0.01)
    return bounds(snr_db), mt.required_snr_db(anchors, SYMBOLS).numpy().astype(float)


def interval_covers_mean(
    bounds: np.ndarray, required: np.ndarray, count: int, random: np.random.Generator
) -> bool:
    """Tell whether the interval from ``count`` random channels contains the mean of all."""
    drawn = random.integers(len(bounds), size=count)
    sample, errors, uses = bounds[drawn], np.zeros(count, int), 0
    max_uses = 4_000_000 // (count * BITS)
    while errors.sum() < MIN_ERRORS and uses < max_uses:
        more = min(max(64, uses), max_uses - uses)
        errors += random.poisson(sample * more * BITS)
        uses += more
    tail = {"tail_db": tail_scale_db(required[drawn]), "worst_bound": sample.max()}
    low, high = ber_interval(errors, errors.sum(), uses, BITS, **tail)
    return low <= bounds.mean() <= high


def main(num_channels: int, num_samples: int, num_seeds: int, counts: list[int]) -> None:
    logging.disable(logging.WARNING)
    rows = [rayleigh_coverage(r, count, num_seeds) for r in (1, 2, 4) for count in counts]
    logging.disable(logging.NOTSET)
    print(aligned_text(rows, {key: key for key in rows[0]}), end="\n\n")
    rows, random = [], np.random.default_rng(0)
    for name, level in CASES:
        population = bounds_with_mean(name, level, num_channels)
        row = {"scheme and mean BER": f"{name} at {level:g}"}
        for count in 20, 100, 400:
            share = np.mean(
                [interval_covers_mean(*population, count, random) for _ in range(num_samples)]
            )
            row[f"{count} channels"] = f"{share:.0%}"
        rows.append(row)
    print(aligned_text(rows, {key: key for key in rows[0]}))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--num-channels", type=int, default=8000, help="The population's size.")
    parser.add_argument("--num-samples", type=int, default=1000, help="Intervals for each entry.")
    parser.add_argument("--num-seeds", type=int, default=100, help="Of the first table.")
    parser.add_argument(
        "--counts", type=int, nargs="+", default=[8, 100, 400], help="Its channels."
    )
    torch.set_num_threads(1)
    main(**vars(parser.parse_args()))
