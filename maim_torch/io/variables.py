"""Which of a file's variables is the channel, and which give its positions and frequencies."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations, groupby
from typing import Literal

import numpy as np

from maim_torch.io.channel_set import same_coordinates
from maim_torch.io.columns import Field, Fields, amplitudes, radians_per_unit, strength_flags
from maim_torch.io.contents import INDEX, Contents, coordinate_role
from maim_torch.io.options import (
    ARRAY_VALUE_ROLES,
    CARRIER_ROLES,
    LENGTH_UNITS,
    NO_PHASE,
    STRENGTH_ROLES,
    UNITS,
    Assignment,
    FileOptions,
    first_few,
    log,
    name_words,
    parse_column,
    role_flag,
    stated_unit,
)
from maim_torch.io.sweeps import CarrierCandidate, Sweep, find_carrier, is_carrier_name
from maim_torch.io.text import Table, column_roles

_VALUE_FORMATS = (["gain"], ["re", "im"], *([role, "phase"] for role in STRENGTH_ROLES))
# A struct or group with one of these words in its name holds the settings of the measurement.
_SETTINGS_WORDS = {
    "par",
    "param",
    "parameter",
    "setup",
    "setting",
    "config",
    "cfg",
    "meta",
    "metadata",
    "info",
    "sim",
    "scene",
    "vna",
}
_PART_NAMES = (
    ("real", "imag"),
    ("re", "im"),
    ("Real", "Imag"),
    ("Re", "Im"),
    ("hr", "hi"),
    ("h_r", "h_i"),
    ("Hr", "Hi"),
)
# The axes of the squeezed channel along which a coordinate varies, if the file shows them.
TiedAxes = tuple[int, ...] | None


@dataclass(frozen=True)
class Variable:
    """One array, or a list of them: a cell array, or one field of a struct array."""

    name: str  # the whole path
    scope: tuple[str, ...]  # the structs or groups that it lies in
    leaf: str  # the last part of the path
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
        """The indices in each element's path, such as the 2 of ``runs(2).h``."""
        return [INDEX.findall(path) for path in self.elements]

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        """Each element's shape, without axes of size 1."""
        return [each.squeeze().shape for each in self.elements.values()]

    def describes(self, channel: "Variable") -> bool:
        """Whether it is in the scope of ``channel``, in an enclosing one, or an attribute of it."""
        return self.scope == (*channel.scope, channel.leaf)[: len(self.scope)]

    def flat(self) -> np.ndarray:
        return np.concatenate([each.ravel() for each in self.elements.values()])

    def as_field(self, role: str) -> Field:
        """Its name and unit as those of a table's column, whose rules for units it shares."""
        return Field(0, self.name, role, self.unit)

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


CoordinateVariables = dict[str, Variable]  # by their roles: x, y and z, or positions


