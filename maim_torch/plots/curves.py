"""Curves of error rates, of means such as rates and gains, and of a training.

A curve is a list of rows with the same ``scheme``. Rows may also have a ``label`` for the legend,
and a ``variant``, which numbers the curves of one scheme: those of several runs or probe counts.
"""

import math
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.lines import Line2D
from matplotlib.textpath import text_to_path

from maim_torch.plots.figures import (
    COLUMN_WIDTH,
    literal,
    new_axes,
    new_figure,
    scheme_label,
    scheme_styles,
    styled,
    thin_out_long_ticks,
    variant_style,
)

Rows = Sequence[Mapping[str, Any]]
Limits = Sequence[float] | None

_LEGEND_SIZE = 6.5  # in points
_HANDLE_LENGTH, _HANDLE_PAD, _COLUMN_GAP = 2.8, 0.2, 0.8  # in units of that size
_LABEL_WIDTH = 190  # in points, at most
_MAX_TICKS, _TICK_CHARACTERS = 8, 44  # that fit side by side


class XAxis(NamedTuple):
    """The horizontal axis. ``ticks`` names its places, if they are no plain numbers."""

    label: str
    ticks: Mapping[float, str] | None = None
    is_log: bool = False

    @classmethod
    def through(cls, label: str, values: Sequence[float]) -> "XAxis":
        """An axis for a few ``values``, logarithmic if they crowd at a wide range's low end."""
        values = sorted(set(values))
        low, high, middle = values[0], values[-1], float(np.median(values))
        is_log = low > 0 and high >= 6 * low and middle - low < 0.35 * (high - low)
        is_counted = all(float(each).is_integer() for each in values)
        places = np.log(values) if is_log else np.array(values)
        has_room = len(values) <= _MAX_TICKS and all(np.diff(places) >= 0.07 * np.ptp(places))
        ticks = {each: f"{each:.4g}" for each in values}
        return cls(label, ticks if has_room and (is_log or is_counted) else None, is_log)

    def apply(self, axes: Axes, limits: Limits) -> None:
        is_log = self.is_log and not (limits and limits[0] <= 0)
        axes.set(xlabel=self.label, xscale="log" if is_log else "linear")
        if self.ticks:
            axes.set_xticks(list(self.ticks), [literal(each) for each in self.ticks.values()])
            axes.set_xticks([], minor=True)
            sizes = np.array([len(each) for each in self.ticks.values()])
            if len(sizes) * (sizes[1:] + sizes[:-1]).max(initial=0) > 2 * _TICK_CHARACTERS:
                for label in axes.get_xticklabels():
                    label.set(rotation=30, horizontalalignment="right")
        axes.set(xlim=limits)
        if not (self.ticks or is_log):
            thin_out_long_ticks(axes)


class Panel(NamedTuple):
    """Means to draw: ``rows`` with an ``x``, a ``y``, and its interval from ``low`` to ``high``.

    Where ``x`` follows from ``y``, ``x_low`` and ``x_high`` give the places of those limits.
    """

    label: str
    rows: Rows
    ylim: Sequence[float | None] | None = None
    marks_zero: bool = False


class _Curve(NamedTuple):
    label: str
    style: dict[str, Any]
    rows: Rows


def _curves(rows: Rows) -> dict[tuple[str, int | None], _Curve]:
    """Group ``rows`` by their scheme and variant, with each scheme's curves side by side."""
    styles = scheme_styles(list(dict.fromkeys(row["scheme"] for row in rows)))
    groups: dict[tuple[str, int | None], list[Mapping[str, Any]]] = {}
    for row in sorted(rows, key=lambda row: [*styles].index(row["scheme"])):
        groups.setdefault((row["scheme"], row.get("variant")), []).append(row)
    return {
        (name, variant): _Curve(
            own[0].get("label", scheme_label(name)),
            styles[name] if variant is None else variant_style(styles[name], variant),
            own,
        )
        for (name, variant), own in groups.items()
    }


def _column(rows: Rows, key: str) -> np.ndarray:
    return np.array([row[key] for row in rows], dtype=float)  # None becomes NaN, and a gap


def _has_bound(curve: _Curve) -> bool:
    return all(row["bound"] is not None for row in curve.rows)


def _drawn_limit(row: Mapping[str, Any]) -> float:
    return float(row.get("ber_high_drawn", row["ber_high"]))


