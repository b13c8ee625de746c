"""At 8 bits per use, compare one moving antenna, two moving ones, and antennas that stand still.

python experiments/moving_or_standing.py --out runs/standing

It benchmarks each link for two and four receive antennas on the same channels, and draws
standing.png. A killed run resumes. The result is in
docs/results/moving.md#several-transmit-antennas.
"""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure

from maim_torch.benchmark import BenchmarkConfig, Results, run_benchmark
from maim_torch.benchmark.statistics import mean_interval
from maim_torch.plots.figures import COLUMN_WIDTH, new_figure, save_figure, styled
from maim_torch.runs.tables import aligned_text

# Transmitters, anchors of each, symbols, and the curve's color, line and marker. Each moving link
# has the moving split and the alphabet that co_design rates best. All but SVD have weights.
LINKS = {
    "One moving, 32 × 8-PSK": (1, 32, 8, "#0072b2", "-", "o"),
    "Two moving, 4 × QPSK each": (2, 4, 4, "#009e73", "-", "s"),
    "One standing, 256-QAM": (1, 1, 256, "#666666", "--", "x"),
    "Two standing, 16-QAM": (2, 1, 16, "#d55e00", "--", "^"),
    "Two standing, SVD": (2, 1, 16, "#d55e00", ":", "<"),
    "Four standing, QPSK": (4, 1, 4, "#cc79a7", "--", "v"),
    "Four standing, SVD": (4, 1, 4, "#cc79a7", ":", ">"),
}
MIN_SHOWN_ERRORS = 20
FIRST = next(iter(LINKS))
SNR_RANGES_DB = {2: (4, 26), 4: (0, 22)}  # by the number of receive antennas


@styled
def draw(results: dict[tuple[int, str], Results]) -> Figure:
    figure = new_figure(2 * COLUMN_WIDTH, 3.2)
    panels = dict(zip(SNR_RANGES_DB, figure.subplots(1, 2, sharey=True), strict=True))
    for (receivers, name), result in results.items():
        color, line, marker = LINKS[name][3:]
        snr_db, bound, ber, errors = (
            np.array([row[key] for row in result.points])
            for key in ("snr_db", "bound", "ber", "errors")
        )
        axes, counted = panels[receivers], errors >= MIN_SHOWN_ERRORS
        style = {"color": color, "linewidth": 0.9, "markersize": 4, "markerfacecolor": "none"}
        axes.plot(snr_db, bound, line, **style)
        axes.plot(snr_db[counted], ber[counted], marker, markeredgewidth=0.7, **style)
        axes.plot([], [], line + marker, label=name, **style)
    for receivers, axes in panels.items():
        axes.set(yscale="log", ylim=(1e-5, 0.3), xlim=SNR_RANGES_DB[receivers], xlabel="Es/N0 (dB)")
        axes.locator_params("x", steps=[2], nbins=12)
        axes.grid(linewidth=0.3, alpha=0.6)
        axes.set_title(f"{receivers} receive antennas, 8 bits per use")
    panels[2].set_ylabel("Bit error rate")
    key = "Lines: union bound. Markers: simulation."
    figure.legend(
        *axes.get_legend_handles_labels(),
        loc="outside lower center",
        ncols=3,
        title=key,
        frameon=False,
    )
    return figure


def main(out: Path, **settings: Any) -> None:
    torch.set_num_threads(1)
    results, rows = {}, []
    for receivers, (lowest, highest) in SNR_RANGES_DB.items():
        for name, (count, anchors, order, *_) in LINKS.items():
            config = BenchmarkConfig(
                num_transmitters=count,
                anchors=anchors,
                order=order,
                alphabet="psk" if "8-PSK" in name else "qam",
                num_receivers=receivers,
                schemes=["qam_svd" if "SVD" in name else "scheme6+refine+precode"],
                baselines=[],
                snr_start=lowest,
                snr_stop=highest,
                min_errors=500,
                **settings,
            )
            folder = out / f"r{receivers}_{count}x{anchors}x{order}{'_svd' * ('SVD' in name)}"
            results[receivers, name] = run_benchmark(config, out=folder)
            own, first = (
                torch.tensor([row["required_snr_db"] for row in results[receivers, each].channels])
                for each in (name, FIRST)
            )
            low, high = mean_interval((first - own).numpy())
            rows.append(
                {"link": name, "R": receivers, "snr_db": float(own.mean())}
                | {"gain_low": low, "gain_high": high}
            )
    print(aligned_text(rows, {key: key for key in rows[0]}))
    save_figure(draw(results), out / "standing.png")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--num-channels", type=int, default=100)
    parser.add_argument("--snr-step", type=float, default=1.0)
    parser.add_argument("--half-width", type=float, default=1.0, help="Of the region, in meters.")
    parser.add_argument("--max-bits", type=float, default=3e6, help="For each point of a curve.")
    main(**vars(parser.parse_args()))
