"""Writes the Parquet files of a Delta table on the embedded engine."""

import pickle
import secrets
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from pyspark.sql import DataFrame

from ..frames import ORIGINS, as_arrow
from ..partitions import Batches

Written = list[tuple[Path, int]]
"""Each file, and its number of rows."""

_GROUP_ROWS = 500_000  # a row group is held in memory until it is written
_FILE_ROWS = 10_000_000


@dataclass(frozen=True)
class Files:
    folder: Path
    prefix: str
    schema: pa.Schema
    ranged: Collection[str]
    """The columns whose least and greatest values are kept, so that a query can skip rows."""

    @classmethod
    def of(cls, folder: Path, frame: DataFrame, keys: Collection[str]) -> "Files":
        schema = _nullable(as_arrow(frame.schema))
        # Ranges of text cost a third of its writing, and only keys are likely to be in order.
        ranged = [f.name for f in schema if f.name in keys or pa.types.is_integer(f.type)]
        return cls(folder, f"part-{secrets.token_hex(8)}", schema, ranged)

    def write(self, frame: DataFrame) -> Written:
        def each(batches: Batches) -> Iterator[pa.RecordBatch]:
            named = (batch.rename_columns(self.schema.names) for batch in batches)
            yield pa.record_batch({"files": [pickle.dumps(self._write(named, {}))]})

        by_position = frame.toDF(*(f"c{at}" for at in range(len(frame.columns))))
        written = by_position.mapInArrow(each, "files binary").collect()
        return [file for row in written for file in pickle.loads(row[0])]

    def write_from_origin(self, frame: DataFrame, constants: Mapping[str, str]) -> Written | None:
        """The same on every core and past the engine, or None if only the engine has the rows."""
        if (origin := ORIGINS.get(frame)) is None:
            return None
        given = {*_nullable(origin.schema)}
        if any(field not in given for field in self.schema if field.name not in constants):
            return None
        written = origin.run(lambda batches: self._write(batches, constants))
        return [file for files in written for file in files]

    def _write(self, batches: Batches, constants: Mapping[str, str]) -> Written:
        # A dictionary pays for codes, and only costs time for measurements.
        codes = [field.name for field in self.schema if not pa.types.is_floating(field.type)]
        groups, written = self._row_groups(batches, constants), []
        group = next(groups, None)
        while group is not None:
            path, rows = self.folder / f"{self.prefix}-{secrets.token_hex(8)}.snappy.parquet", 0
            options = {"use_dictionary": codes, "write_statistics": [*self.ranged]}
            with (
                pa.OSFile(str(path), "wb") as file,
                pq.ParquetWriter(file, group.schema, store_schema=False, **options) as writer,
            ):
                while group is not None and group.schema == writer.schema and rows < _FILE_ROWS:
                    writer.write_table(group)
                    rows += group.num_rows
                    group = None  # so that two are never held
                    group = next(groups, None)
            written.append((path, rows))
        return written

    def _row_groups(self, batches: Batches, constants: Mapping[str, str]) -> Iterator[pa.Table]:
        held: list[pa.RecordBatch] = []
        rows = 0
        for batch in filter(len, batches):
            batch = self._conformed(batch, constants)
            if held and batch.schema != held[0].schema:
                yield pa.Table.from_batches(held)
                held, rows = [], 0
            held.append(batch)
            rows += batch.num_rows
            if rows >= _GROUP_ROWS:
                yield pa.Table.from_batches(held)
                held, rows = [], 0
        if held:
            yield pa.Table.from_batches(held)

    def _conformed(self, batch: pa.RecordBatch, constants: Mapping[str, str]) -> pa.RecordBatch:
        """A dictionary of text stays one, as Parquet stores both alike."""

        def column(field: pa.Field) -> pa.Array:
            if field.name in constants:
                codes = np.zeros(batch.num_rows, np.int32)
                return pa.DictionaryArray.from_arrays(codes, [constants[field.name]], safe=False)
            given = batch[field.name]
            return given if pa.types.is_dictionary(given.type) else given.cast(field.type)

        return pa.record_batch([*map(column, self.schema)], self.schema.names)


def _nullable(schema: pa.Schema) -> pa.Schema:
    def relaxed(kind: pa.DataType) -> pa.DataType:
        if pa.types.is_map(kind):
            return pa.map_(kind.key_type, kind.item_type)
        return pa.list_(kind.value_type) if pa.types.is_list(kind) else kind

    return pa.schema([(field.name, relaxed(field.type)) for field in schema])
