"""From the scores of the joint labels to a detector's results.

A score is a log-likelihood in base 2, up to a constant per use; ``exp2`` is the fastest
exponential on a CPU. Scores are laid out as ``[K, labels, U]``, for K channels with U uses each.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from maim_torch.modulation import labels_to_bits

LN2 = math.log(2)
_CERTAIN_PRIOR = 1e30
_FEW_SCORES = 2**17  # up to here, a backward pass of our own costs more than it saves
# A label with no term at all lies this far below the use's worst one, so LLRs stay finite.
_EMPTY_LABEL_DEPTH = 60.0


def nothing(dtype: torch.dtype) -> float:
    """The score of no term. Minus infinity would give NaN in a sum of nothing else."""
    return torch.finfo(dtype).min / 16


@dataclass(frozen=True)
class Merge:
    """How the scores of alternatives merge into one."""

    exact: bool  # add the probabilities; otherwise keep the largest
    hard: bool  # only the nearest point matters, not how likely its port is
    dtype: torch.dtype  # the precision of the result that the caller wants
    in_place: bool  # quicker, but only for plain eager mode

    def __call__(self, scores: Tensor, dim: int) -> Tensor:
        if scores.shape[dim] == 1:
            return scores.squeeze(dim)
        if not self.exact:
            return scores.amax(dim)
        # Each sum has its own peak, so the floor under its terms caps no result.
        peak = scores.detach().amax(dim, keepdim=True)
        gaps = self._floored(scores - peak)
        if not self.in_place:
            total = gaps.exp2().sum(dim)
        elif gaps.requires_grad and gaps.numel() > _FEW_SCORES:
            total = _SumOfPowers.apply(gaps, dim)[0]  # type: ignore[no-untyped-call]
        else:
            total = gaps.exp2_().sum(dim)
        return peak.squeeze(dim) + total.log2()

    def shares_(self, gaps: Tensor) -> Tensor:
        """``2^gaps`` in the result's precision, for ``gaps`` ≤ 0, which it uses up."""
        return self._floored(gaps).exp2_()

    def _floored(self, gaps: Tensor) -> Tensor:
        # Terms too small to count are raised, as denormals are slow.
        floor = 1.6 * math.log2(torch.finfo(self.dtype).eps)
        gaps = gaps.to(self.dtype)
        if not self.in_place:
            return gaps.clamp(min=floor)
        gaps.detach().clamp_(min=floor)  # nor do their gradients count, so autograd need not know
        return gaps


class _SumOfPowers(torch.autograd.Function):
    """``Σ 2^gaps`` and its terms, which replace the gaps. Its backward pass is one product."""

    generate_vmap_rule = True  # for a call inside a vmap that maps over none of its inputs

    @staticmethod
    def forward(gaps: Tensor, dim: int) -> tuple[Tensor, Tensor]:
        return gaps.exp2_().sum(dim), gaps

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, int], output: tuple[Tensor, ...]) -> None:
        gaps, ctx.dim = inputs
        ctx.mark_dirty(gaps)
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(gaps)

    @staticmethod
    def backward(ctx: Any, of_sum: Tensor | None, of_terms: Tensor | None) -> tuple[Any, None]:
        # The terms get a gradient of their own only in higher derivatives.
        grad = 0 if of_sum is None else of_sum.unsqueeze(ctx.dim)
        if of_terms is not None:
            grad = grad + of_terms
        return ctx.saved_tensors[0] * (grad * LN2), None


def fill_empty_labels(scores: Tensor) -> Tensor:
    """Give a finite score to the labels of which a shortlist has left no term."""
    has_terms = scores > nothing(scores.dtype) / 2
    worst = scores.where(has_terms, torch.inf).amin(1, keepdim=True)
    return scores.where(has_terms, worst - _EMPTY_LABEL_DEPTH)


def as_table(scores: Tensor) -> Tensor:
    """``scores`` as ``[K, rows, columns, U]``: a label's leading bits name its row."""
    size = int(scores.shape[1])
    num_rows = 1 << (size.bit_length() - 1) // 2
    return torch.unflatten(scores, 1, (num_rows, size // num_rows))


def label_bits(size: int, device: torch.device) -> Tensor:
    """The bits of each label below ``size``, ``[size, B]``."""
    return labels_to_bits(torch.arange(size, device=device), size.bit_length() - 1)


def labels_by_bit(size: int, device: torch.device) -> Tensor:
    """For each bit, the labels where it is 0 and then those where it is 1: ``[B · size]``."""
    return label_bits(size, device).T.argsort(stable=True).flatten()


def prior_scores(prior: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """What a 1 and what a 0 add to a score, ``[K, B, U]``, given the LLRs ``[K, U, B]``."""
    # Only the unlikely value of a bit is charged, so a huge prior costs the others no digits.
    llr = prior.mT.to(dtype).clamp(-_CERTAIN_PRIOR, _CERTAIN_PRIOR) / LN2
    for_one = llr.clamp(max=0)
    return for_one, for_one - llr


def bit_llrs(scores: Tensor, merge: Merge, order: Callable[[int, torch.device], Tensor]) -> Tensor:
    """The LLRs ``[K, B, U]``. ``order`` is :func:`labels_by_bit`, or a cache of it.

    Merging the table's rows and columns first reads each score twice instead of B times.
    """
    table = as_table(scores)
    llrs = []
    for margin in merge(table, 2), merge(table, 1):
        size = int(margin.shape[1])
        if size > 1:
            by_bit = margin.index_select(1, order(size, margin.device))
            zero, one = merge(by_bit.unflatten(1, (-1, 2, size // 2)), 3).unbind(2)
            llrs.append(one - zero)
    return torch.cat(llrs, 1).mul_(LN2)


def log_posterior(scores: Tensor) -> Tensor:
    """The natural log of each label's probability, ``[K, labels, U]``."""
    return (scores * LN2).log_softmax(1)
