"""Reading of the network analyzer's files that a table lists, one for each position.

They are Touchstone files, which scikit-rf parses, or the analyzer's CSV exports.
"""

import io
import re
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from maim_torch.io.columns import Fields, read_values, value_formats
from maim_torch.io.contents import check_text_size, check_unpacked, unpacked_bytes
from maim_torch.io.options import (
    FREQUENCY_UNITS,
    S_PARAMETER,
    FileOptions,
    first_few,
    log,
    s_parameter_ports,
)
from maim_torch.io.sweeps import FrequencyChoice, Sweep, choose_for_ports
from maim_torch.io.text import MISSING, decode, read_table

SUFFIX = re.compile(r"\.(?:[syzgh](\d+)p|ts)", re.IGNORECASE)
_EXPORT_SUFFIXES = (".csv", ".tsv")
_LINE_FLAGS = re.IGNORECASE | re.MULTILINE
_NOISE_COLUMNS = 5
_MAX_SCATTER = 0.1  # of the values at a repeated frequency, relative to their RMS


class Trace(NamedTuple):
    """One S-parameter of one file."""

    frequencies: np.ndarray  # in hertz
    values: np.ndarray
    label: str  # such as S21


class ListedSweeps(NamedTuple):
    """The S-parameter of each row's file, over the sweep that all the files share."""

    values: np.ndarray  # [rows, kept frequencies]; NaN in a row without a file
    sweep: Sweep
    frequencies: FrequencyChoice
    files: tuple[Path, ...]


def read_sweeps(
    names: list[str], lines: list[int], folder: Path, options: FileOptions
) -> ListedSweeps:
    """One S-parameter from each of the files ``names``, which stand in ``lines`` of a table."""
    if options.variable and not options.s_parameter:
        raise ValueError(
            f"--variable must be an S-parameter such as S12 or S10_1, got {options.variable!r}"
        )
    rows = [row for row, name in enumerate(names) if name.lower() not in MISSING]
    if not rows:
        raise ValueError("it lists no files")
    paths = {row: folder / names[row].replace("\\", "/") for row in rows}
    if missing := [row for row in rows if not paths[row].is_file()]:
        raise ValueError(
            f"line {lines[missing[0]]}: {len(missing)} listed file(s) do not exist in {folder}: "
            f"{first_few([names[row] for row in missing])}"
        )
    if repeated := [str(path) for path, count in Counter(paths.values()).items() if count > 1]:
        log.warning("Several rows list the same file: %s.", first_few(repeated))
    listed, labels, scatter = None, set(), {}
    for row, path in paths.items():
        read = _read_export if path.suffix.lower() in _EXPORT_SUFFIXES else _read_touchstone
        try:
            check_text_size(path.stat().st_size)
            hertz, trace, label = read(path, options)
            if (np.diff(hertz) < 0).any():
                raise ValueError("its frequencies must rise from row to row")
        except ValueError as error:
            raise ValueError(f"line {lines[row]}, {names[row]}: {error}") from None
        labels.add(label)
        # Average repeated frequencies, as of a zero-span sweep, or where two segments meet.
        distinct, index, counts = np.unique(hertz, return_inverse=True, return_counts=True)
        means = np.add.reduceat(trace, counts.cumsum() - counts) / counts
        if (is_repeat := counts[index] > 1).any():
            norms = np.linalg.norm([(trace - means[index])[is_repeat], trace[is_repeat]], axis=1)
            scatter[names[row]] = norms[0] > _MAX_SCATTER * norms[1]
        sweep = Sweep(distinct, names[row])
        if listed is None:
            frequencies = choose_for_ports(sweep, options)
            check_unpacked("its sweeps", unpacked_bytes((len(names), len(frequencies.kept))))
            values = np.full((len(names), len(frequencies.kept)), np.nan, complex)
            listed = ListedSweeps(values, sweep, frequencies, tuple(dict.fromkeys(paths.values())))
        _check_same_sweep(sweep, listed.sweep, lines[row])
        listed.values[row] = means[listed.frequencies.kept]
    assert listed is not None
    if len(labels) > 1:
        raise ValueError(f"its files hold {' and '.join(sorted(labels))}; pass one as --variable")
    log.info("Taking %s from %d files.", *labels, len(listed.files))
    if scatter:
        log.info("Taking the mean of the values that a file gives for one frequency.")
    if unsteady := [name for name, is_large in scatter.items() if is_large]:
        log.warning(
            "Warning: those values scatter by more than %.0f%% in %s, so the channel may have "
            "changed during the measurement.",
            100 * _MAX_SCATTER,
            first_few(unsteady),
        )
    return listed


