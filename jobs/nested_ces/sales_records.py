"""Brings scanner or customs records to one shape, marking those that have a price.

No record is dropped here: the pass that sums them also counts them for `sample_flow`, which saves a
scan of the input.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from hashlib import sha256
from operator import and_

import numpy as np
import pandas as pd
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from ...schemas.errors import ConfigError, InputError, listing, suggest
from ...schemas.inputs import CUSTOMS, PRODUCTS, SALES
from ...schemas.jobs.nested_ces import TERMS, NestedCesOptions
from ...schemas.table import Column as Declared
from ...schemas.table import Table
from ...udfs.nested_ces.products import CONTROL, HALF
from ...udfs.nested_ces.sampling_noise import DECIMALS, Sampling
from ...udfs.shared.sample_flow import PASSED, RECORDS
from ..shared.context import Context
from ..shared.frames import col, finite, from_rows, number, positive, prepare, text, to_pandas
from ..shared.sample_flow import passed
from .periods import Calendar, read_periods

_EXPORTS = "exports only"
_KEYS = "firm, product and period are given"
_GROUPED = "the product has a group"
_AMOUNTS = "value and quantity are given and not zero"
_SIGNS = "value and quantity have the same sign"
SUMMED = "sum to one row a product and period"
NETTED = "sales exceed returns"
FIXES = {
    _EXPORTS: "The column flow must say export for the rows to use.",
    _KEYS: "Check those columns. A date is written 2004-03-05, and customs need month if the "
    "frequency is not yearly.",
    _GROUPED: "Check product_group; for customs, that group_digits is no longer than the codes, "
    "or that the codes in products are written as in customs.",
    _AMOUNTS: "Prices are value over quantity, so both columns must hold numbers.",
    NETTED: "Sales must be positive, and only returns negative.",
}
"""What to tell the user if this step of `sample_flow` leaves no rows."""

_TIMES = Table("times", "", (Declared("period", "string", ""), Declared("time", "int", "")))
_LABELS = ("brand", "module")
_FEW_IDS = 200  # so few could fall very unevenly by a hash, and are dealt out in turn instead
_SMALLEST_HALF = 0.1  # of a group's sales; a choice


@dataclass(frozen=True)
class Sample:
    records: DataFrame
    """The columns of `sum_to_products`."""
    rows: int
    calendar: Calendar
    groups: list[str]
    """Every group in the input, even if cleaning leaves it no rows."""
    sampling: Sampling | None = None
    """None unless the sales have buyers, ids or quantities that may be counts."""
    is_lines: bool = False
    """Whether the records are by buyer, shop or day, and so many to a product and period."""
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
    given = sample.records.columns
    labels = (text(sample.records, name).alias(name) for name in _LABELS if name in given)
    others = ["buyer_id"] * options.weight_by_buyers if options.source == "customs" else ["buyers"]
    records = sample.records.select(
        passed(list(rules.values())).alias(PASSED),
        *("product_group", "firm_id", "product", "time", "value", "quantity"),
        *labels,
        *(name for name in given if name in (*others, HALF) or name.startswith(CONTROL)),
    )
    sample = replace(sample, records=records, rules=list(rules))
    if not sample.is_lines:
        return sample
    # Summed by the engine, so that no task's memory depends on the number of lines.
    summed = context.materialise(sum_records(records))
    return replace(sample, records=summed, rows=summed.count())


def sum_records(records: DataFrame) -> DataFrame:
    """The same sample in fewer rows. Sales and returns stay apart."""
    amounts = [n for n in records.columns if n.startswith(("value", "quantity", "buyers", CONTROL))]
    keys = [name for name in records.columns if name not in amounts]
    totals = (F.sum(finite(F.col(name))).alias(name) for name in amounts)
    grouped = records.groupBy(*keys, (F.col("value") > 0).alias("sold"))
    return grouped.agg(F.count("*").alias(RECORDS), *totals).drop("sold")


def _from_sales(sales: DataFrame, options: NestedCesOptions, context: Context) -> Sample:
    sales = _typed(sales, options)
    who = _halve(sales, context.seed)
    if who is None and (options.controls or options.markups_from == "price_response"):
        raise InputError(
            f"The option {'controls' if options.controls else 'markups_from'} is for the model "
            "price_response, which needs at least two values of buyer_id or store_id in sales. "
            "Add one of those columns, or remove the option."
        )
    if who is not None:
        sales = sales.withColumns({"identified": col(who[0]).isNotNull(), HALF: who[1]})

    # One scan gives the groups, what their rows are like, and the few labels to parse.
    seen = to_pandas(sales.groupBy("product_group", "period").agg(*_survey(sales, options)))
    totals = seen.drop(columns="period").groupby("product_group").sum().astype(float)
    for at, name in enumerate(options.controls):
        if unreadable := int(seen[f"unreadable{at}"].sum()):
            raise InputError(
                f"The control {name} is neither a number nor true or false in {unreadable:,} rows "
                "of sales. Make it a column of 0 and 1, as inputs.sales.derive can."
            )
    has_days = bool(seen["days" if options.frequency == "week" else "dates"].sum())
    calendar, times = read_periods(set(seen["period"].dropna()), options.frequency, has_days)
    lookup = from_rows(context.spark, _TIMES, ({"period": p, "time": t} for p, t in times.items()))
    records = sales.join(F.broadcast(lookup), "period", "left") if times else sales
    time = F.coalesce(*[F.col("time")] * bool(times), calendar.time_of(F.col("date")))
    controls = (f"{CONTROL}{at}" for at in range(len(options.controls)))
    weighted = {name: F.coalesce(name, F.lit(0.0)) * F.col("value") for name in controls}
    return Sample(
        records.withColumns({"time": time, **weighted}),
        int(seen["rows"].sum()),
        calendar,
        list(totals.index),
        _sampling(totals, options, context.seed),
        is_lines=who is not None or has_days,
    )


def _typed(sales: DataFrame, options: NestedCesOptions) -> DataFrame:
    """The columns that the job uses, always with a period and a date, of which one may be null."""
    if "date" in sales.columns:
        # The first ten characters are the day of a date, a timestamp or ISO text alike.
        if dict(sales.dtypes)["date"] != "date":
            sales = sales.withColumn("date", F.substring(F.trim(text(sales, "date")), 1, 10))
        if "period" not in sales.columns:
            sales = sales.withColumn("period", F.lit(None).cast("string"))
    else:
        sales = sales.withColumn("date", F.lit(None).cast("date"))
    sales = prepare(sales, SALES, options.needed_columns)
    controls = {}
    for at, name in enumerate(options.controls):
        word = F.lower(F.trim(col(name).cast("string")))
        flag = F.when(word.isin("true", "yes"), 1.0).when(word.isin("false", "no", "", "nan"), 0.0)
        is_text = dict(sales.dtypes)[name] == "string"
        controls[f"{CONTROL}{at}"] = F.coalesce(flag, number(name)) if is_text else number(name)
        controls[f"unreadable{at}"] = F.lit(is_text) & word.isNotNull()
    names = dict.fromkeys(name for name in (*SALES.names, *_LABELS) if name in sales.columns)
    sales = sales.select(*names, *(column.alias(name) for name, column in controls.items()))
    if "buyers" not in names:
        return sales
    # Someone who returns a product is not another buyer of it.
    counted = positive(F.col("buyers")) & (F.col("value") > 0)
    return sales.withColumn("buyers", F.when(counted, F.col("buyers")))


def _halve(sales: DataFrame, seed: int) -> tuple[str, Column] | None:
    """The first of buyer_id and store_id that has two values, and each row's half by it."""
    for name in (name for name in ("buyer_id", "store_id") if name in sales.columns):
        ids = [row[0] for row in sales.select(name).dropna().distinct().limit(_FEW_IDS).collect()]
        if len(ids) < 2:
            continue
        salt = F.lit(str(seed))
        second = F.xxhash64(salt, name) < 0
        if len(ids) < _FEW_IDS:
            ids.sort(key=lambda each: sha256(f"{seed} {each}".encode()).digest())
            second = F.col(name).isin(ids[::2])
        # A line with no id is taken for a buyer of its own.
        when = F.coalesce(F.col("date").cast("string"), "period")
        nameless = F.xxhash64(salt, "product", when, "value", "quantity") < 0
        return name, F.when(F.col(name).isNull(), nameless).otherwise(second).cast("tinyint")
    return None


