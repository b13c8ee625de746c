"""``maim select --fit``: the channels between the measured ports, and how far to trust them."""

import logging
import math
from typing import NamedTuple

import torch
from torch import Tensor

from maim_torch.aperture import covering_grid
from maim_torch.channel import MAChannel, Paths
from maim_torch.commands.configs import SelectConfig
from maim_torch.fitting import fit_paths
from maim_torch.fitting.check import fit_errors, is_aliased
from maim_torch.io import ChannelSet
from maim_torch.io.limits import check_unpacked, unpacked_bytes
from maim_torch.region import Region, port_spacing
from maim_torch.runs.tables import aligned_text

log = logging.getLogger("maim_torch")

_LEAST_PORTS = 2048  # so that a rail or a small area offers as much choice as the paper's region
# An error this far above the noise at which a design works costs it about 1 dB.
_ERROR_OVER_NOISE_DB = 2.0
_HIGHEST_ERROR_DB = -6.0  # however robust the design, such a fit has missed the main paths


class Verdict(NamedTuple):
    """One channel's fit against its design. Errors are in dB over the probes' mean power."""

    num_paths: int
    held_out_db: float
    at_anchors_db: float
    tolerated_db: float
    is_aliased: bool

    @property
    def is_bad(self) -> bool:
        return self.is_aliased or max(self.held_out_db, self.at_anchors_db) > self.tolerated_db


def fitted_channels(measured: ChannelSet, config: SelectConfig) -> ChannelSet:
    """The paths that fit ``measured``, on a dense grid over the area that it spans."""
    if measured.paths is not None:
        raise ValueError(
            "--fit is for measured ports, but this file lists the paths themselves; "
            "leave it out, and end --scheme in +continuous"
        )
    if measured.region is None:
        raise ValueError("--fit needs the ports' positions, and the file has none")
    probes, wavelength = measured.region.positions, measured.region.wavelength
    paths = fit_paths(probes, measured.h, wavelength)
    step, least = (
        port_spacing(wavelength, config.correlation),
        max(_LEAST_PORTS, 4 * config.anchors),
    )
    region = Region(covering_grid(probes, wavelength, step, least), wavelength)
    shape = len(measured.h), len(region.positions), measured.h.shape[-1]
    check_unpacked("the fitted channels", unpacked_bytes(shape))
    ports = torch.arange(len(region.positions))
    return ChannelSet(MAChannel(region)(paths), region, measured.names, ports, paths)


def judge_fits(
    measured: ChannelSet, paths: Paths, anchors: Tensor, snr_db: Tensor
) -> list[Verdict]:
    """A verdict on each fit, for ``anchors`` ``[K, N, 2]`` that need ``snr_db`` ``[K]`` on it."""
    assert measured.region is not None
    verdicts, aliased = [], is_aliased(measured.region)
    for k, samples in enumerate(measured.h):
        own = Paths(paths.gains[k], paths.directions[k])
        errors = fit_errors(measured.region, samples, own, anchors[k])
        held_out, at_anchors = (10 * math.log10(max(error, 1e-30)) for error in errors)
        tolerated = min(_ERROR_OVER_NOISE_DB - float(snr_db[k]), _HIGHEST_ERROR_DB)
        num_paths = int(own.gains.any(-1).sum())
        verdicts.append(Verdict(num_paths, held_out, at_anchors, tolerated, aliased))
    return verdicts


def report_fits(measured: ChannelSet, verdicts: list[Verdict]) -> None:
    rows = [
        {"channel": name, "fit": "BAD" if verdict.is_bad else "good"} | verdict._asdict()
        for name, verdict in zip(measured.names, verdicts, strict=True)
    ]
    columns = {
        "channel": "channel",
        "num_paths": "paths",
        "held_out_db": "held-out error",
        "at_anchors_db": "at the anchors",
        "tolerated_db": "tolerated",
        "fit": "fit",
    }
    log.info(
        "The fit's error on held-out probes, which it did not see, and its estimated error at the "
        "anchors, in dB over the mean power:\n%s",
        aligned_text(rows, columns),
    )


def warn_of_bad_fits(measured: ChannelSet, verdicts: list[Verdict]) -> None:
    """Name what is wrong, and its likely causes."""
    assert measured.region is not None
    wavelength, faults = f"--wavelength (now {measured.region.wavelength:g} m)", []
    if any(each.held_out_db > each.tolerated_db for each in verdicts):
        faults.append(
            "Its error on held-out probes is too large for this design. Likely causes: too few "
            f"probes (now {len(measured.ports)}) for the paths of this channel, a wrong "
            f"{wavelength}, or noisy probes, whose own noise is part of that error."
        )
    is_unsteady = any(
        each.held_out_db <= each.tolerated_db < each.at_anchors_db for each in verdicts
    )
    if is_unsteady and not verdicts[0].is_aliased:
        faults.append(
            "Its error at the anchors is too large for this design. Likely cause: too few probes, "
            "at least in a part of the rectangle that they span."
        )
    if verdicts[0].is_aliased:
        faults.append(
            "Different directions look alike at these probes, so the channel between them is "
            "unknown, however small the held-out error. Likely causes: too few probes, on a "
            "regular grid with steps above half a wavelength or in a few clumps, or a wrong "
            f"{wavelength}. Scatter the probes at random."
        )
    log.warning(
        "Warning: the fit is bad in %d of %d channel(s). Do not trust those anchors or their "
        "predicted Es/N0.\n%s",
        sum(each.is_bad for each in verdicts),
        len(verdicts),
        "\n".join(faults),
    )
