"""A complex weight for each anchor, by a local descent on any objective."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from maim_torch._utils.batches import divided, noise_per_channel, root_mean_square
from maim_torch.metrics.bound import TARGET_BER, noise_at_snr
from maim_torch.positions.anchors import newton_step
from maim_torch.positions.newton import DESCENT_SAMPLES, quasi_newton
from maim_torch.selectors.objectives import Objective, check_one_aim, objective_for
from maim_torch.signal import Signal, checked_link

_CHUNK_TERMS = 2**18


def optimize_weights(
    channels: Tensor,
    symbols: Tensor | Signal,
    no: float | Tensor | None = None,
    *,
    code_rate: float | None = None,
    required_ber: float = TARGET_BER,
) -> Tensor:
    r"""A complex weight ``[..., T·N]`` for each anchor, at a nearby minimum of the union bound.

    .. math::
        \min_w \text{bound}(w_1 h_1, \dots, w_{TN} h_{TN};\, N_0)
        \quad \text{with} \quad \frac{1}{TN} \sum_c |w_c|^2 = 1

    The antenna multiplies its symbol by the weight of its anchor, which is diagonal precoding. So
    ``channels * weights[..., None]`` goes to the modulator, the detector and the bound. The mean
    transmit power stays, and the peak rises. One weight serves all subcarriers.

    A quasi-Newton descent starts from equal weights. The result is never worse than those, and
    carries no gradient.

    Args:
        channels: The anchors' channels ``[..., T·N, R]`` or ``[..., T·N, F, R]``.
        symbols: The alphabet ``[M]`` in label order, or a ``Signal``.
        no: The noise power at which to lower the bound. Without it, the required SNR is lowered.
        code_rate: Lower the SNR that a binary code of this rate needs, or at a given ``no`` raise
            the bitwise rate.
        required_ber: The BER whose SNR is lowered, without a code or ``no``.

    References:
        Cheng, Chen, Zhang, Li and Vucetic, "A unified precoding scheme for generalized spatial
        modulation", IEEE Trans. Commun., 2018, which raises the least distance by such weights.

    Example:
        >>> from maim_torch import qam, required_snr_db
        >>> channels = torch.tensor([[1 + 0j], [1]])  # two anchors that look alike
        >>> weights = optimize_weights(channels, qam(2))
        >>> round(float(required_snr_db(channels * weights[:, None], qam(2))), 1)  # QPSK's points
        10.1
    """
    wideband, signal = checked_link(channels, symbols)
    batch = wideband.shape[:-3]
    flat = channels.reshape(-1, *channels.shape[len(batch) :])
    if not (signal.symbols.isfinite().all() and signal.symbols.any()):
        raise ValueError("symbols must be finite and not all zero")
    if not (flat.isfinite().all() and flat.flatten(1).any(1).all()):
        raise ValueError("channels must be finite, and each must have an anchor that is not zero")
    noise = None if no is None else noise_per_channel(no, batch, channels)
    check_one_aim(required_ber, no)
    goal = objective_for(code_rate=code_rate, target=required_ber)
    return best_weights(flat, signal, noise, goal).reshape(*batch, flat.shape[1])


def weighted(channels: Tensor, weights: Tensor) -> Tensor:
    """``channels`` ``[K, A, ...]``, with each of the A rows times its weight ``[K, A]``."""
    return channels * weights.view(*weights.shape, *[1] * (channels.ndim - 2))


def best_weights(
    channels: Tensor, signal: Signal, no: Tensor | float | None, goal: Objective
) -> Tensor:
    """:func:`optimize_weights` for checked ``channels`` ``[K, A, ...]``, and any ``goal``."""
    weights = channels.new_ones(channels.shape[:2])
    # The descent takes gradients, which tensors made in inference mode would refuse.
    with (
        torch.inference_mode(False),
        torch.no_grad(),
        torch.autocast(channels.device.type, enabled=False),
    ):
        # Channels and symbols of any scale become comparable, and no square underflows.
        gain = root_mean_square(channels, tuple(range(1, channels.ndim)))
        amplitude = root_mean_square(symbols := signal.symbols.to(channels))
        channels, signal = divided(channels, gain), signal.with_symbols(divided(symbols, amplitude))
        noise = None if no is None else (no**0.5 / (gain.flatten() * amplitude)).square()
        step, parts = max(1, _CHUNK_TERMS // channels.shape[1:].numel() ** 2), [weights[:0]]
        for first in range(0, len(channels), step):
            rows = slice(first, first + step)
            parts.append(
                _improve(channels[rows], signal, None if noise is None else noise[rows], goal)
            )
        return torch.cat(parts)


def _improve(channels: Tensor, signal: Signal, no: Tensor | None, goal: Objective) -> Tensor:
    def loss(channels: Tensor, no: Tensor) -> Tensor:
        return goal.rough(DESCENT_SAMPLES).loss(channels, signal, no)

    target = goal.target if no is None else goal.lowest
    start = noise_at_snr(goal.required_snr_db(channels, signal, target))
    weights = _weights(quasi_newton(_WeightedAnchors(channels), loss, math.log(target), start, no))
    before, after = (
        goal.score(each, signal, no) for each in (channels, weighted(channels, weights))
    )
    return weights.where((after < before - goal.tie / 100).unsqueeze(-1), 1)


def _weights(shift: Tensor) -> Tensor:
    """Weights of mean power 1, from the real and imaginary parts of their logarithms."""
    weights = torch.complex(*shift.unbind(-1)).exp()
    return weights / weights.abs().square().mean(-1, keepdim=True).sqrt()


@dataclass(frozen=True)
class _WeightedAnchors:
    """The anchors' channels as a function of their weights, for ``quasi_newton``."""

    plain: Tensor

    def __getitem__(self, channels: Tensor) -> "_WeightedAnchors":
        return _WeightedAnchors(self.plain[channels])

    @property
    def max_shift(self) -> Tensor:
        return self.plain.real.new_full((*self.plain.shape[:2], 2), math.inf)

    @property
    def min_shift(self) -> Tensor:
        return -self.max_shift

    def channels(self, shift: Tensor) -> Tensor:
        return weighted(self.plain, _weights(shift))

    def step(
        self, shift: Tensor, gradient: Tensor, hessian: Tensor, damping: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        descent = -gradient.view_as(shift)
        step, failed = newton_step(hessian, descent, shift.isfinite(), damping)
        return shift + step, (descent * step).sum((1, 2)), failed
