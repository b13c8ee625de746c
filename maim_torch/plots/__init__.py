"""Data to Matplotlib figures."""

from maim_torch.plots.figures import save_figure
from maim_torch.plots.maps import plot_anchors, plot_constellation, plot_ports, plot_selection

__all__ = ["plot_anchors", "plot_constellation", "plot_ports", "plot_selection", "save_figure"]
