"""The descriptive tables: the occasions, Tables 2 and 3, Figures 1 and 4, and frequent pairs."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import pandas as pd
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from ...schemas.estimates import POOLED, Estimate
from ...schemas.jobs.bundling import FIRM_TYPES, GROUP_KEYS, PAIRS, BundlingOptions
from ...schemas.statuses import CHANGE_OF_MIX, INCONCLUSIVE, NOT_IDENTIFIED, OK
from ...schemas.table import ddl
from ...udfs.bundling.baskets import bundles
from ...udfs.bundling.pairs import PAIR_COUNTS, count_pairs
from ..shared.context import Context, log
from ..shared.frames import from_rows, to_pandas
from .joint_markups import BY_FIRM, BY_GOOD, Cuts, inline_rows
from .occasions import basket_name, discount_share, full_price

# Choices, not from the paper.
DISCOUNT_BINS = 50
MARKUP_BINS = 30
MOST_PAIRS = 200

_WARNINGS = {
    ("type_status", INCONCLUSIVE): "Their prices do not settle whether they give a discount. "
    "Give buyer_id if the data have it, or leave them out when comparing types.",
    ("status", CHANGE_OF_MIX): "Their unit values move with which of a code's several prices "
    "is paid. Give finer product codes, and list them all under the good.",
}

Line = dict[str, Any]
"""A row of a table that is built on the driver."""


def occasions_table(months: DataFrame, options: BundlingOptions) -> DataFrame:
    """Adds the months' weights, prices and discounts as maps from the baskets' names."""
    n_goods = options.n_goods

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


def count_groups(groups: DataFrame) -> Iterator[Line]:
    """Table 2, and how many firm-country-years have each status. Warns of the doubtful ones."""
    purchases = {"all": "n_purchases", "joint": "n_joint", "bundled": "n_bundled"}
    kinds = ("firm_type", "type_status", "status", (F.col("n_goods") > 1).alias("several"))
    counts = to_pandas(
        groups.groupBy(*kinds).agg(
            F.count("*").alias("n"), *(F.sum(name).alias(name) for name in purchases.values())
        )
    )
    for (column, word), advice in _WARNINGS.items():
        if marked := counts["n"][counts[column] == word].sum():
            share = f"{marked:,} of {counts['n'].sum():,} firm-country-years"
            log.warning(f"In bundling_groups, {share} have the {column} {word}. {advice}")
    for firm_type in (POOLED, *FIRM_TYPES):
        own = counts if firm_type == POOLED else counts[counts["firm_type"] == firm_type]
        n, several = own["n"], own["several"]
        by_status = {OK: 0, **n.groupby(own["status"]).sum()}
        sections = {
            "firms": {
                "all": n.sum(),
                "one_good": n[~several].sum(),
                "several_goods": n[several].sum(),
            },
            "purchases": {item: own[name].sum() for item, name in purchases.items()},
            "statuses": by_status,
        }
        for section, items in sections.items() if len(own) else ():
            whole = items.get("all", n.sum())
            for item, count in items.items():
                keys = {"section": section, "firm_type": firm_type, "item": item}
                yield {**keys, "n": count, "share": count / whole}


def describe_markups(trimmed: DataFrame) -> Iterator[Line]:
    """Table 3."""
    moments = (
        trimmed.where(F.col("level") == BY_GOOD)
        .cube("firm_type", "product")
        .agg(
            F.count("*").alias("n"),
            F.avg("markup").alias("mean"),
            F.stddev("markup").alias("std_dev"),
        )
        .fillna(POOLED, ["firm_type", "product"])
        .withColumnRenamed("product", "item")
    )
    return ({"section": "markups", **row.asDict()} for row in moments.collect())


def headline(summary: Iterable[Line]) -> Iterator[Estimate]:
    """For each firm type, the share of firm-country-years with markups, and their trimmed mean."""
    lines = {(line["section"], line["firm_type"], line["item"]): line for line in summary}
    for firm_type in (POOLED, *FIRM_TYPES):
        if (ok := lines.get(("statuses", firm_type, OK))) is None:
            continue
        yield Estimate(
            model="markups",
            sample=firm_type,
            term="share_identified",
            estimate=ok["share"],
            n_obs=lines["firms", firm_type, "all"]["n"],
            n_identifying=ok["n"],
            status=OK,
        )
        markups = lines.get(("markups", firm_type, POOLED), {})
        yield Estimate(
            model="markups",
            sample=firm_type,
            term="mean",
            estimate=markups.get("mean"),
            n_obs=markups.get("n", 0),
            n_identifying=markups.get("n", 0),
            status=OK if markups else NOT_IDENTIFIED,
        )


def histograms(
    months: DataFrame, trimmed: DataFrame, cuts: Cuts, options: BundlingOptions
) -> Iterator[Line]:
    """Figures 1 and 4. Empty bins are left out."""
    # Each variable's lowest edge, width and bins. The floor is for markups that are all equal.
    low, high = cuts.get(BY_FIRM, (1.0, 2.0))
    scales = {
        "discount_share": (0.0, 1 / DISCOUNT_BINS, DISCOUNT_BINS),
        "markup": (low, max(high - low, 0.01) / MARKUP_BINS, MARKUP_BINS),
    }

    def binned(rows: DataFrame, variable: str, value: Column, weight: Column) -> DataFrame:
        start, width, bins = scales[variable]
        # A round discount lies on an edge, and must not fall below it by rounding.
        place = F.greatest(F.lit(0), F.floor((value - start) / width + 1e-9))
        return rows.groupBy(
            F.lit(variable).alias("variable"),
            "firm_type",
            F.least(place, F.lit(bins - 1)).alias("bin"),
        ).agg(F.sum(weight).alias("n"))

    offers = (
        {"share": discount_share(s), "sold": F.col(f"n_{s}")} for s in bundles(options.n_goods)
    )
    bundled = months.select("firm_type", inline_rows(offers)).where(
        (F.col("share") > options.discount_tolerance) & (F.col("sold") > 0)
    )
    firms = trimmed.where(F.col("level") == BY_FIRM)
    counts: pd.DataFrame = to_pandas(
        binned(bundled, "discount_share", F.col("share"), F.col("sold")).unionByName(
            binned(firms, "markup", F.col("markup"), F.lit(1))
        )
    )
    counts["whole"] = counts.groupby(["variable", "firm_type"])["n"].transform("sum")
    for line in counts.sort_values(["variable", "firm_type", "bin"]).to_dict("records"):
        start, width, _ = scales[line["variable"]]
        yield line | {
            "bin_low": start + line["bin"] * width,
            "bin_high": start + (line["bin"] + 1) * width,
            "density": line["n"] / line["whole"] / width,
        }


def frequent_pairs(lines: DataFrame, n_lines: int, context: Context) -> DataFrame:
    """The pairs of product codes most often sold together, from which to choose the goods."""
    occasion = F.xxhash64(*GROUP_KEYS, "month", "buyer_id").alias("occasion")
    counts = context.materialise(
        context.group(lines.select(occasion, "product"), ["occasion"], rows=n_lines)
        .map(count_pairs, ddl(PAIR_COUNTS))
        .groupBy("product", "other_product")
        .agg(F.sum("n_together").alias("n"))
    )
    # A code's count with itself is the number of its occasions.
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
