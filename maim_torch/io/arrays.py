"""From a file's variables to channels: the one reading that the file and the user leave."""

import math

import numpy as np

from maim_torch.checks import check_port_count
from maim_torch.io.axes import AXES_HELP, Layout, Reading
from maim_torch.io.channel_set import ChannelSet, log, measured_ports, same_layout
from maim_torch.io.columns import NO_PHASE
from maim_torch.io.contents import Contents
from maim_torch.io.coordinates import Places, find_sweep, position_sources, read_places
from maim_torch.io.hints import Hints
from maim_torch.io.sweeps import Sweep, swept_names, tune
from maim_torch.io.variables import Variable, Variables

_PLAIN_NAMES = ("positions", "x", "y")
_FLATTENING = {
    "C": "along the rows of {}, as with NumPy's ravel",
    "F": "down the columns of {}, as with MATLAB's h(:)",
}


def channels_from_arrays(contents: Contents, hints: Hints) -> ChannelSet:
    if others := sorted(hints.chosen.keys() - {"x", "y", "frequency"}):
        raise ValueError(
            f"among arrays, --columns can name x, y and frequency, but not {others[0]}; "
            "--variable names the channel"
        )
    variables = Variables(contents, hints)
    channel = variables.channel()
    array = channel.array()
    sweep, along = find_sweep(variables, channel) or (None, None)
    count = len(sweep.values) if sweep and len(sweep.values) > 1 else None
    layout = Layout(array.shape, channel.is_list, channel.is_complex, count, along)
    places, reading = _only_reading(variables, channel, layout)
    if sweep and count and "f" not in reading.axes:
        _check_unused(sweep, layout, reading, hints)
        sweep = None
    elif "f" in reading.axes and not count:
        if hints.frequency is not None:
            raise ValueError(
                "it has no vector of frequencies; name it with --columns frequency=NAME"
            )
        sweep = None
    _remark(channel, layout, reading, places, sweep)

    sizes = dict(zip(reading.axes, layout.sizes, strict=True))
    num_ports = math.prod(sizes.get(axis, 1) for axis in "qyx")
    check_port_count(num_ports)
    order = [reading.axes.index(axis) for axis in "ckfqyxr" if axis in sizes]
    h = array.reshape(layout.sizes).transpose(order)
    h = h[0] + 1j * h[1] if "c" in sizes else h
    h = h.reshape(sizes.get("k", 1), sizes.get("f", 1), num_ports, sizes.get("r", 1))
    kept, wavelength = tune(sweep, hints)
    if sweep and count:
        names = swept_names([str(k) for k in range(len(h))] if len(h) > 1 else None, sweep, kept)
        h = h[:, kept]
    else:
        names = [str(index) for index in range(h.shape[0] * h.shape[1])]
    positions = None
    if places and reading.positions is not None:
        positions = reading.positions * places.meters(wavelength)
    found = measured_ports(h.reshape(len(names), *h.shape[2:]), positions, names, wavelength)
    return found.in_sweeps(np.repeat(range(h.shape[0]), h.shape[1]))


def _only_reading(
    variables: Variables, channel: Variable, layout: Layout
) -> tuple[Places | None, Reading]:
    axes = (variables.hints.axes or "").lower()
    what = f"{channel.name!r} of shape {list(layout.shape)}"
    if axes and not layout.named(axes):
        raise ValueError(f"--axes {axes} names {len(axes)} axes, which does not fit {what}")
    if "c" in axes and channel.is_complex:
        raise ValueError(f"--axes {axes} has c, but {what} is complex already")
    is_unsettled_real = not channel.is_complex and "c" not in axes
    options = _options(variables, channel, layout, "" if is_unsettled_real else axes)
    places, readings = min(options, key=lambda option: len(option[1]))
    flags = " or ".join(f"--axes {each}" for each in readings[:6])
    if is_unsettled_real:
        raise ValueError(
            f"{what} is real. If an axis of size 2 holds its real and imaginary parts, call that "
            f"axis c in {flags or '--axes'}; {NO_PHASE}{variables.parts_advice()}"
        )
    if not readings:
        count = layout.num_frequencies
        raise ValueError(
            f"{what} does not fit "
            + (f"--axes {axes}: c must have the size 2" if axes else "any axes")
            + f", and f the size {count} of the frequencies" * bool(axes and count)
            + f"; the letters of --axes are {AXES_HELP}"
        )
    if len(readings) > 1:
        grid = " (or yx for a grid)" * (places is None and len(layout.sizes) == 2)
        raise ValueError(
            f"the axes of {what} are ambiguous; pass {flags}{grid}. The letters are {AXES_HELP}"
        )
    for other, (rival, *more) in options if places else ():
        if places and other and not more and not _agree(rival, readings[0]):
            raise ValueError(
                f"{places.name} and {other.name} give different positions; pass "
                f"--positions {places.name} or --positions {other.name}"
            )
    return places, readings[0]


