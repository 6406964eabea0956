import inspect

import numpy as np
import pandas as pd
import pyfixest as pf
import pytest

from markuplake import MarkuplakeError, pricing_to_market
from markuplake.schemas.jobs.pricing_to_market import PricingToMarketOptions
from tests.lakes import assert_same_rows
from tests.pricing_to_market.panels import by_key, kernel_estimates, random_trade, with_effects

TPSFE = ("tpsfe", "all", "log_rate")
CUSTOMS, RATES = random_trade(0)
EXPECTED = kernel_estimates(CUSTOMS, RATES)[TPSFE]


@pytest.fixture(scope="module")
def full(fit):
    firm = CUSTOMS["firm_id"].str[1:].astype(int)
    kinds = ["国有企业", "中外合资企业", "Private enterprise", "个体工商户"]
    customs = CUSTOMS.assign(**{"ownership": np.array(kinds)[firm % 4], "my `a.b`": firm % 2})
    products = pd.DataFrame(
        {"product": ["610910", "72142000"], "rauch": ["differentiated", "exchange"]}
    )
    splits = ["size", "ownership", "rauch", "my `a.b`", ["period", "differentiation"]]
    return fit(
        customs,
        products=products,
        controls=["cpi"],
        splits=splits,
        periods=["2000-2003", [2004, 2007]],
        descriptives=True,
    )


def test_the_panel_has_the_patterns_and_demeanings(full):
    keys = ["firm_id", "product", "country", "year"]
    ours = full.panel.toPandas().sort_values(keys, ignore_index=True)
    expected = with_effects(CUSTOMS, RATES).sort_values(keys, ignore_index=True)
    assert ours[["pattern", "identifying"]].equals(expected[["pattern", "identifying"]])
    share = expected["value"] / expected.groupby("fit")["value"].transform("sum")
    np.testing.assert_allclose(ours["destination_share"], share)
    for name in ("log_price", "log_quantity", "log_rate", "log_cpi"):
        once = expected[name] - expected.groupby("fit")[name].transform("mean")
        twice = once - once.groupby(expected["fidD"]).transform("mean")
        np.testing.assert_allclose(
            ours[[f"{name}_within", f"{name}_demeaned"]].T, [once, twice], atol=1e-12
        )


def test_each_split_equals_a_run_on_its_rows(full):
    firm = CUSTOMS["firm_id"].str[1:].astype(int)
    revenue = CUSTOMS.groupby(["product", "year", "firm_id"])["value"].sum().sort_values()
    top = {
        key
        for _, firms in revenue.groupby(["product", "year"])
        for key in np.array_split(firms.index, 3)[2]
    }
    subsets = {
        "all": firm >= 0,
        "size=large": CUSTOMS.set_index(["product", "year", "firm_id"]).index.isin(top),
        "ownership=state": firm % 4 == 0,
        "ownership=foreign_invested": firm % 4 == 1,
        "ownership=private": firm % 4 == 2,
        "ownership=other": firm % 4 == 3,
        "rauch=differentiated": CUSTOMS["product"] == "61091000",
        "my `a.b`=1": firm % 2 == 1,
        "period=2004-2007, differentiation=low": CUSTOMS.eval("year > 2003 and unit == '千克'"),
    }
    ours = by_key(full.estimates)
    for sample, rows in subsets.items():
        expected = kernel_estimates(CUSTOMS[rows], RATES, ["log_cpi"])[TPSFE]
        found = ours["tpsfe", sample, "log_rate"]
        assert (found.estimate, found.std_error, found.n_obs) == pytest.approx(
            (expected.estimate, expected.std_error, expected.n_obs)
        ), sample


def test_descriptive_tables(full):
    rows = with_effects(CUSTOMS, RATES)
    lives = rows.groupby("fi")[["year", "pattern"]].nunique().query("year > 1").value_counts()
    patterns = full.patterns.toPandas().set_index(["years_exported", "unique_patterns"])
    assert patterns["firm_products"].to_dict() == lives.to_dict()
    np.testing.assert_allclose(patterns.groupby("years_exported")["share"].sum(), 1)

    firms = (
        rows.query("year == 2001").groupby("firm_id").agg({"country": "nunique", "value": "sum"})
    )
    several = firms.query("country > 1")
    cell = full.destinations.where("year = 2001 AND destinations = '2-5'").first()
    assert cell.n_firms == len(several)
    assert cell.value_share == pytest.approx(several["value"].sum() / firms["value"].sum())

    shares = {(r.rauch, r.differentiation): r.obs_share for r in full.rauch.collect()}
    counted = (CUSTOMS["unit"] == "件").mean()
    assert shares == pytest.approx(
        {("differentiated", "high"): counted, ("exchange", "low"): 1 - counted}
    )


