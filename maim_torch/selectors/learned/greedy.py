"""The learned greedy: it adds one anchor at a time, and a small network chooses each.

A plain greedy would take the port that adds least to the pair costs. The network corrects that
cost for what the choice leaves to the anchors still to come. Label swaps and one pass of moves
finish the design. The network is trained by REINFORCE, with the mean over several designs of the
same channel as the baseline.

Several antennas start from Scheme 6 in each strip. The greedy then builds each one's anchors anew,
on the costs that the others leave it, and two passes of moves finish the design.

References:
    Williams, "Simple statistical gradient-following algorithms for connectionist reinforcement
    learning", Machine Learning 8, 1992.

    Kwon et al., "POMO: Policy optimization with multiple optima for reinforcement learning",
    NeurIPS, 2020, for the shared baseline.

    Bengio, Léonard and Courville, "Estimating or propagating gradients through stochastic neurons
    for conditional computation", arXiv:1308.3432, 2013, for the straight-through gradient.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn
from torch.nn.functional import linear, pad

from maim_torch._utils.checks import check_count, check_positive, describe
from maim_torch._utils.geometry import at_ports, first_max, port_powers, squared_norm
from maim_torch.fitting.posterior import ChannelPosterior
from maim_torch.metrics.bound import log_union_bound
from maim_torch.region import Region
from maim_torch.selectors.base import Selection
from maim_torch.selectors.candidates import Candidates
from maim_torch.selectors.costs import BoundCosts, PairCosts, bound_costs
from maim_torch.selectors.learned.targets import seeded_linear
from maim_torch.selectors.moves import search_on_loss
from maim_torch.selectors.offsets import JointCosts
from maim_torch.selectors.problem import Form, Problem
from maim_torch.selectors.relaxation import gumbel_noise
from maim_torch.selectors.search import (
    SearchState,
    generator_or_fixed,
    in_copies,
    move_each_once,
    one_pass,
    relabel,
    search_in_turns,
)
from maim_torch.selectors.starts import SetUp, rough_design, set_up
from maim_torch.selectors.trainable import Examples, Recipe, TrainableSelector
from maim_torch.signal import Signal

PORT_FEATURES = 9
STEP_FEATURES = 9
_WIDTH = 32
_FIRST_LOG_SHARPNESS = 1.5

_TYPICAL_HAMMING = 2.0  # between neighboring anchors, whose labels are not yet known
_TYPICAL_DISTANCE = 4.0  # between neighboring joint points, in noise deviations
_COST_UNIT = 1e-3  # costs are in units of this bound's share for one anchor
# The offsets and factors in this file give the features a mean near 0 and a spread near 1.
# Stored weights depend on them.
_SUMMARY_FLOORS = (1e-3, 1e-3, 1e-3, 0.03, 0.1)
_SUMMARY_FACTORS = (1 / 3, 1 / 3, 1 / 3, 1.0, 1.0)
_LOG_COST_RANGE = (-9.0, 14.0)
_WIDEST_GAP = 6.0
_NARROWEST_RING = 0.01

_SHORTLIST = 256
_SAMPLED_SHORTLIST = 64  # fewer keep training steps short, and the weights carry over
_BELOW_DB: dict[Form, float] = {"uses": 0.7, "blocks": 0.7, "turns": 1.0}  # of the rough design
_LOWEST_NOISE_SHARE = 0.5
_RATE_FACTOR = 20  # so few weights take far larger steps than the target network's
_MIXTURE_REACH = 8.0  # a squared distance, in noise powers


class PortScorer(nn.Module):
    """Corrects each candidate port's log cost. Untrained, it prefers the cheapest port.

    It sees no channel values, so one set of weights serves every R, N, alphabet and layout.
    """

    def __init__(self, device: torch.device, generator: torch.Generator | None) -> None:
        super().__init__()
        like = torch.empty(0, device=device)
        self.port_layer = seeded_linear(PORT_FEATURES, _WIDTH, 0.6, like, generator)
        self.step_layer = seeded_linear(STEP_FEATURES, _WIDTH, 0.6, like, generator)
        self.hidden_layer = seeded_linear(_WIDTH, _WIDTH, 0.6, like, generator)
        self.correction = seeded_linear(_WIDTH, 1, 0, like, generator)
        self.sharpness = seeded_linear(STEP_FEATURES, 1, 0, like, generator)

    def forward(self, port_features: Tensor, step_features: Tensor, log_costs: Tensor) -> Tensor:
        """Logits ``[..., C]`` from the features ``[..., C, 9]`` and ``[..., 9]``, and log costs."""

        def through(layer: nn.Linear, values: Tensor) -> Tensor:  # in the inputs' precision
            return linear(values, layer.weight.to(values), layer.bias.to(values))

        hidden = through(self.port_layer, port_features)
        hidden = (hidden + through(self.step_layer, step_features).unsqueeze(-2)).relu_()
        corrections = through(self.correction, through(self.hidden_layer, hidden).relu_())
        sharpness = (through(self.sharpness, step_features) + _FIRST_LOG_SHARPNESS).exp()
        return sharpness * (corrections.squeeze(-1) - log_costs)


class Step(NamedTuple):
    """One choice from a shortlist of C candidates on each of K channels, as the network sees it."""

    shortlist: Tensor  # [K, C], indices of candidates
    is_taken: Tensor  # [K, C], where too few ports are left
    port_features: Tensor  # [K, C, 9]
    step_features: Tensor  # [K, 9]
    log_costs: Tensor  # [K, C]


class LinkFeatures(NamedTuple):
    """What the network is told of the link, beside the costs. The strongest port comes first."""

    power: Tensor  # [K, P], of each candidate, at most 1
    radii: Tensor  # [K, P], its magnitude in units of the distance between neighboring points
    setting: Tensor  # [K, 4]
    antenna: int = 0  # whose turn it is
    num_transmitters: int = 1

    @classmethod
    def of(cls, h: Tensor, symbols: Tensor, num_anchors: int, no: Tensor) -> Self:
        power = port_powers(h)
        radii = (power / no.unsqueeze(-1)).sqrt() / _TYPICAL_DISTANCE
        return cls(power, radii, _setting_features(h, symbols, num_anchors))


def construct(
    costs: PairCosts,
    candidates: Candidates,
    link: LinkFeatures,
    shortlist_size: int,
    pick: Callable[[Step], Tensor],
) -> SearchState:
    """Add one anchor after another, labelled in the order of choice.

    At each step, ``pick`` gives the place ``[K, 1]`` in the shortlist of the candidate to take.
    """
    (power, radii, setting, antenna, num_transmitters), num_anchors = link, len(costs.hamming)
    (num_channels, num_ports), to_units = power.shape, num_anchors / _COST_UNIT
    prepared, own_costs = costs.prepare(candidates.features), costs.own(candidates.features)
    standard_power = (power - power.mean(1, True)) / (power.std(1, False, True) + 1e-3)
    # Five summaries of each port's costs: its own, and over the anchors so far the sum, the
    # maximum, and the sums of the square and fourth roots of its pair costs. The roots reach
    # farther, and so tell how well a port fills a gap. Then come two features of its power, and its
    # radius. They share one tensor, so that one gather serves a step.
    zeros, scaled_own = torch.zeros_like(power), to_units * own_costs
    strengths = 3 * power - 1.5, standard_power / 2, radii
    port_states = torch.stack([scaled_own, *[zeros] * 4, *strengths], 1)
    total, largest, roots, fourth_roots = port_states[:, 1:5].unbind(1)
    floors, factors = power.new_tensor([_SUMMARY_FLOORS, _SUMMARY_FACTORS])

    # Ports are dealt into groups, and each group's cheapest enters the shortlist. That is faster
    # than a sort, and more varied.
    count = min(shortlist_size, num_ports)
    groups = torch.arange(count, device=power.device)
    entry_costs = pad(scaled_own, (0, -num_ports % count), value=torch.inf)
    spent, innermost = torch.zeros_like(power[:, :1]), radii[:, :1]
    indices = groups.new_empty(num_channels, num_anchors)
    pair_table = own_costs.new_empty(num_channels, num_anchors, 2, num_ports)

    for anchor in range(num_anchors):
        shortlist_costs, ranks = entry_costs.view(num_channels, -1, count).min(1)
        shortlist = (ranks * count + groups).clamp_(max=num_ports - 1)
        log_costs = shortlist_costs.log().clamp_(*_LOG_COST_RANGE)
        lowest = log_costs.amin(1, keepdim=True)
        states = port_states.gather(2, shortlist.unsqueeze(1).expand(-1, 8, -1)).mT
        raw_summaries, power_features, radius = states.split_with_sizes([5, 2, 1], -1)
        summaries = (raw_summaries + floors).log_().mul_(factors).add_(0.5)
        gaps = (log_costs - lowest).clamp_(max=_WIDEST_GAP).unsqueeze(-1) / 2
        mean_cost = spent / max(1, anchor) + _SUMMARY_FLOORS[0]
        levels = torch.cat([mean_cost.log_(), lowest], 1) / 3 + 0.5
        placed = antenna * num_anchors + anchor
        progress = torch.full_like(lowest, 3 * placed / (num_transmitters * num_anchors) - 1.5)
        inward, room, depth = _filling_features(
            innermost, radius, radii[:, :1], num_anchors - anchor
        )
        port_features = torch.cat([summaries, power_features, inward, gaps], -1)
        step_features = torch.cat([setting, progress, levels, room, depth], 1)

        place = pick(
            Step(shortlist, shortlist_costs.isinf(), port_features, step_features, log_costs)
        )
        indices[:, anchor, None] = index = shortlist.gather(1, place)
        spent += shortlist_costs.gather(1, place)
        innermost = innermost.minimum(radii.gather(1, index))
        row = costs.against(candidates.features_at(index), prepared).squeeze(1)
        pair_table[:, anchor] = row
        pair_costs = row[:, 0].add(row[:, 1], alpha=_TYPICAL_HAMMING).mul_(to_units)
        entry_costs.scatter_(1, index, torch.inf)[:, :num_ports] += pair_costs
        total += pair_costs
        largest.clamp_(min=pair_costs)
        inverse_roots = pair_costs.rsqrt_()  # much faster than sqrt on a CPU
        roots += inverse_roots.reciprocal()
        fourth_roots += inverse_roots.rsqrt_()
    labels = torch.arange(num_anchors, device=power.device).expand_as(indices)
    return SearchState(costs, candidates, own_costs, pair_table, indices, labels)


def _filling_features(
    innermost: Tensor, radii: Tensor, outermost: Tensor, num_left: int
) -> tuple[Tensor, Tensor, Tensor]:
    """Good designs fill the disc of the ports' channels from the outside in.

    The features tell how far each port lies inside the ``innermost`` anchor so far, how wide a ring
    is left for each anchor to come, and what share of the radius is still free.
    """
    inward = (innermost.unsqueeze(-1) - radii).clamp_(-2, 3)
    log_ring_width = (innermost / num_left + _NARROWEST_RING).log_().clamp_(max=2)
    return inward, log_ring_width, 3 * innermost / outermost - 2


def construct_in_turns(
    problem: Problem, num_designs: int, shortlist_size: int, pick: Callable[[Step], Tensor]
) -> tuple[SetUp, list[SearchState]]:
    """Build and label each antenna's anchors in turn, for K·S designs at once."""
    costs, antennas, reference = set_up(problem, _BELOW_DB[problem.form], is_quick=True)
    if num_designs > 1:
        costs, antennas = in_copies(costs, antennas, num_designs)
    assert isinstance(costs, BoundCosts | JointCosts)
    count, symbols = len(antennas), problem.signal.symbols
    anchors = at_ports(problem.h, reference).unflatten(1, (count, -1))
    anchors = anchors.repeat_interleave(num_designs, 0)
    size, states = min(shortlist_size, *(each.ports.shape[1] for each in antennas)), []
    for antenna, candidates in enumerate(antennas):
        link = LinkFeatures.of(candidates.features, symbols, problem.num_anchors, count * costs.no)
        link = link._replace(antenna=antenna, num_transmitters=count)
        states.append(construct(costs.of_antenna(antenna, anchors), candidates, link, size, pick))
        relabel(states[-1])
        anchors[:, antenna] = states[-1].features()
    return SetUp(costs, antennas, reference), states


