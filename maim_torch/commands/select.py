"""``maim select``: where to put the antennas on the channels of a file.

By default the anchors are chosen among the file's own ports. With ``--fit``, a multipath model is
fitted to the measured values, and the anchors may stand anywhere in the measured area. The
predicted SNR then rests on the model, so the second half of this module checks each fit by
cross-validation, and explains a bad one.
"""

import logging
import math
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from maim_torch._utils.batches import divided, root_mean_square
from maim_torch.benchmark.stages import Anchors
from maim_torch.benchmark.transmitter import build_selector, move_off_grid
from maim_torch.channel import MAChannel, Paths
from maim_torch.commands.config import SelectConfig
from maim_torch.fitting import fit_sweep
from maim_torch.fitting.check import fit_errors, is_aliased, is_dense, order_follows_positions
from maim_torch.fitting.pursuit import MAX_PATHS
from maim_torch.io import ChannelSet
from maim_torch.io.contents import check_unpacked, unpacked_bytes
from maim_torch.metrics.bound import required_snr_db
from maim_torch.precoding.weights import best_weights, weighted
from maim_torch.region import Region, covering_grid, port_spacing
from maim_torch.runs.config import parse_scheme
from maim_torch.runs.options import noise_power
from maim_torch.runs.tables import aligned_text, csv_text
from maim_torch.selectors import (
    LearnedCostSelector,
    Selector,
    make_selector,
    optimizes,
    selector_options,
)
from maim_torch.selectors.checkpoint import read_checkpoint
from maim_torch.selectors.objectives import objective_for
from maim_torch.signal import check_plain
from maim_torch.strips import strip_limits, strip_ports

log = logging.getLogger("maim_torch")
_DEFAULT_SELECTOR = "learned+refine"
_MAX_PLOTTED = 8
_PLOT_NOTES = {"good": "", "drift unchecked": ", drift unchecked", "BAD": ", BAD FIT"}

_MIN_PORTS = 2048  # so that a rail or a small area offers as much choice as the paper's region
# An error this far above the noise at which a design works costs it about 1 dB.
_ERROR_OVER_NOISE_DB = 2.0
_MAX_ERROR_DB = -6.0  # however robust the design, such a fit has missed the main paths
_NEARLY_MAX_PATHS = MAX_PATHS - 4  # pruning may drop a few paths from a fit that hit the limit


def run(config: SelectConfig, file: str) -> str:
    """Select anchors on each channel of ``file``, and return them as CSV."""
    name = config.scheme or _default_scheme(config)
    _check_scheme(name, config)
    signal, measured = config.make_signal(), config.read(file)
    region = _fit_region(measured, config) if config.fit else measured.region
    if config.plot and region is None and parse_scheme(name).precodes:
        raise ValueError("--plot needs the ports' positions with +precode, and the file has none")
    selector = _selector(name, config, measured, region)  # it may refuse, so it precedes the fit
    known = _fitted_channels(measured, region) if config.fit and region else measured
    if (count := config.num_transmitters) > 1:
        _report_strips(config, known, is_projected=measured.places is not None)
    anchors = _select_anchors(name, selector, config, known)
    if parse_scheme(name).precodes:
        anchors = _precoded(anchors, config)
    snr_db = required_snr_db(anchors.channels, signal, code_rate=config.code_rate)
    qualities = []
    if config.fit:
        assert known.paths is not None
        assert anchors.positions is not None
        # A dwell averages the noise away, but not the error of a fit.
        block_snr_db = snr_db + 10 * math.log10(config.dwell)
        qualities = judge_fits(measured, known.paths, anchors.positions, block_snr_db)
    baseline = "Scheme 6 in each strip" if count > 1 else "Scheme 6"
    log.info(
        "Selected %s with %s%s. Required Es/N0 in dB, for %s%s%s:\n%s",
        _anchors_text(config),
        name,
        _blocks_text(config),
        _goal_text(config),
        " and no position error" if config.position_error else "",
        ". It is a prediction from the fit, not a measurement" if config.fit else "",
        _snr_table(known, {name: snr_db, baseline: _required_snr_db_of("scheme6", config, known)}),
    )
    parts = parse_scheme(name)
    if config.code_rate and name == parts.selector and not optimizes(name):
        log.info("%s is only rated for the code; %s+refine designs for it.", name, parts.selector)
    if qualities:
        _report_fits(measured, qualities)
    if any(quality.is_bad for quality in qualities):
        _warn_of_bad_fits(measured, qualities)
        _report_measured_ports(config, measured)
    if config.plot:
        notes = [f": fitted field{_PLOT_NOTES[quality.summary]}" for quality in qualities]
        _plot(Path(config.plot), config, measured, known, anchors, notes)
    return _anchor_table(measured, anchors, config.anchors)


