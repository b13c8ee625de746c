"""Estimates the bit error rate (BER) of one design at one SNR and position error.

Plain Monte Carlo simulation sends random bits and counts the wrong ones. Over K channels with S
blocks of B bits each, BER = errors / (K S B). It stops at ``min_errors`` errors or ``max_bits``
bits. Stopping on the errors leaves a relative bias of the order of 1 / ``min_errors``. With a dwell
or subcarriers, one wrong anchor alone can cause that many, so ``min_errors`` counts wrong blocks.

Importance sampling, in the module ``importance``, estimates the ratio of the BER to the union bound
instead, and so reaches error rates that are too low to count.

All schemes get the same random streams. These common random numbers make the differences between
schemes more precise than the single curves are. The noise is the same too, unless a scheme draws
something else first, as Scheme 1 does for its ports and a moving antenna for its position error.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from maim_torch.benchmark.config import BenchmarkConfig
from maim_torch.benchmark.design import Design
from maim_torch.benchmark.importance import error_shares
from maim_torch.benchmark.journal import Journal
from maim_torch.benchmark.stages import WORD_BITS, blocks_in
from maim_torch.benchmark.statistics import ber_interval, sampled_ber_interval
from maim_torch.modulation import labels_to_bits
from maim_torch.runs.options import noise_power
from maim_torch.runs.source import ChannelSource, stream
from maim_torch.signal import joint_constellation

_ROUND_USES = 64, 2**17  # of each channel, in the first round and at most
_ROUND_SAMPLES = 2**13
_MIN_SAMPLES = 32  # of each channel
_MAX_SAMPLING_ROUNDS = 64
_RELATIVE_DEVIATION = 0.01  # one standard deviation, relative to the BER


@dataclass(frozen=True)
class Point:
    """One point of a BER curve: an estimate over K channels of equal weight."""

    snr_db: float
    position_error: float
    estimator: str
    bers: np.ndarray  # [K]
    interval: tuple[float, float]  # of their mean
    bound: np.ndarray | None  # [K], the union bound, if it holds for the scheme
    errors: np.ndarray | None = None  # [K], if they were counted ...
    bits: int | None = None  # ... among this many bits of each channel

    @property
    def ber(self) -> float:
        return float(self.bers.mean())


class Chunk(NamedTuple):
    """The bits of S blocks on K channels, and what the detector gets for them."""

    bits: Tensor  # [K, S, B], on the CPU
    y: Tensor  # [K, S·D, R]; with pilots it is padded, and each frame is an item of the batch
    channels: Tensor  # [K, T·N, R] as the receiver knows them; with pilots, one for each frame
    key: tuple[object, ...]  # names the stream for any random draws of the detector

    def by_block(self, output: Tensor) -> Tensor:
        """Arrange a detector's ``output`` like the bits: join its frames, and drop the padding."""
        joined = output.reshape(len(self.bits), -1, output.shape[-1])
        return joined[:, : self.bits.shape[1]].to(self.bits.device)


