"""Every production method, each on an economy that suits it. One sector is one draw.

Options are the defaults, apart from fewer replications, whose number the t intervals allow for.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
from pyspark.sql import SparkSession

import markuplake
from markuplake.simulate.flaws import SEVERITIES, sizes
from markuplake.simulate.production import (
    COBB_DOUGLAS,
    FLAWS,
    Economy,
    Industry,
    accounts,
    flawed,
    mistyped,
    simulate,
)
from markuplake.udfs.stats.intervals import critical_value

from .scores import CLEAN, Cell, Outcome

FIRMS, REPLICATIONS = 200, 10
# The paper's average sector has 180 firms.
PRODUCTS = Economy(firms=180, years=10, technology=COBB_DOUGLAS)
SETTINGS = {
    "acf": "gross",
    "acf, value added": "value_added",
    "lp": "gross",
    "lp, value added": "value_added",
    "op": "gross",
    "wooldridge, value added": "value_added",
    "dynamic_panel": "gross",
    "gnr": "competitive",
    "cost_share": "rented",
    "ols": "gross",
}
ALONE = {
    "trending_markups": "acf",
    "exit": "lp, value added",
    "gross_errors": "cost_share",
    "small_sectors": "acf, value added",
    "revenue": "op",
    "common_shocks": "wooldridge, value added",
    "technical_change": "cost_share",
    "equal_markups": "acf",
}
"""Each flaw by itself, mild and severe, is put to one method."""
TOGETHER = "trending_markups=severe,exit=severe,gross_errors=severe"
"""These are put to the methods all at once."""


def firm_level(setting: str, flaw: str, spark: SparkSession, seeds: range) -> Iterator[Outcome]:
    size, method = sizes(FLAWS, [] if flaw == CLEAN else flaw.split(",")), setting.partition(",")[0]
    industry = flawed(Industry(SETTINGS[setting], FIRMS), size)
    parts = [accounts(industry, seed, str(seed)) for seed in seeds]
    rows, value_added = pd.concat(parts), industry.kind == "value_added"
    recorded = pd.concat(map(partial(_recorded, size), parts, seeds)).filter(regex="^(?!true_)")
    result = markuplake.production(
        spark.createDataFrame(recorded),
        method=method,
        value_added=value_added,
        bootstrap=REPLICATIONS,
    )
    flexible = "labor_cost" if value_added else "materials"
    truth = {flexible: rows.true_elasticity.mean(), "capital": industry.technology["capital"]}
    yield from _estimates(result, truth, raval=industry.kind == "gross")
    if method != "gnr":
        revenue = rows.sales - (rows.materials if value_added else 0)
        yield from _aggregates(result, rows.assign(markup=rows.true_markup, revenue=revenue))


def products(flaw: str, spark: SparkSession, seeds: range) -> Iterator[Outcome]:
    size = sizes(FLAWS, [] if flaw == CLEAN else flaw.split(","))
    tables: dict[str, list[pd.DataFrame]] = {}
    for seed in seeds:
        economy = simulate(flawed(PRODUCTS, size), seed)
        truth = economy.truth.assign(revenue=economy.tables["firm_products"].revenue)
        for name, rows in (economy.tables | {"truth": truth}).items():
            rows = _recorded(size, rows, seed) if name.startswith("firm_") else rows
            codes = rows.filter(regex="firm_id|product$|industry")
            own = {code: f"{seed}-" + rows[code] for code in codes}
            own |= {"sector": str(seed)} if "sector" in rows else {}
            tables.setdefault(name, []).append(rows.assign(**own))
    truth = pd.concat(tables.pop("truth"))
    result = markuplake.production(
        **{name: spark.createDataFrame(pd.concat(parts)) for name, parts in tables.items()},
        form="cobb_douglas",
        deflators={"materials": "materials_index"},
        bootstrap=REPLICATIONS,
    )
    yield from _estimates(result, {n: COBB_DOUGLAS[n] for n in ("materials", "capital")}, False)
    yield from _aggregates(result, truth)


def _recorded(size: dict[str, float], rows: pd.DataFrame, seed: int) -> pd.DataFrame:
    return mistyped(rows, size["gross_errors"], seed) if "gross_errors" in size else rows


def _estimates(result, truth: dict[str, float], raval: bool) -> Iterator[Outcome]:
    for row in result.estimates.drop("diagnostics").collect():
        if row.model == "production_function" and row.term in truth:
            yield Outcome.of(f"elasticity of {row.term}", row, truth[row.term])
        elif raval and (row.model, row.term) == ("raval_test", "log_gap"):
            yield Outcome.of("Raval's test", row, 0.0)


def _aggregates(result, truth: pd.DataFrame) -> Iterator[Outcome]:
    """The sales-weighted markup in the last year, and its log change since the first."""
    keys, first, last = ["sector", "year"], truth.year.min(), truth.year.max()
    sums = truth.assign(top=truth.markup * truth.revenue).groupby(keys)[["top", "revenue"]].sum()
    true, found = sums.top / sums.revenue, result.aggregates.toPandas().set_index(keys)
    draws = result.replications.toPandas().set_index([*keys, "replication"]).sort_index()
    level, change = "aggregate markup", "log change in the aggregate"
    for sector in truth.sector.unique():
        ends = (sector, first), (sector, last)
        if not all(end in found.index and end in draws.index for end in ends):
            yield from (Outcome(target, "no_markups") for target in (level, change))
            continue
        start, end = (found.loc[each] for each in ends)
        band = end.sales_weighted_low, end.sales_weighted_high
        yield Outcome(level, end.status, true[ends[1]], end.sales_weighted, *band)
        before, after = (np.log(draws.sales_weighted.loc[each]) for each in ends)
        margin = critical_value((after - before).count() - 1) * (after - before).std()
        rise = np.log(end.sales_weighted / start.sales_weighted)
        true_rise = np.log(true[ends[1]] / true[ends[0]])
        yield Outcome(change, end.status, true_rise, rise, rise - margin, rise + margin)


def _cell(flaw: str, setting: str) -> Cell:
    draw = partial(products, flaw) if setting == "dgkp" else partial(firm_level, setting, flaw)
    return Cell(flaw, draw, setting)


_EVERY = [*SETTINGS, "dgkp"]
CELLS = [
    *(_cell(CLEAN, setting) for setting in _EVERY),
    *(_cell(f"{name}={each}", setting) for name, setting in ALONE.items() for each in SEVERITIES),
    *(_cell("small_sectors=severe", each) for each in ("acf", "op", "dynamic_panel", "gnr")),
    *(_cell(TOGETHER, setting) for setting in _EVERY),
]
