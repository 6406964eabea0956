"""The price indices, against a case worked by hand and the simulator's cost of living."""

from math import log, sqrt

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from markuplake.simulate.nested_ces import Market, equilibrium, primitives
from markuplake.udfs.nested_ces import price_indices
from markuplake.udfs.nested_ces.two_steps import without_rows
from tests.nested_ces.conftest import of, solved

# Firm, product, period, price and quantity. c leaves after the first period, and d enters.
BY_HAND = [
    *(("x", "a", 0, 1, 40), ("x", "a", 1, 2, 15), ("x", "a", 2, 1, 50)),
    *(("y", "b", 0, 2, 20), ("y", "b", 1, 2, 30), ("y", "b", 2, 3, 10)),
    ("x", "c", 0, 4, 5),
    *(("z", "d", 1, 5, 6), ("z", "d", 2, 4, 5)),
]


def indices(rows, sigma_product, sigma_firm):
    rows = rows.sort_values(["firm_id", "product", "period"])
    codes = (pd.factorize(rows[n], sort=n == "period")[0] for n in ("firm_id", "product", "period"))
    amounts = rows["value"].to_numpy(float), rows["quantity"].to_numpy(float)
    given = without_rows("", [sigma_product, sigma_firm, None])[0]
    return pd.DataFrame(price_indices.indices(*codes, *amounts, given))


def table(rows):
    frame = pd.DataFrame(rows, columns=["firm_id", "product", "period", "price", "quantity"])
    return frame.eval("value = price * quantity")


def log_mean(a, b):
    return (a - b) / (log(a) - log(b))


def test_a_case_worked_by_hand(monkeypatch):
    monkeypatch.setattr(price_indices, "_CELLS_AT_ONCE", 6)
    found = indices(table(BY_HAND), 5, 3)
    second = found.loc[1]
    # Of the continuing sales, a has 1/2 and then 1/3. Its price doubles, and b's stays.
    weight = log_mean(1 / 2, 1 / 3) / (log_mean(1 / 2, 1 / 3) + log_mean(1 / 2, 2 / 3))
    assert second["sato_vartia"] == pytest.approx(2**weight)
    assert second["tornqvist"] == pytest.approx(2 ** (5 / 12))
    assert second["continuing_share"] == pytest.approx(90 / 120)
    # Of the continuing firms' sales, x has 3/5 and then 1/3. It drops a third of its own.
    weight = log_mean(3 / 5, 1 / 3) / (log_mean(3 / 5, 1 / 3) + log_mean(2 / 5, 2 / 3))
    variety = (3 / 2) ** (weight / 4) * (3 / 4) ** (1 / 2)
    assert second["nested_sato_vartia"] == pytest.approx(2**weight)
    assert second["variety_adjustment"] == pytest.approx(variety)
    assert second["variety_adjusted"] == pytest.approx(2**weight * variety)

    t01, t02 = 2 ** (5 / 12), 1.5 ** ((1 / 2 + 3 / 8) / 2)
    t12 = (
        0.5 ** ((1 / 4 + 1 / 2) / 2) * 1.5 ** ((1 / 2 + 3 / 10) / 2) * 0.8 ** ((1 / 4 + 1 / 5) / 2)
    )
    f01, f02 = sqrt(120 / 80 * 90 / 75), sqrt(100 / 80 * 80 / 70)
    f12 = sqrt(129 / 120 * 100 / 145)
    assert found["tornqvist"][2] == pytest.approx(t01 * t12)
    for name, (p01, p02, p12) in {"geks": (t01, t02, t12), "geks_fisher": (f01, f02, f12)}.items():
        expected = [1, (p01**2 * p02 / p12) ** (1 / 3), (p02**2 * p01 * p12) ** (1 / 3)]
        assert found[name].tolist() == pytest.approx(expected)


@settings(max_examples=8)
@given(st.integers(0, 1000), st.floats(2, 12), st.floats(2, 6))
def test_the_adjusted_index_is_the_cost_of_living_as_products_and_firms_turn_over(
    seed, sigma_product, sigma_firm
):
    market = Market(
        sigma_product=sigma_product,
        sigma_firm=sigma_firm,
        firms=12,
        quarters=5,
        mean_products=2,
        turnover=0.15,
    )
    goods = primitives(market, seed)
    for name, key in (("log_product_appeal", "product"), ("log_firm_appeal", "firm_id")):
        goods[name] = goods.groupby(key)[name].transform("first")
    goods = equilibrium(market, goods)
    truth = goods.groupby("period")["group_price_index"].first().to_numpy()
    found = indices(goods, sigma_product, sigma_firm)
    np.testing.assert_allclose(found["variety_adjusted"], truth / truth[0], rtol=1e-9)
    assert np.abs(np.log(found["variety_adjustment"])).max() > 1e-4


def test_the_models_index_is_the_cost_of_living_as_appeal_changes(result):
    truth = solved("bertrand").groupby("period")["group_price_index"].first()
    found = of(result.price_indices, "bertrand").sort_values("period")
    np.testing.assert_allclose(found["model_index"], truth / truth.iloc[0])


def test_an_unknown_elasticity_spoils_only_what_needs_it():
    found = indices(table(BY_HAND), None, 3).loc[1]
    assert found["status"] == "too_few_rows"
    assert list(found.index[found.isna()]) == [
        "variety_adjustment",
        "variety_adjusted",
        "model_index",
    ]
    single = indices(table([row for row in BY_HAND if row[1] != "c"]), None, 3).loc[1]
    assert (single["status"], single["variety_adjustment"]) == ("ok", pytest.approx(sqrt(3 / 4)))


def test_a_chain_ends_where_no_product_continues():
    found = indices(table([*BY_HAND, ("x", "e", 3, 1, 1), ("x", "e", 4, 2, 1)]), 5, 3)
    assert found["status"].tolist() == ["ok"] * 3 + ["too_few_rows"] * 2
    assert found.loc[3:, ["sato_vartia", "variety_adjusted", "geks"]].isna().all(axis=None)
