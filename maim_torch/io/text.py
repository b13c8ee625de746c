"""Text as people save it, to a header and rows: encodings, separators, titles and comments."""

import codecs
import csv
import io
import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass

from maim_torch.io.channel_set import log
from maim_torch.io.columns import UNITS, has_values, parse_column

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_SEPARATORS = "\t;,| "
_COMMENT = re.compile(r"\s*(#(?!N/A|DIV/0|VALUE|REF|NUM|NAME)|%|//|```)")
_NUMERIC = re.compile(r"\s*\(?[-+−]?[.,]?\d[\d.,eEij+\-− ]*\)?\s*")
_SEARCHED_LINES = 2000


@dataclass(frozen=True)
class Table:
    header: list[str]
    header_line: int
    rows: list[list[str]]
    lines: list[int]  # each row's line in the file, from 1


def decode(content: bytes, encoding: str | None) -> str:
    """The text, with one kind of line end."""
    marked = (name for mark, name in _MARKS.items() if content.startswith(mark))
    encoding = encoding or next(marked, None)
    head = content[:4096]
    if encoding is None and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding) if encoding else content.decode(errors="surrogateescape")
    except LookupError:
        raise ValueError(f"--encoding {encoding} is not a known text encoding") from None
    except UnicodeError as error:
        raise ValueError(
            f"it is damaged, or not {encoding} text ({error}); see --encoding"
        ) from None
    # Digits and separators are the same in all legacy code pages, so only names are at stake.
    text, strays = re.subn("[\udc80-\udcff]", _as_cp1252, text)
    if strays:
        log.warning(
            "The file is not UTF-8, so it is read as cp1252; if names look wrong, pass --encoding."
        )
    return re.sub(r"\r+\n?", "\n", unicodedata.normalize("NFC", text).replace("\ufeff", ""))


def _as_cp1252(stray: re.Match[str]) -> str:
    byte = ord(stray[0]) - 0xDC00
    return bytes([byte]).decode("cp1252", errors="ignore") or chr(byte)


def _records(text: str, separator: str, first_line: int = 1) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    line = first_line
    try:
        for cells in reader:
            if any("\n" in cell and separator in cell.partition("\n")[2] for cell in cells):
                raise csv.Error("a quote is not closed")  # it has swallowed the rows after it
            yield line, [cell.strip().strip("\0") for cell in cells]
            line = first_line + reader.line_num
    except csv.Error as error:
        raise ValueError(f"line {line}: {error}") from None


def _cells(line: str, separator: str) -> list[str]:
    return next(_records(line[:100_000], separator), (0, []))[1]


def _as_header(line: str) -> tuple[list[str], str] | None:
    """The line's titles and separator, if it names a column of channel values."""
    if _COMMENT.match(line):  # as NumPy and MATLAB write their headers
        line = line.lstrip(" \t#%/")
    best, most = None, 0
    for separator in _SEPARATORS:
        titles = _cells(line, separator)
        roles = {column.role for column in map(parse_column, titles) if column}
        is_prose = separator == " " and 2 * len(roles) <= len(titles)
        if (
            has_values(roles)
            and len(roles) > most
            and not is_prose
            and not any(map(_NUMERIC.fullmatch, titles))
        ):
            best, most = (titles, separator), len(roles)
    return best


def _find_header(lines: list[str]) -> tuple[int, list[str], str]:
    """The last line that can be a header before the numbers begin."""
    found = None
    for number, line in enumerate(lines, 1):
        if header := _as_header(line):
            if not found or not _COMMENT.match(line) or _COMMENT.match(lines[found[0] - 1]):
                found = number, *header
        elif found and not _COMMENT.match(line):
            cells = _cells(line, found[2])
            if len(cells) >= len(list(filter(None, found[1]))) and any(
                map(_NUMERIC.fullmatch, cells)
            ):
                break
    if found is None:
        first = next((line for line in lines if line.strip()), "")[:60]
        raise ValueError(
            "it has no header that names the channel's columns: re and im, h, or gain_db and "
            f"phase_rad. Its first line is {first!r}"
            if first
            else "it is empty"
        )
    return found


def read_table(text: str) -> Table:
    """The header and the rows. A row of bare separators stays, since it may stand for a port."""
    lines = text.split("\n", _SEARCHED_LINES)
    header_line, header, separator = _find_header(lines[:_SEARCHED_LINES])
    while not header[-1]:
        header.pop()
    first = parse_column(header[0])
    starts_with_name = first is not None and first.role == "channel"
    rows, numbers = [], []
    for line, cells in _records("\n".join(lines[header_line:]), separator, header_line + 1):
        if len(cells) <= 1 and not any(cells) and (len(header) > 1 or not cells):
            continue
        if _COMMENT.match(cells[0]) and not (starts_with_name and len(cells) >= len(header)):
            continue
        if not any(cells):
            cells = [""] * len(header)
        if len(cells) < len(header) or any(cells[len(header) :]):
            raise ValueError(
                f"line {line} has {len(cells)} cells, but the header in line {header_line} has "
                f"{len(header)}"
                + "; decimal commas need semicolons between cells"
                * (separator == "," and len(cells) > len(header))
            )
        rows.append(cells[: len(header)])
        numbers.append(line)
    if rows and _is_units_row(rows[0]):
        header = [_with_unit(*column) for column in zip(header, rows[0], strict=True)]
        rows, numbers = rows[1:], numbers[1:]
    filled = [index for index, row in enumerate(rows) if any(row)]
    if not filled:
        raise ValueError(f"it has no rows below the header in line {header_line}")
    if rows[filled[-1]][0].lower().rstrip(":") in ("total", "sum", "mean", "average"):
        raise ValueError(f"line {numbers[filled[-1]]} is a row of totals; delete it")
    return Table(header, header_line, rows[: filled[-1] + 1], numbers[: filled[-1] + 1])


def _is_units_row(row: list[str]) -> bool:
    units = [cell.strip("()[]").lower() for cell in row]
    is_dashes = "-" in units and "" in units and {*units} <= {"-", ""}
    return is_dashes or (any(map(UNITS.get, units)) and not any(map(_NUMERIC.fullmatch, row)))


def _with_unit(title: str, cell: str) -> str:
    column, unit = parse_column(title), cell.strip("()[]-")
    if column is None or not unit or (column.unit and column.unit == UNITS.get(unit.lower())):
        return title
    if column.unit:
        raise ValueError(f"the column {title!r} has the other unit {unit!r} below it")
    return f"{title} ({unit})"
