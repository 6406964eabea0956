"""Each method's markups by sector and year: level, dispersion, concentration and decomposition."""

from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as F

from ...schemas.statuses import GROSS_ERROR, NO_MARKUPS, OK, TOO_FEW_FIRMS
from ..shared import aggregate_markup as aggregate
from ..shared.aggregate_markup import MEANS, PARTS, in_cells
from ..shared.frames import percentiles

_BY = ("method", "sector")
_CELL = [*_BY, "year"]
# A slip is of a hundredfold or more, but true sales change too. Sales that are too high move an
# index far more than those that are too low, and so get less benefit of the doubt.
_TOO_HIGH, _TOO_LOW = 10, 50


def aggregates(firms: DataFrame, production_aggregates: DataFrame | None) -> DataFrame:
    revenue, markup = F.col("revenue"), F.col("markup")
    counted = in_cells(firms.where("counted"))
    quantiles = zip(("p10", "median", "p90"), percentiles(markup, [0.1, 0.5, 0.9]), strict=True)
    cells = counted.groupBy(*_CELL).agg(
        F.count("*").alias("n_firms"),
        F.sum(revenue).alias("revenue"),
        (F.sum(revenue * markup) / F.sum(revenue)).alias("sales_weighted"),
        (F.sum(revenue) / F.sum(revenue / markup)).alias("cost_weighted"),
        *(quantile.alias(name) for name, quantile in quantiles),
        F.stddev(F.log(markup)).alias("log_std_dev"),
    )

    measures = (each.alias(name) for name, each in aggregate.concentration().items())
    shares = aggregate.with_rank(in_cells(_sellers(firms)), _BY).groupBy(*_CELL).agg(*measures)
    cells = cells.join(shares, _CELL, "left")

    margin = dict.fromkeys(MEANS, F.lit(None).cast("double"))
    if production_aggregates is not None and f"{MEANS[0]}_low" in production_aggregates.columns:
        found = aggregate.margins(counted.where("method = 'production'"), production_aggregates)
        found = found.withColumnsRenamed({mean: f"{mean}_margin" for mean in MEANS})
        cells = cells.join(found.withColumn("method", F.lit("production")), _CELL, "left")
        margin = {mean: F.col(f"{mean}_margin") for mean in MEANS}
    ends = {"low": -1, "high": 1}
    return cells.withColumns(
        {
            f"{m}_{end}": F.col(m) * F.exp(sign * margin[m])
            for m in MEANS
            for end, sign in ends.items()
        }
    )


def _sellers(firms: DataFrame) -> DataFrame:
    """A firm's sales count towards concentration whether or not it has a markup.

    In a row with a gross error they may be the error. Where they are far from those of the firm's
    nearest sound year, those stand in, since leaving a large firm out would move the index too.
    """
    sales, is_sound = F.col("sales"), F.col("status") != GROSS_ERROR
    own = Window.partitionBy("method", "firm_id")
    before, after = (
        F.last(F.when(is_sound, sales), ignorenulls=True).over(own.orderBy(years))
        for years in (F.asc("year"), F.desc("year"))
    )
    usual = F.coalesce(before, after)
    # A firm's first or last year may truly be tiny, as it can last a few days.
    least = F.coalesce(F.when(before.isNotNull(), after), F.lit(0.0)) / _TOO_LOW
    revenue = F.when(is_sound | sales.between(least, usual * _TOO_HIGH), sales).otherwise(usual)
    revenue = F.coalesce("stand_in_revenue", revenue)
    return firms.withColumn("revenue", revenue).dropna(subset="revenue")


def decomposition(firms: DataFrame) -> DataFrame:
    """A row for each year of a cell but its first."""
    counted = in_cells(firms.where("counted"))
    found = (
        aggregate.contributions(counted, _BY)
        .groupBy(*_CELL)
        .agg(
            F.max("change").alias("change"),
            *(F.coalesce(F.sum(part), F.lit(0.0)).alias(part) for part in PARTS),
            # With no firm in both years, it is likelier that ids changed than that every firm did.
            F.when(F.count("within") > 0, OK).otherwise(TOO_FEW_FIRMS).alias("status"),
        )
    )
    years = counted.groupBy(*_BY).agg(F.sort_array(F.collect_set("year")).alias("years"))
    later = years.select(*_BY, F.explode(F.expr("slice(years, 2, size(years))")).alias("year"))
    return later.join(found, _CELL, "left").fillna({"status": NO_MARKUPS})
