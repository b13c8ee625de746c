"""A table's columns as numbers in SI units, and as labels."""

import re
import shlex
from functools import cached_property
from typing import NamedTuple

import numpy as np

from maim_torch.io.channel_set import log, same_layout
from maim_torch.io.columns import ALIASES, ANGLE_UNITS, FREQUENCY_UNITS, LENGTH_UNITS
from maim_torch.io.hints import Hints
from maim_torch.io.numbers import decimal_mark, parse_number
from maim_torch.io.text import Table

VALUE_ROLES = ("re", "im", "gain", "magnitude", "phase", "angle", "i", "q")
_SCALES = {
    "x": LENGTH_UNITS,
    "y": LENGTH_UNITS,
    "z": LENGTH_UNITS,
    "frequency": FREQUENCY_UNITS,
} | (dict.fromkeys(("theta", "phi"), ANGLE_UNITS))
_WORD = re.compile(r"[^\W\d]{2}")
_SAVED_AS_COMPLEX = re.compile(r"\((\S+)[-+]0\.0*e\+00j\)")  # by numpy.savetxt, beside a complex h


class Field(NamedTuple):
    """A column that has a role."""

    place: int
    title: str
    role: str
    unit: str | None


class Fields:
    """The rows of a table, read by the role of each column."""

    def __init__(self, table: Table, hints: Hints) -> None:
        self.table, self.hints = table, hints
        self._by_role: dict[str, list[Field]] = {}
        for place, (title, column) in enumerate(zip(table.header, table.columns, strict=True)):
            if column:
                self._by_role.setdefault(column.role, []).append(Field(place, title, *column))
        self._taken: dict[int, Field] = {}
        self._numbers: dict[int, np.ndarray] = {}
        kept = self._data_rows()
        self.rows, self.lines = [table.rows[n] for n in kept], [table.lines[n] for n in kept]

    def __contains__(self, role: str) -> bool:
        return role in self._by_role

    def all(self, role: str) -> list[Field]:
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

    def take(self, *fields: Field) -> None:
        """Note that ``fields`` are used, for the remark."""
        self._taken |= {field.place: field for field in fields}

    def header_error(self, problem: str) -> ValueError:
        return ValueError(f"line {self.table.header_line}: {problem}")

    def remark(self) -> None:
        roles = [
            f"{field.title!r} as {_role(field)}" + f" in {field.unit}" * bool(field.unit)
            for field in sorted(self._taken.values())
        ]
        log.info("Taking the columns %s.", ", ".join(roles))
        unused = [t for place, t in enumerate(self.table.header) if t and place not in self._taken]
        if unused:
            log.info("Ignoring the columns %s.", ", ".join(map(repr, unused)))

    def texts(self, field: Field) -> list[str]:
        return [row[field.place] for row in self.rows]

    def labels(self, role: str) -> list[str]:
        """Each row's channel, rx or port; all ``"0"`` if the table has no such column."""
        if role not in self or not any(texts := self.texts(field := self.one(role))):
            return ["0"] * len(self.rows)
        if not all(texts):
            raise ValueError(f"line {self.lines[texts.index('')]}: {field.title!r} is empty")
        self.take(field)
        plain = {text: _plain_label(text) for text in set(texts)}
        return [plain[text] for text in texts]

    def numbers(self, field: Field, allow_complex: bool = False) -> np.ndarray:
        if field.place not in self._numbers:
            values, decimal = [], self._decimal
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
        units, field = LENGTH_UNITS | {"lambda": wavelength}, self.one(role)
        if (unit := field.unit or "m") not in units:
            raise self.header_error(
                f"{field.title!r} needs a unit among {', '.join(units)}; state it, as in "
                f"--columns {flag(field, 'mm')}"
            )
        self.take(field._replace(unit=unit))
        return self.finite(self.numbers(field) * units[unit])

    def angles(self, field: Field) -> np.ndarray:
        unit = field.unit or self.hints.angle_unit
        if unit not in ANGLE_UNITS:
            advice = f"--columns {flag(field, 'deg')}" if field.unit else "--angle-unit deg or rad"
            raise self.header_error(f"{field.title!r} has no unit of angle; pass {advice}")
        return self.finite(self.numbers(field) * ANGLE_UNITS[unit])

    def finite(self, values: np.ndarray) -> np.ndarray:
        if np.isinf(values).any():
            raise ValueError(f"line {self.lines[np.isinf(values).argmax()]} has an infinite value")
        return values

    @cached_property
    def _decimal(self) -> str:
        places = [each.place for role in (*VALUE_ROLES, *_SCALES) for each in self.all(role)]
        return self.hints.decimal or decimal_mark(
            (line, row[place])
            for line, row in zip(self.lines, self.rows, strict=True)
            for place in places
            if not _WORD.search(row[place])
        )

    def _same_quantity(self, first: Field, second: Field) -> bool:
        if first.role not in _SCALES or first.unit == second.unit:
            return self.texts(first) == self.texts(second)
        a, b, scales = self.numbers(first), self.numbers(second), _SCALES[first.role]
        if first.unit not in scales or second.unit not in scales:  # such as a count of steps
            return same_layout(a, b)
        a, b = a * scales[first.unit], b * scales[second.unit]
        return same_layout(a, b) and bool(np.isclose(np.nanstd(a), np.nanstd(b), 0.05, 1e-12))

    def _data_rows(self) -> list[int]:
        """The rows that count. Bare separators can be a port only in a table of values alone."""
        rows, columns = self.table.rows, self.table.columns
        filled = [index for index, row in enumerate(rows) if any(row)]
        values_alone = len(columns) <= 2 and all(
            each and each.role in (*VALUE_ROLES, "file") for each in columns
        )
        if len(filled) == len(rows) or not values_alone:
            return filled
        if self.hints.empty_rows is None:
            line = self.table.lines[next(n for n, row in enumerate(rows) if not any(row))]
            raise ValueError(
                f"line {line} is either an empty row or a port that was not measured, which "
                "changes the later ports' numbers; pass --empty-rows skip or ports"
            )
        return filled if self.hints.empty_rows == "skip" else list(range(len(rows)))


def flag(field: Field, unit: str = "") -> str:
    """The item of ``--columns`` that gives ``field`` its role, as a shell takes it."""
    return shlex.quote(f"{_role(field)}{f'_{unit}' * bool(unit)}={field.title}")


def _role(field: Field) -> str:
    return ALIASES.get(field.role, field.role)


def _plain_label(text: str) -> str:
    """Spreadsheets, pandas and NumPy turn the label 1 into 1.0."""
    if saved := _SAVED_AS_COMPLEX.fullmatch(text):
        text = str(parse_number(saved[1]))
    return text.removesuffix(".0") if text.removesuffix(".0").isdecimal() else text
