"""The one panel that every later step reads; `udfs.production.panel` lists its columns."""

from collections.abc import Mapping
from dataclasses import dataclass

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from ...schemas.errors import InputError
from ...schemas.estimates import POOLED
from ...schemas.inputs import FIRM_ACCOUNTS, FIRM_PRODUCTS
from ...schemas.jobs.production import SPEC, TARIFFS, ProductionOptions
from ...udfs.shared.blocks import check_group_size
from ..shared.context import Context
from ..shared.frames import prepare
from ..shared.sample_flow import SampleFlow, Size
from . import products, tariffs
from .accounts import KEYS, clean_accounts
from .variables import own_variables, require_variables

_HAS_ACCOUNTS = "the firm has usable accounts that year"
_HAS_SECTOR = "has a sector"
_FIXES = {
    _HAS_ACCOUNTS: "Check that firm_id and year are written alike in both tables.",
    _HAS_SECTOR: "Fill the column sector, or remove it to treat all firms as one sector.",
}


@dataclass(frozen=True)
class Panel:
    rows: DataFrame
    table: str
    """The input table whose rows these are."""
    size: Size
    sectors: list[str]
    firms: int
    """The column `firm` runs from zero to one less than this."""


def build_panel(
    tables: Mapping[str, DataFrame], options: ProductionOptions, context: Context, flow: SampleFlow
) -> Panel:
    needs = SPEC.reads(options).required
    accounts = prepare(tables["firm_accounts"], FIRM_ACCOUNTS, needs["firm_accounts"])
    if options.method == "dgkp":
        table = products.TABLE
        records = prepare(tables[table], FIRM_PRODUCTS, needs[table])
        offered = [*records.columns, *accounts.columns]
        variables = own_variables(records, options)
        firms = clean_accounts(accounts, own_variables(accounts, options, variables), options, flow)
        rows = _with_accounts(
            products.product_years(records, variables, options, context, flow), firms
        )
        rules = products.usable(options) | {_HAS_ACCOUNTS: F.col("flexible_cost").isNotNull()}
    else:
        table, offered, rules = "firm_accounts", accounts.columns, {}
        rows = clean_accounts(accounts, own_variables(accounts, options), options, flow)
    rows = _with_tariffs(_with_labels(rows, options), tables)
    require_variables(rows, offered, options)
    rules[_HAS_SECTOR] = F.col("sector").isNotNull()

    rows = context.materialise(_with_firm_numbers(rows, rules))
    rows = flow.keep(rows, table, rules, value="revenue").drop(
        "quantity", "real_revenue", "made", "one_unit"
    )
    flow.require_rows(table, _FIXES)
    names = [name for name in TARIFFS if name in rows.columns]
    counts = rows.groupBy("sector").agg(F.count("*"), *map(F.count, names)).collect()
    for sector, held, *_ in counts:
        check_group_size(held, f"The sector '{sector}'")
    sectors = [row["sector"] for row in counts]
    matched = [sum(row[2 + at] for row in counts) for at in range(len(names))]
    if POOLED in sectors and sectors[1:]:
        raise InputError(
            f"A sector is called '{POOLED}', which names the pooled sample. Rename it."
        )
    size = flow.size(table)
    for name, count in zip(names, matched, strict=True):
        note = f"{count:,} rows have it" + ("" if count else "; check the codes in industry")
        flow.record(table, f"match {name} by industry and year", size, size, note)
    rows = rows.drop(*(name for name, count in zip(names, matched, strict=True) if not count))
    require_variables(rows, offered, options)
    return Panel(rows, table, size, sorted(sectors), size.firms or 0)


def _with_accounts(rows: DataFrame, firms: DataFrame) -> DataFrame:
    """Where both tables have a column, such as sector, the product's counts."""
    shared = [name for name in firms.columns if name in rows.columns and name not in KEYS]
    return rows.join(firms.drop(*shared), KEYS, "left")


def _with_labels(rows: DataFrame, options: ProductionOptions) -> DataFrame:
    if "sector" not in rows.columns:
        rows = rows.withColumn("sector", F.lit(POOLED))
    industry = F.col("industry" if "industry" in rows.columns else "sector")
    if options.method != "dgkp":
        # A firm keeps its first industry, so that it cannot choose its tariff (appendix E).
        ends = Window.unboundedPreceding, Window.unboundedFollowing
        whole_life = Window.partitionBy("firm_id").orderBy("year").rowsBetween(*ends)
        industry = F.first(industry, ignorenulls=True).over(whole_life)
    return rows.withColumn("industry", industry)


def _with_tariffs(rows: DataFrame, tables: Mapping[str, DataFrame]) -> DataFrame:
    if "tariffs" not in tables:
        return rows
    rates = tariffs.industry_tariffs(tables["tariffs"], tables.get("input_output"))
    if rates is None:
        return rows
    return rows.join(rates.drop(*set(TARIFFS) & set(rows.columns)), tariffs.KEYS, "left")


def _with_firm_numbers(rows: DataFrame, rules: Mapping[str, Column]) -> DataFrame:
    """Numbers the firms that will be kept, in the order of their identifiers."""
    kept = rows
    for rule in rules.values():
        kept = kept.where(rule)
    # Only the identifiers pass through the one task that this window needs.
    place = F.row_number().over(Window.orderBy("firm_id")).cast("bigint") - 1
    numbers = kept.select("firm_id").distinct().withColumn("firm", place)
    return rows.join(numbers, "firm_id", "left")
