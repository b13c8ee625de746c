"""A limit on travel: no two anchors of one antenna lie more than ``max_travel`` meters apart.

Any ports of a disc with that diameter keep the limit. A *neighborhood* is such a disc around a
port, with those ports just outside it that keep the limit too. Overlapping neighborhoods cover the
region, and a selector chooses among them.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from maim_torch._utils.checks import check_positive
from maim_torch.region import Region

TRAVEL_TOLERANCE = 1e-6  # relative; a limit of three steps must allow three rounded steps

_CENTERS_PER_DIAMETER = 4
_PORTS_OUTSIDE = 32  # that are tried for each disc


class Neighborhoods(NamedTuple):
    """C sets of ports, each of which keeps the limit."""

    ports: Tensor  # [C, P], from the center outward; a smaller set repeats its center at the end
    sizes: Tensor  # [C]


def check_max_travel(max_travel: float | None, region: Region | None) -> None:
    """Refuse a limit that is not positive, or that could have no effect."""
    if max_travel is not None:
        check_positive("max_travel", max_travel)
        if region is None:
            raise ValueError("max_travel needs the ports' positions, and there are none")


def travel(positions: Tensor, num_transmitters: int = 1) -> Tensor:
    """The largest distance ``[...]`` between two anchors of one antenna, at ``[..., T·N, 2]``.

    Example:
        >>> travel(torch.tensor([[0.0, 0.0], [3.0, 4.0], [9.0, 0.0], [9.0, 1.0]]), 2)
        tensor(5.)
    """
    each = torch.unflatten(positions, -2, (num_transmitters, -1))
    return (each.unsqueeze(-2) - each.unsqueeze(-3)).square().sum(-1).amax((-3, -2, -1)).sqrt()


def is_free_to_travel(region: Region, max_travel: float) -> bool:
    """Whether the limit spans the whole region, so that any anchors keep it."""
    return bool(travel(torch.stack(region.positions.aminmax(dim=0))) <= max_travel)


def neighborhoods(region: Region, max_travel: float, square: bool = False) -> Neighborhoods:
    """Neighborhoods about a quarter of ``max_travel`` apart, on the CPU.

    With ``square`` they are squares of that diagonal instead, each with a port in one corner.
    """
    from scipy.spatial import KDTree  # slow to import, and few programs need it

    positions = region.positions.numpy(force=True).astype(float)
    limit = max_travel * (1 + TRAVEL_TOLERANCE / 2)
    tiles = ((positions - positions.mean(0)) * (_CENTERS_PER_DIAMETER / limit)).round()
    tree = KDTree(positions)
    wanted = positions.mean(0) + np.unique(tiles, axis=0) * (limit / _CENTERS_PER_DIAMETER)
    centers, radius, norm = positions[np.unique(tree.query(wanted)[1])], limit / 2, 2.0
    if square:
        centers, radius, norm = centers + max_travel / 8**0.5, limit / 8**0.5, np.inf
    inside = tree.query_ball_point(centers, radius, norm, return_length=True)
    count = min(len(positions), inside.max() + _PORTS_OUTSIDE)
    nearest = tree.query(centers, range(1, count + 1), p=norm)[1]
    places, rows = positions[nearest] @ [1, 1j], np.arange(len(centers))
    kept = np.arange(count) < inside[:, None]
    for step in range(0 if square else _PORTS_OUTSIDE):
        column = np.minimum(inside + step, count - 1)
        is_far = abs(places - places[rows, column, None]) > limit
        kept[rows, column] = ~(is_far & kept).any(-1)
    first = np.argsort(~kept, kind="stable")[:, : kept.sum(-1).max()]
    ports = np.take_along_axis(np.where(kept, nearest, nearest[:, :1]), first, 1)
    return Neighborhoods(torch.from_numpy(ports), torch.from_numpy(kept.sum(-1)))


def neighborhoods_for(
    region: Region, max_travel: float, num_anchors: int, has_cells: bool
) -> Neighborhoods:
    """The neighborhoods that can hold the anchors. A limit that leaves none is refused.

    With ``has_cells`` they need a port in each cell, or else such squares are taken. A few that the
    border happens to cut well do not count: they would keep the antenna there.
    """
    ports, sizes = neighborhoods(region, max_travel)
    if sizes.max() < num_anchors:
        raise ValueError(
            f"max_travel of {max_travel:g} m leaves only {int(sizes.max())} port(s) in any "
            f"neighborhood, too few for {num_anchors} anchors; use fewer anchors, a "
            "longer travel or denser ports"
        )
    discs = Neighborhoods(ports[sizes >= num_anchors], sizes[sizes >= num_anchors])
    if not has_cells:
        return discs

    def fills_cells(ports: Tensor, size: int) -> bool:
        with suppress(ValueError):
            return size >= num_anchors and len(region.part(ports[:size]).cells(num_anchors)) > 0
        return False

    for ports, sizes in discs, neighborhoods(region, max_travel, square=True):
        fits = torch.tensor([*map(fills_cells, ports, sizes.tolist())])
        if fits.sum() > (sizes >= num_anchors).sum() / 2:
            return Neighborhoods(ports[fits], sizes[fits])
    raise ValueError(
        f"max_travel of {max_travel:g} m leaves too few ports for each of {num_anchors} cells to "
        "have one; use fewer anchors, a longer travel, or a scheme without cells such as scheme6"
    )


def most_ports(region: Region, max_travel: float) -> int:
    """The size of the largest neighborhood, and so the most anchors that the selectors can place.

    Ports in another shape may keep the limit and be slightly more.

    Example:
        >>> most_ports(Region.line(1.0, 21), max_travel=0.3)
        4
    """
    check_max_travel(max_travel, region)
    if is_free_to_travel(region, max_travel):
        return len(region.positions)
    return int(neighborhoods(region, max_travel).sizes.max())
