"""The selector ``fixed``: one labelled set of anchors for a whole distribution of channels.

It minimizes the union bound averaged over correlated Rayleigh fading. The difference of two joint
points is then Gaussian, so each term is the error rate of BPSK under maximal-ratio combining, which
has a closed form.

A port's features are its row of a square root of the ports' covariance matrix. The variance of a
difference of two joint points is then a squared distance between features.

Several antennas take their steps in turn, each on a sample of the ports in its strip.

References:
    Simon and Alouini, Digital Communication over Fading Channels, 2nd ed., Wiley, 2005.
"""

import math
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor, nn

from maim_torch._utils.checks import check_enough_ports, describe
from maim_torch._utils.devices import linalg
from maim_torch._utils.geometry import farthest_points, first_max, squared_norm
from maim_torch.metrics.averaged import averaged_snr_db
from maim_torch.metrics.bound import TARGET_BER
from maim_torch.region import Region
from maim_torch.selectors.candidates import Candidates
from maim_torch.selectors.classical import evenly_numbered
from maim_torch.selectors.costs import BoundCosts, PairCosts
from maim_torch.selectors.expected import difference_power
from maim_torch.selectors.gumbel import ADAM_BETAS, RELABEL_EVERY, TEMPERATURE
from maim_torch.selectors.offsets import JointCosts
from maim_torch.selectors.relaxation import annealed, gumbel_noise, log_costs_if_moved, softmax_mean
from maim_torch.selectors.search import SearchState, local_search, search_in_turns, swap_labels
from maim_torch.selectors.trainable import (
    AnchorPlot,
    Examples,
    Recipe,
    TrainableSelector,
    check_same_signal,
)
from maim_torch.signal import Signal, as_signal, check_no_blocks
from maim_torch.strips import strip_ports
from maim_torch.travel import TRAVEL_TOLERANCE, travel

_MAX_FEATURES = 512
_NEGLIGIBLE_POWER = 1e-6  # of a feature, as a share of the strongest one's
_CHUNK_TERMS = 2**20

_ENTROPY_BONUS = (0.1, 0.003)  # at the first and the last step
_EXPECTED_GAIN_DB = 1.0
_PORTS_PER_STRIP = 256  # for several antennas, whose bound has far more terms
_MAX_ROUNDS = 20
_SAME_PLACE = 1e-4  # wavelengths
_BATCHES, _BATCH_VALUES = 8, 2**20


def port_features(batches: Iterable[Tensor]) -> Tensor:
    """The features ``[Q, F]`` from ``batches`` of channels ``[K, Q, R]``.

    An incremental truncated SVD finds them, without the Q × Q covariance matrix.
    """
    rows: list[Tensor] = []
    count = 0
    for h in batches:
        samples = h.mT.flatten(0, 1)
        count += len(samples)
        _, singular, basis = linalg(
            torch.linalg.svd, torch.cat([*rows, samples]), full_matrices=False
        )
        kept = min(_MAX_FEATURES, int((singular**2 > _NEGLIGIBLE_POWER * singular[0] ** 2).sum()))
        rows = [singular[:kept, None] * basis[:kept]]
    return rows[0].T.resolve_conj().contiguous() / math.sqrt(count)


def rayleigh_error(snr: Tensor, num_receivers: int) -> Tensor:
    """The mean of ``Q(√(2·snr·‖g‖²))`` over R independent CN(0, 1) entries of ``g``.

    Example:
        >>> rayleigh_error(torch.tensor([0.0, 1 / 3]), num_receivers=1)
        tensor([0.5000, 0.2500])
    """
    # One antenna's error, (1 − √(snr/(1 + snr)))/2, in a form that does not cancel.
    single = 0.5 / (1 + snr + (snr * (1 + snr)).sqrt())
    total = torch.zeros_like(snr)
    for k in reversed(range(num_receivers)):  # by Horner, with the powers of 4 keeping it in range
        total = total * (1 - single) + math.comb(num_receivers - 1 + k, k) / 4**num_receivers
    return total * (4 * single) ** num_receivers


