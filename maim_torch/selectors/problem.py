"""One design problem: the channels, the signal, the objective, and where anchors may stand.

Every search is a function of a problem. It asks the problem for costs and candidates, and so works
for any objective and constraint. A *design* is the ports ``[K, T·N]`` in label order.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, Self

import torch
from torch import Tensor

from maim_torch._utils.geometry import at_ports
from maim_torch.selectors.candidates import (
    Candidates,
    around_anchors,
    coarse_samples,
    near_anchors,
    worth_trying,
)
from maim_torch.selectors.costs import BoundCosts, PairCosts, slices
from maim_torch.selectors.objectives import BOUND, Costs, Objective, UnionBound
from maim_torch.signal import Signal
from maim_torch.space import Space
from maim_torch.travel import TRAVEL_TOLERANCE

# How the pair costs come: for one antenna's single uses or blocks, or for each antenna in turn.
Form = Literal["uses", "blocks", "turns"]

_CHUNK_DESIGNS = 512
_REACH = 2.5  # under a limit on travel, a search sees this many times a neighborhood's ports
_TOO_FAR = 1e30  # a finite cost, so that a weight of zero still cancels it


@dataclass(frozen=True)
class Problem:
    """N anchors for each antenna, on each of K channels.

    Attributes:
        h: ``[K, Q, F·R]``, scaled to a peak of about 1.
        signal: With symbols of unit energy.
        no: ``[K]`` to match these. Without it, the goal is the lowest required SNR.
        features: What the objective reads of each port, if that is not ``h``.
        true_no: What it takes for ``no``, if it needs the channels' true scale.
        true_h: ``h`` as the caller gave it, for a network that has learned at that scale.
    """

    h: Tensor
    signal: Signal
    num_anchors: int
    no: Tensor | None
    space: Space
    objective: Objective = BOUND
    features: Tensor | None = None
    true_no: Tensor | None = None
    true_h: Tensor | None = None

    def __getitem__(self, channels: Tensor | slice) -> Self:
        """The problem on some of the channels. One may be named more than once."""
        names = "h", "no", "features", "true_no", "true_h"
        tensors = {name: getattr(self, name) for name in names}
        taken = replace(self, **{k: v[channels] for k, v in tensors.items() if v is not None})
        if "coarse" in vars(self):  # which takes long to find
            vars(taken)["coarse"] = [each[channels] for each in self.coarse]
        return taken

    def copies(self, count: int) -> Self:
        """Each channel ``count`` times in a row, for as many designs at once."""
        rows = torch.arange(len(self.h), device=self.h.device)
        return self if count == 1 else self[rows.repeat_interleave(count)]

    def part(self, channels: Tensor, ports: Tensor) -> Self:
        """The problem on ``ports`` ``[K′, P]`` alone, which hold an equal run for each antenna."""
        rows = replace(self, h=self.h[:, :0], features=None, true_h=None)[channels]
        features = None if self.features is None else self.features[channels.unsqueeze(1), ports]
        space = Space(None, self.space.num_transmitters)
        return replace(rows, h=self.h[channels.unsqueeze(1), ports], features=features, space=space)

    @property
    def has_pair_costs(self) -> bool:
        return self.objective.has_pair_costs(self.signal)

    @property
    def bound(self) -> Objective:
        """The plain union bound, at the objective's BER."""
        return UnionBound(target=self.objective.target)

    def simplified(self) -> Self:
        """A like problem whose designs are good starts: the bound's, or that of single uses."""
        if self.features is not None or not self.objective.has_pair_costs(self.signal.single_use()):
            return replace(self, objective=self.bound, features=None, true_no=None)
        return replace(self, signal=self.signal.single_use(), no=None)

    @property
    def form(self) -> Form:
        if self.signal.num_transmitters > 1:
            return "turns"
        return "blocks" if self.signal.block_size > 1 else "uses"

    @cached_property
    def strips(self) -> list[Candidates]:
        """Each antenna's ports, with their features."""
        ports = Candidates.all_ports(self._features, self.space.region)
        if self.space.num_transmitters == 1:
            return [ports]
        numbers = self.space.strips(self.h.shape[1], self.num_anchors)
        return [ports.subset(each.to(self.h.device).expand(len(self.h), -1)) for each in numbers]

    @cached_property
    def coarse(self) -> list[Tensor]:
        """The indices ``[K, P]`` of strong and varied ports in each of the ``strips``."""
        return coarse_samples([at_ports(self.h, strip.ports) for strip in self.strips])

    def coarse_candidates(self) -> list[Candidates]:
        return [strip.subset(each) for strip, each in zip(self.strips, self.coarse, strict=True)]

    @property
    def _features(self) -> Tensor:
        return self.h if self.features is None else self.features

    @property
    def objective_no(self) -> Tensor | None:
        """The noise power at the scale of what the objective reads."""
        return self.no if self.true_no is None else self.true_no

    def anchors(self, design: Tensor) -> Tensor:
        """What the objective reads of the anchors, ``[K, T·N, R]`` or ``[K, T·N, F, R]``."""
        return self.signal.unflatten(at_ports(self._features, design))

    def noise(self, design: Tensor, below_db: float = 0) -> Tensor:
        """The noise power ``[K]`` at which to improve on ``design``; see ``Objective.noise``."""
        return self.objective.noise(self.anchors(design), self.signal, self.objective_no, below_db)

    def costs(self, design: Tensor, below_db: float = 0, is_rough: bool = False) -> Costs:
        """The pair costs at that noise power, which heed any limit on travel."""
        noise = self.noise(design, below_db)
        costs = self.objective.pair_costs(self.signal, self.num_anchors, noise, is_rough)
        assert costs is not None
        return TravelCosts(costs.hamming, costs) if self.space.max_travel else costs

    def candidates(self, costs: Costs, design: Tensor) -> list[Candidates]:
        """For each antenna, the ports that a search from ``design`` has time to try."""
        antennas = list(zip(self.strips, design.split(self.num_anchors, 1), strict=True))
        if limit := self.space.max_travel:
            count = int(_REACH * self.space.neighborhoods(self.num_anchors)[0].ports.shape[1])
            return [around_anchors(strip, own, count, limit) for strip, own in antennas]
        if self.form == "turns":
            parts = zip(antennas, self.coarse, strict=True)
            return [near_anchors(strip, coarse, own) for (strip, own), coarse in parts]
        if self.form == "blocks":
            assert isinstance(costs, BoundCosts)
            return [worth_trying(costs, self.strips[0], design)]
        return self.strips

    def rate(self, designs: Tensor, no: Tensor | None) -> Tensor:
        """The objective's scores ``[K, S]`` of ``designs`` ``[K, S, T·N]``, on the same draws."""
        anchors = self.anchors(designs.flatten(1)).unflatten(1, designs.shape[1:])
        if no is not None and self.draws_at_random(designs[:, 0], no):
            scores = [self.objective.score(each, self.signal, no) for each in anchors.unbind(1)]
            return torch.stack(scores, 1)
        no = None if no is None else no.repeat_interleave(designs.shape[1])
        scores = [
            self.objective.score(
                anchors.flatten(0, 1)[rows], self.signal, None if no is None else no[rows]
            )
            for rows in slices(designs.shape[:2].numel(), _CHUNK_DESIGNS)
        ]
        return torch.cat(scores).view(len(designs), -1)

    def draws_at_random(self, design: Tensor, no: Tensor) -> bool:
        """Whether the objective does, so that a design must keep its row in the batch."""
        if "_draws" not in vars(self):
            vars(self)["_draws"] = self.objective.draws(self.anchors(design), self.signal, no)
        return bool(vars(self)["_draws"])

    def best(self, designs: Sequence[Tensor], tie: float | None = None) -> Tensor:
        """Each channel's best design. An earlier one wins unless the next is better by ``tie``."""
        if len(designs) == 1:
            return designs[0]
        ports, tie = torch.stack(list(designs), 1), self.objective.tie if tie is None else tie
        scores = self.rate(ports, self.objective_no)
        winner = (scores + tie * torch.arange(len(designs), device=ports.device)).argmin(1)
        return ports[torch.arange(len(ports), device=ports.device), winner]


@dataclass(frozen=True)
class TravelCosts(PairCosts):
    """Other pair costs, and a prohibitive one for two anchors that lie too far apart.

    The features are those of the ``other`` costs, and last the position x + jy over ``max_travel``.
    """

    other: Costs

    def __getitem__(self, channels: Tensor | slice) -> Self:
        return replace(self, other=self.other[channels])

    def of_antenna(self, antenna: int, anchors: Tensor) -> Self:
        return replace(self, other=self.other.of_antenna(antenna, anchors[..., :-1]))

    def own(self, ports: Tensor) -> Tensor:
        assert isinstance(self.other, PairCosts)
        return self.other.own(ports[..., :-1])

    def against(self, anchors: Tensor, prepared: Tensor) -> Tensor:
        assert isinstance(self.other, PairCosts)
        table = self.other.between(anchors[..., :-1], prepared[..., :-1])
        distances = (anchors[..., -1:] - prepared[:, None, :, -1]).abs()
        table[:, :, 0].masked_fill_(distances > 1 + 0.75 * TRAVEL_TOLERANCE, _TOO_FAR)
        return table
