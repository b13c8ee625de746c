"""What an array's axes mean: every reading that its shape, positions and frequencies allow."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import permutations

import numpy as np

from maim_torch.io.coordinates import Along, Places

AXES_HELP = (
    "k (channel), q (port), r (receive antenna), y and x (grid), f (frequency) or c (real and "
    "imaginary part), as in kq, qr or yxf"
)


@dataclass(frozen=True)
class Reading:
    """One meaning of an array's axes, apart from those of size 1."""

    axes: str
    flattened: str = ""  # "yx" or "xy" if q runs through a grid, with the last letter fastest
    positions: np.ndarray | None = None  # [Q, 2] in the file's units; on a grid x runs fastest
    assumes_flattening: bool = False  # that q runs through a mesh as the file's language would
    is_conventional: bool = False  # only the usual order tells channels from antennas

    def __str__(self) -> str:
        """The value of ``--axes`` that asks for this reading."""
        return self.axes.replace("q", self.flattened or "q") or "q"


@dataclass(frozen=True)
class Layout:
    """What is known of a channel's array."""

    shape: tuple[int, ...]
    is_list: bool  # whether the first axis runs through cells or structs
    is_complex: bool
    num_frequencies: int | None
    frequency_along: Along

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(size for size in self.shape if size != 1)

    def readings(self, axes: str | None, places: Places | None) -> list[Reading]:
        """The reading that ``axes`` names, or else all that the file leaves open."""
        if axes:
            return self._fitting(self.named(axes), places)[:1]
        found = self._fitting(self._possible(places), places)
        if self.is_list:  # its elements are channels, unless only ports fit
            if self.shape[0] == 1:
                found = [each for each in found if "k" not in each.axes]
            else:
                channels = [each for each in found if each.axes[0] in "kf"]
                found = channels or [each for each in found if each.axes[0] == "q"]
        found = [each for each in found if "f" in each.axes] or found
        return self._by_convention(found, places) or found

    def named(self, axes: str) -> list[Reading]:
        """The ways in which the user's ``axes`` apply to the shape, the likeliest first."""
        letters = set(axes)
        if (
            len(letters) < len(axes)
            or letters - set("kqryxfc")
            or ("q" in axes) == bool(letters & {"x", "y"})
        ):
            raise ValueError(f"--axes must name each axis once with {AXES_HELP}; got {axes!r}")
        spellings = [(axes.replace(pair, "q"), pair) for pair in ("yx", "xy") if pair in axes]
        found = []
        for spelling, flattened in [*spellings, (axes, "")]:
            options = [_long_axes(self.shape, spelling)]
            if self.is_list:
                splits = [("k", spelling.replace("k", "")), (spelling[0], spelling[1:])]
                options = [
                    None
                    if (inner := _long_axes(self.shape[1:], rest)) is None
                    else first * (self.shape[0] > 1) + inner
                    for first, rest in (splits[::-1] if "f" in axes else splits)
                ]
            found += [Reading(_rail_as_q(each), flattened) for each in options if each is not None]
        return found

    def _possible(self, places: Places | None) -> Iterator[Reading]:
        """Every naming of the axes that is worth trying."""
        may_be_one_port = places is None or places.x.size == places.y.size == 1
        if self.is_complex and may_be_one_port and self.num_frequencies not in self.sizes:
            is_kqr = len(self.shape) == 3 and self.shape[1] == 1 and not self.is_list
            if is_kqr or not self.sizes:
                yield Reading(_long_axes(self.shape, "kqr") or "")
                return
        # Equally long x and y are a list of ports, and a grid's axes too only if they are sorted.
        is_list = places is not None and places.can_span and places.points is not None
        may_span = places is not None and not (
            is_list and not (_is_monotonic(places.x, 0) and _is_monotonic(places.y, 0))
        )
        letters = "kqryx" + "f" * (self.num_frequencies is not None) + "c" * (not self.is_complex)
        for axes in map("".join, permutations(letters, len(self.sizes))):
            if "q" in axes and "x" not in axes and "y" not in axes:
                yield Reading(axes)
                if places and places.can_span and may_span:
                    yield from (Reading(axes, pair) for pair in ("yx", "xy"))
            elif places and "q" not in axes and ("yx" in axes or "xy" in axes):
                stored = tuple(n for n, axis in zip(self.sizes, axes, strict=True) if axis in "yx")
                is_paired = places.x.shape == stored  # then both orders say the same
                is_spanned = (places.x.size, places.y.size) in (stored, stored[::-1])
                if not (is_paired and "xy" in axes) and (may_span or not is_spanned):
                    yield Reading(axes)

    def _fitting(self, readings: Iterable[Reading], places: Places | None) -> list[Reading]:
        found = []
        for reading in readings:
            sizes = dict(zip(reading.axes, self.sizes, strict=True))
            if sizes.get("c") != (None if self.is_complex else 2):
                continue
            if "f" in sizes and (
                self.num_frequencies not in (sizes["f"], None)
                or self.frequency_along not in ((reading.axes.index("f"),), None)
            ):
                continue
            if places is None:
                found += [] if reading.flattened else [reading]
            elif placed := _placed(reading, sizes, places):
                found.append(placed)
        return found

    def _by_convention(self, found: list[Reading], places: Places | None) -> list[Reading]:
        """Channels come before a list of ports and antennas after it, as in ``[K, Q, R]``."""
        if len(found) < 2 or len({each.axes.find("f") for each in found}) > 1:
            return []
        if any("x" in str(each) for each in found):
            return []
        usual = ["kq", "qr", "kqr", "fqr", "kqf"] if places else ["kqr", "fqr"]
        usual = ["fqr"] * bool(places) if self.is_list else usual
        fits = {_long_axes(self.shape, axes) for axes in usual if len(axes) == len(self.shape)}
        matches = [each for each in found if each.axes in fits]
        return [replace(matches[0], is_conventional=True)] if len(matches) == 1 else []


