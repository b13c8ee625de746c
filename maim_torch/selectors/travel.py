"""Selection under a limit on travel, which must find the best part of the region as well.

Where the anchors lie matters as much as how they are spread, and the strongest neighborhood is
seldom the best one. So each of the stronger neighborhoods is rated by the union bound of Scheme 6
in it, and a selector runs in the best few. ``+refine`` then drops the neighborhoods. It lets each
anchor move to any port within ``max_travel`` of the other anchors.
"""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from maim_torch._utils.geometry import at_ports, port_powers
from maim_torch._utils.moved import moved_names
from maim_torch.region import Region
from maim_torch.selectors.base import Selector
from maim_torch.selectors.classical import CellSelector, scheme6_ports
from maim_torch.selectors.costs import bound_costs
from maim_torch.selectors.objectives import BOUND
from maim_torch.selectors.problem import Problem
from maim_torch.signal import Signal
from maim_torch.space import Space
from maim_torch.travel import Neighborhoods

__getattr__ = moved_names(__name__)  # older pickles look for TravelRefine in this module

_NUM_TRIED = 6  # neighborhoods
_STRONG_SHARE = 1 / 3
_FEW_NEIGHBORHOODS = 48  # these are all rated
_CHUNK_VALUES = 2**21


def best_neighborhoods(problem: Problem, sets: Neighborhoods) -> tuple[Tensor, Tensor]:
    """The numbers ``[K, S]`` of the best sets for one antenna, and their Scheme 6 ``[K, S, N]``."""
    h, num_anchors = problem.h, problem.num_anchors
    signal = replace(problem.signal, num_transmitters=1)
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
        channels = signal.unflatten(at_ports(h, at_ports(designs, best)[:, 0]))
        noise = problem.bound.noise(channels, signal, problem.no)
        costs = bound_costs(signal, num_anchors, noise.repeat_interleave(strong.shape[1]))
        log_bounds = costs.total(anchors).log().view_as(strong)
        best = (log_bounds / BOUND.tie).round().argsort(stable=True)[:, :_NUM_TRIED]
    return strong.gather(1, best), at_ports(designs, best)


def scheme6_in_travel(problem: Problem) -> list[Tensor]:
    """Scheme 6's design for several antennas. For one, ``refine`` starts from it anyway."""
    if problem.form != "turns":
        return []
    signal = replace(problem.signal, num_transmitters=1)
    alone = Problem(problem.h, signal, problem.num_anchors, None, Space(None), problem.bound)
    sets = problem.space.neighborhoods(problem.num_anchors)
    return [
        torch.cat([alone.best(best_neighborhoods(alone, each)[1].unbind(1)) for each in sets], 1)
    ]


def in_neighborhoods(
    problem: Problem,
    sets: list[Neighborhoods],
    solve: Callable[[Problem, Tensor], Tensor],
    numbers: list[Tensor] | None = None,
    has_cells: bool = False,
) -> list[Tensor]:
    """The designs that ``solve`` finds on the ports of the best few of each antenna's ``sets``.

    It gets the problem on those ports, and the ports. ``numbers`` ``[K, S]`` may name other sets.
    """
    numbers = numbers or [best_neighborhoods(problem, each)[0].cpu() for each in sets]
    # Each try gives every antenna equally many ports, which is how runs of ports are cut.
    num_tries, device = min(each.shape[1] for each in numbers), problem.h.device
    tried = [(each, own[:, :num_tries].flatten()) for each, own in zip(sets, numbers, strict=True)]
    sizes = torch.stack([each.sizes[own] for each, own in tried]).amin(0)
    # Tries of one size run as one batch. Cells need the very same ports.
    groups = tried[0][1] if has_cells else sizes
    designs = torch.empty(
        len(sizes), len(sets) * problem.num_anchors, dtype=torch.long, device=device
    )
    for group in groups.unique():
        (tries,) = torch.where(groups == group)
        innermost = [each.ports[own[tries], : sizes[tries[0]]].sort().values for each, own in tried]
        ports, rows = torch.cat(innermost, 1).to(device), (tries // num_tries).to(device)
        designs[tries] = ports.gather(1, solve(problem.part(rows, ports), ports))
    return [*designs.view(len(problem.h), num_tries, -1).unbind(1)]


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
        self.sets = self.space.neighborhoods(num_anchors, has_cells)
        ports, sizes = self.sets[0]
        largest = ports[sizes.argmax(), : sizes.max()].sort().values
        self.inner = make(num_anchors, symbols, region.part(largest) if has_cells else None)
        self.uses_channel = self.inner.uses_channel
        self.inner.check_num_ports(len(largest) * self.num_transmitters)

    def deciding_weights(self, num_receivers: int) -> dict[str, Tensor]:
        return self.inner.deciding_weights(num_receivers)

    def solve(self, problem: Problem) -> Tensor:
        assert self.region is not None
        numbers = None
        if not self.uses_channel:
            middle = self.region.positions[self.region.center_ports(1)]
            off_center = self.region.positions[self.sets[0].ports[:, 0]] - middle
            numbers = [off_center.norm(dim=-1).argmin().cpu().expand(len(problem.h), 1)]
        has_cells = self.inner.region is not None
        return problem.best(in_neighborhoods(problem, self.sets, self._run, numbers, has_cells))

    def _run(self, part: Problem, ports: Tensor) -> Tensor:
        """The other selector's choice among ``ports``, whose channels it scales anew."""
        inner, no = self.inner, part.no
        if self.region and inner.region:
            inner = type(inner)(self.num_anchors, self.signal, self.region.part(ports[0].cpu()))
        if no is not None:  # it was scaled for symbols of unit energy
            limits = torch.finfo(no.dtype)
            no = (no * self.symbols.abs().square().mean().to(no)).clamp(limits.tiny, limits.max)
        h, _, no = inner.normalize(self.signal.unflatten(part.h), no)
        return inner.solve_in_chunks(replace(part, h=h, no=no))
