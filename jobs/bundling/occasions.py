"""From customs lines to each month's purchases, prices and firm type (section 2.1).

An occasion is a buyer and a month. Goods and baskets are numbered as in `udfs.bundling`, and the
working columns end in those numbers: `price_0` is the first good's, `n_3` counts the first pair.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import partial, reduce
from operator import add, or_

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from ...schemas.errors import EmptySampleError, listing
from ...schemas.inputs import CUSTOMS
from ...schemas.jobs.bundling import (
    GROUP_KEYS,
    NO_PURCHASE,
    BundlingOptions,
    customs_columns,
    spellings,
)
from ...schemas.statuses import BAD_MARKET_SIZE, INCONCLUSIVE, MIXED_UNITS, OK
from ...udfs.bundling.baskets import bundles, goods_in
from ...udfs.bundling.purchases import monthly_purchases, purchases_schema
from ..shared.context import Context, log
from ..shared.frames import col, divide, number, positive, prepare
from ..shared.sample_flow import SampleFlow, Size

_FIXES = {
    "exports": "The job uses exports only. Check the column flow.",
    "month from 1 to 12": "The job needs monthly records. Map a month or date column.",
}
_SCRATCH = ("paid_", "seen_", "within_", "alone_", "inside_", "ratio_", "bundle_", "units_")
"""How the columns begin that only this module needs."""


@dataclass(frozen=True)
class Span:
    """The first and last month that the data cover, as (year, month), and the goods' lines."""

    first: tuple[int, int]
    last: tuple[int, int]
    lines: int


def clean_lines(customs: DataFrame, options: BundlingOptions, flow: SampleFlow) -> DataFrame:
    """Exports of every product: the others tell who the buyers are, and who is multi-product."""
    customs = prepare(customs, CUSTOMS, customs_columns(options))

    def optional(name: str, default: str | None) -> Column:
        given = col(name) if name in customs.columns else F.lit(None).cast("string")
        return F.coalesce(given, F.lit(default)).alias(name)

    size = options.market_size
    lines = customs.select(
        *CUSTOMS.keys,
        "month",
        "value",
        "quantity",
        F.lower("flow").alias("flow") if "flow" in customs.columns else optional("flow", "export"),
        optional("buyer_id", ""),
        optional("unit", None),
        optional("ownership", None),
        (number(size) if isinstance(size, str) else F.lit(size).cast("double")).alias("market"),
        good_of(F.col("product"), options).alias("good"),
    )
    rules = {
        "keys present": F.greatest(*(F.isnull(key) for key in CUSTOMS.keys)) == F.lit(False),
        "exports": F.col("flow") == "export",
        "month from 1 to 12": F.col("month").between(1, 12),
        "positive value": positive(F.col("value")),
        "positive quantity of a chosen good": F.isnull("good") | positive(F.col("quantity")),
    }
    lines = flow.keep(lines, "customs", rules)
    flow.require_rows("customs", _FIXES)
    return lines


def good_of(code: Column, options: BundlingOptions) -> Column:
    """The place of the code's good in the option `products`; null for any other code."""
    good = F.lit(None).cast("int")
    for place, codes in enumerate(options.products.values()):
        forms = sorted({form for given in codes for form in spellings(given)})
        exact = code.isin([form for form in forms if not form.endswith("*")])
        begins = (code.startswith(form[:-1]) for form in forms if form.endswith("*"))
        good = F.when(reduce(or_, begins, exact), place).otherwise(good)
    return good


def require_goods(lines: DataFrame, options: BundlingOptions, flow: SampleFlow) -> Span:
    """Records the lines of the chosen goods, fails if there are none, and finds the data's span."""
    chosen, period = F.col("good").isNotNull(), F.struct("year", "month")
    found = lines.agg(
        F.count("good").alias("rows"),
        F.count_distinct(F.when(chosen, F.col("firm_id"))).alias("firms"),
        F.sum(F.when(chosen, F.col("value"))).alias("value"),
        F.collect_set("good").alias("goods"),
        F.min(period).alias("first"),
        F.max(period).alias("last"),
        F.min("product").alias("example"),
    ).collect()[0]
    if not found["rows"]:
        codes = (code for codes in options.products.values() for code in codes)
        raise EmptySampleError(
            f"The sample is empty: no usable export has any of the codes {listing(codes)}. The "
            f"codes in customs look like '{found['example']}'. Put codes in quotes, end one with * "
            "to take all that begin so, or leave out the option products to list common pairs."
        )
    note = None
    if absent := [name for j, name in enumerate(options.products) if j not in found["goods"]]:
        note = f"No usable export has the codes of {listing(absent)}. Check the option products."
        log.warning(note)
    after = Size(found["rows"], found["firms"], found["value"])
    flow.record("customs", "one of the chosen goods", flow.size("customs"), after, note)
    return Span(tuple(found["first"]), tuple(found["last"]), found["rows"])


