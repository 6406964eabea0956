"""The UDF's estimators, without Spark."""

import numpy as np
import pandas as pd
import pyfixest
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st

from markuplake.schemas.errors import ConfigError
from markuplake.schemas.jobs.nested_ces import TERMS, NestedCesOptions
from markuplake.simulate.nested_ces import Market, sales
from markuplake.udfs.nested_ces.product_moments import ProductMoments
from markuplake.udfs.nested_ces.within_firms import fit_within_firms
from tests.nested_ces import reference
from tests.nested_ces.reference import estimate

PAPER = NestedCesOptions.resolve({}, "paper")


@pytest.fixture(scope="module")
def market():
    return sales(Market(firms=100, quarters=16))


def test_a_large_market_gives_the_true_elasticities():
    truth = Market(firms=1000)
    found = estimate(sales(truth))
    assert set(found["status"]) == {"ok"}
    for term in TERMS:
        assert found["estimate"][term] == pytest.approx(getattr(truth, term), rel=0.05)


def test_the_papers_gmm_is_weighted_least_squares_on_product_means(market):
    buyers = np.random.default_rng(0).integers(1, 50, len(market))
    weighted = market.assign(buyers=buyers)
    rows = reference.product_rows(reference.timed(weighted), PAPER)
    rows = rows.assign(pp=rows.p**2, ss=rows.s**2, ps=rows.p * rows.s).groupby("product")
    means = rows[["pp", "ss", "ps"]].mean()
    fit = sm.WLS(means["pp"], means[["ss", "ps"]], rows["buyers"].sum()).fit()

    sigma, _, delta = estimate(weighted, "paper")["estimate"]
    supply = delta / (1 + delta)
    implied = [supply / (sigma - 1), supply - 1 / (sigma - 1)]
    assert implied == pytest.approx(fit.params.to_numpy(), rel=1e-9)


@pytest.mark.parametrize("reference_firm", ["mean", "largest"])
def test_sigma_firm_matches_pyfixest(market, reference_firm):
    options = NestedCesOptions(reference_firm=reference_firm)
    rows = reference.firm_rows(reference.timed(market), options).eval("level = price - theil / 5.9")
    found = estimate(market, sigma_product=6.9, reference_firm=reference_firm).loc["sigma_firm"]
    fit = pyfixest.feols("share ~ -1 | level ~ theil", rows, vcov={"CRV1": "firm_id"})
    assert found["estimate"] == pytest.approx(1 - fit.coef()["level"], rel=1e-9)
    if reference_firm == "mean":
        first = pyfixest.feols("level ~ theil - 1", rows, vcov={"CRV1": "firm_id"})
        assert found["diagnostics"]["first_stage_f"] == pytest.approx(first.tstat()["theil"] ** 2)


def errors_and_refits(moments, rows, options):
    """The standard errors, and the estimates' change when each of `rows` is left out."""

    def estimate(firms):
        return reference.fit("", firms, firms[:0], options)

    found = estimate(moments)
    without = [estimate(moments.drop(row))["estimate"] for row in rows]
    return found["std_error"].to_numpy(), np.array(without) - found["estimate"].to_numpy()


def test_standard_errors_match_estimating_afresh_without_each_firm(market):
    # The job linearises the step from the reduced form to the elasticities. That becomes exact as
    # every firm becomes small, so each is copied 50 times.
    firms, _ = reference.moments(market, NestedCesOptions())
    copied = pd.concat([firms] * 50, ignore_index=True)
    errors, moves = errors_and_refits(copied, range(len(firms)), NestedCesOptions())
    assert errors == pytest.approx(np.sqrt(50 * (moves**2).sum(axis=0)), rel=0.005)


def test_the_error_of_sigma_firm_is_an_exact_jackknife_given_sigma_product(market):
    options = NestedCesOptions(sigma_product=6.9, delta=0.16)
    firms, _ = reference.moments(market, options)
    errors, moves = errors_and_refits(firms, firms.index, options)
    assert errors[1] == pytest.approx(np.linalg.norm(moves[:, 1]))


def test_the_error_of_sigma_firm_allows_for_sigma_product(market):
    both = estimate(market)
    known = estimate(market, sigma_product=both["estimate"]["sigma_product"])
    assert known["estimate"].to_numpy() == pytest.approx(both["estimate"].to_numpy())
    assert both["std_error"]["sigma_firm"] > 1.5 * known["std_error"]["sigma_firm"]


