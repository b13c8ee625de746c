"""Index modulation: how bits become the noiseless received signal.

N of the ports serve as anchors. The first log2 N bits of a channel use (the index bits) choose the
anchor c at which the antenna stands, and the other log2 M bits the symbol m that it sends. The
receiver then sees the point ``h_c · s_m``, whose label is ``c·M + m``. The N·M points are the joint
constellation. This is spatial modulation, with one antenna's positions in place of N antennas.

Several antennas can send at once, each from N anchors of its own. An antenna can also stay on its
anchor for a *block* of several uses and subcarriers. :class:`Signal` describes both.

References:
    Mesleh, Haas, Sinanovic, Ahn and Yun, "Spatial modulation", IEEE Trans. Veh. Technol. 57(4),
    2008.
"""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace
from typing import Self

import torch
from torch import Tensor, nn

from maim_torch._utils.batches import batch_shape
from maim_torch._utils.checks import (
    check_cells,
    check_complex,
    check_count,
    check_joint_points,
    check_symbols,
    describe,
    draws_from,
    exact_log2,
)
from maim_torch._utils.geometry import at_ports
from maim_torch._utils.transforms import is_readable
from maim_torch.modulation import bits_to_labels

_MAX_INDEX_BITS = 63  # of an integer tensor


def bits_per_use(num_anchors: int, order: int) -> int:
    r"""The spectral efficiency of index modulation, in bits per channel use.

    .. math:: B = \log_2 N + \log_2 M

    Args:
        num_anchors: The number N of anchors, a power of two.
        order: The number M of symbols, a power of two.

    References:
        Huang, Shang and Alouini, "Movable-Antenna Index Modulation (MA-IM): System Framework and
        Performance Analysis", arXiv:2603.26153, 2026, Section V-A.

    Example:
        >>> bits_per_use(num_anchors=16, order=4)
        6
    """
    return exact_log2("num_anchors", num_anchors) + exact_log2("order", order)


