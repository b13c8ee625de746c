"""One typed description of a link, shared by every command. Each field is a flag and a YAML key."""

import hashlib
import logging
from dataclasses import dataclass, field
from typing import Any, Literal

import torch
from torch import Tensor

from maim_torch.checks import check_count, check_joint_points, check_positive, exact_log2
from maim_torch.io import ChannelSet, load_channels
from maim_torch.modulation import ALPHABETS
from maim_torch.region import Region, port_spacing

# Reported figures are computed in double precision.
DTYPE = torch.complex128
_MAX_SNR_DB = 200


def option(default: Any, description: str) -> Any:
    """A field with the text that ``--help`` shows."""
    if isinstance(default, list | dict):
        return field(default_factory=default.copy, metadata={"help": description})
    return field(default=default, metadata={"help": description})


def noise_power(snr_db: float | None) -> float | None:
    """``no`` at an Es/N0 in dB; none for none."""
    if snr_db is not None and not abs(snr_db) <= _MAX_SNR_DB:
        raise ValueError(f"an SNR must be within ±{_MAX_SNR_DB} dB, got {snr_db}")
    return None if snr_db is None else 10 ** (-snr_db / 10)


def stream(*keys: object, device: torch.device | str | None = None) -> torch.Generator:
    """The random stream named by ``keys``, the same in every process and after a restart."""
    digest = hashlib.sha256(repr(keys).encode()).digest()
    return torch.Generator(device).manual_seed(int.from_bytes(digest[:7]))


@dataclass(frozen=True, kw_only=True)
class Ports:
    """The grid of ports, and how to read a file of channels."""

    wavelength: float = option(0.3, "Wavelength in meters.")
    half_width: float | None = option(
        None, "Half the side of the square region, in meters; by default 10/3 wavelengths."
    )
    correlation: float = option(0.9, "Correlation of neighboring ports, which sets the grid step.")
    axes: str | None = option(
        None,
        "An array's axes: k (channel), q (port), r (receive antenna), y and x (grid), as in kq.",
    )
    variable: str | None = option(
        None, "The variable that holds the channel in a .mat or .npz file."
    )
    angle_unit: Literal["deg", "rad"] | None = option(
        None, "The unit of a table's phase and angle columns, where the header gives none."
    )
    gain_unit: Literal["db", "linear"] | None = option(
        None, "The unit of a table's gain column, where the header gives none."
    )
    empty_rows: Literal["skip", "ports"] | None = option(
        None, "Whether a row of bare separators is empty, or a port that was not measured."
    )
    decimal: Literal[".", ","] | None = option(None, "A table's decimal mark, where it is unclear.")
    encoding: str | None = option(None, "A table's text encoding, such as cp1251.")

    def __post_init__(self) -> None:
        port_spacing(self.wavelength, self.correlation)
        if self.half_width is not None:
            check_positive("half_width", self.half_width)

    def grid(self) -> Region:
        return Region.grid(self.half_width, self.wavelength, self.correlation)

    def read(self, path: str) -> ChannelSet:
        """The channels in a file, each scaled to unit mean power."""
        channels = load_channels(
            path,
            self.wavelength,
            self.axes,
            self.variable,
            half_width=self.half_width,
            correlation=self.correlation,
            angle_unit=self.angle_unit,
            gain_unit=self.gain_unit,
            empty_rows=self.empty_rows,
            decimal=self.decimal,
            encoding=self.encoding,
        )
        logging.getLogger("maim_torch").info("Each channel is scaled to unit mean power.")
        return channels.at_unit_power()


@dataclass(frozen=True, kw_only=True)
class Signal:
    """The anchors and the alphabet."""

    anchors: int = option(16, "Number of anchors N, a power of two.")
    order: int = option(4, "Number of symbols M, a power of two.")
    alphabet: Literal["qam", "psk"] = option("qam", "The family of the symbols.")
    symbols: list[tuple[float, float]] | None = option(
        None, "Your own alphabet as [re, im] pairs in label order, instead of order and alphabet."
    )

    def make_symbols(self) -> Tensor:
        """The alphabet at unit mean energy, checked together with the anchors."""
        if self.symbols is None:
            symbols = ALPHABETS[self.alphabet](self.order, dtype=DTYPE)
        else:
            symbols = torch.tensor([complex(*pair) for pair in self.symbols], dtype=DTYPE)
            symbols = symbols / symbols.abs().square().mean().sqrt()
        num_bits = exact_log2("anchors", self.anchors) + exact_log2("symbols", len(symbols))
        if num_bits == 0:
            raise ValueError("anchors and order must carry at least one bit, got 1 and 1")
        if not symbols.isfinite().all():
            raise ValueError("symbols must be finite and not all zero")
        check_joint_points(self.anchors, len(symbols))
        return symbols


@dataclass(frozen=True, kw_only=True)
class Channels(Ports):
    """Where a run's channels come from."""

    channels: str | None = option(None, "A file of your own channels, instead of random ones.")
    num_paths: int = option(12, "Number of paths L of a random channel.")
    num_receivers: int = option(1, "Number of receive antennas R of a random channel.")
    seed: int = option(0, "Seed of all random draws.")

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("num_paths", self.num_paths)
        check_count("num_receivers", self.num_receivers)


@dataclass(frozen=True, kw_only=True)
class Setting(Channels, Signal):
    """A whole link. The defaults are the headline setting: L = 12, ρ = 0.9, N = 16, QPSK."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self.make_symbols()
