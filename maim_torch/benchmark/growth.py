"""Lets a benchmark grow in its folder: by schemes, SNR points, channels or the rates.

The larger run is computed like any other, and takes from the journal whatever an earlier one left
there. So it ends with the tables of a run that was that large from the start. Until it has ended,
``config.yaml`` and the tables stay those of the smaller run, and then all are replaced together.
"""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from maim_torch._utils.files import CONFIG_FILE, replacing_together, write_atomically
from maim_torch.benchmark.config import BenchmarkConfig
from maim_torch.benchmark.schemes import Scheme, stored_entries
from maim_torch.benchmark.table_files import FILES
from maim_torch.runs import upgrade
from maim_torch.runs.config import storable, without_files
from maim_torch.runs.source import ChannelSource
from maim_torch.runs.stored import StoredRun, fingerprint, other_run_error

Fingerprints = dict[str, dict[str, str]]  # of each scheme, by its name


class FirstRun(NamedTuple):
    """What a folder's run was before it first grew. A grown ``config.yaml`` records it.

    The journal's keys are relative to this run. The fingerprints, too, are always taken on its
    first channels and at its lowest SNR, so that growing does not change them.
    """

    num_channels: int
    lowest_snr_db: float
    schemes: list[str]


def first_run(
    stored: StoredRun | None, config: BenchmarkConfig, source: ChannelSource, schemes: list[Scheme]
) -> FirstRun:
    """Return the first run in the folder of ``stored``, or in a new one that of ``config``."""
    if stored is None or stored.values.get("command") != "benchmark":
        return FirstRun(len(source.names), config.snr_points()[0], _names(schemes))
    if (recorded := stored.values.get("first_run")) is not None:
        match recorded:
            case {
                "num_channels": int(count),
                "lowest_snr_db": float(lowest),
                "schemes": list(names),
            } if count > 0:
                return FirstRun(count, lowest, names)
        raise ValueError(f"{stored.path} is not as a run wrote it: its first_run is {recorded!r}")
    before = stored.config(BenchmarkConfig)
    kept = _kept(schemes, _comparable(stored_entries(config, source, stored)), stored)
    kept = [each for each in kept if not each.is_replaced]
    return FirstRun(source.count_for(before.num_channels), before.snr_points()[0], _names(kept))


def tagged(schemes: list[Scheme], first: FirstRun, fingerprints: Fingerprints) -> list[Scheme]:
    """Put into the keys of each added scheme a hash of all that defines it.

    A killed extension may have left results under its name that came from other options or code.
    """

    def tag(scheme: Scheme) -> str:
        definition = *_comparable([scheme.listed_as]), fingerprints[scheme.name]
        return f" added as {fingerprint(json.dumps(definition).encode())}"

    return [
        each if each.name in first.schemes else replace(each, tag=tag(each)) for each in schemes
    ]


def has_grown(
    stored: StoredRun,
    config: BenchmarkConfig,
    source: ChannelSource,
    schemes: list[Scheme],
    fingerprints: Fingerprints | None = None,
) -> bool:
    """Tell whether the run has more than the ``stored`` one, and refuse it if it lacks anything."""

    def refuse(difference: str) -> ValueError:
        advice = "a run can only grow, so ask for all that it has, or choose another --out"
        return other_run_error(stored.path.parent, difference, advice)

    before = stored.config(BenchmarkConfig)
    old_count, count = source.count_for(before.num_channels), len(source.names)
    if count < old_count:
        raise refuse(f"its num_channels is {old_count}, not {count}")
    old_points, points = before.snr_points(), config.snr_points()
    if missing := [each for each in old_points if each not in points]:
        raise refuse(f"its snr_db include {missing[0]:g}")
    if before.rates and not config.rates:
        raise refuse("its rates is True, not False")
    old_entries = _comparable(stored_entries(config, source, stored))
    entries = _comparable([scheme.listed_as for scheme in schemes])
    if lost := [each for each in old_entries if each not in entries]:
        raise refuse(f"its schemes and baselines include {lost[0]}")
    kept = _kept(schemes, old_entries, stored)
    for name in _names(kept):
        if fingerprints and (added := fingerprints[name].keys() - stored.inputs.keys()):
            raise other_run_error(stored.path.parent, f"its inputs lack the {min(added)}")
    sizes = count, points, config.rates, len(schemes)
    if sizes != (old_count, old_points, before.rates, len(kept)):
        return True
    # The same schemes in another order make other tables too.
    lists = [_comparable([*(each.schemes or ()), *each.baselines]) for each in (before, config)]
    return lists[0] != lists[1] and (before.schemes is None) == (config.schemes is None)


@contextmanager
def replacing_smaller_run(folder: Path, config_yaml: str) -> Iterator[Path]:
    """Yield a folder for the grown run's files. An earlier version's tables go into an archive."""
    with replacing_together(folder) as staged:
        yield staged
        write_atomically(staged / CONFIG_FILE, config_yaml)
        upgrade.archive_tables(folder, FILES.values(), staged)


def _kept(schemes: list[Scheme], old_entries: list[Any], stored: StoredRun) -> list[Scheme]:
    """Return the schemes that ``stored`` has too. Of a function, it has only the fingerprint."""
    return [
        each
        for each in schemes
        if (
            f"scheme {each.name}" in stored.inputs
            if each.listed_as is None
            else _comparable([each.listed_as])[0] in old_entries
        )
    ]


def _comparable(entries: list[Any]) -> list[Any]:
    """Return ``entries`` as they are stored, without the names of their files."""
    return list(without_files({"schemes": storable(entries)})["schemes"])


def _names(schemes: list[Scheme]) -> list[str]:
    return list(dict.fromkeys(scheme.name for scheme in schemes))
