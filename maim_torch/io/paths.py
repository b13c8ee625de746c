"""Lists of paths to channels, from tables, arrays and Sionna RT."""

from collections.abc import Container
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike

from maim_torch.channel import MAChannel, Paths, path_directions
from maim_torch.io.channel_set import ChannelSet, log
from maim_torch.io.columns import radians_per_unit
from maim_torch.io.contents import check_unpacked, unpacked_bytes
from maim_torch.io.options import DIRECTION_ROLES, FileOptions, parse_column, role_flag
from maim_torch.io.sweeps import Tuning, tune
from maim_torch.io.variables import Variable, Variables, carrier_beside, position_sources
from maim_torch.region import Region

PORTS_OR_PATHS = (
    "it has positions like a port table and angles like a path list; pass "
    "--columns theta=none phi=none for the first, or --positions none for the second"
)
_PLANES = {
    "theta": "with theta from the region's y axis and phi from its x axis, as in the paper",
    "zenith": "with the region in the ray tracer's y–z plane: its x is that y, and its y is that z",
}
_ROUNDING = 1e-3  # radians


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
    named = set(filter(options.names, DIRECTION_ROLES))
    pairs = [("theta", "phi"), ("zenith", "azimuth"), ("elevation", "azimuth")]
    pairs = [pair for pair in pairs if named <= set(pair)]
    if not pairs:
        raise ValueError(
            "--columns must name theta and phi, or azimuth with zenith or elevation; got "
            + " and ".join(sorted(named))
        )
    if len(named) < 2 and options.sets_aside(*DIRECTION_ROLES):
        return None
    for pair in pairs:
        if all(role in present for role in pair) and (pair[0] != "elevation" or pair[0] in named):
            return pair
    return None


def listed_paths(
    gains: np.ndarray,
    polar: Angles,
    azimuth: Angles,
    names: list[str],
    tuning: Tuning,
    options: FileOptions,
) -> ChannelSet:
    """The channels that paths of these ``gains`` ``[K, L, R]`` make on the grid of ``options``."""
    region = Region.grid(options.half_width, tuning.wavelength, options.correlation)
    region.wavelength_origin = tuning.origin
    shape = len(names), len(region.positions), gains.shape[-1]
    check_unpacked("its channels", unpacked_bytes(shape))
    theta, phi = polar.values, azimuth.values
    if polar.role != "theta":
        theta = np.pi / 2 - theta if polar.role == "elevation" else theta
        _check_zenith(theta[gains.any(-1)], polar)
        phi = (
            np.pi / 2 - phi
        )  # the paper's φ starts at the region's x axis, which is the tracer's y
    directions = path_directions(torch.from_numpy(theta), torch.from_numpy(phi))
    paths = Paths(torch.from_numpy(gains), directions)
    log.info(
        "Taking %d paths on a grid for a wavelength of %g m, %s. Their gains are taken to hold at "
        "the carrier, so delays are not used.",
        gains.any(-1).sum(),
        region.wavelength,
        _PLANES["theta" if polar.role == "theta" else "zenith"],
    )
    if tuning.own is not None:
        log.warning(
            "Warning: the paths have several carriers, but positions are for that one wavelength. "
            "For true meters, pick a carrier with --frequency."
        )
    return ChannelSet(MAChannel(region)(paths), region, names, torch.arange(shape[1]), paths)


def paths_from_arrays(variables: Variables, gains: Variable) -> ChannelSet | None:
    """The channels of a path list, if two angles that fit the ``gains`` lie beside them."""
    options, present = variables.options, {}
    for each in sorted(variables.beside(gains), key=lambda each: each.scope == gains.scope):
        if column := parse_column(each.leaf):
            present[column.role] = each
    for role in filter(options.names, DIRECTION_ROLES):
        present[role] = variables.chosen(options.chosen[role], gains)
    axes = (options.axes or "").lower()
    is_asked = "l" in axes or any(map(options.names, DIRECTION_ROLES))
    roles = direction_roles(present, options)
    if roles is None or not gains.is_complex:
        if is_asked:
            raise ValueError(
                "a path list needs complex gains and two angles; name them, as in "
                "--columns h=NAME zenith=NAME azimuth=NAME"
            )
        return None
    if not is_asked and (axes or position_sources(variables, gains)):
        return None  # these are ports, unless the last check finds otherwise
    angles = [present[role] for role in roles]
    arranged = _arranged(_padded(gains), [_padded(each) for each in angles], axes.replace("q", "l"))
    if arranged is None:
        if not is_asked:
            return None
        shapes = " and ".join(f"{v.name!r} {list(_padded(v).shape)}" for v in (gains, *angles))
        raise ValueError(
            f"the shapes of {shapes} leave open which axis holds the paths; pass --axes with k "
            "(channel), l (path) and r (receive antenna), as in --axes lr or --axes kl"
        )
    units = radians_per_unit([present[role].as_field(role) for role in roles], options)
    values, directions = np.nan_to_num(arranged[0], posinf=np.inf, neginf=np.inf), arranged[1]
    if not (np.isfinite(values).all() and np.isfinite(directions[:, values.any(-1)]).all()):
        raise ValueError("a path has an infinite gain, or a gain but no angle")
    log.info(
        "Taking %r as the paths' gains, %r as %s and %r as %s.",
        gains.name,
        angles[0].name,
        roles[0],
        angles[1].name,
        roles[1],
    )
    polar, azimuth = (
        Angles(role, each.name, np.nan_to_num(given, posinf=0, neginf=0) * unit)
        for role, each, given, unit in zip(roles, angles, directions, units, strict=True)
    )
    tuning = tune(None, options, carrier_beside(variables, gains))
    return listed_paths(values, polar, azimuth, list(map(str, range(len(values)))), tuning, options)


