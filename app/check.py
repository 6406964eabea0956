"""Tries a plan with no lake: the real ingest, on the heads of large files, and then the jobs."""

import logging
import math
import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from markuplake import commands
from markuplake.jobs.ingest import IngestResult, ingest
from markuplake.jobs.shared.context import Context
from markuplake.lake.columns import col
from markuplake.lake.machine import spark_is_provided
from markuplake.lake.session import choose_engine
from markuplake.lake.store.location import Folder
from markuplake.plan import Plan, PlannedJob
from markuplake.runner import run_job
from markuplake.schemas.config import SparkSettings
from markuplake.schemas.errors import MarkuplakeError, listing
from markuplake.schemas.inputs import AMOUNTS, INPUT_TABLES
from markuplake.schemas.validation import InvalidSettingsError
from markuplake.terminal import print_table

_ROWS_SHOWN, _COLUMNS_SHOWN = 5, 12
_SECONDS_A_JOB = 3  # of the processor, a choice: a job refuses its data in its first steps
_SMALL_ROWS = 10_000  # a choice: on so few, a job is given all the time that it needs
_SLOW_STEPS = ("Solving", "Fitting valuations")

log = logging.getLogger("markuplake")


class _TriedEnough(BaseException):
    """Ends a job between two steps. It is no `Exception`, which a job might take for a failure."""


def try_plan(plan: Plan) -> None:
    """Prints what was understood, or raises what a run would."""
    plan = _within_reach(plan)
    if not plan.inputs:
        return
    context = replace(Context.of(commands.session(plan), plan.seed), on_progress=lambda step: None)
    limit = plan.max_rejected_share
    result = ingest(plan.inputs, context, max_rejected_share=limit, needs=plan.needs, trial=True)
    whole = {name: frame for name, frame in result.tables.items() if name not in result.in_part}
    problems = []
    for job in plan.jobs:
        reads = {*job.reads.required, *(set(job.reads.optional) & result.tables.keys())}
        try:
            if job.reads.required and reads <= whole.keys():
                _try_job(job, {name: whole[name] for name in reads}, context)
        except MarkuplakeError as error:
            problems.append(str(error))
    _show(result)
    if problems:
        raise InvalidSettingsError(problems)


def _within_reach(plan: Plan) -> Plan:
    """On the quicker engine, and without the inputs that only a cluster elsewhere may have."""
    plan = replace(plan, lake=Folder(Path()))  # which a trial does not touch
    remote = [
        n for n, source in plan.inputs.items() if replace(plan, inputs={n: source}).needs_spark
    ]
    has_sql = any(source.expressions for source in plan.inputs.values())
    if plan.engine == "spark" and (remote or has_sql):
        return plan
    if remote and not (spark_is_provided() or choose_engine("auto") == "spark"):
        log.warning(
            "Only Apache Spark can open %s. Pass --engine spark to check that too.", listing(remote)
        )
        plan = replace(plan, inputs={n: s for n, s in plan.inputs.items() if n not in remote})
    if choose_engine("auto", plan.needs_spark) == "spark":
        return plan
    return replace(plan, engine="embedded", spark=SparkSettings.model_validate({}))


def _try_job(job: PlannedJob, tables: Mapping[str, DataFrame], context: Context) -> None:
    is_small = sum(frame.count() for frame in tables.values()) <= _SMALL_ROWS
    deadline = time.process_time() + (math.inf if is_small else _SECONDS_A_JOB)
    if "bootstrap" in type(job.options).model_fields:  # a refusal can come after it
        job = replace(job, options=job.options.model_copy(update={"bootstrap": 0}))

    def on_progress(step: str) -> None:
        if step.startswith(_SLOW_STEPS) or time.process_time() > deadline:
            log.info("%s: tried as far as the step '%s'", job.spec.name, step)
            raise _TriedEnough

    with suppress(_TriedEnough):
        run_job(job, tables, replace(context, on_progress=on_progress))


def _show(result: IngestResult) -> None:
    lines = result.sample_flow.where(F.col("step") == "read").collect()
    notes = {line["table_name"]: line["note"] for line in lines}
    for name, frame in result.tables.items():
        which = "the first rows of each file" if name in result.in_part else "all rows"
        # As text, since Python has no date past the year 9999.
        shown = [
            col(column).cast("string") if kind.startswith(("date", "time")) else col(column)
            for column, kind in frame.dtypes[:_COLUMNS_SHOWN]
        ]
        rows = frame.select(*shown).head(_ROWS_SHOWN)
        print_table(frame.columns[:_COLUMNS_SHOWN], rows, f"{name}, as it will be stored")
        if more := frame.columns[_COLUMNS_SHOWN:]:
            print(f"Further columns: {listing(more)}")
        print(f"\nTotals of {which}: {_totals(name, frame)}")
        if name in notes:
            print(f"Read {notes[name]}")
    if result.matches:
        matched = [
            (
                *(each.column, each.reference, f"{each.codes_found:,} of {each.codes:,}"),
                *(f"{each.rows_found / each.rows:.1%}", ", ".join(each.lacking)),
            )
            for each in result.matches
        ]
        columns = ("codes of", "looked for in", "found", "rows matched", "not found, such as")
        print_table(columns, matched, "How the inputs match")


def _totals(name: str, frame: DataFrame) -> str:
    table = INPUT_TABLES[name]
    declared = [column for column in table.names if column in frame.columns]
    times = [column for column in declared if column in ("year", "period")]
    codes = [column for column in declared if column in table.keys and column not in times]
    sums = [column for column in declared if column in AMOUNTS]
    measures = [
        F.count("*"),
        *(F.count_distinct(column) for column in codes),
        *(extreme(column) for column in times for extreme in (F.min, F.max)),
        *(F.sum(column) for column in sums),
    ]
    values = iter(frame.agg(*measures).collect()[0])
    return "; ".join(
        [
            f"{next(values):,} rows",
            *(f"{next(values):,} different {column}" for column in codes),
            *(f"{column} {next(values)} to {next(values)}" for column in times),
            *(f"{column} {next(values) or 0:,.2f}".removesuffix(".00") for column in sums),
        ]
    )
