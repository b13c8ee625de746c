"""Users' files to channels."""

import lazy_loader

# Lazy, so that the process that reads MATLAB files starts without PyTorch.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
