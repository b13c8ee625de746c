"""Mutual information of the joint constellation: the rates that a coded system can reach.

The expectation over the noise has no closed form, and is estimated by quasi-Monte Carlo
integration.
"""

import math
from functools import partial

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from maim_torch._utils.batches import align_noise
from maim_torch._utils.checks import check_count, check_noise_values
from maim_torch._utils.transforms import is_transformed, outside_transforms
from maim_torch.metrics.bound import checked_link
from maim_torch.modulation import labels_to_bits
from maim_torch.signal import Signal, check_no_blocks, joint_constellation

_CHUNK_SCORES = 2**20  # log-likelihoods computed at once, which bounds the memory
_MIN_LOG_LIKELIHOOD = -60.0  # below the largest; lower ones would only give slow denormals


def information_rate(
    channels: Tensor,
    symbols: Tensor | Signal,
    no: float | Tensor,
    *,
    bitwise: bool = False,
    num_samples: int = 2**14,
    generator: torch.Generator | None = None,
) -> Tensor:
    r"""The mutual information between the sent bits and the received signal, in bits per use.

    The N·M points :math:`x = h_c s_m` are equally likely, and :math:`y = x + n`. By default the
    result is the coded modulation (CM) capacity of this constellation, with
    :math:`B = \log_2 NM`:

    .. math:: I(x; y) = B + \mathrm{E}_y \sum_x P(x \mid y) \log_2 P(x \mid y)

    With ``bitwise`` it is the rate of bit-interleaved coded modulation (BICM), which a binary code
    reaches when it is decoded from the LLRs of the bits :math:`b_i`. It depends on the labels, and
    is at most the CM capacity:

    .. math:: I_\mathrm{BICM} = \sum_{i=1}^{B} I(b_i; y)

    The expectation is a quasi-Monte Carlo estimate from a scrambled Sobol sequence. Gradients reach
    ``channels``, ``symbols`` and ``no``, also under ``torch.func``. There a backward pass keeps
    ``num_samples`` × N·M log-likelihoods for each channel, which plain autograd does not.

    Args:
        channels: The anchors' channels, ``[..., T·N, R]``.
        symbols: The alphabet ``[M]`` in label order, or a ``Signal``. Its T antennas make
            :math:`(NM)^T` points.
        no: The noise power: a number, or a tensor aligned from the left with ``[...]``.
        bitwise: Whether to give the BICM rate.
        num_samples: The number of noise samples. The default is good to 0.02 bit.
        generator: Scrambles the sequence. Without one, every call takes the same samples.

    Returns:
        The rate of each channel, ``[...]``.

    References:
        Caire, Taricco and Biglieri, "Bit-interleaved coded modulation", IEEE Trans. Inf. Theory
        44(3), 1998.

    Example:
        >>> from maim_torch import qam
        >>> round(float(information_rate(torch.ones(1, 1) + 0j, qam(2), no=1.0)), 2)
        0.72
    """
    signal = checked_link(channels, symbols)[1]
    check_no_blocks(signal, "information_rate")
    num_bits = signal.num_bits(signal.anchors_each(channels.shape[-2]))
    check_count("num_samples", num_samples)
    noise_power = align_noise(no, channels.shape[:-2], channels)
    if _is_untransformed(noise_power):
        check_noise_values(noise_power)
    # Scaled so that the noise is CN(0, 1), and with real and imaginary parts as 2R coordinates.
    scaled = joint_constellation(channels, symbols) * noise_power.rsqrt()[..., None, None]
    points = torch.view_as_real(scaled).flatten(-2).reshape(-1, 2**num_bits, 2 * scaled.shape[-1])
    per_point = -(-int(num_samples) // 2**num_bits)
    noise = _sobol_noise(2**num_bits * per_point, points, generator).unflatten(0, (-1, per_point))

    step = max(1, _CHUNK_SCORES // (per_point * 2**num_bits))  # sent points at a time
    parts = points.split(max(1, step >> num_bits))
    entropy = partial(_posterior_entropy, bitwise=bitwise)
    is_large = max(1, len(points)) * 2**num_bits > step
    # The transforms of torch.func do not support checkpoints.
    if is_large and points.requires_grad and _is_untransformed(points):
        entropy = partial(checkpoint, entropy, use_reentrant=False)  # so that memory stays bounded
    with torch.autocast(channels.device.type, enabled=False):
        totals = [
            torch.stack(
                [
                    entropy(part, *sent)
                    for sent in zip(part.split(step, 1), noise.split(step), strict=True)
                ]
            ).sum(0)
            for part in parts
        ]
    total = torch.cat(totals).reshape(scaled.shape[:-2])
    conditional_entropy: Tensor = total / (2**num_bits * math.log(2))
    return num_bits - conditional_entropy


def _is_untransformed(value: Tensor) -> bool:
    """Whether ``value`` is outside all ``torch.func`` transforms.

    The compiler cannot trace that test, so under it the answer is yes.
    """
    return torch.compiler.is_compiling() or not is_transformed(value)


def _sobol_noise(count: int, like: Tensor, generator: torch.Generator | None) -> Tensor:
    """Quasi-random CN(0, 1) noise as real coordinates ``[count, 2R]``.

    Scrambled Sobol points pass through the inverse CDF of N(0, 1/2), which is erfinv(2u − 1).
    """
    size, dtype, eps = like.shape[-1], like.dtype, torch.finfo(like.dtype).eps

    def draw(seed: Tensor) -> Tensor:
        engine = torch.quasirandom.SobolEngine(size, scramble=True, seed=int(seed))
        return engine.draw(count, dtype=dtype).clamp(eps, 1 - eps)

    if generator is None:
        seed = torch.tensor(0, device="cpu")  # where the Sobol engine runs
    else:
        seed = torch.randint(2**31, (), generator=generator, device=generator.device)
    return torch.erfinv(2 * outside_transforms(draw, seed) - 1).to(like.device)


def _posterior_entropy(points: Tensor, sent: Tensor, noise: Tensor, bitwise: bool) -> Tensor:
    """The entropy ``[K]`` in nats of P(x | y), or the sum of the entropies of P(b_i | y).

    Here x is one of ``points`` ``[K, N·M, 2R]``, and y is one of ``sent`` ``[K, T, 2R]`` plus its
    ``noise`` ``[T, S, 2R]``. The result is averaged over the S samples and summed over the T sent
    points. The entropy has the same mean as the usual −log P(sent point | y), and less variance.
    """
    differences = points.unsqueeze(1) - sent.unsqueeze(2)
    # The log-likelihoods −‖n − difference‖², [K, T, S, N·M], without their common term ‖n‖².
    scores = 2 * noise @ differences.mT - differences.square().sum(-1).unsqueeze(2)
    scores = (scores - scores.detach().amax(-1, keepdim=True)).clamp(min=_MIN_LOG_LIKELIHOOD)
    log_posterior = scores.log_softmax(-1)
    posterior = log_posterior.exp()
    if bitwise:
        labels = torch.arange(points.shape[1], device=points.device)
        bits = labels_to_bits(labels, len(labels).bit_length() - 1).to(posterior)
        posterior = posterior @ torch.cat([bits, 1 - bits], -1)
        log_posterior = posterior.log()
    return -(posterior * log_posterior).sum(-1).mean(-1).sum(-1)
