"""The two steps of a measurement, each for a process of its own."""

import resource
import sys
import time
from importlib import import_module

import markuplake
from benchmarks import events
from markuplake.jobs.shared.context import Context
from markuplake.lake.engines import executors_of
from markuplake.lake.store.location import Folder
from markuplake.lake.store.snapshot import new_run_id
from markuplake.lake.store.writer import Writer
from markuplake.schemas.jobs import job_specs

from .jobs import JOBS

HEAP = "6g"


def _session(folder, memory=HEAP, **conf):
    return markuplake.spark_session(memory=memory, conf={"spark.local.dir": str(folder), **conf})


def prepare(name, size, folder):
    spark = _session(folder)
    tables = JOBS[name].tables(spark, size)
    for table, frame in tables.items():
        frame.write.parquet(str(folder / "inputs" / table))
    rows = spark.read.parquet(str(folder / "inputs" / next(iter(tables)))).count()
    spark.stop()
    return rows


def run(name, folder, memory):
    spark, spec = _session(folder, memory, **events.settings(folder / "events")), job_specs()[name]
    start = time.monotonic()

    def step(text):
        print(f"{time.monotonic() - start:6.0f} s  {text}", file=sys.stderr, flush=True)

    tables = {path.name: spark.read.parquet(str(path)) for path in (folder / "inputs").iterdir()}
    options = spec.options.resolve(JOBS[name].options, "recommended")
    job = import_module(f"markuplake.jobs.{name}")
    result = job.run(tables, options, Context(executors_of(spark), on_progress=step))
    step("Writing tables")
    writer = Writer(spark, Folder(folder / "lake"), new_run_id())
    frames = {t: getattr(result, t.name.removeprefix(f"{name}_")) for t in spec.tables}
    with writer.working_on(name, spec.tables) as lake:
        writer.write(name, frames, result.sample_flow, lake)
    seconds = time.monotonic() - start
    shown = result.estimates.where(JOBS[name].shown).first()
    step(f"Done: {shown['model']} {shown['term']} is {shown['estimate']} ({shown['status']})")
    disk = sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())
    spark.stop()
    driver = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return seconds, driver * (1 if sys.platform == "darwin" else 1024), disk
