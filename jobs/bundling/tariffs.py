"""The goods' tariffs in each market (section 2.2), for equation (16), Table 7 and the figures."""

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from ...schemas.errors import InputError, suggest
from ...schemas.inputs import PRODUCTS, TARIFFS, keys_of
from ...schemas.jobs.bundling import BundlingOptions
from ..shared.context import log
from ..shared.frames import divide, finite, prepare
from .joint_markups import BY_COUNTRY
from .occasions import good_of

RATES = ("output_tariff", "input_tariff")


def goods_tariffs(
    tariffs: DataFrame, products: DataFrame | None, options: BundlingOptions
) -> DataFrame | None:
    """The mean rates of the goods' industries, by country (null for every country) and year.

    None if nothing says which industries those are.
    """
    if "industry" not in keys_of(TARIFFS, tariffs.columns) and not options.tariff_industry:
        # Tariffs by country alone are those of the goods, whatever their industry.
        tariffs, products = tariffs.withColumn("industry", F.lit("")), None
    tariffs = prepare(tariffs, TARIFFS, ["industry"])
    if "country" not in tariffs.columns:
        tariffs = tariffs.withColumn("country", F.lit(None).cast("string"))
    present = rates_in(tariffs)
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
    return rates.agg(*(F.avg(finite(F.col(n))).alias(n) for n in names))


def _industries(
    known: list[str], products: DataFrame | None, options: BundlingOptions
) -> list[str]:
    """The one in the options, or else those that make the goods, or else the only one known."""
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


def market_tariffs(tariffs: DataFrame, aggregates: DataFrame) -> DataFrame:
    """The rates of each country and year that has sales.

    The rows with a null country, for the firm-year level, average the year's countries by sales.
    """
    names = rates_in(tariffs)
    general = tariffs.where(F.isnull("country")).select(
        "year", *(F.col(name).alias(f"general_{name}") for name in names)
    )
    markets = (
        aggregates.where(F.col("level") == BY_COUNTRY)
        .groupBy("country", "year")
        .agg(F.sum("sales").alias("sales"))
        .join(tariffs, ["country", "year"], "left")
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


def tariffs_table(rates: DataFrame) -> DataFrame:
    """Figures 2, 5 and 6. A rate that the input lacks is null."""
    return rates.select("*", *(F.lit(None).alias(n) for n in RATES if n not in rates.columns))


def rates_in(tariffs: DataFrame) -> list[str]:
    return [name for name in RATES if name in tariffs.columns]
