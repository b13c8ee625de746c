"""Measure what index modulation gains on a coded link, by the bitwise rate and with an LDPC code.

python experiments/coded_gain.py   # needs the peers extra

Every link sends 6 coded bits per use. The bitwise rate gives the Es/N0 that an ideal binary code
needs. Sionna's 5G LDPC code gives that of a codeword error rate of 0.1, on the same channels. The
result is in docs/results/coding.md#does-moving-survive-coding.
"""

import argparse
import math
import time

import numpy as np
import sionna.phy
import torch
from scipy.optimize import isotonic_regression
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from torch import Tensor

import maim_torch as mt
from maim_torch.benchmark.statistics import mean_interval
from maim_torch.runs.source import stream
from maim_torch.runs.tables import aligned_text

BITS, CODEWORD_BITS, ITERATIONS = 6, 1800, 20
TARGET = 0.1  # the codeword error rate
WINDOW_DB = 4.0  # above the ideal code's SNR, within which the LDPC code must start to work
SPLIT_CHANNELS = 3
STANDING = "64-QAM at the best port"


@torch.no_grad()
def ldpc_snr_db(
    channels: Tensor, symbols: Tensor, code_rate: float, ideal_db: Tensor, num_codewords: int
) -> Tensor:
    """The Es/N0 ``[K]`` at which the LDPC code meets the target on each of the ``channels``.

    Each codeword is sent at an SNR of its own. The share that fails then gives the middle of a
    channel's waterfall (the Spearman-Kärber estimate). All channels together give its shape.
    """
    encoder = LDPC5GEncoder(round(code_rate * CODEWORD_BITS), CODEWORD_BITS)
    decoder, generator = LDPC5GDecoder(encoder, num_iter=ITERATIONS), stream("codewords")
    order = torch.randperm(CODEWORD_BITS, generator=generator)  # the bits differ in reliability
    above_db, failed = (torch.arange(num_codewords) + 0.5) * (WINDOW_DB / num_codewords), []
    for anchors, lowest_db in zip(channels, ideal_db, strict=True):
        no = 10 ** (-(lowest_db + above_db) / 10)
        message = torch.randint(2, (num_codewords, encoder.k), generator=generator).float()
        bits = encoder(message)[:, order].view(num_codewords, -1, BITS)
        y = mt.awgn(mt.Modulator(symbols)(bits, anchors), no, generator=generator)
        llr = mt.MLDetector(symbols)(y, anchors, no).flatten(1)
        failed.append((decoder(llr[:, order.argsort()]) != message).any(-1).float())
    failed = torch.stack(failed)
    if failed[:, -1].mean() > TARGET:  # the window is too narrow
        return torch.full_like(ideal_db, math.nan)
    middle_db = WINDOW_DB * failed.mean(-1)
    beside_db, places = (above_db - middle_db.unsqueeze(-1)).flatten().sort()
    curve = isotonic_regression(failed.flatten()[places].numpy(), increasing=False).x
    return ideal_db + middle_db + beside_db[np.argmax(curve <= TARGET)]


def compare(
    region: mt.Region, receivers: int, code_rate: float, num_channels: int, num_codewords: int
) -> list[dict]:
    """Give a row for each design, with its gains over the standing antenna."""
    paths, others = (
        mt.sample_paths(count, 12, receivers, generator=stream("coded gain", purpose, receivers))
        for count, purpose in ((num_channels, "test"), (min(num_channels, SPLIT_CHANNELS), "split"))
    )
    channel, qpsk = mt.MAChannel(region), mt.qam(4)
    h, split = channel(paths), mt.co_design(channel(others), region, BITS, code_rate=code_rate)
    strongest = h[range(len(h)), h.norm(dim=-1).argmax(-1), None]
    designs = {STANDING: (strongest, mt.qam(2**BITS), 0.0)}

    def design(title: str, name: str, anchors: int, symbols: Tensor, **options: float) -> Tensor:
        select, start = (
            mt.make_selector(name, region, anchors, symbols, **options),
            time.process_time(),
        )
        ports, channels = select(h)
        designs[title] = channels, symbols, time.process_time() - start
        return ports

    design("scheme6", "scheme6", 16, qpsk)
    for name in "scheme6+refine", "learned+refine":
        design(f"{name}, uncoded", name, 16, qpsk)
    for name in "learned", "scheme6+refine", "learned+refine":
        ports = design(name, name, 16, qpsk, code_rate=code_rate)
    start = time.process_time()
    moved = mt.optimize_positions(paths, region, region.positions[ports], qpsk, code_rate=code_rate)
    seconds = designs[name][2] + time.process_time() - start
    designs[f"{name}+continuous"] = channel.at(paths, moved), qpsk, seconds
    best = f"{split.num_anchors} × {len(split.symbols)}-{split.alphabet.upper()}"
    design(best, "scheme6+refine", split.num_anchors, split.symbols, code_rate=code_rate)

    rows, with_ldpc = [], (STANDING, "learned+refine, uncoded", "scheme6+refine", name, best)
    standing_db = {}
    for title, (channels, symbols, seconds) in designs.items():
        snr_db = {"ideal": mt.required_snr_db(channels, symbols, code_rate=code_rate)}
        if title in with_ldpc:
            snr_db["ldpc"] = ldpc_snr_db(
                channels, symbols, code_rate, snr_db["ideal"], num_codewords
            )
        standing_db = standing_db or snr_db  # it comes first
        row = {"R": receivers, "rate": code_rate, "design": title, "s": seconds / len(h)}
        for key in "ideal", "ldpc":
            low, high = mean_interval((standing_db[key] - snr_db.get(key, math.nan)).numpy())
            row[f"{key}_db"] = float(snr_db[key].mean()) if key in snr_db else None
            row |= {f"{key}_gain_low": low, f"{key}_gain_high": high}
        rows.append(row)
    return rows


def main(
    num_receivers: list[int], code_rates: list[float], half_width: float, **sizes: int
) -> None:
    torch.set_num_threads(1)
    sionna.phy.config.device = "cpu"  # its default is a GPU, if there is one
    for receivers in num_receivers:
        for code_rate in code_rates:
            rows = compare(mt.Region.grid(half_width), receivers, code_rate, **sizes)
            print(aligned_text(rows, {key: key for key in rows[0]}), end="\n\n", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--num-receivers", type=int, nargs="+", default=[1, 2, 4])
    parser.add_argument("--code-rates", type=float, nargs="+", default=[0.5, 0.75])
    parser.add_argument("--num-channels", type=int, default=16)
    parser.add_argument("--num-codewords", type=int, default=48, help="For each channel.")
    parser.add_argument("--half-width", type=float, default=1.0, help="Of the region, in meters.")
    main(**vars(parser.parse_args()))
