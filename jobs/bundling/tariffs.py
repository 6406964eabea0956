"""The tariffs of equation (16): one pair for each country and year."""

from dataclasses import dataclass

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from ...schemas.errors import InputError, suggest
from ...schemas.inputs import PRODUCTS, TARIFFS
from ...schemas.jobs.bundling import BundlingOptions
from ..shared.context import log
from ..shared.frames import divide, finite, prepare
from .levels import BY_COUNTRY
from .lines import good_of

NAMES = ("output_tariff", "input_tariff")


@dataclass(frozen=True)
class Tariffs:
    rates: DataFrame
    """country (null for every country), year, and the columns in `names`."""
    names: list[str]


def goods_tariffs(
    tariffs: DataFrame, products: DataFrame | None, options: BundlingOptions
) -> Tariffs | None:
    """The mean over the goods' industries; None if nothing says which industries those are."""
    tariffs = prepare(tariffs, TARIFFS)
    if "country" not in tariffs.columns:
        tariffs = tariffs.withColumn("country", F.lit(None).cast("string"))
    present = [name for name in NAMES if name in tariffs.columns]
    counts = tariffs.groupBy("industry").agg(F.count("*"), *(F.count(n).alias(n) for n in present))
    known = {row["industry"]: row for row in counts.collect() if row["industry"] is not None}
    industries = _industries(sorted(known), products, options)
    names = [name for name in present if any(known[i][name] for i in industries)]
    if not names:
        log.warning(
            "Equation 16 is left out: the table tariffs has no rates for an industry known to make "
            "the goods. Set the option tariff_industry, or give industry in the table products."
        )
        return None
    rates = tariffs.where(F.col("industry").isin(industries)).groupBy("country", "year")
    return Tariffs(rates.agg(*(F.avg(finite(F.col(n))).alias(n) for n in names)), names)


def _industries(
    known: list[str], products: DataFrame | None, options: BundlingOptions
) -> list[str]:
    if chosen := options.tariff_industry:
        if chosen not in known:
            raise InputError(
                f"The option tariff_industry is '{chosen}', which the table tariffs does not "
                f"have. {suggest(chosen, known)}"
            )
        return [chosen]
    if products is not None and "industry" in products.columns:
        goods = prepare(products, PRODUCTS).where(good_of(F.col("product"), options).isNotNull())
        if made_by := {row[0] for row in goods.select("industry").dropna().distinct().collect()}:
            return [industry for industry in known if industry in made_by]
    return known if len(known) == 1 else []


def market_tariffs(tariffs: Tariffs, aggregates: DataFrame) -> DataFrame:
    """The rates of each country and year that has sales.

    The rows with a null country, for the firm-year level, average the year's countries by sales.
    """
    names, everywhere = tariffs.names, F.isnull("country")
    general = tariffs.rates.where(everywhere).select(
        "year", *(F.col(name).alias(f"general_{name}") for name in names)
    )
    markets = (
        aggregates.where(F.col("level") == BY_COUNTRY)
        .groupBy("country", "year")
        .agg(F.sum("sales").alias("sales"))
        .join(tariffs.rates, ["country", "year"], "left")
        .join(general, "year", "left")
        .withColumns({name: F.coalesce(name, f"general_{name}") for name in names})
    )
    sales = F.col("sales")
    means = (
        # Rounded, so that a tariff that never changes is not given variation by the weights.
        F.round(divide(F.sum(F.col(n) * sales), F.sum(F.when(F.col(n).isNotNull(), sales))), 10)
        for n in names
    )
    return (
        markets.rollup("year", "country")
        .agg(*(mean.alias(name) for mean, name in zip(means, names, strict=True)))
        .where(F.col("year").isNotNull())
    )
