"""The union bound on the bit error rate, and the SNR at which it meets a target.

The ML detector errs only if some other joint point is nearer to ``y`` than the sent one. The union
bound adds up the probabilities of these pairwise errors, each weighted by its wrong bits. The
4,096 points of the largest constellation make 8 million pairs, so the sum runs tile by tile.

A block of symbols needs that sum only within one anchor, use by use. ``blocks.py`` has the terms
between anchors.

References:
    Huang, Shang and Alouini, "Movable-antenna index modulation (MA-IM): System framework and
    performance analysis", arXiv:2603.26153, 2026, Section V-B.

    Proakis and Salehi, Digital Communications, 5th ed., McGraw-Hill, 2008.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from statistics import NormalDist
from typing import NamedTuple

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from maim_torch._utils.batches import divided, noise_of_curve
from maim_torch._utils.checks import (
    check_noise_values,
)
from maim_torch._utils.geometry import real_coordinates, squared_norm
from maim_torch._utils.transforms import (
    can_recompute,
    is_readable,
    is_transformed,
    outside_transforms,
)
from maim_torch.metrics.blocks import joint_anchors, log_errors_between, min_distance_between
from maim_torch.metrics.crossing import crossing_snr_db
from maim_torch.metrics.information import coded_snr_db
from maim_torch.metrics.pairs import DifferenceWeights, PairClasses, PairWeights, can_merge
from maim_torch.signal import Signal, checked_link, joint_constellation

TARGET_BER = 1e-3  # at which required SNRs are taken

_CPU_CHUNK_PAIRS = 2**19  # to stay in the cache
_DEVICE_CHUNK_PAIRS = 2**23  # to launch few kernels
_USUAL_OCTAVES = 24  # of a link's amplitude, to each side of 1
_NEGLIGIBLE_LOG_SHARE = -70.0
_FALLBACK_SNR_DB = 40.0  # where to work on a design that meets its goal at no SNR


def union_bound(channels: Tensor, symbols: Tensor | Signal, no: float | Tensor) -> Tensor:
    r"""The union bound on the BER of the ML detector, ``[...]``.

    .. math:: \frac{1}{NMB} \sum_{l \ne l'} w(l, l')\, Q(\|x_l - x_{l'}\| / \sqrt{2 N_0})

    The joint point :math:`x_l = h_c s_m` has the label :math:`l = cM + m` of B bits, and :math:`w`
    is the Hamming distance of two labels. The bound is tight at a high SNR, and can exceed 1 at a
    low one. Gradients reach all three arguments. With T antennas the sum runs over their
    :math:`(NM)^T` joint points.

    For a ``Signal`` with a dwell or subcarriers, it bounds the BER of the detector that decides
    whole blocks. Between two anchors the sum runs over all pairs of blocks. Once the anchor is
    right, the symbols are decided one by one, so within one anchor their own bounds add. At a low
    SNR the bound of a long block grows exponentially with its length, and may overflow.

    Args:
        channels: The channels ``[..., T·N, R]`` or ``[..., T·N, F, R]`` of the anchors, in label
            order.
        symbols: The alphabet ``[M]`` in label order, or a ``Signal``.
        no: The noise power :math:`N_0` on each receive antenna: a number, or a tensor aligned from
            the left with ``[...]``. One channel with a vector ``[P]`` gives its curve ``[P]``.

    References:
        Huang, Shang and Alouini, arXiv:2603.26153, 2026, Section V-B.

    Example:
        >>> from maim_torch import qam
        >>> round(float(union_bound(torch.ones(1, 1) + 0j, qam(2), no=0.5)), 5)  # Q(2)
        0.02275
    """
    return log_union_bound(channels, symbols, no).exp()


def log_union_bound(channels: Tensor, symbols: Tensor | Signal, no: float | Tensor) -> Tensor:
    r"""The natural log of :func:`union_bound`, ``[...]``.

    It is finite and has useful gradients at any SNR, so it is the form to use as a loss. The terms
    are added by log-sum-exp, each from the scaled complementary error function:

    .. math:: \ln Q(\sqrt{2}\, x) = \ln(\operatorname{erfcx}(x) / 2) - x^2

    Example:
        >>> from maim_torch import qam
        >>> round(float(log_union_bound(torch.ones(1, 1) + 0j, qam(2), no=1e-4)))
        -10006
    """
    channels, signal = checked_link(channels, symbols)
    noise = noise_of_curve(no, channels.shape[:-3], channels)
    if is_readable(noise):
        check_noise_values(noise)
    channels, scale = _within_range(channels, signal)
    noise = noise / scale / scale
    if signal.block_size == 1:
        return _for_each_channel(_log_bound, channels.squeeze(-2), signal, noise)
    batch = torch.broadcast_shapes(channels.shape[:-3], noise.shape)
    flat = channels.expand(*batch, -1, -1, -1).reshape(-1, *channels.shape[-3:])
    return _log_block_bound(flat, signal, noise.expand(batch).flatten()).reshape(batch)


def required_snr_db(
    channels: Tensor,
    symbols: Tensor | Signal,
    target: float = TARGET_BER,
    *,
    code_rate: float | None = None,
) -> Tensor:
    r"""The SNR in dB, ``[...]``, at which :func:`union_bound` equals ``target``.

    .. math:: -10 \log_{10} N_0 \quad \text{where} \quad \text{bound}(N_0) = \text{target}

    That is Es/N0 only for symbols of unit mean energy. It is infinite where coinciding points alone
    exceed the target. Implicit differentiation gives its first and second derivatives; higher ones
    are not exact.

    With a ``code_rate`` r between 0 and 1, it is instead the SNR at which the bitwise
    :func:`information_rate` is that share of the sent bits. An ideal binary code of that rate
    needs this SNR, and ``target`` then has no meaning.

    .. math:: I_\mathrm{BICM}(N_0) = r B / (D F)

    Example:
        >>> from maim_torch import qam
        >>> round(float(required_snr_db(torch.ones(1, 1) + 0j, qam(2))), 2)
        6.79
        >>> round(float(required_snr_db(torch.ones(1, 1) + 0j, qam(4), code_rate=0.5)), 1)
        0.2
    """
    if code_rate is not None:
        if target != TARGET_BER:
            raise ValueError("pass a target BER or a code_rate, and not both")
        return coded_snr_db(channels, symbols, code_rate)
    channels, signal = checked_link(channels, symbols)
    lowest = torch.finfo(channels.dtype).tiny ** 0.6
    if not lowest <= target < 0.5:
        raise ValueError(f"target must be in [{lowest:.0e}, 0.5) in {channels.dtype}, got {target}")
    if signal.block_size == 1:
        channels, scale = _within_range(channels, signal)
        solve = partial(_required_snr_db, target=target)
        return _for_each_channel(solve, channels.squeeze(-2), signal) - 20 * scale.log10()

    def shortfall(channels: Tensor, symbols: Tensor) -> Tensor:
        no = channels.real.new_ones(len(channels))
        return _log_block_bound(channels, signal.with_symbols(symbols), no) - math.log(target)

    flat = channels.reshape(-1, *channels.shape[-3:])
    snr_db = crossing_snr_db(shortfall, flat, signal.symbols.to(channels))
    return snr_db.reshape(channels.shape[:-3])


def noise_at_snr(snr_db: Tensor, below_db: float = 0) -> Tensor:
    """The noise power ``below_db`` under a required SNR, at which an optimizer then works."""
    return torch.pow(10, (below_db - snr_db.nan_to_num(posinf=_FALLBACK_SNR_DB)) / 10)


def min_joint_distance(channels: Tensor, symbols: Tensor | Signal) -> Tensor:
    r"""The minimum distance of the joint constellation, ``[...]``, which Scheme 6 makes large.

    .. math:: \min_{(c, m) \ne (c', m')} \|h_c s_m - h_{c'} s_{m'}\|

    With a dwell or subcarriers, it is the minimum distance of two whole blocks.

    Example:
        >>> from maim_torch import qam
        >>> min_joint_distance(torch.tensor([[1 + 0j], [1.5]]), qam(2))
        tensor(0.5000)
    """
    channels, signal = checked_link(channels, symbols)
    channels, scale = _within_range(channels, signal)

    def least(pairs: _Pairs) -> Tensor:
        return torch.stack(pairs.map(lambda distances, _: distances.amin(-1))).amin(0)

    if signal.block_size == 1:
        return _for_each_channel(least, channels.squeeze(-2), signal) * scale
    anchors = joint_anchors(channels.reshape(-1, *channels.shape[-3:]), signal.num_transmitters)
    parts = [min_distance_between(anchors, signal)] if anchors.shape[1] > 1 else []
    if len(signal.symbols) > 1:
        parts.append(_for_each_channel(least, anchors, signal).amin((1, 2)))
    return torch.stack(parts).amin(0).reshape(channels.shape[:-3]) * scale


def _within_range(channels: Tensor, signal: Signal) -> tuple[Tensor, Tensor]:
    """Divide ``channels`` ``[..., T·N, F, R]`` by a scale ``[...]`` at which squares stay finite.

    It is 1 for any usual link, and otherwise a power of two, so it rounds nothing.
    """
    peak = channels.detach().abs().amax((-3, -2, -1)) * signal.symbols.detach().abs().max().to(
        channels.real
    )
    exponent = peak.log2().floor().nan_to_num(0, 0, 0)
    scale = exponent.where(exponent.abs() > _USUAL_OCTAVES, 0).exp2()
    return divided(channels, scale[..., None, None, None]), scale


def _log_block_bound(channels: Tensor, signal: Signal, no: Tensor) -> Tensor:
    """The log bound ``[K]`` of blocks, for ``channels`` ``[K, T·N, F, R]`` and ``no`` ``[K]``."""
    anchors = joint_anchors(channels, signal.num_transmitters)
    log_errors = [log_errors_between(anchors, signal, no)] if anchors.shape[1] > 1 else []
    if symbol_bits := signal.single_use().num_bits(1):
        # Each anchor on each subcarrier is a link of its own, whose antennas stand still.
        within = _for_each_channel(_log_bound, anchors, signal, no[:, None, None])
        log_errors.append(within.flatten(1).logsumexp(1) + math.log(signal.dwell * symbol_bits))
    num_bits = signal.num_bits(channels.shape[1] // signal.num_transmitters)
    return torch.stack(log_errors).logsumexp(0) - math.log(anchors.shape[1] * num_bits)


class _Tile(NamedTuple):
    """T terms of the bound: those between the vectors ``rows`` and ``columns``, which broadcast."""

    rows: Tensor
    columns: Tensor
    kept: Tensor | slice  # leaves out a point paired with itself
    weights: Tensor  # [T]


def _tiles(table: PairWeights, max_terms: float) -> list[_Tile]:
    """Cut the upper triangle of the table into square tiles of ``max_terms`` terms or fewer."""
    size, num_classes = table.num_anchors, len(table.classes.size)
    side, device = size, table.classes.size.device
    if size * (size + 1) // 2 * num_classes > max_terms:
        # Half the side, since several temporaries of a tile's size must fit in the cache.
        while side > 1 and (2 * side) ** 2 * num_classes > max_terms:
            side //= 2
    has_own_pairs = table.num_points > size  # of two symbols on one anchor
    rows, columns = torch.triu_indices(side, side, 0 if has_own_pairs else 1, device=device)
    weights = table.unordered(rows, columns).flatten()
    kept = torch.where(weights > 0)[0] if has_own_pairs else slice(None)
    weights, starts = weights[kept], range(0, size, side)
    tiles = [_Tile(rows + start, columns + start, kept, weights) for start in starts]
    # Off the diagonal, two tiles have the same weights if their starts differ in as many bits.
    rows = torch.arange(side, device=device).unsqueeze(-1)
    by_bits = [
        table.unordered(rows, rows.T + side * (2**bits - 1)).flatten()
        for bits in range(1, len(starts).bit_length())
    ]
    return tiles + [
        _Tile(rows + top, rows.T + left, slice(None), by_bits[(top ^ left).bit_count() - 1])
        for top in starts
        for left in range(top + side, size, side)
    ]


def _offset_tiles(table: DifferenceWeights, max_terms: float) -> list[_Tile]:
    """Cut the terms of several antennas into tiles. The vectors are differences, then offsets."""
    weights = table.with_offsets(table.own)[0]
    (num_differences, num_offsets), tiles = weights.shape, []
    vectors = torch.arange(num_differences + num_offsets, device=weights.device)
    step = int(max(1, min(num_differences, max_terms / num_offsets)))
    for rows in vectors[:num_differences].split(step):
        part = weights[rows].flatten()
        kept = slice(None) if part.all() else torch.where(part > 0)[0]
        tiles.append(_Tile(rows.unsqueeze(-1), vectors[None, num_differences:], kept, part[kept]))
    return tiles


def _differences_and_offsets(table: DifferenceWeights, channels: Tensor) -> Tensor:
    """The vectors of :func:`_offset_tiles`. Each offset is negated, since tiles subtract."""
    count = table.num_transmitters
    each = channels.unflatten(1, (count, channels.shape[1] // count)) / math.sqrt(count)
    return torch.cat([table.own.coefficients @ each[:, 0], -table.offsets(each[:, 1:])], 1)


@dataclass(frozen=True)
class _Pairs:
    """All pairs of distinct joint points on K channels."""

    vectors: Tensor  # the channels [K, N, R], or without classes real points [2R, K, P]
    classes: PairClasses | None
    tiles: list[_Tile]
    is_differentiated: bool
    recomputes: bool  # the backward pass computes each tile again, so that it need not hold all

    def map(self, function: Callable[[Tensor, Tensor], Tensor]) -> list[Tensor]:
        """``function(distances [K, T], weights [T])`` for each tile."""

        def on_tile(tile: _Tile) -> Tensor:
            squared = self._squared_distances(tile)
            if not self.is_differentiated:
                return function(squared.sqrt_(), tile.weights)
            apart = squared != 0  # the root has no gradient at zero
            return function(squared.where(apart, 1).sqrt().where(apart, 0), tile.weights)

        if self.recomputes:
            return [checkpoint(on_tile, tile, use_reentrant=False) for tile in self.tiles]
        return [on_tile(tile) for tile in self.tiles]

    @torch.no_grad()
    def all_distances(self) -> list[Tensor]:
        """Each tile's distances ``[K, T]``, without gradients."""
        parts = (self._squared_distances(tile).detach().sqrt_() for tile in self.tiles)
        first, sizes = next(parts), [len(tile.weights) for tile in self.tiles]
        # One block holds the others. Allocated one by one, they would fragment the heap.
        block = first.new_empty(len(first), sum(sizes[1:]))
        places = block.split_with_sizes(sizes[1:], 1)
        return [first, *(place.copy_(part) for place, part in zip(places, parts, strict=True))]

    def _squared_distances(self, tile: _Tile) -> Tensor:
        if self.classes is None:
            gaps = self.vectors[..., tile.rows] - self.vectors[..., tile.columns]
            return gaps.square().sum(0).flatten(1)[:, tile.kept]
        first = self.vectors[:, tile.rows, None] * self.classes.first.unsqueeze(-1)
        second = self.vectors[:, tile.columns, None] * self.classes.second.unsqueeze(-1)
        return squared_norm(first - second).flatten(1)[:, tile.kept]


def _terms(
    signal: Signal, channels: Tensor
) -> tuple[Callable[[float], list[_Tile]], Callable[[Tensor], Tensor], PairClasses | None]:
    """The shortest list of the bound's terms that serves here, in the three parts of a ``_Pairs``.

    Those are its tiles for a given size, its vectors for given channels, and its classes.
    """
    symbols, count = signal.symbols, signal.num_transmitters
    num_anchors = int(channels.shape[-2]) // count
    merges = can_merge(symbols)
    if merges and count == 1:
        table = PairWeights.of(symbols, num_anchors)
        return partial(_tiles, table), lambda part: part, table.classes
    # The other two take real parts, since the compiler fuses no complex operations.
    if merges and not (symbols.requires_grad and torch.is_grad_enabled()):
        differences = DifferenceWeights.of(symbols, num_anchors, count)
        return (
            partial(_offset_tiles, differences),
            lambda part: real_coordinates(_differences_and_offsets(differences, part)),
            None,
        )
    points = PairWeights.of_points((num_anchors * len(symbols)) ** count, channels)
    return (
        partial(_tiles, points),
        lambda part: real_coordinates(joint_constellation(part, signal)),
        None,
    )


def _for_each_channel(
    reduce: Callable[..., Tensor], channels: Tensor, signal: Signal, *per_channel: Tensor
) -> Tensor:
    """``reduce(pairs, *per_channel)`` on single uses ``[..., T·N, R]``, in chunks of K channels.

    Each of ``per_channel`` arrives as ``[K, 1]``, and ``reduce`` gives ``[K]``. The caller has
    checked the link.
    """
    (num_anchors, num_receivers), symbols = channels.shape[-2:], signal.symbols.to(channels)
    cut_into_tiles, to_vectors, classes = _terms(signal.with_symbols(symbols), channels)
    batch = torch.broadcast_shapes(channels.shape[:-2], *(value.shape for value in per_channel))
    flat = [channels.expand(*batch, -1, -1).reshape(-1, num_anchors, num_receivers)]
    flat += [value.expand(batch).reshape(-1, 1) for value in per_channel]

    inputs = channels, symbols, *per_channel
    is_traced = torch.compiler.is_compiling() or any(map(is_transformed, inputs))
    needs_gradient = torch.is_grad_enabled() and any(each.requires_grad for each in inputs)

    def reduce_chunk(tiles: list[_Tile], part: Tensor, *extras: Tensor) -> Tensor:
        recomputes = len(tiles) > 1 and can_recompute(*inputs)
        if recomputes:  # the caller may change these in place before the backward pass
            part, extras = part.clone(), tuple(each.clone() for each in extras)
        pairs = _Pairs(to_vectors(part), classes, tiles, needs_gradient or is_traced, recomputes)
        return reduce(pairs, *extras)

    if torch.compiler.is_compiling():  # a graph cannot loop over a dynamic number of chunks
        return reduce_chunk(cut_into_tiles(math.inf), *flat).reshape(batch)
    max_terms = (_CPU_CHUNK_PAIRS if channels.is_cpu else _DEVICE_CHUNK_PAIRS) // num_receivers
    tiles = cut_into_tiles(max(16, max_terms))
    step = max(1, max_terms // sum(len(tile.weights) for tile in tiles))
    chunks = zip(*(value.split(step) for value in flat), strict=True)
    return torch.cat([reduce_chunk(tiles, *chunk) for chunk in chunks]).reshape(batch)


def _log_bound(pairs: _Pairs, no: Tensor) -> Tensor:
    def log_sum(distances: Tensor, weights: Tensor) -> Tensor:
        # log_ndtr's gradient cancels far in the tail; this form of ln Q stays accurate.
        margin = distances * (0.5 * no.rsqrt())
        terms: Tensor = (torch.special.erfcx(margin) * (weights / 2)).log() - margin.square()
        # This is logsumexp, but the limit keeps exp from its slow path for far terms.
        peak = terms.detach().amax(-1, keepdim=True)
        shares = (terms - peak.nan_to_num()).clamp(min=_NEGLIGIBLE_LOG_SHARE).exp()
        return shares.sum(-1).log() + peak.squeeze(-1)

    sums = pairs.map(log_sum)
    return sums[0] if len(sums) == 1 else torch.stack(sums).logsumexp(0)


def _required_snr_db(pairs: _Pairs, target: float) -> Tensor:
    """The root is sought in units of the RMS distance, so that channels of any scale work."""
    weights = [tile.weights for tile in pairs.tiles]
    distances = pairs.all_distances()

    def weighted_sum(term: Callable[[Tensor], Tensor]) -> Tensor:
        tiles = zip(distances, weights, strict=True)
        return _total([(term(each) * weight).sum(-1, keepdim=True) for each, weight in tiles])

    rms = (weighted_sum(torch.square) / _total([weight.sum() for weight in weights])).sqrt()
    rounding = 4 * torch.finfo(rms.dtype).eps * rms
    # Coinciding points are confused half of the time at any SNR, which makes an error floor.
    reachable = ~(weighted_sum(lambda each: each <= rounding) / 2 >= target)
    unit = rms.where(reachable, 1)

    def squared_margins(distances: Tensor) -> Tensor:
        apart = distances.masked_fill(distances <= rounding, 0)
        return (apart / (2 * unit)).square().where(reachable, 0.25)

    def tangent(snr: Tensor, distances: Tensor, weights: Tensor) -> Tensor:
        return _tangent(squared_margins(distances), weights, snr)

    margins = [each.copy_(squared_margins(each)) for each in distances]  # in place, for memory
    snr = outside_transforms(partial(_solve_snr, target=target), *margins, *weights)
    if pairs.is_differentiated:
        # At the root, each Newton step makes one more order of the implicit derivatives exact.
        for _ in range(2):
            step = _newton_step(_total(pairs.map(partial(tangent, snr))), snr, target)
            snr = snr + (step - step.detach())
    return (10 * snr.log10() - 20 * unit.log10()).where(reachable, torch.inf).squeeze(-1)


def _solve_snr(*margins_then_weights: Tensor, target: float) -> Tensor:
    """The linear SNR ``[K, 1]`` at which the bound meets the target, by Newton's method."""
    count = len(margins_then_weights) // 2
    margins, weights = margins_then_weights[:count], margins_then_weights[count:]
    # The log bound is convex in the linear SNR. Jensen's inequality gives a start below
    # the root, and from there Newton's method rises to it without overshooting.
    start = 2 * NormalDist().inv_cdf(target / sum(float(each.sum()) for each in weights)) ** 2
    snr = margins[0].new_full((len(margins[0]), 1), start)
    tolerance = math.sqrt(torch.finfo(snr.dtype).eps)
    active = torch.arange(len(snr), device=snr.device)
    while len(active):
        tiles, present = zip(margins, weights, strict=True), snr[active]
        sums = _total([_tangent(each[active], weight, present) for each, weight in tiles])
        step = _newton_step(sums, present, target)
        snr[active] += step
        active = active[(step > tolerance * snr[active]).squeeze(-1)]
    return snr


def _tangent(squared_margins: Tensor, weights: Tensor, snr: Tensor) -> Tensor:
    """``[2, K, 1]``: one tile's share of the bound, and of minus its derivative by ln(snr).

    A term is ``weight · erfc(√(squared_margin · snr)) / 2``.
    """
    tiny = torch.finfo(snr.dtype).tiny
    # Far terms add nothing, and unclamped they would be slow denormals.
    exponent = (squared_margins * snr).clamp(tiny, -0.8 * math.log(tiny))
    margin = exponent.sqrt()
    bound = (margin.erfc() * weights).sum(-1, keepdim=True) / 2
    slope = ((-exponent).exp() * margin * weights).sum(-1, keepdim=True) / (2 * math.sqrt(math.pi))
    return torch.stack([bound, slope])


def _newton_step(tangent: Tensor, snr: Tensor, target: float) -> Tensor:
    """The change of linear SNR that takes the tangent of the log bound to the target."""
    bound, slope = tangent.unbind()
    return (bound / target).log() * (snr * bound / slope).detach()


def _total(parts: list[Tensor]) -> Tensor:
    return sum(parts[1:], parts[0])
