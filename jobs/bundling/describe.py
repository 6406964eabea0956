"""The paper's descriptive tables and figures: Tables 2 and 3, Figures 1 and 4."""

from collections.abc import Iterable, Iterator
from typing import Any

import pandas as pd
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from ...schemas.estimates import POOLED, Estimate
from ...schemas.jobs.bundling import BundlingOptions
from ...schemas.jobs.bundling.tables import FIRM_TYPES, Status
from ...schemas.statuses import OK
from ...udfs.bundling.months import bundles
from ..shared.frames import to_pandas
from .levels import BY_FIRM, BY_GOOD, Cuts
from .outputs import stack
from .prices import discount_share

DISCOUNT_BINS = 50
MARKUP_BINS = 30

Line = dict[str, Any]


def count_groups(groups: DataFrame) -> Iterator[Line]:
    """Table 2, and how many firm-country-years have each status."""
    purchases = {"all": "n_purchases", "joint": "n_joint", "bundled": "n_bundled"}
    counts = to_pandas(
        groups.groupBy("firm_type", "status", (F.col("n_goods") > 1).alias("several")).agg(
            F.count("*").alias("n"), *(F.sum(name).alias(name) for name in purchases.values())
        )
    )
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
            status=OK if markups else Status.NOT_IDENTIFIED,
        )


def histograms(
    months: DataFrame, trimmed: DataFrame, cuts: Cuts, options: BundlingOptions
) -> Iterator[Line]:
    """Figures 1 and 4. Empty bins are left out."""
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
        {"share": discount_share(s), "sold": F.col(f"n_{s}")}
        for s in bundles(len(options.products))
    )
    bundled = months.select("firm_type", stack(offers)).where(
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
