"""A benchmark's results as data, as files and as a plot."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from maim_torch.benchmark.config import BenchmarkConfig
from maim_torch.benchmark.figures import ber_figure, gain_figure
from maim_torch.plots.figures import save_figure
from maim_torch.runs.config_file import config_from, read_config
from maim_torch.runs.files import write_atomically
from maim_torch.runs.folder import CONFIG_FILE
from maim_torch.runs.tables import aligned_text, csv_text, plain_cell, read_rows

_FILES = {
    "summary": "summary.csv",
    "channels": "channels.csv",
    "counts": "counts.csv",
    "points": "results.csv",
}
_TYPES: dict[str, Callable[[str], Any]] = {
    "scheme": plain_cell,
    "channel": plain_cell,
    "ports": str,
    "positions": str,
    "probes": int,
    "errors": int,
    "bits": int,
}


@dataclass(frozen=True)
class Results:
    """Each table is a list of dicts, as ``pandas.DataFrame`` takes it."""

    config: BenchmarkConfig
    summary: list[dict[str, Any]] = field(default_factory=list)  # by scheme
    channels: list[dict[str, Any]] = field(default_factory=list)  # by scheme and channel
    points: list[dict[str, Any]] = field(default_factory=list)  # by scheme and SNR
    counts: list[dict[str, Any]] = field(default_factory=list)  # by scheme, SNR and channel

    def __str__(self) -> str:
        columns = {
            "scheme": "scheme",
            "required_snr_db": "required Es/N0 (dB)",
            "gain_db": "gain (dB)",
            "gain_low": "95% low",
            "gain_high": "high",
            "min_distance": "min distance",
            "selection_ms": "ms/channel",
        }
        if "averaged_snr_db" in self.summary[0]:
            columns |= {
                "averaged_snr_db": "averaged (dB)",
                "averaged_low": "low",
                "averaged_high": "high",
            }
        if any(row.get("position_error") for row in self.summary):
            columns["position_error"] = "designed for (m)"
        if self.config.probes:
            columns["probes"] = "probes"
        return aligned_text(self.summary, columns)

    def plot(self) -> Figure:
        """The BER against the Es/N0, or against what else the run varies."""
        return ber_figure(self.config, self.points, self._title())

    def figures(self) -> dict[str, Callable[[], Figure]]:
        """What draws each of the run's figures, by the name of its files."""
        figures: dict[str, Callable[[], Figure]] = {"ber": self.plot}
        if len(self.config.probes or ()) > 1:
            figures["gain"] = partial(gain_figure, self.config, self.summary, self._title())
        return figures

    def _title(self) -> str:
        return self.config.title(len(self.channels) // len(self.summary))

    def save(self, folder: Path, keep_files: bool = False) -> None:
        """Write the tables and the plot; with ``keep_files`` only those that ``folder`` lacks."""
        for name, file in _FILES.items():
            if not (keep_files and (folder / file).exists()):
                write_atomically(folder / file, csv_text(getattr(self, name)))
        self.save_plot(folder, keep_files)

    def save_plot(self, folder: Path, keep_files: bool = False) -> None:
        for name, draw in self.figures().items():
            paths = folder / f"{name}.png", folder / f"{name}.pdf"
            if wanted := [path for path in paths if not (keep_files and path.exists())]:
                save_figure(draw(), *wanted)


def load_results(folder: str | Path) -> Results:
    """The results that a finished benchmark saved in ``folder``."""
    folder = Path(folder)
    if missing := [
        file for file in (CONFIG_FILE, *_FILES.values()) if not (folder / file).exists()
    ]:
        raise ValueError(f"{folder} holds no finished benchmark: {missing[0]} is missing")
    config = config_from(BenchmarkConfig, read_config(folder / CONFIG_FILE), folder / CONFIG_FILE)
    return Results(
        config, **{name: read_rows(folder / file, _TYPES) for name, file in _FILES.items()}
    )


def redraw(folder: str | Path) -> None:
    """Draw ``ber.png`` and ``ber.pdf`` again from the saved results."""
    try:
        load_results(folder).save_plot(Path(folder))
    except KeyError as error:
        raise ValueError(f"the results in {folder} lack the column {error}") from None
