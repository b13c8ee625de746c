"""Conversion of lists of paths to channels, from tables, arrays and Sionna RT.

A path's direction is the projection of its unit vector of departure onto the region's plane. That
is (sin θ cos φ, cos θ) in the paper's angles. A ray tracer's arrays lie in its y–z plane, so in its
angles the direction is (sin zenith · sin azimuth, cos zenith).
"""

import math
from collections.abc import Callable, Container
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike

from maim_torch.channel import MAChannel, Paths, path_directions
from maim_torch.io.axes import descriptions, refuse_antennas
from maim_torch.io.channel_set import ChannelSet
from maim_torch.io.columns import radians_per_unit
from maim_torch.io.contents import check_unpacked, unpacked_bytes
from maim_torch.io.delays import Delays, is_delay_name, path_delays
from maim_torch.io.options import DIRECTION_ROLES, FileOptions, log, parse_column, role_flag
from maim_torch.io.rows import Rows, check_paths, column
from maim_torch.io.sweeps import FrequencyChoice, Sweep, choose_frequencies, swept_names
from maim_torch.io.variables import (
    Variable,
    Variables,
    find_sweep,
    position_candidates,
    stated_carrier,
)
from maim_torch.region import Region

_PLANES = {
    "theta": "with theta from the region's y axis and phi from its x axis, as in the paper",
    "zenith": "with the region in the ray tracer's y–z plane: its x is that y, and its y is that z",
}
_USUAL_AXES = {(1, 1): "l", (2, 2): "kl", (3, 2): "klr"}  # by the ranks of gains and angles
_ROUNDING = 1e-3  # radians
# Brings an array with a value for each path into the shape [K, L], if it fits the gains.
_ByPath = Callable[[np.ndarray], np.ndarray | None]


class Angles(NamedTuple):
    """The angles of departure ``[K, L]`` in radians, with their role and their name in the file."""

    role: str
    name: str
    values: np.ndarray


def direction_roles(present: Container[str], options: FileOptions) -> tuple[str, str] | None:
    """The roles of the two angles that make a file a path list, if they are ``present``.

    ``theta`` and ``phi`` are the paper's angles. ``zenith`` or ``elevation``, and ``azimuth``, are
    a ray tracer's.
    """
    named = set(filter(options.assigns, DIRECTION_ROLES))
    pairs = [("theta", "phi"), ("zenith", "azimuth"), ("elevation", "azimuth")]
    pairs = [pair for pair in pairs if named <= set(pair)]
    if not pairs:
        raise ValueError(
            "--columns must name theta and phi, or azimuth with zenith or elevation; got "
            + " and ".join(sorted(named))
        )
    if len(named) < 2 and options.ignores(*DIRECTION_ROLES):
        return None
    # One of the paper's angles, if named alone, also takes the tracer's name for the other.
    pairs += [
        pair
        for pair in (("theta", "azimuth"), ("zenith", "phi"))
        if named == {*pair} & {"theta", "phi"}
    ]
    for pair in pairs:
        if all(role in present for role in pair) and (pair[0] != "elevation" or pair[0] in named):
            return pair
    return None


