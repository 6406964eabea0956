"""Firms' products: prices, market shares, and which firms make only one."""

from collections.abc import Mapping

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from ...schemas.jobs.production import ProductionOptions
from ..shared.context import Context
from ..shared.frames import col, divide, number, positive
from ..shared.sample_flow import SampleFlow, sizes
from .accounts import KEYS, has_all

TABLE = "firm_products"
_KEYS = ["firm_id", "product", "year"]


def product_years(
    records: DataFrame,
    variables: Mapping[str, Column],
    options: ProductionOptions,
    context: Context,
    flow: SampleFlow,
) -> DataFrame:
    """One row a firm, product and year, including those that `usable` will drop.

    A firm's range and a market's size are measured first: a product without a quantity still makes
    its firm a multi-product one.
    """
    keyed = flow.keep(
        records, TABLE, {"has a firm, a product and a year": has_all(_KEYS)}, value="revenue"
    )
    summed = _summed(keyed, variables, options)
    firm, market = Window.partitionBy(*KEYS), Window.partitionBy("product", "year")
    sales = F.when(F.col("revenue") > 0, F.col("revenue"))
    rows = summed.withColumns({"market_share": divide(sales, F.sum(sales).over(market))})
    rows = rows.withColumns(
        {
            "n_products": F.count(F.when(F.col("made"), 1)).over(firm).cast("int"),
            "firm_revenue": F.sum(sales).over(firm),
            "output": F.log("quantity"),
            "log_price": F.log("real_revenue") - F.log("quantity"),
        }
    )
    rows = context.materialise(_with_spells(rows))
    after = sizes(rows, [], value="revenue")[0]
    flow.record(TABLE, "sum to one row a firm, product and year", flow.size(TABLE), after)
    return rows


def usable(options: ProductionOptions) -> dict[str, Column]:
    rules = {
        "revenue is positive": positive(F.col("revenue")),
        "quantity is positive": positive(F.col("quantity")),
        "quantity is in one unit": F.col("one_unit"),
    }
    if index := options.deflators.get("revenue"):
        rules[f"the price index {index} is positive"] = positive(F.col("real_revenue"))
    return rules


def _summed(
    records: DataFrame, variables: Mapping[str, Column], options: ProductionOptions
) -> DataFrame:
    revenue, quantity = number("revenue"), number("quantity")
    index = options.deflators.get("revenue")
    real = divide(revenue, number(index)) if index else revenue
    unit = F.coalesce(F.col("unit"), F.lit("")) if "unit" in records.columns else F.lit("")
    labels = {name: col(name) for name in ("sector", "industry") if name in records.columns}
    return records.groupBy(*_KEYS).agg(
        F.sum(revenue).alias("revenue"),
        # A sum over only some of the records would give a wrong price.
        *(
            F.when(F.count(each) == F.count(F.coalesce(revenue, quantity)), F.sum(each)).alias(name)
            for name, each in (
                ("real_revenue", real),
                ("quantity", F.when(revenue.isNotNull(), quantity)),
            )
        ),
        ((F.sum(revenue) > 0) | (F.sum(quantity) > 0)).alias("made"),
        F.min(unit).alias("unit"),
        (F.min(unit) == F.max(unit)).alias("one_unit"),
        *(F.min(each).alias(name) for name, each in (labels | dict(variables)).items()),
    )


def _with_spells(rows: DataFrame) -> DataFrame:
    """Whether the firm makes one product next year, and for three years running around this one."""
    products = F.when(F.col("n_products") > 0, F.col("n_products"))
    by_year = Window.partitionBy("firm_id").orderBy("year")
    single = {by: F.max(products).over(by_year.rangeBetween(by, by)) == 1 for by in range(-2, 3)}
    runs = [single[first] & single[first + 1] & single[first + 2] for first in (-2, -1, 0)]
    return rows.withColumns(
        {
            "stays_single": single[1].cast("double"),
            "three_years_single": F.coalesce(runs[0] | runs[1] | runs[2], F.lit(False)),
        }
    )
