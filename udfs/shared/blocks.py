"""The executors' side of `jobs.shared.blocks`: how rows are shuffled, kept and summed.

A shuffle in Spark costs by the row. So rows travel packed: all that one task has for one bucket
are one value in Arrow's format, and the engine moves a few long values instead.
"""

import pickle
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from ...schemas.errors import LimitError, MarkuplakeError
from .grouping import Codes, Runs, encode, order_by

MAX_GROUP_ROWS = 10_000_000
"""The most rows that one task is asked to hold: a few gigabytes, with a kernel's own arrays."""

KEY, SUMS, ROWS = "_key", "sums", "rows"
PACKED = "label int, name string, rows binary"

Kernel = Callable[..., Any]
Batches = Iterable[pa.RecordBatch]
Tables = Mapping[str, pa.Table]
Pairs = Iterable[tuple[Hashable, Any]]
"""Keys, each with anything that `+` can add."""

_ALIGNMENT = 64  # bytes, as Arrow asks
_CODED_TEXT = pa.dictionary(pa.int32(), pa.string())
_PACKED = pa.schema({"label": pa.int32(), "name": pa.string(), "rows": pa.binary()})
_COMPRESSED = pa.ipc.IpcWriteOptions(compression="lz4", use_threads=False)
_PLAIN = pa.ipc.IpcWriteOptions(use_threads=False)
_UNTHREADED = pa.ipc.IpcReadOptions(use_threads=False)


class Additive:
    """A dataclass whose instances add field by field, and so can be a kernel's sums."""

    def __add__(self: Any, other: Any) -> Any:
        names = (each.name for each in fields(self))
        return type(self)(**{name: getattr(self, name) + getattr(other, name) for name in names})


@dataclass(frozen=True)
class Block:
    """What a kernel of `Blocks.cache` returns."""

    parts: Mapping[str, Any] = field(default_factory=dict)
    """What stays on the executors, by name."""
    sums: Pairs = ()
    """What is added up for the driver."""


class Keyed(NamedTuple):
    """What a kernel of `Blocks.regroup` yields. Rows with equal keys end in one block."""

    rows: pa.Table
    keys: Codes
    name: str = ""
    """Given, the next kernel gets a mapping of several tables by their names, and not one."""


def check_group_size(rows: int, what: str) -> None:
    if rows > MAX_GROUP_ROWS:
        raise LimitError(
            f"{what} has more than {MAX_GROUP_ROWS:,} rows, the limit for one estimation group. "
            "Look for a placeholder code that lumps unrelated rows together, or use finer groups."
        )


def add_up(pairs: Pairs) -> dict[Any, Any]:
    totals: dict[Any, Any] = {}
    for key, value in pairs:
        totals[key] = totals[key] + value if key in totals else value
    return totals


def chunks(batches: Batches, rows: int) -> Iterator[pa.Table]:
    """The stream as tables of at least so many rows, but for the last."""
    pending: list[pa.RecordBatch] = []
    held = 0
    for batch in batches:
        pending.append(batch)
        held += batch.num_rows
        if held >= rows:
            yield pa.Table.from_batches(pending).combine_chunks()
            pending, held = [], 0
    if held:
        yield pa.Table.from_batches(pending).combine_chunks()


def split_groups(table: pa.Table, by: Sequence[str]) -> Iterator[pa.Table]:
    """The rows of each combination of these columns' values."""
    codes = [encode(table[name])[0] for name in by]
    order = order_by(*codes)
    groups = Runs(*(code[order] for code in codes))
    for start, size in zip(groups.starts, groups.sizes, strict=True):
        yield table.take(order[start : start + size])


def pack(tables: Iterable[Keyed], labels: Codes, compress: bool) -> Iterator[pa.RecordBatch]:
    """Rows of the schema `PACKED`: one for each table and each bucket that it has rows for."""
    options = _COMPRESSED if compress else _PLAIN
    for table, keys, name in tables:
        bucket = keys % len(labels)
        sizes = np.bincount(bucket, minlength=len(labels))
        ordered, starts = table.take(order_by(bucket)), np.cumsum(sizes) - sizes
        used = np.flatnonzero(sizes)
        sink, ends = pa.BufferOutputStream(), [0]
        for index in used:
            with pa.ipc.new_stream(sink, table.schema, options=options) as writer:
                writer.write_table(ordered.slice(starts[index], sizes[index]))
            ends.append(sink.tell())
        buffers = [None, pa.array(ends, pa.int32()).buffers()[1], sink.getvalue()]
        packed = pa.Array.from_buffers(pa.binary(), len(used), buffers)
        columns = {"label": labels[used], "name": [name] * len(used), "rows": packed}
        yield pa.RecordBatch.from_pydict(columns, _PACKED)


def unpack(batches: Batches, what: str | None) -> Iterator[pa.Table | Tables]:
    """The partition's rows as one block, if it has any. `what` has its size checked."""
    pieces: dict[str, list[pa.Table]] = {}
    rows: dict[str, int] = {}
    for batch in batches:
        for name, packed in zip(batch["name"].to_pylist(), batch["rows"], strict=True):
            piece = pa.ipc.open_stream(packed.as_buffer(), options=_UNTHREADED).read_all()
            pieces.setdefault(name, []).append(piece)
            rows[name] = rows.get(name, 0) + piece.num_rows
            if what:
                check_group_size(rows[name], what)
    if tables := {name: pa.concat_tables(each) for name, each in pieces.items()}:
        yield tables.get("", tables)


