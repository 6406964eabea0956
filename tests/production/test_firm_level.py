"""The estimators that need only accounts, without Spark."""

from functools import partial

import numpy as np
import pandas as pd
import pyfixest
import pytest
import statsmodels.api as sm

from markuplake.schemas.jobs.production import ProductionOptions
from markuplake.udfs.production.fit_and_resample import (
    draw_firms,
    fit_sector,
    refit_sector,
    resample,
)
from markuplake.udfs.production.specification import specify
from tests.production.panels import firm_panel, markups_of, plants

VALUE_ADDED = {"output": "y", "free": "l", "state": "k", "value_added": True}
GROSS = {"output": "y", "free": "l", "state": "k", "proxy": "m"}
CHILE = {"output": "log_y", "free": ["log_lab1", "log_lab2"], "state": "log_k", "value_added": True}


def estimate(logs, preset="recommended", **given):
    options = ProductionOptions.resolve({"in_logs": True, **given}, preset)
    panel = firm_panel(logs, options)
    fit = fit_sector(panel, specify(options))
    return fit, markups_of(panel, options, {"all": fit})


@pytest.mark.parametrize("order", range(3))
@pytest.mark.parametrize(
    ("method", "proxy", "published"),
    [
        ("op", "log_investment", [0.314, 0.256, 0.168]),
        ("lp", "log_materials", [0.199, 0.169, 0.117]),
        ("acf", "log_materials", [0.646, 0.644, 0.251]),
    ],
)
def test_chilean_plants_give_the_published_figures(reference_data, method, proxy, published, order):
    logs = pd.read_csv(reference_data / "chile_plants/prodest.csv")
    logs = logs.sample(frac=1, random_state=order).assign(
        id=lambda d: d.id * 7919**order % 1_000_003
    )
    fit, rows = estimate(logs, method=method, proxy=proxy, **CHILE)
    assert fit.status == "ok"
    assert [
        round(fit.coefficients[name], 3) for name in ("log_lab1", "log_lab2", "log_k")
    ] == published
    assert set(rows.status) == {"no_cost_share"}
    assert rows.markup.isna().all()
    assert rows.productivity.notna().all()


@pytest.mark.parametrize(
    ("method", "proxy"), [("op", "i"), ("lp", "m"), ("acf", "m"), ("wooldridge", "m")]
)
def test_a_value_added_function_is_recovered(method, proxy):
    fit, _ = estimate(plants(wage_shocks=0.2), method=method, proxy=proxy, **VALUE_ADDED)
    assert fit.status == "ok"
    assert [fit.coefficients[name] for name in "lk"] == pytest.approx([0.6, 0.3], abs=0.02)


@pytest.mark.parametrize("method", ["op", "lp", "acf", "wooldridge"])
def test_two_free_inputs_and_two_controls(method):
    logs, rng = plants(wage_shocks=0.2), np.random.default_rng(1)
    logs["energy"] = rng.normal(size=logs.id.max() + 1)[logs.id] + rng.normal(0, 0.3, len(logs))
    logs["y"] += 0.1 * logs.energy
    logs["age"], logs["region"] = rng.normal(size=len(logs)), np.where(logs.id % 2, "east", "west")
    given = {**VALUE_ADDED, "free": ["l", "energy"], "controls": ["age", "region"]}
    fit, rows = estimate(logs, method=method, proxy="m", flexible="l", **given)
    found = [fit.coefficients[name] for name in ("l", "energy", "k")]
    assert found == pytest.approx([0.6, 0.1, 0.3], abs=0.02)
    assert rows.markup.notna().all()


@pytest.fixture
def colombia(reference_data):
    logs = pd.read_csv(reference_data / "colombia_plants/colombian.csv")
    given = {"output": "RGO", "free": "L", "state": "K", "proxy": "RI", "flexible": "RI"}
    return partial(estimate, logs.assign(cost=logs.RGO + logs.share), flexible_cost="cost", **given)


def test_colombian_plants_get_gross_output_markups(colombia):
    fit, rows = colombia(method="acf", constant_returns=True, preset="paper")
    assert set(rows.status) == {"ok"}
    assert list(fit.elasticities.values())[:3] == pytest.approx([0.079, 0.885, 0.036], abs=5e-4)
    assert 1 < rows.markup.median() < 1.5


def test_gnr_gives_the_published_colombian_elasticities(colombia):
    fit, _ = colombia(method="gnr")
    assert fit.status == "ok"
    found = [fit.elasticities[name] for name in ("L", "K", "RI")]
    assert found == pytest.approx([0.2332, 0.1124, 0.6793], abs=0.01)


def test_a_translog_is_recovered():
    # With smaller wage shocks the square of labour is as persistent as productivity, and so cannot
    # be told from it.
    logs = plants(firms=1000, wage_shocks=0.5)
    logs["y"] += 0.05 * logs.l**2 - 0.08 * logs.l * logs.k
    fit, _ = estimate(logs, method="acf", form="translog", proxy="m", **VALUE_ADDED)
    expected = {"constant": 0, "l": 0.6, "k": 0.3, "l^2": 0.05, "l*k": -0.08, "k^2": 0}
    assert fit.coefficients == pytest.approx(expected, abs=0.03)


