"""The groups of settings from which each command's configuration is put together.

PyTorch is imported only where it is used, so that ``--help`` can list these fields without it.
"""

import logging
import math
import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, overload

from maim_torch._utils.options import Options, option, warn_of_no_effect
from maim_torch.io.options import (
    LAYOUT_OPTIONS,
    FileOptions,
    GivenChannels,
    Subcarriers,
    wavelength_at,
)

if TYPE_CHECKING:
    from torch import Generator, Tensor, dtype

    from maim_torch.channel import Paths
    from maim_torch.io import ChannelSet
    from maim_torch.region import Region
    from maim_torch.signal import Signal

_FLAT_BAND = 1e-3  # the bandwidth times the delay spread
_NOT_WITH_IID_PORTS = (
    "channels",
    "line_ports",
    "angles",
    "k_factor",
    "num_subcarriers",
    "delay_spread",
)


@overload
def noise_power(snr_db: float) -> float: ...
@overload
def noise_power(snr_db: None) -> None: ...
def noise_power(snr_db: float | None) -> float | None:
    """Convert Es/N0 in dB to the noise power ``no`` = 10^(-snr_db / 10), for Es = 1."""
    return None if snr_db is None else 10 ** (-snr_db / 10)


def ebn0_db(snr_db: float, num_bits: float) -> float:
    """Convert Es/N0 to Eb/N0 = Es/N0 - 10 log10(B), in dB, for B uncoded bits per use."""
    return snr_db - 10 * math.log10(num_bits)


