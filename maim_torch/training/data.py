"""Training and validation channels. A batch depends only on the seed, the rank and the step."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import replace

import torch
from lightning.pytorch import Trainer
from torch import Tensor

from maim_torch._utils.checks import check_memory
from maim_torch._utils.options import warn_of_no_effect
from maim_torch.channel import MAChannel
from maim_torch.region import Region
from maim_torch.runs.source import stream
from maim_torch.runs.stored import channels_fingerprint
from maim_torch.training.config import TrainConfig

_PATH_COUNTS = (3, 4, 6, 6, 12, 24)
_MAX_DIRECT_POWER = 30.0  # its power over that of all other paths
_MAX_THINNING = 10.0
_VALIDATION = "validation_channels"


class TrainingChannels:
    """Draws new channels for each step, or samples them from a file.

    ``validation`` holds channels that are never trained on. ``mixed`` holds one more instance for
    each entry of the setting ``mix``. ``may_thin`` tells whether a batch may lack some ports.
    """

    may_thin, is_as_given = True, False
    mixed: Sequence["TrainingChannels"] = ()

    def __init__(self, config: TrainConfig) -> None:
        self.config = config
        self.pool: Tensor | None = None
        self.inputs: dict[str, str] = {}  # the fingerprints of a file
        self.places: Tensor | None = None
        # An objective or a user's network may depend on the scale and on the sign of a phase.
        self.is_as_given = config.kind().takes_objective
        self.region: Region | None
        if config.channels is None:
            config.warn_of_idle_settings()
            warn_of_no_effect(config.given("held_out"), "random channels are validated on new ones")
            self.region, num_ports = config.random_ports()
            self.ports = torch.arange(num_ports)
            size = max(num_ports, config.num_paths) * config.num_receivers
            for name in "batch_size", _VALIDATION:
                _check_fits(config, name, size * (config.num_subcarriers or 1))
            generator = stream(config.seed, "validation")
            self.validation = self._random(config.validation_channels, generator)
        else:
            # A common scale changes no gain, and the losses expect powers near 1.
            rescales = config.normalize == "none" and not self.is_as_given
            scaled = replace(config, normalize="all") if rescales else config
            file = scaled.read(config.channels)
            if config.validation_channels != config.defaults()[_VALIDATION]:
                warn_of_no_effect([_VALIDATION], "--held-out sets aside a share of the file")
            if file.sweeps is not None:
                logging.getLogger("maim_torch").warning(
                    "Warning: frequencies of one sweep are not independent, and may lie among "
                    "both the training and the validation channels. The validation gain may "
                    "then be too high; measure the gain on another file."
                )
            self.region, self.ports, self.places = file.region, file.ports, file.places
            self.inputs = channels_fingerprint(config.channels, file)
            _check_fits(config, "batch_size", file.h[0].numel())
            self.pool, self.validation = _split(config, file.h)
        self.mixed = [TrainingChannels(each) for each in config.mixed_settings()]

    def at_step(self, step: int) -> "TrainingChannels":
        """Return the setting to train on at ``step``; the main and the mixed ones take turns."""
        return [self, *self.mixed][step % (1 + len(self.mixed))]

    def draw(self, size: int, *keys: object, varied: bool = True) -> Tensor:
        """Draw ``size`` channels ``[size, Q, (F,) R]`` from the random stream named by ``keys``.

        The data are augmented. Half of a file's channels are conjugated. If ``varied``, a share
        ``variety`` of the batches may have fewer ports, and for random multipath channels has
        another number of paths and may have a strong direct path.
        """
        config, generator = self.config, stream(self.config.seed, "training", *keys)
        vary, thin, thinning, count = torch.rand(4, generator=generator).tolist()
        varied = varied and vary < config.variety
        if self.pool is not None:
            h = self.pool[torch.randint(len(self.pool), (size,), generator=generator)]
            mirrored = torch.rand(size, *[1] * (h.ndim - 1), generator=generator) < 0.5
            h = h if self.is_as_given else h.conj().where(mirrored, h)
        elif varied and self.region is not None:
            num_paths = _PATH_COUNTS[int(count * len(_PATH_COUNTS))]
            paths = replace(config, num_paths=num_paths).draw_paths((size,), generator)
            direct, level = torch.rand(2, size, 1, generator=generator)
            boosted = paths.gains[:, 0].sgn() * _MAX_DIRECT_POWER ** (level / 2)
            paths.gains[:, 0] = boosted.where(direct < 0.5, paths.gains[:, 0])
            h = MAChannel(self.region)(paths, config.offsets())
        else:
            h = self._random(size, generator)
        # Strips need all their ports.
        if varied and thin < 0.3 and self.may_thin and config.num_transmitters == 1:
            kept = max(int(h.shape[1] / _MAX_THINNING**thinning), 8 * config.anchors)
            h = h[:, torch.randperm(h.shape[1], generator=generator)[:kept]]
        return h

    def _random(self, size: int, generator: torch.Generator) -> Tensor:
        if self.region is None:
            return self.config.draw_iid((size,), generator)
        paths = self.config.draw_paths((size,), generator)
        h: Tensor = MAChannel(self.region)(paths, self.config.offsets())
        return h


class Batches:
    """The data loader of one rank, from the trainer's present step up to the next validation."""

    def __init__(self, channels: TrainingChannels, trainer: Trainer) -> None:
        self.channels, self.trainer = channels, trainer

    def __iter__(self) -> Iterator[Tensor]:
        config, step = self.channels.config, self.trainer.global_step
        end = min(config.steps, (step // config.validate_every + 1) * config.validate_every)
        for each in range(step, end):
            setting = self.channels.at_step(each)
            yield setting.draw(setting.config.batch_size, self.trainer.global_rank, each)


def _check_fits(config: TrainConfig, name: str, entries: int) -> None:
    """Refuse the setting ``name`` if so many channels, each of ``entries``, cannot be held."""
    count, each = getattr(config, name), torch.get_default_dtype().to_complex().itemsize
    check_memory(
        f"a {name} of {count:,} channels with {entries:,} values each", count * entries * each
    )


def _split(config: TrainConfig, h: Tensor) -> tuple[Tensor, Tensor]:
    """Split a file's channels at random into those for training and those for validation."""
    h = h.to(torch.get_default_dtype().to_complex())
    if len(h) < 2:
        raise ValueError(
            f"{config.channels} holds one channel, and training needs a second to validate on; "
            "for a single channel use gumbel"
        )
    held_out = min(max(1, round(config.held_out * len(h))), len(h) - 1)
    order = torch.randperm(len(h), generator=stream(config.seed, "split"))
    return h[order[held_out:]], h[order[:held_out]]