def _check_same_sweep(sweep: Sweep, first: Sweep, line: int) -> None:
    if len(sweep.values) != len(first.values):
        own, other = str(sweep), str(first)
    elif (differs := ~np.isclose(sweep.values, first.values, rtol=1e-8, atol=0)).any():
        own, other = (each.name(each.values[differs.argmax()]) for each in (sweep, first))
    else:
        return
    raise ValueError(
        f"line {line}: the sweeps differ, as {sweep.source} has {own} "
        f"where {first.source} has {other}"
    )


def _parser() -> Callable[[io.StringIO], Any]:
    """The Touchstone parser of scikit-rf. Its ``Network`` would first try to unpickle a file."""
    try:
        from skrf.io.touchstone import Touchstone
    except Exception as error:  # a binary mismatch is not always an ImportError
        raise ValueError(
            f"Touchstone files need scikit-rf, which cannot be imported ({error}); install it "
            "with `pip install scikit-rf`, or as the extra maim-torch[touchstone]"
        ) from None
    parser: Callable[[io.StringIO], Any] = Touchstone
    return parser


def _read_export(path: Path, options: FileOptions) -> Trace:
    """An analyzer's CSV export: a table of frequencies, between comments and block marks."""
    text = decode(path.read_bytes(), options.encoding, has_names=False)
    text = re.sub(r"^[ \t]*(!.*|BEGIN\b.*|END[ \t]*)$", "", text, flags=re.MULTILINE)
    stripped = text.lstrip("\n")
    skipped, text = len(text) - len(stripped), stripped
    # --columns and --positions describe the table that lists the files.
    export_options = replace(options, columns=None, positions=None)
    try:
        fields = Fields(read_table(text, export_options), export_options)
        if "frequency" not in fields:
            raise ValueError("it has no column of frequencies, such as 'Freq (Hz)'")
        values, field = read_values(fields), fields.one("frequency")
        sweep = Sweep.of(fields.numbers(field), field.unit, field.title)
    except ValueError as error:
        problem = re.sub(r"(?<=line )\d+", lambda number: str(int(number[0]) + skipped), str(error))
        if "--columns" in problem:
            problem += " (--columns does not reach into listed files)"
        raise ValueError(problem) from None
    if not (sweep.in_hertz and np.isfinite(sweep.values).all()):
        raise ValueError(f"{field.title!r} must give each row's frequency, with its unit")
    named = S_PARAMETER.search(value_formats(fields)[0][0].title)
    ports = s_parameter_ports(named) if named else options.s_parameter
    return Trace(sweep.values, values, _s_parameter_name(ports))


def _s_parameter_name(ports: tuple[int, int] | None) -> str:
    to_port, from_port = ports or (2, 1)
    return f"S{to_port}_{from_port}" if max(to_port, from_port) > 9 else f"S{to_port}{from_port}"


def _read_touchstone(path: Path, options: FileOptions) -> Trace:
    """The chosen S-parameter of a Touchstone file, by default S21."""
    if not (suffix := SUFFIX.fullmatch(path.suffix)):
        raise ValueError(
            "it is not named as a Touchstone file is, such as .s2p or .ts, nor as .csv"
        )
    parse, text = _parser(), _normalized(decode(path.read_bytes(), None, has_names=False))
    counts = re.findall(r"^\s*\[number of ports\]\s*(\d+)", text, _LINE_FLAGS)
    if max(map(int, [*counts, suffix[1] or 1])) ** 2 > len(text):
        raise ValueError("it is too short for its number of ports")
    num_ports = int([*counts, suffix[1] or 2][0])
    text = _without_noise(text) if num_ports == 2 else text
    _check_rows(text, num_ports)
    stream = io.StringIO(text)
    stream.name = path.name
    try:
        with np.errstate(all="ignore"):
            parsed = parse(stream)
    except Exception as error:  # the parser fails in many ways
        raise ValueError(f"it is not valid Touchstone, or is truncated ({error})") from None
    if not len(parsed.f):
        raise ValueError("it holds no frequencies")
    # The parser would spread too few values over the matrix, and take a falling sweep for noise.
    if parsed.s_flat.shape[1] < parsed.rank * (parsed.rank + 1) // 2 or (
        parsed.frequency_nb not in (None, len(parsed.f))
    ):
        raise ValueError("it is truncated: it has fewer values than it declares")
    if parsed.noise is not None and parsed.noise.shape[1] != _NOISE_COLUMNS:
        raise ValueError("its frequencies must rise from row to row")
    to_port, from_port = ports = options.s_parameter or (2, 1)
    if not 1 <= min(ports) <= max(ports) <= parsed.rank:
        raise ValueError(
            f"it has {parsed.rank} port(s), so no {_s_parameter_name(ports)}; name another "
            "parameter, as in --variable S11"
        )
    return Trace(parsed.f, parsed.s[:, to_port - 1, from_port - 1], _s_parameter_name(ports))


