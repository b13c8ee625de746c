"""Measure what training through a receiver gains over search, and what a user's network learns.

python experiments/own_receiver.py [costs] [snr] [network]

All training is that of `maim train` with its defaults, on one core. The results are in
docs/results/learning.md.
"""

import argparse
import math
import tempfile
import time
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor, nn

import maim_torch as mt
from maim_torch.example_receiver import phase_noise
from maim_torch.modulation import labels_to_bits
from maim_torch.runs.options import noise_power
from maim_torch.runs.source import as_global_stream, stream
from maim_torch.runs.tables import aligned_text
from maim_torch.training import TrainConfig, train

Receiver = Callable[[Tensor, Tensor, float], Tensor]
LINK = {"anchors": 8, "num_receivers": 2, "half_width": 0.4, "correlation": 0.7}
DESIGN_OFFSETS_DB = range(-12, 13, 3)  # which the search may add to the true SNR
SEARCH_USES = 512  # for each rating of the direct search


def impaired(change: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Receiver]:
    """The factory of an ML receiver that assumes twice the noise, behind a ``change`` of y."""

    def factory(symbols: Tensor) -> Receiver:
        detector = mt.MLDetector(symbols)
        return lambda y, channels, no: detector(change(y), channels, 2 * no)

    return factory


def on_parts(change: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Receiver]:
    return impaired(lambda y: torch.complex(change(y.real), change(y.imag)))


def knows_phase_noise(symbols: Tensor, deviation: float = math.radians(12)) -> Receiver:
    """A receiver that averages the likelihood over the phase, taken as a von Mises angle."""

    def receive(y: Tensor, channels: Tensor, no: float) -> Tensor:
        y = y * torch.exp(1j * deviation * torch.randn_like(y[..., :1].real))
        points = (channels.unsqueeze(2) * symbols.to(y).unsqueeze(1)).flatten(1, 2)
        size = (2 / no * y @ points.mH + deviation**-2).abs()
        energy = points.abs().square().sum(-1).unsqueeze(1)
        shares = (size + torch.special.i0e(size).log() - energy / no).softmax(-1)
        bits = labels_to_bits(torch.arange(points.shape[1]), points.shape[1].bit_length() - 1)
        ones, zeros = (shares @ each.to(shares) + 1e-30 for each in (bits, 1 - bits.float()))
        return (ones / zeros).log()

    return receive


# Each is a receiver's factory, and the settings that differ from LINK. 13.98 dB is no = 0.04.
CASES = {
    "phase": (phase_noise, {"design_snr_db": 13.98}),
    "phase_known": (knows_phase_noise, {"design_snr_db": 13.98}),
    "phase_n16": (phase_noise, {"design_snr_db": 16.99, "anchors": 16}),
    "clipping": (on_parts(lambda x: x.clamp(-0.8, 0.8)), {"design_snr_db": 13.98}),
    "none": (impaired(lambda y: y), {"design_snr_db": 9.21}),
    "phase_qam16": (partial(phase_noise, degrees=5), {"design_snr_db": 20, "order": 16}),
    "phase_r1": (
        partial(phase_noise, degrees=5),
        {"design_snr_db": 20, "anchors": 16, "num_receivers": 1, "half_width": 0.6},
    ),
    "phase_paper_grid": (
        phase_noise,
        {"design_snr_db": 16.99, "anchors": 16, "half_width": 1.0, "correlation": 0.9},
    ),
    "quantizer": (
        on_parts(lambda x: ((x / 0.6).floor() + 0.5).clamp(-1.5, 1.5) * 0.6),
        {"design_snr_db": 13.98},
    ),
    "gain_noise": (
        impaired(lambda y: y * (1 + 0.2 * torch.randn_like(y[..., :1].real))),
        {"design_snr_db": 13.98},
    ),
    "interferer": (
        impaired(lambda y: y + 0.4 * torch.randn_like(y[..., :1])),
        {"design_snr_db": 13.98},
    ),
}


def transmit(
    receiver: Receiver, symbols: Tensor, channels: Tensor, no: float, uses: int
) -> tuple[Tensor, Tensor]:
    """The receiver's LLRs, and the bits that were sent."""
    num_bits = (channels.shape[1] * len(symbols)).bit_length() - 1
    bits = torch.randint(2, (len(channels), uses, num_bits))
    return receiver(mt.awgn(mt.Modulator(symbols)(bits, channels), no), channels, no), bits


def cross_entropy(factory: Callable, symbols: Tensor, uses: int) -> Callable:
    """The objective that `--detector` stands for."""
    receiver = factory(symbols)

    def objective(channels: Tensor, no: Tensor) -> Tensor:
        llr, bits = transmit(receiver, symbols, channels, float(no[0]), uses)
        return nn.functional.softplus(llr * (1 - 2 * bits)).mean((1, 2))

    return objective


