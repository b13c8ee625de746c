"""Which of a file's variables is the channel, and which lie beside it."""

import re
from collections import defaultdict
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from maim_torch.io.channel_set import log, some_of
from maim_torch.io.columns import NO_PHASE, UNITS, parse_column, stated_unit
from maim_torch.io.contents import INDEX, Contents, coordinate_role
from maim_torch.io.hints import Choice, Hints

_PART_NAMES = (
    ("real", "imag"),
    ("re", "im"),
    ("Real", "Imag"),
    ("Re", "Im"),
    ("hr", "hi"),
    ("h_r", "h_i"),
    ("Hr", "Hi"),
)


@dataclass(frozen=True)
class Variable:
    """One array, or a list of them: a cell array, or one field of a struct array."""

    name: str  # the whole path
    scope: tuple[str, ...]  # the structs or groups that it lies in
    leaf: str
    elements: dict[str, np.ndarray]  # by their own paths
    unit: str | None

    @property
    def is_list(self) -> bool:
        return self.name not in self.elements

    @property
    def is_complex(self) -> bool:
        return any(each.dtype.kind == "c" for each in self.elements.values())

    @property
    def size(self) -> int:
        return sum(each.size for each in self.elements.values())

    @property
    def indices(self) -> list[list[str]]:
        return [INDEX.findall(path) for path in self.elements]

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        return [each.squeeze().shape for each in self.elements.values()]

    def array(self) -> np.ndarray:
        """The values. A list's elements lie along a first axis."""
        parts = list(self.elements.values())
        if not self.is_list:
            return parts[0]
        if len(set(self.shapes)) > 1:
            largest = max(self.elements, key=lambda path: self.elements[path].size)
            raise ValueError(
                f"the elements of {self.name!r} differ in shape; channels must share their "
                f"ports. A name such as {largest!r} takes one element alone"
            )
        is_alike = len({part.shape for part in parts}) == 1
        return np.stack(parts if is_alike else [part.squeeze() for part in parts])


