"""Measure the block error rates of the Sionna link in docs/tasks/sionna.md, by running that page.

python experiments/sionna_link.py   # needs the peers extra

The result is in docs/results/coding.md#iterating-between-decoder-and-detector.
"""

import argparse
import re
from pathlib import Path

import torch
from scipy.stats import binomtest

PAGE = Path(__file__).parent.parent / "docs/tasks/sionna.md"
BATCH = 100


def main(snr_db: list[float], num_codewords: int) -> None:
    torch.set_num_threads(1)
    exec(re.findall(r"```python\n(.*?)```", PAGE.read_text("utf-8"), re.DOTALL)[0], link := {})
    for snr in snr_db:
        no, errors = 10 ** (-snr / 10), {"no err_var": 0, "1 round": 0, "4 rounds": 0}
        for start in range(0, num_codewords, BATCH):
            message, y, estimates, err_var = link["transmit"](min(BATCH, num_codewords - start), no)
            for name, receiver in zip(errors, [(None, 1), (err_var, 1), (err_var, 4)], strict=True):
                decoded = link["receive"](y, estimates, no, *receiver)
                errors[name] += int((decoded != message).any(1).sum())
        for name, count in errors.items():
            low, high = binomtest(count, num_codewords).proportion_ci()
            print(f"{snr:g} dB, {name}: {count / num_codewords:.4f} ({low:.4f} to {high:.4f})")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--snr-db", type=float, nargs="+", default=[6, 7, 8, 9, 10])
    parser.add_argument("--num-codewords", type=int, default=2000, help="Each on a new channel.")
    main(**vars(parser.parse_args()))
