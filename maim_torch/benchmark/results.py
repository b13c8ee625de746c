"""A benchmark's results: their tables, their files and their figures.

What a figure shows is decided in ``figures``.
"""

import logging
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from maim_torch._utils.files import CONFIG_FILE, finish_replacing, is_whole, write_atomically
from maim_torch.benchmark.config import BenchmarkConfig, PlotConfig
from maim_torch.benchmark.crossings import simulated_interval
from maim_torch.benchmark.figures import figures_of, series_table
from maim_torch.benchmark.run_tables import RunTables
from maim_torch.benchmark.series import varied_key
from maim_torch.benchmark.summary import summary_text
from maim_torch.benchmark.table_files import FILES, is_cut, read_tables
from maim_torch.plots.figures import figure_format, save_figure
from maim_torch.runs import upgrade
from maim_torch.runs.config import read_config
from maim_torch.runs.stored import StoredRun
from maim_torch.runs.tables import csv_text


@dataclass(frozen=True)
class Results(RunTables):
    """The tables of a benchmark. Each is a list of dicts, as ``pandas.DataFrame`` takes it.

    Printing the results shows the summary. ``docs/reference/benchmark.md`` lists all columns.

    Attributes:
        config: The settings of the run.
        summary: For each scheme, the mean Es/N0 at which the union bound is the required BER, and
            the gain over the reference with its 95% confidence interval. With ``config.code_rate``,
            every Es/N0 here is instead that at which the bitwise rate reaches the code's.
        channels: The same figures, and the anchors, for each scheme and channel.
        points: For each scheme and SNR, the uncoded BER with its interval, and the mean bound.
        counts: The errors and the bound for each scheme, SNR and channel.
        rates: The information rates for each scheme and SNR, if ``config.rates`` is set.
        inputs: Fingerprints, by which a series tells whether its runs read the same file.
        bounds: The mean bound also between the SNR points, if a figure needs it there.
        from_file: The values that a file of channels put in the place of settings.
    """

    def __str__(self) -> str:
        return summary_text(self.config, self.summary, self.curve_points)

    def tables(self) -> dict[str, list[dict[str, Any]]]:
        """Return the run's tables by the names of their files."""
        return {file: getattr(self, name) for name, file in FILES.items() if getattr(self, name)}

    def plot(self, **view: Any) -> Figure:
        """Plot the BER against the SNR, or against the position error or the number of probes.

        ``view`` takes the keywords of :func:`plot_runs`.
        """
        return plot_runs([self], **view)

    def figures(self, view: PlotConfig | None = None) -> dict[str, Callable[[], Figure]]:
        """Return a function that draws each of the run's figures, by the name of its files."""
        return figures_of({"the run": self}, view or PlotConfig())

    def save(self, folder: str | Path, keep_files: bool = False) -> None:
        """Write the tables and the plots; with ``keep_files`` only if they are missing or cut."""
        (folder := Path(folder)).mkdir(parents=True, exist_ok=True)
        texts = {folder / file: csv_text(rows) for file, rows in self.tables().items()}
        lacking = [
            path for path, text in texts.items() if not (keep_files and is_whole(path, text))
        ]
        if keep_files and ({*lacking} - {folder / FILES["bounds"]} or is_cut(folder, self.config)):
            # A restored table must not stand among an earlier version's, whose intervals differ.
            for path in texts.keys() - lacking:
                if path.read_bytes() != texts[path].encode():
                    _set_aside(path)
                    lacking, keep_files = [*lacking, path], False
        for path in lacking:
            write_atomically(path, texts[path])
        self.save_plot(folder, keep_files)

    def save_plot(
        self, folder: str | Path, keep_files: bool = False, view: PlotConfig | None = None
    ) -> None:
        """Write each figure as PNG and PDF; with ``keep_files`` only those missing or cut."""
        (folder := Path(folder)).mkdir(parents=True, exist_ok=True)
        for name, draw in self.figures(view).items():
            paths = folder / f"{name}.png", folder / f"{name}.pdf"
            if wanted := [path for path in paths if not (keep_files and is_whole(path))]:
                save_figure(draw(), *wanted)


def _set_aside(path: Path) -> None:
    names = (path.with_name(f"{path.stem}.before_{number}.csv") for number in count(1))
    kept = path.rename(next(name for name in names if not name.exists()))
    logging.getLogger("maim_torch").warning("%s is written anew, and was kept as %s.", path, kept)


Run = Results | str | os.PathLike[str]  # a finished benchmark, or its folder


