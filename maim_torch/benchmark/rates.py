"""Each scheme's information rates against the SNR, in bits per channel use.

On the ideal link with ML detection, ``information_rate`` integrates the mutual information and the
bitwise rate over the noise. On any other link the detector's metric is mismatched, and the rate
that a decoder achieves with it is the generalized mutual information (GMI). For B uniform bits b_i
with the LLRs L_i, and for the log posteriors q of the labels with x as the sent one:

    bitwise_rate = max over s > 0 of  B - E[ Σ_i log2(1 + exp(s (1 - 2 b_i) L_i)) ]
    rate         = max over s > 0 of  B - E[ log2 Σ_j exp(s (q_j - q_x)) ]

The first is the GMI of bit-interleaved coded modulation (BICM). The expectations are simulated, and
one scale s serves all channels of a point. A block's rates are divided by its D·F uses, and it has
too many labels for the second formula.

References:
    N. Merhav, G. Kaplan, A. Lapidoth and S. Shamai, "On information rates for mismatched decoders",
        IEEE Transactions on Information Theory, 1994.
    A. Martinez, A. Guillén i Fàbregas, G. Caire and F. Willems, "Bit-interleaved coded modulation
        revisited: a mismatched decoding perspective", arXiv:0805.1327, 2008.
"""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy.interpolate import CubicSpline
from torch import Tensor
from torch.nn.functional import softplus

from maim_torch.benchmark.design import Design
from maim_torch.benchmark.simulate import Simulation
from maim_torch.benchmark.stages import blocks_in
from maim_torch.benchmark.statistics import mean_interval, sampled_ber_interval
from maim_torch.modulation import bits_to_labels
from maim_torch.runs.options import ebn0_db, noise_power
from maim_torch.runs.source import DTYPE, stream

# Over all channels of a point; the channels' own errors average out.
_INTEGRATED_SAMPLES = 2**15
_SIMULATED_USES = 2**16
_MIN_SAMPLES = 256  # of each channel
_MIN_BLOCKS = 16  # of each channel
_CHUNK_SCORES = 2**18
LEAST_LOSS = 1e-12  # as a share of the bits; an estimate may round to the full rate
_SATURATED = 1e-3  # bits short of the full rate
# The common scales to try, as powers of two, for scores whose median LLR has the size 1.
_OCTAVES = np.arange(-14, 29)
_FINE_STEPS = 32  # of an octave


def rate_rows(
    simulation: Simulation, design: Design, position_error: float
) -> Iterator[dict[str, Any]]:
    """Yield the rows of ``rates.csv`` for one curve: the mean over the channels at each SNR."""
    scheme, source = design.scheme, simulation.source
    is_exact, full_rate = scheme.bound_holds(position_error), scheme.loading.bits_per_use
    rates = np.zeros((2, 1))
    for snr_db in simulation.config.snr_points():
        key = scheme.point_key(snr_db, position_error)
        if not is_exact:
            rates = _simulated(simulation, design, snr_db, position_error, key)
        elif rates.min() <= full_rate - _SATURATED:  # exact rates only rise
            task = partial(_integrated, simulation, design, snr_db)
            batches = simulation.journal.map(
                simulation.sized(f"rates {key}", _num_samples), task, source.batches
            )
            rates = np.concatenate(batches)[..., 0].T
        row: dict[str, Any] = {"scheme": scheme.name, "snr_db": snr_db}
        for name, values in zip(("rate", "bitwise_rate"), rates, strict=True):
            mean = None if np.isnan(values).any() else float(values.mean())
            figures = mean, *_interval(values, full_rate, design)
            for column, value in zip((name, f"{name}_low", f"{name}_high"), figures, strict=True):
                row[column] = value and min(max(0.0, value), full_rate)
        yield row | {
            "method": "integrated" if is_exact else "simulated",
            "ebn0_db": ebn0_db(snr_db, full_rate),
            "position_error": position_error,
            "probes": scheme.csi.probes,
        }


def _interval(
    rates: np.ndarray, full_rate: float, design: Design
) -> tuple[float | None, float | None]:
    """Return Student's interval, with a lower end that allows for rare deep fades.

    Near the full rate, a few channels cause all of the loss. Half of the share that is lost then
    behaves like a BER.
    """
    low, high = mean_interval(rates, design.sweeps)
    if low is None:
        return low, high
    lost = (1 - rates / full_rate).clip(LEAST_LOSS, 1) / 2
    most = sampled_ber_interval(lost, np.zeros(1), design.sweeps, design.uncoded_tail_db)[1]
    return min(low, full_rate * (1 - 2 * most)), high


