"""The table `runs`. A job's results count from the moment that its row is appended."""

import secrets
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from datetime import UTC, datetime

from pyspark.sql import functions as F

from ...schemas.common import COMPLETE, INGEST, RUNS, SAMPLE_FLOW
from ...schemas.errors import LakeError, suggest
from ..frames import from_rows
from .table import DeltaTable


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
        names = [attribute.name for attribute in fields(Run)]
        complete = table.read().where(F.col("status") == COMPLETE)
        rows = sorted(complete.select("finished_at", *names).collect(), key=lambda row: row[:2])
        return cls([Run(**{name: row[name] for name in names}) for row in rows])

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


def append_run(table: DeltaTable, run: Run, details: Mapping[str, object]) -> None:
    """Logs a run. `details` holds the columns of `runs` that `Run` lacks."""
    table.create(RUNS)
    table.append(from_rows(table.spark, RUNS, [{**vars(run), **details}]), RUNS, run.run_id)
