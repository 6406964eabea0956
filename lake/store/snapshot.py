"""The lake as of each job's last complete run, whatever a later, unfinished run has written."""

from dataclasses import dataclass
from functools import reduce

from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from ...schemas.common import RUNS, SAMPLE_FLOW
from ...schemas.errors import LakeError
from ...schemas.table import RUN_ID
from .delta import delta_table
from .location import Location, no_lake
from .run_log import History, Run
from .table import RUN_PROPERTY, DeltaTable


@dataclass(frozen=True)
class Snapshot:
    spark: SparkSession
    location: Location
    history: History

    @classmethod
    def open(cls, spark: SparkSession, location: Location, run_id: str | None = None) -> "Snapshot":
        """The lake now, or as it was when the given run ended."""
        log = delta_table(spark, location, RUNS.name)
        if log.properties() is None:
            raise no_lake(location)
        history = History.read(log)
        return cls(spark, location, history.until(run_id) if run_id else history)

    @property
    def names(self) -> list[str]:
        flow = [SAMPLE_FLOW.name] if self.history.runs else []
        return sorted([RUNS.name, *flow, *self.history.writers()])

    def read(self, name: str) -> DataFrame:
        if name == RUNS.name:
            return self._runs()
        if name == SAMPLE_FLOW.name:
            return self._sample_flow()
        return self.pinned(name, self.history.writers()[name])[0]

    def pinned(self, name: str, run: Run) -> tuple[DataFrame, int]:
        """What a run wrote to a table, and the Delta version that is read for it."""
        table = self._table(name)
        if table.properties() is not None:
            # After OPTIMIZE and VACUUM, only the newest version still has the run's files.
            newest = table.version()
            if self._holds(name, run):
                return table.read(newest), newest
        return self._as_logged(name, run), run.tables_written[name]

    def is_intact(self, run: Run) -> bool:
        """Whether a reader of the tables' newest versions would see this run's results."""
        names = [name for name in run.tables_written if name != SAMPLE_FLOW.name]
        if not all(self._holds(name, run) for name in names):
            return False
        flow = self._table(SAMPLE_FLOW.name)
        if flow.properties() is None:
            return False
        others = (F.col("job") == run.job) & (F.col("run_id") != run.run_id)
        return flow.read().where(others).isEmpty()

    def _holds(self, name: str, run: Run) -> bool:
        return (self._table(name).properties() or {}).get(RUN_PROPERTY) == run.run_id

    def _runs(self) -> DataFrame:
        """With every column that is declared, though an earlier release did not write them all."""
        log = self._table(RUNS.name).read()
        absent = {
            c.name: F.lit(None).cast(c.type) for c in RUNS.columns if c.name not in log.columns
        }
        return (log.withColumns(absent) if absent else log).select(*RUNS.names, RUN_ID.name)

    def _sample_flow(self) -> DataFrame:
        table = self._table(SAMPLE_FLOW.name)
        newest = table.read(table.version())
        present = dict(map(tuple, newest.select("job", "run_id").distinct().collect()))
        parts = []
        for job, run in self.history.last_runs().items():
            rows = newest if present.get(job) == run.run_id else self._as_logged(table.name, run)
            parts.append(rows.where(F.col("job") == job))
        return reduce(lambda one, other: one.unionByName(other), parts)

    def _as_logged(self, name: str, run: Run) -> DataFrame:
        try:
            return self._table(name).read(run.tables_written[name])
        except AnalysisException as error:
            raise LakeError(
                f"Delta no longer has the version of {name} that run {run.run_id} wrote: the table "
                f"was deleted, or its history has expired. Run the job {run.job} again."
            ) from error

    def _table(self, name: str) -> DeltaTable:
        return delta_table(self.spark, self.location, name)
