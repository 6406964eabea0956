"""The aggregate markup's band, decomposition and concentration, for `compare` and the report.

A cell is a sector in a year, and the sector `all` holds every firm.
"""

from collections.abc import Sequence

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from ...schemas.estimates import POOLED
from .frames import divide

CONTINUING = ("within", "between", "cross")
PARTS = (*CONTINUING, "entry", "exit")
MEANS = ("sales_weighted", "cost_weighted")
TOP = 10

_WITH_BAND = 0.95  # of the weight, so that a sector of one firm does not cost the total its band


def in_cells(rows: DataFrame) -> DataFrame:
    """Each row once in its own sector, if it has one, and once in `all`."""
    sectors = F.explode(F.array_distinct(F.array(F.lit(POOLED), "sector")))
    return rows.withColumn("sector", sectors).dropna(subset="sector")


def with_rank(firms: DataFrame, by: Sequence[str]) -> DataFrame:
    """Adds each firm's `rank` by revenue in its cell."""
    largest = Window.partitionBy(*by, "year").orderBy(F.desc("revenue"), "firm_id")
    return firms.withColumn("rank", F.row_number().over(largest))


def concentration() -> dict[str, Column]:
    """Aggregates of `with_rank`'s rows."""
    revenue = F.col("revenue")
    return {
        "hhi": 10_000 * divide(F.sum(revenue * revenue), F.sum(revenue) * F.sum(revenue)),
        "top_10_share": divide(F.sum(F.when(F.col("rank") <= TOP, revenue)), F.sum(revenue)),
    }


def contributions(firms: DataFrame, by: Sequence[str]) -> DataFrame:
    """Each firm's part in the yearly change of its cell's sales-weighted markup.

    Equation 9 of De Loecker, Eeckhout and Unger (2020). With shares m, markups μ, and μ̃ a markup
    less last year's aggregate, the parts are

        within  m₋₁ Δμ      between  μ̃₋₁ Δm      cross  Δμ Δm      entry  m μ̃      exit  −m₋₁ μ̃₋₁

    and a part is null for the firms that it is not about. There are rows for the years in which
    the cell has firms, as it had the calendar year before. `revenue` is the firm's latest.
    """
    cell, revenue = [*by, "year"], F.col("revenue")
    totals = firms.groupBy(*cell).agg(
        F.sum(revenue).alias("total"),
        divide(F.sum(revenue * F.col("markup")), F.sum(revenue)).alias("mean"),
    )
    later = (F.col("year") + 1).alias("year")
    before = totals.select(
        *by, later, F.col("total").alias("total_0"), F.col("mean").alias("mean_0")
    )
    pairs = firms.select(*cell, "firm_id", "revenue", "markup").join(
        firms.select(
            *by, later, "firm_id", revenue.alias("revenue_0"), F.col("markup").alias("markup_0")
        ),
        [*cell, "firm_id"],
        "full",
    )
    share, share_0 = divide("revenue", "total"), divide("revenue_0", "total_0")
    gap, gap_0 = F.col("markup") - F.col("mean_0"), F.col("markup_0") - F.col("mean_0")
    parts = (
        share_0 * (gap - gap_0),
        gap_0 * (share - share_0),
        (gap - gap_0) * (share - share_0),
        F.when(gap_0.isNull(), share * gap),
        F.when(gap.isNull(), -share_0 * gap_0),
    )
    return pairs.join(totals.join(before, cell), cell).select(
        *cell,
        "firm_id",
        F.coalesce("revenue", "revenue_0").alias("revenue"),
        (F.col("mean") - F.col("mean_0")).alias("change"),
        *(part.alias(name) for name, part in zip(PARTS, parts, strict=True)),
    )


def margins(rows: DataFrame, aggregates: DataFrame) -> DataFrame:
    """For each cell and mean, the half-width in logs of its 95% band; null without a bootstrap.

    Each row's markup comes from the production function of its `own_sector`, whose band is in
    `production_aggregates`. Sectors are drawn independently, so their margins add in squares. The
    part that allows for bias does not average out.
    """
    bias = F.col("bias_margin") if "bias_margin" in aggregates.columns else F.lit(0.0)
    half = {m: F.log(divide(f"{m}_high", f"{m}_low")) / 2 - bias for m in MEANS} | {"bias": bias}
    bands = aggregates.select(
        F.col("sector").alias("own_sector"), "year", *(h.alias(m) for m, h in half.items())
    )
    revenue, markup = F.col("revenue"), F.col("markup")
    weights = dict(zip(MEANS, (revenue * markup, divide(revenue, markup)), strict=True))
    parts = rows.groupBy("sector", "year", "own_sector").agg(
        *(F.sum(weight).alias(f"{m}_weight") for m, weight in weights.items())
    )
    joined = parts.join(bands, ["own_sector", "year"], "left")

    def margin(mean: str) -> Column:
        weight = F.col(f"{mean}_weight")
        shared = divide(F.sum(weight * F.col("bias")), F.sum(weight))
        return (in_squares(F.col(mean), weight) + shared).alias(mean)

    return joined.groupBy("sector", "year").agg(*map(margin, MEANS))


def in_squares(margin: Column, weight: Column) -> Column:
    """In an aggregate: the margin of a weighted mean of independent parts, if most have one."""
    known = F.sum(F.when(margin.isNotNull(), weight))
    combined = divide(F.sqrt(F.sum(F.pow(weight * margin, 2))), known)
    return F.when(known >= _WITH_BAND * F.sum(weight), combined)
