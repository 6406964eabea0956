"""Shares against pandas, and regressions against pyfixest."""

import numpy as np
import pandas as pd
import pyfixest
import pytest
from scipy.stats import spearmanr

from .frames import Run

pytestmark = pytest.mark.filterwarnings("ignore:.*singleton fixed effect")

FIRM, NEST = ["firm_id", "year"], ["buyer_id", "year", "sector"]
CONTROLS = "suppliers + buyers + employees + total_assets + age"
SPECIFICATIONS = {
    "industry": f"+ {CONTROLS} | industry + year",
    "firm": "| firm_id + year",
    "firm_controls": f"+ {CONTROLS} | firm_id + year",
}


def total(table, *keys):
    return table.groupby(list(keys)).value.transform("sum")


@pytest.fixture(scope="module")
def imports(records):
    rows = records["customs"].merge(records["products"])
    return rows.assign(sector=rows.industry.str[:3], total_imports=total(rows, *FIRM))


@pytest.fixture(scope="module")
def links(records):
    sellers = records["firm_accounts"].rename(columns={"firm_id": "seller_id"})
    links = records["b2b"].merge(sellers[["seller_id", "year", "sector", "industry", "sales"]])
    return links.assign(nest=total(links, *NEST), share=links.value / total(links, *NEST))


@pytest.fixture(scope="module")
def firms(records, links, imports):
    firms = records["firm_accounts"].set_index(FIRM).sort_index()
    buyer = pd.MultiIndex.from_frame(links[["buyer_id", "year"]])
    abroad = imports.groupby([*FIRM, "sector"]).value.sum()
    links = links.assign(
        fine=total(links, "buyer_id", "year", "industry"),
        everything=total(links, "buyer_id", "year") + firms.imports[buyer].to_numpy(),
        abroad=abroad.reindex(pd.MultiIndex.from_frame(links[NEST]), fill_value=0).to_numpy(),
    )
    sold, bought = (links.groupby([side, "year"]) for side in ("seller_id", "buyer_id"))
    sums = sold.sum(numeric_only=True)
    firms = firms.assign(
        age=firms["firm age"].astype(float),
        suppliers=bought.size().reindex(firms.index, fill_value=0),
        buyers=sold.size().reindex(firms.index, fill_value=0),
        purchases=bought.value.sum().reindex(firms.index, fill_value=0),
        market_share=firms.sales / firms.groupby(["sector", "year"]).sales.transform("sum"),
        industry_market_share=firms.sales
        / firms.groupby(["industry", "year"]).sales.transform("sum"),
        input_share=sums.value / sums.nest,
        input_share_industry=sums.value / sums.fine,
        input_share_all_inputs=sums.value / sums.everything,
        input_share_with_imports=sums.value / (sums.nest + sums.abroad),
        input_share_mean=sold.share.mean(),
        input_share_median=sold.share.median(),
        rival_sales=sums.nest - sums.value,
    )
    onward = links.nest * firms.input_share[buyer].fillna(0).to_numpy()
    made = records["production_markups"].query("status == 'ok'").eval("cost = revenue / markup")
    made = made.groupby(FIRM)[["revenue", "cost"]].sum()
    return firms.assign(
        input_share_second_degree=onward.groupby([links.seller_id, links.year]).sum() / sums.nest,
        accounting_markup=firms.sales / (firms.labor_cost + firms.purchases + firms.imports),
        production_markup=made.revenue / made.cost,
    )


def assert_fit(found, formula, data, outcome, cluster):
    data = data[data[outcome].between(*data[outcome].quantile([0.01, 0.99]))]
    fit = pyfixest.feols(formula, data, {"CRV1": cluster}, fixef_rm="singleton")
    found = found.rename({"firm age": "age", "log(total_imports)": "log_imports"})
    assert set(found.index) == set(fit.coef().index)
    np.testing.assert_allclose(found.estimate[fit.coef().index], fit.coef(), rtol=1e-5)
    np.testing.assert_allclose(found.std_error[fit.coef().index], fit.se(), rtol=1e-2)


