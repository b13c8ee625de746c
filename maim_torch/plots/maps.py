"""Pictures of one channel: its ports, the anchors on a map of ‖h‖, and their joint constellation.

The public functions come first, then the drawing of the map, and last the placement of labels.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.collections import Collection
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from matplotlib.patheffects import withStroke
from matplotlib.text import Annotation
from torch import Tensor

from maim_torch._utils.checks import check_complex, check_count, describe
from maim_torch.plots.figures import (
    COLUMN_WIDTH,
    literal,
    new_axes,
    new_figure,
    styled,
    thin_out_long_ticks,
)
from maim_torch.region import Region, free_axes
from maim_torch.signal import Signal, as_signal, joint_constellation
from maim_torch.strips import check_antenna_gap, strip_limits, strip_ports

_MAX_LABELS = 64
_LEGEND_COLUMNS = 3
_MARKER_RADIUS = 2.4  # in points, as all lengths here
_DIGIT_WIDTH, _DIGIT_HEIGHT, _PADDING = 0.64, 0.75, 1.5  # the first two per unit of font size
_RING_STEP, _NUM_RINGS = 4.0, 9  # a label lies on one of these rings around its point
# The directions in which a label may lie from its point, in order of preference.
_LABEL_ANGLES = np.pi / 2 + np.pi / 8 * np.array(
    [0, 8, 4, -4, 2, -2, 6, -6, 1, -1, 3, -3, 5, -5, 7, -7]
)
_HALO = [withStroke(linewidth=1.5, foreground="white")]
# Each antenna's marker and color. They stand out on the map, and can be told apart in gray.
_ANTENNA_MARKERS = "os^Dvp"
_ANTENNA_COLORS = "white", "#ff7f0e", "#f781bf", "#56b4e9", "#d62728"


class Marks(NamedTuple):
    """Points to mark on a map: ``positions`` ``[N, 2]``, and the ``channels`` ``[N, R]`` there."""

    positions: Tensor
    channels: Tensor


@styled
def plot_ports(region: Region, num_cells: int, axes: Axes | None = None) -> Figure:
    """Draw a region's ports, shaded by the cell that they belong to.

    Each cell's center port is marked, and up to 64 cells carry their numbers.

    Args:
        region: The ports.
        num_cells: The number of cells N, as in ``region.cells(N)``.
        axes: The axes to draw on; by default those of a new figure.

    Returns:
        The figure that holds the axes.
    """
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
    _label_points(axes, x[centers], y[centers], [str(cell) for cell in range(num_cells)], 7)
    axes.set(xlabel="x (m)", ylabel="y (m)", aspect="equal" if y.max() > y.min() else "auto")
    return figure


@styled
def plot_anchors(
    region: Region | None,
    h: Tensor,
    ports: Tensor,
    title: str = "",
    axes: Axes | None = None,
    *,
    num_transmitters: int = 1,
    antenna_gap: float = 0,
) -> Figure:
    r"""Draw the anchors on a map of one channel's magnitude.

    The color is :math:`\|h_q\|`, the norm over the receive antennas at port :math:`q`. On a rail,
    or without positions, it is drawn as a curve. Up to 64 anchors carry the value of their index
    bits. Each of several antennas has its own marker, and dashed lines border their strips.

    Args:
        region: The ports' positions, or ``None`` to draw against the ports' numbers.
        h: One channel at every port, ``[Q, R]``. Of a wideband one, pass ``h.flatten(-2)``.
        ports: The anchors' ports ``[T·N]``, as a selector gives them.
        title: The title, which is drawn as typed and not as a formula.
        axes: The axes to draw on; by default those of a new figure.
        num_transmitters: The number T of antennas that share ``ports``.
        antenna_gap: The meters between their strips, which are veiled.

    Returns:
        The figure that holds the axes.
    """
    h, ports = _one_channel("h", h, "Q, R"), ports.cpu()
    if region is not None and len(region.positions) != len(h):
        raise ValueError(f"h must have the region's {len(region.positions)} ports, got {len(h)}")
    check_count("num_transmitters", num_transmitters)
    check_antenna_gap(antenna_gap, num_transmitters, region)
    if len(ports) % num_transmitters:
        raise ValueError(
            f"ports must hold equally many for {num_transmitters} transmitters, got {len(ports)}"
        )
    figure, axes = _axes_or_new(axes)
    anchors = Marks(_port_positions(region, h)[ports], h[ports])
    _draw_map(axes, region, h, anchors, None, title, num_transmitters, antenna_gap)
    return figure


@styled
def plot_constellation(
    channels: Tensor, symbols: Tensor | Signal, title: str = "", axes: Axes | None = None
) -> Figure:
    """Draw the joint constellation at the first receive antenna.

    Its points are the noiseless received values :math:`h_n s_m` for every anchor :math:`n` and
    symbol :math:`m`. The color tells the anchor. Up to 64 points carry their bit labels, with the
    index bits first. With several antennas, the points are the sums of all antennas' signals, the
    color tells the combination of anchors, and the bits go antenna by antenna.

    Of a block it shows one use. Of F subcarriers it shows the middle one, and says so in the title.

    Args:
        channels: One channel at its anchors, ``[T·N, R]``, or with subcarriers ``[T·N, F, R]``.
        symbols: The symbols ``[M]`` in label order, or a ``Signal``.
        title: The title, which is drawn as typed and not as a formula.
        axes: The axes to draw on; by default those of a new figure.

    Returns:
        The figure that holds the axes.
    """
    signal = as_signal(symbols)
    if num_subcarriers := signal.num_subcarriers:
        band, middle = _one_channel("channels", channels, "N, F, R"), num_subcarriers // 2
        channels = signal.by_subcarrier(band)[:, middle]
        title = f"{title}\nat subcarrier {middle + 1} of {num_subcarriers}".lstrip()
    channels, count = _one_channel("channels", channels, "N, R"), signal.num_transmitters
    if count > 1:  # one antenna's picture may show any number of ports
        signal.check_size(signal.anchors_each(len(channels)))
    points = joint_constellation(channels, signal).detach()[:, 0]
    figure, axes = _axes_or_new(axes)
    num_anchors = len(channels) // count
    combinations = torch.arange(num_anchors**count).view([num_anchors, 1] * count)
    anchors = combinations.expand([num_anchors, len(signal.symbols)] * count).flatten() % 20
    size = min(14, 1500 / len(points))
    axes.scatter(points.real, points.imag, size, anchors, cmap="tab20", vmin=0, vmax=19)
    num_bits = len(points).bit_length() - 1
    labels = [f"{label:0{num_bits}b}" for label in range(len(points))]
    _label_points(axes, points.real, points.imag, labels, 4.5)
    axes.set(xlabel="In phase", ylabel="Quadrature", aspect="equal")
    axes.margins(0.08)
    axes.set_title(literal(title))
    return figure


@styled
def plot_alphabet(symbols: Tensor, title: str = "", axes: Axes | None = None) -> Figure:
    """Draw ``symbols`` ``[M]`` with their bit labels, over the circle of unit energy."""
    figure, axes = _axes_or_new(axes)
    axes.add_patch(Circle((0, 0), 1, fill=False, color="0.8", linewidth=0.6, zorder=0))
    plot_constellation(symbols.new_ones(1, 1), symbols, title, axes)
    return figure


@styled
def plot_selection(
    region: Region | None,
    h: Tensor,
    ports: Tensor,
    symbols: Tensor | Signal,
    titles: list[str],
    *,
    antenna_gap: float = 0,
) -> Figure:
    """Draw :func:`plot_anchors` beside :func:`plot_constellation`, in one row for each channel.

    With subcarriers, the map shows the root mean square of ‖h‖ over them.

    Args:
        region: The ports' positions, or ``None`` to draw against the ports' numbers.
        h: K channels at every port, ``[K, Q, R]``, or with subcarriers ``[K, Q, F, R]``.
        ports: Their anchors' ports, ``[K, T·N]``.
        symbols: The symbols ``[M]`` in label order, or a ``Signal``.
        titles: A title for each of the K channels.
        antenna_gap: The meters between the strips of several antennas.

    Returns:
        A new figure.
    """
    figure, rows = _panel_rows(len(h))
    signal = as_signal(symbols)
    count = signal.num_transmitters
    for (left, right), channel, chosen, title in zip(rows, h, ports, titles, strict=True):
        shown = _over_band(channel, signal)
        plot_anchors(
            region, shown, chosen, title, left, num_transmitters=count, antenna_gap=antenna_gap
        )
        plot_constellation(channel[chosen], symbols, "Joint constellation", right)
    return figure


@styled
def plot_placement(
    region: Region,
    h: Tensor,
    anchors: list[Marks],
    probes: list[Marks] | None,
    signal: Signal,
    titles: list[str],
    antenna_gap: float,
) -> Figure:
    """:func:`plot_selection` for anchors that need not lie on ports.

    With ``probes``, ``h`` is the channel that was fitted to them, and they are marked on its map.
    """
    figure, rows = _panel_rows(len(h))
    name = "Predicted joint constellation" if probes else "Joint constellation"
    for k, (left, right) in enumerate(rows):
        placed = Marks(anchors[k].positions, _over_band(anchors[k].channels, signal))
        shown = _over_band(h[k], signal), placed, probes[k] if probes else None
        _draw_map(left, region, *shown, titles[k], signal.num_transmitters, antenna_gap)
        plot_constellation(anchors[k].channels, signal, name, right)
    return figure


def _over_band(h: Tensor, signal: Signal) -> Tensor:
    """``h`` as ``[Q, F·R]``, whose rows' norms are the root mean square over the subcarriers."""
    band = signal.by_subcarrier(h, "h", "Q")
    return band.flatten(-2) / math.sqrt(band.shape[-2])


