"""The manual's links lead somewhere, and its reference is complete and current."""

import importlib
import os
import re
import shutil
import subprocess
import sys
from functools import cache
from pathlib import Path
from urllib.parse import unquote

import pytest

from docs import settings
from maim_torch import cli
from maim_torch.benchmark import BenchmarkConfig
from maim_torch.training import TrainConfig
from tests.helpers import ROOT

FENCED_CODE = re.compile(r"^ *(`{3,}|~{3,}).*?^ *\1", re.DOTALL | re.MULTILINE)
INLINE_CODE = re.compile(r"(`+).+?\1")
HEADING = re.compile(r"^#{1,6} +(.*?)[ #]*$", re.MULTILINE)
TARGET = re.compile(
    r"""(?: \]\(\s*<?                  # [text](target) and ![text](target)
          | ^\[[^]^]+\]:[ ]*<?         # [name]: target
          | \b(?:src|href)=["']?       # <img src="target"> and <a href="target">
        ) ([^\s)>"']+)""",
    re.MULTILINE | re.VERBOSE,
)
EXTERNAL = re.compile(r"[a-z]+:|//")


def markdown_pages(root):
    """All pages but those in hidden folders and in the top folders that git ignores."""
    ignored = [line.strip("/") for line in (root / ".gitignore").read_text().split()]
    pages = []
    for folder, inner, files in os.walk(root):
        skipped = ignored if Path(folder) == root else []
        inner[:] = [name for name in inner if not name.startswith(".") and name not in skipped]
        pages += [Path(folder, name) for name in files if name.endswith(".md")]
    return sorted(pages)


def prose(page):
    return FENCED_CODE.sub("", page.read_text(encoding="utf-8"))


def fragments(page):
    """GitHub's names for the headings: lower case, no punctuation, and a hyphen for each space."""
    names = set()
    for heading in HEADING.findall(prose(page)):
        shown = re.sub(r"\[([^]]*)\]\([^)]*\)", r"\1", heading)
        name = first = re.sub(r"[^\w -]", "", shown.lower()).replace(" ", "-")
        repeats = 0
        while name in names:
            repeats += 1
            name = f"{first}-{repeats}"
        names.add(name)
    return names


def broken_links(page):
    def leads_somewhere(target):
        name, _, fragment = unquote(target).partition("#")
        file = page.parent / name if name else page
        if not file.exists():
            return False
        return not fragment or file.suffix != ".md" or fragment in fragments(file)

    targets = TARGET.findall(INLINE_CODE.sub("", prose(page)))
    return [each for each in targets if not EXTERNAL.match(each) and not leads_somewhere(each)]


