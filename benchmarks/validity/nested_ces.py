"""The cells of nested_ces. Each draw is a product group, and many go into one call."""

from dataclasses import replace

import numpy as np
import pandas as pd

from markuplake import nested_ces
from markuplake.schemas.jobs.nested_ces import TERMS
from markuplake.simulate import nested_ces as simulate
from markuplake.simulate.flaws import SEVERITIES, sizes
from markuplake.simulate.nested_ces import FLAWS, Market

from .scores import CLEAN, Cell, Outcome

MARKET = Market(firms=120, quarters=16)
SMALL = replace(MARKET, firms=40, quarters=12)
# With flat costs and close substitutes, products' sales differ far more, and many go unseen.
UNEQUAL = replace(MARKET, sigma_product=10, sigma_firm=5, delta=0.02)
SHELF = Market(firms=8, mean_products=4)
# A line for each of 5,000 buyers would be 45 million a draw. The job sums them by half anyway.
_SHOPS = 10
_GROUPS_A_CALL = 25


def cell(flaw, setting, table, market=MARKET, terms=TERMS, **options):
    """`table` gives the sales from a market, a seed and a generator."""

    def draw(spark, seeds):
        for start in range(0, len(seeds), _GROUPS_A_CALL):
            groups = (
                table(replace(market, name=f"g{seed}"), seed, np.random.default_rng([seed, 3]))
                for seed in seeds[start : start + _GROUPS_A_CALL]
            )
            sales = spark.createDataFrame(pd.concat(groups, ignore_index=True))
            for row in nested_ces(sales, **options).estimates.collect():
                if row.model == "price_response" or row.term in terms:
                    yield Outcome.of(f"{row.model}: {row.term}", row, getattr(market, row.term))
                elif row.model == "nesting" and market.sigma_product == market.sigma_firm:
                    yield Outcome.of("nesting: sigma_gap", row, 0)

    return Cell(flaw, draw, setting)


def flawed(*flaws):
    return lambda market, seed, _: simulate.sales(market, seed, sizes(FLAWS, flaws))


def counted(buyers, *without):
    def table(market, seed, random):
        return simulate.counted(simulate.sales(market, seed), buyers, random).drop(
            columns=[*without]
        )

    return table


def grossed_up(market, seed, random):
    """With survey weights, and nothing that shows how few the buyers are."""
    sample = counted(50, "buyers")(market, seed, random)
    return sample.assign(value=sample["value"] * np.pi, quantity=sample["quantity"] * np.pi)


def with_ids(buyers):
    who = {} if buyers < _SHOPS else {"by": "store_id", "ids": _SHOPS}
    return lambda market, seed, random: simulate.purchases(
        simulate.sales(market, seed), buyers, random, **who
    )


def weekly(flaw, setting, lines, controls=(), **deals):
    """A year of a shelf of 8 firms, with so many purchase lines a firm and week."""

    def table(market, seed, random):
        demand = simulate.weekly_promotions(market, seed=seed, **deals)
        return simulate.purchases(demand, lines / market.mean_products, random)

    setting = f"weekly, {setting}, {lines} lines a firm"
    return cell(flaw, setting, table, SHELF, (), frequency="week", controls=controls)


def _sampled(name, table, sized, more):
    """The flaw's own two sizes, and others."""
    own = {getattr(FLAWS[name], severity): f"{name}={severity}" for severity in SEVERITIES}
    return [cell(own.get(n, name), f"{n:,} buyers{more}", table(n)) for n in sized]


CELLS = [
    cell(CLEAN, "", flawed()),
    cell(CLEAN, "40 firms, 12 quarters", flawed(), SMALL),
    cell(CLEAN, "equal elasticities", flawed(), replace(MARKET, sigma_product=3.9)),
    *_sampled("sampled_buyers", counted, (5000, 500, 50, 5), ""),
    *_sampled(
        "sampled_buyers", lambda n: counted(n, "buyers"), (5000, 500, 50, 5), ", by quantity"
    ),
    *_sampled("buyer_ids", with_ids, (5000, 500, 50, 5), ""),
    cell("sampled_buyers=mild", "500 buyers, unequal products", counted(500), UNEQUAL),
    cell("sampled_buyers=severe", "50 buyers, unequal products", counted(50), UNEQUAL),
    cell("sampled_buyers=severe", "50 buyers, unequal products, grossed up", grossed_up, UNEQUAL),
    cell("buyer_ids=mild", "50 buyers, unequal products", with_ids(50), UNEQUAL),
    *(
        cell(f"{name}={severity}", "", flawed(f"{name}={severity}"))
        for name in ("mixed_unit_values", "promotions", "displays")
        for severity in SEVERITIES
    ),
    *(weekly("promotions", "whole range", lines, whole_range=True) for lines in (8, 40)),
    *(weekly("promotions", "single products", lines) for lines in (8, 40)),
    weekly("displays", "not controlled for", 40, whole_range=True, displayed=0.6),
    weekly("displays", "as controls", 40, ["display"], whole_range=True, displayed=0.6),
]
