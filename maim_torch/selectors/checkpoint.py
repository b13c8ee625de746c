"""Loads trained selectors from safetensors files. That never runs code from a file."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import safetensors
import safetensors.torch
import torch
from torch import Tensor, nn

from maim_torch._utils.checks import check_positive
from maim_torch._utils.files import shipped_folder
from maim_torch.modulation import qam
from maim_torch.region import Region
from maim_torch.selectors.base import Selector
from maim_torch.selectors.fixed import FixedSelector
from maim_torch.selectors.learned import GreedyOrScheme6, GreedyWithSecondStart, HeadlineSelector
from maim_torch.selectors.learned.costs import LearnedCostSelector
from maim_torch.selectors.learned.greedy import GreedySelector
from maim_torch.selectors.learned.logits import LogitSelector
from maim_torch.selectors.learned.targets import LearnedSelector
from maim_torch.selectors.storage import FORMAT, SELECTOR_FILE, weights_digest
from maim_torch.selectors.storage import selector_bytes as selector_bytes
from maim_torch.selectors.trainable import TrainableSelector, equivalent
from maim_torch.signal import Signal, as_signal

_SELECTORS: list[type[TrainableSelector]] = [
    LearnedSelector,
    GreedySelector,
    LearnedCostSelector,
    FixedSelector,
]
KINDS = {selector.kind: selector for selector in _SELECTORS}

_TARGET_NETWORKS = {(16, 4): "headline", (16, 32): "qam32", (128, 4): "anchors128"}  # by N and M

Kind = TypeVar("Kind", bound=TrainableSelector)


def kinds_serving(name: str) -> list[type[TrainableSelector]]:
    """The kinds that ``make_selector`` offers as ``name``, in the table's order."""
    if found := [kind for kind in KINDS.values() if kind.serves == name]:
        return found
    names = dict.fromkeys(kind.serves for kind in KINDS.values())
    raise ValueError(f"selector must be one of {', '.join(names)}, got {name!r}")


class Checkpoint(NamedTuple):
    """The contents of a checkpoint file: which selector it holds, and that selector's weights."""

    kind: type[TrainableSelector]
    tensors: dict[str, Tensor]


def load_selector(
    name: str,
    num_anchors: int,
    symbols: Tensor | Signal,
    region: Region | None = None,
    *,
    checkpoint: str | Path | None = None,
    temperature: float = 1.0,
    generator: torch.Generator | None = None,
) -> TrainableSelector:
    """The selector ``name`` in ``checkpoint``: a file, a training folder or a shipped one's name.

    Without one, ``learned`` is the shipped greedy, except for one receive antenna with 16 anchors
    and QPSK, where the shipped target network is better. On a channel where these do poorly it
    falls back on the greedy or on Scheme 6. Several antennas get a greedy that was trained for
    them. A named checkpoint gives its network alone.
    """
    Selector(num_anchors, symbols, region)  # bad arguments must not be blamed on the file
    check_positive("temperature", temperature)
    arguments = num_anchors, as_signal(symbols), region
    if checkpoint:
        kind, tensors = read_checkpoint(checkpoint)
        if name != kind.serves and (kind.kind in KINDS or name != LearnedSelector.serves):
            raise ValueError(
                f"checkpoint {checkpoint} is for the selector {kind.serves}, not {name}"
            )
        selector = _restore(kind, tensors, checkpoint, *arguments)
    elif name == LearnedSelector.serves:
        selector = _shipped_learned(*arguments)
    else:
        raise ValueError(
            f"{name} needs a checkpoint; train one with `maim train --selector {name} --out DIR`"
        )
    selector.temperature, selector.generator = temperature, generator
    return selector


def _shipped_learned(num_anchors: int, symbols: Signal, region: Region | None) -> TrainableSelector:
    def shipped(kind: type[Kind], name: str) -> Kind:
        path = _shipped_file(name)
        return _restore(kind, read_checkpoint(path).tensors, path, num_anchors, symbols, region)

    if symbols.num_transmitters > 1:
        return shipped(GreedyOrScheme6, "greedy_mimo")
    name = shipped_target_network(num_anchors, symbols)
    if name is None:
        return shipped(GreedyOrScheme6, "greedy")
    if name == "headline":
        headline = shipped(HeadlineSelector, name)
        headline.hand_over_to(shipped(GreedySelector, "greedy"))
        return headline
    greedy = shipped(GreedyWithSecondStart, "greedy")
    greedy.also_start_from(shipped(LearnedSelector, name))
    return greedy


def _restore(
    kind: type[Kind],
    tensors: dict[str, Tensor],
    checkpoint: str | Path,
    num_anchors: int,
    symbols: Signal,
    region: Region | None,
) -> Kind:
    try:
        selector = kind.restore(tensors, num_anchors, symbols, region)
        del tensors["symbols"]
        selector.network.load_state_dict(tensors)
    except ValueError as error:
        raise ValueError(f"checkpoint {checkpoint} does not fit: {error}") from None
    except (KeyError, RuntimeError) as error:
        raise ValueError(
            f"checkpoint {checkpoint} is damaged: its weights are not those of a {kind.kind!r} "
            "selector"
        ) from error
    return selector


