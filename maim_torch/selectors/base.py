"""What all selectors share: their base class, their result, and the ports that they choose from."""

from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

import torch
from torch import Tensor

from maim_torch._utils.batches import noise_per_channel
from maim_torch._utils.checks import (
    check_enough_ports,
    check_port_count,
    describe,
    exact_log2,
)
from maim_torch._utils.geometry import at_ports
from maim_torch.region import Region
from maim_torch.signal import Signal, SymbolModule
from maim_torch.strips import check_antenna_gap, strip_ports

_CHUNK_PORT_ANCHORS = 2**21
_CHUNK_JOINT_POINTS = 2**14


class Selection(NamedTuple):
    """The anchors that a selector chose, in label order: anchor c carries the index bits of c.

    With T antennas, the first antenna's N anchors come first.

    Attributes:
        ports: The numbers ``[..., T·N]`` of distinct ports.
        channels: The rows ``[..., T·N, R]`` or ``[..., T·N, F, R]`` of ``h`` at those ports.
    """

    ports: Tensor
    channels: Tensor


@dataclass(frozen=True)
class Candidates:
    """P ports on each of K channels, among which a search chooses.

    A search often narrows the ports down or sorts them. It then works with *indices* into the P
    candidates, and this object remembers which *port* of the region each index stands for.

    Attributes:
        ports: The candidates' port numbers ``[K, P]``.
        features: ``[K, P, F]``, what the pair costs read of each one: usually its channel.
        region: Gives their positions, if they are known.

    Example:
        >>> candidates = Candidates.all_ports(torch.zeros(1, 9, 1))
        >>> candidates.subset(torch.tensor([[8, 2, 5]])).subset(torch.tensor([[2, 0]])).ports
        tensor([[5, 8]])
    """

    ports: Tensor
    features: Tensor
    region: Region | None = None

    @classmethod
    def all_ports(cls, features: Tensor, region: Region | None = None) -> Self:
        """All Q ports of ``features`` ``[K, Q, F]``."""
        ports = torch.arange(features.shape[1], device=features.device)
        return cls(ports.expand(len(features), -1), features, region)

    @property
    def positions(self) -> Tensor | None:
        """The candidates' positions ``[K, P, 2]`` in meters, or none without a region."""
        if self.region is None:
            return None
        return self.region.positions.to(self.ports.device)[self.ports]

    def __getitem__(self, channels: Tensor | slice) -> Self:
        """The candidates of some of the channels."""
        return replace(self, ports=self.ports[channels], features=self.features[channels])

    def subset(self, indices: Tensor) -> Self:
        """The candidates ``indices`` ``[K, P′]``, in that order."""
        return replace(self, ports=self.ports_at(indices), features=self.features_at(indices))

    def ports_at(self, indices: Tensor) -> Tensor:
        """The port numbers ``[K, N]`` of the candidates ``indices``."""
        return self.ports.gather(1, indices)

    def features_at(self, indices: Tensor) -> Tensor:
        """The features ``[K, N, F]`` of the candidates ``indices``."""
        return at_ports(self.features, indices)

    def indices_of(self, ports: Tensor) -> Tensor:
        """Where ``ports`` ``[K, N]`` stand among the candidates, which must include them."""
        lookup = ports.new_full((len(ports), int(self.ports.max()) + 1), -1)
        indices = torch.arange(self.ports.shape[1], device=ports.device).expand_as(self.ports)
        return lookup.scatter_(1, self.ports, indices).gather(1, ports)


def check_can_optimize(signal: Signal) -> None:
    """Refuse the one kind of signal whose bound the selectors cannot minimize."""
    if signal.num_transmitters > 1 and signal.block_size > 1:
        raise ValueError(
            "learned, gumbel and +refine cannot design several transmit antennas for a dwell or "
            "for subcarriers; use one antenna, or a classical scheme such as scheme6"
        )


