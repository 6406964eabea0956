"""A lake's tables in a notebook: as pandas DataFrames, or as views for SQL."""

from pathlib import Path

import pandas as pd
import pyarrow as pa

from markuplake import commands
from markuplake.lake.session import spark_session
from markuplake.lake.store.query import register


def read(lake: str | Path, table: str) -> pd.DataFrame:
    """A table of a lake, as its job's last complete run wrote it.

    A lake in a folder is read with no engine. Any other is read through the running session, or a
    new one. Whole numbers with gaps stay whole, as `Int64`, and maps are dicts.

    Args:
        lake: A folder, a URI or `"{schema: catalog.schema}"`.
        table: The table's name, as in docs/tables.md.

    Returns:
        All of the table's rows, in no particular order.

    Raises:
        MarkuplakeError: If there is no such lake or table.

    Example:
        >>> import markuplake
        >>> markups = markuplake.read("out/demo", "markups")  # the lake of `markuplake demo`
        >>> bool(markups["markup"].min() > 0)
        True
    """
    rows = commands.open_as_arrow(str(lake), "auto").read(table).whole()
    frame = rows.to_pandas(maps_as_pydicts="strict", date_as_object=False)
    for name, values in zip(rows.column_names, rows.columns, strict=True):
        if pa.types.is_integer(values.type) and values.null_count:
            frame[name] = values.cast(pa.int64()).to_pandas(types_mapper=lambda _: pd.Int64Dtype())
    return frame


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
