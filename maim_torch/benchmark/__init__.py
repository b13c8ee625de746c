"""Monte Carlo simulation of bit error rates, beside the union bound, for any set of schemes.

All schemes get the same channels and seeds. To read the code, start at ``run``. Then ``schemes``
builds each scheme from stages, ``design`` selects the anchors, ``simulate`` and ``rates`` estimate
the curves, and ``tables`` and ``results`` report them. ``growth`` lets a run grow in its folder.
``figures``, ``captions`` and ``series`` decide what a figure shows of one run or of several.
"""

import lazy_loader

# Lazy, so that `--help` reads the configuration without PyTorch.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
