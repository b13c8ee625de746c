"""Anchors off the grid."""

from maim_torch.positions.descent import optimize_positions

__all__ = ["optimize_positions"]
