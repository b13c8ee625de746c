"""Monte Carlo error counts for one design at one operating point."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import torch

from maim_torch.benchmark.config import BenchmarkConfig
from maim_torch.benchmark.design import Design
from maim_torch.benchmark.work import Work
from maim_torch.bound import union_bound
from maim_torch.modulation import labels_to_bits
from maim_torch.runs.setting import noise_power
from maim_torch.runs.source import ChannelSource
from maim_torch.runs.streams import stream

_FIRST_ROUND = 64  # uses of each channel
_LONGEST_ROUND = 2**17
_CHUNK_USES = 2**12


@dataclass(frozen=True)
class Point:
    snr_db: float
    position_error: float
    errors: np.ndarray  # [K] bit errors
    squares: int  # the sum over all uses of their squared number of errors
    uses: int  # of each channel
    bits_per_use: int
    bound: np.ndarray | None  # [K]; none if a stage of the scheme breaks it

    @property
    def bits(self) -> int:
        return len(self.errors) * self.uses * self.bits_per_use

    @property
    def ber(self) -> float:
        return float(self.errors.sum() / self.bits)


@dataclass(frozen=True)
class Simulation:
    config: BenchmarkConfig
    source: ChannelSource
    work: Work

    def point(self, design: Design, snr_db: float, position_error: float) -> Point:
        """Run in rounds until the errors or bits suffice.

        A round gives every channel the same number of uses, so that each has the same weight.
        """
        config, blocks, count = self.config, self.source.blocks, len(self.source.names)
        scheme, num_bits = design.scheme, design.scheme.num_bits
        key = f"{scheme.key} {snr_db} {position_error}"
        most_uses = max(1, int(config.max_bits // (count * num_bits)))
        errors, squares, uses = np.zeros(count, int), 0, 0
        while errors.sum() < config.min_errors and uses < most_uses:
            more = min(max(_FIRST_ROUND, uses), _LONGEST_ROUND, most_uses - uses)
            task = partial(self._round, design, snr_db, position_error, range(uses, uses + more))
            parts = self.work.map(f"count {key} {uses}", task, blocks)
            errors += np.concatenate([part["errors"] for part in parts])
            squares += sum(part["squares"] for part in parts)
            uses += more
        bound = None
        if scheme.keeps_bound(position_error):

            def bounds(block: slice) -> list[float]:
                channels = design.anchors(block).channels.to(self.work.team.device)
                return union_bound(channels, scheme.modulator.symbols, noise_power(snr_db)).tolist()

            bound = np.concatenate(self.work.map(f"bound {key}", bounds, blocks))
        return Point(snr_db, position_error, errors, squares, uses, num_bits, bound)

    def _round(
        self, design: Design, snr_db: float, position_error: float, uses: range, block: slice
    ) -> dict[str, object]:
        # The stream knows nothing of the scheme: all see the same bits, and none moves another's.
        key = self.config.seed, "link", snr_db, uses.start, block.start
        scheme, anchors, generator = design.scheme, design.anchors(block), stream(*key)
        no, device = noise_power(snr_db), self.work.team.device
        limits = (stage.most_uses(anchors) for stage in scheme.links[position_error])
        step = min([_CHUNK_USES, *filter(None, limits)])
        errors, squares = torch.zeros(len(anchors.channels), dtype=torch.long), 0
        for start in range(0, len(uses), step):
            shape = len(errors), min(step, len(uses) - start)
            labels = torch.randint(2**scheme.num_bits, shape, generator=generator)
            y, channels = scheme.send(labels, block, anchors, position_error, no, generator)
            decided = scheme.detect(y.to(device), channels.to(device), no, (*key, start)).cpu()
            decided = decided.reshape(len(errors), -1)[:, : shape[1]]  # frames are joined again
            wrong = labels_to_bits(labels ^ decided, scheme.num_bits).sum(-1)
            errors += wrong.sum(-1)
            squares += int(wrong.square().sum())
        return {"errors": errors.tolist(), "squares": squares}
