"""A benchmarked scheme, and how the entries of a configuration become schemes.

A scheme is one chain of stages from the true channel to the decided bits. One entry can give
several: one for each number of probes, and with ``/robust`` one for each position error.
"""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain
from operator import attrgetter
from typing import Any

import torch
from torch import Tensor

from maim_torch._utils.geometry import channels_at
from maim_torch.baselines import BASELINES, STANDING_SELECTOR, BitLoading
from maim_torch.benchmark import link, transmitter
from maim_torch.benchmark.config import DEFAULT_BASELINES, BenchmarkConfig
from maim_torch.benchmark.csi import MeasuredCSI, TransmitterCSI
from maim_torch.benchmark.link import Detection, Impairment, Transmission
from maim_torch.benchmark.precoding import AnchorWeights, Precoding, SvdPorts, SvdPrecoding
from maim_torch.benchmark.stages import (
    Anchors,
    ChannelBatch,
    Stage,
    StageContext,
    blocks_in,
)
from maim_torch.benchmark.transmitter import Placement, PortSelection
from maim_torch.channel import awgn
from maim_torch.metrics.bound import TARGET_BER
from maim_torch.runs import upgrade
from maim_torch.runs.config import SchemeName, parse_scheme
from maim_torch.runs.source import ChannelSource
from maim_torch.runs.stored import StoredRun
from maim_torch.selectors import SELECTORS, make_selector
from maim_torch.selectors.checkpoint import checkpoint_selector
from maim_torch.selectors.learned.logits import LogitSelector
from maim_torch.selectors.objectives import Objective, objective_for
from maim_torch.signal import Modulator, check_plain

_CHUNK_USES = 2**12
_KEYS = "name", "selector", "options", "checkpoint", "detector"


