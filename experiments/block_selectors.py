"""Compare the selectors for a dwell, for subcarriers and under a limit on travel.

python experiments/block_selectors.py

The result is in docs/results/selectors.md#blocks-and-travel.
"""

import argparse
import time

import torch

import maim_torch as mt
from maim_torch.baselines import baseline_snr_db
from maim_torch.channel import subcarrier_offsets
from maim_torch.runs.source import stream
from maim_torch.runs.tables import aligned_text

# The dwell, the subcarriers and the travel in meters, for 16 × QPSK and two receive antennas.
SETTINGS = {
    "dwell 4": (4, None, None),
    "dwell 16": (16, None, None),
    "8 subcarriers": (1, 8, None),
    "64 subcarriers": (1, 64, None),
    "travel 1 λ": (1, None, 0.3),
}
BANDWIDTH, DELAY_SPREAD = 1e6, 1e-6
SELECTORS = "scheme6", "learned", "gumbel", "scheme6+refine", "learned+refine"


def compare(setting: str, num_channels: int, half_width: float) -> list[dict]:
    """Give each selector's required SNR and its time, on the same random channels."""
    dwell, subcarriers, max_travel = SETTINGS[setting]
    region = mt.Region.grid(half_width)
    signal = mt.Signal(mt.qam(4), dwell=dwell, num_subcarriers=subcarriers)
    generator, channel = stream("block selectors"), mt.MAChannel(region)
    paths = mt.sample_paths(num_channels, 12, 2, delay_spread=DELAY_SPREAD, generator=generator)
    offsets = subcarrier_offsets(subcarriers, BANDWIDTH) if subcarriers else None
    h, rows = channel(paths, offsets), []

    def report(name: str, snr_db: torch.Tensor, seconds: float | None = None) -> None:
        ms = seconds and 1e3 * seconds / num_channels
        rows.append(
            {"setting": setting, "selector": name, "snr_db": float(snr_db.mean()), "ms": ms}
        )

    def at(positions: torch.Tensor) -> torch.Tensor:
        return mt.required_snr_db(channel.at(paths, positions, offsets), signal)

    report("standing QAM", baseline_snr_db("qam_best_mean", h, 16, signal))
    if max_travel is None:
        ports = mt.make_selector("learned+refine", region, 16, mt.qam(4))(channel(paths)).ports
        report("for one use of the carrier", at(region.positions[ports]))
    for name in SELECTORS:
        select = mt.make_selector(name, region, 16, signal, max_travel=max_travel)
        start = time.process_time()
        positions = region.positions[select(h).ports]
        seconds = time.process_time() - start
        report(name, at(positions), seconds)
    start, limits = time.process_time(), {"max_travel": max_travel, "offsets": offsets}
    positions = mt.optimize_positions(paths, region, positions, signal, **limits)
    seconds += time.process_time() - start
    report(f"{name}+continuous", at(positions), seconds)
    return rows


def main(settings: list[str], num_channels: int, half_width: float) -> None:
    torch.set_num_threads(1)
    rows = [row for setting in settings for row in compare(setting, num_channels, half_width)]
    print(aligned_text(rows, {key: key for key in rows[0]}))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--settings", nargs="+", choices=SETTINGS, default=list(SETTINGS))
    parser.add_argument("--num-channels", type=int, default=16)
    parser.add_argument("--half-width", type=float, default=1.0, help="Of the region, in meters.")
    main(**vars(parser.parse_args()))
