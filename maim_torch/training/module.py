"""The Lightning module that trains any kind of selector."""

import copy
import math
from functools import partial
from pathlib import Path
from statistics import fmean
from typing import Any, Self

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn

from maim_torch._utils.checks import describe
from maim_torch.plots.curves import plot_training
from maim_torch.plots.maps import plot_anchors
from maim_torch.runs.config import storable, stored_values
from maim_torch.runs.source import as_global_stream, stream
from maim_torch.runs.tables import csv_text
from maim_torch.selectors import Selector, relaxation
from maim_torch.selectors.checkpoint import (
    KINDS,
    kinds_serving,
    load_selector,
    load_weights,
    read_checkpoint,
)
from maim_torch.selectors.learned.costs import LearnedCostSelector
from maim_torch.selectors.learned.logits import LogitSelector
from maim_torch.selectors.objectives import LossFunction
from maim_torch.selectors.storage import SELECTOR_FILE, selector_bytes
from maim_torch.selectors.trainable import AnchorPlot, TrainableSelector, check_same_signal
from maim_torch.training import own
from maim_torch.training.base import Training, is_clear_gain
from maim_torch.training.config import TrainConfig
from maim_torch.training.data import TrainingChannels

_SAME_DB = 0.05  # by which a rounded SNR may differ
_TRIAL_CHANNELS = 8
_VALIDATION_RATINGS, _MAX_REPEATS = 1024, 64