@dataclass(frozen=True)
class Scheme:
    """One way to design anchors and to detect, with one BER curve for each position error.

    ``impairments`` maps each position error, in meters, to the impairments of that curve.
    """

    name: str
    loading: BitLoading
    modulators: list[Modulator]  # one for each part of the loading
    csi: TransmitterCSI
    selection: PortSelection
    placement: Placement
    precoding: Precoding
    impairments: dict[float, list[Impairment]]
    detection: Detection
    design_error: float | None = None  # the position error that /robust designs for
    code_rate: float | None = None  # the run's, by which the anchors are rated
    required_ber: float = TARGET_BER  # the run's, by which they are rated without a code
    listed_as: object = None  # its entry in the settings, unless it was passed as a function
    is_replaced: bool = False  # so that the results that the folder has under its name must go
    tag: str = ""  # sets its keys apart from those of the run as it began

    @property
    def num_anchors(self) -> int:
        """N, of each antenna. A QAM baseline has one."""
        signal, num_bits, *_ = self.loading.parts[0]
        return 1 << (num_bits - signal.num_bits(1)) // signal.num_transmitters

    @property
    def objective(self) -> Objective:
        """What the run rates the anchors by."""
        return objective_for(code_rate=self.code_rate, target=self.required_ber)

    @property
    def key(self) -> str:
        """The scheme's key in the journal. Stored runs hold these keys, so they must not change."""
        probes = f" from {self.csi.probes} probes" if self.csi.probes else ""
        return self.name + probes + self.csi.revision + self.selection.revision + self.tag

    def point_key(self, snr_db: float, position_error: float) -> str:
        """Return the journal's key for one point of one of the scheme's curves."""
        revisions = "".join(stage.revision for stage in self.impairments[position_error])
        return f"{self.key} {snr_db} {position_error}{revisions}{self.detection.revision}"

    @property
    def is_revised(self) -> bool:
        """Whether a correction has changed the results of one of its stages."""
        stages: list[Stage[Any]] = [self.csi, self.selection, *chain(*self.impairments.values())]
        return any(stage.revision for stage in [*stages, self.detection])

    @property
    def may_improve(self) -> bool:
        """Whether a later version may find other anchors."""
        return self.csi.may_improve or self.optimizes

    @property
    def optimizes(self) -> bool:
        """Whether it searches for its anchors or their weights."""
        return any(each.may_improve for each in (self.selection, self.placement, self.precoding))

    @property
    def uses_channel(self) -> bool:
        """Whether its anchors depend on the transmitter's knowledge of the channel."""
        return any(each.uses_channel for each in (self.selection, self.placement, self.precoding))

    def bound_holds(self, position_error: float) -> bool:
        """Tell whether the union bound is valid for the curve with this position error."""
        stages: list[Stage[Any]] = [self.csi, self.selection, self.placement, self.detection]
        return all(stage.bound_holds for stage in [*stages, *self.impairments[position_error]])

    def anchors(self, known: ChannelBatch, truth: ChannelBatch) -> Anchors:
        """Design the anchors on the ``known`` channels, and give the true ones at their places."""
        ports, weights = self.selection.with_weights(known)
        return self.precoding(known, self.placement(known, truth, ports)._replace(weights=weights))

    def max_blocks(self, anchors: Anchors, position_error: float) -> int:
        """Return how many blocks of each channel to :meth:`send` at once."""
        limits = (stage.max_blocks(anchors) for stage in self.impairments[position_error])
        return min([blocks_in(_CHUNK_USES, self.loading.signal), *filter(None, limits)])

    def frame_blocks(self, position_error: float) -> int:
        """Return how many successive blocks of one :meth:`send` are not independent."""
        return max((stage.frame_blocks for stage in self.impairments[position_error]), default=1)

    def send(
        self,
        bits: Tensor,
        batch: slice,
        anchors: Anchors,
        position_error: float,
        no: float,
        generator: torch.Generator,
    ) -> tuple[Tensor, Tensor]:
        """Transmit ``bits`` ``[K, S, B]``, and return ``y`` and the receiver's channels."""
        parts = self.loading.parts
        by_part = zip(self.modulators, bits.split([p.num_bits for p in parts], -1), strict=True)
        split = [modulator.split_bits(own, generator=generator) for modulator, own in by_part]
        anchor_index = split[0][0]  # several parts have but one anchor
        transmission = Transmission(batch, anchors, anchor_index, no, generator)
        h_actual = channels_at(anchors.channels, anchor_index)
        for stage in self.impairments[position_error]:
            h_actual = stage.transmit(h_actual, transmission)
        signals = [
            modulator.superpose(part.band(h_actual), labels)
            for modulator, part, (_, labels) in zip(self.modulators, parts, split, strict=True)
        ]
        y = awgn(self.loading.join(signals), no, generator=generator)
        channels = anchors.channels
        for stage in self.impairments[position_error]:
            y, channels = stage.receive(y, channels, transmission)
        return y, channels

    def fingerprints(self, truth: ChannelBatch, no: float) -> dict[str, str]:
        """Try every stage on ``truth`` at the noise ``no``, and return their fingerprints."""
        # Any anchors will do to try the later stages, and the first ports cost nothing.
        count = self.loading.signal.num_transmitters * self.num_anchors
        anchors = Anchors(truth.h[:, :count] if self.selection.cells is None else truth.h)
        impairments = chain(*self.impairments.values())
        found = {  # these keys are stored in config.yaml
            "knowledge": self.csi.fingerprint(truth),
            "scheme": self._selection_fingerprint(truth),
            "place": self.placement.fingerprint(truth),
            "link": "".join(stage.fingerprint(anchors) or "" for stage in impairments),
            "detector": self.detection.fingerprint(link.Trial(anchors, no)),
        }
        return {f"{role} {self.name}": value for role, value in found.items() if value}

    def _selection_fingerprint(self, truth: ChannelBatch) -> str | None:
        known = self.csi(truth)  # which also tries that stage out
        if known.posterior is None:
            return self.selection.fingerprint(truth)
        self.precoding.fingerprint(known)
        try:
            return self.selection.fingerprint(known)
        except ValueError as error:
            raise ValueError(
                f"{self.name} fails on its posterior: {error}. Scheme 6 takes the mean, and random "
                "probing without /robust needs no posterior"
            ) from error


