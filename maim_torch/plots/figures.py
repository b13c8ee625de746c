"""The look that all figures share, and saving them."""

import io
import re
import zlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from maim_torch._utils.files import write_atomically

_Draw = TypeVar("_Draw", bound=Callable[..., Any])

COLUMN_WIDTH = 3.5  # inches, one column of a journal
_RC_PARAMS: dict[Any, float] = {
    "font.size": 8,
    "axes.titlesize": 8,
    "legend.fontsize": 6.5,
    "pdf.fonttype": 42,
}


def styled(draw: _Draw) -> _Draw:
    """Run ``draw`` with our text sizes, and leave the user's own settings alone."""
    return matplotlib.rc_context(_RC_PARAMS)(draw)


_DOTTED, _DASHED, _DASH_DOT = (0, (1, 1.5)), (0, (4, 2)), (0, (5, 1.5, 1, 1.5))
# Color, marker, dashes, and whether the marker is filled. The schemes can be told apart in gray.
# No two share a color, since only that is left to a scheme with several curves.
_STYLES: dict[str, tuple[str, Any, Any, bool]] = {
    "scheme1": ("#8c564b", "x", _DOTTED, True),
    "scheme1/two_stage": ("#b08968", "+", _DOTTED, True),
    "scheme1/cluster": ("#5c4033", "1", _DOTTED, True),
    "scheme2": ("#56b4e9", "v", _DASHED, False),
    "scheme3": ("#e69f00", "^", _DASHED, False),
    "scheme4": ("#cc79a7", "<", _DASHED, False),
    "scheme5": ("#999933", ">", _DASHED, False),
    "scheme6": ("#0072b2", "s", "-", False),
    "scheme6+refine": ("#002f6c", "s", _DASH_DOT, True),
    "coas": ("#88ccee", "H", _DASHED, False),
    "edas": ("#7e57c2", "d", "-", False),
    "fixed": ("#882255", "X", "-", False),
    "gumbel": ("#009e73", "D", "-", False),
    "gumbel+refine": ("#00573f", "D", _DASH_DOT, True),
    "learned": ("#ee7733", "o", "-", False),
    "learned+refine": ("#b3200b", "o", _DASH_DOT, True),
    "scheme6+continuous": ("#44aa99", "s", _DASHED, False),
    "scheme6+refine+continuous": ("#1b7f79", "^", _DASH_DOT, True),
    "learned+continuous": ("#dd66bb", "o", _DASHED, False),
    "learned+refine+continuous": ("#aa4499", "v", _DASH_DOT, True),
    "scheme6+refine/robust": ("#5e4fc2", "h", _DASHED, True),
    "gumbel+refine/robust": ("#117733", "d", _DASHED, True),
    "learned+refine/robust": ("#c2185b", "X", _DASHED, True),
    "qam": ("#000000", "*", _DOTTED, True),
    "qam_fixed_port": ("#6b5b3e", "d", _DOTTED, False),
    "qam_best_mean": ("#555555", "p", _DOTTED, False),
    "qam_best_peak": ("#999999", "P", _DOTTED, True),
    "qam_svd": ("#708090", "^", _DASH_DOT, False),
    "qam_standing": ("#2f4f4f", "D", _DASHED, True),
}
_OTHER_COLORS = ("#ee3377", "#4d9221", "#332288", "#b8860b", "#00a5b5", "#661100")
_OTHER_MARKERS = ("H", "8", (4, 1, 0), (6, 1, 0), (3, 1, 0))
_VARIANT_MARKERS = "o^sDv>P"
_VARIANT_DASHES = "-", _DASHED, _DOTTED, _DASH_DOT, (0, (8, 2)), (0, (4, 1, 1, 1, 1, 1))

_SELECTOR_LABELS = {f"scheme{number}": f"Scheme {number}" for number in range(1, 7)} | {
    "coas": "COAS",
    "edas": "EDAS",
    "fixed": "Fixed anchors",
    "gumbel": "Gumbel-softmax",
    "learned": "Learned",
    "qam": "QAM without fading",
    "qam_fixed_port": "Fixed-port QAM",
    "qam_best_mean": "Best-port QAM",
    "qam_best_peak": "Best-port QAM, equal peak",
    "qam_standing": "Standing antennas, QAM",
    "qam_svd": "Standing antennas, SVD",
}
_SUFFIX_LABELS = {
    "+refine": " + local search",
    "+continuous": ", off the grid",
    "+precode": ", precoded",
    "/robust": ", robust",
    "/two_stage": ", two-stage",
    "/cluster": ", cluster search",
    "/err_var": ", CSI error known",
}


