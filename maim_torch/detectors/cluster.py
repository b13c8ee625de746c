"""A two-stage detector for Scheme 1 that groups the ports by channel instead of by position."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from maim_torch._utils.checks import check_cells, check_count
from maim_torch._utils.geometry import (
    farthest_points,
    first_argmax_,
    first_max,
    real_coordinates,
    squared_distances,
    squared_norm,
)
from maim_torch.detectors._engine.dispatch import takes_cpu_path
from maim_torch.detectors._engine.kernels import (
    CACHE_SCORES,
    PRODUCT_DTYPE,
    Groups,
    Search,
    fill_empty_labels,
    point_factors,
    port_factors,
)
from maim_torch.detectors._engine.llrs import Marginalizer, log_zero
from maim_torch.detectors.base import Method
from maim_torch.detectors.ml import MLDetector
from maim_torch.detectors.two_stage import best_groups, sort_by_group
from maim_torch.signal import Signal, as_signal, check_plain

_CHUNK_TERMS = 2**25  # the points' scores in a chunk, which are computed group by group
_CHUNK_LABEL_SCORES = 2**21  # the labels' scores, which are held at once, in several copies
_DISTANCES_OFF_CPU = 2**24
_LOG_ZERO = log_zero(PRODUCT_DTYPE)


# An MLDetector, and not only a Detector, because users' isinstance checks rely on it.
class ClusterDetector(MLDetector):
    r"""Detects Scheme 1 by clustering the ports' channels and searching only the best clusters.

    The ports of one cell can have very different channels, so its anchor says little about them.
    This variant of :class:`TwoStageDetector`, which is not in the paper, groups the ports by
    channel instead. It picks the centers :math:`c_g` by farthest-point clustering (Gonzalez's
    k-center algorithm), and each port joins the nearest center. The first stage rates group g by

    .. math:: D_g = \min_m \lVert y - h_{c_g} s_m \rVert^2,

    and the second is an ML search over all ports of the ``top_k`` groups with the least
    :math:`D_g`. In the soft output each port of a pruned group counts as its center, in the
    center's cell. A prior does not change the shortlist.

    It is called like :class:`MLDetector`, with the channels of all ports. Each call clusters them
    anew, so it saves time only on long frames.

    Args:
        symbols: The alphabet ``[M]``. An ``nn.Parameter`` is trained.
        cells: Each port's cell ``[Q]``.
        num_clusters: The number of groups. At most one for each port is formed.
        top_k: The number of groups to search.
        method: ``"app"`` or ``"maxlog"``, as for :class:`MLDetector`.

    Example:
        >>> import maim_torch as mt
        >>> region = mt.Region.grid()
        >>> h = mt.MAChannel(region)(mt.sample_paths(num_receivers=4))
        >>> ClusterDetector(mt.qam(4), region.cells(16)).decide(h[:1] * mt.qam(4)[3], h)
        tensor([3])

    References:
        T. F. Gonzalez, "Clustering to minimize the maximum intercluster distance", Theoretical
        Computer Science, 1985.
    """

    cells: Tensor

    def __init__(
        self,
        symbols: Tensor | Signal,
        cells: Tensor,
        num_clusters: int = 512,
        top_k: int = 16,
        method: Method = "app",
    ) -> None:
        check_plain(as_signal(symbols), "ClusterDetector")
        check_cells(cells)
        super().__init__(symbols, method, cells)
        check_count("num_clusters", num_clusters)
        check_count("top_k", top_k)
        if top_k > num_clusters:
            raise ValueError(f"top_k must be at most num_clusters = {num_clusters}, got {top_k}")
        self.num_clusters = min(num_clusters, len(cells))
        self.top_k = min(top_k, self.num_clusters)

    def clusters(self, h: Tensor) -> tuple[Tensor, Tensor]:
        """Cluster ``h`` ``[Q, R]``, and give the centers ``[G]`` and each port's group ``[Q]``."""
        return cluster_ports(h, self.cells.to(h.device), self.num_clusters)

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, num_clusters={self.num_clusters}, top_k={self.top_k}"

    def _search(self, device: torch.device) -> Search:
        num_groups, top_k = int(self.num_clusters), int(self.top_k)
        return ClusterSearch(self.cells.to(device), self.cell_sizes, num_groups, top_k)


