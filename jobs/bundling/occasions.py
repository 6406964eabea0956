"""Purchase occasions, counted by month and basket, and the non-purchases that go with them.

Goods and baskets are numbered as in `udfs.bundling`, and columns end in those numbers.
"""

from collections.abc import Iterable
from functools import reduce
from operator import add

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from ...schemas.jobs.bundling import BundlingOptions
from ...schemas.jobs.bundling.tables import GROUP_KEYS, Status
from ...udfs.bundling.fit import pool_keys
from ...udfs.bundling.months import goods_in
from ..shared.frames import divide
from .lines import Span


def total(columns: Iterable[Column]) -> Column:
    return reduce(add, columns)


def monthly_purchases(lines: DataFrame, n_goods: int) -> DataFrame:
    """A row for each firm, country and month in which one of the goods was sold.

    For each basket: its occasions `n`, its `units`, and its price `paid`. For each good: its
    `value` and `quantity`, and its unit value `within` baskets that hold other goods too.
    """
    goods, baskets = range(n_goods), range(1, 2**n_goods)
    amounts = {f"{name}_{j}": (name, j) for name in ("value", "quantity") for j in goods}
    basket = total(F.when(F.col(f"quantity_{j}") > 0, 2**j).otherwise(0) for j in goods)
    occasions = (
        lines.where(F.col("good").isNotNull())
        .groupBy(*GROUP_KEYS, "month", "buyer_id")
        .agg(
            F.max("market").alias("market"),
            *(
                F.sum(F.when(F.col("good") == j, F.col(name)).otherwise(0.0)).alias(alias)
                for alias, (name, j) in amounts.items()
            ),
        )
        .withColumn("basket", basket)
    )
    chosen = F.col("basket")

    def unit_value(good: int, where: Column) -> Column:
        return divide(*(F.sum(F.when(where, F.col(f"{n}_{good}"))) for n in ("value", "quantity")))

    return occasions.groupBy(*GROUP_KEYS, "month").agg(
        F.max("market").alias("market"),
        *(F.sum(name).alias(name) for name in amounts),
        *(unit_value(j, chosen != 2**j).alias(f"within_{j}") for j in goods),
        *(F.count(F.when(chosen == s, 1)).alias(f"n_{s}") for s in baskets),
        *(F.sum(_units(s, n_goods)).alias(f"units_{s}") for s in baskets),
        *(
            total(unit_value(j, chosen == s) for j in goods_in(s)).alias(f"paid_{s}")
            for s in baskets
        ),
    )


def _units(basket: int, n_goods: int) -> Column:
    """Footnote 27: five of one good and three of another are three pairs and two singles."""
    inside = [F.col(f"quantity_{j}") for j in goods_in(basket)]
    outside = [F.col(f"quantity_{j}") for j in range(n_goods) if j not in goods_in(basket)]
    surplus = F.array_min(F.array(*inside)) - F.array_max(F.array(F.lit(0.0), *outside))
    return F.greatest(surplus, F.lit(0.0))


def with_empty_months(purchases: DataFrame, span: Span) -> DataFrame:
    """Adds the year's months without a sale, as far as the data cover them."""
    in_order = Window.partitionBy(*GROUP_KEYS).orderBy("month")
    opens = F.when(F.col("year") == span.first[0], span.first[1]).otherwise(1)
    closes = F.when(F.col("year") == span.last[0], span.last[1]).otherwise(12)
    start = F.when(F.lag("month").over(in_order).isNull(), opens).otherwise(F.col("month"))
    end = F.coalesce(F.lead("month").over(in_order) - 1, closes)
    covered = purchases.withColumn("covers", F.sequence(start, end))
    sold = F.col("month") == F.col("covered")

    amounts = [
        n for n in purchases.columns if n.startswith(("n_", "units_", "value_", "quantity_"))
    ]
    observed = [n for n in purchases.columns if n.startswith(("paid_", "within_", "market"))]
    return (
        covered.withColumn("covered", F.explode("covers"))
        .withColumns(
            {name: F.when(sold, F.col(name)).otherwise(0) for name in amounts}
            | {name: F.when(sold, F.col(name)) for name in observed}
            | {"month": F.col("covered")}
        )
        .drop("covers", "covered")
    )


def group_facts(lines: DataFrame, options: BundlingOptions) -> DataFrame:
    """What all of a firm's lines say about it in a country and year."""
    product = F.col("product")
    if options.single_product == "good":
        product = F.coalesce(F.concat(F.lit("\0"), F.col("good").cast("string")), product)
    units = {j: F.when(F.col("good") == j, F.col("unit")) for j in range(len(options.products))}
    facts = (
        lines.groupBy(*GROUP_KEYS)
        .agg(
            F.count_distinct("buyer_id").alias("buyers"),
            F.count("good").alias("lines"),
            (F.min(product) != F.max(product)).alias("multi_product"),
            F.max("ownership").alias("ownership"),
            *(F.min(unit).alias(f"low_{j}") for j, unit in units.items()),
            *(F.max(unit).alias(f"high_{j}") for j, unit in units.items()),
        )
        .where("lines > 0")
    )
    pool = Window.partitionBy(*pool_keys(options))
    mixed = (F.min(f"low_{j}").over(pool) != F.max(f"high_{j}").over(pool) for j in units)
    return facts.select(
        *GROUP_KEYS,
        "buyers",
        "multi_product",
        "ownership",
        F.greatest(*mixed).alias("mixed_units"),
    )


def with_weights(months: DataFrame, options: BundlingOptions) -> DataFrame:
    """Adds each basket's `weight` in the likelihood, and any `problem` that rules out a fit.

    Customs record no refusals, so `weight_0` is the part of the market that bought nothing.
    """
    baskets, group = range(1, 2 ** len(options.products)), Window.partitionBy(*GROUP_KEYS)
    amounts = {s: F.col(f"units_{s}" if options.quantity_weights else f"n_{s}") for s in baskets}
    market = F.col("buyers") if options.market_size is None else F.col("market")
    bought, scale = total(amounts.values()), F.lit(1.0)
    if options.quantity_weights and options.market_size is None:
        # A refusal then weighs as much as the year's mean purchase, whatever the unit.
        mean = F.sum(bought).over(group) / F.sum("n_purchases").over(group)
        months = months.withColumn("mean_purchase", mean)
        bought, scale = F.col("n_purchases"), F.col("mean_purchase")
    # Dividing even by one keeps a weight from being an alias for a term of `bought`. Spark's
    # optimiser would try every subset of such aliases, and with four goods never finish.
    weights = {s: amount / scale for s, amount in amounts.items()}
    fits_in = F.coalesce(bought <= market * (1 + 1e-9), F.lit(False))
    problem = F.when(F.col("mixed_units"), Status.MIXED_UNITS).when(
        ~F.min(fits_in).over(group), Status.BAD_MARKET_SIZE
    )
    return months.withColumns(
        {
            "weight_0": F.when(fits_in, F.greatest(market - bought, F.lit(0.0))),
            **{f"weight_{s}": weight for s, weight in weights.items()},
            "problem": problem,
        }
    )
