"""Decides which curves a benchmark's figure shows, against what, and under which words.

A figure shows one run, several runs laid over each other, or a series. The drawing itself is in
``plots``.
"""

import logging
import math
from collections.abc import Callable
from functools import partial
from textwrap import fill
from typing import Any

from matplotlib.figure import Figure

from maim_torch.benchmark import captions
from maim_torch.benchmark.bounds import needs_more_points
from maim_torch.benchmark.config import BenchmarkConfig, PlotConfig
from maim_torch.benchmark.crossings import Row, ber_or_limit, is_rough
from maim_torch.benchmark.run_tables import RunTables
from maim_torch.benchmark.series import (
    METRICS,
    Runs,
    differences,
    series_rows,
    setting_of,
    varied_key,
)
from maim_torch.benchmark.summary import describe_impairments
from maim_torch.plots.curves import Panel, XAxis, plot_ber, plot_means
from maim_torch.plots.figures import literal
from maim_torch.runs.options import ebn0_db

_log = logging.getLogger("maim_torch")

_LABEL_CHARACTERS = 36  # of one line beside a panel
_ESN0 = "$E_s/N_0$"
_RATE_LABELS = {"rate": "Mutual information (bit/use)", "bitwise_rate": "Bitwise rate (bit/use)"}
_SNR_LABELS = {
    "required_snr_db": f"Required {_ESN0} (dB)",
    "averaged_snr_db": f"{_ESN0} for the mean over channels (dB)",
    "simulated_snr_db": f"Simulated {_ESN0} (dB)",
}


def figures_of(runs: Runs, view: PlotConfig) -> dict[str, Callable[[], Figure]]:
    """Return a function that draws each figure of the ``runs``, by its name; the main one first."""
    if view.against:
        return {"series": partial(_series_figure, runs, view)}
    configs = [run.config for run in runs.values()]
    figures: dict[str, Callable[[], Figure]] = {"ber": partial(_ber_figure, runs, view)}
    rated = {
        row["scheme"] for run in runs.values() for row in run.summary if row["gain_db"] is not None
    }
    has_gains = not rated.isdisjoint(view.schemes or rated)  # which Scheme 1 has not
    if has_gains and all(len(config.probes or ()) > 1 for config in configs):
        figures["gain"] = partial(_gain_figure, runs, view)
    if all(config.rates for config in configs):
        figures["rates"] = partial(_rates_figure, runs, view)
    elif any(config.rates for config in configs):
        _log.info("The rates are not drawn, since only some of the runs have them.")
    return figures


def _ber_figure(runs: Runs, view: PlotConfig) -> Figure:
    if view.ylim and view.ylim[0] <= 0:
        raise ValueError(f"ylim must be positive on the BER axis, got {view.ylim}")
    key, snr_key = _x_key(runs), "ebn0_db" if view.axis == "ebn0" else "snr_db"

    def points_of(run: RunTables) -> list[Row]:
        bits = run.config.bits_per_use()  # older folders lack the column ebn0_db
        return [
            row | {"ebn0_db": ebn0_db(row["snr_db"], bits)}
            for row in (_with_bounds_between(run) if key == "snr_db" else run.curve_points)
        ]

    points, x_axis = _placed(runs, view, points_of, snr_key if key == "snr_db" else key, snr_key)
    is_coded = any(run.config.code_rate for run in runs.values())
    if key == "snr_db" and view.axis == "ebn0":
        x_axis = XAxis(f"$E_b/N_0${' per coded bit' if is_coded else ''} (dB)")
    lowest = min(
        _lowest_ber(run.config, own)
        for name, run in runs.items()
        if (own := [row for row in points if row["run"] == name])
    )
    title = _title(runs, view, *([] if key == "snr_db" else _shared_snr(points, snr_key)))
    y_label = "Uncoded bit error rate" if is_coded else "Bit error rate"
    goal = min(run.config.required_ber for run in runs.values())
    return plot_ber(points, title, lowest, x_axis, view.xlim, view.ylim, y_label, goal)


