"""Conversion of a file's arrays to channels, by finding out what each axis means.

Every assignment of the letters of ``--axes`` to the channel's axes is tried against the shapes of
the positions and frequencies. The file is read if exactly one assignment remains.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import combinations, permutations
from pathlib import Path

import numpy as np

from maim_torch._utils.checks import check_port_count
from maim_torch.io.axes import Description, descriptions
from maim_torch.io.channel_set import (
    ChannelSet,
    UnusedData,
    channels_from_ports,
    check_z_unit,
    same_coordinates,
    without_constant_z,
)
from maim_torch.io.contents import Contents, coordinate_role
from maim_torch.io.options import (
    LABEL_ROLES,
    NO_PHASE,
    FileOptions,
    first_few,
    log,
    may_be_height,
    path_quantity,
)
from maim_torch.io.paths import paths_from_arrays
from maim_torch.io.rows import Rows, check_ports, column
from maim_torch.io.sweeps import Sweep, choose_for_ports, swept_names
from maim_torch.io.tables import channels_from_table
from maim_torch.io.variables import (
    Coordinates,
    CoordinateVariables,
    TiedAxes,
    Variable,
    Variables,
    find_sweep,
    position_candidates,
    read_coordinates,
    stated_carrier,
)

_POSITION_NAMES = ("positions", "x", "y")
_FLATTENING = {
    "C": "along the rows of {}, as with NumPy's ravel",
    "F": "down the columns of {}, as with MATLAB's h(:)",
}
AXES_HELP = (
    "k (channel), q (port), r (receive antenna), y and x (grid), f (frequency), l (taps or paths, "
    "which are added) or c (real and imaginary part), as in kq, qr or yxf; a path list has no q"
)


@dataclass(frozen=True)
class Interpretation:
    """One assignment of meanings to an array's axes, apart from those of size 1."""

    axes: str  # a letter for each, as in --axes
    flattened: str = ""  # "yx" or "xy" if q runs through a grid, with the last letter fastest
    positions: np.ndarray | None = None  # [Q, 2 or 3] in the file's units; on a grid x runs fastest
    assumes_flattening: bool = False  # that q runs through a mesh in NumPy's or MATLAB's order
    is_conventional: bool = False  # only the usual order tells channels from antennas

    def __str__(self) -> str:
        """The value of ``--axes`` that asks for this reading."""
        return self.axes.replace("q", self.flattened or "q") or "q"


