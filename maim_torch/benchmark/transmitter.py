"""The transmitter's stages after its channel knowledge: the port selection and the placement."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from copy import copy
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from maim_torch._utils.checks import check_code_rate, describe, is_real_tensor
from maim_torch._utils.geometry import channels_at, squared_norm
from maim_torch.baselines import Baseline, BitLoading
from maim_torch.benchmark.stages import Anchors, ChannelBatch, Stage, StageContext
from maim_torch.channel import MAChannel, Paths
from maim_torch.metrics.bound import TARGET_BER
from maim_torch.positions import optimize_positions
from maim_torch.precoding.weights import weighted
from maim_torch.region import Region
from maim_torch.runs import custom
from maim_torch.runs.config import SchemeName
from maim_torch.runs.options import noise_power
from maim_torch.runs.stored import weights_fingerprint
from maim_torch.selectors import Selector, aimed, make_selector, optimizes, selector_options
from maim_torch.selectors.base import recorded_channels
from maim_torch.selectors.checkpoint import holds_module, load_weights
from maim_torch.selectors.coded import ForCode
from maim_torch.selectors.learned.costs import has_learned_costs, warn_of_undoing
from maim_torch.selectors.objectives import UnionBound
from maim_torch.selectors.refine import Refine
from maim_torch.selectors.relaxation import in_strips, ports_from_logits
from maim_torch.signal import Signal, check_plain
from maim_torch.space import Space

# It maps h [K, Q, R] to a Selection, to ports [K, T·N] as a tensor or a NumPy array, or to logits.
SelectorFunction = Callable[[Tensor], Any]
_SINGLE_ROUNDING = 1e-4  # relative, since a selector may compute in single precision


class PortSelection(Stage[ChannelBatch], ABC):
    """The stage that chooses the ports.

    ``cells`` ``[Q]`` is set in Scheme 1, where the index bits name a cell and not an anchor.

    Attributes:
        allows_for_doubt: Whether it designs on a posterior, if the CSI comes with one.
        wants_posterior: Whether it must have one.
    """

    cells: Tensor | None = None
    allows_for_doubt = wants_posterior = False

    @abstractmethod
    def __call__(self, known: ChannelBatch) -> Tensor:
        """Return the ports ``[K, T·N]`` in label order."""

    def with_weights(self, known: ChannelBatch) -> tuple[Tensor, Tensor | None]:
        """Return the ports, and their weights if the selector precodes on its own."""
        return self(known), None

    def with_checkpoint(self, checkpoint: str) -> "PortSelection | None":
        """Return this stage with that network, if it is ``learned`` with the default one."""
        return None


class AllPorts(PortSelection):
    """Scheme 1, where the antenna stands at a random port of the cell that the bits name.

    Every port may be used, so there is no set of anchors whose union bound could be taken.
    """

    bound_holds = False

    def __init__(self, context: StageContext) -> None:
        check_plain(context.signal, "Scheme 1")
        if context.config.max_travel:
            raise ValueError("Scheme 1 uses every port of the region, so it cannot keep max_travel")
        self.cells = context.region("its cells").cells(context.config.anchors)

    def __call__(self, known: ChannelBatch) -> Tensor:
        return torch.arange(known.h.shape[1], device=known.h.device).expand(len(known.h), -1)


class BaselinePort(PortSelection):
    """Chooses the single port of a QAM baseline."""

    def __init__(self, context: StageContext, baseline: Baseline, loading: BitLoading) -> None:
        self.baseline, self.uses_channel = baseline, baseline.port == "best"
        self.region, self.loading = context.source.region, loading
        self.code_rate, self.target = context.config.code_rate, context.config.required_ber
        if self.uses_channel:
            self.code_rate = context.options.pop("code_rate", self.code_rate)
            check_code_rate(self.code_rate)

    def __call__(self, known: ChannelBatch) -> Tensor:
        return self.baseline.ports(known.h, self.region, self.loading, self.code_rate, self.target)


class CustomSelector(PortSelection):
    """Runs a user's own selector, and checks its ports against the strips and the travel.

    Attributes:
        keeps_weights: Whether its anchors are sent as it gives them, with any weights.
    """

    uses_channel = may_improve = True
    keeps_weights = False

    def __init__(self, context: StageContext, select: SelectorFunction) -> None:
        self.name, self.config, self.select = context.name, context.config, select
        self.code = custom.source_code(select)  # a worker could not find that of a script
        self.run = custom.Inference(select, f"The selector {self.name}")
        self.told: set[str] = set()
        self.wants_posterior = custom.takes_posterior(select)
        # A user's subclass may do anything with its h.
        is_ours = (
            isinstance(select, Selector) and self.code is None and not select.objective.is_users
        )
        self.allows_for_doubt = self.wants_posterior or (is_ours and select.allows_for_doubt)  # type: ignore[attr-defined]
        if self.config.max_travel:
            context.region("max_travel")
        self.space = Space(
            context.source.region, self.config.num_transmitters, **self.config.limits()
        )
        if isinstance(select, Selector):
            self._check_ber(select)

    def _check_ber(self, select: Selector) -> None:
        config, goal = self.config, select.objective
        has_other_goal = config.code_rate is not None or config.design_snr_db is not None
        if has_other_goal or goal.is_users or isinstance(select, ForCode):
            return
        # The selectors that follow the bound to a posterior also follow it to another BER.
        if select.allows_for_doubt and goal.target != config.required_ber:
            self._tell(
                f"Warning: {self.name} designs for a BER of {goal.target:g}, and is rated at "
                f"{config.required_ber:g}. Pass required_ber= to make_selector."
            )

    def _tell(self, text: str, level: int = logging.WARNING) -> None:
        if text not in self.told:
            self.told.add(text)
            logging.getLogger("maim_torch").log(level, "%s", text)

    @classmethod
    def from_factory(cls, context: StageContext, path: str) -> "CustomSelector":
        """Build the selector by calling the factory with the import path ``path``."""
        config, options, weights = context.config, dict(context.options), None
        if config.max_travel:
            _check_no_option("max_travel", context)
        if holds_module(options.get("checkpoint")):  # any other file is the factory's own affair
            weights = options.pop("checkpoint")
        context.options.clear()
        link = context.source.region, config.anchors, custom.symbols_for_user(context.signal)
        settings = config.limits() | {"code_rate": config.code_rate, "checkpoint": weights}
        settings["required_ber"] = config.required_ber if config.given("required_ber") else None
        select = custom.from_factory(path, link, settings, options)
        if weights and not custom.asks_for(custom.import_object(path, "selector"), "checkpoint"):
            load_weights(select, weights)
        return cls(context, select)

    def __call__(self, known: ChannelBatch) -> Tensor:
        return self.with_weights(known)[0]

    def with_weights(self, known: ChannelBatch) -> tuple[Tensor, Tensor | None]:
        config, h = self.config, known.h
        no = noise_power(config.design_snr_db) if isinstance(self.select, Selector) else None
        key = config.seed, "select", known.batch.start
        given = known.posterior if known.posterior and self.allows_for_doubt else h
        with recorded_channels() as ours:
            chosen = self.run(key, [given], **({"no": no} if no else {}))
        ports: Any = getattr(chosen, "ports", chosen)
        if isinstance(ports, np.ndarray) and ports.dtype.kind in "iuf":  # floats are named below
            ports = torch.from_numpy(ports.astype(float if ports.dtype.kind == "f" else np.int64))
        shape = [len(h), config.num_transmitters * config.anchors]
        if is_real_tensor(ports) and ports.ndim == 3:
            ports = ports_from_logits(in_strips(ports, h, self.space, config.anchors, self.name))
        is_index = isinstance(ports, Tensor) and ports.dtype in (torch.int32, torch.int64)
        if not is_index or list(ports.shape) != shape:
            raise ValueError(
                f"{self.name} must give integer ports {shape}, got {describe(ports)}; a network "
                f"may also give real logits {[*shape, h.shape[1]]}"
            )
        checked: Tensor = ports.long().to(h.device)
        self.space.check(checked, h.shape[1], self.name)
        channels = getattr(chosen, "channels", None)
        return checked, self._weights(channels, channels_at(h, checked), ours)

    def _weights(
        self, given: Tensor | np.ndarray | None, own: Tensor, ours: list[Tensor]
    ) -> Tensor | None:
        """Return the weights that make the ``given`` channels of its ports' ``own``, if any.

        Channels whose entries are all among ``ours`` have none. Our selector then ran on a scaled
        or estimated ``h``, and their ratio would pass for weights that know the true one.
        """
        if not isinstance(given, Tensor | np.ndarray):
            return None
        values = torch.as_tensor(given if isinstance(given, Tensor) else given.copy()).to(own)

        def fits(model: Tensor) -> bool:
            misses = (values - model).flatten(1).norm(dim=1)
            return bool((misses <= _SINGLE_ROUNDING * model.flatten(1).norm(dim=1)).all())

        if values.shape == own.shape and fits(own):
            return None
        if values.shape == own.shape and self.keeps_weights and not _is_among(values, ours):
            powers = squared_norm(own.flatten(2))
            weights = ((values * own.conj()).flatten(2).sum(-1) / powers).where(powers > 0, 0)
            if fits(weighted(own, weights)):
                self._check_power(squared_norm(weights) / own.shape[1])
                return weights
        self._tell(
            f"Warning: the channels that {self.name} gives are not those of its ports. The "
            "benchmark takes the ports alone, and will leave out any precoding in those channels. "
            "It takes one weight for each anchor, unless a suffix such as +refine follows."
        )
        return None

    def _check_power(self, powers: Tensor) -> None:
        if powers.max() > 1 + _SINGLE_ROUNDING:
            raise ValueError(
                f"{self.name} weights its anchors with a mean power of {powers.max():.4g}, and "
                "every scheme must keep to 1; scale the weights, or give the ports alone"
            )
        if powers.min() >= 1 - _SINGLE_ROUNDING:
            self._tell(f"{self.name} weights its anchors, and they are sent so.", logging.INFO)
        else:
            self._tell(
                f"Warning: the channels that {self.name} gives are sent as weights, of a mean "
                "power below 1. If they are only a scaled or estimated h, give the ports alone."
            )

    def fingerprint(self, example: ChannelBatch) -> str | None:
        """Hash the selector's code, its choices on the first channels, and any weights."""
        ports, weights = self.run.tried(lambda: self.with_weights(example))
        rounded = (
            "" if weights is None else (torch.view_as_real(weights) * 20).round().int().tolist()
        )
        found = custom.code_fingerprint(f"{ports.tolist()}{rounded}", self.code)
        return found if self.code is None else custom.with_weights(found, self.select)


