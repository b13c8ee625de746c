"""The run that a folder holds, and the fingerprints by which it knows its inputs."""

import hashlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import safetensors.torch
from torch import Tensor

from maim_torch._utils.files import CONFIG_FILE, finish_replacing
from maim_torch._utils.options import Options
from maim_torch.io import ChannelSet
from maim_torch.io.options import GivenChannels
from maim_torch.io.saved import given_digest
from maim_torch.runs.config import config_from, read_config
from maim_torch.selectors.checkpoint import checkpoint_file
from maim_torch.selectors.storage import weights_digest

# These start the fingerprint of a selector or detector that a user passes: theirs, or one of ours.
CUSTOM, BUILT_IN = "custom ", "built-in "
WITH_WEIGHTS = " with weights "  # joins a selector's fingerprint and that of its weights
_DIGITS = 16  # of a fingerprint
_Options = TypeVar("_Options", bound=Options)


class StoredRun(NamedTuple):
    """The contents of the ``config.yaml`` at ``path``."""

    path: Path
    values: dict[str, Any]

    @property
    def inputs(self) -> dict[str, str]:
        """A copy of the run's fingerprints."""
        return self.record("inputs")

    def record(self, key: str) -> dict[str, Any]:
        """Return a copy of what the run noted beside its settings under ``key``."""
        found = self.values.get(key)
        return dict(found) if isinstance(found, dict) else {}

    def config(self, kind: type[_Options]) -> _Options:
        """Return its settings. One that the folder lacks is newer, and so had its default."""
        return config_from(kind, self.values, self.path)


def stored_run(out: str | Path | None) -> StoredRun | None:
    """Return the run in ``out``, or ``None`` if it holds none."""
    if out is None or not (path := Path(out, CONFIG_FILE)).is_file():
        return None
    finish_replacing(Path(out))
    return StoredRun(path, read_config(path))


def other_run_error(
    folder: Path, difference: str, advice: str = "choose another --out"
) -> ValueError:
    """Return the error for a ``folder`` whose run has this ``difference`` from the wanted one."""
    return ValueError(f"{folder} holds a different run: {difference}; {advice}")


def fingerprint(*contents: bytes) -> str:
    """Return the first 16 hexadecimal digits of the SHA-256 hash of ``contents``."""
    digest = hashlib.sha256()
    for content in contents:
        digest.update(content)
    return digest.hexdigest()[:_DIGITS]


def weights_fingerprint(tensors: Mapping[str, Tensor]) -> str:
    """Return the fingerprint of named tensors."""
    return weights_digest(tensors)[:_DIGITS]


def checkpoint_fingerprint(checkpoint: str | Path) -> str:
    """Return the fingerprint of a checkpoint's weights, which may be saved as different bytes."""
    return weights_fingerprint(safetensors.torch.load_file(checkpoint_file(Path(checkpoint))))


def channels_fingerprint(path: str | GivenChannels, channels: ChannelSet) -> dict[str, str]:
    """Return the fingerprints of a file of ``channels``, including the files that it lists."""
    digests = (fingerprint(file.read_bytes()).encode() for file in channels.files)
    content = (given_digest(path) or "").encode() or Path(str(path)).read_bytes()
    found = {"channels": fingerprint(content, *digests)}
    # No setting records these two, and earlier versions read such files differently.
    if channels.region is not None and channels.region.wavelength_origin == "file":
        found["wavelength"] = f"{channels.region.wavelength:.6g} m, from the file"
    if channels.region is not None and (places := channels.places) is not None:
        is_level = places[:, :2].equal(channels.region.positions)
        if not is_level and places.diff(dim=0).any(0).all():
            found["positions"] = "in three coordinates"
    return found
