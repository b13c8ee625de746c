"""Runs a benchmark: every scheme on the same channels, in a folder that can be resumed."""

import logging
from collections.abc import Callable, Iterator, Mapping
from contextlib import nullcontext
from functools import partial
from pathlib import Path

from tqdm import tqdm

from maim_torch.benchmark.config import BenchmarkConfig
from maim_torch.benchmark.design import Design, make_design, true_channels
from maim_torch.benchmark.journal import Journal
from maim_torch.benchmark.rates import rate_rows
from maim_torch.benchmark.results import Results, finished_by_earlier_version, load_results
from maim_torch.benchmark.schemes import Scheme, build_schemes, reference_scheme
from maim_torch.benchmark.simulate import Point, Simulation
from maim_torch.benchmark.statistics import effective_channel_count, neighbors_look_alike
from maim_torch.benchmark.tables import (
    channel_rows,
    count_rows,
    drop_unused_columns,
    point_row,
    simulated_coded_snr_db,
    simulated_snr_db,
    summary_row,
)
from maim_torch.benchmark.transmitter import SelectorFunction
from maim_torch.runs.distributed import ProcessGroup, launch
from maim_torch.runs.folder import pin_legacy_wavelength, run_folder, stored_inputs
from maim_torch.runs.source import ChannelSource

_DEFAULT_CHANNELS = 100
_FEW_CHANNELS = 5


def run_benchmark(
    config: BenchmarkConfig,
    out: str | Path | None = None,
    selectors: Mapping[str, SelectorFunction] | None = None,
) -> Results:
    r"""Simulate the bit error rate (BER) of each scheme in ``config``, on the same channels.

    Each scheme selects its anchors on every channel, and is rated by the Es/N0 at which its union
    bound is :math:`10^{-3}`. Then a Monte Carlo simulation sends :math:`S` uses, or blocks, of
    :math:`B` random bits over each of the :math:`K` channels, and counts the errors :math:`e_k`:

    .. math::
        \mathrm{BER} = \frac{1}{K S B} \sum_{k=1}^{K} e_k

    With ``estimator="importance"``, importance sampling estimates the same mean. The confidence
    intervals include the variation between channels. Schemes 1 to 6 are those of the paper.

    With a ``code_rate``, the schemes that optimize design for that code, and all are rated by
    ``required_snr_db(..., code_rate=code_rate)``. The simulated BER stays uncoded.

    Args:
        config: The link, the schemes and the SNR points.
        out: A folder to save the run in. If it holds the same run, that run is resumed.
        selectors: Your own selectors by name. Each maps ``h`` ``[K, Q, R]`` to ports ``[K, T·N]``.
            With subcarriers, ``h`` is ``[K, Q, F, R]``.

    References:
        Huang, Shang and Alouini, "Movable-Antenna Index Modulation (MA-IM): System Framework and
            Performance Analysis", arXiv:2603.26153, 2026.

    Example:
        >>> config = BenchmarkConfig(schemes=["scheme6"], baselines=[], num_channels=2, snr_db=[10])
        >>> run_benchmark(config).summary[0]["gain_db"]
        0.0
    """
    config = pin_legacy_wavelength(config, out)
    source = ChannelSource(config, config.num_channels, _DEFAULT_CHANNELS, "benchmark")
    schemes = build_schemes(config, source, selectors or {}, stored_inputs(out))
    least_bits = len(source.names) * config.num_bits()
    if config.make_signal().has_blocks and config.max_bits < least_bits:
        raise ValueError(
            f"max_bits must allow one block on each of the {len(source.names)} channels, which is "
            f"{least_bits:,} bits, got {config.max_bits:g}"
        )
    _warn_of_dependent_channels(source)
    if config.pilots and len(source.names) < _FEW_CHANNELS:
        logging.getLogger("maim_torch").warning(
            "Warning: a bad channel estimate causes errors in bursts. Only the spread between "
            "channels shows that, so with fewer than %d the BER's intervals may be too narrow.",
            _FEW_CHANNELS,
        )
    return launch(partial(_run, config, source, schemes, out), config)


def _run(
    config: BenchmarkConfig,
    source: ChannelSource,
    schemes: list[Scheme],
    out: str | Path | None,
    group: ProcessGroup,
) -> Results:
    """Do the part of one process. Every process returns all of the results."""
    if group.device.type == "mps":
        raise ValueError("the benchmark computes in double precision, which mps lacks; use cpu")
    trials = group.all_gather(partial(_fingerprints, schemes, config, source, group))
    group.broadcast(partial(_check_ranks_agree, *(inputs | llrs for inputs, llrs in trials)))
    inputs = trials[0][0]
    hardware = "devices", "num_nodes", "accelerator"
    opened = (
        nullcontext()
        if out is None
        else run_folder(out, "benchmark", config, inputs, hardware, group)
    )
    with opened as folder:
        # What a user may have published is never replaced, so corrected results need a new folder.
        is_revised = any(each.is_revised or _simulates_rates(each, config) for each in schemes)
        is_revised |= source.sweeps is not None
        if (
            folder
            and is_revised
            and (stored := group.broadcast(partial(_legacy_results, folder, config)))
        ):
            return stored
        journal = Journal(group, folder and folder / "progress.jsonl")
        results = _measure(schemes, Simulation(config, source, journal))
        if folder and group.is_rank_zero:
            results.save(folder, keep_files=not journal.has_new_entries)
    return results


def _simulates_rates(scheme: Scheme, config: BenchmarkConfig) -> bool:
    return config.rates and not all(map(scheme.bound_holds, scheme.impairments))


