"""Checks that the columns which were used tell a file's rows apart.

Rows of several links would otherwise be added as the paths of one, or counted as its ports. The
signs of that lie in the values, and hold under any title. A title only excuses a column, or narrows
the advice. Equally long arrays count as the columns of a table.
"""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain, combinations

import numpy as np

from maim_torch.io.options import (
    LENGTH_UNITS,
    FileOptions,
    axis_letters,
    first_few,
    is_receiver_position,
    log,
    name_words,
    path_quantity,
    role_flag,
    stated_unit,
)

_PATH_WORDS = name_words("path ray subpath mpc tap")
_CLUSTER_WORDS = name_words("cluster order bounce reflection interaction")
_PLACE_WORDS = name_words("row col column x y z ix iy pos position port hour minute second min sec")
# Two antennas of one receiver see a path within so many radians and seconds.
_SAME_DIRECTION, _SAME_DELAY = np.radians(5), 10e-9
_MOST, _NEARLY_ALL = 0.66, 0.9
# So many rows seldom look like a count or a grid by chance: if they are sorted, and if not.
_SURE_IN_ORDER, _SURE = 6, 8
_MAX_LABELS = 8  # that are tried in all their combinations
FARTHEST_ANTENNAS = 3.0  # meters, which a wave covers in that time


@dataclass(frozen=True, eq=False)
class Column:
    """A column that has no role, with a number for each of its distinct values."""

    title: str
    codes: np.ndarray  # [rows], indices into `distinct`
    distinct: np.ndarray

    @cached_property
    def numbers(self) -> np.ndarray:
        """Each row's value, or NaN in all if one is no number."""
        with suppress(ValueError):
            return np.take([float(str(v).replace(",", ".")) for v in self.distinct], self.codes)
        return np.full(len(self.codes), np.nan)


def column(title: str, values: Sequence[str] | np.ndarray) -> Column:
    if isinstance(values, np.ndarray):
        distinct, codes = np.unique(values, return_inverse=True)
        return Column(title, codes, distinct)
    numbers: dict[str, int] = {}  # far quicker than sorting the texts
    codes = np.array([numbers.setdefault(each, len(numbers)) for each in values])
    return Column(title, codes, np.array([*numbers], object))


@dataclass(frozen=True)
class Rows:
    """The channel and the receive antenna to which each row went, and the unused columns."""

    channels: np.ndarray
    antennas: np.ndarray
    columns: list[Column]
    titles: Mapping[str, str] | None  # of the columns channel and rx; None if no flag can name any

    @cached_property
    def blocks(self) -> np.ndarray:
        """A number for the rows of each channel and antenna."""
        return _groups(self.channels, self.antennas)

    def __getitem__(self, kept: np.ndarray) -> "Rows":
        columns = [replace(each, codes=each.codes[kept]) for each in self.columns]
        return Rows(self.channels[kept], self.antennas[kept], columns, self.titles)

    def labels(self) -> list[Column]:
        """The columns that vary within a block, and give some of its rows the same value."""
        low, high = _count(self.blocks), len(self.blocks)
        return [each for each in self.columns if low < _count(self.blocks, each.codes) < high]

    def flag(self, role: str, *titles: str) -> str:
        """The item of ``--columns`` for ``titles``, with any column that has that role already."""
        present = [self.titles[role]] if self.titles and role in self.titles else []
        return role_flag(role, ",".join([*present, *titles]))


def _groups(*keys: np.ndarray) -> np.ndarray:
    """A number from 0 for each combination of values in ``keys``."""
    joint = np.zeros(len(keys[0]), int)
    for key in keys:
        codes = key if key.dtype.kind == "i" else np.unique(key, return_inverse=True)[1]
        joint = np.unique(joint * (codes.max(initial=0) + 1) + codes, return_inverse=True)[1]
    return joint


def _count(*keys: np.ndarray) -> int:
    return int(_groups(*keys).max(initial=-1)) + 1


def _counts_within(count: Column, *keys: np.ndarray) -> bool:
    """Whether ``count`` numbers the rows of each group from 0 or from 1, in any order."""
    if (first := count.numbers.min()) not in (0, 1) or (count.numbers % 1).any():
        return False
    groups, numbers = _groups(*keys), count.numbers - first
    is_within = bool((numbers < np.bincount(groups)[groups]).all())
    return is_within and _count(groups, numbers) == len(groups)


def _is_beyond_chance(rows: Rows, *columns: Column) -> bool:
    """Whether there are rows enough to trust a pattern in ``columns``."""
    slowest, size = min(columns, key=_num_changes), len(rows.blocks)
    is_sorted = len(columns) > 1 and _are_together(_groups(rows.blocks, slowest.codes))
    return any(map(_is_of_paths, columns)) or size >= (_SURE_IN_ORDER if is_sorted else _SURE)


