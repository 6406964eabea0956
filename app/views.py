"""A lake's tables as views, for SQL in a notebook."""

from pathlib import Path

from markuplake import commands
from markuplake.lake.session import spark_session
from markuplake.lake.store.query import register


def register_tables(lake: str | Path, *, run_id: str | None = None) -> list[str]:
    """Makes each table of a lake a temporary view of the same name, for SQL in a notebook.

    The views are in the running session or, if there is none, the one that `spark_session()` gives.
    They keep showing the same runs, so call this again to see later ones.

    Args:
        lake: A folder, a URI or `"{schema: catalog.schema}"`.
        run_id: Shows the lake as this run left it, and not each job's last complete run.

    Returns:
        The names of the views.

    Raises:
        MarkuplakeError: If there is no such lake or run.

    Example:
        >>> import markuplake
        >>> spark = markuplake.spark_session(engine="auto")
        >>> "markups" in markuplake.register_tables("out/demo")  # the lake of `markuplake demo`
        True
        >>> spark.sql("SELECT min(markup) > 0 FROM markups").first()[0]
        True
    """
    commands.existing_lake(str(lake))
    spark_session()  # a program that calls this one next must get the session that has the views
    snapshot = commands.open_lake(str(lake), run_id, "auto")
    register(snapshot, snapshot.names)
    return snapshot.names
