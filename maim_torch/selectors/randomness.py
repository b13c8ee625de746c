"""Random draws of the selectors. Each is made on its generator's device, and then moved."""

import torch
from torch import Tensor


def generator_or_fixed(generator: torch.Generator | None, device: torch.device) -> torch.Generator:
    """``generator``, or a fresh one with a fixed seed: a search then always gives one result."""
    return generator or torch.Generator(device).manual_seed(0)


def gumbel_noise(like: Tensor, generator: torch.Generator | None = None) -> Tensor:
    """Standard Gumbel draws in the shape of ``like``, always finite."""
    device = generator.device if generator else like.device
    uniform = torch.rand(like.shape, generator=generator, dtype=like.dtype, device=device)
    limits = torch.finfo(like.dtype)
    return uniform.to(like.device).clamp_(limits.tiny, 1 - limits.eps).log_().neg_().log_().neg_()


def distinct_draws(
    count: int, size: int, generator: torch.Generator, device: torch.device
) -> Tensor:
    """Up to ``count`` distinct integers below ``size``, on ``device``."""
    return torch.randperm(size, generator=generator, device=generator.device)[:count].to(device)


def annealed(ends: tuple[float, float], progress: float) -> float:
    """The value on the geometric way between ``ends``, at ``progress`` from 0 to 1."""
    return float(ends[0] * (ends[1] / ends[0]) ** progress)