def greedy(problem: Problem, pick: Callable[[Step], Tensor]) -> list[Tensor]:
    """The greedy's design after its last moves, and the rough design that set its working SNR."""
    if not problem.has_pair_costs:
        start, rough = greedy(problem.simplified(), pick)[0], rough_design(problem)
        generator = generator_or_fixed()
        return [
            search_on_loss(problem, problem.best([start, rough]), generator, is_brief=True),
            rough,
        ]
    is_alone = problem.form != "turns"
    # The network of one antenna has learned to build at the SNR that a design needs.
    own = replace(problem, no=None) if is_alone else problem
    (costs, antennas, reference), states = construct_in_turns(own, 1, _SHORTLIST, pick)
    if not is_alone:
        design = search_in_turns(
            costs, antennas, torch.cat([each.ports() for each in states], 1), 1
        )
        costs = problem.costs(design, is_rough=True)
        return [search_in_turns(costs, problem.candidates(costs, design), design, 1), reference]
    (state,) = states
    if problem.no is not None:
        # Far above its working SNR, the pass could not tell costs from their rounding errors.
        assert isinstance(costs, BoundCosts)
        noise = problem.no.maximum(_LOWEST_NOISE_SHARE * costs.no)
        exact_costs = bound_costs(problem.signal, problem.num_anchors, noise)
        relabel(state := SearchState.start(exact_costs, antennas[0], state.indices))
    # The costs of blocks span too many decades to be updated by differences.
    (move_each_once if problem.form == "uses" else one_pass)(state)
    relabel(state)
    return [state.ports(), reference]


