"""The demo: its files, its estimates, its report in a browser, and the notebook's SQL."""

import html
import io
import json
import logging
import re
import shutil
import subprocess
from contextlib import redirect_stdout
from logging.handlers import BufferingHandler
from pathlib import Path

import pandas as pd
import pytest
from scipy import stats

from markuplake import register_tables
from markuplake.cli import main
from markuplake.report import words
from markuplake.report.styles import OF_METHODS
from markuplake.schemas.jobs import job_specs
from markuplake.schemas.statuses import STATUSES
from markuplake.simulate import joint
from tests.platform.projects import rows, tables
from tests.report.pages import code_words

NOTEBOOKS = Path(__file__).parents[2] / "notebooks"
METHODS = {"pricing_to_market", "nested_ces", "network", "production", "bundling"}

# Loads the report in frames of two widths, and writes down what a reader would find wrong.
INSPECTOR = """<script>
function inspect(frame) {
  const page = frame.contentDocument, faults = [];
  page.querySelectorAll("details").forEach(d => d.open = true);
  if (page.documentElement.scrollWidth > frame.width) faults.push("the page scrolls sideways");
  for (const chart of page.querySelectorAll("svg")) {
    const box = chart.getBoundingClientRect();
    if (box.width < 280) faults.push("a chart is too small");
    for (const text of chart.querySelectorAll("text")) {
      const own = text.getBoundingClientRect();
      if (own.left < box.left - 3 || own.right > box.right + 3)
        faults.push("cut off: " + text.textContent);
    }
  }
  for (const link of page.querySelectorAll("a"))
    if (!page.getElementById(link.hash.slice(1))) faults.push("dead link " + link.hash);
  const look = (element, property) => frame.contentWindow.getComputedStyle(element)[property];
  const colours = {};
  for (const section of page.querySelectorAll("section[id]"))
    colours[section.id] = [...new Set([...section.querySelectorAll("svg [fill]")]
      .map(mark => look(mark, "fill")))];
  const firstScreen = page.querySelector(".advice").getBoundingClientRect().bottom;
  const found = {width: +frame.width, faults, colours, firstScreen,
    charts: page.querySelectorAll("svg").length,
    fetched: frame.contentWindow.performance.getEntriesByType("resource").length};
  document.body.appendChild(document.createElement("output")).textContent = JSON.stringify(found);
}
</script><body>
<iframe src="report.html" width="1280" onload="inspect(this)"></iframe>
<iframe src="report.html" width="375" onload="inspect(this)"></iframe>"""


@pytest.fixture(scope="module")
def done(spark, tmp_path_factory):
    """The demo's lake, what it printed, and its warnings."""
    folder, out = tmp_path_factory.mktemp("demo"), io.StringIO()
    warnings = BufferingHandler(1000)
    warnings.setLevel(logging.WARNING)
    logging.getLogger("markuplake").addHandler(warnings)
    with redirect_stdout(out):
        main(["demo", "--lake", str(folder)])
    logging.getLogger("markuplake").removeHandler(warnings)
    return folder, out.getvalue(), [record.getMessage() for record in warnings.buffer]


@pytest.fixture(scope="module")
def lake(done):
    return done[0]


def table(lake, name):
    return pd.read_csv(lake / "report" / "tables" / f"{name}.csv", float_precision="round_trip")


def test_the_demo_gives_no_warning_and_ends_with_true_values_and_the_report(done):
    lake, out, warnings = done
    assert warnings == []
    assert out.count("true value") == len(METHODS)
    assert out.strip().endswith(str(lake / "report" / "report.html"))


