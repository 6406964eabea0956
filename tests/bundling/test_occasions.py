"""Section 2.1 in Spark: occasions, imputed prices and firm types."""

import pandas as pd
import pytest

from markuplake.jobs.bundling.occasions import clean_lines, monthly_offers, require_goods
from markuplake.jobs.bundling.tables_and_figures import occasions_table
from markuplake.jobs.shared.context import Context
from markuplake.jobs.shared.sample_flow import SampleFlow
from markuplake.schemas.jobs.bundling import BundlingOptions

from .invoices import GOODS, frame, sale

TABLE_1 = frame(
    sale("1", 1, cpu=100), sale("1", 3, cpu=100, gpu=50), sale("1", 8, cpu=90, gpu=50),
    sale("2", 1, gpu=60), sale("2", 3, cpu=100, gpu=60), sale("2", 8, cpu=100, gpu=45),
    sale("3", 2, cpu=100), sale("3", 4, cpu=80), sale("3", 9, gpu=50),
    sale("4", 1, cpu=100, gpu=50), sale("4", 12, cpu=70, gpu=30),
    sale("5", 1, cpu=100), sale("5", 2, gpu=50), sale("5", 6, cpu=85, gpu=45),
)  # fmt: skip
OTHERS = frame(
    sale("one code", 5, cpu=10),
    sale("two codes", 5, cpu=10, cpu2=20),
    sale("other product", 5, cpu=10), sale("other product", 6, ["B1"], other=10),
    sale("tiny discount", 1, cpu=100), sale("tiny discount", 2, cpu=99.5, gpu=50),
    sale("premium", 1, cpu=100), sale("premium", 2, cpu=120, gpu=50),
    sale("price cut", 1, ["B0"], cpu=100), sale("price cut", 1, ["B1"], cpu=100, gpu=50),
    sale("price cut", 2, ["B1"], cpu=80, gpu=50),
    sale("two buyers", 1, ["B0"], cpu=100), sale("two buyers", 1, ["B1"], gpu=50),
    sale("bulk", 1, ["B0"], 5.0, cpu=10), sale("bulk", 1, ["B0"], 3.0, gpu=10),
    sale("bulk", 2, ["B1"], 1.0, gpu=10),
    sale("last year", 2, year=2005, cpu=10), sale("last year", 4, year=2005, other=10),
)  # fmt: skip
CUSTOMS = pd.concat([TABLE_1, OTHERS])


def occasions(spark, customs, preset="recommended", **given):
    options = BundlingOptions.resolve({"products": GOODS, **given}, preset)
    flow = SampleFlow("bundling")
    lines = clean_lines(spark.createDataFrame(customs), options, flow)
    span = require_goods(lines, options, flow)
    months = occasions_table(monthly_offers(lines, span, options, Context.of(spark)), options)
    return {(row["firm_id"], row["month"]): row for row in months.collect()}


def types(months):
    return {firm: row["firm_type"] for (firm, _), row in months.items()}


@pytest.fixture(scope="module")
def paper(spark):
    return occasions(spark, CUSTOMS, "paper")


@pytest.fixture(scope="module")
def recommended(spark):
    return occasions(spark, CUSTOMS)


@pytest.fixture(scope="module")
def any_month(spark):
    return occasions(spark, CUSTOMS, discount_rule="any_month")


@pytest.mark.parametrize("preset", ["paper", "any_month"])
def test_of_the_five_groups_of_table_1_the_third_and_fourth_never_bundle(preset, request):
    months = request.getfixturevalue(preset)
    bundled = {key for key, row in months.items() if row["n_bundled"] and key[0] in "12345"}

    assert [types(months)[f] for f in "12345"] == [
        "bundling",
        "bundling",
        "multi",
        "multi",
        "bundling",
    ]
    assert bundled == {("1", 8), ("2", 8), ("5", 6)}


