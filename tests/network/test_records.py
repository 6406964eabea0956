"""Awkward records and mistaken options, on a network small enough to check by eye."""

import numpy as np
import pytest

from markuplake.schemas.errors import ConfigError, EmptySampleError, InputError
from markuplake.schemas.jobs.network import NetworkOptions, reads

from .frames import QUICK, Run, assert_flow_has_no_gaps, rows

ELASTICITIES = {"sigma": 3, "rho": 2.5, "eta": 1.5, "sigma_sector": 4}
ACCOUNTS = rows(
    "firm_id year sector sales labor_cost imports employees capital total_assets",
    ("mill", 2020, "10.61", 100.0, 30.0, 10.0, 5.0, 200.0, 1.0),
    ("mill", 2020, "10.61", 100.0, 30.0, 10.0, 5.0, 200.0, 1.0),
    ("mill2", 2020, "46.21", 40.0, 10.0, None, 1.0, 100.0, 1.0),
    ("dairy", 2020, "10.51", 20.0, 10.0, -3.0, 2.0, 150.0, 1.0),
    ("shop", 2020, "47.11", 200.0, 50.0, 20.0, 9.0, 50.0, 1.0),
    ("shop", 2019, "47.11", 180.0, 50.0, 20.0, 9.0, 500.0, 1.0),
    ("bank", 2020, "64.19", 90.0, 30.0, 0.0, 4.0, 900.0, 1.0),
    ("uncoded", 2020, "n/a", 9.0, 3.0, 0.0, 1.0, 900.0, 1.0),
    ("idle", 2020, "47.11", 0.0, 3.0, 0.0, 1.0, 900.0, 1.0),
    ("unpaid", 2020, "47.11", 9.0, np.nan, 0.0, 1.0, 900.0, 1.0),
    ("solo", 2020, "47.11", 9.0, 3.0, 0.0, 0.5, 900.0, 1.0),
    ("bare", 2020, "47.11", 9.0, 3.0, 0.0, 1.0, 100.0, 1.0),
    ("hollow", 2020, "47.11", 9.0, 3.0, 0.0, 1.0, 900.0, 0.0),
    (" ", 2020, "47.11", 9.0, 3.0, 0.0, 1.0, 900.0, 1.0),
)
B2B = rows(
    "seller_id buyer_id year value",
    ("mill", "shop", 2020, 50.0),
    ("mill2", "shop", 2020, -10.0),
    ("mill", "mill2", 2020, 25.0),
    ("mill", "mill", 2020, 5.0),
    ("dairy", "shop", 2020, 40.0),
    ("shop", "dairy", 2020, -2.0),
    *(("shop", "mill", 2020, value) for value in (0.1, 0.2, -0.3)),
    ("bank", "shop", 2020, 7.0),
    ("mill", "solo", 2020, 6.0),
    ("mill", "shop", 2020, np.inf),
    (None, "shop", 2020, 1.0),
)
OWNERSHIP = rows(
    "firm_id year share parent_id",
    ("mill2", 2020, 0.5, "mill"),
    ("dairy", 2020, 0.49, "mill"),
    ("shop", 2020, 7.0, "mill"),
    ("shop", 2020, 1.0, ""),
)
CUSTOMS = rows(
    "firm_id product country year value",
    ("mill", "1101", "FR", 2020, 8.0),
    ("mill2", "1101", "FR", 2020, 4.0),
    ("bank", "1101", "FR", 2020, 1.0),
)
PLAIN = {"firm_accounts": ACCOUNTS, "b2b": B2B}


@pytest.fixture(scope="module")
def messy(spark):
    return Run(
        spark,
        PLAIN | {"ownership": OWNERSHIP, "customs": CUSTOMS},
        preset="paper",
        nace=True,
        elasticities=ELASTICITIES,
        capital_cost="user_cost",
        interest_rate={2020: 0.02},
        max_iterations=2,
        **QUICK,
    )


