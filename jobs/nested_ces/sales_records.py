"""Brings scanner or customs records to one shape, marking those that have a price.

Periods become consecutive whole numbers, so that a lag is a subtraction. No record is dropped here:
the pass that sums them also counts them for `sample_flow`, which saves a scan of the input.
"""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import and_

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from ...schemas.errors import ConfigError, InputError, listing, suggest
from ...schemas.inputs import CUSTOMS, PRODUCTS, SALES
from ...schemas.jobs.nested_ces import TERMS, NestedCesOptions
from ...schemas.table import Column as Declared
from ...schemas.table import Table
from ...udfs.shared.sample_flow import PASSED, RECORDS
from ..shared.context import Context
from ..shared.frames import finite, from_rows, positive, prepare, text, to_pandas
from ..shared.sample_flow import passed

_EXPORTS = "exports only"
_KEYS = "firm, product and period are given"
_GROUPED = "the product has a group"
_AMOUNTS = "value and quantity are given and not zero"
_SIGNS = "value and quantity have the same sign"
SUMMED = "sum to one row a product and period"
NETTED = "sales exceed returns"
FIXES = {
    _EXPORTS: "The column flow must say export for the rows to use.",
    _KEYS: "Check those columns, and month if the frequency is not yearly.",
    _GROUPED: "Check product_group; for customs, that group_digits is no longer than the codes, "
    "or that the codes in products are written as in customs.",
    _AMOUNTS: "Prices are value over quantity, so both columns must hold numbers.",
    NETTED: "Sales must be positive, and only returns negative.",
}
"""What to tell the user if this step of `sample_flow` leaves no rows."""

_PER_YEAR = {"year": 1, "quarter": 4, "month": 12}
_FORMS = {
    "year": re.compile(r"(\d{4})"),
    "quarter": re.compile(r"(\d{4})-?Q([1-4])", re.IGNORECASE),
    "month": re.compile(r"(\d{4})-(0?[1-9]|1[0-2])"),
}
_TIMES = Table("times", "", (Declared("period", "string", ""), Declared("time", "int", "")))


@dataclass(frozen=True)
class Calendar:
    """Reads the column `time`, which counts periods from the start of year 0."""

    per_year: int

    @property
    def year(self) -> Column:
        return F.floor(F.col("time") / self.per_year).cast("int")

    @property
    def period(self) -> Column:
        if self.per_year == 1:
            return F.col("time").cast("string")
        part = (F.col("time") % self.per_year + 1).cast("string")
        suffix = [F.lit("Q"), part] if self.per_year == 4 else [F.lit("-"), F.lpad(part, 2, "0")]
        return F.concat(self.year.cast("string"), *suffix)


@dataclass(frozen=True)
class Sample:
    records: DataFrame
    """product_group, firm_id, product, time, value, quantity, and any brand, buyers or buyer_id."""
    rows: int
    calendar: Calendar
    groups: list[str]
    """Every group in the input, even if cleaning leaves it no rows."""
    rules: Sequence[str] = ()
    """The records' column `PASSED` counts those that they meet."""


def clean_sample(
    tables: Mapping[str, DataFrame], options: NestedCesOptions, context: Context
) -> Sample:
    """The records of the input that the option `source` names."""
    if options.source == "sales":
        sample, rules = _from_sales(tables["sales"], options, context), {}
    else:
        sample = _from_customs(tables, options)
        rules = {_EXPORTS: _is_export(sample.records)}
    keys = (F.col(name).isNotNull() for name in ("firm_id", "product", "time"))
    value, quantity = finite(F.col("value")), finite(F.col("quantity"))
    rules |= {
        _KEYS: reduce(and_, keys),
        _GROUPED: F.col("product_group").isNotNull(),
        _AMOUNTS: (value != 0) & (quantity != 0),
        # Both are negative in a return, which is netted against the product's sales.
        _SIGNS: (value > 0) == (quantity > 0),
    }
    if sample.groups:
        _check_supplied_groups(options, sample.groups)
    buyers = "buyers" if options.source == "sales" else "buyer_id"
    optional = {"brand": text(sample.records, "brand")} if "brand" in sample.records.columns else {}
    if options.weight_by_buyers:
        optional[buyers] = F.col(buyers)
    records = sample.records.select(
        passed(list(rules.values())).alias(PASSED),
        *("product_group", "firm_id", "product", "time", "value", "quantity"),
        *(column.alias(n) for n, column in optional.items() if n in sample.records.columns),
    )
    return replace(sample, records=records, rules=list(rules))


def sum_records(records: DataFrame) -> DataFrame:
    """The same sample in fewer rows. Sales and returns stay apart."""
    amounts = [name for name in ("value", "quantity", "buyers") if name in records.columns]
    keys = [name for name in records.columns if name not in amounts]
    totals = (F.sum(finite(F.col(name))).alias(name) for name in amounts)
    grouped = records.groupBy(*keys, (F.col("value") > 0).alias("sold"))
    return grouped.agg(F.count("*").alias(RECORDS), *totals).drop("sold")


