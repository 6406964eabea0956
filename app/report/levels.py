"""The level of markups in a sample and its groups, as a table and as a sentence."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from markuplake.lake.columns import divide
from markuplake.report import words
from markuplake.report.content import Grid
from markuplake.report.disclosure import Released, Rules, percentile
from markuplake.report.source import Source
from markuplake.schemas.estimates import POOLED
from markuplake.schemas.statuses import OK


def reliable(rows: DataFrame, value: str) -> DataFrame:
    """The rows whose markup is ok, with their sales as `value`.

    As in the jobs' aggregates, a large firm's gross error counts with what stands in for it.
    """
    counts = F.col("status") == OK
    if "stand_in_markup" in rows.columns:
        counts |= F.col("stand_in_markup").isNotNull()
        rows = rows.withColumns({n: F.coalesce(f"stand_in_{n}", n) for n in ("markup", "revenue")})
    return rows.withColumn("value", F.col(value)).where(counts & (F.col("markup") > 0))


def measures() -> dict[str, Column]:
    markup, value = F.col("markup"), F.col("value")
    return {
        "Median": percentile(markup, 0.5, Rules()),
        "Cost-weighted": divide(F.sum(value), F.sum(value / markup)),
        "Sales-weighted": divide(F.sum(value * markup), F.sum(value)),
    }


@dataclass(frozen=True)
class Levels:
    job: str
    found: Released

    @classmethod
    def of(cls, source: Source, rows: DataFrame, group: str, **more: Column) -> "Levels":
        """`more` are further measures, for `whole`."""
        return cls(source.job, source.samples(rows, F.col(group), **measures(), **more))

    @property
    def whole(self) -> dict[str, Any]:
        """The measures of all firms together that are known and may be shown."""
        rows = self.found.cells[self.found.cells["sample"] == POOLED]
        return rows.iloc[0].dropna().to_dict() if len(rows) else {}

    def grid(self, title: str, heading: str, label: Callable[[str], str] = words.group) -> Grid:
        cells = self.found.cells.sort_values("sample", key=lambda s: s != POOLED, kind="stable")
        cells = cells.rename(columns={"sample": heading, "firms": "Firms", "rows": "Observations"})
        note = "Price over marginal cost, where the status is ok."
        columns = [heading, *measures(), "Firms", "Observations"]
        grid = Grid(f"{self.job}_levels", title, cells[columns], note, self.found.withheld)
        return grid.worded(**{heading: label})

    def sentence(self) -> str:
        if not (row := self.whole):
            if self.found.withheld:
                return "The markups are withheld under the disclosure rules."
            return "No markup has the status ok; the statuses say why."
        return (
            f"The markup is {row['Cost-weighted']:.2f} across {row['firms']:,} firms, and its "
            f"median {row['Median']:.2f}."
        )
