"""The selector ``gumbel``, which learns the anchors of the channels at hand, with no checkpoint.

Each anchor has a logit for each port, which Adam trains on the relaxation of ``relaxation.py``,
with an entropy bonus that fades. The gradient is written out, since that is several times faster.

Several antennas take their steps in turn, each against the others' latest draws. Their bound has
many more local minima, so they first train on a coarse sample of the ports at a lower SNR, where it
is smoother. A second stage trains on the ports near the best design.

An objective without pair costs starts from the bound's design. Each anchor then rates only the few
ports with its largest noisy logits, by the loss itself.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from maim_torch._utils.checks import check_count, check_positive
from maim_torch._utils.geometry import at_ports
from maim_torch.region import Region
from maim_torch.selectors.base import Selector
from maim_torch.selectors.candidates import Candidates
from maim_torch.selectors.costs import PairCosts
from maim_torch.selectors.moves import affordable, moved, shortlist
from maim_torch.selectors.objectives import Costs
from maim_torch.selectors.problem import Form, Problem
from maim_torch.selectors.relaxation import (
    CONTEXT_ANCHORS,
    RATED_PORTS,
    annealed,
    gumbel_noise,
    log_costs_if_moved,
)
from maim_torch.selectors.search import (
    SearchState,
    anchors_of,
    generator_or_fixed,
    relabel,
    swap_labels,
)
from maim_torch.selectors.starts import EXPECTED_GAIN_DB, set_up
from maim_torch.signal import Signal

ADAM_BETAS = (0.5, 0.9)
TEMPERATURE = 3.0
RELABEL_EVERY = 10  # steps

_TAKEN_LOG_COST = 0.3
_STEPS, _JOINT_STEPS = 250, 100
_JOINT_TEMPERATURE = 30.0
_STEPS_ON_LOSS = 0.2  # a share of the steps


class _Stage(NamedTuple):
    """One stage of the training."""

    below_db: float  # how far under the SNR that the design so far needs
    share: float = 1  # of the steps
    entropy_bonus: tuple[float, float] = (0.03, 0.003)  # at the first and the last step
    trust: float | None = None  # the odds of each anchor's first draw to stay on its port
    rate: float = 1.0
    relabel_every: int = RELABEL_EVERY
    swap: Callable[[SearchState], None] = swap_labels
    tie: float = 0  # a share of the cost; equal designs under other labels differ by rounding


_IN_TURNS = _Stage(2.5, 0.8, (0.56, 0.08), 0.01, rate=6.0, relabel_every=3, swap=relabel, tie=1e-4)
_STAGES: dict[Form, list[_Stage]] = {
    "uses": [_Stage(EXPECTED_GAIN_DB["uses"])],
    "blocks": [_Stage(EXPECTED_GAIN_DB["blocks"])],
    "turns": [
        _IN_TURNS,
        _IN_TURNS._replace(below_db=0, share=0.2, entropy_bonus=(0.08, 0.008), trust=20.0),
    ],
}


class GumbelSelector(Selector):
    """Minimizes each channel's objective by Adam on a Gumbel-softmax relaxation of the ports.

    It returns the best hard design that it drew on the way.

    Args:
        steps: The number of Adam steps: 250 by default, or 100 for each of several antennas.
        temperature: Of the Gumbel-softmax: 3 by default, or 30 for several antennas.
        generator: Draws the Gumbel noise. Without one, every call makes the same draws.
    """

    optimizes_bound = serves_several = takes_posterior = True
    settings = ("steps", "temperature")

    def __init__(
        self,
        num_anchors: int,
        symbols: Tensor | Signal,
        region: Region | None = None,
        *,
        steps: int | None = None,
        temperature: float | None = None,
        generator: torch.Generator | None = None,
    ) -> None:
        super().__init__(num_anchors, symbols, region)
        is_joint = self.num_transmitters > 1
        if steps is None:
            steps = _JOINT_STEPS if is_joint else _STEPS
        if temperature is None:
            temperature = _JOINT_TEMPERATURE if is_joint else TEMPERATURE
        check_count("steps", steps)
        check_positive("temperature", temperature)
        self.steps = steps
        self.temperature = temperature
        self.generator = generator

    def solve(self, problem: Problem) -> Tensor:
        generator = generator_or_fixed(self.generator)
        return gumbel(problem, self.steps, self.temperature, generator)


def gumbel(problem: Problem, steps: int, temperature: float, generator: torch.Generator) -> Tensor:
    """The best design that was drawn while the logits were trained."""
    if not problem.has_pair_costs:
        start = gumbel(problem.simplified(), steps, temperature, generator)
        return _train_on_loss(problem, start, math.ceil(_STEPS_ON_LOSS * steps), generator)
    design = None
    for stage in _STAGES[problem.form]:
        if design is None:
            costs, antennas, _ = set_up(problem, stage.below_db)
        else:
            costs = problem.costs(design, stage.below_db, is_rough=True)
            antennas = problem.candidates(costs, design)
        repels = problem.objective.keeps_apart
        design = gumbel_search(
            costs, antennas, steps, temperature, generator, stage, design, repels
        )
    assert design is not None
    return design


class _Relaxation:
    """The logits ``[K, N, P]`` of one antenna's anchors, with their labels and their optimizer.

    With ``repels``, a port costs extra while another anchor stands on it. At the low SNR of a
    coded link, the bound alone would let all anchors crowd onto the strongest port.
    """

    def __init__(
        self,
        candidates: Candidates,
        num_anchors: int,
        temperature: float,
        repels: bool,
        rate: float,
    ) -> None:
        self.candidates, self.temperature, self.repels = candidates, temperature, repels
        count, num_ports = candidates.ports.shape
        self.logits = candidates.features.real.new_zeros(count, num_anchors, num_ports)
        self.optimizer = torch.optim.Adam([self.logits], lr=rate, betas=ADAM_BETAS, fused=True)
        self.labels = torch.arange(num_anchors, device=self.logits.device).repeat(count, 1)

    def step(
        self,
        costs: PairCosts,
        noise: Tensor,
        entropy_bonus: float,
        swap: Callable[[SearchState], None] | None,
        own_costs: Tensor | None = None,
    ) -> tuple[SearchState, Tensor]:
        """Draw a design and take one Adam step. It gives the design and its cost ``[K]``."""
        noisy_logits = self.logits + noise
        top_logits, indices = noisy_logits.max(-1)
        state = SearchState.start(costs, self.candidates, indices, self.labels, own_costs)
        if swap:
            swap(state)
            self.labels = state.labels
        log_costs, cost = log_costs_if_moved(state)
        if self.repels:
            others = 1 - torch.eye(indices.shape[1]).to(log_costs)
            taken = indices.unsqueeze(1).expand(-1, indices.shape[1], -1)
            log_costs.scatter_add_(2, taken, _TAKEN_LOG_COST * others.expand_as(taken))
        losses = log_costs.add_(self.logits, alpha=entropy_bonus)
        gaps = noisy_logits.sub_(top_logits.unsqueeze(-1)).div_(self.temperature)
        self.logits.grad = _softmax_mean_gradient_(losses, gaps)
        self.optimizer.step()
        return state, cost


def gumbel_search(
    costs: Costs,
    candidates: Candidates | list[Candidates],
    steps: int,
    temperature: float,
    generator: torch.Generator,
    stage: _Stage = _STAGES["uses"][0],
    start: Tensor | None = None,
    repels: bool = False,
) -> Tensor:
    """The cheapest design ``[K, T·N]`` of one ``stage``, among each antenna's ``candidates``."""
    antennas = candidates if isinstance(candidates, list) else [candidates]
    size, steps = len(costs.hamming), math.ceil(stage.share * steps)
    start = torch.cat([each.ports[:, :size] for each in antennas], 1) if start is None else start
    relaxations = [_Relaxation(each, size, temperature, repels, stage.rate) for each in antennas]
    ports, anchors = list(start.split(size, 1)), anchors_of(antennas, start)
    if stage.trust:
        for relaxation, each, own in zip(relaxations, antennas, ports, strict=True):
            lead = math.log(stage.trust * each.ports.shape[1])
            relaxation.logits.scatter_(-1, each.indices_of(own).unsqueeze(-1), lead)
    cost = costs.of_antenna(0, anchors).total(anchors[:, 0])
    best = start, cost if stage.trust else torch.full_like(cost, torch.inf)
    # A single antenna's own costs never change. Among several, the bonus is in units of one
    # anchor's share of the cost.
    own_costs, unit = None, 1 / (len(antennas) * min(size, CONTEXT_ANCHORS))
    if isinstance(costs, PairCosts):
        own_costs, unit = costs.own(antennas[0].features), 1
    for step in range(steps):
        swap = None if step % stage.relabel_every else stage.swap
        bonus = unit * annealed(stage.entropy_bonus, step / steps)
        for antenna, relaxation in enumerate(relaxations):
            # All channels share the draws, so a batch changes none of them.
            noise = gumbel_noise(relaxation.logits[0], generator)
            of_antenna = costs.of_antenna(antenna, anchors)
            state, cost = relaxation.step(of_antenna, noise, bonus, swap, own_costs)
            ports[antenna], anchors[:, antenna] = state.ports(), state.features()
            best = _keep_cheaper(*best, torch.cat(ports, 1), cost, stage.tie)
    return best[0]


