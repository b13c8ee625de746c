"""``maim benchmark``."""

from pathlib import Path

from maim_torch.benchmark import BenchmarkConfig, run_benchmark


def run(config: BenchmarkConfig, out: str) -> str:
    results = run_benchmark(config, out)
    scaled = " Each channel is scaled to unit mean power." * bool(config.channels)
    return (
        f"{results}\n\nRequired Es/N0 is where the union bound is 1e-3, and gain is over Scheme 6; "
        f"both are means over channels.{scaled}\nPlot: {Path(out, 'ber.png')}\n"
    )
