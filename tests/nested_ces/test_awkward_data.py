"""The outcomes that the manual promises for data that the model does not expect."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from markuplake.jobs.nested_ces import nested_ces
from markuplake.jobs.nested_ces.periods import read_periods
from markuplake.schemas.errors import ConfigError, EmptySampleError, InputError, LimitError
from markuplake.udfs.nested_ces.panel_passes import difference_firms, total_markets
from markuplake.udfs.nested_ces.product_moments import Differencing
from markuplake.udfs.shared import blocks
from markuplake.udfs.shared.sample_flow import PASSED
from tests.nested_ces.conftest import COLUMNS, of

NUMBERS = ["estimate", "std_error", "n_obs"]


def test_every_group_has_three_estimates_or_reasons(result, sales):
    found = result.estimates.query("model == 'elasticities'")
    assert found.groupby("sample").size().to_dict() == dict.fromkeys(sales["product_group"], 3)
    assert found.query("status == 'ok'")["estimate"].notna().all()
    assert set(of(found, "nothing_sold")["status"]) == {"too_few_rows"}


def test_a_markup_is_finite_and_above_one_or_null_with_a_reason(result):
    rows = result.markups
    usable = rows["status"].isin(["ok", "imprecise", "weak_instrument", "too_few_clusters"])
    assert rows["markup"][usable].between(1, np.inf, inclusive="neither").all()
    assert rows["markup"][~usable].isna().all()


def test_returns_are_netted_and_records_without_a_price_are_dropped(result, sales):
    clean, dirty = (of(result.estimates, group)[NUMBERS] for group in ("clean", "dirty"))
    np.testing.assert_allclose(dirty, clean, rtol=1e-7)
    flow = result.sample_flow.sort_values("step_number").set_index("step")
    assert (flow["rows_before"] - flow["rows_after"]).to_dict() == {
        "firm, product and period are given": 1,
        "the product has a group": 0,
        "value and quantity are given and not zero": 5 + len(of(sales, "nothing_sold")),
        "value and quantity have the same sign": 1,
        "sum to one row a product and period": 2 * len(of(sales, "clean")) + 2,
        "sales exceed returns": 2,
    }
    assert flow["rows_before"].iloc[0] == len(sales)
    assert flow["rows_after"].iloc[-1] == len(result.products)


def test_no_difference_spans_a_gap(result, sales):
    gaps = of(sales, "gaps")
    seen = set(zip(gaps["firm_id"], gaps["product"], map(pd.Period, gaps["period"]), strict=True))
    linked = [
        (firm, period) for firm, product, period in seen if (firm, product, period - 1) in seen
    ]
    found = of(result.estimates, "gaps").set_index("term")["n_obs"]
    assert found["sigma_product"] == len(linked) - len(set(linked))
    assert "2005Q3" in set(of(result.markups, "gaps")["period"])


def test_a_product_that_changes_owner_leaves_one_firm_and_enters_another(result):
    for table, columns in [(result.estimates, NUMBERS), (result.decomposition, ["share"])]:
        np.testing.assert_allclose(of(table, "takeover")[columns], of(table, "relaunch")[columns])


def test_single_product_firms_have_markups_beside_multiproduct_ones(result):
    single = of(result.markups, "clean").query("n_products == 1")
    assert set(single["status"]) == {"ok"}
    assert (single["log_cost_dispersion"] == 0).all()


def test_a_group_of_single_product_firms_needs_sigma_firm_supplied(result):
    assert set(of(result.estimates, "single_products")["status"]) == {"too_few_rows"}
    assert of(result.markups, "single_products")["markup"].isna().all()
    known = of(result.markups, "single_products_known")
    assert set(zip(known["status"], known["residual_status"], strict=True)) == {
        ("ok", "too_few_rows")
    }
    np.testing.assert_allclose(known["markup"], 1 + 1 / (3 * (1 - known["share"])))
    assert known[["log_appeal", "variable_profit", "real_output_share"]].isna().all(axis=None)


def test_a_monopolist_has_no_markup(result):
    found = of(result.estimates, "monopoly").set_index("term")
    assert found["status"]["sigma_firm"] == "too_few_rows"
    assert found["status"]["sigma_product"] != "ok"
    assert found["std_error"].isna().all()
    for table in (result.markups, result.products, result.markets, result.counterfactuals):
        assert set(of(table, "monopoly")["status"]) == {"monopolist"}


def test_a_period_of_monopoly_spares_the_groups_other_periods(result):
    rows = of(result.markups, "all")
    assert rows.query("status != 'ok'")[["period", "status"]].to_numpy().tolist() == [
        ["2006Q4", "monopolist"]
    ]


def test_prices_that_never_move_apart_identify_nothing(result):
    found = of(result.estimates, "fixed_prices")
    assert set(found["status"]) == {"not_identified"}
    assert found["estimate"].isna().all()
    assert of(result.decomposition, "fixed_prices")["share"].isna().all()


def test_costs_that_fall_faster_than_demand_have_no_counterfactual(result):
    found = of(result.counterfactuals, "unstable")
    assert set(found["status"]) == {"no_equilibrium"}
    assert found["price_index"].isna().all()


def test_periods_are_consecutive_across_years_and_can_be_merged():
    _, times = read_periods(["2004-12", "2005-01", "2005-3", "2005-04"], None)
    assert np.diff(sorted(times.values())).tolist() == [1, 2, 1]
    calendar, times = read_periods(["2004-12", "2005-01", "2005-03", "2005-04"], "quarter")
    assert (calendar.frequency, np.diff(list(times.values())).tolist()) == ("quarter", [1, 0, 1])


@pytest.mark.parametrize(
    ("labels", "frequency", "message"),
    [
        (["2004Q1", "2004-02"], None, "mixes"),
        (["2004Q5"], None, "'2004Q5', which cannot be read"),
        (["2004-13"], None, "cannot be read"),
        (["2017-W53"], None, "cannot be read"),
        (["2017-02-30"], None, "cannot be read"),
        (["2004-01"], "week", "in the column date"),
        (["2004"], "month", "cannot be split"),
    ],
)
def test_bad_periods_are_explained(labels, frequency, message):
    with pytest.raises(InputError, match=message):
        read_periods(labels, frequency)


def test_bad_inputs_are_explained(spark, sales):
    few = of(sales, "clean").head(20)
    frame = spark.createDataFrame(few)
    with pytest.raises(InputError, match="either sales or customs"):
        nested_ces()
    with pytest.raises(InputError, match="no column 'quantity'"):
        nested_ces(frame.drop("quantity"))
    with pytest.raises(InputError, match="no column 'brand'"):
        nested_ces(frame, within_brand=True)
    with pytest.raises(InputError, match="need product groups"):
        nested_ces(customs=frame)
    with pytest.raises(InputError, match="source is customs, but sales was passed"):
        nested_ces(frame, source="customs")
    with pytest.raises(ConfigError, match="Did you mean 'lag'"):
        nested_ces(frame, lags=2)
    with pytest.raises(ConfigError, match="Did you mean 'clean'"):
        nested_ces(frame, sigma_firm={"claen": 3})
    with pytest.raises(EmptySampleError, match="not zero"):
        nested_ces(spark.createDataFrame(few.assign(quantity=0.0)))
    with pytest.raises(EmptySampleError, match="has no rows"):
        nested_ces(frame.limit(0))


def test_a_market_too_large_for_one_task_is_refused(monkeypatch):
    rows = [("tea", firm, product, 1, 1.0, 1.0, 4) for firm in "ab" for product in "xyz"]
    names = ["product_group", "firm_id", "product", "time", "value", "quantity", PASSED]
    records = pa.table(pd.DataFrame(rows, columns=names))
    block = difference_firms(records, ["tea"], 4, Differencing(1, False, "log_sales", "neighbours"))
    monkeypatch.setattr(blocks, "MAX_GROUP_ROWS", 5)
    with pytest.raises(LimitError, match="One period of the product group 'tea'"):
        total_markets(block.parts["for_markets"], ["tea"], 4, "mean")


def test_a_group_with_too_many_firms_for_one_task_is_refused(spark, monkeypatch):
    rows = [("tea", firm, "x", year, 1.0, 1.0) for firm, year in (("a", "2004"), ("b", "2005"))]
    monkeypatch.setattr(blocks, "MAX_GROUP_ROWS", 1)
    with pytest.raises(LimitError, match="firms in the product group 'tea'"):
        nested_ces(spark.createDataFrame(rows, COLUMNS))
