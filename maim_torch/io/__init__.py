"""Reading of measured or ray-traced channels from users' files.

``load`` is the entry, and tells a file's format from its contents. A table then passes through
``text`` (rows), ``columns`` (numbers) and ``tables`` (channels); ``touchstone`` reads the files
that a table lists. A file of arrays passes through ``contents``, ``matlab`` or ``hdf5`` (arrays),
``variables`` (their roles) and ``arrays`` (channels). Both end in ``channel_set`` for ports, or in
``paths`` for a list of paths. ``sweeps`` finds the frequencies and the wavelength. Subcarriers come
from a sweep through ``bands``, or from a list's ``delays``.

A *role* is what a column or variable holds, such as ``re``, ``x`` or ``frequency``. It follows from
the name, unless the user assigns it; both are in ``options``. A file that can be read in two ways
is refused, with the flag that would decide between them. ``rows`` and ``axes`` find such files by
their structure.
"""

import lazy_loader

# Lazy, so that the process that reads MATLAB files starts without PyTorch.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