def _are_together(groups: np.ndarray) -> bool:
    return int(np.count_nonzero(np.diff(groups))) < _count(groups)


def _restarting_count(rows: Rows, labels: list[Column]) -> Column | None:
    """A column that counts the rows of a block and starts again, or that runs in a cycle."""
    for each in sorted(labels, key=lambda each: (_is_of_paths(each), _num_changes(each)))[::-1]:
        # Two values may also alternate by chance.
        if (period := len(each.distinct)) > 2 and _is_beyond_chance(rows, each):
            runs = np.cumsum(np.diff(each.numbers, prepend=np.inf) != 1)
            is_cycle = (
                len(runs) % period == 0 and (each.codes[period:] == each.codes[:-period]).all()
            )
            if is_cycle or _counts_within(each, rows.blocks, runs):
                return each
        for other in (other for other in labels if other is not each):
            if _counts_within(each, rows.blocks, other.codes) and _is_beyond_chance(
                rows, each, other
            ):
                return each
    return None


def _is_of_paths(column: Column) -> bool:
    return bool(name_words(column.title) & _PATH_WORDS)


def _is_place(column: Column) -> bool:
    return (
        bool(name_words(column.title) & _PLACE_WORDS) or stated_unit(column.title) in LENGTH_UNITS
    )


def _num_changes(column: Column) -> int:
    return int(np.count_nonzero(np.diff(column.codes)))


def _grid(rows: Rows, labels: list[Column]) -> list[Column]:
    """Columns that have one row of a block for most combinations of their values, if any do."""
    num_blocks, size = _count(rows.blocks), len(rows.blocks)
    levels = {each: _count(rows.blocks, each.codes) / num_blocks for each in labels}
    few = sorted(sorted(labels, key=levels.__getitem__)[:_MAX_LABELS], key=_num_changes)[::-1]
    share = _MOST if size > 1.5 * _SURE else _NEARLY_ALL
    for found in chain(*(combinations(few, count) for count in (2, 3, 4))):
        is_full = size > share * num_blocks * math.prod(map(levels.__getitem__, found))
        is_unique = is_full and _count(rows.blocks, *(each.codes for each in found)) == size
        if is_unique and _is_beyond_chance(rows, *found) and not all(map(_is_place, found)):
            return [*found]
    return []


def _best_label(labels: list[Column], key: np.ndarray) -> Column | None:
    """The label that tells most rows of one ``key`` apart, with the fewest values."""
    few = [each for each in labels if 2 * _count(each.codes) <= len(key)]
    found = [each for each in few if _count(key, each.codes) > _count(key)]
    return max(found, key=lambda c: (_count(key, c.codes), -len(c.distinct)), default=None)


def _is_overruled(options: FileOptions, role: str) -> bool:
    return options.ignores("channel", "rx", role)


def check_ports(rows: Rows, are_numbered: bool, options: FileOptions) -> None:
    """Refuse rows that were taken for ports in their order, if they seem to list a port twice."""
    _check_receiver_positions(rows, options)
    if are_numbered or _is_overruled(options, "port"):
        return
    keys = [[each.codes for each in rows.columns if _is_place(each)]]
    keys += [[each.codes] for each in rows.columns if "r" in axis_letters(each.title)]
    if any(_count(rows.blocks, *key) == len(rows.blocks) for key in keys):
        return
    found = _grid(rows, labels := rows.labels())
    if found:
        problem = f"{first_few([each.title for each in found])} form a grid"
    elif count := _restarting_count(rows, labels):
        label = _best_label(labels, _groups(rows.blocks, count.codes))
        found, problem = [count, *filter(None, [label])], f"{count.title!r} starts to count again"
    else:
        return
    letters = {each.title: axis_letters(each.title) for each in found}
    ports = [title for title in letters if "q" in letters[title]]
    places = [each.title for each in found if _is_place(each)]
    choices = (
        [places] if places else [[t] for t in ports if letters[t][0] != "r" or len(ports) == 1]
    )
    offers = []
    for port in choices if len(found) > 1 and "l" not in letters.values() else ():
        by_role = {"port": port} if len(port) == 1 else {}  # a grid of places keeps its order
        for title in (title for title in letters if title not in port):
            role = {"f": "frequency", "r": "rx"}.get(letters[title][0], "channel")
            is_taken = role in by_role or role in (rows.titles or ())
            by_role.setdefault("channel" if is_taken else role, []).append(title)
        offers.append(" ".join(["--columns", *(rows.flag(r, *t) for r, t in by_role.items())]))
    advice = "Add a column channel, rx or frequency that tells them apart"
    if "l" in letters.values():
        advice = "Add the taps of each port, or save them as an array for --axes"
    if offers:
        advice = f"Pass {' or '.join(offers)}"
        if all(len(each) > 2 for each in letters.values()):  # no title says what it holds
            advice += ", with rx or frequency for channel if it is that"
    if len(ports) == len(found) and not any(each[0] == "r" for each in letters.values()):
        advice += ". If each row is a port of its own, pass --columns port=none"
    raise ValueError(f"{problem}, as if several rows belonged to each port. {advice}")


