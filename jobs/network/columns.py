"""Column and join helpers that the job's steps share."""

from functools import reduce
from operator import and_

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from ..shared import frames

BROADCAST_ROWS = 2_000_000
ROUNDING = 1e-12
"""A difference of sums that is this small, against their size, is zero."""


def text(frame: DataFrame, name: str) -> Column:
    """A column as text; null where it is blank, and throughout if the frame lacks it."""
    if name not in frame.columns:
        return F.lit(None).cast("string")
    value = frames.text(frame, name)
    return F.when(F.trim(value) != "", value)


def present(*names: str) -> Column:
    return reduce(and_, (F.col(name).isNotNull() for name in names))


def or_zero(name: str) -> Column:
    return F.coalesce(F.col(name), F.lit(0))


def count_if(condition: Column) -> Column:
    return F.count(F.when(condition, 1))


def lookup(frame: DataFrame, rows: int) -> DataFrame:
    """A table of about `rows` firms, marked so that joining it does not shuffle the links."""
    return F.broadcast(frame) if rows <= BROADCAST_ROWS else frame
