"""The descriptive tables and the grid, against the job's own detailed tables."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import statsmodels.api as sm

from markuplake.udfs.nested_ces.nestings import NESTINGS, nest_changes, nest_sums
from markuplake.udfs.nested_ces.products import sum_to_products
from tests.nested_ces import reference
from tests.nested_ces.conftest import simulated

MARKET = ["product_group", "period"]


@pytest.fixture(scope="module")
def cell(result):
    return result.summary.set_index(["paper_table", "item", "statistic"])["value"].to_dict()


def over_markets(table, statistic):
    """The statistic of each market that has one, averaged with sales as weight."""
    pairs = np.array([(statistic(m), m["revenue"].sum()) for _, m in table.groupby(MARKET)])
    values, weights = pairs[~np.isnan(pairs[:, 0])].T
    return pytest.approx(np.average(values, weights=weights))


def deviation(values, table, keys):
    return values - values.groupby([table[key] for key in keys]).transform("mean")


def test_the_size_tables_weight_markets_by_sales(result, cell):
    firms, products = result.markups, result.products
    assert cell["I", "firms_per_group", "mean"] == over_markets(firms, len)
    assert cell["I", "firm_sales", "median"] == over_markets(firms, lambda m: m.revenue.median())
    assert cell["I", "product_sales", "p90"] == over_markets(
        products, lambda m: m.revenue.quantile(0.9)
    )
    assert cell["II", "1", "share"] == over_markets(
        firms, lambda m: m.share.nlargest(-(-len(m) // 10)).sum()
    )
    assert cell["III", "1", "share"] == over_markets(firms, lambda m: m.share.max())
    assert cell["IV", "2-5", "firms"] == over_markets(
        firms, lambda m: m.n_products.between(2, 5).sum()
    )
    assert cell["IV", "1", "median_product_sales"] == over_markets(
        firms, lambda m: m.revenue[m.n_products == 1].median()
    )
    for table in ("II", "IV"):
        shares = [value for key, value in cell.items() if key[::2] == (table, "share")]
        assert sum(shares) == pytest.approx(1)


def test_the_percentiles_cover_what_is_ok(result, cell):
    estimates = result.estimates.query("status == 'ok' and term == 'sigma_firm'")["estimate"]
    assert cell["V", "p25", "sigma_firm"] == pytest.approx(estimates.quantile(0.25))
    firms = result.markups.query("status == 'ok'")
    assert cell["VIII", "p90", "cournot"] == pytest.approx(firms["markup_cournot"].quantile(0.9))
    margins = (firms["markup_bertrand"] - 1).groupby([firms[key] for key in MARKET])
    largest = margins.max() / margins.mean()
    assert cell["IX", "p50", "bertrand_largest"] == pytest.approx(largest.median())


def test_the_correlations_are_those_of_the_residuals(result, cell):
    products = result.products.query("status == 'ok'")
    for name, column in [("sales", "revenue"), ("price", "price")]:
        relative = deviation(np.log(products[column]), products, [*MARKET, "firm_id"])
        assert cell["VI", "appeal", name] == pytest.approx(relative.corr(products["log_appeal"]))
    firms = result.markups.query("residual_status == 'ok'")
    cost = deviation(firms["log_marginal_cost"], firms, MARKET)
    assert cell["VII", "marginal_cost", "appeal"] == pytest.approx(cost.corr(firms["log_appeal"]))


@pytest.mark.filterwarnings("ignore:The design matrix is rank-deficient")
def test_the_within_nest_r2_matches_statsmodels(result, cell):
    fits = []
    for _, group in result.products.rename(columns={"revenue": "value"}).groupby("product_group"):
        firms = reference.firm_levels(reference.timed(group))
        spending = firms.groupby("t")["value"].sum()
        rows = reference.changes(firms, ["firm_id"], ["share", "price", "theil"], 1)
        for t, market in rows.groupby("t"):
            if len(market) >= 10:
                fit = sm.OLS(market["share"], market[["price", "theil"]].assign(one=1.0)).fit()
                fits.append((fit.rsquared, spending[t]))
    r2, weights = np.array(fits).T
    assert cell["XI", "firm", "markets"] == len(fits)
    assert cell["XI", "firm", "mean"] == pytest.approx(np.average(r2, weights=weights))


def test_the_grid_is_the_decomposition_at_assumed_elasticities(result):
    firms = result.markups.query("status != 'monopolist'")
    prices = np.log(result.products["price"]).groupby(
        [result.products[key] for key in (*MARKET, "firm_id")]
    )
    firms = firms.join(prices.mean(), on=[*MARKET, "firm_id"])
    size = deviation(np.log(firms["revenue"]), firms, MARKET)
    parts = pd.DataFrame(
        {
            "scope": 3 / 6 * np.log(firms["n_products"]),
            "average_price": -3 * firms["price"],
            "cost_dispersion": 3 / 6 * firms["log_cost_dispersion"],
        }
    )
    grid = result.sensitivity.query("basis == 'size' and firms == 'all'")
    point = grid.query("sigma_product == 7 and sigma_firm == 4").iloc[0]
    assert point[parts.columns].tolist() == pytest.approx((size @ parts / (size @ size)).tolist())
    assert (grid["sigma_product"] > grid["sigma_firm"]).all()
    assert grid[["sigma_product", "sigma_firm"]].max().tolist() == [20, 12]


@pytest.mark.parametrize("name", [*NESTINGS][1:])
def test_the_other_nestings_match_statsmodels(name):
    rows = reference.timed(simulated("goods", firms=30, quarters=2, turnover=0.1))
    code = rows["product"].str[-3:].astype(int)
    rows = rows.assign(module=(code % 2).astype(str), brand=(code % 3).astype(str), time=rows["t"])
    products, _ = sum_to_products(pa.table(rows), ["goods"])
    markets, weight, found, _ = nest_sums(dict(nest_changes(products, 1))[name].to_pandas())

    def nests(lower, keys, terms):
        grouped = lower.assign(log=np.log(lower["value"])).groupby([*keys, "t"], as_index=False)
        upper = grouped.agg({"value": "sum", "log": "mean", **dict.fromkeys(terms, "mean")})
        upper["sales"] = np.log(upper["value"])
        return upper.assign(**{f"spread{len(terms)}": upper["sales"] - upper["log"]})

    keys, terms = ["firm_id", *NESTINGS[name]], ["p", "spread1"]
    levels = nests(rows, keys, ["p"])
    if name == "module/firm/brand":
        levels, keys, terms = nests(levels, keys[:2], terms), keys[:2], [*terms, "spread2"]
    changes = reference.changes(levels, keys, ["sales", *terms], 1)
    rivals = changes["module"] if name.startswith("module/") else changes["t"]
    within = changes[["sales", *terms]] - changes.groupby(rivals)[["sales", *terms]].transform(
        "mean"
    )
    assert markets == 1
    assert found / weight == pytest.approx(sm.OLS(within["sales"], within[terms]).fit().rsquared)


def test_figure_one_splits_the_size_of_the_firm_of_each_rank(result, cell):
    firms = result.markups.query("residual_status == 'ok'")
    firms = firms.assign(size=deviation(np.log(firms["revenue"]), firms, MARKET))
    sales = cell["Figure I", "2", "sales"]
    assert sales == over_markets(firms, lambda m: m["size"].nlargest(2).iloc[-1])
    sources = ("appeal", "scope", "average_cost", "cost_dispersion", "markup")
    assert sum(cell["Figure I", "2", name] for name in sources) == pytest.approx(sales)