def bers(
    factory: Callable, symbols: Tensor, channels: Tensor, no: float, rounds: int = 8
) -> Tensor:
    """Each channel's BER ``[K]``. All schemes meet the same bits, noise and impairment."""
    with as_global_stream("own receiver", "bits", device=channels.device):
        sent = (transmit(factory(symbols), symbols, channels, no, 1024) for _ in range(rounds))
        return torch.stack([((llr > 0) != bits).float().mean((1, 2)) for llr, bits in sent]).mean(0)


def unseen(config: TrainConfig, count: int, purpose: str = "test") -> Tensor:
    paths = config.draw_paths((count,), stream("own receiver", purpose))
    return mt.MAChannel(config.grid())(paths)


def timed(call: Callable, *arguments: object, **keywords: object) -> tuple:
    start = time.perf_counter()
    return call(*arguments, **keywords), time.perf_counter() - start


def trained(config: TrainConfig, **own: object) -> tuple[nn.Module, float]:
    """The best selector of a run, and the run's seconds."""
    with tempfile.TemporaryDirectory() as folder:
        module, seconds = timed(train, config, folder, **own)
    return module.best, seconds


def ratio_interval(above: Tensor, below: Tensor) -> list[float]:
    """The 95% interval of the ratio of two means, by a bootstrap over the channels."""
    rows = torch.randint(len(above), (2000, len(above)), generator=stream("own receiver", "ratio"))
    ratios = above[rows].mean(1) / below[rows].mean(1).clamp(min=1e-12)
    return ratios.quantile(torch.tensor([0.025, 0.975])).tolist()


def standing_ber(factory: Callable, order: int, h: Tensor, no: float) -> float:
    """The BER of QAM from the strongest port, or from the one of fewest errors if that is lower."""
    symbols = mt.qam(order)

    def errors(channels: Tensor, _: Tensor) -> Tensor:
        llr, bits = transmit(factory(symbols), symbols, channels, no, SEARCH_USES)
        return ((llr > 0) != bits).float().mean((1, 2))

    strongest = mt.make_selector("coas", None, 1, symbols)
    searched = mt.make_selector("coas+refine", None, 1, symbols, objective=errors)
    return min(
        float(bers(factory, symbols, each(h, no).channels, no).mean())
        for each in (strongest, searched)
    )