@dataclass(frozen=True)
class FadingCosts(BoundCosts):
    """The bound averaged over fading, as pair costs of the ports' features ``[1, P, F]``."""

    num_receivers: int = 1

    def prepare(self, ports: Tensor) -> Tensor:
        """The features ``[1, F, P]``, and below them their squared norm."""
        return torch.cat([ports, squared_norm(ports).unsqueeze(-1)], -1).mT

    def against(self, anchors: Tensor, prepared: Tensor) -> Tensor:
        port_power, ratio, parts = prepared[:, -1].real, self.ratio, []
        for part in anchors.split(max(1, _CHUNK_TERMS // (len(ratio) * prepared.shape[-1])), 1):
            covariance = part.conj() @ prepared[:, :-1]
            variance = difference_power(port_power, squared_norm(part), covariance, ratio)
            parts.append(self.weights @ (2 * self._error(variance)))
        return torch.cat(parts, 1)

    def own(self, ports: Tensor) -> Tensor:
        variance = squared_norm(ports).unsqueeze(1) * (1 - self.ratio).abs().square().unsqueeze(-1)
        return self.weights[0] @ self._error(variance)

    def _error(self, variance: Tensor) -> Tensor:
        snr = variance.clamp(min=0) * (self.energy.unsqueeze(-1) / (4 * self.no))
        return rayleigh_error(snr, self.num_receivers)


class _Design(nn.Module):
    """Logits ``[T·N, Q]`` with the label of each row, and the ``ports`` found with them."""

    labels: Tensor
    ports: Tensor
    positions: Tensor  # of all ports; empty if they are unknown
    wavelength: Tensor

    def __init__(
        self, ports: Tensor, num_ports: int, region: Region | None, num_transmitters: int
    ) -> None:
        super().__init__()
        if num_transmitters > 1:
            self.register_buffer("num_transmitters", torch.tensor([num_transmitters]))
        self.logits = nn.Parameter(torch.zeros(len(ports), num_ports))
        self.register_buffer("labels", torch.arange(len(ports)))
        self.register_buffer("ports", ports.clone())
        self.register_buffer("positions", region.positions.clone() if region else torch.zeros(0, 2))
        self.register_buffer("wavelength", torch.tensor([region.wavelength if region else 0.0]))

    def check_region(self, region: Region | None, num_ports: int) -> None:
        """Refuse other ports than those of the training."""
        if num_ports != self.logits.shape[1]:
            raise ValueError(f"it is for {self.logits.shape[1]:,} ports, not {num_ports:,}")
        if region is None or not len(self.positions):
            return
        wavelength = float(self.wavelength)
        positions = region.positions.to(self.positions)
        shift = float((positions - self.positions).abs().max())
        if region.wavelength_origin == "file" and abs(wavelength - 0.3) < 1e-6:
            # Earlier versions passed over a file's carrier, and stored the default wavelength.
            scaled = positions * (wavelength / region.wavelength)
            if min(shift, float((scaled - self.positions).abs().max())) <= _SAME_PLACE * wavelength:
                return
        if max(shift, abs(region.wavelength - wavelength)) > _SAME_PLACE * wavelength:
            raise ValueError(
                f"it is for another region: its wavelength is {wavelength:.6g} m and here "
                f"{region.wavelength:.6g} m, and its ports lie up to {shift:.3g} m from these"
            )


class FixedSelector(TrainableSelector):
    """The same ports whatever ``h`` is, for a transmitter that does not know its channel.

    Training runs the relaxation of ``gumbel`` on the bound averaged over Rayleigh fading with the
    channels' covariance. Before each validation, local search finishes the most likely design.
    """

    kind = serves = "fixed"
    defaults = TrainableSelector.defaults | {
        "steps": 600,
        "learning_rate": 1.0,
        "variety": 0,
        "validate_every": 100,
        "validation_channels": 1024,
    }
    uses_channel = optimizes_bound = takes_posterior = False
    serves_several = True
    format_version = 3  # a reader of version 2 knows one antenna only
    settings = ()
    reference = "Scheme 2"

    network: _Design
    _has_learned = False  # since the ports were last found

    def __init__(
        self, symbols: Tensor | Signal, ports: Tensor, num_ports: int, region: Region | None
    ) -> None:
        super().__init__(as_signal(symbols).anchors_each(len(ports)), symbols, region)
        self.network = _Design(ports, num_ports, region, self.num_transmitters)

    @classmethod
    def untrained(
        cls, recipe: Recipe, symbols: Signal, examples: Examples, generator: torch.Generator
    ) -> Self:
        start, _ = _reference_ports(
            examples, recipe.anchors, symbols.num_transmitters, recipe.antenna_gap
        )
        return cls(symbols, start, len(examples.ports), examples.region)

    @classmethod
    def restore(
        cls, tensors: Mapping[str, Tensor], num_anchors: int, symbols: Signal, region: Region | None
    ) -> Self:
        ports, positions = tensors["ports"], tensors["positions"]
        count = int(tensors.get("num_transmitters", 1))
        held = Signal(torch.view_as_complex(tensors["symbols"]), num_transmitters=count)
        check_same_signal(len(ports) // count, held, num_anchors, symbols)
        trained_on = Region(positions, float(tensors["wavelength"])) if len(positions) else None
        selector = cls(symbols, ports, tensors["logits"].shape[1], trained_on)
        if region is not None:
            selector.network.check_region(region, len(region.positions))
            selector.region = region
        return selector

    def stored_version(self) -> int:
        return 2 if self.num_transmitters == 1 else 3

    def set_antenna_gap(self, antenna_gap: float) -> None:
        super().set_antenna_gap(antenna_gap)
        if self.num_transmitters == 1:
            return
        ports = self.network.ports.view(self.num_transmitters, -1)
        strips = self.strips(self.network.logits.shape[1], ports.device)
        if not all(torch.isin(*pair).all() for pair in zip(ports, strips, strict=True)):
            raise ValueError(
                f"the checkpoint's anchors leave their strips at an antenna_gap of {antenna_gap:g} "
                "m; train it with that gap, on these ports"
            )

    def check_travel(self, max_travel: float) -> None:
        """Refuse a limit that the stored anchors break."""
        assert self.region is not None
        positions = self.region.positions[self.network.ports.to(self.region.positions.device)]
        needed = float(travel(positions, self.num_transmitters))
        if needed > max_travel * (1 + TRAVEL_TOLERANCE / 2):
            raise ValueError(
                f"the checkpoint's anchors lie up to {needed:.4g} m apart, beyond the max_travel "
                f"of {max_travel:g} m; train it on a smaller region"
            )

    def normalize(
        self, h: Tensor, no: float | Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor | None]:
        arguments, num_ports = super().normalize(h, no), self.network.logits.shape[1]
        if arguments[0].shape[1] != num_ports:
            raise ValueError(f"h must have the checkpoint's {num_ports} ports, got {describe(h)}")
        return arguments

    def choose(self, h: Tensor, symbols: Tensor, no: Tensor | None) -> Tensor:
        return self.network.ports.to(h.device).repeat(len(h), 1)

    def prepare(self, examples: Examples) -> None:
        check_no_blocks(self.signal, "the training of fixed")
        try:
            self.network.check_region(examples.region, len(examples.ports))
        except ValueError as error:
            raise ValueError(f"the checkpoint does not fit: {error}") from None
        self._reference_ports, self.reference = _reference_ports(
            examples, self.num_anchors, self.num_transmitters, self.antenna_gap
        )
        self._features = port_features(_training_batches(examples)).unsqueeze(0)
        self._samples = self._sample_strips() if self.num_transmitters > 1 else []
        self._num_receivers = examples.validation.shape[-1]
        # The noise at which the reference design meets the target, by bisection on its Es/N0.
        plain, low_db, high_db = self._features[:, self._reference_ports], -30.0, 70.0
        while high_db - low_db > 0.05:
            middle_db = (low_db + high_db) / 2
            self._no = 10 ** (-middle_db / 10)
            is_short = self._costs(0, plain).total(plain[:, : self.num_anchors]) > TARGET_BER
            low_db, high_db = (middle_db, high_db) if is_short else (low_db, middle_db)
        self._no *= 10 ** (_EXPECTED_GAIN_DB / 10)

    def parameter_groups(self, recipe: Recipe) -> list[dict[str, Any]]:
        return [group | {"betas": ADAM_BETAS} for group in super().parameter_groups(recipe)]

    def loss(self, h: Tensor, progress: float, recipe: Recipe) -> tuple[Tensor, Tensor]:
        """The channels enter through their covariance, so ``h`` gives only the device."""
        self._features, self._has_learned = self._features.to(h.device), True
        design, size, step = self.network, self.num_anchors, round(progress * recipe.steps)
        # One antenna learns in each step, against a draw of the others.
        turn, antenna = divmod(step, self.num_transmitters)
        rows, antennas = slice(antenna * size, (antenna + 1) * size), self._candidates()
        noisy = (design.logits + gumbel_noise(design.logits, self.generator)).split(size)
        noisy_logits = [part[:, each.ports[0]] for part, each in zip(noisy, antennas, strict=True)]
        with torch.no_grad():
            drawn = [part.argmax(-1)[None] for part in noisy_logits]
            anchors = [each.features_at(own) for each, own in zip(antennas, drawn, strict=True)]
            costs = self._costs(antenna, torch.cat(anchors, 1)[:, design.labels.argsort()])
            labels = design.labels[None, rows] - rows.start
            state = SearchState.start(costs, antennas[antenna], drawn[antenna], labels)
            if turn % RELABEL_EVERY == 0:
                swap_labels(state)
                design.labels[rows] = state.labels[0] + rows.start
            log_bounds, bound = log_costs_if_moved(state)
            logits = design.logits[rows, antennas[antenna].ports[0]]
            losses = log_bounds[0] + annealed(_ENTROPY_BONUS, progress) * logits
        return softmax_mean(noisy_logits[antenna], losses, TEMPERATURE).sum(), bound.log().mean()

    def validation_gain_db(self, h: Tensor) -> float:
        if self._has_learned:
            self._find_ports()
        plain, own = (
            float(averaged_snr_db(h[:, ports.to(h.device)], self.signal)[0])
            for ports in (self._reference_ports, self.network.ports)
        )
        return 0.0 if plain == own else plain - own

    def outputs(self, examples: Examples) -> dict[str, list[dict[str, object]] | AnchorPlot]:
        ports, region = self.network.ports.cpu(), examples.region
        places = region.positions[ports].tolist() if region else [(None, None)] * len(ports)
        if examples.places is not None:
            places = examples.places[ports].tolist()
        numbers, rows = examples.ports[ports].tolist(), []
        for index, (port, place) in enumerate(zip(numbers, places, strict=True)):
            antenna, label = divmod(index, self.num_anchors)
            row: dict[str, object] = {"antenna": antenna} if self.num_transmitters > 1 else {}
            rows.append(
                row | {"label": label, "port": port} | dict(zip("xyz", place, strict=False))
            )
        plot = AnchorPlot(region, examples.validation[0], ports, "Fixed anchors, over one channel")
        return {"anchors.csv": rows, "anchors.png": plot}

    def searched(self, ports: Tensor) -> Tensor:
        """Local search from ``ports`` ``[T·N]``, on the channels given to :meth:`prepare`."""
        start = ports[None].to(self._features.device)
        if self.num_transmitters > 1:
            return search_in_turns(self._joint_costs(), self._candidates(), start, _MAX_ROUNDS)[0]
        return local_search(self._costs(0, self._features), self._candidates()[0], start)[0]

    def _sample_strips(self) -> list[Tensor]:
        """The ports ``[1, P]`` that each antenna may take, by farthest-point sampling."""
        samples = []
        for ports in self.strips(self._features.shape[1], self._features.device):
            features = self._features[:, ports]
            count = min(len(ports), max(_PORTS_PER_STRIP, self.num_anchors))
            strongest = first_max(squared_norm(features))
            samples.append(ports[farthest_points(features, count, strongest)])
        return samples

    def _candidates(self) -> list[Candidates]:
        """Those of each antenna."""
        everywhere = Candidates.all_ports(self._features, self.region)
        if self.num_transmitters == 1:
            return [everywhere]
        return [everywhere.subset(ports.to(self._features.device)) for ports in self._samples]

    def _costs(self, antenna: int, anchors: Tensor) -> PairCosts:
        """The costs of ``antenna``, beside the others' features in ``anchors`` ``[1, T·N, F]``."""
        if self.num_transmitters > 1:
            each = anchors.unflatten(1, (-1, self.num_anchors))
            return self._joint_costs().of_antenna(antenna, each)
        symbols = self.symbols.detach().to(self._features)
        costs = FadingCosts.build(symbols, self.num_anchors, symbols.real.new_full((1,), self._no))
        return replace(costs, num_receivers=self._num_receivers)

    def _joint_costs(self) -> JointCosts:
        def pair_error(snr: Tensor) -> Tensor:
            return 2 * rayleigh_error(snr.clamp_(min=0), self._num_receivers)

        symbols = self.symbols.detach().to(self._features)
        no = symbols.real.new_full((1,), self._no)
        return JointCosts.build(self.signal.with_symbols(symbols), self.num_anchors, no, pair_error)

    @torch.no_grad()
    def _find_ports(self) -> None:
        """Each anchor in turn takes its likeliest free port; local search goes on from there."""
        likeliest = []
        parts = self.network.logits.split(self.num_anchors)
        for part, candidates in zip(parts, self._candidates(), strict=True):
            logits = part[:, candidates.ports[0]]
            for row in logits:
                index = row.argmax()
                logits[:, index] = -torch.inf
                likeliest.append(candidates.ports[0, index])
        start = torch.stack(likeliest)[self.network.labels.argsort()]
        self.network.ports.copy_(self.searched(start))
        self._has_learned = False


def _reference_ports(
    examples: Examples, num_anchors: int, num_transmitters: int, antenna_gap: float
) -> tuple[Tensor, str]:
    """The anchors ``[T·N]`` that one would take without training, and their name."""
    region, num_ports = examples.region, len(examples.ports)
    check_enough_ports(num_ports, num_anchors, num_transmitters)
    strips = strip_ports(region, num_ports, num_transmitters, antenna_gap, num_anchors)
    with suppress(ValueError):  # scattered ports may leave a cell empty
        if region is not None:
            centers = [ports[region.part(ports).center_ports(num_anchors)] for ports in strips]
            return torch.cat(centers), "Scheme 2"
    spread = [ports[evenly_numbered(len(ports), num_anchors)] for ports in strips]
    return torch.cat(spread), "evenly numbered ports"


def _training_batches(examples: Examples) -> Iterator[Tensor]:
    """A file's training channels as they are, or enough random ones for their covariance."""
    _, num_ports, num_receivers = examples.validation.shape
    size = max(1, max(256, _BATCH_VALUES // max(128, num_ports)) // num_receivers)
    if examples.pool is not None:
        yield from examples.pool.split(size)
    else:
        yield from (examples.draw(size, "covariance", n, varied=False) for n in range(_BATCHES))
