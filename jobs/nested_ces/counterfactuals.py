"""The four counterfactuals of section VIII.B, by market and for all groups together."""

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from ...schemas.estimates import POOLED
from ...schemas.jobs.nested_ces.statuses import NO_OK_GROUPS
from ...schemas.jobs.nested_ces.tables import COUNTERFACTUALS
from ...schemas.statuses import OK
from ...udfs.nested_ces.counterfactuals import SCHEMA
from ..shared.blocks import Blocks
from ..shared.frames import conform, divide
from .periods import Calendar


def counterfactuals(by_market: Blocks, calendar: Calendar) -> DataFrame:
    solved = by_market["scenarios"].map(lambda table: table, SCHEMA)
    markets = solved.withColumns(
        {"period": calendar.period, "revenue": F.col("market_revenue"), "pooled": F.lit(False)}
    )
    weight = F.when(F.col("status") == OK, F.col("revenue"))

    def mean(value: Column) -> Column:
        return divide(F.sum(weight * value), F.sum(F.when(value.isNotNull(), weight)))

    pooled = (
        markets.withColumn("period", F.explode(F.array("period", F.lit(POOLED))))
        .groupBy("scenario", "period")
        .agg(
            # Spending across groups is Cobb-Douglas, so the aggregate index is a geometric mean.
            F.exp(mean(F.log("price_index"))).alias("price_index"),
            mean(F.col("sales_dispersion")).alias("sales_dispersion"),
            F.sum(weight).alias("revenue"),
            F.when(F.count(weight) > 0, OK).otherwise(NO_OK_GROUPS).alias("status"),
        )
        .withColumns({"product_group": F.lit(POOLED), "pooled": F.lit(True)})
    )
    return conform(markets, COUNTERFACTUALS).unionByName(conform(pooled, COUNTERFACTUALS))
