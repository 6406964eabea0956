"""The one panel that every later step reads: products, accounts and tariffs, joined.

`udfs.production.regressors` lists its columns.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import reduce
from operator import and_

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from ...schemas import inputs
from ...schemas.errors import InputError, suggest
from ...schemas.estimates import POOLED
from ...schemas.jobs.production import DERIVED, POLICIES, SPEC, TARIFFS, ProductionOptions
from ...udfs.production.specification import BUILT_IN, Roles
from ...udfs.shared.blocks import check_group_size
from ..shared.context import Context, log
from ..shared.frames import col, number, prepare, text
from ..shared.sample_flow import SampleFlow, Size
from ..shared.screen import SCREENED
from .accounts_and_products import FIRM_YEAR, clean_accounts, product_rules, product_years

ROWS_IN_ONE_TASK = 3_000_000
"""The most rows of all sectors together that one task is asked to hold."""

_INDUSTRY_YEAR = ["industry", "year"]
_CATEGORIES = ("firm_id", "product", "year", "sector", "industry", "unit", "location")
_MAY_BE_GIVEN = ("exporter", *TARIFFS)  # the job builds these unless a table has them
_HAS_ACCOUNTS = "the firm has usable accounts that year"
_HAS_SECTOR = "has a sector"
_FIXES = {
    _HAS_ACCOUNTS: "Check that firm_id and year are written alike in both tables.",
    _HAS_SECTOR: "Fill the column sector, or remove it to treat all firms as one sector.",
}


@dataclass(frozen=True)
class Panel:
    rows: DataFrame
    size: Size
    sectors: list[str]
    errors: DataFrame
    """The rows that the screen took out."""
    has_errors: bool

    @property
    def firms(self) -> int:
        """The column `firm` runs from zero to one less than this."""
        return self.size.firms or 0


def build_panel(
    tables: Mapping[str, DataFrame], options: ProductionOptions, context: Context, flow: SampleFlow
) -> Panel:
    """One row a firm, product and year for dgkp, and one a firm and year for the other methods."""
    needs, roles = SPEC.reads(options).required, Roles.of(options)
    accounts = prepare(tables["firm_accounts"], inputs.FIRM_ACCOUNTS, needs["firm_accounts"])
    if options.method == "dgkp":
        table = "firm_products"
        records = prepare(tables[table], inputs.FIRM_PRODUCTS, needs[table])
        offered = [*records.columns, *accounts.columns]
        variables = _own_variables(records, roles)
        firms = clean_accounts(
            accounts, _own_variables(accounts, roles, variables), options, context, flow
        )
        firms = firms.withColumnRenamed("gross_error", "in_accounts")
        rows = _with_accounts(product_years(records, variables, options, context, flow), firms)
        wrong = F.col("gross_error") | F.coalesce("in_accounts", F.lit(False))
        rows = rows.withColumn("gross_error", wrong).drop("in_accounts")
        rules = product_rules(options) | {_HAS_ACCOUNTS: F.col("flexible_cost").isNotNull()}
    else:
        table, offered, rules = "firm_accounts", accounts.columns, {}
        rows = clean_accounts(accounts, _own_variables(accounts, roles), options, context, flow)
        if len(options.output_columns) > 1:
            positive = (F.col("revenue") > 0) & F.col("output").isNotNull()
            rules["value added is positive"] = positive | F.col("gross_error")
    if unmatched := "tariffs" in tables and "industry" not in tables["tariffs"].columns:
        tables = {name: each for name, each in tables.items() if name != "tariffs"}
    has_tariffs = "tariffs" in tables or bool({*TARIFFS} & {*rows.columns})
    rows = _with_tariffs(_with_labels(rows, has_tariffs and options.method != "dgkp"), tables)
    _require_variables(rows, offered, roles)

    rules[_HAS_SECTOR] = F.col("sector").isNotNull()
    is_error = reduce(and_, rules.values()) & F.col("gross_error")
    if options.screen_factor:
        rules[SCREENED] = ~F.col("gross_error")
    rows = context.materialise(_with_firm_numbers(rows, rules))
    errors = rows.where(is_error)
    rows = flow.keep(rows, table, rules, value="revenue")
    rows = rows.drop("quantity", "real_revenue", "made", "one_unit", "gross_error")
    flow.require_rows(table, _FIXES)
    if screened := errors.count() if options.screen_factor else 0:
        log.warning(
            f"Rows of {table} that are left out as gross errors: {screened:,}. They have the "
            "status gross_error in production_markups. Correct the source, or raise screen."
        )
    if unmatched:
        flow.skip(table, "match tariffs by industry and year", "tariffs has no column industry")

    sectors, matched = _count_sectors_and_tariffs(rows)
    size = flow.size(table)
    for name, count in matched.items():
        note = f"{count:,} rows have it" + ("" if count else "; check the codes in industry")
        flow.record(table, f"match {name} by industry and year", size, size, note)
    # A tariff that matched no row counts as absent, which is an error if an option names it.
    rows = rows.drop(*(name for name, count in matched.items() if not count))
    _require_variables(rows, offered, roles)
    return Panel(rows, size, sectors, errors, screened > 0)


def _count_sectors_and_tariffs(rows: DataFrame) -> tuple[list[str], dict[str, int]]:
    """The sectors, checked for size and name, and the number of rows that have each tariff."""
    names = [name for name in TARIFFS if name in rows.columns]
    counts = rows.groupBy("sector").agg(F.count("*"), *map(F.count, names)).collect()
    for sector, held, *_ in counts:
        check_group_size(held, f"The sector '{sector}'")
    sectors = sorted(row["sector"] for row in counts)
    if POOLED in sectors and sectors[1:]:
        raise InputError(
            f"A sector is called '{POOLED}', which names the pooled sample. Rename it."
        )
    return sectors, {name: sum(row[2 + at] for row in counts) for at, name in enumerate(names)}


def _with_accounts(rows: DataFrame, firms: DataFrame) -> DataFrame:
    """Where both tables have a column, such as sector, the product's counts."""
    shared = [name for name in firms.columns if name in rows.columns and name not in FIRM_YEAR]
    return rows.join(firms.drop(*shared), FIRM_YEAR, "left")


