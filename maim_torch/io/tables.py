"""Conversion of a table to channels.

Each row of the table is one port, one path, or one port with the name of a network analyzer's file.
The columns ``channel``, ``rx`` and ``frequency`` divide the rows among channels and antennas.
"""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Hashable
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from maim_torch.io.channel_set import (
    ChannelSet,
    UnusedData,
    channels_from_ports,
    check_z_unit,
    is_constant_height,
    project_to_plane,
    without_constant_z,
)
from maim_torch.io.columns import Field, Fields, flag, read_values, value_formats
from maim_torch.io.contents import check_unpacked, unpacked_bytes
from maim_torch.io.delays import Delays, is_delay_name
from maim_torch.io.options import (
    CARRIER_ROLES,
    S_PARAMETER,
    UNITS,
    first_few,
    log,
    may_be_height,
    path_quantity,
)
from maim_torch.io.paths import Angles, channels_from_paths, direction_roles
from maim_torch.io.rows import Rows, check_ports, column
from maim_torch.io.sweeps import (
    CarrierCandidate,
    FrequencyChoice,
    Sweep,
    choose_for_ports,
    choose_frequencies,
    find_carrier,
    swept_names,
)
from maim_torch.io.touchstone import read_sweeps

_NUMBER_WITH_UNIT = re.compile(r"(\d[\d\s]*(?:[.,]\d+)?)\s*([A-Za-z]*)")


class _ChannelRows(NamedTuple):
    """The rows of a table that make one channel."""

    name: str
    rows: list[list[int]]  # for each receive antenna; each such list is called a block
    label: str  # in the column of channels; the frequencies of one sweep share it
    is_swept: bool = False  # whether its label has other frequencies too


def channels_from_table(fields: Fields, folder: Path) -> tuple[ChannelSet, list[UnusedData]]:
    """A path list if the table has two angles, else a port table; and what it leaves unused.

    The files that a port table lists are relative to ``folder``.
    """
    options, forms = fields.options, value_formats(fields)
    lists_files = "file" in fields and ("file" in options.chosen or not forms)
    has_trace = any(S_PARAMETER.search(field.title) for form in forms[:1] for field in form)
    if options.axes or (
        options.variable and not (lists_files or (has_trace and options.s_parameter))
    ):
        raise ValueError(
            "--axes and --variable describe arrays, but this is a table; "
            "--columns names its columns"
        )
    roles = None if lists_files else direction_roles(fields, options)
    # A ray tracer's names beside numbered ports may also describe those ports.
    if roles and ("x" in fields or ("port" in fields and roles[0] != "theta")):
        labels, angles = fields.labels("channel"), (fields.texts(fields.all(r)[0]) for r in roles)
        if len(set(zip(labels, *angles, strict=True))) > len(set(labels)):
            flag_for_paths = "--positions none" if "x" in fields else "--columns port=none"
            raise fields.header_error(
                "it has ports like a port table and angles like a path list; pass "
                f"--columns theta=none phi=none for the first, or {flag_for_paths} for the second"
            )
        roles = None
    if lists_files:
        found, channels = _file_list(fields, folder)
    else:
        found, channels = _path_list(fields, roles) if roles else _port_table(fields)
    if found.paths is None:
        if options.assigns("ray"):
            raise ValueError("--columns names a ray, but without two angles this is no path list")
        are_numbered = found.region is not None or len(set(fields.labels("port"))) > 1
        if not are_numbered or "rx" in fields:
            check_ports(_rows(fields, channels), are_numbered, options)
    fields.log_roles()
    return found, [] if found.paths else _unused(fields, channels)


