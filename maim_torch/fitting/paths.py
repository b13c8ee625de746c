"""Estimation of a channel's paths from a few noisy probes. The algorithm is in ``pursuit``."""

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from maim_torch._utils.batches import (
    batch_shape,
    divided,
    flat_batch,
    noise_per_channel,
    root_mean_square,
)
from maim_torch._utils.checks import check_complex, check_planar, check_positive, describe
from maim_torch.channel import Paths
from maim_torch.fitting.pursuit import Pursuit
from maim_torch.region import principal_axes

MIN_PROBES = 4
MAX_PROBES = 8192
_MIN_APERTURE, _MAX_APERTURE = 1e-3, 200  # in wavelengths


def fit_paths(
    positions: Tensor, samples: Tensor, wavelength: float, no: float | Tensor | None = None
) -> Paths:
    r"""Estimate the gains and directions of a channel's paths from samples at a few positions.

    The sample of receive antenna :math:`r` at the position :math:`t_p` is modeled as

    .. math:: y_{p,r} = \sum_{l=1}^L g_{l,r} \exp(j 2\pi\, n_l \cdot t_p / \lambda) + w_{p,r},
        \qquad \|n_l\| \le 1,

    with white Gaussian noise :math:`w`. The method is a variant of Newtonized orthogonal matching
    pursuit (NOMP). It detects one path at a time on a grid of directions, and then refines all
    directions off the grid by Levenberg-Marquardt steps, with the gains found by ridge regression.
    It keeps the number of paths, from 1 to 64, that has the highest Bayesian evidence. Each channel
    of a batch is fitted on its own.

    Args:
        positions: Where the probes were taken, ``[..., P, 2]`` or ``[P, 2]``, in meters. They may
            be 200 wavelengths apart. On a line, the directions are found along it alone. On a
            regular grid with steps above λ/2, several directions fit alike, and the channel between
            the probes stays unknown.
        samples: The complex channel there, ``[..., P, R]``. NaN marks a value that was not
            measured. Each antenna needs values at 4 positions or more, and P is at most 8,192.
        wavelength: The carrier's wavelength in meters.
        no: The noise power of a sample, as a number or for each channel; by default estimated.

    Returns:
        The paths, strongest first, with gains ``[..., L, R]`` and directions ``[..., L, 2]``.
        Channels with fewer than L paths are padded with zero gains. The result has the scale,
        precision and device of ``samples``, and carries no gradient.

    Example:
        >>> import maim_torch as mt
        >>> probes = torch.rand(40, 2)
        >>> samples = mt.MAChannel(mt.Region.grid()).at(mt.sample_paths(num_paths=3), probes)
        >>> fit_paths(probes, samples, wavelength=0.3).directions.shape
        torch.Size([3, 2])

    References:
        B. Mamandipoor, D. Ramasamy and U. Madhow, "Newtonized Orthogonal Matching Pursuit:
        Frequency Estimation over the Continuum", IEEE Transactions on Signal Processing, 2016.

        D. J. C. MacKay, "Bayesian Interpolation", Neural Computation, 1992.
    """
    check_planar("positions", positions, "P")
    check_complex("samples", samples, "P, R")
    check_positive("wavelength", wavelength)
    num_probes, num_receivers = samples.shape[-2:]
    if positions.shape[-2] != num_probes or not num_receivers:
        raise ValueError(
            f"positions [..., P, 2] and samples [..., P, R] must list the same probes, got "
            f"{describe(positions)} and {describe(samples)}"
        )
    if num_probes > MAX_PROBES:
        raise ValueError(f"{num_probes:,} probes exceed the limit of {MAX_PROBES:,}; use a subset")
    batch = batch_shape(positions=positions.shape[:-2], samples=samples.shape[:-2])
    # The search reads a value at every step, so a GPU would only keep it waiting.
    with torch.no_grad(), torch.autocast("cpu", enabled=False):
        dtype = torch.promote_types(samples.dtype, positions.dtype)
        values = flat_batch(samples.cpu().to(dtype), batch)
        flat_positions = flat_batch(positions.cpu().to(values.real), batch)
        noise = None if no is None else noise_per_channel(no, batch, values, allow_zero=True)
        fits = []
        for k in range(len(values)):
            try:
                channel_noise = None if noise is None else float(noise[k])
                fits.append(
                    _fit_one(flat_positions[k], values[k], float(wavelength), channel_noise)
                )
            except ValueError as error:
                raise ValueError(f"channel {k}: {error}" if batch else str(error)) from None
    if not fits:
        return Paths(
            samples.new_zeros(*batch, 1, num_receivers), samples.real.new_zeros(*batch, 1, 2)
        )
    gains, directions = (
        pad_sequence(list(each), batch_first=True) for each in zip(*fits, strict=True)
    )
    return Paths(
        gains.reshape(*batch, -1, num_receivers).to(samples),
        directions.reshape(*batch, -1, 2).to(samples.real),
    )


