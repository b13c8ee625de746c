"""What the transmitter knows of the channel."""

from abc import ABC, abstractmethod

from maim_torch.benchmark.stages.base import Field, Stage


class Know(Stage[Field], ABC):
    @abstractmethod
    def __call__(self, truth: Field) -> Field:
        """The channels as the transmitter believes them to be."""


class AllPorts(Know):
    """The paper's transmitter, which knows every port exactly."""

    def __call__(self, truth: Field) -> Field:
        return truth
