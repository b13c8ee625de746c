"""The variables in HDF5 files, plain or MATLAB's v7.3. Nothing outside the file is read."""

from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

import h5py
import numpy as np

from maim_torch.io.contents import MAX_VARIABLES, Contents, Refusal, coordinate_role, unpacked_bytes

_INTEGERS = [f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)]
_CLASSES = ("", "double", "single", "cell", "struct", *_INTEGERS)
_MATLAB_INTERNALS = ("#refs#", "#subsystem#")


def read(path: str, wanted: Sequence[str]) -> Contents:
    with open(path, "rb") as raw:
        contents = Contents(is_matlab=raw.read(10) == b"MATLAB 7.3")
    with h5py.File(path, "r", locking=False) as file:
        members = [item for _, item in _members(file) if item is not None]
        if any("OCTAVE_NEW_FORMAT" in item.attrs for item in members):
            raise Refusal("it is in Octave's own HDF5 format; save it with -v7")
        contents.is_matlab |= any("MATLAB_class" in item.attrs for item in members)
        datasets = dict(islice(_datasets(contents, "", file, ()), MAX_VARIABLES + 1))
        if len(datasets) > MAX_VARIABLES:
            raise Refusal(f"it has more arrays than the limit of {MAX_VARIABLES:,}")
        sizes = {name: _size(item) for name, item in datasets.items()}
        for name in contents.affordable(sizes, wanted):
            item = datasets[name]
            array = np.asarray(item[()])
            contents.add(name, array.T if contents.is_matlab else array)  # MATLAB reverses axes
            if unit := _text(item, "units") or _text(item, "unit"):
                contents.units[name] = unit
    return contents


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
    if reason := "a link" if item is None or item in parents else _obstacle(item):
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
    in_struct = _text(group, "MATLAB_class") == "struct"
    for name, item in _members(group):
        # Each field of a struct array lists its elements, like a cell array without a class.
        if (
            in_struct
            and isinstance(item, h5py.Dataset)
            and h5py.check_ref_dtype(item.dtype)
            and not (_text(item, "MATLAB_class") or item.is_virtual or item.external)
        ):
            for number, element in _referenced(item):
                yield contents.join(f"{path}({number})", name), element
        else:
            yield contents.join(path, name), item


def _referenced(item: Any) -> Iterator[tuple[int, Any]]:
    """What a dataset of references points to, numbered from 1 in MATLAB's order."""
    if item.size > MAX_VARIABLES:
        raise Refusal(f"{item.name!r} has more elements than the limit of {MAX_VARIABLES:,}")
    file = item.file
    for number, reference in enumerate(np.ravel(item[()]), 1):
        yield number, file[reference] if reference else None


def _obstacle(item: Any) -> str | None:
    """Why ``item`` is not read, if it is not."""
    if (kind := _text(item, "MATLAB_class")) not in _CLASSES:
        return "not numeric" if kind in ("char", "logical") else f"a MATLAB {kind}"
    if isinstance(item, h5py.Group):
        return "sparse" if "MATLAB_sparse" in item.attrs else None
    if not isinstance(item, h5py.Dataset):
        return "not numeric"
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
    """A frequency among the attributes counts as a variable within ``item``."""
    for name in item.attrs:
        if coordinate_role(name) == "frequency" and item.attrs.get_id(name).dtype.kind in "iuf":
            contents.add(contents.join(path, name), np.asarray(item.attrs[name]))


def _size(item: Any) -> int:
    return max(unpacked_bytes(shape, item.dtype) for shape in (item.shape, item.chunks or ()))


def _text(item: Any, attribute: str) -> str:
    value = np.ravel(item.attrs.get(attribute, ""))[0]
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)
