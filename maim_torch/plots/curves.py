"""Error-rate and training curves."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from maim_torch.plots.figures import literal, new_axes, scheme_styles, styled

Rows = Sequence[Mapping[str, Any]]


def _column(rows: Rows, key: str) -> np.ndarray:
    return np.array([row[key] for row in rows], dtype=float)  # None becomes NaN, and a gap


@styled
def plot_ber(
    points: Rows,
    title: str = "",
    lowest: float = 1e-5,
    x: str = "snr_db",
    x_label: str = "$E_s/N_0$ (dB)",
) -> Figure:
    """Rows of ``results.csv``: bounds as lines, and simulation as markers with intervals.

    A point with no errors is drawn as a downward arrow from its upper limit.
    """
    names = list(dict.fromkeys(row["scheme"] for row in points))
    columns = 3 if max(map(len, names)) <= 17 else 2 if max(map(len, names)) <= 28 else 1
    figure, axes = new_axes(3.0 + 0.12 * -(-len(names) // columns))
    handles = []
    for name, style in scheme_styles(names).items():
        rows = [row for row in points if row["scheme"] == name]
        place, ber, low, high, bound, errors = (
            _column(rows, key) for key in (x, "ber", "ber_low", "ber_high", "bound", "errors")
        )
        line: dict[str, Any] = style | {"marker": ""}
        markers: dict[str, Any] = style | {"linestyle": ""}
        axes.plot(place, np.where(bound > 0, bound, np.nan), **line)
        seen, thin = errors > 0, {"color": style["color"], "linewidth": 0.5}
        axes.plot(place[seen], ber[seen], **markers)
        axes.vlines(place[seen], np.maximum(low[seen], lowest / 10), high[seen], alpha=0.6, **thin)
        clean = errors == 0
        axes.plot(place[clean], high[clean], **markers)
        for at, limit in zip(place[clean], high[clean], strict=True):
            arrow = {"arrowstyle": "<-", "mutation_scale": 6, "shrinkB": 0} | thin
            axes.annotate("", (at, limit), (0, -9), textcoords="offset points", arrowprops=arrow)
        handles.append(Line2D([], [], **(style if np.isfinite(bound).any() else markers)))
    axes.set(yscale="log", ylim=(lowest, 1), xlabel=x_label, ylabel="Bit error rate")
    axes.set_title(literal(title))
    axes.grid(linewidth=0.3, alpha=0.6)
    has_bounds = np.isfinite(_column(points, "bound")).any()
    figure.legend(
        handles,
        [literal(f" {name}") for name in names],  # a leading underscore would hide the entry
        loc="outside lower center",
        ncols=columns,
        frameon=False,
        title="Lines: union bound. " * bool(has_bounds) + "Markers: simulation, 95% interval.",
        title_fontsize=6.5,
        columnspacing=0.8,
        handletextpad=0.2,
        labelspacing=0.3,
    )
    return figure


@styled
def plot_training(history: Rows) -> Figure:
    """The validation gain against the step."""
    figure, axes = new_axes(2.4)
    style = scheme_styles(["learned"])["learned"]
    axes.plot(_column(history, "step"), _column(history, "gain_db"), **style)
    axes.set(xlabel="Step", ylabel="Validation gain over Scheme 6 (dB)")
    axes.grid(linewidth=0.3)
    return figure
