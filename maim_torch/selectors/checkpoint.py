"""Trained selectors as safetensors files. Loading never runs code from a file."""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from maim_torch.checks import check_positive
from maim_torch.region import Region
from maim_torch.selectors.alphabets import alphabet_name, describe_signal, equivalent
from maim_torch.selectors.base import Selector
from maim_torch.selectors.kinds import KINDS
from maim_torch.selectors.learned import LearnedSelector
from maim_torch.selectors.trainable import TrainableSelector
from maim_torch.shipped import shipped_folder

FORMAT = "maim-torch selector"
_LENGTH_BYTES = 8  # a safetensors file starts with the length of its header, and aligns to this


class Checkpoint(NamedTuple):
    kind: type[TrainableSelector]
    tensors: dict[str, Tensor]


def selector_bytes(selector: TrainableSelector, setting: Mapping[str, Any] | None = None) -> bytes:
    """The contents of a checkpoint file; ``setting`` is kept in it for the record.

    Equal weights and an equal setting give equal bytes.
    """
    tensors = {
        name: value.cpu().contiguous() for name, value in selector.network.state_dict().items()
    }
    tensors["symbols"] = torch.view_as_real(selector.symbols.detach().cpu().resolve_conj()).clone()
    metadata = {
        "format": FORMAT,
        "format_version": str(selector.format_version),
        "kind": selector.kind,
        "setting": json.dumps(dict(setting or {}), sort_keys=True),
        "sha256": weights_digest(tensors),
    }
    return _with_sorted_header(safetensors.torch.save(tensors, metadata))


def _with_sorted_header(content: bytes) -> bytes:
    """safetensors writes the metadata in a random order."""
    end = _LENGTH_BYTES + int.from_bytes(content[:_LENGTH_BYTES], "little")
    fields = json.loads(content[_LENGTH_BYTES:end])
    header = json.dumps(fields, sort_keys=True, separators=(",", ":")).encode()
    header += b" " * (-len(header) % _LENGTH_BYTES)
    return len(header).to_bytes(_LENGTH_BYTES, "little") + header + content[end:]


def load_selector(
    name: str,
    num_anchors: int,
    symbols: Tensor,
    region: Region | None = None,
    *,
    checkpoint: str | Path | None = None,
    temperature: float = 1.0,
    generator: torch.Generator | None = None,
) -> TrainableSelector:
    """The selector ``name`` in ``checkpoint``, a file or a training folder, or a shipped one."""
    Selector(num_anchors, symbols, region)  # bad arguments must not be blamed on the file
    check_positive("temperature", temperature)
    if not checkpoint and name != LearnedSelector.serves:
        raise ValueError(
            f"{name} needs a checkpoint; train one with `maim train --selector {name} --out DIR`"
        )
    checkpoint = checkpoint or shipped_checkpoint(num_anchors, symbols)
    if checkpoint is None:
        wanted, alphabet = describe_signal(num_anchors, symbols), alphabet_name(symbols)
        command = f"maim train --anchors {num_anchors} --order {len(symbols)} --alphabet {alphabet}"
        advice = f"`{command} --out DIR`" if alphabet else "`maim train --symbols ... --out DIR`"
        raise ValueError(
            f"no shipped checkpoint fits {wanted}. Train one with {advice} and pass it as the "
            "checkpoint, or use gumbel, which needs none"
        )
    kind, tensors = read_checkpoint(checkpoint)
    if kind.serves != name:
        raise ValueError(f"checkpoint {checkpoint} is for the selector {kind.serves}, not {name}")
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
    selector.temperature, selector.generator = temperature, generator
    return selector


def checkpoint_selector(path: str | Path) -> str:
    """The name in ``make_selector``'s table that the checkpoint at ``path`` serves."""
    return read_checkpoint(path).kind.serves


def shipped_checkpoint(num_anchors: int, symbols: Tensor) -> Path | None:
    """The shipped target network for these anchors and this alphabet, if there is one."""
    for path in sorted(shipped_folder("checkpoints").glob("*.safetensors")):
        kind, tensors = read_checkpoint(path)
        has_anchors = kind is LearnedSelector and tensors["templates"].shape[1] == num_anchors
        if has_anchors and equivalent(torch.view_as_complex(tensors["symbols"]), symbols):
            return path
    return None


def offers_learned(
    num_anchors: int, symbols: Tensor, num_receivers: int, checkpoint: str | None
) -> bool:
    """Whether the commands default to ``learned``: a checkpoint is given, or a shipped one fits."""
    return bool(checkpoint or (num_receivers == 1 and shipped_checkpoint(num_anchors, symbols)))


def checkpoint_file(path: Path) -> Path:
    """``path`` itself, or the selector in it if it is a training folder."""
    return path / "selector.safetensors" if path.is_dir() else path


def weights_digest(tensors: Mapping[str, Tensor]) -> str:
    digest = hashlib.sha256()
    for name, value in sorted(tensors.items()):
        digest.update(f"{name} {value.dtype} {list(value.shape)}".encode())
        digest.update(value.detach().cpu().flatten().view(torch.uint8).numpy().tobytes())
    return digest.hexdigest()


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
    if name not in KINDS:
        raise ValueError(f"checkpoint {path} has the unknown kind {name!r}; upgrade maim-torch")
    if int(version) > KINDS[name].format_version:
        raise ValueError(
            f"checkpoint {path} has the newer format version {version}, and this release reads "
            f"up to {KINDS[name].format_version}; upgrade maim-torch"
        )
    if metadata.get("sha256") != weights_digest(tensors):
        raise ValueError(f"checkpoint {path} is damaged: its weights do not match their checksum")
    return Checkpoint(KINDS[name], tensors)
