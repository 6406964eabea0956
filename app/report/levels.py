"""The level of markups in a sample and its groups, as a table and as a sentence."""

from dataclasses import dataclass

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from markuplake.lake.columns import divide
from markuplake.report.content import Grid
from markuplake.report.disclosure import Released, Rules, percentile
from markuplake.report.source import Source
from markuplake.schemas.estimates import POOLED
from markuplake.schemas.statuses import OK


def reliable(rows: DataFrame, value: str) -> DataFrame:
    """The rows whose markup is ok, with their sales as `value`."""
    return rows.withColumn("value", F.col(value)).where(
        (F.col("status") == OK) & (F.col("markup") > 0)
    )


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
    def of(cls, source: Source, rows: DataFrame, group: str) -> "Levels":
        return cls(source.job, source.samples(rows, F.col(group), **measures()))

    def grid(self, title: str, heading: str) -> Grid:
        cells = self.found.cells.sort_values("sample", key=lambda s: s != POOLED, kind="stable")
        cells = cells.rename(columns={"sample": heading, "firms": "Firms", "rows": "Observations"})
        note = "Price over marginal cost, where the status is ok."
        columns = [heading, *measures(), "Firms", "Observations"]
        return Grid(f"{self.job}_levels", title, cells[columns], note, self.found.withheld)

    def sentence(self) -> str:
        whole = self.found.cells[self.found.cells["sample"] == POOLED]
        if whole.empty:
            if self.found.withheld:
                return "The markups are withheld under the disclosure rules."
            return "No markup has the status ok; the table of statuses says why."
        row = whole.iloc[0]
        return (
            f"Across {row['firms']:,} firms the median markup is {row['Median']:.2f}, and the "
            f"cost-weighted mean {row['Cost-weighted']:.2f}."
        )
