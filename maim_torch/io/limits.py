"""How much a file may hold. Readers check declared sizes before they allocate."""

import math
from collections.abc import Mapping

MAX_UNPACKED_BYTES = 2 * 2**30
MAX_TABLE_BYTES = 256 * 2**20
POSITION_NAMES = ("positions", "x", "y")


def unpacked_bytes(shape: tuple[int, ...], item_bytes: int = 0) -> int:
    """Counted as complex128, which is what the values become."""
    return math.prod(abs(int(size)) for size in shape) * max(16, item_bytes)


def check_unpacked(what: str, size: int) -> None:
    if size > MAX_UNPACKED_BYTES:
        raise ValueError(
            f"{what} would take {size / 2**30:,.1f} GiB once unpacked, above the limit of "
            f"{MAX_UNPACKED_BYTES // 2**30} GiB"
        )


def affordable(sizes: Mapping[str, int], variable: str | None) -> list[str]:
    """The variables to unpack: all of them, or just the channel and its positions."""
    names = list(sizes)
    wanted = [name.strip() for name in (variable or "h").split(",")]
    if sum(sizes.values()) > MAX_UNPACKED_BYTES and set(wanted) <= set(names):
        names = [name for name in names if name in wanted or name.lower() in POSITION_NAMES]
    if names:
        check_unpacked(
            f"the array {max(names, key=sizes.__getitem__)!r}", sum(map(sizes.__getitem__, names))
        )
    return names
