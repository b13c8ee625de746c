"""Local search on pair costs that a network has learned from any loss, such as a receiver's.

A network that only proposes anchors ties with local search. Here the network *is* the cost, and the
search lowers it. So whatever the loss teaches the network moves the anchors.
"""

import logging
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import torch
from torch import Tensor, nn

from maim_torch._utils.checks import check_count, check_positive, describe
from maim_torch._utils.geometry import port_powers, squared_norm
from maim_torch.metrics.pairs import PairWeights
from maim_torch.region import Region
from maim_torch.selectors import relaxation
from maim_torch.selectors.candidates import Candidates, near_anchors
from maim_torch.selectors.costs import PairCosts, slices, twice_q_
from maim_torch.selectors.learned.targets import seeded_linear
from maim_torch.selectors.objectives import BOUND, LossFunction
from maim_torch.selectors.problem import Problem
from maim_torch.selectors.refine import refine
from maim_torch.selectors.search import SearchState, generator_or_fixed, local_search
from maim_torch.selectors.starts import scheme6
from maim_torch.selectors.trainable import Examples, Recipe, TrainableSelector, design_noise
from maim_torch.signal import Signal, check_plain

_WIDTH = 16
_UNIT = 5.0  # the network measures points in this many standard deviations of the noise
_FLOOR = 0.1  # under a logarithm, since far smaller squares drown in the noise alike
_POINT_COST, _POINT_GAIN = 1e-4, 5.0
_MAX_EXPONENT = 20.0
_SHARPNESS = 40.0  # of the logits: a move that costs 2.5% more is e times less likely
_TEMPERATURE = 3.0
_TRAINING_PASSES = 2
_CHUNK_PAIRS = 2**14  # so that the layers' values stay in the cache
# The pairs of points in one pair table, beyond which a search takes a sample of the ports.
_PAIRS_IN_TRAINING, _PAIRS_IN_SEARCH = 2**14, 2**17
_LEAST_SAMPLE = 32
_OTHER_SCALE = 4.0  # a factor on the power, beyond those of the training


class CostNetwork(nn.Module):
    """Two perceptrons, on pairs of joint points and on single ones, whose last layers start at 0.

    A point comes as its real and imaginary parts ``[2, R, ...]``. No input changes if the two
    points are exchanged, or if both are turned by 90°, so QAM needs a quarter of its pairs.
    """

    no: Tensor  # the noise power that it learns at
    powers: Tensor  # [2], the lowest and the highest mean power of a channel that it learned on

    def __init__(
        self, num_receivers: int, no: float, like: Tensor, generator: torch.Generator | None
    ) -> None:
        super().__init__()
        self.num_receivers = num_receivers
        self.register_buffer("no", like.new_tensor([no]))
        self.register_buffer("powers", like.new_zeros(2))
        self.pair = _perceptron(6 + num_receivers**2, like, generator)
        self.point = _perceptron(1 + 2 * num_receivers, like, generator)

    def squared_distance(self, a: Tensor, b: Tensor) -> Tensor:
        """``‖a − b‖² · exp(f(a, b))``: how far apart the receiver finds two points."""
        gap, middle = a - b, (a + b) / 2
        gap_parts, middle_parts = gap.square(), middle.square()
        by_antenna = gap_parts.sum(0)
        distance, power = by_antenna.sum(0), middle_parts.sum((0, 1))
        inverse = (distance + torch.finfo(gap.dtype).eps).reciprocal()
        # The midpoint's power along the gap, in quadrature to it, and in the gap's coordinates.
        along = (middle * gap).sum((0, 1)).square() * inverse
        across = (middle[0] * gap[1] - middle[1] * gap[0]).sum(0).square() * inverse
        level = (gap_parts * middle_parts).sum((0, 1)) * inverse
        powers = torch.stack([distance, power, along, across, level, (power - across).relu()])
        # The gap's direction: its share on each antenna, and its products between antennas.
        i, j = torch.triu_indices(gap.shape[1], gap.shape[1], 1, device=gap.device)
        real, imag = gap
        products = real[i] * real[j] + imag[i] * imag[j], real[i] * imag[j] - imag[i] * real[j]
        direction = [2 * inverse * by_antenna - 1, *(2 * inverse * each for each in products)]
        return distance * _bounded_exp(_through(self.pair, [(powers + _FLOOR).log(), *direction]))

    def point_cost(self, point: Tensor) -> Tensor:
        """What a point costs on its own, from its power and the sizes of its coordinates."""
        squares = point.square()
        powers = torch.cat([squares.sum((0, 1)).unsqueeze(0), squares.amax(0), squares.amin(0)])
        exponent = _POINT_GAIN * _through(self.point, [(powers + _FLOOR).log()])
        return _POINT_COST * _bounded_exp(exponent)


