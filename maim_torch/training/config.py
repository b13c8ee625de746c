"""The settings of ``maim train``."""

from dataclasses import dataclass
from typing import Any

from maim_torch.checks import check_count, check_positive
from maim_torch.setting import Setting, option


@dataclass(frozen=True, kw_only=True)
class TrainConfig(Setting):
    steps: int = option(2000, "Number of optimizer steps.")
    batch_size: int = option(16, "Channels per step on each device.")
    num_heads: int = option(64, "Number of heads: designs that the network proposes.")
    width: int = option(256, "Width of the network's two hidden layers.")
    learning_rate: float = option(5e-4, "Adam's first learning rate for the network.")
    template_rate: float = option(0.03, "The same for the templates, in spacings of the points.")
    pull: float = option(3.0, "Weight of the pull of each target toward its placed port.")
    mixture_weight: float = option(
        0.6, "Share of the loss taken on Gumbel-softmax mixtures; the rest is on the targets."
    )
    variety: float = option(
        0.3, "Share of random batches with other path counts, a direct path or fewer ports."
    )
    validate_every: int = option(200, "Steps between validations; each saves the run.")
    validation_channels: int = option(128, "Number of random channels for validation.")
    held_out: float = option(0.2, "Share of a file's channels that is kept for validation.")
    checkpoint: str | None = option(None, "A selector to fine-tune, instead of a new one.")
    devices: int = option(1, "Number of devices on each node; more than one trains with DDP.")
    accelerator: str = option("auto", "Lightning's accelerator: auto, cpu, cuda, ...")
    num_nodes: int = option(1, "Lightning's number of nodes.")
    logger: str | dict[str, Any] | None = option(
        None, "A Lightning logger besides metrics.csv, as {class_path: ..., init_args: {...}}."
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("steps", self.steps, minimum=0)
        counts = "batch_size num_heads width validate_every validation_channels devices num_nodes"
        for name in counts.split():
            check_count(name, getattr(self, name))
        for name in "learning_rate", "template_rate", "pull":
            check_positive(name, getattr(self, name), allow_zero=True)
        for name in "mixture_weight", "variety", "held_out":
            if not 0 <= getattr(self, name) <= 1:
                raise ValueError(f"{name} must be in [0, 1], got {getattr(self, name)}")