def costs_row(name: str, steps: int | None, count: int) -> dict:
    factory, settings = CASES[name]
    config = TrainConfig(**LINK | settings, steps=steps)
    size, symbols, no = config.anchors, mt.qam(config.order), noise_power(config.design_snr_db)
    h, other = unseen(config, count), unseen(config, count // 2, "tuning")
    ber = partial(bers, factory, symbols, no=no)
    selector, training_seconds = trained(config, objective=cross_entropy(factory, symbols, 256))
    selection, seconds = timed(selector, h, no)
    search = mt.make_selector("scheme6+refine", None, size, symbols)
    plain, learned = ber(search(h, no).channels), ber(selection.channels)
    best_no = min(
        (no * noise_power(offset) for offset in DESIGN_OFFSETS_DB),
        key=lambda each: float(ber(search(other, each).channels, rounds=2).mean()),
    )

    objective = cross_entropy(factory, symbols, SEARCH_USES)
    on_loss = mt.make_selector("scheme6+refine", None, size, symbols, objective=objective)
    few = max(1, count // 4)  # since the direct search is slow
    direct, direct_seconds = timed(lambda: on_loss(h[:few], no).channels)
    low, high = ratio_interval(plain, learned)
    return {
        "case": name,
        "scheme6+refine": 1e3 * float(plain.mean()),
        "at its best no": 1e3 * float(ber(search(h, best_no).channels).mean()),
        "standing": 1e3 * standing_ber(factory, size * len(symbols), h, no),
        "learned": 1e3 * float(learned.mean()),
        "factor": float(plain.mean() / learned.mean()),
        "low": low,
        "high": high,
        "training (s)": training_seconds,
        "learned (ms)": 1e3 * seconds / count,
        "direct search over learned": float(
            ber(direct).mean() / ber(selection.channels[:few]).mean()
        ),
        "direct (ms)": 1e3 * direct_seconds / few,
    }


def costs(arguments: argparse.Namespace) -> list[dict]:
    """Learned costs and their rivals under one receiver: errors in 1,000 bits."""
    return [costs_row(name, arguments.steps, arguments.num_channels) for name in arguments.cases]


def snr(arguments: argparse.Namespace) -> list[dict]:
    """Costs that were learned at 14 dB, at other SNRs: errors in 1,000 bits, on fresh channels."""
    rows, symbols = [], mt.qam(4)
    search = mt.make_selector("scheme6+refine", None, LINK["anchors"], symbols)
    for name in "phase", "clipping":
        factory = CASES[name][0]
        configs = {
            db: TrainConfig(**LINK, design_snr_db=db, steps=arguments.steps) for db in (8, 14, 20)
        }
        objective, h = (
            cross_entropy(factory, symbols, 256),
            unseen(configs[14], arguments.num_channels),
        )
        selectors = {db: trained(each, objective=objective)[0] for db, each in configs.items()}
        for db, own in selectors.items():
            no = noise_power(db)
            designs = {
                "scheme6+refine": search(h, no),
                "learned at 14 dB": selectors[14](h),
                "and told the SNR": selectors[14](h, no),
                "learned there": own(h),
            }
            errors = {
                key: bers(factory, symbols, each.channels, no) for key, each in designs.items()
            }
            rows.append(
                {"case": name, "dB": db} | {k: 1e3 * float(v.mean()) for k, v in errors.items()}
            )
    return rows


class FromProbes(nn.Module):
    """A perceptron on the Gram matrix of 8 evenly spaced ports, each measured at 20 dB."""

    def __init__(self, num_anchors: int, num_ports: int) -> None:
        super().__init__()
        self.ports = torch.linspace(0, num_ports - 1, 8).round().long()
        self.layers = nn.Sequential(
            *(nn.Linear(128, 256), nn.ReLU(), nn.Linear(256, 256), nn.ReLU()),
            *(nn.Linear(256, num_anchors * num_ports), nn.Unflatten(1, (num_anchors, num_ports))),
        )

    def probe(self, h: Tensor) -> Tensor:
        return mt.awgn(h[:, self.ports], 0.01)

    def forward(self, h: Tensor) -> Tensor:
        probes = self.probe(h)
        return self.layers(torch.view_as_real(probes @ probes.mH).flatten(1))


def network(arguments: argparse.Namespace) -> list[dict]:
    """A user's network on 8 noisy probes: the mean required Es/N0 in dB, on fresh channels."""
    link = {"anchors": 4, "line_ports": 32, "half_width": 0.3, "angles": "jakes", "num_paths": 64}
    config = TrainConfig(**link, num_receivers=2, design_snr_db=12.2, steps=arguments.steps)
    symbols, h = mt.qam(4), unseen(config, 16 * arguments.num_channels)
    selectors = {
        name: mt.make_selector(name, config.grid(), 4, symbols)
        for name in ("scheme2", "scheme6+refine")
    }
    designs, seconds = {name: each(h).ports for name, each in selectors.items()}, {}
    objectives = {"bound": None, "cross-entropy": cross_entropy(CASES["none"][0], symbols, 32)}
    for goal, objective in objectives.items():
        torch.manual_seed(0)
        name = f"network on the {goal}"
        best, seconds[name] = trained(config, selector=FromProbes(4, 32), objective=objective)
        designs[name] = mt.ports_from_logits(best(h))
    search = mt.make_selector("scheme6+refine", None, 4, symbols)
    designs["scheme6+refine on the probes"] = best.ports[search(best.probe(h)).ports]
    rows = torch.arange(len(h)).unsqueeze(1)
    snr_db = {name: mt.required_snr_db(h[rows, ports], symbols) for name, ports in designs.items()}
    gains = {name: snr_db["scheme2"] - each for name, each in snr_db.items()}
    return [
        {"scheme": name, "dB": float(snr_db[name].mean()), "gain": float(gain.mean())}
        | {
            "95% margin": float(1.96 * gain.std() / len(h) ** 0.5),
            "training (s)": seconds.get(name),
        }
        for name, gain in gains.items()
    ]


if __name__ == "__main__":
    tables = {table.__name__: table for table in (costs, snr, network)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", help="The tables to print; by default all.")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=CASES, help="Rows of costs.")
    parser.add_argument("--steps", type=int, help="Training steps; by default those of maim train.")
    parser.add_argument("--num-channels", type=int, default=128, help="Fresh channels.")
    parsed = parser.parse_args()
    torch.set_num_threads(1)
    for chosen in parsed.tables or tables:
        if chosen not in tables:
            parser.error(f"the tables are {', '.join(tables)}, got {chosen!r}")
        results = tables[chosen](parsed)
        print(f"{tables[chosen].__doc__}\n{aligned_text(results, {k: k for k in results[0]})}\n")
