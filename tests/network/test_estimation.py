from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import least_squares

from markuplake.simulate.network import calibrate, random_economy
from markuplake.udfs.network import elasticity_fit
from markuplake.udfs.network.elasticity_fit import estimate, resample
from markuplake.udfs.network.model_solution import ScenarioSettings, elasticity_rows

from .arrays import observe, true_vector, us_industries

NO_SCENARIOS = ScenarioSettings(scenarios=())


def noisy(economy, noise=0.05, seed=0):
    overhead = np.random.default_rng([seed, 1]).lognormal(-(noise**2) / 2, noise, economy.firms)
    return observe(economy, calibrate(replace(economy, overhead=overhead)))


def fit(data, **settings):
    return estimate(data.store(), data.firms, data.fit_settings(**settings))


def rows(data, **settings):
    sectors = [str(n) for n in range(data.firms.sector.max() + 1)]
    return elasticity_rows(data.solve(NO_SCENARIOS, **settings), sectors)


def scipy_fit(data, cournot=False, over_sales=False, weights=1.0):
    """Equation 28 written out, with a numerical Jacobian."""
    firms, links, power = data.firms, data.links, -1 if cournot else 1

    def residuals(inverse):
        x, s, m = inverse**-power, links.input_share, links.sector_share
        pair = x[3:][firms.sector[links.seller]] * (1 - s) + x[1] * s * (1 - m) + x[2] * s * m
        final = x[0] * (1 - firms.final_demand_share) + firms.final_demand_share
        cost = np.bincount(links.seller, links.value * (1 - pair**-power), len(firms))
        cost += firms.final_sales * (1 - final**-power) + firms.exports * (1 - inverse[0])
        return np.sqrt(weights) * (firms.cost - cost) / (firms.sales if over_sales else firms.cost)

    start = np.full(firms.sector.max() + 4, 0.3)
    tight = dict.fromkeys(["xtol", "ftol", "gtol"], 1e-14)
    return 1 / least_squares(residuals, start, "3-point", (1 / 50, 1 / 1.01), **tight).x


