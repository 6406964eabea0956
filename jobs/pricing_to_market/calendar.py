"""Years, quarters and months, from whichever of those columns or a date a table has."""

from collections.abc import Iterable

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from ...schemas.errors import InputError
from ...schemas.jobs.pricing_to_market import PERIODS_A_YEAR
from ..shared.frames import number

_ISO_DATE = "^ *([0-9]{4})-([0-9]{1,2})([^0-9]|$)"


def dated(frame: DataFrame) -> DataFrame:
    """With year and month filled from a `date`: a date, a timestamp or ISO text.

    The date is read as text, kept in `_day`, since the engines differ in what they convert.
    """
    if "date" not in frame.columns:
        return frame
    day = F.col("date").cast("string")

    def part(name: str, group: int) -> Column:
        digits = F.regexp_extract(day, _ISO_DATE, group)
        found = F.when(digits != "", digits).cast("int")
        return F.coalesce(number(name), found) if name in frame.columns else found

    return frame.withColumns({"year": part("year", 1), "month": part("month", 2), "_day": day})


def month(frame: DataFrame) -> Column:
    """1 to 12, or null. A quarter stands at its first month."""
    found = [number(name) for name in ("month",) if name in frame.columns]
    found += [3 * number(name) - 2 for name in ("quarter",) if name in frame.columns]
    given = F.coalesce(*found, F.lit(None).cast("double"))
    return F.when(given.between(1, 12), given).cast("int")


def period(frame: DataFrame, table: str, frequency: str) -> Column:
    """The row's period, numbered from the start of year 0; null if it does not say."""
    if frequency == "year":
        return F.col("year")
    if not {"month", frequency} & set(frame.columns):
        raise InputError(
            f"frequency is {frequency}, but {table} has no column 'month' or 'date'. Add one, or "
            "set frequency: year."
        )
    per_year = PERIODS_A_YEAR[frequency]
    return F.col("year").cast("bigint") * per_year + F.floor((month(frame) - 1) * per_year / 12)


def period_names(periods: Iterable[int], per_year: int) -> list[str]:
    """Such as 2005, 2005Q3 or 2005-07."""
    form = {1: "{}", 4: "{}Q{}", 12: "{}-{:02}"}[per_year]
    return [form.format(each // per_year, each % per_year + 1) for each in periods]
