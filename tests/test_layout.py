"""Each part of the package imports only from the layers that docs/contributing.md lists above."""

import ast
import re

from tests.helpers import ROOT

PACKAGE = ROOT / "maim_torch"


def layers():
    section = (ROOT / "docs/contributing.md").read_text().split("## Layout")[1].split("\n## ")[0]
    cells = re.findall(r"^\| (`.*?) \|", section, re.MULTILINE)
    return {name: row for row, cell in enumerate(cells) for name in re.findall(r"`(\w+)", cell)}


def imported_parts(file):
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for alias in node.names:
                yield from re.findall(r"^maim_torch\.(?!__)(\w+)", prefix + alias.name)


def test_no_import_points_to_a_later_layer():
    rows, imports = layers(), set()
    for file in PACKAGE.rglob("*.py"):
        part = file.relative_to(PACKAGE).parts[0].removesuffix(".py")
        if not part.startswith("__"):
            imports |= {(part, other) for other in imported_parts(file)}
    assert ("selectors", "metrics") in imports
    assert [(part, other) for part, other in imports if rows[other] > rows[part]] == []
    for pair in ("selectors", "detectors"), ("training", "benchmark"):
        assert not {pair, pair[::-1]} & imports
