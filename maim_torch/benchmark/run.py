"""Runs a benchmark: every scheme on the same channels, in a folder that can be resumed."""

import logging
from collections.abc import Callable, Iterator, Mapping
from contextlib import nullcontext
from functools import partial
from pathlib import Path

from tqdm import tqdm

from maim_torch._utils.checks import check_memory
from maim_torch._utils.options import warn_of_no_effect
from maim_torch.benchmark.bounds import bound_rows, needs_more_points
from maim_torch.benchmark.config import GROWING, WITHOUT_EFFECT, BenchmarkConfig
from maim_torch.benchmark.crossings import simulated_interval
from maim_torch.benchmark.design import Design, make_design, true_channels
from maim_torch.benchmark.growth import (
    Fingerprints,
    FirstRun,
    first_run,
    has_grown,
    replacing_smaller_run,
    tagged,
)
from maim_torch.benchmark.journal import Journal
from maim_torch.benchmark.rates import rate_rows
from maim_torch.benchmark.results import Results, load_results
from maim_torch.benchmark.schemes import Scheme, build_schemes, reference_places, reference_scheme
from maim_torch.benchmark.simulate import Point, Simulation
from maim_torch.benchmark.statistics import effective_channel_count, neighbors_look_alike
from maim_torch.benchmark.table_files import FILES
from maim_torch.benchmark.tables import (
    channel_rows,
    count_rows,
    drop_unused_columns,
    point_row,
    summary_row,
)
from maim_torch.benchmark.transmitter import SelectorFunction
from maim_torch.detectors._engine.dispatch import override
from maim_torch.io.saved import is_saved, save_channels
from maim_torch.runs import upgrade
from maim_torch.runs.config import config_text
from maim_torch.runs.distributed import ProcessGroup, launch
from maim_torch.runs.folder import run_folder
from maim_torch.runs.options import noise_power
from maim_torch.runs.source import DTYPE, ChannelSource, batches_of
from maim_torch.runs.stored import stored_run
from maim_torch.runs.tables import printable

_DEFAULT_CHANNELS = 100
_FEW_CHANNELS = 5
_MAY_DIFFER = *WITHOUT_EFFECT, *GROWING  # has_grown compares the latter
CHANNELS_FILE = "channels.npz"


