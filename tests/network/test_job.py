"""The Spark job from end to end, against economies solved in levels."""

import inspect

import numpy as np
import pandas as pd
import pytest
from pyspark.sql import functions as F

from markuplake.jobs.network import model_year, network
from markuplake.jobs.shared import blocks
from markuplake.schemas.jobs.network import SPEC, NetworkOptions
from markuplake.schemas.options import DEFAULT
from markuplake.simulate.network import (
    calibrate,
    firm_ids,
    random_economy,
    record,
    solve,
    split_into_vat_ids,
    true_elasticities,
)
from tests.lakes import assert_same_rows

from .arrays import us_industries
from .frames import QUICK, Run, assert_flow_has_no_gaps

KEYS = {table.name.removeprefix("network_"): table.keys for table in SPEC.tables}
SOLVER_CHECKS = ["trade_balance_gap", "budget_gap", "solver_error", "iterations"]


@pytest.mark.parametrize(
    "competition", [pytest.param("bertrand", marks=pytest.mark.slow), "cournot"]
)
def test_elasticities_markups_and_counterfactuals_equal_the_economy_in_levels(spark, competition):
    economy = random_economy(200, 1200, sectors=3, cournot=competition == "cournot")
    old = calibrate(economy)
    tables = split_into_vat_ids(record(economy, old, 2012), fraction=0.2)
    run = Run(spark, tables, competition=competition, **QUICK)
    for key, value in true_elasticities(economy).items():
        assert run.estimates.estimate[key] == pytest.approx(value, abs=1e-8)
    assert set(run.estimates.status) == {"ok"}

    ids = firm_ids(economy)
    pairs = list(zip(ids[economy.seller], ids[economy.buyer], strict=True))
    markups, firms = run.keyed("markups", "seller_id", "buyer_id"), run.keyed("firms", "firm_id")
    assert len(markups) == len(pairs)
    np.testing.assert_allclose(markups.markup[pairs], old.link_markup, rtol=1e-8)
    np.testing.assert_allclose(firms.final_markup, old.final_markup, rtol=1e-8)
    np.testing.assert_allclose(firms.export_markup, old.export_markup, rtol=1e-8)
    np.testing.assert_allclose(firms.markup, old.sales / old.spending, rtol=1e-8)
    np.testing.assert_allclose(firms.cost_residual, 0, atol=1e-8)

    for scenario, found in run.keyed("counterfactuals", "scenario").iterrows():
        new = solve(economy, scenario, old.employment, old.trade_balance)
        for name, value in new.over(old).items():
            assert found[name] == pytest.approx(value, abs=1e-8)
        assert found.trade_balance_gap < 1e-9
        of_firms = run.keyed("firm_changes", "scenario", "firm_id").loc[scenario]
        np.testing.assert_allclose(of_firms.quantity, new.quantity / old.quantity, rtol=1e-7)
        of_pairs = run.keyed("pair_changes", *KEYS["pair_changes"]).loc[scenario].loc[pairs]
        np.testing.assert_allclose(of_pairs.markup, new.link_markup / old.link_markup, rtol=1e-7)
        np.testing.assert_allclose(of_pairs.sales, new.link_sales / old.link_sales, rtol=1e-7)


def assert_same_results(one, other):
    """Of `estimates`, only the models that the first run has."""
    for name, keys in KEYS.items():
        if name == "vat_ids":
            continue
        ours, theirs = (
            getattr(run.result, name).drop("diagnostics", *SOLVER_CHECKS) for run in (one, other)
        )
        if name == "estimates":
            theirs = theirs.where(F.col("model").isin(*set(one.table(name).model)))
        assert_same_rows(ours, theirs, tolerance=1e-7)
        # That tolerance is absolute below one, where shares and standard errors lie.
        numbers = [column for column, kind in ours.dtypes if kind == "double"]
        found, expected = (run.keyed(name, *keys)[numbers] for run in (one, other))
        np.testing.assert_allclose(found, expected.loc[found.index], rtol=1e-7, atol=1e-10)


@pytest.mark.slow
def test_split_ids_solved_over_partitions_change_no_result(spark, records, whole, monkeypatch):
    monkeypatch.setattr(model_year, "ONE_PROCESS_LINKS", 2999)
    monkeypatch.setattr(model_year, "BLOCK_LINKS", 700)
    monkeypatch.setattr(blocks, "BLOCK_ROWS", 300)  # so that some partitions are empty
    split = Run(
        spark, split_into_vat_ids(records, 0.3), bootstrap=4, evidence="none", all_years=True
    )
    for run, partitioned in ((whole, 0), (split, 1)):
        found = dict(run.estimates.diagnostics["elasticities", "all", "rho"])
        assert found["partitioned"] == partitioned
    assert len(split.table("vat_ids")) == 72 * 3 * 3
    assert_same_results(split, whole)
    assert_flow_has_no_gaps(split)


