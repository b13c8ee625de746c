"""Joint design of the number of anchors, the alphabet and the anchors, for a given rate."""

import logging
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor
from tqdm import tqdm

from maim_torch._utils.checks import (
    MAX_JOINT_POINTS,
    check_code_rate,
    check_count,
    check_enough_ports,
    describe,
)
from maim_torch.metrics.bound import required_snr_db
from maim_torch.modulation import ALPHABETS
from maim_torch.region import Region
from maim_torch.selectors import Selection, make_selector
from maim_torch.signal import Signal
from maim_torch.space import Space

_MAX_BITS = MAX_JOINT_POINTS.bit_length() - 1  # of one use
_MAX_BITS_EACH = 8  # index bits and symbol bits; more take long to refine


@dataclass(frozen=True)
class Candidate:
    """One split of the bits into index and symbol bits, with one alphabet and its anchors.

    Attributes:
        num_anchors: The number N of anchors of each antenna.
        alphabet: ``"qam"`` or ``"psk"``.
        symbols: That alphabet, ``[M]``.
        selection: The anchors that ``scheme6+refine`` chooses on each channel.
        required_snr_db: The Es/N0 in dB at which their union bound is 1e-3, ``[...]``; in a
            design for a code, that at which their bitwise rate reaches the code's.
        scheme6_snr_db: The same for the anchors of Scheme 6 alone.
        num_transmitters: The number T of antennas.
        dwell: The number D of uses for which an antenna stays.
        num_subcarriers: The number F of subcarriers, or ``None``.
    """

    num_anchors: int
    alphabet: str
    symbols: Tensor
    selection: Selection
    required_snr_db: Tensor
    scheme6_snr_db: Tensor
    num_transmitters: int = field(default=1, kw_only=True)
    dwell: int = field(default=1, kw_only=True)
    num_subcarriers: int | None = field(default=None, kw_only=True)

    @property
    def signal(self) -> Signal:
        """The alphabet with its antennas and blocks, for the modulator, detectors and bound."""
        return Signal(
            self.symbols,
            num_transmitters=self.num_transmitters,
            dwell=self.dwell,
            num_subcarriers=self.num_subcarriers,
        )


@dataclass(frozen=True)
class CoDesign(Candidate):
    """The best candidate, with all that were tried in ``candidates``."""

    candidates: list[Candidate]


def co_design(
    h: Tensor,
    region: Region | None,
    bits: int,
    *,
    num_transmitters: int = 1,
    antenna_gap: float = 0,
    dwell: int = 1,
    num_subcarriers: int | None = None,
    max_travel: float | None = None,
    code_rate: float | None = None,
    effort: int = 1,
    progress: bool = False,
) -> CoDesign:
    r"""Choose the number of anchors, the alphabet and the anchors that need the least SNR.

    This is an exhaustive search over the splits :math:`B = \log_2 N + \log_2 M` with 2 to 256
    anchors and at most 256 symbols (more if the ports are too few for any such split), each with
    QAM and with PSK. For each, ``scheme6+refine`` selects anchors :math:`A_k` on every channel
    :math:`k`. The lowest mean of ``required_snr_db``, the SNR at which the union bound on the BER
    is 1e-3, wins:

    .. math:: \min_{N,\, \mathcal{S}} \frac{1}{K} \sum_{k=1}^{K} \mathrm{SNR_{dB}}(A_k, \mathcal{S})

    Each of T antennas carries B/T of the bits, with the same split and alphabet, and keeps to its
    own strip. The splits then include N = 1, in which the antennas stand still.

    With a dwell of D uses or F subcarriers, B counts a whole block:
    :math:`B = T (\log_2 N + D F \log_2 M)`. All such splits with 1 to 256 anchors and at most 4096
    joint points are tried. Not every B has one, and a refusal names the nearest that do.

    Args:
        h: The channels of all ports, ``[..., Q, R]``, or ``[..., Q, F, R]`` with subcarriers.
        region: The ports' region, or ``None`` if their positions are unknown.
        bits: The bits B of one block; without blocks, those of one channel use, at most 12. It
            counts all antennas, so it is a multiple of T.
        num_transmitters: The number T of antennas that send at once.
        antenna_gap: The meters that stay empty between the strips of neighboring antennas.
        dwell: The number D of uses for which an antenna stays.
        num_subcarriers: The number F of subcarriers.
        max_travel: The largest distance in meters between two anchors of one antenna. Splits with
            more anchors than it leaves room for are left out.
        code_rate: Design and rank for a binary code of this rate, by
            ``required_snr_db(..., code_rate=code_rate)``. The splits are the same, and ``bits``
            counts the coded bits.
        effort: The ``effort`` of the local search ``+refine``.
        progress: Whether to show a progress bar.

    Returns:
        The winner, with one alphabet ``.symbols`` for the whole batch and a ``.selection`` of
        anchors for each channel. ``.signal`` is that alphabet with its antennas and blocks, and
        ``.candidates`` lists everything that was tried.

    Example:
        >>> import maim_torch as mt
        >>> h = mt.MAChannel(mt.Region.grid(correlation=0.5))(mt.sample_paths(2))
        >>> design = co_design(h, None, bits=3)
        >>> design.num_anchors * len(design.symbols), len(design.candidates)
        (8, 3)
    """
    check_code_rate(code_rate)
    link = Signal(
        torch.ones(1) + 0j,
        num_transmitters=num_transmitters,
        dwell=dwell,
        num_subcarriers=num_subcarriers,
    )
    num_ports = link.by_subcarrier(h, "h", "Q").shape[-3]
    if not h.numel():
        raise ValueError(f"h must hold a channel, got {describe(h)}")
    limits: dict[str, Any] = {"antenna_gap": antenna_gap, "max_travel": max_travel}
    splits = list_splits(bits, link, region, num_ports, **limits)
    if bits < link.block_size:
        logging.getLogger("maim_torch").warning("Warning: %s.", _per_block(bits, link))
    options: dict[str, Any] = limits | {"code_rate": code_rate, "effort": effort}
    candidates = []
    for num_anchors, order in tqdm(splits, "designing", unit="split", disable=not progress):
        for alphabet in ALPHABETS if order > 4 else ["qam"]:  # up to 4 symbols they are the same
            symbols = ALPHABETS[alphabet](order, dtype=h.dtype, device=h.device)
            signal = link.with_symbols(symbols)
            start = make_selector("scheme6", region, num_anchors, signal, **limits)(h)
            refined = make_selector("scheme6+refine", region, num_anchors, signal, **options)(h)
            final_db, start_db = (
                required_snr_db(each.channels.detach(), signal, code_rate=code_rate)
                for each in (refined, start)
            )
            candidates.append(
                Candidate(
                    num_anchors, alphabet, symbols, refined, final_db, start_db, **signal.settings()
                )
            )
    means = torch.stack([candidate.required_snr_db.mean() for candidate in candidates])
    return CoDesign(**vars(candidates[int(means.argmin())]), candidates=candidates)