def fit_sweep(
    positions: Tensor, samples: Tensor, wavelength: float, channel_wavelengths: Tensor | None
) -> Paths:
    """:func:`fit_paths` for ``samples`` ``[K, P, R]`` that each have their own wavelength ``[K]``.

    A phase depends only on direction / wavelength. So the directions of channel k are returned
    times ``wavelength / channel_wavelengths[k]``, and give its field at the one ``wavelength``.
    """
    if channel_wavelengths is None:
        return fit_paths(positions, samples, wavelength)
    stretch = (wavelength / channel_wavelengths)[:, None, None]
    paths = fit_paths(positions * stretch, samples, wavelength)
    return replace(paths, directions=paths.directions * stretch)


def _fit_one(
    positions: Tensor, samples: Tensor, wavelength: float, no: float | None
) -> tuple[Tensor, Tensor]:
    """The gains ``[L, R]`` and directions ``[L, 2]`` of one channel."""
    has_value = ~samples.isnan().all(-1)
    positions, samples = positions[has_value], samples[has_value]
    _check_probes(positions, samples)
    # Centering conditions the search best, and principal axes make its grid of directions smallest.
    center, axes = positions.mean(0), principal_axes(positions)
    offsets = (positions - center) @ axes.T / wavelength
    aperture = float((offsets.amax(0) - offsets.amin(0)).max())
    if not _MIN_APERTURE <= aperture <= _MAX_APERTURE:
        raise ValueError(
            f"the probes must span {_MIN_APERTURE} to {_MAX_APERTURE} wavelengths, got "
            f"{aperture:.3g}; are the positions and the wavelength both in meters?"
        )
    scale = root_mean_square(samples[~samples.isnan()])
    if no is not None and math.sqrt(no) > 10 * float(scale):
        raise ValueError(
            f"no must be on the scale of the samples, whose mean power of {float(scale) ** 2:.3g} "
            f"includes it, got {no:.3g}"
        )
    scaled_noise = None if no is None else (math.sqrt(no) / float(scale)) ** 2
    gains, directions = Pursuit(2 * math.pi * offsets, divided(samples, scale), scaled_noise).run()
    directions = directions @ axes
    to_origin = (-2j * math.pi / wavelength * (directions @ center)).exp()
    return gains * to_origin.unsqueeze(-1) * scale, directions


def _check_probes(positions: Tensor, samples: Tensor) -> None:
    measured = ~samples.isnan()
    if not positions.isfinite().all():
        raise ValueError("a probe has a value but no finite position")
    if samples[measured].isinf().any():
        raise ValueError("a probe is infinite; write NaN to leave it out")
    for antenna, has_value in enumerate(measured.T):
        count = int(has_value.sum())
        num_positions = count and len(positions[has_value].unique(dim=0))
        if num_positions < MIN_PROBES:
            whose = f" of antenna {antenna}" if measured.shape[1] > 1 else ""
            where = (
                "all at one place" if num_positions == 1 < count else f"at {num_positions} place(s)"
            )
            raise ValueError(
                f"too few probes: a fit needs values at {MIN_PROBES} different positions or more, "
                f"but the {count} value(s){whose} are {where}"
            )
    if not samples[measured].any():
        raise ValueError("the probes are all zero")
