"""From a file's variables to channels: which variable it is, and what its axes mean."""

import math
import re
from collections.abc import Mapping

import numpy as np

from maim_torch.io.channel_set import ChannelSet, log, measured_ports
from maim_torch.io.limits import POSITION_NAMES

Value = np.ndarray | list[np.ndarray]  # a list is a MATLAB cell array

_AXES_HELP = "k (channel), q (port), r (receive antenna), or y and x (grid), as in kq, qr or yx"
_PART_NAMES = (
    ("real", "imag"),
    ("re", "im"),
    ("Real", "Imag"),
    ("Re", "Im"),
    ("hr", "hi"),
    ("h_r", "h_i"),
    ("Hr", "Hi"),
)


def channels_from_arrays(
    variables: Mapping[str, Value], wavelength: float, axes: str | None, variable: str | None
) -> ChannelSet:
    numeric = {name: value for name, value in variables.items() if _kind(value) in "iufc"}
    name, value = _find_channel(numeric, variable)
    places = {
        key.lower(): array
        for key, array in numeric.items()
        if key.lower() in POSITION_NAMES and key != name
        if isinstance(array, np.ndarray) and array.dtype.kind != "c"
        if key.islower() or key.lower() not in numeric
    }
    axes = axes and axes.lower()
    if isinstance(value, list):
        if len({cell.shape if cell.squeeze().ndim > 1 else cell.size for cell in value}) > 1:
            raise ValueError(
                f"the cells of {name!r} differ in shape; channels must share their ports"
            )
        axes = (
            axes.replace("k", "") if axes else _infer_axes(value[0].shape, places).replace("k", "r")
        )
        array = np.stack([_fit_rank(cell, axes) for cell in value])
        axes = "k" + axes
    else:
        axes = axes or _infer_axes(value.shape, places)
        array = _fit_rank(value, axes)
    log.info("Taking %r of shape %s with the axes %s.", name, list(array.shape), axes)
    sizes = dict(zip(axes, array.shape, strict=True))
    ordered = array.transpose([axes.index(axis) for axis in "kqyxr" if axis in axes])
    num_ports = math.prod(sizes.get(axis, 1) for axis in "qyx")
    h = ordered.reshape(sizes.get("k", 1), num_ports, sizes.get("r", 1))
    on_grid = "x" in axes and "y" in axes
    positions = _grid_positions(places, sizes) if on_grid else _listed_positions(places)
    if positions is not None and len(positions) != num_ports:
        raise ValueError(
            f"{name!r} has {num_ports} ports when its axes are {axes}, but there are "
            f"{len(positions)} positions; name its axes with --axes: {_AXES_HELP}"
        )
    return measured_ports(h, positions, [str(index) for index in range(len(h))], wavelength)


def _kind(value: Value) -> str:
    kinds = {part.dtype.kind for part in (value if isinstance(value, list) else [value])}
    return "c" if "c" in kinds else kinds.pop()


def _find_channel(variables: Mapping[str, Value], variable: str | None) -> tuple[str, Value]:
    held = ", ".join(map(repr, variables)) or "none (structs, tables and text are not read)"
    complex_names = [name for name, value in variables.items() if _kind(value) == "c"]
    if variable is None:
        found = ["h"] if "h" in complex_names else complex_names or _part_pairs(variables)
        if len(found) > 1:
            raise ValueError(
                f"it has several complex variables ({', '.join(found)}); pass --variable"
            )
        if not found:
            raise ValueError(
                "it has no complex variable, and magnitudes only, without phase, give no anchors. "
                f"Its numeric variables: {held}. Name real and imaginary parts with "
                "--variable RE,IM"
            )
        variable = found[0]
    names = [name.strip() for name in variable.split(",")]
    if len(names) > 2 or not set(names) <= variables.keys():
        raise ValueError(f"--variable {variable} is not among its numeric variables: {held}")
    if len(names) == 1:
        if variable not in complex_names:
            raise ValueError(
                f"{variable!r} is real, and magnitudes only, without phase, give no anchors; "
                "name real and imaginary parts with --variable RE,IM"
            )
        return variable, variables[variable]
    real, imag = (variables[name] for name in names)
    if (
        isinstance(real, list)
        or isinstance(imag, list)
        or real.shape != imag.shape
        or {*names} & {*complex_names}
    ):
        raise ValueError(f"--variable {variable} must name two real arrays of one shape")
    return variable, real + 1j * imag


