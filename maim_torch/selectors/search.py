"""Local search on any pair costs, and the selector ``+refine`` that runs it on the union bound.

The search alternates two exact steps until neither helps. One is coordinate descent: each anchor
in turn moves to the port where it costs least. The other is the binary switching algorithm, which
swaps two labels. Restarting from a randomly disturbed optimum makes it an iterated local search.

References:
    Zeger and Gersho, "Pseudo-Gray coding", IEEE Transactions on Communications 38, 1990.

    Lourenço, Martin and Stützle, "Iterated local search", in Handbook of Metaheuristics, 2003.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from maim_torch._utils.checks import check_count, check_positive
from maim_torch._utils.geometry import at_ports
from maim_torch.fitting.interpolation import Interpolator
from maim_torch.selectors.base import Candidates, Selector, check_can_optimize
from maim_torch.selectors.blocks import BELOW_ROUGH_DB, rough_design, worth_trying
from maim_torch.selectors.classical import scheme6_ports
from maim_torch.selectors.costs import (
    EXPECTED_GAIN_DB,
    BoundCosts,
    PairCosts,
    PositionErrorCosts,
    best_design,
    bound_costs,
    search_noise,
)
from maim_torch.signal import Signal, check_plain

# A step must gain this share of the cost, so that rounding cannot make the search cycle.
_MIN_GAIN = 1e-4
_MAX_SWEEPS = 300  # where points all but coincide, rounding exceeds that share
_ANCHORS_PER_SWAP = 16
_BLOCK_ANCHORS = 16
_PERTURBED_ANCHORS = 3


@dataclass
class SearchState:
    """N labelled anchors among the P candidates of each of K channels, with what they cost.

    The steps of the search change it in place. A swap exchanges two ``labels`` and leaves the
    anchors in their rows, so that ``pair_table`` stays valid.
    """

    costs: PairCosts
    candidates: Candidates
    own_costs: Tensor  # [K, P]
    pair_table: Tensor  # [K, N, 2, P], of each anchor with each candidate
    indices: Tensor  # [K, N], the candidate on which each anchor stands
    labels: Tensor  # [K, N]

    @classmethod
    def start(
        cls,
        costs: PairCosts,
        candidates: Candidates,
        indices: Tensor,
        labels: Tensor | None = None,
        own_costs: Tensor | None = None,
    ) -> Self:
        """The anchors on the candidates ``indices``, by default labelled in that order."""
        if labels is None:
            labels = torch.arange(indices.shape[1], device=indices.device).expand_as(indices)
        if own_costs is None:
            own_costs = costs.own(candidates.features)
        pair_table = costs.between(candidates.features_at(indices), candidates.features)
        return cls(costs, candidates, own_costs, pair_table, indices, labels)

    def __getitem__(self, channels: Tensor) -> Self:
        return type(self)(**{name: value[channels] for name, value in vars(self).items()})

    def ports(self) -> Tensor:
        """The anchors' port numbers ``[K, N]``, in label order."""
        return self.candidates.ports_at(self.indices.scatter(1, self.labels, self.indices))

    def features(self) -> Tensor:
        """The anchors' features ``[K, N, F]``, in label order."""
        return self.candidates.features_at(self.indices.scatter(1, self.labels, self.indices))

    def pair_weights(self) -> Tensor:
        """``[K, N, N, 2]``: the factors of A and B between each two anchors."""
        return self.costs.label_weights()[self.labels.unsqueeze(-1), self.labels.unsqueeze(-2)]

    def table_rows(self, channels: Tensor, indices: Tensor, prepared: Tensor) -> Tensor:
        """For each of ``channels``, the pair table's row ``[2, P]`` of an anchor on ``indices``."""
        anchor = self.candidates.features[channels, indices[channels]].unsqueeze(1)
        return self.costs[channels].against(anchor, prepared[channels]).squeeze(1)


def local_search(
    costs: PairCosts, candidates: Candidates, ports: Tensor, max_sweeps: int = _MAX_SWEEPS
) -> Tensor:
    """Alternate label swaps and moves until neither helps; ``ports`` ``[K, N]`` in and out."""
    # A port that costs more on its own than the whole design does can never help.
    own_costs, indices = costs.own(candidates.features), candidates.indices_of(ports)
    useful = own_costs <= costs.total(candidates.features_at(indices)).unsqueeze(-1)
    useful.scatter_(1, indices, True)
    kept = useful.argsort(descending=True, stable=True)[:, : int(useful.sum(-1).max())]
    candidates, own_costs = candidates.subset(kept), own_costs.gather(1, kept)

    state = SearchState.start(costs, candidates, candidates.indices_of(ports), own_costs=own_costs)
    result, active = ports.clone(), torch.arange(len(ports), device=ports.device)
    for _ in range(max_sweeps):
        swap_labels(state)
        moved = sweep(state)
        result[active] = state.ports()
        if not moved.any():
            break
        if not moved.all():
            state, active = state[moved], active[moved]
    return result


