"""The Lightning module of the learned selector."""

import copy
import math
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor

from maim_torch.bound import required_snr_db
from maim_torch.runs.streams import stream
from maim_torch.selectors.classical import Scheme6
from maim_torch.selectors.learned import LearnedSelector
from maim_torch.training.config import TrainConfig
from maim_torch.training.data import Batches, TrainingChannels
from maim_torch.training.objective import selector_loss

_LARGEST_GRADIENT = 3.0


class SelectorTraining(LightningModule):
    """Trains ``selector`` on the channels that ``config`` describes.

    An epoch is ``config.validate_every`` steps. Validation runs before the first step and after
    each epoch; ``history`` has its gains and ``best`` the selector with the highest. Data, noise
    and schedules depend only on the seed, rank and step, so a resumed run repeats an unbroken one.
    Give the ``Trainer`` ``max_steps=config.steps``.
    """

    def __init__(
        self, selector: LearnedSelector, config: TrainConfig, data: TrainingChannels | None = None
    ) -> None:
        super().__init__()
        self.selector = selector
        self.config = config
        self.data = data or TrainingChannels(config)
        self.history: list[dict[str, float | None]] = []
        self.best_weights = copy.deepcopy(selector.network.state_dict())
        self.best_gain_db = -math.inf
        self._log_bounds: list[Tensor] = []

    @property
    def best(self) -> LearnedSelector:
        selector = copy.deepcopy(self.selector)
        selector.network.load_state_dict(self.best_weights)
        return selector.eval()

    def train_dataloader(self) -> Batches:
        return Batches(self.data, self.trainer)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        network = self.selector.network
        layers = [value for value in network.parameters() if value is not network.templates]
        return torch.optim.Adam([{"params": layers}, {"params": [network.templates]}])

    def training_step(self, h: Tensor, batch_index: int) -> Tensor:
        config, progress = self.config, self.global_step / max(1, self.config.steps)
        rates = config.learning_rate, config.template_rate * self.selector.network.spacing
        for group, rate in zip(self.trainer.optimizers[0].param_groups, rates, strict=True):
            group["lr"] = rate * (1 + math.cos(math.pi * min(1, progress))) / 2
        keys = config.seed, "gumbel", self.global_rank, self.global_step
        self.selector.generator = stream(*keys, device=h.device)
        loss, log_bound = selector_loss(
            self.selector, h, progress, config.pull, config.mixture_weight
        )
        self._log_bounds.append(log_bound)
        return loss

    def configure_gradient_clipping(
        self, optimizer: torch.optim.Optimizer, *_: Any, **__: Any
    ) -> None:
        torch.nn.utils.clip_grad_norm_(self.parameters(), _LARGEST_GRADIENT)

    def on_train_start(self) -> None:
        if not self.history:
            self.validate()

    def on_train_epoch_end(self) -> None:
        if self._log_bounds:
            self.validate()

    def validate(self) -> None:
        """Record the hard selection's mean gain over Scheme 6, and keep the best weights."""
        h, selector = self.data.validation.to(self.device), self.selector
        symbols, was_training = selector.symbols.detach(), selector.training
        reference = required_snr_db(Scheme6(selector.num_anchors, symbols)(h).channels, symbols)
        own = required_snr_db(selector.eval()(h).channels, symbols)
        selector.train(was_training)
        gain_db = float((reference - own).mean())
        if gain_db > self.best_gain_db:
            self.best_gain_db = gain_db
            self.best_weights = copy.deepcopy(selector.network.state_dict())
        log_bound = float(torch.stack(self._log_bounds).mean()) if self._log_bounds else None
        self._log_bounds.clear()
        self.history.append({"step": self.global_step, "gain_db": gain_db, "log_bound": log_bound})
        for logger in self.loggers:
            logger.log_metrics({"gain_db": gain_db}, self.global_step)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["validation"] = self.history, self.best_weights, self.best_gain_db

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.history, self.best_weights, self.best_gain_db = checkpoint["validation"]
