"""The usual selectors of spatial modulation: by capacity (COAS) and by distance (EDAS)."""

import math

import torch
from torch import Tensor

from maim_torch.geometry import first_max, squared_norm
from maim_torch.region import Region
from maim_torch.selectors.base import Selector
from maim_torch.selectors.classical import JointDistance, scheme6_ports

MAX_SUBSETS = 4_000_000


class Coas(Selector):
    """The N strongest ports, the strongest first."""

    def choose(self, h: Tensor, symbols: Tensor, no: Tensor | None) -> Tensor:
        power, chosen = squared_norm(h), []
        for _ in range(self.num_anchors):  # a sort would let rounding decide among equals
            chosen.append(first_max(power).unsqueeze(-1))
            power.scatter_(-1, chosen[-1], -1)
        return torch.cat(chosen, -1)


class Edas(Selector):
    """Exactly the N ports with the largest least joint distance, in rising order.

    Among equally good subsets, the one with the lowest ports wins.
    """

    def __init__(self, num_anchors: int, symbols: Tensor, region: Region | None = None) -> None:
        super().__init__(num_anchors, symbols, region)
        if region is not None:
            self._check_size(len(region.positions))

    def normalize(
        self, h: Tensor, no: float | Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor | None]:
        arguments = super().normalize(h, no)
        self._check_size(h.shape[-2])
        return arguments

    def choose(self, h: Tensor, symbols: Tensor, no: Tensor | None) -> Tensor:
        greedy = scheme6_ports(h, symbols, self.num_anchors)
        if self.num_anchors == 1:
            return greedy
        best = []
        for channel, start in zip(h.split(1), greedy, strict=True):
            distances = JointDistance(channel, symbols)(channel)[0]
            distances = distances.minimum(distances.T).fill_diagonal_(torch.inf)
            best.append(_widest_subset(distances, distances[start][:, start].min(), len(start)))
        return torch.stack(best)

    def _check_size(self, num_ports: int) -> None:
        if math.comb(num_ports, self.num_anchors) > MAX_SUBSETS:
            raise ValueError(
                f"edas is exact, and {self.num_anchors} of {num_ports:,} ports exceed its limit of "
                f"{MAX_SUBSETS:,} subsets; use scheme6, which is greedy on the same distance"
            )


def _widest_subset(distances: Tensor, reached: Tensor, size: int) -> Tensor:
    """The ``size`` ports with the largest least of their ``distances`` ``[Q, Q]``.

    All subsets grow together, port by port in rising order. One is dropped once it falls below
    ``reached``, which some subset is known to attain.
    """
    ports = torch.arange(len(distances), device=distances.device)
    floor = reached * (1 - 32 * torch.finfo(distances.dtype).eps)  # keeps ties for first_max
    # For each subset: its ports, and its least distance if it took each further port.
    members, extended = ports.new_zeros(1, 0), torch.full_like(distances[:1], torch.inf)
    is_later = torch.ones_like(extended, dtype=torch.bool)
    for missing in range(size, 0, -1):
        is_open = is_later & (extended >= floor)
        leaves_enough = is_open.flip(-1).cumsum(-1, dtype=torch.int32).flip(-1) >= missing
        parent, port = torch.where(is_open & leaves_enough)
        members, least = torch.cat([members[parent], port[:, None]], -1), extended[parent, port]
        if missing > 1:
            extended = extended[parent].minimum(distances[port]).minimum(least[:, None])
            is_later = ports > port[:, None]
    return members[first_max(least)]
