"""The channels of one file, whatever its form."""

import logging
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from maim_torch.channel import Paths
from maim_torch.checks import check_port_count
from maim_torch.region import Region

log = logging.getLogger("maim_torch")


@dataclass(frozen=True)
class ChannelSet:
    """What :func:`load_channels` gives."""

    h: Tensor  # [K, Q, R], complex128, in the file's own scale
    region: Region | None  # None where the file has no positions
    names: list[str]
    ports: Tensor  # [Q], each port's number in the file; those not measured are skipped
    paths: Paths | None = None  # of a path list

    def at_unit_power(self) -> "ChannelSet":
        """Each channel scaled to unit mean power per port and receive antenna."""
        # Through the peak first, since the squares of very small gains underflow.
        peak = self.h.abs().amax((1, 2), keepdim=True)
        if not peak.all():
            raise ValueError(f"channel {self.names[int(peak.argmin())]!r} is zero at every port")
        scale = peak * (self.h.abs() / peak).square().mean((1, 2), keepdim=True).sqrt()
        paths = self.paths and Paths(self.paths.gains / scale, self.paths.directions)
        return replace(self, h=self.h / scale, paths=paths)


def measured_ports(
    h: np.ndarray, positions: np.ndarray | None, names: list[str], wavelength: float
) -> ChannelSet:
    """The ports of ``h`` ``[K, Q, R]`` that have a value in every channel and at every antenna."""
    check_port_count(h.shape[1])
    if h.size == 0:
        raise ValueError("it holds no channel values")
    missing = np.isnan(h).any((0, 2))
    (kept,) = np.nonzero(~missing)
    if not len(kept):
        raise ValueError(
            "no port has a value in every channel; the channels must share their ports"
        )
    if (infinite := np.isinf(h).any((0, 2)) & ~missing).any():
        raise ValueError(
            f"port {infinite.argmax()} has an infinite value; write NaN to leave it out"
        )
    if missing.any():
        numbers = np.nonzero(missing)[0].tolist()
        listed = ", ".join(map(str, numbers[:8])) + ", ..." * (len(numbers) > 8)
        log.warning(
            "Left out %d ports that were not measured (NaN or empty): %s.", len(numbers), listed
        )
    region = None
    if positions is not None:
        if (unplaced := ~np.isfinite(positions).all(1) & ~missing).any():
            raise ValueError(f"port {unplaced.argmax()} has a value but no position")
        region = Region(torch.from_numpy(positions[kept].astype(float)), wavelength)
    values = torch.from_numpy(np.ascontiguousarray(h[:, kept], dtype=complex))
    return ChannelSet(values, region, names, torch.from_numpy(kept))
