"""The union bound as a smooth function of the anchors' positions, with its derivatives.

A term of the bound is ``weight · Q(margin)``. For two points at the distance d,

    margin = d / (2·√variance),    variance = no/2 + σ²·‖∂d/∂position of the sender‖²,

where σ is the position error. Only the near pairs are summed, since the others add nothing. The
Hessian is a Gauss-Newton one: it keeps the parts that are convex, so that a Newton step descends.

The gap between two points is a sum of a few anchors' channels, each times a factor. We call those
anchors the term's *ends*. There are two with one antenna, and up to two for each of several.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from maim_torch._utils.devices import linalg
from maim_torch._utils.geometry import squared_norm
from maim_torch.metrics.pairs import DifferenceWeights, PairWeights
from maim_torch.signal import Signal

# A pair is left out if its error probability is below exp(−_WINDOW) times the nearest pair's.
_WINDOW = 12.0
_CHUNK_VALUES = 2**20


class LocalField(NamedTuple):
    """The channel at the anchors, and its derivatives along the D axes on which they move."""

    values: Tensor  # [K, N, R]
    slopes: Tensor  # [K, N, D, R]
    curvatures: Tensor  # [K, N, D, D, R]


class Expansion(NamedTuple):
    """The log of the bound near a design, to second order in its N·D coordinates."""

    log_bound: Tensor  # [K]
    d_log_no: Tensor  # [K], its derivative by ln(no)
    gradient: Tensor  # [K, N·D]
    hessian: Tensor  # [K, N·D, N·D]: the convex part of the bound's own, divided by the bound


class _Entries(NamedTuple):
    """The near pairs of K channels, as places in the table of weights."""

    channel: Tensor
    row: Tensor
    column: Tensor


class _Terms(NamedTuple):
    """P pairs of joint points, each with E ends."""

    channel: Tensor  # [P]
    anchors: Tensor  # [P, E], counted through all channels
    factors: Tensor  # [P, E]; with one antenna, the first symbol and minus the second
    weights: Tensor  # [P, 1]


class _Geometry(NamedTuple):
    """How far apart the points of P pairs are. S is 2 senders with a position error, else 1."""

    distance: Tensor  # [P, 1]
    unit: Tensor  # [P, R], the direction from the second point to the first
    slopes: Tensor  # [P, E, D, R], of the difference between the points
    d_distance: Tensor  # [P, E, D], the derivative of the distance
    variance: Tensor  # [P, S], of the noise and the landing error along the gap
    margin: Tensor  # [P, S], the argument of the Q function


class NearBound:
    """The sum over the near terms. A subclass lays out the terms as a table of rows and columns."""

    weights: Tensor  # [rows, columns]
    num_ends = 2
    position_error = 0.0

    def log_bound(self, field: LocalField, no: Tensor) -> Tensor:
        """The log of the bound ``[K]`` at the noise powers ``no`` ``[K]``."""
        return self._log_bound(field, no, self._near_terms(field, no))

    def expand(self, field: LocalField, no: Tensor) -> Expansion:
        """The log of the bound with its derivatives by the positions and by the noise power."""
        count, num_anchors, num_axes, _ = field.slopes.shape
        size, near = num_anchors * num_axes, self._near_terms(field, no)
        log_bound = self._log_bound(field, no, near)
        d_log_no = torch.zeros_like(no)
        gradient = no.new_zeros(count * num_anchors, num_axes)
        field_hessian = no.new_zeros(count * num_anchors, num_axes, num_axes)
        blocks = no.new_zeros(count * num_anchors * num_anchors, num_axes, num_axes)
        for terms, pairs in self._geometry(field, no, near):
            curvatures = field.curvatures.flatten(0, 1)[terms.anchors]
            turned = terms.factors.unsqueeze(-1) * pairs.unit.conj().unsqueeze(1)
            d2_distance = (curvatures * turned[:, :, None, None]).sum(-1).real  # [P, E, D, D]
            d_margin = self._margin_gradient(pairs, d2_distance)
            # Each term's first and second derivatives by its margin, over the whole bound.
            exponent = -pairs.margin.square() / 2 - log_bound[terms.channel, None]
            num_senders = pairs.margin.shape[1]
            d_bound = -exponent.exp() * terms.weights / (num_senders * math.sqrt(2 * math.pi))
            d2_bound = -d_bound * pairs.margin

            by_noise = (d2_bound / pairs.variance).sum(-1) * no[terms.channel] / 4
            d_log_no.index_add_(0, terms.channel, by_noise)
            anchors = terms.anchors.flatten()
            by_position = (d_bound[..., None, None] * d_margin).sum(1)
            gradient.index_add_(0, anchors, by_position.flatten(0, 1))
            by_distance = (d_bound * pairs.variance.rsqrt()).sum(-1) / 2
            curvature = by_distance[:, None, None, None] * d2_distance
            field_hessian.index_add_(0, anchors, curvature.flatten(0, 1))
            weighted = d2_bound[..., None, None] * d_margin
            outer = (weighted[:, :, :, None, :, None] * d_margin[:, :, None, :, None, :]).sum(1)
            cells = terms.anchors[:, :, None] * num_anchors + terms.anchors[:, None] % num_anchors
            blocks.index_add_(0, cells.flatten(), outer.flatten(0, 2))

        # At a peak of the field the slopes vanish, and only its curvature keeps an anchor there.
        eigenvalues, axes = linalg(
            torch.linalg.eigh, field_hessian.unflatten(0, (count, num_anchors))
        )
        convex_part = axes * eigenvalues.clamp(min=0).unsqueeze(-2) @ axes.mT
        blocks = blocks.unflatten(0, (count, num_anchors, num_anchors))
        blocks.diagonal(dim1=1, dim2=2).add_(convex_part.movedim(1, -1))
        hessian = blocks.transpose(2, 3).reshape(count, size, size)
        return Expansion(log_bound, d_log_no, gradient.view(count, size), hessian)

    def _near_terms(self, field: LocalField, no: Tensor) -> _Entries:
        """The pairs that matter. The expanded square finds them fast, but is too coarse to use."""
        raise NotImplementedError

    def _ends(self, rows: Tensor, columns: Tensor) -> tuple[Tensor, Tensor]:
        """The anchors and the factors ``[P, E]`` of these entries of the table."""
        raise NotImplementedError

    def _geometry(
        self, field: LocalField, no: Tensor, near: _Entries
    ) -> Iterator[tuple[_Terms, _Geometry]]:
        """The geometry of the ``near`` pairs, in chunks that bound the memory."""
        step = max(1, _CHUNK_VALUES // (self.num_ends**2 // 2 * field.curvatures.shape[2:].numel()))
        for channel, row, column in zip(*(each.split(step) for each in near), strict=True):
            anchors, factors = self._ends(row, column)
            anchors = anchors + channel.unsqueeze(-1) * field.values.shape[1]
            terms = _Terms(channel, anchors, factors, self.weights[row, column].unsqueeze(-1))
            gap = (field.values.flatten(0, 1)[terms.anchors] * terms.factors.unsqueeze(-1)).sum(1)
            distance = squared_norm(gap).sqrt().unsqueeze(-1)
            # Coinciding points have no direction, and any one serves to part them.
            unit = (gap * distance.reciprocal()).where(distance > 0, gap.shape[-1] ** -0.5)
            slopes = field.slopes.flatten(0, 1)[terms.anchors] * terms.factors[..., None, None]
            d_distance = (slopes * unit.conj()[:, None, None]).sum(-1).real
            variance = no[terms.channel, None] / 2
            if self.position_error:
                variance = variance + self.position_error**2 * d_distance.square().sum(-1)
            margin = distance * variance.rsqrt() / 2
            yield terms, _Geometry(distance, unit, slopes, d_distance, variance, margin)

    def _log_bound(self, field: LocalField, no: Tensor, near: _Entries) -> Tensor:
        parts = []
        for terms, pairs in self._geometry(field, no, near):
            scaled_tail = torch.special.erfcx(pairs.margin / math.sqrt(2))
            share = terms.weights / (2 * pairs.margin.shape[1])
            parts.append((scaled_tail * share).log() - pairs.margin.square() / 2)
        logs = torch.cat(parts)
        largest = torch.full_like(no, -torch.inf)
        largest.scatter_reduce_(0, near.channel, logs.amax(-1), "amax")
        shares = (logs - largest[near.channel, None]).exp().sum(-1)
        return largest + torch.zeros_like(no).index_add_(0, near.channel, shares).log()

    def _margin_gradient(self, pairs: _Geometry, d2_distance: Tensor) -> Tensor:
        """The derivative ``[P, S, E, D]`` of each sender's margin by the ends' coordinates."""
        d_margin = pairs.d_distance.unsqueeze(1) * (pairs.variance.rsqrt() / 2)[..., None, None]
        if not self.position_error:
            return d_margin
        # The variance changes too: as the pair's direction turns, and as the sender's slopes do.
        error_shift = (pairs.slopes * pairs.d_distance.unsqueeze(-1)).sum(2)  # [P, S, R]
        across = error_shift - pairs.unit.unsqueeze(1) * pairs.d_distance.square().sum(
            -1, keepdim=True
        )
        turning = (across.conj()[:, :, None, None] * pairs.slopes.unsqueeze(1)).sum(-1).real
        change = turning / pairs.distance.where(pairs.distance > 0, 1)[..., None, None]
        change.diagonal(dim1=1, dim2=2).add_(
            (d2_distance * pairs.d_distance.unsqueeze(-2)).sum(-1).mT
        )
        return (
            d_margin
            - change * (self.position_error**2 * pairs.margin / pairs.variance)[..., None, None]
        )


class NearPairs(NearBound):
    """The bound of N anchors with ``symbols``, as docs/model.md defines it with a position error.

    ``position_error`` is in the unit of length of the fields' derivatives.
    """

    def __init__(self, symbols: Tensor, num_anchors: int, position_error: float) -> None:
        table = PairWeights.of(symbols, num_anchors)
        pairs = table.classes
        self.ends = torch.triu_indices(num_anchors, num_anchors, device=symbols.device)
        self.weights = table.unordered(*self.ends)  # [anchor pairs, classes]
        self.factors = torch.stack([pairs.first, -pairs.second], -1)
        # ‖a·s − b·s′‖² is ‖a‖², ‖b‖², Re⟨a, b⟩ and Im⟨a, b⟩ times these four coefficients.
        cross = 2 * pairs.first * pairs.second.conj()
        self.coefficients = torch.stack([*self.factors.abs().square().T, -cross.real, cross.imag])
        self.position_error = position_error

    def _near_terms(self, field: LocalField, no: Tensor) -> _Entries:
        powers = squared_norm(field.values)
        inner = (field.values @ field.values.mH)[:, self.ends[0], self.ends[1]]
        moments = torch.cat([powers[:, self.ends.T], torch.view_as_real(inner)], -1)
        squared = (moments @ self.coefficients).masked_fill_(self.weights == 0, torch.inf)
        rounding = 16 * torch.finfo(no.dtype).eps * powers.amax(-1) * self.coefficients[0].max()
        threshold = (squared.amin((1, 2)) + rounding + 4 * _WINDOW * no)[:, None, None]
        if self.position_error:
            spread = 2 * self.position_error**2 * squared_norm(field.slopes).sum(-1)
            threshold = threshold * (
                1 + spread[:, self.ends.T] @ self.coefficients[:2] / no[:, None, None]
            )
        return _Entries(*torch.where((squared <= threshold) & (self.weights > 0)))

    def _ends(self, rows: Tensor, columns: Tensor) -> tuple[Tensor, Tensor]:
        return self.ends.T[rows], self.factors[columns]


class NearDifferences(NearBound):
    """The bound of several antennas: the first one's differences against the others' offsets."""

    def __init__(self, signal: Signal, num_anchors: int) -> None:
        symbols, count = signal.symbols, signal.num_transmitters
        table = DifferenceWeights.of(symbols, num_anchors, count)
        self.weights = table.with_offsets(table.own)[0]  # [differences, offsets]
        # Both are linear in the channels, so the identity in their place gives the coefficients.
        basis = torch.eye(count * num_anchors).to(symbols) / math.sqrt(count)
        basis = basis.unflatten(0, (count, num_anchors))
        self.coefficients = table.own.coefficients @ basis[0], table.offsets(basis[None, 1:])[0]
        ends_each = min(2, num_anchors)
        self.num_ends = count * ends_each
        self.anchors = [
            each.abs().topk(size).indices
            for each, size in zip(
                self.coefficients, (ends_each, self.num_ends - ends_each), strict=True
            )
        ]

    def _near_terms(self, field: LocalField, no: Tensor) -> _Entries:
        own, offsets = (each @ field.values for each in self.coefficients)
        powers = squared_norm(own).unsqueeze(2), squared_norm(offsets).unsqueeze(1)
        own, offsets = (torch.view_as_real(each).flatten(2) for each in (own, offsets))
        squared = powers[0].baddbmm(own, offsets.mT, alpha=2).add_(powers[1])
        squared.masked_fill_(self.weights == 0, torch.inf)
        rounding = 16 * torch.finfo(no.dtype).eps * powers[0].amax((1, 2))
        threshold = (squared.amin((1, 2)) + rounding + 4 * _WINDOW * no)[:, None, None]
        return _Entries(*torch.where(squared <= threshold))

    def _ends(self, rows: Tensor, columns: Tensor) -> tuple[Tensor, Tensor]:
        own, others = self.anchors[0][rows], self.anchors[1][columns]
        factors = (
            self.coefficients[0][rows[:, None], own],
            self.coefficients[1][columns[:, None], others],
        )
        return torch.cat([own, others], -1), torch.cat(factors, -1)
