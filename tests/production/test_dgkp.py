"""The multi-product method on simulated economies, without Spark."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from markuplake.simulate.production import COBB_DOUGLAS, TRANSLOG, Economy, simulate
from markuplake.udfs.production.fit_and_resample import draw_firms, fit_sector, resample
from markuplake.udfs.production.regressors import arranged
from markuplake.udfs.production.specification import USABLE, SectorFit, specify
from tests.production.panels import markups_of, product_options, product_panel, with_truth

LINEAR = Economy(firms=1000, technology=COBB_DOUGLAS)
SMALL = replace(LINEAR, firms=250)


def estimate(economy, seed=0, change=None, **given):
    form = "cobb_douglas" if economy.technology == COBB_DOUGLAS else "translog"
    simulation, options = simulate(economy, seed), product_options(form=form, **given)
    tables = change(simulation.tables) if change else simulation.tables
    panel = product_panel(tables, options)
    fit = fit_sector(panel, specify(options))
    return fit, with_truth(markups_of(panel, options, {"S01": fit}), simulation)


@cache
def baseline():
    return estimate(SMALL)


def markup_errors(rows):
    return np.log(rows.markup / rows.true_markup)[rows.n_products > 1].abs()


@pytest.mark.parametrize(
    "economy",
    [
        LINEAR,
        Economy(firms=1000),
        pytest.param(replace(LINEAR, markup_shocks=0.1), marks=pytest.mark.slow),
    ],
    ids=["cobb_douglas", "translog", "markup_shocks"],
)
def test_elasticities_and_markups_are_recovered(economy):
    fit, rows = estimate(economy)
    assert fit.status == "ok"
    for at, name in enumerate(COBB_DOUGLAS):
        assert rows[f"elasticity_{at}"].mean() == pytest.approx(
            rows[f"true_{name}"].mean(), abs=0.03
        )
    assert fit.coefficients["input_price:log_price"] == pytest.approx(0.8, abs=0.05)
    assert markup_errors(rows).median() < 0.1


def test_ignoring_input_prices_biases_the_elasticities():
    fit, _ = estimate(SMALL, input_price_control=False)
    assert abs(fit.elasticities["materials"] - COBB_DOUGLAS["materials"]) > 0.2
    assert not any(term.startswith("input_price") for term in fit.coefficients)


@pytest.mark.parametrize("seed", range(3))
def test_an_unidentified_elasticity_gives_no_number(seed):
    economy = replace(SMALL, markup_on_tariff=0, materials_price_on_tariff=0)
    fit, rows = estimate(economy, seed)
    assert fit.status == "not_identified"
    assert not fit.coefficients
    assert rows.markup.isna().all()
    assert set(rows.status) == {"not_identified"}


def test_a_named_instrument_does_the_work_of_current_tariffs():
    named = ["output_tariff", "input_tariff", "lag(labor_cost)", "lag(capital)"]
    fit, _ = estimate(SMALL, moments="paper", instruments=named)
    assert fit.elasticities["materials"] == pytest.approx(0.65, abs=0.05)


@pytest.mark.slow
def test_badly_fitting_moments_fall_back_on_the_unscaled_criterion():
    options = product_options(form="cobb_douglas")
    tables = simulate(Economy(firms=400, years=8, sectors=2, technology=COBB_DOUGLAS)).tables
    panel = product_panel(tables, options).query("sector == 'S01'")
    # A resample carries its parent's misfit as well as its own.
    fits = [
        fit_sector(resample(panel, draw_firms(400, 3, each)), specify(options)) for each in range(4)
    ]
    fallen_back = [fit for fit in fits if "unscaled_criterion" in fit.diagnostics]
    assert fallen_back
    for fit in fallen_back:
        assert fit.status != "ok"
        assert fit.elasticities["materials"] == pytest.approx(0.65, abs=0.1)


def test_constant_returns_are_imposed():
    fit, _ = estimate(SMALL, constant_returns=True)
    assert fit.elasticities["returns_to_scale"] == pytest.approx(1)
    assert fit.elasticities["materials"] == pytest.approx(0.65, abs=0.05)


def test_the_selection_correction_can_be_turned_off():
    fit, _ = estimate(SMALL, selection_correction=False)
    assert "the selection correction" not in baseline()[0].left_out
    assert 1e-6 < abs(fit.elasticities["capital"] - baseline()[0].elasticities["capital"]) < 0.03


def test_units_of_quantity_and_money_change_no_markup():
    def rescale(tables):
        products, accounts = tables["firm_products"].copy(), tables["firm_accounts"].copy()
        products["quantity"] *= 10.0 ** (products["product"].str[1:].astype(int) % 5)
        products["revenue"] *= 1e6
        accounts[["labor_cost", "materials", "capital"]] *= 1e6
        return tables | {"firm_products": products, "firm_accounts": accounts}

    _, rows = estimate(SMALL, change=rescale)
    assert rows.markup.to_numpy() == pytest.approx(baseline()[1].markup.to_numpy(), rel=1e-5)


def test_row_order_changes_nothing():
    options = product_options(form="cobb_douglas")
    panel = product_panel(simulate(SMALL).tables, options)
    assert (
        fit_sector(arranged(panel.sample(frac=1, random_state=0)), specify(options))
        == baseline()[0]
    )


def test_locations_enter_the_input_price():
    def dearer_north(tables):
        accounts = tables["firm_accounts"].copy()
        north = (accounts.firm_id.str[1:].astype(int) + accounts.year // 4) % 3 == 0
        accounts["location"] = np.where(north, "north", "south")
        accounts.loc[north, ["labor_cost", "materials", "capital"]] *= np.exp(0.3)
        return tables | {"firm_accounts": accounts}

    fit, _ = estimate(SMALL, change=dearer_north)
    assert fit.coefficients["input_price:location=north"] == pytest.approx(0.3, abs=0.05)
    assert fit.left_out == ["investment_rate"]


def test_a_product_that_no_single_product_firm_makes_gets_an_imputed_intercept():
    def rename(tables):
        products = tables["firm_products"].copy()
        several = products.duplicated(["firm_id", "year"], keep=False)
        products["unit"] = np.where(several & (products["product"] == "P01"), "g", "kg")
        products.loc[products.unit == "g", "quantity"] *= 1000
        return tables | {"firm_products": products}

    _, rows = estimate(SMALL, change=rename)
    assert (rows.intercept_imputed == (rows.unit == "g")).all()
    assert markup_errors(rows[rows.intercept_imputed]).median() < 0.1


@pytest.mark.parametrize("preset", ["recommended", "paper"])
@pytest.mark.parametrize(
    "fault",
    [
        lambda rows: rows.assign(quantity=rows.revenue),
        lambda rows: rows.assign(quantity=1.0),
        lambda rows: rows.assign(product=rows.firm_id + rows["product"]),
        lambda rows: rows[rows.duplicated(["firm_id", "year"], keep=False)],
        lambda rows: rows[rows.year % 2 == 0],
        lambda rows: rows.assign(industry=rows.industry.where(rows.year > 2004, "untaxed")),
    ],
    ids=["one_price", "one_quantity", "monopolies", "no_single_products", "no_lags", "tariff_gaps"],
)
def test_awkward_data_give_every_row_a_markup_or_a_reason(fault, preset):
    def change(tables):
        return tables | {"firm_products": fault(tables["firm_products"])}

    fit, rows = estimate(replace(SMALL, firms=80, years=8), change=change, preset=preset)
    assert fit.status != "numerical_failure"
    assert (rows.status.isin(USABLE) == (rows.markup > 0)).all()


def exact(technology):
    economy = Economy(firms=200, sectors=2, technology=technology, noise=0, unit_spread=0)
    options = product_options(coefficients={"all": {**technology, "input_price:log_price": 0.8}})
    simulation = simulate(economy)
    fits = {sector: SectorFit.supplied(options.coefficients, sector) for sector in ("S01", "S02")}
    return simulation, product_panel(simulation.tables, options), options, fits


@pytest.mark.parametrize("technology", [COBB_DOUGLAS, TRANSLOG], ids=["cobb_douglas", "translog"])
def test_true_coefficients_and_no_noise_give_the_truth(technology):
    simulation, panel, options, fits = exact(technology)
    rows = with_truth(markups_of(panel, options, fits), simulation)
    rows["marginal_cost"] = np.exp(rows.log_marginal_cost)
    assert set(rows.status) == {"ok"}
    assert (rows.n_products > 1).mean() > 0.3
    for name in ("input_share", "markup", "marginal_cost", "productivity"):
        assert rows[name].to_numpy() == pytest.approx(rows[f"true_{name}"].to_numpy(), abs=1e-8)


@pytest.mark.parametrize(
    ("status", "spreads_as"),
    [("too_few_firms", "incomplete_firm"), ("weakly_identified", "weakly_identified")],
)
def test_a_sector_s_trouble_reaches_only_the_firms_that_span_it(status, spreads_as):
    _, panel, options, fits = exact(COBB_DOUGLAS)
    coefficients = fits["S02"].coefficients if status == spreads_as else {}
    rows = markups_of(panel, options, fits | {"S02": SectorFit(status, coefficients)})
    troubled = rows.sector == "S02"
    spans = troubled.groupby([rows.firm, rows.year]).transform("any")
    assert set(rows.status[troubled]) == {status}
    assert set(rows.status[spans & ~troubled]) == {spreads_as}
    assert set(rows.status[~spans]) == {"ok"}
    assert (rows.markup.isna() == (spans & (status != spreads_as))).all()


@pytest.mark.parametrize(
    ("firms", "years", "status"), [(10, 10, "too_few_firms"), (40, 3, "too_few_observations")]
)
def test_a_small_sector_gets_a_status(firms, years, status):
    fit, rows = estimate(Economy(firms=firms, years=years))
    assert fit.status == status
    assert rows.markup.isna().all()


def test_selective_exit_lowers_capitals_elasticity_by_no_more_than_is_allowed_for():
    options = product_options(form="cobb_douglas")
    tables = simulate(Economy(firms=180, technology=COBB_DOUGLAS, exit=0.15)).tables
    fit = fit_sector(product_panel(tables, options), specify(options))
    least, most = fit.bias["elasticities", "capital"]
    assert -0.1 < least < fit.elasticities["capital"] - COBB_DOUGLAS["capital"] < most == 0
    assert ("elasticities", "materials") not in fit.bias
