"""Argument checks and size limits. Each failure names the argument, the rule and what came."""

import math
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

MAX_PORTS = 4_000_000
MAX_JOINT_POINTS = 4096  # the bound holds every pair of points at once


def describe(value: object) -> str:
    """What came, for an error message."""
    if isinstance(value, Tensor):
        return f"a {value.dtype} tensor of shape {list(value.shape)}"
    return repr(value) if isinstance(value, Real | str | None) else type(value).__name__


def is_transformed(value: Tensor) -> bool:
    """Whether a ``torch.func`` transform or forward-mode differentiation follows ``value``."""
    # Computing with the unwrapped tensor would be undefined; only its identity is used.
    is_wrapped = torch.func.debug_unwrap(value, recurse=False) is not value
    return is_wrapped or unpack_dual(value).tangent is not None


def is_readable(value: Tensor) -> bool:
    """Whether Python can branch on ``value`` without waiting for a device or breaking a graph."""
    return not torch.compiler.is_compiling() and value.is_cpu and not is_transformed(value)


def check_count(name: str, value: int, minimum: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or value < minimum:
        raise ValueError(f"{name} must be an integer of at least {minimum}, got {describe(value)}")


def check_positive(name: str, value: float, allow_zero: bool = False) -> None:
    if not (isinstance(value, Real) and 0 <= value < math.inf and (allow_zero or value != 0)):
        kind = "zero or positive" if allow_zero else "positive"
        raise ValueError(f"{name} must be {kind} and finite, got {describe(value)}")


def exact_log2(name: str, value: int) -> int:
    """The bits that ``value`` choices carry; anything but a power of two is refused."""
    check_count(name, value)
    bits = int(value).bit_length() - 1
    if value != 2**bits:
        raise ValueError(
            f"{name} must be a power of two, got {value}; "
            f"the nearest are {2**bits} and {2 ** (bits + 1)}"
        )
    return bits


def check_port_count(num_ports: float) -> None:
    if num_ports > MAX_PORTS:
        raise ValueError(f"{num_ports:,.0f} ports exceed the limit of {MAX_PORTS:,}")


def check_enough_ports(num_ports: int, num_anchors: int) -> None:
    if num_ports < num_anchors:
        raise ValueError(
            f"{num_anchors} anchors need at least {num_anchors} ports, but there are only "
            f"{num_ports}. Use fewer anchors or more ports; a grid gets more from a larger "
            "half_width or a higher correlation"
        )


def check_joint_points(num_anchors: int, order: int) -> None:
    if (num_points := int(num_anchors) * int(order)) > MAX_JOINT_POINTS:
        raise ValueError(
            f"{num_anchors:,} anchors with {order:,} symbols make {num_points:,} joint "
            f"points, above the limit of {MAX_JOINT_POINTS:,}"
        )


def check_complex(name: str, value: Tensor, axes: str) -> None:
    """Require a complex tensor that ends in ``axes``, such as ``"N, R"``."""
    if not (isinstance(value, Tensor) and value.is_complex() and value.ndim > axes.count(",")):
        raise ValueError(f"{name} must be a complex tensor [..., {axes}], got {describe(value)}")


def check_planar(name: str, value: Tensor, axis: str) -> None:
    """Require real vectors in the plane, ``[..., axis, 2]``."""
    is_real = isinstance(value, Tensor) and value.is_floating_point()
    if not (is_real and value.ndim >= 2 and value.shape[-1] == 2):
        raise ValueError(f"{name} must be a real tensor [..., {axis}, 2], got {describe(value)}")


def check_symbols(symbols: Tensor) -> int:
    """Require an alphabet, and give its bits per symbol."""
    if not (isinstance(symbols, Tensor) and symbols.is_complex() and symbols.ndim == 1):
        raise ValueError(f"symbols must be a complex tensor [M], got {describe(symbols)}")
    return exact_log2("the number of symbols", len(symbols))


def check_cells(cells: Tensor) -> int:
    """Require each port's cell ``[Q]``, with no cell empty, and give the number of cells."""
    is_integer = isinstance(cells, Tensor) and not (cells.is_floating_point() or cells.is_complex())
    if not (is_integer and cells.ndim == 1 and len(cells)):
        raise ValueError(f"cells must be an integer tensor [Q], got {describe(cells)}")
    lowest, highest = int(cells.min()), int(cells.max())
    if lowest < 0 or highest >= len(cells):
        raise ValueError(f"cells must be in [0, {len(cells)}), got {lowest} to {highest}")
    sizes = torch.bincount(cells.long())
    if not sizes.all():
        raise ValueError(f"cells must each hold a port, but cell {int(sizes.argmin())} is empty")
    exact_log2("the number of cells", len(sizes))
    return len(sizes)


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
    if torch.compiler.is_compiling() and isinstance(no, np.ndarray):
        no = torch.as_tensor(no)  # the compiler presents a NumPy number as an array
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


def draws_from(generator: torch.Generator | None) -> dict[str, Any]:
    """The keywords of a random draw. Passing ``generator=None`` fails on dynamic shapes."""
    return {} if generator is None else {"generator": generator}


def check_noise_values(no: Tensor, allow_zero: bool = False) -> None:
    """Inspect a tensor of noise powers, where waiting for its device does no harm."""
    if no.numel():
        for extreme in no.detach().aminmax():
            check_positive("no", float(extreme), allow_zero)
