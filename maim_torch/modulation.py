"""QAM and PSK alphabets with Gray mapping, and conversions between labels and bits.

An alphabet is a complex vector of M symbols. A symbol's index in it is its label, and the label's
binary digits, most significant first, are the bits that the symbol carries.
"""

import math
from typing import Literal

import torch
from torch import Tensor

from maim_torch._utils.checks import MAX_JOINT_POINTS, describe, exact_log2
from maim_torch._utils.moved import moved_names

__getattr__ = moved_names(__name__)  # older pickles look for Modulator in this module


def qam(
    order: int,
    labels: Literal["gray", "3gpp"] = "gray",
    *,
    dtype: torch.dtype | None = None,
    device: torch.device | str | None = None,
) -> Tensor:
    r"""Quadrature amplitude modulation (QAM) of unit mean energy: ``[M]`` symbols in label order.

    The symbols lie on the grid of odd integers, scaled by the mean energy :math:`E` of those points
    (:math:`E = 2(M - 1)/3` for a square):

    .. math:: s = (a + jb) / \sqrt{E}, \qquad a, b \in \{\pm 1, \pm 3, \dots\}

    The first half of a label's bits, rounded up, chooses :math:`a` and the rest :math:`b`, each by
    Gray mapping, so nearest neighbors differ in one bit. This gives the squares, BPSK (with
    :math:`b = 0`) and a 4 × 2 rectangle for M = 8. The orders 32, 128, 512, … are cross QAM: the
    rectangle's outer columns move above and below it, which saves energy. Their labels are only
    nearly Gray; neighbors in 32-QAM differ in 1.15 bits on average.

    Args:
        order: The number M of symbols, a power of two. M = 1 gives the single symbol 1, so that
            only the antenna's position carries bits.
        labels: ``"3gpp"`` gives a square QAM the labels of 5G and of Sionna's ``Mapper``, whose
            bits choose :math:`a` and :math:`b` in turn. They are Gray labels too, with the same
            error rates, but **a detector must have the labels of its transmitter**.

    References:
        Proakis and Salehi, "Digital Communications", 5th ed., McGraw-Hill, 2008.

        3GPP TS 38.211, "NR; Physical channels and modulation", Section 5.1.

    Example:
        >>> qam(4) * 2**0.5
        tensor([-1.0000-1.0000j, -1.0000+1.0000j,  1.0000-1.0000j,  1.0000+1.0000j])
    """
    bits = _alphabet_bits(order)
    if labels not in ("gray", "3gpp"):
        raise ValueError(f"labels must be 'gray' or '3gpp', got {describe(labels)}")
    if labels == "3gpp" and bits % 2:
        raise ValueError(f"the labels '3gpp' are for square QAM (4, 16, 64, …), got order {order}")
    if bits == 0:
        return psk(1, dtype=dtype, device=device)
    rows, columns = 2 ** (bits // 2), 2 ** (bits - bits // 2)
    points = [
        (2 * column + 1 - columns, 2 * row + 1 - rows)
        for column in _gray_positions(columns)
        for row in _gray_positions(rows)
    ]
    if labels == "3gpp":  # on each axis, its bits are the complements of ours
        words = (f"{label:0{bits}b}" for label in reversed(range(order)))
        points = [points[int(word[::2] + word[1::2], 2)] for word in words]
    is_cross = columns > rows >= 4
    folded = [_fold_to_cross(x, y, rows) if is_cross else (x, y) for x, y in points]
    return _unit_energy([complex(x, y) for x, y in folded], dtype, device)


def psk(
    order: int, *, dtype: torch.dtype | None = None, device: torch.device | str | None = None
) -> Tensor:
    r"""Phase-shift keying (PSK) of unit energy: ``[M]`` symbols in label order.

    The k-th symbol around the circle has the k-th word of the binary reflected Gray code as its
    label, so neighbors differ in one bit, and label 0 is at phase 0:

    .. math:: s_{k \oplus \lfloor k/2 \rfloor} = \exp(j 2\pi k / M), \qquad k = 0, \dots, M - 1

    Args:
        order: The number M of symbols, a power of two.

    References:
        Proakis and Salehi, "Digital Communications", 5th ed., McGraw-Hill, 2008.

    Example:
        >>> psk(4).angle().rad2deg().round()
        tensor([  0.,  90., -90., 180.])
    """
    order = 2 ** _alphabet_bits(order)
    phases = [2 * math.pi * position / order for position in _gray_positions(order)]
    return _unit_energy([complex(math.cos(a), math.sin(a)) for a in phases], dtype, device)


ALPHABETS = {"qam": qam, "psk": psk}


def labels_to_bits(labels: Tensor, num_bits: int) -> Tensor:
    """The bits ``[..., num_bits]`` of integer ``labels`` ``[...]``, most significant first."""
    return labels.unsqueeze(-1) >> torch.arange(num_bits - 1, -1, -1, device=labels.device) & 1


def bits_to_labels(bits: Tensor) -> Tensor:
    """The integer labels ``[...]`` of ``bits`` ``[..., B]``, most significant first."""
    return (bits.long() << torch.arange(bits.shape[-1] - 1, -1, -1, device=bits.device)).sum(-1)


def _gray_positions(size: int) -> list[int]:
    """The inverse of the Gray code k ^ (k >> 1): for each label, its position k."""
    return sorted(range(size), key=lambda position: position ^ position >> 1)


def _alphabet_bits(order: int) -> int:
    """Check the size of an alphabet, and give its bits per symbol."""
    bits = exact_log2("order", order)
    if order > MAX_JOINT_POINTS:
        raise ValueError(f"order must be within the limit of {MAX_JOINT_POINTS:,}, got {order:,}")
    return bits


def _fold_to_cross(x: int, y: int, rows: int) -> tuple[float, float]:
    """Where the point (x, y) of a 2:1 rectangular QAM lies in the cross QAM of the same order.

    The outer columns move above and below the rectangle, in blocks that keep most neighbors.
    """
    if 2 * abs(x) < 3 * rows:
        return x, y
    if 2 * abs(y) > rows:
        return math.copysign(abs(x) - rows, x), math.copysign(2 * rows - abs(y), y)
    return math.copysign(2 * rows - abs(x), x), math.copysign(abs(y) + rows, y)


def _unit_energy(
    points: list[complex], dtype: torch.dtype | None, device: torch.device | str | None
) -> Tensor:
    """``points`` as a tensor, scaled to unit mean energy before they are rounded to ``dtype``."""
    scale = math.sqrt(sum(abs(point) ** 2 for point in points) / len(points))
    dtype = (dtype or torch.get_default_dtype()).to_complex()
    return torch.tensor([point / scale for point in points], dtype=dtype, device=device)
