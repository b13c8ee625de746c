"""An output folder: its configuration, atomic writes, and refusing another run's folder."""

import hashlib
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

import yaml
from filelock import FileLock, Timeout

from maim_torch.selectors.checkpoint import checkpoint_file

FORMAT_VERSION = 1
_LOCK = ".lock"
_PARTIAL = ".partial"
_FILE_KEYS = ("channels", "checkpoint")
_RANK_VARIABLES = ("RANK", "LOCAL_RANK", "NODE_RANK", "GROUP_RANK", "SLURM_PROCID")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary file to write, which then takes the place of ``path`` in one step."""
    partial = path.with_name(f".{path.name}{_PARTIAL}")
    try:
        yield partial
        with partial.open("r+b") as file:
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_atomically(path: Path, content: str | bytes) -> None:
    with replacing(path) as partial:
        partial.write_bytes(content.encode() if isinstance(content, str) else content)


def check_version(found: object, newest: int, path: Path) -> None:
    if not isinstance(found, int) or found < 1:
        raise ValueError(f"{path} has an invalid format_version: {found!r}")
    if found > newest:
        raise ValueError(
            f"{path} has the newer format version {found}, and this release reads up to "
            f"{newest}; upgrade maim-torch"
        )


class _Loader(yaml.SafeLoader):
    """Safe YAML in which 1e-5 is a number; PyYAML's own rule wants a decimal point."""


_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(r"[-+]?\d+\.?\d*[eE][-+]?\d+$"), list("-+0123456789")
)


def read_config(path: Path) -> dict[str, Any]:
    """A preset or a saved configuration, with files beside it resolved."""
    try:
        values = yaml.load(path.read_bytes(), _Loader)
    except yaml.YAMLError as error:
        raise ValueError(f"{path} is not valid YAML: {' '.join(str(error).split())}") from None
    if not isinstance(values, dict | None):
        raise ValueError(f"{path} must hold 'key: value' lines, got {type(values).__name__}")
    values = {str(key).replace("-", "_"): value for key, value in (values or {}).items()}
    check_version(values.pop("format_version", FORMAT_VERSION), FORMAT_VERSION, path)
    for key in _FILE_KEYS:
        if isinstance(values.get(key), str) and (path.parent / values[key]).exists():
            values[key] = str(path.parent / values[key])
    return values


def config_text(command: str, config: Any, inputs: Mapping[str, str] | None = None) -> str:
    """The YAML that repeats ``config``, from any working folder."""
    values = asdict(config)
    for key in _FILE_KEYS:
        if values.get(key):
            values[key] = str(Path(values[key]).resolve())
    header = {"format_version": FORMAT_VERSION, "command": command}
    document = header | values | ({"inputs": dict(inputs)} if inputs else {})
    return yaml.safe_dump(document, sort_keys=False, allow_unicode=True)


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
    for key in _FILE_KEYS:
        if path := getattr(config, key, None):
            inputs[key] = fingerprint(checkpoint_file(Path(path)).read_bytes())
    text = config_text(command, config, inputs)
    ignored = (*may_differ, *_FILE_KEYS, "format_version")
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
        if others := [name for name in names if name != _LOCK and not name.endswith(_PARTIAL)]:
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
