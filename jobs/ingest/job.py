"""The ingest job: reads each input into its declared table, and accounts for every row.

`inspection` looks at the heads of the files, `reading` parses all their rows, and `products` and
`world_bank` complete the tables that are made from several files.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce

from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as F

from ...lake.sources.spark_sources import spark_errors
from ...schemas.common import REJECTED_ROWS
from ...schemas.errors import InputError, MarkuplakeError, bullets, listing
from ...schemas.inputs import FILE, ONE_ROW_PER_KEY, RAW
from ...schemas.source import Source
from ...schemas.table import Table
from ...udfs.ingest.binding import missing_columns
from ...udfs.ingest.parser import REASON, REJECTED, RULE, RULES
from ...udfs.ingest.plan import Conventions
from ..shared.context import Context
from ..shared.frames import col, from_rows
from ..shared.sample_flow import SampleFlow, sizes
from .inspection import NO_NEEDS, Input, Needs, inspect
from .products import classified_products, with_families
from .reading import parsed_rows
from .world_bank import side_by_side

COPIES = "drop exact copies"
_CONFLICTS = "conflicts"
_BOOKKEEPING = (RULE, REASON, FILE, RAW)
_VALUE_COLUMNS = ("value", "revenue", "sales")


@dataclass(frozen=True)
class IngestResult:
    """The input tables by name, the rows that could not be read, and the count of every step."""

    tables: dict[str, DataFrame]
    rejected_rows: DataFrame
    sample_flow: DataFrame


def ingest(
    sources: Mapping[str, Source],
    context: Context,
    *,
    max_rejected_share: float,
    needs: Needs = NO_NEEDS,
) -> IngestResult:
    """Each source as its declared table. Every row has been read by the time this returns.

    `needs` names, by table, the columns that must be there besides the keys.
    """
    # The heads of all the files come first, so that every problem is reported at once.
    inputs, conventions, errors = inspect(sources, needs, context.spark)
    if errors:
        raise _as_one(errors)

    flow = SampleFlow("ingest")
    tables, rejected = {}, [from_rows(context.spark, REJECTED_ROWS, [])]
    for name, found in inputs.items():
        if not found.groups:
            continue  # products, given only by classification files
        context.progress(f"Reading {name}")
        own_limit = found.source.max_rejected_share
        limit = max_rejected_share if own_limit is None else own_limit
        with spark_errors(f"inputs.{name}", "Check that its files are whole and readable"):
            tables[name], unread = _read_table(found, conventions, limit, flow, context)
        rejected += [] if unread is None else [unread]
        if found.source.layout == "world_bank":
            tables[name] = side_by_side(tables[name], found.source, found.needs, flow, context)

    # Classes go by the codes as they were traded, so they come before families replace those.
    if "products" in inputs and (classes := inputs["products"].classes):
        context.progress("Classifying products")
        tables["products"] = classified_products(tables, classes, flow, context.spark)
    if "concordance" in tables:
        context.progress("Joining product codes into families")
        tables |= with_families(tables, flow, context.spark)
    tables = {name: tables[name] for name in sources}
    return IngestResult(
        tables, reduce(lambda a, b: a.unionByName(b), rejected), flow.frame(context.spark)
    )


def _read_table(
    found: Input, conventions: Conventions, limit: float, flow: SampleFlow, context: Context
) -> tuple[DataFrame, DataFrame | None]:
    """The rows that are kept, and those for `rejected_rows` if there are any."""
    table = found.table
    frame, how_read = parsed_rows(found, conventions, context)
    _require_times(found, frame)
    # The World Bank's files have a row for each indicator until they are put side by side.
    if table.name in ONE_ROW_PER_KEY and found.source.layout != "world_bank":
        frame = _with_repeats_marked(frame, table)
    frame = context.materialise(frame)

    # One pass counts what is left after each rule in turn.
    rules = (*RULES, COPIES, _CONFLICTS)
    left = sizes(frame, [~col(RULE).eqNullSafe(rule) for rule in rules], *_measures(frame, table))
    dropped = {rule: left[at].rows - left[at + 1].rows for at, rule in enumerate(rules)}
    flow.record(table.name, "read", left[0], left[0], how_read)
    for at, rule in enumerate(rules):
        if dropped[rule] or rule == REJECTED:
            flow.record(table.name, rule, left[at], left[at + 1])

    rejected = frame.where(col(RULE) == REJECTED)
    candidates = left[rules.index(REJECTED)].rows
    if dropped[REJECTED] > limit * candidates:
        raise _too_many_rejected(rejected, table, dropped[REJECTED], candidates, limit)
    if dropped[_CONFLICTS]:
        raise _conflict_error(frame.where(col(RULE).isNull() | (col(RULE) == _CONFLICTS)), table)
    kept = frame.where(col(RULE).isNull()).drop(*_BOOKKEEPING)
    return kept, _as_rejected_rows(rejected, table) if dropped[REJECTED] else None


def _require_times(found: Input, frame: DataFrame) -> None:
    """A column of times stands in for a month or date only if it proves to have one."""
    for name in {"month", "date"}.intersection(found.needs).difference(frame.columns):
        group = found.groups[0]
        (cause,) = missing_columns([name], group.fragments[0].header, found.table, found.source)
        raise InputError(f"{group.name} {cause}")


def _unique_by(frame: DataFrame, table: Table) -> list[str]:
    """The table's keys, and any finer time that the source gives."""
    finer = (name for name in ("month", "date") if name in table.names and name in frame.columns)
    return [*table.keys, *finer]


