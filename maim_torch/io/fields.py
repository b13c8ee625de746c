"""A table's columns as numbers in SI units, and as labels."""

from dataclasses import dataclass

import numpy as np

from maim_torch.io.channel_set import log
from maim_torch.io.columns import ANGLE_UNITS, LENGTH_UNITS, parse_column
from maim_torch.io.numbers import decimal_mark, parse_number
from maim_torch.io.text import Table

_NO_PHASE = "magnitudes only, without phase, give no anchors; add a phase_deg or phase_rad column"


@dataclass(frozen=True)
class Hints:
    """What the user says of a table where the table itself does not."""

    angle_unit: str | None
    gain_unit: str | None
    decimal: str | None
    empty_rows: str | None

    def __post_init__(self) -> None:
        choices = {
            "angle_unit": ("deg", "rad"),
            "gain_unit": ("db", "linear"),
            "decimal": (".", ","),
            "empty_rows": ("skip", "ports"),
        }
        for name, (first, second) in choices.items():
            if getattr(self, name) not in (first, second, None):
                raise ValueError(
                    f"{name} must be {first!r} or {second!r}, got {getattr(self, name)!r}"
                )


class Fields:
    """The rows of a table, read by the role of each column."""

    def __init__(self, table: Table, hints: Hints) -> None:
        self.table, self.hints = table, hints
        self.columns: dict[str, list[tuple[int, str | None]]] = {}
        for index, column in enumerate(map(parse_column, table.header)):
            if column:
                self.columns.setdefault(column.role, []).append((index, column.unit))
        self.value_roles = self._value_roles()
        self._used: set[int] = set()
        kept = self._data_rows()
        self.rows, self.lines = [table.rows[n] for n in kept], [table.lines[n] for n in kept]
        numeric = [
            self._column(role)[0]
            for role in (*self.value_roles, "x", "y", "theta", "phi")
            if role in self
        ]
        cells = (
            (line, row[n]) for line, row in zip(self.lines, self.rows, strict=True) for n in numeric
        )
        self.decimal = hints.decimal or decimal_mark(cells)

    def __contains__(self, role: str) -> bool:
        return role in self.columns

    def header_error(self, problem: str) -> ValueError:
        return ValueError(f"line {self.table.header_line}: {problem}")

    def title(self, role: str) -> str:
        return repr(self.table.header[self.columns[role][0][0]])

    def remark_on_unused(self) -> None:
        unused = [
            title for n, title in enumerate(self.table.header) if title and n not in self._used
        ]
        if unused:
            log.info("Ignoring the columns %s.", ", ".join(map(repr, unused)))

    def labels(self, role: str) -> list[str]:
        """Each row's channel, rx or port; all ``"0"`` if the table has no such column."""
        if role not in self or not any(texts := self._texts(role)):
            return ["0"] * len(self.rows)
        if not all(texts):
            raise ValueError(f"line {self.lines[texts.index('')]}: {self.title(role)} is empty")
        # Spreadsheets and pandas turn 1 into 1.0.
        return [
            text.removesuffix(".0") if text.removesuffix(".0").isdecimal() else text
            for text in texts
        ]

    def numbers(self, role: str, allow_complex: bool = False) -> np.ndarray:
        values = []
        for line, text in zip(self.lines, self._texts(role), strict=True):
            try:
                value = parse_number(text, self.decimal)
                if isinstance(value, complex) and not allow_complex:
                    raise ValueError(f"{text!r} is not a real number")
            except ValueError as error:
                raise ValueError(f"line {line}, column {self.title(role)}: {error}") from None
            values.append(value)
        return np.array(values)

    def lengths(self, role: str, wavelength: float) -> np.ndarray:
        units = LENGTH_UNITS | {"lambda": wavelength}
        unit = self._column(role)[1] or "m"
        if unit not in units:
            raise self.header_error(f"{self.title(role)} needs a unit among {', '.join(units)}")
        return self._finite(self.numbers(role) * units[unit])

    def angles(self, role: str) -> np.ndarray:
        unit = self._column(role)[1] or self.hints.angle_unit
        if unit not in ANGLE_UNITS:
            raise self.header_error(
                f"{self.title(role)} has no unit of angle; name it {role}_deg or {role}_rad, "
                "or pass --angle-unit deg or rad"
            )
        return self._finite(self.numbers(role) * ANGLE_UNITS[unit])

    def values(self) -> np.ndarray:
        """Each row's complex value; NaN where it was not measured."""
        first, *second = self.value_roles
        if first in ("re", "i"):
            parts = [self._finite(self.numbers(role)) for role in self.value_roles]
            units = {self._column(role)[1] for role in self.value_roles}
            if len(units) > 1 or "db" in units:
                raise self.header_error("real and imaginary parts must be linear, in one unit")
            return np.asarray(parts[0] + 1j * parts[1])
        gains = self.numbers(first, allow_complex=first == "gain")
        if gains.dtype.kind == "c":
            return self._finite(gains)
        if not second:
            raise self.header_error(f"{self.title(first)} holds real numbers, and {_NO_PHASE}")
        unit = self._column(first)[1] or self.hints.gain_unit
        unit = unit or ("linear" if first == "magnitude" and not (gains < 0).any() else None)
        is_power = "power" in self.title(first).lower()
        if unit not in ("db", "linear") or (is_power and unit != "db"):
            raise self.header_error(
                f"{self.title(first)} may be in dB or a linear amplitude; name it gain_db or "
                "magnitude, or pass --gain-unit db or linear"
            )
        with np.errstate(over="ignore"):
            amplitudes = self._finite(10 ** (gains / 20) if unit == "db" else gains)
        return np.asarray(amplitudes * np.exp(1j * self.angles("phase")))

    def _value_roles(self) -> tuple[str, ...]:
        forms = ("re", "im"), ("gain", "phase"), ("magnitude", "phase"), ("i", "q"), ("gain",)
        for form in forms:
            if all(role in self for role in form):
                return form
        if "magnitude" in self:
            raise self.header_error(_NO_PHASE)
        raise self.header_error("the value needs both a re and an im column")

    def _data_rows(self) -> list[int]:
        """The rows that count. Bare separators can be a port only in a table of values alone."""
        rows = self.table.rows
        filled = [index for index, row in enumerate(rows) if any(row)]
        if len(filled) == len(rows) or len(self.table.header) > len(self.value_roles):
            return filled
        if self.hints.empty_rows is None:
            line = self.table.lines[next(n for n, row in enumerate(rows) if not any(row))]
            raise ValueError(
                f"line {line} is either an empty row or a port that was not measured, which "
                "changes the later ports' numbers; pass --empty-rows skip or ports"
            )
        return filled if self.hints.empty_rows == "skip" else list(range(len(rows)))

    def _column(self, role: str) -> tuple[int, str | None]:
        found = self.columns[role]
        if len({unit for _, unit in found}) < len(found) or (
            len(found) > 1 and role not in ("x", "y", "phase", "theta", "phi")
        ):
            titles = " and ".join(repr(self.table.header[index]) for index, _ in found)
            raise self.header_error(f"the columns {titles} both give {role}; rename one")
        # The same quantity in two units: take one whose unit is stated.
        return max(found, key=lambda column: column[1] is not None)

    def _texts(self, role: str) -> list[str]:
        index = self._column(role)[0]
        self._used.add(index)
        return [row[index] for row in self.rows]

    def _finite(self, values: np.ndarray) -> np.ndarray:
        if np.isinf(values).any():
            raise ValueError(f"line {self.lines[np.isinf(values).argmax()]} has an infinite value")
        return values
