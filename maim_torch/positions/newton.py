"""Newton's method on the anchors' positions, and a quasi-Newton one on those or on their weights.

Each step solves ``(Hessian + damping·I) · step = −gradient``. As in the Levenberg-Marquardt method,
the damping falls after a step that helps and rises after one that does not. The bound of single
uses has a Hessian from its near pairs. Any other objective needs only a gradient, from whose
changes the BFGS update estimates the Hessian.
"""

from typing import NamedTuple, Protocol, Self

import torch
from torch import Tensor

from maim_torch.positions.anchors import ShiftedAnchors
from maim_torch.positions.near_pairs import NearBound
from maim_torch.selectors.objectives import LossFunction

DESCENT_SAMPLES = 2**12  # of a sampled objective


class Variables(Protocol):
    """What the anchors' channels depend on, as a shift ``[K, N, D]`` from the start.

    ``ShiftedAnchors`` describes the methods.
    """

    @property
    def min_shift(self) -> Tensor: ...

    @property
    def max_shift(self) -> Tensor: ...

    def __getitem__(self, channels: Tensor) -> Self: ...

    def channels(self, shift: Tensor) -> Tensor: ...

    def step(
        self, shift: Tensor, gradient: Tensor, hessian: Tensor, damping: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]: ...


class _Schedule(NamedTuple):
    max_steps: int
    min_progress: float  # of the log bound in one step, which is about as many dB
    min_damping: float  # from a lower one, it would take many failed steps to rise again


_BRIEF = _Schedule(40, 3e-4, 0)
# Anchors that slide along a limit, or that have only an estimated Hessian, cross long plateaus.
_PATIENT = _Schedule(200, 5e-5, 1e-5)
_NUDGE = 1e-3  # in radians of phase
_LOWEST_NOISE = 1e-6  # over that at the start


def newton(
    anchors: ShiftedAnchors, bound: NearBound, target: float, no: Tensor, min_no: Tensor | None
) -> Tensor:
    """The shifts ``[K, N, D]`` after damped Newton steps. Each channel stops on its own.

    The noise power starts at ``no`` and follows the one at which the log bound meets ``target``,
    but stays at ``min_no`` or above.
    """
    min_no = _noise_floor(no, min_no)
    no, final = no.maximum(min_no), torch.zeros_like(anchors.min_shift)
    shift, active = final.clone(), torch.arange(len(no), device=no.device)
    damping = torch.full_like(no, 16 / shift.shape[1])  # an anchor's share of the bound is 1/N
    schedule = _BRIEF if anchors.travel is None else _PATIENT
    for _ in range(schedule.max_steps):
        here = bound.expand(anchors.field(anchors.positions(shift)), no)
        trial, promised, failed = anchors.step(shift, here.gradient, here.hessian, damping)
        log_bound = bound.log_bound(anchors.field(anchors.positions(trial)), no)
        is_better = log_bound < here.log_bound
        shift = final[active] = trial.where(is_better[:, None, None], shift)
        damping = torch.where(is_better, damping * 0.4, damping * 4).clamp(min=schedule.min_damping)

        excess = log_bound.minimum(here.log_bound) - target
        change = (-excess / here.d_log_no).nan_to_num().clamp(-1, 1).exp()
        last_no, no = no, (no * change).maximum(min_no)
        goes_on = promised > schedule.min_progress
        goes_on |= failed | ((no / last_no - 1).abs() > 0.01)
        if not goes_on.any():
            break
        if not goes_on.all():
            anchors, shift, active = anchors[goes_on], shift[goes_on], active[goes_on]
            no, min_no, damping = no[goes_on], min_no[goes_on], damping[goes_on]
    return final


