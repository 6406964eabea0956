from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from markuplake.schemas.jobs.bundling import FAILURES
from markuplake.udfs.bundling.baskets import Months

from .firms import FAMILIES, fit, months_of, priced_firms, true_demand, with_expected_counts


@pytest.mark.parametrize("likelihood", ["joint", "two_step"])
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(
    ("status", "prices", "bought"),
    [
        ("single_price", [10, 10, 10], [300, 500, 400]),
        ("separated", [8, 10, 12], [1000, 1000, 0]),
        ("separated", [8, 10, 12], [1000, 400, 0]),
        ("separated", [8, 10, 12], [1000, 1000, 1000]),
        ("upward_slope", [8, 10, 12], [300, 400, 500]),
        ("weak_slope", [8, 10, 12], [405, 400, 395]),
        ("nonpositive_cost", [8, 10, 12], [850, 800, 750]),
        ("ok", [8, 10, 12], [600, 400, 200]),
    ],
)
def test_status_of_one_good(status, prices, bought, family, likelihood):
    months = months_of([[0, p] for p in prices], [[1000 - n, n] for n in bought])
    _, costs = fit(months, margins=family, likelihood=likelihood)
    assert costs.status.tolist() == [[status]]


def expected_sales(bundles, change=lambda prices: prices):
    (firm,), (prices,) = priced_firms(1, "uniform", 2, bundles)
    return with_expected_counts(true_demand(firm, "uniform"), change(prices.copy()))


def fix_second_price(prices):
    shift = prices[:, [2]].mean() - prices[:, [2]]
    return prices + shift * [0, 0, 1, 1]


def shrink_discount(prices):
    prices[:, 3] = 0.98 * (prices[:, 1] + prices[:, 2])
    return prices


def test_without_a_discount_one_goods_failure_spares_the_other():
    fitted, costs = fit(expected_sales(False, fix_second_price))
    assert costs.status.tolist() == [["ok", "single_price"]]
    assert fitted.correlation_status.tolist() == [["single_price"]]


def test_a_bundlers_goods_fail_together():
    fitted, costs = fit(expected_sales(True, fix_second_price))
    assert costs.status.tolist() == [["single_price", "single_price"]]
    assert np.isnan(fitted.margins).all()


def test_a_failed_pair_takes_the_gravest_status_and_not_the_first():
    prices = [[0, p, 10, p + 10] for p in (8, 10, 12)]
    fitted, _ = fit(months_of(prices, [[500 - n, n, 300, 200] for n in (105, 100, 95)]))
    assert fitted.status.tolist() == [["weak_slope", "single_price"]]
    assert fitted.correlation_status.tolist() == [["single_price"]]


def test_a_bundler_whose_prices_fit_no_costs_is_over_the_threshold():
    months = expected_sales(True, shrink_discount)
    _, lenient = fit(months, max_residual=10)
    _, strict = fit(months, max_residual=0.9 * lenient.residual[0])

    assert lenient.residual[0] > 10 * fit(expected_sales(True))[1].residual[0]
    assert lenient.status.tolist() == [["ok", "ok"]]
    assert strict.status.tolist() == [["poor_fit", "poor_fit"]]


def test_a_good_bought_alone_when_the_bundle_was_cheaper_contradicts_the_model():
    months = expected_sales(True)
    discount = months.discount.copy()
    discount[3, 0] = 1.1 * months.price[1, 0]
    assert fit(replace(months, discount=discount))[1].status.tolist() == [["dominated_price"] * 2]


def test_goods_never_bought_together_put_the_correlation_at_its_bound():
    prices = [[0, p, q, p + q] for p, q in [(8, 12), (10, 10), (12, 8)]]
    fitted, costs = fit(
        months_of(prices, [[100, 600, 300, 0], [100, 450, 450, 0], [100, 300, 600, 0]])
    )
    assert fitted.correlation_status.tolist() == [["at_bound"]]
    assert np.isnan(fitted.correlation).all()
    assert costs.status.tolist() == [["ok", "ok"]]


@settings(max_examples=25)
@given(
    st.integers(0, 10**6),
    st.sampled_from(FAMILIES),
    st.sampled_from(["joint", "two_step"]),
    st.sampled_from([0.3, 3, 300]),
)
def test_arbitrary_data_give_a_status_or_a_usable_cost(seed, family, likelihood, buyers):
    rng = np.random.default_rng(seed)
    group = np.repeat(np.arange(20), rng.integers(1, 13, 20))
    price = rng.lognormal(0, rng.choice([0, 0.1, 1], 20)[group], (2, len(group)))
    discount = np.zeros((4, len(group)))
    discount[3] = price.min(axis=0) * rng.uniform(-0.2, 0.9, len(group)) * (group % 2)
    count = rng.poisson(buyers * rng.random(discount.shape) / [price[0] ** 0, *price, price.sum(0)])

    _, costs = fit(
        Months(price, discount, count.astype(float), group),
        margins=family,
        likelihood=likelihood,
        min_slope_t=0,
    )

    ok = costs.status == "ok"
    assert set(costs.status[~ok]) <= {"", *FAILURES}
    assert (costs.cost[ok] > 0).all()
    assert np.isfinite(costs.cost[ok] + costs.std_error[ok]).all()
