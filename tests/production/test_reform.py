"""The regressions' sample, the regressions, the figures and the bootstrap's parts."""

import numpy as np
import pandas as pd
import pyfixest
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from markuplake.jobs.production.reform_regressions import Reform
from markuplake.jobs.production.standard_errors import (
    Replications,
    production_function_estimates,
    regression_estimates,
)
from markuplake.schemas.jobs.production import TARIFFS
from markuplake.simulate.production import TRANSLOG, Economy, simulate
from markuplake.udfs.production.fit_and_resample import draw_firms, resample, with_stability
from markuplake.udfs.production.specification import SectorFit
from markuplake.udfs.production.trade_reform import Analysis, figures, regressions
from markuplake.udfs.stats.regression import regress_arrays
from tests.production.panels import markups_of, product_options, product_panel

COEFFICIENTS = {"all": {**TRANSLOG, "input_price:log_price": 0.8}}
OPTIONS = product_options(
    coefficients=COEFFICIENTS, product_effects=True, reform_years=(2003, 2009), trim=0.03
)
MODELS = regressions(by_product=True, varying=TARIFFS)


@pytest.fixture(scope="module")
def rows():
    panel = product_panel(simulate(Economy(firms=400, sectors=2)).tables, OPTIONS)
    return markups_of(
        panel, OPTIONS, {s: SectorFit.supplied(OPTIONS.coefficients, s) for s in ("S01", "S02")}
    )


@pytest.fixture(scope="module")
def fits(rows):
    return {model: regress_arrays(rows[rows.analysed], each) for model, each in MODELS.items()}


def test_lags_come_from_before_the_trim_and_the_reform_years(rows):
    earlier = rows.assign(year=rows.year + 1)[["firm", "product", "year", "relative_cost"]]
    both = rows.merge(earlier, "left", ["firm", "product", "year"], suffixes=("", "_before"))
    np.testing.assert_array_equal(both.lag_cost, both.relative_cost_before)
    assert rows[rows.analysed & (rows.year == 2003)].lag2_cost.notna().mean() > 0.8
    assert rows.groupby("sector", observed=True).within_trim.mean().to_numpy() == pytest.approx(
        0.94, abs=0.005
    )


def test_a_product_keeps_its_lag_when_its_firm_drops_another():
    tables = simulate(Economy(firms=100, years=3, multi_product=0.5)).tables
    products = tables["firm_products"]
    dropped = (products.year == 2003) & products.duplicated(["firm_id", "year"])
    panel = product_panel(tables | {"firm_products": products[~dropped]}, OPTIONS)
    rows = markups_of(panel, OPTIONS, {"S01": SectorFit.supplied(OPTIONS.coefficients, "S01")})
    before = rows[(rows.year == 2002) & (rows.n_products == 2)]
    both = rows[rows.year == 2003].merge(before, on=["firm", "product"], suffixes=("", "_before"))
    assert len(both) > 10
    assert (both.n_products == 1).all()
    assert both.lag_cost.tolist() == both.relative_cost_before.tolist()


def test_the_top_tenth_is_fixed_in_a_product_s_first_year(rows):
    assert rows[rows.year == 2001].top.mean() == pytest.approx(0.1, abs=0.005)
    assert (rows.groupby(["firm", "product"], observed=True).top.nunique() == 1).all()


@pytest.mark.parametrize(
    ("model", "formula", "term"),
    [
        ("pass_through", "log_price ~ log_marginal_cost | pair", "log_marginal_cost"),
        (
            "pass_through_iv",
            "log_price ~ 1 | pair | log_marginal_cost ~ lag_cost + input_tariff",
            "log_marginal_cost",
        ),
        (
            "tariffs_markup",
            "log_markup ~ output_tariff + input_tariff | pair + trend",
            "input_tariff",
        ),
        (
            "pro_competitive",
            "log_markup ~ output_tariff + relative_cost + square | pair + trend",
            "output_tariff",
        ),
    ],
)
def test_regressions_match_pyfixest(rows, fits, model, formula, term):
    data = rows[rows.analysed].assign(
        pair=lambda d: d.firm_id.astype(str) + d["product"].astype(str),
        trend=lambda d: d.sector.astype(str) + d.year.astype(str),
        square=lambda d: d.relative_cost**2,
    )
    expected = pyfixest.feols(formula, data, fixef_rm="none").coef()[term]
    assert fits[model].coefficient(term) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("family", ["tariffs", "output_tariff"])