def channels_from_paths(
    gains: np.ndarray,
    polar: Angles,
    azimuth: Angles,
    find_delays: Callable[[], list[Delays]],
    rows: Rows,
    names: list[str],
    frequencies: FrequencyChoice,
    options: FileOptions,
) -> ChannelSet:
    """The channels that paths of these ``gains`` ``[K, L, R]`` make on the grid of ``options``.

    ``rows`` tells what else the file says of each path whose gain is not zero.
    """
    region = Region.grid(options.half_width, frequencies.wavelength, options.correlation)
    region.wavelength_origin = frequencies.origin
    is_path = np.asarray(gains.any(-1))
    delays = path_delays(find_delays, is_path, options)
    if options.num_subcarriers is not None:
        _check_one_carrier(frequencies)
    theta, phi = polar.values, azimuth.values
    uses_paper_angles = polar.role == "theta" or azimuth.role == "phi"
    if not uses_paper_angles:
        theta = np.pi / 2 - theta if polar.role == "elevation" else theta
        _check_zenith(theta[is_path], polar)
        # The paper's φ starts at the region's x axis, which is the tracer's y.
        phi = np.pi / 2 - phi
    if is_path.any():
        seconds = np.zeros_like(theta) if delays is None else delays
        angles = np.stack([theta, phi], -1)[is_path]
        check_paths(rows, gains[is_path].sum(-1), angles, seconds[is_path], options)
    directions = path_directions(torch.from_numpy(theta), torch.from_numpy(phi))
    paths = Paths(
        torch.from_numpy(gains), directions, None if delays is None else torch.from_numpy(delays)
    )
    found = sum_paths(paths, region, names, options)
    log.info(
        "Taking %d paths on a grid for a wavelength of %g m, %s. Their gains are taken to hold at "
        "the carrier.",
        is_path.sum(),
        region.wavelength,
        _PLANES["theta" if uses_paper_angles else "zenith"],
    )
    if frequencies.wavelengths is not None:
        log.warning(
            "Warning: the paths have several carriers, but positions are for that one wavelength. "
            "For true meters, pick a carrier with --frequency."
        )
    return found


def sum_paths(paths: Paths, region: Region, names: list[str], options: FileOptions) -> ChannelSet:
    """A file's channels at the ports of ``region``, on the subcarriers of ``options`` if any."""
    count, num_paths, num_receivers = paths.gains.shape
    rows = max(len(region.positions), num_paths)  # each path has a gain on each subcarrier
    shape = count, rows, options.num_subcarriers or 1, num_receivers
    check_unpacked("its channels", unpacked_bytes(shape))
    offsets, ports = options.offsets(), torch.arange(len(region.positions))
    h = MAChannel(region)(paths, offsets)
    return ChannelSet(h, region, names, ports, paths, offsets=offsets, follows_options=True)


def _check_one_carrier(frequencies: FrequencyChoice) -> None:
    if frequencies.wavelengths is not None:
        raise ValueError(
            "subcarriers lie around one carrier, but its paths have several; pick one with "
            "--frequency"
        )
    if frequencies.origin == "assumed":
        log.warning(
            "Warning: the subcarriers' wavelengths follow from the carrier's, which is assumed to "
            "be %g m. Pass --frequency or --wavelength.",
            frequencies.wavelength,
        )


def paths_from_arrays(variables: Variables, gains: Variable) -> ChannelSet | None:
    """The channels of a path list, if two angles fit the ``gains``."""
    options, axes = variables.options, (variables.options.axes or "").lower()
    # Beside an axis of ports, l holds taps that are added at each port.
    is_asked = "l" in axes and not {*axes} & {*"qyx"}
    is_asked |= any(map(options.assigns, DIRECTION_ROLES))
    angles = _departure_angles(variables, gains)
    if is_asked and not (angles and gains.is_complex):
        raise ValueError(
            "a path list needs complex gains and two angles; name them, as in "
            "--columns h=NAME zenith=NAME azimuth=NAME"
        )
    if not is_asked and (axes or not angles or _are_ports(variables, gains, angles)):
        return None  # read as ports; `load` refuses that if the unused angles look like paths
    given = [_padded(each, np.nan) for each in angles.values()]
    if (arranged := _arrange_axes(_padded(gains, 0), given, axes.replace("q", "l"))) is None:
        if not is_asked:
            return None
        named = gains, *angles.values()
        shapes = " and ".join(f"{each.name!r} {list(_padded(each, 0).shape)}" for each in named)
        raise ValueError(
            f"the shapes of {shapes} leave open which axis holds the paths; pass --axes with k "
            "(channel), l (path) and r (receive antenna), as in --axes lr or --axes kl"
        )
    if not axes and (shape := _padded(gains, 0).shape) and len(shape) == 3 and min(shape) > 1:
        refuse_antennas(descriptions(variables, gains, shape), "klr", repr(gains.name))
    units = radians_per_unit([each.as_field(role) for role, each in angles.items()], options)
    values, by_path = np.nan_to_num(arranged[0], posinf=np.inf, neginf=np.inf), arranged[1]
    directions = np.array(list(map(by_path, given)))
    if not (np.isfinite(values).all() and np.isfinite(directions[:, values.any(-1)]).all()):
        raise ValueError("a path has an infinite gain, or a gain but no angle")
    roles = " and ".join(f"{each.name!r} as {role}" for role, each in angles.items())
    log.info("Taking %r as the paths' gains, %s.", gains.name, roles)

    sweep = _sweep_of_channels(variables, gains, len(values))
    frequencies = choose_frequencies(sweep, options, stated_carrier(variables, gains))
    kept = frequencies.kept if sweep else np.arange(len(values))
    names = swept_names(None, sweep, kept) if sweep else list(map(str, kept))
    polar, azimuth = (
        Angles(role, each.name, np.nan_to_num(angle[kept], posinf=0, neginf=0) * unit)
        for (role, each), angle, unit in zip(angles.items(), directions, units, strict=True)
    )

    def delays() -> list[Delays]:
        return [
            each._replace(values=each.values[kept]) for each in _delays(variables, gains, by_path)
        ]

    is_path, columns = values[kept].any(-1), []
    taken = {*gains.name.split(","), polar.name, azimuth.name}
    for each in variables.related_to(gains):
        is_even = len(set(each.shapes)) == 1 or each.shapes == gains.shapes
        may_fit = each.name not in taken and each.size > 1 and is_even
        if may_fit and (beside := by_path(_padded(each, np.nan))) is not None:
            columns.append(column(each.name, beside[kept][is_path]))
    channels = is_path.nonzero()[0]
    rows = Rows(channels, 0 * channels, columns, {} if values.size == values.shape[1] else None)
    found = channels_from_paths(
        values[kept], polar, azimuth, delays, rows, names, frequencies, options
    )
    return found.in_sweeps([0] * len(names)) if sweep else found


