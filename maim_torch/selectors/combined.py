"""What ``learned`` is where both a shipped target network and the greedy fit."""

import warnings

from torch import Tensor

from maim_torch.checks import check_complex
from maim_torch.selectors.base import Selection, Selector
from maim_torch.selectors.greedy import GreedySelector
from maim_torch.selectors.learned import LearnedSelector

_ADVICE = "with 16 anchors and QPSK, pass checkpoint='greedy' to make_selector to train the greedy"


class HeadlineSelector(LearnedSelector):
    """A target network that hands channels of several receive antennas to a greedy.

    The greedy is no submodule. So this selector has the parameters and the state of a plain
    :class:`LearnedSelector`, which users' optimizers and saved models rely on.
    """

    _greedy: tuple[GreedySelector]

    def hand_over_to(self, greedy: GreedySelector) -> None:
        self._greedy = (greedy.eval(),)

    def deciding_weights(self, num_receivers: int) -> dict[str, Tensor]:
        return dict((self if num_receivers == 1 else self._greedy[0]).named_parameters())

    def normalize(
        self, h: Tensor, no: float | Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor | None]:
        return Selector.normalize(self, h, no)

    def choose(self, h: Tensor, symbols: Tensor, no: Tensor | None) -> Tensor:
        choose = super().choose if h.shape[-1] == 1 else self._greedy[0].choose
        return choose(h, symbols, no)

    def forward(self, h: Tensor, no: float | Tensor | None = None) -> Selection:
        check_complex("h", h, "Q, R")
        if h.shape[-1] == 1:
            return super().forward(h, no)
        if self.training:
            warnings.warn(f"no gradient reaches this selector's weights; {_ADVICE}", stacklevel=2)
        return Selector.forward(self, h, no)

    def sample(self, h: Tensor, num_designs: int) -> tuple[Selection, Tensor]:
        raise ValueError(f"this selector's weights sample no designs; {_ADVICE}")


class GreedyWithSecondStart(GreedySelector):
    """A greedy that also hands a target network's design to ``+refine``.

    Alone that design is worse, but the search often ends lower from it.
    """

    _targets: tuple[LearnedSelector]  # no submodule, since training must not see its weights

    def also_start_from(self, targets: LearnedSelector) -> None:
        self._targets = (targets.eval(),)

    def search_starts(self, h: Tensor, symbols: Tensor, no: Tensor | None) -> list[Tensor]:
        selectors = (self, *self._targets) if h.shape[-1] == 1 else (self,)
        return [selector.choose(h, symbols, no) for selector in selectors]
