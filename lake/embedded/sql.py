"""Users' SQL on Sail, which describes tables and reports mistakes in its own way."""

import re
from collections.abc import Iterable

from pyspark.sql import DataFrame, SparkSession

from ...schemas.errors import suggest
from ..store.location import Location
from .delta import EmbeddedDeltaTable

_DESCRIBE = re.compile(r"(?is)desc(?:ribe)?\s+(?:(?:table|extended|formatted|query)\s+)*(.+)")
_COLUMNS = re.compile(r"(?is)show\s+columns\s+(?:in|from)\s+(.+)")
_TABLES = re.compile(r"(?is)show\s+tables\b.*")
_UNKNOWN_COLUMN = re.compile(r'attribute ObjectName\(\[.*Identifier\("(.*?)"\)\]\) is missing')


def run(spark: SparkSession, text: str, query: str | None, lake: Location) -> DataFrame:
    """The statement's result, in the columns that Apache Spark gives it.

    `query` is the part of the text that has proved to be one.
    """
    statement = text.strip().rstrip(";").strip()
    if _TABLES.fullmatch(statement):
        return spark.sql(statement).withColumnRenamed("database", "namespace").orderBy("tableName")
    if found := _COLUMNS.fullmatch(statement):
        return _described(spark, found[1], None, lake).select("col_name")
    if (found := _DESCRIBE.fullmatch(statement)) and not found[1].lower().startswith("function"):
        return _described(spark, found[1], query, lake)
    return spark.sql(text)


def _described(spark: SparkSession, name: str, query: str | None, lake: Location) -> DataFrame:
    types = (spark.sql(query) if query else spark.table(name)).dtypes
    comments = {} if query else EmbeddedDeltaTable(spark, lake, name.strip("`").lower()).comments()
    rows = [(column, kind, comments.get(column)) for column, kind in types]
    return spark.createDataFrame(rows, "col_name string, data_type string, comment string")


def is_full(cause: str) -> bool:
    """Whether memory or a disk ran out, which is no fault of the SQL."""
    return re.search("Resources exhausted|Failed to allocate|No space left", cause) is not None


def explained(cause: str, columns: Iterable[str]) -> str:
    """Sail's reason for refusing SQL over these columns, in a user's terms."""
    if unknown := _UNKNOWN_COLUMN.search(cause):
        hint = suggest(unknown[1], columns).replace("'", "`")
        return f"There is no column `{unknown[1]}`. {hint}"
    return (
        f"{cause[:300].rstrip('. ')}. If that is valid in Spark SQL, the embedded engine lacks it: "
        "pass --engine spark."
    )