def _rows(fields: Fields, channels: list[_ChannelRows]) -> Rows:
    """The rows in the order of their channels and antennas, with the columns that are unused."""
    placed = [
        (k, antenna, row)
        for k, channel in enumerate(channels)
        for antenna, rows in enumerate(channel.rows)
        for row in rows
    ]
    numbers, antennas, order = *np.array(placed).T[:2], [row for _, _, row in placed]
    columns = [
        column(f.title, [fields.rows[row][f.place] for row in order]) for f in fields.unused()
    ]
    titles = {
        role: ",".join(field.title for field in fields.all(role) if any(fields.texts(field)))
        for role in ("channel", "rx")
    }
    return Rows(
        numbers, antennas, columns, {role: title for role, title in titles.items() if title}
    )


def _unused(fields: Fields, channels: list[_ChannelRows]) -> list[UnusedData]:
    """The columns that may matter, and that vary among the rows of one channel and antenna."""
    blocks, found = [rows for channel in channels for rows in channel.rows], []
    for field in fields.unused():
        if (
            path_quantity(field.title) not in (None, "link")
            or may_be_height(field.title)
            or field.role in ("x", "y", "delay")
        ):
            texts, numbers = fields.texts(field), fields.numbers_or_nan(field)
            min_distinct = min(2, len(texts))  # a single path has nothing to differ from
            varying = [
                rows for rows in blocks if len({texts[row] for row in rows} - {""}) >= min_distinct
            ]
            if varying and not np.isnan(numbers).all():
                along = "numbered ports" if "port" in fields or "file" in fields else "ports"
                found.append(
                    UnusedData(field.title, field.title, numbers[varying[0]], along, field.unit)
                )
    return found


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


def _frequency_field(fields: Fields) -> Field:
    """The column of the sweep. Beside it, one that never changes may give the carrier."""
    varying = [field for field in fields.all("frequency") if len(set(fields.texts(field))) > 1]
    return varying[0] if len(varying) == 1 else fields.one("frequency")


def _carrier(fields: Fields) -> float | None:
    """The carrier in hertz, if a column states it."""
    candidates = []
    for field in fields.unused():
        if field.role in CARRIER_ROLES:
            values, unit, texts = fields.numbers_or_nan(field), field.unit, set(fields.texts(field))
            # The same text in every row, such as "5.8 GHz", states a carrier too.
            if (
                np.isnan(values).all()
                and len(texts := texts - {""}) == 1
                and (note := _NUMBER_WITH_UNIT.fullmatch(texts.pop()))
            ):
                digits = "".join(note[1].split()).replace(",", ".")
                values, unit = np.array([float(digits)]), UNITS.get(note[2].lower(), unit)
            candidates.append(CarrierCandidate(field.title, field.role, unit, values))
    carrier, source = find_carrier(candidates, fields.options, _length_units(fields))
    fields.mark_used(*(field for field in fields.unused() if field.title == source))
    return carrier


def _frequencies(fields: Fields) -> Sweep | None:
    """Each row's frequency."""
    if "frequency" not in fields or not any(fields.texts(field := _frequency_field(fields))):
        return None
    try:
        numbers = fields.finite(fields.numbers(field))
        if np.isnan(numbers).any():
            raise ValueError(f"line {fields.lines[np.isnan(numbers).argmax()]} has no frequency")
    except ValueError as error:
        is_comment = len(set(fields.texts(field)) - {""}) == 1 or not _ports_repeat(fields)
        if is_comment and fields.options.frequency is None:
            return None
        raise ValueError(f"{error}; --columns frequency=none ignores that column") from None
    return Sweep.of(numbers, field.unit, field.title)