def _from_sales(sales: DataFrame, options: NestedCesOptions, context: Context) -> Sample:
    sales = prepare(sales, SALES, options.needed_columns)
    sales = sales.select(*(name for name in SALES.names if name in sales.columns))
    # One scan gives the groups, the number of rows, and the few labels to parse on the driver.
    seen = to_pandas(sales.groupBy("product_group", "period").count())
    calendar, times = read_periods(set(seen["period"].dropna()), options.frequency)
    lookup = from_rows(context.spark, _TIMES, ({"period": p, "time": t} for p, t in times.items()))
    if "buyers" in sales.columns:
        # Someone who returns a product is not another buyer of it.
        counted = positive(F.col("buyers")) & (F.col("value") > 0)
        sales = sales.withColumn("buyers", F.when(counted, F.col("buyers").cast("double")))
    records = sales.join(F.broadcast(lookup), "period", "left")
    groups = sorted(set(seen["product_group"].dropna()))
    return Sample(records, int(seen["count"].sum()), calendar, groups)


def read_periods(labels: Collection[str], frequency: str | None) -> tuple[Calendar, dict[str, int]]:
    """The calendar at the wanted frequency, by default the labels' own, and each label's time."""
    found: dict[str, dict[str, int]] = {}
    unreadable = []
    for label in sorted(labels):
        for name, form in _FORMS.items():
            if match := form.fullmatch(label.strip()):
                year, part, *_ = *match.groups(), "1"  # a year is its own first part
                found.setdefault(name, {})[label] = int(year) * _PER_YEAR[name] + int(part) - 1
                break
        else:
            unreadable.append(repr(label))
    if unreadable:
        raise InputError(
            f"The column period of sales has {listing(unreadable, most=3)}, which cannot be read "
            "as a period. Write years as 2004, quarters as 2004Q1 and months as 2004-01."
        )
    if len(found) > 1:
        examples = " and ".join(f"{name}s ({min(times)})" for name, times in found.items())
        raise InputError(f"The column period of sales mixes {examples}. Use one frequency.")
    own, times = next(iter(found.items()), (frequency or "year", {}))
    per_year = _PER_YEAR[frequency or own]
    if per_year > _PER_YEAR[own]:
        raise InputError(
            f"The option frequency is {frequency}, but the periods of sales are {own}s, which "
            "cannot be split. Remove the option, or supply finer data."
        )
    merged = _PER_YEAR[own] // per_year
    return Calendar(per_year), {label: time // merged for label, time in times.items()}


def _from_customs(tables: Mapping[str, DataFrame], options: NestedCesOptions) -> Sample:
    customs = prepare(tables["customs"], CUSTOMS, options.needed_columns)
    customs = customs.select(*(n for n in (*CUSTOMS.names, "brand") if n in customs.columns))
    if digits := options.group_digits:
        prefix = F.when(F.length("product") >= digits, F.substring("product", 1, digits))
        customs = customs.withColumn("product_group", prefix)
    else:
        customs = customs.join(F.broadcast(_product_groups(tables["products"])), "product", "left")
    if "unit" in customs.columns:
        # Quantities in different units can be neither added nor compared over time.
        labelled = F.concat("product", F.lit(" ("), "unit", F.lit(")"))
        customs = customs.withColumn("product", F.coalesce(labelled, "product"))

    per_year = _PER_YEAR[options.frequency or "year"]
    time = F.col("year") * per_year
    if per_year > 1:
        month = F.when(F.col("month").between(1, 12), F.col("month"))
        time = time + F.floor((month - 1) * per_year / 12)
    group = F.when(_is_export(customs), F.col("product_group")).alias("group")
    seen = to_pandas(customs.groupBy(group).count())
    records = customs.withColumn("time", time.cast("int"))
    groups = sorted(seen["group"].dropna())
    return Sample(records, int(seen["count"].sum()), Calendar(per_year), groups)


def _is_export(customs: DataFrame) -> Column:
    return F.lower("flow") == "export" if "flow" in customs.columns else F.lit(True)


def _product_groups(products: DataFrame) -> DataFrame:
    groups = prepare(products, PRODUCTS, ["product_group"]).select("product", "product_group")
    groups = groups.dropna().distinct()
    repeated = groups.groupBy("product").count().where(F.col("count") > 1)
    if clashes := repeated.orderBy("product").limit(3).collect():
        raise InputError(
            "The table products puts some products in more than one product_group, such as "
            f"{listing(row['product'] for row in clashes)}. Keep one row a product."
        )
    return groups


def _check_supplied_groups(options: NestedCesOptions, groups: list[str]) -> None:
    for term in TERMS:
        given = getattr(options, term)
        if isinstance(given, dict) and (unknown := sorted(set(given) - set(groups))):
            raise ConfigError(
                f"The option {term} names the product group '{unknown[0]}', which is not in the "
                f"data. {suggest(unknown[0], groups)}"
            )
