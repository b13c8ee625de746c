"""``maim design``: the best split and alphabet for a rate, as a configuration to benchmark."""

from dataclasses import asdict, dataclass
from typing import Any

import torch
from torch import Tensor

from maim_torch.baselines import BASELINES, baseline_channels, baseline_symbols
from maim_torch.benchmark import BenchmarkConfig
from maim_torch.bound import required_snr_db
from maim_torch.checks import check_count
from maim_torch.codesign import CoDesign, check_bits, co_design
from maim_torch.runs import config_text, run_folder, write_atomically
from maim_torch.setting import Channels, option
from maim_torch.sources import ChannelSource
from maim_torch.text_tables import aligned_text, csv_text

_DEFAULT_CHANNELS = 16
_PAPERS_ANCHORS = 16
_COLUMNS = {
    "design": "design",
    "scheme6_snr_db": "Scheme 6 (dB)",
    "required_snr_db": "refined (dB)",
    "scheme6_gain_db": "gain, Scheme 6",
    "gain_db": "gain, refined",
    "note": "",
}


@dataclass(frozen=True, kw_only=True)
class Config(Channels):
    bits: int | None = option(None, "Bits per channel use; required.")
    num_channels: int | None = option(None, "Number of channels; by default 16, or all of a file.")
    effort: int = option(1, "Number of searches for each candidate's anchors.")


def run(config: Config, out: str) -> str:
    if config.bits is None:
        raise ValueError("--bits is required: the number of bits per channel use")
    check_bits(config.bits)
    check_count("effort", config.effort)
    if config.num_channels is not None:
        check_count("num_channels", config.num_channels)
    source = ChannelSource(config, config.num_channels, _DEFAULT_CHANNELS, "design")
    h = torch.cat([source.h(block) for block in source.blocks])
    with run_folder(out, "design", config) as folder:
        design = co_design(h, source.region, config.bits, effort=config.effort, progress=True)
        rows = _rows(design, h)
        shared: dict[str, Any] = {key: asdict(config)[key] for key in Channels.__dataclass_fields__}
        shared |= {
            "alphabet": design.alphabet,
            "anchors": design.num_anchors,
            "order": len(design.symbols),
        }
        refined = {"selector": "scheme6+refine", "options": {"effort": config.effort}}
        winner = BenchmarkConfig(**shared, schemes=["scheme6", refined])
        write_atomically(folder / "candidates.csv", csv_text(rows))
        write_atomically(folder / "benchmark.yaml", config_text("benchmark", winner))
    return (
        f"{aligned_text(rows, _COLUMNS)}\n\nMean required Es/N0 over {len(h)} channels of "
        "unit mean power; gains are over the paper's choice under Scheme 6.\n"
        f"Benchmark the winner: maim benchmark {folder / 'benchmark.yaml'} --out DIR\n"
    )


def _rows(design: CoDesign, h: Tensor) -> list[dict[str, Any]]:
    """Every candidate, then the baselines. Peak power is that of the winner's alphabet."""
    qam_choices = [each for each in design.candidates if each.alphabet == "qam"]
    papers = min(qam_choices, key=lambda each: abs(each.num_anchors - _PAPERS_ANCHORS))
    reference = float(papers.scheme6_snr_db.mean())

    def row(name: str, snr_db: Tensor, scheme6_snr_db: Tensor | None, note: str) -> dict[str, Any]:
        scheme6 = None if scheme6_snr_db is None else float(scheme6_snr_db.mean())
        return {
            "design": name,
            "scheme6_snr_db": scheme6,
            "required_snr_db": float(snr_db.mean()),
            "scheme6_gain_db": None if scheme6 is None else reference - scheme6,
            "gain_db": reference - float(snr_db.mean()),
            "note": note,
        }

    rows = []
    for each in design.candidates:
        name = f"{each.num_anchors} × {len(each.symbols)}-{each.alphabet.upper()}"
        notes = ["winner"] * (each.symbols is design.symbols) + ["paper's choice"] * (
            each is papers
        )
        rows.append(row(name, each.required_snr_db, each.scheme6_snr_db, ", ".join(notes)))
    for name in BASELINES:
        symbols = baseline_symbols(name, design.num_anchors, design.symbols)
        rows.append(
            row(name, required_snr_db(baseline_channels(name, h), symbols), None, "baseline")
        )
    return rows
