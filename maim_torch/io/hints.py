"""What the user says of a file where the file itself does not."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from maim_torch.checks import check_positive
from maim_torch.io.columns import ALIASES, parse_column

_ROLES_HELP = (
    "re, im, h, gain, magnitude, phase, x, y, z, frequency, channel, rx, port, file, theta and "
    "phi, with a unit if needed, as in x_mm or gain_db"
)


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
