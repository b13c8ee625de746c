"""Local search on the bound, after any other selector."""

from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from maim_torch.bound import log_union_bound, required_snr_db
from maim_torch.checks import check_count, check_positive
from maim_torch.geometry import at_ports
from maim_torch.interpolation import Interpolator
from maim_torch.selectors.base import Selector
from maim_torch.selectors.classical import scheme6_ports
from maim_torch.selectors.costs import EXPECTED_GAIN_DB, PairCosts, search_noise
from maim_torch.selectors.randomness import distinct_draws, generator_or_fixed
from maim_torch.selectors.search import descend

_KICKED_ANCHORS = 3


class Refine(Selector):
    """Swaps labels and moves anchors until nothing lowers the bound. Never worse than ``start``.

    Args:
        start: The selector whose anchors are refined.
        also_scheme6: Refine Scheme 6's anchors too, and keep the better result.
        effort: The number of searches. Each after the first starts from the best design so
            far, with three anchors moved at random.
        position_error: The standard deviation of the antenna's landing error on each axis, in
            meters. The search then minimizes the bound that accounts for it. The ports must lie
            about a third of a wavelength apart or less, so that they show the channel's slope.
        generator: Draws the random moves. Without one, every call makes the same draws.
    """

    def __init__(
        self,
        start: Selector,
        also_scheme6: bool = False,
        *,
        effort: int = 1,
        position_error: float = 0.0,
        generator: torch.Generator | None = None,
    ) -> None:
        super().__init__(start.num_anchors, start.symbols, start.region)
        check_count("effort", effort)
        check_positive("position_error", position_error, allow_zero=True)
        self.start = start
        self.also_scheme6 = also_scheme6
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

    def choose(self, h: Tensor, symbols: Tensor, no: Tensor | None) -> Tensor:
        starts = self.start.search_starts(h, symbols, no)
        if self.also_scheme6:
            starts.append(scheme6_ports(h, symbols, self.num_anchors))
        if self.position_error:
            return self._choose_robust(h, symbols, no, starts)

        def costs_at(ports: Tensor, below_db: float = 0) -> PairCosts:
            noise = search_noise(at_ports(h, ports), symbols, no, below_db)
            return PairCosts.build(symbols, self.num_anchors, noise)

        def score(ports: Tensor) -> Tensor:
            anchors = at_ports(h, ports)
            if no is None:
                return required_snr_db(anchors, symbols)
            return log_union_bound(anchors, symbols, no)

        # The last start is a classical scheme's, far from its final SNR; an optimized one is near.
        rough = descend(costs_at(starts[-1], EXPECTED_GAIN_DB), h, starts[-1])
        designs = [descend(costs_at(ports), h, ports) for ports in [*starts[:-1], rough]]
        best = _best_of([*starts, *designs], score)
        if self.effort == 1:
            return best
        return _best_of([best, self._kick_and_descend(costs_at(best), h, best)], score)

    def _choose_robust(
        self, h: Tensor, symbols: Tensor, no: Tensor | None, starts: list[Tensor]
    ) -> Tensor:
        """The search under position error, at one noise power for all starts."""
        noise = search_noise(at_ports(h, starts[-1]), symbols, no, EXPECTED_GAIN_DB)
        costs = PairCosts.build(symbols, self.num_anchors, noise, has_slopes=True)
        sloped = torch.cat([h, self.position_error * self._interpolator.slopes(h).flatten(2)], -1)
        designs = [descend(costs, sloped, ports) for ports in starts]
        best = _best_of(designs, lambda ports: costs.bound(at_ports(sloped, ports)))
        return self._kick_and_descend(costs, sloped, best)

    def _kick_and_descend(self, costs: PairCosts, h: Tensor, ports: Tensor) -> Tensor:
        """The searches after the first. All channels share the draws, so a batch changes none."""
        generator = generator_or_fixed(self.generator, h.device)
        for _ in range(self.effort - 1):
            labels, landings = (
                distinct_draws(_KICKED_ANCHORS, size, generator, h.device)
                for size in (self.num_anchors, h.shape[1])
            )
            kicked = ports.clone()
            for label, port in zip(labels, landings, strict=False):
                kicked[:, label] = port.where((kicked != port).all(-1), kicked[:, label])
            designs = [ports, descend(costs, h, kicked)]
            ports = _best_of(designs, lambda design: costs.bound(at_ports(h, design)))
        return ports


def _best_of(designs: list[Tensor], score: Callable[[Tensor], Tensor]) -> Tensor:
    """For each channel, the first of the ``designs`` ``[K, N]`` with the lowest score."""
    winner = torch.stack([score(ports) for ports in designs]).argmin(0)
    return torch.stack(designs)[winner, torch.arange(len(winner), device=winner.device)]
