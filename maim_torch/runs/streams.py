"""Random streams that are the same in every process and after a restart."""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager

import torch


def stream(*keys: object, device: torch.device | str | None = None) -> torch.Generator:
    """The random stream named by ``keys``."""
    digest = hashlib.sha256(repr(keys).encode()).digest()
    return torch.Generator(device).manual_seed(int.from_bytes(digest[:7]))


@contextmanager
def as_global_stream(*keys: object, device: torch.device) -> Iterator[None]:
    """Let PyTorch's global draws on the CPU and on ``device`` follow ``keys`` for a while.

    Both streams are then put back, and those of other devices are never touched.
    """
    seed, others = stream(*keys).initial_seed(), [] if device.type in ("cpu", "meta") else [device]
    with torch.random.fork_rng(others, device_type=device.type if others else "cpu"):
        torch.default_generator.manual_seed(seed)
        if others:
            state = stream(*keys, device=device).get_state()
            torch.get_device_module(device).set_rng_state(state, device)
        yield
