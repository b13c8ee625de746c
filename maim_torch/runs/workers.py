"""Starts the further processes of a run on this node, and is their program.

A worker reads its task from standard input, and ends when that closes, so none outlives the run.
"""

import os
import pickle
import subprocess
import sys
import sysconfig
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from types import ModuleType

import cloudpickle

_READY = b"ready\n"
_SECONDS_TO_FINISH = 60


class Reported(ValueError):
    """A refusal that every process of the run has heard of, so that workers need not print it."""


@contextmanager
def started_workers(tasks: Sequence[Callable[[], object]]) -> Iterator[None]:
    """Run each task in a process of its own, for as long as the block lasts."""
    try:
        packed = [cloudpickle.dumps(task) for task in tasks]
    except (pickle.PicklingError, TypeError, RuntimeError) as error:
        raise ValueError(
            f"the run cannot be copied to other processes ({error}); use one device, or torchrun"
        ) from None
    settings = _users_settings() if tasks else {}
    command = [sys.executable, "-P", "-c", f"from {__name__} import serve; serve()"]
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
        for worker, task in zip(workers, packed, strict=True):
            stack.enter_context(worker)
            stack.callback(worker.kill)
            assert worker.stdin is not None
            with (
                suppress(BrokenPipeError),
                open(worker.stdin.fileno(), "wb", closefd=False) as pipe,
            ):
                pickle.dump((task, settings), pipe)
        for worker in workers:
            assert worker.stdout is not None
            if worker.stdout.readline() != _READY:
                raise ValueError("a worker process could not start; its own message is above")
        yield
        for worker in workers:
            with suppress(subprocess.TimeoutExpired):
                worker.wait(_SECONDS_TO_FINISH)


def _users_settings() -> dict[str, list[bytes]]:
    """The variables of the user's own modules and of their classes, each packed on its own.

    A worker imports those modules afresh, and would lose whatever the script has set in them. What
    cannot be packed stays as imported; a benchmark compares the outcome between its processes.
    """
    settings: dict[str, list[bytes]] = {}
    for name, module in list(sys.modules.items()):
        if not _is_users(name, module):
            continue
        classes = [each for each in vars(module).values() if _is_class_of(name, each)]
        settings[name] = []
        for owner in module, *classes:
            for key, value in list(vars(owner).items()):
                # A bare object serves by its identity, and descriptors are methods and the like.
                is_data = type(value) is not object and not hasattr(type(value), "__get__")
                if is_data and not key.startswith("__") and not isinstance(value, ModuleType):
                    with suppress(Exception):  # a user's object can fail in any way
                        settings[name].append(cloudpickle.dumps((owner, key, value)))
    return settings


def _is_class_of(module_name: str, value: object) -> bool:
    return isinstance(value, type) and value.__module__ == module_name


def _restore(settings: dict[str, list[bytes]]) -> None:
    """Apply :func:`_users_settings` to the modules that the task has made this process import."""
    for name in settings.keys() & sys.modules.keys():
        for packed in settings[name]:
            with suppress(Exception):  # such as the members of an Enum, which cannot be set
                setattr(*pickle.loads(packed))


def _is_users(name: str, module: object) -> bool:
    """Whether ``module`` is Python source outside this package and all installed ones."""
    attributes = vars(module) if type(module) is ModuleType else {}
    if attributes.get("__name__") != name or name.partition(".")[0] in ("maim_torch", "__main__"):
        return False
    file = Path(attributes.get("__file__") or "")
    is_installed = file.is_relative_to(sysconfig.get_path("stdlib")) or any(
        part in ("site-packages", "dist-packages") for part in file.parts
    )
    return file.suffix == ".py" and not is_installed


def serve() -> None:
    """A worker's whole life."""
    with open(os.dup(1), "wb") as parent:
        os.dup2(2, 1)  # whatever the task prints is a remark, not a result
        packed, settings = pickle.load(sys.stdin.buffer)
        task = pickle.loads(packed)
        _restore(settings)
        threading.Thread(target=_end_with_parent, daemon=True).start()
        parent.write(_READY)
    with suppress(Reported):
        task()


def _end_with_parent() -> None:
    os.read(0, 1)
    os._exit(1)
