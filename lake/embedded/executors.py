"""Python on the embedded engine: partitions as Arrow files, and tasks on every core.

Sail's own `mapInArrow` serves only to get rows out of a DataFrame and into one. It starts all
partitions at once, so memory would grow with the data; it runs them under one interpreter lock;
and it drops a `sortWithinPartitions` that comes before it.
"""

import pickle
import secrets
import shutil
import tempfile
import weakref
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray
from pyspark import cloudpickle
from pyspark.sql import DataFrame, SparkSession

from ..frames import ORIGINS, Origin, arrow_schema
from ..machine import cores
from ..partitions import LABEL, Batches, Executors, Partitions, Step
from .server import Embedded


class EmbeddedExecutors(Executors):
    shuffles_in_place = True

    def __init__(self, engine: Embedded) -> None:
        self._engine = engine
        self.spark: SparkSession = engine.session

    def partitions(self, frame: DataFrame) -> Partitions:
        return _FilePartitions(self._engine, frame)

    def numbers(self, count: int, tasks: int) -> Partitions:
        shares = np.array_split(np.arange(count), tasks)
        return _FilePartitions(self._engine, [[pa.record_batch({"id": ids})] for ids in shares])

    def labels(self, count: int) -> NDArray[np.integer]:
        return np.arange(count)

    def frame_of(self, rows: pa.Table, schema: str) -> DataFrame:
        """Rows that this process holds, without sending them to the engine in messages."""
        folder, batches = _Folder(self._engine), rows.to_batches(2**16)
        paths = [_write(folder.path, batches[at :: cores()]) for at in range(cores())]
        partitions = [[_Slice(path)] for path in paths if path]
        return _FilePartitions(self._engine, partitions, (), schema, folder, is_stored=True).frame()

    def materialise(self, frame: DataFrame) -> DataFrame:
        stored = frame.localCheckpoint()
        self._engine.keep(stored)
        return stored

    @property
    def most_tasks(self) -> int | None:
        return max(2, cores())


class _Slice(NamedTuple):
    """An Arrow file or, after a shuffle, some of its rows as pairs of batch and row."""

    path: Path
    rows: Sequence[tuple[int, int]] | None = None


_Partition = Sequence[_Slice | pa.RecordBatch]


class _Folder:
    """Scratch files, which are removed when nothing refers to them any more."""

    def __init__(self, engine: Embedded) -> None:
        self.path = Path(tempfile.mkdtemp(dir=engine.folder.path))
        weakref.finalize(self, shutil.rmtree, self.path, ignore_errors=True)


