"""The paper's two-stage detector for Scheme 1, and the shortlists that a first stage makes."""

from dataclasses import dataclass

import torch
from torch import Tensor

from maim_torch._utils.checks import check_cells, check_count, describe
from maim_torch.detectors._engine.kernels import Groups, Search
from maim_torch.detectors._engine.llrs import Marginalizer
from maim_torch.detectors.base import Method
from maim_torch.detectors.ml import FullSearch, MLDetector, cell_scores
from maim_torch.signal import Signal, as_signal, check_plain

_FEW_GROUPS = 32
_BLOCK = 4


# An MLDetector, and not only a Detector, because users' isinstance checks rely on it.
class TwoStageDetector(MLDetector):
    r"""Detects Scheme 1 in two stages: it ranks the cells, then searches only the best ones.

    This is the paper's two-stage detector with top-K anchors. The first stage rates cell c by the
    distance to its anchor :math:`a_c`,

    .. math:: D_c = \min_m \lVert y - h_{a_c} s_m \rVert^2,

    and the second is an ML search over all ports of the ``top_k`` cells with the least
    :math:`D_c`. The paper gives hard decisions only. In our soft output each port of a pruned cell
    takes its anchor's likelihood, so the LLRs stay finite. A prior does not change the shortlist.

    It is called like :class:`MLDetector`, with the channels of all ports.

    Args:
        symbols: The alphabet ``[M]``. An ``nn.Parameter`` is trained.
        cells: Each port's cell ``[Q]``.
        anchors: Each cell's port ``[N]`` for the first stage.
        top_k: The number of cells to search, from 1 to N.
        method: ``"app"`` or ``"maxlog"``, as for :class:`MLDetector`.

    Example:
        >>> import maim_torch as mt
        >>> region = mt.Region.grid()
        >>> h = mt.MAChannel(region)(mt.sample_paths(num_receivers=4))
        >>> detector = TwoStageDetector(mt.qam(4), region.cells(16), region.center_ports(16), 2)
        >>> detector(h[:10], h, no=0.01).shape
        torch.Size([10, 6])

    References:
        Huang, Shang and Alouini, "Movable-Antenna Index Modulation (MA-IM): System Framework and
        Performance Analysis", arXiv:2603.26153, 2026.
    """

    cells: Tensor
    anchor_rows: Tensor

    def __init__(
        self,
        symbols: Tensor | Signal,
        cells: Tensor,
        anchors: Tensor,
        top_k: int,
        method: Method = "app",
    ) -> None:
        check_plain(as_signal(symbols), "TwoStageDetector")
        num_cells = check_cells(cells)
        super().__init__(symbols, method, cells)
        check_count("top_k", top_k)
        if top_k > num_cells:
            raise ValueError(f"top_k must be at most the {num_cells} cells, got {top_k}")
        is_index = isinstance(anchors, Tensor) and anchors.dtype in (torch.int32, torch.int64)
        if not is_index or anchors.shape != (num_cells,):
            raise ValueError(f"anchors must be {num_cells} port numbers, got {describe(anchors)}")
        if anchors.min() < 0 or anchors.max() >= len(cells):
            raise ValueError(f"anchors must be ports in [0, {len(cells)}), got {anchors.tolist()}")
        if cells[anchors].tolist() != list(range(num_cells)):
            raise ValueError(
                f"anchors must list one port of each cell in order, got ports of the cells "
                f"{cells[anchors].tolist()}"
            )
        self.top_k = top_k
        rows = cells.argsort(stable=True).argsort()[anchors]
        self.register_buffer("anchor_rows", rows, persistent=False)

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, top_k={self.top_k}"

    def _search(self, device: torch.device) -> Search:
        cells, anchor_rows = self.cells.to(device), self.anchor_rows.to(device)
        return TwoStageSearch(cells, self.cell_sizes, anchor_rows, int(self.top_k))


@dataclass(frozen=True)
class TwoStageSearch(FullSearch):
    """A full search of the ``top_k`` cells whose anchors fit a use best."""

    cells: Tensor
    anchor_rows: Tensor  # [N], the cells' anchors among the ports sorted by cell
    top_k: int

    batches_channels = False

    def own_fields(self) -> tuple[list[Tensor], list[int]]:
        return [self.anchor_rows], [self.top_k]

    def groups(self, channels: Tensor) -> Groups:
        anchors = self.cells.argsort(stable=True)[self.anchor_rows]
        return Groups(anchors.unsqueeze(0), self.cells.unsqueeze(0), self.top_k)

    def uses_per_chunk(self, num_ports: int, order: int) -> int:
        # A use has scores at the ports that it searches, and at the anchor of every cell.
        searched = sum(sorted(self.cell_sizes)[-self.top_k :])
        return super().uses_per_chunk(max(searched, len(self.cell_sizes)), order)

    def scores(
        self, factors: Tensor, layout: None, uses: Tensor, marginalize: Marginalizer
    ) -> Tensor:
        coarse: Tensor = factors[0, self.anchor_rows] @ uses[0]  # [N, M, U]
        shortlist = best_groups(coarse.detach().amax(1), self.top_k)
        entries, counts = sort_by_group(shortlist, len(self.cell_sizes))
        use, cell = entries % uses.shape[2], shortlist.flatten()[entries]
        uses_by_cell = uses.index_select(2, use).split(counts, 2)
        searches = zip(factors.split(self.cell_sizes, 1), uses_by_cell, strict=True)
        fine = torch.cat([cell_scores(*search, marginalize) for search in searches], 2)[0]
        if marginalize.hard:
            coarse.fill_(-torch.inf)
        elif not marginalize.exact:  # one port of the cell, where the exact sum has them all
            coarse = coarse - coarse.new_tensor(self.cell_sizes).log2()[:, None, None]
        coarse[cell, :, use] = fine.T
        return coarse.flatten(0, 1).unsqueeze(0)


def best_groups(scores: Tensor, count: int) -> Tensor:
    """The best groups ``[count, U]`` by float64 ``scores`` ``[G, U]``, which it may overwrite."""
    if count > _FEW_GROUPS:
        return scores.topk(count, 0).indices
    if len(scores) % _BLOCK == 0 and len(scores) > 2 * _BLOCK * count:
        # The best groups all lie in the blocks with the best maxima.
        blocks = best_groups(scores.view(-1, _BLOCK, scores.shape[1]).amax(1), count)
        within = torch.arange(_BLOCK, device=scores.device)[:, None, None]
        candidates = (_BLOCK * blocks + within).flatten(0, 1)
        return candidates.gather(0, best_groups(scores.gather(0, candidates), count))
    # topk and argmax are not vectorized on a CPU, and amax is. So the last bits of each score
    # are replaced by its group, which then comes out with the maximum.
    mask = 2 ** (len(scores) - 1).bit_length() - 1
    groups = torch.arange(len(scores), device=scores.device).unsqueeze(-1)
    scores.nan_to_num_().view(torch.int64).bitwise_and_(~mask).bitwise_or_(groups)
    best = []
    for _ in range(count):
        best.append(scores.amax(0, keepdim=True).view(torch.int64) & mask)
        scores.scatter_(0, best[-1], -torch.inf)
    return torch.cat(best)


def sort_by_group(shortlist: Tensor, num_groups: int) -> tuple[Tensor, list[int]]:
    """The places in the flattened ``shortlist``, sorted by group, and each group's count.

    Sorted so, each group is one matrix product; gathering ports for each use is no faster than
    a full search.
    """
    groups = shortlist.flatten()
    return groups.int().argsort(stable=True), groups.bincount(minlength=num_groups).tolist()
