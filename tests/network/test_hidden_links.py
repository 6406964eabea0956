"""Links under a reporting threshold, imputed, against the economy whose records are whole."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.validity.network_designs import varied_economy
from markuplake.simulate.network import calibrate, random_economy, record, spoil, true_welfare
from markuplake.udfs.network.economy import Elasticities
from markuplake.udfs.network.firm_weights import FirmWeights
from markuplake.udfs.network.hidden_links import Rivals
from markuplake.udfs.network.imputation import complete
from markuplake.udfs.network.input_demand import PurchaseBlock
from markuplake.udfs.network.model_solution import ScenarioSettings, welfare_rows

from .arrays import from_flawed, true_vector


def large_gains(seed, firms=600):
    """Denser than the usual economy, with higher markups and no firm that only supplies others."""
    rng = np.random.default_rng([seed, 9])
    return replace(
        random_economy(firms, 10 * firms, 4, seed=seed),
        rho=2.2,
        eta=1.5,
        sigma_sector=np.array([2.2, 2.8, 3.4, 4.0]),
        taste=rng.lognormal(0, 1.5, firms),
        labor_weight=rng.uniform(0.15, 0.45, firms),
    )


def few_suppliers(seed, firms=1000):
    """A gain of about 6%, and most buyers have one supplier or none in each sector."""
    rng = np.random.default_rng([seed, 9])
    return replace(
        random_economy(firms, 8 * firms, 8, seed=seed),
        rho=2.2,
        eta=1.6,
        sigma_sector=rng.uniform(2.2, 4.5, 8),
        taste=rng.lognormal(0, 1.8, firms),
        labor_weight=rng.uniform(0.2, 0.5, firms),
    )


def records_of(economy):
    return record(economy, calibrate(economy, 1e-9), 2012)


ECONOMY = large_gains(0)
WHOLE = records_of(ECONOMY)
CUT = spoil(WHOLE, {"threshold": 0.6})
HIDDEN = WHOLE["b2b"].value.sum() - CUT["b2b"].value.sum()


def with_accounts(tables, **columns):
    return from_flawed(tables | {"firm_accounts": tables["firm_accounts"].assign(**columns)})


def welfare(data, **settings):
    return np.array([row.estimate for row in welfare_rows(data.solve(**settings))])


def test_imputing_mends_what_counting_as_labour_gets_wrong():
    truth, data = welfare(from_flawed(WHOLE), given=true_vector(ECONOMY)), from_flawed(CUT)
    found = data.solve(robust=True)
    assert found.baseline.hidden.purchases.sum() == pytest.approx(HIDDEN)
    assert found.fit.values[0] == pytest.approx(3, abs=0.2)
    assert [row.estimate for row in welfare_rows(found)] == pytest.approx(truth, abs=0.005)
    data.records = replace(data.records, imputed=False)
    assert welfare(data, robust=True) != pytest.approx(truth, abs=0.005)


def test_welfare_is_within_half_a_point_where_buyers_have_few_suppliers_in_a_sector():
    economy = few_suppliers(0)
    found = welfare(from_flawed(spoil(records_of(economy), {"threshold": 0.6})), robust=True)
    assert found == pytest.approx(list(true_welfare(economy, 1e-6).values()), abs=0.005)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(1, 6))
@pytest.mark.parametrize("cournot", [False, True])
@pytest.mark.parametrize("design", [large_gains, few_suppliers])
def test_welfare_is_within_half_a_point_in_other_economies(design, seed, cournot):
    economy = replace(design(seed), cournot=cournot)
    whole = records_of(economy)
    truth = welfare(from_flawed(whole), given=true_vector(economy), cournot=cournot)
    found = welfare(from_flawed(spoil(whole, {"threshold": 0.6})), robust=True, cournot=cournot)
    assert found == pytest.approx(truth, abs=0.005)


def test_a_nest_with_a_chance_of_a_rival_is_the_mean_of_the_nests_with_and_without():
    sigma, rho, chance, recorded, rival = 4.0, 2.2, 0.3, 5.0, 2.0
    prices = np.array([0.9, 1.3])

    def sales(values):
        """Of one sector, at the new prices, for a given price of all goods."""
        terms = values / values.sum() * prices ** (1 - sigma)
        return values.sum() * terms.sum() ** ((1 - rho) / (1 - sigma)) * terms / terms.sum()

    states = np.array([sales(np.array([recorded, each])) for each in (0.0, rival)])
    weighted = states * np.array([[1 - chance], [chance]])
    shares = states / states.sum(axis=1, keepdims=True)

    rivals = Rivals(links=np.array([chance]), share=np.ones(1), beside=np.array([0]))
    spent = np.array([recorded, chance * rival])
    term, share = rivals.mix(spent, prices ** (1 - sigma), np.full(2, (1 - rho) / (1 - sigma)))
    np.testing.assert_allclose(spent * term, weighted.sum(axis=0))
    np.testing.assert_allclose(share, (weighted * shares).sum(axis=0) / weighted.sum(axis=0))


@pytest.mark.parametrize(("usual", "odds"), [(0.0, (0.8, 1.25)), (0.8, (4, 150))])
def test_hidden_links_go_where_buyers_buy_only_if_small_links_do(usual, odds):
    # Sellers are dealt out anew: at random, or with this chance from the buyer's usual sector.
    accounts, b2b, rng = WHOLE["firm_accounts"], WHOLE["b2b"], np.random.default_rng(0)
    by_sector = accounts.sort_values("sector").firm_id.to_numpy().reshape(4, -1)
    sector = b2b.buyer_id.factorize()[0] % 4
    sector = np.where(rng.random(len(b2b)) < usual, sector, rng.integers(0, 4, len(b2b)))
    sellers = by_sector[sector, rng.integers(0, by_sector.shape[1], len(b2b))]
    tables = spoil(WHOLE | {"b2b": b2b.assign(seller_id=sellers)}, {"threshold": 0.6})
    data = with_accounts(tables, sales=accounts.sales + 10 * b2b.value.max())
    _, hidden = complete(data.store(), data.firms, data.records)
    assert odds[0] < hidden.affinity < odds[1]


def test_sellers_of_each_size_get_their_share_of_the_hidden_sales():
    whole = records_of(few_suppliers(0, 3000))
    data = from_flawed(spoil(whole, {"threshold": 0.6}))
    true = from_flawed(whole).firms.network_sales - data.firms.network_sales
    _, hidden = complete(data.store(), data.firms, data.records)
    third = np.argsort(np.argsort(data.firms.sales)) // 1000
    imputed = np.bincount(third, hidden.sales.sum(axis=0))
    np.testing.assert_allclose(imputed, np.bincount(third, true), rtol=0.15)


def test_no_sector_gives_more_than_its_sellers_have():
    # Each buyer keeps to one sector, and only the first sector's buyers have hidden purchases.
    accounts, b2b, rng = WHOLE["firm_accounts"], WHOLE["b2b"], np.random.default_rng(0)
    by_sector = accounts.sort_values("sector").firm_id.to_numpy().reshape(4, -1)
    sector = b2b.buyer_id.factorize()[0] % 4
    b2b = b2b.assign(seller_id=by_sector[sector, rng.integers(0, by_sector.shape[1], len(b2b))])
    b2b = b2b[(sector == 0) | (b2b.value > b2b.value.median())]
    tables = spoil(WHOLE | {"b2b": b2b}, {"threshold": 0.25})
    data = with_accounts(tables, sales=accounts.sales + 10 * b2b.value.max())
    firms, hidden = complete(data.store(), data.firms, data.records)
    known = Elasticities.from_vector(true_vector(ECONOMY), cournot=False)
    build = partial(PurchaseBlock, firms=firms, elasticities=known, hidden=hidden)
    (sales,) = data.store().arrange("buyer", build)(lambda b: [b.sales_times(np.ones(len(firms)))])
    np.testing.assert_allclose(hidden.passed_on(sales)[0], firms.network_sales)


@pytest.mark.slow
def test_the_smallest_firms_do_not_bias_the_fit_when_noise_evens_out_the_weights():
    economy = varied_economy(42)
    data = from_flawed(spoil(records_of(economy), {"threshold": 0.6}))
    firms, errors = data.firms, []
    for noise in np.random.default_rng(0).lognormal(-0.005, 0.1, (10, len(firms))):
        data.firms = firms.with_amounts(labor=firms.labor * noise)
        errors.append(data.solve(ScenarioSettings(()), robust=True).fit.values[0] - economy.sigma)
    assert abs(np.mean(errors)) < 0.1


@pytest.mark.parametrize("noise", [0.05, 0.3])
def test_firms_weigh_as_the_inverse_of_their_variance(noise):
    rng = np.random.default_rng(0)
    exposure = rng.lognormal(0, 1.5, 20_000)
    variance = noise**2 + 0.05**2 * exposure
    residual, kept = rng.normal(0, np.sqrt(variance)), np.arange(len(exposure)) > 0
    residual[0] = 1000
    weights = FirmWeights(exposure, np.ones(len(exposure))).fitted_to(residual, kept)
    np.testing.assert_allclose(weights, 1 / variance / np.mean(1 / variance), rtol=0.2)


@settings(max_examples=8)
@given(st.integers(0, 10**5), st.integers(1, 12), st.floats(0.2, 0.8), st.booleans())
def test_the_pools_neither_make_nor_lose_money(seed, sectors, hidden, cournot):
    economy = random_economy(150, 1500, sectors, cournot, seed)
    data = from_flawed(spoil(records_of(economy), {"threshold": hidden}))
    found = data.solve(block_links=200, given=true_vector(economy), cournot=cournot)
    assert max(each.checks["budget_gap"] for each in found.counterfactuals) < 1e-7


def test_a_sector_with_no_recorded_rivals_leaves_the_errors_finite():
    economy = random_economy(400, 1600, sectors=20)
    tables = spoil(records_of(economy), {"threshold": 0.6})
    data = from_flawed(tables)
    rivals = np.bincount(data.firms.sector[data.links.seller], data.links.input_share < 1)
    assert rivals.min() == 0
    found = data.solve(ScenarioSettings(()), robust=True, bootstrap=10)
    # These are errors of inverse elasticities, which are themselves under one.
    assert max(np.abs(shift).max() for shift in found.shifts.values()) < 1


def test_the_pools_keep_the_accounts_whatever_the_blocks():
    data, asked = from_flawed(CUT), ScenarioSettings(("uniform_b2b",), residual="purged")
    one, many = (data.solve(asked, block_links=n, given=true_vector(ECONOMY)) for n in (10**6, 700))
    # `ok` needs the household's budget, which a pool that lost or made money would break.
    assert [each.status for each in one.counterfactuals] == ["ok"]
    assert many.counterfactuals[0].aggregates() == pytest.approx(
        one.counterfactuals[0].aggregates()
    )
    np.testing.assert_allclose(one.baseline.firms.sales, data.firms.sales)
    np.testing.assert_allclose(one.baseline.firms.cost, data.firms.cost)


def test_purchases_from_no_firm_stay_with_labour():
    accounts = CUT["firm_accounts"]
    moved = accounts.labor_cost / 2
    data = with_accounts(CUT, labor_cost=moved, materials=accounts.materials + moved)
    firms, hidden = complete(data.store(), data.firms, data.records)
    assert moved.sum() > 2 * HIDDEN
    assert hidden.purchases.sum() == pytest.approx(HIDDEN, rel=0.25)
    np.testing.assert_allclose(firms.cost, data.firms.cost)


@pytest.mark.parametrize("hidden", [1e-9, 0.6])
def test_noise_in_materials_does_not_pass_for_spending(hidden):
    tables = spoil(WHOLE, {"threshold": hidden})
    errors = []
    for noise in np.random.default_rng(1).lognormal(-0.02, 0.2, (5, ECONOMY.firms)):
        data = with_accounts(tables, materials=tables["firm_accounts"].materials * noise)
        for imputed in (True, False):
            data.records = replace(data.records, imputed=imputed)
            errors.append(data.solve(ScenarioSettings(()), robust=True).fit.values[0] - 3)
    imputing, as_labor = np.reshape(errors, (-1, 2)).mean(axis=0)
    assert abs(imputing) < 0.1 < as_labor


def test_a_fit_that_is_exact_but_for_one_small_link_converges():
    # In this economy, rounding once outweighed the gain from the search's last steps.
    tables = spoil(records_of(large_gains(4, 1000)), {"threshold_no_materials": 1e-9})
    data = from_flawed(tables | {"firm_accounts": tables["firm_accounts"].sort_values("sales")})
    assert data.solve(ScenarioSettings(()), robust=True).fit.converged
