"""The baselines: conventional QAM from antennas that do not move.

Each sends as many bits as index modulation with T antennas, N anchors and M symbols. Either one
antenna sends (N·M)^T-QAM, or each of the T sends N·M-QAM. They also differ in the ports and in how
the transmit power is matched.

The B bits of a block are spread evenly over its D·F uses. Where that does not come out even, some
uses carry one bit more than the others, as in the bit loading of multicarrier systems.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from maim_torch._utils.checks import check_code_rate
from maim_torch._utils.geometry import at_ports, channels_at, first_max, squared_norm
from maim_torch.metrics.bound import (
    TARGET_BER,
    min_joint_distance,
)
from maim_torch.metrics.crossing import crossing_snr_db
from maim_torch.metrics.information import information_rate
from maim_torch.modulation import qam
from maim_torch.region import Region
from maim_torch.selectors.objectives import BOUND, Objective, objective_for
from maim_torch.signal import Signal, as_signal

_HIGHEST_SNR_DB = 120.0  # at which ports are compared if the best so far never meets the target
# The SNRs at which an alphabet's rate is tabulated to compare ports, and the samples for each.
_TABLE_START_DB, _TABLE_STEP_DB, _TABLE_SIZE, _TABLE_SAMPLES = -20.0, 1.0, 71, 2**12


class Part(NamedTuple):
    """Those uses and subcarriers of a block that send one ``signal``, with ``num_bits`` bits."""

    signal: Signal
    num_bits: int
    uses: slice = slice(None)
    subcarriers: slice = slice(None)

    def band(self, values: Tensor) -> Tensor:
        """A view of the part's subcarriers in ``values`` ``[..., F, R]``, if there is that axis."""
        return values if self.signal.num_subcarriers is None else values[..., self.subcarriers, :]


@dataclass(frozen=True)
class BitLoading:
    """A block in parts that are sent and detected independently. Uses in no part stay silent.

    ``signal`` gives the shape of the whole block, and the parts' bits follow each other. Index
    modulation is a single part, and so is QAM of a single order.
    """

    signal: Signal
    parts: list[Part]

    @classmethod
    def uniform(cls, signal: Signal, num_anchors: int) -> "BitLoading":
        """The block that is ``signal`` throughout."""
        return cls(signal, [Part(signal, signal.num_bits(num_anchors))])

    def split(self, y: Tensor) -> list[Tensor]:
        """Each part's own uses and subcarriers of a received signal ``[K, S·D, ...]``."""
        blocks = torch.unflatten(y, 1, (-1, self.signal.dwell))
        return [part.band(blocks[:, :, part.uses]).flatten(1, 2) for part in self.parts]

    def join(self, signals: list[Tensor]) -> Tensor:
        """The inverse of :meth:`split`, with zeros in the silent uses."""
        if self.is_uniform:
            return signals[0]
        first, width = signals[0], self.signal.num_subcarriers
        shape = len(first), first.shape[1] // self.parts[0].signal.dwell, self.signal.dwell
        blocks = first.new_zeros(*shape, *([width] if width else []), first.shape[-1])
        for part, x in zip(self.parts, signals, strict=True):
            part.band(blocks[:, :, part.uses]).copy_(torch.unflatten(x, 1, (shape[1], -1)))
        return blocks.flatten(1, 2)

    @property
    def is_uniform(self) -> bool:
        return self.parts[0].signal.block_size == self.signal.block_size

    @property
    def num_bits(self) -> int:
        return sum(part.num_bits for part in self.parts)

    @property
    def bits_per_use(self) -> float:
        return self.num_bits / self.signal.block_size

    def loss(self, channels: Tensor, no: float | Tensor, objective: Objective = BOUND) -> Tensor:
        """The log of the parts' bounds or missed shares, averaged with their bits as weights."""
        terms = [
            objective.loss(part.band(channels), part.signal, no)
            + math.log(part.num_bits / self.num_bits)
            for part in self.parts
        ]
        return torch.stack(terms).logsumexp(0)

    def required_snr_db(
        self, channels: Tensor, code_rate: float | None = None, target: float = TARGET_BER
    ) -> Tensor:
        """The Es/N0 ``[K]`` at which the bound is ``target``, or one code for all parts works."""
        objective = objective_for(code_rate=code_rate, target=target)
        if self.is_uniform:
            return objective.required_snr_db(channels, self.signal)

        def excess(scaled: Tensor, _: Tensor) -> Tensor:
            return self.loss(scaled, 1.0, objective) - math.log(objective.target)

        # The parts keep their own alphabets.
        return crossing_snr_db(excess, channels, channels.new_ones(1))

    def min_distance(self, channels: Tensor) -> Tensor:
        """The least distance ``[K]`` between two received blocks."""
        distances = [min_joint_distance(part.band(channels), part.signal) for part in self.parts]
        return torch.stack(distances).amin(0)

    def information_rate(self, channels: Tensor, no: float, **options: Any) -> Tensor:
        """The rate ``[K]`` of :func:`information_rate`, for one use of one subcarrier."""
        rates = [
            information_rate(part.band(channels), part.signal, no, **options)
            * (part.signal.block_size / self.signal.block_size)
            for part in self.parts
        ]
        return torch.stack(rates).sum(0)


