"""Measure what one learned set of anchors for all channels gains over Scheme 2's cell centers.

python experiments/fixed_anchors.py --out runs/fixed

The gain is in the Es/N0 at which the union bound, averaged over unseen channels, is 1e-3. Local
search on that average is the baseline. The result is in docs/results/fixed.md#what-training-saves.
"""

import argparse
import time
from pathlib import Path

import numpy as np
import torch

import maim_torch as mt
from maim_torch.benchmark.statistics import RESAMPLES, resampled_interval
from maim_torch.metrics.averaged import averaged_snr_db
from maim_torch.runs.source import stream
from maim_torch.runs.tables import aligned_text
from maim_torch.training import TrainConfig, train

# The region's half width in meters, the number of anchors and the number of receive antennas.
SETTINGS = [(0.15, 8, 4), (0.15, 16, 4), (1.0, 16, 4), (1.0, 16, 2)]


def train_and_compare(
    half_width: float, anchors: int, receivers: int, out: Path, steps: int | None, num_channels: int
) -> dict[str, str]:
    """Give one row of the table: both gains in dB with 95% intervals, and the training time."""
    setting = {"half_width": half_width, "anchors": anchors, "num_receivers": receivers}
    config = TrainConfig(selector="fixed", steps=steps, **setting)
    start = time.process_time()
    module = train(config, out / f"{half_width}-{anchors}-{receivers}")
    seconds, region = time.process_time() - start, config.grid()
    centers, selector = region.center_ports(anchors), module.best
    paths = config.draw_paths((num_channels,), stream("unseen"))

    def snr_db(ports: torch.Tensor) -> np.ndarray:
        channels = mt.MAChannel(region).at(paths, region.positions[ports])
        return averaged_snr_db(channels, mt.qam(4), RESAMPLES)

    reference = snr_db(centers)
    row = {"setting": f"{len(region.positions)} ports, N = {anchors}, R = {receivers}"}
    for name, ports in (
        ("fixed", selector.network.ports),
        ("search alone", selector.searched(centers)),
    ):
        gain = reference - snr_db(ports)
        row[name] = "{:.2f} [{:.2f}, {:.2f}]".format(gain[0], *resampled_interval(gain[1:]))
    return row | {"training (s)": f"{seconds:.0f}"}


def main(out: Path, steps: int | None, num_channels: int, num_settings: int) -> None:
    torch.set_num_threads(1)
    rows = [
        train_and_compare(*setting, out, steps, num_channels) for setting in SETTINGS[:num_settings]
    ]
    print(aligned_text(rows, {key: key for key in rows[0]}))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--steps", type=int, help="Training steps; by default as in maim train.")
    parser.add_argument("--num-channels", type=int, default=40_000, help="Test channels.")
    parser.add_argument(
        "--num-settings", type=int, default=len(SETTINGS), help="Run only the first so many."
    )
    main(**vars(parser.parse_args()))
