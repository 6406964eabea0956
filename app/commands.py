"""What the commands do. PySpark is imported late, so that mistakes in a config show at once."""

import logging
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

from markuplake import terminal
from markuplake.lake.embedded import server
from markuplake.lake.session import Engine, open_session, require_pyspark
from markuplake.lake.store.location import Folder, no_lake
from markuplake.plan import Plan, read_access, read_plan
from markuplake.schemas.common import RUNS
from markuplake.schemas.errors import ConfigError
from markuplake.schemas.validation import InvalidSettingsError

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

    from markuplake.lake.store.arrow import ArrowLake
    from markuplake.lake.store.snapshot import Snapshot

_MOST_ROWS_IN_A_TABLE = 1_000

log = logging.getLogger("markuplake")


def checked_plan(
    config: Path,
    jobs: Sequence[str] = (),
    lake: str | None = None,
    settings: Sequence[str] = (),
    as_task: bool = False,
    engine: Engine | None = None,
) -> Plan:
    """The plan, or an error listing all problems in the config and the heads of its inputs."""
    require_pyspark()
    from markuplake.jobs.ingest import check_sources

    plan, problems = read_plan(
        config, jobs=jobs, lake=lake, settings=settings, as_task=as_task, engine=engine
    )
    if plan.engine == "embedded":
        problems += map(_beyond_embedded, plan.needs_spark)
    if plan.ingests:
        problems += check_sources(plan.inputs, plan.needs)
    if problems:
        raise InvalidSettingsError(problems)
    return plan


def run(plan: Plan, force: bool = False) -> "Snapshot":
    from markuplake.runner import Runner

    return Runner(_session(plan), plan, force).run()


def open_lake(
    lake: str | None,
    run_id: str | None = None,
    engine: Engine | None = None,
    config: Path | None = None,
) -> "Snapshot":
    """`config` gives the settings that reach the lake, and the lake itself unless that is named."""
    plan = existing_lake(lake, engine, config)
    from markuplake.lake.store.snapshot import Snapshot

    return Snapshot.open(_session(plan), plan.lake, run_id)


def open_as_arrow(
    lake: str | None, engine: Engine | None = None, config: Path | None = None
) -> "ArrowLake":
    """Starts no engine, unless only one can reach the lake."""
    plan = existing_lake(lake, engine, config)
    from markuplake.lake.store.arrow import ArrowLake

    if isinstance(plan.lake, Folder) and not plan.needs_spark and find_spec("deltalake"):
        return ArrowLake.in_folder(plan.lake)
    return ArrowLake.of(open_lake(lake, None, engine, config))


def existing_lake(
    lake: str | None, engine: Engine | None = None, config: Path | None = None
) -> Plan:
    require_pyspark()
    plan = read_access(config, lake, engine)
    if isinstance(plan.lake, Folder) and not (plan.lake.path / RUNS.name).is_dir():
        raise no_lake(plan.lake)
    return plan


def sql(lake: "Snapshot", text: str, output: str) -> None:
    from markuplake.lake.store.query import query

    with query(lake, text) as result:
        columns, rows = result.columns, result.take(_MOST_ROWS_IN_A_TABLE + 1)
        more = len(rows) > _MOST_ROWS_IN_A_TABLE
        if output != "table":
            write = terminal.print_csv if output == "csv" else terminal.print_json
            write(columns, result.toLocalIterator() if more else rows)
            return
    terminal.print_table(columns, rows[:_MOST_ROWS_IN_A_TABLE])
    if more:
        log.warning("Only the first %d rows are shown. --format csv gives all.", len(rows) - 1)


def _session(plan: Plan) -> "SparkSession":
    own = plan.spark
    conf = {
        key: str(value).lower() if isinstance(value, bool) else str(value)
        for key, value in own.conf.items()
    }
    if plan.engine == "embedded" and (own.jars or conf):
        log.warning("The embedded engine ignores spark.jars, and most settings under spark.conf.")
    prefers = ["the config has spark: settings"] if own.jars or own.memory or conf else []
    if plan.needs_spark and (plan.engine == "embedded" or server.running()):
        raise ConfigError(_beyond_embedded(plan.needs_spark[0]))
    reasons = [*plan.needs_spark, *prefers]
    return open_session(plan.engine, reasons, jars=own.jars, memory=own.memory, conf=conf)


def _beyond_embedded(reason: str) -> str:
    return f"The embedded engine cannot be used, because {reason}. Set engine: spark."
