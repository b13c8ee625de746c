"""Finds the files that come with the package, writes files atomically, and checks versions."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Literal

CONFIG_FILE = "config.yaml"  # which makes a folder a run's
PARTIAL = ".partial"
_STAGED = ".staged"
_FIGURE_ENDS = {".png": b"IEND\xaeB`\x82", ".pdf": b"%%EOF\n"}


@contextmanager
def naming(path: Path | str) -> Iterator[None]:
    """Put ``path`` into an error of writing it, since a full disk's error names no file."""
    try:
        yield
    except OSError as error:
        if error.errno is None:
            raise
        raise OSError(error.errno, error.strerror, str(path)) from None


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary file to write, which then replaces ``path`` in one atomic step."""
    partial = path.with_name(f".{path.name}{PARTIAL}")
    try:
        with naming(path):
            yield partial
            with partial.open("r+b") as file:
                os.fsync(file.fileno())
            partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_atomically(path: Path, content: str | bytes) -> None:
    """Write ``path`` so that a kill leaves either the old file or the whole new one."""
    with replacing(path) as partial:
        partial.write_bytes(content.encode() if isinstance(content, str) else content)


def is_whole(path: Path, content: str | bytes = b"") -> bool:
    """Tell whether ``path`` exists, and is neither a cut figure nor the mere start of a text."""
    if not path.exists():
        return False
    found, content = path.read_bytes(), content.encode() if isinstance(content, str) else content
    is_cut = len(found) < len(content) and content.startswith(found)
    return not is_cut and found.endswith(_FIGURE_ENDS.get(path.suffix, b""))


@contextmanager
def replacing_together(folder: Path) -> Iterator[Path]:
    """Yield an empty folder to write in, whose files then go to ``folder``: all of them, or none.

    One rename makes the set count as whole. If a kill comes after it, the next call of
    :func:`finish_replacing` moves the remaining files.
    """
    partial = folder / f"{_STAGED}{PARTIAL}"
    shutil.rmtree(partial, ignore_errors=True)
    partial.mkdir()
    try:
        yield partial
        partial.replace(folder / _STAGED)
    finally:
        shutil.rmtree(partial, ignore_errors=True)
    finish_replacing(folder)


def finish_replacing(folder: Path) -> None:
    """Move the files that :func:`replacing_together` has left. Several processes may do so."""
    with suppress(FileNotFoundError, NotADirectoryError):
        for file in list((folder / _STAGED).iterdir()):
            with suppress(FileNotFoundError):
                file.replace(folder / file.name)
        (folder / _STAGED).rmdir()


def check_version(found: object, newest: int, path: Path) -> None:
    """Refuse a file whose format version is invalid, or newer than this release can read."""
    if not isinstance(found, int) or found < 1:
        raise ValueError(f"{path} has an invalid format_version: {found!r}")
    if found > newest:
        raise ValueError(
            f"{path} has the newer format version {found}, and this release reads up to "
            f"{newest}; upgrade maim-torch"
        )


def shipped_folder(name: Literal["checkpoints", "experiments"]) -> Path:
    """Return the folder inside an installed wheel, or beside the package in a checkout."""
    package = Path(__file__).parents[1]
    return package / name if (package / name).is_dir() else package.parent / name
