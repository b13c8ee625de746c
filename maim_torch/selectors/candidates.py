"""The ports among which a search chooses, and ways to narrow them down to those worth its time."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from maim_torch._utils.geometry import (
    at_ports,
    farthest_points,
    first_max,
    port_powers,
    squared_distances,
    squared_norm,
)
from maim_torch.region import Region
from maim_torch.selectors.costs import BoundCosts

COARSE_PORTS = 128  # in each strip
_NEAR_PORTS = 12  # for each anchor
_STRONG_SHARE = 1 / 3
_POWER_EXPONENT = 5
_TERMS_PER_ANCHOR = 2**15  # of all candidates, on all subcarriers
_LEAST_PORTS_PER_ANCHOR = 16


@dataclass(frozen=True)
class Candidates:
    """P ports on each of K channels, among which a search chooses.

    A search often narrows the ports down or sorts them. It then works with *indices* into the P
    candidates, and this object remembers which *port* of the region each index stands for.

    Attributes:
        ports: The candidates' port numbers ``[K, P]``.
        features: ``[K, P, F]``, what the pair costs read of each one: usually its channel.
        region: Gives their positions, if they are known.

    Example:
        >>> candidates = Candidates.all_ports(torch.zeros(1, 9, 1))
        >>> candidates.subset(torch.tensor([[8, 2, 5]])).subset(torch.tensor([[2, 0]])).ports
        tensor([[5, 8]])
    """

    ports: Tensor
    features: Tensor
    region: Region | None = None

    @classmethod
    def all_ports(cls, features: Tensor, region: Region | None = None) -> Self:
        """All Q ports of ``features`` ``[K, Q, F]``."""
        ports = torch.arange(features.shape[1], device=features.device)
        return cls(ports.expand(len(features), -1), features, region)

    @property
    def positions(self) -> Tensor | None:
        """The candidates' positions ``[K, P, 2]`` in meters, or none without a region."""
        if self.region is None:
            return None
        return self.region.positions.to(self.ports.device)[self.ports]

    def __getitem__(self, channels: Tensor | slice) -> Self:
        """The candidates of some of the channels."""
        return replace(self, ports=self.ports[channels], features=self.features[channels])

    def subset(self, indices: Tensor) -> Self:
        """The candidates ``indices`` ``[K, P′]``, in that order."""
        return replace(self, ports=self.ports_at(indices), features=self.features_at(indices))

    def ports_at(self, indices: Tensor) -> Tensor:
        """The port numbers ``[K, N]`` of the candidates ``indices``."""
        return self.ports.gather(1, indices)

    def features_at(self, indices: Tensor) -> Tensor:
        """The features ``[K, N, F]`` of the candidates ``indices``."""
        return at_ports(self.features, indices)

    def indices_of(self, ports: Tensor) -> Tensor:
        """Where ``ports`` ``[K, N]`` stand among the candidates, which must include them."""
        lookup = ports.new_full((len(ports), int(self.ports.max()) + 1), -1)
        indices = torch.arange(self.ports.shape[1], device=ports.device).expand_as(self.ports)
        return lookup.scatter_(1, self.ports, indices).gather(1, ports)