def check_paths(
    rows: Rows, gains: np.ndarray, angles: np.ndarray, delays: np.ndarray, options: FileOptions
) -> None:
    """Refuse rows that would be added, or combined as antennas, but are not the paths of one link.

    Each row has its gain, its two ``angles`` ``[rows, 2]`` from the pole and around it in radians,
    and its delay in seconds, or zero.
    """
    (theta, phi), timed = angles.T, delays / _SAME_DELAY
    departures = np.stack([np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)])
    points = np.column_stack([*departures / _SAME_DIRECTION, timed])  # in units of the tolerances
    _check_receiver_positions(rows, options)
    if rows.antennas.any() and _share_alike(rows.channels, rows.antennas, points) < _NEARLY_ALL:
        # With a path or two at each antenna, as in a sketch by hand, little can be told.
        is_sure = len(points) >= 2 * _count(rows.blocks)
        _refuse_as_antennas(rows, "see other paths", options, is_sure)
    if _is_overruled(options, "ray"):
        return
    if options.assigns("ray"):
        path = np.arange(len(gains))
    else:
        others = [c.codes for c in rows.columns if path_quantity(c.title) in ("delay", "arrival")]
        path = _groups(rows.blocks, theta, phi, delays, *others)
    if _count(path, gains) < len(path):
        raise _vertices_error(rows, _groups(path, gains))
    if not (found := _sign_of_links(rows, path, points)):
        return
    problem, label, are_alike = found
    advice = "Add a column channel or rx that tells them apart"
    if rows.titles is None:
        advice, label = "Give the links an axis of their own", None
    elif label:
        letters = axis_letters(label.title)
        may_be_rx = are_alike and "rx" not in rows.titles and ("r" in letters or "l" in letters)
        roles = ["channel"] * ("k" in letters or not may_be_rx) + ["rx"] * may_be_rx
        advice = "Pass " + " or ".join(f"--columns {rows.flag(r, label.title)}" for r in roles)
    if not (are_alike and label and "l" not in axis_letters(label.title)):
        advice += ". If each row is a further path of one link, pass --columns ray=none"
    raise ValueError(f"{problem}, as if they belonged to several links. {advice}")


def _sign_of_links(
    rows: Rows, path: np.ndarray, points: np.ndarray
) -> tuple[str, Column | None, bool] | None:
    """Why a block seems to hold several links, their column, and whether their paths are alike.

    ``path`` is equal for rows of one direction and delay.
    """
    labels = [each for each in rows.labels() if path_quantity(each.title) in (None, "link")]
    path = _groups(path, *(each.codes for each in labels if _is_of_paths(each)))
    if np.count_nonzero(np.bincount(path) > 1) > max(1, _count(path) / 2):
        return "its paths repeat with other gains", _best_label(labels, path), True
    for cluster in [each for each in labels if _is_cluster(rows, each, points[:, -1])]:
        counts = [each for each in labels if _counts_within(each, rows.blocks, cluster.codes)]
        is_titled = any(map(_is_of_paths, labels)) and not any(map(_is_of_paths, counts))
        # A link's number may count the rows of each order by chance, if the paths have their own.
        labels = [
            each for each in labels if each is not cluster and (is_titled or each not in counts)
        ]
    places = [each for each in labels if _is_place(each)]
    if len(places) > 1 and _count(rows.blocks, *(each.codes for each in places)) == len(path):
        labels = [each for each in labels if each not in places]  # as in an angular spectrum
    links = [each for each in labels if not _is_of_paths(each)]
    for each in (each for each in links if 2 * _count(each.codes) <= len(path)):
        if _share_alike(rows.blocks, each.codes, points, is_strict=True) > _MOST:
            return f"its paths repeat for each value of {each.title!r}", each, True
    for each in rows.columns:
        is_link = path_quantity(each.title) == "link"
        if is_link and _count(rows.blocks, each.codes) > _count(rows.blocks):
            return f"{each.title!r} varies among the paths of one channel", each, False
    if count := _restarting_count(rows, labels):
        label = _best_label(links, _groups(rows.blocks, count.codes))
        return f"{count.title!r} starts to count again among the paths", label, False
    if grid := _grid(rows, labels):
        label = min((each for each in grid if each in links), key=_num_changes, default=None)
        return f"its paths form a grid in {first_few([each.title for each in grid])}", label, False
    return None


