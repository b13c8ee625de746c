"""Random draws of the selectors."""

import torch
from torch import Tensor


def generator_or_fixed(generator: torch.Generator | None, device: torch.device) -> torch.Generator:
    """``generator``, or a fresh one with a fixed seed: a search then always gives one result."""
    return generator or torch.Generator(device).manual_seed(0)


def gumbel_noise(like: Tensor, generator: torch.Generator | None = None) -> Tensor:
    """Standard Gumbel draws in the shape of ``like``, always finite."""
    uniform = torch.rand(like.shape, generator=generator, dtype=like.dtype, device=like.device)
    limits = torch.finfo(like.dtype)
    return uniform.clamp_(limits.tiny, 1 - limits.eps).log_().neg_().log_().neg_()