def test_tariff_coefficients_add_up(fits, family):
    price, cost, markup = (
        fits[f"{family}_{y}"].coefficients for y in ("price", "marginal_cost", "markup")
    )
    assert price == pytest.approx(cost + markup, abs=1e-10)


def test_figures_are_densities_and_bins(rows):
    found = figures(rows[rows.markup.notna()], Analysis.of(OPTIONS), (2003, 2009))
    assert set(found.figure) == {"density", "by_quantity", "by_sales_share"}
    densities = found[found.figure == "density"].groupby(["variable", "year"])
    assert len(densities) == 6
    for _, density in densities:
        assert density.y.sum() * density.x.diff().mean() == pytest.approx(1)
    markup = found[(found.figure == "density") & (found.variable == "log_markup")]
    centre = (markup.x * markup.n_obs).groupby(markup.year).sum()
    assert centre[2003] > 0 > centre[2009]  # Tariffs fall, and markups with them.


@given(st.integers(-5, 2**40), st.integers(0, 500))
def test_a_firm_drawn_twice_is_two_firms_and_sectors_agree_on_the_draw(seed, replication):
    panel = pd.DataFrame({"firm": np.arange(60) // 3, "year": np.arange(60) % 3})
    panel["source"] = panel.firm
    drawn = resample(panel, draw_firms(20, seed, replication))
    assert sorted(drawn.firm) == sorted(panel.firm)
    assert not drawn.duplicated(["firm", "year"]).any()
    assert (drawn.groupby("firm").source.nunique() == 1).all()
    part = resample(panel[panel.year == 1], draw_firms(20, seed, replication))
    pd.testing.assert_frame_equal(part, drawn[drawn.year == 1].reset_index(drop=True))


@pytest.mark.parametrize(("succeeded", "status"), [(8, "ok"), (4, "bootstrap_failed")])
def test_failed_replications_are_counted(succeeded, status):
    draws = [SectorFit("ok", {"materials": 0.1 * at}) for at in range(succeeded)]
    draws += [SectorFit("implausible", {"materials": 9.0})] * (10 - succeeded)
    fits = {"S": SectorFit("ok", {"materials": 0.6}, n_firms=50)}
    found = production_function_estimates(fits, Replications(10, {"S": draws}), product_options())
    row = next(row for row in found if row.term == "materials")
    assert (row.status, row.diagnostics["replications_failed"]) == (status, 10 - succeeded)
    # The two that failed count as the tails of a normal distribution.
    middle = stats.truncnorm(*stats.norm.ppf([0.1, 0.9])).std()
    expected = 0.1 * np.arange(succeeded).std(ddof=1) / middle if status == "ok" else np.nan
    assert with_stability(fits["S"], draws).status == (
        "ok" if status == "ok" else "weakly_identified"
    )
    assert row.std_error == pytest.approx(expected, nan_ok=True)


def test_the_overall_impact_and_the_larger_of_two_errors(fits):
    fit = fits["tariffs_price"]
    reform = Reform(1, (2003, 2009), {"output_tariff": -0.62, "input_tariff": -0.24}, MODELS, "ok")
    draws = [{"tariffs_price": [0.0, 5.0]}, {"tariffs_price": [0.0, 7.0]}]
    first, second, impact = regression_estimates(
        {"tariffs_price": fit}, reform, Replications(2, {}, draws)
    )
    assert first.std_error == fit.std_error("output_tariff")
    assert second.std_error == pytest.approx(2**0.5)
    assert impact.estimate == pytest.approx(-62 * first.estimate - 24 * second.estimate)
    assert impact.std_error == pytest.approx(24 * 2**0.5)
