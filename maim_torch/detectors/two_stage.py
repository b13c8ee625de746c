"""The paper's two-stage detector for Scheme 1."""

import torch
from torch import Tensor

from maim_torch.checks import check_cells, check_count, describe
from maim_torch.detectors.chunks import Tables
from maim_torch.detectors.ml import Method, MLDetector
from maim_torch.detectors.scores import Merge
from maim_torch.detectors.shortlist import best_groups, sort_by_group


class TwoStageDetector(MLDetector):
    """Ranks the cells by one port each, then searches only the ``top_k`` best cells.

    It is called like :class:`MLDetector`, with all of ``h``. In the soft output every port of a
    pruned cell takes its anchor's metrics, so LLRs stay finite. A prior does not change the
    shortlist.

    Args:
        cells: Each port's cell ``[Q]``.
        anchors: Each cell's port ``[N]`` for the first stage.
        top_k: The number of cells to search, from 1 to N.

    Example:
        >>> import maim_torch as mt
        >>> region = mt.Region.grid()
        >>> h = mt.MAChannel(region)(mt.sample_paths(num_receivers=4))
        >>> detector = TwoStageDetector(mt.qam(4), region.cells(16), region.center_ports(16), 2)
        >>> detector(h[:10], h, no=0.01).shape
        torch.Size([10, 6])
    """

    anchor_rows: Tensor
    _batches_channels = False

    def __init__(
        self, symbols: Tensor, cells: Tensor, anchors: Tensor, top_k: int, method: Method = "app"
    ) -> None:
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

    def _uses_per_chunk(self, num_points: int) -> int:
        return super()._uses_per_chunk(num_points) * len(self.cell_sizes) // self.top_k

    def _label_scores(self, tables: Tables, uses: Tensor, merge: Merge) -> Tensor:
        num_cells = len(self.cell_sizes)
        by_port = tables[0][0].unflatten(0, (-1, 2**self.symbol_bits))
        coarse: Tensor = by_port[self.anchor_rows.to(uses.device)] @ uses[0]  # [N, M, U]
        shortlist = best_groups(coarse.detach().amax(1), self.top_k)
        entries, counts = sort_by_group(shortlist, num_cells)
        use, cell = entries % uses.shape[2], shortlist.flatten()[entries]
        blocks = uses.index_select(2, use).split_with_sizes(counts, 2)
        searches = zip(self._split_cells(tables[0]), blocks, strict=True)
        fine = torch.cat([self._search_cell(*search, merge) for search in searches], 2)[0]
        if merge.hard:
            coarse.fill_(-torch.inf)
        elif not merge.exact:  # one port of the cell, where the exact sum has them all
            coarse = coarse - coarse.new_tensor(self.cell_sizes).log2()[:, None, None]
        coarse[cell, :, use] = fine.T
        return coarse.flatten(0, 1).unsqueeze(0)
