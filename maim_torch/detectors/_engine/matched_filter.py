"""The kernels for short frames, in which a channel serves only one use or a few.

Building the N·M joint points pays only if many uses share them. A kernel here instead passes ``y``
through each anchor's matched filter, which is maximal-ratio combining. With ``z = hᴴy``,

    ‖y − h·s‖² = ‖y‖² − 2·Re(z·s*) + ‖h‖²·|s|²,

so the R antennas drop out before the M symbols come in. The scores are the product of a table
``[M, 4]`` of the symbols and the four statistics ``[Re z, Im z, ‖h‖², ‖y‖²] / no`` of each anchor.

With a channel error of variance ``err_var``, an antenna has the noise ``v = no + err_var·|s|²``.
Its share of the four statistics is then divided by v in place of ``no``, and ``ln(v / no)`` is a
fifth. That is done once for each energy level of the alphabet: one for QPSK, three for 16-QAM.

Several transmitters add the cross terms of their channels; see :class:`JointMatchedFilterKernel`.

The terms cancel at a high SNR, so everything up to the scores is in float64.
"""

import math
from typing import Any

import torch
from torch import Tensor

from maim_torch._utils.geometry import squared_norm
from maim_torch.detectors._engine.kernels import (
    PRODUCT_DTYPE,
    Chunk,
    Frames,
    Kernel,
    Link,
    Search,
    point_errors,
)
from maim_torch.detectors._engine.llrs import LN2, Output

_CHUNK_VALUES = 2**19
_MIN_USES = 64  # of a chunk, so that the last axis fills the vector units
_MAX_WEIGHTS = 2**19  # of a chunk; the backward pass holds one for each antenna and energy level


