"""A table's columns as labels, as numbers in SI units, and as the channel's complex values."""

import re
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

from maim_torch.io.channel_set import proportional, same_coordinates
from maim_torch.io.options import (
    ALIASES,
    ANGLE_UNITS,
    ARRAY_VALUE_ROLES,
    DIRECTION_ROLES,
    FREQUENCY_UNITS,
    LENGTH_UNITS,
    NO_PHASE,
    STRENGTH_ROLES,
    FileOptions,
    log,
    name_words,
    parse_column,
    role_flag,
    stated_unit,
)
from maim_torch.io.text import Table, decimal_mark, parse_number

VALUE_ROLES = (*ARRAY_VALUE_ROLES, *ALIASES)
_UNITS_BY_ROLE = {
    "x": LENGTH_UNITS,
    "y": LENGTH_UNITS,
    "z": LENGTH_UNITS,
    "frequency": FREQUENCY_UNITS,
} | (dict.fromkeys(DIRECTION_ROLES, ANGLE_UNITS))
_WORD = re.compile(r"[^\W\d]{2}")
_SAVED_AS_COMPLEX = re.compile(r"\((\S+)[-+]0\.0*e\+00j\)")  # by numpy.savetxt, beside a complex h
# The sets of roles that give a complex value, in order of preference.
_VALUE_FORMATS = (
    ("re", "im"),
    ("gain",),
    *((role, "phase") for role in STRENGTH_ROLES),
    ("i", "q"),
    *((role, "angle") for role in STRENGTH_ROLES),
)
_LOSS_WORDS = name_words("loss pathloss pl attenuation")
_WATTS = ("w", "mw", "watt", "watts")
_TINY = 1e-3  # no table lists decibels that all lie between 0 and this
_LARGE_GAIN_DB = 30
_MAX_FORMATS = 16
_IMAGINARY = re.compile(r"(?<![a-z])[ij](?![a-z])|(nan|inf)[ij]", re.IGNORECASE)
_PHASE_LIKE = re.compile(r"phas|(?<![a-z])ph[as]?(?![a-z])", re.IGNORECASE)


class Field(NamedTuple):
    """A column that has a role."""

    place: int  # from the left, counted from 0
    title: str
    role: str
    unit: str | None


ValueFormat = tuple[Field, ...]  # the columns that together give a complex value