def checkpoint_selector(path: str | Path) -> str:
    """The name in ``make_selector``'s table that the checkpoint at ``path`` serves.

    A user's own kind of selector serves ``learned``. The weights of a user's module give "module".
    """
    kind = read_checkpoint(path).kind
    return kind.serves if kind.kind in (*KINDS, LogitSelector.kind) else LearnedSelector.serves


def holds_module(checkpoint: object) -> bool:
    """Whether ``checkpoint`` names the weights that a training run stored for a user's module."""
    if not isinstance(checkpoint, str | Path):
        return False
    try:
        with safetensors.safe_open(checkpoint_file(Path(checkpoint)), "pt") as file:
            metadata = file.metadata() or {}
    except (safetensors.SafetensorError, OSError):
        return False
    return (metadata.get("format"), metadata.get("kind")) == (FORMAT, LogitSelector.kind)


def load_weights(module: object, checkpoint: str | Path) -> None:
    """Give a user's ``module`` the weights that a training run has stored for it."""
    kind, tensors = read_checkpoint(checkpoint)
    name = type(module).__name__
    if kind is not LogitSelector:
        raise ValueError(f"checkpoint {checkpoint} is for the selector {kind.serves}, not {name}")
    if not isinstance(module, nn.Module):
        raise ValueError(f"checkpoint {checkpoint} is for an nn.Module, got {name}")
    try:
        module.load_state_dict(tensors)
    except RuntimeError as error:
        reason = " ".join(str(error).split())
        raise ValueError(f"checkpoint {checkpoint} does not fit: {reason}") from None


def shipped_target_network(num_anchors: int, symbols: Tensor | Signal) -> str | None:
    """The name of the shipped target network for these anchors and this signal, if any."""
    signal = as_signal(symbols)
    name = _TARGET_NETWORKS.get((num_anchors, len(signal.symbols)))
    fits = name and equivalent(qam(len(signal.symbols)), signal.symbols)
    return name if fits and signal.is_plain else None


def checkpoint_file(path: Path) -> Path:
    """``path`` itself, or the selector in it if it is a training folder.

    Where no such file exists, the name of a shipped checkpoint stands for that checkpoint.
    """
    if not path.exists() and str(path) in ("greedy", "greedy_mimo", *_TARGET_NETWORKS.values()):
        return _shipped_file(str(path))
    return path / SELECTOR_FILE if path.is_dir() else path


def _shipped_file(name: str) -> Path:
    return shipped_folder("checkpoints") / f"{name}.safetensors"


def read_checkpoint(path: str | Path) -> Checkpoint:
    """The checked contents of a checkpoint file, or of the one in a training folder."""
    path = checkpoint_file(Path(path))
    if not path.is_file():
        raise ValueError(f"checkpoint {path} does not exist")
    try:
        with safetensors.safe_open(path, "pt") as file:
            metadata, names = file.metadata() or {}, file.keys()
            tensors = {name: file.get_tensor(name).clone() for name in names}
    except (safetensors.SafetensorError, OSError) as error:
        raise ValueError(f"checkpoint {path} is damaged or no safetensors file: {error}") from None
    version = metadata.get("format_version", "")
    if metadata.get("format") != FORMAT or not version.isdecimal():
        raise ValueError(f"checkpoint {path} is not a maim-torch selector")
    name = metadata.get("kind", LearnedSelector.kind)  # the first files named none
    # A user's class must be imported already, since a file never makes us run code.
    kind = KINDS.get(name) or {each.kind: each for each in _kinds(TrainableSelector)}.get(name)
    if kind is None and "class" in metadata:
        raise ValueError(
            f"checkpoint {path} is for your own class {metadata['class']}; import or define that "
            "class before you load it"
        )
    if kind is None:
        raise ValueError(
            f"checkpoint {path} has the unknown kind {name!r}; upgrade maim-torch, or import its "
            "class first if it is your own"
        )
    if int(version) > kind.format_version:
        raise ValueError(
            f"checkpoint {path} has the newer format version {version}, and this release reads "
            f"up to {kind.format_version}; upgrade maim-torch"
        )
    if metadata.get("sha256") != weights_digest(tensors):
        raise ValueError(f"checkpoint {path} is damaged: its weights do not match their checksum")
    return Checkpoint(kind, tensors)


def _kinds(base: Any) -> Iterator[type[TrainableSelector]]:
    """All classes below ``base`` that name a kind, in the order of their definition."""
    for each in base.__subclasses__():
        yield from [each] if "kind" in vars(each) else []
        yield from _kinds(each)
