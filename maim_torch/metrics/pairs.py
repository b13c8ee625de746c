"""The pairs of joint points that the union bound sums over, and the weight of each pair.

If the point with label l is sent and the one with label l′ is decided, hamming(l, l′) bits are
wrong. Among N·M equally likely points of B bits each, that ordered pair so has the weight

    hamming(l, l′) / (N·M·B).

A label is an anchor's bits followed by a symbol's, so its Hamming distance is the anchors' plus
the symbols'. The bound, the selectors' costs, the descent on positions and the importance sampler
all take their weights from :class:`PairWeights`.

With several antennas, two joint points differ by the sum of each antenna's own difference, and
their Hamming distances add too. Many pairs then share one difference, which
:class:`DifferenceWeights` lists only once.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple, Self

import torch
from torch import Tensor

from maim_torch._utils.transforms import is_readable
from maim_torch.modulation import labels_to_bits
from maim_torch.signal import all_sums

_MAX_CACHED_SYMBOLS = 256  # more have megabytes of classes
_MAX_MERGED_SYMBOLS = 512  # sorting more symbols' pairs into classes costs more than it saves


def hamming_distances(first: Tensor, second: Tensor, num_labels: int) -> Tensor:
    """The number of bits in which the labels ``first`` and ``second`` differ; they broadcast.

    Example:
        >>> hamming_distances(torch.arange(4), torch.tensor(3), num_labels=4).tolist()
        [2, 1, 1, 0]
    """
    labels = torch.arange(num_labels, device=first.device)
    return labels_to_bits(labels, (int(num_labels) - 1).bit_length()).sum(-1)[first ^ second]


class PairClasses(NamedTuple):
    """The ordered pairs of symbols, in C classes that give equal distances on any two anchors."""

    first: Tensor  # [C], the symbols of one pair of each class
    second: Tensor
    size: Tensor  # [C], the number of pairs in the class
    bit_errors: Tensor  # [C], the sum of their Hamming distances

    def factored(self) -> tuple[Tensor, Tensor]:
        """``energy`` and ``ratio`` with ``‖a·first − b·second‖² = energy · ‖a − b·ratio‖²``."""
        # A symbol at the origin moves aside by a rounding error, so that we can divide by it.
        least = torch.finfo(self.first.dtype).eps
        first = self.first.where(self.first.abs() > least, least)
        return first.abs().square(), self.second / first


def can_merge(symbols: Tensor) -> bool:
    """Whether :func:`pair_classes` pays. It reads the symbols, which a graph or a device hides."""
    return is_readable(symbols) and len(symbols) <= _MAX_MERGED_SYMBOLS


def pair_classes(symbols: Tensor, quarter_turns: bool = False) -> PairClasses:
    """Merge the pairs of symbols that differ by a common phase, which changes no distance.

    That leaves 4 classes of the 16 pairs of QPSK, and 244 of the 1,024 pairs of 32-QAM. With
    ``quarter_turns`` that phase must be a multiple of 90°, which also keeps the sizes of the real
    and imaginary parts.
    """
    if symbols.requires_grad and torch.is_grad_enabled():
        pairs, counts = _classify(symbols, merge=False)  # each symbol needs its own gradient
    elif is_readable(symbols) and len(symbols) <= _MAX_CACHED_SYMBOLS:
        pairs, counts = _classify_once(tuple(symbols.tolist()), symbols.dtype, quarter_turns)
    else:
        pairs, counts = _classify(symbols, True, quarter_turns)
    return PairClasses(*symbols[pairs], *counts.to(symbols.real))


@lru_cache(maxsize=8)
@torch.inference_mode(False)  # a tensor made in that mode could not serve a call with gradients
def _classify_once(
    symbols: tuple[complex, ...], dtype: torch.dtype, quarter_turns: bool
) -> tuple[Tensor, Tensor]:
    """A selector asks for the same classes several times in a call, and sorting is slow."""
    return _classify(torch.tensor(symbols, dtype=dtype, device="cpu"), True, quarter_turns)


def _classify(symbols: Tensor, merge: bool, quarter_turns: bool = False) -> tuple[Tensor, Tensor]:
    """Each class's two symbol labels ``[2, C]``, and its size and bit errors ``[2, C]``."""
    order = len(symbols)
    classes = pair = torch.arange(order * order, device=symbols.device)
    if merge:
        limits = torch.finfo(symbols.dtype)
        scaled = symbols / symbols.abs().max().clamp(min=limits.tiny)
        turned = torch.outer(scaled.sgn().conj().where(scaled != 0, 1), scaled).flatten()
        classes = torch.zeros_like(pair)
        keys = [scaled.abs().repeat_interleave(order), turned.real, turned.imag]
        if quarter_turns:
            keys += torch.view_as_real(scaled.square().square().repeat_interleave(order)).unbind(-1)
        for key in keys:
            rank = (key / (16 * limits.eps)).round().unique(return_inverse=True)[1]
            classes = (classes * len(pair) + rank).unique(return_inverse=True)[1]
    count = torch.bincount(classes)
    chosen = torch.zeros_like(count).scatter_reduce(0, classes, pair, "amin", include_self=False)
    hamming = hamming_distances(pair // order, pair % order, order)
    bit_errors = torch.zeros_like(count).index_add(0, classes, hamming)
    return torch.stack([chosen // order, chosen % order]), torch.stack([count, bit_errors])


@dataclass(frozen=True)
class PairWeights:
    """The bound's weight for each pair of anchors and each of the C classes of symbol pairs.

    The table is never written out whole, since it can have millions of entries. Its methods give
    the entries for any anchors ``rows`` and ``columns``, which are labels and broadcast.

    Example:
        >>> from maim_torch import qam
        >>> weights = PairWeights.of(qam(2), num_anchors=2)
        >>> weights.bit_errors(torch.tensor(0), torch.tensor(1))  # opposite and equal symbols
        tensor([4., 2.])
    """

    classes: PairClasses
    num_anchors: int
    num_points: int

    @classmethod
    def of(cls, symbols: Tensor, num_anchors: int, quarter_turns: bool = False) -> Self:
        """The table for ``num_anchors`` anchors that each send ``symbols``."""
        return cls(pair_classes(symbols, quarter_turns), num_anchors, num_anchors * len(symbols))

    @classmethod
    def of_points(cls, num_points: int, like: Tensor) -> Self:
        """The table for any labelled points, each of which counts as an anchor with one symbol."""
        one = like.real.new_ones(1)
        return cls(PairClasses(one, one, one, 0 * one), num_points, num_points)

    @property
    def bits_sent(self) -> int:
        """N·M·B, the bits of all labels together. It turns bit errors into a weight."""
        return self.num_points * (int(self.num_points) - 1).bit_length()

    def hamming(self) -> Tensor:
        """The Hamming distances ``[N, N]`` of the anchors' labels."""
        labels = torch.arange(self.num_anchors, device=self.classes.size.device)
        distances = hamming_distances(labels.unsqueeze(-1), labels, self.num_anchors)
        return distances.to(self.classes.size)

    def bit_errors(self, rows: Tensor, columns: Tensor) -> Tensor:
        """``[..., C]``: each class's wrong bits if ``rows`` are mistaken for ``columns``."""
        hamming = hamming_distances(rows, columns, self.num_anchors).unsqueeze(-1)
        return self.classes.bit_errors + hamming * self.classes.size

    def unordered(self, rows: Tensor, columns: Tensor) -> Tensor:
        """The weights ``[..., C]`` for a sum that visits each pair of anchors in one order only."""
        orders = 1 + (rows != columns).unsqueeze(-1)
        return orders * self.bit_errors(rows, columns) / self.bits_sent

    def by_label_distance(self) -> Tensor:
        """``[2, C]``: a and b such that an ordered pair of anchors weighs ``a + hamming · b``."""
        return torch.stack([self.classes.bit_errors, self.classes.size]) / self.bits_sent


class Differences(NamedTuple):
    """E classes of the ordered pairs of one antenna's points, by the difference of each pair."""

    coefficients: Tensor  # [E, N]; times the anchors' channels [N, R], they give the differences
    size: Tensor  # [E], the number of pairs in the class
    bit_errors: Tensor  # [E], the sum of their Hamming distances


@dataclass(frozen=True)
class DifferenceWeights:
    """The bound's weights for T antennas, as one antenna's differences against the others' offsets.

    An *offset* is a difference of two joint points of the other antennas, zero included. Each term
    of the bound has the distance ``‖difference + offset‖``. Two antennas with 16-QAM have 13 × 49
    such terms, in place of 256 × 256 pairs.

    A rotation that maps the alphabet onto itself, applied to all antennas, changes no distance. So
    the one antenna's classes are merged under those rotations. The offsets are not.

    Attributes:
        own: The merged differences of the one antenna.
        between_anchors: Its merged pairs of symbols, for use on two different anchors.
        each_other: The differences of each of the other antennas.
    """

    own: Differences
    between_anchors: PairClasses
    each_other: Differences
    num_transmitters: int

    @classmethod
    def of(cls, symbols: Tensor, num_anchors: int, num_transmitters: int) -> Self:
        """The table for antennas that each send ``symbols``. No gradient reaches those."""
        tables = _differences_once(tuple(symbols.tolist()), symbols.dtype, num_anchors)
        own, between, other = ([each.to(symbols.device) for each in table] for table in tables)
        return cls(Differences(*own), PairClasses(*between), Differences(*other), num_transmitters)

    @property
    def bits_sent(self) -> int:
        """The bits of all joint labels together. It turns bit errors into a weight."""
        bits = self.num_transmitters * round(math.log2(float(self.own.size.sum())) / 2)
        return bits << bits

    def offsets(self, others: Tensor) -> Tensor:
        """The offsets ``[K, O, R]`` of the other antennas' anchors ``[K, T − 1, N, R]``."""
        return all_sums(self.each_other.coefficients @ others)

    def with_offsets(self, classes: Differences | PairClasses) -> Tensor:
        """``[2, C, O]``: a and b such that a class and an offset weigh ``a + hamming · b``.

        Here ``hamming`` counts any wrong bits that the ``classes`` do not, such as the anchors'.
        """
        other = self.each_other
        size, errors = classes.size, classes.bit_errors
        for _ in range(self.num_transmitters - 1):
            size, errors = size.unsqueeze(-1), errors.unsqueeze(-1)
            size, errors = size * other.size, errors * other.size + size * other.bit_errors
        num_offsets = len(other.size) ** (self.num_transmitters - 1)
        return torch.stack([errors, size]).view(2, len(classes.size), num_offsets) / self.bits_sent


@lru_cache(maxsize=16)
@torch.inference_mode(False)
def _differences_once(
    alphabet: tuple[complex, ...], dtype: torch.dtype, num_anchors: int
) -> tuple[Differences, PairClasses, Differences]:
    """The three tables of :class:`DifferenceWeights`, on the CPU."""
    symbols = torch.tensor(alphabet, dtype=dtype, device="cpu")
    order, limits = len(symbols), torch.finfo(dtype)
    step = 16 * limits.eps * symbols.abs().max().clamp(min=limits.tiny)
    rotations = _rotations(symbols, step)
    labels = torch.arange(num_anchors * order, device="cpu")
    rotated = labels - labels % order + rotations[:, labels % order]
    sent, decided = torch.cartesian_prod(labels, labels).T
    # Averaged over the rotations, the Hamming distances give the same bound and share its symmetry.
    hamming = hamming_distances(rotated[:, sent], rotated[:, decided], len(labels))
    hamming = hamming.to(symbols.real).mean(0)

    def merged(keys: Tensor, pairs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """One of ``pairs`` for each of the distinct ``keys``, with its size and bit errors."""
        _, classes, size = keys.unique(return_inverse=True, return_counts=True)
        chosen = torch.zeros_like(size).scatter_reduce(
            0, classes, pairs, "amin", include_self=False
        )
        errors = hamming.new_zeros(len(size)).index_add(0, classes, hamming[pairs])
        return chosen, size.to(hamming), errors

    def differences(keys: Tensor) -> Differences:
        chosen, size, errors = merged(keys, pairs)
        return Differences(coefficients[chosen], size, errors)

    points = torch.block_diag(*[symbols.unsqueeze(-1)] * num_anchors)  # [N·M, N]
    coefficients, pairs = points[sent] - points[decided], sent * len(labels) + decided
    rounded = (torch.view_as_real(coefficients).flatten(1) / step).round()
    keys = rounded.unique(dim=0, return_inverse=True)[1]
    orbits = rotated[:, sent] * len(labels) + rotated[:, decided]
    # A pair in reverse has the opposite difference, and each offset's opposite is an offset too.
    merged_keys = (
        keys[orbits].amin(0).minimum(keys[orbits[:, decided * len(labels) + sent]].amin(0))
    )
    on_one_anchor = pairs[(sent < order) & (decided < order)]
    chosen, size, errors = merged(orbits[:, on_one_anchor].amin(0), on_one_anchor)
    between = PairClasses(symbols[sent[chosen]], symbols[decided[chosen]], size, errors)
    return differences(merged_keys), between, differences(keys)


def _rotations(symbols: Tensor, tolerance: Tensor) -> Tensor:
    """The rotations that map the alphabet onto itself, as permutations ``[G, M]`` of its labels.

    They are the multiples of 2π/G, where G is a power of two: 4 for square QAM, and M for PSK.
    """
    labels = torch.arange(len(symbols), device=symbols.device)
    group, count = labels.unsqueeze(0), 2
    while count <= len(symbols):
        turn = complex(math.cos(2 * math.pi / count), math.sin(2 * math.pi / count))
        gaps, image = (turn * symbols.unsqueeze(-1) - symbols).abs().min(-1)
        if gaps.max() > tolerance or not image.sort().values.equal(labels):
            break
        group, count = torch.cat([group, image[group]]), 2 * count
    return group