@pytest.mark.parametrize("page", markdown_pages(ROOT), ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_to_files_and_headings(page):
    assert broken_links(page) == []


def test_the_sections_that_scripts_name_for_their_results_exist():
    scripts = "".join(script.read_text("utf-8") for script in ROOT.glob("experiments/*.py"))
    sections = re.findall(r"(docs/[\w/]+\.md)#([\w-]+)", scripts)
    assert sections
    assert [(page, name) for page, name in sections if name not in fragments(ROOT / page)] == []


def test_the_pages_that_the_source_names_exist():
    source = "".join(file.read_text("utf-8") for file in ROOT.glob("maim_torch/**/*.py"))
    pages = set(re.findall(r"docs/[\w/]+\.md", source))
    assert pages
    assert [page for page in pages if not (ROOT / page).exists()] == []


def test_every_figure_is_shown():
    text = "".join(map(prose, markdown_pages(ROOT)))
    figures = [figure.name for figure in ROOT.glob("docs/figures/*")]
    assert [name for name in figures if f"figures/{name}" not in text] == []


def test_the_page_of_flags_is_current():
    assert settings.PAGE.read_text("utf-8") == settings.flags_page(), "run make docs"


@pytest.mark.parametrize("name", cli.COMMANDS)
def test_the_page_of_flags_has_every_flag_of_the_help(maim, name):
    section = settings.flags_page().split(f"## maim {name}\n")[1].split("\n## ")[0]
    in_help = re.findall(r"^  (--[\w-]+)", maim(name, "--help")[1], re.MULTILINE)
    assert sorted(re.findall(r"^\| `(--[\w-]+)", section, re.MULTILINE)) == sorted(in_help)


def build_site(pages, out):
    """Build ``pages`` as `make docs` builds the manual."""
    flags = ["--quiet", "--no-color", "--fail-on-warning", "--conf-dir", ROOT / "docs"]
    command = [sys.executable, "-m", "sphinx", *flags, pages, out]
    return subprocess.run(command, capture_output=True, text=True, check=False)


@pytest.mark.slow
def test_the_site_has_every_field_of_a_configuration_and_refuses_bad_formulas(tmp_path):
    (pages := tmp_path / "pages").mkdir()
    configs = {"training": TrainConfig, "benchmark": BenchmarkConfig}
    for name in configs:
        shutil.copy(ROOT / f"docs/api/{name}.rst", pages)
    formulas = [r"\{a\}^2", r"\foo{x}", r"\sqrt{x}} + 1", r"\begin{aligned} a &= b \end{aligned}"]
    blocks = "".join(f"```math\n{formula}\n```\n" for formula in formulas)
    (pages / "index.md").write_text(f"# Test\n{blocks}")
    build = build_site(pages, tmp_path / "site")
    assert build.returncode
    assert re.findall(r"Cannot draw the formula (.*)", build.stderr) == formulas[1:]
    for name, config in configs.items():
        html = (tmp_path / f"site/{name}.html").read_text("utf-8")
        listed = re.findall(rf'id="maim_torch\.{name}\.{config.__name__}\.(\w+)"', html)
        assert sorted(listed) == sorted(config().values())
        assert "METERS" in html  # only a field's flag names its unit


@pytest.mark.parametrize("package", ["", ".benchmark", ".training", ".plots"])
def test_the_api_reference_has_every_public_name(package):
    pages = "".join(page.read_text("utf-8") for page in ROOT.glob("docs/api/*.rst"))
    listed = re.findall(r"^\.\. auto(?:class|function):: (\w+)", pages, re.MULTILINE)
    assert set(importlib.import_module(f"maim_torch{package}").__all__) - set(listed) == set()


def test_pages_are_found_in_every_folder_that_is_not_ignored(tmp_path):
    (tmp_path / ".gitignore").write_text("/runs/\n")
    pages = [tmp_path / name for name in ("a.md", "code/runs/b.md", "runs/c.md", ".venv/d.md")]
    for page in pages:
        page.parent.mkdir(parents=True, exist_ok=True)
        page.touch()
    assert markdown_pages(tmp_path) == pages[:2]


OTHER_PAGE = """\
# Speed
## What `+refine` gains at ρ = 0.9, in [dB](page.md)?
## A scheme's num_paths
## Speed
```python
# comment
```
"""


@pytest.fixture
def page_with(tmp_path):
    def write(text):
        (tmp_path / "other.md").write_text(OTHER_PAGE, encoding="utf-8")
        (tmp_path / "a plot.png").touch()
        (tmp_path / "page.md").write_text(f"# Here\n\n{text}\n", encoding="utf-8")
        return tmp_path / "page.md"

    return write


@pytest.mark.parametrize(
    ("form", "good", "bad"),
    [
        ("[text]({})", "other.md", "gone.md"),
        ("[text]({})", "other.md#speed", "gone.md#speed"),
        ("[text]({})", "other.md#speed", "other.md#here"),
        ("[text]({})", "other.md#speed", "other.md#comment"),
        ("[text]({})", "other.md#speed-1", "other.md#speed-2"),
        ("[text]({})", "other.md#a-schemes-num_paths", "other.md#a-scheme-s-num_paths"),
        ("[text]({})", "other.md#what-refine-gains-at-ρ--09-in-db", "other.md#what-refine-gains"),
        ("[text]({})", "#here", "#speed"),
        ("[text]({})", "https://example.org/gone.md#gone", "http_notes.md"),
        ('[`code` on\ntwo lines]({} "title")', "other.md", "gone.md"),
        ("[text][name]\n\n[name]: {}", "other.md#speed", "other.md#gone"),
        ('<a href="{}">text</a>', "other.md#speed", "other.md#gone"),
        ("![plot]({})", "a%20plot.png", "gone.png"),
        ("[![plot]({})](other.md)", "a%20plot.png", "gone.png"),
        ('<img width="400" src="{}" alt="plot">', "a%20plot.png", "gone.png"),
    ],
)
def test_each_kind_of_broken_link_is_caught(page_with, form, good, bad):
    assert broken_links(page_with(f"{form.format(good)}\n\n{form.format(bad)}")) == [bad]


def test_brackets_in_code_are_no_links(page_with):
    text = "`table[name](h)`\n\n```python\ntable[name](y)\n```\n\n[text](gone.md)"
    assert broken_links(page_with(text)) == ["gone.md"]


@cache
def words_of_the_source():
    patterns = "maim_torch/**/*.py", "experiments/**/*.*", "tests/**/*.py", "docs/*.py", "*.toml"
    files = [file for each in patterns for file in ROOT.glob(each) if file.suffix != ".pyc"]
    sources = [file.read_text("utf-8") + str(file) for file in files if file != Path(__file__)]
    return set(re.findall(r"\w+", " ".join(sources)))


def names_that_exist_nowhere(page):
    """The words in a page's inline code that look like names, but are in no source or example."""
    examples = " ".join(each[0] for each in FENCED_CODE.finditer(page.read_text("utf-8")))
    known = words_of_the_source() | set(re.findall(r"\w+", examples))
    code = " ".join(each[0] for each in INLINE_CODE.finditer(prose(page)))
    # Plain words may be placeholders, and single letters with an index are mathematics.
    names = re.findall(r"\b(?:[a-z]{2,}_\w+|_[a-zA-Z]\w+|[A-Z][a-z]+[A-Z]\w+)", code)
    return sorted(set(names) - known)


def test_the_names_in_the_prose_exist(tmp_path):
    # The page on files also spells out titles that the reader builds from words and units.
    pages = [page for page in markdown_pages(ROOT) if page.name != "files.md"]
    assert [name for page in pages for name in names_that_exist_nowhere(page)] == []
    (page := tmp_path / "page.md").write_text("`_traceable_kernel`, `NoDetector` and `union_bound`")
    assert names_that_exist_nowhere(page) == ["NoDetector", "_traceable_kernel"]