class Fields:
    """Gives a table's columns by their roles, and keeps track of which ones were used.

    ``role in fields`` tells whether any column has that role.
    """

    def __init__(self, table: Table, options: FileOptions) -> None:
        self.table, self.options = table, options
        self._by_role: dict[str, list[Field]] = {}
        for place, (title, column) in enumerate(zip(table.header, table.columns, strict=True)):
            if column:
                self._by_role.setdefault(column.role, []).append(Field(place, title, *column))
        self._used: dict[int, Field] = {}
        self._numbers: dict[int, np.ndarray] = {}
        kept = self._data_rows()
        self.rows, self.lines = [table.rows[n] for n in kept], [table.lines[n] for n in kept]

    def __contains__(self, role: object) -> bool:
        return role in self._by_role

    def all(self, role: str) -> list[Field]:
        """Every column that has ``role``."""
        return self._by_role.get(role, [])

    def one(self, role: str) -> Field:
        """The column that plays ``role``. Several must give one quantity in different units."""
        found = self._by_role[role]
        best = max(found, key=lambda field: field.unit is not None)
        for other in found:
            if other != best and not self._same_quantity(best, other):
                first, second = sorted([best, other])
                raise self.header_error(
                    f"the columns {first.title!r} and {second.title!r} both give {role}; choose "
                    f"one, as in --columns {flag(best)}"
                )
        return best

    def mark_used(self, *fields: Field) -> None:
        """Record that ``fields`` are used, for the log and for the check of unused columns."""
        self._used |= {field.place: field for field in fields}

    def header_error(self, problem: str) -> ValueError:
        return ValueError(f"line {self.table.header_line}: {problem}")

    def unused(self) -> list[Field]:
        """The columns that are not used, with the roles that their titles suggest, if any."""
        return [
            Field(place, title, *(column or parse_column(title) or ("", None)))
            for place, (title, column) in enumerate(
                zip(self.table.header, self.table.columns, strict=True)
            )
            if title and place not in self._used
        ]

    def numbers_or_nan(self, field: Field) -> np.ndarray:
        """The column's numbers, or all NaN if any of its cells is not a real number."""
        with suppress(ValueError):
            return self.numbers(field)
        return np.full(len(self.rows), np.nan)

    def log_roles(self) -> None:
        """Tell the user which column played which role."""
        roles = [
            f"{field.title!r} as {_role(field)}" + (f" in {field.unit}" if field.unit else "")
            for field in sorted(self._used.values())
        ]
        log.info("Taking the columns %s.", ", ".join(roles))
        if unused := [field.title for field in self.unused()]:
            log.info("Ignoring the columns %s.", ", ".join(map(repr, unused)))

    def texts(self, field: Field) -> list[str]:
        return [row[field.place] for row in self.rows]

    def labels(self, role: str) -> list[str]:
        """Each row's channel, rx, port or ray; all ``"0"`` if the table has no such column."""
        if role not in self:
            return ["0"] * len(self.rows)
        parts = []
        is_joint = role == "channel" and self.options.assigns(role)
        for field in self.all(role) if is_joint else [self.one(role)]:
            if any(texts := self.texts(field)):
                if not all(texts):
                    line = self.lines[texts.index("")]
                    raise ValueError(f"line {line}: {field.title!r} is empty")
                self.mark_used(field)
                plain = {text: _canonical_label(text) for text in set(texts)}
                parts.append([plain[text] for text in texts])
        return list(map(", ".join, zip(*parts, strict=True))) or ["0"] * len(self.rows)

    def numbers(self, field: Field, allow_complex: bool = False) -> np.ndarray:
        """The column's numbers in the file's unit, with NaN where a cell is empty."""
        if field.place not in self._numbers:
            # The delays have no say in how the other columns are read, but have one in their own.
            values, decimal = [], self._mark(field) if field.role == "delay" else self._decimal
            for line, text in zip(self.lines, self.texts(field), strict=True):
                try:
                    values.append(parse_number(text, decimal))
                except ValueError as error:
                    raise ValueError(f"line {line}, column {field.title!r}: {error}") from None
            self._numbers[field.place] = np.array(values)
        numbers = self._numbers[field.place]
        if allow_complex:
            return numbers
        if (is_complex := np.abs(numbers.imag) > 0).any():
            row = is_complex.argmax()
            raise ValueError(
                f"line {self.lines[row]}, column {field.title!r}: "
                f"{self.rows[row][field.place]!r} is not a real number"
            )
        return numbers.real

    def lengths(self, role: str, wavelength: float) -> np.ndarray:
        """The coordinate ``role`` of each row, in meters."""
        units, field = LENGTH_UNITS | {"lambda": wavelength}, self.one(role)
        if (unit := field.unit or "m") not in units:
            raise self.header_error(
                f"{field.title!r} needs a unit among {', '.join(units)}; state it, as in "
                f"--columns {flag(field, 'mm')}"
            )
        self.mark_used(field._replace(unit=unit))
        return self.finite(self.numbers(field) * units[unit])

    def angles(self, *fields: Field) -> list[np.ndarray]:
        """The columns' values in radians."""
        try:
            units = radians_per_unit(fields, self.options)
        except ValueError as error:
            raise self.header_error(str(error)) from None
        return [self.finite(self.numbers(f) * unit) for f, unit in zip(fields, units, strict=True)]

    def finite(self, values: np.ndarray) -> np.ndarray:
        """``values``, after checking that none is infinite. NaN passes."""
        if np.isinf(values).any():
            raise ValueError(f"line {self.lines[np.isinf(values).argmax()]} has an infinite value")
        return values

    @cached_property
    def _decimal(self) -> str:
        return self._mark()

    def _mark(self, *others: Field) -> str:
        """The decimal mark of the values, the coordinates and ``others``."""
        places = [each.place for role in (*VALUE_ROLES, *_UNITS_BY_ROLE) for each in self.all(role)]
        places += [each.place for each in others]
        return self.options.decimal or decimal_mark(
            (line, row[place])
            for line, row in zip(self.lines, self.rows, strict=True)
            for place in places
            if not _WORD.search(row[place])
        )

    def _same_quantity(self, first: Field, second: Field) -> bool:
        """Whether two columns of one role agree, apart from their units and origins."""
        if first.role not in _UNITS_BY_ROLE or first.unit == second.unit:
            return self.texts(first) == self.texts(second)
        a, b, scales = self.numbers(first), self.numbers(second), _UNITS_BY_ROLE[first.role]
        if first.unit not in scales or second.unit not in scales:  # such as a count of steps
            return same_coordinates(a, b)
        a, b = a * scales[first.unit], b * scales[second.unit]
        return same_coordinates(a, b) and bool(np.isclose(np.nanstd(a), np.nanstd(b), 0.05, 1e-12))

    def _data_rows(self) -> list[int]:
        """The indices of the rows to read.

        A row of bare separators is skipped, unless the table has only values. There it may stand
        for a port that was not measured, and the user must decide.
        """
        rows, columns = self.table.rows, self.table.columns
        filled = [index for index, row in enumerate(rows) if any(row)]
        values_alone = len(columns) <= 2 and all(
            each and each.role in (*VALUE_ROLES, "file") for each in columns
        )
        if len(filled) == len(rows) or not values_alone:
            return filled
        if self.options.empty_rows is None:
            line = self.table.lines[next(n for n, row in enumerate(rows) if not any(row))]
            raise ValueError(
                f"line {line} is either an empty row or a port that was not measured, which "
                "changes the later ports' numbers; pass --empty-rows skip or ports"
            )
        return filled if self.options.empty_rows == "skip" else list(range(len(rows)))