def _channels(
    fields: Fields, sweep: Sweep | None, frequencies: FrequencyChoice
) -> list[_ChannelRows]:
    """One channel per label and kept frequency."""
    labels = fields.labels("channel")
    kept = frequencies.kept
    names: list[str] = labels
    order = list(dict.fromkeys(labels))
    if sweep:
        fields.mark_used(_frequency_field(fields))
        pairs = list(zip(labels, sweep.values.tolist(), strict=True))
        if len(set(pairs)) > len(order):
            rank = {label: n for n, label in enumerate(order)}
            titles = {
                (label, value): (f"{label} at " if len(order) > 1 else "") + sweep.name(value)
                for label, value in sorted(set(pairs), key=lambda pair: (rank[pair[0]], pair[1]))
            }
            names, order = [titles[pair] for pair in pairs], list(titles.values())
    groups = _group_rows(fields, names)
    if sweep and len(kept) < len(labels):
        picked = {names[row] for row in kept}
        order = [name for name in order if name in picked]
        if lacking := sorted(set(labels) - {labels[row] for row in kept}):
            log.warning("Left out the channels that lack that frequency: %s.", first_few(lacking))
    label_of = dict(zip(names, labels, strict=True))
    return [_ChannelRows(name, groups[name], label_of[name], names is not labels) for name in order]


def _path_list(fields: Fields, roles: tuple[str, str]) -> tuple[ChannelSet, list[_ChannelRows]]:
    """The channels of a table with one path in each row, and these ``roles`` for its angles."""
    sweep = _frequencies(fields)
    if sweep and "frequency" not in fields.options.chosen:
        # A carrier is high, or at least shared by several paths. A Doppler shift is neither.
        is_shared = sweep.values.min() > 0 and 2 * len(np.unique(sweep.values)) <= len(sweep.values)
        sweep = sweep if sweep.is_absolute or (is_shared and not sweep.in_hertz) else None
    _check_spellings(fields, must_differ=False)
    frequencies = choose_frequencies(sweep, fields.options, _carrier(fields))
    channels = _channels(fields, sweep, frequencies)
    names, groups = [each.name for each in channels], [each.rows for each in channels]
    directions = [fields.one(role) for role in roles]
    fields.mark_used(*directions)
    (theta, phi), gains = fields.angles(*directions), read_values(fields)
    num_receivers = len(groups[0])
    is_missing = np.isnan([gains, theta, phi])
    if (partial := is_missing.any(0) & ~is_missing.all(0)).any():
        raise ValueError(
            f"line {fields.lines[partial.argmax()]}: the path lacks its gain or an angle"
        )
    if is_missing.any():
        log.warning("Left out %d paths that have no values.", is_missing.all(0).sum())
    if "ray" in fields:
        gains = _once_per_ray(fields, channels, np.array([gains, theta, phi]))
    # A row is a path to one antenna. Channels with fewer paths are padded with zero gains.
    longest = max(sum(map(len, antennas)) for antennas in groups)
    check_unpacked("its paths", unpacked_bytes((len(names), longest, num_receivers + 1)))
    padded = np.zeros((len(names), longest, num_receivers), complex)
    row_of = np.full((len(names), longest), -1)
    for k, antennas in enumerate(groups):
        rows = np.concatenate(antennas)
        antenna = np.repeat(range(num_receivers), list(map(len, antennas)))
        padded[k, range(len(rows)), antenna] = np.nan_to_num(gains[rows])
        row_of[k, : len(rows)] = rows

    def by_path(values: np.ndarray) -> np.ndarray:
        return np.where(row_of >= 0, values[row_of], 0.0)

    polar, azimuth = (
        Angles(field.role, field.title, np.nan_to_num(by_path(values)))
        for field, values in zip(directions, (theta, phi), strict=True)
    )
    timed = _delay_fields(fields)

    def delays() -> list[Delays]:
        units = fields.table.units
        return [
            Delays(f.title, f.title, [units[f.place]], by_path(fields.numbers(f))) for f in timed
        ]

    listed = _rows(fields, channels)[np.flatnonzero(padded[row_of >= 0].any(-1))]
    found = channels_from_paths(
        padded, polar, azimuth, delays, listed, names, frequencies, fields.options
    )
    if found.paths and found.paths.delays is not None:
        fields.mark_used(*timed)
    return found.in_sweeps([each.label for each in channels]), channels


