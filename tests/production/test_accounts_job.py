"""The job on accounts alone: the screen, the aggregates with their bands, and the scorecard."""

import numpy as np
import pandas as pd
import pytest

from benchmarks.validity.production import firm_level
from benchmarks.validity.scores import score
from markuplake import compare, production
from markuplake.simulate.production import Industry, accounts
from markuplake.udfs.production.fit_and_resample import draw_firms

INDUSTRY = Industry("rented", firms=60, years=4, markup_trend=0.15)
CLEAN = pd.concat([accounts(INDUSTRY, at, name) for at, name in enumerate("AB")], ignore_index=True)
CLEAN.loc[479, "firm_id"] = "C-0"  # seen once, so the screen takes the whole firm
MISTYPED = {70: ["sales"], 301: ["sales", "labor_cost", "materials", "capital"], 479: ["materials"]}
KEYS = ["sector", "year"]


def by_hand(rows):
    """Sales-weighted markups from each sector-year's cost shares, with firms `times` over."""
    share = rows.materials / (rows.materials + rows.labor_cost + 0.15 * rows.capital)
    cell = rows.assign(share=share * rows.times).groupby(KEYS)
    markup = cell.share.transform("sum") / cell.times.transform("sum") * rows.sales / rows.materials
    rows = rows.assign(top=markup * rows.sales * rows.times, weight=rows.sales * rows.times)
    sums = pd.concat([rows, rows.assign(sector="all")]).groupby(KEYS)[["top", "weight"]].sum()
    return sums.top / sums.weight


@pytest.fixture(scope="module")
def done(spark):
    rows = CLEAN.copy()
    for row, columns in MISTYPED.items():
        rows.loc[row, columns] *= 1000
    # Tariffs by country are another job's.
    tariffs = spark.createDataFrame([("FR", 2001, 0.1)], "country string, year int, tariff double")
    given = {"tariffs": tariffs, "method": "cost_share", "bootstrap": 8, "stand_ins": False}
    result = production(spark.createDataFrame(rows), **given)
    return {name: frame.toPandas() for name, frame in vars(result).items()}


def test_mistyped_rows_are_listed_and_left_out_of_the_aggregates(done):
    listed = done["markups"].query("status == 'gross_error'").sort_values("firm_id")
    keys = ["firm_id", "year"]
    assert listed[keys].to_numpy().tolist() == CLEAN.loc[list(MISTYPED), keys].to_numpy().tolist()
    assert len(done["markups"]) == len(CLEAN)
    assert set(done["markups"].output) == {"revenue"}
    step = done["sample_flow"].set_index("step").loc["is not a gross error"]
    assert step.rows_before - step.rows_after == 3
    assert "no column industry" in " ".join(done["sample_flow"].note.dropna())
    found = done["aggregates"].set_index(KEYS).sort_index().sales_weighted.tolist()
    assert found == pytest.approx(by_hand(CLEAN.drop(list(MISTYPED)).assign(times=1)).tolist())


def test_a_replication_redraws_firms_and_the_band_is_their_spread(done):
    rows = CLEAN.drop(list(MISTYPED))
    rows["times"] = draw_firms(120, 0, 5)[rows.groupby("firm_id").ngroup()]
    draws = done["replications"].set_index(KEYS).sort_index()
    assert draws.sales_weighted[draws.replication == 5].tolist() == pytest.approx(
        by_hand(rows).tolist()
    )
    bands = done["aggregates"].set_index(KEYS).sort_index()
    margin = 2.3646 * np.log(draws.sales_weighted).groupby(KEYS).std()  # t with 7 degrees
    expected = bands.sales_weighted * np.exp(margin)
    assert bands.sales_weighted_high.tolist() == pytest.approx(expected.tolist(), rel=1e-5)


def test_each_year_has_its_elasticities(done):
    found = done["estimates"].set_index(["model", "sample", "term"])
    row = found.loc["yearly_elasticities", "B 2003", "materials"]
    assert set(done["markups"].query("sector == 'B' and year == 2003").elasticity) == {row.estimate}
    assert row.ci_low < 0.55 < row.ci_high


@pytest.fixture(scope="module")
def least_squares(spark):
    """Sector A shows the bias, and B has too few years to. A's two largest rows are mistyped."""
    sectors = accounts(Industry(firms=200), 0, "A"), accounts(Industry(firms=30, years=1), 0, "B")
    clean = pd.concat(sectors, ignore_index=True)
    rows, largest = clean.copy(), clean.query("sector == 'A' and year == 2004").sales.nlargest(2)
    rows.loc[largest.index[0], "sales"] *= 1000
    rows.loc[largest.index[1], "materials"] /= 100
    return clean, production(spark.createDataFrame(rows), method="ols", bootstrap=10)


