"""The kernel for signals with a dwell or subcarriers, whose antennas stay for a whole block.

Given the anchors a of all antennas, the uses u of a block are independent. With the scores
``s(a, m, u)`` of their symbols m, and with Σ for a sum of probabilities in the log domain,

    g(a, u) = Σ_m s(a, m, u)                  the evidence of one use for the anchors
    G(a) = g(a, 1) + … + g(a, D·F)            that of the block, which gives the index bits' LLRs
    Σ_a [s(a, m, u) + G(a) − g(a, u)]         the score of a symbol, given the whole block

This is the sum-product algorithm on a star, which has no cycle, so the results are exact. With a
maximum for each Σ they are the max-log LLRs over all blocks.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from maim_torch.detectors._engine.kernels import Chunk, Frames, Kernel, Link, Search
from maim_torch.detectors._engine.llrs import Output, add_prior, demap

Choice = Callable[[Search, Output, Frames], Kernel]


class BlockKernel(Kernel):
    """Joins the scores of another kernel, to which each subcarrier is a channel of its own.

    To ``chunks`` a whole block is one use, so that no chunk ends inside a block.
    """

    def __init__(self, choose: Choice, search: Search, output: Output, frames: Frames) -> None:
        """``choose`` gives the kernel for single uses."""
        num_channels, num_blocks, self._dwell, self._num_subcarriers = frames.y.shape[:4]

        def kernel_for(num_channels: int, num_blocks: int) -> Kernel:
            # A kernel is chosen by shapes and types, so nothing has to be copied for it.
            shape = num_channels * self._num_subcarriers, num_blocks * self._dwell, -1
            y, no = (each.new_empty(each.shape[-1]).expand(shape) for each in (frames.y, frames.no))
            err_var = None if frames.err_var is None else frames.err_var[:, :, 0]
            uses = Frames(frames.channels[:, :, 0], frames.symbols, err_var, y, no, None)
            return choose(search, output, uses)

        size = self._dwell * self._num_subcarriers
        limit = self.uses_per_chunk = max(1, kernel_for(num_channels, 1).uses_per_chunk // size)
        self._inner = kernel_for(num_channels, torch.sym_min(num_blocks, limit))
        super().__init__(search, output, frames, self._inner.marginalize.in_place)
        self._num_anchors = int(frames.channels.shape[1]) // search.num_transmitters
        self._order = int(frames.symbols.shape[0])

    def prepare(self, link: Link) -> tuple[list[Tensor], Any]:
        def by_subcarrier(values: Tensor) -> Tensor:
            return values.movedim(2, 1).flatten(0, 1)

        err_var = None if link.err_var is None else by_subcarrier(link.err_var)
        return self._inner.prepare(Link(by_subcarrier(link.channels), link.symbols, err_var))

    def scores(self, points: list[Tensor], layout: Any, chunk: Chunk) -> Tensor:
        """The scores of a ``chunk`` of single uses, with the labels as ``[N^T, M^T]``."""
        return self._anchors_first(self._inner.scores(points, layout, chunk))

    def evaluate(self, points: list[Tensor], layout: Any, chunk: Chunk) -> Tensor:
        inner, marginalize = self._inner, self.marginalize
        uses = Chunk(_single_uses(chunk.y), _single_uses(chunk.no), None)
        shape = chunk.y.shape[:4]

        def by_block(values: Tensor) -> Tensor:
            """From the order of the scores to ``[K, U, D, F, width]``."""
            by_channel = inner.by_channel(values, uses)
            grid: Tensor = by_channel.unflatten(2, shape[1:3]).unflatten(0, (shape[0], shape[3]))
            return grid.permute(0, 3, 4, 1, 2)

        def by_use(values: Tensor) -> Tensor:
            """The inverse, which repeats a block's values ``[K, U, 1, 1, width]`` for its uses."""
            return inner.like_scores(_single_uses(values.expand(*shape, -1)))

        # A bit's own prior is left to demap, which may have to leave it out.
        scores = with_prior = self.scores(points, layout, uses)
        index_prior = symbol_prior = None
        if chunk.prior is not None:
            index_prior, by_symbol = self._split_bits(chunk.prior)
            symbol_prior, zeros = by_use(by_symbol).mT, torch.zeros_like(scores[:, 0])
            with_prior = scores + add_prior(zeros, symbol_prior, False).unsqueeze(1)
        evidence = marginalize(with_prior, 2)
        # What all anchors share is taken off first, or it would swamp the sum of a long block.
        blocks = by_block(evidence - evidence.detach().amax(1, keepdim=True)).sum((2, 3)).mT
        anchors = blocks if index_prior is None else add_prior(blocks, index_prior, False)
        if marginalize.hard:
            best = by_use(anchors.argmax(1)[..., None, None, None])
            rows = best.unsqueeze(2).expand(-1, -1, scores.shape[2], -1)
            symbols = demap(scores.gather(1, rows).squeeze(1), None, marginalize)
            labels = self._labels(best.device)[best * scores.shape[2] + symbols]
            return by_block(labels).flatten(2).mT
        anchors = anchors - anchors.detach().amax(1, keepdim=True)
        scores = scores + (by_use(anchors.mT[:, :, None, None]) - evidence).unsqueeze(2)
        if marginalize.output == "log_posterior":
            scores = scores.flatten(1, 2).index_select(1, self._labels(scores.device).argsort())
            return by_block(demap(scores, None, marginalize)).flatten(2).mT
        parts = []  # each is [K, U, T, bits]
        by_antenna = self.search.num_transmitters, -1
        if self._num_anchors > 1:
            llrs = demap(blocks.clone(), index_prior, marginalize)  # which may overwrite them
            parts.append(llrs.unflatten(1, by_antenna).movedim(3, 1))
        if self._order > 1:
            llrs = by_block(demap(marginalize(scores, 1).clone(), symbol_prior, marginalize))
            parts.append(llrs.unflatten(4, by_antenna).movedim(4, 2).flatten(3))
        return torch.cat(parts, 3).flatten(2).mT

    def _split_bits(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """``[K, U, B]`` as the index bits ``[K, U, ·]`` and the symbols' ``[K, U, D, F, ·]``."""
        each = values.unflatten(2, (self.search.num_transmitters, -1))
        num_index_bits = self._num_anchors.bit_length() - 1
        shape = self._dwell, self._num_subcarriers, self._order.bit_length() - 1
        symbols = each[..., num_index_bits:].unflatten(3, shape).movedim(2, 4)
        return each[..., :num_index_bits].flatten(2), symbols.flatten(4)

    def _anchors_first(self, values: Tensor) -> Tensor:
        """``[K, (N·M)^T, U]`` as ``[K, N^T, M^T, U]``."""
        count = self.search.num_transmitters
        digits: Tensor = values.unflatten(1, (self._num_anchors, self._order) * count)
        digits = digits.permute(0, *range(1, 2 * count, 2), *range(2, 2 * count + 1, 2), -1)
        return digits.flatten(1, count).flatten(2, -2)

    def _labels(self, device: torch.device) -> Tensor:
        """The joint labels in the order of :meth:`scores`."""
        num_labels = (self._num_anchors * self._order) ** self.search.num_transmitters
        return self._anchors_first(torch.arange(num_labels, device=device).view(1, -1, 1)).flatten()


def _single_uses(values: Tensor) -> Tensor:
    """``[K, U, D, F, width]`` as ``[K·F, U·D, width]``."""
    return values.movedim(3, 1).flatten(2, 3).flatten(0, 1)
