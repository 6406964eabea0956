"""Accounts for every row that a job drops."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F

from ...schemas.common import SAMPLE_FLOW
from ...schemas.errors import EmptySampleError
from .frames import col, from_rows, number

_SKIPPED = "Skipped: "


@dataclass(frozen=True)
class Size:
    """Of a table at one step. `firms` and `value` are None where it has no such column."""

    rows: int
    firms: int | None = None
    value: float | None = None


def passed(rules: Sequence[Column]) -> Column:
    """How many of the rules a row passes before the first that is false or null."""
    count = F.lit(len(rules))
    for index, rule in reversed(list(enumerate(rules))):
        count = F.when(rule, count).otherwise(index)
    return count.cast("tinyint")


def sizes_of(rows: Iterable[float], firms: Iterable[float], value: Iterable[float]) -> list[Size]:
    """From counts that a kernel took, one for each step."""
    return [Size(int(n), int(f), float(v)) for n, f, v in zip(rows, firms, value, strict=True)]


def sizes(
    frame: DataFrame, rules: list[Column], firm: str | None = "firm_id", value: str | None = "value"
) -> list[Size]:
    """The frame's size before any rule and after each in turn, from one pass over it.

    A row is kept where its rule is true. `firm` and `value` are ignored if there is no such column.
    """
    has_firm, has_value = firm in frame.columns, value in frame.columns
    narrow = frame.select(
        passed(rules).alias("passed"),
        (col(firm) if firm and has_firm else F.lit(None).cast("string")).alias("firm"),
        (number(value) if value and has_value else F.lit(0.0)).alias("value"),
    )
    stages = range(len(rules) + 1)
    reached = [F.col("passed") >= stage for stage in stages]
    # Summing by firm first gives the distinct firms at every step from a single shuffle.
    by_firm = narrow.groupBy("firm").agg(
        *(F.count(F.when(reached[s], 1)).alias(f"rows{s}") for s in stages),
        *(F.sum(F.when(reached[s], F.col("value"))).alias(f"value{s}") for s in stages),
    )
    totals = by_firm.agg(
        *(F.sum(f"rows{s}").alias(f"rows{s}") for s in stages),
        *(F.count(F.when(F.col(f"rows{s}") > 0, F.col("firm"))).alias(f"firms{s}") for s in stages),
        *(F.sum(f"value{s}").alias(f"value{s}") for s in stages),
    ).collect()[0]
    return [
        Size(
            totals[f"rows{s}"] or 0,
            totals[f"firms{s}"] if has_firm else None,
            (totals[f"value{s}"] or 0.0) if has_value else None,
        )
        for s in stages
    ]


class SampleFlow:
    """The lines of `sample_flow` for one job, in the order recorded."""

    def __init__(self, job: str) -> None:
        self._job = job
        self._lines: list[dict[str, Any]] = []

    def keep(
        self,
        frame: DataFrame,
        table: str,
        rules: Mapping[str, Column | str],
        *,
        firm: str | None = "firm_id",
        value: str | None = "value",
    ) -> DataFrame:
        """The rows that pass every rule, with a line recorded for each rule's name.

        Text in place of a rule is the reason why that rule is skipped.
        """
        applied = [rule for rule in rules.values() if not isinstance(rule, str)]
        counted = iter(sizes(frame, applied, firm, value))
        before = next(counted)
        for step, rule in rules.items():
            if isinstance(rule, str):
                self.record(table, step, before, before, _SKIPPED + rule)
            else:
                after = next(counted)
                self.record(table, step, before, after)
                frame, before = frame.where(rule), after
        return frame

    def note(self, table: str, step: str, note: str) -> None:
        """A line for a step that drops nothing. The table must have a line already."""
        size = self.size(table)
        self.record(table, step, size, size, note)

    def skip(self, table: str, step: str, reason: str) -> None:
        """A `note` that says why a step was not taken."""
        self.note(table, step, _SKIPPED + reason)

    def record_each(self, table: str, steps: Iterable[str], counted: Sequence[Size]) -> None:
        """A line for each step, given the size before the first and after each."""
        for index, step in enumerate(steps):
            self.record(table, step, counted[index], counted[index + 1])

    def record(
        self, table: str, step: str, before: Size, after: Size, note: str | None = None
    ) -> None:
        """One line, from sizes that the caller has counted."""
        line = {"job": self._job, "table_name": table, "step": step, "note": note}
        for when, size in (("before", before), ("after", after)):
            line |= {f"{measure}_{when}": amount for measure, amount in vars(size).items()}
        self._lines.append({**line, "step_number": len(self._lines) + 1})

    def size(self, table: str) -> Size:
        """The table's size after its latest step."""
        line = self._lines_of(table)[-1]
        return Size(line["rows_after"], line["firms_after"], line["value_after"])

    def require_rows(self, table: str, fixes: Mapping[str, str] | None = None) -> None:
        """Fails if no rows are left, naming the step that took the last, and its fix."""
        if self.size(table).rows:
            return
        line = next(line for line in self._lines_of(table) if not line["rows_after"])
        if not line["rows_before"]:
            raise EmptySampleError(
                f"The sample is empty: {table} has no rows. Check the source of that input."
            )
        fix = (fixes or {}).get(line["step"], "Check the data and the job's options.")
        raise EmptySampleError(
            f"The sample is empty: the step '{line['step']}' dropped the last "
            f"{line['rows_before']:,} rows of {table}. {fix}"
        )

    def frame(self, spark: SparkSession) -> DataFrame:
        return from_rows(spark, SAMPLE_FLOW, self._lines)

    def _lines_of(self, table: str) -> list[dict[str, Any]]:
        return [line for line in self._lines if line["table_name"] == table]
