"""Turns the job's wide working frames, with a column for each good, into its long tables."""

from collections.abc import Callable, Iterable, Mapping
from itertools import combinations

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from ...schemas.jobs.bundling import BundlingOptions
from ...schemas.jobs.bundling.options import NO_PURCHASE
from ...schemas.jobs.bundling.tables import GROUP_KEYS, MARGIN_PARAMETERS
from ...udfs.bundling.months import bundles, goods_in
from ..shared.frames import divide
from .prices import full_price


def basket_name(basket: int, options: BundlingOptions) -> str:
    names = list(options.products)
    return "+".join(names[good] for good in goods_in(basket)) or NO_PURCHASE


def stack(rows: Iterable[Mapping[str, Column]]) -> Column:
    """A generator for `select` that makes one row of each mapping."""
    structs = (F.struct(*(value.alias(name) for name, value in row.items())) for row in rows)
    return F.inline(F.array(*structs))


def monthly_markups(months: DataFrame, groups: DataFrame, options: BundlingOptions) -> DataFrame:
    goods = list(enumerate(options.products))
    needed = (f"{name}_{j}" for name in ("cost", "cost_error", "status") for j, _ in goods)
    rows = (
        {
            "product": F.lit(name),
            "marginal_cost": F.col(f"cost_{j}"),
            "marginal_cost_std_error": F.col(f"cost_error_{j}"),
            **{c: F.col(f"{c}_{j}") for c in ("price", "value", "quantity", "status")},
        }
        for j, name in goods
    )
    return (
        months.join(groups.select(*GROUP_KEYS, *needed), list(GROUP_KEYS))
        .select(*GROUP_KEYS, "month", "firm_type", "ownership", stack(rows))
        .where("quantity > 0")
        .withColumn("markup", divide(F.col("price"), F.col("marginal_cost")))
    )


def valuations(groups: DataFrame, options: BundlingOptions) -> DataFrame:
    goods = list(enumerate(options.products))
    parameters = list(zip(("first", "second"), MARGIN_PARAMETERS[options.margins], strict=True))

    def row(good: str, parameter: str, other: str | None, *columns: str) -> dict[str, Column]:
        labels = {"product": good, "parameter": parameter, "other_product": other}
        return {name: F.lit(label).cast("string") for name, label in labels.items()} | dict(
            zip(("estimate", "std_error", "status"), map(F.col, columns), strict=True)
        )

    margins = (
        row(name, parameter, None, f"{place}_{j}", f"{place}_error_{j}", f"margin_status_{j}")
        for j, name in goods
        for place, parameter in parameters
    )
    parts = ("correlation", "correlation_error", "correlation_status")
    copula = (
        row(name, "correlation", other, *(f"{part}_{a}_{b}" for part in parts))
        for (a, name), (b, other) in combinations(goods, 2)
    )
    return groups.select(*GROUP_KEYS, stack([*margins, *copula])).dropna(subset="status")


def occasions(months: DataFrame, options: BundlingOptions) -> DataFrame:
    n_goods = len(options.products)

    def by_basket(baskets: Iterable[int], value: Callable[[int], Column]) -> Column:
        entries = (part for s in baskets for part in (F.lit(basket_name(s, options)), value(s)))
        return F.map_filter(F.create_map(*entries), lambda _, amount: amount.isNotNull())

    def price(basket: int) -> Column:
        return full_price(basket) - (discount(basket) if basket in bundles(n_goods) else 0)

    def discount(basket: int) -> Column:
        return F.col(f"discount_{basket}")

    return months.withColumns(
        {
            "occasions": by_basket(range(2**n_goods), lambda s: F.col(f"weight_{s}")),
            "prices": by_basket(range(1, 2**n_goods), price),
            "discounts": by_basket(bundles(n_goods), discount),
        }
    )
