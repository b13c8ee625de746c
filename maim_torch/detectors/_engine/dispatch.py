"""Chooses the kernel of a call, and whether it runs whole, in chunks or as a custom operator.

The choice follows from the device, the shapes, and what PyTorch is doing with the call. It changes
time, memory and rounding only. On a CPU, ``few_uses`` serves the smallest calls for LLRs, and
``fused`` the others if Numba is installed. A compiled graph cannot hold the loop over chunks, so
the second half of this module wraps that loop in operators.
"""

import logging
import operator
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache, partial
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from maim_torch._utils.transforms import is_plain_eager, is_transformed
from maim_torch.detectors._engine.blocks import BlockKernel, Choice
from maim_torch.detectors._engine.chunks import (
    chunk_gradients,
    run_checkpointed,
    run_chunks,
    run_whole,
)
from maim_torch.detectors._engine.kernels import (
    CACHE_SCORES,
    PRODUCT_DTYPE,
    SEARCHES,
    DirectKernel,
    Frames,
    Kernel,
    ProductKernel,
    Search,
    input_dtype,
    output_dtype,
)
from maim_torch.detectors._engine.llrs import Output
from maim_torch.detectors._engine.matched_filter import (
    JointMatchedFilterKernel,
    MatchedFilterKernel,
    energy_levels,
)

if TYPE_CHECKING:
    from maim_torch.detectors._engine.fused import FusedKernel

_LONG_FRAME = 64  # from this many uses on, it pays to build a channel's joint points
_FEW_TERMS, _FEWER_THAN_FUSED = 2**16, 3000  # up to these, ``few_uses`` beats the other kernels
_MAX_FUSED_BITS = 16  # that kernel's working memory is some 300 bytes for each point
_FEW_INPUTS = 2**14
_PLAIN_TYPES = {Tensor, torch.nn.Parameter, type(None)}  # a subclass may hold no values
_MAX_LEVELS = 48  # with err_var and more energy levels than this, the direct kernel is faster


def detect(search: Search, output: Output, frames: Frames, width: int) -> Tensor:
    """A detector's output ``[K, S, width]``."""
    num_uses = frames.y.shape[0] * frames.y.shape[1]
    if fused := _fused_kernel(search, output, frames, width):
        if torch.is_grad_enabled() and any(x is not None and x.requires_grad for x in frames):
            llrs: Tensor = _Fused.apply(fused, search, output, *frames)  # type: ignore[no-untyped-call]
            return llrs
        return fused.llrs()
    if torch.compiler.is_compiling():
        kernel = _kernel(DirectKernel, search, output, frames)
        # An exported program has to stand alone, and to serve every length. Otherwise a single
        # chunk is left to the compiler to fuse, except on a CPU, where the product is faster.
        max_uses = 0 if frames.y.is_cpu else kernel.uses_per_chunk
        if torch.compiler.is_exporting() or num_uses <= max_uses:
            return run_whole(kernel, frames)
        return _run_as_operator(search, output, frames, width)
    if num_uses == 0 or _is_transformed(frames):
        # No checkpointing here: nested forward derivatives through a custom function are zero.
        kernel = _kernel(_transformed_kernel if num_uses else DirectKernel, search, output, frames)
        return (run_whole if num_uses <= kernel.uses_per_chunk else run_chunks)(kernel, frames)
    kernel = _kernel(_eager_kernel, search, output, frames)
    is_small = kernel.batches_channels and num_uses <= kernel.uses_per_chunk
    if frames.y.is_cpu:
        is_small &= frames.no.numel() * search.num_points(frames) <= CACHE_SCORES
    # Storing so few scores for the backward pass costs less than computing them again.
    return (run_whole if is_small else run_checkpointed)(kernel, frames)


