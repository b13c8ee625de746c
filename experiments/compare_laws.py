"""Measure the gain of the learned selector over Scheme 6 under many channel models.

python experiments/compare_laws.py --out runs/laws

Each combination of signal, region and channel law compares the network alone, the whole learned
selector and local search. The result is in docs/results/selectors.md#other-channel-laws.
"""

import argparse
from functools import partial
from itertools import product
from pathlib import Path

import torch

import maim_torch as mt
from maim_torch._utils.files import write_atomically
from maim_torch.benchmark.statistics import mean_interval
from maim_torch.runs.source import stream
from maim_torch.runs.tables import aligned_text, csv_text

WAVELENGTH = 0.3
LAWS: dict[str, dict] = {
    **{f"L={paths}": {"num_paths": paths} for paths in (1, 2, 3, 12, 100)},
    **{f"K={k_factor}": {"k_factor": k_factor} for k_factor in (10, 1000, 10000)},
    **{
        f"L={paths}, {angles}": {"num_paths": paths, "angles": angles}
        for paths, angles in product((1, 12), ("jakes", "isotropic"))
    },
}
REGIONS = {
    "paper's grid": mt.Region.grid(),
    "6 × 6 ports": mt.Region.grid(WAVELENGTH / 2, correlation=0.7),
    "short line": mt.Region.line(WAVELENGTH / 2, 500, WAVELENGTH),
    "sparse line": mt.Region.line(1.0, 64, WAVELENGTH),
}
# The number of receive antennas, the number of anchors and the alphabet.
SIGNALS = {
    "R=1, 16 × QPSK": (1, 16, mt.qam(4)),
    "R=2, 16 × QPSK": (2, 16, mt.qam(4)),
    "R=4, 16 × 8-PSK": (4, 16, mt.psk(8)),
    "R=1, 2 × 16-QAM": (1, 2, mt.qam(16)),
}


def compare(signal: str, region: str, law: str, num_channels: int) -> list[dict]:
    """Give each selector's gain in required SNR over Scheme 6, on the same random channels."""
    receivers, num_anchors, symbols = SIGNALS[signal]
    generator = stream("compare", signal, region, law)
    paths = mt.sample_paths(num_channels, num_receivers=receivers, generator=generator, **LAWS[law])
    h = mt.MAChannel(REGIONS[region])(paths)
    make = partial(mt.make_selector, region=None, num_anchors=num_anchors, symbols=symbols)
    is_headline = (receivers, num_anchors, len(symbols)) == (1, 16, 4)
    selectors = {
        "network alone": make("learned", checkpoint="headline" if is_headline else "greedy"),
        "learned": make("learned"),
        "scheme6+refine": make("scheme6+refine"),
    }
    reference = mt.required_snr_db(make("scheme6")(h).channels, symbols)
    rows = []
    for name, select in selectors.items():
        gains = (reference - mt.required_snr_db(select(h).channels, symbols)).numpy()
        low, high = mean_interval(gains)
        rows.append(
            {"signal": signal, "region": region, "law": law, "selector": name}
            | {"gain_db": float(gains.mean()), "low": low, "high": high}
            | {"worst_channel_db": float(gains.min())}
        )
    return rows


def main(
    out: Path, num_channels: int, signals: list[str], regions: list[str], laws: list[str]
) -> None:
    torch.set_num_threads(1)
    settings = product(signals, regions, laws)
    rows = [row for setting in settings for row in compare(*setting, num_channels)]
    print(aligned_text(rows, {key: key for key in rows[0]}))
    out.mkdir(parents=True, exist_ok=True)
    write_atomically(out / "laws.csv", csv_text(rows))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--num-channels", type=int, default=32)
    for flag, names in ("--signals", SIGNALS), ("--regions", REGIONS), ("--laws", LAWS):
        listed = f"By default all of {list(names)}."
        parser.add_argument(
            flag, nargs="+", choices=names, default=list(names), metavar="NAME", help=listed
        )
    main(**vars(parser.parse_args()))
