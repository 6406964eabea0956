"""How well the codes of one input are found in the input that jobs join it to."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce

from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as F

from ...udfs.ingest.twins import spellings

# Each column that lists what there is, and those that refer to it.
_LINKS = {
    "firm_accounts.firm_id": (
        *("b2b.seller_id", "b2b.buyer_id", "firm_products.firm_id", "customs.firm_id"),
        *("ownership.firm_id", "ownership.parent_id", "sales.firm_id"),
    ),
    "exchange_rates.country": ("customs.country",),
    "products.product": ("customs.product",),
    "tariffs.industry": ("firm_products.industry", "products.industry"),
}
_LABELS = ("sector", "industry", "supplying_industry", "using_industry", "product_group")
_MOST_LABELS = 20_000  # a choice: they are compared on the driver


@dataclass(frozen=True)
class Match:
    """One column's codes, looked for in another's. Both are named as `table.column`."""

    column: str
    reference: str
    rows: int
    codes: int
    rows_found: int
    codes_found: int
    lacking: list[str]
    """One or two codes that are not found."""
    listed: list[str]
    """One or two of the reference's."""
    near: int
    """The codes that would be found but for their zeros, case or punctuation."""
    near_example: tuple[str, str] | None

    @property
    def cause(self) -> str | None:
        """The likely cause of the misses, without any code."""
        if not self.near_example:
            return None
        lost_zeros = len({code.lstrip("0") for code in self.near_example}) == 1
        how = "leading zeros, which one file has likely lost" if lost_zeros else "case or signs"
        return f"{self.near:,} of them differ from a code there only in {how}"

    @property
    def summary(self) -> str:
        return (
            f"{self.codes - self.codes_found:,} of the {self.codes:,} codes in {self.column}, in "
            f"{self.rows - self.rows_found:,} rows, are not in {self.reference}"
        )

    def __str__(self) -> str:
        """For the terminal only, since it names firms."""
        if not self.near_example:
            one, other = (", ".join(map(repr, each)) for each in (self.lacking, self.listed))
            return f"{self.summary}, such as {one}. That has codes such as {other}."
        return (
            f"{self.summary}. {self.cause}, as '{self.near_example[0]}' does from "
            f"'{self.near_example[1]}'. Export the codes as text, or mend them by derive, as in "
            f"lpad(code, {max(map(len, self.near_example))}, '0')."
        )


def misspelt_labels(tables: Mapping[str, DataFrame]) -> list[list[str]]:
    """The sectors, industries and product groups that are written in several ways."""
    columns = [
        frame.select(F.col(name).cast("string").alias("label")).dropna().distinct()
        for frame in tables.values()
        for name in _LABELS
        if name in frame.columns
    ]
    if not columns:
        return []
    labels = reduce(lambda one, other: one.union(other), columns)
    return spellings(row[0] for row in labels.orderBy("label").head(_MOST_LABELS))


def matches(tables: Mapping[str, DataFrame]) -> list[Match]:
    """For every pair of these tables that a job may join, from one query."""
    present = {f"{name}.{column}" for name, frame in tables.items() for column in frame.columns}
    pairs = [(own, ref) for ref, each in _LINKS.items() for own in each if {own, ref} <= present]
    if not pairs:
        return []

    def codes(own: str, reference: str) -> DataFrame:
        table, column = own.split(".")
        rows = tables[table].select(F.col(column).alias("code")).dropna().groupBy("code").count()
        return rows.select(F.lit(reference).alias("reference"), F.lit(own).alias("own"), "*")

    sides = dict.fromkeys([*pairs, *((reference, reference) for _, reference in pairs)])
    code, count = F.col("code"), F.col("count")
    loose = F.regexp_replace(F.regexp_replace(F.upper(code), "[ .,/_-]", ""), "^0+", "")
    stacked = reduce(lambda one, other: one.union(other), (codes(*side) for side in sides))
    alike = Window.partitionBy("reference", "loose")
    listed = F.when(F.col("own") == F.col("reference"), code)
    rows = stacked.withColumn("loose", loose).withColumn("twin", F.min(listed).over(alike))
    rows = rows.withColumn(
        "found", F.count(listed).over(Window.partitionBy("reference", "loose", "code")) > 0
    )
    found, is_near = F.col("found"), ~F.col("found") & F.col("twin").isNotNull()
    shown = F.when(~found | listed.isNotNull(), code)
    totals = rows.groupBy("own", "reference").agg(
        F.sum(count).alias("rows"),
        F.count(code).alias("codes"),
        F.sum(F.when(found, count).otherwise(0)).alias("rows_found"),
        F.count(F.when(found, 1)).alias("codes_found"),
        F.min(shown).alias("first"),
        F.max(shown).alias("last"),
        F.count(F.when(is_near, 2)).alias("near"),
        F.min(F.when(is_near, F.concat_ws("\n", code, "twin"))).alias("example"),
    )
    by_side = {(row["own"], row["reference"]): row for row in totals.collect()}

    def examples(side: tuple[str, str]) -> list[str]:
        row = by_side.get(side)
        return list(dict.fromkeys(filter(None, (row["first"], row["last"])))) if row else []

    return [
        Match(
            *side,
            **{name: row[name] for name in ("rows", "codes", "rows_found", "codes_found", "near")},
            lacking=examples(side),
            listed=examples((side[1], side[1])),
            near_example=tuple(row["example"].split("\n", 1)) if row["example"] else None,
        )
        for side in pairs
        if (row := by_side.get(side))
    ]
