"""Seeding of PyTorch's global random stream for a while, from which users' own code draws."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from maim_torch._utils.checks import draws_from


def _accelerators(device: torch.device) -> list[torch.device]:
    return [] if device.type in ("cpu", "meta") else [device]


@contextmanager
def global_seed(seed: int, device: torch.device) -> Iterator[None]:
    """Seed the global generators of the CPU and of ``device``, and restore both afterward."""
    others = _accelerators(device)
    with torch.random.fork_rng(others, device_type=device.type if others else "cpu"):
        torch.default_generator.manual_seed(seed)
        if others:
            state = torch.Generator(device).manual_seed(seed).get_state()
            torch.get_device_module(device).set_rng_state(state, device)
        yield


def global_state(device: torch.device) -> Tensor:
    """The state of those generators, which any draw changes."""
    others = (torch.get_device_module(each).get_rng_state(each) for each in _accelerators(device))
    return torch.cat([torch.get_rng_state(), *others])


def draw_seed(generator: torch.Generator | None) -> int:
    """A seed from ``generator``, or else from the global stream."""
    return int(torch.randint(2**62, (), **draws_from(generator, "cpu")))
