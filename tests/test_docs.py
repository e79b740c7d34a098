"""The code in the README, the manual and the docstrings runs, and what they copy is up to date."""

import doctest
import importlib
import re
from contextlib import nullcontext
from pathlib import Path

import pytest

import torchl1l2 as tl
from docs import api_page
from torchl1l2 import solution
from torchl1l2.recovery import diagnosis

ROOT = Path(__file__).parent.parent
BLOCK = re.compile(
    r"^```python\n(.*?)^```(?:\s+```text\nConvergenceWarning: (.*?)^```)?", re.MULTILINE | re.DOTALL
)
PAGES = [
    page
    for page in (ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md")))
    if "```python" in page.read_text("utf-8")
]
MODULES = [
    ".".join((package, *path.relative_to(ROOT / folder).with_suffix("").parts))
    for folder, package in (("torchl1l2", "torchl1l2"), ("train", "torchl1l2.train"))
    for path in sorted((ROOT / folder).rglob("*.py"))
    if ">>>" in path.read_text("utf-8")
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "page"}
    for block, warning in BLOCK.findall(page.read_text("utf-8")):
        shown = re.escape(" ".join(warning.split()))
        with pytest.warns(tl.ConvergenceWarning, match=shown) if warning else nullcontext():
            exec(compile(block, str(page), "exec"), namespace)


@pytest.mark.parametrize("name", MODULES)
def test_docstrings(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = doctest.testmod(importlib.import_module(name.removesuffix(".__init__")))
    assert result.attempted
    assert not result.failed


def test_the_api_page_is_that_of_the_docstrings():
    page = api_page.PAGE.read_text("utf-8")
    assert page == api_page.render(), "run `make api`"
    assert [name for name in tl.__all__ if f"### `torchl1l2.{name}" not in page] == ["__version__"]


def test_troubleshooting_has_every_warning():
    page = (ROOT / "docs" / "troubleshooting.md").read_text("utf-8")
    for warning in (*diagnosis._REMEDIES.values(), *solution._REMEDIES.values()):
        assert f"\n| {re.split(':|, and got', warning)[0]} |" in page


def tables_under(link):
    """What benchmarks have written between a heading and the next."""
    path, anchor = link.split("#")
    for section in re.split(r"^#+ ", (ROOT / path).read_text("utf-8"), flags=re.MULTILINE):
        if re.sub(r"[^\w -]", "", section.partition("\n")[0].lower()).replace(" ", "-") == anchor:
            return " ".join(re.findall(r"<!-- table \w+ -->(.*?)<!-- end -->", section, re.DOTALL))
    raise LookupError(link)


def test_each_headline_figure_stands_in_the_table_that_it_links_to():
    section = (ROOT / "README.md").read_text("utf-8").split("## Headline figures")[1].split("\n## ")[0]
    rows = [line.split(" | ") for line in section.splitlines() if line.startswith("|")][2:]
    figures = re.compile(r"(?<![\w.])-?\d+(?:\.\d+)?(?:%|x| m?s\b)?").findall
    assert rows
    for problem, ours, theirs in rows:
        measured = figures(tables_under(re.search(r"\]\((.+?)\)", problem)[1]))
        assert figures(ours)
        assert set(figures(f"{ours} {theirs}")) <= set(measured), problem
