"""The loop over chunks as a PyTorch operator, since a compiled graph cannot hold that loop."""

from typing import Any

import torch
from torch import Tensor

from maim_torch.detectors import plans
from maim_torch.detectors.chunks import Block, chunk_gradients, run_chunks, run_whole
from maim_torch.detectors.cluster_search import ClusterSearch
from maim_torch.detectors.plans import Goal
from maim_torch.detectors.search import FullSearch, Search
from maim_torch.detectors.two_stage_search import TwoStageSearch

_SEARCHES = {kind.__name__: kind for kind in (FullSearch, TwoStageSearch, ClusterSearch)}
# The operators take a block, the goal, the width, and the kind and fields of a search.
_ARGUMENTS = (
    "Tensor channels, Tensor symbols, Tensor y, Tensor no, Tensor? prior, str goal, SymInt width, "
    "str kind, Tensor? cells, int[] cell_sizes, Tensor? anchor_rows, int num_groups, int top_k"
)
_NUM_INPUTS = len(Block._fields)


def run_as_operator(search: Search, goal: Goal, block: Block, width: int) -> Tensor:
    """The result ``[K, S, width]``, as one node of a graph."""
    fields = search.cells, search.cell_sizes, search.anchor_rows, search.num_groups, search.top_k
    result: Tensor = torch.ops.maim_torch.detect(
        *block, goal, width, type(search).__name__, *fields
    )
    return result


def _unpack(arguments: tuple[Any, ...]) -> tuple[Search, Goal, Block]:
    goal, _, kind, *fields = arguments[_NUM_INPUTS:]
    return _SEARCHES[kind](*fields), goal, Block(*arguments[:_NUM_INPUTS])


def _lower(*arguments: Any) -> Any:
    """Replaces the node as the graph is lowered, since only then do transforms show.

    The opaque operator would give them no gradient, or a tangent of zero.
    """
    search, goal, block = _unpack(arguments)
    if block.is_transformed():
        return run_whole(plans.direct_plan(search, goal, block), block)
    return _chunks(*arguments)


torch.library.define("maim_torch::detect", f"({_ARGUMENTS}) -> Tensor")
torch.library.impl("maim_torch::detect", "CompositeImplicitAutograd", _lower)
# Without this, vmap would loop over the operator. A rule from register_vmap fails inside jvp.
torch.library.impl("maim_torch::detect", "FuncTorchBatchedDecomposition", _lower)


@torch.library.custom_op("maim_torch::chunks", mutates_args=(), schema=f"({_ARGUMENTS}) -> Tensor")
def _chunks(*arguments: Any) -> Tensor:
    search, goal, block = _unpack(arguments)
    return run_chunks(plans.eager_plan(search, goal, block), block)


@_chunks.register_fake
def _empty_result(*arguments: Any) -> Tensor:
    _, goal, block = _unpack(arguments)
    width = arguments[_NUM_INPUTS + 1]
    return block.y.new_empty(*block.y.shape[:2], width, dtype=plans.result_dtype(goal, block))


@torch.library.custom_op(
    "maim_torch::chunk_gradients",
    mutates_args=(),
    schema=f"(Tensor grad, bool[] needed, {_ARGUMENTS}) -> Tensor[]",
)
def _gradients(grad: Tensor, needed: list[bool], *arguments: Any) -> list[Tensor]:
    search, goal, block = _unpack(arguments)
    # An operator runs below autograd, and leaving inference mode is what brings it back.
    with torch.inference_mode(False), torch.no_grad():
        leaves: list[Any] = [
            None if value is None else value.detach().requires_grad_(is_needed)
            for value, is_needed in zip(block, needed, strict=True)
        ]
        found = chunk_gradients(plans.eager_plan(search, goal, block), Block(*leaves), grad)
    return [each for each in found if each is not None]


@_gradients.register_fake
def _empty_gradients(grad: Tensor, needed: list[bool], *arguments: Any) -> list[Tensor]:
    wanted = zip(arguments, needed, strict=False)
    return [value.new_empty(value.shape) for value, is_needed in wanted if is_needed]


def _save(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    ctx.save_for_backward(*(each if isinstance(each, Tensor) else None for each in inputs))
    ctx.others = [None if isinstance(each, Tensor) else each for each in inputs]


def _backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
    pairs = zip(ctx.saved_tensors, ctx.others, strict=True)
    arguments = [other if tensor is None else tensor for tensor, other in pairs]
    found = iter(_gradients(grad, list(ctx.needs_input_grad[:_NUM_INPUTS]), *arguments))
    return tuple(next(found) if is_needed else None for is_needed in ctx.needs_input_grad)


_chunks.register_autograd(_backward, setup_context=_save)
