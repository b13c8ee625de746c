"""Runs one job on all processes of a run, and passes results and errors between them.

Under a launcher such as ``torchrun`` or ``srun``, the processes may exist already. Otherwise the
first process of each node starts the others as workers. A worker reads its pickled job from
standard input and exits when that closes, so it cannot outlive its parent.
"""

import atexit
import logging
import os
import pickle
import subprocess
import sys
import sysconfig
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field, replace
from datetime import timedelta
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import cloudpickle
import torch
from torch import distributed

from maim_torch.runs.config import stored_values, without_files
from maim_torch.runs.launchers import RankInfo, find_rank
from maim_torch.runs.options import Devices

_Result = TypeVar("_Result")
_IDLE_TIMEOUT = timedelta(days=7)
# For each default process group, the group in which its processes wait for each other.
_GLOO_GROUPS: WeakKeyDictionary[Any, Any] = WeakKeyDictionary()

_READY = b"ready\n"
_SECONDS_TO_FINISH = 60


class SharedError(ValueError):
    """An error that all ranks have received, so that the workers need not print it too."""


@dataclass(frozen=True)
class ProcessGroup:
    """The processes of a run, as one of them sees them. The default is one process on the CPU.

    Its methods are collective operations: every rank must call them, and in the same order.
    """

    rank_info: RankInfo = field(default_factory=RankInfo)
    device: torch.device = field(default_factory=lambda: torch.device("cpu"))

    @property
    def rank(self) -> int:
        return self.rank_info.rank

    @property
    def size(self) -> int:
        return self.rank_info.size

    @property
    def is_rank_zero(self) -> bool:
        """Whether this process owns the run's folder. No other reads or writes there."""
        return self.rank == 0

    def all_gather(self, compute: Callable[[], _Result]) -> list[_Result]:
        """Call ``compute`` on every rank, and return all results in the order of the ranks.

        A ``ValueError`` or ``OSError`` on any rank raises an error on all, so none is left waiting.
        """
        if self.size == 1:
            return [compute()]
        outcomes: list[Any] = [None] * self.size
        try:
            outcome = compute(), None
        except (ValueError, OSError) as error:
            distributed.all_gather_object(outcomes, (None, str(error)), _gloo_group())
            if self.is_rank_zero:
                raise
        else:
            distributed.all_gather_object(outcomes, outcome, _gloo_group())
        if errors := [message for _, message in outcomes if message is not None]:
            raise SharedError(errors[0])
        return [value for value, _ in outcomes]

    def broadcast(self, compute: Callable[[], _Result]) -> _Result:
        """Call ``compute`` on rank 0 alone, and return its result on every rank."""
        found: list[Any] = self.all_gather(compute if self.is_rank_zero else lambda: None)
        result: _Result = found[0]
        return result

    def barrier(self) -> None:
        """Wait for all ranks, for longer than the timeout of PyTorch's own collectives allows."""
        if self.size > 1:
            distributed.barrier(_gloo_group())


def _gloo_group() -> Any:
    """Return a Gloo group of all processes, in which an idle one may wait long for a busy one.

    Gloo sees at once that a dead peer's connection has closed. NCCL may notice it only by its
    timeout, so the default group keeps the usual one.
    """
    world = distributed.group.WORLD
    if world not in _GLOO_GROUPS:
        gloo = _GLOO_GROUPS[world] = distributed.new_group(backend="gloo")
        gloo.set_timeout(_IDLE_TIMEOUT)  # only now, so that a peer that never joins is given up
    return _GLOO_GROUPS[world]


