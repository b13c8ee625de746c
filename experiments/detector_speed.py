"""Detector speed and memory, as ratios to Sionna, komm and plain PyTorch within one run.

python experiments/detector_speed.py [--device cuda] [--threads 1] [--skip-compiled]

It needs the peers extra. The results are in docs/results/detectors.md#speed.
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

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

import maim_torch as mt
from maim_torch.detectors._engine.dispatch import override
from maim_torch.modulation import labels_to_bits
from maim_torch.signal import joint_constellation

Call = Callable[[], object]
Detect = Callable[[Tensor, Tensor], Tensor]  # from y and channels to LLRs
REGION = mt.Region.grid()  # in float64, so it stays on the CPU
CELLS, ANCHORS = REGION.cells(16), REGION.center_ports(16)
SHORT_USES = 16384  # over all short blocks
BLOCKS = (1, 10), (1, 30), (4, 10), (16, 10), (64, 10), (256, 10), (1024, 10)  # uses, SNR in dB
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
    while rounds < 6 or time.perf_counter() < start + 2:
        rounds += 1
        for index, call in enumerate(calls):
            began = clock()
            call()
            finish()
            best[index] = min(best[index], clock() - began)
    return best


def compare(name: str, ours: Call, theirs: Call) -> None:
    own, other = fastest(ours, theirs)
    print(f"{name:70} {1e3 * own:8.2f} ms {1e3 * other:8.2f} ms {other / own:6.1f}×", flush=True)


def link(order: int, uses: int, no: float) -> tuple[Tensor, Tensor, Tensor]:
    symbols, h = mt.qam(order), mt.MAChannel(REGION)(mt.sample_paths())
    channels = mt.make_selector("scheme6", None, 16, symbols)(h).channels
    bits = torch.randint(2, (uses, mt.bits_per_use(16, order)))
    return symbols, channels, mt.awgn(mt.Modulator(symbols)(bits, channels), no)


def scheme1_link(uses: int, no: float) -> tuple[Tensor, Tensor]:
    h = mt.MAChannel(REGION)(mt.sample_paths(num_receivers=4))
    modulator = mt.Modulator(mt.qam(4), CELLS)
    return h, mt.awgn(modulator(torch.randint(2, (uses, 6)), h), no)


def with_backward(detect: Callable[[Tensor], Tensor], y: Tensor) -> None:
    detect(y.clone().requires_grad_()).sum().backward()


def against_sionna(order: int, uses: int, snr_db: int, compiled: bool) -> None:
    from sionna.phy.mapping import Constellation, Demapper

    no = 10 ** (-snr_db / 10)
    symbols, channels, y = link(order, uses, no)
    joint = joint_constellation(channels, symbols)[:, 0]
    num_bits, device = mt.bits_per_use(16, order), str(y.device)
    points = Constellation("custom", num_bits, points=joint, normalize=False, device=device)
    case = f"{len(joint)} points, {uses} uses, {snr_db} dB"
    for method in "maxlog", "app":
        ours = partial(mt.MLDetector(symbols, method), channels=channels, no=no)
        demapper = Demapper(method, constellation=points, device=device)
        theirs = partial(demapper, no=torch.tensor(no))
        compare(f"{case}: {method}", partial(ours, y), partial(theirs, y[:, 0]))
    compare(
        f"{case}: app, forward and backward",
        partial(with_backward, ours, y),
        partial(with_backward, theirs, y[:, 0]),
    )
    if compiled:
        torch.compiler.reset()
        ours, theirs = torch.compile(ours, fullgraph=True), torch.compile(theirs)
        compare(f"{case}: app, both compiled", partial(ours, y), partial(theirs, y[:, 0]))
        compare(
            f"{case}: the same, forward and backward",
            partial(with_backward, ours, y),
            partial(with_backward, theirs, y[:, 0]),
        )


def against_komm(order: int, uses: int) -> None:
    import komm

    symbols, channels, y = link(order, uses, 0.01)
    peer = komm.Constellation(joint_constellation(channels, symbols).cpu().numpy())
    ours = partial(mt.MLDetector(symbols).decide, y, channels)
    compare(
        f"{16 * order} points, {uses} uses: decide, komm",
        ours,
        partial(peer.closest_indices, y[:, 0].cpu().numpy()),
    )


def plain_llrs(symbols: Tensor | mt.Signal, y: Tensor, channels: Tensor, no: float) -> Tensor:
    """Exact LLRs as one would write them down: all differences, then ``logsumexp``."""
    gaps = y.unsqueeze(-2) - joint_constellation(channels, symbols).unsqueeze(-3)
    scores = torch.view_as_real(gaps).square().sum((-2, -1)) / -no
    bits = labels_to_bits(torch.arange(scores.shape[-1]), scores.shape[-1].bit_length() - 1)
    sums = scores[..., bits.T.argsort(stable=True).unflatten(1, (2, -1))].logsumexp(-1)
    return sums[..., 1] - sums[..., 0]


def short_link(signal: mt.Signal, anchors: int, uses: int, no: float) -> tuple[Tensor, Tensor]:
    """``y`` and ``channels`` of blocks of ``uses``, each with its own channel to four antennas."""
    num_bits = signal.num_bits(anchors)
    total = SHORT_USES >> max(0, num_bits - 8)  # so that the others' scores fit into memory
    shape = max(1, total // uses), signal.num_transmitters * anchors, 4
    channels = torch.randn(shape, dtype=torch.complex64)
    bits = torch.randint(2, (len(channels), uses, num_bits))
    return mt.awgn(mt.Modulator(signal)(bits, channels), no), channels


def gradients(detect: Detect, y: Tensor, channels: Tensor) -> tuple[Tensor, ...]:
    inputs = y.detach().requires_grad_(), channels.detach().requires_grad_()
    return torch.autograd.grad(detect(*inputs).sum(), inputs)


def short_blocks(
    signal: mt.Signal, anchors: int, uses: int, snr_db: int, err_var: Tensor | float | None = None
) -> None:
    """Compare with the plain formula, which takes the channels as exact."""
    no = 10 ** (-snr_db / 10)
    inputs = short_link(signal, anchors, uses, no)
    calls = (
        partial(mt.MLDetector(signal), no=no, err_var=err_var),
        partial(plain_llrs, signal, no=no),
    )
    case = block_case(signal, anchors, uses, snr_db)
    if err_var is not None:
        case += ", err_var by antenna" if isinstance(err_var, Tensor) else ", one err_var"
    compare(f"{case}: plain", *(partial(each, *inputs) for each in calls))
    compare(f"{case}: plain, with backward", *(partial(gradients, each, *inputs) for each in calls))


def block_case(signal: mt.Signal, anchors: int, uses: int, snr_db: int) -> str:
    count = signal.num_transmitters
    antennas = "" if count == 1 else f"{count} × {anchors} × "
    return f"{antennas}{len(signal.symbols)}-QAM, blocks of {uses}, {snr_db} dB"


def standing_antennas(order: int, uses: int, snr_db: int, list_sizes: tuple[int, ...] = ()) -> None:
    """Compare two standing antennas with Sionna's ML detector, and K-best at each list size."""
    from sionna.phy.mapping import Constellation
    from sionna.phy.mimo import KBestDetector, MaximumLikelihoodDetector

    signal, no = mt.Signal(mt.qam(order), num_transmitters=2), 10 ** (-snr_db / 10)
    y, channels = short_link(signal, 1, uses, no)
    case, device = block_case(signal, 1, uses, snr_db), str(y.device)
    points = Constellation(
        "custom", order.bit_length() - 1, points=signal.symbols, normalize=False, device=device
    )
    covariance = no * torch.eye(4, dtype=y.dtype).view(1, 1, 4, 4)

    def as_ours(detector: Callable[..., Tensor]) -> Detect:
        return lambda y, h: detector(y, h.mT.unsqueeze(1) / 2**0.5, covariance).flatten(-2)

    def in_batches(call: Callable[..., object], scores_per_use: int = order**2) -> list[object]:
        """On a CPU, Sionna's detectors are fastest on batches that stay in the cache."""
        size = SIONNA_SCORES // scores_per_use if y.is_cpu else len(y) * uses
        batches = zip(*(each.split(max(1, size // uses)) for each in (y, channels)), strict=True)
        return [call(part, h) for blocks, h in batches for part in blocks.split(size, 1)]

    ours = partial(mt.MLDetector(signal), no=no)
    ml = as_ours(MaximumLikelihoodDetector("bit", "app", 2, constellation=points, device=device))
    compare(f"{case}: Sionna's ML", partial(ours, y, channels), partial(in_batches, ml))
    compare(
        f"{case}: Sionna's ML, with backward",
        partial(gradients, ours, y, channels),
        partial(in_batches, partial(gradients, ml)),
    )
    if list_sizes:
        whole = f"{case}: Sionna's ML in one call"
        compare(whole, *(partial(f, y, channels) for f in (ours, ml)))
        compare(f"{whole}, backward", *(partial(gradients, f, y, channels) for f in (ours, ml)))
    for size in list_sizes:
        k_best = as_ours(KBestDetector("bit", 2, size, constellation=points, device=device))
        compare(
            f"{case}: K-best, K = {size}",
            partial(ours, y, channels),
            partial(in_batches, k_best, 2 * order),
        )
        exact, found = ours(y, channels).clamp(-20, 20), k_best(y, channels)  # as K-best clips
        print(
            f"{order}-QAM, K = {size}: LLRs off by {(found - exact).abs().mean():.2f} on average, "
            f"{(found * exact < 0).float().mean():.2%} of their signs differ"
        )


def several_antennas() -> None:
    standing_antennas(16, 1, 10, list_sizes=(16, 64))
    standing_antennas(64, 1, 10, list_sizes=(16, 64))
    for order in 16, 64:
        for uses, snr_db in BLOCKS[1:]:
            standing_antennas(order, uses, snr_db)
    moving = mt.Signal(mt.qam(4), num_transmitters=2)
    for uses, snr_db in BLOCKS:
        short_blocks(moving, 4, uses, snr_db)
    for err_var in 0.05, 0.1 * torch.rand(8, 4):
        short_blocks(moving, 4, 1, 10, err_var)


def training_shape() -> None:
    symbols, channels, y = link(4, 65536, 0.01)
    long = partial(mt.MLDetector(symbols), channels=channels, no=0.01)
    batched = partial(long, channels=channels.repeat(256, 1, 1))
    blocks = y.view(256, 256, 1)
    compare("256 × 256 uses, one long block", partial(batched, blocks), partial(long, y))
    compare(
        "the same, forward and backward",
        partial(with_backward, batched, blocks),
        partial(with_backward, long, y),
    )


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
    centers, groups = cluster.clusters(h)
    distances = torch.cdist(
        *(torch.view_as_real(x).flatten(1) for x in (y, joint_constellation(h[centers], symbols)))
    )
    shortlist = distances.unflatten(1, (-1, 4)).amin(-1).topk(16, largest=False).indices
    metrics = len(centers) + groups.bincount()[shortlist].sum(-1).float().mean()
    same = (cluster.decide(y, h) == full.decide(y, h)).float().mean()
    print(
        f"cluster: {same:.2%} of decisions as full ML, with {metrics / len(h):.1%} of its metrics"
    )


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
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    if case.startswith("Scheme 1"):
        channels, y = scheme1_link(20000, 0.01)
        detector = detector_class(mt.qam(4), cells=CELLS.to(device))
    else:
        symbols, channels, y = link(32, 1000, 0.01)
        detector, y = detector_class(symbols), y.repeat(1000, 1)
    with_backward(partial(detector, channels=channels.requires_grad_(), no=0.01), y)
    if device.type != "cpu":
        return torch.accelerator.max_memory_allocated(device) / 2**20
    return (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / unit


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", type=torch.device, default="cpu", help="such as cuda or mps")
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--skip-compiled", action="store_true", help="it needs a C++ compiler")
    arguments = parser.parse_args()
    device, accelerator = arguments.device, torch.accelerator.current_accelerator(True)
    if device.type not in ("cpu", accelerator and accelerator.type):
        parser.error(f"--device {device} is not available here")
    use_device(device)
    torch.set_num_threads(arguments.threads)
    # First, since a child inherits the peak that its parent has reached.
    for case in "512 points, a million uses", "Scheme 1, 4489 ports, 20000 uses":
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
            megabytes = fresh.submit(peak_megabytes, case, device).result()
        print(f"{case}: {megabytes:.0f} MB beyond the import")
    importlib.import_module("sionna.phy")  # it reseeds PyTorch at random, so we seed after it
    torch.manual_seed(0)
    print(f"{'':70} {'ours':>11} {'the other':>11}  ratio")
    for order, long in (4, 65536), (32, 8192):
        for uses in long, 1000:
            for snr_db in 10, 30:
                compiled = snr_db == 10 and not arguments.skip_compiled
                against_sionna(order, uses, snr_db, compiled)
        against_komm(order, long)
    for signal in mt.Signal(mt.qam(4)), mt.Signal(mt.qam(16)):
        for uses, snr_db in BLOCKS:
            short_blocks(signal, 16, uses, snr_db)
        for err_var in 0.05, 0.1 * torch.rand(16, 4):
            short_blocks(signal, 16, 1, 10, err_var)
    parts = several_antennas, training_shape, shortlists, count_operations, single_precision_errors
    for part in parts:
        torch.manual_seed(0)  # so that a part's errors do not depend on the parts before it
        part()


if __name__ == "__main__":
    main()
