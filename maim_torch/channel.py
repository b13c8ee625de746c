"""The field-response channel model of a movable antenna, and the receiver's noise.

A channel is a sum of L plane waves. The region is small against the distance to the scatterers (the
far field), so moving the antenna changes the phase of each path, but not its amplitude or its
direction. ``Paths`` holds the waves, ``sample_paths`` draws them at random, and ``MAChannel`` sums
them at the antenna's positions. With a delay for each path, it does so on several subcarriers.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from numbers import Number
from typing import Any

import torch
from torch import Tensor, nn

from maim_torch._utils import SPEED_OF_LIGHT
from maim_torch._utils.batches import align_noise, batch_shape, batch_sizes, divided
from maim_torch._utils.checks import (
    check_complex,
    check_count,
    check_noise_values,
    check_planar,
    check_positive,
    describe,
    draws_from,
    is_real_tensor,
)
from maim_torch._utils.transforms import is_readable
from maim_torch.region import Region

_CHUNK_PHASES = 2**20  # path phases computed at once, which bounds the memory
_AXES_AFTER_BATCH = {"gains": 2, "directions": 2, "delays": 1}  # for each field of Paths


@dataclass(init=False)
class Paths:
    """The plane waves of a batch of multipath channels.

    ``paths[index]`` takes channels from the batch, as indexing a tensor does. ``paths * factor``
    and ``paths / factor`` scale the gains. A tensor ``factor`` is aligned from the left with the
    batch axes, so one of the shape ``[K]`` scales each of K channels by its own value.

    Attributes:
        gains: Complex, ``[..., L, R]``: the gain of each of L paths from the region's origin to
            each of R receive antennas, at the carrier.
        directions: Real, ``[..., L, 2]``: the x and y parts of each unit vector of departure.
        delays: Real, ``[..., L]``: each path's delay in seconds, or ``None`` if they are unknown.

    Example:
        >>> (sample_paths(8, num_paths=3)[:2] * 0.5).gains.shape
        torch.Size([2, 3, 1])
    """

    gains: Tensor
    directions: Tensor
    # By keyword in a user's subclass, whose own fields may so still follow without defaults.
    delays: Tensor | None = field(default=None, kw_only=True)

    # Python would iterate through __getitem__, so that `gains, directions = paths` silently
    # unpacked a batch of two channels.
    __iter__ = None
    # NumPy would answer `array * paths` with an array of Paths.
    __array_ufunc__ = None

    def __init__(self, gains: Tensor, directions: Tensor, delays: Tensor | None = None) -> None:
        self.gains, self.directions, self.delays = gains, directions, delays
        self.__post_init__()

    def __post_init__(self) -> None:
        check_complex("gains", self.gains, "L, R")
        check_planar("directions", self.directions, "L")
        if self.gains.shape[-2] != self.directions.shape[-2]:
            raise ValueError(
                f"gains and directions must list the same paths, got {describe(self.gains)} "
                f"and {describe(self.directions)}"
            )
        if (delays := self.delays) is not None:
            is_real = is_real_tensor(delays)
            if not (is_real and delays.ndim and delays.shape[-1] == self.gains.shape[-2]):
                raise ValueError(
                    f"delays must be a real tensor [..., L] of the {self.gains.shape[-2]} paths, "
                    f"got {describe(delays)}"
                )
        _ = self.batch  # refuses batch shapes that do not broadcast

    def _fields(self) -> list[tuple[str, Tensor, int]]:
        """The name, the value and the number of axes after the batch, of each present field."""
        fields = [(name, getattr(self, name), axes) for name, axes in _AXES_AFTER_BATCH.items()]
        return [each for each in fields if each[1] is not None]

    @property
    def batch(self) -> torch.Size:
        """The batch shape ``...``, to which those of the fields broadcast."""
        return batch_shape(**{name: value.shape[:-axes] for name, value, axes in self._fields()})

    def __getitem__(self, index: Any) -> "Paths":
        batch, index = self.batch, index if isinstance(index, tuple) else (index,)
        if not batch and any(each is not None and each is not ... for each in index):
            raise ValueError("these paths are a single channel, and have no batch axis to index")
        # The closing slices keep an ellipsis or a surplus index off the axes of the paths.
        taken = {
            name: value.expand(*batch, *[-1] * axes)[*index, *[slice(None)] * axes]
            for name, value, axes in self._fields()
        }
        return replace(self, **taken)

    def __mul__(self, factor: complex | Tensor) -> "Paths":
        return replace(self, gains=self.gains * self._aligned(factor))

    __rmul__ = __mul__

    def __truediv__(self, factor: complex | Tensor) -> "Paths":
        factor = self._aligned(factor)
        if isinstance(factor, Tensor) and not factor.is_complex():
            return replace(self, gains=divided(self.gains, factor))
        return replace(self, gains=self.gains / factor)

    def _aligned(self, factor: complex | Tensor) -> complex | Tensor:
        """``factor``, with trailing axes of size 1 up to the rank of the broadcast gains."""
        if isinstance(factor, Number):
            return factor
        shape = (*self.batch, *self.gains.shape[-2:])
        if isinstance(factor, Tensor) and factor.ndim <= len(shape):
            padded = factor.reshape(factor.shape + (1,) * (len(shape) - factor.ndim))
            if all(size in (1, full) for size, full in zip(padded.shape, shape, strict=True)):
                return padded if factor.ndim else factor
        raise ValueError(
            f"paths are scaled by a number, or by a tensor aligned from the left with "
            f"{list(shape)}, got {describe(factor)}"
        )


def stack_paths(channels: Sequence[Paths]) -> Paths:
    """Stack ``Paths`` of equal shapes along a new first batch axis, as ``torch.stack`` does."""
    # Indexing broadcasts the fields, so that the new axis is the same batch axis in each of them.
    rows = [paths[None] for paths in channels]
    names = [name for name, _, _ in rows[0]._fields()]
    return Paths(**{name: torch.cat([getattr(row, name) for row in rows]) for name in names})


def path_directions(theta: Tensor, phi: Tensor) -> Tensor:
    """The directions ``(sin θ cos φ, cos θ)``, ``[..., 2]``, of angles of departure in radians.

    They are the unit vectors of elevation θ (from the y axis) and azimuth φ, projected onto the
    plane of the region.
    """
    return torch.stack([theta.sin() * phi.cos(), theta.cos()], -1)


# Each distribution of angles maps two independent draws, uniform on [0, 1), to a direction.
_ANGLE_LAWS: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
    "paper": lambda u, v: path_directions(math.pi * u, math.pi * v),
    "jakes": lambda u, v: path_directions(2 * math.pi * u, 0 * v),
    "isotropic": lambda u, v: path_directions((1 - 2 * u).acos(), math.pi * v),
}


def sample_paths(
    batch: int | Sequence[int] = (),
    num_paths: int = 12,
    num_receivers: int = 1,
    *,
    angles: str = "paper",
    k_factor: float = 0,
    delay_spread: float = 0,
    receive_correlation: float = 0,
    generator: torch.Generator | None = None,
    dtype: torch.dtype | None = None,
    device: torch.device | str | None = None,
) -> Paths:
    r"""Draw the paths of random Rayleigh or Rician fading channels of unit mean power.

    The paths are independent, and by default so are a path's gains at the receive antennas.
    For Rayleigh fading each gain is :math:`\mathcal{CN}(0, 1/L)`. For Rician fading with the factor
    :math:`K > 0`, the first path is the line of sight:

    .. math::
        g_1 = \sqrt{\frac{K}{K + 1}}\, e^{j\psi}, \qquad
        g_l \sim \mathcal{CN}\left(0, \frac{1}{(K + 1)(L - 1)}\right) \text{ for } l > 1,

    where the phase :math:`\psi` is uniform and drawn for each receive antenna.

    Args:
        batch: The number of channels, or their batch shape. The default is a single channel.
        num_paths: The number L of paths, the line of sight included.
        num_receivers: The number R of receive antennas.
        angles: The distribution of the directions. Under ``"paper"``, θ and φ are uniform on
            [0, π]. ``"jakes"`` is the Clarke/Jakes model: uniform on the unit circle, so ports at a
            distance d correlate as J0(2πd/λ). ``"isotropic"`` is uniform on the sphere, and gives
            sinc(2d/λ).
        k_factor: The Rician K-factor, linear: the power of the line of sight over that of the rest.
        delay_spread: The mean of the delays in seconds, which are exponential and independent of
            the gains. That makes an exponential power delay profile with this RMS delay spread. A
            line of sight has the delay zero. By default no delays are drawn.
        receive_correlation: r in [0, 1]. Each path's gains at the receive antennas i and j then
            correlate as :math:`r^{|i - j|}`, which is Loyka's exponential model. A line of sight
            keeps its constant power. A seed gives the first antenna the same gains for any r.

    References:
        Clarke, "A statistical theory of mobile-radio reception", Bell System Technical Journal
        47(6), 1968.

        Loyka, "Channel capacity of MIMO architecture using the exponential correlation matrix",
        IEEE Communications Letters 5(9), 2001.

    Example:
        >>> sample_paths(32, num_paths=12, num_receivers=4).gains.shape
        torch.Size([32, 12, 4])
    """
    sizes = batch_sizes(batch)
    check_count("num_paths", num_paths)
    check_count("num_receivers", num_receivers)
    check_positive("k_factor", k_factor, allow_zero=True)
    check_positive("delay_spread", delay_spread, allow_zero=True)
    check_positive("receive_correlation", receive_correlation, allow_zero=True)
    if receive_correlation > 1:
        raise ValueError(f"receive_correlation must be in [0, 1], got {receive_correlation!r}")
    if not isinstance(angles, str) or angles not in _ANGLE_LAWS:
        raise ValueError(f"angles must be one of {', '.join(_ANGLE_LAWS)}, got {describe(angles)}")
    if k_factor and num_paths == 1:
        raise ValueError("k_factor needs a direct and a scattered path, but num_paths is 1")
    # The compiler cannot trace dtype.to_complex() or dtype.to_real().
    dtype = torch.promote_types(dtype or torch.get_default_dtype(), torch.complex64)
    device = device or (generator.device if generator else None)
    shape, source = (*sizes, num_paths), draws_from(generator, device)
    gains = torch.randn(*shape, num_receivers, dtype=dtype, **source).to(device)
    uniform = torch.rand(2, *shape, dtype=gains.real.dtype, **source).to(device)
    directions = _ANGLE_LAWS[angles](uniform[0], uniform[1])
    delays = None
    if delay_spread:  # drawn last, so that a seed gives the same paths with and without them
        shares = torch.rand(shape, dtype=uniform.dtype, **source).to(device)
        delays = -delay_spread * (-shares).log1p()
    phasors = _correlated_phasors(gains[..., :1, :].sgn(), receive_correlation)
    gains = correlated(gains, receive_correlation)
    if not k_factor:
        return Paths(gains / math.sqrt(num_paths), directions, delays)
    direct = phasors * math.sqrt(k_factor)
    scattered = gains[..., 1:, :] / math.sqrt(num_paths - 1)
    if delays is not None:
        delays[..., 0] = 0
    return Paths(torch.cat([direct, scattered], -2) / math.sqrt(k_factor + 1), directions, delays)


def correlated(independent: Tensor, r: float) -> Tensor:
    """Mix Gaussians ``[..., R]`` of equal power, so that entries i and j correlate as r^|i − j|."""
    if not r:
        return independent
    antennas = [independent[..., 0]]
    for own in independent.unbind(-1)[1:]:
        antennas.append(r * antennas[-1] + math.sqrt(1 - r**2) * own)
    return torch.stack(antennas, -1)


def _correlated_phasors(uniform: Tensor, r: float) -> Tensor:
    """The same for phasors, which must keep their unit power.

    The phase takes a random step from each antenna to the next. This Möbius map turns a uniform
    phasor into such a step with the mean r, which has the wrapped Cauchy distribution.
    """
    if not r:
        return uniform
    steps = (uniform[..., 1:] + r) / (1 + r * uniform[..., 1:])
    return torch.cat([uniform[..., :1], steps], -1).cumprod(-1)


def subcarrier_offsets(num_subcarriers: int, bandwidth: float) -> Tensor:
    """The offsets ``[F]`` in hertz of subcarriers that share a band around the carrier evenly.

    Example:
        >>> subcarrier_offsets(4, bandwidth=400.0).tolist()
        [-150.0, -50.0, 50.0, 150.0]
    """
    places = torch.arange(num_subcarriers, dtype=torch.float64) - (num_subcarriers - 1) / 2
    return places * (bandwidth / num_subcarriers)


def _phases(directions: Tensor, positions: Tensor, wavelength: float) -> Tensor:
    """Each path's phase at each position, ``[..., P, L]``: 2π·direction·position / λ."""
    x, y = (positions * (2 * math.pi / wavelength)).to(directions).unsqueeze(-2).unbind(-1)
    along_x, along_y = directions.unsqueeze(-3).unbind(-1)
    return x * along_x + y * along_y  # not a matrix product, which autocast would round


