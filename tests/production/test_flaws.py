"""The firm-level methods on flawed accounts, against the simulator's truth, without Spark."""

from functools import partial

import numpy as np
import pandas as pd
import pytest

from markuplake.schemas.jobs.production import ProductionOptions
from markuplake.simulate.production import FLAWS, Industry, accounts, dataset
from markuplake.udfs.production.aggregates import sector_totals
from markuplake.udfs.production.fit_and_resample import draw_firms, fit_sector, refit_sector
from markuplake.udfs.production.specification import specify
from tests.production.panels import accounts_panel, markups_of

slow = partial(pytest.param, marks=pytest.mark.slow)


def estimate(method, industry, change=lambda rows: rows, **given):
    given = {"method": method, "value_added": industry.kind == "value_added", **given}
    given.setdefault("bias_intervals", False)  # which takes a second estimator
    options, truth = ProductionOptions.resolve(given), change(accounts(industry))
    panel = accounts_panel(truth, options)
    fit = fit_sector(panel, specify(options))
    rows = markups_of(panel, options, {"S01": fit}).astype({"firm_id": str})
    return fit, rows.merge(truth.filter(regex="^true_|firm_id|year"))


def rise(rows, markup):
    sums = (rows[markup] * rows.revenue).groupby(rows.year).sum()
    means = sums / rows.groupby("year").revenue.sum()
    return np.log(means.iloc[-1] / means.iloc[0])


@pytest.mark.parametrize(
    ("method", "kind"),
    [
        *((method, "gross") for method in ("acf", "lp", "op", "dynamic_panel", "ols")),
        ("wooldridge", "value_added"),
        ("cost_share", "rented"),
    ],
)
def test_a_rise_that_large_firms_lead_is_measured(method, kind):
    _, rows = estimate(method, Industry(kind, markup_trend=0.15))
    assert rows.within_trim.all()
    assert rise(rows, "true_markup") > 0.15
    assert rise(rows, "markup") == pytest.approx(rise(rows, "true_markup"), abs=0.02)


def test_the_share_correction_takes_the_markup_out_of_revenue():
    _, rows = estimate("lp", Industry(markup_trend=0.15), share_correction=True, year_effects=False)
    assert rise(rows, "markup") < rise(rows, "true_markup") - 0.02


@pytest.mark.parametrize("method", ["lp", *map(slow, ["acf", "wooldridge"])])
def test_exit_is_corrected_for(method):
    industry = Industry("value_added", firms=1500, exit=0.15)
    fit, _ = estimate(method, industry)
    assert (fit.status, fit.diagnostics["exit_correction"]) == ("ok", 1)
    assert fit.coefficients["capital"] == pytest.approx(0.4, abs=0.02)
    if method != "wooldridge":  # whose polynomial in last year's inputs takes up the selection
        assert estimate(method, industry, exit_correction=False)[0].coefficients["capital"] < 0.37


def test_year_effects_take_out_a_common_shock_and_are_off_without_one():
    def inflated(rows):
        flows = ["sales", "labor_cost", "materials"]
        return rows.assign(**{name: rows[name] * 1.2 ** (rows.year % 5) for name in flows})

    def error(**given):
        fit, _ = estimate("op", Industry(), inflated, **given)
        return max(
            abs(value - clean.elasticities[name]) for name, value in fit.elasticities.items()
        )

    clean, _ = estimate("op", Industry())
    assert error() < 0.005
    assert error(year_effects=False) > 0.05
    assert not clean.diagnostics.keys() & {"year_effects", "exit_correction"}


def test_cost_shares_follow_technology_unless_they_are_pooled():
    industry = Industry("rented", technical_change=0.08)
    _, rows = estimate("cost_share", industry)
    assert rows.elasticity.to_numpy() == pytest.approx(rows.true_elasticity.to_numpy(), abs=0.005)
    _, pooled = estimate("cost_share", industry, window=0)
    assert rise(pooled, "markup") - rise(rows, "markup") == pytest.approx(0.157, abs=0.01)