def launch(job: Callable[[ProcessGroup], _Result], config: Devices) -> _Result:
    """Call ``job`` on every process that ``config`` asks for, and return this process's result.

    Processes that no launcher has started get a copy of ``job``. They do not run the caller's
    script again, so this works alike from a command, a script and a notebook.
    """
    rank_info = find_rank(config)
    group = ProcessGroup(rank_info, _device(config, rank_info))
    if rank_info.size == 1:
        return _run_job(job, group)
    if config.accelerator == "auto" and group.device.type == "cpu" and torch.cuda.is_available():
        logging.getLogger("maim_torch").warning(
            "The %d processes run on the CPU, since there is no GPU for each.", config.devices
        )
    threads = max(1, torch.get_num_threads() // (rank_info.num_workers + 1))
    run_rank = partial(_run_rank, job, config, threads, torch.get_default_dtype())
    others = [
        replace(rank_info, rank=rank_info.rank + number, local_rank=number)
        for number in range(1, rank_info.num_workers + 1)
    ]
    with _started_workers([partial(run_rank, other) for other in others]):
        return run_rank(rank_info)


def _run_job(job: Callable[[ProcessGroup], _Result], group: ProcessGroup) -> _Result:
    try:
        return job(group)
    except (RuntimeError, TypeError, AssertionError) as error:  # and not our own refusals
        if group.device.type != "cpu":
            error.add_note(
                f"This run computes on {group.device}. If your own code needs the CPU, pass "
                "--accelerator cpu, or accelerator='cpu' in Python."
            )
        raise


@contextmanager
def thread_count(count: int) -> Iterator[None]:
    """Let PyTorch use ``count`` threads for a while."""
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def _run_rank(
    job: Callable[[ProcessGroup], _Result],
    config: Devices,
    threads: int,
    dtype: torch.dtype,
    rank_info: RankInfo,
) -> _Result:
    """Join the other processes, check that all have the same settings, and run ``job``."""
    torch.set_default_dtype(dtype)
    group = ProcessGroup(rank_info, _device(config, rank_info))
    with thread_count(threads), _joined_backend(group, config.devices):
        group.barrier()  # this forms the Gloo group, before any process is busy
        first, *others = group.all_gather(lambda: without_files(stored_values(config)))
        if differing := [key for key in first for other in others if other[key] != first[key]]:
            raise SharedError(
                f"the processes of one run were given different {differing[0]} settings"
            )
        result = _run_job(job, group)
        group.all_gather(lambda: None)  # no rank returns before rank 0 has written the results
    return result


@contextmanager
def _joined_backend(group: ProcessGroup, devices: int) -> Iterator[None]:
    """Initialize ``torch.distributed``, unless the user's program has done so."""
    rank_info, is_new = group.rank_info, not distributed.is_initialized()
    if is_new:
        if group.device.type == "cuda":
            torch.cuda.set_device(group.device)
        backend = distributed.get_default_backend_for_device(group.device)
        # Windows has no NCCL, which also needs a GPU for each process, and to see its neighbors'.
        lacks_gpus = group.device.type == "cuda" and torch.cuda.device_count() < devices
        if lacks_gpus or not distributed.is_backend_available(backend):
            backend = "gloo"
        init_method = f"tcp://{rank_info.address}:{rank_info.port}"
        distributed.init_process_group(
            backend, init_method, rank=rank_info.rank, world_size=rank_info.size
        )
    elif rank_info.num_workers or distributed.get_world_size() != rank_info.size:
        raise ValueError(
            f"this program already runs on {distributed.get_world_size()} processes; "
            "set devices and num_nodes to match, or to 1"
        )
    try:
        yield
    finally:
        if rank_info.num_workers:
            _destroy_backend()
        elif is_new:  # a launcher's processes go on together, perhaps into another run
            atexit.register(_destroy_backend)


def _destroy_backend() -> None:
    if distributed.is_initialized():
        distributed.destroy_process_group()


def _device(config: Devices, rank_info: RankInfo) -> torch.device:
    # A launcher may show each process only its own GPU, as srun --gpus-per-task=1 does.
    needed = config.devices if rank_info.num_workers else 1
    # Apple's GPUs are never chosen unasked: they lack double precision.
    has_cuda = torch.cuda.is_available() and torch.cuda.device_count() >= needed
    present = "cuda" if has_cuda else "cpu"
    gpu = "mps" if torch.backends.mps.is_available() else "cuda"
    kind = {"auto": present, "gpu": gpu}.get(config.accelerator, config.accelerator)
    if kind == "cpu":
        return torch.device(kind)
    if kind not in ("cuda", "mps"):
        raise ValueError(f"accelerator must be auto, cpu, cuda, gpu or mps, got {kind!r}")
    count = torch.get_device_module(kind).device_count()
    if count < needed:
        raise ValueError(
            f"{config.devices} {kind} device(s) are needed, but this machine has {count}; "
            "pass fewer devices, or --accelerator cpu"
        )
    return torch.device(kind, rank_info.local_rank % count)


@contextmanager
def _started_workers(tasks: Sequence[Callable[[], object]]) -> Iterator[None]:
    """Run each task in a process of its own, and end those processes with the context."""
    try:
        pickled = [cloudpickle.dumps(task) for task in tasks]
    except (pickle.PicklingError, TypeError, RuntimeError) as error:
        raise ValueError(
            f"the run cannot be copied to other processes ({error}); use one device, or torchrun"
        ) from None
    variables = _user_variables() if tasks else {}
    command = [sys.executable, "-P", "-c", f"from {__name__} import worker_main; worker_main()"]
    paths = os.pathsep.join(path or os.getcwd() for path in sys.path)
    with ExitStack() as stack:
        workers = [
            subprocess.Popen(
                command,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                bufsize=0,
                env=os.environ | {"PYTHONPATH": paths},
                start_new_session=True,  # Ctrl-C is for the first process to answer
            )
            for _ in tasks
        ]
        for worker, task in zip(workers, pickled, strict=True):
            stack.enter_context(worker)
            stack.callback(worker.kill)
            assert worker.stdin is not None
            with (
                suppress(BrokenPipeError),
                open(worker.stdin.fileno(), "wb", closefd=False) as pipe,
            ):
                pickle.dump((task, variables), pipe)
        for worker in workers:
            assert worker.stdout is not None
            if worker.stdout.readline() != _READY:
                raise ValueError("a worker process could not start; its own message is above")
        yield
        for worker in workers:
            with suppress(subprocess.TimeoutExpired):
                worker.wait(_SECONDS_TO_FINISH)


def worker_main() -> None:
    """Run a worker process: read the task, tell the parent that it is ready, and run the task."""
    with open(os.dup(1), "wb") as parent:
        os.dup2(2, 1)  # whatever the task prints is a remark, not a result
        pickled, variables = pickle.load(sys.stdin.buffer)
        task = pickle.loads(pickled)
        _restore_user_variables(variables)
        threading.Thread(target=_exit_with_parent, daemon=True).start()
        parent.write(_READY)
    with suppress(SharedError):
        task()


def _exit_with_parent() -> None:
    os.read(0, 1)
    os._exit(1)


def _user_variables() -> dict[str, list[bytes]]:
    """Pickle the variables of the user's own modules and of their classes, one by one.

    A worker imports those modules afresh, and would lose whatever the script has set in them. What
    cannot be pickled stays as imported; a benchmark compares the outcome between its processes.
    """
    variables: dict[str, list[bytes]] = {}
    for name, module in list(sys.modules.items()):
        if not _is_user_module(name, module):
            continue
        classes = [each for each in vars(module).values() if _is_class_of(name, each)]
        variables[name] = []
        for owner in module, *classes:
            for key, value in list(vars(owner).items()):
                # A bare object serves by its identity, and descriptors are methods and the like.
                is_data = type(value) is not object and not hasattr(type(value), "__get__")
                if is_data and not key.startswith("__") and not isinstance(value, ModuleType):
                    with suppress(Exception):  # a user's object can fail in any way
                        variables[name].append(cloudpickle.dumps((owner, key, value)))
    return variables


def _restore_user_variables(variables: dict[str, list[bytes]]) -> None:
    """Apply :func:`_user_variables` to the modules that unpickling the task has imported."""
    for name in variables.keys() & sys.modules.keys():
        for pickled in variables[name]:
            with suppress(Exception):  # such as the members of an Enum, which cannot be set
                setattr(*pickle.loads(pickled))


def _is_class_of(module_name: str, value: object) -> bool:
    return isinstance(value, type) and value.__module__ == module_name


def _is_user_module(name: str, module: object) -> bool:
    """Whether ``module`` is Python source outside this package and all installed ones."""
    attributes = vars(module) if type(module) is ModuleType else {}
    if attributes.get("__name__") != name or name.partition(".")[0] in ("maim_torch", "__main__"):
        return False
    file = Path(attributes.get("__file__") or "")
    is_installed = file.is_relative_to(sysconfig.get_path("stdlib")) or any(
        part in ("site-packages", "dist-packages") for part in file.parts
    )
    return file.suffix == ".py" and not is_installed