def _axes_or_new(axes: Axes | None) -> tuple[Figure, Axes]:
    if axes is None:
        return new_axes(3.1)
    figure = axes.get_figure(root=True)
    assert figure is not None
    return figure, axes


def _panel_rows(count: int) -> tuple[Figure, list[list[Axes]]]:
    """A figure with ``count`` rows of two panels."""
    figure = new_figure(2 * COLUMN_WIDTH, 3 * count)
    return figure, figure.subplots(count, 2, squeeze=False).tolist()


def _one_channel(name: str, value: Tensor, axes: str) -> Tensor:
    """``value`` on the CPU, after checking that it has the ``axes`` and no batch."""
    check_complex(name, value, axes)
    if value.ndim != len(axes.split(",")):
        raise ValueError(f"{name} must be one channel [{axes}], got {describe(value)}")
    return value.detach().cpu().resolve_conj()


def _port_positions(region: Region | None, h: Tensor) -> Tensor:
    """The ports' positions, or without any their numbers along x."""
    if region is None:
        return torch.arange(len(h)).unsqueeze(-1) * torch.tensor([1.0, 0.0])
    return region.positions.detach().cpu()


def _draw_map(
    axes: Axes,
    region: Region | None,
    h: Tensor,
    anchors: Marks,
    probes: Marks | None,
    title: str,
    num_transmitters: int,
    antenna_gap: float,
) -> None:
    """‖h‖ over the plane or along the rail, with the numbered anchors and any probes."""
    ports = Marks(_port_positions(region, h), h)
    free = free_axes(ports.positions, region.wavelength if region else 1)
    # A slanted rail is drawn against x or y, whichever varies more.
    along = int(free[0].abs().argmax())
    if num_transmitters > 1:
        along = _draw_strips(axes, region, len(h), num_transmitters, antenna_gap)

    def coordinates(marks: Marks) -> tuple[Tensor, Tensor]:
        height = marks.positions[:, 1] if len(free) == 2 else marks.channels.norm(dim=-1)
        return marks.positions[:, along], height

    x, y = coordinates(ports)
    if len(free) == 1:
        axes.plot(x.sort().values, y[x.argsort()], color="0.4", linewidth=0.7)
        axes.set(xlabel=f"{'xy'[along]} (m)" if region else "Port", ylabel="|h|")
        axes.margins(y=0.1)
        axes.locator_params("x", integer=region is None)
        thin_out_long_ticks(axes)
    else:
        _draw_magnitude(axes, ports)
    if probes is not None:
        (x, y), size = coordinates(probes), min(12, 2000 / len(probes.channels))
        axes.scatter(x, y, size, "#ff5050", marker="+", linewidths=0.6, label="probes")
    x, y = coordinates(anchors)
    num_anchors = len(x) // num_transmitters
    for antenna in range(num_transmitters):
        own = slice(antenna * num_anchors, (antenna + 1) * num_anchors)
        axes.scatter(
            x[own],
            y[own],
            14 if num_transmitters == 1 else 20,
            _ANTENNA_COLORS[antenna % len(_ANTENNA_COLORS)],
            marker=_ANTENNA_MARKERS[antenna % len(_ANTENNA_MARKERS)],
            edgecolors="black",
            linewidths=0.8,
            zorder=3,
            label=f"antenna {antenna}" if num_transmitters > 1 else "anchors",
        )
    if num_anchors > 1 or num_transmitters == 1:  # standing antennas have no index bits
        _label_points(axes, x, y, [str(row % num_anchors) for row in range(len(x))], 6.5)
    pad, num_entries = None, num_transmitters + (probes is not None)
    if num_entries > 1:
        num_rows = math.ceil(num_entries / _LEGEND_COLUMNS)
        axes.legend(
            loc="lower center",
            bbox_to_anchor=(0.5, 0.98),
            ncols=math.ceil(num_entries / num_rows),
            frameon=False,
            **({"columnspacing": 0.6, "handletextpad": 0} if num_transmitters > 1 else {}),
        )
        pad = 6 + 10 * num_rows
    axes.set_title(literal(title), pad=pad)


