"""Finds the presets and checkpoints that come with the package."""

from pathlib import Path
from typing import Literal


def shipped_folder(name: Literal["checkpoints", "experiments"]) -> Path:
    """The folder inside an installed wheel, or beside the package in a checkout."""
    package = Path(__file__).parent
    return package / name if (package / name).is_dir() else package.parent / name