def test_units_and_the_identifying_sample(full):
    shares = {(r.unit, r.differentiation): r.value_share for r in full.units.collect()}
    counted = CUSTOMS.query("unit == '件'")["value"].sum() / CUSTOMS["value"].sum()
    assert shares == pytest.approx({("件", "high"): counted, ("千克", "low"): 1 - counted})

    rows = with_effects(CUSTOMS, RATES)
    used, sizes = rows[rows["identifying"]], rows.groupby("firm_id")["value"].sum()
    found = {row["sample"]: row for row in full.identifying_sample.collect()}
    for name, part in (("all", rows), ("identifying", used)):
        firms = part["firm_id"].unique()
        assert tuple(found[name])[1:] == pytest.approx(
            (
                *(len(part), len(part) / len(rows), len(firms), len(firms) / len(sizes)),
                *(part["value"].sum(), part["value"].sum() / sizes.sum(), sizes[firms].mean()),
                part.groupby("fit").size().mean(),
            )
        )


def test_classification_rolls_up_only_where_all_codes_agree(fit):
    units = {
        "11111101": "台",
        "11111102": " 千个",
        "22222201": "u",
        "22222202": "KG",
        "33333301": "箱",
        "44444401": "9",
    }
    customs = CUSTOMS.head(len(units)).assign(product=list(units), unit=list(units.values()))
    table = fit(customs, descriptives=True, unit_classes={9: "low"}).classification
    assert {r.product: (r.differentiation, r.hs6_differentiation) for r in table.collect()} == {
        "11111101": ("high", "high"),
        "11111102": ("high", "high"),
        "22222201": ("high", None),
        "22222202": ("low", None),
        "33333301": (None, None),
        "44444401": ("low", "low"),
    }


def test_comparison_estimators_match_pyfixest(fit):
    rows = with_effects(CUSTOMS, RATES).sort_values("year")
    changes = rows.groupby(["fi", "country"])[["log_price", "log_rate"]].diff()
    changes = changes.assign(year=rows["year"], firm_id=rows["firm_id"]).dropna()
    ours = by_key(fit(comparisons=None, cluster="firm").estimates)
    for model, data, effects in [
        ("ols", rows, ""),
        ("d+t", rows, "| country + year"),
        ("fid+t", rows, "| fi^country + year"),
        ("fit+d", rows, "| fit + country"),
        ("s_difference", changes, ""),
        ("s_difference+t", changes, "| year"),
    ]:
        expected = pf.feols(f"log_price ~ log_rate {effects}", data, vcov={"CRV1": "firm_id"})
        found = ours[model, "all", "log_rate"]
        assert found.estimate == pytest.approx(expected.coef()["log_rate"], abs=1e-7), model
        assert found.std_error == pytest.approx(expected.se()["log_rate"], rel=1e-6), model
    clustered = kernel_estimates(CUSTOMS, RATES, cluster="firm")[TPSFE]
    assert ours[TPSFE].std_error == pytest.approx(clustered.std_error)


@pytest.mark.parametrize("partitions", [1, 7])
def test_partitions_and_row_order_change_nothing(spark, partitions):
    settings = {"spark.sql.shuffle.partitions": partitions, "spark.sql.adaptive.enabled": "false"}
    before = {key: spark.conf.get(key) for key in settings}
    customs = spark.createDataFrame(CUSTOMS.sample(frac=1, random_state=partitions))
    try:
        for key, value in settings.items():
            spark.conf.set(key, value)
        result = pricing_to_market(
            customs.repartition(partitions),
            spark.createDataFrame(RATES),
            comparisons=False,
            descriptives=False,
        )
    finally:
        for key, value in before.items():
            spark.conf.set(key, value)
    found = by_key(result.estimates)[TPSFE]
    assert (found.estimate, found.std_error) == pytest.approx(
        (EXPECTED.estimate, EXPECTED.std_error), rel=1e-12
    )


