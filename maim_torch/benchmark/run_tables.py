"""A finished benchmark as plain data, from which its figures and series are made."""

from dataclasses import dataclass, field
from typing import Any

from maim_torch.benchmark.config import BenchmarkConfig
from maim_torch.benchmark.crossings import with_drawn_limits


@dataclass(frozen=True)
class RunTables:
    """The fields of ``Results``, which describes them."""

    config: BenchmarkConfig
    summary: list[dict[str, Any]] = field(default_factory=list)  # by scheme
    channels: list[dict[str, Any]] = field(default_factory=list)  # by scheme and channel
    points: list[dict[str, Any]] = field(default_factory=list)  # by scheme and SNR
    counts: list[dict[str, Any]] = field(default_factory=list)  # by scheme, SNR and channel
    rates: list[dict[str, Any]] = field(default_factory=list)  # by scheme and SNR, if asked for
    inputs: dict[str, str] = field(default_factory=dict, compare=False, repr=False)
    bounds: list[dict[str, Any]] = field(default_factory=list, repr=False)  # by scheme and SNR
    from_file: dict[str, Any] = field(default_factory=dict, compare=False, repr=False)

    @property
    def num_channels(self) -> int:
        return len(self.channels) // len(self.summary)

    @property
    def curve_points(self) -> list[dict[str, Any]]:
        """The ``points``, each with the upper limit of the BER on the run's own channels."""
        return with_drawn_limits(self.config, self.points)
