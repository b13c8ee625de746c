"""The base of every module that holds an alphabet."""

from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor, nn

from maim_torch.checks import check_symbols


class SymbolModule(nn.Module):
    """Holds ``symbols`` so that casts, DDP and safetensors keep the imaginary parts.

    A parameter is kept as it is, to be shared and trained. Any other tensor becomes a buffer
    of real pairs. Either way ``self.symbols`` is the complex vector.
    """

    symbols: Tensor
    symbol_pairs: Tensor

    def __init__(self, symbols: Tensor) -> None:
        super().__init__()
        self.symbol_bits = check_symbols(symbols)
        if isinstance(symbols, nn.Parameter):
            self.symbols = symbols
        else:
            self.register_buffer("symbol_pairs", torch.view_as_real(symbols.resolve_conj()).clone())

    def __getattr__(self, name: str) -> Tensor | nn.Module:
        if name == "symbols" and "symbol_pairs" in self._buffers:
            return torch.view_as_complex(self.symbol_pairs)
        return super().__getattr__(name)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        def cast(tensor: Tensor) -> Tensor:
            if tensor.is_complex():
                return torch.view_as_complex(cast(torch.view_as_real(tensor.resolve_conj())))
            result = fn(tensor)
            if result.is_complex():
                return result.real.contiguous()
            if result.is_floating_point() and result.element_size() < 4:
                # Half precision has no usable complex type, so only the device changes.
                return tensor.to(result.device)
            return result

        super()._apply(cast, recurse)  # type: ignore[no-untyped-call]
        return self