def test_every_dropped_row_is_accounted_for_and_goes_before_patterns_form(fit):
    parts = [
        CUSTOMS.assign(value=CUSTOMS["value"] * s, quantity=CUSTOMS["quantity"] * s)
        for s in (0.25, 0.75)
    ]
    junk = [
        CUSTOMS.head(2).assign(flow="import"),
        CUSTOMS.head(3).assign(value=-5.0, quantity=-1.0),
        CUSTOMS.head(4).assign(quantity=0.0),
        CUSTOMS.head(5).assign(country="USA"),
        CUSTOMS.head(6).assign(country="XQ"),
    ]
    customs = pd.concat([*parts, *junk]).fillna({"flow": "export"})
    rates = RATES.assign(cpi=RATES["cpi"].mask(RATES.eval("country == 'JP' and year == 2002")))
    result = fit(customs, rates, controls=["cpi"], exclude_countries=["US"], missing_rates="drop")

    no_cpi = CUSTOMS.eval("country == 'JP' and year == 2002")
    flow = result.sample_flow.toPandas().sort_values("step_number")
    kept = len(CUSTOMS) - no_cpi.sum()
    assert (flow["rows_before"] - flow["rows_after"]).tolist() == [
        0,
        2,
        7,
        5,
        6,
        2 * no_cpi.sum(),
        kept,
        0,
        0,
    ]
    assert flow["rows_before"].tolist() == [len(customs), *flow["rows_after"][:-1]]
    expected = kernel_estimates(CUSTOMS[~no_cpi], RATES, ["log_cpi"])[TPSFE]
    assert by_key(result.estimates)[TPSFE].estimate == pytest.approx(expected.estimate)


def test_dollar_values_and_world_bank_rates_give_the_exporters_prices(fit):
    yuan_per_dollar = pd.Series(np.linspace(8.3, 6.1, 8), range(2000, 2008))
    per_dollar = pd.concat(
        [
            RATES.assign(rate=RATES["year"].map(yuan_per_dollar) / RATES["rate"]),
            pd.DataFrame(
                {"country": "CHN", "year": yuan_per_dollar.index, "rate": yuan_per_dollar}
            ),
            pd.DataFrame({"country": "USA", "year": yuan_per_dollar.index, "rate": 1.0}),
        ]
    )
    in_dollars = CUSTOMS.assign(value=CUSTOMS["value"] / CUSTOMS["year"].map(yuan_per_dollar))
    options = {
        "rate_direction": "destination_per_exporter",
        "home_country": "CN",
        "value_currency": "US",
    }
    panel = fit(in_dollars, per_dollar, **options).panel.toPandas()
    both = panel.merge(with_effects(CUSTOMS, RATES), on=["firm_id", "product", "country", "year"])
    assert len(both) == len(CUSTOMS)
    np.testing.assert_allclose(
        both[["log_price_x", "log_rate_x"]], both[["log_price_y", "log_rate_y"]], atol=1e-12
    )


def test_the_papers_preset(fit):
    modes = np.where(CUSTOMS["year"] % 2, "一般贸易", "进料加工贸易")
    customs = pd.concat([CUSTOMS.assign(trade_mode=modes), CUSTOMS.head(9).assign(country="HK")])
    result = fit(customs, preset="paper")

    merged = CUSTOMS.assign(product=CUSTOMS["product"] + modes).replace({"country": {"FR": "DE"}})
    keys = ["firm_id", "product", "country", "year"]
    merged = merged.groupby(keys, as_index=False)[["value", "quantity"]].sum()
    last, kept = {}, []
    for row in merged.itertuples():
        price = np.log(row.value / row.quantity)
        kept.append(abs(price - last.get(row[1:4], np.inf)) >= 0.05)
        if kept[-1]:
            last[row[1:4]] = price
    expected = kernel_estimates(merged[kept], RATES)[TPSFE]
    ours = by_key(result.estimates)
    assert (ours[TPSFE].estimate, ours[TPSFE].n_obs) == pytest.approx(
        (expected.estimate, sum(kept))
    )
    assert {term for model, _, term in ours if model == "cmde"} == {
        "log_price",
        "log_cpi",
        "import_share",
    }
    assert {r.country for r in result.panel.select("country").distinct().collect()} == {
        "BR",
        "JP",
        "eurozone",
    }


