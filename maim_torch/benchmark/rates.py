"""Each scheme's information rates against the SNR."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import softplus

from maim_torch.benchmark.design import Design
from maim_torch.benchmark.scheme import by_use
from maim_torch.benchmark.simulate import Simulation
from maim_torch.benchmark.statistics import mean_interval
from maim_torch.information import information_rate
from maim_torch.modulation import labels_to_bits
from maim_torch.runs.setting import ebn0_db, noise_power
from maim_torch.runs.streams import stream

# Over all channels of a point; the channels' own errors average out.
_INTEGRATED_SAMPLES = 2**15
_SIMULATED_USES = 2**16
_FEWEST = 256  # of each channel
_CHUNK_SCORES = 2**18
_SATURATED = 1e-3  # bits short of the full rate
# A receiver that misjudges its link does better with all of its scores scaled alike.
_SCALES = [2 ** (-power / 2) for power in range(-4, 33)]


def rate_rows(
    simulation: Simulation, design: Design, position_error: float
) -> Iterator[dict[str, Any]]:
    """The rows of ``rates.csv`` for one curve, with the mean over the channels at each SNR."""
    scheme, blocks = design.scheme, simulation.source.blocks
    is_exact = scheme.keeps_bound(position_error)
    rates = np.zeros((1, 2))
    for snr_db in simulation.config.snr_points():
        if not (is_exact and rates.min() > scheme.num_bits - _SATURATED):  # those only rise
            task = partial(
                _integrated if is_exact else _simulated, simulation, design, snr_db, position_error
            )
            key = f"rates {scheme.key} {snr_db} {position_error}"
            by_scale = np.concatenate(simulation.work.map(key, task, blocks)).astype(float)
            best = np.nan_to_num(by_scale.mean(0), nan=-np.inf).argmax(-1)
            rates = by_scale[:, [0, 1], best]
        row: dict[str, Any] = {"scheme": scheme.name, "snr_db": snr_db}
        for name, values in zip(("rate", "bitwise_rate"), rates.T, strict=True):
            low, high = mean_interval(values)
            mean = None if np.isnan(values).any() else max(0.0, float(values.mean()))
            row |= {name: mean, f"{name}_low": low, f"{name}_high": high}
        yield row | {
            "method": "integrated" if is_exact else "simulated",
            "ebn0_db": ebn0_db(snr_db, scheme.num_bits),
            "position_error": position_error,
            "probes": scheme.know.probes,
        }


def _integrated(
    simulation: Simulation, design: Design, snr_db: float, position_error: float, block: slice
) -> list[Any]:
    """``[K, 2, 1]``: both rates of the ML detector with known channels."""
    channels = design.anchors(block).channels.to(simulation.work.team.device)
    count = max(_FEWEST, _INTEGRATED_SAMPLES // len(simulation.source.names))
    rates = [
        information_rate(
            channels,
            design.scheme.modulator.symbols,
            noise_power(snr_db),
            bitwise=bitwise,
            num_samples=2 ** (count - 1).bit_length(),
            generator=stream(simulation.config.seed, "rates", block.start),
        )
        for bitwise in (False, True)
    ]
    return torch.stack(rates, -1).unsqueeze(-1).tolist()


def _simulated(
    simulation: Simulation, design: Design, snr_db: float, position_error: float, block: slice
) -> list[Any]:
    """``[K, 2, scales]``: what a decoder achieves on the scheme's own soft output."""
    scheme, anchors, device = design.scheme, design.anchors(block), simulation.work.team.device
    key, no = (simulation.config.seed, "rates", block.start), noise_power(snr_db)
    generator, count = stream(*key), max(_FEWEST, _SIMULATED_USES // len(simulation.source.names))
    step = min(scheme.most_uses(anchors, position_error), _CHUNK_SCORES >> scheme.num_bits)
    losses = []
    for start in range(0, count, step):
        shape = len(anchors.channels), min(step, count - start)
        labels = torch.randint(2**scheme.num_bits, shape, generator=generator)
        y, channels = scheme.send(labels, block, anchors, position_error, no, generator)
        llrs, log_posterior = scheme.detect.soft(
            y.to(device), channels.to(device), no, (*key, start)
        )
        wrongness = by_use(llrs, labels) * (1 - 2 * labels_to_bits(labels, scheme.num_bits))
        of_bits = torch.stack([softplus(s * wrongness).sum((1, 2)) for s in _SCALES], -1)
        of_labels = torch.full_like(of_bits, torch.nan)
        if log_posterior is not None:
            of_labels = _label_losses(by_use(log_posterior, labels), labels)
        losses.append(torch.stack([of_labels, of_bits], 1))
    return (scheme.num_bits - torch.stack(losses).sum(0) / (count * math.log(2))).tolist()


def _label_losses(scores: Tensor, labels: Tensor) -> Tensor:
    """``[K, scales]``: the cross-entropy of the scaled ``scores``, summed over the uses."""
    leads = scores - scores.gather(-1, labels.unsqueeze(-1))
    return torch.stack([(s * leads).clamp_(min=-60).logsumexp(-1).sum(-1) for s in _SCALES], -1)
