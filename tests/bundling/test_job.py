"""The whole job, once, on simulated firms and on hand-written ones that it must refuse."""

import numpy as np
import pandas as pd
import pyfixest
import pytest

from markuplake.jobs.bundling import bundling, firm_type_regressions
from markuplake.jobs.bundling.firm_type_regressions import markup_regressions
from markuplake.jobs.bundling.tariffs import goods_tariffs
from markuplake.jobs.shared.context import Context
from markuplake.schemas.errors import EmptySampleError, InputError
from markuplake.schemas.jobs.bundling import LEVELS, SPEC, BundlingOptions
from markuplake.simulate.bundling import economy
from tests.lakes import assert_same_rows

from .invoices import GOODS, demand_curve, frame, sale
from .test_kernels import probit, statsmodels_probit, trials

KEYS = ["firm_id", "country", "year", "month", "product"]
REFUSED = frame(
    demand_curve("single_price", [10, 10, 10], [30, 50, 40]),
    demand_curve("separated", [8, 10, 12], [100, 100, 40]),
    demand_curve("nonpositive_cost", [8, 10, 12], [85, 80, 75]),
    demand_curve("upward_slope", [8, 10, 12], [30, 40, 50]),
    demand_curve("mixed_units", [8, 10, 12], [60, 40, 20]),
    # Two models of fixed price under one code: the more are sold, the more are cheap.
    *(
        sale("change_of_mix", month, [f"B{n}" for n in buyers], cpu=price)
        for month, sold in enumerate([60, 40, 20] * 4, start=1)
        for price, buyers in ((14, range(10)), (8, range(10, sold)))
    ),
    sale("change_of_mix", 1, [f"B{n}" for n in range(100)], other=1),
).assign(
    unit=lambda rows: np.where(rows["firm_id"] == "mixed_units", rows["month"] % 2, 0).astype(str)
)
TWO_FAILURES = frame(
    demand_curve("two failures", [8, 10, 12], [30, 40, 50]), sale("two failures", 1, ["B99"], gpu=5)
)
DIRTY = frame(
    sale("import", 1, cpu=10),
    sale("no month", 13, cpu=10),
    sale("return", 1, cpu=-10),
    sale("no quantity", 1, cpu=10),
).assign(flow=["import", "export", "export", "export"], quantity=[1.0, 1.0, 1.0, 0.0])


def as_frame(spark, folder, rows):
    rows.to_parquet(folder / "rows.parquet", index=False)
    return spark.read.parquet(str(folder / "rows.parquet"))


def compare(world, markups):
    """Checks prices and firm types; returns the median cost errors of bundlers and the others."""
    both = world.truth.merge(markups, on=KEYS, how="left", suffixes=("_true", ""))
    assert (both["firm_type"] == both["firm_type_true"]).all()
    assert (both["status"] == "ok").all()
    assert np.median(np.abs(both["price"] / both["price_true"] - 1)) < 1e-9
    error = (both["marginal_cost"] / both["marginal_cost_true"] - 1).abs()
    bundles = both["firm_type"] == "bundling"
    return error[bundles].median(), error[~bundles].median()


@pytest.fixture(scope="module")
def world():
    return economy(18, countries=("US", "JP", "DE"), years=(2003, 2004))


@pytest.fixture(scope="module")
def production(world):
    """Two products of each firm, a third that failed, and one firm-year without a markup."""
    rows = world.truth[["firm_id", "year"]].drop_duplicates().iloc[1:]
    rows = rows.merge(pd.DataFrame({"status": ["ok", "ok", "implausible"]}), how="cross")
    rng = np.random.default_rng(0)
    return rows.assign(markup=1 + rng.lognormal(size=len(rows)), revenue=rng.random(len(rows)))


