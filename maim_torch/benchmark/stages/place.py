"""Where the antenna stands, given the selected ports."""

from abc import ABC, abstractmethod
from collections.abc import Callable

from torch import Tensor

from maim_torch.baselines import Baseline
from maim_torch.benchmark.stages.base import Anchors, Field, Request, Stage
from maim_torch.channel import MAChannel
from maim_torch.geometry import at_ports
from maim_torch.positions import optimize_positions
from maim_torch.runs.setting import noise_power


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


class Continuous(Place):
    """From the ports, the anchors move off the grid to where the known paths suit them best."""

    uses_channel = True
    designs_for_error = True

    def __init__(self, request: Request) -> None:
        super().__init__(request)
        if request.source.paths(slice(0, 1)) is None:
            raise ValueError(
                f"{request.name} needs the channel between the ports to be judged on, and the file "
                "lists no paths. For anchors off the grid of a measurement, use `maim select --fit`"
            )
        self.channel = MAChannel(request.region("+continuous"))
        # Not taken out here, since a +refine before this stage designs for it too.
        self.error = request.designed_for or request.options.get("position_error", 0)

    def __call__(self, known: Field, truth: Field, ports: Tensor) -> Anchors:
        assert known.paths is not None
        assert truth.paths is not None
        region, request = self.channel.region, self.request
        start, no = region.positions[ports.cpu()], noise_power(request.config.design_snr_db)
        positions = optimize_positions(
            known.paths, region, start, request.symbols, no, position_error=self.error
        )
        return Anchors(self.channel.at(truth.paths, positions), positions=positions)


PLACES: dict[str, Callable[[Request], Place]] = {"port": OnPorts, "continuous": Continuous}
