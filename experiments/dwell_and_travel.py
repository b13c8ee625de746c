"""What a slow antenna keeps of its gain over one that stands still, against dwell and travel.

python experiments/dwell_and_travel.py --out runs/dwell

It writes gains.csv and dwell_and_travel.png. The gains come from the union bound, and at a few
dwells also from counted errors.
The result is in docs/results/moving.md#dwell-and-travel.
"""

import argparse
import math
from itertools import product
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure

import maim_torch as mt
from maim_torch._utils.files import write_atomically
from maim_torch.baselines import BASELINES, BitLoading, baseline_snr_db
from maim_torch.benchmark.statistics import mean_interval
from maim_torch.plots.figures import COLUMN_WIDTH, new_figure, save_figure, styled
from maim_torch.runs.source import stream
from maim_torch.runs.tables import aligned_text, csv_text

COLORS = {1: "#666666", 2: "#0072b2", 4: "#d55e00"}  # by the number of receive antennas
LINES = {16: "-", 4: "--", 2: ":"}  # by the number of anchors
WAVELENGTH = 0.3
# Twelve ports over half a wavelength, as the pixel antenna of arXiv:2406.05499 has.
PIXEL_PORTS = mt.Region.line(WAVELENGTH / 4, 12, WAVELENGTH)
PIXEL_DWELLS = (1, 4, 20)
COUNTED_DWELLS = (4, 64)
BELOW_BOUND_DB = (0.0, 0.25, 0.5, 1.0, 2.0, 4.0)
NO_LIMIT_AT = 8  # wavelengths on the axis


def gain(region: mt.Region, h: torch.Tensor, anchors: int, dwell: int, travel: float) -> dict:
    """The mean gain of QPSK on ``anchors`` over QAM with the same bits at the best port."""
    signal = mt.Signal(mt.qam(4), dwell=dwell)
    standing = baseline_snr_db("qam_best_mean", h, anchors, signal)
    max_travel = WAVELENGTH * travel if travel < math.inf else None

    def gains(name: str) -> torch.Tensor:
        select = mt.make_selector(name, region, anchors, signal, max_travel=max_travel)
        return standing - mt.required_snr_db(select(h).channels, signal)

    learned, searched = gains("learned+refine"), gains("scheme6+refine")
    low, high = mean_interval(learned.numpy())
    return (
        {"R": h.shape[-1], "N": anchors, "dwell": dwell, "travel": travel}
        | {"standing_db": float(standing.mean()), "learned+refine": float(learned.mean())}
        | {"low": low, "high": high, "scheme6+refine": float(searched.mean())}
    )


def counted_snr_db(loading: BitLoading, channels: torch.Tensor, uses: int) -> np.ndarray:
    """The Es/N0 ``[K]`` at which the counted BER is 1e-3, sought downward from the bound's."""

    def log_ber(own: torch.Tensor, snr_db: float, number: int) -> float:
        generator, errors = stream("counted", number), 0  # the same draws at each SNR
        for part in loading.parts:
            shape = uses // loading.signal.dwell, part.num_bits
            bits = torch.randint(2, shape, generator=generator)
            x = mt.Modulator(part.signal)(bits, own)
            y = mt.awgn(x, 10 ** (-snr_db / 10), generator=generator)
            errors += int((mt.MLDetector(part.signal).decide_bits(y, own) != bits).sum())
        return math.log(max(errors, 0.5) / (uses * loading.bits_per_use))

    def crossing(own: torch.Tensor, by_bound: float, number: int) -> float:
        levels, curve = [by_bound + 0.25], [log_ber(own, by_bound + 0.25, number)]
        for below in BELOW_BOUND_DB:
            if curve[-1] < math.log(1e-3):
                levels.append(by_bound - below)
                curve.append(log_ber(own, levels[-1], number))
        return float(np.interp(math.log(1e-3), np.maximum.accumulate(curve), levels))

    required = loading.required_snr_db(channels).tolist()
    return np.array([*map(crossing, channels, required, range(len(channels)))])


def counted_gain(region: mt.Region, h: torch.Tensor, dwell: int, uses: int) -> dict:
    """:func:`gain` of 16 anchors with any travel, from counted errors."""
    signal, rival = mt.Signal(mt.qam(4), dwell=dwell), BASELINES["qam_best_mean"]
    port = rival.channels(h, rival.ports(h, region))
    standing = counted_snr_db(rival.loading(16, signal), port, uses)
    row = {"R": h.shape[-1], "dwell": dwell}
    for name in "scheme6+refine", "learned+refine":
        anchors = mt.make_selector(name, region, 16, signal)(h).channels
        gains = standing - counted_snr_db(BitLoading.uniform(signal, 16), anchors, uses)
        row[name] = float(gains.mean())
    return row | dict(zip(("low", "high"), mean_interval(gains), strict=True))


