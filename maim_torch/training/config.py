"""The settings of ``maim train``."""

from dataclasses import dataclass
from typing import Any

from maim_torch.runs.options import option
from maim_torch.runs.setting import Devices, Setting


@dataclass(frozen=True, kw_only=True)
class TrainConfig(Devices, Setting):
    steps: int = option(
        2000, "Number of optimizer steps.", "COUNT", rule="count or zero", group="training"
    )
    batch_size: int = option(16, "Channels per step on each device.", "COUNT", rule="count")
    learning_rate: float = option(
        5e-4, "Adam's first learning rate for the network.", "RATE", rule="positive or zero"
    )
    variety: float = option(
        0.3,
        "Share of random batches with other path counts, a direct path or fewer ports.",
        "SHARE",
        rule="share",
    )
    checkpoint: str | None = option(None, "A selector to fine-tune, instead of a new one.", "FILE")
    logger: str | dict[str, Any] | None = option(
        None,
        "A Lightning logger besides metrics.csv, as {class_path: ..., init_args: {...}}.",
        "CLASS",
    )
    num_heads: int = option(
        64,
        "Number of heads: designs that the network proposes.",
        "COUNT",
        rule="count",
        group="network",
    )
    width: int = option(256, "Width of the network's two hidden layers.", "COUNT", rule="count")
    template_rate: float = option(
        0.03,
        "Adam's first learning rate for the templates, in spacings of the points.",
        "RATE",
        rule="positive or zero",
    )
    pull: float = option(
        3.0,
        "Weight of the pull of each target toward its placed port.",
        "WEIGHT",
        rule="positive or zero",
    )
    mixture_weight: float = option(
        0.6,
        "Share of the loss taken on Gumbel-softmax mixtures; the rest is on the targets.",
        "SHARE",
        rule="share",
    )
    validate_every: int = option(
        200,
        "Steps between validations; each saves the run.",
        "STEPS",
        rule="count",
        group="validation",
    )
    validation_channels: int = option(
        128, "Number of random channels for validation.", "COUNT", rule="count"
    )
    held_out: float = option(
        0.2, "Share of a file's channels that is kept for validation.", "SHARE", rule="share"
    )
