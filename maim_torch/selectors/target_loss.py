"""The loss that trains a learned selector."""

from torch import Tensor
from torch.nn.functional import smooth_l1_loss

from maim_torch.geometry import at_ports, squared_norm
from maim_torch.selectors.learned import LearnedSelector
from maim_torch.selectors.network import relative_to_strongest
from maim_torch.selectors.randomness import gumbel_noise

_TRIED_HEADS = 3
_EXPLORATION = 0.2
_EVEN_SHARE = 0.2
_WALL = 50.0
# From the first step to the last:
_BLUR = (0.22, 0.11)
_HEAD_TEMPERATURE = (0.3, 0.05)


def selector_loss(
    selector: LearnedSelector, h: Tensor, progress: float, pull: float, mixture_weight: float
) -> tuple[Tensor, Tensor]:
    """The loss on ``h`` ``[K, Q, 1]``, and its log-bound part, at ``progress`` from 0 to 1.

    A few heads are tried on each channel, and the best learn most, so heads specialize.
    """
    scaled, symbols, _ = selector.normalize(h, None)
    h = relative_to_strongest(scaled)
    targets, ratings = selector.propose(h)
    explored = ratings.detach() - _EXPLORATION * gumbel_noise(ratings, selector.generator)
    heads = explored.argsort()[:, :_TRIED_HEADS]
    targets, ratings = at_ports(targets, heads), ratings.gather(1, heads)
    ports, placed_bound, costs = selector.place(h, symbols, targets.detach(), None)

    def values(ports: Tensor) -> Tensor:
        return at_ports(h, ports.flatten(1)).view(ports.shape)

    def log_bound(points: Tensor) -> Tensor:
        return costs.bound(points.flatten(0, 1).unsqueeze(-1)).log().view_as(ratings)

    # The bound on mixtures knows where ports are; that on the targets is free of their noise.
    bound = (1 - mixture_weight) * log_bound(targets)
    if mixture_weight:
        near, weights = selector.mixture(h, targets, _anneal(_BLUR, progress))
        bound = bound + mixture_weight * log_bound((weights * values(near)).sum(-1))
    # The pull keeps targets where placement can follow. It fades for anchors placed far away.
    misses = squared_norm((targets - values(ports)).unsqueeze(-1)) / selector.network.spacing**2
    miss = 4 * (4 * misses).log1p().mean(-1)
    # No port lies outside the unit disc, and there the fading pull would let targets escape.
    outside = (targets.abs() - 1).clamp(min=0) / selector.network.spacing
    miss = miss + _WALL * outside.square().mean(-1)

    outcome = placed_bound.log()
    share = (-outcome / _anneal(_HEAD_TEMPERATURE, progress)).softmax(-1)
    share = share.lerp(share.mean(-1, keepdim=True), _EVEN_SHARE)
    errors = ratings - outcome  # only the order of a channel's heads matters
    rating_loss = smooth_l1_loss(errors, errors.mean(-1, keepdim=True).expand_as(errors), beta=0.2)
    loss = (share * (bound + pull * miss)).sum(-1).mean() + rating_loss
    return loss, (share * bound).sum(-1).mean().detach()


def _anneal(ends: tuple[float, float], progress: float) -> float:
    return float(ends[0] * (ends[1] / ends[0]) ** progress)
