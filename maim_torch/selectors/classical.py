"""The paper's Schemes 2 to 6."""

import torch
from torch import Tensor

from maim_torch.bound import pair_classes
from maim_torch.geometry import (
    at_ports,
    farthest_points,
    first_max,
    squared_distances,
    squared_norm,
)
from maim_torch.region import Region
from maim_torch.selectors.base import Selector

_CHUNK_DISTANCES = 2**18
_SCHEME4_SWEEPS = 20


class Scheme2(Selector):
    """The port nearest to the center of each cell."""

    centers: Tensor
    members: Tensor

    def __init__(self, num_anchors: int, symbols: Tensor, region: Region | None = None) -> None:
        super().__init__(num_anchors, symbols, region)
        if region is None:
            raise ValueError(
                f"{type(self).__name__.lower()} needs the ports' positions for its cells, and "
                "there are none: the file has no x and y, or region is None. scheme5, scheme6, "
                "gumbel and learned work without positions"
            )
        cells = region.cells(num_anchors)
        self.cell_sizes = torch.bincount(cells).tolist()
        self.register_buffer("centers", region.center_ports(num_anchors), persistent=False)
        self.register_buffer("members", cells.argsort(stable=True), persistent=False)

    def ports_by_cell(self, device: torch.device) -> tuple[Tensor, ...]:
        return self.members.to(device).split_with_sizes(self.cell_sizes)

    def choose(self, h: Tensor, symbols: Tensor, no: Tensor | None) -> Tensor:
        return self.centers.to(h.device).repeat(len(h), 1)


class Scheme3(Scheme2):
    """The strongest port of each cell."""

    def choose(self, h: Tensor, symbols: Tensor, no: Tensor | None) -> Tensor:
        power = squared_norm(h)
        best = [cell[first_max(power[:, cell])] for cell in self.ports_by_cell(h.device)]
        return torch.stack(best, -1)


class Scheme4(Scheme2):
    """From Scheme 2, each cell in turn takes its port farthest from the other anchors."""

    def choose(self, h: Tensor, symbols: Tensor, no: Tensor | None) -> Tensor:
        ports = super().choose(h, symbols, no)
        if self.num_anchors == 1:
            return ports
        for _ in range(_SCHEME4_SWEEPS):
            before = ports.clone()
            for index, cell in enumerate(self.ports_by_cell(h.device)):
                distances = squared_distances(at_ports(h, ports), h[:, cell])
                distances[:, index] = torch.inf
                ports[:, index] = cell[first_max(distances.amin(1))]
            if ports.equal(before):
                break
        return ports


class Scheme5(Selector):
    """Farthest-point sampling of the channels, from the port farthest from all on average."""

    def choose(self, h: Tensor, symbols: Tensor, no: Tensor | None) -> Tensor:
        total = torch.empty_like(h.real[..., 0])
        step = max(16, _CHUNK_DISTANCES // h.shape[1])
        for channel, sums in zip(h, total, strict=True):
            for rows, out in zip(channel.split(step), sums.split(step), strict=True):
                torch.sum(squared_distances(rows, channel).sqrt_(), -1, out=out)
        return farthest_points(h, self.num_anchors, first_max(total))


class Scheme6(Selector):
    """Farthest-point sampling by joint distance, from the strongest port."""

    def choose(self, h: Tensor, symbols: Tensor, no: Tensor | None) -> Tensor:
        return scheme6_ports(h, symbols, self.num_anchors)


def scheme6_ports(h: Tensor, symbols: Tensor, num_anchors: int) -> Tensor:
    """Scheme 6 for ``h`` ``[K, Q, R]``."""
    distance = JointDistance(h, symbols)
    return farthest_points(
        h, num_anchors, first_max(distance.power), lambda anchor: distance(anchor).squeeze(1)
    )


class JointDistance:
    """The least squared distance of a port's joint points, to each other and to an anchor's."""

    def __init__(self, h: Tensor, symbols: Tensor) -> None:
        self.h, self.power = h, squared_norm(h)
        gaps = squared_distances(symbols.unsqueeze(-1), symbols.unsqueeze(-1))
        # Pairs on one port count too; without them, ports in deep fades would look attractive.
        own = self.power * gaps.fill_diagonal_(torch.inf).min()
        self.own = own.nan_to_num(nan=torch.inf, posinf=torch.inf).unsqueeze(1)
        self.energy, self.ratio = pair_classes(symbols).factored()

    def __call__(self, anchors: Tensor) -> Tensor:
        """``[K, A, Q]``, from each of the ``anchors`` ``[K, A, R]`` to each port of ``h``."""
        step = max(1, _CHUNK_DISTANCES // (self.power.numel() * anchors.shape[1])) + 3
        nearest = self.own
        for energies, ratios in zip(self.energy.split(step), self.ratio.split(step), strict=True):
            turned = anchors.unsqueeze(2) * ratios.unsqueeze(-1)
            distances = squared_distances(turned, self.h.unsqueeze(1))
            nearest = nearest.minimum(distances.mul_(energies.unsqueeze(-1)).amin(2))
        return nearest
