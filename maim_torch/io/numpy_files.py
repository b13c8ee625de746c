"""The arrays in ``.npy`` and ``.npz`` files. Pickled arrays are never loaded."""

import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy

from maim_torch.io.contents import Contents
from maim_torch.io.limits import check_unpacked, unpacked_bytes

PICKLED = "holds pickled Python objects, which are never loaded; save a numeric array"


@contextmanager
def _naming_damage() -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise ValueError("there is not enough memory to unpack it") from None
    except RuntimeError as error:  # a password, or a method of compression that zipfile lacks
        raise ValueError(f"it cannot be unpacked ({error})") from None
    except Exception as error:  # zipfile, zlib and the header's parser each fail in their own way
        raise ValueError(f"it is damaged or truncated ({error})") from error


def _header(file: IO[bytes]) -> tuple[int, bool]:
    """The array's unpacked size, and whether it is pickled."""
    is_first_version = npy.read_magic(file) == (1, 0)
    read = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
    shape, _, dtype = read(file)
    return unpacked_bytes(shape, dtype), dtype.hasobject


def read_npy(path: Path, wanted: Sequence[str]) -> Contents:
    with _naming_damage(), path.open("rb") as file:
        size, pickled = _header(file)
    if pickled:
        raise ValueError(f"it {PICKLED}")
    check_unpacked("the array", size)
    with _naming_damage():
        array = np.load(path, allow_pickle=False)
    contents = Contents()
    contents.add("" if array.dtype.names else wanted[0], array)
    return contents


def read_npz(path: Path, wanted: Sequence[str]) -> Contents:
    with _naming_damage(), zipfile.ZipFile(path) as archive:
        members = archive.namelist()
        headers = {
            name.removesuffix(".npy"): _header(archive.open(name))
            for name in members
            if name.endswith(".npy")
        }
    if {"[Content_Types].xml", "content.xml"} & set(members):
        raise ValueError("it is a spreadsheet workbook; save it as CSV")
    if not headers:
        is_pickle = any(name.endswith(".pkl") for name in members)  # as torch.save writes
        raise ValueError(f"it {PICKLED}" if is_pickle else "it is an archive without NumPy arrays")
    sizes = {name: size for name, (size, pickled) in headers.items() if not pickled}
    contents = Contents(unread={name: "pickled" for name in headers if name not in sizes})
    if not sizes or wanted[0] in contents.unread:
        raise ValueError(f"{wanted[0] if sizes else next(iter(headers))!r} {PICKLED}")
    names = contents.affordable(sizes, wanted)
    with _naming_damage(), np.load(path, allow_pickle=False) as arrays:
        for name in names:
            contents.add(name, arrays[name])
    return contents
