"""Replaces each product code by that of its family, which is the same in every year."""

from collections.abc import Mapping

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from ...schemas.errors import LimitError
from ...schemas.inputs import INPUT_TABLES
from ...schemas.table import Column, Table
from ...udfs.ingest.binding import ORIGINAL_PRODUCT
from ...udfs.ingest.families import LATEST, families
from ..shared.frames import col, from_rows, min_by
from ..shared.sample_flow import SampleFlow, Size

MOST_REVISIONS = 2_000_000
STEP = "join product codes into families"

_CLASSES = ("differentiation", "rauch", "bec", "bec_code")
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
        flow.record(name, STEP, before, after, note)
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