class Variables:
    """A file's numeric variables, by path."""

    def __init__(self, contents: Contents, options: FileOptions) -> None:
        self.contents, self.options = contents, options
        # An element that the user picked, as in runs(2).h, stands apart from its list.
        asked = [*options.variables, *(each.name or "" for each in options.chosen.values())]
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

    def assigned(self, choice: Assignment, channel: Variable) -> Variable:
        """The real variable that the user assigned to a role, in the unit that they gave."""
        found = self.named(choice.name or "", "the coordinate", channel.scope)
        if found.is_complex:
            raise ValueError(f"the coordinate {found.name!r} must be real")
        return replace(found, unit=choice.unit or found.unit)

    def coordinates(self, role: str) -> list[Variable]:
        """The real variables whose names give them ``role``."""
        return [
            each
            for each in self.all.values()
            if not each.is_complex and coordinate_role(each.leaf) == role
        ]

    def related_to(self, channel: Variable) -> list[Variable]:
        """The real variables that may describe ``channel``.

        Those in a struct of settings count, but not those in one that has a channel of its own.
        """
        own = (*channel.scope, channel.leaf)
        channel_scopes = {each.scope for each in self.all.values() if each.is_complex}
        others = {scope for scope in channel_scopes if scope != own[: len(scope)]}
        return [
            each
            for each in self.all.values()
            if not each.is_complex
            and not any(each.scope[:depth] in others for depth in range(1, len(each.scope) + 1))
        ]

    def channel(self) -> Variable:
        """The channel. It is real only if an axis of size 2 may hold its two parts."""
        chosen = self.options.chosen
        parts_of = {role: chosen[role] for role in ARRAY_VALUE_ROLES if self.options.assigns(role)}
        if len(parts_of) == 1 and "phase" not in chosen and parts_of.keys() <= {*STRENGTH_ROLES}:
            strength = self.named(next(iter(parts_of.values())).name or "", "--columns")
            if not strength.is_complex and len(phases := self._phases(strength)) == 1:
                parts_of["phase"] = Assignment(phases[0].name)
        if parts_of and (self.options.variable or list(parts_of) not in _VALUE_FORMATS):
            raise ValueError(
                "name the channel's arrays once: with --variable, or with --columns as h, as re "
                "and im, or as gain, magnitude, power or loss_db with phase"
            )
        if "phase" in parts_of:
            return self._from_polar(parts_of)
        names = self.options.variables or self._find_channel().split(",")
        if len(names) > 2:
            raise ValueError(f"--variable must be NAME or RE,IM, got {self.options.variable!r}")
        parts = [self.named(name, "--variable") for name in names]
        if len(parts) == 2:
            return _from_parts(*parts)
        if not parts[0].is_complex and 2 not in parts[0].shapes[0]:
            raise ValueError(f"{names[0]!r} is real, and {NO_PHASE}{self.parts_advice()}")
        return parts[0]

    def _phases(self, like: Variable | None = None) -> list[Variable]:
        """The variables that are called a phase; with ``like``, those of its shape and scope."""
        phases = [each for each in self._real_arrays() if _is_polar(each, "phase")]
        return [p for p in phases if not like or (p.shapes, p.scope) == (like.shapes, like.scope)]

    def _from_polar(self, parts: dict[str, Assignment]) -> Variable:
        """The channel from the variables for its strength and its phase."""
        magnitude, phase = (
            replace(found, unit=choice.unit or found.unit)
            for choice in parts.values()
            for found in [self.named(choice.name or "", "--columns")]
        )
        strength = magnitude.as_field(next(iter(parts)))
        (radians,) = radians_per_unit([phase.as_field("phase")], self.options)

        def join(magnitudes: np.ndarray, phases: np.ndarray) -> np.ndarray:
            linear = amplitudes(strength, magnitudes.astype(float), self.options)
            return np.asarray(linear * np.exp(1j * radians * phases.astype(float)))

        return _joined(magnitude, phase, join)

    def as_table(self, channel: Variable) -> Fields:
        """The vectors beside ``channel`` as a table's columns, to label its values."""
        options, size = self.options, channel.size
        if options.assigns("file") or options.axes or channel.array().squeeze().ndim > 1:
            raise ValueError(
                "among arrays, --columns names no file, and a channel, rx, port or ray only beside "
                "a vector of values; otherwise --axes says what each axis holds"
            )
        parts = channel.name.split(",")
        kept = {role: c for role, c in options.chosen.items() if role not in ARRAY_VALUE_ROLES}
        beside = {v.leaf: v for v in self.related_to(channel) if v.name not in parts}
        if any(coordinate_role(leaf) == "positions" for leaf in beside) and "x" not in kept:
            raise ValueError("beside labels, the positions must be vectors; pass --positions X,Y")
        for name in (name for c in kept.values() if c.name for name in c.name.split(",")):
            beside[name] = self.named(name, "--columns", channel.scope)
        beside = {k: v for k, v in beside.items() if v.size in (1, size) and k != "h"}
        items = [
            f"{role}_{c.unit}={c.name}" if c.unit else f"{role}={c.name}"
            for role, c in kept.items()
        ]
        options = replace(options, columns=[*items, "h=h"], positions=None, variable=None)
        header, units = ["h", *beside], ["", *(each.unit or "" for each in beside.values())]
        columns = [
            each and each._replace(unit=each.unit or unit or None)
            for each, unit in zip(column_roles(header, options) or (), units, strict=False)
        ]
        if not columns:
            raise ValueError(f"each variable in --columns must have {size} values, or one")
        cells = [
            np.broadcast_to(each.flat(), size).tolist() for each in (channel, *beside.values())
        ]
        rows = [list(map(str, row)) for row in zip(*cells, strict=True)]
        return Fields(Table(header, columns, 0, rows, list(range(1, size + 1)), units), options)

    def has_other_gains(self, angles: Variable, channel: Variable) -> bool:
        """Whether ``angles`` belong to another complex array, as a simulation's true paths do."""
        shape = angles.shapes[0]
        return bool(shape) and any(
            each.is_complex and each.name != channel.name and each.shapes[0][: len(shape)] == shape
            for each in self.all.values()
        )

    def drop_magnitudes_named_z(self, channel: Variable) -> None:
        """Drop a Z that is the channel's magnitude, as saved for a surface plot."""
        for each in self.coordinates("z"):
            if each.shapes == channel.shapes and each.size > 4 and not self.options.assigns("z"):
                magnitudes, z = np.abs(channel.flat()), each.flat()
                with np.errstate(divide="ignore", invalid="ignore"):
                    forms = magnitudes, magnitudes**2, np.log(magnitudes)
                    if any(_spread(z) and same_coordinates(z, form) for form in forms):
                        del self.all[each.name]

    def parts_advice(self) -> str:
        """How to name two real arrays as the channel, if the file has two that could be."""
        real = [each for each in self._real_arrays() if not _is_polar(each)][:100]
        for first, second in combinations(real, 2):
            if first.shapes == second.shapes:
                return (
                    f". If two arrays are its real and imaginary parts, name them, as in "
                    f"--variable {first.name},{second.name}"
                )
        return ""

    def _real_arrays(self) -> list[Variable]:
        return [
            each
            for each in self.all.values()
            if not each.is_complex and each.size > 1 and not coordinate_role(each.leaf)
        ]

    def _find_channel(self) -> str:
        """The name of the channel's variable, or the names of its two parts as ``RE,IM``."""
        paired = [each for each in self._real_arrays() if 2 in each.shapes[0]]
        if "c" in (self.options.axes or "").lower() and paired:
            return self._choose_channel({each.name: each for each in paired})
        complex_arrays = {name: each for name, each in self.all.items() if each.is_complex}
        if found := complex_arrays | self._part_pairs():
            return self._choose_channel(found)
        if len(paired) == 1 or "h" in (each.name for each in paired):
            return self._choose_channel({each.name: each for each in paired})
        if phases := self._phases():
            raise ValueError(
                f"it has no complex variable; join {phases[0].name!r} and the magnitude into one, "
                f"or name both, as in {self._polar_flags(phases[0])}"
            )
        problem, advice = "it has no complex variable", self.parts_advice()
        if self._real_arrays() and not advice:
            problem += f", and {NO_PHASE}"
        raise ValueError(f"{problem}. Its numeric variables: {self._listing()}{advice}")

    def _polar_flags(self, phase: Variable) -> str:
        """The flags that may name ``phase`` and the strength beside it."""
        flags = [
            flag
            for each in self._real_arrays()
            if each.shapes == phase.shapes and _is_polar(each, *STRENGTH_ROLES)
            for flag in strength_flags(each.name, each.flat())
        ]
        has_unit = phase.unit or self.options.angle_unit
        unit = "" if has_unit else "_deg" if _spread(phase.flat()) > 2 * np.pi + 0.1 else "_rad"
        named = role_flag(f"phase{unit}", phase.name)
        if not flags:
            return (
                f"--columns ROLE=NAME {named}, where ROLE is gain_db, loss_db, magnitude or power"
            )
        return " or ".join(f"--columns {flag} {named}" for flag in flags)

    def _choose_channel(self, found: dict[str, Variable]) -> str:
        """The name of the one among ``found`` that is ``h``, or that alone can be the channel."""
        plain = [
            name
            for name, each in found.items()
            if not each.scope and "," not in name and len(set(each.shapes)) == 1
        ]
        # A nested array, or a pair of parts, competes with a top-level one only if no smaller.
        min_size = max([2, *(found[name].size for name in plain)])
        candidates = [
            name
            for name, each in found.items()
            if name in plain or each.size >= min_size or each.leaf == "h"
        ] or list(found)
        candidates = [name for name in candidates if found[name].size > 1] or candidates
        called_h = [name for name in candidates if found[name].leaf == "h"]
        if "h" in called_h:
            candidates = ["h"]
        elif len({found[name].scope for name in candidates}) == 1:
            candidates = called_h or candidates
        if len(candidates) > 1:
            raise ValueError(
                f"it has several variables that may be the channel ({first_few(candidates)}); "
                "pass --variable with one of them"
            )
        if others := [name for name in found if name != candidates[0]]:
            log.info("Not taking %s; --variable names another channel.", first_few(others))
        return candidates[0]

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
        return (first_few(list(self.all)) or "none") + (
            f". Not read: {', '.join(unread[:8])}" if unread else ""
        )


