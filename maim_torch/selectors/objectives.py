"""What a design aims at: the union bound, the bitwise rate of a code, or a user's own loss.

The selectors, ``optimize_positions``, the baselines and the benchmark's ratings all ask these
objects. A new goal needs only a ``loss``. With ``pair_costs`` too, its searches are far faster.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from maim_torch._utils.checks import check_code_rate, check_positive, check_required_ber, describe
from maim_torch._utils.seeds import global_seed, global_state
from maim_torch.metrics.bound import TARGET_BER, log_union_bound, noise_at_snr, required_snr_db
from maim_torch.metrics.information import NUM_SAMPLES, coded_snr_db, information_rate
from maim_torch.selectors.costs import (
    ExponentialCosts,
    PairCosts,
    PositionErrorCosts,
    bound_costs,
    exponential_,
    twice_q_,
)
from maim_torch.selectors.offsets import JointCosts
from maim_torch.signal import Signal, check_plain

Costs = PairCosts | JointCosts  # either gives one antenna's pair costs through `of_antenna`
LossFunction = Callable[[Tensor, Tensor], Tensor]


class Objective(ABC):
    """A loss of the anchors' ``channels`` ``[K, T·N, R]`` or ``[K, T·N, F, R]``.

    Attributes:
        follows_snr: Whether a search may move to the SNR that its design needs, if it is given
            none. The loss is then the logarithm of a share that must fall to ``target``.
        lowest: Below this share, the loss no longer tells designs apart well.
        tie: A later design must be better by this much, which is far above rounding.
        is_users: Whether it is a user's, which takes the true scale and has an unknown cost.
        effort: A factor on the searches of ``+refine`` on pair costs, if local minima are many.
        keeps_apart: Whether a relaxation must push the anchors apart, as at a very low SNR.
        position_error: The antenna's landing error that the loss accounts for, in meters.
    """

    follows_snr: ClassVar[bool] = True
    lowest: ClassVar[float] = 1e-15
    tie: ClassVar[float] = 1e-3
    is_users: ClassVar[bool] = False
    effort: ClassVar[int] = 1
    keeps_apart = False
    position_error = 0.0

    @property
    def target(self) -> float:
        return TARGET_BER

    @abstractmethod
    def loss(self, channels: Tensor, signal: Signal, no: Tensor | float) -> Tensor:
        """The loss ``[K]`` at the noise powers ``no``."""

    def pair_costs(
        self, signal: Signal, num_anchors: int, no: Tensor, is_rough: bool = False
    ) -> Costs | None:
        """The loss before its logarithm, split by pairs of anchors, if it can be split so."""
        return None

    def has_pair_costs(self, signal: Signal) -> bool:
        return False

    def draws(self, channels: Tensor, signal: Signal, no: Tensor | float) -> bool:
        """Whether a design's loss depends on its row in the batch, through random draws."""
        return False

    def rough(self, num_samples: int) -> "Objective":
        """A quicker estimate of this objective, if it is sampled."""
        return self

    def required_snr_db(
        self, channels: Tensor, signal: Signal, target: float | None = None
    ) -> Tensor:
        """The Es/N0 ``[K]`` in dB at which the share is ``target``, or else the usual one."""
        return required_snr_db(channels, signal, target or self.target)

    def noise(
        self, channels: Tensor, signal: Signal, no: Tensor | None, below_db: float = 0
    ) -> Tensor:
        """The noise power ``[K]`` at which to improve on ``channels``.

        Without ``no`` it lies ``below_db`` under their required SNR. A given ``no`` is raised where
        the loss would underflow and all ports would look alike.
        """
        if no is None:
            return noise_at_snr(self.required_snr_db(channels, signal), below_db)
        if not self.follows_snr:
            return no
        return no.maximum(torch.pow(10, -self.required_snr_db(channels, signal, self.lowest) / 10))

    def score(self, channels: Tensor, signal: Signal, no: Tensor | None) -> Tensor:
        """What finished designs are judged by: the loss at ``no``, or else the required SNR."""
        if no is None:
            return self.required_snr_db(channels, signal)
        limits = torch.finfo(no.dtype)  # scaling h may have taken no to zero or infinity
        return self.loss(channels, signal, no.clamp(limits.tiny, limits.max))


@dataclass(frozen=True)
class UnionBound(Objective):
    """The logarithm of the union bound on the BER."""

    keeps_apart: bool = False
    target: float = TARGET_BER

    def loss(self, channels: Tensor, signal: Signal, no: Tensor | float) -> Tensor:
        return log_union_bound(channels, signal, no)

    def has_pair_costs(self, signal: Signal) -> bool:
        # In a block, the errors of several antennas multiply and no longer add.
        return signal.num_transmitters == 1 or signal.block_size == 1

    def pair_costs(
        self, signal: Signal, num_anchors: int, no: Tensor, is_rough: bool = False
    ) -> Costs | None:
        if not self.has_pair_costs(signal):
            return None
        if signal.num_transmitters > 1:
            return JointCosts.build(signal, num_anchors, no, exponential_ if is_rough else twice_q_)
        if is_rough and signal.block_size == 1:
            return ExponentialCosts.build(signal.symbols, num_anchors, no)
        return bound_costs(signal, num_anchors, no)


