"""A benchmarked scheme: a row of stages from the true channel to decided bits."""

from dataclasses import dataclass
from itertools import chain
from typing import Any

import torch
from torch import Tensor

from maim_torch.benchmark.stages.base import Anchors, Field, Stage
from maim_torch.benchmark.stages.detect import Detect
from maim_torch.benchmark.stages.know import Know
from maim_torch.benchmark.stages.link import Impairment, Uses
from maim_torch.benchmark.stages.place import Place
from maim_torch.benchmark.stages.select import Select
from maim_torch.channel import awgn
from maim_torch.geometry import at_ports
from maim_torch.modulation import Modulator

_CHUNK_USES = 2**12


@dataclass(frozen=True)
class Scheme:
    """One design of anchors, and a curve of it for each position error in ``links``."""

    name: str
    modulator: Modulator
    num_bits: int  # of each use
    know: Know
    select: Select
    place: Place
    links: dict[float, list[Impairment]]
    detect: Detect
    designed_for: float | None = None  # the position error of a robust design

    @property
    def key(self) -> str:
        """Its name in the journal."""
        probes = f" from {self.know.probes} probes" if self.know.probes else ""
        return self.name + probes + self.know.revision + self.select.revision

    def point_key(self, snr_db: float, position_error: float) -> str:
        """The name in the journal of one point of its curves."""
        revisions = "".join(stage.revision for stage in self.links[position_error])
        return f"{self.key} {snr_db} {position_error}{revisions}"

    @property
    def is_revised(self) -> bool:
        """Whether an earlier version would have computed it differently."""
        stages: list[Stage[Any]] = [self.know, self.select, *chain(*self.links.values())]
        return any(stage.revision for stage in stages)

    @property
    def uses_channel(self) -> bool:
        return self.select.uses_channel or self.place.uses_channel

    def keeps_bound(self, position_error: float) -> bool:
        stages: list[Stage[Any]] = [self.know, self.select, self.place, self.detect]
        return all(stage.keeps_bound for stage in [*stages, *self.links[position_error]])

    def anchors(self, known: Field, truth: Field) -> Anchors:
        return self.place(known, truth, self.select(known))

    def most_uses(self, anchors: Anchors, position_error: float) -> int:
        """How many uses of each channel to :meth:`send` at a time."""
        limits = (stage.most_uses(anchors) for stage in self.links[position_error])
        return min([_CHUNK_USES, *filter(None, limits)])

    def send(
        self,
        labels: Tensor,
        block: slice,
        anchors: Anchors,
        position_error: float,
        no: float,
        generator: torch.Generator,
    ) -> tuple[Tensor, Tensor]:
        """What the detector gets for the joint ``labels`` ``[K, S]``: ``y`` and the channels."""
        uses = Uses(
            block, anchors, self.modulator.ports(labels, generator=generator), no, generator
        )
        met, symbols = at_ports(anchors.channels, uses.sent_from), self.modulator.symbols
        for stage in self.links[position_error]:
            met = stage.transmit(met, uses)
        y = awgn(met * symbols[labels % len(symbols)].unsqueeze(-1), no, generator=generator)
        channels = anchors.channels
        for stage in self.links[position_error]:
            y, channels = stage.receive(y, channels, uses)
        return y, channels

    def fingerprints(self, truth: Field) -> dict[str, str]:
        """The stages' entries in the run's inputs, from its first channels."""
        # Any anchors will do to try the later stages, and the first ports cost nothing.
        count = 2**self.num_bits // len(self.modulator.symbols)
        anchors = Anchors(truth.h[:, :count] if self.select.cells is None else truth.h)
        impairments = [stage for link in self.links.values() for stage in link]
        found = {
            "knowledge": self.know.fingerprint(truth),
            "scheme": self.select.fingerprint(truth),
            "place": self.place.fingerprint(truth),
            "link": "".join(stage.fingerprint(anchors) or "" for stage in impairments),
            "detector": self.detect.fingerprint(anchors),
        }
        return {f"{role} {self.name}": value for role, value in found.items() if value}


def by_use(output: Tensor, labels: Tensor) -> Tensor:
    """A detector's ``output`` beside the sent ``labels`` ``[K, S]``, with its frames joined."""
    joined = output.reshape(len(labels), -1, *output.shape[2:])
    return joined[:, : labels.shape[1]].to(labels.device)
