"""What the transmitter knows of the channel."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import torch

from maim_torch.benchmark.config import BenchmarkConfig
from maim_torch.benchmark.stages.base import Field, Stage
from maim_torch.channel import MAChannel, Paths, awgn
from maim_torch.fitting import fit_sweep
from maim_torch.geometry import at_ports
from maim_torch.runs.setting import noise_power
from maim_torch.runs.source import ChannelSource
from maim_torch.runs.streams import stream


class Know(Stage[Field], ABC):
    """``probes`` is the number of measurements behind it, unless it is exact."""

    probes: int | None = None

    @abstractmethod
    def __call__(self, truth: Field) -> Field:
        """The channels as the transmitter believes them to be."""


class AllPorts(Know):
    """The paper's transmitter, which knows every port exactly."""

    def __call__(self, truth: Field) -> Field:
        return truth


class Probes(Know):
    """The paths that fit noisy measurements at random ports. All schemes share one of these."""

    def __init__(self, config: BenchmarkConfig, source: ChannelSource, probes: int) -> None:
        if source.region is None:
            raise ValueError("probes needs the ports' positions, and the file has none")
        if probes > len(source.ports):
            raise ValueError(f"probes must be at most the {len(source.ports)} ports, got {probes}")
        self.probes, self.region, self.config = probes, source.region, config
        self.no = noise_power(config.probe_snr_db) * source.mean_power
        self.wavelengths = source.file.wavelengths if source.file else None
        self.revision = "" if self.wavelengths is None else " at own wavelengths"
        self._fits: dict[int, Paths] = {}  # by block

    def __call__(self, truth: Field) -> Field:
        if truth.block.start not in self._fits:
            self._fits[truth.block.start] = self._fit(truth)
        paths = self._fits[truth.block.start]
        return Field(truth.block, MAChannel(self.region)(paths).to(truth.h.device), paths)

    def fingerprint(self, example: Field) -> None:
        self(example)

    def _fit(self, truth: Field) -> Paths:
        # Every port is drawn, so that a larger number of probes adds to a smaller one's.
        generator, h = stream(self.config.seed, "probes", truth.block.start), truth.h.cpu()
        measured, ports = [], []
        for channel in h:
            ports.append(torch.randperm(len(channel), generator=generator)[: self.probes])
            measured.append(awgn(channel, self.no, generator=generator))
        chosen = torch.stack(ports)
        samples = at_ports(torch.stack(measured), chosen)
        own = None if self.wavelengths is None else self.wavelengths[truth.block]
        return fit_sweep(self.region.positions[chosen], samples, self.region.wavelength, own)


# Each gives the transmitters that a run asks for, if any. A scheme runs once with each.
KNOWLEDGE: list[Callable[[BenchmarkConfig, ChannelSource], list[Know]]] = [
    lambda config, source: [Probes(config, source, count) for count in config.probes or ()],
]


def transmitters(config: BenchmarkConfig, source: ChannelSource) -> list[Know]:
    return [stage for make in KNOWLEDGE for stage in make(config, source)] or [AllPorts()]
