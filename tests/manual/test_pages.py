"""The manual's pages stay in step with the code, and stand without the papers."""

import json
import re
import runpy
import tomllib
import unicodedata
from pathlib import Path

import pytest
import yaml

import markuplake
from markuplake.schemas.config import Config
from markuplake.schemas.inputs import INPUT_TABLES
from markuplake.schemas.jobs import job_specs
from markuplake.schemas.statuses import STATUSES
from tests.lakes import assert_same_rows

ROOT = Path(__file__).parents[2]
GENERATE = runpy.run_path(str(ROOT / "docs" / "generate.py"))
PAGES = {
    path.stem: path.read_text(encoding="utf-8")
    for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
}
METHODS = ("bundling", "nested_ces", "network", "pricing_to_market", "production")
FORMER = yaml.safe_load(re.search(r"(?s)```yaml(.*?)```", PAGES["upgrading"])[1])


def test_the_references_are_up_to_date():
    for path, text in GENERATE["pages"]().items():
        assert path.read_text(encoding="utf-8") == text, "run `make docs`"
        assert not re.search(r"\| None\b", text.replace("\\|", "")), "a key has no description"


def test_the_version_is_the_same_everywhere():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text(encoding="utf-8"))
    assert markuplake.__version__ == project["version"] == citation["version"]


@pytest.mark.parametrize("job", METHODS)
def test_the_page_of_defaults_has_every_setting_of_the_papers_preset(job):
    section = PAGES["defaults"].split(f"\n## {job}\n")[1].split("\n## ")[0]
    listed = yaml.safe_load("\n".join(re.findall(r"`(\w+: [^`]+)`", section)))
    assert listed == job_specs()[job].options.paper


def test_the_upgrade_page_has_a_valid_config_that_changes_each_default_it_names():
    assert Config.model_validate(FORMER).engine != Config().engine
    for job, former in FORMER["jobs"].items():
        model = job_specs()[job].options
        restored, now = model.resolve(former), model.resolve({})
        assert [key for key in former if getattr(restored, key) == getattr(now, key)] == []


@pytest.mark.slow
@pytest.mark.parametrize("job", ["bundling", "nested_ces", "network", "pricing_to_market"])
def test_the_upgrade_pages_options_give_the_estimates_in_a_lake_of_the_first_release(
    job, spark, released
):
    runs = markuplake.read(released, "runs")
    stored = json.loads(runs[runs["job"] == job]["config"].iloc[0])["options"]
    options = stored | FORMER["jobs"][job]
    reads = job_specs()[job].reads(job_specs()[job].options.resolve(options))
    tables = {
        name: markuplake.read(released, name).drop(columns="run_id")
        for name in {*reads.required, *reads.optional} & INPUT_TABLES.keys()
        if (released / name).exists()
    }
    keys = ["model", "sample", "term"]
    then = markuplake.read(released, f"{job}_estimates").dropna(subset="estimate")
    then = spark.createDataFrame(then[[*keys, "estimate", "status"]])
    now = getattr(markuplake, job)(**tables, **options).estimates.join(then, keys, "left_semi")
    assert then.count() >= 3
    assert_same_rows(now.select(*then.columns), then)


@pytest.mark.parametrize("method", ["dgkp", "acf", "lp", "op", "wooldridge", "ols", "cost_share"])
def test_every_production_method_of_the_first_release_takes_the_upgrade_pages_options(method):
    options = job_specs()["production"].options.resolve(
        FORMER["jobs"]["production"] | {"method": method}
    )
    assert options.trim == 0.03


def test_the_upgrade_page_names_statuses_that_exist():
    named = re.findall(
        r"`(\w+)`", re.search(r"(?s)statuses.md\) are(.*?)\.", PAGES["upgrading"])[1]
    )
    assert set() < set(named) < STATUSES.keys()


@pytest.mark.parametrize("job", METHODS)
def test_the_notation_names_the_jobs_own_columns_options_and_terms(job):
    section = PAGES["notation"].split(f"\n## {job}\n")[1].split("\n## ")[0]
    spec = job_specs()[job]
    tables = [*spec.tables, *INPUT_TABLES.values()]
    code = "".join(path.read_text("utf-8") for path in ROOT.glob(f"*/{job}/*.py"))
    known = {*spec.options.model_fields, *(name for table in tables for name in table.names)}
    known |= set(re.findall(r'"(\w+)"', code))
    assert set() < set(re.findall(r"`(\w+)`", section)) < known


def test_every_cited_work_is_in_the_bibliography():
    works = GENERATE["works"]()
    known = {
        (author.split(",")[0].split()[-1], work["year"])
        for work in works.values()
        for author in work["author"].split(" and ")
    }
    sources = [ROOT.glob(f"{name}/**/*.py") for name in ("app", "jobs", "schemas", "udfs")]
    texts = [*PAGES.values(), *(path.read_text("utf-8") for paths in sources for path in paths)]
    # As in "Olley and Pakes (1996)", "Rauch's (1999)" and "(Nickell, 1981)".
    citation = re.compile(r"\b([A-Z][a-zà-ÿ]+)(?:'s| et al\.)?(?:\s\(|,\s)((?:19|20)\d\d)\)")
    cited = {found for text in texts for found in citation.findall(text)}
    assert len(cited) > 20
    assert cited - known == set()
    for key, work in works.items():
        surname = unicodedata.normalize("NFKD", work["author"].split(",")[0].lower())
        assert key == f"{surname.encode('ascii', 'ignore').decode()} {work['year']}".replace(
            " ", "-"
        )


def bare_references(text):
    """A paper's number for a table or an equation may only follow words, as the paper's."""
    prose = " ".join(re.sub(r"(?s)```.*?```|`[^`]*`|\$\$.*?\$\$|\$[^$\n]*\$", "x", text).split())
    kinds = r"(?:table|figure|equation|section|footnote|appendix)s?"
    numbered = rf"(?:(?i:{kinds}) \(?(?:[A-Z]?\d+|[IVX]+\b|[A-H]\b)|(?<=\s)\(\d\d?(?: to \d+)?\))"
    return [
        prose[max(found.start() - 30, 0) : found.end()]
        for found in re.finditer(numbered, prose)
        # Its clause must name the paper, as in "counts by sector (the paper's Table 1)".
        if not re.search(
            r"paper's|in the paper:|\d{4}\)", re.split(r"\. |\|", prose[: found.start()])[-1]
        )
    ]


@pytest.mark.parametrize("page", sorted(PAGES.keys() - {"bibliography"}))
def test_no_page_leans_on_a_papers_numbering(page):
    assert bare_references(PAGES[page]) == []


def test_bare_references_are_told_from_described_ones():
    assert (
        len(bare_references("See Table 12. Markups (30) follow equation 5, as in Figure A1.")) == 4
    )
    assert (
        bare_references("Firms by sector (the paper's Tables 1 and 2), and $f(3)$ in 2016.") == []
    )
