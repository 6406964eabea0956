"""Moves small tables between Python and Spark, in the shape that their declaration gives."""

import inspect
import math
from collections.abc import Callable, Iterable, Mapping
from functools import lru_cache
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import to_arrow_schema
from pyspark.sql.types import StructType

from ..schemas.table import Column, Table
from .columns import col

_ARROW_TYPES = {
    "string": pa.string(),
    "int": pa.int32(),
    "bigint": pa.int64(),
    "double": pa.float64(),
    "boolean": pa.bool_(),
    "date": pa.date32(),
    "timestamp": pa.timestamp("us", "UTC"),
    "array<string>": pa.list_(pa.string()),
    "array<double>": pa.list_(pa.float64()),
    "map<string,string>": pa.map_(pa.string(), pa.string()),
    "map<string,double>": pa.map_(pa.string(), pa.float64()),
    "map<string,bigint>": pa.map_(pa.string(), pa.int64()),
}


class Origin(NamedTuple):
    """Where Python has a DataFrame's rows, so that they can be written without the engine."""

    schema: pa.Schema
    run: Callable[[Callable[[Iterable[pa.RecordBatch]], Any]], list[Any]]
    """What a function returns for each partition's batches, whose text may be dictionaries."""


ORIGINS: WeakKeyDictionary[DataFrame, Origin] = WeakKeyDictionary()


def arrow_type(column: Column) -> pa.DataType:
    return _ARROW_TYPES[column.type]


@lru_cache(maxsize=256)
def arrow_schema(spark: SparkSession, ddl: str) -> pa.Schema:
    """The Arrow schema in which the engine takes rows of this DDL schema."""
    struct = spark.range(0).select(F.lit(None).cast(f"struct<{ddl}>")).schema[0].dataType
    return as_arrow(struct)  # type: ignore[arg-type]


def as_arrow(schema: StructType) -> pa.Schema:
    # From PySpark 4.2 on, the zone of timestamps has to be given. Before, it cannot be.
    takes_zone = "timezone" in inspect.signature(to_arrow_schema).parameters
    return to_arrow_schema(schema, **({"timezone": "UTC"} if takes_zone else {}))  # type: ignore[arg-type]


def conform(frame: DataFrame, table: Table) -> DataFrame:
    """The declared columns, in order and typed, then any extra ones that the table keeps."""
    declared = [col(c.name).cast(c.type).alias(c.name) for c in table.columns]
    extra = [col(name) for name in frame.columns if name not in table.names]
    conformed = frame.select(*declared, *(extra if table.extra_columns else []))
    if origin := ORIGINS.get(frame):
        types = dict(zip(origin.schema.names, origin.schema.types, strict=True))
        if all(types.get(column.name) == arrow_type(column) for column in table.columns):
            ORIGINS[conformed] = origin
    return conformed


def from_rows(spark: SparkSession, table: Table, rows: Iterable[Mapping[str, Any]]) -> DataFrame:
    """A DataFrame of the given rows. Absent keys and non-finite numbers become null."""
    records = [{c.name: _plain(row.get(c.name), c.type) for c in table.columns} for row in rows]
    if not records:
        nulls = [F.lit(None).cast(c.type).alias(c.name) for c in table.columns]
        return spark.range(0).select(*nulls)
    if spark.version.startswith("3."):
        return spark.createDataFrame([tuple(r.values()) for r in records], table.ddl)
    # Through Arrow the rows live in the engine, so that no later action waits for a Python worker.
    schema = pa.schema([(c.name, arrow_type(c)) for c in table.columns])
    held = pa.Table.from_pylist(records, schema)
    frame = spark.createDataFrame(held)
    ORIGINS[frame] = Origin(schema, lambda sink: [sink(held.to_batches())])
    return frame


def _plain(value: Any, kind: str) -> Any:
    if value is None:
        return None
    if kind.startswith("map<"):
        items = ((key, _plain(item, kind[len("map<string,") : -1])) for key, item in value.items())
        return {key: item for key, item in items if item is not None}
    if kind.startswith("array<"):
        return [_plain(item, kind[len("array<") : -1]) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    convert = {"double": float, "int": int, "bigint": int, "boolean": bool, "string": str}
    return convert[kind](value) if kind in convert else value
