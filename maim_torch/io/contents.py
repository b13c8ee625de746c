"""The arrays of a file, in one form for all formats, and the limits on their size.

NumPy's formats are read here. MATLAB and HDF5 files are read by ``matlab`` and ``hdf5`` in a
subprocess, which imports this module; so it must load without PyTorch.
"""

import importlib
import io
import json
import math
import os
import re
import subprocess
import sys
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy

from maim_torch.io.options import CARRIER_ROLES, parse_column, path_quantity

MAX_UNPACKED_BYTES = 2 * 2**30
MAX_TABLE_BYTES = 256 * 2**20
MAX_VARIABLES = 100_000  # HDF5 takes about 0.9 GB and 80 s for so many
INDEX = re.compile(r"[({](\d+)[)}]")  # of an element of a MATLAB struct array or cell array
_POSITIONS = re.compile(r"(positions?|pos|coords|coordinates|xyz?)(_[a-z]+)?", re.IGNORECASE)
_PARTS = ({"real", "imag"}, {"re", "im"}, {"r", "i"})
PICKLED = "holds pickled Python objects, which are never loaded; save a numeric array"
_LIBRARIES = {"matlab": "SciPy", "hdf5": "h5py"}
_STARTED = b"started\n"
_KILLED = -9  # the status after SIGKILL, which the system sends when memory runs out


class UnsupportedFile(ValueError):
    """A file is intact, but is too large or in a format that is not read."""


def unpacked_bytes(shape: tuple[int, ...], dtype: np.dtype | None = None) -> int:
    """The memory that an array of this shape takes as complex128, which its values become."""
    return math.prod(abs(int(size)) for size in shape) * _item_bytes(dtype)


def _item_bytes(dtype: np.dtype | None) -> int:
    return 16 if dtype is None else max(16 * math.prod(dtype.shape), dtype.itemsize)


def check_unpacked(what: str, size: int, advice: str = "") -> None:
    """Raise if ``size`` bytes are above the limit. ``what`` and ``advice`` go into the message."""
    if size > MAX_UNPACKED_BYTES:
        raise UnsupportedFile(
            f"{what} would take {size / 2**30:,.1f} GiB once unpacked, above the limit of "
            f"{MAX_UNPACKED_BYTES // 2**30} GiB{advice}"
        )


def check_text_size(size: int) -> None:
    """Refuse a text file of ``size`` bytes if it is too large to parse."""
    if size > MAX_TABLE_BYTES:
        raise UnsupportedFile(
            f"it is above the limit of {MAX_TABLE_BYTES >> 20} MiB for text; "
            "save it as .npz or .mat"
        )


@dataclass
class Contents:
    """A file's variables by their paths, such as ``run1/h``, ``scan.h`` or ``runs(2).h``."""

    is_matlab: bool = False
    arrays: dict[str, np.ndarray] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)  # from attributes such as HDF5's
    dimensions: dict[str, list[str]] = field(default_factory=dict)  # each axis's name, or ""
    unread: dict[str, str] = field(default_factory=dict)  # why each other variable was skipped

    @property
    def separator(self) -> str:
        return "." if self.is_matlab else "/"

    def join(self, parent: str, name: str) -> str:
        return parent + self.separator + name if parent else name

    def add(self, path: str, array: np.ndarray) -> None:
        """Add an array. A record is a complex number, or else one variable per field."""
        fields = array.dtype.names or ()
        if {name.lower() for name in fields} in _PARTS:
            imag, real = (array[name] for name in sorted(fields, key=str.lower))
            self.arrays[path or "h"] = real + 1j * imag
        elif fields:
            for name in fields:
                self.add(self.join(path, name), array[name])
        elif array.dtype.kind in "iufc" and array.size:
            self.arrays[path] = array
        else:
            self.unread[path] = "not numeric" if array.size else "empty"

    def paths_to_unpack(self, sizes: Mapping[str, int], wanted: Sequence[str]) -> list[str]:
        """The paths to unpack: all, or else the ``wanted`` ones and what may be coordinates.

        The first of ``wanted`` is the channel.
        """
        paths = list(sizes)
        if sum(sizes.values()) > MAX_UNPACKED_BYTES:
            asked = {path for path in paths if any(_overlap(path, name) for name in wanted)}
            if not any(_overlap(path, wanted[0]) for path in asked):
                what = (
                    f"its variables, of which {max(paths, key=sizes.__getitem__)!r} is the largest,"
                )
                advice = "; --variable reads one alone" if len(paths) > 1 else ""
                check_unpacked(what, sum(sizes.values()), advice)
            paths = [
                path
                for path in paths
                if path in asked
                or coordinate_role(leaf := _path_parts(path)[-1])
                or path_quantity(leaf)
            ]
            check_unpacked(
                f"the array {max(paths, key=sizes.__getitem__)!r}",
                sum(map(sizes.__getitem__, paths)),
            )
            self.unread |= dict.fromkeys(sizes.keys() - set(paths), "skipped for the file's size")
        return paths


