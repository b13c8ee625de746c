"""Anchors for a coded link, which works at a far lower SNR than an uncoded BER of 1e-3 needs.

There, strong anchors count for more than distant ones. The goal is the bitwise rate, but that does
not split into pair costs. The union bound at a low SNR makes the same trade, and which SNR suits it
best depends on the code and on the channel. So a selector runs at several, and the rate decides.
"""

from dataclasses import replace

import torch
from torch import Tensor

from maim_torch._utils.geometry import at_ports, first_max
from maim_torch.selectors.base import Selector
from maim_torch.selectors.expected import ExpectedBound
from maim_torch.selectors.objectives import BitwiseRate, UnionBound
from maim_torch.selectors.problem import Problem
from maim_torch.selectors.refine import Refine

# How far below the coded SNR of the uncoded design the bound is lowered, and then how far to each
# side of the best of these.
_BELOW_DB = (0.0, 2.0, 4.0, 6.5)
_ASIDE_DB = (-1.0, 1.0)
_ROUGH_SAMPLES = 2**11  # good to 0.05 dB, which is enough to tell where to compare designs


class ForCode(Selector):
    """Runs an optimizing selector at several SNRs, and keeps the design of the best bitwise rate.

    The rates are compared at ``no``, or without it where the best design reaches ``code_rate``.
    The selector's own design competes too, and so does the one from which a ``+refine`` starts.
    """

    settings = ("code_rate",)

    def __init__(self, inner: Selector, code_rate: float) -> None:
        super().__init__(inner.num_anchors, inner.signal, inner.region)
        self.antenna_gap, self.max_travel = inner.antenna_gap, inner.max_travel
        self.inner, self.code_rate = inner, float(code_rate)

    def normalize(
        self, h: Tensor, no: float | Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor | None]:
        return self.inner.normalize(h, no)

    def deciding_weights(self, num_receivers: int) -> dict[str, Tensor]:
        return self.inner.deciding_weights(num_receivers)

    def solve(self, problem: Problem) -> Tensor:
        if isinstance(problem.objective, ExpectedBound):
            raise ValueError(
                "the expected bound of a posterior is uncoded, so it takes no code_rate"
            )
        signal, no = problem.signal, problem.no
        inner, goal = self.inner, BitwiseRate(self.code_rate)
        if no is not None:  # scaling h may have taken it to zero or infinity
            no = no.clamp(torch.finfo(no.dtype).eps ** 2, 1 / torch.finfo(no.dtype).eps)
            problem = replace(problem, no=no)

        def working_noise(ports: Tensor) -> Tensor:
            rough = goal.rough(_ROUGH_SAMPLES)
            return rough.noise(problem.anchors(ports), signal, None) if no is None else no

        def best_of(designs: list[Tensor], noise: Tensor) -> tuple[Tensor, Tensor]:
            """The first of the best ``designs`` on each channel, and its place among them."""
            ports = torch.stack(designs, 1)
            anchors = problem.anchors(ports.flatten(1)).unflatten(1, ports.shape[1:])
            place = first_max(goal.rate(anchors, signal, noise))
            return at_ports(ports, place.unsqueeze(1)).squeeze(1), place

        def design_at(noise: Tensor) -> Tensor:
            return inner.solve(replace(problem, no=noise, objective=UnionBound(keeps_apart=True)))

        own = [inner.solve(problem)]
        if isinstance(inner, Refine):
            own.append(inner.start.solve(problem))
        noise = working_noise(own[0])
        aims = noise.unsqueeze(1) * torch.pow(10, noise.new_tensor(_BELOW_DB) / 10)
        designs = list(map(design_at, aims.unbind(1)))
        if no is None:  # the designs rank differently at each SNR, so it follows the best one
            noise = working_noise(best_of(designs, noise)[0])
        best, place = best_of(designs, noise)
        aim = aims.gather(1, place.unsqueeze(1)).squeeze(1)
        designs = [design_at(aim * 10 ** (each / 10)) for each in _ASIDE_DB]
        return best_of([*own, best, *designs], noise)[0]
