"""At 6 bits per use, compare a moving antenna with standing ones as the link gets less ideal.

python experiments/verdict.py --out runs/verdict

Each side takes its best split and precoding, as found on other channels than the reported ones. It
writes verdict.csv and verdict.png, in about 20 minutes on two cores. The result is in
docs/results/moving.md.
"""

import argparse
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from scipy.stats import norm

from maim_torch._utils.files import write_atomically
from maim_torch.benchmark import BenchmarkConfig, Results, run_benchmark
from maim_torch.benchmark.statistics import mean_interval
from maim_torch.plots.figures import COLUMN_WIDTH, new_figure, save_figure, styled
from maim_torch.runs.tables import aligned_text, csv_text

Settings = dict[str, Any]

MOVING = {"schemes": ["scheme6+refine+precode"]}
TWO = {"num_transmitters": 2, "anchors": 1, "order": 8}
# The links among which each side chooses.
SIDES: dict[str, dict[str, Settings]] = {
    "moving": {
        "2 × 32-QAM": MOVING | {"anchors": 2, "order": 32},
        "4 × 16-QAM": MOVING | {"anchors": 4, "order": 16},
        "8 × 8-PSK": MOVING | {"anchors": 8, "order": 8, "alphabet": "psk"},
        "16 × QPSK": MOVING | {"anchors": 16, "order": 4},
        "32 × BPSK": MOVING | {"anchors": 32, "order": 2},
    },
    "one": {"64-QAM": {"schemes": ["qam_svd"]}},
    "two": {
        "SVD": TWO | {"schemes": ["qam_svd"]},
        "weights": TWO | {"schemes": ["qam_standing+precode"]},
    },
}
# Each panel's label, the value of the ideal link, and the other values.
PANELS: dict[str, tuple[str, str, list[float]]] = {
    "receive_correlation": ("Correlation of the receive antennas", "0", [0.5, 0.7, 0.9, 0.97]),
    "k_factor": ("Rice's K", "0", [3, 10, 30, 100]),
    "pilot_budget": ("Pilots of each link", "exact", [256, 64, 16, 8]),
    "csi_correlation": ("Correlation with the old channel", "1", [0.98, 0.95, 0.9, 0.8]),
    "probes": ("Adaptive probes", "all", [64, 32, 16]),
}
MODERATE = {"receive_correlation": 0.5, "k_factor": 3, "pilot_budget": 64}
MODERATE |= {"csi_correlation": 0.98, "probes": 64}
SETTINGS: dict[str, Settings] = {"ideal": {}, "moderate": MODERATE} | {
    f"{key} {value}": {key: value} for key, (*_, values) in PANELS.items() for value in values
}
BITS_EACH = 120_000  # on each channel, at each SNR


def counted_snr_db(results: Results, target: float = 1e-3) -> np.ndarray:
    """The Es/N0 at which each channel's counted BER falls below ``target`` for the last time."""
    snr_db = np.array([row["snr_db"] for row in results.points])
    bers = np.array([max(row["errors"], 0.5) / row["bits"] for row in results.counts])
    # The inverse Q function of a BER rises nearly dB for dB with the SNR.
    levels = np.log(norm.isf(bers.clip(max=0.49))).reshape(len(snr_db), -1).T
    rising = np.minimum.accumulate(levels[:, ::-1], 1)[:, ::-1]
    return np.array(
        [np.interp(np.log(norm.isf(target)), each, snr_db, np.nan, np.inf) for each in rising]
    )


def required_snr_db(link: Settings, num_channels: int, seed: int) -> tuple[np.ndarray, float]:
    """The Es/N0 that each channel needs, and that their mean BER needs.

    Both are by the bound, or with pilots by counted errors.
    """
    settings = link | {"num_channels": num_channels, "seed": seed, "baselines": []}
    if "probes" in link:
        settings["probing"] = "adaptive"
    if "csi_correlation" in link and "+precode" in link["schemes"][0]:
        settings["schemes"] = [f"{link['schemes'][0]}/robust"]
    if "pilot_budget" not in link:
        results = run_benchmark(BenchmarkConfig(**settings, snr_db=[10], max_bits=1))
        each = np.array([row["required_snr_db"] for row in results.channels])
        return each, results.summary[0]["averaged_snr_db"]
    # All points get all their bits, until even the worst channel is below the target.
    counting = {"max_bits": BITS_EACH * num_channels, "min_errors": 10**12, "snr_stop": 80}
    config = BenchmarkConfig(**settings, **counting, target_ber=5e-4 / num_channels)
    results = run_benchmark(config)
    return counted_snr_db(results), results.summary[0]["simulated_snr_db"]


