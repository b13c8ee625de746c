"""Reproduce the paper's plots and pictures, and measure each of its claims.

python experiments/paper.py --out runs/paper --figures docs/figures   # or: make paper

The results are in docs/results/paper.md. With --quick the run takes under a minute, but its plots
and numbers are too rough to publish.
"""

import argparse
import time
from functools import partial
from pathlib import Path
from timeit import repeat

import numpy as np
import torch
from matplotlib.figure import Figure
from scipy.optimize import brentq

import maim_torch as mt
from maim_torch._utils.files import write_atomically
from maim_torch._utils.geometry import at_ports, farthest_points
from maim_torch.benchmark import BenchmarkConfig, Results, load_results, run_benchmark
from maim_torch.benchmark.statistics import RESAMPLES, mean_interval, resampled_interval
from maim_torch.cli import main as maim
from maim_torch.metrics.averaged import crossings, resampled_means
from maim_torch.plots import plot_anchors, plot_constellation, plot_ports, save_figure
from maim_torch.plots.figures import scheme_label
from maim_torch.runs.source import stream
from maim_torch.runs.tables import aligned_text
from maim_torch.selectors.classical import JointDistance
from maim_torch.selectors.fixed import FadingCosts, rayleigh_error

PLOTS = ["paper_l6", "paper_l12", "paper_rho07", "paper_rho08", "paper_qam32", "paper_n128"]
# The paper's claims compare these pairs. Two settings with equally many paths draw the same
# channels, so their differences are paired.
SETTING_PAIRS = [
    ("paper_l6", "paper_l12"),
    ("paper_rho07", "paper_rho08"),
    ("paper_rho07", "paper_l12"),
    ("paper_qam32", "paper_n128"),
]
SCHEME_PAIRS = [(4, 2), (4, 3), (4, 5), (3, 2), (3, 5), (5, 2)]
# What --quick changes in every benchmark, and the schemes that it keeps in the paper's plots.
QUICK = {"num_channels": 2, "snr_step": 6, "max_bits": 1000, "target_ber": 0}
QUICK_SCHEMES = [f"scheme{n}" for n in range(2, 7)]


def draw_pictures(folder: Path) -> None:
    """Draw the ports, and each scheme's anchors and joint constellation on one channel."""
    region, symbols = mt.Region.grid(), mt.qam(4)
    h = mt.MAChannel(region)(mt.sample_paths(generator=stream("pictures")))
    save_figure(plot_ports(region, 16), folder / "ports.png")
    names = [*(f"scheme{n}" for n in range(2, 7)), "scheme6+refine", "learned", "learned+refine"]
    chosen = {name: mt.make_selector(name, region, 16, symbols)(h) for name in names}
    maps, points = (Figure(figsize=size, layout="constrained") for size in [(7, 11), (7, 7)])
    for name, axes in zip(names, maps.subplots(4, 2).flat, strict=True):
        plot_anchors(region, h, chosen[name].ports, scheme_label(name), axes)
    for name, axes in zip(names[3:7], points.subplots(2, 2).flat, strict=True):
        plot_constellation(chosen[name].channels, symbols, scheme_label(name), axes)
    save_figure(maps, folder / "anchors.png")
    save_figure(points, folder / "constellations.png")


def print_port_similarity(num_channels: int) -> None:
    """Print the similarity of adjacent ports at ρ = 0.9, which the paper gives as 0.8945."""
    step, origin = mt.port_spacing(0.3, 0.9), torch.zeros(1, 2)
    neighbors = step * torch.tensor([[1.0, 0], [0, 1], [1, 1], [1, -1]])
    paths = mt.sample_paths(num_channels, generator=stream("similarity"))
    values = mt.port_similarity(paths, origin, neighbors, 0.3).real
    along_x, along_y, diagonal, _ = values.mean(0).tolist()
    low, high = values.mean(1).quantile(torch.tensor([0.025, 0.975])).tolist()
    print(
        f"Similarity of adjacent ports: {values.mean():.4f} ({along_x:.4f} along x, {along_y:.4f} "
        f"along y, {diagonal:.4f} diagonally; 95% of channels in {low:.4f} to {high:.4f})"
    )