def _draw_ber(axes: Axes, curve: _Curve, lowest: float) -> None:
    x, ber, low, high = (_column(curve.rows, key) for key in ("x", "ber", "ber_low", "ber_high"))
    has_errors, style = ber > 0, curve.style
    line_x, line = x, ber
    if _has_bound(curve):
        knots = [
            (row["x"] + offset, value)
            for row in curve.rows
            for offset, value in (*row.get("bound_before", ()), (0, row["bound"]))
        ]
        line_x, line = np.transpose(knots)
    # A long block's bound may be infinite, and must still leave the plot at the top.
    axes.plot(line_x, np.where(line > 0, line.clip(max=1e30), np.nan), **style)[0].set_marker("")
    marked = np.where(has_errors, ber, [_drawn_limit(row) for row in curve.rows])
    axes.plot(x, marked, **style)[0].set_linestyle("")
    low = np.where(has_errors, low, marked)
    low = np.maximum(low, lowest / 10)  # zero has no place on a log axis
    thin = {"color": style["color"], "linewidth": 0.5}
    has_bar = has_errors | (high > 1.01 * marked)
    axes.vlines(x[has_bar], low[has_bar], high[has_bar], alpha=0.5, **thin)
    arrow = {"arrowstyle": "<-", "mutation_scale": 6, "shrinkB": 0} | thin
    for at, limit in zip(x[~has_errors], marked[~has_errors], strict=True):
        axes.annotate("", (at, limit), (0, -9), textcoords="offset points", arrowprops=arrow)


def _close_up_range(curves: list[_Curve], lowest: float, goal: float) -> tuple[float, float] | None:
    """The SNR range in which the best curves cross the BER ``goal``, if they need a close-up."""
    below = ([row["x"] for row in curve.rows if row["ber"] < goal] for curve in curves)
    crossings = [each[0] for each in below if each]
    best = [snr_db for snr_db in crossings if snr_db <= min(crossings) + 10]
    span = np.ptp([row["x"] for curve in curves for row in curve.rows])
    if len(best) < 3 or span < 30 or lowest < 1e-5 * goal:
        return None
    return min(best) - 3.5, max(best) + 1


@styled
def plot_ber(
    points: Rows,
    title: str,
    lowest: float,
    x_axis: XAxis,
    xlim: Limits = None,
    ylim: Limits = None,
    y_label: str = "Bit error rate",
    goal: float = 1e-3,
) -> Figure:
    """The bit error rate: simulations as markers, and union bounds as lines.

    ``points`` are rows of ``results.csv``, each with its place on the axis as ``x``. ``lowest`` is
    the bottom of the BER axis, unless ``ylim`` is given. Where a curve has no bound, its line joins
    the markers. A point's ``bound_before`` adds knots to the bound's line, each as its offset from
    ``x`` and its value. A point with no errors is drawn as a downward arrow from the upper limit of
    its own channels. Where the best curves crowd together, a second panel shows them close up,
    around the BER ``goal``.
    """
    curves = list(_curves(points).values())
    is_free = not (xlim or ylim) and "dB" in x_axis.label
    close_up = _close_up_range(curves, lowest, goal) if is_free else None
    lowest, highest = ylim or (lowest, 1)
    bounded = [_has_bound(curve) for curve in curves]
    key = "Markers: simulation, with 95% intervals."
    if any(lowest < _drawn_limit(row) < highest and not row["ber"] for row in points):
        key += " Arrows: no errors."
    if all(bounded):
        key += "\nLines: union bound."
    elif any(bounded):
        key += "\nLines: union bound, but at † they only join the markers."
        curves = [
            curve if has_bound else curve._replace(label=f"{curve.label} †")
            for curve, has_bound in zip(curves, bounded, strict=True)
        ]
    figure, panels = _figure(curves, [2.3, 2.3] if close_up else [3.0], title, key)
    for axes in panels:
        for curve in curves:
            _draw_ber(axes, curve, lowest)
        axes.set(yscale="log", ylim=(lowest, highest), ylabel=y_label)
        x_axis.apply(axes, xlim)
    if close_up:
        label = f"{x_axis.label}, close up"
        panels[1].set(xlim=close_up, ylim=(min(lowest, goal / 10), min(50 * goal, 1)), xlabel=label)
    return figure


@styled
def plot_means(
    panels: Sequence[Panel], title: str, x_axis: XAxis, xlim: Limits = None, note: str = ""
) -> Figure:
    """Means over channels with their intervals, in panels one above the other.

    ``note`` is a further line above the legend. What is not finite leaves a gap.
    """
    curves = _curves([row for panel in panels for row in panel.rows])
    key = f"Bars: 95% intervals, with the channels as the sample.\n{note}".strip()
    heights = [3.0] if len(panels) == 1 else [2.3] * len(panels)
    figure, all_axes = _figure(list(curves.values()), heights, title, key)
    for axes, panel in zip(all_axes, panels, strict=True):
        own = [
            curve._replace(style=curves[name].style) for name, curve in _curves(panel.rows).items()
        ]
        for curve in own:
            _draw_means(axes, curve)
        if panel.marks_zero:
            axes.axhline(0, color="black", linewidth=0.5, zorder=1)
        axes.set(ylabel=panel.label, ylim=panel.ylim)
        axes.ticklabel_format(axis="y", useOffset=False)
        for curve in own:
            _draw_open_intervals(axes, curve)
        if axes is not all_axes[0]:
            axes.sharex(all_axes[0])
    for axes in all_axes:
        x_axis.apply(axes, xlim)
    return figure


