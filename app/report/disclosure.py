"""Disclosure control. Every number about firms reaches the report through `release`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import pandas as pd
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from markuplake.jobs.shared.frames import to_pandas
from markuplake.lake.columns import divide


@dataclass(frozen=True)
class Rules:
    min_firms: int = 5
    dominant_firms: int = 2
    dominant_share: float = 0.85
    """A cell is withheld if its `dominant_firms` largest hold more than this share of its value."""

    def __str__(self) -> str:
        largest = (
            "largest firm holds"
            if self.dominant_firms == 1
            else f"{self.dominant_firms} largest hold"
        )
        return (
            f"A cell is withheld if it has fewer than {self.min_firms} firms, or if its {largest} "
            f"more than {self.dominant_share:.0%} of its value."
        )


@dataclass(frozen=True)
class Released:
    cells: pd.DataFrame
    """The keys, `firms` and the measures of each cell that may be shown."""
    withheld: int


def release(
    rows: DataFrame,
    keys: Sequence[str],
    measures: Mapping[str, Column],
    rules: Rules,
    firm_columns: Sequence[str] = ("firm_id",),
) -> Released:
    """Aggregates rows, which have a column `value`, and keeps the cells that pass the rules.

    With several `firm_columns`, such as sellers and buyers, each side must pass. Rows with a null
    key are left out. The measures of a withheld cell never reach the driver.
    """
    rows = rows.dropna(subset=list(keys)) if keys else rows
    rows = rows.withColumn("_cell", F.lit(0))
    by = ["_cell", *keys]
    cells = rows.groupBy(*by).agg(
        F.count("*").alias("rows"), *(m.alias(n) for n, m in measures.items())
    )
    safe = F.lit(True)
    for index, firm in enumerate(firm_columns):
        own = rows.groupBy(*by, firm).agg(F.sum(F.abs("value")).alias("own"))
        largest = F.slice(F.sort_array(F.collect_list("own"), asc=False), 1, rules.dominant_firms)
        held = F.aggregate(largest, F.lit(0.0), lambda total, amount: total + amount)
        share = F.coalesce(divide(held, F.sum("own")), F.lit(0.0))
        passes = (F.count(firm) >= rules.min_firms) & (F.round(share, 12) <= rules.dominant_share)
        side = own.groupBy(*by).agg(
            F.count(firm).alias(f"_firms{index}"), passes.alias(f"_safe{index}")
        )
        cells, safe = cells.join(side, by), safe & F.col(f"_safe{index}")
    shown = {name: F.col(name) for name in (*keys, "rows", *measures)} | {"firms": F.col("_firms0")}
    found = to_pandas(cells.select(*(F.when(safe, c).alias(name) for name, c in shown.items())))
    passed = found[found["firms"].notna()].convert_dtypes(
        convert_string=False, convert_floating=False
    )
    return Released(passed.sort_values(list(keys), ignore_index=True), len(found) - len(passed))
