"""Reads an input's files on the executors: once for their profile, and once for their rows."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import from_arrow_schema

from ...lake.frames import as_arrow
from ...lake.machine import cores
from ...lake.sources.fragments import Fragment, Shape
from ...lake.sources.sniffing import scanned
from ...lake.sources.spark_sources import SparkTable, contents, lines, with_contents
from ...schemas.errors import InputError, bullets, listing
from ...schemas.inputs import FILE, position
from ...schemas.source import is_uri
from ...udfs.ingest.parser import Columns, bound, parse
from ...udfs.ingest.plan import Conventions, Plan, Setting, decide
from ...udfs.ingest.profile import Profile, merged_tallies, tallies
from ...udfs.ingest.typed import common_schema, conformed, is_numeric
from ...udfs.shared.blocks import ROWS, Block, Keyed
from ..shared.blocks import Blocks
from ..shared.context import Context
from .inspection import FileGroup, Input, group_files

_TASK_BYTES = 8 << 20  # of small files, which one task reads in turn
_SHARED_FROM_BYTES = 64 << 20  # a choice: smaller files are not worth a shuffle
_BYTES_A_ROW = 50  # a guess, which only sizes the shares of a large file


_Batches = Callable[[Any], Iterable[pa.RecordBatch]]


def parsed_rows(found: Input, conventions: Conventions, context: Context) -> tuple[DataFrame, str]:
    """The rows of all an input's files, as `parse` gives them, and a note on how they were read."""
    # A local text file is scanned whole, which can change its form and so its group.
    fragments = [
        fragment if is_uri(fragment.file.path) else scanned(fragment, found.request)
        for group in found.groups
        for fragment in group.fragments
    ]
    groups = group_files(found, fragments)
    readers = [Reader.of(group, context) for group in groups]

    # First pass: count how each column is written, and decide how to read it.
    settings = [found.setting(group, conventions) for group in groups]
    plans = list(map(_plan, readers, settings))
    extras = _extra_types(readers, plans)
    parsers = [
        partial(parse, binding=group.binding, plan=plan, setting=setting, extras=extras)
        for group, plan, setting in zip(groups, plans, settings, strict=True)
    ]

    # Second pass: parse. Parsing no rows first shows the types, on which all files must agree.
    pairs = list(zip(readers, parsers, strict=True))
    schema = common_schema([parser(reader.no_rows) for reader, parser in pairs], found.table.names)
    frames = (reader.frame(parser, schema) for reader, parser in pairs)
    return reduce(lambda one, other: one.union(other), frames), _how_read(groups, plans)


def _plan(reader: "Reader", setting: Setting) -> Plan:
    plan = decide(reader.profile(), setting)
    if problems := [f"{reader.group.name}: {problem}" for problem in plan.problems]:
        raise InputError(
            bullets("The input is unclear:", problems) if problems[1:] else problems[0]
        )
    return plan


def _extra_types(readers: Sequence["Reader"], plans: Sequence[Plan]) -> dict[str, str]:
    """The type of each extra text column that holds only numbers in every file."""
    kinds: dict[str, set[str]] = {}
    for reader, plan in zip(readers, plans, strict=True):
        for name in reader.group.binding.names:
            stored = reader.no_rows[name].type
            kind = plan.extras.get(name, "double" if is_numeric(stored) else "string")
            kinds.setdefault(name, set()).add(kind)
    return {
        name: "double" if "double" in found else "bigint"
        for name, found in kinds.items()
        if "string" not in found and found != {"void"}
    }


def _how_read(groups: Sequence[FileGroup], plans: Sequence[Plan]) -> str:
    fragments = [fragment for group in groups for fragment in group.fragments]
    renamed: Mapping[str, str] = {k: v for g in groups for k, v in g.binding.renamed.items()}
    notes = [
        f"from {listing((fragment.name for fragment in fragments), most=3)}",
        *(note for fragment in fragments for note in fragment.notes),
        *("a row is one cell of a column for a year" for g in groups if g.binding.years),
        *(note for plan in plans for note in plan.notes),
        *(f"column '{theirs}' is stored as {ours}" for theirs, ours in renamed.items()),
    ]
    return "; ".join(dict.fromkeys(notes))


