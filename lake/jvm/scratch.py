"""Where a job keeps intermediate results on a cluster, until it ends."""

import re
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime, timedelta
from itertools import count

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql.types import StructField, StructType

from ...schemas.errors import LakeError
from ..columns import col
from ..paths import literal_path, spark_path
from ..store.location import Folder, Location, Schema
from .executors import Spill, runs_in_one_process

_NAME = "_scratch"
_DAY = "%Y%m%d"
_ABANDONED_AFTER = timedelta(days=7)


@contextmanager
def scratch(spark: SparkSession, location: Location, job: str) -> Iterator[Spill | None]:
    """A way to store DataFrames in the lake, or None if Spark needs none. Hold the job's lock."""
    if runs_in_one_process(spark):
        yield None
        return
    place = (
        _Tables(spark, location, job)
        if isinstance(location, Schema)
        else _Files(spark, location, job)
    )
    numbers = count()

    def spill(frame: DataFrame) -> DataFrame:
        return _named_as(place.store(_plainly_named(frame), next(numbers)), frame.schema)

    try:
        place.open()
        yield spill
    finally:
        # Failing to tidy must neither undo a complete run nor hide why another failed.
        with suppress(Exception):
            place.clear()


class _Files:
    """Parquet folders under the lake's own."""

    def __init__(self, spark: SparkSession, location: Location, job: str) -> None:
        self._spark, self._location = spark, location
        self._local = location.path / _NAME / job if isinstance(location, Folder) else None
        self._root = f"{spark_path(str(location))}/{_NAME}/{job}/{_new_name()}"

    def open(self) -> None:
        if self._local is None:
            return
        shutil.rmtree(self._local, ignore_errors=True)  # what a killed run left
        self._spark.range(0, 8, 1, 8).write.parquet(f"{self._root}/probe")
        if len(list(self._local.glob("*/probe/part-*"))) < 8:
            raise LakeError(
                f"The folder {self._location} is not shared by this machine and Spark's executors, "
                "so the tables would be scattered over their disks. Put the lake on a shared "
                "mount, at a URI such as hdfs://…, or in a catalog schema."
            )

    def store(self, frame: DataFrame, number: int) -> DataFrame:
        frame.write.parquet(f"{self._root}/{number}")
        return self._spark.read.schema(frame.schema).parquet(literal_path(f"{self._root}/{number}"))

    def clear(self) -> None:
        if self._local is not None:
            shutil.rmtree(self._local)
        else:  # the DataFrame API can delete a folder's files only by overwriting them
            self._spark.range(0).write.mode("overwrite").parquet(self._root)


class _Tables:
    """Delta tables in the lake's schema."""

    def __init__(self, spark: SparkSession, location: Schema, job: str) -> None:
        self._spark, self._location = spark, location
        self._stem = f"markuplake{_NAME}_{job}_"
        self._prefix = f"{self._stem}{_new_name()}_"

    def open(self) -> None:
        # No lock says whether another run is at work, so a killed run's tables go by their age.
        oldest = format(datetime.now(UTC) - _ABANDONED_AFTER, _DAY)
        for name in self._names():
            made = re.fullmatch(rf"{self._stem}(\d{{8}})_[0-9a-f]{{8}}_\d+", name)
            if made and made[1] < oldest:
                self._drop(name)

    def store(self, frame: DataFrame, number: int) -> DataFrame:
        table = self._location.identifier(f"{self._prefix}{number}")
        frame.writeTo(table).using("delta").create()
        return self._spark.table(table)

    def clear(self) -> None:
        for name in self._names():
            if name.startswith(self._prefix):
                self._drop(name)

    def _names(self) -> list[str]:
        listed = self._spark.sql(f"SHOW TABLES IN {self._location} LIKE '{self._stem}*'")
        return [row["tableName"] for row in listed.collect()]

    def _drop(self, name: str) -> None:
        self._spark.sql(f"DROP TABLE IF EXISTS {self._location.identifier(name)}")


def _new_name() -> str:
    return f"{datetime.now(UTC):{_DAY}}_{secrets.token_hex(4)}"


def _plainly_named(frame: DataFrame) -> DataFrame:
    """Columns and their fields by number, as Delta refuses many of the names that users choose."""
    return _named_as(frame, _numbered(frame.schema))


def _numbered(struct: StructType) -> StructType:
    numbered = StructType()
    for at, field in enumerate(struct):
        kind = field.dataType
        numbered.add(f"c{at}", _numbered(kind) if isinstance(kind, StructType) else kind)
    return numbered


def _named_as(frame: DataFrame, schema: StructType) -> DataFrame:
    renamed = frame.toDF(*schema.names)
    structs = {
        field.name: col(field.name).cast(_nullable(field.dataType))
        for field in schema
        if isinstance(field.dataType, StructType)
    }
    return renamed.withColumns(structs) if structs else renamed


def _nullable(struct: StructType) -> StructType:
    return StructType([StructField(field.name, field.dataType) for field in struct])
