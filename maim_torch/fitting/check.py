"""How far a fit can be trusted: refits that leave some probes out, and probes that alias."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from maim_torch.aperture import free_axes
from maim_torch.channel import MAChannel, Paths
from maim_torch.fitting.paths import MIN_PROBES, fit_paths
from maim_torch.geometry import squared_norm
from maim_torch.region import Region

_FOLDS = 16  # many, since a scarce fit that loses a tenth of its probes may break down
_ENOUGH_HELD_OUT = 128  # probes, which tell the error to about 0.4 dB
_LEAST_FOLDS = 3
# Directions differ by up to 2, but that far only if both graze the plane. A step of λ/2 passes.
_WIDEST_GAP = 1.9
_TWIN_MATCH, _TWIN_MISMATCH = 0.9, 0.5  # of two waves at the probes, and over the whole area


class FitErrors(NamedTuple):
    """Mean squared errors of one channel's fit, as shares of its probes' mean power."""

    held_out: float  # at probes that the fit did not see; it includes their own noise
    at_anchors: float  # the jackknife's estimate, from how their values change between refits


def fit_errors(probes: Region, samples: Tensor, paths: Paths, anchors: Tensor) -> FitErrors:
    """Cross-validate ``paths``, the fit of ``samples`` ``[P, R]``, for ``anchors`` ``[N, 2]``.

    The probes vouch only for places like their own. The second error also shows anchors that lie
    in a part of the area where nothing was measured.
    """
    # Repeats of one position stay together, or each would give the others away.
    places, place_of = probes.positions.unique(dim=0, return_inverse=True)
    if len(places) <= MIN_PROBES:
        raise ValueError(
            f"too few probes: checking a fit needs values at {MIN_PROBES + 1} different positions "
            f"or more, got {len(places)}"
        )
    shuffled = torch.randperm(len(places), generator=torch.Generator().manual_seed(0))
    fold_of = shuffled.to(place_of)[place_of] % _FOLDS
    wanted = max(_LEAST_FOLDS, math.ceil(_FOLDS * _ENOUGH_HELD_OUT / len(places)))
    channel, num_folds, misses, changes = MAChannel(probes), min(_FOLDS, len(places)), [], []
    for fold in range(min(wanted, num_folds)):
        unseen = fold_of == fold
        refit = fit_paths(probes.positions[~unseen], samples[~unseen], probes.wavelength)
        misses.append(channel.at(refit, probes.positions[unseen]) - samples[unseen])
        changes.append(squared_norm(channel.at(refit, anchors) - channel.at(paths, anchors)).mean())
    power = squared_norm(samples).mean()
    # The median, since a refit that breaks down already counts in the held-out error.
    at_anchors = (num_folds - 1) * torch.stack(changes).median()
    return FitErrors(
        float(squared_norm(torch.cat(misses)).mean() / power), float(at_anchors / power)
    )


def is_aliased(probes: Region) -> bool:
    """Whether some two directions look alike at the probes, yet differ between them.

    That is so on a regular grid with steps above λ/2, where no left-out probe can reveal it.

    Example:
        >>> rail = torch.arange(20.0).unsqueeze(-1) * torch.tensor([1.0, 0.0])
        >>> is_aliased(Region(rail, wavelength=2.5)), is_aliased(Region(rail, wavelength=1.5))
        (False, True)
    """
    offsets = probes.positions @ free_axes(probes.positions, probes.wavelength).T
    offsets = (offsets - offsets.mean(0)) / probes.wavelength
    apertures = (offsets.amax(0) - offsets.amin(0)).tolist()
    # A rail's second axis has the one value 0.
    gaps, waves = [offsets.new_zeros(1)] * 2, [offsets.new_ones(1, len(offsets)) + 0j] * 2
    over_area = [offsets.new_ones(1)] * 2
    for axis, aperture in enumerate(apertures):
        gaps[axis] = torch.linspace(-_WIDEST_GAP, _WIDEST_GAP, 2 * math.ceil(10 * aperture) + 1).to(
            offsets
        )
        waves[axis] = (2j * math.pi * torch.outer(gaps[axis], offsets[:, axis])).exp()
        over_area[axis] = torch.sinc(gaps[axis] * aperture).abs()
    at_probes = (waves[0] @ waves[1].T).abs() / len(offsets)
    possible = gaps[0].unsqueeze(-1).hypot(gaps[1]) <= _WIDEST_GAP
    differs = torch.outer(*over_area) < _TWIN_MISMATCH
    return bool((possible & differs & (at_probes > _TWIN_MATCH)).any())
