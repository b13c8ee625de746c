"""Tells whether a stored selector was made for the anchors and the alphabet at hand."""

import torch
from torch import Tensor

from maim_torch.bound import required_snr_db
from maim_torch.modulation import ALPHABETS


def equivalent(first: Tensor, second: Tensor) -> bool:
    """Whether two alphabets give the same bounds, as scaled, turned or mirrored copies do."""
    if len(first) != len(second):
        return False
    probes = torch.tensor([[1, 0.31 + 0.43j], [1, -0.8 + 0.17j], [0.13j, 1]]).unsqueeze(-1)
    alphabets = [symbols.detach().to(probes) for symbols in (first, second)]
    snr = [required_snr_db(probes, symbols / symbols.norm()) for symbols in alphabets]
    return torch.allclose(snr[0], snr[1], rtol=0, atol=0.01)


def check_same_signal(
    held_anchors: int, held_symbols: Tensor, num_anchors: int, symbols: Tensor
) -> None:
    """Refuse a checkpoint that is for another number of anchors or another alphabet."""
    if held_anchors != num_anchors or not equivalent(held_symbols, symbols):
        raise ValueError(
            f"it is for {describe_signal(held_anchors, held_symbols)}, but the setting is "
            f"{describe_signal(num_anchors, symbols)}"
        )


def alphabet_name(symbols: Tensor) -> str | None:
    """The family of ``symbols`` in the table of alphabets, if they belong to one."""
    names = (name for name, make in ALPHABETS.items() if equivalent(make(len(symbols)), symbols))
    return next(names, None)


def describe_signal(num_anchors: int, symbols: Tensor) -> str:
    name = alphabet_name(symbols)
    alphabet = f"{len(symbols)}-{name.upper()}" if name else f"{len(symbols)} custom symbols"
    return f"{num_anchors} anchors with {alphabet}"
