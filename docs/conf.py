"""Sphinx's settings for `make docs`. The pages are plain Markdown, and need nothing from here."""

import re
import sys
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.util.logging import getLogger
from sphinx.writers.html5 import HTML5Translator

import maim_torch
from maim_torch._utils.options import Options

sys.path.insert(0, str(Path(__file__).parent))
from settings import fields_as_rst

project = "maim-torch"
copyright = "2026, The maim-torch contributors"
release = maim_torch.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

html_theme = "furo"
html_title = f"maim-torch {release}"
html_math_renderer = "mathml"
html_static_path = ["_static"]
html_css_files = ["site.css"]

myst_enable_extensions = ["html_image"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 3

add_module_names = False
autodoc_member_order = "bysource"
maximum_signature_line_length = 90
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"
# Linking to other libraries' types would need the network, and our internal types have no page.
nitpick_ignore_regex = [("py:class", r"\w+\..*")]
python_use_unqualified_type_names = True


def add_navigation(app: Sphinx, page: str, source: list[str]) -> None:
    """Make the sidebar from the front page, which lists each page under its heading."""
    if page == "index":
        for section in source[0].split("\n## ")[1:]:
            pages = re.findall(r"^- \[.*?\]\(([\w/]+)\.(?:md|rst)\)", section, re.MULTILINE)
            options = [":hidden:", f":caption: {section.splitlines()[0]}"]
            source[0] += "\n".join(["", "```{toctree}", *options, *pages, "```", ""])


def add_fields(
    app: Sphinx, what: str, name: str, obj: object, options: object, lines: list[str]
) -> None:
    """Add a configuration's fields to its docstring."""
    if isinstance(obj, type) and issubclass(obj, Options):
        lines += ["", *fields_as_rst(obj)]


def write_mathml(html: HTML5Translator, node: nodes.Element) -> None:
    """Write a formula as MathML, which browsers draw without a script from the network."""
    is_block = isinstance(node, nodes.math_block)
    mathml = convert(node.astext(), display="block" if is_block else "inline")
    # The converter writes what it does not understand as text, such as a command, & or a brace.
    if re.search(r"\\|<mi>[&{}]</mi>", mathml):
        getLogger(__name__).warning("Cannot draw the formula %s", node.astext(), location=node)
    html.body.append(f'<div class="formula">{mathml}</div>' if is_block else mathml)
    raise nodes.SkipNode


def setup(app: Sphinx) -> None:
    app.connect("source-read", add_navigation)
    app.connect("autodoc-process-docstring", add_fields)
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