def radians_per_unit(fields: Sequence[Field], options: FileOptions) -> list[float]:
    """The size of the unit of each angle, from its name or else from ``--angle-unit``."""
    units = [field.unit or options.angle_unit or "" for field in fields]
    if unitless := [f for f, unit in zip(fields, units, strict=True) if unit not in ANGLE_UNITS]:
        advice = (
            f"--columns {flag(unitless[0], 'deg')}"
            if unitless[0].unit
            else "--angle-unit deg or rad"
        )
        verb = "has" if len(unitless) == 1 else "have"
        raise ValueError(f"{_titles(tuple(unitless))} {verb} no unit of angle; pass {advice}")
    return [ANGLE_UNITS[unit] for unit in units]


def amplitudes(field: Field, values: np.ndarray, options: FileOptions) -> np.ndarray:
    """The linear amplitudes for the real ``values`` of a gain, a magnitude, a power or a loss."""
    words, known = name_words(field.title), values[np.isfinite(values)]
    is_power = field.role == "power" or (field.role == "gain" and "power" in field.title.lower())
    unit = field.unit or options.gain_unit
    is_linear = field.role in ("magnitude", "power") and not (known < 0).any()
    if (is_linear and unit is None) or (is_power and str(unit).lower() in _WATTS):
        unit = "linear"
    units = ["db"] if field.role == "loss" else ["db", "linear"]
    if known.any() and ((known >= 0) & (known < _TINY)).all():
        units.remove("db")
    elif is_power and (known < 0).any():
        units.remove("linear")
    if unit not in units or (field.role == "loss" and known.size and (known < 0).all()):
        problem = "may be in dB or a linear quantity"
        if unit in ("db", "linear"):
            problem = (
                f"does not hold the values of a {field.role} in {unit.replace('db', 'dB')} units"
            )
        flags = [f"--columns {each}" for each in strength_flags(field.title, values)]
        if not (field.unit or is_power or field.role == "loss") and "db" in units:
            flags = ["--gain-unit db or linear", *flags[-1:]]
        raise ValueError(f"{field.title!r} {problem}; pass {' or '.join(flags)}")
    if unit == "linear":
        if "power" in words and not is_power:
            _warn_of_role(field, "an amplitude", "power")
        return np.sqrt(values) if is_power else values
    if field.role != "loss" and (known > (0 if words & _LOSS_WORDS else _LARGE_GAIN_DB)).all():
        _warn_of_role(field, "a gain, so that its largest value is the strongest", "loss_db")
    with np.errstate(over="ignore"):
        return np.asarray(10 ** ((-values if field.role == "loss" else values) / 20))