def are_few(num_terms: float, y: Tensor, channels: Tensor) -> bool:
    """Whether ``few_uses`` is fastest for so many terms, and may serve."""
    if num_terms > _FEW_TERMS or _overrides.uses_per_chunk or not takes_cpu_path(y):
        return False
    if num_terms > _FEWER_THAN_FUSED and _overrides.fused and _load_fused(input_dtype(y, channels)):
        return False
    return channels.is_cpu


def _fused_kernel(
    search: Search, output: Output, frames: Frames, width: int
) -> "FusedKernel | None":
    """The fused kernel, if Numba is there and the call is for LLRs of single uses on anchors."""
    y, count = frames.y, search.num_transmitters
    if not (is_plain_eager() and _overrides.fused and output in ("app", "maxlog")):
        return None
    if search.cells is not None or y.ndim > 3 or (count > 1 and frames.err_var is not None):
        return None
    if not (y.numel() and width <= _MAX_FUSED_BITS and _PLAIN_TYPES.issuperset(map(type, frames))):
        return None
    on_cpu = takes_cpu_path(y) and frames.channels.is_cpu
    make = _load_fused(input_dtype(y, frames.channels)) if on_cpu else None
    return make and make(frames, count, output == "app")


@cache
def _load_fused(dtype: torch.dtype) -> "Callable[..., FusedKernel] | None":
    """Import Numba and compile, but only once a call needs it. Any failure costs only speed."""
    if dtype == torch.float16:
        return None
    try:
        from maim_torch.detectors._engine import fused

        return partial(fused.FusedKernel, fused.compiled(dtype))
    except Exception as error:
        if not (isinstance(error, ModuleNotFoundError) and error.name == "numba"):
            logging.getLogger("maim_torch").warning(
                "Warning: the detectors run slower, since Numba fails: %s: %s",
                type(error).__name__,
                str(error).partition("\n")[0],
            )
        return None


class _Fused(torch.autograd.Function):
    # With a setup_context of its own, each call would take twice as long on a short frame.
    @staticmethod
    def forward(ctx: Any, fused: Any, search: Search, output: Output, *frames: Any) -> Any:
        ctx.search, ctx.output = search, output
        ctx.save_for_backward(*frames)
        # Keeping it saves time, but keeps the inputs from any hooks that would set them aside.
        ctx.fused = fused if fused.given.y.size + fused.given.channels.size <= _FEW_INPUTS else None
        return fused.llrs()

    @staticmethod
    def backward(ctx: Any, d_llrs: Tensor) -> tuple[Tensor | None, ...]:
        frames, fused = Frames(*ctx.saved_tensors), ctx.fused
        if fused and not all(map(operator.is_, frames, fused.frames)):  # hooks have replaced them
            fused = None
        return None, None, None, *_eager_gradients(ctx.search, ctx.output, frames, d_llrs, fused)


def _eager_gradients(
    search: Search,
    output: Output,
    frames: Frames,
    d_output: Tensor,
    fused: "FusedKernel | None" = None,
) -> Sequence[Tensor | None]:
    """The gradient of each input that requires one. The fused kernel has only plain first ones."""
    is_batched = torch._C._functorch.is_legacy_batchedtensor(d_output)  # by is_grads_batched=True
    is_plain = type(d_output) is Tensor and not (is_batched or torch.is_grad_enabled())
    if (
        is_plain
        and is_plain_eager()
        and (fused := fused or _fused_kernel(search, output, frames, d_output.shape[2]))
    ):
        return fused.gradients(d_output)
    return chunk_gradients(_kernel(_eager_kernel, search, output, frames), frames, d_output)


def _kernel(choose: Choice, search: Search, output: Output, frames: Frames) -> Kernel:
    """The kernel of a call, given a way to ``choose`` one for single uses."""
    if frames.y.ndim > 3:
        kernel: Kernel = BlockKernel(choose, search, output, frames)
    else:
        kernel = choose(search, output, frames)
    if _overrides.uses_per_chunk is not None:
        kernel.uses_per_chunk = _overrides.uses_per_chunk
    return kernel