def _check_scheme(name: str, config: SelectConfig) -> None:
    """Report the mistakes that the settings alone show, before the file is read."""
    config.warn_of_idle_alphabet()
    parts = parse_scheme(name)
    selector_options(parts.selector)
    if parts.uses_err_var:
        raise ValueError(f"{name} names a receiver, and /err_var changes no anchors; leave it out")
    if parts.is_robust or config.position_error:
        check_plain(config.make_signal(), "/robust" if parts.is_robust else "--position-error")
    if config.code_rate and (parts.is_robust or config.position_error):
        raise ValueError(
            f"{'/robust' if parts.is_robust else '--position-error'} designs for a position error, "
            "so it takes no --code-rate"
        )
    if parts.precodes and (parts.is_robust or config.position_error):
        raise ValueError("+precode knows no position error, and would undo a design for it")
    if parts.is_robust and not config.position_error:
        raise ValueError(f"{name} needs the --position-error to design for")
    if config.fit and config.num_subcarriers is not None:
        raise ValueError(
            "--fit finds no delays, so it cannot predict subcarriers; leave out one of --fit and "
            "--num-subcarriers"
        )


def _selector(
    name: str, config: SelectConfig, measured: ChannelSet, region: Region | None
) -> Selector:
    """Make the selector with which the scheme ``name`` starts, for the ports of ``region``."""
    parts = parse_scheme(name)
    if parts.placement == "continuous" and measured.paths is None and not config.fit:
        advice = "pass --fit to find them from the measured values"
        raise ValueError(
            f"{name} needs the channel between the ports, and the file lists no paths; "
            + ("leave out +continuous" if config.num_subcarriers else advice)
        )
    keys = "checkpoint", "effort", "position_error", "max_travel"
    options = {key: value for key in keys if (value := getattr(config, key)) is not None}
    link = region, config.anchors, config.make_signal()
    return build_selector(parts, *link, options, config.antenna_gap, config.code_rate)


def _report_strips(config: SelectConfig, channels: ChannelSet, is_projected: bool) -> None:
    """Say where each antenna may stand, since that depends on which ports have values."""
    count, gap, region = config.num_transmitters, config.antenna_gap, channels.region
    if region is None:
        runs = [channels.ports[run] for run in strip_ports(None, len(channels.ports), count, gap)]
        spans = [f"ports {int(run[0])} to {int(run[-1])}" for run in runs]
    else:
        axis, lower, upper = strip_limits(region, count, gap)
        ends = torch.stack([lower, upper], -1).round(decimals=9) + 0  # no -0 or 1e-17 for zero
        spans = [f"{'xy'[axis]} = {low:g} to {high:g} m" for low, high in ends.tolist()]
    log.info(
        "The antennas share out the ports that have values%s:%s",
        ", here in the coordinates of their own plane" if is_projected else "",
        "".join(f"\n  antenna {antenna}: {span}" for antenna, span in enumerate(spans)),
    )


def _anchors_text(config: SelectConfig) -> str:
    text = f"{config.anchors} anchors"
    if config.num_transmitters > 1:
        text = f"{config.anchors} anchor(s) for each of {config.num_transmitters} antennas"
    return f"{text} within {config.max_travel:g} m of travel" if config.max_travel else text


def _goal_text(config: SelectConfig) -> str:
    if config.code_rate is None:
        return "a union bound of 1e-3"
    wanted = config.code_rate * config.bits_per_use()
    return f"a code of rate {config.code_rate:.4g} (a bitwise rate of {wanted:.4g} bits per use)"


def _blocks_text(config: SelectConfig) -> str:
    if not config.make_signal().has_blocks:
        return ""
    band = f" on {config.num_subcarriers} subcarrier(s)" if config.num_subcarriers else ""
    rate = f"{config.bits_per_use():g} bits per use" + (" and subcarrier" if band else "")
    return f", for a dwell of {config.dwell}{band}: {rate}"


