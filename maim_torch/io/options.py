"""What a file's columns and variables mean: by their names, and by the user's options."""

import math
import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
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
_ROLES_HELP = (
    "re, im, h, gain, magnitude, phase, x, y, z, frequency, channel, rx, port, file, theta and "
    "phi, with a unit if needed, as in x_mm or gain_db"
)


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


class Choice(NamedTuple):
    """The column or variable that the user gave a role."""

    name: str | None  # None where nothing shall play the role
    unit: str | None = None


@dataclass(frozen=True, kw_only=True)
class Hints:
    """The arguments of :func:`load_channels`, with ``columns`` and ``positions`` as ``chosen``."""

    wavelength: float | None
    frequency: float | None
    axes: str | None
    variable: str | None
    chosen: Mapping[str, Choice]
    angle_unit: str | None
    gain_unit: str | None
    decimal: str | None
    empty_rows: str | None

    def __post_init__(self) -> None:
        from maim_torch.checks import check_positive

        for name in "wavelength", "frequency":
            if getattr(self, name) is not None:
                check_positive(name, getattr(self, name))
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

    @property
    def variables(self) -> list[str]:
        """The names in ``variable``: none, the channel's, or those of its two parts."""
        return [name.strip() for name in self.variable.split(",")] if self.variable else []


def chosen_roles(
    columns: Mapping[str, str] | None, positions: str | Sequence[str] | None
) -> dict[str, Choice]:
    """The choice for each role that the user named.

    Example:
        >>> chosen_roles({"phase_deg": "B"}, None)
        {'phase': Choice(name='B', unit='deg')}
    """
    if not isinstance(columns, Mapping | None):
        raise ValueError(f"columns must map roles to titles, as {{'re': 'A'}}, got {columns!r}")
    pairs = list((columns or {}).items())
    if positions is not None:
        names = positions.split(",") if isinstance(positions, str) else list(positions)
        if len(names) not in (1, 2):
            raise ValueError(f"positions must be 'none', or one or two names, got {positions!r}")
        pairs += zip("xy", [*names, "none"], strict=False)
    chosen: dict[str, Choice] = {}
    for role, title in pairs:
        column, name = parse_column(str(role)), str(title).strip()
        if column is None:
            raise ValueError(f"--columns has no role {role!r}; the roles are {_ROLES_HELP}")
        key = ALIASES.get(column.role, column.role)
        if key in chosen:
            raise ValueError(f"--columns and --positions must name {key} only once")
        chosen[key] = Choice(None if name.lower() in ("", "none") else name, column.unit)
    taken = [choice.name for choice in chosen.values() if choice.name]
    if len(set(taken)) < len(taken):
        raise ValueError(f"{max(taken, key=taken.count)!r} cannot play two roles")
    return chosen
