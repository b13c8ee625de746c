"""From signals to scores, and from scores to bit LLRs.

A score is a log-likelihood in base 2, up to a constant per use; ``exp2`` is the fastest
exponential on a CPU. Scores are laid out as ``[K, points, uses]``.
"""

import math
from dataclasses import dataclass
from functools import cache
from typing import Any

import torch
from torch import Tensor

from maim_torch.modulation import labels_to_bits

# Scores are one matrix product, whose terms cancel: in float32 an LLR would be off by 1e-3 at
# 30 dB. So the product is wide whatever the inputs are, and only differences are narrowed.
WIDE = torch.float64
CHUNK_SCORES = 2**18
LN2 = math.log(2)
_CERTAIN_PRIOR = 1e30


def point_factors(points: Tensor) -> Tensor:
    """``[2x, −‖x‖²]`` for complex ``points`` ``[..., R]``, as ``[..., 2R + 1]``."""
    parts = torch.view_as_real(points).flatten(-2)
    return torch.cat([2 * parts, -parts.square().sum(-1, keepdim=True)], -1)


def use_factors(y: Tensor, no: Tensor) -> Tensor:
    """``[y, 1] / (no ln 2)`` as ``[K, 2R + 1, U]``, for real ``y`` ``[K, U, 2R]``."""
    scale = (no.mT.to(WIDE) * LN2).reciprocal()
    return torch.cat([y.mT.to(WIDE, memory_format=torch.contiguous_format) * scale, scale], 1)


def exp2_(differences: Tensor) -> Tensor:
    """``2^x`` in place, for x ≤ 0. Terms too small to count are raised, as denormals are slow."""
    return differences.clamp_(min=1.6 * math.log2(torch.finfo(differences.dtype).eps)).exp2_()


def _log_sum(scores: Tensor, dim: int, dtype: torch.dtype) -> tuple[Tensor, Tensor, Tensor]:
    # Each sum has its own peak, so the floor in exp2_ caps no result.
    peak = scores.amax(dim, keepdim=True)
    terms = exp2_((scores - peak).to(dtype))
    total = terms.sum(dim, keepdim=True)
    return peak.add_(total.log2()).squeeze(dim), terms, total


class _LogSum(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, scores: Tensor, dim: int, dtype: torch.dtype) -> Tensor:
        result, *saved = _log_sum(scores, dim, dtype)
        ctx.save_for_backward(*saved)
        ctx.dim = dim
        return result

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        terms, total = ctx.saved_tensors
        return terms * (grad.unsqueeze(ctx.dim).to(total) / total), None, None


@dataclass(frozen=True)
class Merge:
    """How the scores of alternatives merge into one."""

    exact: bool  # add the probabilities; otherwise keep the largest
    dtype: torch.dtype  # the precision of the result that the caller wants
    hard: bool = False  # only the nearest point matters, not how likely its port is

    def __call__(self, scores: Tensor, dim: int) -> Tensor:
        if scores.shape[dim] == 1:
            return scores.squeeze(dim)
        if not self.exact:
            return scores.amax(dim)
        if scores.requires_grad:
            merged: Tensor = _LogSum.apply(scores, dim, self.dtype)  # type: ignore[no-untyped-call]
            return merged
        return _log_sum(scores, dim, self.dtype)[0]


@cache
def _label_bits(size: int, device: torch.device) -> Tensor:
    """Each label's bits and then their complements, ``[size, 2B]``."""
    with torch.inference_mode(False):  # a cached tensor must serve later calls with gradients
        bits = labels_to_bits(torch.arange(size, device=device), size.bit_length() - 1)
        return torch.cat([bits, 1 - bits], -1).to(WIDE)


@cache
def _labels_by_bit(size: int, device: torch.device) -> Tensor:
    """For each bit, the labels where it is 0 and then those where it is 1: ``[B · size]``."""
    with torch.inference_mode(False):
        return _label_bits(size, device).T[: size.bit_length() - 1].argsort(stable=True).flatten()


def add_prior(scores: Tensor, prior: Tensor) -> Tensor:
    """Add to the labels' ``scores`` what the bit LLRs ``prior`` ``[K, U, B]`` say of them."""
    # Only the unlikely value of a bit is charged, so a huge prior costs the others no digits.
    llr = prior.mT.to(WIDE).clamp(-_CERTAIN_PRIOR, _CERTAIN_PRIOR) / LN2
    against_one = llr.clamp(max=0)
    bits = _label_bits(scores.shape[1], scores.device).expand(len(scores), -1, -1)
    return scores.baddbmm_(bits, torch.cat([against_one, against_one - llr], 1))


def bit_llrs(scores: Tensor, merge: Merge) -> Tensor:
    """The LLRs ``[K, B, U]`` from the labels' wide ``scores`` ``[K, 2^B, U]``, which it uses up.

    Seen as a table, the leading bits name the row and the others the column. Merging rows and
    columns first reads each score twice instead of B times.
    """
    num_bits = scores.shape[1].bit_length() - 1
    if merge.exact:  # maxima are as quick to take in full width
        scores = scores.sub_(scores.detach().amax(1, keepdim=True)).to(merge.dtype)
    table = scores.unflatten(1, (2 ** (num_bits // 2), -1))
    llrs = []
    for margin in merge(table, 2), merge(table, 1):
        size = margin.shape[1]
        if size > 1:
            by_bit = margin.index_select(1, _labels_by_bit(size, margin.device))
            zero, one = merge(by_bit.unflatten(1, (-1, 2, size // 2)), 3).unbind(2)
            llrs.append(one - zero)
    return torch.cat(llrs, 1).mul_(LN2)