@dataclass(frozen=True)
class _FilePartitions(Partitions):
    engine: Embedded
    source: DataFrame | Sequence[_Partition]
    steps: tuple[Step, ...] = ()
    schema: str = ""
    folder: _Folder | None = None
    is_stored: bool = False

    @property
    def takes_dictionaries(self) -> bool:
        return self.is_stored  # the batches of others go to files, which have one dictionary each

    def map(self, step: Step, schema: str) -> Self:
        return replace(self, steps=(*self.steps, step), schema=schema)

    def select(self, *columns: str) -> Self:
        return self.map(lambda batches: (batch.select(columns) for batch in batches), "")

    def shuffle(self, count: int) -> Self:
        folder = _Folder(self.engine)
        written = self._run(partial(_write_labelled, folder.path))
        partitions = [
            [_Slice(path, rows[label]) for path, rows in written if label in rows]
            for label in range(count)
        ]
        return type(self)(self.engine, [*filter(None, partitions)], folder=folder)

    def coalesce(self, count: int, *, afterwards: bool = False) -> Self:
        if isinstance(self.source, DataFrame) and not self.steps:
            return replace(self, source=self.source.coalesce(count))
        own = self.store() if afterwards or not self.is_stored else self
        assert not isinstance(own.source, DataFrame)
        merged = [[each for part in own.source[at::count] for each in part] for at in range(count)]
        return replace(own, source=[*filter(None, merged)])

    def store(self) -> Self:
        folder = _Folder(self.engine)
        paths = self._run(partial(_write, folder.path))
        partitions = [[_Slice(path)] for path in paths if path]
        return type(self)(self.engine, partitions, (), self.schema, folder, is_stored=True)

    def values(self, column: str) -> list[bytes]:
        def listed(batches: Batches) -> list[bytes]:
            return [value for batch in batches for value in batch[column].drop_null().to_pylist()]

        if self.is_stored and not self.steps:
            assert not isinstance(self.source, DataFrame)
            return [value for partition in self.source for value in listed(_read(partition))]
        return [value for found in self._run(listed) for value in found]

    def frame(self) -> DataFrame:
        # Steps on stored partitions only reshape results, and can wait until those are wanted.
        own = self if self.is_stored else self.store()
        partitions, steps, folder = own.source, own.steps, _Folder(self.engine)
        assert not isinstance(partitions, DataFrame)
        self.engine.keep((own.folder, folder))
        task = _dump(lambda at: _through(steps, _read(partitions[at])), folder.path)
        schema = arrow_schema(self.engine.session, own.schema)

        def rows(numbers: Batches) -> Iterator[pa.RecordBatch]:
            of_partition = _load(task)
            for at in (at for batch in numbers for at in batch["id"].to_pylist()):
                yield from (batch.cast(schema) for batch in of_partition(at))

        tasks = max(1, min(len(partitions), cores()))
        frame = self.engine.session.range(0, len(partitions), 1, tasks).mapInArrow(rows, own.schema)
        ORIGINS[frame] = Origin(schema, own._run)
        return frame

    def _run(self, sink: Callable[[Batches], Any]) -> list[Any]:
        """What the sink returns for each partition."""
        steps = self.steps
        if not isinstance(self.source, DataFrame):
            return self.engine.workers.run(lambda p: sink(_through(steps, _read(p))), self.source)

        # A message to or from Sail can have 128 MB. A kernel's closure or result may have more.
        folder = _Folder(self.engine)
        task = _dump(lambda batches: sink(_through(steps, batches)), folder.path)

        def answer(batches: Batches) -> Iterator[pa.RecordBatch]:
            yield pa.record_batch({"path": [str(_dump(_load(task)(batches), task.parent))]})

        # Sail leaves the cores some room, and what it reads is likely to be the workers' next job.
        with self.engine.workers.starting(task.read_bytes()):
            paths = self.source.mapInArrow(answer, "path string").collect()
        return [_load(row[0]) for row in paths]


def _dump(value: object, folder: Path) -> Path:
    path = folder / secrets.token_hex(8)
    path.write_bytes(cloudpickle.dumps(value))
    return path


def _load(path: Path | str) -> Any:
    return pickle.loads(Path(path).read_bytes())


def _through(steps: Sequence[Step], batches: Batches) -> Iterator[pa.RecordBatch]:
    for step in steps:
        batches = step(batches)
    yield from batches


def _read(partition: _Partition) -> Iterator[pa.RecordBatch]:
    for piece in partition:
        if isinstance(piece, pa.RecordBatch):
            yield piece
            continue
        # Mapped, a file costs only the columns and rows that are looked at.
        file = pa.ipc.open_file(pa.memory_map(str(piece.path)))
        if piece.rows is None:
            yield from map(file.get_batch, range(file.num_record_batches))
        else:
            yield from (file.get_batch(batch).slice(row, 1) for batch, row in piece.rows)


def _write(folder: Path, batches: Batches) -> Path | None:
    stream = iter(batches)
    if (first := next(stream, None)) is None:
        return None
    path = folder / f"{secrets.token_hex(8)}.arrow"
    with pa.OSFile(str(path), "wb") as file, pa.ipc.new_file(file, first.schema) as writer:
        writer.write_batch(first)
        del first
        for batch in stream:
            writer.write_batch(batch)
    return path


def _write_labelled(folder: Path, batches: Batches) -> tuple[Path | None, dict[int, list[Any]]]:
    """The file, and where each label's rows are in it. A row packs many, so they are few."""
    places: dict[int, list[tuple[int, int]]] = {}

    def noted() -> Batches:
        for number, batch in enumerate(batches):
            for row, label in enumerate(batch[LABEL].to_pylist()):
                places.setdefault(label, []).append((number, row))
            yield batch

    return _write(folder, noted()), places