@dataclass(frozen=True, eq=False)
class Signal:
    r"""How bits become a signal: the alphabet, the number of antennas, and how long each stays.

    It is accepted wherever ``symbols`` is, and a plain tensor means ``Signal(symbols)``. Each of
    the T antennas stands on one of its own N anchors and sends its own symbol. The signals add,
    and share the transmit power, so that Es/N0 does not depend on T:

    .. math:: x = \frac{1}{\sqrt{T}} \sum_{t=1}^{T} h_{t, c_t}\, s_{m_t}

    ``channels`` is then ``[..., T·N, R]``, with the first antenna's anchors first. A channel use
    carries B = T·log2(N·M) bits. They go antenna by antenna, each with its index bits and then its
    symbol's bits. This is grouped index modulation. With N = 1 the antennas stand still, and it is
    spatial multiplexing.

    In a *block*, each antenna stands on one anchor for D channel uses, and sends a new symbol on
    each of F subcarriers in each use. A block carries B = T·(log2 N + D·F·log2 M) bits. Each
    antenna's index bits come first, and then its symbols use by use, with the subcarrier fastest.
    S blocks make a received signal ``[..., S·D, R]``. With ``num_subcarriers``, that signal and all
    channels have an axis F before R. Es/N0 counts one use of one subcarrier.

    Args:
        symbols: The alphabet ``[M]`` in label order, which all antennas use. An ``nn.Parameter``
            is trained.
        num_transmitters: The number T of transmit antennas.
        dwell: The number D of channel uses, or of OFDM symbols, for which an antenna stays.
        num_subcarriers: The number F of subcarriers, or ``None`` for no such axis.

    References:
        Guo, Xu, He, Zhang, Zhang and Wu, "Fluid antenna grouping index modulation design for MIMO
        systems", arXiv:2407.11651, 2024.

    Example:
        >>> import maim_torch as mt
        >>> signal = Signal(mt.qam(2), num_transmitters=2)
        >>> channels = torch.tensor([[1 + 0j], [2j]])  # one anchor for each antenna
        >>> Modulator(signal)(torch.tensor([[1, 0]]), channels) * 2**0.5
        tensor([[1.0000-2.0000j]])
    """

    symbols: Tensor
    _: KW_ONLY
    num_transmitters: int = 1
    dwell: int = 1
    num_subcarriers: int | None = None

    def __post_init__(self) -> None:
        check_symbols(self.symbols)
        for name, count in self.settings().items():
            check_count(name, count)
            if not isinstance(count, int):  # a NumPy integer would overflow in powers
                object.__setattr__(self, name, int(count))

    def __repr__(self) -> str:
        shown = "".join(f", {name}={count}" for name, count in self.settings().items())
        return f"Signal({len(self.symbols)} symbols{shown})"

    def settings(self) -> dict[str, int]:
        """The keywords that make this signal from its alphabet, without an absent F."""
        counts = {"num_transmitters": self.num_transmitters, "dwell": self.dwell}
        if self.num_subcarriers is not None:
            counts["num_subcarriers"] = self.num_subcarriers
        return counts

    @property
    def block_size(self) -> int:
        """D·F, the number of symbols that each antenna sends from one anchor."""
        return self.dwell * (self.num_subcarriers or 1)

    @property
    def has_blocks(self) -> bool:
        """Whether it has a dwell or an axis of subcarriers, unlike the paper's link."""
        return self.dwell > 1 or self.num_subcarriers is not None

    @property
    def is_plain(self) -> bool:
        """Whether its alphabet alone says all: one antenna, and no blocks."""
        return self.num_transmitters == 1 and not self.has_blocks

    def with_symbols(self, symbols: Tensor) -> "Signal":
        """The same signal with another alphabet."""
        return replace(self, symbols=symbols)

    def single_use(self) -> "Signal":
        """The signal of one use of one subcarrier."""
        return Signal(self.symbols, num_transmitters=self.num_transmitters)

    def by_subcarrier(self, values: Tensor, name: str = "channels", rows: str = "N") -> Tensor:
        """Check a user's channels or received signal, and give them as ``[..., rows, F, R]``.

        Without ``num_subcarriers`` they come as ``[..., rows, R]``, and F is 1.
        """
        if self.num_subcarriers is None:
            check_complex(name, values, f"{rows}, R")
            return values.unsqueeze(-2)
        check_complex(name, values, f"{rows}, F, R")
        if values.shape[-2] != self.num_subcarriers:
            raise ValueError(
                f"{name} must be [..., {rows}, F, R] with the signal's F = {self.num_subcarriers} "
                f"subcarriers, got {describe(values)}"
            )
        return values

    def flatten(self, values: Tensor) -> Tensor:
        """``[..., F, R]`` as ``[..., F·R]``, as if the subcarriers were more receive antennas."""
        return values if self.num_subcarriers is None else values.flatten(-2)

    def unflatten(self, values: Tensor) -> Tensor:
        """The inverse of :meth:`flatten`. Both change nothing without ``num_subcarriers``."""
        if self.num_subcarriers is None:
            return values
        return torch.unflatten(
            values, -1, (self.num_subcarriers, values.shape[-1] // self.num_subcarriers)
        )

    def anchors_each(self, num_rows: int, name: str = "the number of anchors") -> int:
        """N, from the T·N rows of ``channels`` or ``positions``. It must be a power of two."""
        num_rows, count = int(num_rows), self.num_transmitters
        if num_rows % count:
            raise ValueError(
                f"{count} transmitters need equally many anchors each, so {name} must be a "
                f"multiple of {count}, got {num_rows}"
            )
        exact_log2(name if count == 1 else f"{name} for each transmitter", num_rows // count)
        return num_rows // count

    def num_bits(self, num_anchors: int) -> int:
        """The bits B of one block, with ``num_anchors`` anchors for each antenna."""
        symbol_bits = self.block_size * check_symbols(self.symbols)
        return self.num_transmitters * (exact_log2("num_anchors", num_anchors) + symbol_bits)

    def check_size(self, num_anchors: int) -> None:
        """Refuse a constellation of one use beyond the limit of the bound and the selectors."""
        check_joint_points(num_anchors, len(self.symbols), self.num_transmitters)


def as_signal(symbols: Tensor | Signal) -> Signal:
    """The checked value of an argument ``symbols``."""
    return symbols if isinstance(symbols, Signal) else Signal(symbols)


def checked_link(channels: Tensor, symbols: Tensor | Signal) -> tuple[Tensor, Signal]:
    """Check the anchors and the alphabet, and give the channels as ``[..., T·N, F, R]``."""
    signal = as_signal(symbols)
    wideband = signal.by_subcarrier(channels)
    num_anchors = signal.anchors_each(wideband.shape[-3])
    signal.check_size(num_anchors)
    if signal.num_bits(num_anchors) == 0 or channels.shape[-1] == 0:
        raise ValueError(
            f"channels and symbols must carry at least one bit to one antenna, got "
            f"{describe(channels)} and {len(signal.symbols)} symbols"
        )
    return wideband, signal


def check_one_transmitter(signal: Signal, what: str) -> None:
    """Refuse several antennas for ``what``, such as "Scheme 1"."""
    if signal.num_transmitters > 1:
        raise ValueError(
            f"{what} works with one transmit antenna only, but num_transmitters is "
            f"{signal.num_transmitters}"
        )


def check_no_blocks(signal: Signal, what: str) -> None:
    """Refuse a dwell and subcarriers for ``what``, such as "Scheme 1"."""
    if signal.has_blocks:
        name = "dwell" if signal.dwell > 1 else "num_subcarriers"
        raise ValueError(
            f"{what} needs an antenna that moves at every use of one carrier, but {name} is "
            f"{getattr(signal, name)}"
        )


def check_plain(signal: Signal, what: str) -> None:
    """Refuse all but the paper's link for ``what``."""
    check_one_transmitter(signal, what)
    check_no_blocks(signal, what)


def joint_constellation(channels: Tensor, symbols: Tensor | Signal) -> Tensor:
    """All noiseless points of ``channels`` ``[..., T·N, R]``, as ``[..., (N·M)^T, R]``.

    They are those of one use of one subcarrier, in label order. With one antenna, anchor c with
    symbol m is in row ``c·M + m``.
    """
    signal = as_signal(symbols)
    points = (channels.unsqueeze(-2) * signal.symbols.to(channels).unsqueeze(-1)).flatten(-3, -2)
    count = signal.num_transmitters
    if count == 1:
        return points
    each = points.unflatten(-2, (count, points.shape[-2] // count))
    return all_sums(each / math.sqrt(count))


def all_sums(vectors: Tensor) -> Tensor:
    """Every sum of one vector from each of T lists ``[..., T, P, R]``, as ``[..., P^T, R]``.

    The first list's index is the most significant. No lists give the one sum zero.
    """
    sums = vectors.new_zeros(*vectors.shape[:-3], 1, vectors.shape[-1])
    for each in vectors.unbind(-3):
        sums = (sums.unsqueeze(-2) + each.unsqueeze(-3)).flatten(-3, -2)
    return sums


class SymbolModule(nn.Module):
    """The base class of modules that hold an alphabet, as the complex vector ``self.symbols``.

    PyTorch's casts to a real dtype drop imaginary parts. So a plain tensor is stored as a buffer of
    real pairs, which also passes through DistributedDataParallel and safetensors unharmed. An
    ``nn.Parameter`` is kept as it is, to be shared and trained, and casts leave it complex.
    """

    symbols: Tensor
    symbol_pairs: Tensor
    # Modules that earlier versions pickled do not hold these.
    num_transmitters = 1
    dwell = 1
    num_subcarriers: int | None = None

    def __init__(self, symbols: Tensor | Signal) -> None:
        super().__init__()
        signal = as_signal(symbols)
        symbols, self.num_transmitters = signal.symbols, signal.num_transmitters
        self.dwell, self.num_subcarriers = signal.dwell, signal.num_subcarriers
        self.symbol_bits = check_symbols(symbols)
        if isinstance(symbols, nn.Parameter):
            self.symbols = symbols
        else:
            self.register_buffer("symbol_pairs", torch.view_as_real(symbols.resolve_conj()).clone())

    def __getattr__(self, name: str) -> Tensor | nn.Module:
        if name == "symbols" and "symbol_pairs" in self._buffers:
            return torch.view_as_complex(self.symbol_pairs)
        return super().__getattr__(name)

    @property
    def signal(self) -> Signal:
        """The module's present alphabet, with its antennas and its blocks."""
        return Signal(
            self.symbols,
            num_transmitters=self.num_transmitters,
            dwell=self.dwell,
            num_subcarriers=self.num_subcarriers,
        )

    def _signal_settings(
        self, cells: Tensor | None = None, num_cells: int | None = None
    ) -> list[str]:
        """What ``print`` shows of the alphabet, and of Scheme 1's ``cells`` if there are any."""
        settings = [f"order={len(self.symbols)}"]
        for name, count in self.signal.settings().items():
            if count != getattr(SymbolModule, name):
                settings.append(f"{name}={count}")
        if isinstance(self.symbols, nn.Parameter) and self.symbols.requires_grad:
            settings.append("trainable_symbols=True")
        if cells is not None:
            settings += [f"num_cells={num_cells}", f"num_ports={len(cells)}"]
        return settings

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Cast complex tensors as real pairs; ``to``, ``double`` and the like all come here."""

        def cast(tensor: Tensor) -> Tensor:
            if tensor.is_complex():
                return torch.view_as_complex(cast(torch.view_as_real(tensor.resolve_conj())))
            result = fn(tensor)
            if result.is_complex():
                return result.real.contiguous()
            if result.is_floating_point() and result.element_size() < 4:
                # Half precision has no usable complex type, so only the device changes.
                return tensor.to(result.device)
            return result

        super()._apply(cast, recurse)  # type: ignore[no-untyped-call]
        return self


class Modulator(SymbolModule):
    r"""The index modulator: from bits to the noiseless received signal.

    In each channel use, the first log2 N bits choose the anchor :math:`c` and the other log2 M bits
    the symbol :math:`m`, most significant bit first. The anchor's channel is applied too, so that
    only the noise of ``awgn`` remains to be added:

    .. math:: x = h_c\, s_m

    Args:
        symbols: The alphabet ``[M]`` in label order, or a :class:`Signal` for several antennas and
            for blocks. An ``nn.Parameter`` is trained.
        cells: Each port's cell, ``[Q]``, for the paper's Scheme 1 (random activation). The index
            bits then choose a cell, and each use draws one of its ports uniformly.

    References:
        Huang, Shang and Alouini, "Movable-Antenna Index Modulation (MA-IM): System Framework and
        Performance Analysis", arXiv:2603.26153, 2026, Section III.

    Example:
        >>> from maim_torch import qam
        >>> channels = torch.tensor([[1 + 0j], [2j]])
        >>> Modulator(qam(2))(torch.tensor([[0, 0], [1, 1]]), channels)
        tensor([[-1.+0.j],
                [ 0.+2.j]])
    """

    cells: Tensor | None

    def __init__(self, symbols: Tensor | Signal, cells: Tensor | None = None) -> None:
        super().__init__(symbols)
        if cells is not None:
            check_plain(self.signal, "Scheme 1 (cells=)")
        self.num_cells = None if cells is None else check_cells(cells)
        self.register_buffer("cells", None if cells is None else cells.long().clone())

    def extra_repr(self) -> str:
        return ", ".join(self._signal_settings(self.cells, self.num_cells))

    def forward(
        self, bits: Tensor, channels: Tensor, *, generator: torch.Generator | None = None
    ) -> Tensor:
        """The noiseless received signal ``[..., S·D, R]`` of S blocks of D channel uses each.

        With ``num_subcarriers``, the result and ``channels`` have an axis F before R.

        Args:
            bits: Zeros and ones, ``[..., S, B]`` with B = T·(log2 N + D·F·log2 M). Any other value
                is refused in eager mode on the CPU. Elsewhere a check would wait for the device or
                break the graph, so that block comes out as NaN.
            channels: The anchors' channels ``[..., T·N, R]``; with ``cells``, those of all ports,
                ``[..., Q, R]``.
            generator: The source of Scheme 1's random ports.
        """
        signal = self.signal
        channels = signal.by_subcarrier(channels).flatten(-2)
        if self.cells is not None and channels.shape[-2] != len(self.cells):
            raise ValueError(
                f"channels must hold all {len(self.cells)} ports of cells, got {describe(channels)}"
            )
        is_one = self._ones(bits, signal.anchors_each(self.num_cells or channels.shape[-2]))
        batch = batch_shape(bits=bits.shape[:-2], channels=channels.shape[:-2])
        rows, symbol_labels = self.split_bits(is_one.expand(*batch, -1, -1), generator=generator)
        sending = at_ports(channels.expand(*batch, -1, -1), rows)
        return self._only_of_bits(self.superpose(signal.unflatten(sending), symbol_labels), bits)

    def map(self, bits: Tensor) -> tuple[Tensor, Tensor]:
        """Where each antenna stands and what it sends, for those who apply their own channel.

        Args:
            bits: As for :meth:`forward`. Their number B tells the number N of anchors.

        Returns:
            Each antenna's anchor ``[..., S, T]``, from 0 to N − 1, or with ``cells`` its cell. And
            its symbols ``[..., S·D, T]`` or ``[..., S·D, F, T]``, **without** the factor 1/√T.

        Example:
            >>> from maim_torch import qam
            >>> Modulator(qam(2)).map(torch.tensor([[1, 0, 0]]))
            (tensor([[2]]), tensor([[-1.+0.j]]))
        """
        signal, count = self.signal, self.num_transmitters
        width = bits.shape[-1] if isinstance(bits, Tensor) and bits.ndim > 1 else -1
        extra = int(width) - signal.num_bits(1)
        num_index_bits, rest = extra // count, extra % count
        if self.num_cells is None and (rest or not 0 <= num_index_bits < _MAX_INDEX_BITS):
            raise ValueError(
                f"bits must be a tensor [..., S, {signal.num_bits(1)} + {count}·log2 N], got "
                f"{describe(bits)}"
            )
        anchors, labels = self._labels(self._ones(bits, self.num_cells or 1 << num_index_bits))
        by_use = labels.unflatten(-1, (self.dwell, self.num_subcarriers or 1)).movedim(-3, -1)
        symbols = self.symbols.to(bits.device)[by_use.flatten(-4, -3).flatten(-2)]
        return anchors, self._only_of_bits(signal.unflatten(symbols), bits)

    def _ones(self, bits: Tensor, num_anchors: int) -> Tensor:
        """Check the shape of ``bits``, and give them as booleans."""
        num_bits = self.signal.num_bits(num_anchors)
        if not isinstance(bits, Tensor) or bits.ndim < 2 or bits.shape[-1] != num_bits:
            raise ValueError(f"bits must be a tensor [..., S, {num_bits}], got {describe(bits)}")
        return bits == 1

    def _only_of_bits(self, x: Tensor, bits: Tensor) -> Tensor:
        """Refuse ``bits`` other than 0 and 1, or if they cannot be read, make their ``x`` NaN."""
        invalid, signal = (bits != 0) & (bits != 1), self.signal
        if not is_readable(invalid):
            is_spoiled = invalid.any(-1, keepdim=True).repeat_interleave(self.dwell, -2)
            return signal.unflatten(signal.flatten(x).masked_fill(is_spoiled, math.nan))
        if invalid.any():
            raise ValueError(f"bits must be 0 or 1, got {bits[invalid][0].item()}")
        return x

    def _labels(self, bits: Tensor) -> tuple[Tensor, Tensor]:
        """The anchors ``[..., S, T]`` and the symbols' labels ``[..., S, T, D·F]``."""
        count, shape = self.num_transmitters, (self.signal.block_size, self.symbol_bits)
        each = bits.unflatten(-1, (count, bits.shape[-1] // count))
        index_bits, symbol_bits = each.tensor_split([each.shape[-1] - math.prod(shape)], -1)
        return bits_to_labels(index_bits), bits_to_labels(symbol_bits.unflatten(-1, shape))

    def split_bits(
        self, bits: Tensor, *, generator: torch.Generator | None = None
    ) -> tuple[Tensor, Tensor]:
        """Each antenna's row of ``channels`` and its symbols' labels, for ``bits`` ``[..., S, B]``.

        The rows are ``[..., S·T]``, with the antennas of one block side by side. The labels are
        ``[..., S·T, D·F]``.
        """
        count, (anchors, symbols) = self.num_transmitters, self._labels(bits)
        num_index_bits = (bits.shape[-1] - self.signal.num_bits(1)) // count
        # The antenna's number leads its index, which then counts through all T·N rows.
        first_rows = torch.arange(count, device=bits.device) << num_index_bits
        index = (anchors + first_rows).flatten(-2)
        return self.ports(index << self.symbol_bits, generator=generator), symbols.flatten(-3, -2)

    def superpose(self, channels: Tensor, symbol_labels: Tensor) -> Tensor:
        """The signal ``[..., S·D, R]``, from the channel ``[..., S·T, R]`` that each block meets.

        With ``num_subcarriers``, both have an axis F before R.
        """
        signal, count = self.signal, self.num_transmitters
        labels = symbol_labels.unflatten(-1, (self.dwell, self.num_subcarriers or 1))
        symbols = self.symbols.to(channels)[labels].unsqueeze(-1)
        x = signal.by_subcarrier(channels).unsqueeze(-3) * symbols  # [..., S·T, D, F, R]
        if count > 1:
            x = torch.unflatten(x, -4, (x.shape[-4] // count, count)).sum(-4) / math.sqrt(count)
        return signal.unflatten(x.flatten(-4, -3).flatten(-2))

    def ports(self, labels: Tensor, *, generator: torch.Generator | None = None) -> Tensor:
        """The row of ``channels`` that sends each joint label: its anchor, or a drawn port."""
        index = labels >> self.symbol_bits
        if self.cells is None or self.num_cells is None:
            return index
        cells = self.cells.to(labels.device)
        # bincount would read the cells to size its result.
        sizes = cells.new_zeros(self.num_cells).index_add(0, cells, torch.ones_like(cells))
        # The range is so wide that the remainder is uniform to within 1e-12.
        draws = torch.randint(2**62, index.shape, **draws_from(generator, index.device))
        places = (sizes.cumsum(0) - sizes)[index] + draws.to(index.device) % sizes[index]
        return cells.argsort(stable=True)[places]
