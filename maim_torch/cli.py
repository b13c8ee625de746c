"""The ``maim`` command line: it turns arguments into a configuration, and runs one command.

The flags are generated from the fields of each command's configuration. A preset or a YAML file
gives values for the same fields, and flags override these. Nothing that this module imports loads
PyTorch, so that ``--help`` answers at once.
"""

import argparse
import dataclasses
import io
import logging
import os
import pkgutil
import re
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from pathlib import Path
from typing import Any, NamedTuple

from jsonargparse import ArgumentError, ArgumentParser

from maim_torch import __version__
from maim_torch._utils.files import naming, shipped_folder
from maim_torch._utils.options import Options, choices, item_type, settings_of
from maim_torch.benchmark.config import BenchmarkConfig, PlotConfig
from maim_torch.commands.config import DesignConfig, SelectConfig
from maim_torch.runs.config import RECORDS, parse_yaml, read_config
from maim_torch.runs.launchers import find_rank
from maim_torch.runs.options import Devices
from maim_torch.training.config import TrainConfig

_FIRST_GROUPS, _LAST_GROUP = ("link", "channels", "file"), "devices"  # of the flags in --help
_OUT_OF_MEMORY = re.compile("can.t allocate memory|(out of|not enough) memory|size calculation")


class Command(NamedTuple):
    """One subcommand of ``maim``."""

    name: str
    config: type[Options]
    function: str  # the import path of what runs it, which is imported only then
    summary: str
    example: str
    operand: tuple[str, str] | None = None  # its argument, if not a preset and --out
    takes_several: bool = False  # of that operand


