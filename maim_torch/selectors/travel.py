"""Selectors under a limit on travel, which must find the best part of the region as well.

Where the anchors lie matters as much as how they are spread, and the strongest neighborhood is
seldom the best one. So each of the stronger neighborhoods is rated by the union bound of Scheme 6
in it, and the selector runs in the best few. ``+refine`` then drops the neighborhoods. It lets each
anchor move to any port within ``max_travel`` of the other anchors.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from maim_torch._utils.geometry import at_ports, port_powers
from maim_torch.region import Region
from maim_torch.selectors.base import Candidates, Selector
from maim_torch.selectors.classical import CellSelector, scheme6_ports
from maim_torch.selectors.costs import (
    EXPECTED_GAIN_DB,
    PairCosts,
    best_design,
    bound_costs,
    search_noise,
)
from maim_torch.selectors.search import Refine, cheapest, local_search
from maim_torch.signal import Signal
from maim_torch.travel import TRAVEL_TOLERANCE, Neighborhoods, neighborhoods

_NUM_TRIED = 6  # neighborhoods
_STRONG_SHARE = 1 / 3
_FEW_NEIGHBORHOODS = 48  # these are all rated
_CHUNK_VALUES = 2**21
_REACH = 2.5  # a search sees this many times the ports of a neighborhood
_TOO_FAR = 1e30  # a finite cost, so that a weight of zero still cancels it
_TIE = 1e-3  # in the log bound, and far above rounding


def _with_room(region: Region, max_travel: float, num_anchors: int) -> Neighborhoods:
    """The neighborhoods that can hold the anchors. Refuse a limit that leaves none."""
    ports, sizes = neighborhoods(region, max_travel)
    if sizes.max() < num_anchors:
        raise ValueError(
            f"max_travel of {max_travel:g} m leaves only {int(sizes.max())} port(s) in any "
            f"neighborhood, too few for {num_anchors} anchors; use fewer anchors, a "
            "longer travel or denser ports"
        )
    return Neighborhoods(ports[sizes >= num_anchors], sizes[sizes >= num_anchors])


def _with_cells(region: Region, max_travel: float, num_cells: int) -> Neighborhoods:
    """The neighborhoods with a port in each cell, or else such squares.

    A few that the border happens to cut well do not count: they would keep the antenna there.
    """

    def fills_cells(ports: Tensor, size: int) -> bool:
        with suppress(ValueError):
            return size >= num_cells and len(region.part(ports[:size]).cells(num_cells)) > 0
        return False

    discs = _with_room(region, max_travel, num_cells)
    for ports, sizes in discs, neighborhoods(region, max_travel, square=True):
        fits = torch.tensor([*map(fills_cells, ports, sizes.tolist())])
        if fits.sum() > (sizes >= num_cells).sum() / 2:
            return Neighborhoods(ports[fits], sizes[fits])
    raise ValueError(
        f"max_travel of {max_travel:g} m leaves too few ports for each of {num_cells} cells to "
        "have one; use fewer anchors, a longer travel, or a scheme without cells such as scheme6"
    )


def _best_neighborhoods(
    sets: Neighborhoods, h: Tensor, signal: Signal, num_anchors: int, no: Tensor | None
) -> tuple[Tensor, Tensor]:
    """The numbers ``[K, S]`` of the best sets for one antenna, and their Scheme 6 ``[K, S, N]``."""
    members, sizes = sets.ports.to(h.device), sets.sizes.to(h.device)
    # The power that the anchors could reach: that of the strongest ports, as many as they need.
    is_member = torch.arange(members.shape[1], device=h.device) < sizes.unsqueeze(-1)
    powers = port_powers(h)[:, members] * is_member
    strength = powers.topk(num_anchors).values.mean(-1)
    count = max(_FEW_NEIGHBORHOODS, int(_STRONG_SHARE * len(sizes)))
    strong = strength.argsort(descending=True, stable=True)[:, :count]
    strong = strong.where(strength.gather(1, strong) > 0, strong[:, :1])

    def scheme6(numbers: Tensor) -> Tensor:
        ports = members[numbers]  # Scheme 6 takes none of the repeats that fill a row
        within = at_ports(h, ports.flatten(1)).view(-1, ports.shape[-1], h.shape[-1])
        chosen = scheme6_ports(within, signal.symbols, num_anchors)
        return ports.gather(-1, chosen.view(*numbers.shape, -1))

    step = max(1, _CHUNK_VALUES // (len(h) * members.shape[1] * h.shape[-1]))
    designs = torch.cat([scheme6(part) for part in strong.split(step, 1)], 1)
    anchors = at_ports(h, designs.flatten(1)).view(-1, num_anchors, h.shape[-1])
    best = torch.zeros_like(strong[:, :1])
    for _ in range(2):  # the first round shows at which SNR the best design works
        noise = search_noise(at_ports(h, at_ports(designs, best)[:, 0]), signal, no)
        costs = bound_costs(signal, num_anchors, noise.repeat_interleave(strong.shape[1]))
        log_bounds = costs.total(anchors).log().view_as(strong)
        best = (log_bounds / _TIE).round().argsort(stable=True)[:, :_NUM_TRIED]
    return strong.gather(1, best), at_ports(designs, best)


class WithinTravel(Selector):
    """Runs another selector in the best few neighborhoods, and keeps its best design.

    Each of several antennas takes neighborhoods of its own strip. A selector that does not see the
    channel stays in the middle of the region.

    Args:
        make: Builds the other selector from ``(num_anchors, symbols, region)``.
    """

    serves_several = True

    def __init__(
        self,
        make: Callable[..., Selector],
        max_travel: float,
        num_anchors: int,
        symbols: Signal,
        region: Region,
        antenna_gap: float = 0,
    ) -> None:
        super().__init__(num_anchors, symbols, region)
        self.set_antenna_gap(antenna_gap)
        self.max_travel = float(max_travel)
        has_cells = isinstance(make, type) and issubclass(make, CellSelector)
        find, self.sets = _with_cells if has_cells else _with_room, []
        for strip in self.strips(len(region.positions), torch.device("cpu")):
            ports, sizes = find(region.part(strip), max_travel, num_anchors)
            self.sets.append(Neighborhoods(strip[ports], sizes))
        largest = self._members(self.sets[0].sizes.argmax(), self.sets[0].sizes.max())
        self.inner = make(num_anchors, symbols, region.part(largest) if has_cells else None)
        self.uses_channel = self.inner.uses_channel
        self.inner.check_num_ports(len(largest) * self.num_transmitters)

    def deciding_weights(self, num_receivers: int) -> dict[str, Tensor]:
        return self.inner.deciding_weights(num_receivers)

    def choose(self, h: Tensor, symbols: Tensor, no: Tensor | None) -> Tensor:
        assert self.region is not None
        signal = self.signal.with_symbols(symbols)
        if self.uses_channel:
            alone = replace(signal, num_transmitters=1), self.num_anchors, no
            best = [_best_neighborhoods(each, h, *alone)[0].cpu() for each in self.sets]
        else:
            middle = self.region.positions[self.region.center_ports(1)]
            off_center = self.region.positions[self.sets[0].ports[:, 0]] - middle
            best = [off_center.norm(dim=-1).argmin().cpu().expand(len(h), 1)]
        # Each try gives every antenna equally many ports, which is how runs of ports are cut.
        num_tries = min(each.shape[1] for each in best)
        numbers = torch.stack([each[:, :num_tries].flatten() for each in best])
        sizes = torch.stack([each.sizes[own] for each, own in zip(self.sets, numbers, strict=True)])
        sizes = sizes.amin(0)
        # Tries of one size run as one batch. Cells need the very same ports.
        groups = numbers[0] if self.inner.region else sizes
        designs = h.new_empty(
            len(sizes), self.num_transmitters * self.num_anchors, dtype=torch.long
        )
        for group in groups.unique():
            (tries,) = torch.where(groups == group)
            parts = [
                self._members(own[tries], sizes[tries[0]], antenna)
                for antenna, own in enumerate(numbers)
            ]
            ports, rows = torch.cat(parts, 1).to(h.device), (tries // num_tries).to(h.device)
            designs[tries] = ports.gather(1, self._run(h[rows[:, None], ports], ports, no, rows))
        return best_design([*designs.view(len(h), num_tries, -1).unbind(1)], h, signal, no)

    def _members(self, numbers: Tensor, size: Tensor, antenna: int = 0) -> Tensor:
        """The ``size`` innermost ports of some neighborhoods, in rising order."""
        return self.sets[antenna].ports[numbers, :size].sort().values

    def _run(self, h: Tensor, ports: Tensor, no: Tensor | None, rows: Tensor) -> Tensor:
        """The other selector's choice ``[K, T·N]`` on the channels ``h`` of its ``ports``."""
        inner = self.inner
        if self.region and inner.region:
            inner = type(inner)(self.num_anchors, self.signal, self.region.part(ports[0].cpu()))
        if no is not None:  # it was scaled for symbols of unit energy
            limits = torch.finfo(no.dtype)
            no = no[rows] * self.symbols.abs().square().mean().to(no)
            no = no.clamp(limits.tiny, limits.max)
        return Selector.forward(inner, self.signal.unflatten(h), no).ports


