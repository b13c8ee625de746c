"""Shares blocks of channels among processes, and remembers finished work across restarts."""

import json
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import torch

from maim_torch.benchmark.config import BenchmarkConfig
from maim_torch.runs.files import check_version, write_atomically
from maim_torch.runs.folder import is_main_process

_JOURNAL_VERSION = 1


class Work:
    """Runs tasks on every process alike, each on its own share of the blocks.

    Finished tasks are appended to a journal, one JSON line each. A line cut short by a kill is
    dropped on the next start.
    """

    def __init__(self, config: BenchmarkConfig) -> None:
        self.rank, self.world_size, self.device = 0, 1, torch.device("cpu")
        self.done: dict[str, Any] = {}
        self.journal: Path | None = None
        self.fabric = None
        # Apple's GPUs lack the double precision in which results are computed.
        fallback = "cuda" if torch.cuda.is_available() else "cpu"
        accelerator = fallback if config.accelerator == "auto" else config.accelerator
        is_shared = config.devices * config.num_nodes > 1
        if is_shared or accelerator != "cpu":
            from lightning.fabric import Fabric

            try:
                self.fabric = Fabric(
                    accelerator=accelerator,
                    devices=config.devices,
                    num_nodes=config.num_nodes,
                    strategy="ddp" if is_shared else "auto",
                )
            except RuntimeError as error:  # the device is not there
                raise ValueError(" ".join(str(error).split())) from None

    def start(self, journal: Path | None) -> None:
        """Read what is already done, and launch the other processes."""
        if journal and is_main_process():
            self.journal, self.done = journal, _recover(journal)
        if self.fabric:
            self.fabric.launch()
            self.rank, self.world_size = self.fabric.global_rank, self.fabric.world_size
            self.device = self.fabric.device
            self.done = self.fabric.broadcast(self.done)

    def map(self, key: str, task: Callable[[slice], Any], blocks: Sequence[slice]) -> list[Any]:
        """``task`` on each block, in order; results must be plain JSON data."""
        keys = [f"{key} {block.start}" for block in blocks]
        pending = [each for each in zip(keys, blocks, strict=True) if each[0] not in self.done]
        finished = {name: task(block) for name, block in pending[self.rank :: self.world_size]}
        if pending and self.world_size > 1:
            shares: list[Any] = [None] * self.world_size
            torch.distributed.all_gather_object(shares, finished)
            finished = {name: value for share in shares for name, value in share.items()}
        if pending and self.journal:
            with self.journal.open("a") as file:
                file.write(json.dumps(finished) + "\n")
                file.flush()
                os.fsync(file.fileno())
        return [finished[name] if name in finished else self.done[name] for name in keys]


def _recover(journal: Path) -> dict[str, Any]:
    header = json.dumps({"format_version": _JOURNAL_VERSION}).encode()
    lines = journal.read_bytes().split(b"\n")[:-1] if journal.exists() else []
    lines = lines or [header]
    try:
        first, *entries = map(json.loads, lines)
        version = first["format_version"]
        done = {name: value for entry in entries for name, value in entry.items()}
    except (ValueError, TypeError, KeyError, AttributeError):
        raise ValueError(f"{journal} is damaged; delete it to run from the start") from None
    check_version(version, _JOURNAL_VERSION, journal)
    write_atomically(journal, b"\n".join(lines) + b"\n")
    return done
