"""Exact steps on the bound: moving one anchor, and swapping two labels."""

import torch
from torch import Tensor

from maim_torch.geometry import at_ports
from maim_torch.selectors.costs import PairCosts

# A step must gain this share of the cost, so that rounding cannot make the search cycle.
_LEAST_GAIN = 1e-4
_ANCHORS_PER_SWAP = 16
_BLOCK = 16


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
    for start in range(0, ports.shape[1], _BLOCK):
        # While a block of anchors moves the others stand still, so they enter by one product.
        block = slice(start, start + _BLOCK)
        factors = weights[labels[:, block, None], labels.unsqueeze(1)]
        within, outside = factors[:, :, block].flatten(2), None
        if ports.shape[1] > _BLOCK:
            within = within.clone()
            factors[:, :, block] = 0
            outside = factors.flatten(2) @ table.flatten(1, 2)
        for place, old in enumerate(before[:, block].T):
            free[rows, old] = torch.where(old >= 0, own[rows, old], 0)
            cost = (within[:, place, None] @ table[:, block].flatten(1, 2)).squeeze(1)
            cost += free[:, :-1] if outside is None else free[:, :-1] + outside[:, place]
            lowest, best = cost.min(-1)
            moves = (old < 0) | (lowest < (1 - _LEAST_GAIN) * cost[rows, old])
            ports[:, start + place] = new = best.where(moves, old)
            free[rows, new] = torch.inf
            (moved,) = torch.where(moves)
            if len(moved):
                anchors = h[moved, new[moved]].unsqueeze(1)
                table[moved, start + place] = costs[moved].between(anchors, h[moved]).squeeze(1)
    return (ports != before).any(-1)


def swap_labels(table: Tensor, ports: Tensor, hamming: Tensor, labels: Tensor) -> Tensor:
    """Take the best swaps of two ``labels`` ``[K, N]`` until none lowers the bound.

    ``table`` is ``costs.between(anchors, h)``, for the anchors at ``ports``.
    """
    size = labels.shape[1]
    confusion = table[:, :, 1].gather(-1, ports.unsqueeze(1).expand(-1, size, -1))
    confusion = (confusion + confusion.mT) * hamming.sign()
    result, active = labels.clone(), torch.arange(len(labels), device=labels.device)

    def distances(labels: Tensor) -> Tensor:
        return hamming[labels].gather(-1, labels.unsqueeze(1).expand(-1, size, -1))

    while len(active):
        distance = distances(labels)
        relabeled = confusion @ distance  # [i, j]: the cost of anchor i under j's label
        present = relabeled.diagonal(dim1=1, dim2=2)
        change = (relabeled - present.unsqueeze(-1)).addcmul_(confusion, distance)
        changes, partners = (change + change.mT).min(-1)
        swapped = _swap_best(labels, changes, partners, 1)
        lowest, total = changes.amin(-1), present.sum(-1)
        if size > _ANCHORS_PER_SWAP:  # among many anchors, swaps seldom disturb each other
            several = _swap_best(labels, changes, partners, size // _ANCHORS_PER_SWAP)
            is_better = (confusion * distances(several)).sum((1, 2)) < total + 2 * lowest
            swapped = several.where(is_better.unsqueeze(-1), swapped)
        gains = lowest < -_LEAST_GAIN * total / size
        active, confusion, labels = active[gains], confusion[gains], swapped[gains]
        result[active] = labels
    return result


def _swap_best(labels: Tensor, changes: Tensor, partners: Tensor, count: int) -> Tensor:
    """``labels`` after the ``count`` best swaps of anchors that are each other's best partner."""
    places = torch.arange(labels.shape[1], device=labels.device).expand_as(labels)
    leads = (partners.gather(1, partners) == places) & (places < partners) & (changes < 0)
    first = changes.where(leads, 0).argsort(stable=True)[:, :count]
    second = partners.where(leads, places).gather(1, first)
    difference = labels.gather(1, second) - labels.gather(1, first)
    return labels.scatter_add(1, first, difference).scatter_add_(1, second, -difference)


def descend(costs: PairCosts, h: Tensor, ports: Tensor) -> Tensor:
    """Alternate label swaps and moves, from ``ports`` ``[K, N]``, until neither improves."""
    # A port whose own pairs cost more than the whole bound can never help.
    own = costs.own(h)
    useful = own <= costs.bound(at_ports(h, ports)).unsqueeze(-1)
    useful.scatter_(1, ports, True)
    kept = useful.argsort(descending=True, stable=True)[:, : int(useful.sum(-1).max())]
    h, own, ports = at_ports(h, kept), own.gather(1, kept), useful.cumsum(-1).gather(1, ports) - 1

    table, result = costs.between(at_ports(h, ports), h), ports.clone()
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
    return kept.gather(1, result)
