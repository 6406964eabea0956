"""Attaches Rauch's classes and end uses to the table of products."""

from collections.abc import Callable, Mapping
from typing import Any

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from ...lake.sources.piece import Request
from ...lake.sources.survey import survey
from ...schemas.errors import InputError, LimitError
from ...schemas.inputs import PRODUCTS
from ...schemas.source import Source, is_uri
from ...schemas.table import Column, Table
from ...udfs.ingest import classifications
from ..shared.frames import col, from_rows
from ..shared.sample_flow import SampleFlow, Size

Classes = Mapping[str, Mapping[str, str]]
"""For each column to attach, its value by six-digit HS code."""

_LARGEST_FILE = 32 << 20
_HS6 = "hs 6"


def read_classes(source: Source, spark: SparkSession | None) -> Classes:
    """The classes in the files that a source names; none if they need a session that is absent."""
    if spark is None and any(map(is_uri, source.classifications.values())):
        return {}

    def read(key: str, parse: Callable[..., dict[str, str]], *more: Any) -> dict[str, str]:
        at = f"inputs.products.{key}"
        file = Source.model_validate({"path": source.classifications[key]})
        names = classifications.HEADER_NAMES
        found = survey(Request(at, file, names, (), _LARGEST_FILE, "conversion"), spark)
        for error in found.errors:
            raise type(error)(str(error).replace(f"{at}.path", at))
        piece, *others = found.pieces
        if others or not (piece.complete or piece.row_count):
            raise LimitError(
                f"{at} must be one table of under {_LARGEST_FILE >> 20} MB. Correct it."
            )
        try:
            return parse(piece.header, piece.rows, *more)
        except InputError as error:
            raise InputError(f"{at}: {piece.name} {error}") from None

    classes = {}
    if source.rauch:
        by_sitc = read("rauch", classifications.rauch_by_sitc, source.rauch_version)
        classes["rauch"] = read("hs_to_sitc", classifications.rauch_by_hs, by_sitc)
    if source.hs_to_bec:
        codes = read("hs_to_bec", classifications.bec_by_hs)
        classes["bec"] = {hs: classifications.end_use(code) for hs, code in codes.items()}
        classes["bec_code"] = codes
    return classes


def classified_products(
    tables: Mapping[str, DataFrame], classes: Classes, flow: SampleFlow, spark: SparkSession
) -> DataFrame:
    """The listed and the traded products with their classes. A class that was given stays."""
    codes = sorted({hs for by_hs in classes.values() for hs in by_hs})
    columns = [_HS6, *(f"new {name}" for name in classes)]
    rows = (
        {_HS6: hs, **{f"new {n}": by_hs.get(hs) for n, by_hs in classes.items()}} for hs in codes
    )
    lookup = from_rows(spark, Table("", "", tuple(Column(n, "string", "") for n in columns)), rows)

    products = tables.get("products")
    before = Size(0) if products is None else flow.size("products")
    if "customs" in tables:
        traded = tables["customs"].select("product").distinct()
        products = traded if products is None else products.join(traded, "product", "full")
    if products is None:
        products = lookup.select(col(_HS6).alias("product"))
    first_six = F.regexp_extract("product", "^([0-9]{6})[0-9]{0,6}$", 1)
    joined = products.join(F.broadcast(lookup), first_six == col(_HS6), "left")
    given = {name.lower(): col(name).cast("string") for name in products.columns}
    attached = {
        name: F.coalesce(given.get(name, F.lit(None)), col(f"new {name}")) for name in classes
    }
    frame = joined.withColumns(attached).drop(*columns)

    total, *classified = frame.agg(F.count("*"), *map(F.count, classes)).collect()[0]
    found = [f"{count:,} have {name}" for name, count in zip(classes, classified, strict=True)]
    flow.record(
        "products", "add traded products and their classes", before, Size(total), ", ".join(found)
    )
    declared = [name for name in PRODUCTS.names if name in frame.columns]
    return frame.select(*map(col, dict.fromkeys([*declared, *frame.columns])))