def _with_bounds_between(run: RunTables) -> list[Row]:
    """Give each point the bound since its curve's last point, as pairs of an offset and a value."""
    is_bounded = any(row["bound"] is not None for row in run.points)
    if is_bounded and not run.bounds and needs_more_points(run.config):
        _log.warning(
            "Warning: a run has no bounds.csv, so straight lines join the points of its bounds, "
            "and may cross a BER several dB off. Repeat its command, and then draw it again."
        )
    curves: dict[tuple[str, int | None], list[Row]] = {}
    for row in reversed(run.bounds):
        curves.setdefault((row["scheme"], row.get("probes")), []).append(row)

    def extended(point: Row) -> Row:
        rest, between = curves.get((point["scheme"], point.get("probes")), []), []
        while rest and rest[-1]["snr_db"] <= point["snr_db"]:
            row = rest.pop()
            between.append((row["snr_db"] - point["snr_db"], row["bound"]))
        return point | {"bound_before": between[:-1]}

    return [extended(point) for point in run.curve_points]


def _lowest_ber(config: BenchmarkConfig, points: list[Row]) -> float:
    levels = [ber_or_limit(row) for row in points]
    # Curves leave the plot below the target, but a few chosen points are all shown.
    is_cut = config.target_ber and len(config.snr_points()) > 3 and max(levels) > 0.01
    reached: float = min(filter(None, levels), default=config.target_ber or 1) / 4
    # A curve may end above the target: at the last SNR, or counted beside importance sampling.
    return max(config.target_ber / 2, reached) if is_cut else reached


def _rates_figure(runs: Runs, view: PlotConfig) -> Figure:
    key = _x_key(runs)
    rows, x_axis = _placed(runs, view, lambda run: run.rates, key)
    is_per_bit, notes, panels = key == "snr_db" and view.axis == "ebn0", [], []
    for name, label in _RATE_LABELS.items():
        means = _means(rows, name, f"{name}_low", f"{name}_high")
        if is_per_bit:  # the bits that count are those that the link can carry at that SNR
            means = [_per_information_bit(row) for row in means if row["y"] > 0]
        if means:
            panels.append(Panel(label, means, (0, None) if key == "snr_db" else None))
    if not panels:
        raise ValueError("no chosen scheme has a rate above zero, so there is no Eb/N0 to draw")
    if is_per_bit:
        x_axis = XAxis("$E_b/N_0$ per information bit (dB)")
        notes.append("$E_b$ is the sent energy, before the gain of ports and antennas.")
    if any(row["method"] == "simulated" for row in rows):
        notes.append("A mismatched detector has the generalized mutual information.")
    title = _title(runs, view, *([] if key == "snr_db" else _shared_snr(rows, "snr_db")))
    return plot_means(panels, title, x_axis, view.xlim, "\n".join(notes))


def _per_information_bit(row: Row) -> Row:
    """Move a rate, and each limit of its interval, to the Eb/N0 that it implies."""
    places = {"x": row["y"], "x_low": row["low"], "x_high": row["high"]}
    return row | {key: ebn0_db(row["x"], rate) if rate else None for key, rate in places.items()}


def _gain_figure(runs: Runs, view: PlotConfig) -> Figure:
    rows, x_axis = _placed(runs, view, lambda run: run.summary, "probes")
    panel = _summary_panel(runs, rows, "gain_db")
    xlim = view.xlim if _x_key(runs) == "probes" else None  # else those limits are of the SNR
    return plot_means([panel], _title(runs, view), x_axis, xlim, _summary_note(runs, ["gain_db"]))


def series_table(runs: Runs, view: PlotConfig) -> list[Row]:
    """Return the rows behind a series' figure."""
    assert view.against
    return _chosen(series_rows(runs, varied_key(runs, view.against)), view)