@pytest.fixture(scope="module")
def result(spark, world, production, tmp_path_factory):
    customs = pd.concat([world.customs, REFUSED, TWO_FAILURES, DIRTY]).fillna({"flow": "export"})
    customs["ownership"] = np.where(customs["firm_id"].str[-1] < "4", "state", "private")
    customs = as_frame(spark, tmp_path_factory.mktemp("bundling"), customs)
    return bundling(
        customs,
        spark.createDataFrame(world.tariffs.drop(columns="industry")),
        production_markups=spark.createDataFrame(production),
        products=GOODS,
        bootstrap=0,
        liberalisation_year=2004,
    )


@pytest.fixture(scope="module")
def tables(result):
    return {name: table.toPandas() for name, table in vars(result).items()}


def estimates(tables, model, sample="all"):
    return (
        tables["estimates"].set_index(["model", "sample", "term"]).sort_index().loc[model, sample]
    )


def at_level(tables, level, trim=0.03):
    """The level's markups, aggregated and trimmed by pandas."""
    rows = tables["markups"].dropna(subset="markup").eval("weighted = markup * value")
    rows = rows.groupby([*LEVELS[level], "firm_type"], as_index=False)[["weighted", "value"]].sum()
    rows = rows.eval("markup = weighted / value")
    return rows[rows["markup"].between(*rows["markup"].quantile([trim, 1 - trim]))]


def test_tables_are_as_declared(result, tables):
    for table in SPEC.tables:
        name = table.name.removeprefix("bundling_")
        assert getattr(result, name).dtypes == [(c.name, c.type) for c in table.columns]
        assert len(tables[name])
        assert not tables[name].duplicated(list(table.keys)).any()


def test_firm_types_and_costs_are_recovered(world, tables):
    bundlers, others = compare(world, tables["markups"])
    assert bundlers < 0.10
    assert others < 0.05


def test_a_markup_is_price_over_cost_and_exists_only_if_ok(tables):
    markups = tables["markups"]
    assert markups["markup"].notna().equals(markups["status"] == "ok")
    np.testing.assert_allclose(markups["markup"], markups["price"] / markups["marginal_cost"])
    assert tables["valuations"]["estimate"].notna().equals(tables["valuations"]["status"] == "ok")


@pytest.mark.parametrize("status", REFUSED["firm_id"].unique())
def test_a_refused_group_has_its_status_and_no_markup(tables, status):
    rows = tables["markups"].query("firm_id == @status")
    assert set(rows["status"]) == {status}
    assert rows[["markup", "marginal_cost", "marginal_cost_std_error"]].isna().all().all()
    assert set(tables["aggregates"].query("firm_id == @status")["status"]) == {"not_identified"}
    counted = tables["summary"].query("firm_type == 'all' and item == @status")
    assert counted["n"].tolist() == [2 if status == "single_price" else 1]  # with TWO_FAILURES


def test_a_group_takes_the_gravest_of_its_goods_statuses(tables):
    goods = tables["markups"].query("firm_id == 'two failures'").groupby("product")["status"].max()
    assert goods.to_dict() == {"cpu": "upward_slope", "gpu": "single_price"}
    assert tables["groups"].query("firm_id == 'two failures'")["status"].item() == "single_price"


def test_the_mean_discounts_are_those_given(world, tables):
    true = world.truth.groupby(KEYS[:3], as_index=False)["discount"].mean()
    groups = tables["groups"].merge(true)
    assert set(groups["type_status"]) == {"ok"}
    assert groups["mean_discount"].isna().equals(groups["firm_type"] == "single")
    groups = groups.dropna(subset="mean_discount")
    np.testing.assert_allclose(groups["mean_discount"], groups["discount"], atol=0.005)


def test_every_dropped_line_is_counted(tables):
    flow = tables["sample_flow"].query("table_name == 'customs'")
    assert (flow["rows_before"] - flow["rows_after"]).tolist() == [0, 1, 1, 1, 1, 700]
    assert flow["value_after"].iloc[-1] == pytest.approx(tables["markups"]["value"].sum())


@pytest.mark.parametrize("level", list(LEVELS)[1:])
def test_aggregates_are_weighted_by_value(tables, level):
    found = tables["aggregates"].query("level == @level and status == 'ok'")
    expected = at_level(tables, level, trim=0)
    np.testing.assert_allclose(found.sort_values(list(LEVELS[level]))["markup"], expected["markup"])


