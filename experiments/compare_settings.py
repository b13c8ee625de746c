"""Compare the learned greedy selector with local search, for several sizes of link.

python experiments/compare_settings.py --out runs/settings

It measures the gain over Scheme 6 and the time of each, with the greedy both untrained and
trained. The result is in docs/results/selectors.md#the-greedy-network-against-plain-search.
"""

import argparse
import time
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from itertools import accumulate
from pathlib import Path

import torch
from torch import Tensor

import maim_torch as mt
from maim_torch._utils.files import write_atomically
from maim_torch._utils.geometry import at_ports
from maim_torch.benchmark.statistics import mean_interval
from maim_torch.runs.source import stream
from maim_torch.runs.tables import aligned_text, csv_text
from maim_torch.selectors.candidates import Candidates
from maim_torch.selectors.classical import scheme6_ports
from maim_torch.selectors.costs import BoundCosts
from maim_torch.selectors.learned.greedy import GreedySelector
from maim_torch.selectors.objectives import BOUND
from maim_torch.selectors.search import local_search
from maim_torch.selectors.starts import EXPECTED_GAIN_DB

# Receive antennas, anchors, the alphabet, the ports' correlation ρ and the number of channels.
# The shipped greedy was never trained on the last three combinations of anchors and alphabet.
SETTINGS = {
    "R=2, 16 × QPSK": (2, 16, mt.qam(4), 0.9, 128),
    "R=4, 16 × QPSK": (4, 16, mt.qam(4), 0.9, 128),
    "R=1, 16 × 32-QAM": (1, 16, mt.qam(32), 0.7, 48),
    "R=1, 16 × 32-PSK": (1, 16, mt.psk(32), 0.7, 96),
    "R=1, 16 × QPSK": (1, 16, mt.qam(4), 0.9, 64),
    "R=1, 128 × QPSK": (1, 128, mt.qam(4), 0.7, 16),
    "R=3, 8 × 16-QAM": (3, 8, mt.qam(16), 0.9, 32),
    "R=2, 64 × 8-PSK": (2, 64, mt.psk(8), 0.7, 16),
}
BATCH = 16


def one_pass(num_anchors: int, symbols: Tensor, h: Tensor) -> mt.Selection:
    """Run ``scheme6+refine``, but stop once it has swapped labels and tried each anchor once."""
    ports = scheme6_ports(h, symbols, num_anchors)
    noise = BOUND.noise(at_ports(h, ports), mt.Signal(symbols), None, EXPECTED_GAIN_DB["uses"])
    costs = BoundCosts.build(symbols, num_anchors, noise)
    ports = local_search(costs, Candidates.all_ports(h), ports, max_passes=1)
    return mt.Selection(ports, at_ports(h, ports))


def compare(setting: str, max_channels: int) -> list[dict]:
    """Give each selector's gain over Scheme 6 and its time, on the same random channels."""
    receivers, num_anchors, symbols, correlation, count = SETTINGS[setting]
    count = min(count, max_channels)
    make = partial(mt.make_selector, region=None, num_anchors=num_anchors, symbols=symbols)
    selectors: dict[str, Callable[[Tensor], mt.Selection]] = {
        "scheme6": make("scheme6"),
        "untrained": GreedySelector(num_anchors, symbols).eval(),
        "greedy": make("learned", checkpoint="greedy"),
        "one pass": partial(one_pass, num_anchors, symbols),
        "scheme6+refine": make("scheme6+refine"),
        "greedy+refine": make("learned+refine", checkpoint="greedy"),
    }
    paths = mt.sample_paths(count, 12, receivers, generator=stream("compare", setting))
    h = mt.MAChannel(mt.Region.grid(correlation=correlation))(paths)
    seconds, snr_db = defaultdict(float), defaultdict(list)
    for batch in h.split(BATCH):  # in turns, so that a busy machine slows all alike
        for name, select in selectors.items():
            start = time.process_time()
            channels = select(batch).channels
            seconds[name] += time.process_time() - start
            snr_db[name].append(mt.required_snr_db(channels, symbols))
    rows = []
    for name in list(selectors)[1:]:
        gains = (torch.cat(snr_db["scheme6"]) - torch.cat(snr_db[name])).numpy()
        low, high = mean_interval(gains)
        rows.append(
            {"setting": setting, "selector": name, "gain_db": float(gains.mean())}
            | {"low": low, "high": high, "ms": 1e3 * seconds[name] / count}
            | {"share_of_search_time": seconds[name] / seconds["scheme6+refine"]}
        )
    return rows


def time_and_memory(correlation: float) -> Tensor:
    """Give the greedy's seconds for ten calls and its peak bytes, on one two-antenna channel."""
    paths = mt.sample_paths(1, 12, 2, generator=stream("compare", "ports"))
    h = mt.MAChannel(mt.Region.grid(correlation=correlation))(paths)
    select, start = mt.make_selector("learned", None, 16, mt.qam(4)), time.process_time()
    for _ in range(10):
        select(h)
    seconds = time.process_time() - start
    with torch.profiler.profile(profile_memory=True) as profile:
        select(h)
    events = sorted(profile.events(), key=lambda event: event.time_range.start)
    return torch.tensor([seconds, max(accumulate(each.self_cpu_memory_usage for each in events))])


def main(out: Path, settings: list[str], max_channels: int) -> None:
    torch.set_num_threads(1)
    rows = [row for setting in settings for row in compare(setting, max_channels)]
    print(aligned_text(rows, {key: key for key in rows[0]}))
    longer, larger = time_and_memory(0.99018) / time_and_memory(0.9)
    print(f"10× the ports take {longer:.1f} times the time and {larger:.1f} times the memory")
    out.mkdir(parents=True, exist_ok=True)
    write_atomically(out / "settings.csv", csv_text(rows))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument(
        "--settings",
        nargs="+",
        choices=SETTINGS,
        default=list(SETTINGS),
        metavar="NAME",
        help=f"By default all of {list(SETTINGS)}.",
    )
    parser.add_argument("--max-channels", type=int, default=128, help="A limit for each setting.")
    main(**vars(parser.parse_args()))
