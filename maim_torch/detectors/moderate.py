"""Exact LLRs of moderate size, as ratios of plain sums of likelihoods.

That takes one exponential for each point and no peaks. Float64 holds the sums up to LLRs of about
500, which covers the SNRs at which receivers are trained. Beyond that, both functions give None.
Their arguments are the points' ``factors`` ``[K, N, M, 2R + 1]`` and a chunk of U uses.
"""

import torch
from torch import Tensor

from maim_torch.detectors.products import CHUNK_SCORES, WIDE, ones_and_zeros, use_factors
from maim_torch.detectors.scores import LN2, as_table, prior_scores

# Likelihoods are raised to this power of two, which leaves gradients room above the denormals.
_LEAST_EXPONENT = -900
_LEAST_SUM = 2.0 ** (_LEAST_EXPONENT + 80)  # in a sum this large, raised terms do not count
_PROBE_STRIDE = 61  # a prime, so that it does not fall in step with a frame's pattern


def moderate_llrs(factors: Tensor, y: Tensor, no: Tensor, prior: Tensor | None) -> Tensor | None:
    """The LLRs ``[K, B, U]``, without gradients."""
    with torch.no_grad():
        points, uses = _all_factors(factors, y, no, prior)
        if not _is_worth_trying(points, uses):
            return None
        tiles = uses.split(_uses_per_tile(points), 2)
        sums = torch.cat([_sums_by_bit(_likelihoods(points, tile)) for tile in tiles], 3)
        return (sums[:, 0] / sums[:, 1]).log_() if _are_sound(sums, points) else None


def moderate_gradients(
    factors: Tensor, y: Tensor, no: Tensor, prior: Tensor | None, grad: Tensor
) -> list[tuple[Tensor, Tensor]] | None:
    """Tensors made from the inputs, each with its gradient, given the LLRs' ``grad`` ``[K, B, U]``.

    Autograd takes it from there. On the scores it would fill more tensors than the cache holds.
    """
    points, uses = _all_factors(factors, y, no, prior)
    of_points, of_uses = [], []
    with torch.no_grad():
        if not _is_worth_trying(points, uses):
            return None
        step = _uses_per_tile(points)
        for tile, of_llrs in zip(uses.split(step, 2), grad.split(step, 2), strict=True):
            of_scores = _score_gradients(points, tile, of_llrs)
            if of_scores is None:
                return None
            if points.requires_grad:
                of_points.append(of_scores @ tile.mT)
            if uses.requires_grad:
                of_uses.append(points.mT @ of_scores)
            del of_scores  # so that the next tile takes the same memory, which is in the cache
    found = [(points, torch.stack(of_points).sum(0))] if of_points else []
    return [*found, (uses, torch.cat(of_uses, 2))] if of_uses else found


def _all_factors(
    factors: Tensor, y: Tensor, no: Tensor, prior: Tensor | None
) -> tuple[Tensor, Tensor]:
    """``[K, N·M, F]`` and ``[K, F, U]``, whose product has ``−‖y‖²/no`` and the prior in it too.

    So no score is above zero.
    """
    points, uses = factors.flatten(1, 2), use_factors(y, no)
    scaled_y, scale = uses.detach()[:, :-1], uses.detach()[:, -1:]
    columns = [points, -torch.ones_like(points[..., :1])]
    rows = [uses, scaled_y.square().sum(1, keepdim=True) / scale]
    if prior is not None:
        columns.append(ones_and_zeros(points.shape[1], points.device).expand(len(points), -1, -1))
        rows += prior_scores(prior, WIDE)
    return torch.cat(columns, 2), torch.cat(rows, 1)


def _uses_per_tile(points: Tensor) -> int:
    return max(1, CHUNK_SCORES // points.shape[:2].numel())


def _is_worth_trying(points: Tensor, uses: Tensor) -> bool:
    """Whether a few uses have LLRs within half the range. So little is lost at a high SNR."""
    sums = _sums_by_bit(_likelihoods(points, uses[..., ::_PROBE_STRIDE]))
    return bool(sums.amin() > _LEAST_SUM**0.5)


def _are_sound(sums: Tensor, points: Tensor) -> bool:
    least, most = sums.aminmax()  # at a huge SNR, rounding can also lift a score far above zero
    return float(least) > _LEAST_SUM and float(most) < points.shape[1]


def _likelihoods(points: Tensor, uses: Tensor) -> Tensor:
    return as_table((points @ uses).clamp_(min=_LEAST_EXPONENT).exp2_())


def _sums_by_bit(likelihoods: Tensor) -> Tensor:
    """The sums ``[K, 2, B, U]`` over the labels where each bit is 1, and where it is 0."""
    sums = [
        ones_and_zeros(margin.shape[1], margin.device).T @ margin
        for margin in (likelihoods.sum(2), likelihoods.sum(1))
    ]
    return torch.cat([each.unflatten(1, (2, -1)) for each in sums], 2)


def _score_gradients(points: Tensor, uses: Tensor, of_llrs: Tensor) -> Tensor | None:
    """``[K, N·M, U]``: a label gets its share of each sum that it is in."""
    likelihoods = _likelihoods(points, uses)
    sums = _sums_by_bit(likelihoods)
    if not _are_sound(sums, points):
        return None
    sizes, (batch, _, num_uses) = likelihoods.shape[1:3], uses.shape
    of_sums = torch.stack([of_llrs, -of_llrs], 1).to(WIDE).div_(sums)
    parts = of_sums.split([size.bit_length() - 1 for size in sizes], 2)
    of_rows, of_columns = (
        (LN2 * ones_and_zeros(size, uses.device)) @ part.reshape(batch, -1, num_uses)
        for size, part in zip(sizes, parts, strict=True)
    )
    of_table: Tensor = (of_rows.unsqueeze(2) + of_columns.unsqueeze(1)).mul_(likelihoods)
    return of_table.view(batch, -1, num_uses)
