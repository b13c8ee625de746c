"""Detector speed and memory, as ratios to Sionna and komm within one run.

python experiments/detector_speed.py [--device cuda] [--figures docs/figures]

It needs the extras peers and fast. The results are in docs/results/detectors.md#speed.
"""

import argparse
import importlib
import multiprocessing
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

import maim_torch as mt
from maim_torch.detectors._engine.dispatch import override
from maim_torch.plots.figures import new_axes, save_figure, styled
from maim_torch.runs.distributed import thread_count
from maim_torch.signal import joint_constellation

Call = Callable[[], object]
Detect = Callable[[Tensor, Tensor], Tensor]  # from y and channels to LLRs
REGION = mt.Region.grid()  # in float64, so it stays on the CPU
CELLS, ANCHORS = REGION.cells(16), REGION.center_ports(16)
LONG = 65536
LENGTHS = [2**n for n in range(17)]
# Its MIMO detector is fastest in batches of so many scores, which stay in the cache.
SIONNA_SCORES = 2**17


def use_device(device: torch.device) -> None:
    if device.type != "cpu":  # a default device adds Python work to every call
        torch.set_default_device(device)


def finish() -> None:
    """Wait for the device, whose kernels run after their calls have returned."""
    device = torch.get_default_device()
    if device.type != "cpu":
        torch.accelerator.synchronize(device)


def fastest(*calls: Call) -> list[float]:
    """Each call's best time. The calls take turns, so a busy machine slows them alike."""
    for call in calls:  # the first call may compile
        call()
    finish()
    # One thread's own time leaves out what other programs take of its core.
    is_serial = torch.get_num_threads() == 1 and torch.get_default_device().type == "cpu"
    clock = time.process_time if is_serial else time.perf_counter
    best, start, rounds = [float("inf")] * len(calls), time.perf_counter(), 0
    while rounds < 6 or time.perf_counter() < start + 1:
        rounds += 1
        for index, call in enumerate(calls):
            began = clock()
            call()
            finish()
            best[index] = min(best[index], clock() - began)
    return best


def compare(name: str, ours: Call, theirs: Call) -> None:
    own, other = fastest(ours, theirs)
    print(f"{name:40} {1e3 * own:8.2f} ms {1e3 * other:8.2f} ms {other / own:6.1f}×", flush=True)


def link(
    signal: mt.Signal, anchors: int, receivers: int, frames: int, uses: int, no: float
) -> tuple[Tensor, Tensor]:
    """``y`` ``[K, S, R]``, and the channels of random anchors."""
    shape = frames, signal.num_transmitters * anchors, receivers
    channels = torch.randn(shape, dtype=torch.complex64)
    bits = torch.randint(2, (frames, uses, signal.num_bits(anchors)))
    return mt.awgn(mt.Modulator(signal)(bits, channels), no), channels


def scheme1_link(uses: int, no: float) -> tuple[Tensor, Tensor]:
    h = mt.MAChannel(REGION)(mt.sample_paths(num_receivers=4))
    modulator = mt.Modulator(mt.qam(4), CELLS)
    return h, mt.awgn(modulator(torch.randint(2, (uses, 6)), h), no)


def with_backward(detect: Detect, y: Tensor, channels: Tensor) -> tuple[Tensor, ...]:
    """The gradient of ``y``, and of the channels too if each frame has its own."""
    inputs = y.detach().requires_grad_(), channels.detach().requires_grad_(len(y) > 1)
    return torch.autograd.grad(detect(*inputs).sum(), inputs[: 1 + (len(y) > 1)])


def sionna(signal: mt.Signal, channels: Tensor, no: float, method: str) -> Detect:
    """Sionna's quickest way to the same LLRs."""
    from sionna.phy.mapping import Constellation, Demapper, SymbolLogits2LLRs
    from sionna.phy.mimo import MaximumLikelihoodDetector

    def constellation(points: Tensor) -> Constellation:
        width = len(points).bit_length() - 1
        return Constellation("custom", width, points=points, normalize=False, device=device)

    (count, _, receivers), device = channels.shape, str(channels.device)
    points, noise = joint_constellation(channels[0], signal), torch.tensor(no)
    if signal.num_transmitters == 2:  # which stand, since it knows no index bits
        ml = MaximumLikelihoodDetector(
            "bit", method, 2, constellation=constellation(signal.symbols), device=device
        )
        covariance = no * torch.eye(receivers, dtype=channels.dtype)[None, None]
        return lambda y, h: ml(y, h.mT.unsqueeze(1) / 2**0.5, covariance)
    if count == receivers == 1:
        demapper = Demapper(method, constellation=constellation(points[:, 0]), device=device)
        return lambda y, h: demapper(y, noise)
    # Its Demapper takes one antenna and one channel, but its second half takes any logits.
    to_llrs = SymbolLogits2LLRs(method, len(points).bit_length() - 1, device=device)

    def detect(y: Tensor, h: Tensor) -> Tensor:
        gaps = y.unsqueeze(-2) - joint_constellation(h, signal).unsqueeze(-3)
        return to_llrs(torch.view_as_real(gaps).square().sum((-2, -1)) / -no)

    return detect


