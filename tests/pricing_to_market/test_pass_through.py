"""Months and quarters, lags, imports, invoicing currencies and tariffs."""

import numpy as np
import pandas as pd
import pyfixest as pf
import pytest

from markuplake.simulate.pricing_to_market import linear_dataset
from tests.lakes import assert_same_rows
from tests.pricing_to_market.panels import by_key, random_trade, reference, with_effects

CUSTOMS, RATES = random_trade(0)
TERMS = ["log_rate", "log_rate_lag1", "log_rate_lag2", "log_tariff"]


def daily_trade():
    """Three years of months with holes, rates twice a month with a gap, and tariffs by product."""
    customs, months = random_trade(1, firms=12, years=36)
    for frame in (customs, months):
        frame["year"], month = np.divmod(frame["year"] - 2000 + 12 * 2000, 12)
        frame["month"] = month + 1
    days = pd.concat([months.assign(day=3), months.assign(day=20, rate=months["cpi"])])
    days = days.query("not (country == 'JP' and year == 2001 and month in (4, 5, 6))")
    days = days.assign(date=pd.to_datetime(days[["year", "month", "day"]]))
    tariffs = customs[["country", "product", "year"]].drop_duplicates()
    tariffs["output_tariff"] = np.random.default_rng(0).uniform(0, 0.4, len(tariffs))
    return customs, days, tariffs.query("not (country == 'BR' and year == 2002)")


@pytest.mark.parametrize(("frequency", "months"), [("month", 1), ("quarter", 3)])
def test_lags_tariffs_and_pass_through_match_pyfixest(fit, frequency, months):
    customs, days, tariffs = daily_trade()
    others = customs.assign(flow="export", value=1.0)
    given = pd.concat([customs.assign(flow="import"), others]), days[["country", "date", "rate"]]
    broad = tariffs.assign(product=tariffs["product"].str[:6])
    options = {"frequency": frequency, "lags": 2, "flow": "import", "cluster": "none"}
    ours = by_key(fit(*given, tariffs=broad, **options).estimates)

    for frame in (customs, days):
        frame["time"] = (12 * frame["year"] + frame["month"] - 1) // months
    keys = ["firm_id", "product", "country", "year", "time"]
    cells = customs.groupby(keys, as_index=False)[["value", "quantity"]].sum().merge(tariffs)
    logs = np.log(days["rate"]).groupby([days["country"], days["time"]]).mean()
    rates = np.exp(logs).reset_index()
    for lag in (1, 2):
        rates[f"log_rate_lag{lag}"] = [logs.get((c, t - lag)) for c, t in logs.index]
    rows = with_effects(cells, rates.dropna()).eval("log_tariff = log(1 + output_tariff)")
    series = rows.sort_values("time").groupby(["fi", "country"])
    changes = series[["log_price", *TERMS]].diff().dropna()
    formula = f"log_price ~ {' + '.join(TERMS)}"
    for model, expected in [
        ("tpsfe", reference(f"{formula} | fit + fidD", rows)),
        ("pass_through", pf.feols(formula, changes, vcov="hetero")),
    ]:
        first = ours[model, "all", "log_rate"]
        assert first.diagnostics["imports"] == 1
        dof = first.diagnostics["residual_dof"]
        scale = np.sqrt(first.n_identifying / dof) if model == "tpsfe" else 1
        assert first.n_obs == len(rows)
        sums = {term: [term] for term in TERMS} | {"log_rate_cumulative": TERMS[:3]}
        for term, parts in sums.items():
            weights = expected.coef().index.isin(parts)
            error = scale * np.sqrt(weights @ expected._vcov @ weights)
            found = ours[model, "all", term]
            assert (found.estimate, found.std_error) == pytest.approx(
                (expected.coef()[parts].sum(), error), rel=1e-6
            ), (model, term)
        assert ours[model, "all", "log_rate_lag1"].diagnostics["cumulative"] == pytest.approx(
            expected.coef()[TERMS[:2]].sum()
        )


