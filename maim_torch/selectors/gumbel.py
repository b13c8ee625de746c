"""The selector ``gumbel``, which learns the anchors of the channels at hand, with no checkpoint.

Each anchor has a logit for each port. A step adds Gumbel noise to the logits, and their largest
entries give a hard design. The loss of an anchor is then

    Σ_q softmax((logits + noise) / temperature)_q · log(cost if that anchor moved to port q),

plus an entropy bonus that fades. So the Gumbel-softmax mixes the *costs* of the ports and not their
channels: a mixture of far-apart ports would be a channel that no port has.

Several antennas take their steps in turn, each against the others' latest draws. Their bound has
many more local minima, so they first train on a coarse sample of the ports at a lower SNR, where it
is smoother. A second stage trains on the ports near the best design.

References:
    Jang, Gu and Poole, "Categorical reparameterization with Gumbel-softmax", ICLR, 2017.

    Maddison, Mnih and Teh, "The Concrete distribution: A continuous relaxation of discrete random
    variables", ICLR, 2017.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from maim_torch._utils.checks import check_count, check_positive
from maim_torch._utils.geometry import at_ports, farthest_points, first_max, squared_norm
from maim_torch.region import Region
from maim_torch.selectors.base import Candidates, Selector
from maim_torch.selectors.blocks import block_problem
from maim_torch.selectors.classical import scheme6_ports
from maim_torch.selectors.costs import EXPECTED_GAIN_DB, BoundCosts, PairCosts, search_noise
from maim_torch.selectors.joint import JointProblem, anchors_of
from maim_torch.selectors.offsets import JointCosts
from maim_torch.selectors.search import SearchState, generator_or_fixed, relabel, swap_labels
from maim_torch.signal import Signal

ADAM_BETAS = (0.5, 0.9)
TEMPERATURE = 3.0
RELABEL_EVERY = 10  # steps

_CANDIDATES = 1024
_BLOCK_CANDIDATES = 512
_ENTROPY_BONUS = (0.03, 0.003)  # at the first and the last step
_CONTEXT_ANCHORS = 16
_STEPS = 250
_TAKEN_LOG_COST = 0.3

# For several antennas.
_JOINT_STEPS = 100
_JOINT_TEMPERATURE = 30.0
_JOINT_RATE = 6.0
_JOINT_RELABEL_EVERY = 3
_TIE = 1e-4  # a share of the cost; equal designs under other labels differ by rounding


class _Stage(NamedTuple):
    """One stage of the training for several antennas."""

    share: float  # of the steps
    below_db: float  # how far under the SNR that the design so far needs
    entropy_bonus: tuple[float, float]  # in units of one anchor's share of the cost
    trust: float  # the odds of each anchor's first draw to stay on its port


_COARSE_STAGE = _Stage(0.8, 2.5, (0.56, 0.08), 0.01)
_NEAR_STAGE = _Stage(0.2, 0.0, (0.08, 0.008), 20.0)


class GumbelSelector(Selector):
    """Minimizes each channel's union bound by Adam on a Gumbel-softmax relaxation of the ports.

    It returns the best hard design that it drew on the way.

    Args:
        steps: The number of Adam steps: 250 by default, or 100 for each of several antennas.
        temperature: Of the Gumbel-softmax: 3 by default, or 30 for several antennas.
        generator: Draws the Gumbel noise. Without one, every call makes the same draws.
    """

    optimizes_bound = serves_several = True
    settings = ("steps", "temperature")
    repels = False  # a design for a code sets it; see _Relaxation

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

    def choose(self, h: Tensor, symbols: Tensor, no: Tensor | None) -> Tensor:
        generator = generator_or_fixed(self.generator, h.device)
        settings = self.steps, self.temperature, generator, self.repels
        if self.num_transmitters > 1:
            return self._choose_joint(JointProblem.of(self, h, symbols, no), settings)
        if self.signal.block_size > 1:
            signal = self.signal.with_symbols(symbols)
            costs, candidates, _ = block_problem(h, signal, self.num_anchors, no, _BLOCK_CANDIDATES)
            return gumbel_search(costs, candidates, *settings)
        # Scheme 6 only tells roughly at which SNR the design will work.
        reference = at_ports(h, scheme6_ports(h, symbols, self.num_anchors))
        noise = search_noise(reference, symbols, no, EXPECTED_GAIN_DB)
        costs = BoundCosts.build(symbols, self.num_anchors, noise)
        count = max(_CANDIDATES, 12 * self.num_anchors)
        candidates = _spread_evenly(Candidates.all_ports(h, self.region), count)
        return gumbel_search(costs, candidates, *settings)

    def _choose_joint(
        self, problem: JointProblem, settings: tuple[int, float, torch.Generator, bool]
    ) -> Tensor:
        antennas = problem.coarse_candidates()
        costs = problem.first_costs(problem.scheme6(), _COARSE_STAGE.below_db)
        design = torch.cat([each.ports[:, : self.num_anchors] for each in antennas], 1)
        design = _train_in_turns(costs, antennas, design, _COARSE_STAGE, *settings)
        costs, antennas = (
            problem.costs(design, _NEAR_STAGE.below_db),
            problem.candidates_near(design),
        )
        return _train_in_turns(costs, antennas, design, _NEAR_STAGE, *settings)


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
        rate: float = 1.0,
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
    costs: PairCosts,
    candidates: Candidates,
    steps: int,
    temperature: float,
    generator: torch.Generator,
    repels: bool = False,
) -> Tensor:
    """The ports ``[K, N]`` of the cheapest design that was drawn while the logits were trained."""
    own_costs, num_anchors = costs.own(candidates.features), len(costs.hamming)
    relaxation = _Relaxation(candidates, num_anchors, temperature, repels)
    best = candidates.ports_at(relaxation.labels), torch.full_like(own_costs[:, 0], torch.inf)
    for step in range(steps):
        # All channels share the draws, so a batch changes none of them.
        noise = gumbel_noise(relaxation.logits[0], generator)
        swap = None if step % RELABEL_EVERY else swap_labels
        bonus = annealed(_ENTROPY_BONUS, step / steps)
        state, cost = relaxation.step(costs, noise, bonus, swap, own_costs)
        best = _keep_cheaper(*best, state.ports(), cost)
    return best[0]


def _train_in_turns(
    costs: JointCosts,
    antennas: list[Candidates],
    start: Tensor,
    stage: _Stage,
    all_steps: int,
    temperature: float,
    generator: torch.Generator,
    repels: bool = False,
) -> Tensor:
    """The cheapest of the design ``start`` ``[K, T·N]`` and of those drawn in one ``stage``."""
    size, steps = len(costs.hamming), math.ceil(stage.share * all_steps)
    relaxations = [_Relaxation(each, size, temperature, repels, _JOINT_RATE) for each in antennas]
    ports, anchors = list(start.chunk(len(antennas), 1)), anchors_of(antennas, start)
    for relaxation, candidates, own in zip(relaxations, antennas, ports, strict=True):
        lead = math.log(stage.trust * candidates.ports.shape[1])
        relaxation.logits.scatter_(-1, candidates.indices_of(own).unsqueeze(-1), lead)
    best = start, costs.total(anchors)
    anchors_share = 1 / (len(antennas) * min(size, _CONTEXT_ANCHORS))  # of the cost in the loss
    for step in range(steps):
        swap = None if step % _JOINT_RELABEL_EVERY else relabel
        bonus = anchors_share * annealed(stage.entropy_bonus, step / steps)
        for antenna, relaxation in enumerate(relaxations):
            noise = gumbel_noise(relaxation.logits[0], generator)
            state, cost = relaxation.step(costs.of_antenna(antenna, anchors), noise, bonus, swap)
            ports[antenna], anchors[:, antenna] = state.ports(), state.features()
            best = _keep_cheaper(*best, torch.cat(ports, 1), cost, _TIE)
    return best[0]


def _keep_cheaper(
    best_ports: Tensor, lowest_cost: Tensor, ports: Tensor, cost: Tensor, margin: float = 0
) -> tuple[Tensor, Tensor]:
    """The best design so far and its cost. A draw with two anchors on one port does not count."""
    improves = (cost < (1 - margin) * lowest_cost) & ports.sort().values.diff().all(-1)
    return ports.where(improves.unsqueeze(-1), best_ports), cost.where(improves, lowest_cost)


def log_costs_if_moved(state: SearchState) -> tuple[Tensor, Tensor]:
    """The log cost ``[K, N, P]`` if one anchor moved to one port, and the present cost ``[K]``.

    Beyond 16 anchors the other anchors' cost is scaled by 16/N, so that one move still shows.
    """
    own_costs, pair_weights = state.own_costs, state.pair_weights().flatten(2)
    port_costs = own_costs.unsqueeze(1).baddbmm(pair_weights, state.pair_table.flatten(1, 2))
    anchor_costs = port_costs.gather(-1, state.indices.unsqueeze(-1)).squeeze(-1)
    cost = (anchor_costs + own_costs.gather(1, state.indices)).sum(-1) / 2
    others_share = min(1.0, _CONTEXT_ANCHORS / port_costs.shape[1])
    others_costs = others_share * (cost.unsqueeze(-1) - anchor_costs).clamp(min=0)
    return port_costs.add_(others_costs.unsqueeze(-1)).log_(), cost


def _softmax_mean_gradient_(losses: Tensor, gaps: Tensor) -> Tensor:
    """The gradient of ``Σ softmax(gaps) · losses`` by ``gaps``, both of which it overwrites.

    ``gaps`` are logits less their maximum. The gradient is written out, so it needs no autograd.
    """
    probabilities = gaps.clamp_(min=-30).softmax(-1)
    return losses.sub_((probabilities * losses).sum(-1, keepdim=True)).mul_(probabilities)


def _spread_evenly(candidates: Candidates, count: int) -> Candidates:
    """At most ``count`` of the candidates, by farthest-point sampling of their channels."""
    _, num_ports, num_receivers = candidates.features.shape
    # With several antennas there is room enough, and weak ports are never worth taking.
    kept = num_ports if num_receivers == 1 else max(count, num_ports // 4)
    by_power = squared_norm(candidates.features).argsort(descending=True, stable=True)
    strong = candidates.subset(by_power[:, :kept])
    if strong.ports.shape[1] <= count:
        return strong
    strongest = first_max(squared_norm(strong.features))
    return strong.subset(farthest_points(strong.features, count, strongest))


def gumbel_noise(like: Tensor, generator: torch.Generator | None = None) -> Tensor:
    """Standard Gumbel draws ``−ln(−ln u)`` in the shape of ``like``, always finite.

    They are made on the generator's device, and then moved.
    """
    device = generator.device if generator else like.device
    uniform = torch.rand(like.shape, generator=generator, dtype=like.dtype, device=device)
    limits = torch.finfo(like.dtype)
    return uniform.to(like.device).clamp_(limits.tiny, 1 - limits.eps).log_().neg_().log_().neg_()


def annealed(ends: tuple[float, float], progress: float) -> float:
    """The geometric interpolation between ``ends``, at ``progress`` from 0 to 1."""
    return float(ends[0] * (ends[1] / ends[0]) ** progress)
