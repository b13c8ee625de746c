"""From designs and counts to the rows of the result tables."""

from typing import Any

import numpy as np

from maim_torch.averaged import averaged_snr_db
from maim_torch.benchmark.config import BenchmarkConfig
from maim_torch.benchmark.design import Design
from maim_torch.benchmark.scheme import Scheme
from maim_torch.benchmark.simulate import Point
from maim_torch.benchmark.statistics import (
    FEWEST_RESAMPLED,
    RESAMPLES,
    mean_interval,
    resampled_interval,
)
from maim_torch.runs.setting import ebn0_db
from maim_torch.runs.source import ChannelSource

Row = dict[str, Any]

_OPTIONAL = "position_error", "probes", "positions"


def _mean(values: np.ndarray | None) -> float | None:
    with np.errstate(invalid="ignore"):
        return None if values is None else float(values.mean())


def _entry(values: np.ndarray | None, index: int) -> float | None:
    return None if values is None else float(values[index])


def _gains(design: Design, reference: Design) -> np.ndarray | None:
    if "required_snr_db" not in design.columns:
        return None
    with np.errstate(invalid="ignore"):  # both may be infinite
        gains: np.ndarray = reference.columns["required_snr_db"] - design.columns["required_snr_db"]
    return gains


def summary_row(design: Design, reference: Design, sweeps: np.ndarray | None) -> Row:
    gains = _gains(design, reference)
    seconds = _mean(design.columns.get("seconds"))
    low, high = (None, None) if gains is None else mean_interval(gains, sweeps)
    averaged, averaged_low, averaged_high = _averaged(design, sweeps)
    return {
        "scheme": design.scheme.name,
        "required_snr_db": _mean(design.columns.get("required_snr_db")),
        "gain_db": _mean(gains),
        "gain_low": low,
        "gain_high": high,
        "min_distance": _mean(design.columns.get("min_distance")),
        "selection_ms": seconds and 1e3 * seconds,
        "position_error": design.scheme.designed_for,
        "probes": design.scheme.know.probes,
        "averaged_snr_db": averaged,
        "averaged_low": averaged_low,
        "averaged_high": averaged_high,
    }


def _averaged(
    design: Design, sweeps: np.ndarray | None
) -> tuple[float | None, float | None, float | None]:
    """The Es/N0 at which the mean bound is 1e-3, and its interval from resampled channels."""
    if not design.columns:
        return None, None, None
    channels = design.anchors(slice(None)).channels
    snr_db = averaged_snr_db(channels, design.scheme.modulator.symbols, RESAMPLES, sweeps)
    is_sample = len(channels) > 1 if sweeps is None else sweeps.max() + 1 >= FEWEST_RESAMPLED
    low, high = resampled_interval(snr_db[1:]) if is_sample else (None, None)
    return float(snr_db[0]), low, high


def channel_rows(design: Design, reference: Design, source: ChannelSource) -> list[Row]:
    gains = _gains(design, reference)
    ports = source.ports[design.columns["ports"]].tolist() if "ports" in design.columns else None
    places = design.columns["positions"].tolist() if "positions" in design.columns else None
    return [
        {
            "scheme": design.scheme.name,
            "channel": name,
            "required_snr_db": _entry(design.columns.get("required_snr_db"), k),
            "gain_db": _entry(gains, k),
            "min_distance": _entry(design.columns.get("min_distance"), k),
            "ports": ports and " ".join(map(str, ports[k])),
            "position_error": design.scheme.designed_for,
            "probes": design.scheme.know.probes,
            "positions": places and " ".join(f"({x:.10g}, {y:.10g})" for x, y in places[k]),
        }
        for k, name in enumerate(source.names)
    ]


def point_row(scheme: Scheme, point: Point) -> Row:
    low, high = point.interval
    return {
        "scheme": scheme.name,
        "snr_db": point.snr_db,
        "ber": point.ber,
        "ber_low": low,
        "ber_high": high,
        "bound": _mean(point.bound),
        "errors": None if point.errors is None else int(point.errors.sum()),
        "bits": point.bits and point.bits * len(point.bers),
        "position_error": point.position_error,
        "probes": scheme.know.probes,
        "ebn0_db": ebn0_db(point.snr_db, scheme.num_bits),
        "estimator": point.estimator,
    }


def count_rows(scheme: Scheme, point: Point, source: ChannelSource) -> list[Row]:
    return [
        {
            "scheme": scheme.name,
            "snr_db": point.snr_db,
            "channel": channel,
            "errors": None if point.errors is None else int(point.errors[k]),
            "bits": point.bits,
            "bound": _entry(point.bound, k),
            "position_error": point.position_error,
            "probes": scheme.know.probes,
            "ber": float(point.bers[k]),
        }
        for k, channel in enumerate(source.names)
    ]


def drop_unused_columns(config: BenchmarkConfig, *tables: list[Row]) -> None:
    """Remove the columns of features that the run does not use."""
    rows = [row for table in tables for row in table]
    unused = [key for key in _OPTIONAL if not any(row.get(key) for row in rows)]
    for row in rows:
        for key in unused + ["estimator"] * (config.estimator == "count"):
            row.pop(key, None)
