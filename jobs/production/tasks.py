"""Runs a pandas function on each group of rows."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import pandas as pd
from pyspark.sql import DataFrame

from ...schemas.table import quote
from ..shared.context import Context

ROWS_IN_ONE_TASK = 3_000_000
"""The most rows of all sectors together that one task is asked to hold."""


def extend(
    rows: DataFrame,
    by: str,
    groups: int,
    task: Callable[[pd.DataFrame], pd.DataFrame],
    added: Mapping[str, str],
    context: Context,
) -> DataFrame:
    """The rows with the columns that the task adds."""
    schema = ", ".join(f"{quote(name)} {kind}" for name, kind in [*rows.dtypes, *added.items()])
    return context.group(rows, [by], separately=groups).as_pandas().map(task, schema)


def gather(
    rows: DataFrame,
    by: Sequence[str],
    groups: int,
    task: Callable[[pd.DataFrame], Mapping[Any, Any]],
    context: Context,
) -> dict[Any, Any]:
    """The union of the small dictionaries that the tasks return, sorted by key."""
    found = context.group(rows, by, separately=groups).as_pandas().reduce(task)
    return dict(sorted(found.items(), key=lambda item: item[0]))
