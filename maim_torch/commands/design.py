"""``maim design``: the best number of anchors and alphabet for a rate.

``co_design`` compares the ways to split B bits into index bits and symbol bits, by the mean Es/N0
at which the union bound is 1e-3, or which a code needs. This module adds the QAM baselines, and
writes the table and a configuration that benchmarks the winner.
"""

from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from maim_torch._utils.files import write_atomically
from maim_torch.baselines import baseline_snr_db
from maim_torch.benchmark import BenchmarkConfig
from maim_torch.benchmark.config import DEFAULT_BASELINES
from maim_torch.benchmark.summary import CODED_BLOCKS_NOTE
from maim_torch.codesign import CoDesign, co_design, list_splits
from maim_torch.commands.config import DesignConfig
from maim_torch.modulation import qam
from maim_torch.runs.config import config_text, read_config
from maim_torch.runs.folder import run_folder
from maim_torch.runs.options import Antennas, Channels
from maim_torch.runs.source import MISREAD_CHANNELS, ChannelSource
from maim_torch.runs.tables import CutFile, aligned_text, csv_text, read_rows
from maim_torch.runs.upgrade import open_run

_DEFAULT_CHANNELS = 16
_PAPERS_ANCHORS = 16
_STANDING_QAM = "qam_best_mean"
_NOTABLE_DB = 0.05  # a smaller lead may be an error of the rates' estimates
_TEXT_COLUMNS = {"design": str, "note": str}
_COLUMNS = {
    "design": "design",
    "scheme6_snr_db": "Scheme 6 (dB)",
    "required_snr_db": "refined (dB)",
    "scheme6_gain_db": "gain, Scheme 6",
    "gain_db": "gain, refined",
    "note": "",
}


def run(config: DesignConfig, out: str) -> str:
    """Compare the candidates, or read the finished comparison in ``out``, and return its table."""
    config = open_run(config, out).config
    if config.bits is None:
        raise ValueError("--bits is required: the number of bits per channel use, or per block")
    source = ChannelSource(config, config.num_channels, _DEFAULT_CHANNELS, "design")
    link = config.signal_of(qam(1))
    # A mistake must claim no folder.
    splits = list_splits(config.bits, link, source.region, len(source.ports), **config.limits())
    with run_folder(out, "design", config, source.inputs) as folder:
        table, winner = folder / "candidates.csv", folder / "benchmark.yaml"
        h = torch.cat([source.h(batch) for batch in source.batches])
        if not _is_finished(table, winner):
            design = co_design(
                h,
                source.region,
                config.bits,
                **link.settings(),
                **config.limits(),
                code_rate=config.code_rate,
                effort=config.effort,
                progress=True,
            )
            write_atomically(table, csv_text(_rows(design, h, config)))
            write_atomically(winner, config_text("benchmark", _benchmark_of(design, config)))
        rows = [row | {"note": row["note"] or ""} for row in read_rows(table, _TEXT_COLUMNS)]
    if config.channels:
        num_anchors, order = splits[0]  # any split has the same baseline
        signal = config.signal_of(qam(order, dtype=h.dtype))
        snr_db = baseline_snr_db(_STANDING_QAM, h, num_anchors, signal, code_rate=config.code_rate)
        _check_same_channels(rows, float(snr_db.mean()), out)
    scale = "of unit mean power"
    if source.mean_power != 1:
        scale = "in the file's scale, while qam has h = 1"
    rate, reference = "", "the paper's choice under Scheme 6"
    if config.max_travel:
        reference = "the paper's choice, or the split nearest to it, under Scheme 6"
    if link.num_transmitters > 1:
        reference = "standing antennas with QAM under Scheme 6"
    if link.has_blocks:
        reference = f"{_STANDING_QAM}, which stands still"
        rate = (
            f"Each row carries {config.bits} bits per block of {link.block_size} symbol(s), or "
            f"{config.bits / link.block_size:.4g} bits per use of one subcarrier.\n"
        )
    return (
        f"{aligned_text(rows, _COLUMNS)}\n\n{rate}Mean required Es/N0 over {len(source.names)} "
        f"channels {scale}; gains are over {reference}.\n{_code_text(rows, config)}"
        f"Benchmark the winner: maim benchmark {winner} --out DIR\n"
    )


