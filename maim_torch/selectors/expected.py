"""The union bound, averaged over what is unknown of the channel, as an objective.

Under a posterior, the difference of two joint points is Gaussian, with a mean m and a variance v on
each of R antennas. With t = 4·no·sin²θ, Craig's form of the Q function then gives

    E Q = 1/π ∫ (1 + v/t)^(−R) · exp(−‖m‖² / (t + v)) dθ   over (0, π/2).

With v = 0 this is the union bound's term, and with m = 0 that of ``fixed``.

References:
    Simon and Alouini, Digital Communication over Fading Channels, 2nd ed., Wiley, 2005.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial

import torch
from torch import Tensor

from maim_torch._utils.devices import linalg
from maim_torch._utils.geometry import squared_norm
from maim_torch.metrics.bound import TARGET_BER
from maim_torch.metrics.crossing import crossing_snr_db
from maim_torch.metrics.pairs import DifferenceWeights, PairWeights
from maim_torch.selectors.costs import BoundCosts, slices
from maim_torch.selectors.objectives import Objective
from maim_torch.signal import Signal

# From the features of anchors [K, A, R + 2] and of ports [K, P, R + 2] to [K, A, P].
Covariance = Callable[[Tensor, Tensor], Tensor]
_Moments = tuple[Tensor, Tensor]  # of ports: the mean [K, P, R] and the variance [K, P]

_EXACT_ANGLES, _SEARCH_ANGLES = 16, 3
_NEGLIGIBLE_EXPONENT = -70.0  # lower ones would only give slow denormals
_CHUNK_TERMS = 2**16


def expected_error(means: Tensor, variances: Tensor, num_receivers: int, num_angles: int) -> Tensor:
    """E Q by the midpoint rule, from ‖m‖² and v, both over 4·no.

    Example:
        >>> expected_error(torch.zeros(1), torch.tensor([1 / 3]), 1, num_angles=16)
        tensor([0.2500])
    """
    total = torch.zeros_like(means)
    for angle in range(num_angles):
        square = math.sin((angle + 0.5) * math.pi / (2 * num_angles)) ** 2
        inverse = (variances + square).reciprocal_()
        error = (means * inverse).neg_().clamp_(min=_NEGLIGIBLE_EXPONENT).exp_()
        total.addcmul_(error, (inverse * square).pow_(num_receivers))
    return total / (2 * num_angles)


def difference_power(port: Tensor, anchor: Tensor, product: Tensor, ratio: Tensor) -> Tensor:
    """``[K, A, C, P]``: the mean of ``|p − a·ratio|²`` for each of C ratios.

    It takes the means of ``|p|²`` ``[K, P]``, of ``|a|²`` ``[K, A]`` and of ``p·a*`` ``[K, A, P]``.
    """
    powers = port[:, None, None] + (anchor.unsqueeze(-1) * ratio.abs().square()).unsqueeze(-1)
    parts = torch.view_as_real(product.resolve_conj()).mT
    return (powers - torch.view_as_real(2 * ratio) @ parts).clamp_(min=0)


@dataclass(frozen=True)
class ExpectedCosts(BoundCosts):
    """The expected bound as pair costs. The features are a posterior's."""

    breaks_ties = True  # since its restarts go on from the labels
    covariance: Covariance = field(default=torch.mul)

    @property
    def terms_per_pair(self) -> int:
        return _SEARCH_ANGLES * len(self.ratio)

    def prepare(self, ports: Tensor) -> Tensor:
        return ports

    def own(self, ports: Tensor) -> Tensor:
        merged = self._merged_by_gap()
        snr, (mean, variance) = merged._snr(self.no).unsqueeze(-1), _moments(ports)
        means, variances = (snr * each.unsqueeze(1) for each in (squared_norm(mean), variance))
        return merged.weights[0] @ expected_error(means, variances, mean.shape[-1], _SEARCH_ANGLES)

    def against(self, anchors: Tensor, prepared: Tensor) -> Tensor:
        (count, size), row = anchors.shape[:2], len(self.ratio) * prepared.shape[1]
        height = min(size, max(1, _CHUNK_TERMS // row))
        table = prepared.real.new_empty(count, size, 2, prepared.shape[1])
        for k in slices(count, max(1, _CHUNK_TERMS // (height * row))):
            covariance, snr = self.covariance(anchors[k], prepared[k]), self._snr(self.no[k])
            for a in slices(size, height):
                moments = _moments(anchors[k, a]), _moments(prepared[k])
                terms = _pair_terms(*moments, covariance[:, a], self.ratio)
                means, variances = (each.mul_(snr[:, None, :, None]) for each in terms)
                errors = expected_error(means, variances, anchors.shape[-1] - 2, _SEARCH_ANGLES)
                table[k, a] = 2 * self.weights @ errors
        return table


def _moments(features: Tensor) -> _Moments:
    return features[..., :-2], features[..., -2].real


def _pair_terms(
    anchors: _Moments, ports: _Moments, covariance: Tensor, ratio: Tensor
) -> list[Tensor]:
    """‖m‖² and v of ``port − anchor·ratio``, both ``[K, A, C, P]``."""
    (a, a_variance), (p, p_variance) = anchors, ports
    return [
        difference_power(squared_norm(p), squared_norm(a), a.conj() @ p.mT, ratio),
        difference_power(p_variance, a_variance, covariance, ratio),
    ]


@dataclass(frozen=True)
class ExpectedBound(Objective):
    """The logarithm of the expected bound. Its ``channels`` are a posterior's features."""

    effort = 5
    covariance: Covariance
    target: float = TARGET_BER

    def has_pair_costs(self, signal: Signal) -> bool:
        return signal.num_transmitters == 1

    def pair_costs(
        self, signal: Signal, num_anchors: int, no: Tensor, is_rough: bool = False
    ) -> ExpectedCosts | None:
        if not self.has_pair_costs(signal):
            return None
        costs = ExpectedCosts.build(signal.symbols, num_anchors, no)
        return replace(costs, covariance=self.covariance)

    def loss(self, channels: Tensor, signal: Signal, no: Tensor | float) -> Tensor:
        deviation = torch.as_tensor(no).to(channels.real).sqrt().expand(len(channels))
        return torch.cat(
            [
                log_bound(terms / deviation[k, None])
                for k, terms, log_bound in self._chunks(channels, signal)
            ]
        )

    def required_snr_db(
        self, channels: Tensor, signal: Signal, target: float | None = None
    ) -> Tensor:
        level = math.log(target or self.target)

        def crossing(terms: Tensor, log_bound: Callable[[Tensor], Tensor]) -> Tensor:
            return crossing_snr_db(
                lambda each, _: log_bound(each) - level, terms, terms.new_ones(1)
            )

        return torch.cat([crossing(*chunk[1:]) for chunk in self._chunks(channels, signal)])

    def _chunks(
        self, channels: Tensor, signal: Signal
    ) -> Iterator[tuple[slice, Tensor, Callable[[Tensor], Tensor]]]:
        """Some designs, their terms ‖m‖ + j·√v ``[K′, E]``, and those terms' log bound at no = 1.

        In that form the terms scale as channels do.
        """
        size, symbols = signal.anchors_each(channels.shape[1]), signal.symbols.to(channels)
        terms_of = _terms_of_one if signal.num_transmitters == 1 else _terms_of_several
        for k in slices(len(channels), max(1, 64 * _CHUNK_TERMS >> 2 * signal.num_bits(size))):
            mean, covariance = self._law(channels[k])
            *squares, weights = terms_of(mean, covariance, symbols, size)
            log_bound = partial(_log_bound, weights=weights, num_receivers=mean.shape[-1])
            tiny = torch.finfo(weights.dtype).tiny  # the root has no gradient at zero
            yield k, torch.complex(*(each.clamp(min=tiny).sqrt() for each in squares)), log_bound

    def _law(self, anchors: Tensor) -> tuple[Tensor, Tensor]:
        """The mean ``[K, A, R]`` and the covariance ``[K, A, A]`` of the anchors' channels."""
        return _moments(anchors)[0], self.covariance(anchors, anchors)

    def linear(self, anchors: Tensor) -> tuple[Objective, Tensor]:
        """The same bound on other features, which a weight on an anchor simply multiplies."""
        mean, covariance = self._law(anchors)
        powers, axes = linalg(torch.linalg.eigh, covariance)
        factor = axes.conj() * powers.clamp(min=0).sqrt().unsqueeze(1)
        return _FactoredBound(self.covariance, self.target), torch.cat([mean, factor], -1)


class _FactoredBound(ExpectedBound):
    """The features of each of A anchors are its mean, and its row of a root of the covariance."""

    def _law(self, anchors: Tensor) -> tuple[Tensor, Tensor]:
        mean, factor = anchors.tensor_split([-anchors.shape[1]], -1)
        return mean, factor.conj() @ factor.mT


def _terms_of_one(
    mean: Tensor, covariance: Tensor, symbols: Tensor, size: int
) -> tuple[Tensor, Tensor, Tensor]:
    """‖m‖² and v ``[K, E]`` for E classes of differences of joint points, and their weights."""
    table = PairWeights.of(symbols, size)
    energy, ratio = table.classes.factored()
    rows, columns = torch.triu_indices(size, size, device=mean.device)
    moments = mean, covariance.diagonal(dim1=1, dim2=2).real
    terms = _pair_terms(moments, moments, covariance, ratio)
    means, variances = ((each.mT[:, rows, columns] * energy).flatten(1) for each in terms)
    return means, variances, table.unordered(rows, columns).flatten()


def _terms_of_several(
    mean: Tensor, covariance: Tensor, symbols: Tensor, size: int
) -> tuple[Tensor, Tensor, Tensor]:
    """The same for several antennas, as the first one's differences plus the others' offsets."""
    count = mean.shape[1] // size
    table = DifferenceWeights.of(symbols, size, count)
    # Both as coefficients on the anchors: [E, N] on the first antenna's, and [O, (T − 1)·N].
    own = table.own.coefficients
    offsets = table.offsets(torch.eye((count - 1) * size).to(own).view(1, count - 1, size, -1))[0]

    def power(products: Tensor) -> Tensor:
        left = own.conj() @ products[:, :size]
        alone = (left[..., :size] * own).sum(-1).real.unsqueeze(-1)
        others = (offsets.conj() @ products[:, size:, size:] * offsets).sum(-1).real.unsqueeze(1)
        mixed = 2 * (left[..., size:] @ offsets.T).real
        return (alone + others + mixed).flatten(1).clamp(min=0) / count

    weights = table.with_offsets(table.own)[0].flatten()
    return power(mean.conj() @ mean.mT), power(covariance), weights


def _log_bound(terms: Tensor, weights: Tensor, num_receivers: int) -> Tensor:
    means, variances = terms.real.square() / 4, terms.imag.square() / 4
    errors = expected_error(means, variances, num_receivers, _EXACT_ANGLES)
    return (errors @ weights).clamp(min=torch.finfo(errors.dtype).tiny).log()