def _is_polar(variable: Variable, *roles: str) -> bool:
    column = parse_column(variable.leaf)
    return column is not None and column.role in (roles or ("magnitude", "phase"))


def _from_parts(real: Variable, imag: Variable) -> Variable:
    joined = _joined(real, imag, lambda first, second: first + 1j * second)
    if _is_polar(real) or _is_polar(imag):
        raise ValueError(
            f"--variable {joined.name} must name a real and an imaginary part, not a phase"
        )
    return joined


def _joined(
    first: Variable, second: Variable, join: Callable[[np.ndarray, np.ndarray], np.ndarray]
) -> Variable:
    """The complex variable that ``join`` makes of two real ones."""
    name = f"{first.name},{second.name}"
    if (
        first.is_complex
        or second.is_complex
        or (first.shapes, first.indices) != (second.shapes, second.indices)
    ):
        raise ValueError(f"{name} must name two real arrays of one shape")
    elements = {
        path if first.is_list else name: join(one, other.reshape(one.shape))
        for (path, one), other in zip(first.elements.items(), second.elements.values(), strict=True)
    }
    return replace(first, name=name, elements=elements)


@dataclass(frozen=True)
class Coordinates:
    """Coordinates in the file's units: a list, a grid's two axes, or a mesh of the grid's shape.

    Of three coordinates, ``x`` and ``y`` are the two that vary most, since they tell how the ports
    are laid out. ``roles`` has the file's own letters for ``x``, ``y`` and ``third``.
    """

    sources: CoordinateVariables
    x: np.ndarray
    y: np.ndarray
    third: np.ndarray | None
    roles: str
    along: TiedAxes
    order: Literal["C", "F"]  # how a mesh is flattened: by rows in NumPy, by columns in MATLAB

    @property
    def name(self) -> str:
        return ",".join(each.name for each in self.sources.values())

    @cached_property
    def points(self) -> np.ndarray | None:
        """``[..., 2 or 3]``, if x and y pair element by element."""
        if self.x.shape != self.y.shape and self.x.ndim and self.y.ndim:
            return None
        return self._stacked(np.atleast_1d(self.x), self.y)

    @property
    def can_be_grid_axes(self) -> bool:
        """Whether x and y can be the two axes of a grid."""
        is_flat = self.third is None or not self.third.ndim
        return len(self.sources) > 1 and is_flat and self.x.ndim == self.y.ndim == 1

    def as_grid(self) -> np.ndarray:
        """That grid, ``[y, x, 2 or 3]``."""
        return self._stacked(*np.meshgrid(self.x, self.y))

    def _stacked(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        coordinates = [x, y] if self.third is None else [x, y, self.third]
        return np.stack(np.broadcast_arrays(*coordinates), -1)

    def in_meters(self, points: np.ndarray, wavelength: float) -> np.ndarray:
        """``points`` ``[Q, 2 or 3]`` in meters, and in the order x, y, z."""
        units = [_meters_per_unit(self.sources, role, wavelength) for role in self.roles]
        return np.take(points * units, np.argsort(list(self.roles)), 1)


def _meters_per_unit(sources: CoordinateVariables, role: str, wavelength: float) -> float:
    """The length of the unit of one coordinate."""
    source = sources.get(role) or next(iter(sources.values()))
    units = LENGTH_UNITS | {"lambda": wavelength}
    if (source.unit or "m") not in units:
        raise ValueError(
            f"{source.name!r} needs a unit among {', '.join(units)}, not {source.unit!r}; "
            f"state it, as in --columns '{role}_mm={source.name}'"
        )
    return units[source.unit or "m"]


def position_candidates(variables: Variables, channel: Variable) -> list[list[CoordinateVariables]]:
    """The variables that may give the positions, grouped by scope from the channel's outward."""
    options = variables.options
    chosen = {axis: options.chosen[axis] for axis in "xyz" if axis in options.chosen}
    if options.ignores("x"):
        return []
    named = {axis: [variables.assigned(c, channel)] if c.name else [] for axis, c in chosen.items()}
    if "x" in chosen and "y" in chosen:
        named.setdefault("z", [])

    def owner(each: Variable) -> tuple[str, ...]:
        """A struct such as ``pos`` or ``grid`` only bundles coordinates."""
        last = each.scope[-1] if each.scope else ""
        is_bundle = last.lower() == "grid" or coordinate_role(last) == "positions"
        return each.scope[:-1] if is_bundle and each.scope != channel.scope else each.scope

    def partners(first: Variable, others: list[Variable], letter: str) -> list[Variable]:
        """Those of ``others`` that are spelled like ``first``, or else all."""
        like = first.leaf.translate(str.maketrans("xyXY", 2 * letter + 2 * letter.upper()))
        return [each for each in others if each.leaf == like] or others

    ranks = []
    for depth in range(len(channel.scope), -1, -1):
        tables, xs, ys, zs = (
            named.get(
                role, [v for v in variables.coordinates(role) if owner(v) == channel.scope[:depth]]
            )
            for role in ("positions", "x", "y", "z")
        )
        rank = [{"positions": table} for table in tables if not chosen.keys() & {"x", "y"}]
        planes = [
            {"x": x} | y
            for x in sorted(xs, key=lambda each: (each.leaf != "x", each.leaf != "X"))
            for y in [{"y": each} for each in partners(x, ys, "y")] or [{}]
        ]
        for plane in planes or [{"y": y} for y in ys if zs and not tables]:
            heights = partners(next(iter(plane.values())), zs, "z")
            rank.append(plane | ({"z": heights[0]} if heights else {}))
        ranks.append(rank)
    return [rank for rank in (ranks[:1] if "x" in chosen else ranks) if rank]


def read_coordinates(
    sources: CoordinateVariables, variables: Variables, channel: Variable
) -> Coordinates:
    """The coordinates in ``sources``, without a constant z, and without repeats along an axis."""
    values = {role: _squeezed_values(each, channel).astype(float) for role, each in sources.items()}
    if "positions" in values or (list(values) == ["x"] and "x" in variables.options.chosen):
        ((source, table),) = zip(sources.values(), values.values(), strict=True)
        values = dict(zip("xyz", _table_columns(source.name, table), strict=False))
        if variables.options.ignores("z"):
            values.pop("z", None)
    elif (
        values.keys() == {"x", "z"}
        and values["z"].shape != values["x"].shape  # then each z may as well be a channel
        and not variables.options.assigns("z")
    ):
        raise ValueError("z does not pair with x")
    if "z" in values and not _spread(values["z"]):
        del values["z"]
    values = {"x": np.zeros(()), "y": np.zeros(())} | values
    roles = "xy"
    if "z" in values:
        spreads = {
            role: _spread(each)
            and _spread(each) * _meters_per_unit(sources, role, variables.options.wavelength)
            for role, each in values.items()
        }
        flattest = min("zyx", key=spreads.__getitem__)
        roles = "xyz".replace(flattest, "") + flattest
    x, y, *others = (values[role] for role in roles)
    third = others[0] if others else None
    if third is not None and not _spread(third):
        third = np.asarray(np.nan_to_num(third.flat[0]))
    if third is not None and third.shape not in ((), x.shape if x.shape == y.shape else ()):
        raise ValueError("z must have the shape of x and y; --columns z=none sets it aside")
    along: TiedAxes = None
    if x.ndim > 1 and x.shape == _squeezed_shape(channel) and y.shape in (x.shape, ()):
        varying = [third] if third is not None and third.ndim else []
        along, (x, y, *varying) = _without_repeats(*np.broadcast_arrays(x, y, *varying))
        third = varying[0] if varying else third
    elif max(x.ndim, y.ndim) == 1 and any(
        _differs_by_element(v, channel) for v in sources.values()
    ):
        along = (0,) if x.shape == y.shape or not (x.ndim and y.ndim) else None
    order: Literal["C", "F"] = "F" if variables.contents.is_matlab else "C"
    return Coordinates(sources, x, y, third, roles, along, order)


def _spread(values: np.ndarray) -> float:
    """The range of the finite ``values``."""
    finite = values[np.isfinite(values)]
    return float(np.ptp(finite)) if finite.size else 0.0


def stated_carrier(
    variables: Variables, channel: Variable, length_units: Iterable[str | None] = ()
) -> float | None:
    """The carrier in hertz, if a variable that describes the channel states one.

    In a struct that may describe another device, a plain "frequency" or "wavelength" does not
    count.
    """
    candidates = []
    for each in variables.related_to(channel):
        role = coordinate_role(each.leaf)
        describes_link = each.describes(channel) or name_words(each.scope[-1]) & _SETTINGS_WORDS
        if role and role in CARRIER_ROLES and (describes_link or is_carrier_name(each.leaf)):
            candidates.append(CarrierCandidate(each.name, role, each.unit, each.flat()))
    for role in filter(variables.options.assigns, CARRIER_ROLES):
        each = variables.assigned(variables.options.chosen[role], channel)
        candidates = [other for other in candidates if other.source != each.name]
        candidates.append(CarrierCandidate(each.name, role, each.unit, each.flat()))
    return find_carrier(candidates, variables.options, length_units)[0]


def find_sweep(variables: Variables, channel: Variable) -> tuple[Sweep, TiedAxes] | None:
    """The channel's frequencies, and the axes that they are tied to.

    Of several vectors, it prefers one as long as an axis of the channel, and then the nearest
    scope.
    """
    if choice := variables.options.chosen.get("frequency"):
        found = [variables.assigned(choice, channel)] if choice.name else []
    else:
        found = [v for v in variables.related_to(channel) if coordinate_role(v.leaf) == "frequency"]
    shape, sweeps = _squeezed_shape(channel), []
    for each in found:
        values, along = _squeezed_values(each, channel), None
        if values.ndim > 1 and values.shape == shape:
            along, (values,) = _without_repeats(values)
        elif _differs_by_element(each, channel):
            along = (0,)
        if values.ndim > 1 and each.is_list:
            raise ValueError(f"the elements of {each.name!r} hold different sweeps")
        if values.ndim <= 1 and np.isfinite(values).all():
            is_near = each.describes(channel)
            rank = values.size not in shape, values.size == 1, not is_near, -len(each.scope)
            sweeps.append((rank, Sweep.of(values.ravel(), each.unit, each.name), along))
        elif choice:
            raise ValueError(f"{each.name!r} must be a vector of finite frequencies")
    sweeps.sort(key=lambda each: (each[0], not each[1].in_hertz))
    for _, equals in groupby(sweeps, key=lambda each: each[0]):
        (_, sweep, along), *others = equals
        for _, other, _ in others if len(sweep.values) in shape else ():
            if len(other.values) != len(sweep.values) or not same_coordinates(
                other.values, sweep.values
            ):
                raise ValueError(
                    f"{sweep.source!r} and {other.source!r} may both be its frequencies; pass "
                    f"--columns frequency={sweep.source} or frequency={other.source}"
                )
        return sweep, along
    return None


def _squeezed_shape(channel: Variable) -> tuple[int, ...]:
    """The channel's shape without axes of size 1."""
    count = len(channel.elements)
    return (count, *channel.shapes[0]) if count > 1 else channel.shapes[0]


def _is_shared(variable: Variable) -> bool:
    """Whether all elements of a list hold the same values."""
    first, *others = (each.squeeze() for each in variable.elements.values())
    return all(np.array_equal(first, other, equal_nan=True) for other in others)


def _differs_by_element(variable: Variable, channel: Variable) -> bool:
    """Whether ``variable`` has a value of its own for each element of the list ``channel``."""
    return channel.is_list and variable.indices == channel.indices and not _is_shared(variable)


def _squeezed_values(variable: Variable, channel: Variable) -> np.ndarray:
    """The squeezed values; those of one element, if all elements of a list hold the same."""
    if _is_shared(variable):
        return next(iter(variable.elements.values())).squeeze()
    if channel.is_list and variable.indices != channel.indices:
        raise ValueError(f"{variable.name!r} and {channel.name!r} do not have the same elements")
    return variable.array().squeeze()


def _without_repeats(*arrays: np.ndarray) -> tuple[TiedAxes, list[np.ndarray]]:
    """The axes along which any of ``arrays`` varies, and the arrays on those axes alone."""
    axes = range(arrays[0].ndim)
    along = tuple(n for n in axes if any(np.diff(each, axis=n).any() for each in arrays))
    return along, [each[tuple(slice(None) if n in along else 0 for n in axes)] for each in arrays]


def _table_columns(name: str, given: np.ndarray) -> list[np.ndarray]:
    """The coordinates in one array, whose last or first axis has up to three of them."""
    table = given[..., None] if given.ndim < 2 else given
    table = np.moveaxis(table, 0, -1) if table.shape[-1] > 3 else table
    if table.shape[-1] > 3:
        raise ValueError(
            f"{name!r} must be [Q, 2] or [Q, 3], got {list(given.shape)}; "
            "--positions none reads the channel without it"
        )
    return list(np.moveaxis(table, -1, 0))
