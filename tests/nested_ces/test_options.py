"""Customs data and the other options, through Spark."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from markuplake.jobs.nested_ces import nested_ces
from markuplake.jobs.nested_ces.estimation import estimate_elasticities
from markuplake.jobs.nested_ces.job import difference_firms, total_markets
from markuplake.jobs.nested_ces.sales_records import clean_sample
from markuplake.schemas.errors import InputError
from markuplake.schemas.jobs.nested_ces import NestedCesOptions
from markuplake.udfs.nested_ces.products import sum_to_products
from markuplake.udfs.shared.sample_flow import PASSED
from tests.nested_ces import reference
from tests.nested_ces.conftest import collected, of, simulated

NUMBERS = ["estimate", "std_error", "n_obs", "n_identifying"]


@pytest.fixture(scope="module")
def market():
    sales = simulated("0806")
    return sales.assign(brand=sales["product"].str[-1].map(lambda digit: "AB"[int(digit) % 2]))


def as_customs(sales):
    """Each sale as shipments to two countries in different months, and an import beside it."""
    year, quarter = sales["period"].str[:4].astype(int), sales["period"].str[-1].astype(int)
    half = sales.drop(columns=["product_group", "period"]).assign(
        year=year, value=sales["value"] / 2, quantity=sales["quantity"] / 2, unit="kg"
    )
    return pd.concat(
        [
            half.assign(country="US", month=3 * quarter, flow="export"),
            half.assign(country="DE", month=3 * quarter - 2, flow="export"),
            half.assign(country="DE", month=1, flow="import", value=1.0),
        ]
    )


def assert_same(found, expected):
    np.testing.assert_allclose(found[NUMBERS].astype(float), expected[NUMBERS].astype(float), 1e-7)


def test_customs_data_under_the_papers_preset_without_ansi_mode(spark, market):
    ansi = spark.conf.get("spark.sql.ansi.enabled")
    spark.conf.set("spark.sql.ansi.enabled", "false")
    try:
        options = {"group_digits": 4, "frequency": "quarter", "conduct": "cournot"}
        customs = spark.createDataFrame(as_customs(market))
        found = collected(nested_ces(customs=customs, preset="paper", **options))
    finally:
        spark.conf.set("spark.sql.ansi.enabled", ansi)
    assert_same(of(found.estimates, "0806"), reference.estimate(market, "paper"))
    assert found.markups["markup"].equals(found.markups["markup_cournot"])
    assert set(found.products["product"]) == set(market["product"] + " (kg)")
    assert set(found.markups["period"]) == set(market["period"])
    assert found.sample_flow.set_index("step")["rows_after"]["exports only"] == 2 * len(market)
    assert set(found.summary.query("paper_table == 'XI'")["item"]) == {"firm", "brand"}


def test_a_longer_difference_within_brands_weighted_by_buyers(spark, context, market):
    given = {"lag": 2, "within_brand": True, "sampling_noise": "ignore"}
    sales = market.assign(buyers=np.ceil(market["quantity"] / 100))
    options = NestedCesOptions(**given)
    sample = clean_sample({"sales": spark.createDataFrame(sales)}, options, context)
    by_firm = difference_firms(sample, options, context)
    markets = pd.concat(total_markets(by_firm, sample, options.reference_firm).sums["markets"])
    found = estimate_elasticities(by_firm, markets, sample, options).elasticities["0806"]
    assert_same(pd.DataFrame(map(vars, found)), reference.estimate(sales, **given))


def test_customs_groups_from_the_products_table_and_buyers_from_their_ids(spark, context):
    customs = spark.createDataFrame(
        [
            ("f", "080620", "US", 2004, 10.0, 1.0, "kg", "x"),
            ("f", "080620", "DE", 2004, 10.0, 1.0, "kg", "y"),
            ("f", "080620", "FR", 2004, 10.0, 1.0, "kg", "y"),
            ("f", "080620", "US", 2005, 10.0, 1.0, "t", None),
            ("f", "999999", "US", 2004, 10.0, 1.0, "kg", "x"),
        ],
        "firm_id string, product string, country string, year int, value double, "
        "quantity double, unit string, buyer_id string",
    )
    groups = spark.createDataFrame(
        [("080620", "fruit")] * 2, "product string, product_group string"
    )
    options = NestedCesOptions(source="customs")
    sample = clean_sample({"customs": customs, "products": groups}, options, context)
    assert sample.groups == ["fruit"]
    usable = sample.records.where(f"{PASSED} = {len(sample.rules)}").toPandas()
    rows, _ = sum_to_products(pa.table(usable), sample.groups)
    assert rows.names.take(rows.name).to_pylist() == ["080620 (kg)", "080620 (t)"]
    np.testing.assert_array_equal([rows.value, rows.buyers], [[30, 10], [2, np.nan]])
    clashing = groups.union(groups.replace("fruit", "nuts"))
    with pytest.raises(InputError, match="more than one product_group, such as 080620"):
        clean_sample({"customs": customs, "products": clashing}, options, context)


def test_a_single_row_gives_statuses_and_no_numbers(spark, market):
    found = collected(nested_ces(spark.createDataFrame(market.head(1))))
    assert set(found.estimates["status"]) == {"too_few_rows"}
    assert set(found.decomposition.query("pooled")["status"]) == {"no_ok_groups"}
    assert set(found.counterfactuals.query("pooled")["status"]) == {"no_ok_groups"}
    assert found.counterfactuals["price_index"].isna().all()
