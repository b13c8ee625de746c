"""Compares the settings of several benchmarks, and tabulates a series over one of them.

A figure against one setting is true only if nothing else changed. So the runs must agree in all
that decides a result, and may differ only in how much they measured.
"""

import logging
from collections.abc import Mapping
from difflib import get_close_matches
from typing import Any

import numpy as np

from maim_torch.benchmark.captions import applies
from maim_torch.benchmark.config import GROWING, WITHOUT_EFFECT, BenchmarkConfig
from maim_torch.benchmark.crossings import Row, simulated_interval
from maim_torch.benchmark.run_tables import RunTables
from maim_torch.benchmark.statistics import mean_interval
from maim_torch.io.options import wavelength_at
from maim_torch.region import papers_half_width
from maim_torch.runs.config import stored_values, without_files

Runs = Mapping[str, RunTables]  # by their names, which are their folders if they have any

# Each figure of the summary that a series shows, with the columns of its interval.
METRICS = {
    "gain_db": ("gain_low", "gain_high"),
    "required_snr_db": ("required_low", "required_high"),
    "averaged_snr_db": ("averaged_low", "averaged_high"),
    "simulated_snr_db": ("simulated_low", "simulated_high"),
}
# How much a run measured. Its schemes count too, unless one name stands for different ones.
_EXTENT = {*GROWING, "estimator", "min_errors", "max_bits", "target_ber"}


def setting_of(run: RunTables, key: str) -> Any:
    """Return the value that a setting had in effect. A list of one value gives that value."""
    config = run.config
    if key == "num_channels":
        return run.num_channels
    if key == "order":
        return len(config.make_symbols())
    if key == "alphabet" and config.symbols:
        return "own symbols"
    if key in run.from_file:
        return run.from_file[key]
    if key == "half_width" and not (config.half_width or config.channels or config.iid_ports):
        return papers_half_width(config.wavelength)
    if key == "channels":  # by its contents, since a file may have moved or changed
        return run.inputs.get(key, config.channels)
    value = stored_values(config)[key]
    return value[0] if isinstance(value, list) and len(value) == 1 else value


def _has_used(run: RunTables, key: str) -> bool:
    """Tell whether :func:`setting_of` is true of the run, and no default that it passed over."""
    config = run.config
    if key in run.from_file:
        return run.from_file[key] is not None
    if config.channels and key in ("num_receivers", "half_width", "correlation"):
        return False  # an earlier version did not record what the file made of these
    if key in ("snr_start", "snr_stop", "snr_step"):
        return not config.snr_db
    # A setting that is absent, or a gap that one antenna lacks, is shown as that.
    return setting_of(run, key) is None or key == "antenna_gap" or applies(config, key)


def differences(runs: Runs) -> list[str]:
    """Return the settings that make the runs' results differ. Refuse runs that are all the same."""
    configs = [run.config for run in runs.values()]
    values = [stored_values(config) for config in configs]
    keys = [
        key
        for key in values[0]
        if key not in WITHOUT_EFFECT
        and (key == "channels" or _differ([each[key] for each in values]))
        and _differ([setting_of(run, key) for run in runs.values()])
    ]
    if not keys and not _differ([[row["scheme"] for row in run.summary] for run in runs.values()]):
        raise ValueError(f"the runs {', '.join(runs)} differ in no setting")
    implied = set(_EXTENT)
    if all(each.wavelength == wavelength_at(each.frequency) for each in configs):
        implied.add("wavelength")
    if _redefines_a_scheme(configs):
        implied.remove("schemes")
    return [key for key in keys if key not in implied]


def _differ(items: list[Any]) -> bool:
    return any(each != items[0] for each in items)


def _redefines_a_scheme(configs: list[BenchmarkConfig]) -> bool:
    """Tell whether one name stands for different schemes. Their checkpoints may be their own."""
    first_seen: dict[str, Any] = {}
    for config in configs:
        for given in without_files(stored_values(config))["schemes"] or ():
            entry = {"selector": given} if isinstance(given, str) else dict(given)
            name = entry.pop("name", None) or f"{entry['selector']}{entry.get('detector') or ''}"
            entry.setdefault("selector", name)
            if first_seen.setdefault(name, entry) != entry:
                return True
    return False


