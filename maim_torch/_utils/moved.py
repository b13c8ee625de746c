"""Keeps the old addresses of classes importable, because users' pickles name them."""

import importlib
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any

# From the old address to the present one, both within the package.
_MOVED = {
    "modulation.Modulator": "signal.Modulator",
    "interpolation.Interpolator": "fitting.interpolation.Interpolator",
    "selectors.rivals.Coas": "selectors.classical.Coas",
    "selectors.rivals.Edas": "selectors.classical.Edas",
    "selectors.search.Refine": "selectors.refine.Refine",
    "selectors.joint.JointRefine": "selectors.refine.Refine",
    "selectors.travel.TravelRefine": "selectors.refine.Refine",
    "selectors.network.TargetNetwork": "selectors.learned.targets.TargetNetwork",
    "selectors.greedy.GreedySelector": "selectors.learned.greedy.GreedySelector",
    "selectors.greedy_network.PortScorer": "selectors.learned.greedy.PortScorer",
    "selectors.combined.HeadlineSelector": "selectors.learned.HeadlineSelector",
    "selectors.combined.GreedyOrScheme6": "selectors.learned.GreedyOrScheme6",
    "selectors.combined.GreedyWithSecondStart": "selectors.learned.GreedyWithSecondStart",
}
_STILL_THERE = {"modulation", "selectors.search", "selectors.travel"}  # these call moved_names


def moved_names(module: str) -> Callable[[str], Any]:
    """A ``__getattr__`` for ``module`` that imports the classes which it once held."""

    def find(name: str) -> Any:
        address = _MOVED.get(f"{module}.{name}".removeprefix("maim_torch."))
        if address is None:
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        home, _, name = address.rpartition(".")
        return getattr(importlib.import_module(f"maim_torch.{home}"), name)

    return find


def register_old_modules() -> None:
    """Give ``import`` a stand-in for each module of the table that no longer exists."""
    for old in {address.rpartition(".")[0] for address in _MOVED} - _STILL_THERE:
        module = sys.modules[f"maim_torch.{old}"] = ModuleType(f"maim_torch.{old}")
        vars(module)["__getattr__"] = moved_names(module.__name__)
