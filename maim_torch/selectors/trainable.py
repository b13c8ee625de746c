"""What a selector must bring to be trained and stored. ``checkpoint.py`` lists those that do."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import torch
from torch import Tensor, nn

from maim_torch.metrics.bound import TARGET_BER, required_snr_db
from maim_torch.modulation import ALPHABETS
from maim_torch.region import Region
from maim_torch.selectors.base import Selector
from maim_torch.selectors.classical import EachStrip, Scheme6
from maim_torch.selectors.expected import ExpectedBound
from maim_torch.selectors.objectives import LossFunction
from maim_torch.selectors.problem import Problem
from maim_torch.selectors.refine import refine
from maim_torch.selectors.search import generator_or_fixed
from maim_torch.selectors.storage import save_selector
from maim_torch.signal import Signal


@dataclass(frozen=True, match_args=False)  # so that frozen settings fit
class Recipe(Protocol):
    """The settings of ``maim train`` that selectors read; ``TrainConfig`` describes them."""

    anchors: int
    antenna_gap: float
    design_snr_db: float | None
    steps: int
    learning_rate: float
    num_heads: int
    width: int
    template_rate: float
    pull: float
    mixture_weight: float
    num_designs: int


class Examples(Protocol):
    """The channels of a training run, on the CPU."""

    region: Region | None  # none for a file without positions
    ports: Tensor  # [Q], the ports' numbers in the user's file
    places: Tensor | None  # [Q, 3], their x, y and z there, unless z is level
    pool: Tensor | None  # [K, Q, R], all training channels of a file
    validation: Tensor  # [K, Q, R], never trained on

    def draw(self, size: int, *keys: object, varied: bool = True) -> Tensor:
        """``size`` training channels ``[size, Q, R]`` from the stream named by ``keys``.

        Unless ``varied`` is false, they may follow another law or hold only some of the ports.
        """


class AnchorPlot(NamedTuple):
    """A figure for the trainer to draw: ``ports`` ``[N]`` over one channel ``h`` ``[Q, R]``."""

    region: Region | None
    h: Tensor
    ports: Tensor
    title: str = ""


class TrainableSelector(Selector, ABC):
    """A selector whose weights are all in ``network``.

    Attributes:
        kind: Its name in a checkpoint.
        serves: The name under which ``make_selector`` and ``maim train --selector`` offer it.
        format_version: The newest of its checkpoints. Readers of version 1 take every file for a
            target network, so other kinds start at 2.
        takes_objective: Whether it trains on any loss, at the noise power ``no``. It then gets
            the channels as they are, without scaling or augmentation.
        stores_symbols: Whether its checkpoint holds the alphabet beside the weights.
        defaults: The training settings that it takes when the user gives none.
        reference: The scheme over which :meth:`validation_gain_db` is taken.
        temperature: Of its random choices in training mode.
        generator: Draws those choices. The trainer sets it before each step.
    """

    kind: ClassVar[str]
    serves: ClassVar[str] = "learned"
    format_version: ClassVar[int] = 2
    takes_objective: ClassVar[bool] = False
    stores_symbols: ClassVar[bool] = True
    defaults: ClassVar[dict[str, float]] = {
        "steps": 2000,
        "learning_rate": 5e-4,
        "variety": 0.3,
        "validate_every": 200,
        "validation_channels": 128,
    }

    optimizes_bound = True
    takes_posterior: ClassVar[bool] = True
    settings: ClassVar[tuple[str, ...]] = ("temperature",)
    reference = "Scheme 6"
    network: nn.Module
    no: float  # only where it takes an objective
    temperature: float = 1.0
    generator: torch.Generator | None = None

    @classmethod
    @abstractmethod
    def untrained(
        cls, recipe: Recipe, symbols: Signal, examples: Examples, generator: torch.Generator
    ) -> Self:
        """The selector with which a run starts; ``generator`` draws its weights."""

    @classmethod
    @abstractmethod
    def restore(
        cls, tensors: Mapping[str, Tensor], num_anchors: int, symbols: Signal, region: Region | None
    ) -> Self:
        """A selector that can take the weights in a checkpoint, which the caller then loads.

        ``tensors`` holds the state of ``network``, and as ``symbols`` the alphabet of the
        training in real pairs. A ``ValueError`` says why they do not fit the other arguments.
        """

    @abstractmethod
    def loss(self, h: Tensor, progress: float, recipe: Recipe) -> tuple[Tensor, Tensor]:
        """The loss on ``h`` ``[K, Q, R]``, and for the record a detached mean log bound.

        ``progress`` runs from 0 at the first step to 1 at the last.
        """

    def solve(self, problem: Problem) -> Tensor:
        design = super().solve(problem)
        if not self.optimizes_bound:
            return design
        if isinstance(problem.objective, ExpectedBound):
            # The networks have learned on known channels, so their design is only a start.
            return refine(problem, [design], 1, generator_or_fixed())
        if problem.no is None and problem.objective.target != TARGET_BER:
            # Without a noise power they aim at the usual BER.
            again = super().solve(replace(problem, no=problem.noise(design)))
            return problem.best([design, again])
        return design

    def step_loss(
        self, h: Tensor, progress: float, recipe: Recipe, objective: LossFunction | None
    ) -> tuple[Tensor, Tensor]:
        """What the trainer calls. A selector that ``takes_objective`` gets the user's here."""
        return self.loss(h, progress, recipe)

    @classmethod
    def suits(cls, num_receivers: int, num_settings: int) -> bool:
        """Whether a run that names no network may take this kind, for so many settings at once."""
        return True

    @property
    def reference_name(self) -> str:
        """``reference`` as a report names it."""
        return self.reference + (" in each strip" if self.num_transmitters > 1 else "")

    def save(self, path: str | Path) -> None:
        """Write the network's weights to a file that ``checkpoint=`` and ``--checkpoint`` take.

        Like any named checkpoint, the file gives the network alone, without the fallbacks of the
        default ``learned``. An existing file is replaced, unless a training run wrote it.

        Args:
            path: The file, by custom with the suffix ``.safetensors``, or a folder: one that
                exists, or whose name ends in a slash.
        """
        save_selector(self, path)

    def stored_version(self) -> int:
        """The oldest format that holds this selector, so that earlier releases can read it."""
        return self.format_version

    def for_signal(self, num_anchors: int, symbols: Signal) -> "TrainableSelector":
        """A selector with the very same weights, for other anchors or another signal."""
        raise ValueError(f"the network {self.kind} serves one setting, so it takes no mix")

    def prepare(self, examples: Examples) -> None:
        """Refuse channels that it cannot serve, and note what :meth:`loss` needs of them.

        It runs once in each process before training, also when resuming or fine-tuning.
        """
        self.normalize(examples.validation, None)

    def parameter_groups(self, recipe: Recipe) -> list[dict[str, Any]]:
        """Adam's groups, each with its first learning rate ``lr``."""
        return [{"params": list(self.network.parameters()), "lr": recipe.learning_rate}]

    def validation_gain_db(self, h: Tensor) -> float:
        """The gain over ``reference`` on ``h`` ``[K, Q, R]``, in eval mode; the highest is kept."""
        signal = self.signal.with_symbols(self.symbols.detach())
        paper = _scheme6_snr_db(h, self.num_anchors, signal, self.region, self.antenna_gap)
        return float((paper - required_snr_db(self(h).channels, signal)).mean())

    def outputs(self, examples: Examples) -> dict[str, list[dict[str, object]] | AnchorPlot]:
        """Further files of a finished run, by name: the rows of a CSV table, or a figure."""
        return {}


