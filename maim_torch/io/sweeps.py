"""A file's frequencies: their names, the one that the user picks, and the wavelength."""

import re
from collections import defaultdict
from collections.abc import Container, Iterable
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from maim_torch.io.channel_set import log, some_of
from maim_torch.io.options import (
    FREQUENCY_UNITS,
    LENGTH_UNITS,
    SPEED_OF_LIGHT,
    FileOptions,
    name_words,
    role_flag,
    wavelength_at,
)

# Bare numbers below this are in some larger unit, or count subcarriers.
LOWEST_CARRIER = 1e6
_SAME_CARRIER = 0.02  # a stated wavelength is often rounded
_NEAR_SWEEP = 0.1
_ROUNDING = 1e-7  # of single precision


@dataclass(frozen=True)
class Sweep:
    """The frequencies ``values`` ``[F]`` that the column or variable ``source`` holds."""

    values: np.ndarray
    source: str
    in_hertz: bool = True  # otherwise the unit is unknown

    @classmethod
    def of(cls, numbers: np.ndarray, unit: str | None, source: str) -> "Sweep":
        if numbers.dtype == np.float32:  # through text, so that 2.45 stays 2.45
            numbers = numbers.astype(str)
        values = numbers.astype(float)
        if unit in FREQUENCY_UNITS:
            return cls(values * FREQUENCY_UNITS[unit], source)
        return cls(values, source, unit is None and bool((values >= LOWEST_CARRIER).any()))

    @property
    def is_absolute(self) -> bool:
        """Whether the values are radio frequencies, and neither offsets nor counts."""
        return self.in_hertz and bool(self.values.min() >= LOWEST_CARRIER)

    def name(self, value: float) -> str:
        """The name of the channel at one frequency, such as ``2.45 GHz``."""
        if not self.in_hertz:
            return f"{value:.12g}"
        unit = next((u for u in ("GHz", "MHz", "kHz") if abs(value) >= _hertz(u)), "Hz")
        return f"{value / _hertz(unit):.12g} {unit}"

    def __str__(self) -> str:
        low, high, count = self.values.min(), self.values.max(), len(np.unique(self.values))
        span = f"{count} frequencies from {self.name(low)} to {self.name(high)}"
        return span if count > 1 else f"only {self.name(low)}"

    def nearest(self, frequency: float) -> float:
        if not self.in_hertz:
            raise ValueError(
                f"{self.source!r} holds {self} in an unknown unit, so --frequency cannot pick; "
                f"state the unit, as in --columns 'frequency_ghz={self.source}', or frequency_hz"
            )
        slack = _ROUNDING * frequency
        if not self.values.min() - slack <= frequency <= self.values.max() + slack:
            raise ValueError(
                f"--frequency {frequency:g} (in Hz) is outside the sweep: {self.source!r} holds "
                f"{self}"
            )
        return float(self.values[np.abs(self.values - frequency).argmin()])


def _hertz(unit: str) -> float:
    return FREQUENCY_UNITS[unit.lower()]


class Stated(NamedTuple):
    """A column or variable whose ``role`` is frequency, carrier or wavelength."""

    source: str
    role: str
    unit: str | None
    values: np.ndarray


def names_carrier(name: str) -> bool:
    """Whether a name says carrier, and not only frequency, as that of a clock does too."""
    return "fc" in name_words(name) or bool(re.search("carrier|cent(er|re)", name.lower()))


def find_carrier(
    stated: Iterable[Stated], options: FileOptions, length_units: Iterable[str | None]
) -> tuple[float | None, str | None]:
    """The file's carrier in hertz and its source, from those of ``stated`` with a single value.

    What the user names goes first, then what is called a carrier, a frequency, and a wavelength.
    """
    if options.sets_aside("frequency"):
        return None, None
    is_needed = not options.given("wavelength", "frequency")
    in_meters = set(length_units) <= {None, "m", "lambda"}
    ranks: dict[int, dict[str, float]] = defaultdict(dict)
    for source, role, unit, values in stated:
        distinct = np.unique(values[np.isfinite(values)])
        if options.sets_aside(role) or len(distinct) != 1 or distinct[0] <= 0:
            continue
        single, size = Sweep.of(distinct, unit, source), LENGTH_UNITS.get(unit or "m")
        is_named = options.names(role) and source.endswith(options.chosen[role].name or "")
        if role == "wavelength" and size and (unit or in_meters):
            ranks[0 if is_named else 3][source] = SPEED_OF_LIGHT / (float(distinct[0]) * size)
        elif role != "wavelength" and single.is_absolute:
            ranks[0 if is_named else 1 if names_carrier(source) else 2][source] = single.values[0]
        elif is_needed and not single.in_hertz:
            log.warning(
                "Warning: %r has no known unit, so it does not set the wavelength. If it should, "
                "state its unit, as in --columns %s.",
                source,
                role_flag("wavelength_mm" if role == "wavelength" else "frequency_ghz", source),
            )
    if not ranks:
        return None, None
    found = ranks[min(ranks)]
    source, carrier = next(iter(found.items()))
    if is_needed and max(found.values()) > (1 + _SAME_CARRIER) * min(found.values()):
        role = "wavelength" if min(ranks) == 3 else "carrier"
        raise ValueError(
            f"{some_of(list(found))} state different carriers; name one, as in --columns "
            f"{role_flag(role, source)}, or pass --wavelength"
        )
    if is_needed and min(ranks) == 3:
        log.warning("Taking %r as the wavelength; --columns wavelength=none sets it aside.", source)
    elif is_needed:
        log.info("Taking %r as the carrier.", source)
    return float(carrier), source


