import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from markuplake.jobs.pricing_to_market.currencies import canonical
from markuplake.simulate.pricing_to_market import economy
from markuplake.udfs.pricing_to_market.export_cells import price_changes
from markuplake.udfs.pricing_to_market.trade_patterns import Patterns
from tests.pricing_to_market.panels import kernel_estimates, random_trade, reference, with_effects

TPSFE = ("tpsfe", "all", "log_rate")
CUSTOMS, RATES = random_trade(0)


def residual_dof(rows, regressors):
    blocks = rows[rows["identifying"]].groupby(["fi", "pattern"])[["country", "year"]].nunique()
    return (blocks - 1).prod(axis=1).sum() - regressors


@pytest.mark.parametrize(
    ("model", "term", "formula", "weights"),
    [
        ("tpsfe", "log_rate", "log_price ~ log_rate + log_cpi | fit + fidD", None),
        ("tpsfe_weighted", "log_rate", "log_price ~ log_rate + log_cpi | fit + fidD", "weight"),
        ("naive", "log_price", "log_quantity ~ log_price + log_cpi | fit + fidD", None),
        ("cmde", "log_price", "log_quantity ~ log_cpi | fit + fidD | log_price ~ log_rate", None),
    ],
)
def test_each_model_equals_the_regression_with_fixed_effects(model, term, formula, weights):
    rows = with_effects(CUSTOMS, RATES)
    expected = reference(formula, rows, weights=weights)
    ours = kernel_estimates(CUSTOMS, RATES, ["log_cpi"], cluster=None)[model, "all", term]
    count = rows["identifying"].sum()
    assert ours.estimate == pytest.approx(expected.coef()[term], abs=1e-9)
    assert ours.std_error == pytest.approx(
        expected.se()[term] * np.sqrt(count / residual_dof(rows, 2)), rel=1e-7
    )
    assert (ours.n_obs, ours.n_identifying, ours.status) == (len(rows), count, "ok")


def test_the_first_stage_t_is_that_of_tpsfe():
    found = kernel_estimates(CUSTOMS, RATES)
    ratio = found[TPSFE].estimate / found[TPSFE].std_error
    assert found["cmde", "all", "log_price"].diagnostics["first_stage_t"] == pytest.approx(ratio)


@pytest.mark.parametrize(
    ("cluster", "column"),
    [("firm", "firm_id"), ("destination", "country"), ("destination_year", "market")],
)
def test_clustered_errors_count_only_the_effects_that_cross_clusters(cluster, column):
    rows = with_effects(CUSTOMS, RATES)
    used = rows[rows["identifying"]]
    expected = reference("log_price ~ log_rate | fit + fidD", rows, vcov={"CRV1": column})
    dof = {
        "firm": len(used) - 2,
        "destination": len(used) - 1 - used["fit"].nunique(),
        "destination_year": residual_dof(rows, 1),
    }[cluster]
    groups = used[column].nunique()
    correction = (len(used) - 1) / dof * groups / (groups - 1)
    ours = kernel_estimates(CUSTOMS, RATES, cluster=cluster)[TPSFE]
    assert ours.std_error == pytest.approx(expected.se().iloc[0] * np.sqrt(correction), rel=1e-7)


def test_without_joint_slopes_a_split_across_patterns_equals_a_run_on_its_rows_alone():
    customs = CUSTOMS.assign(part=np.random.default_rng(1).choice(["x", "y"], len(CUSTOMS)))
    customs.loc[customs["year"] < 2004, "part"] = "x"
    customs.loc[customs["year"] == 2007, "part"] = None
    split = kernel_estimates(customs, RATES, split="part", joint=False)[
        "tpsfe", "part=x", "log_rate"
    ]
    alone = kernel_estimates(customs[customs["part"] == "x"], RATES)[TPSFE]
    assert (split.estimate, split.std_error) == pytest.approx((alone.estimate, alone.std_error))
    assert (split.n_obs, split.n_identifying) == (alone.n_obs, alone.n_identifying)


def test_exporters_to_one_destination_move_nothing():
    extra = pd.concat(
        CUSTOMS.query("country == 'DE'").assign(firm_id=lambda r, i=i: r.firm_id + f"+{i}")
        for i in range(13)
    )
    before = kernel_estimates(CUSTOMS, RATES)[TPSFE]
    after = kernel_estimates(pd.concat([CUSTOMS, extra]), RATES)[TPSFE]
    assert extra["firm_id"].nunique() >= 500
    assert (after.estimate, after.std_error) == pytest.approx((before.estimate, before.std_error))
    assert after.n_identifying == before.n_identifying


