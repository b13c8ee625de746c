"""``maim plot``."""

from maim_torch.benchmark import redraw
from maim_torch.benchmark.config import View


def run(view: View, folder: str) -> str:
    return "".join(f"Plot: {path}\n" for path in redraw(folder, **view.values()))