def snr_db_at_level(
    results: Results, scheme: str, key: str = "bound", level: float = 1e-3
) -> np.ndarray:
    """Give the Es/N0 at which the mean of column ``key`` falls to ``level``.

    The first entry is for the run's channels, and the others are for bootstrap resamples of them.
    """
    rows = [row for row in results.counts if row["scheme"] == scheme]
    snr_db = np.unique([row["snr_db"] for row in rows])
    values = np.reshape([row[key] for row in rows], (len(snr_db), -1))
    return crossings(snr_db, resampled_means(values, RESAMPLES), level)


def print_gap_to_qam(out: Path, size: dict[str, int]) -> None:
    """Print Scheme 6's gap to QAM as the SNR grows, and what that QAM needs in Rayleigh fading."""
    settings = {"schemes": ["scheme6"], "baselines": ["qam"], "num_paths": 6, "num_channels": 600}
    sweep = {"snr_start": 18, "estimator": "importance", "target_ber": 1e-7}
    config = BenchmarkConfig(**settings | sweep | size)
    results = run_benchmark(config, out / "gap")
    for level in 1e-3, 1e-4, 1e-5:
        ours, qam = (snr_db_at_level(results, name, "ber", level) for name in ("scheme6", "qam"))
        gap = ours - qam
        print(f"At L = 6 and a BER of {level:g}, Scheme 6 is {with_interval(gap)} dB behind QAM")

    def bound_excess(snr_db: float) -> float:
        costs = FadingCosts.build(mt.qam(64), 1, torch.tensor([10 ** (-snr_db / 10)]))
        return float(costs.total(torch.ones(1, 1, 1) + 0j)) - 1e-3

    def fading_excess(snr_db: float) -> float:
        """Give Gray 64-QAM's exact BER in Rayleigh fading, minus the target of 1e-3.

        Without fading, that BER is the sum of weight · Q(gap · √(snr/21)) / 12.
        """
        gaps, weights = torch.tensor([[1, 3, 5, 9, 13], [7, 6, -1, 1, -1]], dtype=torch.float64)
        return float(weights @ rayleigh_error(gaps**2 * 10 ** (snr_db / 10) / 42, 1)) / 12 - 1e-3

    unfaded_db = snr_db_at_level(results, "qam", "ber")[0]
    print(
        f"For a BER of 1e-3, 64-QAM needs {unfaded_db:.1f} dB with h = 1 "
        f"and {brentq(fading_excess, 20, 90):.1f} dB at a fixed Rayleigh port, where its mean "
        f"bound needs {brentq(bound_excess, 20, 90):.1f} dB"
    )


def print_all_ports_against_few(out: Path, size: dict[str, int]) -> None:
    """Print the BER at ten bits per use on 16 × 16 ports, with all or only 16 as anchors."""
    shared = {
        "half_width": 0.23,
        "snr_db": [30, 40, 50],
        "estimator": "importance",
        "baselines": [],
    }
    designs = {
        "all_ports": {"anchors": 256, "order": 4, "schemes": ["scheme2"]},
        "few_ports": {"anchors": 16, "order": 64, "alphabet": "psk", "schemes": ["scheme6"]},
    }
    for name, design in designs.items():
        config = BenchmarkConfig(**shared, **design, num_channels=size.get("num_channels"))
        points = run_benchmark(config, out / name).points
        print(name, ", ".join(f"{row['ber']:.1e} at {row['snr_db']:g} dB" for row in points))


def print_cost_of_scheme5_start(num_channels: int) -> None:
    """Print what Scheme 6 would lose by starting as Scheme 5 does, not at the strongest port."""
    region, symbols = mt.Region.grid(correlation=0.7), mt.qam(4)
    h = mt.MAChannel(region)(mt.sample_paths(num_channels, generator=stream("start")))
    first, distance = (
        mt.make_selector("scheme5", None, 1, symbols)(h).ports,
        JointDistance(h, symbols),
    )
    other = at_ports(h, farthest_points(h, 16, first[:, 0], lambda anchor: distance(anchor)[:, 0]))
    ours = mt.make_selector("scheme6", None, 16, symbols)(h).channels
    loss = (mt.required_snr_db(other, symbols) - mt.required_snr_db(ours, symbols)).numpy()
    low, high = mean_interval(loss)
    print(f"Scheme 5's start costs Scheme 6 {loss.mean():.3f} dB [{low:.3f}, {high:.3f}]")