def against_sionna(
    uses: int,
    receivers: int = 1,
    snr_db: int = 10,
    order: int = 4,
    frames: int = 1,
    count: int = 1,
    method: str = "app",
) -> list[list[float]]:
    """The seconds of ours, of ours without Numba and of Sionna: forward, and with backward."""
    no = 10 ** (-snr_db / 10)
    signal = mt.Signal(mt.qam(order), num_transmitters=count)
    torch.manual_seed(0)
    inputs = link(signal, 16 if count == 1 else 1, receivers, frames, uses, no)
    ours, theirs = (
        partial(mt.MLDetector(signal, method), no=no),
        sionna(signal, inputs[1], no, method),
    )
    size = SIONNA_SCORES // order**2 if count == 2 and inputs[0].is_cpu else frames
    batches = [*zip(*(each.split(size) for each in inputs), strict=True)]

    def in_batches(run: Callable[..., object]) -> list[object]:
        return [run(theirs, *batch) for batch in batches]

    times = []
    for run in (lambda detect, *x: detect(*x)), with_backward:
        call = partial(run, ours, *inputs)
        peer = partial(in_batches, run)
        fast, other = fastest(call, peer)
        with override(fused=False):
            slow, again = fastest(call, peer)
        times.append([fast, slow * other / again, other])
    return times


def ratios(times: list[list[float]]) -> str:
    forward, both = ([f"{other / own:.1f}×" for own in (fast, slow)] for fast, slow, other in times)
    return f"{forward[0]} / {both[0]} ({forward[1]} / {both[1]})"


