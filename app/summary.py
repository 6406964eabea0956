"""The tables printed at the end of a run."""

from collections.abc import Mapping
from functools import reduce
from operator import or_

from pyspark.sql import Row
from pyspark.sql import functions as F

from markuplake.lake.store.snapshot import Snapshot
from markuplake.schemas.estimates import POOLED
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
    if spec.headline and not truth:
        wanted = (
            (F.col("model") == model) & (F.col("term").isin(*terms) if terms else F.lit(True))
            for model, terms in spec.headline.items()
        )
        estimates = estimates.where(reduce(or_, wanted))
    rows = [row for row in estimates.collect() if not truth or tuple(row[:3]) in truth]
    order = {model: place for place, model in enumerate(spec.headline)}
    return sorted(
        rows,
        key=lambda r: (
            order.get(r["model"], len(order)),
            r["model"],
            r["sample"] != POOLED,
            r[1:3],
        ),
    )


def _rounded(value: object) -> object:
    if not isinstance(value, float):
        return value
    return round(value, 4) if abs(value) >= 0.001 else float(f"{value:.2g}")
