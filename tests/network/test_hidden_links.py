"""Links under a reporting threshold, imputed, against the economy whose records are whole."""

from dataclasses import replace

import numpy as np
import pytest

from markuplake.simulate.network import calibrate, random_economy, record, spoil
from markuplake.udfs.network.imputation import complete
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


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(1, 6))
@pytest.mark.parametrize("cournot", [False, True])
def test_welfare_is_within_half_a_point_in_other_economies(seed, cournot):
    economy = replace(large_gains(seed), cournot=cournot)
    whole = records_of(economy)
    truth = welfare(from_flawed(whole), given=true_vector(economy), cournot=cournot)
    found = welfare(from_flawed(spoil(whole, {"threshold": 0.6})), robust=True, cournot=cournot)
    assert found == pytest.approx(truth, abs=0.005)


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