def _departure_angles(variables: Variables, gains: Variable) -> dict[str, Variable]:
    """The two angles of departure by their roles, or nothing."""
    options, present = variables.options, {}
    for each in sorted(variables.related_to(gains), key=lambda each: each.scope == gains.scope):
        if column := parse_column(each.leaf):
            present[column.role] = each
    for role in filter(options.assigns, DIRECTION_ROLES):
        present[role] = variables.assigned(options.chosen[role], gains)
    return {role: present[role] for role in direction_roles(present, options) or ()}


def _delays(variables: Variables, gains: Variable, by_path: _ByPath) -> list[Delays]:
    """The variables that may hold the paths' delays; those beside the gains, if there are any."""
    if variables.options.assigns("delay"):
        named = [variables.assigned(variables.options.chosen["delay"], gains)]
    else:
        named = [each for each in variables.related_to(gains) if is_delay_name(each.leaf)]
        named = [each for each in named if each.size > 1 or gains.size == 1]
        named = [each for each in named if each.scope == gains.scope] or named
    found = []
    for each in named:
        if (values := by_path(given := _padded(each, np.nan))) is None:
            raise ValueError(
                f"{each.name!r} of shape {list(given.shape)} does not give one for each path, in "
                "the shape of the angles"
            )
        found.append(Delays(each.name, each.leaf, [each.unit], values))
    return found


def _are_ports(variables: Variables, values: Variable, angles: dict[str, Variable]) -> bool:
    """Whether ``values`` have positions, or the ``angles`` have gains of their own."""
    sources = [each for rank in position_candidates(variables, values) for each in rank]
    has_positions = any(each.size > 3 for source in sources for each in source.values())
    angles_have_own_gains = any(variables.has_other_gains(each, values) for each in angles.values())
    return has_positions or angles_have_own_gains or not values.is_complex


def _sweep_of_channels(variables: Variables, gains: Variable, count: int) -> Sweep | None:
    """The frequencies of the ``count`` channels, if they have different ones."""
    sweep, _ = find_sweep(variables, gains) or (None, None)
    if sweep is None or not (sweep.is_absolute and np.ptp(sweep.values)):
        return None
    if len(sweep.values) != count:
        raise ValueError(
            f"{sweep.source!r} holds {sweep}, but the paths make {count} channel(s); give each "
            "frequency its own row of gains, or pass --columns frequency=none"
        )
    return sweep


