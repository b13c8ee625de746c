"""Runs a training in a folder, from which it can be resumed after a kill.

The first half of this module is the run and its files. The second half adapts Lightning's
``Trainer`` to processes that ``launch`` has already started, and keeps it from taking over the
handling of signals.
"""

import copy
import io
import logging
import signal
import threading
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import torch
from jsonargparse import ArgumentError, ArgumentParser
from lightning.fabric.plugins.environments.lightning import LightningEnvironment
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import Logger
from lightning.pytorch.plugins import CheckpointIO, TorchCheckpointIO
from lightning.pytorch.strategies import DDPStrategy, SingleDeviceStrategy
from lightning.pytorch.utilities import rank_zero_only
from lightning.pytorch.utilities.exceptions import SIGTERMException
from matplotlib.figure import Figure
from torch import nn
from tqdm import tqdm

from maim_torch._utils.files import check_version, is_whole, write_atomically
from maim_torch.plots.figures import save_figure
from maim_torch.runs.config import stored_values
from maim_torch.runs.distributed import ProcessGroup, launch
from maim_torch.runs.folder import run_folder
from maim_torch.runs.stored import checkpoint_fingerprint
from maim_torch.runs.tables import csv_text
from maim_torch.runs.upgrade import open_run
from maim_torch.selectors.objectives import LossFunction
from maim_torch.training.alphabet import AlphabetTraining
from maim_torch.training.base import Training
from maim_torch.training.config import TrainConfig
from maim_torch.training.module import SelectorTraining

_STATE_VERSION = 2
_STATE_FILE = "resume.ckpt"
_Module = TypeVar("_Module", bound=Training)

# These warnings do not apply: a batch depends only on the step, and ``launch`` sets the ranks.
_IGNORED_WARNINGS = (
    ".*(resuming from a checkpoint|LeafSpec|`srun` command|GPU available but not used"
    "|in eval mode at the start).*"
)


def train(
    config: TrainConfig,
    out: str | Path,
    *,
    selector: nn.Module | None = None,
    objective: LossFunction | None = None,
) -> SelectorTraining | AlphabetTraining:
    """Train what ``config`` describes, or resume the same run in the folder ``out``.

    :class:`SelectorTraining` describes the method. The folder receives ``selector.safetensors``,
    which holds the weights that validated best, the training curve, and the state to resume from.

    With ``learn_alphabet`` the method is that of :class:`AlphabetTraining`, and the best symbols go
    to ``benchmark.yaml`` and ``alphabet.png``.

    Args:
        config: The link and the settings of the training.
        out: The run's folder.
        selector: Your own ``nn.Module`` from ``h`` ``[K, Q, R]`` or ``[K, Q, F, R]`` to logits
            ``[K, T·N, Q]``, or a ``LearnedCostSelector``. It ends with the best weights.
        objective: Your own loss, as ``objective(channels, no)``, in place of the union bound. It
            needs ``config.design_snr_db``. Without a ``selector``, it trains learned costs.

    Returns:
        The trained module. Its ``best`` is the selector or the symbols, and its ``history`` the
        validations.
    """
    config = open_run(config, out).config
    config.warn_of_idle_alphabet()
    module: SelectorTraining | AlphabetTraining
    if not config.learn_alphabet:
        module = SelectorTraining.from_config(config, selector, objective)
    elif selector is None and objective is None:
        module = AlphabetTraining(config)
    else:
        raise ValueError(
            "learn_alphabet trains only the symbols, so it takes no selector or objective"
        )
    launch(partial(_run, module, Path(out)), config)
    if selector is not None:
        assert isinstance(module, SelectorTraining)
        module.selector.network.load_state_dict(module.best_weights)
    return module


def _run(module: _Module, folder: Path, group: ProcessGroup) -> _Module:
    config, checkpoint_io = module.config, _AtomicCheckpointIO()
    inputs = dict(module.inputs)
    if config.checkpoint:
        inputs["checkpoint"] = checkpoint_fingerprint(config.checkpoint)
    with (
        _make_trainer(config, group, folder, _ProgressAndSave(folder), checkpoint_io) as trainer,
        run_folder(folder, "train", config, inputs, ["logger", "accelerator"], group),
    ):
        checkpoint_io.state = group.broadcast(partial(_read_state, folder / _STATE_FILE))
        if checkpoint_io.state:
            module.on_load_checkpoint(checkpoint_io.load_checkpoint())
            if "selector" in inputs and group.is_rank_zero:  # whose weights no fingerprint covers
                logging.getLogger("maim_torch").warning(
                    "%s holds this run up to step %d, so its weights replace the selector's own.",
                    folder,
                    module.history[-1]["step"],
                )
        if config.steps == 0 and not module.history:
            module.validate()
        is_trained = bool(module.history) and module.history[-1]["step"] == config.steps
        if not is_trained:
            _fit(trainer, module, folder / _STATE_FILE if checkpoint_io.state else None)
        if group.is_rank_zero:
            _write_results(module, folder, keep_files=is_trained)
            _write_report(module, folder, keep_files=is_trained)
    return module


def _read_state(path: Path) -> dict[str, Any]:
    if not path.exists():
        return {}
    try:
        state: dict[str, Any] = torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:  # a damaged archive fails in many ways
        raise ValueError(f"{path} is damaged; delete it to train from the start") from error
    check_version(state.get("format_version"), _STATE_VERSION, path)
    return state


def _write_results(module: Training, folder: Path, keep_files: bool = False) -> None:
    _write(module.results() | {"metrics.csv": csv_text(module.history)}, folder, keep_files)


def _write_report(module: Training, folder: Path, keep_files: bool = False) -> None:
    _write(module.report() | {"training.png": module.curve()}, folder, keep_files)


