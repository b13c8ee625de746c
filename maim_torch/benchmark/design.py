"""Each scheme's anchors on every channel, and what the bound says of them."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from maim_torch.baselines import baseline_channels
from maim_torch.benchmark.config import BenchmarkConfig
from maim_torch.benchmark.schemes import Scheme
from maim_torch.benchmark.work import Work
from maim_torch.bound import min_joint_distance, required_snr_db
from maim_torch.geometry import at_ports
from maim_torch.runs.source import DTYPE, ChannelSource


@dataclass(frozen=True)
class Design:
    """A scheme on K channels. The baselines have no ports, and Scheme 1 no anchors at all."""

    scheme: Scheme
    channels: Tensor | None = None  # [K, N, R]
    ports: Tensor | None = None  # [K, N]
    required_snr_db: np.ndarray | None = None
    min_distance: np.ndarray | None = None
    seconds: float | None = None  # of selection, per channel


def make_design(
    scheme: Scheme,
    config: BenchmarkConfig,
    source: ChannelSource,
    work: Work,
    advance: Callable[[int], object],
    purpose: str = "design",
) -> Design:
    """Select on all channels; ``advance`` hears how many more are finished."""
    if scheme.select is None and scheme.baseline is None:
        advance(len(source.names))
        return Design(scheme)

    def task(block: slice) -> dict[str, Any]:
        h, start = source.h(block).to(work.team.device), time.perf_counter()
        found: dict[str, Any] = {}
        if scheme.baseline:
            channels = baseline_channels(scheme.baseline, h)
        else:
            ports = scheme.ports(h, config, block)
            found = {"ports": ports.tolist(), "seconds": time.perf_counter() - start}
            channels = at_ports(h, ports)
        return found | {
            "channels": torch.view_as_real(channels).tolist(),
            "required_snr_db": required_snr_db(channels, scheme.modulator.symbols).tolist(),
            "min_distance": min_joint_distance(channels, scheme.modulator.symbols).tolist(),
        }

    parts = []
    for start in range(0, len(source.blocks), work.team.seat.size):
        blocks = source.blocks[start : start + work.team.seat.size]
        parts += work.map(f"{purpose} {scheme.name} {scheme.designed_for}", task, blocks)
        advance(blocks[-1].stop - blocks[0].start)

    def joined(key: str) -> list[Any]:
        return [value for part in parts for value in part[key]]

    return Design(
        scheme,
        torch.view_as_complex(torch.tensor(joined("channels"), dtype=DTYPE.to_real())),
        None if scheme.baseline else torch.tensor(joined("ports")),
        np.array(joined("required_snr_db")),
        np.array(joined("min_distance")),
        None if scheme.baseline else sum(part["seconds"] for part in parts) / len(source.names),
    )