def _series_figure(runs: Runs, view: PlotConfig) -> Figure:
    assert view.against
    key, rows = varied_key(runs, view.against), series_table(runs, view)
    given = captions.given_labels(view.labels or (), _scheme_names(rows), [*runs])
    places, x_axis = _series_axis(key, {row["run"]: row[key] for row in rows}, given)
    rows = [row | {"x": places[row["run"]]} for row in rows]
    rows = _labelled(rows, runs, given, key)
    metrics: list[str] = [view.metric] if view.metric else _default_metrics(runs, rows)
    if view.ylim and len(metrics) > 1:
        raise ValueError("ylim needs a single panel; choose one with --metric")
    panels = [_summary_panel(runs, rows, metric)._replace(ylim=view.ylim) for metric in metrics]
    _warn_of_weak_points(runs, rows, metrics[-1])
    note = _summary_note(runs, metrics)
    if len(bits := {run.config.bits_per_use() for run in runs.values()}) > 1:
        note += f"\nThe runs send {min(bits):.4g} to {max(bits):.4g} bits per use."
    return plot_means(panels, _title(runs, view), x_axis, view.xlim, note)


def _series_axis(
    key: str, values: dict[str, Any], given: dict[str, str]
) -> tuple[dict[str, float], XAxis]:
    """Return each run's place, and the axis. Anything but bare numbers gets one tick each."""
    term = captions.term(key)
    if all(isinstance(each, int | float) for each in values.values()) and not values.keys() & given:
        places = {name: value / term.unit for name, value in values.items()}
        return places, XAxis.through(term.axis, list(places.values()))
    texts = {name: captions.value_text(key, value) for name, value in values.items()} | given
    places = {name: float(number) for number, name in enumerate(values)}
    return places, XAxis(term.axis, {place: texts[name] for name, place in places.items()})


def _default_metrics(runs: Runs, rows: list[Row]) -> list[str]:
    if any(describe_impairments(run.config) for run in runs.values()):
        if any(row["simulated_snr_db"] is not None for row in rows):
            return ["simulated_snr_db"]  # the others would leave out what these runs simulate
        _log.warning(
            "Warning: the figure leaves out pilots, position error and your own detector. The "
            "simulated Es/N0 includes them, but no curve crosses its target; add SNR points, and "
            "with a code --rates."
        )
    return ["gain_db", "required_snr_db"]


def _warn_of_weak_points(runs: Runs, rows: list[Row], metric: str) -> None:
    """Name the points of a series that are missing, and those that rest on too little."""
    drawn = {(row["scheme"], row["run"]) for row in rows if _is_finite(row[metric])}
    wanted = [(scheme, name) for scheme in _scheme_names(rows) for name in runs]
    if missing := [f"{scheme} in {name}" for scheme, name in wanted if (scheme, name) not in drawn]:
        _log.warning("Left out for want of a finite %s: %s.", metric, ", ".join(missing))
    rough = dict.fromkeys(
        f"{row['scheme']} in {name}"
        for name, run in runs.items()
        for row in run.summary
        if (row["scheme"], name) in drawn
        and not run.config.code_rate
        and is_rough(row, run.curve_points)
    )
    if rough and metric == "simulated_snr_db":
        _log.warning(
            "Warning: the simulated Es/N0 is rough for %s: the points around the required BER lie "
            "far apart, or one has no errors.",
            ", ".join(rough),
        )


def _is_finite(value: float | None) -> bool:
    return value is not None and math.isfinite(value)


def _summary_panel(runs: Runs, rows: list[Row], metric: str) -> Panel:
    given = {row["scheme"]: row["scheme_label"] for row in rows}
    if not (means := _means(rows, metric, *METRICS[metric])):
        raise ValueError(f"no chosen scheme has a {metric}")
    if metric != "gain_db":
        return Panel(_SNR_LABELS[metric], means)
    configs, label = [run.config for run in runs.values()], "Gain over Scheme 6"
    if len(names := {config.reference for config in configs}) > 1:
        return Panel("Gain over each run's reference (dB)", means, marks_zero=True)
    if (name := names.pop()) is not None:
        words = literal((captions.scheme_labels([name], configs) | given)[name])
        return Panel(fill(f"Gain over {words} (dB)", _LABEL_CHARACTERS), means, marks_zero=True)
    if any(config.num_transmitters > 1 for config in configs):
        label += " in each strip"
    if any(config.probes or config.csi_correlation < 1 for config in configs):
        label += "\nwith perfect knowledge"
    return Panel(f"{label} (dB)", means, marks_zero=True)