def assert_equation_3(found, firms, sample, regressors, specification, instrumented=False):
    data = firms.reset_index().assign(markup=lambda rows: rows[f"{sample}_markup"])
    data = data.dropna(subset=["markup", "input_share"]).assign(
        cell=lambda rows: rows.sector + rows.year.map(str)
    )
    formula = f"markup ~ {regressors} {SPECIFICATIONS[specification]}"
    if instrumented:
        data = data.query("rival_sales > 0").eval("rivals = log(rival_sales)")
        formula += " | input_share ~ rivals"
    assert_fit(found, formula, data, "markup", "cell")


def test_shares(whole, firms):
    found = whole.keyed("firms", *FIRM)
    shared = firms.columns.intersection(found.columns)
    assert sum("share" in name for name in shared) == 9
    pd.testing.assert_frame_equal(
        found[shared], firms[shared], check_dtype=False, check_index_type=False, rtol=1e-9
    )


@pytest.mark.parametrize("specification", SPECIFICATIONS)
@pytest.mark.parametrize("sample", ["accounting", "production"])
def test_equation_3_and_its_iv(whole, firms, sample, specification):
    ols, iv = (
        whole.estimates.loc[f"markup_{form}_{specification}", sample] for form in ("ols", "iv")
    )
    assert_equation_3(ols, firms, sample, "market_share + input_share", specification)
    assert_equation_3(iv, firms, sample, "market_share", specification, instrumented=True)
    spread = firms.dropna(subset=f"{sample}_markup").input_share.std()
    per_sd = dict(ols.diagnostics["input_share"])["per_sd"]
    assert per_sd == pytest.approx(ols.estimate["input_share"] * spread)


@pytest.mark.parametrize(
    ("form", "controls"),
    [
        ("age", "relationship_age"),
        ("buyer_size", "buyers_purchases"),
        ("final_demand", "final_sales_share + final_demand_share"),
    ],
)
def test_equation_3_with_further_controls(whole, firms, links, form, controls):
    ages = links.year - links.groupby(["seller_id", "buyer_id"]).year.transform("min")
    by_seller = links.assign(age=ages).groupby(["seller_id", "year"])
    final = firms.sales - firms.exports - by_seller.value.sum().reindex(firms.index, fill_value=0)
    data = firms.assign(
        relationship_age=by_seller.age.mean(),
        buyers_purchases=by_seller.nest.sum(),
        final_sales_share=final / firms.sales,
        final_demand_share=final / final.groupby("year").transform("sum"),
    )
    for specification in ("industry", "firm_controls"):
        found = whole.estimates.loc[f"markup_{form}_{specification}", "accounting"]
        if form == "age":  # every firm is there from the first year, so the year gives its age
            assert found.status["years_in_sample"] == "not_identified"
            found = found.drop("years_in_sample")
        regressors = f"market_share + input_share + {controls}"
        assert_equation_3(found, data, "accounting", regressors, specification)


@pytest.mark.parametrize(("form", "sigma"), [("low_sigma", 2.8), ("high_sigma", 5.0)])
def test_equation_3_by_substitutability(whole, firms, form, sigma):
    sigmas = whole.estimates.estimate["elasticities"].xs("sigma_sector", level="term")
    data = firms[firms.sector == (sigmas - sigma).abs().idxmin()]
    for specification in SPECIFICATIONS:
        found = whole.estimates.loc[f"markup_{form}_{specification}", "accounting"]
        assert_equation_3(found, data, "accounting", "market_share + input_share", specification)


