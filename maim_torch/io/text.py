"""Parsing of text tables: the encoding, separator, header, comments, units and numbers."""

import codecs
import csv
import io
import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import chain

from maim_torch.io.options import (
    ALIASES,
    ANGLE_UNITS,
    S_PARAMETER,
    UNITS,
    ColumnRole,
    FileOptions,
    first_few,
    log,
    parse_column,
    s_parameter_ports,
    stated_unit,
)

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_SEPARATORS = "\t;,| "
_COMMENT = re.compile(r"\s*(#(?!N/A|DIV/0|VALUE|REF|NUM|NAME)|%|//|```)")
_NUMERIC = re.compile(r"\s*\(?[-+−]?[.,]?\d[\d.,eEij+\-− ]*\)?\s*")
_CONTROL = re.compile("[\x01-\x08\x0e-\x19]")
_SEARCHED_LINES = 2000
MISSING = {"", "-", "nan", "na", "n/a", "#n/a", "null", "none"}
_UNSIGNED = r"(?:(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|nan|inf(?:inity)?)"
_REAL = re.compile(f"[-+]?{_UNSIGNED}")
_COMPLEX = re.compile(
    rf"(?:(?P<re>[-+]?{_UNSIGNED})\s*(?=[-+]))?(?P<signs>[-+\s]*)"
    rf"(?:(?P<im>{_UNSIGNED})?\s*\*?\s*[ij]|[ij]\s*\*?\s*(?P<after>{_UNSIGNED}))"
)
_MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")


@dataclass(frozen=True)
class Table:
    """A table's cells as text, without its comments and its row of units."""

    header: list[str]
    columns: list[ColumnRole | None]  # what each title means
    header_line: int
    rows: list[list[str]]
    lines: list[int]  # each row's line in the file, from 1
    units: list[str]  # the row of units, as typed; empty cells if there is none


def decode(content: bytes, encoding: str | None, has_names: bool = True) -> str:
    """The text of a file, with one kind of line end.

    Without an ``encoding``, a byte-order mark or many zero bytes mean UTF-16 or UTF-32. Otherwise
    it is UTF-8, with invalid bytes read as cp1252; that gets a warning if the file ``has_names``.
    """
    marked = (name for mark, name in _BYTE_ORDER_MARKS.items() if content.startswith(mark))
    encoding = encoding or next(marked, None)
    head = content[:4096]
    if encoding is None and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding) if encoding else content.decode(errors="surrogateescape")
    except LookupError:
        raise ValueError(f"--encoding {encoding} is not a known text encoding") from None
    except UnicodeError as error:
        raise ValueError(f"it is not {encoding} text ({error}); see --encoding") from None
    # Digits and separators are the same in all legacy code pages, so only names are at stake.
    text, num_invalid = re.subn("[\udc80-\udcff]", _as_cp1252, text)
    if len(_CONTROL.findall(text[:4096].rstrip("\0"))) > 8:
        raise ValueError("it is neither text nor a NumPy, MATLAB or HDF5 file")
    if num_invalid and has_names:
        log.warning(
            "The file is not UTF-8, so it is read as cp1252; if names look wrong, pass --encoding."
        )
    return re.sub(r"\r+\n?", "\n", unicodedata.normalize("NFC", text).replace("\ufeff", ""))


def _as_cp1252(invalid: re.Match[str]) -> str:
    byte = ord(invalid[0]) - 0xDC00
    return bytes([byte]).decode("cp1252", errors="ignore") or chr(byte)


def _records(text: str, separator: str, first_line: int = 1) -> Iterator[tuple[int, list[str]]]:
    """The line number and the cells of each row."""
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


def _channel_s_parameter(titles: list[str], options: FileOptions) -> tuple[int, int]:
    """The S-parameter that holds the channel: the user's, S21, or the only other one."""
    if options.s_parameter:
        return options.s_parameter
    found = {s_parameter_ports(each) for title in titles for each in S_PARAMETER.finditer(title)}
    others = [ports for ports in found if ports[0] != ports[1]]
    if len(others) != 1:
        return 2, 1
    roles = {each.role: each.unit for each in map(parse_column, titles) if each}
    has_size = "gain" in roles or "magnitude" in roles
    has_value = roles.get("gain", "db") != "db" or (has_size and roles.keys() & {"phase", "angle"})
    return (2, 1) if has_value or {"re", "im"} <= {*roles} or {"i", "q"} <= {*roles} else others[0]


def column_roles(titles: list[str], options: FileOptions) -> list[ColumnRole | None] | None:
    """The role of each title, or ``None`` if a title that the user assigned is missing."""
    chosen, s_parameter = options.chosen, _channel_s_parameter(titles, options)
    columns = [parse_column(title, s_parameter) for title in titles]
    columns = [None if c and ALIASES.get(c.role, c.role) in chosen else c for c in columns]
    for role, (name, unit) in chosen.items():
        if name is None:
            continue
        found = [_places(titles, name)]
        if role == "channel" and not found[0]:  # several columns may name a channel together
            found = [_places(titles, part.strip()) for part in name.split(",")]
        if not all(found):
            return None
        for n in chain(*found):
            columns[n] = ColumnRole(role, unit or stated_unit(titles[n]))
    return columns


