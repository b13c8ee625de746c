"""Movable-antenna index modulation in PyTorch."""

import lazy_loader

# The public names stand in __init__.pyi and load on first use, so `maim --help` skips PyTorch.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
