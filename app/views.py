"""A lake's tables as views, for SQL in a notebook."""

from pathlib import Path

from markuplake import commands
from markuplake.lake.session import spark_session
from markuplake.lake.store.query import register


def register_tables(lake: str | Path, *, run_id: str | None = None) -> list[str]:
    """Makes each table of a lake a temporary view of the same name, and returns the names.

    `lake` is a folder, a URI or `"{schema: catalog.schema}"`. The views show each job's last
    complete run, or the lake as the run `run_id` left it. Call it again to see later runs.
    """
    commands.existing_lake(str(lake))
    spark_session()  # a program that calls this one next must get the session that has the views
    snapshot = commands.open_lake(str(lake), run_id, "auto")
    register(snapshot, snapshot.names)
    return snapshot.names
