import numpy as np
import pandas as pd
import pytest
from scipy import stats

from markuplake import MarkuplakeError, compare
from markuplake.jobs.compare.job import _elasticity
from markuplake.jobs.shared.aggregate_markup import MEANS, margins
from markuplake.jobs.shared.frames import estimates_frame
from markuplake.jobs.shared.stand_ins import stand_ins
from markuplake.schemas.estimates import Estimate
from tests.lakes import assert_same_rows

RNG = np.random.default_rng(0)
ACCOUNTS = pd.DataFrame(
    {
        "firm_id": np.repeat([f"f{i:02}" for i in range(30)], 2),
        "year": [2001, 2002] * 30,
        "sector": np.repeat(["food", "steel"], 30),
        "sales": RNG.uniform(100, 200, 60),
        "labor_cost": RNG.uniform(20, 40, 60),
        "materials": RNG.uniform(50, 70, 60),
    }
)
KEYS = ["firm_id", "year"]
MONEY = ["sales", "labor_cost", "materials"]
PRODUCTS = pd.concat([ACCOUNTS[KEYS]] * 2, ignore_index=True).assign(
    sector="own", revenue=RNG.uniform(1, 9, 120), markup=RNG.uniform(1, 2, 120), status="ok"
)
# One firm-year has an unreliable product beside a reliable one, and another has nothing reliable.
PRODUCTS.loc[[0, 1, 61], "status"] = "at_bound"
PRODUCTS.loc[2, ["markup", "status"]] = np.nan, "no_allocation"
NETWORK = ACCOUNTS[[*KEYS, "sector", "sales"]].assign(
    markup=RNG.integers(2, 6, 60) / 2, status="ok"
)


@pytest.fixture(scope="module")
def result(spark):
    frames = {"firm_accounts": ACCOUNTS, "production_markups": PRODUCTS, "network_firms": NETWORK}
    return compare(**{name: spark.createDataFrame(frame) for name, frame in frames.items()})


@pytest.fixture(scope="module")
def markups(result):
    return result.markups.toPandas().set_index(["method", *KEYS]).sort_index()


def test_a_firms_markup_is_revenue_over_the_cost_of_its_reliable_products(markups):
    ok = PRODUCTS.query("status == 'ok'").eval("cost = revenue / markup")
    totals = ok.groupby(KEYS)[["revenue", "cost"]].sum()
    ours = markups.loc["production"]
    np.testing.assert_allclose(
        ours.query("status == 'ok'")["markup"], totals.eval("revenue / cost")
    )
    assert ours.query("status != 'ok'").index.tolist() == [("f00", 2002)]
    assert set(ours["sector"]) == {"food", "steel"}
    expected = ACCOUNTS.eval("sales / (labor_cost + materials)")
    np.testing.assert_allclose(markups.loc["accounting"]["markup"], expected)


def test_aggregates(result):
    rows = ACCOUNTS.query("sector == 'food' and year == 2002").eval("cost = labor_cost + materials")
    markup = rows["sales"] / rows["cost"]
    found = result.aggregates.where(
        "method = 'accounting' AND sector = 'food' AND year = 2002"
    ).first()
    assert found.cost_weighted == pytest.approx(rows["sales"].sum() / rows["cost"].sum())
    assert found.sales_weighted == pytest.approx(np.average(markup, weights=rows["sales"]))
    assert [found.p10, found.median, found.p90] == pytest.approx(
        markup.quantile([0.1, 0.5, 0.9]).tolist()
    )
    assert (found.n_firms, found.log_std_dev) == pytest.approx((15, np.log(markup).std()))


def test_rank_correlations_match_scipy_with_ties(result, markups):
    wide = markups.query("status == 'ok'")["markup"].unstack("method")
    found = result.estimates.where("model = 'rank_correlation'").collect()
    assert len(found) == 3
    for row in found:
        common = wide[row.term.split(" and ")].dropna()
        assert row.estimate == pytest.approx(stats.spearmanr(common).statistic, abs=1e-10)
        assert row.n_obs == len(common)


def test_doubling_a_years_money_changes_no_accounting_markup(spark, markups):
    doubled = ACCOUNTS.copy()
    doubled.loc[doubled["year"] == 2002, ["sales", "labor_cost", "materials"]] *= 2
    again = compare(firm_accounts=spark.createDataFrame(doubled)).markups.toPandas()
    np.testing.assert_allclose(
        again.sort_values(KEYS)["markup"], markups.loc["accounting"]["markup"]
    )


