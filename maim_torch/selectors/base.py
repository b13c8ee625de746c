"""What all selectors share: their base class and their result."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from maim_torch._utils.batches import noise_per_channel
from maim_torch._utils.checks import (
    check_enough_ports,
    check_port_count,
    describe,
    exact_log2,
)
from maim_torch._utils.geometry import at_ports
from maim_torch._utils.seeds import draw_seed
from maim_torch.fitting.posterior import ChannelPosterior
from maim_torch.region import Region
from maim_torch.selectors.candidates import Candidates as Candidates  # users' costs import it
from maim_torch.selectors.expected import ExpectedBound
from maim_torch.selectors.objectives import (
    BOUND,
    Objective,
    OwnLoss,
    check_has_noise,
    check_is_allowed,
)
from maim_torch.selectors.problem import Problem
from maim_torch.signal import Signal, SymbolModule
from maim_torch.space import Space
from maim_torch.strips import check_antenna_gap

_CHUNK_PORT_ANCHORS = 2**21
_CHUNK_JOINT_POINTS = 2**14
_records: dict[int, list[Tensor]] = {}


class Selection(NamedTuple):
    """The anchors that a selector chose, in label order: anchor c carries the index bits of c.

    With T antennas, the first antenna's N anchors come first.

    Attributes:
        ports: The numbers ``[..., T·N]`` of distinct ports.
        channels: The rows ``[..., T·N, R]`` or ``[..., T·N, F, R]`` of ``h`` at those ports.
    """

    ports: Tensor
    channels: Tensor


@contextmanager
def recorded_channels() -> Iterator[list[Tensor]]:
    """Collect the entries of all ``channels`` that selectors give, wherever they are called."""
    record: list[Tensor] = []
    _records[id(record)] = record
    try:
        yield record
    finally:
        del _records[id(record)]


class Selector(SymbolModule):
    """Chooses N anchors among the Q ports of ``h`` ``[..., Q, R]``, and gives a :class:`Selection`.

    This class checks the arguments, flattens the batch, removes the scale of ``h`` and bounds the
    memory. A subclass writes :meth:`choose`, or :meth:`solve` if it serves any objective. An
    optimizing selector aims at the noise power ``no``, or without it at each channel's required
    SNR. With a ``Signal`` of several antennas, each gets N anchors among the ports of its strip.

    A ``ChannelPosterior`` may stand for ``h``. An optimizing selector then lowers the expected
    bound, and any other takes the mean. The selection's ``channels`` are the mean's.

    Attributes:
        uses_channel: Whether the ports depend on ``h``. If not, the transmitter needs no channel
            knowledge.
        optimizes_bound: Whether it minimizes the union bound of each channel. ``+refine`` then
            searches from Scheme 6 as well, so that it never ends worse than ``scheme6+refine``.
        takes_posterior: Whether :meth:`solve` lowers the expected bound of a ``ChannelPosterior``.
            If not, it gets the posterior's mean.
        settings: The attributes that ``print`` shows.
        serves_several: Whether :meth:`choose` designs several antennas together. If not,
            ``make_selector`` runs one such selector in each strip.
        antenna_gap: The empty space between neighboring strips, in meters.
        max_travel: The largest distance between two anchors of one antenna, if it is limited.
        objective: The goal of a call.
    """

    uses_channel: bool = True
    optimizes_bound: ClassVar[bool] = False
    takes_posterior: ClassVar[bool] = False
    settings: ClassVar[tuple[str, ...]] = ()
    serves_several: ClassVar[bool] = False
    antenna_gap = 0.0
    max_travel: float | None = None
    objective: Objective = BOUND

    def __init__(
        self, num_anchors: int, symbols: Tensor | Signal, region: Region | None = None
    ) -> None:
        super().__init__(symbols)
        if exact_log2("num_anchors", num_anchors) + self.symbol_bits == 0:
            raise ValueError("num_anchors and symbols must carry at least one bit, got 1 and 1")
        self.signal.check_size(num_anchors)
        if not (self.symbols.isfinite().all() and self.symbols.any()):
            raise ValueError("symbols must be finite and not all zero")
        if not isinstance(region, Region | None):
            raise ValueError(f"region must be a Region or None, got {describe(region)}")
        self.num_anchors = int(num_anchors)  # it may be a NumPy integer
        self.region = region

    @property
    def space(self) -> Space:
        """Where its anchors may stand."""
        space = Space(self.region, self.num_transmitters, self.antenna_gap, self.max_travel)
        if vars(self).get("_space") != space:  # the old one has its neighborhoods ready
            self._space = space
        return self._space

    def set_antenna_gap(self, antenna_gap: float) -> None:
        """Keep ``antenna_gap`` meters between the strips, and refuse strips with too few ports."""
        check_antenna_gap(antenna_gap, self.num_transmitters, self.region)
        if self.num_transmitters > 1:
            self.antenna_gap = float(antenna_gap)
            if self.region is not None:
                self.strips(len(self.region.positions), self.region.positions.device)

    def strips(self, num_ports: int, device: torch.device) -> list[Tensor]:
        """The numbers of the ports among which each antenna chooses."""
        return [ports.to(device) for ports in self.space.strips(num_ports, self.num_anchors)]

    def extra_repr(self) -> str:
        shown = [f"num_anchors={self.num_anchors}", *self._signal_settings()]
        if self.region is not None:
            shown.append(f"num_ports={len(self.region.positions)}")
        limits = [name for name in ("antenna_gap", "max_travel") if getattr(self, name)]
        shown += [f"{name}={getattr(self, name)}" for name in (*limits, *self.settings)]
        return ", ".join(shown)

    def check_num_ports(self, num_ports: int) -> None:
        """Refuse a number of ports among which this selector cannot choose."""
        check_enough_ports(num_ports, self.num_anchors, self.num_transmitters)

    def choose(self, h: Tensor, symbols: Tensor, no: Tensor | None) -> Tensor:
        """The ports ``[K, T·N]`` for ``h`` ``[K, Q, R]`` and ``no`` ``[K]``.

        ``h`` comes scaled to a peak of 1, ``symbols`` to unit energy, and ``no`` to match.
        Subcarriers come as further receive antennas, so R stands for F·R.
        """
        raise NotImplementedError

    def solve(self, problem: Problem) -> Tensor:
        """The ports ``[K, T·N]`` for ``problem``."""
        return self.choose(problem.h, problem.signal.symbols, problem.no)

    def search_starts(self, problem: Problem) -> list[Tensor]:
        """The designs from which ``+refine`` searches."""
        return [self.solve(problem)]

    def problem(self, h: Tensor, symbols: Tensor, no: Tensor | None) -> Problem:
        """The problem of the union bound, for the arguments of :meth:`choose`."""
        return Problem(h, self.signal.with_symbols(symbols), self.num_anchors, no, self.space)

    def solve_in_chunks(self, problem: Problem) -> Tensor:
        """:meth:`solve` in bounded memory."""
        (count, num_ports, _), size = problem.h.shape, self.num_transmitters * self.num_anchors
        step = max(1, _CHUNK_PORT_ANCHORS // (num_ports * max(size, self.num_subcarriers or 1)))
        if self.num_transmitters > 1:  # a joint search holds many designs of each channel
            num_bits = self.signal.single_use().num_bits(self.num_anchors)
            step = min(step, _CHUNK_JOINT_POINTS >> max(8, num_bits))
        ports = torch.zeros(count, size, dtype=torch.long, device=problem.h.device)
        with torch.no_grad(), torch.autocast(ports.device.type, enabled=False):
            for start in range(0, count, step):
                ports[start : start + step] = self.solve(problem[start : start + step])
        return ports

    def pose(
        self, h: Tensor | ChannelPosterior, no: float | Tensor | None, objective: Objective = BOUND
    ) -> Problem:
        """Check the arguments of a call, and give their problem with the batch flattened."""
        if isinstance(h, ChannelPosterior):
            return self._pose_uncertain(h, no, objective)
        check_has_noise(objective, no)
        problem, flat = self.problem(*self.normalize(h, no)), self.signal.flatten(h)
        true_h = flat.detach().resolve_conj().reshape(problem.h.shape)
        if objective.is_users and no is not None:
            true_no = noise_per_channel(no, flat.shape[:-2], h).detach()
            problem = replace(problem, features=true_h, true_no=true_no)
        return replace(problem, objective=objective, true_h=true_h)

    @property
    def allows_for_doubt(self) -> bool:
        """Whether it, or a selector within it, ``takes_posterior``."""
        return any(getattr(each, "takes_posterior", False) for each in self.modules())

    def _pose_uncertain(
        self, posterior: ChannelPosterior, no: float | Tensor | None, objective: Objective
    ) -> Problem:
        mean, own, other = posterior.mean, self.region, posterior.region.positions
        if own is not None and not (
            own.positions.shape == other.shape
            and own.positions.to(other).allclose(other, atol=1e-4 * own.wavelength)
        ):
            raise ValueError("the posterior is of another region than the selector")
        is_unsure = self.allows_for_doubt and bool(posterior.variance.any())
        if is_unsure and objective.is_users:
            raise ValueError(
                "an objective is the whole goal, so it takes no posterior; pass its mean"
            )
        if self.num_subcarriers or (is_unsure and self.dwell > 1):
            raise ValueError(
                "a posterior and its expected bound are those of single uses, so they take "
                "no dwell or subcarriers"
            )
        if is_unsure or not self.uses_channel:  # any start will do where nothing is known yet
            phases = torch.arange(mean.shape[-2], device=mean.device).square().to(mean.real)
            mean = mean.where(
                mean.flatten(-2).any(-1)[..., None, None], (1j * phases).exp().unsqueeze(-1)
            )
        elif not mean.flatten(-2).any(-1).all():
            raise ValueError("this selector takes the posterior's mean, which is still zero")
        problem = self.pose(mean, no, objective)
        if not is_unsure:
            return problem
        energy = posterior.power.flatten() * self.symbols.detach().abs().square().mean().to(
            mean.real
        )
        return replace(
            problem,
            objective=ExpectedBound(posterior.feature_covariance, objective.target),
            features=posterior.features(),
            true_no=None
            if no is None
            else noise_per_channel(no, posterior.batch, mean).detach() / energy,
        )

    def forward(self, h: Tensor | ChannelPosterior, no: float | Tensor | None = None) -> Selection:
        goal = self.objective
        problem = self.pose(h, no, self._seeded(goal) if isinstance(goal, OwnLoss) else goal)
        ports = self.solve_in_chunks(problem)
        flat = self.signal.flatten(h.mean if isinstance(h, ChannelPosterior) else h)
        if problem.true_no is not None and len(ports):
            with torch.no_grad():
                check_is_allowed(problem.rate(ports.unsqueeze(1), problem.true_no))
        ports = ports.reshape(*flat.shape[:-2], ports.shape[-1])
        channels = self.signal.unflatten(at_ports(flat, ports))
        for record in list(_records.values()):
            record.append(channels.detach().flatten().clone())  # they may be weighted in place
        return Selection(ports, channels)

    def _seeded(self, objective: OwnLoss) -> OwnLoss:
        """With a ``generator``, each call gives the objective other draws."""
        for each in self.modules():
            if generator := getattr(each, "generator", None):
                return replace(objective, seed=draw_seed(generator))
        return objective

    def deciding_weights(self, num_receivers: int) -> dict[str, Tensor]:
        """The weights that the result depends on, by which a resumed run knows its selector."""
        return dict(self.named_parameters())

    def normalize(
        self, h: Tensor, no: float | Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor | None]:
        """Check the arguments of a call, and give those of :meth:`choose`."""
        given, h = describe(h), self.signal.by_subcarrier(h, "h", "Q").flatten(-2)
        num_ports = h.shape[-2]
        check_port_count(num_ports)
        if self.region is not None and num_ports != len(self.region.positions):
            raise ValueError(
                f"h must have the region's {len(self.region.positions)} ports, got {given}"
            )
        if h.shape[-1] == 0:
            raise ValueError(f"h must be [..., Q, R] with a receive antenna, got {given}")
        self.check_num_ports(num_ports)
        flat = h.detach().resolve_conj().reshape(-1, *h.shape[-2:])
        parts = torch.view_as_real(flat)
        peak = parts.abs().amax((1, 2, 3))
        for fault, faulty in ("NaN or infinity", ~peak.isfinite()), ("only zeros", peak == 0):
            if faulty.any():
                place = int(faulty.nonzero()[0])
                raise ValueError(f"h must be finite and not all zero; channel {place} has {fault}")
        if self.num_transmitters > 1:
            self._check_strips(flat)
        # Two steps, since the squares of very small gains underflow.
        parts = parts / peak[:, None, None, None]
        rest = parts.flatten(2).square().sum(-1).amax(-1).sqrt()
        scaled = torch.view_as_complex(parts / rest[:, None, None, None])
        symbols = self.symbols.detach().to(h)
        amplitude = symbols.abs().square().mean().sqrt()
        if no is None:
            return scaled, symbols / amplitude, None
        noise = noise_per_channel(no, h.shape[:-2], h).detach()
        deviation = noise.sqrt() / (peak * rest * amplitude)
        return scaled, symbols / amplitude, deviation.square()

    def _check_strips(self, h: Tensor) -> None:
        """Refuse a channel of ``h`` ``[K, Q, R]`` on which one of the antennas is never heard."""
        for antenna, ports in enumerate(self.strips(h.shape[1], h.device)):
            if not (heard := h[:, ports].flatten(1).any(-1)).all():
                place = int(heard.int().argmin())
                raise ValueError(
                    f"channel {place} has only zeros in the strip of antenna {antenna}"
                )
