"""Measure how often the benchmark's 95% confidence interval contains the true mean BER.

python experiments/interval_coverage.py

A large set of channels stands for the whole distribution, and each trial draws a few of them.
No link is simulated: a channel's error count is Poisson with its union bound as the BER, drawn in
the benchmark's rounds of doubling length. The result is in
docs/results/checks.md#confidence-intervals.
"""

import argparse

import numpy as np
import torch
from scipy.optimize import brentq

import maim_torch as mt
from maim_torch.benchmark.statistics import ber_interval
from maim_torch.runs.source import stream
from maim_torch.runs.tables import aligned_text

REGION, SYMBOLS, BITS = mt.Region.grid(correlation=0.7), mt.qam(4), 6
CASES = [("scheme6", 1e-3), ("scheme6", 3e-5), ("scheme2", 2e-3), ("scheme2", 2e-4)]
BATCH, MIN_ERRORS = 200, 200


def bounds_with_mean(name: str, level: float, num_channels: int) -> np.ndarray:
    """Give each channel's union bound, at the SNR where the bounds average ``level``."""
    select, channel = mt.make_selector(name, REGION, 16, SYMBOLS), mt.MAChannel(REGION)
    sizes = [min(BATCH, num_channels - start) for start in range(0, num_channels, BATCH)]
    paths = (mt.sample_paths(size, generator=stream("coverage", n)) for n, size in enumerate(sizes))
    anchors = torch.cat([select(channel(each)).channels for each in paths])

    def bounds(snr_db: float) -> np.ndarray:
        return mt.union_bound(anchors, SYMBOLS, 10 ** (-snr_db / 10)).numpy().astype(float)

    return bounds(brentq(lambda snr_db: bounds(snr_db).mean() - level, 10, 70, xtol=0.01))


def interval_covers_mean(bounds: np.ndarray, count: int, random: np.random.Generator) -> bool:
    """Tell whether the interval from ``count`` random channels contains the mean of all."""
    sample, errors, uses = random.choice(bounds, count), np.zeros(count, int), 0
    max_uses = 4_000_000 // (count * BITS)
    while errors.sum() < MIN_ERRORS and uses < max_uses:
        more = min(max(64, uses), max_uses - uses)
        errors += random.poisson(sample * more * BITS)
        uses += more
    low, high = ber_interval(errors, errors.sum(), uses, BITS)
    return low <= bounds.mean() <= high


def main(num_channels: int, num_samples: int) -> None:
    rows, random = [], np.random.default_rng(0)
    for name, level in CASES:
        bounds = bounds_with_mean(name, level, num_channels)
        row = {"scheme and mean BER": f"{name} at {level:g}"}
        for count in 20, 100, 400:
            share = np.mean(
                [interval_covers_mean(bounds, count, random) for _ in range(num_samples)]
            )
            row[f"{count} channels"] = f"{share:.0%}"
        rows.append(row)
    print(aligned_text(rows, {key: key for key in rows[0]}))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--num-channels", type=int, default=8000, help="The population's size.")
    parser.add_argument("--num-samples", type=int, default=1000, help="Intervals for each entry.")
    main(**vars(parser.parse_args()))