def test_the_messy_files_give_the_tidy_tables(lake):
    tidy = joint.stacked(joint.datasets().values())
    for name, keys, amount in [
        ("firm_accounts", ["firm_id", "year", "sector"], "true_markup"),
        ("firm_accounts", ["firm_id", "year"], "labor_cost"),
        ("b2b", ["seller_id", "buyer_id", "year"], "value"),
        ("customs", ["firm_id", "product", "country", "year", "month"], "value"),
        ("exchange_rates", ["country", "year"], "rate"),
        ("firm_products", ["firm_id", "product", "year"], "quantity"),
        ("sales", ["product_group", "firm_id", "period"], "value"),
    ]:
        read, true = (
            each.groupby(keys)[amount].sum().to_dict() for each in (rows(lake, name), tidy[name])
        )
        # Values are written in whole cents.
        assert read == pytest.approx(true, rel=1e-3, abs=0.01 * (amount == "value")), name
    flow = rows(lake, "sample_flow").query("job == 'ingest' and rows_after < rows_before")
    assert set(flow["step"]) == {"drop totals", "drop rows that fail where"}


def test_every_method_recovers_its_parameters_or_says_that_it_cannot(lake):
    known = pd.read_csv(lake / "inputs" / "truth.csv")
    found = pd.concat(rows(lake, f"{job}_estimates").assign(job=job) for job in METHODS)
    found = known.merge(found, "left")
    refused = found["sample"] == "wholesale"
    assert set(found["status"][refused]) == {"too_few_firms"}
    assert found["estimate"][refused].isna().all()

    found = found[~refused]
    assert (set(found["job"]), set(found["status"])) == (METHODS, {"ok"})
    margin = (4 * found["std_error"]).fillna(0.1 * found["value"])
    assert ((found["estimate"] - found["value"]).abs() < margin).all()
    ends = found.dropna(subset="ci_low")
    missed = ~ends["value"].between(ends["ci_low"], ends["ci_high"])
    assert missed.sum() <= stats.binom.ppf(0.99, len(ends), 0.05)


def test_the_report_says_how_near_each_method_comes_to_the_same_true_markups(lake):
    true = rows(lake, "firm_accounts")[["firm_id", "year", "true_markup"]]
    markups = rows(lake, "markups").query("status == 'ok'").merge(true)
    shown = table(lake, "compare_truth").set_index("Method")
    assert set(shown.index) == METHODS - {"pricing_to_market"} | {"accounting"}
    for method, own in markups.groupby("method"):
        level, truth = (
            stats.hmean(own[x], weights=own["revenue"]) for x in ("markup", "true_markup")
        )
        ranks = stats.spearmanr(own["markup"], own["true_markup"]).statistic
        expected = pytest.approx([level, truth, ranks])
        assert list(shown.loc[method, ["Estimated", "True", "Rank correlation"]]) == expected
        assert ranks > 0.5
        # The accounts leave out the cost of capital, which is about a tenth of all.
        assert level / truth == pytest.approx(1.1 if method == "accounting" else 1, abs=0.05)
    common = table(lake, "compare_truth_common")
    assert (len(common), set(common["Firms"])) == (len(shown), {30})


def test_another_delta_reader_opens_every_table(lake):
    declared = {table.name: table for spec in job_specs().values() for table in spec.tables}
    for name, table in tables(lake).items():
        columns = table.to_pyarrow_table().column_names
        assert all(field.metadata["comment"] for field in table.schema().fields)
        if name in declared:
            assert columns[: len(declared[name].names)] == declared[name].names


def test_the_report_names_no_firm_and_exports_the_estimates(lake):
    folder = lake / "report"
    text = " ".join(path.read_text() for path in folder.rglob("*.*") if path.is_file())
    assert not set(re.findall(r"\w+", text)) & set(rows(lake, "markups")["firm_id"])
    assert not re.search(r"\b(nan|None|inf)\b|https?:", text)
    for job in METHODS:
        both = table(lake, f"{job}_estimates").dropna(subset="estimate")
        assert len(both)
        both = both.merge(rows(lake, f"{job}_estimates"), "left", ["model", "sample", "term"])
        # A median of an odd number of firms is one firm's own value.
        medians = both["model"].isin(["fit", "size_correlation"])
        medians &= both["term"] != "gap_share_correlation"
        assert medians.any() == (job == "network")
        stored = both["estimate_y"].mask(medians, both["estimate_y"].round(2))
        assert list(both["estimate_x"]) == list(stored)
        assert (folder / "tables" / f"{job}_estimates.tex").exists()
    assert "s_difference: estimate" in table(lake, "pricing_to_market_estimators")


