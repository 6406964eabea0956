"""The paper's descriptive tables, and its comparison of two measures of real output."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import chain
from typing import Any

import numpy as np
from pyspark.sql import DataFrame, SparkSession

from ...schemas.estimates import POOLED, Estimate
from ...schemas.jobs.nested_ces.options import TERMS
from ...schemas.jobs.nested_ces.tables import SUMMARY
from ...schemas.statuses import OK
from ...udfs.nested_ces import size_tables
from ...udfs.nested_ces.summary import ROUNDING
from ...udfs.stats.regression import Regression
from ..shared.blocks import Blocks
from ..shared.frames import from_rows
from ..shared.quantiles import block_quantiles
from ..shared.regression import regress_blocks
from .elasticities import by_group

Cells = Iterator[tuple[str, str, str, float]]
"""Table, item, statistic and value."""

_TITLES = {
    "I": "Sample statistics",
    "II": "Firms by decile of sales, largest first",
    "III": "The ten largest firms",
    "IV": "Firms by number of products",
    "V": "Elasticities across product groups",
    "VI": "Correlations across a firm's products",
    "VII": "Correlations across firms",
    "VIII": "Markups and cannibalisation rates across firms",
    "IX": "The largest firms' markup less one, relative to the group's mean",
    "XI": "Within-nest R²",
}
_PERCENTILES = (10, 25, 50, 75, 90)


def real_output_bias(compared: Blocks) -> list[Estimate]:
    """Section VIII.A: the conventional share of real output regressed on the CES share."""
    regression = Regression.parse(
        "conventional_output_share ~ real_output_share", cluster=["product_group^firm_id"]
    )
    return regress_blocks(compared, regression)[POOLED].estimates("real_output")


def summarise(
    observed: Blocks, solved: Blocks, elasticities: Sequence[Estimate], spark: SparkSession
) -> DataFrame:
    """From the blocks of markets before and after the elasticities were known."""
    cells = chain(
        _sizes(_under(observed, size_tables.FIRM_COUNT, "I", "II", "III", "IV")),
        _elasticities(elasticities),
        _correlations(_under(solved, "VI", "VII")),
        _markups(solved),
        _nest_r2(_under(observed, "XI")),
    )
    items: dict[str, dict[str, int]] = {table: {} for table in _TITLES}
    rows = [
        {
            "paper_table": table,
            "title": _TITLES[table],
            "position": items[table].setdefault(item, len(items[table]) + 1),
            "item": item,
            "statistic": statistic,
            "value": value,
        }
        for table, item, statistic, value in cells
    ]
    return from_rows(spark, SUMMARY, rows)


def _under(blocks: Blocks, *tables: str) -> dict[Any, Any]:
    return {k: total for k, total in blocks.sums.items() if isinstance(k, tuple) and k[0] in tables}


def _sizes(sums: dict[Any, Any]) -> Cells:
    histogram = sorted(
        (key[1], sums.pop(key)) for key in list(sums) if key[0] == size_tables.FIRM_COUNT
    )
    counts, sales = np.array(histogram).T
    weights = sales / sales.sum()
    mean = counts @ weights
    statistics = {"mean": mean, "sd": np.sqrt((counts - mean) ** 2 @ weights), "max": counts[-1]}
    for name, level in size_tables.PERCENTILES.items():
        # Weights that add up to the level exactly reach it, however they were rounded.
        statistics[name] = counts[np.searchsorted(weights.cumsum(), level - 1e-9)]
    yield from (("I", "firms_per_group", name, value) for name, value in statistics.items())

    order = {item: place for place, item in enumerate(size_tables.SCOPES)}

    def place(key: tuple[str, str, str]) -> tuple[str, int, str, str]:
        table, item, statistic = key
        number = order[item] if table == "IV" else int(item) if item.isdigit() else 0
        return table, number, item, statistic

    yield from ((*key, sums[key][0] / sums[key][1]) for key in sorted(sums, key=place))


def _elasticities(elasticities: Sequence[Estimate]) -> Cells:
    reliable = [
        {term: e.estimate for term, e in terms.items() if e.status == OK and e.estimate is not None}
        for terms in by_group(elasticities).values()
    ]
    values = {term: [found[term] for found in reliable if term in found] for term in TERMS}
    values["sigma_gap"] = [
        found["sigma_product"] - found["sigma_firm"]
        for found in reliable
        if "sigma_product" in found and "sigma_firm" in found
    ]
    for term, estimates in values.items():
        yield "V", "groups", term, len(estimates)
        for level in (1, 5, *_PERCENTILES, 95, 99) if estimates else ():
            yield "V", f"p{level}", term, float(np.percentile(estimates, level))


def _correlations(totals: Mapping[Any, float]) -> Cells:
    for (table, a, b), total in totals.items():
        spreads = totals[table, a, a], totals[table, b, b]
        if min(spreads) > ROUNDING:
            yield table, b, a, total / np.sqrt(np.prod(spreads))


def _markups(solved: Blocks) -> Cells:
    found = block_quantiles(solved["measures"], dict.items, [p / 100 for p in _PERCENTILES])
    for (table, statistic), values in sorted(found.items()):
        for level, value in zip(_PERCENTILES, values, strict=True):
            yield table, f"p{level}", statistic, value


def _nest_r2(sums: Mapping[Any, Any]) -> Cells:
    """The R² of (35), with firms as nests and, where they are given, brands."""
    for (table, nest), (count, weight, first, second) in sorted(sums.items(), reverse=True):
        if count:
            yield table, nest, "mean", first / weight
            yield table, nest, "sd", np.sqrt(max(second / weight - (first / weight) ** 2, 0))
            yield table, nest, "markets", count
