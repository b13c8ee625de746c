"""Schedulers, signals, notebooks and devices. SLURM, Windows, CUDA and MPS are mocked."""

import errno
import os
import re
import signal
import socket
import subprocess
import sys
import time
import zipapp
from unittest.mock import Mock

import numpy as np
import pytest
import torch
from lightning.pytorch import Callback
from lightning.pytorch.utilities import rank_zero_only

import maim_torch as mt
from maim_torch.benchmark import BenchmarkConfig, run_benchmark
from maim_torch.plots import plot_ports, plot_selection
from maim_torch.runs import distributed
from maim_torch.runs.folder import run_folder
from maim_torch.runs.launchers import RankInfo, _free_address, find_rank
from maim_torch.runs.options import Devices, Setting
from maim_torch.runs.source import as_global_stream
from maim_torch.training import TrainConfig, run, train
from tests.helpers import SMALL, TINY_BENCHMARK, TINY_TRAINING, draw, flags, maim_process, read_csv

SRUN = {"SLURM_JOB_NAME": "sweep", "SLURM_JOB_ID": "12", "SLURM_NODELIST": "localhost"}
LAUNCHED = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": "29999"}


def task(rank, count):
    return SRUN | {"SLURM_NTASKS": count, "SLURM_PROCID": rank, "SLURM_LOCALID": rank}


def step(rank, count, number=0, name="interactive"):
    """What srun sets for a task of a step, in a job of 8 tasks."""
    of_step = {"SLURM_STEP_ID": number, "SLURM_STEP_NUM_TASKS": count, "SLURM_JOB_NAME": name}
    return task(rank, 8) | of_step


def open_mpi(rank, count, local_rank):
    values = {"RANK": rank, "SIZE": count, "LOCAL_RANK": local_rank}
    return {f"OMPI_COMM_WORLD_{key}": value for key, value in values.items()}


@pytest.fixture
def variables(monkeypatch):
    return lambda values: [monkeypatch.setenv(key, str(value)) for key, value in values.items()]


@pytest.mark.slow
@pytest.mark.parametrize(
    "given", [task(1, 4), {"RANK": 1, "LOCAL_RANK": 1, "WORLD_SIZE": 2} | LAUNCHED]
)
def test_a_single_process_ignores_rank_variables(maim, tmp_path, monkeypatch, variables, given):
    variables(given)
    monkeypatch.setattr(rank_zero_only, "rank", 1)  # as Lightning reads it on import
    np.save(tmp_path / "h.npy", draw(1).numpy())
    assert len(maim("select", tmp_path / "h.npy", "--scheme", "scheme6")[1].splitlines()) == 17
    benchmark = "benchmark", *flags(TINY_BENCHMARK), "--out", tmp_path / "b"
    assert "Plot:" in maim(*benchmark)[1]
    assert "its seed is 0, not 7" in maim(*benchmark, "--seed", 7)[2]
    logger = f"{{class_path: CSVLogger, init_args: {{save_dir: {tmp_path}}}}}"
    output = maim("train", *flags(TINY_TRAINING), "--logger", logger, "--out", tmp_path / "t")[1]
    assert "Selector:" in output
    assert read_csv(tmp_path / "t/metrics.csv")[-1]["step"] == "4"
    assert read_csv(tmp_path / "lightning_logs/version_0/metrics.csv")[-1]["step"] == "4"


