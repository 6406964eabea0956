"""The ingest job."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce

from pyspark.sql import DataFrame

from ...lake.sources.tables import spark_errors
from ...schemas.common import REJECTED_ROWS
from ...schemas.errors import InputError, MarkuplakeError, bullets
from ...schemas.source import Source
from ..shared.context import Context
from ..shared.frames import from_rows
from ..shared.sample_flow import SampleFlow
from .classes import classified_products
from .concordance import with_families
from .inspection import NO_NEEDS, Needs, inspect
from .tables import read_table
from .world_bank import side_by_side


@dataclass(frozen=True)
class IngestResult:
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
    inputs, conventions, errors = inspect(sources, needs, context.spark)
    if errors:
        raise _as_one(errors)
    flow = SampleFlow("ingest")
    tables, rejected = {}, [from_rows(context.spark, REJECTED_ROWS, [])]
    for name, found in inputs.items():
        if not found.batches:
            continue  # products, given only by classification files
        context.progress(f"Reading {name}")
        own_limit = found.source.max_rejected_share
        limit = max_rejected_share if own_limit is None else own_limit
        with spark_errors(f"inputs.{name}", "Check that its files are whole and readable"):
            read = read_table(found, conventions, limit, flow, context)
        tables[name] = read.kept
        rejected += [] if read.rejected is None else [read.rejected]
        if found.source.layout == "world_bank":
            tables[name] = side_by_side(read.kept, found.source, found.needs, flow, context)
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


def _as_one(errors: Sequence[MarkuplakeError]) -> MarkuplakeError:
    if len(errors) == 1:
        return errors[0]
    return InputError(bullets(f"The inputs have {len(errors)} problems:", map(str, errors)))
