"""Python on a DataFrame's partitions: the few operations that each engine has to provide.

Jobs do not use this directly, but through `Context.group`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from typing import Self

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray
from pyspark.sql import DataFrame, SparkSession

Batches = Iterable[pa.RecordBatch]
Step = Callable[[Batches], Batches]

LABEL = "label"
"""The column by which rows are shuffled."""


class Partitions(ABC):
    """Streams of Arrow batches, each the work of one task. Nothing runs until it is asked for."""

    @property
    def takes_dictionaries(self) -> bool:
        """Whether a last step may give text as dictionaries, where `frame` follows it."""
        return False

    @abstractmethod
    def map(self, step: Step, schema: str) -> Self:
        """The batches that the step makes of each partition's, which have this DDL schema."""

    @abstractmethod
    def select(self, *columns: str) -> Self:
        """Only these columns of stored partitions."""

    @abstractmethod
    def shuffle(self, count: int) -> Self:
        """A partition for each of `Executors.labels(count)`, with the rows of that `LABEL`."""

    @abstractmethod
    def coalesce(self, count: int, *, afterwards: bool = False) -> Self:
        """At most so many partitions. With `afterwards`, earlier steps keep their own tasks."""

    @abstractmethod
    def store(self) -> Self:
        """Computes the partitions now, and keeps them."""

    @abstractmethod
    def values(self, column: str) -> list[bytes]:
        """The values of a binary column that are not null, on the driver."""

    @abstractmethod
    def frame(self) -> DataFrame:
        """The batches of the last step, as a DataFrame."""


class Executors(ABC):
    """Where an engine runs Python, and keeps intermediate results."""

    spark: SparkSession
    shuffles_in_place = False
    """Whether shuffled rows are read where they were written, with no copy and no network."""

    @abstractmethod
    def partitions(self, frame: DataFrame) -> Partitions:
        """The frame's rows, in no particular order or division."""

    @abstractmethod
    def numbers(self, count: int, tasks: int) -> Partitions:
        """The column `id`, from 0 to `count` - 1, shared among so many partitions."""

    @abstractmethod
    def labels(self, count: int) -> NDArray[np.integer]:
        """Values of `LABEL` that a shuffle into `count` partitions keeps apart."""

    @abstractmethod
    def materialise(self, frame: DataFrame) -> DataFrame:
        """The frame, computed once."""

    @property
    @abstractmethod
    def most_tasks(self) -> int | None:
        """The number of tasks past which more gain nothing, where that is known."""
