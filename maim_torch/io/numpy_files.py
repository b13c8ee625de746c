"""The arrays in ``.npy`` and ``.npz`` files. Pickled arrays are never loaded."""

import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy

from maim_torch.io.limits import POSITION_NAMES, affordable, check_unpacked, unpacked_bytes

_PICKLED = "holds pickled Python objects, which are never loaded; save a numeric array"


@contextmanager
def _naming_damage() -> Iterator[None]:
    try:
        yield
    except Exception as error:  # zipfile, zlib and the header's parser each fail in their own way
        raise ValueError(f"it is damaged or truncated ({error})") from error


def _header(file: IO[bytes]) -> tuple[int, bool]:
    """The array's unpacked size, and whether it is pickled."""
    is_first_version = npy.read_magic(file) == (1, 0)
    read = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
    shape, _, dtype = read(file)
    return unpacked_bytes(shape, dtype.itemsize), dtype.hasobject


def read_npy(path: Path, variable: str | None) -> dict[str, np.ndarray]:
    with _naming_damage(), path.open("rb") as file:
        size, pickled = _header(file)
    if pickled:
        raise ValueError(f"it {_PICKLED}")
    check_unpacked("the array", size)
    with _naming_damage():
        return {variable or "h": np.load(path, allow_pickle=False)}


def read_npz(path: Path, variable: str | None) -> dict[str, np.ndarray]:
    with _naming_damage(), zipfile.ZipFile(path) as archive:
        members = [name for name in archive.namelist() if name.endswith(".npy")]
        headers = {name.removesuffix(".npy"): _header(archive.open(name)) for name in members}
        is_workbook = "[Content_Types].xml" in archive.namelist()
    if is_workbook:
        raise ValueError("it is a spreadsheet workbook; save it as CSV")
    sizes = {name: size for name, (size, pickled) in headers.items() if not pickled}
    for name in headers.keys() - sizes.keys():
        if name in (variable or "h", *POSITION_NAMES) or not sizes:
            raise ValueError(f"{name!r} {_PICKLED}")
    names = affordable(sizes, variable)
    with _naming_damage(), np.load(path, allow_pickle=False) as arrays:
        return {name: arrays[name] for name in names}
