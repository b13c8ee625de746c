"""Curves of error rates, information rates, gains and training."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from maim_torch.plots.figures import (
    COLUMN_WIDTH,
    literal,
    new_axes,
    new_figure,
    scheme_styles,
    styled,
)

Rows = Sequence[Mapping[str, Any]]


def _column(rows: Rows, key: str) -> np.ndarray:
    return np.array([row[key] for row in rows], dtype=float)  # None becomes NaN, and a gap


def _draw_curve(axes: Axes, rows: Rows, style: dict[str, Any], lowest: float) -> Line2D:
    """Draw one scheme, and give its entry for the legend."""
    x, ber, low, high, bound = (
        _column(rows, key) for key in ("x", "ber", "ber_low", "ber_high", "bound")
    )
    line: dict[str, Any] = style | {"marker": ""}
    markers: dict[str, Any] = style | {"linestyle": ""}
    has_errors, thin = ber > 0, {"color": style["color"], "linewidth": 0.5}
    # A long block's bound may be infinite, and must still leave the plot at the top.
    axes.plot(x, np.where(bound > 0, bound.clip(max=1e30), np.nan), **line)
    axes.plot(x, np.where(has_errors, ber, high), **markers)
    low = np.maximum(low, lowest / 10)  # zero has no place on a log axis
    axes.vlines(x[has_errors], low[has_errors], high[has_errors], alpha=0.5, **thin)
    arrow = {"arrowstyle": "<-", "mutation_scale": 6, "shrinkB": 0} | thin
    for at, limit in zip(x[~has_errors], high[~has_errors], strict=True):
        axes.annotate("", (at, limit), (0, -9), textcoords="offset points", arrowprops=arrow)
    return Line2D([], [], **(style if np.isfinite(bound).any() else markers))


def _close_up_range(points: Rows, lowest: float) -> tuple[float, float] | None:
    """The SNR range in which the best curves cross a BER of 1e-3, if they need a close-up."""
    snr_at_target: dict[str, float] = {}
    for row in points:
        if row["ber"] < 1e-3:
            snr_at_target.setdefault(row["scheme"], row["x"])
    best = [
        snr_db for snr_db in snr_at_target.values() if snr_db <= min(snr_at_target.values()) + 10
    ]
    if len(best) < 3 or np.ptp(_column(points, "snr_db")) < 30 or lowest < 1e-8:
        return None
    return min(best) - 3.5, max(best) + 1


@styled
def plot_ber(
    points: Rows,
    title: str,
    lowest: float,
    x_label: str,
    xlim: Sequence[float] | None = None,
    ylim: Sequence[float] | None = None,
    y_label: str = "Bit error rate",
) -> Figure:
    """The bit error rate against the SNR: union bounds as lines, and simulations as markers.

    ``points`` are rows of ``results.csv``, each with its SNR on the chosen axis as ``x``.
    ``lowest`` is the bottom of the BER axis, unless ``ylim`` is given. A point with no errors is
    drawn as a downward arrow from its upper confidence limit. Where the best curves crowd together,
    a second panel shows them close up.
    """
    styles, close_up = _styles(points), None if xlim or ylim else _close_up_range(points, lowest)
    lowest, highest = ylim or (lowest, 1)
    figure, panels = _panels(styles, [2.3, 2.3] if close_up else [3.0])
    for axes in panels:
        handles = [
            _draw_curve(axes, [row for row in points if row["scheme"] == name], style, lowest)
            for name, style in styles.items()
        ]
        axes.set(yscale="log", xlim=xlim, ylim=(lowest, highest), xlabel=x_label, ylabel=y_label)
    panels[0].set_title(literal(title), wrap=True)
    if close_up:
        panels[1].set(xlim=close_up, ylim=(min(lowest, 1e-4), 0.05), xlabel=f"{x_label}, close up")
    key = "Markers: simulation, 95% interval."
    if np.isfinite(_column(points, "bound")).any():
        key = f"Lines: union bound. {key}"
    _legend(figure, handles, styles, key)
    return figure


@styled
def plot_rates(
    rates: Rows, title: str, x_label: str, xlim: Sequence[float] | None = None
) -> Figure:
    """The mutual information and the bitwise rate against ``x``, from rows of ``rates.csv``."""
    styles = _styles(rates)
    figure, panels = _panels(styles, [2.3, 2.3])
    labels = {"rate": "Mutual information (bit/use)", "bitwise_rate": "Bitwise rate (bit/use)"}
    for axes, (key, label) in zip(panels, labels.items(), strict=True):
        handles = []
        for name, style in styles.items():
            rows = [row for row in rates if row["scheme"] == name]
            handles += axes.plot(_column(rows, "x"), _column(rows, key), **style)
        axes.set(xlim=xlim, ylim=(0, None), xlabel=x_label, ylabel=label)
    panels[0].set_title(literal(title), wrap=True)
    _legend(figure, handles, styles, "Means over channels.")
    return figure


@styled
def plot_gain(summary: Rows, title: str = "") -> Figure:
    """Each scheme's SNR gain against the number of probes, from rows of ``summary.csv``."""
    styles = _styles(summary)
    figure, (axes,) = _panels(styles, [3.0])
    handles = []
    for name, style in styles.items():
        rows = [row for row in summary if row["scheme"] == name]
        probes, gain, low, high = (
            _column(rows, key) for key in ("probes", "gain_db", "gain_low", "gain_high")
        )
        handles += axes.plot(probes, gain, **style)
        axes.vlines(probes, low, high, color=style["color"], linewidth=0.5, alpha=0.5)
    axes.axhline(0, color="black", linewidth=0.5)
    counts = sorted({row["probes"] for row in summary})
    axes.set(
        xscale="log", xlabel="Probes", ylabel="Gain over Scheme 6 with\nperfect knowledge (dB)"
    )
    axes.set_xticks(counts, map(str, counts))
    axes.set_xticks([], minor=True)
    axes.set_title(literal(title), wrap=True)
    _legend(figure, handles, styles, "Means over channels, 95% interval.")
    return figure


