"""Builds a design one anchor at a time, each chosen by a network among cheap ports."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from maim_torch.geometry import at_ports, squared_norm
from maim_torch.selectors.costs import PairCosts

_TYPICAL_HAMMING = 2.0  # between neighboring anchors, whose labels are not yet known
_TYPICAL_DISTANCE = 4.0  # between neighboring joint points, in noise deviations
_COST_UNIT = 1e-3  # costs are in units of this bound's share for one anchor
# The offsets and factors in this file give the features a mean near 0 and a spread near 1.
# Stored weights depend on them.
_TALLY_FLOORS = (1e-3, 1e-3, 1e-3, 0.03, 0.1)
_TALLY_FACTORS = (1 / 3, 1 / 3, 1 / 3, 1.0, 1.0)
_LOG_COST_RANGE = (-9.0, 14.0)
_WIDEST_GAP = 6.0
_TURN_RADIANS = 1e-4


class Step(NamedTuple):
    """One choice among C candidates on each of K channels, as the network sees it."""

    candidates: Tensor  # [K, C], ports
    is_taken: Tensor  # [K, C], where too few ports are left
    port_features: Tensor  # [K, C, 9]
    step_features: Tensor  # [K, 9]
    log_costs: Tensor  # [K, C]


def port_powers(h: Tensor) -> Tensor:
    """The powers ``[K, Q]``, where those that miss the peak by rounding alone equal the peak.

    A single path gives all ports one power, and rounding must not rank them.
    """
    power = squared_norm(h)
    peak = power.amax(-1, keepdim=True)
    return power.where(power < (1 - 16 * torch.finfo(power.dtype).eps) * peak, peak)


def break_symmetry(h: Tensor) -> Tensor:
    """``h`` ``[K, Q, R]``, with each port turned slightly on channels whose ports have one power.

    A single path on a regular grid makes many designs equally good. These fixed turns decide
    between them, and not rounding, which changes with the scale and the batch.
    """
    power = port_powers(h)
    is_flat = (power == power[:, :1]).all(-1, keepdim=True)
    if not is_flat.any():
        return h
    extent = squared_norm(h - h[:, :1]).amax(-1, keepdim=True).sqrt()  # small on a short arc
    pattern = (torch.arange(h.shape[1], device=h.device).square() % 1009).to(power).cos()
    return h * (1j * _TURN_RADIANS * is_flat * extent * pattern).exp().unsqueeze(-1)


def construct(
    costs: PairCosts,
    h: Tensor,
    symbols: Tensor,
    num_candidates: int,
    pick: Callable[[Step], Tensor],
) -> tuple[Tensor, Tensor]:
    """The ports ``[K, N]`` in the order of choice, and their pair table ``[K, N, 2, Q]``.

    ``h`` ``[K, Q, R]`` lists the strongest port first, and ``pick`` gives the place ``[K, 1]`` of
    the chosen candidate.
    """
    (num_channels, num_ports, _), num_anchors = h.shape, len(costs.hamming)
    planes, power, to_units = costs.planes(h), port_powers(h), num_anchors / _COST_UNIT
    standard_power = (power - power.mean(1, True)) / (power.std(1, False, True) + 1e-3)
    # Five tallies for each port: its own cost, and over the anchors so far the sum, the maximum,
    # and the sums of the square and fourth roots of its pair costs. The roots reach farther, and
    # so tell how snugly a port fits. Then two features of its power, and its radius. They share
    # one tensor, so that one gather serves a step.
    zeros, own_costs = torch.zeros_like(power), to_units * costs.own(h)
    radii = (power / costs.no.unsqueeze(-1)).sqrt() / _TYPICAL_DISTANCE
    strengths = 3 * power - 1.5, standard_power / 2, radii
    port_states = torch.stack([own_costs, *[zeros] * 4, *strengths], 1)
    total, largest, roots, fourth_roots = port_states[:, 1:5].unbind(1)
    floors, factors = power.new_tensor([_TALLY_FLOORS, _TALLY_FACTORS])

    # Ports are dealt into groups, and each group's cheapest is a candidate. That is faster than
    # a sort, and more varied.
    count = min(num_candidates, num_ports)
    groups = torch.arange(count, device=h.device)
    entry_costs = pad(own_costs, (0, -num_ports % count), value=torch.inf)
    setting = _setting_features(h, symbols, num_anchors)
    spent, innermost = torch.zeros_like(power[:, :1]), radii[:, :1]
    ports = groups.new_empty(num_channels, num_anchors)
    pair_table = planes.new_empty(num_channels, num_anchors, 2, num_ports)

    for anchor in range(num_anchors):
        candidate_costs, ranks = entry_costs.view(num_channels, -1, count).min(1)
        candidates = (ranks * count + groups).clamp_(max=num_ports - 1)
        log_costs = candidate_costs.log().clamp_(*_LOG_COST_RANGE)
        lowest = log_costs.amin(1, keepdim=True)
        states = port_states.gather(2, candidates.unsqueeze(1).expand(-1, 8, -1)).mT
        raw_tallies, power_features, radius = states.split_with_sizes([5, 2, 1], -1)
        tallies = (raw_tallies + floors).log_().mul_(factors).add_(0.5)
        gaps = (log_costs - lowest).clamp_(max=_WIDEST_GAP).unsqueeze(-1) / 2
        mean_cost = spent / max(1, anchor) + _TALLY_FLOORS[0]
        levels = torch.cat([mean_cost.log_(), lowest], 1) / 3 + 0.5
        progress = torch.full_like(lowest, 3 * anchor / num_anchors - 1.5)
        # Good designs fill from the outside in, and must leave room for the anchors to come.
        inward = (innermost.unsqueeze(-1) - radius).clamp_(-2, 3)
        room = (innermost / (num_anchors - anchor) + 0.01).log_().clamp_(max=2)
        depth = 3 * innermost / radii[:, :1] - 2
        port_features = torch.cat([tallies, power_features, inward, gaps], -1)
        step_features = torch.cat([setting, progress, levels, room, depth], 1)

        place = pick(
            Step(candidates, candidate_costs.isinf(), port_features, step_features, log_costs)
        )
        ports[:, anchor, None] = port = candidates.gather(1, place)
        spent += candidate_costs.gather(1, place)
        innermost = innermost.minimum(radii.gather(1, port))
        pair_table[:, anchor] = row = costs.against(at_ports(h, port), planes).squeeze(1)
        pair_costs = row[:, 0].add(row[:, 1], alpha=_TYPICAL_HAMMING).mul_(to_units)
        entry_costs.scatter_(1, port, torch.inf)[:, :num_ports] += pair_costs
        total += pair_costs
        largest.clamp_(min=pair_costs)
        inverse_roots = pair_costs.rsqrt_()  # much faster than sqrt on a CPU
        roots += inverse_roots.reciprocal()
        fourth_roots += inverse_roots.rsqrt_()
    return ports, pair_table


def _setting_features(h: Tensor, symbols: Tensor, num_anchors: int) -> Tensor:
    """``[K, 4]``: of N, M, the spread of the symbols' energies, and the dimensions that h fills.

    Those are R for independent antennas, but one where a single path rules.
    """
    dimensions = squared_norm(h).sum(1).square() / squared_norm(h.mH @ h).sum(1)
    spread = symbols.abs().square().std(correction=0).expand_as(dimensions)
    sizes = [min(math.log2(num_anchors), 8) / 2 - 2, min(math.log2(len(symbols)), 6) / 2 - 1.5]
    constants = [torch.full_like(dimensions, size) for size in sizes]
    return torch.stack([*constants, 3 * spread.clamp(max=1) - 0.7, 3 / dimensions - 2], 1)
