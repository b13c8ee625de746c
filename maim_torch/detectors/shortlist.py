"""Picks the groups of ports that each use searches, and lines the searches up by group."""

import torch
from torch import Tensor

_FEW_GROUPS = 32
_BLOCK = 4


def best_groups(scores: Tensor, count: int) -> Tensor:
    """The best groups ``[count, U]`` by float64 ``scores`` ``[G, U]``, which it uses up."""
    if count > _FEW_GROUPS:
        return scores.topk(count, 0).indices
    if len(scores) % _BLOCK == 0 and len(scores) > 2 * _BLOCK * count:
        # The best groups all lie in the blocks with the best maxima.
        blocks = best_groups(scores.view(-1, _BLOCK, scores.shape[1]).amax(1), count)
        within = torch.arange(_BLOCK, device=scores.device)[:, None, None]
        candidates = (_BLOCK * blocks + within).flatten(0, 1)
        return candidates.gather(0, best_groups(scores.gather(0, candidates), count))
    # topk and argmax are not vectorized on a CPU, and amax is. So the last bits of each score
    # are replaced by its group, which then comes out with the maximum.
    mask = 2 ** (len(scores) - 1).bit_length() - 1
    groups = torch.arange(len(scores), device=scores.device).unsqueeze(-1)
    scores.nan_to_num_().view(torch.int64).bitwise_and_(~mask).bitwise_or_(groups)
    best = []
    for _ in range(count):
        best.append(scores.amax(0, keepdim=True).view(torch.int64) & mask)
        scores.scatter_(0, best[-1], -torch.inf)
    return torch.cat(best)


def sort_by_group(shortlist: Tensor, num_groups: int) -> tuple[Tensor, list[int]]:
    """The places in the flattened ``shortlist``, sorted by group, and each group's count.

    Sorted so, each group is one matrix product; gathering ports for each use is no faster than
    a full search.
    """
    groups = shortlist.flatten()
    return groups.int().argsort(stable=True), groups.bincount(minlength=num_groups).tolist()