def _long_axes(shape: tuple[int, ...], axes: str) -> str | None:
    """The letters of the axes longer than 1. MATLAB adds and drops the others as it likes."""
    if len(shape) > len(axes):
        shape = tuple(size for size in shape if size != 1)
    if len(shape) == len(axes) - 1 >= 2 and axes[-1] in "krf":
        shape = (*shape, 1)
    if len(shape) != len(axes):
        return None
    return "".join(axis for axis, size in zip(axes, shape, strict=True) if size != 1)


def _rail_as_q(axes: str) -> str:
    return axes if "x" in axes and "y" in axes else axes.replace("x", "q").replace("y", "q")


def _placed(reading: Reading, sizes: dict[str, int], places: Places) -> Reading | None:
    """``reading`` with its ports' positions, if ``places`` fit it."""
    ports = tuple(n for n, axis in enumerate(reading.axes) if axis in "qyx")
    if places.along not in (ports, None):
        return None
    if "x" in sizes:
        return _on_grid(reading, sizes, places)
    points, count = places.points, sizes.get("q", 1)
    if reading.flattened:
        if places.can_span and places.x.size * places.y.size == count:
            grid = np.stack(np.meshgrid(places.x, places.y), -1)
        elif points is not None and points.ndim == 3 and points.size == 2 * count:
            grid = points.swapaxes(0, 1) if _is_transposed(points) else points
        else:
            return None
        grid = grid if reading.flattened == "yx" else grid.swapaxes(0, 1)
        return replace(reading, positions=grid.reshape(-1, 2))
    if points is None or points.size != 2 * count:
        return None
    listed = points.reshape((-1, 2), order=places.order)
    return replace(reading, positions=listed, assumes_flattening=points.ndim > 2)


def _on_grid(reading: Reading, sizes: dict[str, int], places: Places) -> Reading | None:
    rows, columns, axes, points = sizes["y"], sizes["x"], reading.axes, places.points
    y_is_first = axes.index("y") < axes.index("x")
    if points is not None and points.shape[:-1] == (
        (rows, columns) if y_is_first else (columns, rows)
    ):
        # Coordinates of the channel's own shape pair with it, whatever the axes are called.
        grid = points if y_is_first else points.swapaxes(0, 1)
        if _is_transposed(grid):
            grid, axes = grid.swapaxes(0, 1), axes.translate(str.maketrans("xy", "yx"))
        return Reading(axes, positions=grid.reshape(-1, 2))
    if places.can_span and (places.x.size, places.y.size) == (columns, rows):
        grid = np.stack(np.meshgrid(places.x, places.y), -1)
        return Reading(axes, positions=grid.reshape(-1, 2))
    if points is not None and points.size == 2 * rows * columns:
        # A list runs by rows or by columns; the positions tell which.
        for grid in (
            points.reshape(rows, columns, 2),
            points.reshape(columns, rows, 2).swapaxes(0, 1),
        ):
            if _is_grid(grid):
                return Reading(axes, positions=grid.reshape(-1, 2))
    return None


def _is_monotonic(values: np.ndarray, axis: int) -> bool:
    steps = np.diff(values, axis=axis)
    return bool((steps > 0).all() or (steps < 0).all())


def _is_grid(grid: np.ndarray) -> bool:
    """Whether x runs along the rows of ``grid`` ``[rows, columns, 2]``, and y down its columns."""
    return _is_monotonic(grid[..., 0], 1) and _is_monotonic(grid[..., 1], 0)


def _is_transposed(grid: np.ndarray) -> bool:
    return not _is_grid(grid) and _is_grid(grid.swapaxes(0, 1))
