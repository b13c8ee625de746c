"""The network behind LearnedSelector: from a channel's outline to target points."""

import math

import torch
from torch import Tensor, nn

from maim_torch.bound import required_snr_db
from maim_torch.geometry import at_ports, first_max, squared_norm

_SECTORS = 32


def relative_to_strongest(h: Tensor) -> Tensor:
    """``h`` ``[K, Q, 1]`` over its value at the strongest port: free of scale and phase."""
    return h / at_ports(h, first_max(squared_norm(h)).unsqueeze(-1))


def outline(h: Tensor) -> Tensor:
    """The largest and smallest magnitude in each angular sector, ``[K, 2 · sectors]``.

    It describes the cloud of port values whatever the number and layout of the ports. The inner
    edge tells of the ring that a strong direct path makes.
    """
    x, y = h[..., 0].real.contiguous(), h[..., 0].imag.contiguous()
    sector = (y.atan2(x) * (_SECTORS / math.tau)).round().long() % _SECTORS
    power, empty = x * x + y * y, x.new_zeros(len(x), _SECTORS)
    outer = empty.scatter_reduce(1, sector, power, "amax", include_self=False).sqrt()
    inner = empty.scatter_reduce(1, sector, power, "amin", include_self=False).sqrt()
    return torch.cat([6 * (outer - 0.75), 3 * inner], -1)  # roughly zero mean and unit spread


def seeded_linear(
    inputs: int, outputs: int, scale: float, like: Tensor, generator: torch.Generator | None
) -> nn.Linear:
    """A layer with zero biases and normal weights of variance ``scale² / inputs``."""
    # Built without weights, so that only the caller's generator is drawn from.
    linear = nn.Linear(inputs, outputs, device="meta")
    device = generator.device if generator else None
    weight = torch.randn(outputs, inputs, generator=generator, device=device)
    linear.weight = nn.Parameter(weight.to(like) * scale / math.sqrt(inputs))
    linear.bias = nn.Parameter(like.new_zeros(outputs))
    return linear


class TargetNetwork(nn.Module):
    """Proposes H heads of N targets, each a template plus a correction, and rates the heads.

    Args:
        templates: ``[H, N]`` complex points in the unit disc.
        symbols: The alphabet. Before training, heads are rated by their templates' bounds.
        spacing: The rough distance between neighboring joint points, the unit of corrections.
    """

    def __init__(
        self,
        templates: Tensor,
        symbols: Tensor,
        spacing: float,
        width: int,
        generator: torch.Generator | None,
    ) -> None:
        super().__init__()
        self.spacing = spacing
        self.templates = nn.Parameter(torch.view_as_real(templates).clone())

        def layer(inputs: int, outputs: int, scale: float) -> nn.Linear:
            return seeded_linear(inputs, outputs, scale, templates.real, generator)

        hidden = layer(2 * _SECTORS, width, 0.7), nn.GELU(), layer(width, width, 0.7), nn.GELU()
        self.body = nn.Sequential(*hidden)
        self.corrections = layer(width, self.templates.numel(), 0)
        self.ratings = layer(width, len(templates), 0)
        snr_db = required_snr_db(templates.detach().unsqueeze(-1), symbols).clamp(max=100)
        self.ratings.bias = nn.Parameter((snr_db - snr_db.median()).clamp(max=10) / 20)

    def forward(self, features: Tensor) -> tuple[Tensor, Tensor]:
        hidden = self.body(features)
        corrections = self.corrections(hidden).view(-1, *self.templates.shape)
        targets = torch.view_as_complex(self.templates + self.spacing * corrections)
        return targets, self.ratings(hidden)