def _warn_of_role(field: Field, meaning: str, other: str) -> None:
    log.warning(
        "Warning: %r is taken as %s. If it is a %s, pass --columns %s.",
        field.title,
        meaning,
        other.removesuffix("_db"),
        role_flag(other, field.title),
    )


def strength_flags(title: str, values: np.ndarray) -> list[str]:
    """The items of ``--columns`` for real gains, without those that they or their title deny."""
    words, known, unit = name_words(title), values[np.isfinite(values)], stated_unit(title)
    is_tiny = ((known >= 0) & (known < _TINY)).all()
    roles = [] if is_tiny or unit == "linear" else ["gain_db"]
    if roles and (known > 0).all():
        roles = ["loss_db"] if words & _LOSS_WORDS else [*roles, "loss_db"]
    if not ((known < 0).any() or roles == ["loss_db"] or (unit == "db" and roles)):
        roles += ["power_linear"] if "power" in words else ["magnitude_linear", "power_linear"]
    return [role_flag(role if unit else role.removesuffix("_linear"), title) for role in roles]


def flag(field: Field, unit: str = "") -> str:
    """The item of ``--columns`` that gives ``field`` its role, as a shell takes it."""
    return role_flag(f"{_role(field)}_{unit}" if unit else _role(field), field.title)


def _role(field: Field) -> str:
    return ALIASES.get(field.role, field.role)


def _canonical_label(text: str) -> str:
    """The label as first typed, since spreadsheets, pandas and NumPy turn 1 into 1.0."""
    if saved := _SAVED_AS_COMPLEX.fullmatch(text):
        text = str(parse_number(saved[1]))
    return text.removesuffix(".0") if text.removesuffix(".0").isdecimal() else text


def value_formats(fields: Fields) -> list[ValueFormat]:
    """The sets of columns that may give the complex values, in order of preference."""
    chosen = {role for role in VALUE_ROLES if role in fields.options.chosen and role in fields}
    has_phase = "phase" in fields or "angle" in fields
    forms: list[ValueFormat] = []
    for roles in (roles for roles in _VALUE_FORMATS if chosen <= set(roles)):
        for form in product(*(fields.all(role)[:_MAX_FORMATS] for role in roles)):
            if roles[0] != "gain" or _is_complex(fields, form[0], has_phase) == (len(form) == 1):
                forms.append(form)
    # Beside other values, a loss is a cable's, or that of the whole link.
    forms = [form for form in forms if form[0].role != "loss"] or [
        form for form in forms if "loss" in chosen or _varies_in_channel(fields, form[0])
    ]
    return [form for form in forms if not _ambiguity(fields, form)] or forms


def _varies_in_channel(fields: Fields, field: Field) -> bool:
    keys = [
        fields.texts(each) for role in ("channel", "rx", "frequency") for each in fields.all(role)
    ]
    rows = [*zip(fields.texts(field), *keys, strict=True)]
    return len(set(rows)) > len({row[1:] for row in rows}) or len(set(rows)) == len(rows)


def read_values(fields: Fields) -> np.ndarray:
    """Each row's complex value; NaN where it was not measured.

    If several sets of columns give the values, they must agree.
    """
    forms = value_formats(fields)
    if not forms:
        raise fields.header_error(_what_is_missing(fields))
    form, *alternatives = forms
    if ambiguity := _ambiguity(fields, form, alone=True):
        raise fields.header_error(f"{ambiguity}; name the channel's columns, as in {_flags(form)}")
    values = _evaluate(fields, form)
    for alternative in alternatives[:_MAX_FORMATS]:
        other = None
        with suppress(ValueError):  # columns that cannot be read contradict nothing
            other = _evaluate(fields, alternative)
        if other is not None and not _agree(form, values, alternative, other):
            differing = [(a, b) for a, b in zip(form, alternative, strict=False) if a != b]
            first, second = differing[0]
            both = (
                f"the columns {first.title!r} and {second.title!r} both give {first.role}"
                if len(differing) == 1 and first.role == second.role
                else f"{_titles(form)} give other values than {_titles(alternative)}"
            )
            raise fields.header_error(f"{both}; pass {_flags(form)}, or {_flags(alternative)}")
    fields.mark_used(*form)
    return values