@pytest.mark.parametrize(
    ("firm", "month", "cpu", "gpu", "both"),
    [
        ("1", 1, 100, 50, 150),
        ("1", 3, 100, 50, 150),
        ("1", 8, 100, 50, 140),
        ("2", 8, 100, 60, 145),
        ("3", 3, 100, 50, 150),  # February and April are as near, and the earlier wins.
        ("3", 12, 80, 50, 130),
        ("4", 6, 100, 50, 150),
        ("4", 7, 70, 30, 100),
        ("5", 1, 100, 50, 130),
        ("5", 6, 100, 50, 130),
    ],
)
def test_prices_come_from_the_nearest_month(paper, firm, month, cpu, gpu, both):
    row = paper[firm, month]
    assert row["prices"] == pytest.approx({"cpu": cpu, "gpu": gpu, "cpu+gpu": both})
    assert row["discounts"] == pytest.approx({"cpu+gpu": cpu + gpu - both})


def test_a_few_sales_settle_nothing(recommended):
    assert {types(recommended)[firm] for firm in "12345"} == {"multi"}
    # The third never sold a bundle, so it is no bundler whatever it may have offered.
    statuses = [recommended[firm, 1]["type_status"] for firm in "12345"]
    assert statuses == ["inconclusive", "inconclusive", "ok", "inconclusive", "inconclusive"]
    assert recommended["5", 1]["mean_discount"] == pytest.approx(1 - 130 / 150)
    assert recommended["5", 6]["n_bundled"] == 0


def test_a_price_cut_is_no_discount_to_a_firm_seen_to_give_none(paper, any_month, recommended):
    assert types(paper)["price cut"] == "bundling"
    assert types(any_month)["price cut"] == "multi"
    assert recommended["price cut", 2]["prices"] == {"cpu": 80, "gpu": 50, "cpu+gpu": 130}


def test_firm_types(paper, any_month, recommended):
    expected = {
        "one code": "single",
        "two codes": "single",
        "other product": "multi",
        "tiny discount": "multi",
        "premium": "multi",
    }
    assert expected.items() <= types(recommended).items()
    assert expected.items() <= types(any_month).items()
    assert types(paper)["two codes"] == "multi"


def test_every_buyer_seen_in_the_year_has_an_occasion_each_month(recommended):
    def counts(firm, month):
        return {basket: n for basket, n in recommended[firm, month]["occasions"].items() if n}

    assert counts("two buyers", 1) == {"cpu": 1, "gpu": 1}
    assert counts("two buyers", 12) == {"none": 2}
    assert counts("other product", 5) == {"none": 1, "cpu": 1}
    assert sorted(month for firm, month in recommended if firm == "one code") == list(range(1, 13))


def test_months_after_the_data_end_are_not_refusals(recommended):
    assert sorted(month for firm, month in recommended if firm == "last year") == [1, 2, 3, 4]


def test_under_quantity_weights_a_refusal_weighs_as_the_mean_purchase(paper):
    # The purchases are of five units and of one, so three units weigh as one occasion.
    expected = {"none": 1, "cpu": 2 / 3, "gpu": 0, "cpu+gpu": 1}
    assert paper["bulk", 1]["occasions"] == pytest.approx(expected)


def test_without_buyer_ids_a_month_is_an_occasion_and_the_market_may_be_given(spark):
    customs = CUSTOMS.drop(columns="buyer_id").assign(size=lambda c: c["month"] + 5)
    customs["size"] = (
        customs["size"].mask(customs["firm_id"] == "3").mask(customs["firm_id"] == "4", 0.5)
    )

    spelt = {"cpu": ["8471.30", "84714*"], "gpu": 847180}
    months = occasions(spark, customs, products=spelt, market_size="size", quantity_weights=True)

    assert months["two buyers", 1]["n_joint"] == 1
    assert months["bulk", 1]["occasions"] == {"none": 1, "cpu": 2, "gpu": 0, "cpu+gpu": 3}
    assert months["bulk", 9]["occasions"]["none"] == 7
    problems = {firm: row["problem"] for (firm, _), row in months.items() if row["problem"]}
    assert problems == {"3": "bad_market_size", "4": "bad_market_size"}