@dataclass(frozen=True)
class Simulation:
    """Simulates designs on the channels of ``source``, and records each round in ``journal``."""

    config: BenchmarkConfig
    source: ChannelSource
    journal: Journal

    def sized(self, key: str, size: Callable[[int], int] = int) -> str:
        """Return the key of a task that depends on ``size(K)``, for the run's K channels.

        It names that size if the run began with another.
        """
        count = len(self.source.names)
        is_first = size(count) == size(self.journal.first_count or count)
        return key if is_first else f"{key} of size {size(count)}"

    def point(self, design: Design, snr_db: float, position_error: float) -> Point:
        """Estimate the BER and its 95% confidence interval at one Es/N0.

        Importance sampling rests on the union bound, so a curve without one is always counted.
        """
        scheme, key = design.scheme, design.scheme.point_key(snr_db, position_error)

        def bounds(batch: slice) -> list[float]:
            channels = design.anchors(batch).channels.to(self.journal.group.device)
            return scheme.loading.loss(channels, noise_power(snr_db)).exp().tolist()

        bound = None
        if scheme.bound_holds(position_error):
            bound = np.concatenate(self.journal.map(f"bound {key}", bounds, self.source.batches))
        if self.config.estimator == "importance" and bound is not None:
            bers, deviations = self._importance_sample(design, snr_db, bound, key)
            interval = sampled_ber_interval(bers, deviations, design.sweeps, design.uncoded_tail_db)
            return Point(snr_db, position_error, "importance", bers, interval, bound)
        errors, squares, blocks = self._count(design, snr_db, position_error, key)
        # A wrong anchor spoils a whole block, and a short count may have met none.
        burst_limit = None
        if scheme.loading.signal.has_blocks and (scheme.num_anchors > 1 or bound is not None):
            burst_limit = 1.0 if bound is None else float(bound.clip(max=1).mean())
        interval = ber_interval(
            errors,
            squares,
            blocks,
            scheme.loading.num_bits,
            design.sweeps,
            burst_limit,
            frame_blocks=scheme.frame_blocks(position_error),
            tail_db=design.uncoded_tail_db,
            worst_bound=1.0 if bound is None else float(bound.max()),
        )
        bits = blocks * scheme.loading.num_bits
        return Point(snr_db, position_error, "count", errors / bits, interval, bound, errors, bits)

    def _importance_sample(
        self, design: Design, snr_db: float, bound: np.ndarray, key: str
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return each channel's BER and the standard deviation of that estimate.

        Rounds are added until the mean BER has a standard deviation of 1% of its value. The batches
        of channels share a round's samples in proportion to their bounds.
        """
        weights = bound / bound.sum() if bound.any() else bound

        def task(number: int, batch: slice) -> list[list[float]]:
            generator = stream(self.config.seed, "importance", snr_db, number, batch.start)
            points = joint_constellation(
                design.anchors(batch).channels, design.scheme.loading.signal
            )
            count = max(_MIN_SAMPLES, round(_ROUND_SAMPLES * weights[batch].mean()))
            shares = error_shares(points, noise_power(snr_db), count, generator)
            return torch.stack([shares.pow(power).sum(1) for power in range(3)], 1).tolist()

        sums = np.zeros((len(bound), 3))  # of the shares to the powers 0, 1 and 2
        for number in range(1, _MAX_SAMPLING_ROUNDS + 1):
            parts = self.journal.map(
                self.sized(f"sample {key} {number}"), partial(task, number), self.source.batches
            )
            sums += np.concatenate(parts)
            counts = sums[:, 0]
            mean, mean_square = sums[:, 1:].T / counts
            deviation = np.sqrt((mean_square - mean**2).clip(min=0) / (counts - 1))
            if np.linalg.norm(weights * deviation) <= _RELATIVE_DEVIATION * (weights @ mean):
                break
        return bound * mean, bound * deviation

    def _count(
        self, design: Design, snr_db: float, position_error: float, key: str
    ) -> tuple[np.ndarray, int, int]:
        """Count errors in rounds of doubling length, until there are enough errors or bits.

        A round gives every channel the same number of blocks, so that all have the same weight.

        Returns:
            Each channel's bit errors; the squared number of errors of a frame, summed over all
            frames; and the number of blocks of each channel.
        """
        config, count, loading = self.config, len(self.source.names), design.scheme.loading
        shortest, longest = (blocks_in(n, loading.signal) for n in _ROUND_USES)
        if design.scheme.frame_blocks(position_error) > 1:
            key += " by frames"  # earlier releases summed the squares block by block

        def round_length(blocks: int, num_channels: int) -> int:
            max_blocks = max(1, int(config.max_bits // (num_channels * loading.num_bits)))
            return min(max(shortest, blocks), longest, max_blocks - blocks)

        errors, squares, events, blocks = np.zeros(count, int), 0, 0, 0
        while events < config.min_errors and (more := round_length(blocks, count)):
            task = partial(
                self._count_round, design, snr_db, position_error, range(blocks, blocks + more)
            )
            round_key = self.sized(f"count {key} {blocks}", partial(round_length, blocks))
            parts = self.journal.map(round_key, task, self.source.batches)
            errors += np.concatenate([part["errors"] for part in parts])
            squares += sum(part["squares"] for part in parts)
            events += sum(part.get("wrong_blocks", sum(part["errors"])) for part in parts)
            blocks += more
        return errors, squares, blocks

    def _count_round(
        self, design: Design, snr_db: float, position_error: float, blocks: range, batch: slice
    ) -> dict[str, object]:
        # The key leaves out the scheme, so all get the same bits and none affects another's.
        key = self.config.seed, "link", snr_db, blocks.start, batch.start
        no = noise_power(snr_db)
        errors = torch.zeros(batch.stop - batch.start, dtype=torch.long)
        squares, wrong_blocks, frame = 0, 0, design.scheme.frame_blocks(position_error)
        for chunk in self.transmit(design, batch, no, position_error, len(blocks), key):
            decided = design.scheme.detection(chunk.y, chunk.channels, no, chunk.key)
            wrong = (chunk.by_block(decided) != chunk.bits).sum(-1)
            errors += wrong.sum(-1)
            by_frame = pad(wrong, (0, -wrong.shape[1] % frame)).reshape(-1, frame).sum(-1)
            squares += int(by_frame.square().sum())
            wrong_blocks += int(wrong.count_nonzero())
        counts: dict[str, object] = {"errors": errors.tolist(), "squares": squares}
        if design.scheme.loading.signal.has_blocks:
            counts["wrong_blocks"] = wrong_blocks
        return counts

    def transmit(
        self,
        design: Design,
        batch: slice,
        no: float,
        position_error: float,
        num_blocks: int,
        key: tuple[object, ...],
        max_chunk: int | None = None,
    ) -> Iterator[Chunk]:
        """Send ``num_blocks`` blocks of random bits on each channel, in chunks that fit in memory.

        Bits, impairments and noise all come from the random stream named by ``key``.
        """
        scheme, anchors, generator = design.scheme, design.anchors(batch), stream(*key)
        device = self.journal.group.device
        step = min(scheme.max_blocks(anchors, position_error), max_chunk or num_blocks)
        for start in range(0, num_blocks, step):
            shape = len(anchors.channels), min(step, num_blocks - start)
            bits = random_bits(shape, scheme.loading.num_bits, generator)
            y, channels = scheme.send(bits, batch, anchors, position_error, no, generator)
            yield Chunk(bits, y.to(device), channels.to(device), (*key, start))


def random_bits(shape: tuple[int, ...], num_bits: int, generator: torch.Generator) -> Tensor:
    """Draw independent, uniform bits ``[*shape, num_bits]``.

    They are drawn as integers of up to 62 bits each. Stored runs drew one integer for each use, and
    must get the same bits when they resume.
    """
    sizes = [min(WORD_BITS, num_bits - start) for start in range(0, num_bits, WORD_BITS)]
    words = [labels_to_bits(torch.randint(2**n, shape, generator=generator), n) for n in sizes]
    return torch.cat(words, -1)