def _is_among(values: Tensor, record: list[Tensor]) -> bool:
    entries = torch.cat([values.new_zeros(0), *(each.to(values) for each in record)])
    return bool(np.isin(values.numpy(force=True), entries.numpy(force=True)).all())


class _GivenPorts(Selector):
    """The start of a search, for ports that were chosen on the channels at their true scale."""

    ports: Tensor

    def choose(self, h: Tensor, symbols: Tensor, no: Tensor | None) -> Tensor:
        return self.ports


class RefinedCustomSelector(PortSelection):
    """``+refine`` after a user's selector, which ``make_start`` builds from the other options."""

    uses_channel = can_be_robust = may_improve = allows_for_doubt = True

    def __init__(self, context: StageContext, make_start: Callable[[], CustomSelector]) -> None:
        config, region, options = context.config, context.source.region, context.options
        own = {key: options.pop(key) for key in options.keys() & selector_options("scheme6+refine")}
        if context.design_error is not None:
            own["position_error"] = context.design_error
        code_rate = options.pop("code_rate", config.code_rate)
        check_code_rate(code_rate, own.get("position_error"))
        self.start, self.no = make_start(), noise_power(config.design_snr_db)
        self.wants_posterior = self.start.wants_posterior
        self.given = _GivenPorts(config.anchors, context.signal, region)
        self.given.set_antenna_gap(config.antenna_gap)
        self.given.max_travel = self.start.space.binding(config.anchors).max_travel
        self.search = aimed(Refine(self.given, **own), code_rate, None, config.required_ber)

    def __call__(self, known: ChannelBatch) -> Tensor:
        self.given.ports = self.start(known)
        with torch.no_grad():
            problem = self.search.pose(known.posterior or known.h, self.no, self.search.objective)
            return self.search.solve(problem)

    def fingerprint(self, example: ChannelBatch) -> str | None:
        found = self.start.fingerprint(example)
        if example.posterior:  # which not every search takes
            self(example)
        return found


