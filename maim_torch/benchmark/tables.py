"""The rows of a benchmark's result tables.

A scheme's required SNR on a channel is the Es/N0 at which its union bound is the required BER, or
with a code that at which its bitwise rate is the code rate's share of the bits. Its gain is the
reference's required SNR minus its own, in dB and on the same channel.
"""

from collections.abc import Iterable

import numpy as np
import torch

from maim_torch._utils.geometry import squared_norm
from maim_torch.benchmark.config import BenchmarkConfig
from maim_torch.benchmark.crossings import Row, averaged_interval
from maim_torch.benchmark.design import Design
from maim_torch.benchmark.schemes import Scheme
from maim_torch.benchmark.simulate import Point
from maim_torch.benchmark.statistics import mean_interval
from maim_torch.precoding.svd import codebook
from maim_torch.runs.options import ebn0_db
from maim_torch.runs.source import ChannelSource

_OPTIONAL = "position_error", "probes", "positions", "code_rate", "weights", "stream_bits"


def summary_row(design: Design, reference: Design) -> Row:
    """Return a scheme's row of ``summary.csv``, which holds means over the channels."""
    gains, sweeps = _gains(design, reference), design.sweeps
    required = design.columns.get("required_snr_db")
    required_low, required_high = (
        (None, None) if required is None else mean_interval(required, sweeps)
    )
    seconds = _mean(design.columns.get("seconds"))
    low, high = (None, None) if gains is None else mean_interval(gains, sweeps)
    averaged, averaged_low, averaged_high = averaged_interval(design)
    return {
        "scheme": design.scheme.name,
        "required_snr_db": _mean(required),
        "gain_db": _mean(gains),
        "gain_low": low,
        "gain_high": high,
        "min_distance": _mean(design.columns.get("min_distance")),
        "selection_ms": seconds and 1e3 * seconds,
        "position_error": design.scheme.design_error,
        "probes": design.scheme.csi.probes,
        "averaged_snr_db": averaged,
        "averaged_low": averaged_low,
        "averaged_high": averaged_high,
        "code_rate": design.scheme.code_rate,
        "required_low": required_low,
        "required_high": required_high,
        "reference": reference.scheme.name,
        "required_ber": design.scheme.required_ber,
        "peak_power_db": _mean(_peak_power_db(design)),
    }


def channel_rows(design: Design, reference: Design, source: ChannelSource) -> list[Row]:
    """Return a scheme's rows of ``channels.csv``, one for each channel."""
    gains = _gains(design, reference)
    ports = source.ports[design.columns["ports"]].tolist() if "ports" in design.columns else None
    places, weights, bits = (
        design.columns[key].tolist() if key in design.columns else None
        for key in ("positions", "weights", "stream_bits")
    )
    count = len(ports[0]) if ports and bits else design.scheme.loading.signal.num_transmitters
    groups, peaks = len(bits[0]) if bits else count, _peak_power_db(design)
    return [
        {
            "scheme": design.scheme.name,
            "channel": name,
            "required_snr_db": _entry(design.columns.get("required_snr_db"), k),
            "gain_db": _entry(gains, k),
            "min_distance": _entry(design.columns.get("min_distance"), k),
            "ports": ports and _by_antenna(map(str, ports[k]), count),
            "position_error": design.scheme.design_error,
            "probes": design.scheme.csi.probes,
            "positions": places and _by_antenna(_pairs(places[k]), count),
            "code_rate": design.scheme.code_rate,
            "reference": reference.scheme.name,
            "required_ber": design.scheme.required_ber,
            "peak_power_db": _entry(peaks, k),
            "weights": weights and _by_antenna(_pairs(np.reshape(weights[k], (-1, 2))), groups),
            "stream_bits": bits and _by_antenna(map(str, bits[k]), groups),
        }
        for k, name in enumerate(source.names)
    ]


def _pairs(pairs: Iterable[Iterable[float]]) -> list[str]:
    return [f"({first:.10g}, {second:.10g})" for first, second in pairs]


def _peak_power_db(design: Design) -> np.ndarray | None:
    """Return the highest power that the antennas send together in one use, over Es, as ``[K]``."""
    if not design.columns:
        return None
    anchors, loading = design.anchors(slice(None)), design.scheme.loading
    peak = max(float(part.signal.symbols.abs().max()) ** 2 for part in loading.parts)
    factors = torch.ones(len(anchors.channels), dtype=anchors.channels.real.dtype)
    if anchors.weights is not None and anchors.stream_bits is not None:
        factors = squared_norm(codebook(anchors.weights, anchors.stream_bits)).amax(-1)
    elif anchors.weights is not None:
        by_antenna = anchors.weights.view(len(factors), loading.signal.num_transmitters, -1)
        factors = by_antenna.abs().square().amax(-1).mean(-1)
    return ((10 * (peak * factors).log10()).round(decimals=9) + 0).numpy()  # no 1e-16 or -0


def _by_antenna(anchors: Iterable[str], num_transmitters: int) -> str:
    """Join the anchors with spaces, and put a bar between one antenna's and the next one's."""
    return " | ".join(map(" ".join, np.reshape(list(anchors), (num_transmitters, -1))))


def point_row(scheme: Scheme, point: Point) -> Row:
    """Return a point's row of ``results.csv``."""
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
        "probes": scheme.csi.probes,
        "ebn0_db": ebn0_db(point.snr_db, scheme.loading.bits_per_use),
        "estimator": point.estimator,
    }


def count_rows(scheme: Scheme, point: Point, source: ChannelSource) -> list[Row]:
    """Return a point's rows of ``counts.csv``, one for each channel."""
    return [
        {
            "scheme": scheme.name,
            "snr_db": point.snr_db,
            "channel": channel,
            "errors": None if point.errors is None else int(point.errors[k]),
            "bits": point.bits,
            "bound": _entry(point.bound, k),
            "position_error": point.position_error,
            "probes": scheme.csi.probes,
            "ber": float(point.bers[k]),
        }
        for k, channel in enumerate(source.names)
    ]


def drop_unused_columns(config: BenchmarkConfig, *tables: list[Row]) -> None:
    """Remove the columns of features that the run does not use."""
    rows = [row for table in tables for row in table]
    unused = [key for key in _OPTIONAL if not any(row.get(key) for row in rows)]
    unused += [key for key in ("estimator", "reference", "required_ber") if not config.given(key)]
    unused += ["peak_power_db"] if "weights" in unused else []
    for row in rows:
        for key in unused:
            row.pop(key, None)


def _mean(values: np.ndarray | None) -> float | None:
    with np.errstate(invalid="ignore", over="ignore"):  # a long block's bound may be infinite
        return None if values is None else float(values.mean())


def _entry(values: np.ndarray | None, index: int) -> float | None:
    return None if values is None else float(values[index])


def _gains(design: Design, reference: Design) -> np.ndarray | None:
    if "required_snr_db" not in design.columns:
        return None
    with np.errstate(invalid="ignore"):  # both may be infinite
        gains: np.ndarray = reference.columns["required_snr_db"] - design.columns["required_snr_db"]
    return gains
