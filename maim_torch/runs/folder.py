"""A run's output folder: creating it, locking it, and refusing the folder of another run.

``config.yaml`` identifies the run by its settings and by fingerprints, which are short SHA-256
hashes of its channels, weights and custom code. A run resumes only if all of these agree, so
results from different inputs are never mixed.
"""

import errno
import hashlib
import json
import logging
import warnings
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from itertools import permutations
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import safetensors.torch
import torch
from filelock import BaseFileLock, FileLock, SoftFileLock, Timeout
from torch import Tensor

from maim_torch._utils.files import CONFIG_FILE, PARTIAL, finish_replacing, write_atomically
from maim_torch._utils.options import Options
from maim_torch.io import ChannelSet
from maim_torch.io.options import GivenChannels
from maim_torch.io.saved import given_digest, is_saved, write_arrays
from maim_torch.runs.config import (
    config_from,
    config_text,
    keeps_channels,
    read_config,
    stored_values,
    without_files,
)
from maim_torch.runs.distributed import ProcessGroup
from maim_torch.runs.options import Channels
from maim_torch.selectors.checkpoint import checkpoint_file, weights_digest

# These start the fingerprint of a selector or detector that a user passes: theirs, or one of ours.
CUSTOM, BUILT_IN = "custom ", "built-in "
WITH_WEIGHTS = " with weights "  # joins a selector's fingerprint and that of its weights
_LOCK = ".lock"
_SOFT_LOCK = ".lock.soft"
_NO_FLOCK = errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP
_SECONDS_BEFORE_WARNING = 60
_DIGITS = 16  # of a fingerprint
_Options = TypeVar("_Options", bound=Options)
_Config = TypeVar("_Config", bound=Channels)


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


@contextmanager
def run_folder(
    out: str | Path,
    command: str,
    config: Options,
    inputs: Mapping[str, str],
    may_differ: Sequence[str] = (),
    group: ProcessGroup | None = None,
    may_lack: Collection[str] = (),
    **records: Mapping[str, object],
) -> Iterator[Path]:
    """Create ``out`` for a run, or reopen it if it holds the same run, and lock it.

    A run is its settings, apart from the names of files, and its ``inputs``: the fingerprints of
    whatever else decides the results. Those of either that ``may_differ`` names are not compared,
    and the folder may lack the inputs in ``may_lack``. ``records`` go into a new ``config.yaml``.
    """
    folder, group = Path(out), group or ProcessGroup()
    # The processes of a script may each go on to the same run of one. They then take turns.
    waits = group.size == 1 and torch.distributed.is_initialized()

    def refuse_others() -> list[str]:
        if stored := stored_run(folder):
            compared = {k: v for k, v in inputs.items() if k in stored.inputs or k not in may_lack}
            return _refuse_other_run(stored, command, config, compared, may_differ)
        _refuse_other_files(folder)
        return []

    def claim() -> None:
        text = config_text(command, config, inputs=inputs, **records)
        refuse_others()
        folder.mkdir(parents=True, exist_ok=True)
        stack.callback(_lock(folder, waits).release)
        if unverifiable := refuse_others():  # another may have finished since the first look
            logging.getLogger("maim_torch").warning(
                "Warning: the %s cannot be compared with what began the run in %s, as happens "
                "after an upgrade. If you have changed it, choose another --out.",
                " and the ".join(unverifiable),
                folder,
            )
        if not (folder / CONFIG_FILE).exists():
            write_atomically(folder / CONFIG_FILE, text)
        if keeps_channels(config) and not is_saved(kept := folder / GivenChannels.FILE):
            if isinstance(given := config.values()["channels"], GivenChannels):
                write_arrays(kept, given.arrays)
            else:
                write_atomically(kept, Path(given).read_bytes())

    with ExitStack() as stack:
        group.broadcast(claim)
        yield folder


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


def _refuse_other_files(folder: Path) -> None:
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"{folder} is a file; --out must name a folder")
    names = [path.name for path in folder.glob("*")]
    others = [name for name in names if not (name.startswith(_LOCK) or name.endswith(PARTIAL))]
    if others and CONFIG_FILE not in names:  # another process may just have written it
        raise ValueError(f"{folder} holds other files ({others[0]}); choose another --out")


