"""``+refine``: local search on a problem, from given designs and from starts of its own.

One antenna gets out of a local minimum by restarting from a randomly disturbed optimum, as an
iterated local search. Several antennas get stuck far more often. So many random starts run side by
side on a coarse sample of the ports, and successive halving drops the worse ones early.

References:
    Lourenço, Martin and Stützle, "Iterated local search", in Handbook of Metaheuristics, 2003.

    Jamieson and Talwalkar, "Non-stochastic best arm identification and hyperparameter
    optimization", AISTATS, 2016, for successive halving.
"""

from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from maim_torch._utils.checks import check_count
from maim_torch._utils.geometry import at_ports
from maim_torch.fitting.interpolation import Interpolator
from maim_torch.selectors.base import Selector
from maim_torch.selectors.costs import PairCosts
from maim_torch.selectors.expected import ExpectedBound
from maim_torch.selectors.moves import search_on_loss
from maim_torch.selectors.objectives import BOUND, RobustBound, objective_for
from maim_torch.selectors.offsets import JointCosts
from maim_torch.selectors.problem import Form, Problem
from maim_torch.selectors.search import (
    anchors_of,
    distinct_draws,
    generator_or_fixed,
    in_copies,
    local_search,
    search_in_turns,
)
from maim_torch.selectors.starts import EXPECTED_GAIN_DB, rough_design, scheme6, set_up
from maim_torch.selectors.travel import best_neighborhoods, in_neighborhoods, scheme6_in_travel

_PERTURBED_ANCHORS = 3
_TERMS_FOR_STARTS = 100_000  # the terms of one port of each antenna, over all random starts
_MIN_STARTS, _MAX_STARTS = 3, 32
_ROUNDS_OF_STAGES = (2, 2, 3)
_FIRST_BELOW_DB = 1.5  # at a lower SNR the bound is smoother, and has fewer local minima
_KEPT_ONE_IN = 3
_TERMS_FOR_EXACT_ROUNDS = 500_000


class _Pass(NamedTuple):
    """One search at a fixed SNR: the one that the design needs, less ``below_db``."""

    below_db: float = 0
    rough_rounds: int | None = None  # so many rounds on rough costs, in place of exact ones


# The passes that only a rough start takes, and those that all take. A first pass shows at which SNR
# the design will work.
_PASSES: dict[Form, tuple[list[_Pass], list[_Pass]]] = {
    "uses": ([_Pass(EXPECTED_GAIN_DB["uses"])], [_Pass()]),
    "blocks": ([_Pass(EXPECTED_GAIN_DB["blocks"])], [_Pass()]),
    "turns": ([], [_Pass(rough_rounds=1), _Pass(rough_rounds=6), _Pass()]),
}


def refine(
    problem: Problem, starts: list[Tensor], effort: int, generator: torch.Generator
) -> Tensor:
    """A design that is no worse than any of ``starts``, of which the last may be a rough one."""
    if not problem.has_pair_costs:
        simpler = problem.simplified()
        starts = [*starts, refine(simpler, starts, effort, generator), *_feasible_starts(problem)]
        return search_on_loss(problem, problem.best(starts), generator, effort)
    effort *= problem.objective.effort
    rough = _rough_starts(problem, starts[-1], effort, generator)
    first_passes, passes = _PASSES[problem.form]
    if problem.objective.follows_snr:
        rough = _descend(problem, rough, first_passes)
    else:
        problem = replace(
            problem, no=problem.simplified().noise(rough[0], first_passes[0].below_db)
        )
    designs = _descend(problem, [*starts[:-1], *rough], passes)
    # Several antennas find equal designs under other labels, which differ by rounding.
    found = problem.best(designs, None if problem.form == "turns" else 0)
    best = problem.best([*starts, found], tie=0)
    if effort == 1 or problem.form == "turns":
        return best
    return problem.best([best, _restart(problem, best, effort - 1, generator)], tie=0)


def _feasible_starts(problem: Problem) -> list[Tensor]:
    return [] if problem.space.max_travel or problem.objective.is_users else [rough_design(problem)]


def _rough_starts(
    problem: Problem, start: Tensor, effort: int, generator: torch.Generator
) -> list[Tensor]:
    """The rough ``start`` with those that the search adds, the most promising one first."""

    def random_starts(problem: Problem, count: int) -> list[Tensor]:
        costs = set_up(problem, _FIRST_BELOW_DB).costs
        assert isinstance(costs, JointCosts)
        return [_best_random_start(problem, costs, generator) for _ in range(count)]

    if not problem.space.max_travel:
        if problem.form == "turns":
            return [start, *random_starts(problem, effort)]
        return [problem.best([rough_design(problem), start]) if problem.form == "blocks" else start]
    sets = problem.space.neighborhoods(problem.num_anchors)
    if problem.form != "turns":
        return [*best_neighborhoods(problem, sets[0])[1].unbind(1), start]
    found = in_neighborhoods(problem, sets, lambda part, _: part.best(random_starts(part, effort)))
    return [*found, start]


