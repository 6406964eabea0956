"""From CSV files to the report, by the command line."""

import html
import re

import pandas as pd
import pytest

from markuplake.simulate.pricing_to_market import linear_dataset
from markuplake.simulation import write_datasets
from tests.report.pages import code_words


@pytest.mark.usefixtures("spark")
def test_the_report_draws_the_path_and_the_splits_and_says_what_they_mean(tmp_path, cli):
    data = linear_dataset(
        firms=150,
        destinations=10,
        frequency="quarter",
        periods=20,
        path=[0.2, 0.1],
        invoicing={"producer": 0, "local": 2},
        tariff=-0.4,
    )
    # Two firms alone make up a port's trade, which no figure may show.
    firm = data.tables["customs"]["firm_id"].str[1:].astype(int)
    data.tables["customs"]["port"] = (firm % 3).astype(str).mask(firm < 2, "tiny")
    data.options["splits"].append("port")
    config = write_datasets({"pricing_to_market": data}, tmp_path)
    done = cli("run", config, "--set=jobs.pricing_to_market.comparisons=false")
    assert done.code == 0, done.err
    assert "port=0 minus port=tiny" in done.out
    assert cli("report", "--lake", tmp_path / "lake").code == 0
    page = html.unescape((tmp_path / "lake" / "report" / "report.html").read_text())

    assert page.count('class="band"') == 2 * 3  # each model, for all and for two currencies
    for expected in (
        r"raise their markup there by about [23]\.\d% within 1 quarter",
        r"about [67]\d% of a move in the rate passes through to what buyers abroad pay",
        r"markup elasticity is 0\.[56]\d for invoices in the buyer's currency and -?0\.0\d for",
        r"a clear difference of 0\.[56]\d",
        r"A tariff that adds 10% lowers the price before duty by about [34]\.\d%",
        "Price response to the exchange rate, by invoicing",
        "The rows that identify",
    ):
        assert re.search(expected, page), expected
    assert "Port 0" in page
    assert "tiny" not in page
    assert code_words(page) == []


@pytest.mark.usefixtures("spark")
def test_without_the_panel_the_report_judges_the_pooled_estimates_by_their_own_counts(
    tmp_path, cli
):
    data = linear_dataset(
        firms=30, destinations=10, periods=6, invoicing={"producer": 1, "local": 1}
    )
    data.options.update(panel=False, comparisons=False, descriptives=False)
    assert cli("run", write_datasets({"pricing_to_market": data}, tmp_path)).code == 0
    report = tmp_path / "lake" / "report"
    for flags, samples in {(): {"all"}, ("--dominant-share", 0.01): set()}.items():
        assert cli("report", "--lake", tmp_path / "lake", *flags).code == 0
        shown = pd.read_csv(report / "tables" / "pricing_to_market_estimates.csv")
        assert set(shown["sample"]) == samples
        assert "<code>panel: true</code>" in (report / "report.html").read_text()
