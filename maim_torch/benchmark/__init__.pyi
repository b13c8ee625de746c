from .config import BenchmarkConfig as BenchmarkConfig
from .results import Results as Results
from .results import load_results as load_results
from .results import plot_runs as plot_runs
from .results import redraw as redraw
from .run import run_benchmark as run_benchmark
