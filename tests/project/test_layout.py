"""Each part of the package imports only from the layers that docs/contributing.md lists above."""

import ast
import re
from graphlib import CycleError, TopologicalSorter

import pytest

from tests.helpers import ROOT

PACKAGE = ROOT / "maim_torch"


def layers():
    section = (ROOT / "docs/contributing.md").read_text().split("## Layout")[1].split("\n## ")[0]
    cells = re.findall(r"^\| (`.*?) \|", section, re.MULTILINE)
    return {name: row for row, cell in enumerate(cells) for name in re.findall(r"`(\w+)", cell)}


def module_name(file):
    return ".".join(file.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


MODULES = {module_name(file): file for file in PACKAGE.rglob("*.py")}


def imported_modules(source):
    """Also those that a function or a type checker alone imports."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for name in (prefix + alias.name for alias in node.names):
                if (name := name if name in MODULES else prefix[:-1]) in MODULES:
                    yield name


IMPORTS = {name: set(imported_modules(file.read_text("utf-8"))) for name, file in MODULES.items()}


def test_no_files_import_each_other():
    assert "maim_torch.selectors.base" in IMPORTS["maim_torch.selectors.refine"]
    TopologicalSorter(IMPORTS).prepare()  # which names a cycle
    with pytest.raises(CycleError):
        TopologicalSorter(IMPORTS | {"maim_torch.signal": {"maim_torch.codesign"}}).prepare()


def test_no_import_points_to_a_later_layer():
    rows = layers()
    pairs = [(name.split("."), other.split(".")) for name in IMPORTS for other in IMPORTS[name]]
    imports = {(a[1], b[1]) for a, b in pairs if a[1:] and b[1:] and a[1] != "__main__"}
    assert ("selectors", "metrics") in imports
    assert [(part, other) for part, other in imports if rows[other] > rows[part]] == []
    for pair in ("selectors", "detectors"), ("training", "benchmark"):
        assert not {pair, pair[::-1]} & imports