def _draw_strips(
    axes: Axes, region: Region | None, num_ports: int, num_transmitters: int, antenna_gap: float
) -> int:
    """Mark the borders and gaps between the strips, and give the axis on which they follow."""
    if region is None:
        runs = strip_ports(None, num_ports, num_transmitters)
        axis, ends = 0, [float(ports[-1]) + 0.5 for ports in runs]
    else:
        limits = strip_limits(region, num_transmitters, antenna_gap)
        axis, ends = limits.axis, limits.upper.tolist()
    for end in ends[:-1]:
        for border in sorted({end, end + antenna_gap}):
            axes.axvline(border, color="black", linewidth=0.5, dashes=(5, 3), gapcolor="white")
        if antenna_gap:
            axes.axvspan(end, end + antenna_gap, color="0.85", alpha=0.6, linewidth=0, zorder=1.5)
    return axis


def _draw_magnitude(axes: Axes, ports: Marks) -> None:
    """‖h‖ as a color: an image on a full grid, and else a square at each port."""
    figure, magnitude = _axes_or_new(axes)[0], ports.channels.norm(dim=-1)
    (xs, columns), (ys, rows) = (each.unique(return_inverse=True) for each in ports.positions.T)
    mesh: Collection
    if len(xs) * len(ys) == len(magnitude):
        image = magnitude.new_full((len(ys), len(xs)), torch.nan).index_put_(
            (rows, columns), magnitude
        )
        mesh = axes.pcolormesh(
            xs.numpy(), ys.numpy(), image.numpy(), shading="nearest", rasterized=True
        )
    else:
        width = 72 * axes.get_position().width * figure.get_figwidth()  # in points
        x, y, size = *ports.positions.T, 1.1 * width**2 / len(magnitude)
        mesh = axes.scatter(x, y, size, magnitude, marker="s", linewidths=0, rasterized=True)
    figure.colorbar(mesh, ax=axes, label="|h|", shrink=0.75)
    axes.set(xlabel="x (m)", ylabel="y (m)", aspect="equal")
    axes.use_sticky_edges = False
    axes.margins(0.02)
    axes.locator_params(nbins=5)


