"""The words in a benchmark's figures: titles, the names of settings, and legends."""

import re
from collections.abc import Iterable, Mapping, Sequence
from difflib import get_close_matches
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from maim_torch.benchmark.config import BenchmarkConfig
from maim_torch.io.options import LAYOUT_OPTIONS
from maim_torch.plots.figures import scheme_label

_TITLE_CHARACTERS = 48  # of one line
_ALPHABET_NAMES = {1: "SSK", 2: "BPSK", 4: "QPSK"}


class Term(NamedTuple):
    """How figures name a setting."""

    axis: str  # as the label of an axis, whose numbers are in units of ``unit``
    form: str  # with its value, in a title or a legend
    absent: str = "none"  # in place of the value None
    unit: float = 1


_TERMS = {
    "num_paths": Term("Paths L", "L = {}"),
    "correlation": Term("Correlation ρ of neighboring ports", "ρ = {}"),
    "line_ports": Term("Ports on a line", "{} ports on a line", "square grid"),
    "iid_ports": Term("Independent ports", "{} independent ports", "multipath"),
    "half_width": Term("Half width of the region (m)", "half width {} m", "default region"),
    "wavelength": Term("Wavelength (m)", "λ = {} m"),
    "frequency": Term("Carrier frequency (GHz)", "{} GHz", "default carrier", 1e9),
    "angles": Term("Law of the angles", "{} angles"),
    "k_factor": Term("Rice factor K", "K = {}"),
    "num_receivers": Term("Receive antennas R", "R = {}"),
    "receive_correlation": Term("Correlation of the receive antennas", "receive correlation {}"),
    "num_transmitters": Term("Transmit antennas T", "T = {}"),
    "antenna_gap": Term("Gap between the strips (m)", "gap {} m"),
    "anchors": Term("Anchors N", "N = {}"),
    "order": Term("Symbols M", "M = {}"),
    "dwell": Term("Dwell (symbols)", "dwell {}"),
    "num_subcarriers": Term("Subcarriers", "{} subcarriers", "one carrier"),
    "bandwidth": Term("Bandwidth (MHz)", "{} MHz", "no band", 1e6),
    "delay_spread": Term("Delay spread (ns)", "delay spread {} ns", unit=1e-9),
    "max_travel": Term("Largest travel (m)", "travel {} m", "any travel"),
    "code_rate": Term("Code rate", "code rate {}", "uncoded"),
    "position_error": Term("Position error on each axis (m)", "position error {} m"),
    "pilots": Term("Pilots per anchor", "pilots per anchor: {}", "perfect CSI"),
    "pilot_budget": Term("Pilots of each link", "{} pilots in all", "perfect CSI"),
    "required_ber": Term("Required BER", "required BER {}"),
    "reference": Term("Reference of the gains", "gains over {}", "Scheme 6"),
    "probes": Term("Probes", "{} probes", "all ports known"),
    "probing": Term("Probing", "{} probes"),
    "csi_correlation": Term("Correlation of the old and the present channel", "CSI correlation {}"),
    "probe_snr_db": Term("SNR of a probe (dB)", "probes at {} dB"),
    "design_snr_db": Term("Es/N0 of the design (dB)", "designed for {} dB", "required SNR"),
    "num_channels": Term("Channels", "{} channels"),
    "snr_db": Term("Es/N0 (dB)", "Es/N0 = {} dB"),
    "ebn0_db": Term("Eb/N0 (dB)", "Eb/N0 = {} dB"),
}
_OF_RANDOM_CHANNELS = (
    *("num_paths", "correlation", "line_ports", "iid_ports", "half_width", "wavelength"),
    *("angles", "k_factor", "num_receivers", "receive_correlation"),
)
_OF_THE_SIGNAL = "num_transmitters", "antenna_gap", "anchors", "order"
_OF_THE_LINK = (
    *("dwell", "num_subcarriers", "bandwidth", "delay_spread", "max_travel", "code_rate"),
    *("position_error", "pilots", "pilot_budget", "probes", "probing", "probe_snr_db"),
    *("csi_correlation", "required_ber"),
)


def term(key: str) -> Term:
    """Return the words for the setting ``key``."""
    words = key.replace("_", " ")
    return _TERMS.get(key, Term(words.capitalize(), f"{words} {{}}"))


def value_text(key: str, value: Any) -> str:
    """Return a setting's value as the tick of an axis shows it."""
    if isinstance(value, int | float) and not isinstance(value, bool):
        return f"{value / term(key).unit:.4g}" if isinstance(value, float) else str(value)
    return term(key).absent if value is None else str(value)


def setting_text(key: str, value: Any) -> str:
    """Return a setting with its value.

    Example:
        >>> setting_text("bandwidth", 2e7), setting_text("max_travel", None)
        ('20 MHz', 'any travel')
    """
    return (
        value_text(key, value) if value is None else term(key).form.format(value_text(key, value))
    )


def ber_text(ber: float) -> str:
    """Return an error rate as in 1e-3 or 3.8e-3."""
    return np.format_float_scientific(ber, trim="-", exp_digits=1)