def test_a_firm_with_half_of_all_rows_can_be_spread_over_blocks():
    copies = (CUSTOMS.assign(firm_id=CUSTOMS["firm_id"] + f"/{i}") for i in range(150))
    spread = pd.concat(copies, ignore_index=True)
    half = spread.index < len(spread) // 2
    giant = spread.assign(
        firm_id=spread["firm_id"].mask(half, "giant"), product=spread["product"] + spread["firm_id"]
    )
    found = kernel_estimates(giant, RATES, blocks=9)[TPSFE]
    assert found.estimate == pytest.approx(kernel_estimates(CUSTOMS, RATES)[TPSFE].estimate)


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
def test_pegged_rates_identify_nothing(scale):
    parity = RATES["country"].map({"BR": 3.1, "DE": 0.7, "FR": 6.55957, "JP": 120})
    pegged = RATES.assign(rate=scale * parity * (1 + (RATES["year"] - 2000) / 7))
    found = kernel_estimates(CUSTOMS, pegged)
    for key in (TPSFE, ("cmde", "all", "log_price")):
        assert found[key].status == "not_identified"
        assert np.isnan(found[key].estimate)
    assert found["naive", "all", "log_price"].status == "ok"


def test_a_panel_with_no_repeated_pattern_identifies_nothing():
    found = kernel_estimates(CUSTOMS.query("year == 2003"), RATES)
    assert {(e.status, e.n_identifying) for e in found.values()} == {("not_identified", 0)}


def test_prices_that_ignore_the_rate_flag_the_demand_elasticity():
    noise = np.random.default_rng(2).lognormal(0, 0.1, len(CUSTOMS))
    found = kernel_estimates(CUSTOMS.assign(value=CUSTOMS["quantity"] * noise), RATES)
    assert found["cmde", "all", "log_price"].status == "weak_instrument"


cells = st.sets(
    st.tuples(st.integers(0, 2), st.integers(0, 4), st.sampled_from([0, 63, 64, 128])), min_size=1
)


@given(cells)
def test_patterns_are_equal_exactly_when_their_sets_are(found):
    variety, year, destination = np.array(sorted(found)).T
    patterns = Patterns.of(variety, year, destination)
    sets = {(v, t): frozenset(destination[(variety == v) & (year == t)]) for v, t, _ in found}
    for row, (v, t) in enumerate(zip(variety, year, strict=True)):
        assert patterns.n_destinations[row] == len(sets[v, t])
        assert patterns.n_years[row] == sum(k[0] == v and s == sets[v, t] for k, s in sets.items())


@given(cells, st.integers(0, 100))
def test_demeaning_leaves_nothing_of_either_fixed_effect(found, seed):
    variety, year, destination = np.array(sorted(found)).T
    rng = np.random.default_rng(seed)
    values = (
        rng.normal(size=(3, 5))[variety, year] + rng.normal(size=(3, 129))[variety, destination]
    )
    demeaned = Patterns.of(variety, year, destination).demean(values[None])[1]
    assert np.abs(demeaned).max() < 1e-12


def test_a_publishers_own_country_numbers_are_not_read_as_isos():
    assert [canonical(code) for code in ("116", "JPN", "Japan")] == ["116", "JP", "JP"]


def test_the_filter_compares_with_the_last_price_kept():
    prices = np.array([0.0, 1.0, 0.03, 1.0, 0.06, 0.9, 0.10, 0.11])
    destination = np.array([0, 1, 0, 1, 0, 1, 0, 0])
    kept = price_changes(np.zeros(8, dtype=int), destination, prices, 0.05)
    assert kept.tolist() == [True, True, False, False, True, True, False, True]


def test_simulated_prices_maximise_profit():
    exports, _ = economy("c", 0, firms=20)
    elasticity = exports["differentiation"].map({"high": 4, "low": 12})

    def profit(price):
        room = 1 - np.log(price) + exports["log_rate"] + exports["log_demand"]
        return (price - np.exp(exports["log_cost"])) * room**elasticity

    best = exports["value"] / exports["quantity"]
    assert (profit(best) > np.maximum(profit(best * 1.0001), profit(best * 0.9999))).all()


@pytest.mark.parametrize(
    ("panel", "high", "low"),
    [pytest.param("a", 0.27, 0.09, marks=pytest.mark.slow), ("b", 0.28, 0.09)],
)
def test_table_12(panel, high, low):
    draws = [kernel_estimates(*economy(panel, seed), split="differentiation") for seed in range(4)]
    for sample, published in (("high", high), ("low", low)):
        mean = np.mean(
            [draw["tpsfe", f"differentiation={sample}", "log_rate"].estimate for draw in draws]
        )
        assert mean == pytest.approx(published, abs=0.03)