def _part_pairs(variables: Mapping[str, Value]) -> list[str]:
    """Names such as ``h_re,h_im`` that differ only in which part they hold."""
    pairs = [
        f"{name},{partner}"
        for name in variables
        for real, imag in _PART_NAMES
        for partner in {re.sub(f"{real}$", imag, name), re.sub(f"^{real}", imag, name)}
        if partner != name and partner in variables
    ]
    return sorted(set(pairs))


def _infer_axes(shape: tuple[int, ...], places: Mapping[str, np.ndarray]) -> str:
    if len(shape) == 3:
        return "kqr"
    if len(shape) < 3 and sum(size != 1 for size in shape) <= 1:
        return "q"
    if len(shape) == 2 and places:
        is_list = "positions" in places or len({array.size for array in places.values()}) == 1
        positions = _listed_positions(places) if is_list else None
        if positions is not None and shape.count(len(positions)) == 1:
            return "qr" if shape[0] == len(positions) else "kq"
    raise ValueError(
        f"the axes of an array of shape {list(shape)} are ambiguous; "
        f"name them with --axes: {_AXES_HELP}"
    )


def _fit_rank(array: np.ndarray, axes: str) -> np.ndarray:
    """``array`` with one axis per letter. MATLAB adds and drops axes of size 1 as it likes."""
    letters = set(axes)
    if (
        len(letters) < len(axes)
        or letters - set("kqryx")
        or ("q" in axes) == bool(letters & {"x", "y"})
    ):
        raise ValueError(f"--axes must name each axis once with {_AXES_HELP}; got {axes!r}")
    fitted = array.squeeze() if array.ndim > len(axes) else array
    if fitted.ndim != len(axes) and not (fitted.ndim == len(axes) - 1 >= 2 and axes[-1] in "kr"):
        raise ValueError(
            f"--axes {axes} names {len(axes)} axes, but the array has the shape {list(array.shape)}"
        )
    return fitted.reshape(fitted.shape + (1,) * (len(axes) - fitted.ndim))


def _listed_positions(places: Mapping[str, np.ndarray]) -> np.ndarray | None:
    """``[Q, 2]``, from ``positions`` or from ``x`` and ``y`` with one entry per port."""
    if "positions" in places:
        table = places["positions"].squeeze()
        table = table.reshape(-1, table.shape[-1] if table.ndim > 1 else 1)
        table = table.T if table.shape[1] > 3 else table
        if table.shape[1] == 3 and (flat := np.nanmax(table, 0) == np.nanmin(table, 0)).any():
            table = np.delete(table, np.nonzero(flat)[0][-1], 1)
        if table.shape[1] > 2:
            raise ValueError(
                f"positions must be [Q, 2], in one plane, got {list(places['positions'].shape)}"
            )
        return np.pad(table, ((0, 0), (0, 2 - table.shape[1])))
    if "x" not in places:
        return None
    x = places["x"].ravel()
    y = places["y"].ravel() if "y" in places else np.zeros(1)
    if y.size not in (1, x.size):
        raise ValueError(
            f"x has {x.size} entries and y has {y.size}; if they span a grid, pass --axes yx"
        )
    return np.stack(np.broadcast_arrays(x, y), -1)


def _grid_positions(
    places: Mapping[str, np.ndarray], sizes: Mapping[str, int]
) -> np.ndarray | None:
    """``[Q, 2]`` with x fastest, from the grid's two axes or from each port's position."""
    rows, columns = sizes["y"], sizes["x"]
    if "positions" not in places and [places[axis].size for axis in "xy" if axis in places] == [
        columns,
        rows,
    ]:
        return np.stack(np.meshgrid(places["x"].ravel(), places["y"].ravel()), -1).reshape(-1, 2)
    if not places:
        return None
    listed = (
        _listed_positions(places)
        if len({each.size for each in places.values()}) == 1 or "positions" in places
        else None
    )
    if listed is not None and len(listed) == rows * columns:
        # NumPy flattens a grid by rows and MATLAB by columns; the positions tell which it was.
        for grid in (
            listed.reshape(rows, columns, 2),
            listed.reshape(columns, rows, 2).swapaxes(0, 1),
        ):
            steps = np.diff(grid[..., 0], axis=1), np.diff(grid[..., 1], axis=0)
            if all((step > 0).all() or (step < 0).all() for step in steps):
                return grid.reshape(-1, 2)
    raise ValueError(
        f"the positions do not form a grid of {columns} along x by {rows} along y; check --axes"
    )