def test_a_rolling_window_is_centred_and_keeps_its_length_at_the_ends():
    fit, rows = estimate("ols", Industry(firms=50), window=3)
    for year, middle in {2001: 2002, 2004: 2004, 2008: 2007}.items():
        alone, _ = estimate("ols", Industry(firms=50), lambda d, m=middle: d[abs(d.year - m) < 2])
        assert fit.by_year[year].coefficients == pytest.approx(alone.coefficients)
        assert set(rows.elasticity[rows.year == year]) == {
            fit.by_year[year].coefficients["materials"]
        }


@pytest.mark.slow
def test_a_window_follows_a_changing_elasticity():
    _, rows = estimate("op", Industry(technical_change=0.08), window=2)
    found = rows.groupby("year")[["elasticity", "true_elasticity"]].mean()
    assert found.elasticity.tolist() == pytest.approx(found.true_elasticity.tolist(), abs=0.03)
    assert found.elasticity[2001] - found.elasticity[2008] > 0.04


@pytest.mark.parametrize("method", ["acf", slow("dynamic_panel")])
def test_gross_output_is_identified_by_differing_markups_and_not_without(method):
    fit, _ = estimate(method, Industry(firms=2000))
    assert fit.status == "ok"
    assert list(fit.elasticities.values())[:3] == pytest.approx([0.25, 0.5, 0.2], abs=0.05)
    assert estimate(method, Industry(markup_spread=0))[0].status == "not_identified"


@pytest.mark.parametrize(
    ("method", "given"),
    [("lp", {}), ("acf", {"instruments": "materials"})],
    ids=["an_inexact_proxy", "an_invalid_instrument"],
)
def test_a_rejected_model_is_misspecified_and_keeps_its_markups(method, given):
    _, rows = estimate(method, Industry(firms=1000), **given)
    assert set(rows.status) == {"misspecified"}
    assert rows.markup.notna().all()


@pytest.mark.parametrize("firm_effects", [0, 0.2])
def test_the_dynamic_panel_needs_no_proxy(firm_effects):
    industry = Industry("value_added", firms=2000, firm_effects=firm_effects)
    fit, _ = estimate("dynamic_panel", industry)
    assert ("firm_effects" in fit.diagnostics) == bool(firm_effects)
    found = [*list(fit.elasticities.values())[:2], fit.diagnostics["persistence"]]
    assert found == pytest.approx([0.6, 0.4, 0.8], abs=0.05)


def test_gnr_gives_elasticities_and_productivity_and_no_markups():
    fit, rows = estimate("gnr", Industry("competitive", firms=1000))
    assert list(fit.elasticities.values())[:3] == pytest.approx([0.25, 0.5, 0.2], abs=0.03)
    assert (rows.productivity - rows.true_productivity).std() < 0.03  # the shock alone has 0.05
    assert set(rows.status) == {"no_markups"}
    assert rows.markup.isna().all()


@pytest.mark.parametrize(
    ("method", "kind", "exit"),
    [("gnr", "competitive", 0), ("dynamic_panel", "value_added", 0), ("lp", "value_added", 0.15)],
)
def test_a_draw_of_half_the_firms_is_near_the_fit_to_that_half(method, kind, exit):
    given = {"method": method, "value_added": kind == "value_added", "form": "cobb_douglas"}
    options = ProductionOptions.resolve(given)
    panel, spec = accounts_panel(accounts(Industry(kind, exit=exit)), options), specify(options)
    start, times = fit_sector(panel, spec), draw_firms(panel.firm.max() + 1, 0, 0).clip(max=1)
    (drawn,) = refit_sector(panel, spec, start, [times])
    half = fit_sector(panel[times[panel.firm] > 0], spec)
    moved = abs(half.elasticities["capital"] - start.elasticities["capital"])
    assert abs(half.elasticities["capital"] - drawn.elasticities["capital"]) < moved / 4


@pytest.mark.parametrize("kind", ["gross", slow("value_added")])
def test_the_bias_of_least_squares_is_bounded(kind):
    industry = Industry(kind)
    fit, _ = estimate("ols", industry, bias_intervals=True)
    for name, truth in industry.technology.items():
        least, most = fit.bias["elasticities", name]
        assert least < fit.elasticities[name] - truth < most < least + 0.4
    assert fit.bias["elasticities", "capital"][1] < 0


