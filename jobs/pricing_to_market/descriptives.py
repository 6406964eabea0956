"""The classification and the paper's Tables 1, 3 and 4.

As in the paper, they cover all exports, before exclusions, currency unions and the price filter.
"""

from pyspark.sql import Column, DataFrame, Window, WindowSpec
from pyspark.sql import functions as F

from ...schemas.jobs.pricing_to_market.tables import (
    CLASSIFICATION,
    DESTINATIONS,
    JOB,
    PATTERNS,
    RAUCH,
)
from ...udfs.pricing_to_market.descriptives import CLASSES_DDL
from ...udfs.shared.blocks import add_up
from ..shared.frames import conform, from_rows
from .labels import hs6
from .panel import Panel

# Each table, the number of its keys within which shares add to one, and what they are shares of.
_SHARES = [
    (RAUCH, 0, {"obs_share": "n_obs", "value_share": "value"}),
    (PATTERNS, 1, {"share": "firm_products"}),
    (DESTINATIONS, 1, {"firm_share": "n_firms", "value_share": "value", "obs_share": "n_obs"}),
]


def describe(panel: Panel) -> dict[str, DataFrame]:
    classes = panel.blocks["classes"].map(lambda table: table, CLASSES_DDL)
    tables = {"classification": conform(_classification(classes), CLASSIFICATION)}
    for table, within, shares in _SHARES:
        name = table.name.removeprefix(f"{JOB}_")
        cells = {key[1:]: sums for key, sums in panel.firm_sums.items() if key[0] == name}
        totals = add_up((key[:within], sums) for key, sums in cells.items())
        rows = (
            dict(zip(table.keys, key, strict=True))
            | sums.to_dict()
            | {share: sums[of] / totals[key[:within]][of] for share, of in shares.items()}
            for key, sums in cells.items()
        )
        tables[name] = from_rows(classes.sparkSession, table, rows)
    return tables


def _classification(classes: DataFrame) -> DataFrame:
    products = classes.groupBy("product").agg(
        F.sort_array(F.collect_set("unit")).alias("units"),
        *(_agreed(name).alias(name) for name in ("differentiation", "rauch")),
        *(F.sum(name).alias(name) for name in ("n_obs", "value")),
    )
    rolled_up = _agreed("differentiation", Window.partitionBy("hs6"))
    return products.withColumn("hs6", hs6(F.col("product"))).withColumn(
        "hs6_differentiation", F.when(F.col("hs6").isNotNull(), rolled_up)
    )


def _agreed(name: str, window: WindowSpec | None = None) -> Column:
    """The group's one value of a column; null if rows differ or any is null."""
    filled = F.coalesce(name, F.lit(""))
    low, high = (end.over(window) if window else end for end in (F.min(filled), F.max(filled)))
    return F.when((low == high) & (low != ""), low)
