"""Measure each selector's gain over Scheme 6 against the time it takes per channel.

python experiments/compare_selectors.py --out runs/selectors

The setting is the default one: the paper's grid, 12 paths, 16 anchors, QPSK and one receive
antenna. The result is in docs/results/selectors.md#gain-against-time.
"""

import argparse
import time
from collections.abc import Callable
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor

import maim_torch as mt
from maim_torch._utils.files import write_atomically
from maim_torch._utils.geometry import at_ports
from maim_torch.benchmark.statistics import mean_interval
from maim_torch.plots.figures import save_figure, scheme_label, scheme_styles, styled
from maim_torch.runs.source import stream
from maim_torch.runs.tables import aligned_text, csv_text

REGION, ANCHORS, SYMBOLS = mt.Region.grid(), 16, mt.qam(4)
NAMES = [*(f"scheme{n}" for n in range(2, 7)), "learned", "gumbel", "gumbel+refine"]
EFFORTS = {"scheme6+refine": (1, 2, 4, 16, 64, 256), "learned+refine": (1, 4, 16, 64, 256)}


def textbook_relaxation(h: Tensor, steps: int = 300) -> mt.Selection:
    """Select anchors by a plain Gumbel-softmax relaxation, as a baseline for ``gumbel``.

    Each anchor is a mixture of all ports with free logits, and Adam lowers the log union bound.
    """
    start = mt.make_selector("scheme6", None, ANCHORS, SYMBOLS)(h).channels
    no = 10 ** (-mt.required_snr_db(start, SYMBOLS) / 10)
    logits = torch.zeros(len(h), ANCHORS, h.shape[1], requires_grad=True)
    optimizer = torch.optim.Adam([logits], lr=0.3)
    for step in range(steps):
        weights = torch.nn.functional.gumbel_softmax(logits, tau=0.1 ** (step / steps))
        mixtures = torch.complex(weights @ h.real, weights @ h.imag)
        optimizer.zero_grad()
        mt.log_union_bound(mixtures, SYMBOLS, no).sum().backward()
        optimizer.step()
    free, ports = logits.detach(), []
    # Two anchors can prefer the same port. The later one then takes its next best.
    for anchor in range(ANCHORS):
        ports.append(free[:, anchor].argmax(-1))
        free[torch.arange(len(h)), :, ports[-1]] = -torch.inf
    return mt.Selection(torch.stack(ports, -1), at_ports(h, torch.stack(ports, -1)))


def gain_and_time(
    select: Callable[[Tensor], mt.Selection], h: Tensor, reference: Tensor, seconds: float
) -> dict:
    """Give the mean gain in dB over the required SNRs ``reference``, and the time per channel.

    The time is that of the fastest call among those made in about ``seconds``.
    """
    if seconds:
        select(h[:1])  # the first call pays for imports
    times = []
    while not times or sum(times) < seconds:
        start = time.perf_counter()
        channels = select(h).channels
        times.append(time.perf_counter() - start)
    gains = (reference - mt.required_snr_db(channels, SYMBOLS)).numpy()
    low, high = mean_interval(gains)
    return {
        "gain_db": float(gains.mean()),
        "low": low,
        "high": high,
        "ms": 1e3 * min(times) / len(h),
    }


def slowdown_with_ten_times_the_ports(name: str, num_channels: int, seconds: float) -> float:
    """Give the factor by which the time grows from 4,489 to 44,944 ports."""
    paths, times = mt.sample_paths(num_channels, generator=stream("compare", "ports")), []
    for region in REGION, mt.Region.grid(correlation=0.99018):
        select = mt.make_selector(name, region, ANCHORS, SYMBOLS)
        h = mt.MAChannel(region)(paths)
        times.append(gain_and_time(select, h, torch.zeros(num_channels), seconds)["ms"])
    return times[1] / times[0]


@styled
def plot(rows: list[dict], path: Path) -> None:
    figure = Figure(figsize=(5.5, 3.6), layout="constrained")
    top, bottom = figure.subplots(2, sharex=True, height_ratios=[3, 1])
    for name, style in scheme_styles(list(dict.fromkeys(row["name"] for row in rows))).items():
        ms, gains = ([row[key] for row in rows if row["name"] == name] for key in ("ms", "gain_db"))
        style |= {"markersize": 5} if len(ms) > 1 else {"markersize": 5, "linestyle": ""}
        (top if gains[0] >= 0 else bottom).semilogx(ms, gains, label=scheme_label(name), **style)
    for axes in top, bottom:
        axes.grid(linewidth=0.3)
    bottom.margins(y=0.2)
    bottom.set_xlabel("Time per channel (ms); lines join rising effort")
    figure.supylabel("Gain over Scheme 6 (dB)", fontsize=8)
    figure.legend(loc="outside right center", frameon=False, fontsize=7.5)
    save_figure(figure, path)


def main(out: Path, num_channels: int, max_effort: int, seconds: float) -> None:
    torch.manual_seed(0)
    torch.set_num_threads(1)
    h = mt.MAChannel(REGION)(mt.sample_paths(num_channels, generator=stream("compare")))
    selectors = [(name, 1, mt.make_selector(name, REGION, ANCHORS, SYMBOLS)) for name in NAMES]
    for name, efforts in EFFORTS.items():
        for effort in (each for each in efforts if each <= max_effort):
            selector = mt.make_selector(name, REGION, ANCHORS, SYMBOLS, effort=effort)
            selectors.append((name, effort, selector))
    untrained = mt.LearnedSelector(ANCHORS, SYMBOLS).eval()
    selectors += [
        ("learned, untrained", 1, untrained),
        ("textbook relaxation", 1, textbook_relaxation),
    ]
    scheme6 = mt.make_selector("scheme6", REGION, ANCHORS, SYMBOLS)
    reference = mt.required_snr_db(scheme6(h).channels, SYMBOLS)
    rows = [
        {"name": name, "effort": effort} | gain_and_time(select, h, reference, seconds)
        for name, effort, select in selectors
    ]
    print(aligned_text(rows, {key: key for key in rows[0]}))
    for name in "learned", "learned+refine", "gumbel":
        factor = slowdown_with_ten_times_the_ports(name, min(8, num_channels), seconds)
        print(f"{name} takes {factor:.1f} times as long on 10× the ports")
    out.mkdir(parents=True, exist_ok=True)
    write_atomically(out / "selectors.csv", csv_text(rows))
    plot(rows, out / "selectors.png")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--num-channels", type=int, default=48)
    parser.add_argument(
        "--max-effort", type=int, default=256, help="The highest effort of +refine."
    )
    parser.add_argument(
        "--seconds", type=float, default=3, help="How long to time each selector; 0 calls it once."
    )
    main(**vars(parser.parse_args()))
