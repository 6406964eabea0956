"""Python on Apache Spark's executors, through `mapInArrow`."""

import gc
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cache
from typing import Self

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray
from pyspark import StorageLevel
from pyspark.errors import PySparkException
from pyspark.sql import DataFrame, SparkSession

from ..machine import cores
from ..partitions import LABEL, Batches, Executors, Partitions, Step

Spill = Callable[[DataFrame], DataFrame]

_BATCH_BYTES = "spark.sql.execution.arrow.maxBytesPerBatch"
# Under any limit Spark 4 measures a batch after every row, which doubles the cost of a row.
_UNMEASURED = 2**31 - 1
# Long values cost half as much one at a time, in buffers that Spark can reuse.
_ONE_AT_A_TIME = 2**20
_changing = threading.Lock()


@dataclass(frozen=True)
class SparkExecutors(Executors):
    spark: SparkSession
    spill: Spill | None = None
    """Stores a DataFrame in the lake, where it outlasts a lost executor."""

    def partitions(self, frame: DataFrame) -> Partitions:
        return _SparkPartitions(self, frame, _UNMEASURED)

    def numbers(self, count: int, tasks: int) -> Partitions:
        return _SparkPartitions(self, self.spark.range(0, count, 1, tasks))

    def labels(self, count: int) -> NDArray[np.integer]:
        """For each partition, a number that Spark's hash (Murmur3, seed 42) sends there.

        Under any other hash the buckets would stay whole, but some would share a partition.
        """

        def rotate(bits: np.ndarray, by: int) -> np.ndarray:
            return bits << np.uint32(by) | bits >> np.uint32(32 - by)

        bits: np.ndarray = np.arange(40 * count, dtype=np.uint32) * np.uint32(0xCC9E2D51)
        bits = rotate(bits, 15) * np.uint32(0x1B873593) ^ np.uint32(42)
        bits = (rotate(bits, 13) * np.uint32(5) + np.uint32(0xE6546B64)) ^ np.uint32(4)
        for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35), (16, 1)):
            bits = (bits ^ bits >> np.uint32(shift)) * np.uint32(factor)
        return np.unique(bits.view(np.int32) % count, return_index=True)[1]

    def materialise(self, frame: DataFrame) -> DataFrame:
        # The first two ways also cut the query plan short, which a job of many steps needs.
        if runs_in_one_process(self.spark):
            # This would not survive the loss of an executor. On the heap, millions of rows would
            # have the garbage collector take longer than the work.
            if self.spark.version.startswith("3."):
                return frame.localCheckpoint()
            return frame.localCheckpoint(storageLevel=StorageLevel.DISK_ONLY)
        if self.spill is not None:
            return self.spill(frame)
        try:
            return frame.persist(StorageLevel.MEMORY_AND_DISK)
        except PySparkException:  # serverless forbids it
            return frame

    @property
    def most_tasks(self) -> int | None:
        # Spark 3 would send a task's blocks as one batch, which cannot pass 2 GB.
        is_known = runs_in_one_process(self.spark) and not self.spark.version.startswith("3.")
        return max(2, cores()) if is_known else None


@dataclass(frozen=True)
class _SparkPartitions(Partitions):
    executors: SparkExecutors
    rows: DataFrame
    batch_bytes: int | None = None

    def map(self, step: Step, schema: str) -> Self:
        def settled(batches: Batches) -> Iterator[pa.RecordBatch]:
            _settle_worker()
            yield from step(batches)

        return replace(self, rows=self.rows.mapInArrow(settled, schema))

    def select(self, *columns: str) -> Self:
        return replace(self, rows=self.rows.select(*columns))

    def shuffle(self, count: int) -> Self:
        return replace(self, rows=self.rows.repartition(count, LABEL))

    def coalesce(self, count: int, *, afterwards: bool = False) -> Self:
        return replace(
            self, rows=(self.rows.repartition if afterwards else self.rows.coalesce)(count)
        )

    def store(self) -> Self:
        with self._batches_sized():
            stored = self.executors.materialise(self.rows)
        return replace(self, rows=stored, batch_bytes=_ONE_AT_A_TIME)

    def values(self, column: str) -> list[bytes]:
        with self._batches_sized():
            return [row[0] for row in self.rows.select(column).dropna().collect()]

    def frame(self) -> DataFrame:
        return self.rows

    @contextmanager
    def _batches_sized(self) -> Iterator[None]:
        """Changes Spark's limit on a batch's bytes for a while, where the platform allows it."""
        conf = self.executors.spark.conf

        def restore(before: str | None) -> None:
            with suppress(Exception):
                conf.unset(_BATCH_BYTES) if before is None else conf.set(_BATCH_BYTES, before)

        with ExitStack() as undo:
            # If the lock is held, another thread has changed it.
            if self.batch_bytes and _changing.acquire(blocking=False):
                undo.callback(_changing.release)
                with suppress(Exception):
                    before = conf.get(_BATCH_BYTES, None)
                    conf.set(_BATCH_BYTES, str(self.batch_bytes))
                    undo.callback(restore, before)
            yield


def runs_in_one_process(spark: SparkSession) -> bool:
    if ".connect." in type(spark).__module__:
        return False
    master = spark.conf.get("spark.master", "") or ""
    return master == "local" or master.startswith("local[")


@cache
def _settle_worker() -> None:
    """Spark collects garbage after every task. This spares it a walk through the libraries."""
    gc.collect()
    gc.freeze()