def test_a_country_joins_the_eurozone_in_its_year_and_a_new_unit_starts_a_new_series(fit):
    names = {"country": {"FR": "SI"}}
    customs = CUSTOMS.replace(names).assign(unit=lambda r: np.where(r["year"] < 2004, "kg", "t"))
    panel = fit(customs, RATES.replace(names), eurozone="by_entry_year").panel.toPandas()
    assert set(panel.query("country == 'SI'")["year"]) == set(range(2000, 2007))
    assert panel["value"].sum() == pytest.approx(CUSTOMS["value"].sum())
    assert panel["n_years"].max() <= 4


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (
            {"rates": RATES.query("country != 'JP'")},
            r"no rate for JP \(\d+ rows\).*exclude_countries",
        ),
        (
            {"rates": pd.concat([RATES, RATES.head(1).assign(rate=9.0)])},
            "different rows for BR in 2000",
        ),
        ({"customs": CUSTOMS.assign(quantity=0.0)}, "empty.*value and quantity.*mapped"),
        ({"customs": CUSTOMS.drop(columns="quantity")}, "customs has no column 'quantity'"),
        ({"exclude_countries": ["BR", "DE", "FR", "JP"]}, "empty.*exclude_countries"),
        ({"controls": ["gdp"]}, "exchange_rates has no column 'gdp'"),
        ({"control": ["cpi"]}, "Did you mean 'controls'"),
        ({"splits": ["rauch"]}, "rauch, a column of neither"),
        ({"splits": ["period"]}, "add periods"),
        ({"periods": ["2000-2004", "2004-2007"]}, "overlap"),
        ({"value_currency": "US"}, "no rate for that country"),
        ({"frequency": "month"}, "customs has no column 'month'"),
        ({"customs": CUSTOMS.assign(month=1), "frequency": "quarter"}, "no rates for each quarter"),
        ({"lags": 9}, "every lag.*earlier rates"),
        ({"flow": "import"}, "no column 'flow'"),
        ({"splits": ["invoicing"]}, "no column 'currency'"),
        ({"customs": CUSTOMS.assign(currency="JPY"), "splits": ["invoicing"]}, "Set home_currency"),
        ({"home_currency": "GBP"}, "only by the split invoicing"),
        ({"tariff_column": "duty"}, "no input tariffs"),
        ({"gross_error_factor": 0.5}, "above 1"),
    ],
)
def test_mistakes_name_their_cause_and_fix(fit, arguments, message):
    with pytest.raises(MarkuplakeError, match=message):
        fit(**arguments)


def test_customs_with_no_rows_is_named(spark):
    customs, rates = map(spark.createDataFrame, (CUSTOMS, RATES))
    with pytest.raises(MarkuplakeError, match="customs has no rows"):
        pricing_to_market(customs.limit(0), rates)


def test_every_option_is_a_documented_keyword():
    parameters = inspect.signature(pricing_to_market).parameters
    keywords = [name for name, p in parameters.items() if p.kind is p.KEYWORD_ONLY]
    assert keywords == ["preset", "seed", *PricingToMarketOptions.model_fields]
    assert [name for name in parameters if f"{name}: " not in pricing_to_market.__doc__] == []


def test_without_the_panel_the_estimates_are_the_same_and_count_their_firms(fit):
    whole, small = (fit(CUSTOMS, panel=panel) for panel in (True, False))
    assert small.panel is None
    assert_same_rows(*(each.estimates.drop("diagnostics") for each in (small, whole)), 1e-12)

    rows = whole.panel.toPandas().sort_values("year")
    later = rows.duplicated(["firm_id", "product", "country"])
    found = {row.model: row.diagnostics for row in small.estimates.collect()}
    for model, used in {"tpsfe": rows["identifying"], "pass_through": later}.items():
        values = rows[used].groupby("firm_id")["value"].sum()
        assert found[model]["n_firms"] == len(values)
        assert found[model]["top_2_share"] == pytest.approx(values.nlargest(2).sum() / values.sum())
