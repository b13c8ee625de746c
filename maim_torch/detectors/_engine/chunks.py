"""Runs a kernel chunk by chunk, so that memory does not grow with uses × points.

The backward pass computes each chunk's scores again instead of storing them. That is gradient
checkpointing, with the detector's inputs as the only checkpoint.

References:
    T. Chen, B. Xu, C. Zhang and C. Guestrin, "Training Deep Nets with Sublinear Memory Cost",
    arXiv:1604.06174, 2016.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from maim_torch.detectors._engine.kernels import Chunk, Frames, Kernel, Link


def run_whole(kernel: Kernel, frames: Frames) -> Tensor:
    """The output ``[K, S, width]``, in one piece."""
    points, layout = kernel.prepare(Link(frames.channels, frames.symbols, frames.err_var))
    output = kernel.evaluate(points, layout, Chunk(frames.y, frames.no, frames.prior))
    return output.mT.to(kernel.output_dtype, memory_format=torch.contiguous_format, copy=True)


def run_chunks(kernel: Kernel, frames: Frames) -> Tensor:
    """The output ``[K, S, width]`` of frames with at least one use, chunk by chunk."""
    batches, use_spans = _split(kernel, frames)
    output = None
    for batch in batches:
        points, layout = kernel.prepare(_link(frames, batch))
        for uses in use_spans:
            part = kernel.evaluate(points, layout, _chunk(frames, batch, uses))
            if output is None:  # made from a part, so that under vmap it is batched as they are
                shape = *frames.y.shape[:2], part.shape[1]
                output = part.new_empty(shape, dtype=kernel.output_dtype)
            _narrow(output, batch, uses).copy_(part.mT)
    assert output is not None
    return output


def run_checkpointed(kernel: Kernel, frames: Frames) -> Tensor:
    """:func:`run_chunks`, saving only the inputs for the backward pass."""
    if not any(values is not None and values.requires_grad for values in frames):
        return run_chunks(kernel, frames)
    output: Tensor = _Checkpointed.apply(kernel, *frames)  # type: ignore[no-untyped-call]
    return output


class _Checkpointed(torch.autograd.Function):
    generate_vmap_rule = True  # for a call inside a vmap that maps over none of its inputs

    @staticmethod
    def forward(kernel: Kernel, *frames: Any) -> Tensor:
        return run_chunks(kernel, Frames(*frames))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.kernel, *frames = inputs
        ctx.save_for_backward(*frames)

    @staticmethod
    def backward(ctx: Any, d_output: Tensor) -> tuple[Tensor | None, ...]:
        return None, *chunk_gradients(ctx.kernel, Frames(*ctx.saved_tensors), d_output)


def chunk_gradients(kernel: Kernel, frames: Frames, d_output: Tensor) -> Sequence[Tensor | None]:
    """The gradient of each input that requires one, given that of the output.

    With gradients enabled, as under ``create_graph=True``, they are differentiable in turn.
    """
    create_graph = torch.is_grad_enabled()

    def zero_gradient(value: Tensor | None) -> Any:
        if value is None or not value.requires_grad:
            return None
        return d_output.new_zeros(value.shape, dtype=value.dtype)  # batched, if d_output is

    def backpropagate(
        roots: list[tuple[Tensor, Tensor]], inputs: list[Any], totals: list[Tensor | None]
    ) -> None:
        """From tensors and their gradients, add each input's gradient to its total, if any."""
        pairs = zip(inputs, totals, strict=True)
        wanted, sums = zip(*(pair for pair in pairs if pair[1] is not None), strict=True)
        outputs, d_outputs = zip(*roots, strict=True)
        found = torch.autograd.grad(outputs, wanted, d_outputs, create_graph=create_graph)
        for total, gradient in zip(sums, found, strict=True):
            total.add_(gradient)

    d_frames = Frames(*(zero_gradient(values) for values in frames))
    batches, use_spans = _split(kernel, frames)
    with torch.enable_grad():
        for batch in batches:
            link, d_link = _link(frames, batch), _link(d_frames, batch)
            points, layout = kernel.prepare(link)
            # Several chunks add up their gradients at the points, which then pass them on once.
            is_shared = len(use_spans) > 1
            stops, totals = (points, [*map(zero_gradient, points)]) if is_shared else (link, d_link)
            for uses in use_spans:
                chunk = _chunk(frames, batch, uses)
                d_part = _narrow(d_output, batch, uses).transpose(1, 2).contiguous()
                part = kernel.evaluate(points, layout, chunk)
                roots = [(part, d_part.to(part.dtype))]
                backpropagate(roots, [*stops, *chunk], [*totals, *_chunk(d_frames, batch, uses)])
            if is_shared and any(total is not None for total in totals):
                pairs = zip(points, totals, strict=True)
                backpropagate([(a, b) for a, b in pairs if b is not None], [*link], [*d_link])
    return d_frames


def _split(kernel: Kernel, frames: Frames) -> tuple[list[range], list[range]]:
    """The batches of channels that are prepared together, and the chunks of their uses."""
    num_channels, num_uses = frames.y.shape[:2]
    batch_size = max(1, kernel.uses_per_chunk // num_uses) if kernel.batches_channels else 1
    return _spans(num_channels, batch_size), _spans(num_uses, kernel.uses_per_chunk)


def _spans(length: int, step: int) -> list[range]:
    return [range(start, min(start + step, length)) for start in range(0, length, step)]


def _link(frames: Frames, batch: range) -> Link:
    # Gradients stop at these new views, even if y itself was made from the same symbols.
    symbols: Any = None if frames.symbols is None else frames.symbols.view(-1)
    return Link(_narrow(frames.channels, batch), symbols, _narrow(frames.err_var, batch))


def _chunk(frames: Frames, batch: range, uses: range) -> Chunk:
    return Chunk(*(_narrow(values, batch, uses) for values in (frames.y, frames.no, frames.prior)))


def _narrow(values: Tensor | None, *spans: range) -> Any:
    """A new view of ``values`` on the ``spans`` of its leading axes; None stays None."""
    if values is None:
        return None
    for axis, span in enumerate(spans):
        values = values.narrow(axis, span.start, len(span))  # batched gradients cannot be sliced
    return values
