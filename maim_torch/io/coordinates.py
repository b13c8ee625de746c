"""The positions and frequencies that lie beside a channel's array."""

import re
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from typing import Literal

import numpy as np

from maim_torch.io.channel_set import same_layout
from maim_torch.io.columns import LENGTH_UNITS
from maim_torch.io.contents import coordinate_role
from maim_torch.io.sweeps import Sweep
from maim_torch.io.variables import Variable, Variables

Along = tuple[int, ...] | None  # the axes of the squeezed channel that a coordinate is tied to


@dataclass(frozen=True)
class Places:
    """Coordinates in the file's units: a list, a grid's two axes, or a mesh of the grid's shape."""

    sources: tuple[Variable, ...]
    x: np.ndarray
    y: np.ndarray
    along: Along
    order: Literal["C", "F"]  # in which the file's language flattens a mesh

    @property
    def name(self) -> str:
        return ",".join(each.name for each in self.sources)

    @cached_property
    def points(self) -> np.ndarray | None:
        """``[..., 2]``, if x and y pair element by element."""
        if self.x.shape != self.y.shape and self.x.ndim and self.y.ndim:
            return None
        return np.stack(np.broadcast_arrays(np.atleast_1d(self.x), self.y), -1)

    @property
    def can_span(self) -> bool:
        """Whether x and y can be the two axes of a grid."""
        return len(self.sources) == 2 and self.x.ndim == self.y.ndim == 1

    def meters(self, wavelength: float) -> np.ndarray:
        """The length of the unit of x, and that of y."""
        units = LENGTH_UNITS | {"lambda": wavelength}
        for each in self.sources:
            if (each.unit or "m") not in units:
                raise ValueError(
                    f"{each.name!r} needs a unit among {', '.join(units)}, not {each.unit!r}; "
                    f"state it, as in --columns 'x_mm={each.name}'"
                )
        return np.array([units[self.sources[n].unit or "m"] for n in (0, -1)])


def position_sources(variables: Variables, channel: Variable) -> list[list[tuple[Variable, ...]]]:
    """What may give the positions, in ranks: beside the channel first, then ever further out."""
    chosen = {axis: variables.hints.chosen[axis] for axis in "xy" if axis in variables.hints.chosen}
    if "x" in chosen and chosen["x"].name is None:
        return []
    named = {axis: [variables.chosen(c, channel)] if c.name else [] for axis, c in chosen.items()}

    def home(each: Variable) -> tuple[str, ...]:
        """A struct such as ``pos`` or ``grid`` only bundles coordinates."""
        last = each.scope[-1] if each.scope else ""
        is_bundle = last.lower() == "grid" or coordinate_role(last) == "positions"
        return each.scope[:-1] if is_bundle and each.scope != channel.scope else each.scope

    ranks = []
    for depth in range(len(channel.scope), -1, -1):
        tables, xs, ys = (
            named.get(
                role, [v for v in variables.coordinates(role) if home(v) == channel.scope[:depth]]
            )
            for role in ("positions", "x", "y")
        )
        rank: list[tuple[Variable, ...]] = [] if chosen else [(table,) for table in tables]
        for x in sorted(xs, key=lambda each: (each.leaf != "x", each.leaf != "X")):
            partners = [y for y in ys if y.leaf == x.leaf.translate(str.maketrans("xX", "yY"))]
            rank += [(x, y) for y in partners or ys] or [(x,)]
        ranks.append(rank)
    return [rank for rank in (ranks[:1] if "x" in chosen else ranks) if rank]


def read_places(sources: tuple[Variable, ...], variables: Variables, channel: Variable) -> Places:
    first = sources[0]
    values = [_values(each, channel).astype(float) for each in sources]
    is_table = len(sources) == 1 and (
        "x" in variables.hints.chosen or coordinate_role(first.leaf) == "positions"
    )
    x, y = _table_columns(first.name, values[0]) if is_table else [*values, np.zeros(())][:2]
    if not is_table and "x" not in variables.hints.chosen:
        _check_plane(variables, first, x, y)
    along: Along = None
    if x.ndim > 1 and x.shape == _shape(channel) and y.shape in (x.shape, ()):
        along, (x, y) = _without_repeats(*np.broadcast_arrays(x, y))
    elif max(x.ndim, y.ndim) == 1 and any(_differs_by_element(each, channel) for each in sources):
        along = (0,) if x.shape == y.shape or not (x.ndim and y.ndim) else None
    return Places(sources, x, y, along, "F" if variables.contents.is_matlab else "C")


