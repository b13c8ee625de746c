"""A run's channels as a NumPy archive, which is read back whole and without any options.

Other files leave the reader to find out what their arrays mean. This one has a fixed layout, and
names its version in the array ``maim_torch_channels``. docs/reference/runs.md lists the arrays.
Channels that a user passes from memory take the same layout, and so are read like any file.
"""

import hashlib
import math
import zipfile
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from maim_torch._utils.checks import check_positive
from maim_torch._utils.files import check_version, replacing
from maim_torch._utils.options import warn_of_no_effect
from maim_torch.channel import MAChannel, Paths
from maim_torch.io.channel_set import ChannelSet
from maim_torch.io.contents import check_unpacked, read_npz, unpacked_bytes
from maim_torch.io.options import LAYOUT_OPTIONS, FileOptions, GivenChannels
from maim_torch.io.paths import sum_paths
from maim_torch.region import Region

_MARK, _GIVEN_MARK, _VERSION = "maim_torch_channels", "maim_torch_given_channels", 1
_OPTIONAL_FIELDS = "sweeps", "wavelengths", "places", "offsets"  # of a ChannelSet
_PATH_FIELDS = "gains", "directions", "delays"


def save_channels(path: Path, channels: ChannelSet, bandwidth: float | None) -> None:
    """Write ``channels``, with the ``bandwidth`` that gave their subcarriers."""
    write_arrays(path, _arrays(_values(channels) | {_MARK: _VERSION, "bandwidth": bandwidth}))


def write_arrays(path: Path, arrays: dict[str, np.ndarray]) -> None:
    with replacing(path) as partial, partial.open("wb") as file:
        np.savez(file, **arrays)  # type: ignore[arg-type]


def _values(channels: ChannelSet) -> dict[str, Any]:
    values = {name: getattr(channels, name) for name in ("h", "ports", "names", *_OPTIONAL_FIELDS)}
    values["mean_power"] = channels.saved_power
    if (region := channels.region) is not None:
        name = "assumed_wavelength" if region.wavelength_origin == "assumed" else "wavelength"
        values |= {"positions": region.positions, name: float(region.wavelength)}
    return values | ({} if channels.paths is None else _path_values(channels.paths))


def _path_values(paths: Paths) -> dict[str, Any]:
    """The fields of ``paths``, with one batch axis."""
    paths, count = paths[None], math.prod(paths.batch)  # which expands the fields to the batch
    fields = {f"path_{name}": getattr(paths, name) for name in _PATH_FIELDS}
    return {
        name: each.reshape(count, *each.shape[len(paths.batch) :])
        for name, each in fields.items()
        if each is not None
    }


def _arrays(values: dict[str, Any]) -> dict[str, np.ndarray]:
    """Copies of those ``values`` that are present, on the CPU and in double precision."""
    arrays = {}
    for name, value in values.items():
        if value is not None:
            array = np.asarray(
                value.numpy(force=True) if isinstance(value, torch.Tensor) else value
            )
            arrays[name] = array.astype(
                {"c": complex, "f": float}.get(array.dtype.kind, array.dtype), "C"
            )
    return arrays


