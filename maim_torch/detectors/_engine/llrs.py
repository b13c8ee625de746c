"""Soft demapping: from the scores of the joint labels to LLRs, posteriors and hard decisions.

The score of a label is its log-likelihood in base 2, up to a constant for each channel use. The
base is 2 because ``exp2`` is the fastest exponential on a CPU. Scores have the shape
``[K, labels, U]``, for K channels with U uses each. Nothing here depends on how they were made, so
any kernel can feed :func:`demap`, which computes

    LLR_b = ln Σ_{labels with bit b = 1} 2^score − ln Σ_{labels with bit b = 0} 2^score

after adding each label's log prior to its score. The sums are taken in the log domain (log-MAP),
or replaced by their largest terms (max-log-MAP).

References:
    P. Robertson, E. Villebrun and P. Hoeher, "A comparison of optimal and sub-optimal MAP decoding
    algorithms operating in the log domain", IEEE International Conference on Communications, 1995.
"""

import math
from dataclasses import dataclass
from functools import cache
from typing import Any, Literal

import torch
from torch import Tensor

from maim_torch._utils.geometry import first_argmax_
from maim_torch.modulation import labels_to_bits

# LLRs by either method, a posteriori or extrinsic; the labels' log-probabilities; or the nearest
# point's label.
Output = Literal["app", "maxlog", "extrinsic app", "extrinsic maxlog", "log_posterior", "decide"]

LN2 = math.log(2)
MAX_PRIOR = 1e30  # an infinite prior is clipped to this, since ∞ − ∞ is NaN
_FEW_SCORES = 2**17  # up to here, a backward pass of our own costs more than it saves


def log_zero(dtype: torch.dtype) -> float:
    """A finite stand-in for log 0. A log-sum-exp of nothing but −∞ would give NaN."""
    return torch.finfo(dtype).min / 16


@dataclass(frozen=True)
class Marginalizer:
    """Sums probabilities over one axis in the log domain, in the way that ``output`` asks for.

    That is ``log2 Σ 2^score`` for exact outputs, and ``max score`` for the others.
    """

    output: Output
    dtype: torch.dtype  # the precision of the caller's inputs, in which exponentials are taken
    in_place: bool  # may overwrite scores and cache tables, which only plain eager mode allows

    @property
    def exact(self) -> bool:
        """Whether probabilities are added, or only the largest is kept."""
        return self.output in ("app", "extrinsic app", "log_posterior")

    @property
    def extrinsic(self) -> bool:
        """Whether each LLR leaves out the prior of its own bit."""
        return self.output.startswith("extrinsic")

    @property
    def hard(self) -> bool:
        """Whether only the nearest point matters, and not how likely its port is."""
        return self.output == "decide"

    def __call__(self, scores: Tensor, dim: int) -> Tensor:
        if scores.shape[dim] == 1:
            return scores.squeeze(dim)
        if not self.exact:
            return scores.amax(dim)
        # Each sum subtracts its own maximum, so clipping its terms caps no LLR.
        peak = scores.detach().amax(dim, keepdim=True)
        shifted = self._clip(scores - peak)
        if not self.in_place:
            total = shifted.exp2().sum(dim)
        elif shifted.requires_grad and shifted.numel() > _FEW_SCORES:
            total = _SumExp2.apply(shifted, dim)[0]  # type: ignore[no-untyped-call]
        else:
            total = shifted.exp2_().sum(dim)
        return peak.squeeze(dim) + total.log2()

    def exp2_(self, shifted: Tensor) -> Tensor:
        """``2^shifted`` in the inputs' precision, for scores ≤ 0, which it may overwrite."""
        return self._clip(shifted).exp2_()

    def _clip(self, shifted: Tensor) -> Tensor:
        # Negligible terms are clipped from below, since denormal numbers are slow.
        floor = 1.6 * math.log2(torch.finfo(self.dtype).eps)
        shifted = shifted.to(self.dtype)
        if not self.in_place:
            return shifted.clamp(min=floor)
        shifted.detach().clamp_(min=floor)  # their gradients are negligible too
        return shifted


class _SumExp2(torch.autograd.Function):
    """``Σ 2^x`` and its terms, which overwrite ``x``. The backward pass is one multiplication."""

    generate_vmap_rule = True  # for a call inside a vmap that maps over none of its inputs

    @staticmethod
    def forward(x: Tensor, dim: int) -> tuple[Tensor, Tensor]:
        return x.exp2_().sum(dim), x

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, int], output: tuple[Tensor, ...]) -> None:
        terms, ctx.dim = inputs
        ctx.mark_dirty(terms)
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(terms)

    @staticmethod
    def backward(ctx: Any, d_sum: Tensor | None, d_terms: Tensor | None) -> tuple[Any, None]:
        # The terms get a gradient of their own only in higher derivatives.
        grad = 0 if d_sum is None else d_sum.unsqueeze(ctx.dim)
        if d_terms is not None:
            grad = grad + d_terms
        return ctx.saved_tensors[0] * (grad * LN2), None


