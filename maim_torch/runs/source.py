"""The channels of a run, block by block: drawn at random, or read from a file."""

from functools import cached_property

import torch
from torch import Tensor

from maim_torch.channel import MAChannel, Paths
from maim_torch.geometry import at_ports
from maim_torch.io.limits import check_unpacked, unpacked_bytes
from maim_torch.region import Region
from maim_torch.runs.fingerprints import channels_fingerprint
from maim_torch.runs.setting import Channels
from maim_torch.runs.streams import stream
from maim_torch.selectors.slopes import slope_stencil, slopes

# Reported figures are computed in double precision.
DTYPE = torch.complex128
# Work is cut into blocks of a fixed size, so results do not depend on who computes which.
_BLOCK = 8


class ChannelSource:
    """``count`` random channels from the stream named ``purpose``, or the first of a file's.

    A random channel depends only on the seed, the purpose and its number. Without a ``count``
    a file gives all of its channels.
    """

    def __init__(self, setting: Channels, count: int | None, default: int, purpose: str) -> None:
        self.setting, self.purpose = setting, purpose
        self.file = None if setting.channels is None else setting.read(setting.channels)
        self.inputs = channels_fingerprint(setting.channels, self.file.files if self.file else ())
        self.region: Region | None
        if self.file is None:
            self.region = setting.grid()
            self.names = [str(index) for index in range(count or default)]
            self.ports = torch.arange(len(self.region.positions))
            self.num_receivers = setting.num_receivers
            sizes = max(len(self.ports), setting.num_paths), setting.num_receivers
            check_unpacked("a block of channels", unpacked_bytes((_BLOCK, *sizes)))
        else:
            self.region, self.ports = self.file.region, self.file.ports
            self.names, self.num_receivers = self.file.names[:count], self.file.h.shape[-1]
        starts = range(0, len(self.names), _BLOCK)
        self.blocks = [slice(start, min(start + _BLOCK, len(self.names))) for start in starts]

    def paths(self, block: slice) -> Paths | None:
        if self.file is not None:
            listed = self.file.paths
            return listed and Paths(listed.gains[block], listed.directions[block])
        drawn = [
            self.setting.draw_paths((), stream(self.setting.seed, self.purpose, k), DTYPE)
            for k in range(block.start, block.stop)
        ]
        gains, directions = zip(*((each.gains, each.directions) for each in drawn), strict=True)
        return Paths(torch.stack(gains), torch.stack(directions))

    def h(self, block: slice) -> Tensor:
        """The block's channels ``[K, Q, R]``."""
        if self.file is not None:
            return self.file.h[block]
        assert self.region is not None
        return self.at(block, self.region.positions)

    def at(self, block: slice, positions: Tensor) -> Tensor:
        """The channels ``[K, P, R]`` at any ``positions`` ``[..., P, 2]``, from their paths."""
        paths = self.paths(block)
        assert paths is not None
        assert self.region is not None
        return MAChannel(self.region).at(paths, positions)

    def off_port(self, block: slice, ports: Tensor, offsets: Tensor) -> Tensor:
        """The channels ``[K, S, R]`` at ``offsets`` ``[K, S, 2]`` meters from ``ports`` ``[K, S]``.

        They are exact where the paths are known, and to first order on measured ports.
        """
        assert self.region is not None
        if self.file is None or self.file.paths:
            return self.at(block, self.region.positions[ports] + offsets)
        h = self.h(block)
        slope = slopes(h, *self._stencil).flatten(2)
        drift = at_ports(slope, ports).unflatten(2, (2, -1)) * offsets.unsqueeze(-1)
        return at_ports(h, ports).add(drift.sum(2))

    @cached_property
    def _stencil(self) -> tuple[Tensor, Tensor]:
        assert self.region is not None
        return slope_stencil(self.region.positions)
