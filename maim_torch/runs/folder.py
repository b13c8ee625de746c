"""An output folder: its configuration, and refusing another run's folder."""

import hashlib
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import yaml
from filelock import FileLock, Timeout

from maim_torch.runs.config_file import FILE_KEYS, _Loader, config_text, read_config
from maim_torch.runs.files import PARTIAL, write_atomically
from maim_torch.selectors.checkpoint import checkpoint_file

_LOCK = ".lock"
_RANK_VARIABLES = ("RANK", "LOCAL_RANK", "NODE_RANK", "GROUP_RANK", "SLURM_PROCID")


def fingerprint(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


def is_main_process() -> bool:
    """Whether this process owns the folder, as known before any process group exists."""
    return all(os.environ.get(name, "0") == "0" for name in _RANK_VARIABLES)


@contextmanager
def run_folder(
    out: str | Path,
    command: str,
    config: Any,
    inputs: Mapping[str, str] | None = None,
    may_differ: Sequence[str] = (),
) -> Iterator[Path]:
    """Create ``out`` for a run, or reopen it if it holds the same run, and lock it.

    A run is its settings, apart from those in ``may_differ``, and the contents of its files.
    ``inputs`` adds fingerprints of whatever else decides the results.
    """
    folder = Path(out)
    if not is_main_process():
        yield folder
        return
    inputs = dict(inputs or {})
    for key in FILE_KEYS:
        if path := getattr(config, key, None):
            inputs[key] = fingerprint(checkpoint_file(Path(path)).read_bytes())
    text = config_text(command, config, inputs)
    ignored = (*may_differ, *FILE_KEYS, "format_version")
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"{folder} is a file; --out must name a folder")
    _refuse_other_run(folder, text, ignored)
    folder.mkdir(parents=True, exist_ok=True)
    lock = FileLock(folder / _LOCK, timeout=0)
    try:
        lock.acquire()
    except Timeout:
        raise ValueError(f"{folder} is in use by a run that is still going") from None
    try:
        _refuse_other_run(folder, text, ignored)  # one may have finished since the first look
        if not (folder / "config.yaml").exists():
            write_atomically(folder / "config.yaml", text)
        yield folder
    finally:
        lock.release()


def _refuse_other_run(folder: Path, text: str, ignored: Sequence[str]) -> None:
    if not (folder / "config.yaml").exists():
        names = [path.name for path in folder.glob("*")]
        if others := [name for name in names if name != _LOCK and not name.endswith(PARTIAL)]:
            raise ValueError(f"{folder} holds other files ({others[0]}); choose another --out")
        return
    held, wanted = read_config(folder / "config.yaml"), yaml.load(text, _Loader)
    # A setting that the folder lacks is newer than the folder, and cannot tell runs apart.
    keys = [key for key in wanted if key in held] + ["command", "inputs"]
    for key in keys:
        if key not in ignored and held.get(key) != wanted.get(key):
            raise ValueError(
                f"{folder} holds a different run: its {key} is {held.get(key)}, not "
                f"{wanted.get(key)}; choose another --out"
            )
