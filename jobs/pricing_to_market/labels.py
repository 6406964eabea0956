"""Gives each export record its variety and the classes that the splits use."""

from collections.abc import Mapping

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from ...schemas.errors import InputError, suggest
from ...schemas.jobs.pricing_to_market.options import (
    CLASSES,
    PANEL_DIMENSIONS,
    PricingToMarketOptions,
)
from ...schemas.jobs.pricing_to_market.tables import VARIETY
from ...udfs.pricing_to_market.block import USABLE
from ...udfs.shared.sample_flow import PASSED
from ..shared.frames import SPACE, col, null_if, text
from .vocabulary import OWNERSHIP_GROUPS, OWNERSHIP_NOISE, UNIT_CLASSES

_DERIVED = ("period", "size", *PANEL_DIMENSIONS)


def label_names(options: PricingToMarketOptions) -> list[str]:
    own = [name for name in options.dimensions if name not in (*_DERIVED, *CLASSES)]
    return [*CLASSES, *own]


def label(
    records: DataFrame, passed: Column, products: DataFrame | None, options: PricingToMarketOptions
) -> DataFrame:
    """`PASSED`, country, year, value, quantity, and the keys and labels that the data give."""
    names = [name for name in label_names(options) if name != "size"]
    if products is not None:
        wanted = [n for n in names if n in products.columns and n not in records.columns]
        records = _with_product_columns(records, products, wanted) if wanted else records
    _require_dimensions(records, products, options)

    given = set(records.columns)
    columns = {name: text(records, name) for name in names if name in given}
    if "differentiation" in given:
        columns["differentiation"] = F.lower(columns["differentiation"])
    if "unit" in given:
        unit = null_if(F.lower(F.regexp_replace("unit", SPACE, "")), "")
        records = records.withColumn("unit", unit)
        by_unit = _built_in("unit", UNIT_CLASSES)
        for name, kind in options.unit_classes.items():
            by_unit = F.when(F.col("unit") == "".join(name.lower().split()), kind).otherwise(
                by_unit
            )
        own = columns.get("differentiation", F.lit(None))
        columns |= {"unit": F.col("unit"), "differentiation": F.coalesce(own, by_unit)}
    if "ownership" in given:
        registration = F.regexp_replace(F.lower(columns["ownership"]), OWNERSHIP_NOISE, "")
        records = records.withColumn("_registration", registration)
        group = _built_in("_registration", OWNERSHIP_GROUPS)
        columns["ownership"] = F.coalesce(group, columns["ownership"])
    if options.general_trade_flag and "trade_mode" in given:
        modes = [mode.strip().lower() for mode in options.general_trade_modes]
        general = F.lower(F.trim("trade_mode")).isin(modes)
        columns["general_trade"] = F.coalesce(general, F.lit(False))
    labelled = records.select(
        *(passed.alias(PASSED), "firm_id", "product", "country", "year", "value", "quantity"),
        *(value.alias(name) for name, value in columns.items()),
    )
    return _with_size(labelled) if "size" in options.dimensions else labelled


def _built_in(column: str, table: Mapping[str, str]) -> Column:
    """The column's entry in a table of the vocabulary, which holds no quotes."""
    # One piece of SQL, as hundreds of literals would each take a call to the JVM.
    cases = []
    for value in sorted(set(table.values())):
        keys = ", ".join(repr(key) for key in table if table[key] == value)
        cases.append(f"WHEN {column} IN ({keys}) THEN {value!r}")
    return F.expr(f"CASE {' '.join(cases)} END")


def _with_product_columns(exports: DataFrame, products: DataFrame, names: list[str]) -> DataFrame:
    """Joins a product's own row or, failing that, the row of its six-digit code."""
    rows = products.select("product", F.struct(*map(col, names)).alias("row")).distinct()
    if repeated := rows.groupBy("product").count().where("count > 1").take(1):
        raise InputError(
            f"products has different rows for the product {repeated[0]['product']}. Keep one."
        )
    own = F.broadcast(rows.toDF("_own_code", "_own"))
    broad = F.broadcast(rows.toDF("_hs6_code", "_hs6"))
    joined = exports.join(own, F.col("product") == F.col("_own_code"), "left").join(
        broad, hs6(F.col("product")) == F.col("_hs6_code"), "left"
    )
    found = (F.coalesce(F.col("_own")[name], F.col("_hs6")[name]).alias(name) for name in names)
    return joined.select(*map(col, exports.columns), *found)


def hs6(product: Column) -> Column:
    return F.when(product.rlike("^[0-9]{6,}$"), product.substr(1, 6))


def _require_dimensions(
    exports: DataFrame, products: DataFrame | None, options: PricingToMarketOptions
) -> None:
    known = [*_DERIVED, *exports.columns, *(products.columns if products is not None else [])]
    for name in options.dimensions:
        if name in known or (name == "differentiation" and "unit" in known[len(_DERIVED) :]):
            continue
        fix = suggest(name, known)
        if name in CLASSES:
            unit = ", or give customs the column unit" if name == "differentiation" else ""
            fix = f"Add it to one of them{unit}."
        raise InputError(f"splits names {name}, a column of neither customs nor products. {fix}")


def _with_size(exports: DataFrame) -> DataFrame:
    """Terciles of firms by their revenue from a product in a year, everywhere (footnote 34)."""
    keys = [*(name for name in VARIETY if name in exports.columns), "year"]
    # Decimal sums do not depend on the order of rows, so ties break the same way every time.
    revenue = F.expr("try_sum(try_cast(value AS decimal(38, 12)))").alias("revenue")
    ranking = Window.partitionBy(*keys[1:]).orderBy("revenue", "firm_id")
    size = F.element_at(
        F.array(*map(F.lit, ("small", "medium", "large"))), F.ntile(3).over(ranking)
    )
    key = F.struct(*keys).alias("_key")  # a struct, so that null units match
    usable = exports.where(F.col(PASSED) == USABLE)
    sizes = usable.groupBy(*keys).agg(revenue).select(key, size.alias("size"))
    return exports.select("*", key).join(sizes, "_key", "left").drop("_key")