@dataclass(frozen=True, kw_only=True)
class Ports(FileOptions):
    """The settings of the grid of ports, and of how to read and scale a file of channels."""

    normalize: Literal["each", "all", "none"] | None = option(
        None,
        "Scale each of a file's channels to unit mean power (the default), scale all by one "
        "factor, which keeps their fading, or keep the file's own scale.",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        # A saved run records the wavelength that followed from its frequency. That one still
        # yields to the sweep's nearest frequency.
        if self.frequency and self.wavelength == wavelength_at(self.frequency):
            object.__setattr__(self, "wavelength", None)
            self.set_default("wavelength", wavelength_at(self.frequency))

    def grid(self) -> "Region":
        """Build the region in which random channels are drawn."""
        from maim_torch.region import Region

        return Region.grid(self.half_width, self.wavelength, self.correlation)

    def read(self, path: str | GivenChannels) -> "ChannelSet":
        """Read the channels in a file, leave out all-zero ones, and scale them by ``normalize``."""
        channels = self._load(path)
        self._warn_of_overridden(channels)
        self._check_saved(path, channels)
        return channels.normalized(self.normalize or "each")

    def _warn_of_overridden(self, channels: "ChannelSet") -> None:
        if not channels.follows_options:
            warn_of_no_effect(self._grid_options(), "the file has its own ports")

    def _check_saved(self, path: str | GivenChannels, channels: "ChannelSet") -> None:
        """Require the subcarriers that ``channels`` came with, and tell of a saved run's scale."""
        if channels.h.ndim == 4 and self.num_subcarriers is None:
            what = "the tensor h" if isinstance(path, GivenChannels) else path
            raise ValueError(f"{what} is wideband; pass --num-subcarriers {channels.h.shape[2]}")
        if channels.paths is not None:
            self.offsets()  # which refuses subcarriers without their bandwidth
        if self.normalize is None and channels.saved_power:
            logging.getLogger("maim_torch").warning(
                "Warning: %s is scaled anew. For the results of the run that saved it, pass "
                "--normalize none.",
                path,
            )

    def _grid_options(self) -> list[str]:
        """Return those of the given settings that only shape a grid."""
        return self.given("half_width", "correlation")

    def _load(self, path: str | GivenChannels) -> "ChannelSet":
        from maim_torch.io.load import read_channels

        channels = read_channels(path if isinstance(path, GivenChannels) else Path(path), self)
        region, own = channels.region, channels.wavelengths
        if region is not None and region.wavelength_origin == "assumed" and own is not None:
            # Ports that are dense enough for a sweep's highest frequency serve all of it.
            region.wavelength, region.wavelength_origin = float(own.min()), "file"
        return channels


@dataclass(frozen=True, kw_only=True)
class Antennas(Subcarriers):
    """The settings that say how many antennas send, how they may move, and for which code."""

    num_transmitters: int = option(
        1,
        "Number of antennas that send at once, each in its own strip of the region.",
        "T",
        rule="count",
        group="link",
    )
    antenna_gap: float = option(
        0.0, "Empty space between neighboring strips.", "METERS", rule="positive or zero"
    )
    dwell: int = option(
        1, "Channel uses, or OFDM symbols, for which an antenna stays.", "D", rule="count"
    )
    max_travel: float | None = option(
        None, "Largest distance between two anchors of one antenna.", "METERS", rule="positive"
    )
    code_rate: float | None = option(
        None,
        "Design and compare for a binary code of this rate, by the Es/N0 at which the bitwise "
        "rate reaches it; by default for an uncoded BER of 1e-3.",
        "RATE",
    )

    def __post_init__(self) -> None:
        from maim_torch._utils.checks import check_code_rate

        super().__post_init__()
        check_code_rate(self.code_rate)
        if self.antenna_gap and self.num_transmitters == 1:
            raise ValueError("antenna_gap lies between several antennas, but num_transmitters is 1")

    def signal_of(self, symbols: "Tensor") -> "Signal":
        """Build the signal in which these antennas send the alphabet ``symbols``."""
        from maim_torch.signal import Signal

        return Signal(
            symbols,
            num_transmitters=self.num_transmitters,
            dwell=self.dwell,
            num_subcarriers=self.num_subcarriers,
        )

    def limits(self) -> dict[str, Any]:
        """Return the limits on the anchors' places, as keywords of ``make_selector``."""
        return {"antenna_gap": self.antenna_gap, "max_travel": self.max_travel}


@dataclass(frozen=True, kw_only=True)
class Modulation(Antennas):
    """The settings that say how bits are sent: the antennas, their anchors, and the alphabet."""

    anchors: int = option(
        16, "Number of anchors of each antenna, a power of two.", "N", group="link"
    )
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
        """Build the alphabet at unit mean energy, and check it together with the anchors."""
        import torch

        from maim_torch._utils.checks import check_joint_points, exact_log2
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
        check_joint_points(self.anchors, len(symbols), self.num_transmitters)
        return symbols

    def warn_of_idle_alphabet(self) -> None:
        """Warn of an order or an alphabet that ``symbols`` overrule."""
        if self.symbols is not None:
            idle = self.given("alphabet", *["order"] * (self.order != len(self.symbols)))
            warn_of_no_effect(idle, f"--symbols lists {len(self.symbols)} symbols")

    def make_signal(self) -> "Signal":
        """Build the alphabet of :meth:`make_symbols` into a signal for all antennas."""
        return self.signal_of(self.make_symbols())

    def num_bits(self) -> int:
        """Return the bits B of one block. The QAM baselines carry as many."""
        return self.make_signal().num_bits(self.anchors)

    def bits_per_use(self) -> float:
        """Return the bits of one use of one subcarrier, for which rates and Eb/N0 are stated."""
        return self.num_bits() / self.make_signal().block_size


def _as_pair(symbol: object) -> tuple[float, float]:
    match symbol:
        case int() | float() | complex():
            return symbol.real, symbol.imag
        case [int() | float() as real, int() | float() as imaginary]:
            return real, imaginary
    raise ValueError(f"symbols must be [re, im] pairs or complex numbers, got {symbol!r}")


@dataclass(frozen=True, kw_only=True)
class Channels(Ports):
    """The settings of a run's channels: a file, or the distribution of random ones."""

    channels: Any = option(
        None,
        "A file of your own channels, instead of random ones. In Python, also a tensor or array "
        "[K, Q, R], Paths, or what load_channels gives.",
        "FILE",
        group="file",
    )
    num_paths: int = option(
        None,
        "Number of paths of a random channel. Default: 12.",
        "L",
        rule="count",
        group="channels",
    )
    num_receivers: int = option(
        None, "Number of receive antennas of a random channel. Default: 1.", "R", rule="count"
    )
    angles: Literal["paper", "jakes", "isotropic"] = option(
        "paper", "The law of a random channel's directions."
    )
    k_factor: float = option(
        0.0, "Rice's K of a random channel, linear.", "K", rule="positive or zero"
    )
    receive_correlation: float = option(
        0.0,
        "Correlation of neighboring receive antennas in a random channel; antennas n apart have "
        "its n-th power.",
        "CORRELATION",
        rule="share",
    )
    delay_spread: float = option(
        0.0,
        "Mean of a random channel's exponential delays, for --num-subcarriers.",
        "SECONDS",
        rule="positive or zero",
    )
    line_ports: int | None = option(
        None,
        "Put this many ports on a line of twice the half width, instead of the square grid.",
        "Q",
        rule="count",
    )
    iid_ports: int | None = option(
        None,
        "Draw this many independent Rayleigh ports without positions, as in classical spatial "
        "modulation.",
        "Q",
        rule="count",
    )
    seed: int = option(0, "Seed of all random draws.", "INTEGER")

    def __post_init__(self) -> None:
        if not isinstance(self.channels, str | os.PathLike | GivenChannels | None):
            from maim_torch.io.saved import given_channels

            object.__setattr__(self, "channels", given_channels(self.channels))
        self.set_default("num_paths", 12)
        self.set_default("num_receivers", 1)
        super().__post_init__()
        if self.channels is not None and (self.angles != "paper" or self.k_factor):
            raise ValueError("angles and k_factor describe random channels, not those of a file")
        if self.iid_ports and (others := self.given(*_NOT_WITH_IID_PORTS)):
            raise ValueError(
                f"iid_ports draws independent Rayleigh ports on one carrier, so it takes no "
                f"{others[0]}"
            )
        if self.delay_spread >= 1:
            raise ValueError(f"delay_spread is in seconds, as in 50e-9; got {self.delay_spread:g}")
        if self.channels is not None and (own := self.given("delay_spread", "receive_correlation")):
            raise ValueError(f"{own[0]} describes random channels, not those of a file")
        if self.delay_spread and self.num_subcarriers is None:
            raise ValueError("delay_spread has no effect on one carrier; pass --num-subcarriers")

    def grid(self) -> "Region":
        from maim_torch.region import Region, papers_half_width

        if self.line_ports is None:
            return super().grid()
        half_width = self.half_width or papers_half_width(self.wavelength)
        return Region.line(half_width, self.line_ports, self.wavelength)

    def random_ports(self) -> "tuple[Region | None, int]":
        """Return the region of random channels, if their ports have positions, and their number."""
        from maim_torch._utils.checks import check_port_count

        if self.iid_ports:
            check_port_count(self.iid_ports)
            return None, self.iid_ports
        region = self.grid()
        return region, len(region.positions)

    def values(self) -> dict[str, Any]:
        # Leaving the flag out and naming its default make the same run.
        return super().values() | {"normalize": self.normalize or (self.channels and "each")}

    def warn_of_idle_settings(self) -> None:
        """In a run on random channels, warn of settings that do not do what they suggest."""
        unused = self.given(*LAYOUT_OPTIONS)
        unused += ["normalize"] if self.normalize == "each" else []
        warn_of_no_effect(unused, "there is no file of --channels, and random ones stay as drawn")
        if self.iid_ports:
            unused = self.given("num_paths", "wavelength", "frequency", *self._grid_options())
            warn_of_no_effect(unused, "independent ports have neither paths nor positions")
        if self.num_receivers == 1:
            warn_of_no_effect(self.given("receive_correlation"), "there is one receive antenna")
        if self.line_ports:
            warn_of_no_effect(self.given("correlation"), "--line-ports sets the ports' spacing")
        if self.offsets() is None:
            return
        assert self.bandwidth
        assert self.num_subcarriers
        log, turns = logging.getLogger("maim_torch"), self.bandwidth * self.delay_spread
        if not self.delay_spread:
            log.warning("Warning: without --delay-spread, all subcarriers fade alike.")
        elif turns < _FLAT_BAND or turns > self.num_subcarriers:
            log.warning(
                "Warning: at a bandwidth of %g Hz and a delay spread of %g s, %s. Check the units.",
                self.bandwidth,
                self.delay_spread,
                "all subcarriers fade alike" if turns < 1 else "delays outlast an OFDM symbol",
            )

    def draw_paths(
        self, batch: tuple[int, ...], generator: "Generator", dtype: "dtype | None" = None
    ) -> "Paths":
        """Draw the paths of random channels from the distribution that the settings describe."""
        import torch

        from maim_torch.channel import sample_paths

        paths = sample_paths(
            batch,
            self.num_paths,
            self.num_receivers,
            angles=self.angles,
            k_factor=self.k_factor,
            delay_spread=self.delay_spread,
            receive_correlation=self.receive_correlation,
            generator=generator,
            dtype=dtype,
        )
        if self.num_subcarriers is not None and paths.delays is None:
            paths.delays = torch.zeros_like(paths.directions[..., 0])
        return paths

    def draw_iid(
        self, batch: tuple[int, ...], generator: "Generator", dtype: "dtype | None" = None
    ) -> "Tensor":
        """Draw channels ``[*batch, Q, R]`` whose ports are independent and CN(0, 1)."""
        import torch

        from maim_torch.channel import correlated

        assert self.iid_ports
        shape = *batch, self.iid_ports, self.num_receivers
        dtype = dtype or torch.get_default_dtype().to_complex()
        independent = torch.randn(shape, generator=generator, dtype=dtype)
        return correlated(independent, self.receive_correlation)

    def _warn_of_overridden(self, channels: "ChannelSet") -> None:
        super()._warn_of_overridden(channels)
        warn_of_no_effect(self.given("num_paths"), "the channels come from the file")
        if (own := channels.h.shape[-1]) != self.num_receivers:
            warn_of_no_effect(self.given("num_receivers"), f"the file has {own} receive antenna(s)")

    def _load(self, path: str | GivenChannels) -> "ChannelSet":
        """Read a file, and evaluate a list of paths on the line of ports if there is one."""
        from maim_torch.io.paths import sum_paths

        channels = super()._load(path)
        if self.line_ports is None:
            return channels
        if channels.paths is None:
            raise ValueError(f"line_ports needs paths, but {path} has ports of its own")
        assert channels.region is not None
        origin = channels.region.wavelength_origin
        region = (
            replace(self, wavelength=channels.region.wavelength) if origin == "file" else self
        ).grid()
        region.wavelength_origin = origin
        on_line = sum_paths(channels.paths, region, channels.names, self)
        return replace(on_line, sweeps=channels.sweeps, wavelengths=channels.wavelengths)


@dataclass(frozen=True, kw_only=True)
class Setting(Channels, Modulation):
    """The settings of a whole link. The defaults are L = 12, ρ = 0.9, N = 16 and QPSK."""


@dataclass(frozen=True, kw_only=True)
class Devices(Options):
    """The settings that say on which devices and nodes a run computes."""

    devices: int = option(
        1, "Number of processes on each node.", "COUNT", rule="count", group="devices"
    )
    accelerator: str = option(
        "auto",
        "The kind of device; auto is cuda if each process gets a GPU, else cpu.",
        "{auto,cpu,cuda,mps}",
    )
    num_nodes: int = option(1, "Number of nodes.", "COUNT", rule="count")