def _scheme6_snr_db(
    h: Tensor, num_anchors: int, signal: Signal, region: Region | None, antenna_gap: float
) -> Tensor:
    scheme6: Selector = Scheme6(num_anchors, signal)
    if signal.num_transmitters > 1:
        scheme6 = EachStrip(Scheme6, num_anchors, signal, region, antenna_gap)
    return required_snr_db(scheme6(h).channels, signal)


def design_noise(recipe: Recipe, signal: Signal, examples: Examples) -> float:
    """The noise power to train at: the recipe's, or that of Scheme 6's median required SNR."""
    snr_db = recipe.design_snr_db
    if snr_db is None:
        link = recipe.anchors, signal, examples.region, recipe.antenna_gap
        snr_db = float(_scheme6_snr_db(examples.validation, *link).median())
    if not math.isfinite(snr_db):
        raise ValueError("no SNR is enough for Scheme 6 on these channels; give design_snr_db")
    return float(10 ** (-snr_db / 10))


def equivalent(first: Tensor, second: Tensor) -> bool:
    """Whether two alphabets give the same bounds, as scaled, turned or mirrored copies do."""
    if len(first) != len(second):
        return False
    probes = torch.tensor([[1, 0.31 + 0.43j], [1, -0.8 + 0.17j], [0.13j, 1]]).unsqueeze(-1)
    alphabets = [symbols.detach().to(probes) for symbols in (first, second)]
    snr = [required_snr_db(probes, symbols / symbols.norm()) for symbols in alphabets]
    return torch.allclose(snr[0], snr[1], rtol=0, atol=0.01)


def check_same_signal(
    held_anchors: int, held: Signal, num_anchors: int, signal: Signal, name: str = "it"
) -> None:
    """Refuse a checkpoint that is for other numbers of antennas or anchors, or another alphabet."""
    same_sizes = (held.num_transmitters, held_anchors) == (signal.num_transmitters, num_anchors)
    if not (same_sizes and equivalent(held.symbols, signal.symbols)):
        raise ValueError(
            f"{name} is for {describe_signal(held_anchors, held)}, but the setting is "
            f"{describe_signal(num_anchors, signal)}"
        )


def alphabet_name(symbols: Tensor) -> str | None:
    """The family of ``symbols`` in the table of alphabets, if they belong to one."""
    names = (name for name, make in ALPHABETS.items() if equivalent(make(len(symbols)), symbols))
    return next(names, None)


def describe_signal(num_anchors: int, signal: Signal) -> str:
    """Words for an error message, such as "16 anchors with 4-QAM"."""
    name, order = alphabet_name(signal.symbols), len(signal.symbols)
    alphabet = f"{order}-{name.upper()}" if name else f"{order} custom symbols"
    alphabet = "SSK" if order == 1 else alphabet
    antennas = f"{signal.num_transmitters} transmitters of " if signal.num_transmitters > 1 else ""
    return f"{antennas}{num_anchors} anchors with {alphabet}"
