"""Each method's own formula, on the demo's records and at the true parameters, gives the truth."""

import numpy as np
import pytest

from markuplake.simulate import joint

KEYS = ["firm_id", "year"]


@pytest.fixture(scope="module")
def parts():
    return joint.datasets(scale=0.15, seed=1)


@pytest.fixture(scope="module")
def tables(parts):
    """With each firm under one id."""
    tables = joint.stacked(parts.values())
    heads = dict(tables["ownership"][["firm_id", "parent_id"]].to_numpy())
    ids = dict.fromkeys(["firm_id", "seller_id", "buyer_id"], heads)
    return {name: rows.replace(ids) for name, rows in tables.items()}


@pytest.fixture(scope="module")
def firms(tables):
    amounts = dict.fromkeys(["sales", "materials", "exports", "imports"], "sum")
    return (
        tables["firm_accounts"]
        .groupby(KEYS)
        .agg({**amounts, "sector": "first", "true_markup": "first"})
    )


def elasticities(part, term):
    return {sample: value for (_, sample, own), value in part.truth.items() if own == term}


def test_the_markup_is_the_elasticity_of_materials_over_their_share(parts, tables, firms):
    sector = tables["firm_products"].groupby(KEYS)["sector"].first()
    theta = sector.map(elasticities(parts["production"], "materials"))
    np.testing.assert_allclose(theta * firms["sales"] / firms["materials"], firms["true_markup"])


def test_the_markup_follows_from_the_share_of_scanner_sales(parts, tables, firms):
    sales = tables["sales"].assign(year=lambda rows: rows["period"].str[:4].astype(int))
    own = sales.groupby([*KEYS, "product_group"])["value"].sum().reset_index(2)
    share = own["value"] / own.groupby(["year", "product_group"])["value"].transform("sum")
    sigma = own["product_group"].map(elasticities(parts["nested_ces"], "sigma_firm"))
    makers = firms.loc[own.index]
    np.testing.assert_allclose(1 + 1 / ((sigma - 1) * (1 - share)), makers["true_markup"], 1e-5)
    np.testing.assert_allclose(own["value"], makers["sales"] - makers["exports"])


def test_the_markup_follows_from_the_shares_of_buyers_purchases(parts, tables, firms):
    links = tables["b2b"].join(firms["sector"], ["seller_id", "year"])
    links = links.join(firms["materials"], ["buyer_id", "year"])
    nest = links.groupby(["buyer_id", "year", "sector"])["value"].transform("sum")
    s, m = links["value"] / nest, nest / links["materials"]
    within = links["sector"].map(elasticities(parts["network"], "sigma_sector"))
    sigma, rho = (elasticities(parts["network"], term)["all"] for term in ("sigma", "rho"))
    links["cost"] = links["value"] * (1 - 1 / (within * (1 - s) + rho * s * (1 - m) + s * m))
    sold = links.groupby(["seller_id", "year"])[["value", "cost"]].sum()
    sold = sold.reindex(firms.index, fill_value=0)
    final = firms["sales"] - firms["exports"] - sold["value"]
    share = final / final.groupby("year").transform("sum")
    cost = sold["cost"] + final * (1 - 1 / (sigma * (1 - share) + share))
    at_home = firms["exports"] == 0
    assert at_home.mean() > 0.5
    np.testing.assert_allclose(
        (firms["sales"] / cost)[at_home], firms["true_markup"][at_home], 1e-5
    )
    bought = links.groupby(["buyer_id", "year"])["value"].sum()
    np.testing.assert_allclose(bought.to_numpy(), firms["materials"] - firms["imports"])


def test_customs_add_up_to_exports_and_invoices_carry_the_same_markup(parts, tables, firms):
    exported = tables["customs"].groupby(KEYS)["value"].sum()
    np.testing.assert_allclose(exported, firms["exports"][exported.index])
    goods = parts["bundling"].tables["customs"][[*KEYS, "product"]].drop_duplicates()
    true = goods.join(firms["true_markup"], KEYS)["true_markup"].mean()
    # The job weights a good's months by value, and the truth by quantity.
    assert parts["bundling"].truth["markups", "all", "mean"] == pytest.approx(true, rel=0.01)
