"""Damaged files can crash or hang the compiled readers of SciPy and HDF5, so a child process reads.

The child writes a mark once its reader is imported, then a line of JSON, then the arrays.
"""

import importlib
import io
import json
import os
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from maim_torch.io.contents import Contents
from maim_torch.io.limits import Refusal

_LIBRARIES = {"matlab": "SciPy", "hdf5": "h5py"}
_STARTED = b"started\n"
_KILLED = -9


def read_isolated(reader: str, path: Path, wanted: Sequence[str]) -> Contents:
    """What the module ``reader``, ``"matlab"`` or ``"hdf5"``, finds in a file."""
    command = [sys.executable, "-P", "-m", __name__, reader, str(path.resolve()), *wanted]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
    library, seconds = _LIBRARIES[reader], 60 + path.stat().st_size / 1e5
    try:
        child = subprocess.run(command, capture_output=True, env=environment, timeout=seconds)
    except subprocess.TimeoutExpired:
        raise ValueError(f"{library} did not finish reading it in {seconds:.0f} s") from None
    cause = child.stderr.decode(errors="replace").strip().rpartition("\n")[2] or "it crashed"
    if (start := child.stdout.find(_STARTED)) < 0:
        raise ValueError(
            f"{library}, which reads such files, cannot be imported ({cause}); "
            f"reinstall it for this NumPy with `pip install --upgrade {library.lower()}`"
        )
    if child.returncode == _KILLED or cause.partition(":")[0].endswith("MemoryError"):
        raise ValueError("the reader ran out of memory, or was killed")
    if child.returncode:
        raise ValueError(f"it is damaged or truncated ({library}: {cause})")
    stream = io.BytesIO(child.stdout)
    stream.seek(start + len(_STARTED))
    found = json.loads(stream.readline())
    if isinstance(found, str):
        raise ValueError(found)
    arrays = {name: np.load(stream, allow_pickle=False) for name in found.pop("arrays")}
    return Contents(arrays=arrays, **found)


def _send(reader: str, path: str, *wanted: str) -> None:
    module, out = importlib.import_module(f"maim_torch.io.{reader}"), sys.stdout.buffer
    out.write(_STARTED)
    out.flush()
    try:
        contents = module.read(path, wanted)
    except Refusal as refusal:
        out.write(json.dumps(str(refusal)).encode())
        return
    out.write(json.dumps(vars(contents) | {"arrays": list(contents.arrays)}).encode() + b"\n")
    for array in contents.arrays.values():
        packed = io.BytesIO()  # NumPy cannot write to a pipe
        np.save(packed, array, allow_pickle=False)
        out.write(packed.getbuffer())


if __name__ == "__main__":
    _send(*sys.argv[1:])
