"""The Lightning module that trains any kind of selector."""

import copy
from pathlib import Path
from statistics import fmean
from typing import Any, Self

import torch
from matplotlib.figure import Figure
from torch import Tensor

from maim_torch.plots.maps import plot_anchors
from maim_torch.runs.config import stored_values
from maim_torch.runs.source import stream
from maim_torch.runs.tables import csv_text
from maim_torch.selectors.checkpoint import (
    KINDS,
    kinds_serving,
    load_selector,
)
from maim_torch.selectors.storage import SELECTOR_FILE, selector_bytes
from maim_torch.selectors.trainable import AnchorPlot, TrainableSelector
from maim_torch.training.base import Training
from maim_torch.training.config import TrainConfig
from maim_torch.training.data import TrainingChannels


class SelectorTraining(Training):
    """The Lightning module that trains ``selector`` on the channels that ``config`` describes.

    Each step lowers the selector's own loss, which is built on the logarithm of the union bound.
    The optimizer is Adam with cosine decay. ``history`` holds the validation gains, and ``best``
    the selector with the highest. Give the ``Trainer`` ``max_steps=config.steps``.
    """

    _exact_symbols: Tensor | None = None  # if the selector holds them rounded

    def __init__(
        self, selector: TrainableSelector, config: TrainConfig, data: TrainingChannels | None = None
    ) -> None:
        super().__init__(config, data)
        self.selector = selector
        _keep_to_strips(selector, self.data)
        for setting in self.data, *self.data.mixed:
            self._selector_for(setting).prepare(setting)
        self.best_weights = copy.deepcopy(selector.network.state_dict())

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

    @property
    def reference_name(self) -> str:
        return self.selector.reference_name

    def parameter_groups(self) -> list[dict[str, Any]]:
        return self.selector.parameter_groups(self.config)

    def training_step(self, h: Tensor, batch_index: int) -> Tensor:
        keys = self.config.seed, "gumbel", self.global_rank, self.global_step
        self.selector.generator = stream(*keys, device=h.device)
        progress = self.global_step / max(1, self.config.steps)
        setting = self.data.at_step(self.global_step)
        config = self.config if setting is self.data else setting.config
        loss, log_bound = self._selector_for(setting).loss(h, progress, config)
        self.losses.append(log_bound)
        return loss

    def _selector_for(self, setting: TrainingChannels) -> TrainableSelector:
        selector, config = self.selector, setting.config
        if setting is not self.data:
            signal = config.make_signal()
            signal = signal.with_symbols(signal.symbols.to(selector.symbols))
            selector = selector.for_signal(config.anchors, signal)
            _keep_to_strips(selector, setting)
        return selector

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
        self.record(gain_db, log_bound=self.mean_loss())

    def results(self) -> dict[str, bytes]:
        # The checkpoint is for sharing, so it names no file of this machine.
        setting = stored_values(self.config) | {"logger": None}
        for key in "channels", "checkpoint":
            setting[key] = setting[key] and Path(str(setting[key])).name
        return {SELECTOR_FILE: selector_bytes(self.best, setting)}

    def report(self) -> dict[str, str | Figure]:
        count, gap = self.config.num_transmitters, self.config.antenna_gap
        return {
            name: plot_anchors(*output, num_transmitters=count, antenna_gap=gap)
            if isinstance(output, AnchorPlot)
            else csv_text(output)
            for name, output in self.best.outputs(self.data).items()
        }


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
