"""Divides a benchmark's tasks among its processes, and records the results for a restart."""

import json
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from maim_torch._utils.files import check_version, naming, write_atomically
from maim_torch.runs.distributed import ProcessGroup

_JOURNAL_VERSION = 1


class Journal:
    """Runs each task once, and keeps its result in the file ``progress.jsonl``.

    Every process of ``group`` makes the same calls, computes its own share of the batches of
    channels, and receives all results. Rank 0 appends them to ``path`` as one line of JSON. A line
    that was cut short by a kill is dropped on the next start. Without a path nothing is stored.

    A key must tell apart any two tasks whose results differ, also after the run has grown. The keys
    of the run as it began, with ``first_count`` channels, are those that all releases have used.
    Whatever more channels change in a task, its key names as well.
    """

    def __init__(
        self, group: ProcessGroup, path: Path | None, first_count: int | None = None
    ) -> None:
        self.group, self.first_count = group, first_count
        self.path = path if group.is_rank_zero else None
        self.done: dict[str, Any] = group.broadcast(lambda: _recover(path) if path else {})
        self.has_new_entries = False

    def has(self, key: str, batches: Sequence[slice]) -> bool:
        """Tell whether an earlier start finished the task ``key`` on all of the ``batches``."""
        return all(self._name(key, batch) in self.done for batch in batches)

    def has_begun(self, key: str) -> bool:
        """Tell whether it finished that task on a first batch of any size."""
        return any(f"{name}:".startswith(f"{key} 0:") for name in self.done)

    def map(self, key: str, task: Callable[[slice], Any], batches: Sequence[slice]) -> list[Any]:
        """Return the result of ``task`` on each batch, in order. Results must be JSON data."""
        keys = [self._name(key, batch) for batch in batches]
        pending = [each for each in zip(keys, batches, strict=True) if each[0] not in self.done]
        if not pending:
            return [self.done[name] for name in keys]
        mine = pending[self.group.rank :: self.group.size]
        shares = self.group.all_gather(lambda: {name: task(batch) for name, batch in mine})
        finished = {name: value for share in shares for name, value in share.items()}
        self.has_new_entries = True
        if self.path:
            with naming(self.path), self.path.open("a") as file:
                file.write(json.dumps(finished) + "\n")
                file.flush()
                os.fsync(file.fileno())
        return [finished[name] if name in finished else self.done[name] for name in keys]

    def _name(self, key: str, batch: slice) -> str:
        # The draws of a batch depend on its size, so a batch that has filled up is another task.
        is_first = self.first_count is None or batch.stop <= self.first_count
        return f"{key} {batch.start}" + ("" if is_first else f":{batch.stop}")


def _recover(path: Path) -> dict[str, Any]:
    """Read the finished tasks from ``path``, and create or repair the file if necessary."""
    header = json.dumps({"format_version": _JOURNAL_VERSION}).encode()
    content = path.read_bytes() if path.exists() else b""
    lines = content.split(b"\n")[:-1] or [header]
    try:
        first, *entries = map(json.loads, lines)
        version = first["format_version"]
        done = {name: value for entry in entries for name, value in entry.items()}
    except (ValueError, TypeError, KeyError, AttributeError):
        raise ValueError(f"{path} is damaged; delete it to run from the start") from None
    check_version(version, _JOURNAL_VERSION, path)
    if not content.endswith(b"\n"):
        write_atomically(path, b"\n".join(lines) + b"\n")
    return done
