"""The plane waves behind one channel's probes: greedy pursuit, Gauss-Newton steps and pruning.

A path's gains are taken as CN(0, no/ridge), so the less it stands out of the noise, the more it is
shrunk. The number of paths is the one under which the probes are most likely.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

MAX_PATHS = 64
_GRID_DENSITY = 8  # trial directions on each axis, per wavelength of aperture
_MOST_UNKNOWNS = 0.7  # as a share of the measured values
_LEAST_TRIED = 16  # with few probes, the evidence rises only once most paths are in
_PATIENCE = 6  # paths to add beyond the best fit so far
_OVERPRUNING = 2  # paths to remove below it
_SEARCH_STEPS, _FINAL_STEPS, _FINAL_ROUNDS = 3, 15, 3
_RETRIES = 4  # of one step, each under more damping
_SCARCE_PROBES = 96  # up to here the waves overlap so much that a new path's choice must mind it
_LEAST_NOVELTY = 0.02  # keeps a near copy of a known path from winning that choice
_PRIOR_VIEWS = 4  # the typical path's power counts as so many more antennas' views of each path
_CHUNK_VALUES = 2**20


class Fit(NamedTuple):
    """L paths with the gains that suit them best. G and C are as in :class:`Pursuit`."""

    directions: Tensor  # [L, 2]
    ridge: Tensor  # [L]
    waves: Tensor  # [G, P, L], each path at each probe
    factor: Tensor  # [G, L, L], Cholesky's of the waves' Gram matrix plus the ridge
    gains: Tensor  # [G, L, C]
    residual: Tensor  # [G, P, C]
    cost: float  # the residual's energy plus the ridge's penalty

    @property
    def num_paths(self) -> int:
        return len(self.ridge)

    def uncertainty(self) -> Tensor:
        """The variance ``[G, L]`` of the gains, per unit of noise power."""
        return torch.cholesky_inverse(self.factor).diagonal(dim1=1, dim2=2).real


class Pursuit:
    """The search for one channel's paths.

    The antennas form G groups of C that share their probes: one group, or one each where some
    values are missing.

    Args:
        phases: The probes' positions ``[P, 2]`` from their center, times 2π/λ.
        samples: Their values ``[P, R]`` at unit mean power, with NaN where none was measured.
        no: The noise power on that scale, if it is known.
    """

    def __init__(self, phases: Tensor, samples: Tensor, no: float | None) -> None:
        self.phases, self.no = phases, no
        measured = ~samples.isnan()
        self.num_values, self.num_receivers = int(measured.sum()), samples.shape[1]
        self.measured = None if measured.all() else measured.T.unsqueeze(-1)
        self.samples = samples[None] if self.measured is None else samples.T.unsqueeze(-1)
        self.samples = self.samples.where(~self.samples.isnan(), 0)
        # Below these, rounding would pass for further paths, and the Gram matrix be singular.
        self.least_noise = 64 * torch.finfo(phases.dtype).eps
        self.least_ridge = 4 * torch.finfo(phases.dtype).eps * len(phases)

        apertures = ((phases.amax(0) - phases.amin(0)) / (2 * math.pi)).tolist()
        self.num_beams = math.prod(1 + 2 * aperture for aperture in apertures)
        halves = [int(_GRID_DENSITY / 2 * aperture + 0.9) for aperture in apertures]
        self.grid = [torch.arange(-half, half + 1).to(phases) / max(half, 1) for half in halves]
        self.steering = [(-1j * torch.outer(self.grid[d], phases[:, d])).exp() for d in (0, 1)]
        self.in_disc = self.grid[0].unsqueeze(-1).square() + self.grid[1].square() < 1.0001

    def run(self) -> tuple[Tensor, Tensor]:
        """The gains ``[L, R]`` and directions ``[L, 2]``, with the strongest path first."""
        most = int(_MOST_UNKNOWNS * self.num_values / (self.num_receivers + 1))
        most = min(max(most, 1), MAX_PATHS)
        nothing = self._solve(self.phases[:0], self.phases[:0, 0])
        best = fit = self._refine(self._with_one_more(nothing))
        while fit.num_paths < min(most, max(_LEAST_TRIED, best.num_paths + _PATIENCE)):
            fit = self._refine(self._with_one_more(fit))
            best = min(best, fit, key=self._surprise)
        # An early path may be a sidelobe, which the later ones have made needless.
        while fit.num_paths > max(1, best.num_paths - _OVERPRUNING):
            fit = self._refine(self._without_weakest(fit))
            best = min(best, fit, key=self._surprise)
        for _ in range(_FINAL_ROUNDS):
            best = self._refine(best, _FINAL_STEPS, tolerance=0.02)
        gains = best.gains.transpose(0, 1).flatten(1)
        order = _power(gains).sum(-1).argsort(descending=True, stable=True)
        return gains[order], best.directions[order]

    def _solve(self, directions: Tensor, ridge: Tensor) -> Fit:
        """Ridge regression for the gains of paths in ``directions``."""
        phase = (self.phases @ directions.T).unsqueeze(0)
        waves = torch.complex(phase.cos(), phase.sin())
        if self.measured is not None:
            waves = waves * self.measured
        adjoint = waves.mH.resolve_conj()
        gram = adjoint @ waves
        gram.diagonal(dim1=1, dim2=2).add_(ridge)
        factor, failed = torch.linalg.cholesky_ex(gram)
        if failed.any():  # paths that coincide, in the precision at hand
            return self._solve(directions, 4 * ridge)
        gains = torch.cholesky_solve(adjoint @ self.samples, factor)
        residual = self.samples - waves @ gains
        cost = float(_power(residual).sum() + _power(gains).sum((0, 2)) @ ridge)
        return Fit(directions, ridge, waves, factor, gains, residual, cost)

    def _noise(self, fit: Fit) -> float:
        """The power of what ``fit`` leaves unexplained: noise, and paths not found yet."""
        freedom = self.num_values - fit.num_paths * (self.num_receivers + 1)
        return max(float(_power(fit.residual).sum()) / freedom, self.no or 0, self.least_noise)

    def _surprise(self, fit: Fit) -> float:
        """Minus the log probability of the probes under ``fit``, up to a constant."""
        # The least ridge is no belief about the gains, and would reward splitting a path in two.
        cost = fit.cost - self.least_ridge * float(_power(fit.gains).sum())
        no = max(cost / self.num_values if self.no is None else self.no, self.least_noise)
        misfit = self.num_values * math.log(no) + cost / no
        # A path pays for the digits of its gains, and for being one of so many directions.
        digits = (fit.factor.diagonal(dim1=1, dim2=2).real.square() / fit.ridge).log().mean(0).sum()
        return (
            misfit + self.num_receivers * float(digits) + fit.num_paths * math.log(self.num_beams)
        )

    def _with_one_more(self, fit: Fit) -> Fit:
        """``fit`` and the direction of the grid that best matches its residual."""
        match = self._beam_power(fit.residual.mT) * self.in_disc
        if len(self.phases) <= _SCARCE_PROBES:
            # A wave counts by its part that the known paths cannot form.
            basis = torch.linalg.solve_triangular(fit.factor.conj(), fit.waves.mT, upper=False)
            known_share = self._beam_power(basis) * fit.gains.shape[-1] / self.num_values
            match = match / ((1 - known_share).clamp(min=0) + _LEAST_NOVELTY)
        row, column = divmod(int(match.argmax()), match.shape[1])
        direction = torch.stack([self.grid[0][row], self.grid[1][column]])
        power = match[row, column] * self.num_receivers / self.num_values**2
        ridge = (self._noise(fit) / (power + self.least_noise**2)).clamp(min=self.least_ridge)
        return self._solve(
            torch.cat([fit.directions, direction[None]]), torch.cat([fit.ridge, ridge[None]])
        )

    def _beam_power(self, signals: Tensor) -> Tensor:
        """Each grid direction's squared match with ``signals`` ``[..., P]``, summed over them."""
        along, across = self.steering
        total = self.phases.new_zeros(self.in_disc.shape)
        step = max(1, _CHUNK_VALUES // (len(across) * max(along.shape)))
        for part in signals.flatten(0, -2).split(step):
            total += _power(along @ (part.unsqueeze(-1) * across.T)).sum(0)
        return total

    def _without_weakest(self, fit: Fit) -> Fit:
        """``fit`` less the path that the others can best stand in for."""
        worth = (_power(fit.gains).sum(-1) / fit.uncertainty()).sum(0)
        kept = torch.arange(fit.num_paths, device=worth.device) != worth.argmin()
        return self._solve(fit.directions[kept], fit.ridge[kept])

    def _reweighted(self, fit: Fit) -> Fit:
        """``fit`` with each path's ridge set from its power."""
        noise = self._noise(fit)
        power = _power(fit.gains).mean((0, 2)) + noise * fit.uncertainty().mean(0)
        # Left to its own power, a peak of the noise would be cheap to call a path.
        typical, views = power.log().mean().exp(), self.num_receivers
        power = (views * power + _PRIOR_VIEWS * typical) / (views + _PRIOR_VIEWS)
        # The cap keeps huge gains from canceling each other.
        return self._solve(fit.directions, (noise / power.clamp(max=1)).clamp(min=self.least_ridge))

    def _refine(self, fit: Fit, steps: int = _SEARCH_STEPS, tolerance: float = 1.0) -> Fit:
        """Damped Gauss-Newton steps on all directions, until one gains under ``tolerance``·no."""
        assumed_noise, fit = self._noise(fit), self._reweighted(fit)
        damping = min(0.01, math.sqrt(assumed_noise))  # close paths part only under little
        for _ in range(steps):
            normal, descent, stiffness = self._normal_equations(fit)
            for _ in range(_RETRIES):
                step = torch.linalg.solve_ex(normal + (damping * stiffness).diag(), descent).result
                moved = fit.directions + step.view(-1, 2).nan_to_num(0, 0, 0)
                trial = self._solve(
                    moved / moved.norm(dim=-1, keepdim=True).clamp(min=1), fit.ridge
                )
                if trial.cost < fit.cost:
                    break
                damping *= 8
            else:
                break
            progress, fit, damping = fit.cost - trial.cost, trial, damping / 5
            if progress < tolerance * fit.cost / self.num_values:
                break
        # A fit is not judged under a ridge that was meant for far more noise than it leaves.
        is_settled = self._noise(fit) > assumed_noise / 2
        return fit if is_settled else self._refine(fit, steps, tolerance)

    def _normal_equations(self, fit: Fit) -> tuple[Tensor, Tensor, Tensor]:
        """The matrix ``[2L, 2L]``, right side and scale ``[2L]``, with the gains projected out."""
        slopes = (fit.waves.unsqueeze(-1) * self.phases.unsqueeze(1)).flatten(2)  # but for j·gain
        adjoint, gains = slopes.mH.resolve_conj(), fit.gains.repeat_interleave(2, 1)
        absorbed = torch.linalg.solve_triangular(fit.factor, (adjoint @ fit.waves).mH, upper=False)
        overlap = adjoint @ slopes - absorbed.mH @ absorbed
        normal = (overlap * (gains.conj() @ gains.mT)).real.sum(0)
        descent = (gains.conj() * (adjoint @ fit.residual)).imag.sum((0, 2))
        stiffness = normal.diagonal().view(-1, 2).sum(-1).abs() + self.least_noise
        # A direction that presses on the rim of the unit disc may only slide along it.
        on_rim = fit.directions.square().sum(-1) > 1 - 1e-5
        presses = on_rim & ((descent.view(-1, 2) * fit.directions).sum(-1) > 0)
        wall = fit.directions.T.unsqueeze(1) * fit.directions.T * (1e3 * presses * stiffness)
        normal.view(fit.num_paths, 2, fit.num_paths, 2).diagonal(dim1=0, dim2=2).add_(wall)
        return normal, descent, stiffness.repeat_interleave(2)


def _power(values: Tensor) -> Tensor:
    return (values * values.conj()).real
