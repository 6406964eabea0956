"""Reads one input table, and accounts for each of its rows."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial, reduce

import pyarrow as pa
from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as F

from ...lake.sources.text import scanned
from ...schemas.errors import InputError, bullets, listing
from ...schemas.inputs import FILE, ONE_ROW_PER_KEY, RAW
from ...schemas.source import is_uri
from ...schemas.table import Table
from ...udfs.ingest.binding import missing_columns
from ...udfs.ingest.parser import REASON, REJECTED, RULE, RULES, Columns, parse
from ...udfs.ingest.plan import Conventions, Plan, decide
from ...udfs.ingest.typed import common_schema, conformed, is_numeric
from ..shared.context import Context
from ..shared.frames import col
from ..shared.sample_flow import SampleFlow, sizes
from .batches import Batch, Input, batches_of
from .reading import Reader

COPIES = "drop exact copies"
_CONFLICTS = "conflicts"
_BOOKKEEPING = (RULE, REASON, FILE, RAW)
_VALUE_COLUMNS = ("value", "revenue", "sales")


@dataclass(frozen=True)
class ReadTable:
    kept: DataFrame
    rejected: DataFrame | None


def read_table(
    found: Input, conventions: Conventions, limit: float, flow: SampleFlow, context: Context
) -> ReadTable:
    table = found.table
    pieces = [p for batch in found.batches for p in batch.pieces]
    pieces = [
        piece if is_uri(piece.file.path) else scanned(piece, found.request) for piece in pieces
    ]
    batches = batches_of(found, pieces)
    readers = [Reader.of(batch, context) for batch in batches]
    plans = [_plan(found, conventions, reader) for reader in readers]
    frame = _parsed(found, conventions, readers, plans)
    _require_needs(found, frame)
    if table.name in ONE_ROW_PER_KEY and found.source.layout != "world_bank":
        frame = _with_repeats_marked(frame, table)
    frame = context.materialise(frame)

    rules = (*RULES, COPIES, _CONFLICTS)
    counted = sizes(frame, [~col(RULE).eqNullSafe(rule) for rule in rules], *measures(frame, table))
    dropped = {rule: counted[at].rows - counted[at + 1].rows for at, rule in enumerate(rules)}
    flow.record(table.name, "read", counted[0], counted[0], _how_read(batches, plans))
    for at, rule in enumerate(rules):
        if dropped[rule] or rule == REJECTED:
            flow.record(table.name, rule, counted[at], counted[at + 1])
    rejected = frame.where(col(RULE) == REJECTED)
    candidates = counted[rules.index(REJECTED)].rows
    if dropped[REJECTED] > limit * candidates:
        raise _too_many_rejected(rejected, table, dropped[REJECTED], candidates, limit)
    if dropped[_CONFLICTS]:
        raise conflict_error(frame.where(col(RULE).isNull() | (col(RULE) == _CONFLICTS)), table)
    return ReadTable(
        frame.where(col(RULE).isNull()).drop(*_BOOKKEEPING),
        _as_rejected_rows(rejected, table) if dropped[REJECTED] else None,
    )


def measures(frame: DataFrame, table: Table) -> tuple[str | None, str | None]:
    """The columns that `sample_flow` counts as the table's firms and value."""
    present = [name for name in table.names if name in frame.columns]
    return (
        next((name for name in present if name in ("firm_id", "seller_id")), None),
        next((name for name in present if name in _VALUE_COLUMNS), None),
    )


def conflict_error(frame: DataFrame, table: Table) -> InputError:
    """Names the first key that has different rows, and the columns in which they differ."""
    others = [name for name in frame.columns if name not in (*table.keys, *_BOOKKEEPING)]
    versions = [
        F.count_distinct(F.struct(col(name))).alias(f"n{at}") for at, name in enumerate(others)
    ]
    keys = frame.groupBy(*table.keys).agg(*versions)
    keys = keys.where(F.greatest(F.lit(0), *(f"n{at}" for at in range(len(others)))) > 1)
    first = keys.orderBy(*table.keys).head(1)[0]
    key = ", ".join(f"{name} {first[name]}" for name in table.keys)
    differing = [name for at, name in enumerate(others) if first[f"n{at}"] > 1]
    count = keys.count()
    more = f" ({count:,} keys have such duplicates)" if count > 1 else ""
    return InputError(
        f"{table.name} must have one row for each {' and '.join(table.keys)}, but {key} has "
        f"duplicate rows that differ in {listing(differing)}{more}. Keep one row for each key "
        "in the source."
    )


def _plan(found: Input, conventions: Conventions, reader: Reader) -> Plan:
    batch = reader.batch
    plan = decide(reader.profile(), found.setting(batch, conventions))
    if problems := [f"{batch.name}: {problem}" for problem in plan.problems]:
        raise InputError(
            bullets("The input is unclear:", problems) if problems[1:] else problems[0]
        )
    return plan


