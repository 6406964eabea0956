"""The first-order conditions, against profit computed from the density by SciPy."""

import numpy as np
import pytest
from scipy import integrate, optimize, stats

from markuplake.simulate.bundling import Firm, best_prices
from markuplake.udfs.bundling.basket_demand import Demand
from markuplake.udfs.bundling.marginal_costs import JointSystem, independent_cost

from .firms import FAMILIES, fit, months_of, true_demand, with_expected_counts

MARGINS = {
    "uniform": [stats.uniform(10, 190), stats.uniform(30, 290)],
    "normal": [stats.norm(100, 45), stats.norm(170, 60)],
    "lognormal": [stats.lognorm(0.5, scale=95), stats.lognorm(0.35, scale=170)],
}
COSTS = np.array([55.0, 120.0])
RHO = -0.3


def asymmetric_firm(family, bundles=True):
    shifts = np.column_stack([np.linspace(-15, 15, 12), np.tile([-20, 0, 20], 4)])
    return Firm(MARGINS[family], np.array([[1, RHO], [RHO, 1]]), COSTS, shifts, bundles)


def profit(family, p1, p2, pb):
    """Equation (4), integrating the first valuation numerically."""
    first, second = MARGINS[family]

    def integral(low, high, cut):
        """The mass with the first valuation in (low, high) and the second below cut(first)."""

        def below(rank):
            edge = stats.norm.ppf(second.cdf(cut(first.ppf(rank))))
            return stats.norm.cdf((edge - RHO * stats.norm.ppf(rank)) / np.sqrt(1 - RHO**2))

        return integrate.fixed_quad(below, first.cdf(low), first.cdf(high), n=400)[0]

    only_first = integral(p1, np.inf, lambda v: pb - p1 + 0 * v)
    low_first = integral(-np.inf, pb - p2, lambda v: p2 + 0 * v)
    only_second = first.cdf(pb - p2) - low_first
    both = 1 - only_first - only_second - low_first - integral(pb - p2, p1, lambda v: pb - v)
    return (p1 - COSTS[0]) * only_first + (p2 - COSTS[1]) * only_second + (pb - COSTS.sum()) * both


def system_at(prices):
    return JointSystem(months_of([[0, *prices]], np.zeros((1, 4))))


@pytest.mark.parametrize("family", FAMILIES)
def test_each_condition_is_a_derivative_of_profit(family):
    prices = np.array([130.0, 215.0, 290.0])
    demand = true_demand(asymmetric_firm(family), family)
    revenue, quantities, _ = system_at(prices).conditions(demand)

    numerical = [
        (profit(family, *prices + step) - profit(family, *prices - step)) / 2e-3
        for step in 1e-3 * np.eye(3)
    ]

    assert np.abs(numerical).min() > 0.002
    assert (revenue - quantities @ COSTS)[0, 1:] == pytest.approx(numerical, abs=1e-5)


@pytest.mark.parametrize("family", FAMILIES)
def test_system_5_returns_the_costs_at_the_best_prices(family):
    best = optimize.minimize(lambda p: -profit(family, *p), [140, 220, 300], tol=1e-6).x

    cost, residual = system_at(best).solve(true_demand(asymmetric_firm(family), family))

    assert cost[0] == pytest.approx(COSTS, rel=1e-3)
    assert residual[0] < 1e-3


@pytest.mark.parametrize("family", FAMILIES)
def test_without_a_discount_only_two_sums_of_the_conditions_hold(family):
    firm = asymmetric_firm(family, bundles=False)
    demand, prices = true_demand(firm, family), best_prices(firm)
    months = months_of(prices, np.zeros((12, 4))).without_discounts()
    shares, slopes = demand.shares_and_slopes(months)
    margins = prices.T - (firm.baskets @ COSTS)[:, None]
    one, two, both = (shares + np.einsum("ksn,sn->kn", slopes, margins)).mean(axis=1)[1:]

    assert abs(both) > 0.05
    assert [one + both, two + both] == pytest.approx([0, 0], abs=1e-3)
    assert JointSystem(months).solve(demand)[0][0] == pytest.approx(COSTS, rel=1e-3)


def test_with_uniform_valuations_cost_is_twice_the_mean_price_less_the_top():
    months = months_of([[0, 110], [0, 150], [0, 145]], np.zeros((3, 2)))
    from_20_to_220 = Demand("uniform", np.array([[100.0]]), np.array([[0.4, 0.5]]))
    assert independent_cost(from_20_to_220, months)[0, 0] == pytest.approx(2 * 135 - 220)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("bundles", [False, True])
def test_without_sampling_noise_the_costs_come_back(family, bundles):
    firm = asymmetric_firm(family, bundles)
    months = with_expected_counts(true_demand(firm, family), best_prices(firm))

    fitted, costs = fit(months, margins=family)

    assert fitted.correlation[0, 0] == pytest.approx(RHO, abs=1e-5)
    # The simulated bundler finds its prices on 4,096 buyers, so they are not quite the best.
    assert costs.cost[0] == pytest.approx(COSTS, rel=0.03 if bundles else 1e-3)
