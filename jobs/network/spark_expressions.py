"""Column expressions and joins that the job's steps share."""

from collections.abc import Iterable, Sequence
from functools import reduce
from operator import and_
from typing import Any

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from ...schemas import table
from ..shared.frames import from_rows, text

FIRM_YEAR = ["firm_id", "year"]
BROADCAST_ROWS = 2_000_000
"""The most firm-years that are copied to every executor. A choice."""
ROUNDING = 1e-12
"""A difference of sums that is this small, against their size, is zero."""


def text_or_null(frame: DataFrame, name: str) -> Column:
    """A column as text; null where it is blank, and throughout if the frame lacks it."""
    if name not in frame.columns:
        return F.lit(None).cast("string")
    value = text(frame, name)
    return F.when(F.trim(value) != "", value)


def present(*names: str) -> Column:
    return reduce(and_, (F.col(name).isNotNull() for name in names))


def or_zero(name: str) -> Column:
    return F.coalesce(F.col(name), F.lit(0))


def count_if(condition: Column) -> Column:
    return F.count(F.when(condition, 1))


def broadcast_if_small(frame: DataFrame, rows: int) -> DataFrame:
    """A table of about `rows` firms, marked so that joining it does not shuffle the links."""
    return F.broadcast(frame) if rows <= BROADCAST_ROWS else frame


def join_values(
    frame: DataFrame, rows: Iterable[Sequence[Any]], **columns: table.Type
) -> DataFrame:
    """The frame, left-joined to a few rows from the driver on the first of their columns."""
    declared = table.Table("", "", tuple(table.Column(n, kind, "") for n, kind in columns.items()))
    records = (dict(zip(columns, row, strict=True)) for row in rows)
    values = from_rows(frame.sparkSession, declared, records)
    return frame.join(F.broadcast(values), declared.names[0], "left")
