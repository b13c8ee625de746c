"""The union bound's terms between two anchors, when each sends a whole block of symbols.

A block of D uses on F subcarriers is one of M^(D·F) sequences, far too many to list. Craig's form
of the Gaussian tail function,

    Q(x) = 1/π ∫ exp(−x² / (2 sin²θ)) dθ   over (0, π/2),

turns each pairwise error probability into a product over the block's symbols. The sum over all
pairs of sequences is then a product of sums over pairs of symbols. For two anchors a and b, each θ
and each subcarrier, let

    k(s, s′) = exp(−‖a·s − b·s′‖² / (4·no·sin²θ)),   Z = Σ k / M,   W = Σ hamming(s, s′)·k / M.

With the product and the sum over subcarriers, a block from a is mistaken for one from b with a
probability of at most 1/π ∫ Π Z^D dθ. The wrong symbol bits add 1/π ∫ Π Z^D · D·Σ W/Z dθ.

With several antennas, an "anchor" is one anchor of each, and a "symbol" one symbol of each.

References:
    Craig, "A new, simple and exact result for calculating the probability of error for
    two-dimensional signal constellations", IEEE MILCOM, 1991.
"""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from maim_torch._utils.geometry import squared_norm
from maim_torch._utils.transforms import can_recompute
from maim_torch.metrics.pairs import PairClasses, can_merge, hamming_distances, pair_classes
from maim_torch.signal import Signal

_NUM_ANGLES = 24
_CHUNK_TERMS = 2**19
_NEGLIGIBLE_EXPONENT = -70.0  # lower ones would only give slow denormals
_WIDEST_MARGIN = 4.0  # beyond this x, the integrand's peak is too narrow for evenly spread angles


def craig_sums(margins: Tensor, weights: Tensor, dwell: int, num_angles: int) -> Tensor:
    """``[2, ...]``: the logs of the two integrals above, the one for wrong symbol bits first.

    Args:
        margins: ``[C, F, ...]``, the squared distances over 4·no, for C classes of symbol pairs.
        weights: ``[2, C]``, each class's bit errors and its size, both divided by M.
        num_angles: Of the midpoint rule. With 24, the relative error is under 1e-4 for x above
            0.5, and under 1% below that.
    """
    least = margins.amin(0)
    excess, least = margins - least, dwell * least.sum(0)
    # With cot θ = c·tan φ, the integrand stays wide in φ however far apart the blocks lie.
    squeeze = (_WIDEST_MARGIN**2 / (2 * least.detach())).clamp(max=1).sqrt()
    angles = (torch.arange(num_angles).to(margins) + 0.5) * (math.pi / (2 * num_angles))
    tangents = angles.tan().view(-1, *[1] * least.ndim)
    weights, parts = weights.view(2, -1, 1, *[1] * (margins.ndim - 1)), []
    step = num_angles if torch.compiler.is_compiling() else _CHUNK_TERMS // max(1, margins.numel())
    for tangent in tangents.split(max(1, step)):
        cosecants = 1 + (squeeze * tangent).square()  # 1/sin²θ, [angles, ...]
        k = (excess.unsqueeze(1) * -cosecants.unsqueeze(1)).clamp(min=_NEGLIGIBLE_EXPONENT).exp()
        w, z = ((k * weight).sum(0) for weight in weights)  # [angles, F, ...]
        d_theta = squeeze * (1 + tangent.square()) / cosecants / (2 * num_angles)
        log_product = dwell * z.log().sum(1) - least * cosecants + d_theta.log()
        wrong_bits = (dwell * (w / z).sum(1)).clamp(min=torch.finfo(w.dtype).tiny)
        parts.append(torch.stack([log_product + wrong_bits.log(), log_product]))
    return torch.cat(parts, 1).logsumexp(1)


def joint_anchors(channels: Tensor, num_transmitters: int) -> Tensor:
    """Each choice of one anchor for each antenna, in label order.

    ``channels`` ``[..., T·N, F, R]`` become ``[..., N^T, F, T, R]``.
    """
    size = channels.shape[-3] // num_transmitters
    first_rows = size * torch.arange(num_transmitters, device=channels.device)
    rows = _digits(size, num_transmitters, channels.device) + first_rows
    return channels[..., rows, :, :].transpose(-3, -2)


