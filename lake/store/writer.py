"""Writes a job's tables, then the row of `runs` that makes them count."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from ...schemas.common import RUNS, SAMPLE_FLOW
from ...schemas.table import Table
from ..engines import delta_table
from ..frames import from_rows
from .location import Location, Schema
from .locks import locked
from .snapshot import History, Run, Snapshot, append_run
from .table import RUN_PROPERTY, DeltaTable, retention_in, retention_of

_WRITES_AT_ONCE = 4


@dataclass(frozen=True)
class Writer:
    spark: SparkSession
    location: Location
    run_id: str
    retention: int | None = None
    """In days, for every table that a job has. Without it each keeps its own."""

    @contextmanager
    def working_on(self, job: str, tables: Sequence[Table]) -> Iterator[Snapshot]:
        """The lake as it is once no other run on this machine is at work on the job."""
        with locked(self.location, job):
            if isinstance(self.location, Schema):
                self._create_schema()
            for table in (RUNS, SAMPLE_FLOW, *tables):
                self._table(table.name).require_ours()
            yield Snapshot(self.spark, self.location, History.read(self._table(RUNS.name)))
            for table in tables:
                self._retain(table.name)
            for table in (RUNS, SAMPLE_FLOW):
                with locked(self.location, table.name):
                    self._retain(table.name)

    def write(
        self, job: str, frames: Mapping[Table, DataFrame | None], flow: DataFrame, before: Snapshot
    ) -> dict[str, int]:
        """Writes the job's tables and its lines of `sample_flow`, and returns their versions.

        A table that the job did not produce this time is emptied. If a write fails, the tables
        that were written go back to their last complete version.
        """
        try:
            with ThreadPoolExecutor(_WRITES_AT_ONCE) as pool:
                started = {t.name: pool.submit(self._replace, t, f) for t, f in frames.items()}
            versions = {n: v for n, write in started.items() if (v := write.result()) is not None}
            with locked(self.location, SAMPLE_FLOW.name):
                shared = self._table(SAMPLE_FLOW.name)
                shared.create(SAMPLE_FLOW, partition="job")
                lines = flow.withColumn("job", F.lit(job))
                version = shared.replace_partition(lines, SAMPLE_FLOW, self.run_id, "job", job)
        except Exception:
            self._undo([table.name for table in frames], before.history)
            raise
        return {**versions, SAMPLE_FLOW.name: version}

    def log(self, run: Run, details: Mapping[str, object]) -> None:
        with locked(self.location, RUNS.name):
            append_run(self._table(RUNS.name), run, details)

    def _replace(self, table: Table, frame: DataFrame | None) -> int | None:
        target = self._table(table.name)
        if frame is not None:
            return target.replace(frame, table, self.run_id)
        if target.properties() is not None:
            target.replace(from_rows(self.spark, table, []), table, self.run_id)
        return None

    def _retain(self, name: str) -> None:
        if self.retention is None:
            return
        properties, wanted = self._table(name).properties(), retention_of(self.retention)
        if properties and retention_in(properties) != wanted:
            self._table(name).set_properties(wanted)

    def _undo(self, names: Iterable[str], history: History) -> None:
        writers = history.writers()
        for name in filter(writers.__contains__, names):
            # This is for other Delta readers. Ours follow the log, so they are safe if it fails.
            with suppress(Exception):
                table = self._table(name)
                # The embedded engine blanks the stamp while it replaces a table.
                if (table.properties() or {}).get(RUN_PROPERTY) in (self.run_id, ""):
                    table.restore(writers[name].tables_written[name])

    def _create_schema(self) -> None:
        # Asking first spares users who may write tables but not create schemas.
        if not self.spark.catalog.databaseExists(str(self.location)):
            self.spark.sql(f"CREATE SCHEMA IF NOT EXISTS {self.location}")

    def _table(self, name: str) -> DeltaTable:
        return delta_table(self.spark, self.location, name)
