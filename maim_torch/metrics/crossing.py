"""The SNR at which any measure of a link, such as a bound or a rate, meets its target.

References:
    Chandrupatla, "A new hybrid quadratic/bisection algorithm for finding the zero of a nonlinear
    function without using derivatives", Advances in Engineering Software 28(3), 1997.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from maim_torch._utils.batches import divided, root_mean_square
from maim_torch._utils.transforms import is_transformed, outside_transforms

# Both count the received power. A narrow bracket saves a third of the steps.
_USUAL_SNRS_DB = (-8.0, 28.0)
_LOWEST_SNR_DB = -80.0


def crossing_snr_db(
    shortfall: Callable[[Tensor, Tensor], Tensor], channels: Tensor, symbols: Tensor
) -> Tensor:
    """The 1/``no`` in dB, ``[K]``, at which ``shortfall`` falls to zero on each of K channels.

    SciPy finds the root by Chandrupatla's method, and implicit differentiation gives its first and
    second derivatives. The result is infinite where no SNR is enough.

    Args:
        shortfall: Maps any of the channels ``[K′, ...]`` and the symbols to how far the link misses
            its target at ``no`` = 1, ``[K′]``. It must fall smoothly as the channels grow.
        channels: ``[K, ...]``.
        symbols: Their scale multiplies that of the channels.

    Example:
        >>> channels, symbols = torch.ones(1, 1) + 0j, torch.ones(1) + 0j
        >>> crossing_snr_db(lambda h, s: 10 - h.abs()[:, 0], channels, symbols).round()
        tensor([20.])
    """
    axes = tuple(range(1, channels.ndim))
    if not len(channels):
        return channels.real.sum(axes)
    # At unit power, one range of SNRs serves channels of any scale.
    gain = root_mean_square(channels.detach(), axes).nan_to_num(1)
    amplitude = root_mean_square(symbols.detach()).nan_to_num(1)
    channels, symbols = divided(channels, gain), divided(symbols, amplitude)

    def at(snr_db: Tensor, channels: Tensor, symbols: Tensor) -> Tensor:
        return shortfall(channels * torch.pow(10, snr_db / 20).view(-1, *[1] * len(axes)), symbols)

    snr_db = outside_transforms(lambda *link: _find_root(at, *link), channels, symbols)
    needs_gradient = torch.is_grad_enabled() and (channels.requires_grad or symbols.requires_grad)
    if needs_gradient or is_transformed(channels) or is_transformed(symbols):
        is_met, width = snr_db.isfinite(), 4 * torch.finfo(snr_db.dtype).eps ** (1 / 3)
        root, link = snr_db.where(is_met, 0), (channels.detach(), symbols.detach())
        slope = (at(root + width, *link) - at(root - width, *link)) / (2 * width)
        # At the root, each Newton step makes one more order of the implicit derivatives exact.
        for _ in range(2):
            step = -at(root, channels, symbols) / slope.where(is_met, 1)
            root = root + (step - step.detach())
        snr_db = root.where(is_met, snr_db)
    return snr_db - 20 * (gain.flatten().log10() + amplitude.log10())


def _find_root(
    shortfall: Callable[[Tensor, Tensor, Tensor], Tensor], channels: Tensor, symbols: Tensor
) -> Tensor:
    from scipy.optimize.elementwise import find_root  # slow to import, and few programs need it

    real, eps = channels.real, torch.finfo(channels.dtype).eps

    def in_numpy(snr_db: np.ndarray, rows: np.ndarray) -> np.ndarray:
        values = shortfall(real.new_tensor(snr_db), channels[rows.astype(int).tolist()], symbols)
        return values.asinh().numpy(force=True).astype(float)  # asinh is nearer to linear in dB

    highest = -20 * math.log10(16 * eps)  # beyond it, rounding would part coinciding points
    roots, rows = np.full(len(channels), np.nan), np.arange(len(channels))
    tolerances = {"xatol": 100 * eps, "fatol": 16 * eps}
    for bracket in _USUAL_SNRS_DB, (_LOWEST_SNR_DB, highest):
        found = find_root(in_numpy, bracket, args=(rows,), tolerances=tolerances)
        at_lowest, at_highest = found.f_bracket
        beyond = np.select([at_highest > 0, at_lowest < 0], [np.inf, -np.inf], np.nan)
        roots[rows] = np.where(found.success, found.x, beyond)
        if not len(rows := rows[~found.success]):
            break
    return real.new_tensor(roots)
