"""``maim plot``."""

from dataclasses import dataclass
from pathlib import Path

from maim_torch.benchmark import redraw


@dataclass(frozen=True)
class Config:
    """The folder's own configuration says all."""


def run(config: Config, folder: str) -> str:
    redraw(folder)
    return f"Plot: {Path(folder, 'ber.png')}\n"