def _eager_kernel(search: Search, output: Output, frames: Frames) -> Kernel:
    """The fastest kernel where nothing but autograd follows the call."""
    if _suits_matched_filter(search, frames, in_place=True):
        return _matched_filter_kernel(search, output, frames, in_place=True)
    if _is_plain_cpu(frames) and frames.err_var is None:
        return ProductKernel(search, output, frames)
    return DirectKernel(search, output, frames)


def _is_plain_cpu(frames: Frames) -> bool:
    return takes_cpu_path(frames.y) and type(frames.y) is Tensor  # a subclass may hold no values


def _suits_matched_filter(search: Search, frames: Frames, in_place: bool) -> bool:
    if search.cells is not None or not _is_plain_cpu(frames):
        return False
    (num_channels, num_uses), long_frame = frames.y.shape[:2], _LONG_FRAME
    if search.num_transmitters > 1:
        if frames.err_var is not None and frames.err_var.shape[-1] == 1:
            return True  # the receive antennas drop out, which they do not in the direct kernel
        long_frame = 8 * len(frames.symbols)  # the more symbols share a cross term, the better
    elif frames.err_var is not None:
        return len(energy_levels(frames, in_place)[0]) <= _MAX_LEVELS
    return num_channels > 1 and num_uses < long_frame


def _matched_filter_kernel(
    search: Search, output: Output, frames: Frames, in_place: bool
) -> Kernel:
    kind = MatchedFilterKernel if search.num_transmitters == 1 else JointMatchedFilterKernel
    return kind(search, output, frames, in_place)


def _transformed_kernel(search: Search, output: Output, frames: Frames) -> Kernel:
    """The fastest kernel that the transforms of ``torch.func`` can follow."""
    if _suits_matched_filter(search, frames, in_place=False):
        return _matched_filter_kernel(search, output, frames, in_place=False)
    return DirectKernel(search, output, frames)


def score_dtype(y: Tensor, channels: Tensor) -> torch.dtype:
    """The precision of scores: float64 on a CPU, and the inputs' own where float64 is slow."""
    least = PRODUCT_DTYPE if takes_cpu_path(y) else torch.float32
    return torch.promote_types(least, input_dtype(y, channels))


def _is_transformed(frames: Frames) -> bool:
    return any(values is not None and is_transformed(values) for values in frames)


class _Overrides(NamedTuple):
    off_cpu: bool = False
    uses_per_chunk: int | None = None
    fused: bool = True


_overrides = _Overrides()


@contextmanager
def override(**settings: Any) -> Iterator[None]:
    """Override the dispatch in the whole process, so that tests and measurements reach each path.

    Args:
        settings: ``off_cpu=True`` gives CPU tensors the kernel, the precision and the clustering
            of other devices. ``uses_per_chunk=n`` makes short frames run in chunks, as long ones
            do, except in the fused kernel. ``fused=False`` does without that. A setting that is
            left out stays as it is.
    """
    global _overrides
    before, _overrides = _overrides, _overrides._replace(**settings)
    try:
        yield
    finally:
        _overrides = before


def takes_cpu_path(values: Tensor) -> bool:
    """Whether to compute on ``values`` with the float64 matrix products that suit a CPU."""
    return values.is_cpu and not _overrides.off_cpu


# The operators take frames, the output and its width, and the class name and fields of a search.
_ARGUMENTS = (
    "Tensor channels, Tensor symbols, Tensor? err_var, Tensor y, Tensor no, Tensor? prior, "
    "str output, SymInt width, "
    "str search, Tensor? cells, int[] cell_sizes, int num_transmitters, "
    "Tensor[] tensors, int[] numbers"
)
_NUM_INPUTS = len(Frames._fields)


