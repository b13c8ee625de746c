"""A file's frequency sweep and carrier, the frequency that the user picks, and the wavelength."""

import re
from collections import defaultdict
from collections.abc import Container, Iterable
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from maim_torch._utils import SPEED_OF_LIGHT
from maim_torch.io.options import (
    FREQUENCY_UNITS,
    LENGTH_UNITS,
    FileOptions,
    first_few,
    log,
    name_words,
    role_flag,
    wavelength_at,
)

# Bare numbers below this are in some larger unit, or count subcarriers.
LOWEST_CARRIER = 1e6
_CARRIER_TOLERANCE = 0.02  # a stated wavelength is often rounded
_RANGE_MARGIN = 0.1  # a carrier may lie this far outside its sweep
_ROUNDING = 1e-7  # of single precision
# The sources of a carrier, in order of priority.
_ASSIGNED, _CARRIER, _FREQUENCY, _WAVELENGTH = range(4)


@dataclass(frozen=True)
class Sweep:
    """The frequencies ``values`` ``[F]`` that the column or variable ``source`` holds."""

    values: np.ndarray
    source: str
    in_hertz: bool = True  # otherwise the unit is unknown

    @classmethod
    def of(cls, numbers: np.ndarray, unit: str | None, source: str) -> "Sweep":
        """The sweep of ``numbers`` in ``unit``. Without a unit, they are in hertz from 10⁶ on."""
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
        """The value nearest to ``frequency`` in hertz, which must lie within the sweep."""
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


class CarrierCandidate(NamedTuple):
    """A column or variable that may state the carrier: a frequency, carrier or wavelength."""

    source: str
    role: str
    unit: str | None
    values: np.ndarray


def is_carrier_name(name: str) -> bool:
    """Whether a name says "carrier" or "center". A plain "frequency" may also be a clock's."""
    return "fc" in name_words(name) or bool(re.search("carrier|cent(er|re)", name.lower()))


def find_carrier(
    candidates: Iterable[CarrierCandidate], options: FileOptions, length_units: Iterable[str | None]
) -> tuple[float | None, str | None]:
    """The file's carrier in hertz and its source, from those of ``candidates`` with a single value.

    What the user names goes first, then what is called a carrier, a frequency, and a wavelength.
    """
    if options.ignores("frequency"):
        return None, None
    is_needed = not options.given("wavelength", "frequency")
    in_meters = set(length_units) <= {None, "m", "lambda"}
    by_priority: dict[int, dict[str, float]] = defaultdict(dict)
    for source, role, unit, values in candidates:
        distinct = np.unique(values[np.isfinite(values)])
        if options.ignores(role) or len(distinct) != 1 or distinct[0] <= 0:
            continue
        single, meters_per_unit = Sweep.of(distinct, unit, source), LENGTH_UNITS.get(unit or "m")
        is_named = options.assigns(role) and source.endswith(options.chosen[role].name or "")
        if role == "wavelength" and meters_per_unit and (unit or in_meters):
            hertz = SPEED_OF_LIGHT / (float(distinct[0]) * meters_per_unit)
            by_priority[_ASSIGNED if is_named else _WAVELENGTH][source] = hertz
        elif role != "wavelength" and single.is_absolute:
            priority = _CARRIER if is_carrier_name(source) else _FREQUENCY
            by_priority[_ASSIGNED if is_named else priority][source] = single.values[0]
        elif is_needed and not single.in_hertz:
            log.warning(
                "Warning: %r has no known unit, so it does not set the wavelength. If it should, "
                "state its unit, as in --columns %s.",
                source,
                role_flag("wavelength_mm" if role == "wavelength" else "frequency_ghz", source),
            )
    if not by_priority:
        return None, None
    found = by_priority[min(by_priority)]
    source, carrier = next(iter(found.items()))
    if is_needed and max(found.values()) > (1 + _CARRIER_TOLERANCE) * min(found.values()):
        role = "wavelength" if min(by_priority) == _WAVELENGTH else "carrier"
        raise ValueError(
            f"{first_few(list(found))} state different carriers; name one, as in --columns "
            f"{role_flag(role, source)}, or pass --wavelength"
        )
    if is_needed and min(by_priority) == _WAVELENGTH:
        log.warning("Taking %r as the wavelength; --columns wavelength=none sets it aside.", source)
    elif is_needed:
        log.info("Taking %r as the carrier.", source)
    return float(carrier), source


class Band(NamedTuple):
    """The subcarriers that the user asks of a ``sweep``, around its value ``center``."""

    sweep: Sweep
    center: float
    num_subcarriers: int
    bandwidth: float | None  # in hertz; by default the whole sweep


class FrequencyChoice(NamedTuple):
    """Which of a sweep's frequencies are kept, and the wavelength in meters."""

    kept: np.ndarray  # indices into the sweep
    wavelength: float
    origin: Literal["given", "file", "assumed"]  # of the wavelength
    wavelengths: np.ndarray | None  # of each entry of the sweep, if the kept ones differ
    band: Band | None = None  # if each sweep becomes one wideband channel

    def wavelengths_at(
        self, entries: ArrayLike, length_units: Container[str | None]
    ) -> np.ndarray | None:
        """The wavelengths of these entries of the sweep, if they differ.

        There are none for positions in units of an unknown wavelength, which have no true length.
        """
        if self.wavelengths is None or (self.origin == "assumed" and "lambda" in length_units):
            return None
        return self.wavelengths.take(np.asarray(entries, int))


