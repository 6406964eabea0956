"""Gives each record the log of one plus its tariff."""

import logging

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from ...schemas.errors import InputError, listing
from ...schemas.inputs import TARIFFS
from ...schemas.jobs.pricing_to_market import PricingToMarketOptions
from ...udfs.pricing_to_market.export_cells import TIME, Stage
from ..shared.frames import from_rows, number, prepare, text
from .calendar import dated, month, period
from .currencies import canonical, lookup_table
from .exchange_rates import Destinations
from .export_classes import TARIFF_OF_RECORD, hs6, with_product_columns

_SPELLINGS = lookup_table(_listed="string", country="string")

log = logging.getLogger("markuplake")


def with_tariffs(
    customs: DataFrame,
    tariffs: DataFrame | None,
    products: DataFrame | None,
    destinations: Destinations,
    options: PricingToMarketOptions,
) -> DataFrame:
    """With `TARIFF_OF_RECORD`, if there are tariffs for any destination.

    It is 0 where the table never lists the country and good, since the estimators remove any steady
    tariff. It is null where the table lacks only the period.
    """
    name = options.tariff_column
    if name is None:
        if tariffs is not None and "country" in tariffs.columns:
            log.info("tariffs is not used, since tariff_column is null, as under preset: paper")
        return customs

    def unused(reason: str) -> DataFrame:
        # A config's tariffs may be there for another job.
        if "tariff_column" in options.model_fields_set:
            raise InputError(f"tariff_column is {name}, but {reason}.")
        if tariffs is not None:
            log.info("There is no term log_tariff, since %s", reason)
        return customs

    if tariffs is None or not {"country", name} <= set(tariffs.columns):
        return unused(f"there is no input tariffs with the columns country and {name}")
    tariffs = dated(tariffs)
    tariffs = prepare(tariffs, TARIFFS).withColumnRenamed("country", "_listed")
    tariffs = tariffs.withColumn("_rate", number(name)).where(F.col("_rate") > -1)

    places = destinations.by_place.query(f"stage > {Stage.NOT_EXCLUDED:d}")
    listed = [row[0] for row in tariffs.select("_listed").distinct().dropna().collect()]
    spellings = [
        {"_listed": theirs, "country": ours}
        for theirs in listed
        for ours in places["country"][
            places[["code", "destination"]].eq(canonical(theirs)).any(axis=1)
        ].unique()
    ]
    if not spellings:
        return unused("tariffs has no rate for any destination. Use the same country codes")
    tariffs = tariffs.join(from_rows(customs.sparkSession, _SPELLINGS, spellings), "_listed")

    # How the table tells goods and times apart, and its unit.
    goods = [column for column in ("product", "industry") if column in tariffs.columns]
    found = tariffs.agg(
        F.percentile(F.when(F.col("_rate") > 0, F.col("_rate")), 0.5).alias("median"),
        F.max(month(tariffs)).alias("month"),
        *(F.count_distinct(column).alias(column) for column in goods),
    ).collect()[0]
    good = next((column for column in goods if found[column]), None)
    if good == "industry" and good not in customs.columns:
        if products is not None and good in products.columns:
            customs = with_product_columns(customs, products, [good])
        elif found[good] == 1:
            good = None
        else:
            return unused("tariffs differ by industry. Give products or customs that column")
    if in_percent := (found["median"] or 0) > 1:
        log.warning("Most tariffs are above 1, so they are read as percentages")
    if absent := set(places["country"]) - {row["country"] for row in spellings}:
        log.warning("tariffs does not list %s, whose tariffs are taken as steady", listing(absent))

    by_period = (found["month"] or 1) > 1
    rows = tariffs.select(
        "country",
        (text(tariffs, good) if good else F.lit("")).alias("_good"),
        (period(tariffs, TARIFFS.name, options.frequency) if by_period else F.col("year")).alias(
            "_when"
        ),
        F.log1p(F.col("_rate") / (100 if in_percent else 1)).alias("_rate"),
    )
    rates = rows.groupBy("country", "_good", "_when").agg(F.avg("_rate").alias("_rate"))
    series = rows.select("country", "_good").distinct().withColumn("_steady", F.lit(False))

    own = text(customs, good) if good else F.lit("")
    if good == "product":  # a six-digit code covers the longer codes that have no row of their own
        exact = series.select("country", F.col("_good").alias(good), F.col("_good").alias("_own"))
        customs = customs.join(exact, ["country", good], "left")
        own = F.coalesce(F.col("_own"), hs6(F.col(good)))
    keyed = customs.withColumns({"_good": own, "_when": F.col(TIME if by_period else "year")})
    joined = keyed.join(series, ["country", "_good"], "left").join(
        rates, ["country", "_good", "_when"], "left"
    )
    tariff = F.when(F.col("_steady").isNull(), 0.0).otherwise(F.col("_rate"))
    return joined.withColumn(TARIFF_OF_RECORD, tariff)
