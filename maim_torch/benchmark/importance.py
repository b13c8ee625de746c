"""Importance sampling of the ML detector's bit errors on one known channel.

The union bound sums ``hamming(l, j) · P(j is nearer than the sent l)`` over the pairs of points.
Draw a pair in proportion to its term, and noise under which its event happens. The real decision's
bit errors, over the summed Hamming distances of all nearer points, then have the mean BER / bound.
That share is at most 1 and tends to 1 at high SNR, so rare errors cost no more than common ones.
"""

import math

import torch
from torch import Tensor

from maim_torch.geometry import squared_distances
from maim_torch.modulation import hamming_table

_CHUNK_SCORES = 2**20
_COINCIDING = 1e-9  # of the largest distance


def error_shares(points: Tensor, no: float, count: int, generator: torch.Generator) -> Tensor:
    """``count`` samples of BER / bound, for the joint constellation ``points`` ``[N·M, R]``."""
    labels, hamming = torch.arange(len(points)), hamming_table(len(points))
    # In units of the noise's deviation on one real axis.
    points = points * math.sqrt(2 / no)
    squared = squared_distances(points, points)
    # Of coinciding points the detector takes the lowest label, whatever the noise.
    coincide = squared <= _COINCIDING**2 * squared.max()
    wins_tie = coincide & (labels < labels.unsqueeze(-1))
    # Not ndtr, which reaches zero far too early.
    chances = ((squared / 8).sqrt().erfc() / 2).where(~coincide, wins_tie)
    cumulative = (chances * hamming).flatten().cumsum(0)
    if not cumulative[-1] > 0:  # below the smallest float, where the bound is the BER
        return squared.new_ones(count)
    places, depths = torch.rand(2, count, generator=generator, dtype=squared.dtype)
    pairs = torch.searchsorted(cumulative / cumulative[-1], places, right=True)
    sent, rival = pairs // len(points), pairs % len(points)

    coordinates = torch.view_as_real(points).flatten(1)
    noise = torch.randn(count, coordinates.shape[1], generator=generator, dtype=squared.dtype)
    toward = torch.nn.functional.normalize(coordinates[rival] - coordinates[sent], eps=0, dim=-1)
    tail = ((1 - depths) * chances[sent, rival]).clamp(min=torch.finfo(squared.dtype).tiny)
    shift = -torch.special.ndtri(tail) - (noise * toward).sum(-1)
    noise += (shift.unsqueeze(-1) * toward).where(~coincide[sent, rival].unsqueeze(-1), 0)

    def shares(sent: Tensor, rival: Tensor, noise: Tensor) -> Tensor:
        along = noise @ coordinates.T
        # How much farther from y than the sent point each point is.
        excess = squared[sent] - 2 * (along - along.gather(1, sent.unsqueeze(-1)))
        excess = excess.masked_fill_(coincide[sent], 0)
        is_nearer = (excess < 0) | wins_tie[sent] | (labels == rival.unsqueeze(-1))
        errors = hamming[sent, excess.argmin(-1)].to(excess)
        return errors / (hamming[sent] * is_nearer).sum(-1)

    step = max(1, _CHUNK_SCORES // len(points))
    return torch.cat([*map(shares, sent.split(step), rival.split(step), noise.split(step))])
