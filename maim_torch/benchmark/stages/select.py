"""Which ports become anchors."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from maim_torch.baselines import Baseline
from maim_torch.benchmark.stages import users
from maim_torch.benchmark.stages.base import Field, Request, Stage
from maim_torch.checks import describe
from maim_torch.runs.fingerprints import fingerprint, weights_fingerprint
from maim_torch.runs.setting import noise_power
from maim_torch.selectors import Selector, make_selector, selector_options

OwnSelector = Callable[[Tensor], Any]  # h [K, Q, R] to ports [K, N], or to a Selection
_OPEN_LOOP = ("scheme2", "fixed")


class Select(Stage[Field], ABC):
    """``cells`` ``[Q]`` is set where the index bits name a cell and not an anchor."""

    cells: Tensor | None = None

    @abstractmethod
    def __call__(self, known: Field) -> Tensor:
        """The ports ``[K, N]`` in label order."""


class EveryPort(Select):
    """Scheme 1: the antenna stands at any port of a cell, so there are no anchors to bound."""

    keeps_bound = False

    def __init__(self, request: Request) -> None:
        self.cells = request.region("its cells").cells(request.config.anchors)

    def __call__(self, known: Field) -> Tensor:
        return torch.arange(known.h.shape[1], device=known.h.device).expand(len(known.h), -1)


class OnePort(Select):
    """The port of a QAM baseline."""

    def __init__(self, request: Request, baseline: Baseline) -> None:
        self.baseline, self.uses_channel = baseline, baseline.port == "strongest"
        self.region = request.source.region

    def __call__(self, known: Field) -> Tensor:
        return self.baseline.ports(known.h, self.region)


class Users(Select):
    """A user's own selector, whose result is checked."""

    uses_channel = True

    def __init__(self, request: Request, select: OwnSelector) -> None:
        self.name, self.config, self.select = request.name, request.config, select
        self.code = users.source_code(select)  # a worker could not find that of a script

    @classmethod
    def from_factory(cls, request: Request, path: str) -> "Users":
        factory, options = users.imported(path, "selector"), dict(request.options)
        arguments = request.source.region, request.config.anchors, request.symbols
        if problem := users.misfit(factory, *arguments, **options):
            raise ValueError(
                f"{path} must take (region, num_anchors, symbols, **options): {problem}"
            )
        request.options.clear()
        return cls(request, factory(*arguments, **options))

    def __call__(self, known: Field) -> Tensor:
        config, h = self.config, known.h
        is_ours = isinstance(self.select, Selector)  # those follow the device of their input
        device = h.device if is_ours else users.home_device(self.select, h.device)
        no = noise_power(config.design_snr_db) if is_ours else None
        with users.isolated(config.seed, "select", known.block.start, device=device):
            chosen = self.select(h.to(device, copy=True), **({"no": no} if no else {}))
        ports: Any = getattr(chosen, "ports", chosen)
        shape = [len(h), config.anchors]
        is_index = isinstance(ports, Tensor) and ports.dtype in (torch.int32, torch.int64)
        if not is_index or list(ports.shape) != shape:
            raise ValueError(f"{self.name} must give integer ports {shape}, got {describe(ports)}")
        if ports.min() < 0 or ports.max() >= h.shape[1] or not ports.sort().values.diff().all():
            raise ValueError(f"{self.name} must give distinct ports in [0, {h.shape[1]})")
        checked: Tensor = ports.long().to(h.device)
        return checked

    def fingerprint(self, example: Field) -> str | None:
        return fingerprint(f"{self(example).tolist()}{self.code}".encode())


class BuiltIn(Select):
    """One of ``make_selector``'s."""

    def __init__(self, request: Request, name: str) -> None:
        config, options = request.config, dict(request.options)
        request.options.clear()
        self.designs_for_error = "position_error" in selector_options(name)
        if request.designed_for is not None and self.designs_for_error:
            options["position_error"] = request.designed_for
        if options.get("position_error"):
            self.revision = " interpolated"
        region = request.source.region
        self.selector = make_selector(name, region, config.anchors, request.symbols, **options)
        self.num_receivers = request.source.num_receivers
        self.no = noise_power(config.design_snr_db)
        self.uses_channel = name not in _OPEN_LOOP

    def __call__(self, known: Field) -> Tensor:
        return self.selector.forward(known.h, self.no).ports

    def fingerprint(self, example: Field) -> str | None:
        self.selector.normalize(example.h, None)
        return self.weights()

    def weights(self) -> str | None:
        """The fingerprint of what the selector has learned, if anything."""
        state = self.selector.state_dict()
        stored_ports = {name: value for name, value in state.items() if value.dtype == torch.long}
        weights = self.selector.deciding_weights(self.num_receivers) | stored_ports
        return weights_fingerprint(weights) if weights else None