def compare(job: tuple[int, str], num_channels: int, num_trials: int, **link: Any) -> Settings:
    """One row: each side's choice and mean Es/N0, and the moving side's gain over the others."""
    torch.set_num_threads(1)
    receivers, name = job
    link |= SETTINGS[name] | {"num_receivers": receivers}
    row: Settings = {"setting": name, "R": receivers}
    for side, links in SIDES.items():
        most = link.get("pilot_budget", np.inf)  # each anchor needs a pilot
        choices = {name: own for name, own in links.items() if own.get("anchors", 1) <= most}
        best = next(iter(choices))
        if len(choices) > 1:
            best = min(
                choices, key=lambda c: required_snr_db(link | choices[c], num_trials, 1)[0].mean()
            )
        own, averaged = required_snr_db(link | choices[best], num_channels, seed=0)
        row |= {side: best, f"{side}_db": float(own.mean()), f"{side}_averaged": averaged}
        if side == "moving":
            moving = own
        else:
            low, high = mean_interval(own - moving)
            row |= {f"over_{side}": float((own - moving).mean()), f"{side}_error": (high - low) / 2}
    print(f"Done: {name}, R = {receivers}", flush=True)
    return row


@styled
def draw(rows: list[Settings]) -> Figure:
    figure = new_figure(2 * COLUMN_WIDTH, 4.2)
    *panels, key_panel = figure.subplots(2, 3, sharey=True).ravel()
    found = {(row["setting"], row["R"]): row for row in rows}
    for axes, (key, (label, ideal, values)) in zip(panels, PANELS.items(), strict=True):
        names = ["ideal", *(f"{key} {value}" for value in values)]
        for side, words, line in (
            ("one", "one standing antenna", "-"),
            ("two", "two standing", "--"),
        ):
            for receivers, color, marker in (4, "#d55e00", "s"), (2, "#0072b2", "o"):
                gains, errors = (
                    [found.get((name, receivers), {}).get(column, np.nan) for name in names]
                    for column in (f"over_{side}", f"{side}_error")
                )
                style = {"color": color, "marker": marker, "linestyle": line, "markersize": 3.5}
                style |= {"linewidth": 0.9, "markerfacecolor": color if side == "one" else "white"}
                axes.errorbar(
                    range(len(names)),
                    gains,
                    errors,
                    label=f"Over {words}, R = {receivers}",
                    **style,
                )
        axes.axhline(0, color="black", linewidth=0.5, zorder=1)
        axes.set_xticks(range(len(names)), [ideal, *map(str, values)])
        axes.set_xlabel(label)
        axes.grid(linewidth=0.3, alpha=0.6)
    figure.supylabel("Saved by one moving antenna (dB)", fontsize="medium")
    key_panel.axis("off")
    key_panel.legend(
        *panels[0].get_legend_handles_labels(),
        loc="center",
        title="6 bits per use, at a BER of $10^{-3}$.\nBars: 95% intervals.",
        frameon=False,
    )
    return figure


def main(out: Path, receivers: list[int], settings: list[str], jobs: int, **sizes: Any) -> None:
    out.mkdir(parents=True)  # which refuses the folder of another run
    # With one receive antenna moving loses on the ideal link already, so two settings will do.
    wanted = [(r, n) for n in settings for r in receivers if r > 1 or n in ("ideal", "moderate")]
    with ProcessPoolExecutor(jobs, get_context("spawn")) as pool:
        rows = list(pool.map(partial(compare, **sizes), wanted))
    write_atomically(out / "verdict.csv", csv_text(rows))
    print(aligned_text(rows, {key: key for key in rows[0]}))
    save_figure(draw(rows), out / "verdict.png")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, required=True, help="A new folder.")
    parser.add_argument("--receivers", type=int, nargs="+", default=[1, 2, 4])
    parser.add_argument("--settings", nargs="+", choices=SETTINGS, default=[*SETTINGS])
    parser.add_argument("--num-channels", type=int, default=64)
    parser.add_argument("--num-trials", type=int, default=16, help="Channels to choose a split on.")
    parser.add_argument("--half-width", type=float, default=1.0, help="Of the region, in meters.")
    parser.add_argument("--jobs", type=int, default=2, help="Number of processes.")
    main(**vars(parser.parse_args()))