def test_a_path_is_recovered_for_each_invoicing_currency(fit):
    data = linear_dataset(
        0,
        ["gross_errors=mild"],
        firms=250,
        destinations=12,
        frequency="month",
        periods=36,
        path=[0.2, 0.1, 0.05],
        invoicing={"producer": 0, "local": 2.5, "vehicle": 1},
        tariff=-0.4,
        shipping=0.8,
    )
    customs, rates, tariffs = data.tables.values()
    dates = pd.to_datetime(rates[["year", "month"]].assign(day=15)).dt.date
    rates = rates[["country", "rate"]].assign(date=dates)
    tariffs = tariffs.assign(product=customs["product"][0][:6])
    result = fit(customs, rates, tariffs=tariffs, descriptives=True, **data.options)
    found = by_key(result.estimates)
    for key, truth in data.truth.items():
        row = found[key]
        assert row.status == "ok", key
        assert row.estimate == pytest.approx(truth, abs=3 * row.std_error), key
    local = found["tpsfe", "invoicing=local", "log_rate_cumulative"]
    assert local.ci_high - local.ci_low < 0.3
    compared = "invoicing=local minus invoicing=producer"
    assert found["tpsfe_difference", compared, "log_rate_cumulative"].p_value < 0.001
    assert result.panel.select("first_month").distinct().count() == 12
    years = customs.drop_duplicates(["firm_id", "country", "year"])
    assert result.units.first().n_obs == len(years)


def test_a_yearly_job_averages_the_logs_of_finer_rates_however_they_are_dated(fit):
    halves = pd.concat(RATES.assign(month=m, rate=RATES["rate"] * f) for m, f in ((2, 2), (8, 0.5)))
    stamps = pd.to_datetime(halves[["year", "month"]].assign(day=1))
    as_text = halves.drop(columns=["year", "month"]).assign(date=stamps.dt.strftime("%Y-%m-%d"))
    # The year's own row gives the control, and its rate yields to the months'.
    mixed = pd.concat([halves.assign(cpi=np.nan), RATES.assign(rate=7.0)])

    def estimates(rates):
        result = fit(rates=rates, controls=["cpi"], cluster="destination", splits=["country"])
        return result.estimates.drop("diagnostics")

    expected = estimates(RATES)
    for rates in (as_text, mixed):
        assert_same_rows(estimates(rates), expected)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, "vehicle local local local producer vehicle local"),
        (
            {"flow": "import", "home_currency": "usd"},
            "vehicle producer producer producer vehicle local producer",
        ),
        ({"home_country": "DE"}, "producer producer local local vehicle vehicle local"),
    ],
)
def test_whose_currency_an_invoice_is_in(fit, options, expected):
    invoices = [
        *(("SI", 2006, "EUR"), ("SI", 2007, "eur "), ("SI", 2006, "SIT"), ("JP", 2006, "JPY")),
        *(("JP", 2006, "GBP"), ("JP", 2006, "USD"), ("BR", 2006, "XYZ")),
    ]
    customs = pd.DataFrame(invoices, columns=["country", "year", "currency"]).assign(
        firm_id=list("abcdefg"),
        product="1",
        value=1.0,
        quantity=1.0,
        flow=options.get("flow", "export"),
    )
    rates = RATES.replace({"country": {"FR": "SI"}})
    rates["currency"] = np.where(rates["country"] == "BR", "XYZ", None)
    panel = fit(customs, rates, splits=["invoicing"], **options).panel.orderBy("firm_id")
    assert [row["invoicing"] for row in panel.collect()] == expected.split()


def test_tariffs_by_industry_in_percent_with_a_country_unlisted_and_a_year_missing(fit):
    products = pd.DataFrame({"product": ["610910", "721420"], "industry": ["cloth", "steel"]})
    tariffs = RATES.query("country != 'BR' and year != 2003").merge(products, how="cross")
    tariffs["output_tariff"] = 10 * tariffs["cpi"] + (tariffs["industry"] == "steel")
    given = tariffs[["country", "year", "industry", "output_tariff"]].replace("JP", "Japan")
    result = fit(products=products, tariffs=given)
    panel = result.panel.toPandas().assign(product=lambda rows: rows["product"].str[:6])
    both = panel.merge(tariffs, "left", ["country", "year", "product"])
    np.testing.assert_allclose(both["log_tariff"], np.log1p(both["output_tariff"].fillna(0) / 100))
    line = result.sample_flow.where("step LIKE '%tariff%'").first()
    assert line.rows_before - line.rows_after == len(
        CUSTOMS.query("country != 'BR' and year == 2003")
    )


def test_another_jobs_tariffs_are_left_alone(fit):
    tariffs = pd.DataFrame(
        {"country": ["CL"], "year": 2001, "industry": "84", "output_tariff": 0.1}
    )
    assert "log_tariff" not in fit(tariffs=tariffs).panel.columns
