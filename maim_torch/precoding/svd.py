"""Standing antennas with SVD precoding, and with bit and power loading.

The singular value decomposition (SVD) turns the channel of T antennas into S = min(T, R) parallel
streams with the gains σ. Each stream sends its own QAM at its own power, and may stay silent.

If each stream alone is to meet the goal, the link needs the SNR Σ γ(b) / σ², where γ(b) is what
b-bit QAM needs without fading. That sum ranks the places and the bit loadings. The powers then come
from a descent on the objective itself, under which the streams may share the errors unevenly.

References:
    Chow, Cioffi and Bingham, "A practical discrete multitone transceiver loading algorithm for data
    transmission over spectrally shaped channels", IEEE Trans. Commun. 43(2), 1995.
"""

import math
from dataclasses import dataclass, replace
from functools import cache
from itertools import combinations_with_replacement

import torch
from torch import Tensor

from maim_torch._utils.batches import divided, root_mean_square
from maim_torch._utils.geometry import at_ports, first_max
from maim_torch.metrics.crossing import crossing_snr_db
from maim_torch.modulation import qam
from maim_torch.precoding.weights import best_weights
from maim_torch.selectors.candidates import coarse_samples
from maim_torch.selectors.objectives import Objective
from maim_torch.signal import Signal

_STARTS, _FINALISTS = 16, 2
_ROUNDS = 3
_NEAR_BEST = 10**0.15  # the loadings within 1.5 dB of the best sum get their powers optimized


def svd_ports(h: Tensor, strips: list[Tensor], num_bits: int, goal: Objective) -> Tensor:
    """The ports ``[K, T]`` at which antennas in their ``strips`` need the lowest SNR.

    Each antenna in turn moves to its best port. That runs from many starts on a coarse sample of
    the ports, and then from the best few on all of them.
    """
    h = divided(h, root_mean_square(h, (1, 2)))
    everywhere = [strip.to(h.device).expand(len(h), -1) for strip in strips]
    samples = coarse_samples([at_ports(h, each) for each in everywhere])
    coarse = [each.gather(1, sample) for each, sample in zip(everywhere, samples, strict=True)]
    starts = torch.arange(_STARTS, device=h.device)
    designs = torch.stack([each[:, starts % each.shape[1]] for each in coarse], -1)

    def snrs(designs: Tensor) -> Tensor:
        rows = at_ports(h, designs.flatten(1)).unflatten(1, designs.shape[1:])
        gram = rows @ rows.mH if rows.shape[-2] < rows.shape[-1] else rows.mH @ rows
        return _summed_snrs(torch.linalg.eigvalsh(gram).flip(-1), num_bits, goal).amin(-1)

    for candidates, kept in (coarse, _FINALISTS), (everywhere, 1):
        for antenna, ports in [*enumerate(candidates)] * _ROUNDS:
            moves = designs.unsqueeze(2).repeat(1, 1, ports.shape[1], 1)
            moves[..., antenna] = ports.unsqueeze(1)
            designs[..., antenna] = ports.gather(1, first_max(-snrs(moves)))
        designs = at_ports(designs, snrs(designs).argsort(stable=True)[:, :kept])
    return designs[:, 0]


