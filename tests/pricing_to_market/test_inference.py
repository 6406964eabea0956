"""Errors at the level of the shock, differences between samples, and joint slopes."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from benchmarks.validity.pricing_to_market import SHOCKS, UNEQUAL, simulated
from benchmarks.validity.scores import score
from markuplake.simulate.pricing_to_market import linear_dataset
from tests.pricing_to_market.panels import kernel_estimates, random_trade, reference, with_effects

TPSFE = ("tpsfe", "all", "log_rate")
CUSTOMS, RATES = random_trade(0)
HIGH, LOW = "unit=件", "unit=千克"


def trade(seed, flaws=(SHOCKS,), **economy):
    return tuple(linear_dataset(seed, flaws, **economy).tables.values())


def demeaned(rows, name):
    once = rows[name] - rows.groupby("fit")[name].transform("mean")
    return once - once.groupby(rows["fidD"]).transform("mean")


def slope(rows):
    x, y = demeaned(rows, "log_rate"), demeaned(rows, "log_price")
    return x @ y / (x @ x)


def left_out(rows):
    """How the slope moves without each destination."""
    return np.array(
        [slope(rows[rows["country"] != c]) - slope(rows) for c in RATES["country"].unique()]
    )


@pytest.mark.parametrize(
    ("model", "term", "y", "x"),
    [
        ("tpsfe", "log_rate", "log_price", "log_rate"),
        ("cmde", "log_price", "log_quantity", "log_price"),
    ],
)
def test_with_many_destinations_the_ends_are_where_the_test_of_them_just_rejects(model, term, y, x):
    customs, rates = trade(0, firms=400)
    rows = with_effects(customs, rates)
    table = np.log(rates.pivot(index="country", columns="year", values="rate"))
    z = (table - table.mean()).apply(lambda row: row - row.mean(), axis=1).stack().rename("z")
    z = rows.join(z, on=["country", "year"])["z"]
    a, b = ((z * demeaned(rows, name)).groupby(rows["country"]).sum() for name in (y, x))

    def p_value(null):
        m = a - null * b
        return stats.chi2.sf(m.sum() ** 2 / (m**2).sum(), 1)

    found = kernel_estimates(customs, rates)[model, "all", term]
    assert found.estimate == pytest.approx(a.sum() / b.sum())
    assert [p_value(end) for end in (found.ci_low, found.ci_high, 0)] == pytest.approx(
        [0.05, 0.05, found.p_value]
    )


def test_with_few_destinations_errors_are_those_of_leaving_each_out():
    rows, found = with_effects(CUSTOMS, RATES), kernel_estimates(CUSTOMS, RATES, split="unit")
    pooled = found[TPSFE]
    assert pooled.std_error == pytest.approx(np.linalg.norm(left_out(rows)), rel=1e-6)
    effective = pooled.diagnostics["effective_clusters"]
    assert 3 < effective < 4
    assert pooled.ci_high - pooled.estimate == pytest.approx(
        stats.t.ppf(0.975, effective) * pooled.std_error
    )
    high, low = rows[rows["unit"] == "件"], rows[rows["unit"] != "件"]
    difference = found["tpsfe_difference", f"{HIGH} minus {LOW}", "log_rate"]
    assert (difference.estimate, difference.std_error) == pytest.approx(
        (slope(high) - slope(low), np.linalg.norm(left_out(high) - left_out(low))), rel=1e-6
    )


def test_a_clustered_difference_is_the_interaction_in_one_regression():
    rows = with_effects(CUSTOMS, RATES).eval("extra = log_rate * (unit == '件')")
    expected = reference(
        "log_price ~ log_rate + extra | fit + fidD", rows, vcov={"CRV1": "firm_id"}
    )
    found = kernel_estimates(CUSTOMS, RATES, split="unit", cluster="firm")
    ours = found["tpsfe_difference", f"{HIGH} minus {LOW}", "log_rate"]
    firms = rows.loc[rows["identifying"], "firm_id"].nunique()
    assert ours.estimate == pytest.approx(expected.coef()["extra"], abs=1e-9)
    # The samples' own corrections for two degrees of freedom are left in.
    assert ours.std_error == pytest.approx(
        expected.se()["extra"] * np.sqrt(firms / (firms - 1)), rel=0.01
    )


@pytest.mark.parametrize("split", ["country", "region"])
def test_a_split_across_destinations_is_one_regression_with_a_slope_for_each(split):
    customs = CUSTOMS.assign(region=CUSTOMS["country"].map({"DE": "eu", "FR": "eu", "JP": "asia"}))
    rows = with_effects(customs, RATES)
    slopes = pd.get_dummies(rows[split].fillna("none")).mul(rows["log_rate"], axis=0)
    formula = f"log_price ~ {' + '.join(slopes)} + log_cpi | fit + fidD"
    for model, weights in (("tpsfe", None), ("tpsfe_weighted", "weight")):
        expected = reference(formula, rows.join(slopes), weights=weights)
        found = kernel_estimates(customs, RATES, ["log_cpi"], split, cluster=None, blocks=3)
        for value in rows[split].dropna().unique():
            ours = found[model, f"{split}={value}", "log_rate"]
            scale = np.sqrt(rows["identifying"].sum() / ours.diagnostics["residual_dof"])
            assert (ours.estimate, ours.std_error, ours.n_obs) == pytest.approx(
                (expected.coef()[value], expected.se()[value] * scale, sum(rows[split] == value))
            )


def test_a_sample_may_change_with_every_shipment_and_the_rates_unit_does_not_matter():
    part = np.random.default_rng(0).choice(["x", "y"], len(CUSTOMS))
    rows = with_effects(CUSTOMS.assign(part=part), RATES).eval("is_x = 1 * (part == 'x')")
    centred = rows["log_rate"] - rows["country"].map(
        np.log(RATES["rate"]).groupby(RATES["country"]).mean()
    )
    rows = rows.assign(x=centred * rows["is_x"], y=centred * (1 - rows["is_x"]))
    expected = reference("log_price ~ x + y + is_x | fit + fidD", rows).coef()["x"]
    in_sen = RATES.assign(rate=RATES["rate"] / np.where(RATES["country"] == "JP", 100, 1))
    found = kernel_estimates(CUSTOMS.assign(part=part), in_sen, split="part")
    ours = found["tpsfe", "part=x", "log_rate"]
    assert (ours.estimate, ours.status) == pytest.approx((expected, "ok"))


def test_a_pegged_destination_has_no_slope_of_its_own():
    parity = (1 + 1e-15 * RATES["cpi"]) / 6.55957  # with the rounding of a cross rate
    rates = RATES.assign(rate=RATES["rate"].mask(RATES["country"] == "FR", parity))
    found = kernel_estimates(CUSTOMS, rates, split="country")
    statuses = [found["tpsfe", f"country={name}", "log_rate"].status for name in ("FR", "JP")]
    assert statuses == ["not_identified", "ok"]


@pytest.mark.slow
@pytest.mark.parametrize(("destinations", "split", "draws"), [(2, None, 30), (6, "country", 8)])
def test_slopes_of_single_destinations_allow_for_persistent_shocks(destinations, split, draws):
    def coverage(cluster):
        found = (
            kernel_estimates(*trade(s, destinations=destinations, firms=100), (), split, cluster)
            for s in range(draws)
        )
        rows = [row for each in found for key, row in each.items() if key[0] == "tpsfe"]
        assert {row.status for row in rows} == {"ok"}
        return np.mean([row.ci_low <= 0.25 <= row.ci_high for row in rows])

    assert coverage("shock") >= 0.9 > 0.6 > coverage(None)


def test_an_exact_fit_is_ok_with_two_destinations():
    rows = with_effects(CUSTOMS.query("country in ('DE', 'JP')"), RATES)
    exact = rows[CUSTOMS.columns].assign(value=rows["quantity"] * rows["rate"] ** 0.4)
    found = kernel_estimates(exact, RATES)[TPSFE]
    assert (found.ci_low, found.ci_high, found.status) == pytest.approx((0.4, 0.4, "ok"))


def test_one_change_in_two_destinations_gives_pass_through_no_interval():
    customs = CUSTOMS.query("country in ('DE', 'JP') and year < 2002")
    found = kernel_estimates(customs, RATES)["pass_through", "all", "log_rate"]
    assert (found.status, found.ci_low, np.isfinite(found.estimate)) == ("unbounded", None, True)


def test_a_part_of_the_scorecard(spark):
    scores = score(simulated(spark, range(10), [SHOCKS, UNEQUAL], destinations=8, firms=100))
    for target in ("tpsfe: log_rate", "pass_through: log_rate"):
        assert scores[target].ok == 10
        assert scores[target].coverage >= 0.9
