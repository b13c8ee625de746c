"""Train alphabets, and compare them with QAM, PSK and two controls on unseen channels.

python experiments/learned_alphabet.py --out runs/alphabets

The controls carry the same bits from one antenna: a learned alphabet at the best port (N = 1), and
the best split with plain alphabets. The result is in docs/results/alphabets.md#learned-alphabets.
"""

import argparse
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

import maim_torch as mt
from maim_torch.plots.figures import new_figure, save_figure
from maim_torch.plots.maps import plot_alphabet
from maim_torch.runs.source import ChannelSource
from maim_torch.runs.tables import aligned_text
from maim_torch.training import AlphabetTraining, TrainConfig, train
from maim_torch.training.alphabet import peak_power_db

SETTINGS: dict[str, dict[str, Any]] = {
    "r2": {"num_receivers": 2, "anchors": 4, "order": 16},
    "r4": {"num_receivers": 4, "anchors": 4, "order": 16},
    "large": {"num_receivers": 2, "anchors": 8, "order": 32},
    "r1": {"num_receivers": 1, "anchors": 4, "order": 16},
    "two_antennas": {"num_receivers": 4, "anchors": 2, "order": 8, "num_transmitters": 2},
    "coded": {"num_receivers": 2, "anchors": 4, "order": 16, "code_rate": 0.5},
}
CONTROLS = "learned, N = 1", "best split", "which"


def learned_symbols(config: TrainConfig, out: Path) -> Tensor:
    module = train(config, out)
    assert isinstance(module, AlphabetTraining)
    return module.best


def snr_db(config: TrainConfig, symbols: Tensor, h: Tensor) -> Tensor:
    """The required SNR of each channel under ``scheme6+refine``."""
    signal, rate = config.signal_of(symbols), config.code_rate
    select = mt.make_selector(
        "scheme6+refine", config.grid(), config.anchors, signal, code_rate=rate
    )
    return mt.required_snr_db(select(h).channels, signal, code_rate=rate)


def title(config: TrainConfig) -> str:
    antennas = f"T = {config.num_transmitters}, " if config.num_transmitters > 1 else ""
    code = f", rate {config.code_rate}" if config.code_rate else ""
    return f"{antennas}R = {config.num_receivers}, {config.anchors} × {config.order}{code}"


def compare(config: TrainConfig, symbols: Tensor, count: int, out: Path) -> dict[str, Any]:
    source = ChannelSource(config, count, count, "benchmark")
    h = torch.cat([source.h(batch) for batch in source.batches]).to(symbols)
    qam, psk, learned = (
        snr_db(config, each, h) for each in (mt.qam(config.order), mt.psk(config.order), symbols)
    )
    gains = min(qam, psk, key=lambda each: float(each.mean())) - learned
    return {
        "setting": title(config),
        "QAM": float(qam.mean()),
        "PSK": float(psk.mean()),
        "learned": float(learned.mean()),
        "gain": float(gains.mean()),
        "standard error": float(gains.std() / len(gains) ** 0.5),
        "peak": peak_power_db(symbols),
        "QAM's peak": peak_power_db(mt.qam(config.order)),
    } | (controls(config, h, out) if config.num_transmitters == 1 else dict.fromkeys(CONTROLS))


def controls(config: TrainConfig, h: Tensor, out: Path) -> dict[str, Any]:
    # At one port, channels differ only in their scale, so a few say all.
    order = config.anchors * config.order
    standing = replace(config, anchors=1, order=order, batch_size=1, validation_channels=4)
    split = mt.co_design(h, config.grid(), config.num_bits(), code_rate=config.code_rate)
    values = (
        float(snr_db(standing, learned_symbols(standing, out), h).mean()),
        float(split.required_snr_db.mean()),
        f"{split.num_anchors} × {len(split.symbols)}-{split.alphabet.upper()}",
    )
    return dict(zip(CONTROLS, values, strict=True))


def main(out: Path, settings: list[str], num_channels: int, **training: Any) -> None:
    torch.set_num_threads(1)
    columns = min(3, len(settings))
    lines = -(-len(settings) // columns)
    figure, rows = new_figure(2.8 * columns, 2.8 * lines), []
    for place, name in enumerate(settings, 1):
        config = TrainConfig(learn_alphabet=True, **SETTINGS[name], **training)
        symbols = learned_symbols(config, out / name)
        plot_alphabet(symbols, title(config), figure.add_subplot(lines, columns, place))
        rows.append(compare(config, symbols, num_channels, out / f"{name}_standing"))
    save_figure(figure, out / "alphabets.png")
    print(aligned_text(rows, {key: key for key in rows[0]}))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--settings", nargs="+", choices=SETTINGS, default=list(SETTINGS))
    parser.add_argument("--num-channels", type=int, default=32)
    parser.add_argument("--correlation", type=float, default=0.7)
    parser.add_argument("--seed", type=int, default=0)
    for flag in "--steps", "--validation-channels":
        parser.add_argument(flag, type=int, help="By default that of maim train.")
    main(**vars(parser.parse_args()))
