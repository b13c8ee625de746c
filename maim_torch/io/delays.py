"""The delays of a path list: which column or variable holds them, and in which unit.

A narrowband channel does not depend on them. So a fault in the delays refuses a file only when
subcarriers are asked for, and their names give no role that could change how the rest is read.
"""

import re
import unicodedata
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from maim_torch.io.options import FileOptions, log, name_words, role_flag

_PREFIXES = {"": 1.0, "m": 1e-3, "u": 1e-6, "μ": 1e-6, "n": 1e-9, "p": 1e-12}
_PREFIXES |= {"milli": 1e-3, "micro": 1e-6, "nano": 1e-9, "pico": 1e-12}
_SECONDS = {
    prefix + unit: size
    for prefix, size in _PREFIXES.items()
    for unit in ("s", "sec", "secs", "second", "seconds")
}
_NOUNS = {"delay", "tau", "τ", "toa", "tof"}
_QUALIFIERS = name_words("path ray propagation prop excess relative rel absolute abs in")
_QUALIFIERS |= {"time", "of", "arrival", "flight"}
_BRACKETED = re.compile(r"[(\[](?:in )?(.*)[)\]]\s*$")
# Bare delays below this are in seconds. Even as milliseconds, no path would be longer than 3 m.
_LONGEST_WITHOUT_UNIT = 1e-5


class Delays(NamedTuple):
    """The ``values`` ``[K, L]`` of one column or variable, in the file's own unit."""

    name: str
    leaf: str  # the name without the structs or groups that it lies in
    units: Sequence[str | None]  # stated apart from the name: in a row of units, or an attribute
    values: np.ndarray


def is_delay_name(name: str) -> bool:
    """Whether a name says no more than "a path's delay", with any unit.

    Example:
        >>> [is_delay_name(n) for n in ("tau", "ToA_ns", "Delay [µs]", "delay_spread", "delay2")]
        [True, True, True, False, False]
    """
    stem = _BRACKETED.sub("", name)
    words = name_words(stem) - _SECONDS.keys()
    is_delay = bool(words & _NOUNS or ("time" in words and words & {"arrival", "flight"}))
    return is_delay and words <= _NOUNS | _QUALIFIERS and not re.search(r"\d", stem)


def path_delays(
    find: Callable[[], list[Delays]], is_path: np.ndarray, options: FileOptions
) -> np.ndarray | None:
    """The delays ``[K, L]`` in seconds, or ``None`` if a narrowband file has no usable ones.

    ``find`` reads each column or variable that may hold them. ``is_path`` ``[K, L]`` is false for
    the padding, whose delays become zero.
    """
    try:
        found = [] if options.ignores("delay") else find()
        seconds = [_in_seconds(each, is_path, options) for each in found]
        for other, values in zip(found[1:], seconds[1:], strict=True):
            if not np.allclose(values, seconds[0], rtol=1e-4, atol=0):
                raise ValueError(
                    f"{found[0].name!r} and {other.name!r} give different delays; choose one, as "
                    f"in --columns {role_flag('delay', found[0].name)}"
                )
    except ValueError as error:
        if options.num_subcarriers is not None:
            raise ValueError(f"subcarriers need the paths' delays, but {error}") from None
        log.info("Leaving out the delays, which only subcarriers need: %s.", error)
        return None
    if found:
        log.info("Taking %r as the delays, up to %.4g ns.", found[0].name, 1e9 * seconds[0].max())
        return seconds[0]
    if options.num_subcarriers is not None:
        raise ValueError(
            "subcarriers need the paths' delays, and it has none; add them as delay_ns, or name "
            "them, as in --columns delay_ns=NAME"
        )
    return None


def _in_seconds(delays: Delays, is_path: np.ndarray, options: FileOptions) -> np.ndarray:
    name, values = delays.name, np.where(is_path, delays.values, 0.0)
    if not np.isfinite(values).all():
        raise ValueError(
            f"{name!r} lacks a finite value for {(~np.isfinite(values)).sum()} path(s)"
        )
    assigned = options.chosen["delay"].unit if options.assigns("delay") else None
    stated = [assigned] if assigned else [_unit_in(delays.leaf), *delays.units]
    sizes = {_SECONDS.get(_plain(unit).removeprefix("in ")) for unit in stated if unit}
    if not sizes and np.abs(values).max() < _LONGEST_WITHOUT_UNIT:
        sizes = {1.0}
    advice = f"state it, as in --columns {role_flag('delay_ns', name)}, or with s, ms, us or ps"
    if len(sizes) != 1 or (size := sizes.pop()) is None:
        raise ValueError(f"{name!r} has no clear unit of time; {advice}")
    if (longest := size * np.abs(values).max()) >= 1:
        raise ValueError(f"{name!r} reaches {longest:g} s, so its unit must be wrong; {advice}")
    return size * values


def _plain(text: str) -> str:
    return unicodedata.normalize("NFKC", text).strip().lower()


def _unit_in(name: str) -> str | None:
    """Whatever ends a name in brackets, or else its last word if that is a unit of time."""
    if bracketed := _BRACKETED.search(name):
        return bracketed[1]
    words = re.findall(r"[^\W_]+", _plain(re.sub(r"(?<=[a-z]{3})(?=[A-Z])", " ", name)))
    return words[-1] if len(words) > 1 and words[-1] in _SECONDS else None
