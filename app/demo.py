"""Runs every job on simulated data, prints the estimates beside the truth, writes the report."""

import logging
import tempfile
from pathlib import Path

from markuplake import commands
from markuplake.lake.machine import spark_is_provided
from markuplake.lake.session import Engine, choose_engine, engine_from_environment
from markuplake.lake.store.location import Folder
from markuplake.plan import lake_needs_spark, locate_argument
from markuplake.report import Rules, write_report
from markuplake.simulation import ALL, simulate, write_datasets
from markuplake.summary import print_estimates

INPUTS = "inputs"

# On data this small, Java's optimising compiler and a shuffle's tasks cost more than they save.
_QUICK_JAVA = "-XX:TieredStopAtLevel=1 -XX:ReservedCodeCacheSize=512m"
_SMALL_DATA = (
    f"spark.conf.spark.driver.extraJavaOptions={_QUICK_JAVA}",
    "spark.conf.spark.sql.shuffle.partitions=2",
)

log = logging.getLogger("markuplake")


def demo(lake: str, engine: Engine | None = None) -> Path:
    """Returns the path of the report. A lake in a folder keeps the input files, in `inputs`."""
    wanted = engine or engine_from_environment() or "auto"
    location = locate_argument(lake)
    chosen = choose_engine(wanted, lake_needs_spark(location))
    settings = _SMALL_DATA if chosen == "spark" and not spark_is_provided() else ()
    log.info("Simulating data")
    datasets = simulate(ALL)
    with tempfile.TemporaryDirectory(prefix="markuplake-demo-") as scratch:
        folder = location.path / INPUTS if isinstance(location, Folder) else Path(scratch)
        config = write_datasets(datasets, folder, messy=True)
        plan = commands.checked_plan(config, lake=lake, settings=settings, engine=chosen)
        results = commands.run(plan)
    truths = {job: each.truth for job, each in datasets.items()}
    page = write_report(results, Rules(), truths=truths)
    print_estimates(results, truths)
    return page
