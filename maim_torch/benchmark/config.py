"""The settings of ``maim benchmark``."""

import math
from dataclasses import dataclass
from typing import Any

from maim_torch.baselines import BASELINES
from maim_torch.checks import check_count, check_positive
from maim_torch.setting import Setting, noise_power, option

_MAX_POINTS = 1000


@dataclass(frozen=True, kw_only=True)
class BenchmarkConfig(Setting):
    schemes: list[str | dict[str, Any]] | None = option(
        None,
        "scheme1, scheme1/two_stage, scheme1/cluster, scheme2 ... scheme6, gumbel, learned, a "
        "selector followed by +refine or +refine/robust, or your own as module:factory. By "
        "default Schemes 1 to 6, scheme6+refine and, where a checkpoint fits, the learned ones.",
    )
    baselines: list[str] = option(list(BASELINES), "The QAM baselines to add.")
    checkpoint: str | None = option(None, "The learned selector's file; by default a shipped one.")
    num_channels: int | None = option(None, "Number of channels; by default 100, or all of a file.")
    snr_start: float = option(0.0, "Lowest Es/N0 in dB.")
    snr_stop: float = option(60.0, "Highest Es/N0 in dB.")
    snr_step: float = option(2.0, "Step of Es/N0 in dB.")
    snr_db: list[float] | None = option(None, "The Es/N0 points in dB, instead of a range.")
    min_errors: int = option(200, "A point runs until it has this many bit errors, ...")
    max_bits: float = option(4e6, "... or this many bits, over all channels.")
    target_ber: float = option(2e-5, "A curve stops after its first point below this BER.")
    design_snr_db: float | None = option(
        None,
        "Es/N0 in dB that optimizing selectors aim at; by default each channel's required SNR.",
    )
    position_error: list[float] = option(
        [0.0],
        "Standard deviation of the antenna's landing error on each axis, in meters. Several "
        "values, with one Es/N0, give BER against the error.",
    )
    pilots: float | None = option(
        None, "Pilot symbols per anchor behind the receiver's channel estimate; by default perfect."
    )
    devices: int = option(1, "Number of processes on each node that share the channels.")
    accelerator: str = option("auto", "Lightning's accelerator: auto, cpu, cuda, ...")
    num_nodes: int = option(1, "Lightning's number of nodes.")

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in "snr_db", "position_error":  # one number is a list of one
            if isinstance(value := getattr(self, name), int | float):
                object.__setattr__(self, name, [float(value)])
        for name in "min_errors", "devices", "num_nodes":
            check_count(name, getattr(self, name))
        if self.num_channels is not None:
            check_count("num_channels", self.num_channels)
        check_positive("max_bits", self.max_bits)
        check_positive("target_ber", self.target_ber, allow_zero=True)
        if self.pilots is not None:
            check_positive("pilots", self.pilots)
        for error in self.position_error:
            check_positive("position_error", error, allow_zero=True)
        if not self.position_error or len({*self.position_error}) < len(self.position_error):
            raise ValueError(f"position_error must list distinct values, got {self.position_error}")
        if unknown := set(self.baselines) - set(BASELINES):
            raise ValueError(
                f"baselines must be among {', '.join(BASELINES)}, got {min(unknown)!r}"
            )
        for snr_db in self.snr_start, self.snr_stop, self.design_snr_db, *(self.snr_db or ()):
            noise_power(snr_db)
        if len(self.snr_points()) > 1 and len(self.position_error) > 1:
            raise ValueError("several position errors need a single Es/N0; pass --snr-db")

    def snr_points(self) -> list[float]:
        if self.snr_db:
            return sorted(set(map(float, self.snr_db)))
        check_positive("snr_step", self.snr_step)
        count = math.floor((self.snr_stop - self.snr_start) / self.snr_step + 1e-9) + 1
        if not 1 <= count <= _MAX_POINTS:
            raise ValueError(
                f"snr_start, snr_stop and snr_step must give 1 to {_MAX_POINTS} points, got {count}"
            )
        return [round(float(self.snr_start + n * self.snr_step), 9) for n in range(count)]

    def title(self, num_channels: int) -> str:
        alphabet = f"{self.order}-{self.alphabet.upper()}" if not self.symbols else "own symbols"
        origin = f"L = {self.num_paths}, ρ = {self.correlation:g}, "
        origin += f"R = {self.num_receivers}, " * (self.num_receivers > 1)
        origin *= self.channels is None
        return f"{origin}N = {self.anchors}, {alphabet}, {num_channels} channels"