def _with_labels(rows: DataFrame, first_industry: bool) -> DataFrame:
    if "sector" not in rows.columns:
        rows = rows.withColumn("sector", F.lit(POOLED))
    industry = F.col("industry" if "industry" in rows.columns else "sector")
    if first_industry:
        # A firm keeps its first industry, so that it cannot choose its tariff (appendix E).
        ends = Window.unboundedPreceding, Window.unboundedFollowing
        whole_life = Window.partitionBy("firm_id").orderBy("year").rowsBetween(*ends)
        industry = F.first(industry, ignorenulls=True).over(whole_life)
    return rows.withColumn("industry", industry)


def _with_firm_numbers(rows: DataFrame, rules: Mapping[str, Column]) -> DataFrame:
    """Numbers the firms that will be kept, in the order of their identifiers.

    The bootstrap draws these numbers, so its draws do not depend on the order of rows.
    """
    kept = rows
    for rule in rules.values():
        kept = kept.where(rule)
    # Only the identifiers pass through the one task that this window needs.
    place = F.row_number().over(Window.orderBy("firm_id")).cast("bigint") - 1
    numbers = kept.select("firm_id").distinct().withColumn("firm", place)
    return rows.join(numbers, "firm_id", "left")


def _with_tariffs(rows: DataFrame, tables: Mapping[str, DataFrame]) -> DataFrame:
    if "tariffs" not in tables:
        return rows
    rates = industry_tariffs(tables["tariffs"], tables.get("input_output"))
    if rates is None:
        return rows
    # A tariff in the microdata themselves wins over the industry's.
    return rows.join(rates.drop(*{*TARIFFS, *POLICIES} & set(rows.columns)), _INDUSTRY_YEAR, "left")


