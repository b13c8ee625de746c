"""Maximum-likelihood detection, and the interface that all detectors share."""

import math
from collections.abc import Callable
from typing import Literal

import torch
from torch import Tensor

from maim_torch.checks import (
    align_noise,
    batch_shape,
    check_cells,
    check_complex,
    describe,
    exact_log2,
)
from maim_torch.detectors.chunks import Plan, Tables, run_in_chunks
from maim_torch.detectors.scores import (
    CHUNK_SCORES,
    LN2,
    WIDE,
    Merge,
    add_prior,
    bit_llrs,
    point_factors,
    use_factors,
)
from maim_torch.geometry import first_argmax_
from maim_torch.modulation import joint_constellation
from maim_torch.symbol_module import SymbolModule

Method = Literal["app", "maxlog"]


class MLDetector(SymbolModule):
    r"""Posterior bit LLRs over the whole joint constellation.

    .. math:: \mathrm{LLR}_b = \ln P(b = 1 \mid y) - \ln P(b = 0 \mid y)

    They are logits for ``binary_cross_entropy_with_logits``, and Sionna's decoders take them.

    Args:
        symbols: The alphabet ``[M]``; an ``nn.Parameter`` is trained.
        method: ``"app"`` is exact; ``"maxlog"`` keeps only the largest term of each sum.
        cells: Each port's cell ``[Q]``, to detect Scheme 1. ``channels`` is then all of ``h``.
            Cells are equally likely, and so are the ports within one.

    Example:
        >>> from maim_torch import qam
        >>> y, channels = torch.tensor([[0.5 + 0j]]), torch.tensor([[1 + 0j]])
        >>> MLDetector(qam(2))(y, channels, no=1.0)  # BPSK: 4 y / no
        tensor([[2.]])
    """

    cells: Tensor | None
    _batches_channels = True

    def __init__(
        self, symbols: Tensor, method: Method = "app", cells: Tensor | None = None
    ) -> None:
        super().__init__(symbols)
        if method not in ("app", "maxlog"):
            raise ValueError(f"method must be 'app' or 'maxlog', got {describe(method)}")
        self.method = method
        self.cell_sizes: list[int] = []
        if cells is not None:
            check_cells(cells)
            cells = cells.long().clone()
            self.cell_sizes = torch.bincount(cells).tolist()
        # The sizes above derive from the cells, so a state_dict must not replace them.
        self.register_buffer("cells", cells, persistent=False)

    def forward(
        self, y: Tensor, channels: Tensor, no: float | Tensor, prior: Tensor | None = None
    ) -> Tensor:
        """LLRs ``[..., S, B]`` for ``y`` ``[..., S, R]`` and ``channels`` ``[..., N, R]``.

        A tensor ``no`` is aligned from the left with ``[..., S]``. ``prior`` holds LLRs and
        broadcasts to ``[..., S, B]``; subtract it from the result for extrinsic LLRs.
        """
        num_bits, dtype = self._check(y, channels)
        merge = Merge(self.method == "app", dtype)
        return self._run(y, channels, no, prior, merge, bit_llrs, num_bits)

    def log_posterior(self, y: Tensor, channels: Tensor, no: float | Tensor) -> Tensor:
        """``ln P(label | y)`` for every joint label, ``[..., S, N·M]``, whatever ``method`` is."""
        num_bits, dtype = self._check(y, channels)
        return self._run(y, channels, no, None, Merge(True, dtype), _log_posterior, 2**num_bits)

    def decide(self, y: Tensor, channels: Tensor) -> Tensor:
        """The joint labels ``[..., S]`` of the nearest points: the paper's hard decision."""
        self._check(y, channels)
        merge = Merge(False, torch.long, hard=True)
        return self._run(y, channels, 1.0, None, merge, _best_label, 1).squeeze(-1)

    def _check(self, y: Tensor, channels: Tensor) -> tuple[int, torch.dtype]:
        """Check the shapes, and give the bits per use and the precision of the result."""
        check_complex("y", y, "S, R")
        check_complex("channels", channels, "N, R")
        if y.shape[-1] != channels.shape[-1] or y.shape[-1] == 0:
            raise ValueError(
                f"y [..., S, R] and channels [..., N, R] must have the same receive antennas, "
                f"got {describe(y)} and {describe(channels)}"
            )
        if self.cells is not None and channels.shape[-2] != len(self.cells):
            raise ValueError(
                f"channels must hold all {len(self.cells)} ports of cells, got {describe(channels)}"
            )
        num_anchors = len(self.cell_sizes) or channels.shape[-2]
        num_bits = exact_log2("the number of anchors in channels", num_anchors) + self.symbol_bits
        if num_bits == 0:
            raise ValueError("channels and symbols must carry at least one bit, got 1 and 1")
        return num_bits, torch.promote_types(y.dtype, channels.dtype).to_real()

    def _run(
        self,
        y: Tensor,
        channels: Tensor,
        no: float | Tensor,
        prior: Tensor | None,
        merge: Merge,
        finish: Callable[[Tensor, Merge], Tensor],
        width: int,
    ) -> Tensor:
        """``finish`` applied to the labels' scores, as ``[..., S, width]``."""
        batch = batch_shape(y=y.shape[:-2], channels=channels.shape[:-2])
        shape = (*batch, y.shape[-2])
        noise = align_noise(no, shape, y.new_empty(0, dtype=WIDE))
        if any(size not in (1, full) for size, full in zip(noise.shape, shape, strict=True)):
            raise ValueError(f"no must align from the left with {list(shape)}, got {describe(no)}")
        per_use = [torch.view_as_real(y.resolve_conj()).flatten(-2), noise.unsqueeze(-1)]
        if prior is not None:
            per_use.append(_expand_prior(prior, (*shape, width)))
        if channels.shape[:-2].numel() == 1:  # one channel makes one long block
            flat, channels = (1, math.prod(shape)), channels.reshape(1, *channels.shape[-2:])
        else:
            flat = (batch.numel(), shape[-1])
            channels = channels.expand(*batch, -1, -1).flatten(0, -3)
        per_use = [value.expand(*shape, -1).reshape(*flat, value.shape[-1]) for value in per_use]

        def evaluate(tables: Tables, y: Tensor, no: Tensor, prior: Tensor | None = None) -> Tensor:
            scores = self._label_scores(tables, use_factors(y, no), merge)
            return finish(scores if prior is None else add_prior(scores, prior), merge)

        step = self._uses_per_chunk(channels.shape[-2] * len(self.symbols))
        plan = Plan(self._tabulate, evaluate, width, merge.dtype, step, self._batches_channels)
        with torch.set_grad_enabled(torch.is_grad_enabled() and not merge.hard):
            return run_in_chunks(plan, channels, self.symbols, *per_use).reshape(*shape, width)

    def _uses_per_chunk(self, num_points: int) -> int:
        # Cells are searched one by one, so a chunk may hold more.
        return max(16, CHUNK_SCORES * min(16, len(self.cell_sizes) or 2) // num_points)

    def _tabulate(self, channels: Tensor, symbols: Tensor) -> Tables:
        """The points' factors ``[K, ports · M, 2R + 1]``, with the ports sorted by cell."""
        if self.cells is not None:
            channels = channels[:, self.cells.to(channels.device).argsort(stable=True)]
        return (point_factors(joint_constellation(channels.to(WIDE.to_complex()), symbols)),)

    def _label_scores(self, tables: Tables, uses: Tensor, merge: Merge) -> Tensor:
        """Wide scores ``[K, N·M, U]`` of the joint labels."""
        if self.cells is None:
            return tables[0] @ uses
        cells = self._split_cells(tables[0])
        return torch.cat([self._search_cell(cell, uses, merge) for cell in cells], 1)

    def _split_cells(self, factors: Tensor) -> tuple[Tensor, ...]:
        return factors.split_with_sizes([size << self.symbol_bits for size in self.cell_sizes], 1)

    def _search_cell(self, factors: Tensor, uses: Tensor, merge: Merge) -> Tensor:
        """Each symbol's score ``[K, M, U]`` over all ports of one cell."""
        size = factors.shape[1] >> self.symbol_bits
        scores = merge((factors @ uses).unflatten(1, (size, 2**self.symbol_bits)), 1)
        return scores if merge.hard else scores - math.log2(size)


def _expand_prior(prior: Tensor, shape: tuple[int, ...]) -> Tensor:
    if isinstance(prior, Tensor) and prior.is_floating_point() and prior.ndim <= len(shape):
        sizes = zip(prior.shape[::-1], shape[::-1], strict=False)
        if all(size in (1, full) for size, full in sizes):
            return prior.expand(shape)
    raise ValueError(f"prior must be real and broadcast to {list(shape)}, got {describe(prior)}")


def _log_posterior(scores: Tensor, merge: Merge) -> Tensor:
    return (scores * LN2).log_softmax(1).to(merge.dtype)


def _best_label(scores: Tensor, merge: Merge) -> Tensor:
    return first_argmax_(scores, 1).unsqueeze(1)
