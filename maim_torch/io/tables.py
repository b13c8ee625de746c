"""Port tables and path lists to channels."""

from collections import defaultdict
from collections.abc import Callable, Hashable
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from maim_torch.channel import MAChannel, Paths, path_directions
from maim_torch.io.channel_set import ChannelSet, log, measured_ports, some_of
from maim_torch.io.columns import Fields, flag, read_values, value_forms
from maim_torch.io.contents import check_unpacked, unpacked_bytes
from maim_torch.io.sweeps import LOWEST_CARRIER, Sweep, swept_names, tune
from maim_torch.io.touchstone import read_sweeps
from maim_torch.region import Region


class _Channel(NamedTuple):
    name: str
    rows: list[list[int]]  # of each receive antenna
    label: str  # in the column of channels; the frequencies of one sweep share it
    is_swept: bool = False  # whether its label has other frequencies too


def channels_from_table(
    fields: Fields, folder: Path, grid: Callable[[float], Region]
) -> ChannelSet:
    """A path list if the table has angles, evaluated on ``grid(wavelength)``; else a port table.

    The files that a port table lists are relative to ``folder``.
    """
    hints = fields.hints
    lists_files = "file" in fields and ("file" in hints.chosen or not value_forms(fields))
    if hints.axes or (hints.variable and not lists_files):
        raise ValueError(
            "--axes and --variable describe arrays, but this is a table; "
            "--columns names its columns"
        )
    angles = [field for role in ("theta", "phi", "other_angle") for field in fields.all(role)]
    is_path_list = "theta" in fields and "phi" in fields and not lists_files
    if is_path_list and "x" in fields:
        raise fields.header_error(
            "it has positions like a port table and angles like a path list; pass "
            "--columns theta=none phi=none for the first, or --positions none for the second"
        )
    is_settled = "x" in fields or lists_files or hints.chosen.keys() & {"theta", "phi"}
    if angles and not is_path_list and not is_settled:
        raise fields.header_error(
            f"it has the angle {angles[0].title!r}, but a path list needs both theta (from the y "
            "axis) and phi, with _deg or _rad. For a port table, pass --columns theta=none phi=none"
        )
    if lists_files:
        channels = _file_list(fields, folder)
    else:
        channels = _path_list(fields, grid) if is_path_list else _port_table(fields)
    fields.remark()
    return channels


def _group_rows(fields: Fields, keys: list[str]) -> dict[str, list[list[int]]]:
    """The rows of each receive antenna, for the channel that each row's key stands for."""
    receivers = fields.labels("rx")
    rows = defaultdict(list)
    for row, key in enumerate(zip(keys, receivers, strict=True)):
        rows[key].append(row)
    antennas = list(dict.fromkeys(receivers))
    if all(antenna.isdecimal() for antenna in antennas):
        antennas.sort(key=int)
    groups = {}
    for channel in dict.fromkeys(keys):
        for antenna in antennas:
            if (channel, antenna) not in rows:
                raise ValueError(
                    f"channel {channel!r} has no row for rx {antenna!r}, which others have"
                )
        groups[channel] = [rows[channel, antenna] for antenna in antennas]
    return groups


def _frequencies(fields: Fields) -> Sweep | None:
    """Each row's frequency."""
    if "frequency" not in fields or not any(fields.texts(field := fields.one("frequency"))):
        return None
    try:
        numbers = fields.finite(fields.numbers(field))
        if np.isnan(numbers).any():
            raise ValueError(f"line {fields.lines[np.isnan(numbers).argmax()]} has no frequency")
    except ValueError as error:
        is_note = len(set(fields.texts(field)) - {""}) == 1 or not _ports_repeat(fields)
        if is_note and fields.hints.frequency is None:
            return None
        raise ValueError(f"{error}; --columns frequency=none ignores that column") from None
    return Sweep.of(numbers, field.unit, field.title)


def _channels(fields: Fields, sweep: Sweep | None) -> tuple[list[_Channel], float]:
    """One channel per label and kept frequency, and the wavelength."""
    labels = fields.labels("channel")
    kept, wavelength = tune(sweep, fields.hints)
    names: list[str] = labels
    order = list(dict.fromkeys(labels))
    if sweep:
        fields.take(fields.one("frequency"))
        pairs = list(zip(labels, sweep.values.tolist(), strict=True))
        if len(set(pairs)) > len(order):
            rank = {label: n for n, label in enumerate(order)}
            titles = {
                (label, value): f"{label} at " * (len(order) > 1) + sweep.name(value)
                for label, value in sorted(set(pairs), key=lambda pair: (rank[pair[0]], pair[1]))
            }
            names, order = [titles[pair] for pair in pairs], list(titles.values())
    groups = _group_rows(fields, names)
    if sweep and len(kept) < len(labels):
        picked = {names[row] for row in kept}
        order = [name for name in order if name in picked]
        if lacking := sorted(set(labels) - {labels[row] for row in kept}):
            log.warning("Left out the channels that lack that frequency: %s.", some_of(lacking))
    label_of = dict(zip(names, labels, strict=True))
    channels = [_Channel(name, groups[name], label_of[name], names is not labels) for name in order]
    return channels, wavelength


