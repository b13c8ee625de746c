"""The paper's Schemes 2 to 6, and the two usual antenna selectors of spatial modulation.

``h_q`` is the channel of port q, and ``s_m`` a symbol. docs/model.md says how we read the paper
where it leaves a choice. These schemes serve one antenna, and :class:`EachStrip` repeats one for
several. They treat a port's subcarriers like further receive antennas, and ignore the dwell.

References:
    Huang, Shang and Alouini, "Movable-antenna index modulation (MA-IM): System framework and
    performance analysis", arXiv:2603.26153, 2026, Section III.

    Gonzalez, "Clustering to minimize the maximum intercluster distance", Theoretical Computer
    Science 38, 1985, for farthest-point sampling.

    Rajashekar, Hari, Giridhar and Hanzo, "Performance analysis of antenna selection algorithms in
    spatial modulation systems with imperfect CSIR", for COAS and EDAS:
    vde-verlag.de/proceedings-de/563498079.html.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor, nn

from maim_torch._utils.geometry import (
    at_ports,
    farthest_points,
    first_max,
    squared_distances,
    squared_norm,
)
from maim_torch.metrics.pairs import pair_classes
from maim_torch.region import Region
from maim_torch.selectors.base import Selector
from maim_torch.signal import Signal

_CHUNK_DISTANCES = 2**18
_SCHEME4_PASSES = 20

MAX_SUBSETS = 4_000_000


class CellSelector(Selector):
    """The base of the schemes that take one port from each of the region's N cells."""

    needs_positions = True
    centers: Tensor
    members: Tensor

    def __init__(
        self, num_anchors: int, symbols: Tensor | Signal, region: Region | None = None
    ) -> None:
        super().__init__(num_anchors, symbols, region)
        if region is None and self.needs_positions:
            raise ValueError(
                f"{type(self).__name__.lower()} needs the ports' positions for its cells, and "
                "there are none: the file has no x and y, the ports are independent, or region is "
                "None. scheme2, scheme5, scheme6, gumbel and learned work without positions"
            )
        if region is None:
            return
        cells = region.cells(num_anchors)
        self.cell_sizes = torch.bincount(cells).tolist()
        self.register_buffer("centers", region.center_ports(num_anchors), persistent=False)
        self.register_buffer("members", cells.argsort(stable=True), persistent=False)

    def ports_by_cell(self, device: torch.device) -> tuple[Tensor, ...]:
        return self.members.to(device).split_with_sizes(self.cell_sizes)

    def center_ports(self, h: Tensor) -> Tensor:
        return self.centers.to(h.device).repeat(len(h), 1)


class Scheme2(CellSelector):
    """The paper's geometry-based Scheme 2: the port nearest to the center of each cell.

    Without positions it takes evenly numbered ports. On independent ports that is classical spatial
    modulation, or space shift keying (SSK) if there is only one symbol.

    References:
        Mesleh, Haas, Sinanović, Ahn and Yun, "Spatial modulation", IEEE Trans. Veh. Technol. 57(4),
        2008.
    """

    uses_channel = False
    needs_positions = False

    def choose(self, h: Tensor, symbols: Tensor, no: Tensor | None) -> Tensor:
        if self.region is None:
            return evenly_numbered(h.shape[1], self.num_anchors).to(h.device).repeat(len(h), 1)
        return self.center_ports(h)


def evenly_numbered(num_ports: int, num_anchors: int) -> Tensor:
    """The middle port of each of N equal runs of the ports' list.

    Example:
        >>> evenly_numbered(8, 4)
        tensor([1, 3, 5, 7])
    """
    return (2 * torch.arange(num_anchors) + 1) * num_ports // (2 * num_anchors)


class Scheme3(CellSelector):
    """The paper's Scheme 3 (Algorithm 1): the port with the largest ``‖h_q‖²`` in each cell."""

    def choose(self, h: Tensor, symbols: Tensor, no: Tensor | None) -> Tensor:
        power = squared_norm(h)
        best = [cell[first_max(power[:, cell])] for cell in self.ports_by_cell(h.device)]
        return torch.stack(best, -1)


class Scheme4(CellSelector):
    """The paper's Scheme 4 (Algorithm 2): max-min distance with one anchor in each cell.

    From Scheme 2, each cell in turn takes its port q with the largest ``min_a ‖h_q − h_a‖`` over
    the other anchors a, until a pass changes nothing.
    """

    def choose(self, h: Tensor, symbols: Tensor, no: Tensor | None) -> Tensor:
        ports = self.center_ports(h)
        if self.num_anchors == 1:
            return ports
        for _ in range(_SCHEME4_PASSES):
            before = ports.clone()
            for index, cell in enumerate(self.ports_by_cell(h.device)):
                distances = squared_distances(at_ports(h, ports), h[:, cell])
                distances[:, index] = torch.inf
                ports[:, index] = cell[first_max(distances.amin(1))]
            if ports.equal(before):
                break
        return ports