def _summary_note(runs: Runs, metrics: list[str]) -> str:
    """Say at which goal the summary's ``metrics`` are taken."""
    configs, is_simulated = [run.config for run in runs.values()], metrics == ["simulated_snr_db"]
    bers = {config.required_ber for config in configs}
    level = _as_power(bers.pop()) if len(bers) == 1 else "each run's required BER"
    uncoded = f"a {'BER' if is_simulated else 'union bound'} of {level}"
    goals = dict.fromkeys(
        "the limit of an ideal code" if each.code_rate else uncoded for each in configs
    )
    is_ideal = not is_simulated and any(map(describe_impairments, configs))
    return f"Taken at {' or '.join(goals)}" + (
        ",\non a link without impairments." if is_ideal else "."
    )


def _as_power(ber: float) -> str:
    factor, exponent = captions.ber_text(ber).split("e")
    return f"$10^{{{exponent}}}$" if factor == "1" else rf"${factor} \cdot 10^{{{exponent}}}$"


def _means(rows: list[Row], mean: str, low: str, high: str) -> list[Row]:
    """Return the ``rows`` that have the column ``mean``, as a ``Panel`` takes them."""
    return [
        row | {"y": row[mean], "low": row[low], "high": row[high]}
        for row in rows
        if row[mean] is not None
    ]


def _x_key(runs: Runs) -> str:
    """Return the column along which the runs' curves run."""

    def own(config: BenchmarkConfig) -> str:
        if len(config.position_error) > 1:
            return "position_error"
        has_probe_counts = len(config.probes or ()) > 1
        return "probes" if has_probe_counts and len(config.snr_points()) == 1 else "snr_db"

    key, *others = dict.fromkeys(own(run.config) for run in runs.values())
    if others:
        raise ValueError(f"curves against {key} and against {others[0]} cannot share a figure")
    return key


def _placed(
    runs: Runs,
    view: PlotConfig,
    table: Callable[[RunTables], list[Row]],
    key: str,
    snr_key: str = "snr_db",
) -> tuple[list[Row], XAxis]:
    """Return the chosen schemes' rows of each run's ``table`` as curves along ``key``."""
    rows: list[Row] = []
    for name, run in runs.items():
        own = table(run)
        if key == "probes":  # a scheme that uses none is the same at each number
            counts = sorted(run.config.probes or ())
            own = [row | {key: n} for n in counts for row in own if row.get(key) in (n, None)]
        rows += [row | {"run": name} for row in own]
    rows = _chosen(rows, view)
    schemes, run_labels = _scheme_names(rows), {}
    given = captions.given_labels(view.labels or (), *([[*runs]] if len(runs) > 1 else []), schemes)
    if len(runs) > 1:
        snrs = {row["run"]: row[snr_key] for row in rows if key != snr_key and snr_key in row}
        run_labels = _run_labels(runs, snr_key, snrs) | given
    rows = _labelled(rows, runs, given, key, run_labels)

    x_axis, unit = XAxis(f"{_ESN0} (dB)"), 1.0
    if key == "probes":
        x_axis = XAxis.through(captions.term(key).axis, [row[key] for row in rows])
    elif key == "position_error":
        # A file may have set the wavelength, which is then not among the settings.
        configs = [run.config for run in runs.values()]
        sizes = {
            each.wavelength if each.given("wavelength") or not each.channels else None
            for each in configs
        }
        x_axis = XAxis(captions.term(key).axis)
        if len(sizes) == 1 and (wavelength := sizes.pop()):
            x_axis, unit = XAxis("Position error on each axis (wavelengths)"), wavelength
    rows.sort(key=lambda row: (schemes.index(row["scheme"]), row["variant"] or 0, row[key]))
    return [row | {"x": row[key] / unit} for row in rows], x_axis