class _Layout(NamedTuple):
    centers_per_cell: list[int]  # [N]; the centers are sorted by cell
    row_cells: Tensor  # the cell of each row, table after table
    heights: list[int]  # [G], the rows of each group's table
    widths: list[int]  # [G], the slots in each of its rows


@dataclass(frozen=True)
class ClusterSearch(Search):
    """Searches the ``top_k`` of ``num_groups`` groups of ports with similar channels.

    So that searching a group is one matrix product, it is stored as a table of slots. The table has
    a row for each cell that the group touches, padded to the longest row. The factors get one more
    column, which adds a log weight to a point's score: the group's size for a center, and log 0 for
    padding.
    """

    cells: Tensor
    num_groups: int
    top_k: int

    def own_fields(self) -> tuple[list[Tensor], list[int]]:
        return [], [self.num_groups, self.top_k]

    def groups(self, channels: Tensor) -> Groups:
        centers, port_groups = cluster_batch(channels.detach(), self.cells, self.num_groups)
        return Groups(centers, port_groups, self.top_k)

    def uses_per_chunk(self, num_ports: int, order: int) -> int:
        searched = num_ports * order * self.top_k // self.num_groups
        by_terms = _CHUNK_TERMS // (searched + self.num_groups * order)
        return max(16, min(by_terms, _CHUNK_LABEL_SCORES // (len(self.cell_sizes) * order)))

    def prepare(self, channels: Tensor, symbols: Tensor) -> tuple[Tensor, _Layout]:
        """The factors ``[G + slots, M, 2R + 2]`` of the centers and then of the tables."""
        centers, groups = cluster_ports(channels[0], self.cells, self.num_groups)
        layout, slot_ports, is_padding = self._lay_out(centers, groups)
        factors = port_factors(channels[0, torch.cat([centers, slot_ports])], symbols)
        weights = torch.cat(
            [groups.bincount().to(PRODUCT_DTYPE).log2(), is_padding.to(PRODUCT_DTYPE) * _LOG_ZERO]
        )
        return torch.cat([factors, weights[:, None, None].expand(-1, len(symbols), 1)], -1), layout

    def _lay_out(self, centers: Tensor, groups: Tensor) -> tuple[_Layout, Tensor, Tensor]:
        """The layout, each slot's port, and whether the slot is padding."""
        num_cells = len(self.cell_sizes)
        port_keys, sorted_ports = (groups * num_cells + self.cells).sort(stable=True)
        row_keys, ports_in_row = port_keys.unique_consecutive(return_counts=True)
        row_groups, row_cells = row_keys // num_cells, row_keys % num_cells
        widths = torch.zeros_like(centers).scatter_reduce(0, row_groups, ports_in_row, "amax")

        slots_in_row = widths[row_groups]
        slot_rows = torch.repeat_interleave(slots_in_row)
        slots = torch.arange(len(slot_rows), device=slot_rows.device)
        slot_columns = slots - _starts(slots_in_row)[slot_rows]
        is_padding = slot_columns >= ports_in_row[slot_rows]
        # Padding repeats the first port of its row.
        places = _starts(ports_in_row)[slot_rows] + slot_columns.masked_fill(is_padding, 0)

        per_cell = self.cells[centers].bincount(minlength=num_cells).tolist()
        layout = _Layout(per_cell, row_cells, row_groups.bincount().tolist(), widths.tolist())
        return layout, sorted_ports[places], is_padding

    def scores(
        self, factors: Tensor, layout: _Layout, uses: Tensor, marginalize: Marginalizer
    ) -> Tensor:
        table_sizes = [h * w for h, w in zip(layout.heights, layout.widths, strict=True)]
        centers, *tables = factors.split([self.num_groups, *table_sizes])
        # The row of ones multiplies the log weights.
        uses = torch.cat([uses[0], torch.ones_like(uses[0, :1])])
        ranked = [
            _first_stage(centers.split(layout.centers_per_cell), part, self.top_k, marginalize)
            for part in uses.split(max(16, CACHE_SCORES // self.num_groups), 1)
        ]
        shortlist, pruned = (torch.cat(parts, -1) for parts in zip(*ranked, strict=True))
        if marginalize.hard:
            shortlist = _nearest_group(tables, uses, shortlist)
        terms, targets = _search_rows(tables, layout, uses, shortlist, marginalize)
        scores = _scatter_marginalize(pruned.flatten(1), terms, targets, marginalize).view_as(
            pruned
        )
        scores = scores.transpose(0, 1)  # [N, M, U]
        if marginalize.hard:
            return scores.reshape(1, -1, uses.shape[1])
        scores = scores - scores.new_tensor(self.cell_sizes).log2()[:, None, None]
        return fill_empty_labels(scores.reshape(1, -1, uses.shape[1]))


def _starts(lengths: Tensor) -> Tensor:
    """Where each of several runs begins, when they are laid end to end."""
    return lengths.cumsum(0) - lengths


def _first_stage(
    centers_by_cell: tuple[Tensor, ...], uses: Tensor, top_k: int, marginalize: Marginalizer
) -> tuple[Tensor, Tensor]:
    """The shortlist ``[top_k, U]``, and the labels' scores ``[M, N, U]`` from the other groups."""

    # Cell by cell, so that the scores stay in the cache; twice is quicker than keeping them.
    def center_scores(centers: Tensor, weighted: bool) -> Tensor:
        columns = slice(None if weighted else -1)
        product: Tensor = centers.flatten(0, 1)[:, columns] @ uses[columns]
        return product.view(*centers.shape[:2], uses.shape[1])

    with torch.no_grad():
        best_scores = torch.cat([center_scores(each, False).amax(1) for each in centers_by_cell])
    shortlist = best_groups(best_scores, top_k)
    no_terms = uses.new_full((centers_by_cell[0].shape[1], uses.shape[1]), _LOG_ZERO)
    if marginalize.hard:
        return shortlist, no_terms.unsqueeze(1).expand(-1, len(centers_by_cell), -1)
    # A group that is searched must not count through its center as well.
    masks = best_scores.zero_().scatter_(0, shortlist, _LOG_ZERO).unsqueeze(1)
    masks_by_cell = masks.split([len(each) for each in centers_by_cell])
    pruned = [
        marginalize(center_scores(centers, marginalize.exact).add_(mask), 0)
        if len(centers)
        else no_terms
        for centers, mask in zip(centers_by_cell, masks_by_cell, strict=True)
    ]
    return shortlist, torch.stack(pruned, 1)


def _search_tables(
    tables: list[Tensor], uses: Tensor, shortlist: Tensor
) -> Iterator[tuple[int, Tensor, Tensor]]:
    """Each listed group, its E entries in the flat shortlist, and its scores ``[slots · M, E]``."""
    entries, counts = sort_by_group(shortlist, len(tables))
    listed_uses = uses.T.contiguous().index_select(0, entries % uses.shape[1]).T
    searches = zip(tables, entries.split(counts), listed_uses.split(counts, 1), strict=True)
    for group, (table, own_entries, own_uses) in enumerate(searches):
        if counts[group]:
            yield group, own_entries, table.flatten(0, 1) @ own_uses


def _nearest_group(tables: list[Tensor], uses: Tensor, shortlist: Tensor) -> Tensor:
    """The shortlist cut to the group ``[1, U]`` that holds the nearest point."""
    best = uses.new_empty(shortlist.shape)
    for _, entries, scores in _search_tables(tables, uses, shortlist):
        best.put_(entries, scores.amax(0))
    return shortlist.gather(0, first_argmax_(best, 0).unsqueeze(0))


def _search_rows(
    tables: list[Tensor],
    layout: _Layout,
    uses: Tensor,
    shortlist: Tensor,
    marginalize: Marginalizer,
) -> tuple[Tensor, Tensor]:
    """The scores ``[M, T]`` of all T pairs of a searched row and a use, and ``cell · U + use``."""
    order, num_uses = tables[0].shape[1], uses.shape[1]
    row_offsets = (layout.row_cells * num_uses).unsqueeze(-1).split(layout.heights)
    terms, targets = [], []
    for group, entries, scores in _search_tables(tables, uses, shortlist):
        by_row = marginalize(scores.view(layout.heights[group], layout.widths[group], order, -1), 1)
        terms.append(by_row.transpose(0, 1).reshape(order, -1))
        targets.append((row_offsets[group] + entries % num_uses).view(-1))
    return torch.cat(terms, 1), torch.cat(targets)


def _scatter_marginalize(
    base: Tensor, terms: Tensor, targets: Tensor, marginalize: Marginalizer
) -> Tensor:
    """Marginalize the ``terms`` ``[M, T]`` into their target columns of ``base`` ``[M, P]``."""
    index = targets.expand_as(terms)
    if not marginalize.exact:
        return base.scatter_reduce(1, index, terms, "amax")
    peak = base.detach().scatter_reduce(1, index, terms.detach(), "amax")
    added = marginalize.exp2_(terms.sub_(peak.gather(1, index)))
    return peak + marginalize.exp2_(base - peak).scatter_add(1, index, added).log2()


def cluster_ports(h: Tensor, cells: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Cluster ``h`` ``[Q, R]``: give the center ports ``[count]`` by cell, and each port's group.

    The first center is the strongest port, and each further one is the port whose channel is
    farthest from those of the centers so far. Each port joins the nearest center.
    """
    h = h.detach().resolve_conj()
    centers, groups = (_by_products if takes_cpu_path(h) else _by_differences)(h, cells, count)
    groups[centers] = torch.arange(count, device=h.device)  # even among equal channels
    return centers, groups


def _by_products(h: Tensor, cells: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The clusters from expanded squares in float64, which is fastest on a CPU."""
    h = h.to(PRODUCT_DTYPE.to_complex())
    power = squared_norm(h)
    ports = torch.cat([real_coordinates(h), torch.ones_like(power).unsqueeze(0)])

    def distance_to(center: Tensor) -> Tensor:
        parts = torch.view_as_real(center).view(-1)
        return torch.addmv(power + parts.dot(parts), ports[:-1].T, parts, alpha=-2)

    centers = farthest_points(h, count, first_max(power), distance_to)
    centers = centers[cells[centers].argsort(stable=True)]
    factors = point_factors(h[centers])
    parts = ports.split(max(1, CACHE_SCORES // count), 1)
    return centers, torch.cat([first_argmax_(factors @ part, 0) for part in parts])


def _by_differences(h: Tensor, cells: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The same clusters from differences, which need no float64."""
    centers = farthest_points(h, count, first_max(squared_norm(h)))
    centers = centers[cells[centers].argsort(stable=True)]
    parts = h.split(max(1, _DISTANCES_OFF_CPU // count))
    return centers, torch.cat([squared_distances(part, h[centers]).argmin(1) for part in parts])


@torch.library.custom_op("maim_torch::cluster_batch", mutates_args=())
def cluster_batch(h: Tensor, cells: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """:func:`cluster_ports` for ``[K, Q, R]``. As an operator, its long loop is never traced."""
    centers, groups = _empty_clusters(h, cells, count)
    for index, channel in enumerate(h):
        centers[index], groups[index] = cluster_ports(channel, cells, count)
    return centers, groups


def _empty_clusters(h: Tensor, cells: Tensor, count: int) -> tuple[Tensor, Tensor]:
    return cells.new_empty(h.shape[0], count), cells.new_empty(h.shape[:2])


def _map_clusters(
    _: Any, axes: tuple[int | None, ...], h: Tensor, cells: Tensor, count: int
) -> tuple[tuple[Tensor, ...], tuple[int, int]]:
    if axes[0] is None or axes[1] is not None:
        raise ValueError("vmap cannot map over the cells of a ClusterDetector")
    h = h.movedim(axes[0], 0)
    found = cluster_batch(h.flatten(0, 1), cells, count)
    return tuple(each.unflatten(0, h.shape[:2]) for each in found), (0, 0)


cluster_batch.register_fake(_empty_clusters)
cluster_batch.register_vmap(_map_clusters)