def test_fixing_delta_at_its_estimate_returns_sigma_product(market):
    both = estimate(market)["estimate"]
    found = estimate(market, delta=both["delta"])
    assert found["estimate"].to_numpy() == pytest.approx(both.to_numpy())
    assert found["diagnostics"]["delta"]["supplied"] == 1


@pytest.mark.parametrize("preset", ["recommended", "paper"])
def test_a_products_unit_of_quantity_does_not_matter(market, preset):
    product = pd.factorize(market["product"])[0]
    unit = np.random.default_rng(1).lognormal(0, 3, product.max() + 1)[product]
    rescaled = estimate(market.assign(quantity=market["quantity"] * unit), preset)["estimate"]
    terms = ["sigma_product", "delta"]
    assert rescaled[terms].tolist() == pytest.approx(
        estimate(market, preset)["estimate"][terms].tolist()
    )


def test_doubling_all_money_in_one_period_does_not_matter(market):
    doubled = market.assign(value=market["value"] * (1 + (market["period"] == "2005Q2")))
    assert estimate(doubled)["estimate"].tolist() == pytest.approx(
        estimate(market)["estimate"].tolist()
    )


def test_without_heteroskedasticity_few_markets_pass_as_identified():
    market = Market(firms=60, quarters=12, heteroskedasticity=0, persistence=0)
    found = [estimate(sales(market, seed))["status"]["sigma_product"] for seed in range(20)]
    assert found.count("ok") <= 3


def test_falling_marginal_costs_are_estimated_and_not_cut_off_at_zero():
    found = estimate(sales(Market(delta=-0.04, firms=200))).loc["delta"]
    assert found["status"] == "ok"
    assert found["estimate"] == pytest.approx(-0.04, abs=0.015)


def test_the_jackknife_needs_four_periods(market):
    short = market[market["period"] <= "2004Q3"]
    assert set(estimate(short)["status"]) == {"too_few_rows"}
    assert estimate(short, "paper")["estimate"].notna().all()
    assert estimate(market[market["period"] <= "2004Q4"])["n_identifying"]["delta"] > 0


def test_firms_whose_sales_rise_with_their_price_index_end_at_the_bound(market):
    range_size = market.groupby(["firm_id", "period"])["value"].transform("size") ** 3
    shrunk = market.assign(
        value=market["value"] / range_size, quantity=market["quantity"] / range_size
    )
    found = estimate(shrunk).loc["sigma_firm"]
    assert (found["status"], found["estimate"]) == ("at_bound", 1.01)
    assert np.isnan(found["std_error"])


@given(st.floats(-3, 3), st.floats(-3, 3), st.floats(-0.95, 0.95))
def test_no_point_within_the_bounds_beats_the_estimate(first, second, correlation):
    lift = np.array([[first, 1, 0], [second, 0, 1]])
    total = lift.T @ np.array([[1, correlation], [correlation, 1]]) @ lift
    moments = ProductMoments(np.array([total / 5] * 5), np.ones(3), np.eye(3), 5, 50, 50)
    sigma, delta = fit_within_firms(moments)

    def objective(sigma, delta):
        supply, demand = delta / (1 + delta), 1 / (sigma - 1)
        weights = np.array([np.ones_like(supply), -supply * demand, demand - supply])
        return np.einsum("i...,ij,j...->...", weights, total, weights)

    sigmas, deltas = np.meshgrid(1 + np.geomspace(0.01, 99, 200), np.geomspace(0.01, 11, 200) - 1)
    best = objective(sigmas, deltas)[1 + deltas * sigmas >= 0].min()
    assert objective(sigma.value, delta.value) <= best + 1e-9
    assert 1.01 - 1e-9 <= sigma.value <= 100 + 1e-9
    assert sigma.status == "at_bound" or objective(sigma.value, delta.value) < 1e-9


@pytest.mark.parametrize(
    ("given_options", "message"),
    [
        ({"sigma_firm": 1}, "sigma_firm: should be a number above 1"),
        ({"sigma_product": {"tea": "high"}}, "sigma_product: should be a number above 1"),
        ({"delta": -1}, "delta: should be a number above -1"),
        ({"group_digits": 4}, "Set source: customs"),
        ({"source": "customs", "frequency": "week"}, "frequency: week applies to sales"),
        ({"source": "customs", "controls": "display"}, "controls applies to sales"),
        ({"lags": 2}, "Did you mean 'lag'"),
    ],
)
def test_bad_options_are_explained(given_options, message):
    with pytest.raises(ConfigError, match=message):
        NestedCesOptions.resolve(given_options)
