"""The channels of a run, drawn at random or read from a file, and its random streams.

Each random stream is seeded by a hash of keys, such as the run's seed, a purpose and a channel's
number. A draw therefore depends neither on the process that makes it nor on what was drawn before,
and a resumed or distributed run gives the results of an unbroken one on one process.
"""

import hashlib
import logging
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from maim_torch._utils.geometry import squared_norm
from maim_torch._utils.options import warn_of_no_effect
from maim_torch._utils.seeds import global_seed
from maim_torch.channel import MAChannel, Paths, stack_paths
from maim_torch.fitting.interpolation import Interpolator
from maim_torch.io.channel_set import ChannelSet, sweep_numbers
from maim_torch.io.contents import check_unpacked, unpacked_bytes
from maim_torch.region import Region, papers_half_width
from maim_torch.runs.options import Channels
from maim_torch.runs.stored import channels_fingerprint

# Reported figures are computed in double precision.
DTYPE = torch.complex128
# Batches have a fixed size, so that results do not depend on the number of processes.
_BATCH_SIZE = 8
_MAX_CHANNELS = 10_000_000  # each has its rows in the tables
# Why a stored run is refused after a correction to the reader.
MISREAD_CHANNELS = (
    "a different run: an earlier version read other channels from the same file, so its results "
    "are wrong; choose another --out"
)


