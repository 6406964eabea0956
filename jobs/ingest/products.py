"""Gives products their Rauch classes and end uses, and codes that stay the same over time."""

from collections.abc import Callable, Mapping
from typing import Any

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from ...lake.sources.discovery import read_heads
from ...lake.sources.fragments import Request
from ...schemas.errors import InputError, LimitError
from ...schemas.inputs import INPUT_TABLES, PRODUCTS
from ...schemas.source import Source, is_uri
from ...schemas.table import Column, Table
from ...udfs.ingest import nomenclatures
from ...udfs.ingest.binding import ORIGINAL_PRODUCT
from ...udfs.ingest.nomenclatures import LATEST, families
from ..shared.frames import col, from_rows, min_by
from ..shared.sample_flow import SampleFlow, Size

Classes = Mapping[str, Mapping[str, str]]
"""For each column to attach, its value by six-digit HS code."""

_LARGEST_FILE = 32 << 20  # a choice: a classification is read whole on the driver
_HS6 = "hs 6"

MOST_REVISIONS = 2_000_000  # a choice: the families are found on the driver
_FAMILIES_STEP = "join product codes into families"

_CLASSES = ("differentiation", "rauch", "bec", "bec_code")
# The spaces keep these names apart from every column of a table.
_SPELLS = Table(
    "spells",
    "",
    (
        Column("spell code", "string", ""),
        Column("spell first_year", "int", ""),
        Column("spell last_year", "int", ""),
        Column("spell family", "string", ""),
    ),
)


def read_classes(source: Source, spark: SparkSession | None) -> Classes:
    """The classes in the files that a source names; none if they need a session that is absent."""
    if spark is None and any(map(is_uri, source.classifications.values())):
        return {}

    def read(key: str, parse: Callable[..., dict[str, str]], *more: Any) -> dict[str, str]:
        at = f"inputs.products.{key}"
        file = Source.model_validate({"path": source.classifications[key]})
        names = nomenclatures.HEADER_NAMES
        found = read_heads(Request(at, file, names, (), _LARGEST_FILE, "conversion"), spark)
        for error in found.errors:
            raise type(error)(str(error).replace(f"{at}.path", at))
        fragment, *others = found.fragments
        if others or not (fragment.complete or fragment.row_count):
            raise LimitError(
                f"{at} must be one table of under {_LARGEST_FILE >> 20} MB. Correct it."
            )
        try:
            return parse(fragment.header, fragment.rows, *more)
        except InputError as error:
            raise InputError(f"{at}: {fragment.name} {error}") from None

    classes = {}
    if source.rauch:
        by_sitc = read("rauch", nomenclatures.rauch_by_sitc, source.rauch_version)
        classes["rauch"] = read("hs_to_sitc", nomenclatures.rauch_by_hs, by_sitc)
    if source.hs_to_bec:
        codes = read("hs_to_bec", nomenclatures.bec_by_hs)
        classes["bec"] = {hs: nomenclatures.end_use(code) for hs, code in codes.items()}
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


def with_families(
    tables: Mapping[str, DataFrame], flow: SampleFlow, spark: SparkSession
) -> dict[str, DataFrame]:
    """The tables that have a product, with its family's code and `original_product`."""
    if flow.size("concordance").rows > MOST_REVISIONS:
        raise LimitError(
            f"The concordance has over {MOST_REVISIONS:,} rows, which is the limit. Keep only "
            "the codes that change."
        )
    revisions = tables["concordance"].select("old_product", "new_product", "year").collect()
    moved = [spell for spell in families(map(tuple, revisions)) if spell.family != spell.code]
    rows = ({f"spell {field}": value for field, value in vars(spell).items()} for spell in moved)
    spells = F.broadcast(from_rows(spark, _SPELLS, rows))

    joined = {}
    for name, frame in tables.items():
        if "product" not in INPUT_TABLES[name].names:
            continue
        frame, before = _recoded(frame, name, spells), flow.size(name)
        changed = frame.where(F.col("product") != F.col(ORIGINAL_PRODUCT)).count()
        note = f"{changed:,} rows take another code of their family"
        if moved and not changed:
            note += ": check that the concordance has codes of the same length as this table"
        joined[name] = _one_row_a_family(frame) if name == "products" else frame
        after = Size(joined[name].count()) if name == "products" else before
        flow.record(name, _FAMILIES_STEP, before, after, note)
    return joined


def _recoded(frame: DataFrame, name: str, spells: DataFrame) -> DataFrame:
    if name == "products":
        year = F.lit(LATEST)  # a list without years describes each code's latest meaning
    else:
        year = F.substring("period", 1, 4).cast("int") if name == "sales" else F.col("year")
    in_force = year.between(col("spell first_year"), col("spell last_year"))
    return (
        frame.join(spells, (F.col("product") == col("spell code")) & in_force, "left")
        .withColumn(ORIGINAL_PRODUCT, F.col("product"))
        .withColumn("product", F.coalesce(col("spell family"), F.col("product")))
        .drop(*_SPELLS.names)
    )


def _one_row_a_family(products: DataFrame) -> DataFrame:
    """A family has the classes on which its members agree, and its first member's other values."""
    rank = (F.col("product") != F.col(ORIGINAL_PRODUCT), F.col(ORIGINAL_PRODUCT))
    merged = [
        F.when(F.min(name) == F.max(name), F.min(name))
        if name in _CLASSES
        else min_by(col(name), *rank)
        for name in products.columns[1:]
    ]
    return products.groupBy("product").agg(*merged).toDF(*products.columns)
