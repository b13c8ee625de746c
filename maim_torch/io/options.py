"""The options for reading a file, and the names and units that give a column its role."""

import logging
import math
import re
import shlex
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar, Literal, NamedTuple

from maim_torch._utils import SPEED_OF_LIGHT
from maim_torch._utils.options import Options, option, plain, settings_of

if TYPE_CHECKING:
    from numpy import ndarray
    from torch import Tensor

log = logging.getLogger("maim_torch")

NO_PHASE = "magnitudes only, without phase, give no anchors"

# The names that give a column or variable each role, in lower case and without separators.
_ROLE_NAMES = {
    "re": "re real realpart hre hreal hr reh realh gainre gainreal inphase",
    "im": "im imag imaginary imagpart imaginarypart him himag hi imh imagh gainim gainimag "
    "quadrature",
    "i": "i",
    "q": "q",
    "gain": "h gain pathgain complex complexgain coefficient s21 power",
    "loss": "loss pathloss",
    "magnitude": "magnitude mag amplitude amp abs absh habs hmag",
    "phase": "phase arg hphase phaseh angleh argh",
    "angle": "angle ang",  # the phase, unless it is a turntable's
    "theta": "theta θ",
    "phi": "phi φ",
    "zenith": "zenith zod thetat thetatx dodtheta thetadod aodtheta thetaaod aodzenith",
    "azimuth": "azimuth aod phit phitx dodphi phidod aodphi phiaod aodaz aodazimuth",
    "elevation": "elevation",  # only if the user names it, since some call the zenith angle so
    "delay": "delay",
    "x": "x xpos posx xposition positionx xcoord xcoordinate",
    "y": "y ypos posy yposition positiony ycoord ycoordinate",
    "z": "z zpos posz zposition positionz zcoord zcoordinate",
    "channel": "channel channelid channelname channelindex ch link realization",
    "rx": "rx rxid rxindex rxantenna receiver receiveantenna",
    "port": "port portid portindex",
    "frequency": "f freq freqs frequency frequencies fvec freqvec faxis freqaxis freqlist fc "
    "carrierfrequency",
    "carrier": "carrier carrierfreq fcarrier f0 centerfrequency centrefrequency centerfreq",
    "wavelength": "wavelength lambda λ",
    "file": "file files filename filepath path touchstone touchstonefile s2p s2pfile",
}
_ROLES = {name: role for role, names in _ROLE_NAMES.items() for name in names.split()}
# These names may also be a turntable's angle or a row counter. If not, they have these roles.
ALIASES = {"angle": "phase", "i": "re", "q": "im"}

