"""The shape of a set of positions: a patch of the plane, or a rail."""

import torch
from torch import Tensor

# Positions lie on a rail if they stray from it by less than this share of its length, and of a
# wavelength. A table's rounded coordinates do so even on a slanted rail.
_RAIL_TOLERANCE = 0.01


def principal_axes(positions: Tensor) -> Tensor:
    """The rows of a rotation ``[2, 2]``: along the widest spread of ``positions``, and across."""
    x, y = (positions - positions.mean(0)).unbind(-1)
    angle = torch.atan2(2 * x @ y, x @ x - y @ y) / 2
    return torch.stack([angle.cos(), angle.sin(), -angle.sin(), angle.cos()]).view(2, 2)


def free_axes(positions: Tensor, wavelength: float) -> Tensor:
    """Unit vectors ``[D, 2]`` along which an antenna moves among ``positions`` ``[Q, 2]``.

    They are x and y in the plane, and the rail's direction on a rail.

    Example:
        >>> free_axes(torch.tensor([[0.0, 0.0], [3.0, 4.0]]), wavelength=0.3)
        tensor([[0.6000, 0.8000]])
    """
    axes = principal_axes(positions)
    lowest, highest = (positions @ axes.T).aminmax(dim=0)
    length, width = (highest - lowest).tolist()
    if width <= _RAIL_TOLERANCE * min(length, wavelength):
        return axes[:1]
    return torch.eye(2, dtype=positions.dtype, device=positions.device)
