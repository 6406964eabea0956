"""Reads a batch of files on the executors, for its profile and then for its rows."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import from_arrow_schema

from ...lake.frames import as_arrow
from ...lake.machine import cores
from ...lake.sources import remote
from ...lake.sources.columns import Shape
from ...lake.sources.piece import Piece
from ...lake.sources.tables import SparkTable
from ...schemas.inputs import FILE, position
from ...schemas.source import is_uri
from ...udfs.ingest.parser import Columns, bound
from ...udfs.ingest.profile import Profile, merged_tallies, tallies
from ...udfs.shared.blocks import ROWS, Block, Keyed
from ..shared.blocks import Blocks
from ..shared.context import Context
from .batches import Batch

_TASK_BYTES = 8 << 20  # of small files, which one task reads in turn
_SHARED_FROM_BYTES = 64 << 20
_BYTES_A_ROW = 50  # a guess, which only sizes the shares of a large file


@dataclass(frozen=True)
class Reader:
    batch: Batch
    blocks: Blocks
    columns: Callable[[Any], Iterator[Columns]]
    """From a block to its rows under the table's names, still as they were written."""
    no_rows: Columns
    """Empty columns, which show their types."""

    @classmethod
    def of(cls, batch: Batch, context: Context) -> "Reader":
        shape, binding = Shape.of(batch.pieces), batch.binding
        blocks, batches, schema = _source(batch, context)

        def columns(block: Any) -> Iterator[Columns]:
            for stored in batches(block):
                yield from bound(shape.columns(stored), binding)

        empty = pa.RecordBatch.from_pylist([], schema)
        return cls(batch, blocks, columns, next(bound(shape.columns(empty), binding)))

    def profile(self) -> Profile:
        """As the profile of the first rows, over all of them."""
        if self.batch.complete:
            return self.batch.head
        columns, probes, name = self.columns, self.batch.probes, self.batch.name
        totals = self.blocks.reduce(
            lambda block: (pair for each in columns(block) for pair in tallies(each, probes)),
            within_task=lambda results: merged_tallies(results, name).items(),
        )
        return Profile.of(merged_tallies([totals.items()], name), probes)

    def frame(self, parse: Callable[[Columns], pa.Table], schema: pa.Schema) -> DataFrame:
        """The parsed rows. They cross by position, as users' names may hold dots and backticks."""
        columns, names = self.columns, [position(at) for at in range(len(schema))]
        kinds = (field.dataType.simpleString() for field in from_arrow_schema(schema))
        ddl = ", ".join(f"{name} {kind}" for name, kind in zip(names, kinds, strict=True))
        rows = self.blocks.map(
            lambda block: (parse(each).rename_columns(names) for each in columns(block)), ddl
        )
        return rows.toDF(*schema.names)


_Batches = Callable[[Any], Iterable[pa.RecordBatch]]


def _source(batch: Batch, context: Context) -> tuple[Blocks, _Batches, pa.Schema]:
    """Blocks, how each gives batches of stored columns and `FILE`, and the schema of those."""
    pieces = [replace(piece, rows=()) for piece in batch.pieces]
    form, is_remote = pieces[0].form, is_uri(pieces[0].file.path)
    if isinstance(form, SparkTable):
        frame = form.by_position(context.spark).withColumn(FILE, F.lit(pieces[0].name))
        return context.group(frame), pa.Table.to_batches, as_arrow(frame.schema)
    schema = form.schema.append(pa.field(FILE, pa.string()))
    if is_remote and form.is_plain:
        return context.group(remote.lines(pieces, context.spark)), pa.Table.to_batches, schema

    def read(piece: Piece, parts: Iterable[int]) -> Iterator[pa.RecordBatch]:
        for stored in (each for part in parts for each in form.batches(piece, part)):
            names = pa.repeat(piece.name, stored.num_rows)
            yield pa.record_batch([*stored.columns, names], schema=schema)

    def fetched(files: pa.Table) -> Iterator[pa.RecordBatch]:
        for piece in remote.with_contents(pieces, files):
            yield from read(piece, range(form.parts(piece)))

    size = sum(piece.file.size for piece in pieces)
    batches: _Batches
    if is_remote:
        files = remote.contents([piece.file for piece in pieces], context.spark)
        blocks, batches = context.group(files, rows=len(pieces), chunk_rows=1), fetched
    else:
        parts = [(piece, [part]) for piece in pieces for part in range(form.parts(piece))]
        tasks = min(1 + size // _TASK_BYTES, max(4 * cores(), size // _SHARED_FROM_BYTES))
        blocks, batches = context.distribute(parts, tasks), lambda part: read(*part)
    # A file at a URI cannot be opened here, and is not worth fetching twice.
    if batch.complete or (not is_remote and all(map(form.is_quick, pieces))):
        return blocks, batches, schema
    return _decoded_once(blocks, batches, size), _one_batch, schema


def _decoded_once(blocks: Blocks, batches: _Batches, size: int) -> Blocks:
    """For forms that are slow to read. One task decodes a whole file, but many can parse it."""

    def dealt(block: Any) -> Iterator[Keyed]:
        for number, batch in enumerate(batches(block)):
            yield Keyed(pa.Table.from_batches([batch]), np.full(batch.num_rows, number))

    if size < _SHARED_FROM_BYTES:
        return blocks.cache(lambda block: (Block({ROWS: b}) for b in batches(block)), ROWS)
    shares = blocks.regroup(dealt, rows=size // _BYTES_A_ROW)
    return shares.cache(lambda table: (Block({ROWS: b}) for b in table.to_batches()), ROWS)


def _one_batch(batch: pa.RecordBatch) -> Sequence[pa.RecordBatch]:
    return [batch]
