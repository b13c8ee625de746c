"""The table of trainable selectors."""

from maim_torch.selectors.fixed import FixedSelector
from maim_torch.selectors.greedy import GreedySelector
from maim_torch.selectors.learned import LearnedSelector
from maim_torch.selectors.trainable import TrainableSelector

_SELECTORS: list[type[TrainableSelector]] = [LearnedSelector, GreedySelector, FixedSelector]
KINDS = {selector.kind: selector for selector in _SELECTORS}


def kinds_serving(name: str) -> list[type[TrainableSelector]]:
    """The kinds that ``make_selector`` offers as ``name``, in the table's order."""
    if found := [kind for kind in KINDS.values() if kind.serves == name]:
        return found
    names = dict.fromkeys(kind.serves for kind in KINDS.values())
    raise ValueError(f"selector must be one of {', '.join(names)}, got {name!r}")
