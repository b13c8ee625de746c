"""Where the searches start: a rough design, which also tells at which SNR a good one will work."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from maim_torch._utils.geometry import at_ports, port_powers, squared_norm
from maim_torch.selectors.candidates import Candidates, spread_evenly, worth_trying
from maim_torch.selectors.classical import scheme6_ports
from maim_torch.selectors.costs import BoundCosts, bound_costs
from maim_torch.selectors.objectives import Costs
from maim_torch.selectors.problem import Form, Problem
from maim_torch.selectors.search import search_in_turns

# About what a search gains on the rough design, so that it starts by aiming that far below.
EXPECTED_GAIN_DB: dict[Form, float] = {"uses": 1.5, "blocks": 0.7, "turns": 2.0}

_PORTS_PER_ANCHOR = (1, 4, 16, 64)
_CANDIDATES = 1024
_STRONG_SHARE = 0.4
_WEAK_STRIDE = 6
# A sample is never cut below this many ports, or this many for each joint point.
_FEW_PORTS = 512
_PORTS_PER_POINT = 3
_TURN_RADIANS = 1e-4


def scheme6(problem: Problem, pools: list[Tensor] | None = None) -> Tensor:
    """The design of Scheme 6 in each strip, or among each antenna's ports ``pools``."""
    pools, symbols = pools or [strip.ports for strip in problem.strips], problem.signal.symbols
    chosen = [
        scheme6_ports(at_ports(problem.h, each), symbols, problem.num_anchors) for each in pools
    ]
    return torch.cat([pool.gather(1, each) for pool, each in zip(pools, chosen, strict=True)], 1)


def rough_design(problem: Problem) -> Tensor:
    """Scheme 6; for blocks, its best design on all ports or on ever fewer of the best ones.

    The longer the block, the more of its errors are wrong symbols on the right anchor. Strong
    anchors then count for more than distant ones, and Scheme 6 can need many dB more than the best
    design. A port is the better, the fewer errors its own symbols make over the band.
    """
    designs, size = [scheme6(problem)], problem.num_anchors
    if problem.signal.block_size > 1:
        own = bound_costs(problem.signal, size, problem.noise(designs[0])).own
        ports = [each.ports_at(own(each.features).argsort(stable=True)) for each in problem.strips]
        for count in (each * size for each in _PORTS_PER_ANCHOR):
            if count < max(each.shape[1] for each in ports):
                designs.append(scheme6(problem, [each[:, :count] for each in ports]))
    return problem.best(designs)


class SetUp(NamedTuple):
    """What a search needs that builds its design from nothing."""

    costs: Costs
    antennas: list[Candidates]
    reference: Tensor  # the rough design


def set_up(problem: Problem, below_db: float, is_quick: bool = False) -> SetUp:
    """The costs at ``below_db`` under the SNR that a rough design needs, and ports worth trying.

    A search that ``is_quick`` looks at each port only once. It gets more ports, and rougher costs.
    """
    if is_quick and problem.form == "uses":
        return _from_sample(problem, below_db)
    reference = rough_design(problem)
    if problem.form == "turns":
        # Antennas that ignore each other may nearly collide, and then need any SNR. One round of
        # the search mends that.
        antennas = problem.coarse_candidates()
        costs = problem.costs(reference, EXPECTED_GAIN_DB["turns"], is_rough=True)
        mended = search_in_turns(costs, problem.candidates(costs, reference), reference, 1)
        return SetUp(problem.costs(mended, below_db, is_rough=True), antennas, reference)
    costs, (ports,) = problem.costs(reference, below_db), problem.strips
    if problem.form == "uses" and problem.features is None:
        ports = spread_evenly(ports, max(_CANDIDATES, 12 * problem.num_anchors))
    else:
        assert isinstance(costs, BoundCosts)
        ports = worth_trying(costs, ports, reference, _CANDIDATES if is_quick else _CANDIDATES // 2)
        ports = ports.subset(port_powers(ports.features).argsort(descending=True, stable=True))
    return SetUp(costs, [ports], reference)


def _from_sample(problem: Problem, below_db: float) -> SetUp:
    """Nearly all ports with the strongest first, and Scheme 6 on only a sample of them."""
    h, symbols = problem.h, problem.signal.symbols
    few = max(_FEW_PORTS, _PORTS_PER_POINT * problem.num_anchors * len(symbols))
    power = port_powers(h)
    pool = power.argsort(descending=True, stable=True)
    if h.shape[-1] > 1:  # several antennas leave room, and weak ports are seldom needed
        strong = max(few, int(_STRONG_SHARE * h.shape[1]))
        pool = torch.cat([pool[:, :strong], pool[:, strong::_WEAK_STRIDE]], 1)
    turned = replace(problem, h=break_symmetry(h, power))
    reference = scheme6(turned, [pool[:, :: max(1, pool.shape[1] // few)]])
    costs = turned.costs(reference, below_db, is_rough=True)
    return SetUp(costs, [turned.strips[0].subset(pool)], reference)


def break_symmetry(h: Tensor, power: Tensor) -> Tensor:
    """``h`` ``[K, Q, R]``, with each port turned slightly on channels whose ports have one power.

    A single path on a regular grid makes many designs equally good. These fixed turns decide
    between them, and not rounding, which changes with the scale and the batch. ``power`` is
    :func:`port_powers`.
    """
    is_flat = (power == power[:, :1]).all(-1, keepdim=True)
    if not is_flat.any():
        return h
    extent = squared_norm(h - h[:, :1]).amax(-1, keepdim=True).sqrt()  # small on a short arc
    pattern = (torch.arange(h.shape[1], device=h.device).square() % 1009).to(power).cos()
    return h * (1j * _TURN_RADIANS * is_flat * extent * pattern).exp().unsqueeze(-1)