class Scheme5(Selector):
    """The paper's Scheme 5 (Algorithm 3): farthest-point sampling of the channels.

    It starts at the port that is farthest from all on average. Each further anchor is the port q
    with the largest ``min_a ‖h_q − h_a‖`` over the anchors a so far.
    """

    def choose(self, h: Tensor, symbols: Tensor, no: Tensor | None) -> Tensor:
        total = torch.empty_like(h.real[..., 0])
        step = max(16, _CHUNK_DISTANCES // h.shape[1])
        for channel, sums in zip(h, total, strict=True):
            for rows, out in zip(channel.split(step), sums.split(step), strict=True):
                torch.sum(squared_distances(rows, channel).sqrt_(), -1, out=out)
        return farthest_points(h, self.num_anchors, first_max(total))


class Scheme6(Selector):
    """The paper's Scheme 6: farthest-point sampling in the joint constellation.

    It starts at the strongest port. Each further anchor is the port q with the largest
    ``min ‖h_q·s_m − h_a·s_n‖``, over all symbols and the anchors a so far, and over q's own points.
    """

    def choose(self, h: Tensor, symbols: Tensor, no: Tensor | None) -> Tensor:
        return scheme6_ports(h, symbols, self.num_anchors)


def scheme6_ports(h: Tensor, symbols: Tensor, num_anchors: int) -> Tensor:
    """Scheme 6 for ``h`` ``[K, Q, R]``."""
    distance = JointDistance(h, symbols)
    return farthest_points(
        h, num_anchors, first_max(distance.power), lambda anchor: distance(anchor).squeeze(1)
    )


class JointDistance:
    """The minimum squared distance of a port's joint points, to each other and to an anchor's."""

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


class Coas(Selector):
    """Capacity-optimized antenna selection: the N ports of largest ``‖h_q‖²``, strongest first."""

    def choose(self, h: Tensor, symbols: Tensor, no: Tensor | None) -> Tensor:
        power, chosen = squared_norm(h), []
        for _ in range(self.num_anchors):  # a sort would let rounding decide among equals
            chosen.append(first_max(power).unsqueeze(-1))
            power.scatter_(-1, chosen[-1], -1)
        return torch.cat(chosen, -1)


class Edas(Selector):
    """Euclidean-distance-optimized antenna selection, by exhaustive search with pruning.

    It takes the N ports whose joint constellation has the largest minimum distance, in rising
    order. Among equally good subsets, the one with the lowest ports wins.
    """

    def __init__(
        self, num_anchors: int, symbols: Tensor | Signal, region: Region | None = None
    ) -> None:
        super().__init__(num_anchors, symbols, region)
        if region is not None:
            self.check_num_ports(len(region.positions))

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

    def check_num_ports(self, num_ports: int) -> None:
        super().check_num_ports(num_ports)
        if math.comb(num_ports, self.num_anchors) > MAX_SUBSETS:
            raise ValueError(
                f"edas is exact, and {self.num_anchors} of {num_ports:,} ports exceed its limit of "
                f"{MAX_SUBSETS:,} subsets; use scheme6, which is greedy on the same distance"
            )


def _widest_subset(distances: Tensor, reached: Tensor, size: int) -> Tensor:
    """The ``size`` ports with the largest minimum of their ``distances`` ``[Q, Q]``.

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


class EachStrip(Selector):
    """Several antennas, each of which runs a scheme for one antenna in its own strip.

    A strip counts as a region of its own, with its own cells. No antenna heeds the others, so this
    is the baseline for the selectors that design them together.

    Args:
        scheme: The class of that scheme.
    """

    serves_several = True

    def __init__(
        self,
        scheme: Callable[..., Selector],
        num_anchors: int,
        symbols: Signal,
        region: Region | None = None,
        antenna_gap: float = 0,
    ) -> None:
        super().__init__(num_anchors, symbols, region)
        self.set_antenna_gap(antenna_gap)
        parts: list[Region | None] = [None] * self.num_transmitters
        if region is not None:
            strips = self.strips(len(region.positions), region.positions.device)
            parts = [region.part(ports) for ports in strips]
        alone = replace(self.signal, num_transmitters=1)
        self.antennas = nn.ModuleList(scheme(num_anchors, alone, part) for part in parts)
        self.uses_channel = self.antennas[0].uses_channel  # type: ignore[assignment]

    def choose(self, h: Tensor, symbols: Tensor, no: Tensor | None) -> Tensor:
        antennas = zip(self.antennas, self.strips(h.shape[1], h.device), strict=True)
        h = self.signal.unflatten(h)
        return torch.cat([ports[one(h[:, ports]).ports] for one, ports in antennas], 1)