def _places(titles: list[str], name: str) -> list[int]:
    name = unicodedata.normalize("NFC", name)
    found = [n for n, title in enumerate(titles) if title == name]
    return found or [n for n, title in enumerate(titles) if title.lower() == name.lower()]


def _has_values(roles: set[str]) -> bool:
    # A loss alone may stand in a list of files, or in a title above the table.
    pairs = {"i", "q"}, {"loss", "phase"}, {"loss", "angle"}
    return bool(roles & {"re", "im", "gain", "magnitude", "power"}) or any(
        map(roles.issuperset, pairs)
    )


def _as_header(
    line: str, options: FileOptions, suffices: Callable[[set[str]], bool]
) -> tuple[list[str], str] | None:
    """The line's titles and separator, if their roles suffice for a header."""
    if _COMMENT.match(line):  # as NumPy and MATLAB write their headers
        line = line.lstrip(" \t#%/")
    best, max_roles = None, 0
    has_assignments = any(choice.name for choice in options.chosen.values())
    for separator in _SEPARATORS:
        titles = _cells(line, separator)
        if (columns := column_roles(titles, options)) is None:
            continue
        roles = {column.role for column in columns if column}
        words = [each for each in columns if not each or each.role != "frequency"]
        is_prose = separator == " " and 2 * len(roles - {"frequency"}) <= len(words)
        numeric = [bool(_NUMERIC.fullmatch(title)) for title in titles if title]
        if has_assignments:  # titles may be numbers, but all of them only as pandas' 0, 1, 2, …
            fits = not all(numeric) or titles == [str(n) for n in range(len(titles))]
        else:
            fits = not (is_prose or any(numeric))
        if fits and suffices(roles) and len(roles) > max_roles:
            best, max_roles = (titles, separator), len(roles)
    return best


def _find_header(
    lines: list[str], options: FileOptions, suffices: Callable[[set[str]], bool]
) -> tuple[int, list[str], str] | None:
    """The line number, titles and separator of the last possible header above the numbers."""
    found = None
    for number, line in enumerate(lines, 1):
        if header := _as_header(line, options, suffices):
            if not found or not _COMMENT.match(line) or _COMMENT.match(lines[found[0] - 1]):
                found = number, *header
            if any(_NUMERIC.fullmatch(title) for title in header[0]):
                break  # the rows below may repeat a title that is a number
        elif found and not _COMMENT.match(line):
            cells = _cells(line, found[2])
            if len(cells) >= len(list(filter(None, found[1]))) and any(
                map(_NUMERIC.fullmatch, cells)
            ):
                break
    return found


def _no_header_error(lines: list[str], options: FileOptions) -> ValueError:
    named = [choice.name for choice in options.chosen.values() if choice.name]
    first = next((line for line in lines if line.strip()), "")
    if not first:
        return ValueError("it is empty")
    if all(_NUMERIC.fullmatch(cell) for cell in re.split(r"[\s,;|]+", first.strip()) if cell):
        problem = "it has no header; add a first line that names the columns, such as x,y,re,im"
    elif named and not _find_header(lines, options, lambda roles: True):
        problem = f"no line has all the titles {first_few(named)}"
    else:
        problem = (
            "it has no header that names the channel's columns: re and im, h, gain_db and "
            "phase_rad, or file. Give other titles their roles with --columns, as in "
            "--columns x=TITLE re=TITLE im=TITLE, or name an S-parameter with --variable"
        )
    return ValueError(f"{problem}. Its first line is {first[:80]!r}")


def read_table(text: str, options: FileOptions) -> Table:
    """The header and the rows. A row of bare separators stays, since it may stand for a port."""
    lines = text.split("\n", _SEARCHED_LINES)
    head = lines[:_SEARCHED_LINES]
    # A title above a table of values often names a file, so lists of files come second.
    found = _find_header(head, options, _has_values)
    found = found or _find_header(head, options, lambda roles: "file" in roles)
    if found is None:
        raise _no_header_error(head, options)
    header_line, header, separator = found
    while not header[-1]:
        header.pop()
    columns = column_roles(header, options) or []
    first = columns[0]
    starts_with_name = first is not None and first.role in ("channel", "file")
    records = list(_records("\n".join(lines[header_line:]), separator, header_line + 1))
    names = _names_like_comments(records, len(header)) if starts_with_name else set()
    rows, numbers = [], []
    for line, cells in records:
        if len(cells) <= 1 and not any(cells) and (len(header) > 1 or not cells):
            continue
        if _COMMENT.match(cells[0]) and not (cells[0] in names and len(cells) >= len(header)):
            continue
        if not any(cells):
            cells = [""] * len(header)
        if len(cells) < len(header) or any(cells[len(header) :]):
            problem = (
                f"line {line} has {len(cells)} cells, but the header in line {header_line} has "
                f"{len(header)}"
            )
            if separator == "," and len(cells) > len(header):
                problem += "; decimal commas need semicolons between cells"
            raise ValueError(problem)
        rows.append(cells[: len(header)])
        numbers.append(line)
    # Dashes below the header mean no units if rows need a label. Else they are an unmeasured port.
    labels = "frequency", "file", "channel", "rx", "ray"
    is_labeled = any(each and each.role in labels for each in columns)
    units = [""] * len(header)
    if rows and (_is_units_row(rows[0]) or (is_labeled and set(rows[0]) == {"-"})):
        units = [cell.strip("()[]-") for cell in rows[0]]
        columns = [_with_unit(*each) for each in zip(header, columns, units, strict=True)]
        rows, numbers = rows[1:], numbers[1:]
    filled = [index for index, row in enumerate(rows) if any(row)]
    if not filled:
        raise ValueError(f"it has no rows below the header in line {header_line}")
    if rows[filled[-1]][0].lower().rstrip(":") in ("total", "sum", "mean", "average"):
        raise ValueError(f"line {numbers[filled[-1]]} is a row of totals; delete it")
    end = filled[-1] + 1
    return Table(header, columns, header_line, rows[:end], numbers[:end], units)


