"""The one screen for gross errors, and the one rule on trimming: screen, and do not trim.

A trim cuts the largest true markups along with the errors, and so flattens a trend that is led by
the top. It is there only for those who ask, as the papers do.
"""

from collections.abc import Callable, Sequence

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from ...schemas.table import quote
from ...udfs.production.outliers import gross_errors, within_trim
from ...udfs.shared.grouping import Codes, Flags, Floats, combine, encode
from .context import Context
from .frames import finite

SCREENED = "is not a gross error"
"""The step's name in `sample_flow`."""


def with_gross_errors(
    rows: DataFrame, logs: Sequence[Column], by: Sequence[str], factor: float, context: Context
) -> DataFrame:
    """Adds the flag `gross_error` to rows that are one for each `firm_id` and `year` within `by`.

    Args:
        logs: The logs of amounts, which may be null: first revenue, then the cost from which the
            markup comes, such as revenue over the markup, and then any others.
        by: The columns that comparable rows share, such as method and sector. They may be null.
        factor: How many times out of line an amount has to be; 0 flags nothing.
    """
    if not factor:
        return rows.withColumn("gross_error", F.lit(False))

    def flags(table: pa.Table, values: Floats, group: Codes) -> Flags:
        firm, year = encode(table["firm_id"])[0], table["year"].fill_null(0).to_numpy()
        return gross_errors(values, group, firm, year, factor)

    return _with_flag(rows, "gross_error", flags, logs, by, context)


def with_trim(
    rows: DataFrame, markup: Column, by: Sequence[str], trim: float, context: Context
) -> DataFrame:
    """Adds the flag `within_trim`: there is a markup, in neither tail of its group's."""
    if not trim:
        return rows.withColumn("within_trim", markup.isNotNull())

    def flags(_: pa.Table, values: Floats, group: Codes) -> Flags:
        kept = np.empty(len(group), dtype=bool)
        for own in (group == each for each in np.unique(group)):
            kept[own] = within_trim(values[own, 0], trim)
        return kept

    return _with_flag(rows, "within_trim", flags, [markup], by, context)


def _with_flag(
    rows: DataFrame,
    name: str,
    flags: Callable[[pa.Table, Floats, Codes], Flags],
    values: Sequence[Column],
    by: Sequence[str],
    context: Context,
) -> DataFrame:
    added = {f"_screened{at}": finite(each.cast("double")) for at, each in enumerate(values)}
    own, names, keys = rows.columns, list(added), [*by, "_everyone"]

    def kernel(table: pa.Table) -> pa.Table:
        numbers = np.column_stack([table[each].to_numpy() for each in names])
        group = combine(*(encode(table[key])[0] for key in keys))
        return table.select(own).append_column(name, pa.array(flags(table, numbers, group)))

    schema = ", ".join(f"{quote(n)} {kind}" for n, kind in [*rows.dtypes, (name, "boolean")])
    wide = rows.withColumns(added | {"_everyone": F.lit(0)})
    return context.group(wide, keys, what="One sector").map(kernel, schema)