def test_a_firm_takes_from_its_largest_other_id_what_its_head_lacks(spark):
    accounts = rows(
        "firm_id year sector industry sales labor_cost",
        ("head", 2020, None, "stray", 90.0, 30.0),
        ("large", 2020, "mills", "flour", 50.0, 10.0),
        ("small", 2020, "shops", "food", 20.0, 10.0),
        ("owner", 2020, "shops", None, 70.0, 30.0),
        ("owned", 2020, "mills", "feed", 60.0, 10.0),
    )
    stakes = [("large", "head"), ("small", "head"), ("owned", "owner")]
    tables = {
        "firm_accounts": accounts,
        "b2b": rows("seller_id buyer_id year value", ("large", "owner", 2020, 9.0)),
        "ownership": rows("firm_id parent_id", *stakes).assign(year=2020, share=1.0),
    }
    run = Run(spark, tables, elasticities=ELASTICITIES, counterfactuals=[], **QUICK)
    found = run.keyed("firms", "firm_id")[["sector", "industry"]].fillna("")
    # An industry comes with its sector, and never from another id.
    assert found.T.to_dict("list") == {"head": ["mills", "flour"], "owner": ["shops", ""]}


def test_each_awkward_record_has_its_line(messy):
    drop_one = {
        "firm_accounts": "an id and a year, repeat, summed to firms, year with b2b, NACE, "
        "excluded sector, positive sales, labour cost, employees, capital above 100, total assets",
        "ownership": "an owner, from 0 to 1, 0.5 or more",
        "b2b": "both ids, a value, itself, ids of one firm, its seller, its buyer",
        "customs": "firm in the sample",
    }
    for table, steps in drop_one.items():
        for step in steps.split(", "):
            assert messy.dropped(table, step) == 1, step
    assert messy.dropped("b2b", "credit notes") == 2


def test_records_kept_under_a_rule_are_counted(messy):
    assert_flow_has_no_gaps(messy)
    raised = messy.line("firm_accounts", "exceed sales")
    assert (raised.note[:2], raised.value_after - raised.value_before) == ("1 ", 20)
    assert messy.line("firm_accounts", "negative exports").note.startswith("1 ")
    assert messy.line("firm_accounts", "no suppliers").note.startswith("2 ")
    assert messy.line("firm_accounts", "fewer than 5").note.endswith("CA, G")


def test_flows_of_each_firm(messy):
    columns = ["sector", "industry", "sales", "final_sales", "exports", "labor", "cost"]
    assert messy.keyed("firms", "firm_id")[columns].round(9).T.to_dict("list") == {
        "dairy": ["CA", "1051", 40, 0, 0, 10 + 15, 25],
        "mill": ["CA", "1061", 140 - 30, 110 - 40 - 12, 12, 40 + 30, 80],
        "shop": ["G", "4711", 200, 200, 0, 50 + 5 + 7, 62 + 80 + 20],
    }


def test_supplied_elasticities_give_equation_20(messy):
    elasticity = 4 * 0.5 + 2.5 * 0.5 * 0.2 + 1.5 * 0.5 * 0.8
    assert list(messy.table("markups").markup) == pytest.approx([elasticity / (elasticity - 1)] * 2)
    assert set(messy.estimates.status["elasticities"]) == {"supplied"}


def test_a_solver_that_does_not_converge_writes_no_figure(messy):
    scenarios = messy.keyed("counterfactuals", "scenario")
    assert scenarios.status["uniform_all"] == "not_converged"
    assert scenarios.loc["uniform_all", ["welfare", "real_wage", "income", "profit"]].isna().all()
    assert np.isnan(messy.estimates.estimate["counterfactuals", "uniform_all", "welfare"])
    # Each seller has one buyer, so the other scenario changes nothing and needs no iteration.
    assert scenarios.welfare["uniform_b2b"] == pytest.approx(1)
    for name in ("firm_changes", "pair_changes"):
        assert set(messy.table(name).scenario) == {"uniform_b2b"}