class Selector(SymbolModule):
    """Chooses N anchors among the Q ports of ``h`` ``[..., Q, R]``, and gives a :class:`Selection`.

    This class checks the arguments, flattens the batch, removes the scale of ``h`` and bounds the
    memory. A subclass writes :meth:`choose`. An optimizing selector aims at the noise power ``no``,
    or without it at each channel's required SNR. With a ``Signal`` of several antennas, each gets N
    anchors among the ports of its own strip.

    Attributes:
        uses_channel: Whether the ports depend on ``h``. If not, the transmitter needs no channel
            knowledge.
        optimizes_bound: Whether it minimizes the union bound of each channel. ``+refine`` then
            searches from Scheme 6 as well, so that it never ends worse than ``scheme6+refine``.
        settings: The attributes that ``print`` shows.
        serves_several: Whether :meth:`choose` designs several antennas together. If not,
            ``make_selector`` runs one such selector in each strip.
        antenna_gap: The empty space between neighboring strips, in meters.
        max_travel: The largest distance between two anchors of one antenna, if it is limited.
    """

    uses_channel: bool = True
    optimizes_bound: ClassVar[bool] = False
    settings: ClassVar[tuple[str, ...]] = ()
    serves_several: ClassVar[bool] = False
    antenna_gap = 0.0
    max_travel: float | None = None

    def __init__(
        self, num_anchors: int, symbols: Tensor | Signal, region: Region | None = None
    ) -> None:
        super().__init__(symbols)
        if exact_log2("num_anchors", num_anchors) + self.symbol_bits == 0:
            raise ValueError("num_anchors and symbols must carry at least one bit, got 1 and 1")
        self.signal.check_size(num_anchors)
        if self.optimizes_bound:
            check_can_optimize(self.signal)
        if not (self.symbols.isfinite().all() and self.symbols.any()):
            raise ValueError("symbols must be finite and not all zero")
        if not isinstance(region, Region | None):
            raise ValueError(f"region must be a Region or None, got {describe(region)}")
        self.num_anchors = int(num_anchors)  # it may be a NumPy integer
        self.region = region

    def set_antenna_gap(self, antenna_gap: float) -> None:
        """Keep ``antenna_gap`` meters between the strips, and refuse strips with too few ports."""
        check_antenna_gap(antenna_gap, self.num_transmitters, self.region)
        if self.num_transmitters > 1:
            self.antenna_gap = float(antenna_gap)
            if self.region is not None:
                self.strips(len(self.region.positions), self.region.positions.device)

    def strips(self, num_ports: int, device: torch.device) -> list[Tensor]:
        """The numbers of the ports among which each antenna chooses."""
        sizes = num_ports, self.num_transmitters, self.antenna_gap, self.num_anchors
        return [ports.to(device) for ports in strip_ports(self.region, *sizes)]

    def extra_repr(self) -> str:
        shown = [f"num_anchors={self.num_anchors}", *self._signal_settings()]
        if self.region is not None:
            shown.append(f"num_ports={len(self.region.positions)}")
        limits = [name for name in ("antenna_gap", "max_travel") if getattr(self, name)]
        shown += [f"{name}={getattr(self, name)}" for name in (*limits, *self.settings)]
        return ", ".join(shown)

    def check_num_ports(self, num_ports: int) -> None:
        """Refuse a number of ports among which this selector cannot choose."""
        check_enough_ports(num_ports, self.num_anchors, self.num_transmitters)

    def choose(self, h: Tensor, symbols: Tensor, no: Tensor | None) -> Tensor:
        """The ports ``[K, T·N]`` for ``h`` ``[K, Q, R]`` and ``no`` ``[K]``.

        ``h`` comes scaled to a peak of 1, ``symbols`` to unit energy, and ``no`` to match.
        Subcarriers come as further receive antennas, so R stands for F·R.
        """
        raise NotImplementedError

    def search_starts(self, h: Tensor, symbols: Tensor, no: Tensor | None) -> list[Tensor]:
        """The designs from which ``+refine`` searches, for the arguments of :meth:`choose`."""
        return [self.choose(h, symbols, no)]

    def forward(self, h: Tensor, no: float | Tensor | None = None) -> Selection:
        scaled, symbols, noise = self.normalize(h, no)
        signal, size = self.signal, self.num_transmitters * self.num_anchors
        step = max(
            1, _CHUNK_PORT_ANCHORS // (scaled.shape[1] * max(size, self.num_subcarriers or 1))
        )
        if self.num_transmitters > 1:  # a joint search holds many designs of each channel
            num_bits = signal.single_use().num_bits(self.num_anchors)
            step = min(step, _CHUNK_JOINT_POINTS >> max(8, num_bits))
        ports = torch.zeros(len(scaled), size, dtype=torch.long, device=h.device)
        with torch.no_grad(), torch.autocast(h.device.type, enabled=False):
            for start in range(0, len(scaled), step):
                part = slice(start, start + step)
                part_noise = None if noise is None else noise[part]
                ports[part] = self.choose(scaled[part], symbols, part_noise)
        h = signal.flatten(h)
        ports = ports.reshape(*h.shape[:-2], size)
        return Selection(ports, signal.unflatten(at_ports(h, ports)))

    def deciding_weights(self, num_receivers: int) -> dict[str, Tensor]:
        """The weights that the result depends on, by which a resumed run knows its selector."""
        return dict(self.named_parameters())

    def normalize(
        self, h: Tensor, no: float | Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor | None]:
        """Check the arguments of a call, and give those of :meth:`choose`."""
        given, h = describe(h), self.signal.by_subcarrier(h, "h", "Q").flatten(-2)
        num_ports = h.shape[-2]
        check_port_count(num_ports)
        if self.region is not None and num_ports != len(self.region.positions):
            raise ValueError(
                f"h must have the region's {len(self.region.positions)} ports, got {given}"
            )
        if h.shape[-1] == 0:
            raise ValueError(f"h must be [..., Q, R] with a receive antenna, got {given}")
        self.check_num_ports(num_ports)
        flat = h.detach().resolve_conj().reshape(-1, *h.shape[-2:])
        parts = torch.view_as_real(flat)
        peak = parts.abs().amax((1, 2, 3))
        for fault, faulty in ("NaN or infinity", ~peak.isfinite()), ("only zeros", peak == 0):
            if faulty.any():
                place = int(faulty.nonzero()[0])
                raise ValueError(f"h must be finite and not all zero; channel {place} has {fault}")
        if self.num_transmitters > 1:
            self._check_strips(flat)
        # Two steps, since the squares of very small gains underflow.
        parts = parts / peak[:, None, None, None]
        rest = parts.flatten(2).square().sum(-1).amax(-1).sqrt()
        scaled = torch.view_as_complex(parts / rest[:, None, None, None])
        symbols = self.symbols.detach().to(h)
        amplitude = symbols.abs().square().mean().sqrt()
        if no is None:
            return scaled, symbols / amplitude, None
        noise = noise_per_channel(no, h.shape[:-2], h).detach()
        deviation = noise.sqrt() / (peak * rest * amplitude)
        return scaled, symbols / amplitude, deviation.square()

    def _check_strips(self, h: Tensor) -> None:
        """Refuse a channel of ``h`` ``[K, Q, R]`` on which one of the antennas is never heard."""
        for antenna, ports in enumerate(self.strips(h.shape[1], h.device)):
            if not (heard := h[:, ports].flatten(1).any(-1)).all():
                place = int(heard.int().argmin())
                raise ValueError(
                    f"channel {place} has only zeros in the strip of antenna {antenna}"
                )
