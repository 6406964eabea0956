"""The tables printed at the end of a run."""

from collections.abc import Mapping

from pyspark.sql import Row

from markuplake.jobs.shared.results import headline, in_order
from markuplake.lake.store.snapshot import Snapshot
from markuplake.schemas.job import JobSpec
from markuplake.schemas.jobs import job_specs
from markuplake.schemas.statuses import OK
from markuplake.terminal import print_table

Truth = Mapping[tuple[str, str, str], float]

_MOST_ROWS = 30
_KEYS = ("model", "sample", "term")


def print_estimates(lake: Snapshot, truths: Mapping[str, Truth] | None = None) -> None:
    """Each job's headline estimates or, given a simulation's truths, those that have one."""
    for job in lake.history.last_runs():
        if f"{job}_estimates" in lake.names:
            _print_job(lake, job_specs()[job], (truths or {}).get(job, {}))


def _print_job(lake: Snapshot, spec: JobSpec, truth: Truth) -> None:
    rows = _headline(lake, spec, truth)
    if len(rows) > _MOST_ROWS:  # rows without a number must not crowd out the results
        rows.sort(key=lambda row: row["estimate"] is None)
    columns = [
        *_KEYS,
        *(["true value"] if truth else []),
        "estimate",
        "std_error",
        "n_obs",
        "status",
    ]
    shown = [
        {**row.asDict(), "true value": truth.get((row["model"], row["sample"], row["term"]))}
        for row in rows[:_MOST_ROWS]
    ]
    cells = ([_rounded(row[name]) for name in columns] for row in shown)
    print_table(columns, cells, f"{spec.name}: {spec.summary}")
    if len(rows) > _MOST_ROWS:
        flagged = sum(row["status"] != OK for row in rows)
        print(
            f"… and {len(rows) - _MOST_ROWS:,} more in {spec.name}_estimates. "
            f"Of all {len(rows):,}, {flagged:,} have a status other than ok."
        )


def _headline(lake: Snapshot, spec: JobSpec, truth: Truth) -> list[Row]:
    estimates = lake.read(f"{spec.name}_estimates").drop("diagnostics")
    rows = (estimates if truth else headline(estimates, spec)).collect()
    return in_order([row for row in rows if not truth or tuple(row[:3]) in truth], spec)


def _rounded(value: object) -> object:
    if not isinstance(value, float):
        return value
    return round(value, 4) if abs(value) >= 0.001 else float(f"{value:.2g}")
