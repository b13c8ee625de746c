"""Draw the pictures that explain: the README's, and those that the manual's examples save.

python experiments/pictures.py --figures docs/figures

The examples are run as the manual prints them, so a page shows what its reader will get.
"""

import argparse
import contextlib
import re
import tempfile
from pathlib import Path

import torch
from matplotlib.patheffects import withStroke

import maim_torch as mt
from maim_torch._utils.files import write_atomically
from maim_torch.cli import main as maim
from maim_torch.plots import save_figure
from maim_torch.plots.figures import new_figure, styled
from maim_torch.runs.source import stream

DOCS = Path(__file__).resolve().parents[1] / "docs"
COLORS = "#d55e00", "#0072b2", "#009e73", "#cc79a7"


@styled
def draw_idea() -> None:
    """Draw four anchors on a channel, and in the same colors the points that each one makes."""
    region, symbols = mt.Region.grid(half_width=0.3, correlation=0.99), mt.qam(4)
    h = mt.MAChannel(region)(mt.sample_paths(generator=stream("idea")))
    ports, channels = mt.make_selector("scheme6+refine", region, len(COLORS), symbols)(h)
    places, figure = region.positions / region.wavelength, new_figure(6.6, 3)
    field, plane = figure.subplots(1, 2, gridspec_kw={"wspace": 0.1})
    shades = field.tripcolor(*places.T, h[:, 0].abs(), cmap="gray", shading="gouraud")
    figure.colorbar(shades, ax=field, label="Channel strength |h|", shrink=0.85)
    text = {"textcoords": "offset points", "ha": "center", "weight": "bold"}
    text["path_effects"] = [withStroke(linewidth=2.5, foreground="white")]
    for index, color in enumerate(COLORS):
        place, points = places[ports[index]].tolist(), channels[index] * symbols
        field.scatter(*place, 70, color, edgecolors="white", clip_on=False, zorder=3)
        above = 8 if place[1] < 0.7 else -15
        field.annotate(f"{index:02b}", place, (0, above), color=color, size=10, **text)
        plane.scatter(points.real, points.imag, 30, color)
        for symbol, point in enumerate(points.tolist()):
            label = f"{index:02b} {symbol:02b}"
            plane.annotate(label, (point.real, point.imag), (0, 5), color=color, size=7, **text)
    field.set(xlabel="x (wavelengths)", ylabel="y (wavelengths)", aspect="equal")
    field.set_title("Two bits choose the antenna's place")
    field.margins(0)
    plane.set(xlabel="In phase", ylabel="Quadrature", aspect="equal")
    plane.set_title("With QPSK, that gives 4 × 4 points")
    plane.margins(0.12)
    save_figure(figure, "idea.png")


def run_examples(page: str) -> None:
    examples = re.findall(r"^```python\n(.*?)^```", (DOCS / page).read_text("utf-8"), re.S | re.M)
    exec("\n".join(examples), {})


def draw_tutorial() -> None:
    run_examples("tutorial.md")
    Path("selector/training.png").rename("tutorial_training.png")


def draw_fit() -> None:
    run_examples("tasks/probes.md")
    maim(
        ["select", "example_probes.npz", "--fit", "--axes=qr", "--wavelength=0.3", "--plot=fit.png"]
    )


PICTURES = {"idea": draw_idea, "tutorial": draw_tutorial, "fit": draw_fit}


def main(figures: Path, only: list[str]) -> None:
    figures.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as folder:
        with contextlib.chdir(folder):
            for name in only:
                PICTURES[name]()
        for picture in Path(folder).glob("*.png"):
            write_atomically(figures / picture.name, picture.read_bytes())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--figures", type=Path, required=True)
    parser.add_argument("--only", nargs="+", choices=PICTURES, default=list(PICTURES))
    torch.set_num_threads(1)
    main(**vars(parser.parse_args()))
