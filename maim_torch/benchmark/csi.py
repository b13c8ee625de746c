"""The stage that gives the transmitter its channel state information (CSI).

The transmitter may see an old channel, and of that only some noisy probes. It designs its anchors
on what it makes of those. They are judged on the true channel, so an error shows as a loss.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import torch
from torch import Tensor

from maim_torch._utils.geometry import at_ports, squared_norm
from maim_torch.benchmark.config import BenchmarkConfig
from maim_torch.benchmark.stages import ChannelBatch, Stage
from maim_torch.channel import MAChannel, Paths, awgn
from maim_torch.fitting import fit_sweep
from maim_torch.fitting.posterior import ChannelPosterior
from maim_torch.region import Region
from maim_torch.runs.options import noise_power
from maim_torch.runs.source import DTYPE, ChannelSource, stream

_Value = TypeVar("_Value")


class TransmitterCSI(Stage[ChannelBatch]):
    """The paper's assumption: the transmitter knows the channel at every port exactly.

    Attributes:
        probes: The number of measurements behind the CSI, or ``None`` if all ports are known.
        has_posterior: Whether the CSI comes with its uncertainty.
    """

    probes: int | None = None
    has_posterior = False

    def __call__(self, truth: ChannelBatch) -> ChannelBatch:
        """Return the transmitter's estimate of the true channels."""
        return truth