@dataclass(frozen=True)
class Reader:
    """A group of files as blocks, which can be read more than once."""

    group: FileGroup
    blocks: Blocks
    columns: Callable[[Any], Iterator[Columns]]
    """From a block to its rows under the table's names, still as they were written."""
    no_rows: Columns
    """Empty columns, which show their types."""

    @classmethod
    def of(cls, group: FileGroup, context: Context) -> "Reader":
        shape, binding = Shape.of(group.fragments), group.binding
        blocks, batches, schema = _source(group, context)

        def columns(block: Any) -> Iterator[Columns]:
            for stored in batches(block):
                yield from bound(shape.columns(stored), binding)

        empty = pa.RecordBatch.from_pylist([], schema)
        return cls(group, blocks, columns, next(bound(shape.columns(empty), binding)))

    def profile(self) -> Profile:
        """As the profile of the first rows, over all of them."""
        if self.group.complete:
            return self.group.head
        # As locals, so that the kernels do not capture the blocks.
        columns, probes, name = self.columns, self.group.probes, self.group.name
        totals = self.blocks.reduce(
            lambda block: (pair for each in columns(block) for pair in tallies(each, probes)),
            within_task=lambda results: merged_tallies(results, name).items(),
        )
        return Profile.of(merged_tallies([totals.items()], name), probes)

    def frame(self, parser: Callable[[Columns], Columns], schema: pa.Schema) -> DataFrame:
        """The parsed rows. They cross by position, as users' names may hold dots and backticks."""
        columns, names = self.columns, [position(at) for at in range(len(schema))]
        kinds = (field.dataType.simpleString() for field in from_arrow_schema(schema))
        ddl = ", ".join(f"{name} {kind}" for name, kind in zip(names, kinds, strict=True))

        def parsed(block: Any) -> Iterator[pa.Table]:
            for each in columns(block):
                yield conformed(parser(each), schema).rename_columns(names)

        return self.blocks.map(parsed, ddl).toDF(*schema.names)


def _source(group: FileGroup, context: Context) -> tuple[Blocks, _Batches, pa.Schema]:
    """Blocks, how each gives batches of stored columns and `FILE`, and the schema of those."""
    fragments = [replace(fragment, rows=()) for fragment in group.fragments]
    form, is_remote = fragments[0].form, is_uri(fragments[0].file.path)
    if isinstance(form, SparkTable):
        frame = form.by_position(context.spark).withColumn(FILE, F.lit(fragments[0].name))
        return context.group(frame), pa.Table.to_batches, as_arrow(frame.schema)
    schema = form.schema.append(pa.field(FILE, pa.string()))
    if is_remote and form.is_plain:
        return context.group(lines(fragments, context.spark)), pa.Table.to_batches, schema

    def read(fragment: Fragment, parts: Iterable[int]) -> Iterator[pa.RecordBatch]:
        for stored in (each for part in parts for each in form.batches(fragment, part)):
            names = pa.repeat(fragment.name, stored.num_rows)
            yield pa.record_batch([*stored.columns, names], schema=schema)

    def fetched(files: pa.Table) -> Iterator[pa.RecordBatch]:
        for fragment in with_contents(fragments, files):
            yield from read(fragment, range(form.parts(fragment)))

    size = sum(fragment.file.size for fragment in fragments)
    batches: _Batches
    if is_remote:
        files = contents([fragment.file for fragment in fragments], context.spark)
        blocks, batches = context.group(files, rows=len(fragments), chunk_rows=1), fetched
    else:
        parts = [(each, [part]) for each in fragments for part in range(form.parts(each))]
        # Up to four tasks a core, a choice that evens out the load, and more for large inputs.
        tasks = min(1 + size // _TASK_BYTES, max(4 * cores(), size // _SHARED_FROM_BYTES))
        blocks, batches = context.distribute(parts, tasks), lambda part: read(*part)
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
