"""The settings of ``maim train``."""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Self

from maim_torch._utils.options import option, plain
from maim_torch.runs.config import SchemeName
from maim_torch.runs.options import Devices, Setting

if TYPE_CHECKING:
    from maim_torch.selectors.trainable import TrainableSelector

_MIX_KEYS = (
    *("anchors", "order", "alphabet", "symbols", "num_receivers", "num_paths", "half_width"),
    *("correlation", "angles", "k_factor", "line_ports", "iid_ports", "num_transmitters"),
    *("antenna_gap", "dwell", "num_subcarriers", "bandwidth", "delay_spread"),
    "receive_correlation",
    *("variety", "batch_size", "num_designs", "validation_channels"),
)
_ALPHABET_DEFAULTS = {
    "steps": 200,
    "batch_size": 4,
    "learning_rate": 0.03,
    "variety": 0.0,
    "validate_every": 100,
    "validation_channels": 32,
}
_TARGETS_AND_GREEDY_KEYS = (
    "num_designs",
    "mix",
    "num_heads",
    "width",
    "template_rate",
    "pull",
    "mixture_weight",
)
_OBJECTIVE_KEYS = "detector", "design_snr_db"
_SELECTOR_KEYS = "selector", "network", "checkpoint", *_TARGETS_AND_GREEDY_KEYS, *_OBJECTIVE_KEYS