def _options(
    variables: Variables, channel: Variable, layout: Layout, axes: str
) -> list[tuple[Places | None, list[Reading]]]:
    """The nearest positions that fit the channel, each with the readings that they allow."""
    unplaced = layout.readings(axes, None)
    if axes and not unplaced and not any(each.flattened for each in layout.named(axes)):
        return [(None, [])]
    for rank in position_sources(variables, channel):
        options: list[tuple[Places | None, list[Reading]]] = []
        misfits = []
        for sources in rank:
            try:
                places = read_places(sources, variables, channel)
            except ValueError as error:
                misfits.append((sources[0], str(error)))
                continue
            if readings := layout.readings(axes, places):
                options.append((places, readings))
            else:
                misfits.append((sources[0], _misfit(channel, layout, axes, places)))
        if options:
            return options
        for source, problem in misfits:
            is_plain = source.scope == channel.scope and source.leaf.lower() in _PLAIN_NAMES
            if (is_plain or "x" in variables.hints.chosen) and (channel.is_complex or axes):
                raise ValueError(problem)
            log.warning("Not taking %r as positions, since it does not fit.", source.name)
    for path, what in variables.contents.unread.items():
        *scope, leaf = path.split(variables.contents.separator)
        is_beside = tuple(scope) == channel.scope and leaf in _PLAIN_NAMES
        if is_beside and what == "pickled" and "x" not in variables.hints.chosen:
            raise ValueError(f"{path!r} is pickled, and never loaded; pass --positions none")
        if is_beside:
            log.warning("Not taking %r as positions, since it is %s.", path, what)
    return [(None, unplaced)]


def _misfit(channel: Variable, layout: Layout, axes: str, places: Places) -> str:
    shapes = f"x is {list(places.x.shape)} and y is {list(places.y.shape)}"
    fitting = " or ".join(f"--axes {each}" for each in layout.readings("", places)[:6])
    return (
        f"the positions {places.name} ({shapes}) do not fit {channel.name!r} of shape "
        f"{list(layout.shape)}{f' with --axes {axes}' * bool(axes)}; "
        + f"they fit {fitting}. Otherwise, " * bool(fitting)
        + f"take one element, as in --variable '{next(iter(channel.elements))}', or "
        * (channel.is_list and "," not in channel.name)
        + "name other variables with --positions X,Y, or set them aside with --positions none"
    )


def _agree(first: Reading, second: Reading) -> bool:
    assert first.positions is not None
    assert second.positions is not None
    return first.axes == second.axes and same_layout(first.positions, second.positions)


def _check_unused(sweep: Sweep, layout: Layout, reading: Reading, hints: Hints) -> None:
    """Refuse where frequencies that no axis took may still belong to the values."""
    what = f"{sweep.source!r} holds {sweep}"
    if hints.frequency is not None or "frequency" in hints.chosen:
        raise ValueError(
            f"{what}, but no axis of the shape {list(layout.shape)} was taken for them (f in "
            "--axes); --columns frequency=none sets them aside"
        )
    sizes = dict(zip(reading.axes, layout.sizes, strict=True))
    if sizes.get("q") == len(sweep.values) and not hints.axes and np.ptp(sweep.values):
        positions = reading.positions
        if positions is None or len(np.unique(positions, axis=0)) < len(positions):
            raise ValueError(
                f"{what}, one for each value, which may be a sweep or ports. Give the frequencies "
                "an axis of their own, or pass --columns frequency=none if the values are ports"
            )
    log.info("Ignoring the frequencies in %r, which no axis follows.", sweep.source)


def _remark(
    channel: Variable, layout: Layout, reading: Reading, places: Places | None, sweep: Sweep | None
) -> None:
    roles = [f"{channel.name!r} of shape {list(layout.shape)} with the axes {reading}"]
    if places:
        units = " and ".join(dict.fromkeys(each.unit or "m" for each in places.sources))
        roles.append(
            f"the positions from {' and '.join(repr(v.name) for v in places.sources)} in {units}"
        )
    if sweep and "f" in reading.axes:
        roles.append(f"the frequencies from {sweep.source!r}")
    log.info("Taking %s.", ", ".join(roles))
    if places and reading.assumes_flattening:
        log.warning(
            "Assuming that the ports run %s. If not, pass --axes %s where x runs fastest, or %s.",
            _FLATTENING[places.order].format(places.name),
            *(reading.axes.replace("q", pair) for pair in ("yx", "xy")),
        )
    if reading.is_conventional:
        log.info(
            "Assuming that channels come before the ports and receive antennas after them. "
            "If not, pass --axes."
        )
