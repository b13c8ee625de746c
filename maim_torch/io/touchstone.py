"""One Touchstone file per row of a port table, parsed by scikit-rf."""

import io
import re
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from maim_torch.io.channel_set import log, some_of
from maim_torch.io.contents import check_text, check_unpacked, unpacked_bytes
from maim_torch.io.options import FREQUENCY_UNITS, Hints
from maim_torch.io.sweeps import Sweep, tune
from maim_torch.io.text import MISSING, decode

SUFFIX = re.compile(r"\.(?:[syzgh](\d+)p|ts)", re.IGNORECASE)
_PARAMETER = re.compile(r"S(?:(\d)(\d)|\(?(\d+)[_,](\d+)\)?)", re.IGNORECASE)
_LINE = re.IGNORECASE | re.MULTILINE
_NOISE_COLUMNS = 5


class Listed(NamedTuple):
    """What the listed files hold."""

    values: np.ndarray  # [rows, kept frequencies]; NaN in a row without a file
    sweep: Sweep
    kept: np.ndarray
    wavelength: float
    files: tuple[Path, ...]


def read_sweeps(names: list[str], lines: list[int], folder: Path, hints: Hints) -> Listed:
    """One S-parameter from each of the files ``names``, which stand in ``lines`` of a table."""
    label = hints.variable or "S21"
    if not (parameter := _PARAMETER.fullmatch(label)):
        raise ValueError(f"--variable must be an S-parameter such as S12 or S10_1, got {label!r}")
    to_port, from_port = (int(port) for port in parameter.groups() if port)
    rows = [row for row, name in enumerate(names) if name.lower() not in MISSING]
    if not rows:
        raise ValueError("it lists no files")
    paths = {row: folder / names[row].replace("\\", "/") for row in rows}
    if missing := [row for row in rows if not paths[row].is_file()]:
        raise ValueError(
            f"line {lines[missing[0]]}: {len(missing)} listed file(s) do not exist in {folder}: "
            f"{some_of([names[row] for row in missing])}"
        )
    if repeated := [str(path) for path, count in Counter(paths.values()).items() if count > 1]:
        log.warning("Several rows list the same file: %s.", some_of(repeated))
    parse, listed = _parser(), None
    for row, path in paths.items():
        try:
            frequencies, matrices = _read(path, parse)
            if not 1 <= min(to_port, from_port) <= max(to_port, from_port) <= matrices.shape[1]:
                raise ValueError(
                    f"it has {matrices.shape[1]} port(s), so no {label}; name another parameter, "
                    "as in --variable S11"
                )
        except ValueError as error:
            raise ValueError(f"line {lines[row]}, {names[row]}: {error}") from None
        sweep = Sweep(frequencies, names[row])
        if listed is None:
            kept, wavelength = tune(sweep, hints)
            check_unpacked("its sweeps", unpacked_bytes((len(names), len(kept))))
            values = np.full((len(names), len(kept)), np.nan, complex)
            listed = Listed(values, sweep, kept, wavelength, tuple(dict.fromkeys(paths.values())))
        _check_same_sweep(sweep, listed.sweep, lines[row])
        listed.values[row] = matrices[listed.kept, to_port - 1, from_port - 1]
    assert listed is not None
    log.info("Taking %s from %d Touchstone files.", label.upper(), len(listed.files))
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
    """The parser alone. scikit-rf's ``Network`` would first try to unpickle a file."""
    try:
        from skrf.io.touchstone import Touchstone
    except Exception as error:  # a binary mismatch is not always an ImportError
        raise ValueError(
            f"Touchstone files need scikit-rf, which cannot be imported ({error}); install it "
            "with `pip install scikit-rf`, or as the extra maim-torch[touchstone]"
        ) from None
    parser: Callable[[io.StringIO], Any] = Touchstone
    return parser


def _read(path: Path, parse: Callable[[io.StringIO], Any]) -> tuple[np.ndarray, np.ndarray]:
    """The frequencies ``[F]`` in hertz, and the S-parameters ``[F, ports, ports]``."""
    if not (suffix := SUFFIX.fullmatch(path.suffix)):
        raise ValueError("it is not named as a Touchstone file is, such as .s2p or .ts")
    check_text(path.stat().st_size)
    text = _normalized(decode(path.read_bytes(), None, has_names=False))
    counts = re.findall(r"^\s*\[number of ports\]\s*(\d+)", text, _LINE)
    if max(map(int, [*counts, suffix[1] or 1])) ** 2 > len(text):
        raise ValueError("it is too short for its number of ports")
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
    if (parsed.noise is not None and parsed.noise.shape[1] != _NOISE_COLUMNS) or not (
        np.diff(parsed.f) > 0
    ).all():
        raise ValueError("its frequencies must rise from row to row")
    return parsed.f, parsed.s


def _normalized(text: str) -> str:
    """The same data in the spelling that scikit-rf reads as the format defines it."""
    text = re.sub(r"!.*", "", text).replace("\x1a", "")
    text = re.sub(r"\[begin information\](?s:.*?)\[end information\]", "", text, flags=_LINE)
    if re.search(r"^\s*\[mixed-mode order\]", text, _LINE):
        raise ValueError("it holds mixed-mode parameters; export single-ended S-parameters")
    if re.search(r"^\s*\[matrix format\]\s*(lower|upper)", text, _LINE):
        # Half a symmetric matrix has no order, but with 21_12 the parser keeps the empty half.
        text = re.sub(r"^\s*\[two-port data order\].*", "", text, flags=_LINE)
        text = re.sub(
            r"^(?=\s*\[matrix format\])",
            "[Two-Port Data Order] 12_21\n",
            text,
            count=1,
            flags=_LINE,
        )
    if not (line := re.search(r"^[ \t]*#(.*)", text, _LINE)):
        raise ValueError("it has no option line, such as '# GHz S RI R 50', to give its units")
    # The options may come in any order, and each has a default.
    options = re.sub(r"\br(\s+[-+.\d]\S*)+", "", line[1].lower()).split()
    unit = next((each for each in options if each in FREQUENCY_UNITS), "ghz")
    form = next((each for each in options if each in ("ri", "ma", "db")), "ma")
    if set(options) - {unit, form, "s"}:
        raise ValueError(
            f"its option line {line[0].strip()!r} must give S-parameters, as '# GHz S RI R 50' does"
        )
    return f"{text[: line.start()]}# {unit} s {form} r 50{text[line.end() :]}"