def _styles(rows: Rows) -> dict[str, dict[str, Any]]:
    return scheme_styles(list(dict.fromkeys(row["scheme"] for row in rows)))


def _legend_columns(names: Collection[str]) -> int:
    return min(3, max(1, 56 // max(map(len, names), default=1)))


def _panels(names: Collection[str], heights: list[float]) -> tuple[Figure, list[Axes]]:
    """Panels one above the other, with room below for a legend of ``names``."""
    legend_height = 0.12 * math.ceil(len(names) / _legend_columns(names))
    figure = new_figure(COLUMN_WIDTH, sum(heights) + legend_height)
    panels = list(figure.subplots(len(heights), squeeze=False).ravel())
    for axes in panels:
        axes.grid(linewidth=0.3, alpha=0.6)
    return figure, panels


def _legend(figure: Figure, handles: list[Line2D], names: Collection[str], title: str) -> None:
    figure.legend(
        handles,
        [literal(f" {name}") for name in names],  # a leading underscore would hide the entry
        loc="outside lower center",
        ncols=_legend_columns(names),
        frameon=False,
        title=title,
        title_fontsize=6.5,
        columnspacing=0.8,
        handletextpad=0.2,
        labelspacing=0.3,
    )


@styled
def plot_training(history: Rows) -> Figure:
    """The SNR gain over Scheme 6 on the validation channels, against the training step."""
    figure, axes = new_axes(2.4)
    style = scheme_styles(["learned"])["learned"]
    axes.plot(_column(history, "step"), _column(history, "gain_db"), **style)
    axes.set(xlabel="Step", ylabel="Validation gain over Scheme 6 (dB)")
    axes.grid(linewidth=0.3)
    return figure
