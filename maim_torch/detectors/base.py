"""The base class of the detectors, which checks a call and hands it to the engine."""

import math
from abc import ABC, abstractmethod
from numbers import Real
from typing import Any, Literal, NamedTuple, TypeGuard

import numpy as np
import torch
from torch import Tensor

from maim_torch._utils.batches import align_noise, batch_shape
from maim_torch._utils.checks import check_cells, check_positive, describe, is_real_tensor
from maim_torch._utils.transforms import is_plain_eager
from maim_torch.detectors._engine.dispatch import are_few, detect, score_dtype
from maim_torch.detectors._engine.few_uses import few_llrs
from maim_torch.detectors._engine.kernels import Frames, Search, input_dtype
from maim_torch.detectors._engine.llrs import Output
from maim_torch.modulation import labels_to_bits
from maim_torch.signal import Signal, SymbolModule, check_plain

Method = Literal["app", "maxlog"]
_EXTRINSIC: dict[Method, Output] = {"app": "extrinsic app", "maxlog": "extrinsic maxlog"}


class _Shapes(NamedTuple):
    """What follows from the shapes of a call."""

    num_anchors: int  # of each antenna
    num_bits: int  # of a block
    batch: tuple[int, ...]
    uses: tuple[int, ...]  # of y without R, broadcast to the batch
    blocks: tuple[int, ...]  # of the output without its last axis
    flat: tuple[int, ...]  # [K, S], and D and F for blocks
    is_shared: bool  # whether one channel serves all uses
    num_terms: float = math.inf  # for ``few_uses``, if that can serve the call


# Checking shapes takes longer than detecting a few uses, so the last calls' results are kept.
_CHECKED: dict[tuple[Any, ...], _Shapes] = {}
_MAX_CHECKED = 256


