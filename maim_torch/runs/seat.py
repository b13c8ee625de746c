"""Where this process sits among those of its run, from the settings and from what started it."""

import os
import socket
from dataclasses import dataclass

from maim_torch.runs.setting import Devices

_LOOPBACK = "127.0.0.1"


@dataclass(frozen=True)
class Seat:
    """The default is a run of one process."""

    size: int = 1  # processes on all nodes
    rank: int = 0
    local_rank: int = 0
    address: str = _LOOPBACK  # where rank 0 listens
    port: int = 0
    workers: int = 0  # further processes on this node that this one must start


def find_seat(config: Devices) -> Seat:
    """This process's seat. A launcher's variables count only where several processes are wanted.

    A launcher may start every process, or one for each node; on one node none is needed.
    """
    size = config.devices * config.num_nodes
    if size == 1:
        return Seat()
    launcher, started = _torchrun() or _srun() or _other_cluster() or _by_hand(config.num_nodes)
    if started.size == size and started.local_rank < config.devices:
        return started
    if started.size != config.num_nodes:
        raise ValueError(
            f"{launcher} started {started.size} process(es), but devices {config.devices} on "
            f"{config.num_nodes} node(s) needs one for each device or one for each node"
        )
    address, port = (started.address, started.port) if started.size > 1 else _free_address()
    return Seat(size, started.rank * config.devices, 0, address, port, config.devices - 1)


def _free_address() -> tuple[str, int]:
    with socket.socket() as probe:
        probe.bind((_LOOPBACK, 0))
        return _LOOPBACK, probe.getsockname()[1]


def _number(*names: str) -> int | None:
    """The value of the first of these variables that is set."""
    return next((int(os.environ[name]) for name in names if os.environ.get(name)), None)


def _torchrun() -> tuple[str, Seat] | None:
    """Lightning's own launcher sets the same variables, but for the global rank."""
    size, local_rank, port = _number("WORLD_SIZE"), _number("LOCAL_RANK"), _number("MASTER_PORT")
    if not size or local_rank is None or not port or "MASTER_ADDR" not in os.environ:
        return None
    import torch.distributed

    is_joined = torch.distributed.is_initialized()
    rank = torch.distributed.get_rank() if is_joined else _number("RANK", "LOCAL_RANK")
    if size == 1 and "TORCHELASTIC_RUN_ID" in os.environ:
        raise ValueError("torchrun started one process; give it one for each device, or drop it")
    return "the launcher", Seat(size, rank or 0, local_rank, os.environ["MASTER_ADDR"], port)


def _srun() -> tuple[str, Seat] | None:
    size, rank = _number("SLURM_STEP_NUM_TASKS", "SLURM_NTASKS"), _number("SLURM_PROCID")
    # A batch script and an interactive shell see the job's tasks, but run only once.
    is_script = os.environ.get("ENVIRONMENT") == "BATCH" and "SLURM_STEP_ID" not in os.environ
    is_shell = os.environ.get("SLURM_JOB_NAME") in ("bash", "interactive")
    if not size or size == 1 or rank is None or is_script or is_shell:
        return None
    from lightning.fabric.plugins.environments.slurm import SLURMEnvironment

    nodes = os.environ.get("SLURM_STEP_NODELIST") or os.environ.get("SLURM_NODELIST", _LOOPBACK)
    address = os.environ.get("MASTER_ADDR") or SLURMEnvironment.resolve_root_node_address(nodes)
    # All tasks must arrive at one port, and steps that share a node at different ones.
    job, step = _number("SLURM_JOB_ID") or 0, _number("SLURM_STEP_ID") or 0
    port = _number("MASTER_PORT") or 15_000 + (job + 997 * step) % 10_000
    return "SLURM", Seat(size, rank, _number("SLURM_LOCALID") or 0, address, port)


def _other_cluster() -> tuple[str, Seat] | None:
    from lightning.fabric.plugins.environments.lsf import LSFEnvironment
    from lightning.fabric.plugins.environments.mpi import MPIEnvironment

    for launcher, kind in ("LSF", LSFEnvironment), ("MPI", MPIEnvironment):
        if kind.detect():
            found = kind()
            ranks = found.world_size(), found.global_rank(), found.local_rank()
            return launcher, Seat(*ranks, found.main_address, found.main_port)
    return None


def _by_hand(num_nodes: int) -> tuple[str, Seat]:
    if num_nodes == 1:
        return "the user", Seat()
    node, port = _number("NODE_RANK", "GROUP_RANK"), _number("MASTER_PORT")
    if node is None or not 0 <= node < num_nodes or not port or "MASTER_ADDR" not in os.environ:
        raise ValueError(
            f"num_nodes {num_nodes} needs the command to run on every node: start it with srun or "
            f"torchrun, or set MASTER_ADDR, MASTER_PORT and NODE_RANK (0 to {num_nodes - 1})"
        )
    return "the user", Seat(num_nodes, node, 0, os.environ["MASTER_ADDR"], port)
