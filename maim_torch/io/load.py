"""The entry for every kind of channel file: it detects the format, reads, and checks the result.

The check guards against a silent misreading. It refuses a file if data that were left unused look
important, such as angles that would make the supposed ports a list of paths.
"""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from maim_torch.io.arrays import channels_from_arrays
from maim_torch.io.channel_set import ChannelSet, UnusedData, is_constant_height
from maim_torch.io.columns import Fields
from maim_torch.io.contents import (
    PICKLED,
    Contents,
    check_text_size,
    read_in_subprocess,
    read_npy,
    read_npz,
)
from maim_torch.io.options import (
    DEPARTURE_WORDS,
    DIRECTION_ROLES,
    ELEVATION_WORDS,
    LENGTH_UNITS,
    FileOptions,
    GivenChannels,
    first_few,
    log,
    may_be_height,
    name_words,
    parse_column,
    path_quantity,
    role_flag,
)
from maim_torch.io.saved import is_saved, read_saved
from maim_torch.io.tables import channels_from_table
from maim_torch.io.text import decode, read_table
from maim_torch.io.touchstone import SUFFIX
from maim_torch.region import free_axes

# Each takes the path, and the variables to read even if the file is too large to read whole.
_ARRAY_READERS: dict[str, Callable[[Path, Sequence[str]], Contents]] = {
    "npy": read_npy,
    "npz": read_npz,
    "matlab": partial(read_in_subprocess, "matlab"),
    "hdf5": partial(read_in_subprocess, "hdf5"),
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
_UNSUPPORTED = {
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
    **options: Any,
) -> ChannelSet:
    """Read measured or simulated channels from a file.

    The file is a table (CSV, TSV), which may list one Touchstone file for each position, or holds
    arrays (NumPy, MATLAB, HDF5, netCDF-4). It gives either the channel at each port, or a list of
    paths, from which the channel on a grid of ports is computed. ``docs/reference/files.md``
    describes the formats. What was taken from the file, and what was assumed, goes to the logger
    ``maim_torch``.

    Args:
        path: The file. Its format is told from its contents.
        wavelength: In meters. By default it is that of ``frequency`` or of the file's carrier, or
            else 0.3.
        axes: One letter for each axis of an array, as in ``"kq"``: k (channel), q (port), r
            (receive antenna), y and x (grid), l (path or tap), f (frequency) or c (real and
            imaginary part). It is needed only where the shapes allow several orders.
        variable: The array that holds the channel, such as ``"scan.h"`` or ``"RE,IM"``. For a
            network analyzer's data it is the S-parameter, by default ``"S21"``.
        **options: Any of the following.

            - ``frequency``: The carrier in hertz. Of a sweep, only the nearest frequency is kept,
              unless there are subcarriers.
            - ``num_subcarriers``, ``bandwidth``: Make wideband channels on F subcarriers, which
              share this band in hertz around the carrier. Paths then need their delays. Each sweep
              gives one channel, at its nearest frequencies; by default the band is all of it.
            - ``columns``: The column or variable for each role, such as
              ``{"re": "A", "x_mm": "stage", "z": "none"}``.
            - ``positions``: Those that hold the positions: ``"X,Y"``, ``"X,Y,Z"``, the name of one
              array, or ``"none"``.
            - ``half_width``, ``correlation``: The grid for a list of paths, as in ``Region.grid``.
            - ``angle_unit``: ``"deg"`` or ``"rad"``, for angles whose names give no unit.
            - ``gain_unit``: ``"db"`` or ``"linear"``, for a real gain whose name gives no unit.
            - ``decimal``: A table's decimal mark, ``"."`` or ``","``, where it is unclear.
            - ``empty_rows``: Whether to ``"skip"`` rows of bare separators, or to count them as
              ``"ports"`` that were not measured.
            - ``encoding``: A table's text encoding, such as ``"cp1251"``.

    Returns:
        A :class:`~maim_torch.io.ChannelSet`. Its ``h`` ``[K, Q, R]`` holds K channels in the file's
        own scale, and its ``region`` is ``None`` if the file has no positions. ``names`` has the
        name of each channel, and ``ports`` each port's number in the file. With subcarriers,
        ``h`` is ``[K, Q, F, R]``, and ``offsets`` has their distances from the carrier in hertz.

    Raises:
        ValueError: If the file is missing, damaged, too large or ambiguous. For an ambiguous file,
            the message names the option that decides it.

    Example:
        >>> from tempfile import TemporaryDirectory
        >>> with TemporaryDirectory() as folder:
        ...     np.savez(f"{folder}/scan.npz", h=[1j, 2j, 3j], x_mm=[0, 5, 10])
        ...     scan = load_channels(f"{folder}/scan.npz", wavelength=0.05)
        >>> scan.h.shape, scan.region.positions[:, 0].tolist()
        (torch.Size([1, 3, 1]), [0.0, 0.005, 0.01])
    """
    options |= {"wavelength": wavelength, "axes": axes, "variable": variable}
    return read_channels(Path(path), FileOptions(**options))


def read_channels(path: Path | GivenChannels, options: FileOptions) -> ChannelSet:
    """:func:`load_channels` with its options in one object, as the commands hold them."""
    name = "the given channels" if isinstance(path, GivenChannels) else path
    try:
        unused: list[UnusedData] = []
        if isinstance(path, GivenChannels) or is_saved(path):
            channels = read_saved(path, options)
        elif read := _ARRAY_READERS.get(file_format(path)):
            named = [choice.name for choice in options.chosen.values() if choice.name]
            contents = read(path, [*(options.variables or ["h"]), *named])
            channels, unused = channels_from_arrays(contents, options)
        else:
            check_text_size(path.stat().st_size)
            table = read_table(decode(path.read_bytes(), options.encoding), options)
            channels, unused = channels_from_table(Fields(table, options), path.parent)
        _check_unused(channels, unused, options)
    except ValueError as error:
        raise ValueError(f"cannot read {name}: {error}") from None
    placed = "without" if channels.region is None else "with"
    log.info(
        "Read %s: %d channel(s), %d ports %s positions, %s%d receive antenna(s).",
        name,
        *channels.h.shape[:2],
        placed,
        f"{channels.h.shape[2]} subcarrier(s), " if channels.h.ndim == 4 else "",
        channels.h.shape[-1],
    )
    return channels


def _check_unused(channels: ChannelSet, unused: list[UnusedData], options: FileOptions) -> None:
    """Raise if a column or variable that was left unused suggests that the file was misread."""
    kinds = [
        ("delay" if options.assigns_delay_to(each.name) else path_quantity(each.leaf), each)
        for each in unused
    ]
    if not options.ignores(*DIRECTION_ROLES):
        harmless = {"link", None, "delay"} if options.ignores("delay") else {"link", None}
        for along in dict.fromkeys(each.along for each in unused):
            found = {
                kind: each for kind, each in kinds if each.along == along and kind not in harmless
            }
            if _look_like_paths(found, along, channels, options):
                raise _paths_as_ports_error(found, along)
    for each in unused:
        role = column.role if (column := parse_column(each.leaf)) else None
        if role in ("x", "y", "z") or may_be_height(each.leaf):
            _check_coordinate(each, role, channels, options)


def _look_like_paths(
    found: dict[str | None, UnusedData], along: str, channels: ChannelSet, options: FileOptions
) -> bool:
    """Whether the angles and delays ``found`` on one axis make it one of paths or taps."""
    if along == "ports" and channels.region is None:
        return bool(found)
    # One angle or delay may describe a port or a link, as a turntable's does, and so may the
    # azimuth and elevation of a probe. Another pair of angles, or a delay and an angle, do not.
    words = {word for each in found.values() for word in name_words(each.leaf)}
    is_probe = bool(words & ELEVATION_WORDS) and not words & DEPARTURE_WORDS
    has_pair = {"polar", "azimuth"} <= found.keys() or ("delay" in found and len(found) > 1)
    is_assumed = "ports" in along or (along == "antennas" and not options.axes)
    return has_pair and is_assumed and not is_probe


def _paths_as_ports_error(found: dict[str | None, UnusedData], along: str) -> ValueError:
    """The error for values that vary with angles or delays, with the flags for both meanings."""
    what = along.split()[-1]
    problem = (
        f"its values vary with {first_few([each.name for each in found.values()])}, like paths or "
        f"the taps of an impulse response, but would be read as {what}."
    )
    if list(found) == ["delay"]:
        return ValueError(
            f"{problem} Without angles, taps tell nothing of other places; save the response at a "
            f"frequency. If they are {what}, pass --columns delay=none"
        )
    polar, azimuth = (found[k].name if k in found else "NAME" for k in ("polar", "azimuth"))
    role, other, origin = "zenith", "elevation", "horizon"
    if name_words(polar) & ELEVATION_WORDS and not _exceeds_right_angle(found["polar"].values):
        role, other, origin = "elevation", "zenith", "zenith"
    return ValueError(
        f"{problem} A path list needs both angles of departure: pass --columns "
        f"{role_flag(role, polar)} {role_flag('azimuth', azimuth)}, with {other} for {role} if "
        f"that angle starts at the {origin}, or with theta and phi for the paper's angles. If they "
        f"are {what}, pass --columns theta=none phi=none"
    )


def _exceeds_right_angle(angles: np.ndarray) -> bool:
    """Whether an angle is above 90°. Values up to π are taken as radians, others as degrees."""
    largest = np.nanmax(angles)
    return bool(largest > 90 or np.pi / 2 < largest <= np.pi)


def _check_coordinate(
    unused: UnusedData, role: str | None, channels: ChannelSet, options: FileOptions
) -> None:
    """Raise or warn if the ports vary in a coordinate that their region leaves out.

    It is harmless if it is constant, or differs only between channels. ``role`` is its x, y or z,
    or ``None`` if its name merely suggests a height.
    """
    region, is_of_ports = channels.region, "ports" in unused.along
    if region is None:
        if role and is_of_ports and not options.ignores("x"):
            log.warning(
                "Not taking %r as positions; on a rail, pass --columns x=%s.", *[unused.name] * 2
            )
        return
    unit = (LENGTH_UNITS | {"lambda": region.wavelength}).get(unused.unit or "m", 1.0)
    if is_constant_height(
        unit * unused.values.ravel(), region.positions.numpy(), region.wavelength
    ):
        return
    if role and is_of_ports and options.assigns("x") and options.assigns("y"):
        if not options.ignores(role):
            log.warning(
                "Warning: the ports also vary in %r, so the named coordinates distort their "
                "distances. --positions X,Y,Z takes all three.",
                unused.name,
            )
        return
    is_rail = len(free_axes(region.positions, region.wavelength)) == 1
    if role == "z":
        changes_distances = is_of_ports or not (
            options.axes or (unused.along == "channels" and not is_rail)
        )
    else:
        changes_distances = role is None and is_of_ports and is_rail and channels.places is None
    if changes_distances and not options.ignores("z") and not {"x", "y"} <= options.chosen.keys():
        raise ValueError(
            f"its {unused.along.split()[-1]} vary in {unused.name!r}, which would be left out. If "
            f"it is a coordinate of the ports, pass --columns {role_flag('z', unused.name)}; if "
            "not, pass --columns z=none"
        )


def file_format(path: Path) -> str:
    """``npy``, ``npz``, ``matlab`` (up to v7), ``hdf5`` (with MATLAB's v7.3), or ``text``."""
    if not path.is_file():
        raise ValueError("it is not a file" if path.exists() else "it does not exist")
    with path.open("rb") as file:
        head = file.read(8200)
    for signature, kind in _SIGNATURES.items():
        if head.startswith(signature):
            return kind
    # HDF5 may leave room for another program's header.
    if any(head.startswith(_HDF5, start) for start in (0, 512, 1024, 2048, 4096, 8192)):
        return "hdf5"
    for signature, reason in _UNSUPPORTED.items():
        if head.startswith(signature):
            raise ValueError(reason)
    if SUFFIX.fullmatch(path.suffix):
        raise ValueError(
            "a Touchstone file holds one position; list all of them in a table with the columns "
            "x, y and file, and pass that table"
        )
    # Version 4 has no signature, and starts with a small integer in either byte order.
    is_v4 = len(head) > 20 and min(int.from_bytes(head[:4], o) for o in ("little", "big")) < 1053
    is_v5 = head[124:128] in (b"\0\1IM", b"\1\0MI")
    return "matlab" if is_v5 or (is_v4 and path.suffix.lower() == ".mat") else "text"