def _without_noise(text: str) -> str:
    """Cut off noise data, which the parser misses if it starts at the last frequency."""
    rows = [row.split() for row in text.split("\n")]
    end = max((n for n, row in enumerate(rows) if len(row) != _NOISE_COLUMNS), default=0)
    with suppress(ValueError, IndexError):  # then it has no such data
        if len(rows[end]) == 9 and float(rows[end + 1][0]) <= float(rows[end][0]):
            return "\n".join(text.split("\n")[: end + 1])
    return text


def _check_rows(text: str, num_ports: int) -> None:
    """Raise if the rows fit another number of ports, which the parser would silently misread."""
    rows = [row.split() for row in text.split("\n") if row[:1] not in "#["]
    try:
        if (np.diff([float(row[0]) for row in rows]) < 0).any():
            return  # not every row starts with a frequency, so the rows are merely wrapped
    except ValueError:
        return  # the parser names that
    widths = set(map(len, rows))
    for other, width in (1, 3), (2, 9):  # a frequency, and two numbers for each S-parameter
        if widths == {width} and other != num_ports:
            raise ValueError(
                f"its rows have {width} numbers, so it is truncated or holds {other} port(s) and "
                f"not {num_ports}; in that case name it .s{other}p"
            )


def _normalized(text: str) -> str:
    """Rewrite valid Touchstone text that scikit-rf would misread into a form that it reads."""
    text = re.sub(r"!.*", "", text).replace("\x1a", "")
    text = re.sub(r"\[begin information\](?s:.*?)\[end information\]", "", text, flags=_LINE_FLAGS)
    # Each search below would scan a run of blank lines again from every one of them.
    text = "\n".join(filter(None, map(str.strip, text.split("\n"))))
    if re.search(r"^\s*\[mixed-mode order\]", text, _LINE_FLAGS):
        raise ValueError("it holds mixed-mode parameters; export single-ended S-parameters")
    if re.search(r"^\s*\[matrix format\]\s*(lower|upper)", text, _LINE_FLAGS):
        # Half a symmetric matrix has no order, but with 21_12 the parser keeps the empty half.
        text = re.sub(r"^\s*\[two-port data order\].*", "", text, flags=_LINE_FLAGS)
        text = re.sub(
            r"^(?=\s*\[matrix format\])",
            "[Two-Port Data Order] 12_21\n",
            text,
            count=1,
            flags=_LINE_FLAGS,
        )
    if not (line := re.search(r"^[ \t]*#(.*)", text, _LINE_FLAGS)):
        raise ValueError("it has no option line, such as '# GHz S RI R 50', to give its units")
    # The options may come in any order, and each has a default.
    words = re.sub(r"(\br\s*|(?<!\S))[-+.\d]\S*", "", line[1].lower()).split()  # less impedances
    unit = next((each for each in words if each in FREQUENCY_UNITS), "ghz")
    form = next((each for each in words if each in ("ri", "ma", "db")), "ma")
    if set(words) - {unit, form, "s"}:
        raise ValueError(
            f"its option line {line[0].strip()!r} must give S-parameters, as '# GHz S RI R 50' does"
        )
    return f"{text[: line.start()]}# {unit} s {form} r 50{text[line.end() :]}"
