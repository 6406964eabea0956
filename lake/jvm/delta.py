"""A table of the lake through delta-spark. Rows, schema and stamp change in one commit."""

import json
import shutil
import time
from collections.abc import Callable, Mapping

from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from ...schemas.errors import LakeError
from ...schemas.table import Table
from ..columns import col
from ..frames import from_rows
from ..store.table import (
    KEEPS_FILES,
    RUN_PROPERTY,
    DeltaTable,
    has_commits,
    retention_in,
    retention_of,
    stamped,
    table_properties,
)

_ABSENT = (
    *("TABLE_OR_VIEW_NOT_FOUND", "PATH_NOT_FOUND", "SCHEMA_NOT_FOUND"),
    *("DELTA_MISSING_DELTA", "DELTA_TABLE_NOT_FOUND", "DELTA_PATH_DOES_NOT_EXIST"),
)
# Spark Connect passes on only the message, and newer ones do not name the exception.
_CONFLICTS = ("Concurrent", "DELTA_CONCURRENT", "ProtocolChanged", "MetadataChanged")
_TAKEN = (*_CONFLICTS, "ALREADY_EXISTS", "NON_EMPTY_LOCATION")
_ATTEMPTS = 6
_DELTAS_OWN = ("delta.", "option.", "Type", "location", "provider", "owner", "external")


class SparkDeltaTable(DeltaTable):
    @property
    def identifier(self) -> str:
        return self.location.identifier(self.name)

    def read(self, version: int | None = None) -> DataFrame:
        pinned = "" if version is None else f" VERSION AS OF {version:d}"
        return self.spark.sql(f"SELECT * FROM {self.identifier}{pinned}")

    def version(self) -> int:
        if self.folder:  # far quicker than asking Spark
            return super().version()
        return self.spark.sql(f"DESCRIBE HISTORY {self.identifier} LIMIT 1").collect()[0]["version"]

    def replace(self, frame: DataFrame, table: Table, run_id: str) -> int:
        if self.folder is None:
            self.create(table)
        writer = stamped(frame, table, run_id).writeTo(self.identifier).using("delta")
        # Replacing a table drops its properties. Delta's own others follow from its protocol.
        before = self.properties() or {}
        users = {key: value for key, value in before.items() if not key.startswith(_DELTAS_OWN)}
        for key, value in {
            **users,
            **table_properties(table, before),
            RUN_PROPERTY: run_id,
        }.items():
            writer = writer.tableProperty(key, value)
        _retrying(writer.createOrReplace)
        # In a folder, the job's lock has kept other runs away.
        return self.version() if self.folder else self._version_by(run_id)

    def create(self, table: Table, partition: str | None = None) -> None:
        if self.properties() is not None:
            return
        if (folder := self.folder) and not has_commits(folder):
            # Delta would refuse the empty log that a killed attempt leaves.
            shutil.rmtree(folder / "_delta_log", ignore_errors=True)
        empty = stamped(from_rows(self.spark, table, []), table, "")
        writer = empty.writeTo(self.identifier).using("delta")
        for key, value in table_properties(table).items():
            writer = writer.tableProperty(key, value)
        try:
            (writer.partitionedBy(col(partition)) if partition else writer).create()
        except Exception as error:
            if not any(name in str(error) + type(error).__name__ for name in _TAKEN):
                raise
            for pause in (0.5, 1, 2):  # another run may be creating it at this moment
                time.sleep(pause)
                if self.properties() is not None:
                    return
            raise self._foreign("folder") from None

    def append(self, frame: DataFrame, table: Table, run_id: str) -> None:
        writer = stamped(frame.coalesce(1), table, run_id).writeTo(self.identifier)
        _retrying(writer.option("mergeSchema", "true").append)

    def replace_partition(
        self, frame: DataFrame, table: Table, run_id: str, column: str, value: str
    ) -> int:
        where = col(column) == F.lit(value)
        writer = stamped(frame.coalesce(1), table, run_id).writeTo(self.identifier)
        _retrying(lambda: writer.overwrite(where))
        return self.version()

    def restore(self, version: int) -> None:
        self.spark.sql(f"RESTORE TABLE {self.identifier} TO VERSION AS OF {version:d}").collect()

    def set_properties(self, properties: Mapping[str, str]) -> None:
        pairs = ", ".join(f"{key!r} = {value!r}" for key, value in properties.items())
        _retrying(
            lambda: self.spark.sql(f"ALTER TABLE {self.identifier} SET TBLPROPERTIES ({pairs})")
        )

    def vacuum(self, days: int | None) -> None:
        if days is None:
            self.spark.sql(f"VACUUM {self.identifier}").collect()
            return
        # Delta refuses a period shorter than the table's, and serverless forbids turning that off.
        before = retention_in(self.properties() or {})
        self.set_properties({KEEPS_FILES: retention_of(days)[KEEPS_FILES]})
        try:
            self.vacuum(None)
        finally:
            self.set_properties(before)

    def _version_by(self, run_id: str) -> int:
        # The newest commit may be another run's, so look for the one that carries our stamp.
        for limit in (1, 1000):
            for commit in self.spark.sql(
                f"DESCRIBE HISTORY {self.identifier} LIMIT {limit}"
            ).collect():
                stamps = json.loads(commit["operationParameters"].get("properties") or "{}")
                if stamps.get(RUN_PROPERTY) == run_id:
                    return commit["version"]
        raise LakeError(f"The write to {self.name} is missing from its history. Run the job again.")

    def _properties(self) -> dict[str, str] | None:
        try:
            rows = self.spark.sql(f"SHOW TBLPROPERTIES {self.identifier}").collect()
        except AnalysisException as error:
            if any(name in str(error) for name in _ABSENT):
                return None
            raise
        return {row["key"]: row["value"] for row in rows}


def _retrying(write: Callable[[], object]) -> None:
    for attempt in range(1, _ATTEMPTS + 1):
        try:
            write()
            return
        except Exception as error:
            cause = type(error).__name__ + str(error).partition("\n")[0]
            if attempt == _ATTEMPTS or not any(name in cause for name in _CONFLICTS):
                raise
            time.sleep(attempt)
