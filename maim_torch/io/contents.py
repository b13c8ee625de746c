"""What a file of arrays holds, described in one way for NumPy, MATLAB and HDF5."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from maim_torch.io.columns import parse_column
from maim_torch.io.limits import MAX_UNPACKED_BYTES, check_unpacked

INDEX = re.compile(r"[({](\d+)[)}]")  # of an element of a MATLAB struct array or cell array
_POSITIONS = re.compile(r"(positions?|pos|coords|coordinates|xyz?)(_[a-z]+)?", re.IGNORECASE)
_PARTS = ({"real", "imag"}, {"re", "im"}, {"r", "i"})


@dataclass
class Contents:
    """A file's variables by their paths, such as ``run1/h``, ``scan.h`` or ``runs(2).h``."""

    is_matlab: bool = False
    arrays: dict[str, np.ndarray] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)  # where the file states them apart
    unread: dict[str, str] = field(default_factory=dict)  # what each of the others is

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

    def affordable(self, sizes: Mapping[str, int], wanted: Sequence[str]) -> list[str]:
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
                check_unpacked(
                    what, sum(sizes.values()), "; --variable reads one alone" * (len(paths) > 1)
                )
            paths = [path for path in paths if path in asked or coordinate_role(_steps(path)[-1])]
            check_unpacked(
                f"the array {max(paths, key=sizes.__getitem__)!r}",
                sum(map(sizes.__getitem__, paths)),
            )
            self.unread |= dict.fromkeys(sizes.keys() - set(paths), "skipped for the file's size")
        return paths


def coordinate_role(name: str) -> str | None:
    """``positions``, ``x``, ``y``, ``z`` or ``frequency``, if a variable's name says so."""
    if _POSITIONS.fullmatch(name) and not parse_column(name):
        return "positions"
    column = parse_column(name)
    return column.role if column and column.role in ("x", "y", "z", "frequency") else None


def _steps(path: str) -> list[str]:
    return re.split("[./]", INDEX.sub("", path).strip("/"))


def _overlap(path: str, name: str) -> bool:
    """Whether one of two paths lies within the other, or ``name`` ends ``path``."""
    own, other = _steps(path), _steps(name)
    return own[-len(other) :] == other or all(a == b for a, b in zip(own, other, strict=False))
