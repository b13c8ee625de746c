"""Argument checks and size limits.

A failed check raises a ``ValueError`` that names the argument, the rule and the value received.
"""

import math
import os
from numbers import Integral, Real
from typing import Any, TypeGuard

import torch
from torch import Tensor

MAX_PORTS = 4_000_000
MAX_SUBCARRIERS = 4_000_000
_CODE_RATES = 1e-4, 1 - 1e-5  # beyond these, single precision loses a rate in its rounding
MAX_JOINT_POINTS = 4096  # the work of the union bound grows with the square of this number


def describe(value: object) -> str:
    """A short description of ``value`` for an error message."""
    if isinstance(value, Tensor):
        return f"a {value.dtype} tensor of shape {list(value.shape)}"
    return repr(value) if isinstance(value, Real | str | None) else type(value).__name__


def is_real_tensor(value: object) -> TypeGuard[Tensor]:
    """Whether ``value`` is a tensor of floating-point numbers, and not of complex ones."""
    return isinstance(value, Tensor) and value.is_floating_point()


def check_count(name: str, value: int, minimum: int = 1) -> None:
    """Require an integer of at least ``minimum``. NumPy integers count, and booleans do not."""
    if isinstance(value, bool) or not isinstance(value, Integral) or value < minimum:
        raise ValueError(f"{name} must be an integer of at least {minimum}, got {describe(value)}")


def check_positive(name: str, value: float, allow_zero: bool = False) -> None:
    """Require a finite real number above zero, or at zero with ``allow_zero``."""
    if not (isinstance(value, Real) and 0 <= value < math.inf and (allow_zero or value != 0)):
        kind = "zero or positive" if allow_zero else "positive"
        raise ValueError(f"{name} must be {kind} and finite, got {describe(value)}")


def check_required_ber(ber: float) -> None:
    lowest = 1e-14  # the searches work down to a bound of 1e-15
    if not (isinstance(ber, Real) and lowest <= float(ber) < 0.5):
        raise ValueError(f"required_ber must be in [{lowest}, 0.5), got {ber!r}")


def check_code_rate(code_rate: float | None, position_error: float | None = None) -> None:
    """Require no code, or a rate strictly between 0 and 1 and no position error to design for."""
    if code_rate is not None and not (isinstance(code_rate, Real) and 0 < float(code_rate) < 1):
        raise ValueError(
            f"code_rate must lie strictly between 0 and 1, as 0.75 does, got {describe(code_rate)}"
        )
    if code_rate is not None and not _CODE_RATES[0] <= code_rate <= _CODE_RATES[1]:
        raise ValueError(
            f"code_rate must lie within the limits of {_CODE_RATES[0]:g} and {_CODE_RATES[1]:g}, "
            f"got {code_rate!r}"
        )
    if code_rate is not None and position_error:
        raise ValueError("a design is for a position_error or for a code_rate, and not for both")


def exact_log2(name: str, value: int) -> int:
    """Require a power of two, and give its base-2 logarithm."""
    check_count(name, value)
    bits = int(value).bit_length() - 1
    if value != 2**bits:
        raise ValueError(
            f"{name} must be a power of two, got {value}; "
            f"the nearest are {2**bits} and {2 ** (bits + 1)}"
        )
    return bits


def check_port_count(num_ports: float) -> None:
    """Require at most ``MAX_PORTS`` ports."""
    if num_ports > MAX_PORTS:
        raise ValueError(f"{num_ports:,.0f} ports exceed the limit of {MAX_PORTS:,}")


def check_memory(what: str, size: float) -> None:
    """Refuse to hold ``what``, which takes ``size`` bytes, if this machine has less memory."""
    if not hasattr(os, "sysconf"):  # Windows, where an allocation that is too large fails at once
        return
    if size > (limit := os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")):
        raise ValueError(
            f"{what} would take {size / 2**30:,.0f} GiB, above the limit of this machine's "
            f"{limit / 2**30:,.0f} GiB"
        )


def check_enough_ports(num_ports: int, num_anchors: int, num_transmitters: int = 1) -> None:
    """Require at least as many ports as all antennas have anchors."""
    if num_ports < (needed := num_transmitters * num_anchors):
        antennas = f"{num_transmitters} transmitters of " if num_transmitters > 1 else ""
        misread = "If a file's ports were taken for antennas, name its axes, as in --axes kq. "
        raise ValueError(
            f"{antennas}{num_anchors} anchors need at least {needed} ports, but there are only "
            f"{num_ports}. {misread * (num_ports == 1)}Use fewer anchors or more ports; a grid "
            "gets more from a larger half_width or a higher correlation"
        )


def check_joint_points(num_anchors: int, order: int, num_transmitters: int = 1) -> None:
    """Require a joint constellation of at most ``MAX_JOINT_POINTS`` points."""
    each = int(num_anchors) * int(order)
    if num_transmitters * math.log2(each) <= math.log2(MAX_JOINT_POINTS):
        return
    signal, count = f"{num_anchors:,} anchors with {order:,} symbols", f"{each:,}"
    if num_transmitters > 1:
        signal = f"{num_transmitters} transmitters of {signal} each"
        is_short = num_transmitters * math.log10(each) < 12
        count = f"{each**num_transmitters:,}" if is_short else f"{count}^{num_transmitters}"
    raise ValueError(f"{signal} make {count} joint points, above the limit of {MAX_JOINT_POINTS:,}")


def check_complex(name: str, value: Tensor, axes: str) -> None:
    """Require a complex tensor that ends in ``axes``, such as ``"N, R"``."""
    if not (isinstance(value, Tensor) and value.is_complex() and value.ndim > axes.count(",")):
        raise ValueError(f"{name} must be a complex tensor [..., {axes}], got {describe(value)}")


def check_planar(name: str, value: Tensor, axis: str) -> None:
    """Require real vectors in the plane, ``[..., axis, 2]``."""
    if not (is_real_tensor(value) and value.ndim >= 2 and value.shape[-1] == 2):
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


def check_noise_values(no: Tensor, allow_zero: bool = False) -> None:
    """Require positive, finite noise powers, or also zeros with ``allow_zero``.

    It reads the values, and so waits for the tensor's device.
    """
    if no.numel():
        for extreme in no.detach().aminmax():
            check_positive("no", float(extreme), allow_zero)


def draws_from(
    generator: torch.Generator | None, device: torch.device | str | None
) -> dict[str, Any]:
    """The keywords of a random draw for ``device``, to which the caller then moves the result.

    A generator draws on its own device, so one on the CPU gives the same numbers everywhere. An
    explicit ``generator=None`` would fail in a compiled graph with dynamic shapes.
    """
    if generator is None:
        return {"device": device}
    return {"generator": generator, "device": generator.device}
