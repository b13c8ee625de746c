"""The variables in HDF5 files, plain, netCDF-4 or MATLAB's v7.3. Nothing outside them is read."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

import h5py
import numpy as np

from maim_torch.io.contents import (
    MAX_VARIABLES,
    Contents,
    UnsupportedFile,
    coordinate_role,
    unpacked_bytes,
)
from maim_torch.io.options import CARRIER_ROLES

_INTEGERS = [f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)]
_CLASSES = ("", "double", "single", "cell", "struct", *_INTEGERS)
_MATLAB_INTERNALS = ("#refs#", "#subsystem#")
_NETCDF_FILL = 9.969209968386869e36  # its default for floating-point numbers
_MIN_FILL_VALUE = 99  # a smaller fill value of plain HDF5, such as 0 or 1, may also be measured
_NAMELESS = re.compile(r"(phony_)?(dim|axis)_?\d*")
_BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable"


def read(path: str, wanted: Sequence[str]) -> Contents:
    """The numeric variables of a file; of one too large, the ``wanted`` ones and the coordinates.

    Only one dataset is open at a time, since each open one holds about 100 kB.
    """
    with open(path, "rb") as raw:
        contents = Contents(is_matlab=raw.read(10) == b"MATLAB 7.3")
    with h5py.File(path, "r", locking=False) as file:
        for _, item in _members(file):
            if item is not None and "OCTAVE_NEW_FORMAT" in item.attrs:
                raise UnsupportedFile("it is in Octave's own HDF5 format; save it with -v7")
            contents.is_matlab |= item is not None and "MATLAB_class" in item.attrs
        references, sizes = {}, {}
        for name, item in _datasets(contents, "", file, ()):
            references[name], sizes[name] = item.ref, _size(item)
            if len(sizes) > MAX_VARIABLES:
                raise UnsupportedFile(f"it has more arrays than the limit of {MAX_VARIABLES:,}")
        for name in contents.paths_to_unpack(sizes, wanted):
            item = file[references[name]]
            array = np.asarray(item[()])
            # MATLAB reverses the axes.
            contents.add(name, array.T if contents.is_matlab else _decoded(array, item))
            if unit := _text_attribute(item, "units") or _text_attribute(item, "unit"):
                contents.units[name] = unit
            if array.ndim > 1 and not contents.is_matlab:
                contents.dimensions[name] = list(map(_dimension_name, item.dims))
    return contents


def _dimension_name(dimension: Any) -> str:
    """An axis's label, or else the name of its scale, which is how netCDF names a dimension."""
    with suppress(OSError, RuntimeError, ValueError):  # the values are of use without it
        name: str = dimension.label or (len(dimension) and dimension[0].name) or ""
        return "" if _NAMELESS.fullmatch(leaf := name.rpartition("/")[2]) else leaf
    return ""


def _decoded(stored: np.ndarray, item: Any) -> np.ndarray:
    """The values that ``stored`` stands for under netCDF's attribute conventions.

    Fill values, missing values and those outside the valid range become NaN. Packed values are
    multiplied by ``scale_factor``, and ``add_offset`` is added.
    """
    if not (names := stored.dtype.names):
        return _decoded_part(stored, item, None)
    fields = {name: _decoded_part(stored[name], item, name) for name in names}
    kinds = [(name, each.dtype, each.shape[stored.ndim :]) for name, each in fields.items()]
    decoded = np.empty(stored.shape, kinds)
    for name, each in fields.items():
        decoded[name] = each
    return decoded


def _decoded_part(stored: np.ndarray, item: Any, field: str | None) -> np.ndarray:
    """:func:`_decoded` for a plain array, or for one ``field`` of a compound type."""
    if stored.dtype.kind not in "iufc":
        return stored

    def numbers(given: Any) -> np.ndarray:
        values = np.ravel(given)
        values = values[field] if field and field in (values.dtype.names or ()) else values
        return values if values.dtype.kind in "iufc" else np.zeros(0)

    def attribute(name: str) -> np.ndarray:
        return numbers(item.attrs.get(name, ()))

    # netCDF states its default fill value only as the dataset's own, where HDF5's default is 0.
    dataset_fill = numbers(item.fillvalue) if stored.itemsize > 1 else np.zeros(0)
    dataset_fill = dataset_fill[abs(dataset_fill) >= _MIN_FILL_VALUE]
    fill_values = [*attribute("_FillValue"), *attribute("missing_value"), *dataset_fill]
    if stored.dtype.kind in "fc":
        with np.errstate(over="ignore"):  # an attribute may have more precision than the data
            fill_values = list(np.array([*fill_values, _NETCDF_FILL]).astype(stored.dtype))
    has_both_parts_filled = np.isin(stored.real, fill_values) & (stored.real == stored.imag)
    is_missing = np.isin(stored, fill_values) | has_both_parts_filled
    limits = attribute("valid_range")
    lowest, highest = (
        np.array([*attribute(name), *limit])
        for name, limit in (("valid_min", limits[:1]), ("valid_max", limits[1:]))
    )
    if stored.dtype.kind == "i" and _text_attribute(item, "_Unsigned").lower() == "true":
        unsigned = stored.dtype.str.replace("i", "u")
        stored = stored.view(unsigned)
        lowest, highest = (
            v.astype(unsigned) if v.dtype.kind == "i" else v for v in (lowest, highest)
        )
    scale, offset, packed = attribute("scale_factor"), attribute("add_offset"), stored
    if len(scale) or len(offset):
        stored = packed * np.float64(np.prod(scale[:1])) + offset[:1].sum()
    for limit, is_beyond in (lowest, np.less), (highest, np.greater):
        if len(limit) and stored.dtype.kind != "c":
            # A floating-point limit on integer data applies after the scale and offset.
            is_unpacked = limit.dtype.kind == "f" and packed.dtype.kind != "f"
            is_missing |= is_beyond(stored if is_unpacked else packed, limit[0])
    return np.where(is_missing, np.nan, stored) if is_missing.any() else np.asarray(stored)


