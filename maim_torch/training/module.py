"""The Lightning module that trains any kind of selector."""

import copy
import math
from functools import partial
from statistics import fmean
from typing import Any, Self

import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor
from torch.optim.lr_scheduler import LambdaLR

from maim_torch.runs.source import stream
from maim_torch.selectors.checkpoint import KINDS, kinds_serving, load_selector
from maim_torch.selectors.trainable import TrainableSelector
from maim_torch.training.config import TrainConfig
from maim_torch.training.data import Batches, TrainingChannels

_MAX_GRADIENT_NORM = 3.0


class SelectorTraining(LightningModule):
    r"""The Lightning module that trains ``selector`` on the channels that ``config`` describes.

    Each step lowers the selector's own loss, which is built on the logarithm of the union bound.
    The optimizer is Adam, with the gradient clipped to a norm of 3. The learning rate follows
    cosine annealing without restarts, so that at step :math:`t` of :math:`T` it is

    .. math::
        \eta_t = \frac{\eta_0}{2} \left(1 + \cos\frac{\pi t}{T}\right).

    An epoch is ``config.validate_every`` steps. Validation runs before the first step and after
    each epoch; ``history`` holds its gains, and ``best`` the selector with the highest. Data, noise
    and schedules depend only on the seed, the rank and the step, so a resumed run repeats an
    unbroken one. Give the ``Trainer`` ``max_steps=config.steps``.

    References:
        D. P. Kingma and J. Ba, "Adam: a method for stochastic optimization", ICLR, 2015.
        I. Loshchilov and F. Hutter, "SGDR: stochastic gradient descent with warm restarts", ICLR,
            2017.
    """

    _exact_symbols: Tensor | None = None  # if the selector holds them rounded

    def __init__(
        self, selector: TrainableSelector, config: TrainConfig, data: TrainingChannels | None = None
    ) -> None:
        super().__init__()
        self.selector = selector
        self.config = config
        self.data = data or TrainingChannels(config)
        _keep_to_strips(selector, self.data)
        for setting in self.data, *self.data.mixed:
            self._selector_for(setting).prepare(setting)
        self.history: list[dict[str, float | None]] = []
        self.best_weights = copy.deepcopy(selector.network.state_dict())
        self.best_gain_db = -math.inf
        self._log_bounds: list[Tensor] = []

    @classmethod
    def from_config(cls, config: TrainConfig) -> Self:
        """Set up the run that ``config`` describes, with a new selector or one to fine-tune."""
        data, symbols = TrainingChannels(config), config.make_signal()
        if config.checkpoint is None:
            kind = _kind_to_train(config, data)
            selector = kind.untrained(config, symbols, data, stream(config.seed, "weights"))
        else:
            selector = load_selector(
                config.selector, config.anchors, symbols, checkpoint=config.checkpoint
            )
            if config.network not in (None, selector.kind):
                raise ValueError(
                    f"network is {config.network}, but checkpoint {config.checkpoint} holds "
                    f"{selector.kind}"
                )
        # Nothing may be more precise than the channels, since some devices have no float64.
        module = cls(selector.to(data.validation.dtype.to_real()), config, data)
        module._exact_symbols = symbols.symbols
        return module

    @property
    def best(self) -> TrainableSelector:
        """A copy of the selector in eval mode, with the weights that validated best."""
        selector = copy.deepcopy(self.selector)
        selector.network.load_state_dict(self.best_weights)
        if self._exact_symbols is not None:
            selector.cpu().symbol_pairs = torch.view_as_real(self._exact_symbols).clone()
        return selector.eval()

    def train_dataloader(self) -> Batches:
        return Batches(self.data, self.trainer)

    def configure_optimizers(self) -> OptimizerLRScheduler:
        optimizer = torch.optim.Adam(self.selector.parameter_groups(self.config))
        schedule = LambdaLR(optimizer, partial(_cosine_decay, steps=self.config.steps))
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def training_step(self, h: Tensor, batch_index: int) -> Tensor:
        keys = self.config.seed, "gumbel", self.global_rank, self.global_step
        self.selector.generator = stream(*keys, device=h.device)
        progress = self.global_step / max(1, self.config.steps)
        setting = self.data.at_step(self.global_step)
        config = self.config if setting is self.data else setting.config
        loss, log_bound = self._selector_for(setting).loss(h, progress, config)
        self._log_bounds.append(log_bound)
        return loss

    def _selector_for(self, setting: TrainingChannels) -> TrainableSelector:
        selector, config = self.selector, setting.config
        if setting is not self.data:
            signal = config.make_signal()
            signal = signal.with_symbols(signal.symbols.to(selector.symbols))
            selector = selector.for_signal(config.anchors, signal)
            _keep_to_strips(selector, setting)
        return selector

    def configure_gradient_clipping(
        self, optimizer: torch.optim.Optimizer, *_: Any, **__: Any
    ) -> None:
        # Not self.clip_gradients, which refuses a Trainer that has a limit of its own.
        self.trainer.precision_plugin.clip_gradients(optimizer, _MAX_GRADIENT_NORM)

    def on_train_start(self) -> None:
        if not self.history:
            self.validate()

    def on_train_epoch_end(self) -> None:
        if self._log_bounds:
            self.validate()

    def validate(self) -> None:
        """Record the selector's gain on the validation channels, and keep the best weights."""
        selector, was_training = self.selector, self.selector.training
        gain_db = fmean(
            self._selector_for(each).eval().validation_gain_db(each.validation.to(self.device))
            for each in (self.data, *self.data.mixed)
        )
        selector.train(was_training)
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
        if checkpoint.get("optimizer_states"):
            self._restore_schedule(checkpoint)

    def _restore_schedule(self, checkpoint: dict[str, Any]) -> None:
        """Recompute the learning rates in ``checkpoint`` from its step and the present settings."""
        step, (optimizer,) = checkpoint["global_step"], checkpoint["optimizer_states"]
        if not checkpoint["lr_schedulers"]:  # the first format, which listed the groups backwards
            optimizer["param_groups"].reverse()
        first_rates = [group["lr"] for group in self.selector.parameter_groups(self.config)]
        for group, rate in zip(optimizer["param_groups"], first_rates, strict=True):
            group.update(initial_lr=rate, lr=rate * _cosine_decay(step, self.config.steps))
        checkpoint["lr_schedulers"] = [{"last_epoch": step, "lr_lambdas": []}]