class ChannelSource:
    """Gives a run's channels in batches of eight: random ones, or the first ones of a file.

    A random channel depends only on the seed, the ``purpose`` and its number. Without a ``count``
    there are ``default`` random channels, or all channels of the file. With ``num_subcarriers``,
    every channel has an axis F before R.
    """

    def __init__(self, setting: Channels, count: int | None, default: int, purpose: str) -> None:
        self.setting, self.default, self.purpose = setting, default, purpose
        self.file = None if setting.channels is None else setting.read(setting.channels)
        self.inputs: dict[str, str] = {}
        self.region: Region | None
        self.sweeps: np.ndarray | None = None  # [K], where channels are frequencies of sweeps
        if self.file is None:
            if (count or 0) > _MAX_CHANNELS:
                raise ValueError(f"num_channels is {count:,}, above the limit of {_MAX_CHANNELS:,}")
            setting.warn_of_idle_settings()
            self.region, num_ports = setting.random_ports()
            self.names = [str(index) for index in range(self.count_for(count))]
            self.ports = torch.arange(num_ports)
            self.num_receivers = setting.num_receivers
            per_port = (setting.num_subcarriers or 1) * setting.num_receivers
            sizes = max(num_ports, setting.num_paths), per_port
            check_unpacked("a batch of channels", unpacked_bytes((_BATCH_SIZE, *sizes)))
        else:
            self.inputs = channels_fingerprint(setting.channels, self.file)
            self.region, self.ports = self.file.region, self.file.ports
            self.names, self.num_receivers = self.file.names[:count], self.file.h.shape[-1]
            if count and count > len(self.names):
                reason = f"the file has only {len(self.names)} channel(s), and all are used"
                warn_of_no_effect(["num_channels"], reason)
            if self.file.sweeps is not None:
                self.sweeps = sweep_numbers(self.file.sweeps[:count])
        self.batches = batches_of(len(self.names))

    def count_for(self, count: int | None) -> int:
        """Return the number of channels in a run that asks for ``count``."""
        return count or self.default if self.file is None else len(self.file.names[:count])

    @property
    def from_file(self) -> dict[str, object]:
        """The values in effect of the settings that a file may overrule; none where it has none."""
        if (file := self.file) is None:
            return {}
        setting, region = self.setting, self.region
        has_grid = file.follows_options
        return {
            "num_receivers": self.num_receivers,
            "wavelength": region and float(region.wavelength),
            "half_width": (setting.half_width or papers_half_width(region.wavelength))
            if region and has_grid
            else None,
            "correlation": setting.correlation if has_grid and not setting.line_ports else None,
        }

    @property
    def has_paths(self) -> bool:
        """Whether the channels are known by their paths, and not only at the ports."""
        return not self.setting.iid_ports if self.file is None else self.file.paths is not None

    @cached_property
    def mean_power(self) -> float:
        """The mean of |h|² over all ports, subcarriers and antennas: 1, or a file's own scale."""
        if self.file is None or self.setting.normalize != "none":
            return 1.0
        return self.file.saved_power or float(squared_norm(self.file.h).mean()) / self.num_receivers

    @cached_property
    def interpolator(self) -> Interpolator:
        """The interpolator that gives a scan's channels between its ports."""
        assert self.file is not None
        assert self.region is not None
        if self.setting.num_subcarriers is not None:
            raise ValueError(
                "a scan is interpolated between its ports on one carrier only, but num_subcarriers "
                f"is {self.setting.num_subcarriers}"
            )
        interpolator = Interpolator(self.region)
        interpolator.warn_of_misfit(self.h(self.batches[0]))
        if interpolator.is_rail:
            logging.getLogger("maim_torch").warning(
                "The ports lie on a rail, and a scan tells nothing of the channel beside it. So "
                "the position error is simulated along the rail alone. An antenna that also "
                "misses sideways has a far higher BER."
            )
        return interpolator

    def paths(self, batch: slice) -> Paths | None:
        """Return the paths of the batch's channels, if they have any."""
        if not self.has_paths:
            return None
        if self.file is not None:
            return self.file.paths and self.file.paths[batch]
        return stack_paths(
            [self.setting.draw_paths((), each, DTYPE) for each in self._streams(batch)]
        )

    def h(self, batch: slice) -> Tensor:
        """Return the batch's channels ``[K, Q, R]`` at all ports."""
        if self.file is not None:
            return self.file.h[batch]
        if self.region is None:
            return torch.stack(
                [self.setting.draw_iid((), each, DTYPE) for each in self._streams(batch)]
            )
        return self.at(batch, self.region.positions)

    def check_can_save(self) -> None:
        """Refuse more channels than ``load_channels`` would read back."""
        size = len(self.names) * unpacked_bytes(self.h(slice(0, 1)).shape)
        check_unpacked("with save_channels, the channels", size, "; use fewer, or a coarser grid")

    def channel_set(self) -> ChannelSet:
        """Return all channels of the run, at the scale at which it uses them."""
        everything = slice(0, len(self.names))
        paths = self.paths(everything)
        if (file := self.file) is None:
            h = torch.cat([self.h(batch) for batch in self.batches])
            file = ChannelSet(
                h, self.region, self.names, self.ports, offsets=self.setting.offsets()
            )
        by_channel = {"h": file.h, "sweeps": file.sweeps, "wavelengths": file.wavelengths}
        used: dict[str, Any] = {
            name: each[everything] for name, each in by_channel.items() if each is not None
        }
        return replace(file, **used, names=self.names, paths=paths, saved_power=self.mean_power)

    def _streams(self, batch: slice) -> list[torch.Generator]:
        return [stream(self.setting.seed, self.purpose, k) for k in range(batch.start, batch.stop)]

    def at(self, batch: slice, positions: Tensor) -> Tensor:
        """Compute the channels ``[K, P, R]`` at ``positions`` ``[..., P, 2]`` from their paths."""
        paths = self.paths(batch)
        assert paths is not None
        assert self.region is not None
        return MAChannel(self.region).at(paths, positions, self.setting.offsets())

    def off_port(
        self, batch: slice, ports: Tensor, offsets: Tensor, generator: torch.Generator
    ) -> Tensor:
        """Return the channels ``[K, S, R]`` at ``offsets`` ``[K, S, 2]`` from ``ports`` ``[K, S]``.

        The offsets are in meters. The result is exact where the paths are known, and is
        interpolated on a scan.
        """
        assert self.region is not None
        if not self.has_paths:
            return self.interpolator.at(self.h(batch), ports, offsets, generator)
        return self.at(batch, self.region.positions[ports] + offsets)


def batches_of(num_channels: int) -> list[slice]:
    """Cut a run's channels into its batches, of which the last may be shorter."""
    starts = range(0, num_channels, _BATCH_SIZE)
    return [slice(start, min(start + _BATCH_SIZE, num_channels)) for start in starts]


def stream(*keys: object) -> torch.Generator:
    """Return a new generator on the CPU, whose seed is taken from the SHA-256 of ``keys``."""
    digest = hashlib.sha256(repr(keys).encode()).digest()
    return torch.Generator().manual_seed(int.from_bytes(digest[:7]))


def as_global_stream(*keys: object, device: torch.device) -> AbstractContextManager[None]:
    """Seed PyTorch's global generators on the CPU and on ``device`` from ``keys`` for a while."""
    return global_seed(stream(*keys).initial_seed(), device)