COMMANDS = {
    command.name: command
    for command in (
        Command(
            "train",
            TrainConfig,
            "maim_torch.commands.train:run",
            "Train an anchor selector, or an alphabet.",
            "maim train --anchors 8 --steps 500 --out runs/n8",
        ),
        Command(
            "benchmark",
            BenchmarkConfig,
            "maim_torch.commands.benchmark:run",
            "Simulate error rates beside the bound, for any schemes on the same channels.",
            "maim benchmark --schemes scheme6 scheme6+refine learned --out runs/compare",
        ),
        Command(
            "select",
            SelectConfig,
            "maim_torch.commands.select:run",
            "Choose anchors for the channels in a file, and print them as CSV.",
            "maim select scan.csv --anchors 16 --wavelength 0.005 --plot anchors.png",
            (
                "FILE",
                "Ports or paths, as a table (CSV, TSV) or as arrays (.npy, .npz, .mat, .h5, .nc).",
            ),
        ),
        Command(
            "design",
            DesignConfig,
            "maim_torch.commands.design:run",
            "Choose the number of anchors and the alphabet for a rate.",
            "maim design --bits 9 --out runs/nine",
        ),
        Command(
            "plot",
            PlotConfig,
            "maim_torch.commands.benchmark:plot",
            "Redraw a benchmark's figures, lay several over each other, or draw a series.",
            "maim plot runs/small runs/large --against half_width --out size.pdf",
            ("DIR", "The folders of finished benchmarks."),
            takes_several=True,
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
    overview.add_argument("--version", action="version", version=f"maim {__version__}")
    commands = overview.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, command in COMMANDS.items():
        commands.add_parser(name, help=command.summary)
    name = overview.parse_args(arguments[:1]).command
    for output in sys.stdout, sys.stderr:
        if isinstance(output, io.TextIOWrapper):  # names in any script, under any locale
            output.reconfigure(encoding="utf-8", errors="backslashreplace")
    log, handler = logging.getLogger("maim_torch"), logging.StreamHandler()
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        with _raising_on_sigterm():
            _run(name, arguments[1:])
    except (ValueError, OSError) as error:
        overview.exit(2, f"maim {name}: error: {error}\n")
    except (MemoryError, RuntimeError) as error:  # PyTorch's CPU has no class for it
        if not (isinstance(error, MemoryError) or _OUT_OF_MEMORY.search(str(error))):
            raise
        overview.exit(2, f"maim {name}: error: these sizes exceed the memory: {error}\n")
    except (KeyboardInterrupt, _Terminated) as stop:
        number = signal.SIGTERM if isinstance(stop, _Terminated) else signal.SIGINT
        advice = "" if COMMANDS[name].operand else " Run the same command again to resume."
        overview.exit(128 + number, f"\nmaim {name}: interrupted by {number.name}.{advice}\n")
    finally:
        log.removeHandler(handler)


def _run(name: str, arguments: list[str]) -> None:
    config, target = _parse_arguments(COMMANDS[name], arguments)
    # Imported only now, so that help needs no PyTorch.
    from maim_torch.runs.distributed import thread_count

    is_rank_zero = not isinstance(config, Devices) or find_rank(config).rank == 0
    if not is_rank_zero:
        logging.getLogger("maim_torch").setLevel(logging.ERROR)
    # Our operations are small. More threads gain little, and on a shared machine they spend
    # most of their time waiting for each other.
    is_users_choice = any(map(os.environ.get, ("OMP_NUM_THREADS", "MKL_NUM_THREADS")))
    with nullcontext() if is_users_choice else thread_count(1):
        output = pkgutil.resolve_name(COMMANDS[name].function)(config, target)
    if is_rank_zero:
        with naming("standard output"):
            sys.stdout.write(output)
            sys.stdout.flush()


class _Terminated(BaseException):
    """Raised on SIGTERM, which a scheduler sends to stop a job."""


@contextmanager
def _raising_on_sigterm() -> Iterator[None]:
    def stop(*_: object) -> None:
        raise _Terminated

    with ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            stack.callback(signal.signal, signal.SIGTERM, signal.signal(signal.SIGTERM, stop))
        yield


def _parse_arguments(command: Command, arguments: list[str]) -> tuple[Options, str | list[str]]:
    """Return the configuration, and the file or folder that the command works on."""
    parser = _parser(command)
    try:
        values = parser.parse_args(arguments, defaults=False).as_dict()
        if command.config is BenchmarkConfig and "schemes" in values:
            values["schemes"] = [_scheme(text) for text in values["schemes"]]
        target = values.pop(command.operand[0] if command.operand else "out")
        if (preset := values.pop("preset", None)) is not None:
            stored = _read_preset(command, preset)
            # The parser would read the text in a scheme as YAML once more.
            as_read = {key: stored[key] for key in stored.keys() & {"schemes"}}
            others = {key: value for key, value in stored.items() if key not in as_read}
            checked = parser.parse_object(others | {"out": target}, defaults=False).as_dict()
            values = {key: checked.get(key) for key in others} | as_read | values
    except ArgumentError as error:
        raise ValueError(_one_line(str(error))) from None
    return command.config(**values), target


def _scheme(text: str) -> Any:
    """Read a word of ``--schemes``: a name, or a scheme's keys in YAML."""
    has_keys = text.lstrip().startswith("{") or ": " in text
    return parse_yaml(text, f"the scheme {text}") if has_keys else text


def _parser(command: Command) -> Any:
    operands = command.operand[0] if command.operand else "[PRESET | FILE.yaml] --out DIR"
    if command.takes_several:
        operands += f" [{operands} ...]"
    parser = ArgumentParser(
        prog=f"maim {command.name}",
        description=command.summary,
        epilog=f"Example: {command.example}",
        usage=f"maim {command.name} {operands} [flags]",
        exit_on_error=False,
        formatter_class=_WideFlags,
    )
    if command.operand:
        count: dict[str, Any] = {"nargs": "+"} if command.takes_several else {}
        parser.add_argument(command.operand[0], help=command.operand[1], **count)
    else:
        presets = ", ".join(presets_of(command)) or "none"
        text = f"A YAML file with the flags as keys, which flags override; or a preset: {presets}."
        parser.add_argument("preset", nargs="?", metavar="PRESET", help=text)
        parser.add_argument("--out", required=True, metavar="DIR", help="The run's folder.")
    for title, fields in flag_groups(command.config).items():
        if fields:
            group = parser.add_argument_group(title)
            for field in fields:
                group.add_argument(f"--{field.name.replace('_', '-')}", **flag_arguments(field))
    return parser


def flag_groups(config: type[Options]) -> dict[str, list[dataclasses.Field[Any]]]:
    """Sort the fields under their headings in ``--help``."""
    groups: dict[str, list[dataclasses.Field[Any]]] = {title: [] for title in _FIRST_GROUPS}
    title = "settings"
    for field in settings_of(config):
        title = field.metadata["group"] or title
        groups.setdefault(title, []).append(field)
    groups[_LAST_GROUP] = groups.pop(_LAST_GROUP, [])
    return groups


def flag_arguments(field: dataclasses.Field[Any]) -> dict[str, Any]:
    """Return the arguments of ``add_argument`` for one field."""
    text = field.metadata["help"]
    if field.type is bool:
        return {"help": text, "action": "store_true"}
    default = field.default_factory() if callable(field.default_factory) else field.default
    if default is not None:
        text += (
            f" Default: {' '.join(map(str, default)) if isinstance(default, list) else default}."
        )
    listed = "{" + ("|" if "," in choices(field.type) else ",").join(choices(field.type)) + "}"
    flag = {"help": text, "metavar": field.metadata["placeholder"] or listed, "type": field.type}
    if flag["metavar"] == "TEXT":  # under any other type, the parser would read it as YAML
        flag["type"] = str
    if field.name == "channels":  # only Python can pass anything but a file
        flag["type"] = str | None
    item = str if field.name == "schemes" else item_type(field.type)
    return flag | {"type": item, "nargs": "*"} if item else flag


class _WideFlags(argparse.HelpFormatter):
    def __init__(self, prog: str) -> None:
        super().__init__(prog, max_help_position=30)


def _one_line(message: str) -> str:
    """Shorten the parser's error, which lists every type of a union that it tried."""
    key = re.match(r'Parser key "(\w+)"', message)
    expected = re.findall(r"Expected (?:an? )?([^\n]*?)(?:\. Got value.*)?$", message, re.MULTILINE)
    given = re.findall(r"(?:Given|Got) value: (.*)", message)
    if not (key and expected and given):
        return " ".join(message.split())
    kinds = [re.sub(r"<class '(\w+)'>|typing\.Literal", r"\1", kind) for kind in expected]
    allowed = " or ".join(kind for kind in kinds if kind != "NoneType")
    return f"{key[1]} must be {allowed}, got {given[-1]}"


def presets_of(command: Command) -> dict[str, Path]:
    folder = shipped_folder("experiments") / command.name
    return {path.stem: path for path in sorted(folder.glob("*.yaml"))}


def _read_preset(command: Command, preset: str) -> dict[str, Any]:
    """Read the settings of a YAML file, or of the shipped preset with this name."""
    path = Path(preset) if Path(preset).is_file() else presets_of(command).get(preset)
    if path is None:
        known = ", ".join(presets_of(command)) or "none"
        raise ValueError(f"{preset} is neither a file nor a preset; the presets are: {known}")
    values = read_config(path)
    if (name := values.get("command", command.name)) != command.name:
        raise ValueError(f"{path} is a configuration for `maim {name}`")
    inputs = values["inputs"] if isinstance(values.get("inputs"), dict) else {}
    if "objective" in inputs or ("selector" in inputs and ":" not in str(values.get("selector"))):
        raise ValueError(f"{path} was trained on an objective or a selector that only Python gives")
    values = {key: value for key, value in values.items() if key not in RECORDS}
    fields = {field.name: field for field in settings_of(command.config)}
    for key, value in values.items():
        if key not in fields:
            raise ValueError(
                f"{path} has the unknown key {key!r}; see `maim {command.name} --help`"
            )
        if value is not None and item_type(fields[key].type) and not isinstance(value, list):
            values[key] = [value]
    return {key: value for key, value in values.items() if value is not None}