@pytest.mark.parametrize(
    ("model", "level"),
    [*(("equation_14", level) for level in LEVELS), ("equation_16", "firm_country_product_month")],
)
def test_regressions_agree_with_pyfixest(world, tables, model, level):
    rows = at_level(tables, level).assign(
        multi_product=lambda rows: (rows["firm_type"] != "single") * 1.0,
        bundling=lambda rows: (rows["firm_type"] == "bundling") * 1.0,
        state=lambda rows: rows["firm_id"].str[-1] < "4",
        log_mu=lambda rows: np.log(rows["markup"] - 1),
    )
    right = "multi_product + bundling | state + year" + " + country" * ("country" in rows)
    if model == "equation_16":
        rows = rows.merge(world.tariffs)
        right = "(output_tariff + input_tariff) * (multi_product + bundling) | state + country"

    expected = pyfixest.feols(f"log_mu ~ {right}", rows, vcov={"CRV1": "firm_id"}).tidy()

    found = estimates(tables, model, level).loc[expected.index]
    np.testing.assert_allclose(found["estimate"], expected["Estimate"], rtol=1e-5)
    errors = expected["Std. Error"]
    if model == "equation_16":
        by_firm = [dict(each)["firm_std_error"] for each in found["diagnostics"]]
        np.testing.assert_allclose(by_firm, errors, rtol=1e-5)
        left_out = pd.DataFrame(
            pyfixest.feols(f"log_mu ~ {right}", rows[rows["country"] != country]).coef()
            for country in ("US", "JP", "DE")
        )
        errors = np.maximum(errors, np.sqrt(2 / 3 * ((left_out - expected["Estimate"]) ** 2).sum()))
        # Student's t with two degrees of freedom.
        np.testing.assert_allclose(
            found["ci_high"] - found["estimate"], 4.30265 * errors, rtol=1e-4
        )
    np.testing.assert_allclose(found["std_error"], errors, rtol=1e-5)


def test_tariffs_that_vary_only_by_year_need_more_than_two_years(tables):
    slopes = estimates(tables, "equation_16", "firm_year").filter(like="tariff", axis=0)
    assert "ok" not in set(slopes["status"])


def test_the_table_of_tariffs_has_each_markets_rates_and_their_mean(world, tables):
    sales = tables["groups"].groupby(["country", "year"], as_index=False)["value"].sum()
    given, found = world.tariffs.merge(sales), tables["tariffs"]
    assert len(found.merge(given)) == len(found) - 2 == 6
    year = given.query("year == 2003")
    mean = found[found["country"].isna()].query("year == 2003")["input_tariff"].item()
    assert mean == pytest.approx(np.average(year["input_tariff"], weights=year["value"]))


def test_table_7_takes_the_same_firms_markups_from_production(world, production, tables):
    rows = production.query("status == 'ok'").eval("weighted = markup * revenue")
    rows = rows.groupby(["firm_id", "year"], as_index=False)[["weighted", "revenue"]].sum()
    rows = rows.merge(world.truth[["firm_id", "firm_type"]].drop_duplicates()).assign(
        log_mu=lambda rows: np.log(rows["weighted"] / rows["revenue"] - 1),
        liberalised=lambda rows: (rows["year"] >= 2004) * 1.0,
        multi_product=lambda rows: (rows["firm_type"] != "single") * 1.0,
    )

    expected = pyfixest.feols("log_mu ~ liberalised + liberalised:multi_product | firm_id", rows)

    found = estimates(tables, "table_7", "liberalisation").loc[expected.coef().index]
    np.testing.assert_allclose(found["estimate"], expected.coef(), rtol=1e-6)
    # With one year on each side, a shock to a year cannot be told from the reform.
    assert set(found["status"]) == {"too_few_clusters"}
    flow = tables["sample_flow"].query("table_name == 'table_7'")
    assert flow["rows_after"].tolist() == [len(rows)] * 2