def _once_per_ray(fields: Fields, channels: list[_ChannelRows], values: np.ndarray) -> np.ndarray:
    """The gains among the ``values`` ``[3, rows]``, with zero in each further row of one ray."""
    gains, rays, is_given = values[0].copy(), fields.labels("ray"), ~np.isnan(values[0])
    for rows in (rows for channel in channels for rows in channel.rows):
        first: dict[str, int] = {}
        for row in filter(is_given.__getitem__, rows):
            if (other := first.setdefault(rays[row], row)) != row:
                if (values[:, row] != values[:, other]).any():
                    raise ValueError(
                        f"lines {fields.lines[other]} and {fields.lines[row]} give other values "
                        f"for the ray {rays[row]!r}; name their links with --columns channel=TITLE"
                    )
                gains[row] = 0
    return np.asarray(gains)


def _delay_fields(fields: Fields) -> list[Field]:
    """The columns that may hold the paths' delays."""
    if fields.options.assigns("delay"):
        return fields.all("delay")
    return [
        field._replace(role="delay")
        for field in [*fields.unused(), *fields.all("ray")]
        if is_delay_name(field.title) and any(fields.texts(field))
    ]


def _check_spellings(fields: Fields, must_differ: bool) -> None:
    """Refuse labels that look like one, typed in two ways.

    With ``must_differ``, that is only where they have different numbers of rows.
    """
    for role in "channel", "rx":
        counts, spellings = Counter(fields.labels(role)), defaultdict(list)
        for label in counts:
            spellings["".join(label.casefold().split())].append(label)
        for labels in spellings.values():
            if len({counts[label] for label in labels} if must_differ else labels) > 1:
                raise ValueError(
                    f"the {role} names {first_few(labels)} differ only in case or spaces; spell "
                    "them alike if they are one, and otherwise rename one"
                )
        plain = Counter(unicodedata.normalize("NFKC", label).rstrip(".,;") for label in counts)
        if alike := [label for label, count in plain.items() if count > 1]:
            log.warning(
                "Warning: each spelling of %s counts as another %s.", first_few(alike), role
            )


def _positions(fields: Fields, blocks: list[list[int]], wavelength: float) -> np.ndarray | None:
    """Each row's x and y in meters, and its z unless that is constant within each of ``blocks``."""
    options = fields.options
    is_plane_named = {"x", "y"} <= options.chosen.keys() and not options.assigns("z")
    heights = [] if is_plane_named else map(fields.numbers_or_nan, fields.all("z"))
    has_z = any(len(set(z[rows][np.isfinite(z[rows])])) > 1 for z in heights for rows in blocks)
    if "x" not in fields and not ("y" in fields and has_z):
        if "y" in fields:
            rail = flag(fields.one("y")._replace(role="x"))
            raise fields.header_error(f"it has y but no x; on a rail, pass --columns {rail}")
        return None
    zeros = np.zeros(len(fields.rows))
    plane = np.stack([fields.lengths(r, wavelength) if r in fields else zeros for r in "xy"], -1)
    if not has_z:
        return plane
    z, field = fields.lengths("z", wavelength), fields.one("z")
    corners = np.stack([np.nanmin(plane, 0), np.nanmax(plane, 0)])  # once, not for each block
    if all(is_constant_height(z[rows], corners, wavelength) for rows in blocks):
        return plane
    check_z_unit(field.title, field.unit, _length_units(fields))
    return np.column_stack([plane, z])


def _port_table(fields: Fields) -> tuple[ChannelSet, list[_ChannelRows]]:
    """The channels of a table with one port's value in each row."""
    values, sweep = read_values(fields), _frequencies(fields)
    if (
        sweep
        and np.ptp(sweep.values)
        and not _ports_repeat(fields)
        and fields.options.frequency is None
    ):
        labels = fields.labels("channel")
        if len(set(zip(labels, sweep.values.tolist(), strict=True))) > len(set(labels)):
            log.warning("Each port has one frequency only, so %r is no sweep.", sweep.source)
            sweep = None
    _check_spellings(fields, must_differ=True)
    frequencies = choose_for_ports(sweep, fields.options, _carrier(fields))
    channels = _channels(fields, sweep, frequencies)
    h, positions = _arrange_by_port(fields, channels, values[:, None], frequencies.wavelength)
    names, labels = [each.name for each in channels], [each.label for each in channels]
    first_rows = [each.rows[0][0] for each in channels]
    units = _length_units(fields)
    found = channels_from_ports(h[:, 0], positions, names, frequencies, labels, first_rows, units)
    return found, channels


