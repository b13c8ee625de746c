"""Writes a trained selector as a safetensors file. ``checkpoint`` reads it back."""

import hashlib
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, ClassVar, Protocol

import safetensors.torch
import torch
from torch import Tensor, nn

from maim_torch._utils.files import CONFIG_FILE, write_atomically

FORMAT = "maim-torch selector"
SELECTOR_FILE = "selector.safetensors"  # in a training folder
_LENGTH_BYTES = 8  # a safetensors file starts with the length of its header, and aligns to this


class Storable(Protocol):
    kind: ClassVar[str]
    stores_symbols: ClassVar[bool]
    symbols: Tensor

    @property
    def network(self) -> nn.Module: ...

    def stored_version(self) -> int: ...


def selector_bytes(selector: Storable, setting: Mapping[str, Any] | None = None) -> bytes:
    """The contents of a checkpoint file; ``setting`` is kept in it for the record.

    Equal weights and an equal setting give equal bytes.
    """
    # Copies, since safetensors refuses weights that two layers share.
    state = selector.network.state_dict()
    tensors = {name: value.cpu().contiguous().clone() for name, value in state.items()}
    if selector.stores_symbols:
        symbols = selector.symbols.detach().cpu().resolve_conj()
        tensors["symbols"] = torch.view_as_real(symbols).clone()
    metadata = {
        "format": FORMAT,
        "format_version": str(selector.stored_version()),
        "kind": selector.kind,
        "setting": json.dumps(dict(setting or {}), sort_keys=True),
        "sha256": weights_digest(tensors),
    }
    owner = next(each for each in type(selector).__mro__ if "kind" in vars(each))
    if not owner.__module__.startswith("maim_torch."):
        metadata["class"] = f"{owner.__module__}.{owner.__qualname__}"  # for a message alone
    return _with_sorted_header(safetensors.torch.save(tensors, metadata))


def save_selector(selector: Storable, name: str | Path) -> None:
    """Write the checkpoint of a selector that was trained in a user's own loop."""
    is_folder = Path(name).is_dir() or str(name).endswith(("/", os.sep))
    path = Path(name, SELECTOR_FILE) if is_folder else Path(name)
    if path.name == SELECTOR_FILE and path.with_name(CONFIG_FILE).exists():
        raise ValueError(f"{path} belongs to the run in that folder; choose another name")
    if not all(
        each.isfinite().all() for each in (selector.symbols, *selector.network.parameters())
    ):
        raise ValueError(f"the selector has NaN or infinite weights, so {path} is not written")
    path.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(path, selector_bytes(selector))


def _with_sorted_header(content: bytes) -> bytes:
    """safetensors writes the metadata in a random order."""
    end = _LENGTH_BYTES + int.from_bytes(content[:_LENGTH_BYTES], "little")
    fields = json.loads(content[_LENGTH_BYTES:end])
    header = json.dumps(fields, sort_keys=True, separators=(",", ":")).encode()
    header += b" " * (-len(header) % _LENGTH_BYTES)
    return len(header).to_bytes(_LENGTH_BYTES, "little") + header + content[end:]


def weights_digest(tensors: Mapping[str, Tensor]) -> str:
    """The SHA-256 hash of the tensors' names, types, shapes and values."""
    digest = hashlib.sha256()
    for name, value in sorted(tensors.items()):
        digest.update(f"{name} {value.dtype} {list(value.shape)}".encode())
        digest.update(value.detach().cpu().flatten().view(torch.uint8).numpy().tobytes())
    return digest.hexdigest()