def _select_anchors(
    name: str, selector: Selector, config: SelectConfig, known: ChannelSet
) -> Anchors:
    """Run the scheme ``name`` on the ``known`` channels, which are measured or fitted."""
    parts, signal, gap = parse_scheme(name), config.make_signal(), config.antenna_gap
    region, no = known.region, noise_power(config.design_snr_db)
    ports, channels = selector(known.h, no)
    if region is None:
        return Anchors(channels, ports)
    if parts.placement == "port":  # the ports of a fit's grid are not those of the file
        return Anchors(channels, None if config.fit else ports, region.positions[ports])
    assert known.paths is not None
    link = known.paths, known.paths, region, ports, signal, no, config.position_error or 0, gap
    return move_off_grid(
        *link, max_travel=config.max_travel, offsets=known.offsets, code_rate=config.code_rate
    )


def _precoded(anchors: Anchors, config: SelectConfig) -> Anchors:
    """Give each anchor a weight, and its channel after that."""
    channels, no = anchors.channels, noise_power(config.design_snr_db)
    goal = objective_for(code_rate=config.code_rate)
    weights = best_weights(channels, config.make_signal(), no, goal)
    return anchors._replace(channels=weighted(channels, weights), weights=weights)


def _default_scheme(config: SelectConfig) -> str:
    if config.checkpoint and issubclass(
        read_checkpoint(config.checkpoint).kind, LearnedCostSelector
    ):
        return LearnedCostSelector.serves  # a search on the bound would undo what it has learned
    return f"{_DEFAULT_SELECTOR}+continuous" if config.fit else _DEFAULT_SELECTOR


def _required_snr_db_of(name: str, config: SelectConfig, channels: ChannelSet) -> Tensor:
    """Return the required SNR ``[K]`` of the selector ``name`` with its default options."""
    signal, region = config.make_signal(), channels.region
    aim = config.code_rate if optimizes(name) else None
    selector = make_selector(name, region, config.anchors, signal, **config.limits(), code_rate=aim)
    return required_snr_db(selector(channels.h).channels, signal, code_rate=config.code_rate)


def _report_measured_ports(config: SelectConfig, measured: ChannelSet) -> None:
    is_joint_block = config.num_transmitters > 1 and config.dwell > 1
    name = "scheme6" if is_joint_block else _DEFAULT_SELECTOR  # the default would refuse
    try:
        snr_db = _required_snr_db_of(name, config, measured)
    except ValueError:
        log.warning("The measured ports alone are too few for %s.", _anchors_text(config))
        return
    log.warning(
        "The measured ports alone, taken as exact, require this Es/N0 in dB%s. For those anchors, "
        "run without --fit:\n%s",
        " for the code" if config.code_rate else "",
        _snr_table(measured, {name: snr_db}),
    )


def _snr_table(channels: ChannelSet, snr_db: dict[str, Tensor]) -> str:
    rows = [
        {"channel": name} | {title: float(values[k]) for title, values in snr_db.items()}
        for k, name in enumerate(channels.names)
    ]
    return aligned_text(rows, {title: title for title in rows[0]})


