"""What kind of file this is, by its contents rather than its name."""

from pathlib import Path

from maim_torch.io.numpy_files import PICKLED
from maim_torch.io.touchstone import SUFFIX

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
