"""What impairs the link beside the receiver's noise."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from maim_torch.benchmark.stages.base import Anchors, Request, Stage
from maim_torch.channel import awgn
from maim_torch.geometry import at_ports

_FRAME = 64  # uses that share one noisy channel estimate
_CHUNK_ESTIMATES = 2**16


class Uses(NamedTuple):
    """S uses of each of the K channels in ``block``."""

    block: slice
    anchors: Anchors
    sent_from: Tensor  # [K, S], the anchor of each use
    no: float
    generator: torch.Generator


class Impairment(Stage[Anchors]):
    """It changes what is sent, what the receiver is told, or both. No bound accounts for it."""

    keeps_bound = False

    def transmit(self, met: Tensor, uses: Uses) -> Tensor:
        """The channel ``[K, S, R]`` that each use meets."""
        return met

    def receive(self, y: Tensor, channels: Tensor, uses: Uses) -> tuple[Tensor, Tensor]:
        """The detector's ``y`` and ``channels``. It may pad the uses, and cut them into frames."""
        return y, channels

    def most_uses(self, anchors: Anchors) -> int | None:
        """How many uses of each channel fit into memory at a time, if it matters."""
        return None


class LandingError(Impairment):
    """The antenna misses its anchor by a Gaussian error of deviation ``meters`` on each axis."""

    def __init__(self, request: Request, meters: float) -> None:
        request.region("position_error").warn_of_assumed_wavelength()
        self.source, self.meters = request.source, meters
        if self.source.is_scan:
            self.revision = " interpolated"
            _ = self.source.interpolator  # so that a coarse scan is refused at once

    def transmit(self, met: Tensor, uses: Uses) -> Tensor:
        shape, (_, ports, positions) = (*uses.sent_from.shape, 2), uses.anchors
        offsets = self.meters * torch.randn(shape, generator=uses.generator, dtype=met.real.dtype)
        if positions is not None:
            return self.source.at(uses.block, at_ports(positions, uses.sent_from) + offsets)
        assert ports is not None
        return self.source.off_port(
            uses.block, ports.gather(1, uses.sent_from), offsets, uses.generator
        )


class Pilots(Impairment):
    """The receiver estimates each anchor's channel from ``count`` pilots, anew for each frame."""

    def __init__(self, count: float) -> None:
        self.count = count

    def receive(self, y: Tensor, channels: Tensor, uses: Uses) -> tuple[Tensor, Tensor]:
        frames = torch.nn.functional.pad(y, (0, 0, 0, -y.shape[1] % _FRAME)).unflatten(
            1, (-1, _FRAME)
        )
        each_frame = channels.unsqueeze(1).expand(-1, frames.shape[1], -1, -1)
        estimates = awgn(each_frame, uses.no / self.count, generator=uses.generator)
        return frames.flatten(0, 1), estimates.flatten(0, 1)

    def most_uses(self, anchors: Anchors) -> int | None:
        return _FRAME * max(1, _CHUNK_ESTIMATES // anchors.channels[0].numel())


# Each gives its stage for a request and the antenna's position error, if the run has it.
IMPAIRMENTS: list[Callable[[Request, float], Impairment | None]] = [
    lambda request, error: LandingError(request, error) if error else None,
    lambda request, _: Pilots(request.config.pilots) if request.config.pilots else None,
]


def impairments(request: Request, position_error: float) -> list[Impairment]:
    return [stage for make in IMPAIRMENTS if (stage := make(request, position_error))]
