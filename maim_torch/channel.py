"""The multipath channel over the ports, and the receiver's noise."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral

import torch
from torch import Tensor, nn

from maim_torch.checks import (
    align_noise,
    batch_shape,
    check_complex,
    check_count,
    check_noise_values,
    check_planar,
    check_positive,
    describe,
    draws_from,
    is_readable,
)
from maim_torch.region import Region

_CHUNK_PHASES = 2**20


@dataclass
class Paths:
    """Plane waves: complex ``gains`` ``[..., L, R]`` and real ``directions`` ``[..., L, 2]``."""

    gains: Tensor
    directions: Tensor

    def __post_init__(self) -> None:
        check_complex("gains", self.gains, "L, R")
        check_planar("directions", self.directions, "L")
        if self.gains.shape[-2] != self.directions.shape[-2]:
            raise ValueError(
                f"gains and directions must list the same paths, got {describe(self.gains)} "
                f"and {describe(self.directions)}"
            )
        batch_shape(gains=self.gains.shape[:-2], directions=self.directions.shape[:-2])


def path_directions(theta: Tensor, phi: Tensor) -> Tensor:
    """``(sin θ cos φ, cos θ)`` on a new last axis, from angles of departure in radians."""
    return torch.stack([theta.sin() * phi.cos(), theta.cos()], -1)


def sample_paths(
    batch: int | Sequence[int] = (),
    num_paths: int = 12,
    num_receivers: int = 1,
    *,
    generator: torch.Generator | None = None,
    dtype: torch.dtype | None = None,
    device: torch.device | str | None = None,
) -> Paths:
    """Random channels of unit mean power: gains ~ CN(0, 1/L), θ and φ uniform on [0, π].

    Example:
        >>> sample_paths(32, num_paths=12, num_receivers=4).gains.shape
        torch.Size([32, 12, 4])
    """
    sizes = tuple(batch) if isinstance(batch, Sequence) else (batch,)
    if not all(isinstance(size, Integral) and size >= 0 for size in sizes):
        raise ValueError(f"batch must be a size or a shape, got {batch!r}")
    check_count("num_paths", num_paths)
    check_count("num_receivers", num_receivers)
    # The compiler cannot trace dtype.to_complex() or dtype.to_real().
    dtype = torch.promote_types(dtype or torch.get_default_dtype(), torch.complex64)
    device = device or (generator.device if generator else None)
    shape = (*sizes, num_paths)
    gains = torch.randn(*shape, num_receivers, dtype=dtype, device=device, **draws_from(generator))
    angles = torch.rand(2, *shape, dtype=gains.real.dtype, device=device, **draws_from(generator))
    return Paths(gains / math.sqrt(num_paths), path_directions(*(math.pi * angles)))


def _field_response(directions: Tensor, positions: Tensor, wavelength: float) -> Tensor:
    """The paper's f(t), ``[..., P, L]``."""
    x, y = (positions * (2 * math.pi / wavelength)).to(directions).unsqueeze(-2).unbind(-1)
    along_x, along_y = directions.unsqueeze(-3).unbind(-1)
    phase = x * along_x + y * along_y  # not a matrix product, which autocast would round
    return torch.complex(phase.cos(), phase.sin())


class MAChannel(nn.Module):
    r"""Paths to the channel of every port, ``[..., Q, R]``, in the precision of the gains.

    .. math:: h_{q,r} = \sum_l g_{l,r} \exp(j 2\pi\, n_l \cdot t_q / \lambda)

    Example:
        >>> MAChannel(Region.grid())(sample_paths(2)).shape
        torch.Size([2, 4489, 1])
    """

    def __init__(self, region: Region) -> None:
        super().__init__()
        if not isinstance(region, Region):
            raise ValueError(f"region must be a Region, got {describe(region)}")
        self.region = region

    def forward(self, paths: Paths) -> Tensor:
        return self.at(paths, self.region.positions)

    def at(self, paths: Paths, positions: Tensor) -> Tensor:
        """The channel ``[..., P, R]`` at any ``positions`` ``[..., P, 2]``, with gradients."""
        if not isinstance(paths, Paths):
            raise ValueError(f"paths must be a Paths, got {describe(paths)}")
        check_planar("positions", positions, "P")
        gains, directions = paths.gains, paths.directions.to(paths.gains.real)
        batch = batch_shape(
            gains=gains.shape[:-2], directions=directions.shape[:-2], positions=positions.shape[:-2]
        )
        if torch.compiler.is_compiling():  # a graph cannot loop over a dynamic number of chunks
            return _field_response(directions, positions, self.region.wavelength) @ gains
        step = max(16, _CHUNK_PHASES // max(1, batch.numel() * gains.shape[-2]))
        parts = [
            _field_response(directions, part, self.region.wavelength) @ gains
            for part in positions.split(step, -2)
        ]
        return torch.cat(parts, -2)


def port_similarity(paths: Paths, first: Tensor, second: Tensor, wavelength: float) -> Tensor:
    r"""The paper's similarity of positions ``[..., P, 2]``, pair by pair: complex ``[..., P]``.

    .. math:: \rho_h = f(t_m)^\dagger f(t_n) / L

    Example:
        >>> here = torch.zeros(1, 2)
        >>> port_similarity(sample_paths(), here, here, wavelength=0.3).real
        tensor([1.])
    """
    check_planar("first", first, "P")
    check_planar("second", second, "P")
    check_positive("wavelength", wavelength)
    pairs = batch_shape(first=first.shape[:-1], second=second.shape[:-1])
    batch_shape(paths=paths.directions.shape[:-2], positions=pairs[:-1])
    return _field_response(paths.directions, second - first, wavelength).mean(-1)


def awgn(x: Tensor, no: float | Tensor, *, generator: torch.Generator | None = None) -> Tensor:
    """``x`` ``[..., S, R]`` plus CN(0, ``no``) noise on each antenna.

    A tensor ``no`` is aligned from the left with ``[..., S]``.

    Example:
        >>> awgn(torch.ones(1, 1) + 0j, no=0.0)
        tensor([[1.+0.j]])
    """
    check_complex("x", x, "S, R")
    power = align_noise(no, x.shape[:-1], x, allow_zero=True).unsqueeze(-1)
    if isinstance(no, Tensor) and is_readable(no):
        check_noise_values(no, allow_zero=True)
    shape = torch.broadcast_shapes(x.shape, power.shape)
    noise = torch.randn(shape, dtype=x.dtype, device=x.device, **draws_from(generator))
    return x + power.sqrt() * noise