@pytest.mark.parametrize("cournot", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_without_noise_the_true_elasticities_come_back(cournot, seed):
    economy = random_economy(cournot=cournot, seed=seed)
    found, _ = fit(observe(economy, calibrate(economy)), cournot=cournot)
    assert found.converged
    np.testing.assert_allclose(found.values, true_vector(economy), rtol=0, atol=1e-9)


@pytest.mark.parametrize("cournot", [False, True])
@pytest.mark.parametrize("over_sales", [False, True])
def test_noisy_fit_agrees_with_scipy(cournot, over_sales):
    data = noisy(random_economy(600, 4000))
    found, _ = fit(data, cournot=cournot, over_sales=over_sales)
    np.testing.assert_allclose(found.values, scipy_fit(data, cournot, over_sales), rtol=1e-6)


@pytest.mark.parametrize("year", [2012, 2017])
def test_fit_with_binding_bounds_agrees_with_scipy(reference_data, year):
    data = us_industries(reference_data, year)
    found, _ = fit(data)
    expected = scipy_fit(data)
    np.testing.assert_allclose(found.values, expected, rtol=1e-4)
    assert found.at_bound.any()
    assert list(found.at_bound) == list((expected > 49.99) | (expected < 1.0101))


def test_a_bootstrap_draw_is_a_weighted_fit():
    data = noisy(random_economy(600, 4000))
    _, draws = fit(data, bootstrap=27, seed=5)
    for draw in (0, 26):
        weights = resample(data.firms.sector, 5, draw).astype(float)
        assert list(np.bincount(data.firms.sector, weights)) == list(np.bincount(data.firms.sector))
        np.testing.assert_allclose(draws[draw], scipy_fit(data, weights=weights), rtol=1e-4)


@pytest.mark.slow
def test_bootstrap_errors_match_the_spread_across_economies():
    economy = random_economy()
    fits = [fit(noisy(economy, seed=n), bootstrap=25 * (n < 20), seed=n) for n in range(80)]
    spread = np.std([found.values for found, _ in fits], axis=0, ddof=1)
    errors = np.mean([draws.std(axis=0, ddof=1) for _, draws in fits[:20]], axis=0)
    # The spread of 80 economies is itself known to 8%; this allows three times that.
    np.testing.assert_allclose(errors, spread, rtol=0.25)


def test_noisy_costs_bias_the_papers_objective_but_not_the_one_over_sales():
    data = noisy(random_economy(20_000, 60_000), noise=0.2)
    assert fit(data)[0].values[0] < 2.85
    assert fit(data, over_sales=True)[0].values[0] == pytest.approx(3, abs=0.04)


def test_supplied_elasticities_are_held_and_the_rest_estimated():
    economy = random_economy(600, 4000)
    data, given = observe(economy, calibrate(economy)), true_vector(economy)
    given[[0, 4]] = np.nan
    found = rows(data, given=given, bootstrap=5)
    assert [n for n, row in enumerate(found) if row.status != "supplied"] == [0, 4]
    assert [row.estimate for row in found] == pytest.approx(true_vector(economy), abs=1e-9)
    assert [row.std_error is not None for row in found] == list(np.isnan(given))


def test_an_elasticity_at_a_bound_is_flagged_and_has_no_error():
    economy = random_economy(600, 4000)
    found = rows(noisy(economy, 0.01), bounds=(1.01, 4.7), bootstrap=5)
    (flagged,) = [row for row in found if row.status != "ok"]
    assert flagged.sample == str(economy.sigma_sector.argmax())
    assert (flagged.status, flagged.estimate, flagged.std_error) == ("at_bound", 4.7, None)


def test_tiny_sectors_are_flagged_and_spoil_nothing():
    economy = random_economy(600, 4000)
    sector, busiest = economy.sector.copy(), np.argsort(-np.bincount(economy.seller))
    sector[busiest[:3]], sector[busiest[3]] = 6, 7
    economy = replace(
        economy,
        sector=sector,
        sigma_sector=np.append(economy.sigma_sector, [4, 4]),
        sector_weight=np.append(economy.sector_weight, [0.2, 0.2]),
    )
    data = observe(economy, calibrate(economy))
    found = rows(data, bootstrap=5)
    assert [row.status for row in found] == ["ok"] * 9 + ["few_firms", "not_identified"]
    assert [row.estimate for row in found[:-1]] == pytest.approx(true_vector(economy)[:-1])
    assert found[-1].estimate is None
    # A sector's only firm is everyone's sole supplier, so its markups do not need that sigma.
    solution = data.solve()
    assert [solution.status_of(outcome) for outcome in solution.counterfactuals] == [
        "few_firms"
    ] * 2
    assert [outcome.status for outcome in solution.counterfactuals] == ["ok", "ok"]


def test_more_parameters_than_firms_give_no_numbers():
    economy = random_economy(4, 6, sectors=2)
    everyone = np.array([(a, b) for a in range(4) for b in range(4) if a != b]).T
    economy = replace(
        economy, seller=everyone[0], buyer=everyone[1], link_weight=np.arange(1, 13) / 13
    )
    data = observe(economy, calibrate(economy))
    assert {(row.status, row.estimate) for row in rows(data)} == {("not_identified", None)}
    assert [outcome.status for outcome in data.solve().counterfactuals] == ["not_identified"] * 2


def test_a_fit_that_runs_out_of_passes_says_so(monkeypatch):
    monkeypatch.setattr(elasticity_fit, "MAX_PASSES", 2)
    data = noisy(random_economy(600, 4000))
    assert {(row.status, row.estimate) for row in rows(data)} == {("not_converged", None)}
    assert [outcome.aggregates() for outcome in data.solve().counterfactuals] == [{}, {}]
