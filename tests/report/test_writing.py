"""Users' text stays text in HTML, SVG, CSV and LaTeX."""

import csv
import io
import re
import shutil
import subprocess
from html.parser import HTMLParser
from xml.etree import ElementTree

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from markuplake.folder import OutputFolder
from markuplake.report import charts
from markuplake.report.content import Coefficient, Figure, Grid, Section
from markuplake.report.exports import as_csv, as_latex
from markuplake.report.page import page
from markuplake.schemas.errors import ConfigError

awkward = st.text(
    st.sampled_from([*"<>&\"'\\{}$%#_^~=+-@[]*`,; /a1", "<script>", "台"]).map(lambda s: s[0]),
    min_size=1,
)


def grid(text):
    cells = pd.DataFrame({"Sample": [text], "Slope": [Coefficient(-0.12345678, 0.01, "at_bound")]})
    return Grid("name", text, cells, text)


class Tags(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, [name for name, _ in attributes]))

    def handle_data(self, data):
        self.text += data


@given(awkward)
def test_text_never_adds_markup_to_the_page(text):
    def render(text):
        figure = Figure(text, charts.intervals([(text, 1, 0, 2)], text), text)
        return Tags(page({"job": Section(text, text, [text], [grid(text), figure])}, text, text))

    text = f"x{text}"
    assert render(text).tags == render("plain").tags
    assert text in render(text).text


@given(awkward)
def test_latex_keeps_its_structure(text):
    def structure(text):
        escapes = r"\\[&%$#_{}]|(?:\\text\w+|[-,'])\{\}|\{[][*]\}"
        latex = re.sub(escapes, "", as_latex(grid(text)))
        return re.findall(r"[\\&%$#_{}^~]", latex)

    assert structure(text) == structure("plain")


@pytest.mark.skipif(
    not (shutil.which("pdflatex") and shutil.which("pdftotext")), reason="install LaTeX and Poppler"
)
def test_latex_compiles_and_shows_the_text(tmp_path):
    texts = ["R&D 5% $1 #2 {a} b_c", r"\input{x} ^^5c ~", "[1] *a* <<b>> |", "a--b c---d ,,e"]
    shown = {text: text for text in texts} | {"a\x00b\x7fc\nd": "a b c d"}
    tables = "".join(as_latex(grid(text)) for text in [*shown, "«Þórður» Muñoz"])
    packages = "".join(re.findall(r"\\usepackage\S*\}", tables.splitlines()[0]))
    document = rf"\documentclass{{article}}{packages}\begin{{document}}{tables}\end{{document}}"
    (tmp_path / "tables.tex").write_text(document, encoding="utf-8")
    for command in (
        "pdflatex -halt-on-error -interaction=batchmode tables",
        "pdftotext tables.pdf",
    ):
        subprocess.run(command.split(), cwd=tmp_path, check=True, timeout=300)
    lines = (tmp_path / "tables.txt").read_text(encoding="utf-8").splitlines()
    for number, text in enumerate(shown.values(), 1):
        assert f"Table {number}: {text}" in lines


def test_csv_has_full_precision_and_no_formulas():
    assert list(csv.reader(io.StringIO(as_csv(grid("=SUM(A1)"))))) == [
        ["Sample", "Slope: estimate", "Slope: std_error", "Slope: status"],
        ["'=SUM(A1)", "-0.12345678", "0.01", "at_bound"],
    ]


numbers = st.floats(-1e9, 1e9).map(lambda x: round(x, 6))


@given(st.lists(st.tuples(numbers, numbers), min_size=1, max_size=8))
def test_points_fall_inside_the_chart(points):
    svg = ElementTree.fromstring(charts.lines({"a": points}, "x", "y"))
    _, _, width, height = map(float, svg.get("viewBox").split())
    dots = [(float(dot.get("cx")), float(dot.get("cy"))) for dot in svg.iter("circle")]
    assert len(dots) == len(points)
    assert all(0 <= x <= width and 0 <= y <= height for x, y in dots)


def test_a_report_replaces_its_own_files_only(tmp_path):
    write_files = OutputFolder(tmp_path, "report").replace_all
    write_files({"report.html": "1", "tables/old.csv": "1"})
    (tmp_path / "tables" / "mine.csv").write_text("mine")
    write_files({"report.html": "2"})
    assert [path.name for path in (tmp_path / "tables").iterdir()] == ["mine.csv"]
    with pytest.raises(ConfigError, match=r"already holds tables/mine\.csv"):
        write_files({"report.html": "3", "tables/mine.csv": "3"})
    assert (tmp_path / "report.html").read_text() == "2"