def _perceptron(inputs: int, like: Tensor, generator: torch.Generator | None) -> nn.ModuleList:
    sizes_and_scales = (inputs, _WIDTH, 1), (_WIDTH, _WIDTH, 1), (_WIDTH, 1, 0)
    return nn.ModuleList(seeded_linear(*each, like, generator) for each in sizes_and_scales)


def _through(layers: nn.ModuleList, inputs: list[Tensor]) -> Tensor:
    """The output ``[...]`` for ``inputs`` ``[C, ...]``. The long axis comes last, for speed."""
    values = torch.cat(inputs).flatten(1)
    for number, layer in enumerate(layers):
        assert isinstance(layer, nn.Linear)
        values = nn.functional.silu(values) if number else values
        values = torch.addmm(layer.bias.to(values).unsqueeze(1), layer.weight.to(values), values)
    return values.view(inputs[0].shape[1:])


def _bounded_exp(exponent: Tensor) -> Tensor:
    return exponent.clamp(-_MAX_EXPONENT, _MAX_EXPONENT).exp()


def _coordinates(points: Tensor) -> Tensor:
    """Complex ``[..., R]`` as real ``[2, R, ...]``."""
    return torch.view_as_real(points).movedim((-1, -2), (0, 1)).contiguous()


@dataclass(frozen=True)
class LearnedCosts(PairCosts):
    """The union bound on the network's distances. The features are channels in its unit."""

    network: CostNetwork
    snr: Tensor  # [K], 1/(4·no) in that unit
    first: Tensor  # [classes], the two symbols of each class of pairs
    second: Tensor
    weights: Tensor  # [2, classes], of A and of B

    def __getitem__(self, channels: Tensor | slice) -> Self:
        return replace(self, snr=self.snr[channels])

    def own(self, ports: Tensor) -> Tensor:
        differ = self.weights[0] > 0
        costs = []
        for part in ports.split(max(1, _CHUNK_PAIRS // (len(ports) * len(differ))), 1):
            a, b = (
                _coordinates(part.unsqueeze(1) * symbols[:, None, None])  # [2, R, K, classes, P]
                for symbols in (self.first, self.second)
            )
            errors = self._errors(a[..., differ, :], b[..., differ, :], self.snr[:, None, None])
            alone = self.network.point_cost(a[..., ~differ, :]).mean(1)
            costs.append(self.weights[0, differ] @ errors / 2 + alone)
        return torch.cat(costs, 1)

    def prepare(self, ports: Tensor) -> Tensor:
        """``[K, 2, R, classes, P]``: each port times each class's first symbol."""
        return _coordinates(ports.unsqueeze(1) * self.first[:, None, None]).movedim(2, 0)

    def against(self, anchors: Tensor, prepared: Tensor) -> Tensor:
        a = prepared.movedim(0, 2).unsqueeze(3)
        b = _coordinates(anchors.unsqueeze(2) * self.second.unsqueeze(-1)).unsqueeze(-1)
        (count, size), row = anchors.shape[:2], prepared.shape[-2:].numel()
        height = min(size, max(1, _CHUNK_PAIRS // row))
        table = prepared.new_empty(count, size, 2, prepared.shape[-1])
        for k in slices(count, max(1, _CHUNK_PAIRS // (height * row))):
            for n in slices(size, height):
                errors = self._errors(a[:, :, k], b[:, :, k, n], self.snr[k, None, None, None])
                table[k, n] = self.weights @ errors
        return table

    def _errors(self, a: Tensor, b: Tensor, snr: Tensor) -> Tensor:
        return twice_q_(self.network.squared_distance(a, b) * snr)


class LearnedCostSelector(TrainableSelector):
    r"""Local search on a union bound that a network has adapted to your link.

    The bound assumes Gaussian noise and an ML receiver. Here two joint points a and b are
    confused with the probability

    .. math::
        Q\left(\sqrt{\|a - b\|^2 \, e^{f(a, b)} / (2 N_0)}\right),

    where f is a small network that knows of no particular impairment. A second one gives each
    point a cost of its own. A call runs ``scheme6+refine``, and goes on searching on these costs.
    Since f starts at zero, the untrained selector is ``scheme6+refine``.

    It reads ``h`` at its true scale, so use it on channels that are scaled as in training. A call
    without ``no`` aims at the ``no`` given here. Train it with ``train(…, objective=)`` or
    ``maim train --detector``, or on :meth:`loss` in a loop of your own.

    Args:
        num_anchors: N, a power of two. The weights also run with other N and alphabets.
        symbols: The alphabet ``[M]`` in label order, for one antenna and single uses.
        num_receivers: R.
        no: The noise power to train at.
        region: If given, ``h`` must have its ports.
        generator: Draws the first weights, and the random numbers of :meth:`loss`.

    Example:
        >>> import maim_torch as mt
        >>> h = mt.MAChannel(mt.Region.grid(0.3))(mt.sample_paths(4, num_receivers=2))
        >>> selector = LearnedCostSelector(4, mt.qam(4), num_receivers=2, no=0.05)
        >>> peak_power = lambda channels, no: channels.abs().square().amax((1, 2))
        >>> selector.loss(h, peak_power).backward()
        >>> selector(h).ports.shape
        torch.Size([4, 4])
    """

    kind = "costs"
    format_version = 4
    defaults: ClassVar[dict[str, float]] = {
        "steps": 200,
        "batch_size": 8,
        "learning_rate": 0.01,
        "variety": 0.0,
        "validate_every": 50,
        "validation_channels": 64,
    }
    settings = ("num_receivers", "no")
    takes_objective, takes_posterior = True, False
    network: CostNetwork

    def __init__(
        self,
        num_anchors: int,
        symbols: Tensor | Signal,
        num_receivers: int,
        no: float,
        region: Region | None = None,
        *,
        generator: torch.Generator | None = None,
    ) -> None:
        super().__init__(num_anchors, symbols, region)
        check_plain(self.signal, "a selector with learned costs")
        check_count("num_receivers", num_receivers)
        no = no.item() if isinstance(no, Tensor) and no.numel() == 1 else no
        check_positive("no", no)
        self.network = CostNetwork(int(num_receivers), no, self.symbols.detach().real, generator)
        self.generator = generator

    @property
    def num_receivers(self) -> int:
        """The R that it serves."""
        return self.network.num_receivers

    @property
    def no(self) -> float:  # type: ignore[override]
        """The noise power that it is trained at."""
        return float(f"{self.network.no.item():.7g}")  # 0.05 as given, in any precision

    @classmethod
    def untrained(
        cls, recipe: Recipe, symbols: Signal, examples: Examples, generator: torch.Generator
    ) -> Self:
        check_plain(symbols, "a selector with learned costs")
        no = design_noise(recipe, symbols, examples)
        return cls(recipe.anchors, symbols, examples.validation.shape[-1], no, generator=generator)

    @classmethod
    def restore(
        cls, tensors: Mapping[str, Tensor], num_anchors: int, symbols: Signal, region: Region | None
    ) -> Self:
        link = num_anchors, symbols, tensors["point.0.weight"].shape[1] // 2, float(tensors["no"])
        return cls(*link, region, generator=torch.Generator())  # the global stream stays as it is

    def normalize(
        self, h: Tensor, no: float | Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor | None]:
        arguments = super().normalize(h, self.no if no is None else no)
        if h.shape[-1] != self.num_receivers:
            raise ValueError(
                f"these costs were learned for {self.num_receivers} receive antenna(s), but h is "
                f"{describe(h)}"
            )
        return arguments

    def solve(self, problem: Problem) -> Tensor:
        problem = replace(problem, objective=BOUND, features=None, true_no=None)  # under +refine
        costs, ports = self._costs(problem)
        self._warn_of_other_scale(ports)
        design = refine(problem, [scheme6(problem)], 1, generator_or_fixed())
        sample = _sample(costs, ports, _PAIRS_IN_SEARCH)
        if sample is None:
            return local_search(costs, ports, design)
        for _ in range(2):  # the second time with the neighbors of the new anchors
            design = local_search(costs, near_anchors(ports, sample, design), design)
        return design

    def _warn_of_other_scale(self, ports: Candidates) -> None:
        lowest, highest = self.network.powers.tolist()
        power = float(squared_norm(ports.features).mean(1).median())
        if highest and not lowest / _OTHER_SCALE <= power <= highest * _OTHER_SCALE:
            warnings.warn(
                "h is far stronger or weaker than the channels on which these costs were learned, "
                "so the anchors may be poor; scale it as in training",
                stacklevel=1,
            )

    def _costs(self, problem: Problem) -> tuple[LearnedCosts, Candidates]:
        """The learned costs, and all ports with the features that those read."""
        assert problem.true_h is not None
        assert problem.no is not None
        amplitude = float(self.symbols.detach().abs().square().mean().sqrt())
        features = problem.true_h * (amplitude / (_UNIT * self.no**0.5))
        peak = squared_norm(features).amax(-1)
        if not (peak.square().isfinite() & (peak.square() > 0)).all():
            raise ValueError(f"h is far from the scale at which no = {self.no:.3g} was trained")
        snr = (4 * problem.no * peak).reciprocal().clamp(max=torch.finfo(peak.dtype).eps ** -2)
        table = PairWeights.of(problem.signal.symbols, self.num_anchors, quarter_turns=True)
        pairs = table.classes.first, table.classes.second, table.by_label_distance()
        costs = LearnedCosts(table.hamming(), self.network, snr, *pairs)
        return costs, Candidates.all_ports(features)

    def loss(self, h: Tensor, objective: LossFunction | None) -> Tensor:  # type: ignore[override]
        """A scalar whose gradient teaches the costs to lower ``objective`` on the channels ``h``.

        A short search on the present costs gives a design, and the cost of each move gives its
        logit. ``objective`` rates three moves of each anchor, drawn with Gumbel noise, and the
        gradient is that of their Gumbel-softmax mean. It is scaled by the spread of these ratings,
        so that one learning rate suits any objective. The value is the designs' mean objective.

        Args:
            h: The channels ``[..., Q, R]``. Eight are enough for a step.
            objective: ``objective(channels, no)`` gives a loss ``[K]`` for anchors ``[K, N, R]``.
                It needs no gradient, and all designs of a channel meet the same draws from
                PyTorch's global stream. ``None`` stands for the logarithm of the union bound.
        """
        posed = self.pose(h, self.no, relaxation.with_new_draws(objective, self.generator))
        if not len(posed.h):
            raise ValueError(f"h must hold a channel, got {describe(h)}")
        with torch.autocast(h.device.type, enabled=False):
            return self._loss(posed, *self._costs(posed))

    def _loss(self, problem: Problem, costs: LearnedCosts, ports: Candidates) -> Tensor:
        with torch.no_grad():
            seen, powers = self.network.powers, squared_norm(ports.features).mean(1)
            seen.copy_(torch.stack(torch.cat([powers.to(seen), seen[seen > 0]]).aminmax()))
            design = scheme6(problem)
            if (sample := _sample(costs, ports, _PAIRS_IN_TRAINING)) is not None:
                is_kept = (
                    torch.zeros_like(ports.ports).scatter_(1, sample, 1).scatter_(1, design, 2)
                )
                order = is_kept.argsort(descending=True, stable=True)
                ports = ports.subset(order[:, : sample.shape[1] + self.num_anchors])
            design = local_search(costs, ports, design, _TRAINING_PASSES)
            own = ports.indices_of(design)
            logits = _logits(costs, ports, own)
            noise = relaxation.gumbel_noise(logits, self.generator)
            is_taken = relaxation.taken_by_others(own, logits.shape[-1])
            tried = relaxation.likeliest_ports(
                (logits + noise).masked_fill(is_taken, -torch.inf), own
            )
            few = ports.subset(tried.flatten(1))
            losses = relaxation.losses_if_moved(problem, design, few.ports.view_as(tried))
        # Only the rated moves need a gradient, so their logits are computed again.
        first = torch.arange(0, few.ports.shape[1], tried.shape[2], device=tried.device)
        logits = _logits(costs, few, first.expand_as(own)).unflatten(2, tried.shape[1:])
        noisy = logits.diagonal(dim1=1, dim2=2).mT + noise.gather(-1, tried)
        excess = relaxation.standardized(losses)
        mean = relaxation.softmax_mean(noisy, excess, _TEMPERATURE * self.temperature).mean()
        return losses[..., 0].mean() + (mean - mean.detach())

    def step_loss(
        self, h: Tensor, progress: float, recipe: Recipe, objective: LossFunction | None
    ) -> tuple[Tensor, Tensor]:
        loss = self.loss(h, objective)
        return loss, loss.detach()


def has_learned_costs(selector: nn.Module) -> bool:
    """Whether ``selector`` is, or wraps, one with learned costs."""
    return any(isinstance(each, LearnedCostSelector) for each in selector.modules())


def warn_of_undoing(suffix: str) -> None:
    """Say that the step ``suffix`` after learned costs works against them."""
    logging.getLogger("maim_torch").warning(
        "Warning: %s lowers the union bound, and so undoes what these costs have learned.", suffix
    )


def _logits(costs: LearnedCosts, ports: Candidates, own: Tensor) -> Tensor:
    """``[K, N, P]``: how much the costs favor each move of the anchors on the indices ``own``."""
    return -_SHARPNESS * relaxation.log_costs_if_moved(SearchState.start(costs, ports, own))[0]


def _sample(costs: LearnedCosts, ports: Candidates, pairs: int) -> Tensor | None:
    """Ports ``[K, P]`` of all strengths, unless a pair table of all has at most so many pairs."""
    num_ports, num_anchors = ports.ports.shape[1], len(costs.hamming)
    count = max(_LEAST_SAMPLE, 2 * num_anchors, pairs // (num_anchors * len(costs.first)))
    if num_ports <= count + num_anchors:
        return None
    by_power = port_powers(ports.features).argsort(descending=True, stable=True)
    return by_power[:, torch.arange(count, device=by_power.device) * num_ports // count]
