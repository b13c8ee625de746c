"""Measure whether training a selector on the detector's bit loss improves the ports it picks.

python experiments/own_loss.py [greedy] [targets]

The greedy network is trained by REINFORCE, and the target network through its Gumbel-softmax
mixtures of ports. The recipes are in docs/tasks/own_loss.md, and the result is in
docs/results/selectors.md#training-on-your-own-loss.
"""

import argparse

import torch
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits

import maim_torch as mt
from maim_torch.runs.source import stream
from maim_torch.runs.tables import aligned_text

SYMBOLS = mt.qam(4)
MODULATOR, DETECTOR = mt.Modulator(SYMBOLS), mt.MLDetector(SYMBOLS)


def bit_loss(
    channels: Tensor, no: float, uses: int, generator: torch.Generator | None = None
) -> Tensor:
    """Give the cross-entropy ``[K, S]`` of S designs ``[K, S, N, R]``, on shared bits and noise."""
    bits = torch.randint(2, (len(channels), 1, uses, 6), generator=generator)
    silence = channels.new_zeros(len(channels), 1, uses, channels.shape[-1])
    y = MODULATOR(bits, channels) + mt.awgn(silence, no, generator=generator)
    llr = DETECTOR(y, channels, no)
    losses = binary_cross_entropy_with_logits(llr, bits.float().expand_as(llr), reduction="none")
    return losses.mean((-2, -1))


@torch.no_grad()
def held_out_loss(selector: nn.Module, h: Tensor, no: float, design_no: float | None) -> Tensor:
    """Give the loss ``[K]`` of the selector's anchors, on the same bits and noise every time."""
    channels = selector(h, design_no).channels.unsqueeze(1)
    return bit_loss(channels, no, 8192, stream("own loss", "bits")).squeeze(1)


def before_and_after(name: str, before: Tensor, after: Tensor) -> dict:
    """Give one row of the table: both mean losses, and the 95% margin of their difference."""
    margin = 1.96 * (after - before).std() / len(before) ** 0.5
    means = {"before": float(before.mean()), "after": float(after.mean())}
    return {"loss": name} | means | {"95% margin of the change": float(margin)}


def greedy(steps: int, num_channels: int) -> list[dict]:
    """The greedy, trained by REINFORCE: held-out cross-entropy in millinats per bit."""
    channel, no = mt.MAChannel(mt.Region.grid(correlation=0.7)), 0.2
    selector = mt.make_selector("learned", None, 16, SYMBOLS, checkpoint="greedy")
    unseen = channel(mt.sample_paths(num_channels, 12, 2, generator=stream("own loss", "greedy")))
    before, told = (1e3 * held_out_loss(selector, unseen, no, each) for each in (None, no))
    optimizer = torch.optim.Adam(selector.parameters(), lr=1e-3)
    for _ in range(steps):
        designs, log_probabilities = selector.sample(channel(mt.sample_paths(4, 12, 2)), 8)
        losses = bit_loss(designs.channels, no, 512).detach()
        optimizer.zero_grad()
        ((losses - losses.mean(-1, keepdim=True)) * log_probabilities).mean().backward()
        optimizer.step()
    return [
        before_and_after("hard selection", before, 1e3 * held_out_loss(selector, unseen, no, None)),
        before_and_after(
            "hard selection with no=", told, 1e3 * held_out_loss(selector, unseen, no, no)
        ),
    ]


def targets(steps: int, num_channels: int) -> list[dict]:
    """The target network, trained on its mixtures: held-out cross-entropy in millinats per bit."""
    channel, no = mt.MAChannel(mt.Region.grid()), 0.05
    selector = mt.make_selector("learned", None, 16, SYMBOLS, checkpoint="headline")
    unseen = channel(mt.sample_paths(num_channels, generator=stream("own loss", "targets")))

    def losses() -> dict[str, Tensor]:
        return {
            "hard selection": 1e3 * held_out_loss(selector.eval(), unseen, no, None),
            "hard selection with no=": 1e3 * held_out_loss(selector.eval(), unseen, no, no),
            "mixtures": 1e3 * held_out_loss(selector.train(), unseen, no, None),
        }

    before, optimizer = losses(), torch.optim.Adam(selector.parameters(), lr=1e-4)
    selector.train()
    for _ in range(steps):
        anchors = selector(channel(mt.sample_paths(8))).channels
        optimizer.zero_grad()
        bit_loss(anchors.unsqueeze(1), no, 256).mean().backward()
        optimizer.step()
    return [before_and_after(name, before[name], after) for name, after in losses().items()]


if __name__ == "__main__":
    tables = {table.__name__: table for table in (greedy, targets)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", help="The tables to print; by default both.")
    parser.add_argument("--steps", type=int, default=300, help="Training steps.")
    parser.add_argument("--num-channels", type=int, default=128, help="Held-out channels.")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    for chosen in arguments.tables or tables:
        if chosen not in tables:
            parser.error(f"the tables are {', '.join(tables)}, got {chosen!r}")
        torch.manual_seed(0)
        results = tables[chosen](arguments.steps, arguments.num_channels)
        print(f"{tables[chosen].__doc__}\n{aligned_text(results, {k: k for k in results[0]})}\n")