def _padded(variable: Variable, filler: float) -> np.ndarray:
    """The values; the elements of a list may have different numbers of paths."""
    if len(set(variable.shapes)) == 1 or any(len(shape) > 1 for shape in variable.shapes):
        return variable.array()
    parts = [each.ravel() + 0.0 for each in variable.elements.values()]
    longest = max(map(len, parts))
    check_unpacked("its paths", unpacked_bytes((len(parts), longest)))
    return np.stack(
        [np.pad(each, (0, longest - len(each)), constant_values=filler) for each in parts]
    )


def _arrange_axes(
    gains: np.ndarray, angles: list[np.ndarray], axes: str
) -> tuple[np.ndarray, _ByPath] | None:
    """The gains ``[K, L, R]`` and the angles' arrangement, if shapes and ``axes`` settle them."""
    by_link = gains
    if gains.ndim in (6, 7) and angles[0].ndim in (4, 6):  # Sionna 0.x puts a batch axis first
        by_link = gains.reshape(-1, *gains.shape[2:])
    elif angles[0].ndim not in (3, 5):
        by_link = gains.ravel()
    if not axes and by_link.ndim in (5, 6) and by_link.shape[4] == angles[0].shape[-1]:
        return _from_sionna_axes(by_link, angles)
    if len(axes) == gains.ndim:
        axes = "".join(axis for axis, size in zip(axes, gains.shape, strict=True) if size > 1)
    gains, angles = gains.squeeze(), [each.squeeze() for each in angles]
    shape = max((each.shape for each in angles), key=len)
    if not axes and gains.shape[: len(shape)] == shape:
        axes = _USUAL_AXES.get((gains.ndim, len(shape)), "")
        if len(axes) > 1:
            log.warning("Assuming that channels come before the paths. If not, pass --axes lk.")
    if len(axes) != gains.ndim or len(set(axes) & set("klr")) != gains.ndim:
        return None
    sizes = dict(zip(axes, gains.shape, strict=True))

    def as_klr(values: np.ndarray, letters: str) -> np.ndarray:
        ordered = values.transpose([letters.index(axis) for axis in "klr" if axis in letters])
        return ordered.reshape([sizes[axis] if axis in letters else 1 for axis in "klr"])

    # The angles are those of each path, shared by all channels, or one for all paths.
    layouts = [letters for letters in ("", "l", axes.replace("r", "")) if set(letters) <= set(axes)]
    by_shape = {tuple(sizes[axis] for axis in letters): letters for letters in layouts}
    if any(each.shape not in by_shape for each in angles):
        return None
    gains = as_klr(gains, axes).astype(complex)

    def by_path(values: np.ndarray) -> np.ndarray | None:
        if (letters := by_shape.get(values.squeeze().shape)) is None:
            return None
        arranged = as_klr(values.squeeze(), letters)[..., 0]
        return np.broadcast_to(arranged, gains.shape[:2]).astype(float)

    return gains, by_path


def _from_sionna_axes(gains: np.ndarray, angles: list[np.ndarray]) -> tuple[np.ndarray, _ByPath]:
    """:func:`_arrange_axes` for arrays in Sionna RT's order, with one channel for each link.

    The gains' axes are receivers, their antennas, transmitters, their antennas, paths, and maybe
    time.
    """
    by_link = gains.shape[0:5:2]
    if gains.shape[3] > 1 or gains.shape[5:] not in ((), (1,)):
        raise ValueError("Sionna RT's paths must have one transmit antenna and one time step")
    if any(each.size != math.prod(by_link) for each in angles):
        raise ValueError("Sionna RT's paths must be computed with synthetic_array=True")

    def by_path(values: np.ndarray) -> np.ndarray | None:
        fits = values.size == math.prod(by_link)
        return values.reshape(-1, by_link[-1]).astype(float) if fits else None

    antennas_last = np.moveaxis(gains.reshape(*gains.shape[:3], -1), 1, -1)
    return antennas_last.reshape(-1, *antennas_last.shape[-2:]).astype(complex), by_path


