"""Column and DataFrame helpers that every job uses. They behave alike with ANSI mode on or off."""

from collections.abc import Collection, Iterable

import pandas as pd
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F

from ...lake.columns import SPACE, col, divide, finite, max_by, min_by, percentiles, stack, text
from ...lake.frames import conform, from_rows
from ...schemas.errors import InputError, listing, suggest
from ...schemas.estimates import Estimate, estimates_table
from ...schemas.inputs import keys_of
from ...schemas.table import Table, quote

__all__ = [
    "SPACE",
    "col",
    "conform",
    "divide",
    "estimates_frame",
    "finite",
    "from_rows",
    "max_by",
    "min_by",
    "null_if",
    "number",
    "percentiles",
    "positive",
    "prepare",
    "require_columns",
    "stack",
    "text",
    "to_pandas",
]


def require_columns(frame: DataFrame, table: str, names: Iterable[str]) -> None:
    missing = [name for name in dict.fromkeys(names) if name not in frame.columns]
    if missing:
        raise InputError(
            f"The table {table} has no column {listing(repr(name) for name in missing)}. "
            f"{suggest(missing[0], frame.columns)} Add the column to the data, or map it to its "
            f"name in your file under inputs.{table}.columns."
        )


def prepare(frame: DataFrame, table: Table, needs: Collection[str] = ()) -> DataFrame:
    """An input with its declared columns in their types, after checking for the keys and `needs`.

    A value that does not convert becomes null.
    """
    require_columns(frame, table.name, [*keys_of(table, frame.columns), *needs])
    types = {column.name: column.type for column in table.columns}

    def converted(name: str, kind: str) -> Column:
        if types.get(name, kind) == kind:
            return col(name)
        return text(frame, name) if types[name] == "string" else _try_cast(name, types[name])

    return frame.select(*(converted(name, kind).alias(name) for name, kind in frame.dtypes))


def number(name: str) -> Column:
    """A column as a finite double; null where it holds anything else."""
    return finite(_try_cast(name, "double"))


def _try_cast(name: str, kind: str) -> Column:
    return F.expr(f"try_cast({quote(name)} AS {kind})")


def positive(value: Column) -> Column:
    """Whether the value is a finite number above zero."""
    return F.coalesce((value > 0) & (value < float("inf")), F.lit(False))


def null_if(value: Column, blank: str | int) -> Column:
    """As `F.nullif`, which Spark 3.5 refuses for a column whose type it does not know yet."""
    return F.when(value != blank, value)


def to_pandas(frame: DataFrame) -> pd.DataFrame:
    """A small result on the driver."""
    return frame.toPandas()


def estimates_frame(spark: SparkSession, estimates: Iterable[Estimate]) -> DataFrame:
    return from_rows(spark, estimates_table("", ""), map(vars, estimates))
