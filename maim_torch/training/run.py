"""``maim train``: a training run in a folder, which can be killed and resumed."""

import logging
import warnings
from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch
from jsonargparse import ArgumentError, ArgumentParser
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import Logger
from lightning.pytorch.plugins import TorchCheckpointIO
from tqdm import tqdm

from maim_torch.runs.files import check_version, replacing, write_atomically
from maim_torch.runs.folder import run_folder
from maim_torch.runs.tables import csv_text
from maim_torch.selectors.checkpoint import checkpoint_file, selector_bytes
from maim_torch.training.config import TrainConfig
from maim_torch.training.module import SelectorTraining
from maim_torch.training.report import write_report

_STATE_VERSION = 2
_STATE_FILE = "resume.ckpt"


def train(config: TrainConfig, out: str | Path) -> SelectorTraining:
    """Train into the folder ``out``, or resume the same run there. ``.best`` is the selector."""
    module = SelectorTraining.from_config(config)
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    trainer = _make_trainer(config, Path(out))
    with run_folder(out, "train", config, may_differ=["logger"]) as folder:
        state_file = folder / _STATE_FILE
        if state_file.exists():
            module.on_load_checkpoint(_read_state(state_file))
        if config.steps == 0 and not module.history:
            module.validate()
        if not module.history or module.history[-1]["step"] != config.steps:
            with warnings.catch_warnings():
                # Batches are drawn by step, so Lightning's worries about loaders do not apply.
                warnings.filterwarnings("ignore", ".*(resuming from a checkpoint|LeafSpec).*")
                trainer.fit(module, ckpt_path=state_file if state_file.exists() else None)
        if trainer.is_global_zero:
            _write_results(module, folder)
            write_report(module, folder)
    return module


def _make_trainer(config: TrainConfig, folder: Path) -> Trainer:
    try:
        return Trainer(
            accelerator=config.accelerator,
            devices=config.devices,
            num_nodes=config.num_nodes,
            strategy="ddp" if config.devices * config.num_nodes > 1 else "auto",
            logger=_make_logger(config.logger),
            max_steps=config.steps,
            callbacks=[_Progress(folder)],
            plugins=[_AtomicCheckpoints()],
            default_root_dir=folder,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
        )
    except (MisconfigurationException, ArgumentError) as error:
        raise ValueError(" ".join(str(error).split())) from None


def _make_logger(spec: str | dict[str, Any] | None) -> Any:
    if spec is None:
        return False
    parser = ArgumentParser(exit_on_error=False)
    parser.add_argument("--logger", type=Logger)
    return parser.instantiate(parser.parse_object({"logger": spec})).logger


def _read_state(path: Path) -> dict[str, Any]:
    try:
        state: dict[str, Any] = torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:  # a damaged archive fails in many ways
        raise ValueError(f"{path} is damaged; delete it to train from the start") from error
    check_version(state.get("format_version"), _STATE_VERSION, path)
    return state


def _write_results(module: SelectorTraining, folder: Path) -> None:
    # The checkpoint is for sharing, so it names no file of this machine.
    setting = asdict(module.config) | {"logger": None}
    for key in "channels", "checkpoint":
        setting[key] = setting[key] and Path(str(setting[key])).name
    write_atomically(checkpoint_file(folder), selector_bytes(module.best, setting))
    write_atomically(folder / "metrics.csv", csv_text(module.history))


class _AtomicCheckpoints(TorchCheckpointIO):
    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: str | Path, storage_options: Any = None
    ) -> None:
        with replacing(Path(path)) as partial:
            torch.save(checkpoint | {"format_version": _STATE_VERSION}, partial)


class _Progress(Callback):
    """Shows one bar for the whole run, and saves the run after each validation."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        assert isinstance(module, SelectorTraining)
        module.on_train_start()  # the first validation would distort the time left
        self.bar = tqdm(
            desc="training",
            total=trainer.max_steps,
            initial=trainer.global_step,
            unit="step",
            mininterval=1,
            disable=not trainer.is_global_zero,
        )

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        self.bar.update()

    def on_train_epoch_start(self, trainer: Trainer, module: LightningModule) -> None:
        assert isinstance(module, SelectorTraining)
        self.bar.set_postfix_str(f"best gain {module.best_gain_db:.2f} dB")
        if trainer.is_global_zero:
            _write_results(module, self.folder)
        trainer.save_checkpoint(self.folder / _STATE_FILE)

    def on_train_end(self, trainer: Trainer, module: LightningModule) -> None:
        self.on_train_epoch_start(trainer, module)
        self.bar.close()
