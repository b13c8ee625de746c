"""Where anchors may stand: each antenna in its strip, and within a limit on travel."""

from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from maim_torch.region import Region
from maim_torch.strips import check_antenna_gap, strip_ports
from maim_torch.travel import (
    TRAVEL_TOLERANCE,
    Neighborhoods,
    check_max_travel,
    is_free_to_travel,
    most_ports,
    neighborhoods_for,
    travel,
)


@dataclass(frozen=True)
class Space:
    """The constraints on a design. Without a ``region``, the strips are runs of port numbers."""

    region: Region | None
    num_transmitters: int = 1
    antenna_gap: float = 0
    max_travel: float | None = None
    _sets: dict[tuple[int, bool], list[Neighborhoods]] = field(
        default_factory=dict, init=False, repr=False, compare=False
    )

    def __post_init__(self) -> None:
        check_antenna_gap(self.antenna_gap, self.num_transmitters, self.region)
        check_max_travel(self.max_travel, self.region)

    def binding(self, num_anchors: int) -> "Space":
        """This space, without a limit on travel that any ``num_anchors`` ports would keep."""
        if not isinstance(self.region, Region) or self.max_travel is None:
            return self
        is_idle = num_anchors == 1 or is_free_to_travel(self.region, self.max_travel)
        return replace(self, max_travel=None) if is_idle else self

    def strips(self, num_ports: int, num_anchors: int = 1) -> list[Tensor]:
        """The numbers of each antenna's ports. A strip with too few is refused."""
        sizes = num_ports, self.num_transmitters, self.antenna_gap, num_anchors
        return strip_ports(self.region, *sizes)

    def room(self, num_ports: int) -> int:
        """The most anchors that every antenna can have."""
        if self.region is None or self.max_travel is None:
            return min(map(len, self.strips(num_ports)))
        return min(most_ports(self.region.part(each), self.max_travel) for each in self.strips(0))

    def neighborhoods(self, num_anchors: int, has_cells: bool = False) -> list[Neighborhoods]:
        """For each antenna, sets of ports in which any anchors keep the limit on travel."""
        assert self.region is not None
        assert self.max_travel is not None
        if (key := (num_anchors, has_cells)) not in self._sets:
            found = []
            for strip in self.strips(0, num_anchors):
                ports, sizes = neighborhoods_for(self.region.part(strip), self.max_travel, *key)
                found.append(Neighborhoods(strip.cpu()[ports], sizes))
            self._sets[key] = found
        return self._sets[key]

    def is_within_reach(self, ports: Tensor, anchors: Tensor) -> Tensor:
        """Whether each of ``ports`` ``[K, P]`` keeps the limit to all ``anchors`` ``[K, A]``."""
        if self.region is None or self.max_travel is None:
            return torch.ones_like(ports, dtype=torch.bool)
        places = self.region.positions.detach().cpu()
        gaps = places[ports.cpu()].unsqueeze(2) - places[anchors.cpu()].unsqueeze(1)
        is_near = gaps.square().sum(-1) <= (self.max_travel * (1 + TRAVEL_TOLERANCE / 2)) ** 2
        return is_near.all(-1).to(ports.device)

    def check(self, ports: Tensor, num_ports: int, name: str) -> None:
        """Refuse the design ``[K, T·N]`` that the selector ``name`` gave, if it is not allowed."""
        if ports.min() < 0 or ports.max() >= num_ports or not ports.sort().values.diff().all():
            raise ValueError(f"{name} must give distinct ports in [0, {num_ports})")
        by_antenna = zip(ports.chunk(self.num_transmitters, 1), self.strips(num_ports), strict=True)
        for antenna, (own, strip) in enumerate(by_antenna):
            if len(outside := own[~torch.isin(own, strip.to(own))]):
                raise ValueError(
                    f"{name} must keep each antenna in its strip, but gave antenna {antenna} "
                    f"the port {int(outside[0])}; maim_torch.strips.strip_ports lists the strips"
                )
        if self.region is not None and self.max_travel:
            positions = self.region.positions[ports.to(self.region.positions.device)]
            farthest = float(travel(positions, self.num_transmitters).max())
            if farthest > self.max_travel * (1 + TRAVEL_TOLERANCE):
                raise ValueError(
                    f"{name} must keep each antenna's ports within the max_travel of "
                    f"{self.max_travel:g} m, but gave two that lie {farthest:g} m apart"
                )