def test_the_probit_agrees_with_statsmodels(tables):
    fitted = tables["valuations"].assign(name=lambda v: v["parameter"] + "_" + v["product"])
    fitted = fitted.pivot(index=KEYS[:3], columns="name", values="estimate").dropna()
    rows = (
        tables["occasions"]
        .merge(fitted.reset_index())
        .rename(
            columns={
                "n_purchases": "trials",
                "n_joint": "successes",
                "correlation_cpu": "correlation",
            }
        )
    )
    rows["bundling"] = (rows["firm_type"] == "bundling") * 1.0
    for good in GOODS:
        rows[f"price_{good}"] = [dict(prices)[good] for prices in rows["prices"]]
    found = estimates(tables, "equation_15")
    terms = [term for term in found.index if term != "intercept"]

    _, expected = statsmodels_probit(rows, terms)

    found = found.loc[[*terms, "intercept"]]
    np.testing.assert_allclose(found["estimate"], expected.params, rtol=1e-6)
    np.testing.assert_allclose(found["std_error"], expected.bse, rtol=1e-6)


def test_summary_histograms_and_pairs_count_the_data(world, tables):
    summary = tables["summary"].set_index(["section", "firm_type", "item"])
    occasion = ["firm_id", "country", "year", "month", "buyer_id"]
    joint = world.customs[world.customs.duplicated(occasion)]
    bundlers = world.truth.query("firm_type == 'bundling'")["firm_id"]
    bundled = joint["firm_id"].isin(bundlers).sum()
    gpus = at_level(tables, "firm_country_product_year").query("product == 'gpu'")["markup"]

    assert summary.loc[("firms", "bundling", "all"), "n"] == 36
    assert summary.loc[("purchases", "all", "joint"), "n"] == len(joint)
    assert summary.loc[("purchases", "all", "bundled"), "n"] == bundled
    assert summary.loc[("markups", "all", "gpu"), ["mean", "std_dev"]].tolist() == pytest.approx(
        [gpus.mean(), gpus.std()]
    )
    bins = tables["histograms"].eval("area = density * (bin_high - bin_low)")
    np.testing.assert_allclose(bins.groupby(["variable", "firm_type"])["area"].sum(), 1)
    assert bins.groupby("variable")["n"].sum().to_dict() == {
        "discount_share": bundled,
        "markup": len(at_level(tables, "firm_year")),
    }
    assert tables["pairs"].iloc[0, :4].tolist() == [1, "847130", "847180", len(joint)]


@pytest.mark.slow
def test_the_probit_in_passes_is_the_probit_in_one_task(context, monkeypatch):
    monkeypatch.setattr(firm_type_regressions, "PROBIT_IN_ONE_TASK", 0)
    rows = context.spark.createDataFrame(trials())
    fit = firm_type_regressions.probit(rows, ["dummy", "price"], context)
    np.testing.assert_allclose(fit.coefficients, probit(trials()).coefficients, rtol=1e-9)
    np.testing.assert_allclose(fit.covariance, probit(trials()).covariance, rtol=1e-7)


@pytest.mark.slow
def test_bootstrap_errors_are_near_clustered_ones_and_ignore_the_layout(spark):
    rng, firm = np.random.default_rng(0), np.repeat(np.arange(300), 4)
    rows = pd.DataFrame(
        {
            "level": "firm_country_year",
            "firm_id": firm.astype(str),
            "firm_type": np.array(["single", "multi", "bundling"])[firm % 3],
            "country": np.tile(["US", "JP"], 600),
            "year": np.tile([2003, 2003, 2004, 2004], 300),
            "ownership": "private",
            "markup": 1 + rng.lognormal(rng.normal(0, 0.3, 300)[firm], 0.2),
        }
    )
    one_bundler = rows.query("firm_type != 'bundling' or firm_id == '2'").assign(level="firm_year")
    rows = pd.concat([rows, one_bundler])

    def errors(rows, resamples, partitions=1):
        levels = spark.createDataFrame(rows).repartition(partitions)
        options = BundlingOptions(bootstrap=resamples)
        found = markup_regressions(levels, None, options, Context.of(spark))
        lone = {e.term: e.status for e in found if e.sample == "firm_year"}
        assert lone == {"multi_product": "ok", "bundling": "too_few_clusters"}
        return [e.std_error for e in found if e.sample == "firm_country_year"]

    # An error from 1,000 resamples is itself known to 2.2%.
    assert errors(rows, 1000) == pytest.approx(errors(rows, 0), rel=0.07)
    assert errors(rows, 20) == pytest.approx(errors(rows[::-1], 20, partitions=3), rel=1e-9)


