"""One typed description of a link, shared by every command.

PyTorch is imported where it is used, so that ``--help`` can list these fields without it.
"""

import logging
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, overload

from maim_torch.runs.options import Options, option

if TYPE_CHECKING:
    from torch import Tensor

    from maim_torch.io import ChannelSet
    from maim_torch.region import Region


@overload
def noise_power(snr_db: float) -> float: ...
@overload
def noise_power(snr_db: None) -> None: ...
def noise_power(snr_db: float | None) -> float | None:
    """``no`` at an Es/N0 in dB; none for none."""
    return None if snr_db is None else 10 ** (-snr_db / 10)


@dataclass(frozen=True, kw_only=True)
class Ports(Options):
    """The grid of ports, and how to read a file of channels."""

    wavelength: float = option(0.3, "The wavelength.", "METERS", rule="positive", group="channels")
    half_width: float | None = option(
        None,
        "Half the side of the square region; by default 10/3 wavelengths.",
        "METERS",
        rule="positive",
    )
    correlation: float = option(
        0.9, "Correlation of neighboring ports, which sets the grid step.", "RHO"
    )
    axes: str | None = option(
        None,
        "An array's axes: k (channel), q (port), r (receive antenna), y and x (grid), as in kq.",
        "LETTERS",
        group="file",
    )
    variable: str | None = option(
        None, "The variable that holds the channel in a .mat or .npz file.", "NAME"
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
    encoding: str | None = option(None, "A table's text encoding, such as cp1251.", "NAME")

    def __post_init__(self) -> None:
        from maim_torch.region import port_spacing

        super().__post_init__()
        port_spacing(self.wavelength, self.correlation)

    def grid(self) -> "Region":
        from maim_torch.region import Region

        return Region.grid(self.half_width, self.wavelength, self.correlation)

    def read(self, path: str) -> "ChannelSet":
        """The channels in a file, each scaled to unit mean power."""
        from maim_torch.io import load_channels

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
class Signal(Options):
    """The anchors and the alphabet."""

    anchors: int = option(16, "Number of anchors, a power of two.", "N", group="link")
    order: int = option(4, "Number of symbols, a power of two.", "M")
    alphabet: Literal["qam", "psk"] = option("qam", "The family of the symbols.")
    symbols: list[tuple[float, float]] | None = option(
        None, "Your own alphabet in label order, instead of order and alphabet.", "[RE,IM]"
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.symbols is not None:
            object.__setattr__(self, "symbols", [_as_pair(symbol) for symbol in self.symbols])
        self.make_symbols()

    def make_symbols(self) -> "Tensor":
        """The alphabet at unit mean energy, checked together with the anchors."""
        import torch

        from maim_torch.checks import check_joint_points, exact_log2
        from maim_torch.modulation import ALPHABETS

        if self.symbols is None:
            symbols = ALPHABETS[self.alphabet](self.order, dtype=torch.complex128)
        else:
            symbols = torch.tensor(
                [complex(*each) for each in self.symbols], dtype=torch.complex128
            )
            symbols = symbols / symbols.abs().square().mean().sqrt()
        num_bits = exact_log2("anchors", self.anchors) + exact_log2("symbols", len(symbols))
        if num_bits == 0:
            raise ValueError("anchors and order must carry at least one bit, got 1 and 1")
        if not symbols.isfinite().all():
            raise ValueError("symbols must be finite and not all zero")
        check_joint_points(self.anchors, len(symbols))
        return symbols


def _as_pair(symbol: object) -> tuple[float, float]:
    match symbol:
        case int() | float() | complex():
            return symbol.real, symbol.imag
        case [int() | float() as real, int() | float() as imaginary]:
            return real, imaginary
    raise ValueError(f"symbols must be [re, im] pairs or complex numbers, got {symbol!r}")


@dataclass(frozen=True, kw_only=True)
class Channels(Ports):
    """Where a run's channels come from."""

    channels: str | None = option(
        None, "A file of your own channels, instead of random ones.", "FILE", group="file"
    )
    num_paths: int = option(
        12, "Number of paths of a random channel.", "L", rule="count", group="channels"
    )
    num_receivers: int = option(
        1, "Number of receive antennas of a random channel.", "R", rule="count"
    )
    seed: int = option(0, "Seed of all random draws.", "INTEGER")


@dataclass(frozen=True, kw_only=True)
class Setting(Channels, Signal):
    """A whole link. The defaults are the headline setting: L = 12, ρ = 0.9, N = 16, QPSK."""


@dataclass(frozen=True, kw_only=True)
class Devices(Options):
    """Where a run computes."""

    devices: int = option(
        1, "Number of processes on each node.", "COUNT", rule="count", group="devices"
    )
    accelerator: str = option(
        "auto", "The kind of device; auto is cuda if present, else cpu.", "{auto,cpu,cuda,mps}"
    )
    num_nodes: int = option(1, "Number of nodes.", "COUNT", rule="count")
