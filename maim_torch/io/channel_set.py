"""The result of reading a file, and the steps that all formats share on the way to it.

These leave out what was not measured, project three coordinates onto the plane of the scan, and
scale the channels.
"""

from collections.abc import Container, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from maim_torch._utils.batches import root_mean_square
from maim_torch._utils.checks import check_port_count
from maim_torch.channel import Paths
from maim_torch.io.bands import wideband_channels
from maim_torch.io.options import first_few, log, role_flag
from maim_torch.io.sweeps import FrequencyChoice
from maim_torch.region import Region, plane_coordinates

# Scaling each channel distorts much if their mean powers have this standard deviation in dB.
# Random channels of 12 paths have 1.3 dB, but among few values any spread is the fading itself.
_WIDE_SPREAD_DB, _FADING_SPREAD_DB, _FEW_VALUES = 2.5, 0.4, 64
_HEIGHT_TOLERANCE = 0.01  # of a wavelength, or of the scan's size if that is less
SCALING = {
    "each": "Each channel is scaled to unit mean power.",
    "all": "All channels are scaled by one factor, to unit mean power together.",
    "none": "The channels keep the file's scale, so Es/N0 counts the transmitted energy.",
}


@dataclass(frozen=True)
class ChannelSet:
    """The K channels of one file, as :func:`~maim_torch.load_channels` returns them.

    Attributes:
        h: The channels ``[K, Q, R]`` at Q ports and R receive antennas, in complex128 and in the
            file's own scale. With ``num_subcarriers`` they are ``[K, Q, F, R]``.
        region: The ports' positions and the wavelength, or ``None`` if the file has no positions.
        names: The name of each channel, such as ``hall`` or ``2.45 GHz``.
        ports: ``[Q]``, each port's number in the file. Ports that were not measured are skipped.
        paths: The paths, if the file is a list of paths.
        files: The further files that were read, such as the Touchstone files that a table lists.
        sweeps: ``[K]``, the number of the frequency sweep that each channel belongs to, if any
            sweep gives several channels.
        wavelengths: ``[K]``, each channel's wavelength in meters, if they differ.
        places: ``[Q, 3]``, the file's x, y and z of each port in meters, if z varies.
        offsets: ``[F]``, each subcarrier's distance from the carrier in hertz, if it is known.
        saved_power: For a run's ``channels.npz``, the mean power to which that run referred the
            SNR of its probes.
        follows_options: Whether the ports are those that the options gave to a list of paths.
    """

    h: Tensor
    region: Region | None
    names: list[str]
    ports: Tensor
    paths: Paths | None = None
    files: tuple[Path, ...] = ()
    sweeps: Tensor | None = None
    wavelengths: Tensor | None = None
    places: Tensor | None = None
    offsets: Tensor | None = None
    saved_power: float | None = None
    follows_options: bool = False

    def places_at(self, positions: Tensor) -> Tensor:
        """``positions`` ``[..., 2]`` in the region, in the file's own two or three coordinates.

        The affine map between the two is fitted to the ports by least squares.
        """
        if self.places is None or self.region is None:
            return positions
        center, origin = self.region.positions.mean(0), self.places.mean(0)
        axes = torch.linalg.pinv(self.region.positions - center) @ (self.places - origin)
        return origin.add((positions - center) @ axes)

    def in_sweeps(self, labels: ArrayLike) -> "ChannelSet":
        """The same channels, of which those with equal ``labels`` are one sweep's frequencies."""
        sweeps = sweep_numbers(labels)
        return self if sweeps is None else replace(self, sweeps=torch.from_numpy(sweeps))

    def at_unit_power(self) -> "ChannelSet":
        """Each channel at unit mean power per port and receive antenna, without all-zero ones."""
        return self.normalized("each")

    def normalized(self, which: Literal["each", "all", "none"]) -> "ChannelSet":
        """The channels that are not all zero, with ``each`` or ``all`` at unit mean power.

        One factor scales the whole band of a channel, so its subcarriers keep their fading.
        """
        axes = tuple(range(1, self.h.ndim))
        kept = self.h.abs().amax(axes) > 0
        if not kept.any():
            raise ValueError("every channel is zero at every port")
        names = list(compress(self.names, kept.tolist()))
        if all_zero := list(compress(self.names, (~kept).tolist())):
            log.warning(
                "Left out %d channel(s) that are zero at every port: %s.",
                len(all_zero),
                first_few(all_zero),
            )
        h = self.h[kept]
        amplitudes = root_mean_square(h, axes)
        overall = root_mean_square(amplitudes)
        scale = {"each": amplitudes, "all": overall, "none": torch.ones_like(overall)}[which]
        log.info(SCALING[which])
        if which == "each":
            # Subcarriers may all fade together, so they do not count as further values.
            _warn_of_lost_fading(amplitudes, h.shape[1] * h.shape[-1])
        if which == "none":
            log.info("Their mean power is %.1f dB.", 20 * overall.log10())
        paths = self.paths and self.paths[kept] / scale.flatten()
        sweeps = None if self.sweeps is None else self.sweeps[kept]
        wavelengths = None if self.wavelengths is None else self.wavelengths[kept]
        return replace(
            self, h=h / scale, names=names, paths=paths, sweeps=sweeps, wavelengths=wavelengths
        )


