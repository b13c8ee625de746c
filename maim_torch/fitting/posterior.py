"""What is known of a channel after some probes: a Gaussian belief, which chooses the next ones."""

import warnings
from collections.abc import Sequence
from copy import copy
from numbers import Real
from typing import Self

import numpy as np
import torch
from torch import Tensor

from maim_torch._utils.batches import batch_sizes, noise_per_channel
from maim_torch._utils.checks import check_complex, check_count, check_memory, describe
from maim_torch._utils.devices import linalg
from maim_torch._utils.geometry import at_ports, squared_norm
from maim_torch.fitting.prior import Prior, cholesky
from maim_torch.region import Region

_FIRST_GUESS, _FIRST_FIT, _FIT_EVERY = 8, 16, 4  # numbers of probes
_USUAL_NOISE = 0.01  # which `next_probes` expects before the first probe
_TOO_STRONG = 50.0
_DEVIATIONS = 2.0  # of the confidence bound


class ChannelPosterior:
    r"""A Gaussian belief about the channel at every port, from the probes so far.

    A probe is one noisy measurement y of the channel at a port. With the prior covariance k, and
    C = k(probes, probes) + diag(no), the channel at the port q has on each receive antenna

    .. math::
        \mu_q = k(q, \text{probes})\, C^{-1} y, \qquad
        v_q = k(q, q) - k(q, \text{probes})\, C^{-1} k(\text{probes}, q).

    At first the prior is isotropic: k = ``power`` · sinc(2d/λ) at the distance d. From 16 probes
    on, sparse Bayesian learning estimates from which directions the power comes. The receive
    antennas share those directions, and fade independently.

    A posterior never changes; :meth:`update` gives a new one, in the precision and on the device
    of the samples. Any selector takes it in place of ``h``. It carries no gradients.

    Args:
        region: The ports: a plane, a rail or irregular positions.
        num_receivers: R.
        batch: The number of channels, or their batch shape.
        power: The expected mean of ``|h|²``, as a number or a tensor for the batch.

    References:
        Rasmussen and Williams, Gaussian Processes for Machine Learning, MIT Press, 2006, Chapter 2.

    Example:
        >>> import maim_torch as mt
        >>> region = mt.Region.grid(0.3)
        >>> h, posterior = mt.MAChannel(region)(mt.sample_paths()), ChannelPosterior(region)
        >>> for _ in range(8):
        ...     ports = posterior.next_probes()
        ...     posterior = posterior.update(ports, mt.awgn(h[ports], 0.01), 0.01)
        >>> mt.make_selector("scheme6+refine", region, 4, mt.qam(4))(posterior).ports.shape
        torch.Size([4])
    """

    # All of these have the batch flattened to K, and all but the samples are in units of the power.
    _prior: Prior
    _mean: Tensor  # [K, Q, R]
    _variance: Tensor  # [K, Q]
    _explained: Tensor  # [K, Q, P], a square root of the covariance that the probes have removed
    _ports: Tensor  # [K, P]
    _samples: Tensor  # [K, P, R]
    _no: Tensor  # [K, P]
    _unknown = 1.0  # the share of the prior's covariance that an old channel leaves
    _learns = True  # whether the probes are all that it knows, so that they may change its prior

    def __init__(
        self,
        region: Region,
        num_receivers: int = 1,
        *,
        batch: int | Sequence[int] = (),
        power: float | Tensor = 1,
    ) -> None:
        if not isinstance(region, Region):
            raise ValueError(f"region must be a Region, got {describe(region)}")
        check_count("num_receivers", num_receivers)
        sizes = batch_sizes(batch)
        self.region, self.num_receivers = region, int(num_receivers)
        self.batch, self._power = torch.Size(map(int, sizes)), power
        dtype = torch.get_default_dtype().to_complex()
        self._begin(torch.empty(0, device=region.positions.device, dtype=dtype))

    def _begin(self, like: Tensor) -> None:
        """Know nothing, in the precision and on the device of the complex ``like``."""
        try:
            self._amplitude = noise_per_channel(self._power, self.batch, like).detach().sqrt()
        except ValueError as error:
            raise ValueError(str(error).replace("no ", "power ", 1)) from None
        count = self.batch.numel()
        self._ports = torch.zeros(count, 0, dtype=torch.long, device=like.device)
        self._samples = like.new_zeros(count, 0, self.num_receivers)
        self._no = like.real.new_zeros(count, 0)
        self._restart(Prior.of(self.region, count, like))

    def _restart(self, prior: Prior) -> None:
        shape, self._prior = (len(prior.isotropic), len(prior.places)), prior
        self._mean = prior.places.new_zeros(*shape, self.num_receivers)
        self._variance = prior.variance.unsqueeze(1).expand(shape)
        self._explained = prior.places.new_zeros(*shape, 0)

    def __repr__(self) -> str:
        return (
            f"ChannelPosterior({self.region}, num_receivers={self.num_receivers}, "
            f"batch={tuple(self.batch)}, {self._ports.shape[1]} probes)"
        )

    @property
    def mean(self) -> Tensor:
        """The expected channel ``[..., Q, R]``."""
        return self._batched(self._mean * self._amplitude[:, None, None])

    @property
    def variance(self) -> Tensor:
        """The expected ``|h − mean|²`` on each receive antenna, ``[..., Q]``."""
        return self._batched(self._variance * self._amplitude.square().unsqueeze(1))

    @property
    def power(self) -> Tensor:
        """The stated power ``[...]``."""
        return self._batched(self._amplitude.square())

    @property
    def ports(self) -> Tensor:
        """The probed ports ``[..., P]``, in their order."""
        return self._batched(self._ports.clone())

    @property
    def samples(self) -> Tensor:
        """What was measured there, ``[..., P, R]``."""
        return self._batched(self._samples.clone())

    def _batched(self, values: Tensor) -> Tensor:
        return values.reshape((*self.batch, *values.shape[1:]))

    def features(self) -> Tensor:
        """What the expected bound reads of each port, at unit power: ``[K, Q, R + 2]``.

        That is the mean, the variance, and as channel + j·port an address for the covariance.
        """
        channels, ports = (torch.arange(size).to(self._variance) for size in self._variance.shape)
        address = torch.complex(*torch.broadcast_tensors(channels.unsqueeze(1), ports))
        return torch.cat([self._mean, torch.stack([self._variance + 0j, address], -1)], -1)

    def feature_covariance(self, anchors: Tensor, candidates: Tensor) -> Tensor:
        """``[K, A, P]``: ``Prior.covariance`` after the probes, for rows of :meth:`features`."""
        channels = anchors[:, 0, -1].real.long()
        some, ports = (each[..., -1].imag.long() for each in (anchors, candidates))
        rows = channels.unsqueeze(1)
        explained = self._explained[rows, some].conj() @ self._explained[rows, ports].mT
        return self._unknown * self._prior[channels].covariance(some, ports) - explained

    def to(self, device: torch.device, dtype: torch.dtype) -> Self:
        """The same posterior on ``device``, in the precision of the complex ``dtype``."""
        new, like = copy(self), torch.empty(0, device=device, dtype=dtype)
        for name, value in vars(self).items():
            if isinstance(value, Tensor):
                real = like.real.dtype if value.is_floating_point() else value.dtype
                setattr(new, name, value.to(device, dtype if value.is_complex() else real))
        new._prior = self._prior.to(self.region, like)
        return new

    def update(self, ports: Tensor, samples: Tensor, no: float | Tensor) -> Self:
        """The posterior after these probes too. It is the same whether they come singly or at once.

        Args:
            ports: ``[..., P]``. One may be probed again.
            samples: ``[..., P, R]``, the channel at those ports plus noise.
            no: That noise's power, as a number or a tensor aligned from the left. It may be zero.
        """
        ports, samples = self._checked(ports, samples)
        new, before = copy(self), self._ports.shape[1]
        if self._learns and not before:
            new._begin(samples)
        count, size = self.batch.numel(), ports.shape[-1]
        ports = ports.to(new._ports).expand(*self.batch, size).reshape(count, size)
        samples = samples.detach().to(new._samples).resolve_conj()
        samples = samples.reshape(count, size, self.num_receivers)
        no = noise_per_channel(no, torch.Size([*self.batch, size]), samples, allow_zero=True)
        no = no.detach().reshape(count, size)
        new._ports = torch.cat([new._ports, ports], 1)
        new._samples = torch.cat([new._samples, samples], 1)
        new._no = torch.cat([new._no, no / new._amplitude.square().unsqueeze(1)], 1)
        total = before + size
        if not (size and count):
            return new
        check_memory(
            f"a posterior of {total:,} probes", 3 * new._variance.numel() * total * samples.itemsize
        )
        _warn_of_other_power(new._scaled)
        if self._learns and (fitted := _probes_in_fit(total)) > before:
            new._learn(fitted)
        else:
            new._condition(new._ports[:, before:], new._scaled[:, before:], new._no[:, before:])
        return new

    @property
    def _scaled(self) -> Tensor:
        return self._samples / self._amplitude[:, None, None]

    def _learn(self, count: int) -> None:
        """Learn the prior from the first ``count`` probes, and take in all probes under it."""
        probes = self._ports, self._scaled, self._no
        self._restart(self._prior.learned(*(each[:, :count] for each in probes)))
        self._condition(*probes)

    def _checked(self, ports: Tensor, samples: Tensor) -> tuple[Tensor, Tensor]:
        given = ports.numpy(force=True) if isinstance(ports, Tensor) else np.asarray(ports)
        if given.dtype.kind not in "iu" or not given.ndim:
            raise ValueError(f"ports must be integers [..., P], got {describe(ports)}")
        ports = torch.from_numpy(given.astype(np.int64))
        check_complex("samples", samples, "P, R")
        wanted = [*self.batch, ports.shape[-1], self.num_receivers]
        if [*samples.shape] != wanted or ports.shape[:-1] not in ((), self.batch):
            raise ValueError(
                f"for the batch {[*self.batch]}, ports and samples must be {wanted[:-1]} and "
                f"{wanted}, got {[*ports.shape]} and {[*samples.shape]}"
            )
        num_ports = len(self.region.positions)
        if (outside := (ports < 0) | (ports >= num_ports)).any():
            raise ValueError(
                f"ports must be from 0 to {num_ports - 1}, got {int(ports[outside][0])}"
            )
        if not samples.isfinite().all():
            raise ValueError("samples must be finite, got NaN or infinity; leave out such probes")
        return ports, samples

    def _condition(self, ports: Tensor, samples: Tensor, no: Tensor) -> None:
        """Take in the probes under the present prior, by a block of the Cholesky factorization."""
        every = torch.arange(self._mean.shape[1], device=ports.device).expand(len(ports), -1)
        covariance = self._unknown * self._prior.covariance(ports, every).mT
        covariance = covariance - self._explained @ at_ports(self._explained, ports).mH
        factor = cholesky(at_ports(covariance, ports), no)
        gains = linalg(torch.linalg.solve_triangular, factor.mH, covariance, upper=True, left=False)
        surprise = linalg(
            torch.linalg.solve_triangular,
            factor,
            samples - at_ports(self._mean, ports),
            upper=False,
        )
        self._mean = self._mean + gains @ surprise
        self._variance = (self._variance - squared_norm(gains)).clamp(min=0)
        self._explained = torch.cat([self._explained, gains], -1)

    def next_probes(self, count: int = 1, *, best_port: bool = False) -> Tensor:
        """The ports ``[..., count]`` to measure next: those that are both strong and unsure.

        They are distinct, and new as long as any port is. Several are chosen as if each had been
        measured at its mean, so probing one at a time does somewhat better.

        Args:
            count: How many, up to Q.
            best_port: Look for the strongest port alone, as a standing antenna does.
        """
        check_count("count", count)
        places = self._prior.places
        if count > len(places):
            raise ValueError(f"count must be at most the {len(places)} ports, got {count}")
        no = (
            self._no[:, -1:]
            if self._no.shape[1]
            else self._no.new_full((len(self._no), 1), _USUAL_NOISE)
        )
        # Of equal ports, the one nearest to the middle tells of the most others.
        tilt = 1 - 1e-3 * places.abs() / places.abs().max().clamp(min=1e-9)
        plan, chosen = copy(self), self._ports[:, :0]
        if self._learns and len(no) and _FIRST_GUESS <= self._ports.shape[1] < _FIRST_FIT:
            # So few probes say too little for a belief, but enough to guess where to look.
            plan._learn(self._ports.shape[1])
        while True:
            scores = tilt * _worth(plan._mean, plan._variance, no, best_port)
            is_old = torch.zeros_like(scores, dtype=torch.bool).scatter_(1, self._ports, True)
            scores = scores.where(~is_old, -1 / (1 + scores)).scatter_(1, chosen, -torch.inf)
            chosen = torch.cat([chosen, port := scores.argmax(1, keepdim=True)], 1)
            if chosen.shape[1] == count:
                return self._batched(chosen)
            plan._condition(port, at_ports(plan._mean, port), no)

    @classmethod
    def outdated(
        cls,
        region: Region,
        h: "Tensor | ChannelPosterior",
        correlation: float,
        *,
        power: float | Tensor | None = None,
    ) -> Self:
        """What is known of the channel now, given the old channel ``h`` ``[..., Q, R]``.

        Each path's gain keeps the ``correlation`` ρ, as in a Gauss-Markov process. So the mean is
        ρ·h, and the covariance is 1 − ρ² times the isotropic prior's.

        Args:
            region: The ports.
            h: The old channel, or a posterior of it.
            correlation: ρ, from 0 to 1.
            power: The prior's; by default the mean power of each channel of ``h``.
        """
        if isinstance(correlation, bool) or not (
            isinstance(correlation, Real) and 0 <= correlation <= 1
        ):
            raise ValueError(
                f"correlation must be a number from 0 to 1, got {describe(correlation)}"
            )
        if isinstance(h, cls) and power is not None:
            raise ValueError("a posterior has its own power")
        new = copy(h) if isinstance(h, cls) else cls._exact(region, h, power)
        rho = float(correlation)
        if not (isinstance(region, Region) and new.region.positions.equal(region.positions)):
            raise ValueError("the posterior is of another region")
        new._mean, new._explained, new._learns = rho * new._mean, rho * new._explained, False
        new._variance = rho**2 * new._variance + (1 - rho**2) * new._prior.variance.unsqueeze(1)
        new._unknown = rho**2 * new._unknown + 1 - rho**2
        return new

    @classmethod
    def _exact(cls, region: Region, h: Tensor, power: float | Tensor | None) -> Self:
        check_complex("h", h, "Q, R")
        if not h.isfinite().all():
            raise ValueError("h must be finite, got NaN or infinity")
        h = h.detach().resolve_conj()
        new = cls(region, h.shape[-1], batch=h.shape[:-2])
        if h.shape[-2] != len(region.positions):
            raise ValueError(
                f"h must have the region's {len(region.positions)} ports, got {describe(h)}"
            )
        new._power = squared_norm(h).mean(-1) / h.shape[-1] if power is None else power
        if power is None and (is_silent := ~h.flatten(-2).any(-1).flatten()).any():
            raise ValueError(
                f"h gives the power, but channel {int(is_silent.nonzero()[0])} has only zeros"
            )
        new._begin(h)
        new._mean = h.reshape(new._mean.shape) / new._amplitude[:, None, None]
        new._variance, new._unknown = torch.zeros_like(new._variance), 0.0
        return new


