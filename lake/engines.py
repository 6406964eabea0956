"""Delta tables and executors, of whichever engine a session belongs to."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from pyspark.sql import DataFrame, SparkSession

from .embedded import delta as embedded
from .embedded import server
from .embedded.executors import EmbeddedExecutors
from .jvm.delta import SparkDeltaTable
from .jvm.executors import SparkExecutors
from .jvm.scratch import scratch
from .partitions import Executors
from .paths import spark_path
from .store.location import Location
from .store.table import DeltaTable


def delta_table(spark: SparkSession, location: Location, name: str) -> DeltaTable:
    """A table of the lake, which need not exist."""
    kind = embedded.EmbeddedDeltaTable if server.of(spark) else SparkDeltaTable
    return kind(spark, location, name)


def read_delta(spark: SparkSession, path: str) -> DataFrame:
    """Anyone's Delta table, in a folder or at a URI."""
    if server.of(spark):
        return embedded.read(spark, Path(path))
    return spark.read.format("delta").load(spark_path(path))


def executors_of(spark: SparkSession) -> Executors:
    """For work with no lake. Intermediate results last as long as the session."""
    engine = server.of(spark)
    return EmbeddedExecutors(engine) if engine else SparkExecutors(spark)


@contextmanager
def executors_for(spark: SparkSession, lake: Location, job: str) -> Iterator[Executors]:
    """For one run of a job, whose lock must be held. Intermediate results go when it ends."""
    if engine := server.of(spark):
        with engine.forgetting():
            yield EmbeddedExecutors(engine)
    else:
        with scratch(spark, lake, job) as spill:
            yield SparkExecutors(spark, spill)
