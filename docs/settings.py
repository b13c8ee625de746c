"""Lists the commands' settings for the manual, from the declarations that `--help` reads.

Run as a script, it writes reference/flags.md. That page is kept in the repository, so that it can
be read without building the site, and a test checks that it is current.
"""

import re
from dataclasses import Field
from pathlib import Path
from typing import Any

from sphinx.util.typing import stringify_annotation

from maim_torch._utils.files import write_atomically
from maim_torch._utils.options import Options
from maim_torch.cli import COMMANDS, Command, flag_arguments, flag_groups, presets_of

PAGE = Path(__file__).parent / "reference" / "flags.md"
INTRODUCTION = """\
<!-- `make docs` writes this page from the code. Change a flag's text where it is declared. -->

# Commands and flags

`maim --version` prints the version, and `maim COMMAND --help` prints a command's part of this page.
For `train`, `benchmark` and `design`, each flag is also a YAML key, so `--num-paths` is
`num_paths`. The fields of `TrainConfig` and `BenchmarkConfig` have those names too.
[The interface](../interface.md#the-command) has the rules that all commands share.
"""


def fields_as_rst(config: type[Options]) -> list[str]:
    """Describe each field of ``config`` as an attribute, under its heading of ``--help``."""
    lines = []
    for title, fields in flag_groups(config).items():
        lines += [f".. rubric:: {title.capitalize()}", ""] if fields else []
        for field in fields:
            flag, meaning = _row(field)  # the flag's placeholder gives the unit
            text = _with_flags_as_code(meaning, "``") + f" As a flag: ``{flag}``."
            kind = stringify_annotation(field.type, "smart")
            lines += [f".. attribute:: {field.name}", f"   :type: {kind}", "", f"   {text}", ""]
    return lines


def flags_page() -> str:
    return "\n".join([INTRODUCTION, *map(_command_section, COMMANDS.values())])


def _command_section(command: Command) -> str:
    if command.operand:
        operands = [command.operand]
    else:
        text = "A YAML file of settings, which flags override."
        if presets := ", ".join(f"`{name}`" for name in presets_of(command)):
            text += f" It may also be a preset: {presets}."
        operands = [("FILE.yaml", text), ("--out DIR", "The run's folder. It is required.")]
    parts = [f"## maim {command.name}\n", f"{command.summary}\n"]
    parts += [f"```sh\n{command.example}\n```\n", _table("Argument", operands)]
    for title, fields in flag_groups(command.config).items():
        if fields:
            parts.append(_table(f"Flag ({title})", [_row(field) for field in fields]))
    return "\n".join(parts)


def _row(field: Field[Any]) -> tuple[str, str]:
    arguments = flag_arguments(field)
    value = arguments.get("metavar", "") + (" ..." if "nargs" in arguments else "")
    return f"--{field.name.replace('_', '-')} {value}".strip(), arguments["help"]


def _with_flags_as_code(text: str, quote: str) -> str:
    """Set the flags in a help text as code, or the site would join their hyphens to a dash."""
    return re.sub(r"--[a-z-]+", rf"{quote}\g<0>{quote}", text)


def _table(title: str, rows: list[tuple[str, str]]) -> str:
    lines = [f"| {title} | Meaning |", "| --- | --- |"]
    for name, text in rows:
        cells = f"`{name}`", _with_flags_as_code(text, "`")
        lines.append("| {} | {} |".format(*(cell.replace("|", r"\|") for cell in cells)))
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    write_atomically(PAGE, flags_page())