def _path_list(fields: Fields, grid: Callable[[float], Region]) -> ChannelSet:
    sweep = _frequencies(fields)
    if sweep and "frequency" not in fields.hints.chosen:
        # A carrier is high, or at least shared by several paths. A Doppler shift is neither.
        is_shared = sweep.values.min() > 0 and 2 * len(np.unique(sweep.values)) <= len(sweep.values)
        is_carrier = sweep.values.min() >= LOWEST_CARRIER if sweep.in_hertz else is_shared
        sweep = sweep if is_carrier else None
    channels, wavelength = _channels(fields, sweep)
    names, groups, region = [c.name for c in channels], [c.rows for c in channels], grid(wavelength)
    shape = len(names), len(region.positions), len(groups[0])
    check_unpacked("its channels", unpacked_bytes(shape))
    gains, directions = read_values(fields), (fields.one("theta"), fields.one("phi"))
    fields.take(*directions)
    theta, phi = map(fields.angles, directions)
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
    found = ChannelSet(MAChannel(region)(paths), region, names, torch.arange(shape[1]), paths)
    return found.in_sweeps([each.label for each in channels])


def _positions(fields: Fields, wavelength: float) -> np.ndarray | None:
    if "x" not in fields:
        if "y" in fields:
            rail = flag(fields.one("y")._replace(role="x"))
            raise fields.header_error(f"it has y but no x; on a rail, pass --columns {rail}")
        return None
    x = fields.lengths("x", wavelength)
    y = fields.lengths("y", wavelength) if "y" in fields else np.zeros_like(x)
    is_line = min(len(np.unique(x)), len(np.unique(y))) == 1
    if "z" in fields and is_line and not {"x", "y"} <= fields.hints.chosen.keys():
        z = fields.one("z")
        if len(np.unique(fields.numbers(z))) > 1:
            other = fields.one("x" if len(np.unique(y)) == 1 else "y")
            flags = f"{flag(other._replace(role='x'))} {flag(z._replace(role='y'))}"
            raise fields.header_error(
                f"the ports vary in z; name the two axes of their plane with --columns {flags}"
            )
    return np.stack([x, y], -1)


def _port_table(fields: Fields) -> ChannelSet:
    values, sweep = read_values(fields), _frequencies(fields)
    if (
        sweep
        and np.ptp(sweep.values)
        and not _ports_repeat(fields)
        and fields.hints.frequency is None
    ):
        labels = fields.labels("channel")
        if len(set(zip(labels, sweep.values.tolist(), strict=True))) > len(set(labels)):
            log.warning("Each port has one frequency only, so %r is no sweep.", sweep.source)
            sweep = None
    channels, wavelength = _channels(fields, sweep)
    h, positions = _by_port(fields, channels, values[:, None], wavelength)
    found = measured_ports(h[:, 0], positions, [each.name for each in channels], wavelength)
    return found.in_sweeps([each.label for each in channels])


def _ports_repeat(fields: Fields) -> bool:
    """Whether a channel may have several rows for one port and antenna."""
    roles = [role for role in ("x", "y", "port") if role in fields]
    columns = [fields.texts(fields.all(role)[0]) for role in roles]
    rows = zip(fields.labels("channel"), fields.labels("rx"), *columns, strict=True)
    return not roles or len(set(rows)) < len(fields.rows)


def _file_list(fields: Fields, folder: Path) -> ChannelSet:
    field, groups = fields.one("file"), _group_rows(fields, fields.labels("channel"))
    fields.take(field)
    listed = read_sweeps(fields.texts(field), fields.lines, folder, fields.hints)
    channels = [_Channel(name, rows, name) for name, rows in groups.items()]
    h, positions = _by_port(fields, channels, listed.values, listed.wavelength)
    names = list(groups)
    if len(listed.sweep.values) > 1 or len(names) == 1:
        names = swept_names(names if len(names) > 1 else None, listed.sweep, listed.kept)
    found = measured_ports(h.reshape(len(names), *h.shape[2:]), positions, names, listed.wavelength)
    return replace(found, files=listed.files).in_sweeps(np.repeat(range(len(h)), h.shape[1]))


def _by_port(
    fields: Fields, channels: list[_Channel], values: np.ndarray, wavelength: float
) -> tuple[np.ndarray, np.ndarray | None]:
    """The rows' ``values`` ``[rows, F]`` as ``[K, F, Q, R]``, and the positions ``[Q, 2]``."""
    positions = _positions(fields, wavelength)
    blocks = [rows for channel in channels for rows in channel.rows]
    # A port is known by its position, else by its port column, else by its place in the block.
    keys: list[Hashable] | None = None
    if positions is not None:
        if (unplaced := np.isnan(positions).any(1) & ~np.isnan(values).all(1)).any():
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
    elif len(blocks) > 1:
        log.info("Assuming that every channel and antenna lists the ports in the same order.")
    numbers: dict[Hashable, int] = {}
    if keys and (channels[0].is_swept or sum(map(len, blocks)) < len(keys)):
        # In the order of all rows, so that a port keeps its number whichever frequency is picked.
        numbers = {key: number for number, key in enumerate(dict.fromkeys(keys))}
    port_of_row = np.empty(len(values), int)
    for rows in blocks:
        seen: dict[Hashable, int] = {}
        for place, row in enumerate(rows):
            key = place if keys is None else keys[row]
            if seen.setdefault(key, row) != row:
                raise ValueError(
                    f"lines {fields.lines[seen[key]]} and {fields.lines[row]} give the same port; "
                    "tell them apart with a channel, rx or frequency column, or name one with "
                    "--columns channel=TITLE"
                )
            port_of_row[row] = numbers.setdefault(key, len(numbers))
    shape = len(blocks), len(numbers), values.shape[1]
    check_unpacked("its channels", unpacked_bytes(shape))
    h = np.full(shape, np.nan, complex)
    for block, rows in zip(h, blocks, strict=True):
        block[port_of_row[rows]] = values[rows]
    by_port = None if positions is None else np.array(list(numbers))
    return h.reshape(len(channels), -1, *shape[1:]).transpose(0, 3, 2, 1), by_port
