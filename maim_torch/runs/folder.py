"""A run's output folder: creating it, locking it, and refusing the folder of another run.

``config.yaml`` identifies the run by its settings and by fingerprints, which are short SHA-256
hashes of its channels, weights and custom code. A run resumes only if all of these agree, so
results from different inputs are never mixed.
"""

import errno
import logging
import warnings
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from zipfile import BadZipFile, ZipFile

import torch
from filelock import BaseFileLock, FileLock, SoftFileLock, Timeout

from maim_torch._utils.files import CONFIG_FILE, PARTIAL, write_atomically
from maim_torch._utils.options import Options
from maim_torch.io.options import GivenChannels
from maim_torch.io.saved import write_arrays
from maim_torch.runs import upgrade
from maim_torch.runs.config import (
    config_text,
    keeps_channels,
    stored_values,
    without_files,
)
from maim_torch.runs.distributed import ProcessGroup
from maim_torch.runs.stored import StoredRun, other_run_error, stored_run

_LOCK = ".lock"
_SOFT_LOCK = ".lock.soft"
_NO_FLOCK = errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP
_SECONDS_BEFORE_WARNING = 60


@contextmanager
def run_folder(
    out: str | Path,
    command: str,
    config: Options,
    inputs: Mapping[str, str],
    may_differ: Sequence[str] = (),
    group: ProcessGroup | None = None,
    may_lack: Collection[str] = (),
    **records: Mapping[str, object],
) -> Iterator[Path]:
    """Create ``out`` for a run, or reopen it if it holds the same run, and lock it.

    A run is its settings, apart from the names of files, and its ``inputs``: the fingerprints of
    whatever else decides the results. Those of either that ``may_differ`` names are not compared,
    and the folder may lack the inputs in ``may_lack``. ``records`` go into a new ``config.yaml``.
    """
    folder, group = Path(out), group or ProcessGroup()
    # The processes of a script may each go on to the same run of one. They then take turns.
    waits = group.size == 1 and torch.distributed.is_initialized()

    def refuse_others() -> list[str]:
        if stored := stored_run(folder):
            compared = {k: v for k, v in inputs.items() if k in stored.inputs or k not in may_lack}
            return _refuse_other_run(stored, command, config, compared, may_differ)
        _refuse_other_files(folder)
        return []

    def claim() -> None:
        text = config_text(command, config, inputs=inputs, **records)
        refuse_others()
        folder.mkdir(parents=True, exist_ok=True)
        stack.callback(_lock(folder, waits).release)
        if unverifiable := refuse_others():  # another may have finished since the first look
            logging.getLogger("maim_torch").warning(
                "Warning: the %s cannot be compared with what began the run in %s, as happens "
                "after an upgrade. If you have changed it, choose another --out.",
                " and the ".join(unverifiable),
                folder,
            )
        if not (folder / CONFIG_FILE).exists():
            write_atomically(folder / CONFIG_FILE, text)
        if keeps_channels(config) and _is_missing_or_damaged(kept := folder / GivenChannels.FILE):
            if isinstance(given := config.values()["channels"], GivenChannels):
                write_arrays(kept, given.arrays)
            else:
                write_atomically(kept, Path(given).read_bytes())

    with ExitStack() as stack:
        group.broadcast(claim)
        yield folder


def _is_missing_or_damaged(archive: Path) -> bool:
    with suppress(OSError, BadZipFile), ZipFile(archive) as opened:
        return opened.testzip() is not None
    return True


def _refuse_other_files(folder: Path) -> None:
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"{folder} is a file; --out must name a folder")
    names = [path.name for path in folder.glob("*")]
    others = [name for name in names if not (name.startswith(_LOCK) or name.endswith(PARTIAL))]
    if others and CONFIG_FILE not in names:  # another process may just have written it
        raise ValueError(f"{folder} holds other files ({others[0]}); choose another --out")


def _refuse_other_run(
    run: StoredRun, command: str, config: Options, inputs: Mapping[str, str], ignored: Sequence[str]
) -> list[str]:
    """Refuse ``run`` unless it is the wanted one. Return the inputs that cannot be compared."""

    def refuse_if_other(key: str, stored: object, wanted: object) -> None:
        if key not in ignored and stored != wanted:
            raise other_run_error(run.path.parent, f"its {key} is {stored}, not {wanted}")

    refuse_if_other("command", run.values.get("command"), command)
    stored, wanted = (
        without_files(stored_values(each)) for each in (run.config(type(config)), config)
    )
    for key in wanted:
        refuse_if_other(key, stored[key], wanted[key])

    fingerprints, unverifiable = upgrade.fingerprints(run, config, inputs)
    fingerprints |= {key: value for key, value in inputs.items() if key in ignored}
    if changed := [key for key, value in inputs.items() if fingerprints.get(key, value) != value]:
        raise other_run_error(
            run.path.parent,
            f"its inputs differ in the contents, code, weights or results of the {changed[0]}",
            "choose another --out. If you changed nothing, see docs/upgrading.md",
        )
    refuse_if_other("inputs", fingerprints, dict(inputs))
    return unverifiable


def _lock(folder: Path, waits: bool) -> BaseFileLock:
    """Lock ``folder`` with ``flock``, or by a file's presence where the file system lacks that."""
    try:
        return _acquire(FileLock(folder / _LOCK), folder, waits)
    except (NotImplementedError, OSError) as error:
        if isinstance(error, OSError) and error.errno not in _NO_FLOCK:
            raise
    return _acquire(SoftFileLock(folder / _SOFT_LOCK), folder, waits)


def _acquire(lock: BaseFileLock, folder: Path, waits: bool) -> BaseFileLock:
    try:
        lock.acquire(timeout=_SECONDS_BEFORE_WARNING if waits else 0)
    except Timeout:
        # Without flock, no node can tell whether a process on another one still lives.
        message = (
            f"{folder} is in use by another run. If that run was killed, on a file system "
            f"without flock, delete {lock.lock_file}"
        )
        if not waits:
            raise ValueError(f"{message} and start again") from None
        warnings.warn(f"{message}; this process waits for its turn", stacklevel=1)
        lock.acquire()
    return lock
