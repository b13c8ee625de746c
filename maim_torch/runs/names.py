"""The one place where a scheme's name is taken apart."""

import re
from typing import NamedTuple

_NAME = re.compile(r"(?P<selector>.+?)(?P<place>\+continuous)?(?:/(?P<last>\w+))?", re.DOTALL)


class SchemeName(NamedTuple):
    """The parts of ``SELECTOR[+refine][+continuous][/robust]`` or ``scheme1[/DETECTOR]``."""

    selector: str  # as ``make_selector`` takes it, or Scheme 1, a baseline or an import path
    place: str = "port"  # or "continuous"
    is_robust: bool = False  # designed for the simulated position error
    detector: str = "ml"

    @property
    def start(self) -> str:
        """The selector that comes before any search."""
        return self.selector.removesuffix("+refine")

    @property
    def is_import_path(self) -> bool:
        return ":" in self.selector or "." in self.selector


def parse_scheme(name: str) -> SchemeName:
    """Split a scheme's name. Whoever builds a part checks that it exists.

    Example:
        >>> parse_scheme("learned+refine+continuous/robust")
        SchemeName(selector='learned+refine', place='continuous', is_robust=True, detector='ml')
    """
    parts = _NAME.fullmatch(name)
    if parts is None or "+continuous" in parts["selector"]:
        raise ValueError(
            f"a scheme's name must read SELECTOR[+refine][+continuous][/robust], got {name!r}"
        )
    is_robust = parts["last"] == "robust"
    detector = parts["last"] if parts["last"] and not is_robust else "ml"
    if detector != "ml" and parts["selector"] != "scheme1":
        raise ValueError(f"only /robust may follow {parts['selector']}, got {name!r}")
    place = "continuous" if parts["place"] else "port"
    return SchemeName(parts["selector"], place, is_robust, detector)
