"""Everything that the folders of earlier releases need. The rest knows only today's format.

A command opens its folder with :func:`open_run`, which gives the settings under which the stored
run goes on. The other functions translate its fingerprints, journal keys and tables. The files
themselves stay as they are, since a user may have published them. A benchmark's schemes and results
come here untyped, because their modules lie above this one.
"""

import json
import logging
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import permutations
from pathlib import Path
from typing import Any, Generic, TypeVar
from zipfile import ZIP_DEFLATED, ZipFile

from maim_torch._utils.files import CONFIG_FILE, naming
from maim_torch._utils.options import Options
from maim_torch.runs.options import Channels
from maim_torch.runs.stored import (
    BUILT_IN,
    CUSTOM,
    WITH_WEIGHTS,
    StoredRun,
    fingerprint,
    other_run_error,
    stored_run,
)
from maim_torch.selectors.checkpoint import checkpoint_file, shipped_target_network

_log = logging.getLogger("maim_torch")
_Config = TypeVar("_Config", bound=Channels)
_ARCHIVE = "earlier_tables.zip"
# Each release with corrections added a column to the summary.
_SINCE_0_2, _SINCE_0_3 = "simulated_snr_db", "simulated_low"
_RULED_BY_FEW_DB = 6  # by which the averaged Es/N0 exceeds the mean required one


@dataclass(frozen=True)
class OpenRun(Generic[_Config]):
    """The ``config`` under which the ``stored`` run goes on, if a user ``asked`` for another."""

    config: _Config
    asked: _Config
    stored: StoredRun | None

    def schemes(self, schemes: list[Any], has_grown: Callable[[], bool]) -> list[Any]:
        """Give a benchmark's ``schemes`` the networks that they began with, until the run grows.

        In version 0.1.0, ``learned`` meant the shipped target network alone. The fingerprint of the
        weights tells whether the run used it.
        """
        config: Any = self.config
        if self.stored is None or self.stored.values.get("command") != "benchmark":
            return schemes
        self._check_wavelength(schemes, has_grown)
        shipped, first = shipped_target_network(config.anchors, config.make_signal()), {}
        for each in schemes if shipped and not config.max_travel else ():
            pinned = each.selection.with_checkpoint(shipped)
            if pinned and pinned.weights() == self.stored.inputs.get(f"scheme {each.name}"):
                first[each.name, each.design_error] = pinned
        if not first:
            return schemes
        if has_grown():
            if self.stored.values.get("checkpoint") and not config.checkpoint:
                return schemes  # that network was the user's choice, so the folder refuses another
            return [replace(s, is_replaced=(s.name, s.design_error) in first) for s in schemes]
        _log.warning(
            "%s goes on as this run began, with the target network alone. A new run may do better, "
            "most of all on few paths.",
            ", ".join(dict.fromkeys(name for name, _ in first)),
        )
        return [
            replace(s, selection=first.get((s.name, s.design_error), s.selection)) for s in schemes
        ]

    def _check_wavelength(self, schemes: list[Any], has_grown: Callable[[], bool]) -> None:
        """Refuse to extend results that rest on the default wavelength, if the file has its own."""
        asked: Any = self.asked
        depends = asked.probes or any(asked.position_error) or asked.half_width
        depends = depends or any(each.is_revised for each in schemes)
        if self.stored is None or self.config is asked or not (depends and has_grown()):
            return
        region, began = asked.read(asked.channels).region, self.config.wavelength
        if region is not None and region.wavelength != began:
            raise other_run_error(
                self.stored.path.parent,
                f"it began with a wavelength of {began:g} m, but the file's own is "
                f"{region.wavelength:g} m",
                f"choose another --out, or pass --wavelength {began:g} if that is meant",
            )


def open_run(config: _Config, out: str | Path | None) -> OpenRun[_Config]:
    """Look at the run in ``out``, if there is one.

    Version 0.1.0 used the default wavelength even for a file that states its carrier. Such a run
    goes on as if that wavelength had been given.
    """
    stored = stored_run(out)
    is_unset = config.channels and not config.given("wavelength", "frequency")
    if stored is None or not is_unset or stored.values.get("wavelength") != config.wavelength:
        return OpenRun(config, config, stored)
    if any(config.values().get("position_error", ())):  # the reader warns of another carrier
        _log.warning(
            "The run goes on with the wavelength of %g m that it began with.", config.wavelength
        )
    defaulted = [name for name in config.defaulted if name != "wavelength"]
    return OpenRun(replace(config, defaulted=defaulted), config, stored)


def lacks_learned(stored: StoredRun | None) -> bool:
    """Tell whether the run's default schemes had no ``learned``, as 0.1.0 had few checkpoints."""
    if stored is None or stored.values.get("schemes") is not None:
        return False
    return "scheme learned+refine" not in stored.inputs


