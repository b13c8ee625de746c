"""Measure what anchors between the ports gain, and what knowing only a few probes loses.

python experiments/off_grid.py [settings] [errors] [probes] [area] [drift] [calibration]

Each name prints one table. In that order, the results are in
docs/results/probes.md#leaving-the-grid, docs/results/probes.md#position-error,
docs/results/probes.md#how-many-probes, docs/results/probes.md#a-small-area-can-beat-a-large-one,
docs/results/probes.md#drift and docs/results/probes.md#how-sure-the-posterior-is.
"""

import argparse
import math
import statistics
import time
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor

import maim_torch as mt
from maim_torch.commands.select import judge_fits
from maim_torch.io import ChannelSet
from maim_torch.positions.descent import ShiftedAnchors
from maim_torch.positions.near_pairs import NearPairs
from maim_torch.runs.source import stream
from maim_torch.runs.tables import aligned_text

T = TypeVar("T")
DTYPE, WAVELENGTH = torch.complex128, 0.3
# Channels, the ports' correlation ρ, anchors, the QAM order and receive antennas.
SETTINGS = {
    "headline": (64, 0.9, 16, 4, 1),
    "2 antennas": (32, 0.9, 16, 4, 2),
    "4 antennas": (16, 0.9, 16, 4, 4),
    "32-QAM": (8, 0.7, 16, 32, 1),
    "128 anchors": (8, 0.7, 128, 4, 1),
}


def timed(work: Callable[..., T], *arguments: object) -> tuple[T, float]:
    start = time.process_time()
    return work(*arguments), time.process_time() - start


class Link:
    """The random channels of one setting, with the steps to place anchors and to rate them."""

    def __init__(self, setting: str, max_channels: int, paths: mt.Paths | None = None) -> None:
        count, correlation, self.num_anchors, order, receivers = SETTINGS[setting]
        generator = stream("off grid", setting)
        self.paths = paths or mt.sample_paths(
            min(count, max_channels), 12, receivers, generator=generator, dtype=DTYPE
        )
        self.region, self.symbols = (
            mt.Region.grid(correlation=correlation),
            mt.qam(order, dtype=DTYPE),
        )
        self.channel = mt.MAChannel(self.region)
        self.h = self.channel(self.paths)
        self.scheme6_db = self.snr_db(self.select("scheme6"))

    def select(
        self, name: str, h: Tensor | None = None, no: Tensor | None = None, **options: Any
    ) -> Tensor:
        """Give the positions that the named selector picks on the grid, for ``h`` if given."""
        selector = mt.make_selector(name, self.region, self.num_anchors, self.symbols, **options)
        return self.region.positions[selector(self.h if h is None else h, no).ports]

    def move(self, start: Tensor, no: Tensor | None = None, **options: Any) -> Tensor:
        """Move the anchors from ``start`` to better positions off the grid."""
        return mt.optimize_positions(self.paths, self.region, start, self.symbols, no, **options)

    def snr_db(self, positions: Tensor) -> Tensor:
        """Give each true channel's required SNR with anchors at ``positions``."""
        return mt.required_snr_db(self.channel.at(self.paths, positions), self.symbols)

    def gain_db(self, positions: Tensor) -> float:
        """Give the mean gain in required SNR over Scheme 6."""
        return float((self.scheme6_db - self.snr_db(positions)).mean())

    def snr_with_error_db(self, positions: Tensor, error: float) -> Tensor:
        """Find the required SNR under position error by bisection; it is 40 dB if none suffices."""
        field = ShiftedAnchors.build(self.channel, self.paths, positions).field(positions)
        bound = NearPairs(self.symbols, self.num_anchors, 2 * torch.pi * error / WAVELENGTH)
        snr_db = torch.full_like(self.scheme6_db, 20)
        for halving in range(14):
            is_short = bound.log_bound(field, 10 ** (-snr_db / 10)).exp() > 1e-3
            snr_db += torch.where(is_short, 10, -10) / 2**halving
        return snr_db


def settings(max_channels: int, names: list[str]) -> list[dict]:
    """Gains in dB over Scheme 6; +c is +continuous. Times are shares of scheme6+refine's."""
    rows, warm = [], Link("32-QAM", max_channels)
    warm.move(warm.select("scheme6"))
    for setting in names:
        link, row, times = Link(setting, max_channels), {"setting": setting}, {}
        for name in "scheme6+refine", "learned", "learned+refine":
            link.select(name, link.h[:1])  # the first call pays for imports
            start, times[name] = timed(link.select, name)
            end, times[f"{name}, moving"] = timed(link.move, start)
            row |= {name: link.gain_db(start), f"{name}+c": link.gain_db(end)}
        unit, moving = times["scheme6+refine"], times["learned, moving"]
        rows.append(
            row
            | {"time of +c": moving / unit, "time of learned+c": (times["learned"] + moving) / unit}
        )
    return rows


