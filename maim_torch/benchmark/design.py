"""Selects a scheme's anchors on every channel of a run, and finds the SNR that they require."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from maim_torch._utils.geometry import at_ports, channels_at
from maim_torch.benchmark.journal import Journal
from maim_torch.benchmark.schemes import Scheme
from maim_torch.benchmark.stages import Anchors, ChannelBatch
from maim_torch.benchmark.statistics import tail_scale_db
from maim_torch.benchmark.transmitter import BaselinePort
from maim_torch.runs import upgrade
from maim_torch.runs.source import DTYPE, MISREAD_CHANNELS, ChannelSource, batches_of

_ROUNDING = 1e-6


@dataclass(frozen=True)
class Design:
    """A scheme with its anchors on all channels of a run.

    ``columns`` holds arrays with a row for each channel, under those of these names that apply:
    the fields of ``Anchors``, ``required_snr_db``, ``min_distance`` and ``seconds``.
    The last is the time that the selection took.
    """

    scheme: Scheme
    anchors: Callable[[slice], Anchors]  # of a batch of channels, on the CPU
    columns: dict[str, np.ndarray]
    sweeps: np.ndarray | None = None  # [K], where channels are frequencies of sweeps

    @cached_property
    def tail_db(self) -> float:
        """How far the required SNR of a channel beyond the worst would exceed that one's."""
        return tail_scale_db(self.columns["required_snr_db"], self.sweeps) if self.columns else 0.0

    @cached_property
    def uncoded_tail_db(self) -> float:
        """The same for the BER, which is uncoded also in a run for a code."""
        if not self.columns or self.scheme.code_rate is None:
            return self.tail_db
        required = self.scheme.loading.required_snr_db(self.anchors(slice(None)).channels)
        return tail_scale_db(required.numpy(), self.sweeps)


def true_channels(
    source: ChannelSource, batch: slice, device: torch.device | str = "cpu"
) -> ChannelBatch:
    """Return the true channels of ``batch`` at all ports, with their paths if these are known."""
    return ChannelBatch(batch, source.h(batch).to(device), source.paths(batch))


def make_design(
    scheme: Scheme,
    source: ChannelSource,
    journal: Journal,
    advance: Callable[[int], object],
    purpose: str = "design",
) -> Design:
    """Select anchors on all channels, or take them from the journal.

    ``advance`` is called with the number of newly finished channels. ``purpose`` starts the key in
    the journal.
    """
    if not scheme.selection.bound_holds:  # Scheme 1 uses all ports: too many to store

        def on_demand(batch: slice) -> Anchors:
            truth = true_channels(source, batch)
            return scheme.anchors(truth, truth)

        advance(len(source.names))
        return Design(scheme, on_demand, {}, source.sweeps)

    def task(batch: slice) -> dict[str, Any]:
        return _record(scheme, true_channels(source, batch, journal.group.device))

    first_batches = batches_of(journal.first_count or len(source.names))
    key, tag = upgrade.design_key(
        lambda tag: f"{purpose} {scheme.key}{tag} {scheme.design_error}",
        is_whole=lambda key: journal.has(key, source.batches),
        was_whole=lambda key: journal.has(key, first_batches),
        has_begun=journal.has_begun,
        may_improve=scheme.may_improve,
        has_travel=bool(source.setting.values().get("max_travel")),
    )
    scheme = replace(scheme, tag=scheme.tag + tag)
    records, step = [], journal.group.size
    for start in range(0, len(source.batches), step):
        batches = source.batches[start : start + step]
        records += journal.map(key, task, batches)
        advance(batches[-1].stop - batches[0].start)
    names = dict.fromkeys(key for each in records for key in each)
    columns = {key: np.concatenate([_rows(each, key) for each in records]) for key in names}
    stored = {key: torch.from_numpy(columns[key]) for key in Anchors._fields if key in columns}
    if "channels" in stored:
        stored["channels"] = torch.view_as_complex(stored["channels"]).to(DTYPE)
        if source.file is not None and "ports" in stored:
            h = source.file.h[: len(source.names)]
            _check_same_channels(stored["channels"], stored["ports"], h)
    else:
        stored["channels"] = torch.cat([_channels(source, each, stored) for each in source.batches])
    if "weights" in stored:
        stored["weights"] = torch.view_as_complex(stored["weights"]).to(DTYPE)
        stored["channels"] = Anchors(**stored).precoded(stored["channels"])

    def anchors(batch: slice) -> Anchors:
        return Anchors(**{key: value[batch] for key, value in stored.items()})

    return Design(scheme, anchors, columns, source.sweeps)


def _channels(source: ChannelSource, batch: slice, places: dict[str, Tensor]) -> Tensor:
    """Return the true channels of a batch at its ``ports`` or ``positions``."""
    if "positions" in places:
        return source.at(batch, places["positions"][batch])
    if source.file is not None:
        return channels_at(source.h(batch), places["ports"][batch])
    assert source.region is not None
    return source.at(batch, source.region.positions[places["ports"][batch]])


def _check_same_channels(channels: Tensor, ports: Tensor, h: Tensor) -> None:
    """Refuse a journal whose anchors are not on ``h``, as after a correction to the reader."""
    fits = len(ports) == len(h) and ports.max() < h.shape[1] and channels.shape[-1] == h.shape[-1]
    if not (fits and (at_ports(h, ports) - channels).norm() <= _ROUNDING * channels.norm()):
        raise ValueError(f"the folder holds {MISREAD_CHANNELS}")


def _record(scheme: Scheme, truth: ChannelBatch) -> dict[str, Any]:
    """Design one batch of channels, and return the result as the journal stores it."""
    known, start = scheme.csi(truth), time.perf_counter()
    anchors, loading = scheme.anchors(known, truth), scheme.loading
    places = {
        key: torch.view_as_real(value.resolve_conj()) if value.is_complex() else value
        for key, value in anchors._asdict().items()
        if value is not None
    }
    is_baseline = isinstance(scheme.selection, BaselinePort)
    if loading.signal.num_subcarriers and not is_baseline:
        del places["channels"]  # they would take a megabyte for each channel of a wide band
    record = {key: value.tolist() for key, value in places.items()}
    if not is_baseline:
        record["seconds"] = time.perf_counter() - start
    channels = anchors.precoded(anchors.channels)
    required = loading.required_snr_db(channels, scheme.code_rate, scheme.required_ber)
    return record | {
        "required_snr_db": required.tolist(),
        "min_distance": loading.min_distance(channels).tolist(),
    }


def _rows(record: dict[str, Any], key: str) -> Any:
    """Return one value for each channel. The batch's time is divided evenly among them."""
    count = len(record["required_snr_db"])
    if key not in record:  # a user's selector has left this batch without weights
        return np.tile([1.0, 0.0], (*np.shape(record["ports"]), 1))
    return [record[key] / count] * count if key == "seconds" else record[key]
