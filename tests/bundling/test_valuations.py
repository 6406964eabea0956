from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

from markuplake.udfs.bundling.baskets import NOT_OFFERED, Months
from markuplake.udfs.bundling.margins import Margin

from .firms import fit, observe, priced_firms, true_demand, with_expected_counts


def relative_errors(firms, costs):
    return np.abs(costs.cost / [firm.costs for firm in firms] - 1)


@pytest.mark.parametrize("family", ["uniform", "lognormal"])
@pytest.mark.parametrize(("bundles", "n", "limit"), [(True, 20, 0.10), (False, 100, 0.05)])
def test_costs_of_two_goods_are_recovered(family, bundles, n, limit):
    firms, prices = priced_firms(n, family, 2, bundles)
    _, costs = fit(observe(firms, prices), margins=family)

    assert (costs.status == "ok").all()
    assert np.median(relative_errors(firms, costs)) < limit


@pytest.mark.parametrize(
    ("n_goods", "family", "n"),
    [(3, "uniform", 3), pytest.param(4, "lognormal", 3, marks=pytest.mark.slow)],
)
@pytest.mark.parametrize("bundles", [True, False])
def test_costs_of_more_goods_are_recovered(n_goods, family, n, bundles):
    firms, prices = priced_firms(n, family, n_goods, bundles)
    fitted, costs = fit(observe(firms, prices, buyers=2000), margins=family)

    assert (costs.status == "ok").all()
    assert np.median(relative_errors(firms, costs)) < 0.05
    truth = [firm.correlation[np.triu_indices(n_goods, 1)] for firm in firms]
    assert (np.abs(fitted.correlation - truth) < 4 * fitted.correlation_error).all()


def test_the_papers_likelihood_misses_a_bundlers_costs():
    firms, prices = priced_firms(20, "uniform", 2, True)
    _, costs = fit(observe(firms, prices), likelihood="two_step")
    assert np.median(relative_errors(firms, costs)) > 0.2


@pytest.mark.parametrize(
    ("likelihood", "bundles"), [("joint", False), ("joint", True), ("two_step", False)]
)
def test_standard_errors_match_the_spread_over_samples(likelihood, bundles):
    firms, prices = priced_firms(1, "lognormal", 2, bundles)
    months = observe(firms * 300, prices * 300, buyers=300)

    fitted, costs = fit(months, margins="lognormal", likelihood=likelihood)

    # The spread of 300 estimates is itself known to 4%.
    assert costs.std_error.mean(axis=0) == pytest.approx(costs.cost.std(axis=0), rel=0.15)
    assert fitted.correlation_error.mean() == pytest.approx(fitted.correlation.std(), rel=0.15)


def test_a_lognormal_margin_is_a_probit_on_log_price():
    months = observe(*priced_firms(1, "lognormal")).only([0])
    probit = sm.families.Binomial(sm.families.links.Probit())
    reference = sm.GLM(months.count.T, sm.add_constant(np.log(months.price[0])), probit).fit(
        tol=1e-12
    )
    (a, b), covariance = reference.params, reference.cov_params()
    jacobian = np.array([[-1 / b, a / b**2], [0, -1 / b**2]])

    fitted, _ = fit(months, margins="lognormal")
    margin = Margin("lognormal", *fitted.margins[0, 0], fitted.reference[0, 0])
    values, errors = margin.usual_parameters(fitted.margin_covariance[0, 0])

    assert values == pytest.approx([-a / b, 1 / b], rel=1e-5)
    assert errors == pytest.approx(np.sqrt(np.diag(jacobian @ covariance @ jacobian.T)), rel=1e-4)


def test_the_two_steps_maximise_equations_9_and_13():
    months = observe(*priced_firms(1, "uniform", 2, True))
    fitted, _ = fit(months, likelihood="two_step")
    margin = Margin("uniform", *fitted.margins[0].T, fitted.reference[0])
    ends, _ = margin.usual_parameters(fitted.margin_covariance[0])

    below = []
    for good, price in enumerate(months.price):
        passed, bought = months.only([good]).count

        def loss(bounds, price=price, passed=passed, bought=bought):
            share = np.clip((price - bounds[0]) / (bounds[1] - bounds[0]), 1e-9, 1 - 1e-9)
            return -(passed @ np.log(share) + bought @ np.log(1 - share))

        low, high = optimize.minimize(loss, [0, 400], method="Nelder-Mead", tol=1e-8).x
        assert ends[good] == pytest.approx([low, high], abs=0.01)
        below.append((price - low) / (high - low))

    def copula_loss(rho):
        normal = stats.multivariate_normal(cov=[[1, rho], [rho, 1]])
        neither, (u, v) = normal.cdf(stats.norm.ppf(below).T), below
        return -(
            months.count * np.log([neither, v - neither, u - neither, 1 - u - v + neither])
        ).sum()

    rho = optimize.minimize_scalar(copula_loss, bounds=(-0.9, 0.9)).x
    assert fitted.correlation[0, 0] == pytest.approx(rho, abs=1e-3)


def test_a_firms_result_does_not_depend_on_its_batch():
    months = observe(*priced_firms(20, "uniform", 2, True), buyers=20)
    _, together = fit(months)
    for firm in range(0, 20, 3):
        _, alone = fit(months.of(np.arange(20) == firm))
        assert alone.status[0].tolist() == together.status[firm].tolist()
        assert alone.cost[0] == pytest.approx(together.cost[firm], rel=1e-7, nan_ok=True)


@settings(max_examples=15)
@given(st.floats(-12, 18), st.sampled_from(["uniform", "lognormal"]), st.booleans())
def test_costs_are_in_the_unit_of_the_prices(log_rate, family, bundles):
    months, rate = observe(*priced_firms(1, family, 2, bundles)), np.exp(log_rate)
    converted = replace(months, price=rate * months.price, discount=rate * months.discount)
    assert fit(converted, margins=family)[1].cost / rate == pytest.approx(
        fit(months, margins=family)[1].cost, rel=1e-6
    )


def test_pooling_identifies_years_that_each_have_one_price():
    (firm,), (prices,) = priced_firms(1)
    months = with_expected_counts(true_demand(firm, "uniform"), prices)
    each_month_a_year = replace(months, group=np.arange(12))

    _, apart = fit(each_month_a_year)
    _, pooled = fit(each_month_a_year, pool=np.zeros(12, int))

    assert (apart.status == "single_price").all()
    tops = [margin.support()[1] for margin in firm.margins]
    assert pooled.cost == pytest.approx(2 * months.price.T - tops, abs=0.01)


@pytest.mark.parametrize("family", ["uniform", "lognormal"])
def test_a_bundlers_pool_may_hold_a_year_with_one_good(family):
    (firm,), (prices,) = priced_firms(1, family, 2, True)
    both = with_expected_counts(true_demand(firm, family), prices)
    price = both.price[0]
    share, none = firm.margins[0].sf(price), np.zeros(12)
    months = Months(
        np.hstack([both.price, [price, none + NOT_OFFERED]]),
        np.hstack([both.discount, np.zeros((4, 12))]),
        np.hstack([both.count, 1e5 * np.array([1 - share, share, none, none])]),
        np.repeat([0, 1], 12),
    )

    _, costs = fit(months, pool=[0, 0], margins=family)

    assert costs.status.tolist() == [["ok", "ok"], ["ok", ""]]
    assert costs.cost[0] == pytest.approx(firm.costs, rel=0.03)
    density = firm.margins[0].pdf(price)
    assert costs.cost[1, 0] == pytest.approx(
        (price @ density - share.sum()) / density.sum(), rel=1e-4
    )
