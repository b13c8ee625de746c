"""The channel's change with position, estimated from neighboring ports."""

import torch
from torch import Tensor

_NEIGHBORS = 8


def slope_stencil(positions: Tensor) -> tuple[Tensor, Tensor]:
    """Each port's nearest neighbors ``[Q, n]`` and weights ``[Q, 2, n]`` for :func:`slopes`.

    The weights solve a least-squares fit of a plane, in which near ports count most. Across a
    rail nothing is known, and the slope is zero.
    """
    from scipy.spatial import KDTree  # slow to import, and few runs need it

    points = positions.detach().cpu().numpy()
    ranks = list(range(1, min(_NEIGHBORS + 1, len(points)) + 1))  # the port itself comes first
    neighbors = torch.as_tensor(KDTree(points).query(points, ranks)[1], device=positions.device)
    offsets = (positions[neighbors] - positions.unsqueeze(1)).detach()
    squared = offsets.square().sum(-1)
    closeness = squared.reciprocal().where(squared > 0, 0)
    fit = torch.linalg.pinv(offsets * closeness.unsqueeze(-1), rtol=1e-4)
    return neighbors, fit * closeness.unsqueeze(1)


def slopes(h: Tensor, neighbors: Tensor, weights: Tensor) -> Tensor:
    """The derivative of ``h`` ``[K, Q, R]`` by x and by y, per meter: ``[K, Q, 2, R]``."""
    return weights.to(h) @ (h[:, neighbors.to(h.device)] - h.unsqueeze(2))
