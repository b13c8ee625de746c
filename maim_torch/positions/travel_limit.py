"""The limit on travel off the grid: no two anchors of one antenna lie farther apart than it.

The positions that keep to it form a convex set. So a Newton step within it is a convex problem,
which a primal-dual interior-point method solves. That step sees the limit's curvature, and lets
anchors that press against the limit slide along it.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from maim_torch._utils.checks import check_positive
from maim_torch.travel import TRAVEL_TOLERANCE, travel

_NUM_ITERATIONS = 12


@dataclass(frozen=True)
class TravelLimit:
    """The limit in meters, on the positions ``[..., T·N, 2]`` of T antennas' anchors."""

    max_travel: float
    num_transmitters: int

    def __post_init__(self) -> None:
        check_positive("max_travel", self.max_travel)

    def check(self, positions: Tensor) -> None:
        """Refuse anchors that exceed the limit by more than rounding."""
        longest = travel(self._by_antenna(positions.detach()))
        too_far = longest > self.max_travel * (1 + TRAVEL_TOLERANCE) + self._rounding(positions)
        if too_far.any():
            which = f" of antenna {int(too_far.nonzero()[0, -1])}" if longest.shape[-1] > 1 else ""
            raise ValueError(
                f"positions must start within max_travel = {self.max_travel:g} m of each other, "
                f"but two anchors{which} are {float(longest[too_far][0]):.7g} m apart; give the "
                "selector the same max_travel"
            )

    def draw_in(self, positions: Tensor) -> Tensor:
        """Shrink each antenna's anchors toward their middle, until they surely keep the limit.

        They stay in their bounding box, and so in their strip and on their rail.
        """
        each = self._by_antenna(positions)
        longest = travel(each)
        limit = self.max_travel * (1 - 4 * torch.finfo(positions.dtype).eps)
        share = ((limit - self._rounding(positions)) / longest).clamp(min=0)
        middle = (each.amin(-2, keepdim=True) + each.amax(-2, keepdim=True)) / 2
        shrunk = middle.lerp(each, share[..., None, None])
        return shrunk.where((longest > limit)[..., None, None], each).flatten(-3, -2)

    def best_step(
        self,
        positions: Tensor,
        axes: Tensor,
        hessian: Tensor,
        descent: Tensor,
        least: Tensor,
        most: Tensor,
    ) -> tuple[Tensor, Tensor]:
        """The step s ``[K, T·N, D]`` that minimizes ``sᵀ·hessian·s/2 − descent·s`` in the limit.

        It lies between ``least`` and ``most``, and moves ``positions`` by ``s @ axes``. The second
        result says where ``[K]`` rounding left no step.
        """
        unit = axes[0].norm()
        gaps, axes = self._gaps(positions) / unit, axes / unit
        limit, num_axes = self.max_travel / unit, len(axes)
        identity = torch.eye(num_axes).to(axes)
        sizes = [gaps.shape[1:-1].numel(), *[descent.shape[1:].numel()] * 2]

        def join(*parts: Tensor) -> Tensor:
            return torch.cat([part.flatten(1) for part in parts], 1)

        def split(values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            pairs, below, above = values.split(sizes, 1)
            return pairs.view(gaps.shape[:-1]), below.view_as(least), above.view_as(most)

        def constraints(step: Tensor) -> tuple[Tensor, Tensor]:
            """How far each constraint is from binding, and the pairs' normals [K, T, N, N, D]."""
            apart = gaps + self._gaps(step @ axes)
            room = (limit**2 - apart.square().sum(-1)) / (2 * limit)
            return join(room, step - least, most - step), apart @ axes.T / limit

        step = torch.zeros_like(descent)
        failed = torch.zeros(len(step), dtype=torch.bool, device=step.device)
        # Each constraint has a slack and a force, whose product falls toward zero.
        product = 0.1 * descent.abs().amax((1, 2)).unsqueeze(-1) + torch.finfo(step.dtype).eps
        slack = constraints(step)[0].maximum(0.1 * limit.clamp(max=1))
        force, lowest = product / slack, product * torch.finfo(step.dtype).eps ** 0.6
        for _ in range(_NUM_ITERATIONS):
            room, normals = constraints(step)
            product = (0.15 * (slack * force).mean(1, keepdim=True)).maximum(lowest)
            stiffness = force / slack
            pairs, below, above = split(stiffness)
            blocks = pairs[..., None, None] * normals.unsqueeze(-1) * normals.unsqueeze(-2)
            blocks += (split(force)[0] / limit)[..., None, None] * identity
            blocks.diagonal(dim1=2, dim2=3).sub_(blocks.sum(3).movedim(2, -1))
            system = hessian + torch.diag_embed((below + above).flatten(1))
            by_antenna = system.view(len(step), *[*gaps.shape[1:3], num_axes] * 2)
            by_antenna.diagonal(dim1=1, dim2=4).sub_(blocks.permute(0, 2, 4, 3, 5, 1))

            pairs, below, above = split(product / slack + stiffness * (slack - room))
            push = below - above - (pairs.unsqueeze(-1) * normals).sum(3).flatten(1, 2)
            right_side = (descent + push).flatten(1).unsqueeze(-1) - hessian @ join(step)[..., None]
            factor, status = torch.linalg.cholesky_ex(system)
            d_step = torch.cholesky_solve(right_side, factor).view_as(step)
            parting = (normals * self._gaps(d_step)).sum(-1)
            d_slack = room - slack + join(-parting, d_step, -d_step)
            d_force = product / slack - force - stiffness * d_slack
            # Slacks and forces must stay positive.
            length = 0.99 / join(-d_slack / slack, -d_force / force).amax(1, True).clamp(min=0.99)
            step = step + length.unsqueeze(-1) * d_step
            slack, force = slack + length * d_slack, force + length * d_force
            failed |= status != 0
        failed |= ~step.isfinite().all((1, 2))
        return step.where(~failed[:, None, None], 0), failed

    def _by_antenna(self, positions: Tensor) -> Tensor:
        count = self.num_transmitters
        return torch.unflatten(positions, -2, (count, positions.shape[-2] // count))

    def _gaps(self, positions: Tensor) -> Tensor:
        """The differences ``[..., T, N, N, 2]`` between the anchors of each antenna."""
        each = self._by_antenna(positions)
        return each.unsqueeze(-2) - each.unsqueeze(-3)

    def _rounding(self, positions: Tensor) -> Tensor:
        """The most ``[..., T]`` that rounding the positions can add to an antenna's longest way."""
        size = self._by_antenna(positions).abs().amax((-2, -1))
        return 4 * torch.finfo(positions.dtype).eps * (size + self.max_travel)
