"""The report on firm accounts: its figures are the lake's, and none gives one firm away."""

import re

import numpy as np
import pandas as pd
import pytest
import yaml

import markuplake
from markuplake.cli import main
from markuplake.report.output_check import FILE

TELLTALE = {"sales": 7_654.321, "labor_cost": 1_234.567, "materials": 2_345.678}


def accounts():
    """Two sectors with rising markups and turnover, and a third that has one firm."""
    rng = np.random.default_rng(0)
    firm, year = (each.ravel() for each in np.indices((160, 4)))
    cost = np.exp(rng.normal(7, 0.7, 160)[firm] + rng.normal(0, 0.1, len(firm)))
    markup = np.exp(0.1 + 0.04 * year * rng.random(160)[firm] + rng.normal(0, 0.03, len(firm)))
    rows = pd.DataFrame({"firm_id": [f"firm{n}" for n in firm], "year": 2010 + year}).assign(
        sector=np.where(firm % 2, "food", "steel"),
        sales=markup * cost,
        labor_cost=cost * rng.uniform(0.2, 0.3, len(firm)),
        materials=cost * 0.6,
    )
    lone = pd.DataFrame({"firm_id": "telltale", "year": range(2010, 2014), "sector": "zinc"})
    both = pd.concat([rows.sample(frac=0.85, random_state=0), lone.assign(**TELLTALE)])
    # A large firm has a slip in 2012, and the aggregates undo it.
    giant = lone.assign(firm_id="giant", sector="food", sales=9e3, labor_cost=1e3, materials=3e3)
    giant["sales"] *= rng.uniform(0.97, 1.03, len(giant))
    both = pd.concat([both, giant], ignore_index=True)
    slip = (both["firm_id"] == "giant") & (both["year"] == 2012)
    return both.assign(capital=both["materials"], materials=both["materials"].mask(slip, 3e6))


@pytest.fixture(scope="module")
def lake(spark, tmp_path_factory):
    folder = tmp_path_factory.mktemp("accounts")
    accounts().to_csv(folder / "accounts.csv", index=False)
    mean = {"table": "firm_accounts", "formula": "sales ~ 1", "by": "sector"}
    config = {
        "lake": "lake",
        "inputs": {"firm_accounts": {"path": "accounts.csv"}},
        "jobs": {
            "production": {"method": "cost_share", "bootstrap": 20},
            "compare": {},
            "regressions": {"models": {"mean": mean}},
        },
    }
    (folder / "config.yaml").write_text(yaml.safe_dump(config))
    main(["run", str(folder / "config.yaml")])
    main(["report", "--config", str(folder / "config.yaml")])
    return folder / "lake"


def table(lake, name):
    return pd.read_csv(lake / "report" / "tables" / f"{name}.csv")


def test_the_series_its_band_and_its_parts_are_those_of_compare(lake):
    own = "method == 'production' and sector == 'all'"
    cells, parts = (
        markuplake.read(lake, f"compare_{name}").query(own).sort_values("year")
        for name in ("aggregates", "decomposition")
    )
    assert markuplake.read(lake, "production_markups")["stand_in_markup"].count() == 1
    shown = table(lake, "production_years").query("Sector == 'all'")
    np.testing.assert_allclose(
        shown[["Sales-weighted", "95% low", "95% high"]],
        cells[["sales_weighted", "sales_weighted_low", "sales_weighted_high"]],
        equal_nan=False,
    )
    sales = accounts().query("sector != 'zinc'").groupby("year")["sales"]
    top = sales.apply(lambda own: 100 * own.nlargest(10).sum() / own.sum())
    np.testing.assert_allclose(shown["Top 10, %"], top)
    yearly = table(lake, "production_yearly_parts")
    np.testing.assert_allclose(yearly["Within firms"], parts["within"])
    np.testing.assert_allclose(yearly["Net entry"], parts["entry"] + parts["exit"])

    change = table(lake, "production_changes").iloc[0]
    assert 0 < change["Change, 95% low"] < change["Change, %"] < change["Change, 95% high"]
    page = (lake / "report" / "report.html").read_text()
    assert f"a change of {change['Change, %']:+.1f}% (95% interval" in page
    assert "come from revenue" in page


def test_nothing_that_the_report_writes_gives_the_lone_firm_away(lake):
    files = [path for path in (lake / "report").rglob("*.*") if path.is_file()]
    text = " ".join(path.read_text() for path in files)
    assert "telltale" not in text
    numbers = np.array(re.findall(r"\d+\.\d{3,}", text.replace(",", " ")), dtype=float)
    markup = TELLTALE["sales"] / (TELLTALE["labor_cost"] + TELLTALE["materials"])
    for secret in (*TELLTALE.values(), markup):
        assert not np.isclose(numbers, secret, rtol=3e-4).any()
    # With both other sectors shown, the total would give the third.
    assert len(table(lake, "compare_sectors").query("Method == 'accounting'")) == 1


def test_the_output_checker_gets_the_firms_behind_each_number(lake):
    checks = pd.read_csv(lake / "report" / FILE)
    assert set(checks["notice"]) == {"NOT FOR RELEASE"}
    assert checks["firms"].min() >= 5
    assert checks["dominant_firms_share"].max() <= 0.85
    for name, column in [
        ("production_years", "Sales-weighted"),
        ("production_estimates", "estimate"),
        ("regressions_estimates", "estimate"),
    ]:
        assert set(table(lake, name)[column].dropna()) <= set(checks["value"])
    rows = accounts().query("year == 2011")
    line = checks.query("job == 'compare' and cell == 'method=accounting, year=2011'").iloc[0]
    assert line["firms"] == len(rows)
    assert line["largest_firms_share"] == pytest.approx(rows["sales"].max() / rows["sales"].sum())
