"""Runs a plan: ingest, then each job that is not up to date."""

import json
import logging
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from importlib import import_module
from typing import Any

from pyspark.sql import DataFrame, SparkSession

from markuplake import __version__
from markuplake.failures import describe
from markuplake.fingerprints import fingerprint
from markuplake.jobs.ingest import ingest, source_fingerprints
from markuplake.jobs.shared.context import Context
from markuplake.lake.engines import executors_for
from markuplake.lake.session import engine_name
from markuplake.lake.store.snapshot import History, Run, Snapshot, new_run_id
from markuplake.lake.store.writer import Writer
from markuplake.plan import Plan, PlannedJob
from markuplake.schemas.common import COMPLETE, FAILED, INGEST, REJECTED_ROWS
from markuplake.schemas.errors import LakeError
from markuplake.schemas.inputs import INPUT_TABLES
from markuplake.schemas.jobs import producers
from markuplake.schemas.secrets import redact
from markuplake.schemas.table import RUN_ID, Table

log = logging.getLogger("markuplake")


@dataclass(frozen=True)
class _Output:
    frames: Mapping[Table, DataFrame | None]
    sample_flow: DataFrame
    tables_read: Mapping[str, int] = field(default_factory=dict)


class _Stopwatch:
    """Announces a job's steps and times them."""

    def __init__(self, job: str) -> None:
        self._job = job
        self._started_at = datetime.now(UTC)
        self._marks = [("Starting", time.monotonic())]

    def step(self, name: str) -> None:
        log.info("%s: %s", self._job, name)
        self._marks.append((name, time.monotonic()))

    def timings(self) -> dict[str, object]:
        now = time.monotonic()
        ends = [*(start for _, start in self._marks[1:]), now]
        steps: dict[str, float] = {}
        for (name, start), end in zip(self._marks, ends, strict=True):
            steps[name] = steps.get(name, 0.0) + end - start
        return {
            "started_at": self._started_at,
            "finished_at": datetime.now(UTC),
            "seconds": now - self._marks[0][1],
            "step_seconds": steps,
        }


class Runner:
    def __init__(self, spark: SparkSession, plan: Plan, force: bool = False) -> None:
        self._spark, self._plan, self._force = spark, plan, force
        self._writer = Writer(spark, plan.lake, new_run_id(), plan.retention)
        # Held from this run's ingest, since another run may ingest other files meanwhile.
        self._inputs: dict[str, Run] = {}

    def run(self) -> Snapshot:
        """Runs everything, and returns the lake with the run that stands for each job."""
        runs = [self._ingest()] if self._plan.inputs and self._plan.ingests else []
        runs += [self._job(job) for job in self._plan.jobs]
        return Snapshot(self._spark, self._plan.lake, History(runs))

    def _ingest(self) -> Run:
        plan = self._plan
        tables = [INPUT_TABLES[name] for name in plan.inputs]
        sources = {
            name: mark or self._writer.run_id
            for name, mark in source_fingerprints(plan.inputs, self._spark, plan.needs).items()
        }
        settings = {
            "inputs": {
                name: source.model_dump(mode="json", exclude_defaults=True)
                for name, source in plan.inputs.items()
            },
            "max_rejected_share": plan.max_rejected_share,
        }

        def compute(context: Context) -> _Output:
            result = ingest(
                plan.inputs, context, max_rejected_share=plan.max_rejected_share, needs=plan.needs
            )
            frames = {INPUT_TABLES[name]: frame for name, frame in result.tables.items()}
            return _Output({**frames, REJECTED_ROWS: result.rejected_rows}, result.sample_flow)

        with self._writer.working_on(INGEST, [*tables, REJECTED_ROWS]) as lake:
            run = self._unless_current(INGEST, settings, sources, compute, lake)
        self._inputs = dict.fromkeys(sources, run)
        return run

    def _job(self, job: PlannedJob) -> Run:
        spec, plan = job.spec, self._plan
        options = job.options.model_dump(mode="json", by_alias=True)
        settings = {"preset": plan.preset, "seed": plan.seed, "options": options}
        with self._writer.working_on(spec.name, spec.tables) as lake:
            origins = self._origins(job, lake)

            def compute(context: Context) -> _Output:
                read = {name: lake.pinned(name, run) for name, run in origins.items()}
                tables = {name: frame.drop(RUN_ID.name) for name, (frame, _) in read.items()}
                module = import_module(f"markuplake.jobs.{spec.name}")
                result = module.run(tables, job.options, context)
                return _Output(
                    {t: getattr(result, t.name.removeprefix(f"{spec.name}_")) for t in spec.tables},
                    result.sample_flow,
                    {name: version for name, (_, version) in read.items()},
                )

            # A job is out of date only if one of its own inputs has changed.
            marks = {n: r.input_fingerprints.get(n, r.fingerprint) for n, r in origins.items()}
            return self._unless_current(spec.name, settings, marks, compute, lake)

    def _origins(self, job: PlannedJob, lake: Snapshot) -> dict[str, Run]:
        """The run that wrote each table that the job reads."""
        known = {*producers(), *self._plan.inputs}
        logged = {name: run for name, run in lake.history.writers().items() if name in known}
        if missing := [name for name in self._plan.inputs if name not in logged]:
            raise LakeError(f"{missing[0]} has not been ingested. Run --job {INGEST} first.")
        available = logged | self._inputs
        for name in job.reads.required:
            if name not in available:
                raise LakeError(
                    f"The job {job.spec.name} reads {name}, which is not in the lake. Run the job "
                    f"{producers()[name]} first, with options under which it writes that table."
                )
        names: Sequence[str] = [*job.reads.required, *job.reads.optional]
        return {name: available[name] for name in names if name in available}

    def _unless_current(
        self,
        job: str,
        settings: Mapping[str, Any],
        inputs: Mapping[str, str],
        compute: Callable[[Context], _Output],
        lake: Snapshot,
    ) -> Run:
        run = Run(
            run_id=self._writer.run_id,
            job=job,
            fingerprint=fingerprint(settings, inputs),
            config=redact(json.dumps(settings, ensure_ascii=False)),
            input_fingerprints=inputs if job == INGEST else {},
        )
        last = lake.history.last_runs().get(job)
        if (
            not self._force
            and last
            and last.fingerprint == run.fingerprint
            and lake.is_intact(last)
        ):
            log.info("%s: skipped, as it is up to date (--force runs it anyway)", job)
            return last

        watch = _Stopwatch(job)
        details = {
            "package_version": __version__,
            "spark_version": self._spark.version,
            "engine": engine_name(self._spark),
        }
        try:
            with executors_for(self._spark, self._plan.lake, job) as executors:
                output = compute(Context(executors, self._plan.seed, watch.step))
                watch.step("Writing tables")
                written = self._writer.write(job, output.frames, output.sample_flow, lake)
        except Exception as error:
            # The failure may be that nothing can be written, and it is the one to report.
            with suppress(Exception):
                failure = {"status": FAILED, "error": describe(error)}
                self._writer.log(run, details | watch.timings() | failure)
            raise
        run = replace(run, tables_written=written)
        success = {"status": COMPLETE, "tables_read": output.tables_read}
        timings = watch.timings()
        self._writer.log(run, details | timings | success)
        log.info("%s: done in %.0f s", job, timings["seconds"])
        return run