@pytest.mark.parametrize(
    ("given", "nodes", "expected"),
    [
        ({}, 1, (2, 0, 0, 1)),
        ({"LOCAL_RANK": 0}, 1, (2, 0, 0, 1)),
        (step(1, 2), 1, (2, 1, 1, 0)),
        (step(1, 2, name="bash") | {"SLURM_PTY_PORT": 1}, 1, (2, 1, 1, 0)),
        (step(1, 2) | {"PMI_RANK": 1, "PMI_SIZE": 2}, 1, (2, 1, 1, 0)),
        (step(0, 1, 0xFFFFFFFA), 1, (2, 0, 0, 1)),  # the shell of salloc
        (step(0, 2, 0xFFFFFFFA, "named"), 1, (2, 0, 0, 1)),
        (LAUNCHED | open_mpi(1, 2, 1), 1, (2, 1, 1, 0)),
        (LAUNCHED | open_mpi(1, 2, 0), 2, (4, 2, 0, 1)),
        (LAUNCHED | open_mpi(1, 4, 1) | step(0, 2, name="job"), 2, (4, 1, 1, 0)),
        (LAUNCHED | {"PMI_RANK": 3, "PMI_SIZE": 4, "MPI_LOCALRANKID": 1}, 2, (4, 3, 1, 0)),
        (LAUNCHED | {"PMI_RANK": 1, "PMI_SIZE": 2}, 1, (2, 1, 1, 0)),
        (LAUNCHED | {"WORLD_SIZE": 4, "NODE_RANK": 1, "LOCAL_RANK": 0}, 2, (4, 2, 0, 0)),
        (LAUNCHED | {"WORLD_SIZE": 2, "NODE_RANK": 1, "LOCAL_RANK": 0}, 2, (4, 2, 0, 1)),
        (LAUNCHED | {"WORLD_SIZE": 2, "LOCAL_RANK": 1}, 1, (2, 1, 1, 0)),
        (LAUNCHED | {"WORLD_SIZE": 2, "RANK": 1}, 1, (2, 1, 1, 0)),
        (
            LAUNCHED | {"WORLD_SIZE": 4, "LOCAL_RANK": 1} | step(3, 4) | {"SLURM_LOCALID": 1},
            2,
            (4, 3, 1, 0),
        ),
        (task(0, 1), 1, (2, 0, 0, 1)),
        (task(0, 2) | {"ENVIRONMENT": "BATCH"}, 1, (2, 0, 0, 1)),
        (task(1, 2) | {"ENVIRONMENT": "BATCH", "SLURM_STEP_ID": 0}, 1, (2, 1, 1, 0)),
        (task(1, 2) | {"SLURM_LOCALID": 0}, 2, (4, 2, 0, 1)),
        (task(3, 4) | {"SLURM_LOCALID": 1}, 2, (4, 3, 1, 0)),
        (LAUNCHED | {"NODE_RANK": 1}, 2, (4, 2, 0, 1)),
        (LAUNCHED | {"WORLD_SIZE": 4, "RANK": 3, "LOCAL_RANK": 1}, 2, (4, 3, 1, 0)),
    ],
)
def test_each_launcher_gives_the_two_devices_asked_for(variables, given, nodes, expected):
    variables(given)
    rank_info = find_rank(Devices(devices=2, num_nodes=nodes))
    assert (rank_info.size, rank_info.rank, rank_info.local_rank, rank_info.num_workers) == expected
    assert find_rank(Devices()) == RankInfo()


@pytest.mark.parametrize(("has_terminal", "workers"), [(True, 1), (False, 0)])
def test_a_command_typed_under_srun_pty_is_one_process(
    variables, monkeypatch, has_terminal, workers
):
    variables(step(0, 2, name="zsh") | {"SLURM_PTY_PORT": 1, "SLURM_TASK_PID": os.getppid()})
    monkeypatch.setattr(os, "isatty", lambda _: has_terminal)
    assert find_rank(Devices(devices=2)).num_workers == workers


@pytest.mark.parametrize(
    ("given", "nodes", "message"),
    [
        (open_mpi(0, 2, 0), 1, "install mpi4py, or give them all MASTER_ADDR"),
        ({"PMI_RANK": 1, "PMI_SIZE": 2}, 1, "install mpi4py"),
        (LAUNCHED | open_mpi(0, 3, 0), 1, "MPI started 3 process"),
        (LAUNCHED | {"PMI_RANK": 2, "PMI_SIZE": 4}, 2, "which device"),
        ({"PMIX_RANK": 1}, 1, "PMIX_RANK is 1"),
        ({"LOCAL_RANK": 1}, 1, "LOCAL_RANK is 1"),
        (LAUNCHED | {"NODE_RANK": 1}, 1, "NODE_RANK is 1"),
        (LAUNCHED | {"NODE_RANK": 0, "LOCAL_RANK": 1}, 2, "LOCAL_RANK is 1"),
        (LAUNCHED | {"WORLD_SIZE": 4, "LOCAL_RANK": 0}, 2, "NODE_RANK"),
        (LAUNCHED | {"WORLD_SIZE": 4, "NODE_RANK": 2, "LOCAL_RANK": 0}, 2, "ranks 0 to 3"),
        (LAUNCHED | {"WORLD_SIZE": 2, "RANK": 0, "LOCAL_RANK": 0} | step(1, 2), 1, "another rank"),
        ({"WORLD_SIZE": "two"}, 1, "WORLD_SIZE must be an integer"),
    ],
)
def test_a_process_that_cannot_know_its_rank_is_refused(variables, given, nodes, message):
    variables(given)
    with pytest.raises(ValueError, match=message):
        find_rank(Devices(devices=2, num_nodes=nodes))


