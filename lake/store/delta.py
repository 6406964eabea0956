"""Opens Delta tables with whichever engine a session belongs to."""

from pathlib import Path

from pyspark.sql import DataFrame, SparkSession

from ..embedded import delta as embedded
from ..embedded import server
from ..jvm.delta import SparkDeltaTable
from ..paths import spark_path
from .location import Location
from .table import DeltaTable


def delta_table(spark: SparkSession, location: Location, name: str) -> DeltaTable:
    """A table of the lake, which need not exist."""
    kind = embedded.EmbeddedDeltaTable if server.of(spark) else SparkDeltaTable
    return kind(spark, location, name)


def read_delta(spark: SparkSession, path: str) -> DataFrame:
    """Anyone's Delta table, in a folder or at a URI."""
    if server.of(spark):
        return embedded.read(spark, Path(path))
    return spark.read.format("delta").load(spark_path(path))