@dataclass(frozen=True)
class TravelCosts(PairCosts):
    """Other pair costs, and a prohibitive one for two anchors that lie too far apart.

    The features are those of the ``other`` costs, and last the position x + jy over ``max_travel``.
    """

    other: PairCosts

    def __getitem__(self, channels: Tensor | slice) -> Self:
        return replace(self, other=self.other[channels])

    def own(self, ports: Tensor) -> Tensor:
        return self.other.own(ports[..., :-1])

    def against(self, anchors: Tensor, prepared: Tensor) -> Tensor:
        table = self.other.between(anchors[..., :-1], prepared[..., :-1])
        distances = (anchors[..., -1:] - prepared[:, None, :, -1]).abs()
        table[:, :, 0].masked_fill_(distances > 1 + 0.75 * TRAVEL_TOLERANCE, _TOO_FAR)
        return table


class TravelRefine(Refine):
    """``+refine`` for one antenna with ``max_travel``, which ``start`` must keep already.

    It searches from ``start``, and from Scheme 6 in each of the best neighborhoods.
    """

    def __init__(self, start: Selector, **options: Any) -> None:
        super().__init__(start, **options)
        assert self.region is not None
        assert start.max_travel is not None
        self.max_travel = start.max_travel
        self.sets = _with_room(self.region, start.max_travel, self.num_anchors)

    def choose(self, h: Tensor, symbols: Tensor, no: Tensor | None) -> Tensor:
        signal, start = self.signal.with_symbols(symbols), self.start.choose(h, symbols, no)
        features, size = self.features(h), self.num_anchors
        others = _best_neighborhoods(self.sets, h, signal, size, no)[1]
        designs = torch.cat([others, start.unsqueeze(1)], 1).flatten(0, 1)
        rows = torch.arange(len(h), device=h.device).repeat_interleave(others.shape[1] + 1)

        def costs_at(ports: Tensor, below_db: float = 0) -> TravelCosts:
            noise = search_noise(at_ports(h, ports), signal, no, below_db)
            costs = self.costs(signal, noise)
            return TravelCosts(costs.hamming, costs)

        def best_of(designs: Tensor, costs: TravelCosts) -> Tensor:
            tries = [*designs.view(len(h), -1, size).unbind(1)]
            if not self.position_error:
                return best_design([*tries, start], h, signal, no)
            return cheapest(tries, costs.other, Candidates.all_ports(features))

        costs = costs_at(others[:, 0], EXPECTED_GAIN_DB)
        for _ in range(2):  # the second round works at the SNR that the first has reached
            designs = local_search(costs[rows], self._around(designs, features, rows), designs)
            best = best_of(designs, costs)
            costs = costs if self.position_error else costs_at(best)
        if self.effort == 1:
            return best
        candidates = self._around(best, features, torch.arange(len(h), device=h.device))
        return best_of(torch.stack([best, self.restarts(costs, candidates, best)], 1), costs)

    def _around(self, designs: Tensor, features: Tensor, rows: Tensor) -> Candidates:
        """The ports near each of the ``designs``, on the channels ``rows`` of ``features``."""
        assert self.region is not None
        assert self.max_travel is not None
        positions, chosen = self.region.positions.detach().cpu().double(), designs.cpu()
        places = torch.view_as_complex(positions.contiguous()) / self.max_travel
        # From the design's own center, the distances stay exact in the channels' precision.
        places = places - places[chosen].mean(1, keepdim=True)
        count = min(len(positions), int(_REACH * self.sets.ports.shape[1]))
        ports = places.abs().scatter_(1, chosen, -1).argsort(stable=True)[:, :count]
        places, ports = places.gather(1, ports).to(features), ports.to(designs)
        near = features[rows.unsqueeze(-1), ports]
        return Candidates(ports, torch.cat([near, places.unsqueeze(-1)], -1), self.region)