def monthly_offers(
    lines: DataFrame, span: Span, options: BundlingOptions, context: Context
) -> DataFrame:
    """A row for each firm, country and month, with its purchases and prices."""
    purchases = _monthly_purchases(lines, span, options, context)
    purchases = purchases.join(_group_facts(lines, options), list(GROUP_KEYS))
    months = _with_empty_months(purchases, span)
    months = _impute_prices(months, options)
    months = _classify_firms(months, options)
    months = _with_weights(months, options)
    return months.select(*(name for name in months.columns if not name.startswith(_SCRATCH)))


def _monthly_purchases(
    lines: DataFrame, span: Span, options: BundlingOptions, context: Context
) -> DataFrame:
    """The months with a sale of one of the goods, and the test of the discount."""
    chosen = lines.where(F.col("good").isNotNull()).select(
        *GROUP_KEYS,
        *("month", "good", "value", "quantity", "market"),
        # Numbers are lighter to shuffle and to sort than texts.
        *(F.xxhash64(name).alias(name) for name in ("buyer_id", "product")),
    )
    kernel = partial(
        monthly_purchases,
        n_goods=options.n_goods,
        pool_keys=options.pool_keys,
        fixed_weights=options.price_index == "fixed_weights",
        tolerance=options.discount_tolerance,
    )
    pools = context.group(chosen, options.pool_keys, rows=span.lines, what="One firm's market")
    return pools.map(kernel, purchases_schema(options.n_goods))


def _group_facts(lines: DataFrame, options: BundlingOptions) -> DataFrame:
    """What all of a firm's lines say about it in a country and year."""
    product = F.col("product")
    if options.single_product == "good":
        # The prefix keeps a good's number from matching another product's code.
        product = F.coalesce(F.concat(F.lit("\0"), F.col("good").cast("string")), product)
    units = {j: F.when(F.col("good") == j, F.col("unit")) for j in range(options.n_goods)}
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
    # Pooled years or countries share their valuations, so their prices must share a unit too.
    pool = Window.partitionBy(*options.pool_keys)
    mixed = (F.min(f"low_{j}").over(pool) != F.max(f"high_{j}").over(pool) for j in units)
    return facts.select(
        *GROUP_KEYS,
        "buyers",
        "multi_product",
        "ownership",
        F.greatest(*mixed).alias("mixed_units"),
    )


def _with_empty_months(purchases: DataFrame, span: Span) -> DataFrame:
    """Adds the year's months without a sale, as far as the data cover them."""
    in_order = Window.partitionBy(*GROUP_KEYS).orderBy("month")
    opens = F.when(F.col("year") == span.first[0], span.first[1]).otherwise(1)
    closes = F.when(F.col("year") == span.last[0], span.last[1]).otherwise(12)
    # A month with a sale covers those until the next one. The year's first covers those before too.
    start = F.when(F.lag("month").over(in_order).isNull(), opens).otherwise(F.col("month"))
    end = F.coalesce(F.lead("month").over(in_order) - 1, closes)
    covered = purchases.withColumn("covers", F.sequence(start, end))
    # An added month has amounts of zero and no observed price.
    sold = F.col("month") == F.col("covered")

    amounts = [
        n for n in purchases.columns if n.startswith(("n_", "units_", "value_", "quantity_"))
    ]
    observed = [
        n for n in purchases.columns if n.startswith(("paid_", "seen_", "within_", "market"))
    ]
    return (
        covered.withColumn("covered", F.explode("covers"))
        .withColumns(
            {name: F.when(sold, F.col(name)).otherwise(0) for name in amounts}
            | {name: F.when(sold, F.col(name)) for name in observed}
            | {"month": F.col("covered")}
        )
        .drop("covers", "covered")
    )


