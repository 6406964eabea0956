"""What a job may ask of its surroundings, whether a lake's runner or a notebook."""

import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from pyspark.sql import Column, DataFrame, SparkSession

from ...lake.engines import executors_of
from ...lake.pandas_inputs import Frame, in_spark
from ...lake.partitions import Executors
from ...schemas.errors import InputError, listing
from . import blocks
from .blocks import Blocks

log = logging.getLogger("markuplake")


@dataclass(frozen=True)
class Context:
    executors: Executors
    seed: int = 0
    on_progress: Callable[[str], None] = log.info

    @classmethod
    def of(cls, spark: SparkSession, seed: int = 0) -> "Context":
        """The context of a call from Python, with no lake."""
        return cls(executors_of(spark), seed)

    @classmethod
    def with_tables(
        cls, given: Mapping[str, Frame | None], seed: int = 0
    ) -> tuple[dict[str, DataFrame], "Context"]:
        """For a public function: the tables that were given, in Spark, and their context."""
        tables = in_spark(given)
        if not tables:
            raise InputError(f"No table was given. Pass one of {listing(given)}.")
        return tables, cls.of(next(iter(tables.values())).sparkSession, seed)

    @property
    def spark(self) -> SparkSession:
        return self.executors.spark

    @property
    def most_tasks(self) -> int | None:
        """The number of tasks past which more gain nothing, where that is known."""
        return self.executors.most_tasks

    def progress(self, step: str) -> None:
        """Tells the user which step is starting."""
        self.on_progress(step)

    def materialise(self, frame: DataFrame) -> DataFrame:
        """Computes a DataFrame now, so that later steps do not compute it again."""
        return self.executors.materialise(frame)

    def group(
        self,
        frame: DataFrame,
        by: Sequence[str | Column] = (),
        *,
        rows: int | None = None,
        what: str = "One group",
        separately: int | None = None,
        chunk_rows: int = blocks.CHUNK_ROWS,
    ) -> Blocks:
        """The frame as blocks for kernels: Arrow tables that hold whole groups, in any order.

        Args:
            by: What the rows of a group share. Without it the rows stay where they are, and are
                cut anywhere.
            rows: About how many rows the frame has. They are counted if it is not given.
            what: Names a group, as in "One firm", for the error if it is too large for a task.
            separately: The number of groups, where each is slow work. Every group is then a block
                of its own, and they are spread over tasks by their number and not their size.
                `by` must then be names of columns.
            chunk_rows: The least rows in a block, where they are cut anywhere.
        """
        if not by:
            return blocks.chunked(self.executors, frame, rows or 0, chunk_rows)
        return blocks.grouped(self.executors, frame, by, rows, what, separately)

    def distribute(self, items: Sequence[Any], tasks: int) -> Blocks:
        """Small Python objects, such as the names of files, as blocks shared among tasks."""
        return blocks.distribute(self.executors, items, tasks)