class MatchedFilterKernel(Kernel):
    """Scores from the matched filter's outputs, for a full search of anchors on a CPU.

    The uses of all K channels lie along the last axis, so that every operation is vectorized. To
    ``llrs`` they look like K·U uses of one channel.
    """

    def __init__(self, search: Search, output: Output, frames: Frames, in_place: bool) -> None:
        super().__init__(search, output, frames, in_place)
        self._first_of_level, self._levels = energy_levels(frames, in_place)
        values, weights = self._chunk_limits(frames)
        self.uses_per_chunk = max(_MIN_USES, _CHUNK_VALUES // values)
        if weights:
            self.uses_per_chunk = min(self.uses_per_chunk, max(1, _MAX_WEIGHTS // weights))
        # From [K, U, F] to [F, U, K] or [F, K, U], whichever has the longer last axis.
        num_uses = frames.y.shape[1]
        is_short = num_uses <= min(len(frames.y), self.uses_per_chunk // num_uses)
        self._axes = (2, 1, 0) if is_short else (2, 0, 1)

    def _chunk_limits(self, frames: Frames) -> tuple[int, int]:
        """What one use counts toward ``_CHUNK_VALUES``, and toward ``_MAX_WEIGHTS``."""
        (_, num_anchors, num_receivers), levels = frames.channels.shape, len(self._first_of_level)
        weights = 0 if frames.err_var is None else num_anchors * levels * frames.err_var.shape[-1]
        return num_anchors * max(len(frames.symbols), num_receivers // 2, 8 * levels), weights

    def prepare(self, link: Link) -> tuple[list[Tensor], None]:
        """The symbols' table, h ``[R, N, ...]``, and if given ``err_var`` and the energy levels."""
        symbols = link.symbols.to(PRODUCT_DTYPE.to_complex())
        energies = squared_norm(symbols.unsqueeze(-1))
        h = self._by_antenna(link.channels).to(self.marginalize.dtype.to_complex())
        columns = [2 * symbols.real, 2 * symbols.imag, -energies, -torch.ones_like(energies)]
        if link.err_var is None:
            return [torch.stack(columns, -1) / LN2, h], None
        # A symbol's row is zero at the statistics of all levels but its own.
        is_own = self._levels.unsqueeze(-1) == self._levels[self._first_of_level]
        table = torch.stack([*columns, columns[-1]], -1).unsqueeze(-1) * is_own.unsqueeze(1)
        err_var = self._by_antenna(link.err_var).unsqueeze(2)
        return [table.flatten(1) / LN2, h, err_var, energies[self._first_of_level]], None

    def scores(self, points: list[Tensor], layout: None, chunk: Chunk) -> Tensor:
        """The scores ``[1, N·M, K·U]``."""
        table, h, *error = points
        y, scale = self._signals(chunk)
        if error:
            statistics = self._statistics_by_level(h, y, scale, *error)
        else:
            statistics = self._statistics(h, y, scale)
        return _apply_table(table, statistics)

    def _signals(self, chunk: Chunk) -> tuple[Tensor, Tensor]:
        """The real ``y`` ``[R, 2, ...]`` and the scale ``1 / no``."""
        y = torch.unflatten(self._uses_last(chunk.y).to(PRODUCT_DTYPE), 0, (-1, 2))
        return y, self._uses_last(chunk.no).to(PRODUCT_DTYPE).reciprocal()

    def _statistics(self, h: Tensor, y: Tensor, scale: Tensor) -> Tensor:
        """``[N, 4, ...]``: Re z, Im z, ‖h‖² and ‖y‖², each times ``scale``."""
        if self.marginalize.in_place:
            real, imag, power = _MatchedFilter.apply(h, y * scale)  # type: ignore[no-untyped-call]
        else:
            real, imag, power = _matched_filter(h, y * scale, in_place=False)
        rows = real, imag, power * scale, (y.square().sum((0, 1)) * scale).expand_as(real)
        return torch.stack(rows, 1)

    def _statistics_by_level(
        self, h: Tensor, y: Tensor, scale: Tensor, err_var: Tensor, energies: Tensor
    ) -> Tensor:
        """``[N, 5·levels, ...]``, where antennas that share their ``err_var`` are summed first."""
        size = len(h) // len(err_var)
        total: Any = 0
        logs: Any = 0
        for variance, h_part, y_part in zip(err_var, h.split(size), y.split(size), strict=True):
            noise_ratio = variance * (energies[:, None, None] * scale) + 1  # v / no
            statistics = self._statistics(h_part, y_part, scale).unsqueeze(2)
            total, logs = (
                total + statistics * noise_ratio.reciprocal().unsqueeze(1),
                logs + noise_ratio.log(),
            )
        return torch.cat([total.flatten(1, 2), size * logs], 1)

    def like_scores(self, values: Tensor) -> Tensor:
        """``[K, U, width]`` as ``[1, width, K·U]``."""
        return self._uses_last(values).view(1, values.shape[2], values.shape[0] * values.shape[1])

    def _uses_last(self, values: Tensor) -> Tensor:
        return values.permute(self._axes).contiguous()

    def _by_antenna(self, values: Tensor) -> Tensor:
        """``[K, N, R]`` as ``[R, N, ...]``, to broadcast with the uses."""
        planes = values.flatten(1).T.contiguous()  # PyTorch transposes a matrix fastest
        by_antenna: Tensor = torch.unflatten(planes, 0, values.shape[1:]).transpose(0, 1)
        return by_antenna.unsqueeze(self._axes.index(1) + 1)

    def by_channel(self, values: Tensor, chunk: Chunk) -> Tensor:
        """``[1, width, K·U]`` as ``[K, width, U]``."""
        sizes = [chunk.y.shape[axis] for axis in self._axes[1:]]
        by_axis: Tensor = torch.unflatten(values[0], 1, sizes)
        return by_axis.permute(self._axes.index(0), 0, self._axes.index(1))


class JointMatchedFilterKernel(MatchedFilterKernel):
    """The same for several transmitters, which it takes one after another.

    For each joint point x of the transmitters so far, the next one is scored as if it were alone
    and ``y − x`` had been received. When x gains a term ``h′·s``, the output ``z = hᴴ(y − x)`` of
    each later anchor loses ``s·hᴴh′``, and the new ``‖y − x‖²`` follows from the score just found.
    So the R antennas enter only through ``hᴴy`` and the cross terms ``hᴴh′``. No x is dropped, so
    the scores are exact.
    """

    def _chunk_limits(self, frames: Frames) -> tuple[int, int]:
        num_points, order = self.search.num_points(frames), len(frames.symbols)
        _, num_rows, num_receivers = frames.channels.shape
        cross_terms = num_receivers * num_rows**2 // self.search.num_transmitters
        weights = 0 if frames.err_var is None else num_points * frames.err_var.shape[-1]
        # A chunk takes many small operations, so it is twice as long as one transmitter's.
        return num_points * max(order, 8) // (2 * order), max(cross_terms, weights)

    def prepare(self, link: Link) -> tuple[list[Tensor], None]:
        """The symbols' table, h, the symbols as matrices, and if given the points' errors."""
        count = self.search.num_transmitters
        symbols = link.symbols.to(PRODUCT_DTYPE.to_complex()) / math.sqrt(count)
        (table, h), _ = super().prepare(Link(link.channels, symbols, None))
        # In real coordinates, multiplying by a symbol is a 2 × 2 matrix.
        matrices = torch.stack([symbols.real, -symbols.imag, symbols.imag, symbols.real], -1)
        points = [table, h.to(symbols.dtype), matrices.view(-1, 2)]
        if link.err_var is not None:
            points.append(self._by_antenna(point_errors(link.err_var, link.symbols, count)))
        return points, None

    def scores(self, points: list[Tensor], layout: None, chunk: Chunk) -> Tensor:
        table, h, matrices, *errors = points
        y, scale = self._signals(chunk)
        if not errors:
            return self._joint_scores(table, matrices, h, y, scale)
        size = len(h) // len(errors[0])  # the antennas that share one error
        parts = []
        for error, h_part, y_part in zip(errors[0], h.split(size), y.split(size), strict=True):
            scores = self._joint_scores(table, matrices, h_part, y_part, scale)
            noise_ratio = (error * scale + 1).flatten(1)  # v / no
            parts.append(torch.sub(scores / noise_ratio, noise_ratio.log2(), alpha=size))
        return sum(parts[1:], parts[0])

    def _joint_scores(
        self, table: Tensor, matrices: Tensor, h: Tensor, y: Tensor, scale: Tensor
    ) -> Tensor:
        """The scores at the receive antennas of ``h`` and ``y``, in noise of ``1 / scale``."""
        num_anchors = h.shape[1] // self.search.num_transmitters
        conjugates = h.conj().resolve_conj()

        def correlate(left: Tensor, right: Tensor) -> Tensor:
            """The scaled sum over the antennas, with its real and imaginary part on axis 1."""
            return torch.view_as_real((left * right).sum(0)).movedim(-1, 1).contiguous() * scale

        # These have the shape [joint points so far, anchors, statistics, ...], or broadcast to it.
        z = correlate(conjugates, torch.complex(y[:, :1], y[:, 1:])).unsqueeze(0)
        powers = correlate(conjugates, h)[None, :, :1]
        distances = (y.square().sum((0, 1)) * scale)[None, None]
        for start in range(0, h.shape[1], num_anchors):
            own, later = slice(start, start + num_anchors), slice(start + num_anchors, None)
            rows = z[:, :num_anchors], *torch.broadcast_tensors(powers[:, own], distances)
            scores = _apply_table(table, torch.cat(rows, 2).flatten(0, 1))
            if own.stop < h.shape[1]:
                cross = correlate(conjugates[:, None, later], h[:, own, None])
                losses = _apply_table(matrices, cross).view(-1, *cross.shape[1:])
                z = (z[:, None, num_anchors:] - losses.transpose(1, 2)).flatten(0, 1)
                distances = (scores * -LN2).view(-1, 1, 1, *y.shape[2:])
        return scores


def _apply_table(table: Tensor, statistics: Tensor) -> Tensor:
    """The products ``[1, A·M, K·U]`` of a table ``[M, F]`` with statistics ``[A, F, ...]``."""
    scores = table.expand(len(statistics), -1, -1).bmm(statistics.flatten(2))
    # As in matmul, autograd must not take this for a view. It would copy the whole gradient for
    # each later change in place.
    merged: Tensor = torch.ops.aten._unsafe_view(scores, (1, -1, scores.shape[2]))
    return merged


def energy_levels(frames: Frames, reads_values: bool) -> tuple[Tensor, Tensor]:
    """One symbol of each energy level, and each symbol's level."""
    numbers = torch.arange(len(frames.symbols), device=frames.symbols.device)
    if frames.err_var is None:
        return numbers[:1], numbers * 0
    if frames.symbols.requires_grad or not reads_values:  # each symbol needs its own gradient
        return numbers, numbers
    energies, levels = squared_norm(frames.symbols.unsqueeze(-1)).unique(return_inverse=True)
    return torch.zeros_like(energies, dtype=torch.long).scatter(0, levels, numbers), levels


def _matched_filter(h: Tensor, y: Tensor, in_place: bool) -> tuple[Tensor, Tensor, Tensor]:
    """Re z, Im z and ‖h‖², from complex ``h`` ``[R, N, ...]`` and real ``y`` ``[R, 2, ...]``.

    It takes one antenna at a time to the precision of ``y``, so that the work stays in the cache.
    """
    add_product = Tensor.addcmul_ if in_place else Tensor.addcmul
    sums: list[Tensor] = []
    for antenna, (y_real, y_imag) in zip(h, y, strict=True):
        real, imag = antenna.real.to(y.dtype), antenna.imag.to(y.dtype)
        for part, factors in (real, (y_real, y_imag, real)), (imag, (y_imag, -y_real, imag)):
            pairs = zip(sums, factors, strict=False)
            sums = [add_product(a, part, b) for a, b in pairs] or [part * b for b in factors]
    return sums[0], sums[1], sums[2]


class _MatchedFilter(torch.autograd.Function):
    """:func:`_matched_filter` with a backward pass of three products, in the precision of ``h``."""

    generate_vmap_rule = True  # for a call inside a vmap that maps over none of its inputs

    @staticmethod
    def forward(h: Tensor, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return _matched_filter(h, y, in_place=True)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Tensor], output: Any) -> None:
        ctx.save_for_backward(*inputs)

    @staticmethod
    def backward(ctx: Any, *d_sums: Tensor) -> tuple[Tensor | None, Tensor | None]:
        h, y = ctx.saved_tensors
        d_real, d_imag, d_power = (each.to(h.real.dtype) for each in d_sums)
        d_h = d_y = None
        if ctx.needs_input_grad[0]:
            signal = torch.complex(y[:, :1], y[:, 1:]).to(h.dtype)
            d_h = (signal * torch.complex(d_real, -d_imag)).sum_to_size(h.shape)
            d_h = d_h.addcmul(h, d_power.to(h.dtype), value=2)
        if ctx.needs_input_grad[1]:
            d_signal = (h * torch.complex(d_real, d_imag)).sum(1)
            d_y = torch.stack([d_signal.real, d_signal.imag], 1).to(y.dtype)
        return d_h, d_y
