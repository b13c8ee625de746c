"""Monte Carlo error rates beside the bound, for any schemes on the same channels."""

import lazy_loader

# Lazy, so that `--help` reads the configuration without PyTorch.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
