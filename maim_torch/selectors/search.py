"""Local search on any pair costs.

The search alternates two exact steps until neither helps. One is coordinate descent: each anchor
in turn moves to the port where it costs least. The other is the binary switching algorithm, which
swaps two labels. Several antennas take their steps in turn, by block coordinate descent.

References:
    Zeger and Gersho, "Pseudo-Gray coding", IEEE Transactions on Communications 38, 1990.
"""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from maim_torch._utils.moved import moved_names
from maim_torch.selectors.candidates import Candidates
from maim_torch.selectors.costs import PairCosts
from maim_torch.selectors.objectives import Costs

__getattr__ = moved_names(__name__)  # older pickles look for Refine in this module

# A step must gain this share of the cost, so that rounding cannot make the search cycle.
_MIN_GAIN = 1e-4
_MAX_PASSES = 300  # where points all but coincide, rounding exceeds that share
_ANCHORS_PER_SWAP = 16
_BLOCK_ANCHORS = 16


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
    costs: PairCosts, candidates: Candidates, ports: Tensor, max_passes: int = _MAX_PASSES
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
    for _ in range(max_passes):
        (relabel if costs.breaks_ties else swap_labels)(state)
        moved = one_pass(state)
        result[active] = state.ports()
        if not moved.any():
            break
        if not moved.all():
            state, active = state[moved], active[moved]
    return result


def one_pass(state: SearchState) -> Tensor:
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

    That beats :func:`one_pass`. But it updates the costs by differences, so they must not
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


def anchors_of(antennas: list[Candidates], design: Tensor) -> Tensor:
    """The features ``[K, T, N, F]`` of the ports ``design``, which must be among the candidates."""
    parts = zip(antennas, design.chunk(len(antennas), 1), strict=True)
    return torch.stack([each.features_at(each.indices_of(ports)) for each, ports in parts], 1)


def search_in_turns(
    costs: Costs,
    antennas: list[Candidates],
    design: Tensor,
    max_rounds: int,
) -> Tensor:
    """Let each antenna in turn swap labels and move its anchors, until a round changes nothing.

    ``antennas`` holds each one's candidates, and ``design`` ``[K, T·N]`` goes in and out.
    """
    anchors = anchors_of(antennas, design)
    ports = design.reshape(anchors.shape[:3]).clone()
    result, active = ports.clone(), torch.arange(len(ports), device=ports.device)
    for _ in range(max_rounds):
        for antenna, candidates in enumerate(antennas):
            indices = candidates.indices_of(ports[:, antenna])
            state = SearchState.start(costs.of_antenna(antenna, anchors), candidates, indices)
            relabel(state)
            one_pass(state)
            ports[:, antenna], anchors[:, antenna] = state.ports(), state.features()
        changed = (ports != result[active]).flatten(1).any(-1)
        result[active] = ports
        if not changed.any():
            break
        if not changed.all():
            active, ports, anchors = active[changed], ports[changed], anchors[changed]
            costs, antennas = costs[changed], [each[changed] for each in antennas]
    return result.flatten(1)


def in_copies(
    costs: Costs, antennas: list[Candidates], count: int
) -> tuple[Costs, list[Candidates]]:
    """Each channel's costs and candidates ``count`` times in a row, for as many designs at once."""
    copies = torch.arange(
        len(antennas[0].ports), device=antennas[0].ports.device
    ).repeat_interleave(count)
    return costs[copies], [each[copies] for each in antennas]


def generator_or_fixed(generator: torch.Generator | None = None) -> torch.Generator:
    """``generator``, or a seeded one on the CPU, with which every device gets the same draws."""
    return generator or torch.Generator().manual_seed(0)


def distinct_draws(
    count: int, size: int, generator: torch.Generator, device: torch.device
) -> Tensor:
    """Up to ``count`` distinct integers below ``size``, on ``device``."""
    return torch.randperm(size, generator=generator, device=generator.device)[:count].to(device)