def _phasors(phases: Tensor) -> Tensor:
    return torch.complex(phases.cos(), phases.sin())


def _gains_by_subcarrier(paths: Paths, offsets: Tensor) -> Tensor:
    """The gains ``[..., F, L, R]``, each turned by its delay."""
    if paths.delays is None:
        raise ValueError(
            "offsets need the paths' delays, and these paths have none; pass delay_spread= to "
            "sample_paths, or delays= to Paths"
        )
    cycles = offsets.to(paths.delays.device).unsqueeze(-1) * paths.delays.unsqueeze(-2)
    # Whole cycles go first, so that rounding to the gains' precision loses nothing.
    phases = (-2 * math.pi * (cycles - cycles.round())).to(paths.gains.real)
    return _phasors(phases).unsqueeze(-1) * paths.gains.unsqueeze(-3)


def check_offsets(offsets: Tensor, wavelength: float) -> None:
    """Require the offsets ``[F]`` of subcarriers, in hertz from the carrier."""
    if not (isinstance(offsets, Tensor) and offsets.ndim == 1 and not offsets.is_complex()):
        raise ValueError(f"offsets must be a real tensor [F] in hertz, got {describe(offsets)}")
    carrier = SPEED_OF_LIGHT / wavelength
    if is_readable(offsets) and not (offsets.abs() < carrier).all():
        raise ValueError(
            f"offsets count from the carrier of {carrier:.4g} Hz and must be smaller than it, got "
            f"{float(offsets.detach().abs().max()):.4g} Hz"
        )