def coarse_samples(strips: list[Tensor]) -> list[Tensor]:
    """For each strip's channels ``[K, Q, R]``, the indices ``[K, P]`` of strong and varied ports.

    It is farthest-point sampling from the strongest port, with the distances weighted by power.
    With fewer receive antennas than transmitters there is no room for all anchors to be strong, so
    weak ports get more of the sample.
    """
    has_room = strips[0].shape[-1] >= len(strips)
    pools = [port_powers(h).argsort(descending=True, stable=True) for h in strips]
    if has_room:
        pools = [each[:, : max(COARSE_PORTS, int(_STRONG_SHARE * each.shape[1]))] for each in pools]
    size = max(pool.shape[1] for pool in pools)
    if size <= COARSE_PORTS:
        return pools
    # All strips are sampled as one batch. Repeats of a last port fill it, and are drawn last.
    places = torch.arange(size, device=pools[0].device)
    filled = [pool[:, places.clamp(max=pool.shape[1] - 1)] for pool in pools]
    h = torch.cat([at_ports(*pair) for pair in zip(strips, filled, strict=True)])
    power = port_powers(h)
    shares = power / power[:, :1].clamp(min=torch.finfo(power.dtype).tiny)
    weights = shares**_POWER_EXPONENT if has_room else shares.sqrt()
    coordinates = torch.view_as_real(h).flatten(-2).mT.contiguous()

    def weighted_distance(latest: Tensor) -> Tensor:
        gaps = coordinates - torch.view_as_real(latest).flatten(-2).mT
        return gaps.square_().sum(1).mul_(weights)

    drawn = farthest_points(h, COARSE_PORTS, first_max(power), weighted_distance)
    parts = zip(pools, drawn.chunk(len(pools)), strict=True)
    return [pool.gather(1, indices[:, : pool.shape[1]]) for pool, indices in parts]


def near_anchors(strip: Candidates, coarse: Tensor, ports: Tensor) -> Candidates:
    """The ``coarse`` sample, the anchors ``ports``, and the ports with the nearest channels."""
    anchors = strip.indices_of(ports)
    distances = squared_distances(strip.features_at(anchors), strip.features).amin(1)
    order = distances.scatter_(1, torch.cat([anchors, coarse], 1), -1).argsort(stable=True)
    count = coarse.shape[1] + max(COARSE_PORTS // 2, _NEAR_PORTS * ports.shape[1])
    return strip.subset(order[:, :count].sort().values)


def around_anchors(strip: Candidates, ports: Tensor, count: int, unit: float) -> Candidates:
    """The anchors ``ports`` and the ports that lie nearest to their middle, ``count`` in all.

    Each gets a last feature: its position x + jy from that middle, over ``unit``.
    """
    assert strip.region is not None
    positions = strip.region.positions.detach().cpu().double()
    places = torch.view_as_complex(positions.contiguous()) / unit
    # From the design's own center, the distances stay exact in the channels' precision.
    places = places[strip.ports.cpu()] - places[ports.cpu()].mean(1, keepdim=True)
    distances = places.abs().scatter_(1, strip.indices_of(ports).cpu(), -1)
    order = distances.topk(min(count, distances.shape[1]), largest=False).indices.sort().values
    near, places = strip.subset(order.to(ports)), places.gather(1, order).to(strip.features)
    return replace(near, features=torch.cat([near.features, places.unsqueeze(-1)], -1))


def worth_trying(
    costs: BoundCosts, candidates: Candidates, ports: Tensor, most: int | None = None
) -> Candidates:
    """As many candidates as a search has time for, or at ``most`` so many.

    They are the anchors ``ports`` ``[K, N]``, the best other ports, and a sample of the rest.
    """
    count = min(_TERMS_PER_ANCHOR // costs.terms_per_pair, most or _TERMS_PER_ANCHOR)
    count, size = max(count, _LEAST_PORTS_PER_ANCHOR * ports.shape[1]), candidates.ports.shape[1]
    if size <= count:
        return candidates
    own_costs = costs.own(candidates.features).scatter_(1, candidates.indices_of(ports), -1)
    places = torch.arange(size, device=ports.device)
    best = 3 * count // 4
    places = torch.cat([places[:best], places[best :: -(-(size - best) // (count - best))]])
    return candidates.subset(own_costs.argsort(stable=True)[:, places])


def spread_evenly(candidates: Candidates, count: int) -> Candidates:
    """At most ``count`` of the candidates, by farthest-point sampling of their channels."""
    _, num_ports, num_receivers = candidates.features.shape
    # With several antennas there is room enough, and weak ports are never worth taking.
    kept = num_ports if num_receivers == 1 else max(count, num_ports // 4)
    by_power = squared_norm(candidates.features).argsort(descending=True, stable=True)
    strong = candidates.subset(by_power[:, :kept])
    if strong.ports.shape[1] <= count:
        return strong
    strongest = first_max(squared_norm(strong.features))
    return strong.subset(farthest_points(strong.features, count, strongest))