def scheme_label(name: str, selector_labels: Mapping[str, str] | None = None) -> str:
    """A scheme's name in words for a legend. A name of the user's own stays as it is.

    Example:
        >>> scheme_label("scheme6+refine/robust"), scheme_label("mine+refine")
        ('Scheme 6 + local search, robust', 'mine+refine')
    """
    selector, *suffixes = re.split("(?=[+/])", name)
    if selector not in (labels := _SELECTOR_LABELS | dict(selector_labels or {})):
        return name
    return labels[selector] + "".join(_SUFFIX_LABELS.get(each, each) for each in suffixes)


def scheme_styles(names: list[str]) -> dict[str, dict[str, Any]]:
    """Keyword arguments of ``Axes.plot`` for each scheme.

    A scheme that is not built in gets its style from a hash of its name, so that it looks the same
    in every figure. If another has that marker or that color already, it takes the next free one.
    """
    styles: dict[str, dict[str, Any]] = {}
    taken_slots: set[int] = set()
    taken_colors: set[int] = set()
    for name in names:
        if name in _STYLES:
            color, marker, dashes, filled = _STYLES[name]
        else:
            slot = _take_free(name, 2 * len(_OTHER_MARKERS), taken_slots)
            color = _OTHER_COLORS[_take_free(name, len(_OTHER_COLORS), taken_colors)]
            marker, dashes, filled = _OTHER_MARKERS[slot // 2], "-", bool(slot % 2)
        styles[name] = {
            "color": color,
            "marker": marker,
            "linestyle": dashes,
            "markerfacecolor": color if filled else "none",
            "markersize": 3.5,
            "markeredgewidth": 0.7,
            "linewidth": 0.9,
        }
    return styles


def _take_free(name: str, size: int, taken: set[int]) -> int:
    """Take the first free one of ``size`` places, from where the hash of ``name`` points."""
    start = zlib.crc32(name.encode())
    places = [each % size for each in range(start, start + size)]
    taken.add(place := next((each for each in places if each not in taken), places[0]))
    return place


def variant_style(style: Mapping[str, Any], number: int) -> dict[str, Any]:
    """A scheme's ``style`` for one of its several curves: its color, but other marks and dashes."""
    return {
        **style,
        "marker": _VARIANT_MARKERS[number % len(_VARIANT_MARKERS)],
        "linestyle": _VARIANT_DASHES[number % len(_VARIANT_DASHES)],
    }


def thin_out_long_ticks(axes: Axes) -> None:
    """Keep the many digits of a short horizontal axis from running into each other."""
    left, right = axes.get_xlim()
    if abs(right - left) < 1:
        axes.locator_params("x", nbins=5, steps=[1, 2, 5, 10])


def literal(text: str) -> str:
    """``text`` for Matplotlib to draw as typed, not as a formula."""
    return text.replace("$", r"\$")


class _NotebookFigure(Figure):
    """A figure that notebooks display. They show a plain one only after pyplot has been used."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=150)
        return image.getvalue()


def new_figure(width: float, height: float) -> Figure:
    """An empty figure, with its size in inches."""
    return _NotebookFigure(figsize=(width, height), layout="constrained")


def new_axes(height: float = 2.8) -> tuple[Figure, Axes]:
    """A figure of one column's width and of ``height`` inches, with its one axes."""
    figure = new_figure(COLUMN_WIDTH, height)
    return figure, figure.add_subplot()


@styled
def save_figure(figure: Figure, *paths: str | Path) -> None:
    """Write a figure to one or more files, at 250 dots per inch.

    Each file is replaced atomically, so an interrupted call never leaves half a picture.

    Args:
        figure: Any Matplotlib figure.
        *paths: The files. The suffix gives the format: ``.png``, ``.pdf``, ``.svg``, ``.jpg``,
            ``.jpeg`` or ``.eps``.
    """
    for path in map(Path, paths):
        image = io.BytesIO()  # Matplotlib's own writers hide a full disk behind other errors
        figure.savefig(image, format=figure_format(path), dpi=250)
        write_atomically(path, image.getvalue())


def figure_format(path: Path) -> str:
    """The format in which :func:`save_figure` writes ``path``."""
    kind = path.suffix.removeprefix(".").lower()
    if kind not in ("png", "pdf", "svg", "jpg", "jpeg", "eps"):
        raise ValueError(f"a plot's name must end in .png, .pdf or .svg, got {path.name}")
    return kind