def test_the_intervals_of_least_squares_hold_its_bias(least_squares):
    clean, result = least_squares
    found = result.estimates.toPandas().set_index(["sample", "model", "term"]).sort_index()
    row = found.loc["A", "production_function", "materials"]
    assert row.status == "ok"
    assert row.ci_low < 0.5 < row.estimate - 10 * row.std_error
    assert found.p_value["A", "raval_test", "log_gap"] > 0.05
    assert set(found.status["B", "production_function"]) == {"weakly_identified"}
    assert found.estimate["B"].drop("raval_test").notna().all()

    cells, year = result.aggregates.toPandas().set_index(KEYS), clean.query("year == 2008")
    truth, cell = np.average(year.true_markup, weights=year.sales), cells.loc["A", 2008]
    assert cell.sales_weighted_low < truth < cell.sales_weighted - 0.5
    for sector in ("B", "all"):
        cell = cells.loc[sector, 2001]
        assert cell.status == "weakly_identified"
        assert cell.sales_weighted > 0
        assert np.isnan(cell.sales_weighted_low)


def test_a_large_firms_slip_is_undone_in_the_aggregates(least_squares):
    clean, result = least_squares
    markups, year = result.markups.toPandas(), clean.query("year == 2004")
    assert markups.status.value_counts().to_dict() == {"ok": len(clean) - 2, "gross_error": 2}
    elasticity = markups.query("sector == 'A'").elasticity.max()
    expected = np.average(elasticity * year.sales / year.materials, weights=year.sales)
    compared = compare(production_markups=markups, production_aggregates=result.aggregates)
    cell = "sector = 'A' AND year = 2004"
    ours, theirs = (each.aggregates.where(cell).first() for each in (result, compared))
    assert (ours.n_obs, ours.sales_weighted) == (200, pytest.approx(expected))
    for name in ("revenue", "sales_weighted", "cost_weighted", "sales_weighted_low"):
        assert theirs[name] == pytest.approx(ours[name])


def test_a_part_of_the_scorecard(spark):
    scores = score(firm_level("op", "trending_markups=severe", spark, range(6)))
    assert len(scores) == 5
    assert all(each.ok == 6 and each.covered >= 5 for each in scores.values())


@pytest.mark.slow
@pytest.mark.parametrize("industries", [1, 3])
def test_the_effect_of_tariffs_on_markups_from_revenue(spark, industries):
    """Table A4. With one industry in each sector, sector-year effects would absorb the tariff."""
    rng, rows = np.random.default_rng(0), accounts(Industry(firms=1800, years=6))
    number = rows.firm_id.str[4:].astype(int)
    rows = rows.assign(industry=(number % (6 * industries)).astype(str), sector=number % 6)
    tariffs = rows[["industry", "year"]].drop_duplicates()
    tariffs["output_tariff"] = rng.uniform(0, 1, len(tariffs))
    rows = rows.merge(tariffs)
    rows["sales"] *= np.exp(0.4 * rows.pop("output_tariff"))
    if industries > 1:  # a shock to the sector that moves with its tariffs
        shock = rows.merge(tariffs).groupby(KEYS).output_tariff.transform("mean")
        rows["sales"] *= np.exp(0.3 * shock)
    tables = spark.createDataFrame(rows), None, spark.createDataFrame(tariffs)
    found = production(*tables, method="ols", bootstrap=0).estimates.where("term = 'output_tariff'")
    slopes = {row.model: row.estimate for row in found.collect()}
    assert slopes["tariffs_markup"] == pytest.approx(0.4, abs=0.02)
    assert (slopes["tariffs_markup_year_effects"] > 0.45) == (industries > 1)


@pytest.mark.slow
def test_a_quantity_is_labelled_and_its_share_is_of_sales(spark):
    rows = accounts(Industry("gross", firms=300))
    rows = rows.assign(quantity=rows.sales / 70)
    result = production(spark.createDataFrame(rows), method="op", output="quantity", bootstrap=0)
    found = result.markups.toPandas().merge(rows)
    assert set(found.output) == {"quantity"}
    # The share correction is on, and takes out the shock to output.
    assert found.markup.to_numpy() == pytest.approx(found.true_markup.to_numpy(), rel=0.04)


@pytest.mark.slow
def test_a_slip_in_either_part_of_value_added_is_listed(spark):
    rows = accounts(Industry("value_added", firms=60, years=4))
    rows.loc[[70, 80], "materials"] *= [100, 0.01]
    rows.loc[90, "materials"] = 1.01 * rows.sales[90]  # a true loss
    result = production(spark.createDataFrame(rows), method="ols", value_added=True, bootstrap=0)
    listed = result.markups.where("status = 'gross_error'").toPandas()
    assert sorted(listed.firm_id) == rows.firm_id[[70, 80]].tolist()
    assert result.markups.count() == len(rows) - 1
