"""The ingest job: reads each input into its declared table, and accounts for every row.

`inspection` looks at the heads of the files, `reading` parses all their rows, `accounting` counts
them, and `products` and `rates` complete the tables that are made from several files.
"""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from ...lake.sources.spark_sources import spark_errors
from ...schemas.common import REJECTED_ROWS
from ...schemas.errors import InputError, MarkuplakeError, bullets, listing
from ...schemas.inputs import FILE, ONE_ROW_PER_KEY, RAW
from ...schemas.layouts import QUOTED
from ...schemas.source import Source
from ...schemas.table import Table
from ...udfs.ingest.binding import missing_columns
from ...udfs.ingest.parser import BOOKKEEPING, REASON, REJECTED, RULE, SUBTOTAL, TOTALS
from ...udfs.ingest.plan import Conventions
from ..shared.context import Context
from ..shared.frames import col, from_rows
from ..shared.sample_flow import SampleFlow
from .accounting import (
    Account,
    counted_columns,
    totals_among,
    with_repeats_marked,
    with_totals_marked,
)
from .inspection import NO_NEEDS, Input, Needs, inspect
from .matching import Match, matches, misspelt_labels
from .products import classified_products, with_families
from .rates import by_country, name_jumps, side_by_side
from .reading import parsed_rows

log = logging.getLogger("markuplake")


@dataclass(frozen=True)
class IngestResult:
    """The input tables by name, the rows that could not be read, and the count of every step."""

    tables: dict[str, DataFrame]
    rejected_rows: DataFrame
    sample_flow: DataFrame
    matches: Sequence[Match] = ()
    in_part: Sequence[str] = ()
    """In a trial, the tables that hold only the first rows of each file."""


def ingest(
    sources: Mapping[str, Source],
    context: Context,
    *,
    max_rejected_share: float,
    needs: Needs = NO_NEEDS,
    trial: bool = False,
) -> IngestResult:
    """Each source as its declared table. Every row has been read by the time this returns.

    `needs` names, by table, the columns that must be there besides the keys. A `trial` reads only
    the heads of a large input's files, and goes on after an input fails, to report them all.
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
        for warning in found.warnings:
            log.warning("%s: %s", name, warning)
        found.heads_only = trial and not found.is_small
        own_limit = found.source.max_rejected_share
        limit = max_rejected_share if own_limit is None else own_limit
        fix = "Check that its files are whole and readable"
        try:
            with spark_errors(
                f"inputs.{name}", fix + ", and its SQL" * bool(found.source.expressions)
            ):
                tables[name], unread = _read_table(found, conventions, limit, flow, context)
            rejected += [] if unread is None else [unread]
            if name == "exchange_rates" and not found.heads_only:
                tables[name] = _as_rates(tables[name], found, flow, context)
        except MarkuplakeError as error:
            if not trial:
                raise
            errors.append(error)
    if errors:
        raise _as_one(errors)

    # Classes go by the codes as they were traded, so they come before families replace those.
    if "products" in inputs and (classes := inputs["products"].classes):
        context.progress("Classifying products")
        tables["products"] = classified_products(tables, classes, flow, context.spark)
    if "concordance" in tables:
        context.progress("Joining product codes into families")
        tables |= with_families(tables, flow, context.spark)
    tables = {name: tables[name] for name in sources}
    in_part = [name for name, found in inputs.items() if found.heads_only]
    matched = [each for each in matches(tables) if each.reference.split(".")[0] not in in_part]
    _announce(matched, flow)
    if alike := misspelt_labels(tables):
        log.warning(
            "These labels differ only in case or punctuation, and count as different: %s. If they "
            "are the same, write them alike, which derive can do.",
            listing(" and ".join(map(repr, each)) for each in alike),
        )
    unread = reduce(lambda one, other: one.unionByName(other), rejected)
    return IngestResult(tables, unread, flow.frame(context.spark), matched, in_part)


def _read_table(
    found: Input, conventions: Conventions, limit: float, flow: SampleFlow, context: Context
) -> tuple[DataFrame, DataFrame | None]:
    """The rows that are kept, and those for `rejected_rows` if there are any."""
    table = found.table
    parsed = parsed_rows(found, conventions, context)
    _require_times(found, parsed.schema.names)
    # The World Bank's files have a row for each indicator until they are put side by side.
    is_keyed = table.name in ONE_ROW_PER_KEY and found.source.layout != "world_bank"
    # Then only a few columns pass through the engine. Sail fails on a filtered union of such
    # frames inside another union, so several groups of files are materialised as one.
    if parsed.is_stored and len(parsed.sources) == 1 and not is_keyed:
        totals = totals_among(parsed.marks(SUBTOTAL))
        frame = with_totals_marked(parsed.ledger(counted_columns(table)), totals)
        account = Account.of(found, frame, {*parsed.marks(RULE), *[TOTALS] * bool(totals)})
        kept = parsed.kept(totals)
    else:
        frame = with_repeats_marked(parsed.rows(), table) if is_keyed else parsed.rows()
        frame = context.materialise(frame)
        ends = frame.select(SUBTOTAL).dropna().collect() if SUBTOTAL in frame.columns else []
        frame = with_totals_marked(frame, totals_among(row[0] for row in ends))
        account, kept = Account.of(found, frame), frame.where(col(RULE).isNull()).drop(*BOOKKEEPING)

    account.record(flow, parsed.how_read)
    account.require_sound(limit)
    account.announce()
    for warning in parsed.warnings * (found.source.layout != "world_bank"):  # which lists regions
        log.warning("%s: %s", table.name, warning)
    return kept, _as_rejected_rows(account.rejected, table) if account.dropped(REJECTED) else None


def _as_rates(frame: DataFrame, found: Input, flow: SampleFlow, context: Context) -> DataFrame:
    if found.source.layout == "world_bank":
        frame = side_by_side(frame, found.source, found.needs, flow, context)
    elif found.source.layout in QUOTED:
        frame = by_country(frame, found.source, flow, context)
    name_jumps(frame, flow)
    return frame


def _announce(matched: Sequence[Match], flow: SampleFlow) -> None:
    """Says what a join would lose. Most firms trade with some that have no accounts."""
    for each in matched:
        if each.rows_found < each.rows:
            is_suspect = each.cause or not each.rows_found or each.column.endswith(".country")
            log.log(logging.WARNING if is_suspect else logging.INFO, "%s", each)
        if each.cause:
            step = f"look for its codes in {each.reference}"
            flow.note(each.column.split(".")[0], step, f"{each.summary}. {each.cause}")


def _require_times(found: Input, names: Sequence[str]) -> None:
    """A column of times stands in for a month or date only if it proves to have one."""
    for name in {"month", "date"}.intersection(found.needs).difference(names):
        group = found.groups[0]
        (cause,) = missing_columns([name], group.fragments[0].header, found.table, found.source)
        raise InputError(f"{group.name} {cause}")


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
