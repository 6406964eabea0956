"""Markups at each level of Table 4, and the trimming of their tails."""

from collections.abc import Mapping, Sequence

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from ...schemas.jobs.bundling.tables import FIRM_TYPES, LEVELS, Status
from ...schemas.statuses import OK
from ..shared.frames import divide

MONTHLY, BY_GOOD, BY_COUNTRY, BY_FIRM = LEVELS

Cuts = Mapping[str, Sequence[float]]
"""For each level, the lowest and highest markup that is kept."""


def aggregate(markups: DataFrame) -> DataFrame:
    """Yearly means weighted by value, with a column `level`. Keys that a level lacks are null."""
    known = F.when(F.col("markup").isNotNull(), F.col("value"))
    types = F.array(*map(F.lit, FIRM_TYPES))
    rank = F.coalesce(*(F.when(F.col("firm_type") == t, i) for i, t in enumerate(FIRM_TYPES)))
    level = (
        F.when(F.grouping("country") == 1, BY_FIRM)
        .when(F.grouping("product") == 1, BY_COUNTRY)
        .otherwise(BY_GOOD)
    )
    by_good = markups.groupBy(*LEVELS[BY_GOOD]).agg(
        F.sum(F.col("markup") * known).alias("weighted"),
        F.sum(known).alias("known"),
        F.sum("value").alias("sales"),
        F.max(rank).alias("rank"),
        F.max("ownership").alias("ownership"),
    )
    return (
        by_good.rollup("firm_id", "year", "country", "product")
        .agg(
            level.alias("level"),
            divide(F.sum("weighted"), F.sum("known")).alias("markup"),
            F.coalesce(F.sum("known"), F.lit(0.0)).alias("value"),
            F.sum("sales").alias("sales"),
            F.get(types, F.max("rank")).alias("firm_type"),
            F.max("ownership").alias("ownership"),
        )
        .where(F.col("year").isNotNull())
        .withColumn("coverage", F.col("value") / F.col("sales"))
        .withColumn("status", F.when(F.isnull("markup"), Status.NOT_IDENTIFIED).otherwise(OK))
    )


def all_levels(markups: DataFrame, aggregates: DataFrame) -> DataFrame:
    """Every markup that was recovered, monthly and yearly."""
    columns = ["level", *LEVELS[BY_GOOD], "firm_type", "ownership", "markup", "value"]
    monthly = markups.withColumn("level", F.lit(MONTHLY)).select(*columns)
    return monthly.unionByName(aggregates.select(*columns)).where(F.col("markup").isNotNull())


def is_kept(cuts: Cuts) -> Column:
    kept = F.lit(False)
    for level, (low, high) in cuts.items():
        # The margin keeps tied markups together when they differ only by rounding.
        inside = F.col("markup").between(low * (1 - 1e-12), high * (1 + 1e-12))
        kept |= (F.col("level") == level) & inside
    return kept
