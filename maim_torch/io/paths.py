"""Lists of paths to channels, from tables, arrays and Sionna RT."""

from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from scipy.spatial.transform import Rotation

from maim_torch.channel import Paths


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
    given = np.asarray(orientation, dtype=float)
    angles = np.atleast_2d(given.squeeze())  # Sionna RT's own points have the shape [3, 1]
    if angles.shape not in ((1, 3), (num_transmitters, 3)):
        raise ValueError(
            f"orientation must be three angles, or [{num_transmitters}, 3] with one row per "
            f"transmitter, got the shape {list(given.shape)}"
        )
    return np.asarray(Rotation.from_euler("ZYX", angles).as_matrix())