class Variables:
    """A file's numeric variables, by path."""

    def __init__(self, contents: Contents, hints: Hints) -> None:
        self.contents, self.hints = contents, hints
        # An element that the user picked, as in runs(2).h, stands apart from its list.
        asked = [*hints.variables, *(each.name or "" for each in hints.chosen.values())]
        picked = [
            found[0] for name in asked if (found := re.match(r".*[)}]", name.replace("/", ".")))
        ]
        lists: dict[str, dict[str, np.ndarray]] = defaultdict(dict)
        for path in [*contents.arrays, *contents.unread]:
            head = max((each for each in picked if path.startswith(each)), key=len, default="")
            name = head + INDEX.sub("", path[len(head) :]) if contents.is_matlab else path
            lists[name][path] = contents.arrays.get(path, np.empty(0))
        self.all: dict[str, Variable] = {}
        for name, elements in lists.items():
            *scope, leaf = name.split(contents.separator)
            unit = contents.units.get(name)
            unit = UNITS.get(unit.strip().lower(), unit) if unit else stated_unit(leaf)
            if any(each.size for each in elements.values()):
                self.all[name] = Variable(name, tuple(scope), leaf, elements, unit)

    def named(self, name: str, flag: str, scope: tuple[str, ...] = ()) -> Variable:
        """The variable that the user means, whose path may start within ``scope``."""
        separator = self.contents.separator
        for spelling in name.lstrip("/"), re.sub("[./]", separator, name.lstrip("/")):
            for path in separator.join([*scope, spelling]), spelling:
                if path in self.all and not (name.startswith("/") and path != spelling):
                    return self.all[path]
        raise ValueError(f"{flag} {name} is not among its numeric variables: {self._listing()}")

    def chosen(self, choice: Choice, channel: Variable) -> Variable:
        found = self.named(choice.name or "", "the coordinate", channel.scope)
        if found.is_complex:
            raise ValueError(f"the coordinate {found.name!r} must be real")
        return replace(found, unit=choice.unit or found.unit)

    def coordinates(self, role: str) -> list[Variable]:
        return [
            each
            for each in self.all.values()
            if not each.is_complex and coordinate_role(each.leaf) == role
        ]

    def channel(self) -> Variable:
        """The channel. It is real only if an axis of size 2 may hold its two parts."""
        names = self.hints.variables or self._find_channel().split(",")
        if len(names) > 2:
            raise ValueError(f"--variable must be NAME or RE,IM, got {self.hints.variable!r}")
        parts = [self.named(name, "--variable") for name in names]
        if len(parts) == 2:
            return _from_parts(*parts)
        if not parts[0].is_complex and 2 not in parts[0].shapes[0]:
            raise ValueError(f"{names[0]!r} is real, and {NO_PHASE}{self.parts_advice()}")
        return parts[0]

    def parts_advice(self) -> str:
        """How to name two real arrays as the channel, if the file has two that could be."""
        real = [each for each in self._real() if not _is_polar(each)][:100]
        for first, second in combinations(real, 2):
            if first.shapes == second.shapes:
                return (
                    f". If two arrays are its real and imaginary parts, name them, as in "
                    f"--variable {first.name},{second.name}"
                )
        return ""

    def _real(self) -> list[Variable]:
        return [
            each
            for each in self.all.values()
            if not each.is_complex and each.size > 1 and not coordinate_role(each.leaf)
        ]

    def _find_channel(self) -> str:
        paired = [each for each in self._real() if 2 in each.shapes[0]]
        if "c" in (self.hints.axes or "").lower() and paired:
            return self._only({each.name: each for each in paired})
        whole = {name: each for name, each in self.all.items() if each.is_complex}
        if found := whole | self._part_pairs():
            return self._only(found)
        if len(paired) == 1 or "h" in (each.name for each in paired):
            return self._only({each.name: each for each in paired})
        if polar := [each.name for each in self._real() if _is_polar(each, "phase")]:
            raise ValueError(
                f"it has no complex variable; join {polar[0]!r} and the magnitude into one, or "
                "save them as the columns of a table"
            )
        raise ValueError(
            "it has no complex variable"
            + f", and {NO_PHASE}" * (bool(self._real()) and not self.parts_advice())
            + f". Its numeric variables: {self._listing()}{self.parts_advice()}"
        )

    def _only(self, found: dict[str, Variable]) -> str:
        """The one of several that is named ``h``, or that alone can be the channel."""
        plain = [
            name
            for name, each in found.items()
            if not each.scope and "," not in name and len(set(each.shapes)) == 1
        ]
        # What is nested, or split in two, rivals a plain array only if it is no smaller.
        least = max([2, *(found[name].size for name in plain)])
        rivals = [
            name
            for name, each in found.items()
            if name in plain or each.size >= least or each.leaf == "h"
        ] or list(found)
        rivals = [name for name in rivals if found[name].size > 1] or rivals
        called_h = [name for name in rivals if found[name].leaf == "h"]
        if "h" in called_h:
            rivals = ["h"]
        elif len({found[name].scope for name in rivals}) == 1:
            rivals = called_h or rivals
        if len(rivals) > 1:
            raise ValueError(
                f"it has several variables that may be the channel ({some_of(rivals)}); "
                "pass --variable with one of them"
            )
        if others := [name for name in found if name != rivals[0]]:
            log.info("Not taking %s; --variable names another channel.", some_of(others))
        return rivals[0]

    def _part_pairs(self) -> dict[str, Variable]:
        """Names such as ``h_re,h_im`` that differ only in which part they hold."""
        real_arrays = {(v.scope, v.leaf): v for v in self.all.values() if not v.is_complex}
        return {
            f"{each.name},{real_arrays[scope, partner].name}": each
            for (scope, leaf), each in real_arrays.items()
            for real, imag in _PART_NAMES
            for partner in (re.sub(f"{real}$", imag, leaf), re.sub(f"^{real}", imag, leaf))
            if partner != leaf and (scope, partner) in real_arrays
        }

    def _listing(self) -> str:
        unread = [f"{path!r} ({what})" for path, what in self.contents.unread.items()]
        return (some_of(list(self.all)) or "none") + (
            f". Not read: {', '.join(unread[:8])}" if unread else ""
        )


def _is_polar(variable: Variable, *roles: str) -> bool:
    column = parse_column(variable.leaf)
    return column is not None and column.role in (roles or ("magnitude", "phase"))


def _from_parts(real: Variable, imag: Variable) -> Variable:
    name = f"{real.name},{imag.name}"
    if (
        real.is_complex
        or imag.is_complex
        or (real.shapes, real.indices) != (imag.shapes, imag.indices)
    ):
        raise ValueError(f"--variable {name} must name two real arrays of one shape")
    if _is_polar(real) or _is_polar(imag):
        raise ValueError(f"--variable {name} must name a real and an imaginary part, not a phase")
    elements = {
        path if real.is_list else name: first + 1j * second.reshape(first.shape)
        for (path, first), second in zip(real.elements.items(), imag.elements.values(), strict=True)
    }
    return replace(real, name=name, elements=elements)
