"""The kernels, which compute the scores of the joint labels for ``llrs.demap``.

In complex Gaussian noise of variance ``no``, the score of the point ``x = h·s`` is its
log-likelihood in base 2, ``−‖y − x‖² / (no ln 2)``. Where a label stands for a cell of ports, its
likelihood is the mean over them. With T transmitters x is the sum of their signals, and each N·M
in a shape stands for (N·M)^T.

:class:`ProductKernel` expands the square into one matrix product, which is fastest on a CPU.
:class:`DirectKernel` subtracts and squares, which works on every device and under every transform.
The kernels for short frames are in ``matched_filter``.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from maim_torch._utils.geometry import real_coordinates, squared_norm
from maim_torch.detectors._engine.llrs import LN2, Marginalizer, Output, demap, log_zero
from maim_torch.signal import Signal, all_sums, joint_constellation

# The product's terms cancel: in float32 an LLR would be off by 1e-3 at 30 dB. So it is taken in
# float64 whatever the inputs are, and only differences of scores are rounded.
PRODUCT_DTYPE = torch.float64
CACHE_SCORES = 2**18  # this many scores stay in a CPU's cache
_DIRECT_SCORES_ON_CPU = 2**20
_DIRECT_SCORES_OFF_CPU = 2**24  # large, so that a GPU gets few launches
_FEW_ANTENNAS = 8
_EMPTY_LABEL_GAP = 60.0
# The compiler cannot trace dtype.to_real().
_REAL = {each: each.to_real() for each in (torch.complex32, torch.complex64, torch.complex128)}


class Frames(NamedTuple):
    """A detector's inputs: K frames, each of S uses of one channel. ``no`` sets the precision.

    With a dwell or subcarriers, S counts whole blocks. Before their last axis, ``channels`` and
    ``err_var`` then have an axis F, and ``y`` and ``no`` the axes D and F.
    """

    channels: Tensor  # [K, T·N, R]
    symbols: Tensor  # [M]
    err_var: Tensor | None  # [K, T·N, R], or [K, T·N, 1] if it is the same at all antennas
    y: Tensor  # [K, S, 2R], real
    no: Tensor  # [K, S, 1]
    prior: Tensor | None  # [K, S, B]


class Link(NamedTuple):
    """The inputs that all uses of a channel share, for some of the frames."""

    channels: Tensor
    symbols: Tensor
    err_var: Tensor | None


class Chunk(NamedTuple):
    """The inputs that differ from use to use, for U of each frame's uses."""

    y: Tensor  # [K, U, 2R]
    no: Tensor  # [K, U, 1]
    prior: Tensor | None  # [K, U, B]


class Groups(NamedTuple):
    """G groups of ports, for each of K channels or for all at once."""

    centers: Tensor  # [K, G], the port by which a group is ranked, and which stands in for it
    port_groups: Tensor  # [K, Q], each port's group
    top_k: int  # the number of groups that a use searches


SEARCHES: dict[str, type["Search"]] = {}  # by name, for the operators of a compiled graph


@dataclass(frozen=True)
class Search(ABC):
    """Says which ports each use is compared with. Each detector's module has its own subclass.

    :meth:`groups` defines the search, and is all that :class:`DirectKernel` needs. The other
    methods serve :class:`ProductKernel`, and save time by skipping the pruned ports.
    """

    cells: Tensor | None  # [Q], each port's cell; None where each port is an anchor
    cell_sizes: list[int]
    num_transmitters: int = field(default=1, kw_only=True)  # above 1 only without cells

    batches_channels: ClassVar[bool] = False  # whether prepare and scores take K > 1

    def __init_subclass__(cls) -> None:
        SEARCHES[cls.__name__] = cls

    def num_points(self, frames: Frames) -> int:
        """The number of noiseless points that each channel of ``frames`` has."""
        each = frames.channels.shape[1] // self.num_transmitters * frames.symbols.shape[0]
        return math.prod([each] * self.num_transmitters)

    def own_fields(self) -> tuple[list[Tensor], list[int]]:
        """The subclass's fields in order, tensors first, since an operator takes no objects."""
        return [], []

    @abstractmethod
    def groups(self, channels: Tensor) -> Groups | None:
        """The groups that uses choose from, or None to search all of ``channels`` ``[K, Q, R]``."""

    @abstractmethod
    def uses_per_chunk(self, num_ports: int, order: int) -> int:
        """How many uses :meth:`scores` should get at once."""

    @abstractmethod
    def prepare(self, channels: Tensor, symbols: Tensor) -> tuple[Tensor, Any]:
        """The :func:`port_factors`, in any arrangement, and a description of that layout."""

    @abstractmethod
    def scores(
        self, factors: Tensor, layout: Any, uses: Tensor, marginalize: Marginalizer
    ) -> Tensor:
        """The scores ``[K, N·M, U]``, given the :func:`use_factors` ``[K, 2R + 1, U]``."""


