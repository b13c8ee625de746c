"""A benchmark's results as data, as files and as a plot."""

import csv
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from maim_torch.benchmark.config import BenchmarkConfig
from maim_torch.plots.curves import plot_ber
from maim_torch.plots.figures import save_figure
from maim_torch.runs.config_file import read_config
from maim_torch.runs.files import write_atomically
from maim_torch.runs.tables import aligned_text, csv_text, plain_cell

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
        if any(row.get("position_error") for row in self.summary):
            columns["position_error"] = "designed for (m)"
        return aligned_text(self.summary, columns)

    def plot(self) -> Figure:
        config = self.config
        title = config.title(len(self.channels) // len(self.summary))
        levels = [row["ber"] or row["ber_high"] for row in self.points]
        # Curves leave the plot below the target, but a few chosen points are all shown.
        is_cut = config.target_ber and len(config.snr_points()) > 3 and max(levels) > 0.01
        lowest = config.target_ber / 2 if is_cut else min(levels) / 4
        if len(config.position_error) == 1:
            error = config.position_error[0]
            title += f"\nposition error {error:g} m" * bool(error)
            title += f"\nestimates from {config.pilots:g} pilots" if config.pilots else ""
            return plot_ber(self.points, title, lowest)
        rows = [row | {"x": row["position_error"] / config.wavelength} for row in self.points]
        title += f"\nEs/N0 = {config.snr_points()[0]:g} dB"
        return plot_ber(rows, title, lowest, "x", "Position error on each axis (wavelengths)")

    def save(self, folder: Path) -> None:
        for name, file in _FILES.items():
            write_atomically(folder / file, csv_text(getattr(self, name)))
        self.save_plot(folder)

    def save_plot(self, folder: Path) -> None:
        save_figure(self.plot(), folder / "ber.png", folder / "ber.pdf")


def load_results(folder: str | Path) -> Results:
    """The results that a finished benchmark saved in ``folder``."""
    folder = Path(folder)
    if missing := [
        file for file in ("config.yaml", *_FILES.values()) if not (folder / file).exists()
    ]:
        raise ValueError(f"{folder} holds no finished benchmark: {missing[0]} is missing")
    values = read_config(folder / "config.yaml")
    config = BenchmarkConfig(
        **{key: values[key] for key in BenchmarkConfig.__dataclass_fields__ if key in values}
    )
    return Results(config, **{name: _read_rows(folder / file) for name, file in _FILES.items()})


def redraw(folder: str | Path) -> None:
    """Draw ``ber.png`` and ``ber.pdf`` again from the saved results."""
    try:
        load_results(folder).save_plot(Path(folder))
    except KeyError as error:
        raise ValueError(f"the results in {folder} lack the column {error}") from None


def _read_rows(path: Path) -> list[dict[str, Any]]:
    with path.open(encoding="utf-8-sig", newline="") as file:
        try:
            rows = [
                {key: _TYPES.get(key, float)(text) if text else None for key, text in row.items()}
                for row in csv.DictReader(file)
            ]
        except (ValueError, TypeError, csv.Error) as error:
            raise ValueError(f"{path} is not as the benchmark wrote it: {error}") from None
    if not rows:
        raise ValueError(f"{path} has no rows")
    return rows