def _with_repeats_marked(frame: DataFrame, table: Table) -> DataFrame:
    """Of the rows with one key, those that tie with an earlier one are copies; others conflict."""
    # Adding zero turns -0.0 into 0.0, which Sail would rank apart.
    values = [
        col(name) + 0.0 if kind in ("float", "double") else col(name)
        for name, kind in frame.dtypes
        if name not in _BOOKKEEPING
    ]
    ordered = Window.partitionBy(RULE, *_unique_by(frame, table)).orderBy(*values)
    rank = F.rank().over(ordered)
    repeat = F.when(F.row_number().over(ordered) > rank, COPIES).when(rank > 1, _CONFLICTS)
    return frame.withColumn(RULE, F.coalesce(col(RULE), repeat))


def _measures(frame: DataFrame, table: Table) -> tuple[str | None, str | None]:
    """The columns that `sample_flow` counts as the table's firms and value."""
    present = [name for name in table.names if name in frame.columns]
    return (
        next((name for name in present if name in ("firm_id", "seller_id")), None),
        next((name for name in present if name in _VALUE_COLUMNS), None),
    )


def _as_rejected_rows(rejected: DataFrame, table: Table) -> DataFrame:
    return rejected.select(
        F.lit(table.name).alias("table_name"),
        col(FILE).alias("source_file"),
        col(RAW).alias("raw_record"),
        col(REASON).alias("reason"),
    )


def _as_one(errors: Sequence[MarkuplakeError]) -> MarkuplakeError:
    if len(errors) == 1:
        return errors[0]
    return InputError(bullets(f"The inputs have {len(errors)} problems:", map(str, errors)))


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


def _conflict_error(frame: DataFrame, table: Table) -> InputError:
    """Names the first key that has different rows, and the columns in which they differ."""
    by = _unique_by(frame, table)
    others = [name for name in frame.columns if name not in (*by, *_BOOKKEEPING)]
    versions = [  # a null is a version too
        (F.count_distinct(col(name)) + F.max(col(name).isNull().cast("int"))).alias(f"n{at}")
        for at, name in enumerate(others)
    ]
    keys = frame.groupBy(*by).agg(*versions)
    keys = keys.where(F.greatest(F.lit(0), *(f"n{at}" for at in range(len(others)))) > 1)
    first = keys.orderBy(*by).head(1)[0]
    key = ", ".join(f"{name} {first[name]}" for name in by)
    differing = [name for at, name in enumerate(others) if first[f"n{at}"] > 1]
    count = keys.count()
    more = f" ({count:,} keys have such duplicates)" if count > 1 else ""
    return InputError(
        f"{table.name} must have one row for each {' and '.join(by)}, but {key} has "
        f"duplicate rows that differ in {listing(differing)}{more}. Keep one row for each key "
        "in the source."
    )