def _survey(sales: DataFrame, options: NestedCesOptions) -> list[Column]:
    scaled = finite(F.col("quantity") * 10**DECIMALS)
    counted = {
        "rows": F.lit(True),
        "dates": F.col("date").isNotNull(),
        # Where only months are known, their first days stand for them.
        "days": F.dayofmonth("date") > 1,
        "countable": F.abs(scaled - F.rint(scaled)) < 1e-6,
    }
    if "buyers" in sales.columns:
        counted["countable"] |= F.col("buyers").isNotNull()
    for at in range(len(options.controls)):
        counted[f"unreadable{at}"] = F.col(f"unreadable{at}") & F.col(f"{CONTROL}{at}").isNull()
    sums = {}
    if HALF in sales.columns:
        counted["identified"] = F.col("identified")
        value = F.when(positive(F.col("value")), F.col("value")).otherwise(0.0)
        sums = {"value": F.sum(value), "first_half": F.sum(value * (1 - F.col(HALF)))}
    counts = {name: F.count(F.when(condition, 1)) for name, condition in counted.items()}
    return [total.alias(name) for name, total in (counts | sums).items()]


def _sampling(totals: pd.DataFrame, options: NestedCesOptions, seed: int) -> Sampling | None:
    """From `_survey`'s totals by group."""
    balance = np.full(len(totals), np.nan)
    if "identified" in totals:
        share = totals["first_half"] / totals["value"]
        is_even = share.between(_SMALLEST_HALF, 1 - _SMALLEST_HALF)
        balance = share.where(is_even & (totals["identified"] > totals["rows"] / 2)).to_numpy()
    elif not (totals["countable"] > totals["rows"] / 2).any():
        return None
    return Sampling(seed, balance, options.sampling_noise == "correct")


