"""What identifies the present content of a source."""

import hashlib
from pathlib import Path

from pyspark.sql import SparkSession

from ...schemas.errors import InputError
from ...schemas.source import Source, is_uri
from ...schemas.table import quote
from ..embedded import delta as embedded_delta
from ..embedded import server
from ..paths import spark_path
from .files import File, is_delta, local_files
from .remote import listed
from .tables import is_delta_table, spark_errors

HASHED_BYTES = 512 << 20
"""A source up to this size is known by its content, a larger one by its files' sizes and times."""


def source_version(source: Source, spark: SparkSession | None) -> list[object] | None:
    """A value that changes whenever the source's data could have; None if there is none."""
    versions: list[object] = []
    files: list[File] = []
    try:
        if source.table:
            versions.append(_delta_version(source.table, spark))
        for path in (*source.paths, *source.classifications.values()):
            if is_uri(path):
                versions.append(_remote_version(path, spark))
            else:
                files += local_files(path, "path")
        small = sum(file.size for file in files) <= HASHED_BYTES
        versions += [_local_version(Path(file.path), small, spark) for file in files]
    except (InputError, OSError):
        return None
    return versions if all(versions) else None


def _local_version(path: Path, by_content: bool, spark: SparkSession | None) -> object:
    if is_delta(path):
        return _folder_version(path, spark)
    if not by_content:
        status = path.stat()
        return [str(path), status.st_size, status.st_mtime_ns]
    with path.open("rb") as stream:
        return [str(path), hashlib.file_digest(stream, "sha256").hexdigest()]


def _folder_version(path: Path, spark: SparkSession | None) -> object:
    if spark is not None and server.of(spark):
        return embedded_delta.identity(path)
    return _delta_version(f"delta.{quote(spark_path(str(path)))}", spark)


def _remote_version(uri: str, spark: SparkSession | None) -> object:
    if spark is None or is_delta_table(uri, spark):
        return _delta_version(f"delta.{quote(uri)}", spark)
    with spark_errors(uri, "Check the path"):
        return [
            [file.path, file.size, changed] for file, changed in sorted(listed(uri, spark), key=str)
        ]


def _delta_version(table: str, spark: SparkSession | None) -> object:
    """A Delta table's id and version. Nothing vouches for a view or another kind of table."""
    if spark is None:
        return None
    with spark_errors(table, "Check its name"):
        spark.table(table).schema  # noqa: B018 - refuses anything that is not a table's name
        detail = spark.sql(f"DESCRIBE DETAIL {table}").select("format", "id").collect()[0]
        if detail["format"] != "delta":
            return None
        history = spark.sql(f"DESCRIBE HISTORY {table} LIMIT 1").select("version").collect()
    return [detail["id"], history[0]["version"]]