class SelectorTraining(Training):
    """The Lightning module that trains ``selector`` on the channels that ``config`` describes.

    Each step lowers the selector's own loss, or ``gumbel_loss`` for your own network. Both are
    built on the logarithm of the union bound, unless there is an ``objective`` or a
    ``config.detector``. The optimizer is Adam with cosine decay. Give the ``Trainer``
    ``max_steps=module.config.steps``.

    ``history`` holds the validations, and ``best`` the selector that did best in them. On the union
    bound they give ``gain_db``, the gain in required SNR over Scheme 6. With an objective, and for
    learned costs, they give the mean ``loss``. The first weights then remain the best until others
    beat them by two standard errors.

    Args:
        selector: One of our trainable selectors, or any ``nn.Module`` from ``h`` to logits.
        config: The link and the settings. Those that you left out become the selector's defaults.
        data: The channels, if they have been read already.
        objective: Your own ``objective(channels, no)``, for learned costs or your own network.
    """

    _exact_symbols: Tensor | None = None  # if the selector holds them rounded
    objective: LossFunction | None = None
    first_losses: Tensor | None = None  # of the first weights, on each validation channel
    best_loss = math.inf

    def __init__(
        self,
        selector: nn.Module,
        config: TrainConfig,
        data: TrainingChannels | None = None,
        *,
        objective: LossFunction | None = None,
    ) -> None:
        if data is None and getattr(
            selector, "takes_objective", not isinstance(selector, TrainableSelector)
        ):
            config = _settings_for(selector, config)
        super().__init__(config, data)
        if not isinstance(selector, TrainableSelector):
            _check_has_snr(config, objective)
            selector = own.logit_selector(selector, self.data)
            self.inputs["selector"] = own.network_fingerprint(
                selector, self.data.validation[:_TRIAL_CHANNELS]
            )
        self.selector: TrainableSelector = selector
        _keep_to_strips(selector, self.data)
        for setting in self.data, *self.data.mixed:
            (each := self._selector_for(setting)).prepare(setting)
            setting.may_thin = each.region is None and not each.takes_objective
        self._set_objective(objective)
        if not selector.network.training and selector.takes_objective:
            selector.train()  # an earlier run has left it in eval mode
        self.best_weights = copy.deepcopy(selector.network.state_dict())

    @classmethod
    def from_config(
        cls,
        config: TrainConfig,
        selector: nn.Module | None = None,
        objective: LossFunction | None = None,
    ) -> Self:
        """Set up the run that ``config`` describes, with a new selector or one to fine-tune."""
        if selector is not None:
            config = _settings_for(selector, config)
        elif config.kind().takes_objective:  # which `dataclasses.replace` may have brought about
            config = config.for_selector(config.selector, config.network)
        elif (config.selector, config.network) == ("learned", None):
            held = read_checkpoint(config.checkpoint).kind if config.checkpoint else object
            if issubclass(held, LearnedCostSelector) or (
                objective is not None and not config.checkpoint
            ):
                config = config.for_selector("learned", LearnedCostSelector.kind)
        data, symbols = TrainingChannels(config), config.make_signal()
        if selector is None and config.has_own_selector:
            selector = own.network_from_factory(data)
        if isinstance(selector, TrainableSelector):
            check_same_signal(
                selector.num_anchors, selector.signal, config.anchors, symbols, "the selector"
            )
            if config.checkpoint:
                raise ValueError("checkpoint and selector= both give the first weights; pass one")
        elif selector is not None and config.checkpoint:
            load_weights(selector, config.checkpoint)
        if selector is not None:
            module = cls(selector, config, data, objective=objective)
            module.inputs.setdefault("selector", storable(selector))
            return module
        if config.checkpoint is None:
            _check_has_snr(config, objective)
            kind = _kind_to_train(config, data)
            selector = kind.untrained(config, symbols, data, stream(config.seed, "weights"))
        else:
            selector = load_selector(
                config.selector, config.anchors, symbols, checkpoint=config.checkpoint
            )
            if config.network and not isinstance(selector, KINDS[config.network]):
                raise ValueError(
                    f"network is {config.network}, but checkpoint {config.checkpoint} holds "
                    f"{selector.kind}"
                )
        # Nothing may be more precise than the channels, since some devices have no float64.
        module = cls(
            selector.to(data.validation.dtype.to_real()), config, data, objective=objective
        )
        module._exact_symbols = symbols.symbols
        return module

    def _set_objective(self, objective: LossFunction | None) -> None:
        """Take the user's loss or receiver, and refuse either for a selector that cannot."""
        selector, config = self.selector, self.config
        given = ["an objective"] * (objective is not None) + config.given(
            "detector", "design_snr_db"
        )
        if not selector.takes_objective:
            if given:
                raise ValueError(
                    f"{given[0]} is for the network costs, or for your own; {selector.kind} learns "
                    "the union bound at each channel's required SNR"
                )
            return
        if objective is not None and config.detector:
            raise ValueError("objective and detector both give the loss; pass one")
        snr_db = -10 * math.log10(selector.no)
        if config.design_snr_db is not None and abs(config.design_snr_db - snr_db) > _SAME_DB:
            raise ValueError(
                f"design_snr_db is {config.design_snr_db:g}, but the selector is made for "
                f"{snr_db:.2f} dB"
            )
        self.inputs["noise"] = f"{snr_db:.1f} dB"
        h = self.data.validation[:_TRIAL_CHANNELS]
        anchors = h[:, : selector.num_transmitters * selector.num_anchors]
        if config.detector:
            objective = own.CrossEntropy(
                config.detector, selector.signal, config.seed, anchors, selector.no
            )
        if objective is not None:
            name = "detector" if config.detector else "objective"
            self.inputs[name] = own.objective_fingerprint(objective, selector, anchors)
            # Bound so, a module does not count among the weights that are trained and stored.
            self.objective = partial(own.at_rest, objective)

    @property
    def best(self) -> nn.Module:
        """The selector in eval mode, with the weights that validated best.

        It is a copy, unless it is your own network and the training is over.
        """
        if isinstance(self.selector, LogitSelector):
            is_training = self._trainer is not None and self._trainer.state.status == "running"
            network = copy.deepcopy(self.selector.network) if is_training else self.selector.network
            network.load_state_dict(self.best_weights)
            return network.eval()
        return self._best_selector()

    def _best_selector(self) -> TrainableSelector:
        selector = copy.deepcopy(self.selector)
        selector.network.load_state_dict(self.best_weights)
        if self._exact_symbols is not None:
            selector.cpu().symbol_pairs = torch.view_as_real(self._exact_symbols).clone()
        return selector.eval()

    @property
    def reference_name(self) -> str:
        return self.selector.reference_name

    def parameter_groups(self) -> list[dict[str, Any]]:
        return self.selector.parameter_groups(self.config)

    def training_step(self, h: Tensor, batch_index: int) -> Tensor:
        keys = self.config.seed, "gumbel", self.global_rank, self.global_step
        self.selector.generator = stream(*keys)
        progress = self.global_step / max(1, self.config.steps)
        setting = self.data.at_step(self.global_step)
        config = self.config if setting is self.data else setting.config
        with as_global_stream("network", *keys, device=h.device):  # for a user's dropout or noise
            loss, shown = self._selector_for(setting).step_loss(h, progress, config, self.objective)
        if self.selector.takes_objective and not loss.isfinite():
            raise ValueError(f"the loss is {loss.item()} at step {self.global_step}")
        self.losses.append(shown)
        return loss

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        for name, weight in (
            self.selector.network.named_parameters() if self.selector.takes_objective else ()
        ):
            if weight.grad is not None and not weight.grad.isfinite().all():
                raise ValueError(
                    f"the gradient of {name} is NaN or infinite at step {self.global_step}"
                )

    def _selector_for(self, setting: TrainingChannels) -> TrainableSelector:
        selector, config = self.selector, setting.config
        if setting is not self.data:
            signal = config.make_signal()
            signal = signal.with_symbols(signal.symbols.to(selector.symbols))
            selector = selector.for_signal(config.anchors, signal)
            _keep_to_strips(selector, setting)
        return selector

    def validate(self) -> None:
        """Record how the selector does on the validation channels, and keep the best weights."""
        modes = {each: each.training for each in self.selector.modules()}
        with as_global_stream(self.config.seed, "validation", device=self.device):
            self.selector.eval()
            is_best = self._validate_loss() if self.shows_loss else self._validate_gain()
        for each, was_training in modes.items():
            each.training = was_training
        if is_best:
            self.best_weights = copy.deepcopy(self.selector.network.state_dict())

    @property
    def shows_loss(self) -> bool:
        """Whether validation gives a ``loss``, and not a ``gain_db``."""
        return self.objective is not None or isinstance(self.selector, LearnedCostSelector)

    def _validate_gain(self) -> bool:
        gain_db = fmean(
            self._selector_for(each).eval().validation_gain_db(each.validation.to(self.device))
            for each in (self.data, *self.data.mixed)
        )
        column = "training_loss" if self.selector.takes_objective else "log_bound"
        self.record("gain_db", gain_db, **{column: self.mean_loss()})
        if is_best := gain_db > self.best_gain_db:
            self.best_gain_db = gain_db
        return is_best

    @torch.no_grad()
    def _validate_loss(self) -> bool:
        selector = self.selector
        channels = selector(self.data.validation.to(self.device), selector.no).channels
        no = channels.real.new_full((len(channels),), selector.no)
        # Every validation meets the same draws, and enough of them to tell two designs apart.
        repeats = min(_MAX_REPEATS, math.ceil(_VALIDATION_RATINGS / len(channels)))
        goals = [
            relaxation.with_new_draws(self.objective, stream(self.config.seed, "validation", each))
            for each in range(repeats)
        ]
        losses = (
            torch.stack([goal.loss(channels, selector.signal, no) for goal in goals]).mean(0).cpu()
        )
        self.record("loss", loss := float(losses.mean()), training_loss=self.mean_loss())
        if self.first_losses is None:
            self.first_losses, self.best_loss = losses, loss
        if is_best := loss < self.best_loss and is_clear_gain(self.first_losses - losses):
            self.best_loss = loss
        return is_best

    def best_text(self) -> str:
        return f"best loss {self.best_loss:.3g}" if self.shows_loss else super().best_text()

    def curve(self) -> Figure:
        if not self.shows_loss:
            return super().curve()
        return plot_training(self.history, "loss", "Validation loss")

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        if self.shows_loss:
            checkpoint["losses"] = self.first_losses, self.best_loss

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        if self.shows_loss:
            self.first_losses, self.best_loss = checkpoint["losses"]

    def results(self) -> dict[str, bytes]:
        # The checkpoint is for sharing, so it names no file of this machine.
        setting = stored_values(self.config) | {"logger": None}
        for key in "channels", "checkpoint":
            setting[key] = setting[key] and Path(str(setting[key])).name
        return {SELECTOR_FILE: selector_bytes(self._best_selector(), setting)}

    def report(self) -> dict[str, str | Figure]:
        count, gap = self.config.num_transmitters, self.config.antenna_gap
        return {
            name: plot_anchors(*output, num_transmitters=count, antenna_gap=gap)
            if isinstance(output, AnchorPlot)
            else csv_text(output)
            for name, output in self._best_selector().outputs(self.data).items()
        }


