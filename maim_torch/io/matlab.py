"""The variables in MATLAB files up to v7, through SciPy. See ``hdf5`` for v7.3."""

import os
import struct
import zlib
from collections.abc import Iterator, Sequence
from typing import IO, Any, NamedTuple

import numpy as np
from scipy.io import loadmat, whosmat
from scipy.io.matlab import MatlabFunction, MatlabOpaque, matfile_version

from maim_torch.io.contents import Contents, unpacked_bytes

_MATRIX, _COMPRESSED = 14, 15  # types of data elements
_CELL, _STRUCT, _SPARSE, _OPAQUE = 1, 2, 5, 17  # classes of arrays
_NUMERIC = range(6, 16)
_LOGICAL = 0x200
_HEAD_BYTES = 4096


class _Header(NamedTuple):
    name: str
    kind: int  # the array's class; 0 for a logical one
    size: int  # once unpacked, with all that is nested in it


def read(path: str, wanted: Sequence[str]) -> Contents:
    contents = Contents(is_matlab=True)
    with open(path, "rb") as file:
        if matfile_version(file)[0] == 0:
            sizes = {name: unpacked_bytes(shape) for name, shape, _ in whosmat(file)}
        else:
            sizes = _sizes(file, contents, wanted)
        names = contents.affordable(sizes, wanted)
        found = loadmat(file, variable_names=names)
    for name in names:
        _add(contents, name, found[name])
    return contents


def _add(contents: Contents, path: str, value: Any) -> None:
    if not isinstance(value, np.ndarray) or isinstance(value, MatlabOpaque | MatlabFunction):
        contents.unread[path] = "not numeric"
    elif value.dtype.names:
        for number, element in enumerate(value.ravel("F"), 1):
            parent = f"{path}({number})" if value.size > 1 else path
            for name in value.dtype.names:
                _add(contents, contents.join(parent, name), element[name])
    elif value.dtype == object:
        for number, cell in enumerate(value.ravel("F"), 1):
            _add(contents, f"{path}{{{number}}}", cell)
    else:
        contents.add(path, value)


def _sizes(file: IO[bytes], contents: Contents, wanted: Sequence[str]) -> dict[str, int]:
    """The unpacked size of each variable that may hold numbers.

    SciPy's own listing fails on strings, dates and tables, and cannot see into structs and cells.
    """
    end = file.seek(0, os.SEEK_END)
    file.seek(126)
    order = "<" if file.read(2) == b"IM" else ">"
    sizes, nested, start = {}, {}, 128
    while start < end:
        head, size, following = _variable(file, start, order, _HEAD_BYTES)
        if following > end:
            raise EOFError("it ends within a variable")
        name, kind, declared = _header(head, order)
        if kind in (_CELL, _STRUCT, *_NUMERIC) and name:
            sizes[name] = max(size, declared)
            if kind not in _NUMERIC:
                nested[name] = start, size
        elif name:
            contents.unread[name] = "a MATLAB object" if kind == _OPAQUE else "not numeric"
        start = following
    sizes = {name: sizes[name] for name in contents.affordable(sizes, wanted)}
    for name in nested.keys() & sizes.keys():
        start, size = nested[name]
        whole = _variable(file, start, order, size)[0]
        sizes[name] = max(sizes[name], _header(whole, order, descend=True).size)
    return sizes


def _variable(file: IO[bytes], start: int, order: str, most: int) -> tuple[memoryview, int, int]:
    """Up to ``most`` bytes of the variable at ``start``, its size, and where the next starts."""
    file.seek(start)
    kind, stored = struct.unpack(f"{order}II", file.read(8))
    if kind != _COMPRESSED:
        return memoryview(file.read(min(stored, most))), stored, start + 8 + stored
    data = zlib.decompressobj().decompress(file.read(min(stored, 2 * most + 1024)), most + 8)
    return memoryview(data)[8:], struct.unpack_from(f"{order}II", data)[1], start + 8 + stored


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    """The type and the bytes of each data element."""
    while len(data) >= 8:
        kind, size = struct.unpack_from(f"{order}II", data)
        if kind >> 16:  # up to four bytes share a tag's place
            yield kind & 0xFFFF, data[4 : 4 + (kind >> 16)]
            size = 0
        else:
            yield kind, data[8 : 8 + size]
        data = data[8 + size + -size % 8 :]


def _header(matrix: memoryview, order: str, descend: bool = False) -> _Header:
    if not matrix:
        return _Header("", 0, 0)
    parts = _elements(matrix, order)
    (flags,) = struct.unpack_from(f"{order}I", next(parts)[1])
    kind = flags & 0xFF
    shape = () if kind == _OPAQUE else tuple(np.frombuffer(next(parts)[1], f"{order}i4"))
    name = bytes(next(parts)[1]).decode("latin1")
    size = len(matrix) if kind == _SPARSE else unpacked_bytes(shape)
    if descend:
        size += sum(_header(part, order, True).size for tag, part in parts if tag == _MATRIX)
    return _Header(name, 0 if flags & _LOGICAL else kind, size)
