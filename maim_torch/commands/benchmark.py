"""``maim benchmark``, and ``maim plot``, which draws the figures of finished benchmarks."""

from pathlib import Path

import torch

from maim_torch.benchmark import BenchmarkConfig, redraw, run_benchmark
from maim_torch.benchmark.captions import ber_text
from maim_torch.benchmark.config import PlotConfig
from maim_torch.benchmark.run import CHANNELS_FILE
from maim_torch.io.channel_set import SCALING
from maim_torch.runs.source import as_global_stream
from maim_torch.runs.tables import printable


def run(config: BenchmarkConfig, out: str) -> str:
    """Run the benchmark in ``out``, and return its summary with notes on how to read it."""
    # No script has seeded the stream from which a selector's factory may draw its weights.
    with as_global_stream(config.seed, "factories", device=torch.device("cpu")):
        results = run_benchmark(config, out)
    reference = "Scheme 6 in each strip" if config.num_transmitters > 1 else "Scheme 6"
    if config.max_travel:
        reference += " within the same travel"
    if config.probes or config.csi_correlation < 1:
        reference += " with perfect knowledge"
    if config.reference is not None:
        reference = printable(config.reference)
    ber = ber_text(config.required_ber)
    notes = [
        f"Required Es/N0 is where the union bound is {ber}, and gain is over {reference}; "
        "both are means over channels.",
        f"Averaged is the Es/N0 at which the mean bound is {ber}; the worst channels rule it.",
    ]
    if config.code_rate is not None:
        notes = [
            f"Required Es/N0 is where a channel reaches that rate, and gain is over {reference}; "
            "both are means over channels.",
            "Averaged is where the mean rate reaches it, as for a code across channels.",
        ]
    notes += _own_code_notes(config)
    if (signal := config.make_signal()).has_blocks:
        notes.append(
            f"Every scheme sends {config.num_bits()} bits in a block of {signal.block_size} "
            "symbols for each antenna; Es/N0 and rates count one use of one subcarrier."
        )
    seen = [f"{config.probing} probes at {config.probe_snr_db:g} dB"] if config.probes else []
    seen += (
        [f"an old channel of correlation {rho:g}"] if (rho := config.csi_correlation) < 1 else []
    )
    if seen:
        notes.append(
            f"Schemes that use the channel saw only {' of '.join(seen)}, and are judged on the "
            "true channel."
        )
    counted = dict.fromkeys(
        row["scheme"] for row in results.points if row.get("estimator") == "count"
    )
    if counted:
        notes.append(
            "Counted, since importance sampling needs anchors, an unimpaired link and the ML "
            f"detector: {', '.join(counted)}."
        )
    if config.channels:
        notes.append(SCALING[config.normalize or "each"])
    if config.save_channels:
        notes.append(f"Channels: {Path(out, CHANNELS_FILE)}")
    notes += [f"Plot: {Path(out, name + '.png')}" for name in results.figures()]
    return f"{results}\n\n" + "\n".join(notes) + "\n"


def _own_code_notes(config: BenchmarkConfig) -> list[str]:
    """Name the schemes whose options aim at another goal than the one by which the run rates."""
    return [
        f"{entry.get('name', entry.get('selector'))} is designed for "
        + ("no code" if own is None else f"a code of rate {own}")
        + ", but rated like the others."
        for entry in config.schemes or ()
        if isinstance(entry, dict)
        and (own := (entry.get("options") or {}).get("code_rate", config.code_rate))
        != config.code_rate
    ]


def plot(view: PlotConfig, folders: list[str]) -> str:
    """Draw the figures of the runs in ``folders``, and return the names of their files."""
    paths = redraw(folders, **view.values())
    return "".join(f"{'Table' if path.suffix == '.csv' else 'Plot'}: {path}\n" for path in paths)
