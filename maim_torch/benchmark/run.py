"""``maim benchmark``: every scheme on the same channels, in a folder that can be resumed."""

import logging
from collections.abc import Mapping
from contextlib import nullcontext
from functools import partial
from pathlib import Path

from tqdm import tqdm

from maim_torch.benchmark.config import BenchmarkConfig
from maim_torch.benchmark.design import Design, make_design
from maim_torch.benchmark.results import Results
from maim_torch.benchmark.schemes import Scheme, Select, build_schemes, reference_scheme
from maim_torch.benchmark.simulate import Simulation
from maim_torch.benchmark.statistics import carrying_channels
from maim_torch.benchmark.tables import channel_rows, count_rows, point_row, summary_row
from maim_torch.benchmark.work import Work
from maim_torch.runs.fingerprints import channels_fingerprint, fingerprint, weights_fingerprint
from maim_torch.runs.folder import run_folder
from maim_torch.runs.source import ChannelSource
from maim_torch.runs.team import Team, launch
from maim_torch.selectors import Selector

_DEFAULT_CHANNELS = 100
_FEW_CHANNELS = 5


def run_benchmark(
    config: BenchmarkConfig,
    out: str | Path | None = None,
    selectors: Mapping[str, Select] | None = None,
) -> Results:
    """Benchmark the schemes of ``config``. With ``out``, save there, or resume the same run.

    ``selectors`` adds your own by name: each maps ``h`` ``[K, Q, R]`` to ports ``[K, N]``.

    Example:
        >>> config = BenchmarkConfig(schemes=["scheme6"], baselines=[], num_channels=2, snr_db=[10])
        >>> run_benchmark(config).summary[0]["gain_db"]
        0.0
    """
    source = ChannelSource(config, config.num_channels, _DEFAULT_CHANNELS, "benchmark")
    if any(config.position_error) and source.region is None:
        raise ValueError("position_error needs the ports' positions, and the file has none")
    schemes = build_schemes(config, source, selectors or {})
    # Whatever can be refused is refused before a folder is made.
    first = source.h(source.blocks[0])
    for scheme in reference_scheme(config), *schemes:
        if isinstance(scheme.select, Selector):
            scheme.select.normalize(first, None)
    return launch(partial(_run, config, source, schemes, out), config)


def _run(
    config: BenchmarkConfig,
    source: ChannelSource,
    schemes: list[Scheme],
    out: str | Path | None,
    team: Team,
) -> Results:
    if team.device.type == "mps":
        raise ValueError("the benchmark computes in double precision, which mps lacks; use cpu")
    inputs = team.from_first(lambda: _fingerprints(schemes, config, source, team))
    hardware = "devices", "num_nodes", "accelerator"
    with (
        run_folder(out, "benchmark", config, inputs, hardware, team)
        if out
        else nullcontext() as folder
    ):
        work = Work(team, folder and folder / "progress.jsonl")
        results = _measure(schemes, Simulation(config, source, work))
        if folder and team.is_first:
            results.save(folder, keep_files=not work.did_anything)
    return results


def _fingerprints(
    schemes: list[Scheme], config: BenchmarkConfig, source: ChannelSource, team: Team
) -> dict[str, str]:
    """Of what the settings do not hold, so that a changed selector never meets stale results."""
    found, block = channels_fingerprint(config.channels), source.blocks[0]
    for scheme in schemes:
        if scheme.is_users:
            ports = scheme.ports(source.h(block).to(team.device), config, block).tolist()
            found[f"scheme {scheme.name}"] = fingerprint(f"{ports}{scheme.source_code()}".encode())
        elif isinstance(scheme.select, Selector) and (
            weights := dict(scheme.select.named_parameters())
        ):
            found[f"scheme {scheme.name}"] = weights_fingerprint(weights)
    return found


def _measure(schemes: list[Scheme], simulation: Simulation) -> Results:
    config, source, work = simulation.config, simulation.source, simulation.work
    progress = partial(tqdm, mininterval=1, smoothing=0, disable=not work.team.is_first)
    with progress(
        desc="selecting", total=(len(schemes) + 1) * len(source.names), unit="channel"
    ) as bar:
        reference = make_design(
            reference_scheme(config), config, source, work, bar.update, "reference"
        )
        designs = [make_design(scheme, config, source, work, bar.update) for scheme in schemes]
    results = Results(config)
    for design in designs:
        results.summary.append(summary_row(design, reference))
        results.channels.extend(channel_rows(design, reference, source))

    snr_points = config.snr_points()
    curves = [(design, error) for design in designs for error in _errors_of(design, config)]
    fragile: dict[str, float] = {}
    with progress(desc="simulating", total=len(curves) * len(snr_points), unit="point") as bar:
        for design, error in curves:
            for done, snr_db in enumerate(snr_points, 1):
                point = simulation.point(design, snr_db, error)
                results.points.append(point_row(design.scheme.name, point))
                results.counts.extend(count_rows(design.scheme.name, point, source))
                if (
                    point.errors.sum() >= config.min_errors
                    and carrying_channels(point.errors) < _FEW_CHANNELS
                ):
                    fragile.setdefault(design.scheme.name, snr_db)
                bar.update()
                if point.ber < config.target_ber:
                    bar.update(len(snr_points) - done)
                    break
    if fragile and config.channels is None:
        logging.getLogger("maim_torch").warning(
            "Fewer than %d channels cause most errors of %s. There the true mean may lie above "
            "its interval; use more channels.",
            _FEW_CHANNELS,
            ", ".join(f"{name} from {snr_db:g} dB" for name, snr_db in fragile.items()),
        )
    if not any(config.position_error):
        for row in *results.summary, *results.channels, *results.points, *results.counts:
            del row["position_error"]
    return results


def _errors_of(design: Design, config: BenchmarkConfig) -> list[float]:
    designed_for = design.scheme.designed_for
    return config.position_error if designed_for is None else [designed_for]
