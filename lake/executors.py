"""The executors of whichever engine a session belongs to."""

from collections.abc import Iterator
from contextlib import contextmanager

from pyspark.sql import SparkSession

from .embedded import server
from .embedded.executors import EmbeddedExecutors
from .jvm.executors import SparkExecutors
from .jvm.scratch import scratch
from .partitions import Executors
from .store.location import Location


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
