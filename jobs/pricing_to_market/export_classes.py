"""Gives each export record its variety and the classes that the splits use (sections 3 and 4)."""

from collections.abc import Mapping

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from ...schemas.errors import InputError, suggest
from ...schemas.jobs.pricing_to_market import (
    CLASSES,
    PANEL_DIMENSIONS,
    VARIETY,
    PricingToMarketOptions,
)
from ...udfs.pricing_to_market.export_cells import TARIFF, TIME, Stage
from ...udfs.shared.sample_flow import PASSED
from ..shared.frames import SPACE, col, null_if, text

TARIFF_OF_RECORD = "_tariff"
_DERIVED = ("period", "size", *PANEL_DIMENSIONS)  # the splits that need no column of their own

_COUNT_WORDS = "台座辆艘架套个只头张件支枝根条把块卷副片组份幅双对棵株盘筒盆具册本枚部"
_COUNT_UNITS = (
    *(multiple + word for word in _COUNT_WORDS for multiple in ("", "十", "百", "千", "万")),
    # The World Customs Organization's standard units, then their common names.
    *("u", "2u", "12u", "1000u", "u(jeu/pack)", "item", "items", "numberofitems", "number"),
    *("unit", "units", "piece", "pieces", "pcs", "p/st", "pair", "pairs", "numberofpairs"),
    *("dozen", "dozens", "dozenofitems", "thousandsofitems", "set", "sets", "head"),
)
_MASS_UNITS = (
    *("千克", "公斤", "克", "吨", "克拉", "米", "平方米", "立方米", "升", "毫升", "千升"),
    *("千瓦", "千瓦时"),
    *("kg", "carat", "m", "m2", "m²", "m3", "m³", "l", "1000kwh", "kwh", "g", "t", "carats"),
    *("kilogram", "kilograms", "gram", "grams", "ton", "tons", "tonne", "tonnes"),
    *("metre", "metres", "meter", "meters", "litre", "litres", "liter", "liters"),
    *("squaremetres", "squaremeters", "cubicmetres", "cubicmeters"),
)
_UNIT_CLASSES = dict.fromkeys(_COUNT_UNITS, "high") | dict.fromkeys(_MASS_UNITS, "low")
"""By unit, in lower case and without spaces. A count word marks high differentiation (3.1)."""

_REGISTRATIONS = {
    "state": ("国有", "state", "stateowned", "soe"),
    "foreign_invested": (
        *("外商独资", "中外合资", "中外合作", "外资", "外商投资", "foreign", "foreigninvested"),
        *("fie", "foreignowned", "whollyforeignowned", "jointventure"),
        *("sinoforeignequityjointventure", "sinoforeigncontractualjointventure"),
    ),
    "private": ("私营", "民营", "private"),
    "other": (
        *("集体", "个体工商户", "个体", "其他", "其它"),
        *("collective", "individual", "individualbusiness", "other"),
    ),
}
_OWNERSHIP_NOISE = r"[ \t\n\x0B\f\r_-]|企业|enterprises?"
_OWNERSHIP_GROUPS = {name: group for group, names in _REGISTRATIONS.items() for name in names}
"""Footnote 25, by registration type in lower case and without `_OWNERSHIP_NOISE`."""


def classify(
    records: DataFrame, passed: Column, products: DataFrame | None, options: PricingToMarketOptions
) -> tuple[DataFrame, dict[str, str]]:
    """The records that `FirstPass` reads, and the column that holds each label that the data give.

    A label is one of the paper's classes, or a column of the user's that a split names.
    """
    own = [name for name in options.dimensions if name not in (*_DERIVED, *CLASSES)]
    names = [name for name in (*CLASSES, *own) if name != "size"]
    if products is not None:
        wanted = [n for n in names if n in products.columns and n not in records.columns]
        records = with_product_columns(records, products, wanted) if wanted else records
    _require_dimensions(records, products, options)

    given = set(records.columns)
    columns = {name: text(records, name) for name in names if name in given}
    if "differentiation" in given:
        columns["differentiation"] = F.lower(columns["differentiation"])
    if "unit" in given:
        unit = null_if(F.lower(F.regexp_replace("unit", SPACE, "")), "")
        records = records.withColumn("unit", unit)
        stated = columns.get("differentiation", F.lit(None))
        columns["differentiation"] = F.coalesce(stated, _class_of_unit(options.unit_classes))
        columns["unit"] = F.col("unit")
    if "ownership" in given:
        registration = F.regexp_replace(F.lower(columns["ownership"]), _OWNERSHIP_NOISE, "")
        records = records.withColumn("_registration", registration)
        group = _look_up("_registration", _OWNERSHIP_GROUPS)
        columns["ownership"] = F.coalesce(group, columns["ownership"])
    if options.general_trade_flag and "trade_mode" in given:  # footnote 25
        modes = [mode.strip().lower() for mode in options.general_trade_modes]
        general = F.lower(F.trim("trade_mode")).isin(modes)
        columns["general_trade"] = F.coalesce(general, F.lit(False))
    facts = ["country", TIME, "value", "quantity"]
    if TARIFF_OF_RECORD in given:
        records = records.drop(TARIFF).withColumnRenamed(TARIFF_OF_RECORD, TARIFF)
        facts.append(TARIFF)
    exports = records.select(
        passed.alias(PASSED),
        *("firm_id", "product", "year", *facts),
        *(value.alias(name) for name, value in columns.items()),
    )
    if "size" in options.dimensions:
        exports = _with_size(exports)

    # A kernel cannot be given a column with a dot or a backtick, and users name some of these.
    labels = {n: f"_label{i}" for i, n in enumerate((*CLASSES, *own)) if n in exports.columns}
    keys = [name for name in VARIETY if name in exports.columns]
    renamed = (col(name).alias(plain) for name, plain in labels.items())
    return exports.select(PASSED, *keys, *facts, *renamed), labels


def hs6(product: Column) -> Column:
    """The six-digit code of the Harmonized System; null if the product has none."""
    return F.when(product.rlike("^[0-9]{6,}$"), product.substr(1, 6))


def _class_of_unit(overrides: Mapping[str, str]) -> Column:
    found = _look_up("unit", _UNIT_CLASSES)
    for unit, kind in overrides.items():
        found = F.when(F.col("unit") == "".join(unit.lower().split()), kind).otherwise(found)
    return found


def _look_up(column: str, table: Mapping[str, str]) -> Column:
    """The column's entry in one of this module's tables, which hold no quotes."""
    # One piece of SQL, as hundreds of literals would each take a call to the JVM.
    cases = []
    for value in sorted(set(table.values())):
        keys = ", ".join(repr(key) for key in table if table[key] == value)
        cases.append(f"WHEN {column} IN ({keys}) THEN {value!r}")
    return F.expr(f"CASE {' '.join(cases)} END")


def with_product_columns(exports: DataFrame, products: DataFrame, names: list[str]) -> DataFrame:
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


def _require_dimensions(
    exports: DataFrame, products: DataFrame | None, options: PricingToMarketOptions
) -> None:
    given = [*exports.columns, *(products.columns if products is not None else [])]
    known = [*_DERIVED, *given]
    for name in options.dimensions:
        if name in known or (name == "differentiation" and "unit" in given):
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
    usable = exports.where(F.col(PASSED) == Stage.POSITIVE.value)
    sizes = usable.groupBy(*keys).agg(revenue).select(key, size.alias("size"))
    return exports.select("*", key).join(sizes, "_key", "left").drop("_key")
