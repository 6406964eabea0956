"""Purchase lines with ids and dates, and the model price_response."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import statsmodels.api as sm
from pyspark.sql import functions as F
from scipy import stats

from markuplake.jobs.nested_ces import nested_ces
from markuplake.jobs.nested_ces.estimation import _against
from markuplake.jobs.nested_ces.sales_records import clean_sample
from markuplake.report.estimates import Estimates
from markuplake.report.sections.nested_ces import _screened
from markuplake.schemas.errors import InputError
from markuplake.schemas.estimates import Estimate
from markuplake.schemas.jobs.nested_ces import NestedCesOptions
from markuplake.simulate.nested_ces import Market, purchases, weekly_promotions
from markuplake.udfs.nested_ces.price_response import fit_price_response, read_firms
from markuplake.udfs.nested_ces.products import HALF, sum_to_products
from markuplake.udfs.shared.sample_flow import RECORDS
from tests.lakes import assert_same_rows
from tests.nested_ces.conftest import collected, of

SHELF = Market(firms=7, mean_products=3)


def bought(name, buyers=8, **deals):
    demand = weekly_promotions(replace(SHELF, name=name), **deals)
    return purchases(demand, buyers, np.random.default_rng(0))


@pytest.fixture(scope="module")
def lines():
    plain = bought("plain")
    price = plain.groupby("product")["value"].transform(
        lambda p: p.sample(frac=1, random_state=0).array
    )
    groups = [
        plain,
        bought("displayed", whole_range=True, displayed=0.6),
        plain.assign(product_group="shuffled", value=price),
        plain.head(3000).assign(product_group="nameless", buyer_id=None),
        bought("thin", buyers=0.2),
    ]
    return pd.concat(groups, ignore_index=True)


@pytest.fixture(scope="module")
def weekly(spark, lines):
    """From ISO text, with some of every optional column."""
    text = lines.assign(
        date=lines["date"].dt.strftime("%Y-%m-%dT23:30:00"),
        display=lines["display"].map({0: None, 1: "yes"}),
        brand=lines["product"].str[-1],
        module="one",
        mailer=False,
    )
    options = {"frequency": "week", "controls": ["display", "mailer"]}
    options |= {"markups_from": "price_response", "sigma_product": SHELF.sigma_product}
    return collected(nested_ces(spark.createDataFrame(text), **options))


def test_promotions_give_sigma_firm_and_the_markups(weekly, lines):
    found = weekly.estimates.query("model == 'price_response'").set_index("sample")
    assert found["status"].to_dict() == {
        "displayed": "ok",
        "nameless": "too_few_rows",
        "plain": "ok",
        "shuffled": "weak_instrument",
        "thin": "too_few_buyers",
    }
    for group in ("plain", "displayed"):
        assert found["ci_low"][group] < SHELF.sigma_firm < found["ci_high"][group]
        firms = of(weekly.markups, group)
        expected = 1 + 1 / ((found["estimate"][group] - 1) * (1 - firms["share"]))
        np.testing.assert_allclose(firms["markup"], expected)
    assert of(weekly.markups, "thin")["markup"].isna().all()
    indices = weekly.price_indices.groupby("product_group")["status"].first()
    assert indices["plain"] == "too_few_buyers"
    weeks = {f"2017-W{week:02}" for week in range(1, 53)}
    assert set(of(weekly.price_indices, "plain")["period"]) == weeks
    flow = weekly.sample_flow.sort_values("step_number").groupby("table_name")
    assert flow["rows_before"].first().to_dict() == {
        "sales": len(lines),
        "price_response": len(weekly.markups),
    }
    assert flow["rows_after"].last()["price_response"] == found["n_obs"].sum()


def test_the_command_line_agrees_and_the_report_says_what_to_rely_on(
    weekly, lines, cli, sql, tmp_path
):
    lines = lines[lines["product_group"].isin(["plain", "displayed", "shuffled"])]
    lines.to_csv(tmp_path / "sales.csv", index=False)
    config = "lake: lake\ninputs: {sales: {path: sales.csv}}\njobs: {nested_ces: {frequency: week}}"
    (tmp_path / "config.yaml").write_text(config)
    done = cli("run", tmp_path / "config.yaml")
    assert "set markups_from: price_response" in done.err
    query = "SELECT * FROM nested_ces_estimates WHERE model = 'price_response'"
    found = {row["sample"]: row for row in sql(tmp_path / "lake", query)}
    controlled = of(weekly.estimates, "plain", "price_response")["estimate"].item()
    assert found["plain"]["estimate"] == pytest.approx(controlled)
    assert found["displayed"]["ci_low"] > SHELF.sigma_firm

    assert cli("report", "--lake", tmp_path / "lake").code == 0
    report = tmp_path / "lake" / "report"
    sales = lines.groupby("product_group")["value"].sum() / lines["value"].sum()
    listed = pd.read_csv(report / "tables" / "nested_ces_reliable.csv", index_col=0)
    assert listed["Percent of sales"].to_dict() == pytest.approx(
        (100 * sales.drop("shuffled")).to_dict()
    )
    page = re.sub(r"\s+", " ", (report / "report.html").read_text())
    assert "2 of 3 product groups give a reliable elasticity between firms from promotions" in page
    assert f"They have {1 - sales['shuffled']:.0%} of sales" in page


def test_every_way_to_write_a_day_gives_the_same_records(spark, context):
    days = pd.to_datetime(["2016-01-03 23:59", "2016-01-04 00:01", "2020-12-31 12:00"])
    frame = spark.createDataFrame(
        pd.DataFrame({"text": days.astype(str), "week": ["2015-W53", "2016-W01", "2020-W53"]})
    ).withColumns(
        {name: F.lit(1) for name in ["product_group", "firm_id", "product", "value", "quantity"]}
    )
    stamp = F.col("text").cast("timestamp")

    def periods(**columns):
        options = NestedCesOptions(frequency="week")
        sample = clean_sample({"sales": frame.withColumns(columns)}, options, context)
        return sample.records.select(sample.calendar.period.alias("week"))

    for columns in (
        {"date": stamp},
        {"date": stamp.cast("date"), "period": F.substring("text", 1, 7)},
        {"period": stamp.cast("date")},
        {"period": F.col("week")},
    ):
        assert_same_rows(periods(**columns), frame.select("week"))
    with pytest.raises(InputError, match="cannot be split"):
        periods(date=F.trunc(stamp, "month"), period=F.substring("text", 1, 7))


def test_options_that_the_lines_cannot_serve_are_explained(spark, lines):
    frame = spark.createDataFrame(lines.head(30))
    with pytest.raises(InputError, match="markups_from is for the model price_response"):
        nested_ces(frame.withColumn("buyer_id", F.lit("one")), markups_from="price_response")
    with pytest.raises(InputError, match="Did you mean 'display'"):
        nested_ces(frame, controls=["displays"])
    with pytest.raises(InputError, match="display is neither a number nor true or false in 30"):
        nested_ces(frame.withColumn("display", F.lit("aisle")), controls=["display"])


def readings(persistence=0.0):
    """Two noisy readings of 6 firms' prices in 40 weeks, with gaps."""
    random = np.random.default_rng(0)
    price = random.normal(0, 0.2, (40, 6))
    for week in range(1, 40):
        price[week] += persistence * price[week - 1]
    time, firm = np.indices(price.shape).reshape(2, -1)
    rows = pd.DataFrame({"firm": firm, "time": time, "lines": 9 + firm, "are_purchases": False})
    for half in (0, 1):
        rows[f"fixed0_{half}"] = price.ravel() + random.normal(0, 0.1, len(rows))
        rows[f"current0_{half}"], rows[f"seen_{half}"] = rows[f"fixed0_{half}"], 1.0
        rows[f"sales_{half}"] = -3 * price.ravel() + random.normal(0, 0.3, len(rows))
    rows[["same_prices", "same_pairs", "any_prices", "any_pairs"]] = 0.0
    return rows.sample(frac=0.9, random_state=0)