@dataclass(frozen=True)
class _Entry:
    """One entry of the setting ``schemes``, after parsing."""

    name: str  # in the results
    parts: SchemeName
    options: dict[str, Any] = field(default_factory=dict)
    custom_selector: transmitter.SelectorFunction | None = None
    custom_detector: Any = None
    listed_as: object = None
    refines: bool = False  # whether +refine follows, and is not just part of a function's name


def build_schemes(
    config: BenchmarkConfig,
    source: ChannelSource,
    custom_selectors: Mapping[str, transmitter.SelectorFunction],
    stored: StoredRun | None,
) -> list[Scheme]:
    """Build the schemes of ``config``, then those of ``custom_selectors``, then the baselines.

    ``stored`` is the run to resume, if there is one. That run keeps the default schemes that it
    began with.
    """
    listed = config.schemes
    if listed is None:
        has_fixed = bool(config.checkpoint and checkpoint_selector(config.checkpoint) == "fixed")
        listed = [*_default_names(config, source, stored, has_fixed)]
        if source.region is not None and "scheme2" not in listed:
            reason = _why_cells_do_not_fit(config, source)
            logging.getLogger("maim_torch").warning("Schemes 2 to 4 are left out: %s.", reason)
    entries = [_read_entry(each, custom_selectors) for each in listed]
    entries += [
        _Entry(name, SchemeName(name), custom_selector=each)
        for name, each in custom_selectors.items()
    ]
    entries += [_read_entry(name, {}) for name in _baseline_names(config, listed)]
    names = [entry.name for entry in entries]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise ValueError(f"schemes must have distinct names, got {repeated[0]!r} twice")
    if not entries:
        raise ValueError("schemes and baselines are both empty")
    if config.checkpoint:
        entries = _with_checkpoint(entries, config.checkpoint)
    stages = [MeasuredCSI(config, source, count) for count in config.probes or ()]
    stages = stages or [MeasuredCSI(config, source)]
    schemes = [
        each
        for entry in entries
        for error in (config.position_error if entry.parts.is_robust else [None])
        for each in _with_csi(_build_scheme(entry, config, source, error), stages)
    ]
    return sorted(schemes, key=lambda scheme: not scheme.placement.moves)


def _with_csi(scheme: Scheme, stages: list[MeasuredCSI]) -> list[Scheme]:
    """Return ``scheme`` once with each of the run's ``stages`` of CSI, if it uses the channel."""
    if not scheme.uses_channel:
        return [scheme]
    needs = {
        "wants_posterior": scheme.selection.wants_posterior,
        "allows_for_age": scheme.design_error is not None and stages[0].config.csi_correlation < 1,
        "best_port": scheme.num_anchors * scheme.loading.signal.num_transmitters == 1,
    }
    own = [replace(stage, **needs) for stage in stages]  # type: ignore[arg-type]
    if own[0].has_posterior and scheme.placement.uses_channel:
        raise ValueError(
            f"{scheme.name}: +continuous needs the paths, and a posterior has none. It comes with "
            "adaptive probing, with /robust on an old channel, and to a selector that asks for it"
        )
    return [replace(scheme, csi=stage) for stage in own]


def stored_entries(config: BenchmarkConfig, source: ChannelSource, stored: StoredRun) -> list[Any]:
    """Return the schemes and baselines that ``stored`` has, on the link of ``config``."""
    before = stored.config(BenchmarkConfig)
    listed = before.schemes
    if listed is None:  # its checkpoint may have moved, but its fingerprints tell the kind
        has_fixed = bool(before.checkpoint) and "scheme fixed" in stored.inputs
        listed = [*_default_names(config, source, stored, has_fixed)]
    return [*listed, *_baseline_names(before, listed)]


def reference_scheme(config: BenchmarkConfig, source: ChannelSource) -> Scheme:
    """Build Scheme 6 with perfect CSI in each antenna's strip, the default reference."""
    ideal = replace(config, pilot_budget=None)  # it is never simulated
    return _build_scheme(_read_entry("scheme6", {}), ideal, source, None)