@dataclass
class MeasuredCSI(TransmitterCSI):
    """CSI as the run's settings have it: from an old channel, from probes, or from both.

    A probe at port q measures h_q + n, where n is complex Gaussian noise at ``probe_snr_db`` below
    the mean channel power. Random probes go to ``fit_paths``, and adaptive ones to a posterior.

    Attributes:
        wants_posterior: Whether the selector takes a posterior in place of the channel.
        allows_for_age: Whether that posterior knows how old the channel is.
        best_port: Whether adaptive probes look for the strongest port alone.
    """

    config: BenchmarkConfig
    source: ChannelSource
    probes: int | None = None
    wants_posterior: bool = False
    allows_for_age: bool = False
    best_port: bool = False
    _found: dict[object, Any] = field(
        default_factory=dict
    )  # which the copies for a run's schemes share

    def __post_init__(self) -> None:
        source, file = self.source, self.source.file
        is_adaptive = self.config.probing == "adaptive"
        self.has_posterior = is_adaptive or self.wants_posterior or self.allows_for_age
        self.may_improve = self.probes is not None
        if source.region is None and (self.probes or self.has_posterior):
            what = "probes" if self.probes else "a posterior"
            raise ValueError(f"{what} needs the ports' positions, and these channels have none")
        if (self.probes or 0) > len(source.ports):
            raise ValueError(
                f"probes must be at most the {len(source.ports)} ports, got {self.probes}"
            )
        if self.has_posterior and self.config.num_subcarriers is not None:
            raise ValueError("a posterior knows no delays, so it cannot serve num_subcarriers")
        if self.config.csi_correlation < 1 and file is not None and file.paths is None:
            raise ValueError(
                "csi_correlation needs paths, whose gains change, and the file lists none"
            )
        self.wavelengths = file.wavelengths if file else None
        self.revision = (
            " at own wavelengths" if self.probes and self.wavelengths is not None else ""
        )

    def __call__(self, truth: ChannelBatch) -> ChannelBatch:
        rho, known = self.config.csi_correlation, self._older(truth)
        posterior = None
        if self.probes and (self.wants_posterior or self.config.probing == "adaptive"):
            posterior = self._posterior(known)
        elif self.probes:
            known = self._fitted(known)
        if posterior is not None and rho < 1 and (self.allows_for_age or self.wants_posterior):
            posterior = ChannelPosterior.outdated(posterior.region, posterior, rho)
        elif posterior is None and self.has_posterior:
            posterior = ChannelPosterior.outdated(
                self._region(), known.h, rho, power=self._power(known)
            )
        return (
            known
            if posterior is None
            else ChannelBatch(truth.batch, posterior.mean, None, posterior)
        )

    def _older(self, truth: ChannelBatch) -> ChannelBatch:
        """The channel when it was measured, whose gains correlate as ρ with the present ones."""
        config, rho, paths = self.config, self.config.csi_correlation, truth.paths
        if rho == 1:
            return truth
        numbers = range(truth.batch.start, truth.batch.stop)
        streams = [stream(config.seed, "old channel", number) for number in numbers]

        def older(
            now: Tensor, draw: Callable[[torch.Generator], Tensor], scale: Tensor | float = 1
        ) -> Tensor:
            others = torch.stack([draw(each) for each in streams]).to(now)
            return rho * now + math.sqrt(1 - rho**2) * scale * others

        if paths is None:
            return truth._replace(h=older(truth.h, lambda each: config.draw_iid((), each, DTYPE)))
        if self.source.file is None:
            gains = older(paths.gains, lambda each: config.draw_paths((), each, DTYPE).gains)
        else:  # a path changes alike on all receive antennas, and keeps its mean power
            shape = paths.gains.shape[1], 1
            gains = older(
                paths.gains,
                lambda each: torch.randn(shape, generator=each, dtype=DTYPE),
                paths.gains,
            )
        assert self.source.region is not None
        paths = replace(paths, gains=gains)
        h = MAChannel(self.source.region)(paths, config.offsets())
        return ChannelBatch(truth.batch, h.to(truth.h), paths)

    @property
    def _no(self) -> float:
        return noise_power(self.config.probe_snr_db) * self.source.mean_power

    def _measured(self, channels: ChannelBatch) -> tuple[Tensor, Tensor]:
        """Random ports ``[K, P]``, and what a probe would measure at every port, ``[K, Q, R]``."""
        # Every port is drawn, so that a larger number of probes adds to a smaller one's.
        generator = stream(self.config.seed, "probes", channels.batch.start)
        ports, measured = [], []
        for channel in channels.h.cpu():
            ports.append(torch.randperm(len(channel), generator=generator)[: self.probes])
            measured.append(awgn(channel, self._no, generator=generator))
        return torch.stack(ports), torch.stack(measured)

    def _once(self, channels: ChannelBatch, purpose: object, find: Callable[[], _Value]) -> _Value:
        if (key := (channels.batch.start, channels.batch.stop, purpose)) not in self._found:
            self._found[key] = find()
        found: _Value = self._found[key]
        return found

    def _fitted(self, channels: ChannelBatch) -> ChannelBatch:
        region = self.source.region
        assert region is not None

        def fit() -> Paths:
            ports, measured = self._measured(channels)
            own = None if self.wavelengths is None else self.wavelengths[channels.batch]
            return fit_sweep(
                region.positions[ports], at_ports(measured, ports), region.wavelength, own
            )

        paths = self._once(channels, "fit", fit)
        return ChannelBatch(channels.batch, MAChannel(region)(paths).to(channels.h.device), paths)

    def _posterior(self, channels: ChannelBatch) -> ChannelPosterior:
        ports, measured = (each.to(channels.h.device) for each in self._measured(channels))
        (count, _, num_receivers), power = measured.shape, self._power(channels)
        prior = ChannelPosterior(self._region(), num_receivers, batch=count, power=power)

        def probe() -> Tensor:
            posterior = prior
            for _ in range(self.probes or 0):
                port = posterior.next_probes(best_port=self.best_port).to(ports)
                posterior = posterior.update(port, at_ports(measured, port), self._no)
            return posterior.ports

        if self.config.probing == "adaptive":  # a whole posterior would be too large to keep
            ports = self._once(channels, ("ports", self.best_port), probe)
        return prior.update(ports, at_ports(measured, ports), self._no)

    def _region(self) -> Region:
        """The ports, with a wavelength whose prior covers every frequency of a sweep."""
        region = self.source.region
        assert region is not None
        shortest = math.inf if self.wavelengths is None else float(self.wavelengths.min())
        return Region(region.positions, shortest) if shortest < region.wavelength else region

    def _power(self, channels: ChannelBatch) -> float | Tensor:
        """The transmitter knows the path loss: that of the random law, or of a file's channel."""
        h = channels.h
        return 1.0 if self.source.file is None else squared_norm(h).mean(1) / h.shape[-1]
