"""The union bound averaged over Rayleigh fading, in closed form and split by anchor.

A port is described by features: a vector whose inner products with the other ports' are their
covariances. The variance of a difference of two joint points is then a squared distance.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import torch
from torch import Tensor

from maim_torch.geometry import squared_norm
from maim_torch.selectors.costs import PairCosts

_MOST_FEATURES = 512
_NEGLIGIBLE_POWER = 1e-6  # of a feature, as a share of the strongest one's
_CHUNK_TERMS = 2**20


def port_features(batches: Iterable[Tensor]) -> Tensor:
    """``[Q, F]`` from ``batches`` of channels ``[K, Q, R]``, without a table of all pairs."""
    rows: list[Tensor] = []
    count = 0
    for h in batches:
        samples = h.mT.flatten(0, 1)
        count += len(samples)
        _, strengths, basis = torch.linalg.svd(torch.cat([*rows, samples]), full_matrices=False)
        kept = min(
            _MOST_FEATURES, int((strengths**2 > _NEGLIGIBLE_POWER * strengths[0] ** 2).sum())
        )
        rows = [strengths[:kept, None] * basis[:kept]]
    return rows[0].T.resolve_conj().contiguous() / math.sqrt(count)


def rayleigh_error(snr: Tensor, num_receivers: int) -> Tensor:
    """The mean of ``Q(√(2·snr·‖g‖²))`` over R independent CN(0, 1) entries of ``g``.

    Example:
        >>> rayleigh_error(torch.tensor([0.0, 1 / 3]), num_receivers=1)
        tensor([0.5000, 0.2500])
    """
    # One antenna's error, (1 − √(snr/(1 + snr)))/2, in a form that does not cancel.
    single = 0.5 / (1 + snr + (snr * (1 + snr)).sqrt())
    total = torch.zeros_like(snr)
    for k in reversed(range(num_receivers)):  # by Horner, with the powers of 4 keeping it in range
        total = total * (1 - single) + math.comb(num_receivers - 1 + k, k) / 4**num_receivers
    return total * (4 * single) ** num_receivers


@dataclass(frozen=True)
class FadingCosts(PairCosts):
    """The costs of ports ``[1, P, F]`` that are given by their features."""

    num_receivers: int = 1

    def between(self, anchors: Tensor, ports: Tensor) -> Tensor:
        return self.against(anchors, self.planes(ports))

    def planes(self, ports: Tensor) -> Tensor:
        """The features ``[1, F, P]``, and below them their squared norm."""
        return torch.cat([ports, squared_norm(ports).unsqueeze(-1)], -1).mT

    def against(self, anchors: Tensor, planes: Tensor) -> Tensor:
        port_power, ratio = planes[:, None, -1:].real, self.ratio.unsqueeze(-1)
        parts = []
        for part in anchors.split(max(1, _CHUNK_TERMS // (len(ratio) * planes.shape[-1])), 1):
            covariance = (part.conj() @ planes[:, :-1]).unsqueeze(2)
            turned_power = squared_norm(part)[..., None, None] * ratio.abs().square()
            variance = port_power + turned_power - 2 * (ratio.conj() * covariance).real
            parts.append(self.weights @ (2 * self._error(variance)))
        return torch.cat(parts, 1)

    def own(self, ports: Tensor) -> Tensor:
        variance = squared_norm(ports).unsqueeze(1) * (1 - self.ratio).abs().square().unsqueeze(-1)
        return self.weights[0] @ self._error(variance)

    def _error(self, variance: Tensor) -> Tensor:
        snr = variance.clamp(min=0) * (self.energy.unsqueeze(-1) / (4 * self.no))
        return rayleigh_error(snr, self.num_receivers)
