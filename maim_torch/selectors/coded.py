"""Anchors for a coded link, which works at a far lower SNR than an uncoded BER of 1e-3 needs.

There, strong anchors count for more than distant ones. The goal is the bitwise rate, but that does
not split into pair costs. The union bound at a low SNR makes the same trade, and which SNR suits it
best depends on the code and on the channel. So a selector runs at several, and the rate decides.
"""

import torch
from torch import Tensor

from maim_torch._utils.geometry import at_ports, first_max
from maim_torch.metrics.bound import noise_at_snr
from maim_torch.metrics.information import coded_snr_db, information_rate
from maim_torch.selectors.base import Selector
from maim_torch.selectors.gumbel import GumbelSelector
from maim_torch.selectors.search import Refine

# How far below the coded SNR of the uncoded design the bound is lowered, and then how far to each
# side of the best of these.
_BELOW_DB = (0.0, 2.0, 4.0, 6.5)
_ASIDE_DB = (-1.0, 1.0)
_ROUGH_SAMPLES = 2**11  # good to 0.05 dB, which is enough to tell where to compare designs


class ForCode(Selector):
    """Runs an optimizing selector at several SNRs, and keeps the design of the best bitwise rate.

    The rates are compared at ``no``, or without it where the best design reaches ``code_rate``.
    The selector's own design competes too, and so does the one from which a ``+refine`` starts.
    """

    settings = ("code_rate",)

    def __init__(self, inner: Selector, code_rate: float) -> None:
        super().__init__(inner.num_anchors, inner.signal, inner.region)
        self.antenna_gap, self.max_travel = inner.antenna_gap, inner.max_travel
        self.inner, self.code_rate = inner, float(code_rate)

    def normalize(
        self, h: Tensor, no: float | Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor | None]:
        return self.inner.normalize(h, no)

    def deciding_weights(self, num_receivers: int) -> dict[str, Tensor]:
        return self.inner.deciding_weights(num_receivers)

    def choose(self, h: Tensor, symbols: Tensor, no: Tensor | None) -> Tensor:
        signal, inner = self.signal.with_symbols(symbols), self.inner
        if no is not None:  # scaling h may have taken it to zero or infinity
            no = no.clamp(torch.finfo(no.dtype).eps ** 2, 1 / torch.finfo(no.dtype).eps)

        def working_noise(ports: Tensor) -> Tensor:
            if no is not None:
                return no
            anchors = signal.unflatten(at_ports(h, ports))
            return noise_at_snr(coded_snr_db(anchors, signal, self.code_rate, _ROUGH_SAMPLES))

        def best_of(designs: list[Tensor], noise: Tensor) -> tuple[Tensor, Tensor]:
            """The first of the best ``designs`` on each channel, and its place among them."""
            ports = torch.stack(designs, 1)
            anchors = signal.unflatten(at_ports(h, ports.flatten(1))).unflatten(1, ports.shape[1:])
            place = first_max(information_rate(anchors, signal, noise, bitwise=True))
            return at_ports(ports, place.unsqueeze(1)).squeeze(1), place

        own = [inner.choose(h, symbols, no)]
        if isinstance(inner, Refine):
            own.append(inner.start.choose(h, symbols, no))
        noise = working_noise(own[0])
        aims = noise.unsqueeze(1) * torch.pow(10, noise.new_tensor(_BELOW_DB) / 10)
        designs = [self._choose_at_low_snr(h, symbols, aim) for aim in aims.unbind(1)]
        if no is None:  # the designs rank differently at each SNR, so it follows the best one
            noise = working_noise(best_of(designs, noise)[0])
        best, place = best_of(designs, noise)
        aim = aims.gather(1, place.unsqueeze(1)).squeeze(1)
        designs = [
            self._choose_at_low_snr(h, symbols, aim * 10 ** (each / 10)) for each in _ASIDE_DB
        ]
        return best_of([*own, best, *designs], noise)[0]

    def _choose_at_low_snr(self, h: Tensor, symbols: Tensor, no: Tensor) -> Tensor:
        """Run the selector, with a ``gumbel`` in it told to keep its anchors apart."""
        gumbels = [each for each in self.inner.modules() if isinstance(each, GumbelSelector)]
        try:
            for each in gumbels:
                each.repels = True
            return self.inner.choose(h, symbols, no)
        finally:
            for each in gumbels:
                each.repels = False