def _labelled(
    rows: list[Row],
    runs: Runs,
    given: dict[str, str],
    x_key: str,
    run_labels: dict[str, str] | None = None,
) -> list[Row]:
    """Add each row's label, and the variant that tells its curve from the scheme's other ones.

    A scheme has a curve for each probe count and position error, unless that is the axis ``x_key``.
    With ``run_labels`` it also has one for each run; without, a curve passes through all runs.
    """
    names, configs = _scheme_names(rows), [run.config for run in runs.values()]
    scheme_labels = {
        name: captions.scheme_labels(names, [run.config] if run_labels else configs) | given
        for name, run in runs.items()
    }
    variants: dict[tuple[str, ...], int] = {}

    def labelled(row: Row) -> Row:
        name, config = row["run"], runs[row["run"]].config
        details = [
            captions.setting_text(key, row[key])
            for key in ("probes", "position_error")
            if key != x_key and len(getattr(config, key) or ()) > 1 and row.get(key) is not None
        ]
        curve = (name, *details) if run_labels else tuple(details)
        words = scheme_labels[name][row["scheme"]], run_labels and run_labels[name], *details
        variant = variants.setdefault(curve, len(variants)) if curve else None
        label = ", ".join(each for each in words if each)
        return row | {"label": label, "scheme_label": words[0], "variant": variant}

    return [labelled(row) for row in rows]


def _run_labels(runs: Runs, snr_key: str, snrs: dict[str, float]) -> dict[str, str]:
    """Name each run by the settings in which it differs, and by its folder if they do not tell."""
    keys = differences(runs)
    if len({run.num_channels for run in runs.values()}) > 1:
        keys.append("num_channels")
    settings = {name: {key: setting_of(run, key) for key in keys} for name, run in runs.items()}
    if len(set(snrs.values())) > 1:
        settings = {name: own | {snr_key: snrs.get(name)} for name, own in settings.items()}
    labels = {name: captions.run_label(run.config, settings[name]) for name, run in runs.items()}
    hides = any(
        not captions.can_be_named(key, value) and key not in ("channels", "symbols")
        for own in settings.values()
        for key, value in own.items()
    )
    if hides or len(set(labels.values()) - {""}) < len(runs):
        return {name: f"{label} ({name})" if label else name for name, label in labels.items()}
    return labels


def _shared_snr(rows: list[Row], key: str) -> list[str]:
    """Name the one SNR of curves that run along something else, if the runs share it."""
    values = {row[key] for row in rows}
    return [captions.setting_text(key, value) for value in values if len(values) == 1]


def _title(runs: Runs, view: PlotConfig, *more: str) -> str:
    """Return the user's title, or else the settings that all runs share."""
    if view.title is not None:
        return view.title
    first, *others = (captions.title_parts(run.config, run.num_channels) for run in runs.values())
    shared = {
        key: text for key, text in first.items() if all(each.get(key) == text for each in others)
    }
    return captions.title_text(shared | {text: text for text in more})


def _scheme_names(rows: list[Row]) -> list[str]:
    return list(dict.fromkeys(row["scheme"] for row in rows))


def _chosen(rows: list[Row], view: PlotConfig) -> list[Row]:
    """Return the rows of the schemes in ``view``, in its order."""
    names = _scheme_names(rows)
    if unknown := [name for name in view.schemes or () if name not in names]:
        raise ValueError(f"the run has no scheme {unknown[0]!r}; it has {', '.join(names)}")
    return [
        row
        for name in dict.fromkeys(view.schemes or names)
        for row in rows
        if row["scheme"] == name
    ]
