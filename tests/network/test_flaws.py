"""The default estimator on flawed records, on arrays, against the simulator's truth."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import root

from markuplake.simulate.network import (
    calibrate,
    random_economy,
    record,
    spoil,
    true_welfare,
    with_noise,
)
from markuplake.udfs.network.model_solution import ScenarioSettings, elasticity_rows, welfare_rows
from markuplake.udfs.network.robust_fit import estimate_robustly

from .arrays import from_flawed, true_vector, us_industries

ECONOMY = random_economy(800, 5000, sectors=3)
CLEAN = record(ECONOMY, calibrate(ECONOMY), 2012)
NO_SCENARIOS = ScenarioSettings(scenarios=())


@pytest.fixture(scope="module")
def welfare():
    return list(true_welfare(ECONOMY, 1e-10).values())


def solve(tables, asked=None, **settings):
    return from_flawed(tables).solve(asked, **{"robust": True, "bootstrap": 30, **settings})


def with_accounts(**columns):
    return CLEAN | {"firm_accounts": CLEAN["firm_accounts"].assign(**columns)}


def noisy_records(economy, noise, seed):
    economy = with_noise(economy, noise, np.random.default_rng([seed, 1]))
    return record(economy, calibrate(economy, 1e-6), 2012)


def covered(rows, truths):
    return [r.ci_low - 1e-9 <= x <= r.ci_high + 1e-9 for r, x in zip(rows, truths, strict=True)]


@pytest.mark.parametrize("cournot", [False, True])
def test_clean_records_give_the_truth_with_no_error(cournot):
    economy = random_economy(100, 600, sectors=3, cournot=cournot)
    found = solve(record(economy, calibrate(economy), 2012), cournot=cournot)
    rows = elasticity_rows(found, "abc") + welfare_rows(found)
    truth = [*true_vector(economy), *true_welfare(economy).values()]
    assert [row.estimate for row in rows] == pytest.approx(truth, abs=1e-8)
    assert {row.status for row in rows} == {"ok"}
    assert max(row.std_error for row in rows) < 1e-8


@pytest.mark.parametrize("cournot", [False, True])
def test_the_estimate_solves_its_equations_written_out(cournot):
    data = from_flawed(noisy_records(ECONOMY, 0.1, seed=0))
    firms, links, power = data.firms, data.links, -1 if cournot else 1

    def model_cost(inverse):
        x, s, m = inverse**-power, links.input_share, links.sector_share
        pair = x[3:][firms.sector[links.seller]] * (1 - s) + x[1] * s * (1 - m) + x[2] * s * m
        final = x[0] * (1 - firms.final_demand_share) + firms.final_demand_share
        cost = np.bincount(links.seller, links.value * (1 - pair**-power), len(firms))
        return cost + firms.final_sales * (1 - final**-power) + firms.exports * (1 - inverse[0])

    def equations(inverse):
        x = [np.log(model_cost(inverse + h) / model_cost(inverse - h)) for h in 1e-6 * np.eye(6)]
        return np.array(x) @ (firms.cost / model_cost(inverse) - 1) / 2e-6

    chosen = data.fit_settings(robust=True, cournot=cournot, screen=None)
    fit, _, _ = estimate_robustly(data.store(), firms, chosen)
    expected = 1 / root(equations, 1 / true_vector(ECONOMY), options={"eps": 1e-10}).x
    np.testing.assert_allclose(fit.values, expected, rtol=1e-5)


@pytest.mark.parametrize("hidden", [0.4, 0.6])
def test_materials_make_up_for_a_threshold(welfare, hidden):
    tables = spoil(CLEAN, {"threshold": hidden})
    found = solve(tables)
    assert found.findings.threshold == pytest.approx(tables["b2b"].value.min(), rel=0.05)
    assert found.fit.values[0] == pytest.approx(3, abs=0.2)
    assert [row.estimate for row in welfare_rows(found)] == pytest.approx(welfare, abs=0.005)
    rows = elasticity_rows(found, "abc") + welfare_rows(found)
    assert all(covered(rows, [*true_vector(ECONOMY), *welfare]))


def test_a_threshold_without_materials_is_censored_unless_costs_are_whole():
    tables = spoil(CLEAN, {"threshold_no_materials": 0.4})
    found = solve(tables)
    assert {row.status for row in elasticity_rows(found, "abc") + welfare_rows(found)} == {
        "censored"
    }
    lost = 1 - tables["b2b"].value.sum() / CLEAN["b2b"].value.sum()
    assert found.findings.hidden == pytest.approx(lost, rel=0.5)

    # The same links, where the wage bills already hold what is missing.
    accounts = spoil(CLEAN, {"threshold": 0.4})["firm_accounts"]
    bought = accounts.firm_id.map(tables["b2b"].groupby("buyer_id").value.sum()).fillna(0)
    whole = accounts.labor_cost + accounts.materials - accounts.imports - bought
    found = solve(with_accounts(labor_cost=whole) | {"b2b": tables["b2b"]}, NO_SCENARIOS)
    assert found.of_inputs == "ok"


@pytest.mark.parametrize(
    ("column", "factor"),
    [("sales", 10), ("sales", 0.1), ("labor_cost", 1000), ("labor_cost", 0.1), ("imports", 1000)],
)
def test_the_largest_amount_mistyped_is_found_and_mended(welfare, column, factor):
    amounts = CLEAN["firm_accounts"][column].copy()
    firm = amounts.idxmax()
    amounts[firm] *= factor
    data = from_flawed(with_accounts(**{column: amounts}))
    found = data.solve(robust=True)
    assert list(data.order[~found.kept]) == [firm]
    assert found.fit.values[0] == pytest.approx(3, abs=1e-3)
    assert [row.estimate for row in welfare_rows(found)] == pytest.approx(welfare, abs=1e-4)
    assert data.solve(NO_SCENARIOS, robust=True, screen=None).kept.all()


def test_missing_accounts_widen_the_intervals_and_the_likely_error_has_the_right_sign(welfare):
    found = solve(spoil(CLEAN, {"missing_accounts": 0.2}))
    rows = welfare_rows(found)
    assert all(covered(elasticity_rows(found, "abc") + rows, [*true_vector(ECONOMY), *welfare]))
    assert 0.25 < rows[0].diagnostics["error_outside"] / (rows[0].estimate - welfare[0]) < 4


def test_noise_in_materials_counted_as_labour_widens_the_interval():
    materials = spoil(CLEAN, {"threshold": 0.4})["firm_accounts"].materials
    noise = np.random.default_rng(1).lognormal(-0.02, 0.2, len(materials))
    data = from_flawed(with_accounts(materials=materials * noise))
    data.records = replace(data.records, imputed=False)
    sigma = elasticity_rows(data.solve(NO_SCENARIOS, robust=True, bootstrap=30), "abc")[0]
    assert sigma.ci_low < 3 < sigma.estimate - 0.1


@pytest.mark.parametrize("residual", ["proportional", "purged"])
def test_the_error_of_welfare_is_the_delta_method_on_exact_derivatives(residual):
    data = from_flawed(noisy_records(random_economy(150, 900, sectors=3), 0.03, seed=0))
    asked = ScenarioSettings(residual=residual)
    found = data.solve(asked, robust=True, bootstrap=30)

    def gains(inverse):
        return np.array(
            [row.estimate for row in welfare_rows(data.solve(asked, given=1 / inverse))]
        )

    at, own = 1 / found.fit.values, gains(1 / found.fit.values)
    gradients = np.array([gains(at + step) - own for step in 1e-5 * np.eye(6)]) / 1e-5
    exact = np.sqrt(np.diag(gradients.T @ np.cov(1 / found.draws.T) @ gradients))
    ours = [each.errors["elasticities"] for each in found.counterfactuals]
    # Sharing the sectors' joint effect by their sales, and two digits, leave this much.
    np.testing.assert_allclose(ours, exact, rtol=0.2)


def test_noisy_wage_bills_are_allowed_for(welfare):
    tables = spoil(CLEAN, {"noisy_wages": 0.4})
    row = welfare_rows(solve(tables, given=true_vector(ECONOMY), screen=None))[0]
    assert abs(row.estimate - welfare[0]) > 0.001
    assert row.estimate + row.diagnostics["error_wage_bills"] == pytest.approx(welfare[0], abs=3e-4)


def test_an_elasticity_at_a_bound_carries_into_welfare():
    rows = welfare_rows(solve(CLEAN, bounds=(1.01, 4.0)))
    assert [row.status for row in rows] == ["at_bound"] * 2


def test_the_elasticities_intervals_hold_the_truth_under_noise_and_gross_errors():
    flaws, hits = {"gross_errors": 0.01}, []
    for seed in range(40):
        tables = spoil(noisy_records(ECONOMY, 0.2, seed), flaws, seed)
        rows = elasticity_rows(solve(tables, NO_SCENARIOS, seed=seed), "abc")
        hits += [
            row.ci_low <= truth <= row.ci_high
            for row, truth in zip(rows, true_vector(ECONOMY), strict=True)
            if row.status == "ok"
        ]
    assert len(hits) > 0.9 * 40 * 6
    assert 0.9 <= np.mean(hits) < 0.995


def shuffled(column):
    return with_accounts(
        **{column: np.random.default_rng(0).permutation(CLEAN["firm_accounts"][column])}
    )


@pytest.mark.parametrize(
    ("tables", "cause"),
    [
        (spoil(CLEAN, {"other_units": 0.001}), "same units"),
        (spoil(CLEAN, {"other_units": 1000}), "same units"),
        (spoil(CLEAN, {"other_units": 0.001, "threshold": 0.1}), "same units"),
        (with_accounts(labor_cost=CLEAN["firm_accounts"].labor_cost / 1000), "labor_cost"),
        (spoil(CLEAN, {"tax_included": 0.21}), "tax (VAT)"),
        (spoil(CLEAN, {"tax_included": 0.025, "threshold": 1e-9}), "materials, by about 2.5%"),
        (spoil(CLEAN, {"tax_included": 0.06, "threshold": 0.4}), "exceed their materials"),
        (spoil(CLEAN, {"missing_accounts": 0.6}), "write their ids alike"),
        (shuffled("firm_id"), "the ids match"),
        (shuffled("labor_cost"), "R² is"),
    ],
)
def test_inputs_that_contradict_each_other_are_never_ok(tables, cause):
    data = from_flawed(tables)
    found = data.solve(ScenarioSettings(max_iterations=40), robust=True)
    assert cause in " ".join(found.findings.contradictions)
    assert found.statuses[0] == "inconsistent_inputs"
    assert {row.status for row in welfare_rows(found)} == {"inconsistent_inputs"}
    data.records = replace(data.records, checked=False)
    assert data.solve(NO_SCENARIOS, robust=True).of_inputs == "ok"


def test_us_industries_are_consistent_until_their_links_change_units(reference_data):
    data = us_industries(reference_data, 2017)
    found = data.solve(NO_SCENARIOS, robust=True)
    assert found.of_inputs == "ok"
    assert found.findings.threshold == data.links.value.min()
    firms = data.firms
    data.links = replace(data.links, value=data.links.value / 1000)
    data.firms = firms.with_amounts(
        purchases=firms.purchases / 1000,
        network_sales=firms.network_sales / 1000,
        final_sales=firms.final_sales + 0.999 * firms.network_sales,
    )
    assert data.solve(NO_SCENARIOS, robust=True).findings.other_units


@settings(max_examples=10)
@given(st.integers(0, 10**5), st.integers(30, 300), st.floats(1.5, 12), st.floats(1e-6, 1e9))
def test_a_clean_economy_is_never_doubted_in_any_unit_of_money(seed, firms, sigma, unit):
    economy = replace(random_economy(firms, 6 * firms, sectors=2, seed=seed), sigma=sigma)
    accounts, b2b = record(economy, calibrate(economy), 2012).values()
    accounts[["sales", "labor_cost", "exports", "imports"]] *= unit
    found = solve(
        {"firm_accounts": accounts, "b2b": b2b.eval("value = value * @unit")}, NO_SCENARIOS
    )
    assert found.kept.all()
    assert (found.of_inputs, found.findings.threshold) == ("ok", None)
    np.testing.assert_allclose(found.fit.values, true_vector(economy), rtol=1e-7)


@pytest.mark.slow
def test_the_interval_allows_for_the_tail_of_noise_that_the_screen_cuts_off():
    economy = random_economy(4000, 25_000, sectors=3, seed=1)
    clean, hits = record(economy, calibrate(economy, 1e-9), 2012), []
    for seed in range(50):
        found = solve(spoil(clean, {"noisy_wages": 0.4}, seed), NO_SCENARIOS, seed=seed)
        hits += covered(elasticity_rows(found, "abc")[:1], [3])
    assert np.mean(hits) >= 0.9
