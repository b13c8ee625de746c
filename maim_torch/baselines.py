"""Plain QAM at the same bits per use: what index modulation has to beat."""

from torch import Tensor

from maim_torch.geometry import at_ports, first_max, squared_norm
from maim_torch.modulation import qam

BASELINES = ("qam", "qam_best_mean", "qam_best_peak")


def baseline_symbols(name: str, num_anchors: int, symbols: Tensor) -> Tensor:
    """N·M-QAM at unit mean power, or for ``qam_best_peak`` at the peak power of ``symbols``."""
    alphabet = qam(num_anchors * len(symbols), dtype=symbols.dtype, device=symbols.device)
    if name == "qam_best_peak":
        return alphabet * symbols.abs().max() / alphabet.abs().max()
    return alphabet


def baseline_channels(name: str, h: Tensor) -> Tensor:
    """``[K, 1, R]``: the paper's h = 1 on every antenna for ``qam``, else the strongest port."""
    if name == "qam":
        return h.new_ones(len(h), 1, h.shape[-1])
    return at_ports(h, first_max(squared_norm(h)).unsqueeze(-1))