class MAChannel(nn.Module):
    r"""The field-response channel model: from ``Paths`` to the channel at every port.

    The channel from port :math:`q` at the position :math:`t_q` to receive antenna :math:`r` is the
    sum of the paths, with their gains :math:`g_{l,r}` and directions :math:`n_l`:

    .. math:: h_{q,r} = \sum_{l=1}^{L} g_{l,r} \exp(j 2\pi\, n_l \cdot t_q / \lambda)

    The result ``[..., Q, R]`` has the precision of the gains, and is differentiable in the paths.

    With ``offsets`` ``[F]``, the subcarriers' distances :math:`f` from the carrier in hertz, it is
    ``[..., Q, F, R]``. Each path turns by its delay :math:`\tau_l`, and each subcarrier has its own
    wavelength:

    .. math::
        h_{q,f,r} = \sum_{l=1}^{L} g_{l,r} \exp(-j 2\pi f \tau_l)
        \exp(j 2\pi\, (1/\lambda + f/c)\, n_l \cdot t_q)

    Args:
        region: The ports and the wavelength λ.

    References:
        Zhu, Ma and Zhang, "Modeling and performance analysis for movable antenna enabled wireless
        communications", IEEE Trans. Wireless Commun. 23(6), 2024.

        Huang, Shang and Alouini, "Movable-Antenna Index Modulation (MA-IM): System Framework and
        Performance Analysis", arXiv:2603.26153, 2026, Section II-A.

    Example:
        >>> MAChannel(Region.grid())(sample_paths(2)).shape
        torch.Size([2, 4489, 1])
    """

    def __init__(self, region: Region) -> None:
        super().__init__()
        if not isinstance(region, Region):
            raise ValueError(f"region must be a Region, got {describe(region)}")
        self.region = region

    def extra_repr(self) -> str:
        return repr(self.region)

    def forward(self, paths: Paths, offsets: Tensor | None = None) -> Tensor:
        """The channel ``[..., Q, R]`` at the region's ports, or ``[..., Q, F, R]``."""
        return self.at(paths, self.region.positions, offsets)

    def at(self, paths: Paths, positions: Tensor, offsets: Tensor | None = None) -> Tensor:
        """The channel ``[..., P, R]`` at any ``positions`` ``[..., P, 2]``, with gradients.

        With ``offsets`` it is ``[..., P, F, R]``.
        """
        if not isinstance(paths, Paths):
            raise ValueError(f"paths must be a Paths, got {describe(paths)}")
        check_planar("positions", positions, "P")
        gains, directions = paths.gains, paths.directions.to(paths.gains.real)
        batch = batch_shape(paths=paths.batch, positions=positions.shape[:-2])
        wavelength, phases_per_port = self.region.wavelength, gains.shape[-2]
        if offsets is not None:
            check_offsets(offsets, wavelength)
            gains, phases_per_port = (
                _gains_by_subcarrier(paths, offsets),
                phases_per_port * len(offsets),
            )
            stretch = 1 + offsets.to(directions)[:, None, None] * (wavelength / SPEED_OF_LIGHT)

        def channel(positions: Tensor) -> Tensor:
            phases = _phases(directions, positions, wavelength)
            if offsets is None:
                return (_phasors(phases) @ gains).expand(*batch, -1, -1)
            return (_phasors(phases.unsqueeze(-3) * stretch) @ gains).transpose(-3, -2)

        if torch.compiler.is_compiling():  # a graph cannot loop over a dynamic number of chunks
            return channel(positions)
        step = max(16, _CHUNK_PHASES // max(1, batch.numel() * phases_per_port))
        return torch.cat([channel(part) for part in positions.split(step, -2)], len(batch))


def port_similarity(paths: Paths, first: Tensor, second: Tensor, wavelength: float) -> Tensor:
    r"""The channel similarity of pairs of positions: how their field responses correlate.

    The field-response vector :math:`f(t)` holds the phase factor of each of the L paths at the
    position :math:`t`. The similarity is a normalized inner product, in which the gains play no
    part:

    .. math::
        \rho_h = \frac{f(t_m)^H f(t_n)}{L}
        = \frac{1}{L} \sum_{l=1}^{L} \exp(j 2\pi\, n_l \cdot (t_n - t_m) / \lambda)

    Args:
        paths: The paths, whose directions are :math:`n_l`.
        first: The positions :math:`t_m` in meters, ``[..., P, 2]``.
        second: The positions :math:`t_n`, which broadcast with ``first``.
        wavelength: The carrier's wavelength λ in meters.

    Returns:
        A complex tensor ``[..., P]``.

    References:
        Huang, Shang and Alouini, "Movable-Antenna Index Modulation (MA-IM): System Framework and
        Performance Analysis", arXiv:2603.26153, 2026, Section II-B.

    Example:
        >>> here = torch.zeros(1, 2)
        >>> port_similarity(sample_paths(), here, here, wavelength=0.3).real
        tensor([1.])
    """
    check_planar("first", first, "P")
    check_planar("second", second, "P")
    check_positive("wavelength", wavelength)
    pairs = batch_shape(first=first.shape[:-1], second=second.shape[:-1])
    batch_shape(paths=paths.directions.shape[:-2], positions=pairs[:-1])
    return _phasors(_phases(paths.directions, second - first, wavelength)).mean(-1)


def awgn(x: Tensor, no: float | Tensor, *, generator: torch.Generator | None = None) -> Tensor:
    r"""Add white Gaussian noise (AWGN), independent for each channel use and receive antenna.

    .. math:: y = x + n, \qquad n \sim \mathcal{CN}(0, N_0 I)

    Args:
        x: The noiseless received signal, ``[..., S, R]`` or with subcarriers ``[..., S, F, R]``.
        no: The noise power :math:`N_0`, half of it in each of the real and imaginary parts. It is a
            number, or a tensor aligned from the left with the axes before R, and may be zero.

    Example:
        >>> awgn(torch.ones(1, 1) + 0j, no=0.0)
        tensor([[1.+0.j]])
    """
    check_complex("x", x, "S, R")
    power = align_noise(no, x.shape[:-1], x, allow_zero=True).unsqueeze(-1)
    if isinstance(no, Tensor) and is_readable(no):
        check_noise_values(no, allow_zero=True)
    shape = torch.broadcast_shapes(x.shape, power.shape)
    noise = torch.randn(shape, dtype=x.dtype, **draws_from(generator, x.device)).to(x.device)
    return x + power.sqrt() * noise