@dataclass(frozen=True)
class RobustBound(Objective):
    """The bound under a position error. Its ``channels`` are the features of its pair costs.

    With the error, no SNR may be enough. So a search keeps to the one at which it started.
    """

    follows_snr = False
    position_error: float = 0.0
    target: float = TARGET_BER

    def loss(self, channels: Tensor, signal: Signal, no: Tensor | float) -> Tensor:
        assert isinstance(no, Tensor)
        return self.pair_costs(signal, channels.shape[1], no).total(channels).log()

    def has_pair_costs(self, signal: Signal) -> bool:
        return True

    def pair_costs(
        self, signal: Signal, num_anchors: int, no: Tensor, is_rough: bool = False
    ) -> PairCosts:
        return PositionErrorCosts.build(signal.symbols, num_anchors, no)


@dataclass(frozen=True)
class BitwiseRate(Objective):
    """The logarithm of the share of the bits that the bitwise rate misses, for a binary code."""

    lowest = 0.01  # at a higher SNR, too few samples show an error
    code_rate: float
    num_samples: int = NUM_SAMPLES

    @property
    def target(self) -> float:
        return 1 - self.code_rate

    def rate(self, channels: Tensor, signal: Signal, no: Tensor | float) -> Tensor:
        return information_rate(channels, signal, no, bitwise=True, num_samples=self.num_samples)

    def loss(self, channels: Tensor, signal: Signal, no: Tensor | float) -> Tensor:
        num_bits = signal.num_bits(signal.anchors_each(signal.flatten(channels).shape[-2]))
        share = self.rate(channels, signal, no) * signal.block_size / num_bits
        return (1 - share).clamp(min=torch.finfo(share.dtype).eps).log()

    def rough(self, num_samples: int) -> "BitwiseRate":
        return BitwiseRate(self.code_rate, num_samples)

    def required_snr_db(
        self, channels: Tensor, signal: Signal, target: float | None = None
    ) -> Tensor:
        code_rate = self.code_rate if target is None else 1 - target
        return coded_snr_db(channels, signal, code_rate, self.num_samples)


@dataclass(frozen=True)
class OwnLoss(Objective):
    """A user's ``function(channels, no)``, at the channels' true scale.

    Every call starts PyTorch's global random stream from ``seed``, and then restores it. So all
    designs that stand in the same row of equally large batches meet the same draws.
    """

    follows_snr, tie, is_users = False, 0, True
    function: LossFunction
    seed: int = 0x6D61696D  # none that a user would choose to judge the result

    def loss(self, channels: Tensor, signal: Signal, no: Tensor | float) -> Tensor:
        with global_seed(self.seed, channels.device):
            return self._checked(channels, no)

    def draws(self, channels: Tensor, signal: Signal, no: Tensor | float) -> bool:
        with global_seed(self.seed, channels.device):
            before = global_state(channels.device)
            self._checked(channels, no)
            return not before.equal(global_state(channels.device))

    def _checked(self, channels: Tensor, no: Tensor | float) -> Tensor:
        assert isinstance(no, Tensor)
        # Copies, since the function may change its arguments in place.
        loss = self.function(channels.clone(), no.clone())
        if not isinstance(loss, Tensor) or loss.is_complex() or loss.shape != no.shape:
            raise ValueError(
                f"objective must give a real loss [K] for the K = {len(no)} designs in channels "
                f"{list(channels.shape)}, got {describe(loss)}"
            )
        if loss.isnan().any():
            raise ValueError("objective gave NaN; give a large loss for a design that it rules out")
        return loss.to(no.device, torch.promote_types(loss.dtype, no.dtype))


BOUND = UnionBound()


def objective_for(
    signal: Signal | None = None,
    *,
    code_rate: float | None = None,
    position_error: float = 0,
    function: LossFunction | None = None,
    target: float = TARGET_BER,
) -> Objective:
    """The objective that a user's arguments name, of which at most one may be given.

    A bound aims at the BER ``target``.
    """
    check_required_ber(target)
    if target != TARGET_BER and (function is not None or code_rate is not None):
        raise ValueError(
            "required_ber is for the union bound, so it takes no code_rate or objective"
        )
    check_positive("position_error", position_error, allow_zero=True)
    check_code_rate(code_rate, position_error)
    if function is not None:
        if not callable(function):
            raise ValueError(f"objective must be a function, got {describe(function)}")
        if position_error or code_rate is not None:
            raise ValueError(
                "an objective is the whole goal, so it takes no code_rate or position_error"
            )
        return OwnLoss(function)
    if position_error:
        assert signal is not None
        check_plain(signal, "a design for a position_error")
        return RobustBound(float(position_error), target)
    return UnionBound(target=target) if code_rate is None else BitwiseRate(float(code_rate))


def check_one_aim(required_ber: float, no: object) -> None:
    if required_ber != TARGET_BER and no is not None:
        raise ValueError("no and required_ber each set the SNR to design for; give one of them")


def check_has_noise(objective: Objective, no: object) -> None:
    if objective.is_users and no is None:
        raise ValueError("an objective needs the noise power; pass no= in the call")


def check_is_allowed(loss: Tensor) -> None:
    """Refuse to return a design whose ``loss`` ``[K]`` rules it out."""
    if loss.isposinf().any():
        raise ValueError(
            "objective is infinite at the start and at every move that was tried; give a finite "
            "penalty that grows with the violation, so that a search can follow it"
        )