def _settings_for(selector: object, config: TrainConfig) -> TrainConfig:
    """``config`` with the name and the defaults of a selector that a user passes."""
    if not isinstance(selector, nn.Module):
        raise ValueError(f"selector must be an nn.Module, got {describe(selector)}")
    name, network, defaults = storable(selector), None, {}
    if isinstance(selector, TrainableSelector):
        # A user's own kind goes by the name of the one that it extends, or else as `learned`.
        ours = next((kind for kind in KINDS.values() if isinstance(selector, kind)), None)
        name, network = (ours.serves, ours.kind) if ours else ("learned", None)
        defaults = {"batch_size": 16} | selector.defaults
    elif isinstance(selector, Selector):
        raise ValueError(f"selector= is a {type(selector).__name__}, which cannot be trained")
    if config.selector not in ("learned", name) or config.network not in (None, network):
        raise ValueError(
            f"the settings name {config.network or config.selector}, but selector= is a "
            f"{type(selector).__name__}; pass one"
        )
    return config.for_selector(name, network, **defaults)


def _check_has_snr(config: TrainConfig, objective: LossFunction | None) -> None:
    if objective is not None and config.design_snr_db is None:
        raise ValueError("an objective needs the Es/N0 to train at; set design_snr_db")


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
    if config.network or config.detector:
        return config.kind()
    kinds, sizes = kinds_serving(config.selector), (data.validation.shape[-1], 1 + len(data.mixed))
    kinds = [kind for kind in kinds if kind.serves_several or config.make_signal().is_plain]
    return next((kind for kind in kinds if kind.suits(*sizes)), kinds[0])