def _members(group: Any) -> Iterator[tuple[str, Any]]:
    """Each member by its name; ``None`` for a link, which may lead to another file."""
    for name in group:
        if name not in _MATLAB_INTERNALS:
            is_own = isinstance(group.get(name, getlink=True), h5py.HardLink)
            yield name, group[name] if is_own else None


def _datasets(
    contents: Contents, path: str, item: Any, parents: tuple[Any, ...]
) -> Iterator[tuple[str, Any]]:
    """The numeric datasets at and below ``path``. What else is there goes to ``contents``."""
    if reason := "a link" if item is None or item in parents else _reason_to_skip(item):
        contents.unread[path] = reason
        return
    if not contents.is_matlab:
        _add_frequency_attributes(contents, path, item)
    if isinstance(item, h5py.Group):
        children = _fields(contents, path, item)
    elif h5py.check_ref_dtype(item.dtype):
        children = ((f"{path}{{{number}}}", cell) for number, cell in _referenced(item))
    else:
        yield path, item
        return
    for child_path, child in children:
        yield from _datasets(contents, child_path, child, (*parents, item))


def _fields(contents: Contents, path: str, group: Any) -> Iterator[tuple[str, Any]]:
    """The members of a group or MATLAB struct, by their paths."""
    in_struct = _text_attribute(group, "MATLAB_class") == "struct"
    for name, item in _members(group):
        # Each field of a struct array lists its elements, like a cell array without a class.
        if (
            in_struct
            and isinstance(item, h5py.Dataset)
            and h5py.check_ref_dtype(item.dtype)
            and not (_text_attribute(item, "MATLAB_class") or item.is_virtual or item.external)
        ):
            for number, element in _referenced(item):
                yield contents.join(f"{path}({number})", name), element
        else:
            yield contents.join(path, name), item


def _referenced(item: Any) -> Iterator[tuple[int, Any]]:
    """What a dataset of references points to, numbered from 1 in MATLAB's order."""
    if item.size > MAX_VARIABLES:
        raise UnsupportedFile(
            f"{item.name!r} has more elements than the limit of {MAX_VARIABLES:,}"
        )
    file = item.file
    for number, reference in enumerate(np.ravel(item[()]), 1):
        yield number, file[reference] if reference else None


def _reason_to_skip(item: Any) -> str | None:
    """Why ``item`` is not read, if it is not."""
    if (kind := _text_attribute(item, "MATLAB_class")) not in _CLASSES:
        return "not numeric" if kind in ("char", "logical") else f"a MATLAB {kind}"
    if isinstance(item, h5py.Group):
        return "sparse" if "MATLAB_sparse" in item.attrs else None
    if not isinstance(item, h5py.Dataset):
        return "not numeric"
    if _text_attribute(item, "NAME").startswith(_BARE_DIMENSION):
        return "a dimension without values"
    if item.is_virtual or item.external:
        return "stored in another file"
    if not item.size or item.attrs.get("MATLAB_empty", 0):
        return "empty"
    layout = item.id.get_create_plist()
    if not all(
        h5py.h5z.filter_avail(layout.get_filter(n)[0]) for n in range(layout.get_nfilters())
    ):
        return "compressed by a filter that h5py lacks; save it with gzip"
    if h5py.check_ref_dtype(item.dtype):
        return None if kind == "cell" else "not numeric"
    # Items of variable length have no size that could be checked.
    return "not numeric" if item.dtype.hasobject or item.dtype.kind in "Sb" else None


def _add_frequency_attributes(contents: Contents, path: str, item: Any) -> None:
    """A frequency or wavelength among the attributes counts as a variable within ``item``."""
    for name in item.attrs:
        if coordinate_role(name) in CARRIER_ROLES and item.attrs.get_id(name).dtype.kind in "iuf":
            contents.add(contents.join(path, name), np.asarray(item.attrs[name]))


def _size(item: Any) -> int:
    return max(unpacked_bytes(shape, item.dtype) for shape in (item.shape, item.chunks or ()))


def _text_attribute(item: Any, attribute: str) -> str:
    value = np.ravel(item.attrs.get(attribute, ""))[0]
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)
