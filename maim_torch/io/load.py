"""One entry for every kind of channel file."""

from collections.abc import Callable, Mapping
from pathlib import Path

from maim_torch.checks import check_positive
from maim_torch.io.arrays import Value, channels_from_arrays
from maim_torch.io.channel_set import ChannelSet, log
from maim_torch.io.fields import Fields, Hints
from maim_torch.io.limits import MAX_TABLE_BYTES
from maim_torch.io.matlab import read_mat
from maim_torch.io.numpy_files import read_npy, read_npz
from maim_torch.io.tables import channels_from_table
from maim_torch.io.text import decode, read_table
from maim_torch.region import Region

_READERS: dict[str, Callable[[Path, str | None], Mapping[str, Value]]] = {
    ".npy": read_npy,
    ".npz": read_npz,
    ".mat": read_mat,
}
_SIGNATURES = {
    b"\x93NUMPY": ".npy",
    b"PK\x03\x04": ".npz",
    b"MATLAB 5.0 MAT": ".mat",
    b"MATLAB 7.3 MAT": ".mat",
}


def load_channels(
    path: str | Path,
    wavelength: float = 0.3,
    axes: str | None = None,
    variable: str | None = None,
    *,
    half_width: float | None = None,
    correlation: float = 0.9,
    angle_unit: str | None = None,
    gain_unit: str | None = None,
    decimal: str | None = None,
    empty_rows: str | None = None,
    encoding: str | None = None,
) -> ChannelSet:
    """Read a port table or path list (CSV, TSV), or an array (``.npy``, ``.npz``, ``.mat``).

    The result has ``.h`` ``[K, Q, R]`` in the file's own scale, ``.region`` (``None`` without
    positions), ``.names``, and ``.ports``: each port's number in the file. An ambiguous file
    raises ``ValueError``; remarks go to the logger ``maim_torch``.

    Args:
        wavelength: In meters.
        axes: An array's axes: ``k`` channel, ``q`` port, ``r`` antenna, ``y`` and ``x`` grid.
        variable: The array that holds the channel, or ``"RE,IM"`` for its two parts.
        half_width: With ``correlation``, the grid on which a path list is evaluated.
        angle_unit: ``"deg"`` or ``"rad"``, for columns that state none.
        gain_unit: ``"db"`` or ``"linear"``, likewise.
        decimal: ``"."`` or ``","``.
        empty_rows: ``"skip"`` or ``"ports"``: what a row of bare separators is.
        encoding: Of a table that is neither UTF-8, UTF-16 nor cp1252.
    """
    check_positive("wavelength", wavelength)
    hints, path = Hints(angle_unit, gain_unit, decimal, empty_rows), Path(path)
    try:
        kind = _kind(path)
        if read := _READERS.get(kind):
            channels = channels_from_arrays(read(path, variable), wavelength, axes, variable)
        elif axes or variable:
            raise ValueError("--axes and --variable describe arrays, but this is a table")
        elif path.stat().st_size > MAX_TABLE_BYTES:
            raise ValueError(
                f"it is above the limit of {MAX_TABLE_BYTES >> 20} MiB for tables; "
                "save it as .npz or .mat"
            )
        else:
            fields = Fields(read_table(decode(path.read_bytes(), encoding)), hints)
            channels = channels_from_table(
                fields, wavelength, lambda: Region.grid(half_width, wavelength, correlation)
            )
    except ValueError as error:
        raise ValueError(f"cannot read {path}: {error}") from None
    placed = "without" if channels.region is None else "with"
    log.info(
        "Read %s: %d channel(s), %d ports %s positions, %d receive antenna(s).",
        path,
        *channels.h.shape[:2],
        placed,
        channels.h.shape[2],
    )
    return channels


def _kind(path: Path) -> str:
    """The suffix that fits the file's contents."""
    if not path.is_file():
        raise ValueError("it is not a file" if path.exists() else "it does not exist")
    with path.open("rb") as file:
        head = file.read(16)
    return next(
        (kind for mark, kind in _SIGNATURES.items() if head.startswith(mark)), path.suffix.lower()
    )
