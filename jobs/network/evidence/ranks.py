"""Whether large firms are large suppliers (A.1), and whether ranks last (online appendix 1.4)."""

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from ....schemas.estimates import POOLED, Estimate
from ....schemas.statuses import OK, TOO_FEW_ROWS
from ....udfs.network import ranks
from ....udfs.shared.blocks import Pairs
from ...shared.context import Context
from ...shared.frames import percentiles
from ..flow import Flow
from ..model import Model
from ..shares import Network

_TERMS = ("spearman", "pearson")
_BY_SECTORS = "sector_pairs"


def size_correlations(model: Model, context: Context) -> list[Estimate]:
    """Figures 5 and 6: medians over buyers, and over the medians of pairs of sectors."""
    context.progress("Correlating suppliers' sizes and input shares")
    firms = model.solution.baseline.firms
    sector, sales = firms.sector, firms.sales

    def correlate(rows: pa.Table) -> pd.DataFrame:
        seller, buyer, value = (np.asarray(column) for column in rows.columns)
        links = {"buyer": buyer, "buyer_sector": sector[buyer], "sector": sector[seller]}
        links |= {"value": value, "seller_sales": sales[seller]}
        return ranks.size_correlations(pd.DataFrame(links)).astype(float)

    schema = ", ".join(f"{name} double" for name in ("buyer_sector", "sector", *_TERMS))
    links = model.links.select("seller", "buyer", "value")
    found = context.group(links, ["buyer"], rows=model.link_count, what="One buyer").map(
        correlate, schema
    )
    found = context.materialise(found)
    by_buyer = found.where(F.col("sector").isNull()).select(F.lit(POOLED).alias("sample"), *_TERMS)
    by_sectors = (
        found.where(F.col("sector").isNotNull())
        .groupBy("buyer_sector", "sector")
        .agg(*(F.median(term).alias(term) for term in _TERMS))
        .select(F.lit(_BY_SECTORS).alias("sample"), *_TERMS)
    )
    summaries = (
        by_buyer.union(by_sectors).groupBy("sample").agg(F.count("*"), *map(_summary, _TERMS))
    )
    by_sample = {sample: rest for sample, *rest in summaries.collect()}
    rows = []
    for sample in (POOLED, _BY_SECTORS):
        count, *of_terms = by_sample.get(sample, (0, None, None))
        for term, summary in zip(_TERMS, of_terms, strict=True):
            statistics = summary.asDict() if summary else {}
            rows.append(
                Estimate(
                    model="size_correlation",
                    sample=sample,
                    term=term,
                    estimate=statistics.pop("median", None),
                    n_obs=count,
                    status=OK if count else TOO_FEW_ROWS,
                    diagnostics=statistics,
                )
            )
    return rows


def _summary(term: str) -> Column:
    quartiles = percentiles(term, [0.25, 0.5, 0.75])
    return F.struct(
        *(quartiles[n].alias(name) for n, name in enumerate(("p25", "median", "p75"))),
        F.avg((F.col(term) <= 0).cast("double")).alias("share_not_positive"),
    )


def persistence(network: Network, flow: Flow, context: Context) -> list[Estimate]:
    """The online appendix's Table 3: one-year moves between quintile classes."""
    years = sorted(network.links_by_year)
    if 1 not in np.diff(years):
        flow.skip("firm_accounts", "persistence of shares", "no two years follow each other")
        return []
    context.progress("Measuring the persistence of shares")
    of_firms = _members(network.firms.where(F.col("year").isin(*years)), None, "firm_id", "sales")
    of_pairs = _members(network.links, "buyer_id", "seller_id", "value")

    def count(rows: pd.DataFrame) -> Pairs:
        for of_buyer, part in rows.groupby("of_buyer"):
            yield bool(of_buyer), ranks.transitions(part, len(years)).moves.to_numpy()

    members, size = of_firms.union(of_pairs), sum(network.links_by_year.values())
    markets = context.group(members, ["market"], rows=size, what="One buyer, or the list of firms,")
    totals = markets.as_pandas().reduce(count)
    rows = []
    for of_buyer, sample in ((False, "market_share"), (True, "input_share")):
        for origin, moves in zip(ranks.CLASSES, totals[of_buyer].reshape(3, 3), strict=True):
            rows += [
                Estimate(
                    model="persistence",
                    sample=sample,
                    term=f"{origin}_to_{target}",
                    estimate=moved / moves.sum() if moves.any() else None,
                    n_obs=int(moves.sum()),
                    status=OK if moves.any() else TOO_FEW_ROWS,
                )
                for target, moved in zip(ranks.CLASSES, moves, strict=True)
            ]
    return rows


def _members(frame: DataFrame, buyer: str | None, member: str, value: str) -> DataFrame:
    """Within a market, sector and year, ranking by value is ranking by share."""
    return frame.select(
        F.lit(buyer is not None).alias("of_buyer"),
        (F.xxhash64(buyer) if buyer else F.lit(0).cast("bigint")).alias("market"),
        F.xxhash64("sector").alias("sector"),
        F.xxhash64(member).alias("member"),
        "year",
        F.col(value).alias("value"),
    )