def sweep(state: SearchState) -> Tensor:
    """Move each anchor in turn to the free port where it costs least; tell which channels moved.

    An anchor with the index -1 stands on no candidate yet, and always moves.
    """
    indices, own_costs, pair_table = state.indices, state.own_costs, state.pair_table
    rows, before = torch.arange(len(indices), device=indices.device), indices.clone()
    prepared = state.costs.prepare(state.candidates.features)
    # Own costs, but infinite on taken ports. A spare last column takes the writes to index -1.
    entry_costs = torch.cat([own_costs, own_costs[:, :1]], 1)
    entry_costs[rows.unsqueeze(-1), indices] = torch.inf

    def move(anchor: int, pair_costs: Tensor, outside_costs: Tensor | None) -> None:
        old = before[:, anchor]
        entry_costs[rows, old] = torch.where(old >= 0, own_costs[rows, old], 0)
        entry = entry_costs[:, :-1]
        port_costs = pair_costs.add_(entry if outside_costs is None else entry + outside_costs)
        lowest_cost, best = port_costs.min(-1)
        moves = (old < 0) | (lowest_cost < (1 - _MIN_GAIN) * port_costs[rows, old])
        indices[:, anchor] = new = best.where(moves, old)
        entry_costs[rows, new] = torch.inf
        (moved,) = torch.where(moves)
        if len(moved):
            pair_table[moved, anchor] = state.table_rows(moved, new, prepared)

    label_weights = state.costs.label_weights()
    for first in range(0, indices.shape[1], _BLOCK_ANCHORS):
        block = slice(first, first + _BLOCK_ANCHORS)
        block_weights, outside = _split_at_block(label_weights, pair_table, state.labels, block)
        for member, weights in enumerate(block_weights.split(1, 1)):
            inside = (weights @ pair_table[:, block].flatten(1, 2)).squeeze(1)
            move(first + member, inside, None if outside is None else outside[:, member])
    return (indices != before).any(-1)


def _split_at_block(
    label_weights: Tensor, pair_table: Tensor, labels: Tensor, block: slice
) -> tuple[Tensor, Tensor | None]:
    """For a block of n anchors: their weights ``[K, n, 2n]`` on each other, and their costs
    ``[K, n, P]`` against all other anchors, if there are any.

    While a block moves the others stand still, so they enter by one matrix product.
    """
    weights = label_weights[labels[:, block, None], labels.unsqueeze(1)]
    block_weights = weights[:, :, block].flatten(2)
    if labels.shape[1] <= _BLOCK_ANCHORS:
        return block_weights, None
    block_weights = block_weights.clone()
    weights[:, :, block] = 0
    return block_weights, weights.flatten(2) @ pair_table.flatten(1, 2)


def move_each_once(state: SearchState) -> None:
    """Move each anchor at most once, always the one that gains most, to its cheapest free port.

    That gains more than a :func:`sweep`. But it updates the costs by differences, so they must not
    lie many decades under the largest.
    """
    indices, pair_table, pair_weights = state.indices, state.pair_table, state.pair_weights()
    rows = torch.arange(len(indices), device=indices.device)
    prepared = state.costs.prepare(state.candidates.features)
    # [K, N, P]: what each anchor would cost on each port, while the others stay.
    port_costs = pair_weights.flatten(2) @ pair_table.flatten(1, 2)
    port_costs += state.own_costs.unsqueeze(1)
    is_done = torch.zeros_like(indices, dtype=torch.bool)
    for _ in range(indices.shape[1]):
        anchor_costs = port_costs.gather(2, indices.unsqueeze(-1)).squeeze(-1)
        gains = (1 - _MIN_GAIN) * anchor_costs - port_costs.amin(-1)
        best_gain, anchor = gains.masked_fill_(is_done, 0).max(-1)
        if not (best_gain > 0).any():
            break
        is_done[rows, anchor] = True
        lowest_cost, best = port_costs[rows, anchor].scatter_(1, indices, torch.inf).min(-1)
        moves = (best_gain > 0) & (lowest_cost < anchor_costs[rows, anchor])
        indices[rows, anchor] = best.where(moves, indices[rows, anchor])
        change = torch.zeros_like(pair_table[:, 0])
        (moved,) = torch.where(moves)
        if len(moved):
            new_rows, place = state.table_rows(moved, best, prepared), (moved, anchor[moved])
            change[moved], pair_table[place] = new_rows - pair_table[place], new_rows
            port_costs.baddbmm_(pair_weights[rows, :, anchor], change)


