"""Rows of results as CSV, and as aligned text for the terminal."""

import csv
import io
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

Rows = Sequence[Mapping[str, object]]

_FORMULA = re.compile(r"'*\s*[=+\-@]")
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f]")  # which would move a terminal's cursor


def csv_text(rows: Rows) -> str:
    """Format ``rows`` as CSV, with an empty cell for ``None``.

    Text that a spreadsheet would run as a formula gets a leading apostrophe.
    """
    lines = [list(rows[0]), *(map(_csv_cell, row.values()) for row in rows)]
    return "".join(map(_csv_line, lines))


def _csv_line(cells: Iterable[object]) -> str:
    # The writer quotes only the characters of its own line ending, and its default has both.
    text = io.StringIO()
    csv.writer(text).writerow(cells)
    return text.getvalue().removesuffix("\r\n") + "\n"


def _csv_cell(value: object) -> object:
    if isinstance(value, float):
        return f"{value:.10g}"
    return f"'{value}" if isinstance(value, str) and _FORMULA.match(value) else value


def plain_cell(text: str) -> str:
    """Remove the apostrophe that :func:`csv_text` may have put before a text cell."""
    return text.removeprefix("'") if _FORMULA.match(text) else text


class CutFile(ValueError):
    """A file lacks its end, as after a copy that was broken off."""

    def __init__(self, path: Path, advice: str = "Repeat its run's command to restore it") -> None:
        super().__init__(path, advice)

    def __str__(self) -> str:
        return "{} is damaged: its end is cut off. {}".format(*self.args)


def read_rows(path: Path, types: Mapping[str, Callable[[str], Any]]) -> list[dict[str, Any]]:
    """Read a file of :func:`csv_text`. Columns that ``types`` does not name hold floats.

    An empty cell is ``None``, except for a name, whose type is :func:`plain_cell`.
    """

    def value(key: str, text: str) -> Any:
        return types.get(key, float)(text) if text or types.get(key) is plain_cell else None

    if not (content := path.read_bytes()).endswith((b"\n", b"\r")):
        raise CutFile(path)
    try:
        text = io.StringIO(content.decode("utf-8-sig"), newline="")
        header, *lines = filter(None, csv.reader(text, strict=True))
        rows = [
            {key: value(key, cell) for key, cell in zip(header, line, strict=True)}
            for line in lines
        ]
    except (ValueError, csv.Error) as error:
        raise ValueError(
            f"{path} is not as the run wrote it: {error}. To restore it, move it away and repeat "
            "its run's command"
        ) from None
    if not rows:
        raise CutFile(path)
    return rows


def aligned_text(rows: Rows, columns: Mapping[str, str]) -> str:
    """Format ``rows`` as a table for the terminal. ``columns`` maps their keys to titles.

    Example:
        >>> print(aligned_text([{"name": "a", "x": 0.5}], {"name": "scheme", "x": "gain (dB)"}))
        scheme  gain (dB)
        a           0.500
    """
    lines = [list(columns.values()), *([_shown(row[key]) for key in columns] for row in rows)]
    first, *widths = (max(map(len, column)) for column in zip(*lines, strict=True))
    return "\n".join(
        "  ".join([name.ljust(first), *map(str.rjust, cells, widths)]).rstrip()
        for name, *cells in lines
    )


def _shown(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.3f}" if value == 0 or abs(value) >= 0.01 else f"{value:.1e}"
    return "-" if value is None else printable(str(value))


def printable(text: str) -> str:
    """Write the control characters in a user's ``text`` as Python's escapes."""
    return _CONTROL.sub(lambda found: repr(found[0])[1:-1], text)
