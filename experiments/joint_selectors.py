"""Compare the selectors that design several antennas together, in required SNR and in time.

python experiments/joint_selectors.py --out runs/joint

The result is in docs/results/selectors.md#several-antennas.
"""

import argparse
import time
from functools import partial
from pathlib import Path

import torch

import maim_torch as mt
from maim_torch._utils.files import write_atomically
from maim_torch.benchmark.statistics import mean_interval
from maim_torch.runs.source import stream
from maim_torch.runs.tables import aligned_text, csv_text
from maim_torch.selectors.learned.greedy import GreedySelector

# Transmitters, anchors of each, symbols, receive antennas and the number of channels.
SETTINGS = {
    "2 × 4 × QPSK, R=4": (2, 4, 4, 4, 32),
    "2 × 1 × 16-QAM, R=4": (2, 1, 16, 4, 32),
    "4 × 1 × QPSK, R=4": (4, 1, 4, 4, 32),
    "2 × 4 × QPSK, R=2": (2, 4, 4, 2, 32),
    "2 × 16 × QPSK, R=4": (2, 16, 4, 4, 4),
}
LONG_EFFORT = 4
SEARCH = "scheme6+refine"


def compare(setting: str, max_channels: int, half_width: float) -> list[dict]:
    """Give each selector's required SNR and its time, on the same random channels."""
    count, num_anchors, order, receivers, num_channels = SETTINGS[setting]
    region, signal = mt.Region.grid(half_width), mt.Signal(mt.qam(order), num_transmitters=count)
    num_channels = min(num_channels, max_channels)
    paths = mt.sample_paths(num_channels, 12, receivers, generator=stream("joint", setting))
    channel, make = (
        mt.MAChannel(region),
        partial(mt.make_selector, region=region, num_anchors=num_anchors, symbols=signal),
    )
    h, ports, snr_db, seconds = channel(paths), {}, {}, {}

    def measure(name: str, select: torch.nn.Module) -> None:
        start = time.process_time()
        ports[name], anchors = select(h)
        seconds[name] = time.process_time() - start
        snr_db[name] = mt.required_snr_db(anchors, signal)

    measure("scheme6", make("scheme6"))
    measure("untrained", GreedySelector(num_anchors, signal, region).eval())
    for name in "learned", SEARCH, "learned+refine", "gumbel":
        measure(name, make(name))
    measure(f"{SEARCH}, long", make(SEARCH, effort=LONG_EFFORT))
    steps_per_second = make("gumbel").steps / seconds["gumbel"]
    for length in "", ", long":  # the steps that take as long as the search
        steps = max(1, round(steps_per_second * seconds[SEARCH + length]))
        measure(f"gumbel at equal time{length}", make("gumbel", steps=steps))

    start, name = time.process_time(), "learned+refine+continuous"
    moved = mt.optimize_positions(paths, region, region.positions[ports["learned+refine"]], signal)
    seconds[name] = time.process_time() - start + seconds["learned+refine"]
    snr_db[name] = mt.required_snr_db(channel.at(paths, moved), signal)

    rows = []
    for name, values in snr_db.items():
        low, high = mean_interval((values - snr_db[SEARCH]).numpy())
        rows.append(
            {"setting": setting, "selector": name, "snr_db": float(values.mean())}
            | {"over_search_low": low, "over_search_high": high}
            | {"ms": 1e3 * seconds[name] / num_channels}
            | {"share_of_search_time": seconds[name] / seconds[SEARCH]}
        )
    return rows


def main(out: Path, settings: list[str], max_channels: int, half_width: float) -> None:
    torch.set_num_threads(1)
    rows = [row for setting in settings for row in compare(setting, max_channels, half_width)]
    print(aligned_text(rows, {key: key for key in rows[0]}))
    out.mkdir(parents=True, exist_ok=True)
    write_atomically(out / "joint.csv", csv_text(rows))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--settings", nargs="+", choices=SETTINGS, default=list(SETTINGS))
    parser.add_argument("--max-channels", type=int, default=32, help="A limit for each setting.")
    parser.add_argument("--half-width", type=float, default=1.0, help="Of the region, in meters.")
    main(**vars(parser.parse_args()))
