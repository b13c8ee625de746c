"""Support for ``torch.func`` transforms (``vmap``, ``grad``, ``jvp``) and ``torch.compile``.

Under them Python code cannot read a tensor's values. These functions detect that case, or run a
piece of code outside the transforms.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad


def is_transformed(value: Tensor) -> bool:
    """Whether ``value`` is traced by a ``torch.func`` transform or by forward-mode autograd."""
    # Computing with the unwrapped tensor would be undefined; only its identity is used.
    is_wrapped = torch.func.debug_unwrap(value, recurse=False) is not value
    return is_wrapped or forward_ad.unpack_dual(value).tangent is not None


def is_plain_eager() -> bool:
    """Whether nothing but autograd follows this code: no transform, compiler, tracer or mode."""
    # Asking each tensor, as is_transformed does, takes ten times as long.
    return not (
        torch.compiler.is_compiling()
        or torch._C._are_functorch_transforms_active()
        or forward_ad._current_level >= 0
        or torch._C._len_torch_dispatch_stack()
        or torch._C._is_tracing()
    )


def is_readable(value: Tensor) -> bool:
    """Whether Python can branch on ``value`` without waiting for a device or breaking a graph."""
    return not torch.compiler.is_compiling() and value.is_cpu and not is_transformed(value)


def can_recompute(*inputs: Tensor) -> bool:
    """Whether a backward pass may follow, and may compute its inputs again to save memory.

    The transforms of ``torch.func`` do not support such checkpoints.
    """
    if torch.compiler.is_compiling() or any(map(is_transformed, inputs)):
        return False
    return torch.is_grad_enabled() and any(each.requires_grad for each in inputs)


def outside_transforms(function: Callable[..., Tensor], *inputs: Tensor) -> Tensor:
    """``function(*inputs)`` without derivatives, hidden from the transforms of ``torch.func``.

    So it may read values and seed its own draws. ``vmap`` calls it once for each mapped item.
    """
    result: Tensor = _OutsideTransforms.apply(  # type: ignore[no-untyped-call]
        function, *(value.detach() for value in inputs)
    )
    return result


class _OutsideTransforms(torch.autograd.Function):
    """A custom autograd function, whose ``forward`` is given plain tensors by ``torch.func``."""

    @staticmethod
    def forward(function: Callable[..., Tensor], *inputs: Tensor) -> Tensor:
        return function(*inputs)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        """There is no backward pass to save anything for."""

    @staticmethod
    def vmap(
        info: Any, axes: tuple[int | None, ...], function: Callable[..., Tensor], *inputs: Tensor
    ) -> tuple[Tensor, int]:
        items = [
            [value] * info.batch_size if axis is None else value.unbind(axis)
            for value, axis in zip(inputs, axes[1:], strict=True)
        ]
        results = [outside_transforms(function, *item) for item in zip(*items, strict=True)]
        return torch.stack(results), 0
