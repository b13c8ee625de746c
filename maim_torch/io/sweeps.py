"""A file's frequencies: their names, the one that the user picks, and its wavelength."""

from dataclasses import dataclass

import numpy as np

from maim_torch.io.channel_set import log
from maim_torch.io.options import FREQUENCY_UNITS, Hints

_SPEED_OF_LIGHT = 299_792_458.0
_DEFAULT_WAVELENGTH = 0.3
# Bare numbers below this are in some larger unit, or count subcarriers.
LOWEST_CARRIER = 1e6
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
                f"state the unit, as in --columns 'frequency_ghz={self.source}'"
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


def wavelength_at(frequency: float | None) -> float:
    """In meters; the paper's where no frequency is given."""
    return _DEFAULT_WAVELENGTH if frequency is None else _SPEED_OF_LIGHT / frequency


def tune(sweep: Sweep | None, hints: Hints) -> tuple[np.ndarray, float]:
    """The indices of the frequencies to keep, and the wavelength in meters."""
    kept = np.arange(1 if sweep is None else len(sweep.values))
    if hints.frequency is None:
        if sweep and np.ptp(sweep.values):
            log.info("Each of the %s is a channel; --frequency picks one.", sweep)
        return kept, hints.wavelength or wavelength_at(None)
    if sweep is None:
        picked = float(hints.frequency)
        log.warning("The file states no frequencies, so --frequency picks nothing.")
    else:
        picked = sweep.nearest(hints.frequency)
        kept = kept[sweep.values == picked]
        log.info("Taking %s; %r holds %s.", sweep.name(picked), sweep.source, sweep)
    if picked <= 0:
        raise ValueError("the frequency nearest to --frequency is not positive")
    own = wavelength_at(picked)
    if hints.wavelength is None:
        log.info("The frequency sets the wavelength to %.6g m.", own)
    elif abs(hints.wavelength / own - 1) > 1e-3:
        log.warning(
            "The wavelength stays %g m, though the frequency's is %g m.", hints.wavelength, own
        )
    return kept, hints.wavelength or own


def swept_names(channels: list[str] | None, sweep: Sweep, kept: np.ndarray) -> list[str]:
    """The names of ``channels`` at each kept frequency, which runs fastest."""
    if len(np.unique(sweep.values[kept])) < len(kept):
        raise ValueError(f"{sweep.source!r} holds a frequency more than once")
    names = [sweep.name(value) for value in sweep.values[kept]]
    return [f"{channel} at {name}" for channel in channels for name in names] if channels else names
