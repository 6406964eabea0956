"""One Delta table of the lake, as either engine must keep it.

A table's property `RUN_PROPERTY`, its stamp, names the run whose rows its newest version holds.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from ...schemas.errors import LakeError
from ...schemas.table import FORMAT_VERSION, RUN_ID, Table
from ..columns import col
from ..frames import conform
from .location import Folder, Location

FORMAT_PROPERTY = "markuplake.formatVersion"
RUN_PROPERTY = "markuplake.runId"

# Delta will not read a replaced version that was written longer ago than either of these.
# After a killed run that is where the last results are, and runs can be a year apart.
KEEPS_FILES = "delta.deletedFileRetentionDuration"
_RETENTION = (KEEPS_FILES, "delta.logRetentionDuration")
_RETENTION_DAYS = 730


@dataclass(frozen=True)
class DeltaTable(ABC):
    spark: SparkSession
    location: Location
    name: str

    @property
    def folder(self) -> Path | None:
        """Where the table is, if that is on this machine."""
        return self.location.path / self.name if isinstance(self.location, Folder) else None

    def properties(self) -> Mapping[str, str] | None:
        """The table's properties, or None if there is no table. Refuses one that is not ours."""
        found = None if self.folder and not has_commits(self.folder) else self._properties()
        if found is not None:
            check_format(found, self.name, self.location)
        return found

    def is_ours(self) -> bool:
        """Whether there is a table, and markuplake created it."""
        exists = not self.folder or has_commits(self.folder)
        return exists and FORMAT_PROPERTY in (self._properties() or {})

    def require_ours(self) -> None:
        """Fails if writing the table would overwrite something that markuplake did not create."""
        folder = self.folder
        if self.properties() is not None or folder is None or not folder.exists():
            return
        # Delta makes its log folder first, so a first write that was killed leaves one.
        if not folder.is_dir() or (any(folder.iterdir()) and not (folder / "_delta_log").is_dir()):
            raise self._foreign("folder" if folder.is_dir() else "file")

    def version(self) -> int:
        assert self.folder
        return max(int(path.stem) for path in self.folder.glob(f"_delta_log/{'[0-9]' * 20}.json"))

    @abstractmethod
    def read(self, version: int | None = None) -> DataFrame:
        """Raises Spark's `AnalysisException` if that version cannot be had."""

    @abstractmethod
    def create(self, table: Table, partition: str | None = None) -> None:
        """Creates the table, empty, unless it is there."""

    @abstractmethod
    def replace(self, frame: DataFrame, table: Table, run_id: str) -> int:
        """Replaces the rows and the schema, stamps the table, and returns the new version."""

    @abstractmethod
    def append(self, frame: DataFrame, table: Table, run_id: str) -> None:
        """Adds rows, and any columns that an earlier release did not write."""

    @abstractmethod
    def replace_partition(
        self, frame: DataFrame, table: Table, run_id: str, column: str, value: str
    ) -> int:
        """Replaces the rows that have this value, and returns a version that holds the new ones."""

    @abstractmethod
    def restore(self, version: int) -> None:
        """Brings back that version's rows, schema and stamp."""

    @abstractmethod
    def set_properties(self, properties: Mapping[str, str]) -> None:
        """Changes these, and leaves the others."""

    @abstractmethod
    def vacuum(self, days: int | None) -> None:
        """Deletes the files replaced longer ago than this, or else than the table's retention."""

    @abstractmethod
    def _properties(self) -> dict[str, str] | None: ...

    def _foreign(self, kind: str) -> LakeError:
        return _foreign(kind, self.name, self.location)


def check_format(properties: Mapping[str, str], name: str, location: Location) -> None:
    if FORMAT_PROPERTY not in properties:
        raise _foreign("table", name, location)
    if int(properties[FORMAT_PROPERTY]) > FORMAT_VERSION:
        raise LakeError(
            f"The table {name} in {location} has format version {properties[FORMAT_PROPERTY]}, "
            f"and this release reads up to {FORMAT_VERSION}. Upgrade markuplake."
        )


def _foreign(kind: str, name: str, location: Location) -> LakeError:
    return LakeError(
        f"{location} holds a {kind} named {name} that markuplake did not create, so it will not "
        "write there. Move it away, or choose another lake."
    )


def has_commits(folder: Path) -> bool:
    return any((folder / "_delta_log").glob("[0-9]*"))


def retention_of(days: int) -> dict[str, str]:
    return dict.fromkeys(_RETENTION, f"interval {days} days")


def retention_in(properties: Mapping[str, str]) -> dict[str, str]:
    return {key: properties[key] for key in _RETENTION if key in properties}


def table_properties(table: Table, before: Mapping[str, str] | None = None) -> dict[str, str]:
    """Those to write. A retention that the table had `before` is the user's, and stays."""
    keys = [place for place, name in enumerate(table.names, start=1) if name in table.keys]
    return {
        "comment": table.comment,
        FORMAT_PROPERTY: str(FORMAT_VERSION),
        # Databricks may turn these on by itself, and other readers cannot follow them.
        "delta.enableDeletionVectors": "false",
        "delta.columnMapping.mode": "none",
        # A file's range of each measurement would cost a quarter of the write, and skip no file.
        "delta.dataSkippingNumIndexedCols": str(max(keys, default=32)),
        **retention_of(_RETENTION_DAYS),
        **retention_in(before or {}),
    }


def stamped(frame: DataFrame, table: Table, run_id: str) -> DataFrame:
    """The frame with its declared types, a comment on every column, and the run's id."""
    frame = frame.drop(RUN_ID.name)
    present = table.without(*(name for name in table.names if name not in frame.columns))
    comments = {column.name: column.comment for column in table.columns}
    frame = conform(frame, present)
    return frame.select(
        *(
            col(name).alias(name, metadata={"comment": comments.get(name, table.extra_columns)})
            for name in frame.columns
        ),
        F.lit(run_id).alias(RUN_ID.name, metadata={"comment": RUN_ID.comment}),
    )
