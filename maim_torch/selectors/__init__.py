"""Channels to anchors: the paper's schemes, local search and the learned selectors."""

import inspect
import re
from collections.abc import Callable
from functools import partial
from typing import Any

from torch import Tensor

from maim_torch._utils.checks import check_code_rate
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
from maim_torch.selectors.joint import JointRefine
from maim_torch.selectors.learned.targets import LearnedSelector
from maim_torch.selectors.search import Refine
from maim_torch.selectors.travel import TravelRefine, WithinTravel
from maim_torch.signal import Signal, as_signal
from maim_torch.travel import check_max_travel, is_free_to_travel

__all__ = ["LearnedSelector", "Selection", "Selector", "make_selector"]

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

    With a dwell or subcarriers, the others minimize the bound of whole blocks, for one antenna.
    The classical schemes ignore the dwell, and treat subcarriers like further receive antennas.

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
    if code_rate is not None and not optimizes(name):
        raise ValueError(f"{name} optimizes nothing, so it takes no code_rate; {name}+refine does")
    check_max_travel(max_travel, region)
    link = num_anchors, as_signal(symbols), region
    selector = _build(name, *link, antenna_gap, max_travel, options)
    return (selector if code_rate is None else ForCode(selector, code_rate)).eval()


def optimizes(name: str) -> bool:
    """Whether the selector ``name`` optimizes on each channel, and so takes a ``code_rate``."""
    return name.endswith("+refine") or name in ("learned", "gumbel")


def _build(
    name: str,
    num_anchors: int,
    signal: Signal,
    region: Region | None,
    antenna_gap: float,
    max_travel: float | None,
    options: dict[str, Any],
) -> Selector:
    """The named selector, inside those that keep it to the strips and within the travel."""

    def own(make: Callable[..., Selector]) -> dict[str, Any]:
        return {key: options[key] for key in _keywords(make) & options.keys()}

    base = name.removesuffix("+refine")
    make, link = SELECTORS[base], (num_anchors, signal, region)
    is_classical = not getattr(make, "serves_several", True)
    if taken := own(make):
        make = partial(make, **taken)
    if max_travel and isinstance(region, Region):
        if num_anchors == 1 or is_free_to_travel(region, max_travel):
            max_travel = None
        elif signal.num_transmitters > 1 and optimizes(name):
            return _joint_within_travel(name, max_travel, *link, antenna_gap, options)
        elif base != "fixed":
            make = partial(WithinTravel, make, max_travel)
    if signal.num_transmitters > 1 and is_classical:
        selector: Selector = EachStrip(make, *link, antenna_gap)
    else:
        selector = make(*link)
        selector.set_antenna_gap(antenna_gap)
    if isinstance(selector, FixedSelector) and max_travel:
        selector.check_travel(max_travel)
    selector.max_travel = max_travel
    return selector if base == name else refined(selector, **own(Refine))


def refined(start: Selector, **options: Any) -> Selector:
    """``start+refine``, with the search that suits the antennas and the travel of ``start``."""
    if start.max_travel:
        return TravelRefine(start, **options)
    return (Refine if start.num_transmitters == 1 else JointRefine)(start, **options)


def _joint_within_travel(
    name: str,
    max_travel: float,
    num_anchors: int,
    signal: Signal,
    region: Region | None,
    antenna_gap: float,
    options: dict[str, Any],
) -> Selector:
    """Several antennas that are designed together, on the ports of one neighborhood for each."""
    assert region is not None
    if name.removesuffix("+refine") in ("scheme2", "scheme3", "scheme4", "fixed"):
        raise ValueError(
            f"{name} cannot keep several antennas within a max_travel; use scheme6+refine"
        )

    def make(num_anchors: int, signal: Signal, region: None) -> Selector:
        return make_selector(name, region, num_anchors, signal, **options)

    return WithinTravel(make, max_travel, num_anchors, signal, region, antenna_gap)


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