def svd_precoder(
    channels: Tensor, num_bits: int, no: float | None, goal: Objective
) -> tuple[Tensor, Tensor]:
    """Each stream's weights on the antennas ``[K, S, T]`` and its bits ``[K, S]``.

    The antennas' ``channels`` are ``[K, T, R]``. The weights have a total power of 1.
    """
    left, gains, _ = torch.linalg.svd(channels, full_matrices=False)
    sums = _summed_snrs((gains / gains[:, :1]).square(), num_bits, goal)
    is_near = sums <= _NEAR_BEST * sums.amin(-1, keepdim=True)
    loadings = _loadings(num_bits, gains.shape[1])
    scores, amplitudes = torch.full_like(sums, math.inf), gains.new_zeros(*sums.shape, len(gains.T))
    unused = Signal(channels.new_ones(1))  # the streams have their own alphabets
    for place, bits in enumerate(loadings):
        if (rows := is_near[:, place]).any():
            streams = _Streams(goal, tuple(filter(None, bits)))
            count, noise = len(streams.bits), None if no is None else gains.new_tensor(no)
            evenly = gains[rows, :count, None].to(channels) / math.sqrt(count)
            found = best_weights(evenly, unused, no, streams).abs()
            scores[rows, place] = streams.score(evenly * found.unsqueeze(-1), unused, noise)
            amplitudes[rows, place, :count] = found / math.sqrt(count)
    best = scores.argmin(-1)
    chosen = at_ports(amplitudes, best.unsqueeze(1)).mT
    return chosen * left.mH, torch.tensor(loadings, device=best.device)[best]


def codebook(weights: Tensor, bits: Tensor) -> Tensor:
    """What the antennas send for each label, ``[K, 2^B, T]``, under :func:`svd_precoder`.

    The first stream has the first bits. The receiver sees the points ``codebook @ channels``.
    """
    num_bits = int(bits[0].sum())
    # The alphabet of b bits starts at 2^b − 1.
    alphabets = torch.cat([qam(2**each, dtype=weights.dtype) for each in range(num_bits + 1)])
    labels = torch.arange(2**num_bits, device=bits.device).unsqueeze(-1)
    masks = (2**bits - 1).unsqueeze(1)
    own = labels >> (num_bits - bits.cumsum(-1)).unsqueeze(1) & masks
    return alphabets.to(weights)[masks + own] @ weights


@cache
def _loadings(num_bits: int, num_streams: int) -> list[tuple[int, ...]]:
    """All ways to share the bits among the streams, with the most on the strongest."""
    falling = combinations_with_replacement(range(num_bits, -1, -1), num_streams)
    return [each for each in falling if sum(each) == num_bits]


@cache
def _needed_snr(bits: int, goal: Objective) -> float:
    """γ, as a linear SNR."""
    if not bits:
        return 0.0
    symbols = qam(2**bits, dtype=torch.complex128)
    return float(10 ** (goal.required_snr_db(symbols.new_ones(1, 1, 1), Signal(symbols)) / 10))


def _summed_snrs(powers: Tensor, num_bits: int, goal: Objective) -> Tensor:
    """Σ γ(b) / σ² for each of the loadings, from the falling σ² ``[..., S]`` of about unit size."""
    loadings = _loadings(num_bits, powers.shape[-1])
    needed = powers.new_tensor([[_needed_snr(bits, goal) for bits in each] for each in loadings])
    return powers.clamp(min=torch.finfo(powers.dtype).eps).reciprocal() @ needed.T


@dataclass(frozen=True)
class _Streams(Objective):
    """The ``goal`` of parallel streams with these ``bits``, whose gains are ``[K, S, 1]``."""

    goal: Objective
    bits: tuple[int, ...]

    @property
    def target(self) -> float:
        return self.goal.target

    @property
    def lowest(self) -> float:  # type: ignore[override]
        return self.goal.lowest

    def rough(self, num_samples: int) -> "_Streams":
        return replace(self, goal=self.goal.rough(num_samples))

    def loss(self, channels: Tensor, signal: Signal, no: Tensor | float) -> Tensor:
        terms = [
            self.goal.loss(own, Signal(qam(2**bits, dtype=own.dtype, device=own.device)), no)
            + math.log(bits / sum(self.bits))
            for own, bits in zip(channels.split(1, 1), self.bits, strict=True)
        ]
        return torch.stack(terms).logsumexp(0)

    def required_snr_db(
        self, channels: Tensor, signal: Signal, target: float | None = None
    ) -> Tensor:
        level = math.log(target or self.target)
        return crossing_snr_db(
            lambda scaled, _: self.loss(scaled, signal, 1.0) - level, channels, signal.symbols
        )