def given_channels(given: object) -> GivenChannels:
    """Check and copy a tensor or array ``[K, Q, R]``, ``Paths``, or a ``ChannelSet``."""
    values = _path_values(given) if isinstance(given, Paths) else {"h": given}
    if isinstance(given, ChannelSet):
        is_whole = (
            isinstance(given.region, Region | None) and given.names and given.ports is not None
        )
        if not is_whole:
            raise ValueError("a ChannelSet needs a Region or None, K names, and Q numbers of ports")
        values = _values(given)
    main = values.get("h", values.get("path_gains"))
    if not isinstance(main, torch.Tensor | np.ndarray):
        raise ValueError(
            "channels must be a file's name, a tensor or array, Paths, or what load_channels "
            f"gives; got {type(main).__name__}"
        )
    check_unpacked("the channels", unpacked_bytes(main.shape))
    is_complex = (
        main.dtype in (torch.complex64, torch.complex128)
        if isinstance(main, torch.Tensor)
        else main.dtype.kind == "c"
    )
    if not (is_complex and main.ndim in (3, 4) and math.prod(main.shape)):
        raise ValueError(
            "channels must be complex and [K, Q, R], with K channels, Q ports and R receive "
            f"antennas, or [K, Q, F, R] with subcarriers; got {main.dtype} {list(main.shape)}"
        )
    defaults = {"names": list(map(str, range(len(main)))), _GIVEN_MARK: _VERSION}
    if "h" in values:
        defaults["ports"] = np.arange(main.shape[1])
    arrays = _arrays(defaults | values)
    for name, array in arrays.items():
        if array.dtype.kind in "fc" and not np.isfinite(array).all():
            raise ValueError(f"channels must be finite, but {name} holds NaN or infinity")
    if "h" in arrays:
        _check_paths_give_h(_channel_set(arrays))
    return GivenChannels(arrays, _digest(arrays))


def _check_paths_give_h(channels: ChannelSet) -> None:
    """A run takes its channels between the ports from the paths, so the two must agree."""
    if (paths := channels.paths) is not None:
        ends = [0, -1]
        h, region = channels.h[ends], channels.region
        summed = None if region is None else MAChannel(region)(paths[ends], channels.offsets)
        if summed is None or summed.shape != h.shape or (summed - h).norm() > 1e-3 * h.norm():
            raise ValueError("the paths of these channels do not give their h; set paths to None")


def _digest(arrays: dict[str, np.ndarray]) -> str:
    digest = hashlib.sha256()
    for name, array in sorted(arrays.items()):
        digest.update(f"{name} {array.dtype.str} {array.shape}".encode() + array.tobytes())
    return digest.hexdigest()


def given_digest(source: str | GivenChannels) -> str | None:
    """The hash of channels from memory, which the file that keeps them has too."""
    if isinstance(source, GivenChannels):
        return source.digest
    path = Path(source)
    return _digest(_read_arrays(path)) if _has_mark(path, _GIVEN_MARK) else None


def is_saved(path: Path) -> bool:
    """Tell whether the file has this layout."""
    return _has_mark(path, _MARK, _GIVEN_MARK)


def _has_mark(path: Path, *marks: str) -> bool:
    if not path.is_file():
        return False
    try:
        with zipfile.ZipFile(path) as archive:
            return any(f"{mark}.npy" in archive.namelist() for mark in marks)
    except Exception:  # a damaged archive fails in many ways, which its reader then names
        return False


def _read_arrays(path: Path) -> dict[str, np.ndarray]:
    arrays = read_npz(path, ["h"]).arrays
    mark = arrays.get(_MARK, arrays.get(_GIVEN_MARK))
    check_version(None if mark is None else mark.tolist(), _VERSION, path)
    with suppress(KeyError, ValueError), np.load(path, allow_pickle=False) as archive:
        arrays["names"] = archive["names"]
    return arrays


def read_saved(source: Path | GivenChannels, options: FileOptions) -> ChannelSet:
    """Read channels in this layout. The ``options`` may only repeat what it holds."""
    arrays = source.arrays if isinstance(source, GivenChannels) else _read_arrays(source)
    is_given = _GIVEN_MARK in arrays
    if unused := options.given(*LAYOUT_OPTIONS):
        kind = (
            "channels that were passed from memory"
            if is_given
            else "a run's channels as they were used"
        )
        raise ValueError(f"it holds {kind}, so it takes no {unused[0]}")
    if is_given and "h" not in arrays and "path_gains" in arrays:
        return _on_grid(arrays, options)
    try:
        channels = _channel_set(arrays)
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(
            f"it is not as a run saved it ({error}); to read changed arrays, leave out "
            f"{_GIVEN_MARK if is_given else _MARK}"
        ) from None
    bandwidth = float(arrays["bandwidth"]) if "bandwidth" in arrays else None
    if (
        is_given
        and channels.paths
        and (offsets := channels.offsets) is not None
        and len(offsets) > 1
    ):
        bandwidth = float(offsets[1] - offsets[0]) * len(offsets)
    elif is_given:
        warn_of_no_effect(options.given("bandwidth"), "the channels have their subcarriers")
        bandwidth = options.bandwidth
    _check_options(channels, options, bandwidth)
    region = channels.region
    if (
        region is not None
        and region.wavelength_origin == "assumed"
        and options.given("wavelength", "frequency")
    ):
        if channels.paths is not None and options.wavelength != region.wavelength:
            raise ValueError(
                f"its paths were summed for a wavelength of {region.wavelength:g} m; give the "
                "wavelength or frequency where they are first read"
            )
        return replace(channels, region=Region(region.positions, options.wavelength))
    return channels