def _is_complex(fields: Fields, field: Field, has_phase: bool) -> bool:
    """Whether a gain needs no phase. NumPy writes real columns as complex beside a complex one."""
    if not any(map(_IMAGINARY.search, fields.texts(field))):
        return False
    try:
        numbers = fields.numbers(field, allow_complex=True)
    except ValueError:
        return True  # so that reading it names the cell
    return bool((np.abs(numbers.imag) > 0).any()) or not (has_phase or field.unit == "db")


def _ambiguity(fields: Fields, form: ValueFormat, alone: bool = False) -> str | None:
    """Why the columns ``form`` may not be the channel, if they may be something else.

    ``i`` and ``q`` may be row counters, and ``angle`` may be a turntable's. An angle is always in
    doubt beside other formats. If it is ``alone``, only another title that suggests a phase counts.
    """
    if form[0].role == "i" and any(_is_counter(fields.texts(field)) for field in form):
        return f"{_titles(form)} look like counters"
    if form[-1].role == "angle":
        titles = zip(fields.table.header, fields.table.columns, strict=True)
        phases = [t for t, column in titles if not column and _PHASE_LIKE.search(t)]
        if phases or not alone:
            return f"the phase may be {form[-1].title!r} or {''.join(phases[:1])!r}"
    return None


def _is_counter(texts: list[str]) -> bool:
    """Whether a column holds just 0, 1, 2, … or 1, 2, 3, …, as an index does."""
    labels = {text.removesuffix(".0") for text in texts}
    return len(labels) > 2 and any(
        labels == set(map(str, range(first, first + len(labels)))) for first in (0, 1)
    )


def _evaluate(fields: Fields, form: ValueFormat) -> np.ndarray:
    """The complex values that the columns ``form`` give."""
    first = form[0]
    if len(form) == 1:
        if first.unit == "db":
            raise fields.header_error(f"{first.title!r} is complex, so it cannot be in dB")
        return fields.finite(fields.numbers(first, allow_complex=True)).astype(complex)
    if first.role in ("re", "i"):
        units = {field.unit for field in form}
        if "re" in fields.options.chosen:  # the end of an arbitrary title need not be a unit
            units &= {"db"}
        if "db" in units or len(units) > 1:
            raise fields.header_error("real and imaginary parts must be linear, in one unit")
        real, imag = (fields.finite(fields.numbers(field)) for field in form)
        return np.asarray(real + 1j * imag)
    gains = fields.numbers(first)
    try:
        magnitudes = amplitudes(first, gains, fields.options)
    except ValueError as error:
        raise fields.header_error(str(error)) from None
    return np.asarray(fields.finite(magnitudes) * np.exp(1j * fields.angles(form[1])[0]))


def _agree(
    form: ValueFormat, values: np.ndarray, alternative: ValueFormat, other: np.ndarray
) -> bool:
    """Whether two formats give one channel: within 10%, or up to a factor if their roles differ."""
    if [field.role for field in form] == [field.role for field in alternative]:
        both = ~np.isnan(values + other)
        return bool(np.linalg.norm((values - other)[both]) <= 0.1 * np.linalg.norm(values[both]))
    return proportional(values, other)


def _what_is_missing(fields: Fields) -> str:
    if "loss" in fields and "phase" in fields:
        return (
            f"{fields.all('loss')[0].title!r} does not vary within a channel; name the column that "
            "does, as in --columns gain_db=TITLE, or else this one as loss_db"
        )
    if magnitudes := [field for role in STRENGTH_ROLES for field in fields.all(role)]:
        fields.numbers(magnitudes[0])  # a cell that is no number is the likelier cause
        if not ("re" in fields.options.chosen or "im" in fields.options.chosen):
            return (
                f"{magnitudes[0].title!r} holds real numbers, and {NO_PHASE}; add a phase_deg or "
                "phase_rad column, or name one with --columns phase_deg=TITLE"
            )
    return "the value needs both a re and an im column; name them with --columns re=TITLE im=TITLE"


def _titles(form: ValueFormat) -> str:
    return " and ".join(repr(field.title) for field in form)


def _flags(form: ValueFormat) -> str:
    return f"--columns {' '.join(map(flag, form))}"
