"""What a table's column names mean."""

import math
import re
import unicodedata
from typing import NamedTuple

_NAMES = {
    "re": "re real realpart hre hreal hr reh realh gainre gainreal s21re s21real res21 inphase",
    "im": "im imag imaginary imagpart imaginarypart him himag hi imh imagh gainim gainimag "
    "s21im s21imag ims21 quadrature",
    "i": "i",
    "q": "q",
    "gain": "h gain pathgain complex complexgain coefficient s21 power",
    "magnitude": "magnitude mag amplitude amp abs absh habs hmag s21mag",
    "phase": "phase angle arg hphase phaseh angleh argh s21phase",
    "theta": "theta θ zenith zod",
    "phi": "phi φ azimuth aod",
    "other_angle": "elevation eod aoa zoa",
    "x": "x xpos posx xposition positionx xcoord xcoordinate",
    "y": "y ypos posy yposition positiony ycoord ycoordinate",
    "z": "z zpos posz zposition positionz",
    "channel": "channel channelid channelname channelindex ch link realization",
    "rx": "rx rxid rxindex rxantenna receiver receiveantenna",
    "port": "port portid portindex",
}
_ROLES = {name: role for role, names in _NAMES.items() for name in names.split()}

# The wavelength is filled in by the reader. NFKC has turned the micro sign into μ.
LENGTH_UNITS = {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "in": 0.0254, "ft": 0.3048}
ANGLE_UNITS = {"rad": 1.0, "deg": math.pi / 180}
_SPELLINGS = {
    "m": "m meter meters metre metres",
    "cm": "cm centimeter centimeters centimetre centimetres",
    "mm": "mm millimeter millimeters millimetre millimetres",
    "um": "um μm micron microns",
    "in": "in inch inches",
    "ft": "ft feet",
    "lambda": "lambda λ wavelength wavelengths",
    "rad": "rad rads radian radians",
    "deg": "deg degs degree degrees °",
    "db": "db dbm dbw",
    "linear": "linear lin",
}
UNITS = {name: unit for unit, names in _SPELLINGS.items() for name in names.split()}


class Column(NamedTuple):
    role: str
    unit: str | None  # as in UNITS, or as typed where it is unknown


def parse_column(title: str) -> Column | None:
    """The role and unit in a column's title; ``None`` for a column that is not used.

    Example:
        >>> parse_column("X (mm)"), parse_column("phase_deg").unit, parse_column("notes")
        (Column(role='x', unit='mm'), 'deg', None)
    """
    text = unicodedata.normalize("NFKC", title).lower().replace("|h|", "abs")
    words = re.findall(r"[^\W_]+|°", text)
    whole = "".join(words)
    if whole in _ROLES:
        return Column(_ROLES[whole], None)
    for spelling in sorted(UNITS, key=len, reverse=True):
        stem = whole.removesuffix(spelling)
        if words[-2:] == ["in", spelling]:
            stem = stem.removesuffix("in")
        # A short unit must stand apart: "xmin" and "him" hold none.
        if (
            stem != whole
            and stem in _ROLES
            and (words[-1] == spelling or len(spelling) > 2 or spelling == "db")
        ):
            return Column(_ROLES[stem], UNITS[spelling])
    if bracketed := re.fullmatch(r"(.+?)[(\[](.*)[)\]]\s*", text):
        named = parse_column(bracketed[1])
        return named and Column(named.role, named.unit or bracketed[2].strip() or None)
    return None


def has_values(roles: set[str]) -> bool:
    """Whether these columns can make a table's header."""
    return bool(roles & {"re", "im", "gain", "magnitude"}) or {"i", "q"} <= roles
