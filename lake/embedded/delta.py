"""A table of the lake on the embedded engine: Sail reads it, and delta-rs commits to it.

Sail's own writer drops custom properties and does not detect conflicts. delta-rs cannot set a
property in the commit that adds rows, so replacing a table takes three: the stamp is blanked, the
rows change, and the stamp is set. After a kill between two of them the table has no stamp, and
readers go by the versions in `runs`, as they do after any unfinished run.
"""

import json
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pyspark.errors import AnalysisException, PySparkException
from pyspark.sql import DataFrame, SparkSession

from ...schemas.errors import InputError
from ...schemas.table import RUN_ID, Table
from ..frames import ORIGINS, from_rows
from ..store.table import RUN_PROPERTY, DeltaTable, stamped, table_properties
from . import server
from .parquet import Files

if TYPE_CHECKING:
    import deltalake


def read(spark: SparkSession, folder: Path, version: int | None = None) -> DataFrame:
    reader = spark.read.format("delta")
    if version is not None:
        reader = reader.option("versionAsOf", version)
    engine = server.of(spark)
    assert engine
    return reader.load(engine.aliases.of(folder).as_uri())


def identity(folder: Path) -> list[object]:
    """The id and version of anyone's table."""
    from deltalake.exceptions import DeltaError

    try:
        table = _open(folder)
    except DeltaError as error:
        raise InputError(f"{folder} cannot be read: {error}. Check the table.") from None
    return [table.metadata().id, table.version()]


class EmbeddedDeltaTable(DeltaTable):
    @property
    def _path(self) -> Path:
        assert self.folder, "the embedded engine takes only local lakes"
        return self.folder

    def read(self, version: int | None = None) -> DataFrame:
        try:
            # With no version, each action would look anew, and might see another run's rows.
            frame = read(self.spark, self._path, self.version() if version is None else version)
            frame.schema  # noqa: B018 - Spark Connect would put off the error
        except PySparkException as error:
            raise AnalysisException(str(error)) from error
        return frame

    def create(self, table: Table, partition: str | None = None) -> None:
        if self.properties() is None:
            schema = _schema(stamped(from_rows(self.spark, table, []), table, ""))
            self._create(table, schema, partition)

    def replace(self, frame: DataFrame, table: Table, run_id: str) -> int:
        with self._written(frame, table, run_id) as (files, schema):
            if self.properties() is None:
                self._create(table, schema)
            else:
                self.set_properties({RUN_PROPERTY: ""})
        _open(self._path).create_write_transaction(files, "overwrite", schema)
        properties = table_properties(table, self.properties())
        if _open(self._path).metadata().description != (comment := properties.pop("comment")):
            _open(self._path).alter.set_table_description(comment)
        self.set_properties({**properties, RUN_PROPERTY: run_id})
        return self.version()

    def append(self, frame: DataFrame, table: Table, run_id: str) -> None:
        frame = frame if frame in ORIGINS else frame.coalesce(1)
        with self._written(frame, table, run_id) as (files, schema):
            stored = {field.name for field in _open(self._path).schema().fields}
            if added := [field for field in schema.fields if field.name not in stored]:
                _open(self._path).alter.add_columns(added)
        target = _open(self._path)
        target.create_write_transaction(files, "append", target.schema())

    def replace_partition(
        self, frame: DataFrame, table: Table, run_id: str, column: str, value: str
    ) -> int:
        with self._written(frame.coalesce(1), table, run_id, {column: value}) as (files, _):
            target = _open(self._path)
        own = [(column, "=", value)]
        target.create_write_transaction(files, "overwrite", target.schema(), [column], own)
        return self.version()

    def restore(self, version: int) -> None:
        import deltalake

        earlier = deltalake.DeltaTable(self._path, version)
        self.set_properties({RUN_PROPERTY: ""})
        _open(self._path).restore(version)
        self.set_properties({RUN_PROPERTY: earlier.metadata().configuration.get(RUN_PROPERTY, "")})

    def set_properties(self, properties: Mapping[str, str]) -> None:
        _open(self._path).alter.set_table_properties(dict(properties), raise_if_not_exists=False)

    def vacuum(self, days: int | None) -> None:
        hours = None if days is None else 24 * days
        _open(self._path).vacuum(hours, dry_run=False, enforce_retention_duration=False, full=True)

    def comments(self) -> dict[str, str | None]:
        """Each column's comment, which Sail does not pass on."""
        return {f.name: f.metadata.get("comment") for f in _open(self._path).schema().fields}

    def _properties(self) -> dict[str, str] | None:
        return dict(_open(self._path).metadata().configuration)

    def _create(
        self, table: Table, schema: "deltalake.Schema", partition: str | None = None
    ) -> None:
        import deltalake

        properties = table_properties(table)
        deltalake.DeltaTable.create(
            self._path,
            schema,
            partition_by=partition,
            description=properties.pop("comment"),
            configuration=properties,
            raise_if_key_not_exists=False,
        )

    @contextmanager
    def _written(
        self, frame: DataFrame, table: Table, run_id: str, partition: Mapping[str, str] = {}
    ) -> Iterator[tuple[list[Any], "deltalake.Schema"]]:
        """The stamped rows as files in the table's folder, and their schema.

        The files go again if writing them or the block fails.
        """
        from deltalake.transaction import AddAction

        # By this folder the next run knows the remains of a first write that was killed.
        (self._path / "_delta_log").mkdir(parents=True, exist_ok=True)
        folder = self._path.joinpath(*(f"{name}={value}" for name, value in partition.items()))
        folder.mkdir(exist_ok=True)
        rows = stamped(frame, table, run_id)
        rows = rows.drop(*partition) if partition else rows
        files = Files.of(folder, rows, table.keys)
        try:
            written = files.write_from_origin(frame, {RUN_ID.name: run_id})
            written = files.write(rows) if written is None else written
            now = int(1000 * time.time())
            added = [
                AddAction(
                    path.relative_to(self._path).as_posix(),
                    path.stat().st_size,
                    dict(partition),
                    now,
                    True,
                    json.dumps({"numRecords": count}),
                )
                for path, count in written
            ]
            yield added, _schema(rows)
        except BaseException:
            for path in folder.glob(f"{files.prefix}-*"):
                with suppress(OSError):
                    path.unlink()
            raise


def _open(folder: Path) -> "deltalake.DeltaTable":
    import deltalake

    return deltalake.DeltaTable(folder)


def _schema(frame: DataFrame) -> "deltalake.Schema":
    """Delta's schemas are in Spark's JSON. Sail infers NOT NULL where delta-spark stores none."""
    import deltalake

    def relaxed(pairs: Sequence[tuple[str, Any]]) -> dict[str, Any]:
        nullable = ("nullable", "containsNull", "valueContainsNull")
        return {key: True if key in nullable else value for key, value in pairs}

    plain = json.loads(frame.schema.json(), object_pairs_hook=relaxed)
    return deltalake.Schema.from_json(json.dumps(plain))