def reference_places(schemes: list[Scheme], name: str) -> list[int]:
    """Return for each of ``schemes`` the place of the one called ``name`` to compare it with.

    A name may stand for several: one for each number of probes, or for each position error that it
    is designed for. The one with the same of both is then meant.
    """
    named = {place: each for place, each in enumerate(schemes) if each.name == name}
    if not named:
        listed = ", ".join(dict.fromkeys(each.name for each in schemes))
        raise ValueError(f"reference must be one of the run's {listed}; got {name!r}")
    if not all(each.selection.bound_holds for each in named.values()):
        raise ValueError(f"{name} has no required Es/N0, so it cannot be the reference")

    def place_for(scheme: Scheme) -> int:
        fitting = [*named]
        for setting in attrgetter("csi.probes"), attrgetter("design_error"):
            fitting = [n for n in fitting if setting(named[n]) == setting(scheme)] or fitting
        if len(fitting) > 1 and scheme.selection.bound_holds:
            raise ValueError(
                f"the reference {name} has a design for each of several probes or position errors, "
                f"and {scheme.name} has only one; leave it out of --schemes or --baselines, "
                "choose another reference, or run each value alone"
            )
        return fitting[0]

    return [place_for(each) for each in schemes]


def _read_entry(
    given: object, custom_selectors: Mapping[str, transmitter.SelectorFunction]
) -> _Entry:
    """Parse a scheme that is given as a name or as a dict."""
    entry = {"selector": given} if isinstance(given, str) else given
    if not isinstance(entry, Mapping) or entry.keys() - set(_KEYS):
        raise ValueError(
            f"a scheme must be a name, or have keys among {', '.join(_KEYS)}; got {given}"
        )
    selector, options = entry.get("selector", entry.get("name")), entry.get("options") or {}
    if not (isinstance(selector, str) and isinstance(options, dict)):
        raise ValueError(f"a scheme's selector must be a name and its options a dict, got {given}")
    if entry.get("checkpoint") is not None:
        if "checkpoint" in options:
            raise ValueError(f"a scheme must name its checkpoint once, got {given}")
        options = options | {"checkpoint": entry["checkpoint"]}
    parts, detector, name = parse_scheme(selector), entry.get("detector"), selector
    if parts.precodes and f"{parts.selector}+precode" in custom_selectors:  # that is its own name
        parts = parts._replace(selector=f"{parts.selector}+precode", precodes=False)
    if detector is not None:  # its curve must not pass for the ML detector's
        if parts.detector != "ml":
            raise ValueError(f"{selector} names a detector already, so it cannot take another")
        title = getattr(detector, "__name__", type(detector).__name__)
        name += "/" + (detector.rpartition(":")[2] if isinstance(detector, str) else title)
    is_built_in = parts.start in (*SELECTORS, *BASELINES, "scheme1")
    own = {} if is_built_in else custom_selectors
    function = own.get(parts.selector, own.get(parts.start))
    refines = parts.selector != parts.start and parts.selector not in own
    return _Entry(str(entry.get("name", name)), parts, options, function, detector, given, refines)


def _default_names(
    config: BenchmarkConfig, source: ChannelSource, stored: StoredRun | None, has_fixed: bool
) -> list[str]:
    signal = config.make_signal()
    first = 1 if signal.is_plain and not config.max_travel else 2
    if source.region is None or _why_cells_do_not_fit(config, source):
        first = 5
    names = [f"scheme{number}" for number in range(first, 7)]
    if config.iid_ports:  # classical spatial modulation
        names.insert(0, "scheme2")
    if signal.has_blocks and signal.num_transmitters > 1:  # which can take minutes to search
        return names
    names.append("scheme6+refine")
    if not upgrade.lacks_learned(stored):
        names += ["learned", "learned+refine"]
    return [*names, "fixed"] if has_fixed else names


def _why_cells_do_not_fit(config: BenchmarkConfig, source: ChannelSource) -> str | None:
    """Say why a limit on travel leaves no room for the cells of Schemes 2 to 4, if it does not."""
    if config.max_travel is None:
        return None
    link = source.region, config.anchors, config.make_signal()
    make_selector("scheme6", *link, **config.limits())  # refuses a limit that suits no scheme
    try:
        make_selector("scheme2", *link, **config.limits())
    except ValueError as error:
        return str(error)
    return None


