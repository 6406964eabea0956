"""The one way by which a job runs Python on the executors.

`Context.group` divides a DataFrame into blocks, each small enough for one task. A kernel is a
plain function of one block, and the methods of `Blocks` say what becomes of its results:

    blocks = context.group(sales, ["firm_id"])   # a block is an Arrow table of whole firms
    blocks.map(kernel, "firm_id string, x double")   # tables, as a DataFrame
    blocks.reduce(kernel)                            # pairs of key and value, added up by key
    kept = blocks.cache(kernel, "arrays")            # any objects, kept for further passes
    kept["arrays"].regroup(kernel, rows=n)           # tables with keys, shuffled into new blocks

Only this module knows of engines, buckets and the size of a task.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain
from math import ceil
from typing import Any

import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from ...lake.columns import col
from ...lake.frames import arrow_schema
from ...lake.partitions import Executors, Partitions
from ...udfs.shared import blocks
from ...udfs.shared.blocks import KEY, PACKED, SUMS, Batches, Block, Kernel, Keyed, Pairs

BLOCK_ROWS = 750_000
"""The rows in a block of whole groups, on average. With a kernel's arrays, that is under 1 GB."""
CHUNK_ROWS = 250_000
"""The rows in a block that may be cut anywhere: enough to spread the cost of a call."""

_MOST_BUCKETS = 2_000  # of groups that run separately, past which tasks cost more than they share
# Few rows are reordered inside the processor's cache, but each packed value has a fixed cost.
_PACKED_ROWS, _PACKED_AT_ONCE = 2_000, 2_000_000
# From so many rows on, sums are merged on the executors, so that the driver's memory stays flat.
_MERGE_FROM_ROWS, _MERGING_TASKS = 50_000_000, 16
# On one machine, fewer rows stay in the system's file cache, and compressing them only takes time.
_COMPRESS_FROM_ROWS = 50_000_000
_ROWS_OF_A_PASS = 2_000_000  # for each task, where every task returns long vectors

Arguments = Callable[[Batches], Iterable[tuple[Any, ...]]]


@dataclass(frozen=True)
class Blocks:
    """Data on the executors, in pieces that kernels are given one at a time."""

    _executors: Executors
    _partitions: Partitions
    _arguments: Arguments
    """From a partition's batches to the kernel's arguments for each of its blocks."""
    rows: int = 0
    """About how many rows the blocks stand for."""
    sums: dict[Any, Any] = field(default_factory=dict)
    """After `cache`, the totals of the sums that came with the blocks."""

    def map(self, kernel: Kernel, schema: str) -> DataFrame:
        """The rows that the kernel returns: an Arrow table, a pandas DataFrame, or several.

        `schema` is in DDL. A NaN in a pandas DataFrame becomes null.
        """
        declared, results = arrow_schema(self._executors.spark, schema), self._results(kernel)
        coded = self._partitions.takes_dictionaries
        rows = lambda part: blocks.as_batches(results(part), declared, coded)  # noqa: E731
        return self._partitions.map(rows, schema).frame()

    def reduce(
        self, kernel: Kernel, within_task: Callable[[Iterator[Any]], Pairs] | None = None
    ) -> dict[Any, Any]:
        """The totals, by key, of the pairs or the mapping that the kernel returns.

        `within_task`, if given, makes the pairs from all the results of one task.
        """
        results = self._results(kernel)

        def pairs(part: Batches) -> Pairs:
            if within_task:
                yield from within_task(results(part))
            else:
                for result in results(part):
                    yield from result.items() if isinstance(result, Mapping) else result

        summed = self._partitions.map(
            lambda part: blocks.store([Block(sums=pairs(part))], ()), _binary(SUMS)
        )
        return _totals(summed, self.rows)

    def cache(self, kernel: Callable[..., Block | Iterable[Block]], *parts: str) -> "Blocks":
        """Computes new blocks now, and keeps their `parts`. A later kernel is given those."""
        results = self._results(kernel)

        def stored(part: Batches) -> Batches:
            made = ([each] if isinstance(each, Block) else each for each in results(part))
            return blocks.store(chain.from_iterable(made), parts)

        kept = self._partitions.map(stored, _binary(SUMS, *parts)).store()
        sums = _totals(kept, self.rows)
        return Blocks(self._executors, kept.select(*parts), blocks.load, self.rows, sums)

    def regroup(
        self, kernel: Callable[..., Iterable[Keyed]], *, rows: int, what: str | None = None
    ) -> "Blocks":
        """New blocks of the tables that the kernel yields, which have about `rows` rows in all.

        `what` names the rows of one key, as in "One firm", for the error if they are too many.
        """
        results = self._results(kernel)
        keyed = lambda part: chain.from_iterable(results(part))  # noqa: E731
        return _shuffled(self._executors, self._partitions, keyed, _buckets(rows), rows, what)

    def __getitem__(self, parts: str | tuple[str, ...]) -> "Blocks":
        """Cached blocks with only these parts, which become the kernel's arguments."""
        names = [parts] if isinstance(parts, str) else parts
        return replace(self, _partitions=self._partitions.select(*names))

    def together(self) -> "Blocks":
        """Blocks of Arrow tables as a single block, for data that one task can hold."""
        arguments = self._arguments

        def joined(part: Batches) -> Iterator[tuple[Any, ...]]:
            if each := list(arguments(part)):
                yield tuple(pa.concat_tables(tables) for tables in zip(*each, strict=True))

        return replace(self, _partitions=self._partitions.coalesce(1), _arguments=joined, rows=0)

    def in_few_tasks(self) -> "Blocks":
        """Cached blocks shared among few tasks, for passes in which each returns long vectors."""
        tasks = max(2, ceil(self.rows / _ROWS_OF_A_PASS))
        tasks = min(tasks, self._executors.most_tasks or tasks)
        few = self._partitions.coalesce(tasks)
        return replace(self, _partitions=few, rows=tasks * _ROWS_OF_A_PASS)

    def as_pandas(self) -> "Blocks":
        """Blocks of Arrow tables as pandas DataFrames. Whole numbers with nulls become floats."""
        arguments = self._arguments

        def converted(part: Batches) -> Iterator[tuple[Any, ...]]:
            for tables in arguments(part):
                yield tuple(table.to_pandas(use_threads=False).copy() for table in tables)

        return replace(self, _arguments=converted)

    def _results(self, kernel: Kernel) -> Callable[[Batches], Iterator[Any]]:
        arguments = self._arguments  # `self` holds a session, and cannot be sent to an executor
        return lambda part: (kernel(*each) for each in arguments(part))


