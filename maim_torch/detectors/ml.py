"""Maximum-likelihood detection."""

import torch

from maim_torch.detectors.base import Detector
from maim_torch.detectors.search import FullSearch, Search


class MLDetector(Detector):
    r"""Posterior bit LLRs over the whole joint constellation.

    .. math:: \mathrm{LLR}_b = \ln P(b = 1 \mid y) - \ln P(b = 0 \mid y)

    They are logits for ``binary_cross_entropy_with_logits``, and Sionna's decoders take them.

    Args:
        symbols: The alphabet ``[M]``; an ``nn.Parameter`` is trained.
        method: ``"app"`` is exact; ``"maxlog"`` keeps only the largest term of each sum.
        cells: Each port's cell ``[Q]``, to detect Scheme 1. ``channels`` is then all of ``h``.
            Cells are equally likely, and so are the ports within one.

    Example:
        >>> from maim_torch import qam
        >>> y, channels = torch.tensor([[0.5 + 0j]]), torch.tensor([[1 + 0j]])
        >>> MLDetector(qam(2))(y, channels, no=1.0)  # BPSK: 4 y / no
        tensor([[2.]])
    """

    def _search(self, device: torch.device) -> Search:
        return FullSearch(None if self.cells is None else self.cells.to(device), self.cell_sizes)