def test_nothing_to_compare():
    with pytest.raises(MarkuplakeError, match="nothing to compare"):
        compare()


PARTS = ["within", "between", "cross", "entry", "exit"]
# In 2001 the mean is 0.5 × 1 + 0.25 × 2 + 0.25 × 3 = 1.75. Then c leaves and d enters.
BY_HAND = pd.DataFrame(
    [
        *[("a", 2001, 50, 1.0), ("b", 2001, 25, 2.0), ("c", 2001, 25, 3.0)],
        *[("a", 2002, 80, 1.2), ("b", 2002, 100, 2.4), ("d", 2002, 20, 1.0)],
        *[("e", 2003, 10, 1.5), ("e", 2005, 10, 1.6)],
    ],
    columns=[*KEYS, "revenue", "markup"],
).assign(sector="food", status="ok")


def test_decomposition_concentration_and_bands_by_hand(spark):
    bands = pd.DataFrame({"sector": ["food"], "year": 2002}).assign(
        sales_weighted_low=1.0,
        sales_weighted_high=1.21,
        cost_weighted_low=1.0,
        cost_weighted_high=1.0,
    )
    result = compare(production_markups=BY_HAND, production_aggregates=bands)
    found = result.decomposition.where("sector = 'all'").toPandas().set_index("year").sort_index()
    expected = [0.1 + 0.1, 0.075 + 0.0625, -0.02 + 0.1, -0.075, -0.3125]
    assert list(found.loc[2002, ["change", *PARTS]]) == pytest.approx([0.03, *expected])
    assert found["status"].to_dict() == {2002: "ok", 2003: "too_few_firms", 2005: "no_markups"}
    cells = result.aggregates.where("sector = 'all'").toPandas().set_index("year")
    assert cells.loc[2002, "hhi"] == pytest.approx(40**2 + 50**2 + 10**2)
    band = cells.loc[2002, ["sales_weighted_low", "sales_weighted_high"]]
    assert list(band) == pytest.approx([1.78 / 1.1, 1.78 * 1.1])
    assert np.isnan(cells.loc[2001, "sales_weighted_low"])


def test_the_bias_in_a_band_does_not_average_out(spark):
    rows = [("all", 2001, own, 1.0, 1.0) for own in "ab"]
    firms = spark.createDataFrame(rows, ["sector", "year", "own_sector", "revenue", "markup"])
    ends = {f"{mean}_{end}": x for mean in MEANS for end, x in (("low", 1.0), ("high", np.e))}
    bands = pd.DataFrame({"sector": ["a", "b"], "year": 2001, "bias_margin": 0.4, **ends})
    found = margins(firms, spark.createDataFrame(bands)).first()
    assert found.sales_weighted == pytest.approx(0.4 + 0.1 / 2**0.5)


@pytest.mark.parametrize(
    ("diagnostics", "model"),
    [({}, "markup_elasticity"), ({"imports": 1.0}, "import_price_elasticity")],
)
def test_only_exports_give_a_markup_elasticity(spark, diagnostics, model):
    row = Estimate(
        model="tpsfe", term="log_rate", estimate=0.3, status="ok", diagnostics=diagnostics
    )
    estimates = estimates_frame(spark, [row])
    assert _elasticity(estimates, estimates).first().model == model


def _panel(seed, firms=120):
    """Accounts with entry, exit, gaps and changes of sector."""
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame({"firm_id": np.repeat(np.arange(firms), 4), "year": [*range(4)] * firms})
    size = np.repeat(rng.lognormal(5, 1, firms), 4) * rng.lognormal(0, 0.1, len(rows))
    return rows.assign(
        sector=np.where((rows["firm_id"] % 2 == 0) ^ (rng.random(len(rows)) < 0.05), "a", "b"),
        sales=size * rng.uniform(1, 1.6, len(rows)),
        labor_cost=0.1 * size,
        materials=0.9 * size,
    ).sample(frac=0.8, random_state=seed)