def chunked(executors: Executors, frame: DataFrame, rows: int, chunk_rows: int) -> Blocks:
    """See `Context.group`."""

    def each(part: Batches) -> Iterator[tuple[pa.Table]]:
        return ((table,) for table in blocks.chunks(part, chunk_rows))

    return Blocks(executors, executors.partitions(frame), each, rows)


def grouped(
    executors: Executors,
    frame: DataFrame,
    by: Sequence[str | Column],
    rows: int | None,
    what: str,
    separately: int | None,
) -> Blocks:
    """See `Context.group`."""
    if separately is None:
        rows = frame.count() if rows is None else rows
        buckets = _buckets(rows)
    else:  # with twice as many buckets as groups, few groups wait for each other
        buckets = max(1, min(2 * separately - 1, _MOST_BUCKETS))
    at_once = min(buckets * _PACKED_ROWS, _PACKED_AT_ONCE)

    def keyed(part: Batches) -> Iterator[Keyed]:
        for table in blocks.chunks(part, at_once):
            yield Keyed(table.drop_columns(KEY), table[KEY].to_numpy())

    keys = F.xxhash64(*(col(key) if isinstance(key, str) else key for key in by))
    source = executors.partitions(frame.withColumn(KEY, keys))
    if separately is None:
        return _shuffled(executors, source, keyed, buckets, rows or 0, what)
    names = [key for key in by if isinstance(key, str)]

    def groups(part: Batches) -> Iterator[tuple[pa.Table]]:
        for table in blocks.unpack(part, None):
            yield from ((each,) for each in blocks.split_groups(table, names))

    return replace(_shuffled(executors, source, keyed, buckets, 0, None), _arguments=groups)


def distribute(executors: Executors, items: Sequence[Any], tasks: int) -> Blocks:
    """See `Context.distribute`."""

    def each(part: Batches) -> Iterator[tuple[Any]]:
        return ((items[at],) for batch in part for at in batch["id"].to_pylist())

    return Blocks(executors, executors.numbers(len(items), max(1, min(tasks, len(items)))), each)


def _shuffled(
    executors: Executors,
    source: Partitions,
    keyed: Callable[[Batches], Iterable[Keyed]],
    buckets: int,
    rows: int,
    what: str | None,
) -> Blocks:
    labels = executors.labels(buckets)
    compress = not executors.shuffles_in_place or rows >= _COMPRESS_FROM_ROWS
    packed = source.map(lambda part: blocks.pack(keyed(part), labels, compress), PACKED)
    return Blocks(executors, packed.shuffle(buckets), partial(_unpacked, what=what), rows)


def _unpacked(part: Batches, what: str | None) -> Iterator[tuple[Any]]:
    return ((block,) for block in blocks.unpack(part, what))


def _buckets(rows: int) -> int:
    return max(2, ceil(rows / BLOCK_ROWS))


def _binary(*columns: str) -> str:
    return ", ".join(f"{name} binary" for name in columns)


def _totals(stored: Partitions, rows: int) -> dict[Any, Any]:
    if rows >= _MERGE_FROM_ROWS:
        few = stored.select(SUMS).coalesce(_MERGING_TASKS, afterwards=True)
        stored = few.map(blocks.merge_sums, _binary(SUMS))
    return blocks.add_up(blocks.load_sums(stored.values(SUMS)))
