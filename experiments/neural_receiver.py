"""Train a channel estimator through MLDetector, and measure the coded block error rate.

python experiments/neural_receiver.py --out runs/receiver   # needs the peers extra

Sionna's 5G LDPC encoder feeds our link. The receiver sees one noisy pilot per anchor. A small
network improves those estimates and says how uncertain they are. It is trained on the cross-entropy
of the detector's LLRs, and compared with the classical least-squares (LS) and linear minimum mean
square error (LMMSE) estimators. The result is in docs/results/detectors.md#a-neural-receiver.
"""

import argparse
import math
from pathlib import Path

import numpy as np
import sionna.phy
import torch
from lightning.pytorch import LightningModule, Trainer
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits
from torch.utils.data import DataLoader

import maim_torch as mt
from maim_torch.plots.figures import new_axes, save_figure, styled
from maim_torch.runs.tables import aligned_text

ANCHORS, SYMBOLS, BITS, USES = 16, mt.qam(4), 6, 100
MODULATOR, DETECTOR = mt.Modulator(SYMBOLS), mt.MLDetector(SYMBOLS)


def draw_anchors(count: int, seed: int) -> Tensor:
    """Give the channels ``[count, N, 1]`` at the learned selector's anchors."""
    region, generator = mt.Region.grid(correlation=0.8), torch.Generator().manual_seed(seed)
    h = mt.MAChannel(region)(mt.sample_paths(count, generator=generator))
    return mt.make_selector("learned", region, ANCHORS, SYMBOLS)(h).channels


class Estimator(LightningModule):
    """Denoises the pilots. That works since the anchors of one selector follow a pattern."""

    def __init__(self) -> None:
        super().__init__()
        layers = nn.Linear(2 * ANCHORS + 1, 256), nn.GELU(), nn.Linear(256, 256), nn.GELU()
        self.network = nn.Sequential(*layers, nn.Linear(256, 3 * ANCHORS))

    def forward(self, pilots: Tensor, no: Tensor) -> tuple[Tensor, Tensor]:
        """Give the improved channel estimates, and the error variance of each."""
        phase = pilots[:, :1].sgn()  # the common phase tells nothing
        features = torch.view_as_real(pilots / phase).flatten(1)
        output = self.network(torch.cat([features, no.log().unsqueeze(-1)], -1))
        real, imag, log_variance = output.unsqueeze(-1).split(ANCHORS, 1)
        no = no[:, None, None]
        return pilots + no.sqrt() * phase * torch.complex(real, imag), no * log_variance.exp()

    def training_step(self, channels: Tensor) -> Tensor:
        no = 10 ** -torch.empty(len(channels)).uniform_(0.6, 1.8)
        bits = torch.randint(2, (len(channels), USES, BITS))
        y = mt.awgn(MODULATOR(bits, channels), no)
        estimates, err_var = self(mt.awgn(channels, no), no)
        llr = DETECTOR(y, estimates, no, err_var=err_var)
        return binary_cross_entropy_with_logits(llr, bits.float())

    def configure_optimizers(self) -> tuple[list, list]:
        optimizer = torch.optim.Adam(self.parameters(), 2e-3)
        decay = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, self.trainer.max_steps)
        return [optimizer], [{"scheduler": decay, "interval": "step"}]


def lmmse(pilots: Tensor, no: float, covariance: Tensor) -> tuple[Tensor, Tensor]:
    """Give the LMMSE estimates and their error variances, for the anchors' ``covariance``."""
    gain = torch.linalg.solve(covariance + no * torch.eye(ANCHORS), covariance)
    return gain @ pilots, no * gain.diagonal().real.unsqueeze(-1)


@torch.no_grad()
def block_error_rates(
    estimator: Estimator, covariance: Tensor, channels: Tensor, snr_db: float
) -> dict[str, float]:
    """Send a rate-1/2 codeword over each channel, and decode it with each channel estimate."""
    encoder = LDPC5GEncoder(USES * BITS // 2, USES * BITS)
    decoder = LDPC5GDecoder(encoder, num_iter=20)
    no = 10 ** (-snr_db / 10)
    message = torch.randint(2, (len(channels), USES * BITS // 2)).float()
    y = mt.awgn(MODULATOR(encoder(message).view(-1, USES, BITS), channels), no)
    pilots = mt.awgn(channels, no)
    receivers = {
        "perfect": (channels, None),
        "LS": (pilots, None),
        "LS with err_var": (pilots, no),
        "LMMSE with err_var": lmmse(pilots, no, covariance),
        "learned with err_var": estimator(pilots, torch.full((len(channels),), no)),
    }
    rates = {}
    for name, (estimates, err_var) in receivers.items():
        decoded = decoder(DETECTOR(y, estimates, no, err_var=err_var).flatten(1))
        rates[name] = (decoded != message).any(-1).float().mean().item()
    return rates


def required_snr_db(rates: dict[int, dict[str, float]], name: str, target: float = 0.1) -> float:
    """Give the Es/N0 at which a curve crosses ``target``, interpolated on a log scale."""
    points = [(snr_db, row[name]) for snr_db, row in rates.items() if row[name] > 0][::-1]
    snr_db, log_rates = zip(*((snr_db, math.log(rate)) for snr_db, rate in points), strict=True)
    return float(np.interp(math.log(target), log_rates, snr_db, left=math.nan, right=math.nan))


@styled
def plot(rates: dict[int, dict[str, float]], path: Path) -> None:
    figure, axes = new_axes()
    for name, marker in zip(rates[min(rates)], "sxv^o", strict=True):
        seen = {snr_db: row[name] for snr_db, row in rates.items() if row[name] > 0}
        axes.semilogy(list(seen), list(seen.values()), marker=marker, markersize=4, label=name)
    axes.set(xlabel="$E_s/N_0$ (dB)", ylabel="Coded block error rate")
    axes.grid(linewidth=0.3)
    axes.legend(title="Channel estimate")
    save_figure(figure, path)


def main(out: Path, steps: int, num_channels: int) -> None:
    sionna.phy.config.device = "cpu"  # its default is a GPU, if there is one
    torch.manual_seed(0)
    estimator = Estimator()
    trainer = Trainer(
        accelerator="cpu",
        max_steps=steps,
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
    )
    seen, unseen = draw_anchors(4 * num_channels, seed=1), draw_anchors(num_channels, seed=2)
    trainer.fit(estimator, DataLoader(seen, 64, shuffle=True))
    covariance = (seen @ seen.mH).mean(0)
    rates = {
        snr_db: block_error_rates(estimator, covariance, unseen, snr_db)
        for snr_db in range(6, 18, 2)
    }
    out.mkdir(parents=True, exist_ok=True)
    plot(rates, out / "neural_receiver.png")
    rows = [
        {"Es/N0 (dB)": snr_db} | {name: f"{rate:.4f}" for name, rate in row.items()}
        for snr_db, row in rates.items()
    ]
    print(aligned_text(rows, {key: key for key in rows[0]}))
    for name in rates[min(rates)]:
        print(f"{name}: a block error rate of 0.1 at {required_snr_db(rates, name):.1f} dB")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--steps", type=int, default=4000, help="Training steps.")
    parser.add_argument(
        "--num-channels",
        type=int,
        default=2000,
        help="Test channels; training takes four times as many.",
    )
    main(**vars(parser.parse_args()))
