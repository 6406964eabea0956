from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from markuplake.simulate.network import calibrate, random_economy, record, solve
from markuplake.udfs.network.input_demand import PurchaseBlock
from markuplake.udfs.network.link_passes import FixedPoint
from markuplake.udfs.network.model_solution import ScenarioSettings
from markuplake.udfs.network.price_equilibria import compare

from .arrays import from_tables, observe, true_vector, us_industries


def small(**settings):
    return random_economy(150, 800, sectors=3, **settings)


def assert_equals_levels(economy, residual="proportional", afterwards=None):
    """Aggregates, firms and pairs against the ratio of two equilibria in levels."""
    observed = calibrate(economy)
    data, held = observe(economy, observed), (observed.employment, observed.trade_balance)
    solution = data.solve(
        ScenarioSettings(residual=residual), given=true_vector(economy), cournot=economy.cournot
    )
    old = solve(afterwards, "discriminating", *held) if afterwards else observed
    order = data.links.order("buyer")
    links, everyone = data.links[order], slice(0, economy.firms)
    block = PurchaseBlock(links, everyone, data.firms, solution.baseline.elasticities)
    assert len(solution.counterfactuals) == 2
    for outcome in solution.counterfactuals:
        new = solve(afterwards or economy, outcome.scenario, *held)
        assert outcome.status == "ok"
        assert outcome.checks["trade_balance_gap"] < 1e-9
        assert new.trade_balance == pytest.approx(held[1], abs=1e-9 * new.income)
        for name, expected in new.over(old).items():
            assert outcome.aggregates()[name] == pytest.approx(expected, abs=1e-8)
        firms, pairs = outcome.firm_changes(), outcome.pair_changes(block, links)
        for found, name, rows in [
            *((firms[n], n, data.order) for n in ("marginal_cost", "quantity", "sales")),
            (firms["final_markup"], "final_markup", data.order),
            (firms["profit"], "variable_profit", data.order),
            (pairs["markup"], "link_markup", order),
            (pairs["sales"], "link_sales", order),
            (pairs["input_share"], "link_share", order),
        ]:
            expected = getattr(new, name) / getattr(old, name)
            np.testing.assert_allclose(found, expected[rows], rtol=1e-7, err_msg=name)


@pytest.mark.parametrize("cournot", [False, True])
def test_changes_equal_the_ratio_of_two_equilibria(cournot):
    assert_equals_levels(small(cournot=cournot))


def test_a_closed_economy_takes_the_wage_as_its_unit():
    assert_equals_levels(
        replace(small(), foreign_demand=np.zeros(150), import_weight=np.zeros(150))
    )


@pytest.mark.parametrize("absent", ["foreign_demand", "import_weight"])
def test_trade_in_one_direction_only(absent):
    assert_equals_levels(replace(small(), **{absent: np.zeros(150)}))


def test_a_proportional_residual():
    overhead = np.random.default_rng(0).lognormal(0, 0.15, 150)
    assert_equals_levels(replace(small(), overhead=overhead))


def test_a_fixed_residual():
    fixed = calibrate(small()).spending * np.random.default_rng(0).uniform(-0.1, 0.2, 150)
    assert_equals_levels(replace(small(), fixed_cost=fixed), "fixed")


@pytest.mark.parametrize("cournot", [False, True])
def test_a_purged_residual(cournot):
    clean, overhead = small(cournot=cournot), np.random.default_rng(0).lognormal(0, 0.15, 150)
    assert_equals_levels(replace(clean, overhead=overhead), "purged", afterwards=clean)


def test_results_do_not_depend_on_blocks_link_order_or_the_unit_of_money():
    economy = replace(small(), overhead=np.random.default_rng(0).lognormal(0, 0.03, 150))
    tables = record(economy, calibrate(economy), 2012)
    accounts, b2b = tables["firm_accounts"], tables["b2b"]
    whole = from_tables(accounts, b2b).solve(bootstrap=4)
    accounts[["sales", "labor_cost", "exports", "imports"]] *= 1e6
    b2b = b2b.assign(value=b2b.value * 1e6).sample(frac=1, random_state=0)
    parts = from_tables(accounts, b2b).solve(block_links=1, bootstrap=4)
    np.testing.assert_allclose(parts.draws, whole.draws, rtol=1e-9)
    for one, other in zip(parts.counterfactuals, whole.counterfactuals, strict=True):
        assert one.aggregates()["welfare"] == pytest.approx(other.aggregates()["welfare"], abs=1e-9)


def test_a_solver_that_stops_early_gives_no_figures():
    solution = observe(small(), calibrate(small())).solve(ScenarioSettings(max_iterations=3))
    for outcome in solution.counterfactuals:
        assert (outcome.status, outcome.aggregates(), outcome.checks["iterations"]) == (
            "not_converged",
            {},
            3,
        )


@pytest.mark.parametrize("gap", ["trade_balance_gap", "budget_gap"])
def test_a_solution_whose_accounts_do_not_balance_gives_no_figures(gap):
    solution = observe(small(), calibrate(small())).solve()
    state = replace(solution.counterfactuals[0].states[1], **{gap: -1e-5})
    point = FixedPoint(np.zeros(1), state, 0.0, 1, converged=True)
    outcome = compare(solution.baseline, "uniform_all", {"uniform_all": point})
    assert (outcome.status, outcome.aggregates()) == ("unbalanced", {})


def test_upstreamness_is_the_leontief_inverse_times_ones():
    data = observe(small(), calibrate(small()))
    shares = np.zeros((150, 150))
    shares[data.links.seller, data.links.buyer] = data.links.value
    expected = np.linalg.solve(np.eye(150) - shares / data.firms.sales[:, None], np.ones(150))
    np.testing.assert_allclose(data.solve().upstreamness, expected, rtol=1e-8)


def test_firms_that_sell_only_to_each_other_do_not_stop_the_solver():
    tables = record(small(), calibrate(small()), 2012)
    accounts = tables["firm_accounts"]
    loop = accounts.head(3).assign(firm_id=["x", "y", "z"], sales=9.0, exports=0.0, labor_cost=1.0)
    links = [("x", "y", 9.0), ("y", "x", 9.0), ("F0000000", "x", 1.0), ("z", "F0000001", 9.0)]
    b2b = pd.concat(
        [tables["b2b"], pd.DataFrame(links, columns=["seller_id", "buyer_id", "value"])]
    )
    data = from_tables(pd.concat([accounts, loop]), b2b)
    solution = data.solve(given=true_vector(small()))
    assert [outcome.status for outcome in solution.counterfactuals] == ["ok", "ok"]
    assert sorted(data.order[np.isnan(solution.upstreamness)]) == [150, 151]


@pytest.mark.parametrize("year", [2012, 2017])
@pytest.mark.parametrize("cournot", [False, True])
def test_us_industries_converge_with_elasticities_at_their_bounds(reference_data, year, cournot):
    for outcome in us_industries(reference_data, year).solve(cournot=cournot).counterfactuals:
        assert outcome.status == "ok"
        assert outcome.checks["budget_gap"] < 1e-9
