"""What ``learned`` is without a checkpoint: the shipped networks, and Scheme 6 to fall back on."""

import warnings
from pathlib import Path
from typing import Any

from torch import Tensor

from maim_torch._utils.geometry import at_ports, port_powers
from maim_torch.fitting.posterior import ChannelPosterior
from maim_torch.metrics.bound import TARGET_BER, union_bound
from maim_torch.selectors.base import Selection, Selector
from maim_torch.selectors.classical import scheme6_ports
from maim_torch.selectors.learned.greedy import GreedySelector
from maim_torch.selectors.learned.targets import LearnedSelector
from maim_torch.selectors.problem import Problem
from maim_torch.selectors.starts import break_symmetry
from maim_torch.selectors.storage import save_selector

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
            return self.problem(h, symbols, no).best(_greedy_and_scheme6(greedy, h, symbols, no))
        ports = super().choose(h, symbols, no)
        poor = union_bound(at_ports(h, ports), symbols, 10 ** (-_POOR_DESIGN_DB / 10)) > TARGET_BER
        if poor.any():
            h, no = h[poor], None if no is None else no[poor]
            designs = [*_greedy_and_scheme6(greedy, h, symbols, no), ports[poor]]
            ports[poor] = self.problem(h, symbols, no).best(designs)
        return ports

    def search_starts(self, problem: Problem) -> list[Tensor]:
        return [(self if problem.h.shape[-1] == 1 else self._greedy[0]).solve(problem)]

    def forward(self, h: Tensor | ChannelPosterior, no: float | Tensor | None = None) -> Selection:
        if not isinstance(h, Tensor) or h.shape[-1:] in ((), (1,)):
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
        return self.problem(h, symbols, no).best(_greedy_and_scheme6(self, h, symbols, no))

    def search_starts(self, problem: Problem) -> list[Tensor]:
        # The search starts from Scheme 6 anyway.
        return [super().choose(problem.h, problem.signal.symbols, problem.no)]


class GreedyWithSecondStart(GreedyOrScheme6):
    """A greedy that also hands a target network's design to ``+refine``.

    Alone that design is worse, but the search often ends lower from it.
    """

    _targets: tuple[LearnedSelector]  # no submodule, since training must not see its weights

    def also_start_from(self, targets: LearnedSelector) -> None:
        self._targets = (targets.eval(),)

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *rest: Any) -> None:
        """In the first release this selector was its target network, and saved that one's weights.

        Given such weights it hands its work to that network, and so chooses the same ports.
        """
        if f"{prefix}network.templates" in state:
            warnings.warn(
                "these weights are a target network's, so this selector becomes one, with new "
                "parameters; make any optimizer after loading",
                stacklevel=1,
            )
            self.network = self._targets[0].network.train(self.training)  # type: ignore[assignment]
        Selector._load_from_state_dict(self, state, prefix, *rest)

    def _heir(self) -> LearnedSelector | None:
        """The target network's selector in this one's state, if this one has taken its weights."""
        (targets,) = self._targets
        if not isinstance(self.get_submodule("network"), type(targets.network)):
            return None
        targets.temperature, targets.generator = self.temperature, self.generator
        targets.symbols.detach().copy_(self.symbols.detach())
        return targets.train(self.training)

    def forward(self, h: Tensor | ChannelPosterior, no: float | Tensor | None = None) -> Selection:
        return heir.forward(h, no) if (heir := self._heir()) else super().forward(h, no)

    def normalize(
        self, h: Tensor, no: float | Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor | None]:
        return heir.normalize(h, no) if (heir := self._heir()) else super().normalize(h, no)

    def choose(self, h: Tensor, symbols: Tensor, no: Tensor | None) -> Tensor:
        heir = self._heir()
        return heir.choose(h, symbols, no) if heir else super().choose(h, symbols, no)

    def save(self, path: str | Path) -> None:
        save_selector(self._heir() or self, path)

    def search_starts(self, problem: Problem) -> list[Tensor]:
        starts = [] if self._heir() else super().search_starts(problem)
        return starts + ([self._targets[0].solve(problem)] if problem.h.shape[-1] == 1 else [])


def _greedy_and_scheme6(
    greedy: GreedySelector, h: Tensor, symbols: Tensor, no: Tensor | None
) -> list[Tensor]:
    own, scheme6 = greedy.own_and_scheme6(h, symbols, no)
    if no is not None and greedy.num_transmitters * greedy.signal.block_size == 1:
        # At a high SNR the minimum distance dominates, so Scheme 6 must see all ports.
        scheme6 = scheme6_ports(break_symmetry(h, port_powers(h)), symbols, greedy.num_anchors)
    return [own, scheme6]
