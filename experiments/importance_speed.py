"""Compare the time of importance sampling with that of counting errors, at equal accuracy.

python experiments/importance_speed.py

Both estimate Scheme 6's BER in the default setting. The accuracy is the relative standard
deviation of repeated estimates on the same channels. Counting is timed for --max-bits bits, and
scaled to the bits that it needs for that accuracy. The result is in
docs/results/checks.md#importance-sampling.
"""

import argparse
import time
from dataclasses import replace

import numpy as np
import torch

from maim_torch.benchmark import BenchmarkConfig
from maim_torch.benchmark.design import make_design
from maim_torch.benchmark.journal import Journal
from maim_torch.benchmark.schemes import reference_scheme
from maim_torch.benchmark.simulate import Simulation
from maim_torch.runs.distributed import ProcessGroup
from maim_torch.runs.source import ChannelSource
from maim_torch.runs.tables import aligned_text


def main(num_channels: int, snr_points: list[int], repeats: int, max_bits: float) -> None:
    torch.set_num_threads(1)
    config, journal = (
        BenchmarkConfig(min_errors=10**9, max_bits=max_bits),
        Journal(ProcessGroup(), None),
    )
    source = ChannelSource(config, num_channels, num_channels, "benchmark")
    design = make_design(reference_scheme(config, source), source, journal, lambda _: None)

    def ber_and_seconds(snr_db: float, **settings: object) -> tuple[float, float]:
        simulation = Simulation(replace(config, **settings), source, journal)
        start = time.process_time()
        return simulation.point(design, snr_db, 0.0).ber, time.process_time() - start

    rows = []
    for snr_db in snr_points:
        runs = [
            ber_and_seconds(snr_db, estimator="importance", seed=seed) for seed in range(repeats)
        ]
        bers, seconds = np.array(runs).T
        spread = bers.std(ddof=1) / bers.mean()
        # With independent errors, counting needs 1 / (BER · spread²) bits. It is never asked for
        # a spread below 1%, since importance sampling promises no better.
        counting = (
            ber_and_seconds(snr_db)[1] / config.max_bits / (bers.mean() * max(spread, 0.01) ** 2)
        )
        rows.append(
            {
                "Es/N0 (dB)": snr_db,
                "BER": f"{bers.mean():.1e}",
                "spread": f"{spread:.2%}",
                "seconds": float(np.median(seconds)),
                "counting takes": f"{counting / np.median(seconds):.2g}×",
            }
        )
    print(aligned_text(rows, {key: key for key in rows[0]}))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--num-channels", type=int, default=100)
    parser.add_argument(
        "--snr-db", dest="snr_points", type=int, nargs="+", default=[0, 10, 20, 24, 28, 31, 33]
    )
    parser.add_argument("--repeats", type=int, default=24, help="Estimates at each SNR.")
    parser.add_argument("--max-bits", type=float, default=4e6, help="Bits for timing the count.")
    main(**vars(parser.parse_args()))
