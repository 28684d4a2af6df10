"""Each format against its golden text, and against the program that reads it.

After a deliberate change, run with UPDATE_GOLDEN=1 and read the diff.
"""

import json
import os
import shutil
import subprocess
from html.parser import HTMLParser
from pathlib import Path

import polars as pl
import pytest
import typst
from hypothesis import given, settings
from hypothesis import strategies as st
from markdown_it import MarkdownIt

import fixest_pl as fx
from fixest_pl.report.text import render

GOLDEN = Path(__file__).parent / "golden"
AWKWARD = [
    "a_b & 50% <b>",
    r"$x$ {y} \z ~^ #h @r",
    '[1] *s* _u_ `t` | "q" it\'s',
    "- 1. a--b -1 ... http://x /* = +",
    "1. </table><script>&amp;",
]


@pytest.fixture
def tables(panel):
    split = fx.feols("y ~ d1 + x1 | firm + year", panel, fsplit="~year > 2009")
    iv = fx.feols("y ~ x1 | firm + year | d1 ~ z1", panel)
    slopes = fx.feols("y ~ x1 * x2 + x1^2 + i(region, ref='east') | firm[z1]", panel)
    labels = {"y": "Wage", "d1": AWKWARD[0], "firm": "Firm", "year > 2009": "Late"}
    labels["x1"] = fx.markup("x", latex="$x$", html="<i>x</i>", typst="$x$", markdown="*x*")
    return {
        "base": fx.etable(
            split[1:], iv, vcov="~firm", stage=[1, 2], labels=labels, title="Pay", label="tab:pay"
        ),
        "qje": fx.etable(
            slopes,
            vcov=["iid", "hetero"],
            labels=labels,
            style="qje",
            se_below=False,
            digits="r2",
            fixef_sizes=True,
            extralines={"[Preferred]": [False, True]},
            notes="Simulated data.",
        ),
    }


def assert_golden(name, text):
    if os.environ.get("UPDATE_GOLDEN"):
        (GOLDEN / name).write_text(text, encoding="utf-8")
    assert text == (GOLDEN / name).read_text(encoding="utf-8")


@pytest.mark.parametrize("suffix", ["txt", "csv", "md", "html", "tex", "typ"])
def test_golden_tables(tables, suffix, tmp_path):
    for name, table in tables.items():
        path = tmp_path / "new" / f"{name}.{suffix}"
        table.save(path)
        assert_golden(path.name, path.read_text(encoding="utf-8"))


def test_golden_printed_fits(panel):
    with pytest.warns(fx.FixestWarning, match="collinear"):
        formula = "y2 ~ x1 + I(2 * x1) | worker + firm[z1]"
        linear = fx.feols(formula, panel, weights="w", offset="x3", vcov="~firm")
    iv = fx.feols("y ~ x1 | firm | d1 ~ z1 + z2", panel)
    counts = fx.fepois("count ~ sw0(x1) | firm", panel)
    assert_golden("fits.txt", "\n\n".join(map(repr, [linear, iv, iv.first_stage(), counts])) + "\n")


class Page(HTMLParser):
    """The text of each cell and paragraph, and the tags in use."""

    def __init__(self, source):
        super().__init__()
        self.texts, self.tags = [""], set()
        self.feed(source)
        self.texts = [text.strip() for text in self.texts]

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        if tag in ("td", "th", "p", "caption", "br", "div"):
            self.texts.append("")

    def handle_data(self, data):
        self.texts[-1] += data


def typst_texts(source):
    """What Typst reads in each cell, which must be nothing but text."""

    def plain(content):
        assert content["func"] in ("sequence", "text", "space", "symbol"), content
        if content["func"] == "sequence":
            return "".join(map(plain, content["children"]))
        return content.get("text", " ")

    rule = "#show table.cell: it => [#metadata(it.body)<cell>]\n"
    cells = json.loads(typst.query((rule + source).encode(), "<cell>", field="value"))
    return [plain(cell) for cell in cells if cell["func"] not in ("block", "emph")]


@pytest.fixture
def awkward(panel):
    """A table with each awkward text as a column's own name, a header, a cell and a note."""
    names = [text.replace("`", "") for text in AWKWARD]
    data = panel.rename(dict(zip(["x1", "x2", "x3", "z1", "z2"], names, strict=True)))
    fit = fx.feols(f"y ~ {' + '.join(f'`{name}`' for name in names)}", data)
    table = fx.etable(
        [fit] * len(AWKWARD),
        headers=AWKWARD,
        extralines={AWKWARD[0]: AWKWARD},
        notes=AWKWARD,
        title=AWKWARD[1],
        stars=False,
    )
    return fit, table, names


