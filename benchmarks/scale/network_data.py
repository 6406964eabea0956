"""A VAT network of Belgium's size, drawn in Spark, whose accounts fit known elasticities."""

from pyspark.sql import Window
from pyspark.sql import functions as F

from benchmarks.speed.customs_data import uniform
from markuplake.udfs.network.economy import final_elasticity, markup, pair_elasticity

FIRMS, LINKS, SECTORS = 100_000, 5_050_000, 29
SIGMA, RHO, ETA = 3.0, 2.6, 1.7


def _logistic(*keys):
    draw = uniform(*keys)
    return F.log(draw / (1 - draw))


def _id(name):
    return F.format_string("BE%010d", name)


def tables(spark, size):
    """Numbers of partners follow power laws. Labour is what the model's cost leaves over."""
    count, link, firm = round(FIRMS * size), F.col("id"), F.col("firm")
    links = (
        spark.range(0, round(LINKS * size), 1, max(2, round(2 * size)))
        .select(
            F.floor(count * uniform(link, F.lit(1)) ** 2.2).alias("seller"),
            F.floor(count * uniform(link, F.lit(2)) ** 1.6).alias("buyer"),
        )
        .where("seller != buyer")
        .repartition(max(2, round(4 * size)), "buyer")
        .distinct()
        .withColumn("value", F.exp(7 + 0.8 * _logistic("seller", "buyer").cast("float")))
        .withColumn("sector", F.col("seller") % SECTORS)
    )

    def import_ratio(name):
        return F.greatest(uniform(name, F.lit(3)) - 0.7, F.lit(0.0))

    of_sector = F.sum("value").over(Window.partitionBy("buyer", "sector"))
    of_all = F.sum("value").over(Window.partitionBy("buyer")) * (1 + import_ratio("buyer"))
    sigma = 2.8 + 2.2 * F.col("sector") / (SECTORS - 1)
    elasticity = pair_elasticity(
        F.col("value") / of_sector, of_sector / of_all, sigma, RHO, ETA, cournot=False
    )
    cost = (F.col("value") / markup(elasticity)).alias("cost")
    links = links.select("seller", "buyer", "value", cost).localCheckpoint()

    sold = links.groupBy(F.col("seller").alias("firm")).agg(
        F.sum("value").alias("sold"), F.sum("cost").alias("link_cost")
    )
    bought = links.groupBy(F.col("buyer").alias("firm")).agg(F.sum("value").alias("bought"))
    firms = spark.range(count).toDF("firm").join(sold, "firm", "left").join(bought, "firm", "left")
    goods = F.col("bought") * (1 + import_ratio("firm"))
    short = F.greatest(goods * (1.2 + uniform(firm, F.lit(4))) - F.col("link_cost"), F.lit(0.0))
    outside = (short + 0.05 * F.col("link_cost") + 1000) * markup(SIGMA)
    abroad = F.greatest(3 * uniform(firm, F.lit(5)) - 2.4, F.lit(0.0))
    firms = firms.fillna(0.0).withColumns(
        {"exports": outside * abroad, "final": outside * (1 - abroad)}
    )
    share = F.col("final") / firms.agg(F.sum("final")).first()[0]
    on_final = markup(final_elasticity(share, SIGMA, cournot=False))
    cost = F.col("link_cost") + F.col("final") / on_final + F.col("exports") / markup(SIGMA)
    labor = cost * (1 + 0.02 * (uniform(firm, F.lit(6)) - 0.5)) - goods
    year = F.lit(2012).alias("year")
    return {
        "b2b": links.select(
            _id("seller").alias("seller_id"), _id("buyer").alias("buyer_id"), year, "value"
        ),
        "firm_accounts": firms.select(
            _id("firm").alias("firm_id"),
            year,
            F.format_string("S%02d", firm % SECTORS).alias("sector"),
            (F.col("sold") + F.col("final") + F.col("exports")).alias("sales"),
            labor.alias("labor_cost"),
            "exports",
            (F.col("bought") * import_ratio("firm")).alias("imports"),
        ),
    }


def with_flaws(tables):
    """A fifth of the links under a threshold, 5% of firms without accounts, and 1% mistyped."""
    b2b, accounts = tables["b2b"], tables["firm_accounts"]
    bought = b2b.groupBy(F.col("buyer_id").alias("firm_id")).agg(F.sum("value").alias("bought"))
    draw = uniform("firm_id", F.lit(7))
    flawed = {
        "materials": F.coalesce("bought", F.lit(0.0)) + F.col("imports"),
        "sales": F.col("sales") * F.when(draw > 0.99, 10).otherwise(1),
    }
    accounts = accounts.join(bought, "firm_id", "left").withColumns(flawed).drop("bought")
    return {"b2b": b2b.where("value > 360"), "firm_accounts": accounts.where(draw > 0.05)}


def repeated(frame, years):
    """The rows again in earlier years, with each amount a little off."""
    frame = frame.withColumn("back", F.explode(F.array(*map(F.lit, range(years)))))
    amount = "value" if "value" in frame.columns else "labor_cost"
    noise = 1 + 0.02 * F.col("back") * (uniform(*frame.columns[:2], "back") - 0.5)
    changed = {"year": F.col("year") - F.col("back"), amount: F.col(amount) * noise}
    return frame.withColumns(changed).drop("back")
