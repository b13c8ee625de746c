"""Exact steps on the bound: moving one anchor, and swapping two labels."""

import torch
from torch import Tensor

from maim_torch.geometry import at_ports
from maim_torch.selectors.costs import PairCosts

# A step must gain this share of the cost, so that rounding cannot make the search cycle.
_LEAST_GAIN = 1e-4


def sweep(
    costs: PairCosts, h: Tensor, own: Tensor, table: Tensor, labels: Tensor, ports: Tensor
) -> Tensor:
    """Move each anchor in turn to the free port where it costs least; tell which channels moved.

    ``own`` is ``costs.own(h)`` and ``table`` is ``costs.between(anchors, h)``. ``table`` and
    ``ports`` ``[K, N]`` are updated in place. Port -1 marks a stand-in, which always moves.
    """
    rows = torch.arange(len(h), device=h.device)
    weights = costs.label_weights()
    free = torch.cat([own, own[:, :1]], 1)  # the spare column takes the writes to port -1
    free[rows.unsqueeze(-1), ports] = torch.inf
    before = ports.clone()
    for slot in range(ports.shape[1]):
        old = before[:, slot]
        free[rows, old] = torch.where(old >= 0, own[rows, old], 0)
        factors = weights[labels[:, slot, None], labels].flatten(1).unsqueeze(1)
        cost = (factors @ table.flatten(1, 2)).squeeze(1).add_(free[:, :-1])
        lowest, best = cost.min(-1)
        moves = (old < 0) | (lowest < (1 - _LEAST_GAIN) * cost[rows, old])
        ports[:, slot] = new = best.where(moves, old)
        free[rows, new] = torch.inf
        (moved,) = torch.where(moves)
        if len(moved):
            anchors = h[moved, new[moved]].unsqueeze(1)
            table[moved, slot] = costs[moved].between(anchors, h[moved]).squeeze(1)
    return (ports != before).any(-1)


def swap_labels(table: Tensor, ports: Tensor, hamming: Tensor, labels: Tensor) -> Tensor:
    """Take the best swap of two ``labels`` ``[K, N]`` until none lowers the bound.

    ``table`` is ``costs.between(anchors, h)``, for the anchors at ``ports``.
    """
    size = labels.shape[1]
    confusion = table[:, :, 1].gather(-1, ports.unsqueeze(1).expand(-1, size, -1))
    confusion = (confusion + confusion.mT) * hamming.sign()
    labels = labels.clone()
    active = torch.arange(len(labels), device=labels.device)
    while len(active):
        current = labels[active]
        distance = hamming[current.unsqueeze(-1), current.unsqueeze(-2)]
        relabeled = confusion @ distance  # [i, j]: the cost of anchor i under j's label
        present = relabeled.diagonal(dim1=1, dim2=2).unsqueeze(-1)
        change = (relabeled - present).addcmul_(confusion, distance)
        lowest, best = (change + change.mT).flatten(1).min(-1)
        gains = lowest < -_LEAST_GAIN * present.mean((1, 2))
        active, confusion, best = active[gains], confusion[gains], best[gains]
        first, second = best // size, best % size
        labels[active, first], labels[active, second] = labels[active, second], labels[active, first]
    return labels


def descend(costs: PairCosts, h: Tensor, ports: Tensor, own: Tensor | None = None) -> Tensor:
    """Alternate label swaps and moves, from ``ports`` ``[K, N]``, until neither improves."""
    own = costs.own(h) if own is None else own
    table = costs.between(at_ports(h, ports), h)
    result, ports = ports.clone(), ports.clone()
    labels = torch.arange(ports.shape[1], device=h.device).expand_as(ports)
    active = torch.arange(len(h), device=h.device)
    while len(active):
        labels = swap_labels(table, ports, costs.hamming, labels)
        moved = sweep(costs, h, own, table, labels, ports)
        result[active] = ports.scatter(1, labels, ports)
        if not moved.all():
            costs = costs[moved]
            active, h, own, table = active[moved], h[moved], own[moved], table[moved]
            labels, ports = labels[moved], ports[moved]
    return result
