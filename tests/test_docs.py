"""The README, the manual and the demo: every example runs, and every relative link leads somewhere.

A page's ```python blocks run top to bottom in one namespace, in an empty working directory.
A block that opens with ```python notest is left out.
"""

import re
import runpy
import sys
import textwrap
from pathlib import Path
from urllib.parse import unquote, urlsplit

import polars as pl
import pytest

import fixest_pl as fx

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
FENCE = re.compile(r"^ *(`{3,})(?P<kind>[^`\n]*)\n(?P<code>.*?)^ *\1 *$", re.MULTILINE | re.DOTALL)


def examples(page):
    """Each block, padded so that a traceback gives the line of the page."""
    text = page.read_text(encoding="utf-8")
    return [
        "\n" * text.count("\n", 0, block.start("code")) + textwrap.dedent(block["code"])
        for block in FENCE.finditer(text)
        if block["kind"].strip() == "python"
    ]


def prose(page):
    return FENCE.sub("", page.read_text(encoding="utf-8"))


def anchors(page):
    headings = re.findall(r"^#+ +(.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def leads_somewhere(page, link):
    address = urlsplit(link)
    if address.scheme:
        return True
    target = page.parent / unquote(address.path) if address.path else page
    if target.suffix == ".md" and address.fragment:
        return target.exists() and address.fragment in anchors(target)
    return target.exists()


@pytest.fixture
def blank_slate(tmp_path, monkeypatch):
    """Keeps a page's files, settings and figures from reaching other tests."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    before = fx.get_defaults()
    with pl.Config():
        yield
    fx.set_defaults(**dict.fromkeys(fx.get_defaults()) | before)
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.mark.parametrize("page", [p for p in PAGES if examples(p)], ids=lambda page: page.name)
def test_examples_run(page, blank_slate):
    names = {"__name__": "__main__"}
    for code in examples(page):
        exec(compile(code, page, "exec"), names)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    links = re.findall(r"\]\(([^)\s]+)", re.sub(r"`[^`\n]*`", "", prose(page)))
    assert [link for link in links if not leads_somewhere(page, link)] == []


def test_demo(blank_slate, capsys):
    runpy.run_path(str(ROOT / "examples/demo.py"), run_name="__main__")
    assert "dep_delay" in capsys.readouterr().out