def _baseline_names(config: BenchmarkConfig, listed: list[Any]) -> list[str]:
    """Return the baselines that follow the ``listed`` schemes."""
    names = list(config.baselines)
    if names == DEFAULT_BASELINES:
        if any(_read_entry(each, {}).parts.start == "fixed" for each in listed):
            names.append("qam_fixed_port")  # like fixed, it does not see the channel
        if config.num_transmitters > 1 and not config.make_signal().has_blocks:
            names.append("qam_standing")
    return [name for name in names if name not in listed]


def _with_checkpoint(entries: list[_Entry], checkpoint: str) -> list[_Entry]:
    """Give ``checkpoint`` to the entries that are of its kind and have none of their own."""
    kind = checkpoint_selector(checkpoint)
    takers = [entry.name for entry in entries if _takes_checkpoint(entry, kind)]
    if len(paths := {entry.parts.start for entry in entries if entry.name in takers}) > 1:
        raise ValueError(
            f"the checkpoint {checkpoint} may be for any of {', '.join(sorted(paths))}; give it to "
            "one scheme, as {selector: module:factory, checkpoint: FILE}"
        )
    if not takers:
        log = logging.getLogger("maim_torch")
        log.warning("No scheme uses the checkpoint %s, which is for %s.", checkpoint, kind)
    return [
        replace(entry, options=entry.options | {"checkpoint": checkpoint})
        if entry.name in takers
        else entry
        for entry in entries
    ]


def _takes_checkpoint(entry: _Entry, kind: str) -> bool:
    fits = entry.parts.is_import_path if kind == LogitSelector.kind else entry.parts.start == kind
    return fits and entry.custom_selector is None and "checkpoint" not in entry.options