def demap(scores: Tensor, prior: Tensor | None, marginalize: Marginalizer) -> Tensor:
    """The output ``[K, width, U]`` for ``scores`` ``[K, labels, U]`` and LLRs ``[K, U, B]``.

    The width is B for LLRs, the number of labels for the log posterior, and 1 for decisions.
    With ``marginalize.in_place`` the scores are overwritten.
    """
    in_place = marginalize.in_place
    if marginalize.hard:
        return (first_argmax_(scores, 1) if in_place else scores.argmax(1)).unsqueeze(1)
    if prior is not None and marginalize.extrinsic:
        return _extrinsic_llrs(scores, _bit_log_priors(prior, scores.dtype), marginalize) * LN2
    if prior is not None:
        scores = add_prior(scores, prior, in_place)
    if marginalize.output == "log_posterior":
        return (scores * LN2).log_softmax(1)
    if in_place and marginalize.exact:
        # With the maximum taken off, the inputs' precision is enough, and exponentials are faster.
        scores = scores.sub_(scores.detach().amax(1, keepdim=True)).to(marginalize.dtype)
    return _bit_llrs(scores, marginalize)


def _bit_llrs(scores: Tensor, marginalize: Marginalizer) -> Tensor:
    """The LLRs ``[K, B, U]``.

    It first marginalizes over the trailing half of the bits, and over the leading half. That reads
    each score twice instead of B times.
    """
    grid = _as_grid(scores)
    may_cache = marginalize.in_place and not torch._C._is_tracing()
    labels_by_bit = cached_labels_by_bit if may_cache else _labels_by_bit
    llrs = []
    for marginal in marginalize(grid, 2), marginalize(grid, 1):
        size = int(marginal.shape[1])
        if size > 1:
            by_bit = marginal.index_select(1, labels_by_bit(size, marginal.device))
            zero, one = marginalize(by_bit.unflatten(1, (-1, 2, size // 2)), 3).unbind(2)
            llrs.append(one - zero)
    return torch.cat(llrs, 1).mul_(LN2)


def _extrinsic_llrs(scores: Tensor, bit_priors: Tensor, marginalize: Marginalizer) -> Tensor:
    """The extrinsic LLRs ``[K, B, U]`` in base 2, given :func:`_bit_log_priors`.

    Each half of the bits marginalizes over the other half with that half's prior, and is then
    halved in turn. So a bit's own prior never enters, and need not be subtracted.
    """
    if scores.shape[1] == 2:
        return scores[:, 1:] - scores[:, :1] + 0 * bit_priors[:, 0]  # a gradient of 0, not None
    grid = _as_grid(scores)
    leading, trailing = _halves(bit_priors)
    rows = marginalize(grid + _label_log_priors(trailing).unsqueeze(1), 2)
    columns = marginalize(grid + _label_log_priors(leading).unsqueeze(2), 1)
    parts = (rows, leading), (columns, trailing)
    return torch.cat([_extrinsic_llrs(*part, marginalize) for part in parts], 1)


def add_prior(scores: Tensor, prior: Tensor, in_place: bool) -> Tensor:
    """The ``scores`` plus each label's log prior, for independent bits with the LLRs ``prior``."""
    if in_place:
        bits = _label_bits(scores.shape[1], scores.device).to(scores.dtype)
        indicators = torch.cat([bits, 1 - bits], -1).expand(len(prior), -1, -1)
        return scores.baddbmm_(indicators, _bit_log_priors(prior, scores.dtype).flatten(1, 2))
    # The same sum without a matrix product, which autocast or TF32 would round.
    rows, columns = map(_label_log_priors, _halves(_bit_log_priors(prior, scores.dtype)))
    return (_as_grid(scores) + rows.unsqueeze(2) + columns.unsqueeze(1)).flatten(1, 2)


def _bit_log_priors(prior: Tensor, dtype: torch.dtype) -> Tensor:
    """What a 1 and what a 0 add to a score, ``[K, 2, B, U]``, given the LLRs ``[K, U, B]``."""
    # The likelier value adds zero, so that a huge prior costs the other bits no precision.
    llr = prior.mT.to(dtype).clamp(-MAX_PRIOR, MAX_PRIOR) / LN2
    if_one = llr.clamp(max=0)
    return torch.stack([if_one, if_one - llr], 1)


def _halves(bit_priors: Tensor) -> tuple[Tensor, Tensor]:
    """:func:`_bit_log_priors` for the rows of :func:`_as_grid`, and for its columns."""
    row_bits = int(bit_priors.shape[2]) // 2
    return bit_priors[:, :, :row_bits], bit_priors[:, :, row_bits:]


def _label_log_priors(bit_priors: Tensor) -> Tensor:
    """The sums ``[K, 2^B, U]`` of :func:`_bit_log_priors` over the bits of each label."""
    is_one = _label_bits(2 ** int(bit_priors.shape[2]), bit_priors.device).bool().unsqueeze(-1)
    return torch.where(is_one, bit_priors[:, :1], bit_priors[:, 1:]).sum(2)


def _as_grid(scores: Tensor) -> Tensor:
    """``scores`` as ``[K, rows, columns, U]``, where the leading half of the bits names the row."""
    size = int(scores.shape[1])
    num_rows = 1 << (size.bit_length() - 1) // 2
    return torch.unflatten(scores, 1, (num_rows, size // num_rows))


def _label_bits(size: int, device: torch.device) -> Tensor:
    """The bits of each label below ``size``, ``[size, B]``."""
    return labels_to_bits(torch.arange(size, device=device), size.bit_length() - 1)


def _labels_by_bit(size: int, device: torch.device) -> Tensor:
    """For each bit, the labels where it is 0 and then those where it is 1: ``[B · size]``."""
    return _label_bits(size, device).T.argsort(stable=True).flatten()


# A tensor made in inference mode could not serve a later call with gradients.
cached_labels_by_bit = cache(torch.inference_mode(False)(_labels_by_bit))