@dataclass(frozen=True, kw_only=True)
class TrainConfig(Devices, Setting):
    """The settings of a training run: the link, the selector, the optimizer and the validation.

    Each field is a flag of ``maim train``, whose ``--help`` describes it. Settings such as
    ``steps`` and ``learning_rate`` default to the values of the chosen selector, or to those for
    an alphabet. A wrong value raises ``ValueError``.
    """

    selector: str = option(
        "learned",
        "The selector to train: learned; fixed, which is one set of anchors for all channels; or "
        "your own network from h to logits, as module:factory.",
        "NAME",
        group="training",
    )
    learn_alphabet: bool = option(
        False, "Train the symbols instead of a selector, starting from QAM, PSK and any --symbols."
    )
    network: str | None = option(
        None,
        "The network of learned. By default a checkpoint's own; else costs with a detector, "
        "targets for one antenna at each end without a dwell, subcarriers or a mix, and greedy "
        "otherwise.",
        "{costs,targets,greedy}",
    )
    detector: str | None = option(
        None,
        "Your receiver, as the benchmark takes it. Learned costs or your own network then lower "
        "its cross-entropy, and not the union bound. It needs --design-snr-db.",
        "MODULE:FACTORY",
    )
    design_snr_db: float | None = option(
        None,
        "Es/N0 at which learned costs or your own network are trained; on the union bound, by "
        "default the median that Scheme 6 needs.",
        "DB",
        rule="snr",
    )
    # Where a number's default is None, __post_init__ replaces it with the selector's own.
    steps: int = option(
        None,
        "Number of optimizer steps; 2000, but 3000 for your own network, 600 for fixed, and 200 "
        "for costs and an alphabet.",
        "COUNT",
        rule="count or zero",
    )
    batch_size: int = option(
        None,
        "Channels per step on each device; 16, but 8 for costs, 256 for your own network, and "
        "4 for an alphabet.",
        "COUNT",
        rule="count",
    )
    learning_rate: float = option(
        None,
        "Adam's first learning rate; 5e-4 for targets and greedy, which takes 20 times the value, "
        "0.01 for costs, 2e-3 for your own network, 1 for fixed, and 0.03 for an alphabet.",
        "RATE",
        rule="positive or zero",
    )
    variety: float = option(
        None,
        "Share of batches with other path counts, a direct path or fewer ports; 0.3 for targets "
        "and greedy, else 0.",
        "SHARE",
        rule="share",
    )
    checkpoint: str | None = option(None, "A selector to fine-tune, instead of a new one.", "FILE")
    logger: str | dict[str, Any] | None = option(
        None,
        "A Lightning logger besides metrics.csv, as {class_path: ..., init_args: {...}}.",
        "CLASS",
    )
    num_designs: int = option(
        4, "Designs sampled on each channel; at least 2.", "COUNT", rule="count", group="greedy"
    )
    mix: list[dict[str, Any]] | None = option(
        None,
        "Further settings that take turns with the main one, each as the keys in which it "
        "differs, such as {anchors: 8, num_receivers: 4}.",
        "KEYS",
    )
    num_heads: int = option(
        64,
        "Number of heads: designs that the network proposes.",
        "COUNT",
        rule="count",
        group="target network",
    )
    width: int = option(256, "Width of the network's two hidden layers.", "COUNT", rule="count")
    template_rate: float = option(
        0.03,
        "Adam's first learning rate for the heads' templates, as a share of the distance between "
        "neighboring joint points.",
        "RATE",
        rule="positive or zero",
    )
    pull: float = option(
        3.0,
        "Weight of the pull of each target toward its placed port.",
        "WEIGHT",
        rule="positive or zero",
    )
    mixture_weight: float = option(
        0.6,
        "Share of the loss taken on Gumbel-softmax mixtures; the rest is on the targets.",
        "SHARE",
        rule="share",
    )
    validate_every: int = option(
        None,
        "Steps between validations, each of which saves the run; 200, but 50 for costs, and 100 "
        "for fixed and an alphabet.",
        "STEPS",
        rule="count",
        group="validation",
    )
    validation_channels: int = option(
        None,
        "Number of random channels for validation; 128, but 64 for costs, 512 for your own "
        "network, 1024 for fixed, and 32 for an alphabet.",
        "COUNT",
        rule="count",
    )
    held_out: float = option(
        0.2, "Share of a file's channels that is kept for validation.", "SHARE", rule="share"
    )

    # The defaults that were filled in, which yield to those of a selector that `train` is given.
    filled: tuple[tuple[str, float], ...] = field(default=(), repr=False, compare=False)

    def __post_init__(self) -> None:
        if not isinstance(self.selector, str) or not isinstance(self.detector, str | None):
            raise ValueError(
                "selector and detector must be names, such as module:factory; pass an object to "
                "train(config, out, selector=..., objective=...)"
            )
        for name, value in self.defaults().items():
            if getattr(self, name) is None:
                object.__setattr__(self, name, value)
                object.__setattr__(self, "filled", (*self.filled, (name, value)))
        super().__post_init__()
        if self.learn_alphabet:
            self._check_for_alphabet()
        elif self.code_rate is not None:
            raise ValueError(
                "code_rate takes no part in training a selector: pass it where the selector is "
                "used, or add --learn-alphabet to train the symbols for that code"
            )
        elif self.max_travel is not None:
            raise ValueError(
                "max_travel takes no part in training: pass it where the selector is used, and "
                "train on a region of that size with --half-width"
            )
        if self.kind().takes_objective and (idle := self.given(*_TARGETS_AND_GREEDY_KEYS)):
            raise ValueError(f"{idle[0]} is for the networks targets and greedy alone")
        if self.detector and self.design_snr_db is None:
            raise ValueError("a detector needs the Es/N0 to train at; pass --design-snr-db")
        if self.num_designs < 2:
            raise ValueError("num_designs must be at least 2, since designs are compared, got 1")
        if self.mix is not None:
            entries = [self.mix] if isinstance(self.mix, dict) else self.mix
            object.__setattr__(self, "mix", [_mix_entry(entry) for entry in entries])
            self.mixed_settings()

    @property
    def has_own_selector(self) -> bool:
        """Whether ``selector`` is the import path of a user's network."""
        return SchemeName(self.selector).is_import_path

    def kind(self) -> "type[TrainableSelector]":
        """Return the kind of selector that the settings name, or the first that they allow."""
        # Imported here, since `--help` must not wait for PyTorch.
        from maim_torch.selectors.checkpoint import kinds_serving
        from maim_torch.selectors.learned.logits import LogitSelector

        if self.has_own_selector:
            if self.network is not None:
                raise ValueError(f"network is for learned, but selector is {self.selector}")
            return LogitSelector
        kinds = {kind.kind: kind for kind in kinds_serving(self.selector)}
        if self.network not in (None, *kinds):
            raise ValueError(f"network must be one of {', '.join(kinds)}, got {self.network!r}")
        if self.network:
            return kinds[self.network]
        fitting = [kind for kind in kinds.values() if kind.takes_objective and self.detector]
        return next(iter(fitting or kinds.values()))

    def defaults(self) -> dict[str, float]:
        """Return the values of those settings whose defaults depend on what is trained."""
        own = {"batch_size": 16} | self.kind().defaults
        return _ALPHABET_DEFAULTS if self.learn_alphabet else own

    def for_selector(self, selector: str, network: str | None, **defaults: float) -> Self:
        """Return the settings for another selector, with its defaults where the user gave none."""
        unset = {
            name: defaults.get(name) for name, value in self.filled if getattr(self, name) == value
        }
        changes: dict[str, Any] = unset | {"selector": selector, "network": network}
        return replace(self, filled=(), **changes)

    def _check_for_alphabet(self) -> None:
        if names := self.given(*_SELECTOR_KEYS) + ["variety"] * bool(self.variety):
            raise ValueError(
                f"{names[0]} is for training a selector, but learn_alphabet trains only the symbols"
            )
        if self.given("alphabet"):
            raise ValueError("learn_alphabet starts from both QAM and PSK, so it takes no alphabet")
        signal = self.make_signal()
        if len(signal.symbols) == 1:
            raise ValueError("learn_alphabet needs at least 2 symbols, since one carries no bits")
        if self.given("order") and self.order != len(signal.symbols):
            raise ValueError(f"order is {self.order}, but there are {len(signal.symbols)} symbols")

    def mixed_settings(self) -> list[Self]:
        """Return each entry of ``mix`` as a whole configuration."""
        return [replace(self, mix=None, **entry) for entry in self.mix or []]


def _mix_entry(entry: object) -> dict[str, Any]:
    if not (isinstance(entry, dict) and entry.keys() <= set(_MIX_KEYS)):
        raise ValueError(f"each entry of mix may set {', '.join(_MIX_KEYS)}; got {entry!r}")
    return {key: plain(value) for key, value in entry.items()}
