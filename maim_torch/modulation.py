"""Alphabets, bit labels, and the map from bits to the noiseless received signal."""

import math

import torch
from torch import Tensor

from maim_torch.checks import (
    MAX_JOINT_POINTS,
    batch_shape,
    check_cells,
    check_complex,
    describe,
    draws_from,
    exact_log2,
    is_readable,
)
from maim_torch.geometry import at_ports
from maim_torch.symbol_module import SymbolModule


def bits_per_use(num_anchors: int, order: int) -> int:
    """The paper's rate, log2 N + log2 M.

    Example:
        >>> bits_per_use(num_anchors=16, order=4)
        6
    """
    return exact_log2("num_anchors", num_anchors) + exact_log2("order", order)


def labels_to_bits(labels: Tensor, num_bits: int) -> Tensor:
    """Integers ``[...]`` as bits ``[..., num_bits]``, most significant first."""
    return labels.unsqueeze(-1) >> torch.arange(num_bits - 1, -1, -1, device=labels.device) & 1


def bits_to_labels(bits: Tensor) -> Tensor:
    """Bits ``[..., B]``, most significant first, as integers ``[...]``."""
    return (bits.long() << torch.arange(bits.shape[-1] - 1, -1, -1, device=bits.device)).sum(-1)


def hamming_table(size: int, device: torch.device | None = None) -> Tensor:
    """The number of bits in which two of the labels below ``size`` differ, ``[size, size]``."""
    labels = torch.arange(size, device=device)
    ones = labels_to_bits(labels, (int(size) - 1).bit_length()).sum(-1)
    return ones[labels.unsqueeze(-1) ^ labels]


def _gray_places(size: int) -> list[int]:
    """Each label's place in the Gray sequence."""
    return sorted(range(size), key=lambda place: place ^ place >> 1)


def _alphabet_bits(order: int) -> int:
    bits = exact_log2("order", order)
    if order > MAX_JOINT_POINTS:
        raise ValueError(f"order must be within the limit of {MAX_JOINT_POINTS:,}, got {order:,}")
    return bits


def _fold_to_cross(x: int, y: int, rows: int) -> tuple[float, float]:
    """Move a 2:1 rectangle's outer columns above and below it, keeping most neighbors."""
    if 2 * abs(x) < 3 * rows:
        return x, y
    if 2 * abs(y) > rows:
        return math.copysign(abs(x) - rows, x), math.copysign(2 * rows - abs(y), y)
    return math.copysign(2 * rows - abs(x), x), math.copysign(abs(y) + rows, y)


def _unit_energy(
    points: list[complex], dtype: torch.dtype | None, device: torch.device | str | None
) -> Tensor:
    scale = math.sqrt(sum(abs(point) ** 2 for point in points) / len(points))
    dtype = (dtype or torch.get_default_dtype()).to_complex()
    return torch.tensor([point / scale for point in points], dtype=dtype, device=device)


