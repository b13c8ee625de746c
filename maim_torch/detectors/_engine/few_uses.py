"""LLRs of a few uses on a CPU, where the number of operations counts and not their size.

The scores are ``ProductKernel``'s. Each bit gets its own copy of the points, with those first where
it is 0, so that one reduction gives both sums of every bit. Even a view costs 2% of such a call.
"""

from functools import cache

import torch
from torch import Tensor

from maim_torch.detectors._engine.llrs import MAX_PRIOR, Output, cached_labels_by_bit
from maim_torch.modulation import labels_to_bits

_CPU = torch.device("cpu")


def few_llrs(
    output: Output,
    shape: tuple[int, ...],
    y: Tensor,
    channels: Tensor,
    symbols: Tensor,
    no: float | Tensor,
    prior: Tensor | None,
) -> Tensor:
    """The LLRs in float64 and in this ``shape``, which ends in B.

    The inputs are ``Frames``', but ``channels`` is ``[K, N, 1, R]``, and ``no`` can be a float.
    """
    (count, _, width), num_bits = y.shape, shape[-1]
    points = torch.view_as_real(channels * symbols.to(dtype=torch.cdouble).unsqueeze(1)).reshape(
        count, -1, width
    )
    points = points.mT.gather(2, cached_labels_by_bit(1 << num_bits, _CPU).expand(count, width, -1))
    energies, scale = (points * points).sum(1, True), 1 if isinstance(no, Tensor) else 1 / no
    scores = torch.baddbmm(energies, y.double(), points, beta=-scale, alpha=2 * scale)
    if isinstance(no, Tensor):
        scores = scores / no
    if prior is not None:
        prior = prior.double().clamp(-MAX_PRIOR, MAX_PRIOR)
        log_priors = torch.nn.functional.logsigmoid(torch.cat([prior, -prior], 2))
        scores = scores + log_priors @ _indicators(num_bits, output.startswith("extrinsic"))
    scores = scores.view(*shape, 2, -1)
    if output.endswith("maxlog"):
        sums = scores.amax(-1)
    elif prior is None:
        sums = scores.logsumexp(-1)
    else:  # whose gradient would be wrong where a huge prior swamps the logarithm of the sum
        peaks = scores.detach().amax(-1, True)
        sums = (scores - peaks).exp().sum(-1).log() + peaks.squeeze(-1)
    zero, one = sums.unbind(-1)
    return one - zero


@cache
@torch.inference_mode(False)  # or the table could not serve a later call with gradients
def _indicators(num_bits: int, extrinsic: bool) -> Tensor:
    """Whether each bit is 1, and whether it is 0, in each copy of each point: ``[2B, B·2^B]``."""
    bits = labels_to_bits(cached_labels_by_bit(1 << num_bits, _CPU), num_bits).T
    own = torch.eye(num_bits, device=_CPU).repeat_interleave(1 << num_bits, 1)
    counts = 1 - own * extrinsic
    return torch.cat([bits * counts, (1 - bits) * counts]).double()