class Kernel(ABC):
    """A way to compute scores, set up for one call of a detector.

    A subclass writes :meth:`prepare` and :meth:`scores`, and sets ``uses_per_chunk``. Priors, all
    four outputs, chunking and the backward pass then come from ``llrs`` and ``chunks``.
    """

    uses_per_chunk: int  # the largest K · U that scores may get
    batches_channels = True  # whether K may exceed 1

    def __init__(self, search: Search, output: Output, frames: Frames, in_place: bool) -> None:
        """``in_place`` lets it overwrite scores and read values, as only plain eager mode may."""
        self.search = search
        self.marginalize = Marginalizer(output, input_dtype(frames.y, frames.channels), in_place)
        self.output_dtype = output_dtype(output, frames)

    @abstractmethod
    def prepare(self, link: Link) -> tuple[list[Tensor], Any]:
        """What all uses of the K channels share: tensors that describe the points, and a layout.

        Gradients reach the ``link`` through those tensors only, and none of them may be computed
        from another.
        """

    @abstractmethod
    def scores(self, points: list[Tensor], layout: Any, chunk: Chunk) -> Tensor:
        """The scores ``[K, N·M, U]``, without the prior."""

    def like_scores(self, values: Tensor) -> Tensor:
        """``[K, U, width]`` with the uses laid out as in :meth:`scores`, here ``[K, width, U]``."""
        return values.mT

    def by_channel(self, values: Tensor, chunk: Chunk) -> Tensor:
        """From the layout of :meth:`scores` to ``[K, width, U]``."""
        return values

    def evaluate(self, points: list[Tensor], layout: Any, chunk: Chunk) -> Tensor:
        """The output ``[K, width, U]``, differentiable to any order."""
        prior = None if chunk.prior is None else self.like_scores(chunk.prior).mT
        output = demap(self.scores(points, layout, chunk), prior, self.marginalize)
        return self.by_channel(output, chunk)


def input_dtype(y: Tensor, channels: Tensor) -> torch.dtype:
    """The real precision of a detector's inputs, which its soft outputs have too."""
    return _REAL[torch.promote_types(y.dtype, channels.dtype)]


def output_dtype(output: Output, frames: Frames) -> torch.dtype:
    """Integers for decisions, and else the inputs' precision."""
    return torch.long if output == "decide" else input_dtype(frames.y, frames.channels)


def fill_empty_labels(scores: Tensor) -> Tensor:
    """Put the labels whose ports were all pruned far below the others, so LLRs stay finite."""
    has_terms = scores > log_zero(scores.dtype) / 2
    worst = scores.where(has_terms, torch.inf).amin(1, keepdim=True)
    return scores.where(has_terms, worst - _EMPTY_LABEL_GAP)


def point_factors(points: Tensor) -> Tensor:
    """The left factor of the squared-distance product: ``[2x, −‖x‖²]`` for points ``[..., R]``."""
    parts = torch.view_as_real(points).flatten(-2)
    return torch.cat([2 * parts, -parts.square().sum(-1, keepdim=True)], -1)


def port_factors(channels: Tensor, symbols: Tensor, num_transmitters: int = 1) -> Tensor:
    """The left factors ``[..., P, M, 2R + 1]`` of each symbol at the P ports of ``channels``.

    With several transmitters, M is the last one's symbol and P the rest of the joint label.
    """
    signal = Signal(symbols, num_transmitters=num_transmitters)
    points = joint_constellation(channels.to(PRODUCT_DTYPE.to_complex()), signal)
    return torch.unflatten(point_factors(points), -2, (-1, len(symbols)))


def point_errors(err_var: Tensor, symbols: Tensor, num_transmitters: int) -> Tensor:
    """The noise ``Σ err_var·|s|² / T`` that each joint point gains, ``[K, points, R or 1]``."""
    errors = (err_var.unsqueeze(2) * squared_norm(symbols[:, None, None])).flatten(1, 2)
    if num_transmitters == 1:
        return errors
    return all_sums(errors.unflatten(1, (num_transmitters, -1)) / num_transmitters)