@dataclass(frozen=True)
class ArrayLayout:
    """What is known of the channel's array before its axes are interpreted."""

    shape: tuple[int, ...]
    is_list: bool  # whether the first axis runs through cells or structs
    is_complex: bool
    num_frequencies: int | None
    frequency_along: TiedAxes
    described: list[Description]

    @property
    def sizes(self) -> tuple[int, ...]:
        """The shape without axes of size 1."""
        return tuple(size for size in self.shape if size != 1)

    def interpretations(
        self, axes: str | None, coordinates: Coordinates | None
    ) -> list[Interpretation]:
        """The interpretation that ``axes`` names, or else all that the file allows."""
        if axes:
            return self._fitting(self.named(axes), coordinates)[:1]
        found = self._fitting(self._possible(coordinates), coordinates)
        if self.is_list:  # its elements are channels, unless only ports fit
            if self.shape[0] == 1:
                found = [each for each in found if "k" not in each.axes]
            else:
                channels = [each for each in found if each.axes[0] in "kf"]
                found = channels or [each for each in found if each.axes[0] == "q"]
        found = [each for each in found if "f" in each.axes] or found
        return self._by_convention(found, coordinates) or found

    def offers(self, coordinates: Coordinates | None) -> list[Interpretation]:
        """The interpretations to advise: those that agree with what the file says of its axes."""
        if not self.described:
            return self.interpretations(None, coordinates)
        layout, summed = self, set[int]()
        for each in self.described:
            if each.letters[0] == "f" and self.num_frequencies is None:
                layout = replace(layout, num_frequencies=self.sizes[each.places[0]])
            if "l" in each.letters and (each.kind != "dimension" or each.letters == "l"):
                summed.update(each.places)
        found = layout._fitting(layout._namings(coordinates, "l"), coordinates)
        if coordinates is None and any(each.kind == "angle" for each in self.described):
            lists = map("".join, permutations("klr", len(self.sizes)))
            found[:0] = [Interpretation(axes) for axes in lists if "l" in axes]
        found = [
            each
            for each in found
            if each.axes.find("l") in (-1, *summed)
            and all(one.fits(each.axes, coordinates is not None) for one in self.described)
        ]
        found = [each for each in found if "f" in each.axes] or found
        for one in (one for one in self.described if one.letters[0] == "r"):
            found = [each for each in found if each.axes[one.places[0]] == "r"] or found
        is_timed = any(one.kind in ("delay", "angle") for one in self.described)
        return sorted(found, key=lambda each: ("l" in each.axes) != is_timed)

    def named(self, axes: str) -> list[Interpretation]:
        """The ways in which the user's ``axes`` apply to the shape, the likeliest first."""
        letters = set(axes)
        if (
            len(letters) < len(axes)
            or letters - set("kqryxflc")
            or ("q" in axes) == bool(letters & {"x", "y"})
        ):
            raise ValueError(f"--axes must name each axis once with {AXES_HELP}; got {axes!r}")
        spellings = [(axes.replace(pair, "q"), pair) for pair in ("yx", "xy") if pair in axes]
        found = []
        for spelling, flattened in [*spellings, (axes, "")]:
            choices = [_squeezed_axes(self.shape, spelling)]
            if self.is_list:
                splits = [("k", spelling.replace("k", "")), (spelling[0], spelling[1:])]
                choices = [
                    None
                    if (inner := _squeezed_axes(self.shape[1:], rest)) is None
                    else (first if self.shape[0] > 1 else "") + inner
                    for first, rest in (splits[::-1] if "f" in axes else splits)
                ]
            found += [
                Interpretation(_rail_as_q(each), flattened) for each in choices if each is not None
            ]
        return found

    def _possible(self, coordinates: Coordinates | None) -> Iterator[Interpretation]:
        """Every naming of the axes that is worth trying."""
        may_be_one_port = coordinates is None or coordinates.x.size == coordinates.y.size == 1
        if self.is_complex and may_be_one_port and self.num_frequencies not in self.sizes:
            is_kqr = len(self.shape) == 3 and self.shape[1] == 1 and not self.is_list
            if is_kqr or not self.sizes:
                yield Interpretation(
                    _squeezed_axes(self.shape, "kqr") or "", is_conventional=is_kqr
                )
                return
        yield from self._namings(coordinates)

    def _namings(self, coordinates: Coordinates | None, more: str = "") -> Iterator[Interpretation]:
        # Equally long x and y are a list of ports, and a grid's axes too only if they are sorted.
        is_list = (
            coordinates is not None
            and coordinates.can_be_grid_axes
            and coordinates.points is not None
        )
        may_be_grid = coordinates is not None and not (
            is_list and not (_is_monotonic(coordinates.x, 0) and _is_monotonic(coordinates.y, 0))
        )
        letters = ("kqryx" if self.num_frequencies is None else "kqryxf") + more
        if not self.is_complex:
            letters += "c"
        for axes in map("".join, permutations(letters, len(self.sizes))):
            if "q" in axes and "x" not in axes and "y" not in axes:
                yield Interpretation(axes)
                if coordinates and coordinates.can_be_grid_axes and may_be_grid:
                    yield from (Interpretation(axes, pair) for pair in ("yx", "xy"))
            elif coordinates and "q" not in axes and ("yx" in axes or "xy" in axes):
                stored = tuple(n for n, axis in zip(self.sizes, axes, strict=True) if axis in "yx")
                is_paired = coordinates.x.shape == stored  # then both orders say the same
                has_grid_axes = (coordinates.x.size, coordinates.y.size) in (stored, stored[::-1])
                if not (is_paired and "xy" in axes) and (may_be_grid or not has_grid_axes):
                    yield Interpretation(axes)

    def _fitting(
        self, interpretations: Iterable[Interpretation], coordinates: Coordinates | None
    ) -> list[Interpretation]:
        """Those whose sizes fit the frequencies and the ``coordinates``, with their positions."""
        found = []
        for interpretation in interpretations:
            sizes = dict(zip(interpretation.axes, self.sizes, strict=True))
            if sizes.get("c") != (None if self.is_complex else 2):
                continue
            if "f" in sizes and (
                self.num_frequencies not in (sizes["f"], None)
                or self.frequency_along not in ((interpretation.axes.index("f"),), None)
            ):
                continue
            if coordinates is None:
                found += [] if interpretation.flattened else [interpretation]
            elif placed := _with_positions(interpretation, sizes, coordinates):
                found.append(placed)
        return found

    def _by_convention(
        self, found: list[Interpretation], coordinates: Coordinates | None
    ) -> list[Interpretation]:
        """Channels come before a list of ports and antennas after it, as in ``[K, Q, R]``."""
        if len(found) < 2 or len({each.axes.find("f") for each in found}) > 1:
            return []
        if any("x" in str(each) for each in found):
            return []
        usual = ["kq", "qr", "kqr", "fqr", "kqf"] if coordinates else ["kqr", "fqr"]
        if self.is_list:
            usual = ["fqr"] if coordinates else []
        fits = {_squeezed_axes(self.shape, axes) for axes in usual if len(axes) == len(self.shape)}
        matches = [each for each in found if each.axes in fits]
        return [replace(matches[0], is_conventional=True)] if len(matches) == 1 else []