@styled
def draw(rows: list[dict]) -> Figure:
    figure = new_figure(2 * COLUMN_WIDTH, 3.6)
    panels = dict(zip(("dwell", "travel"), figure.subplots(1, 2, sharey=True), strict=True))
    for key, axes in panels.items():
        for receivers, color in COLORS.items():
            for anchors, line in LINES.items():
                wanted = {"series": key, "R": receivers, "N": anchors}
                curve = [row for row in rows if wanted.items() <= row.items()]
                x = [NO_LIMIT_AT if row[key] == math.inf else row[key] for row in curve]
                learned, searched, low, high = (
                    [row[name] for row in curve]
                    for name in ("learned+refine", "scheme6+refine", "low", "high")
                )
                label = f"R = {receivers}, {anchors} anchors"
                axes.plot(x, learned, line, color=color, linewidth=1, label=label)
                axes.plot(x, searched, "o", color=color, markersize=3, markerfacecolor="none")
                axes.fill_between(x, low, high, color=color, alpha=0.15, linewidth=0)
        ticks = sorted({row[key] for row in rows if row["series"] == key})
        axes.set_xscale("log")
        axes.set_xticks(
            [NO_LIMIT_AT if each == math.inf else each for each in ticks],
            ["no limit" if each == math.inf else f"{each:g}" for each in ticks],
        )
        axes.minorticks_off()
        axes.axhline(0, color="black", linewidth=0.7)
        axes.grid(linewidth=0.3, alpha=0.6)
    panels["dwell"].set(xlabel="Dwell (symbols)", title="Any travel")
    panels["dwell"].set_ylabel("Saved over a standing antenna (dB)")
    panels["travel"].set(xlabel="Travel (wavelengths)", title="A new anchor for every symbol")
    key = "Lines: learned+refine, with 95% intervals. Circles: scheme6+refine."
    figure.legend(
        *axes.get_legend_handles_labels(),
        loc="outside lower center",
        ncols=3,
        title=key,
        frameon=False,
    )
    return figure


def main(
    out: Path,
    num_channels: int,
    half_width: float,
    num_receivers: list[int],
    dwells: list[int],
    travels: list[float],
    uses: int = 2**18,
) -> None:
    torch.set_num_threads(1)
    grid, rows, counted = mt.Region.grid(half_width, WAVELENGTH), [], []
    for receivers in num_receivers:
        generator = stream("dwell and travel", receivers)
        paths = mt.sample_paths(num_channels, 12, receivers, generator=generator)
        h, pixel_h = (mt.MAChannel(region)(paths) for region in (grid, PIXEL_PORTS))
        for anchors in LINES:
            for dwell in dwells:
                rows.append({"series": "dwell"} | gain(grid, h, anchors, dwell, math.inf))
            for travel in *travels, math.inf:
                rows.append({"series": "travel"} | gain(grid, h, anchors, 1, travel))
        counted += [counted_gain(grid, h, each, uses) for each in COUNTED_DWELLS]
        for anchors, dwell in product((2, 4), PIXEL_DWELLS):
            rows.append({"series": "pixel"} | gain(PIXEL_PORTS, pixel_h, anchors, dwell, math.inf))
    print(aligned_text(rows, {key: key for key in rows[0]}))
    print(f"\nFrom counted errors:\n{aligned_text(counted, {key: key for key in counted[0]})}")
    out.mkdir(parents=True, exist_ok=True)
    write_atomically(out / "gains.csv", csv_text(rows))
    save_figure(draw(rows), out / "dwell_and_travel.png")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--num-channels", type=int, default=48)
    parser.add_argument("--half-width", type=float, default=1.0, help="Of the region, in meters.")
    parser.add_argument("--num-receivers", type=int, nargs="+", choices=COLORS, default=[*COLORS])
    parser.add_argument("--dwells", type=int, nargs="+", default=[2**n for n in range(9)])
    parser.add_argument(
        "--travels", type=float, nargs="+", default=[0.5, 0.7, 1, 2, 4], help="In wavelengths."
    )
    parser.add_argument("--uses", type=int, default=2**18, help="For each count of errors.")
    main(**vars(parser.parse_args()))