@pytest.mark.slow
def test_a_network_too_small_for_anything_finishes_without_numbers(spark, caplog):
    accounts = ACCOUNTS[ACCOUNTS.firm_id.isin(["mill", "dairy", "shop"])].iloc[:, :5]
    tables = {
        "firm_accounts": accounts.assign(employees=np.nan, sector="one"),
        "b2b": B2B,
        "ownership": OWNERSHIP[1:2],
        "customs": CUSTOMS.assign(firm_id="shop", flow="import", quantity=1.0),
    }
    run = Run(spark, tables, capital_cost="labor_share", labor_share=0.5)
    assert run.keyed("firms", "firm_id").labor["dairy"] == 20
    assert run.line("firm_accounts", "employees").note == "Skipped: firm_accounts has no employees"
    assert all(run.table(name).empty for name in ("vat_ids", "firm_changes", "pair_changes"))
    assert "ok" not in set(run.estimates.status)
    assert run.table("markups").markup.isna().all()
    assert set(run.table("markups").status) == {"not_identified"}
    assert "uniform_all has no welfare figure" in caplog.text


def slow(*case):
    return pytest.param(*case, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("tables", "options", "error", "message"),
    [
        ({"firm_accounts": ACCOUNTS.drop(columns="sector")}, {}, InputError, "no column 'sector'"),
        ({"firm_accounts": ACCOUNTS.assign(sales="n/a")}, {}, InputError, "'sales' .* no number"),
        ({"firm_accounts": ACCOUNTS.assign(year=2020)}, {}, InputError, "such as shop in 2020"),
        ({"ownership": OWNERSHIP.eval("share = 100 * share")}, {}, InputError, "share to 50,"),
        slow({"ownership": OWNERSHIP[:2]}, {"control_share": 50}, InputError, "share to 0.5"),
        slow({"ownership": OWNERSHIP.iloc[:, :3]}, {}, InputError, "neither parent_id nor"),
        slow({"b2b": B2B[:0]}, {}, EmptySampleError, "b2b has no rows"),
        slow({"b2b": B2B.assign(year=1999)}, {}, EmptySampleError, "b2b has 1999"),
        slow({"b2b": B2B.assign(buyer_id="BE1")}, {}, EmptySampleError, "write ids alike"),
        slow({}, {"year": 2019}, EmptySampleError, "to one of 2020"),
        slow({}, {"trade_from": "customs"}, InputError, "no customs table"),
        slow({}, {"nace": True, "exclude_sectors": ["QAA"]}, ConfigError, "Did you mean 'QA'"),
        slow({}, {"elasticities": {"sigma_sector": {"99": 3}}}, ConfigError, "sector '99'"),
        slow({}, {"capital_cost": "user_cost", "interest_rate": {1: 0.0}}, ConfigError, "for 2020"),
    ],
)
def test_mistakes_in_the_data_are_named(spark, tables, options, error, message):
    with pytest.raises(error, match=message):
        Run(spark, PLAIN | tables, **QUICK, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": [5, 2]}, "lowest elasticity"),
        ({"bootstrap": 1}, "no spread"),
        ({"elasticities": {"rho": 1}}, "greater than 1"),
        ({"capital_cost": "user_cost"}, "needs interest_rate"),
        ({"labor_share": 0.6}, "set capital_cost: labor_share"),
        ({"gross_error_sd": 6, "residual_over": "cost"}, "set residual_over: model"),
        ({"competiton": "cournot"}, "Did you mean 'competition'"),
    ],
)
def test_mistakes_in_the_options_are_named(options, message):
    with pytest.raises(ConfigError, match=message):
        NetworkOptions.resolve(options)


def test_production_markups_are_an_optional_read():
    assert "production_markups" in reads(NetworkOptions()).optional