def _train_on_loss(
    problem: Problem, start: Tensor, steps: int, generator: torch.Generator
) -> Tensor:
    """The best design that is met while logits over each anchor's shortlist are trained.

    Each anchor in turn rates the ports with its largest noisy logits, and takes the best of these
    if that beats its own. The gradient takes the losses' ranks, since they may have any scale.
    """
    design, noise, (size, num_passes) = start, problem.noise(start), affordable(problem)
    steps = min(steps, size * num_passes // RATED_PORTS)
    lists = [shortlist(problem, start, n, 2 * size, generator) for n in range(start.shape[1])]
    logits = [torch.zeros_like(each, dtype=problem.h.real.dtype) for each in lists]
    optimizer = torch.optim.Adam(logits, lr=1.0, betas=ADAM_BETAS)
    for _ in range(steps):
        for anchor, (ports, own) in enumerate(zip(lists, logits, strict=True)):
            noisy, top = (own + gumbel_noise(own[0], generator)).topk(
                min(RATED_PORTS, own.shape[1])
            )
            designs = moved(
                design, anchor, torch.cat([design[:, anchor, None], ports.gather(1, top)], 1)
            )
            losses = problem.rate(designs, noise)
            design = at_ports(designs, losses.argmin(1, keepdim=True)).squeeze(1)
            ranks = losses[:, 1:].argsort().argsort().to(own)
            gradient = _softmax_mean_gradient_(ranks, (noisy - noisy[:, :1]) / TEMPERATURE)
            own.grad = torch.zeros_like(own).scatter_(1, top, gradient)
        optimizer.step()
    return problem.best([start, design], tie=0)


def _keep_cheaper(
    best_ports: Tensor, lowest_cost: Tensor, ports: Tensor, cost: Tensor, margin: float = 0
) -> tuple[Tensor, Tensor]:
    """The best design so far and its cost. A draw with two anchors on one port does not count."""
    improves = (cost < (1 - margin) * lowest_cost) & ports.sort().values.diff().all(-1)
    return ports.where(improves.unsqueeze(-1), best_ports), cost.where(improves, lowest_cost)


def _softmax_mean_gradient_(losses: Tensor, gaps: Tensor) -> Tensor:
    """The gradient of ``Σ softmax(gaps) · losses`` by ``gaps``, both of which it overwrites.

    ``gaps`` are logits less their maximum. The gradient is written out, so it needs no autograd.
    """
    probabilities = gaps.clamp_(min=-30).softmax(-1)
    return losses.sub_((probabilities * losses).sum(-1, keepdim=True)).mul_(probabilities)
