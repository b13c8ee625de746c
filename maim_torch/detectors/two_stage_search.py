"""The search of the two-stage detector: its groups are the cells, and their centers the anchors."""

import torch
from torch import Tensor

from maim_torch.detectors.scores import Merge
from maim_torch.detectors.search import FullSearch, Groups, search_cell
from maim_torch.detectors.shortlist import best_groups, sort_by_group


class TwoStageSearch(FullSearch):
    """A full search of the ``top_k`` cells whose anchors fit a use best."""

    cells: Tensor
    anchor_rows: Tensor
    batches_channels = False

    def groups(self, channels: Tensor) -> Groups:
        anchors = self.cells.argsort(stable=True)[self.anchor_rows]
        return Groups(anchors.unsqueeze(0), self.cells.unsqueeze(0))

    def uses_per_chunk(self, num_ports: int, order: int) -> int:
        # A use has scores at the ports that it searches, and at the anchor of every cell.
        searched = sum(sorted(self.cell_sizes)[-self.top_k :])
        return super().uses_per_chunk(max(searched, len(self.cell_sizes)), order)

    def label_scores(self, factors: Tensor, layout: None, uses: Tensor, merge: Merge) -> Tensor:
        coarse: Tensor = factors[0, self.anchor_rows] @ uses[0]  # [N, M, U]
        shortlist = best_groups(coarse.detach().amax(1), self.top_k)
        entries, counts = sort_by_group(shortlist, len(self.cell_sizes))
        use, cell = entries % uses.shape[2], shortlist.flatten()[entries]
        uses_by_cell = uses.index_select(2, use).split(counts, 2)
        searches = zip(factors.split(self.cell_sizes, 1), uses_by_cell, strict=True)
        fine = torch.cat([search_cell(*search, merge) for search in searches], 2)[0]
        if merge.hard:
            coarse.fill_(-torch.inf)
        elif not merge.exact:  # one port of the cell, where the exact sum has them all
            coarse = coarse - coarse.new_tensor(self.cell_sizes).log2()[:, None, None]
        coarse[cell, :, use] = fine.T
        return coarse.flatten(0, 1).unsqueeze(0)