def test_gross_output_markups_are_recovered_and_the_correction_removes_the_noise():
    logs = plants(gross=True, wage_shocks=0.2, price_shocks=0.1)
    given = {"controls": "price", "instruments": "price", "flexible": "m", "flexible_cost": "cost"}
    fit, rows = estimate(logs, method="acf", share_correction=True, **GROSS, **given)
    assert [fit.coefficients[name] for name in "lmk"] == pytest.approx([0.25, 0.55, 0.15], abs=0.02)
    assert rows.markup.to_numpy() == pytest.approx(1.25, abs=0.05)
    _, uncorrected = estimate(logs, method="acf", **GROSS, **given)
    assert np.log(uncorrected.markup).std() == pytest.approx(0.05, abs=0.005)


@pytest.mark.parametrize("method", ["acf", "lp", "wooldridge"])
@pytest.mark.parametrize("seed", range(3))
def test_gross_output_without_price_variation_is_not_identified(method, seed):
    fit, rows = estimate(
        plants(seed, firms=500, gross=True, wage_shocks=0.2), method=method, **GROSS
    )
    assert fit.status == "not_identified"
    assert not fit.coefficients
    assert rows.markup.isna().all()


def test_least_squares_matches_statsmodels():
    logs = plants(firms=200, gross=True, price_shocks=0.1)
    fit, rows = estimate(logs, method="ols", **GROSS)
    model = sm.OLS(
        logs.y, sm.add_constant(logs[["l", "m", "k"]]).rename(columns={"const": "constant"})
    )
    expected = model.fit(cov_type="cluster", cov_kwds={"groups": logs.id})
    assert fit.coefficients == pytest.approx(expected.params.to_dict())
    assert fit.std_errors == pytest.approx(expected.bse.drop("constant").to_dict())
    share = np.exp(logs.m - logs.y)[logs.sort_values(["id", "year"]).index]
    assert rows.markup.to_numpy() == pytest.approx(expected.params["m"] / share.to_numpy())


def test_wooldridge_matches_pyfixest():
    logs = plants(firms=200, wage_shocks=0.2)
    fit, _ = estimate(logs, method="wooldridge", proxy="m", **VALUE_ADDED)
    data = logs.join(logs.groupby("id")[["l", "k", "m"]].shift().add_suffix("0")).dropna()
    data = data.assign(kk=data.k0**2, km=data.k0 * data.m0, mm=data.m0**2)
    expected = pyfixest.feols("y ~ k + k0 + m0 + kk + km + mm | l ~ l0", data, vcov={"CRV1": "id"})
    for name in "lk":
        assert fit.coefficients[name] == pytest.approx(expected.coef()[name])
        assert fit.std_errors[name] == pytest.approx(expected.se()[name])


@pytest.mark.parametrize("method", ["acf", "lp", "op", "wooldridge", "ols"])
@pytest.mark.parametrize("fault", ["one_year", "constant_capital", "labour_is_capital"])
def test_degenerate_data_give_a_status_and_no_number(method, fault):
    logs = plants(firms=100, wage_shocks=0.2)
    logs = {
        "one_year": logs[logs.year == 2000].head(30 if method != "ols" else 4),
        "constant_capital": logs.assign(k=1.0),
        "labour_is_capital": logs.assign(l=logs.k),
    }[fault]
    proxy = {} if method == "ols" else {"proxy": "m"}
    fit, rows = estimate(logs, method=method, **proxy, **VALUE_ADDED)
    assert fit.status in ("not_identified", "too_few_observations", "too_few_firms")
    assert not fit.coefficients
    assert rows.productivity.isna().all()


@pytest.mark.parametrize(
    "more",
    [
        {"constant_returns": True},
        {"form": "translog"},
        {"moments": "extended", "year_effects": True},
        {"method": "lp", "year_effects": True},
        {"method": "wooldridge"},
        {"method": "ols", "proxy": None, "window": 5},
    ],
    ids=str,
)
def test_weighting_a_draws_rows_equals_copying_them(more):
    given = {"method": "acf", "output": "y", "free": "l", "state": "k", "proxy": "m"}
    options = ProductionOptions.resolve(given | {"value_added": True, "in_logs": True} | more)
    panel = firm_panel(plants(firms=600, wage_shocks=0.2).sample(frac=0.9, random_state=0), options)
    start = fit_sector(panel, specify(options))
    draws = [*(draw_firms(600, 0, each) for each in range(3)), np.eye(600, dtype=int)[0]]
    weighted = list(refit_sector(panel, specify(options), start, draws))
    assert [fit.status for fit in weighted] == ["ok"] * 3 + ["too_few_firms"]
    for ours, times in zip(weighted, draws, strict=True):
        copied = fit_sector(resample(panel, times), specify(options), start)
        assert ours.coefficients == pytest.approx(copied.coefficients, abs=1e-5)
        assert ours.elasticities == pytest.approx(copied.elasticities, abs=1e-5)
        for year, own in ours.by_year.items() if ours.usable else ():
            assert own.coefficients == pytest.approx(copied.by_year[year].coefficients, abs=1e-5)
        assert (ours.n_obs, ours.n_identifying) == (copied.n_obs, copied.n_identifying)