def _run_as_operator(search: Search, output: Output, frames: Frames, width: int) -> Tensor:
    """The output ``[K, S, width]``, as one node of a graph."""
    fields = search.cells, search.cell_sizes, search.num_transmitters, *search.own_fields()
    result: Tensor = torch.ops.maim_torch.detect(
        *frames, output, width, type(search).__name__, *fields
    )
    return result


def _unpack(arguments: tuple[Any, ...]) -> tuple[Search, Output, Frames]:
    output, _, name, cells, cell_sizes, count, tensors, numbers = arguments[_NUM_INPUTS:]
    search = SEARCHES[name](cells, cell_sizes, *tensors, *numbers, num_transmitters=count)
    return search, output, Frames(*arguments[:_NUM_INPUTS])


def _lower(*arguments: Any) -> Any:
    """Replace the node as the graph is lowered, since only then can a transform be seen.

    The opaque operator would give a transform no gradient, or a tangent of zero.
    """
    search, output, frames = _unpack(arguments)
    if _is_transformed(frames):
        return run_whole(_kernel(DirectKernel, search, output, frames), frames)
    return _chunks(*arguments)


torch.library.define("maim_torch::detect", f"({_ARGUMENTS}) -> Tensor")
torch.library.impl("maim_torch::detect", "CompositeImplicitAutograd", _lower)
# Without this, vmap would loop over the operator. A rule from register_vmap fails inside jvp.
torch.library.impl("maim_torch::detect", "FuncTorchBatchedDecomposition", _lower)


@torch.library.custom_op("maim_torch::chunks", mutates_args=(), schema=f"({_ARGUMENTS}) -> Tensor")
def _chunks(*arguments: Any) -> Tensor:
    search, output, frames = _unpack(arguments)
    if fused := _fused_kernel(search, output, frames, arguments[_NUM_INPUTS + 1]):
        return fused.llrs()
    return run_chunks(_kernel(_eager_kernel, search, output, frames), frames)


@_chunks.register_fake
def _empty_output(*arguments: Any) -> Tensor:
    _, output, frames = _unpack(arguments)
    width, dtype = arguments[_NUM_INPUTS + 1], output_dtype(output, frames)
    return frames.y.new_empty(*frames.y.shape[:2], width, dtype=dtype)


@torch.library.custom_op(
    "maim_torch::chunk_gradients",
    mutates_args=(),
    schema=f"(Tensor grad, bool[] needed, {_ARGUMENTS}) -> Tensor[]",
)
def _gradients(grad: Tensor, needed: list[bool], *arguments: Any) -> list[Tensor]:
    search, output, frames = _unpack(arguments)
    # An operator runs below autograd, and leaving inference mode is what brings it back.
    with torch.inference_mode(False), torch.no_grad():
        leaves: list[Any] = [
            None if value is None else value.detach().requires_grad_(is_needed)
            for value, is_needed in zip(frames, needed, strict=True)
        ]
        found = _eager_gradients(search, output, Frames(*leaves), grad)
    return [each for each in found if each is not None]


@_gradients.register_fake
def _empty_gradients(grad: Tensor, needed: list[bool], *arguments: Any) -> list[Tensor]:
    wanted = zip(arguments, needed, strict=False)
    return [value.new_empty(value.shape) for value, is_needed in wanted if is_needed]


def _save(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    ctx.save_for_backward(*inputs[:_NUM_INPUTS])
    ctx.settings = inputs[_NUM_INPUTS:]


def _backward(ctx: Any, grad: Tensor) -> tuple[Any, ...]:
    needed = list(ctx.needs_input_grad[:_NUM_INPUTS])
    found = iter(_gradients(grad, needed, *ctx.saved_tensors, *ctx.settings))
    # PyTorch expects a list of gradients for each list of tensors.
    d_settings = [
        [None] * len(each) if isinstance(each, list) else None
        for each in ctx.needs_input_grad[_NUM_INPUTS:]
    ]
    return *(next(found) if is_needed else None for is_needed in needed), *d_settings


_chunks.register_autograd(_backward, setup_context=_save)