def list_splits(
    bits: int,
    link: Signal,
    region: Region | None,
    num_ports: int,
    antenna_gap: float,
    max_travel: float | None,
) -> list[tuple[int, int]]:
    """The one or more pairs of N and M to try. The alphabet of ``link`` plays no part."""
    check_count("bits", bits)
    bits, count = int(bits), link.num_transmitters  # it may be a NumPy integer
    space = Space(region, count, antenna_gap, max_travel)
    if not link.has_blocks:
        check_enough_ports(num_ports, 2)
    room = space.room(num_ports)
    max_index_bits = min(_MAX_BITS_EACH, room.bit_length() - 1)
    if link.has_blocks:
        return _block_splits(bits, link, max_index_bits)
    if bits % count:
        raise ValueError(
            f"{count} transmitters carry equally many bits each, so bits must be a multiple of "
            f"{count}, got {bits}"
        )
    if bits > _MAX_BITS:
        raise ValueError(f"bits must be within the limit of {_MAX_BITS}, got {bits}")
    if count == 1 and room == 1:
        raise ValueError(
            f"max_travel of {max_travel:g} m leaves no room for 2 anchors, since no two ports are "
            "that close; allow more travel, or use denser ports"
        )
    each = bits // count
    most = min(each, max_index_bits)
    least = 0 if count > 1 else min(most, max(1, each - _MAX_BITS_EACH))
    return [(2**n, 2 ** (each - n)) for n in range(least, most + 1)]


def _block_splits(bits: int, link: Signal, max_index_bits: int) -> list[tuple[int, int]]:
    count = link.num_transmitters
    totals = {
        (2**n, 2**m): count * (n + link.block_size * m)
        for n in range(max_index_bits + 1)
        for m in range(_MAX_BITS // count - n + 1)
        if n or m
    }
    if splits := [split for split, total in totals.items() if total == bits]:
        return splits
    below = sorted(total for total in totals.values() if total < bits)[-1:]
    above = sorted(total for total in totals.values() if total > bits)[:1]
    formula = f"log2 N + {link.block_size}·log2 M"
    formula = formula if count == 1 else f"{count}·({formula})"
    raise ValueError(
        f"no split gives a block of {bits} bits = {formula}, with N up to {2**max_index_bits} and "
        f"N·M up to {2 ** (_MAX_BITS // count)}; the nearest that do: "
        + " and ".join(map(str, below + above))
        + (f". Note that {_per_block(bits, link)}" if bits < link.block_size else "")
    )


def _per_block(bits: int, link: Signal) -> str:
    """What to tell a user who may have meant bits per use."""
    size = link.block_size
    return (
        f"bits counts a whole block of {size} symbols, so {bits} leaves none for the symbols; "
        f"{bits} bits per use would be {bits * size}"
    )
