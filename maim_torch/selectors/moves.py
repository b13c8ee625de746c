"""Local search on a loss that has no pair costs: each move is rated by the loss itself.

That is far slower, so an anchor tries only a shortlist of ports: the nearest in their channels, the
strongest, some at random, and those of its antenna's other anchors, with which it then swaps.
"""

import torch
from torch import Tensor

from maim_torch._utils.geometry import at_ports, port_powers, squared_norm
from maim_torch.selectors.problem import Problem
from maim_torch.selectors.search import distinct_draws

_SHORTLIST, _LEAST_SHORTLIST, _MAX_PASSES = 64, 8, 8
# The pairs of joint anchors that the bound may sum, over all moves of one pass and of a search.
_TERMS_PER_PASS, _TERMS_PER_SEARCH = 2**15, 2**20


def affordable(problem: Problem) -> tuple[int, int]:
    """How many ports an anchor tries, and in how many passes. The bound's work grows as N^(2T)."""
    if problem.objective.is_users:
        return _SHORTLIST, _MAX_PASSES
    count, size = problem.signal.num_transmitters, problem.num_anchors
    terms = count * size * size ** (2 * count)
    ports = max(_LEAST_SHORTLIST, min(_SHORTLIST, _TERMS_PER_PASS // terms))
    return ports, max(1, min(_MAX_PASSES, _TERMS_PER_SEARCH // (ports * terms)))


def shortlist(
    problem: Problem, design: Tensor, anchor: int, size: int, generator: torch.Generator
) -> Tensor:
    """The ports ``[K, size]`` to which ``anchor`` may move, with its own first.

    Where fewer are allowed, its own fills the list. All channels share the random draws.
    """
    antenna, label = divmod(anchor, problem.num_anchors)
    ports, own = problem.strips[antenna].ports, design[:, anchor, None]
    anchors, h = design.split(problem.num_anchors, 1)[antenna], at_ports(problem.h, ports)
    others = torch.cat([anchors[:, :label], anchors[:, label + 1 :]], 1)
    is_barred = ~problem.space.is_within_reach(ports, others)
    distances = squared_norm(h - at_ports(problem.h, own))
    is_anchor = (ports.unsqueeze(-1) == anchors.unsqueeze(1)).any(-1)
    shuffled = distinct_draws(ports.shape[1], ports.shape[1], generator, h.device).to(distances)
    keys = distances, -port_powers(h), shuffled, distances.masked_fill(~is_anchor, torch.inf)
    # Each way of ranking the ports fills an equal part of the list.
    ranks = torch.stack([key.where(~is_barred, torch.inf) for key in keys])
    ranks = ranks.argsort(stable=True).argsort().masked_fill_(ranks.isinf(), ports.shape[1])
    order = ranks.amin(0).masked_fill_(ports == own, -1).argsort(stable=True)[:, :size]
    return ports.gather(1, order).where(~is_barred.gather(1, order), own)


def moved(design: Tensor, anchor: int, ports: Tensor) -> Tensor:
    """The designs ``[K, P, T·N]`` with ``anchor`` on each of ``ports``; a taken one is swapped."""
    designs = design.unsqueeze(1)
    designs = designs.where(designs != ports.unsqueeze(-1), design[:, anchor, None, None])
    designs[..., anchor] = ports
    return designs


def search_on_loss(
    problem: Problem,
    start: Tensor,
    generator: torch.Generator,
    effort: int = 1,
    is_brief: bool = False,
) -> Tensor:
    """Move each anchor in turn to the best port of its shortlist, until a pass changes nothing."""
    design, (size, num_passes) = start.clone(), affordable(problem)
    active = torch.arange(len(design), device=design.device)
    noise = problem.noise(start)
    keeps_rows = problem.draws_at_random(start, noise)
    for number in range(1 if is_brief else num_passes):
        part, ports = (problem, design) if keeps_rows else (problem[active], design[active])
        if number:
            noise = part.noise(ports)
        for anchor in range(ports.shape[1]):
            designs = moved(ports, anchor, shortlist(part, ports, anchor, effort * size, generator))
            losses = part.rate(designs, noise)
            losses[:, 0] -= problem.objective.tie / 10  # so that rounding moves no anchor
            ports = at_ports(designs, losses.argmin(1, keepdim=True)).squeeze(1)
        ports = ports[active] if keeps_rows else ports
        has_moved = (ports != design[active]).any(-1)
        design[active], active = ports, active[has_moved]
        if not len(active):
            break
    return problem.best([start, design], tie=0)