class Detector(SymbolModule, ABC):
    """The base class of the detectors, which gives soft and hard outputs for a known channel.

    A call gives bit LLRs, :meth:`log_posterior` the probability of each joint label, and
    :meth:`decide` the nearest point. A subclass says only which ports are searched.
    :class:`MLDetector` states the model and the arguments.
    """

    cells: Tensor | None

    def __init__(
        self, symbols: Tensor | Signal, method: Method = "app", cells: Tensor | None = None
    ) -> None:
        super().__init__(symbols)
        if method not in ("app", "maxlog"):
            raise ValueError(f"method must be 'app' or 'maxlog', got {describe(method)}")
        self.method = method
        self.cell_sizes: list[int] = []
        if cells is not None:
            check_plain(self.signal, "Scheme 1 (cells=)")
            check_cells(cells)
            cells = cells.long().clone()
            self.cell_sizes = torch.bincount(cells).tolist()
        if self.num_transmitters > 1:
            self.signal.check_size(1)  # the alphabet alone may exceed the limit
        # The sizes above derive from the cells, so a state_dict must not replace them.
        self.register_buffer("cells", cells, persistent=False)

    @abstractmethod
    def _search(self, device: torch.device) -> Search:
        """Build the search for one call, with its tensors on ``device``."""

    def extra_repr(self) -> str:
        order, *others = self._signal_settings(self.cells, len(self.cell_sizes))
        return ", ".join([order, f"method={self.method!r}", *others])

    def forward(
        self,
        y: Tensor,
        channels: Tensor,
        no: float | Tensor,
        prior: Tensor | None = None,
        err_var: float | Tensor | None = None,
        extrinsic: bool = False,
    ) -> Tensor:
        r"""Compute the posterior LLR of every bit.

        .. math:: \mathrm{LLR}_b = \ln P(b = 1 \mid y) - \ln P(b = 0 \mid y)

        For a signal with blocks, S counts blocks and B the bits of one, and ``y`` has S·D uses.
        With ``num_subcarriers``, ``y`` and ``channels`` have an axis F before R.

        Args:
            y: The received signals ``[..., S, R]``, for S channel uses and R receive antennas.
            channels: The anchors' channels ``[..., T·N, R]`` for T transmit antennas, or with
                ``cells`` those of all ports. Its batch shape broadcasts with that of ``y``.
            no: The variance of the complex noise at each antenna. A tensor is aligned from the
                left with the axes of ``y`` before R, as in ``awgn``.
            prior: A priori LLRs that broadcast to ``[..., S, B]``, where ±∞ marks a known bit.
            err_var: The variance of the true channel around ``channels``, for each anchor and
                receive antenna. It is a number, or a real tensor that broadcasts to ``channels``.
                The noise of a point is then ``no + err_var·|s|²``, averaged over the transmitters.
            extrinsic: Whether each LLR leaves out the prior of its own bit, as a decoder needs it
                in an iterative receiver. Unlike ``llr - prior``, that is exact for any prior.

        Returns:
            The LLRs ``[..., S, B]``, transmitter by transmitter, each with its anchor's bits before
            its symbols'.
        """
        if not isinstance(extrinsic, bool | np.bool_):
            raise ValueError(f"extrinsic must be True or False, got {describe(extrinsic)}")
        output = _EXTRINSIC[self.method] if extrinsic and prior is not None else self.method
        return self._run(output, y, channels, no, prior, err_var)

    def log_posterior(
        self, y: Tensor, channels: Tensor, no: float | Tensor, err_var: float | Tensor | None = None
    ) -> Tensor:
        r"""Compute the log posterior ``[..., S, (N·M)^T]`` of the equally likely joint labels.

        .. math:: \ln P(\ell \mid y) = \ln p(y \mid \ell) - \ln \sum_k p(y \mid k)

        Anchor c with symbol m has the label ``c·M + m``. The labels of several transmitters are
        the digits of the joint label in base N·M, the first one's most significant. The sums are
        exact, whatever ``method`` is. The arguments are those of :meth:`forward`.

        For a signal with blocks, the labels take the place of the axis R of ``y``. Each use of each
        subcarrier gets the marginal posterior of its own joint label, given its whole block. The
        uses share their anchors, so a block's posterior is not the product of these. It is
        :math:`P(c \mid y) \prod_u P(c, m_u \mid y) / P(c \mid y)`, where :math:`P(c \mid y)` is
        any one use's posterior summed over its symbols.
        """
        return self._by_use(self._run("log_posterior", y, channels, no, None, err_var))

    def decide(self, y: Tensor, channels: Tensor) -> Tensor:
        r"""Find the joint labels ``[..., S]`` of the nearest points, as the paper's detectors do.

        .. math:: (\hat q, \hat m) = \operatorname{argmin}_{q, m} \lVert y - h_q s_m \rVert^2

        Here q runs over the searched ports. The label is ``c·M + m``, where c is that anchor, or
        with ``cells`` that port's cell. Several transmitters are decided jointly, with the labels
        of :meth:`log_posterior`. This minimum-distance decision needs no noise variance.

        For a signal with blocks it finds the nearest whole block. The result has the shape of ``y``
        without R, and holds that block's anchors with each use's own symbols.
        """
        return self._by_use(self._run("decide", y, channels, 1.0)).squeeze(-1)

    def decide_bits(self, y: Tensor, channels: Tensor) -> Tensor:
        """Give the decisions of :meth:`decide` as bits ``[..., S, B]``, ordered as the LLRs are."""
        num_index_bits = self._shapes(y, channels).num_anchors.bit_length() - 1
        count, each = self.num_transmitters, num_index_bits + self.symbol_bits
        labels = self._run("decide", y, channels, 1.0)
        bits = labels_to_bits(labels, count * each).unflatten(-1, (count, each)).transpose(-2, -3)
        index_bits, symbol_bits = bits[..., 0, :num_index_bits], bits[..., num_index_bits:]
        return torch.cat([index_bits, symbol_bits.flatten(-2)], -1).flatten(-2)

    def _by_use(self, output: Tensor) -> Tensor:
        """``[..., S, D·F·width]`` with the axes of ``y``, and ``width`` in place of R."""
        uses = output.unflatten(-1, (self.dwell, output.shape[-1] // self.dwell))
        return self.signal.unflatten(uses.flatten(-3, -2))

    def _shapes(self, y: Tensor, channels: Tensor) -> _Shapes:
        if not (isinstance(y, Tensor) and isinstance(channels, Tensor) and is_plain_eager()):
            return self._check(y, channels)
        signal = self.symbol_bits, self.num_transmitters, self.dwell, self.num_subcarriers
        key = y.shape, y.dtype, channels.shape, channels.dtype, signal, tuple(self.cell_sizes)
        if (shapes := _CHECKED.get(key)) is None:
            if len(_CHECKED) >= _MAX_CHECKED:
                _CHECKED.clear()
            shapes = self._check(y, channels)
            if self.signal.is_plain and not self.cell_sizes and 0 not in shapes.flat:
                count, length = shapes.flat  # an antenna's points cost as much as three uses
                num_terms = count * (length + 3 * y.shape[-1]) * shapes.num_bits << shapes.num_bits
                shapes = shapes._replace(num_terms=num_terms)
            _CHECKED[key] = shapes
        return shapes

    def _check(self, y: Tensor, channels: Tensor) -> _Shapes:
        """Check ``y`` and ``channels`` against the signal and each other."""
        signal = self.signal
        num_uses = signal.by_subcarrier(y, "y", "S").shape[-3]
        num_rows = signal.by_subcarrier(channels).shape[-3]
        if num_uses % signal.dwell:
            raise ValueError(
                f"y must hold whole blocks, but its {num_uses} uses are not a multiple of the "
                f"dwell of {signal.dwell}"
            )
        if y.shape[-1] != channels.shape[-1] or y.shape[-1] == 0:
            raise ValueError(
                f"y [..., S, R] and channels [..., N, R] must have the same receive antennas, "
                f"got {describe(y)} and {describe(channels)}"
            )
        if self.cells is not None and num_rows != len(self.cells):
            raise ValueError(
                f"channels must hold all {len(self.cells)} ports of cells, got {describe(channels)}"
            )
        num_rows = len(self.cell_sizes) or num_rows
        num_anchors = signal.anchors_each(num_rows, "the number of anchors in channels")
        if signal.num_transmitters > 1:
            signal.check_size(num_anchors)
        if signal.num_bits(num_anchors) == 0:
            raise ValueError("channels and symbols must carry at least one bit, got 1 and 1")
        rank = 2 if signal.num_subcarriers is None else 3  # of y and channels, without the batch
        batch = batch_shape(y=y.shape[:-rank], channels=channels.shape[:-rank])
        uses, blocks = (*batch, *y.shape[-rank:-1]), (*batch, num_uses // signal.dwell)
        is_shared = math.prod(channels.shape[:-rank]) == 1
        flat: tuple[int, ...] = (
            (1, math.prod(blocks)) if is_shared else (math.prod(batch), blocks[-1])
        )
        if signal.block_size > 1:
            flat += signal.dwell, signal.num_subcarriers or 1
        num_bits = signal.num_bits(num_anchors)
        return _Shapes(num_anchors, num_bits, (*batch,), uses, blocks, flat, is_shared)

    def _run(
        self,
        output: Output,
        y: Tensor,
        channels: Tensor,
        no: float | Tensor,
        prior: Tensor | None = None,
        err_var: float | Tensor | None = None,
    ) -> Tensor:
        """Flatten the batch into one axis, detect, and give the output as ``[..., S, width]``."""
        shapes, symbols = self._shapes(y, channels), self.symbols
        width, flat = shapes.num_bits, shapes.flat
        if output == "decide":
            width = math.prod(flat[2:])
            y, channels, symbols = y.detach(), channels.detach(), symbols.detach()
        elif output == "log_posterior":
            num_labels = (shapes.num_anchors << self.symbol_bits) ** self.num_transmitters
            width = math.prod(flat[2:]) * num_labels
        if prior is not None:
            shape = *shapes.blocks, width
            if not (is_real_tensor(prior) and _expands(prior, shape)):
                raise ValueError(
                    f"prior must be real and broadcast to {[*shape]}, got {describe(prior)}"
                )
            prior = prior.expand(shape).reshape(*flat[:2], width)
        if y.shape[:-1] != shapes.uses:
            y = y.expand(*shapes.uses, -1)
        real_y = torch.view_as_real(y.resolve_conj()).reshape(*flat, 2 * y.shape[-1])
        is_llr, channels = output not in ("decide", "log_posterior"), channels.resolve_conj()
        if is_llr and err_var is None and are_few(shapes.num_terms, y, channels):
            if is_real_tensor(no) and no.ndim == 0 and not no.requires_grad:
                no = float(no) if 0 < float(no) < math.inf else no
            if not _is_number(no):
                no = _noise(no, shapes, torch.float64, y.device)
            inputs = real_y, _by_frame(channels, shapes, 1), symbols.cpu(), no, prior
            llrs = few_llrs(output, (*shapes.blocks, width), *inputs)
            return llrs.to(dtype=input_dtype(y, channels))
        precision = score_dtype(y, channels)
        noise = _noise(no, shapes, precision, y.device)
        if err_var is not None:
            err_var = _by_frame(_error_variance(err_var, channels, noise), shapes)
        symbols = symbols.to(y.device, torch.promote_types(precision, torch.complex64))
        frames = Frames(_by_frame(channels, shapes), symbols, err_var, real_y, noise, prior)
        return detect(self._search(y.device), output, frames, width).reshape(*shapes.blocks, width)


def _by_frame(values: Tensor, shapes: _Shapes, *more: int) -> Tensor:
    """``channels`` or ``err_var``, with one batch axis K, and any ``more`` axes before the last."""
    own = values.shape[len(shapes.batch) - len(shapes.uses) - 1 :]
    values = values if shapes.is_shared else values.expand(*shapes.batch, *own)
    return values.reshape(shapes.flat[0], own[0], *shapes.flat[3:], *more, own[-1])


def _is_number(no: object) -> TypeGuard[float]:
    """Whether ``no`` is a valid plain number, which a compiled graph would take as a constant."""
    return isinstance(no, float) and not torch.compiler.is_compiling() and 0 < no < math.inf


def _noise(no: float | Tensor, shapes: _Shapes, dtype: torch.dtype, device: torch.device) -> Tensor:
    """``no`` for each use, ``[K, S, 1]``. The usual forms need fewer operations."""
    if _is_number(no):
        return torch.scalar_tensor(no, dtype=dtype, device=device).expand(*shapes.flat, 1)
    if is_real_tensor(no) and no.ndim == 0:
        return no.to(device, dtype).expand(*shapes.flat, 1)
    if is_real_tensor(no) and is_plain_eager() and no.shape == shapes.uses:
        return no.to(device, dtype).reshape(*shapes.flat, 1)
    noise = align_noise(no, shapes.uses, torch.empty(0, dtype=dtype, device=device))
    if not _expands(noise, shapes.uses):
        raise ValueError(f"no must align from the left with {[*shapes.uses]}, got {describe(no)}")
    return noise.expand(shapes.uses).reshape(*shapes.flat, 1)


def _error_variance(err_var: float | Tensor, channels: Tensor, no: Tensor) -> Tensor:
    """``err_var`` in the shape of ``channels``, but with one column if all antennas share it."""
    if torch.compiler.is_compiling() and isinstance(err_var, np.ndarray):
        err_var = torch.as_tensor(err_var)  # the compiler presents a NumPy number as an array
    if isinstance(err_var, Real):
        check_positive("err_var", err_var, allow_zero=True)
        err_var = no.new_ones(()) * float(err_var)
    if not (is_real_tensor(err_var) and _expands(err_var, channels.shape)):
        raise ValueError(
            f"err_var must be a number, or a real tensor that broadcasts to channels "
            f"{list(channels.shape)}, got {describe(err_var)}"
        )
    return err_var.to(channels.device).expand(*channels.shape[:-1], *err_var.shape[-1:] or (1,))


def _expands(values: Tensor, shape: tuple[int, ...]) -> bool:
    sizes = zip(values.shape[::-1], shape[::-1], strict=False)
    return values.ndim <= len(shape) and all(size == 1 or size == full for size, full in sizes)
