"""A group of files as blocks of records, which can be read more than once."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import from_arrow_schema

from ...lake.frames import as_arrow
from ...lake.machine import cores
from ...lake.sources.fragments import FileForm, Fragment, Shape
from ...lake.sources.spark_sources import SparkTable, contents, lines, with_contents
from ...schemas.inputs import FILE
from ...schemas.source import is_uri
from ...udfs.ingest.naming import Columns
from ...udfs.ingest.profile import Probe, Profile, merged_tallies, tallies
from ...udfs.shared.blocks import ROWS, Block, Keyed
from ..shared.blocks import Blocks
from ..shared.context import Context
from .inspection import FileGroup

_TASK_BYTES = 8 << 20  # of small files, which one task reads in turn
_SHARED_FROM_BYTES = 64 << 20  # a choice: smaller files are not worth a shuffle
_BYTES_A_ROW = 50  # a guess, which only sizes the shares of a large file

_Batches = Callable[[Any], Iterable[pa.RecordBatch]]


@dataclass(frozen=True)
class Records:
    blocks: Blocks
    of_block: _Batches
    """From a block to batches as `Shape.columns` gives them."""
    empty: pa.RecordBatch
    """Such a batch with no rows, which shows the types."""

    @classmethod
    def of(cls, group: FileGroup, context: Context, heads_only: bool = False) -> "Records":
        shape = Shape.of(group.fragments)
        blocks, batches, schema = _source(group, context, heads_only)
        empty = shape.columns(pa.RecordBatch.from_pylist([], schema))
        return cls(blocks, lambda block: map(shape.columns, batches(block)), empty)

    def profile(
        self,
        named: Callable[[pa.RecordBatch], Iterable[Columns]],
        probes: Sequence[Probe],
        name: str,
    ) -> Profile:
        """Over all rows. `named` gives a batch's columns under the names that the probes use."""
        of_block = self.of_block  # so that the kernel does not capture the blocks

        def counted(block: Any) -> Iterator[Any]:
            for columns in (each for batch in of_block(block) for each in named(batch)):
                yield from tallies(columns, probes)

        totals = self.blocks.reduce(counted, lambda results: merged_tallies(results, name).items())
        return Profile.of(merged_tallies([totals.items()], name), probes)


def ddl_of(schema: pa.Schema) -> str:
    """For columns whose names have no backticks."""
    return ", ".join(f"`{f.name}` {f.dataType.simpleString()}" for f in from_arrow_schema(schema))


def task_count(size: int) -> int:
    """For so many bytes: up to four a core, a choice that evens out the load, and more if large."""
    return min(1 + size // _TASK_BYTES, max(4 * cores(), size // _SHARED_FROM_BYTES))


def _source(
    group: FileGroup, context: Context, heads_only: bool
) -> tuple[Blocks, _Batches, pa.Schema]:
    """Blocks, how each gives batches of stored columns and `FILE`, and the schema of those."""
    fragments = [replace(fragment, rows=()) for fragment in group.fragments]
    form, is_remote = fragments[0].form, is_uri(fragments[0].file.path)
    heads = {each.name: len(each.rows) + len(each.skipped) for each in group.fragments}
    if isinstance(form, SparkTable):
        frame = form.by_position(context.spark).withColumn(FILE, F.lit(fragments[0].name))
        frame = frame.limit(sum(heads.values())) if heads_only else frame
        return context.group(frame), pa.Table.to_batches, as_arrow(frame.schema)
    assert isinstance(form, FileForm)
    schema = form.schema.append(pa.field(FILE, pa.string()))
    if is_remote and form.is_plain:
        frame = lines(fragments, context.spark)
        frame = frame.limit(sum(heads.values())) if heads_only else frame
        return context.group(frame), pa.Table.to_batches, schema

    def read(fragment: Fragment, parts: Iterable[int]) -> Iterator[pa.RecordBatch]:
        batches = (each for part in parts for each in form.batches(fragment, part))
        if heads_only:
            batches = (each.slice(0, heads[fragment.name]) for each in islice(batches, 1))
        for stored in batches:
            names = pa.repeat(fragment.name, stored.num_rows)
            yield pa.record_batch([*stored.columns, names], schema=schema)

    def fetched(files: pa.Table) -> Iterator[pa.RecordBatch]:
        for fragment in with_contents(fragments, files):
            yield from read(fragment, range(form.parts(fragment)))

    size = 0 if heads_only else sum(fragment.file.size for fragment in fragments)
    batches: _Batches
    if is_remote:
        files = contents([fragment.file for fragment in fragments], context.spark)
        blocks, batches = context.group(files, rows=len(fragments), chunk_rows=1), fetched
    else:
        parts = [(each, [part]) for each in fragments for part in range(form.parts(each))]
        parts = [(each, [0]) for each in fragments] if heads_only else parts
        blocks, batches = context.distribute(parts, task_count(size)), lambda part: read(*part)
    # A file at a URI cannot be opened here, and is not worth fetching twice.
    if group.complete or (not is_remote and all(map(form.is_quick, fragments))):
        return blocks, batches, schema
    return _decoded_once(blocks, batches, size), lambda batch: [batch], schema


def _decoded_once(blocks: Blocks, batches: _Batches, size: int) -> Blocks:
    """For forms that are slow to read. One task decodes a whole file, but many can parse it."""

    def numbered(block: Any) -> Iterator[Keyed]:
        for number, batch in enumerate(batches(block)):
            yield Keyed(pa.Table.from_batches([batch]), np.full(batch.num_rows, number))

    if size < _SHARED_FROM_BYTES:
        return blocks.cache(lambda block: (Block({ROWS: b}) for b in batches(block)), ROWS)
    shares = blocks.regroup(numbered, rows=size // _BYTES_A_ROW)
    return shares.cache(lambda table: (Block({ROWS: b}) for b in table.to_batches()), ROWS)
