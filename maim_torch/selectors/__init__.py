"""Channels to anchors: the paper's schemes, local search and the learned selectors."""

import inspect
import re
from collections.abc import Callable
from functools import partial
from typing import Any

from torch import Tensor

from maim_torch._utils.checks import check_code_rate
from maim_torch.metrics.bound import TARGET_BER
from maim_torch.region import Region
from maim_torch.selectors.base import Selection, Selector
from maim_torch.selectors.checkpoint import KINDS, load_selector
from maim_torch.selectors.classical import (
    Coas,
    EachStrip,
    Edas,
    Scheme2,
    Scheme3,
    Scheme4,
    Scheme5,
    Scheme6,
)
from maim_torch.selectors.coded import ForCode
from maim_torch.selectors.fixed import FixedSelector
from maim_torch.selectors.gumbel import GumbelSelector
from maim_torch.selectors.learned.costs import (
    LearnedCostSelector,
    has_learned_costs,
    warn_of_undoing,
)
from maim_torch.selectors.learned.targets import LearnedSelector
from maim_torch.selectors.objectives import LossFunction, UnionBound, objective_for
from maim_torch.selectors.refine import Refine
from maim_torch.selectors.relaxation import gumbel_loss, ports_from_logits
from maim_torch.selectors.travel import WithinTravel
from maim_torch.signal import Signal, as_signal
from maim_torch.space import Space

__all__ = [
    "LearnedCostSelector",
    "LearnedSelector",
    "Selection",
    "Selector",
    "gumbel_loss",
    "make_selector",
    "ports_from_logits",
]

SELECTORS: dict[str, Callable[..., Selector]] = {
    "scheme2": Scheme2,
    "scheme3": Scheme3,
    "scheme4": Scheme4,
    "scheme5": Scheme5,
    "scheme6": Scheme6,
    "coas": Coas,
    "edas": Edas,
    "gumbel": GumbelSelector,
    **{kind.serves: partial(load_selector, kind.serves) for kind in KINDS.values()},
}
# Parts of a scheme's name that only the commands take, and what serves in Python.
_COMMANDS_ONLY = {
    "+continuous": "it needs the paths, so pass the selector's positions to optimize_positions",
    "+precode": "pass the selection's channels to optimize_weights",
    "/robust": "pass position_error= to a selector with +refine",
    "/err_var": "pass err_var= to the detector",
    "scheme1": "it selects no anchors; pass cells= to Modulator and MLDetector",
}


def make_selector(
    name: str,
    region: Region | None,
    num_anchors: int,
    symbols: Tensor | Signal,
    *,
    antenna_gap: float = 0,
    max_travel: float | None = None,
    code_rate: float | None = None,
    required_ber: float = TARGET_BER,
    objective: LossFunction | None = None,
    **options: Any,
) -> Selector:
    """A selector in eval mode, by name. Called on ``h`` ``[..., Q, R]``, it gives a ``Selection``.

    ``scheme2`` to ``scheme6`` are the paper's schemes. ``coas`` and ``edas`` are the capacity- and
    the Euclidean-distance-optimized antenna selection of spatial modulation. The others minimize
    the union bound: ``gumbel`` by a Gumbel-softmax relaxation on each channel, ``learned`` with a
    trained network, and ``fixed`` with one design for all channels. ``+refine`` after any name adds
    a local search on the bound. Each selector's class gives its formula and its source.

    With a ``Signal`` of several antennas, each keeps to its own strip of the region. The classical
    schemes then run in each strip on its own, and the others design all antennas together.

    With a dwell or subcarriers, the others minimize the bound of whole blocks. The classical
    schemes ignore the dwell, and treat subcarriers like further receive antennas.

    Args:
        name: One of these names, alone or with ``+refine``.
        num_anchors: N for each antenna, a power of two.
        symbols: The alphabet ``[M]`` in label order, or a ``Signal``.
        region: May be ``None``, except for Schemes 3 and 4 and for arguments in meters.
        antenna_gap: The meters that stay empty between the strips of neighboring antennas.
        max_travel: The largest distance in meters between two anchors of one antenna. The selector
            then also finds the best part of the region for them.
        code_rate: Design for a binary code of this rate: the goal is then the lowest
            ``required_snr_db(..., code_rate=code_rate)``, or at a given ``no`` the highest bitwise
            rate. It is for ``learned``, ``gumbel`` and ``+refine``.
        required_ber: The BER whose SNR those selectors lower, without a code. A call with ``no``
            aims at that noise power instead.
        objective: Your own goal for ``gumbel`` and ``+refine``, as ``objective(channels, no)``. It
            gets anchors ``[K, T·N, R]`` or ``[K, T·N, F, R]`` at the scale of ``h`` and ``no``
            ``[K]``, and gives a loss ``[K]``. It needs no gradient. It may draw from PyTorch's
            global stream, and all designs then meet the same draws. The call needs ``no``.
        options: ``learned`` and ``fixed`` take ``checkpoint``; ``gumbel`` takes ``steps`` and
            ``temperature``; ``+refine`` takes ``effort`` and ``position_error``. All of these take
            ``generator``.

    Example:
        >>> import maim_torch as mt
        >>> h = mt.MAChannel(mt.Region.grid())(mt.sample_paths(2))
        >>> make_selector("scheme6+refine", None, 16, mt.qam(4))(h).channels.shape
        torch.Size([2, 16, 1])
    """
    known = selector_options(name)
    if misplaced := options.keys() & {"num_transmitters", "dwell", "num_subcarriers"}:
        key = min(misplaced)
        raise ValueError(f"{key} is no option; pass Signal(symbols, {key}=...) as the symbols")
    if unknown := sorted(options.keys() - known):
        takes = ", ".join(sorted(known)) or "no options"
        raise ValueError(f"{name} has no option {unknown[0]!r}; it takes {takes}")

    check_code_rate(code_rate, options.get("position_error"))
    if (code_rate is not None or required_ber != TARGET_BER) and not optimizes(name):
        key = "required_ber" if code_rate is None else "code_rate"
        raise ValueError(f"{name} optimizes nothing, so it takes no {key}; {name}+refine does")
    if objective is not None and not (name.endswith("+refine") or name == "gumbel"):
        raise ValueError(f"{name} takes no objective; {name}+refine does")
    signal = as_signal(symbols)
    space = Space(region, signal.num_transmitters, antenna_gap, max_travel).binding(num_anchors)
    make = SELECTORS[base := name.removesuffix("+refine")]
    selector = _within(space, make, _taken(make, options), num_anchors, signal, base == "fixed")
    has_costs = has_learned_costs(selector)
    if has_costs and base == name and required_ber != TARGET_BER:
        raise ValueError("learned costs stay as they were trained, so they take no required_ber")
    if has_costs and (space.max_travel or code_rate is not None):
        raise ValueError(
            "learned costs take no max_travel or code_rate, since the union bound or the rate of "
            "an ideal receiver would then choose among their designs"
        )
    if has_costs and base != name and objective is None:
        warn_of_undoing("+refine")
    if base != name:
        selector = Refine(selector, **_taken(Refine, options))
    return aimed(selector, code_rate, objective, required_ber).eval()