def qam(
    order: int, *, dtype: torch.dtype | None = None, device: torch.device | str | None = None
) -> Tensor:
    """QAM of unit mean energy, ``[M]`` in label order.

    Squares, BPSK and the 4 × 2 rectangle have Gray labels; 32, 128, 512, … are near-Gray crosses.

    Example:
        >>> qam(4) * 2**0.5
        tensor([-1.0000-1.0000j, -1.0000+1.0000j,  1.0000-1.0000j,  1.0000+1.0000j])
    """
    bits = _alphabet_bits(order)
    if bits == 0:
        return psk(1, dtype=dtype, device=device)
    rows, columns = 2 ** (bits // 2), 2 ** (bits - bits // 2)
    points = [
        (2 * column + 1 - columns, 2 * row + 1 - rows)
        for column in _gray_places(columns)
        for row in _gray_places(rows)
    ]
    is_cross = columns > rows >= 4
    folded = [_fold_to_cross(x, y, rows) if is_cross else (x, y) for x, y in points]
    return _unit_energy([complex(x, y) for x, y in folded], dtype, device)


def psk(
    order: int, *, dtype: torch.dtype | None = None, device: torch.device | str | None = None
) -> Tensor:
    """Gray PSK, ``[M]`` in label order, with label 0 at phase 0.

    Example:
        >>> psk(4).angle().rad2deg().round()
        tensor([  0.,  90., -90., 180.])
    """
    order = 2 ** _alphabet_bits(order)
    phases = [2 * math.pi * place / order for place in _gray_places(order)]
    return _unit_energy([complex(math.cos(a), math.sin(a)) for a in phases], dtype, device)


ALPHABETS = {"qam": qam, "psk": psk}


def joint_constellation(channels: Tensor, symbols: Tensor) -> Tensor:
    """The points ``h_c · s_m`` of ``channels`` ``[..., N, R]``, as ``[..., N·M, R]`` by label."""
    return (channels.unsqueeze(-2) * symbols.to(channels).unsqueeze(-1)).flatten(-3, -2)


class Modulator(SymbolModule):
    """Bits ``[..., S, B]`` and ``channels`` ``[..., N, R]`` to the noiseless ``[..., S, R]``.

    The first log2 N bits name the anchor and the rest the symbol, most significant first.
    With ``cells`` ``[Q]`` it is Scheme 1: ``channels`` is all of ``h``, and each use draws a
    port from the cell that its index bits name.

    A bit other than 0 or 1 is refused in eager mode on the CPU. Elsewhere looking at it would
    wait for the device or break the graph, so its use comes out as NaN.

    Example:
        >>> channels = torch.tensor([[1 + 0j], [2j]])
        >>> Modulator(qam(2))(torch.tensor([[0, 0], [1, 1]]), channels)
        tensor([[-1.+0.j],
                [ 0.+2.j]])
    """

    cells: Tensor | None

    def __init__(self, symbols: Tensor, cells: Tensor | None = None) -> None:
        super().__init__(symbols)
        self.num_cells = None if cells is None else check_cells(cells)
        self.register_buffer("cells", None if cells is None else cells.long().clone())

    def forward(
        self, bits: Tensor, channels: Tensor, *, generator: torch.Generator | None = None
    ) -> Tensor:
        check_complex("channels", channels, "N, R")
        if self.cells is not None and channels.shape[-2] != len(self.cells):
            raise ValueError(
                f"channels must hold all {len(self.cells)} ports of cells, got {describe(channels)}"
            )
        index_bits = exact_log2("the number of anchors", self.num_cells or channels.shape[-2])
        num_bits = index_bits + self.symbol_bits
        if not isinstance(bits, Tensor) or bits.ndim < 2 or bits.shape[-1] != num_bits:
            raise ValueError(f"bits must be a tensor [..., S, {num_bits}], got {describe(bits)}")
        is_one = bits == 1
        invalid = (bits != 0) & ~is_one
        can_refuse = is_readable(invalid)
        if can_refuse and invalid.any():
            raise ValueError(f"bits must be 0 or 1, got {bits[invalid][0].item()}")
        batch = batch_shape(bits=bits.shape[:-2], channels=channels.shape[:-2])
        labels = bits_to_labels(is_one).expand(*batch, -1)
        ports = self.ports(labels, generator=generator)
        sent = self.symbols.to(channels)[labels % len(self.symbols)]
        if not can_refuse:
            sent = sent.masked_fill(invalid.any(-1), math.nan)
        return at_ports(channels.expand(*batch, -1, -1), ports) * sent.unsqueeze(-1)

    def ports(self, labels: Tensor, *, generator: torch.Generator | None = None) -> Tensor:
        """The row of ``channels`` that sends each joint label: its anchor, or a drawn port."""
        index = labels >> self.symbol_bits
        if self.cells is None or self.num_cells is None:
            return index
        cells = self.cells.to(labels.device)
        # bincount would read the cells to size its result.
        sizes = cells.new_zeros(self.num_cells).index_add(0, cells, torch.ones_like(cells))
        # The range is so wide that the remainder is uniform to within 1e-12.
        draws = torch.randint(2**62, index.shape, device=index.device, **draws_from(generator))
        places = (sizes.cumsum(0) - sizes)[index] + draws % sizes[index]
        return cells.argsort(stable=True)[places]
