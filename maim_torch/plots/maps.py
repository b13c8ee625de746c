"""Pictures of one channel: its ports, its anchors and their joint constellation."""

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke
from torch import Tensor

from maim_torch.checks import check_complex, check_symbols, describe
from maim_torch.modulation import joint_constellation
from maim_torch.plots.figures import COLUMN_WIDTH, literal, new_axes, new_figure, styled
from maim_torch.region import Region

_MOST_LABELS = 64
_HALO = [withStroke(linewidth=1.5, foreground="white")]


def _axes_or_new(axes: Axes | None) -> tuple[Figure, Axes]:
    if axes is None:
        return new_axes(3.1)
    figure = axes.get_figure(root=True)
    assert figure is not None
    return figure, axes


def _one_channel(name: str, value: Tensor, axes: str) -> Tensor:
    check_complex(name, value, axes)
    if value.ndim != 2:
        raise ValueError(f"{name} must be one channel [{axes}], got {describe(value)}")
    return value.detach().cpu().resolve_conj()


def _label(axes: Axes, x: Tensor, y: Tensor, texts: list[str], size: float) -> None:
    if len(texts) <= _MOST_LABELS:
        look = {"fontsize": size, "path_effects": _HALO, "textcoords": "offset points"}
        for text, left, top in zip(texts, x.tolist(), y.tolist(), strict=True):
            axes.annotate(text, (left, top), (0, 3), ha="center", **look)  # type: ignore[arg-type]


@styled
def plot_ports(region: Region, num_cells: int, axes: Axes | None = None) -> Figure:
    """The ports in alternating shades by cell, with each cell's number at its center port."""
    figure, axes = _axes_or_new(axes)
    (x, y), cells = region.positions.detach().cpu().T, region.cells(num_cells).cpu()
    columns, _ = region.cell_counts(num_cells)
    shade = (cells % columns + cells // columns) % 2
    size = min(12, 6000 / len(x))
    axes.scatter(
        x, y, size, shade, cmap="Greys", vmin=-0.8, vmax=1.2, linewidths=0, rasterized=True
    )
    centers = region.center_ports(num_cells).cpu()
    axes.scatter(x[centers], y[centers], 14, "#d55e00", edgecolors="white", linewidths=0.5)
    _label(axes, x[centers], y[centers], [str(cell) for cell in range(num_cells)], 7)
    axes.set(xlabel="x (m)", ylabel="y (m)", aspect="equal" if y.max() > y.min() else "auto")
    return figure


@styled
def plot_anchors(
    region: Region | None, h: Tensor, ports: Tensor, title: str = "", axes: Axes | None = None
) -> Figure:
    """The anchors ``ports`` ``[N]``, numbered by label, over a map of one channel ``[Q, R]``.

    On a rail, or without positions, ‖h‖ is drawn as a curve.
    """
    strength, ports = _one_channel("h", h, "Q, R").norm(dim=-1), ports.cpu()
    figure, axes = _axes_or_new(axes)
    if region is None:
        x, y, label = torch.arange(len(strength)), strength, "Port"
    elif len(region.positions) != len(h):
        raise ValueError(f"h must have the region's {len(region.positions)} ports, got {len(h)}")
    else:
        (x, y), label = region.positions.detach().cpu().T, "x (m)"
        if 1 in (counts := region.cell_counts(4)):
            x, y, label = (x, strength, label) if counts[1] == 1 else (y, strength, "y (m)")
    if y is strength:
        axes.plot(x.sort().values, y[x.argsort()], color="0.4", linewidth=0.7)
        axes.set(xlabel=label, ylabel="|h|")
    else:
        width = 72 * axes.get_position().width * figure.get_figwidth()  # in points
        size = 1.1 * width**2 / len(x)
        mesh = axes.scatter(x, y, size, strength, marker="s", linewidths=0, rasterized=True)
        figure.colorbar(mesh, ax=axes, label="|h|", shrink=0.75)
        axes.set(xlabel=label, ylabel="y (m)", aspect="equal")
        axes.margins(0.02)
        axes.locator_params(nbins=5)
    axes.scatter(x[ports], y[ports], 14, "white", edgecolors="black", linewidths=0.8, zorder=3)
    _label(axes, x[ports], y[ports], [str(index) for index in range(len(ports))], 6.5)
    axes.set_title(literal(title))
    return figure


@styled
def plot_constellation(
    channels: Tensor, symbols: Tensor, title: str = "", axes: Axes | None = None
) -> Figure:
    """The joint constellation of ``channels`` ``[N, R]`` at the first receive antenna.

    Color tells the anchor. Up to 64 points carry their bit labels.
    """
    check_symbols(symbols)
    channels = _one_channel("channels", channels, "N, R")
    points = joint_constellation(channels, symbols.detach())[:, 0]
    figure, axes = _axes_or_new(axes)
    anchors = torch.arange(len(points)) // len(symbols) % 20
    size = min(14, 1500 / len(points))
    axes.scatter(points.real, points.imag, size, anchors, cmap="tab20", vmin=0, vmax=19)
    num_bits = len(points).bit_length() - 1
    labels = [f"{label:0{num_bits}b}" for label in range(len(points))]
    _label(axes, points.real, points.imag, labels, 4.5)
    axes.set(xlabel="In phase", ylabel="Quadrature", aspect="equal")
    axes.margins(0.08)
    axes.set_title(literal(title))
    return figure


@styled
def plot_selection(
    region: Region | None, h: Tensor, ports: Tensor, symbols: Tensor, titles: list[str]
) -> Figure:
    """For each channel of ``h`` ``[K, Q, R]``, a row with its anchors and their constellation."""
    figure = new_figure(2 * COLUMN_WIDTH, 3 * len(h))
    rows = figure.subplots(len(h), 2, squeeze=False)
    for (left, right), channel, chosen, title in zip(rows, h, ports, titles, strict=True):
        plot_anchors(region, channel, chosen, title, left)
        plot_constellation(channel[chosen], symbols, "Joint constellation", right)
    return figure