def _squeezed_axes(shape: tuple[int, ...], axes: str) -> str | None:
    """The letters of the axes longer than 1. MATLAB adds and drops the others as it likes."""
    if len(shape) > len(axes):
        shape = tuple(size for size in shape if size != 1)
    if len(shape) == len(axes) - 1 >= 2 and axes[-1] in "krf":
        shape = (*shape, 1)
    if len(shape) != len(axes):
        return None
    return "".join(axis for axis, size in zip(axes, shape, strict=True) if size != 1)


def _rail_as_q(axes: str) -> str:
    """A grid with only one of x and y is a list of ports."""
    return axes if "x" in axes and "y" in axes else axes.replace("x", "q").replace("y", "q")


def _with_positions(
    interpretation: Interpretation, sizes: dict[str, int], coordinates: Coordinates
) -> Interpretation | None:
    """``interpretation`` with its ports' positions, if ``coordinates`` fit it."""
    ports = tuple(n for n, axis in enumerate(interpretation.axes) if axis in "qyx")
    if coordinates.along not in (ports, None):
        return None
    if "x" in sizes:
        return _on_grid(interpretation, sizes, coordinates)
    points, count = coordinates.points, sizes.get("q", 1)
    if interpretation.flattened:
        if coordinates.can_be_grid_axes and coordinates.x.size * coordinates.y.size == count:
            grid = coordinates.as_grid()
        elif points is not None and points.ndim == 3 and points[..., 0].size == count:
            grid = points.swapaxes(0, 1) if _is_transposed(points) else points
        else:
            return None
        grid = grid if interpretation.flattened == "yx" else grid.swapaxes(0, 1)
        return replace(interpretation, positions=grid.reshape(count, -1))
    if points is None or points[..., 0].size != count:
        return None
    listed = points.reshape((count, -1), order=coordinates.order)
    return replace(interpretation, positions=listed, assumes_flattening=points.ndim > 2)


def _on_grid(
    interpretation: Interpretation, sizes: dict[str, int], coordinates: Coordinates
) -> Interpretation | None:
    """:func:`_with_positions` for an interpretation that has both x and y among its axes."""
    rows, columns, axes, points = sizes["y"], sizes["x"], interpretation.axes, coordinates.points
    y_is_first = axes.index("y") < axes.index("x")
    if points is not None and points.shape[:-1] == (
        (rows, columns) if y_is_first else (columns, rows)
    ):
        # Coordinates of the channel's own shape pair with it, whatever the axes are called.
        grid = points if y_is_first else points.swapaxes(0, 1)
        if _is_transposed(grid):
            grid, axes = grid.swapaxes(0, 1), axes.translate(str.maketrans("xy", "yx"))
        return Interpretation(axes, positions=grid.reshape(rows * columns, -1))
    if coordinates.can_be_grid_axes and (coordinates.x.size, coordinates.y.size) == (columns, rows):
        return Interpretation(axes, positions=coordinates.as_grid().reshape(rows * columns, -1))
    if points is not None and points[..., 0].size == rows * columns:
        # A list runs by rows or by columns; the positions tell which.
        for grid in (
            points.reshape(rows, columns, -1),
            points.reshape(columns, rows, -1).swapaxes(0, 1),
        ):
            if _is_grid(grid):
                return Interpretation(axes, positions=grid.reshape(rows * columns, -1))
    return None


