"""Monte Carlo error counts for one design at one operating point."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from maim_torch.benchmark.config import BenchmarkConfig
from maim_torch.benchmark.design import Design
from maim_torch.benchmark.work import Work
from maim_torch.bound import union_bound
from maim_torch.channel import awgn
from maim_torch.geometry import at_ports
from maim_torch.modulation import bits_per_use, labels_to_bits
from maim_torch.runs.source import ChannelSource
from maim_torch.runs.streams import stream

_FIRST_ROUND = 64  # uses of each channel
_LONGEST_ROUND = 2**17
_FRAME = 64  # uses that share one noisy channel estimate
_CHUNK_USES = 2**12
_CHUNK_ESTIMATES = 2**16


@dataclass(frozen=True)
class Point:
    snr_db: float
    position_error: float
    errors: np.ndarray  # [K] bit errors
    squares: int  # the sum over all uses of their squared number of errors
    uses: int  # of each channel
    bits_per_use: int
    bound: np.ndarray | None  # [K]; none for Scheme 1 and for an impaired link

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
        key = f"{design.scheme.name} {snr_db} {position_error}"
        num_bits = bits_per_use(config.anchors, len(config.make_symbols()))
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
        is_impaired = config.pilots or (position_error and not design.scheme.baseline)
        if design.channels is not None and not is_impaired:
            channels, symbols = (
                design.channels.to(self.work.team.device),
                design.scheme.modulator.symbols,
            )

            def bounds(block: slice) -> list[float]:
                return union_bound(channels[block], symbols, 10 ** (-snr_db / 10)).tolist()

            bound = np.concatenate(self.work.map(f"bound {key}", bounds, blocks))
        return Point(snr_db, position_error, errors, squares, uses, num_bits, bound)

    def _round(
        self, design: Design, snr_db: float, position_error: float, uses: range, block: slice
    ) -> dict[str, object]:
        # The stream knows nothing of the scheme: all see the same bits, and none moves another's.
        generator = stream(self.config.seed, "link", snr_db, uses.start, block.start)
        channels = self.source.h(block) if design.channels is None else design.channels[block]
        scheme, no = design.scheme, 10 ** (-snr_db / 10)
        symbols = scheme.modulator.symbols
        num_points = (scheme.modulator.num_cells or channels.shape[1]) * len(symbols)
        step = _CHUNK_USES
        if self.config.pilots:
            step = min(step, _FRAME * max(1, _CHUNK_ESTIMATES // channels[0].numel()))
        errors, squares = torch.zeros(len(channels), dtype=torch.long), 0
        for start in range(0, len(uses), step):
            shape = len(channels), min(step, len(uses) - start)
            labels = torch.randint(num_points, shape, generator=generator)
            rows = scheme.modulator.ports(labels, generator=generator)
            if position_error and not scheme.baseline:  # plain QAM never moves its antenna
                ports = rows if design.ports is None else design.ports[block].gather(1, rows)
                offsets = torch.randn(*shape, 2, generator=generator, dtype=symbols.real.dtype)
                met = self.source.off_port(block, ports, position_error * offsets)
            else:
                met = at_ports(channels, rows)
            y = awgn(met * symbols[labels % len(symbols)].unsqueeze(-1), no, generator=generator)
            decided = self._decide(design, y, channels, no, generator)
            wrong = labels_to_bits(labels ^ decided, num_points.bit_length() - 1).sum(-1)
            errors += wrong.sum(-1)
            squares += int(wrong.square().sum())
        return {"errors": errors.tolist(), "squares": squares}

    def _decide(
        self, design: Design, y: Tensor, channels: Tensor, no: float, generator: torch.Generator
    ) -> Tensor:
        detector, device, num_uses = design.scheme.detector, self.work.team.device, y.shape[1]
        if self.config.pilots:
            y = torch.nn.functional.pad(y, (0, 0, 0, -num_uses % _FRAME)).unflatten(1, (-1, _FRAME))
            each_frame = channels.unsqueeze(1).expand(-1, y.shape[1], -1, -1)
            channels = awgn(each_frame, no / self.config.pilots, generator=generator)
        return detector.decide(y.to(device), channels.to(device)).flatten(1)[:, :num_uses].cpu()
