"""Learned selectors as safetensors files. Loading never runs code from a file."""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from maim_torch.bound import required_snr_db
from maim_torch.modulation import ALPHABETS
from maim_torch.region import Region
from maim_torch.selectors.base import Selector
from maim_torch.selectors.learned import LearnedSelector
from maim_torch.shipped import shipped_folder

FORMAT = "maim-torch selector"
FORMAT_VERSION = 1


def selector_bytes(selector: LearnedSelector, setting: Mapping[str, Any] | None = None) -> bytes:
    """The contents of a checkpoint file; ``setting`` is kept in it for the record."""
    tensors = {
        name: value.cpu().contiguous() for name, value in selector.network.state_dict().items()
    }
    tensors["symbols"] = torch.view_as_real(selector.symbols.detach().cpu().resolve_conj()).clone()
    metadata = {
        "format": FORMAT,
        "format_version": str(FORMAT_VERSION),
        "setting": json.dumps(dict(setting or {})),
        "sha256": weights_digest(tensors),
    }
    return safetensors.torch.save(tensors, metadata)


def load_selector(
    num_anchors: int,
    symbols: Tensor,
    region: Region | None = None,
    *,
    checkpoint: str | Path | None = None,
    temperature: float = 1.0,
    generator: torch.Generator | None = None,
) -> LearnedSelector:
    """The selector in ``checkpoint``, a file or a training folder; by default a shipped one."""
    Selector(num_anchors, symbols, region)  # bad arguments must not be blamed on the file
    checkpoint = checkpoint or shipped_checkpoint(num_anchors, symbols)
    if checkpoint is None:
        wanted, alphabet = _describe(num_anchors, symbols), _alphabet_name(symbols)
        command = f"maim train --anchors {num_anchors} --order {len(symbols)} --alphabet {alphabet}"
        advice = f"`{command} --out DIR`" if alphabet else "`maim train --symbols ... --out DIR`"
        raise ValueError(
            f"no shipped checkpoint fits {wanted}. Train one with {advice} and pass it as the "
            "checkpoint, or use gumbel, which needs none"
        )
    tensors = _read(Path(checkpoint))
    if not _fits(tensors, num_anchors, symbols):
        wanted = _describe(num_anchors, symbols)
        held = _describe(tensors["templates"].shape[1], torch.view_as_complex(tensors["symbols"]))
        raise ValueError(f"checkpoint {checkpoint} is for {held}, but the setting is {wanted}")
    selector = LearnedSelector(
        num_anchors,
        symbols,
        region,
        width=tensors["ratings.weight"].shape[1],
        temperature=temperature,
        templates=torch.view_as_complex(tensors["templates"]).to(symbols.device),
        generator=torch.Generator(),  # loading leaves the caller's random stream alone
    )
    selector.generator = generator
    del tensors["symbols"]
    selector.network.load_state_dict(tensors)
    return selector


def shipped_checkpoint(num_anchors: int, symbols: Tensor) -> Path | None:
    """The shipped checkpoint for these anchors and this alphabet, if there is one."""
    paths = sorted(shipped_folder("checkpoints").glob("*.safetensors"))
    return next((path for path in paths if _fits(_read(path), num_anchors, symbols)), None)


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


def _read(path: Path) -> dict[str, Tensor]:
    path = checkpoint_file(path)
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
    if int(version) > FORMAT_VERSION:
        raise ValueError(
            f"checkpoint {path} has the newer format version {version}, and this release reads "
            f"up to {FORMAT_VERSION}; upgrade maim-torch"
        )
    if metadata.get("sha256") != weights_digest(tensors):
        raise ValueError(f"checkpoint {path} is damaged: its weights do not match their checksum")
    return tensors


def _fits(tensors: Mapping[str, Tensor], num_anchors: int, symbols: Tensor) -> bool:
    stored = torch.view_as_complex(tensors["symbols"])
    return tensors["templates"].shape[1] == num_anchors and _equivalent(stored, symbols)


def _equivalent(first: Tensor, second: Tensor) -> bool:
    """Whether two alphabets give the same bounds, as scaled, turned or mirrored copies do."""
    if len(first) != len(second):
        return False
    probes = torch.tensor([[1, 0.31 + 0.43j], [1, -0.8 + 0.17j], [0.13j, 1]]).unsqueeze(-1)
    alphabets = [symbols.detach().to(probes) for symbols in (first, second)]
    snr = [required_snr_db(probes, symbols / symbols.norm()) for symbols in alphabets]
    return torch.allclose(snr[0], snr[1], rtol=0, atol=0.01)


def _alphabet_name(symbols: Tensor) -> str | None:
    names = (name for name, make in ALPHABETS.items() if _equivalent(make(len(symbols)), symbols))
    return next(names, None)


def _describe(num_anchors: int, symbols: Tensor) -> str:
    name = _alphabet_name(symbols)
    alphabet = f"{len(symbols)}-{name.upper()}" if name else f"{len(symbols)} custom symbols"
    return f"{num_anchors} anchors with {alphabet}"