def aimed(
    selector: Selector, code_rate: float | None, function: LossFunction | None, target: float
) -> Selector:
    """An optimizing ``selector`` that aims at a code, a user's objective, or the BER ``target``."""
    error = getattr(selector, "position_error", 0)
    goal = objective_for(
        selector.signal, code_rate=code_rate, position_error=error, function=function, target=target
    )
    # ForCode and Refine reach a code and a position error by way of the plain bound.
    selector.objective = UnionBound(target=target) if code_rate is not None or error else goal
    return selector if code_rate is None else ForCode(selector, code_rate)


def optimizes(name: str) -> bool:
    """Whether the selector ``name`` optimizes on each channel, and so takes a ``code_rate``."""
    return name.endswith("+refine") or name in ("learned", "gumbel")


def _within(
    space: Space,
    make: Callable[..., Selector],
    options: dict[str, Any],
    num_anchors: int,
    signal: Signal,
    is_fixed: bool,
) -> Selector:
    """The selector of ``make``, inside those that keep it to the strips and within the travel."""
    in_strips = signal.num_transmitters > 1 and not getattr(make, "serves_several", True)
    make, gap = partial(make, **options) if options else make, space.antenna_gap
    if space.max_travel and not is_fixed:
        make = partial(WithinTravel, make, space.max_travel, antenna_gap=0 if in_strips else gap)
    selector = (partial(EachStrip, make, antenna_gap=gap) if in_strips else make)(
        num_anchors, signal, space.region
    )
    selector.set_antenna_gap(gap)
    selector.max_travel = space.max_travel
    if isinstance(selector, FixedSelector) and space.max_travel:
        selector.check_travel(space.max_travel)
    return selector


def _taken(make: Callable[..., Selector], options: dict[str, Any]) -> dict[str, Any]:
    return {key: options[key] for key in _keywords(make) & options.keys()}


def selector_options(name: str) -> set[str]:
    """The options that :func:`make_selector` takes for ``name``."""
    base = str(name).removesuffix("+refine")
    if base not in SELECTORS:
        for part, advice in _COMMANDS_ONLY.items():
            if re.search(rf"{re.escape(part)}\b", base):
                raise ValueError(f"{part} is for `maim benchmark`, and no selector: {advice}")
        raise ValueError(
            f"unknown selector {name!r}; expected one of {', '.join(SELECTORS)}, "
            "alone or followed by +refine"
        )
    return _keywords(SELECTORS[base]) | (_keywords(Refine) if base != name else set())


def _keywords(make: Callable[..., Selector]) -> set[str]:
    parameters = inspect.signature(make).parameters.values()
    return {each.name for each in parameters if each.kind is each.KEYWORD_ONLY}