def _keep_to_strips(selector: TrainableSelector, setting: TrainingChannels) -> None:
    """Give a selector for several antennas the strips of the channels that it is trained on."""
    count = setting.config.num_transmitters
    if selector.num_transmitters != count:
        raise ValueError(
            f"the selector is for {selector.num_transmitters} transmitter(s), but "
            f"num_transmitters is {count}"
        )
    for name in "dwell", "num_subcarriers":
        if (own := getattr(selector, name)) != (wanted := getattr(setting.config, name)):
            raise ValueError(f"the selector's {name} is {own}, but the setting's is {wanted}")
    if count > 1:
        selector.region = setting.region
        selector.set_antenna_gap(setting.config.antenna_gap)


def _kind_to_train(config: TrainConfig, data: TrainingChannels) -> type[TrainableSelector]:
    if config.network is not None:
        return KINDS[config.network]
    kinds, sizes = kinds_serving(config.selector), (data.validation.shape[-1], 1 + len(data.mixed))
    kinds = [kind for kind in kinds if kind.serves_several or config.make_signal().is_plain]
    return next((kind for kind in kinds if kind.suits(*sizes)), kinds[0])


def _cosine_decay(step: int, steps: int) -> float:
    """Return the share of the first learning rate that is left at ``step``.

    It is in closed form, since ``CosineAnnealingLR`` needs the previous rate to go on from.
    """
    return (1 + math.cos(math.pi * min(1, step / max(1, steps)))) / 2