def _probes_in_fit(count: int) -> int:
    """How many of ``count`` probes the prior is learned from: 16, 20, … 32, 40, … 64, 80, …"""
    step = max(_FIT_EVERY, 1 << max(0, count.bit_length() - 3))
    return count // step * step if count >= _FIRST_FIT else 0


def _worth(mean: Tensor, variance: Tensor, no: Tensor, best_port: bool) -> Tensor:
    """``[K, Q]``: how much a probe at each port promises."""
    strength, doubt = squared_norm(mean), mean.shape[-1] * variance
    if best_port:  # the upper confidence bound of ‖h‖
        return strength.sqrt() + _DEVIATIONS * variance.sqrt()
    learnable = variance / (variance + 4 * no).clamp(min=torch.finfo(no.dtype).tiny)
    # Good anchors are strong, so the expected power weighs most. The factors are from trials.
    return learnable * variance.sqrt() * (strength + 0.8 * doubt).square()


def _warn_of_other_power(samples: Tensor) -> None:
    """Warn of ``samples`` ``[K, P, R]`` that unit power can hardly have given."""
    ratios = squared_norm(samples).mean(1) / samples.shape[-1]
    lowest = 10 ** (-2 - 4 / samples[0].numel())  # a few samples may lie in a fade
    if (is_far := (ratios > _TOO_STRONG) | (ratios < lowest)).any():
        warnings.warn(
            f"the samples have {float(ratios[is_far][0]):.0e} times the stated power, so the "
            "posterior is unreliable; pass their expected mean |h|² as power=",
            stacklevel=3,
        )
