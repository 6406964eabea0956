"""Flawed records through the Spark job: its tables, its `sample_flow` and its warnings."""

import numpy as np
import pytest

from benchmarks.validity.network import CELLS, TOGETHER
from benchmarks.validity.scores import score
from markuplake.jobs.network import model_year
from markuplake.simulate.network import (
    FLAWS,
    calibrate,
    dataset,
    panel,
    random_economy,
    record,
    split_into_vat_ids,
    spoil,
)
from markuplake.udfs.network.input_demand import PurchaseBlock

from .arrays import from_flawed
from .frames import QUICK, Run, assert_flow_has_no_gaps
from .test_job import assert_same_results
from .test_tax_signs import weak_signs

ECONOMY = random_economy(300, 2000, sectors=3)
CLEAN = record(ECONOMY, calibrate(ECONOMY), 2012)
FLAWED = {"threshold": 0.3, "gross_errors": 0.01, "missing_accounts": 0.05}


def test_every_flaw_is_mended_reported_and_in_the_intervals(spark, caplog):
    tables = spoil(panel(ECONOMY, range(2011, 2013), noise=0.02), FLAWED)
    run = Run(spark, split_into_vat_ids(tables), bootstrap=10)
    year = {name: table.query("year == 2012") for name, table in tables.items()}
    data = from_flawed(year)
    expected = data.solve(robust=True)
    assert_flow_has_no_gaps(run)

    # Purchases between the ids of one firm are in its materials, and must not count as unrecorded.
    firms = run.keyed("firms", "year", "firm_id").loc[2012]
    firms = firms.loc[year["firm_accounts"].firm_id.iloc[data.order]]
    np.testing.assert_allclose(firms.labor, data.firms.labor)
    np.testing.assert_allclose(firms.unrecorded_purchases, data.records.excess.clip(0), atol=1e-8)
    everything = run.table("firms").unrecorded_purchases.sum()
    recorded = tables["b2b"].value[tables["b2b"].buyer_id.isin(firms.index)].sum()
    share = everything / (everything + recorded)
    assert run.line("firm_accounts", "unrecorded").note.startswith(f"{share:.2%} of")
    assert f"{data.records.outside:.1%} of" in run.line("b2b", "value lost").note
    assert "likely error in the welfare gain" in caplog.text

    assert list(firms.status == "gross_error") == list(~expected.kept)
    assert run.dropped("firm_accounts", "gross error") == (~expected.kept).sum() > 0
    changes = run.table("firm_changes")
    assert set(changes.firm_id[changes.status != "ok"]) == set(firms.index[~expected.kept])
    np.testing.assert_allclose(firms.final_markup, expected.baseline.final_markup, rtol=1e-6)

    # The imputed links are in the firms' markups, and dilute the shares behind the pairs'.
    base, links = expected.baseline, data.links[data.links.order("buyer")]
    np.testing.assert_allclose(firms.imputed_purchases, base.hidden.purchases, atol=1e-8)
    assert firms.imputed_sales.sum() == pytest.approx(firms.imputed_purchases.sum())
    markups = base.firms.sales / base.model_cost
    np.testing.assert_allclose(firms.markup[expected.kept], markups[expected.kept], rtol=1e-6)
    block = PurchaseBlock(links, slice(0, len(firms)), base.firms, base.elasticities, base.hidden)
    pairs = list(zip(firms.index[links.seller], firms.index[links.buyer], strict=True))
    old = run.keyed("markups", "seller_id", "buyer_id").markup[pairs]
    np.testing.assert_allclose(old, links.value / block.old_link_cost[: len(old)], rtol=1e-6)
    change = run.keyed("pair_changes", "scenario", "seller_id", "buyer_id").markup["uniform_b2b"]
    assert (old * change).groupby("seller_id").std().max() < 1e-9

    for each in expected.counterfactuals:
        row = run.estimates.loc["counterfactuals", each.scenario, "welfare"]
        assert row.estimate == pytest.approx(each.aggregates()["welfare"], abs=1e-6)
        assert row.ci_low < row.estimate < row.ci_high
        line = run.keyed("counterfactuals", "scenario").loc[each.scenario]
        assert (line.welfare_ci_low, line.welfare_ci_high) == (row.ci_low, row.ci_high)
        sources = {"elasticities", "threshold", "outside", "gross_errors", "wage_bills"}
        assert {f"error_{name}" for name in sources} < set(dict(row.diagnostics))


