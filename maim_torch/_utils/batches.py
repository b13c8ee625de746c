"""Broadcasting and flattening of batch axes, and scaling that is safe for very small values."""

from collections.abc import Sequence
from numbers import Integral

import numpy as np
import torch
from torch import Tensor

from maim_torch._utils.checks import check_noise_values, check_positive, describe


def batch_sizes(batch: int | Sequence[int]) -> tuple[int, ...]:
    """The argument ``batch``, which is a number of channels or a shape, as a checked shape."""
    sizes = tuple(batch) if isinstance(batch, Sequence) else (batch,)
    if not all(isinstance(size, Integral) and size >= 0 for size in sizes):
        raise ValueError(f"batch must be a size or a shape, got {batch!r}")
    return sizes


def batch_shape(**shapes: Sequence[int]) -> torch.Size:
    """The shape that the named arguments' batch shapes broadcast to."""
    # PyTorch's own function is far slower, and NumPy's would fix the dynamic sizes of a graph.
    sizes = [1] * max(len(shape) for shape in shapes.values())
    for shape in shapes.values():
        for axis, size in enumerate(shape, len(sizes) - len(shape)):
            if sizes[axis] == 1:
                sizes[axis] = size
            elif size != 1 and size != sizes[axis]:
                listed = " and ".join(f"{name} {list(each)}" for name, each in shapes.items())
                raise ValueError(f"the batch shapes must broadcast, got {listed}")
    return torch.Size(sizes)


def align_noise(
    no: float | Tensor, shape: Sequence[int], like: Tensor, allow_zero: bool = False
) -> Tensor:
    """``no`` with the rank of ``shape``, aligned from the left, in the precision of ``like``.

    A tensor's values are not inspected, since that would wait for its device.

    Example:
        >>> align_noise(torch.ones(3), (3, 3), torch.zeros(())).shape
        torch.Size([3, 1])
    """
    if isinstance(no, np.ndarray) and torch.compiler.is_compiling():
        no = torch.as_tensor(no)  # the compiler presents a NumPy number as an array
    elif isinstance(no, np.ndarray) and no.dtype.kind in "iuf":
        check_noise_values(no := torch.from_numpy(no.astype(float)), allow_zero)
    if isinstance(no, list | tuple | np.ndarray):
        raise ValueError(
            f"no must be a number, or a real tensor or NumPy array, got {describe(no)}"
        )
    if not isinstance(no, Tensor):
        check_positive("no", no, allow_zero)
        # With torch.full, each new number would compile a graph of its own.
        return like.real.new_ones((1,) * len(shape)) * float(no)
    fits = all(a == 1 or b == 1 or a == b for a, b in zip(no.shape, shape, strict=False))
    if no.is_complex() or no.ndim > len(shape) or not fits:
        raise ValueError(
            f"no must be a number, or a real tensor aligned from the left with {list(shape)}, "
            f"got {describe(no)}"
        )
    padded = no.reshape(no.shape + (1,) * (len(shape) - no.ndim))
    return padded.to(like.device, like.real.dtype)


def noise_of_curve(no: float | Tensor, batch: torch.Size, like: Tensor) -> Tensor:
    """:func:`align_noise`, except that one channel without a batch takes ``no`` of any shape."""
    if isinstance(no, float) and 0 < no < torch.finfo(like.dtype).tiny / 1000:  # few digits remain
        raise ValueError(f"no = {no:g} is too small for {like.dtype}; scale the channels up")
    return align_noise(no, batch or getattr(no, "shape", ()), like)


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
    """Complex ``values`` divided by a real ``scale``, part by part.

    Complex division may square the divisor, which underflows to zero for a very small one.
    """
    return torch.complex(values.real / scale, values.imag / scale)


def root_mean_square(values: Tensor, dims: tuple[int, ...] = ()) -> Tensor:
    """The RMS magnitude over ``dims``, which stay as axes of size 1, or over all ``values``.

    It divides by the peak first, since the squares of very small values underflow. So the values
    must not all be zero.
    """
    sizes, keep = values.abs(), bool(dims)
    peak = sizes.amax(dims, keep)
    return peak * (sizes / peak).square().mean(dims, keep).sqrt()