def coordinate_role(name: str) -> str | None:
    """The role that a variable's name gives it among the positions or the frequencies, if any."""
    if _POSITIONS.fullmatch(name) and not parse_column(name):
        return "positions"
    column = parse_column(name)
    return column.role if column and column.role in ("x", "y", "z", *CARRIER_ROLES) else None


def _path_parts(path: str) -> list[str]:
    return re.split("[./]", INDEX.sub("", path).strip("/"))


def _overlap(path: str, name: str) -> bool:
    """Whether one of two paths lies within the other, or ``name`` ends ``path``."""
    own, other = _path_parts(path), _path_parts(name)
    return own[-len(other) :] == other or all(a == b for a, b in zip(own, other, strict=False))


@contextmanager
def _damage_as_value_error() -> Iterator[None]:
    """Turn whatever unpacking a file raises into a ``ValueError`` that names the cause."""
    try:
        yield
    except MemoryError:
        raise ValueError("there is not enough memory to unpack it") from None
    except RuntimeError as error:  # a password, or a method of compression that zipfile lacks
        raise ValueError(f"it cannot be unpacked ({error})") from None
    except Exception as error:  # zipfile, zlib and the header's parser each fail in their own way
        raise ValueError(f"it is damaged or truncated ({error})") from error


def _npy_header(file: IO[bytes]) -> tuple[int, bool]:
    """The array's unpacked size, and whether it is pickled."""
    is_first_version = npy.read_magic(file) == (1, 0)
    read = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
    shape, _, dtype = read(file)
    return unpacked_bytes(shape, dtype), dtype.hasobject


def read_npy(path: Path, wanted: Sequence[str]) -> Contents:
    """The one array of a ``.npy`` file, under the first of the ``wanted`` names."""
    with _damage_as_value_error(), path.open("rb") as file:
        size, pickled = _npy_header(file)
    if pickled:
        raise ValueError(f"it {PICKLED}")
    check_unpacked("the array", size)
    with _damage_as_value_error():
        array = np.load(path, allow_pickle=False)
    contents = Contents()
    contents.add("" if array.dtype.names else wanted[0], array)
    return contents


def read_npz(path: Path, wanted: Sequence[str]) -> Contents:
    """The arrays of a ``.npz`` file. Their sizes are checked first, and none is unpickled."""
    with _damage_as_value_error(), zipfile.ZipFile(path) as archive:
        members = archive.namelist()
        headers = {
            name.removesuffix(".npy"): _npy_header(archive.open(name))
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
    names = contents.paths_to_unpack(sizes, wanted)
    with _damage_as_value_error(), np.load(path, allow_pickle=False) as arrays:
        for name in names:
            contents.add(name, arrays[name])
    return contents


def read_in_subprocess(reader: str, path: Path, wanted: Sequence[str]) -> Contents:
    """What the module ``reader``, ``"matlab"`` or ``"hdf5"``, finds in a file.

    Damaged files can crash or hang the compiled readers of SciPy and HDF5, so a child process
    reads. It writes a mark once its reader is imported, then a line of JSON, then the arrays.
    """
    program = f"import sys; from {__name__} import _subprocess_main as main; main(*sys.argv[1:])"
    command = [sys.executable, "-P", "-c", program, reader, str(path.resolve()), *wanted]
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


def _subprocess_main(reader: str, path: str, *wanted: str) -> None:
    """Read a file, and write it to standard output for :func:`read_in_subprocess`."""
    module, out = importlib.import_module(f"maim_torch.io.{reader}"), sys.stdout.buffer
    out.write(_STARTED)
    out.flush()
    try:
        contents = module.read(path, wanted)
    except UnsupportedFile as error:
        out.write(json.dumps(str(error)).encode())
        return
    out.write(json.dumps(vars(contents) | {"arrays": list(contents.arrays)}).encode() + b"\n")
    for array in contents.arrays.values():
        packed = io.BytesIO()  # NumPy cannot write to a pipe
        np.save(packed, array, allow_pickle=False)
        out.write(packed.getbuffer())