def load_results(folder: str | os.PathLike[str]) -> Results:
    """Read the results that a finished benchmark saved in ``folder``.

    A warning names any results that an earlier version computed in a way that was later corrected.
    """
    finish_replacing(folder := Path(folder))
    for file in FILES["points"], CONFIG_FILE:
        if not (folder / file).exists():
            raise ValueError(f"{folder} holds no finished benchmark: {file} is missing")
    stored = StoredRun(folder / CONFIG_FILE, read_config(folder / CONFIG_FILE))
    config = stored.config(BenchmarkConfig)
    tables: dict[str, Any] = read_tables(folder, config)
    results = Results(config, **tables, inputs=stored.inputs, from_file=stored.record("from_file"))

    def crosses(row: dict[str, Any]) -> bool:
        found = simulated_interval(config, row, results.curve_points, results.rates)
        return found["simulated_snr_db"] is not None

    upgrade.warn_of_corrections(folder, results, crosses)
    return results


def plot_runs(runs: Sequence[Run], **view: Any) -> Figure:
    """Lay the BER curves of several runs over each other, or draw a series over one setting.

    Args:
        runs: Finished benchmarks, as their ``Results`` or their folders.
        **view: The flags of ``maim plot``. ``against`` names a series' setting, and ``metric``
            what it shows. The others are ``axis``, ``schemes``, ``xlim``, ``ylim``, ``title`` and
            ``labels``, which may also be a dict. With ``out``, the figure is saved in that file,
            and a series' table beside it.

    Example:
        >>> from maim_torch.benchmark import run_benchmark
        >>> link = {"schemes": ["scheme6"], "baselines": [], "num_channels": 2, "snr_db": [10]}
        >>> runs = [run_benchmark(BenchmarkConfig(**link, iid_ports=q)) for q in (16, 32)]
        >>> plot_runs(runs, against="iid_ports").axes[0].get_xlabel()
        'Independent ports'
    """
    named, settings = _named(runs), PlotConfig(**view)
    name, draw = next(iter(figures_of(named, settings).items()))
    figure = draw()
    if settings.out:
        _write({name: figure}, [Path(settings.out)], named, settings)
    return figure


def redraw(folder: Run | Sequence[Run], **view: Any) -> list[Path]:
    """Do what ``maim plot`` does for one folder or several, and return the files to look at.

    ``view`` takes the keywords of :func:`plot_runs`. Nothing is simulated. Without ``out``, each
    figure is written as PNG, with a PDF beside it: in the folder of a single run, and else in the
    working folder.
    """
    runs, settings = _named(folder), PlotConfig(**view)
    try:
        figures = {name: draw() for name, draw in figures_of(runs, settings).items()}
    except KeyError as error:
        raise ValueError(f"the results in {', '.join(runs)} lack the column {error}") from None
    if settings.out:
        return _write(figures, [Path(settings.out)], runs, settings)
    if len(runs) > 1:
        stem = f"against_{varied_key(runs, settings.against)}" if settings.against else "overlay"
        return _write(figures, [Path(f"{stem}.png"), Path(f"{stem}.pdf")], runs, settings)
    if not (own := Path(next(iter(runs)))).is_dir():
        raise ValueError("results without a folder need a file for their figure; pass out=")
    for name, figure in figures.items():
        save_figure(figure, own / f"{name}.png", own / f"{name}.pdf")
    return [own / f"{name}.png" for name in figures]


def _named(given: Run | Sequence[Run]) -> dict[str, Results]:
    """Load the runs that are given as folders, and name the others by their place."""
    listed = [given] if isinstance(given, Results | str | os.PathLike) else list(given)
    names = [
        f"run {n}" if isinstance(each, Results) else str(Path(each))
        for n, each in enumerate(listed, 1)
    ]
    if not listed:
        raise ValueError("a figure needs at least one run")
    if twice := [name for name in names if names.count(name) > 1]:
        raise ValueError(f"the runs must differ, but {twice[0]} is given twice")
    return {
        name: each if isinstance(each, Results) else load_results(each)
        for name, each in zip(names, listed, strict=True)
    }


def _write(
    figures: dict[str, Figure], paths: list[Path], runs: dict[str, Results], view: PlotConfig
) -> list[Path]:
    """Write the first figure to ``paths``, the others beside it, and a series' table."""
    figure_format(first := paths[0])
    written, table = [], first.with_suffix(".csv")
    text = csv_text(series_table(runs, view)) if view.against else None
    if text and table.exists() and not _is_series_table(table):
        raise ValueError(f"the series' table would replace {table}; choose another --out")
    first.parent.mkdir(parents=True, exist_ok=True)
    for number, (name, figure) in enumerate(figures.items()):
        own = [path.with_stem(f"{path.stem}_{name}") if number else path for path in paths]
        save_figure(figure, *own)
        written.append(own[0])
    if text:
        write_atomically(table, text)
        written.append(table)
    return written


def _is_series_table(path: Path) -> bool:
    with path.open("rb") as file:
        header = file.readline()
    return header.startswith(b"run,") and header.endswith(b",simulated_low,simulated_high\n")