def errors(max_channels: int) -> list[dict]:
    """Required SNR in dB under position error. Only the /robust designs allow for that error."""
    link, rows = Link("headline", max_channels), []
    designs = {name: link.select(name) for name in ("scheme6", "scheme6+refine", "learned+refine")}
    designs["learned+refine+continuous"] = link.move(designs["learned+refine"])
    for error in 0, WAVELENGTH / 200, WAVELENGTH / 100:
        robust = link.select("learned+refine", position_error=error)
        designs["learned+refine/robust"] = robust
        designs["learned+refine+continuous/robust"] = link.move(robust, position_error=error)
        for name, positions in designs.items():
            snr_db = link.snr_with_error_db(positions, error)
            row = {"design": name, "error (m)": float(error), "mean": float(snr_db.mean())}
            rows.append(row | {"median": float(snr_db.median()), "never": int((snr_db > 39).sum())})
    return rows


def rich_paths(size: int, receivers: int = 1) -> mt.Paths:
    """Draw ``size`` rich-scattering channels of 200 paths, the l-th with amplitude 1/l."""
    rich = mt.sample_paths(size, 200, receivers, generator=stream("off grid", "room"), dtype=DTYPE)
    decay = 1 / torch.arange(1, 201, dtype=torch.double).unsqueeze(-1)
    rich.gains *= decay / decay.square().mean().sqrt()
    return rich


def probes(max_channels: int) -> list[dict]:
    """Loss in dB against perfect knowledge, from probes at 20 dB."""
    size = min(16, max_channels)
    few = mt.sample_paths(size, 12, generator=stream("off grid", "few"), dtype=DTYPE)
    rows = []
    for name, paths in {"12 paths": few, "200 paths": rich_paths(size)}.items():
        link, generator = Link("headline", size, paths), stream("off grid", "probes")
        perfect_db = link.snr_db(link.move(link.select("learned+refine")))
        for count in 64, 128, 256:
            places = 2 * torch.rand(size, count, 2, generator=generator, dtype=torch.double) - 1
            samples = mt.awgn(link.channel.at(paths, places), 0.01, generator=generator)
            fit, seconds = timed(mt.fit_paths, places, samples, WAVELENGTH)
            start = link.select("learned+refine", link.channel(fit))
            fitted = mt.optimize_positions(fit, link.region, start, link.symbols)
            ports = mt.make_selector("scheme6+refine", None, 16, link.symbols)(samples).ports
            alone = places.gather(1, ports.unsqueeze(-1).expand(-1, -1, 2))
            row = {"channel": name, "probes": count, "fit (s)": seconds / size}
            for title, positions in {"from the fit": fitted, "among the probes": alone}.items():
                row[title] = float((link.snr_db(positions) - perfect_db).mean())
            rows.append(row)
    return rows


def anchors_from_fit(fit: mt.Paths, region: mt.Region, symbols: Tensor) -> Tensor:
    """Place 16 anchors by learned+refine+continuous, taking the fitted paths as the channel."""
    selector = mt.make_selector("learned+refine", region, 16, symbols)
    start = region.positions[selector(mt.MAChannel(region)(fit)).ports]
    return mt.optimize_positions(fit, region, start, symbols)


def area(max_channels: int) -> list[dict]:
    """Loss in dB against perfect knowledge of the whole region, from 64 probes of 200 paths."""
    rows, size = [], min(16, max_channels)
    for receivers in 1, 2:
        link = Link("headline", size, rich_paths(size, receivers))
        perfect_db = link.snr_db(link.move(link.select("learned+refine")))
        for side in 20 / 3, 3.0, 2.0, 1.0:
            # The same pattern and noise as in probes(), shrunk to the square.
            half_width, generator = side * WAVELENGTH / 2, stream("off grid", "probes")
            places = 2 * torch.rand(size, 64, 2, generator=generator, dtype=torch.double) - 1
            places *= half_width
            samples = mt.awgn(link.channel.at(link.paths, places), 0.01, generator=generator)
            fit = mt.fit_paths(places, samples, WAVELENGTH)
            # A small square gets a finer grid of about 2,000 ports, as in maim select --fit.
            correlation = max(0.9, 1 - (torch.pi * side / 45) ** 2)
            square = mt.Region.grid(half_width, WAVELENGTH, correlation)
            loss = link.snr_db(anchors_from_fit(fit, square, link.symbols)) - perfect_db
            row = {"antennas": receivers, "side (wavelengths)": side, "mean": float(loss.mean())}
            rows.append(row | {"standard error": float(loss.std()) / len(loss) ** 0.5})
    return rows


