"""``maim plot``."""

from pathlib import Path

from maim_torch.benchmark import redraw
from maim_torch.commands.configs import PlotConfig


def run(config: PlotConfig, folder: str) -> str:
    redraw(folder)
    return f"Plot: {Path(folder, 'ber.png')}\n"
