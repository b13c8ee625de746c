"""What the trainings of a selector and of an alphabet share: optimizer, epochs and saved state."""

import math
from abc import ABC, abstractmethod
from functools import partial
from typing import Any

import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from matplotlib.figure import Figure
from torch import Tensor
from torch.optim.lr_scheduler import LambdaLR

from maim_torch.plots.curves import plot_training
from maim_torch.training.config import TrainConfig
from maim_torch.training.data import Batches, TrainingChannels

_MAX_GRADIENT_NORM = 3.0
_STANDARD_ERRORS = 2


class Training(LightningModule, ABC):
    r"""A Lightning module that trains on the channels that ``config`` describes.

    The optimizer is Adam, with the gradient clipped to a norm of 3. The learning rate follows
    cosine annealing without restarts, so that at step :math:`t` of :math:`T` it is

    .. math::
        \eta_t = \frac{\eta_0}{2} \left(1 + \cos\frac{\pi t}{T}\right).

    An epoch is ``config.validate_every`` steps. Validation runs before the first step and after
    each epoch; ``history`` holds its gains, and ``best`` what had the highest. Data, noise
    and schedules depend only on the seed, the rank and the step, so a resumed run repeats an
    unbroken one. Give the ``Trainer`` ``max_steps=config.steps``.

    References:
        D. P. Kingma and J. Ba, "Adam: a method for stochastic optimization", ICLR, 2015.
        I. Loshchilov and F. Hutter, "SGDR: stochastic gradient descent with warm restarts", ICLR,
            2017.
    """

    best_weights: dict[str, Tensor]

    def __init__(self, config: TrainConfig, data: TrainingChannels | None = None) -> None:
        super().__init__()
        self.config = config
        self.data = data or TrainingChannels(config)
        self.inputs = dict(self.data.inputs)  # the fingerprints by which a folder knows the run
        self.history: list[dict[str, float | None]] = []
        self.best_gain_db = -math.inf
        self.losses: list[Tensor] = []  # one from each step since the last validation

    @property
    @abstractmethod
    def reference_name(self) -> str:
        """What the validation gain is taken over."""

    @abstractmethod
    def parameter_groups(self) -> list[dict[str, Any]]:
        """Return Adam's groups, each with its first learning rate ``lr``."""

    @abstractmethod
    def validate(self) -> None:
        """Record the gain on the validation channels, and keep the best weights."""

    @abstractmethod
    def results(self) -> dict[str, bytes]:
        """Return the files that hold the best so far, by name."""

    @abstractmethod
    def report(self) -> dict[str, str | Figure]:
        """Return the further files of a finished run, by name."""

    def train_dataloader(self) -> Batches:
        return Batches(self.data, self.trainer)

    def configure_optimizers(self) -> OptimizerLRScheduler:
        optimizer = torch.optim.Adam(self.parameter_groups())
        schedule = LambdaLR(optimizer, partial(_cosine_decay, steps=self.config.steps))
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def configure_gradient_clipping(
        self, optimizer: torch.optim.Optimizer, *_: Any, **__: Any
    ) -> None:
        # Not self.clip_gradients, which refuses a Trainer that has a limit of its own.
        self.trainer.precision_plugin.clip_gradients(optimizer, _MAX_GRADIENT_NORM)

    def on_train_start(self) -> None:
        if not self.history:
            self.validate()

    def on_train_epoch_end(self) -> None:
        if self.losses:
            self.validate()
        self.trainer.should_stop |= self.global_step >= self.config.steps  # no batch is left

    def record(self, name: str, value: float, **columns: float | None) -> None:
        """Add a validation to ``history``, and pass its figure ``name`` to the loggers."""
        self.history.append({"step": self.global_step, name: value} | columns)
        for logger in self.loggers:
            logger.log_metrics({name: value}, self.global_step)

    def best_text(self) -> str:
        """Return a few words on the best validation, for the progress bar."""
        return f"best gain {self.best_gain_db:.2f} dB"

    def curve(self) -> Figure:
        """Return the training curve."""
        return plot_training(self.history, label=f"Validation gain over {self.reference_name} (dB)")

    def mean_loss(self) -> float | None:
        """Return the mean of the steps' ``losses`` since the last call, if there are any."""
        losses, self.losses = self.losses, []
        return float(torch.stack(losses).mean()) if losses else None

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["validation"] = self.history, self.best_weights, self.best_gain_db

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.history, self.best_weights, self.best_gain_db = checkpoint["validation"]
        if checkpoint.get("optimizer_states"):
            self._restore_schedule(checkpoint)

    def _restore_schedule(self, checkpoint: dict[str, Any]) -> None:
        """Recompute the learning rates in ``checkpoint`` from its step and the present settings."""
        step, (optimizer,) = checkpoint["global_step"], checkpoint["optimizer_states"]
        if not checkpoint["lr_schedulers"]:  # the first format, which listed the groups backwards
            optimizer["param_groups"].reverse()
        first_rates = [group["lr"] for group in self.parameter_groups()]
        for group, rate in zip(optimizer["param_groups"], first_rates, strict=True):
            group.update(initial_lr=rate, lr=rate * _cosine_decay(step, self.config.steps))
        checkpoint["lr_schedulers"] = [{"last_epoch": step, "lr_lambdas": []}]


def is_clear_gain(gains: Tensor) -> bool:
    """Tell whether the mean of the ``gains`` ``[K]`` on K channels exceeds two standard errors.

    Without that margin, chance would often put something slightly worse in place of a good start.
    """
    error = float(gains.std()) / math.sqrt(len(gains)) if len(gains) > 1 else 0
    return float(gains.mean()) > _STANDARD_ERRORS * error


def _cosine_decay(step: int, steps: int) -> float:
    """Return the share of the first learning rate that is left at ``step``.

    It is in closed form, since ``CosineAnnealingLR`` needs the previous rate to go on from.
    """
    return (1 + math.cos(math.pi * min(1, step / max(1, steps)))) / 2
