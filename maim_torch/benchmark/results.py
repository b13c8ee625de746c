"""A benchmark's results: their tables, their files and their figures.

This module decides which curves a figure shows, against what, and under which title. The drawing
itself is in ``plots``. It also warns of folders whose results a later correction has changed.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from maim_torch._utils.files import CONFIG_FILE, finish_replacing, write_atomically
from maim_torch.benchmark.config import BenchmarkConfig, PlotConfig
from maim_torch.benchmark.tables import describe_impairments, summary_text
from maim_torch.plots.curves import plot_ber, plot_gain, plot_rates
from maim_torch.plots.figures import save_figure
from maim_torch.runs.config import config_from, read_config
from maim_torch.runs.options import ebn0_db
from maim_torch.runs.tables import csv_text, plain_cell, read_rows

Rows = list[dict[str, Any]]

_FILES = {
    "summary": "summary.csv",
    "channels": "channels.csv",
    "counts": "counts.csv",
    "points": "results.csv",
    "rates": "rates.csv",
}
_TYPES: dict[str, Callable[[str], Any]] = {
    "scheme": plain_cell,
    "channel": plain_cell,
    "ports": str,
    "positions": str,
    "probes": int,
    "estimator": str,
    "method": str,
    "errors": int,
    "bits": int,
}
_AXES = {"esn0": "Es/N0", "ebn0": "Eb/N0"}
_BY_PROBES = "probes", "{} probes"


@dataclass(frozen=True)
class Results:
    """The tables of a benchmark. Each is a list of dicts, as ``pandas.DataFrame`` takes it.

    Printing the results shows the summary. ``docs/benchmark.md`` lists all columns.

    Attributes:
        config: The settings of the run.
        summary: For each scheme, the mean Es/N0 at which the union bound is 1e-3, and the gain
            over Scheme 6 with its 95% confidence interval. With ``config.code_rate``, every
            Es/N0 here is instead that at which the bitwise rate reaches the code's.
        channels: The same figures, and the anchors, for each scheme and channel.
        points: For each scheme and SNR, the uncoded BER with its interval, and the mean bound.
        counts: The errors and the bound for each scheme, SNR and channel.
        rates: The information rates for each scheme and SNR, if ``config.rates`` is set.
    """

    config: BenchmarkConfig
    summary: list[dict[str, Any]] = field(default_factory=list)  # by scheme
    channels: list[dict[str, Any]] = field(default_factory=list)  # by scheme and channel
    points: list[dict[str, Any]] = field(default_factory=list)  # by scheme and SNR
    counts: list[dict[str, Any]] = field(default_factory=list)  # by scheme, SNR and channel
    rates: list[dict[str, Any]] = field(default_factory=list)  # by scheme and SNR, if asked for

    def __str__(self) -> str:
        return summary_text(self.config, self.summary, self.points)

    def tables(self) -> dict[str, list[dict[str, Any]]]:
        """Return the run's tables by the names of their files."""
        return {file: getattr(self, name) for name, file in _files(self.config).items()}

    def plot(self, **view: Any) -> Figure:
        """Plot the BER against the SNR, or against the position error or the number of probes.

        ``view`` takes ``axis`` (``"esn0"`` or ``"ebn0"``), ``schemes``, ``xlim`` and ``ylim``.
        """
        return self.figures(PlotConfig(**view))["ber"]()

    def figures(self, view: PlotConfig | None = None) -> dict[str, Callable[[], Figure]]:
        """Return a function that draws each of the run's figures, by the name of its files."""
        config, view = self.config, view or PlotConfig()
        title = config.title(len(self.channels) // len(self.summary))
        figures = {"ber": partial(_ber_figure, config, self.points, title, view)}
        if len(config.probes or ()) > 1:
            figures["gain"] = partial(_gain_figure, config, self.summary, title, view)
        if config.rates:
            figures["rates"] = partial(_rates_figure, config, self.rates, title, view)
        return dict(figures)

    def save(self, folder: str | Path, keep_files: bool = False) -> None:
        """Write the tables and the plots; with ``keep_files`` only those that ``folder`` lacks."""
        (folder := Path(folder)).mkdir(parents=True, exist_ok=True)
        for file, rows in self.tables().items():
            if not (keep_files and (folder / file).exists()):
                write_atomically(folder / file, csv_text(rows))
        self.save_plot(folder, keep_files)

    def save_plot(
        self, folder: str | Path, keep_files: bool = False, view: PlotConfig | None = None
    ) -> None:
        """Write each figure as PNG and PDF; with ``keep_files`` only the missing files."""
        (folder := Path(folder)).mkdir(parents=True, exist_ok=True)
        for name, draw in self.figures(view).items():
            paths = folder / f"{name}.png", folder / f"{name}.pdf"
            if wanted := [path for path in paths if not (keep_files and path.exists())]:
                save_figure(draw(), *wanted)


def load_results(folder: str | Path) -> Results:
    """Read the results that a finished benchmark saved in ``folder``.

    A warning names any results that an earlier version computed in a way that was later corrected.
    """

    def present(file: str) -> Path:
        if not Path(folder, file).exists():
            raise ValueError(f"{folder} holds no finished benchmark: {file} is missing")
        return Path(folder, file)

    finish_replacing(Path(folder))
    present(_FILES["points"])
    config = config_from(BenchmarkConfig, read_config(present(CONFIG_FILE)), present(CONFIG_FILE))
    tables = {name: read_rows(present(file), _TYPES) for name, file in _files(config).items()}
    results = Results(config, **tables)
    if _is_legacy(results.summary) and (suspects := _suspect_results(results)):
        logging.getLogger("maim_torch").warning(
            "Warning: an earlier version wrote %s, and these of its results may be wrong: %s. "
            "To compute them again, repeat its command with another --out.",
            folder,
            "; ".join(suspects),
        )
    return results


def redraw(folder: str | Path, **view: Any) -> list[Path]:
    """Draw a saved benchmark's figures again, without simulating, and return the PNG files.

    ``view`` takes the keywords of :meth:`Results.plot`. A PDF is written beside each PNG file.
    """
    results = load_results(folder)
    try:
        results.save_plot(Path(folder), view=PlotConfig(**view))
    except KeyError as error:
        raise ValueError(f"the results in {folder} lack the column {error}") from None
    return [Path(folder, f"{name}.png") for name in results.figures()]


def _files(config: BenchmarkConfig) -> dict[str, str]:
    return {name: file for name, file in _FILES.items() if name != "rates" or config.rates}


def _ber_figure(config: BenchmarkConfig, points: Rows, title: str, view: PlotConfig) -> Figure:
    points, x_label = _in_view(config, points, view)
    levels = [row["ber"] or row["ber_high"] for row in points]
    # Curves leave the plot below the target, but a few chosen points are all shown.
    is_cut = config.target_ber and len(config.snr_points()) > 3 and max(levels) > 0.01
    reached = min(filter(None, levels), default=config.target_ber or 1) / 4
    lowest = config.target_ber / 2 if is_cut else reached
    if config.estimator == "importance":  # counted curves end far above its target
        lowest = max(lowest, reached)
    title += _conditions(config)
    has_one_snr, has_probe_counts = len(config.snr_points()) == 1, len(config.probes or ()) > 1
    if len(config.position_error) > 1 or (has_probe_counts and has_one_snr):
        title += f"\n{_AXES[view.axis]} = {points[0]['x']:.3g} dB"
    if len(config.position_error) > 1:
        # A file may have set the wavelength, which is then not among the settings.
        is_files = config.channels and not config.given("wavelength")
        unit, size = ("m", 1.0) if is_files else ("wavelengths", config.wavelength)
        points = [
            row | {"x": row["position_error"] / size} for row in _named_by(points, *_BY_PROBES)
        ]
        x_label = f"Position error on each axis ({unit})"
    elif has_probe_counts and has_one_snr:
        points = [row | {"x": row["probes"]} for row in _at_all_probes(config, points)]
        x_label = "Probes"
    else:
        points = _named_by(points, *_BY_PROBES)
    y_label = "Uncoded bit error rate" if config.code_rate else "Bit error rate"
    return plot_ber(points, title, lowest, x_label, view.xlim, view.ylim, y_label)


def _rates_figure(config: BenchmarkConfig, rates: Rows, title: str, view: PlotConfig) -> Figure:
    rates, x_label = _in_view(config, rates, view)
    rates = _named_by(_named_by(rates, *_BY_PROBES), "position_error", "{:g} m")
    return plot_rates(rates, title + _conditions(config), x_label, view.xlim)


def _gain_figure(config: BenchmarkConfig, summary: Rows, title: str, view: PlotConfig) -> Figure:
    rows = _named_by(_chosen(summary, view), "position_error", "for {:g} m")
    rows = [row for row in _at_all_probes(config, rows) if row["gain_db"] is not None]
    title += f"\nprobes at {config.probe_snr_db:g} dB"
    if config.num_transmitters > 1:
        title += ", Scheme 6 in each strip"
    if config.code_rate:
        title += "\ngain in the Es/N0 that the code needs"
        title += " on an ideal link" if describe_impairments(config) else ""
    elif describe_impairments(config):
        title += "\ngain in the bound of an ideal link"
    return plot_gain(rows, title)


def _chosen(rows: Rows, view: PlotConfig) -> Rows:
    names = list(dict.fromkeys(row["scheme"] for row in rows))
    if unknown := [name for name in view.schemes or () if name not in names]:
        raise ValueError(f"the run has no scheme {unknown[0]!r}; it has {', '.join(names)}")
    return [
        row
        for name in dict.fromkeys(view.schemes or names)
        for row in rows
        if row["scheme"] == name
    ]


def _in_view(config: BenchmarkConfig, rows: Rows, view: PlotConfig) -> tuple[Rows, str]:
    """Return the chosen schemes' rows with their SNR as ``x``, and the label of that axis."""
    # Not from the column ebn0_db, which older folders lack.
    per_bit = ebn0_db(0, config.bits_per_use())
    shift, energy = (per_bit, "E_b") if view.axis == "ebn0" else (0, "E_s")
    unit = " per coded bit" if config.code_rate and view.axis == "ebn0" else ""
    rows = [row | {"x": row["snr_db"] + shift} for row in _chosen(rows, view)]
    return rows, f"${energy}/N_0${unit} (dB)"


def _conditions(config: BenchmarkConfig) -> str:
    """Return the title's lines on the impairments and the probes that all curves share."""
    (error, *other_errors), probes = config.position_error, config.probes or []
    lines = [f"position error {error:g} m"] if error and not other_errors else []
    lines += [f"pilots per anchor: {config.pilots:g}"] if config.pilots else []
    count = f"{probes[0]} " if len(probes) == 1 else ""
    lines += [f"anchors from {count}probes at {config.probe_snr_db:g} dB"] if probes else []
    return "".join(f"\n{line}" for line in lines)


def _named_by(rows: Rows, key: str, form: str) -> Rows:
    """Add the value of ``key`` to the schemes' names, if it tells their curves apart."""
    if len({row.get(key) for row in rows} - {None}) < 2:
        return rows
    return [
        row if row[key] is None else row | {"scheme": f"{row['scheme']}, {form.format(row[key])}"}
        for row in rows
    ]


def _at_all_probes(config: BenchmarkConfig, rows: Rows) -> Rows:
    """Sort ``rows`` by the number of probes, and repeat a scheme that uses none at each."""
    counts = sorted(config.probes or ())
    return [row | {"probes": n} for n in counts for row in rows if row.get("probes") in (n, None)]


def finished_by_earlier_version(folder: Path, config: BenchmarkConfig) -> bool:
    """Tell whether ``folder`` holds all tables of ``config``, written before the corrections."""
    is_finished = all((folder / file).exists() for file in _files(config).values())
    return is_finished and _is_legacy(read_rows(folder / _FILES["summary"], _TYPES))


def earlier_versions_files(folder: Path) -> list[Path]:
    """Return the configuration and the tables in ``folder``, if they precede the corrections."""
    files = [folder / name for name in (CONFIG_FILE, *_FILES.values()) if (folder / name).exists()]
    summary = folder / _FILES["summary"]
    return files if summary in files and _is_legacy(read_rows(summary, _TYPES)) else []


def _is_legacy(summary: list[dict[str, Any]]) -> bool:
    return "simulated_snr_db" not in summary[0]  # that column came with the corrections


def _suspect_results(results: Results) -> list[str]:
    """Describe those of an earlier version's results that a correction has since changed."""
    config = results.config
    affected = {
        "the BER under position error on a file of ports": (
            config.channels and any(config.position_error)
        ),
        "anchors that +refine designed for a position error": any(
            "+refine" in row["scheme"] and row.get("position_error") for row in results.summary
        ),
        "simulated rates of LLRs that were too small or far too large": any(
            row["method"] == "simulated" for row in results.rates
        ),
        "intervals over the frequencies of a sweep": any(
            row["channel"].endswith("Hz") for row in results.channels[1:]
        ),
    }
    return [what for what, applies in affected.items() if applies]