def _from_customs(tables: Mapping[str, DataFrame], options: NestedCesOptions) -> Sample:
    customs = prepare(tables["customs"], CUSTOMS, options.needed_columns)
    customs = customs.select(*(n for n in (*CUSTOMS.names, *_LABELS) if n in customs.columns))
    if digits := options.group_digits:
        prefix = F.when(F.length("product") >= digits, F.substring("product", 1, digits))
        customs = customs.withColumn("product_group", prefix)
    else:
        customs = customs.join(F.broadcast(_product_groups(tables["products"])), "product", "left")
    if "unit" in customs.columns:
        # Quantities in different units can be neither added nor compared over time.
        labelled = F.concat("product", F.lit(" ("), "unit", F.lit(")"))
        customs = customs.withColumn("product", F.coalesce(labelled, "product"))

    calendar, month = Calendar(options.frequency or "year"), F.lit(1)
    if calendar.frequency != "year":
        month = F.when(F.col("month").between(1, 12), F.col("month"))
    group = F.when(_is_export(customs), F.col("product_group")).alias("group")
    seen = to_pandas(customs.groupBy(group).count())
    records = customs.withColumn("time", calendar.time_of_month(F.col("year"), month))
    groups = sorted(seen["group"].dropna())
    return Sample(records, int(seen["count"].sum()), calendar, groups)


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
