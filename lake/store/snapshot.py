"""The lake as of each job's last complete run, whatever a later, unfinished run has written.

A job's results count from the moment that its row is appended to the table `runs`.
"""

import secrets
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from datetime import UTC, datetime
from functools import reduce
from typing import Any

from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from ...schemas.common import COMPLETE, INGEST, RUNS, SAMPLE_FLOW
from ...schemas.errors import LakeError, suggest
from ...schemas.table import RUN_ID
from ..engines import delta_table
from ..frames import from_rows
from .location import Location, no_lake
from .table import RUN_PROPERTY, DeltaTable


def new_run_id() -> str:
    return f"{datetime.now(UTC):%Y%m%dT%H%M%S}-{secrets.token_hex(3)}"


@dataclass(frozen=True, kw_only=True)
class Run:
    """What later runs and queries need to know of one run of one job."""

    run_id: str
    job: str
    fingerprint: str
    config: str = "{}"
    input_fingerprints: Mapping[str, str] = field(default_factory=dict)
    tables_written: Mapping[str, int] = field(default_factory=dict)


@dataclass(frozen=True)
class History:
    """Complete runs, oldest first."""

    runs: Sequence[Run] = ()

    @classmethod
    def read(cls, table: DeltaTable) -> "History":
        if table.properties() is None:
            return cls()
        complete = table.read().where(F.col("status") == COMPLETE)
        return cls.of(complete.select("finished_at", *(f.name for f in fields(Run))).collect())

    @classmethod
    def of(cls, complete: Iterable[Any]) -> "History":
        """From the complete rows of `runs`."""
        rows = sorted(complete, key=lambda row: (row["finished_at"], row["run_id"]))
        return cls([Run(**{f.name: row[f.name] for f in fields(Run)}) for row in rows])

    def until(self, run_id: str) -> "History":
        """The history as it was when that run ended."""
        ids = [run.run_id for run in self.runs]
        if run_id not in ids:
            hint = suggest(run_id, reversed(ids))
            raise LakeError(f"The lake has no complete run '{run_id}'. {hint}")
        return History(self.runs[: len(ids) - ids[::-1].index(run_id)])

    def last_runs(self) -> dict[str, Run]:
        """Each job's last complete run."""
        return {run.job: run for run in self.runs}

    def writers(self) -> dict[str, Run]:
        """The run whose version of each table is current.

        An input stays until it is ingested again. An output goes when its job no longer writes it.
        """
        current = [*(run for run in self.runs if run.job == INGEST), *self.last_runs().values()]
        return {t: run for run in current for t in run.tables_written if t != SAMPLE_FLOW.name}

    def tables(self) -> list[str]:
        return sorted([RUNS.name, *([SAMPLE_FLOW.name] if self.runs else []), *self.writers()])


def expired(name: str, run: Run) -> LakeError:
    return LakeError(
        f"Delta no longer has the version of {name} that run {run.run_id} wrote: the table was "
        f"deleted, or its history has expired. Run the job {run.job} again."
    )


def append_run(table: DeltaTable, run: Run, details: Mapping[str, object]) -> None:
    """Logs a run. `details` holds the columns of `runs` that `Run` lacks."""
    table.create(RUNS)
    table.append(from_rows(table.spark, RUNS, [{**vars(run), **details}]), RUNS, run.run_id)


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
        return self.history.tables()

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
        return all(self._holds(name, run) for name in names) and self.has_flow_of(run)

    def has_flow_of(self, run: Run) -> bool:
        """Whether the newest version of `sample_flow` has this run's lines for its job."""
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
            raise expired(name, run) from error

    def _table(self, name: str) -> DeltaTable:
        return delta_table(self.spark, self.location, name)