def print_time_against_ports(half_widths: list[float]) -> None:
    """Print each scheme's time against the number of ports Q, and the power of Q that fits it."""
    regions = [mt.Region.grid(half_width) for half_width in half_widths]
    sizes = [len(region.positions) for region in regions]
    for number in range(3, 7):
        count, times = 1 if number == 5 else 32, []
        for region in regions:
            h = mt.MAChannel(region)(mt.sample_paths(count, generator=stream("complexity")))
            select = partial(mt.make_selector(f"scheme{number}", region, 16, mt.qam(4)), h)
            times.append(min(repeat(select, timer=time.process_time, repeat=3, number=1)) / count)
        listed = ", ".join(f"{1e3 * each:.2g}" for each in times)
        power = np.polyfit(np.log(sizes), np.log(times), 1)[0]
        print(f"Scheme {number}: {listed} ms at {sizes} ports, as Q^{power:.1f}")


def with_interval(values: np.ndarray) -> str:
    """Format the first value, with the 95% interval of the resampled values after it."""
    return "{:.1f} [{:.1f}, {:.1f}]".format(values[0], *resampled_interval(values[1:]))


def print_claim_tables(runs: dict[str, Results]) -> None:
    """Print the required SNRs, their differences, and how closely the bound follows the BER."""
    schemes = [row["scheme"] for row in runs["paper_n128"].summary]
    summary = {name: {row["scheme"]: row for row in run.summary} for name, run in runs.items()}

    def resampled(name: str, scheme: str) -> np.ndarray:
        """Center the resamples on the summary's figure, which needs no coarse grid of SNRs."""
        values = snr_db_at_level(runs[name], scheme)
        offset = summary[name][scheme]["averaged_snr_db"] - values[0]
        return values + offset if np.isfinite(offset) else values

    snr = {name: {scheme: resampled(name, scheme) for scheme in schemes} for name in runs}

    def show(title: str, rows: list[dict[str, str]]) -> None:
        print(f"\n{title}\n{aligned_text(rows, {key: key for key in rows[0]})}")

    level = "{averaged_snr_db:.1f} [{averaged_low:.1f}, {averaged_high:.1f}]".format_map
    levels = [{"": s} | {name: level(summary[name][s]) for name in runs} for s in schemes]
    show("Es/N0 in dB for a channel-averaged bound of 1e-3", levels)
    changes = [
        {"": s} | {f"{a} to {b}": with_interval(snr[b][s] - snr[a][s]) for a, b in SETTING_PAIRS}
        for s in schemes
    ]
    show("Its change between settings", changes)
    rivals = [
        {"": f"{a} minus {b}"}
        | {name: with_interval(at[f"scheme{a}"] - at[f"scheme{b}"]) for name, at in snr.items()}
        for a, b in SCHEME_PAIRS
    ]
    show("Its difference between schemes", rivals)
    ratios = [
        row["bound"] / row["ber"]
        for run in runs.values()
        for row in run.points
        if row["bound"] and row["bound"] < 1e-3 and row["errors"] >= 500
    ]
    if not ratios:
        print("\nNo point below 1e-3 has enough errors to compare its BER with the bound")
        return
    print(
        f"\nBound over simulated BER, below 1e-3: median {np.median(ratios):.2f}, "
        f"{min(ratios):.2f} to {max(ratios):.2f}"
    )


def main(out: Path, figures: Path, quick: bool) -> None:
    figures.mkdir(parents=True, exist_ok=True)
    size = QUICK if quick else {}
    for name in *PLOTS, "scheme1_r4":
        flags = [f"--{key.replace('_', '-')}={value}" for key, value in size.items()]
        if quick and name in PLOTS:
            flags += ["--schemes", *QUICK_SCHEMES, "--baselines", "qam"]
        maim(["benchmark", name, "--out", str(out / name), *flags])
        write_atomically(figures / f"{name}.png", (out / name / "ber.png").read_bytes())
    draw_pictures(figures)
    print_port_similarity(2000 if quick else 100_000)
    print_gap_to_qam(out, size)
    print_all_ports_against_few(out, size)
    print_cost_of_scheme5_start(8 if quick else 300)
    print_time_against_ports([0.2, 0.4] if quick else [0.5, 1.0, 2.0])
    print_claim_tables({name: load_results(out / name) for name in PLOTS})


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, required=True, help="the benchmarks' folders")
    parser.add_argument("--figures", type=Path, required=True)
    parser.add_argument("--quick", action="store_true", help="A rough trial on a few channels.")
    torch.set_num_threads(1)
    main(**vars(parser.parse_args()))