def _digits(base: int, count: int, device: torch.device) -> Tensor:
    """All numbers of ``count`` digits, as ``[base^count, count]``, most significant first."""
    powers = base ** torch.arange(count - 1, -1, -1, device=device)
    return torch.arange(base**count, device=device).unsqueeze(-1) // powers % base


def log_errors_between(anchors: Tensor, signal: Signal, no: Tensor) -> Tensor:
    """The log ``[K]`` of the wrong bits in a block, summed over all ordered pairs of anchors.

    ``anchors`` ``[K, A, F, T, R]`` are at least two :func:`joint_anchors`, and ``no`` is ``[K]``.
    """

    def log_errors(distances: Tensor, weights: Tensor, hamming: Tensor, no: Tensor) -> Tensor:
        sums = craig_sums(distances / (4 * no.unsqueeze(-1)), weights, signal.dwell, _NUM_ANGLES)
        return sums[0].logaddexp(sums[1] + hamming.log())

    return _map_pairs(log_errors, anchors, signal, no).logsumexp(-1) + math.log(2)


def min_distance_between(anchors: Tensor, signal: Signal) -> Tensor:
    """The least distance ``[K]`` of two blocks from different ``anchors``."""

    def squared(distances: Tensor, *_: Tensor) -> Tensor:
        return signal.dwell * distances.amin(0).sum(0)

    least = _map_pairs(squared, anchors, signal).amin(-1)
    return least.where(least > 0, 1).sqrt().where(least != 0, 0)  # the root has no gradient at zero


def _map_pairs(
    function: Callable[..., Tensor], anchors: Tensor, signal: Signal, *per_channel: Tensor
) -> Tensor:
    """A value ``[K, P]`` for each of the P unordered pairs of anchors, computed in chunks.

    ``function`` gets the squared distances ``[C, F, K, P]``, the weights of :func:`craig_sums`,
    the anchors' Hamming distances ``[P]``, and the values ``per_channel`` ``[K]``.
    """
    symbols, count = signal.symbols.to(anchors), signal.num_transmitters
    classes = _symbol_pairs(symbols, count)
    weights = torch.stack([classes.bit_errors, classes.size]) / len(symbols) ** count
    pairs = torch.triu_indices(anchors.shape[1], anchors.shape[1], 1, device=anchors.device)

    def on_chunk(pairs: Tensor, part: Tensor, *extras: Tensor) -> Tensor:
        first, second = (
            torch.einsum("ct,kpftr->cfkpr", factors, part[:, rows])
            for factors, rows in zip(classes[:2], pairs, strict=True)
        )
        hamming = hamming_distances(pairs[0], pairs[1], part.shape[1]).to(weights)
        return function(squared_norm(first - second) / count, weights, hamming, *extras)

    if torch.compiler.is_compiling():  # a graph cannot loop over a dynamic number of chunks
        return on_chunk(pairs, anchors, *per_channel)
    step = max(1, _CHUNK_TERMS // (_NUM_ANGLES * len(classes.size) * anchors.shape[2]))
    compute: Callable[..., Tensor] = on_chunk
    if len(anchors) * pairs.shape[1] > step and can_recompute(anchors, symbols, *per_channel):
        compute = partial(checkpoint, on_chunk, use_reentrant=False)
        per_channel = tuple(each.clone() for each in per_channel)  # the caller may change them
    parts = (each.split(max(1, step // pairs.shape[1])) for each in (anchors, *per_channel))
    return torch.cat(
        [
            torch.cat([compute(some, *part) for some in pairs.split(step, 1)], 1)
            for part in zip(*parts, strict=True)
        ]
    )


def _symbol_pairs(symbols: Tensor, num_transmitters: int) -> PairClasses:
    """The ordered pairs of all antennas' symbols, whose ``first`` and ``second`` are ``[C, T]``."""
    if num_transmitters == 1 and can_merge(symbols):
        first, second, size, bit_errors = pair_classes(symbols)
        return PairClasses(first.unsqueeze(-1), second.unsqueeze(-1), size, bit_errors)
    joint = symbols[_digits(len(symbols), num_transmitters, symbols.device)]
    pair = torch.arange(len(joint) ** 2, device=symbols.device)
    sent, decided = pair // len(joint), pair % len(joint)
    bit_errors = hamming_distances(sent, decided, len(joint)).to(symbols.real)
    return PairClasses(joint[sent], joint[decided], torch.ones_like(bit_errors), bit_errors)