def _num_samples(num_channels: int) -> int:
    """Return the noise samples of each channel, a power of two as a Sobol sequence needs."""
    return 1 << (max(_MIN_SAMPLES, _INTEGRATED_SAMPLES // num_channels) - 1).bit_length()


def _integrated(simulation: Simulation, design: Design, snr_db: float, batch: slice) -> list[Any]:
    """Return both rates of the ideal link, in the shape ``[K, 2, 1]`` that the journal stores."""
    channels = design.anchors(batch).channels.to(simulation.journal.group.device)
    rates = [
        design.scheme.loading.information_rate(
            channels,
            noise_power(snr_db),
            bitwise=bitwise,
            num_samples=_num_samples(len(simulation.source.names)),
            generator=stream(simulation.config.seed, "rates", batch.start),
        )
        for bitwise in (False, True)
    ]
    return torch.stack(rates, -1).unsqueeze(-1).tolist()


def _simulated(
    simulation: Simulation, design: Design, snr_db: float, position_error: float, key: str
) -> np.ndarray:
    """Return each channel's GMI ``[2, K]`` from the log posteriors and from the LLRs.

    A short first pass finds the median size of the LLRs. The scales s are tried relative to it, so
    that the result does not depend on how a detector scales its output.
    """
    journal, source, loading = simulation.journal, simulation.source, design.scheme.loading
    outputs = partial(_soft_outputs, simulation, design, snr_db, position_error)
    uses = max(_MIN_SAMPLES, _SIMULATED_USES // len(source.names))
    count = max(_MIN_BLOCKS, blocks_in(uses, loading.signal))

    def typical_size(batch: slice) -> float:
        first = outputs(batch, blocks_in(_MIN_SAMPLES, loading.signal))
        sizes = torch.cat([llrs.flatten() for _, llrs, _ in first]).abs()
        return float(sizes[sizes.isfinite() & (sizes > 0)].median().nan_to_num(0))

    sizes = list(filter(None, journal.map(f"llr size {key}", typical_size, source.batches)))
    scales = (2.0**_OCTAVES / np.median(sizes or [1])).tolist()

    def rates_by_scale(batch: slice) -> list[Any]:
        losses = []
        for bits, llrs, log_posterior in outputs(batch, count):
            signed_llrs = llrs * (1 - 2 * bits)
            of_bits = torch.stack([softplus(s * signed_llrs).sum((1, 2)) for s in scales], -1)
            of_labels = torch.full_like(of_bits, torch.nan)
            if log_posterior is not None:
                of_labels = _label_losses(log_posterior, bits_to_labels(bits), scales)
            losses.append(torch.stack([of_labels, of_bits], 1))
        by_block = loading.num_bits - torch.stack(losses).sum(0) / (count * math.log(2))
        return (by_block / loading.signal.block_size).tolist()

    key = simulation.sized(f"scaled rates {key}")  # the scales depend on all channels
    by_scale = np.concatenate(journal.map(key, rates_by_scale, source.batches))
    return np.stack([_at_best_scale(rates) for rates in by_scale.swapaxes(0, 1)])


def _soft_outputs(
    simulation: Simulation,
    design: Design,
    snr_db: float,
    position_error: float,
    batch: slice,
    count: int,
) -> Iterator[tuple[Tensor, Tensor, Tensor | None]]:
    """Yield the sent bits, the LLRs and any log posteriors of ``count`` blocks, in chunks."""
    key, no = (simulation.config.seed, "rates", batch.start), noise_power(snr_db)
    loading = design.scheme.loading
    max_chunk = None if loading.signal.has_blocks else max(1, _CHUNK_SCORES >> loading.num_bits)
    for chunk in simulation.transmit(design, batch, no, position_error, count, key, max_chunk):
        llrs, scores = design.scheme.detection.soft(chunk.y, chunk.channels, no, chunk.key)
        yield (
            chunk.bits,
            chunk.by_block(llrs).to(DTYPE.to_real()),
            None if scores is None else chunk.by_block(scores),
        )


def _label_losses(scores: Tensor, labels: Tensor, scales: list[float]) -> Tensor:
    """Return the cross-entropy ``[K, scales]`` of the scaled ``scores``, summed over the uses."""
    margins = scores - scores.gather(-1, labels.unsqueeze(-1))
    return torch.stack([(s * margins).clamp_(min=-60).logsumexp(-1).sum(-1) for s in scales], -1)


def _at_best_scale(rates: np.ndarray) -> np.ndarray:
    """Return each channel's rate ``[K]`` at the scale where the mean over the channels peaks.

    ``rates`` ``[K, scales]`` is known at powers of two, and a cubic spline fills in between them.
    """
    means = rates.mean(0)
    if np.isnan(means).any():  # a user's detector gives no scores of the labels
        return np.full(len(rates), np.nan)
    if not means.max() > 0:  # then the best scale is zero, as with an infinite LLR that is wrong
        return np.zeros(len(rates))
    peak = int(means.argmax())
    near = slice(max(0, peak - 3), peak + 4)
    fine = np.clip(_OCTAVES[peak] + np.linspace(-1, 1, 2 * _FINE_STEPS + 1), *_OCTAVES[[0, -1]])
    between: np.ndarray = CubicSpline(_OCTAVES[near], rates[:, near], axis=1)(fine)
    return between[:, between.mean(0).argmax()]
