"""What ``learned`` is without a checkpoint: the shipped networks, and Scheme 6 to fall back on."""

import warnings
from typing import Any

from torch import Tensor

from maim_torch._utils.checks import check_complex
from maim_torch._utils.geometry import at_ports, port_powers
from maim_torch.metrics.bound import TARGET_BER, union_bound
from maim_torch.selectors.base import Selection, Selector
from maim_torch.selectors.classical import scheme6_ports
from maim_torch.selectors.costs import best_design
from maim_torch.selectors.learned.greedy import GreedySelector, break_symmetry
from maim_torch.selectors.learned.targets import LearnedSelector

_ADVICE = "with 16 anchors and QPSK, pass checkpoint='greedy' to make_selector to train the greedy"
# The target network was trained on port values that fill a disc. With the strongest port at unit
# power, its designs there need 25 to 27 dB. A higher SNR means that the port values
# do not fill a disc, as with one or two paths.
_POOR_DESIGN_DB = 27.5


class HeadlineSelector(LearnedSelector):
    """A target network that calls on a greedy for the channels that it was not made for.

    Those have several receive antennas, or leave the network with a poor design, as a single path
    does. They get the best of the designs at hand, Scheme 6's among them.

    The greedy is no submodule. So this selector has the parameters and the state of a plain
    :class:`LearnedSelector`, which users' optimizers and saved models rely on.
    """

    _greedy: tuple[GreedySelector]
    fallback = "greedy or scheme6"
    settings = ("temperature", "fallback")

    def hand_over_to(self, greedy: GreedySelector) -> None:
        self._greedy = (greedy.eval(),)

    def deciding_weights(self, num_receivers: int) -> dict[str, Tensor]:
        greedy = self._greedy[0]
        if num_receivers > 1:
            return dict(greedy.named_parameters())
        # The greedy's weights tell a run from one begun with the target network alone, which a
        # benchmark then finishes with that network.
        return dict([*self.named_parameters(), *greedy.named_parameters("greedy")])

    def normalize(
        self, h: Tensor, no: float | Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor | None]:
        return Selector.normalize(self, h, no)

    def choose(self, h: Tensor, symbols: Tensor, no: Tensor | None) -> Tensor:
        greedy = self._greedy[0]
        if h.shape[-1] > 1:
            return best_design(_greedy_and_scheme6(greedy, h, symbols, no), h, symbols, no)
        ports = super().choose(h, symbols, no)
        poor = union_bound(at_ports(h, ports), symbols, 10 ** (-_POOR_DESIGN_DB / 10)) > TARGET_BER
        if poor.any():
            h, no = h[poor], None if no is None else no[poor]
            designs = [*_greedy_and_scheme6(greedy, h, symbols, no), ports[poor]]
            ports[poor] = best_design(designs, h, symbols, no)
        return ports

    def search_starts(self, h: Tensor, symbols: Tensor, no: Tensor | None) -> list[Tensor]:
        return [(self if h.shape[-1] == 1 else self._greedy[0]).choose(h, symbols, no)]

    def forward(self, h: Tensor, no: float | Tensor | None = None) -> Selection:
        check_complex("h", h, "Q, R")
        if h.shape[-1] == 1:
            return super().forward(h, no)
        if self.training:
            warnings.warn(f"no gradient reaches this selector's weights; {_ADVICE}", stacklevel=2)
        return Selector.forward(self, h, no)

    def sample(self, h: Tensor, num_designs: int) -> tuple[Selection, Tensor]:
        raise ValueError(f"this selector's weights sample no designs; {_ADVICE}")


class GreedyOrScheme6(GreedySelector):
    """A greedy that keeps Scheme 6's design where that is better, as it can be on a single path."""

    fallback = "scheme6"
    settings = ("temperature", "fallback")

    def choose(self, h: Tensor, symbols: Tensor, no: Tensor | None) -> Tensor:
        designs = _greedy_and_scheme6(self, h, symbols, no)
        return best_design(designs, h, self.signal.with_symbols(symbols), no)

    def search_starts(self, h: Tensor, symbols: Tensor, no: Tensor | None) -> list[Tensor]:
        return [super().choose(h, symbols, no)]  # the search starts from Scheme 6 anyway


class GreedyWithSecondStart(GreedyOrScheme6):
    """A greedy that also hands a target network's design to ``+refine``.

    Alone that design is worse, but the search often ends lower from it.
    """

    _targets: tuple[LearnedSelector]  # no submodule, since training must not see its weights

    def also_start_from(self, targets: LearnedSelector) -> None:
        self._targets = (targets.eval(),)

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *rest: Any) -> None:
        """In the first release this selector was its target network, and saved that one's weights.

        Given such weights it becomes that network again, and so chooses the ports that it chose.
        """
        if f"{prefix}network.templates" in state:
            warnings.warn(
                "these weights are a target network's, so this selector becomes one, with new "
                "parameters; make any optimizer after loading",
                stacklevel=1,
            )
            self.network = vars(self).pop("_targets")[0].network.train(self.training)
            self.__class__ = LearnedSelector  # type: ignore[assignment]
        Selector._load_from_state_dict(self, state, prefix, *rest)

    def search_starts(self, h: Tensor, symbols: Tensor, no: Tensor | None) -> list[Tensor]:
        starts = super().search_starts(h, symbols, no)
        if h.shape[-1] == 1:
            starts.append(self._targets[0].choose(h, symbols, no))
        return starts


def _greedy_and_scheme6(
    greedy: GreedySelector, h: Tensor, symbols: Tensor, no: Tensor | None
) -> list[Tensor]:
    own, scheme6 = greedy.own_and_scheme6(h, symbols, no)
    if no is not None and greedy.num_transmitters * greedy.signal.block_size == 1:
        # At a high SNR the minimum distance dominates, so Scheme 6 must see all ports.
        scheme6 = scheme6_ports(break_symmetry(h, port_powers(h)), symbols, greedy.num_anchors)
    return [own, scheme6]