def store(blocks: Iterable[Block], parts: Sequence[str]) -> Iterator[pa.RecordBatch]:
    """A row for each block that has parts, and a last with the total of their sums.

    A user's error takes the place of that total, as the engine would bury it in its own.
    """
    schema = pa.schema(dict.fromkeys([SUMS, *parts], pa.binary()))

    def row(values: Mapping[str, Any]) -> pa.RecordBatch:
        cells = {name: _frozen(values[name]) for name in parts if name in values}
        if SUMS in values:
            cells[SUMS] = pa.array([pickle.dumps(values[SUMS], protocol=5)], pa.binary())
        nothing = pa.nulls(1, pa.binary())
        return pa.record_batch([cells.get(name, nothing) for name in schema.names], schema=schema)

    totals: dict[Any, Any] = {}
    try:
        for block in blocks:
            totals = add_up(chain(totals.items(), block.sums))
            if block.parts:
                yield row(block.parts)
        yield row({SUMS: totals})
    except MarkuplakeError as error:
        yield row({SUMS: error})


def load(batches: Batches) -> Iterator[tuple[Any, ...]]:
    """The parts of each stored block that has them all, in the order of the columns."""
    for batch in batches:
        for parts in zip(*map(_views, batch.columns), strict=True):
            if all(part is not None for part in parts):
                yield tuple(map(_thawed, parts))


def _frozen(value: object) -> pa.Array:
    """One binary value: the pieces' number and sizes, a pickle, and the Arrow buffers in it.

    Those never change, so they can be read where they lie. A kernel may write to NumPy's arrays.
    """
    apart: list[memoryview] = []

    def is_inside(buffer: pickle.PickleBuffer) -> bool:
        if is_arrow := isinstance(memoryview(buffer).obj, pa.Buffer):
            apart.append(buffer.raw())
        return not is_arrow

    pieces = [memoryview(pickle.dumps(value, protocol=5, buffer_callback=is_inside)), *apart]
    sizes = memoryview(np.array([len(pieces), *map(len, pieces)], np.int64).tobytes())
    padded = ((piece, bytes(-len(piece) % _ALIGNMENT)) for piece in (sizes, *pieces))
    whole = pa.py_buffer(b"".join(chain.from_iterable(padded)))
    edges = pa.array([0, whole.size], pa.int32()).buffers()[1]
    return pa.Array.from_buffers(pa.binary(), 1, [None, edges, whole])


def _thawed(frozen: pa.Buffer) -> Any:
    count = int(np.frombuffer(frozen, np.int64, 1)[0])
    sizes = np.array([8 + 8 * count, *np.frombuffer(frozen, np.int64, count, 8)])
    starts = np.cumsum(sizes + -sizes % _ALIGNMENT)
    pickled, *apart = map(frozen.slice, starts[:-1].tolist(), sizes[1:].tolist())
    return pickle.loads(pickled, buffers=apart)


def _views(values: pa.Array) -> Iterator[pa.Buffer | None]:
    """The bytes of each binary value. Arrow's scalars would copy them."""
    if values.null_count == len(values):
        return iter([None] * len(values))
    _, offsets, data = values.buffers()
    kind = np.int64 if pa.types.is_large_binary(values.type) else np.int32
    edges = np.frombuffer(offsets, kind, values.offset + len(values) + 1)[values.offset :].tolist()
    spans = zip(values.is_valid().to_pylist(), edges, edges[1:], strict=False)
    return (data.slice(start, end - start) if valid else None for valid, start, end in spans)


def load_sums(stored: Iterable[bytes | None]) -> Pairs:
    for value in filter(None, stored):
        totals = pickle.loads(value)
        if isinstance(totals, MarkuplakeError):
            raise totals
        yield from totals.items()


def merge_sums(batches: Batches) -> Iterator[pa.RecordBatch]:
    """One row of `SUMS` from many."""
    stored = (value.as_py() for batch in batches for value in batch[SUMS])
    return store([Block(sums=load_sums(stored))], ())


def as_batches(result: Any, schema: pa.Schema, coded: bool = False) -> Iterator[pa.RecordBatch]:
    """A kernel's table, pandas DataFrame or sequence of those, with the declared columns.

    With `coded`, text that came as a dictionary stays one.
    """
    if isinstance(result, pd.DataFrame):
        if len(result):
            columns = {name: pa.array(result[name], from_pandas=True) for name in schema.names}
            yield from as_batches(pa.table(columns), schema)
    elif isinstance(result, pa.RecordBatch):
        yield from as_batches(pa.Table.from_batches([result]), schema, coded)
    elif isinstance(result, pa.Table):
        by_name = set(schema.names) <= set(result.column_names)
        table = result.select(schema.names) if by_name else result.rename_columns(schema.names)
        if coded:
            given = zip(table.schema, schema, strict=True)
            schema = pa.schema(
                [own if own.type == _CODED_TEXT else wanted for own, wanted in given]
            )
        # Spark's own batches have 65,536 rows, which keeps a text column well under 2 GB.
        yield from (batch.cast(schema) for batch in table.to_batches(2**16))
    else:
        for each in result:
            yield from as_batches(each, schema, coded)