def varied_key(runs: Runs, against: str) -> str:
    """Return the setting that ``against`` names, after checking that the runs differ only in it.

    Further names, after commas, are settings that may change along with that one.
    """
    keys = [each.strip().lstrip("-").replace("-", "_") for each in against.split(",")]
    known = list(BenchmarkConfig().values())
    for key in keys:
        if key not in known:
            near = "".join(f"; did you mean {each}?" for each in get_close_matches(key, known, 1))
            raise ValueError(f"against must name a setting of a benchmark, got {key!r}{near}")
    if len(runs) < 2:
        raise ValueError(f"a series against {keys[0]} needs at least two runs, got one")
    differing = differences(runs)
    if idle := [name for name, run in runs.items() if not _has_used(run, keys[0])]:
        raise ValueError(
            f"{idle[0]} has no place in a series against {keys[0]}, since that setting did not "
            "decide its link, or an earlier version did not record the value that its file gave"
        )
    values = [setting_of(run, keys[0]) for run in runs.values()]
    if not _differ(values):
        others = f"; they differ in {', '.join(differing)}" if differing else ""
        raise ValueError(f"the runs do not differ in {keys[0]}{others}")
    if others := ", ".join(key for key in differing if key not in keys):
        raise ValueError(
            f"the runs differ not only in {', '.join(keys)}, but also in {others}. If that is "
            f"meant, pass --against {','.join(keys)},{others.replace(' ', '')}"
        )
    if twice := [name for name, each in zip(runs, values, strict=True) if values.count(each) > 1]:
        raise ValueError(f"{twice[0]} and another run have the same {keys[0]}; leave one out")
    return keys[0]


def _varied_value(name: str, run: RunTables, key: str) -> float | str | None:
    """Return the run's place in a series: a number, a word, or for anything longer its ``name``."""
    value = setting_of(run, key)
    if key in ("position_error", "probes") and isinstance(value, list):
        raise ValueError(f"{name} has several values of {key}, which its own figures show")
    if key in ("channels", "checkpoint") and value:
        return name
    return name if isinstance(value, list | dict | tuple) else value


def series_rows(runs: Runs, key: str) -> list[Row]:
    """Return each scheme's means and their intervals in each run, by rising value of ``key``."""

    def order(item: tuple[str, RunTables]) -> float:
        value = _varied_value(*item, key)
        return value if isinstance(value, int | float) else np.inf

    if not _differ([(run.channels, run.counts) for run in runs.values()]):
        logging.getLogger("maim_torch").warning("Warning: %s changed nothing in these runs.", key)
    rows, configs = [], [run.config for run in runs.values()]
    goal = [each for each in ("reference", "required_ber") if any(c.given(each) for c in configs)]
    for name, run in sorted(runs.items(), key=order):
        for row in run.summary:
            simulated = simulated_interval(run.config, row, run.curve_points, run.rates)
            figures = row | _required_interval(run, row) | simulated
            columns = [each for metric, limits in METRICS.items() for each in (metric, *limits)]
            rows.append(
                {"run": name, key: _varied_value(name, run, key), "scheme": row["scheme"]}
                | {each: row.get(each) for each in ("probes", "position_error") if each != key}
                | {"bits_per_use": run.config.bits_per_use()}
                | {each: getattr(run.config, each) for each in goal}
                | {each: figures.get(each) for each in columns}
            )
    return rows


def _required_interval(run: RunTables, row: Row) -> Row:
    """Supply that interval where an earlier version's summary lacks it."""
    if "required_low" in row or row["required_snr_db"] is None:
        return {}
    if any(each["channel"].endswith("Hz") for each in run.channels):
        logging.getLogger("maim_torch").warning(
            "An earlier version's tables do not tell the sweeps apart, so the required Es/N0 gets "
            "no interval."
        )
        return {}
    keys = "scheme", "probes", "position_error"
    own = [each for each in run.channels if all(each.get(key) == row.get(key) for key in keys)]
    low, high = mean_interval(np.array([each["required_snr_db"] for each in own]))
    return {"required_low": low, "required_high": high}
