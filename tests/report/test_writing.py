"""Users' text stays text in HTML, SVG, CSV and LaTeX."""

import csv
import io
import re
import shutil
import subprocess
from html.parser import HTMLParser
from itertools import combinations
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from markuplake.folder import OutputFolder
from markuplake.report import charts, words
from markuplake.report.content import Coded, Coefficient, Figure, Grid, Section, Summary
from markuplake.report.exports import as_csv, as_latex
from markuplake.report.page import page
from markuplake.report.styles import OF_METHODS
from markuplake.schemas.errors import ConfigError
from tests.report.pages import code_words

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
        summary = Summary(words.group(text), text, text)
        section = Section(text, text, [text], [grid(text), figure], [summary])
        return Tags(page({"job": section}, text, text))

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


def test_a_label_is_words_on_the_page_and_in_latex_and_its_code_in_csv():
    cells = pd.DataFrame({"Method": ["nested_ces"], "Table": ["<b>_c"]})
    bare = Grid("name", "Title", cells)
    worded = bare.worded(Method=words.method, Table=Coded.name)
    bare_page, worded_page = (
        page({"job": Section("", "", [], [g])}, "", "") for g in (bare, worded)
    )
    assert (code_words(bare_page)[0], code_words(worded_page)) == ("nested_ces", [])
    assert "<code>&lt;b&gt;_c</code>" in worded_page
    assert r"Nested CES & \texttt{\textless{}b\textgreater{}\_c}" in as_latex(worded)
    assert as_csv(worded) == as_csv(bare)


# Machado, Oliveira and Fernandes (2009), at full severity, on linear RGB.
EYES = {
    "normal": np.eye(3),
    "protanopia": [[0.152, 1.053, -0.205], [0.115, 0.786, 0.099], [-0.004, -0.048, 1.052]],
    "deuteranopia": [[0.367, 0.861, -0.228], [0.280, 0.673, 0.047], [-0.012, 0.043, 0.969]],
    "tritanopia": [[1.256, -0.077, -0.179], [-0.078, 0.931, 0.148], [0.005, 0.691, 0.304]],
}
XYZ = [[0.4124, 0.3576, 0.1805], [0.2126, 0.7152, 0.0722], [0.0193, 0.1192, 0.9505]]


def nearest(colours, eye):
    """The least distance in CIELAB, where about 2 can just be noticed."""
    rgb = np.array([list(bytes.fromhex(colour[1:])) for colour in colours]).T / 255
    linear = np.where(rgb > 0.04045, ((rgb + 0.055) / 1.055) ** 2.4, rgb / 12.92)
    xyz = XYZ @ np.clip(eye @ linear, 0, 1) / np.sum(XYZ, axis=1, keepdims=True)
    x, y, z = np.where(xyz > 0.008856, np.cbrt(xyz), 7.787 * xyz + 16 / 116)
    lab = np.column_stack([116 * y, 500 * (x - y), 200 * (y - z)])
    return min(np.linalg.norm(one - other) for one, other in combinations(lab, 2))


@pytest.mark.parametrize("eye", EYES)
def test_each_method_has_a_marker_and_a_colour_that_any_eye_tells_apart(eye):
    styles = OF_METHODS.values()
    assert set(OF_METHODS) > set(words.METHODS)
    assert len({style.marker for style in styles}) == len(styles)
    assert nearest(["#ffffff", *(style.colour for style in styles)], EYES[eye]) > 20
    assert (nearest(["#b35c2e", "#6f8b2e"], EYES[eye]) < 20) == eye.startswith(("prot", "deut"))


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
