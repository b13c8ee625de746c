"""A user's own network from channels to logits, in the form in which the trainer takes it."""

from collections.abc import Callable, Mapping
from typing import ClassVar, Self

import torch
from torch import Tensor, nn

from maim_torch.region import Region
from maim_torch.selectors import relaxation
from maim_torch.selectors.objectives import LossFunction
from maim_torch.selectors.problem import Problem
from maim_torch.selectors.relaxation import annealed, in_strips, ports_from_logits
from maim_torch.selectors.trainable import Examples, Recipe, TrainableSelector
from maim_torch.signal import Signal

_ENTROPY_BONUS = 0.3, 0.01  # at the first step and at the last


class LogitSelector(TrainableSelector):
    """Takes the ports that ``network`` favors, which maps ``h`` to logits ``[K, T·N, Q]``.

    The network gets ``h`` at its true scale, and is trained on the terms of ``gumbel_loss`` at the
    noise power ``no``. Its checkpoint is its plain state dict.
    """

    kind = serves = "module"
    format_version = 4
    defaults: ClassVar[dict[str, float]] = {
        "steps": 3000,
        "batch_size": 256,
        "learning_rate": 2e-3,
        "variety": 0.0,
        "validate_every": 200,
        "validation_channels": 512,
    }
    settings = ("no",)
    serves_several = takes_objective = True
    stores_symbols = takes_posterior = False

    def __init__(
        self,
        network: nn.Module,
        num_anchors: int,
        symbols: Signal,
        region: Region | None,
        no: float,
    ) -> None:
        super().__init__(num_anchors, symbols, region)
        self.network, self.no = network, no

    @classmethod
    def untrained(
        cls, recipe: Recipe, symbols: Signal, examples: Examples, generator: torch.Generator
    ) -> Self:
        raise ValueError("name your network as --selector module:factory")

    @classmethod
    def restore(
        cls, tensors: Mapping[str, Tensor], num_anchors: int, symbols: Signal, region: Region | None
    ) -> Self:
        raise ValueError(
            "it holds the weights of your own module. Load them into that module with "
            "load_state_dict(safetensors.torch.load_file(path)), or name its factory in the "
            "--schemes of maim benchmark"
        )

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Also move the tensors that the network has not registered, as a factory's ``symbols``."""
        before = self.symbols.device
        super()._apply(fn, recurse)
        for attributes in map(vars, self.network.modules()):
            for name, value in attributes.items():
                if isinstance(value, Tensor) and value.device == before:
                    attributes[name] = value.to(self.symbols.device)
        return self

    def in_own_precision(self, h: Tensor) -> Tensor:
        """A copy of ``h``, which the network may change, in the precision of its weights."""
        weights = next(self.network.parameters())
        return h.to(torch.promote_types(weights.dtype, torch.complex64), copy=True)

    def logits(self, h: Tensor) -> Tensor:
        """The checked logits for ``h`` ``[K, Q, (F,) R]``, with −∞ outside each antenna's strip."""
        logits = self.network(self.in_own_precision(h))
        return in_strips(logits, h, self.space, self.num_anchors, type(self.network).__name__)

    def solve(self, problem: Problem) -> Tensor:
        assert problem.true_h is not None
        return ports_from_logits(self.logits(self.signal.unflatten(problem.true_h)))

    def loss(self, h: Tensor, progress: float, recipe: Recipe) -> tuple[Tensor, Tensor]:
        return self.step_loss(h, progress, recipe, None)

    def step_loss(
        self, h: Tensor, progress: float, recipe: Recipe, objective: LossFunction | None
    ) -> tuple[Tensor, Tensor]:
        goal = relaxation.with_new_draws(objective, self.generator)
        problem, logits = self.pose(h, self.no, goal), self.logits(h).to(h.real.dtype)
        noisy, losses = relaxation.rated_moves(problem, logits, self.generator)
        shown = relaxation.softmax_mean(noisy, losses, 1).mean().detach()
        if goal.is_users:  # whose scale is unknown, so that the bonus might swamp it
            losses = relaxation.standardized(losses)
        bonus = annealed(_ENTROPY_BONUS, progress) * relaxation.entropy_of(logits)
        loss = (relaxation.softmax_mean(noisy, losses, 1) - bonus).mean()
        # Several processes need a gradient for every weight, also for those that no step uses.
        return loss + sum(0 * each.sum().real for each in self.network.parameters()), shown