def use_factors(chunk: Chunk) -> Tensor:
    """The right factor of the product: ``[y, 1] / (no ln 2)``, as ``[K, 2R + 1, U]``."""
    scale = (chunk.no.mT.to(PRODUCT_DTYPE) * LN2).reciprocal()
    y = chunk.y.mT.to(PRODUCT_DTYPE, memory_format=torch.contiguous_format)
    return torch.cat([y * scale, scale], 1)


class ProductKernel(Kernel):
    """Scores as one matrix product, for plain eager mode on a CPU.

    In real coordinates ``−‖y − x‖² = [2x, −‖x‖²] · [y, 1] − ‖y‖²``. The last term is the same for
    every label, so it is left out. The search takes the product, for the ports that it needs.
    """

    def __init__(self, search: Search, output: Output, frames: Frames) -> None:
        super().__init__(search, output, frames, in_place=True)
        order = len(frames.symbols)
        self.uses_per_chunk = search.uses_per_chunk(search.num_points(frames) // order, order)
        self.batches_channels = search.batches_channels

    def prepare(self, link: Link) -> tuple[list[Tensor], Any]:
        factors, layout = self.search.prepare(link.channels, link.symbols)
        return [factors], layout

    def scores(self, points: list[Tensor], layout: Any, chunk: Chunk) -> Tensor:
        return self.search.scores(points[0], layout, use_factors(chunk), self.marginalize)


class _Pruning(NamedTuple):
    """The groups of a search, by slot."""

    top_k: int
    center_slots: Tensor  # [K, G]
    slot_groups: Tensor  # [K, slots]
    log_weights: Tensor  # [K, slots], added to a slot's score where its group is pruned


class _Slots(NamedTuple):
    """The ports as a table with a row of slots for each cell, padded to the largest cell."""

    log_weights: Tensor  # [N, width], of a port's probability in its cell; log 0 for padding
    pruning: _Pruning | None


class DirectKernel(Kernel):
    """Scores from the differences ``y − x``, in the precision of ``frames.no``.

    Nothing here reads a value or has a shape that depends on one, so it can be traced. It scores
    every port, and applies a search's pruning as a mask. Subtracting before squaring is accurate in
    single precision, and leaves no matrix product for autocast or TF32 to round.
    """

    def __init__(self, search: Search, output: Output, frames: Frames) -> None:
        super().__init__(search, output, frames, in_place=False)
        self._complex_dtype = torch.promote_types(frames.no.dtype, torch.complex64)
        num_receivers, order = frames.channels.shape[2], frames.symbols.shape[0]
        sizes = search.cell_sizes
        num_scores = len(sizes) * max(sizes) * order if sizes else search.num_points(frames)
        budget = _DIRECT_SCORES_ON_CPU if frames.y.is_cpu else _DIRECT_SCORES_OFF_CPU
        # The backward pass holds a difference for each antenna.
        budget = budget * _FEW_ANTENNAS // max(_FEW_ANTENNAS, num_receivers)
        if frames.err_var is not None and frames.err_var.shape[-1] > 1:
            budget //= 4  # and then also that antenna's distance and variances
        self.uses_per_chunk = max(1, budget // num_scores)

    def prepare(self, link: Link) -> tuple[list[Tensor], _Slots | None]:
        """The points' coordinates ``[2R, K, slots, M]``, and ``err_var·|s|²`` at each antenna.

        Without cells, each anchor is a slot. With several transmitters, M is the last one's symbol
        and the slot is the rest of the joint label.
        """
        (channels, symbols, err_var), slots = link, None
        channels = channels.to(self._complex_dtype)
        if self.search.cells is not None:
            slot_ports, slots = self._lay_out(self.search.cells, channels)
            channels = channels.index_select(1, slot_ports)
            err_var = None if err_var is None else err_var.index_select(1, slot_ports)
        count = self.search.num_transmitters
        joint = joint_constellation(channels, Signal(symbols, num_transmitters=count))
        points = real_coordinates(joint).unflatten(2, (-1, symbols.shape[0]))
        if err_var is None:
            return [points], slots
        errors = point_errors(err_var, symbols, count).movedim(-1, 0).to(points.dtype)
        return [points, errors.unflatten(2, points.shape[2:])], slots

    def scores(self, points: list[Tensor], layout: _Slots | None, chunk: Chunk) -> Tensor:
        coordinates, *errors = (each.unsqueeze(-1) for each in points)
        signals = chunk.y.movedim(-1, 0).to(coordinates.dtype).contiguous()[:, :, None, None]
        # One coordinate at a time, so that no tensor is 2R times as large as the scores.
        gaps = (point - signal for point, signal in zip(coordinates, signals, strict=True))
        no = chunk.no.mT.unsqueeze(1)
        if errors:
            scores = _scores_with_errors(gaps, len(coordinates), errors[0], no)
        else:
            scores = _sum_of_squares(gaps, len(coordinates)) * (no * -LN2).reciprocal()
        if layout is None:
            return scores.flatten(1, 2)
        log_weights = layout.log_weights.view(1, -1, 1)
        if layout.pruning is not None:
            log_weights = log_weights + _pruning_mask(scores.detach(), layout.pruning)
        by_cell = torch.unflatten(scores + log_weights.unsqueeze(2), 1, layout.log_weights.shape)
        scores = self.marginalize(by_cell, 2).flatten(1, 2)
        if layout.pruning is None or self.marginalize.hard:
            return scores
        return fill_empty_labels(scores)

    def _lay_out(self, cells: Tensor, channels: Tensor) -> tuple[Tensor, _Slots]:
        """Each slot's port, and the layout."""
        dtype, width = channels.real.dtype, max(self.search.cell_sizes)
        num_cells = len(self.search.cell_sizes)
        sizes = cells.new_zeros(num_cells).index_add(0, cells, torch.ones_like(cells))
        starts, columns = sizes.cumsum(0) - sizes, torch.arange(width, device=cells.device)
        is_port = columns < sizes.unsqueeze(-1)
        sorted_ports = cells.argsort(stable=True)
        # Padding repeats the first port of its cell.
        slot_ports = sorted_ports[starts.unsqueeze(-1) + columns * is_port].flatten()
        divisors = (torch.ones_like(sizes) if self.marginalize.hard else sizes).to(dtype)
        log_weights = torch.where(is_port, -divisors.log2().unsqueeze(-1), log_zero(dtype))
        groups = self.search.groups(channels)
        if groups is None:
            return slot_ports, _Slots(log_weights, None)
        port_slots = cells * width + sorted_ports.argsort() - starts[cells]
        pruning = _Pruning(
            groups.top_k,
            port_slots[groups.centers],
            groups.port_groups[:, slot_ports],
            self._pruned_log_weights(groups, dtype)[:, slot_ports],
        )
        return slot_ports, _Slots(log_weights, pruning)

    def _pruned_log_weights(self, groups: Groups, dtype: torch.dtype) -> Tensor:
        """Each port's log weight ``[K, Q]`` in a pruned group, whose center counts for them all."""
        log_weights = torch.full_like(groups.port_groups, log_zero(dtype), dtype=dtype)
        if self.marginalize.hard:
            return log_weights
        log_sizes = torch.zeros_like(groups.centers, dtype=dtype)
        if self.marginalize.exact:
            ones = torch.ones_like(log_weights)
            log_sizes = log_sizes.scatter_add(1, groups.port_groups, ones).log2()
        return log_weights.scatter(1, groups.centers, log_sizes)


def _sum_of_squares(gaps: Iterator[Tensor], count: int) -> Tensor:
    """Over the next ``count`` of the ``gaps``."""
    total = next(gaps).square()
    for _ in range(count - 1):
        gap = next(gaps)
        total = torch.addcmul(total, gap, gap)
    return total


def _scores_with_errors(gaps: Iterator[Tensor], count: int, errors: Tensor, no: Tensor) -> Tensor:
    """``−Σ (|y − x|²/v + ln(v/no)) / ln 2`` over the antennas, with ``v = no + error``."""
    size = count // errors.shape[0]  # the real coordinates that share one error
    total: Any = 0
    for error in errors.unbind():
        distance = _sum_of_squares(gaps, size) / (no + error)
        total = total + torch.add(distance, (error / no).log1p(), alpha=size // 2)
    scores: Tensor = total / -LN2
    return scores


def _pruning_mask(scores: Tensor, pruning: _Pruning) -> Tensor:
    """What pruning adds, ``[K, slots, U]``, to the ``scores`` ``[K, slots, M, U]``."""

    def rows(values: Tensor, chosen: Tensor) -> Tensor:
        return values.gather(1, chosen.unsqueeze(-1).expand(values.shape[0], -1, values.shape[2]))

    center_scores = rows(scores.amax(2), pruning.center_slots)
    best = center_scores.topk(pruning.top_k, 1).indices
    is_pruned = torch.ones_like(center_scores).scatter(1, best, 0)
    return rows(is_pruned, pruning.slot_groups) * pruning.log_weights.unsqueeze(-1)
