"""A report on jobs that produced little: no markups, no goods, no bans, nothing identified."""

import pytest

from markuplake.cli import main
from tests.platform.projects import rows

JOBS = {
    "pricing_to_market": "{missing_rates: drop, splits: [product], comparisons: false}",
    "nested_ces": "{}",
    "production": "{method: ols, min_firms: 100000}",
    "bundling": "{}",
    "network": "{counterfactuals: [], evidence: none, bootstrap: 0}",
    "compare": "{}",
    "regressions": "{models: {'<b>&': {table: customs, formula: log(value) ~ log(quantity), "
    "by: firm_id, where: \"firm_id != 'F01'\"}}}",
}


@pytest.mark.slow
@pytest.mark.usefixtures("spark")
def test_the_report_says_why_and_names_no_firm(tmp_path):
    main(["simulate", "all", "--scale", "0.05", "--out", str(tmp_path)])
    main(["run", str(tmp_path / "config.yaml"), *(f"--set=jobs.{k}={v}" for k, v in JOBS.items())])
    main(["report", "--lake", str(tmp_path / "lake"), "--out", str(tmp_path / "out")])
    page = (tmp_path / "out" / "report.html").read_text()
    for expected in (
        "No goods were chosen",
        "Too few firms",
        "&lt;b&gt;&amp;",
        "cells are withheld",
    ):
        assert expected in page
    text = "".join(path.read_text() for path in (tmp_path / "out").rglob("*.*") if path.is_file())
    assert not [firm for firm in set(rows(tmp_path / "lake", "customs")["firm_id"]) if firm in text]
