"""The learned greedy: one construction guided by a small network, then one pass of moves."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from maim_torch.checks import check_complex, check_count, check_positive, describe
from maim_torch.geometry import at_ports, first_max, squared_norm
from maim_torch.region import Region
from maim_torch.selectors.base import Selection
from maim_torch.selectors.classical import scheme6_ports
from maim_torch.selectors.construction import Step, break_symmetry, construct, port_powers
from maim_torch.selectors.costs import PairCosts, RoughCosts, search_noise
from maim_torch.selectors.greedy_network import PortScorer
from maim_torch.selectors.randomness import gumbel_noise
from maim_torch.selectors.search import in_label_order, move_each_once, swap_labels
from maim_torch.selectors.trainable import Examples, Recipe, TrainableSelector

_CANDIDATES = 256
_SAMPLED_CANDIDATES = 64  # fewer keep training steps short, and the weights carry over
_BELOW_SCHEME6_DB = 0.7
_STRONG_SHARE = 0.4
_WEAK_STRIDE = 6
_FEW_PORTS = 512  # so many are never thinned,
_PORTS_PER_POINT = 3  # nor so many for each joint point
_LOWEST_NOISE_SHARE = 0.5
_RATE_FACTOR = 20  # so few weights take far larger steps than the target network's
_MIXTURE_REACH = 8.0  # a squared distance, in noise powers


class _Draws(NamedTuple):
    """Sampled constructions, for K·S pairs of a channel and a design."""

    ports: Tensor  # [K·S, N], in the order of choice
    labels: Tensor  # [K·S, N]
    no: Tensor  # [K·S], at which they were built
    candidates: Tensor  # [K·S, N, C], ports
    logits: Tensor  # [K·S, N, C], with gradients
    log_probabilities: Tensor  # [K·S], with gradients


class GreedySelector(TrainableSelector):
    """A learned selector for any number of receive antennas, anchors, symbols and ports.

    A network chooses one anchor after another from what the bound says of each port. Then labels
    are swapped, each anchor may move once, and labels are swapped again.

    :meth:`sample` serves REINFORCE. In training mode a call gives one sampled design, whose
    ``channels`` carry a straight-through gradient to the weights; ``no`` then has no effect.

    Args:
        generator: Draws the starting weights, and the sampled designs.
    """

    kind = "greedy"
    network: PortScorer

    def __init__(
        self,
        num_anchors: int,
        symbols: Tensor,
        region: Region | None = None,
        *,
        generator: torch.Generator | None = None,
    ) -> None:
        super().__init__(num_anchors, symbols, region)
        self.generator = generator
        self.network = PortScorer(symbols.device, generator)

    @classmethod
    def untrained(
        cls, recipe: Recipe, symbols: Tensor, examples: Examples, generator: torch.Generator
    ) -> Self:
        return cls(recipe.anchors, symbols, generator=generator)

    @classmethod
    def restore(
        cls, tensors: Mapping[str, Tensor], num_anchors: int, symbols: Tensor, region: Region | None
    ) -> Self:
        # A generator of its own leaves the caller's random stream alone.
        return cls(num_anchors, symbols, region, generator=torch.Generator())

    def for_signal(self, num_anchors: int, symbols: Tensor) -> "GreedySelector":
        selector = GreedySelector.restore({}, num_anchors, symbols, None).train(self.training)
        selector.network, selector.generator = self.network, self.generator
        return selector

    def choose(self, h: Tensor, symbols: Tensor, no: Tensor | None) -> Tensor:
        return self.own_and_scheme6(h, symbols, no)[0]

    def own_and_scheme6(self, h: Tensor, symbols: Tensor, no: Tensor | None) -> list[Tensor]:
        """The greedy's ports ``[K, N]``, and those of the Scheme 6 that set its working SNR.

        Where ports are many, that Scheme 6 has seen only a sample of them.
        """
        pool, h, rough_costs, reference = self._set_up(h, symbols)

        def pick(step: Step) -> Tensor:
            return first_max(self._logits(step)).unsqueeze(1)

        ports, pair_table = construct(rough_costs, h, symbols, _CANDIDATES, pick)
        costs: PairCosts = rough_costs
        if no is not None:
            # Far above its working SNR, the pass could not tell costs from their rounding errors.
            noise = no.maximum(_LOWEST_NOISE_SHARE * rough_costs.no)
            costs = PairCosts.build(symbols, self.num_anchors, noise)
            pair_table = costs.between(at_ports(h, ports), h)
        labels = _good_labels(costs, pair_table, ports)
        move_each_once(costs, h, pair_table, labels, ports)
        labels = _good_labels(costs, pair_table, ports, labels)
        return [pool.gather(1, in_label_order(ports, labels)), reference]

    def sample(self, h: Tensor, num_designs: int) -> tuple[Selection, Tensor]:
        """Draw S designs for each channel of ``h`` ``[..., Q, R]``, with their log-probabilities.

        It gives ports ``[..., S, N]`` with their channels ``[..., S, N, R]``, and the
        log-probabilities ``[..., S]`` of the draws, which carry gradients to the weights. The
        designs are labelled constructions. They lack the last pass of moves, which would blur
        what the network's choices were worth. REINFORCE on a receiver's loss did not improve the
        shipped greedy; see docs/training.md.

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
        draws, shape = self._draw(scaled, symbols, num_designs), (*h.shape[:-2], num_designs)
        ports = in_label_order(draws.ports, draws.labels).view(*shape, self.num_anchors)
        channels = at_ports(h, ports.flatten(-2)).unflatten(-2, ports.shape[-2:])
        return Selection(ports, channels), draws.log_probabilities.view(shape)

    def forward(self, h: Tensor, no: float | Tensor | None = None) -> Selection:
        check_complex("h", h, "Q, R")
        if not (self.training and h.numel()):
            return super().forward(h, no)
        scaled, symbols, _ = self.normalize(h, no)
        draws = self._draw(scaled, symbols, 1)
        candidates = draws.candidates.flatten(1)
        shape = (*draws.candidates.shape, h.shape[-1])
        # The mixture must stay local: that of far-apart ports is no channel that a port has.
        gaps = at_ports(scaled, candidates).view(shape) - at_ports(scaled, draws.ports).unsqueeze(2)
        closeness = -squared_norm(gaps) / (_MIXTURE_REACH * draws.no[:, None, None])
        weights = (draws.logits + closeness).softmax(-1).unsqueeze(-1)
        flat = h.reshape(scaled.shape)
        drift = ((weights - weights.detach()) * at_ports(flat, candidates).view(shape)).sum(2)
        by_label = draws.labels.argsort()
        ports = draws.ports.gather(1, by_label)
        channels = at_ports(flat, ports) + at_ports(drift, by_label)
        batch = (*h.shape[:-2], self.num_anchors)
        return Selection(ports.view(batch), channels.view(*batch, -1))

    def parameter_groups(self, recipe: Recipe) -> list[dict[str, Any]]:
        rate = _RATE_FACTOR * recipe.learning_rate
        return [{"params": list(self.network.parameters()), "lr": rate}]

    def loss(self, h: Tensor, progress: float, recipe: Recipe) -> tuple[Tensor, Tensor]:
        """REINFORCE: designs grow likelier if their bound is lower than their siblings'."""
        scaled, symbols, _ = self.normalize(h, None)
        draws = self._draw(scaled, symbols, recipe.num_designs)
        ports = in_label_order(draws.ports, draws.labels).view(len(h), -1)
        anchors = at_ports(scaled, ports).view(len(draws.no), self.num_anchors, -1)
        bounds = PairCosts.build(symbols, self.num_anchors, draws.no).bound(anchors)
        log_bounds = bounds.log().view(len(h), -1)
        excess = (log_bounds - log_bounds.mean(1, True)) / (log_bounds.std(1, keepdim=True) + 1e-3)
        return (excess.flatten() * draws.log_probabilities).mean(), log_bounds.mean()

    def _set_up(self, h: Tensor, symbols: Tensor) -> tuple[Tensor, Tensor, RoughCosts, Tensor]:
        """The ports worth trying ``[K, P]``, strongest first, their channels, and their costs.

        Last come the ports ``[K, N]`` that Scheme 6 takes from a sample of them.
        """
        few = max(_FEW_PORTS, _PORTS_PER_POINT * self.num_anchors * len(symbols))
        pool = port_powers(h).argsort(descending=True, stable=True)
        if h.shape[-1] > 1:  # several antennas leave room, and weak ports are seldom needed
            strong = max(few, int(_STRONG_SHARE * h.shape[1]))
            pool = torch.cat([pool[:, :strong], pool[:, strong::_WEAK_STRIDE]], 1)
        h = at_ports(break_symmetry(h), pool)
        # Scheme 6 only tells roughly at which SNR the design will work, so some ports suffice.
        stride = max(1, h.shape[1] // few)
        reference = stride * scheme6_ports(h[:, ::stride].contiguous(), symbols, self.num_anchors)
        noise = search_noise(at_ports(h, reference), symbols, None, _BELOW_SCHEME6_DB)
        costs = RoughCosts.build(symbols, self.num_anchors, noise)
        return pool, h, costs, pool.gather(1, reference)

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
                pool, pooled, costs, _ = self._set_up(h, symbols)
                pool, pooled = (each.repeat_interleave(num_designs, 0) for each in (pool, pooled))
                costs = costs.repeat(num_designs)
                ports, pair_table = construct(costs, pooled, symbols, _SAMPLED_CANDIDATES, pick)
                labels = _good_labels(costs, pair_table, ports)
            # The graph is built afterward, for all steps at once.
            whole = Step(*(torch.stack(parts, 1) for parts in zip(*steps, strict=True)))
            logits = self._logits(whole) / temperature
            chosen = logits.log_softmax(-1).gather(2, torch.stack(places, 1))
        candidates = pool.gather(1, whole.candidates.flatten(1)).view_as(whole.candidates)
        ports = pool.gather(1, ports)
        return _Draws(ports, labels, costs.no, candidates, logits, chosen.sum((1, 2)))


def _good_labels(
    costs: PairCosts, pair_table: Tensor, ports: Tensor, labels: Tensor | None = None
) -> Tensor:
    """The labels ``[K, N]`` after swaps, by default from the order of choice."""
    order = torch.arange(ports.shape[1], device=ports.device)
    # Many swaps are equally good by symmetry. A slight tilt decides them, and not rounding.
    tilted = costs.hamming * (1 + 1e-3 * torch.outer(order + 1, order + 1).to(costs.no).cos())
    start = order.expand_as(ports) if labels is None else labels
    return swap_labels(pair_table, ports, tilted, start)