def test_the_report_shows_no_code_word_and_no_number_from_a_paper(lake):
    assert code_words((lake / "report" / "report.html").read_text()) == []


@pytest.mark.slow
@pytest.mark.usefixtures("spark")
def test_nor_does_the_report_on_a_lake_of_the_first_release(released):
    main(["report", "--lake", str(released)])
    assert code_words((released / "report" / "report.html").read_text()) == []


def test_the_first_screen_has_each_method_and_what_to_do_about_each_status(lake):
    page = html.unescape((lake / "report" / "report.html").read_text())
    first = page.partition('<section id="')[0]
    found = re.findall(
        r"(?s)<th><a [^>]*>(.*?)</a></th>\s*<td>(.+?)</td><td>(.+?)</td><td>(.+?)</td>", first
    )
    assert {row[0] for row in found} == set(words.METHODS.values())
    assert "Production: 144 of 6,400 observations (wholesale)" in first
    shown = {word for job in METHODS for word in table(lake, f"{job}_estimates")["status"]}
    advised = dict(
        re.findall(r'(?s)<tr id="status-(\w+)">.*?<td>((?:(?!<td>).)+)</td></tr>', first)
    )
    assert set(advised) == shown - {"ok"}
    assert advised["too_few_firms"] == STATUSES["too_few_firms"].remedy


@pytest.mark.slow
def test_strict_rules_withhold_every_number(lake, tmp_path):
    main(["report", "--lake", str(lake), "--out", str(tmp_path), "--min-firms", "100000"])
    body = (tmp_path / "report.html").read_text().partition("<main>")[2]
    assert "withheld" in body
    assert "<svg" not in body
    assert not re.search(r"\d\.\d\d", body)


def test_the_report_in_a_browser_wide_and_narrow(lake, tmp_path):
    browser = next(
        filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None
    )
    if not browser:
        pytest.skip("install Chromium to test the report in a browser")
    shutil.copy(lake / "report" / "report.html", tmp_path)
    (tmp_path / "inspect.html").write_text(INSPECTOR)
    flags = ["--headless", "--no-sandbox", "--disable-gpu", "--allow-file-access-from-files"]
    flags += [
        "--disable-background-networking",
        f"--user-data-dir={tmp_path / 'profile'}",
        "--dump-dom",
    ]
    command = [browser, *flags, (tmp_path / "inspect.html").as_uri()]
    dom = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout
    found = [json.loads(text) for text in re.findall(r"<output>(.*?)</output>", dom)]
    assert sorted(view["width"] for view in found) == [375, 1280]
    for view in found:
        assert (view["faults"], view["fetched"]) == ([], 0)
        assert view["charts"] >= 12
        assert view["firstScreen"] < 768 or view["width"] == 375
    rgb = {f"rgb{(*bytes.fromhex(style.colour[1:]),)}": name for name, style in OF_METHODS.items()}
    drawn = {
        job: {rgb.get(c) for c in own} - {None, "truth"} for job, own in found[0]["colours"].items()
    }
    assert drawn.pop("compare") == METHODS - {"pricing_to_market"} | {"accounting"}
    assert drawn == {"ingest": set(), **{job: {job} for job in METHODS}}


def test_the_sql_notebooks_queries_return_rows(lake, spark):
    cells = json.loads((NOTEBOOKS / "sql.ipynb").read_text())["cells"]
    queries = re.findall(
        r'(?s)sql\("""(.*?)"""', "".join("".join(cell["source"]) for cell in cells)
    )
    names = register_tables(lake)
    try:
        assert len(queries) >= 6
        for query in queries:
            assert spark.sql(query).take(1), query
    finally:
        for name in names:
            spark.catalog.dropTempView(name)
