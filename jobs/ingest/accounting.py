"""Counts what each rule takes from a table, says so, and stops the run where too much went."""

import logging
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise

from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as F

from ...schemas.errors import EmptySampleError, InputError, bullets, listing
from ...schemas.inputs import FILE, RAW, UNDECIDED
from ...schemas.table import Table
from ...udfs.ingest.parser import (
    BOOKKEEPING,
    DIGEST,
    REASON,
    REJECTED,
    RULE,
    RULES,
    SUBTOTAL,
    TOTALS,
    WHERE,
)
from ...udfs.ingest.totals import last_totals
from ..shared.frames import col
from ..shared.sample_flow import SampleFlow, Size, sizes
from .inspection import Input

COPIES = "drop exact copies"
_CONFLICTS = "conflicts"
_STEPS = (*RULES, COPIES, _CONFLICTS)
_FIRM_COLUMNS = ("firm_id", "seller_id")
_VALUE_COLUMNS = ("value", "revenue", "sales")
_MAY_BE_EMPTY = ("ownership", "concordance", "products", "tariffs", "input_output")
_MOST_IN_A_HEAD = 0.5  # a choice: a sorted file may start with all of its bad rows
_FLOW = "flow is not"

log = logging.getLogger("markuplake")


def with_repeats_marked(frame: DataFrame, table: Table) -> DataFrame:
    """Of the rows with one key, those that tie with an earlier one are copies; others conflict."""
    ordered = Window.partitionBy(RULE, *unique_by(frame, table)).orderBy(DIGEST)
    rank = F.rank().over(ordered)
    repeat = F.when(F.row_number().over(ordered) > rank, COPIES).when(rank > 1, _CONFLICTS)
    return frame.withColumn(RULE, F.coalesce(col(RULE), repeat))


def unique_by(frame: DataFrame, table: Table) -> list[str]:
    """The table's keys, and any finer time that the source gives."""
    names = set(frame.columns)
    finer = (name for name in ("month", "date") if name in table.names and name in names)
    return [*(key if key in names else "series" for key in table.keys), *finer]


def counted_columns(table: Table) -> list[str]:
    """Those whose firms are counted, and whose value is added up."""
    return [name for name in table.names if name in (*_FIRM_COLUMNS, *_VALUE_COLUMNS)]


def totals_among(subtotals: Iterable[str]) -> list[str]:
    """A kernel sees one batch, and so cannot tell that a long file's last row is its total."""
    totals, doubtful = last_totals(subtotals)
    if doubtful:
        log.warning(
            "The last row of %s equals the sum of the rows above it, but its label is like "
            "theirs, so it is kept. If it is a total, leave it out by where.",
            listing(doubtful, most=3),
        )
    return totals


def with_totals_marked(frame: DataFrame, totals: Sequence[str]) -> DataFrame:
    if not totals:
        return frame
    is_total = col(SUBTOTAL).isin(*totals) & ~col(RULE).eqNullSafe(WHERE)
    return frame.withColumn(RULE, F.when(is_total, TOTALS).otherwise(col(RULE)))