def applies(config: BenchmarkConfig, key: str) -> bool:
    """Tell whether the setting ``key`` describes this run, and is no default that it ignores."""
    if config.channels and key in _OF_RANDOM_CHANNELS:
        return key not in ("num_paths", "num_receivers") and bool(config.given(key))
    if config.iid_ports and key in (*_OF_RANDOM_CHANNELS, "frequency"):
        return key in ("iid_ports", "num_receivers", "receive_correlation")
    needs = {
        "correlation": not config.line_ports,
        "line_ports": config.line_ports,
        "iid_ports": config.iid_ports,
        "antenna_gap": config.num_transmitters > 1,
        **dict.fromkeys(("probing", "probe_snr_db"), config.probes),
        **dict.fromkeys(("bandwidth", "delay_spread"), config.num_subcarriers),
        **dict.fromkeys(("channels", "normalize", *LAYOUT_OPTIONS), config.channels),
    }
    return bool(needs.get(key, True))


def title_parts(config: BenchmarkConfig, num_channels: int) -> dict[str, str]:
    """Describe, by the setting, what a reader must know of a run and holds for all its curves."""
    always = {"num_paths", "correlation", "anchors", "probe_snr_db"}
    if config.half_width or config.max_travel or config.antenna_gap:  # meters need their scale
        always.add("wavelength")
    values, defaults, parts = config.values(), BenchmarkConfig().values(), {}
    for key in *_OF_RANDOM_CHANNELS, *_OF_THE_SIGNAL, *_OF_THE_LINK:
        value, *others = values[key] if isinstance(values[key], list) else [values[key]]
        if key == "order":
            parts[key] = _alphabet_text(config)
        elif (
            applies(config, key) and not others and (key in always or values[key] != defaults[key])
        ):
            parts[key] = setting_text(key, value)
    return parts | {"num_channels": f"{num_channels:,} channel{'s' if num_channels > 1 else ''}"}


def run_label(config: BenchmarkConfig, settings: Mapping[str, Any]) -> str:
    """Name a run by its values of those ``settings`` that apply to it, and that fit into words."""
    own = {key: value for key, value in settings.items() if applies(config, key)}
    words = {
        key: setting_text(key, value) for key, value in own.items() if can_be_named(key, value)
    }
    if "channels" in own:
        words["channels"] = Path(str(config.channels)).name
    if own.keys() & {"alphabet", "symbols"}:
        words = words | {"order": _alphabet_text(config)}
        words.pop("alphabet", None)
    return ", ".join(words.values())


def can_be_named(key: str, value: Any) -> bool:
    """Tell whether a few words say what a setting's value is, as they do not for files or lists."""
    return key not in ("channels", "checkpoint", "schemes") and not isinstance(
        value, list | dict | tuple
    )


def _alphabet_text(config: BenchmarkConfig) -> str:
    if config.symbols:
        return f"{len(config.symbols)} own symbols"
    return _ALPHABET_NAMES.get(config.order, f"{config.order}-{config.alphabet.upper()}")


def title_text(parts: Mapping[str, str]) -> str:
    """Join ``parts`` into lines that fit above a figure. Those of the signal stay together."""
    lines: list[str] = []
    for _, keys in groupby(parts, lambda key: key in _OF_THE_SIGNAL or key):
        part = ", ".join(parts[key] for key in keys)
        if lines and len(lines[-1]) + len(part) + 2 <= _TITLE_CHARACTERS:
            lines[-1] += f", {part}"
        else:
            lines.append(part)
    return ",\n".join(lines)


def scheme_labels(names: Iterable[str], configs: Sequence[BenchmarkConfig]) -> dict[str, str]:
    """Return the schemes' names in words. On independent ports, Scheme 2 is a classical scheme."""
    own = {}
    if all(each.iid_ports and each.num_transmitters == 1 and each.anchors > 1 for each in configs):
        is_ssk = all(len(each.make_symbols()) == 1 for each in configs)
        own["scheme2"] = "SSK" if is_ssk else "Spatial modulation"
    return {name: scheme_label(name, own) for name in names}


def given_labels(
    labels: Sequence[str] | Mapping[str, str], *kinds: Sequence[str]
) -> dict[str, str]:
    """Return the user's ``labels`` by the name that each replaces.

    They are ``NAME=TEXT`` for any of the names in ``kinds``, or plain texts for all names of the
    first kind that has as many.
    """
    names = [name for kind in kinds for name in kind]
    pairs = (
        labels.items() if isinstance(labels, Mapping) else [_split(each, names) for each in labels]
    )
    named = {str(name): str(text) for name, text in pairs if name is not None}
    if len(named) == len(labels) and named.keys() <= set(names):
        return named
    for kind in kinds:
        if len(kind) == len(labels) and not named:
            return dict(zip(kind, labels, strict=True))
    listed = ", or for each of ".join(", ".join(kind) for kind in kinds)
    raise ValueError(
        f"labels must be NAME=TEXT for some of the names, or one text for each of {listed}; "
        f"got {list(labels)}"
    )


def _split(label: str, names: list[str]) -> tuple[str | None, str]:
    """Split ``NAME=TEXT``, also if the name is mistyped. A text such as "L=6" has no name."""
    for name in names:
        if found := re.match(rf"{re.escape(name)}/?=", label):
            return name, label[found.end() :]
    start, equals, text = label.partition("=")
    return (
        (start, text) if equals and get_close_matches(start, names, cutoff=0.8) else (None, label)
    )
