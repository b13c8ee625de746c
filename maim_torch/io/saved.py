"""A run's channels as a NumPy archive, which is read back whole and without any options.

Other files leave the reader to find out what their arrays mean. This one has a fixed layout, and
names its version in the array ``maim_torch_channels``. docs/reference/runs.md lists the arrays.
"""

import math
import zipfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from maim_torch._utils.checks import check_positive
from maim_torch._utils.files import check_version, replacing
from maim_torch.channel import Paths
from maim_torch.io.channel_set import ChannelSet
from maim_torch.io.contents import read_npz
from maim_torch.io.options import LAYOUT_OPTIONS, FileOptions
from maim_torch.region import Region

_MARK, _VERSION = "maim_torch_channels", 1
_OPTIONAL_FIELDS = "sweeps", "wavelengths", "places", "offsets"  # of a ChannelSet
_PATH_FIELDS = "gains", "directions", "delays"


def save_channels(path: Path, channels: ChannelSet, bandwidth: float | None) -> None:
    """Write ``channels``, with the ``bandwidth`` that gave their subcarriers."""
    values = {name: getattr(channels, name) for name in ("h", "ports", *_OPTIONAL_FIELDS)}
    values |= {_MARK: _VERSION, "names": channels.names, "bandwidth": bandwidth}
    values["mean_power"] = channels.saved_power
    if (region := channels.region) is not None:
        values["positions"] = region.positions
        if region.wavelength_origin != "assumed":
            values["wavelength"] = region.wavelength
        else:
            values["assumed_wavelength"] = region.wavelength
    if channels.paths is not None:
        values |= {f"path_{name}": getattr(channels.paths, name) for name in _PATH_FIELDS}
    arrays = {name: np.asarray(value) for name, value in values.items() if value is not None}
    with replacing(path) as partial, partial.open("wb") as file:
        np.savez(file, **arrays)  # type: ignore[arg-type]


def is_saved(path: Path) -> bool:
    """Tell whether :func:`save_channels` wrote the file."""
    if not path.is_file():
        return False
    try:
        with zipfile.ZipFile(path) as archive:
            return f"{_MARK}.npy" in archive.namelist()
    except Exception:  # a damaged archive fails in many ways, which its reader then names
        return False


def read_saved(path: Path, options: FileOptions) -> ChannelSet:
    """Read a file of :func:`save_channels`. The ``options`` may only repeat what it holds."""
    arrays = read_npz(path, ["h"]).arrays
    check_version(arrays[_MARK].tolist() if _MARK in arrays else None, _VERSION, path)
    try:
        with np.load(path, allow_pickle=False) as archive:
            channels = _channel_set(arrays, archive["names"].tolist())
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(
            f"it is not as a run saved it ({error}); to read changed arrays, leave out {_MARK}"
        ) from None
    _check_options(channels, options, float(arrays["bandwidth"]) if "bandwidth" in arrays else None)
    region = channels.region
    if region is not None and region.wavelength_origin == "assumed" and options.given("wavelength"):
        return replace(channels, region=Region(region.positions, options.wavelength))
    return channels


def _channel_set(arrays: dict[str, np.ndarray], names: list[str]) -> ChannelSet:
    tensors = {name: torch.from_numpy(array) for name, array in arrays.items()}
    h, region, paths = tensors["h"], None, None
    if "positions" in tensors:
        is_stated = "wavelength" in tensors
        wavelength = tensors["wavelength" if is_stated else "assumed_wavelength"]
        region = Region(tensors["positions"], float(wavelength))
        region.wavelength_origin = "file" if is_stated else "assumed"
    if "path_gains" in tensors:
        paths = Paths(tensors["path_gains"], tensors["path_directions"], tensors.get("path_delays"))
    if not (h.dtype == torch.complex128 and h.ndim in (3, 4) and h.isfinite().all()):
        raise ValueError("h must be finite, complex128, and [K, Q, R] or [K, Q, F, R]")
    lengths = {
        **dict.fromkeys(("sweeps", "wavelengths", "path_gains"), len(h)),
        **dict.fromkeys(("ports", "positions", "places"), h.shape[1]),
    }
    if len(names) != len(h) or any(
        len(tensors[k]) != n for k, n in lengths.items() if k in tensors
    ):
        raise ValueError(f"its other arrays do not fit h of shape {list(h.shape)}")
    optional: dict[str, Any] = {name: tensors.get(name) for name in _OPTIONAL_FIELDS}
    check_positive("mean_power", power := float(tensors["mean_power"]))
    return ChannelSet(h, region, names, tensors["ports"], paths, saved_power=power, **optional)


def _check_options(channels: ChannelSet, options: FileOptions, bandwidth: float | None) -> None:
    if unused := options.given(*LAYOUT_OPTIONS):
        raise ValueError(f"it holds a run's channels as they were used, so it takes no {unused[0]}")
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
            raise ValueError(f"its run's {name} is {own[name]}, not {getattr(options, name)}")
