"""From the names in a configuration to the transmitters and receivers that are compared."""

import inspect
import os
import pkgutil
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from maim_torch.baselines import BASELINES, baseline_symbols
from maim_torch.benchmark.config import BenchmarkConfig
from maim_torch.checks import describe
from maim_torch.detectors import ClusterDetector, MLDetector, TwoStageDetector
from maim_torch.modulation import Modulator
from maim_torch.region import Region
from maim_torch.runs.setting import noise_power
from maim_torch.runs.source import ChannelSource
from maim_torch.runs.streams import as_global_stream
from maim_torch.selectors import Selector, make_selector, selector_options
from maim_torch.selectors.checkpoint import offers_learned

Select = Callable[[Tensor], Any]  # h [K, Q, R] to ports [K, N], or to a Selection
_SCHEME1_OPTIONS = {
    "scheme1": {},
    "scheme1/two_stage": {"top_k": 4},
    "scheme1/cluster": {"num_clusters": 512, "top_k": 16},
}


@dataclass(frozen=True)
class Scheme:
    """One curve. Scheme 1 and the QAM baselines select no anchors."""

    name: str
    modulator: Modulator
    detector: MLDetector
    select: Select | None = None
    baseline: str | None = None
    designed_for: float | None = None  # the position error of a robust design
    is_users: bool = False

    def ports(self, h: Tensor, config: BenchmarkConfig, block: slice) -> Tensor:
        """The checked anchors ``[K, N]`` of a block of channels."""
        assert self.select is not None
        # A user's selector may draw from the global stream, or change its argument.
        with as_global_stream(config.seed, "select", block.start, device=h.device), torch.no_grad():
            if isinstance(self.select, Selector) and config.design_snr_db is not None:
                chosen = self.select(h.clone(), no=noise_power(config.design_snr_db))
            else:
                chosen = self.select(h.clone())
        ports, shape = getattr(chosen, "ports", chosen), [len(h), config.anchors]
        is_index = isinstance(ports, Tensor) and ports.dtype in (torch.int32, torch.int64)
        if not is_index or list(ports.shape) != shape:
            raise ValueError(f"{self.name} must give integer ports {shape}, got {describe(ports)}")
        if ports.min() < 0 or ports.max() >= h.shape[1] or not ports.sort().values.diff().all():
            raise ValueError(f"{self.name} must give distinct ports in [0, {h.shape[1]})")
        checked: Tensor = ports.long().to(h.device)
        return checked

    def source_code(self) -> str:
        """The code of a user's selector, as far as it can be found."""
        target = self.select if inspect.isroutine(self.select) else type(self.select)
        try:
            return inspect.getsource(target)
        except (OSError, TypeError):
            return ""


def build_schemes(
    config: BenchmarkConfig, source: ChannelSource, own: Mapping[str, Select]
) -> list[Scheme]:
    """The schemes of ``config``, the caller's ``own`` selectors, and the baselines."""
    symbols, schemes = config.make_symbols(), []
    specs = _default_names(config, source) if config.schemes is None else config.schemes
    names = [*own]
    for spec in [*specs, *(name for name in config.baselines if name not in specs)]:
        name, kind, options = _parse(spec)
        names.append(name)
        schemes += _build(name, kind, options, config, source.region)
    if repeated := [name for name in names if names.count(name) > 1]:
        raise ValueError(f"schemes must have distinct names, got {repeated[0]!r} twice")
    link = Modulator(symbols), MLDetector(symbols)
    schemes += [Scheme(name, *link, select, is_users=True) for name, select in own.items()]
    if not schemes:
        raise ValueError("schemes and baselines are both empty")
    return sorted(schemes, key=lambda scheme: scheme.baseline is not None)


def reference_scheme(config: BenchmarkConfig) -> Scheme:
    """Scheme 6, against which gains are taken."""
    return _build("scheme6", "scheme6", {}, config, None)[0]


def _default_names(config: BenchmarkConfig, source: ChannelSource) -> list[str]:
    names = [f"scheme{number}" for number in range(1 if source.region else 5, 7)]
    symbols = config.make_symbols()
    can_learn = offers_learned(config.anchors, symbols, source.num_receivers, config.checkpoint)
    return [*names, "scheme6+refine", *(["learned", "learned+refine"] if can_learn else [])]


def _parse(spec: str | Mapping[str, Any]) -> tuple[str, str, dict[str, Any]]:
    """A scheme's name in the results, what it is, and its options."""
    entry = {"selector": spec} if isinstance(spec, str) else dict(spec)
    kind = entry.pop("selector", entry.get("name"))
    name, options = entry.pop("name", kind), entry.pop("options", None) or {}
    if entry or not (isinstance(kind, str) and isinstance(options, dict)):
        raise ValueError(f"a scheme must be a name, or have name, selector and options; got {spec}")
    return str(name), kind, options


def _build(
    name: str, kind: str, options: dict[str, Any], config: BenchmarkConfig, region: Region | None
) -> list[Scheme]:
    symbols = config.make_symbols()
    link = Modulator(symbols), MLDetector(symbols)
    if kind in (*BASELINES, *_SCHEME1_OPTIONS):
        if unknown := options.keys() - _SCHEME1_OPTIONS.get(kind, {}).keys():
            raise ValueError(f"{kind} has no option {min(unknown)!r}")
        if kind in _SCHEME1_OPTIONS:
            return [_scheme1(name, kind, options, config, region)]
        alphabet = baseline_symbols(kind, config.anchors, symbols)
        return [Scheme(name, Modulator(alphabet), MLDetector(alphabet), baseline=kind)]
    if ":" in kind or "." in kind:
        factory = _import(kind)
        try:
            inspect.signature(factory).bind(region, config.anchors, symbols, **options)
        except TypeError as error:
            raise ValueError(
                f"{kind} must take (region, num_anchors, symbols, **options): {error}"
            ) from None
        return [
            Scheme(name, *link, factory(region, config.anchors, symbols, **options), is_users=True)
        ]

    plain = kind.removesuffix("/robust")
    if "checkpoint" in selector_options(plain):
        options = {"checkpoint": config.checkpoint} | options
    schemes = []
    for sigma in [None] if plain == kind else config.position_error:
        robust = {} if sigma is None else {"position_error": sigma}
        selector = make_selector(plain, region, config.anchors, symbols, **options | robust)
        schemes.append(Scheme(name, *link, selector, designed_for=sigma))
    return schemes


def _scheme1(
    name: str, kind: str, options: dict[str, Any], config: BenchmarkConfig, region: Region | None
) -> Scheme:
    if region is None:
        raise ValueError(f"{kind} needs the ports' positions for its cells, and the file has none")
    symbols, cells = config.make_symbols(), region.cells(config.anchors)
    chosen = _SCHEME1_OPTIONS[kind] | options
    detector = MLDetector(symbols, cells=cells)
    if kind == "scheme1/two_stage":
        top_k = options.get("top_k", min(chosen["top_k"], config.anchors))
        detector = TwoStageDetector(symbols, cells, region.center_ports(config.anchors), top_k)
    if kind == "scheme1/cluster":
        detector = ClusterDetector(symbols, cells, chosen["num_clusters"], chosen["top_k"])
    return Scheme(name, Modulator(symbols, cells), detector)


def _import(path: str) -> Any:
    """The object at ``module:name``, where the module may lie in the working folder."""
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    try:
        return pkgutil.resolve_name(path.replace(".py:", ":"))
    except (ImportError, AttributeError, ValueError, SyntaxError) as error:
        raise ValueError(f"cannot import the selector {path}: {error}") from None
