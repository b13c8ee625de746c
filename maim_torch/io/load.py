"""One entry for every kind of channel file, and the last check of what was left unused."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path

from maim_torch.io.arrays import channels_from_arrays
from maim_torch.io.channel_set import ChannelSet, log
from maim_torch.io.columns import Fields
from maim_torch.io.contents import PICKLED, Contents, check_text, read_isolated, read_npy, read_npz
from maim_torch.io.options import Hints, chosen_roles
from maim_torch.io.tables import channels_from_table
from maim_torch.io.text import decode, read_table
from maim_torch.io.touchstone import SUFFIX
from maim_torch.region import Region

# Each takes the names that must be read even from a file too large to read whole.
_ARRAY_READERS: dict[str, Callable[[Path, Sequence[str]], Contents]] = {
    "npy": read_npy,
    "npz": read_npz,
    "matlab": partial(read_isolated, "matlab"),
    "hdf5": partial(read_isolated, "hdf5"),
}
_HDF5 = b"\x89HDF\r\n\x1a\n"
_SIGNATURES = {
    b"\x93NUMPY": "npy",
    b"PK\x03\x04": "npz",
    b"PK\x05\x06": "npz",
    b"MATLAB 5.0 MAT": "matlab",
    b"MATLAB 7.3 MAT": "hdf5",
}
_OCTAVE = "it is in Octave's own format; save it with -v7, as in save('-v7', 'scan.mat', 'h')"
_FOREIGN = {
    b"# Created by Octave": _OCTAVE,
    b"# name: ": _OCTAVE,
    b"Octave-1-": _OCTAVE,
    b"\x1f\x8b": "it is compressed with gzip; unpack it first",
    b"\xd0\xcf\x11\xe0": "it is a spreadsheet workbook; save it as CSV",
    b"PAR1": "it is a Parquet table; save it as CSV",
    b"version https://git-lfs": "it is only a pointer of Git LFS; fetch it with `git lfs pull`",
} | {bytes([0x80, protocol]): f"it {PICKLED}" for protocol in range(2, 6)}


def load_channels(
    path: str | Path,
    wavelength: float | None = None,
    axes: str | None = None,
    variable: str | None = None,
    *,
    frequency: float | None = None,
    columns: Mapping[str, str] | None = None,
    positions: str | Sequence[str] | None = None,
    half_width: float | None = None,
    correlation: float = 0.9,
    angle_unit: str | None = None,
    gain_unit: str | None = None,
    decimal: str | None = None,
    empty_rows: str | None = None,
    encoding: str | None = None,
) -> ChannelSet:
    """Read a port table or path list (CSV, TSV), or an array (NumPy, MATLAB, HDF5).

    The result has ``.h`` ``[K, Q, R]`` in the file's own scale, ``.region`` (``None`` without
    positions), ``.names``, and ``.ports``: each port's number in the file. An ambiguous file
    raises ``ValueError``; remarks go to the logger ``maim_torch``.

    Args:
        wavelength: In meters. By default that of the picked frequency, or else 0.3.
        axes: An array's axes: ``k`` channel, ``q`` port, ``r`` antenna, ``y`` and ``x`` grid,
            ``f`` frequency, ``c`` real and imaginary part.
        variable: The path of the array that holds the channel, such as ``"scan.h"``, or
            ``"RE,IM"`` for its two parts. For a list of Touchstone files, the S-parameter.
        frequency: In hertz. Of a sweep, only the nearest frequency is kept.
        columns: The title of the column for each role, as ``{"re": "A", "x_mm": "stage"}``.
        positions: The variables or columns ``"X,Y"``, one array ``[Q, 2]``, or ``"none"``.
        half_width: With ``correlation``, the grid on which a path list is evaluated.
        angle_unit: ``"deg"`` or ``"rad"``, for columns that state none.
        gain_unit: ``"db"`` or ``"linear"``, likewise.
        decimal: ``"."`` or ``","``.
        empty_rows: ``"skip"`` or ``"ports"``: what a row of bare separators is.
        encoding: Of a table that is neither UTF-8, UTF-16 nor cp1252.
    """
    path = Path(path)
    hints = Hints(
        wavelength=wavelength,
        frequency=frequency,
        axes=axes,
        variable=variable,
        chosen=chosen_roles(columns, positions),
        angle_unit=angle_unit,
        gain_unit=gain_unit,
        decimal=decimal,
        empty_rows=empty_rows,
    )
    try:
        if read := _ARRAY_READERS.get(file_format(path)):
            named = [choice.name for choice in hints.chosen.values() if choice.name]
            channels = channels_from_arrays(
                read(path, [*(hints.variables or ["h"]), *named]), hints
            )
        else:
            check_text(path.stat().st_size)
            table = read_table(decode(path.read_bytes(), encoding), hints.chosen)
            grid = partial(Region.grid, half_width, correlation=correlation)
            channels = channels_from_table(Fields(table, hints), path.parent, grid)
    except ValueError as error:
        raise ValueError(f"cannot read {path}: {error}") from None
    if channels.region is not None:
        channels.region.wavelength_is_assumed = wavelength is None and frequency is None
    placed = "without" if channels.region is None else "with"
    log.info(
        "Read %s: %d channel(s), %d ports %s positions, %d receive antenna(s).",
        path,
        *channels.h.shape[:2],
        placed,
        channels.h.shape[2],
    )
    return channels


def file_format(path: Path) -> str:
    """``npy``, ``npz``, ``matlab`` (up to v7), ``hdf5`` (with MATLAB's v7.3), or ``text``."""
    if not path.is_file():
        raise ValueError("it is not a file" if path.exists() else "it does not exist")
    with path.open("rb") as file:
        head = file.read(8200)
    for mark, kind in _SIGNATURES.items():
        if head.startswith(mark):
            return kind
    # HDF5 may leave room for another program's header.
    if any(head.startswith(_HDF5, start) for start in (0, 512, 1024, 2048, 4096, 8192)):
        return "hdf5"
    for mark, refusal in _FOREIGN.items():
        if head.startswith(mark):
            raise ValueError(refusal)
    if SUFFIX.fullmatch(path.suffix):
        raise ValueError(
            "a Touchstone file holds one position; list all of them in a table with the columns "
            "x, y and file, and pass that table"
        )
    # Version 4 has no signature, and starts with a small integer in either byte order.
    is_v4 = len(head) > 20 and min(int.from_bytes(head[:4], o) for o in ("little", "big")) < 1053
    is_v5 = head[124:128] in (b"\0\1IM", b"\1\0MI")
    return "matlab" if is_v5 or (is_v4 and path.suffix.lower() == ".mat") else "text"
