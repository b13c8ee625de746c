"""Real and complex numbers as people write them."""

import math
import re
import unicodedata
from collections.abc import Iterable

MISSING = {"", "-", "nan", "na", "n/a", "#n/a", "null", "none"}
_UNSIGNED = r"(?:(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|nan|inf(?:inity)?)"
_REAL = re.compile(f"[-+]?{_UNSIGNED}")
_COMPLEX = re.compile(
    rf"(?:(?P<re>[-+]?{_UNSIGNED})\s*(?=[-+]))?(?P<signs>[-+\s]*)"
    rf"(?:(?P<im>{_UNSIGNED})?\s*\*?\s*[ij]|[ij]\s*\*?\s*(?P<after>{_UNSIGNED}))"
)
_MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")


def decimal_mark(cells: Iterable[tuple[int, str]]) -> str:
    """The decimal mark of the numeric ``(line, text)`` cells of a table."""
    comma = point = None
    certain = False
    for line, text in cells:
        if "," in text:
            comma = comma or (line, text)
            certain = certain or not _MAYBE_THOUSANDS.fullmatch(text)
        if "." in text:
            point = point or (line, text)
    if comma is None:
        return "."
    if certain and point is None:
        return ","
    raise ValueError(
        f"line {comma[0]}: the comma in {comma[1]!r} may be a decimal mark or group thousands"
        + (f", as line {point[0]} has {point[1]!r}" if point else "")
        + "; settle it with --decimal , or --decimal ."
    )


def parse_number(text: str, decimal: str = ".") -> complex | float:
    """A float, or a complex number if ``text`` has an imaginary part; NaN if it is missing.

    Example:
        >>> [parse_number(text) for text in ("1e-05-2e-05i", "(1+-2j)", "1 + 2i", "-3.5")]
        [(1e-05-2e-05j), (1-2j), (1+2j), -3.5]
    """
    plain = unicodedata.normalize("NFKC", text).lower().replace("−", "-")
    if plain in MISSING:
        return math.nan
    group = "," if decimal == "." else "."
    if group in plain:
        if not re.fullmatch(rf"[-+]?[1-9]\d{{0,2}}(\{group}\d{{3}})+(\{decimal}\d*)?", plain):
            raise ValueError(f"{text!r} is not a number with the decimal mark {decimal!r}")
        plain = plain.replace(group, "")
    plain = plain.replace(",", ".")
    if _REAL.fullmatch(plain):
        return float(plain)
    inner = plain[1:-1].strip() if plain.startswith("(") and plain.endswith(")") else plain
    if (parts := _COMPLEX.fullmatch(inner)) and (parts["re"] or parts["im"] or parts["after"]):
        sign = (-1) ** parts["signs"].count("-")
        return complex(float(parts["re"] or 0), sign * float(parts["im"] or parts["after"] or 1))
    raise ValueError(f"{text!r} is not a number")