@pytest.mark.parametrize(("seed", "trim"), [(0, 0.0), (1, 0.05)])
def test_the_parts_sum_to_the_change_in_the_aggregate(spark, seed, trim):
    rows = _panel(seed)
    result = compare(firm_accounts=rows, trim=trim)
    cells, parts = (
        frame.toPandas().set_index(["sector", "year"]).sort_index()
        for frame in (result.aggregates, result.decomposition)
    )
    changes = cells.groupby("sector")["sales_weighted"].diff().dropna()
    np.testing.assert_allclose(parts["change"], changes, atol=1e-12)
    np.testing.assert_allclose(parts[PARTS].sum(axis=1), changes, atol=1e-12)
    sales = rows.query("year == 2")["sales"]
    assert cells.loc[("all", 2), "top_10_share"] == pytest.approx(
        sales.nlargest(10).sum() / sales.sum()
    )
    assert (cells.loc[("all", 2), "n_firms"] < len(sales)) == (trim > 0)


def test_a_mistyped_row_is_listed_and_moves_no_aggregate(spark):
    rows = _panel(2).reset_index(drop=True)
    # The first row's firm is made large, and so gets a stand-in.
    rows.loc[rows.firm_id == rows.firm_id[0], MONEY] *= 1500 / rows.sales[0]
    slips = {0: ("sales", 1000), 1: ("materials", 0.01), 2: ("labor_cost", 100), 3: (MONEY, 1000)}
    slips[rows.query("sales.between(150, 250)").index[-1]] = "sales", 40
    wrong = rows.copy()
    for at, (columns, factor) in slips.items():
        wrong.loc[at, columns] *= factor
    result = compare(firm_accounts=wrong)
    listed = result.markups.where("status = 'gross_error'").select(*KEYS).collect()
    assert sorted((int(firm), year) for firm, year in listed) == sorted(
        map(tuple, rows.loc[list(slips), KEYS].to_numpy())
    )
    shares = ("hhi", "top_10_share")
    share = rows.sales / rows.groupby(["sector", "year"]).sales.transform("sum")
    small = [at for at in slips if share[at] < 0.02]
    assert 0 < len(small) < len(slips)
    without, right = (compare(firm_accounts=r).aggregates for r in (rows.drop(small), rows))
    assert_same_rows(result.aggregates.drop(*shares), without.drop(*shares))
    found, expected = (
        each.select("sector", "year", *shares) for each in (result.aggregates, right)
    )
    assert_same_rows(found, expected, 0.01, near_zero=0)


@pytest.mark.both
def test_a_stand_in_undoes_a_power_of_ten_or_else_is_the_nearest_year(spark):
    # The true revenue and markup are 120 and 1.3, after 100 and 1.2.
    recorded = {
        "sales": ((120e3, 1300.0), (1.3, 120.0)),
        "cost": ((120.0, 0.013), (1.3, 120.0)),
        "all": ((1.2, 1.3), (1.3, 120.0)),
        "other": ((4800.0, 52.0), (1.2, 100.0)),
        "negative": ((-5.0, -0.1), (1.2, 100.0)),
    }
    rows = [(firm, 2001, 100.0, 1.2, False) for firm in recorded]
    rows += [(firm, 2002, *given, True) for firm, (given, _) in recorded.items()]
    rows += [("small", 2001, 1.0, 1.2, False), ("small", 2002, 1e3, 1.2, True)]
    rows += [("sound", 2002, 500.0, 1.2, False)]
    frame = spark.createDataFrame(rows, [*KEYS, "revenue", "markup", "wrong"])
    found = stand_ins(frame.withColumn("ratio", frame.markup), []).drop("stand_in_ratio")
    expected = [(firm, 2002, *wanted) for firm, (_, wanted) in recorded.items()]
    assert_same_rows(found, spark.createDataFrame(expected, found.schema))


# The published index is of every row. The screen takes 16 of them for errors.
@pytest.mark.parametrize(("screen", "margin"), [(0, 0.05), (20, 0.2)])
def test_concentration_of_the_colombian_plants(spark, reference_data, screen, margin):
    plants = pd.read_csv(reference_data / "colombia_plants" / "colombian.csv")
    accounts = pd.DataFrame({"firm_id": plants["id"], "year": 1900 + plants["year"]}).assign(
        sales=np.exp(plants["RGO"]), materials=np.exp(plants["RI"])
    )
    found = compare(
        firm_accounts=accounts, accounting_costs=["materials"], screen=screen
    ).aggregates
    hhi = dict(map(tuple, found.select("year", "hhi").collect()))
    assert [hhi[1981], hhi[1991]] == pytest.approx([85.8, 133.4], abs=margin)
