"""Removes the files that later runs have replaced, and never a job's last complete results."""

from collections.abc import Iterator

from pyspark.sql import SparkSession

from ...schemas.common import INGEST, REJECTED_ROWS, SAMPLE_FLOW
from ...schemas.inputs import INPUT_TABLES
from ...schemas.jobs import job_specs
from ..engines import delta_table
from .location import Location
from .locks import locked
from .snapshot import Snapshot
from .table import RUN_PROPERTY, retention_in


def vacuum(spark: SparkSession, location: Location, days: int | None) -> Iterator[str]:
    """Yields each table's name once it is done. Without `days`, each keeps to its own retention."""
    Snapshot.open(spark, location)  # which refuses what is not a lake
    tables = {job: [table.name for table in spec.tables] for job, spec in job_specs().items()}
    for job, names in {INGEST: [*INPUT_TABLES, REJECTED_ROWS.name], **tables}.items():
        with locked(location, job):
            writers = Snapshot.open(spark, location).history.writers()
            for table in (delta_table(spark, location, name) for name in names):
                if not table.is_ours():
                    continue
                properties = table.properties() or {}
                # After a killed run, the last complete results are in replaced files.
                if (run := writers.get(table.name)) and properties.get(RUN_PROPERTY) != run.run_id:
                    table.restore(run.tables_written[table.name])
                    table.set_properties(retention_in(properties))
                table.vacuum(days)
                yield table.name
    # `runs` replaces no file. `sample_flow` waits for the run that repairs it, if one was killed.
    with locked(location, SAMPLE_FLOW.name):
        lake = Snapshot.open(spark, location)
        if lake.history.runs and all(map(lake.has_flow_of, lake.history.last_runs().values())):
            delta_table(spark, location, SAMPLE_FLOW.name).vacuum(days)
            yield SAMPLE_FLOW.name