@pytest.mark.parametrize("number", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_without_flock_a_killed_runs_lock_names_the_way_out(tmp_path, monkeypatch, number):
    def enter():
        return run_folder(tmp_path, "train", Setting(), {})

    monkeypatch.setattr("fcntl.flock", Mock(side_effect=OSError(number, "no flock")))
    with enter():
        with pytest.raises(ValueError, match="in use"), enter():
            pass
        locks = {path: path.read_text() for path in tmp_path.glob(".lock*")}
    for path, text in locks.items():  # as a run on another node leaves them when it is killed
        path.write_text(text.replace(socket.gethostname(), "another-node"))
    with pytest.raises(ValueError, match="delete") as refusal, enter():
        pass
    os.remove(re.search("delete (.*) and start", str(refusal.value))[1])
    with enter():
        pass


SLOW_PEER = f"""
import os, time
from datetime import timedelta
from torch.distributed import distributed_c10d
from maim_torch.benchmark import BenchmarkConfig, run_benchmark
from maim_torch.training import SelectorTraining, TrainConfig, train

def benchmark(action, **more):
    def select(h):
        action()
        return h.norm(dim=-1).topk(4).indices
    return run_benchmark(BenchmarkConfig(**{TINY_BENCHMARK}, **more), selectors=dict(own=select))

alone = benchmark(lambda: None)  # these two load all code, so that both ranks start together
train(TrainConfig(**{TINY_TRAINING}), "alone")
distributed_c10d.default_pg_timeout = timedelta(seconds=3)
rank = int(os.fork() > 0)
os.environ.update(WORLD_SIZE="2", LOCAL_RANK=str(rank))

def pause():
    if pauses and rank == 0:
        time.sleep(pauses.pop())

pauses = [4]
is_equal = benchmark(pause, devices=2).counts == alone.counts
pauses, validate = [4], SelectorTraining.validate
SelectorTraining.validate = lambda module: (pause(), validate(module))
step = train(TrainConfig(**{TINY_TRAINING}, devices=2), "both").history[-1]["step"]
try:
    benchmark(lambda: rank or os._exit(1), devices=2)
except RuntimeError:
    print(is_equal, step, "ended")
"""


@pytest.mark.slow
def test_an_idle_rank_outlasts_the_default_timeout_but_not_a_dead_peer(tmp_path):
    master = LAUNCHED | {"MASTER_PORT": str(_free_address()[1])}
    done = subprocess.run(
        [sys.executable, "-c", SLOW_PEER],
        cwd=tmp_path,
        env=os.environ | master,
        capture_output=True,
        text=True,
        timeout=240,
    )
    assert done.stdout == "True 4 ended\n", done.stderr


@pytest.mark.parametrize(
    ("given", "arguments", "message"),
    [
        (task(0, 4), "--devices 2", "SLURM started 4 process(es), but devices 2 on 1 node(s)"),
        (task(0, 1), "--num-nodes 2", "needs the command to run on every node"),
        ({}, "--accelerator cuda --devices 99", "99 cuda device(s) are needed"),
    ],
)
@pytest.mark.parametrize("command", ["train", "benchmark"])
def test_impossible_launches_are_refused_at_once(
    maim, tmp_path, variables, command, given, arguments, message
):
    variables(given)
    settings = flags(TINY_TRAINING if command == "train" else TINY_BENCHMARK)
    status, _, remarks = maim(command, *settings, *arguments.split(), "--out", tmp_path / "o")
    assert status == 2
    assert message in remarks
    assert not (tmp_path / "o").exists()


SCRIPT = f"""
import sys
sys.ps1 = ">>> "  # how Lightning tells a notebook
import torch
from maim_torch.benchmark import BenchmarkConfig, run_benchmark
from maim_torch.training import TrainConfig, train

print("started")
threads = torch.get_num_threads()
train(TrainConfig(**{TINY_TRAINING}, devices=2), "train")
settings = {TINY_BENCHMARK} | {{"num_channels": 9, "checkpoint": "train", "schemes": ["learned"]}}
own = {{"mine": lambda h: h.norm(dim=-1).topk(4).indices}}
one = run_benchmark(BenchmarkConfig(**settings), "one", own)
two = run_benchmark(BenchmarkConfig(**settings, devices=2), "two", own)
print(one.counts == two.counts, torch.get_num_threads() == threads)
"""


@pytest.mark.slow
def test_a_notebook_or_windows_launcher_trains_on_two_processes_and_goes_on(tmp_path):
    """maim.exe is a zip archive, whose main module cannot be started by its name."""
    (tmp_path / "app").mkdir()
    (tmp_path / "app/__main__.py").write_text(SCRIPT)
    zipapp.create_archive(tmp_path / "app", tmp_path / "maim.exe")
    environment = os.environ | {key: str(value) for key, value in task(0, 1).items()}
    done = subprocess.run(
        [sys.executable, "maim.exe"], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert done.stdout == "started\nTrue True\n", done.stderr
    train(TrainConfig(**TINY_TRAINING), tmp_path / "alone")
    alone, both = (read_csv(tmp_path / name / "metrics.csv")[-1] for name in ("alone", "train"))
    assert alone["log_bound"] != both["log_bound"]


@pytest.mark.slow
def test_two_nodes_without_a_shared_folder_stop_resume_and_refuse_together(tmp_path):
    def start(*arguments):
        port = {"MASTER_PORT": _free_address()[1], "SLURM_LOCALID": 0}
        settings = flags(TINY_TRAINING | {"steps": 60, "num_nodes": 2})
        return [
            maim_process(
                *("train", *settings, *arguments, "--out", tmp_path / f"node{rank}"),
                variables=task(rank, 2) | port,
            )
            for rank in (0, 1)
        ]

    def finish(nodes):
        texts = [node.communicate(timeout=240) for node in nodes]
        return [node.returncode for node in nodes], texts

    nodes = start()
    while nodes[0].poll() is None and not (tmp_path / "node0/resume.ckpt").exists():
        time.sleep(0.002)
    for node in nodes:
        node.terminate()
    statuses, texts = finish(nodes)
    assert statuses == [143, 143], texts
    assert read_csv(tmp_path / "node0/metrics.csv")[-1]["step"] != "60"
    statuses, texts = finish(start())
    assert (statuses, [bool(output) for output, _ in texts]) == ([0, 0], [True, False]), texts
    assert read_csv(tmp_path / "node0/metrics.csv")[-1]["step"] == "60"
    statuses, texts = finish(start("--seed", 1))
    assert statuses == [2, 2]
    assert all("different run" in remarks for _, remarks in texts)
    assert not (tmp_path / "node1").exists()


@pytest.mark.slow
@pytest.mark.parametrize(("number", "status"), [(signal.SIGTERM, 143), (signal.SIGINT, 130)])
@pytest.mark.parametrize(
    ("command", "settings", "during"),
    [
        ("train", TINY_TRAINING, "maim_torch.training.SelectorTraining.training_step"),
        ("benchmark", TINY_BENCHMARK, "maim_torch.benchmark.simulate.Simulation.point"),
    ],
)
def test_a_signal_gives_its_status_and_the_way_to_resume(
    maim, tmp_path, monkeypatch, command, settings, during, number, status
):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job has none
    handlers = signal.getsignal(signal.SIGTERM), signal.default_int_handler
    with monkeypatch.context() as patch:
        patch.setattr(during, lambda *_: signal.raise_signal(number))
        stopped = maim(command, *flags(settings), "--out", tmp_path)
    assert (signal.getsignal(signal.SIGTERM), signal.signal(signal.SIGINT, before)) == handlers
    assert stopped[:2] == (status, "")
    assert "same command again to resume" in stopped[2]
    assert maim(command, *flags(settings), "--out", tmp_path)[0] == 0


@pytest.mark.slow
def test_apple_silicon_trains_on_the_cpu_and_may_change_its_accelerator(
    maim, tmp_path, monkeypatch
):
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    monkeypatch.setattr(torch.mps, "device_count", lambda: 1)
    monkeypatch.setattr("lightning.fabric.accelerators.MPSAccelerator.is_available", lambda: True)
    monkeypatch.setattr("lightning.pytorch.accelerators.MPSAccelerator.is_available", lambda: True)
    command = "train", *flags(TINY_TRAINING), "--out", tmp_path / "t"
    assert maim(*command)[0] == 0
    assert maim(*command, "--accelerator", "cpu")[0] == 0
    remarks = maim("benchmark", "--accelerator", "mps", "--out", tmp_path / "b")[2]
    assert "double precision, which mps lacks" in remarks


@pytest.mark.parametrize(("chosen", "expected"), [(None, 1), ("3", 3)])
def test_commands_take_one_thread_unless_told_and_put_the_count_back(
    maim, monkeypatch, chosen, expected
):
    monkeypatch.setattr(
        "maim_torch.commands.benchmark.plot", lambda *_: str(torch.get_num_threads())
    )
    monkeypatch.delenv("MKL_NUM_THREADS", raising=False)
    monkeypatch.setenv("OMP_NUM_THREADS", chosen or "")
    torch.set_num_threads(3)
    try:
        assert (maim("plot", "anywhere")[1], torch.get_num_threads()) == (str(expected), 3)
    finally:
        torch.set_num_threads(1)


@pytest.mark.slow
def test_figures_show_in_a_notebook():
    results = run_benchmark(BenchmarkConfig(**TINY_BENCHMARK))
    selection = plot_selection(SMALL, draw(1), torch.arange(4)[None], mt.qam(4), [""])
    for figure in results.plot(), plot_ports(SMALL, 4), selection:
        assert figure._repr_png_().startswith(b"\x89PNG")


def test_a_benchmark_leaves_the_users_random_streams_alone(monkeypatch):
    for name in "manual_seed", "manual_seed_all":
        monkeypatch.setattr(torch.cuda, name, lambda _: pytest.fail("CUDA was reseeded"))
    state, own = torch.get_rng_state(), {"random": lambda h: torch.rand(len(h), 9).argsort()[:, :4]}
    first = run_benchmark(BenchmarkConfig(**TINY_BENCHMARK), selectors=own)
    assert torch.equal(torch.get_rng_state(), state)
    torch.rand(1)
    assert run_benchmark(BenchmarkConfig(**TINY_BENCHMARK), selectors=own).counts == first.counts


def test_the_stream_of_the_runs_gpu_is_seeded_and_put_back(monkeypatch):
    states, gpu, generator = {}, torch.device("cuda", 1), torch.Generator
    monkeypatch.setattr(torch, "Generator", lambda device=None: generator())
    monkeypatch.setattr(torch.cuda, "get_rng_state", Mock(return_value="the user's"))
    monkeypatch.setattr(torch.cuda, "set_rng_state", lambda state, at: states.update({at: state}))
    with as_global_stream("key", device=gpu):
        assert torch.equal(states[gpu], torch.get_rng_state())
    assert states == {gpu: "the user's"}


@pytest.fixture
def gpus(monkeypatch):
    def present(count):
        monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
        monkeypatch.setattr(torch.cuda, "device_count", lambda: count)

    return present


@pytest.mark.parametrize(
    ("given", "count", "expected"),
    [({}, 2, "cuda:0"), ({}, 1, "cpu"), (step(1, 2), 2, "cuda:1"), (step(1, 2), 1, "cuda:0")],
    ids=["two GPUs", "one GPU", "srun", "srun --gpus-per-task=1"],
)
def test_each_of_two_processes_finds_its_device(variables, gpus, given, count, expected):
    variables(given)
    gpus(count)
    config = Devices(devices=2)
    assert str(distributed._device(config, find_rank(config))) == expected


@pytest.mark.parametrize(("count", "backend"), [(1, "gloo"), (2, "nccl")])
def test_a_task_that_sees_one_gpu_trains_on_it(tmp_path, monkeypatch, gpus, count, backend):
    gpus(count)
    monkeypatch.setattr(torch.cuda, "set_device", Mock())
    monkeypatch.setattr(torch.distributed, "is_backend_available", lambda _: True)
    monkeypatch.setattr(torch.distributed, "init_process_group", joined := Mock())
    group = distributed.ProcessGroup(RankInfo(2, 1, 1), torch.device("cuda", count - 1))
    config, checkpoints = TrainConfig(devices=2), run._AtomicCheckpointIO()
    with (
        distributed._joined_backend(group, 2),
        run._make_trainer(config, group, tmp_path, Callback(), checkpoints) as trainer,
    ):
        assert (trainer.strategy.root_device, trainer.world_size) == (group.device, 2)
    assert joined.call_args.args[0] == backend


@pytest.mark.slow
def test_two_processes_take_the_cpu_of_a_machine_with_one_gpu(gpus, caplog):
    gpus(1)
    both = run_benchmark(BenchmarkConfig(**TINY_BENCHMARK, devices=2))
    assert "2 processes run on the CPU, since there is no GPU for each" in caplog.text
    assert both.counts == run_benchmark(BenchmarkConfig(**TINY_BENCHMARK, accelerator="cpu")).counts
