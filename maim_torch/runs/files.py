"""Writes files atomically, and checks the versions of stored ones."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

PARTIAL = ".partial"


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary file to write, which then takes the place of ``path`` in one step."""
    partial = path.with_name(f".{path.name}{PARTIAL}")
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
