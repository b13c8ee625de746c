"""Turns target points into ports, in one pass that places each anchor once."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from maim_torch.geometry import at_ports, first_argmax_, real_coordinates, squared_norm
from maim_torch.selectors.costs import PairCosts
from maim_torch.selectors.search import in_label_order, sweep

_NEAR_PORTS = 16
_STRONG_PORTS_PER_ANCHOR = 4
_DENSE_PORTS_PER_POINT = 12
_CHUNK_DISTANCES = 2**17


def ports_are_dense(num_ports: int, num_anchors: int, order: int) -> bool:
    """Whether a few candidates for each target are both enough and cheaper than all ports."""
    candidates = _NEAR_PORTS + _STRONG_PORTS_PER_ANCHOR * num_anchors
    return num_ports >= max(_DENSE_PORTS_PER_POINT * order, candidates) * num_anchors


def near_ports(targets: Tensor, h: Tensor) -> Tensor:
    """Up to 16 distinct ports ``[K, H, N, 16]`` near each of the ``targets`` ``[K, H, N]``.

    The ports of ``h`` ``[K, Q, 1]`` are dealt into 16 groups, and each group gives its nearest.
    That finds most of the nearest ports in a fraction of the time of a sort.
    """
    num_ports = h.shape[1]
    count = min(_NEAR_PORTS, num_ports)
    x, y = real_coordinates(h)
    planes = pad(torch.stack([x, y, x * x + y * y], 1), (0, -num_ports % count))
    planes[:, 2, num_ports:] = 1e6  # padding lies far away
    planes = planes.unflatten(2, (-1, count)).mT.flatten(2)
    flat = targets.detach().flatten(1)
    factors = torch.stack([2 * flat.real, 2 * flat.imag, -torch.ones_like(flat.real)], -1)
    step = max(1, _CHUNK_DISTANCES // (flat.shape[1] * num_ports))
    ranks = [
        first_argmax_((rows @ columns).unflatten(-1, (count, -1)), -1)
        for rows, columns in zip(factors.split(step), planes.split(step), strict=True)
    ]
    ports = torch.cat(ranks) * count + torch.arange(count, device=h.device)
    return ports.view(*targets.shape, count)


def place_among_all(costs: PairCosts, h: Tensor, targets: Tensor) -> Tensor:
    """The ports ``[K, H, N]`` for H heads of ``targets`` ``[K, H, N]``, each free to take any port.

    Outermost first, an anchor takes the free port with the lowest bound, while the targets not
    yet placed stand in for their anchors.
    """
    own = costs.own(h)
    placed = []
    for head in targets.unbind(1):
        labels = head.abs().argsort(descending=True, stable=True)
        table = costs.between(head.gather(1, labels).unsqueeze(-1), h)
        ports = torch.full_like(labels, -1)
        sweep(costs, h, own, table, labels, ports)
        placed.append(in_label_order(ports, labels))
    return torch.stack(placed, 1)


def place_among_few(costs: PairCosts, h: Tensor, targets: Tensor) -> Tensor:
    """Like :func:`place_among_all`, but among each target's near ports and the strongest ports.

    Strong ports are few and far between, and the best design hinges on them.
    """
    num_channels, num_heads, num_anchors = targets.shape
    strongest = squared_norm(h).topk(_STRONG_PORTS_PER_ANCHOR * num_anchors).indices
    shared = strongest[:, None, None].expand(*targets.shape, -1)
    candidates = torch.cat([near_ports(targets, h), shared], -1)
    count = candidates.shape[-1]
    values = at_ports(h, candidates.flatten(1)).view(num_channels * num_heads, -1, count, 1)
    candidates = candidates.view(values.shape[:-1])
    rows = torch.arange(len(values), device=h.device)
    costs = costs.repeat(num_heads)
    own = costs.own(values.flatten(1, 2)).view_as(candidates)
    weights = costs.label_weights().flatten(1).unsqueeze(1)
    anchors = targets.flatten(0, 1).unsqueeze(-1).clone()
    ports = torch.full_like(candidates[..., 0], -1)
    for label in anchors[..., 0].abs().argsort(descending=True, stable=True).T:
        near, near_values = candidates[rows, label], values[rows, label]
        table = costs.between(anchors, near_values).flatten(1, 2)
        cost = (weights[label] @ table).squeeze(1) + own[rows, label]
        taken = (near.unsqueeze(1) == ports.unsqueeze(2)).any(1)
        best = cost.masked_fill_(taken, torch.inf).argmin(-1)
        ports[rows, label], anchors[rows, label] = near[rows, best], near_values[rows, best]
    return ports.view_as(targets)
