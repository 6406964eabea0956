"""Has the engine work out a source's `where` and `derive`, between reading and parsing.

The engine sees the columns that they name. The stored record travels beside those untouched.
"""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import pyarrow as pa
import pyarrow.compute as pc
from pyspark.errors import PySparkException
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from ...lake.frames import as_arrow
from ...lake.sources.fragments import Shape
from ...lake.sources.lines import tidied
from ...lake.store.query import sql_mistake
from ...schemas.errors import ConfigError, InputError
from ...schemas.inputs import FAULT, FILE, RAW, UNDECIDED, UNWANTED, position
from ...udfs.ingest.expressions import FILE_NAME, Expression, Kind, View, compiled
from ...udfs.ingest.plan import Setting
from ...udfs.ingest.profile import Probe, profile_records
from ...udfs.ingest.typed import is_numeric, storable
from ...udfs.ingest.views import Reading, own_kind, readings
from ..shared.context import Context
from .inspection import FileGroup
from .records import Records, ddl_of

_CELLS_A_BLOCK = 2_000_000  # a choice, so that a file of many columns takes no more memory
_PLAIN_TYPES = ("string", "boolean", "date", "tinyint", "smallint", "int", "bigint", "float")


def evaluated(records: Records, group: FileGroup, setting: Setting, context: Context) -> Records:
    """The records with the derived columns after their own, and a `FAULT` where `where` fails."""
    shape, empty = Shape.of(group.fragments), records.empty
    expressions, read = _prepared(records, group, setting)
    has_sheets = group.fragments[0].sheet is not None
    carrier = _Carrier(shape, empty[RAW].type)

    def shown(batch: pa.RecordBatch) -> pa.Table:
        """What the engine is given. A value that cannot be read as asked is null, with a reason."""
        views = {
            view: read[view](batch[position(view.column)])
            if isinstance(view.column, int)
            else read[view](_names(batch[FILE], view.column, has_sheets))
            for view in read
        }
        reasons = [
            pc.coalesce(pa.nulls(len(batch), pa.string()), *(views[v][1] for v in each.views))
            for each in expressions.values()
        ]
        passed = [*carrier.packed(batch), *reasons]
        columns = {position(at): values for at, values in enumerate(passed)}
        return pa.table(columns | {view.name: values for view, (values, _) in views.items()})

    each, schema = records.of_block, shown(empty).schema
    frame = records.blocks.map(lambda block: map(shown, each(block)), ddl_of(schema))
    results = [
        _checked(frame, each, key, setting).alias(f"result{at}")
        for at, (key, each) in enumerate(expressions.items())
    ]
    frame = frame.select(*schema.names[: len(schema) - len(read)], *results)
    merged = partial(_merged, carrier=carrier, keys=list(expressions))

    def of_block(table: pa.Table) -> Iterator[pa.RecordBatch]:
        return map(merged, table.combine_chunks().to_batches())

    blocks = context.group(frame, chunk_rows=_CELLS_A_BLOCK // max(len(shape.header), 10))
    return Records(blocks, of_block, merged(pa.RecordBatch.from_pylist([], as_arrow(frame.schema))))


def _prepared(
    records: Records, group: FileGroup, setting: Setting
) -> tuple[dict[str, Expression], dict[View, Reading]]:
    """The expressions, and how to read each column for them, judged by all its values."""
    header, binding = group.fragments[0].header, group.binding
    types = records.empty.schema.types
    compile_with = partial(compiled, setting.source, setting.table, header, binding)
    named = {view for each in compile_with({}).values() for view in each.views}
    columns = {view.column for view in named if isinstance(view.column, int)}
    # The file's other amounts may show its decimal mark.
    amounts = {at for name, at in binding.positions.items() if name in setting.amounts}
    texts = [at for at in sorted(columns | amounts) if at < len(header)]
    probes = [Probe(position(at), "number") for at in texts if types[at] == pa.string()]
    probes += [Probe(position(at), "time") for at in columns if View(at, "date") in named]
    if group.complete:
        rows = (row for fragment in group.fragments for row in fragment.rows)
        profile = profile_records([{position(at): row[at] for at in texts} for row in rows], probes)
    else:
        profile = records.profile(lambda batch: [_by_name(batch)], probes, group.name)
    kinds: dict[int, Kind] = {at: own_kind(at, types[at], profile) for at in columns}
    expressions = compile_with(kinds)
    views = dict.fromkeys(view for each in expressions.values() for view in each.views)
    try:
        return expressions, readings(views, header, amounts, profile, setting)
    except InputError as error:
        raise InputError(f"{group.name}: {error}") from None


def _by_name(batch: pa.RecordBatch) -> Mapping[str, pa.Array]:
    return dict(zip(batch.schema.names, batch.columns, strict=True))


def _names(files: pa.Array, which: str, has_sheets: bool) -> pa.Array:
    """The name of each row's file without its folder, or that of its sheet."""
    parts = re.compile(r"(?s)(?:.*[/\\])?(.*)" + (r" \[(.*)\]" if has_sheets else "()"))
    encoded = files.dictionary_encode()
    found = (parts.fullmatch(name) for name in encoded.dictionary.to_pylist())
    names = [(each[1 if which == FILE_NAME else 2] or None) if each else None for each in found]
    return pa.array(names, pa.string()).take(encoded.indices)


def _checked(frame: DataFrame, expression: Expression, key: str, setting: Setting) -> Column:
    """The expression in a type that a file could have had, if the engine accepts it."""
    at, column = f"inputs.{setting.table.name}.{key}", F.expr(expression.sql)
    try:
        ((_, kind),) = frame.select(column).dtypes
    except PySparkException as error:
        cause = sql_mistake(error, ()) or str(error).strip().partition("\n")[0]
        raise ConfigError(f"{at} cannot be used: {cause}") from None
    if key == "where" and kind != "boolean":
        raise ConfigError(f"{at} should be true or false, as `year > 2000` is, but is a {kind}.")
    if kind == "double" or (kind.startswith("decimal") and not kind.endswith(",0)")):
        return column.cast("double")
    return column if kind in _PLAIN_TYPES or "<" in kind else column.cast("string")


@dataclass(frozen=True)
class _Carrier:
    """Takes a file's stored columns through the engine, which has fewer types than Arrow."""

    shape: Shape
    raw: pa.DataType

    def packed(self, records: pa.RecordBatch) -> list[pa.Array]:
        stored = [records[RAW]] if self.shape.form.is_text else records[RAW].flatten()
        return [*map(_plain, stored), records[FILE]]

    def unpacked(self, columns: Sequence[pa.Array]) -> pa.RecordBatch:
        kinds = [] if self.shape.form.is_text else [field.type for field in self.raw]
        restored = [
            values.cast(kind) if pa.types.is_timestamp(kind) else values
            for values, kind in zip(columns, kinds, strict=False)
        ]
        stored = [*restored, *columns[len(restored) :]]
        return self.shape.columns(pa.record_batch(stored, list(map(position, range(len(stored))))))


def _plain(values: pa.Array) -> pa.Array:
    if pa.types.is_timestamp(values.type):
        return values.cast(pa.int64())
    return values if is_numeric(values.type) else storable(values)


def _merged(batch: pa.RecordBatch, carrier: _Carrier, keys: Sequence[str]) -> pa.RecordBatch:
    columns, count = batch.columns, len(keys)
    *own, file, raw, fault = carrier.unpacked(columns[: -2 * count]).columns
    reasons = dict(zip(keys, columns[-2 * count : -count], strict=True))
    results = dict(zip(keys, columns[-count:], strict=True))
    # An unreadable value rejects its row only if the result suffers.
    text: Callable[[pa.Array], pa.Array] = partial(pc.cast, target_type=pa.string())
    faults = {k: pc.if_else(results[k].is_null(), text(reasons[k]), None) for k in keys}
    if (wanted := results.pop("where", None)) is not None:
        failed = pc.if_else(
            wanted.fill_null(False), None, pc.if_else(wanted.is_null(), UNDECIDED, UNWANTED)
        )
        fault = pc.coalesce(fault, faults.pop("where"), failed)
    own += [
        tidied(text(each)) if each.type in (pa.string(), pa.large_string()) else each
        for each in results.values()
    ]
    names = [*map(position, range(len(own))), FILE, RAW, FAULT]
    return pa.record_batch([*own, file, raw, pc.coalesce(fault, *faults.values())], names)