def _write(files: Mapping[str, bytes | str | Figure], folder: Path, keep_files: bool) -> None:
    """Write ``files`` by their names; with ``keep_files``, only those that are missing or cut."""
    for name, content in files.items():
        if keep_files and is_whole(folder / name, b"" if isinstance(content, Figure) else content):
            continue
        if isinstance(content, Figure):
            save_figure(content, folder / name)
        else:
            write_atomically(folder / name, content)


@contextmanager
def _make_trainer(
    config: TrainConfig,
    group: ProcessGroup,
    folder: Path,
    callback: Callback,
    checkpoint_io: CheckpointIO,
) -> Iterator[Trainer]:
    """Make a trainer whose ranks are those of ``group``, whatever a scheduler's variables say."""
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    # Loggers write on this rank alone, which Lightning reads from the variables on import.
    rank_zero: Any = rank_zero_only
    rank_before, rank_zero.rank = rank_zero.rank, group.rank
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", _IGNORED_WARNINGS)
            yield Trainer(
                accelerator=group.device.type,
                devices=1,  # the strategy has the others, which this process may not see
                num_nodes=config.num_nodes,
                strategy=_DDPWithoutLauncher(group, config.devices)
                if group.size > 1
                else SingleDeviceStrategy(group.device),
                logger=_make_logger(stored_values(config)["logger"]),
                max_steps=config.steps,
                callbacks=[_RestoreSigterm(), callback],
                plugins=[checkpoint_io, _RankEnvironment(group, config.devices)],
                default_root_dir=folder,
                enable_checkpointing=False,
                enable_progress_bar=False,
                enable_model_summary=False,
            )
    finally:
        rank_zero.rank = rank_before


def _fit(trainer: Trainer, module: LightningModule, state_file: Path | None) -> None:
    """Call ``trainer.fit``, so that a stopped run never looks like a finished or a failed one."""
    on_interrupt = signal.getsignal(signal.SIGINT)
    try:
        trainer.fit(module, ckpt_path=state_file)
    except SIGTERMException:  # which would exit with status 0
        raise SystemExit(128 + signal.SIGTERM) from None
    except SystemExit as stop:
        if not isinstance(stop.__context__, KeyboardInterrupt):
            raise
        _set_handler(signal.SIGINT, on_interrupt)
        raise stop.__context__ from None


def _set_handler(number: signal.Signals, handler: Any) -> None:
    if handler is not None and threading.current_thread() is threading.main_thread():
        signal.signal(number, handler)


def _make_logger(spec: str | dict[str, Any] | None) -> Any:
    if spec is None:
        return False
    parser = ArgumentParser(exit_on_error=False)
    parser.add_argument("--logger", type=Logger)
    try:
        return parser.instantiate(parser.parse_object({"logger": spec})).logger
    except ArgumentError as error:
        raise ValueError(" ".join(str(error).split())) from None


class _AtomicCheckpointIO(TorchCheckpointIO):
    """Saves atomically, and loads the state that rank 0 read, so nodes need no shared folder."""

    state: dict[str, Any]

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: str | Path, storage_options: Any = None
    ) -> None:
        archive = io.BytesIO()  # PyTorch's own writer hides a full disk behind another error
        torch.save(checkpoint | {"format_version": _STATE_VERSION}, archive)
        write_atomically(Path(path), archive.getvalue())

    def load_checkpoint(self, *_: Any, **__: Any) -> dict[str, Any]:
        return copy.deepcopy(self.state)


class _ProgressAndSave(Callback):
    """Shows one bar for the whole run, and saves the run after each validation."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.bar = folder, tqdm(disable=True)

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        assert isinstance(module, Training)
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
        assert isinstance(module, Training)
        self.bar.set_postfix_str(module.best_text())
        if trainer.is_global_zero:
            _write_results(module, self.folder)
        trainer.save_checkpoint(self.folder / _STATE_FILE)

    def on_exception(self, trainer: Trainer, *_: Any) -> None:
        self.bar.close()  # or it would print itself after the last message

    def on_train_end(self, trainer: Trainer, module: LightningModule) -> None:
        self.on_train_epoch_start(trainer, module)
        self.bar.close()


class _RestoreSigterm(Callback):
    """Removes Lightning's SIGTERM handler, whose collective call the other ranks do not expect."""

    def __init__(self) -> None:
        self.handler = signal.getsignal(signal.SIGTERM)

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        _set_handler(signal.SIGTERM, self.handler)


class _DDPWithoutLauncher(DDPStrategy):
    """DDP on processes that already run. Lightning's launcher would fail in a notebook."""

    def __init__(self, group: ProcessGroup, devices: int) -> None:
        super().__init__(parallel_devices=[group.device] * devices)
        self.group = group

    @property
    def launcher(self) -> None:
        return None

    def barrier(self, *_: Any, **__: Any) -> None:
        """Processes meet here after each validation, which one may finish long before another."""
        self.group.barrier()


class _RankEnvironment(LightningEnvironment):
    """Tells Lightning the ranks of a ``ProcessGroup``."""

    def __init__(self, group: ProcessGroup, devices: int) -> None:
        super().__init__()
        self.rank_info, self.devices = group.rank_info, devices

    @property
    def creates_processes_externally(self) -> bool:
        return True

    def global_rank(self) -> int:
        return self.rank_info.rank

    def set_global_rank(self, rank: int) -> None:
        """Keep the group's rank, however a scheduler has spread the tasks over the nodes."""

    def local_rank(self) -> int:
        return self.rank_info.local_rank

    def node_rank(self) -> int:
        return self.rank_info.rank // self.devices

    def teardown(self) -> None:
        """Keep the launcher's variables, which the script's next run needs."""