def _draw_means(axes: Axes, curve: _Curve) -> None:
    x, y = np.ma.masked_invalid([_column(curve.rows, key) for key in ("x", "y")])
    axes.plot(x, y, **curve.style)
    ends = [
        [(row.get(f"x_{end}", row["x"]), row[end]) for end in ("low", "high")] for row in curve.rows
    ]
    bars = [bar for bar in np.array(ends, dtype=float) if np.isfinite(bar).all()]
    axes.add_collection(LineCollection(bars, color=curve.style["color"], linewidth=0.6, alpha=0.7))
    axes.autoscale_view()


def _draw_open_intervals(axes: Axes, curve: _Curve) -> None:
    """Let an interval with an open end run off the plot, or its point would look exact."""
    x, low, high = (_column(curve.rows, key) for key in ("x", "low", "high"))
    if (is_open := (np.isfinite(low) != np.isfinite(high)) | (low == -np.inf)).any():
        bottom, top = axes.set_ylim(axes.get_ylim())
        ends = (
            np.where(np.isfinite(end), end, edge)[is_open]
            for end, edge in [(low, bottom), (high, top)]
        )
        axes.vlines(x[is_open], *ends, color=curve.style["color"], linewidth=0.6, alpha=0.7)


def _figure(
    curves: list[_Curve], heights: list[float], title: str, key: str
) -> tuple[Figure, list[Axes]]:
    """Panels one above the other, under a ``title`` and over a legend that ``key`` explains."""
    # The space keeps an entry that starts with an underscore from being hidden.
    labels = [" " + "\n ".join(_wrapped(each.label)) for each in curves]
    num_columns = next((count for count in (3, 2) if _fits(labels, count)), 1)
    num_lines = sum(label.count("\n") + 1 for label in labels)
    text_height = 0.12 * (math.ceil(num_lines / num_columns) + f"{title}{key}".count("\n"))
    figure = new_figure(COLUMN_WIDTH, sum(heights) + text_height)
    panels = list(figure.subplots(len(heights), squeeze=False).ravel())
    for axes in panels:
        axes.grid(linewidth=0.3, alpha=0.6)
    panels[0].set_title(literal(title), wrap=True)
    legend = figure.legend(
        [Line2D([], [], **curve.style) for curve in curves],
        [literal(label) for label in labels],
        loc="outside lower center",
        ncols=num_columns,
        frameon=False,
        title=key,
        title_fontsize=_LEGEND_SIZE,
        columnspacing=_COLUMN_GAP,
        handlelength=_HANDLE_LENGTH,
        handletextpad=_HANDLE_PAD,
        labelspacing=0.3,
    )
    legend.get_title().set_multialignment("center")
    return figure, panels


def _width(line: str) -> float:
    """The width of one line of the legend, in points."""
    font = FontProperties(size=_LEGEND_SIZE)
    return text_to_path.get_text_width_height_descent(line, font, False)[0]


def _wrapped(label: str) -> list[str]:
    lines = label.split("\n")
    widest = max(lines, key=_width)
    if _width(widest) <= _LABEL_WIDTH:
        return lines
    unbroken = label.replace(" = ", "\N{NO-BREAK SPACE}=\N{NO-BREAK SPACE}")
    return textwrap.wrap(unbroken, int(len(widest) * _LABEL_WIDTH / _width(widest)))


def _fits(labels: list[str], num_columns: int) -> bool:
    """Whether a legend of ``labels`` in so many columns is narrower than the figure."""
    widths = [max(map(_width, label.split("\n"))) for label in labels]
    columns = [each for each in np.array_split(widths, num_columns) if len(each)]
    extra = (_HANDLE_LENGTH + _HANDLE_PAD + _COLUMN_GAP) * _LEGEND_SIZE
    return bool(sum(each.max() + extra for each in columns) <= 72 * COLUMN_WIDTH - _LEGEND_SIZE)


@styled
def plot_training(
    history: Rows, column: str = "gain_db", label: str = "Validation gain over Scheme 6 (dB)"
) -> Figure:
    """A ``column`` of the validations, against the training step."""
    figure, axes = new_axes(2.4)
    style = scheme_styles(["learned"])["learned"]
    axes.plot(_column(history, "step"), _column(history, column), **style)
    axes.set(xlabel="Step", ylabel=label)
    axes.ticklabel_format(axis="y", useOffset=False)
    axes.grid(linewidth=0.3)
    return figure