class UnusedData(NamedTuple):
    """A column or variable that was given no role, although it varies with the channel's values."""

    name: str
    leaf: str  # the name without the structs or groups that it lies in
    values: np.ndarray
    along: str  # what it varies over: "ports" (or paths), "numbered ports", "antennas", "channels"
    unit: str | None = None


def _warn_of_lost_fading(amplitudes: Tensor, num_values: int) -> None:
    spread_db = float(20 * amplitudes.log10().std(correction=0))
    if spread_db > (_FADING_SPREAD_DB if num_values <= _FEW_VALUES else _WIDE_SPREAD_DB):
        log.warning(
            "Warning: the channels' mean powers differ by %.1f dB (standard deviation), and "
            "scaling each removes that. If it is fading, as it is among few ports, error rates "
            "come out too low; --normalize all keeps it.",
            spread_db,
        )


def sweep_numbers(labels: ArrayLike) -> np.ndarray | None:
    """Each channel's sweep, counted from 0, or ``None`` if no two channels share a label."""
    distinct, sweeps = np.unique(labels, return_inverse=True)
    return sweeps if len(distinct) < len(sweeps) else None


def proportional(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two arrays differ only by a factor and rounding, where both are finite.

    That is taken to hold if their normalized inner product |aᴴb| / (‖a‖ ‖b‖) is at least 0.995.
    """
    both = np.isfinite(first) & np.isfinite(second)
    a, b = (each[both] / (np.abs(each[both]).max(initial=0) or 1) for each in (first, second))
    if not (a.any() and b.any()):
        return not (a.any() or b.any())
    return bool(abs(np.vdot(a, b)) >= 0.995 * np.linalg.norm(a) * np.linalg.norm(b))


def same_coordinates(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two sets of coordinates ``[Q, ...]`` differ only in unit and origin."""
    both = np.isfinite(first + second).reshape(len(first), -1).all(1)
    return not both.any() or proportional(*(each[both] - each[both][0] for each in (first, second)))


def channels_from_ports(
    h: np.ndarray,
    positions: np.ndarray | None,
    names: list[str],
    frequencies: FrequencyChoice,
    sweeps: ArrayLike,
    entries: ArrayLike,
    length_units: Container[str | None],
) -> ChannelSet:
    """The ports of ``h`` ``[K, Q, R]`` that have a value in every channel and at every antenna.

    Args:
        positions: ``[Q, 2]`` or ``[Q, 3]``, in meters.
        frequencies: Gives the region its wavelength. With a band, each sweep becomes one channel.
        sweeps: A label for each channel, which the frequencies of one sweep share.
        entries: Each channel's place in the file's sweep.
        length_units: Those in which the file gave the positions.
    """
    check_port_count(h.shape[1])
    if h.size == 0:
        raise ValueError("it holds no channel values")
    wavelengths, offsets = frequencies.wavelengths_at(entries, length_units), None
    if frequencies.band:
        h, names, offsets = wideband_channels(h, sweeps, entries, frequencies.band)
        sweeps = names
    is_missing = np.isnan(h).reshape(*h.shape[:2], -1)
    has_values = ~is_missing.all((1, 2))
    if not has_values.any():
        raise ValueError("no port has a value")
    if empty := list(compress(names, ~has_values)):
        log.warning("Left out %d channel(s) that have no values: %s.", len(empty), first_few(empty))
        h, is_missing = h[has_values], is_missing[has_values]
    missing = is_missing.any((0, 2))
    (kept,) = np.nonzero(~missing)
    if not len(kept):
        raise ValueError(
            "no port has a value in every channel; the channels must share their ports"
        )
    if (infinite := np.isinf(h).reshape(is_missing.shape).any((0, 2)) & ~missing).any():
        raise ValueError(
            f"port {infinite.argmax()} has an infinite value; write NaN to leave it out"
        )
    if missing.any():
        numbers = np.nonzero(missing)[0].tolist()
        log.warning(
            "Left out %d ports that were not measured (NaN or empty): %s.",
            len(numbers),
            first_few(numbers),
        )
    region, places = None, None
    if positions is not None:
        if (unplaced := ~np.isfinite(positions[:, :2]).all(1) & ~missing).any():
            raise ValueError(f"port {unplaced.argmax()} has a value but no position")
        points = without_constant_z(positions[kept].astype(float), frequencies.wavelength)
        if points.shape[1] == 3:
            places, points = (
                torch.from_numpy(points),
                project_to_plane(points, frequencies.wavelength),
            )
            log.info("The ports' x, y and z lie in one plane or on one rail, which is the region.")
        region = Region(torch.from_numpy(points), frequencies.wavelength)
        region.wavelength_origin = frequencies.origin
    return ChannelSet(
        torch.from_numpy(np.ascontiguousarray(h[:, kept], dtype=complex)),
        region,
        list(compress(names, has_values)),
        torch.from_numpy(kept),
        places=places,
        wavelengths=None if wavelengths is None else torch.from_numpy(wavelengths[has_values]),
        offsets=None if offsets is None else torch.from_numpy(offsets),
    ).in_sweeps(np.asarray(sweeps)[has_values])


def check_z_unit(name: str, unit: str | None, all_units: Sequence[str | None]) -> None:
    """Refuse a z without a unit beside coordinates in another one than meters."""
    if unit is None and set(all_units) - {None, "m"}:
        raise ValueError(
            f"{name!r} varies and has no unit, unlike x and y; state it, as in --columns "
            f"{role_flag('z_mm', name)} or {role_flag('z_m', name)}, or pass --columns z=none"
        )


def without_constant_z(points: np.ndarray, wavelength: float) -> np.ndarray:
    """``points`` ``[Q, 3]`` without their z, if it is constant but for a little jitter."""
    if points.shape[1] == 2 or is_constant_height(points[:, 2], points[:, :2], wavelength):
        return np.ascontiguousarray(points[:, :2])
    return points


def is_constant_height(heights: np.ndarray, positions: np.ndarray, wavelength: float) -> bool:
    """Whether ``heights`` differ by at most λ/100, or 1% of the extent of ``positions`` if less."""
    heights, extent = (
        heights[np.isfinite(heights)],
        np.nanmax(positions, 0) - np.nanmin(positions, 0),
    )
    return not heights.size or bool(
        np.ptp(heights) <= _HEIGHT_TOLERANCE * min(extent.max(), wavelength)
    )


def project_to_plane(points: np.ndarray, wavelength: float) -> np.ndarray:
    """The coordinates ``[Q, 2]`` of ``points`` ``[Q, 2 or 3]`` within their plane."""
    if points.shape[1] == 2:
        return points
    if not np.isfinite(points).all():
        raise ValueError("some ports have no z; --columns z=none sets that coordinate aside")
    if (found := plane_coordinates(points, wavelength)) is None:
        raise ValueError(
            "the ports vary in x, y and z, and lie neither in a plane nor on a rail to within a "
            f"fiftieth of the wavelength of {wavelength:g} m, or 4% of their extent if that is "
            "less. Pass --columns z=none to set z aside, or --positions none; in a table, "
            "--columns channel=z makes each z a channel"
        )
    return found