def test_text_stays_text_in_html_and_markdown(awkward):
    fit, table, names = awkward
    markdown = MarkdownIt("commonmark").enable("table").render(table.to_markdown())
    for source in (table.to_html(), markdown, table.to_gt().as_raw_html()):
        page = Page(source)
        assert not page.tags & {"b", "script", "em", "code", "a", "ul", "ol"}
        assert all(name in page.texts for name in names)
        assert all(page.texts.count(text) >= 3 for text in AWKWARD)
    assert not Page(fit._repr_html_()).tags & {"b", "script"}
    assert set(names) <= set(table.to_frame()["term"])
    assert all(name in table.to_text() for name in names)


def test_text_stays_text_in_typst(awkward):
    _, table, names = awkward
    texts = typst_texts(table.to_typst())
    assert all(name in texts for name in names)
    assert all(texts.count(text) >= 2 for text in AWKWARD)


words = st.text("ab1 .-+=/*_#$@<>[]()\\`'\"~:;,!?&|{}%^", min_size=1, max_size=8)


@settings(max_examples=10)
@given(st.lists(words.map(lambda text: " ".join(text.split())).filter(bool), min_size=30))
def test_any_text_survives_escaping(texts):
    cells = ", ".join(f"[{render(text, 'typst')}]" for text in texts)
    assert typst_texts(f"#table({cells})") == texts
    rows = "".join(f"| {render(text, 'markdown')} |\n" for text in texts)
    page = Page(MarkdownIt("commonmark").enable("table").render(f"| h |\n|---|\n{rows}"))
    assert page.texts[2:] == texts


def test_typst_compiles(tables, awkward):
    source = "\n".join(table.to_typst() for table in [*tables.values(), awkward[1]])
    pdf, warnings = typst.compile_with_warnings(f"{source}\nSee @tab:pay.".encode())
    assert pdf.startswith(b"%PDF")
    assert not warnings


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex with booktabs")
def test_latex_compiles(tables, awkward, tmp_path):
    style = fx.table_style("aer", shrink=True, font_size="small", row_height=1.2, stars={"†": 0.1})
    wide = fx.etable([awkward[0]] * 12, style=style, notes="β ≤ Σ², λ")
    body = "\n\n".join(table.to_latex() for table in [*tables.values(), awkward[1], wide])
    (tmp_path / "paper.tex").write_text(
        r"\documentclass{article}\usepackage{booktabs,amssymb,graphicx}"
        f"\\begin{{document}}\n{body}\n\\end{{document}}",
        encoding="utf-8",
    )
    command = ["pdflatex", "-draftmode", "-halt-on-error", "-interaction=nonstopmode", "paper.tex"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert run.returncode == 0, run.stdout[-2000:]
    assert r"a\_b \& 50\% $<$b$>$" in body


def test_markup_passes_only_to_its_format(panel):
    label = fx.markup("a_b", latex=r"$a_b$", html="<i>a</i>")
    table = fx.etable(fx.feols("y ~ x1", panel), labels={"x1": label})
    assert "$a_b$ &" in table.to_latex()
    assert "<i>a</i>" in table.to_html()
    assert "<i>a</i>" in table.to_gt().as_raw_html()
    assert r"a\_b" in table.to_typst()
    assert r"a\_b" in table.to_markdown()


def test_control_characters_cannot_break_a_row(panel):
    table = fx.etable(fx.feols("y ~ x1", panel), labels={"x1": "a\nb\x1b[2J"})
    assert all("a b" in text for text in (table.to_text(), table.to_markdown(), table.to_latex()))
    assert "\x1b" not in table.to_text()


def test_notebook_views_set_no_colour_of_their_own(panel):
    fits = fx.feols("y ~ sw(x1, x2) | firm", panel)
    for shown in (fits, fits[0], fx.etable(fits)):
        source = shown._repr_html_()
        assert "x1" in Page(source).texts
        assert source.count("color:") == source.count("color:inherit")
        assert source.count("background:") == source.count("background:none")


def test_long_results_are_cut_short_in_print(panel):
    assert "more in tidy()" in repr(fx.feols("y ~ i(worker)", panel.filter(pl.col("worker") < 90)))
    assert "of which the first 12 are shown" in repr(fx.feols("y ~ x1", panel, split="team"))
