"""The parts of the target network's loss, for K channels with H tried heads of N targets each."""

from torch import Tensor
from torch.nn.functional import smooth_l1_loss

from maim_torch.geometry import squared_norm

_EVEN_SHARE = 0.2
_WALL = 50.0


def miss_penalty(targets: Tensor, placed: Tensor, spacing: float) -> Tensor:
    """How far ``targets`` ``[K, H, N]`` lie from the channels they were ``placed`` on: ``[K, H]``.

    It keeps targets where placement can follow, and fades for anchors placed far away.
    """
    misses = squared_norm((targets - placed).unsqueeze(-1)) / spacing**2
    miss = 4 * (4 * misses).log1p().mean(-1)
    # No port lies outside the unit disc, and there the fading pull would let targets escape.
    outside = (targets.abs() - 1).clamp(min=0) / spacing
    return miss + _WALL * outside.square().mean(-1)


def head_shares(log_bounds: Tensor, temperature: float) -> Tensor:
    """Each head's weight ``[K, H]``. The best learn most, so heads specialize."""
    shares = (-log_bounds / temperature).softmax(-1)
    return shares.lerp(shares.mean(-1, keepdim=True), _EVEN_SHARE)


def rating_loss(ratings: Tensor, log_bounds: Tensor) -> Tensor:
    """How badly ``ratings`` ``[K, H]`` predict the placed heads' log bounds."""
    errors = ratings - log_bounds  # only the order of a channel's heads matters
    return smooth_l1_loss(errors, errors.mean(-1, keepdim=True).expand_as(errors), beta=0.2)