def _length_units(fields: Fields) -> list[str | None]:
    return [field.unit for role in "xyz" for field in fields.all(role)]


def _ports_repeat(fields: Fields) -> bool:
    """Whether a channel may have several rows for one port and antenna."""
    roles = [role for role in ("x", "y", "port") if role in fields]
    columns = [fields.texts(fields.all(role)[0]) for role in roles]
    if "z" in fields and sum(len(set(column)) > 1 for column in columns) == 1:  # an upright plane
        columns.append(fields.texts(fields.all("z")[0]))
    rows = zip(fields.labels("channel"), fields.labels("rx"), *columns, strict=True)
    return not roles or len(set(rows)) < len(fields.rows)


def _file_list(fields: Fields, folder: Path) -> tuple[ChannelSet, list[_ChannelRows]]:
    """The channels of a table that names one network analyzer's file in each row."""
    _check_spellings(fields, must_differ=True)
    field, groups = fields.one("file"), _group_rows(fields, fields.labels("channel"))
    fields.mark_used(field)
    listed = read_sweeps(fields.texts(field), fields.lines, folder, fields.options)
    channels = [_ChannelRows(name, rows, name) for name, rows in groups.items()]
    frequencies = listed.frequencies
    h, positions = _arrange_by_port(fields, channels, listed.values, frequencies.wavelength)
    names = list(groups)
    if len(listed.sweep.values) > 1 or len(names) == 1:
        names = swept_names(names if len(names) > 1 else None, listed.sweep, frequencies.kept)
    sweeps = np.repeat(list(groups) if frequencies.band else np.arange(len(h)), h.shape[1])
    entries, units = np.tile(frequencies.kept, len(h)), _length_units(fields)
    found = channels_from_ports(
        h.reshape(len(names), *h.shape[2:]), positions, names, frequencies, sweeps, entries, units
    )
    return replace(found, files=listed.files), channels


def _arrange_by_port(
    fields: Fields, channels: list[_ChannelRows], values: np.ndarray, wavelength: float
) -> tuple[np.ndarray, np.ndarray | None]:
    """The rows' ``values`` ``[rows, F]`` as ``[K, F, Q, R]``, and the positions ``[Q, 2 or 3]``."""
    blocks = [rows for channel in channels for rows in channel.rows]
    positions = _positions(fields, blocks, wavelength)
    # A port is known by its position, else by its port column, else by its place in the block.
    keys: list[Hashable] | None = None
    if positions is not None:
        if (unplaced := np.isnan(positions).any(1) & ~np.isnan(values).all(1)).any():
            raise ValueError(f"line {fields.lines[unplaced.argmax()]} has a value but no position")
        # Match within the plane, so that jitter across it does not split one port into several.
        flat, is_placed = positions[:, :2].copy(), ~np.isnan(positions).any(1)
        if positions.shape[1] == 3:
            distinct, which = np.unique(positions[is_placed], axis=0, return_inverse=True)
            in_plane = project_to_plane(without_constant_z(distinct, wavelength), wavelength)
            flat[is_placed] = in_plane[which]
        keys = [tuple(position) for position in flat.tolist()]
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
    by_port = None
    if positions is not None:
        by_port = np.full((len(numbers), positions.shape[1]), np.nan)
        for rows in reversed(blocks):
            by_port[port_of_row[rows]] = positions[rows]
    return h.reshape(len(channels), -1, *shape[1:]).transpose(0, 3, 2, 1), by_port