def _is_monotonic(values: np.ndarray, axis: int) -> bool:
    steps = np.diff(values, axis=axis)
    return bool((steps > 0).all() or (steps < 0).all())


def _is_grid(grid: np.ndarray) -> bool:
    """Whether x runs along the rows of ``grid`` ``[rows, columns, 2]``, and y down its columns."""
    return _is_monotonic(grid[..., 0], 1) and _is_monotonic(grid[..., 1], 0)


def _is_transposed(grid: np.ndarray) -> bool:
    return not _is_grid(grid) and _is_grid(grid.swapaxes(0, 1))


def channels_from_arrays(
    contents: Contents, options: FileOptions
) -> tuple[ChannelSet, list[UnusedData]]:
    """A path list if two angles lie beside the values, else ports; and what is left unused."""
    variables = Variables(contents, options)
    channel = variables.channel()
    variables.drop_magnitudes_named_z(channel)
    if any(map(options.assigns, (*LABEL_ROLES, "file"))):
        return channels_from_table(variables.as_table(channel), Path())
    if paths := paths_from_arrays(variables, channel):
        return paths, []
    array = channel.array()
    sweep, along = find_sweep(variables, channel) or (None, None)
    count = len(sweep.values) if sweep and len(sweep.values) > 1 else None
    described = descriptions(variables, channel, array.shape)
    layout = ArrayLayout(array.shape, channel.is_list, channel.is_complex, count, along, described)
    coordinates, interpretation = _unique_interpretation(variables, channel, layout)
    if sweep and count and not np.ptp(sweep.values):  # one frequency, however often it is listed
        sweep, count = replace(sweep, values=sweep.values[:1]), None
    elif sweep and count and "f" not in interpretation.axes:
        _check_frequencies(sweep, layout, interpretation, options)
        sweep = None
    elif "f" in interpretation.axes and not count:
        if options.frequency is not None and options.axes:
            raise ValueError(
                "it has no vector of frequencies; name it with --columns frequency=NAME"
            )
        sweep = None
    _log_interpretation(channel, layout, interpretation, coordinates, sweep)

    sizes = dict(zip(interpretation.axes, layout.sizes, strict=True))
    num_ports = math.prod(sizes.get(axis, 1) for axis in "qyx")
    check_port_count(num_ports)
    order = [interpretation.axes.index(axis) for axis in "ckfqyxrl" if axis in sizes]
    h = array.reshape(layout.sizes).transpose(order)
    h = h[0] + 1j * h[1] if "c" in sizes else h
    if "l" in sizes:
        if options.num_subcarriers and "f" not in sizes:
            raise ValueError("taps are added at the carrier; for subcarriers, save their spectrum")
        log.info("Adding the %d taps or paths at each port, as at the carrier.", sizes["l"])
        h = np.where(np.isnan(h).all(-1), np.nan, np.nansum(h, -1))  # NaN pads shorter responses
    h = h.reshape(sizes.get("k", 1), sizes.get("f", 1), num_ports, sizes.get("r", 1))
    used = coordinates.sources if coordinates else {}
    units = [each.unit for each in used.values()]
    if options.num_subcarriers and "f" in sizes and not count:  # only their order is known
        sweep, count = Sweep(np.arange(sizes["f"]), "axis f", in_hertz=False), sizes["f"]
    # A single frequency is no sweep. `stated_carrier` decides whether it is the carrier.
    swept = sweep if count or options.frequency else None
    frequencies = choose_for_ports(swept, options, stated_carrier(variables, channel, units))
    if sweep and count:
        labels = [str(k) for k in range(len(h))] if len(h) > 1 else None
        names, h = swept_names(labels, sweep, frequencies.kept), h[:, frequencies.kept]
    else:
        names = [str(index) for index in range(h.shape[0] * h.shape[1])]
    positions = None
    if coordinates and interpretation.positions is not None:
        positions = coordinates.in_meters(interpretation.positions, frequencies.wavelength)
        if "z" in used and without_constant_z(positions, frequencies.wavelength).shape[1] == 3:
            check_z_unit(used["z"].name, used["z"].unit, units)
    sweeps = np.repeat(range(h.shape[0]), h.shape[1])
    entries = np.tile(frequencies.kept, len(h))
    h = h.reshape(len(names), *h.shape[2:])
    found = channels_from_ports(h, positions, names, frequencies, sweeps, entries, units)
    if interpretation.axes == "q" and not coordinates:
        beside = [v for v in variables.related_to(channel) if v.name not in channel.name.split(",")]
        columns = [column(v.name, v.flat()) for v in beside if v.shapes == channel.shapes]
        zeros = np.zeros(num_ports, int)
        check_ports(Rows(zeros, zeros, columns, {}), False, options)
    return found, _unused(variables, channel, used, sizes)