class BuiltInSelector(PortSelection):
    """Runs one of the selectors of ``make_selector``."""

    def __init__(self, context: StageContext, name: SchemeName, num_anchors: int) -> None:
        config, options = context.config, dict(context.options)
        for setting in *config.limits(), "dwell", "num_subcarriers", "required_ber":
            _check_no_option(setting, context)
        if "objective" in options:  # the folder could not tell whether that function has changed
            raise ValueError(
                f"objective is no option of {context.name}; build the selector with make_selector, "
                "pass it in selectors=, and set design_snr_db"
            )
        context.options.clear()
        self.can_be_robust = "position_error" in selector_options(name.selector)
        if context.design_error is not None and self.can_be_robust:
            options["position_error"] = context.design_error
        if self.can_be_robust and options.get("position_error"):
            self.revision = " interpolated"
        region, gap = context.source.region, config.antenna_gap
        options["max_travel"] = config.max_travel
        self.build = partial(
            build_selector,
            name,
            region,
            num_anchors,
            context.signal,
            antenna_gap=gap,
            code_rate=config.code_rate,
            target=config.required_ber,
        )
        self.selector = self.build(options)
        self.options = options if name.start == "learned" and "checkpoint" not in options else None
        self.num_receivers = context.source.num_receivers
        self.no = noise_power(config.design_snr_db)
        self.uses_channel, self.may_improve = self.selector.uses_channel, optimizes(name.selector)
        self.allows_for_doubt = self.selector.allows_for_doubt

    def __call__(self, known: ChannelBatch) -> Tensor:
        return self.selector.forward(known.posterior or known.h, self.no).ports

    def fingerprint(self, example: ChannelBatch) -> str | None:
        if example.posterior:  # which not every selector takes
            self(example)
        else:
            self.selector.normalize(example.h, None)
        return self.weights()

    def with_checkpoint(self, checkpoint: str) -> "BuiltInSelector | None":
        if self.options is None:
            return None
        other = copy(self)
        other.selector = self.build(self.options | {"checkpoint": checkpoint})
        return other

    def weights(self) -> str | None:
        """Hash the selector's trained weights and stored ports, if it has any."""
        state = self.selector.state_dict()
        stored_ports = {name: value for name, value in state.items() if value.dtype == torch.long}
        weights = self.selector.deciding_weights(self.num_receivers) | stored_ports
        return weights_fingerprint(weights) if weights else None


