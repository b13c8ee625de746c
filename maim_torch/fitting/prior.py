"""The Gaussian prior of a channel over a region, and how it is learned from probes.

The channel is a sum of plane waves with independent Gaussian gains. One share of its power comes
from all directions alike, under which ports at a distance d correlate as sinc(2d/λ). The rest comes
from a grid of directions, whose powers sparse Bayesian learning estimates.

References:
    Wipf and Rao, "An empirical Bayesian strategy for solving the simultaneous sparse approximation
    problem", IEEE Transactions on Signal Processing 55(7), 2007.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import torch
from torch import Tensor

from maim_torch._utils.checks import check_memory
from maim_torch._utils.devices import linalg
from maim_torch._utils.geometry import squared_norm
from maim_torch.region import Region, free_axes, principal_axes

_STEPS_PER_BEAM = 3  # directions within the region's angular resolution
_LEAST_STEPS = 8  # from broadside to endfire
_NO_EXTENT = 1e-4  # in wavelengths
_MAX_ITERATIONS = 32
_PRUNE_AFTER, _KEPT_WAVES = 8, 384  # by then the other directions are fading for good
_DOUBT, _DOUBT_SAMPLES, _ERROR_FACTOR = 0.2, 16, 1.5
_NEAR, _ANYWHERE = 2.0, 0.1  # times the doubt
_CLUSTER_SPREAD = 0.15  # of the directions' cosines
_CHUNK_VALUES = 2**21


class _Axis(NamedTuple):
    """The plane waves along one axis. Their phases at a port are a product over the two axes."""

    directions: Tensor  # [I], the cosines
    phasors: Tensor  # [U, I], at each distinct coordinate
    rows: Tensor  # [Q], of each port's coordinate

    @classmethod
    def of(cls, coordinates: Tensor, like: Tensor) -> Self:
        distinct, index = coordinates.unique(return_inverse=True)
        extent = float(distinct[-1] - distinct[0])
        steps = max(_LEAST_STEPS, math.ceil(_STEPS_PER_BEAM * extent)) * (extent > _NO_EXTENT)
        check_memory(
            f"a region of {extent:.3g} wavelengths", 64 * steps * max(steps, len(distinct))
        )
        directions = torch.arange(-steps, steps + 1).to(coordinates) / max(1, steps)
        phasors = torch.exp(2j * math.pi * torch.outer(distinct, directions))
        return cls(directions.to(like.real), phasors.to(like), index.to(like.device))

    def blur(self) -> Tensor:
        """``[I, I]``: how much of its power a direction lends to each other one."""
        gaps = (self.directions.unsqueeze(1) - self.directions) / _CLUSTER_SPREAD
        return (-gaps.square() / 2).clamp(min=-30).exp()

    def at(self, ports: Tensor) -> Tensor:
        return self.phasors[self.rows[ports]]


@dataclass(frozen=True)
class Prior:
    """The covariance of each of K channels over the ports, in units of its stated power."""

    places: Tensor  # [Q], x + jy in wavelengths
    x: _Axis
    y: _Axis
    isotropic: Tensor  # [K], the power from all directions alike
    powers: Tensor | None = None  # [K, I, J], of the grid of directions

    @classmethod
    def of(cls, region: Region, count: int, like: Tensor) -> Self:
        """The isotropic prior of ``count`` channels, in the precision of the complex ``like``."""
        places = region.positions.detach().cpu()
        places = (places - places.mean(0)) / region.wavelength
        if len(free_axes(places, 1.0)) == 1:  # a slanted rail then needs few directions across it
            places = places @ principal_axes(places).T
        x, y = (_Axis.of(each, like) for each in places.unbind(-1))
        return cls(torch.complex(*places.unbind(-1)).to(like), x, y, like.real.new_ones(count))

    def __getitem__(self, channels: Tensor | slice) -> Self:
        powers = None if self.powers is None else self.powers[channels]
        return replace(self, isotropic=self.isotropic[channels], powers=powers)

    def to(self, region: Region, like: Tensor) -> Self:
        """The same prior in the precision, and on the device, of the complex ``like``."""
        powers = None if self.powers is None else self.powers.to(like.real)
        return replace(
            self.of(region, 0, like), isotropic=self.isotropic.to(like.real), powers=powers
        )

    @property
    def variance(self) -> Tensor:
        """``[K]``, of every port."""
        return self.isotropic if self.powers is None else self.isotropic + self.powers.sum((1, 2))

    def covariance(self, some: Tensor, ports: Tensor) -> Tensor:
        """``[K, A, P]``: the mean of h(port)·h(a)*, for ``some`` ports a ``[K, A]``."""
        distances = (self.places[ports].unsqueeze(1) - self.places[some].unsqueeze(2)).abs()
        isotropic = (self.isotropic[:, None, None] * torch.sinc(2 * distances)).to(self.places)
        if self.powers is None:
            return isotropic
        (count, size), (width, height) = ports.shape, self.powers.shape[1:]
        step = max(1, _CHUNK_VALUES // max(1, count * max(size, width) * height))
        return isotropic + torch.cat(
            [self._of_waves(each, ports) for each in some.split(step, 1)], 1
        )

    def _waves(self, ports: Tensor) -> Tensor:
        """``[K, P, I, J]``: the phasor of each direction at ``ports`` ``[K, P]``."""
        return self.x.at(ports).unsqueeze(-1) * self.y.at(ports).unsqueeze(-2)

    def _of_waves(self, some: Tensor, ports: Tensor) -> Tensor:
        assert self.powers is not None
        x, y = self.x, self.y
        gains = self.powers.unsqueeze(1) * self._waves(some).conj()
        (columns, width), rows = x.phasors.shape, len(y.phasors)
        if columns * (width + rows) >= ports.shape[1] * width:
            return (x.at(ports).unsqueeze(1) @ gains * y.at(ports).unsqueeze(1)).sum(-1)
        # Ports on a grid share their coordinates, so the whole grid costs less than many ports do.
        field = (x.phasors @ gains @ y.phasors.T).flatten(2)
        places = x.rows[ports] * rows + y.rows[ports]
        return field.gather(2, places.unsqueeze(1).expand(-1, some.shape[1], -1))

    def learned(self, ports: Tensor, samples: Tensor, no: Tensor) -> Self:
        """The prior under which ``samples`` ``[K, P, R]`` at ``ports`` ``[K, P]`` are likeliest.

        Such an estimate trusts itself too much. So power is added, by a doubt that falls with the
        number of samples and rises with their leave-one-out error. Paths come in clusters, so most
        of it goes near the directions that were found.
        """
        radii = torch.hypot(self.x.directions.unsqueeze(1), self.y.directions)
        spacing = 2 / max(2, max(radii.shape) - 1)
        is_wave = radii <= 1 + spacing / 2
        # The sphere of directions, seen from above, is densest at its rim. A rail sees it even.
        start = (1 - radii[is_wave].square()).clamp(min=spacing / 2) ** (
            -0.5 * (min(radii.shape) > 1)
        )
        size = ports.shape[1] * int(is_wave.sum())
        check_memory(f"the fit of {ports.shape[1]:,} probes", 4 * size * samples.itemsize)
        powers, errors = no.new_zeros(len(ports), *is_wave.shape), no.new_zeros(len(ports))
        step = max(1, _CHUNK_VALUES // 8 // size)
        for k in (slice(start, start + step) for start in range(0, len(ports), step)):
            waves = self._waves(ports[k])[..., is_wave]
            powers[k, is_wave], errors[k] = _sparse_bayesian_learning(
                waves, samples[k], no[k], start / start.sum()
            )
        doubt = _DOUBT * min(1, _DOUBT_SAMPLES / samples[0].numel()) ** 1.5
        doubt = doubt + _ERROR_FACTOR * errors
        near = self.x.blur() @ powers @ self.y.blur() * is_wave
        near = near / near.sum((1, 2), True).clamp(min=torch.finfo(near.dtype).tiny)
        powers = powers + _NEAR * doubt[:, None, None] * near
        return replace(self, isotropic=_ANYWHERE * doubt, powers=powers)


def _sparse_bayesian_learning(
    waves: Tensor, samples: Tensor, no: Tensor, start: Tensor
) -> tuple[Tensor, Tensor]:
    """The powers ``[K, D]`` of ``waves`` ``[K, P, D]``, and the leave-one-out error ``[K]``."""
    size, powers = waves.shape[1], start.expand(len(waves), -1)
    identity, kept = torch.eye(size).to(waves), torch.arange(len(start), device=no.device)

    def whitening() -> Tensor:
        factor = cholesky((waves * powers.unsqueeze(1)) @ waves.mH, no)
        inverse: Tensor = linalg(torch.linalg.solve_triangular, factor, identity, upper=False)
        return inverse

    # Few probes get few iterations, which keeps the estimate from growing too sparse.
    for iteration in range(min(3 * size // 4, _MAX_ITERATIONS)):
        if iteration == _PRUNE_AFTER:
            powers, kept = powers.topk(min(len(start), max(_KEPT_WAVES, len(start) // 4, 4 * size)))
            waves = waves.gather(2, kept.unsqueeze(1).expand(-1, size, -1))
        white = whitening()
        white_waves = white @ waves
        seen = squared_norm(white_waves.mH @ (white @ samples)) / samples.shape[-1]
        powers = powers * (seen / squared_norm(white_waves.mT)).sqrt()
    white = whitening()
    residuals = white.mH @ (white @ samples) / squared_norm(white.mT).unsqueeze(-1)
    every = no.new_zeros(len(waves), len(start)).scatter_(1, kept.expand_as(powers), powers)
    return every, squared_norm(residuals).mean(1) / samples.shape[-1]


def cholesky(covariance: Tensor, no: Tensor) -> Tensor:
    """The Cholesky factor of ``covariance`` ``[K, P, P]`` with the noise ``[K, P]`` added.

    Where rounding leaves that sum indefinite, as for exact samples on near ports, the noise rises.
    """
    least = torch.finfo(no.dtype).eps ** (2 / 3) * torch.ones_like(no[:, :1])
    while True:
        factor, fault = linalg(
            torch.linalg.cholesky_ex, covariance + no.maximum(least).diag_embed()
        )
        if not fault.any():
            return torch.as_tensor(factor)
        least = least.where(fault.unsqueeze(1) == 0, 10 * least)
        if not least.isfinite().all():
            raise ValueError("the samples are too large for their precision; pass their power")
