"""What a file says of the axes of its channel: by a dimension's name, or by a variable along one.

Taps or subcarriers that pass for receive antennas give error rates that are far too low. So an axis
that the file describes is not taken for antennas by default, whatever the description is called.
"""

import warnings
from itertools import combinations
from typing import NamedTuple

import numpy as np

from maim_torch.io.contents import coordinate_role
from maim_torch.io.delays import is_delay_name
from maim_torch.io.options import (
    DIRECTION_ROLES,
    LENGTH_UNITS,
    axis_letters,
    is_plain_name,
    is_receiver_position,
    name_words,
    path_quantity,
)
from maim_torch.io.rows import FARTHEST_ANTENNAS
from maim_torch.io.variables import Variable, Variables

_CLEAR_SHARE = 0.2  # of a variable's largest spread; less may be the same taps seen nearby
_SURE_STEPS = 4  # fewer values may rise by chance


class Description(NamedTuple):
    """One of these ``places`` among the channel's axes that are longer than 1 is described."""

    name: str  # of the dimension or variable
    places: tuple[int, ...]
    letters: str  # those of --axes that it allows
    kind: str = "variable"  # or "dimension", "delay" or "angle"
    is_certain: bool = True  # otherwise the axis may hold antennas all the same

    def fits(self, axes: str, has_positions: bool) -> bool:
        """Whether it allows the reading ``axes``. Anything may vary along ports with positions."""
        letters = self.letters + ("qyxc" if has_positions or "q" in self.letters else "c")
        taken = {axes[place] for place in self.places}
        # Of equally long axes, antennas may be one only if another is clearly the described one.
        is_named = self.letters[0] in "fl" and self.kind != "angle"
        if is_named and "r" in taken and self.letters[0] not in taken:
            return False
        return bool(taken & {*letters})


def descriptions(
    variables: Variables, channel: Variable, shape: tuple[int, ...]
) -> list[Description]:
    """The descriptions of the axes of ``channel``, whose array has this ``shape``."""
    sizes, parts = tuple(size for size in shape if size != 1), channel.name.split(",")
    if len(sizes) < 2:
        return []
    names = variables.contents.dimensions.get(parts[0], [])
    names = [name for name, size in zip(names, shape, strict=False) if size != 1]
    found = [
        Description(
            name, (place,), letters, "dimension", "q" not in letters or letters in ("q", "qk")
        )
        for place, name in enumerate(names)
        if name and (letters := axis_letters(name))
    ]
    of_antennas = {each.places for each in found if "r" in each.letters}
    chosen = variables.options.chosen
    named = [
        variables.assigned(chosen[x], channel).name for x in "xyz" if variables.options.assigns(x)
    ]
    for each in variables.related_to(channel):
        is_taken = each.name in (*parts, *named) or coordinate_role(each.leaf) in (
            "positions",
            "x",
            "y",
        )
        if not is_taken and each.leaf not in names and len(set(each.shapes)) == 1:
            described = _by_variable(variables, channel, each, sizes)
            found += [one for one in described if one.places not in of_antennas]
    return found


def _by_variable(
    variables: Variables, channel: Variable, variable: Variable, sizes: tuple[int, ...]
) -> list[Description]:
    """The axes that ``variable`` describes: those that it runs along in order, or as paths do."""
    options, name, values = variables.options, variable.name, variable.array().squeeze() + 0.0
    kind = "delay" if options.assigns_delay_to(name) else path_quantity(variable.leaf)
    is_site = is_receiver_position(variable.leaf)
    if values.size <= 3 and name_words(variable.leaf) & {"pos", "position", "loc", "location"}:
        return []  # one point's coordinates
    if is_site and values.ndim == 2:
        values = values.T if values.shape[1] > 3 else values
        values = np.linalg.norm(values - values[0], axis=1)
    fits = [
        places
        for places in combinations(range(len(sizes)), values.ndim)
        if values.shape == tuple(sizes[place] for place in places)
    ]
    if not (fits and values.ndim):
        return []
    if kind not in (None, "link"):
        is_set_aside = options.ignores(*DIRECTION_ROLES, *["delay"] * (kind == "delay"))
        if is_set_aside or variables.has_other_gains(variable, channel):
            return []
    known = np.where(np.isfinite(values), values, np.nan)
    with warnings.catch_warnings(action="ignore"):  # of rows without a value
        spreads = np.nan_to_num([np.nanmean(np.nanstd(known, axis)) for axis in range(values.ndim)])
    found = []
    for axis, places in enumerate(zip(*fits, strict=True)):
        if spreads[axis] <= _CLEAR_SHARE * max(spreads):
            continue
        length, steps = values.shape[axis], np.diff(known, axis=axis)
        steps = steps[~np.isnan(steps)]
        is_sorted = length > 2 and len(steps) > 0 and ((steps > 0).all() or (steps < 0).all())
        is_even = is_sorted and np.allclose(steps, steps[0], rtol=0.01, atol=0)
        is_ordered = is_even or (is_sorted and len(steps) >= _SURE_STEPS)
        if kind == "delay":
            if is_even or (is_sorted and length > _SURE_STEPS):
                found.append(Description(name, places, "l", "delay", values.ndim > 1))
            elif is_sorted or values.ndim > 1 or is_delay_name(variable.leaf):
                letters = "lkf" + "q" * (values.ndim > 1 and not is_ordered)
                found.append(Description(name, places, letters, "delay", values.ndim > 1))
        elif kind not in (None, "link"):
            # An angle may also be a link's own, but no port's without a position.
            found.append(Description(name, places, "lkf", "angle"))
        elif is_site:
            if 2 * spreads[axis] * LENGTH_UNITS.get(variable.unit or "m", 0) > FARTHEST_ANTENNAS:
                found.append(Description(name, places, "kq"))
        elif "r" not in (letters := axis_letters(variable.leaf)):
            is_named = letters[0] in "fl" and values.ndim == 1 and is_plain_name(variable.leaf)
            # It may still be a measure of something else, so only antennas are ruled out.
            if is_named or is_ordered:
                found.append(
                    Description(
                        name,
                        places,
                        letters * is_named + "kqf" + "l" * (letters[0] != "f"),
                        is_certain=is_named,
                    )
                )
    return found


def refuse_antennas(found: list[Description], axes: str, what: str) -> None:
    """Refuse the usual ``axes`` of a path list, if their last is described as something else."""
    for each in found:
        if each.places == (axes.find("r"),) and not each.fits(axes, False):
            raise ValueError(
                f"the last axis of {what} runs along {each.name!r}, but would be read as receive "
                "antennas; save one of its entries, or make each a channel"
                + f". If it does hold antennas, pass --axes {axes}"
                * (not each.is_certain)
            )
