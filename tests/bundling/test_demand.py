import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from markuplake.simulate.bundling import choices, draw_firm
from markuplake.udfs.bundling.basket_demand import Demand, bivariate_normal, integrated_shares
from markuplake.udfs.bundling.baskets import contents, effective_discounts
from markuplake.udfs.bundling.margins import Margin

from .firms import FAMILIES, months_of, true_demand


def offer(firm, discount):
    """One month's prices, with a discount for every good after a basket's first."""
    alone = np.array([margin.ppf(0.6) for margin in firm.margins])
    return (firm.baskets @ alone * (1 - discount * (firm.baskets.sum(axis=1) - 1)))[None]


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(("n_goods", "discount"), [(2, 0), (2, 0.2), (3, 0.1), (4, 0.07)])
def test_region_probabilities_match_simulated_buyers(family, n_goods, discount):
    rng, buyers = np.random.default_rng(0), 200_000
    firm = draw_firm(rng, family, n_goods)
    prices = offer(firm, discount)
    counts = np.bincount(choices(firm, prices, buyers, rng)[0], minlength=2**n_goods)

    shares, _ = true_demand(firm, family).shares_and_jacobian(months_of(prices, [counts]), range(1))

    assert shares[:, 0] == pytest.approx(counts / buyers, abs=4 * np.sqrt(0.25 / buyers))


@given(st.floats(-5, 5), st.floats(-5, 5), st.floats(-0.98, 0.98))
def test_bivariate_normal_agrees_with_scipy(h, k, rho):
    expected = stats.multivariate_normal(cov=[[1, rho], [rho, 1]]).cdf([h, k])
    assert bivariate_normal(*map(np.array, (h, k, rho))) == pytest.approx(expected, abs=2e-5)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("discount", [0, 0.15])
def test_derivatives_by_the_parameters_are_those_of_the_shares(family, discount):
    firm = draw_firm(np.random.default_rng(3), family)
    demand, months = true_demand(firm, family), months_of(offer(firm, discount), np.zeros((1, 4)))

    def shares(step):
        return demand.at(demand.theta + step).shares_and_jacobian(months, range(1))[0]

    numerical = [(shares(step) - shares(-step)) / 2e-6 for step in 1e-6 * np.eye(5)]
    assert demand.shares_and_jacobian(months, range(5))[1] == pytest.approx(
        np.array(numerical), abs=1e-7
    )


@given(
    st.sampled_from(FAMILIES),
    st.lists(st.floats(0.2, 0.8), min_size=4, max_size=4),
    st.floats(-0.8, 0.8),
    st.floats(0, 0.3),
)
def test_closed_form_for_two_goods_agrees_with_the_general_integration(family, ab, rho, discount):
    months = months_of([[0, 1.1, 0.8, 1.9 * (1 - discount)]], np.zeros((1, 4)))
    demand = Demand(family, np.ones((1, 2)), np.array([[*ab, rho]]))
    margins = [Margin(family, *np.array([[a], [b], [1]])) for a, b in (ab[:2], ab[2:])]

    exact, _ = demand.shares_and_slopes(months)
    general = integrated_shares(margins, np.array([[rho]]), months.price, months.discount, 4096)

    assert exact.min() > -1e-9
    assert exact == pytest.approx(general, abs=1e-3)


@given(st.lists(st.floats(-5, 9), min_size=8, max_size=8))
def test_no_basket_costs_more_than_its_parts(quoted):
    price = np.array([[10.0], [12.0], [15.0]])
    discount = effective_discounts(price, np.array(quoted)[:, None], 0.01)
    cost = (contents(3) @ price - discount)[:, 0]

    assert cost[[0, 1, 2, 4]].tolist() == [0, 10, 12, 15]
    assert all(
        cost[a | b] <= cost[a] + cost[b] + 1e-9 for a in range(8) for b in range(8) if not a & b
    )