def _unused(
    variables: Variables, channel: Variable, used: CoordinateVariables, sizes: dict[str, int]
) -> list[UnusedData]:
    """The variables that may matter, and that vary along the channel's axes of these ``sizes``."""
    options, found = variables.options, []
    taken = {each.name for each in used.values()} | set(channel.name.split(","))
    scopes = {each.scope for each in used.values()}
    beside = variables.related_to(channel)
    is_numbered = any(each.leaf == "port" for each in beside)
    for each in beside:
        if each.name in taken or len(set(each.shapes)) > 1:
            continue
        is_named_axis = coordinate_role(each.leaf) in ("x", "y") and "x" in options.chosen
        if is_named_axis or may_be_height(each.leaf):
            matters = "positions" not in used and (each.describes(channel) or each.scope in scopes)
        else:
            is_of_paths = path_quantity(each.leaf) and not variables.has_other_gains(each, channel)
            matters = bool(is_of_paths) or options.assigns_delay_to(each.name)
        if not matters:
            continue
        values = each.array().squeeze()
        if (axes := _varying_axes(values, sizes) - {"f", "c"}) and "l" not in axes:
            along = "ports" if axes & set("qyx") else "antennas" if "r" in axes else "channels"
            along = "numbered ports" if along == "ports" and is_numbered else along
            found.append(UnusedData(each.name, each.leaf, values, along, each.unit))
    return found


def _varying_axes(values: np.ndarray, sizes: dict[str, int]) -> set[str]:
    """The axes of the channel along which ``values`` vary, as far as their shape tells.

    If the shape fits several sets of axes, those of the ports are preferred.
    """
    ports = {axis: size for axis, size in sizes.items() if axis in "qyx"}
    count = math.prod(ports.values())
    # Two or three numbers for each port, such as a pair of angles.
    is_list = values.ndim == 2 and count in values.shape and values.size in (2 * count, 3 * count)
    if values.shape == (count,) or (is_list and len(sizes) == len(ports)):
        return set(ports) if len(np.unique(values)) > values.size // count else set()
    fits = [
        axes
        for axes in combinations(sizes, values.ndim)
        if values.shape == tuple(map(sizes.__getitem__, axes))
        and len(ports.keys() & axes) in (0, len(ports))
    ]
    axes = max(fits, key=lambda axes: (len(ports.keys() & axes), "f" in axes), default=())
    return {axis for n, axis in enumerate(axes) if np.nan_to_num(np.diff(values, axis=n)).any()}