@dataclass(frozen=True)
class Account:
    """What is left of a table after each rule in turn."""

    found: Input
    frame: DataFrame
    steps: Mapping[str, tuple[Size, Size]]
    undecided: int
    """Of the rows that fail `where`, those for which it is null."""

    @classmethod
    def of(cls, found: Input, frame: DataFrame, met: Collection[str] = _STEPS) -> "Account":
        """`met` has at least the rules that any row falls under. Each one costs time."""
        present = [name for name in found.table.names if name in frame.columns]
        firm = next((name for name in present if name in _FIRM_COLUMNS), None)
        value = next((name for name in present if name in _VALUE_COLUMNS), None)
        narrow = frame.select(RULE, *filter(None, (firm, value)))
        rules = [~col(RULE).eqNullSafe(rule) for rule in _STEPS if rule in met]
        left = sizes(narrow, rules, firm, value)
        edges = pairwise(accumulate((rule in met for rule in _STEPS), initial=0))
        steps = {rule: (left[a], left[b]) for rule, (a, b) in zip(_STEPS, edges, strict=True)}
        before, after = steps.pop(UNDECIDED)
        steps[WHERE] = (steps[WHERE][0], after)
        return cls(found, frame, steps, before.rows - after.rows)

    @property
    def rejected(self) -> DataFrame:
        return self.frame.where(col(RULE) == REJECTED)

    def dropped(self, rule: str) -> int:
        before, after = self.steps[rule]
        return before.rows - after.rows

    def record(self, flow: SampleFlow, how_read: str) -> None:
        name, read, where = self.found.table.name, self.steps[RULES[0]][0], self.found.source.where
        flow.record(name, "read", read, read, how_read)
        nulls = f"; null for {self.undecided:,} rows" * bool(self.undecided)
        for rule, (before, after) in self.steps.items():
            if self.dropped(rule) or rule == REJECTED or (rule == WHERE and where):
                flow.record(name, rule, before, after, f"{where}{nulls}" if rule == WHERE else None)

    def require_sound(self, limit: float) -> None:
        """Fails if too many rows are rejected, a key has different rows, or nothing is left."""
        table, heads_only = self.found.table, self.found.heads_only
        count, rows = self.dropped(REJECTED), self.steps[REJECTED][0].rows
        if count > (max(limit, _MOST_IN_A_HEAD) if heads_only else limit) * rows:
            raise self._too_many_rejected(count, rows, limit)
        if self.dropped(_CONFLICTS):
            raise self._conflict()
        if self.steps[_CONFLICTS][1].rows or heads_only:
            return
        if taking := [rule for rule in self.steps if self.dropped(rule)]:
            taken = listing(f"'{rule}' took {self.dropped(rule):,}" for rule in taking)
            cause = f" ({self._causes()[0][1]})" if count else ""
            fix = ".where" if WHERE in taking else " and its files"
            raise EmptySampleError(
                f"No rows of {table.name} are left: the step {taken}{cause}. Check "
                f"inputs.{table.name}{fix}."
            )
        if table.name not in _MAY_BE_EMPTY:
            raise EmptySampleError(
                f"{table.name} is empty: {self.found.groups[0].name} has a header but no rows. "
                f"Export it again, or correct inputs.{table.name}."
            )

    def announce(self) -> None:
        """The rows and the value that are kept, and why the rest went."""
        name, read, kept = self.found.table.name, self.steps[RULES[0]][0], self.steps[COPIES][1]

        def of_value(value: float) -> str:
            return f", {_percent(value / read.value)} of value" if read.value else ""

        which = "the first " * self.found.heads_only
        log.log(
            logging.INFO if kept.rows else logging.WARNING,
            f"{name}: kept {kept.rows:,} of {which}{read.rows:,} rows{of_value(kept.value or 0)}",
        )
        for rule, (before, after) in self.steps.items():
            if not (count := self.dropped(rule)):
                continue
            size = f"{count:,} row{'s' * (count > 1)} ({_percent(count / read.rows)})"
            size += of_value((before.value or 0) - (after.value or 0))
            if rule != REJECTED:
                log.info("%s: %s: %s", name, rule, size)
                continue
            causes = self._causes()
            shown = [causes[0], *(each for each in causes[1:] if each[1].startswith(_FLOW))]
            reasons = listing((f"{rows:,} × {reason}" for rows, reason, _, _ in shown), most=20)
            log.warning("%s: rejected %s. Commonest: %s. See rejected_rows.", name, size, reasons)
        if self.undecided:
            log.warning(
                f"{name}: where is null for {self.undecided:,} rows, as a value is missing, so "
                "they are left out too. To keep them, add `OR column IS NULL`."
            )

    def _causes(self) -> Sequence[tuple[int, str, str, str]]:
        """The commonest reasons with their rows, file and record. Each unknown flow is one."""
        reason = col(REASON)
        cause = F.when(reason.startswith(_FLOW), reason).otherwise(
            F.substring_index(reason, ": ", 1)
        )
        causes = (
            self.rejected.groupBy(cause.alias("cause"))
            .agg(F.count("*").alias("rows"), F.min(F.struct(REASON, FILE, RAW)).alias("example"))
            .orderBy(F.desc("rows"), "cause")
            .head(12)
        )
        return [(rows, *example) for _, rows, example in causes]

    def _too_many_rejected(self, count: int, rows: int, limit: float) -> InputError:
        name, causes = self.found.table.name, self._causes()
        lines = [f"{n:,} × {reason}, as in {file}: {raw[:200]}" for n, reason, file, raw in causes]
        heading = (
            f"{count:,} of the {'first ' * self.found.heads_only}{rows:,} rows of {name} "
            f"({count / rows:.1%}) were rejected, and max_rejected_share allows {100 * limit:g}%:"
        )
        has_flows = any(reason.startswith(_FLOW) for _, reason, _, _ in causes)
        return InputError(
            f"{bullets(heading, lines)}\nCorrect the rows or the keys under inputs.{name}"
            f"{' (flow_codes says what each flow is)' * has_flows}, leave the rows out by where, "
            f"or raise inputs.{name}.max_rejected_share to go on without them."
        )

    def _conflict(self) -> InputError:
        """Names the first key that has different rows, and the columns in which they differ."""
        table, rule = self.found.table, col(RULE)
        by = unique_by(self.frame, table)
        keys = self.frame.where(rule == _CONFLICTS).select(*by).distinct()
        first, count = keys.orderBy(*by).head(1)[0], keys.count()
        rows = self.frame.where(rule.isNull() | (rule == _CONFLICTS))
        for name in by:
            rows = rows.where(col(name).eqNullSafe(F.lit(first[name])))
        others = [name for name in self.frame.columns if name not in (*by, *BOOKKEEPING)]
        as_text = F.array(F.lit(""), *(col(name).cast("string") for name in others))
        versions = [row[0][1:] for row in rows.orderBy(DIGEST).select(as_text).head(20)]
        differing = [
            n for n, *values in zip(others, *versions, strict=True) if len(set(values)) > 1
        ]
        key = ", ".join(f"{name} {first[name]}" for name in by)
        more = f" ({count:,} keys have such duplicates)" if count > 1 else ""
        return InputError(
            f"{table.name} must have one row for each {' and '.join(by)}, but {key} has "
            f"duplicate rows that differ in {listing(differing)}{more}. Keep one row for each key "
            f"in the source, or choose between them by inputs.{table.name}.where."
        )


def _percent(share: float) -> str:
    """Never 0% or 100% for what is not quite that."""
    shown = f"{share:.1%}"
    is_rounded = shown in ("0.0%", "100.0%") and min(abs(share), abs(share - 1)) > 1e-9
    return ("under 0.1%" if share < 0.5 else "nearly 100%") if is_rounded else shown
