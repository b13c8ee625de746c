"""Chooses how a call runs, from its device and size and from what PyTorch is doing with it."""

import torch
from torch import Tensor

from maim_torch.detectors import plans
from maim_torch.detectors.chunks import Block, run_chunks, run_recomputed, run_whole
from maim_torch.detectors.operators import run_as_operator
from maim_torch.detectors.products import CHUNK_SCORES
from maim_torch.detectors.search import Search


def detect(search: Search, goal: plans.Goal, block: Block, width: int) -> Tensor:
    """The result ``[K, S, width]``."""
    num_uses = block.y.shape[0] * block.y.shape[1]
    if torch.compiler.is_compiling():
        plan = plans.direct_plan(search, goal, block)
        # An exported program has to stand alone, and to serve every length. Otherwise a single
        # chunk is left to the compiler to fuse, except on a CPU, where the products are quicker.
        most_uses = 0 if block.y.is_cpu else plan.uses_per_chunk
        if torch.compiler.is_exporting() or num_uses <= most_uses:
            return run_whole(plan, block)
        return run_as_operator(search, goal, block, width)
    if num_uses == 0 or block.is_transformed():
        # No function of our own here: nested forward derivatives through one come out as zero.
        plan = plans.direct_plan(search, goal, block)
        return (run_whole if num_uses <= plan.uses_per_chunk else run_chunks)(plan, block)
    plan = plans.eager_plan(search, goal, block)
    is_small = plan.batches_channels and num_uses <= plan.uses_per_chunk
    if block.y.is_cpu:
        is_small &= num_uses * block.channels.shape[1] * len(block.symbols) <= CHUNK_SCORES
    # Keeping so little for the backward pass costs less than computing it again.
    return (run_whole if is_small else run_recomputed)(plan, block)
