"""Spearman's correlation between each two methods, on the firm-years that both have."""

from dataclasses import replace

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from ...schemas.estimates import Estimate
from ...udfs.stats.regression import Regression
from ..shared.context import Context
from ..shared.frames import divide
from ..shared.regression import regress

MODEL = "rank_correlation"


def rank_correlations(markups: DataFrame, context: Context) -> list[Estimate]:
    """The slope of one standardised rank on the other, with errors clustered by firm."""
    first, second = (
        markups.select(
            "firm_id", "year", F.col("method").alias(f"{s}_method"), F.col("markup").alias(s)
        )
        for s in ("first", "second")
    )
    pairs = first.join(second, ["firm_id", "year"]).where("first_method < second_method")
    pairs = pairs.withColumn("pair", F.concat_ws(" and ", "first_method", "second_method"))
    ranked = pairs.withColumns({side: _mid_rank(side) for side in ("first", "second")})
    scaled = ranked.withColumns({side: _standardised(side) for side in ("first", "second")})
    regression = Regression.parse("first ~ second", cluster=["firm_id"])
    return [
        _bounded(replace(row, term=pair))
        for pair, fit in regress(scaled, regression, context, F.col("pair")).items()
        for row in fit.estimates(MODEL)
        if row.term == "second"
    ]


def _mid_rank(name: str) -> Column:
    """Ties share the mean of their ranks."""
    ordered = Window.partitionBy("pair").orderBy(name)
    return (F.rank().over(ordered) + F.count("*").over(ordered)) / 2


def _standardised(name: str) -> Column:
    return divide(F.col(name), F.stddev(name).over(Window.partitionBy("pair")))


def _bounded(row: Estimate) -> Estimate:
    if row.ci_low is None or row.ci_high is None:
        return row
    return replace(row, ci_low=max(row.ci_low, -1), ci_high=min(row.ci_high, 1))
