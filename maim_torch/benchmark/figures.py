"""Which curves a benchmark's figures show, against what, and under which title."""

from typing import Any

from matplotlib.figure import Figure

from maim_torch.benchmark.config import BenchmarkConfig
from maim_torch.plots.curves import plot_ber, plot_gain

Rows = list[dict[str, Any]]

_BY_PROBES = "probes", "{} probes"


def ber_figure(config: BenchmarkConfig, points: Rows, title: str) -> Figure:
    levels = [row["ber"] or row["ber_high"] for row in points]
    # Curves leave the plot below the target, but a few chosen points are all shown.
    is_cut = config.target_ber and len(config.snr_points()) > 3 and max(levels) > 0.01
    lowest = config.target_ber / 2 if is_cut else min(levels) / 4
    title += _conditions(config)
    at_one_snr = f"{title}\nEs/N0 = {config.snr_points()[0]:g} dB"
    if len(config.position_error) > 1:
        rows = [row | {"x": row["position_error"] / config.wavelength} for row in points]
        label = "Position error on each axis (wavelengths)"
        return plot_ber(_named_by(rows, *_BY_PROBES), at_one_snr, lowest, "x", label)
    if len(config.probes or ()) > 1 and len(config.snr_points()) == 1:
        return plot_ber(_at_all_probes(config, points), at_one_snr, lowest, "probes", "Probes")
    return plot_ber(_named_by(points, *_BY_PROBES), title, lowest)


def gain_figure(config: BenchmarkConfig, summary: Rows, title: str) -> Figure:
    rows = _named_by(summary, "position_error", "for {:g} m")
    rows = [row for row in _at_all_probes(config, rows) if row["gain_db"] is not None]
    return plot_gain(rows, f"{title}\nprobes at {config.probe_snr_db:g} dB")


def _conditions(config: BenchmarkConfig) -> str:
    """The title's lines on what all curves share."""
    (error, *other_errors), probes = config.position_error, config.probes or []
    lines = [f"position error {error:g} m"] if error and not other_errors else []
    lines += [f"estimates from {config.pilots:g} pilots"] if config.pilots else []
    count = f"{probes[0]} " if len(probes) == 1 else ""
    lines += [f"anchors from {count}probes at {config.probe_snr_db:g} dB"] if probes else []
    return "".join(f"\n{line}" for line in lines)


def _named_by(rows: Rows, key: str, form: str) -> Rows:
    """``rows``, with ``key`` in the schemes' names if it tells their curves apart."""
    if len({row.get(key) for row in rows} - {None}) < 2:
        return rows
    return [
        row if row[key] is None else row | {"scheme": f"{row['scheme']}, {form.format(row[key])}"}
        for row in rows
    ]


def _at_all_probes(config: BenchmarkConfig, rows: Rows) -> Rows:
    """``rows`` by rising number of probes. A scheme that uses none stands at every number."""
    counts = sorted(config.probes or ())
    return [row | {"probes": n} for n in counts for row in rows if row.get("probes") in (n, None)]