def test_the_goods_industry_picks_their_tariffs(spark):
    tariffs = spark.createDataFrame(
        pd.DataFrame({"industry": ["84", "10"], "year": 2004, "output_tariff": [2.0, 30.0]})
    )
    products = spark.createDataFrame(
        pd.DataFrame({"product": ["847130", "1"], "industry": ["84", "10"]})
    )
    options = BundlingOptions(products=GOODS)

    assert goods_tariffs(tariffs, products, options).collect() == [(None, 2004, 2.0)]
    assert goods_tariffs(tariffs, None, options) is None
    by_country = tariffs.withColumnRenamed("industry", "country")
    assert goods_tariffs(by_country, products, options).count() == 2
    with pytest.raises(InputError, match="no column 'industry'"):
        goods_tariffs(by_country, None, BundlingOptions(products=GOODS, tariff_industry="84"))
    with pytest.raises(InputError, match="tariff_industry is '85'"):
        goods_tariffs(tariffs, None, BundlingOptions(products=GOODS, tariff_industry="85"))


def test_without_goods_only_the_pairs_are_listed(spark):
    customs = frame(sale("F", 1, ["A", "B"], cpu=1, other=1), sale("F", 2, cpu=1, gpu=1))
    result = bundling(spark.createDataFrame(customs))

    assert result.markups is None
    assert result.pairs.collect() == [
        (1, "847130", "999999", 2, 3, 2, 2 / 3),
        (2, "847130", "847180", 1, 3, 1, 1 / 3),
    ]


def test_mistakes_in_the_input_are_explained(spark):
    customs = spark.createDataFrame(frame(sale("F", 1, other=1)))
    with pytest.raises(InputError, match="no column 'month'"):
        bundling(customs.drop("month"), products=GOODS)
    with pytest.raises(EmptySampleError, match="look like '999999'"):
        bundling(customs, products=GOODS)
    with pytest.raises(InputError, match="liberalisation_year needs the table production_markups"):
        bundling(customs, products=GOODS, liberalisation_year=2002)
    with pytest.raises(InputError, match="production_markups has no column 'markup'"):
        bundling(customs, production_markups=customs, products=GOODS)


@pytest.mark.slow
@pytest.mark.parametrize(("n_goods", "n_firms"), [(2, 150), (3, 30), (4, 6)])
def test_lognormal_economies_are_recovered(spark, tmp_path, n_goods, n_firms):
    world = economy(n_firms, family="lognormal", n_goods=n_goods)
    customs = as_frame(spark, tmp_path, world.customs)
    result = bundling(customs, products=world.products, margins="lognormal", bootstrap=0)
    bundlers, others = compare(world, result.markups.toPandas())
    assert bundlers < 0.10
    assert others < 0.05


@pytest.mark.slow
def test_pooled_results_ignore_row_order_and_partitions(spark, tmp_path):
    world = economy(6, buyers=100, countries=("US", "JP"), years=(2003, 2004))
    customs = as_frame(spark, tmp_path, world.customs)
    options = {"products": world.products, "pool": ["years", "countries"], "bootstrap": 10}

    results = [bundling(c, **options) for c in (customs, customs.repartition(5, "value"))]

    for name in ("markups", "estimates"):
        assert_same_rows(*(getattr(r, name).drop("diagnostics") for r in results), tolerance=1e-8)
    valuations = results[0].valuations.toPandas().dropna(subset="estimate")
    assert set(valuations.groupby(["firm_id", "product", "parameter"])["estimate"].nunique()) == {1}
