"""Movable-antenna index modulation in PyTorch."""

import lazy_loader

from maim_torch._utils.moved import register_old_modules as _register_old_modules

__version__ = "0.3.0"

_register_old_modules()

# The public names stand in __init__.pyi and load on first use, so `maim --help` skips PyTorch.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
