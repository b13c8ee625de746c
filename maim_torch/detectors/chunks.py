"""Runs a detector chunk by chunk, so that memory does not grow with uses × points."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from maim_torch.detectors.scores import CHUNK_SCORES

Tables = tuple[Tensor, ...]


@dataclass(frozen=True)
class Plan:
    """``tabulate(channels, symbols)`` runs once per chunk of channels; its first table alone
    carries gradients. ``evaluate(tables, *per_use)`` then gives ``[channels, width, uses]``.
    """

    tabulate: Callable[[Tensor, Tensor], Tables]
    evaluate: Callable[..., Tensor]
    width: int
    dtype: torch.dtype
    uses_per_chunk: int
    batches_channels: bool

    def chunks(self, num_channels: int, num_uses: int) -> Iterator[tuple[slice, list[slice]]]:
        step = self.uses_per_chunk
        uses = [slice(start, start + step) for start in range(0, num_uses, step)]
        depth = max(1, step // max(1, num_uses)) if self.batches_channels else 1
        for start in range(0, num_channels if uses else 0, depth):
            yield slice(start, start + depth), uses


class _Recomputed(torch.autograd.Function):
    """Saves only its inputs; the backward pass computes each chunk again."""

    @staticmethod
    def forward(
        ctx: Any, plan: Plan, channels: Tensor, symbols: Tensor, *per_use: Tensor
    ) -> Tensor:
        ctx.plan = plan
        ctx.save_for_backward(channels, symbols, *per_use)
        shape = per_use[0].shape[:2]
        result = torch.empty(*shape, plan.width, dtype=plan.dtype, device=channels.device)
        for batch, blocks in plan.chunks(*shape):
            tables = plan.tabulate(channels[batch], symbols)
            for uses in blocks:
                inputs = [values[batch, uses] for values in per_use]
                result[batch, uses] = plan.evaluate(tables, *inputs).mT
        return result

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        _refuse_second_derivatives()
        channels, symbols, *per_use = ctx.saved_tensors
        wanted = zip(ctx.saved_tensors, ctx.needs_input_grad[1:], strict=True)
        grads = [torch.zeros_like(value) if needed else None for value, needed in wanted]
        with torch.enable_grad():
            alphabet = _leaf(symbols, grads[1], ...)
            for batch, blocks in ctx.plan.chunks(*grad.shape[:2]):
                factors, *rest = ctx.plan.tabulate(_leaf(channels, grads[0], batch), alphabet)
                held = factors.detach().requires_grad_(factors.requires_grad)
                for uses in blocks:
                    pairs = zip(per_use, grads[2:], strict=True)
                    inputs = [_leaf(value, total, (batch, uses)) for value, total in pairs]
                    output = ctx.plan.evaluate((held, *rest), *inputs)
                    output.backward(grad[batch, uses].mT.contiguous())
                if factors.requires_grad:
                    factors.backward(held.grad)
        return None, *grads


def _leaf(value: Tensor, total: Tensor | None, where: Any) -> Tensor:
    """``value[where]``, set up to add its gradient into ``total[where]``."""
    part = value.detach()[where]
    if total is not None:

        def add(grad: Tensor) -> None:
            total[where].add_(grad)

        part.requires_grad_().register_hook(add)
    return part


class _FirstOrder(torch.autograd.Function):
    """Lays ``[K, width, S]`` out as the result, for a block whose graph autograd keeps."""

    @staticmethod
    def forward(ctx: Any, output: Tensor, dtype: torch.dtype) -> Tensor:
        return output.mT.to(dtype, memory_format=torch.contiguous_format, copy=True)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        _refuse_second_derivatives()
        return grad.mT.contiguous(), None


def _refuse_second_derivatives() -> None:
    if torch.is_grad_enabled():
        raise RuntimeError(
            "the detectors have no second derivatives; differentiate without create_graph=True"
        )


def run_in_chunks(plan: Plan, channels: Tensor, symbols: Tensor, *per_use: Tensor) -> Tensor:
    """``[K, S, width]`` from ``channels`` ``[K, N, R]`` and ``per_use`` inputs ``[K, S, ·]``."""
    run: Callable[..., Tensor] = _run
    if torch.compiler.is_compiling():  # tracing would unroll the loop over chunks
        run = torch.compiler.disable(run)
    return run(plan, channels, symbols, *per_use)


def _run(plan: Plan, channels: Tensor, symbols: Tensor, *per_use: Tensor) -> Any:
    num_uses = per_use[0].shape[:2].numel()
    is_small = num_uses * channels.shape[1] * len(symbols) <= CHUNK_SCORES
    if plan.batches_channels and is_small and 0 < num_uses <= plan.uses_per_chunk:
        # Keeping so little costs less than computing it again.
        output = plan.evaluate(plan.tabulate(channels, symbols), *per_use)
        return _FirstOrder.apply(output, plan.dtype)  # type: ignore[no-untyped-call]
    return _Recomputed.apply(plan, channels, symbols, *per_use)  # type: ignore[no-untyped-call]
