"""Trains the selectors ``learned`` and ``fixed``, or an alphabet, with Lightning.

A selector brings its own loss. This package supplies the channels, the optimizer, validation, and
a folder from which a run can be resumed.
"""

import lazy_loader

# Lazy, so that `--help` reads the configuration without PyTorch.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
