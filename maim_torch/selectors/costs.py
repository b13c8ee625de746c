"""Pair costs: what it costs to put an anchor at each port, given the other anchors.

The union bound is a sum over pairs of joint points, and each pair involves one anchor or two. So it
splits into

    bound = Σ_c own(c) + Σ_{c < c′} [A(c, c′) + hamming(c, c′) · B(c, c′)],

where own, A and B depend on the anchors' channels and not on their labels. The local search, the
greedy and the Gumbel-softmax minimize any sum of this form, through :class:`PairCosts`.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import torch
from torch import Tensor

from maim_torch._utils.geometry import real_coordinates, squared_norm
from maim_torch.metrics.blocks import craig_sums
from maim_torch.metrics.pairs import PairWeights
from maim_torch.signal import Signal

_CHUNK_TERMS = 2**17
_MAX_SQUARED_MARGIN = 60.0  # beyond it erfc adds nothing, and would give slow denormals
_SEARCH_ANGLES = 6  # of Craig's integral; good to about 1% for the pairs that count
_MAX_LOG_COST = 40.0  # a long block's cost would overflow
# The tangent of log2 erfc(√x) at x = 4.
_TANGENT_SLOPE, _TANGENT_OFFSET = -1.594, -1.366


@dataclass(frozen=True)
class PairCosts(ABC):
    """A cost of N labelled anchors that splits by pairs, on each of K channels.

    Ports and anchors are given by their features ``[K, P, F]``, which only the costs read. No cost
    is negative, and A and B are symmetric in their two anchors.
    """

    # Whether a search must not let rounding decide between equally good swaps of labels.
    breaks_ties: ClassVar[bool] = False
    hamming: Tensor  # [N, N], between the anchors' labels

    @abstractmethod
    def __getitem__(self, channels: Tensor | slice) -> Self:
        """The costs of some of the channels. A channel may be named more than once."""

    @abstractmethod
    def own(self, ports: Tensor) -> Tensor:
        """The cost ``[K, P]`` that an anchor at each port has on its own."""

    def prepare(self, ports: Tensor) -> Tensor:
        """``ports`` in the form ``[K, ...]`` that :meth:`against` takes, to be made only once."""
        return ports

    @abstractmethod
    def against(self, anchors: Tensor, prepared: Tensor) -> Tensor:
        """The pair table ``[K, anchors, 2, P]``: A and B of each anchor with each prepared port."""

    def of_antenna(self, antenna: int, anchors: Tensor) -> "PairCosts":
        """The costs of one antenna while all stand on ``anchors``; a single one has just these."""
        return self

    def between(self, anchors: Tensor, ports: Tensor) -> Tensor:
        """The pair table for ports that are not prepared."""
        return self.against(anchors, self.prepare(ports))

    def label_weights(self) -> Tensor:
        """``[N, N, 2]``: the factors of A and B between two labels; zero for the same label."""
        return torch.stack([self.hamming.sign(), self.hamming], -1)

    def total(self, anchors: Tensor) -> Tensor:
        """The whole cost ``[K]`` of ``anchors`` in label order."""
        pairs = self.between(anchors, anchors) * self.label_weights().mT
        return pairs.sum((1, 2, 3)) / 2 + self.own(anchors).sum(-1)


@dataclass(frozen=True)
class BoundCosts(PairCosts):
    """The union bound as pair costs. The features are the channels ``[K, P, R]``.

    For each class of symbol pairs, ``‖p·s − a·s′‖² = energy · ‖p − a·ratio‖²``. So only the few
    anchors are multiplied by the symbols, and not the many ports.
    """

    no: Tensor  # [K], each channel's noise power
    energy: Tensor  # [classes]
    ratio: Tensor
    weights: Tensor  # [2, classes], of A and of B

    @classmethod
    def build(cls, symbols: Tensor, num_anchors: int, no: Tensor) -> Self:
        table = PairWeights.of(symbols, num_anchors)
        return cls(table.hamming(), no, *table.classes.factored(), table.by_label_distance())

    def __getitem__(self, channels: Tensor | slice) -> Self:
        return replace(self, no=self.no[channels])

    @property
    def terms_per_pair(self) -> int:
        """The number of distances between two anchors, by which the work grows."""
        return len(self.ratio)

    def own(self, ports: Tensor) -> Tensor:
        return self._merged_by_gap()._own(ports)

    def prepare(self, ports: Tensor) -> Tensor:
        """The ports' real coordinates ``[K, D, P]``, with ‖p‖² and 1 for an expanded square."""
        coordinates = real_coordinates(ports).transpose(0, 1)
        if not self._expands_squares(coordinates.shape[1]):
            return coordinates
        power = coordinates.square().sum(1, keepdim=True)
        return torch.cat([coordinates, power, torch.ones_like(power)], 1)

    def against(self, anchors: Tensor, prepared: Tensor) -> Tensor:
        left = self._left_factor(anchors)
        (count, num_anchors), num_ports = left.shape[:2], prepared.shape[2]
        width = min(num_ports, max(64, _CHUNK_TERMS // len(self.ratio)))
        height = min(num_anchors, max(1, _CHUNK_TERMS // (width * len(self.ratio))))
        depth = max(1, _CHUNK_TERMS // (height * width * len(self.ratio)))
        if depth >= count and (height, width) == (num_anchors, num_ports):
            return self.weights @ self._class_errors(left, prepared, self.no)
        table = prepared.new_empty(count, num_anchors, 2, num_ports)
        for k in slices(count, depth):
            for a in slices(num_anchors, height):
                for p in slices(num_ports, width):
                    errors = self._class_errors(left[k, a], prepared[k, :, p], self.no[k])
                    table[k, a, :, p] = self.weights @ errors
        return table

    def _own(self, ports: Tensor) -> Tensor:
        parts = []
        for part in ports.split(max(64, _CHUNK_TERMS // (len(ports) * len(self.ratio))), 1):
            turned = real_coordinates(part.unsqueeze(1) * self.ratio[:, None, None]).unsqueeze(2)
            errors = self._errors(turned, real_coordinates(part)[:, :, None, None], self.no)
            parts.append(self.weights[0] @ errors.squeeze(1) / 2)
        return torch.cat(parts, -1)

    def _merged_by_gap(self) -> Self:
        """On one anchor only ``|s_m − s_n|`` matters, which leaves far fewer classes."""
        step = 16 * torch.finfo(self.energy.dtype).eps
        gaps = self.energy.sqrt() * (1 - self.ratio).abs()
        rounded, classes = (gaps / step).round().unique(return_inverse=True)
        merged = rounded.scatter_reduce(0, classes, gaps, "amin", include_self=False)
        weights = self.weights.new_zeros(2, len(merged)).index_add_(1, classes, self.weights)
        origin = self.ratio.new_zeros(len(merged))
        return replace(self, energy=merged.square(), ratio=origin, weights=weights)

    def _expands_squares(self, num_coordinates: int) -> bool:
        """Whether to take ``‖a − p‖²`` as ``‖a‖² − 2·Re⟨a, p⟩ + ‖p‖²``, in one matrix product.

        Its cost hardly grows with R. With one antenna it saves little, and points lie so close
        that it would cancel.
        """
        return num_coordinates > 2

    def _snr(self, no: Tensor) -> Tensor:
        """``[K, classes]``: from a squared distance to the square of erfc's argument."""
        return self.energy / (4 * no.unsqueeze(-1))

    def _left_factor(self, anchors: Tensor) -> Tensor:
        """``[K, A, classes, D]``: the left factor of the squared-distance product.

        The prepared ports are the right one. Where squares are not expanded, it is just the real
        coordinates of ``a·ratio``.
        """
        turned = anchors.unsqueeze(2) * self.ratio.unsqueeze(-1)
        if not self._expands_squares(2 * anchors.shape[-1]):
            return real_coordinates(turned).movedim(0, -1)
        coordinates = torch.view_as_real(turned).flatten(-2)
        power = coordinates.square().sum(-1, keepdim=True)
        expanded = torch.cat([-2 * coordinates, torch.ones_like(power), power], -1)
        return expanded * self._snr(self.no)[:, None, :, None]

    def _class_errors(self, left: Tensor, prepared: Tensor, no: Tensor) -> Tensor:
        """``[K, A, classes, P]``: a pair's error probability, summed over its two orders."""
        if self._expands_squares(prepared.shape[1]):
            return twice_q_(exact_product(left, prepared))
        first, second = left.movedim(-1, 0).unsqueeze(-1), prepared.transpose(0, 1)
        return self._errors(first, second[:, :, None, None], no)

    def _errors(self, first: Tensor, second: Tensor, no: Tensor) -> Tensor:
        """The same from the differences of real coordinates ``[D, K, A, classes, P]``."""
        gaps = [a - b for a, b in zip(first, second, strict=True)]
        return twice_q_(_dot(gaps, gaps) * self._snr(no)[:, None, :, None])


class PositionErrorCosts(BoundCosts):
    """The bound under a Gaussian position error, to first order, as docs/model.md defines it.

    The features are ``[K, P, 3R]``: the channel, then its change over one standard deviation of
    position along x, and along y.
    """

    def own(self, ports: Tensor) -> Tensor:
        return self._own(ports)  # the error moves each symbol differently, so none are merged

    def _expands_squares(self, num_coordinates: int) -> bool:
        return False

    def _errors(self, first: Tensor, second: Tensor, no: Tensor) -> Tensor:
        size = len(first) // 3
        gaps = [first[axis] - second[axis] for axis in range(size)]
        squared, snr = _dot(gaps, gaps), self._snr(no)[:, None, :, None]

        def sent_from(sender: Tensor) -> Tensor:
            # Only the part of the position error along the pair's gap causes mistakes.
            along = [_dot(gaps, list(slope)) for slope in sender[size:].split(size)]
            tiny = torch.finfo(squared.dtype).tiny
            noise_ratio = 1 + 8 * snr * _dot(along, along) / squared.clamp(min=tiny)
            return twice_q_(squared * (snr / noise_ratio))

        return (sent_from(first) + sent_from(second)) / 2


class ExponentialCosts(BoundCosts):
    """The bound with an exponential in place of the Q function, in a third of the time or less.

    The exponential is erfc's tangent, on a log scale, at the pairs that dominate a bound of 1e-3.
    """

    def own(self, ports: Tensor) -> Tensor:
        merged, parts = self._merged_by_gap(), []
        slopes = _TANGENT_SLOPE * merged._snr(self.no).unsqueeze(-1)
        for power in squared_norm(ports).split(max(64, _CHUNK_TERMS // slopes.numel()), 1):
            exponents = (slopes * power.unsqueeze(1)).add_(_TANGENT_OFFSET)
            parts.append(merged.weights[0] @ _bounded_exp2_(exponents) / 2)
        return torch.cat(parts, -1)

    def _expands_squares(self, num_coordinates: int) -> bool:
        return True

    def _left_factor(self, anchors: Tensor) -> Tensor:
        left = _TANGENT_SLOPE * super()._left_factor(anchors)
        left[..., -1] += _TANGENT_OFFSET
        return left

    def _class_errors(self, left: Tensor, prepared: Tensor, no: Tensor) -> Tensor:
        return _bounded_exp2_(exact_product(left, prepared))


@dataclass(frozen=True)
class BlockCosts(BoundCosts):
    """The bound of blocks as pair costs, by Craig's form. The features are ``[K, P, F·R]``."""

    order: int = 1
    dwell: int = 1
    num_subcarriers: int = 1

    @property
    def terms_per_pair(self) -> int:
        return len(self.ratio) * self.num_subcarriers

    def own(self, ports: Tensor) -> Tensor:
        each = super().own(self._by_subcarrier(ports))
        return self.dwell * torch.unflatten(each, 1, (self.num_subcarriers, -1)).sum(1)

    def prepare(self, ports: Tensor) -> Tensor:
        """``[K, F, D, P]``: the prepared ports of each subcarrier."""
        prepared = super().prepare(self._by_subcarrier(ports))
        return torch.unflatten(prepared, 2, (self.num_subcarriers, -1)).transpose(1, 2).contiguous()

    def against(self, anchors: Tensor, prepared: Tensor) -> Tensor:
        left = self._left_factor(self._by_subcarrier(anchors))
        left = left.unflatten(1, (self.num_subcarriers, -1))  # [K, F, A, classes, D]
        (count, _, num_anchors), num_ports = left.shape[:3], prepared.shape[-1]
        room = _CHUNK_TERMS // (2 * self.terms_per_pair)
        width = min(num_ports, max(16, room))
        height = min(num_anchors, max(1, room // width))
        table = prepared.new_empty(count, num_anchors, 2, num_ports)
        for k in slices(count, max(1, room // (height * width))):
            for a in slices(num_anchors, height):
                for p in slices(num_ports, width):
                    table[k, a, :, p] = self._pair_costs(left[k, :, a], prepared[k, ..., p])
        return table

    def _pair_costs(self, left: Tensor, prepared: Tensor) -> Tensor:
        margins = exact_product(left.flatten(0, 1), prepared.flatten(0, 1)).clamp_(min=0)
        margins = margins.unflatten(0, left.shape[:2]).permute(3, 1, 0, 2, 4).contiguous()
        # The sizes of the classes add up to M², where Craig's sums take them over M.
        scale = self.weights[1].sum() / self.order
        sums = craig_sums(margins, self.weights / scale, self.dwell, _SEARCH_ANGLES)
        return sums.clamp_(-_MAX_SQUARED_MARGIN, _MAX_LOG_COST).exp_().movedim(0, 2) * (2 * scale)

    def _expands_squares(self, num_coordinates: int) -> bool:
        return True

    def _by_subcarrier(self, ports: Tensor) -> Tensor:
        """``[K, F·P, R]``: each subcarrier of each port, as if it were a port."""
        return torch.unflatten(ports, 2, (self.num_subcarriers, -1)).transpose(1, 2).flatten(1, 2)


def bound_costs(signal: Signal, num_anchors: int, no: Tensor) -> BoundCosts:
    """The union bound of one antenna's ``signal`` as pair costs, at the noise powers ``[K]``."""
    if signal.block_size == 1:
        return BoundCosts.build(signal.symbols, num_anchors, no)
    costs, order = BlockCosts.build(signal.symbols, num_anchors, no), len(signal.symbols)
    bits_share = signal.single_use().num_bits(num_anchors) / signal.num_bits(num_anchors)
    return replace(
        costs,
        weights=bits_share * costs.weights,
        order=order,
        dwell=signal.dwell,
        num_subcarriers=signal.num_subcarriers or 1,
    )


def twice_q_(squared_margins: Tensor) -> Tensor:
    """``erfc(√x)``, the error probability of a pair in its two orders. It overwrites x."""
    tiny = torch.finfo(squared_margins.dtype).tiny
    return squared_margins.clamp_(tiny, _MAX_SQUARED_MARGIN).sqrt_().erfc()


def exponential_(squared_margins: Tensor) -> Tensor:
    """The stand-in of :class:`ExponentialCosts` for :func:`twice_q_`; it overwrites its input."""
    return _bounded_exp2_(squared_margins.mul_(_TANGENT_SLOPE).add_(_TANGENT_OFFSET))


def _bounded_exp2_(exponents: Tensor) -> Tensor:
    return exponents.clamp_(-_MAX_SQUARED_MARGIN, 0).exp2_()


def exact_product(left: Tensor, right: Tensor) -> Tensor:
    """``[K, A, classes, D]`` times ``[K, D, P]``, never in TF32 or bfloat16.

    Lightning advises allowing those, and their rounding would swamp the distances.
    """
    backend = torch.backends.cuda if right.is_cuda else torch.backends.mkldnn
    if backend.matmul.fp32_precision in ("none", "ieee") or right.dtype == torch.float64:
        return left.flatten(1, 2).bmm(right).view(*left.shape[:3], right.shape[2])
    return _dot(left.unsqueeze(-1).unbind(-2), right[:, None, None].unbind(-2))


def slices(size: int, step: int) -> list[slice]:
    return [slice(start, start + step) for start in range(0, size, step)]


def _dot(first: Sequence[Tensor], second: Sequence[Tensor]) -> Tensor:
    total = first[0] * second[0]
    for a, b in zip(first[1:], second[1:], strict=True):
        total.addcmul_(a, b)
    return total