@pytest.mark.slow
def test_split_ids_row_order_and_ansi_mode_change_no_evidence(spark, records, whole):
    tables = split_into_vat_ids(records, 0.3)
    for name in ("customs", "production_markups"):
        moved = tables[name].firm_id + np.resize(["a", "b"], len(tables[name]))
        known = moved.isin(tables["firm_accounts"].firm_id)
        tables[name] = tables[name].assign(firm_id=moved.where(known, tables[name].firm_id))
    tables = {name: table.sample(frac=1, random_state=0) for name, table in tables.items()}
    ansi = spark.conf.get("spark.sql.ansi.enabled")
    spark.conf.set("spark.sql.ansi.enabled", ansi != "true")
    try:
        split = Run(spark, tables, bootstrap=4, controls=["firm age"], all_years=True)
        assert len(split.estimates) == len(whole.estimates)
        assert_same_results(split, whole)
    finally:
        spark.conf.set("spark.sql.ansi.enabled", ansi)


@pytest.mark.slow
def test_both_solvers_agree_on_a_purged_residual(spark, records, monkeypatch):
    monkeypatch.setattr(model_year, "BLOCK_LINKS", 700)
    tables = {name: records[name].query("year == 2014") for name in ("b2b", "firm_accounts")}
    one, other = (
        Run(spark, tables, solver=solver, cost_residual="purged", **QUICK)
        for solver in ("one_process", "partitioned")
    )
    assert list(one.table("counterfactuals").status) == ["ok", "ok"]
    assert_same_results(one, other)


def test_the_solver_is_chosen_by_size_unless_named():
    limit = model_year.ONE_PROCESS_LINKS
    assert [model_year.is_partitioned("auto", links) for links in (limit, limit + 1)] == [
        False,
        True,
    ]
    assert model_year.is_partitioned("partitioned", 1)
    assert not model_year.is_partitioned("one_process", 2 * limit, fits=lambda: False)
    assert model_year.is_partitioned("auto", 1, fits=lambda: False)


@pytest.mark.both
def test_a_task_is_asked_for_its_memory_and_serverless_has_a_gigabyte(context, monkeypatch):
    assert [model_year.task_has(size, context) for size in (1.17e9, 1e15)] == [True, False]
    monkeypatch.setenv("IS_SERVERLESS", "TRUE")
    assert [model_year.task_has(size, context) for size in (0.9e9, 1.17e9)] == [True, False]
    assert model_year.task_needs(links=5_000_000, firms=100_000) > 1.17e9
    needs = (model_year.task_needs(3_000_000, 50_000, imputing) for imputing in (False, True))
    assert [model_year.task_has(size, context) for size in needs] == [True, False]


def test_the_function_takes_and_describes_every_option():
    parameters = inspect.signature(network).parameters
    options = [name for name, parameter in parameters.items() if parameter.default is DEFAULT]
    assert options == list(NetworkOptions.model_fields)
    assert [name for name in parameters if f"{name}: " not in network.__doc__] == []


def test_tables_are_as_declared(whole):
    for table in SPEC.tables:
        frame = getattr(whole.result, table.name.removeprefix("network_"))
        if table.name == "network_vat_ids":
            assert frame is None
        else:
            assert frame.dtypes == [(column.name, column.type) for column in table.columns]
    assert_flow_has_no_gaps(whole)


@pytest.mark.slow
def test_us_industries(spark, reference_data):
    text = dict.fromkeys(["firm_id", "seller_id", "buyer_id", "sector"], str)
    accounts, b2b = (
        pd.read_csv(reference_data / "us_input_output" / name, dtype=text)
        for name in ("accounts.csv", "b2b.csv")
    )
    run = Run(spark, {"firm_accounts": accounts, "b2b": b2b}, bootstrap=10, residual_over="cost")
    assert_flow_has_no_gaps(run)
    assert run.dropped("b2b", "to itself") == (b2b.seller_id == b2b.buyer_id).sum()
    assert run.dropped("firm_accounts", "labour cost") == (accounts.labor_cost <= 0).sum()
    assert run.line("firm_accounts", "fewer than 5").note.endswith("G")

    expected = us_industries(reference_data, 2017).solve()
    found = run.table("estimates").query("model == 'elasticities'")
    assert list(found.status == "at_bound") == list(found.estimate.isin([1.01, 50]))
    assert list(found.status == "at_bound") == list(expected.fit.at_bound)
    np.testing.assert_allclose(found.estimate, expected.fit.values, rtol=1e-6)
    scenarios = run.table("counterfactuals")
    assert list(scenarios.status) == ["at_bound"] * 2
    welfare = [outcome.aggregates()["welfare"] for outcome in expected.counterfactuals]
    assert list(scenarios.welfare) == pytest.approx(welfare, rel=1e-6)
    assert set(run.table("firms").query("year == 2012").status) == {"other_year"}
    assert run.table("markups").markup.gt(1).all()
