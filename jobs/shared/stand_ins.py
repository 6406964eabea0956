"""What stands in for a large firm's mistyped row in the aggregates of `production` and `compare`.

Leaving such a row out would itself move its sector's mean. Most slips are of the decimal point or
the unit, and the firm's other years show the power of ten, so the row can be read as it was meant.
"""

from collections.abc import Sequence
from math import log10

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from .frames import divide

STAND_INS = ("stand_in_markup", "stand_in_revenue")

_LARGE = 0.02  # of a sector's revenue. A firm with less, and a markup 0.2 off, moves it by 0.004
_TRUE_CHANGE = log10(1.5)  # the most that a repaired markup may differ from the nearest year's


def stand_ins(rows: DataFrame, by: Sequence[str]) -> DataFrame:
    """The keys of the wrong rows that matter, with `STAND_INS` and `stand_in_ratio`.

    Args:
        rows: One for each `firm_id` and `year` within `by`. Those that are not `wrong` are the ones
            in the aggregates, and have a `markup`. All have `revenue`, and as `ratio` the recorded
            number to which the markup is proportional.
        by: The columns that a sector's rows share.
    """
    wrong, firm = F.col("wrong"), [*by, "firm_id"]
    totals = rows.where(~wrong).groupBy(*by, "year").agg(F.sum("revenue").alias("total"))
    own = rows.join(rows.where(wrong).select(*firm), firm, "left_semi")

    def nearest(name: str) -> Column:
        sound, years = F.when(~wrong, F.col(name)), Window.partitionBy(*firm)
        orders = F.asc("year"), F.desc("year")
        return F.coalesce(*(F.last(sound, True).over(years.orderBy(each)) for each in orders))

    own = own.withColumns({f"usual_{n}": nearest(n) for n in ("markup", "revenue", "ratio")})
    ratio, size = (_digits(divide(name, f"usual_{name}")) for name in ("ratio", "revenue"))
    slip = F.round(ratio)
    # A ratio is steady, so it shows the power best. If it is right, all amounts may have slipped.
    in_revenue = F.when(slip != 0, F.when(F.abs(size - slip) < F.abs(size), slip).otherwise(0))
    in_revenue = F.coalesce(in_revenue, F.when(F.abs(size) > 1, F.round(size)), F.lit(0))
    # Where no power of ten explains the row, the nearest year stands in as it is.
    is_plain = (F.abs(ratio - slip) < _TRUE_CHANGE) & (F.abs(size - in_revenue) <= 1)
    change, growth = (
        F.when(is_plain, F.pow(10.0, digits)).otherwise(1.0)
        for digits in (ratio - slip, size - in_revenue)
    )
    found = own.where(wrong).withColumns(
        {
            "stand_in_markup": F.col("usual_markup") * change,
            "stand_in_revenue": F.col("usual_revenue") * growth,
            "stand_in_ratio": F.col("usual_ratio") * change,
        }
    )
    large = F.col("stand_in_revenue") >= _LARGE * F.col("total")
    found = found.join(totals, [*by, "year"]).where(large)
    return found.select(*firm, "year", *STAND_INS, "stand_in_ratio")


def _digits(factor: Column) -> Column:
    return F.log10(F.when(factor > 0, factor))