def _build_scheme(
    entry: _Entry,
    config: BenchmarkConfig,
    source: ChannelSource,
    design_error: float | None,
) -> Scheme:
    """Choose the stages of ``entry``. Its CSI is perfect until the caller replaces it."""
    parts, signal = entry.parts, config.make_signal()
    baseline = BASELINES.get(parts.selector) if entry.custom_selector is None else None
    if baseline and baseline.port == "svd" and signal.num_transmitters == 1:
        baseline = baseline._replace(port="best")  # one antenna has one stream
    is_svd = baseline is not None and baseline.port == "svd"
    loading = BitLoading.uniform(signal, config.anchors)
    if baseline:
        loading = baseline.loading(config.anchors, signal)
    is_for_age = parts.is_robust and config.csi_correlation < 1
    if is_for_age and design_error:
        raise ValueError(
            f"{entry.name} can design for a position_error or a csi_correlation, not both"
        )
    if parts.is_robust and not is_for_age:
        check_plain(signal, "/robust")
    _check_code_option(entry, config)
    if parts.uses_err_var and not config.has_pilots:
        raise ValueError(
            f"{entry.name} needs --pilots or --pilot-budget; without them the receiver's CSI is "
            "exact"
        )
    if is_svd and (parts.uses_err_var or entry.custom_detector is not None):
        raise ValueError(
            "qam_svd takes neither /err_var nor your own detector, since its alphabets change from "
            "channel to channel"
        )
    num_antennas = (signal if is_svd else loading.signal).num_transmitters
    num_places = num_antennas * (1 if baseline else config.anchors)
    if parts.selector == "scheme1":  # whose receiver must know every port
        num_places = len(source.ports)
    context = StageContext(
        config,
        source,
        entry.name,
        loading.signal,
        dict(entry.options),
        design_error,
        parts.uses_err_var,
        _pilots_each(entry.name, config, num_places),
    )

    placement = transmitter.PLACEMENTS[parts.placement](context)
    precoding = AnchorWeights(context) if parts.precodes else Precoding()
    selector: transmitter.PortSelection
    if entry.custom_selector is not None or parts.is_import_path:
        make = partial(transmitter.CustomSelector.from_factory, context, parts.start)
        if entry.custom_selector is not None:
            make = partial(transmitter.CustomSelector, context, entry.custom_selector)
        selector = transmitter.RefinedCustomSelector(context, make) if entry.refines else make()
        if isinstance(selector, transmitter.CustomSelector):
            selector.keeps_weights = parts.placement == "port" and not parts.precodes
    elif is_svd:
        precoding = SvdPrecoding(context)
        selector, placement.moves = SvdPorts(context, precoding), False
    elif baseline and baseline.port == "searched":
        selector = transmitter.BuiltInSelector(context, SchemeName(STANDING_SELECTOR), 1)
        placement.moves = False
    elif baseline:
        selector = transmitter.BaselinePort(context, baseline, loading)
        placement = transmitter.StaticPlacement(context, baseline)
    elif parts.selector == "scheme1":
        selector = transmitter.AllPorts(context)
    else:
        selector = transmitter.BuiltInSelector(context, parts, config.anchors)
    has_anchors = not isinstance(
        selector, transmitter.BaselinePort | transmitter.AllPorts | SvdPorts
    )
    if parts.precodes and not has_anchors:
        raise ValueError(f"{parts.selector} has no anchors for +precode to weight")
    if parts.placement != "port" and not has_anchors:
        raise ValueError(f"{parts.selector} has no anchors for +{parts.placement} to move")
    can_be_robust = placement.moves and (selector.can_be_robust or placement.can_be_robust)
    if is_for_age and not (selector.allows_for_doubt or precoding.allows_for_doubt):
        raise ValueError(
            f"{entry.name}: for an old channel, /robust needs +refine, +precode, learned or gumbel"
        )
    if parts.is_robust and not (is_for_age or can_be_robust):
        raise ValueError(f"{entry.name}: /robust needs +refine or +continuous")

    detector: Detection
    if entry.custom_detector is not None:
        if not loading.is_uniform:
            raise ValueError(
                f"{parts.selector} cannot take your own detector here: it spreads "
                f"{loading.num_bits} bits over {signal.block_size} uses, and no single "
                "Signal describes that"
            )
        detector = link.CustomDetector(context, selector.cells, entry.custom_detector)
    elif signal.has_blocks:
        detector = link.BlockDetector(context, loading)
    elif parts.detector in link.DETECTORS:
        detector = link.DETECTORS[parts.detector](context, selector.cells)
    else:
        known = ", ".join(link.DETECTORS)
        raise ValueError(f"unknown detector {parts.detector!r}; expected one of {known}")
    if parts.placement == "continuous" or precoding.may_improve:
        context.options.pop("code_rate", None)
    if context.options:
        raise ValueError(f"{entry.name} has no option {min(context.options)!r}")

    errors = config.position_error if design_error is None else [design_error]
    impairments = {
        error: link.build_impairments(context, error if placement.moves else 0.0)
        for error in errors
    }
    modulators = [Modulator(part.signal, selector.cells) for part in loading.parts]
    stages = TransmitterCSI(), selector, placement, precoding, impairments, detector
    rest = design_error, config.code_rate, config.required_ber, entry.listed_as
    return Scheme(entry.name, loading, modulators, *stages, *rest)


def _pilots_each(name: str, config: BenchmarkConfig, num_places: int) -> float | None:
    if config.pilot_budget and config.pilot_budget < num_places:
        logging.getLogger("maim_torch").warning(
            "Warning: %s shares %g pilots among %d places. It gets their energy, but a real link "
            "needs at least one pilot from each.",
            name,
            config.pilot_budget,
            num_places,
        )
    return config.pilot_budget / num_places if config.pilot_budget else config.pilots


def _check_code_option(entry: _Entry, config: BenchmarkConfig) -> None:
    """Refuse a design that does not go with the run's ``code_rate``. One for no code does."""
    code_rate = config.code_rate
    own = entry.options.get("code_rate", code_rate)
    if code_rate is not None and own not in (code_rate, None):
        raise ValueError(
            f"the run's code_rate is {code_rate:g}, so the option of {entry.name} must be the "
            f"same, or null for an uncoded design; got {own!r}"
        )
    if own is not None and config.given("required_ber"):
        raise ValueError(f"{entry.name} designs for a code_rate, so the run takes no required_ber")
    if entry.parts.is_robust and own is not None:
        goal = "an uncoded link" if config.csi_correlation < 1 else "a position error"
        raise ValueError(f"{entry.name} designs for {goal}, so it takes no code_rate")
