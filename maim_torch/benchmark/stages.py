"""The base class of a scheme's stages, and the data that pass between them.

A scheme is a chain of six kinds of stage. The first is in ``csi``, the next two are in
``transmitter``, the fourth is in ``precoding``, and the last two are in ``link``:

1. ``TransmitterCSI`` gives the channel as the transmitter knows it.
2. ``PortSelection`` chooses ports on that channel.
3. ``Placement`` puts the anchors on those ports, or moves them off the grid.
4. ``Precoding`` weights what they send.
5. Each ``Impairment`` changes the transmission or the receiver's channel estimate.
6. ``Detection`` turns the received signal into bits.

S counts blocks, which are single uses unless there is a dwell D. With subcarriers, all channels
and received signals have an axis F before R.
"""

from dataclasses import dataclass, field
from typing import Any, Generic, NamedTuple, TypeVar

from torch import Tensor

from maim_torch.benchmark.config import BenchmarkConfig
from maim_torch.channel import Paths
from maim_torch.fitting.posterior import ChannelPosterior
from maim_torch.precoding.svd import codebook
from maim_torch.precoding.weights import weighted
from maim_torch.region import Region
from maim_torch.runs.source import ChannelSource
from maim_torch.signal import Signal

WORD_BITS = 62  # the most bits that one draw of torch.randint can hold
_Input = TypeVar("_Input")


def blocks_in(uses: int, signal: Signal) -> int:
    """Return how many whole blocks fit into ``uses`` uses of one subcarrier, but at least one."""
    return max(1, uses // signal.block_size)


class ChannelBatch(NamedTuple):
    """K channels at all ports: the true ones, or the transmitter's estimate of them."""

    batch: slice  # which of the run's channels they are
    h: Tensor  # [K, Q, R]
    paths: Paths | None  # none for measured ports
    posterior: ChannelPosterior | None = None  # if the estimate h is the mean of one


class Anchors(NamedTuple):
    """The N places from which each of the T antennas sends, and the channel at each.

    A QAM baseline on a single given port has neither ports nor positions. Under SVD precoding, the
    ``weights`` are those of each stream on each antenna, ``[K, S, T]``.
    """

    channels: Tensor  # [K, T·N, R], the true ones; in a Design, after any weights
    ports: Tensor | None = None  # [K, T·N]
    positions: Tensor | None = None  # [K, T·N, 2], for anchors off the grid
    weights: Tensor | None = None  # [K, T·N], of a precoder
    stream_bits: Tensor | None = None  # [K, S], under SVD precoding

    def precoded(self, channels: Tensor) -> Tensor:
        """Return what the receiver sees through ``channels`` of these places, after the weights.

        That is the anchors' channels for the scheme's signal, so ``[K, 2^B, R]`` under SVD.
        """
        if self.weights is None:
            return channels
        if self.stream_bits is None:
            return weighted(channels, self.weights)
        return codebook(self.weights, self.stream_bits) @ channels


@dataclass(frozen=True)
class StageContext:
    """Everything that the constructor of a stage may need."""

    config: BenchmarkConfig
    source: ChannelSource
    name: str  # the scheme's, for messages
    signal: Signal
    options: dict[str, Any] = field(default_factory=dict)  # a stage removes those that it uses
    design_error: float | None = None  # the position error that /robust designs for
    uses_err_var: bool = False  # whether the name ends in /err_var
    pilots: float | None = None  # for each anchor

    def region(self, purpose: str) -> Region:
        """Return the region, or raise an error that says that ``purpose`` needs positions."""
        if self.source.region is None:
            raise ValueError(
                f"{self.name} needs the ports' positions for {purpose}, and these channels have "
                "none"
            )
        return self.source.region


class Stage(Generic[_Input]):
    """One step of a scheme.

    Attributes:
        bound_holds: Whether the union bound of the anchors is still valid after this stage.
        uses_channel: Whether the stage depends on the transmitter's knowledge of the channel.
        can_be_robust: Whether it can design for a position error, as ``/robust`` asks.
        may_improve: Whether it searches or fits, so that a later version may find other anchors.
        revision: Text to set when a correction changes the stage's results. It is added to their
            keys in the journal, so a run that an earlier version began computes them again.
    """

    bound_holds = True
    uses_channel = False
    can_be_robust = False
    may_improve = False
    revision = ""

    def fingerprint(self, example: _Input) -> str | None:
        """Hash whatever decides this stage's results beside the settings, such as weights.

        ``example`` is the stage's input on the run's first channels. This call also tries the stage
        out, so that a mistake is reported before the run's folder is created.
        """
        return None
