"""What a file says of the axes of its channel: by a dimension's name, or by a variable along one.

Taps or subcarriers that pass for receive antennas give error rates that are far too low. So an axis
that the file describes is not taken for antennas by default, whatever the description is called.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from maim_torch.io.contents import coordinate_role
from maim_torch.io.options import (
    DIRECTION_ROLES,
    LENGTH_UNITS,
    axis_letters,
    is_receiver_position,
    path_quantity,
)
from maim_torch.io.rows import FARTHEST_ANTENNAS
from maim_torch.io.variables import Variable, Variables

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
        return any(axes[place] in letters for place in self.places)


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
        Description(name, (place,), letters, "dimension", "q" not in letters or letters == "qk")
        for place, name in enumerate(names)
        if name and (letters := axis_letters(name))
    ]
    of_antennas = {each.places for each in found if "r" in each.letters}
    chosen = variables.options.chosen
    named = [
        variables.assigned(chosen[x], channel).name for x in "xyz" if variables.options.assigns(x)
    ]
    for each in variables.related_to(channel):
        is_taken = each.name in (*parts, *named) or coordinate_role(each.leaf) == "positions"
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
    letters = axis_letters(variable.leaf)
    if is_receiver_position(variable.leaf) and values.ndim == 2:
        values = values.T if values.shape[1] > 3 else values
        values = np.linalg.norm(values - values[0], axis=1)
    fits = [
        places
        for places in combinations(range(len(sizes)), values.ndim)
        if values.shape == tuple(sizes[place] for place in places)
    ]
    if not (fits and values.ndim):
        return []
    steps = [np.ma.masked_invalid(np.diff(values, axis=n)) for n in range(values.ndim)]
    spreads = [np.ma.filled(np.abs(each).mean(), 0) for each in steps]
    main = int(np.argmax(spreads))
    places, is_certain = tuple(each[main] for each in fits), values.ndim > 1
    if not spreads[main]:
        return []
    length, along = values.shape[main], steps[main].compressed()
    is_sorted = length > 2 and ((along > 0).all() or (along < 0).all())
    is_even = is_sorted and np.allclose(along, along[0], rtol=0.01, atol=0)
    if kind not in (None, "link"):
        is_set_aside = options.ignores(*DIRECTION_ROLES, *["delay"] * (kind == "delay"))
        if is_set_aside or variables.has_other_gains(variable, channel):
            return []
        if kind != "delay":  # an angle may also be a link's own, but no port's without a position
            by_axis = zip(*fits, strict=True)
            return [Description(name, each, "lkf", "angle") for each in by_axis]
        letters = "l" if is_even or (is_sorted and length > _SURE_STEPS) else "lkf"
        return [Description(name, places, letters, "delay", is_certain)]
    if is_receiver_position(variable.leaf):
        meters = spreads[main] * LENGTH_UNITS.get(variable.unit or "m", 0)
        return [Description(name, places, "kq")] * bool(meters > FARTHEST_ANTENNAS)
    is_named = letters[0] in "fl" and values.ndim == 1
    if "r" in letters or not (is_named or is_even or (is_sorted and len(along) >= _SURE_STEPS)):
        return []
    # It may still be a measure of something else, so only antennas are ruled out.
    return [Description(name, places, letters + "kqf", is_certain=is_named)]
