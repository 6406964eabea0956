import numpy as np
import pytest

from markuplake.simulate.nested_ces import (
    FLAWS,
    SPENDING,
    Market,
    dataset,
    equilibrium,
    primitives,
    sales,
)

MARKET = Market(firms=4, quarters=1)


def profit(goods, prices, firm):
    """From the demand system (3) to (5) and the cost function alone."""
    within, across = MARKET.sigma_product, MARKET.sigma_firm
    pull = (prices / np.exp(goods["log_product_appeal"])) ** (1 - within)
    firm_pull = pull.groupby(goods["firm_id"]).transform("sum")
    draw = (firm_pull ** (1 / (1 - within)) / np.exp(goods["log_firm_appeal"])) ** (1 - across)
    value = SPENDING * pull / firm_pull * draw / draw.groupby(goods["firm_id"]).first().sum()
    cost = np.exp(goods["log_cost_shifter"]) * (value / prices) ** (1 + MARKET.delta)
    return (value - cost)[goods["firm_id"] == firm].sum()


def test_no_firm_gains_by_moving_a_price():
    goods = equilibrium(MARKET, primitives(MARKET))
    for row, firm in goods["firm_id"].items():
        best = profit(goods, goods["price"], firm)
        for factor in (0.999, 1.001):
            moved = goods["price"].where(goods.index != row, goods["price"] * factor)
            assert profit(goods, moved, firm) < best


def test_products_enter_and_leave():
    life = primitives(Market(firms=30)).groupby("product")["period"].agg(["min", "max"])
    assert (life["min"] > "2004Q1").mean() > 0.2
    assert (life["max"] < "2011Q4").mean() > 0.2


def test_the_dataset_follows_its_seed_and_scale():
    first, again, other = (dataset(0.1, seed).tables["sales"] for seed in (0, 0, 1))
    assert first.equals(again)
    assert not first.equals(other)
    assert dataset(0.2).tables["sales"]["firm_id"].nunique() == 2 * first["firm_id"].nunique()
    assert first.groupby(["product_group", "period"])["value"].sum().to_numpy() == pytest.approx(
        SPENDING
    )


@pytest.mark.parametrize("flaw", FLAWS)
def test_a_flaw_changes_the_amounts_of_the_same_products(flaw):
    market = Market(firms=5, quarters=3)
    clean, flawed = sales(market), sales(market, flaws={flaw: FLAWS[flaw].mild})
    assert set(flawed["product"]) <= set(clean["product"])
    assert flawed["quantity"].sum() != clean["quantity"].sum()
