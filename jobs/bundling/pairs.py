"""The pairs of product codes most often sold together, from which to choose the goods."""

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from ...schemas.jobs.bundling.tables import GROUP_KEYS, PAIRS
from ...udfs.bundling.pairs import SCHEMA, count_pairs
from ..shared.context import Context
from ..shared.frames import from_rows

MOST_PAIRS = 200


def frequent_pairs(lines: DataFrame, context: Context) -> DataFrame:
    occasions = lines.groupBy(*GROUP_KEYS, "month", "buyer_id")
    codes_sold = occasions.agg(F.collect_set("product").alias("codes")).select("codes")
    counts = context.materialise(
        context.group(codes_sold)
        .map(count_pairs, SCHEMA)
        .groupBy("product", "other_product")
        .agg(F.sum("n").alias("n"))
    )
    itself = F.col("product") == F.col("other_product")
    top = counts.where(~itself).orderBy(F.desc("n"), "product", "other_product")
    pairs = top.limit(MOST_PAIRS).collect()
    codes = sorted({code for pair in pairs for code in pair[:2]})
    own = {
        r["product"]: r["n"] for r in counts.where(itself & F.col("product").isin(codes)).collect()
    }
    rows = (
        {
            "rank": rank,
            "product": first,
            "other_product": second,
            "n_together": both,
            "n_product": own[first],
            "n_other_product": own[second],
            "jaccard": both / (own[first] + own[second] - both),
        }
        for rank, (first, second, both) in enumerate(pairs, start=1)
    )
    return from_rows(context.spark, PAIRS, rows)