def _is_cluster(rows: Rows, label: Column, delays: np.ndarray) -> bool:
    """Whether ``label`` groups one link's rays: by its title, or as neighbors of one delay."""
    groups = _groups(rows.blocks, label.codes)
    # A cluster may have a few delays, as the strongest two of TR 38.901 do.
    share_delays = _count(rows.blocks) < _count(rows.blocks, delays)
    share_delays &= _count(groups, delays) <= min(2 * _count(groups), len(groups) / 2)
    is_named = bool(name_words(label.title) & _CLUSTER_WORDS)
    return not _is_of_paths(label) and (is_named or (share_delays and _are_together(groups)))


def _vertices_error(rows: Rows, path: np.ndarray) -> ValueError:
    """The error for rows of one ``path``, with the column that tells just those paths apart."""
    advice = "Keep one row for each path"
    for each in rows.columns if rows.titles is not None else ():
        if _count(path) == _count(path, each.codes) == _count(rows.blocks, each.codes):
            advice = f"Pass --columns {role_flag('ray', each.title)} to count each path once"
            break
    else:
        if label := rows.titles is not None and _best_label(rows.labels(), path):
            advice += f", or pass --columns {rows.flag('channel', label.title)} if they are links"
        advice += ". If each row is a further path, pass --columns ray=none"
    return ValueError(
        f"{len(path)} rows hold only {_count(path)} different paths, as if each had a row for "
        f"each of its vertices. {advice}"
    )


def _share_alike(
    sets: np.ndarray, groups: np.ndarray, points: np.ndarray, is_strict: bool = False
) -> float:
    """The share of ``groups`` that have most paths in common with the one before them in a set.

    If ``is_strict``, a path must be far nearer to its match than to the others of its own group,
    since in a long list every path has some near it.
    """
    from scipy.spatial import KDTree  # slow to import, and few files need it

    groups = _groups(sets, groups)
    sizes, set_of = np.bincount(groups), sets[np.unique(groups, return_index=True)[1]]
    # A further coordinate keeps the groups apart, so that one tree serves them all.
    tree = KDTree(np.column_stack([points, 10 * groups]))
    reach = np.ones(len(groups))
    if is_strict:
        reach = (tree.query(tree.data, 2, distance_upper_bound=3)[0][:, 1] / 3).clip(max=1)
    shares = []
    for step in 1, -1:
        moved = np.column_stack([points, 10 * (groups + step)])
        is_matched = tree.query(moved, distance_upper_bound=1)[0] < reach
        shares.append(np.bincount(groups, is_matched) / sizes)
    is_alike = (np.minimum(shares[0][:-1], shares[1][1:]) > _MOST)[np.diff(set_of) == 0]
    return float(is_alike.mean()) if len(is_alike) else float(not is_strict)


def _check_receiver_positions(rows: Rows, options: FileOptions) -> None:
    """Refuse antennas whose own coordinates put them too far apart for one receiver."""
    for each in rows.columns:
        if rows.antennas.any() and is_receiver_position(each.title):
            places = each.numbers * LENGTH_UNITS.get(stated_unit(each.title) or "m", np.nan)
            means = np.bincount(rows.blocks, places) / np.bincount(rows.blocks)
            channels = rows.channels[np.unique(rows.blocks, return_index=True)[1]]
            steps = np.abs(np.diff(means))[np.diff(channels) == 0]
            if (steps > FARTHEST_ANTENNAS).any():
                return _refuse_as_antennas(
                    rows, f"lie {np.nanmax(steps):.3g} m apart in {each.title!r}", options
                )


def _refuse_as_antennas(rows: Rows, sign: str, options: FileOptions, is_sure: bool = True) -> None:
    """Raise, or only warn if the user named the column of the antennas."""
    title = (rows.titles or {})["rx"]
    message = (
        f"the receivers in {title!r} {sign}, so they are separate links and not the antennas of "
        f"one; pass --columns {rows.flag('channel', title)}"
    )
    if is_sure and not options.assigns("rx"):
        raise ValueError(
            f"{message}. To combine them all the same, name that column as rx in --columns"
        )
    log.warning("Warning: %s, unless they are to be combined.", message)
