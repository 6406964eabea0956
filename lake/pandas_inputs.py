"""Takes pandas DataFrames to an engine, starting one if none is running."""

from collections.abc import Mapping
from typing import TypeAlias

import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql.pandas.types import from_arrow_schema

from ..schemas.errors import InputError
from ..schemas.inputs import INPUT_TABLES
from .embedded import server
from .embedded.executors import EmbeddedExecutors
from .session import engine_from_environment, open_session

Frame: TypeAlias = DataFrame | pd.DataFrame
"""A table as a user may pass it."""

_LARGE_BYTES = 16 << 20  # a choice: fewer are quicker to send than to read from files each time
_CODES = {c.name for table in INPUT_TABLES.values() for c in table.columns if c.type == "string"}


def in_spark(given: Mapping[str, Frame | None]) -> dict[str, DataFrame]:
    """The tables that were given, all in the session of any that is already Spark's."""
    tables = {name: frame for name, frame in given.items() if frame is not None}
    for name, frame in tables.items():
        if not isinstance(frame, pd.DataFrame) and not hasattr(frame, "sparkSession"):
            raise InputError(
                f"{name} should be a pandas or Spark DataFrame, but is a {type(frame).__name__}."
            )
    local = {name: frame for name, frame in tables.items() if isinstance(frame, pd.DataFrame)}
    if not local:
        return tables
    sessions = (frame.sparkSession for name, frame in tables.items() if name not in local)
    spark = next(sessions, None) or open_session(engine_from_environment() or "auto")
    return tables | {name: _from_pandas(spark, name, frame) for name, frame in local.items()}


def _from_pandas(spark: SparkSession, name: str, frame: pd.DataFrame) -> DataFrame:
    # A panel is often indexed by its firms and years.
    if levels := [level for level in frame.index.names if level and level not in frame.columns]:
        frame = frame.reset_index(levels)
    names = list(map(str, frame.columns))
    if not names or len(set(names)) < len(names):
        raise InputError(f"{name} should have columns, each with a name of its own.")
    columns = [_as_arrow(own, frame.iloc[:, at]) for at, own in enumerate(names)]
    # By position, as users' names may hold dots and backticks.
    rows = pa.table(columns, names=[f"c{at}" for at in range(len(names))])
    if spark.version.startswith("3.") or not len(rows):
        records = list(zip(*rows.to_pydict().values(), strict=True))
        return spark.createDataFrame(records, from_arrow_schema(rows.schema)).toDF(*names)
    if (engine := server.of(spark)) and rows.nbytes > _LARGE_BYTES:
        schema = ", ".join(
            f"{f.name} {f.dataType.simpleString()}" for f in from_arrow_schema(rows.schema)
        )
        return EmbeddedExecutors(engine).frame_of(rows, schema).toDF(*names)
    return spark.createDataFrame(rows).toDF(*names)


def _as_arrow(name: str, values: pd.Series) -> pa.Array:
    """In a type that both engines have. NaN is null."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = values.astype(object).infer_objects()
    if pd.api.types.is_datetime64_any_dtype(values):
        # The day and time on its own clock, whatever the session's zone.
        times = pa.array(values.dt.tz_localize(None)).cast(pa.timestamp("us"), safe=False)
        is_days = name == "date" or (values.dropna() == values.dropna().dt.normalize()).all()
        return times.cast(pa.date32() if is_days else pa.string(), safe=False)
    # One missing id makes pandas hold them all as floats, and 7.0 would not match 7.
    if name in _CODES and pd.api.types.is_float_dtype(values) and (values.dropna() % 1 == 0).all():
        values = values.map("{:.0f}".format, na_action="ignore")
    try:
        array = pa.array(values, from_pandas=True)
    except (pa.ArrowException, OverflowError):  # as for a mixture of numbers and text
        array = None
    if array is None or not _is_plain(array.type):
        return pa.array(
            values.map(str, na_action="ignore").astype(object), pa.string(), from_pandas=True
        )
    if pa.types.is_floating(array.type):
        return array.cast(pa.float64())
    if pa.types.is_unsigned_integer(array.type):
        return array.cast(pa.int64() if array.type.bit_width < 64 else pa.decimal128(20))
    return array.cast(pa.string()) if pa.types.is_large_string(array.type) else array


def _is_plain(kind: pa.DataType) -> bool:
    kinds = ("integer", "floating", "decimal", "boolean", "string", "large_string", "date32")
    return any(getattr(pa.types, f"is_{name}")(kind) for name in kinds)