class Baseline(NamedTuple):
    """One way to send conventional QAM at the rate of index modulation.

    Attributes:
        port: Where the antenna stays. ``"best"`` is the port of the lowest required SNR, as in
            transmit antenna selection; on one carrier it has the largest ‖h‖². ``"center"`` is a
            fixed antenna under fading. ``"none"`` is the AWGN channel, with h = 1 at every receive
            antenna. ``"searched"`` keeps all T antennas, on the ports that ``STANDING_SELECTOR``
            finds for one anchor each. ``"svd"`` keeps them too, and precodes.
        equal_power: Whether the QAM has unit mean power, or the peak power of the alphabet that it
            is compared with. Both are totals over the antennas, so T changes neither.
    """

    port: Literal["none", "best", "center", "searched", "svd"]
    equal_power: Literal["mean", "peak"]

    def loading(self, num_anchors: int, symbols: Tensor | Signal) -> BitLoading:
        """The QAM that carries the bits of ``symbols`` on ``num_anchors`` anchors per antenna.

        Of two orders, the higher one fills the first subcarriers, each for its whole dwell. Under a
        mean power both have the same least distance, and under a peak power both reach the peak.
        """
        rival = as_signal(symbols)
        if self.port == "svd":
            # Its alphabets change with the channel. So its 2^B received points stand for anchors,
            # which send the symbol 1, and the bound and the detector take it like any other link.
            if rival.has_blocks:
                raise ValueError(
                    "qam_svd with several antennas shares the bits of one use among its streams, "
                    "so it takes no dwell or num_subcarriers"
                )
            one = rival.symbols.new_ones(1)
            return BitLoading.uniform(Signal(one), 2 ** rival.num_bits(num_anchors))
        count = rival.num_transmitters if self.port == "searched" else 1
        bits, num_higher = divmod(rival.num_bits(num_anchors) // count, rival.block_size)
        uses = {bits + 1: num_higher, bits: rival.block_size - num_higher}
        alphabets = {
            each: qam(2**each, dtype=rival.symbols.dtype, device=rival.symbols.device)
            for each in uses
            if each and uses[each]
        }
        if self.equal_power == "peak":
            peak = rival.symbols.abs().max()
            alphabets = {n: each * peak / each.abs().max() for n, each in alphabets.items()}
        elif num_higher:
            on_grid = {n: each / each.real.abs().min() for n, each in alphabets.items()}
            energy = sum(uses[n] * each.abs().square().mean() for n, each in on_grid.items())
            alphabets = {
                n: each * (rival.block_size / energy) ** 0.5 for n, each in on_grid.items()
            }
        block = replace(rival, symbols=alphabets[max(alphabets)], num_transmitters=count)
        if not num_higher:
            return BitLoading.uniform(block, 1)

        dwell, width = rival.dwell, rival.num_subcarriers or 1
        edge, split = divmod(num_higher, dwell)  # the subcarrier and the use where the order falls
        rectangles = [
            (bits + 1, slice(0, dwell), slice(0, edge)),
            (bits + 1, slice(0, split), slice(edge, edge + 1)),
            (bits, slice(split, dwell), slice(edge, edge + 1)),
            (bits, slice(0, dwell), slice(edge + 1, width)),
        ]
        parts = []
        for each, times, band in rectangles:
            length, size = times.stop - times.start, band.stop - band.start
            if each and length and size:
                subcarriers = rival.num_subcarriers and size
                signal = replace(
                    block, symbols=alphabets[each], dwell=length, num_subcarriers=subcarriers
                )
                parts.append(Part(signal, signal.num_bits(1), times, band))
        return BitLoading(block, parts)

    def ports(
        self,
        h: Tensor,
        region: Region | None,
        loading: BitLoading | None = None,
        code_rate: float | None = None,
        target: float = TARGET_BER,
    ) -> Tensor:
        """The antenna's port ``[K, 1]`` for each of the channels ``h`` ``[K, Q, R]``.

        Channels ``[K, Q, F, R]`` need the ``loading``, and their best port depends on the
        ``code_rate`` or the ``target`` BER. Without a ``region``, the center is the port in the
        middle of the list.
        """
        assert self.port not in ("searched", "svd")
        if self.port == "best" and h.ndim == 3:
            return first_max(squared_norm(h)).unsqueeze(-1)
        if self.port == "best":
            assert loading is not None
            if code_rate is not None:
                return _best_coded_ports(h, loading, code_rate).unsqueeze(-1)
            return torch.stack([_best_port(each, loading, target) for each in h]).unsqueeze(-1)
        center = h.shape[1] // 2 if region is None else int(region.center_ports(1))
        return torch.full((len(h), 1), center, device=h.device)

    def channels(self, h: Tensor, ports: Tensor, known: Tensor | None = None) -> Tensor:
        """The channel ``[K, 1, R]`` over which the QAM is sent from ``ports`` ``[K, 1]``.

        At the best port, subcarriers ``[K, 1, F, R]`` are listed from the strongest to the weakest.
        That gives the higher order to the strongest, and any silence to the weakest. The
        transmitter ranks them on the channel that it has ``known``, which is ``h`` by default.
        """
        at_port = channels_at(h, ports)
        if self.port == "best" and h.ndim == 4:
            ranked = at_port if known is None else channels_at(known, ports)
            return at_ports(at_port, squared_norm(ranked).argsort(descending=True, stable=True))
        return torch.ones_like(at_port) if self.port == "none" else at_port


STANDING_SELECTOR = "scheme6+refine"
BASELINES = {
    "qam": Baseline("none", "mean"),
    "qam_best_mean": Baseline("best", "mean"),
    "qam_best_peak": Baseline("best", "peak"),
    "qam_fixed_port": Baseline("center", "mean"),
    "qam_standing": Baseline("searched", "mean"),
    "qam_svd": Baseline("svd", "mean"),
}


def baseline_snr_db(
    name: str,
    h: Tensor,
    num_anchors: int,
    symbols: Tensor | Signal,
    region: Region | None = None,
    *,
    code_rate: float | None = None,
) -> Tensor:
    """The required Es/N0 ``[K]`` of a baseline with one antenna, in dB.

    It carries the bits that ``symbols`` carries on ``num_anchors`` anchors, over the channels ``h``
    ``[K, Q, R]`` or ``[K, Q, F, R]``. Only ``qam_fixed_port`` uses the ``region``. A ``code_rate``
    has the meaning that it has in ``required_snr_db``.

    Example:
        >>> h = torch.tensor([[[0.5 + 0j], [1]]])
        >>> baseline_snr_db("qam_best_mean", h, 1, qam(2)).round(decimals=2)
        tensor([6.7900])
    """
    check_code_rate(code_rate)
    baseline = BASELINES[name]
    loading = baseline.loading(num_anchors, symbols)
    ports = baseline.ports(h, region, loading, code_rate)
    return loading.required_snr_db(baseline.channels(h, ports), code_rate)


@torch.no_grad()
def _best_coded_ports(h: Tensor, loading: BitLoading, code_rate: float) -> Tensor:
    """The ports ``[K]`` of ``h`` ``[K, Q, F, R]`` that reach ``code_rate`` at the lowest SNR.

    With one anchor, a subcarrier's bitwise rate depends on its ‖h‖²/N0 alone. So one table for each
    alphabet gives the required SNR of every port.
    """
    levels_db = _TABLE_START_DB + _TABLE_STEP_DB * torch.arange(_TABLE_SIZE).to(h.real)
    awgn = torch.pow(10, levels_db / 20).view(-1, 1, 1).to(h.dtype)
    alphabets = {len(part.signal.symbols): part.signal.symbols for part in loading.parts}
    log_rates = {
        order: information_rate(awgn, symbols, 1.0, bitwise=True, num_samples=_TABLE_SAMPLES).log()
        for order, symbols in alphabets.items()
    }

    def shortfall(scaled: Tensor, _: Tensor) -> Tensor:
        gains = scaled.real
        # Below the table, the first step goes on: there the rate is proportional to the SNR.
        place = ((20 * gains.log10() - _TABLE_START_DB) / _TABLE_STEP_DB).clamp(-1e3, _TABLE_SIZE)
        below = place.long().clamp(0, _TABLE_SIZE - 2)
        missing = gains.new_full([len(gains)], code_rate * loading.num_bits)
        for signal, _num_bits, _uses, band in loading.parts:
            table, index = log_rates[len(signal.symbols)], below[:, band]
            rates = table[index].lerp(table[index + 1], place[:, band] - index).exp()
            missing -= signal.dwell * rates.sum(-1)
        return missing / loading.signal.block_size

    def best_port(h: Tensor) -> Tensor:
        gains = squared_norm(h / h.abs().max()).nan_to_num().sqrt().sort(descending=True).values
        return first_max(-crossing_snr_db(shortfall, gains.to(h.dtype), h.new_ones(1)))

    return torch.stack([best_port(each) for each in h])


@torch.no_grad()
def _best_port(h: Tensor, loading: BitLoading, target: float) -> Tensor:
    """The port of ``h`` ``[Q, F, R]`` on which ``loading`` has the lowest required SNR.

    One deep fade rules the error rate, so the total power would be a poor guide. At the required
    SNR of any one port, exactly those ports are better that have a lower bound. So each round keeps
    only those, and tries the best of them next.
    """
    # With one anchor, the bound depends on each subcarrier's ‖h‖ alone.
    gains = squared_norm(h / h.abs().max()).sqrt().sort(descending=True).values
    channels, ports = gains[:, None, :, None].to(h.dtype), torch.arange(len(h), device=h.device)
    best = first_max(gains[:, loading.parts[-1].subcarriers][:, -1])
    rounding = torch.finfo(h.dtype).eps ** 0.5
    while True:
        snr_db = loading.required_snr_db(channels[best].unsqueeze(0), target=target)
        no = 10 ** (-min(float(snr_db), _HIGHEST_SNR_DB) / 10)
        # A large alphabet's bound is too slow for all ports, and a lower limit rules out most.
        ports = ports[(_least_bound(gains[ports], loading, no) <= target) | (ports == best)]
        bounds = loading.loss(channels[ports], no)
        is_better = bounds < bounds[ports == best] - rounding
        if not is_better.any():
            return best
        best, ports = ports[bounds.argmin()], ports[is_better]


def _least_bound(gains: Tensor, loading: BitLoading, no: float) -> Tensor:
    """The bound ``[Q]`` on ``gains`` ``[Q, F]``, with just one nearest neighbor of each symbol."""
    errors = gains.new_zeros(len(gains))
    for signal, _, _, subcarriers in loading.parts:
        margin = signal.symbols.real.abs().min() / math.sqrt(no)
        errors += signal.dwell * (gains[:, subcarriers] * margin).erfc().sum(-1) / 2
    return errors / loading.num_bits
