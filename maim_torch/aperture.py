"""The shape of a set of positions: a patch of the plane, or a rail."""

import math

import numpy as np
import torch
from torch import Tensor

from maim_torch.checks import check_port_count

# Limits on how far a rail's positions stray from their line, as shares of a wavelength, or of the
# rail's length if that is less. Noise of λ/50 passes, and two rows λ/10 apart do not.
_RAIL_RMS, _RAIL_WIDTH = 1 / 30, 1 / 5
_PLANE_RMS, _PLANE_DEPTH = 1 / 50, 1 / 6  # the same for a plane in space


def principal_axes(positions: Tensor) -> Tensor:
    """The rows of a rotation ``[2, 2]``: along the widest spread of ``positions``, and across."""
    x, y = (positions - positions.mean(0)).unbind(-1)
    angle = torch.atan2(2 * x @ y, x @ x - y @ y) / 2
    return torch.stack([angle.cos(), angle.sin(), -angle.sin(), angle.cos()]).view(2, 2)


def free_axes(positions: Tensor, wavelength: float) -> Tensor:
    """Unit vectors ``[D, 2]`` along which an antenna moves among ``positions`` ``[Q, 2]``.

    They are x and y in the plane, and the rail's direction on a rail. Measured positions are
    never exactly in line, so a rail's may stray from it by an RMS of λ/30.

    Example:
        >>> free_axes(torch.tensor([[0.0, 0.0], [3.0, 4.0]]), wavelength=0.3)
        tensor([[0.6000, 0.8000]])
    """
    axes = principal_axes(positions)
    offsets = (positions - positions.mean(0)).detach() @ axes.detach().T
    length, width = (offsets.amax(0) - offsets.amin(0)).tolist()
    rms, unit = float(offsets[:, 1].square().mean().sqrt()), min(length, wavelength)
    if rms <= _RAIL_RMS * unit and width <= _RAIL_WIDTH * unit:
        return axes[:1]
    return torch.eye(2, dtype=positions.dtype, device=positions.device)


def plane_coordinates(points: np.ndarray, wavelength: float) -> np.ndarray | None:
    """``points`` ``[Q, 3]`` as ``[Q, 2]`` within their plane, or ``None`` if they fill a volume.

    A plane along two of the axes keeps those coordinates. Any other gets axes along the sides of
    the smallest rectangle around the points, so that cells and anchors stay within the scan.

    Example:
        >>> plane_coordinates(np.array([[0.0, 5, 0], [1, 5, 0], [0, 5, 2]]), 0.3).tolist()
        [[0.0, 0.0], [1.0, 0.0], [0.0, 2.0]]
    """
    offsets, extents = points - points.mean(0), np.ptp(points, axis=0)
    unit = min(2 * extents.max(), wavelength)

    def is_thin(depths: np.ndarray) -> bool:
        return bool(depths.std() <= _PLANE_RMS * unit and np.ptp(depths) <= _PLANE_DEPTH * unit)

    # A constant coordinate goes before one with jitter, and z before the others.
    for axis in sorted((2, 1, 0), key=lambda axis: extents[axis] > 0):
        if is_thin(offsets[:, axis]):
            return np.delete(points, axis, 1)
    along, across, normal = (offsets @ np.linalg.eigh(offsets.T @ offsets)[1]).T[::-1]
    if not is_thin(normal):
        return None
    if is_thin(across):
        flat = np.stack([along, np.zeros_like(along)], -1)
    else:
        flat = _along_the_sides(np.stack([along, across], -1))
    # The first port lies near the origin, as it does for a positioner.
    flat = flat * np.where(flat[0] > 0, -1, 1)
    return np.asarray(flat - flat.min(0))


def _along_the_sides(points: np.ndarray) -> np.ndarray:
    """``points`` ``[Q, 2]``, turned so that their bounding box is smallest; x leads to the second.

    One side of that box lies along an edge of their convex hull.
    """
    from scipy.spatial import ConvexHull  # slow to import, and few files need it

    plane = points @ [1, 1j]
    corners = plane[ConvexHull(points).vertices]
    turns = np.exp(-1j * np.angle(np.roll(corners, 1) - corners))
    boxes = np.outer(turns, corners)
    plane = plane * turns[(np.ptp(boxes.real, axis=1) * np.ptp(boxes.imag, axis=1)).argmin()]
    turned = np.stack([plane.real, plane.imag], -1)
    return turned[:, np.argsort(-np.abs(turned[1] - turned[0]))]


def covering_grid(positions: Tensor, wavelength: float, step: float, least: int) -> Tensor:
    """Ports ``[Q, 2]`` over the bounding box of ``positions``, or along their rail.

    They are at most ``step`` apart and at least ``least`` in number, with x fastest.

    Example:
        >>> covering_grid(torch.tensor([[0.0, 1.0], [4.0, 1.0]]), 0.3, step=2.5, least=2).tolist()
        [[0.0, 1.0], [2.0, 1.0], [4.0, 1.0]]
    """
    axes, center = free_axes(positions, wavelength), positions.mean(0)
    lowest, highest = ((positions - center) @ axes.T).aminmax(dim=0)
    sides = (highest - lowest).tolist()
    step = min(step, (math.prod(sides) / least) ** (1 / len(sides)))
    counts = [math.ceil(side / step) + 1 for side in sides]
    check_port_count(math.prod(counts))
    ticks = [
        torch.linspace(low, high, count, dtype=positions.dtype, device=positions.device)
        for low, high, count in zip(lowest, highest, counts, strict=True)
    ]
    coordinates = torch.stack(torch.meshgrid(*ticks, indexing="xy"), -1).reshape(-1, len(axes))
    return (center + coordinates @ axes).clamp(*positions.aminmax(dim=0))
