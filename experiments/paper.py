"""Regenerates the paper's plots and pictures, and measures each of its claims.

python experiments/paper.py --out runs/paper --figures docs/figures   # or: make paper
"""

import argparse
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure

import maim_torch as mt
from maim_torch.benchmark import Results, load_results
from maim_torch.cli import main as maim
from maim_torch.plots import plot_anchors, plot_constellation, plot_ports, save_figure
from maim_torch.runs.files import write_atomically
from maim_torch.runs.streams import stream
from maim_torch.runs.tables import aligned_text

PLOTS = ["paper_l6", "paper_l12", "paper_rho07", "paper_rho08", "paper_qam32", "paper_n128"]
# The paper's claims compare these; with one seed they share their paths wherever L is the same.
CHANGES = [
    ("paper_l6", "paper_l12"),
    ("paper_rho07", "paper_rho08"),
    ("paper_rho07", "paper_l12"),
    ("paper_qam32", "paper_n128"),
]
RIVALS = [(4, 2), (4, 3), (4, 5), (3, 2), (3, 5), (5, 2)]
RESAMPLES = 1000


def pictures(folder: Path) -> None:
    region, symbols = mt.Region.grid(), mt.qam(4)
    h = mt.MAChannel(region)(mt.sample_paths(generator=stream("pictures")))
    save_figure(plot_ports(region, 16), folder / "ports.png")
    names = [*(f"scheme{n}" for n in range(2, 7)), "scheme6+refine", "learned", "learned+refine"]
    chosen = {name: mt.make_selector(name, region, 16, symbols)(h) for name in names}
    maps, points = (Figure(figsize=size, layout="constrained") for size in [(7, 11), (7, 7)])
    for name, axes in zip(names, maps.subplots(4, 2).flat, strict=True):
        plot_anchors(region, h, chosen[name].ports, name, axes)
    for name, axes in zip(names[3:7], points.subplots(2, 2).flat, strict=True):
        plot_constellation(chosen[name].channels, symbols, name, axes)
    save_figure(maps, folder / "anchors.png")
    save_figure(points, folder / "constellations.png")


def similarity() -> None:
    step, origin = mt.port_spacing(0.3, 0.9), torch.zeros(1, 2)
    paths = mt.sample_paths(100_000, generator=stream("similarity"))
    values = mt.port_similarity(paths, origin, step * torch.eye(2), 0.3)
    along_x, along_y = values.real.mean(0).tolist()
    low, high = values.real.mean(1).quantile(torch.tensor([0.025, 0.975])).tolist()
    print(
        f"Similarity of adjacent ports: real part {values.real.mean():.4f} ({along_x:.4f} along x, "
        f"{along_y:.4f} along y; 95% of channels in {low:.4f} to {high:.4f}), "
        f"magnitude {values.abs().mean():.4f}"
    )


def crossing(results: Results, scheme: str) -> np.ndarray:
    """The Es/N0 where the channel-averaged bound is 1e-3, then the same on resampled channels."""
    rows = [row for row in results.counts if row["scheme"] == scheme]
    snr_db = np.unique([row["snr_db"] for row in rows])
    bounds = np.reshape([row["bound"] for row in rows], (len(snr_db), -1))
    count = bounds.shape[1]
    # The same resamples for every scheme and setting, so that differences are paired.
    weights = np.random.default_rng(0).multinomial(count, np.full(count, 1 / count), RESAMPLES)
    curves = -np.log(np.vstack([np.ones(count), weights]) @ bounds.T / count + 1e-300)
    # The log bound is nearly straight in the linear SNR.
    linear = [np.interp(-np.log(1e-3), curve, 10 ** (snr_db / 10)) for curve in curves]
    return 10 * np.log10(linear)


def with_interval(values: np.ndarray) -> str:
    return "{:.1f} [{:.1f}, {:.1f}]".format(values[0], *np.quantile(values[1:], [0.025, 0.975]))


def claims(runs: dict[str, Results]) -> None:
    schemes = [row["scheme"] for row in runs["paper_n128"].summary]
    snr = {
        name: {scheme: crossing(run, scheme) for scheme in schemes} for name, run in runs.items()
    }

    def show(title: str, rows: list[dict[str, str]]) -> None:
        print(f"\n{title}\n{aligned_text(rows, {key: key for key in rows[0]})}")

    levels = [{"": s} | {name: with_interval(snr[name][s]) for name in runs} for s in schemes]
    show("Es/N0 in dB for a channel-averaged bound of 1e-3", levels)
    changes = [
        {"": s} | {f"{a} to {b}": with_interval(snr[b][s] - snr[a][s]) for a, b in CHANGES}
        for s in schemes
    ]
    show("Its change between settings", changes)
    rivals = [
        {"": f"{a} minus {b}"}
        | {name: with_interval(at[f"scheme{a}"] - at[f"scheme{b}"]) for name, at in snr.items()}
        for a, b in RIVALS
    ]
    show("Its difference between schemes", rivals)
    ratios = [
        row["bound"] / row["ber"]
        for run in runs.values()
        for row in run.points
        if row["bound"] and row["bound"] < 1e-3 and row["errors"] >= 500
    ]
    print(
        f"\nBound over simulated BER, below 1e-3: median {np.median(ratios):.2f}, "
        f"{min(ratios):.2f} to {max(ratios):.2f}"
    )


def main(out: Path, figures: Path) -> None:
    figures.mkdir(parents=True, exist_ok=True)
    for name in *PLOTS, "scheme1_r4":
        maim(["benchmark", name, "--out", str(out / name)])
        write_atomically(figures / f"{name}.png", (out / name / "ber.png").read_bytes())
    pictures(figures)
    similarity()
    claims({name: load_results(out / name) for name in PLOTS})


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, required=True, help="the benchmarks' folders")
    parser.add_argument("--figures", type=Path, required=True)
    main(**vars(parser.parse_args()))