def _names_like_comments(records: list[tuple[int, list[str]]], width: int) -> set[str]:
    """The first cells that start like a comment, but are names such as ``#1``.

    A whole row is commented out if a space follows the mark, or another row has the rest as name.
    """
    firsts = {cells[0] for _, cells in records if len(cells) >= width}
    marks = {first: mark for first in firsts if (mark := _COMMENT.match(first))}
    if not any(firsts - marks.keys()):
        return set(marks)
    rests = {first: first[mark.end() :].lstrip("#%") for first, mark in marks.items()}
    names = {first for first, rest in rests.items() if rest[:1].strip() and rest not in firsts}
    if names:
        log.warning(
            "Taking %s as names. To comment out a row, put a space after the mark.",
            first_few(sorted(names)),
        )
    if commented := sorted(marks.keys() - names):
        log.info("Skipping the rows that are commented out: %s.", first_few(commented))
    return names


def _is_units_row(row: list[str]) -> bool:
    units = [cell.strip("()[]").lower() for cell in row]
    is_dashes = "-" in units and "" in units and {*units} <= {"-", ""}
    return is_dashes or (any(map(UNITS.get, units)) and not any(map(_NUMERIC.fullmatch, row)))


def _with_unit(title: str, column: ColumnRole | None, typed: str) -> ColumnRole | None:
    """``column`` with the unit that is ``typed`` in the row below the header."""
    unit = UNITS.get(unicodedata.normalize("NFKC", typed).lower(), typed)
    is_same = column is not None and (column.unit or "").lower() == unit.lower()
    if column is None or not unit or is_same or column.role == "delay":
        return column
    if column.unit:
        raise ValueError(f"the column {title!r} has the other unit {typed!r} below it")
    return ColumnRole(
        "phase" if column.role == "gain" and unit in ANGLE_UNITS else column.role, unit
    )


def decimal_mark(cells: Iterable[tuple[int, str]]) -> str:
    """The decimal mark of the numeric ``(line, text)`` cells of a table."""
    comma = point = None
    certain = False
    for line, text in cells:
        if "," in text:
            comma = comma or (line, text)
            certain = certain or not _MAYBE_THOUSANDS.fullmatch(text)
        if "." in text:
            point = point or (line, text)
    if comma is None:
        return "."
    if certain and point is None:
        return ","
    raise ValueError(
        f"line {comma[0]}: the comma in {comma[1]!r} may be a decimal mark or group thousands"
        + (f", as line {point[0]} has {point[1]!r}" if point else "")
        + "; settle it with --decimal , or --decimal ."
    )


def parse_number(text: str, decimal: str = ".") -> complex | float:
    """A float, or a complex number if ``text`` has an imaginary part; NaN if it is missing.

    Example:
        >>> [parse_number(text) for text in ("1e-05-2e-05i", "(1+-2j)", "1 + 2i", "-3.5")]
        [(1e-05-2e-05j), (1-2j), (1+2j), -3.5]
    """
    plain = unicodedata.normalize("NFKC", text).lower().replace("−", "-")
    if plain in MISSING:
        return math.nan
    group = "," if decimal == "." else "."
    if group in plain:
        if not re.fullmatch(rf"[-+]?[1-9]\d{{0,2}}(\{group}\d{{3}})+(\{decimal}\d*)?", plain):
            raise ValueError(f"{text!r} is not a number with the decimal mark {decimal!r}")
        plain = plain.replace(group, "")
    plain = plain.replace(",", ".")
    if _REAL.fullmatch(plain):
        return float(plain)
    inner = plain[1:-1].strip() if plain.startswith("(") and plain.endswith(")") else plain
    if (parts := _COMPLEX.fullmatch(inner)) and (parts["re"] or parts["im"] or parts["after"]):
        sign = (-1) ** parts["signs"].count("-")
        return complex(float(parts["re"] or 0), sign * float(parts["im"] or parts["after"] or 1))
    raise ValueError(f"{text!r} is not a number")
