"""Where the antenna stands, given the selected ports."""

from abc import ABC, abstractmethod
from collections.abc import Callable

from torch import Tensor

from maim_torch.baselines import Baseline
from maim_torch.benchmark.stages.base import Anchors, Field, Request, Stage
from maim_torch.geometry import at_ports


class Place(Stage[Field], ABC):
    """``moves`` tells whether the antenna moves between uses, and so may miss its place."""

    moves = True

    def __init__(self, request: Request) -> None:
        self.request = request

    @abstractmethod
    def __call__(self, known: Field, truth: Field, ports: Tensor) -> Anchors:
        """The anchors that ``known`` suggests from ``ports`` ``[K, N]``, valued on ``truth``."""


class OnPorts(Place):
    def __call__(self, known: Field, truth: Field, ports: Tensor) -> Anchors:
        return Anchors(at_ports(truth.h, ports), ports)


class Parked(Place):
    """Plain QAM stays at its port."""

    moves = False

    def __init__(self, request: Request, baseline: Baseline) -> None:
        super().__init__(request)
        self.baseline = baseline

    def __call__(self, known: Field, truth: Field, ports: Tensor) -> Anchors:
        return Anchors(self.baseline.channels(truth.h, ports))


PLACES: dict[str, Callable[[Request], Place]] = {"port": OnPorts}
