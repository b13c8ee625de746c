from contextlib import ExitStack

import pytest

from maim_torch.detectors._engine.dispatch import override


@pytest.fixture(autouse=True, params=["fused", "unfused"])
def _with_and_without_numba(request):
    """Every test of the detectors holds with the extra ``fast``, and without it."""
    with override(fused=request.param == "fused"):
        yield


@pytest.fixture(params=["cpu", "other devices"])
def each_kernel(request):
    """Runs a test with the CPU's kernel, and with the kernel and precision of other devices."""
    with override(off_cpu=request.param != "cpu"):
        yield


@pytest.fixture
def use_chunks_of():
    """A function that makes short blocks run in chunks, as long ones do, until the test ends."""
    with ExitStack() as stack:
        yield lambda uses: stack.enter_context(override(uses_per_chunk=uses))
