"""What the name of a table's column, or of a variable, means."""

import math
import re
import unicodedata
from typing import NamedTuple

NO_PHASE = "magnitudes only, without phase, give no anchors"

_NAMES = {
    "re": "re real realpart hre hreal hr reh realh gainre gainreal inphase",
    "im": "im imag imaginary imagpart imaginarypart him himag hi imh imagh gainim gainimag "
    "quadrature",
    "i": "i",
    "q": "q",
    "gain": "h gain pathgain complex complexgain coefficient s21 power",
    "magnitude": "magnitude mag amplitude amp abs absh habs hmag",
    "phase": "phase arg hphase phaseh angleh argh",
    "angle": "angle ang",  # the phase, unless it is a turntable's
    "theta": "theta θ zenith zod",
    "phi": "phi φ azimuth aod",
    "other_angle": "elevation eod aoa zoa",
    "x": "x xpos posx xposition positionx xcoord xcoordinate",
    "y": "y ypos posy yposition positiony ycoord ycoordinate",
    "z": "z zpos posz zposition positionz",
    "channel": "channel channelid channelname channelindex ch link realization",
    "rx": "rx rxid rxindex rxantenna receiver receiveantenna",
    "port": "port portid portindex",
    "frequency": "f freq freqs frequency frequencies fvec freqvec faxis freqaxis freqlist fc "
    "carrierfrequency",
    "file": "file files filename filepath path touchstone touchstonefile s2p s2pfile",
}
_ROLES = {name: role for role, names in _NAMES.items() for name in names.split()}
# What the titles with a second meaning stand for where they do hold the channel.
ALIASES = {"angle": "phase", "i": "re", "q": "im"}

# The wavelength is filled in by the reader. NFKC has turned the micro sign into μ.
LENGTH_UNITS = {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "in": 0.0254, "ft": 0.3048}
ANGLE_UNITS = {"rad": 1.0, "deg": math.pi / 180}
FREQUENCY_UNITS = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9, "thz": 1e12}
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
} | {unit: unit for unit in FREQUENCY_UNITS}
UNITS = {name: unit for unit, names in _SPELLINGS.items() for name in names.split()}
_BRACKETED = re.compile(r"(.+?)[(\[](.*)[)\]]\s*")


class Column(NamedTuple):
    role: str
    unit: str | None  # as in UNITS, or as typed where it is unknown


def parse_column(title: str) -> Column | None:
    """The role and unit in a column's title; ``None`` for a column that is not used.

    Example:
        >>> parse_column("X (mm)"), parse_column("phase_deg").unit, parse_column("notes")
        (Column(role='x', unit='mm'), 'deg', None)
        >>> parse_column("S21deg"), parse_column("dB(S21)")
        (Column(role='phase', unit='deg'), Column(role='gain', unit='db'))
    """
    text = unicodedata.normalize("NFKC", title).lower().replace("|h|", "abs")
    text = text.replace("s(2,1)", "s21").replace("|s21|", "abs")
    text = re.sub(r"log ?mag\w*(\W*db\W*)?", "mag db", text)
    # An analyzer's title names the trace, and which part of it the column holds.
    if "s21" in text and (part := _parse(re.sub(r"[(\[]s21[)\]]|s21|trc\d+", " ", text))):
        column: Column | None = part._replace(role="phase") if part.role == "angle" else part
    else:
        column = _parse(re.sub(r"^db\W*s21\W*$", "s21 db", text))
    if column and column.role == "gain" and column.unit in ANGLE_UNITS:
        return Column("phase", column.unit)
    return column


def stated_unit(title: str) -> str | None:
    """The unit that ends any title: a known one, or whatever stands in brackets.

    Example:
        >>> [stated_unit(title) for title in ("stage1_mm", "Trc1dB", "stage (steps)", "stage")]
        ['mm', 'db', 'steps', None]
    """
    if (column := parse_column(title)) and column.unit:
        return column.unit
    text = unicodedata.normalize("NFKC", title)
    words = _words(
        re.sub(r"(?<=[a-z\d])(dB|[kMGT]Hz)$|(?<=\d)(?=[^\W\d]{2})", r" \1", text).lower()
    )
    if len(words) > 1 and words[-1] in UNITS:
        return UNITS[words[-1]]
    bracketed = _BRACKETED.fullmatch(text)
    return (bracketed[2].strip() or None) if bracketed else None


def _words(text: str) -> list[str]:
    return re.findall(r"[^\W_]+|°", text)


def _parse(text: str) -> Column | None:
    words = _words(text)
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
            and (words[-1] == spelling or len(spelling) > 2 or spelling in ("db", "hz"))
        ):
            return Column(_ROLES[stem], UNITS[spelling])
    if bracketed := _BRACKETED.fullmatch(text):
        named = _parse(bracketed[1])
        return named and Column(named.role, named.unit or bracketed[2].strip() or None)
    return None
