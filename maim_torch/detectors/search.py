"""What tells the detectors apart: which ports each use looks at."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from maim_torch.detectors.products import CHUNK_SCORES, port_factors
from maim_torch.detectors.scores import Merge


class Groups(NamedTuple):
    """G groups of ports, for each of K channels or for all at once."""

    centers: Tensor  # [K, G], the port by which a group is ranked, and which stands in for it
    of_port: Tensor  # [K, Q], each port's group


@dataclass(frozen=True)
class Search(ABC):
    """A way to score the joint labels.

    The fields are plain data and the same for every kind, so that a search can pass through an
    operator of a compiled graph.
    """

    cells: Tensor | None  # [Q], each port's cell; None where each port is an anchor
    cell_sizes: list[int]
    anchor_rows: Tensor | None = None  # [N], the cells' anchors among the ports sorted by cell
    num_groups: int = 0
    top_k: int = 0  # the groups that a use searches

    batches_channels: ClassVar[bool] = False  # whether the methods below take K > 1

    @abstractmethod
    def groups(self, channels: Tensor) -> Groups | None:
        """The groups that uses choose from, or None to search all of ``channels`` ``[K, Q, R]``.

        This alone defines the search. The other methods are its quick form for a CPU.
        """

    @abstractmethod
    def uses_per_chunk(self, num_ports: int, order: int) -> int:
        """How many uses :meth:`label_scores` should get at once."""

    @abstractmethod
    def tabulate(self, channels: Tensor, symbols: Tensor) -> tuple[Tensor, Any]:
        """The points' factors, which carry the gradients, and their layout, which does not."""

    @abstractmethod
    def label_scores(self, factors: Tensor, layout: Any, uses: Tensor, merge: Merge) -> Tensor:
        """The wide scores ``[K, N·M, U]`` for the factors ``uses`` ``[K, 2R + 1, U]``."""


class FullSearch(Search):
    """Every use looks at every port."""

    batches_channels = True

    def groups(self, channels: Tensor) -> Groups | None:
        return None

    def uses_per_chunk(self, num_ports: int, order: int) -> int:
        # Cells are searched one by one, so a chunk may hold more.
        return max(16, CHUNK_SCORES * min(16, len(self.cell_sizes) or 2) // (num_ports * order))

    def tabulate(self, channels: Tensor, symbols: Tensor) -> tuple[Tensor, None]:
        """The factors ``[K, Q, M, 2R + 1]``, with the ports sorted by cell."""
        if self.cells is not None:
            channels = channels[:, self.cells.argsort(stable=True)]
        return port_factors(channels, symbols), None

    def label_scores(self, factors: Tensor, layout: None, uses: Tensor, merge: Merge) -> Tensor:
        if self.cells is None:
            return factors.flatten(1, 2) @ uses
        cells = factors.split(self.cell_sizes, 1)
        return torch.cat([search_cell(cell, uses, merge) for cell in cells], 1)


def search_cell(factors: Tensor, uses: Tensor, merge: Merge) -> Tensor:
    """Each symbol's score ``[K, M, U]`` over one cell's ``factors`` ``[K, ports, M, 2R + 1]``."""
    scores = merge((factors.flatten(1, 2) @ uses).unflatten(1, factors.shape[1:3]), 1)
    return scores if merge.hard else scores - math.log2(factors.shape[1])
