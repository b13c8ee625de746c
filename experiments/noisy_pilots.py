"""Measure how well the LLRs are calibrated, and their rate, with and without ``err_var``.

python experiments/noisy_pilots.py

The receiver has a least-squares estimate from one pilot for each of 16 anchors, which Scheme 6
chose for two receive antennas. An LLR L predicts a wrong sign with the probability 1/(1 + e^|L|).
The result is in docs/results/detectors.md#noisy-pilots.
"""

import argparse
import math

import torch
from scipy.optimize import minimize_scalar
from torch import Tensor
from torch.nn.functional import softplus

import maim_torch as mt
from maim_torch.runs.tables import aligned_text

CASES = (4, 4), (4, 8), (16, 8), (16, 14)  # the order of the QAM, and Es/N0 in dB


def bitwise_rate(llrs: Tensor, bits: Tensor) -> float:
    """The bits per use that a decoder gets from these LLRs, if it takes them as they are."""
    return bits.shape[-1] - float(softplus(llrs * (1 - 2 * bits)).sum(-1).mean()) / math.log(2)


def measure(llrs: Tensor, bits: Tensor) -> dict[str, float]:
    errors, predicted = ((llrs > 0) != bits).sum(), (-llrs.abs()).sigmoid().sum()
    best = minimize_scalar(lambda scale: -bitwise_rate(scale * llrs, bits), bounds=(0.1, 2))
    return {
        "errors over predicted": float(errors / predicted),
        "rate": bitwise_rate(llrs, bits),
        "rate at the best scale": -float(best.fun),
    }


def main(num_channels: int, uses: int) -> None:
    torch.manual_seed(0)
    h = mt.MAChannel(mt.Region.grid())(mt.sample_paths(num_channels, num_receivers=2))
    rows = []
    for order, snr_db in CASES:
        symbols, no = mt.qam(order), 10 ** (-snr_db / 10)
        anchors = mt.make_selector("scheme6", None, 16, symbols)(h).channels
        channels = anchors.repeat(uses, 1, 1)  # so that each use has an estimate of its own
        bits = torch.randint(2, (len(channels), 1, mt.bits_per_use(16, order)))
        y, estimates = mt.awgn(mt.Modulator(symbols)(bits, channels), no), mt.awgn(channels, no)
        for name, err_var in ("no", None), ("yes", no):
            llrs = mt.MLDetector(symbols)(y, estimates, no, err_var=err_var)
            rows.append({"M": order, "Es/N0 (dB)": snr_db, "err_var": name} | measure(llrs, bits))
    print(aligned_text(rows, {key: key for key in rows[0]}))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--num-channels", type=int, default=200)
    parser.add_argument("--uses", type=int, default=500, help="Of each channel.")
    main(**vars(parser.parse_args()))
