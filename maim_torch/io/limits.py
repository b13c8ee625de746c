"""How much a file may hold. Readers check declared sizes before they allocate."""

import math

import numpy as np

MAX_UNPACKED_BYTES = 2 * 2**30
MAX_TABLE_BYTES = 256 * 2**20
MAX_VARIABLES = 1_000_000


class Refusal(ValueError):
    """A file is not read, though nothing says that it is damaged."""


def unpacked_bytes(shape: tuple[int, ...], dtype: np.dtype | None = None) -> int:
    """Counted as complex128, which is what the values become."""
    return math.prod(abs(int(size)) for size in shape) * _item_bytes(dtype)


def _item_bytes(dtype: np.dtype | None) -> int:
    return 16 if dtype is None else max(16 * math.prod(dtype.shape), dtype.itemsize)


def check_unpacked(what: str, size: int, advice: str = "") -> None:
    if size > MAX_UNPACKED_BYTES:
        raise Refusal(
            f"{what} would take {size / 2**30:,.1f} GiB once unpacked, above the limit of "
            f"{MAX_UNPACKED_BYTES // 2**30} GiB{advice}"
        )


def check_text(size: int) -> None:
    if size > MAX_TABLE_BYTES:
        raise Refusal(
            f"it is above the limit of {MAX_TABLE_BYTES >> 20} MiB for text; "
            "save it as .npz or .mat"
        )