def _padded(variable: Variable) -> np.ndarray:
    """The values; the elements of a list may have different numbers of paths."""
    if len(set(variable.shapes)) == 1 or any(len(shape) > 1 for shape in variable.shapes):
        return variable.array()
    parts = [each.ravel() for each in variable.elements.values()]
    longest = max(map(len, parts))
    check_unpacked("its paths", unpacked_bytes((len(parts), longest)))
    return np.stack([np.pad(each, (0, longest - len(each))) for each in parts])


def _arranged(
    gains: np.ndarray, angles: list[np.ndarray], axes: str
) -> tuple[np.ndarray, np.ndarray] | None:
    """The gains ``[K, L, R]`` and both angles ``[2, K, L]``, if shapes and ``axes`` settle them."""
    if gains.ndim in (5, 6) and all(each.shape == gains.shape[0:5:2] for each in angles):
        # Sionna RT's: [receivers, their antennas, transmitters, their antennas, paths, (time)].
        if gains.shape[3] > 1 or gains.shape[5:] not in ((), (1,)):
            raise ValueError("Sionna RT's paths must have one transmit antenna and one time step")
        by_link = np.moveaxis(gains.reshape(*gains.shape[:3], -1), 1, -1)
        directions = np.reshape(angles, (2, -1, gains.shape[4])).astype(float)
        return by_link.reshape(*directions.shape[1:], -1).astype(complex), directions
    is_whole = len(axes) == gains.ndim
    axes = (
        "".join(a for a, size in zip(axes, gains.shape, strict=True) if size > 1)
        if is_whole
        else axes
    )
    gains, angles = gains.squeeze(), [each.squeeze() for each in angles]
    shape = max((each.shape for each in angles), key=len)
    if not axes and not is_whole:
        usual = {(0, 0): "", (1, 1): "l", (2, 2): "kl", (3, 2): "klr"}
        if (assumed := usual.get((gains.ndim, len(shape)))) is None or gains.shape[
            : len(shape)
        ] != shape:
            return None
        if len(axes := assumed) > 1:
            log.warning("Assuming that channels come before the paths. If not, pass --axes lk.")
    sizes = dict(zip(axes, gains.shape, strict=False))
    own = [axis for axis in axes if axis != "r"]
    if len(sizes) != gains.ndim or len(axes) != gains.ndim or sizes.keys() - set("klr"):
        return None
    if any(
        each.shape not in (tuple(sizes[a] for a in own), (sizes.get("l"),), ()) for each in angles
    ):
        return None
    full = [sizes.get(axis, 1) for axis in "klr"]
    gains = gains.transpose([axes.index(axis) for axis in "klr" if axis in sizes]).reshape(full)
    turned = [
        each.T if own == ["l", "k"] else each[:, None] if own == ["k"] and each.ndim else each
        for each in angles
    ]
    return gains.astype(complex), np.array(
        [np.broadcast_to(each, full[:2]) for each in turned], float
    )


def _check_zenith(zenith: np.ndarray, given: Angles) -> None:
    if ((zenith < -_ROUNDING) | (zenith > np.pi + _ROUNDING)).any():
        problem, other, origin = "is never negative, nor above 180°", "elevation", "horizon"
        if given.role == "elevation":
            problem, other, origin = "lies within ±90°", "zenith", "zenith"
        raise ValueError(
            f"{given.name!r} cannot be the {given.role} angle, which {problem}. Check its unit; if "
            f"it is measured from the {origin}, pass --columns {role_flag(other, given.name)}"
        )


def paths_from_sionna(paths: Any, orientation: ArrayLike = (0.0, 0.0, 0.0)) -> Paths:
    """Sionna RT's ``paths`` as :class:`Paths` with the batch ``[receivers, transmitters]``.

    Each transmitter must have a single antenna, which stands at the region's origin. The region
    lies where Sionna RT puts its arrays, in the transmitter's y–z plane: our x is its y, and our
    y is its z. The gains are those of the baseband channel at the carrier.

    Args:
        paths: The result of ``PathSolver``, with ``synthetic_array=True`` (its default).
        orientation: Each transmitter's ``orientation`` in radians, ``[transmitters, 3]`` in the
            order of ``scene.transmitters``, or three angles that all of them share.
    """
    if not paths.synthetic_array:
        raise ValueError("paths must be computed with synthetic_array=True, got False")
    gains, _ = paths.cir(normalize_delays=False, out_type="numpy")  # [rx, R, tx, antennas, L, time]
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
    return Paths(by_link, torch.from_numpy(local[..., 1:]).to(by_link.real))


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