# The unit lambda is added once the wavelength is known. NFKC turns the micro sign into μ.
LENGTH_UNITS = {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "in": 0.0254, "ft": 0.3048}
ANGLE_UNITS = {"rad": 1.0, "deg": math.pi / 180}
FREQUENCY_UNITS = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9, "thz": 1e12}
_UNIT_SPELLINGS = {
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
UNITS = {name: unit for unit, names in _UNIT_SPELLINGS.items() for name in names.split()}
_BRACKETED = re.compile(r"(.+?)[(\[](.*)[)\]]\s*")
_ROLES_HELP = (
    "re, im, h, gain, magnitude, power, loss_db, phase, x, y, z, frequency, carrier, wavelength, "
    "channel, rx, port, ray, file, theta, phi, zenith, elevation, azimuth and delay, with a unit "
    "if needed, as in x_mm or gain_db"
)
STRENGTH_ROLES = ("gain", "magnitude", "power", "loss")  # each needs a phase beside it
ARRAY_VALUE_ROLES = ("re", "im", *STRENGTH_ROLES, "phase")
LABEL_ROLES = ("channel", "rx", "port", "ray")
CARRIER_ROLES = ("carrier", "frequency", "wavelength")
DIRECTION_ROLES = ("theta", "phi", "zenith", "elevation", "azimuth")
S_PARAMETER = re.compile(r"(?<![a-z])S(?:(\d)(\d)(?![\d_,]\d)|\(?(\d+)[_,](\d+)\)?)", re.IGNORECASE)

# Words that suggest a property of a path. They give no role, and only make the reader ask.
ELEVATION_WORDS = {"elevation", "elev", "el", "eod"}
DEPARTURE_WORDS = {"aod", "dod", "eod", "departure"}
_POLAR_WORDS = {"theta", "θ", "zenith", "zen", "zod", *ELEVATION_WORDS}
_AZIMUTH_WORDS = {"phi", "φ", "azimuth", "azim", "az", "aod", "dod", "departure"}
_DELAY_WORDS = {"delay", "tau", "τ", "toa"}
_ARRIVAL_WORDS = {"aoa", "zoa", "eoa", "doa"}
_LINK_WORDS = {"tx", "rx", "transmitter", "receiver", "user", "ue", "bs", "snapshot", "drop"}
_LINK_WORDS |= {"link", "channel"}
_ANTENNA_WORDS = {"antenna", "ant", "element", "elem", "chain", "pol", "polarization"}
_RX_WORDS = {"rx", "receive", "receiver", "r", "nr", "nrx"}
_FREQUENCY_WORDS = {"f", "freq", "frequency", "frequencie", "subcarrier", "carrier", "tone", "sc"}
_FREQUENCY_WORDS |= {"band"}
_INDEX_WORDS = {"id", "idx", "index", "ind", "no", "num", "number", "name", "point"}
_INDEX_WORDS |= {"pos", "x", "y", "z"}
_NO_PATH_WORDS = {"spread", "rms", "std", "err", "error", "mean", "group", "cable", "trigger"}
_NO_PATH_WORDS |= {"settle", "settling", "dwell"}

_DEFAULT_WAVELENGTH = 0.3


class ColumnRole(NamedTuple):
    """What the title of a column, or the name of a variable, says that it holds."""

    role: str
    unit: str | None  # as in UNITS, or as typed where it is unknown


def parse_column(title: str, s_parameter: tuple[int, int] = (2, 1)) -> ColumnRole | None:
    """The role and unit in a column's title; ``None`` for a column that is not used.

    Of a network analyzer's traces, only ``s_parameter`` holds the channel.

    Example:
        >>> parse_column("X (mm)"), parse_column("phase_deg").unit, parse_column("notes")
        (ColumnRole(role='x', unit='mm'), 'deg', None)
        >>> parse_column("S21deg"), parse_column("dB(S21)")
        (ColumnRole(role='phase', unit='deg'), ColumnRole(role='gain', unit='db'))
    """
    text = unicodedata.normalize("NFKC", title).lower().replace("|h|", "abs")
    text = S_PARAMETER.sub(
        lambda found: "s21" if s_parameter_ports(found) == s_parameter else "sxx", text
    )
    text = text.replace("|s21|", "abs")
    text = re.sub(r"log ?mag\w*(\W*db\W*)?", "mag db", text)
    # An analyzer's title names the trace, and which part of it the column holds.
    if "s21" in text and (
        part := _parse_role_and_unit(re.sub(r"[(\[]s21[)\]]|s21|trc\d+", " ", text))
    ):
        column: ColumnRole | None = part._replace(role="phase") if part.role == "angle" else part
    else:
        column = _parse_role_and_unit(re.sub(r"^db\W*s21\W*$", "s21 db", text))
    if column and column.unit in ("ohm", "ohms", "ω"):  # Z is also an impedance
        return None
    if column and column.role == "gain" and column.unit in ANGLE_UNITS:
        return ColumnRole("phase", column.unit)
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


def _parse_role_and_unit(text: str) -> ColumnRole | None:
    """The role in a normalized title, with the unit that ends it or stands in brackets."""
    words = _words(text)
    whole = "".join(words)
    if whole in _ROLES:
        return ColumnRole(_ROLES[whole], None)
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
            return ColumnRole(_ROLES[stem], UNITS[spelling])
    if bracketed := _BRACKETED.fullmatch(text):
        named = _parse_role_and_unit(bracketed[1])
        return named and ColumnRole(named.role, named.unit or bracketed[2].strip() or None)
    return None


def name_words(title: str) -> set[str]:
    """The words in a name, in lower case and in the singular.

    Example:
        >>> sorted(name_words("AngleOfDeparture_1") | name_words("AoDAz") | name_words("thetas"))
        ['angle', 'aod', 'az', 'departure', 'of', 'theta']
    """
    text = unicodedata.normalize("NFKC", title)
    text = re.sub("([ADETZ]o[AD])s?", lambda found: f" {found[1].lower()} ", text)
    words = _words(re.sub(r"(?<=[a-z])(?=[A-Z])|\d+", " ", text).lower())
    return {word.removesuffix("s") if len(word) > 3 else word for word in words}


def may_be_height(title: str) -> bool:
    """Whether a name suggests a third coordinate, though it does not give that role."""
    words = name_words(title)
    return bool(words & {"z", "height"}) and not words & (_NO_PATH_WORDS | _LINK_WORDS)


def path_quantity(title: str) -> str | None:
    """Which property of a path a name suggests, however it is spelled. It assigns no role.

    That is the ``polar`` or the ``azimuth`` angle of departure, any other angle as ``arrival``,
    a ``delay``, or the ``link`` that the path belongs to.

    Example:
        >>> [path_quantity(t) for t in ("aod_el", "DoD_phi_deg", "theta_r", "tau", "delay_spread")]
        ['polar', 'azimuth', 'arrival', 'delay', None]
    """
    words = name_words(title)
    if words & _NO_PATH_WORDS:
        return None
    if words & _DELAY_WORDS or {"time", "arrival"} <= words:
        return "delay"
    if words & _ARRIVAL_WORDS or {"angle", "arrival"} <= words:
        return "arrival"
    if words & (_POLAR_WORDS | _AZIMUTH_WORDS):
        if words & {"r", "rx", "arrival"}:
            return "arrival"
        return "polar" if words & _POLAR_WORDS else "azimuth"
    if title.lower() in ("angles", "directions"):  # the singular may be a turntable's or a stage's
        return "arrival"
    return "link" if words & _LINK_WORDS and words <= _LINK_WORDS | _INDEX_WORDS else None


def is_receiver_position(title: str) -> bool:
    words = name_words(title)
    is_place = words & {"x", "y", "z", "pos", "position", "loc", "location"}
    return bool(is_place and words & {"ue", "user", *_RX_WORDS})


def is_plain_name(name: str) -> bool:
    """Whether a name says one thing, as ``tap_index`` does and ``path_loss`` does not."""
    return len(name_words(name) - _INDEX_WORDS - UNITS.keys() - {"ns", "us", "s"}) == 1


def axis_letters(name: str) -> str:
    """The letters of ``--axes`` that fit an axis or a column of this name.

    An ``f`` or ``r`` comes first where it is the likeliest. Only a name of antennas allows ``r``.

    Example:
        >>> [axis_letters(name) for name in ("Subcarrier", "rx_ant", "tap", "snapshot")]
        ['fk', 'rq', 'l', 'kqfl']
    """
    words = name_words(re.sub("(?i)^([rt]x)(?=ant)", r"\1 ", name))
    if words & _FREQUENCY_WORDS:
        return "fk"
    if (
        words & {"tap", "lag", "path", "ray", "cluster", *_DELAY_WORDS}
        and not words & _NO_PATH_WORDS
    ):
        return "l"
    if words & {"tx", "transmit", "transmitter"}:
        return "qk"
    if words & _RX_WORDS and words & _ANTENNA_WORDS:
        return "rq"
    if words & (_RX_WORDS | _ANTENNA_WORDS) and "time" not in words:
        return "kqr"
    return "q" if "port" in words else "kqfl"


def wavelength_at(frequency: float | None) -> float:
    """The wavelength in meters at a ``frequency`` in hertz; without one, the paper's 0.3 m."""
    return _DEFAULT_WAVELENGTH if frequency is None else SPEED_OF_LIGHT / frequency


class Assignment(NamedTuple):
    """The column or variable to which the user assigned a role, and the unit that they gave."""

    name: str | None  # None after --columns ROLE=none
    unit: str | None = None


@dataclass(frozen=True, kw_only=True)
class Subcarriers(Options):
    """The one setting that both the channels and the signal depend on."""

    num_subcarriers: int | None = option(
        None,
        "Number of OFDM subcarriers, which all leave from one anchor. A file's sweep is then one "
        "wideband channel.",
        "F",
        rule="count",
        group="link",
    )


@dataclass(frozen=True, kw_only=True)
class FileOptions(Subcarriers):
    """What the user says of a file: the keywords of ``load_channels``, and the commands' flags."""

    wavelength: float = option(
        None,
        "The wavelength; by default that of the frequency or of a file's carrier, or else 0.3.",
        "METERS",
        rule="positive",
        group="channels",
    )
    frequency: float | None = option(
        None,
        "The carrier frequency. Of a file's sweep, the nearest one is taken, unless there are "
        "subcarriers.",
        "HZ",
        rule="positive",
    )
    half_width: float | None = option(
        None,
        "Half the side of the square region; by default 10/3 wavelengths.",
        "METERS",
        rule="positive",
    )
    correlation: float = option(
        0.9, "Correlation of neighboring ports, which sets the grid step.", "RHO"
    )
    bandwidth: float | None = option(
        None,
        "The band around the carrier that the subcarriers share evenly; by default a file's whole "
        "sweep.",
        "HZ",
        rule="positive",
    )
    axes: str | None = option(
        None,
        "An array's axes: k (channel), q (port), r (receive antenna), y and x (grid), "
        "l (path or tap), f (frequency), c (real and imaginary part), as in kq.",
        "LETTERS",
        group="file",
    )
    variable: str | None = option(
        None,
        "The array that holds the channel, such as scan.h or RE,IM; "
        "for a network analyzer's data, the S-parameter.",
        "NAME",
    )
    columns: list[str] | None = option(
        None,
        "The column or variable that plays each role, as in x_mm=stage1 re=A im=B z=none.",
        "ROLE=TITLE",
    )
    positions: str | None = option(
        None,
        "The variables or columns that hold the positions: X,Y or X,Y,Z, one array, or none.",
        "NAMES",
    )
    angle_unit: Literal["deg", "rad"] | None = option(
        None, "The unit of phases and angles whose names give none."
    )
    gain_unit: Literal["db", "linear"] | None = option(
        None, "The unit of a real gain whose name gives none."
    )
    empty_rows: Literal["skip", "ports"] | None = option(
        None, "Whether a row of bare separators is empty, or a port that was not measured."
    )
    decimal: Literal[".", ","] | None = option(None, "A table's decimal mark, where it is unclear.")
    encoding: str | None = option(None, "A table's text encoding, such as cp1251.", "NAME")

    def __post_init__(self) -> None:
        # Imported here, since `--help` must not wait for PyTorch.
        from maim_torch._utils.checks import MAX_SUBCARRIERS, check_positive
        from maim_torch.region import port_spacing

        if (frequency := plain(self.frequency)) is not None:
            check_positive("frequency", frequency)
        self.set_default("wavelength", wavelength_at(frequency))
        if isinstance(self.columns, Mapping):
            object.__setattr__(self, "columns", [f"{k}={v}" for k, v in self.columns.items()])
        super().__post_init__()
        port_spacing(self.wavelength, self.correlation)
        _ = self.chosen  # raises now if a role is unknown
        if (self.num_subcarriers or 0) > MAX_SUBCARRIERS:
            raise ValueError(
                f"num_subcarriers is {self.num_subcarriers:,}, above the limit of "
                f"{MAX_SUBCARRIERS:,}"
            )
        if self.bandwidth and self.num_subcarriers is None:
            raise ValueError("bandwidth is shared by subcarriers; pass --num-subcarriers too")

    def offsets(self) -> "Tensor | None":
        """The subcarriers' offsets ``[F]`` in hertz, at which paths are summed, if any."""
        from maim_torch.channel import subcarrier_offsets

        if self.num_subcarriers is None:
            return None
        if self.bandwidth is None:
            raise ValueError("num_subcarriers needs --bandwidth, to compute channels from paths")
        return subcarrier_offsets(self.num_subcarriers, self.bandwidth)

    @cached_property
    def chosen(self) -> dict[str, Assignment]:
        """The assignment of each role that ``columns`` or ``positions`` mentions."""
        return _chosen_roles(self.columns or (), self.positions)

    @property
    def variables(self) -> list[str]:
        """The names of the channel's array: none, one, or those of its two parts."""
        if self.variable:
            return [name.strip() for name in self.variable.split(",")]
        return [self.chosen[role].name or "" for role in ARRAY_VALUE_ROLES if self.assigns(role)]

    @property
    def s_parameter(self) -> tuple[int, int] | None:
        """The two ports of the S-parameter that ``variable`` names, if it names one."""
        found = S_PARAMETER.fullmatch(self.variable or "")
        return found and s_parameter_ports(found)

    def assigns(self, role: str) -> bool:
        """Whether the user assigned ``role`` to a column or variable."""
        return role in self.chosen and self.chosen[role].name is not None

    def assigns_delay_to(self, name: str) -> bool:
        return "delay" in self.chosen and self.chosen["delay"].name == name

    def ignores(self, *roles: str) -> bool:
        """Whether the user passed ``ROLE=none`` for any of these roles."""
        return any(role in self.chosen and not self.assigns(role) for role in roles)


# The options that say how a file is laid out. Those before them also shape random channels.
_NAMES = [each.name for each in settings_of(FileOptions)]
LAYOUT_OPTIONS = _NAMES[_NAMES.index("axes") :]


@dataclass(frozen=True)
class GivenChannels:
    """A copy of channels that a configuration got from memory, as the arrays of their file."""

    FILE: ClassVar[str] = "given_channels.npz"  # in the run's folder

    arrays: "dict[str, ndarray]" = field(compare=False, repr=False)
    digest: str  # of the arrays

    def __str__(self) -> str:
        return self.FILE


def first_few(items: Sequence[object]) -> str:
    """The first eight ``items``, for a message."""
    return ", ".join(map(repr, items[:8])) + (", ..." if len(items) > 8 else "")


def role_flag(role: str, name: str) -> str:
    """The item of ``--columns`` that gives ``name`` this role, as a shell takes it."""
    return shlex.quote(f"{role}={name}")


def s_parameter_ports(found: re.Match[str]) -> tuple[int, int]:
    """The receiving and the sending port in a match of ``S_PARAMETER``."""
    to_port, from_port = (int(port) for port in found.groups() if port)
    return to_port, from_port


def _chosen_roles(
    columns: Sequence[str], positions: str | Sequence[str] | None
) -> dict[str, Assignment]:
    """Parse the values of ``--columns`` and ``--positions``."""
    pairs = []
    for item in columns:
        role, equals, title = str(item).partition("=")
        if not equals:
            raise ValueError(f"columns must be ROLE=TITLE, or map roles to titles; got {item!r}")
        pairs.append((role, title))
    if positions is not None:
        names = positions.split(",") if isinstance(positions, str) else list(positions)
        if len(names) not in (1, 2, 3):
            raise ValueError(f"positions must be 'none', or one to three names, got {positions!r}")
        pairs += zip("xyz", names if len(names) > 1 else [*names, "none"], strict=False)
    chosen: dict[str, Assignment] = {}
    for role, title in pairs:
        # Units of time are not among UNITS, where they would make a frequency of "f_s".
        column = parse_column(re.sub(r"^delay_(\w+)", r"delay (\1)", role))
        name = str(title).strip()
        if role.lower() == "ray":  # no title gives this role, since few tables need it
            column = ColumnRole("ray", None)
        elif column and role.lower().startswith("power") and column.unit != "db":
            column = column if name.lower() in ("", "none") else column._replace(role="power")
        if column is None:
            raise ValueError(f"--columns has no role {role!r}; the roles are {_ROLES_HELP}")
        key = ALIASES.get(column.role, column.role)
        if key in chosen:
            raise ValueError(f"--columns and --positions must name {key} only once")
        chosen[key] = Assignment(None if name.lower() in ("", "none") else name, column.unit)
    taken = [choice.name for choice in chosen.values() if choice.name]
    if len(set(taken)) < len(taken):
        raise ValueError(f"{max(taken, key=taken.count)!r} cannot play two roles")
    return chosen
