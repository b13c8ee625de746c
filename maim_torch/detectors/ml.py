"""Maximum-likelihood detection, which compares each use with every point."""

import math

import torch
from torch import Tensor

from maim_torch.detectors._engine.kernels import CACHE_SCORES, Groups, Search, port_factors
from maim_torch.detectors._engine.llrs import Marginalizer
from maim_torch.detectors.base import Detector


class MLDetector(Detector):
    r"""Computes bit LLRs and maximum-likelihood (ML) decisions over the whole joint constellation.

    The receiver sees :math:`y = h_c s_m + n` for anchor c and symbol m, in complex Gaussian noise
    of variance :math:`N_0` at each antenna. The bits of c and then of m form the label
    :math:`\ell`. The a posteriori probability (APP) demapper gives

    .. math::
        \mathrm{LLR}_b = \ln \frac{\sum_{\ell:\, b = 1} P(\ell)\, p(y \mid \ell)}
                                  {\sum_{\ell:\, b = 0} P(\ell)\, p(y \mid \ell)},
        \qquad p(y \mid \ell) \propto \exp\left(-\lVert y - h_c s_m \rVert^2 / N_0\right),

    where :math:`P(\ell)` follows from the a priori LLRs of independent bits, and is uniform
    without them. The LLRs are logits for ``binary_cross_entropy_with_logits``, and Sionna's
    decoders take them as they are.

    A receiver that has only an estimate of :math:`h_c` can pass ``err_var``. If the true channel at
    antenna r is complex Gaussian around the estimate, with the variance :math:`\sigma^2_{cr}`, then

    .. math::
        p(y \mid \ell) = \prod_r \frac{\exp(-|y_r - h_{cr} s_m|^2 / v_{cmr})}{\pi\, v_{cmr}},
        \qquad v_{cmr} = N_0 + \sigma^2_{cr} |s_m|^2.

    With a :class:`Signal` of T transmit antennas, the label holds the bits of all of them, and the
    sums run over all :math:`(NM)^T` joint points, which may be at most 4,096. A point and its
    noise are then

    .. math::
        x = \frac{1}{\sqrt{T}} \sum_t h_{t c_t} s_{m_t},
        \qquad v_r = N_0 + \frac{1}{T} \sum_t \sigma^2_{t c_t r} |s_{m_t}|^2.

    With a dwell or subcarriers, the label holds the bits of a whole block, and the sums run over
    all blocks. Given the anchors c, the uses u are independent, so the work grows in proportion to
    their number D·F. The index bits and the bits of each symbol follow from

    .. math::
        P(c \mid y) \propto P(c) \prod_u \sum_m P(m)\, p(y_u \mid c, m),
        \qquad P(m_u \mid y) = \sum_c P(c \mid y)\, P(m_u \mid c, y_u).

    For that, ``err_var`` treats the channel's error as independent from use to use.

    In the paper's Scheme 1 the index bits name a cell, and the antenna stands at any of its ports
    with equal probability. The likelihood is then the mean over the ports of that cell.

    Args:
        symbols: The alphabet ``[M]``, or a :class:`Signal` for several transmit antennas and for
            blocks. An ``nn.Parameter`` is trained.
        method: ``"app"`` is exact. ``"maxlog"`` is the max-log approximation, which keeps only
            the largest term of each sum.
        cells: Each port's cell ``[Q]``, to detect Scheme 1. ``channels`` is then all of ``h``,
            and there is one transmit antenna and no block.

    Example:
        >>> from maim_torch import qam
        >>> y, channels = torch.tensor([[0.5 + 0j]]), torch.tensor([[1 + 0j]])
        >>> MLDetector(qam(2))(y, channels, no=1.0)  # BPSK: 4 y / no
        tensor([[2.]])

    References:
        Huang, Shang and Alouini, "Movable-Antenna Index Modulation (MA-IM): System Framework and
        Performance Analysis", arXiv:2603.26153, 2026.

        B. M. Hochwald and S. ten Brink, "Achieving near-capacity on a multiple-antenna channel",
        IEEE Transactions on Communications, 2003.

        P. Robertson, E. Villebrun and P. Hoeher, "A comparison of optimal and sub-optimal MAP
        decoding algorithms operating in the log domain", IEEE International Conference on
        Communications, 1995.
    """

    def _search(self, device: torch.device) -> Search:
        # Reading a buffer is slow beside a short call, so the plain list is asked first.
        cells = self.cells.to(device) if self.cell_sizes and self.cells is not None else None
        return FullSearch(cells, self.cell_sizes, num_transmitters=self.num_transmitters)


class FullSearch(Search):
    """The exhaustive search: each use is compared with every port."""

    batches_channels = True

    def groups(self, channels: Tensor) -> Groups | None:
        return None

    def uses_per_chunk(self, num_ports: int, order: int) -> int:
        # Cells are searched one by one, so a chunk may hold more.
        return max(16, CACHE_SCORES * min(16, len(self.cell_sizes) or 2) // (num_ports * order))

    def prepare(self, channels: Tensor, symbols: Tensor) -> tuple[Tensor, None]:
        """The factors ``[K, Q, M, 2R + 1]``, with the ports sorted by cell."""
        if self.cells is not None:
            channels = channels[:, self.cells.argsort(stable=True)]
        return port_factors(channels, symbols, self.num_transmitters), None

    def scores(
        self, factors: Tensor, layout: None, uses: Tensor, marginalize: Marginalizer
    ) -> Tensor:
        if self.cells is None:
            return factors.flatten(1, 2) @ uses
        cells = factors.split(self.cell_sizes, 1)
        return torch.cat([cell_scores(cell, uses, marginalize) for cell in cells], 1)


def cell_scores(factors: Tensor, uses: Tensor, marginalize: Marginalizer) -> Tensor:
    """Each symbol's score ``[K, M, U]`` in one cell, from its ``factors`` ``[K, P, M, 2R + 1]``.

    The P ports are equally likely, so a soft output divides their sum by P.
    """
    scores = marginalize((factors.flatten(1, 2) @ uses).unflatten(1, factors.shape[1:3]), 1)
    return scores if marginalize.hard else scores - math.log2(factors.shape[1])