def _paths(arrays: dict[str, np.ndarray]) -> Paths:
    fields = (f"path_{name}" for name in _PATH_FIELDS)
    return Paths(*(torch.from_numpy(arrays[name]) for name in fields if name in arrays))


def _on_grid(arrays: dict[str, np.ndarray], options: FileOptions) -> ChannelSet:
    """The channels of bare paths, on the grid and the subcarriers of ``options``."""
    region = Region.grid(options.half_width, options.wavelength, options.correlation)
    paths = _paths(arrays)
    region.wavelength_origin = "given" if options.given("wavelength", "frequency") else "assumed"
    if options.num_subcarriers and paths.delays is None:
        raise ValueError("subcarriers need the paths' delays, and it has none")
    return sum_paths(paths, region, arrays["names"].tolist(), options)


def _channel_set(arrays: dict[str, np.ndarray]) -> ChannelSet:
    names = arrays["names"].tolist()
    tensors = {name: torch.from_numpy(array) for name, array in arrays.items() if name != "names"}
    h, region, paths = tensors["h"], None, None
    if "positions" in tensors:
        is_stated = "wavelength" in tensors
        wavelength = tensors["wavelength" if is_stated else "assumed_wavelength"]
        region = Region(tensors["positions"], float(wavelength))
        region.wavelength_origin = "file" if is_stated else "assumed"
    if "path_gains" in tensors:
        paths = _paths(arrays)
    if not (h.dtype == torch.complex128 and h.ndim in (3, 4) and h.isfinite().all()):
        raise ValueError("h must be finite, complex128, and [K, Q, R] or [K, Q, F, R]")
    lengths = {
        **dict.fromkeys(("sweeps", "wavelengths", "path_gains"), len(h)),
        **dict.fromkeys(("ports", "positions", "places"), h.shape[1]),
    }
    if len(names) != len(h) or any(
        len(tensors[k]) != n for k, n in lengths.items() if k in tensors
    ):
        raise ValueError(f"the names or other arrays do not fit h of shape {list(h.shape)}")
    optional: dict[str, Any] = {name: tensors.get(name) for name in _OPTIONAL_FIELDS}
    power = None
    if _MARK in arrays or "mean_power" in arrays:
        check_positive("mean_power", power := float(arrays["mean_power"]))
    return ChannelSet(h, region, names, tensors["ports"], paths, saved_power=power, **optional)


def _check_options(channels: ChannelSet, options: FileOptions, bandwidth: float | None) -> None:
    own = {
        "num_subcarriers": channels.h.shape[2] if channels.h.ndim == 4 else None,
        "bandwidth": bandwidth,
    }
    if channels.region is not None and channels.region.wavelength_origin == "file":
        own["wavelength"] = channels.region.wavelength
    given = options.given("num_subcarriers", "bandwidth")
    given += (
        ["wavelength"] if "wavelength" in own and options.given("wavelength", "frequency") else []
    )
    for name in given:
        if not math.isclose(own[name] or 0, getattr(options, name), rel_tol=1e-6):
            raise ValueError(f"its own {name} is {own[name]}, not {getattr(options, name)}")