def quasi_newton(
    anchors: Variables,
    objective: LossFunction,
    target: float | None,
    no: Tensor,
    min_no: Tensor | None,
    keeps_rows: bool = False,
) -> Tensor:
    """Like :func:`newton`, for any differentiable ``objective`` of the channels.

    Without a ``target`` the noise stays as it is, and the objective may have any scale. With
    ``keeps_rows`` all channels stop together, so that each keeps its random draws.
    """

    def evaluate(anchors: Variables, shift: Tensor, no: Tensor) -> tuple[Tensor, ...]:
        """The value, its gradient ``[K, N·D]``, and its derivative by ln(no)."""
        inputs = shift.clone().requires_grad_(), no.clone()
        with torch.enable_grad():
            channels = anchors.channels(inputs[0])
            value = objective(channels, inputs[1].requires_grad_(target is not None)) / unit
            wanted = [each for each in inputs if each.requires_grad]
            by_shift, *by_noise = (
                torch.autograd.grad(value.sum(), wanted, allow_unused=True)
                if value.requires_grad
                else [None]
            )
        if by_shift is None:
            raise ValueError("objective must be differentiable in channels, to move the positions")
        gradient = by_shift.flatten(1)
        return value.detach(), gradient, no * sum(each for each in by_noise if each is not None)

    min_no = _noise_floor(no, min_no)
    no, final = no.maximum(min_no), torch.zeros_like(anchors.min_shift)
    # Coinciding anchors have no gradient that would part them, so each first takes its own nudge.
    nudges = torch.linspace(-_NUDGE, _NUDGE, final.shape[1]).to(final).unsqueeze(-1)
    shift = nudges.clamp(anchors.min_shift, anchors.max_shift)
    active = torch.arange(len(no), device=no.device)
    unit = torch.ones_like(no)
    value, gradient, d_log_no = evaluate(anchors, shift, no)
    if target is None:  # the steps expect the slope of a log bound, which is about 1
        if not gradient.isfinite().all():
            raise ValueError("objective must have a finite gradient at the start")
        unit = gradient.norm(dim=-1).where(gradient.any(-1), 1)
        value, gradient = value / unit, gradient / unit.unsqueeze(-1)
    hessian = torch.diag_embed(torch.full_like(gradient, 8 / shift.shape[1]))
    damping = torch.full_like(no, 1 / shift.shape[1])
    for _ in range(_PATIENT.max_steps):
        excess = torch.zeros_like(no) if target is None else value - target
        change = (-excess / d_log_no).nan_to_num().clamp(-1, 1).exp()
        last_no, no = no, (no * change).maximum(min_no)
        # The value is nearly linear in 1/no, which saves evaluating it again at the new noise.
        ratio = last_no / no
        value, d_log_no = value + d_log_no * (1 - ratio), d_log_no * ratio
        gradient = gradient * ratio.unsqueeze(-1)

        trial, promised, failed = anchors.step(shift, gradient, hessian, damping)
        new_value, new_gradient, new_d_log_no = evaluate(anchors, trial, no)
        hessian = _bfgs_update(hessian, (trial - shift).flatten(1), new_gradient - gradient)
        # A value that was carried to a much different noise is too rough to judge the step.
        is_moving = (ratio - 1).abs() > 0.01
        is_better = new_value < value + d_log_no.abs() * (ratio - 1).square()
        shift = final[active] = trial.where(is_better[:, None, None], shift)
        value, d_log_no = new_value.where(is_better, value), new_d_log_no.where(is_better, d_log_no)
        gradient = new_gradient.where(is_better.unsqueeze(-1), gradient)
        damping = torch.where(is_better, damping * 0.4, damping * 4).clamp(min=_PATIENT.min_damping)

        goes_on = (promised > _PATIENT.min_progress) | failed | is_moving
        if not goes_on.any():
            break
        if not (keeps_rows or goes_on.all()):
            state = shift, active, no, min_no, damping, value, gradient, d_log_no, hessian
            shift, active, no, min_no, damping, value, gradient, d_log_no, hessian = (
                each[goes_on] for each in state
            )
            anchors, unit = anchors[goes_on], unit[goes_on]
    return final


def _noise_floor(no: Tensor, min_no: Tensor | None) -> Tensor:
    """With an error floor above the target, the noise would otherwise fall until it underflows."""
    floor = no * _LOWEST_NOISE
    return floor if min_no is None else floor.maximum(min_no)


def _bfgs_update(hessian: Tensor, step: Tensor, change: Tensor) -> Tensor:
    """The Hessian ``[K, P, P]`` that explains the gradient's ``change`` along ``step`` ``[K, P]``.

    Where the objective is hardly convex, Powell's damping mixes in the change that the old Hessian
    expects, so that the new one stays positive definite.
    """
    step, change = step.unsqueeze(-1), change.unsqueeze(-1)
    expected = hessian @ step
    old, new = step.mT @ expected, step.mT @ change
    change = expected.lerp(change, (0.8 * old / (old - new)).where(new < 0.2 * old, 1))
    updated = hessian - expected * expected.mT / old + change * change.mT / (step.mT @ change)
    return updated.where(updated.isfinite().all((1, 2), keepdim=True), hessian)
