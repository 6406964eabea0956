"""A lake's tables as Arrow batches on this machine, as of each job's last complete run.

A lake in a folder is read by delta-rs with no engine. Any other goes through its session.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.dataset as ds
from pyarrow import fs

from ...schemas.common import COMPLETE, RUNS, SAMPLE_FLOW
from ...schemas.errors import LakeError, suggest
from ...schemas.table import RUN_ID
from ..frames import arrow_type, as_arrow
from .location import Folder, no_lake
from .snapshot import History, Run, Snapshot, expired
from .table import RUN_PROPERTY, check_format, has_commits

if TYPE_CHECKING:
    import deltalake


@dataclass(frozen=True)
class Stored:
    """One table."""

    schema: pa.Schema
    comments: Mapping[str, str]
    batches: Callable[[], Iterator[pa.RecordBatch]]
    """Reads the rows anew at each call."""

    def whole(self) -> pa.Table:
        return pa.Table.from_batches(self.batches(), self.schema)


@dataclass(frozen=True)
class ArrowLake:
    names: list[str]
    _read: Callable[[str], Stored]

    @classmethod
    def in_folder(cls, location: Folder) -> "ArrowLake":
        if (log := _open(location, RUNS.name)) is None:
            raise no_lake(location)
        rows = _rows(location, RUNS.name, log).to_table(filter=pc.field("status") == COMPLETE)
        history = History.of(_with_dicts(rows))
        return cls(history.tables(), lambda name: _from_folder(location, history, name))

    @classmethod
    def of(cls, lake: Snapshot) -> "ArrowLake":
        return cls(lake.names, lambda name: _from_session(lake, name))

    def read(self, name: str) -> Stored:
        if name not in self.names:
            raise LakeError(f"The lake has no table '{name}'. {suggest(name, self.names)}")
        return self._read(name)


def _from_folder(location: Folder, history: History, name: str) -> Stored:
    """As `Snapshot.read`."""
    newest = _open(location, name)
    if name == RUNS.name:
        assert newest
        return _with_every_column(_stored(newest, [_rows(location, name, newest).scanner]))
    if name == SAMPLE_FLOW.name:
        runs = history.last_runs().values()
        parts = [_flow_of(location, newest, run) for run in runs]
        return _stored(parts[0][0], [scanner for _, scanner in parts])
    run = history.writers()[name]
    holds = newest and newest.metadata().configuration.get(RUN_PROPERTY) == run.run_id
    table = newest if newest and holds else _as_logged(location, name, run)
    return _stored(table, [_rows(location, name, table).scanner])


def _flow_of(
    location: Folder, newest: "deltalake.DeltaTable | None", run: Run
) -> tuple["deltalake.DeltaTable", Callable[[], ds.Scanner]]:
    own = (pc.field("job") == run.job) & (pc.field(RUN_ID.name) == run.run_id)
    if not (newest and _rows(location, SAMPLE_FLOW.name, newest).count_rows(filter=own)):
        newest = _as_logged(location, SAMPLE_FLOW.name, run)
    rows = _rows(location, SAMPLE_FLOW.name, newest)
    return newest, lambda: rows.scanner(filter=own)


def _stored(table: "deltalake.DeltaTable", scanners: list[Callable[[], ds.Scanner]]) -> Stored:
    comments = {field.name: field.metadata.get("comment", "") for field in table.schema().fields}
    schema = pa.schema([(field.name, field.type) for field in scanners[0]().projected_schema])
    return Stored(
        schema,
        comments,
        lambda: (
            pa.record_batch(batch.columns, schema=schema)
            for scanner in scanners
            for batch in scanner().to_batches()
        ),
    )


def _with_every_column(runs: Stored) -> Stored:
    """An earlier release did not write them all."""
    rows, columns = runs.whole(), [*RUNS.columns, RUN_ID]
    absent = {c.name: pa.nulls(len(rows), arrow_type(c)) for c in columns}
    rows = pa.table({n: rows[n] if n in runs.comments else nulls for n, nulls in absent.items()})
    return Stored(
        rows.schema, {c.name: c.comment for c in columns}, lambda: iter(rows.to_batches())
    )


def _open(location: Folder, name: str, version: int | None = None) -> "deltalake.DeltaTable | None":
    import deltalake

    if not has_commits(location.path / name):
        return None
    table = deltalake.DeltaTable(location.path / name, version)
    check_format(table.metadata().configuration, name, location)
    return table


def _as_logged(location: Folder, name: str, run: Run) -> "deltalake.DeltaTable":
    from deltalake.exceptions import DeltaError

    try:
        table = _open(location, name, run.tables_written[name])
    except DeltaError:
        table = None
    if table is None:
        raise expired(name, run)
    return table


def _rows(location: Folder, name: str, table: "deltalake.DeltaTable") -> ds.Dataset:
    # Arrow's own file system, since delta-rs's calls back into Python from Arrow's threads.
    files = fs.SubTreeFileSystem((location.path / name).as_posix(), fs.LocalFileSystem())
    return table.to_pyarrow_dataset(filesystem=files)


def _with_dicts(rows: pa.Table) -> list[dict[str, Any]]:
    maps = [field.name for field in rows.schema if pa.types.is_map(field.type)]
    return [row | {name: dict(row[name] or ()) for name in maps} for row in rows.to_pylist()]


def _from_session(lake: Snapshot, name: str) -> Stored:
    frame = lake.read(name)
    schema = pa.schema([(field.name, field.type) for field in as_arrow(frame.schema)])
    comments = {field.name: field.metadata.get("comment", "") for field in frame.schema}

    def packed(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for batch in batches:
            rows = pa.Table.from_batches([batch]).rename_columns(schema.names).cast(schema)
            yield pa.record_batch({"rows": [b.serialize().to_pybytes() for b in rows.to_batches()]})

    def batches() -> Iterator[pa.RecordBatch]:
        by_position = frame.toDF(*(f"c{at}" for at in range(len(schema))))
        for (rows,) in by_position.mapInArrow(packed, "rows binary").toLocalIterator():  # type: ignore[arg-type]
            yield pa.ipc.read_record_batch(pa.py_buffer(rows), schema)

    return Stored(schema, comments, batches)