def _anchor_table(measured: ChannelSet, anchors: Anchors, num_anchors: int) -> str:
    """List the anchors as CSV, in meters and in the file's own coordinates.

    There is a column z unless the ports lie in a horizontal plane, and a column antenna if there
    are several. The weights of ``+precode`` follow in two columns.
    """
    shape = anchors.channels.shape[:2]
    ports = None if anchors.ports is None else measured.ports[anchors.ports].tolist()
    if anchors.ports is not None and measured.places is not None:
        places = measured.places[anchors.ports].tolist()
    elif anchors.positions is not None:
        places = measured.places_at(anchors.positions).tolist()
    else:
        places = [[[None, None]] * shape[1]] * shape[0]
    weights = None if anchors.weights is None else torch.view_as_real(anchors.weights).tolist()
    rows = [
        {"channel": name}
        | ({"antenna": row // num_anchors} if shape[1] > num_anchors else {})
        | {"index": row % num_anchors, "port": ports and ports[k][row]}
        | dict(zip("xyz", place, strict=False))
        | (dict(zip(("weight_re", "weight_im"), weights[k][row], strict=True)) if weights else {})
        for k, name in enumerate(measured.names)
        for row, place in enumerate(places[k])
    ]
    return csv_text(rows)


def _plot(
    path: Path,
    config: SelectConfig,
    measured: ChannelSet,
    known: ChannelSet,
    anchors: Anchors,
    notes: list[str],
) -> None:
    from maim_torch.plots.figures import save_figure
    from maim_torch.plots.maps import Marks, plot_placement, plot_selection

    h, signal, gap = known.h[:_MAX_PLOTTED], config.make_signal(), config.antenna_gap
    titles = [f"Channel {known.names[k]}{notes[k] if notes else ''}" for k in range(len(h))]
    if anchors.ports is not None and anchors.weights is None:
        figure = plot_selection(
            known.region, h, anchors.ports[: len(h)], signal, titles, antenna_gap=gap
        )
    else:
        assert known.region is not None
        assert measured.region is not None
        assert anchors.positions is not None
        marks = list(map(Marks, anchors.positions, anchors.channels))
        probes = [Marks(measured.region.positions, values) for values in measured.h]
        figure = plot_placement(
            known.region, h, marks, probes if config.fit else None, signal, titles, gap
        )
    path.parent.mkdir(parents=True, exist_ok=True)
    save_figure(figure, path)
    log.info("Drew %d of %d channel(s) in %s.", len(titles), len(known.names), path)


class FitQuality(NamedTuple):
    """The errors of one channel's fit, in dB relative to the probes' mean power.

    Attributes:
        num_paths: The number of paths that the fit found.
        held_out_db: The cross-validation error, on probes that were left out of the fit.
        at_anchors_db: The estimated error at the anchors.
        tolerated_db: The largest error that the design can bear.
        is_aliased: Whether paths from different directions look alike at the probes.
        hides_drift: Whether the probes are listed along a route, where a drift of the phase would
            pass for part of the channel.
    """

    num_paths: int
    held_out_db: float
    at_anchors_db: float
    tolerated_db: float
    is_aliased: bool
    hides_drift: bool

    @property
    def is_bad(self) -> bool:
        return self.is_aliased or max(self.held_out_db, self.at_anchors_db) > self.tolerated_db

    @property
    def summary(self) -> str:
        if self.is_bad:
            return "BAD"
        return "drift unchecked" if self.hides_drift else "good"


def _fit_region(measured: ChannelSet, config: SelectConfig) -> Region:
    """Lay a dense grid over the measured area, on which the fit is searched."""
    if measured.paths is not None:
        raise ValueError(
            "--fit is for measured ports, but this file lists the paths themselves; "
            "leave it out, and end --scheme in +continuous"
        )
    if measured.region is None:
        raise ValueError("--fit needs the ports' positions, and the file has none")
    probes, wavelength = measured.region.positions, measured.region.wavelength
    step, min_ports = (
        port_spacing(wavelength, config.correlation),
        max(_MIN_PORTS, 4 * config.anchors),
    )
    region = Region(covering_grid(probes, wavelength, step, min_ports), wavelength)
    shape = len(measured.h), len(region.positions), measured.h.shape[-1]
    check_unpacked("the fitted channels", unpacked_bytes(shape))
    return region


def _fitted_channels(measured: ChannelSet, region: Region) -> ChannelSet:
    """Fit paths to ``measured``, and evaluate them on the ports of ``region``."""
    assert measured.region is not None
    probes, wavelength = measured.region.positions, measured.region.wavelength
    if measured.region.wavelength_origin == "assumed":
        log.info("The fit assumes a wavelength of %g m; --wavelength gives another.", wavelength)
    if measured.wavelengths is not None:
        log.info("Each frequency is fitted at its own wavelength.")
    paths = fit_sweep(probes, measured.h, wavelength, measured.wavelengths)
    ports = torch.arange(len(region.positions))
    return ChannelSet(MAChannel(region)(paths), region, measured.names, ports, paths)


def judge_fits(
    measured: ChannelSet, paths: Paths, anchors: Tensor, snr_db: Tensor
) -> list[FitQuality]:
    """Cross-validate each channel's fit, and compare its errors with what the design can bear.

    ``anchors`` ``[K, T·N, 2]`` need the Es/N0 ``snr_db`` ``[K]`` on the fitted ``paths``. An error
    of the fit acts like more noise, so it may lie at most 2 dB above the noise power at that Es/N0,
    and must lie 6 dB or more below the mean channel power.
    """
    assert measured.region is not None
    common, qualities = measured.region.wavelength, []
    wavelengths = (
        [common] * len(measured.h)
        if measured.wavelengths is None
        else measured.wavelengths.tolist()
    )
    probes = {each: Region(measured.region.positions, each) for each in wavelengths}
    aliased = {each: is_aliased(region) for each, region in probes.items()}
    hides_drift = order_follows_positions(measured.region)
    for k, (h, wavelength) in enumerate(zip(measured.h, wavelengths, strict=True)):
        rms = root_mean_square(h)
        own = paths[k] / rms
        own = replace(own, directions=own.directions * (wavelength / common))
        errors = fit_errors(probes[wavelength], divided(h, rms), own, anchors[k])
        held_out, at_anchors = (10 * math.log10(max(error, 1e-30)) for error in errors)
        noise_db = -float(snr_db[k]) - 20 * math.log10(rms)  # over the mean power, like the errors
        tolerated = min(noise_db + _ERROR_OVER_NOISE_DB, _MAX_ERROR_DB)
        num_paths = int(own.gains.any(-1).sum())
        qualities.append(
            FitQuality(num_paths, held_out, at_anchors, tolerated, aliased[wavelength], hides_drift)
        )
    return qualities


def _report_fits(measured: ChannelSet, qualities: list[FitQuality]) -> None:
    rows = [
        {"channel": name, "fit": quality.summary} | quality._asdict()
        for name, quality in zip(measured.names, qualities, strict=True)
    ]
    columns = {
        "channel": "channel",
        "num_paths": "paths",
        "held_out_db": "held-out error",
        "at_anchors_db": "at the anchors",
        "tolerated_db": "tolerated",
        "fit": "fit",
    }
    log.info(
        "The fit's error on held-out probes, which it did not see, and its estimated error at the "
        "anchors, in dB over the mean power:\n%s",
        aligned_text(rows, columns),
    )
    if qualities[0].hides_drift:
        log.warning(
            "Warning: the file's order follows the positions. If they were measured in that order, "
            "drift cannot be seen: a phase that drifts during the scan looks like tilted paths and "
            "fits well, yet the predicted Es/N0 can be many dB too low, with or without --fit. "
            "Visit the positions in random order and list them as visited; drift then shows as a "
            "bad fit. Shuffling the rows of this file does not help."
        )


def _warn_of_bad_fits(measured: ChannelSet, qualities: list[FitQuality]) -> None:
    """Say what is wrong with the bad fits, and name the likely causes."""
    assert measured.region is not None
    wavelength, faults = f"--wavelength (now {measured.region.wavelength:g} m)", []
    missed = [each for each in qualities if each.held_out_db > each.tolerated_db]
    num_at_limit = sum(each.is_bad and each.num_paths >= _NEARLY_MAX_PATHS for each in qualities)
    needs_no_fit = num_at_limit > 0 and is_dense(measured.region)
    if num_at_limit:
        faults.append(
            f"In {num_at_limit} channel(s) it is at or near the limit of {MAX_PATHS} paths, so the "
            "area may hold more paths than a fit can."
        )
        if needs_no_fit:
            faults.append("A scan this dense needs no fit: run without --fit.")
        else:
            faults.append("Spend the probes on a smaller area, where fewer paths can be resolved.")
    if missed:
        causes = [
            f"a wrong {wavelength}",
            "noisy probes, whose own noise is part of that error",
            "drift of the phase or gain during the scan",
            "a source so close that its waves are not plane",
            f"more paths than the limit of {MAX_PATHS}",
        ]
        if not needs_no_fit:
            causes.insert(0, f"too few probes (now {len(measured.ports)}) for this channel's paths")
        faults.append(
            "Its error on held-out probes is too large for this design. Possible causes:"
            + "".join(f"\n  - {cause}" for cause in causes)
        )
    is_unsteady = any(
        each.held_out_db <= each.tolerated_db < each.at_anchors_db for each in qualities
    )
    has_aliases = any(each.is_aliased for each in qualities)
    if is_unsteady and not (has_aliases or needs_no_fit):
        faults.append(
            "Its error at the anchors is too large for this design. Likely cause: too few probes, "
            "at least in a part of the rectangle that they span."
        )
    if has_aliases:
        faults.append(
            "Different directions look alike at these probes, so the channel between them is "
            "unknown, however small the held-out error. Likely causes: too few probes, on a "
            "regular grid with steps above half a wavelength, in a few clumps or on a narrow "
            f"slanted strip, or a wrong {wavelength}. Scatter the probes at random."
        )
    log.warning(
        "Warning: the fit is bad in %d of %d channel(s). Do not trust those anchors or their "
        "predicted Es/N0.\n%s",
        sum(each.is_bad for each in qualities),
        len(qualities),
        "\n".join(faults),
    )
