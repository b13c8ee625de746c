"""The numeric arrays and cell arrays in MATLAB files, v5 and v7.3.

Damaged files can crash or hang the compiled readers of SciPy and HDF5, so a child process reads.
"""

import io
import os
import struct
import subprocess
import sys
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from maim_torch.io.limits import affordable, unpacked_bytes

Variables = dict[str, np.ndarray | list[np.ndarray]]

_REFUSED = 3
_COMPRESSED_ELEMENT = 15
_INTEGERS = [f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)]
_CLASSES = ("double", "single", "cell", *_INTEGERS)


def read_mat(path: Path, variable: str | None) -> Variables:
    """Each variable in MATLAB's own axis order; a cell array is a list."""
    command = [sys.executable, "-P", "-m", __name__, str(path.resolve()), variable or ""]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
    seconds = 60 + path.stat().st_size / 1e6
    try:
        child = subprocess.run(command, capture_output=True, env=environment, timeout=seconds)
    except subprocess.TimeoutExpired:
        raise ValueError("it is damaged (the MATLAB reader did not finish)") from None
    if child.returncode == _REFUSED:
        raise ValueError(child.stdout.decode())
    if child.returncode:
        cause = child.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise ValueError(f"it is damaged or truncated ({cause or 'the MATLAB reader crashed'})")
    variables: dict[str, Any] = {}
    with np.load(io.BytesIO(child.stdout), allow_pickle=False) as arrays:
        for key in arrays:
            name, _, cell = key.partition("#")
            if cell:
                variables.setdefault(name, []).append(arrays[key])
            else:
                variables[name] = arrays[key]
    return variables


def _within_limit(sizes: dict[str, int], variable: str | None) -> list[str]:
    try:
        return affordable(sizes, variable)
    except ValueError as error:
        sys.stdout.buffer.write(str(error).encode())
        sys.exit(_REFUSED)


def _element_sizes(path: str) -> list[int]:
    """The size that each variable of a v5 file declares, which for cells its shape cannot tell."""
    sizes = []
    with open(path, "rb") as file:
        tag = struct.Struct("<II" if file.read(128).endswith(b"IM") else ">II")
        while head := file.read(tag.size):
            (kind, size), start = tag.unpack(head), file.tell()
            if kind == _COMPRESSED_ELEMENT:
                head = zlib.decompressobj().decompress(file.read(min(size, 4096)), tag.size)
            sizes.append(tag.unpack(head)[1])
            file.seek(start + size)
    return sizes


def _read_v5(path: str, variable: str | None) -> dict[str, Any]:
    from scipy.io import loadmat, whosmat

    listed = zip(whosmat(path), _element_sizes(path), strict=True)
    sizes = {
        name: max(unpacked_bytes(shape), size)
        for (name, shape, kind), size in listed
        if kind in _CLASSES and not name.startswith("__")
    }
    names = _within_limit(sizes, variable)
    found = loadmat(path, variable_names=names)
    return {
        name: list(found[name].ravel("F")) if found[name].dtype == object else found[name]
        for name in names
    }


def _read_v73(path: str, variable: str | None) -> dict[str, Any]:
    import h5py

    def is_plain(item: Any) -> bool:
        """A numeric or cell array whose values lie in this file and no other."""
        if not isinstance(item, h5py.Dataset) or item.is_virtual or item.external:
            return False
        kind = item.attrs.get("MATLAB_class", "double")
        is_empty = item.attrs.get("MATLAB_empty", 0)
        return not is_empty and (kind.decode() if isinstance(kind, bytes) else kind) in _CLASSES

    def size(items: list[Any]) -> int:
        return sum(unpacked_bytes(item.shape, item.dtype.itemsize) for item in items)

    def values(item: Any) -> np.ndarray:
        array: np.ndarray = np.asarray(item[()]).T  # MATLAB stores its axes in reverse
        return array["real"] + 1j * array["imag"] if array.dtype.names else array

    with h5py.File(path, "r") as file:
        own = [name for name in file if isinstance(file.get(name, getlink=True), h5py.HardLink)]
        arrays = {name: file[name] for name in own if is_plain(file[name])}
        names = _within_limit({name: size([item]) for name, item in arrays.items()}, variable)
        cells = {
            name: [file[reference] for reference in arrays[name][()].ravel()]
            for name in names
            if h5py.check_ref_dtype(arrays[name].dtype)
        }
        parts = {name: cells.get(name, [arrays[name]]) for name in names}
        sizes = {name: size(items) for name, items in parts.items() if all(map(is_plain, items))}
        return {
            name: [values(item) for item in cells[name]] if name in cells else values(arrays[name])
            for name in _within_limit(sizes, variable)
        }


def _send(path: str, variable: str) -> None:
    with open(path, "rb") as file:
        head = file.read(128)
    is_hdf5 = head.startswith((b"MATLAB 7.3", b"\x89HDF"))
    arrays: dict[str, Any] = {}
    for name, value in (_read_v73 if is_hdf5 else _read_v5)(path, variable or None).items():
        is_cell = isinstance(value, list)
        parts = (
            {f"{name}#{n}": part for n, part in enumerate(value)}
            if is_cell
            else {f"{name}#": value}
        )
        if all(
            isinstance(part, np.ndarray) and part.dtype.kind in "iufc" for part in parts.values()
        ):
            arrays |= parts
    packed = io.BytesIO()
    np.savez(packed, **arrays)
    sys.stdout.buffer.write(packed.getbuffer())


if __name__ == "__main__":
    _send(*sys.argv[1:])
