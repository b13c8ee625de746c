"""A two-stage detector for Scheme 1 whose shortlist is made in the channel domain."""

from collections.abc import Iterator

import torch
from torch import Tensor

from maim_torch.checks import check_cells, check_count
from maim_torch.detectors.chunks import Tables
from maim_torch.detectors.ml import Method, MLDetector
from maim_torch.detectors.scores import CHUNK_SCORES, WIDE, Merge, exp2_, point_factors
from maim_torch.detectors.shortlist import best_groups, sort_by_group
from maim_torch.geometry import (
    farthest_points,
    first_argmax_,
    first_max,
    real_coordinates,
    squared_norm,
)
from maim_torch.modulation import joint_constellation

_CHUNK_TERMS = 2**25
_NOTHING = -1e300  # the score of no term; minus infinity would give NaN in a sum of nothing else
# A label with no term at all lies this far below the use's worst one, so LLRs stay finite.
_EMPTY_LABEL_DEPTH = 60.0


class ClusterDetector(MLDetector):
    """Groups ports with similar channels, ranks the groups by their centers, searches the best.

    It is called like :class:`MLDetector`, with all of ``h``. In the soft output a pruned group
    counts as its center times its size, in the center's cell. Each call groups the ports anew,
    so it pays off on long blocks.

    Args:
        cells: Each port's cell ``[Q]``.
        num_clusters: The number of groups; at most one per port is formed.
        top_k: The number of groups to search.

    Example:
        >>> import maim_torch as mt
        >>> region = mt.Region.grid()
        >>> h = mt.MAChannel(region)(mt.sample_paths(num_receivers=4))
        >>> ClusterDetector(mt.qam(4), region.cells(16)).decide(h[:1] * mt.qam(4)[3], h)
        tensor([3])
    """

    cells: Tensor
    _batches_channels = False

    def __init__(
        self,
        symbols: Tensor,
        cells: Tensor,
        num_clusters: int = 512,
        top_k: int = 16,
        method: Method = "app",
    ) -> None:
        check_cells(cells)
        super().__init__(symbols, method, cells)
        check_count("num_clusters", num_clusters)
        check_count("top_k", top_k)
        if top_k > num_clusters:
            raise ValueError(f"top_k must be at most num_clusters = {num_clusters}, got {top_k}")
        self.num_clusters = min(num_clusters, len(cells))
        self.top_k = min(top_k, self.num_clusters)

    def clusters(self, h: Tensor) -> tuple[Tensor, Tensor]:
        """For one channel ``[Q, R]``: the center ports ``[G]`` and each port's group ``[Q]``."""
        h = h.detach().resolve_conj().to(WIDE.to_complex())
        power = squared_norm(h)
        ports = torch.cat([real_coordinates(h), torch.ones_like(power).unsqueeze(0)])

        def distance_to(center: Tensor) -> Tensor:
            parts = torch.view_as_real(center).view(-1)
            return torch.addmv(power + parts.dot(parts), ports[:-1].T, parts, alpha=-2)

        centers = farthest_points(h, self.num_clusters, first_max(power), distance_to)
        centers = centers[self.cells.to(h.device)[centers].argsort(stable=True)]
        factors = point_factors(h[centers])
        step = max(1, CHUNK_SCORES // len(centers))
        groups = torch.cat([first_argmax_(factors @ part, 0) for part in ports.split(step, 1)])
        groups[centers] = torch.arange(len(centers), device=h.device)  # even among equal channels
        return centers, groups

    def _uses_per_chunk(self, num_points: int) -> int:
        searched = num_points * self.top_k // self.num_clusters
        return max(16, _CHUNK_TERMS // (searched + (self.num_clusters << self.symbol_bits)))

    def _tabulate(self, channels: Tensor, symbols: Tensor) -> Tables:
        """The factors of the centers and then of the groups, and the layout of the groups.

        A group is a table with a row for each cell that it touches, padded to its longest row.
        A last column of the factors adds a weight: a center's group size, or nothing for padding.
        """
        centers, groups = self.clusters(channels[0])
        num_cells, cells = len(self.cell_sizes), self.cells.to(groups.device)
        keys, ports = (groups * num_cells + cells).sort(stable=True)
        rows, lengths = keys.unique_consecutive(return_counts=True)
        row_groups = rows // num_cells
        widths = torch.zeros_like(centers).scatter_reduce(0, row_groups, lengths, "amax")
        padded = widths[row_groups]
        row = torch.repeat_interleave(padded)
        place = torch.arange(len(row), device=row.device) - (padded.cumsum(0) - padded)[row]
        is_port = place < lengths[row]
        slots = ports[(lengths.cumsum(0) - lengths)[row] + place * is_port]

        listed = channels[0, torch.cat([centers, slots])].to(WIDE.to_complex())
        factors = point_factors(joint_constellation(listed, symbols)).unflatten(
            0, (len(listed), -1)
        )
        weights = torch.cat([groups.bincount().to(WIDE).log2(), (~is_port).to(WIDE) * _NOTHING])
        factors = torch.cat([factors, weights[:, None, None].expand(-1, len(symbols), 1)], -1)
        return factors, cells[centers], rows % num_cells, row_groups.bincount(), widths

    def _label_scores(self, tables: Tables, uses: Tensor, merge: Merge) -> Tensor:
        factors, center_cells, row_cells, heights, widths = tables
        num_groups, order, num_uses = len(heights), factors.shape[1], uses.shape[2]
        columns = torch.cat([uses[0], torch.ones_like(uses[0, :1])])
        step = max(16, CHUNK_SCORES // num_groups)
        ranked = [
            self._rank(factors[:num_groups], center_cells, part, merge)
            for part in columns.split(step, 1)
        ]
        shortlist, pruned = (torch.cat(parts, -1) for parts in zip(*ranked, strict=True))
        points = factors[num_groups:].flatten(0, 1).split((heights * widths * order).tolist())
        by_use = columns.T.contiguous()

        def search(shortlist: Tensor) -> tuple[Tensor, Iterator[tuple[Tensor, Tensor]]]:
            entries, counts = sort_by_group(shortlist, num_groups)
            use = entries % num_uses
            blocks = by_use.index_select(0, use).T.split(counts, 1)
            return entries, zip(use.split(counts), map(torch.mm, points, blocks), strict=True)

        if merge.hard:  # find the group that holds the nearest point, and search only that in full
            entries, found = search(shortlist)
            best = torch.cat([scores.amax(0) for _, scores in found])
            best = best.scatter(0, entries, best).view_as(shortlist)
            shortlist = shortlist.gather(0, first_argmax_(best, 0).unsqueeze(0))
        terms, places = [], []
        offsets = (row_cells * num_uses).unsqueeze(-1).split(heights.tolist())
        for offset, width, (use, scores) in zip(
            offsets, widths.tolist(), search(shortlist)[1], strict=True
        ):
            if use.numel():
                merged = merge(scores.view(-1, width, order, use.numel()), 1)
                terms.append(merged.transpose(0, 1).reshape(order, -1))
                places.append((offset + use).view(-1))
        scores = _merge_into(pruned.flatten(1), torch.cat(terms, 1), torch.cat(places), merge)
        scores = scores.view(order, -1, num_uses).transpose(0, 1)
        if not merge.hard:
            scores = scores - scores.new_tensor(self.cell_sizes).log2()[:, None, None]
            has_terms = scores > _NOTHING / 2
            worst = scores.where(has_terms, torch.inf).amin((0, 1))
            scores = scores.where(has_terms, worst - _EMPTY_LABEL_DEPTH)
        return scores.reshape(1, -1, num_uses)

    def _rank(
        self, centers: Tensor, cells: Tensor, uses: Tensor, merge: Merge
    ) -> tuple[Tensor, Tensor]:
        """The shortlist ``[top_k, U]``, and the pruned groups' scores ``[M, N, U]``."""
        # Cell by cell, so that the scores stay in the cache; twice is quicker than keeping them.
        counts = cells.bincount(minlength=len(self.cell_sizes)).tolist()

        def scores(part: Tensor, weighted: bool) -> Tensor:
            size = None if weighted else -1
            product: Tensor = part.flatten(0, 1)[:, :size] @ uses[:size]
            return product.view(*part.shape[:2], uses.shape[1])

        with torch.no_grad():
            nearest = torch.cat([scores(part, False).amax(1) for part in centers.split(counts)])
        shortlist = best_groups(nearest, self.top_k)
        nothing = uses.new_full((centers.shape[1], uses.shape[1]), _NOTHING)
        if merge.hard:
            return shortlist, nothing.unsqueeze(1).expand(-1, len(counts), -1)
        searched = nearest.zero_().scatter_(0, shortlist, _NOTHING).unsqueeze(1)
        by_cell = [
            merge(scores(part, merge.exact).add_(hidden), 0) if len(part) else nothing
            for part, hidden in zip(centers.split(counts), searched.split(counts), strict=True)
        ]
        return shortlist, torch.stack(by_cell, 1)


def _merge_into(base: Tensor, terms: Tensor, places: Tensor, merge: Merge) -> Tensor:
    """``base`` ``[M, P]``, with each of the ``terms`` ``[M, T]`` merged in at its place."""
    index = places.expand_as(terms)
    if not merge.exact:
        return base.scatter_reduce(1, index, terms, "amax")
    peak = base.detach().scatter_reduce(1, index, terms.detach(), "amax")
    total = exp2_((base - peak).to(merge.dtype))
    added = exp2_(terms.sub_(peak.gather(1, index)).to(merge.dtype))
    return peak + total.scatter_add(1, index, added).log2()
