"""Euclidean distances of channel vectors, argmax with fixed ties, and farthest-point sampling."""

from collections.abc import Callable

import torch
from torch import Tensor


def squared_norm(vectors: Tensor) -> Tensor:
    """The squared norm ``‖v‖²`` over the last axis of complex vectors, smooth at zero."""
    power = vectors.real.square() + vectors.imag.square()
    return power.squeeze(-1) if power.shape[-1] == 1 else power.sum(-1)


def port_powers(h: Tensor) -> Tensor:
    """The powers ``[K, Q]``, where those that miss the peak by rounding alone equal the peak.

    A single path gives all ports one power, and rounding must not rank them.
    """
    power = squared_norm(h)
    peak = power.amax(-1, keepdim=True)
    return power.where(power < (1 - 16 * torch.finfo(power.dtype).eps) * peak, peak)


def squared_distances(first: Tensor, second: Tensor) -> Tensor:
    """All ``‖a − b‖²``, ``[..., A, B]``, of complex vectors ``[..., A, R]`` and ``[..., B, R]``.

    It subtracts before it squares, since ‖a‖² + ‖b‖² − 2·Re(aᴴb) cancels for near points.
    """
    rows, columns = real_coordinates(first).unsqueeze(-1), real_coordinates(second).unsqueeze(-2)
    total = (rows[0] - columns[0]).square()
    for row, column in zip(rows[1:], columns[1:], strict=True):
        gap = row - column
        total.addcmul_(gap, gap)
    return total


def real_coordinates(vectors: Tensor) -> Tensor:
    """The real and imaginary parts of ``vectors`` ``[..., R]``, as ``[2R, ...]``.

    Each coordinate is contiguous in memory, so arithmetic on it vectorizes well.
    """
    return torch.view_as_real(vectors.resolve_conj()).flatten(-2).movedim(-1, 0).contiguous()


def at_ports(values: Tensor, ports: Tensor) -> Tensor:
    """The rows ``ports`` ``[..., N]`` of ``values`` ``[..., Q, R]``, as ``[..., N, R]``."""
    return values.gather(-2, ports.unsqueeze(-1).expand(*ports.shape, values.shape[-1]))


def channels_at(h: Tensor, ports: Tensor) -> Tensor:
    """The rows ``ports`` ``[K, P]`` of ``h`` ``[K, Q, R]`` or ``[K, Q, F, R]``."""
    return at_ports(h.flatten(2), ports).view(*ports.shape, *h.shape[2:])


def first_argmax_(values: Tensor, dim: int) -> Tensor:
    """A faster ``values.argmax(dim)`` for finite ``values``, which it overwrites.

    Of equal maxima it gives the first. PyTorch's own argmax is not vectorized on a CPU, and takes
    several times as long.
    """
    size = values.shape[dim]
    indices = torch.arange(size, dtype=values.dtype, device=values.device)
    indices = indices.view(-1, *[1] * (values.ndim - 1 - dim % values.ndim))
    below_max = values.sub_(values.amax(dim, keepdim=True)).sign_()
    return torch.sub(indices, below_max, alpha=size, out=below_max).amin(dim).long()


def first_max(values: Tensor) -> Tensor:
    """The first index of the maximum on the last axis, with a tolerance for rounding.

    Values within a relative 16 machine epsilons of the maximum count as tied, so that the choice
    does not depend on the scale of the input.
    """
    best = values.amax(-1, keepdim=True)
    threshold = best - 16 * torch.finfo(values.dtype).eps * best.abs()
    return values.minimum(threshold).argmax(-1)


def farthest_points(
    points: Tensor,
    count: int,
    first: Tensor,
    distance_to: Callable[[Tensor], Tensor] | None = None,
) -> Tensor:
    """Farthest-point sampling: ``count`` distinct rows of ``points`` ``[..., Q, R]``.

    It starts with the row ``first`` ``[...]``. Each step adds the point whose distance to the
    nearest chosen one is largest (greedy max-min selection). The result holds the row numbers
    ``[..., count]`` in that order. ``distance_to`` replaces the squared Euclidean distance: it maps
    a chosen point ``[..., 1, R]`` to every point's distance from it, ``[..., Q]``.

    References:
        Gonzalez, "Clustering to minimize the maximum intercluster distance", Theoretical Computer
        Science 38, 1985.

    Example:
        >>> line = torch.arange(5.0).unsqueeze(-1) + 0j
        >>> farthest_points(line, 3, first=torch.tensor(0)).tolist()
        [0, 4, 2]
    """
    chosen = [first.unsqueeze(-1)]
    nearest = torch.full_like(points.real[..., 0], torch.inf)
    for _ in range(count - 1):
        latest = at_ports(points, chosen[-1])
        distance = distance_to(latest) if distance_to else squared_norm(points - latest)
        nearest = nearest.minimum(distance).scatter_(-1, chosen[-1], -1)
        chosen.append(first_max(nearest).unsqueeze(-1))
    return torch.cat(chosen, -1)