def _check_zenith(zenith: np.ndarray, given: Angles) -> None:
    """Raise if a zenith angle lies outside [0, π], as a misnamed elevation or a wrong unit does."""
    if ((zenith < -_ROUNDING) | (zenith > np.pi + _ROUNDING)).any():
        problem, other, origin = "is never negative, nor above 180°", "elevation", "horizon"
        if given.role == "elevation":
            problem, other, origin = "lies within ±90°", "zenith", "zenith"
        raise ValueError(
            f"{given.name!r} cannot be the {given.role} angle, which {problem}. Check its unit; if "
            f"it is measured from the {origin}, pass --columns {role_flag(other, given.name)}"
        )


def paths_from_sionna(paths: Any, orientation: ArrayLike = (0.0, 0.0, 0.0)) -> Paths:
    r"""Convert the paths that Sionna RT has traced to :class:`Paths`.

    Each transmitter must have a single antenna, which stands at the region's origin. The region
    lies where Sionna RT puts its arrays, in the transmitter's y–z plane: our x is its y, and our y
    is its z. So a path that departs at the zenith angle :math:`\theta` and the azimuth
    :math:`\varphi` gets as its direction the y and z components of

    .. math:: R^\top (\sin\theta \cos\varphi,\ \sin\theta \sin\varphi,\ \cos\theta)^\top,

    where :math:`R` is the rotation from the transmitter's frame to the scene's. The gains are those
    of the baseband channel at the carrier, and so include the phase of each path's delay. The
    delays are absolute, so at a frequency's offset from the carrier the channel is that of
    ``paths.cfr(normalize_delays=False)``. A path that a link lacks has zero gain and delay.

    Args:
        paths: The result of ``PathSolver``, with ``synthetic_array=True`` (its default).
        orientation: Each transmitter's ``orientation`` (yaw, pitch and roll) in radians,
            ``[transmitters, 3]`` in the order of ``scene.transmitters``, or three angles that all
            of them share.

    Returns:
        Paths with the batch ``[receivers, transmitters]``, with gains ``[..., L, R]`` for the R
        antennas of a receiver, directions ``[..., L, 2]`` and delays ``[..., L]``.
    """
    if not all(hasattr(paths, name) for name in ("synthetic_array", "cir", "theta_t", "phi_t")):
        raise ValueError(
            f"paths must be the result of Sionna RT's PathSolver, got {type(paths).__name__}. An "
            "impulse response, as of a CDL model, has no directions; give that model our ports as "
            "its antennas, as docs/tasks/sionna.md does"
        )
    if not paths.synthetic_array:
        raise ValueError("paths must be computed with synthetic_array=True, got False")
    # The gains are [rx, R, tx, antennas, L, time], and the delays [rx, tx, L].
    gains, delays = paths.cir(normalize_delays=False, out_type="numpy")
    if gains.shape[3] != 1:
        raise ValueError(
            f"the transmitter must have one antenna and one polarization, got {gains.shape[3]}"
        )
    theta, phi = np.array(paths.theta_t), np.array(paths.phi_t)
    departure = np.stack(
        [np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)], -1
    )
    local = departure @ _rotations(orientation, gains.shape[2])  # [rx, tx, L, 3] @ [tx, 3, 3]
    by_link = torch.from_numpy(gains[:, :, :, 0, :, 0]).permute(0, 2, 3, 1)
    directions = torch.from_numpy(local[..., 1:]).to(by_link.real)
    # Sionna RT gives the delay -1 to a path that a link lacks.
    return Paths(by_link, directions, torch.from_numpy(delays.clip(0)).to(by_link.real))


def _rotations(orientation: ArrayLike, num_transmitters: int) -> np.ndarray:
    """The rotation ``[1 or transmitters, 3, 3]`` from each transmitter's frame to the scene's."""
    from scipy.spatial.transform import Rotation  # slow to import, and files do not need it

    given = np.asarray(orientation, dtype=float)
    angles = np.atleast_2d(given.squeeze())  # Sionna RT's own points have the shape [3, 1]
    if angles.shape not in ((1, 3), (num_transmitters, 3)):
        raise ValueError(
            f"orientation must be three angles, or [{num_transmitters}, 3] with one row per "
            f"transmitter, got the shape {list(given.shape)}"
        )
    return np.asarray(Rotation.from_euler("ZYX", angles).as_matrix())