def test_an_exact_fit_has_no_bias():
    def exact(rows):
        return rows.assign(sales=rows.materials**0.6 * rows.labor_cost**0.3 * rows.capital**0.1)

    assert estimate("ols", Industry(firms=30), exact, bias_intervals=True)[0].bias == {}


@pytest.mark.slow
def test_the_dynamic_panel_corrects_for_exit_on_productivity_that_inputs_hide():
    sectors = [accounts(Industry(firms=10_000, exit=0.15), seed) for seed in range(4)]
    options = ProductionOptions.resolve({"method": "dynamic_panel"})
    fits = [fit_sector(accounts_panel(each, options), specify(options)) for each in sectors]
    assert np.mean([fit.elasticities["capital"] for fit in fits]) == pytest.approx(0.2, abs=0.005)


@pytest.mark.slow
def test_the_dynamic_panel_leans_less_to_least_squares_than_two_step_gmm():
    """In pairs, since the estimates vary between sectors by far more than the two differ."""

    def materials(moments):
        options = ProductionOptions.resolve({"method": "dynamic_panel", "moments": moments})
        fits = (fit_sector(accounts_panel(each, options), specify(options)) for each in sectors)
        return np.array([fit.elasticities.get("materials", np.nan) for fit in fits])

    sectors = [accounts(Industry(firms=200), seed) for seed in range(30)]
    towards_least_squares = materials("paper") - materials("extended")
    assert (towards_least_squares > 0).sum() > 3 * (towards_least_squares <= 0).sum()


@pytest.mark.parametrize("markdown", [1, 1.4])
def test_markdowns_and_ravals_gap(markdown):
    _, rows = estimate("op", Industry(markdown=markdown))
    assert rows.markdown.to_numpy() == pytest.approx(rows.true_markdown.to_numpy(), rel=0.05)
    found = sector_totals(rows)["S01"].raval
    assert [found["log_gap"], found["gap_trend"]] == pytest.approx([np.log(markdown), 0], abs=0.05)
    logs = np.log(pd.DataFrame({"m": rows.markup, "l": rows.markup * rows.markdown}))
    within = logs - logs.groupby(rows.year).transform("mean")
    assert found["correlation"] == pytest.approx(within.m.corr(within.l))


@pytest.mark.parametrize(
    ("method", "column", "factor", "given"),
    [
        ("cost_share", "labor_cost", 1e-3, {}),
        ("cost_share", "hours", 1, {"free": ["hours", "materials"]}),
        ("cost_share", "labor_cost", 30, {}),
        ("cost_share", "sales", 1e-3, {}),
        ("gnr", "materials", 60, {"form": "cobb_douglas"}),
        ("ols", "materials", 60, {}),
        ("ols", "sales", 1e3, {}),
    ],
)
def test_amounts_in_other_units_give_no_markups(method, column, factor, given):
    def change(rows):
        rows = rows.assign(hours=rows.labor_cost / 20)
        return rows.assign(**{column: rows[column] * factor})

    _, rows = estimate(method, Industry(firms=50), change, **given)
    assert set(rows.status) == {"inconsistent_inputs"}
    assert rows.markup.isna().all()


@pytest.mark.parametrize("flaw", FLAWS)
def test_every_flaw_changes_the_data(flaw):
    mild, severe = (dataset(0.02, 0, [f"{flaw}={each}"]) for each in ("mild", "severe"))
    assert not mild.tables["firm_accounts"].equals(severe.tables["firm_accounts"])
    assert not severe.tables["firm_accounts"].duplicated(["firm_id", "year"]).any()
    assert ProductionOptions.resolve(severe.options)


@pytest.mark.slow
def test_exit_is_corrected_for_where_the_proxy_is_inexact():
    fit, _ = estimate("acf", Industry(firms=2500, exit=0.1))
    assert list(fit.elasticities.values())[:3] == pytest.approx([0.25, 0.5, 0.2], abs=0.05)


@pytest.mark.parametrize(("method", "is_ok"), [("acf", False), ("lp", True)])
def test_gmm_on_lags_alone_is_not_ok_on_few_firms(method, is_ok):
    fit, _ = estimate(method, Industry("value_added", firms=45, years=30))
    assert (fit.usable, fit.status == "ok") == (True, is_ok)
