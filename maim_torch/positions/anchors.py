"""Where the anchors may go, and one damped Newton step within those limits.

A coordinate that presses against the border of the region, or of its antenna's strip, is held
fixed. A limit on travel ties the anchors to each other, so its step takes a search of its own.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from maim_torch.channel import MAChannel, Paths
from maim_torch.positions.near_pairs import LocalField
from maim_torch.positions.travel_limit import TravelLimit
from maim_torch.region import free_axes
from maim_torch.strips import StripLimits

_LONGEST_STEP = 0.5  # in radians of phase: the field's expansion holds about that far


@dataclass(frozen=True)
class ShiftedAnchors:
    """The anchors of K channels, as a function of their shift from the start.

    A shift ``[K, N, D]`` is in radians of phase, along the D axes on which the region extends.
    """

    channel: MAChannel
    paths: Paths
    orders: Paths  # with gains [K, L, (1 + D + D²)·R], of the field and of its derivatives
    start: Tensor  # [K, N, 2]
    meters_per_radian: Tensor  # [D, 2], the meters moved by a shift of 1 on each axis
    box: tuple[Tensor, Tensor]  # the two corners [N, 2] between which each anchor stays
    min_shift: Tensor  # [K, N, D]
    max_shift: Tensor
    travel: TravelLimit | None
    offsets: Tensor | None  # of the subcarriers

    @classmethod
    def build(
        cls,
        channel: MAChannel,
        paths: Paths,
        start: Tensor,
        strips: StripLimits | None = None,
        travel: TravelLimit | None = None,
        offsets: Tensor | None = None,
    ) -> "ShiftedAnchors":
        region, start = channel.region, start.to(paths.directions)
        axes = free_axes(region.positions, region.wavelength).to(start)
        ports, wavenumber = region.positions.to(start), 2 * math.pi / region.wavelength
        # A plane wave's derivative is that wave times j·direction.
        once = 1j * (paths.directions @ axes.T)
        twice = (once.unsqueeze(-1) * once.unsqueeze(-2)).flatten(-2)
        orders = torch.cat([torch.ones_like(once[..., :1]), once, twice], -1)
        gains = (orders.unsqueeze(-1) * paths.gains.unsqueeze(-2)).flatten(-2)
        least, most = (
            wavenumber * (end - start @ axes.T) for end in (ports @ axes.T).aminmax(dim=0)
        )
        box = ports.amin(0).repeat(start.shape[1], 1), ports.amax(0).repeat(start.shape[1], 1)
        if strips is not None:
            axis = strips.axis
            box[0][:, axis], box[1][:, axis] = strips.lower, strips.upper
            # Only the first free axis crosses the strips: x, or a rail that may be slanted.
            room = torch.stack(box)[:, None, :, axis] - start[..., axis]
            back, ahead = (wavenumber * room / axes[0, axis]).aminmax(dim=0)
            least[..., 0].clamp_(min=back)
            most[..., 0].clamp_(max=ahead)
        expanded = replace(paths, gains=gains)
        limits = box, least, most, travel
        return cls(channel, paths, expanded, start, axes / wavenumber, *limits, offsets)

    def __getitem__(self, channels: Tensor) -> "ShiftedAnchors":
        batched = "paths", "orders", "start", "min_shift", "max_shift"
        return replace(self, **{name: getattr(self, name)[channels] for name in batched})

    def positions(self, shift: Tensor) -> Tensor:
        return (self.start + shift @ self.meters_per_radian).clamp(*self.box)

    def channels(self, shift: Tensor) -> Tensor:
        """The anchors' channels. An anchor on a border keeps its gradient."""
        positions = self.positions(shift.detach())
        positions = positions + (shift - shift.detach()) @ self.meters_per_radian
        return self.channel.at(self.paths, positions, self.offsets)

    def field(self, positions: Tensor) -> LocalField:
        num_axes = len(self.meters_per_radian)
        sizes = [1, num_axes, num_axes**2]
        orders = self.channel.at(self.orders, positions)
        values, slopes, curvatures = orders.unflatten(-1, (sum(sizes), -1)).split(sizes, -2)
        return LocalField(values.squeeze(-2), slopes, curvatures.unflatten(-2, (num_axes, -1)))

    def step(
        self, shift: Tensor, gradient: Tensor, hessian: Tensor, damping: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Solve ``(hessian + damping·I) · step = −gradient`` within the limits.

        The result is the new shift, the fall ``[K]`` that the gradient promises for it, and where
        ``[K]`` rounding left no step.
        """
        descent = -gradient.view_as(shift)
        if self.travel is None:
            is_free = torch.where(descent > 0, shift < self.max_shift, shift > self.min_shift)
            step, failed = newton_step(hessian, descent, is_free, damping)
        else:
            system = hessian.clone()
            system.diagonal(dim1=1, dim2=2).add_(damping.unsqueeze(-1))
            least, most = (
                (end - shift).clamp(-_LONGEST_STEP, _LONGEST_STEP)
                for end in (self.min_shift, self.max_shift)
            )
            step, failed = self.travel.best_step(
                self.positions(shift), self.meters_per_radian, system, descent, least, most
            )
        trial = (shift + step).clamp(self.min_shift, self.max_shift)
        return trial, (descent * step).sum((1, 2)), failed


def newton_step(
    hessian: Tensor, descent: Tensor, is_free: Tensor, damping: Tensor
) -> tuple[Tensor, Tensor]:
    """The step ``[K, N, D]`` in the free coordinates, and where ``[K]`` rounding left none."""
    free = is_free.flatten(1)
    system = hessian * (free.unsqueeze(1) & free.unsqueeze(2))
    system.diagonal(dim1=1, dim2=2).add_(damping.unsqueeze(-1))
    factor, status = torch.linalg.cholesky_ex(system)
    right_side = (descent * is_free).flatten(1).unsqueeze(-1)
    step = torch.cholesky_solve(right_side, factor).view_as(descent)
    failed = (status != 0) | ~step.isfinite().all(-1).all(-1)
    step = step.where(~failed[:, None, None], 0)
    return step * (_LONGEST_STEP / step.norm(dim=-1, keepdim=True)).clamp(max=1), failed