def _unique_interpretation(
    variables: Variables, channel: Variable, layout: ArrayLayout
) -> tuple[Coordinates | None, Interpretation]:
    """The coordinates and the one interpretation that fits. If none or several do, it raises."""
    axes = (variables.options.axes or "").lower()
    what = f"{channel.name!r} of shape {list(layout.shape)}"
    if axes and not layout.named(axes):
        raise ValueError(f"--axes {axes} names {len(axes)} axes, which does not fit {what}")
    if "c" in axes and channel.is_complex:
        raise ValueError(f"--axes {axes} has c, but {what} is complex already")
    lacks_c_axis = not channel.is_complex and "c" not in axes
    choices = _candidates(variables, channel, layout, "" if lacks_c_axis else axes)
    coordinates, interpretations = min(choices, key=lambda option: len(option[1]))
    conflicts = [
        one
        for one in layout.described
        if one.kind != "angle" and not axes and len(interpretations) == 1
        if not one.fits(interpretations[0].axes, coordinates is not None)
    ]
    offers = interpretations
    if conflicts or lacks_c_axis or (len(interpretations) != 1 and not axes):
        offers = layout.offers(coordinates)
    if len(interpretations) > 1:  # what only may describe an axis rules nothing out
        sure = [one for one in layout.described if one.is_certain or one.kind != "variable"]
        others = [
            i for i in interpretations if all(d.fits(i.axes, bool(coordinates)) for d in sure)
        ]
        is_unsure = len(sure) < len(layout.described)
        offers = offers + [i for i in others if is_unsure and str(i) not in map(str, offers)]
    flags = _flags(offers)
    if lacks_c_axis:
        raise ValueError(
            f"{what} is real. If an axis of size 2 holds its real and imaginary parts, call that "
            f"axis c in {flags or '--axes'}; {NO_PHASE}{variables.parts_advice()}"
        )
    if not (interpretations or offers):
        tried = f"--axes {axes}: c must have the size 2" if axes else "any axes"
        if axes and layout.num_frequencies:
            tried += f", and f the size {layout.num_frequencies} of the frequencies"
        raise ValueError(f"{what} does not fit {tried}; the letters of --axes are {AXES_HELP}")
    names = [each.name for each in layout.described if each.kind == "dimension"]
    is_settled = len(offers) == 1 and len(names) == len(layout.sizes) and "l" not in offers[0].axes
    if is_settled and offers is not interpretations and len(choices) == 1:
        log.info("Its dimensions are called %s.", first_few(names))
        return coordinates, offers[0]
    if conflicts:
        raise _described_error(conflicts[0], interpretations[0], what, flags)
    if len(interpretations) != 1:
        is_plain = coordinates is None and len(layout.sizes) == 2 and not layout.described
        raise ValueError(
            f"the axes of {what} are ambiguous; pass {flags or '--axes'}"
            f"{' (or yx for a grid)' * is_plain}. The letters are {AXES_HELP}"
        )
    for other, (alternative, *more) in choices if coordinates else ():
        if coordinates and other and not more and not _agree(alternative, interpretations[0]):
            raise ValueError(
                f"{coordinates.name} and {other.name} give different positions; pass "
                f"--positions {coordinates.name} or --positions {other.name}"
            )
    return coordinates, interpretations[0]


def _flags(interpretations: list[Interpretation]) -> str:
    return " or ".join(f"--axes {each}" for each in interpretations[:6])


def _described_error(
    found: Description, usual: Interpretation, what: str, flags: str
) -> ValueError:
    """The error for an axis that the file describes otherwise than the ``usual`` reading does."""
    meanings = {"r": "receive antennas", "k": "channels", "f": "frequencies"}
    taken = meanings.get(max(usual.axes[n] for n in found.places), "ports")
    like = ", like the taps of an impulse response" * (found.kind == "delay")
    advice = f"; pass {flags}" if flags else "; save one of its entries, or make each a channel"
    if not found.is_certain:
        flag = "--columns delay=none" if like else f"--axes {usual}"
        advice += f". If {found.name!r} does not rule that out, pass {flag}"
    return ValueError(
        f"an axis of {what} runs along {found.name!r}{like}, but would be read as "
        f"{taken}{advice}. The letters are {AXES_HELP}"
    )


def _candidates(
    variables: Variables, channel: Variable, layout: ArrayLayout, axes: str
) -> list[tuple[Coordinates | None, list[Interpretation]]]:
    """The coordinates of the nearest scope that fit, each with the interpretations it allows."""
    unplaced = layout.interpretations(axes, None)
    if axes and not unplaced and not any(each.flattened for each in layout.named(axes)):
        return [(None, [])]
    for rank in position_candidates(variables, channel):
        choices: list[tuple[Coordinates | None, list[Interpretation]]] = []
        mismatches = []
        for sources in rank:
            found = _try_positions(sources, variables, channel, layout, axes)
            # Try again without a z that does not fit. `load` then checks whether it matters.
            if isinstance(found, str) and "z" in sources and not variables.options.assigns("z"):
                without_z = {role: each for role, each in sources.items() if role != "z"}
                if "x" in without_z:
                    found = _try_positions(without_z, variables, channel, layout, axes)
            if isinstance(found, str):
                mismatches.append((next(iter(sources.values())), found))
            else:
                choices.append(found)
        if choices:
            return choices
        for source, problem in mismatches:
            is_plain = source.scope == channel.scope and source.leaf.lower() in _POSITION_NAMES
            if (is_plain or "x" in variables.options.chosen) and (channel.is_complex or axes):
                raise ValueError(problem)
            log.warning("Not taking %r as positions, since it does not fit.", source.name)
    for path, what in variables.contents.unread.items():
        *scope, leaf = path.split(variables.contents.separator)
        is_beside = tuple(scope) == channel.scope and leaf in _POSITION_NAMES
        if is_beside and what == "pickled" and "x" not in variables.options.chosen:
            raise ValueError(f"{path!r} is pickled, and never loaded; pass --positions none")
        if is_beside:
            log.warning("Not taking %r as positions, since it is %s.", path, what)
    return [(None, unplaced)]