def _label_points(axes: Axes, x: Tensor, y: Tensor, texts: list[str], size: float) -> None:
    """Write ``texts`` beside the points without overlap, or none if there are too many to read."""
    if len(texts) > _MAX_LABELS:
        return
    line = {"arrowstyle": "-", "linewidth": 0.4, "shrinkA": 0, "shrinkB": _MARKER_RADIUS}
    labels = [
        axes.annotate(
            text,
            point,
            (0, size),
            textcoords="offset points",
            arrowprops=line | {"path_effects": [withStroke(linewidth=1, foreground="white")]},
            bbox={"pad": 0.3, "visible": False},  # where the line ends
            ha="center",
            va="center_baseline",
            fontsize=size,
            path_effects=_HALO,
            in_layout=False,
            zorder=4,
        )
        for text, point in zip(texts, zip(x.tolist(), y.tolist(), strict=True), strict=True)
    ]
    axes.add_artist(_LabelPlacer(axes, labels, size))


class _LabelPlacer(Artist):
    """An invisible artist that places the labels at draw time, when the axes' size is final."""

    def __init__(self, axes: Axes, labels: list[Annotation], size: float) -> None:
        super().__init__()
        self._labeled_axes, self._labels = axes, labels
        sizes = [(_DIGIT_WIDTH * len(label.get_text()), _DIGIT_HEIGHT) for label in labels]
        self._half_sizes = (size * np.array(sizes) + _PADDING) / 2
        self.set_in_layout(False)

    def draw(self, renderer: RendererBase) -> None:
        pixels = renderer.points_to_pixels(1.0)
        axes = self._labeled_axes
        points = axes.transData.transform([label.xy for label in self._labels]) / pixels
        offsets, rings = _place_labels(points, self._half_sizes, axes.bbox.get_points() / pixels)
        for label, offset, ring in zip(self._labels, offsets, rings, strict=True):
            label.set_position(offset)
            assert label.arrow_patch is not None
            label.arrow_patch.set_visible(ring > 0)