def industry_tariffs(tariffs: DataFrame, input_output: DataFrame | None) -> DataFrame | None:
    """One row an industry and year; several, as for partner countries, are averaged."""
    tariffs = prepare(tariffs, inputs.TARIFFS)
    names = [name for name in TARIFFS if name in tariffs.columns]
    if not names:
        return None
    given = tariffs.groupBy(*_INDUSTRY_YEAR).agg(
        *(F.avg(number(n)).alias(n) for n in (*names, *POLICIES) if n in tariffs.columns)
    )
    if input_output is None or "output_tariff" not in names:
        return given
    both = given.join(_through_suppliers(given, input_output), _INDUSTRY_YEAR, "full")
    known = F.coalesce(*(name for name in ("input_tariff", "derived") if name in both.columns))
    both = both.withColumn("input_tariff", known)
    if "effective_protection" not in both.columns:
        # Corden (1966): the tariff's effect on value added, which needs shares of output.
        added = F.when(F.col("bought") < 1 - 1e-6, 1 - F.col("bought"))
        protection = (F.col("output_tariff") - F.col("input_tariff")) / added
        both = both.withColumn("effective_protection", protection)
    return both.drop("derived", "bought")


def _through_suppliers(tariffs: DataFrame, input_output: DataFrame) -> DataFrame:
    """The share-weighted sum of suppliers' output tariffs (appendix C).

    A supplier that never has a tariff, such as a service, counts as zero. One that lacks it in only
    some years leaves those years unknown, because a zero would look like a tariff cut.
    """
    links = prepare(input_output, inputs.INPUT_OUTPUT, ["share"]).where(number("share") != 0)
    taxed = tariffs.where(F.col("output_tariff").isNotNull()).select(
        F.col("industry").alias("supplying_industry"), "year", "output_tariff"
    )
    links = links.select(*inputs.INPUT_OUTPUT.names)
    suppliers = (
        links.join(taxed, "supplying_industry", "left_semi").groupBy("using_industry").count()
    )
    sums = (
        links.join(taxed, "supplying_industry")
        .groupBy("using_industry", "year")
        .agg(F.sum(F.col("share") * F.col("output_tariff")).alias("total"), F.count("*").alias("n"))
    )
    bought = links.groupBy("using_industry").agg(F.sum("share").alias("bought"))
    sums = sums.join(suppliers, "using_industry").join(bought, "using_industry")
    return sums.select(
        F.col("using_industry").alias("industry"),
        "year",
        F.when(F.col("n") == F.col("count"), F.col("total")).alias("derived"),
        "bought",
    )


def _own_variables(
    table: DataFrame, roles: Roles, found: Collection[str] = ()
) -> dict[str, Column]:
    """The table's controls and instruments by panel column, unless another has `found` them."""
    reserved = (*roles.inputs, roles.proxy, *DERIVED)
    named = [name for name in roles.named if name not in reserved]
    names = [
        name
        for name in (*named, *(n for n in _MAY_BE_GIVEN if n not in roles.inputs))
        if name in table.columns and roles.column(name) not in found
    ]
    words = _holding_text(table, [name for name in names if name not in (*_CATEGORIES, *DERIVED)])
    return {
        roles.column(name): text(table, name) if name in (*_CATEGORIES, *words) else number(name)
        for name in names
    }


def _holding_text(table: DataFrame, names: list[str]) -> list[str]:
    """Files deliver extra columns as text. One is a number if most of its values are."""
    names = [name for name in names if dict(table.dtypes)[name] == "string"]
    if not names:
        return []
    is_text = table.agg(*(2 * F.count(number(n)) < F.count(col(n)) for n in names)).collect()[0]
    return [name for name, found in zip(names, is_text, strict=True) if found]


def _require_variables(panel: DataFrame, offered: Collection[str], roles: Roles) -> None:
    for name in roles.named:
        if roles.column(name) not in panel.columns:
            known = [*offered, *(each for each in BUILT_IN if each in panel.columns)]
            raise InputError(
                f"The options name the variable '{name}', which the data do not provide. "
                f"{suggest(name, known)} Add it to the inputs, or take it out of the options."
            )