def test_the_interval_ends_where_statsmodels_anderson_rubin_test_rejects():
    rows = readings()
    found = fit_price_response("", rows)
    effects = pd.get_dummies(rows[["firm", "time"]].astype(str), drop_first=True).assign(one=1)
    weight = np.sqrt(rows["lines"])
    within = {
        name: sm.WLS(rows[name], effects.astype(float), weight).fit().resid
        for name in ("sales_0", "sales_1", "fixed0_0", "fixed0_1")
    }

    def t(sigma):
        scores = sum(
            within[f"fixed0_{1 - h}"] * (within[f"sales_{h}"] + (sigma - 1) * within[f"fixed0_{h}"])
            for h in (0, 1)
        )
        by_week = (weight * scores).groupby(rows["time"]).sum()
        fit = sm.OLS(by_week, np.ones(40)).fit(cov_type="HAC", cov_kwds={"maxlags": 1})
        return fit.tvalues.item() * np.sqrt(38 / 40)

    critical = stats.t.ppf(0.975, found.diagnostics["dof"])
    ends = [t(sigma) for sigma in (found.ci_low, found.estimate, found.ci_high)]
    assert ends == pytest.approx([-critical, 0, critical], abs=1e-5)
    assert found.status == "ok"


def test_shops_rows_are_not_taken_for_single_purchases():
    market = replace(SHELF, firms=60)
    demand = weekly_promotions(market, whole_range=True).assign(
        time=lambda r: r.groupby("date").ngroup()
    )
    shops = pd.concat(demand.assign(**{HALF: shop % 2, RECORDS: 1}) for shop in range(4))
    products, _ = sum_to_products(pa.table(shops), [market.name])
    found = fit_price_response("", read_firms(products, products.halves, np.array([0.5]), 4).rows)
    assert found.ci_low < market.sigma_firm < found.ci_high < found.ci_low + 0.2


def test_a_few_periods_give_no_interval():
    found = fit_price_response("", readings().query("time < 3"))
    assert (found.status, found.ci_low, found.std_error) == ("too_few_clusters", None, None)


def test_the_report_does_not_trust_an_older_lakes_interval_that_reaches_one():
    rows = pd.DataFrame({"term": "sigma_firm", "status": "ok", "ci_low": [-45, 2, None]})
    assert _screened(Estimates("", rows)).rows["status"].tolist() == ["imprecise", "ok", "ok"]


def test_prices_that_drift_or_contradict_the_paper_are_not_promotions():
    assert fit_price_response("", readings(persistence=0.85)).status == "misspecified"
    paper = Estimate(model="", term="", status="ok", estimate=4, ci_low=3, ci_high=5)
    near, far = (replace(paper, estimate=x, ci_low=x - 0.5, ci_high=x + 0.5) for x in (3, 2.8))
    assert [_against(paper, row).status for row in (near, far)] == ["ok", "misspecified"]
