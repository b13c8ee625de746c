"""The ``maim`` command: arguments in, one call out."""

import argparse
import dataclasses
import importlib
import io
import logging
import re
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple, get_args, get_origin

from maim_torch.shipped import shipped_folder


class _Command(NamedTuple):
    summary: str
    example: str
    reads: tuple[str, str] | None = None  # its one argument, if not a preset and --out


_COMMANDS = {
    "train": _Command(
        "Train an anchor selector.", "maim train --anchors 8 --steps 500 --out runs/n8"
    ),
    "benchmark": _Command(
        "Simulate error rates beside the bound, for any schemes on the same channels.",
        "maim benchmark --schemes scheme6 scheme6+refine learned --out runs/compare",
    ),
    "select": _Command(
        "Choose anchors for the channels in a file, and print them as CSV.",
        "maim select scan.csv --anchors 16 --wavelength 0.005 --plot anchors.png",
        ("FILE", "A port table or path list (CSV, TSV), or an array (.npy, .npz, .mat)."),
    ),
    "design": _Command(
        "Choose the number of anchors and the alphabet for a rate.",
        "maim design --bits 9 --out runs/nine",
    ),
    "plot": _Command(
        "Redraw a benchmark's plot from its saved results.",
        "maim plot runs/compare",
        ("DIR", "The folder of a finished benchmark."),
    ),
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
    for channel in sys.stdout, sys.stderr:
        if isinstance(channel, io.TextIOWrapper):  # names in any script, under any locale
            channel.reconfigure(encoding="utf-8", errors="backslashreplace")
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
    # Imported only now, so that the overview needs no PyTorch.
    from jsonargparse import ArgumentError

    from maim_torch.runs import is_main_process

    module = importlib.import_module(f"maim_torch.commands.{name}")
    parser, reads = _parser(name, module.Config), _COMMANDS[name].reads
    try:
        values = parser.parse_args(arguments, defaults=False).as_dict()
        target, preset = values.pop(reads[0] if reads else "out"), values.pop("preset", None)
        if preset is not None:
            stored = _read_preset(name, preset, module.Config)
            checked = parser.parse_object(stored | {"out": target}, defaults=False).as_dict()
            values = {key: checked.get(key) for key in stored} | values
    except ArgumentError as error:
        raise ValueError(_one_line(str(error))) from None
    if not is_main_process():
        logging.getLogger("maim_torch").setLevel(logging.ERROR)
    output = module.run(module.Config(**values), target)
    if is_main_process():
        sys.stdout.write(output)


def _one_line(message: str) -> str:
    """The gist of a parser's error, which lists every type of a union that it tried."""
    key = re.match(r'Parser key "(\w+)"', message)
    expected = re.findall(r"Expected (?:an? )?([^\n]*?)(?:\. Got value.*)?$", message, re.MULTILINE)
    given = re.findall(r"(?:Given|Got) value: (.*)", message)
    if not (key and expected and given):
        return " ".join(message.split())
    kinds = [re.sub(r"<class '(\w+)'>|typing\.Literal", r"\1", kind) for kind in expected]
    allowed = " or ".join(kind for kind in kinds if kind != "NoneType")
    return f"{key[1]} must be {allowed}, got {given[-1]}"


def _parser(name: str, config: Any) -> Any:
    from jsonargparse import ArgumentParser

    command = _COMMANDS[name]
    operands = command.reads[0] if command.reads else "[PRESET | FILE.yaml] --out DIR"
    parser = ArgumentParser(
        prog=f"maim {name}",
        description=command.summary,
        epilog=f"Example: {command.example}",
        usage=f"maim {name} {operands} [flags]",
        exit_on_error=False,
        formatter_class=argparse.HelpFormatter,
    )
    if command.reads:
        parser.add_argument(command.reads[0], help=command.reads[1])
    else:
        presets = ", ".join(_presets(name)) or "none"
        text = f"A YAML file with the flags as keys, which flags override; or a preset: {presets}."
        parser.add_argument("preset", nargs="?", metavar="PRESET", help=text)
        parser.add_argument("--out", required=True, metavar="DIR", help="The run's folder.")
    for field in dataclasses.fields(config):
        item = _item_type(field.type)
        kind = {"type": item, "nargs": "*"} if item else {"type": field.type}
        default = field.default_factory() if callable(field.default_factory) else field.default
        text = field.metadata["help"] + f" Default: {default}." * (default is not None)
        parser.add_argument(f"--{field.name.replace('_', '-')}", help=text, metavar="X", **kind)
    return parser


def _presets(name: str) -> dict[str, Path]:
    return {
        path.stem: path for path in sorted((shipped_folder("experiments") / name).glob("*.yaml"))
    }


def _read_preset(name: str, preset: str, config: Any) -> dict[str, Any]:
    from maim_torch.runs import read_config

    path = Path(preset) if Path(preset).is_file() else _presets(name).get(preset)
    if path is None:
        known = ", ".join(_presets(name)) or "none"
        raise ValueError(f"{preset} is neither a file nor a preset; the presets are: {known}")
    values = read_config(path)
    values.pop("inputs", None)
    if (command := values.pop("command", name)) != name:
        raise ValueError(f"{path} is a configuration for `maim {command}`")
    fields = {field.name: field for field in dataclasses.fields(config)}
    for key, value in values.items():
        if key not in fields:
            raise ValueError(f"{path} has the unknown key {key!r}; see `maim {name} --help`")
        if value is not None and _item_type(fields[key].type) and not isinstance(value, list):
            values[key] = [value]
    return {key: value for key, value in values.items() if value is not None}


def _item_type(kind: Any) -> Any:
    """The type of the items, if ``kind`` is a list."""
    lists = (each for each in (kind, *get_args(kind)) if get_origin(each) is list)
    return next((get_args(each)[0] for each in lists), None)
