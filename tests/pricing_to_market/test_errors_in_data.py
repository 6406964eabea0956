"""Gross errors in unit values, and redenominations."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from markuplake.simulate.pricing_to_market import dataset, linear_dataset
from tests.pricing_to_market.panels import by_key, kernel_estimates

TPSFE, PASS_THROUGH = ("tpsfe", "all", "log_rate"), ("pass_through", "all", "log_rate")
CUSTOMS, RATES = linear_dataset(0, firms=120, destinations=6, path=[0.3]).tables.values()
FIRST = RATES["country"].iloc[0]


def times(frame, name, factor, condition):
    return frame.assign(**{name: frame[name] * np.where(frame.eval(condition), factor, 1)})


def step(result, name):
    return result.sample_flow.where(f"step LIKE '%{name}%'").first()


def test_mistyped_cells_go_and_are_counted(fit):
    long = CUSTOMS.groupby(["firm_id", "country"])["year"].transform("size") > 4
    wrong = CUSTOMS[long].groupby("firm_id").sample(1, random_state=0).index[:40]
    slips = np.resize([10, 0.1, 1000, 0.01], len(wrong))
    customs = CUSTOMS.copy()
    customs.loc[wrong, "value"] *= slips
    result = fit(customs, RATES)
    line, expected = step(result, "gross error"), kernel_estimates(CUSTOMS.drop(wrong), RATES)
    assert (line.rows_before - line.rows_after, result.panel.count()) == (40, len(customs) - 40)
    assert line.value_after == pytest.approx(CUSTOMS.drop(wrong)["value"].sum())
    for key, row in by_key(result.estimates).items():
        assert row.estimate == pytest.approx(expected[key].estimate), key
    assert kernel_estimates(customs, RATES, factor=0)[TPSFE].n_obs == len(customs)


@settings(max_examples=6)
@given(st.floats(-1, 1), st.integers(0, 100))
def test_the_same_cells_go_whatever_the_response_to_a_collapse(response, seed):
    rates = times(RATES, "rate", 0.28, f"country == '{FIRST}' and year == 2005")
    noise = np.random.default_rng(seed).choice(
        [1, 5.5, 1 / 5.5], len(CUSTOMS), p=[0.96, 0.02, 0.02]
    )
    base = CUSTOMS.assign(value=CUSTOMS["value"] * noise)
    moved = base.assign(value=base["value"] * base.merge(rates, how="left")["rate"] ** response)
    before, after = (kernel_estimates(rows, rates)[TPSFE] for rows in (base, moved))
    assert after.n_obs == before.n_obs < len(base)
    assert after.estimate == pytest.approx(before.estimate + response)


@pytest.mark.parametrize(
    "factors",
    [
        lambda rows: np.random.default_rng(0).lognormal(0, 1.5, len(rows)),
        lambda rows: np.where(rows.eval("year == 2004 and firm_id < 'F2'"), 30, 1),
        lambda rows: 1.9 ** (rows["year"] - 2000),
    ],
    ids=["noisy prices", "a shock to cost", "inflation"],
)
def test_the_screen_spares(factors):
    rows = CUSTOMS[CUSTOMS.groupby(["firm_id", "year"])["country"].transform("size") > 1]
    rows = rows.assign(value=rows["value"] * factors(rows))
    assert kernel_estimates(rows, RATES)[TPSFE].n_obs == len(rows)


@pytest.mark.parametrize(
    ("table", "factor", "where", "named"),
    [
        ("rates", 1936.27, f"country == '{FIRST}'", f"the rate of {FIRST} in 2006"),
        ("rates", 1 / 6.55957, f"country == '{FIRST}'", f"the rate of {FIRST} in 2006"),
        ("customs", 1000, f"country == '{FIRST}'", f"the prices in {FIRST} in 2006"),
        ("customs", 1 / 200.482, "year > 0", "and 3 more in 2006"),
    ],
)
def test_a_redenomination_is_named_and_does_not_identify(fit, caplog, table, factor, where, named):
    given, name = {"rates": (RATES, "rate"), "customs": (CUSTOMS, "value")}[table]
    result = fit(
        **{
            "customs": CUSTOMS,
            "rates": RATES,
            table: times(given, name, factor, f"{where} and year > 2005"),
        }
    )
    assert named in step(result, "redenomination").note
    assert named in caplog.text
    found = by_key(result.estimates)
    assert found[TPSFE].n_obs == len(CUSTOMS)
    assert [found[key].estimate for key in (TPSFE, PASS_THROUGH)] == pytest.approx(
        [0.3] * 2, abs=0.07
    )


def test_a_redenomination_within_a_year_or_the_lags_does_not_identify(fit):
    data = linear_dataset(
        1, firms=200, destinations=6, frequency="month", periods=72, path=[0.2, 0.1]
    )
    customs, rates = data.tables.values()
    condition = f"country == '{FIRST}' and 12 * year + month >= 12 * 2003 + 2"
    for options, term, truth in (({}, "log_rate", 0.3), (data.options, "log_rate_lag1", 0.1)):
        result = fit(customs, times(rates, "rate", 1000, condition), **options)
        found = by_key(result.estimates)["tpsfe", "all", term]
        assert found.estimate == pytest.approx(truth, abs=0.05)


def test_a_devaluation_and_a_hyperinflation_are_real(fit):
    rates = times(RATES, "rate", 1 / 3.1, f"country == '{FIRST}' and year > 2005")
    collapse = f"country == '{RATES['country'].iloc[-1]}' and year > 2003"
    rates = times(times(rates.assign(cpi=1.0), "rate", 0.04, collapse), "cpi", 20, collapse)
    assert step(fit(CUSTOMS, rates), "redenomination") is None


def test_the_comparisons_do_not_span_a_redenomination_either(fit):
    rates = times(RATES, "rate", 1000, f"country == '{FIRST}' and year > 2005")
    found = by_key(fit(CUSTOMS, rates, comparisons=True).estimates)
    slopes = [found[model, "all", "log_rate"].estimate for model in ("fid+t", "s_difference+t")]
    assert slopes == pytest.approx([0.3] * 2, abs=0.07)


def test_a_redenomination_can_be_taken_as_real(fit):
    data = dataset(0.2, flaws=["redenomination=mild"])
    result = fit(*data.tables.values(), separate_redenominations=False)
    assert "taken as real" in step(result, "redenomination").note
    assert abs(by_key(result.estimates)[TPSFE].estimate) < 0.02 < data.truth[TPSFE]