@pytest.mark.slow
def test_other_years_pairs_are_nearer_their_true_markups_for_the_imputation(spark):
    whole = panel(ECONOMY, range(2011, 2013))
    elasticities = {"sigma": 3, "rho": 2.6, "eta": 1.7, "sigma_sector": 4}

    def markups(tables, **options):
        run = Run(spark, tables, **QUICK, all_years=True, elasticities=elasticities, **options)
        return run.keyed("markups", "year", "seller_id", "buyer_id").markup[2011]

    truth, cut = markups(whole), spoil(whole, {"threshold": 0.6})
    imputed, labor = (markups(cut, unrecorded_purchases=each) for each in ("impute", "labor"))
    assert imputed.notna().all()
    assert abs((imputed - truth).mean()) < abs((labor - truth).mean()) / 3


@pytest.mark.slow
def test_both_solvers_give_the_same_intervals(spark, monkeypatch):
    monkeypatch.setattr(model_year, "BLOCK_LINKS", 700)
    one, other = (
        Run(spark, spoil(CLEAN, FLAWED), solver=solver, evidence="none", bootstrap=10)
        for solver in ("one_process", "partitioned")
    )
    assert one.table("counterfactuals").welfare_std_error.gt(0).all()
    assert_same_results(one, other)


@pytest.mark.parametrize(
    ("flaws", "options", "status", "message"),
    [
        pytest.param(
            {"missing_accounts": 0.6},
            {},
            "inconsistent_inputs",
            "ids alike",
            marks=pytest.mark.slow,
        ),
        ({"threshold_no_materials": 0.4}, {}, "censored", "Add the column materials"),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [
                ({"other_units": 0.001}, {"evidence": "main"}, "inconsistent_inputs", "same units"),
                (
                    {"threshold": 0.4},
                    {"preset": "paper"},
                    "censored",
                    "unrecorded_purchases: impute",
                ),
                (
                    {"tax_included": 0.21},
                    {"elasticities": {"sigma": 3, "rho": 2, "eta": 2, "sigma_sector": 4}},
                    "inconsistent_inputs",
                    "tax",
                ),
            ]
        ),
    ],
)
def test_a_fault_of_the_inputs_reaches_every_table(spark, caplog, flaws, options, status, message):
    run = Run(spark, spoil(CLEAN, flaws), **QUICK | options, max_iterations=100)
    assert message in caplog.text
    assert run.table("sample_flow").note.str.contains(status).any()
    for name in ("estimates", "markups", "firms", "counterfactuals"):
        assert status in set(run.table(name).status)
    for name in ("estimates", "markups", "firms", "firm_changes", "pair_changes"):
        assert "ok" not in set(run.table(name).status)


@pytest.mark.slow
def test_a_possible_tax_is_in_the_warnings_and_the_diagnostics(spark, caplog):
    run = Run(spark, weak_signs(), evidence="none", bootstrap=10)
    assert "The intervals allow for it" in caplog.text
    assert "a tax of about" in run.line("firm_accounts", "checked against").note
    assert all("error_tax" in dict(each) for each in run.table("estimates").diagnostics)
    caplog.clear()
    Run(spark, weak_signs(), **QUICK)
    assert "a tax of about" in caplog.text
    assert "allow for it" not in caplog.text


def test_a_part_of_the_scorecard(spark):
    (cell,) = (each for each in CELLS if each.flaw == TOGETHER)
    scores = score(cell.draw(spark, range(2))).values()
    assert len(scores) == 6
    assert sum(each.covered for each in scores) >= 0.8 * sum(each.intervals for each in scores) > 10


@pytest.mark.slow
@pytest.mark.parametrize("flaw", FLAWS)
def test_a_flaw_changes_the_records_and_only_real_spending_changes_the_truth(flaw):
    clean, flawed = dataset(0.02), dataset(0.02, flaws=[flaw])
    assert not all(flawed.tables[name].equals(table) for name, table in clean.tables.items())
    assert (flawed.truth == clean.truth) == (flaw != "noisy_costs")