def find_sweep(variables: Variables, channel: Variable) -> tuple[Sweep, Along] | None:
    """The nearest frequencies, by preference those that match an axis of the channel."""
    if choice := variables.hints.chosen.get("frequency"):
        found = [variables.chosen(choice, channel)] if choice.name else []
    else:
        # A struct of settings counts, but not one that has a channel of its own.
        own = (*channel.scope, channel.leaf)
        taken = {each.scope for each in variables.all.values() if each.is_complex}
        found = [
            each
            for each in variables.coordinates("frequency")
            if each.scope == own[: len(each.scope)]
            or not any(
                scope != own[: len(scope)] and scope == each.scope[: len(scope)] for scope in taken
            )
        ]
    shape, sweeps = _shape(channel), []
    for each in found:
        values, along = _values(each, channel), None
        if values.ndim > 1 and values.shape == shape:
            along, (values,) = _without_repeats(values)
        elif _differs_by_element(each, channel):
            along = (0,)
        if values.ndim > 1 and each.is_list:
            raise ValueError(f"the elements of {each.name!r} hold different sweeps")
        if values.ndim <= 1 and np.isfinite(values).all():
            is_near = each.scope == (*channel.scope, channel.leaf)[: len(each.scope)]
            rank = values.size not in shape, values.size == 1, not is_near, -len(each.scope)
            sweeps.append((rank, Sweep.of(values.ravel(), each.unit, each.name), along))
        elif choice:
            raise ValueError(f"{each.name!r} must be a vector of finite frequencies")
    sweeps.sort(key=lambda each: (each[0], not each[1].in_hertz))
    for _, equals in groupby(sweeps, key=lambda each: each[0]):
        (_, sweep, along), *others = equals
        for _, other, _ in others if len(sweep.values) in shape else ():
            if len(other.values) != len(sweep.values) or not same_layout(
                other.values, sweep.values
            ):
                raise ValueError(
                    f"{sweep.source!r} and {other.source!r} may both be its frequencies; pass "
                    f"--columns frequency={sweep.source} or frequency={other.source}"
                )
        return sweep, along
    return None


def _shape(channel: Variable) -> tuple[int, ...]:
    """The channel's shape without axes of size 1."""
    return (len(channel.elements),) * (len(channel.elements) > 1) + channel.shapes[0]


def _is_shared(variable: Variable) -> bool:
    first, *others = (each.squeeze() for each in variable.elements.values())
    return all(np.array_equal(first, other, equal_nan=True) for other in others)


def _differs_by_element(variable: Variable, channel: Variable) -> bool:
    return channel.is_list and variable.indices == channel.indices and not _is_shared(variable)


def _values(variable: Variable, channel: Variable) -> np.ndarray:
    """The squeezed values; those of one element, if all elements of a list hold the same."""
    if _is_shared(variable):
        return next(iter(variable.elements.values())).squeeze()
    if channel.is_list and variable.indices != channel.indices:
        raise ValueError(f"{variable.name!r} and {channel.name!r} do not have the same elements")
    return variable.array().squeeze()


def _without_repeats(*arrays: np.ndarray) -> tuple[Along, list[np.ndarray]]:
    """The axes along which any of ``arrays`` varies, and the arrays on those axes alone."""
    axes = range(arrays[0].ndim)
    along = tuple(n for n in axes if any(np.diff(each, axis=n).any() for each in arrays))
    return along, [each[tuple(slice(None) if n in along else 0 for n in axes)] for each in arrays]


def _table_columns(name: str, given: np.ndarray) -> list[np.ndarray]:
    """x and y from one array, whose last or first axis has two or three coordinates."""
    table = given[..., None] if given.ndim < 2 else given
    table = np.moveaxis(table, 0, -1) if table.shape[-1] > 3 else table
    columns = list(np.moveaxis(table, -1, 0))
    flat = [n for n, each in enumerate(columns) if np.nanmax(each) == np.nanmin(each)]
    if len(columns) == 3 and flat:
        del columns[flat[-1]]
    if len(columns) > 2:
        raise ValueError(
            f"{name!r} must be [Q, 2], in one plane, got {list(given.shape)}; "
            "--positions none reads the channel without it"
        )
    return [*columns, np.zeros(())][:2]


def _check_plane(variables: Variables, source: Variable, x: np.ndarray, y: np.ndarray) -> None:
    """Refuse ports that only a third coordinate tells apart."""
    name = re.sub("[xX](?=[^xX]*$)", lambda found: "z" if found[0] == "x" else "Z", source.name)
    z = variables.all.get(name)
    if z is None or z.is_complex or z.size < 2 or min(np.ptp(x), np.ptp(y)) > 0:
        return
    heights = np.concatenate([each.ravel() for each in z.elements.values()])
    if np.ptp(heights) > 0 and (z.shapes == source.shapes or z.size == y.size):
        other = source.name if np.ptp(x) > 0 else name.replace("z", "y").replace("Z", "Y")
        raise ValueError(
            f"the ports vary in {name!r}; name the two axes of their plane, as in "
            f"--positions {other},{name}"
        )