def drift(max_channels: int) -> list[dict]:
    """Medians in dB for 16 × 16 probes at 30 dB, whose phase drifts evenly during the scan."""
    size, generator = min(8, max_channels), stream("off grid", "drift")
    link, rows = Link("headline", size, mt.sample_paths(size, generator=generator, dtype=DTYPE)), []
    ticks = 0.4 * WAVELENGTH * (torch.arange(16, dtype=torch.double) - 7.5)
    raster, square = torch.cartesian_prod(ticks, ticks).flip(-1), mt.Region.grid(float(ticks[-1]))
    shuffled = raster[torch.randperm(len(raster), generator=generator)]
    for order, degrees in ("rows", 0), ("rows", 90), ("random", 90):
        places = raster if order == "rows" else shuffled
        phase = torch.linspace(0, degrees, len(places), dtype=torch.double).deg2rad().unsqueeze(-1)
        drifted = link.channel.at(link.paths, places) * (1j * phase).exp()
        samples = mt.awgn(drifted, 1e-3, generator=generator)
        fit = mt.fit_paths(places, samples, WAVELENGTH)
        anchors = anchors_from_fit(fit, square, link.symbols)
        predicted_db = mt.required_snr_db(link.channel.at(fit, anchors), link.symbols)
        names, ports = [str(k + 1) for k in range(size)], torch.arange(len(places))
        measured = ChannelSet(samples, mt.Region(places, WAVELENGTH), names, ports)
        qualities = judge_fits(measured, fit, anchors, predicted_db)
        rows.append(
            {
                "order": order,
                "drift (degrees)": degrees,
                "held-out error": statistics.median(each.held_out_db for each in qualities),
                "true minus predicted": float((link.snr_db(anchors) - predicted_db).quantile(0.5)),
                f"bad fits of {size}": sum(each.is_bad for each in qualities),
            }
        )
    return rows


def calibration(max_channels: int) -> list[dict]:
    """The percentage of the channel's values within the posterior's 95% discs, by the probes."""
    region, size, rows = mt.Region.grid(), min(32, max_channels), []
    laws = {
        f"12 paths, R = {count}": mt.sample_paths(
            size, 12, count, generator=stream("off grid", "sure")
        )
        for count in (1, 2)
    }
    for name, paths in (laws | {"200 paths, R = 1": rich_paths(size)}).items():
        h = mt.MAChannel(region)(paths).cfloat()
        h /= h.abs().square().mean().sqrt()
        measured = mt.awgn(h, 0.01, generator=stream("off grid", "probes"))
        posterior, row = mt.ChannelPosterior(region, h.shape[-1], batch=size), {"channel": name}
        for count in range(1, 65):
            ports = posterior.next_probes()
            posterior = posterior.update(ports, measured.take_along_dim(ports[..., None], 1), 0.01)
            if count in (8, 16, 32, 64):
                errors = (h - posterior.mean).abs().square() / posterior.variance.unsqueeze(-1)
                row[str(count)] = 100 * float((errors < -math.log(0.05)).float().mean())
        rows.append(row)
    return rows


if __name__ == "__main__":
    tables = {
        table.__name__: table for table in (settings, errors, probes, area, drift, calibration)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", help="The tables to print; by default all.")
    parser.add_argument("--max-channels", type=int, default=64, help="A limit for each setting.")
    parser.add_argument(
        "--settings",
        nargs="+",
        choices=SETTINGS,
        default=list(SETTINGS),
        metavar="NAME",
        help=f"The rows of the table settings; by default all of {list(SETTINGS)}.",
    )
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    for chosen in arguments.tables or tables:
        if chosen not in tables:
            parser.error(f"the tables are {', '.join(tables)}, got {chosen!r}")
        options = {"names": arguments.settings} if chosen == "settings" else {}
        results = tables[chosen](arguments.max_channels, **options)
        print(f"{tables[chosen].__doc__}\n{aligned_text(results, {k: k for k in results[0]})}\n")