def _impute_prices(months: DataFrame, options: BundlingOptions) -> DataFrame:
    """Section 2.1.1: adds each good's `price` alone and each bundle's `discount`, in every month.

    A good's price is that of the nearest month in which it was sold alone, or failing that with
    other goods. A bundle that was never sold has no discount.
    """
    goods, relative = range(options.n_goods), options.imputation == "relative"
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
        # With `relative`, the month's own price in a bundle is scaled by the nearest known ratio.
        this_month = [alone[j], within[j] * F.col(f"ratio_{j}")] if relative else []
        return F.coalesce(*this_month, F.col(f"alone_{j}"), F.col(f"inside_{j}"))

    months = _with_nearest(months, sources).withColumns({f"price_{j}": price(j) for j in goods})

    # A month without the bundle borrows its price: as a share of the goods' own prices with
    # `relative`, and in money with `nearest`.
    unit = {s: full_price(s) if relative else F.lit(1.0) for s in bundles(len(goods))}
    months = _with_nearest(months, {f"bundle_{s}": F.col(f"paid_{s}") / unit[s] for s in unit})
    paid = {s: F.coalesce(F.col(f"bundle_{s}") * unit[s], full_price(s)) for s in unit}
    return months.withColumns({f"discount_{s}": full_price(s) - paid[s] for s in unit})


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
        # The later month is nearer if the midpoint of the two falls before this month.
        later = before.isNull() | (after["month"] + before["month"] < 2 * F.col("month"))
        nearest[name] = F.when(later, after[name]).otherwise(before[name])
    return months.withColumns(neighbours).withColumns(nearest).drop(*neighbours)


def _classify_firms(months: DataFrame, options: BundlingOptions) -> DataFrame:
    """Section 2.1.2: adds `firm_type` and the month's counts. Only a bundler keeps discounts."""
    n_goods = options.n_goods
    bundled = total(
        F.when(discount_share(s) > options.discount_tolerance, F.col(f"n_{s}")).otherwise(0)
        for s in bundles(n_goods)
    )
    bundler = F.col("found")
    if options.discount_rule == "any_month":
        bundler = F.max(bundled).over(Window.partitionBy(*GROUP_KEYS)) > 0
    settled = F.when(bundler, F.col("found")).otherwise(F.col("ruled_out"))
    firm_type = (
        F.when(bundler, "bundling").when(F.col("multi_product"), "multi").otherwise("single")
    )
    months = months.withColumns(
        {
            "n_purchases": total(F.col(f"n_{s}") for s in range(1, 2**n_goods)),
            "n_joint": total(F.col(f"n_{s}") for s in bundles(n_goods)),
            "n_bundled": F.when(bundler, bundled).otherwise(0),
            "firm_type": firm_type,
            "type_status": F.when(settled, OK).otherwise(INCONCLUSIVE),
        }
    )
    # Without a discount, what a good fetched in any basket is its price.
    separate = F.col("firm_type") != "bundling"
    seen = {j: F.col(f"seen_{j}") for j in range(n_goods)}
    return months.withColumns(
        {f"price_{j}": F.coalesce(F.when(separate, seen[j]), F.col(f"price_{j}")) for j in seen}
        | {
            f"discount_{s}": F.when(separate & full_price(s).isNotNull(), 0.0).otherwise(
                F.col(f"discount_{s}")
            )
            for s in bundles(n_goods)
        }
    )


def _with_weights(months: DataFrame, options: BundlingOptions) -> DataFrame:
    """Adds each basket's `weight` in the likelihood, and any `problem` that rules out a fit.

    Customs record no refusals, so `weight_0` is the part of the market that bought nothing.
    """
    baskets, group = range(1, 2**options.n_goods), Window.partitionBy(*GROUP_KEYS)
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
    # The margin allows for rounding in sums of units.
    fits_in = F.coalesce(bought <= market * (1 + 1e-9), F.lit(False))
    problem = F.when(F.col("mixed_units"), MIXED_UNITS).when(
        ~F.min(fits_in).over(group), BAD_MARKET_SIZE
    )
    return months.withColumns(
        {
            "weight_0": F.when(fits_in, F.greatest(market - bought, F.lit(0.0))),
            **{f"weight_{s}": weight for s, weight in weights.items()},
            "problem": problem,
        }
    )


def basket_name(basket: int, options: BundlingOptions) -> str:
    names = list(options.products)
    return "+".join(names[good] for good in goods_in(basket)) or NO_PURCHASE


def full_price(basket: int) -> Column:
    """What the basket's goods cost one by one; null if any is not on offer."""
    return total(F.col(f"price_{good}") for good in goods_in(basket))


def discount_share(basket: int) -> Column:
    return divide(F.col(f"discount_{basket}"), full_price(basket))


def total(columns: Iterable[Column]) -> Column:
    return reduce(add, columns)
