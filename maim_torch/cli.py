"""The ``maim`` command: arguments in, one call out."""

import argparse
import importlib
import io
import logging
import sys
from collections.abc import Sequence

from maim_torch.benchmark.config import BenchmarkConfig
from maim_torch.commands.configs import DesignConfig, PlotConfig, SelectConfig
from maim_torch.commands.flags import Command, parse_arguments
from maim_torch.training.config import TrainConfig

_COMMANDS = {
    command.name: command
    for command in (
        Command(
            "train",
            TrainConfig,
            "Train an anchor selector.",
            "maim train --anchors 8 --steps 500 --out runs/n8",
        ),
        Command(
            "benchmark",
            BenchmarkConfig,
            "Simulate error rates beside the bound, for any schemes on the same channels.",
            "maim benchmark --schemes scheme6 scheme6+refine learned --out runs/compare",
        ),
        Command(
            "select",
            SelectConfig,
            "Choose anchors for the channels in a file, and print them as CSV.",
            "maim select scan.csv --anchors 16 --wavelength 0.005 --plot anchors.png",
            ("FILE", "A port table or path list (CSV, TSV), or an array (.npy, .npz, .mat, .h5)."),
        ),
        Command(
            "design",
            DesignConfig,
            "Choose the number of anchors and the alphabet for a rate.",
            "maim design --bits 9 --out runs/nine",
        ),
        Command(
            "plot",
            PlotConfig,
            "Redraw a benchmark's plot from its saved results.",
            "maim plot runs/compare",
            ("DIR", "The folder of a finished benchmark."),
        ),
    )
}


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command. A user's mistake ends with one message and exit status 2."""
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    overview = argparse.ArgumentParser(
        prog="maim",
        description="Movable-antenna index modulation.",
        epilog="Run `maim COMMAND --help` for a command's flags.",
    )
    commands = overview.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, command in _COMMANDS.items():
        commands.add_parser(name, help=command.summary)
    name = overview.parse_args(arguments[:1]).command
    for output in sys.stdout, sys.stderr:
        if isinstance(output, io.TextIOWrapper):  # names in any script, under any locale
            output.reconfigure(encoding="utf-8", errors="backslashreplace")
    log, handler = logging.getLogger("maim_torch"), logging.StreamHandler()
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        _run(name, arguments[1:])
    except (ValueError, OSError) as error:
        overview.exit(2, f"maim {name}: error: {error}\n")
    except KeyboardInterrupt:
        overview.exit(130, f"\nmaim {name}: interrupted\n")
    finally:
        log.removeHandler(handler)


def _run(name: str, arguments: list[str]) -> None:
    config, target = parse_arguments(_COMMANDS[name], arguments)
    # Imported only now, so that help needs no PyTorch.
    from maim_torch.runs.folder import is_main_process

    if not is_main_process():
        logging.getLogger("maim_torch").setLevel(logging.ERROR)
    output = importlib.import_module(f"maim_torch.commands.{name}").run(config, target)
    if is_main_process():
        sys.stdout.write(output)
