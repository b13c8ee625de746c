"""Where the optimizing selectors start when an anchor sends a whole block of symbols.

The longer the block, the more of its errors are wrong symbols on the right anchor. Strong anchors
then count for more than distant ones, and Scheme 6 can need many dB more than the best design. A
search that aimed at its SNR would aim far off.
"""

import torch
from torch import Tensor

from maim_torch._utils.geometry import at_ports, port_powers
from maim_torch.selectors.base import Candidates
from maim_torch.selectors.classical import scheme6_ports
from maim_torch.selectors.costs import BoundCosts, best_design, bound_costs, search_noise
from maim_torch.signal import Signal

BELOW_ROUGH_DB = 0.7  # about what a search gains on the rough design

_PORTS_PER_ANCHOR = (1, 4, 16, 64)
_TERMS_PER_ANCHOR = 2**15  # of all candidates, on all subcarriers
_LEAST_PORTS_PER_ANCHOR = 16


def rough_design(h: Tensor, signal: Signal, num_anchors: int, no: Tensor | None) -> Tensor:
    """The best ports ``[K, N]`` of Scheme 6, on all ports or on ever fewer of the best ones.

    A port is the better, the fewer errors its own symbols make over the band.
    """
    designs = [scheme6_ports(h, signal.symbols, num_anchors)]
    costs = bound_costs(signal, num_anchors, search_noise(at_ports(h, designs[0]), signal, no))
    order = costs.own(h).argsort(stable=True)
    for count in (each * num_anchors for each in _PORTS_PER_ANCHOR):
        if count < h.shape[1]:
            pool = Candidates.all_ports(h).subset(order[:, :count])
            designs.append(pool.ports_at(scheme6_ports(pool.features, signal.symbols, num_anchors)))
    return best_design(designs, h, signal, no)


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


def block_problem(
    h: Tensor, signal: Signal, num_anchors: int, no: Tensor | None, most: int
) -> tuple[BoundCosts, Candidates, Tensor]:
    """For a selector that needs no start: its costs, its candidates, and the rough design.

    There are at ``most`` so many candidates, the strongest first.
    """
    rough = rough_design(h, signal, num_anchors, no)
    noise = search_noise(at_ports(h, rough), signal, no, BELOW_ROUGH_DB)
    costs = bound_costs(signal, num_anchors, noise)
    candidates = worth_trying(costs, Candidates.all_ports(h), rough, most)
    by_power = port_powers(candidates.features).argsort(descending=True, stable=True)
    return costs, candidates.subset(by_power), rough
