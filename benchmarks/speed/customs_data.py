"""Exports of China's size, drawn in Spark: few large firms, few large markets, short lives."""

import numpy as np
import pandas as pd
import pycountry
from pyspark.sql import functions as F

VARIETIES = 2_090_000
"""Firm-products at scale 1, which gives 23 million rows."""
YEARS, DESTINATIONS = 15, 152
COUNTRIES = sorted(country.alpha_2 for country in pycountry.countries)[:DESTINATIONS]


def uniform(*keys):
    return (F.pmod(F.xxhash64(*keys), F.lit(2**30)) + 0.5) / 2**30


def rates():
    logs = np.random.default_rng(0).normal(0, 0.08, (DESTINATIONS, YEARS)).cumsum(axis=1)
    keys = pd.MultiIndex.from_product([COUNTRIES, range(2000, 2000 + YEARS)])
    return pd.Series(np.exp(logs.ravel()), keys, name="rate").rename_axis(["country", "year"])


def exports(spark, scale):
    """One row for each firm, product, country and year, in order of year."""
    count = round(VARIETIES * scale)
    variety, year, slot = F.col("variety"), F.col("year"), F.col("slot")

    def draw(label, *keys):
        return uniform(F.lit(label), variety, *keys)

    first = 2000 + F.floor(YEARS * draw("first") ** 1.5)
    markets = F.least(F.lit(80), F.floor(draw("markets") ** -0.745)).cast("int")
    rows = (
        spark.range(0, count * YEARS, 1, max(2, round(8 * scale)))
        .select((F.col("id") % count).alias("variety"), (F.col("id") / count).alias("year"))
        .withColumn("year", (year + 2000).cast("int"))
        .where(year.between(first, first - 5 * F.log(draw("life"))))
        .withColumn("slot", F.explode(F.sequence(F.lit(1), markets)))
        .where(draw("served", year, slot) < 0.9)
    )
    place = (F.floor(DESTINATIONS * draw("home") ** 3) + slot - 1) % DESTINATIONS
    country = F.get(F.array(*map(F.lit, COUNTRIES)), place.cast("int"))
    rows = rows.withColumn("country", country).join(
        F.broadcast(spark.createDataFrame(rates().reset_index())), ["country", "year"]
    )
    shocks = draw("cost", year) + draw("taste", slot) + 0.3 * draw("noise", year, slot)
    price = F.exp(0.25 * F.log("rate") + shocks)
    quantity = F.ceil(F.exp(8 * draw("size") + draw("demand", year, slot)) / price)
    # A firm owns a run of varieties, and the runs are longest at the start.
    firm = F.floor(count / 10 * (variety / count) ** 1.8)
    return rows.select(
        (firm + 10**9).cast("string").alias("firm_id"),
        (variety * 7919 % 9973 * 8000 + 10**7).cast("string").alias("product"),
        "country",
        year.cast("int").alias("year"),
        F.round(price * quantity, 2).alias("value"),
        quantity.cast("double").alias("quantity"),
    )
