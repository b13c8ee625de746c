"""Precoding at the same mean power: a weight for each anchor, or the SVD of standing antennas."""

from maim_torch.precoding.weights import optimize_weights

__all__ = ["optimize_weights"]