def swap_labels(state: SearchState, hamming: Tensor | None = None) -> None:
    """Binary switching: take the best swap of two labels until none lowers the cost.

    ``hamming`` ``[N, N]`` may stand in for the labels' distances.
    """
    hamming = state.costs.hamming if hamming is None else hamming
    labels, num_anchors = state.labels, len(hamming)
    columns = state.indices.unsqueeze(1).expand(-1, num_anchors, -1)
    confusion = state.pair_table[:, :, 1].gather(-1, columns)  # B between each two anchors
    confusion = (confusion + confusion.mT) * hamming.sign()
    result, active = labels.clone(), torch.arange(len(labels), device=labels.device)

    def hamming_between(labels: Tensor) -> Tensor:
        return hamming[labels].gather(-1, labels.unsqueeze(1).expand(-1, num_anchors, -1))

    while len(active):
        distances = hamming_between(labels)
        relabeled = confusion @ distances  # [i, j]: the cost of anchor i under j's label
        anchor_costs = relabeled.diagonal(dim1=1, dim2=2)
        one_sided = (relabeled - anchor_costs.unsqueeze(-1)).addcmul_(confusion, distances)
        changes, partners = (one_sided + one_sided.mT).min(-1)
        swapped = _swap_best(labels, changes, partners, 1)
        best_change, total = changes.amin(-1), anchor_costs.sum(-1)
        if num_anchors > _ANCHORS_PER_SWAP:  # among many anchors, swaps seldom disturb each other
            several = _swap_best(labels, changes, partners, num_anchors // _ANCHORS_PER_SWAP)
            is_better = (confusion * hamming_between(several)).sum((1, 2)) < total + 2 * best_change
            swapped = several.where(is_better.unsqueeze(-1), swapped)
        improves = best_change < -_MIN_GAIN * total / num_anchors
        active, confusion, labels = active[improves], confusion[improves], swapped[improves]
        result[active] = labels
    state.labels = result


def relabel(state: SearchState) -> None:
    """:func:`swap_labels`, with a result that does not depend on rounding."""
    hamming = state.costs.hamming
    order = torch.arange(1, len(hamming) + 1, device=hamming.device)
    # Many swaps are equally good by symmetry. A slight tilt decides them.
    swap_labels(state, hamming * (1 + 1e-3 * torch.outer(order, order).to(hamming).cos()))


def _swap_best(labels: Tensor, changes: Tensor, partners: Tensor, count: int) -> Tensor:
    """``labels`` after the ``count`` best swaps of anchors that are each other's best partner."""
    anchors = torch.arange(labels.shape[1], device=labels.device).expand_as(labels)
    leads = (partners.gather(1, partners) == anchors) & (anchors < partners) & (changes < 0)
    first = changes.where(leads, 0).argsort(stable=True)[:, :count]
    second = partners.where(leads, anchors).gather(1, first)
    difference = labels.gather(1, second) - labels.gather(1, first)
    return labels.scatter_add(1, first, difference).scatter_add_(1, second, -difference)


class Refine(Selector):
    """``+refine``: local search on the union bound, from the anchors of another selector.

    It swaps labels and moves anchors until no single swap or move lowers the bound. The result is
    never worse than that of ``start``.

    Args:
        start: The selector whose anchors are refined.
        effort: The number of searches. Each after the first starts from the best design so
            far, with three anchors moved at random.
        position_error: The standard deviation of the antenna's landing error on each axis, in
            meters. The search then minimizes the bound that accounts for it. The ports must lie
            about a third of a wavelength apart or less, so that they show the channel's slope.
        generator: Draws the random moves. Without one, every call makes the same draws.
    """

    settings = ("effort", "position_error")

    def __init__(
        self,
        start: Selector,
        *,
        effort: int = 1,
        position_error: float = 0.0,
        generator: torch.Generator | None = None,
    ) -> None:
        super().__init__(start.num_anchors, start.signal, start.region)
        check_can_optimize(self.signal)
        self.set_antenna_gap(start.antenna_gap)
        check_count("effort", effort)
        check_positive("position_error", position_error, allow_zero=True)
        self.start = start
        self.effort = effort
        self.position_error = position_error
        self.generator = generator
        if position_error:
            check_plain(self.signal, "a design for a position_error")
            _ = self._interpolator  # so that unfit ports are refused at once

    @cached_property
    def _interpolator(self) -> Interpolator:
        """A property, since selectors that earlier versions pickled do not hold one."""
        if self.region is None:
            raise ValueError("position_error needs the ports' positions, and there are none")
        self.region.warn_of_assumed_wavelength()
        return Interpolator(self.region)

    def normalize(
        self, h: Tensor, no: float | Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor | None]:
        return self.start.normalize(h, no)

    def deciding_weights(self, num_receivers: int) -> dict[str, Tensor]:
        weights = self.start.deciding_weights(num_receivers)
        return {f"start.{name}": value for name, value in weights.items()}

    def features(self, h: Tensor) -> Tensor:
        """What :meth:`costs` read of each port."""
        if not self.position_error:
            return h
        return torch.cat([h, self.position_error * self._interpolator.slopes(h).flatten(2)], -1)

    def costs(self, signal: Signal, no: Tensor) -> BoundCosts:
        """The bound that the search lowers."""
        if self.position_error:
            return PositionErrorCosts.build(signal.symbols, self.num_anchors, no)
        return bound_costs(signal, self.num_anchors, no)

    def choose(self, h: Tensor, symbols: Tensor, no: Tensor | None) -> Tensor:
        signal, starts = self.signal.with_symbols(symbols), self.start.search_starts(h, symbols, no)
        if self.start.optimizes_bound:
            starts.append(scheme6_ports(h, symbols, self.num_anchors))
        candidates, below_db = Candidates.all_ports(self.features(h), self.region), EXPECTED_GAIN_DB
        if signal.block_size > 1:
            rough, below_db = rough_design(h, signal, self.num_anchors, no), BELOW_ROUGH_DB
            starts[-1] = best_design([rough, starts[-1]], h, signal, no)

        def costs_at(ports: Tensor, below_db: float = 0) -> BoundCosts:
            return self.costs(signal, search_noise(at_ports(h, ports), signal, no, below_db))

        if self.position_error:  # the error may leave no required SNR, so one noise serves all
            costs = costs_at(starts[-1], below_db)
            designs = [local_search(costs, candidates, ports) for ports in starts]
            return self.restarts(costs, candidates, cheapest(designs, costs, candidates))

        def search(method: Callable[..., Tensor], ports: Tensor, below_db: float = 0) -> Tensor:
            costs = costs_at(ports, below_db)
            if signal.block_size == 1:
                return method(costs, candidates, ports)
            return method(costs, worth_trying(costs, candidates, ports), ports)

        # The last start is a classical scheme's, far from its final SNR; an optimized one is near.
        near = search(local_search, starts[-1], below_db)
        designs = [search(local_search, each) for each in [*starts[:-1], near]]
        best = best_design([*starts, *designs], h, signal, no, tie=0)
        if self.effort == 1:
            return best
        return best_design([best, search(self.restarts, best)], h, signal, no, tie=0)

    def restarts(self, costs: PairCosts, candidates: Candidates, ports: Tensor) -> Tensor:
        """The searches after the first. All channels share the draws, so a batch changes none."""
        generator = generator_or_fixed(self.generator, ports.device)
        for _ in range(self.effort - 1):
            labels, indices = (
                distinct_draws(_PERTURBED_ANCHORS, size, generator, ports.device)
                for size in (self.num_anchors, candidates.ports.shape[1])
            )
            start = ports.clone()
            for label, port in zip(labels, candidates.ports[:, indices].T, strict=False):
                is_free = (start != port.unsqueeze(-1)).all(-1)
                start[:, label] = port.where(is_free, start[:, label])
            ports = cheapest([ports, local_search(costs, candidates, start)], costs, candidates)
        return ports


def cheapest(designs: list[Tensor], costs: PairCosts, candidates: Candidates) -> Tensor:
    """For each channel, the first of the ``designs`` ``[K, N]`` with the lowest cost."""

    totals = [costs.total(candidates.features_at(candidates.indices_of(each))) for each in designs]
    winner = torch.stack(totals).argmin(0)
    return torch.stack(designs)[winner, torch.arange(len(winner), device=winner.device)]


def generator_or_fixed(generator: torch.Generator | None, device: torch.device) -> torch.Generator:
    """``generator``, or a fresh one with a fixed seed: a search then always gives one result."""
    return generator or torch.Generator(device).manual_seed(0)


def distinct_draws(
    count: int, size: int, generator: torch.Generator, device: torch.device
) -> Tensor:
    """Up to ``count`` distinct integers below ``size``, on ``device``."""
    return torch.randperm(size, generator=generator, device=generator.device)[:count].to(device)
