"""Mutual information of the joint constellation: the rates that a coded system can reach.

The expectation over the noise has no closed form, and is estimated by quasi-Monte Carlo
integration, or for blocks by plain Monte Carlo.
"""

import math
from functools import partial

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from maim_torch._utils.batches import noise_of_curve
from maim_torch._utils.checks import check_code_rate, check_count, check_memory, check_noise_values
from maim_torch._utils.transforms import can_recompute, is_transformed, outside_transforms
from maim_torch.metrics.blocks import joint_anchors
from maim_torch.metrics.crossing import crossing_snr_db
from maim_torch.modulation import labels_to_bits
from maim_torch.signal import Signal, checked_link, joint_constellation

NUM_SAMPLES = 2**14

_CHUNK_SCORES = 2**20  # log-likelihoods computed at once, which bounds the memory
_MIN_LOG_LIKELIHOOD = -60.0  # below the largest; lower ones would only give slow denormals


def information_rate(
    channels: Tensor,
    symbols: Tensor | Signal,
    no: float | Tensor,
    *,
    bitwise: bool = False,
    num_samples: int = NUM_SAMPLES,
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

    For a signal with blocks, x and the bits are those of a whole block, and the result is divided
    by its D·F uses. Given the anchors c, the symbols :math:`m_u` of the uses are independent, so
    the work grows in proportion to D·F:

    .. math:: H(x \mid y) = H(c \mid y) + \sum_{u=1}^{DF} H(m_u \mid c, y_u)

    Blocks are drawn pseudo-randomly, equally many for each choice of anchors. In both cases the
    samples do not depend on ``channels`` or ``no``, so the estimate is smooth in them.

    Args:
        channels: The anchors' channels, ``[..., T·N, R]`` or ``[..., T·N, F, R]``.
        symbols: The alphabet ``[M]`` in label order, or a ``Signal``. Its T antennas make
            :math:`(NM)^T` points.
        no: The noise power: a number, or a tensor aligned from the left with ``[...]``. One
            channel with a vector ``[P]`` gives its curve ``[P]``.
        bitwise: Whether to give the BICM rate.
        num_samples: The number of noise samples. The default is good to 0.02 bit. A block
            counts as D·F/2 samples, but as 16 at most.
        generator: Seeds the samples. Without one, every call takes the same samples.

    Returns:
        The rate of each channel, ``[...]``, in bits for one use of one subcarrier.

    References:
        Caire, Taricco and Biglieri, "Bit-interleaved coded modulation", IEEE Trans. Inf. Theory
        44(3), 1998.

    Example:
        >>> from maim_torch import qam
        >>> round(float(information_rate(torch.ones(1, 1) + 0j, qam(2), no=1.0)), 2)
        0.72
    """
    channels, signal = checked_link(channels, symbols)
    num_bits = signal.num_bits(signal.anchors_each(channels.shape[-3]))
    check_count("num_samples", num_samples)
    noise_power = noise_of_curve(no, channels.shape[:-3], channels)
    if _is_untransformed(noise_power):
        check_noise_values(noise_power)
    if generator is None:
        seed = torch.tensor(0, device="cpu")  # where the samples are drawn
    else:
        seed = torch.randint(2**31, (), generator=generator, device=generator.device)
    estimate = _use_entropy if signal.block_size == 1 else _block_entropy
    with torch.autocast(channels.device.type, enabled=False):
        entropy = estimate(channels, signal, noise_power, bitwise, int(num_samples), seed)
    return (num_bits - entropy) / signal.block_size


def coded_snr_db(
    channels: Tensor, symbols: Tensor | Signal, code_rate: float, num_samples: int = NUM_SAMPLES
) -> Tensor:
    """The 1/``no`` in dB, ``[...]``, at which the bitwise rate is ``code_rate`` of the bits."""
    check_code_rate(code_rate)
    channels, signal = checked_link(channels, symbols)
    wanted = (
        code_rate * signal.num_bits(signal.anchors_each(channels.shape[-3])) / signal.block_size
    )

    def shortfall(channels: Tensor, symbols: Tensor) -> Tensor:
        link = signal.unflatten(channels.flatten(-2)), signal.with_symbols(symbols)
        return wanted - information_rate(*link, 1.0, bitwise=True, num_samples=num_samples)

    flat = channels.reshape(-1, *channels.shape[-3:])
    return crossing_snr_db(shortfall, flat, signal.symbols.to(channels)).reshape(
        channels.shape[:-3]
    )


def _use_entropy(
    channels: Tensor, signal: Signal, no: Tensor, bitwise: bool, num_samples: int, seed: Tensor
) -> Tensor:
    """The bits ``[...]`` of one use that remain unknown, for ``channels`` ``[..., T·N, 1, R]``."""
    num_bits = signal.num_bits(signal.anchors_each(channels.shape[-3]))
    # Scaled so that the noise is CN(0, 1), and with real and imaginary parts as 2R coordinates.
    scaled = joint_constellation(channels.squeeze(-2), signal) * no.rsqrt()[..., None, None]
    points = torch.view_as_real(scaled).flatten(-2).reshape(-1, 2**num_bits, 2 * scaled.shape[-1])
    per_point = -(-num_samples // 2**num_bits)
    noise = _sobol_noise(2**num_bits * per_point, points, seed).unflatten(0, (-1, per_point))

    step = max(1, _CHUNK_SCORES // (per_point * 2**num_bits))  # sent points at a time
    parts = points.split(max(1, step >> num_bits))
    entropy = partial(_posterior_entropy, bitwise=bitwise)
    is_large = max(1, len(points)) * 2**num_bits > step
    # The transforms of torch.func do not support checkpoints.
    if is_large and points.requires_grad and _is_untransformed(points):
        entropy = partial(checkpoint, entropy, use_reentrant=False)  # so that memory stays bounded
    totals = [
        torch.stack(
            [
                entropy(part, *sent)
                for sent in zip(part.split(step, 1), noise.split(step), strict=True)
            ]
        ).sum(0)
        for part in parts
    ]
    total: Tensor = torch.cat(totals).reshape(scaled.shape[:-2]) / (2**num_bits * math.log(2))
    return total


def _is_untransformed(value: Tensor) -> bool:
    """Whether ``value`` is outside all ``torch.func`` transforms.

    The compiler cannot trace that test, so under it the answer is yes.
    """
    return torch.compiler.is_compiling() or not is_transformed(value)


def _sobol_noise(count: int, like: Tensor, seed: Tensor) -> Tensor:
    """Quasi-random CN(0, 1) noise as real coordinates ``[count, 2R]``.

    Scrambled Sobol points pass through the inverse CDF of N(0, 1/2), which is erfinv(2u − 1).
    """
    size, dtype, eps = like.shape[-1], like.dtype, torch.finfo(like.dtype).eps

    def draw(seed: Tensor) -> Tensor:
        engine = torch.quasirandom.SobolEngine(size, scramble=True, seed=int(seed))
        return engine.draw(count, dtype=dtype).clamp(eps, 1 - eps)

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
        posterior = _bit_posteriors(posterior)
        log_posterior = posterior.log()
    return -(posterior * log_posterior).sum(-1).mean(-1).sum(-1)


def _bit_posteriors(posterior: Tensor) -> Tensor:
    """P(b_i = 1) for each bit and then P(b_i = 0), ``[..., 2B]``, from P(label) ``[..., 2^B]``."""
    labels = torch.arange(posterior.shape[-1], device=posterior.device)
    bits = labels_to_bits(labels, len(labels).bit_length() - 1).to(posterior)
    return posterior @ torch.cat([bits, 1 - bits], -1)


def _block_entropy(
    channels: Tensor, signal: Signal, no: Tensor, bitwise: bool, num_samples: int, seed: Tensor
) -> Tensor:
    """The bits ``[...]`` of a block that remain unknown, for ``channels`` ``[..., T·N, F, R]``."""
    anchors = joint_anchors(channels * no.rsqrt()[..., None, None, None], signal.num_transmitters)
    scaled = torch.view_as_real(joint_constellation(anchors, signal)).flatten(-2)
    points = scaled.reshape(scaled.shape[:-4].numel(), *scaled.shape[-4:]).transpose(1, 2)
    num_anchors, num_symbols = points.shape[2:4]
    # Random samples are worth less than Sobol points, and a block's uses share one draw of P(c|y).
    worth = min(signal.block_size / 2, 16)
    num_blocks = num_anchors * math.ceil(num_samples / (worth * num_anchors))
    # Blocks at a time. Their scores are read once for each coordinate, so they should fit a cache.
    step = max(1, _CHUNK_SCORES // (4 * signal.block_size * num_anchors * num_symbols))
    spans = [range(num_blocks)[start : start + step] for start in range(0, num_blocks, step)]
    entropy = partial(_drawn_block_entropy, dwell=signal.dwell, seed=seed, bitwise=bitwise)
    if len(points) * num_blocks > step and can_recompute(points):
        entropy = partial(checkpoint, entropy, use_reentrant=False)  # so that memory stays bounded
    totals = [
        torch.stack([entropy(part, blocks) for blocks in spans]).sum(0)
        for part in points.contiguous().split(max(1, step // num_blocks))
    ]
    return torch.cat(totals).reshape(scaled.shape[:-4]) / (num_blocks * math.log(2))


def _drawn_block_entropy(
    points: Tensor, blocks: range, dwell: int, seed: Tensor, bitwise: bool
) -> Tensor:
    """The entropies of :func:`_posterior_entropy`, summed over some ``blocks`` to ``[K]``.

    ``points`` ``[K, F, N^T, M^T, 2R]`` are in CN(0, 1) noise. Block b has the anchors b mod N^T.
    """
    _, num_subcarriers, num_anchors, num_symbols, size = points.shape
    num_scores = dwell * len(blocks) * points[..., 0].numel()
    check_memory(f"the rate of a dwell of {dwell:,}", num_scores * points.dtype.itemsize)

    def draw(seed: Tensor) -> Tensor:
        # Not from a Sobol sequence, whose points would make the uses of a block dependent.
        generator = torch.Generator().manual_seed(int(seed) + blocks.start)
        shape = num_subcarriers, dwell * len(blocks), size + 1
        return torch.rand(shape, generator=generator, dtype=torch.float32, device="cpu")

    uniform = outside_transforms(draw, seed).to(points.device)
    anchors = torch.arange(blocks.start, blocks.stop, device=points.device) % num_anchors
    labels = anchors.repeat(dwell) * num_symbols + (uniform[..., 0] * num_symbols).long()
    noise = torch.erfinv(2 * uniform[..., 1:] - (1 - 2**-24))  # the middle of each step of rand
    x = points.flatten(2, 3)
    y = x.gather(2, labels.unsqueeze(-1).expand(len(x), -1, -1, size)) + noise
    # One coordinate at a time. The terms of a matrix product would cancel at a high SNR.
    scores = x.new_zeros(())
    for point, signal in zip(x.movedim(-1, 0), y.movedim(-1, 0).contiguous(), strict=True):
        gaps = point.unsqueeze(3) - signal.unsqueeze(2)
        scores = torch.addcmul(scores, gaps, gaps, value=-1)
    scores = scores.view(*points.shape[:4], dwell, len(blocks))

    # Two posteriors are multiplied below, so each gets half of the range.
    floor, peak = _MIN_LOG_LIKELIHOOD / 2, scores.detach().amax(3, keepdim=True)
    scores = (scores - peak).clamp(min=floor)
    likelihoods = scores.exp()
    sums = likelihoods.sum(3)  # [K, F, N^T, D, blocks]
    log_sums = sums.log()
    evidence = ((peak - peak.amax(2, keepdim=True)).squeeze(3) + log_sums).sum((1, 3))
    posterior = evidence.log_softmax(1).clamp(min=floor).exp()  # P(c | y), [K, N^T, blocks]
    if not bitwise:
        given_anchors = (log_sums - (likelihoods * scores).sum(3) / sums).sum((1, 3))
        return (posterior * (given_anchors - posterior.log())).sum((1, 2))
    weights = posterior[:, None, :, None] / sums
    symbols = (likelihoods * weights.unsqueeze(3)).sum(2)  # P(m_u | y), [K, F, M^T, D, blocks]
    parts = posterior.mT, symbols.movedim(2, -1)
    bits = torch.cat([_bit_posteriors(each).flatten(1) for each in parts], 1)
    return -(bits * bits.log()).sum(1)
