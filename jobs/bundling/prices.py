"""Imputed prices and discounts (section 2.1.1), and firm types (section 2.1.2)."""

from collections.abc import Mapping

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from ...schemas.jobs.bundling import BundlingOptions
from ...schemas.jobs.bundling.tables import GROUP_KEYS
from ...udfs.bundling.months import bundles, goods_in
from ..shared.frames import divide
from .occasions import total


def full_price(basket: int) -> Column:
    """What the basket's goods cost one by one; null if any is not on offer."""
    return total(F.col(f"price_{good}") for good in goods_in(basket))


def discount_share(basket: int) -> Column:
    return divide(F.col(f"discount_{basket}"), full_price(basket))


def impute_prices(months: DataFrame, options: BundlingOptions) -> DataFrame:
    """Adds each good's `price` on its own and each bundle's `discount`, in every month.

    A good's price is that of the nearest month in which it was sold alone, or failing that with
    other goods. A bundle that was never sold has no discount.
    """
    goods, relative = range(len(options.products)), options.imputation == "relative"
    alone = {j: F.col(f"paid_{2**j}") for j in goods}
    within = {j: F.col(f"within_{j}") for j in goods}
    sources = {f"alone_{j}": alone[j] for j in goods} | {f"inside_{j}": within[j] for j in goods}
    if relative:
        sources |= {f"ratio_{j}": divide(alone[j], within[j]) for j in goods}
    if isinstance(options.market_size, str):
        sources["market"] = F.col("market")
    elif options.market_size:
        months = months.withColumn("market", F.lit(options.market_size))

    def price(j: int) -> Column:
        this_month = [alone[j], within[j] * F.col(f"ratio_{j}")] if relative else []
        return F.coalesce(*this_month, F.col(f"alone_{j}"), F.col(f"inside_{j}"))

    months = _with_nearest(months, sources).withColumns({f"price_{j}": price(j) for j in goods})

    unit = {s: full_price(s) if relative else F.lit(1.0) for s in bundles(len(goods))}
    months = _with_nearest(months, {f"bundle_{s}": F.col(f"paid_{s}") / unit[s] for s in unit})
    paid = {s: F.coalesce(F.col(f"bundle_{s}") * unit[s], full_price(s)) for s in unit}
    return months.withColumns({f"discount_{s}": full_price(s) - paid[s] for s in unit})


def classify_firms(months: DataFrame, options: BundlingOptions) -> DataFrame:
    """Adds `firm_type` and the month's counts. Only a bundler keeps its discounts."""
    n_goods = len(options.products)
    bundled = total(
        F.when(discount_share(s) > options.discount_tolerance, F.col(f"n_{s}")).otherwise(0)
        for s in bundles(n_goods)
    )
    firm_type = (
        F.when(F.max(bundled).over(Window.partitionBy(*GROUP_KEYS)) > 0, "bundling")
        .when(F.col("multi_product"), "multi")
        .otherwise("single")
    )
    months = months.withColumns(
        {
            "n_purchases": total(F.col(f"n_{s}") for s in range(1, 2**n_goods)),
            "n_joint": total(F.col(f"n_{s}") for s in bundles(n_goods)),
            "n_bundled": bundled,
            "firm_type": firm_type,
        }
    )
    # Without a discount, what a good fetched in any basket is its price.
    separate = F.col("firm_type") != "bundling"
    seen = {j: divide(F.col(f"value_{j}"), F.col(f"quantity_{j}")) for j in range(n_goods)}
    return months.withColumns(
        {f"price_{j}": F.coalesce(F.when(separate, seen[j]), F.col(f"price_{j}")) for j in seen}
        | {
            f"discount_{s}": F.when(separate & full_price(s).isNotNull(), 0.0).otherwise(
                F.col(f"discount_{s}")
            )
            for s in bundles(n_goods)
        }
    )


def _with_nearest(months: DataFrame, values: Mapping[str, Column]) -> DataFrame:
    """Adds each value as of the year's nearest month that has it. The earlier month wins a tie."""
    in_order = Window.partitionBy(*GROUP_KEYS).orderBy("month")
    so_far = in_order.rowsBetween(Window.unboundedPreceding, 0)
    to_come = in_order.rowsBetween(0, Window.unboundedFollowing)
    months = months.withColumns(dict(values))
    neighbours, nearest = {}, {}
    for name in values:
        dated = F.when(F.col(name).isNotNull(), F.struct("month", name))
        neighbours[f"{name}_before"] = F.last(dated, ignorenulls=True).over(so_far)
        neighbours[f"{name}_after"] = F.first(dated, ignorenulls=True).over(to_come)
        before, after = F.col(f"{name}_before"), F.col(f"{name}_after")
        later = before.isNull() | (after["month"] + before["month"] < 2 * F.col("month"))
        nearest[name] = F.when(later, after[name]).otherwise(before[name])
    return months.withColumns(neighbours).withColumns(nearest).drop(*neighbours)