def test_the_check_of_fit(whole):
    firms = whole.table("firms").query("year == 2014").set_index("firm_id")
    pairs, found = whole.table("markups").query("year == 2014"), whole.estimates.loc["fit"]
    gap = pairs.markup - pairs.seller_id.map(firms.final_markup)
    assert found.estimate["all", "markup_gap"] == pytest.approx(gap.median())
    correlation = found.estimate["all", "gap_share_correlation"]
    assert correlation == pytest.approx(gap.corr(pairs.input_share))
    suppliers = firms.query("network_sales >= 0.95 * sales")
    groups = {
        "to_final_use": firms.query("network_sales <= 0.05 * sales"),
        "to_firms": suppliers,
        "to_firms_high_share": suppliers[suppliers.input_share >= firms.input_share.quantile(0.95)],
    }
    for sample, rows in groups.items():
        assert found.n_obs[sample, "observed_markup"] == len(rows) > 0
        medians = found.estimate[sample][["observed_markup", "model_markup"]]
        expected = (
            rows[["accounting_markup", "markup"]].median() if len(rows) >= 5 else [np.nan] * 2
        )
        assert list(medians) == pytest.approx(list(expected), nan_ok=True)
    assert found.status.eq("ok").sum() >= 6


@pytest.mark.slow
def test_equation_3_on_every_other_measure(spark, records, firms):
    run = Run(spark, records, evidence="all", bootstrap=0, controls=["firm age"])
    both = "market_share + input_share"
    cases = [
        ("market_share_only", firms, "market_share"),
        ("second_degree", firms, f"{both} + input_share_second_degree"),
    ]
    for measure in ("industry", "all_inputs", "with_imports", "mean", "median"):
        market = firms.industry_market_share if measure == "industry" else firms.market_share
        data = firms.assign(input_share=firms[f"input_share_{measure}"], market_share=market)
        cases.append((measure, data, both))
    for form, data, regressors in cases:
        for specification in SPECIFICATIONS:
            found = run.estimates.loc[f"markup_{form}_{specification}", "accounting"]
            assert_equation_3(found, data, "accounting", regressors, specification)


@pytest.mark.parametrize("sample", ["six_digit", "product", "all_purchases"])
def test_import_prices(whole, imports, links, sample):
    good = "industry" if sample == "all_purchases" else "product"
    data = imports.groupby([*FIRM, "country", good, "total_imports"], as_index=False)
    data = data[["value", "quantity"]].sum()
    market = total(data, *FIRM, good)
    if sample == "all_purchases":
        home = links.groupby(["buyer_id", "year", "industry"]).value.sum()
        market += home.reindex(
            pd.MultiIndex.from_frame(data[[*FIRM, good]]), fill_value=0
        ).to_numpy()
    data = data.assign(
        import_share=data.value / market,
        price=np.log(data.value / data.quantity),
        log_imports=np.log(data.total_imports),
        good=data[good].str[: 6 if sample == "six_digit" else None],
    )
    effects = {"importer": "firm_id + country^year", "importer_origin": "firm_id^country + year"}
    for name, others in effects.items():
        formula = f"price ~ import_share + log_imports | good + {others}"
        assert_fit(
            whole.estimates.loc[f"import_price_{name}", sample], formula, data, "price", "country"
        )


def test_size_correlations(whole, links):
    buyers = [rows for _, rows in links.query("year == 2014").groupby("buyer_id") if len(rows) >= 5]
    found = whole.estimates.loc["size_correlation", "all", "spearman"]
    assert found.n_obs == len(buyers)
    assert found.estimate == pytest.approx(
        np.median([spearmanr(b.value, b.sales)[0] for b in buyers])
    )


def test_persistence(whole, firms, links):
    ranks = firms.groupby(["sector", "year"]).sales.rank().unstack()
    top = (ranks > 64).to_numpy()  # each sector has 80 firms
    found = whole.estimates.loc["persistence"]
    assert found.estimate["market_share", "top_to_top"] == pytest.approx(
        top[:, 1:][top[:, :-1]].mean()
    )
    lasting = links.groupby(["seller_id", "buyer_id"]).size().eq(3).sum()
    assert found.n_obs["input_share"].sum() == 3 * 2 * lasting
