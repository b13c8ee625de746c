"""Labels beside points, each where it covers no other."""

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.patheffects import withStroke
from matplotlib.text import Annotation
from torch import Tensor

_MOST_LABELS = 64
_MARKER_RADIUS = 2.4  # in points, as all lengths here
_DIGIT_WIDTH, _DIGIT_HEIGHT, _PADDING = 0.64, 0.75, 1.5  # the first two per unit of font size
_RING_STEP, _NUM_RINGS = 4.0, 9
# Above the point is best, and then ever further round it.
_TURNS = np.pi / 2 + np.pi / 8 * np.array([0, 8, 4, -4, 2, -2, 6, -6, 1, -1, 3, -3, 5, -5, 7, -7])
_HALO = [withStroke(linewidth=1.5, foreground="white")]


def label_points(axes: Axes, x: Tensor, y: Tensor, texts: list[str], size: float) -> None:
    """Write ``texts`` beside the points. Too many to read are left out."""
    if len(texts) > _MOST_LABELS:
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
    axes.add_artist(_Spreader(axes, labels, size))


class _Spreader(Artist):
    """Places the labels just before they are drawn, when the axes have their final size."""

    def __init__(self, axes: Axes, labels: list[Annotation], size: float) -> None:
        super().__init__()
        self._host, self._labels = axes, labels
        sizes = [(_DIGIT_WIDTH * len(label.get_text()), _DIGIT_HEIGHT) for label in labels]
        self._halves = (size * np.array(sizes) + _PADDING) / 2
        self.set_in_layout(False)

    def draw(self, renderer: RendererBase) -> None:
        pixels = renderer.points_to_pixels(1.0)
        points = self._host.transData.transform([label.xy for label in self._labels]) / pixels
        offsets, rings = _spread(points, self._halves, self._host.bbox.get_points() / pixels)
        for label, offset, ring in zip(self._labels, offsets, rings, strict=True):
            label.set_position(offset)
            assert label.arrow_patch is not None
            label.arrow_patch.set_visible(ring > 0)


def _spread(
    points: np.ndarray, halves: np.ndarray, frame: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Offsets ``[N, 2]`` for boxes of half sizes ``halves``, and the ring ``[N]`` of each.

    The most crowded point chooses first. It takes the nearest spot within the corners ``frame``
    that covers no marker and no label. A label next to its point must also be nearest to that
    point, since only those farther out get a line.
    """
    headings = np.stack([np.cos(_TURNS), np.sin(_TURNS)], -1)
    ring_of = np.repeat(np.arange(_NUM_RINGS), len(headings))
    outward = np.tile(headings, (_NUM_RINGS, 1))
    centers, extents = points, np.full_like(points, _MARKER_RADIUS)
    crowding = (np.linalg.norm(points[:, None] - points, axis=-1) < 4 * _RING_STEP).sum(-1)
    offsets, rings = np.zeros_like(points), np.zeros(len(points), int)
    for own in np.argsort(-crowding, kind="stable"):
        clearance = halves[own] + _MARKER_RADIUS
        touching = 1 / (np.abs(outward) / clearance).max(-1)
        spots = points[own] + outward * (touching + 0.01 + _RING_STEP * ring_of)[:, None]
        covered = (halves[own] + extents - np.abs(spots[:, None] - centers)).clip(0).prod(-1)
        outside = (frame[0] + halves[own] - spots).clip(0) + (spots + halves[own] - frame[1]).clip(
            0
        )
        gaps = np.linalg.norm((np.abs(spots[:, None] - points) - halves[own]).clip(0), axis=-1)
        is_unclear = (ring_of == 0) & ((gaps < gaps[:, own, None] + 1.5).sum(-1) > 1)
        best = np.argmin(100 * (covered.sum(-1) + outside.sum(-1) + is_unclear) + ring_of)
        offsets[own], rings[own] = spots[best] - points[own], ring_of[best]
        centers, extents = np.vstack([centers, spots[best]]), np.vstack([extents, halves[own]])
    return offsets, rings
