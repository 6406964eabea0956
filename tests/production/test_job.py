"""The job on Spark: the preparation, every table, the bootstrap and users' mistakes."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
import pyfixest
import pytest

from markuplake.jobs.production import production, reform_regressions, run
from markuplake.jobs.production.firm_panel import build_panel, industry_tariffs
from markuplake.jobs.shared.sample_flow import SampleFlow
from markuplake.schemas.errors import ConfigError, EmptySampleError, InputError, LimitError
from markuplake.schemas.jobs.production import SPEC, ProductionOptions
from markuplake.simulate.production import COBB_DOUGLAS, TRANSLOG, Economy, simulate
from markuplake.udfs.production.fit_and_resample import draw_firms, fit_sector, resample
from markuplake.udfs.production.specification import specify
from markuplake.udfs.shared import blocks
from tests.lakes import assert_same_rows
from tests.production.panels import markups_of, product_options, product_panel

EXAMPLES = Path(__file__).parents[2] / "conf" / "examples"
OPTIONS = product_options(form="cobb_douglas", bootstrap=6, selection_correction=False, trim=0.03)
KEYS = ["firm_id", "product", "year"]


def frames(spark, tables):
    return {name: spark.createDataFrame(table) for name, table in tables.items()}


def collected(result):
    return {name: frame.toPandas() for name, frame in vars(result).items()}


@dataclass
class Run:
    panel: pd.DataFrame
    """The same panel, prepared by pandas."""
    tables: dict
    progress: list


@pytest.fixture(scope="module")
def done(spark, context):
    """Two sectors that can be estimated, and a third with five firms, in shuffled rows."""
    tables = simulate(Economy(firms=400, years=8, sectors=2, technology=COBB_DOUGLAS)).tables
    products = tables["firm_products"]
    tiny = products.firm_id.isin(["F01", "F02", "F03", "F04", "F05"])
    products.loc[tiny, "sector"] = "tiny"
    tariffs = tables["tariffs"]
    tariffs["delicensed"] = (tariffs.year > 2000 + tariffs.industry.str[1:].astype(int)) * 1.0
    shuffled = {name: table.sample(frac=1, random_state=0) for name, table in tables.items()}
    progress = []
    watched = replace(context, seed=3, on_progress=progress.append)
    result = run(frames(spark, shuffled), OPTIONS, watched)
    for table in SPEC.tables:
        assert getattr(result, table.name.removeprefix("production_")).columns == table.names
    return Run(product_panel(tables, OPTIONS), collected(result), progress)


def test_spark_gives_what_arrays_give(done):
    fits = {
        name: fit_sector(part, specify(OPTIONS))
        for name, part in done.panel.groupby("sector", observed=True)
    }
    expected = (
        markups_of(done.panel, OPTIONS, fits)
        .astype({"firm_id": str, "product": str})
        .sort_values(KEYS)
    )
    found = done.tables["markups"].sort_values(KEYS)
    assert found.status.tolist() == expected.status.tolist()
    for name in ("markup", "input_share", "productivity", "revenue"):
        np.testing.assert_allclose(found[name], expected[name], atol=1e-6)


def test_a_small_sector_gets_a_status_and_the_others_finish(done):
    estimates = done.tables["estimates"].query(
        "model == 'production_function' and term == 'materials'"
    )
    by_sector = estimates.set_index("sample")
    assert by_sector.status.to_dict() == {"S01": "ok", "S02": "ok", "tiny": "too_few_firms"}
    assert by_sector.estimate.isna().tolist() == [False, False, True]
    summary = done.tables["summary"].query("sector == 'tiny'")
    assert set(summary.status) == {"too_few_firms"}
    assert summary["mean"].isna().all()


def test_prices_are_markups_times_costs_and_so_are_the_tariff_effects(done):
    rows = done.tables["markups"].dropna(subset="markup")
    assert np.log(rows.price / rows.markup / rows.marginal_cost).abs().max() < 1e-12
    assert rows.groupby(["firm_id", "year"]).input_share.sum().to_numpy() == pytest.approx(1)
    effects = done.tables["estimates"].pivot_table("estimate", "term", "model")
    parts = (effects.tariffs_marginal_cost + effects.tariffs_markup).dropna()
    assert set(parts.index) == {"output_tariff", "input_tariff", "overall_impact"}
    assert parts.to_numpy() == pytest.approx(effects.tariffs_price.dropna().to_numpy(), abs=1e-8)


def test_the_bootstrap_redraws_firms_under_the_same_options(done):
    sector = done.panel[done.panel.sector == "S01"]
    start = fit_sector(sector, specify(OPTIONS))
    draws = [
        fit_sector(resample(sector, draw_firms(400, 3, each)), specify(OPTIONS), start)
        for each in range(6)
    ]
    expected = np.std([fit.coefficients["materials"] for fit in draws], ddof=1)
    estimates = done.tables["estimates"].set_index(["model", "sample", "term"])
    assert estimates.std_error["production_function", "S01", "materials"] == pytest.approx(
        expected, rel=1e-4
    )
    diagnostics = dict(estimates.diagnostics["tariffs_markup", "all", "output_tariff"])
    assert (diagnostics["replications"], diagnostics["replications_failed"]) == (6, 0)
    assert diagnostics["bootstrap_error"] > 0
    assert "Bootstrap: 6 of 6 replications done, 0 failed in some sector" in done.progress


def test_summaries_describe_the_trimmed_markups(done):
    rows = done.tables["markups"].query("sector == 'S01'").dropna(subset="markup")
    rows = rows[rows.markup.between(*rows.markup.quantile([0.03, 0.97]))]
    summary = done.tables["summary"].set_index(["sector", "variable"]).loc["S01", "markup"]
    expected = [len(rows), rows.markup.mean(), rows.markup.median()]
    assert summary[["n_obs", "mean", "median"]].tolist() == pytest.approx(expected)
    year = rows[rows.year == 2004]
    weights = year.revenue, year.revenue * year.expenditure_share
    aggregate = done.tables["aggregates"].set_index(["sector", "year"]).loc["S01", 2004]
    expected = [np.average(year.markup, weights=each) for each in weights]
    assert aggregate[["sales_weighted", "cost_weighted"]].tolist() == pytest.approx(expected)
    assert set(done.tables["figures"].figure) == {
        "density",
        "by_quantity",
        "by_sales_share",
        "standard_approach",
    }
    assert set(done.tables["optima"].query("rank == 1").verdict) == {"chosen"}
    assert "location" in done.tables["sample_flow"].note.dropna().iloc[-1]


def test_sectors_are_described_in_the_average_year(done):
    found, rows = done.tables["sectors"].set_index("sector"), done.panel.query("sector == 'S01'")
    yearly = rows.groupby("year")
    expected = [
        (yearly.revenue.sum() / done.panel.groupby("year").revenue.sum()).mean(),
        yearly.firm.nunique().mean(),
        (rows.n_products == 1).sum() / 8,
        yearly["product"].nunique().mean(),
    ]
    assert found.loc["S01"].tolist() == pytest.approx(expected)
    assert found.loc["all", ["output_share", "firms"]].tolist() == pytest.approx([1, 400])


def test_tables_a1_and_a2_match_pyfixest(done):
    rows = done.tables["markups"].dropna(subset="markup")
    cuts = rows.groupby("sector").markup
    rows = rows[rows.markup.between(*(cuts.transform("quantile", at) for at in (0.03, 0.97)))]
    known = done.panel[[*KEYS, "industry", "delicensed", "output_tariff", "input_tariff"]]
    rows = rows.merge(known).assign(
        # The simulated industries buy 70% of their output's value from others.
        effective_protection=lambda d: (d.output_tariff - d.input_tariff) / 0.3,
        pair=lambda d: d.firm_id + d["product"],
        trend=lambda d: d.sector + d.year.astype(str),
        y=lambda d: np.log(d.markup),
    )
    found = done.tables["estimates"].set_index(["model", "term"]).sort_index().estimate
    for model, terms in {
        "delicensing_markup": "output_tariff + input_tariff + delicensed",
        "effective_protection_markup": "effective_protection",
    }.items():
        expected = pyfixest.feols(f"y ~ {terms} | pair + trend", rows).coef()
        assert found[model][expected.index].tolist() == pytest.approx(expected.tolist(), abs=1e-5)


def test_figure_a1_sets_elasticities_from_revenue_against_ours(done):
    points = done.tables["figures"].query("figure == 'standard_approach' and variable == 'capital'")
    found = done.tables["estimates"].query("term == 'capital'").dropna(subset="estimate")
    pairs = found.pivot(index="sample", columns="model", values="estimate").dropna()
    expected = pairs[["output_elasticities", "standard_approach"]].to_numpy().tolist()
    assert sorted(points[["x", "y"]].to_numpy().tolist()) == sorted(expected) != []


def test_products_have_bands_and_are_labelled_as_quantities(done):
    rows = done.tables["aggregates"]
    assert (rows.sales_weighted_low < rows.sales_weighted).all()
    assert (rows.cost_weighted < rows.cost_weighted_high).all()
    assert len(done.tables["replications"]) == 6 * len(rows) == 6 * 3 * 8
    assert set(done.tables["markups"].output) == {"quantity"}


def test_dirty_records_are_cleaned_and_accounted_for(spark, context):
    records = spark.createDataFrame(
        [
            *[("a", "p", year, 10.0, 2.0, "kg", "2") for year in (2001, 2002, 2003)],
            ("a", "p", 2001, -4.0, -1.0, "kg", "2"),  # a return
            ("a", "q", 2002, 0.0, 0.0, "kg", "2"),  # not made
            ("b", "p", 2001, 14.0, 1.0, "kg", "2"),
            ("b", "q", 2001, 5.0, None, "kg", "2"),  # made, in an unknown quantity
            ("b", "p", 2002, 5.0, 1.0, "kg", "2"),
            ("b", "p", 2002, 5.0, 1.0, "l", "2"),
            ("c", "p", 2003, 10.0, 1.0, "kg", "2"),  # no usable accounts
            (None, "p", 2001, 1.0, 1.0, "kg", "2"),
        ],
        "firm_id string, product string, year int, revenue double, quantity double, "
        "unit string, `p.i` string",
    )
    rows = [
        (firm, year, 1.0, 2.0, 3.0, "4.5", "x") for firm in "aab" for year in (2001, 2002, 2003)
    ]
    accounts = spark.createDataFrame(
        [*rows, ("c", 2003, 1.0, 0.0, 3.0, "4.5", "x")],
        "firm_id string, year int, labor_cost double, materials double, capital double, "
        "`r.d` string, status string",
    )
    options = ProductionOptions.resolve(
        {"deflators": {"revenue": "p.i"}, "controls": ["r.d", "status"]}
    )
    flow = SampleFlow("production")
    tables = {"firm_products": records, "firm_accounts": accounts}
    panel = build_panel(tables, options, context, flow).rows.toPandas().sort_values(KEYS)

    assert panel.firm_id.tolist() == ["a", "a", "a", "b"]
    assert np.exp(panel.log_price).tolist() == pytest.approx([3, 2.5, 2.5, 7])
    assert panel.market_share.tolist() == pytest.approx([0.3, 0.5, 0.5, 0.7])
    assert panel.n_products.tolist() == [1, 1, 1, 2]
    assert panel.three_years_single.tolist() == [True, True, True, False]
    assert panel[["sector", "named_0", "named_1"]].iloc[0].tolist() == ["all", 4.5, "x"]
    steps = flow.frame(spark).collect()
    assert {
        s.step: s.rows_before - s.rows_after for s in steps if s.rows_before > s.rows_after
    } == {
        "is not a copy of another row": 3,
        "materials is positive": 1,
        "has a firm, a product and a year": 1,
        "sum to one row a firm, product and year": 2,
        "revenue is positive": 1,
        "quantity is positive": 1,
        "quantity is in one unit": 1,
        "the firm has usable accounts that year": 1,
    }


def test_a_mistyped_product_is_screened_out_of_its_market(spark, context):
    tables = simulate(Economy(firms=60, years=4, technology=COBB_DOUGLAS)).tables
    products = tables["firm_products"]
    products.loc[100, "revenue"] *= 1000
    products.loc[products.firm_id == "F01", "quantity"] /= 100  # always dear, and so no error
    given = frames(spark, {name: tables[name] for name in ("firm_products", "firm_accounts")})
    panel = build_panel(given, OPTIONS, context, SampleFlow("production"))
    assert [list(row) for row in panel.errors.select(KEYS).collect()] == [
        products.loc[100, KEYS].tolist()
    ]
    shares = panel.rows.toPandas().groupby(["product", "year"]).market_share.sum()
    assert shares.tolist() == pytest.approx([1] * len(shares))


def test_input_tariffs_come_from_suppliers_where_not_given(spark):
    tariffs = spark.createDataFrame(
        [("a", 1, 0.5, None), ("b", 1, 0.2, 0.9), ("a", 2, 0.4, None)],
        "industry string, year int, output_tariff double, input_tariff double",
    )
    links = spark.createDataFrame(
        [("a", "a", 0.1), ("b", "a", 0.5), ("services", "a", 0.3), ("a", "b", 0.5)],
        "supplying_industry string, using_industry string, share double",
    )
    found = {
        (r.industry, r.year): r.input_tariff for r in industry_tariffs(tariffs, links).collect()
    }
    assert found == pytest.approx({("a", 1): 0.15, ("a", 2): None, ("b", 1): 0.9, ("b", 2): 0.2})


def test_a_sector_too_large_for_one_task_is_refused(spark, monkeypatch):
    monkeypatch.setattr(blocks, "MAX_GROUP_ROWS", 100)
    with pytest.raises(LimitError, match="The sector 'S01' has more than 100 rows"):
        production(spark.createDataFrame(small_accounts()), method="ols")


def small_accounts():
    return simulate(Economy(firms=60, years=4, technology=COBB_DOUGLAS)).tables["firm_accounts"]


@pytest.mark.parametrize(
    ("change", "options", "error", "message"),
    [
        (None, {"method": "dgkp"}, InputError, "needs firm_products"),
        (None, {"method": "op"}, InputError, "no column 'investment'"),
        (None, {"methd": "op"}, ConfigError, "Did you mean 'method'"),
        (None, {"controls": "export"}, InputError, "Did you mean 'exports'"),
        (lambda a: a.assign(year=2001), {}, InputError, "differing rows for 60 firm-years"),
        (lambda a: a.assign(sales=5e4), {"in_logs": True}, InputError, "many values of sales"),
        (lambda a: a.assign(capital=0.0), {}, EmptySampleError, "'capital is positive'"),
    ],
)
def test_mistakes_are_explained(spark, change, options, error, message):
    accounts = spark.createDataFrame(change(small_accounts()) if change else small_accounts())
    with pytest.raises(error, match=message):
        production(accounts, **{"method": "acf", **options})


@pytest.mark.slow
def test_cost_shares_of_value_added(spark):
    accounts = small_accounts().drop(columns="sector")
    result = production(
        spark.createDataFrame(accounts), method="cost_share", value_added=True, bootstrap=0
    )
    rows = result.markups.toPandas().merge(accounts)
    shares = rows.labor_cost / (rows.labor_cost + 0.15 * rows.capital)
    elasticity = shares.groupby(rows.year).transform("mean")
    expected = elasticity * (rows.sales - rows.materials) / rows.labor_cost
    assert rows.markup.to_numpy() == pytest.approx(expected.to_numpy())
    assert len(rows) == len(accounts)
    assert rows[["product", "marginal_cost"]].isna().all(axis=None)
    assert set(rows.sector) == {"all"}


@pytest.mark.slow
def test_supplied_coefficients_are_exact_and_large_panels_regress_alike(spark, monkeypatch):
    simulation = simulate(Economy(firms=100, years=5, sectors=2, noise=0, unit_spread=0))
    tables = frames(
        spark, {name: simulation.tables[name] for name in ("firm_accounts", "firm_products")}
    )
    options = {
        "coefficients": {"all": {**TRANSLOG, "input_price:log_price": 0.8}},
        "deflators": {"materials": "materials_index"},
        "bootstrap": 0,
    }
    result = production(**tables, **options)
    rows = result.markups.toPandas().merge(simulation.truth, on=KEYS, suffixes=("", "_true"))
    assert len(rows) == len(simulation.truth)
    for name in ("input_share", "markup", "marginal_cost", "productivity"):
        np.testing.assert_allclose(rows[name], rows[f"{name}_true"], rtol=0, atol=1e-8)

    monkeypatch.setattr(reform_regressions, "ROWS_IN_ONE_TASK", 0)
    whole, spread = (
        each.estimates.select("model", "sample", "term", "estimate", "std_error")
        for each in (result, production(**tables, **options))
    )
    assert_same_rows(whole, spread, tolerance=1e-7)
    # That tolerance is absolute below one, where most of these numbers are.
    numbers = (each.toPandas()[["estimate", "std_error"]] for each in (whole, spread))
    np.testing.assert_allclose(*numbers)


@pytest.mark.slow
def test_firm_level_markups_respond_to_tariffs(spark):
    tables = simulate(Economy(firms=300, technology=COBB_DOUGLAS, multi_product=0)).tables
    del tables["firm_products"]
    result = production(**frames(spark, tables), method="ols", bootstrap=5)
    row = result.estimates.where("model = 'tariffs_markup' AND term = 'output_tariff'").first()
    assert row.diagnostics["replications_failed"] == 0
    assert row.ci_low > 0.3
    assert result.figures.count() == 40


@pytest.mark.slow
def test_the_chilean_example(cli, sql, reference_data, tmp_path):
    path = f"inputs.firm_accounts.path={reference_data}/chile_plants/prodest.csv"
    outcome = cli("run", EXAMPLES / "chile_plants.yaml", "--lake", tmp_path, "--set", path)
    assert outcome.code == 0, outcome.err
    query = "SELECT term, round(estimate, 3) e FROM production_estimates WHERE term LIKE 'log%'"
    found = {row["term"]: row["e"] for row in sql(tmp_path, query)}
    assert found == {"log_lab1": 0.646, "log_lab2": 0.644, "log_k": 0.251}


@pytest.mark.slow
def test_gnr_gives_the_published_colombian_elasticities_from_levels(spark, reference_data):
    logs = pd.read_csv(reference_data / "colombia_plants/colombian.csv")
    names = {"RGO": "sales", "L": "labor_cost", "K": "capital", "RI": "materials"}
    accounts = np.exp(logs[[*names, "share"]]).rename(columns=names)
    accounts = accounts.assign(firm_id=logs.id.astype(str), year=1900 + logs.year.astype(int))
    for share in ({}, {"flexible_share": "share"}):
        result = production(spark.createDataFrame(accounts), method="gnr", bootstrap=0, **share)
        found = result.estimates.where("model = 'production_function'").toPandas().set_index("term")
        assert set(found.status) == {"ok"}
        assert found.estimate[["labor_cost", "capital", "materials"]].tolist() == pytest.approx(
            [0.2332, 0.1124, 0.6793], abs=0.02
        )


@pytest.mark.slow
def test_the_colombian_example(cli, sql, reference_data, tmp_path):
    path = f"inputs.firm_accounts.path={reference_data}/colombia_plants/colombian.csv"
    outcome = cli("run", EXAMPLES / "colombia_plants.yaml", "--lake", tmp_path, "--set", path)
    assert outcome.code == 0, outcome.err
    query = "SELECT count(markup) n, median(markup) m, min(year) y FROM production_markups"
    (found,) = sql(tmp_path, f"{query} WHERE status = 'ok'")
    assert (found["n"], found["y"]) == (6175, 1981)  # the screen takes 12 rows
    assert 1 < found["m"] < 1.5
