"""Monte Carlo error rates beside the bound, for any schemes on the same channels."""

from maim_torch.benchmark.config import BenchmarkConfig
from maim_torch.benchmark.results import Results, load_results, redraw
from maim_torch.benchmark.run import run_benchmark

__all__ = ["BenchmarkConfig", "Results", "load_results", "redraw", "run_benchmark"]
