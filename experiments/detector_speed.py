"""Detector speed and memory, as ratios to Sionna and komm within one run.

python experiments/detector_speed.py [--threads 1] [--skip-compiled]   # needs the peers extra
"""

import argparse
import multiprocessing
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import torch
from torch import Tensor

import maim_torch as mt
from maim_torch.modulation import joint_constellation

Call = Callable[[], object]


def fastest(*calls: Call) -> list[float]:
    """Each call's best time. The calls take turns, so a busy machine slows them alike."""
    best, start, rounds = [float("inf")] * len(calls), time.perf_counter(), 0
    while rounds < 4 or time.perf_counter() < start + 2:
        rounds += 1
        for index, call in enumerate(calls):
            began = time.perf_counter()
            call()
            best[index] = min(best[index], time.perf_counter() - began)
    return best


def compare(name: str, ours: Call, theirs: Call) -> None:
    own, other = fastest(ours, theirs)
    print(f"{name:62} {1e3 * own:8.2f} ms {1e3 * other:8.2f} ms {other / own:6.1f}×", flush=True)


def link(order: int, uses: int, no: float) -> tuple[Tensor, Tensor, Tensor]:
    symbols, h = mt.qam(order), mt.MAChannel(mt.Region.grid())(mt.sample_paths())
    channels = mt.make_selector("scheme6", None, 16, symbols)(h).channels
    bits = torch.randint(2, (uses, mt.bits_per_use(16, order)))
    return symbols, channels, mt.awgn(mt.Modulator(symbols)(bits, channels), no)


def scheme1_link(uses: int, no: float) -> tuple[mt.Region, Tensor, Tensor]:
    region = mt.Region.grid()
    h = mt.MAChannel(region)(mt.sample_paths(num_receivers=4))
    modulator = mt.Modulator(mt.qam(4), region.cells(16))
    return region, h, mt.awgn(modulator(torch.randint(2, (uses, 6)), h), no)


def with_backward(detect: Callable[[Tensor], Tensor], y: Tensor) -> None:
    detect(y.clone().requires_grad_()).sum().backward()


def against_sionna(order: int, uses: int, snr_db: int, compiled: bool) -> None:
    from sionna.phy.mapping import Constellation, Demapper

    no = 10 ** (-snr_db / 10)
    symbols, channels, y = link(order, uses, no)
    joint = joint_constellation(channels, symbols)[:, 0]
    points = Constellation("custom", mt.bits_per_use(16, order), points=joint, normalize=False)
    case = f"{len(joint)} points, {uses} uses, {snr_db} dB"
    for method in "maxlog", "app":
        ours = partial(mt.MLDetector(symbols, method), channels=channels, no=no)
        theirs = partial(Demapper(method, constellation=points), no=torch.tensor(no))
        compare(f"{case}: {method}", partial(ours, y), partial(theirs, y[:, 0]))
    compare(
        f"{case}: app, forward and backward",
        partial(with_backward, ours, y),
        partial(with_backward, theirs, y[:, 0]),
    )
    if compiled:
        torch.compiler.reset()
        compare(
            f"{case}: app, Sionna compiled",
            partial(ours, y),
            partial(torch.compile(theirs), y[:, 0]),
        )


def against_komm(order: int, uses: int) -> None:
    import komm

    symbols, channels, y = link(order, uses, 0.01)
    peer = komm.Constellation(joint_constellation(channels, symbols).numpy())
    ours = partial(mt.MLDetector(symbols).decide, y, channels)
    compare(
        f"{16 * order} points, {uses} uses: decide, komm",
        ours,
        partial(peer.closest_indices, y[:, 0].numpy()),
    )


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
    region, h, y = scheme1_link(20000, no)
    symbols, cells = mt.qam(4), region.cells(16)
    full, cluster = mt.MLDetector(symbols, cells=cells), mt.ClusterDetector(symbols, cells)
    two_stage = mt.TwoStageDetector(symbols, cells, region.center_ports(16), top_k=2)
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


def peak_megabytes(case: str) -> float:
    """The growth of a fresh process's peak memory over inputs, forward and backward."""
    detector_class, unit = mt.MLDetector, 2**20 if sys.platform == "darwin" else 2**10
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    if case.startswith("Scheme 1"):
        region, channels, y = scheme1_link(20000, 0.01)
        detector = detector_class(mt.qam(4), cells=region.cells(16))
    else:
        symbols, channels, y = link(32, 1000, 0.01)
        detector, y = detector_class(symbols), y.repeat(1000, 1)
    with_backward(partial(detector, channels=channels.requires_grad_(), no=0.01), y)
    return (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / unit


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--skip-compiled", action="store_true", help="it needs a C++ compiler")
    arguments = parser.parse_args()
    torch.set_num_threads(arguments.threads)
    torch.manual_seed(0)
    # First, since a child inherits the peak that its parent has reached.
    for case in "512 points, a million uses", "Scheme 1, 4489 ports, 20000 uses":
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
            print(f"{case}: {fresh.submit(peak_megabytes, case).result():.0f} MB beyond the import")
    print(f"{'':62} {'ours':>11} {'the other':>11}  ratio")
    for order, long in (4, 65536), (32, 8192):
        for uses in long, 1000:
            for snr_db in 10, 30:
                against_sionna(order, uses, snr_db, uses == long and not arguments.skip_compiled)
        against_komm(order, long)
    training_shape()
    shortlists()


if __name__ == "__main__":
    main()