def _try_positions(
    sources: CoordinateVariables,
    variables: Variables,
    channel: Variable,
    layout: ArrayLayout,
    axes: str,
) -> tuple[Coordinates, list[Interpretation]] | str:
    """The coordinates in ``sources`` and the interpretations they allow, or else why none fits."""
    try:
        coordinates = read_coordinates(sources, variables, channel)
    except ValueError as error:
        return str(error)
    if interpretations := layout.interpretations(axes, coordinates):
        return coordinates, interpretations
    return _mismatch_message(channel, layout, axes, coordinates)


def _mismatch_message(
    channel: Variable, layout: ArrayLayout, axes: str, coordinates: Coordinates
) -> str:
    shapes = f"x is {list(coordinates.x.shape)} and y is {list(coordinates.y.shape)}"
    fitting = _flags(layout.offers(coordinates))
    with_axes = f" with --axes {axes}" if axes else ""
    message = (
        f"the positions {coordinates.name} ({shapes}) do not fit {channel.name!r} of shape "
        f"{list(layout.shape)}{with_axes}; "
    )
    if fitting:
        message += f"they fit {fitting}. Otherwise, "
    if channel.is_list and "," not in channel.name:
        message += f"take one element, as in --variable '{next(iter(channel.elements))}', or "
    return (
        f"{message}name other variables with --positions X,Y, or set them aside with "
        "--positions none"
    )


def _agree(first: Interpretation, second: Interpretation) -> bool:
    assert first.positions is not None
    assert second.positions is not None
    return first.axes == second.axes and same_coordinates(
        first.positions[:, :2], second.positions[:, :2]
    )


def _check_frequencies(
    sweep: Sweep, layout: ArrayLayout, interpretation: Interpretation, options: FileOptions
) -> None:
    """Raise if frequencies that match no axis may still belong to the values."""
    what = f"{sweep.source!r} holds {sweep}"
    if options.frequency is not None or "frequency" in options.chosen:
        raise ValueError(
            f"{what}, but no axis of the shape {list(layout.shape)} was taken for them (f in "
            "--axes); --columns frequency=none sets them aside"
        )
    sizes = dict(zip(interpretation.axes, layout.sizes, strict=True))
    if sizes.get("q") == len(sweep.values) and not options.axes and np.ptp(sweep.values):
        positions = interpretation.positions
        if positions is None or len(np.unique(positions, axis=0)) < len(positions):
            raise ValueError(
                f"{what}, one for each value, which may be a sweep or ports. Give the frequencies "
                "an axis of their own, or pass --columns frequency=none if the values are ports"
            )
    log.info("Ignoring the frequencies in %r, which no axis follows.", sweep.source)


def _log_interpretation(
    channel: Variable,
    layout: ArrayLayout,
    interpretation: Interpretation,
    coordinates: Coordinates | None,
    sweep: Sweep | None,
) -> None:
    """Tell the user which variables were taken, and what was assumed about the axes."""
    roles = [f"{channel.name!r} of shape {list(layout.shape)} with the axes {interpretation}"]
    if coordinates:
        sources = coordinates.sources.values()
        units = " and ".join(dict.fromkeys(each.unit or "m" for each in sources))
        roles.append(f"the positions from {first_few([each.name for each in sources])} in {units}")
    if sweep and "f" in interpretation.axes:
        roles.append(f"the frequencies from {sweep.source!r}")
    log.info("Taking %s.", ", ".join(roles))
    if coordinates and interpretation.assumes_flattening:
        log.warning(
            "Assuming that the ports run %s. If not, pass --axes %s where x runs fastest, or %s.",
            _FLATTENING[coordinates.order].format(coordinates.name),
            *(interpretation.axes.replace("q", pair) for pair in ("yx", "xy")),
        )
    if interpretation.is_conventional:
        log.info(
            "Assuming that channels come before the ports and receive antennas after them. "
            "If not, pass --axes."
        )