def _place_labels(
    points: np.ndarray, half_sizes: np.ndarray, frame: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Greedy label placement: each label's offset ``[N, 2]`` from its point, and its ring ``[N]``.

    The labels are boxes of ``half_sizes`` ``[N, 2]``. Starting with the most crowded point, each
    takes the nearest candidate position that lies within the corners ``frame``, and covers no
    marker and no label. Only labels beyond the first ring get a line to their point, so one on the
    first ring must be nearer to its own point than to any other.
    """
    unit_vectors = np.stack([np.cos(_LABEL_ANGLES), np.sin(_LABEL_ANGLES)], -1)
    ring_of = np.repeat(np.arange(_NUM_RINGS), len(unit_vectors))
    outward = np.tile(unit_vectors, (_NUM_RINGS, 1))
    centers, extents = points, np.full_like(points, _MARKER_RADIUS)
    crowding = (np.linalg.norm(points[:, None] - points, axis=-1) < 4 * _RING_STEP).sum(-1)
    offsets, rings = np.zeros_like(points), np.zeros(len(points), int)
    for index in np.argsort(-crowding, kind="stable"):
        half = half_sizes[index]
        clearance = half + _MARKER_RADIUS
        touching = 1 / (np.abs(outward) / clearance).max(-1)
        candidates = points[index] + outward * (touching + 0.01 + _RING_STEP * ring_of)[:, None]
        overlap = (half + extents - np.abs(candidates[:, None] - centers)).clip(0).prod(-1)
        outside = (frame[0] + half - candidates).clip(0)
        outside += (candidates + half - frame[1]).clip(0)
        distances = np.linalg.norm((np.abs(candidates[:, None] - points) - half).clip(0), axis=-1)
        is_ambiguous = (ring_of == 0) & ((distances < distances[:, index, None] + 1.5).sum(-1) > 1)
        best = np.argmin(100 * (overlap.sum(-1) + outside.sum(-1) + is_ambiguous) + ring_of)
        offsets[index], rings[index] = candidates[best] - points[index], ring_of[best]
        centers, extents = np.vstack([centers, candidates[best]]), np.vstack([extents, half])
    return offsets, rings
