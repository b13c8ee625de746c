"""Which columns of a table hold the channel's values."""

import re
from contextlib import suppress
from itertools import product

import numpy as np

from maim_torch.io.channel_set import proportional
from maim_torch.io.columns import NO_PHASE
from maim_torch.io.fields import VALUE_ROLES, Field, Fields, flag

Form = tuple[Field, ...]  # the columns that together give a complex value

_FORMS = (
    ("re", "im"),
    ("gain",),
    ("gain", "phase"),
    ("magnitude", "phase"),
    ("i", "q"),
    ("gain", "angle"),
    ("magnitude", "angle"),
)
_MOST_FORMS = 16
_IMAGINARY = re.compile(r"(?<![a-z])[ij](?![a-z])|(nan|inf)[ij]", re.IGNORECASE)
_PHASE_LIKE = re.compile(r"phas|(?<![a-z])ph[as]?(?![a-z])", re.IGNORECASE)


def value_forms(fields: Fields) -> list[Form]:
    """Each way in which the table may give the values, in order of preference."""
    chosen = {role for role in VALUE_ROLES if role in fields.hints.chosen and role in fields}
    has_phase = "phase" in fields or "angle" in fields
    forms: list[Form] = []
    for roles in (roles for roles in _FORMS if chosen <= set(roles)):
        for form in product(*(fields.all(role)[:_MOST_FORMS] for role in roles)):
            if roles[0] != "gain" or _is_complex(fields, form[0], has_phase) == (len(form) == 1):
                forms.append(form)
    return [form for form in forms if not _doubt(fields, form)] or forms


def read_values(fields: Fields) -> np.ndarray:
    """Each row's complex value; NaN where it was not measured."""
    forms = value_forms(fields)
    if not forms:
        raise fields.header_error(_what_is_missing(fields))
    form, *rivals = forms
    if doubt := _doubt(fields, form, alone=True):
        raise fields.header_error(f"{doubt}; name the channel's columns, as in {_flags(form)}")
    values = _evaluate(fields, form)
    for rival in rivals[:_MOST_FORMS]:
        other = None
        with suppress(ValueError):  # what cannot be read is no rival
            other = _evaluate(fields, rival)
        if other is not None and not _agree(form, values, rival, other):
            differing = [(a, b) for a, b in zip(form, rival, strict=False) if a != b]
            first, second = differing[0]
            both = (
                f"the columns {first.title!r} and {second.title!r} both give {first.role}"
                if len(differing) == 1 and first.role == second.role
                else f"{_titles(form)} give other values than {_titles(rival)}"
            )
            raise fields.header_error(f"{both}; pass {_flags(form)}, or {_flags(rival)}")
    fields.take(*form)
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


def _doubt(fields: Fields, form: Form, alone: bool = False) -> str | None:
    """Why ``form`` may be something else: counters, or the angle of a turntable.

    An angle yields to any other form, but ``alone`` only to a title that speaks of a phase.
    """
    if form[0].role == "i" and any(_counts(fields.texts(field)) for field in form):
        return f"{_titles(form)} look like counters"
    if form[-1].role == "angle":
        titles = zip(fields.table.header, fields.table.columns, strict=True)
        phases = [t for t, column in titles if not column and _PHASE_LIKE.search(t)]
        if phases or not alone:
            return f"the phase may be {form[-1].title!r} or {''.join(phases[:1])!r}"
    return None


def _counts(texts: list[str]) -> bool:
    """Whether a column holds just 0, 1, 2, … or 1, 2, 3, …, as an index does."""
    labels = {text.removesuffix(".0") for text in texts}
    return len(labels) > 2 and any(
        labels == set(map(str, range(first, first + len(labels)))) for first in (0, 1)
    )


def _evaluate(fields: Fields, form: Form) -> np.ndarray:
    first = form[0]
    if len(form) == 1:
        if first.unit == "db":
            raise fields.header_error(f"{first.title!r} is complex, so it cannot be in dB")
        return fields.finite(fields.numbers(first, allow_complex=True)).astype(complex)
    if first.role in ("re", "i"):
        units = {field.unit for field in form}
        if "re" in fields.hints.chosen:  # what ends a title of any kind need not be a unit
            units &= {"db"}
        if "db" in units or len(units) > 1:
            raise fields.header_error("real and imaginary parts must be linear, in one unit")
        real, imag = (fields.finite(fields.numbers(field)) for field in form)
        return np.asarray(real + 1j * imag)
    gains = fields.numbers(first)
    unit = first.unit or fields.hints.gain_unit
    unit = unit or ("linear" if first.role == "magnitude" and not (gains < 0).any() else None)
    is_power = first.role == "gain" and "power" in first.title.lower()
    if unit not in ("db", "linear") or (is_power and unit != "db"):
        as_db = flag(first._replace(role="gain"), "db")
        as_linear = flag(first._replace(role="magnitude"), "linear")
        advice = (
            f"--columns {as_db} or {as_linear}"
            if first.unit or is_power
            else "--gain-unit db or linear"
        )
        raise fields.header_error(
            f"{first.title!r} may be in dB or a linear amplitude; pass {advice}"
            + ". A linear power is not read" * is_power
        )
    with np.errstate(over="ignore"):
        amplitudes = fields.finite(10 ** (gains / 20) if unit == "db" else gains)
    return np.asarray(amplitudes * np.exp(1j * fields.angles(form[1])))


def _agree(form: Form, values: np.ndarray, rival: Form, other: np.ndarray) -> bool:
    """Whether two forms give one channel. Different kinds may differ by a calibration factor."""
    if [field.role for field in form] == [field.role for field in rival]:
        both = ~np.isnan(values + other)
        return bool(np.linalg.norm((values - other)[both]) <= 0.1 * np.linalg.norm(values[both]))
    return proportional(values, other)


def _what_is_missing(fields: Fields) -> str:
    if sizes := fields.all("gain") + fields.all("magnitude"):
        fields.numbers(sizes[0])  # a cell that is no number is the likelier cause
        if not ("re" in fields.hints.chosen or "im" in fields.hints.chosen):
            return (
                f"{sizes[0].title!r} holds real numbers, and {NO_PHASE}; add a phase_deg or "
                "phase_rad column, or name one with --columns phase_deg=TITLE"
            )
    return "the value needs both a re and an im column; name them with --columns re=TITLE im=TITLE"


def _titles(form: Form) -> str:
    return " and ".join(repr(field.title) for field in form)


def _flags(form: Form) -> str:
    return f"--columns {' '.join(map(flag, form))}"