def _descend(problem: Problem, designs: list[Tensor], passes: list[_Pass]) -> list[Tensor]:
    """Search from all ``designs`` at once."""
    problem, ports = problem.copies(len(designs)), torch.stack(designs, 1).flatten(0, 1)
    for below_db, rounds in passes:
        costs = problem.costs(ports, below_db, is_rough=rounds is not None)
        antennas, joint = problem.candidates(costs, ports), getattr(costs, "other", costs)
        if isinstance(joint, JointCosts):
            rounds = rounds or max(1, _TERMS_FOR_EXACT_ROUNDS // joint.terms_per_round)
            ports = search_in_turns(costs, antennas, ports, rounds)
        else:
            assert isinstance(costs, PairCosts)
            ports = local_search(costs, antennas[0], ports)
    return [*ports.unflatten(0, (-1, len(designs))).unbind(1)]


def _restart(problem: Problem, ports: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """Search ``count`` times more. All channels share the draws, so a batch changes none."""
    costs = problem.costs(ports)
    assert isinstance(costs, PairCosts)
    (candidates,) = problem.candidates(costs, ports)
    for _ in range(count):
        labels, indices = (
            distinct_draws(_PERTURBED_ANCHORS, size, generator, ports.device)
            for size in (ports.shape[1], candidates.ports.shape[1])
        )
        start = ports.clone()
        for label, port in zip(labels, candidates.ports[:, indices].T, strict=False):
            is_free = (start != port.unsqueeze(-1)).all(-1)
            start[:, label] = port.where(is_free, start[:, label])
        found = local_search(costs, candidates, start)
        new, old = (costs.total(anchors_of([candidates], each)[:, 0]) for each in (found, ports))
        ports = found.where((new < (1 - BOUND.tie * costs.breaks_ties) * old).unsqueeze(-1), ports)
    return ports


def _best_random_start(problem: Problem, costs: JointCosts, generator: torch.Generator) -> Tensor:
    """The design that wins a round of successive halving. All channels share the draws."""
    antennas, size, device = problem.coarse_candidates(), problem.num_anchors, problem.h.device

    def random_design() -> Tensor:
        draws = [distinct_draws(size, each.ports.shape[1], generator, device) for each in antennas]
        return torch.cat([a.ports[:, draw] for a, draw in zip(antennas, draws, strict=True)], 1)

    # So many that small problems all take about equally long.
    count = min(_MAX_STARTS, max(_MIN_STARTS, _TERMS_FOR_STARTS // costs.terms_per_round))
    designs = torch.stack([random_design() for _ in range(count)], 1)
    for stage, rounds in enumerate(_ROUNDS_OF_STAGES):
        if stage:
            designs = designs[:, : max(1, designs.shape[1] // _KEPT_ONE_IN)]
            costs = replace(costs, no=problem.noise(designs[:, 0]))
        copied, candidates = in_copies(costs, antennas, designs.shape[1])
        moved = search_in_turns(copied, candidates, designs.flatten(0, 1), rounds)
        log_costs = copied.total(anchors_of(candidates, moved)).log().view(len(designs), -1)
        places = torch.arange(designs.shape[1], device=device)
        designs = at_ports(moved.view_as(designs), (log_costs + BOUND.tie * places).argsort())
    return designs[:, 0]


class Refine(Selector):
    """``+refine``: local search on the objective, from the anchors of another selector.

    It swaps labels and moves anchors until no single swap or move helps. The result is never
    worse than that of ``start``, and keeps to its strips and its limit on travel.

    Args:
        start: The selector whose anchors are refined.
        effort: The number of searches. Each after the first starts from the best design so
            far, with three anchors moved at random. For several antennas, each is a set of random
            starts. Without pair costs, it also multiplies the ports that an anchor tries.
        position_error: The standard deviation of the antenna's landing error on each axis, in
            meters. The search then minimizes the bound that accounts for it. The ports must lie
            about a third of a wavelength apart or less, so that they show the channel's slope.
        generator: Draws the random moves. Without one, every call makes the same draws.
    """

    settings = ("effort", "position_error")
    takes_posterior = True

    def __init__(
        self,
        start: Selector,
        *,
        effort: int = 1,
        position_error: float = 0.0,
        generator: torch.Generator | None = None,
    ) -> None:
        super().__init__(start.num_anchors, start.signal, start.region)
        self.set_antenna_gap(start.antenna_gap)
        check_count("effort", effort)
        objective_for(self.signal, position_error=position_error)
        if start.max_travel:
            self.max_travel = start.max_travel
            self.space.neighborhoods(self.num_anchors)  # so that a short travel is refused at once
        self.start = start
        self.effort = effort
        self.position_error = position_error
        self.generator = generator
        if position_error:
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

    def solve(self, problem: Problem) -> Tensor:
        if self.position_error and isinstance(problem.objective, ExpectedBound):
            raise ValueError("a design for a position_error takes no posterior, only its mean")
        starts = self.start.search_starts(problem)
        if getattr(self.start, "inner", self.start).optimizes_bound:
            starts += scheme6_in_travel(problem) if self.max_travel else [scheme6(problem)]
        if self.position_error:
            slopes = self.position_error * self._interpolator.slopes(problem.h).flatten(2)
            robust = RobustBound(float(self.position_error), problem.objective.target)
            problem = replace(
                problem, objective=robust, features=torch.cat([problem.h, slopes], -1)
            )
        generator = generator_or_fixed(self.generator)
        return refine(problem, starts, self.effort, generator)

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *rest: Any) -> None:
        """Version 0.2.0 put the limit on several antennas' travel around this search."""
        old = {key: state.pop(key) for key in [*state] if key.startswith(f"{prefix}inner.")}
        for key in self.state_dict() if old else ():
            # Every module in between holds the same alphabet.
            leaf, before = key.rpartition(".")[2], key.replace("start.inner.", "inner.start.", 1)
            if (value := old.get(prefix + before, state.get(prefix + leaf))) is not None:
                state[prefix + key] = value
        super()._load_from_state_dict(state, prefix, *rest)