def _legacy_results(folder: Path, config: BenchmarkConfig) -> Results | None:
    """Load the results in ``folder`` with a warning, if an earlier version finished them."""
    if not finished_by_earlier_version(folder, config):
        return None
    results = load_results(folder)
    results.save(folder, keep_files=True)
    return results


def _check_ranks_agree(inputs: dict[str, str], *others: dict[str, str]) -> None:
    """Raise an error unless all processes have the same channels, weights and code.

    Each computes its own share of the channels, so a difference would mix two experiments.
    """
    differing = sorted(
        {name for other in others for name, _ in other.items() ^ inputs.items()},
    )
    if differing:
        raise ValueError(
            f"the processes differ in their {', '.join(differing)}. Each must have the same "
            "channels, checkpoints and code. Your own code may depend on what the script set "
            "elsewhere, or draw from another generator than PyTorch's global one. Pass "
            "such settings as the scheme's options, or use one device"
        )


def _fingerprints(
    schemes: list[Scheme], config: BenchmarkConfig, source: ChannelSource, group: ProcessGroup
) -> tuple[dict[str, str], dict[str, str]]:
    """Try every scheme on the first channels, which raises any error before the run starts.

    Returns:
        The fingerprints to store in ``config.yaml``, and the summaries of custom detectors' LLRs.
        Those are only compared between processes, since their last digits may differ on resuming.
    """
    truth = true_channels(source, source.batches[0], group.device)
    reference_scheme(config, source).fingerprints(truth)
    found = dict(source.inputs)
    for scheme in schemes:
        found |= scheme.fingerprints(truth)
    return found, {f"detector {each.name}'s LLRs": each.detection.llr_summary for each in schemes}


def _measure(schemes: list[Scheme], simulation: Simulation) -> Results:
    """Select all anchors, simulate all curves, and fill the tables."""
    config, source, journal = simulation.config, simulation.source, simulation.journal
    progress = partial(tqdm, mininterval=1, smoothing=0, disable=not journal.group.is_rank_zero)
    with progress(
        desc="selecting", total=(len(schemes) + 1) * len(source.names), unit="channel"
    ) as bar:
        reference = make_design(
            reference_scheme(config, source), source, journal, bar.update, "reference"
        )
        designs = [make_design(scheme, source, journal, bar.update) for scheme in schemes]
    results = Results(config)
    for design in designs:
        results.summary.append(summary_row(design, reference, source.sweeps))
        results.channels.extend(channel_rows(design, reference, source))

    curves = [(design, error) for design in designs for error in design.scheme.impairments]
    total = len(curves) * len(config.snr_points())
    with progress(desc="simulating", total=total, unit="point") as bar:
        points = [
            (design.scheme, point)
            for design, error in curves
            for point in _curve(simulation, design, error, bar.update)
        ]
    for scheme, point in points:
        results.points.append(point_row(scheme, point))
        results.counts.extend(count_rows(scheme, point, source))
    if config.rates:
        rows = (row for curve in curves for row in rate_rows(simulation, *curve))
        results.rates.extend(progress(rows, desc="rates", total=total, unit="point"))
    for row in results.summary:
        row["simulated_snr_db"] = (
            simulated_snr_db(row, results.points)
            if config.code_rate is None
            else simulated_coded_snr_db(
                row, results.rates, config.code_rate * config.bits_per_use()
            )
        )
    _warn_of_few_channels(config, points)
    drop_unused_columns(config, *results.tables().values())
    return results


def _curve(
    simulation: Simulation, design: Design, position_error: float, advance: Callable[[int], object]
) -> Iterator[Point]:
    """Yield the points by rising SNR, up to the first one below the target BER."""
    snr_points = simulation.config.snr_points()
    for done, snr_db in enumerate(snr_points, 1):
        yield (point := simulation.point(design, snr_db, position_error))
        if point.ber < simulation.config.target_ber:
            advance(len(snr_points) - done + 1)
            return
        advance(1)


def _warn_of_dependent_channels(source: ChannelSource) -> None:
    log, count = logging.getLogger("maim_torch"), len(source.names)
    if source.sweeps is not None and source.sweeps.any():
        log.warning(
            "The frequencies of one sweep are not independent channels, so the intervals treat "
            "the %d sweeps as the sample.",
            source.sweeps.max() + 1,
        )
    elif source.sweeps is not None:
        log.warning(
            "Warning: the %d channels are frequencies of one sweep, and are not independent. "
            "Another room may give results far outside the BER's intervals, and the other "
            "intervals are left empty. For intervals over rooms, put several sweeps in one file.",
            count,
        )
    elif source.file is not None and neighbors_look_alike(source.file.h[:count].flatten(2).numpy()):
        log.warning(
            "Warning: successive channels of the file look alike, as neighboring subcarriers or "
            "instants do. The intervals take them to be independent, and may be far too narrow."
        )


def _warn_of_few_channels(config: BenchmarkConfig, points: list[tuple[Scheme, Point]]) -> None:
    fragile: dict[str, float] = {}
    for scheme, point in points:
        is_precise = point.errors is None or point.errors.sum() >= config.min_errors
        if is_precise and effective_channel_count(point.bers) < _FEW_CHANNELS:
            fragile.setdefault(scheme.name, point.snr_db)
    if fragile and config.channels is None:
        logging.getLogger("maim_torch").warning(
            "Fewer than %d channels cause most errors of %s. There the true mean may lie above "
            "its interval; use more channels.",
            _FEW_CHANNELS,
            ", ".join(f"{name} from {snr_db:g} dB" for name, snr_db in fragile.items()),
        )
