"""Runs compiled code, which releases Python's lock, on PyTorch's own threads."""

import ctypes
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import torch

_TASK = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
# After each operation PyTorch's OpenMP threads spin for milliseconds, on the cores that threads of
# our own would need. This is what "#pragma omp parallel" calls, where PyTorch has it.
_PARALLEL = getattr(ctypes.CDLL(torch._C.__file__), "GOMP_parallel", None)


def in_parallel(run_part: Callable[[int], None], count: int) -> None:
    """Call ``run_part`` with each number below ``count``, on that many threads."""
    if count == 1:
        return run_part(0)
    parts = iter(range(count))
    errors: list[BaseException] = []

    def work(_: object) -> None:
        try:
            for part in parts:
                run_part(part)
        except BaseException as error:  # C would drop it, even Ctrl-C
            errors.append(error)

    if _PARALLEL is not None:
        _PARALLEL(_TASK(work), None, count, 0)
    else:
        with ThreadPoolExecutor(count) as pool:
            pool.map(work, range(count))
    if errors:
        raise errors[0]
