"""Short names for the contents of a run's inputs, so that changed ones never meet stale results."""

import hashlib
import json
from collections.abc import Iterator, Mapping
from itertools import permutations
from pathlib import Path

import safetensors.torch
from torch import Tensor

from maim_torch.io import ChannelSet
from maim_torch.selectors.checkpoint import checkpoint_file, weights_digest

_DIGITS = 16


def fingerprint(*contents: bytes) -> str:
    digest = hashlib.sha256()
    for content in contents:
        digest.update(content)
    return digest.hexdigest()[:_DIGITS]


def weights_fingerprint(tensors: Mapping[str, Tensor]) -> str:
    return weights_digest(tensors)[:_DIGITS]


def checkpoint_fingerprint(checkpoint: str | Path) -> str:
    """Of the weights alone: equal ones may be saved as different bytes."""
    return weights_fingerprint(safetensors.torch.load_file(checkpoint_file(Path(checkpoint))))


def channels_fingerprint(path: str, channels: ChannelSet) -> dict[str, str]:
    """The entries of a run's inputs for its file of ``channels``, and the files listed in that."""
    digests = (fingerprint(file.read_bytes()).encode() for file in channels.files)
    found = {"channels": fingerprint(Path(path).read_bytes(), *digests)}
    # No setting records these two, and earlier versions read such files differently.
    if channels.region is not None and channels.region.wavelength_origin == "file":
        found["wavelength"] = f"{channels.region.wavelength:.6g} m, from the file"
    if channels.region is not None and (places := channels.places) is not None:
        is_level = places[:, :2].equal(channels.region.positions)
        if not is_level and places.diff(dim=0).any(0).all():
            found["positions"] = "in three coordinates"
    return found


def byte_fingerprints(checkpoint: str | Path) -> Iterator[str]:
    """Of every file that the first release could have saved in place of ``checkpoint``.

    It left the order of the metadata to chance.
    """
    content = checkpoint_file(Path(checkpoint)).read_bytes()
    header = content[8 : 8 + int.from_bytes(content[:8], "little")]
    metadata = json.loads(header)["__metadata__"]
    orders = (
        json.dumps(dict(entries), separators=(",", ":"), ensure_ascii=False).encode()
        for entries in permutations(metadata.items())
    )
    present = next(orders)
    yield fingerprint(content)
    for other in orders:
        yield fingerprint(content.replace(present, other, 1))
