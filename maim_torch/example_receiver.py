"""A receiver whose oscillator has phase noise. Copy this file, and put in your own impairment.

``maim train --detector`` and a benchmark's ``detector:`` both take it as ``module:factory``.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

import maim_torch as mt


def phase_noise(symbols: Tensor, degrees: float = 12) -> Callable[[Tensor, Tensor, float], Tensor]:
    """The factory: it gets the alphabet, and gives the receiver."""
    detector = mt.MLDetector(symbols)

    def receive(y: Tensor, channels: Tensor, no: float) -> Tensor:
        # One oscillator serves all antennas, so y [K, S, R] turns by one angle in each use.
        draws = torch.randn_like(y[..., :1].real, device="cpu")  # the same for any device of y
        angles = math.radians(degrees) * draws.to(y.device)
        # The detector allows for that only by assuming twice the noise power.
        llr: Tensor = detector(y * torch.exp(1j * angles), channels, 2 * no)
        return llr

    return receive