def run_benchmark(
    config: BenchmarkConfig,
    out: str | Path | None = None,
    selectors: Mapping[str, SelectorFunction] | None = None,
) -> Results:
    r"""Simulate the bit error rate (BER) of each scheme in ``config``, on the same channels.

    Each scheme selects its anchors on every channel, and is rated by the Es/N0 at which its union
    bound is ``required_ber``. Then a Monte Carlo simulation sends :math:`S` uses, or blocks, of
    :math:`B` random bits over each of the :math:`K` channels, and counts the errors :math:`e_k`:

    .. math::
        \mathrm{BER} = \frac{1}{K S B} \sum_{k=1}^{K} e_k

    With ``estimator="importance"``, importance sampling estimates the same mean. The confidence
    intervals include the variation between channels. Schemes 1 to 6 are those of the paper.

    With a ``code_rate``, the schemes that optimize design for that code, and all are rated by
    ``required_snr_db(..., code_rate=code_rate)``. The simulated BER stays uncoded.

    Args:
        config: The link, the schemes and the SNR points.
        out: A folder to save the run in. If it holds the same run, that run is resumed. If it holds
            one with fewer schemes, SNR points or channels, or without the rates, that run grows.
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
    opened = upgrade.open_run(config, out)
    config, stored = opened.config, opened.stored
    source = ChannelSource(config, config.num_channels, _DEFAULT_CHANNELS, "benchmark")
    built = build_schemes(config, source, selectors or {}, stored)
    schemes = opened.schemes(
        built, lambda: stored is not None and has_grown(stored, config, source, built)
    )
    if config.reference is not None:
        reference_places(schemes, config.reference)
    if config.save_channels:
        if out is None:
            raise ValueError("save_channels needs a folder to write to; pass out=")
        source.check_can_save()
    _check_block_fits(config, source)
    _warn_of_dependent_channels(source)
    config.warn_of_idle_alphabet()
    if config.given("required_ber") and config.target_ber > config.required_ber:
        logging.getLogger("maim_torch").warning(
            "Warning: the curves may stop at the target_ber of %g, before the required_ber.",
            config.target_ber,
        )
    if not any(each.optimizes for each in schemes):
        warn_of_no_effect(config.given("design_snr_db"), "no scheme optimizes its anchors")
    return launch(partial(_run, config, source, schemes, out), config)


def _check_block_fits(config: BenchmarkConfig, source: ChannelSource) -> None:
    """Refuse blocks so long that one for each channel exceeds ``max_bits``, or the memory."""
    signal, least_bits = config.make_signal(), len(source.names) * config.num_bits()
    if signal.has_blocks and config.max_bits < least_bits:
        raise ValueError(
            f"max_bits must allow one block on each of the {len(source.names)} channels, which is "
            f"{least_bits:,} bits, got {config.max_bits:g}"
        )
    # A detector holds a score for each joint point beside the signal and its noise.
    num_points = 2 ** signal.single_use().num_bits(config.anchors)
    size = (3 * source.batches[0].stop * source.num_receivers + num_points) * signal.block_size
    check_memory(f"with a dwell of {signal.dwell:,}, a batch of blocks", size * DTYPE.itemsize)


@override(fused=False)  # that kernel rounds otherwise, and no count may depend on an extra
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
    first = group.broadcast(lambda: first_run(stored_run(out), config, source, schemes))
    trials = group.all_gather(partial(_fingerprints, schemes, config, source, first, group))
    group.broadcast(partial(_check_ranks_agree, *(compared for _, compared in trials)))
    if out is None:
        return _measure(schemes, Simulation(config, source, Journal(group, None)))

    by_scheme = trials[0][0]
    of_schemes = {key: value for own in by_scheme.values() for key, value in own.items()}
    inputs = source.inputs | of_schemes
    may_differ = *_MAY_DIFFER, *(f"scheme {each.name}" for each in schemes if each.is_replaced)
    from_file = source.from_file
    with run_folder(
        out, "benchmark", config, inputs, may_differ, group, of_schemes, from_file=from_file
    ) as folder:

        def compare() -> tuple[FirstRun, bool, bool]:
            # Read again, since another run may have begun or grown here before the lock was ours.
            stored = stored_run(folder)
            assert stored is not None
            is_grown = has_grown(stored, config, source, schemes, by_scheme)
            saves = _must_save_channels(folder, config, source, is_grown)
            return first_run(stored, config, source, schemes), is_grown, saves

        first, is_grown, saves_channels = group.broadcast(compare)
        is_revised = any(each.is_revised or _simulates_rates(each, config) for each in schemes)
        is_revised |= source.sweeps is not None
        results, keep_files = None, True
        if not is_grown:
            results = group.broadcast(
                partial(upgrade.finished_results, folder, load_results, is_revised)
            )
        if results is None:
            journal = Journal(group, folder / "progress.jsonl", first.num_channels)
            simulation = Simulation(config, source, journal)
            results = _measure(tagged(schemes, first, by_scheme), simulation)
            keep_files = not journal.has_new_entries
        if group.is_rank_zero:
            text = config_text(
                "benchmark", config, inputs=inputs, from_file=from_file, first_run=first._asdict()
            )
            with replacing_smaller_run(folder, text) if is_grown else nullcontext(folder) as target:
                results.save(target, keep_files)
                if saves_channels:
                    save_channels(target / CHANNELS_FILE, source.channel_set(), config.bandwidth)
            if is_grown and not results.bounds:  # the run's own points have filled the gaps
                (folder / FILES["bounds"]).unlink(missing_ok=True)
    return results


def _must_save_channels(
    folder: Path, config: BenchmarkConfig, source: ChannelSource, is_grown: bool
) -> bool:
    """Tell whether ``channels.npz`` is asked for and missing, or must grow with the run."""
    path = folder / CHANNELS_FILE
    if not path.exists():
        return config.save_channels
    if is_saved(path) and not (isinstance(config.channels, str) and path.samefile(config.channels)):
        source.check_can_save()
        return is_grown
    if config.save_channels:
        raise ValueError(
            f"{path} is damaged, or was not written by this run; move it away for save_channels"
        )
    return False


def _simulates_rates(scheme: Scheme, config: BenchmarkConfig) -> bool:
    return config.rates and not all(map(scheme.bound_holds, scheme.impairments))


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
    schemes: list[Scheme],
    config: BenchmarkConfig,
    source: ChannelSource,
    first: FirstRun,
    group: ProcessGroup,
) -> tuple[Fingerprints, dict[str, str]]:
    """Try every scheme on the first channels, which raises any error before the run starts.

    Returns:
        Each scheme's fingerprints, to store in ``config.yaml``, and all that the processes compare.
        That includes summaries of custom detectors' LLRs, whose last digits may differ on resuming.
    """
    truth = true_channels(source, batches_of(source.count_for(first.num_channels))[0], group.device)
    no = noise_power(first.lowest_snr_db)
    reference_scheme(config, source).fingerprints(truth, no)
    by_scheme: Fingerprints = {}
    compared = dict(source.inputs)
    for scheme in schemes:
        found = scheme.fingerprints(truth, no)
        by_scheme[scheme.name] = by_scheme.get(scheme.name, {}) | found
        compared |= found | {f"detector {scheme.name}'s LLRs": scheme.detection.llr_summary}
    return by_scheme, compared


def _measure(schemes: list[Scheme], simulation: Simulation) -> Results:
    """Select all anchors, simulate all curves, and fill the tables."""
    config, source, journal = simulation.config, simulation.source, simulation.journal
    progress = partial(tqdm, mininterval=1, smoothing=0, disable=not journal.group.is_rank_zero)
    total = (len(schemes) + (config.reference is None)) * len(source.names)
    with progress(desc="selecting", total=total, unit="channel") as bar:
        design_of = partial(make_design, source=source, journal=journal, advance=bar.update)
        if config.reference is None:
            references = [design_of(reference_scheme(config, source), purpose="reference")]
            references *= len(schemes)
        designs = [design_of(scheme) for scheme in schemes]
    if config.reference is not None:
        references = [designs[place] for place in reference_places(schemes, config.reference)]
    results = Results(config, inputs=source.inputs, from_file=source.from_file)
    for design, reference in zip(designs, references, strict=True):
        results.summary.append(summary_row(design, reference))
        results.channels.extend(channel_rows(design, reference, source))

    curves = [(design, error) for design in designs for error in design.scheme.impairments]
    total = len(curves) * len(config.snr_points())
    with progress(desc="simulating", total=total, unit="point") as bar:
        points: list[tuple[Scheme, Point]] = []
        for design, error in curves:
            own = list(_curve(simulation, design, error, bar.update))
            points += [(design.scheme, point) for point in own]
            if needs_more_points(config):
                results.bounds.extend(bound_rows(design, own))
    for scheme, point in points:
        results.points.append(point_row(scheme, point))
        results.counts.extend(count_rows(scheme, point, source))
    if config.rates:
        rows = (row for curve in curves for row in rate_rows(simulation, *curve))
        results.rates.extend(progress(rows, desc="rates", total=total, unit="point"))
    curve_points = results.curve_points
    for row in results.summary:
        row |= simulated_interval(config, row, curve_points, results.rates)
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
            "Fewer than %d channels cause most errors of %s. The BER's intervals are wide there; "
            "more channels narrow them.",
            _FEW_CHANNELS,
            printable(", ".join(f"{name} from {at:g} dB" for name, at in fragile.items())),
        )