def _parsed(
    found: Input, conventions: Conventions, readers: Sequence[Reader], plans: Sequence[Plan]
) -> DataFrame:
    """The rows of all the files, with the declared columns first."""
    extras = _extra_types(readers, plans)
    parsers = {
        at: partial(
            parse,
            binding=reader.batch.binding,
            plan=plan,
            setting=found.setting(reader.batch, conventions),
            extras=extras,
        )
        for at, (reader, plan) in enumerate(zip(readers, plans, strict=True))
    }
    shapes = [parsers[at](reader.no_rows) for at, reader in enumerate(readers)]
    schema = common_schema(shapes, first=found.table.names)

    def whole(parser: Callable[[Columns], Columns], columns: Columns) -> pa.Table:
        return conformed(parser(columns), schema)

    frames = (
        reader.frame(partial(whole, parsers[at]), schema) for at, reader in enumerate(readers)
    )
    return reduce(lambda one, other: one.union(other), frames)


def _extra_types(readers: Sequence[Reader], plans: Sequence[Plan]) -> dict[str, str]:
    """The type of each extra text column that holds only numbers in every file."""
    kinds: dict[str, set[str]] = {}
    for reader, plan in zip(readers, plans, strict=True):
        for name in reader.batch.binding.names:
            stored = reader.no_rows[name].type
            kind = plan.extras.get(name, "double" if is_numeric(stored) else "string")
            kinds.setdefault(name, set()).add(kind)
    return {
        name: "double" if "double" in found else "bigint"
        for name, found in kinds.items()
        if "string" not in found and found != {"void"}
    }


def _require_needs(found: Input, frame: DataFrame) -> None:
    """A date stands in for the month only if it proves to have one."""
    if "month" in found.needs and "month" not in frame.columns:
        batch = found.batches[0]
        (cause,) = missing_columns(["month"], batch.pieces[0].header, found.table, found.source)
        raise InputError(f"{batch.name} {cause}")


def _with_repeats_marked(frame: DataFrame, table: Table) -> DataFrame:
    # Adding zero turns -0.0 into 0.0, which Sail would rank apart.
    values = [
        col(name) + 0.0 if kind in ("float", "double") else col(name)
        for name, kind in frame.dtypes
        if name not in _BOOKKEEPING
    ]
    ordered = Window.partitionBy(RULE, *table.keys).orderBy(*values)
    rank = F.rank().over(ordered)
    repeat = F.when(F.row_number().over(ordered) > rank, COPIES).when(rank > 1, _CONFLICTS)
    return frame.withColumn(RULE, F.coalesce(col(RULE), repeat))


def _how_read(batches: Sequence[Batch], plans: Sequence[Plan]) -> str:
    pieces = [piece for batch in batches for piece in batch.pieces]
    renamed: Mapping[str, str] = {k: v for b in batches for k, v in b.binding.renamed.items()}
    notes = [
        f"from {listing((piece.name for piece in pieces), most=3)}",
        *(note for piece in pieces for note in piece.notes),
        *("a row is one cell of a column for a year" for b in batches if b.binding.years),
        *(note for plan in plans for note in plan.notes),
        *(f"column '{theirs}' is stored as {ours}" for theirs, ours in renamed.items()),
    ]
    return "; ".join(dict.fromkeys(notes))


def _as_rejected_rows(rejected: DataFrame, table: Table) -> DataFrame:
    return rejected.select(
        F.lit(table.name).alias("table_name"),
        col(FILE).alias("source_file"),
        col(RAW).alias("raw_record"),
        col(REASON).alias("reason"),
    )


def _too_many_rejected(
    rejected: DataFrame, table: Table, count: int, rows: int, limit: float
) -> InputError:
    causes = (
        rejected.groupBy(F.substring_index(col(REASON), ": ", 1).alias("cause"))
        .agg(F.count("*").alias("rows"), F.min(F.struct(REASON, FILE, RAW)).alias("example"))
        .orderBy(F.desc("rows"), "cause")
        .head(5)
    )
    lines = [
        f"{rows:,} × {reason}, as in {file}: {raw[:200]}" for _, rows, (reason, file, raw) in causes
    ]
    heading = (
        f"{count:,} of the {rows:,} rows of {table.name} ({count / rows:.1%}) were rejected, and "
        f"max_rejected_share allows {100 * limit:g}%:"
    )
    return InputError(
        f"{bullets(heading, lines)}\nCorrect the rows or the keys under inputs.{table.name}, or "
        f"raise inputs.{table.name}.max_rejected_share to go on without them."
    )