def _check_no_option(setting: str, context: StageContext) -> None:
    if setting in context.options:
        raise ValueError(f"{setting} is a setting of the run, and no option of {context.name}")


def build_selector(
    name: SchemeName,
    region: Region | None,
    num_anchors: int,
    symbols: Tensor | Signal,
    options: Mapping[str, Any],
    antenna_gap: float = 0,
    code_rate: float | None = None,
    target: float = TARGET_BER,
) -> Selector:
    """Make the selector with which the scheme ``name`` starts.

    The run's ``code_rate`` goes to a selector that optimizes, unless the options hold another.
    Without a code it aims at the BER ``target``. ``+continuous`` takes the options
    ``position_error`` and ``code_rate`` too, so a selector before it need not.
    """
    if optimizes(name.selector):
        options = {"code_rate": code_rate, **options}
    elif name.placement == "continuous" or name.precodes:
        options = {key: value for key, value in options.items() if key != "code_rate"}
    if name.placement == "continuous" and "position_error" not in selector_options(name.selector):
        options = {key: value for key, value in options.items() if key != "position_error"}
    selector = make_selector(
        name.selector, region, num_anchors, symbols, antenna_gap=antenna_gap, **options
    )
    selector.objective = UnionBound(target=target)
    if (name.placement == "continuous" or name.precodes) and has_learned_costs(selector):
        warn_of_undoing("+precode" if name.precodes else "+continuous")
    return selector