def choose_frequencies(
    sweep: Sweep | None, options: FileOptions, carrier: float | None = None
) -> FrequencyChoice:
    """Choose the entries of ``sweep`` to keep, and the wavelength.

    All entries are kept, unless ``--frequency`` picks the nearest. The wavelength comes from a
    flag, or else from the file's ``carrier`` in hertz, or else is 0.3 m. A narrow sweep that
    reaches down to zero is taken as baseband offsets from the carrier.
    """
    kept = np.arange(1 if sweep is None else len(sweep.values))
    hertz = None if sweep is None else _radio_frequencies(sweep, carrier)
    if hertz is not None and not np.ptp(hertz):
        carrier = float(hertz[0])
    elif hertz is not None and carrier and not _is_near_range(carrier, hertz):
        log.warning("Warning: the file's carrier lies outside its sweep, so neither is trusted.")
        carrier, hertz = None, hertz if options.frequency else None

    if options.frequency is not None and sweep is not None:
        is_offset = hertz is not None and options.frequency > sweep.values.max()
        searched = replace(sweep, values=hertz) if hertz is not None and is_offset else sweep
        kept = kept[searched.values == searched.nearest(options.frequency)]
        carrier = float((sweep.values if hertz is None else hertz)[kept[0]])
        log.info("Taking %s; %r holds %s.", sweep.name(carrier), sweep.source, sweep)
        if carrier <= 0:
            raise ValueError("the frequency nearest to --frequency is not positive")
    elif options.frequency is not None:
        log.info("The file has no sweep, so --frequency only sets the carrier.")
        _warn_of_other_wavelength(wavelength_at(options.frequency), carrier)
        carrier = options.frequency
    elif sweep and np.ptp(sweep.values):
        log.info("Each of the %s is a channel; --frequency picks one.", sweep)

    wavelengths = SPEED_OF_LIGHT / hertz if hertz is not None and np.ptp(hertz[kept]) else None
    if options.given("wavelength"):
        if wavelengths is None:
            _warn_of_other_wavelength(options.wavelength, carrier)
        elif not _is_near_range(options.wavelength, wavelengths):
            _warn_of_other_wavelength(
                options.wavelength, SPEED_OF_LIGHT / float(wavelengths.mean())
            )
            wavelengths = None
        return FrequencyChoice(kept, options.wavelength, "given", wavelengths)
    if carrier is None:
        return FrequencyChoice(kept, options.wavelength, "assumed", wavelengths)
    log.info("The frequency sets the wavelength to %.6g m.", wavelength_at(carrier))
    origin: Literal["given", "file"] = "given" if options.frequency else "file"
    return FrequencyChoice(kept, wavelength_at(carrier), origin, wavelengths)


def choose_for_ports(
    sweep: Sweep | None, options: FileOptions, carrier: float | None = None
) -> FrequencyChoice:
    """:func:`choose_frequencies` for values at ports, whose sweep may give the subcarriers.

    All entries are then kept, since only the values tell which of them were measured. The band lies
    around ``--frequency``, or else the file's ``carrier``, or else the middle of the sweep.
    """
    if options.num_subcarriers is None:
        return choose_frequencies(sweep, options, carrier)
    if sweep is None or not np.ptp(sweep.values):
        raise ValueError(
            "subcarriers need a frequency sweep or paths with delays, and it has neither; leave "
            "out --num-subcarriers, or name the frequencies with --columns frequency=NAME (and "
            "their axis with f in --axes)"
        )
    if not sweep.in_hertz and (flags := options.given("frequency", "bandwidth")):
        raise ValueError(
            f"{sweep.source!r} holds {sweep} in an unknown unit, so --{flags[0]} cannot pick; "
            "leave it out, or name the frequencies with their unit, as in --columns "
            "frequency_ghz=NAME"
        )
    center = float(sweep.values.min() + sweep.values.max()) / 2
    if (hertz := _radio_frequencies(sweep, carrier or options.frequency)) is not None:
        sweep, center = replace(sweep, values=hertz), float(hertz.min() + hertz.max()) / 2
        if carrier and not hertz.min() <= carrier <= hertz.max():
            log.warning("Warning: the file's carrier lies outside its sweep, and is not used.")
            carrier = None
        center = carrier = options.frequency or carrier or center
    if options.frequency:
        sweep.nearest(options.frequency)  # refuses one outside the sweep
    band = Band(sweep, center, options.num_subcarriers, options.bandwidth)
    kept = np.arange(len(sweep.values))
    if carrier:
        log.info("The carrier is %s.", replace(sweep, in_hertz=True).name(carrier))
    if options.given("wavelength"):
        _warn_of_other_wavelength(options.wavelength, carrier)
        return FrequencyChoice(kept, options.wavelength, "given", None, band)
    if carrier is None:
        return FrequencyChoice(kept, options.wavelength, "assumed", None, band)
    origin: Literal["given", "file"] = "given" if options.frequency else "file"
    return FrequencyChoice(kept, wavelength_at(carrier), origin, None, band)


def _radio_frequencies(sweep: Sweep, carrier: float | None) -> np.ndarray | None:
    """The sweep in hertz, if it holds radio frequencies or offsets from the ``carrier``."""
    if sweep.is_absolute:
        return sweep.values
    if carrier and sweep.in_hertz and sweep.values.min() <= 0 < carrier - 2 * np.ptp(sweep.values):
        log.info("Taking %r as offsets from the carrier.", sweep.source)
        return np.asarray(carrier + sweep.values)
    return None


def _is_near_range(value: float, others: np.ndarray) -> bool:
    return bool(others.min() / (1 + _RANGE_MARGIN) <= value <= others.max() * (1 + _RANGE_MARGIN))


def _warn_of_other_wavelength(wavelength: float, carrier: float | None) -> None:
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
