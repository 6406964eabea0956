"""SQL over a lake's tables, by their bare names."""

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from pyspark.errors import (
    AnalysisException,
    IllegalArgumentException,
    ParseException,
    PySparkException,
)
from pyspark.sql import DataFrame, SparkSession

from ...schemas.errors import QueryError, listing
from ...schemas.sql import ONLY_READS, query_in
from ..embedded import server
from ..embedded import sql as embedded
from .snapshot import Snapshot

_MAY_WRITE = re.compile(r"(?i)\b(insert|update|delete|merge)\b")  # only chooses the message


def register(snapshot: Snapshot, names: Iterable[str]) -> None:
    for name in names:
        snapshot.read(name).createOrReplaceTempView(name)


def sql_mistake(error: PySparkException, columns: Iterable[str]) -> str | None:
    """Why the engine refused a user's expression over these columns; None for any other failure."""
    cause = str(error).strip().splitlines()[0].partition("SQLSTATE")[0]
    if not server.running():
        return cause if isinstance(error, AnalysisException) else None
    is_refusal = isinstance(error, AnalysisException | IllegalArgumentException)
    return (
        embedded.explained(cause, columns) if is_refusal and not embedded.is_full(cause) else None
    )


@contextmanager
def query(snapshot: Snapshot, text: str) -> Iterator[DataFrame]:
    """The result, with the tables registered for as long as it is being read."""
    inner = query_in(text)
    # Opening a table takes a moment, so only those that the text mentions are opened.
    words = re.findall(r"\w+", text.lower())
    names = [name for name in snapshot.names if name in words or (not inner and "show" in words)]
    register(snapshot, names)
    spark, is_embedded = snapshot.spark, server.of(snapshot.spark) is not None
    try:
        if inner:
            _require_query(spark, inner)
        yield (
            embedded.run(spark, text, inner, snapshot.location) if is_embedded else spark.sql(text)
        )
    except PySparkException as error:
        cause = re.split(r"SQLSTATE|\n\s*\n|;\n", str(error).strip())[0].strip()
        if "TABLE_OR_VIEW_NOT_FOUND" in cause:
            cause = f"{cause.splitlines()[0]} The lake has: {listing(snapshot.names, most=100)}."
        elif is_embedded and not embedded.is_full(cause):
            cause = embedded.explained(cause, (c for n in names for c in spark.table(n).columns))
        elif is_embedded:
            raise
        raise QueryError(f"The query cannot run: {cause}") from None
    finally:
        for name in names:
            spark.catalog.dropTempView(name)


def _require_query(spark: SparkSession, text: str) -> None:
    """Asks the engine's own parser. Only a query can stand in FROM, and this one is never run."""
    try:
        spark.sql(f"SELECT 1 FROM ({text}\n) AS q")
    except PySparkException as error:
        is_syntax = isinstance(error, ParseException | IllegalArgumentException)
        if is_syntax and _MAY_WRITE.search(text):
            raise QueryError(ONLY_READS) from None
        raise