def _is_finished(table: Path, winner: Path) -> bool:
    """Tell whether both files are there, and neither has lost its end."""
    try:
        is_whole = read_rows(table, _TEXT_COLUMNS)[-1]["design"] == DEFAULT_BASELINES[-1]
        return is_whole and "target_ber" in read_config(winner)
    except (FileNotFoundError, CutFile):
        return False


def _code_text(rows: list[dict[str, Any]], config: DesignConfig) -> str:
    """Say what the figures mean with a code, and whether an antenna had better stand still."""
    if config.code_rate is None or config.bits is None:
        return ""
    text = (
        f"Every Es/N0 and gain is for a code of rate {config.code_rate:.4g}: the bitwise rate "
        f"reaches {config.code_rate * config.bits:.4g} of the {config.bits} bits.\n"
    )
    winner = next(row for row in rows if "winner" in row["note"])
    standing = next(row for row in rows if row["design"] == _STANDING_QAM)
    if (lead := winner["required_snr_db"] - standing["required_snr_db"]) > _NOTABLE_DB:
        text += f"{_STANDING_QAM}, which stands still, needs {lead:.2f} dB less than the winner.\n"
    if config.signal_of(qam(1)).has_blocks:
        text += f"{CODED_BLOCKS_NOTE}\n"
    return text


def _check_same_channels(rows: list[dict[str, Any]], snr_db: float, out: str) -> None:
    """Refuse a stored table whose standing QAM does not need ``snr_db``.

    It then belongs to other channels, as after a correction to the reader.
    """
    stored = [row["required_snr_db"] for row in rows if row["design"] == _STANDING_QAM]
    if any(abs(each - snr_db) > 1e-5 for each in stored):
        raise ValueError(f"{out} holds {MISREAD_CHANNELS}")


def _benchmark_of(design: CoDesign, config: DesignConfig) -> BenchmarkConfig:
    shared = Channels.__dataclass_fields__ | Antennas.__dataclass_fields__
    return BenchmarkConfig(
        **{key: getattr(config, key) for key in shared},
        alphabet="psk" if design.alphabet == "psk" else "qam",
        anchors=design.num_anchors,
        order=len(design.symbols),
        schemes=["scheme6", {"selector": "scheme6+refine", "options": {"effort": config.effort}}],
    )


def _rows(design: CoDesign, h: Tensor, config: DesignConfig) -> list[dict[str, Any]]:
    """Return a row for each candidate and baseline. Peak power is that of the winner's alphabet."""
    count, signal = design.num_transmitters, design.signal
    baselines = {
        name: baseline_snr_db(name, h, design.num_anchors, signal, code_rate=config.code_rate)
        for name in DEFAULT_BASELINES
    }
    # The paper has one antenna. Several are compared with spatial multiplexing instead.
    anchors, label = (_PAPERS_ANCHORS, "paper's choice") if count == 1 else (1, "standing")
    qam_choices = [each for each in design.candidates if each.alphabet == "qam"]
    usual = min(qam_choices, key=lambda each: abs(each.num_anchors - anchors))
    if config.max_travel and usual.num_anchors != anchors:
        label = "nearest to the paper's choice"
    # Blocks may have no split near either, but the baselines carry any number of bits.
    reference = float(
        (baselines[_STANDING_QAM] if signal.has_blocks else usual.scheme6_snr_db).mean()
    )

    def row(name: str, snr_db: Tensor, scheme6_snr_db: Tensor | None, note: str) -> dict[str, Any]:
        scheme6 = None if scheme6_snr_db is None else float(scheme6_snr_db.mean())
        return {
            "design": name,
            "scheme6_snr_db": scheme6,
            "required_snr_db": float(snr_db.mean()),
            "scheme6_gain_db": None if scheme6 is None else reference - scheme6,
            "gain_db": reference - float(snr_db.mean()),
            "note": note,
        } | ({"code_rate": config.code_rate} if config.code_rate else {})

    rows = []
    for each in design.candidates:
        name = f"{each.num_anchors} × {len(each.symbols)}-{each.alphabet.upper()}"
        if count > 1:
            name = f"{count} × {name}"
        notes = ["winner"] if each.symbols is design.symbols else []
        if each is usual and not signal.has_blocks:
            notes.append(label)
        elif each.num_anchors == 1 and signal.has_blocks:
            notes.append("standing")
        rows.append(row(name, each.required_snr_db, each.scheme6_snr_db, ", ".join(notes)))
    return rows + [row(name, snr_db, None, "baseline") for name, snr_db in baselines.items()]