def table() -> None:
    print("Sionna's time over ours: forward / with backward (the same without Numba)")
    rows = {
        "1,000 uses": {"uses": 1000},
        "a long frame": {"uses": LONG},
        "at 30 dB": {"uses": LONG, "snr_db": 30},
        "max-log": {"uses": LONG, "method": "maxlog"},
        "512 points": {"uses": LONG // 8, "order": 32},
        "a channel for each use": {"uses": 1, "frames": LONG // 4},
    }
    for name, case in rows.items():
        print(
            f"{name:24}",
            *(f"R = {r}: {ratios(against_sionna(receivers=r, **case)):36}" for r in (1, 2)),
        )
    for snr_db in 10, 30:
        times = against_sionna(1, 4, snr_db, 16, LONG // 4, count=2)
        print(f"two standing antennas with 16-QAM, R = 4, {snr_db} dB: {ratios(times)}")


@styled
def plot(times: dict[int, list[list[float]]], path: Path) -> None:
    figure, axes = new_axes()
    for column, name in enumerate(["With Numba", "Without"]):
        for row, (style, suffix) in enumerate([("-", ", forward"), ("--", ", and backward")]):
            values = [each[row][2] / each[row][column] for each in times.values()]
            axes.loglog([*times], values, style, color=f"C{column}", label=name + suffix)
    axes.axhline(1, color="gray", linewidth=0.8)
    axes.set(xlabel="Channel uses in a call", ylabel="Sionna's time over ours")
    axes.set_yticks([1, 2, 5, 10, 20, 50], [f"{each}×" for each in (1, 2, 5, 10, 20, 50)])
    axes.grid(linewidth=0.3)
    axes.legend()
    save_figure(figure, path)


def curve(figures: Path | None) -> None:
    times = {uses: against_sionna(uses) for uses in LENGTHS}
    for uses, each in times.items():
        print(
            f"{uses} uses: {ratios(each)}; max-log {ratios(against_sionna(uses, method='maxlog'))}"
        )
    if figures:
        figures.mkdir(parents=True, exist_ok=True)
        plot(times, figures / "detector_speed.png")


def nanoseconds(receivers: int, frames: int) -> None:
    """Our time for a use on one thread and on two, and that of only reading and writing."""
    signal = mt.Signal(mt.qam(4))
    inputs = link(signal, 16, receivers, frames, LONG // frames, 0.1)
    detect = partial(mt.MLDetector(signal), no=0.1)
    calls = partial(detect, *inputs), partial(with_backward, detect, *inputs)

    def move() -> object:
        return [torch.view_as_real(each).sum() for each in inputs], torch.zeros(LONG, 6)

    one = [1e9 * each / LONG for each in fastest(*calls, move)]
    with thread_count(2):
        two = [1e9 * each / LONG for each in fastest(*calls)]
    print(
        f"R = {receivers}, {frames} channel(s): {one[0]:.0f} / {one[1]:.0f} ns a use, on two "
        f"threads {two[0]:.0f} / {two[1]:.0f} ns; reading and writing {one[2]:.1f} ns"
    )


def against_komm() -> None:
    import komm

    signal = mt.Signal(mt.qam(4))
    [y], [channels] = link(signal, 16, 1, 1, LONG, 0.01)
    peer = komm.Constellation(joint_constellation(channels, signal).cpu().numpy())
    ours = partial(mt.MLDetector(signal).decide, y, channels)
    compare("decide, komm", ours, partial(peer.closest_indices, y[:, 0].cpu().numpy()))


def shortlists() -> None:
    no = 10**-2.5
    h, y = scheme1_link(20000, no)
    symbols, cells, anchors = mt.qam(4), CELLS.to(y.device), ANCHORS.to(y.device)
    full, cluster = mt.MLDetector(symbols, cells=cells), mt.ClusterDetector(symbols, cells)
    two_stage = mt.TwoStageDetector(symbols, cells, anchors, top_k=2)
    for name, detector in ("two-stage, K = 2", two_stage), ("cluster", cluster):
        compare(f"{name}: LLRs, full ML", partial(detector, y, h, no), partial(full, y, h, no))
        compare(
            f"{name}: decide, full ML", partial(detector.decide, y, h), partial(full.decide, y, h)
        )
    same = (cluster.decide(y, h) == full.decide(y, h)).float().mean()
    print(f"cluster: {same:.2%} of decisions as full ML")


def single_precision_errors() -> None:
    """The worst error of the kernel that runs off the CPU, relative to max(1, |LLR|)."""
    for snr_db in 10, 30, 40, 50:
        no, worst = 10 ** (-snr_db / 10), torch.zeros(2, device="cpu")
        for order in 10 * (4, 32):
            # Unselected anchors crowd the points, so that small LLRs occur at a high SNR too.
            symbols, channels = mt.qam(order), torch.randn(16, 1, dtype=torch.complex64)
            joint = joint_constellation(channels, symbols)
            received = mt.awgn(joint.repeat(4096 // len(joint), 1), no)
            neighbors = (joint - joint.T).abs().fill_diagonal_(torch.inf).argmin(1)
            for kind, y in enumerate([received, (joint + joint[neighbors]) / 2]):
                with override(off_cpu=True):
                    llr = mt.MLDetector(symbols)(y, channels, no).cpu()
                exact = mt.MLDetector(symbols.cpu())(y.cpu().cdouble(), channels.cpu(), no)
                error = ((llr - exact).abs() / exact.abs().clamp(min=1)).max()
                worst[kind] = max(worst[kind], error)
        print(f"error at {snr_db} dB: {worst[0]:.0e} received, {worst[1]:.0e} between neighbors")


def count_operations() -> None:
    """The operations other than views, for 262,144 uses at 64 points on the meta device."""
    counts = []

    class Counter(TorchDispatchMode):
        def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
            result = operation(*args, **kwargs or {})
            counts[-1] += not operation.is_view and isinstance(result, Tensor | tuple)
            return result

    detector = mt.MLDetector(mt.qam(4)).to("meta")
    y, channels = (
        torch.empty(size, 1, dtype=torch.complex64, device="meta", requires_grad=True)
        for size in (262144, 16)
    )
    with Counter():
        counts.append(0)
        llr = detector(y, channels, 0.1)
        counts.append(0)
        llr.sum().backward()
    print(f"operations off the CPU: {counts[0]} forward, {counts[1]} backward")


def peak_megabytes(case: str, device: torch.device) -> float:
    """The growth of a fresh process's peak memory over inputs, forward and backward."""
    detector_class, unit = mt.MLDetector, 2**20 if sys.platform == "darwin" else 2**10
    use_device(device)
    detector_class(mt.qam(4))(*link(mt.Signal(mt.qam(4)), 16, 1, 1, 100, 1.0), 1.0)  # loads Numba
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    if case.startswith("Scheme 1"):
        channels, y = scheme1_link(20000, 0.01)
        detector = detector_class(mt.qam(4), cells=CELLS.to(device))
    else:
        [y], [channels] = link(mt.Signal(mt.qam(32)), 16, 1, 1, 1000, 0.01)
        detector, y = detector_class(mt.qam(32)), y.repeat(1000, 1)
    with_backward(partial(detector, no=0.01), y, channels)
    if device.type != "cpu":
        return torch.accelerator.max_memory_allocated(device) / 2**20
    return (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / unit


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", type=torch.device, default="cpu", help="such as cuda or mps")
    parser.add_argument("--figures", type=Path, help="A folder for the plot.")
    arguments = parser.parse_args()
    device, accelerator = arguments.device, torch.accelerator.current_accelerator(True)
    if device.type not in ("cpu", accelerator and accelerator.type):
        parser.error(f"--device {device} is not available here")
    use_device(device)
    torch.set_num_threads(1)
    # First, since a child inherits the peak that its parent has reached.
    for case in "512 points, a million uses", "Scheme 1, 4489 ports, 20000 uses":
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
            megabytes = fresh.submit(peak_megabytes, case, device).result()
        print(f"{case}: {megabytes:.0f} MB beyond the import")
    importlib.import_module("sionna.phy")  # it reseeds PyTorch at random, so we seed after it
    curve(arguments.figures)
    table()
    for receivers, frames in (1, 1), (2, 1), (4, LONG):
        nanoseconds(receivers, frames)
    for part in against_komm, shortlists, count_operations, single_precision_errors:
        torch.manual_seed(0)  # so that a part's errors do not depend on the parts before it
        part()


if __name__ == "__main__":
    main()
