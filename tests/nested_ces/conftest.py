"""One run of the job on product groups that each hold a case."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from markuplake.jobs.nested_ces import nested_ces
from markuplake.schemas.jobs.nested_ces import TERMS
from markuplake.simulate.nested_ces import Market, equilibrium, primitives

COLUMNS = ["product_group", "firm_id", "product", "period", "value", "quantity"]
SMALL = Market(firms=14, quarters=6, turnover=0.1)
KNOWN = {
    "bertrand": replace(SMALL, name="bertrand"),
    "cournot": replace(SMALL, name="cournot", sigma_product=25, sigma_firm=2.5, delta=0.4),
}
"""Markets that are named after their conduct, and whose elasticities the job is given."""


def solved(name):
    return equilibrium(KNOWN[name], primitives(KNOWN[name], seed=len(name)), name)


def simulated(name, **settings):
    market = replace(Market(name=name, firms=80, quarters=12), **settings)
    return equilibrium(market, primitives(market))[COLUMNS]


def collected(result):
    return SimpleNamespace(**{name: frame.toPandas() for name, frame in vars(result).items()})


def of(table, group, model="elasticities"):
    if "model" in table:
        return table[(table["sample"] == group) & (table["model"] == model)]
    return table[table["product_group"] == group]


def _dirty(clean):
    """The same sales as two purchases and a return each, and records that have no price."""
    parts = [
        clean.assign(value=clean["value"] * part, quantity=clean["quantity"] * part)
        for part in (0.7, 0.5, -0.2)
    ]
    amounts = [(0, 0), (5, 0), (0, 5), (None, 5), (np.inf, 5), (-5, 5), (-5, -1)]
    amounts += [(0.1, 0.1), (0.2, 0.2), (-0.3, -0.3)]
    names = [*"abcdefg", *["refunded"] * 3]
    junk = [("dirty", "F00000", n, "2004Q2", *a) for n, a in zip(names, amounts, strict=True)]
    junk.append(("dirty", None, "h", "2004Q2", 5, 5))
    return pd.concat([*parts, pd.DataFrame(junk, columns=COLUMNS)]).assign(product_group="dirty")


def _takeover(clean):
    """From 2005Q3 the first firm owns a product of the second, under its old code or a new one."""
    product = clean[clean["firm_id"] == "F00001"]["product"].mode()[0]
    moved = (clean["product"] == product) & (clean["period"] >= "2005Q3")
    assert moved.any()
    sold = clean.assign(firm_id=clean["firm_id"].mask(moved, "F00000"), product_group="takeover")
    recoded = sold.assign(product=sold["product"].mask(moved, "new"), product_group="relaunch")
    return pd.concat([sold, recoded])


@pytest.fixture(scope="session")
def sales():
    clean = simulated("clean")
    sampled = clean.sample(frac=0.8, random_state=0)
    one_each = simulated("single_products", mean_products=1e-3, turnover=0)
    biggest = clean["firm_id"].mode()[0]
    rivals = ~clean["period"].isin(["2006Q4"]) | (clean["firm_id"] == biggest)
    groups = [
        clean,
        _dirty(clean),
        _takeover(clean),
        sampled[sampled["period"] != "2005Q2"].assign(product_group="gaps"),
        one_each,
        one_each.assign(product_group="single_products_known"),
        clean[clean["firm_id"] == biggest].assign(product_group="monopoly"),
        clean[rivals].assign(product_group="all"),
        clean.assign(product_group="fixed_prices", value=clean["quantity"] * 1.1),
        clean.head(5).assign(product_group="nothing_sold", value=0.0),
        solved("bertrand").assign(product_group="unstable"),
        *map(solved, KNOWN),
    ]
    return pd.concat([group[COLUMNS] for group in groups], ignore_index=True)


@pytest.fixture(scope="session")
def result(spark, sales):
    given = {term: {name: getattr(m, term) for name, m in KNOWN.items()} for term in TERMS}
    given["sigma_firm"] |= {"single_products_known": 4.0, "unstable": 3.9}
    given["sigma_product"]["unstable"], given["delta"]["unstable"] = 6.9, -0.3
    frame = spark.createDataFrame(sales.sample(frac=1, random_state=0)).repartition(3)
    return collected(nested_ces(frame, large_share=0.03, **given))