class Tuning(NamedTuple):
    """Which of a sweep's frequencies are kept, and the wavelength in meters."""

    kept: np.ndarray
    wavelength: float
    origin: Literal["given", "file", "assumed"]
    own: np.ndarray | None  # the wavelength of each entry of the sweep, if the kept ones differ

    def own_at(self, entries: ArrayLike, length_units: Container[str | None]) -> np.ndarray | None:
        """``own`` at these entries. It is of no use for positions in an unknown wavelength."""
        if self.own is None or (self.origin == "assumed" and "lambda" in length_units):
            return None
        return self.own.take(np.asarray(entries, int))


def tune(sweep: Sweep | None, options: FileOptions, carrier: float | None = None) -> Tuning:
    """A flag sets the wavelength; else the file's ``carrier`` does, in hertz; else it is 0.3 m."""
    kept, hertz = np.arange(1 if sweep is None else len(sweep.values)), None
    if sweep and sweep.is_absolute:
        hertz = sweep.values
    elif (
        sweep
        and carrier
        and sweep.in_hertz
        and sweep.values.min() <= 0 < carrier - 2 * np.ptp(sweep.values)
    ):
        hertz = carrier + sweep.values
        log.info("Taking %r as offsets from the carrier.", sweep.source)
    if hertz is not None and not np.ptp(hertz):
        carrier = float(hertz[0])
    elif hertz is not None and carrier and not _is_among(carrier, hertz):
        log.warning("Warning: the file's carrier lies outside its sweep, so neither is trusted.")
        carrier, hertz = None, hertz if options.frequency else None

    if options.frequency is not None and sweep is not None:
        is_offset = hertz is not None and options.frequency > sweep.values.max()
        among = replace(sweep, values=hertz) if hertz is not None and is_offset else sweep
        kept = kept[among.values == among.nearest(options.frequency)]
        carrier = float((sweep.values if hertz is None else hertz)[kept[0]])
        log.info("Taking %s; %r holds %s.", sweep.name(carrier), sweep.source, sweep)
        if carrier <= 0:
            raise ValueError("the frequency nearest to --frequency is not positive")
    elif options.frequency is not None:
        log.warning("The file has no sweep, so --frequency picks nothing.")
        _warn_if_other(wavelength_at(options.frequency), carrier)
        carrier = options.frequency
    elif sweep and np.ptp(sweep.values):
        log.info("Each of the %s is a channel; --frequency picks one.", sweep)

    own = SPEED_OF_LIGHT / hertz if hertz is not None and np.ptp(hertz[kept]) else None
    if options.given("wavelength"):
        if own is None:
            _warn_if_other(options.wavelength, carrier)
        elif not _is_among(options.wavelength, own):
            _warn_if_other(options.wavelength, SPEED_OF_LIGHT / float(own.mean()))
            own = None
        return Tuning(kept, options.wavelength, "given", own)
    if carrier is None:
        return Tuning(kept, options.wavelength, "assumed", own)
    log.info("The frequency sets the wavelength to %.6g m.", wavelength_at(carrier))
    return Tuning(kept, wavelength_at(carrier), "given" if options.frequency else "file", own)


def _is_among(value: float, others: np.ndarray) -> bool:
    return bool(others.min() / (1 + _NEAR_SWEEP) <= value <= others.max() * (1 + _NEAR_SWEEP))


def _warn_if_other(wavelength: float, carrier: float | None) -> None:
    if carrier and abs(wavelength / wavelength_at(carrier) - 1) > 1e-3:
        log.warning(
            "The wavelength stays %g m, though the frequency's is %g m.",
            wavelength,
            wavelength_at(carrier),
        )


def swept_names(channels: list[str] | None, sweep: Sweep, kept: np.ndarray) -> list[str]:
    """The names of ``channels`` at each kept frequency, which runs fastest."""
    if len(np.unique(sweep.values[kept])) < len(kept):
        raise ValueError(f"{sweep.source!r} holds a frequency more than once")
    names = [sweep.name(value) for value in sweep.values[kept]]
    return [f"{channel} at {name}" for channel in channels for name in names] if channels else names
