"""Sampled buyers and errors in unit values, on the job's kernels."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.validity.nested_ces import CELLS
from benchmarks.validity.scores import score
from markuplake.schemas.estimates import Estimate
from markuplake.simulate.nested_ces import Market, counted, purchases, sales
from markuplake.udfs.nested_ces import panel_passes as passes
from markuplake.udfs.nested_ces.elasticity import screened
from markuplake.udfs.nested_ces.product_moments import Differencing
from markuplake.udfs.nested_ces.products import HALF, sum_to_products
from markuplake.udfs.nested_ces.sampling_noise import Sampling, measure_noise
from markuplake.udfs.nested_ces.two_steps import Choices
from markuplake.udfs.shared.grouping import Runs
from markuplake.udfs.shared.sample_flow import PASSED, RECORDS
from markuplake.udfs.stats.panels import Lag

MARKET = Market(firms=400, quarters=16)


@pytest.fixture(scope="module")
def demand():
    return sales(MARKET)


@pytest.fixture
def random():
    return np.random.default_rng(0)


def records(rows):
    """As the job hands them to its kernels, and what it finds out about them."""
    rows = rows.assign(time=pd.factorize(rows["period"], sort=True)[0], **{PASSED: 0})
    balance = np.nan
    if "store_id" in rows:
        rows = rows.assign(**{HALF: pd.factorize(rows["store_id"], sort=True)[0] % 2, RECORDS: 1})
        balance = np.average(1 - rows[HALF], weights=rows["value"])
    return pa.table(rows), Sampling(0, np.array([balance]))


def fit(rows, correct=True, price_error="test", sigma_product=None):
    """The three elasticities and the test of nesting, from the job's passes."""
    table, sampling = records(rows)
    how = Differencing(1, False, "log_sales", "neighbours")
    sampling = replace(sampling, correct=correct)
    parts = passes.difference_firms(table, ["goods"], 0, how, sampling).parts
    totals = passes.total_markets(parts["for_markets"], ["goods"], 0, "mean")
    (markets,) = dict(totals.sums)["markets"]
    keyed = passes.key_by_group(parts["firms"], parts["moments"], None, markets)
    tables, halves = {each.name: each.rows for each in keyed}, np.isfinite(sampling.balance)
    found = passes.estimate_groups(
        tables, markets, {"goods": [sigma_product, None, None]}, Choices(price_error, 3), halves
    )
    return dict(found)["elasticities", "goods"]


def noise_of(rows):
    table, sampling = records(rows)
    products, _ = sum_to_products(table, ["goods"])
    before = Lag(Runs(products.firm, products.name).of_row, products.time)
    return measure_noise(products, before, sampling)


def holds(row):
    return row.status == "ok" and row.ci_low < getattr(MARKET, row.term) < row.ci_high


def test_halves_remove_a_bias_that_is_otherwise_called_ok(demand, random):
    lines = purchases(demand, 50, random, by="store_id", ids=3)
    assert all(map(holds, fit(lines)[0]))
    # The two steps' biases have opposite signs and can cancel, so the second is also seen alone.
    corrected, ignored = (
        fit(lines, correct, sigma_product=MARKET.sigma_product)[0].sigma_firm
        for correct in (True, False)
    )
    assert holds(corrected)
    assert (ignored.status, ignored.ci_high < MARKET.sigma_firm) == ("ok", True)


def test_counts_are_found_in_buyers_or_in_quantities_of_any_pack_size(demand, random):
    sample = counted(demand[demand["firm_id"] < "F00040"], 30, random)
    codes = pd.factorize(sample["product"])[0]
    packs = sample.assign(quantity=sample["quantity"] * np.array([1, 12, 0.75])[codes % 3])
    lasting = sample.groupby("product")["value"].transform("size") >= 10
    told, found = noise_of(sample[lasting]), noise_of(packs[lasting].drop(columns="buyers"))
    np.testing.assert_allclose(found.errors, told.errors)
    assert np.isinf(noise_of(demand.head(500)).buyers).all()


def test_unequal_halves_measure_the_variance_of_a_count(demand, random):
    equal = demand.head(8000).assign(quantity=1.0)
    shops = [counted(equal, n, random).assign(store_id=n).drop(columns="buyers") for n in (20, 80)]
    noise = noise_of(pd.concat(shops))
    assert noise.errors[0].var() == pytest.approx(1 / 100, rel=0.05)
    assert np.abs(noise.errors[1]).max() < 1e-12


def test_shops_that_agree_have_no_noise(demand):
    few = demand[demand["firm_id"] < "F00100"]
    shops = [few.assign(value=few.value * k, quantity=few.quantity * k, store_id=k) for k in (1, 2)]
    for found, expected in zip(fit(pd.concat(shops))[0], fit(few, False)[0], strict=True):
        assert (found.estimate, found.ci_high) == pytest.approx(
            (expected.estimate, expected.ci_high)
        )


def test_five_buyers_are_too_few(demand, random):
    elasticities, gap = fit(counted(demand, 5, random))
    assert {row.status for row in (*elasticities, gap)} == {"too_few_buyers"}


def test_errors_in_unit_values_are_found_and_allowed_for(demand, random):
    mixed = demand.assign(quantity=demand["quantity"] * random.lognormal(0, 0.04, len(demand)))
    tested, ignored = fit(mixed)[0], fit(mixed, price_error="ignore")[0]
    assert not holds(ignored.sigma_firm)
    assert all(map(holds, tested))
    assert tested.sigma_firm.diagnostics["price_error"] == 1


def test_the_nests_are_compared_and_flagged_when_reversed():
    market = Market(firms=100, quarters=16, sigma_product=3, sigma_firm=5)
    (within, across, _), gap = fit(sales(market))
    assert gap.estimate == pytest.approx(within.estimate - across.estimate)
    assert gap.ci_low < -2 < gap.ci_high < 0
    assert gap.diagnostics["reversed"] == 1
    # The two estimates move together, so their gap is surer than if they were independent.
    assert gap.std_error < np.hypot(within.std_error, across.std_error) / 1.5


@given(st.floats(-50, 20), st.floats(0, 100))
def test_an_ok_interval_bounds_the_markup(low, width):
    row = Estimate(model="", term="", status="ok", ci_low=low, ci_high=low + width)
    status = screened(row, 3).status
    assert status == "imprecise" if low <= 1 else low < 1.5 or status == "ok"
    assert screened(row, None).status == "ok"


def test_a_part_of_the_scorecard(spark):
    cell = next(c for c in CELLS if (c.flaw, c.setting) == ("sampled_buyers=mild", "500 buyers"))
    found = score(cell.draw(spark, range(8)))["elasticities: sigma_firm"]
    assert found.ok >= 7
    assert found.covered >= found.ok - 1