class Placement(Stage[ChannelBatch], ABC):
    """The stage that decides where the antenna stands, given the selected ports.

    ``moves`` tells whether the antenna moves between uses. Only then has it a position error.
    """

    moves = True

    def __init__(self, context: StageContext) -> None:
        self.context = context

    @abstractmethod
    def __call__(self, known: ChannelBatch, truth: ChannelBatch, ports: Tensor) -> Anchors:
        """Place anchors from ``ports`` by ``known``, with the channels of ``truth``."""


class GridPlacement(Placement):
    """Puts the anchors on the selected ports."""

    def __call__(self, known: ChannelBatch, truth: ChannelBatch, ports: Tensor) -> Anchors:
        return Anchors(channels_at(truth.h, ports), ports)


class StaticPlacement(Placement):
    """Keeps the antenna of a QAM baseline at its one port."""

    moves = False

    def __init__(self, context: StageContext, baseline: Baseline) -> None:
        super().__init__(context)
        self.baseline = baseline

    def __call__(self, known: ChannelBatch, truth: ChannelBatch, ports: Tensor) -> Anchors:
        return Anchors(self.baseline.channels(truth.h, ports, known.h))


class ContinuousPlacement(Placement):
    """The suffix ``+continuous``, which moves the anchors off the grid of ports."""

    uses_channel = can_be_robust = may_improve = True

    def __init__(self, context: StageContext) -> None:
        super().__init__(context)
        self.region = context.region("+continuous")
        if not context.source.has_paths:
            raise ValueError(
                f"{context.name} needs the channel between the ports to be judged on, and the file "
                "lists no paths. For anchors off the grid of a measurement, use `maim select --fit`"
            )
        # The options stay in the context, since a +refine before this stage designs for them too.
        self.error = context.design_error or context.options.get("position_error", 0)
        if self.error:
            check_plain(context.signal, "+continuous with position_error")
        self.code_rate = context.options.get("code_rate", context.config.code_rate)
        check_code_rate(self.code_rate)
        if self.error and self.code_rate is not None:
            raise ValueError(
                f"{context.name} designs for a position error, so it takes no code_rate"
            )

    def __call__(self, known: ChannelBatch, truth: ChannelBatch, ports: Tensor) -> Anchors:
        assert known.paths is not None
        assert truth.paths is not None
        config, signal = self.context.config, self.context.signal
        no = noise_power(config.design_snr_db)
        return move_off_grid(
            known.paths,
            truth.paths,
            self.region,
            ports,
            signal,
            no,
            self.error,
            **config.limits(),
            offsets=config.offsets(),
            code_rate=self.code_rate,
            target=config.required_ber,
        )


def move_off_grid(
    known: Paths,
    true: Paths,
    region: Region,
    ports: Tensor,
    symbols: Tensor | Signal,
    no: float | None,
    position_error: float,
    antenna_gap: float = 0,
    *,
    max_travel: float | None = None,
    offsets: Tensor | None = None,
    code_rate: float | None = None,
    target: float = TARGET_BER,
) -> Anchors:
    """Apply ``+continuous``, for the benchmark and for ``maim select``.

    The anchors start at ``ports`` ``[K, T·N]``, and ``optimize_positions`` improves them on the
    ``known`` paths. The channels that it returns are those of the ``true`` ones, on the subcarriers
    at ``offsets`` if there are any.
    """
    start = region.positions[ports.cpu()]
    positions = optimize_positions(
        known,
        region,
        start,
        symbols,
        no,
        antenna_gap=antenna_gap,
        max_travel=max_travel,
        offsets=offsets,
        position_error=position_error,
        code_rate=code_rate,
        required_ber=target if no is None else TARGET_BER,  # a given noise is the whole aim
    )
    return Anchors(MAChannel(region).at(true, positions, offsets), positions=positions)


PLACEMENTS: dict[str, Callable[[StageContext], Placement]] = {
    "port": GridPlacement,
    "continuous": ContinuousPlacement,
}