def _refuse_other_run(
    run: StoredRun, command: str, config: Options, inputs: Mapping[str, str], ignored: Sequence[str]
) -> list[str]:
    """Refuse ``run`` unless it is the wanted one. Return the inputs that cannot be compared."""

    def refuse_if_other(key: str, stored: object, wanted: object) -> None:
        if key not in ignored and stored != wanted:
            raise other_run_error(run.path.parent, f"its {key} is {stored}, not {wanted}")

    refuse_if_other("command", run.values.get("command"), command)
    stored, wanted = (
        without_files(stored_values(each)) for each in (run.config(type(config)), config)
    )
    for key in wanted:
        refuse_if_other(key, stored[key], wanted[key])

    fingerprints = run.inputs
    # Folders of the first release know a checkpoint by its bytes. A benchmark's also lists the
    # weights of each scheme, which say all.
    if (by_bytes := fingerprints.get("checkpoint", "")) not in ("", inputs.get("checkpoint")):
        if "checkpoint" not in inputs and command == "benchmark":
            del fingerprints["checkpoint"]
        elif (path := config.values()["checkpoint"]) and by_bytes in _legacy_fingerprints(path):
            fingerprints["checkpoint"] = inputs["checkpoint"]
    # Earlier releases wrote no prefix. They also hashed the source of our own classes, which has
    # changed since, so such a fingerprint cannot be compared.
    unverifiable = []
    for key, value in inputs.items():
        if key in fingerprints and not str(fingerprints[key]).startswith((CUSTOM, BUILT_IN)):
            if value.startswith(BUILT_IN):
                unverifiable.append(key)
                fingerprints[key] = value
            elif value.startswith(CUSTOM):
                fingerprints[key] = f"{CUSTOM}{fingerprints[key]}"
        if fingerprints.get(key) == value.partition(WITH_WEIGHTS)[0]:  # they hashed no weights
            fingerprints[key] = value
    fingerprints |= {key: value for key, value in inputs.items() if key in ignored}
    if changed := [key for key, value in inputs.items() if fingerprints.get(key, value) != value]:
        raise other_run_error(
            run.path.parent,
            f"its inputs differ in the contents, code, weights or results of the {changed[0]}",
            "choose another --out. If you changed nothing, see docs/reference/corrections.md",
        )
    refuse_if_other("inputs", fingerprints, dict(inputs))
    return unverifiable


def _lock(folder: Path, waits: bool) -> BaseFileLock:
    """Lock ``folder`` with ``flock``, or by a file's presence where the file system lacks that."""
    try:
        return _acquire(FileLock(folder / _LOCK), folder, waits)
    except (NotImplementedError, OSError) as error:
        if isinstance(error, OSError) and error.errno not in _NO_FLOCK:
            raise
    return _acquire(SoftFileLock(folder / _SOFT_LOCK), folder, waits)


def _acquire(lock: BaseFileLock, folder: Path, waits: bool) -> BaseFileLock:
    try:
        lock.acquire(timeout=_SECONDS_BEFORE_WARNING if waits else 0)
    except Timeout:
        # Without flock, no node can tell whether a process on another one still lives.
        message = (
            f"{folder} is in use by another run. If that run was killed, on a file system "
            f"without flock, delete {lock.lock_file}"
        )
        if not waits:
            raise ValueError(f"{message} and start again") from None
        warnings.warn(f"{message}; this process waits for its turn", stacklevel=1)
        lock.acquire()
    return lock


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


def pin_legacy_wavelength(config: _Config, out: str | Path | None) -> _Config:
    """Treat the default wavelength as given, if the run in ``out`` began with it.

    Earlier versions used the default even for a file that states its carrier frequency. Such a run
    must keep it when it resumes.
    """
    is_unset = config.channels and not config.given("wavelength", "frequency")
    stored = stored_run(out) if is_unset else None
    if stored is None or stored.values.get("wavelength") != config.wavelength:
        return config
    if any(config.values().get("position_error", ())):  # the reader warns of another carrier
        logging.getLogger("maim_torch").warning(
            "The run goes on with the wavelength of %g m that it began with.", config.wavelength
        )
    return replace(config, defaulted=[name for name in config.defaulted if name != "wavelength"])


def _legacy_fingerprints(checkpoint: str | Path) -> Iterator[str]:
    """Yield every fingerprint that the first release could have stored for ``checkpoint``.

    That release hashed the file's bytes, and wrote the metadata in a random order.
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
