"""Arguments of any batch shape as one row for each of K channels."""

import torch
from torch import Tensor

from maim_torch.checks import align_noise, check_noise_values, describe


def flat_batch(values: Tensor, batch: torch.Size) -> Tensor:
    """``values`` ``[..., A, B]``, broadcast to ``batch``, as ``[K, A, B]``."""
    return values.expand(*batch, -1, -1).reshape(batch.numel(), *values.shape[-2:])


def noise_per_channel(
    no: float | Tensor, batch: torch.Size, like: Tensor, allow_zero: bool = False
) -> Tensor:
    """``no``, checked and aligned from the left with ``batch``, as ``[K]``."""
    noise = align_noise(no, batch, like, allow_zero)
    if torch.broadcast_shapes(noise.shape, batch) != batch:
        raise ValueError(f"no must fit the batch {list(batch)}, got {describe(no)}")
    check_noise_values(noise, allow_zero)
    return noise.expand(batch).flatten()


def divided(values: Tensor, scale: Tensor) -> Tensor:
    """Complex ``values`` over a real ``scale``, which complex division might square to zero."""
    return torch.complex(values.real / scale, values.imag / scale)


def root_mean_square(values: Tensor, dims: tuple[int, ...] = ()) -> Tensor:
    """Over ``dims``, which stay as axes of size 1, or over all ``values``; not all may be zero.

    It divides by the peak first, since the squares of very small values underflow.
    """
    sizes, keep = values.abs(), bool(dims)
    peak = sizes.amax(dims, keep)
    return peak * (sizes / peak).square().mean(dims, keep).sqrt()
