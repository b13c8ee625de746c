"""Port tables and path lists to channels."""

from collections import defaultdict
from collections.abc import Callable, Hashable

import numpy as np
import torch

from maim_torch.channel import MAChannel, Paths, path_directions
from maim_torch.io.channel_set import ChannelSet, log, measured_ports
from maim_torch.io.fields import Fields
from maim_torch.io.limits import check_unpacked, unpacked_bytes
from maim_torch.region import Region


def channels_from_table(
    fields: Fields, wavelength: float, grid: Callable[[], Region]
) -> ChannelSet:
    """A path list if the table has angles, evaluated on ``grid()``; otherwise a port table."""
    angles = [role for role in ("theta", "phi", "other_angle") if role in fields]
    is_path_list = "theta" in fields and "phi" in fields
    if is_path_list and "x" in fields:
        raise fields.header_error(
            "it has positions like a port table and angles like a path list; "
            "rename the ones not meant"
        )
    if angles and not is_path_list and "x" not in fields:
        raise fields.header_error(
            f"it has the angle {fields.title(angles[0])}, but a path list needs both theta (from "
            "the y axis) and phi, with _deg or _rad"
        )
    channels = _path_list(fields, grid()) if is_path_list else _port_table(fields, wavelength)
    fields.remark_on_unused()
    return channels


def _group_rows(fields: Fields) -> tuple[list[str], list[list[list[int]]]]:
    """The channels' names, and the rows of each channel and receive antenna."""
    channels, receivers = fields.labels("channel"), fields.labels("rx")
    rows = defaultdict(list)
    for row, key in enumerate(zip(channels, receivers, strict=True)):
        rows[key].append(row)
    names, antennas = list(dict.fromkeys(channels)), list(dict.fromkeys(receivers))
    if all(antenna.isdecimal() for antenna in antennas):
        antennas.sort(key=int)
    for name in names:
        for antenna in antennas:
            if (name, antenna) not in rows:
                raise ValueError(
                    f"channel {name!r} has no row for rx {antenna!r}, which others have"
                )
    return names, [[rows[name, antenna] for antenna in antennas] for name in names]


def _path_list(fields: Fields, region: Region) -> ChannelSet:
    names, groups = _group_rows(fields)
    shape = len(names), len(region.positions), len(groups[0])
    check_unpacked("its channels", unpacked_bytes(shape))
    gains, theta, phi = fields.values(), fields.angles("theta"), fields.angles("phi")
    gaps = np.isnan([gains, theta, phi])
    if (partial := gaps.any(0) & ~gaps.all(0)).any():
        raise ValueError(
            f"line {fields.lines[partial.argmax()]}: the path lacks its gain or an angle"
        )
    if gaps.any():
        log.warning("Left out %d paths that have no values.", gaps.all(0).sum())
    # A row is a path to one antenna. Channels with fewer paths are padded with zero gains.
    longest = max(sum(map(len, antennas)) for antennas in groups)
    check_unpacked("its paths", unpacked_bytes((len(names), longest, shape[2] + 1)))
    padded = np.zeros((len(names), longest, shape[2]), complex)
    angles = np.zeros((2, len(names), longest))
    for k, antennas in enumerate(groups):
        rows, antenna = (
            np.concatenate(antennas),
            np.repeat(range(shape[2]), list(map(len, antennas))),
        )
        padded[k, range(len(rows)), antenna] = np.nan_to_num(gains[rows])
        angles[:, k, : len(rows)] = np.nan_to_num([theta[rows], phi[rows]])
    paths = Paths(torch.from_numpy(padded), path_directions(*torch.from_numpy(angles)))
    log.info("Taking %d paths on a grid for a wavelength of %g m.", len(gains), region.wavelength)
    return ChannelSet(MAChannel(region)(paths), region, names, torch.arange(shape[1]), paths)


def _positions(fields: Fields, wavelength: float) -> np.ndarray | None:
    if "x" not in fields:
        if "y" in fields:
            raise fields.header_error("it has y but no x; on a rail, name the position x")
        return None
    x = fields.lengths("x", wavelength)
    y = fields.lengths("y", wavelength) if "y" in fields else np.zeros_like(x)
    if "z" in fields and min(len(np.unique(x)), len(np.unique(y))) == 1 < len(
        np.unique(fields.numbers("z"))
    ):
        raise fields.header_error("the ports vary in z; name the two axes of their plane x and y")
    return np.stack([x, y], -1)


def _port_table(fields: Fields, wavelength: float) -> ChannelSet:
    names, groups = _group_rows(fields)
    values, positions = fields.values(), _positions(fields, wavelength)
    blocks = [rows for antennas in groups for rows in antennas]
    # A port is known by its position, else by its port column, else by its place in the block.
    keys: list[Hashable] | None = None
    if positions is not None:
        if (unplaced := np.isnan(positions).any(1) & ~np.isnan(values)).any():
            raise ValueError(f"line {fields.lines[unplaced.argmax()]} has a value but no position")
        keys = [tuple(position) for position in positions.tolist()]
    elif "port" in fields:
        keys = list(fields.labels("port"))
    elif len({len(rows) for rows in blocks}) > 1:
        sizes = sorted({len(rows) for rows in blocks})
        raise ValueError(
            f"its channels or antennas have from {sizes[0]} to {sizes[-1]} rows, and no x or port "
            "column tells which ports are missing"
        )
    numbers: dict[Hashable, int] = {}
    port_of_row = np.empty(len(values), int)
    for rows in blocks:
        seen: dict[Hashable, int] = {}
        for place, row in enumerate(rows):
            key = place if keys is None else keys[row]
            if seen.setdefault(key, row) != row:
                raise ValueError(
                    f"lines {fields.lines[seen[key]]} and {fields.lines[row]} give the same port; "
                    "tell them apart with a channel or rx column"
                )
            port_of_row[row] = numbers.setdefault(key, len(numbers))
    check_unpacked("its channels", unpacked_bytes((len(blocks), len(numbers))))
    h = np.full((len(blocks), len(numbers)), np.nan, complex)
    for block, rows in zip(h, blocks, strict=True):
        block[port_of_row[rows]] = values[rows]
    by_port = None if positions is None else np.array(list(numbers))
    return measured_ports(
        h.reshape(len(names), -1, len(numbers)).swapaxes(1, 2), by_port, names, wavelength
    )