def fingerprints(
    run: StoredRun, config: Options, inputs: Mapping[str, str]
) -> tuple[dict[str, str], list[str]]:
    """Return the run's fingerprints in today's form, and the inputs that cannot be compared."""
    command = run.values.get("command")
    fingerprints = run.inputs
    # Folders of 0.1.0 know a checkpoint by its bytes. A benchmark's also lists the
    # weights of each scheme, which say all.
    if (by_bytes := fingerprints.get("checkpoint", "")) not in ("", inputs.get("checkpoint")):
        if "checkpoint" not in inputs and command == "benchmark":
            del fingerprints["checkpoint"]
        elif (path := config.values()["checkpoint"]) and by_bytes in _by_bytes(path):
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
    return fingerprints, unverifiable


def _by_bytes(checkpoint: str | Path) -> Iterator[str]:
    """Yield every fingerprint that version 0.1.0 could have stored for ``checkpoint``.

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


def design_key(
    key_with: Callable[[str], str],
    is_whole: Callable[[str], bool],
    was_whole: Callable[[str], bool],
    has_begun: Callable[[str], bool],
    may_improve: bool,
    has_travel: bool,
) -> tuple[str, str]:
    """Return a design's key in the journal, and a tag for all keys of its scheme.

    Selectors improve between releases, so an older design is used only if it ``is_whole``. If it
    ``was_whole`` before more channels came, the errors that were counted on it must go too.
    ``key_with`` makes the key for a tag.
    """
    first = key_with("")
    if is_whole(first) or (was_whole(first) and not may_improve):
        return first, ""
    tag = " designed anew" * was_whole(first)
    second = key_with(tag) + " revision 2"
    # After version 0.2.0, only the search under a limit on travel has changed.
    if is_whole(second) or not (has_travel and may_improve):
        return second, tag
    tag += " searched anew" * has_begun(second)
    return key_with(tag) + " revision 3", tag


def _summary_lacks(folder: Path, column: str) -> bool:
    path = folder / "summary.csv"
    header, line_end, _ = (path.read_bytes() if path.exists() else b"").partition(b"\n")
    return bool(line_end) and column.encode() not in header


def finished_results(folder: Path, load: Callable[[Path], Any], is_revised: bool) -> Any:
    """Return what an earlier release finished in ``folder``, if its journal is of no use.

    That is so for version 0.1.0 if a stage ``is_revised``, and under pilots for 0.2.0 too. What a
    user may have published is never replaced, so corrected results need a new folder.
    """
    if not _summary_lacks(folder, _SINCE_0_3):
        return None
    try:
        results = load(folder)
    except ValueError:  # a table is missing or cut
        return None
    if results.config.pilots or (is_revised and _SINCE_0_2 not in results.summary[0]):
        return results
    _log.info(
        "The tables in %s keep the narrower intervals of the version that wrote them.", folder
    )
    return None


def archive_tables(folder: Path, tables: Iterable[str], staged: Path) -> None:
    """Before a run of version 0.1.0 grows, pack its settings and ``tables`` into ``staged``."""
    if not _summary_lacks(folder, _SINCE_0_2):
        return
    with (
        naming(folder / _ARCHIVE),
        ZipFile(staged / _ARCHIVE, "w", ZIP_DEFLATED, strict_timestamps=False) as archive,
    ):
        for name in CONFIG_FILE, *tables:
            if (folder / name).exists():
                archive.write(folder / name, name)
    _log.warning(
        "An earlier version began this run, and whatever has been corrected since is computed "
        "anew. Its tables are kept in %s.",
        folder / _ARCHIVE,
    )


def warn_of_corrections(folder: Path, results: Any, crosses: Callable[[Any], bool]) -> None:
    """Name those of an earlier release's results that a correction has since changed.

    ``crosses`` tells whether a row of the summary would get a simulated Es/N0 today.
    """
    config, summary = results.config, results.summary
    if _SINCE_0_3 in summary[0]:
        return
    affected: dict[str, object] = {
        "the BER's intervals under pilots": config.pilots,
        "the intervals of curves that a few channels rule": any(
            row["averaged_snr_db"] - row["required_snr_db"] > _RULED_BY_FEW_DB
            for row in summary
            if row.get("averaged_high") is not None
        ),
        "a simulated Es/N0 that rests on too few blocks": any(
            not crosses(row) for row in summary if row.get("simulated_snr_db") is not None
        ),
    }
    if _SINCE_0_2 not in summary[0]:
        affected |= {
            "the BER under position error on a file of ports": (
                config.channels and any(config.position_error)
            ),
            "anchors that +refine designed for a position error": any(
                "+refine" in row["scheme"] and row.get("position_error") for row in summary
            ),
            "simulated rates of LLRs that were too small or far too large": any(
                row["method"] == "simulated" for row in results.rates
            ),
            "intervals over the frequencies of a sweep": any(
                row["channel"].endswith("Hz") for row in results.channels[1:]
            ),
        }
    if suspects := [what for what, applies in affected.items() if applies]:
        _log.warning(
            "Warning: an earlier version wrote %s, and these of its results may be wrong: %s. "
            "To compute them again, repeat its command with another --out; see "
            "docs/upgrading.md.",
            folder,
            "; ".join(suspects),
        )