def _setting_features(h: Tensor, symbols: Tensor, num_anchors: int) -> Tensor:
    """``[K, 4]``: of N, M, the spread of the symbols' energies, and the dimensions that h fills.

    Those are R for independent antennas, but one where a single path dominates.
    """
    dimensions = squared_norm(h).sum(1).square() / squared_norm(h.mH @ h).sum(1)
    spread = symbols.abs().square().std(correction=0).expand_as(dimensions)
    sizes = [min(math.log2(num_anchors), 8) / 2 - 2, min(math.log2(len(symbols)), 6) / 2 - 1.5]
    constants = [torch.full_like(dimensions, size) for size in sizes]
    return torch.stack([*constants, 3 * spread.clamp(max=1) - 0.7, 3 / dimensions - 2], 1)


class _Draws(NamedTuple):
    """Sampled constructions, for K·S pairs of a channel and a design. N counts all anchors."""

    ports: Tensor  # [K·S, N], in label order
    labels: Tensor  # [K·S, N], of the anchor that each step chose
    no: Tensor  # [K·S], at which they were built
    shortlists: Tensor  # [K·S, N, C], the ports among which each step chose
    logits: Tensor  # [K·S, N, C], with gradients
    log_probabilities: Tensor  # [K·S], with gradients


class GreedySelector(TrainableSelector):
    """A learned selector for any number of antennas at both ends, anchors, symbols and ports.

    A network chooses one anchor after another from what the bound says of each port. Then labels
    are swapped, each anchor may move once, and labels are swapped again.

    :meth:`sample` serves REINFORCE. In training mode a call gives one sampled design, whose
    ``channels`` carry a straight-through gradient to the weights; ``no`` then has no effect.

    Args:
        generator: Draws the starting weights, and the sampled designs.
    """

    kind = "greedy"
    serves_several = True
    network: PortScorer

    def __init__(
        self,
        num_anchors: int,
        symbols: Tensor | Signal,
        region: Region | None = None,
        *,
        generator: torch.Generator | None = None,
    ) -> None:
        super().__init__(num_anchors, symbols, region)
        self.generator = generator
        self.network = PortScorer(self.symbols.device, generator)

    @classmethod
    def untrained(
        cls, recipe: Recipe, symbols: Signal, examples: Examples, generator: torch.Generator
    ) -> Self:
        return cls(recipe.anchors, symbols, generator=generator)

    @classmethod
    def restore(
        cls, tensors: Mapping[str, Tensor], num_anchors: int, symbols: Signal, region: Region | None
    ) -> Self:
        # A generator of its own leaves the caller's random stream alone.
        return cls(num_anchors, symbols, region, generator=torch.Generator())

    def for_signal(self, num_anchors: int, symbols: Signal) -> "GreedySelector":
        selector = GreedySelector.restore({}, num_anchors, symbols, None).train(self.training)
        selector.network, selector.generator = self.network, self.generator
        return selector

    def choose(self, h: Tensor, symbols: Tensor, no: Tensor | None) -> Tensor:
        return self.own_and_scheme6(h, symbols, no)[0]

    def own_and_scheme6(self, h: Tensor, symbols: Tensor, no: Tensor | None) -> list[Tensor]:
        """The greedy's ports ``[K, T·N]``, and those of the Scheme 6 that set its working SNR.

        Where ports are many, that Scheme 6 has seen only a sample of them.
        """

        def pick(step: Step) -> Tensor:
            return first_max(self._logits(step)).unsqueeze(1)

        return greedy(self.problem(h, symbols, no), pick)

    def sample(self, h: Tensor, num_designs: int) -> tuple[Selection, Tensor]:
        """Draw S designs for each channel of ``h`` ``[..., Q, R]``, with their log-probabilities.

        It gives ports ``[..., S, T·N]`` with their channels ``[..., S, T·N, R]``, and the
        log-probabilities ``[..., S]`` of the draws, which carry gradients to the weights. The
        designs are labelled constructions. They lack the last pass of moves, which would blur
        what the network's choices were worth. REINFORCE on a receiver's loss did not improve the
        shipped greedy; ``LearnedCostSelector`` does learn from one.

        Example:
            >>> import maim_torch as mt
            >>> h = mt.MAChannel(mt.Region.grid(0.3))(mt.sample_paths(3, num_receivers=2))
            >>> designs, log_probabilities = GreedySelector(4, mt.qam(4)).sample(h, 5)
            >>> designs.channels.shape, log_probabilities.shape
            (torch.Size([3, 5, 4, 2]), torch.Size([3, 5]))
        """
        check_count("num_designs", num_designs)
        scaled, symbols, _ = self.normalize(h, None)
        if not len(scaled):
            raise ValueError(f"h must hold a channel to sample designs for, got {describe(h)}")
        h = self.signal.flatten(h)
        draws, shape = self._draw(scaled, symbols, num_designs), (*h.shape[:-2], num_designs)
        ports = draws.ports.view(*shape, -1)
        channels = at_ports(h, ports.flatten(-2)).unflatten(-2, ports.shape[-2:])
        return Selection(ports, self.signal.unflatten(channels)), draws.log_probabilities.view(
            shape
        )

    def forward(self, h: Tensor | ChannelPosterior, no: float | Tensor | None = None) -> Selection:
        if not (self.training and isinstance(h, Tensor) and h.numel()):
            return super().forward(h, no)
        scaled, symbols, _ = self.normalize(h, no)
        draws, h = self._draw(scaled, symbols, 1), self.signal.flatten(h)
        by_label = draws.labels.argsort()
        shortlists = at_ports(draws.shortlists, by_label).flatten(1)
        shape = (*draws.shortlists.shape, h.shape[-1])
        # The mixture must stay local: that of far-apart ports is no channel that a port has.
        gaps = at_ports(scaled, shortlists).view(shape) - at_ports(scaled, draws.ports).unsqueeze(2)
        closeness = -squared_norm(gaps) / (_MIXTURE_REACH * draws.no[:, None, None])
        weights = (at_ports(draws.logits, by_label) + closeness).softmax(-1).unsqueeze(-1)
        flat = h.reshape(scaled.shape)
        # The straight-through term is zero, and has the gradient of the mixture.
        zero = ((weights - weights.detach()) * at_ports(flat, shortlists).view(shape)).sum(2)
        channels = at_ports(flat, draws.ports) + zero
        batch = (*h.shape[:-2], draws.ports.shape[-1])
        return Selection(draws.ports.view(batch), self.signal.unflatten(channels.view(*batch, -1)))

    def parameter_groups(self, recipe: Recipe) -> list[dict[str, Any]]:
        rate = _RATE_FACTOR * recipe.learning_rate
        return [{"params": list(self.network.parameters()), "lr": rate}]

    def loss(self, h: Tensor, progress: float, recipe: Recipe) -> tuple[Tensor, Tensor]:
        """REINFORCE: a design grows likelier if its bound is below its channel's mean."""
        scaled, symbols, _ = self.normalize(h, None)
        draws = self._draw(scaled, symbols, recipe.num_designs)
        ports = draws.ports.view(len(h), -1)
        anchors = at_ports(scaled, ports).view(*draws.ports.shape, -1)
        signal = self.signal.with_symbols(symbols)
        if self.num_transmitters == 1:
            log_bounds = bound_costs(signal, self.num_anchors, draws.no).total(anchors).log()
        else:
            log_bounds = log_union_bound(signal.unflatten(anchors), signal, draws.no)
        log_bounds = log_bounds.view(len(h), -1)
        excess = (log_bounds - log_bounds.mean(1, True)) / (log_bounds.std(1, keepdim=True) + 1e-3)
        return (excess.flatten() * draws.log_probabilities).mean(), log_bounds.mean()

    def _logits(self, step: Step) -> Tensor:
        logits = self.network.forward(step.port_features, step.step_features, step.log_costs)
        return logits.masked_fill(step.is_taken, -torch.inf)

    def _draw(self, h: Tensor, symbols: Tensor, num_designs: int) -> _Draws:
        check_positive("temperature", self.temperature)
        temperature = max(self.temperature, torch.finfo(h.dtype).eps)
        steps, places = [], []

        def pick(step: Step) -> Tensor:
            logits = self._logits(step) / temperature
            steps.append(step)
            places.append((logits + gumbel_noise(logits, self.generator)).argmax(1, keepdim=True))
            return places[-1]

        with torch.autocast(h.device.type, enabled=False):
            with torch.no_grad():
                problem = self.problem(h, symbols, None)
                simple = problem if problem.has_pair_costs else problem.simplified()
                (costs, *_), states = construct_in_turns(
                    simple, num_designs, _SAMPLED_SHORTLIST, pick
                )
            # The graph is built afterward, for all steps at once.
            whole = Step(*(torch.stack(parts, 1) for parts in zip(*steps, strict=True)))
            logits = self._logits(whole) / temperature
            chosen = logits.log_softmax(-1).gather(2, torch.stack(places, 1))
        parts = [
            (
                state.ports(),
                state.labels + antenna * self.num_anchors,
                state.candidates.ports_at(shortlist.flatten(1)).view_as(shortlist),
            )
            for antenna, (state, shortlist) in enumerate(
                zip(states, whole.shortlist.split(self.num_anchors, 1), strict=True)
            )
        ]
        ports, labels, shortlists = (torch.cat(each, 1) for each in zip(*parts, strict=True))
        assert isinstance(costs, BoundCosts | JointCosts)
        no = costs.no
        if simple is not problem:
            no = problem.noise(ports[::num_designs]).repeat_interleave(num_designs)
        return _Draws(ports, labels, no, shortlists, logits, chosen.sum((1, 2)))
