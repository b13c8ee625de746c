"""Reads the tables in a benchmark's folder, and notices one that has lost its end.

A file that is cut between two rows is still a valid table. But the tables repeat each other's rows
for each channel or SNR, so their lengths show which one is short.
"""

from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

from maim_torch.benchmark.config import BenchmarkConfig
from maim_torch.benchmark.crossings import Row
from maim_torch.runs.tables import CutFile, plain_cell, read_rows

FILES = {
    "summary": "summary.csv",
    "channels": "channels.csv",
    "counts": "counts.csv",
    "points": "results.csv",
    "rates": "rates.csv",
    "bounds": "bounds.csv",
}
_TYPES: dict[str, Callable[[str], Any]] = {
    "scheme": plain_cell,
    "channel": plain_cell,
    "reference": plain_cell,
    "ports": str,
    "positions": str,
    "weights": str,
    "stream_bits": str,
    "probes": int,
    "estimator": str,
    "method": str,
    "errors": int,
    "bits": int,
}
_POINT_KEYS = "scheme", "probes", "snr_db"
_NEEDED_COLUMNS = {
    "summary": {"scheme", "required_snr_db", "gain_db"},
    "points": {"scheme", "snr_db", "ber", "ber_low", "ber_high", "bound", "bits"},
}


def read_tables(folder: Path, config: BenchmarkConfig) -> dict[str, list[Row]]:
    """Return the tables of a finished run by their fields in ``Results``, or raise an error."""
    names = [name for name in FILES if name != "rates" or config.rates]
    if not (folder / FILES["bounds"]).exists():
        names.remove("bounds")
    tables = {}
    for name in names:
        if not (path := folder / FILES[name]).exists():
            raise ValueError(f"{folder} holds no finished benchmark: {path.name} is missing")
        tables[name] = read_rows(path, _TYPES)
        if missing := _NEEDED_COLUMNS.get(name, {"scheme"}) - tables[name][0].keys():
            raise ValueError(f"the results in {path} lack the column {min(missing)!r}")
    if short := _short_table(tables, len(config.snr_points())):
        raise CutFile(folder / FILES[short])
    return tables


def _short_table(tables: dict[str, list[Row]], num_snrs: int) -> str | None:
    def sizes(name: str, *keys: str) -> Counter[tuple[object, ...]]:
        return Counter(tuple(row.get(key) for key in keys) for row in tables[name])

    num_channels = max(
        *sizes("channels", "scheme", "probes", "position_error").values(),
        *sizes("counts", *_POINT_KEYS, "position_error").values(),
    )
    for means, by_channel in ("summary", "channels"), ("points", "counts"):
        if surplus := len(tables[by_channel]) - num_channels * len(tables[means]):
            return means if surplus > 0 else by_channel
    if surplus := len(sizes("points", "scheme", "probes")) - len(
        sizes("summary", "scheme", "probes")
    ):
        return "summary" if surplus > 0 else "points"
    num_curves = len(sizes("points", "scheme", "probes", "position_error"))
    if "rates" in tables and len(tables["rates"]) < num_curves * num_snrs:
        return "rates"
    bounded = {
        tuple(map(row.get, _POINT_KEYS)) for row in tables["points"] if row["bound"] is not None
    }
    if "bounds" in tables and bounded - sizes("bounds", *_POINT_KEYS).keys():
        return "bounds"
    return None


def is_cut(folder: Path, config: BenchmarkConfig) -> bool:
    """Tell whether a cut table is what stops :func:`read_tables`."""
    try:
        read_tables(folder, config)
    except ValueError as error:
        return isinstance(error, CutFile)
    return False
